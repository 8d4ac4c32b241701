"""Cusps and Bogdanov–Takens points: where a curve of folds is itself degenerate."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..compiling import quick_jit
from ..solving import (
    Iterate,
    digits,
    exact_step,
    generic_numbers,
    inverse,
    matmul,
    max_abs_or_one,
    newton,
    value_and_jacobian,
)
from ._test_functions import ScaledFamily

_STARTS = 48


class SingularPoint(NamedTuple):
    kind: str
    """`"cusp"` or `"bogdanov-takens"`."""
    x: float
    y: float
    abundance: np.ndarray


def singular_points(
    plane: ScaledFamily, present: np.ndarray, curve: np.ndarray
) -> Iterator[tuple[np.ndarray, SingularPoint]]:
    """Those that Newton's method finds from along a curve, each with its scaled coordinates."""
    travelled = np.append(0, np.cumsum(np.linalg.norm(np.diff(curve, axis=0), axis=1)))
    starts = curve[np.searchsorted(travelled, np.linspace(0, 1, _STARTS) * travelled[-1])]
    for kind in ("cusp", "bogdanov-takens")[: present.sum()]:
        points, found = map(np.asarray, _solve(plane, present, starts, np.bool_(kind == "cusp")))
        kept: list[np.ndarray] = []
        for point in points[found]:
            if all(np.abs(point - other).max() > digits(0.3) for other in kept):
                kept.append(point)
                x, y = plane.parameters(point).tolist()
                yield point, SingularPoint(kind, x, y, plane.abundance(point, present))


@quick_jit
def _solve(plane: ScaledFamily, present: Array, starts: Array, cusp: Array) -> tuple[Array, Array]:
    """At both, the Jacobian A has a null vector v. At a cusp, the second derivative along v is in
    the range of A; at the other, v itself is."""
    count = plane.count

    def from_one(start: Array) -> tuple[Array, Array]:
        def flow(y: Array, u: Array) -> Array:
            """The change of log abundances that are `y` away from those of `u`."""
            n = plane.abundance(u, present) * jnp.exp(y)
            return jnp.where(present, plane.rate(plane.parameters(u), n) / speed, y)

        zero, speed = jnp.zeros(count), 1.0
        matrix = jax.jacfwd(flow)(zero, start)
        speed = jnp.abs(jnp.where(present[:, None], matrix, 0)).max()
        # With one species, the Jacobian at a fold is 0, so the rate beside it sets the unit.
        speed = jnp.maximum(speed, jnp.abs(jnp.where(present, flow(zero + 0.5, start), 0)).max())
        matrix = jax.jacfwd(flow)(zero, start)
        square = matmul(matrix.T, matrix) + digits(0.7) * jnp.eye(count)
        null = matmul(inverse(square), present * (0.5 + generic_numbers(count)))
        null /= jnp.linalg.norm(null)

        def conditions(x: Array) -> Array:
            u, v, w = jnp.split(x, [count + 2, 2 * count + 2])

            def slope(y: Array, way: Array) -> Array:
                return jax.jvp(lambda y: flow(y, u), (y,), (way,))[1]

            first, second = jax.jvp(lambda y: slope(y, v), (zero,), (v,))
            rest = jnp.where(present, flow(zero, u), u[:count])
            chain = slope(zero, w) + jnp.where(cusp, second, -v)
            return jnp.concatenate([rest, first, chain, jnp.stack([null @ v - 1, null @ w])])

        def size(now: Iterate) -> Array:
            return jnp.abs(now.change[: count + 2]).max()

        target = jnp.where(cusp, 0, null)
        w = matmul(inverse(square + jnp.outer(null, null)), matmul(matrix.T, target))
        found = newton(
            partial(value_and_jacobian, conditions),
            jnp.concatenate([start, null, w]),
            tolerance=digits(0.7),
            steps=20,
            solve=exact_step,
            move=lambda now: now.x + now.change * jnp.minimum(1, 0.05 / size(now)),
            error=size,
        )
        u, solver = (
            found.x[: count + 2],
            inverse(found.jacobian / max_abs_or_one(found.jacobian, 1)),
        )
        inside = (jnp.abs(u[count:] - 0.5) <= 0.5).all() & (~present | (u[:count] > 1e-6)).all()
        # On a switch the rate has the right zeros, and so the right cusps, but other dynamics.
        inside &= cusp | (
            plane.rate.surfaces(plane.parameters(u), plane.abundance(u, present)) == 0
        )
        # Under a symmetry a whole curve may pass for one, and then no point is singled out.
        alone = jnp.abs(solver[: count + 2]).max() < 1 / digits(0.5)
        return u, (found.error <= digits(0.6)) & alone & inside

    return jax.lax.map(from_one, starts)
