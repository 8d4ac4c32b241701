"""Following a curve residual(u) = 0, and finding where test functions change sign along it.

This is pseudo-arclength continuation. `u` has one entry more than the residual, and is scaled so
that a change of 1 is large. It is compiled, so `u` has one size throughout.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..hints import loop_under_vmap
from ..solving import (
    ZeroGuess,
    bisect,
    digits,
    inverse,
    max_abs_or_one,
    newton,
    tree_where,
    value_and_jacobian,
)
from ._watching import LastSigns, passes, steps_to_zero

Residual = Callable[[Array], Array]
_STRAIGHT = 0.985  # the cosine of the sharpest turn in one step


class Signs(NamedTuple):
    """What is watched along a curve."""

    tests: Array
    noise: Array
    """A test that is no larger than this has no sign."""
    margins: Array
    """The curve ends where one of these turns negative."""


class Path(NamedTuple):
    """Slots for the points of a curve, of which the first `length` are used."""

    points: Array
    tests: Array
    since: Array
    """Where a test has just changed sign, the last point at which it had the other; else −1."""
    length: Array
    closed: Array
    broken: Array
    """It could not be followed to a margin, or back to its start."""


def corrected(residual: Residual, u: Array, normal: Array) -> tuple[Array, Array, Array]:
    """The curve's point on the plane through `u`, its tangent, and whether they were found."""

    def on_the_plane(u: Array) -> tuple[Array, Array]:
        value, jacobian = value_and_jacobian(residual, u)
        return jnp.append(value, 0), jnp.vstack([jacobian, normal])

    found = newton(on_the_plane, u, tolerance=digits(0.55), steps=8, push=jnp.eye(len(u))[-1])
    assert found.response is not None
    tangent = found.response / jnp.linalg.norm(found.response)
    return found.x, tangent, (found.error <= digits(0.55)) & jnp.isfinite(tangent).all()


class _Walk(NamedTuple):
    u: Array
    tangent: Array
    watched: Array
    signs: LastSigns
    stride: Array
    """As long as the curve's bends allow."""
    reach: Array
    """As long as the nearest test or margin allows."""
    going: Array


def pseudo_arclength(
    residual: Residual,
    watch: Callable[[Array], Signs],
    start: Array,
    heading: Array,
    longest: Callable[[Array], Array],
    slots: int,
    border: Callable[[Array], Array] | None = None,
) -> Path:
    """The curve from `start`, on the side of `heading`. No step passes `longest` in any entry.

    A step also stops short of where a test's secant meets 0. There may be a corner where `border`
    is 0.
    """
    fine, last_axis = digits(0.38), jnp.eye(len(start))[-1]

    def step(state: tuple[Path, _Walk]) -> tuple[Path, _Walk]:
        path, walk = state
        first = path.length == 0
        size = jnp.minimum(walk.stride, (longest(walk.u) / jnp.abs(walk.tangent)).min())
        size = jnp.where(first, 0, jnp.minimum(size, walk.reach))
        # At a kink or a jump no step is short enough. Hop over it, along the last axis.
        hop = walk.stride < fine / 16
        normal = jnp.where(hop, jnp.sign(walk.tangent[-1]) * last_axis, walk.tangent)
        if border is not None:
            turns = hop & (jnp.abs(border(walk.u)) < digits(0.2))
            normal = jax.lax.cond(turns, lambda: _turned(residual, walk, fine), lambda: normal)
        guess = walk.u + jnp.where(hop, fine, size) * normal
        u, tangent, converged = corrected(residual, guess, normal)
        smooth = (tangent @ normal > _STRAIGHT) & (jnp.linalg.norm(u - guess) < size / 4)
        tests, noise, margins = watch(u)
        # A margin is crossed only from close by, so the last point inside lies next to it.
        beside = (walk.watched[len(tests) :] < 4 * fine) & (margins > -4 * fine)
        accepted = converged & (first | hop | (smooth & ((margins >= 0) | beside).all()))

        watched, moved = jnp.append(tests, margins), jnp.linalg.norm(u - walk.u)
        ahead = moved * steps_to_zero(walk.watched, watched, jnp.append(noise, 0 * margins))
        # Stop just short of a zero, then step across it. A margin is passed by a hair only.
        across = jnp.where(jnp.arange(len(watched)) < len(tests), fine, digits(0.68))
        ahead = jnp.where(ahead > 0, ahead + jnp.where(ahead > 3 * fine, -fine, across), jnp.inf)
        reach = jnp.where(first, 4 * fine, ahead.min())
        signs, since = walk.signs.after(path.length, tests, noise)
        closed = (path.length > 16) & passes(walk.u, u, path.points[0])
        outside = (margins < 0).any() & ~first

        # A rejected point is written too, past the length, where the next one covers it.
        here = path.length
        path = path._replace(
            points=path.points.at[here].set(u),
            tests=path.tests.at[here].set(tests),
            since=path.since.at[here].set(jnp.where(accepted, since, -1)),
            length=here + accepted,
            closed=accepted & closed,
        )
        stride = jnp.where(first | hop, 1, jnp.minimum(2 * walk.stride, 1))
        taken = _Walk(u, tangent, watched, signs, stride, reach, ~(outside | closed))
        walk = tree_where(accepted, taken, walk._replace(stride=size / 3, going=~(first | hop)))
        # A model may be undefined past a margin, so a walk that ends beside one is whole.
        short = ~walk.going & ~path.closed & (walk.watched[len(tests) :].min() > 100 * fine)
        full = walk.going & (path.length == slots)
        return path._replace(broken=short | full), walk._replace(going=walk.going & ~full)

    tests, _, margins = jax.eval_shape(watch, start)
    count, no, one = len(tests), jnp.bool_(False), jnp.ones(())
    points, values = jnp.zeros((slots, len(start))), jnp.zeros((slots, count))
    path = Path(points, values, jnp.full((slots, count), -1, jnp.int32), jnp.int32(0), no, no)
    watched, signs = jnp.zeros(count + len(margins)), LastSigns.none(count)
    walk = _Walk(start, heading, watched, signs, one, one, ~no)
    return jax.lax.while_loop(lambda state: state[1].going, step, (path, walk))[0]


