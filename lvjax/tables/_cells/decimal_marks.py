"""Decimal marks: whether 2.000 is two or two thousand, from the evidence of the other cells.

Every cell is parsed twice, with a decimal point and with a decimal comma. A cell that is a number
in only one way, such as 38,33, **proves** that mark. One that gives two numbers, such as 2.000, is
**ambiguous**. The proofs, and the sizes of the ambiguous cells' neighbours, decide. Where they
disagree, the table is refused with both readings.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from ..._errors import InputError, short_repr, warn
from .faults import CellLocation
from .numerals import StoredNumber, is_missing, to_number
from .options import ReadOptions

_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
# A mark is stray if the other is this many times as common, and a habit if it is used this often.
_STRAY_RATIO = 4
_HABIT_COUNT = 3

_CellMasks = Sequence[np.ndarray]
"""For each column, a Boolean array that marks some of its cells."""


class NeighbourVotes(NamedTuple):
    """How often an ambiguous cell has the size of the cell next to it, in each of its readings."""

    decimals: int
    thousands: int


class NumberReadings(NamedTuple):
    """A column's cells as numbers under each decimal mark. They are NaN where that gives none."""

    cells: Shaped[np.ndarray, " rows"]
    with_point: Float[np.ndarray, " rows"]
    with_comma: Float[np.ndarray, " rows"]
    stored: Bool[np.ndarray, " rows"]
    """Which cells are a `StoredNumber`."""

    @property
    def is_mostly_numbers(self) -> bool:
        """Whether more than half of the cells that are not missing are numbers."""
        numbers = np.count_nonzero(~np.isnan(np.fmin(self.with_point, self.with_comma)))
        return bool(2 * numbers > sum(not is_missing(text) for text in self.cells))

    def with_mark(self, mark: str) -> np.ndarray:
        """Return the numbers, if `mark` is the decimal mark."""
        return self.with_point if mark == "." else self.with_comma

    def proofs(self, mark: str) -> np.ndarray:
        """Mark the cells, such as 38,33 or 1.200,5, that are numbers only with this mark."""
        return ~np.isnan(self.with_mark(mark)) & np.isnan(self.with_mark(_OTHER_MARK[mark]))

    def ambiguous(self, mark: str) -> np.ndarray:
        """Mark the cells, such as 2.000, in which `mark` may stand for decimals or thousands."""
        return np.abs(self.with_mark(mark)) < np.abs(self.with_mark(_OTHER_MARK[mark]))

    def proves_thousands(self, mark: str) -> bool:
        """Whether some cell, such as 1.200,5, can only have `mark` between its thousands."""
        return any(mark in text for text in self.cells[self.proofs(_OTHER_MARK[mark])])

    def has_typing_slips(self, mark: str) -> bool:
        """Whether a few cells such as 38,330 stand among the likes of 23.517, and fit there."""
        count = int(self.ambiguous(mark).sum())
        if not 0 < count <= _HABIT_COUNT or not self.fits_decimals(mark):
            return False
        if self.votes(mark).thousands:
            return False
        other = _OTHER_MARK[mark]
        with_three_decimals = sum(text[-4:-3] == other for text in self.cells)
        return with_three_decimals >= _STRAY_RATIO * count

    def is_padded(self, mark: str) -> bool:
        """Whether the likes of 1.500 stand among whole numbers, as no format of decimals has it."""
        ambiguous = self.ambiguous(mark)
        values = self.with_point
        whole = (values == self.with_comma) & (values % 1 == 0) & (values != 0)
        ends_in_zero = (text[-1] == "0" for text in self.cells[ambiguous])
        return 2 * whole.sum() >= ambiguous.sum() and any(ends_in_zero)

    def votes(self, mark: str) -> NeighbourVotes:
        """Compare each ambiguous cell, read as decimals, with each unambiguous neighbour.

        A neighbour less than 10 times as large votes for decimals. One more than 100 times as
        large votes for thousands.
        """
        size = np.fmin(np.abs(self.with_point), np.abs(self.with_comma))
        ambiguous = self.ambiguous(mark)[size > 0]
        decades = np.log10(size[size > 0])
        # +1 from a plain cell to an ambiguous one, and −1 the other way.
        change = np.diff(ambiguous.astype(int))
        decades_above = (-change * np.diff(decades))[change != 0]
        return NeighbourVotes(int((decades_above < 1).sum()), int((decades_above > 2).sum()))

    def fits_decimals(self, mark: str) -> bool | None:
        """Return True if the neighbours vote for decimals, False for thousands, None for a tie."""
        decimals, thousands = self.votes(mark)
        return None if decimals == thousands else decimals > thousands


