"""Hints that suit loops of small operations to a CPU, and controls of how `vmap` batches them.

The compiler options, and the tag that makes one kernel, are tried on a tiny program first. One that
is refused there is left out, which costs only speed. That trial cannot show that XLA will compile
a real kernel. On one that it cannot, it raises or aborts the process, and nothing falls back. So
callers of `as_one_kernel` must keep to its rules.

The rest is not tried, and not all of it is for speed. `loop_under_vmap` keeps LAPACK from hanging,
and `full_matmul_precision` keeps an accelerator's digits.
"""

import contextlib
import functools
import os
import re
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jaxtyping import Bool, Int, PyTree

from .._checks import is_key, is_traced
from .._types import Numbers
from ._device import on_cpu, tuned_for_cpu

_T = TypeVar("_T")
# XLA's defaults take twice as long to compile these loops, and they run no faster.
_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    # Handing half of a short loop to another thread costs more than the loop.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# A large sum would go to a library, which `as_one_kernel` cannot call.
_FOR_ONE_KERNEL = {"xla_cpu_experimental_ynn_fusion_type": ""}
# XLA does not split a loop over fewer numbers than this among threads.
_LEAST_SPLIT_SIZE = 2100
# Once a batch's size × n³ passes 200,000, jaxlib spreads a LAPACK call over its thread pool, and
# waits on a thread of that pool. With one such call on every thread, it hangs. So batches stay
# below this, or go through `loop_under_vmap`.
LAPACK_BATCH_WORK = 150_000


def is_under_transformation(*args: PyTree) -> bool:
    """Whether a call with these arguments is inside one of JAX's transformations."""
    # Inside another jit even a constant is traced, once JAX has touched it.
    return is_traced((args, jax.device_put(0)))


def full_matmul_precision() -> contextlib.AbstractContextManager[object]:
    """Return a context in which matrix products keep all their digits, in a user's model too.

    By default an accelerator keeps about three.
    """
    return contextlib.nullcontext() if tuned_for_cpu() else jax.default_matmul_precision("highest")


def _passes_trial(function: Callable[[Array], Array], options: dict[str, Any]) -> bool:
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
    """Return those of lvjax's options that this XLA accepts, at a level of optimisation.

    There are none for an accelerator.
    """
    if not on_cpu():
        return {}
    wanted: dict[str, Any] = {"xla_backend_optimization_level": level} | _OPTIONS | _FOR_ONE_KERNEL
    if level == 0:  # these take longer than they could save
        wanted["xla_disable_hlo_passes"] += ",while-loop-invariant-code-motion,simplify-while-loops"
    if _passes_trial(_double, wanted):
        return wanted
    return {name: value for name, value in wanted.items() if _passes_trial(_double, {name: value})}


def chosen_level(level: int) -> int:
    """Return this level of optimisation, unless `XLA_FLAGS` asks for another."""
    asked = re.search(r"xla_backend_optimization_level=(\d)", os.environ.get("XLA_FLAGS", ""))
    return int(asked[1]) if asked else level


def as_one_kernel(function: Callable[..., _T], *args: PyTree) -> _T:
    """Return `function(*args)`, compiled with all its loops into a single CPU kernel.

    Otherwise each operation is dispatched apart, which costs more than its arithmetic. XLA gives
    this tag to the smallest loops itself. The function must hold no sort, scatter or callback.
    """
    return _one_kernel(function, *args) if tuned_for_cpu() and _accepts_tags() else function(*args)


@functools.cache
def _accepts_tags() -> bool:
    """Whether this JAX lets a call be tagged, and its XLA can then compile it as one kernel."""
    options = compiler_options(2)
    return _FOR_ONE_KERNEL.keys() <= options.keys() and _passes_trial(
        functools.partial(_one_kernel, _double), options
    )


def _tag(outputs: PyTree, **tags: str) -> PyTree:
    """Attach XLA's frontend attributes to the call that made `outputs`."""
    # Imported here, so that a JAX without this experimental module only fails the trial.
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(outputs, **tags)


