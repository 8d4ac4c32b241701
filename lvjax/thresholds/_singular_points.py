"""Cusps and Bogdanov–Takens points: where a curve of folds is itself degenerate.

At both, the Jacobian A has a null vector v. At a cusp, the second derivative of the flow along v is
in the range of A. At a Bogdanov–Takens point v itself is, so that the eigenvalue 0 is double.
Newton's method solves an extended system for the equilibrium, both parameters, v, and the vector w
that A takes to that second derivative or to v.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._precision import Tolerance
from ..compiling import quick_jit
from ..solving import (
    Iterate,
    exact_step,
    generic_numbers,
    inverse,
    matmul,
    max_abs_or_one,
    newton,
    value_and_jacobian,
)
from ._test_functions import ScaledFamily, Subset

# Newton's method starts from this many points of a curve, evenly spaced along it.
_STARTS = 48
# It moves no entry of u by more than this in one step.
_MAX_STEP = 0.05

# The step that Newton's method aims at, 1.1e-11; and the step that counts as converged, 4.1e-10.
_TARGET_STEP, _ACCEPTED_STEP = Tolerance(0.7), Tolerance(0.6)
# The shift that lets a singular matrix be inverted, in inverse iteration: 1.1e-11.
_SHIFT = Tolerance(0.7)
# A point is isolated unless the extended system is this close to singular: 1.5e-8.
_SINGULAR = Tolerance(0.5)
# Two points are the same if no entry of u differs by more: 2e-5.
_SAME_POINT = Tolerance(0.3)


class SingularPoint(NamedTuple):
    """A bifurcation of codimension two, on a `Boundary`.

    Attributes:
        kind: `"cusp"` or `"bogdanov-takens"`.
        x: The value of the first parameter.
        y: The value of the second parameter.
        abundance: The equilibrium there, of shape (species,).
    """

    kind: str
    x: float
    y: float
    abundance: Float[np.ndarray, " species"]


def singular_points(
    plane: ScaledFamily,
    present: Bool[np.ndarray, " species"],
    curve: Float[np.ndarray, "points unknowns"],
) -> Iterator[tuple[np.ndarray, SingularPoint]]:
    """Yield the singular points that Newton's method finds from along a curve, each with its u."""
    arclength = np.append(0, np.cumsum(np.linalg.norm(np.diff(curve, axis=0), axis=1)))
    starts = curve[np.searchsorted(arclength, np.linspace(0, 1, _STARTS) * arclength[-1])]
    # A cusp needs one species, and a double eigenvalue needs two.
    for kind in ("cusp", "bogdanov-takens")[: present.sum()]:
        is_cusp = np.bool_(kind == "cusp")
        points, valid = map(np.asarray, _solve_from(plane, present, starts, is_cusp))
        distinct: list[np.ndarray] = []
        for point in points[valid]:
            if all(np.abs(point - other).max() > _SAME_POINT() for other in distinct):
                distinct.append(point)
                x, y = plane.parameters(point).tolist()
                yield point, SingularPoint(kind, x, y, plane.abundance(point, present))


@quick_jit
def _solve_from(
    plane: ScaledFamily,
    present: Subset,
    starts: Float[Array, "points unknowns"],
    is_cusp: Bool[Array, ""],
) -> tuple[Float[Array, "points unknowns"], Bool[Array, " points"]]:
    """Solve the extended system from each start. It returns each u, and whether that is valid."""
    count = plane.count

    def solve(start: Array) -> tuple[Array, Array]:
        def flow_in_units(y: Array, u: Array, unit: Array | float) -> Array:
            """Return the rates over `unit`, at log abundances that are `y` away from u's."""
            n = plane.abundance(u, present) * jnp.exp(y)
            return jnp.where(present, plane.rate(plane.parameters(u), n) / unit, y)

        # Choose a unit of time in which the Jacobian is of order 1.
        zero = jnp.zeros(count)
        jacobian = jax.jacfwd(flow_in_units)(zero, start, 1.0)
        speed = jnp.abs(jnp.where(present[:, None], jacobian, 0)).max()
        # With one species, the Jacobian at a fold is 0, so the rate beside it sets the unit.
        beside = jnp.where(present, flow_in_units(zero + 0.5, start, 1.0), 0)
        flow = partial(flow_in_units, unit=jnp.maximum(speed, jnp.abs(beside).max()))

        # One step of inverse iteration on AᵀA gives a guess at the null vector.
        jacobian = jax.jacfwd(flow)(zero, start)
        gram = matmul(jacobian.T, jacobian) + _SHIFT() * jnp.eye(count)
        null = matmul(inverse(gram), present * (0.5 + generic_numbers(count)))
        null /= jnp.linalg.norm(null)

        def conditions(x: Array) -> Array:
            u, v, w = jnp.split(x, [count + 2, 2 * count + 2])

            def derivative(y: Array, direction: Array) -> Array:
                return jax.jvp(lambda y: flow(y, u), (y,), (direction,))[1]

            first, second = jax.jvp(lambda y: derivative(y, v), (zero,), (v,))
            equilibrium = jnp.where(present, flow(zero, u), u[:count])
            in_range = derivative(zero, w) + jnp.where(is_cusp, second, -v)
            normalisation = jnp.stack([null @ v - 1, null @ w])
            return jnp.concatenate([equilibrium, first, in_range, normalisation])

        def step_size(iterate: Iterate) -> Array:
            return jnp.abs(iterate.change[: count + 2]).max()

        def damped(iterate: Iterate) -> Array:
            return iterate.x + iterate.change * jnp.minimum(1, _MAX_STEP / step_size(iterate))

        target = jnp.where(is_cusp, 0, null)
        w = matmul(inverse(gram + jnp.outer(null, null)), matmul(jacobian.T, target))
        root = newton(
            partial(value_and_jacobian, conditions),
            jnp.concatenate([start, null, w]),
            tolerance=_TARGET_STEP(),
            steps=20,
            solve=exact_step,
            move=damped,
            error=step_size,
        )
        u = root.x[: count + 2]
        sensitivity = inverse(root.jacobian / max_abs_or_one(root.jacobian, 1))
        inside = (jnp.abs(u[count:] - 0.5) <= 0.5).all() & (~present | (u[:count] > 1e-6)).all()
        # On a switch the rate has the right zeros, and so the right cusps, but other dynamics.
        off_switches = plane.rate.surfaces(plane.parameters(u), plane.abundance(u, present)) == 0
        inside &= is_cusp | off_switches
        # Under a symmetry a whole curve may pass for one, and then no point is singled out.
        isolated = jnp.abs(sensitivity[: count + 2]).max() < 1 / _SINGULAR()
        return u, (root.error <= _ACCEPTED_STEP()) & isolated & inside

    return jax.lax.map(solve, starts)
