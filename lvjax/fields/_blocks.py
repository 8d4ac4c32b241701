"""A block of equal steps of a field: its record, its error, and why it may fail."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._precision import float_info
from .._types import Numbers
from ..solving import Stops, TimeWindow, diagnose, log_ceiling, safe_log
from ._patterns import Monitor, negligible
from ._splitting import Equation, Growth, splitting_error
from ._steady_state import Rest


class Block(NamedTuple):
    time: Array
    """Its start, and the end of each step."""
    density: Array
    """At its end, after any disturbance there."""
    path: Array | None
    """For snapshots: the densities at each time; or on a large grid, at the first alone."""
    window: TimeWindow
    probed: Array
    error: Array
    emptied: Array
    """The species that were held at 0 somewhere."""


class FieldState(NamedTuple):
    block: Block
    """The last one that was accepted."""
    step: Array
    steps: Array
    monitor: Monitor
    rest: Rest
    at_rest: Array
    since: Array
    """A time that is surely past the last switch."""
    next_stop: Array | None
    """How many disturbances have struck; or None, if there are none."""

    @property
    def time(self) -> Array:
        return self.block.time[-1]

    @property
    def is_bounded(self) -> Array:
        return safe_log(jnp.abs(self.block.density).max()) <= log_ceiling()


def density_at(state: FieldState, time: Array) -> Array:
    """The densities at a time within the last block, or past it if the field is at rest."""
    times, density, path = state.block[:3]
    if path is None:
        return density
    right = jnp.clip((times < time).sum(), 1, len(times) - 1)
    span = times[right] - times[right - 1]
    share = jnp.clip((time - times[right - 1]) / jnp.where(span > 0, span, 1), 0, 1)
    return jnp.where(
        time < state.time, (1 - share) * path[right - 1] + share * path[right], density
    )


def disturbed(state: FieldState, stops: Stops, end: Array, signed: np.ndarray) -> FieldState:
    """After the next disturbance, in a run that lasts until `end`."""
    assert state.next_stop is not None
    factor, addition = (jnp.asarray(each)[state.next_stop, :, None] for each in stops[1:])
    density = state.block.density * factor + addition
    # What is left of a stock that was taken whole is rounding.
    taken = density < 8 * float_info().eps * jnp.maximum(-addition, 0)
    density = jnp.where(taken & ~signed, 0, density)
    share = state.time / jnp.where(end > 0, end, 1)
    return state._replace(
        block=state.block._replace(density=density),
        monitor=state.monitor.having_seen(*jax.lax.stop_gradient((share, density))),
        next_stop=state.next_stop + 1,
    )


def step_error(
    equation: Equation,
    ends: tuple[Array, Array],
    last: Growth,
    worst: Array,
    step: Array,
    unit: Array,
) -> Array:
    """A step's error, as a share of a species' own densities at the `ends` of its block."""
    # A signed variable that settles at 0 is left with nothing but rounding.
    floor = float_info().tiny / float_info().eps ** 2 + negligible() * unit * equation.signed[:, 0]
    start, end = map(jnp.abs, ends)
    # The correction to the prediction goes as the square of the step, and the error as its cube.
    in_time = (worst.max(axis=1) / (jnp.maximum(start, end).max(axis=1) + floor)) ** 1.5
    apart = jnp.abs(splitting_error(equation, ends[1], last, step)).sum(axis=1)
    return jnp.maximum(in_time, apart / (end.sum(axis=1) + floor * end.shape[1])).max()


def next_field_step(step: Array, taken: Array, longest: Numbers, excess: Array) -> Array:
    """It changes only when it must, or gains much: each change shifts a steady pattern a little."""
    wanted = jnp.minimum(taken * jnp.clip(0.85 * excess ** (-1 / 3), 0.2, 4), longest)
    return jnp.where((excess > 1) | (wanted > 1.15 * step), wanted, step)


def field_failure(equation: Equation, end: FieldState, out_of_steps: Array) -> tuple[Array, Array]:
    """Why the run could not go on, and the species to blame."""
    density = end.block.density
    top = jnp.abs(density).max(axis=1)

    def rates(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        # Now, and a hair ahead: a rate that turns undefined halts the steps just short of that.
        time, density = state
        rate = equation.reaction(time, density, equation.average(density))[0]
        rate = jnp.where((density == 0) | (rate == -jnp.inf), 0, rate)
        hair = 256 * float_info().eps * (time + 1 / (jnp.abs(rate).max() + 1e-30))
        fastest = jnp.where(jnp.isfinite(rate).all(axis=1), rate.max(axis=1), jnp.nan)
        return (time + hair, density * (1 + hair * rate)), fastest

    now, ahead = jax.lax.scan(rates, (end.time, density), length=2)[1]
    rate = jnp.where(jnp.isfinite(now).all() & ~jnp.isfinite(ahead), ahead, now)
    return diagnose(safe_log(top), rate, top > 0, end.time, out_of_steps)
