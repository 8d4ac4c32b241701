"""A model's log abundances at the times of a series."""

from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import Numbers
from ..compiling import tuned_jit
from ..models import Kinetics, Model, breaks_of, depths, parameters, with_field
from ..solving import Clock, just_before
from ..trajectories import Course
from ._observations import Observations
from ._unknowns import Parametrisation

# What a model that reads the time may take besides, for its longest step and its switches.
_STEPS_IN_TIME = 10_000


class Timeline(NamedTuple):
    """By series and row. The dose and who is alive are those of the step that ends at the row."""

    time: Numbers
    dose: Numbers | None
    alive: Numbers
    guide: Numbers
    """Log counts, toward which a path can be pulled."""
    pull: Numbers
    """1 where it can."""


def timeline_of(data: Observations) -> Timeline:
    """Every present species is alive from the start, and can be pulled to each of its counts."""
    dose = None if data.dose is None else np.roll(data.dose, 1, axis=1)
    alive = np.broadcast_to(data.present[:, None], data.shape)
    return Timeline(data.time, dose, alive, data.log_filled, 1.0 * data.seen)


def with_breaks(data: Observations, model: Model) -> Observations:
    """`data`, with a row wherever the model's rate jumps or bends, so that no step crosses it."""
    breaks = np.asarray(breaks_of(model))
    return data.with_rows([breaks[(breaks > t[0]) & (breaks < t[-1])] for t in data.time])


def dosed(model: Model, dose: Numbers | None) -> Model:
    return model if dose is None else with_field(model, parameters(model)["dose"].path, dose)


class Integrator(eqx.Module):
    """A diffrax solver that stops at every row."""

    solver: diffrax.AbstractSolver
    tolerance: Numbers
    max_steps: Numbers

    def with_effort(self, tolerance: float, rows: int, steps: int) -> "Integrator":
        """The same, allowing `steps` for each row, and for a short series a few more."""
        return Integrator(self.solver, np.float64(tolerance), np.int64(steps * (rows + 30)))

    def __call__(self, model: Model, offset: Array, timeline: Timeline, gain: Numbers) -> Array:
        """One series, from `offset` above its first counts. NaN from where the solver gave up.

        After each row, the path moves the share `gain` of the way to its counts.
        """
        count, length = len(offset), timeline.time[-1] - timeline.time[0]

        def reach(carry: tuple[Array, ...], row: Timeline) -> tuple[tuple[Array, ...], Array]:
            time, y, arrived, step, steps = carry
            kinetics = Kinetics.of(dosed(model, row.dose), count)
            clock = Clock.of(model, kinetics.given, count, length)
            course = Course(kinetics, clock, self.solver, self.tolerance, interrupted=False)
            most = self.max_steps + _STEPS_IN_TIME * (
                clock.switches is not None or clock.longest is not None
            )
            alive = row.alive | arrived
            state = course.start(time, jnp.where(alive, y, -jnp.inf), length, step=step)
            state = jax.lax.while_loop(
                lambda state: (state.time < row.time) & course.healthy(state, most),
                lambda state: course.advance(state, row.time, just_before(row.time))[0],
                state._replace(steps=steps, span=None),
            )
            end = state.point
            y = jnp.where(end.alive, end.logs, jnp.where(alive, np.log(depths().bottom), y))
            y = jnp.where(state.time < row.time, jnp.nan, y)
            pulled = y + gain * row.pull * (row.guide - y)
            return (state.time, pulled, end.alive & ~row.alive, state.step, state.steps), y

        first_step, nobody = (timeline.time[1] - timeline.time[0]) / 4, jnp.zeros(count, bool)
        start = timeline.time[0], timeline.guide[0] + offset, nobody, first_step, jnp.int32(0)
        return jax.lax.scan(reach, start, timeline)[1]


@tuned_jit
def log_paths(
    integrator: Integrator,
    parametrisation: Parametrisation,
    timeline: Timeline,
    values: Array,
    offsets: Array,
    gain: Array,
) -> Array:
    """By lane, series, row and species. Each lane has its own parameters and starts."""

    def lane(values: Array, offsets: Array) -> Array:
        model = parametrisation.model_with(values)
        return jax.vmap(lambda offset, rows: integrator(model, offset, rows, gain))(
            offsets, timeline
        )

    return jax.vmap(lane)(values, offsets)
