"""A `vmap` for a CPU, which keeps the members of its batch on the last axis of every array.

JAX puts them on the first. With two or three species on the last, the processor then spends more on
shuffling its vectors than on arithmetic.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from ..hints import as_one_kernel, unfused
from ._interpreter import Operation, interpret

_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "max", "min", "log", "is_finite"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "select_n"),
    *("convert_element_type", "stop_gradient"),
}
# The result of a call with more operations is stored. XLA would compute it again for each use.
_LONG = 10


class _Value(NamedTuple):
    array: Any
    varies: bool = False
    """Whether it has a last axis for the lanes."""


def in_lanes(function: Callable[..., Any], lanes: int, *args: Any) -> Any:
    """`as_one_kernel`, where a `vmap` takes so many members at a time, and the groups in turn.

    A few lanes fill the processor's vectors, stay in its nearest cache, and wait little for their
    slowest. The size of the batch must be a multiple of `lanes`.
    """
    arrays, rest = eqx.partition(args, eqx.is_array)

    def one(arrays: Any) -> Any:
        return function(*eqx.combine(arrays, rest))

    call = custom_vmap(lambda arrays: as_one_kernel(one, arrays))

    @call.def_vmap
    def batched(size: int, varied: Any, arrays: Any) -> tuple[Any, Any]:
        own, shared = eqx.partition(arrays, varied[0])
        member = eqx.combine(jax.tree.map(lambda x: x[0], own), shared)
        program, shapes = jax.make_jaxpr(one, return_shape=True)(member)

        def group(shared: Any, own: Any) -> list[Array]:
            leaves = jax.tree.leaves(eqx.combine(own, shared))
            values = list(map(_Value, leaves, jax.tree.leaves(varied)))
            return [_widened(lanes, value) for value in _run(lanes, program, values)]

        def groups(shared: Any, own: Any) -> list[Array]:
            return jax.lax.map(partial(group, shared), own)

        own = jax.tree.map(lambda x: jnp.moveaxis(x.reshape(-1, lanes, *x.shape[1:]), 1, -1), own)
        results = [
            jnp.moveaxis(x, -1, 1).reshape(size, *x.shape[1:-1])
            for x in as_one_kernel(groups, shared, own)
        ]
        structure = jax.tree.structure(shapes)
        return structure.unflatten(results), structure.unflatten([True] * len(results))

    return call(arrays)


def _run(lanes: int, program: Any, values: Sequence[_Value]) -> list[_Value]:
    return interpret(program, values, _Value, partial(_apply, lanes))


def _widened(lanes: int, value: _Value, shape: tuple[int, ...] | None = None) -> Array:
    """Its array with an axis for the lanes, after its own axes or those of `shape`."""
    array = value.array if value.varies else jnp.asarray(value.array)[..., None]
    return jnp.broadcast_to(array, (*(array.shape[:-1] if shape is None else shape), lanes))


def _varying(*arrays: Array) -> list[_Value]:
    return [_Value(array, True) for array in arrays]


def _apply(lanes: int, operation: Operation, values: list[_Value]) -> list[_Value]:
    """One operation. Those that are not named here are left to `jax.vmap`."""
    name, params = operation.name, operation.params
    arrays, varies = [value.array for value in values], [value.varies for value in values]
    if not any(varies):
        return list(map(_Value, operation(*arrays)))
    if operation.body is not None:
        return _call(lanes, operation.body, values)
    if name == "while" and (results := _shared_loop(lanes, params, values)):
        return results
    if name in ("unvmap_any", "unvmap_max"):
        return list(map(_Value, operation(arrays[0].max(axis=-1))))
    if name in _ELEMENTWISE:
        shape = operation.results[0].shape
        return _varying(*operation(*(_widened(lanes, value, shape) for value in values)))
    if name == "exp":
        return _varying(unfused(jnp.exp, arrays[0]))
    if name == "broadcast_in_dim":
        shape, axes = params["shape"], (*params["broadcast_dimensions"], len(params["shape"]))
        return _varying(jax.lax.broadcast_in_dim(arrays[0], (*shape, lanes), axes))
    if name == "dynamic_slice" and not any(varies[1:]):
        starts, sizes = [*arrays[1:], 0 * arrays[-1]], (*params["slice_sizes"], lanes)
        return _varying(jax.lax.dynamic_slice(arrays[0], starts, sizes))
    if name == "dynamic_update_slice" and not any(varies[2:]):
        old, new = (_widened(lanes, value) for value in values[:2])
        return _varying(jax.lax.dynamic_update_slice(old, new, [*arrays[2:], 0 * arrays[-1]]))
    axes = tuple(-1 if each else None for each in varies)
    return _varying(*jax.vmap(operation, axes, -1)(*arrays))


def _call(lanes: int, body: Any, values: list[_Value]) -> list[_Value]:
    def results(*arrays: Array) -> list[Array]:
        given = [value._replace(array=array) for value, array in zip(values, arrays, strict=True)]
        return [_widened(lanes, value) for value in _run(lanes, body, given)]

    if len(body.eqns) <= _LONG:
        return _run(lanes, body, values)
    return _varying(*unfused(results, *(jnp.asarray(value.array) for value in values)))


def _shared_loop(lanes: int, params: dict[str, Any], values: list[_Value]) -> list[_Value] | None:
    """A `while_loop`, if all lanes leave it together."""
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(carry: list[Array]) -> _Value:
        return _run(lanes, params["cond_jaxpr"], values[:first] + _varying(*carry))[0]

    def advance(carry: list[Array]) -> list[Array]:
        after = _run(lanes, params["body_jaxpr"], values[first:second] + _varying(*carry))
        return [_widened(lanes, value) for value in after]

    start = [_widened(lanes, value) for value in values[second:]]
    if going(start).varies:
        return None
    return _varying(*jax.lax.while_loop(lambda carry: going(carry).array, advance, start))
