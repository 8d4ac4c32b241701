"""An interpreter of jaxprs, which runs a program on values that carry more than a number.

Each analysis in this room is a `rule` for `interpret`. The rule is given an operation and its
inputs, such as their polynomial degrees, and returns the same for the operation's results.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from .._types import Numbers

Value = TypeVar("Value")
AnyJaxpr = Any
"""A `Jaxpr`, or a closed one with its constants. Versions of JAX differ in which they give."""

# The name of the scope in which `not_a_switch` traces its operations.
_GUARD_SCOPE = "lvjax_guard"
# The bits of `Marked.reads`. A value may depend on the time, smoothly on the abundances, or on the
# mode of a switch that they set off.
TIME, ABUNDANCE, MODE = 1, 2, 4


class Operation(NamedTuple):
    """One equation of a jaxpr. Calling it on arrays gives the list of its results."""

    equation: JaxprEqn

    @property
    def name(self) -> str:
        """The name of the primitive; or for a `jit` call, that of the function called."""
        name = self.equation.primitive.name
        return self.params["name"] if name == "jit" else name

    @property
    def params(self) -> dict[str, Any]:
        """The primitive's static parameters."""
        return self.equation.params

    @property
    def body(self) -> AnyJaxpr | None:
        """The program that it calls, if it is a `jit` call; or else None."""
        return self.params["jaxpr"] if self.equation.primitive.name == "jit" else None

    @property
    def may_be_switch(self) -> bool:
        """Whether it may count as a switch of a model: it does not within `not_a_switch`."""
        return _GUARD_SCOPE not in str(self.equation.source_info.name_stack)

    @property
    def results(self) -> list[Any]:
        """The shape and type of each result."""
        return [each.aval for each in self.equation.outvars]

    @property
    def dtype(self) -> np.dtype:
        """The dtype of its first result."""
        return self.results[0].dtype

    def __call__(self, *arrays: Numbers) -> list[Numbers]:
        primitive = self.equation.primitive
        with self.equation.ctx.manager:
            results = primitive.bind(*arrays, **primitive.get_bind_params(self.params))
        return list(results) if primitive.multiple_results else [results]


class Marked(NamedTuple):
    """A value in a model's rate, with a bit for each thing that it depends on."""

    value: Numbers
    reads: int = 0
    """The union of those of `TIME`, `ABUNDANCE` and `MODE` that apply. It is 0 for a constant."""


def dependencies_of(values: Sequence[Marked]) -> int:
    """Return the bits of everything that any of these values depends on."""
    return functools.reduce(operator.or_, (each.reads for each in values), 0)


def interpret(
    closed: AnyJaxpr,
    arguments: Sequence[Value],
    constant: Callable[[Numbers], Value],
    rule: Callable[[Operation, list[Value]], Sequence[Value]],
) -> list[Value]:
    """Run a program with each operation done by `rule`, and return its results.

    `constant` turns each constant and literal into a value. For a bare jaxpr, whose constants are
    not known, it is given None.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = getattr(closed, "consts", None) or [None] * len(jaxpr.constvars)
    environment = dict(zip(jaxpr.constvars, map(constant, constants), strict=True))
    environment |= zip(jaxpr.invars, arguments, strict=True)

    def read(atoms: Sequence[Any]) -> list[Value]:
        return [
            constant(atom.val) if isinstance(atom, Literal) else environment[atom] for atom in atoms
        ]

    for equation in jaxpr.eqns:
        results = rule(Operation(equation), read(equation.invars))
        environment |= zip(equation.outvars, results, strict=True)
    return read(jaxpr.outvars)


def not_a_switch(guard: Callable[[], Value]) -> Value:
    """Return `guard()`, and mark its comparisons as only protecting the arithmetic.

    A solver then does not take them for switches of the model, at which a step must end.
    """
    with jax.named_scope(_GUARD_SCOPE):
        return guard()


def is_float(array: Numbers) -> bool:
    """Return whether an array, a number or a dtype is of real floats."""
    kind = getattr(array, "dtype", array)
    # `result_type` does not take the dtype of a random key.
    kind = kind if hasattr(kind, "itemsize") else jnp.result_type(kind)
    return jnp.issubdtype(kind, jnp.floating)
