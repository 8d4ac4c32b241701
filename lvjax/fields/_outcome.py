"""From the last state of a run to its `Field`: who survives, the pattern, and the status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._types import Numbers
from ..hints import any_in_batch
from ..models import FieldModel
from ..programs import nan_derivative_if
from ..solving import (
    Status,
    StatusCode,
    stop_gradients,
    tree_where,
    with_derivatives_of,
    without_stiff_advice,
)
from ._blocks import FieldState, diagnose_field
from ._field import Field
from ._patterns import UNSETTLED, negligible_share
from ._peaks import count_peaks
from ._profile import InitialField
from ._resolution import resolution_of
from ._splitting import FieldEquation


class FinishedMarch(NamedTuple):
    """What the loop over time leaves behind."""

    equation: FieldEquation
    end: FieldState
    start: Array
    """By species and cell, the densities at t = 0."""
    frames: Array
    """The densities at each snapshot, and then at the end. They are NaN after a failure."""
    invalid: Array
    """By species, whether its parameters or its start are out of bounds."""


def field_of(
    marched: FinishedMarch,
    *,
    model: FieldModel,
    initial: InitialField,
    time: Numbers,
    snapshot_times: Numbers,
    splitting_step: Numbers | None,
    max_steps: int,
) -> Field:
    """Measure the end of a run of this `time`, and return the result of `spread`.

    `splitting_step` is the user's fixed step for `Splitting`, if any, whose stability is checked.
    """
    equation, end, start, frames, invalid = marched
    density, scale = end.block.density, end.monitor.scale
    finished = ~jnp.isnan(frames[-1, 0, 0])
    end_time = jax.lax.stop_gradient(time)
    signed = equation.space._signed
    survives = finished & ((density.mean(axis=1) > negligible_share() * scale) | signed)
    pattern, period = end.monitor.classify(density, end_time, end.is_steady, signed)
    # Peaks are counted among positive numbers, so a signed variable is shifted up.
    highest = jnp.abs(density).max(axis=1)
    peaks = count_peaks(density + 2 * (signed * highest)[:, None], scale, equation.grid)

    snapshots = stop_gradients((jnp.asarray(snapshot_times), frames))
    # What is left of a signed variable that has settled at 0 is rounding.
    visible = survives & (highest > negligible_share() * scale)
    resolution = resolution_of(
        equation, start, snapshots, (end.time, density), visible, stop_gradients(splitting_step)
    )
    code, culprit = _status_code(equation, end, finished, invalid, max_steps)
    shaped = frames.reshape(*frames.shape[:2], *equation.grid.shape)
    return Field(
        time=snapshot_times,
        density=shaped[:-1],
        final=shaped[-1],
        peaks=jnp.where(finished, peaks, 0),
        survives=survives,
        # The monitor has no derivative. That of a period is NaN, so as not to pass for 0.
        period=nan_derivative_if(
            jnp.isfinite(period), jnp.where(finished, period, jnp.nan), frames[-1].sum()
        ),
        stop_time=with_derivatives_of(end.time, finished * time),
        status=Status(jnp.where(finished, time, end.time), code, culprit, model.species),
        _pattern=jnp.where(finished, pattern, UNSETTLED),
        _resolution=resolution._replace(step=jnp.where(finished, resolution.step, jnp.inf)),
        _grid=model._grid,
        species=model.species,
        _signed=initial.signed,
        _emptied=finished & end.block.emptied,
    )


def _status_code(
    equation: FieldEquation, end: FieldState, finished: Array, invalid: Array, max_steps: int
) -> tuple[Array, Array]:
    """Return the run's `StatusCode`, and the index of the species to blame for a failure."""
    code, culprit = jax.lax.cond(
        any_in_batch(~finished),
        lambda: diagnose_field(equation, end, end.steps_taken >= max_steps),
        lambda: (jnp.int32(0), jnp.int32(0)),
    )
    code = without_stiff_advice(code, StatusCode.STALLED_IMPLICIT)
    code, culprit = tree_where(
        invalid.any(),
        (StatusCode.INVALID.value, jnp.argmax(invalid).astype(jnp.int32)),
        (code, culprit),
    )
    return jnp.where(finished, StatusCode.OK.value, code), jnp.where(finished, 0, culprit)
