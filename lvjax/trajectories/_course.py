"""One adaptive step of any model, with the events that can end it. Every verb that follows a
model in time drives this."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._precision import float_info, is_double
from .._types import Numbers
from ..models import Kinetics, encodes_signed, with_field
from ..solving import (
    TimeDependence,
    TimeWindow,
    UnrolledTsit5,
    is_implicit,
    log_ceiling,
    next_step,
    stop_gradients,
    tree_where,
    with_solver_defaults,
)
from ._coordinates import Abundances, Coordinates, lifted, with_inflows
from ._endings import settled, sustained, with_events, with_losses
from ._extinction import vanishing
from ._noise import Noise
from ._sensitivity import Sensitivity
from ._spans import Conditions, Span, shortest_step
from ._state import IntegratorState
from ._switching import Sides, Switched, switched


class Advance(NamedTuple):
    state: IntegratorState
    arrived: Array
    """Whether the step ended at its stop, and not before it."""
    accepted: Array


class _Tried(NamedTuple):
    reached: Array
    error: Any
    dense: Any
    memory: Any
    solved: Array


class Integrator(eqx.Module):
    """A model, with the controls of its integration. With no tolerance, no step is rejected."""

    kinetics: Kinetics
    clock: TimeDependence
    solver: Any
    tolerance: Numbers | None
    step: Numbers | None = None
    noise: Noise | None = None
    log_threshold: Numbers | None = None
    sensitivity: Sensitivity | None = None
    interrupted: bool = eqx.field(static=True, default=True)
    """Whether the caller may stop it, and `resume` it."""
    newton_tolerance: Numbers | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.kinetics, Switched) and self.noise is None:
            self.kinetics = switched(self.kinetics, self.clock.count)

    def on(self, sides: Sides | None) -> "Integrator":
        """With the model held on these sides of its switches."""
        return self if sides is None else with_field(self, ("kinetics", "sides"), sides)

    @property
    def switching(self) -> Switched | None:
        """The model, if it has switches to locate. Under noise they are crossed at every step."""
        if (
            isinstance(self.kinetics, Switched)
            and self.noise is None
            and self.kinetics.layout.jumps
        ):
            return self.kinetics
        return None

    def seen(self, state: IntegratorState) -> tuple[Array, Array]:
        """The time and the abundances, as the model sees them."""
        logs = lifted(state.point) if self.is_open else state.point.log_abundance
        logs = jnp.where(
            state.point.alive, state.point.logs + stop_gradients(logs - state.point.logs), 0
        )
        n = jnp.where(state.point.alive, jnp.exp(jnp.minimum(logs, log_ceiling() + 1)), 0)
        return TimeWindow(state.since, jnp.full((), jnp.inf)).held(state.time), n

    @property
    def is_open(self) -> bool:
        return self.kinetics.form.open

    @property
    def _dusty(self) -> bool:
        return self.sensitivity is not None and self.sensitivity.at_zero

    @property
    def _probes(self) -> bool:
        return self.sensitivity is not None and self.tolerance is not None

    @property
    def _compensated(self) -> bool:
        """Whether logarithms are counted from their values at the start of each step."""
        single = not is_double() and self.noise is None
        return self.is_open or self._dusty or is_implicit(self.solver) or single

    @property
    def _remembers(self) -> bool:
        """Whether the solver's memory serves from one step to the next."""
        if self._probes or self.switching:
            return False
        slope_only = isinstance(self.solver, UnrolledTsit5) and not (self.is_open or self._dusty)
        return slope_only or not self._compensated

    @property
    def is_eventful(self) -> bool:
        return self.interrupted or self.log_threshold is not None or self.clock.switches is not None

    def start(
        self,
        time: Array,
        log_abundance: Array,
        length: Array,
        *,
        linear_part: Any = None,
        step: Any = None,
    ) -> IntegratorState:
        """`length` is that of the run. `step` is the first to try."""
        alive, zero = log_abundance != -jnp.inf, jnp.zeros_like(log_abundance)
        linear_part = (
            None
            if not (self.is_open or self._dusty)
            else zero
            if linear_part is None
            else linear_part
        )
        point = Abundances(jnp.where(alive, log_abundance, 0), alive, None, linear_part)
        point = point._replace(remainder=zero if self._compensated else None)
        linear = jnp.full(len(alive), self.tolerance is None) if self.is_open else None
        probe = None if self.sensitivity is None else jnp.zeros_like(point.logs)
        since, span = jax.lax.stop_gradient(time), Span(time, time + 1, None, Coordinates(alive))
        no, steps = jnp.bool_(False), jnp.int32(0)
        state = IntegratorState(
            time, point, None, length, steps, since, no, linear, probe, zero + jnp.nan, span
        )
        state = self.resume(state, point)._replace(jumped=no)
        state = state._replace(emptied=jnp.zeros_like(alive) if self.is_open else None)
        if self.switching:
            state = state._replace(sides=self.switching.first_sides(*self.seen(state)))
        step = self.step if step is None else step
        if step is None:
            speed = jnp.nan_to_num(jnp.abs(self.log_rate(state.time, state.point)).max())
            step = jnp.minimum(0.05 / speed, jnp.where(length > 0, length / 100, 1))
        state = state._replace(step=jax.lax.stop_gradient(step + 0 * since))
        state, coordinates = self._coordinates(state)
        conditions = self._conditions(
            state, coordinates, TimeWindow(since, since + jnp.inf), time + step
        )
        z = coordinates.of(state.point)
        memory = self._memory(conditions, z)
        shapes = eqx.filter_eval_shape(self._solve, conditions, z, memory)[2]
        dense = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
        span = Span(time, time + 1, dense, coordinates)
        return state._replace(memory=memory if self._remembers else None, span=span)

    def resume(self, state: IntegratorState, point: Abundances) -> IntegratorState:
        """The state after a stop, at which the abundances may have been changed to `point`."""
        if self.log_threshold is not None:
            # One that an inflow is raising may be below the threshold, unless it was put there.
            changed = (point.logs != state.point.logs) | ~state.point.alive | (state.steps == 0)
            point = point.without(changed & (point.logs < self.log_threshold))
        since = jnp.maximum(state.since, jax.lax.stop_gradient(state.time))
        moved = state._replace(point=point, since=since, jumped=jnp.bool_(True))
        if self.sensitivity is not None:
            moved = moved._replace(probe=self.sensitivity.stirred(state.probe, state.point, point))
        moved = with_losses(state, sustained(self, moved))
        return settled(self, state, moved, jnp.int32(-1))

    def log_rate(self, time: Array, point: Abundances) -> Array:
        """The growth rate per head of those alive; 0 for the rest."""
        if not self.is_open:
            return Coordinates(point.alive).rate(self.kinetics, time, point.logs)
        n = jnp.exp(jnp.minimum(lifted(point), log_ceiling() + 1))
        return jnp.where(point.alive, self.kinetics.change(time, n), 0) / jnp.where(n > 0, n, 1)

    def healthy(self, state: IntegratorState, max_steps: Any) -> Array:
        """Whether it can go on."""
        moves = (state.time + state.step > state.time) & (state.steps < max_steps)
        return moves & (state.point.logs.max() <= log_ceiling())

    def within(self, span: Span, time: Array) -> Abundances:
        """The abundances at any time within a step."""
        return span.coordinates.point(span.path(self.solver)(time))

    def advance(
        self, state: IntegratorState, stop: Array, latest: Array, *, sure: bool = False
    ) -> Advance:
        """Try a step, cut short at `stop`, that reads the model no later than `latest`.

        A `sure` step is one that is known to be accepted, and is taken again for its gradient.
        """
        state, coordinates = self._coordinates(state)
        step = self.clock.shortened(self._step(state, coordinates, latest))
        arrives = state.time + step >= stop
        end, since = jnp.where(arrives, stop, state.time + step), state.since
        if self.clock.switches is not None:
            switch = self.clock.next_switch(jnp.maximum(since, state.time), end)
            # A switch at the very end changes nothing, and must not take the end's derivative.
            found = switch.found & ((switch.after < stop) | (latest < stop) | ~arrives)
            end, latest = jnp.where(found, switch.time, end), jnp.minimum(latest, switch.before)
            since, arrives = jnp.where(found, switch.after, since), arrives & ~found
        conditions = self._conditions(state, coordinates, TimeWindow(state.since, latest), end)

        if sure:
            tried = self._tried(state, conditions, sure=True)
            accepted, following, judged = jnp.bool_(True), step, state
        else:
            if self.sensitivity is not None and self._probes:
                tried, probe, missed = self.sensitivity.follow(self._tried, state, conditions)
            else:
                tried, probe, missed = self._tried(state, conditions), state.probe, 0.0
            verdict = self._judged(state, conditions, tried, step, arrives, missed)
            accepted, following, judged = *verdict[:2], verdict[2]._replace(probe=probe)
        moved = judged._replace(
            time=conditions.end,
            point=self.point_at(coordinates, tried.reached, state.point),
            memory=tried.memory if self._remembers else None,
            since=since,
            jumped=since > state.since,
            span=Span(conditions.start, conditions.end, tried.dense, coordinates),
        )
        moved = with_events(self, state, moved, conditions, accepted)
        moved = moved if state.span else moved._replace(span=None)
        moved = moved if sure else tree_where(accepted, moved, state)
        moved = moved._replace(step=following, steps=state.steps + 1, linear=judged.linear)
        return Advance(moved, accepted & arrives & (moved.time >= stop), accepted)

    def _judged(
        self,
        state: IntegratorState,
        conditions: Conditions,
        tried: _Tried,
        step: Array,
        arrives: Array,
        missed: Array | float,
    ) -> tuple[Array, Array, IntegratorState]:
        """Whether a step stands, how long the next is, and the state with its next coordinates.

        `missed` is the relative error of the probe.
        """
        conditions, tried = stop_gradients((conditions, tried))
        start = conditions.coordinates.of(stop_gradients(state.point))
        coordinates, length = conditions.coordinates, conditions.end - conditions.start
        if self.tolerance is None:
            accepted = tried.solved & jnp.isfinite(tried.reached).all()
            accepted &= ~self._overshoots(state, tried.reached)
            return accepted, jnp.where(accepted, step, 0), state
        excess = self._excess(conditions, start, tried.reached, tried.error)
        worst = jnp.maximum(excess.max(), missed / self.tolerance) if self._probes else excess.max()
        order = self.solver.error_order(conditions.terms())
        cut = arrives | (conditions.end < conditions.start + step)
        accepted, following = next_step(worst, tried.solved, order, length, step, cut, batched=True)
        if self.is_open:
            span = Span(conditions.start, conditions.end, tried.dense, coordinates)
            middle = span.path(self.solver)(conditions.start + length / 2)
            straighter = coordinates.straighter_if_linear(start, middle, tried.reached)
            # Coordinates that fail by far may be the wrong ones.
            other = coordinates.linear ^ ~(excess < 100)
            state = state._replace(linear=jnp.where(accepted, straighter, other))
        return accepted, following, state

    def _coordinates(self, state: IntegratorState) -> tuple[IntegratorState, Coordinates]:
        """Those for the next step; and the state, without any stock that is just running out."""
        point = state.point
        if not self.is_open:
            origin = jax.lax.stop_gradient(point.logs) if self._compensated else None
            return state, Coordinates(point.alive, origin, ~point.alive if self._dusty else None)
        kinetics, time = stop_gradients((self.kinetics, jnp.maximum(state.time, state.since)))
        seen = jnp.minimum(lifted(point), log_ceiling() + 1)
        change = kinetics.change(time, jnp.exp(seen))
        gone = vanishing(kinetics, time, jnp.exp(seen), change) & ~encodes_signed(kinetics.model)
        # A trace of a stock that is being drawn on is gone at once.
        emptied = state.emptied | (~point.alive & (change < 0))  # pyright: ignore[reportOptionalOperand]
        point = point.without(gone)._replace(
            linear_part=jnp.where(change < 0, 0, point.linear_part)
        )
        state = with_losses(state, state._replace(point=point, emptied=emptied))
        seen, step = jnp.where(gone, -jnp.inf, seen), self.clock.shortened(state.step)
        assert state.linear is not None
        linear = state.linear | (step <= 30 * shortest_step(time))
        linear &= ~encodes_signed(self.kinetics.model)
        return state, with_inflows(state.point, seen, change, linear, step)

    def _step(self, state: IntegratorState, coordinates: Coordinates, latest: Array) -> Array:
        if self.noise is None or self.step is not None:
            return state.step
        inputs = (
            self.kinetics,
            coordinates,
            state.point,
            TimeWindow(state.since, latest),
            state.time,
        )
        step = self.noise.step(*inputs, state.step)
        if isinstance(self.kinetics, Switched) and self.kinetics.conditions is not None:
            given = self.kinetics, self.kinetics.conditions, *self.seen(state)
            step = self.noise.near_levels(step, *given)
        return jnp.minimum(step, 2 * state.step)

    def _conditions(
        self, state: IntegratorState, coordinates: Coordinates, window: TimeWindow, end: Array
    ) -> Conditions:
        noise = self.noise and self.noise.during(state.time, end, state.steps)
        stretched = is_implicit(self.solver)
        kinetics = self.on(state.sides).kinetics
        return Conditions(kinetics, coordinates, window, state.time, end, noise, stretched)

    def _prepared(self, reverse_mode: bool) -> Any:
        tolerance = self.newton_tolerance if self.tolerance is None else self.tolerance
        # A rate with switches is long, and the loop compiles it once for all the stages.
        looped = self.switching and isinstance(self.solver, UnrolledTsit5)
        return with_solver_defaults(
            self.solver, tolerance, reverse_mode=reverse_mode or bool(looped)
        )

    def _memory(self, conditions: Conditions, z: Array) -> Any:
        solver = self._prepared(False)
        return solver.init(conditions.terms(), *conditions.ends, conditions.kicked(z), conditions)

    def _solve(
        self, conditions: Conditions, start: Array, memory: Any, reverse_mode: bool = False
    ) -> _Tried:
        arguments = *conditions.ends, conditions.kicked(start), conditions, memory, False
        z, error, dense, memory, result = self._prepared(reverse_mode).step(
            conditions.terms(), *arguments
        )
        solved = jnp.asarray(result == diffrax.RESULTS.successful)
        z = jnp.where(conditions.excused(start) & (z < start), start, z) if self.is_open else z
        return _Tried(conditions.kicked(z), error, dense, memory, solved)

    def _tried(self, state: IntegratorState, conditions: Conditions, sure: bool = False) -> _Tried:
        start, memory = conditions.coordinates.of(state.point), state.memory
        if not self._remembers:
            memory = self._memory(conditions, start)
        elif self.is_eventful:
            memory = tree_where(state.jumped, self._memory(conditions, start), memory)
        return self._solve(conditions, start, memory, sure)

    def point_at(self, coordinates: Coordinates, z: Array, before: Abundances) -> Abundances:
        point = coordinates.point(z)
        return point if before.linear_part is not None else point._replace(linear_part=None)

    def _excess(self, conditions: Conditions, start: Array, end: Array, error: Array) -> Array:
        """Each species' relative error, over the tolerance."""
        coordinates = conditions.coordinates
        # A log abundance of −1e6 has no digits left for a tight tolerance.
        beyond = jnp.abs(error) - 4 * float_info().eps * jnp.abs(end)
        excess = beyond / coordinates.sizes(start, end) / self.tolerance
        return jnp.where(conditions.excused(start) & jnp.isfinite(end), 0, excess)

    def _overshoots(self, state: IntegratorState, reached: Array) -> Array:
        """Whether a step of a set length took a species below 0 that nothing draws from there."""
        if not self.is_open:
            return jnp.bool_(False)
        lost = state.point.alive & (reached <= 0) & ~encodes_signed(self.kinetics.model)
        n = jnp.where(lost, 0, jnp.exp(lifted(state.point)))
        return (lost & (self.kinetics.change(state.time, n) >= 0)).any()
