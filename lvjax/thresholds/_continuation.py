"""Following a curve residual(u) = 0, and finding where test functions change sign along it.

This is pseudo-arclength continuation: each step predicts along the tangent, and Newton's method
corrects on the plane normal to it. `u` has one entry more than the residual, and is scaled so that
a change of 1 is large. It is compiled, so `u` has one size throughout.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from .._precision import Tolerance
from .._types import Numbers
from ..hints import loop_under_vmap
from ..solving import (
    ZeroGuess,
    bisect,
    inverse,
    max_abs_or_one,
    newton,
    tree_where,
    value_and_jacobian,
)
from ._watching import LastSigns, passes_through, steps_to_zero

CurveFunction = Callable[[Array], Array]
"""A function of a point u."""

# The cosine of the sharpest turn in one step.
_MIN_COSINE = 0.985

POINT_ERROR = Tolerance(0.55)
"""The error of a point of a curve, in any entry of u: 2.5e-9."""
# The length of the step that crosses the zero of a test, or a kink: 1.1e-6.
_FINE_STEP = Tolerance(0.38)
# How far a curve is followed past a margin: 2.3e-11.
_PAST_A_MARGIN = Tolerance(0.68)
# A kink is taken for the corner at a border if the border function is below this: 7.4e-4.
_AT_A_BORDER = Tolerance(0.2)
# How closely the zero of a test is located along the curve: 4.9e-14.
_ZERO_LOCATION = Tolerance(0.85)
# A change of sign is a zero if the test falls to this share of its size on either side: 4.5e-3.
_TRUE_ZERO = Tolerance(0.15)
# The error that Newton's method aims at for a corner, 1.1e-11; and how near that must lie, 1.2e-4.
_CORNER_ERROR, _CORNER_DISTANCE = Tolerance(0.7), Tolerance(0.25)


class Monitors(NamedTuple):
    """What is watched at a point of a curve."""

    tests: Float[Array, " tests"]
    """The test functions, whose zeros are wanted."""
    noise: Float[Array, " tests"]
    """A test that is no larger than this has no sign."""
    margins: Float[Array, " _"]
    """The curve ends where one of these turns negative."""


class Path(NamedTuple):
    """Slots for the points of a curve, of which the first `length` are used."""

    points: Float[Numbers, "slots unknowns"]
    tests: Float[Numbers, "slots tests"]
    bracket_start: Int[Numbers, "slots tests"]
    """Where a test has just changed sign, the last point at which it had the other; else −1."""
    length: Int[Numbers, ""]
    closed: Bool[Numbers, ""]
    """Whether the curve came back to its start."""
    broken: Bool[Numbers, ""]
    """Whether it could be followed neither to a margin nor back to its start."""


def _correct(
    residual: CurveFunction, u: Float[Array, " unknowns"], normal: Float[Array, " unknowns"]
) -> tuple[Float[Array, " unknowns"], Float[Array, " unknowns"], Bool[Array, ""]]:
    """Return the curve's point on the plane through `u`, its tangent, and whether it converged."""

    def on_the_plane(u: Array) -> tuple[Array, Array]:
        value, jacobian = value_and_jacobian(residual, u)
        return jnp.append(value, 0), jnp.vstack([jacobian, normal])

    # The second right-hand side gives the tangent, on the side of the normal.
    root = newton(on_the_plane, u, tolerance=POINT_ERROR(), steps=8, extra_rhs=jnp.eye(len(u))[-1])
    assert root.response is not None
    tangent = root.response / jnp.linalg.norm(root.response)
    return root.x, tangent, (root.error <= POINT_ERROR()) & jnp.isfinite(tangent).all()


class _Tip(NamedTuple):
    """The last point of a curve that is being followed, and the limits on the next step."""

    u: Float[Array, " unknowns"]
    tangent: Float[Array, " unknowns"]
    watched: Float[Array, " _"]
    """The tests, and then the margins."""
    signs: LastSigns
    curvature_limit: Float[Array, ""]
    """The longest step that the curve's bends allow."""
    zero_limit: Float[Array, ""]
    """The longest step that the nearest zero of a test or of a margin allows."""
    running: Bool[Array, ""]


