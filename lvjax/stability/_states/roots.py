"""The equilibria of one subset of the species: by a linear solve, or by multi-start Newton.

The equations are f_i = 0 for the species present. Newton's method works on relative changes, so it
keeps abundances positive, and does not depend on their units.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..._checks import array_namespace
from ..._precision import Tolerance
from ..._types import Numbers
from ...solving import (
    Iterate,
    generic_numbers,
    inverse,
    least_squares_step,
    matmul,
    max_abs_or_one,
    newton,
    present_block,
)
from .._rates.growth_rate import GrowthRate, Parameters
from .._rates.scales import Scales
from .._rates.tolerances import COMPOUND_ROUNDING, MULTIPLE_ROOT_ERROR, ROUNDING, double_root_spread

# Newton's method stops once no abundance changes by more than this share: 2e-12.
_NEWTON_TOLERANCE = Tolerance(0.75)


class Roots(NamedTuple):
    """A fixed number of slots for equilibria. Only those `found` mean anything."""

    abundance: Float[Numbers, "slots species"]
    found: Bool[Numbers, " slots"]
    singular: Bool[Numbers, " slots"]
    """Whether the Jacobian has a zero eigenvalue among the species present."""
    continuum: Bool[Numbers, " slots"]
    """Whether this is one point on a line, or a surface, of equilibria."""
    parallel: Bool[Numbers, "..."]
    """For one subset: whether its nullclines are parallel, and never meet. For a search of all
    subsets: a mask of the first such subset, or of no species."""
    complete: Bool[Numbers, ""]
    """Whether there is provably no other equilibrium."""

    @property
    def slots(self) -> tuple[Numbers, ...]:
        """The fields that have an entry for each slot."""
        return self.abundance, self.found, self.singular, self.continuum


def roots_on_subset(
    rate: GrowthRate, p: Parameters, present: Bool[Numbers, " species"], scales: Scales, starts: int
) -> Roots:
    """Find the equilibria at which just the species `present` are positive.

    A linear model gets one slot. Another gets `starts` slots, filled by twice as many tries.
    """
    if rate.linear:
        return _linear_root(rate, p, present, scales)
    return _multistart_roots(rate, p, present, scales, starts)


def solve_linear(
    rate: GrowthRate, p: Parameters, present: Bool[Numbers, " species"]
) -> tuple[Float[Array, " species"], Bool[Array, ""], Bool[Array, ""]]:
    """Solve r + A n = 0 among the species present, with one round of iterative refinement.

    Returns the solution; whether it is positive beyond rounding; and whether A is singular.
    """
    empty = jnp.zeros(len(present))
    growth, effects = rate.with_jacobian(p, empty)
    matrix = present_block(effects, present)
    row_sizes = max_abs_or_one(matrix, 1)
    matrix = matrix / row_sizes
    growth = jnp.where(present, growth, 0) / row_sizes[:, 0]
    solver = inverse(matrix)
    # How much a relative change of the entries can change the determinant, whatever their units.
    singular = ~(jnp.abs(matrix * solver.T).sum() < 1 / ROUNDING())
    n = -matmul(solver, growth)
    n -= matmul(solver, growth + matmul(matrix, n))
    error = matmul(jnp.abs(solver), jnp.where(present, rate.rounding(p, n), 0) / row_sizes[:, 0])
    return jnp.where(present, n, 0), ((n > error) | ~present).all() & ~singular, singular


def _rates_and_log_jacobian(
    rate: GrowthRate, p: Array, present: Array, n: Array
) -> tuple[Array, Array]:
    """Return the rates of the species present, and their Jacobian by relative changes."""
    rates, jacobian = rate.with_jacobian(p, n)
    return jnp.where(present, rates, 0), present_block(jacobian * n, present)


def _linear_root(rate: GrowthRate, p: Array, present: Array, scales: Scales) -> Roots:
    """Return a linear model's one equilibrium on a subset, or an inner point of a line of them."""
    n, positive, singular = solve_linear(rate, p, present)

    # On a line of solutions, head for the nearest in relative terms, stopping short of any axis.
    def damping(now: Iterate) -> Array:
        return jnp.minimum(1, 0.9 / jnp.abs(now.change.min()))

    def remaining_share(now: Iterate) -> Array:
        """It is NaN if the nullclines never meet. Only the first step has the digits to tell."""
        size = jnp.abs(now.jacobian).sum(axis=1) + jnp.abs(now.value)
        noise = COMPOUND_ROUNDING() * size + rate.rounding(p, now.x)
        meets = (jnp.abs(now.value + matmul(now.jacobian, now.change)) <= noise).all()
        return jnp.where(meets, 1 - damping(now), jnp.where(now.steps == 0, jnp.nan, 1))

    line = newton(
        partial(_rates_and_log_jacobian, rate, p, present),
        jnp.where(present, scales[1], 0),
        tolerance=0,
        steps=6 * singular,  # none, if the solve has done the work
        move=lambda now: now.x * (1 + damping(now) * now.change),
        error=remaining_share,
    )
    arrived = line.error == 0
    consistent = ~jnp.isnan(line.error)
    found = positive | arrived
    n = jnp.where(found, jnp.where(singular, line.x, n), 0)
    slot = (each[None] for each in (n, found, singular, singular))
    parallel = singular & ~consistent & (present.sum() > 1)
    return Roots._make((*slot, parallel, ~(singular & consistent)))


