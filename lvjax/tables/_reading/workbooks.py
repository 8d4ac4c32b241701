"""One sheet of an xlsx workbook, as rows of cells that keep their types.

An xlsx file is a zip archive of XML parts. Only the chosen sheet's part is parsed in full, by
openpyxl's streaming parser.
"""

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
from collections.abc import Iterable, Iterator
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
from .._cells.dates import SERIAL_RANGE
from .._cells.headings import normalised_name
from .._cells.numerals import UnstoredFormula, as_cell
from .._cells.options import ReadOptions

_CellsByLine = dict[int, list[str]]
_ParsedCell = dict[str, Any]
"""A cell as openpyxl's parser gives it: its row, column, value, data_type and style_id."""

# Strict OOXML has the same parts under other namespaces, such as ooxml/spreadsheetml/main.
_STRICT_NAMESPACE = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
# The workbook's request to compute all formulas when it is opened.
_CALCULATE_ON_LOAD = re.compile(rb'fullCalcOnLoad="(1|true)"')
# What is not a code for the date in a number format: quoted text, and brackets such as [Yellow].
_FORMAT_LITERALS = re.compile(r'"[^"]*"|\[[^\]]*\]')


class _SheetParser(WorkSheetParser):
    """openpyxl's streaming parser, which alone sees values, formulas and merges in one pass."""

    def parse_cell(self, element: Any) -> _ParsedCell:
        """Add to a cell its `formula`, if any, and whether the value stored for that is text."""
        cell: _ParsedCell = super().parse_cell(element)
        formula = element.find(FORMULA_TAG)
        if formula is not None:
            cell["formula"] = UnstoredFormula(f"={formula.text or '…'}")
            cell["stores_text"] = cell["data_type"] == "str" and element.find(VALUE_TAG) is not None
        return cell


