"""From the last state of a run to its `Field`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..hints import any_in_batch
from ..programs import nan_derivative_if
from ..solving import (
    Status,
    StatusCode,
    stop_gradients,
    tree_where,
    with_derivatives_of,
    without_stiff_advice,
)
from ._blocks import FieldState, field_failure
from ._field import Field
from ._patterns import negligible
from ._peaks import count_peaks
from ._resolution import resolution_of
from ._splitting import Equation, Splitting


def field_of(
    job: Any, equation: Equation, end: FieldState, start: Array, frames: Array, invalid: Array
) -> Field:
    """`frames` holds the snapshots, and then the end. `invalid` marks species with bad numbers."""
    density, unit = end.block.density, end.monitor.unit
    finished, time = ~jnp.isnan(frames[-1, 0, 0]), jax.lax.stop_gradient(job.time)
    signed = equation.space._signed
    survives = finished & ((density.mean(axis=1) > negligible() * unit) | signed)
    pattern, period = end.monitor.verdict(density, time, end.at_rest, signed)
    # Peaks are counted among positive numbers.
    top = jnp.abs(density).max(axis=1)
    peaks = count_peaks(density + 2 * (signed * top)[:, None], unit, equation.grid)
    step = job.step if isinstance(job.solver, Splitting) else None
    shots = stop_gradients((jnp.asarray(job.snapshots), frames))
    # What is left of a signed variable that has settled at 0 is rounding.
    shown = survives & (top > negligible() * unit)
    resolution = resolution_of(
        equation, start, shots, (end.time, density), shown, stop_gradients(step)
    )
    code, culprit = jax.lax.cond(
        any_in_batch(~finished),
        lambda: field_failure(equation, end, end.steps >= job.max_steps),
        lambda: (jnp.int32(0), jnp.int32(0)),
    )
    code = without_stiff_advice(code, StatusCode.STALLED_IMPLICIT)
    code, culprit = tree_where(
        invalid.any(),
        (StatusCode.INVALID.value, jnp.argmax(invalid).astype(jnp.int32)),
        (code, culprit),
    )
    code, culprit = jnp.where(finished, StatusCode.OK.value, code), jnp.where(finished, 0, culprit)
    shaped = frames.reshape(*frames.shape[:2], *equation.grid.shape)
    return Field(
        job.snapshots,
        shaped[:-1],
        shaped[-1],
        jnp.where(finished, peaks, 0),
        survives,
        nan_derivative_if(
            jnp.isfinite(period), jnp.where(finished, period, jnp.nan), frames[-1].sum()
        ),
        with_derivatives_of(end.time, finished * job.time),
        Status(jnp.where(finished, job.time, end.time), code, culprit, job.species),
        jnp.where(finished, pattern, 0),
        resolution._replace(step=jnp.where(finished, resolution.step, jnp.inf)),
        job.model._grid,
        job.species,
        job.start.signed,
        finished & end.block.emptied,
    )
