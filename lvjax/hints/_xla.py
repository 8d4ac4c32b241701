"""Hints that suit loops of small operations to a CPU. None changes what is computed.

Each is tried on a small program first, so one that this JAX refuses costs only speed.
"""

import contextlib
import functools
import os
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from .._checks import is_key, is_traced
from ._device import on_cpu, tuned_for_cpu

# XLA's defaults take twice as long to compile these loops, and they run no faster.
_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    # Handing half of a short loop to another thread costs more than the loop.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# A large sum would go to a library, which `as_one_kernel` cannot call.
_FOR_ONE_KERNEL = {"xla_cpu_experimental_ynn_fusion_type": ""}
# XLA shares no loop over so few numbers out among threads.
_NEVER_SHARED = 2100
# Once a batch's size × n³ passes 200,000, jaxlib spreads a LAPACK call over its thread pool, and
# waits on a thread of that pool. With one such call on every thread, it hangs. So batches stay
# below this, or go through `loop_under_vmap`.
LAPACK_BATCH_WORK = 150_000


def is_under_transformation(*args: Any) -> bool:
    """Whether a call with these arguments is inside one of JAX's transformations."""
    # Inside another jit even a constant is traced, once JAX has touched it.
    return is_traced((args, jax.device_put(0)))


def full_matmul_precision() -> contextlib.AbstractContextManager[Any]:
    """By default an accelerator multiplies matrices to three digits, in a user's model too."""
    return contextlib.nullcontext() if tuned_for_cpu() else jax.default_matmul_precision("highest")


def _works(function: Callable[[Any], Any], options: dict[str, Any]) -> bool:
    """Whether a function that should double a number compiles with these options, and does so."""
    one = np.float32(1)
    try:
        return bool(np.asarray(jax.jit(function).lower(one).compile(options)(one)) == 2)
    except Exception:  # a refusal has no one type
        return False


def _double(x: Array) -> Array:
    return jax.lax.add(x, x)


@functools.cache
def compiler_options(level: int) -> dict[str, Any]:
    """Those of lvjax that this XLA accepts, at a level of optimisation."""
    if not on_cpu():
        return {}
    wanted: dict[str, Any] = {"xla_backend_optimization_level": level} | _OPTIONS | _FOR_ONE_KERNEL
    if level == 0:  # these take longer than they could save
        wanted["xla_disable_hlo_passes"] += ",while-loop-invariant-code-motion,simplify-while-loops"
    if _works(_double, wanted):
        return wanted
    return {name: value for name, value in wanted.items() if _works(_double, {name: value})}


def chosen_level(level: int) -> int:
    """A level of optimisation, unless `XLA_FLAGS` asks for another."""
    asked = re.search(r"xla_backend_optimization_level=(\d)", os.environ.get("XLA_FLAGS", ""))
    return int(asked[1]) if asked else level


def as_one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, compiled with all its loops into a single CPU kernel.

    Otherwise each operation is dispatched apart, which costs more than its arithmetic. XLA gives
    this tag to the smallest loops itself. The function must hold no sort, scatter or callback.
    """
    return _one_kernel(function, *args) if tuned_for_cpu() and _takes_tags() else function(*args)


@functools.cache
def _takes_tags() -> bool:
    """Whether this JAX lets a call be tagged, and its XLA can then compile it as one kernel."""
    options = compiler_options(2)
    return _FOR_ONE_KERNEL.keys() <= options.keys() and _works(
        functools.partial(_one_kernel, _double), options
    )


def _tagged(outputs: Any, **tags: str) -> Any:
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(outputs, **tags)


def _one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    arrays, rest = eqx.partition(args, lambda leaf: eqx.is_array(leaf) and leaf.size > 0)

    # XLA aborts on a kernel with an argument that it never reads. So each is read once, and the
    # barriers keep that read from being dropped, or a constant from being moved inside.
    @jax.jit
    def kernel(arrays: Any) -> tuple[Any, Any]:
        read = sum(_plain(leaf).ravel()[0].astype(float) for leaf in jax.tree.leaves(arrays))
        return function(*eqx.combine(arrays, rest)), read

    outputs = kernel(jax.lax.optimization_barrier(arrays))
    tagged = _tagged(outputs, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier(tagged)[0]


def any_in_batch(condition: Array) -> Array:
    """Whether it holds for any member of any `vmap`. A loop on this has one counter for all."""
    return eqxi.unvmap_any(condition)


def max_in_batch(count: Array) -> Array:
    """The greatest of a whole number among the members of any `vmap`."""
    return eqxi.unvmap_max(count)


def _plain(array: Any) -> Array:
    return jax.random.key_data(array) if is_key(array) else array


def loop_under_vmap(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, which on a CPU a `vmap` runs for one member after another."""
    if not on_cpu():
        return function(*args)
    arrays, rest = eqx.partition(args, eqx.is_array)
    return sequential_vmap(lambda arrays: function(*eqx.combine(arrays, rest)))(arrays)


def loop_under_vmap_for_speed(function: Callable[..., Any], *args: Any) -> Any:
    """`loop_under_vmap` for speed: lanes would wait for the slowest, and take both sides of a branch."""
    return loop_under_vmap(function, *args) if tuned_for_cpu() else function(*args)


def unfused(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, which on a CPU is computed once and stored.

    XLA would compute it again for each shifted reading, and ignores a barrier there.
    """
    if not (on_cpu() and _takes_tags()):
        return function(*args)
    static = [number for number, arg in enumerate(args) if isinstance(arg, int)]
    if max(np.size(arg) for arg in args) < _NEVER_SHARED:
        return _tagged(jax.jit(function, static_argnums=static)(*args), inlineable="false")
    pair = jax.jit(_with_a_spare(function), static_argnums=static)(*args)
    return jax.lax.optimization_barrier(_tagged(pair, inlineable="false"))[0]


@functools.cache
def _with_a_spare(function: Callable[..., Array]) -> Callable[..., tuple[Array, Array]]:
    """XLA would share out a call with one large result among threads, which a kernel cannot do."""
    return functools.wraps(function)(lambda *args: (function(*args), jnp.int32(0)))


def concatenate_unfused(*parts: Array, axis: int = -1) -> Array:
    """The parts end to end. Apart, that is a plain copy; fused, it branches at every entry."""
    return unfused(_concatenate, axis, *parts)


def _concatenate(axis: int, *parts: Array) -> Array:
    return jnp.concatenate(parts, axis=axis)


def row_by_row(function: Callable[..., Array], *arrays: Array) -> Array:
    """`vmap`, which on a CPU is a loop: slices at a traced place would become slow gathers."""
    if not on_cpu():
        return jax.vmap(function)(*arrays)
    if len(arrays[0]) <= 2:
        rows = [function(*row) for row in zip(*arrays, strict=True)]
        return concatenate_unfused(*rows).reshape(len(rows), -1)
    return jax.lax.map(lambda rows: function(*rows), arrays)