def parse_with_both_marks(
    cells: Shaped[np.ndarray, " rows"], reading: ReadOptions
) -> NumberReadings:
    """Parse a column of text, each distinct text once. What the user calls missing is no number."""
    stored = np.zeros(len(cells), bool)
    if StoredNumber in set(map(type, cells)):
        stored = np.array([isinstance(text, StoredNumber) for text in cells])
    codes, texts = pd.factorize(cells[~stored])
    with_point = [to_number(text, ".") for text in texts]
    with_comma = [*map(_parse_with_comma, texts, with_point)]
    both = np.empty((2, len(cells)))
    both[:, ~stored] = np.array([with_point, with_comma], float)[:, codes]
    both[:, stored] = [float(text) for text in cells[stored]]
    if reading.missing:
        # A code such as -999 is matched as a number too, so that -999,0 is missing as well.
        sentinels = np.array([to_number(text, ".") for text in reading.missing], float)
        named = np.array([text.casefold() in reading.missing for text in cells], bool)
        smaller = np.copysign(np.fmin(*np.abs(both)), np.fmin(*both))
        both[:, named | np.isin(smaller, sentinels)] = np.nan
    return NumberReadings(cells, both[0], both[1], stored)


def _parse_with_comma(text: str, with_point: float | None) -> float | None:
    """Return `to_number(text, ",")`. For most cells it follows from the reading with a point."""
    if text.isdecimal():
        return with_point
    if with_point is not None and "." in text and text[-4:-3] != ".":
        return None
    return to_number(text, ",")


def resolve_decimal_marks(
    columns: Sequence[NumberReadings],
    other_columns: Callable[[], Sequence[NumberReadings]],
    locate: Callable[[int, int], CellLocation],
    reading: ReadOptions,
) -> list[Float[np.ndarray, " rows"]]:
    """Return each column's numbers. Warn of a guess or of mixed marks, and refuse a tie.

    `other_columns()` parses the rest of the table, and is called only if more evidence is needed.
    `locate(row, i)` says where a cell of `columns[i]` is.
    """
    values = [np.where(np.isnan(c.with_point), c.with_comma, c.with_point) for c in columns]
    has_decimal = {mark: [each.proofs(mark) for each in columns] for mark in ".,"}

    def describe(masks: _CellMasks, verb: str, *marks: str) -> tuple[str, str]:
        """Return the file's name, and the first few marked cells with their values."""
        cells = [(int(row), i) for i, mask in enumerate(masks) for row in np.flatnonzero(mask)[:4]]
        parts = [
            f"{short_repr(columns[i].cells[row])} in {locate(row, i).row} {verb} "
            + " or ".join(f"{columns[i].with_mark(mark)[row]:.12g}" for mark in marks)
            for row, i in cells[:4]
        ]
        unlisted = _count_marked(masks) - len(parts)
        more = f"; and {unlisted:,} more" if unlisted > 0 else ""
        return locate(*cells[0]).source, "; ".join(parts) + more

    for mark, other in _OTHER_MARK.items():
        ambiguous = [each.ambiguous(mark) for each in columns]
        if not _count_marked(ambiguous):
            continue
        evidence = columns if _count_marked(has_decimal[mark]) else [*columns, *other_columns()]
        is_decimal = _is_decimal_mark(mark, evidence, reading)
        if is_decimal is None:
            source, cells = describe(ambiguous, "could be", ".", ",")
            mixed = ""
            if _count_marked(has_decimal[other]):
                _, proofs = describe(has_decimal[other], "is", other)
                mixed = f" Other cells have a decimal {_MARK_NAMES[other]}: {proofs}."
            raise InputError(
                f"In {source}, {cells}.{mixed} Give the decimal mark: "
                f"{reading.option('decimal', '.')} for the first reading, or "
                f"{reading.option('decimal', ',')} for the second."
            )
        for numbers, each, mask in zip(values, columns, ambiguous, strict=True):
            numbers[mask] = each.with_mark(mark if is_decimal else other)[mask]
        if is_decimal:
            has_decimal[mark] = [a | b for a, b in zip(has_decimal[mark], ambiguous, strict=True)]
        elif not reading.decimal and not any(
            each.proves_thousands(mark) or each.fits_decimals(mark) is False for each in evidence
        ):
            source, cells = describe(ambiguous, "is read as", other)
            warn(
                f"In {source}, {cells}, since other cells have a decimal {_MARK_NAMES[other]}. "
                f"If that is wrong, give {reading.option('decimal', mark)}."
            )

    counts = {mark: _count_marked(masks) for mark, masks in has_decimal.items()}
    usual = reading.decimal or max(counts, key=lambda mark: counts[mark])
    if not reading.decimal and any(each.stored.any() for each in columns):
        usual = "."
    stray = _OTHER_MARK[usual]
    if counts[stray]:
        source, cells = describe(has_decimal[stray], "is read as", stray)
        warn(f"The decimal marks in {source} are mixed: {cells}.")
    return values


