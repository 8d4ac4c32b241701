"""How many threads XLA's loops can use, and a `map` over them."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .._precision import in_this_precision
from ._xla import on_cpu


def cores() -> int:
    """How many cores this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def workers() -> int:
    """How many threads to run. One XLA loop uses one core, and releases Python's lock."""
    return cores() if on_cpu() else 1


def one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """For NumPy on middling matrices, where threads that wait for a busy core cost dearly."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")


def parallel_map(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """`map`, on all cores. `function` must wait for its arrays, and be given no tracer."""
    with ThreadPoolExecutor(workers()) as pool:
        yield from pool.map(in_this_precision(function), items)
