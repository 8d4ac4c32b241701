"""From a CSV, TSV or xlsx file, as people save them, to rows of cells."""

import csv
import dataclasses
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .. import _limits
from .._errors import InputError, brief
from .._files import decode, read_bytes
from ._numerals import decimal_mark, is_missing, is_number, to_number
from ._reading import Reading
from ._workbooks import read_sheet

_INVISIBLE = " \t\n\xa0\u200b\ufeff"
_SAMPLE = 200
# An apostrophe that keeps a spreadsheet from running a text is not part of it.
_GUARDS = ("'=", "'+", "'-", "'@")


class Row(NamedTuple):
    line: int
    cells: list[str]
    """Trimmed, and without the empty ones at the end."""


@dataclasses.dataclass(frozen=True)
class Table:
    """The rows that hold anything. Titles and headers are still among them."""

    source: str
    rows: list[Row]
    comments: list[Row]
    separator: str
    """Empty for a workbook."""
    reading: Reading
    positions: Sequence[int]
    """Where in the file each column is."""
    fill: float | None = None
    """What a missing number stands for."""

    def position(self, column: int) -> int:
        return self.positions[column] if column < len(self.positions) else column + 1

    def numbers(self, rows: Sequence[Row], columns: Sequence[int]) -> list[list[float]]:
        """The cells of these rows and columns, each of which must be a number."""
        reading = self.reading
        mark = reading.decimal or decimal_mark(
            ((row.line, cell(row, column)) for row in rows for column in columns),
            self.source,
            point_is_usual=self.separator != ";",
            advice=reading.decimal_advice,
            witnesses=(text for row in rows for text in row.cells),
        )

        def number(row: Row, column: int) -> float:
            text = cell(row, column)
            value = None if text.casefold() in reading.missing else to_number(text, mark)
            if value is None and reading.is_missing(text):
                value = self.fill
            if value is None:
                line, across = (row.line, self.position(column))[:: -1 if reading.transpose else 1]
                advice = f" If it is 0, give {reading.option('fill', 0)}."
                advice *= reading.is_missing(text)
                raise InputError(
                    f"{self.source}, line {line}, column {across} must be a finite "
                    f"number, but is {brief(text) if text else 'empty'}.{advice}"
                )
            return value

        return [[number(row, column) for column in columns] for row in rows]


def cell(row: Row, column: int) -> str:
    """A cell's text, which is empty past the end of its row."""
    return row.cells[column] if column < len(row.cells) else ""


def read_rows(path: Path, topic: str, reading: Reading, *, one_column: bool = False) -> Table:
    """Read a file. Of several sheets, that named `topic` is read, unless `reading` names one.

    If `one_column` would do, then a line such as 0,5 is one number.
    """
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        separator, records = "", read_sheet(content, path, topic, reading)
    elif reading.sheet is not None:
        raise InputError(f"{path} is not an xlsx workbook, so it has no sheet {reading.sheet!r}.")
    else:
        text = decode(content, path, reading.encoding, reading.option("encoding"))
        if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
            separator, text = reading.separator or declared[1], text[declared.end() :]
        else:
            separator = reading.separator or _separator(text, one_column)
        # Separators are counted first, since one line could hold them all.
        count = text.count(separator) if separator != " " else 0
        _limits.at_most(count, _limits.CELLS, f"cells or more in {path}")
        _limits.at_most(text.count("\n"), _limits.LINES, f"lines in {path}")
        records = _records(text, separator, path)
    rows, comments, count = [], [], 0
    guarded = any(guard.encode() in content for guard in _GUARDS)
    for line, cells in records:
        if (count := count + len(cells)) > _limits.CELLS:
            _limits.at_most(count, _limits.CELLS, f"cells or more in {path}")
        cells = [text.strip(_INVISIBLE) for text in cells]
        if guarded:
            cells = [text[1:] if text.startswith(_GUARDS) else text for text in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            remark = cells[0].startswith("#") and _is_comment(cells, separator)
            (comments if remark else rows).append(Row(line, cells))
    if not rows and not comments:
        raise InputError(f"{path} is empty.")
    margin = 0
    while rows and not any(cell(row, margin) for row in rows):
        margin += 1
    rows = [Row(row.line, row.cells[margin:]) for row in rows] if margin else rows
    table = Table(str(path), rows, comments, separator, reading, range(margin + 1, 10**9))
    return _transposed(table) if reading.transpose else table


def _is_comment(cells: list[str], separator: str) -> bool:
    """A spreadsheet's errors, such as #N/A, are not comments; nor is a heading #."""
    return not is_missing(cells[0]) and (cells[0] != "#" or len(cells) < 3 or separator == " ")


def _transposed(table: Table) -> Table:
    """Titles are left out. A comment as wide as the table is its header."""
    width = max((len(row.cells) for row in table.rows), default=0)
    rows = [row for row in table.rows if len(row.cells) > 1]
    above = [r for r in table.comments if len(r.cells) == width > 2 and r.line < rows[0].line]
    rows = [Row(row.line, [row.cells[0].lstrip("# "), *row.cells[1:]]) for row in above[-1:]] + rows
    _limits.at_most(width * len(rows), _limits.CELLS, f"cells in {table.source}")
    turned = []
    for number, cells in enumerate(itertools.zip_longest(*(r.cells for r in rows), fillvalue="")):
        last = max((i for i, text in enumerate(cells) if text), default=-1)
        turned += [Row(table.position(number), list(cells[: last + 1]))] * (last >= 0)
    return dataclasses.replace(table, rows=turned, comments=[], positions=[r.line for r in rows])


def _separator(text: str, one_column: bool) -> str:
    """The separator that most lines hold. A space stands for any run of blanks."""
    lines = [line.strip() for line in text.split("\n", 10 * _SAMPLE)[: 10 * _SAMPLE]]
    lines = [line for line in lines if line and not line.startswith("#")][:_SAMPLE]
    first = next((i for i, line in enumerate(lines) if is_number(line)), None)
    if one_column and first is not None and all(map(is_number, lines[first:])):
        headed_by_two = first > 0 and "," in lines[first - 1]
        counted = [line.partition(",")[0] for line in lines] == [
            str(i + 1) for i in range(len(lines))
        ]
        if not headed_by_two and not counted and not any(" " in line for line in lines[first:]):
            return "\t"
    # Titles have no say, and nor has quoted text.
    numeric = [line for line in lines if re.search(r"\d\W*$|^\W*\d", line)]
    lines = numeric if 3 * len(numeric) >= len(lines) else lines
    lines = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    counts = Counter(mark for line in lines for mark in "\t;|, " if mark in line)
    return next((mark for mark in "\t;|, " if 2 * counts[mark] > len(lines)), ",")


def _records(text: str, separator: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    # A comment may hold a stray quote, which must not swallow the lines after it.
    lines = (
        line.replace('"', "") if line.lstrip().startswith("#") else line
        for line in io.StringIO(text)
    )
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        start = 1
        for cells in reader:
            if reader.line_num > start and any(_swallows(text, separator) for text in cells):
                raise InputError(
                    f"{path}, line {start} opens a quote that takes in the rows after it. Close it."
                )
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}.") from None


def _swallows(text: str, separator: str) -> bool:
    """Whether a quoted cell of several lines holds what looks like rows of numbers."""
    later = (line.split(separator) for line in text.split("\n")[1:])
    return separator != " " and any(sum(map(is_number, cells)) > 1 for cells in later)