def pseudo_arclength(
    residual: CurveFunction,
    monitor: Callable[[Array], Monitors],
    start: Float[Array, " unknowns"],
    direction: Float[Array, " unknowns"],
    max_step: CurveFunction,
    slots: int,
    border: CurveFunction | None = None,
) -> Path:
    """Follow a curve until it crosses a margin, comes back to its start, or is lost.

    A step stops just short of where a test's secant meets 0, so that two zeros close together are
    both seen.

    Args:
        residual: It is 0 on the curve.
        monitor: It gives the tests and the margins at a point.
        start: A point on the curve, or near it.
        direction: The curve is followed to this side of `start`.
        max_step: It gives the longest step in each entry, from a point.
        slots: The most points to keep.
        border: If given, the curve may have a corner where this is 0.
    """
    fine = _FINE_STEP()
    last_axis = jnp.eye(len(start))[-1]

    def step(state: tuple[Path, _Tip]) -> tuple[Path, _Tip]:
        path, tip = state

        # Predict, and correct. The first step has no length: it only puts the start on the curve.
        first = path.length == 0
        size = jnp.minimum(tip.curvature_limit, (max_step(tip.u) / jnp.abs(tip.tangent)).min())
        size = jnp.where(first, 0, jnp.minimum(size, tip.zero_limit))
        # At a kink or a jump no step is short enough. Hop over it, along the last axis.
        hop = tip.curvature_limit < fine / 16
        normal = jnp.where(hop, jnp.sign(tip.tangent[-1]) * last_axis, tip.tangent)
        if border is not None:
            at_corner = hop & (jnp.abs(border(tip.u)) < _AT_A_BORDER())
            normal = jax.lax.cond(
                at_corner, lambda: _tangent_past_corner(residual, tip, fine), lambda: normal
            )
        guess = tip.u + jnp.where(hop, fine, size) * normal
        u, tangent, converged = _correct(residual, guess, normal)

        # Judge the step.
        smooth = (tangent @ normal > _MIN_COSINE) & (jnp.linalg.norm(u - guess) < size / 4)
        tests, noise, margins = monitor(u)
        # A margin is crossed only from close by, so the last point inside lies next to it.
        beside = (tip.watched[len(tests) :] < 4 * fine) & (margins > -4 * fine)
        accepted = converged & (first | hop | (smooth & ((margins >= 0) | beside).all()))

        # Look ahead. Stop just short of a zero, and then step across it.
        watched = jnp.append(tests, margins)
        moved = jnp.linalg.norm(u - tip.u)
        ahead = moved * steps_to_zero(tip.watched, watched, jnp.append(noise, 0 * margins))
        overshoot = jnp.where(jnp.arange(len(watched)) < len(tests), fine, _PAST_A_MARGIN())
        ahead = jnp.where(ahead > 0, ahead + jnp.where(ahead > 3 * fine, -fine, overshoot), jnp.inf)
        zero_limit = jnp.where(first, 4 * fine, ahead.min())
        signs, bracket_start = tip.signs.update(path.length, tests, noise)
        closed = (path.length > 16) & passes_through(tip.u, u, path.points[0])
        outside = (margins < 0).any() & ~first

        # A rejected point is written too, past the length, where the next one covers it.
        slot = path.length
        path = path._replace(
            points=path.points.at[slot].set(u),
            tests=path.tests.at[slot].set(tests),
            bracket_start=path.bracket_start.at[slot].set(jnp.where(accepted, bracket_start, -1)),
            length=slot + accepted,
            closed=accepted & closed,
        )
        curvature_limit = jnp.where(first | hop, 1, jnp.minimum(2 * tip.curvature_limit, 1))
        advanced = _Tip(
            u, tangent, watched, signs, curvature_limit, zero_limit, ~(outside | closed)
        )
        shortened = tip._replace(curvature_limit=size / 3, running=~(first | hop))
        tip = tree_where(accepted, advanced, shortened)
        # A model may be undefined past a margin, so a curve that ends beside one is whole.
        lost = ~tip.running & ~path.closed & (tip.watched[len(tests) :].min() > 100 * fine)
        full = tip.running & (path.length == slots)
        return path._replace(broken=lost | full), tip._replace(running=tip.running & ~full)

    tests, _, margins = jax.eval_shape(monitor, start)
    count = len(tests)
    false, one = jnp.bool_(False), jnp.ones(())
    path = Path(
        points=jnp.zeros((slots, len(start))),
        tests=jnp.zeros((slots, count)),
        bracket_start=jnp.full((slots, count), -1, jnp.int32),
        length=jnp.int32(0),
        closed=false,
        broken=false,
    )
    tip = _Tip(
        u=start,
        tangent=direction,
        watched=jnp.zeros(count + len(margins)),
        signs=LastSigns.none(count),
        curvature_limit=one,
        zero_limit=one,
        running=~false,
    )
    return jax.lax.while_loop(lambda state: state[1].running, step, (path, tip))[0]


