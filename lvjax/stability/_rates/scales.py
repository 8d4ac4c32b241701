"""The abundances at which a model's rates change their character, whatever its units."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._precision import is_double
from ...models import rarity_levels
from ...solving import generic_numbers, stop_gradients
from .growth_rate import GrowthRate

Scales = tuple[Array, Array]
# On `abundance_grid`, 1 + n and 1 − n bend this much within a factor of about 5 from n = 1.
_BEND, _BREADTH = 0.05, 4.0


def abundance_grid() -> np.ndarray:
    """Abundances over all the sizes that a model might use, four to a decade."""
    decades = 30 if is_double() else 15
    return 10 ** (np.linspace(-decades, decades, 8 * decades + 1) + generic_numbers(1) / 8)


def bends(rate: GrowthRate, grid: Array, p: Array, n: Array) -> Scales:
    """The first and last place on a geometric `grid` where some rate stops being a power of it.

    `p` and `n` have a row for each place. Both results are NaN if there is no such place.
    """
    values, noise = jax.vmap(rate)(p, n), jax.vmap(rate.rounding)(p, n)
    logs = jnp.where(jnp.abs(values) > 100 * noise, jnp.log(jnp.abs(values)), jnp.nan)
    bend = jnp.abs(logs[2:] - 2 * logs[1:-1] + logs[:-2])
    turns = jnp.sign(values[2:]) != jnp.sign(values[:-2])
    # Where a range's end holds p still, the bend is the range's own.
    moves = (jnp.diff(jnp.column_stack([p, n]), axis=0) != 0).any(axis=1)
    marked = (jnp.isfinite(bend) & ((bend > _BEND) | turns)).any(axis=1) & moves[1:] & moves[:-1]
    places = jnp.where(marked, grid[1:-1], jnp.nan)
    first, last = jnp.nanmin(places), jnp.nanmax(places)
    inward = jnp.minimum(jnp.sqrt(last / first), _BREADTH)
    return first * inward, last / inward


def scales_of(rate: GrowthRate, p: Array) -> Scales:
    """For each species, the least and the greatest abundance that means something to the model."""
    rate, p = stop_gradients((rate.written, p))
    count, grid = len(rate.species), jnp.asarray(abundance_grid())
    if rate.linear:
        growth, effects = rate.with_jacobian(p, jnp.zeros(count))
        usable = (jnp.abs(growth) > rate.rounding(p, jnp.zeros(count)))[:, None] & (effects != 0)
        sizes = jnp.where(usable, 0.7 * jnp.abs(growth[:, None] / effects), jnp.nan)
        low, high = jnp.nanmin(sizes, axis=0), jnp.nanmax(sizes, axis=0)
        return jnp.nan_to_num(low, nan=1.0), jnp.nan_to_num(high, nan=1.0)

    signed = np.array(rate.signed or False)

    def one_round(known: Scales, unknown: Array) -> tuple[Scales, None]:
        """Each species in turn, among the others at the sizes found so far."""
        middle = jnp.sqrt(known[0]) * jnp.sqrt(known[1]) * (0.3 + 0.2 * generic_numbers(count))
        others, same = (
            jnp.where(jnp.isnan(middle), jnp.where(signed, 1.01, unknown), middle),
            jnp.tile(p, (len(grid), *[1] * p.ndim)),
        )
        low, high = jax.lax.map(
            lambda own: bends(rate, grid, same, jnp.where(own, grid[:, None], others)),
            jnp.eye(count, dtype=bool),
        )
        # Sizes found among others of an arbitrary size are only a last resort.
        wanted = (unknown < 1) | jnp.isnan(middle)
        low, high = (jnp.where(wanted, each, jnp.nan) for each in (low, high))
        return (jnp.fmin(low, known[0]), jnp.fmax(high, known[1])), None

    nothing, few = jnp.full(count, jnp.nan), rarity_levels().rare * rate.open
    low, high = jax.lax.scan(one_round, (nothing, nothing), jnp.array([few, few, 1.0]))[0]
    return jnp.nan_to_num(low, nan=1.0), jnp.nan_to_num(high, nan=1.0)
