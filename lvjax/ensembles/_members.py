"""The members of an ensemble: every combination of some values, a number of times each."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .. import _limits
from .._checks import as_integer, refuse_tracing
from .._errors import InputError, short_repr
from .._keys import Key, format_key
from ..models import ParameterEntry
from ..solving import Job

SEED = ("seed",)
Cases = Mapping[str, Sequence[Any]]
"""The values of each swept KEY."""


@dataclasses.dataclass(frozen=True)
class Axis:
    """One swept KEY.

    `target` is the model's parameter, or `initial` or `SEED`, that takes each value inside the
    compiled run. With no target, the job is built anew for each value.
    """

    key: Key
    values: Any
    target: Key | None

    def __post_init__(self) -> None:
        listed = isinstance(self.values, list | tuple | range) or np.ndim(self.values) > 0
        if not listed or not len(self.values):
            raise InputError(
                f"The sweep of {format_key(self.key)} must be a list of one or more values, "
                f"but is {short_repr(self.values)}."
            )


@dataclasses.dataclass(frozen=True)
class Batch:
    """The members that share a job, and differ only in their key and in some entries of it."""

    job: Job
    prepared: Job
    """The job as it is compiled. Its code is read once, so all members run the same."""
    members: np.ndarray
    entries: tuple[ParameterEntry, ...]
    columns: tuple[tuple[int, np.ndarray], ...]
    """For each entry, its axis in the sweep and its values."""


class Sweep:
    """Checked members. Their order is that of an array of the given `shape`."""

    def __init__(
        self, build: Callable[[Mapping[Key, Any]], Job], axes: Sequence[Axis], runs: Any, seed: Any
    ) -> None:
        self.axes = tuple(axes)
        self.shape = (*(len(axis.values) for axis in axes), as_integer(runs, "runs", 1))
        self.size = math.prod(self.shape)
        _limits.check_limit(self.size, _limits.MEMBERS, "members", "Split the sweep or the runs.")
        self.seeds = _seeds([seed])
        """Broadcasts to `shape`."""
        for number, axis in enumerate(axes):
            if axis.target == SEED:
                self.seeds = _seeds(axis.values).reshape(-1, *[1] * (len(axes) - number))
        choices = [
            range(len(axis.values)) if axis.target is None else [slice(None)] for axis in axes
        ]
        what = "combinations of settings other than parameters and initial abundances"
        _limits.check_limit(math.prod(map(len, choices)), _limits.REBUILDS, what)

        members = np.arange(self.size).reshape(self.shape)
        self.batches: list[Batch] = []
        for place in itertools.product(*choices):
            pairs = zip(axes, place, strict=True)
            job = build({axis.key: axis.values[i] for axis, i in pairs if axis.target is None})
            self._check_fits(job)
            self.batches.append(self._batch(job, members[place].ravel()))

    def _check_fits(self, job: Job) -> None:
        stored, advice = self.size * job.stored_numbers, "Ask for fewer snapshots or members."
        _limits.check_limit(stored, _limits.STORED_NUMBERS, "numbers to store", advice)
        if self.batches and job.layout != self.batches[0].job.layout:
            raise InputError(
                "All members of a sweep must have the same species, grid and number of snapshots."
            )

    def _batch(self, job: Job, members: np.ndarray) -> Batch:
        varied = [
            (*job.swept(axis.target, axis.values), number)
            for number, axis in enumerate(self.axes)
            if axis.target is not None and axis.target != SEED
        ]
        # The sweep of one entry goes over that of the whole parameter.
        varied.sort(key=lambda item: len(item[0].index))
        entries = tuple(entry for entry, _, _ in varied)
        for entry in entries:
            if entries.count(entry) > 1:
                raise InputError(f"{entry} is swept twice.")
        prepared = job.prepared(entries)
        refuse_tracing("A sweep", "Use jax.vmap over simulate, assemble or spread.", prepared)
        columns = tuple((axis, values) for _, values, axis in varied)
        return Batch(job, prepared, members, entries, columns)


def _seeds(values: Any) -> np.ndarray:
    seeds = [as_integer(value, "seed") for value in values]
    if max(seeds) >= 2**32:
        raise InputError(f"seed must be below 2^32, but is {max(seeds)}.")
    return np.array(seeds, np.uint32)
