"""A course through its stops, and the abundances that are read along it."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..solving import Stops, Walk, held, just_before, select
from ._coordinates import Point
from ._course import Course, State
from ._disturbance import after_stop

Row = tuple[Array, Array | None]
"""Log abundances; and if it is wanted, the dust of the absent."""


class Run(NamedTuple):
    state: State
    next_stop: Array


class Readings(Walk):
    """The last of its `times` is the end."""

    course: Course
    stops: Stops
    times: Array
    max_steps: int = eqx.field(static=True)
    with_dust: bool = eqx.field(static=True)

    def short_of(self, run: Run, time: Array) -> Array:
        """Whether a run has yet to reach a time, or to meet a stop by then."""
        return (run.state.time < time) | (jnp.asarray(self.stops.time)[run.next_stop] <= time)

    def healthy(self, run: Run) -> Array:
        return self.course.healthy(run.state, self.max_steps)

    def going(self, carry: Run) -> Array:
        return self.short_of(carry, self.times[-1]) & self.healthy(carry)

    def has_passed(self, carry: Run, index: Array) -> Array:
        return ~self.short_of(carry, self.times[index])

    def read(self, carry: Run, index: Array) -> Row:
        return self.at(carry, self.times[index])

    def step(self, carry: Run, *, sure: bool = False) -> tuple[Run, Array]:
        (state, index), course = carry, self.course
        due, stop = jnp.asarray(self.stops.time)[index], self.times[-1]
        if course.noise is not None:
            # Interpolation would smooth a noisy path, so its steps end on the snapshots.
            stop = self.times[jnp.searchsorted(self.times, state.time, side="right")]
        until = jnp.where(due <= stop, due, stop)
        state, arrived, accepted = course.advance(state, until, just_before(due), sure=sure)
        if len(self.stops.time) == 1:
            return Run(state, index), accepted
        disturbed = Run(course.resume(state, after_stop(self.stops, index, state.point)), index + 1)
        return select(arrived & (due <= stop), disturbed, Run(state, index)), accepted

    def at(self, run: Run, time: Array) -> Row:
        """At a time within the last step, or at its end."""
        state, span = run.state, run.state.span
        within = self.course.within(span, jnp.where(time < span.end, time, span.end))
        return select(time < state.time, self._row(within), self.now(run, time))

    def now(self, run: Run, time: Array) -> Row:
        """At the run's own time. The two times are equal, but their derivatives need not be."""
        state, point = run.state, run.state.point
        if self.course.sensitivity is not None:
            late = jnp.where(time == state.time, time - state.time, 0)
            rate = held(jnp.nan_to_num(self.course.log_rate(state.time, point), neginf=0, posinf=0))
            point = point._replace(logs=point.logs + rate * late)
        return self._row(point)

    def _row(self, point: Point) -> Row:
        dust = jnp.zeros_like(point.logs) if point.dust is None else point.dust
        return point.log_abundance, dust if self.with_dust else None
