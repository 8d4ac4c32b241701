"""A row of a file, and whether its cells are data or words."""

from typing import NamedTuple

from .dates import is_date
from .numerals import UnstoredFormula, is_number


class Row(NamedTuple):
    """One line of a file, split into cells."""

    line: int
    """Its number in the file, from 1."""
    cells: list[str]
    """The cells, without blanks around them, and without the empty ones at the end."""


def cell_at(row: Row, column: int) -> str:
    """Return a cell's text, which is empty past the end of its row."""
    return row.cells[column] if column < len(row.cells) else ""


def is_numeric(text: str) -> bool:
    """Whether a cell is a number, or a formula that should have given one."""
    return is_number(text) or isinstance(text, UnstoredFormula)


def is_value(text: str) -> bool:
    """Whether a cell is data (a number, a date or a clock time), and not a word."""
    return is_numeric(text) or is_date(text)


def trimmed_row(line: int, cells: list[str]) -> Row:
    """Return a row without the empty cells at its end. They are removed from `cells` in place."""
    while cells and not cells[-1]:
        cells.pop()
    return Row(line, cells)
