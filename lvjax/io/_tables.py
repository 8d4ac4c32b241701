"""From a CSV, TSV or xlsx file, as people save them, to rows of cells."""

import csv
import dataclasses
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .. import _limits
from .._errors import InputError, brief, listing
from ._files import decode, read_bytes
from ._numerals import decimal_mark, is_number, to_number

_INVISIBLE = " \t\n\xa0\u200b\ufeff"
_SAMPLE = 200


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
    point_is_usual: bool

    def numbers(self, rows: Sequence[Row], columns: Sequence[int]) -> list[list[float]]:
        """The cells of these rows and columns, each of which must be a number."""
        cells = ((row.line, cell(row, column)) for row in rows for column in columns)
        mark = decimal_mark(cells, self.source, point_is_usual=self.point_is_usual)

        def number(row: Row, column: int) -> float:
            text = cell(row, column)
            if (value := to_number(text, mark)) is None:
                raise InputError(
                    f"{self.source}, line {row.line}, column {column + 1} must be a finite "
                    f"number, but is {brief(text) if text else 'empty'}."
                )
            return value

        return [[number(row, column) for column in columns] for row in rows]


def cell(row: Row, column: int) -> str:
    """A cell's text, which is empty past the end of its row."""
    return row.cells[column] if column < len(row.cells) else ""


def folded(name: str) -> str:
    """A name without the case, spacing and punctuation that programs change."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def read_table(path: Path, topic: str, *, one_column: bool = False) -> Table:
    """Read a file. Of several sheets, that named `topic` is read.

    If `one_column` would do, then a line such as 0,5 is one number.
    """
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        separator, records = "", _workbook(content, path, topic)
    else:
        text = decode(content, path)
        if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
            separator, text = declared[1], text[declared.end() :]
        else:
            separator = _separator(text, one_column)
        records = _records(text, separator, path)
    rows, comments, count = [], [], 0
    for line, cells in records:
        count += len(cells)
        _limits.at_most(count, _limits.CELLS, f"cells or more in {path}")
        row = Row(line, [text.strip(_INVISIBLE) for text in cells])
        while row.cells and not row.cells[-1]:
            row.cells.pop()
        if row.cells:
            # A spreadsheet's errors, such as #N/A, are not comments.
            remark = re.match(r"#(?!N/A$|[A-Z/0]+[!?]$)", row.cells[0])
            (comments if remark else rows).append(row)
    if not rows and not comments:
        raise InputError(f"{path} is empty.")
    margin = min((next(i for i, text in enumerate(r.cells) if text) for r in rows), default=0)
    rows = [Row(row.line, row.cells[margin:]) for row in rows] if margin else rows
    return Table(str(path), rows, comments, point_is_usual=separator != ";")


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
    lines = [line for line in lines if re.search(r"\d\W*$|^\W*\d", line)] or lines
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
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}.") from None


def _workbook(content: bytes, path: Path, topic: str) -> Iterable[tuple[int, list[str]]]:
    import openpyxl

    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        _limits.at_most(size, 5 * _limits.FILE_BYTES, f"bytes in {path}, once unpacked,")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
        filled = [s for s in book.worksheets if any(v is not None for r in s.values for v in r)]
        chosen = [sheet for sheet in filled if folded(sheet.title) == folded(topic)] or filled
        if len(chosen) > 1:
            raise InputError(
                f"{path} has several sheets: {listing(sheet.title for sheet in chosen)}. "
                f"Name the one to read {topic!r}, or save it alone."
            )
        for line, values in enumerate(chosen[0].values if chosen else (), 1):
            yield line, ["" if value is None else str(value) for value in values]
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(f"{path} cannot be read as an xlsx workbook: {error}.") from None
