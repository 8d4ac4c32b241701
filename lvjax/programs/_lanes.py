"""A `vmap` for a CPU, which keeps the members of its batch on the last axis of every array.

JAX puts them on the first. With two or three species on the last, the processor then spends more on
shuffling its vectors than on arithmetic. Here each member takes one **lane** of those SIMD vectors.
The function is traced for one member, and its operations are then batched one by one.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree

from .._types import Numbers
from ..hints import as_one_kernel, unfused
from ._interpreter import AnyJaxpr, Operation, interpret

_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "max", "min", "log", "is_finite"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "select_n"),
    *("convert_element_type", "stop_gradient"),
}
# The result of a call with more operations is stored. XLA would compute it again for each use.
_LONGEST_INLINED_CALL = 10


class _LaneValue(NamedTuple):
    array: Numbers
    batched: bool = False
    """Whether it has a last axis for the lanes. If not, all lanes share it."""


def in_lanes(function: Callable[..., PyTree], lanes: int, *args: PyTree) -> PyTree:
    """Return `function(*args)`, compiled as one kernel. Under `vmap` it takes `lanes` at a time.

    The groups of members run in turn. A few lanes fill the processor's vectors, stay in its nearest
    cache, and wait little for their slowest. The size of the batch must be a multiple of `lanes`.
    """
    arrays, static = eqx.partition(args, eqx.is_array)

    def one_member(arrays: PyTree) -> PyTree:
        return function(*eqx.combine(arrays, static))

    call = custom_vmap(lambda arrays: as_one_kernel(one_member, arrays))

    @call.def_vmap
    def vmap_rule(size: int, is_batched: PyTree, arrays: PyTree) -> tuple[PyTree, PyTree]:
        batched, shared = eqx.partition(arrays, is_batched[0])
        first_member = eqx.combine(jax.tree.map(lambda x: x[0], batched), shared)
        program, shapes = jax.make_jaxpr(one_member, return_shape=True)(first_member)

        def one_group(shared: PyTree, batched: PyTree) -> list[Array]:
            leaves = jax.tree.leaves(eqx.combine(batched, shared))
            values = list(map(_LaneValue, leaves, jax.tree.leaves(is_batched)))
            return [_broadcast_to_lanes(lanes, x) for x in _batch_program(lanes, program, values)]

        def all_groups(shared: PyTree, batched: PyTree) -> list[Array]:
            return jax.lax.map(partial(one_group, shared), batched)

        def to_groups(x: Array) -> Array:
            """From the axes (members, ...) to (groups, ..., lanes)."""
            return jnp.moveaxis(x.reshape(-1, lanes, *x.shape[1:]), 1, -1)

        def to_members(x: Array) -> Array:
            return jnp.moveaxis(x, -1, 1).reshape(size, *x.shape[1:-1])

        grouped = jax.tree.map(to_groups, batched)
        results = [to_members(x) for x in as_one_kernel(all_groups, shared, grouped)]
        structure = jax.tree.structure(shapes)
        return structure.unflatten(results), structure.unflatten([True] * len(results))

    return call(arrays)


def _batch_program(lanes: int, program: AnyJaxpr, values: Sequence[_LaneValue]) -> list[_LaneValue]:
    return interpret(program, values, _LaneValue, partial(_batch_operation, lanes))


def _broadcast_to_lanes(
    lanes: int, value: _LaneValue, shape: tuple[int, ...] | None = None
) -> Array:
    """Return a value's array with a last axis for the lanes, after its own axes or `shape`."""
    array = value.array if value.batched else jnp.asarray(value.array)[..., None]
    return jnp.broadcast_to(array, (*(array.shape[:-1] if shape is None else shape), lanes))


def _as_batched(*arrays: Array) -> list[_LaneValue]:
    return [_LaneValue(array, True) for array in arrays]


def _batch_operation(
    lanes: int, operation: Operation, values: list[_LaneValue]
) -> list[_LaneValue]:
    """Apply one operation to all lanes. Those that are not named here are left to `jax.vmap`."""
    name, params = operation.name, operation.params
    arrays = [value.array for value in values]
    batched = [value.batched for value in values]
    if not any(batched):
        return list(map(_LaneValue, operation(*arrays)))
    if operation.body is not None:
        return _batch_call(lanes, operation.body, values)
    if name == "while":
        results = _batch_while(lanes, params, values)
        if results:
            return results
    if name in ("unvmap_any", "unvmap_max"):
        # These give one answer for the whole batch, which here is the group.
        return list(map(_LaneValue, operation(arrays[0].max(axis=-1))))
    if name in _ELEMENTWISE:
        shape = operation.results[0].shape
        return _as_batched(
            *operation(*(_broadcast_to_lanes(lanes, value, shape) for value in values))
        )
    if name == "exp":
        return _as_batched(unfused(jnp.exp, arrays[0]))
    if name == "broadcast_in_dim":
        shape = params["shape"]
        axes = (*params["broadcast_dimensions"], len(shape))
        return _as_batched(jax.lax.broadcast_in_dim(arrays[0], (*shape, lanes), axes))
    if name == "dynamic_slice" and not any(batched[1:]):
        # The start along the lanes is a 0 of the same dtype as the other starts.
        starts = [*arrays[1:], 0 * arrays[-1]]
        sizes = (*params["slice_sizes"], lanes)
        return _as_batched(jax.lax.dynamic_slice(arrays[0], starts, sizes))
    if name == "dynamic_update_slice" and not any(batched[2:]):
        old, new = (_broadcast_to_lanes(lanes, value) for value in values[:2])
        return _as_batched(jax.lax.dynamic_update_slice(old, new, [*arrays[2:], 0 * arrays[-1]]))
    axes = tuple(-1 if each else None for each in batched)
    return _as_batched(*jax.vmap(operation, axes, -1)(*arrays))


def _batch_call(lanes: int, body: AnyJaxpr, values: list[_LaneValue]) -> list[_LaneValue]:
    """Apply a `jit` call to all lanes: inline if it is short, and else with its results stored."""

    def results(*arrays: Array) -> list[Array]:
        given = [value._replace(array=array) for value, array in zip(values, arrays, strict=True)]
        return [_broadcast_to_lanes(lanes, value) for value in _batch_program(lanes, body, given)]

    if len(body.eqns) <= _LONGEST_INLINED_CALL:
        return _batch_program(lanes, body, values)
    return _as_batched(*unfused(results, *(jnp.asarray(value.array) for value in values)))


def _batch_while(
    lanes: int, params: dict[str, Any], values: list[_LaneValue]
) -> list[_LaneValue] | None:
    """Apply a `while_loop` to all lanes, if they all leave it together; or else return None."""
    # The operands are the constants of the condition, those of the body, and the first carry.
    body_start = params["cond_nconsts"]
    carry_start = body_start + params["body_nconsts"]
    condition_constants, body_constants = values[:body_start], values[body_start:carry_start]

    def condition(carry: list[Array]) -> _LaneValue:
        inputs = condition_constants + _as_batched(*carry)
        return _batch_program(lanes, params["cond_jaxpr"], inputs)[0]

    def body(carry: list[Array]) -> list[Array]:
        after = _batch_program(lanes, params["body_jaxpr"], body_constants + _as_batched(*carry))
        return [_broadcast_to_lanes(lanes, value) for value in after]

    start = [_broadcast_to_lanes(lanes, value) for value in values[carry_start:]]
    if condition(start).batched:
        return None
    return _as_batched(*jax.lax.while_loop(lambda carry: condition(carry).array, body, start))
