"""Hints that suit loops of small operations to a CPU. None changes what is computed."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from .._checks import traced
from .._precision import in_this_precision

# XLA's defaults take twice as long to compile these loops, and they run no faster.
_OPTIONS = {
    "xla_backend_optimization_level": 2,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    # Handing half of a short loop to another thread costs more than the loop.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # A large sum would go to a library, which `as_one_kernel` cannot call.
    "xla_cpu_experimental_ynn_fusion_type": "",
}

# Once a batch's size × n³ passes 200,000, jaxlib spreads a LAPACK call over its thread pool, and
# waits on a thread of that pool. With one such call on every thread, it hangs. So batches stay
# below this, or go through `lane_by_lane`.
LAPACK_BATCH_WORK = 150_000


def on_cpu() -> bool:
    """Whether JAX computes on a CPU."""
    return jax.default_backend() == "cpu"


def cores() -> int:
    """How many cores this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def workers() -> int:
    """How many threads to run. One XLA loop uses one core, and releases Python's lock."""
    return cores() if on_cpu() else 1


def side_by_side(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """`map`, on all cores. `function` must wait for its arrays, and be given no tracer."""
    with ThreadPoolExecutor(workers()) as pool:
        yield from pool.map(in_this_precision(function), items)


def nested(*args: Any) -> bool:
    """Whether a call with these arguments is inside one of JAX's transformations."""
    # Inside another jit even a constant is traced, once JAX has touched it.
    return traced((args, jax.device_put(0)))


def full_products() -> contextlib.AbstractContextManager[Any]:
    """By default an accelerator multiplies matrices to three digits, in a user's model too."""
    return contextlib.nullcontext() if on_cpu() else jax.default_matmul_precision("highest")


def tuned_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`filter_jit`, with the CPU's compiler options wherever it is the outermost `jit`."""
    plain = eqx.filter_jit(function)
    tuned = eqx.filter_jit(function, compiler_options=_OPTIONS | options)  # pyright: ignore[reportCallIssue]

    def call(*args: Any) -> Any:
        with full_products():
            return (tuned if on_cpu() and not nested(*args) else plain)(*args)

    return call


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`tuned_jit`, for a program that takes longer to optimise than it ever runs."""
    return tuned_jit(function, xla_backend_optimization_level=0)


def as_one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, compiled with all its loops into a single CPU kernel.

    Otherwise each operation is dispatched apart, which costs more than its arithmetic. XLA gives
    this tag to the smallest loops itself. The function must hold no sort, scatter or callback.
    """
    if not on_cpu():
        return function(*args)
    arrays, rest = eqx.partition(args, lambda leaf: eqx.is_array(leaf) and leaf.size > 0)

    # XLA aborts on a kernel with an argument that it never reads. So each is read once, and the
    # barriers keep that read from being dropped, or a constant from being moved inside.
    @jax.jit
    def kernel(arrays: Any) -> tuple[Any, Any]:
        read = sum(leaf.ravel()[0].astype(float) for leaf in jax.tree.leaves(arrays))
        return function(*eqx.combine(arrays, rest)), read

    outputs = kernel(jax.lax.optimization_barrier(arrays))
    tagged = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier(tagged)[0]


def lane_by_lane(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, which on a CPU a `vmap` runs for one member after another.

    Vectorised lanes would wait for the slowest, and take both sides of every branch.
    """
    if not on_cpu():
        return function(*args)
    arrays, rest = eqx.partition(args, eqx.is_array)
    return sequential_vmap(lambda arrays: function(*eqx.combine(arrays, rest)))(arrays)


def unfused(function: Callable[..., Array], *args: Any) -> Any:
    """`function(*args)`, which on a CPU is computed once and stored.

    XLA would compute it again for each shifted reading, and ignores a barrier there.
    """
    if not on_cpu():
        return function(*args)
    static = [number for number, arg in enumerate(args) if isinstance(arg, int)]
    return set_xla_metadata(jax.jit(function, static_argnums=static)(*args), inlineable="false")


def joined(*parts: Array) -> Array:
    """The parts end to end. Apart, that is a plain copy; fused, it branches at every entry."""
    return unfused(_concatenate, *parts)


def _concatenate(*parts: Array) -> Array:
    return jnp.concatenate(parts, axis=-1)


def row_by_row(function: Callable[..., Array], *arrays: Array) -> Array:
    """`vmap`, which on a CPU is a loop: slices at a traced place would become slow gathers."""
    if not on_cpu():
        return jax.vmap(function)(*arrays)
    if len(arrays[0]) <= 2:
        rows = [function(*row) for row in zip(*arrays, strict=True)]
        return joined(*rows).reshape(len(rows), -1)
    return jax.lax.map(lambda rows: function(*rows), arrays)
