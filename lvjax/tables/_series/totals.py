"""Counts that are only parts of a whole: shares, and reads with each sample's total abundance."""

import contextlib

import numpy as np

from ..._errors import InputError
from .._cells.headings import parts_of
from .._reading.columns import Columns

_TOTAL = {"total", "biomass", "qpcr", "pcr", "copies", "load", "od", "cfu", "density", "mass"}
_BESIDE = {"abundance", "cells", "bacterial", "bacteria", "dna", "q", "s", "per", "g", "ml", "rep"}
# Shares that were rounded to a whole per cent still sum to within this of the whole.
_ROUNDING = 0.021


def total_columns(table: Columns, spare: list[int]) -> list[int]:
    """Those of the metadata that are headed like a total abundance. Several are replicates."""
    stems = {
        i: frozenset(part for part in parts_of(table.headings[i]) if not part.isdecimal())
        for i in spare
        if i in table.joined and table.holds(i) == "numbers"
    }
    found = [i for i, stem in stems.items() if stem & _TOTAL and stem <= _TOTAL | _BESIDE]
    # A lone mass or density among other things may be that of the host.
    if len(found) == 1 and stems[found[0]] in ({"mass"}, {"density"}):
        return found * (len(table.joined[found[0]][0].headings) <= 2)
    if len({stems[i] for i in found}) > 1:
        raise InputError(
            f"Several columns of the metadata could be the total abundance: "
            f"{', '.join(map(table.title, found))}. Choose one, as in "
            f"{table.reading.option('total', table.title(found[0]))}."
        )
    return found


def totals_in(table: Columns, columns: list[int]) -> np.ndarray:
    """By row, the geometric mean of those above 0; NaN if there is none."""
    values = table.numbers(columns, signed=False, optional=True)
    known = values > 0
    logs = np.log(np.where(known, values, 1)).sum(axis=1)
    return np.where(known.any(axis=1), np.exp(logs / np.maximum(known.sum(axis=1), 1)), np.nan)


def others_in(table: Columns, columns: list[int]) -> np.ndarray:
    """By row, the sum of some columns of counts that are not fitted."""
    found = np.zeros(len(table))
    for column in columns:
        with contextlib.suppress(InputError):
            found += np.nan_to_num(table.numbers([column], signed=False)[:, 0])
    return found


def common_sum(sums: np.ndarray, *, whole_numbers: bool) -> float | None:
    """1 or 100, if the samples sum to that; or the depth to which all their reads were rarefied."""
    if len(sums) < 3:
        return None
    for whole in (1, 100):
        miss = np.abs(sums / whole - 1)
        if miss.max() <= _ROUNDING and np.median(miss) <= _ROUNDING / 2:
            return whole
    return float(sums[0]) if whole_numbers and sums[0] >= 500 and not np.ptp(sums) else None
