"""One sheet of an xlsx workbook, as rows of cells that keep their types."""

import collections
import dataclasses
import datetime
import functools
import io
import itertools
import re
import types
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.numbers import is_date_format, is_timedelta_format
from openpyxl.styles.stylesheet import apply_stylesheet
from openpyxl.utils.datetime import from_excel
from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser

from ... import _limits
from ..._errors import InputError, comma_list, unknown_name_error
from .._cells.dates import SERIALS
from .._cells.headings import normalised_name
from .._cells.numerals import Formula, as_cell
from .._cells.options import ReadOptions

Rows = dict[int, list[str]]
# Strict OOXML has the same parts under other namespaces, such as ooxml/spreadsheetml/main.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")


class _Parser(WorkSheetParser):
    """openpyxl's streaming parser, which alone sees values, formulas and merges in one pass."""

    def parse_cell(self, element: Any) -> dict[str, Any]:
        cell: dict[str, Any] = super().parse_cell(element)
        if (formula := element.find(FORMULA_TAG)) is not None:
            cell["formula"] = Formula(f"={formula.text or '…'}")
            cell["blank"] = cell["data_type"] == "str" and element.find(VALUE_TAG) is not None
        return cell


def read_sheet(
    content: bytes, path: Path, topic: str, reading: ReadOptions
) -> tuple[list[tuple[int, list[str]]], ReadOptions]:
    """Each row with its number, and `reading` with the workbook's calendar.

    Of several sheets, that in `reading` is read, or else the visible one named `topic`.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            # `load_workbook` would go through every sheet that does not state its size.
            book: Any = ExcelReader(_transitional(content, path), data_only=True, keep_links=False)
            book.read_manifest()
            book.read_workbook()
            if (part := _chosen(book, path, topic, reading)) is None:
                return [], reading
            with book.archive.open(part) as xml:
                blocks = iter(functools.partial(xml.read, 2**22), b"")
                count = sum(block.count(b"</c>") + block.count(b"</x:c>") for block in blocks)
            _limits.check_limit(count, _limits.CELLS, f"cells in {path}")
            book.read_strings()
            apply_stylesheet(book.archive, book.wb)
            rows = _rows(
                book, _Parser(book.archive.open(part), book.shared_strings, data_only=True)
            )
            return sorted(rows.items()), dataclasses.replace(reading, epoch=book.wb.epoch)
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(f"{path} cannot be read as an xlsx workbook: {error}.") from None


def _transitional(content: bytes, path: Path) -> io.BytesIO:
    """The workbook in the usual dialect, which is the one that openpyxl knows."""
    archive, usual = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
    size = sum(part.file_size for part in archive.infolist())
    _limits.check_limit(size, 5 * _limits.FILE_BYTES, f"bytes in {path}, once unpacked,")
    if "_rels/.rels" not in archive.namelist() or not _STRICT.search(archive.read("_rels/.rels")):
        return io.BytesIO(content)
    with zipfile.ZipFile(usual, "w") as copy:
        for name in archive.namelist():
            part = _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", archive.read(name))
            copy.writestr(name, part)
    return usual


def _chosen(book: Any, path: Path, topic: str, reading: ReadOptions) -> str | None:
    """The part of the archive that holds the sheet."""
    sheets = [(s, link.target) for s, link in book.parser.find_sheets() if "chart" not in link.Type]
    parts, wanted = {sheet.name: part for sheet, part in sheets}, reading.sheet or topic

    def numbers_at_top(name: str) -> list[bool]:
        parser = _Parser(
            book.archive.open(parts[name]), collections.defaultdict(str), data_only=True
        )
        return [cell["data_type"] == "n" for cell in itertools.islice(_cells(parser), 200)]

    open_ones = [s.name for s, _ in sheets if reading.sheet or s.state in ("visible", None)]
    filled = [*filter(numbers_at_top, open_ones)]
    chosen = [name for name in open_ones if name == wanted]
    chosen = chosen or [name for name in filled if normalised_name(name) == normalised_name(wanted)]
    if not chosen and reading.sheet is not None:
        raise unknown_name_error(f"sheet in {path}:", wanted, parts)
    names = chosen or filled or [*filter(numbers_at_top, parts)]
    if len(names) > 1 or (names and names[0] not in open_ones):
        likely = max(names, key=lambda name: sum(numbers_at_top(name)))
        advice = f"Choose one, as in {reading.option('sheet', likely)}."
        raise InputError(
            f"{path} has {'several' if filled else 'only hidden'} sheets: {comma_list(names)}. "
            + (f"Give the one to read the name {topic}." if reading.secondary else advice)
        )
    return parts[names[0]] if names else None


def _cells(parser: _Parser) -> Iterator[dict[str, Any]]:
    """Those that hold anything."""
    for _, cells in parser.parse():
        yield from (cell for cell in cells if cell["value"] is not None or "formula" in cell)


def _rows(book: Any, parser: _Parser) -> Rows:
    sheet: Any = types.SimpleNamespace(parent=book.wb)

    @functools.cache
    def style(number: int) -> str:
        """The number format, if it is one of dates or times."""
        shown = ReadOnlyCell(sheet, 1, 1, None, style_id=number).number_format
        return shown if is_date_format(shown) or is_timedelta_format(shown) else ""

    rows: Rows = {}
    count, formulas, computed = 0, [], False
    for cell in _cells(parser):
        value, row, column = cell["value"], rows.setdefault(cell["row"], []), cell["column"] - 1
        if (wider := column + 1 - len(row)) > 0:
            _limits.check_limit(count := count + wider, _limits.CELLS, "cells or more")
            _limits.check_limit(cell["row"], _limits.LINES, "lines or more")
            row += [""] * wider
        if "formula" in cell and value in (0, "0", None):
            formulas.append((row, column, cell))
        elif "formula" in cell:
            computed = True
        if value is None:
            row[column] = ""
        elif cell["data_type"] == "n" and (shown := style(cell["style_id"] or 0)):
            row[column] = as_cell(_time(cell["value"], shown, book.wb.epoch))
        else:
            row[column] = as_cell(value)
    # Libraries store no value for a formula, or 0 or the empty text, and leave it to be computed.
    main = book.archive.read(book.parser.workbook_part_name)
    pending = bool(re.search(rb'fullCalcOnLoad="(1|true)"', main))
    may_be_blank = computed or (
        not pending and any('""' in each[2]["formula"] for each in formulas)
    )
    for row, column, cell in formulas:
        stored = (
            cell["blank"] and may_be_blank if cell["value"] is None else computed or not pending
        )
        row[column] = row[column] if stored else cell["formula"]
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
        _limits.check_limit(count := count + len(lines) * right, _limits.CELLS, "cells or more")
        for row in (rows[line] for line in lines if line in rows):
            row += [""] * (right - len(row))
            row[left:right] = [top[left]] * (right - left)
