"""The equilibria of one subset of the species: by a linear solve, or by multi-start Newton."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._checks import array_namespace
from ..._types import Numbers
from ...solving import (
    Iterate,
    digits,
    generic_numbers,
    inverse,
    least_squares_step,
    matmul,
    max_abs_or_one,
    newton,
    present_block,
)
from .._rates.growth_rate import GrowthRate
from .._rates.scales import Scales


class Roots(NamedTuple):
    """Slots for equilibria. Only those `found` mean anything."""

    abundance: Array
    found: Array
    singular: Array
    """The Jacobian has a zero eigenvalue among the species present."""
    continuum: Array
    """This is one point on a line, or a surface, of equilibria."""
    parallel: Array
    """For the whole subset: its nullclines are parallel, and never meet."""
    whole: Array
    """For the whole subset: there is provably no other equilibrium."""


def roots(rate: GrowthRate, p: Array, present: Array, scales: Scales, starts: int) -> Roots:
    """One slot for a linear model. For another, `starts` slots, filled by twice as many tries."""
    if rate.linear:
        return _linear_root(rate, p, present, scales)
    return _search(rate, p, present, scales, starts)


def solve_linear(rate: GrowthRate, p: Array, present: Array) -> tuple[Array, Array, Array]:
    """A linear model's solution, whether it is positive beyond rounding, and whether singular."""
    empty = jnp.zeros(len(present))
    growth, effects = rate.with_jacobian(p, empty)
    matrix = present_block(effects, present)
    rows = max_abs_or_one(matrix, 1)
    matrix, growth = matrix / rows, jnp.where(present, growth, 0) / rows[:, 0]
    solver = inverse(matrix)
    # How much a relative change of the entries can change the determinant, whatever their units.
    singular = ~(jnp.abs(matrix * solver.T).sum() < 1 / digits(0.8))
    n = -matmul(solver, growth)
    n -= matmul(solver, growth + matmul(matrix, n))
    error = matmul(jnp.abs(solver), jnp.where(present, rate.rounding(p, n), 0) / rows[:, 0])
    return jnp.where(present, n, 0), ((n > error) | ~present).all() & ~singular, singular


def _linearised(rate: GrowthRate, p: Array, present: Array, n: Array) -> tuple[Array, Array]:
    """The rates of the species present, and their Jacobian by relative changes."""
    rates, jacobian = rate.with_jacobian(p, n)
    return jnp.where(present, rates, 0), present_block(jacobian * n, present)


def _linear_root(rate: GrowthRate, p: Array, present: Array, scales: Scales) -> Roots:
    n, positive, singular = solve_linear(rate, p, present)

    # On a line of solutions, head for the nearest in relative terms, stopping short of any axis.
    def share(now: Iterate) -> Array:
        return jnp.minimum(1, 0.9 / jnp.abs(now.change.min()))

    def still_to_go(now: Iterate) -> Array:
        """NaN if the nullclines never meet. Only the first step has the digits to tell."""
        size = jnp.abs(now.jacobian).sum(axis=1) + jnp.abs(now.value)
        noise = digits(0.7) * size + rate.rounding(p, now.x)
        meets = (jnp.abs(now.value + matmul(now.jacobian, now.change)) <= noise).all()
        return jnp.where(meets, 1 - share(now), jnp.where(now.steps == 0, jnp.nan, 1))

    line = newton(
        partial(_linearised, rate, p, present),
        jnp.where(present, scales[1], 0),
        tolerance=0,
        steps=6 * singular,
        move=lambda now: now.x * (1 + share(now) * now.change),
        error=still_to_go,
    )
    point, arrived, consistent = line.x, line.error == 0, ~jnp.isnan(line.error)
    found = positive | arrived
    n = jnp.where(found, jnp.where(singular, point, n), 0)
    slot = (each[None] for each in (n, found, singular, singular))
    parallel = singular & ~consistent & (present.sum() > 1)
    return Roots._make((*slot, parallel, ~(singular & consistent)))


def kept_positive(change: Numbers, count: Any) -> Numbers:
    """The factor by which a step of Newton's method, after `count` others, changes abundances."""
    xp = array_namespace(change)
    # Long strides first. Short ones later, which end any leaping to and fro.
    most = xp.where(count < 10, 10, 2)
    return xp.clip(1 + change, 1 / most, most)


def _balanced_step(matrix: Array, target: Array) -> Array:
    """`least_squares_step`, for a species that is hardly felt too."""
    rows = max_abs_or_one(matrix, 1)
    columns = max_abs_or_one(matrix / rows, 0)
    return least_squares_step(matrix / rows / columns, target / rows[:, 0]) / columns[0]


