"""Arrivals that are born of residents: who the parent is, and where the mutant lands."""

import jax
import jax.numpy as jnp
from jax import Array

from ..models import Niche
from ._between_events import Living


def choose_parent(living: Living, quantile: Array) -> Array:
    """Return the slot of a species chosen in proportion to abundance, by a uniform `quantile`.

    This is inverse transform sampling. It is written as loops over the living, since within one
    kernel a loop is free, and most slots are empty.
    """

    def add_species(index: Array, total: Array) -> Array:
        return total + jnp.exp(living.log_abundance[index])

    zero = jnp.zeros_like(quantile)
    target = quantile * jax.lax.fori_loop(0, living.richness, add_species, zero)

    def is_short_of_target(state: tuple[Array, Array]) -> Array:
        count, total = state
        return (total <= target) & (count < living.richness)

    def count_one_more(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, total = state
        return count + 1, add_species(count, total)

    count, _ = jax.lax.while_loop(is_short_of_target, count_one_more, (jnp.int32(0), zero))
    return living.slot[jnp.maximum(count - 1, 0)]


def fold_onto_axis(model: Niche, point: Array) -> Array:
    """Bring a point back into [0, 1]: by wrapping it round, or by reflecting it at closed ends."""
    if model._closed:
        return jnp.abs(point - 2 * jnp.round(point / 2))
    return point - jnp.floor(point)
