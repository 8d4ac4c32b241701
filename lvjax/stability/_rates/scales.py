"""The abundances at which a model's rates change their character, whatever its units.

Far from those scales a rate is a power of each abundance, which is a straight line on log–log axes.
So the scales are where that line bends, or the rate changes sign. Searches start between them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._precision import is_double
from ..._types import Numbers
from ...models import rarity_levels
from ...solving import generic_numbers, stop_gradients
from .growth_rate import GrowthRate, Parameters

Scales = tuple[Float[Numbers, "... species"], Float[Numbers, "... species"]]
"""For each species, the least and the greatest abundance that means something to the model."""

# The second difference of log |f| that counts as a bend. On `abundance_grid`, 1 + n and 1 − n bend
# this much within a factor of about 5 from n = 1.
_BEND = 0.05
# So the ends of the range that bends are moved inward, by up to this factor.
_BREADTH = 4.0


def abundance_grid() -> Float[np.ndarray, " points"]:
    """Return abundances over all the sizes that a model might use, four to a decade."""
    decades = 30 if is_double() else 15
    return 10 ** (np.linspace(-decades, decades, 8 * decades + 1) + generic_numbers(1) / 8)


def bending_range(
    rate: GrowthRate,
    grid: Float[Numbers, " points"],
    p: Float[Numbers, "points ..."],
    n: Float[Numbers, "points species"],
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the least and greatest value on a geometric `grid` at which a rate is no power of it.

    `p` and `n` have a row for each value of the grid. Both results are NaN if no rate bends.
    """
    values = jax.vmap(rate)(p, n)
    noise = jax.vmap(rate.rounding)(p, n)
    logs = jnp.where(jnp.abs(values) > 100 * noise, jnp.log(jnp.abs(values)), jnp.nan)
    bend = jnp.abs(logs[2:] - 2 * logs[1:-1] + logs[:-2])
    changes_sign = jnp.sign(values[2:]) != jnp.sign(values[:-2])
    # Where a range's end holds p still, the bend is the range's own.
    moves = (jnp.diff(jnp.column_stack([p, n]), axis=0) != 0).any(axis=1)
    marked = (
        (jnp.isfinite(bend) & ((bend > _BEND) | changes_sign)).any(axis=1) & moves[1:] & moves[:-1]
    )
    bending = jnp.where(marked, grid[1:-1], jnp.nan)
    first, last = jnp.nanmin(bending), jnp.nanmax(bending)
    inward = jnp.minimum(jnp.sqrt(last / first), _BREADTH)
    return first * inward, last / inward


def scales_of(rate: GrowthRate, p: Parameters) -> Scales:
    """Return, for each species, the least and greatest abundance at which it bends some rate.

    In a linear model those are near the ratios r_i / A_ij. A species that bends none gets 1.
    """
    rate, p = stop_gradients((rate.written, p))
    count = len(rate.species)
    grid = jnp.asarray(abundance_grid())
    if rate.linear:
        growth, effects = rate.with_jacobian(p, jnp.zeros(count))
        usable = (jnp.abs(growth) > rate.rounding(p, jnp.zeros(count)))[:, None] & (effects != 0)
        sizes = jnp.where(usable, 0.7 * jnp.abs(growth[:, None] / effects), jnp.nan)
        low, high = jnp.nanmin(sizes, axis=0), jnp.nanmax(sizes, axis=0)
        return jnp.nan_to_num(low, nan=1.0), jnp.nan_to_num(high, nan=1.0)

    signed = np.array(rate.signed or False)

    def one_round(known: Scales, fallback: Array) -> tuple[Scales, None]:
        """Vary each species in turn, with the others at the sizes found so far, or `fallback`."""
        middle = jnp.sqrt(known[0]) * jnp.sqrt(known[1]) * (0.3 + 0.2 * generic_numbers(count))
        others = jnp.where(jnp.isnan(middle), jnp.where(signed, 1.01, fallback), middle)
        same_p = jnp.tile(p, (len(grid), *[1] * p.ndim))
        low, high = jax.lax.map(
            lambda varied: bending_range(
                rate, grid, same_p, jnp.where(varied, grid[:, None], others)
            ),
            jnp.eye(count, dtype=bool),
        )
        # Sizes found among others of an arbitrary size are only a last resort.
        wanted = (fallback < 1) | jnp.isnan(middle)
        low, high = (jnp.where(wanted, each, jnp.nan) for each in (low, high))
        return (jnp.fmin(low, known[0]), jnp.fmax(high, known[1])), None

    unknown = jnp.full(count, jnp.nan)
    rare = rarity_levels().rare if rate.open else 0.0
    low, high = jax.lax.scan(one_round, (unknown, unknown), jnp.array([rare, rare, 1.0]))[0]
    return jnp.nan_to_num(low, nan=1.0), jnp.nan_to_num(high, nan=1.0)
