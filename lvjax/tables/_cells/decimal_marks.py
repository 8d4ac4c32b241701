"""Decimal marks: whether 2.000 is two or two thousand, from the evidence of the other cells."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError, short_repr, warn
from .faults import Place
from .numerals import Typed, is_missing, to_number
from .options import ReadOptions

_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}
# A mark is stray if the other is this many times as common, and a habit if it is used this often.
_STRAY = 4
_HABIT = 3


class Spelled(NamedTuple):
    """A column's cells as numbers under each decimal mark; NaN where that gives none."""

    cells: np.ndarray
    point: np.ndarray
    comma: np.ndarray
    typed: np.ndarray

    @property
    def mostly_numbers(self) -> bool:
        numbers = np.count_nonzero(~np.isnan(np.fmin(self.point, self.comma)))
        return bool(2 * numbers > sum(not is_missing(text) for text in self.cells))

    def under(self, mark: str) -> np.ndarray:
        return self.point if mark == "." else self.comma

    def proves(self, mark: str) -> np.ndarray:
        """The cells, such as 38,33 or 1.200,5, that are numbers only with this decimal mark."""
        return ~np.isnan(self.under(mark)) & np.isnan(self.under(_OTHER[mark]))

    def doubtful(self, sign: str) -> np.ndarray:
        """The cells, such as 2.000, in which this sign may mark decimals or thousands."""
        return np.abs(self.under(sign)) < np.abs(self.under(_OTHER[sign]))

    def groups(self, sign: str) -> bool:
        """Whether some cell, such as 1.200,5, can only have this sign between its thousands."""
        return any(sign in text for text in self.cells[self.proves(_OTHER[sign])])

    def has_slips(self, sign: str) -> bool:
        """Whether a few cells such as 38,330 stand among the likes of 23.517, and fit there."""
        few, other = int(self.doubtful(sign).sum()), _OTHER[sign]
        if not 0 < few <= _HABIT or not self.fits_decimals(sign) or self.votes(sign)[1]:
            return False
        return sum(text[-4:-3] == other for text in self.cells) >= _STRAY * few

    def is_padded(self, sign: str) -> bool:
        """Whether the likes of 1.500 stand among whole numbers, as no format of decimals has it."""
        doubtful = self.doubtful(sign)
        whole = (self.point == self.comma) & (self.point % 1 == 0) & (self.point != 0)
        return 2 * whole.sum() >= doubtful.sum() and any(t[-1] == "0" for t in self.cells[doubtful])

    def votes(self, sign: str) -> tuple[int, int]:
        """How often a doubtful cell is of its neighbour's size as decimals, and as thousands."""
        size = np.fmin(np.abs(self.point), np.abs(self.comma))
        doubtful, decades = self.doubtful(sign)[size > 0], np.log10(size[size > 0])
        step = np.diff(doubtful.astype(int))
        above = (-step * np.diff(decades))[step != 0]
        return int((above < 1).sum()), int((above > 2).sum())

    def fits_decimals(self, sign: str) -> bool | None:
        """False if the doubtful cells fit their neighbours as thousands; None if it is a tie."""
        decimals, thousands = self.votes(sign)
        return None if decimals == thousands else decimals > thousands


def spelled(cells: np.ndarray, reading: ReadOptions) -> Spelled:
    """Each different text is parsed once. What the user calls missing is no number."""
    typed = np.zeros(len(cells), bool)
    if Typed in set(map(type, cells)):
        typed = np.array([isinstance(text, Typed) for text in cells])
    codes, texts = pd.factorize(cells[~typed])
    points = [to_number(text, ".") for text in texts]
    commas = [*map(_with_comma, texts, points)]
    both = np.empty((2, len(cells)))
    both[:, ~typed] = np.array([points, commas], float)[:, codes]
    both[:, typed] = [float(text) for text in cells[typed]]
    if reading.missing:
        sentinels = np.array([to_number(text, ".") for text in reading.missing], float)
        named = np.array([text.casefold() in reading.missing for text in cells], bool)
        smaller = np.copysign(np.fmin(*np.abs(both)), np.fmin(*both))
        both[:, named | np.isin(smaller, sentinels)] = np.nan
    return Spelled(cells, both[0], both[1], typed)


def _with_comma(text: str, with_point: float | None) -> float | None:
    """As `to_number`, which most cells need not wait for a second time."""
    if text.isdecimal():
        return with_point
    if with_point is not None and "." in text and text[-4:-3] != ".":
        return None
    return to_number(text, ",")


