"""A traced function, parted from its numbers.

A function may read closures and globals, and `jit` knows it only by its identity. Traced first, it
becomes a program and a list of constants. Only the program is compiled, and it is known by its
operations. So an edit cannot go unnoticed, and a new number needs no new compilation.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, Var

from .._types import Numbers
from ._authorship import may_be_stale
from ._degrees import degree_in, evaluated
from ._interpreter import is_float
from ._listing import Listing

_ARITHMETIC = {
    *("add", "sub", "neg", "mul", "div", "pow", "integer_pow", "square", "sqrt", "abs", "sign"),
    *("exp", "log", "sin", "cos", "tanh", "max", "min", "select_n", "lt", "le", "gt", "ge", "eq"),
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "split", "concatenate", "stack"),
    *("unstack", "convert_element_type"),
}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Program:
    """Two programs are equal if they compute the same from the same constants and arguments."""

    digest: str
    unseen: tuple[Any, ...]
    """What the digest does not cover, such as a call back to Python. It is compared by identity."""
    results: Any = dataclasses.field(compare=False, repr=False)
    """The structure of what it returns."""
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    kinds: tuple[list[Any], list[Any]] = dataclasses.field(compare=False, repr=False)
    """The shapes and types of the constants, and of the arguments."""
    listing: Listing = dataclasses.field(compare=False, repr=False)

    def __call__(self, constants: Sequence[Numbers], *arguments: Any) -> Any:
        given = map(_as_kind, jax.tree.leaves(arguments), self.kinds[1])
        return self.results.unflatten(jax.core.eval_jaxpr(self.jaxpr, constants, *given))

    def degree(self, argument: int) -> int:
        """As a polynomial in one argument: 0 if it is ignored, 1 if affine, 2 if quadratic, else 3.

        It is read from the operations, and then confirmed at a few points.
        """
        return degree_in(self, argument % len(self.kinds[1]))

    def evaluated(self, constants: Sequence[Numbers], points: Iterable[Any]) -> np.ndarray:
        """A row of results for each list of arguments, even inside a transformation.

        Nothing that it is given may be traced.
        """
        return evaluated(self, constants, points)


class Trace(NamedTuple):
    """A function as it was at one moment. As a pytree, its leaves are its constants."""

    program: Program
    constants: list[Numbers]

    def __call__(self, *arguments: Any) -> Any:
        return self.program(self.constants, *arguments)


def trace(function: Callable[..., Any], *arguments: Any) -> Trace:
    """What a function computes now. Each argument is the shape of floats, or a dict of arrays.

    The constants are all that it closes over, traced values included, and the floats in its text.
    """
    kinds = [
        jax.ShapeDtypeStruct(each, jnp.result_type(float))
        if isinstance(each, tuple)
        else jax.tree.map(lambda array: _kind(jax.typeof(array)), each)
        for each in arguments
    ]

    def traced(axes: Sequence[Any]) -> Any:
        anew = functools.partial(function)  # JAX would otherwise know the function itself
        return jax.make_jaxpr(anew, axis_env=axes, return_shape=True)(*kinds)

    with jax.default_matmul_precision("highest"):
        closed, results = traced(axes := [])
        if may_be_stale(closed.jaxpr):
            # The named axes are part of the key of JAX's caches, so a new one goes past them all.
            closed, results = traced(axes := [(object(), 1)])
        jaxpr, constants = _with_floats_lifted(closed)
        listing = Listing(jaxpr, axes)
    held = [_kind(variable.aval) for variable in jaxpr.constvars or jaxpr.invars[: len(constants)]]
    constants = [
        value if isinstance(value, Array) else np.asarray(value, kind.dtype)
        for value, kind in zip(constants, held, strict=True)
    ]
    structure = jax.tree.structure(results)
    digest = f"{listing.digest} {len(constants)} {structure}"
    about = digest, tuple(map(_hashable, listing.unseen)), structure
    return Trace(Program(*about, jaxpr, (held, jax.tree.leaves(kinds)), listing), constants)


def _with_floats_lifted(closed: Any) -> tuple[Jaxpr, list[Any]]:
    variables, constants = list(closed.jaxpr.constvars), list(closed.consts)

    def lifted(atom: Any) -> Any:
        aval = atom.aval
        if not (isinstance(atom, Literal) and is_float(aval.dtype)):
            return atom
        variables.append(Var(atom.aval))
        constants.append(atom.val)
        return variables[-1]

    steps = [step.replace(invars=list(map(lifted, step.invars))) for step in closed.jaxpr.eqns]
    outputs = list(map(lifted, closed.jaxpr.outvars))
    return closed.jaxpr.replace(constvars=variables, eqns=steps, outvars=outputs), constants


def _kind(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def _as_kind(value: Any, kind: jax.ShapeDtypeStruct) -> Any:
    """An operation would take another shape or type without complaint, and may then be wrong."""
    found = jax.typeof(value)
    if found.shape != kind.shape or (is_float(found.dtype) and not is_float(kind.dtype)):
        raise TypeError(f"A program that was traced for {kind} was given {found}.")
    return value if found.dtype == kind.dtype else jnp.asarray(value, kind.dtype)


def _hashable(thing: Any) -> Any:
    try:
        hash(thing)
    except TypeError:
        return object()
    return thing


def ignores_argument(function: Callable[[Array], Any]) -> bool:
    """Whether the result of a function of one number provably does not depend on it."""
    return not trace(function, ()).program.degree(0)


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
