"""Running one chunk, on the devices of this process."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from .._checks import THREEFRY, check_key
from .._jax_settings import jax_settings
from .._types import Numbers
from ..compiling import tuned_jit
from ..models import ParameterEntry
from ..solving import Job, is_full
from ._chunks import Chunk


class FinishedMembers(NamedTuple):
    """Some finished members of a sweep."""

    members: np.ndarray
    """Their flat indices in the sweep."""
    leaves: list[np.ndarray]
    """The leaves of their result, each with a row for each member."""


MemberRows = tuple[list[Numbers], Numbers, Numbers]
"""The `values`, `seeds` and `runs` of a chunk: in each array, a row for each member."""


def run_members(job: Job, entries: tuple[ParameterEntry, ...], rows: MemberRows) -> Any:
    """Run a job once for each row, under `vmap`. This is the pure function behind every sweep."""

    def key_of(seed_and_run: tuple[Array, Array]) -> Array:
        seed, run = seed_and_run
        return check_key(jax.random.fold_in(jax.random.key(seed), run))

    def run_one(values: list[Array], key: Array) -> Any:
        varied = job
        for entry, value in zip(entries, values, strict=True):
            varied = entry.assign(varied, value)
        return varied(key)

    values, seeds, runs = rows
    if len(runs) == 1:  # with no `vmap`, a branch stays a branch
        values, seed, run = jax.tree.map(lambda column: column[0], (values, seeds, runs))
        return jax.tree.map(lambda leaf: leaf[None], run_one(values, key_of((seed, run))))
    # Only Threefry folds a key under `vmap` as it does alone.
    is_threefry = jax_settings()["default_prng_impl"] == THREEFRY
    keys = jax.vmap(key_of)((seeds, runs)) if is_threefry else jax.lax.map(key_of, (seeds, runs))
    return jax.vmap(run_one)(values, keys)


_on_one_device = tuned_jit(run_members)


@tuned_jit
def _on_several_devices(
    job: Job, entries: tuple[ParameterEntry, ...], rows: MemberRows, devices: int
) -> Any:
    """Share the rows among devices. Each has its own loop, so none waits for the others' steps."""
    arrays, static = eqx.partition(job, eqx.is_array)
    replicated, sharded = PartitionSpec(), PartitionSpec("members")
    return jax.shard_map(
        lambda arrays, rows: run_members(eqx.combine(arrays, static), entries, rows),
        mesh=Mesh(np.array(jax.local_devices()[:devices]), "members"),
        in_specs=(replicated, sharded),
        out_specs=sharded,
        check_vma=False,
    )(arrays, rows)


def compute_chunk(chunk: Chunk) -> list[FinishedMembers]:
    """Run a chunk, and return its results. Members that fill their slots run again with more."""
    job = chunk.prepared.for_ensembles(chunk.width)
    devices = min(chunk.devices, jax.local_device_count())
    size = chunk.width * devices
    pieces = []
    # Each is a job, and the indices within the chunk of the members that it is to run.
    waiting = [(job, np.arange(len(chunk.members)))]
    while waiting:
        job, indices = waiting.pop()
        if len(indices) > size:  # a worker may have fewer devices than the chunk was cut for
            waiting.append((job, indices[size:]))
            indices = indices[:size]
        # Members are repeated to fill the width, so that one compiled program serves every call.
        padded = np.resize(indices, size)
        rows = [column[padded] for column in chunk.values], chunk.seeds[padded], chunk.runs[padded]
        if devices > 1:
            result = _on_several_devices(job, chunk.entries, rows, devices)
        else:
            result = _on_one_device(job, chunk.entries, rows)
        result = _take_rows(result, slice(len(indices)))
        full = is_full(result.status)
        larger = job.grown() if full.any() else None
        if larger is not None:
            waiting.append((larger, indices[full]))
            indices, result = indices[~full], _take_rows(result, ~full)
        if len(indices):
            pieces.append(
                FinishedMembers(chunk.members[indices], jax.tree.leaves(result._trimmed()))
            )
    return pieces


def _take_rows(result: PyTree, index: slice | Numbers) -> PyTree:
    """Return some members of a result, as NumPy arrays."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], result)
