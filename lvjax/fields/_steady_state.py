"""Whether a field has come to rest for good, so that its run can stop early."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._precision import float_info
from ..solving import tree_where
from ._patterns import rounding


class Rest(NamedTuple):
    """Since when the field has stayed at `anchor`, to within a hundred times its rounding."""

    anchor: Array
    since: Array
    blocks: Array
    earliest: Array
    """No rest counts before this time."""

    def after(self, time: Array, density: Array, unit: Array, signed: np.ndarray) -> "Rest":
        """A rise counts however rare the species is there, since that is how an invasion starts."""
        change, floor = density - self.anchor, float_info().tiny / float_info().eps
        least = max(1e-11, 10 * rounding())
        risen = (change > least * self.anchor + floor) & ~signed
        moved = (risen | (jnp.abs(change) > least * unit[:, None])).any()
        kept = self._replace(blocks=self.blocks + 1)
        return tree_where(moved, Rest(density, time, 0 * self.blocks, self.earliest), kept)

    def has_lasted(self, time: Array, end: Array) -> Array:
        long = time - self.since >= jnp.maximum(time / 16, end / 1000)
        return (self.blocks >= 2) & long & (time >= self.earliest)


def withstands_perturbation(
    density: Array,
    unit: Array,
    signed: np.ndarray,
    prepare: Callable[[Array], Any],
    advance: Callable[[Array, Any], tuple[Array, Any]],
    duration: Array,
    remaining: Array,
) -> Array:
    """Whether a copy of a resting field, slightly disturbed, calms down again.

    A symmetric field can rest on an instability that rounding has hardly seeded. To show in the
    time that remains it must grow 1e10-fold, and so twentyfold in the eighth of it that is tried.
    `prepare` gives the solver's state, and `advance` covers one `duration`.
    """
    size = float(float_info().eps) ** 0.4
    chirp = jnp.sin(2.399 * jnp.arange(float(density.size)) ** 2).reshape(density.shape)
    # Any such instability alone would move the field faster than this.
    calm = 0.05 * size * duration / remaining

    def going(state: tuple[Any, ...]) -> Array:
        *_, speed, slowest, blocks = state
        early = blocks < jnp.maximum(remaining / 8 / duration, 4)
        return early & (speed > calm) & (speed <= 3 * slowest)

    def block(state: tuple[Any, ...]) -> tuple[Any, ...]:
        before, memory, _, slowest, blocks = state
        after, memory = advance(before, memory)
        speed = (jnp.abs(after - before).max(axis=1) / jnp.where(unit > 0, unit, 1)).max()
        return after, memory, speed, jnp.minimum(slowest, speed), blocks + 1

    pushed = density + size * chirp * jnp.where(signed, unit[:, None], density)
    endless = jnp.full((), jnp.inf)
    start = pushed, prepare(pushed), endless, endless, jnp.int32(0)
    *_, speed, slowest, _ = jax.lax.while_loop(going, block, start)
    return speed <= slowest
