"""Where each species would rest if it were alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...compiling import quick_jit
from ...models import Model
from ...solving import bisect, implicit_root
from .._rates.filippov import resting
from .._rates.growth_rate import GrowthRate, SpeciesOption, rate_in_time
from .._rates.scales import abundance_grid


def capacities(rate: GrowthRate, p: Array) -> tuple[Array, Array]:
    """Where each species rests alone, or 0; and whether it comes there from any abundance."""
    count = len(rate.species)
    empty = jnp.zeros(count)
    if rate.linear:
        growth, effects = rate.with_jacobian(p, empty)
        own, grows = jnp.diag(effects), growth > rate.rounding(p, empty)
        limited = (own < 0) | (~grows & (own <= 0) & (growth < 0))
        return jnp.where(grows & (own < 0), -growth / jnp.where(own < 0, own, -1), 0), limited

    def alone(index: Array) -> tuple[Array, Array]:
        def own(size: Array, rate: GrowthRate = rate.written) -> Array:
            return rate(p, empty.at[index].set(size))[index]

        grid = jnp.asarray(abundance_grid())
        grows = jax.vmap(own)(grid) > 0
        falls = grows[:-1] & ~grows[1:]
        last = len(falls) - 1 - jnp.argmax(falls[::-1])
        size = bisect(lambda n: ~(own(n) > 0), grid[last], grid[last + 1], 54).middle
        size = implicit_root(
            lambda n: jnp.where(falls.any(), own(n, resting(rate)), n - size), size
        )
        return jnp.where(falls.any(), size, 0), ~(grows[1:] & ~grows[:-1]).any() & ~grows[-1]

    return jax.vmap(alone)(jnp.arange(count))


def capacities_in_time(model: Model, species: SpeciesOption, times: np.ndarray) -> np.ndarray:
    """Capacities by time and species; NaN for one that cannot live alone, or has no limit."""
    levels = np.asarray(_at_each(rate_in_time(model, species), times))
    return np.where(levels > 0, levels, np.nan)


@quick_jit
def _at_each(rate: GrowthRate, times: Array) -> Array:
    return jax.lax.map(lambda time: capacities(rate, time)[0], times)
