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
from typing import Any, NamedTuple, cast

from .. import __version__
from .._errors import InputError

# Long enough to dwarf the scheduler's costs; short enough that a lost task hardly matters.
_SECONDS_IN_A_TASK = 1.0
_BYTES_IN_A_TASK = 2**26
_CHUNKS_IN_A_TASK = 1024
THIS_PROCESS = secrets.token_hex(8)
_adopting = threading.Lock()


class Caller(NamedTuple):
    """What a worker must know of the process whose sweep it runs."""

    versions: dict[str, str]
    settings: dict[str, Any]
    """Those of JAX."""
    process: str
    """Its `THIS_PROCESS`. A worker may be a thread of the caller."""
    sweep: str
    """A name that no other sweep has."""


class Payload(NamedTuple):
    """A chunk: the form of its job, the job's numbers, and its other fields.

    At the caller, a large one of the first two is a `Shared`.
    """

    form: Any
    numbers: list[Any]
    fields: dict[str, Any]


class Report(NamedTuple):
    """What came of a task."""

    pieces: list[Any]
    done: int
    """How many of its chunks were computed. A task that proves too large hands the rest back."""
    stride: int
    """How many such chunks would make a good task."""


@functools.cache
def versions() -> dict[str, str]:
    """Those that the numbers depend on. One Python cannot run the pickled functions of another."""
    python = ".".join(platform.python_version_tuple()[:2])
    libraries = {name: metadata.version(name) for name in ("jax", "diffrax", "equinox")}
    return {"Python": python, "lvjax": __version__} | libraries


def _this_worker() -> str:
    from distributed import get_worker

    worker = get_worker()
    name = "" if worker.name == worker.address else f"{worker.name} at "
    return f"The worker {name}{worker.address}"


@contextlib.contextmanager
def _like(caller: Caller) -> Iterator[None]:
    """Take on the caller's settings. That comes before anything of the user's is imported."""
    if differ := [name for name, own in versions().items() if caller.versions.get(name) != own]:
        here, there = (
            ", ".join(f"{name} {each.get(name)}" for name in differ)
            for each in (versions(), caller.versions)
        )
        raise InputError(
            f"{_this_worker()} has {here}, but the caller has {there}. "
            "Start every worker from an environment like the caller's."
        )
    from .._jax_settings import jax_settings, use_settings_in_process, use_settings_in_thread
    from ._imports import forget_own_modules

    with _adopting:
        if caller.process != THIS_PROCESS and jax_settings() != caller.settings:
            use_settings_in_process(caller.settings)
            forget_own_modules()
    with use_settings_in_thread(caller.settings):
        yield


def hardware(caller: Caller) -> tuple[Any, ...]:
    """The fields of this worker's `Hardware`."""
    with _like(caller):
        from ._chunks import Hardware

        return tuple(Hardware.here())


def work(caller: Caller, payloads: list[Payload]) -> Report:
    """Compute the first of the chunks, and as many more as suit one task."""
    pieces, seconds, size = [], [], 0
    with _like(caller):
        from ._chunks import Chunk
        from ._compute import compute
        from ._forms import unpacked

        latest, jobs = None, cast("tuple[Any, Any, Any]", ())
        for payload in payloads:
            # The chunks of one batch arrive with one list of numbers.
            if not latest or payload.numbers is not latest.numbers or payload.form != latest.form:
                jobs = unpacked(
                    *payload[:2],
                    caller.sweep,
                    _this_worker(),
                    elsewhere=caller.process != THIS_PROCESS,
                )
            latest, start = payload, time.perf_counter()
            new = compute(Chunk(*jobs, **payload.fields))
            seconds.append(max(time.perf_counter() - start, 1e-6))
            pieces += map(tuple, new)
            size += sum(leaf.nbytes for piece in new for leaf in piece.leaves)
            if sum(seconds) > 3 * _SECONDS_IN_A_TASK or size > _BYTES_IN_A_TASK:
                break
    # The median leaves out a chunk that had to be compiled.
    by_time = _SECONDS_IN_A_TASK / statistics.median_low(seconds)
    stride = min(by_time, _BYTES_IN_A_TASK * len(seconds) / size, _CHUNKS_IN_A_TASK)
    return Report(pieces, len(seconds), max(int(stride), 1))
