"""Whether a field has reached a stable steady state, so that its run can stop early.

There are two tests. `Stillness` tracks how long no cell has moved. Once that is long enough,
`withstands_perturbation` runs a slightly perturbed copy, to see that the state is stable.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .._precision import Tolerance, float_info
from ..solving import tree_where
from ._arrays import ByCell, BySpecies, SignedRows
from ._patterns import rounding_noise

# The least relative change that counts as movement, if the floats can tell it from rounding.
_LEAST_MOVEMENT = 1e-11
# The relative size of the trial perturbation: far above rounding, and still linear. It is 5.5e-7.
_PERTURBATION = Tolerance(0.4)


class Stillness(NamedTuple):
    """For how long the field has stayed at `anchor`, to within a hundred times its rounding."""

    anchor: Array
    """By species and cell, the densities when the field last moved."""
    since: Array
    """The time at which it last moved."""
    blocks: Array
    """The blocks of steps since then."""
    earliest_trial: Array
    """Stability is not tried before this time."""

    def after_block(
        self, time: Array, density: ByCell, scale: BySpecies, signed: SignedRows
    ) -> "Stillness":
        """Count one more still block, or start again if the field has moved."""
        change = density - self.anchor
        underflow = float_info().tiny / float_info().eps
        least = max(_LEAST_MOVEMENT, 10 * rounding_noise())
        # A rise counts however rare the species is there, since that is how an invasion starts.
        risen = (change > least * self.anchor + underflow) & ~signed
        moved = (risen | (jnp.abs(change) > least * scale[:, None])).any()
        continued = self._replace(blocks=self.blocks + 1)
        restarted = Stillness(density, time, 0 * self.blocks, self.earliest_trial)
        return tree_where(moved, restarted, continued)

    def has_lasted(self, time: Array, end: Array) -> Array:
        """Whether the field has been still for long enough to try its stability."""
        long_enough = time - self.since >= jnp.maximum(time / 16, end / 1000)
        return (self.blocks >= 2) & long_enough & (time >= self.earliest_trial)


class _PerturbedCopy(NamedTuple):
    """The state of the trial run."""

    density: Array
    solver_state: PyTree
    speed: Array
    """The greatest change over the last block, as a share of that species' scale."""
    slowest: Array
    """The least speed so far."""
    blocks: Array


def withstands_perturbation(
    density: ByCell,
    scale: BySpecies,
    signed: SignedRows,
    start_solver: Callable[[Array], PyTree],
    take_block: Callable[[Array, PyTree], tuple[Array, PyTree]],
    block_duration: Array,
    remaining_time: Array,
) -> Array:
    """Whether a copy of a still field, slightly perturbed, calms down again.

    A symmetric field can sit on an instability that rounding has hardly seeded. To show in the
    time that remains it must grow 1e10-fold, and so twentyfold in the eighth of it that is tried.
    `start_solver` gives the solver's state for some densities, and `take_block` advances both.
    """
    size = _PERTURBATION()
    # A chirp holds every wavelength, and needs no random key.
    chirp = jnp.sin(2.399 * jnp.arange(float(density.size)) ** 2).reshape(density.shape)
    # Any such instability alone would move the field faster than this.
    calm_speed = 0.05 * size * block_duration / remaining_time

    def is_undecided(copy: _PerturbedCopy) -> Array:
        has_time = copy.blocks < jnp.maximum(remaining_time / 8 / block_duration, 4)
        return has_time & (copy.speed > calm_speed) & (copy.speed <= 3 * copy.slowest)

    def advance(copy: _PerturbedCopy) -> _PerturbedCopy:
        after, solver_state = take_block(copy.density, copy.solver_state)
        speed = (jnp.abs(after - copy.density).max(axis=1) / jnp.where(scale > 0, scale, 1)).max()
        slowest = jnp.minimum(copy.slowest, speed)
        return _PerturbedCopy(after, solver_state, speed, slowest, copy.blocks + 1)

    perturbed = density + size * chirp * jnp.where(signed, scale[:, None], density)
    infinity = jnp.full((), jnp.inf)
    start = _PerturbedCopy(perturbed, start_solver(perturbed), infinity, infinity, jnp.int32(0))
    end = jax.lax.while_loop(is_undecided, advance, start)
    return end.speed <= end.slowest
