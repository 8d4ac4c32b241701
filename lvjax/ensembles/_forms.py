"""A job's form: all of it but its numbers, as the caller sends it and as a worker keeps it.

A model that can be imported travels by its name alone, and a worker may know other code by that
name. So the form holds what the caller's code computes, and the worker checks its own against that.
"""

import dataclasses
import functools
import pickle
import threading
from typing import Any

import equinox as eqx
import jax

from .._errors import InputError
from .._precision import is_double
from ..models import ParameterEntry
from ..programs import describe
from ..solving import Job
from ._chunks import Chunk
from ._imports import forget_own_modules, imported
from ._pickling import packed

_importing = threading.Lock()


@dataclasses.dataclass(frozen=True)
class _Blank:
    """The place of an array in a job."""

    shape: tuple[int, ...]
    dtype: Any


def taken_apart(job: Job) -> tuple[Any, list[Any]]:
    """The job's outline, in which only the shape of each array is left; and those arrays."""
    numbers = [leaf for leaf in jax.tree.leaves(job) if eqx.is_array(leaf)]
    outline = jax.tree.map(lambda x: _Blank(x.shape, x.dtype) if eqx.is_array(x) else x, job)
    return outline, jax.device_get(numbers)


def identity(tree: Any) -> tuple[Any, ...]:
    """A key that is equal for equal outlines."""
    return jax.tree.structure(tree), *jax.tree.leaves(tree)


def form_of(outline: Any, chunk: Chunk) -> bytes:
    """It differs whenever the user's code computes something else."""
    name = type(outline.model).__name__
    return pickle.dumps((describe(chunk.prepared), name, packed((outline, chunk.entries))))


def unpacked(
    form: bytes, numbers: list[Any], sweep: str, worker: str, *, elsewhere: bool
) -> tuple[Job, Job, tuple[ParameterEntry, ...]]:
    """The first fields of a `Chunk`, if the code here computes what the caller's does.

    If it does not, a worker that is `elsewhere` than in the caller's process imports the user's
    modules anew, in each precision in turn: the caller too may have imported them in 32 bits.
    """
    double, name = is_double(), ""
    for wide in (None, double, not double) if elsewhere else (None,):
        with _importing:
            wanted, name, outline, entries = _loaded(form, sweep, worker, wide)
        job = _filled(outline, numbers)
        if describe(prepared := job.prepared(entries)).agrees_with(wanted):
            return job, prepared, entries
    if elsewhere:
        with _importing:
            forget_own_modules()
    raise InputError(
        f"{worker} has other code or constants for this {name} model than the caller has. "
        "After editing a file, reload it here and send it with client.upload_file, or restart "
        "both the caller and the workers."
    )


def _filled(outline: Any, numbers: list[Any]) -> Job:
    arrays = iter(numbers)
    return jax.tree.map(lambda x: next(arrays) if isinstance(x, _Blank) else x, outline)


@functools.lru_cache(maxsize=32)
def _loaded(form: bytes, sweep: str, worker: str, wide: bool | None) -> tuple[Any, ...]:
    """Once in each `sweep`, since a module may have been imported anew meanwhile.

    `wide` says whether to do that here with 64 bits, or with 32, or not at all.
    """
    wanted, name, content = pickle.loads(form)
    try:
        if wide is not None:
            forget_own_modules()
            with jax.enable_x64(wide):
                imported(content)
        return wanted, name, *imported(content)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"{worker} lacks something that the model needs: {error}. Install it there, "
            "or send its file with client.upload_file."
        ) from None
