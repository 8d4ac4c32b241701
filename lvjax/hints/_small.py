"""One kernel within a user's own `jit`, where lvjax's compiler options do not hold.

XLA aborts on a kernel that calls a library, so the operations are read first.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxprs_in_params

from ._device import tuned_for_cpu
from ._xla import as_one_kernel, loop_under_vmap

# A sum of this many numbers may go to a library.
LIBRARY_SIZE = 4096
_LANES = 16
_SUMS = {"argmax", "argmin", *(f"reduce_{x}" for x in ("sum", "prod", "max", "min", "and", "or"))}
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


def as_kernel_if_small(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, which on a CPU is one kernel if it can be. It has no derivative.

    A `vmap` then takes a few members at a time, which wait only for one another.
    """
    if not tuned_for_cpu():
        return function(*args)
    closed, results, rest = eqx.filter_make_jaxpr(function)(*args)

    def one(arrays: list[Any]) -> list[Any]:
        count = len(closed.consts)
        return jax.core.eval_jaxpr(closed.jaxpr, arrays[:count], *arrays[count:])

    arrays = [*closed.consts, *filter(eqx.is_array, jax.tree.leaves(args))]
    found = _in_groups(one, arrays) if _is_small(closed.jaxpr) else one(arrays)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(results), found), rest)


def _in_groups(one: Callable[[list[Any]], list[Any]], arrays: list[Any]) -> list[Any]:
    call = custom_vmap(lambda arrays: as_one_kernel(one, arrays))

    @call.def_vmap
    def batched(size: int, varied: Any, arrays: list[Any]) -> tuple[Any, Any]:
        def several(own: Any, shared: Any) -> list[Any]:
            return jax.vmap(lambda own: one(eqx.combine(own, shared)))(own)

        def groups(own: Any) -> list[Any]:
            # An outer vmap must not widen the kernel.
            return loop_under_vmap(as_one_kernel, together, own, shared)

        own, shared = eqx.partition(arrays, varied[0])
        count = -(-size // _LANES)
        rows = jnp.minimum(jnp.arange(count * _LANES), size - 1).reshape(count, _LANES)
        grouped, together = jax.tree.map(lambda x: x[rows], own), jax.jit(several)
        first = jax.tree.map(lambda x: x[0], grouped)
        if size >= _LANES // 2 and _is_small(jax.make_jaxpr(together)(first, shared).jaxpr):
            results = [
                x.reshape(rows.size, *x.shape[2:])[:size] for x in jax.lax.map(groups, grouped)
            ]
        else:
            results = jax.lax.map(lambda own: call(eqx.combine(own, shared)), own)
        return results, [True] * len(results)

    return call(arrays)


def _is_small(jaxpr: Any) -> bool:
    """Whether XLA writes code of its own for every operation."""
    for step in jaxpr.eqns:
        name, shapes = step.primitive.name, [atom.aval.shape for atom in step.invars]
        few = max(map(math.prod, shapes), default=0) < LIBRARY_SIZE
        if name == "dot_general":
            fits = few and min(map(len, shapes)) <= 1
        elif name == "scatter":  # at one place, it is a slice
            fits = len(shapes[1]) == 1
        else:
            fits = few if name in _SUMS else name in _INLINE
        if not (fits and all(map(_is_small, jaxprs_in_params(step.params)))):
            return False
    return True
