"""A course through its stops, and the abundances that are read along it."""

from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..hints import any_in_batch, max_in_batch
from ..solving import (
    StepLoop,
    Stops,
    Triggers,
    just_before,
    log_ceiling,
    stop_gradients,
    tree_where,
)
from ._coordinates import Abundances
from ._course import Integrator
from ._disturbance import apply_disturbance
from ._state import IntegratorState
from ._switching import Switched

Row = tuple[Array, Array | None]
"""Log abundances; and if it is wanted, the linear_part of the absent."""
# So many snapshots are read at once. Under vmap, no run gets farther ahead of the slowest.
_GROUP = 8


class Run(NamedTuple):
    state: IntegratorState
    next_stop: Array
    due: Array | None = None
    """For each trigger, whether it is to act before the run goes on."""
    holds: Array | None = None


class _Progress(NamedTuple):
    run: Run
    rows: Row
    filled: Array
    """How many of them are filled, or never will be."""


class Readings(StepLoop):
    """The last of its `times` is the end."""

    course: Integrator
    stops: Stops
    triggers: Triggers | None
    times: Array
    max_steps: int = eqx.field(static=True)
    with_linear_part: bool = eqx.field(static=True)

    def first(self, state: IntegratorState) -> Run:
        holds = None if self.triggers is None else self._holds(state)
        return Run(state, jnp.int32(0), holds, holds)

    def short_of(self, run: Run, time: Array) -> Array:
        """Whether a run has yet to reach a time, or to meet a stop by then."""
        return (run.state.time < time) | (self._next_time(run) <= time)

    def healthy(self, run: Run) -> Array:
        return self.course.healthy(run.state, self.max_steps)

    def going(self, carry: Run) -> Array:
        return self.short_of(carry, self.times[-1]) & self.healthy(carry)

    def has_passed(self, carry: Run, index: Array) -> Array:
        return ~self.short_of(carry, self.times[index])

    def read(self, carry: Run, index: Array) -> Row:
        return self.at(carry, self.times[index])

    def through(self, first: Run) -> tuple[Run, Row]:
        """The run at its end, and a row for each of the times: NaN from where it failed.

        Under `vmap` the runs share these loops. They read the snapshots that the slowest is at.
        """
        nothing = jnp.full((len(self.times), len(first.state.point.logs)), jnp.nan)
        start = _Progress(
            first, (nothing, nothing if self.with_linear_part else None), jnp.int32(0)
        )
        end = jax.lax.while_loop(
            lambda progress: any_in_batch(progress.filled < len(self.times)),
            lambda progress: self._read_more(progress),
            start,
        )
        return end.run, end.rows

    def _read_more(self, progress: _Progress) -> _Progress:
        """Step until some run passes a time in the next group. Then read that group."""
        (run, rows, filled), total = progress, len(self.times)
        size, due = min(total, _GROUP), self.times[jnp.minimum(filled, total - 1)]
        start = jnp.minimum(-max_in_batch(-filled), total - size)
        group = start + jnp.arange(size, dtype=jnp.int32)

        def can_step(run: Run) -> Array:
            return self.short_of(run, due) & self.healthy(run)

        def nothing_to_read(run: Run) -> Array:
            readable = ~self.short_of(run, due) & (filled <= group[-1])
            return any_in_batch(can_step(run)) & ~any_in_batch(readable)

        run = jax.lax.while_loop(
            nothing_to_read, lambda run: tree_where(can_step(run), self.step(run)[0], run), run
        )
        times = jax.lax.dynamic_slice_in_dim(self.times, start, size)
        passed = ~self.short_of(run, times) & (group >= filled)
        read = jax.vmap(self.at, (None, 0), 1)(run, times)
        valid = passed & ~jnp.isnan(times) & (read[0].max(axis=0) <= log_ceiling())

        def written(old: Array, new: Array) -> Array:
            new = jnp.where(valid[:, None], new.T, jax.lax.dynamic_slice_in_dim(old, start, size))
            return jax.lax.dynamic_update_slice_in_dim(old, new, start, 0)

        rows = jax.tree.map(written, rows, read)
        failed = self.short_of(run, times[-1]) & ~self.healthy(run)
        filled = jnp.where(passed, group + 1, filled).max()
        return _Progress(run, rows, jnp.where(failed, total, filled))

    def step(self, carry: Run, *, sure: bool = False) -> tuple[Run, Array]:
        state, course, due, stop = carry.state, self.course, self._next_time(carry), self.times[-1]
        if course.noise is not None:
            # Interpolation would smooth a noisy path, so its steps end on the snapshots.
            stop = self.times[jnp.searchsorted(self.times, state.time, side="right")]
        until = jnp.where(due <= stop, due, stop)
        state, arrived, accepted = course.advance(state, until, just_before(due), sure=sure)
        run = carry._replace(state=state)
        if course.interrupted:
            run = tree_where(arrived & (due <= stop), self._struck(run), run)
        if run.due is None or run.holds is None:
            return run, accepted
        holds = self._holds(run.state)
        return run._replace(due=run.due | (holds & ~run.holds), holds=holds), accepted

    def _next_time(self, run: Run) -> Array:
        """That of the next stop. A trigger that is due acts at once, after a step of no length."""
        time = jnp.asarray(self.stops.time)[run.next_stop]
        return time if run.due is None else jnp.where(run.due.any(), run.state.time, time)

    def _struck(self, run: Run) -> Run:
        effect = [jnp.asarray(each)[run.next_stop] for each in self.stops[1:]]
        after = run._replace(next_stop=run.next_stop + 1)
        if run.due is not None and self.triggers is not None:
            first = jnp.argmax(run.due)
            own = [jnp.asarray(each)[first] for each in self.triggers[1:]]
            rest = run._replace(due=run.due & (jnp.arange(len(run.due)) != first))
            effect, after = tree_where(run.due.any(), (own, rest), (effect, after))
        point = apply_disturbance(run.state.point, self.course.kinetics.model, *effect)
        return after._replace(state=self.course.resume(run.state, point))

    def _holds(self, state: IntegratorState) -> Array:
        kinetics = cast(Switched, self.course.kinetics).on(state.sides)
        return kinetics.read(*self.course.seen(state)).results[1]

    def at(self, run: Run, time: Array) -> Row:
        """At a time within the last step, or at its end."""
        state, span = run.state, run.state.span
        within = self.course.within(span, jnp.where(time < span.end, time, span.end))
        return tree_where(time < state.time, self._row(within), self.now(run, time))

    def now(self, run: Run, time: Array) -> Row:
        """At the run's own time. The two times are equal, but their derivatives need not be."""
        state, point = run.state, run.state.point
        if self.course.sensitivity is not None:
            late = jnp.where(time == state.time, time - state.time, 0)
            rate = self.course.on(state.sides).log_rate(state.time, point)
            rate = stop_gradients(jnp.nan_to_num(rate, neginf=0, posinf=0))
            point = point._replace(logs=point.logs + rate * late)
        return self._row(point)

    def _row(self, point: Abundances) -> Row:
        linear_part = jnp.zeros_like(point.logs) if point.linear_part is None else point.linear_part
        return point.log_abundance, linear_part if self.with_linear_part else None
