"""What runs on a Dask worker.

The scheduler imports this module too, so it loads JAX only once there is work.
"""

import functools
import pickle
import threading
import time
from importlib import metadata
from typing import Any, NamedTuple

from .. import __version__
from .._errors import InputError

Requirements = tuple[str, bool]
"""The caller's versions, and whether it uses 64-bit floats."""

_unpacking = threading.Lock()


class Blank:
    """The place of an array in a job."""


class Payload(NamedTuple):
    """A chunk. `form` is a pickle of its entries, and of its job with blanks for the `numbers`."""

    form: bytes
    numbers: list[Any]
    fields: dict[str, Any]


@functools.cache
def versions() -> str:
    """Those that the numbers depend on."""
    libraries = (f"{name} {metadata.version(name)}" for name in ("jax", "diffrax", "equinox"))
    return ", ".join([f"lvjax {__version__}", *libraries])


def _check(requirements: Requirements) -> None:
    if requirements[0] != versions():
        raise InputError(
            f"A worker has {versions()}, but the caller has {requirements[0]}. Match them."
        )


def hardware(requirements: Requirements) -> tuple[Any, ...]:
    """The fields of this worker's `Hardware`."""
    _check(requirements)
    from ._chunks import Hardware

    return tuple(Hardware.here())


def work(requirements: Requirements, payloads: list[Payload]) -> tuple[list[Any], int, float]:
    """The pieces, the number of chunks, and the seconds that they took."""
    _check(requirements)
    start = time.perf_counter()
    with _unpacking:
        import jax

        from ._chunks import Chunk
        from ._compute import compute

        forms = [_unpacked(payload.form, requirements[1]) for payload in payloads]
    pieces = []
    with jax.enable_x64(requirements[1]):
        for payload, (outline, entries) in zip(payloads, forms, strict=True):
            leaves, structure = jax.tree.flatten(outline)
            numbers = iter(payload.numbers)
            job = structure.unflatten(next(numbers) if isinstance(x, Blank) else x for x in leaves)
            pieces += map(tuple, compute(Chunk(job, entries, **payload.fields)))
    return pieces, len(payloads), time.perf_counter() - start


@functools.lru_cache(maxsize=256)
def _unpacked(form: bytes, x64: bool) -> Any:
    import jax

    try:
        with jax.enable_x64(x64):  # a closure may hold arrays
            return pickle.loads(form)
    except ImportError as error:
        raise InputError(
            f"A worker cannot import {error.name}, which the model needs. Install it there, "
            "or send it with client.upload_file."
        ) from None