def _one_kernel(function: Callable[..., _T], *args: PyTree) -> _T:
    arrays, static = eqx.partition(args, lambda leaf: eqx.is_array(leaf) and leaf.size > 0)

    # XLA aborts on a kernel with an argument that it never reads. So each is read once, and the
    # barriers keep that read from being dropped, or a constant from being moved inside.
    @jax.jit
    def kernel(arrays: PyTree) -> tuple[_T, Numbers]:
        read = sum(
            _without_key_type(leaf).ravel()[0].astype(float) for leaf in jax.tree.leaves(arrays)
        )
        return function(*eqx.combine(arrays, static)), read

    outputs = kernel(jax.lax.optimization_barrier(arrays))
    tagged = _tag(outputs, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier(tagged)[0]


def any_in_batch(condition: Bool[Numbers, "..."]) -> Bool[Array, ""]:
    """Whether a condition holds for any member of any enclosing `vmap`.

    The answer is not batched. So a `cond` on it stays a branch, and a loop has one counter for all.
    """
    return eqxi.unvmap_any(condition)


def max_in_batch(count: Int[Numbers, "..."]) -> Int[Array, ""]:
    """Return the greatest value of an integer among the members of any enclosing `vmap`."""
    return eqxi.unvmap_max(count)


def _without_key_type(array: Array) -> Array:
    return jax.random.key_data(array) if is_key(array) else array


def loop_under_vmap(function: Callable[..., _T], *args: PyTree) -> _T:
    """Return `function(*args)`, which on a CPU a `vmap` runs for one member after another.

    Calls to LAPACK need this: see `LAPACK_BATCH_WORK`.
    """
    if not on_cpu():
        return function(*args)
    arrays, static = eqx.partition(args, eqx.is_array)
    return sequential_vmap(lambda arrays: function(*eqx.combine(arrays, static)))(arrays)


def loop_under_vmap_for_speed(function: Callable[..., _T], *args: PyTree) -> _T:
    """Apply `loop_under_vmap` only in a program that is written for a CPU.

    In a batch, members would wait for the slowest, and take both sides of every branch.
    """
    return loop_under_vmap(function, *args) if tuned_for_cpu() else function(*args)


def unfused(function: Callable[..., _T], *args: PyTree) -> _T:
    """Return `function(*args)`, which on a CPU is computed once and stored.

    XLA would compute it again for each shifted reading, and ignores a barrier there.
    """
    if not (on_cpu() and _accepts_tags()):
        return function(*args)
    static = [number for number, arg in enumerate(args) if isinstance(arg, int)]
    if max(np.size(arg) for arg in args) < _LEAST_SPLIT_SIZE:
        return _tag(jax.jit(function, static_argnums=static)(*args), inlineable="false")
    pair = jax.jit(_with_second_result(function), static_argnums=static)(*args)
    return jax.lax.optimization_barrier(_tag(pair, inlineable="false"))[0]


@functools.cache
def _with_second_result(function: Callable[..., Array]) -> Callable[..., tuple[Array, Array]]:
    """Add a dummy result. XLA would split a call with one large result among threads.

    Within a kernel it cannot do that.
    """
    return functools.wraps(function)(lambda *args: (function(*args), jnp.int32(0)))


def concatenate_unfused(*parts: Array, axis: int = -1) -> Array:
    """Concatenate arrays. Unfused, that is a plain copy; fused, it branches at every entry."""
    return unfused(_concatenate, axis, *parts)


def _concatenate(axis: int, *parts: Array) -> Array:
    return jnp.concatenate(parts, axis=axis)


def row_by_row(function: Callable[..., Array], *arrays: Array) -> Array:
    """Map `function` over the rows of some arrays: by `vmap`, but on a CPU by a loop.

    There `vmap` would turn slices at a traced index into slow gathers.
    """
    if not on_cpu():
        return jax.vmap(function)(*arrays)
    if len(arrays[0]) <= 2:
        rows = [function(*row) for row in zip(*arrays, strict=True)]
        return concatenate_unfused(*rows).reshape(len(rows), -1)
    return jax.lax.map(lambda rows: function(*rows), arrays)
