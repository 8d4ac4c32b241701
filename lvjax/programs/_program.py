"""Tracing a function into a `Program` and its constants.

A function may read closures and globals, and `jit` knows it only by its identity. Traced first, it
becomes a program and a list of constants. Only the program is compiled, and it is known by its
operations. So an edit cannot go unnoticed, and a new number needs no new compilation.

The **kind** of an array is its shape and dtype, as a `jax.ShapeDtypeStruct`.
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
from jaxtyping import Float, PyTree

from .._types import Numbers
from ._authorship import may_be_stale
from ._degrees import degree_in, evaluate_at
from ._interpreter import AnyJaxpr, is_float
from ._listing import Listing

Kinds = list[jax.ShapeDtypeStruct]
# The primitives that XLA compiles inline, with no call to a library.
_ARITHMETIC = {
    *("add", "sub", "neg", "mul", "div", "pow", "integer_pow", "square", "sqrt", "abs", "sign"),
    *("exp", "log", "sin", "cos", "tanh", "max", "min", "select_n", "lt", "le", "gt", "ge", "eq"),
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "split", "concatenate", "stack"),
    *("unstack", "convert_element_type"),
}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Program:
    """The operations of a traced function, which take its constants as inputs.

    Two programs are equal if they compute the same from the same constants and arguments. A program
    is static to JAX, so `jit` compiles once for all that are equal.
    """

    digest: str
    """It identifies the operations, the kinds of the inputs, and the structure of the results."""
    unseen: tuple[Any, ...]
    """What the digest does not cover, such as a call back to Python. It is compared by identity."""
    results: Any = dataclasses.field(compare=False, repr=False)
    """The pytree structure of what it returns."""
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    kinds: tuple[Kinds, Kinds] = dataclasses.field(compare=False, repr=False)
    """The shapes and types of the constants, and of the arguments."""
    listing: Listing = dataclasses.field(compare=False, repr=False)

    def __call__(self, constants: Sequence[Numbers], *arguments: PyTree) -> PyTree:
        given = map(_as_kind, jax.tree.leaves(arguments), self.kinds[1])
        return self.results.unflatten(jax.core.eval_jaxpr(self.jaxpr, constants, *given))

    def degree(self, argument: int) -> int:
        """Return the degree in one argument: 0 if ignored, 1 if affine, 2 if quadratic, else 3.

        It is read from the operations, and then confirmed at a few points. `argument` is an index
        among the leaves of the arguments, and may be negative.
        """
        return degree_in(self, argument % len(self.kinds[1]))

    def evaluated(
        self, constants: Sequence[Numbers], points: Iterable[Any]
    ) -> Float[np.ndarray, "points _"]:
        """Return a row of results for each list of arguments, even inside a transformation.

        Nothing that it is given may be traced.
        """
        return evaluate_at(self, constants, points)


class Trace(NamedTuple):
    """A function as it was when it was traced. As a pytree, its leaves are its constants."""

    program: Program
    constants: list[Numbers]

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.program(self.constants, *arguments)


def trace(function: Callable[..., PyTree], *arguments: tuple[int, ...] | dict[str, Any]) -> Trace:
    """Trace a function as it is at this call.

    Each of `arguments` is the shape of an array of floats, or a dict of example arrays. The
    constants are all that the function closes over, traced values included, and the floats in its
    text.
    """
    kinds = [
        jax.ShapeDtypeStruct(each, jnp.result_type(float))
        if isinstance(each, tuple)
        else jax.tree.map(lambda array: _kind(jax.typeof(array)), each)
        for each in arguments
    ]

    def make_jaxpr(axis_env: Sequence[tuple[object, int]]) -> tuple[AnyJaxpr, PyTree]:
        anew = functools.partial(function)  # JAX would otherwise know the function itself
        return jax.make_jaxpr(anew, axis_env=axis_env, return_shape=True)(*kinds)

    with jax.default_matmul_precision("highest"):
        axis_env = []
        closed, results = make_jaxpr(axis_env)
        if may_be_stale(closed.jaxpr):
            # The named axes are part of the key of JAX's caches, so a new one goes past them all.
            axis_env = [(object(), 1)]
            closed, results = make_jaxpr(axis_env)
        jaxpr, constants = _with_floats_lifted(closed)
        listing = Listing(jaxpr, axis_env)
    # In some versions of JAX the constants are the first inputs.
    constant_variables = jaxpr.constvars or jaxpr.invars[: len(constants)]
    constant_kinds = [_kind(variable.aval) for variable in constant_variables]
    constants = [
        value if isinstance(value, Array) else np.asarray(value, kind.dtype)
        for value, kind in zip(constants, constant_kinds, strict=True)
    ]
    structure = jax.tree.structure(results)
    program = Program(
        digest=f"{listing.digest} {len(constants)} {structure}",
        unseen=tuple(map(_hashable, listing.unseen)),
        results=structure,
        jaxpr=jaxpr,
        kinds=(constant_kinds, jax.tree.leaves(kinds)),
        listing=listing,
    )
    return Trace(program, constants)


def _with_floats_lifted(closed: AnyJaxpr) -> tuple[Jaxpr, list[Numbers]]:
    """Turn the float literals of a program into constants. Return it, and all of its constants."""
    variables, constants = list(closed.jaxpr.constvars), list(closed.consts)

    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not (isinstance(atom, Literal) and is_float(aval.dtype)):
            return atom
        variables.append(Var(atom.aval))
        constants.append(atom.val)
        return variables[-1]

    equations = [
        equation.replace(invars=list(map(lift, equation.invars))) for equation in closed.jaxpr.eqns
    ]
    outputs = list(map(lift, closed.jaxpr.outvars))
    return closed.jaxpr.replace(constvars=variables, eqns=equations, outvars=outputs), constants


def _kind(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def _as_kind(value: Numbers, kind: jax.ShapeDtypeStruct) -> Numbers:
    """Convert an argument to the traced dtype. Refuse another shape, or floats for integers.

    An operation would take those without complaint, and may then be wrong.
    """
    actual = jax.typeof(value)
    if actual.shape != kind.shape or (is_float(actual.dtype) and not is_float(kind.dtype)):
        raise TypeError(f"A program that was traced for {kind} was given {actual}.")
    return value if actual.dtype == kind.dtype else jnp.asarray(value, kind.dtype)


def _hashable(thing: object) -> object:
    """Return `thing` if it can be hashed, and else a new object, which equals nothing else."""
    try:
        hash(thing)
    except TypeError:
        return object()
    return thing


def ignores_argument(function: Callable[[Array], Any]) -> bool:
    """Return whether the result of a function of one number provably does not depend on it."""
    return not trace(function, ()).program.degree(0)


def is_arithmetic(function: Callable[[Array], Any]) -> bool:
    """Return whether a function of one number needs no library call, as a matrix product does."""

    def only_arithmetic(jaxpr: Jaxpr) -> bool:
        return all(
            only_arithmetic(equation.params["jaxpr"].jaxpr)
            if equation.primitive.name == "jit"
            else equation.primitive.name in _ARITHMETIC
            for equation in jaxpr.eqns
        )

    return only_arithmetic(jax.make_jaxpr(function)(jnp.zeros(())).jaxpr)
