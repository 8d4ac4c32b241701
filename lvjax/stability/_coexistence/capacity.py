"""Carrying capacities: the abundance at which each species would settle if it were alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..._types import Numbers
from ...compiling import quick_jit
from ...models import Model
from ...solving import bisect, implicit_root
from .._rates.filippov import with_sliding_states
from .._rates.growth_rate import GrowthRate, Parameters, SpeciesOption, rate_in_time
from .._rates.scales import abundance_grid


def capacities(
    rate: GrowthRate, p: Parameters
) -> tuple[Float[Array, " species"], Bool[Array, " species"]]:
    """Return each species' equilibrium alone, or 0; and whether it goes there from any abundance.

    In a nonlinear model that is the highest abundance at which its growth rate turns negative. A
    grid brackets it, and bisection finds it.
    """
    count = len(rate.species)
    empty = jnp.zeros(count)
    if rate.linear:
        growth, effects = rate.with_jacobian(p, empty)
        own = jnp.diag(effects)
        grows = growth > rate.rounding(p, empty)
        limited = (own < 0) | (~grows & (own <= 0) & (growth < 0))
        return jnp.where(grows & (own < 0), -growth / jnp.where(own < 0, own, -1), 0), limited

    def capacity_of(index: Array) -> tuple[Array, Array]:
        def growth_alone(size: Array, rate: GrowthRate = rate.written) -> Array:
            return rate(p, empty.at[index].set(size))[index]

        grid = jnp.asarray(abundance_grid())
        grows = jax.vmap(growth_alone)(grid) > 0
        turns_negative = grows[:-1] & ~grows[1:]
        last = len(turns_negative) - 1 - jnp.argmax(turns_negative[::-1])
        root = bisect(lambda n: ~(growth_alone(n) > 0), grid[last], grid[last + 1], 54).middle
        # The root may be held on a switch, so its derivatives come from the sliding rate.
        size = implicit_root(
            lambda n: jnp.where(
                turns_negative.any(), growth_alone(n, with_sliding_states(rate)), n - root
            ),
            root,
        )
        capacity = jnp.where(turns_negative.any(), size, 0)
        # It is limited unless its rate ever turns positive, as by an Allee effect, or stays so.
        return capacity, ~(grows[1:] & ~grows[:-1]).any() & ~grows[-1]

    return jax.vmap(capacity_of)(jnp.arange(count))


def capacities_in_time(
    model: Model, species: SpeciesOption, times: Float[Numbers, " times"]
) -> Float[np.ndarray, "times species"]:
    """Return the capacities at each time; NaN for a species that cannot live, or has no limit."""
    levels = np.asarray(_capacities_at_times(rate_in_time(model, species), times))
    return np.where(levels > 0, levels, np.nan)


@quick_jit
def _capacities_at_times(rate: GrowthRate, times: Array) -> Array:
    return jax.lax.map(lambda time: capacities(rate, time)[0], times)
