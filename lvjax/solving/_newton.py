"""Newton's method: once as a compiled loop, and once as a loop in Python.

optimistix's has no damping, and takes longer to trace than these searches take to run.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from .._checks import is_traced
from .._types import Numbers
from ._algebra import exact_step, least_squares_step, max_abs_or_one


class Iterate(NamedTuple):
    """One step of `newton`, as its callbacks see it, and as it returns its last."""

    x: Float[Numbers, " unknowns"]
    """For a callback, where the step starts. In the result, where it has led."""
    value: Float[Array, " unknowns"]
    """The residuals at the start of the step."""
    jacobian: Float[Array, "unknowns unknowns"]
    change: Float[Array, " unknowns"]
    """The full Newton step, before any damping."""
    response: Float[Numbers, " unknowns"] | None
    """The solution of `jacobian @ response = extra_rhs`, if an `extra_rhs` was given."""
    steps: Int[Array, ""]
    """How many steps have been completed."""
    error: Float[Array, ""]


def _step_and_residual(now: Iterate) -> Array:
    """Return the largest entry of the step or of the scaled residuals.

    The step alone would not do: a least-squares step may be short where there is no root.
    """
    return jnp.abs(jnp.append(now.change, now.value / max_abs_or_one(now.jacobian, 1)[:, 0])).max()


def newton(
    linearised: Callable[[Array], tuple[Array, Array]],
    start: Float[Numbers, " unknowns"],
    *,
    tolerance: float,
    steps: Int[Numbers, ""] | int,
    solve: Callable[[Array, Array], Array] = least_squares_step,
    move: Callable[[Iterate], Array] = lambda now: now.x + now.change,
    error: Callable[[Iterate], Array] = _step_and_residual,
    extra_rhs: Float[Numbers, " unknowns"] | None = None,
) -> Iterate:
    """Solve as many equations as there are unknowns by Newton's method, in a compiled loop.

    For the derivatives of the root, pass it to `implicit_root`.

    Args:
        linearised: From a point, the residuals there and their Jacobian.
        start: The first guess.
        tolerance: The method ends once the error is no more than this, or is NaN.
        steps: The most steps to take. With 0, the error is infinite.
        solve: From a matrix and a right-hand side, the solution of a step's linear system.
        move: From an iterate, the next point. Give this to damp the step.
        error: From an iterate, the number that is compared with `tolerance`.
        extra_rhs: A second right-hand side for each solve. Continuation finds its tangent so.

    Returns:
        The last iterate. The method has converged if its `error` is within the tolerance.
    """

    def step(last: Iterate) -> Iterate:
        value, jacobian = linearised(last.x)
        if extra_rhs is None:
            change, response = solve(jacobian, -value), None
        else:
            change, response = solve(jacobian, jnp.stack([-value, extra_rhs], axis=1)).T
        now = Iterate(last.x, value, jacobian, change, response, last.steps, last.error)
        return now._replace(x=move(now), steps=now.steps + 1, error=error(now))

    zero = jnp.zeros_like(start)
    identity = jnp.eye(len(start))
    infinite_error = jnp.full((), jnp.inf)
    first = Iterate(start, zero, identity, zero, extra_rhs, jnp.int32(0), infinite_error)
    return jax.lax.while_loop(
        lambda last: (last.error > tolerance) & (last.steps < steps), step, first
    )


def implicit_root(
    residual: Callable[[Array], Array], root: Float[Numbers, "..."]
) -> Float[Numbers, "..."]:
    """Return a known root of `residual`, with its derivatives by the implicit function theorem.

    They are by whatever `residual` closes over. The root is one number, or a vector.
    """

    def solve(linear: Callable[[Array], Array], target: Array) -> Array:
        if not target.ndim:
            return target / linear(jnp.ones_like(target))
        return exact_step(jax.jacfwd(linear)(jnp.zeros(target.shape)), target)

    return jax.lax.custom_root(residual, jax.lax.stop_gradient(root), lambda _, x: x, solve)


class NewtonResult(NamedTuple):
    """Where `newton_in_python` has ended."""

    x: PyTree
    aux: PyTree
    """The third result of the last step that was kept, or None if none was."""
    steps: int
    converged: bool


def newton_in_python(
    step: Callable[[PyTree, int], tuple[PyTree, Numbers, PyTree]],
    start: PyTree,
    *,
    tolerance: float,
    steps: int,
    growth: float = np.inf,
    noise: float = 0.0,
) -> NewtonResult:
    """Repeat the caller's Newton step until it converges, in a Python loop.

    This is for a system whose size changes from call to call, or that has a structure of its own.
    It fails at a singular matrix, or at a step that is not finite. With traced numbers it cannot
    tell when to end, so it takes every step, and JAX can differentiate them.

    Args:
        step: From a point and the number of earlier steps, it gives the next point, the size of
            the step, and whatever else is wanted of it.
        start: The first guess.
        tolerance: The method has converged once a step is smaller.
        steps: The most steps to take.
        growth: The method gives up at a step that is this many times the last, or this many
            times 1 if that is less.
        noise: Below this size, steps that no longer shrink are taken for rounding, and so
            for convergence.
    """
    result = NewtonResult(start, None, steps=0, converged=False)
    last_size = np.inf
    with np.errstate(all="ignore"):
        for count in range(steps):
            try:
                x, size, extra = step(result.x, count)
            except np.linalg.LinAlgError:
                break
            if is_traced(size):
                result = NewtonResult(x, extra, count + 1, converged=False)
                continue
            if not size < growth * min(last_size, 1):
                break
            stagnates = last_size / 4 < size < noise
            result = NewtonResult(x, extra, count + 1, bool(size < tolerance or stagnates))
            if result.converged:
                break
            last_size = size
    return result