def positive_step_factor(change: Numbers, count: int | Int[Numbers, ""]) -> Numbers:
    """Return the factor 1 + `change` of a Newton step, clipped so that abundances stay positive.

    `count` is the number of steps that came before.
    """
    xp = array_namespace(change)
    # Long strides first. Short ones later, which end any leaping to and fro.
    most = xp.where(count < 10, 10, 2)
    return xp.clip(1 + change, 1 / most, most)


def _balanced_step(matrix: Array, target: Array) -> Array:
    """Take a `least_squares_step` with rows and columns scaled, so that a weak species counts."""
    rows = max_abs_or_one(matrix, 1)
    columns = max_abs_or_one(matrix / rows, 0)
    return least_squares_step(matrix / rows / columns, target / rows[:, 0]) / columns[0]


def equilibrium_near(
    rate: GrowthRate,
    p: Parameters,
    present: Bool[Numbers, " species"],
    n: Float[Numbers, " species"],
    steps: int | Int[Array, ""],
) -> tuple[Float[Array, " species"], Bool[Array, ""]]:
    """Return where Newton's method leads from `n`, and whether that is an equilibrium."""
    n = newton(
        partial(_rates_and_log_jacobian, rate, p, present),
        jnp.where(present, n, 0),
        tolerance=_NEWTON_TOLERANCE(),
        steps=steps,
        solve=_balanced_step,
        move=lambda now: now.x * positive_step_factor(now.change, now.steps),
        error=lambda now: jnp.abs(now.change).max(),
    ).x
    rates, matrix = _rates_and_log_jacobian(rate, p, present, n)
    noise = rate.rounding(p, n) + COMPOUND_ROUNDING() * jnp.abs(matrix).sum(axis=1)
    # No noise at all means that the rate has underflowed.
    return n, (~present | ((jnp.abs(rates) <= noise) & (noise > 0))).all()


def is_singular(rate: GrowthRate, p: Parameters, n: Float[Numbers, " species"]) -> Bool[Array, ""]:
    """Whether an equilibrium's Jacobian is singular, or becomes so within its own error."""
    present = n > 0
    # One that just touches a switch is smooth on one side only, so both sides are tried.
    sides = [0, 1, -1] if rate.has_sliding_states else [0, 1]
    offsets = np.outer(sides, double_root_spread() * (0.5 + generic_numbers(len(n))))
    matrices = jax.vmap(
        lambda offset: present_block(rate.with_jacobian(p, n * (1 + offset))[1] * n, present)
    )(offsets)
    here, beside = matrices[0], matrices[1:]
    row_sizes = max_abs_or_one(here, 1)
    # By Jacobi's formula, these are the derivatives of the log determinant by the entries.
    weights = inverse(here / row_sizes).T / row_sizes
    determinant_holds = (jnp.abs(((beside - here) * weights).sum(axis=(1, 2))) < 0.1).any()
    return ~(determinant_holds & (jnp.abs(here * weights).sum() < 1 / COMPOUND_ROUNDING()))


