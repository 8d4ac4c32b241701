"""From a CSV, TSV or xlsx file, as people save them, to rows of cells."""

import csv
import dataclasses
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ... import _limits
from ..._errors import InputError, comma_list, warn
from ..._files import decode, read_bytes
from ..._keys import plain_spaces
from .._cells.faults import UNSTORED
from .._cells.headings import is_clock, is_label_heading, is_unit
from .._cells.numerals import Formula, is_missing, is_number
from .._cells.options import ReadOptions, column_letters
from .._cells.row import Row, cell, is_value, trimmed
from .blocks import one_block, without_strays
from .columns import Columns

_INVISIBLE = " \t\n\xa0\u200b\ufeff"
_SAMPLE = 200
# An apostrophe that keeps a spreadsheet from running a text is not part of it.
_GUARDS = ("'=", "'+", "'-", "'@")


@dataclasses.dataclass(frozen=True)
class Table:
    """The rows that hold anything. Titles and headers are still among them."""

    source: str
    rows: list[Row]
    comments: list[Row]
    separator: str
    """Empty for a workbook."""
    reading: ReadOptions
    positions: Sequence[int]
    """Where in the file each column is."""
    fill: float | None = None
    """What a missing number stands for."""
    header: int | None = None
    """The line of a header that is known by the # in front of it."""

    def position(self, column: int) -> int:
        return self.positions[column] if column < len(self.positions) else column + 1

    def columns(self, rows: Sequence[Row], headings: Sequence[str]) -> Columns:
        """These rows, under a heading for each column."""
        _limits.check_limit(len(headings) * len(rows), _limits.CELLS, f"cells in {self.source}")
        cells = np.full((len(rows), len(headings)), "", object)
        for padded, row in zip(cells, rows, strict=True):
            padded[: len(row.cells)] = row.cells
        lines = np.array([row.line for row in rows], int)
        positions = [*map(self.position, range(len(headings)))]
        return Columns(self.source, [*headings], [*cells.T], lines, self.reading, "line", positions)

    def numbers(self, rows: Sequence[Row], columns: Sequence[int]) -> np.ndarray:
        """The cells of these rows and columns, each of which must be a number."""
        width = max([*(len(row.cells) for row in rows), max(columns, default=-1) + 1])
        table, wanted = self.columns(rows, [""] * width), list(columns)
        # A few long rows are read as columns, in which each cell has neighbours to judge it by.
        if turned := len(wanted) > 2 * len(rows) or len(rows) == 1:
            table, wanted = table.only(wanted).turned([""] * len(rows)), range(len(rows))
        found = table.numbers(wanted, gap=self.fill, optional=self.fill is not None)
        return found.T if turned else found


def read_rows(
    path: Path, topic: str, reading: ReadOptions, *, square: bool = False, one_column: bool = False
) -> Table:
    """Read a file. Of several sheets, that named `topic` is read, unless `reading` names one.

    If `one_column` would do, then a line such as 0,5 is one number. A `square` has a row and
    a column for each species.
    """
    content = read_bytes(path)
    (lines, columns), text = reading.window(), ""
    if content.startswith(b"PK\x03\x04"):
        from .workbooks import read_sheet  # openpyxl is slow to load

        separator, (records, reading) = "", read_sheet(content, path, topic, reading)
    elif reading.sheet is not None:
        raise InputError(f"{path} is not an xlsx workbook, so it has no sheet {reading.sheet!r}.")
    else:
        text = decode(content, path, reading.encoding, reading.option("encoding"))
        if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
            separator, text = reading.separator or declared[1], text[declared.end() :]
        else:
            separator = reading.separator or _separator(_within(text, lines), one_column)
        # Separators are counted first, since one line could hold them all.
        count = text.count(separator) if separator != " " else 0
        _limits.check_limit(count, _limits.CELLS, f"cells or more in {path}")
        _limits.check_limit(text.count("\n"), _limits.LINES, f"lines in {path}")
        if square and reading.cells is None:
            _refuse_large_square(text, separator, path)
        records = _records(text, separator, path)
    reading = dataclasses.replace(reading, point_is_usual=separator != ";")
    rows, comments, count = [], [], 0
    spaced = not separator or not text.isascii()
    guarded = any(guard.encode() in content for guard in _GUARDS)
    for line, cells in records:
        if (count := count + len(cells)) > _limits.CELLS:
            _limits.check_limit(count, _limits.CELLS, f"cells or more in {path}")
        if line not in lines:
            continue
        cells = cells[columns.start : columns.stop]
        cells = [each.strip(_INVISIBLE) if type(each) is str else each for each in cells]
        if spaced:
            cells = [plain_spaces(each) if type(each) is str else each for each in cells]
        if guarded:
            cells = [each[1:] if each.startswith(_GUARDS) else each for each in cells]
        row = trimmed(line, cells)
        if row.cells and not cells[0].startswith("```"):
            remark = cells[0].startswith("#") and _is_comment(cells, separator)
            (comments if remark else rows).append(row)
    if not rows and not comments:
        raise InputError(f"{path} is empty{f' in {reading.cells}' * bool(reading.cells)}.")
    if header := _marked_header(rows, comments, separator, text):
        comments = [row for row in comments if row.line != header.line]
        rows = sorted([header, *rows], key=lambda row: row.line)
    if reading.cells is None:
        rows = one_block(without_strays(rows, str(path)), str(path), reading)
    if not separator:
        _warn_of_formulas(rows, columns.start, path)
    margin = 0
    while rows and not any(cell(row, margin) for row in rows):
        margin += 1
    rows = [Row(row.line, row.cells[margin:]) for row in rows] if margin else rows
    positions = range(columns.start + margin + 1, 10**9)
    table = Table(
        str(path), rows, comments, separator, reading, positions, header=header and header.line
    )
    return _transposed(table) if reading.transpose else table


