"""From a CSV, TSV or xlsx file, as people save them, to rows of cells.

This finds the separator, cleans each cell, and sets comments aside. `header` takes it from there.
"""

import csv
import dataclasses
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ... import _limits
from ..._errors import InputError, comma_list, warn
from ..._files import decode, read_bytes
from ..._keys import plain_spaces
from .._cells.faults import RECALCULATE_ADVICE
from .._cells.headings import is_label_heading, is_unit, suggests_time
from .._cells.numerals import UnstoredFormula, is_missing, is_number
from .._cells.options import OPEN_END, ReadOptions, column_letters
from .._cells.row import Row, cell_at, is_value, trimmed_row
from .blocks import SAMPLED_ROWS, single_block, without_stray_numbers
from .columns import Columns

# What is stripped from a cell's ends: blanks, a no-break or zero-width space, a byte-order mark.
_INVISIBLE = " \t\n\xa0\u200b\ufeff"
# An apostrophe that keeps a spreadsheet from running a text is not part of it.
_FORMULA_GUARDS = ("'=", "'+", "'-", "'@")
# The first bytes of a zip archive, which an xlsx file is.
_ZIP_SIGNATURE = b"PK\x03\x04"
# A first line that declares the separator to Excel, such as sep=;
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)
# A line that ends or begins with a digit, but for signs, as "hare;12" does.
_LINE_OF_DATA = re.compile(r"\d\W*$|^\W*\d")


@dataclasses.dataclass(frozen=True)
class RawTable:
    """The rows of a file that hold anything. Titles, headers and totals are still among them."""

    source: str
    """The file's path, for messages."""
    rows: list[Row]
    comments: list[Row]
    """The lines that begin with #, which are not among the `rows`."""
    separator: str
    """The character between cells. It is a space for any run of blanks, and empty for xlsx."""
    reading: ReadOptions
    positions: Sequence[int]
    """The number of each column in the file, from 1."""
    fill: float | None = None
    """What a missing number stands for. With None, one is refused."""
    header_line: int | None = None
    """The line of the header if that is known already, as by the # in front of it."""

    def position(self, column: int) -> int:
        """Return the number of a column in the file, from 1."""
        return self.positions[column] if column < len(self.positions) else column + 1

    def columns(self, rows: Sequence[Row], headings: Sequence[str]) -> Columns:
        """Return these rows as columns, one for each heading. Short rows are padded."""
        _limits.check_limit(len(headings) * len(rows), _limits.CELLS, f"cells in {self.source}")
        cells = np.full((len(rows), len(headings)), "", object)
        for padded, row in zip(cells, rows, strict=True):
            padded[: len(row.cells)] = row.cells
        lines = np.array([row.line for row in rows], int)
        positions = [*map(self.position, range(len(headings)))]
        return Columns(self.source, [*headings], [*cells.T], lines, self.reading, "line", positions)

    def numbers(
        self, rows: Sequence[Row], columns: Sequence[int]
    ) -> Float[np.ndarray, "rows columns"]:
        """Return the cells of these rows and columns, each of which must be a number."""
        width = max([*(len(row.cells) for row in rows), max(columns, default=-1) + 1])
        table = self.columns(rows, [""] * width)
        optional = self.fill is not None
        if len(columns) > 2 * len(rows) or len(rows) == 1:
            # A few long rows are read as columns, so that each cell has neighbours to judge it by.
            table = table.select_columns(list(columns)).transposed([""] * len(rows))
            return table.numbers(range(len(rows)), fill=self.fill, optional=optional).T
        return table.numbers(list(columns), fill=self.fill, optional=optional)


