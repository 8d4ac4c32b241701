"""Running one chunk, on the devices of this process."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from .._checks import THREEFRY, check_key
from .._jax_settings import jax_settings
from ..compiling import tuned_jit
from ..models import ParameterEntry
from ..solving import Job, is_full
from ._chunks import Chunk


class Piece(NamedTuple):
    """Finished members, and the leaves of their result, with a row for each."""

    members: np.ndarray
    leaves: list[np.ndarray]


def run_members(job: Job, entries: tuple[ParameterEntry, ...], rows: Any) -> Any:
    """The pure function behind every sweep. `rows` holds each member's values, seed and run."""

    def key_of(place: tuple[Array, Array]) -> Array:
        return check_key(jax.random.fold_in(jax.random.key(place[0]), place[1]))

    def member(values: list[Array], key: Array) -> Any:
        varied = job
        for entry, value in zip(entries, values, strict=True):
            varied = entry.assign(varied, value)
        return varied(key)

    values, places = rows[0], rows[1:]
    if len(rows[-1]) == 1:
        values, place = jax.tree.map(lambda column: column[0], (values, places))
        return jax.tree.map(lambda leaf: leaf[None], member(values, key_of(place)))
    # Only Threefry folds a key under `vmap` as it does alone.
    usual = jax_settings()["default_prng_impl"] == THREEFRY
    keys = jax.vmap(key_of)(places) if usual else jax.lax.map(key_of, places)
    return jax.vmap(member)(values, keys)


_on_one_device = tuned_jit(run_members)


@tuned_jit
def _on_several_devices(
    job: Job, entries: tuple[ParameterEntry, ...], rows: Any, devices: int
) -> Any:
    """Each device has a loop of its own, so none waits at each step for the others."""
    arrays, rest = eqx.partition(job, eqx.is_array)
    whole, shared_out = PartitionSpec(), PartitionSpec("members")
    return jax.shard_map(
        lambda arrays, rows: run_members(eqx.combine(arrays, rest), entries, rows),
        mesh=Mesh(np.array(jax.local_devices()[:devices]), "members"),
        in_specs=(whole, shared_out),
        out_specs=shared_out,
        check_vma=False,
    )(arrays, rows)


def compute(chunk: Chunk) -> list[Piece]:
    """A chunk's results. Members whose array fills up run again in a larger one."""
    job, devices = (
        chunk.prepared.for_ensembles(chunk.width),
        min(chunk.devices, jax.local_device_count()),
    )
    size, pieces = chunk.width * devices, []
    waiting = [(job, np.arange(len(chunk.members)))]
    while waiting:
        job, lanes = waiting.pop()
        if len(lanes) > size:  # a worker may have fewer devices than the chunk was cut for
            waiting.append((job, lanes[size:]))
            lanes = lanes[:size]
        padded = np.resize(lanes, size)
        rows = [column[padded] for column in chunk.values], chunk.seeds[padded], chunk.runs[padded]
        if devices > 1:
            result = _on_several_devices(job, chunk.entries, rows, devices)
        else:
            result = _on_one_device(job, chunk.entries, rows)
        result = _rows(result, slice(len(lanes)))
        again = is_full(result.status)
        if again.any() and (larger := job.grown()):
            waiting.append((larger, lanes[again]))
            lanes, result = lanes[~again], _rows(result, ~again)
        if len(lanes):
            pieces.append(Piece(chunk.members[lanes], jax.tree.leaves(result._trimmed())))
    return pieces


def _rows(result: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], result)
