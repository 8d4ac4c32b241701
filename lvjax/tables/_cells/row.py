"""A row of a file, and what its cells are."""

from typing import NamedTuple

from .dates import is_date
from .numerals import Formula, is_number


class Row(NamedTuple):
    line: int
    cells: list[str]
    """Trimmed, and without the empty ones at the end."""


def cell(row: Row, column: int) -> str:
    """A cell's text, which is empty past the end of its row."""
    return row.cells[column] if column < len(row.cells) else ""


def is_numeric(text: str) -> bool:
    """Whether a cell is a number, or a formula that should have given one."""
    return is_number(text) or isinstance(text, Formula)


def is_value(text: str) -> bool:
    """Whether a cell is data, and not a word."""
    return is_numeric(text) or is_date(text)


def trimmed(line: int, cells: list[str]) -> Row:
    """A row, without the empty cells at its end."""
    while cells and not cells[-1]:
        cells.pop()
    return Row(line, cells)
