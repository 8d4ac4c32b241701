"""The one runner: it hands chunks to an executor, and gathers what comes back."""

import contextlib
from collections.abc import Iterator
from typing import Any, Protocol

import jax
import numpy as np

from .._checks import as_integer
from .._progress import progress_bar
from ._chunks import Hardware, chunks_of
from ._compute import Piece
from ._executor import Executor, Threads, finished
from ._members import Sweep


class Record(Protocol):
    """Somewhere that pieces outlast the process."""

    def earlier(self) -> Iterator[Piece]: ...

    def add(self, piece: Piece) -> None: ...


def run_sweep(
    sweep: Sweep,
    executor: Executor,
    *,
    chunk: int | None = None,
    progress: bool | None = None,
    record: Record | None = None,
) -> Any:
    """The result of every member, with the sweep's shape as its leading axes."""
    width = None if chunk is None else as_integer(chunk, "chunk", 1)
    results = _Results(sweep.size)
    for piece in record.earlier() if record else ():
        results.put(piece)
    if not results.done.all():
        done = results.done.copy()
        hardware = executor.hardware(chunks_of(sweep, Hardware.here(), width, done))
        chunks = chunks_of(sweep, hardware, width, done)
        with (
            progress_bar(sweep.size, progress, done=int(results.done.sum())) as advance,
            contextlib.closing(finished(executor, chunks)) as pieces,
        ):
            for piece in pieces:
                if record:
                    record.add(piece)
                advance(results.put(piece))
    leaves = [leaf.reshape(*sweep.shape, *leaf.shape[1:]) for leaf in results.leaves]
    result = jax.tree.unflatten(sweep.batches[0].job.result_structure, leaves)
    result._warn()
    return result


class _Results:
    """One array for each leaf, as wide as the widest member so far. Empty slots hold 0."""

    def __init__(self, size: int) -> None:
        self.done = np.zeros(size, bool)
        self.leaves: list[np.ndarray] = []

    def put(self, piece: Piece) -> int:
        """Return how many of the members are new. The others keep their first result."""
        members, leaves = piece
        if (old := self.done[members]).any():
            members, leaves = members[~old], [leaf[~old] for leaf in leaves]
        if not self.leaves:
            self.leaves = [np.zeros((len(self.done), *new.shape[1:]), new.dtype) for new in leaves]
        for number, new in enumerate(leaves):
            # A member with fewer axes fills the first place along the others.
            axes = max(new.ndim, self.leaves[number].ndim)
            held, new = (
                array.reshape(array.shape + (1,) * (axes - array.ndim))
                for array in (self.leaves[number], new)
            )
            lacking = [max(b - a, 0) for a, b in zip(held.shape[1:], new.shape[1:], strict=True)]
            if any(lacking):
                held = np.pad(held, [(0, 0), *((0, extra) for extra in lacking)])
            held[(members, *map(slice, new.shape[1:]))] = new
            self.leaves[number] = held
        self.done[members] = True
        return len(members)


def executor_for(client: Any) -> Executor:
    """The workers of a Dask client, or with none this process."""
    if client is None:
        return Threads()
    from ._cluster import Cluster

    return Cluster(client)
