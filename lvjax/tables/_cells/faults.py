"""The cells that cannot be read, gathered into one message."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..._errors import InputError, short_repr
from .numerals import Formula
from .options import ReadOptions

LISTED = 12
_MOST_WORDS = 6
UNSTORED = "Open the workbook in a spreadsheet program, let it calculate, and save it."


class Place(NamedTuple):
    """Where a cell is: in the words of a list, and in full."""

    source: str
    column: str
    row: str
    full: str


class Fault(NamedTuple):
    place: Place
    text: str
    wanted: str
    """What the cell must be."""


class BadCells(InputError):
    """It keeps what it says, so that the faults of several columns can be told at once."""

    faults: Sequence[Fault] = ()
    count = 0
    words: Sequence[str] = ()
    advice: Sequence[str] = ()


def may_mean_missing(text: str) -> bool:
    """A word, a limit of detection or a code such as -999; but not a number with a slip in it."""
    plain = not isinstance(text, Formula) and text.isprintable() and 0 < len(text) <= 20
    return plain and bool(re.fullmatch(r"\D+|[<>≤≥].*|-(1|9+|\d{3,})([.,]0*)?", text))


def bad_cells(
    faults: Sequence[Fault],
    count: int,
    reading: ReadOptions,
    words: Sequence[str] = (),
    advice: Sequence[str] = (),
) -> BadCells:
    """The error for `count` cells, of which `faults` are the first. `words` may mean missing."""
    words, advice = list(dict.fromkeys(words)), list(dict.fromkeys(filter(None, advice)))
    if count == 1:
        place, text, wanted = faults[0]
        sentences = [f"{place.full} must be {wanted}, but is {_shown(text, 60)}."]
    else:
        sentences = _listed(faults[:LISTED], count)
    if any(isinstance(fault.text, Formula) for fault in faults):
        sentences.append(f"A formula has no stored value. {UNSTORED}")
    if 0 < len(words) <= _MOST_WORDS:
        what = "that means" if len(words) == count == 1 else "these mean"
        option = reading.option("missing", *reading.missing, *words)
        sentences.append(f"If {what} missing, give {option}.")
    error = BadCells(" ".join([*sentences, *advice]))
    error.faults, error.count, error.words, error.advice = faults, count, words, advice
    return error


def _shown(text: str, width: int) -> str:
    return short_repr(text[:width] + "…" * (len(text) > width)) if text else "empty"


def _listed(faults: Sequence[Fault], count: int) -> list[str]:
    columns: dict[tuple[str, str, str], list[str]] = {}
    for place, text, wanted in faults:
        cells = columns.setdefault((place.source, wanted, place.column), [])
        cells.append(f"{place.row} is {_shown(text, 16)}")
    kinds: dict[tuple[str, str], list[str]] = {}
    for (source, wanted, column), cells in columns.items():
        kinds.setdefault((source, wanted), []).append(f"in {column}, {', '.join(cells)}")
    first = faults[0].place.source
    more = f" The first {len(faults)} follow." * (count > len(faults))
    return [f"{count:,} cells of {first} cannot be read.{more}"] + [
        f"Each{f' of these, in {source},' * (source != first)} must be {wanted}: {'; '.join(each)}."
        for (source, wanted), each in kinds.items()
    ]


def gathered(reading: ReadOptions, *steps: Callable[[], Any]) -> list[Any]:
    """The result of each step. Bad cells in any of them are raised together."""
    results, errors = [], []
    for step in steps:
        try:
            results.append(step())
        except BadCells as error:
            errors.append(error)
    if errors:
        raise bad_cells(
            [fault for error in errors for fault in error.faults],
            sum(error.count for error in errors),
            reading,
            [word for error in errors for word in error.words],
            [advice for error in errors for advice in error.advice],
        )
    return results
