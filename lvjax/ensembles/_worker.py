"""What runs on a Dask worker. It loads JAX only once the versions are known to match."""

import contextlib
import functools
import platform
import secrets
import statistics
import threading
import time
from collections.abc import Iterator
from importlib import metadata
from typing import Any, NamedTuple

from .. import __version__
from .._errors import InputError

# Long enough to dwarf the scheduler's costs; short enough that a lost task hardly matters.
_SECONDS_IN_A_TASK = 1.0
# The most results that one task sends back, and the most chunks that it takes.
_BYTES_IN_A_TASK = 2**26
_CHUNKS_IN_A_TASK = 1024
THIS_PROCESS = secrets.token_hex(8)
"""A name by which a worker can tell whether it is a thread of the caller."""
_settings_lock = threading.Lock()


class Caller(NamedTuple):
    """What a worker must know of the process whose sweep it runs."""

    versions: dict[str, str]
    settings: dict[str, Any]
    """JAX's settings, such as its precision."""
    process: str
    """Its `THIS_PROCESS`. A worker may be a thread of the caller."""
    sweep: str
    """A name that no other sweep has."""


class Payload(NamedTuple):
    """A chunk as it travels to a worker: see `_forms.py`.

    At the caller, a large form or array is a `Shared`, which arrives as the value itself.
    """

    form: Any
    """The job without its numbers, as bytes."""
    numbers: list[Any]
    """The job's arrays."""
    fields: dict[str, Any]
    """The other fields of the `Chunk`, by name."""


class TaskReport(NamedTuple):
    """What a worker sends back for one task."""

    pieces: list[tuple[Any, ...]]
    """The fields of each `FinishedMembers`."""
    chunks_done: int
    """How many of its chunks were computed. A task that proves too large hands the rest back."""
    chunks_in_a_task: int
    """How many such chunks would make a good task."""


@functools.cache
def versions() -> dict[str, str]:
    """Return the versions that a worker must share with the caller.

    The libraries' decide the numbers. One Python cannot run the pickled functions of another.
    """
    python = ".".join(platform.python_version_tuple()[:2])
    libraries = {name: metadata.version(name) for name in ("jax", "diffrax", "equinox")}
    return {"Python": python, "lvjax": __version__} | libraries


def _this_worker() -> str:
    """Name this worker, for the start of an error's message."""
    from distributed import get_worker

    worker = get_worker()
    name = "" if worker.name == worker.address else f"{worker.name} at "
    return f"The worker {name}{worker.address}"


@contextlib.contextmanager
def _with_settings_of(caller: Caller) -> Iterator[None]:
    """Check the versions, and take on the caller's settings before any of the user's code loads."""
    differing = [name for name, own in versions().items() if caller.versions.get(name) != own]
    if differing:
        here = ", ".join(f"{name} {versions().get(name)}" for name in differing)
        there = ", ".join(f"{name} {caller.versions.get(name)}" for name in differing)
        raise InputError(
            f"{_this_worker()} has {here}, but the caller has {there}. "
            "Start every worker from an environment like the caller's."
        )
    from .._jax_settings import jax_settings, use_settings_in_process, use_settings_in_thread
    from ._imports import forget_own_modules

    with _settings_lock:
        if caller.process != THIS_PROCESS and jax_settings() != caller.settings:
            use_settings_in_process(caller.settings)
            forget_own_modules()
    with use_settings_in_thread(caller.settings):
        yield


def hardware(caller: Caller) -> tuple[Any, ...]:
    """Return the fields of this worker's `Hardware`."""
    with _with_settings_of(caller):
        from ._chunks import Hardware

        return tuple(Hardware.here())


def work(caller: Caller, payloads: list[Payload]) -> TaskReport:
    """Compute the first of the chunks, and as many more as suit one task."""
    pieces: list[tuple[Any, ...]] = []
    seconds: list[float] = []
    result_bytes = 0
    with _with_settings_of(caller):
        from ._chunks import Chunk
        from ._compute import compute_chunk
        from ._forms import receive_job

        previous = received = None
        for payload in payloads:
            # The chunks of one batch arrive with one list of numbers, and need one job.
            same_job = (
                previous is not None
                and payload.numbers is previous.numbers
                and payload.form == previous.form
            )
            if received is None or not same_job:
                received = receive_job(
                    payload.form,
                    payload.numbers,
                    caller.sweep,
                    _this_worker(),
                    other_process=caller.process != THIS_PROCESS,
                )
            previous = payload
            start = time.perf_counter()
            new = compute_chunk(Chunk(*received, **payload.fields))
            seconds.append(max(time.perf_counter() - start, 1e-6))
            pieces += map(tuple, new)
            result_bytes += sum(leaf.nbytes for piece in new for leaf in piece.leaves)
            if sum(seconds) > 3 * _SECONDS_IN_A_TASK or result_bytes > _BYTES_IN_A_TASK:
                break
    # The median leaves out a chunk that had to be compiled.
    by_time = _SECONDS_IN_A_TASK / statistics.median_low(seconds)
    by_size = _BYTES_IN_A_TASK * len(seconds) / result_bytes
    return TaskReport(pieces, len(seconds), max(int(min(by_time, by_size, _CHUNKS_IN_A_TASK)), 1))