def read_rows(
    path: Path, topic: str, reading: ReadOptions, *, square: bool = False, one_column: bool = False
) -> RawTable:
    """Read a file of text, or one sheet of a workbook, into rows of cells.

    Args:
        path: The file.
        topic: Of several sheets, that of this name is read, unless `reading` names one.
        reading: The user's options.
        square: Whether it should have a row and a column for each species. One with too many is
            then refused before it is split.
        one_column: Whether one column would do, so that a line such as 0,5 is one number.
    """
    content = read_bytes(path)
    lines, columns = reading.window()
    if content.startswith(_ZIP_SIGNATURE):
        from .workbooks import read_sheet  # openpyxl is slow to load

        text = separator = ""
        records, reading = read_sheet(content, path, topic, reading)
    elif reading.sheet is not None:
        raise InputError(f"{path} is not an xlsx workbook, so it has no sheet {reading.sheet!r}.")
    else:
        text = decode(content, path, reading.encoding, reading.option("encoding"))
        declared = _DECLARED_SEPARATOR.match(text)
        if declared:
            separator = reading.separator or declared[1]
            text = text[declared.end() :]
        else:
            separator = reading.separator or _guess_separator(_first_lines(text, lines), one_column)
        # Separators are counted first, since one line could hold them all.
        count = text.count(separator) if separator != " " else 0
        _limits.check_limit(count, _limits.CELLS, f"cells or more in {path}")
        _limits.check_limit(text.count("\n"), _limits.LINES, f"lines in {path}")
        if square and reading.cells is None:
            _refuse_large_square(text, separator, path)
        records = _split_records(text, separator, path)
    reading = dataclasses.replace(reading, point_is_usual=separator != ";")

    # Each kind of cleaning is skipped where a look at the whole file shows that no cell needs it.
    may_have_odd_spaces = not separator or not text.isascii()
    has_guards = any(guard.encode() in content for guard in _FORMULA_GUARDS)
    rows, comments = [], []
    count = 0
    for line, cells in records:
        count += len(cells)
        if count > _limits.CELLS:
            _limits.check_limit(count, _limits.CELLS, f"cells or more in {path}")
        if line not in lines:
            continue
        cells = cells[columns.start : columns.stop]
        # A stored number or a formula is a subclass of str, and must stay one.
        cells = [each.strip(_INVISIBLE) if type(each) is str else each for each in cells]
        if may_have_odd_spaces:
            cells = [plain_spaces(each) if type(each) is str else each for each in cells]
        if has_guards:
            cells = [each[1:] if each.startswith(_FORMULA_GUARDS) else each for each in cells]
        row = trimmed_row(line, cells)
        if not row.cells or cells[0].startswith("```"):  # a fence, pasted from Markdown
            continue
        if cells[0].startswith("#") and _is_comment(cells, separator):
            comments.append(row)
        else:
            rows.append(row)
    if not rows and not comments:
        within = f" in {reading.cells}" if reading.cells else ""
        raise InputError(f"{path} is empty{within}.")

    header = _header_marked_as_comment(rows, comments, separator, text)
    if header:
        comments = [row for row in comments if row.line != header.line]
        rows = sorted([header, *rows], key=lambda row: row.line)
    if reading.cells is None:
        rows = single_block(without_stray_numbers(rows, str(path)), str(path), reading)
    if not separator:
        _warn_of_formulas(rows, columns.start, path)
    margin = 0  # the number of empty columns at the left
    while rows and not any(cell_at(row, margin) for row in rows):
        margin += 1
    if margin:
        rows = [Row(row.line, row.cells[margin:]) for row in rows]
    positions = range(columns.start + margin + 1, OPEN_END)
    header_line = header.line if header else None
    table = RawTable(
        str(path), rows, comments, separator, reading, positions, header_line=header_line
    )
    return _transpose(table) if reading.transpose else table


def _first_lines(text: str, lines: range) -> str:
    """Return the text of these lines, counted from 1, but no more than a sample needs."""
    stop = min(lines.stop - 1, lines.start + 10 * SAMPLED_ROWS)
    return "\n".join(text.split("\n", stop)[lines.start - 1 : stop])


def _refuse_large_square(text: str, separator: str, path: Path) -> None:
    """Refuse too many species from a count of the long lines: splitting them takes a minute."""
    lines = text.split("\n") if len(text) > _limits.SPECIES**2 else []
    long = [line for line in lines if line.count(separator) >= _limits.SPECIES]
    has_header = bool(long) and not all(map(is_number, long[0].split(separator, 2)[:2]))
    species = len(long) - 1 if has_header else len(long)
    _limits.check_limit(species, _limits.SPECIES, f"species in {path}")


def _warn_of_formulas(rows: Sequence[Row], first_column: int, path: Path) -> None:
    addresses = [
        f"{column_letters(first_column + i)}{row.line}"
        for row in rows
        for i, text in enumerate(row.cells)
        if isinstance(text, UnstoredFormula)
    ]
    if addresses:
        warn(
            f"{path} has formulas with no stored value, in {comma_list(addresses)}. "
            f"{RECALCULATE_ADVICE}"
        )


