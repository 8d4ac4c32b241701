"""The state of a field's run between blocks of equal steps, and the control of the step size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._precision import float_info
from .._types import Numbers
from ..solving import Stops, TimeWindow, diagnose, log_ceiling, safe_log
from ._arrays import ByCell, BySpecies, SignedRows
from ._patterns import PatternMonitor, negligible_share
from ._splitting import FieldEquation, FrozenGrowth, splitting_error
from ._steady_state import Stillness

# The usual controller for a method of second order: its safety factor, and the limits on a change.
_SAFETY, _MIN_FACTOR, _MAX_FACTOR = 0.85, 0.2, 4
# A step that meets the tolerance is lengthened only if it gains more than this factor.
_LEAST_GAIN = 1.15


class StepBlock(NamedTuple):
    """The record of one block of equal steps."""

    time: Array
    """The start of the block, and the end of each step."""
    density: Array
    """By species and cell, the densities at the end of the block, after any disturbance there."""
    path: Array | None
    """For snapshots: the densities at each time; or on a large grid, at the first alone."""
    window: TimeWindow
    """The times that the model was allowed to see."""
    probe_values: Array
    """The density in the monitor's cell after each step."""
    error: Array
    """The `step_error`; or 0 if the step is fixed."""
    emptied: Array
    """By species, whether it has been held at 0 somewhere."""


class FieldState(NamedTuple):
    """What the loop carries from one block to the next."""

    block: StepBlock
    """The last block that was accepted."""
    step: Array
    """The size of step to try next."""
    steps_taken: Array
    monitor: PatternMonitor
    stillness: Stillness
    is_steady: Array
    """Whether the field has reached a stable steady state, which ends the steps."""
    past_switch: Array
    """A time that is surely past the model's last switch."""
    next_disturbance: Array | None
    """How many disturbances have struck; or None, if there are none."""

    @property
    def time(self) -> Array:
        return self.block.time[-1]

    @property
    def is_bounded(self) -> Array:
        return safe_log(jnp.abs(self.block.density).max()) <= log_ceiling()


def density_at(state: FieldState, time: Array) -> ByCell:
    """Interpolate the densities linearly within the last block. Past it, return its last ones."""
    times, density, path = state.block.time, state.block.density, state.block.path
    if path is None:
        return density
    right = jnp.clip((times < time).sum(), 1, len(times) - 1)
    span = times[right] - times[right - 1]
    fraction = jnp.clip((time - times[right - 1]) / jnp.where(span > 0, span, 1), 0, 1)
    return jnp.where(
        time < state.time, (1 - fraction) * path[right - 1] + fraction * path[right], density
    )


def apply_disturbance(
    state: FieldState, stops: Stops, end: Array, signed: SignedRows
) -> FieldState:
    """Return the state after the next disturbance, in a run that lasts until `end`."""
    index = state.next_disturbance
    assert index is not None
    factor = jnp.asarray(stops.factor)[index, :, None]
    addition = jnp.asarray(stops.addition)[index, :, None]
    density = state.block.density * factor + addition
    # What is left of a stock that was taken whole is rounding.
    taken_whole = density < 8 * float_info().eps * jnp.maximum(-addition, 0)
    density = jnp.where(taken_whole & ~signed, 0, density)
    progress = state.time / jnp.where(end > 0, end, 1)
    return state._replace(
        block=state.block._replace(density=density),
        monitor=state.monitor.after_disturbance(*jax.lax.stop_gradient((progress, density))),
        next_disturbance=index + 1,
    )


def step_error(
    equation: FieldEquation,
    ends: tuple[ByCell, ByCell],
    growth: FrozenGrowth,
    correction: ByCell,
    step: Array,
    scale: BySpecies,
) -> Array:
    """Return a step's error, as a share of a species' own densities at the `ends` of its block.

    It is the greater of two errors: that of freezing the rates, and that of splitting growth from
    diffusion. `correction` is the most by which a step of the block corrected its own prediction.
    """
    underflow = float_info().tiny / float_info().eps ** 2
    # A signed variable that settles at 0 is left with nothing but rounding.
    floor = underflow + negligible_share() * scale * equation.signed[:, 0]
    start, end = map(jnp.abs, ends)
    # The correction to the prediction goes as the square of the step, and the error as its cube.
    of_freezing = (correction.max(axis=1) / (jnp.maximum(start, end).max(axis=1) + floor)) ** 1.5
    difference = jnp.abs(splitting_error(equation, ends[1], growth, step)).sum(axis=1)
    of_splitting = difference / (end.sum(axis=1) + floor * end.shape[1])
    return jnp.maximum(of_freezing, of_splitting).max()


def next_field_step(step: Array, taken: Array, longest: Numbers, error_ratio: Array) -> Array:
    """Return the next step, after steps of length `taken` with this error over the tolerance.

    It changes only when it must, or gains much: each change shifts a steady pattern a little.
    """
    factor = jnp.clip(_SAFETY * error_ratio ** (-1 / 3), _MIN_FACTOR, _MAX_FACTOR)
    wanted = jnp.minimum(taken * factor, longest)
    return jnp.where((error_ratio > 1) | (wanted > _LEAST_GAIN * step), wanted, step)


def diagnose_field(
    equation: FieldEquation, end: FieldState, out_of_steps: Array
) -> tuple[Array, Array]:
    """Return the status code of a run that could not go on, and the species to blame."""
    density = end.block.density
    highest = jnp.abs(density).max(axis=1)

    def rates_then_nudge(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        time, density = state
        rate, _inflow = equation.reaction(time, density, equation.average(density))
        rate = jnp.where((density == 0) | (rate == -jnp.inf), 0, rate)
        tiny_step = 256 * float_info().eps * (time + 1 / (jnp.abs(rate).max() + 1e-30))
        fastest = jnp.where(jnp.isfinite(rate).all(axis=1), rate.max(axis=1), jnp.nan)
        return (time + tiny_step, density * (1 + tiny_step * rate)), fastest

    # A rate that turns undefined halts the steps just short of that, so look a tiny step ahead too.
    _, (now, ahead) = jax.lax.scan(rates_then_nudge, (end.time, density), length=2)
    rate = jnp.where(jnp.isfinite(now).all() & ~jnp.isfinite(ahead), ahead, now)
    return diagnose(safe_log(highest), rate, highest > 0, end.time, out_of_steps)
