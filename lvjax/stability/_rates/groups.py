"""The absent species of a state, in groups that feed one another, as patches or stages do."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...models import rarity_levels
from ...solving import generic_numbers, leading_by_block, matmul, with_derivatives_of
from .growth_rate import GrowthRate


class Invasion(NamedTuple):
    """Entries for the species that are present mean nothing."""

    rates: Array
    """That of each species' group: the leading eigenvalue of its block of the Jacobian."""
    together: Array
    """By pair: whether they are of one group."""
    jacobian: Array
    """Of dn/dt, among the absent."""
    smooth: Array
    """Whether each species' row of that Jacobian exists."""


def invasion_at(rate: GrowthRate, p: Array, n: Array) -> Invasion:
    """How the absent grow when rare. One that flows in or out anyway has a rate of ±∞."""
    own = np.eye(len(n), dtype=bool)
    if not rate.open:
        rates = rate(p, n)
        return Invasion(rates, jnp.asarray(own), jnp.diag(rates), jnp.ones(len(n), bool))
    absent = n == 0

    def columns(trace: Array) -> Array:
        return jax.vmap(lambda one: rate.change(p, n + trace * one), 0, 1)(own & absent) / trace

    def slope(one: Any) -> Array:
        return jax.jvp(lambda n: rate.change(p, n), (n + traces[0] * one,), (one,))[1]

    # Powers of two round alike, so a rate that is all rounding is the same at both.
    traces = 2 ** np.round(np.log2([rarity_levels().rare, rarity_levels().top]))
    rare, commoner = jax.vmap(columns)(jnp.asarray(traces))
    # A difference would take the derivative of an inflow for that of a rate, over the trace.
    rare = with_derivatives_of(rare, jax.vmap(slope, 0, 1)(1.0 * (own & absent)))
    # What is not in proportion to the trace has a limit of 0, or none.
    ratio = jax.lax.stop_gradient(jnp.abs(rare) / jnp.abs(commoner))
    rare -= jax.lax.stop_gradient(jnp.where(ratio < 0.5, rare, 0))
    jacobian = jnp.where(ratio > 1.05, jnp.sign(rare) * jnp.inf, rare)
    jacobian = jnp.where(absent[:, None] & absent, jacobian, 0)
    finite = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    reach = reachable(finite > 0)
    together = reach & reach.T

    alone = jnp.diag(jacobian)
    several = (together.sum(axis=1) > 1) & jnp.isfinite(alone)
    rates = jnp.where(several, leading_by_block(finite, together), alone)
    # Under ratio dependence, what two do together is not the sum of what each does.
    mixture = absent * (1 + generic_numbers(len(n)))
    joint = rate.change(p, n + rarity_levels().rare * mixture) / rarity_levels().rare
    gap, size = joint - matmul(finite, mixture), matmul(jnp.abs(finite), mixture)
    return Invasion(rates, together, finite, ~(absent & (size > 0) & (jnp.abs(gap) > 1e-3 * size)))


def invasion_along(rate: GrowthRate, p: Array, path: Array, period: Array) -> Array:
    """The mean of those rates round a cycle, which is given at 2^k + 1 even times.

    That of a group is its Floquet exponent, since its members' proportions lag behind the cycle.
    """
    along = jax.vmap(lambda n: invasion_at(rate, p, n))(path)
    means = along.rates[1:].mean(axis=0)
    # A cycle needs two species, and so does a group.
    if not rate.open or len(means) < 4:
        return means
    reach = reachable((along.jacobian > 0).any(axis=0))
    together = reach & reach.T
    slopes = jnp.where(together, along.jacobian, 0) * 2 * period / (len(path) - 1)
    first, middle, last = slopes[:-1:2], slopes[1::2], slopes[2::2]
    # Magnus steps of fourth order. Their exponentials are squared up from a small power.
    small = (first + 4 * middle + last) / 6 + (matmul(last, first) - matmul(first, last)) / 12
    factors = unit = jnp.eye(len(means))
    for order in (4, 3, 2, 1):
        factors = unit + matmul(small / 2**8 / order, factors)
    logs = jnp.zeros(small.shape[:2])
    for level in range(8 + len(small).bit_length() - 1):
        early, late = (slice(None),) * 2 if level < 8 else (slice(0, None, 2), slice(1, None, 2))
        factors, logs = matmul(factors[late], factors[early]), logs[late] + logs[early]
        sizes = jnp.where(together, jnp.abs(factors).max(axis=2)[:, None], 0).max(axis=2)
        sizes = jax.lax.stop_gradient(sizes)
        factors, logs = factors / sizes[..., None], logs + jnp.log(sizes)
    exponents = (logs[0] + jnp.log(leading_by_block(factors[0], together))) / period
    return jnp.where(together.sum(axis=1) > 1, exponents, means)


def subsets(count: int) -> np.ndarray:
    """Every subset of the species as a mask, from the smallest to the largest."""
    masks = (np.arange(2**count)[:, None] >> np.arange(count)) & 1 == 1
    return masks[np.argsort(masks.sum(axis=1), kind="stable")]


def reachable(feeds: Array) -> Array:
    """By i and j: whether j feeds i, directly or through others, or is i."""
    reach = feeds | np.eye(len(feeds), dtype=bool)
    for _ in range((len(feeds) - 1).bit_length()):
        reach = matmul(1.0 * reach, 1.0 * reach) > 0
    return reach


def invasion_rounding(rate: GrowthRate, p: Array, n: Array) -> Array:
    """How near to 0 the invasion rate of each absent species counts as 0."""
    if not rate.open:
        return rate.rounding(p, n)
    traces = n + rarity_levels().rare * (np.eye(len(n), dtype=bool) & (n == 0))
    return jnp.diag(jax.vmap(rate.rounding, (None, 0))(p, traces))
