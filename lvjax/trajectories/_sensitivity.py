"""Error control for the derivatives of a run, so that they are as accurate as its values.

At an equilibrium the abundances have no error, so steps grow without bound, and a derivative
through them blows up. Reverse mode has no tangent whose error could be watched. So in both modes a
**probe** is carried along: the tangent in one irregular direction, which excites every mode that
matters. Its error limits the step, as that of the abundances does.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._precision import float_info
from .._types import Numbers
from ..models import Kinetics, rarity_levels, with_field
from ..solving import generic_numbers, stop_gradients
from ._coordinates import Abundances
from ._spans import SolverStep, StepEquation
from ._state import IntegratorState

# Each step adds a dither to the probe, of this many roundings from peak to peak. Its phase moves on
# by about the golden angle, in turns, so that it falls into no short cycle.
_DITHER_ROUNDINGS = 128
_DITHER_PHASE_STEP = 0.3819


class Sensitivity(eqx.Module):
    """The direction in parameter space along which a run carries its probe.

    The probe is a tangent of log abundance for a living species, and of abundance for the absent.
    """

    direction: list[Array | None]
    """A tangent for each array of the model that is varied, and None for the others."""
    at_zero: bool = eqx.field(static=True)
    """Whether an abundance that is 0 may be varied."""

    @staticmethod
    def of(kinetics: Kinetics, varied: Sequence[bool], at_zero: bool) -> "Sensitivity":
        """Choose an irregular direction. `varied` has a flag for each of the model's arrays."""
        leaves = stop_gradients(jax.tree.leaves(eqx.filter(kinetics.model, eqx.is_array)))

        def tangent(i: int, leaf: Array) -> Array:
            # The shape is the seed, so the first axis gives each leaf numbers of its own.
            return jnp.where(leaf == 0, 1, leaf) * (0.5 + generic_numbers(i + 1, *leaf.shape)[i])

        pairs = enumerate(zip(leaves, varied, strict=True))
        return Sensitivity(
            [tangent(i, leaf) if flag else None for i, (leaf, flag) in pairs], at_zero
        )

    def excite(
        self, probe: Numbers, before: Abundances, after: Abundances
    ) -> Float[Array, " species"]:
        """Perturb the probe after a stop or a switch, where a derivative may begin a transient."""
        perturbation = (1 + generic_numbers(len(probe))) / 2 * (-1) ** np.arange(len(probe))
        # The probe of a species that came or went has changed its meaning.
        probe = jnp.where(before.alive == after.alive, probe, 0)
        trace = rarity_levels().top if self.at_zero else 0.0
        return probe + jnp.where(after.alive, perturbation, trace * jnp.abs(perturbation))

    def try_step(
        self,
        try_step: Callable[[IntegratorState, StepEquation], SolverStep],
        state: IntegratorState,
        equation: StepEquation,
    ) -> tuple[SolverStep, Float[Array, " species"], Float[Array, ""]]:
        """Call `try_step` under `jax.jvp`, with the probe for a tangent.

        Returns:
            The step, the probe at its end, and the relative error of that probe.
        """
        before, probe = state.point, state.probe
        assert probe is not None
        arrays, static = eqx.partition(equation.kinetics.model, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        def step(
            parameters: list[Array | None], logs: Array, linear_part: Array | None
        ) -> tuple[tuple[Array, Array, Array], SolverStep]:
            model = eqx.combine(structure.unflatten(eqx.combine(parameters, leaves)), static)
            point = before._replace(logs=logs, linear_part=linear_part)
            varied_equation = with_field(equation, ("kinetics", "model"), model)
            trial = try_step(state._replace(point=point), varied_equation)
            return (equation.coordinates.encode(point), trial.reached, trial.error), trial

        varied = [tangent is not None for tangent in self.direction]
        primals = eqx.filter(leaves, varied), before.logs, before.linear_part
        of_absent = None if before.linear_part is None else jnp.where(before.alive, 0, probe)
        tangents = self.direction, jnp.where(before.alive, probe, 0), of_absent
        values, changes, trial = jax.jvp(step, primals, tangents, has_aux=True)
        values, changes, coordinates = stop_gradients((values, changes, equation.coordinates))
        start, end, _ = values
        start_tangent, end_tangent, error = changes

        after = coordinates.decode(end)
        if_alive, if_absent = jax.jvp(
            lambda z: _logs_and_linear_part(coordinates.decode(z)), (end,), (end_tangent,)
        )[1]
        new_probe = jnp.nan_to_num(jnp.where(after.alive, if_alive, if_absent), posinf=0, neginf=0)

        # The living share one scale of error, which is at least 1. Each absent species has its own.
        shared_scale = jnp.where(before.alive, jnp.abs(probe), 0).max(initial=1)
        own_scale = jnp.maximum(jnp.abs(start_tangent), jnp.abs(end_tangent))
        scales = jnp.where(
            before.alive, shared_scale * coordinates.error_scales(start, end), own_scale
        )
        watched = before.alive | ((jnp.abs(probe) > rarity_levels().bottom) & (own_scale > 0))
        worst = jnp.where(watched & jnp.isfinite(error), jnp.abs(error) / scales, 0).max()

        # A probe that had faded to nothing would not show that a step is unstable.
        phase = _DITHER_PHASE_STEP * state.steps + generic_numbers(len(new_probe))
        dither = _DITHER_ROUNDINGS * float_info().eps * shared_scale * (phase - jnp.round(phase))
        new_probe = new_probe + jnp.where(after.alive, dither, 0)
        return trial, jnp.clip(new_probe, -_largest_probe(), _largest_probe()), worst


def _logs_and_linear_part(point: Abundances) -> tuple[Array, Array]:
    linear_part = jnp.zeros_like(point.logs) if point.linear_part is None else point.linear_part
    return point.logs, linear_part


def _largest_probe() -> float:
    """The cap on a probe, far enough below overflow that products of three still fit."""
    return float(float_info().max) ** 0.3


def cap_invader_tangents(
    before: Abundances, after: Abundances, probe: Float[Array, " species"]
) -> Abundances:
    """Return `after`, with an absent species' tangent frozen once its probe has reached the cap.

    The derivative by an absent invader grows without bound. If infinite, it would spoil the rest.
    """
    if after.linear_part is None or before.linear_part is None:
        return after
    below_cap = jnp.abs(probe) < _largest_probe()
    linear_part = jnp.where(below_cap, after.linear_part, before.linear_part)
    return after._replace(linear_part=jnp.where(after.alive | (probe == 0), 0, linear_part))
