"""What a run needs besides, for its derivatives to be as accurate as its values.

At rest the abundances have no error, so steps grow without bound, and a derivative through them
blows up. Reverse mode has no tangent whose error could be watched. So in both modes a **probe** is
carried along: the derivative in one irregular direction, which stirs every mode that matters.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._precision import float_info
from ..models import Kinetics, rarity_levels, with_field
from ..solving import generic_numbers, stop_gradients
from ._coordinates import Abundances
from ._spans import Conditions


class Sensitivity(eqx.Module):
    """A probe is relative to the abundance of a living species, and absolute for an absent one."""

    direction: list[Array | None]
    """For each leaf of the model that is varied."""
    at_zero: bool = eqx.field(static=True)
    """Whether an abundance that is 0 may be varied."""

    @staticmethod
    def of(kinetics: Kinetics, varied: Sequence[bool], at_zero: bool) -> "Sensitivity":
        """`varied` has an entry for each of the model's arrays."""
        leaves = stop_gradients(jax.tree.leaves(eqx.filter(kinetics.model, eqx.is_array)))
        direction = [
            jnp.where(leaf == 0, 1, leaf) * (0.5 + generic_numbers(i + 1, *leaf.shape)[i])
            if moves
            else None
            for i, (leaf, moves) in enumerate(zip(leaves, varied, strict=True))
        ]
        return Sensitivity(direction, at_zero)

    def stirred(self, probe: Any, before: Abundances, after: Abundances) -> Array:
        """After a stop or a switch, where any derivative may begin a new transient."""
        push = (1 + generic_numbers(len(probe))) / 2 * (-1) ** np.arange(len(probe))
        probe = jnp.where(before.alive == after.alive, probe, 0)
        return probe + jnp.where(
            after.alive, push, self.at_zero * rarity_levels().top * jnp.abs(push)
        )

    def follow(
        self, attempt: Callable[[Any, Conditions], Any], state: Any, conditions: Conditions
    ) -> tuple[Any, Array, Array]:
        """A step that is tried, the probe after it, and the relative error of that."""
        before, coordinates, probe = state.point, conditions.coordinates, state.probe
        varied = [way is not None for way in self.direction]
        arrays, rest = eqx.partition(conditions.kinetics.model, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        def step(moving: list[Any], logs: Array, linear_part: Any) -> tuple[Any, Any]:
            model = eqx.combine(structure.unflatten(eqx.combine(moving, leaves)), rest)
            point = before._replace(logs=logs, linear_part=linear_part)
            shifted = with_field(conditions, ("kinetics", "model"), model)
            tried = attempt(state._replace(point=point), shifted)
            return (coordinates.of(point), tried.reached, tried.error), tried

        numbers = eqx.filter(leaves, varied), before.logs, before.linear_part
        linear_part = None if before.linear_part is None else jnp.where(before.alive, 0, probe)
        ways = self.direction, jnp.where(before.alive, probe, 0), linear_part
        values, changes, tried = jax.jvp(step, numbers, ways, has_aux=True)
        (start, end, _), (first, last, error), coordinates = stop_gradients(
            (values, changes, coordinates)
        )
        after = coordinates.point(end)
        change = jax.jvp(lambda z: _values(coordinates.point(z)), (end,), (last,))[1]
        probe = jnp.nan_to_num(jnp.where(after.alive, *change), posinf=0, neginf=0)
        size = jnp.where(before.alive, jnp.abs(state.probe), 0).max(initial=1)
        own = jnp.maximum(jnp.abs(first), jnp.abs(last))
        sizes = jnp.where(before.alive, size * coordinates.sizes(start, end), own)
        watched = before.alive | ((jnp.abs(state.probe) > rarity_levels().bottom) & (own > 0))
        missed = jnp.where(watched & jnp.isfinite(error), jnp.abs(error) / sizes, 0).max()
        # A probe that had faded to nothing would not feel a step that is unstable.
        phase = 0.3819 * state.steps + generic_numbers(len(probe))
        hum = 128 * float_info().eps * size * (phase - jnp.round(phase))
        probe = jnp.clip(probe + jnp.where(after.alive, hum, 0), -_largest(), _largest())
        return tried, probe, missed


def _values(point: Abundances) -> tuple[Array, Array]:
    return point.logs, jnp.zeros_like(
        point.logs
    ) if point.linear_part is None else point.linear_part


def _largest() -> float:
    return float(float_info().max) ** 0.3


def bounded(before: Abundances, point: Abundances, probe: Array) -> Abundances:
    """The derivative by an absent invader has no bound. Infinite, it would spoil the rest."""
    if point.linear_part is None:
        return point
    linear_part = jnp.where(jnp.abs(probe) < _largest(), point.linear_part, before.linear_part)
    return point._replace(linear_part=jnp.where(point.alive | (probe == 0), 0, linear_part))