def _header_marked_as_comment(
    rows: list[Row], comments: list[Row], separator: str, text: str
) -> Row | None:
    """Return a header that begins with #, as "#OTU ID" does, without that sign.

    It is the last comment above the data that has a cell for each column, and is not a sentence.
    """
    width = max((len(row.cells) for row in rows[:SAMPLED_ROWS]), default=0)
    wide = (row for row in rows if 2 * len(row.cells) > width)
    first = next((row for row in wide if not _is_row_of_units(row)), None)
    if first is None or not any(map(is_value, first.cells)):
        return None
    for row in reversed([row for row in comments[:SAMPLED_ROWS] if row.line < first.line]):
        corner = row.cells[0].lstrip("# ")
        rest = row.cells[1:]
        # QIIME 2 puts a line of types, #q2:types, under the header of its metadata.
        if len(row.cells) != width or not rest or is_value(corner) or corner.startswith("q2:"):
            continue
        has_known_corner = is_label_heading(corner) or suggests_time(corner)
        names_the_rows = set(rest) <= {each.cells[0] for each in rows[:SAMPLED_ROWS]}
        # A sentence has spaces after its commas, and a row that is commented out has numbers.
        written = _first_lines(text, range(row.line, row.line + 1))
        may_be_prose = separator == " " or (separator in ",;" and f"{separator} " in written)
        is_plain_words = not may_be_prose and not any(map(is_value, rest))
        if names_the_rows or (has_known_corner and separator != " ") or is_plain_words:
            return Row(row.line, [corner, *rest])
    return None


def _is_row_of_units(row: Row) -> bool:
    """Whether a row has only units, or one word several times."""
    words = [text for text in row.cells if not is_missing(text)]
    all_alike = len(words) > 1 and len(set(words)) == 1
    return not any(map(is_value, words)) and (all_alike or all(map(is_unit, words)))


def _is_comment(cells: list[str], separator: str) -> bool:
    """Whether a row that begins with # is a comment. #N/A is not one, and nor is a heading #."""
    return not is_missing(cells[0]) and (cells[0] != "#" or len(cells) < 3 or separator == " ")


def _transpose(table: RawTable) -> RawTable:
    """Return the table's columns as rows, without titles. A comment as wide is its header."""
    width = max((len(row.cells) for row in table.rows), default=0)
    rows = [row for row in table.rows if len(row.cells) > 1]
    above = [r for r in table.comments if len(r.cells) == width > 2 and r.line < rows[0].line]
    if above and table.header_line is None:
        line, (corner, *rest) = above[-1]
        rows.insert(0, Row(line, [corner.lstrip("# "), *rest]))
    _limits.check_limit(width * len(rows), _limits.CELLS, f"cells in {table.source}")
    columns = itertools.zip_longest(*(row.cells for row in rows), fillvalue="")
    new_rows = [
        trimmed_row(table.position(i), list(cells)) for i, cells in enumerate(columns) if any(cells)
    ]
    positions = [row.line for row in rows]
    return dataclasses.replace(
        table, rows=new_rows, comments=[], positions=positions, header_line=None
    )


def _guess_separator(text: str, one_column: bool) -> str:
    """Return the first of tab, semicolon, bar, comma and space that most lines hold."""
    lines = [line.strip() for line in text.split("\n", 10 * SAMPLED_ROWS)[: 10 * SAMPLED_ROWS]]
    lines = [line for line in lines if line and not line.startswith("#")][:SAMPLED_ROWS]
    first = next((i for i, line in enumerate(lines) if is_number(line)), None)
    if one_column and first is not None and all(map(is_number, lines[first:])):
        # 1,5 and 2,7 are single numbers, unless there are two headings or 1, 2, … count the rows.
        has_two_headings = first > 0 and "," in lines[first - 1]
        row_numbers = [str(i + 1) for i in range(len(lines))]
        is_numbered = [line.partition(",")[0] for line in lines] == row_numbers
        has_blanks = any(" " in line for line in lines[first:])
        if not (has_two_headings or is_numbered or has_blanks):
            return "\t"  # which splits none of them
    # Titles have no say, and nor has quoted text.
    of_data = [line for line in lines if _LINE_OF_DATA.search(line)]
    if 3 * len(of_data) >= len(lines):
        lines = of_data
    lines = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    counts = Counter(mark for line in lines for mark in "\t;|, " if mark in line)
    return next((mark for mark in "\t;|, " if 2 * counts[mark] > len(lines)), ",")


def _split_records(text: str, separator: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of each CSV record, after the number of the line on which it begins."""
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
            if reader.line_num > start and any(_swallows_rows(each, separator) for each in cells):
                raise InputError(
                    f"{path}, line {start} opens a quote that takes in the rows after it. Close it."
                )
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}.") from None


def _swallows_rows(text: str, separator: str) -> bool:
    """Whether a quoted cell of several lines holds what looks like rows of numbers."""
    later = (line.split(separator) for line in text.split("\n")[1:])
    return separator != " " and any(sum(map(is_number, cells)) > 1 for cells in later)
