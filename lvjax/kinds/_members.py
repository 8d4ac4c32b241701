"""Swept values and numbers, as the kinds of run write them out."""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..ensembles import Cases

if TYPE_CHECKING:
    from xarray import Dataset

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


def add_time(data: "Dataset", members: tuple[str, ...], time: np.ndarray) -> str:
    """Add the times of the snapshots, and return the name of their dimension."""
    first = time[(0,) * len(members)]
    if (time == first).all():
        data.coords["time"] = first
        return "time"
    data.coords["time"] = (*members, "snapshot"), time
    return "snapshot"


def mean_over_runs(values: np.ndarray, ok: np.ndarray) -> np.ndarray:
    """Over the last axis, that of the runs, without those that failed."""
    return np.ma.array(values, mask=~np.broadcast_to(ok, values.shape)).mean(-1).filled(np.nan)