def _tangent_past_corner(
    residual: CurveFunction, tip: _Tip, distance: float
) -> Float[Array, " unknowns"]:
    """Return the tangent past a corner within `distance`, even if the curve doubles back there.

    Along a curve the Jacobian, with the tangent as a last row, keeps the sign of its determinant.
    """

    def bordered_jacobian(u: Array) -> Array:
        jacobian = jax.jacfwd(residual)(u)
        return jnp.vstack([jacobian / max_abs_or_one(jacobian, 1), tip.tangent])

    either_side = tip.u + distance * jnp.outer(jnp.array([-1, 1]), tip.tangent)
    matrices = jax.vmap(bordered_jacobian)(either_side)
    signs = jax.lax.map(lambda matrix: loop_under_vmap(jnp.linalg.slogdet, matrix)[0], matrices)
    tangent = inverse(matrices[1])[:, -1]
    return signs.prod() * tangent / jnp.linalg.norm(tangent)


def locate_zero(
    residual: CurveFunction,
    test: CurveFunction,
    path: Path,
    index: Int[Array, ""],
    column: Int[Array, ""],
) -> tuple[Float[Array, " unknowns"], Float[Array, " unknowns"], Bool[Array, ""]]:
    """Locate the change of sign that the test in this `column` shows at the point `index`.

    This is Newton's method along the curve, with bisection wherever it would leave the bracket. It
    returns the point, the tangent there, and whether the test is truly 0: a pole or a jump changes
    the sign too.
    """
    start = path.bracket_start[index, column]
    before, after = path.tests[start, column], path.tests[index, column]

    def probe(offset: Array) -> tuple[Array, ZeroGuess]:
        """Evaluate the test `offset` points, whole or not, on from the bracket's start."""
        whole = jnp.clip(jnp.floor(offset).astype(jnp.int32), 0, index - start - 1)
        left = path.points[start + whole]
        chord = path.points[start + whole + 1] - left
        length = jnp.linalg.norm(chord)
        u, tangent, _ = _correct(residual, left + (offset - whole) * chord, chord / length)
        value, slope = jax.jvp(test, (u,), (tangent,))
        zero = offset - value / slope * (tangent @ chord) / length**2
        is_past = ~(value * before > 0)
        return is_past, ZeroGuess(zero, _ZERO_LOCATION() / length, (u, tangent, value))

    width = (index - start) + 0 * before  # as a float
    u = path.points[index]
    last = bisect(probe, 0 * width, width, 80, ZeroGuess(width / 2, width, (u, u, before))).guess
    assert last is not None
    u, tangent, value = last.aux
    return u, tangent, jnp.abs(value) <= _TRUE_ZERO() * jnp.maximum(jnp.abs(before), jnp.abs(after))


def corner_near(
    residual: CurveFunction, border: CurveFunction, start: Float[Array, " unknowns"]
) -> tuple[Float[Array, " unknowns"], Bool[Array, ""]]:
    """Return the curve's point at which `border` is 0, and whether that is right by `start`."""
    conditions = partial(value_and_jacobian, lambda u: jnp.append(residual(u), border(u)))
    root = newton(conditions, start, tolerance=_CORNER_ERROR(), steps=8)
    near = jnp.abs(root.x - start).max() < _CORNER_DISTANCE()
    return root.x, (root.error <= POINT_ERROR()) & near
