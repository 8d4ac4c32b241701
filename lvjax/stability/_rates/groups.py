"""Invasion rates: how the species that are absent from a state grow when they are rare.

Absent species that feed one another, as patches or stages do, invade as a group. The groups are the
strongly connected components of the Jacobian among the absent. A group's rate is the leading
eigenvalue of its block, or along a cycle its leading Floquet exponent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..._types import Numbers
from ...models import rarity_levels
from ...solving import generic_numbers, leading_by_block, matmul, with_derivatives_of
from .growth_rate import GrowthRate, Parameters

# The exponential of a Magnus step is taken at 2^−8 of its size, and then squared 8 times.
_SQUARINGS = 8


class Invasion(NamedTuple):
    """How the absent species grow when rare. Entries for those present mean nothing."""

    rates: Float[Array, " species"]
    """The rate of each species' group: the leading eigenvalue of its block of `jacobian`."""
    together: Bool[Array, "species species"]
    """Whether two species are of one group."""
    jacobian: Float[Array, "species species"]
    """The Jacobian of dn/dt, among the absent."""
    smooth: Bool[Array, " species"]
    """Whether each species' row of that Jacobian exists."""


def invasion_at(rate: GrowthRate, p: Parameters, n: Float[Numbers, " species"]) -> Invasion:
    """Return how the absent grow when rare. One that flows in or out anyway has a rate of ±∞.

    In an open model the Jacobian may not exist at 0. So it is read from the response to a trace of
    each absent species, at two sizes that show whether that response is in proportion.
    """
    identity = np.eye(len(n), dtype=bool)
    if not rate.open:
        rates = rate(p, n)
        return Invasion(rates, jnp.asarray(identity), jnp.diag(rates), jnp.ones(len(n), bool))
    absent = n == 0

    def difference_quotients(trace: Array) -> Array:
        respond = jax.vmap(lambda unit: rate.change(p, n + trace * unit), 0, 1)
        return respond(identity & absent) / trace

    def slope(unit: Numbers) -> Array:
        return jax.jvp(lambda n: rate.change(p, n), (n + traces[0] * unit,), (unit,))[1]

    # Powers of two round alike, so a rate that is all rounding is the same at both.
    traces = 2 ** np.round(np.log2([rarity_levels().rare, rarity_levels().top]))
    rare, commoner = jax.vmap(difference_quotients)(jnp.asarray(traces))
    # A difference would take the derivative of an inflow for that of a rate, over the trace.
    rare = with_derivatives_of(rare, jax.vmap(slope, 0, 1)(1.0 * (identity & absent)))
    # A quotient that shrinks with the trace has a limit of 0, and one that grows has one of ±∞.
    ratio = jax.lax.stop_gradient(jnp.abs(rare) / jnp.abs(commoner))
    rare -= jax.lax.stop_gradient(jnp.where(ratio < 0.5, rare, 0))
    jacobian = jnp.where(ratio > 1.05, jnp.sign(rare) * jnp.inf, rare)
    jacobian = jnp.where(absent[:, None] & absent, jacobian, 0)
    finite = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    fed_by = reachable(finite > 0)
    together = fed_by & fed_by.T

    alone = jnp.diag(jacobian)
    in_group = (together.sum(axis=1) > 1) & jnp.isfinite(alone)
    rates = jnp.where(in_group, leading_by_block(finite, together), alone)
    # Under ratio dependence, what two do together is not the sum of what each does.
    mixture = absent * (1 + generic_numbers(len(n)))
    joint = rate.change(p, n + rarity_levels().rare * mixture) / rarity_levels().rare
    gap = joint - matmul(finite, mixture)
    size = matmul(jnp.abs(finite), mixture)
    nonlinear = absent & (size > 0) & (jnp.abs(gap) > 1e-3 * size)
    return Invasion(rates, together, finite, ~nonlinear)


def invasion_along(
    rate: GrowthRate,
    p: Parameters,
    path: Float[Numbers, "times species"],
    period: Float[Numbers, ""],
) -> Float[Array, " species"]:
    """Return the mean invasion rates round a cycle, whose `path` is given at 2^k + 1 even times.

    A group gets its Floquet exponent, since its members' proportions lag behind the cycle.
    """
    along = jax.vmap(lambda n: invasion_at(rate, p, n))(path)
    means = along.rates[1:].mean(axis=0)
    # A cycle needs two species, and so does a group.
    if not rate.open or len(means) < 4:
        return means
    fed_by = reachable((along.jacobian > 0).any(axis=0))
    together = fed_by & fed_by.T
    slopes = jnp.where(together, along.jacobian, 0) * 2 * period / (len(path) - 1)
    first, middle, last = slopes[:-1:2], slopes[1::2], slopes[2::2]
    # Magnus steps of fourth order. Their exponentials are squared up from a small power.
    magnus = (first + 4 * middle + last) / 6 + (matmul(last, first) - matmul(first, last)) / 12
    factors = unit = jnp.eye(len(means))
    for order in (4, 3, 2, 1):
        factors = unit + matmul(magnus / 2**_SQUARINGS / order, factors)
    logs = jnp.zeros(magnus.shape[:2])
    # First each factor is squared. Then neighbours are multiplied in pairs, until one is left: the
    # monodromy matrix. Each group's size is kept apart in `logs`, so that nothing overflows.
    for level in range(_SQUARINGS + len(magnus).bit_length() - 1):
        if level < _SQUARINGS:
            early = late = slice(None)
        else:
            early, late = slice(0, None, 2), slice(1, None, 2)
        factors = matmul(factors[late], factors[early])
        logs = logs[late] + logs[early]
        sizes = jnp.where(together, jnp.abs(factors).max(axis=2)[:, None], 0).max(axis=2)
        sizes = jax.lax.stop_gradient(sizes)
        factors = factors / sizes[..., None]
        logs = logs + jnp.log(sizes)
    exponents = (logs[0] + jnp.log(leading_by_block(factors[0], together))) / period
    return jnp.where(together.sum(axis=1) > 1, exponents, means)


def subsets(count: int) -> Bool[np.ndarray, "_ species"]:
    """Return every subset of `count` species as a mask, from the smallest to the largest."""
    masks = (np.arange(2**count)[:, None] >> np.arange(count)) & 1 == 1
    return masks[np.argsort(masks.sum(axis=1), kind="stable")]


def reachable(feeds: Bool[Numbers, "species species"]) -> Bool[Numbers, "species species"]:
    """Return the transitive closure: at [i, j], whether j is i, or feeds it through any chain."""
    closure = feeds | np.eye(len(feeds), dtype=bool)
    for _ in range((len(feeds) - 1).bit_length()):
        closure = matmul(1.0 * closure, 1.0 * closure) > 0
    return closure


def invasion_rounding(
    rate: GrowthRate, p: Parameters, n: Float[Numbers, " species"]
) -> Float[Array, " species"]:
    """Return how near to 0 the invasion rate of each absent species counts as 0."""
    if not rate.open:
        return rate.rounding(p, n)
    traces = n + rarity_levels().rare * (np.eye(len(n), dtype=bool) & (n == 0))
    return jnp.diag(jax.vmap(rate.rounding, (None, 0))(p, traces))