def _count_marked(masks: _CellMasks) -> int:
    return sum(int(mask.sum()) for mask in masks)


def _is_decimal_mark(
    mark: str, columns: Sequence[NumberReadings], reading: ReadOptions
) -> bool | None:
    """Return True if `mark` stands for decimals in the ambiguous cells, and False for thousands.

    Return None if the evidence is split, so that the user must say.
    """
    other = _OTHER_MARK[mark]
    ambiguous = _count_marked([each.ambiguous(mark) for each in columns])
    proofs_for = _count_marked([each.proofs(mark) for each in columns])
    proofs_against = _count_marked([each.proofs(other) for each in columns])
    in_question = [each for each in columns if each.ambiguous(mark).any()]
    fits = {each.fits_decimals(mark) for each in in_question}
    some_fit_decimals = True in fits
    some_fit_thousands = False in fits
    if all(each.has_typing_slips(mark) for each in in_question):
        return True
    if reading.decimal:
        return mark == reading.decimal
    is_expected = mark == "." and reading.point_is_usual

    if not proofs_for and not proofs_against:
        only_thousands_fit = some_fit_thousands and not some_fit_decimals
        if not is_expected or only_thousands_fit:
            return None
        return None if any(each.is_padded(mark) for each in in_question) else True

    if not proofs_against:
        # A few cells such as 38,33 must not divide the likes of 1,250 by a thousand either.
        any_vote_against = any(each.votes(mark).thousands for each in columns)
        proofs_are_stray = proofs_for < _HABIT_COUNT and _STRAY_RATIO * proofs_for <= ambiguous
        if is_expected or not proofs_are_stray or (some_fit_decimals and not any_vote_against):
            return True
        return None

    if proofs_for:  # both marks are proved
        if proofs_for >= _STRAY_RATIO * proofs_against:
            return True
        if not some_fit_thousands and (some_fit_decimals or proofs_for >= proofs_against):
            return True
        return None

    # Only the other mark is proved. That alone must not multiply these cells by a thousand.
    thousands_proved = any(each.proves_thousands(mark) for each in columns)
    if some_fit_decimals and _STRAY_RATIO * proofs_against <= ambiguous:
        return None if thousands_proved or some_fit_thousands else True
    if thousands_proved:
        return False
    if some_fit_decimals:
        return None
    # A column's proofs show a habit only if they are as many as its ambiguous cells.
    tallies = [(each.proofs(other).sum(), each.ambiguous(mark).sum()) for each in columns]
    habitual = sum(int(proved) for proved, unproved in tallies if proved >= unproved)
    if some_fit_thousands:
        return False if habitual else None
    if is_expected:
        return True if habitual < _HABIT_COUNT else None
    return False if habitual >= _HABIT_COUNT or reading.point_is_usual else None
