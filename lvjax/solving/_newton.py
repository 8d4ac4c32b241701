"""Newton's method: once as a compiled loop, and once as a loop in Python.

optimistix's has no damping, and takes longer to trace than these searches take to run.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced
from ._algebra import exact_step, least_squares_step, max_abs_or_one


class Iterate(NamedTuple):
    """One step of the compiled method. In its result, `x` is where that step has led."""

    x: Array
    value: Array
    jacobian: Array
    change: Array
    """The whole step, before any damping."""
    response: Array | None
    """The solution of `jacobian` @ response = `push`, if that was asked for."""
    steps: Array
    """How many steps came before."""
    error: Array


def _step_and_residual(now: Iterate) -> Array:
    """The larger of the two. A least-squares step may be short where there is no root."""
    return jnp.abs(jnp.append(now.change, now.value / max_abs_or_one(now.jacobian, 1)[:, 0])).max()


def newton(
    linearised: Callable[[Array], tuple[Array, Array]],
    start: Array,
    *,
    tolerance: float,
    steps: Any,
    solve: Callable[[Array, Array], Array] = least_squares_step,
    move: Callable[[Iterate], Array] = lambda now: now.x + now.change,
    error: Callable[[Iterate], Array] = _step_and_residual,
    push: Array | None = None,
) -> Iterate:
    """A root of as many equations as there are unknowns. For its derivatives, see `implicit_root`.

    Args:
        linearised: It gives the residuals at a point, and their Jacobian.
        start: The first guess.
        tolerance: The method ends once the error is no more than this, or is NaN.
        steps: The most to take. With none, the error is infinite.
        solve: For the linear system of a step.
        move: Where a step leads, if it is to be damped.
        error: How far a step is from being the last.
        push: A second right-hand side for each linear system.
    """

    def step(last: Iterate) -> Iterate:
        value, jacobian = linearised(last.x)
        if push is None:
            change, response = solve(jacobian, -value), None
        else:
            change, response = solve(jacobian, jnp.stack([-value, push], axis=1)).T
        now = Iterate(last.x, value, jacobian, change, response, last.steps, last.error)
        return now._replace(x=move(now), steps=now.steps + 1, error=error(now))

    zero, unit, unknown = jnp.zeros_like(start), jnp.eye(len(start)), jnp.full((), jnp.inf)
    first = Iterate(start, zero, unit, zero, push, jnp.int32(0), unknown)
    return jax.lax.while_loop(
        lambda last: (last.error > tolerance) & (last.steps < steps), step, first
    )


def implicit_root(residual: Callable[[Array], Array], root: Array) -> Array:
    """`root` itself, with the derivatives that keep `residual` at zero."""

    def solve(linear: Callable[[Array], Array], target: Array) -> Array:
        if not target.ndim:
            return target / linear(jnp.ones_like(target))
        return exact_step(jax.jacfwd(linear)(jnp.zeros(target.shape)), target)

    return jax.lax.custom_root(residual, jax.lax.stop_gradient(root), lambda _, x: x, solve)


class Root(NamedTuple):
    """Where the method in Python has ended."""

    x: Any
    found: Any
    """What the last step found on its way."""
    steps: int
    converged: bool


def newton_in_python(
    step: Callable[[Any, int], tuple[Any, Any, Any]],
    start: Any,
    *,
    tolerance: float,
    steps: int,
    growth: float = np.inf,
    noise: float = 0.0,
) -> Root:
    """For a system whose size changes from call to call, or that has a structure of its own.

    It fails at a singular matrix, or at a step that is not finite. With traced numbers it cannot
    tell when to end, so it takes every step, and JAX can differentiate them.

    Args:
        step: From a point and the number of earlier steps, it gives the next point, the size of
            the step, and whatever else is wanted of it.
        start: The first guess.
        tolerance: The method has converged once a step is smaller.
        steps: The most to take.
        growth: It is given up once a step is this many times the last, or 1.
        noise: Below this size, steps that no longer shrink are taken for rounding.
    """
    root, last = Root(start, None, 0, False), np.inf
    with np.errstate(all="ignore"):
        for count in range(steps):
            try:
                x, size, found = step(root.x, count)
            except np.linalg.LinAlgError:
                break
            if is_traced(size):
                root = Root(x, found, count + 1, False)
                continue
            if not size < growth * min(last, 1):
                break
            root = Root(x, found, count + 1, bool(size < tolerance or last / 4 < size < noise))
            if root.converged:
                break
            last = size
    return root
