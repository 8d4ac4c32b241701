"""One sheet of an xlsx workbook, as rows of cells that keep their types."""

import datetime
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.styles.numbers import is_date_format, is_timedelta_format
from openpyxl.utils.datetime import from_excel
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

from .. import _limits
from .._errors import InputError, listing, unknown
from ._dates import SERIALS
from ._headings import folded
from ._numerals import Formula, as_cell
from ._reading import Reading

Rows = dict[int, list[str]]


class _Parser(WorkSheetParser):
    """openpyxl's streaming parser, which alone sees values, formulas and merges in one pass."""

    def parse_cell(self, element: Any) -> dict[str, Any]:
        cell: dict[str, Any] = super().parse_cell(element)
        if (formula := element.find(FORMULA_TAG)) is not None:
            cell["formula"] = Formula(f"={formula.text or '…'}")
        return cell


def read_sheet(
    content: bytes, path: Path, topic: str, reading: Reading
) -> list[tuple[int, list[str]]]:
    """Each row with its number. Of several sheets, that in `reading` is read, or else `topic`."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        size = sum(part.file_size for part in archive.infolist())
        _limits.at_most(size, 5 * _limits.FILE_BYTES, f"bytes in {path}, once unpacked,")
        main = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
        uncalculated = bool(re.search(rb'fullCalcOnLoad="(1|true)"', main))
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheet = _chosen(book, path, topic, reading)
            return [] if sheet is None else sorted(_rows(sheet, uncalculated).items())
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(f"{path} cannot be read as an xlsx workbook: {error}.") from None


def _chosen(book: Any, path: Path, topic: str, reading: Reading) -> Any:
    filled = [sheet for sheet in book.worksheets if next(_cells(_parser(sheet)), None)]
    wanted = topic if reading.sheet is None else reading.sheet
    chosen = [sheet for sheet in book.worksheets if sheet.title == wanted]
    chosen = chosen or [sheet for sheet in filled if folded(sheet.title) == folded(wanted)]
    if not chosen and reading.sheet is not None:
        raise unknown(f"sheet in {path}:", wanted, book.sheetnames)
    if len(chosen := chosen or filled) > 1:
        likely = max(chosen, key=_numbers_at_top).title
        advice = f"Choose one, as in {reading.option('sheet', likely)}."
        raise InputError(
            f"{path} has several sheets: {listing(sheet.title for sheet in chosen)}. "
            + (f"Give the one to read the name {topic}." if reading.secondary else advice)
        )
    return chosen[0] if chosen else None


def _numbers_at_top(sheet: Any) -> int:
    return sum(cell["data_type"] == "n" for cell in itertools.islice(_cells(_parser(sheet)), 200))


def _parser(sheet: Any) -> _Parser:
    return _Parser(sheet._get_source(), sheet._shared_strings, data_only=True)


def _cells(parser: _Parser) -> Iterator[dict[str, Any]]:
    """Those that hold anything."""
    for _, cells in parser.parse():
        yield from (cell for cell in cells if cell["value"] is not None or "formula" in cell)


def _rows(sheet: Any, uncalculated: bool) -> Rows:
    @functools.cache
    def style(number: int) -> str:
        """The number format, if it is one of dates or times."""
        shown = ReadOnlyCell(sheet, 1, 1, None, style_id=number).number_format
        return shown if is_date_format(shown) or is_timedelta_format(shown) else ""

    rows: Rows = {}
    parser, count, zeros, computed = _parser(sheet), 0, [], False
    for cell in _cells(parser):
        value, row, column = cell["value"], rows.setdefault(cell["row"], []), cell["column"] - 1
        if (wider := column + 1 - len(row)) > 0:
            _limits.at_most(count := count + wider, _limits.CELLS, "cells or more")
            _limits.at_most(cell["row"], _limits.LINES, "lines or more")
            row += [""] * wider
        if "formula" in cell and value == 0:
            zeros.append((row, column, cell["formula"]))
        computed = computed or ("formula" in cell and bool(value))
        if value is None:
            # A formula whose result is the empty text has a value.
            row[column] = "" if cell["data_type"] == "str" else cell["formula"]
        elif cell["data_type"] == "n" and (shown := style(cell["style_id"] or 0)):
            row[column] = as_cell(_time(value, shown, sheet.parent.epoch))
        else:
            row[column] = as_cell(value)
    # Some libraries store 0 for every formula, and leave the sums to whoever opens the file.
    for row, column, formula in zeros if uncalculated and not computed else ():
        row[column] = formula
    _fill(rows, getattr(parser.merged_cells, "mergeCell", ()), count)
    return rows


def _time(serial: float, shown: str, epoch: datetime.datetime) -> Any:
    """A date; or a duration, which a format such as h:mm shows without its whole days."""
    dated = "y" in re.sub(r'"[^"]*"|\[[^\]]*\]', "", shown.lower()) and serial >= 1
    try:
        if is_timedelta_format(shown) or (not dated and serial < SERIALS[0]):
            return datetime.timedelta(milliseconds=round(serial * 86_400_000))
        return from_excel(serial, epoch)
    except (OverflowError, ValueError):
        return serial


def _fill(rows: Rows, merges: Any, count: int) -> None:
    """Give a merged range's value to each of its cells. A title stays one cell."""
    last, width = max(rows, default=0), max(map(len, rows.values()), default=0)
    for merge in merges:
        top, left = rows.get(merge.min_row, []), merge.min_col - 1
        if left >= len(top) or not top[left]:
            continue
        right = min(merge.max_col, width) if sum(map(bool, top)) > 1 else left + 1
        lines = range(merge.min_row, min(merge.max_row, last) + 1)
        _limits.at_most(count := count + len(lines) * right, _limits.CELLS, "cells or more")
        for row in (rows[line] for line in lines if line in rows):
            row += [""] * (right - len(row))
            row[left:right] = [top[left]] * (right - left)
