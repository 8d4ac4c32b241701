"""Helpers for writing out the members of a sweep: their swept values, states and means."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from .._types import Numbers
from ..ensembles import Cases

MOST_ROWS = 24
"""The most combinations of swept values that a summary's table lists."""
MOST_COLUMNS = 12
"""The most species that a summary's table has a column for."""


def case_text(value: object) -> str:
    """Return a swept value as text: a string as it is, and anything else as JSON."""
    return value if isinstance(value, str) else json.dumps(value)


def finite_or_none(numbers: Numbers) -> Any:
    """Return a number or an array as JSON can hold it: floats in lists, and None if not finite."""
    # Adding 0.0 turns integers into floats, and −0.0 into 0.0.
    return np.where(np.isfinite(numbers), numbers + 0.0, np.array(None)).tolist()


def finished_cases(
    cases: Cases, ok: Bool[np.ndarray, "*batch runs"]
) -> Iterator[tuple[list[float | str], tuple[Any, ...]]]:
    """Yield each combination of swept values in which some run finished.

    Each is a pair: the values, as cells of a table; and an index that picks those runs in a result.
    """
    for index in np.ndindex(ok.shape[:-1]):
        values = [swept[i] for swept, i in zip(cases.values(), index, strict=True)]
        if ok[index].any():
            cells = [value if isinstance(value, float) else case_text(value) for value in values]
            yield cells, (*index, ok[index])


class ResultRows(NamedTuple):
    """A list of states in a sweep's result. Each is a snapshot of one member, or its end."""

    run: Int[np.ndarray, " rows"]
    """The member of each state, by its number in the sweep's order."""
    member: tuple[Int[np.ndarray, " rows"], ...]
    """The member of each row, as an index along each leading axis of the result."""
    snapshot: Int[np.ndarray, " rows"]
    """The index of each state's snapshot, or −1 for the end of the run."""
    time: Float[np.ndarray, " rows"]

    def gather(self, snapshots: np.ndarray | None, final: np.ndarray) -> np.ndarray:
        """Return a row for each state, from a quantity's `snapshots` or from its `final` values.

        Where the rows of the two differ in length, the shorter are padded with 0.
        """
        if snapshots is None:
            return final[self.member]
        is_end = self.snapshot < 0
        final_shape = final.shape[len(self.member) :]
        snapshot_shape = snapshots.shape[len(self.member) + 1 :]
        rows = np.zeros((len(is_end), *map(max, final_shape, snapshot_shape)), final.dtype)
        final_index = (i[is_end] for i in self.member)
        rows[is_end, *map(slice, final_shape)] = final[*final_index]
        snapshot_index = (i[~is_end] for i in (*self.member, self.snapshot))
        rows[~is_end, *map(slice, snapshot_shape)] = snapshots[*snapshot_index]
        return rows


def mean_over_runs(
    values: Real[np.ndarray, "*batch runs"], ok: Bool[np.ndarray, "... runs"]
) -> Float[np.ndarray, "*batch"]:
    """Return the mean over the runs that finished, or NaN where none did."""
    return np.ma.array(values, mask=~np.broadcast_to(ok, values.shape)).mean(-1).filled(np.nan)
