"""The cells that cannot be read, gathered into one message."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..._errors import InputError, short_repr
from .numerals import UnstoredFormula
from .options import ReadOptions

# A message lists at most so many cells, and offers at most so many words as meaning "missing".
MAX_LISTED_CELLS = 12
_MAX_MISSING_WORDS = 6
RECALCULATE_ADVICE = "Open the workbook in a spreadsheet program, let it calculate, and save it."
# A text with no digit, such as "lost"; a limit of detection, such as <10; or a code, such as -999.
_MAY_MEAN_MISSING = re.compile(r"\D+|[<>≤≥].*|-(1|9+|\d{3,})([.,]0*)?")


class CellLocation(NamedTuple):
    """Where a cell is, in the words of a message: part by part for a list, and in full."""

    source: str
    column: str
    row: str
    full: str


class CellFault(NamedTuple):
    """One cell that cannot be read."""

    location: CellLocation
    text: str
    wanted: str
    """What the cell must be, such as "a finite number"."""


class BadCells(InputError):
    """The error for cells that cannot be read.

    It keeps the arguments of `bad_cells_error`, so that the errors of several columns can be
    merged into one.
    """

    faults: Sequence[CellFault] = ()
    count = 0
    words: Sequence[str] = ()
    advice: Sequence[str] = ()


def may_mean_missing(text: str) -> bool:
    """Whether a bad cell may be the user's way to write "missing", and not a mistyped number."""
    if isinstance(text, UnstoredFormula) or not text.isprintable():
        return False
    return 0 < len(text) <= 20 and bool(_MAY_MEAN_MISSING.fullmatch(text))


def bad_cells_error(
    faults: Sequence[CellFault],
    count: int,
    reading: ReadOptions,
    words: Sequence[str] = (),
    advice: Sequence[str] = (),
) -> BadCells:
    """Return the error for `count` bad cells, of which `faults` are the first.

    The message offers to read `words` as missing, and ends with the sentences of `advice`.
    """
    words = list(dict.fromkeys(words))
    advice = list(dict.fromkeys(filter(None, advice)))
    if count == 1:
        location, text, wanted = faults[0]
        sentences = [f"{location.full} must be {wanted}, but is {_quote_cell(text, 60)}."]
    else:
        sentences = _describe_faults(faults[:MAX_LISTED_CELLS], count)
    if any(isinstance(fault.text, UnstoredFormula) for fault in faults):
        sentences.append(f"A formula has no stored value. {RECALCULATE_ADVICE}")
    if 0 < len(words) <= _MAX_MISSING_WORDS:
        what = "that means" if len(words) == count == 1 else "these mean"
        option = reading.option("missing", *reading.missing, *words)
        sentences.append(f"If {what} missing, give {option}.")
    error = BadCells(" ".join([*sentences, *advice]))
    error.faults = faults
    error.count = count
    error.words = words
    error.advice = advice
    return error


def _quote_cell(text: str, width: int) -> str:
    if not text:
        return "empty"
    ellipsis = "…" if len(text) > width else ""
    return short_repr(text[:width] + ellipsis)


def _describe_faults(faults: Sequence[CellFault], count: int) -> list[str]:
    """Return sentences that list bad cells: by file and by what they must be, then by column."""
    by_column: dict[tuple[str, str, str], list[str]] = {}
    for location, text, wanted in faults:
        cells = by_column.setdefault((location.source, wanted, location.column), [])
        cells.append(f"{location.row} is {_quote_cell(text, 16)}")
    by_requirement: dict[tuple[str, str], list[str]] = {}
    for (source, wanted, column), cells in by_column.items():
        by_requirement.setdefault((source, wanted), []).append(f"in {column}, {', '.join(cells)}")
    first_source = faults[0].location.source
    more = f" The first {len(faults)} follow." if count > len(faults) else ""
    sentences = [f"{count:,} cells of {first_source} cannot be read.{more}"]
    for (source, wanted), columns in by_requirement.items():
        elsewhere = f" of these, in {source}," if source != first_source else ""
        sentences.append(f"Each{elsewhere} must be {wanted}: {'; '.join(columns)}.")
    return sentences


def run_collecting_bad_cells(reading: ReadOptions, *steps: Callable[[], Any]) -> list[Any]:
    """Call every step and return their results. The bad cells of all are raised as one error."""
    results, errors = [], []
    for step in steps:
        try:
            results.append(step())
        except BadCells as error:
            errors.append(error)
    if errors:
        raise bad_cells_error(
            [fault for error in errors for fault in error.faults],
            sum(error.count for error in errors),
            reading,
            [word for error in errors for word in error.words],
            [advice for error in errors for advice in error.advice],
        )
    return results
