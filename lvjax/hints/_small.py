"""Compile a function as one kernel if that is safe, even within a user's own `jit`.

There lvjax's compiler options do not hold, so XLA may hand a large sum or product to a library. It
aborts on a kernel that calls one. So the function is traced first, and becomes a kernel only if
each of its operations is known to be compiled in line.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxprs_in_params
from jaxtyping import PyTree

from ._device import tuned_for_cpu
from ._xla import as_one_kernel, loop_under_vmap

# XLA may hand a sum of this many numbers to a library, which a kernel cannot call.
LIBRARY_REDUCTION_SIZE = 4096
# Under `vmap`, a kernel takes this many members at a time.
_GROUP_SIZE = 16
_REDUCTIONS = {
    "argmax",
    "argmin",
    *(f"reduce_{x}" for x in ("sum", "prod", "max", "min", "and", "or")),
}
# The operations for which XLA writes code of its own at any size.
_INLINE = {
    *("add", "add_any", "sub", "neg", "mul", "div", "rem", "pow", "integer_pow", "square", "sqrt"),
    *("rsqrt", "abs", "sign", "floor", "ceil", "round", "max", "min", "clamp", "exp", "expm1"),
    *("log", "log1p", "logistic", "sin", "cos", "tanh", "is_finite", "lt", "le", "gt", "ge", "eq"),
    *("ne", "and", "or", "xor", "not", "shift_right_arithmetic", "population_count", "select_n"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split", "pad"),
    *("concatenate", "stack", "unstack", "dynamic_slice", "dynamic_update_slice", "gather", "iota"),
    *("convert_element_type", "stop_gradient", "copy", "unvmap_any", "unvmap_max"),
    *("jit", "closed_call", "custom_jvp_call", "custom_linear_solve", "while", "scan", "cond"),
    *("xla_metadata_value", "optimization_barrier", "nonbatchable", "select_if_vmap"),
}


def as_kernel_if_small(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Return `function(*args)`, which on a CPU is one kernel if it can be.

    It has no derivative. A `vmap` takes a few members at a time, which wait only for one another.
    """
    if not tuned_for_cpu():
        return function(*args)
    closed, shapes, static = eqx.filter_make_jaxpr(function)(*args)

    def evaluate(arrays: list[Array]) -> list[Array]:
        count = len(closed.consts)
        return jax.core.eval_jaxpr(closed.jaxpr, arrays[:count], *arrays[count:])

    arrays = [*closed.consts, *filter(eqx.is_array, jax.tree.leaves(args))]
    outputs = _as_kernel(evaluate, arrays) if _fits_one_kernel(closed.jaxpr) else evaluate(arrays)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), outputs), static)


def _as_kernel(function: Callable[[list[Array]], list[Array]], arrays: list[Array]) -> list[Array]:
    """Call `function` as one kernel, and under `vmap` as one kernel for each group of members."""
    call = custom_vmap(lambda arrays: as_one_kernel(function, arrays))

    @call.def_vmap
    def batched(size: int, is_batched: PyTree, arrays: list[Array]) -> tuple[PyTree, list[bool]]:
        def whole_group(own: PyTree, shared: PyTree) -> list[Array]:
            return jax.vmap(lambda own: function(eqx.combine(own, shared)))(own)

        def run_group(own: PyTree) -> list[Array]:
            # An outer vmap must not widen the kernel.
            return loop_under_vmap(as_one_kernel, together, own, shared)

        own, shared = eqx.partition(arrays, is_batched[0])
        # The last member is repeated to fill the last group.
        count = math.ceil(size / _GROUP_SIZE)
        rows = jnp.minimum(jnp.arange(count * _GROUP_SIZE), size - 1).reshape(count, _GROUP_SIZE)
        grouped = jax.tree.map(lambda x: x[rows], own)
        together = jax.jit(whole_group)
        first = jax.tree.map(lambda x: x[0], grouped)
        enough = size >= _GROUP_SIZE // 2
        if enough and _fits_one_kernel(jax.make_jaxpr(together)(first, shared).jaxpr):
            by_group = jax.lax.map(run_group, grouped)
            results = [x.reshape(rows.size, *x.shape[2:])[:size] for x in by_group]
        else:
            results = jax.lax.map(lambda own: call(eqx.combine(own, shared)), own)
        return results, [True] * len(results)

    return call(arrays)


def _fits_one_kernel(jaxpr: Any) -> bool:
    """Whether XLA writes code of its own for every operation."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        shapes = [atom.aval.shape for atom in equation.invars]
        few = max(map(math.prod, shapes), default=0) < LIBRARY_REDUCTION_SIZE
        if name == "dot_general":  # with a vector, and not between matrices
            fits = few and min(map(len, shapes)) <= 1
        elif name == "scatter":  # at one index, it is a slice
            fits = len(shapes[1]) == 1
        elif name in _REDUCTIONS:
            fits = few
        else:
            fits = name in _INLINE
        if not (fits and all(map(_fits_one_kernel, jaxprs_in_params(equation.params)))):
            return False
    return True
