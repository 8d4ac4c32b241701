"""Running a sweep in chunks, side by side, and gathering the results."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import diffrax
import jax
import numpy as np
from jax import Array

from .. import _limits
from .._checks import whole
from .._progress import reporting
from ..dynamics._assemble import AssemblyJob
from ..dynamics._cpu import LAPACK_BATCH_WORK, cores, in_this_precision, on_cpu, tuned_jit, workers
from ..dynamics._field import Field
from ..dynamics._integration import Integration
from ..dynamics._resolution import warn_of_doubts
from ..dynamics._results import Assembly, Residents
from ..dynamics._spreading import Spreading
from ..dynamics._status import is_full, warn_of_failure
from ..models._base import with_field
from ..models._parameters import Entry
from ._programs import StoredPrograms
from ._sweep import Batch, Job, Sweep


def run_sweep(
    sweep: Sweep,
    *,
    chunk: int | None = None,
    progress: bool | None = None,
    cache: Path | None = None,
) -> Any:
    """The result of every member, with the sweep's shape as its leading axes.

    For a built-in model, `cache` may name a folder in which to keep the traced programs.
    """
    program = _compiled_chunk if cache is None else StoredPrograms(_run_chunk, cache)
    chunk = None if chunk is None else whole(chunk, "chunk", 1)
    chunks, results = _chunks(sweep, chunk), _Results(sweep.size)
    lock, halt = threading.Lock(), threading.Event()

    with reporting(sweep.size, progress) as advance:

        @in_this_precision
        def work() -> None:
            while not halt.is_set():
                with lock:
                    task = next(chunks, None)
                if task is None:
                    return
                for members, result in _finish(program, sweep, *task):
                    with lock:
                        results.put(members, result)
                        advance(len(members))

        with ThreadPoolExecutor(workers()) as pool:
            futures = [pool.submit(work) for _ in range(workers())]
            try:
                wait(futures, return_when=FIRST_EXCEPTION)
            finally:
                halt.set()
        for future in futures:
            future.result()
    result = results.shaped(sweep.shape)
    warn_of_failure(result.status)
    if isinstance(result, Field):
        warn_of_doubts(result._doubts, result._grid)
    return result


def _width(batch: Batch) -> int:
    """How many members share a `vmap`. Each width is compiled apart, so there are few."""
    if not on_cpu():
        widest = 4096 if isinstance(batch.job, Integration) else 256
        if isinstance(batch.job, Spreading) and batch.job.start.density.size > 2**14:
            widest = 1
    elif isinstance(batch.job, Spreading):
        return 1
    elif isinstance(batch.job, AssemblyJob):
        # These lanes run in turn, so a chunk only saves Python's time. Every core needs a few.
        return 8 if len(batch.members) >= 32 * cores() else 1
    else:
        count = len(batch.job.species)
        plenty = count <= 4 and len(batch.members) >= 2048 * cores()
        widest = 1024 if plenty else 256 if count <= 32 else 1
    return next(width for width in (widest, 16, 1) if width <= min(widest, len(batch.members)))


def _widest_safe(job: Job) -> int:
    """An implicit solver factorises a matrix for each member."""
    solver = job.solver
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    if (
        on_cpu()
        and isinstance(job, Integration)
        and isinstance(solver, diffrax.AbstractImplicitSolver)
    ):
        return max(LAPACK_BATCH_WORK // len(job.species) ** 3, 1)
    return _limits.MEMBERS


def _chunks(sweep: Sweep, chunk: int | None) -> Iterator[tuple[Batch, np.ndarray, int]]:
    for batch in sweep.batches:
        width = _width(batch) if chunk is None else min(chunk, len(batch.members))
        width = min(width, _widest_safe(batch.job))
        for start in range(0, len(batch.members), width):
            yield batch, batch.members[start : start + width], width


def _finish(
    program: Callable[..., Any], sweep: Sweep, batch: Batch, members: np.ndarray, width: int
) -> Iterator[tuple[np.ndarray, Any]]:
    """Run a chunk. Members whose array fills up run again in a larger one."""
    job: Job | None = batch.job
    if isinstance(job, AssemblyJob):
        job = with_field(job, ("max_species",), job.slots)
    while job is not None and len(members):
        place = np.unravel_index(np.resize(members, width), sweep.shape)
        values = [column[place[axis]] for axis, column in batch.columns]
        seeds = np.broadcast_to(sweep.seeds, sweep.shape)[place]
        runs = place[-1].astype(np.uint32)
        leaves, structure = jax.tree.flatten(program(job, batch.entries, values, seeds, runs))
        leaves = [np.asarray(leaf)[: len(members)] for leaf in leaves]
        again = is_full(jax.tree.unflatten(structure, leaves).status)
        job = job.grown() if isinstance(job, AssemblyJob) and again.any() else None
        done = ~again if job is not None else np.ones_like(again)
        if done.any():
            yield members[done], jax.tree.unflatten(structure, [leaf[done] for leaf in leaves])
        members = members[~done]


def _run_chunk(
    job: Job, entries: tuple[Entry, ...], values: list[Any], seeds: Any, runs: Any
) -> Any:
    def member(values: list[Array], seed: Array, run: Array) -> Any:
        varied = job
        for entry, value in zip(entries, values, strict=True):
            varied = entry.assign(varied, value)
        return varied(jax.random.fold_in(jax.random.key(seed), run))

    if len(runs) > 1:
        return jax.vmap(member)(values, seeds, runs)
    alone = member(*jax.tree.map(lambda column: column[0], (values, seeds, runs)))
    return jax.tree.map(lambda leaf: leaf[None], alone)


_compiled_chunk = tuned_jit(_run_chunk)


class _Results:
    """One array for each field, as wide as the widest member so far. Empty slots hold 0."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._leaves: list[np.ndarray] = []
        self._structure: Any = None

    def put(self, members: np.ndarray, result: Any) -> None:
        if isinstance(result, Assembly):
            result = _trimmed(result)
        leaves, self._structure = jax.tree.flatten(result)
        if not self._leaves:
            self._leaves = [np.zeros((self._size, *new.shape[1:]), new.dtype) for new in leaves]
        for number, new in enumerate(leaves):
            # A ring is a line on a torus, so members of fewer dimensions get coordinates of 0.
            axes = max(new.ndim, self._leaves[number].ndim)
            held, new = (
                array.reshape(array.shape + (1,) * (axes - array.ndim))
                for array in (self._leaves[number], new)
            )
            lacking = [max(b - a, 0) for a, b in zip(held.shape[1:], new.shape[1:], strict=True)]
            if any(lacking):
                held = np.pad(held, [(0, 0), *((0, extra) for extra in lacking)])
            held[(members, *map(slice, new.shape[1:]))] = new
            self._leaves[number] = held

    def shaped(self, shape: tuple[int, ...]) -> Any:
        leaves = [leaf.reshape(*shape, *leaf.shape[1:]) for leaf in self._leaves]
        return jax.tree.unflatten(self._structure, leaves)


def _trimmed(residents: Residents) -> Any:
    """Without the slots that are empty throughout."""
    used = slice(max(int(residents.richness.max()), 1))
    index = (*[slice(None)] * (residents.abundance.ndim - 1), used)
    fields = dict(vars(residents))
    for name in ("position", "abundance", "strength", "identity"):
        fields[name] = fields[name][index]
    if fields.get("snapshots") is not None:
        fields["snapshots"] = _trimmed(fields["snapshots"])
    return type(residents)(**fields)