def _within(text: str, lines: range) -> str:
    """The first of these lines."""
    stop = min(lines.stop - 1, lines.start + 10 * _SAMPLE)
    return "\n".join(text.split("\n", stop)[lines.start - 1 : stop])


def _refuse_large_square(text: str, separator: str, path: Path) -> None:
    """From a count of the long lines, since splitting them all into cells takes a minute."""
    lines = text.split("\n") if len(text) > _limits.SPECIES**2 else []
    long = [line for line in lines if line.count(separator) >= _limits.SPECIES]
    headed = bool(long) and not all(map(is_number, long[0].split(separator, 2)[:2]))
    _limits.check_limit(len(long) - headed, _limits.SPECIES, f"species in {path}")


def _warn_of_formulas(rows: Sequence[Row], margin: int, path: Path) -> None:
    places = [
        f"{column_letters(margin + i)}{row.line}"
        for row in rows
        for i, text in enumerate(row.cells)
        if isinstance(text, Formula)
    ]
    if places:
        warn(f"{path} has formulas with no stored value, in {comma_list(places)}. {UNSTORED}")


def _marked_header(rows: list[Row], comments: list[Row], separator: str, text: str) -> Row | None:
    """A header that begins with #, as #OTU ID does: it has a cell for each column of the data."""
    width = max((len(row.cells) for row in rows[:_SAMPLE]), default=0)
    wide = (row for row in rows if 2 * len(row.cells) > width)
    first = next((row for row in wide if not _is_of_units(row)), None)
    if first is None or not any(map(is_value, first.cells)):
        return None
    for row in reversed([row for row in comments[:_SAMPLE] if row.line < first.line]):
        corner, *rest = row.cells[0].lstrip("# "), *row.cells[1:]
        if len(row.cells) != width or not rest or is_value(corner) or corner.startswith("q2:"):
            continue
        known = is_label_heading(corner) or is_clock(corner)
        # A sentence has spaces after its commas, and a row that is commented out has numbers.
        written = _within(text, range(row.line, row.line + 1))
        prose = separator == " " or (separator in ",;" and f"{separator} " in written)
        named = set(rest) <= {each.cells[0] for each in rows[:_SAMPLE]}
        if named or (known and separator != " ") or not (prose or any(map(is_value, rest))):
            return Row(row.line, [corner, *rest])
    return None


def _is_of_units(row: Row) -> bool:
    words = [text for text in row.cells if not is_missing(text)]
    alike = len(set(words)) == 1 < len(words)
    return not any(map(is_value, words)) and (alike or all(map(is_unit, words)))


def _is_comment(cells: list[str], separator: str) -> bool:
    """A spreadsheet's errors, such as #N/A, are not comments; nor is a heading #."""
    return not is_missing(cells[0]) and (cells[0] != "#" or len(cells) < 3 or separator == " ")


def _transposed(table: Table) -> Table:
    """Titles are left out. A comment as wide as the table is its header."""
    width = max((len(row.cells) for row in table.rows), default=0)
    rows = [row for row in table.rows if len(row.cells) > 1]
    above = [r for r in table.comments if len(r.cells) == width > 2 and r.line < rows[0].line]
    above = above * (table.header is None)
    rows = [Row(row.line, [row.cells[0].lstrip("# "), *row.cells[1:]]) for row in above[-1:]] + rows
    _limits.check_limit(width * len(rows), _limits.CELLS, f"cells in {table.source}")
    turned = enumerate(itertools.zip_longest(*(row.cells for row in rows), fillvalue=""))
    turned = [trimmed(table.position(i), list(cells)) for i, cells in turned if any(cells)]
    positions = [row.line for row in rows]
    return dataclasses.replace(table, rows=turned, comments=[], positions=positions, header=None)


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
