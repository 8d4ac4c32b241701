"""Whether a program is a polynomial in an argument, and whether it vanishes with that argument."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_key
from .._precision import float_info
from ..hints import compiler_options
from ._interpreter import Operation, interpret, is_float

# These are linear in all their floating-point arguments together.
LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "copy_p", "concatenate"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "pad", "slice", "split"),
    *("stack", "unstack", "tile", "dynamic_slice", "dynamic_update_slice", "gather", "scatter"),
    *("scatter-add", "select_n", "convert_element_type"),
}
_OTHER = 3
_PLACES = np.array([0, 0.3, 1, 2.3, 7, 17])


@functools.lru_cache(maxsize=1024)
def degree_in(program: Any, argument: int) -> int:
    """`Program.degree`."""
    kinds, arguments = program.kinds
    # Whether the constants come before the arguments, among the inputs, depends on JAX's version.
    degrees = [0] * len(program.jaxpr.invars)
    degrees[argument - len(arguments)] = 1
    read = max(_degrees(program.jaxpr, degrees), default=0)
    if read == _OTHER:
        return read
    # The reading holds for any constants, so it is tried with some near 1, where every term shows.
    rng = np.random.default_rng(0)

    def sample(kind: Any) -> Any:
        if is_key(kind):
            return jax.random.split(jax.random.key(0), kind.shape)
        return np.asarray(1 + rng.random(kind.shape), kind.dtype)

    with jax.ensure_compile_time_eval():
        constants, point = [*map(sample, kinds)], [*map(sample, arguments)]
    moved = ([*point[:argument], point[argument] * x, *point[argument + 1 :]] for x in _PLACES)
    values = np.nan_to_num(evaluated(program, constants, moved), nan=0, posinf=0, neginf=0)
    if read == 0:
        return _OTHER * bool((values != values[0]).any())
    powers = np.vander(_PLACES, read + 1)
    missed = values - powers @ np.linalg.lstsq(powers, values)[0]
    agrees = np.abs(missed) <= float_info().eps ** 0.5 * np.abs(values).max(axis=0)
    return read if agrees.all() else _OTHER


def evaluated(program: Any, constants: Sequence[Any], points: Iterable[Any]) -> np.ndarray:
    """`Program.evaluated`."""

    def as_kinds(values: Any, kinds: Any) -> list[Any]:
        pairs = zip(values, kinds, strict=True)
        return [np.asarray(x, kind.dtype) if is_float(kind.dtype) else x for x, kind in pairs]

    compiled, (kinds, arguments) = _compiled(program), program.kinds
    with jax.core.eval_context():  # a call back to Python must not join a trace under way
        constants = jax.device_put(as_kinds(constants, kinds))
        results = [jax.tree.leaves(compiled(constants, *as_kinds(x, arguments))) for x in points]
    return np.array([np.concatenate([[], *map(np.ravel, map(np.asarray, x))]) for x in results])


@functools.lru_cache(maxsize=64)
def _compiled(program: Any) -> Any:
    kinds, arguments = program.kinds
    lowered = jax.jit(lambda *given: program(*given), keep_unused=True).lower(kinds, *arguments)
    return lowered.compile(compiler_options(0))


def _degrees(program: Any, arguments: Sequence[int]) -> list[int]:
    """The degree of each result, from those of the arguments."""
    return interpret(program, arguments, lambda _: 0, _degrees_after)


def _degrees_after(operation: Operation, inputs: list[int]) -> list[int]:
    if operation.body is not None:
        return _degrees(operation.body, inputs)
    name, other = operation.name, _OTHER * any(inputs)
    if name in ("mul", "dot_general"):
        degree = sum(inputs)
    elif name in LINEAR or (name == "div" and not inputs[1]):
        degree = max(inputs)
    elif (power := _whole_power(operation)) is not None:
        degree = power * inputs[0]
    else:
        degree = other
    return [min(degree, _OTHER) if is_float(each.dtype) else other for each in operation.results]


def _whole_power(operation: Operation) -> int | None:
    name = operation.name
    power = 2 if name == "square" else operation.params["y"] if name == "integer_pow" else 0
    return power if power > 0 else None


def has_own_factor(function: Callable[[Array, Array], Array], shape: Any, count: int) -> bool:
    """Whether entry i of a polynomial `function(p, n)` is 0 wherever n_i is, whatever its numbers.

    Each float is replaced by 1 if it may differ from 0, and else by 0.
    """
    closed = jax.make_jaxpr(function)(np.zeros(shape), np.zeros(count))

    def possible(value: Any) -> Any:
        if is_float(value):
            return np.ones(np.shape(value), jnp.result_type(value))
        return None if isinstance(value, jax.core.Tracer) else value

    def rule(operation: Operation, inputs: list[Any]) -> Sequence[Any]:
        """None is a whole number or a truth that is not known."""
        name, outputs = operation.name, operation.results
        if operation.body is not None:
            return interpret(operation.body, inputs, possible, rule)
        unknown = [np.ones(x.shape, x.dtype) if is_float(x.dtype) else None for x in outputs]
        if name == "select_n" and is_float(outputs[0].dtype):
            return [functools.reduce(jnp.maximum, inputs[1:])]
        if any(each is None for each in inputs):
            return unknown
        if not any(map(is_float, inputs)):
            return unknown if is_float(outputs[0].dtype) else operation(*inputs)
        if name in ("add", "add_any", "sub"):
            return [jnp.maximum(*inputs)]
        if name in ("neg", "div") or _whole_power(operation):
            return [jnp.broadcast_to(inputs[0], outputs[0].shape)]
        if name in (*LINEAR, "mul", "dot_general") and is_float(outputs[0].dtype):
            return [jnp.minimum(each, 1) for each in operation(*inputs)]
        return unknown

    def others(own: Array) -> Any:
        return interpret(closed, [np.ones(shape), 1 - own], possible, rule)[0]

    with jax.ensure_compile_time_eval():
        return not np.diag(jax.vmap(others)(jnp.eye(count))).any()
