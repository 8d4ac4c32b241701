"""Sending a job to a Dask worker, in two parts: its numbers, and its *form*, which is all the rest.

Many jobs of a sweep share one form, so it is pickled once, and a worker loads it once.

A model that can be imported travels by its name alone, and a worker may know other code by that
name. So the form holds what the caller's code computes, and the worker checks its own against that.
"""

import dataclasses
import functools
import pickle
import threading
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._errors import InputError
from .._precision import is_double
from ..models import ParameterEntry
from ..programs import describe
from ..solving import Job
from ._chunks import Chunk
from ._imports import forget_own_modules, unpickle_job
from ._pickling import pickle_for_worker

_import_lock = threading.Lock()


class ReceivedJob(NamedTuple):
    """The fields of a `Chunk` that a worker makes from a form and its numbers."""

    job: Job
    prepared: Job
    entries: tuple[ParameterEntry, ...]


@dataclasses.dataclass(frozen=True)
class _ArrayPlaceholder:
    """What stands for an array in a job's outline."""

    shape: tuple[int, ...]
    dtype: Any


def split_job(job: Job) -> tuple[PyTree, list[np.ndarray]]:
    """Return the job's outline, in which only the shape of each array is left; and those arrays."""
    numbers = [leaf for leaf in jax.tree.leaves(job) if eqx.is_array(leaf)]
    outline = jax.tree.map(
        lambda x: _ArrayPlaceholder(x.shape, x.dtype) if eqx.is_array(x) else x, job
    )
    return outline, jax.device_get(numbers)


def _join_job(outline: PyTree, numbers: list[np.ndarray]) -> Job:
    """Undo `split_job`."""
    arrays = iter(numbers)
    return jax.tree.map(lambda x: next(arrays) if isinstance(x, _ArrayPlaceholder) else x, outline)


def outline_key(outline: PyTree) -> Hashable:
    """Return a key for a dict, which is equal for equal outlines."""
    return jax.tree.structure(outline), *jax.tree.leaves(outline)


def form_of(outline: PyTree, chunk: Chunk) -> bytes:
    """Pickle a job's outline and swept entries, with a description of what its code computes."""
    name = type(outline.model).__name__
    return pickle.dumps(
        (describe(chunk.prepared), name, pickle_for_worker((outline, chunk.entries)))
    )


def receive_job(
    form: bytes, numbers: list[np.ndarray], sweep: str, worker: str, *, other_process: bool
) -> ReceivedJob:
    """Rebuild the caller's job on a worker, or refuse it if the code here computes something else.

    Before it refuses, a worker in an `other_process` than the caller's imports the user's modules
    anew, in each precision in turn: the caller too may have imported them in 32 bits.
    """
    double = is_double()
    attempts = (None, double, not double) if other_process else (None,)
    name = ""
    for reimport_with_x64 in attempts:
        with _import_lock:
            expected, name, outline, entries = _load_form(form, sweep, worker, reimport_with_x64)
        job = _join_job(outline, numbers)
        prepared = job.prepared(entries)
        if describe(prepared).agrees_with(expected):
            return ReceivedJob(job, prepared, entries)
    if other_process:
        with _import_lock:
            forget_own_modules()
    raise InputError(
        f"{worker} has other code or constants for this {name} model than the caller has. "
        "After editing a file, reload it here and send it with client.upload_file, or restart "
        "both the caller and the workers."
    )


@functools.lru_cache(maxsize=32)
def _load_form(
    form: bytes, sweep: str, worker: str, reimport_with_x64: bool | None
) -> tuple[Any, ...]:
    """Unpickle a form: the description of its code, its model's name, its outline and its entries.

    `sweep` serves only as a key of the cache, since a module may be imported anew between sweeps.
    Unless `reimport_with_x64` is None, the user's modules are first imported anew, with that
    setting for 64-bit floats.
    """
    description, name, content = pickle.loads(form)
    try:
        if reimport_with_x64 is not None:
            forget_own_modules()
            with jax.enable_x64(reimport_with_x64):
                unpickle_job(content)
        return description, name, *unpickle_job(content)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"{worker} lacks something that the model needs: {error}. Install it there, "
            "or send its file with client.upload_file."
        ) from None