def read_sheet(
    content: bytes, path: Path, topic: str, reading: ReadOptions
) -> tuple[list[tuple[int, list[str]]], ReadOptions]:
    """Return each row's number and cells, and `reading` with the workbook's epoch for dates.

    Of several sheets, that in `reading` is read, or else the visible one named `topic`.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            # `load_workbook` would go through every sheet that does not state its size.
            archive = _as_transitional(content, path)
            book: Any = ExcelReader(archive, data_only=True, keep_links=False)
            book.read_manifest()
            book.read_workbook()
            part = _choose_sheet(book, path, topic, reading)
            if part is None:
                return [], reading
            # Counting the closing tags refuses too many cells before any is parsed.
            with book.archive.open(part) as xml:
                blocks = iter(functools.partial(xml.read, 2**22), b"")
                count = sum(block.count(b"</c>") + block.count(b"</x:c>") for block in blocks)
            _limits.check_limit(count, _limits.CELLS, f"cells in {path}")
            book.read_strings()
            apply_stylesheet(book.archive, book.wb)
            parser = _SheetParser(book.archive.open(part), book.shared_strings, data_only=True)
            rows = _parse_rows(book, parser)
            return sorted(rows.items()), dataclasses.replace(reading, epoch=book.wb.epoch)
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(f"{path} cannot be read as an xlsx workbook: {error}.") from None


def _as_transitional(content: bytes, path: Path) -> io.BytesIO:
    """Return the workbook in Transitional OOXML, which is the dialect that openpyxl knows."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    size = sum(part.file_size for part in archive.infolist())
    _limits.check_limit(size, 5 * _limits.FILE_BYTES, f"bytes in {path}, once unpacked,")
    has_index = "_rels/.rels" in archive.namelist()
    if not (has_index and _STRICT_NAMESPACE.search(archive.read("_rels/.rels"))):
        return io.BytesIO(content)
    namespace = rb"http://schemas.openxmlformats.org/\1/2006/"
    converted = io.BytesIO()
    with zipfile.ZipFile(converted, "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, _STRICT_NAMESPACE.sub(namespace, archive.read(name)))
    return converted


def _choose_sheet(book: Any, path: Path, topic: str, reading: ReadOptions) -> str | None:
    """Return the part of the archive that holds the sheet to read; None if all are empty."""
    sheets = [(s, link.target) for s, link in book.parser.find_sheets() if "chart" not in link.Type]
    parts = {sheet.name: part for sheet, part in sheets}
    wanted = reading.sheet or topic

    def numbers_at_top(name: str) -> list[bool]:
        """Return, for each of a sheet's first filled cells, whether it is a number."""
        no_strings = collections.defaultdict(str)
        parser = _SheetParser(book.archive.open(parts[name]), no_strings, data_only=True)
        return [cell["data_type"] == "n" for cell in itertools.islice(_filled_cells(parser), 200)]

    def has_cells(name: str) -> bool:
        return len(numbers_at_top(name)) > 0

    # A hidden sheet is read only if the user names it.
    eligible = [s.name for s, _ in sheets if reading.sheet or s.state in ("visible", None)]
    filled = [*filter(has_cells, eligible)]
    named = [name for name in eligible if name == wanted]
    named = named or [name for name in filled if normalised_name(name) == normalised_name(wanted)]
    if not named and reading.sheet is not None:
        raise unknown_name_error(f"sheet in {path}:", wanted, parts)
    names = named or filled or [*filter(has_cells, parts)]
    if len(names) > 1 or (names and names[0] not in eligible):
        likely = max(names, key=lambda name: sum(numbers_at_top(name)))
        advice = f"Choose one, as in {reading.option('sheet', likely)}."
        if reading.secondary:
            advice = f"Give the one to read the name {topic}."
        which = "several" if filled else "only hidden"
        raise InputError(f"{path} has {which} sheets: {comma_list(names)}. {advice}")
    return parts[names[0]] if names else None


def _filled_cells(parser: _SheetParser) -> Iterator[_ParsedCell]:
    """Yield the cells that hold a value or a formula."""
    for _, cells in parser.parse():
        yield from (cell for cell in cells if cell["value"] is not None or "formula" in cell)


def _parse_rows(book: Any, parser: _SheetParser) -> _CellsByLine:
    """Return a sheet's cells as text, with merged ranges filled and unstored formulas marked."""
    sheet: Any = types.SimpleNamespace(parent=book.wb)  # all that a cell needs to find its style

    @functools.cache
    def time_format(style: int) -> str:
        """Return a style's number format if it is one of dates or times, or else nothing."""
        code = ReadOnlyCell(sheet, 1, 1, None, style_id=style).number_format
        return code if is_date_format(code) or is_timedelta_format(code) else ""

    rows: _CellsByLine = {}
    count = 0
    # Libraries store no value for a formula, or 0 or the empty text, and leave it to be computed.
    suspect_formulas = []
    any_computed = False
    for cell in _filled_cells(parser):
        value = cell["value"]
        row = rows.setdefault(cell["row"], [])
        column = cell["column"] - 1
        added = column + 1 - len(row)
        if added > 0:
            count += added
            _limits.check_limit(count, _limits.CELLS, "cells or more")
            _limits.check_limit(cell["row"], _limits.LINES, "lines or more")
            row += [""] * added
        if "formula" in cell and value in (0, "0", None):
            suspect_formulas.append(cell)
        elif "formula" in cell:
            any_computed = True
        if value is None:
            row[column] = ""
            continue
        number_format = time_format(cell["style_id"] or 0) if cell["data_type"] == "n" else ""
        if number_format:
            value = _date_or_duration(cell["value"], number_format, book.wb.epoch)
        row[column] = as_cell(value)

    workbook_xml = book.archive.read(book.parser.workbook_part_name)
    awaits_calculation = bool(_CALCULATE_ON_LOAD.search(workbook_xml))
    zero_is_real = any_computed or not awaits_calculation
    blank_is_real = any_computed or (
        not awaits_calculation and any('""' in cell["formula"] for cell in suspect_formulas)
    )
    for cell in suspect_formulas:
        is_real_blank = cell["stores_text"] and blank_is_real
        is_stored = is_real_blank if cell["value"] is None else zero_is_real
        if not is_stored:
            rows[cell["row"]][cell["column"] - 1] = cell["formula"]
    _fill_merged_ranges(rows, getattr(parser.merged_cells, "mergeCell", ()), count)
    return rows


def _date_or_duration(
    serial: float, number_format: str, epoch: datetime.datetime
) -> datetime.datetime | datetime.time | datetime.timedelta | float | None:
    """Return a count of days as a date; or as a duration, whose days a format such as h:mm hides.

    A number that can be neither stays a number.
    """
    shows_a_year = "y" in _FORMAT_LITERALS.sub("", number_format.lower()) and serial >= 1
    try:
        if is_timedelta_format(number_format) or (not shows_a_year and serial < SERIAL_RANGE[0]):
            return datetime.timedelta(milliseconds=round(serial * 86_400_000))
        return from_excel(serial, epoch)
    except (OverflowError, ValueError):
        return serial


def _fill_merged_ranges(rows: _CellsByLine, merges: Iterable[Any], count: int) -> None:
    """Give a merged range's value to each of its cells, in place. A title stays one cell wide.

    `count` is the number of cells so far, which the limit on cells applies to.
    """
    last_line = max(rows, default=0)
    width = max(map(len, rows.values()), default=0)
    for merge in merges:
        top_row = rows.get(merge.min_row, [])
        left = merge.min_col - 1
        if left >= len(top_row) or not top_row[left]:
            continue
        is_title = sum(map(bool, top_row)) <= 1
        right = left + 1 if is_title else min(merge.max_col, width)
        lines = range(merge.min_row, min(merge.max_row, last_line) + 1)
        count += len(lines) * right
        _limits.check_limit(count, _limits.CELLS, "cells or more")
        for row in (rows[line] for line in lines if line in rows):
            row += [""] * (right - len(row))
            row[left:right] = [top_row[left]] * (right - left)