def equilibrium_near(
    rate: GrowthRate, p: Array, present: Array, n: Array, steps: Any
) -> tuple[Array, Array]:
    """Where Newton's method leads from `n`, and whether that is an equilibrium."""
    n = newton(
        partial(_linearised, rate, p, present),
        jnp.where(present, n, 0),
        tolerance=digits(0.75),
        steps=steps,
        solve=_balanced_step,
        move=lambda now: now.x * kept_positive(now.change, now.steps),
        error=lambda now: jnp.abs(now.change).max(),
    ).x
    rates, matrix = _linearised(rate, p, present, n)
    noise = rate.rounding(p, n) + digits(0.7) * jnp.abs(matrix).sum(axis=1)
    # No noise at all means that the rate has underflowed.
    return n, (~present | ((jnp.abs(rates) <= noise) & (noise > 0))).all()


def is_singular(rate: GrowthRate, p: Array, n: Array) -> Array:
    """Whether an equilibrium's Jacobian is singular, or becomes so within its own error."""
    present = n > 0
    # One that just touches a switch is smooth on one side only.
    moves = np.outer(
        [0, 1, -1][: 2 + rate.holds], 30 * digits(0.5) * (0.5 + generic_numbers(len(n)))
    )
    matrices = jax.vmap(
        lambda move: present_block(rate.with_jacobian(p, n * (1 + move))[1] * n, present)
    )(moves)
    here, beside = matrices[0], matrices[1:]
    rows = max_abs_or_one(here, 1)
    weights = inverse(here / rows).T / rows
    steady = (jnp.abs(((beside - here) * weights).sum(axis=(1, 2))) < 0.1).any()
    return ~(steady & (jnp.abs(here * weights).sum() < 1 / digits(0.7)))


def _search(rate: GrowthRate, p: Array, present: Array, scales: Scales, starts: int) -> Roots:
    count = len(present)

    def attempt(start: Array) -> tuple[Array, Array]:
        n, converged = equilibrium_near(rate, p, present, start, 50 * rate.allows(present))
        if rate.is_true is not None:
            # Far from its totals, the term that draws a model back may be lost in rounding.
            converged &= rate.allows(present) & rate.is_true(p, n)
        # A species whose fall nobody feels is on its way to 0, or to infinity. There are two
        # falls, since one may land on another root.
        falls = np.kron([[0.5], [0.3719]], np.eye(count))
        after = jax.vmap(lambda fall: rate(p, n * (1 - fall)))(falls).reshape(2, count, count)
        felt = (present & ~(jnp.abs(after) <= 4 * rate.rounding(p, n))).any(axis=(0, 2))
        return n, converged & (felt | ~present).all() & rate.admits(p, n)

    def round_of_tries(span: Scales, spread: Array) -> tuple[Scales, tuple[Array, Array]]:
        low, high = span
        # In every other try the species are all low, or all high, together.
        together = 0.85 * spread[:, :1] + 0.15 * spread[:, 1:]
        place = jnp.where(jnp.arange(starts)[:, None] % 2, spread[:, 1:], together)
        n, found = jax.vmap(attempt)(low * (high / low) ** place)
        # Roots that were missed mostly lie between those that were found.
        known = jnp.where(found[:, None] & present, n, jnp.nan)
        ends = jnp.nanmin(known, axis=0) / 3, jnp.nanmax(known, axis=0) * 3
        low, high = (jnp.where(jnp.isnan(a), b, a) for a, b in zip(ends, scales, strict=True))
        return (low, high), (n, found)

    strata = np.argsort(generic_numbers(2, starts, count + 1), axis=1)
    spreads = (strata + generic_numbers(2, starts, 1)) / starts
    wide = scales[0] / 100, scales[1] * 1000
    n, found = jax.lax.scan(round_of_tries, wide, jnp.asarray(spreads))[1]
    n, found = n.reshape(-1, count), found.ravel()
    singular = jax.vmap(lambda n: is_singular(rate, p, n))(n)

    # A multiple root is found to few digits, so its copies lie farther apart.
    radius = jnp.where(singular, digits(0.2), 30 * digits(0.5))
    near = (jnp.abs(n[:, None] - n) <= jnp.minimum(radius[:, None], radius)[..., None] * n).all(-1)
    found &= ~jnp.tril(near & found, -1).any(axis=1)
    flat = found & singular
    continuum = flat & (flat.sum() > 2)
    middle = jnp.argsort(jnp.where(flat, n[:, jnp.argmax(present)], jnp.inf))[flat.sum() // 2]
    found &= ~continuum | (jnp.arange(len(n)) == middle)
    order = jnp.argsort(jnp.where(found, n[:, jnp.argmax(present)], jnp.inf))[:starts]
    n = jnp.where(found[:, None], n, 0)
    no = jnp.bool_(False)
    return Roots(n[order], found[order], singular[order], continuum[order], no, no)
