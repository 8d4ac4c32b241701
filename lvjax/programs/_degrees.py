"""Whether a program is a polynomial in an argument, and whether it vanishes with that argument.

Both are found by abstract interpretation: the program is run on degrees, or on patterns of zeros,
in place of numbers.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._checks import is_key
from .._precision import Tolerance
from .._types import Numbers
from ..hints import compiler_options
from ._interpreter import AnyJaxpr, Operation, interpret, is_float

_Program = Any
"""A `Program`. Its module imports this one, so the class cannot be named here."""

# These are linear in all their floating-point arguments together.
LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "copy_p", "concatenate"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "pad", "slice", "split"),
    *("stack", "unstack", "tile", "dynamic_slice", "dynamic_update_slice", "gather", "scatter"),
    *("scatter-add", "select_n", "convert_element_type"),
}
# The degree that stands for a cubic or higher, and for anything that is no polynomial.
_NOT_QUADRATIC = 3
# To confirm a degree, the argument is multiplied by each of these.
_TEST_SCALES = np.array([0, 0.3, 1, 2.3, 7, 17])
# How far the values may then lie from a polynomial, as a share of the greatest: 1.5e-8 with 64-bit
# floats.
_POLYNOMIAL_TOLERANCE = Tolerance(0.5)


@functools.lru_cache(maxsize=1024)
def degree_in(program: _Program, argument: int) -> int:
    """Return a program's degree in one argument: see `Program.degree`."""
    _, arguments = program.kinds
    # Whether the constants come before the arguments, among the inputs, depends on JAX's version.
    degrees = [0] * len(program.jaxpr.invars)
    degrees[argument - len(arguments)] = 1
    degree = max(_degrees(program.jaxpr, degrees), default=0)
    if degree == _NOT_QUADRATIC or _has_degree(program, argument, degree):
        return degree
    return _NOT_QUADRATIC


def _has_degree(program: _Program, argument: int, degree: int) -> bool:
    """Confirm a degree numerically, by fitting a polynomial along a ray in that argument."""
    constant_kinds, argument_kinds = program.kinds
    # The degree holds for any constants, so it is tried with some near 1, where every term shows.
    rng = np.random.default_rng(0)

    def sample(kind: jax.ShapeDtypeStruct) -> Numbers:
        if is_key(kind):
            return jax.random.split(jax.random.key(0), kind.shape)
        return np.asarray(1 + rng.random(kind.shape), kind.dtype)

    with jax.ensure_compile_time_eval():
        constants = [*map(sample, constant_kinds)]
        point = [*map(sample, argument_kinds)]
    ray = ([*point[:argument], point[argument] * x, *point[argument + 1 :]] for x in _TEST_SCALES)
    values = np.nan_to_num(evaluate_at(program, constants, ray), nan=0, posinf=0, neginf=0)
    if degree == 0:
        return bool((values == values[0]).all())
    powers = np.vander(_TEST_SCALES, degree + 1)
    residual = values - powers @ np.linalg.lstsq(powers, values)[0]
    return bool((np.abs(residual) <= _POLYNOMIAL_TOLERANCE() * np.abs(values).max(axis=0)).all())


def evaluate_at(
    program: _Program, constants: Sequence[Numbers], points: Iterable[Sequence[Numbers]]
) -> Float[np.ndarray, "points _"]:
    """Return a program's results at each point, flattened into a row: see `Program.evaluated`."""

    def as_kinds(values: Sequence[Numbers], kinds: list[jax.ShapeDtypeStruct]) -> list[Numbers]:
        pairs = zip(values, kinds, strict=True)
        return [np.asarray(x, kind.dtype) if is_float(kind.dtype) else x for x, kind in pairs]

    compiled = _compiled(program)
    constant_kinds, argument_kinds = program.kinds
    with jax.core.eval_context():  # a call back to Python must not join a trace under way
        constants = jax.device_put(as_kinds(constants, constant_kinds))
        results = [
            jax.tree.leaves(compiled(constants, *as_kinds(x, argument_kinds))) for x in points
        ]
    return np.array([np.concatenate([[], *map(np.ravel, map(np.asarray, x))]) for x in results])


@functools.lru_cache(maxsize=64)
def _compiled(program: _Program) -> jax.stages.Compiled:
    """Compile a program with the least optimisation, since it is run only a few times."""
    kinds, arguments = program.kinds
    lowered = jax.jit(lambda *given: program(*given), keep_unused=True).lower(kinds, *arguments)
    return lowered.compile(compiler_options(0))


def _degrees(program: AnyJaxpr, arguments: Sequence[int]) -> list[int]:
    """Return the degree of each result, from those of the arguments."""
    return interpret(program, arguments, lambda _: 0, _degrees_after)


def _degrees_after(operation: Operation, inputs: list[int]) -> list[int]:
    """Return the degree of each result of one operation, from those of its inputs."""
    if operation.body is not None:
        return _degrees(operation.body, inputs)
    name = operation.name
    power = _whole_power(operation)
    # Of any other operation, only constant inputs give a polynomial.
    fallback = _NOT_QUADRATIC if any(inputs) else 0
    if name in ("mul", "dot_general"):
        degree = sum(inputs)
    elif name in LINEAR or (name == "div" and not inputs[1]):
        degree = max(inputs)
    elif power is not None:
        degree = power * inputs[0]
    else:
        degree = fallback
    degree = min(degree, _NOT_QUADRATIC)
    return [degree if is_float(each.dtype) else fallback for each in operation.results]


def _whole_power(operation: Operation) -> int | None:
    """Return the exponent if an operation raises to a fixed, positive whole power; else None."""
    if operation.name == "square":
        return 2
    if operation.name == "integer_pow" and operation.params["y"] > 0:
        return operation.params["y"]
    return None


def has_own_factor(
    function: Callable[[Array, Array], Array], shape: tuple[int, ...], count: int
) -> bool:
    """Return whether entry i of a polynomial `function(p, n)` is 0 wherever n_i is, for any p.

    p has the given `shape`, and n has `count` entries. The program is run on patterns of zeros:
    each float is replaced by 1 if it may differ from 0, and else by 0.
    """
    closed = jax.make_jaxpr(function)(np.zeros(shape), np.zeros(count))

    def pattern_of(value: Numbers) -> Numbers | None:
        if is_float(value):
            return np.ones(np.shape(value), jnp.result_type(value))
        return None if isinstance(value, jax.core.Tracer) else value

    def rule(operation: Operation, inputs: list[Numbers]) -> Sequence[Numbers]:
        """Propagate the patterns. An integer or a Boolean is itself, or None if it is not known."""
        name, outputs = operation.name, operation.results
        if operation.body is not None:
            return interpret(operation.body, inputs, pattern_of, rule)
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

    def pattern_without(is_absent: Array) -> Numbers:
        return interpret(closed, [np.ones(shape), 1 - is_absent], pattern_of, rule)[0]

    with jax.ensure_compile_time_eval():
        return not np.diag(jax.vmap(pattern_without)(jnp.eye(count))).any()
