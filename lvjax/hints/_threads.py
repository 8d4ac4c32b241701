"""How many threads XLA's loops can use, and a `map` over them."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._jax_settings import with_current_settings
from ._device import on_cpu

_waiting: list[Callable[[Any], Any]] = []
_queueing = threading.Lock()


def core_count() -> int:
    """How many cores this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def thread_count() -> int:
    """How many threads to run. One XLA loop uses one core, and releases Python's lock."""
    return core_count() if on_cpu() else 1


def one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """For NumPy on middling matrices, where threads that wait for a busy core cost dearly."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")


def parallel_map(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """`map`, on all cores. `function` must wait for its arrays, and be given no tracer."""
    with ThreadPoolExecutor(thread_count()) as pool:
        yield from pool.map(with_current_settings(function), items)


@contextlib.contextmanager
def run_while_compiling(*calls: Callable[[Any], Any]) -> Iterator[None]:
    """If something is compiled within, make these calls on the side, to have theirs ready.

    Compiling leaves Python free to trace. Each call waits for the one before to reach that point,
    and is given the shapes of what that one will return. Its own result is dropped, and so is its
    error, which the real call will meet again.
    """
    with ThreadPoolExecutor(len(calls) or 1) as pool:
        starts = [functools.partial(pool.submit, with_current_settings(call)) for call in calls]
        with _queueing:
            _waiting.extend(starts if thread_count() > 1 else ())
        try:
            yield
        finally:
            with _queueing:
                _waiting[:] = [start for start in _waiting if start not in starts]


def start_waiting_task(shapes: Any) -> None:
    """Begin the next call of `run_while_compiling`."""
    with _queueing:
        if _waiting:
            _waiting.pop(0)(shapes)


def compile_in_parallel(first: Callable[..., Any], second: Callable[..., Any], *args: Any) -> Any:
    """`second(*args, first(*args))`, for two jitted functions that are compiled side by side.

    `second` is tried on zeros, so it must end soon on those. It is not for tracing.
    """

    def blank(leaf: Any) -> Any:
        return np.zeros(leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else leaf

    with run_while_compiling(lambda shapes: second(*args, jax.tree.map(blank, shapes))):
        middle = first(*args)
    return second(*args, jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, middle))
