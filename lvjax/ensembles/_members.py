"""The members of an ensemble: every combination of some values, a number of times each."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from .. import _limits
from .._checks import as_integer, refuse_tracing
from .._errors import InputError, short_repr
from .._keys import Key, format_key
from ..models import ParameterEntry
from ..solving import Job

SEED = ("seed",)
"""The KEY that sweeps the random seed."""
Cases = Mapping[str, Sequence[Any]]
"""The values of each swept KEY."""


@dataclasses.dataclass(frozen=True)
class Axis:
    """One swept KEY, and its values."""

    key: Key
    values: Any
    """A list, a range or an array, of whatever the KEY takes."""
    target: Key | None
    """The model's parameter, or `initial` or `SEED`, that takes each value inside the compiled run.

    If it is None, the job is built anew for each value.
    """

    def __post_init__(self) -> None:
        is_list = isinstance(self.values, list | tuple | range) or np.ndim(self.values) > 0
        if not is_list or not len(self.values):
            raise InputError(
                f"The sweep of {format_key(self.key)} must be a list of one or more values, "
                f"but is {short_repr(self.values)}."
            )


@dataclasses.dataclass(frozen=True)
class Batch:
    """The members that share a job, and differ only in their random key and in some parameters."""

    job: Job
    prepared: Job
    """The job as it is compiled. Its code is read once, so all members run the same."""
    members: Int[np.ndarray, " _"]
    """Their flat indices in the sweep."""
    entries: tuple[ParameterEntry, ...]
    """The parameters in which they differ."""
    columns: tuple[tuple[int, np.ndarray], ...]
    """For each entry, its axis in the sweep and its values."""


class Sweep:
    """The checked members of an ensemble, grouped into batches.

    `build` makes the job for one combination of values, by KEY, of the axes that have no target.

    Attributes:
        axes: The swept KEYs.
        shape: The number of values on each axis, and then the number of runs. A member is known by
            its flat index in an array of this shape.
        size: The number of members.
        seeds: Each member's seed, in an array that broadcasts to `shape`.
        batches: One `Batch` for each job that was built.
    """

    def __init__(
        self,
        build: Callable[[Mapping[Key, Any]], Job],
        axes: Sequence[Axis],
        runs: object,
        seed: object,
    ) -> None:
        self.axes = tuple(axes)
        self.shape = (*(len(axis.values) for axis in axes), as_integer(runs, "runs", 1))
        self.size = math.prod(self.shape)
        _limits.check_limit(self.size, _limits.MEMBERS, "members", "Split the sweep or the runs.")
        self.seeds = _checked_seeds([seed])
        for index, axis in enumerate(axes):
            if axis.target == SEED:
                self.seeds = _checked_seeds(axis.values).reshape(-1, *[1] * (len(axes) - index))
        # A batch takes one value from each axis with no target, and all those of the others.
        choices = [
            range(len(axis.values)) if axis.target is None else [slice(None)] for axis in axes
        ]
        what = "combinations of settings other than parameters and initial abundances"
        _limits.check_limit(math.prod(map(len, choices)), _limits.REBUILDS, what)

        members = np.arange(self.size).reshape(self.shape)
        self.batches: list[Batch] = []
        for choice in itertools.product(*choices):
            pairs = zip(axes, choice, strict=True)
            job = build({axis.key: axis.values[i] for axis, i in pairs if axis.target is None})
            self._check_fits(job)
            self.batches.append(self._batch_of(job, members[choice].ravel()))

    def _check_fits(self, job: Job) -> None:
        """Refuse a job whose results would be too large, or would not stack with the others'."""
        stored = self.size * job.stored_numbers
        advice = "Ask for fewer snapshots or members."
        _limits.check_limit(stored, _limits.STORED_NUMBERS, "numbers to store", advice)
        if self.batches and job.layout != self.batches[0].job.layout:
            raise InputError(
                "All members of a sweep must have the same species, grid and number of snapshots."
            )

    def _batch_of(self, job: Job, members: np.ndarray) -> Batch:
        """Find where each swept parameter goes in a job, and prepare the job for compiling."""
        varied = [
            (*job.swept(axis.target, axis.values), index)
            for index, axis in enumerate(self.axes)
            if axis.target is not None and axis.target != SEED
        ]
        # The sweep of one entry is assigned later than that of the whole parameter, and so wins.
        varied.sort(key=lambda item: len(item[0].index))
        entries = tuple(entry for entry, _, _ in varied)
        for entry in entries:
            if entries.count(entry) > 1:
                raise InputError(f"{entry} is swept twice.")
        prepared = job.prepared(entries)
        refuse_tracing("A sweep", "Use jax.vmap over simulate, assemble or spread.", prepared)
        columns = tuple((index, values) for _, values, index in varied)
        return Batch(job, prepared, members, entries, columns)


def _checked_seeds(values: Iterable[object]) -> np.ndarray:
    seeds = [as_integer(value, "seed") for value in values]
    if max(seeds) >= 2**32:
        raise InputError(f"seed must be below 2^32, but is {max(seeds)}.")
    return np.array(seeds, np.uint32)
