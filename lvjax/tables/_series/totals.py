"""Counts that are only parts of a whole: shares, and reads with each sample's total abundance."""

import contextlib

import numpy as np
from jaxtyping import Float

from ..._errors import InputError
from .._cells.headings import tokens_of
from .._reading.columns import Columns

# A heading of totals has one of the first words, and none but these and the second.
_TOTAL_WORDS = {"total", "biomass", "qpcr", "pcr", "copies", "load", "od", "cfu", "density", "mass"}
_QUALIFIERS = {"abundance", "cells", "bacterial", "bacteria", "dna", "q", "s", "per", "g", "ml"}
_QUALIFIERS |= {"rep"}
# Shares that were rounded to a whole per cent still sum to within this of the whole.
_SHARE_ROUNDING = 0.021
# Whole numbers with a constant sum are taken for rarefied reads only if it is at least this.
_MIN_READ_DEPTH = 500


def total_columns(table: Columns, spare: list[int]) -> list[int]:
    """Return the columns of metadata that are headed like a total. Several are replicates."""
    words = {
        i: frozenset(token for token in tokens_of(table.headings[i]) if not token.isdecimal())
        for i in spare
        if i in table.from_metadata and table.content(i) == "numbers"
    }
    allowed = _TOTAL_WORDS | _QUALIFIERS
    totals = [i for i, each in words.items() if each & _TOTAL_WORDS and each <= allowed]
    # A lone mass or density among other things may be that of the host.
    if len(totals) == 1 and words[totals[0]] in ({"mass"}, {"density"}):
        metadata = table.from_metadata[totals[0]].table
        return totals if len(metadata.headings) <= 2 else []
    if len({words[i] for i in totals}) > 1:
        raise InputError(
            f"Several columns of the metadata could be the total abundance: "
            f"{', '.join(map(table.title, totals))}. Choose one, as in "
            f"{table.reading.option('total', table.title(totals[0]))}."
        )
    return totals


def read_totals(table: Columns, columns: list[int]) -> Float[np.ndarray, " rows"]:
    """Return each row's total: the geometric mean of its replicates above 0, or NaN if none is."""
    values = table.numbers(columns, signed=False, optional=True)
    known = values > 0
    logs = np.log(np.where(known, values, 1)).sum(axis=1)
    return np.where(known.any(axis=1), np.exp(logs / np.maximum(known.sum(axis=1), 1)), np.nan)


def sum_of_columns(table: Columns, columns: list[int]) -> Float[np.ndarray, " rows"]:
    """Return each row's sum over columns that are not fitted. One with a bad cell is skipped."""
    sums = np.zeros(len(table))
    for column in columns:
        with contextlib.suppress(InputError):
            sums += np.nan_to_num(table.numbers([column], signed=False)[:, 0])
    return sums


def common_sum(sums: np.ndarray, *, whole_numbers: bool) -> float | None:
    """Return what three or more samples all sum to: 1, 100, or the depth of rarefied reads."""
    if len(sums) < 3:
        return None
    for whole in (1, 100):
        error = np.abs(sums / whole - 1)
        if error.max() <= _SHARE_ROUNDING and np.median(error) <= _SHARE_ROUNDING / 2:
            return whole
    is_rarefied = whole_numbers and sums[0] >= _MIN_READ_DEPTH and np.ptp(sums) == 0
    return float(sums[0]) if is_rarefied else None
