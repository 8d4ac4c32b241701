"""Arrivals that are born of residents."""

import jax
import jax.numpy as jnp
from jax import Array

from ..models import Niche
from ._thinning import Living


def parent_among(living: Living, share: Array) -> Array:
    """The slot of the species that holds the individual at this `share` of them all.

    Within one kernel a loop is free, and most slots are empty.
    """

    def add(place: Array, total: Array) -> Array:
        return total + jnp.exp(living.log_abundance[place])

    zero = jnp.zeros_like(share)
    wanted = share * jax.lax.fori_loop(0, living.richness, add, zero)
    count, _ = jax.lax.while_loop(
        lambda state: (state[1] <= wanted) & (state[0] < living.richness),
        lambda state: (state[0] + 1, add(*state)),
        (jnp.int32(0), zero),
    )
    return living.slot[jnp.maximum(count - 1, 0)]


def on_the_axis(model: Niche, point: Array) -> Array:
    """A point that may have left the axis: wrapped round, or reflected at the ends."""
    if model._closed:
        return jnp.abs(point - 2 * jnp.round(point / 2))
    return point - jnp.floor(point)
