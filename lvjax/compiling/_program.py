"""A traced function, parted from its numbers.

A family of models is a closure, which `jit` would compile anew for each number that it holds.
Traced first, it becomes a program and a list of constants, and only the program is compiled.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, Var

from .._checks import Numbers, traced
from .._precision import precision
from ._xla import compiler_options, tracing_quickly

# These are linear in all their floating-point arguments together.
LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "copy_p", "concatenate"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "pad", "slice", "split"),
    *("stack", "unstack", "tile", "dynamic_slice", "dynamic_update_slice", "gather", "scatter"),
    *("scatter-add", "select_n", "convert_element_type"),
}
_ARITHMETIC = {
    *("add", "sub", "neg", "mul", "div", "pow", "integer_pow", "square", "sqrt", "abs", "sign"),
    *("exp", "log", "sin", "cos", "tanh", "max", "min", "select_n", "lt", "le", "gt", "ge", "eq"),
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "split", "concatenate", "stack"),
    *("unstack", "convert_element_type"),
}


@dataclasses.dataclass(frozen=True)
class Program:
    """Two programs are equal if they compute the same from the same constants."""

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    text: str = dataclasses.field(repr=False)
    lowered: Any = dataclasses.field(compare=False, repr=False)

    def __call__(self, constants: Sequence[Numbers], *arguments: Numbers) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, constants, *arguments)[0]

    def degree(self, argument: int) -> int:
        """0 if the result ignores that argument, 1 if it is provably affine in it, and else 2.

        It is read from the operations, and then confirmed at a few points.
        """
        return _confirmed_degree(self, argument)


def trace(function: Callable[..., Array], *shapes: tuple[int, ...]) -> tuple[Program, list[Any]]:
    """The program of a function of float arrays, and the constants to call it with."""
    arguments = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    with jax.default_matmul_precision("highest"):
        closed = jax.make_jaxpr(function)(*arguments)
    variables, constants = list(closed.jaxpr.constvars), list(closed.consts)

    def lifted(atom: Any) -> Any:
        if not (isinstance(atom, Literal) and _is_float(atom)):
            return atom
        variables.append(Var(atom.aval))
        constants.append(atom.val)
        return variables[-1]

    steps = [step.replace(invars=list(map(lifted, step.invars))) for step in closed.jaxpr.eqns]
    jaxpr = closed.jaxpr.replace(constvars=variables, eqns=steps)
    avals: list[Any] = [variable.aval for variable in variables]
    kinds = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
    constants = [
        value if traced(value) or isinstance(value, Array) else np.asarray(value, kind.dtype)
        for value, kind in zip(constants, kinds, strict=True)
    ]

    def call(constants: Sequence[Numbers], *arguments: Numbers) -> Array:
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)[0]

    # A printed jaxpr leaves out the arrays inside nested calls. The lowered text has them all.
    with tracing_quickly():
        lowered = jax.jit(call, keep_unused=True).lower(kinds, *arguments)
    return Program(jaxpr, str(jaxpr) + lowered.as_text(), lowered), constants


def ignores(function: Callable[[Array], Any]) -> bool:
    """Whether the result of a function of one number provably does not depend on it."""
    return not trace(lambda x: jnp.asarray(function(x)), ())[0].degree(0)


@functools.lru_cache(maxsize=1024)
def _confirmed_degree(program: Program, argument: int) -> int:
    kinds, *arguments = program.lowered.args_info[0]
    # Whether the constants come before the arguments, among the inputs, depends on JAX's version.
    degrees = [0] * len(program.jaxpr.invars)
    degrees[argument - len(arguments)] = 1
    read = _degrees(program.jaxpr, degrees)[0]
    if read == 2:
        return read
    # The reading holds for any constants, so it is tried with some near 1, where every term shows.
    rng = np.random.default_rng(0)

    def sample(kind: Any) -> Any:
        if jnp.issubdtype(kind.dtype, jax.dtypes.prng_key):
            return jax.random.split(jax.random.key(0), kind.shape)
        return np.asarray(1 + rng.random(kind.shape), kind.dtype)

    with jax.ensure_compile_time_eval():
        constants, point = [*map(sample, kinds)], [*map(sample, arguments)]
    compiled, places, rows = _compiled(program), np.array([0, 0.3, 1, 2.3, 17]), []
    for place in places:
        moved = [
            np.asarray(x * place, x.dtype) if i == argument else x for i, x in enumerate(point)
        ]
        with jax.core.eval_context():  # a call back to Python must not join a trace under way
            rows.append(np.ravel(compiled(constants, *moved)).astype(float))
    values = np.nan_to_num(rows, nan=0, posinf=0, neginf=0)
    line = values[0] + np.outer(places / places[-1], values[-1] - values[0])
    if (np.abs(values - line) > precision().eps ** 0.5 * np.abs(values).max(axis=0)).any():
        return 2
    return 2 if read == 0 and (values != values[0]).any() else read


@functools.lru_cache(maxsize=64)
def _compiled(program: Program) -> Any:
    return program.lowered.compile(compiler_options(0))


def is_arithmetic(function: Callable[[Array], Any]) -> bool:
    """Whether a function of one number calls no library routine, as a matrix product would."""

    def plain(jaxpr: Jaxpr) -> bool:
        return all(
            plain(step.params["jaxpr"].jaxpr)
            if step.primitive.name == "jit"
            else step.primitive.name in _ARITHMETIC
            for step in jaxpr.eqns
        )

    return plain(jax.make_jaxpr(function)(jnp.zeros(())).jaxpr)


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def _degrees(jaxpr: Jaxpr, arguments: Sequence[int]) -> list[int]:
    known: dict[Any, int] = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atoms: Sequence[Any]) -> list[int]:
        return [0 if isinstance(atom, Literal) else known.get(atom, 0) for atom in atoms]

    for step in jaxpr.eqns:
        inputs, name = read(step.invars), step.primitive.name
        if name == "jit":
            outputs = _degrees(step.params["jaxpr"].jaxpr, inputs)
        else:
            if name in ("mul", "dot_general"):
                degree = min(sum(inputs), 2)
            elif name in LINEAR or (name == "div" and not inputs[1]):
                degree = max(inputs)
            else:
                degree = 2 * any(inputs)
            outputs = [2 if degree and not _is_float(out) else degree for out in step.outvars]
        known |= zip(step.outvars, outputs, strict=True)
    return read(jaxpr.outvars)
