"""Threads: how many to use, a `map` over them, and compiling programs side by side."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._jax_settings import with_current_settings
from ._device import on_cpu

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# The calls of `run_while_compiling` that have not been started, in order.
_waiting: list[Callable[[PyTree], object]] = []
_waiting_lock = threading.Lock()


def core_count() -> int:
    """How many cores this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def thread_count() -> int:
    """How many threads to run. One XLA loop uses one core, and releases Python's lock."""
    return core_count() if on_cpu() else 1


def one_blas_thread() -> contextlib.AbstractContextManager[object]:
    """Return a context in which NumPy's BLAS uses one thread.

    On matrices of middling size, threads that wait for a busy core cost more than they save.
    """
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")


def parallel_map(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """Map `function` over `items` on all cores.

    It must wait for its arrays, and be given no tracer.
    """
    with ThreadPoolExecutor(thread_count()) as pool:
        yield from pool.map(with_current_settings(function), items)


@contextlib.contextmanager
def run_while_compiling(*calls: Callable[[PyTree], object]) -> Iterator[None]:
    """If something is compiled within, make these calls in other threads, to compile theirs too.

    Compiling leaves Python free to trace. Each call waits for the one before to reach that point,
    and is given the shapes of what that one will return. Its own result is dropped, and so is its
    error, which the real call will meet again.
    """
    with ThreadPoolExecutor(len(calls) or 1) as pool:
        starts = [functools.partial(pool.submit, with_current_settings(call)) for call in calls]
        with _waiting_lock:
            _waiting.extend(starts if thread_count() > 1 else ())
        try:
            yield
        finally:
            with _waiting_lock:
                _waiting[:] = [start for start in _waiting if start not in starts]


def start_waiting_task(shapes: PyTree) -> None:
    """Start the next call of `run_while_compiling`, as a program with these results is compiled."""
    with _waiting_lock:
        if _waiting:
            _waiting.pop(0)(shapes)


def compile_in_parallel(
    first: Callable[..., PyTree], second: Callable[..., _Result], *args: PyTree
) -> _Result:
    """Return `second(*args, first(*args))`, and compile the two jitted functions side by side.

    `second` is tried on zeros, so it must end soon on those. Do not call this under a trace.
    """

    def zeros_like(leaf: PyTree) -> PyTree:
        return np.zeros(leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else leaf

    with run_while_compiling(lambda shapes: second(*args, jax.tree.map(zeros_like, shapes))):
        middle = first(*args)
    return second(*args, jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, middle))
