"""The equilibria of one subset of the species: by a linear solve, or by multi-start Newton."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..solving import digits, inverse, largest, least_squares_step, matmul, restricted, scattered
from ._rate import Rate
from ._scales import Scales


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


def roots(rate: Rate, p: Array, present: Array, scales: Scales, starts: int) -> Roots:
    """One slot for a linear model. For another, `starts` slots, filled by twice as many tries."""
    if rate.linear:
        return _linear_root(rate, p, present, scales)
    return _search(rate, p, present, scales, starts)


def solve_linear(rate: Rate, p: Array, present: Array) -> tuple[Array, Array, Array]:
    """A linear model's solution, whether it is positive beyond rounding, and whether singular."""
    empty = jnp.zeros(len(present))
    growth, effects = rate.with_jacobian(p, empty)
    matrix = restricted(effects, present)
    rows = largest(matrix, 1)
    matrix, growth = matrix / rows, jnp.where(present, growth, 0) / rows[:, 0]
    solver = inverse(matrix)
    # How much a relative change of the entries can change the determinant, whatever their units.
    singular = ~(jnp.abs(matrix * solver.T).sum() < 1 / digits(0.8))
    n = -matmul(solver, growth)
    n -= matmul(solver, growth + matmul(matrix, n))
    error = matmul(jnp.abs(solver), jnp.where(present, rate.rounding(p, n), 0) / rows[:, 0])
    return jnp.where(present, n, 0), ((n > error) | ~present).all() & ~singular, singular


def _linear_root(rate: Rate, p: Array, present: Array, scales: Scales) -> Roots:
    n, positive, singular = solve_linear(rate, p, present)

    def on_a_line() -> tuple[Array, Array, Array]:
        """Head for the nearest solution, in relative terms, stopping short of any axis."""

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            n, _, _, count = state
            rates, jacobian = rate.with_jacobian(p, n)
            matrix, rates = restricted(jacobian * n, present), jnp.where(present, rates, 0)
            change = least_squares_step(matrix, -rates)
            size = jnp.abs(matrix).sum(axis=1) + jnp.abs(rates)
            noise = digits(0.7) * size + rate.rounding(p, n)
            meets = (jnp.abs(rates + matmul(matrix, change)) <= noise).all()
            share = jnp.minimum(1, 0.9 / jnp.abs(change.min()))
            return n * (1 + share * change), meets & (share == 1), meets | (count > 0), count + 1

        def going(state: tuple[Array, ...]) -> Array:
            _, arrived, consistent, count = state
            return singular & ~arrived & consistent & (count < 6)

        start = jnp.where(present, scales[1], 0), jnp.bool_(False), jnp.bool_(True), jnp.int32(0)
        n, arrived, consistent, _ = jax.lax.while_loop(going, step, start)
        return n, arrived, consistent

    point, arrived, consistent = on_a_line()
    found = positive | arrived
    n = jnp.where(found, jnp.where(singular, point, n), 0)
    slot = (each[None] for each in (n, found, singular, singular))
    parallel = singular & ~consistent & (present.sum() > 1)
    return Roots._make((*slot, parallel, ~(singular & consistent)))


def damped_newton(
    rate: Rate, p: Array, present: Array, n: Array, steps: Any
) -> tuple[Array, Array]:
    """Newton's method, kept positive. Returns where it ends, and whether that is an equilibrium."""

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        n, _, count = state
        rates, jacobian = rate.with_jacobian(p, n)
        matrix = restricted(jacobian * n, present)
        matrix, rates = (matrix / (rows := largest(matrix, 1))), jnp.where(present, rates, 0)
        columns = largest(matrix, 0)
        change = least_squares_step(matrix / columns, -rates / rows[:, 0]) / columns[0]
        # Long strides first. Short ones later, which end any leaping to and fro.
        most = jnp.where(count < 10, 10, 2)
        return n * jnp.clip(1 + change, 1 / most, most), jnp.abs(change).max(), count + 1

    n, *_ = jax.lax.while_loop(
        lambda state: (state[1] > digits(0.75)) & (state[2] < steps),
        step,
        (jnp.where(present, n, 0), jnp.ones(()), jnp.int32(0)),
    )
    rates, jacobian = rate.with_jacobian(p, n)
    noise = rate.rounding(p, n) + digits(0.7) * jnp.abs(restricted(jacobian * n, present)).sum(1)
    # No noise at all means that the rate has underflowed.
    return n, (~present | ((jnp.abs(rates) <= noise) & (noise > 0))).all()


def is_singular(rate: Rate, p: Array, n: Array) -> Array:
    """Whether an equilibrium's Jacobian is singular, or becomes so within its own error."""
    present = n > 0
    # One that just touches a switch is smooth on one side only.
    moves = np.outer([0, 1, -1][: 2 + rate.holds], 30 * digits(0.5) * (0.5 + scattered(len(n))))
    matrices = jax.vmap(
        lambda move: restricted(rate.with_jacobian(p, n * (1 + move))[1] * n, present)
    )(moves)
    here, beside = matrices[0], matrices[1:]
    rows = largest(here, 1)
    weights = inverse(here / rows).T / rows
    steady = (jnp.abs(((beside - here) * weights).sum(axis=(1, 2))) < 0.1).any()
    return ~(steady & (jnp.abs(here * weights).sum() < 1 / digits(0.7)))


def _search(rate: Rate, p: Array, present: Array, scales: Scales, starts: int) -> Roots:
    count = len(present)

    def attempt(start: Array) -> tuple[Array, Array]:
        n, converged = damped_newton(rate, p, present, start, 50 * rate.allows(present))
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

    strata = np.argsort(scattered(2, starts, count + 1), axis=1)
    spreads = (strata + scattered(2, starts, 1)) / starts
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
