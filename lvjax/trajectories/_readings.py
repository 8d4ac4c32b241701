"""The loop of `simulate`: it steps through the disturbances, and records the snapshots.

Without noise no step ends on a snapshot, which is interpolated from the step that passes it. So the
snapshots do not change the solution.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from .._types import Numbers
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
from ._disturbance import apply_disturbance
from ._integrator import Integrator
from ._state import IntegratorState
from ._switching import SwitchedKinetics

Reading = tuple[Array, Array | None]
"""Log abundances; and if it is wanted, the `linear_part` of `Abundances`."""
# So many snapshots are read at once. Under vmap, no run gets farther ahead of the slowest.
_GROUP = 8


class LoopState(NamedTuple):
    """The carry of a `SnapshotLoop`."""

    state: IntegratorState
    next_stop: Int[Array, ""]
    """The index of the first stop that the run has not met."""
    pending: Bool[Array, " rows"] | None = None
    """For each trigger, whether it is to act before the run goes on."""
    holds: Bool[Array, " rows"] | None = None
    """For each trigger, whether its condition holds. It fires when that turns true."""


class _RunWithSnapshots(NamedTuple):
    run: LoopState
    readings: Reading
    """With a row for each time."""
    filled: Array
    """How many of those rows are filled, or never will be."""


class SnapshotLoop(StepLoop):
    """A run as a loop of steps, whose readings are the abundances at `times`."""

    integrator: Integrator
    stops: Stops
    triggers: Triggers | None
    times: Float[Array, " times"]
    """The snapshots, and last of all the end of the run."""
    max_steps: int = eqx.field(static=True)
    with_linear_part: bool = eqx.field(static=True)

    def start(self, state: IntegratorState) -> LoopState:
        """Return the first carry. A trigger whose condition holds already is to act at once."""
        holds = None if self.triggers is None else self._conditions_hold(state)
        return LoopState(state, jnp.int32(0), pending=holds, holds=holds)

    def is_short_of(self, run: LoopState, time: Float[Array, "..."]) -> Bool[Array, "..."]:
        """Whether a run has yet to reach a time, or to meet a stop that comes no later."""
        return (run.state.time < time) | (self._next_stop_time(run) <= time)

    def healthy(self, run: LoopState) -> Array:
        return self.integrator.healthy(run.state, self.max_steps)

    def going(self, carry: LoopState) -> Array:
        return self.is_short_of(carry, self.times[-1]) & self.healthy(carry)

    def has_passed(self, carry: LoopState, index: Numbers) -> Array:
        return ~self.is_short_of(carry, self.times[index])

    def read(self, carry: LoopState, index: Numbers) -> Reading:
        return self.read_at(carry, self.times[index])

    def run_to_end(self, first: LoopState) -> tuple[LoopState, Reading]:
        """Return the last carry, and a reading for each of the times: NaN from a failure on.

        Under `vmap` the runs share these loops. They read the snapshots that the slowest is at.
        """
        blank = jnp.full((len(self.times), len(first.state.point.logs)), jnp.nan)
        readings = blank, blank if self.with_linear_part else None
        end = jax.lax.while_loop(
            lambda recording: any_in_batch(recording.filled < len(self.times)),
            lambda recording: self._record_group(recording),
            _RunWithSnapshots(first, readings, jnp.int32(0)),
        )
        return end.run, end.readings

    def _record_group(self, recording: _RunWithSnapshots) -> _RunWithSnapshots:
        """Step until some run passes a time in the next group. Then read that group."""
        run, readings, filled = recording
        total = len(self.times)
        size = min(total, _GROUP)
        next_time = self.times[jnp.minimum(filled, total - 1)]
        least_filled = -max_in_batch(-filled)
        start = jnp.minimum(least_filled, total - size)
        group = start + jnp.arange(size, dtype=jnp.int32)

        def can_step(run: LoopState) -> Array:
            return self.is_short_of(run, next_time) & self.healthy(run)

        def nothing_to_read(run: LoopState) -> Array:
            readable = ~self.is_short_of(run, next_time) & (filled <= group[-1])
            return any_in_batch(can_step(run)) & ~any_in_batch(readable)

        run = jax.lax.while_loop(
            nothing_to_read, lambda run: tree_where(can_step(run), self.step(run)[0], run), run
        )
        times = jax.lax.dynamic_slice_in_dim(self.times, start, size)
        passed = ~self.is_short_of(run, times) & (group >= filled)
        logs, linear_part = jax.vmap(self.read_at, (None, 0), 1)(run, times)  # by species and time
        valid = passed & ~jnp.isnan(times) & (logs.max(axis=0) <= log_ceiling())

        def write(old: Array, new: Array) -> Array:
            new = jnp.where(valid[:, None], new.T, jax.lax.dynamic_slice_in_dim(old, start, size))
            return jax.lax.dynamic_update_slice_in_dim(old, new, start, 0)

        readings = jax.tree.map(write, readings, (logs, linear_part))
        failed = self.is_short_of(run, times[-1]) & ~self.healthy(run)
        filled = jnp.where(passed, group + 1, filled).max()
        return _RunWithSnapshots(run, readings, jnp.where(failed, total, filled))

    def step(self, carry: LoopState, *, sure: bool = False) -> tuple[LoopState, Array]:
        integrator = self.integrator
        stop = self._next_stop_time(carry)
        horizon = self.times[-1]
        if integrator.noise is not None:
            # Interpolation would smooth a noisy path, so its steps end on the snapshots.
            horizon = self.times[jnp.searchsorted(self.times, carry.state.time, side="right")]
        until = jnp.where(stop <= horizon, stop, horizon)
        state, arrived, accepted = integrator.advance(
            carry.state, until, just_before(stop), sure=sure
        )
        run = carry._replace(state=state)
        if integrator.interrupted:
            run = tree_where(arrived & (stop <= horizon), self._disturb(run), run)
        if run.pending is None or run.holds is None:
            return run, accepted
        holds = self._conditions_hold(run.state)
        return run._replace(pending=run.pending | (holds & ~run.holds), holds=holds), accepted

    def _next_stop_time(self, run: LoopState) -> Array:
        """A pending trigger counts as a stop: it acts at once, after a step of no length."""
        time = jnp.asarray(self.stops.time)[run.next_stop]
        return time if run.pending is None else jnp.where(run.pending.any(), run.state.time, time)

    def _disturb(self, run: LoopState) -> LoopState:
        """Apply the first pending trigger; or, if there is none, the next stop."""
        effect = _effect_in_row(self.stops, run.next_stop)
        after = run._replace(next_stop=run.next_stop + 1)
        if run.pending is not None and self.triggers is not None:
            first = jnp.argmax(run.pending)
            trigger_effect = _effect_in_row(self.triggers, first)
            others = run.pending & (jnp.arange(len(run.pending)) != first)
            effect, after = tree_where(
                run.pending.any(), (trigger_effect, run._replace(pending=others)), (effect, after)
            )
        point = apply_disturbance(run.state.point, self.integrator.kinetics.model, *effect)
        return after._replace(state=self.integrator.resume(run.state, point))

    def _conditions_hold(self, state: IntegratorState) -> Array:
        kinetics = self.integrator.kinetics
        assert isinstance(kinetics, SwitchedKinetics)
        _, holds = kinetics.on(state.sides).evaluate(*self.integrator.model_inputs(state)).results
        return holds

    def read_at(self, run: LoopState, time: Float[Array, ""]) -> Reading:
        """Read the abundances at a time within the last step, or at its end."""
        state, span = run.state, run.state.span
        within = self.integrator.interpolate(span, jnp.where(time < span.end, time, span.end))
        return tree_where(time < state.time, self._reading(within), self.read_now(run, time))

    def read_now(self, run: LoopState, time: Float[Array, ""]) -> Reading:
        """Read the abundances at the run's own time.

        That equals `time`, but the derivatives of the two may differ. A term that is 0 but for its
        derivative makes up for it.
        """
        state, point = run.state, run.state.point
        if self.integrator.sensitivity is not None:
            delay = jnp.where(time == state.time, time - state.time, 0)
            rate = self.integrator.on_sides(state.sides).log_rate(state.time, point)
            rate = stop_gradients(jnp.nan_to_num(rate, neginf=0, posinf=0))
            point = point._replace(logs=point.logs + rate * delay)
        return self._reading(point)

    def _reading(self, point: Abundances) -> Reading:
        linear_part = jnp.zeros_like(point.logs) if point.linear_part is None else point.linear_part
        return point.log_abundance, linear_part if self.with_linear_part else None


def _effect_in_row(table: Stops | Triggers, row: Array) -> tuple[Array, Array]:
    return jnp.asarray(table.factor)[row], jnp.asarray(table.addition)[row]