def _turned(residual: Residual, walk: _Walk, reach: float) -> Array:
    """The tangent past a corner within `reach`, even one at which the curve doubles back.

    The Jacobian, with the tangent as a last row, keeps the sign of its determinant.
    """

    def bordered(u: Array) -> Array:
        jacobian = jax.jacfwd(residual)(u)
        return jnp.vstack([jacobian / max_abs_or_one(jacobian, 1), walk.tangent])

    both = jax.vmap(bordered)(walk.u + reach * jnp.outer(jnp.array([-1, 1]), walk.tangent))
    signs = jax.lax.map(lambda matrix: loop_under_vmap(jnp.linalg.slogdet, matrix)[0], both)
    tangent = inverse(both[1])[:, -1]
    return signs.prod() * tangent / jnp.linalg.norm(tangent)


def locate_zero(
    residual: Residual, test: Callable[[Array], Array], path: Path, index: Array, column: Array
) -> tuple[Array, Array, Array]:
    """Where a test that changed sign at `index` is 0; the tangent there; and whether it is a zero.

    Newton's method along the curve, with bisection wherever it would leave the bracket. A pole or
    a jump changes the sign too, but is no zero.
    """
    since = path.since[index, column]
    before, after = path.tests[since, column], path.tests[index, column]

    def probe(place: Array) -> tuple[Array, ZeroGuess]:
        """`place` counts points from the last that had the other sign."""
        whole = jnp.clip(jnp.floor(place).astype(jnp.int32), 0, index - since - 1)
        left = path.points[since + whole]
        chord = path.points[since + whole + 1] - left
        length = jnp.linalg.norm(chord)
        u, tangent, _ = corrected(residual, left + (place - whole) * chord, chord / length)
        value, slope = jax.jvp(test, (u,), (tangent,))
        zero = place - value / slope * (tangent @ chord) / length**2
        return ~(value * before > 0), ZeroGuess(zero, digits(0.85) / length, (u, tangent, value))

    width, u = (index - since) + 0 * before, path.points[index]
    last = bisect(probe, 0 * width, width, 80, ZeroGuess(width / 2, width, (u, u, before))).guess
    assert last is not None
    u, tangent, value = last.found
    return u, tangent, jnp.abs(value) <= digits(0.15) * jnp.maximum(jnp.abs(before), jnp.abs(after))


def corner_near(
    residual: Residual, border: Callable[[Array], Array], start: Array
) -> tuple[Array, Array]:
    """The curve's point at which `border` is 0, and whether there is one right beside `start`."""
    both = partial(value_and_jacobian, lambda u: jnp.append(residual(u), border(u)))
    found = newton(both, start, tolerance=digits(0.7), steps=8)
    near = jnp.abs(found.x - start).max() < digits(0.25)
    return found.x, (found.error <= digits(0.55)) & near
