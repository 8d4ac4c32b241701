"""The runner of every sweep: it hands chunks to an executor, and gathers what comes back."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Protocol

import jax
import numpy as np

from .._checks import as_integer
from .._progress import progress_bar
from ._chunks import Hardware, chunks_of
from ._compute import FinishedMembers
from ._executor import Executor, Threads, run_chunks
from ._members import Sweep

if TYPE_CHECKING:
    from distributed import Client


class MemberStore(Protocol):
    """Somewhere that finished members outlast the process, such as the journal of a sweep."""

    def earlier(self) -> Iterator[FinishedMembers]:
        """Yield what an interrupted run of the same sweep has saved."""
        ...

    def add(self, piece: FinishedMembers) -> None:
        """Save some members that have just finished."""
        ...


def run_sweep(
    sweep: Sweep,
    executor: Executor,
    *,
    chunk: int | None = None,
    progress: bool | None = None,
    record: MemberStore | None = None,
) -> Any:
    """Run every member, and return the job's kind of result, with the sweep's shape in front.

    `chunk` is how many members share a `vmap`. Those that `record` already holds are not run again,
    and the others are added to it as they finish.
    """
    width = None if chunk is None else as_integer(chunk, "chunk", 1)
    results = _GatheredResults(sweep.size)
    if record:
        for piece in record.earlier():
            results.add(piece)
    if not results.done.all():
        done = results.done.copy()
        hardware = executor.hardware(foreseen=chunks_of(sweep, Hardware.here(), width, done))
        chunks = chunks_of(sweep, hardware, width, done)
        with (
            progress_bar(sweep.size, progress, done=int(results.done.sum())) as advance,
            contextlib.closing(run_chunks(executor, chunks)) as pieces,
        ):
            for piece in pieces:
                if record:
                    record.add(piece)
                advance(results.add(piece))
    leaves = [leaf.reshape(*sweep.shape, *leaf.shape[1:]) for leaf in results.leaves]
    result = jax.tree.unflatten(sweep.batches[0].job.result_structure, leaves)
    result._warn()
    return result


class _GatheredResults:
    """One array for each leaf of the result, with a row for each member.

    Members may differ in size, as assemblies do. An array is as wide as the widest member so far,
    and holds 0 in the slots that a member does not fill.
    """

    def __init__(self, size: int) -> None:
        self.done = np.zeros(size, bool)
        self.leaves: list[np.ndarray] = []

    def add(self, piece: FinishedMembers) -> int:
        """Store some members, and return how many are new. The others keep their first result."""
        members, leaves = piece
        is_new = ~self.done[members]
        if not is_new.all():
            members = members[is_new]
            leaves = [leaf[is_new] for leaf in leaves]
        if not self.leaves:
            self.leaves = [np.zeros((len(self.done), *new.shape[1:]), new.dtype) for new in leaves]
        for index, rows in enumerate(leaves):
            self.leaves[index] = _with_rows(self.leaves[index], members, rows)
        self.done[members] = True
        return len(members)


def _with_rows(stored: np.ndarray, members: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Write the members' rows into `stored`, or into a wider copy if they do not fit. Return it."""
    # A member with fewer axes fills index 0 along the others.
    axes = max(rows.ndim, stored.ndim)
    stored = stored.reshape(stored.shape + (1,) * (axes - stored.ndim))
    rows = rows.reshape(rows.shape + (1,) * (axes - rows.ndim))
    sizes = zip(stored.shape[1:], rows.shape[1:], strict=True)
    lacking = [max(needed - present, 0) for present, needed in sizes]
    if any(lacking):
        stored = np.pad(stored, [(0, 0), *((0, extra) for extra in lacking)])
    stored[(members, *map(slice, rows.shape[1:]))] = rows
    return stored


def executor_for(client: "Client | None") -> Executor:
    """Return an executor on the workers of a Dask client; or with none, on this process."""
    if client is None:
        return Threads()
    from ._cluster import Cluster

    return Cluster(client)
