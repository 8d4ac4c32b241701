"""Swept values and numbers, as the kinds of run write them out."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..ensembles import Cases

MOST_ROWS = 24


def case_text(value: Any) -> str:
    """A swept value as one piece of text."""
    return value if isinstance(value, str) else json.dumps(value)


def finite(numbers: Any) -> Any:
    """As plain numbers, with None for any that is not finite."""
    return np.where(np.isfinite(numbers), numbers + 0.0, np.array(None)).tolist()


def combinations(cases: Cases, ok: np.ndarray) -> Iterator[tuple[list[Any], tuple[Any, ...]]]:
    """The values of each combination, and the index of its runs that finished, if any did."""
    for place in np.ndindex(ok.shape[:-1]):
        values = [each[i] for each, i in zip(cases.values(), place, strict=True)]
        if ok[place].any():
            yield [v if isinstance(v, float) else case_text(v) for v in values], (*place, ok[place])


class Moments(NamedTuple):
    """A list of states in a result: snapshots, and the ends of runs."""

    run: np.ndarray
    """Each one's member, by its number in the sweep's order."""
    member: tuple[np.ndarray, ...]
    """The same, as an index in the result."""
    snapshot: np.ndarray
    """Its number, or −1 for the end."""
    time: np.ndarray

    def of(self, snapshots: np.ndarray | None, final: np.ndarray) -> np.ndarray:
        """A row for each moment. Where the two differ in width, 0 fills the rest."""
        ended, last = self.snapshot < 0, final.shape[len(self.member) :]
        if snapshots is None:
            return final[self.member]
        earlier = snapshots.shape[len(self.member) + 1 :]
        found = np.zeros((len(ended), *map(max, last, earlier)), final.dtype)
        found[ended, *map(slice, last)] = final[*(i[ended] for i in self.member)]
        index = (i[~ended] for i in (*self.member, self.snapshot))
        found[~ended, *map(slice, earlier)] = snapshots[*index]
        return found


def mean_over_runs(values: np.ndarray, ok: np.ndarray) -> np.ndarray:
    """Over the last axis, that of the runs, without those that failed."""
    return np.ma.array(values, mask=~np.broadcast_to(ok, values.shape)).mean(-1).filled(np.nan)
