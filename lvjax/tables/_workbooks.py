"""One sheet of an xlsx workbook, as rows of text."""

import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from .. import _limits
from .._errors import InputError, listing, unknown
from ._headings import folded
from ._reading import Reading


def read_sheet(
    content: bytes, path: Path, topic: str, reading: Reading
) -> list[tuple[int, list[str]]]:
    """Each row with its number. Of several sheets, that in `reading` is read, or else `topic`."""
    import openpyxl

    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        _limits.at_most(size, 5 * _limits.FILE_BYTES, f"bytes in {path}, once unpacked,")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            rows, count = [], 0
            for line, values in enumerate(_chosen(book, path, topic, reading), 1):
                _limits.at_most(count := count + len(values), _limits.CELLS, "cells or more")
                _limits.at_most(line, _limits.LINES, "lines or more")
                rows.append((line, ["" if value is None else str(value) for value in values]))
            return rows
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(f"{path} cannot be read as an xlsx workbook: {error}.") from None


def _chosen(book: Any, path: Path, topic: str, reading: Reading) -> Any:
    for sheet in book.worksheets:
        sheet.reset_dimensions()
    filled = [s for s in book.worksheets if any(v is not None for row in s.values for v in row)]
    wanted = topic if reading.sheet is None else reading.sheet
    chosen = [sheet for sheet in book.worksheets if sheet.title == wanted]
    chosen = chosen or [sheet for sheet in filled if folded(sheet.title) == folded(wanted)]
    if not chosen and reading.sheet is not None:
        raise unknown(f"sheet in {path}:", wanted, book.sheetnames)
    if len(chosen := chosen or filled) > 1:
        raise InputError(
            f"{path} has several sheets: {listing(sheet.title for sheet in chosen)}. "
            f"Choose one, as in {reading.option('sheet', chosen[0].title)}."
        )
    return chosen[0].values if chosen else ()
