"""A traced function, parted from its numbers.

A family of models is a closure, which `jit` would compile anew for each number that it holds.
Traced first, it becomes a program and a list of constants, and only the program is compiled.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, Var

from .._checks import Numbers, traced

# These are linear in all their floating-point arguments together.
_LINEAR = {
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

    def __call__(self, constants: Sequence[Numbers], *arguments: Numbers) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, constants, *arguments)[0]

    def degree(self, argument: int) -> int:
        """0 if the result ignores that argument, 1 if it is provably affine in it, and else 2."""
        return _degrees(self.jaxpr, [int(i == argument) for i in range(len(self.jaxpr.invars))])[0]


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
    # A printed jaxpr leaves out the arrays inside nested calls. The lowered text has them all.
    lowered = jax.jit(Program(jaxpr, str(jaxpr)).__call__, keep_unused=True).lower(
        kinds, *arguments
    )
    return Program(jaxpr, str(jaxpr) + lowered.as_text()), constants


def ignores(function: Callable[[Array], Any]) -> bool:
    """Whether the result of a function of one number provably does not depend on it."""
    return not any(_degrees(jax.make_jaxpr(function)(jnp.zeros(())).jaxpr, [1]))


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
            elif name in _LINEAR or (name == "div" and not inputs[1]):
                degree = max(inputs)
            else:
                degree = 2 * any(inputs)
            outputs = [2 if degree and not _is_float(out) else degree for out in step.outvars]
        known |= zip(step.outvars, outputs, strict=True)
    return read(jaxpr.outvars)