def _multistart_roots(
    rate: GrowthRate, p: Parameters, present: Bool[Numbers, " species"], scales: Scales, starts: int
) -> Roots:
    """Run Newton's method from two Latin hypercubes of starts, which are even in log abundance."""
    count = len(present)

    def attempt(start: Array) -> tuple[Array, Array]:
        n, converged = equilibrium_near(rate, p, present, start, 50 * rate.allows(present))
        if rate.satisfies_view is not None:
            # Far from its totals, the term that draws a model back may be lost in rounding.
            converged &= rate.allows(present) & rate.satisfies_view(p, n)
        # A species whose fall changes no rate is on its way to 0, or to infinity. There are two
        # falls, since one may land on another root.
        falls = np.kron([[0.5], [0.3719]], np.eye(count))
        after = jax.vmap(lambda fall: rate(p, n * (1 - fall)))(falls).reshape(2, count, count)
        matters = (present & ~(jnp.abs(after) <= 4 * rate.rounding(p, n))).any(axis=(0, 2))
        return n, converged & (matters | ~present).all() & rate.admits(p, n)

    def round_of_tries(span: Scales, hypercube: Array) -> tuple[Scales, tuple[Array, Array]]:
        low, high = span
        # In every other try the species are all low, or all high, together.
        together = 0.85 * hypercube[:, :1] + 0.15 * hypercube[:, 1:]
        fractions = jnp.where(jnp.arange(starts)[:, None] % 2, hypercube[:, 1:], together)
        n, found = jax.vmap(attempt)(low * (high / low) ** fractions)
        # Roots that were missed mostly lie between those that were found.
        known = jnp.where(found[:, None] & present, n, jnp.nan)
        ends = jnp.nanmin(known, axis=0) / 3, jnp.nanmax(known, axis=0) * 3
        low, high = (
            jnp.where(jnp.isnan(end), scale, end) for end, scale in zip(ends, scales, strict=True)
        )
        return (low, high), (n, found)

    strata = np.argsort(generic_numbers(2, starts, count + 1), axis=1)
    hypercubes = (strata + generic_numbers(2, starts, 1)) / starts
    wide = scales[0] / 100, scales[1] * 1000
    n, found = jax.lax.scan(round_of_tries, wide, jnp.asarray(hypercubes))[1]
    n, found = n.reshape(-1, count), found.ravel()
    singular = jax.vmap(lambda n: is_singular(rate, p, n))(n)
    return _distinct_roots(n, found, singular, present, starts)


def _distinct_roots(
    n: Float[Array, "points species"],
    found: Bool[Array, " points"],
    singular: Bool[Array, " points"],
    present: Bool[Numbers, " species"],
    slots: int,
) -> Roots:
    """Keep each root once, in the order of the first species that is present."""
    # A multiple root is found to few digits, so its copies lie farther apart.
    radius = jnp.where(singular, MULTIPLE_ROOT_ERROR(), double_root_spread())
    near = (jnp.abs(n[:, None] - n) <= jnp.minimum(radius[:, None], radius)[..., None] * n).all(-1)
    found &= ~jnp.tril(near & found, -1).any(axis=1)
    # More than two singular roots are taken for a line of them, of which the middle one is kept.
    flat = found & singular
    continuum = flat & (flat.sum() > 2)
    middle = jnp.argsort(jnp.where(flat, n[:, jnp.argmax(present)], jnp.inf))[flat.sum() // 2]
    found &= ~continuum | (jnp.arange(len(n)) == middle)
    order = jnp.argsort(jnp.where(found, n[:, jnp.argmax(present)], jnp.inf))[:slots]
    n = jnp.where(found[:, None], n, 0)
    no = jnp.bool_(False)
    return Roots(
        n[order], found[order], singular[order], continuum[order], parallel=no, complete=no
    )
