"""Running a traced function one operation at a time, on values that carry more than a number."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

Value = TypeVar("Value")
_UNWATCHED = "lvjax_guard"
# The bits of `Marked.reads`.
TIME, ABUNDANCE, MODE = 1, 2, 4


class Operation(NamedTuple):
    """One step of a program. Calling it on arrays gives the list of its results."""

    equation: Any

    @property
    def name(self) -> str:
        """That of the primitive; or for a call, that of the function called."""
        name = self.equation.primitive.name
        return self.params["name"] if name == "jit" else name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def body(self) -> Any:
        """The program that it calls, if it is a plain call."""
        return self.params["jaxpr"] if self.equation.primitive.name == "jit" else None

    @property
    def is_watched(self) -> bool:
        """Whether it may be a switch: see `not_a_switch`."""
        return _UNWATCHED not in str(self.equation.source_info.name_stack)

    @property
    def results(self) -> list[Any]:
        """The shape and type of each result."""
        return [each.aval for each in self.equation.outvars]

    @property
    def dtype(self) -> Any:
        """That of its first result."""
        return self.results[0].dtype

    def __call__(self, *arrays: Any) -> list[Any]:
        primitive = self.equation.primitive
        with self.equation.ctx.manager:
            results = primitive.bind(*arrays, **primitive.get_bind_params(self.params))
        return list(results) if primitive.multiple_results else [results]


class Marked(NamedTuple):
    """A value in a model's rate, with a bit for each thing that it depends on."""

    value: Any
    reads: int = 0


def read_by(values: Sequence[Marked]) -> int:
    """The bits of all that any of these values depends on."""
    return functools.reduce(operator.or_, (each.reads for each in values), 0)


def interpret(
    closed: Any,
    arguments: Sequence[Value],
    constant: Callable[[Any], Value],
    rule: Callable[[Operation, list[Value]], Sequence[Value]],
) -> list[Value]:
    """The results of a program from `jax.make_jaxpr`, with each operation done by `rule`.

    For a bare jaxpr, whose constants have no values, `constant` is given None.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = getattr(closed, "consts", None) or [None] * len(jaxpr.constvars)
    known = dict(zip(jaxpr.constvars, map(constant, constants), strict=True))
    known |= zip(jaxpr.invars, arguments, strict=True)

    def read(atoms: Sequence[Any]) -> list[Value]:
        return [constant(atom.val) if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        results = rule(Operation(equation), read(equation.invars))
        known |= zip(equation.outvars, results, strict=True)
    return read(jaxpr.outvars)


def not_a_switch(guard: Callable[[], Value]) -> Value:
    """`guard()`, whose comparisons only protect the arithmetic, and are no switches of a model."""
    with jax.named_scope(_UNWATCHED):
        return guard()


def is_float(array: Any) -> bool:
    """Whether an array or a number holds floats."""
    kind = getattr(array, "dtype", array)
    # `result_type` does not take the dtype of a random key.
    kind = kind if hasattr(kind, "itemsize") else jnp.result_type(kind)
    return jnp.issubdtype(kind, jnp.floating)
