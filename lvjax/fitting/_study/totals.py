"""Decide whether counts are abundances or shares of their samples, with or without totals."""

import dataclasses

import numpy as np

from ..._errors import InputError, warn
from ..._text import with_count
from ...tables import TimeSeries
from .._options import NORMAL, Assumptions
from .error_models import ERROR_MODELS
from .observations import Observations

# Whole numbers are reads if samples sum to more than this. Rounded percentages sum to less.
_LEAST_DEPTH = 110


def with_totals(
    data: Observations, read: TimeSeries, assumed: Assumptions, notes: list[str]
) -> Observations:
    """Return the data as abundances, shares or reads. `notes` gains what was assumed."""
    if assumed.relative is False:
        return dataclasses.replace(data, total=None)
    if data.total is not None and not assumed.relative:
        return _with_measured_totals(data, assumed.error, notes)
    if not (assumed.relative or read.whole):
        return data
    if len(data.species) < 2:
        raise InputError("The share of a single species is always 1. Choose two or more.")
    why = f"Every sample sums to {read.whole:g}, so" if read.whole else "As asked,"
    notes.append(f"{why} only shares are fitted.")
    if assumed.relative is None:
        reading = read.usage.reading
        advice = reading.option("no-relative") if reading.caller == "shell" else "relative=False"
        notes[-1] += f" If they are abundances, give {advice}."
    return _as_samples(dataclasses.replace(data, total=None), assumed.error)


def are_reads(data: Observations, error: str | None) -> bool:
    """Whether samples are to be fitted as whole reads: by the error asked for, or by their look."""
    if error is not None:
        return ERROR_MODELS[error].whole_counts
    return not (data.count % 1).any() and bool(np.median(data.depth) > _LEAST_DEPTH)


def _with_measured_totals(data: Observations, error: str | None, notes: list[str]) -> Observations:
    """Keep measured totals beside the shares, or multiply the two out into abundances."""
    data = _as_samples(data, error)
    assert data.total is not None
    unknown = np.isnan(data.total)
    if unknown.all():
        raise InputError("No sample has a total above 0.")
    if are_reads(data, error) or (unknown.any() and error != NORMAL):
        notes.append("The counts give each sample's shares, and the totals its abundance.")
        return data
    notes.append("Each abundance is a share of its sample, times that sample's total.")
    if unknown.any():
        warn(f"{with_count(int(unknown.sum()), 'count')} left out, in samples with no total.")
    absolute = dataclasses.replace(data, count=data.abundance, relative=False).only(~unknown)
    return dataclasses.replace(absolute, total=None)


def _as_samples(data: Observations, error: str | None) -> Observations:
    """Return relative data, with one count for each cell and no empty sample.

    Repeats are summed, and their totals take the geometric mean. Reads keep their numbers, and
    anything else becomes a share of 1.
    """
    if (data.count < 0).any():
        raise InputError("Shares and reads cannot be negative. Write 0 for none.")
    cells = np.ravel_multi_index(data.cell_index, data.shape)
    first = np.isin(np.arange(len(cells)), np.unique(cells, return_index=True)[1])
    total = data.total
    if total is not None:
        known = ~np.isnan(total)
        total = np.exp(data.cell_sums(np.where(known, np.log(total), 0)) / data.cell_sums(known))
        total = total[data.cell_index]
    count = data.cell_sums(data.count)[data.cell_index]
    data = dataclasses.replace(data, count=count, total=total, relative=True).only(first)
    data = data.only(data.depth > 0)
    if are_reads(data, error):
        return data
    return dataclasses.replace(data, count=data.count / data.depth)