def settled(
    columns: Sequence[Spelled],
    witnesses: Callable[[], Sequence[Spelled]],
    place: Callable[[int, int], Place],
    reading: ReadOptions,
) -> list[np.ndarray]:
    """Each column's numbers. `witnesses` gives the table's other columns, if they are needed."""
    values = [np.where(np.isnan(each.point), each.comma, each.point) for each in columns]
    decimals = {mark: [each.proves(mark) for each in columns] for mark in ".,"}

    def named(masks: Sequence[np.ndarray], verb: str, *marks: str) -> tuple[str, str]:
        cells = [(int(row), i) for i, mask in enumerate(masks) for row in np.flatnonzero(mask)[:4]]
        parts = [
            f"{short_repr(columns[i].cells[row])} in {place(row, i).row} {verb} "
            + " or ".join(f"{columns[i].under(mark)[row]:.12g}" for mark in marks)
            for row, i in cells[:4]
        ]
        more = _count(masks) - len(parts)
        return place(*cells[0]).source, "; ".join(parts) + f"; and {more:,} more" * (more > 0)

    for sign, other in _OTHER.items():
        doubtful = [each.doubtful(sign) for each in columns]
        if not _count(doubtful):
            continue
        heard = columns if _count(decimals[sign]) else [*columns, *witnesses()]
        is_decimal = _is_decimal(sign, heard, reading)
        if is_decimal is None:
            source, cells = named(doubtful, "could be", ".", ",")
            mixed = ""
            if _count(decimals[other]):
                beside = named(decimals[other], "is", other)[1]
                mixed = f" Other cells have a decimal {_NAMES[other]}: {beside}."
            raise InputError(
                f"In {source}, {cells}.{mixed} Give the decimal mark: "
                f"{reading.option('decimal', '.')} for the first reading, or "
                f"{reading.option('decimal', ',')} for the second."
            )
        for found, each, mask in zip(values, columns, doubtful, strict=True):
            found[mask] = each.under(sign if is_decimal else other)[mask]
        if is_decimal:
            decimals[sign] = [a | b for a, b in zip(decimals[sign], doubtful, strict=True)]
        elif not reading.decimal and not any(
            each.groups(sign) or each.fits_decimals(sign) is False for each in heard
        ):
            source, cells = named(doubtful, "is read as", other)
            warn(
                f"In {source}, {cells}, since other cells have a decimal {_NAMES[other]}. "
                f"If that is wrong, give {reading.option('decimal', sign)}."
            )

    counts = {mark: _count(masks) for mark, masks in decimals.items()}
    usual = reading.decimal or max(counts, key=lambda mark: counts[mark])
    if not reading.decimal and any(each.typed.any() for each in columns):
        usual = "."
    if counts[stray := _OTHER[usual]]:
        source, cells = named(decimals[stray], "is read as", stray)
        warn(f"The decimal marks in {source} are mixed: {cells}.")
    return values


def _count(masks: Sequence[np.ndarray]) -> int:
    return sum(int(mask.sum()) for mask in masks)


def _is_decimal(sign: str, columns: Sequence[Spelled], reading: ReadOptions) -> bool | None:
    """Whether `sign` marks decimals in the doubtful cells; None if the evidence is split."""
    other = _OTHER[sign]
    doubtful = _count([each.doubtful(sign) for each in columns])
    own, against = (_count([each.proves(mark) for each in columns]) for mark in (sign, other))
    doubted = [each for each in columns if each.doubtful(sign).any()]
    fits = {each.fits_decimals(sign) for each in doubted} - {None}
    if all(each.has_slips(sign) for each in doubted):
        return True
    if reading.decimal:
        return sign == reading.decimal
    usual = sign == "." and reading.point_is_usual
    if not against:
        if own:
            # A few cells such as 38,33 must not divide the likes of 1,250 by a thousand either.
            contrary = any(each.votes(sign)[1] for each in columns)
            few = own < _HABIT and _STRAY * own <= doubtful
            return usual or not few or (True in fits and not contrary) or None
        return (usual and fits != {False} and not any(c.is_padded(sign) for c in doubted)) or None
    if own:
        outvoted = own >= _STRAY * against
        return outvoted or (False not in fits and (bool(fits) or own >= against)) or None

    # Only the other mark is proved. That alone must not multiply these cells by a thousand.
    grouped = any(each.groups(sign) for each in columns)
    if True in fits and _STRAY * against <= doubtful:
        return (not grouped and False not in fits) or None
    if grouped:
        return False
    if True in fits:
        return None
    proofs = [(each.proves(other).sum(), each.doubtful(sign).sum()) for each in columns]
    habit = sum(int(proved) for proved, unproved in proofs if proved >= unproved)
    if fits:
        return False if habit else None
    if usual:
        return habit < _HABIT or None
    return False if habit >= _HABIT or reading.point_is_usual else None
