"""One adaptive step of any well-mixed model, with the events that can end it.

`simulate`, `lyapunov`, `limit_cycle` and the fit of a general model each write their own loop round
`Integrator.advance`. That does five things:

1. It chooses the coordinates for the step: see `_coordinates.py`.
2. It ends the step at the caller's stop, or at the model's next switch in time.
3. It has a diffrax solver take the step.
4. It accepts or rejects the step by its error, and proposes the next length.
5. It cuts the step short at an event that the abundances set off: see `_endings.py`.
"""

from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from .._precision import is_double
from .._types import Numbers
from ..models import Kinetics, encodes_signed, with_field
from ..solving import (
    TimeDependence,
    TimeWindow,
    UnrolledTsit5,
    error_above_rounding,
    is_implicit,
    log_ceiling,
    next_step,
    stop_gradients,
    tree_where,
    with_solver_defaults,
)
from ._coordinates import Abundances, StepCoordinates, coordinates_with_inflows, lifted_logs
from ._endings import apply_events, remove_starved, update_sides
from ._extinction import vanishing_species
from ._noise import Noise
from ._sensitivity import Sensitivity
from ._spans import SolverStep, Span, StepEquation, shortest_step
from ._state import IntegratorState, record_losses
from ._switching import Sides, SwitchedKinetics, with_switches

# The first step changes no log abundance by more than this, and is at most 1 / so many of the run.
_FIRST_LOG_CHANGE = 0.05
_FIRST_STEPS_IN_RUN = 100
# A species whose error is this many times the tolerance may be in the wrong coordinates.
_HOPELESS_ERROR_RATIO = 100
# Within this factor of the shortest step that the time resolves, every species becomes linear.
_NEAR_SHORTEST_STEP = 30


class Advance(NamedTuple):
    """What `Integrator.advance` returns."""

    state: IntegratorState
    arrived: Bool[Array, ""]
    """Whether the step was accepted, and ended at its stop and not before it."""
    accepted: Bool[Array, ""]


class _StepDecision(NamedTuple):
    accepted: Array
    next_step: Array
    linear: Array | None
    """Which species are to be linear in the next step."""


class Integrator(eqx.Module):
    """A model with the controls of its integration. Call `start`, and then `advance` in a loop."""

    kinetics: Kinetics
    clock: TimeDependence
    solver: diffrax.AbstractSolver
    tolerance: Float[Numbers, ""] | None
    """The relative error allowed in a step. With None, the error is not controlled."""
    step: Float[Numbers, ""] | None = None
    """The length of every step, if it is fixed."""
    noise: Noise | None = None
    log_threshold: Float[Numbers, " species"] | None = None
    """The log abundances below which species go extinct."""
    sensitivity: Sensitivity | None = None
    """Given when the run is differentiated, so that the derivative's error is controlled too."""
    interrupted: bool = eqx.field(static=True, default=True)
    """Whether the caller may stop the run, and `resume` it."""
    newton_tolerance: Float[Numbers, ""] | None = None
    """The tolerance of an implicit solver's iteration, for a run with no `tolerance`."""

    def __post_init__(self) -> None:
        if not isinstance(self.kinetics, SwitchedKinetics) and self.noise is None:
            self.kinetics = with_switches(self.kinetics, self.clock.count)

    def on_sides(self, sides: Sides | None) -> "Integrator":
        """Return this integrator, with its model held on these sides of its switches."""
        return self if sides is None else with_field(self, ("kinetics", "sides"), sides)

    @property
    def switching(self) -> SwitchedKinetics | None:
        """The model, if it has switches to locate. Under noise they are crossed at every step."""
        if (
            isinstance(self.kinetics, SwitchedKinetics)
            and self.noise is None
            and self.kinetics.layout.jumps
        ):
            return self.kinetics
        return None

    def model_inputs(
        self, state: IntegratorState
    ) -> tuple[Float[Array, ""], Float[Array, " species"]]:
        """Return the time and the abundances that the model is given in this state."""
        point = state.point
        logs = lifted_logs(point) if self.has_inflows else point.log_abundance
        logs = jnp.where(point.alive, point.logs + stop_gradients(logs - point.logs), 0)
        n = jnp.where(point.alive, jnp.exp(jnp.minimum(logs, log_ceiling() + 1)), 0)
        return TimeWindow(state.since, jnp.full((), jnp.inf)).clip(state.time), n

    @property
    def has_inflows(self) -> bool:
        """Whether an absent species may not stay absent."""
        return self.kinetics.form.open

    @property
    def has_discontinuities(self) -> bool:
        """Whether a stop, an extinction or a switch in time may make the rate jump."""
        return self.interrupted or self.log_threshold is not None or self.clock.switches is not None

    @property
    def _has_linear_species(self) -> bool:
        """Whether an abundance of 0 may change, or have a derivative."""
        return self.has_inflows or (self.sensitivity is not None and self.sensitivity.at_zero)

    @property
    def _carries_probe(self) -> bool:
        """Whether the error of a derivative limits the step: see `Sensitivity`."""
        return self.sensitivity is not None and self.tolerance is not None

    @property
    def _moves_origin(self) -> bool:
        """Whether logarithms are counted from their values at the start of each step.

        The steps are then added up by compensated summation, which 32-bit floats need.
        """
        single = not is_double() and self.noise is None
        return self._has_linear_species or is_implicit(self.solver) or single

    @property
    def _keeps_memory(self) -> bool:
        """Whether the solver's state serves from one step to the next."""
        if self._carries_probe or self.switching:
            return False
        # A slope in logarithms is the same from any origin.
        only_a_slope = isinstance(self.solver, UnrolledTsit5) and not self._has_linear_species
        return only_a_slope or not self._moves_origin

    def start(
        self,
        time: Float[Numbers, ""],
        log_abundance: Float[Numbers, " species"],
        length: Float[Numbers, ""],
        *,
        linear_part: Float[Numbers, " species"] | None = None,
        step: Float[Numbers, ""] | None = None,
    ) -> IntegratorState:
        """Return the state at the start of a run.

        Args:
            time: When the run starts.
            log_abundance: The log abundances then, with −∞ for the absent.
            length: The length of the run, which limits the first step.
            linear_part: 0, with the tangents of the absent species' abundances.
            step: The first step to try. By default it follows from the fastest growth rate.
        """
        alive = log_abundance != -jnp.inf
        zero = jnp.zeros_like(log_abundance)
        if not self._has_linear_species:
            linear_part = None
        elif linear_part is None:
            linear_part = zero
        remainder = zero if self._moves_origin else None
        point = Abundances(jnp.where(alive, log_abundance, 0), alive, remainder, linear_part)
        linear = jnp.full(len(alive), self.tolerance is None) if self.has_inflows else None
        probe = None if self.sensitivity is None else jnp.zeros_like(point.logs)
        since = jax.lax.stop_gradient(time)
        span = Span(time, time + 1, None, StepCoordinates(alive))
        false = jnp.bool_(False)
        state = IntegratorState(
            time=time,
            point=point,
            memory=None,
            step=length,
            steps=jnp.int32(0),
            since=since,
            jumped=false,
            linear=linear,
            probe=probe,
            extinction_time=zero + jnp.nan,
            span=span,
        )
        state = self.resume(state, point)._replace(jumped=false)
        state = state._replace(emptied=jnp.zeros_like(alive) if self.has_inflows else None)
        if self.switching:
            state = state._replace(sides=self.switching.first_sides(*self.model_inputs(state)))
        first_step = self._first_step(state, length) if step is None else step
        state = state._replace(step=jax.lax.stop_gradient(first_step + 0 * since))

        # A compiled loop needs the solver's state and dense output to have their shapes already.
        state, coordinates = self._choose_coordinates(state)
        window = TimeWindow(since, since + jnp.inf)
        equation = self._equation(state, coordinates, window, time + first_step)
        z = coordinates.encode(state.point)
        memory = self._fresh_memory(equation, z)
        shapes = eqx.filter_eval_shape(self._call_solver, equation, z, memory).dense
        dense = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
        span = Span(time, time + 1, dense, coordinates)
        return state._replace(memory=memory if self._keeps_memory else None, span=span)

    def _first_step(self, state: IntegratorState, length: Numbers) -> Numbers:
        if self.step is not None:
            return self.step
        speed = jnp.nan_to_num(jnp.abs(self.log_rate(state.time, state.point)).max())
        return jnp.minimum(
            _FIRST_LOG_CHANGE / speed, jnp.where(length > 0, length / _FIRST_STEPS_IN_RUN, 1)
        )

    def resume(self, state: IntegratorState, point: Abundances) -> IntegratorState:
        """Return the state after a stop, at which the abundances may have changed to `point`."""
        if self.log_threshold is not None:
            # One that an inflow is raising may be below the threshold, unless it was put there.
            changed = (point.logs != state.point.logs) | ~state.point.alive | (state.steps == 0)
            point = point.without(changed & (point.logs < self.log_threshold))
        since = jnp.maximum(state.since, jax.lax.stop_gradient(state.time))
        after = state._replace(point=point, since=since, jumped=jnp.bool_(True))
        if self.sensitivity is not None:
            after = after._replace(probe=self.sensitivity.excite(state.probe, state.point, point))
        after = record_losses(state, remove_starved(self, after))
        return update_sides(self, state, after, crossed=jnp.int32(-1))

    def log_rate(self, time: Float[Numbers, ""], point: Abundances) -> Float[Array, " species"]:
        """Return the growth rate per head of each living species, and 0 for the absent."""
        if not self.has_inflows:
            return StepCoordinates(point.alive).rate(self.kinetics, time, point.logs)
        n = jnp.exp(jnp.minimum(lifted_logs(point), log_ceiling() + 1))
        return jnp.where(point.alive, self.kinetics.change(time, n), 0) / jnp.where(n > 0, n, 1)

    def healthy(self, state: IntegratorState, max_steps: Int[Numbers, ""] | int) -> Bool[Array, ""]:
        """Whether a run can go on: its step moves the time, steps are left, and it is bounded."""
        moves = (state.time + state.step > state.time) & (state.steps < max_steps)
        return moves & (state.point.logs.max() <= log_ceiling())

    def interpolate(self, span: Span, time: Float[Numbers, ""]) -> Abundances:
        """Interpolate the abundances at any time within a step."""
        return span.coordinates.decode(span.interpolant(self.solver)(time))

    def advance(
        self,
        state: IntegratorState,
        stop: Float[Numbers, ""],
        latest: Float[Numbers, ""],
        *,
        sure: bool = False,
    ) -> Advance:
        """Try one step. If it is rejected, the run stays where it is, with a shorter step to try.

        Args:
            state: Where the run stands.
            stop: The time at which the step is cut short.
            latest: The last time at which the model may be evaluated, as before a jump at `stop`.
            sure: Whether the step is known to be accepted, and is taken again for its gradient.
        """
        state, coordinates = self._choose_coordinates(state)
        step = self.clock.shortened(self._step_to_try(state, coordinates, latest))
        arrives = state.time + step >= stop
        end = jnp.where(arrives, stop, state.time + step)
        since = state.since
        if self.clock.switches is not None:
            switch = self.clock.next_switch(jnp.maximum(since, state.time), end)
            # A switch at the very end changes nothing, and must not take the end's derivative.
            switches = switch.found & ((switch.after < stop) | (latest < stop) | ~arrives)
            end = jnp.where(switches, switch.time, end)
            latest = jnp.minimum(latest, switch.before)
            since = jnp.where(switches, switch.after, since)
            arrives = arrives & ~switches
        equation = self._equation(state, coordinates, TimeWindow(state.since, latest), end)

        probe, probe_error = state.probe, 0.0
        if sure:
            trial = self._try_step(state, equation, sure=True)
            verdict = _StepDecision(jnp.bool_(True), step, state.linear)
        else:
            if self.sensitivity is not None and self._carries_probe:
                trial, probe, probe_error = self.sensitivity.try_step(
                    self._try_step, state, equation
                )
            else:
                trial = self._try_step(state, equation)
            verdict = self._judge(state, equation, trial, step, arrives, probe_error)

        after = state._replace(
            time=equation.end,
            point=self.decode(coordinates, trial.reached, state.point),
            memory=trial.memory if self._keeps_memory else None,
            since=since,
            jumped=since > state.since,
            linear=verdict.linear,
            probe=probe,
            span=Span(equation.start, equation.end, trial.dense, coordinates),
        )
        after = apply_events(self, state, after, equation, verdict.accepted)
        if not state.span:
            after = after._replace(span=None)
        if not sure:
            after = tree_where(verdict.accepted, after, state)
        after = after._replace(step=verdict.next_step, steps=state.steps + 1, linear=verdict.linear)
        arrived = verdict.accepted & arrives & (after.time >= stop)
        return Advance(after, arrived, verdict.accepted)

    def decode(
        self, coordinates: StepCoordinates, z: Float[Array, " species"], like: Abundances
    ) -> Abundances:
        """Return the abundances at z, with a `linear_part` only if `like` has one."""
        point = coordinates.decode(z)
        return point if like.linear_part is not None else point._replace(linear_part=None)

    def _choose_coordinates(
        self, state: IntegratorState
    ) -> tuple[IntegratorState, StepCoordinates]:
        """Return the state without any stock that is running out, and the step's coordinates."""
        point = state.point
        if not self.has_inflows:
            origin = jax.lax.stop_gradient(point.logs) if self._moves_origin else None
            linear = ~point.alive if self._has_linear_species else None
            return state, StepCoordinates(point.alive, origin, linear)
        assert state.linear is not None and state.emptied is not None
        kinetics, time = stop_gradients((self.kinetics, jnp.maximum(state.time, state.since)))
        lifted = jnp.minimum(lifted_logs(point), log_ceiling() + 1)
        change = kinetics.change(time, jnp.exp(lifted))
        signed = encodes_signed(kinetics.model)
        gone = vanishing_species(kinetics, time, jnp.exp(lifted), change) & ~signed
        emptied = state.emptied | (~point.alive & (change < 0))
        point = point.without(gone)
        assert point.linear_part is not None
        # A trace of a stock that is being drawn on is gone at once.
        point = point._replace(linear_part=jnp.where(change < 0, 0, point.linear_part))
        after = record_losses(state, state._replace(point=point, emptied=emptied))
        lifted = jnp.where(gone, -jnp.inf, lifted)
        step = self.clock.shortened(state.step)
        linear = state.linear | (step <= _NEAR_SHORTEST_STEP * shortest_step(time))
        linear &= ~signed
        return after, coordinates_with_inflows(point, lifted, change, linear, step)

    def _step_to_try(
        self, state: IntegratorState, coordinates: StepCoordinates, latest: Array
    ) -> Array:
        """Return the length that was proposed last; or under noise, one that suits the state."""
        if self.noise is None or self.step is not None:
            return state.step
        kinetics = self.kinetics
        window = TimeWindow(state.since, latest)
        step = self.noise.choose_step(
            kinetics, coordinates, state.point, window, state.time, state.step
        )
        if isinstance(kinetics, SwitchedKinetics) and kinetics.conditions is not None:
            time, n = self.model_inputs(state)
            step = self.noise.shorten_near_levels(step, kinetics, kinetics.conditions, time, n)
        return jnp.minimum(step, 2 * state.step)

    def _equation(
        self, state: IntegratorState, coordinates: StepCoordinates, window: TimeWindow, end: Array
    ) -> StepEquation:
        noise = self.noise and self.noise.for_step(state.time, end, state.steps)
        kinetics = self.on_sides(state.sides).kinetics
        unit_time = is_implicit(self.solver)
        return StepEquation(kinetics, coordinates, window, state.time, end, noise, unit_time)

    def _solver_with_defaults(self, *, reverse_mode: bool) -> diffrax.AbstractSolver:
        tolerance = self.newton_tolerance if self.tolerance is None else self.tolerance
        # A rate with switches is long, and a loop compiles it once for all the stages.
        looped = self.switching is not None and isinstance(self.solver, UnrolledTsit5)
        return with_solver_defaults(self.solver, tolerance, reverse_mode=reverse_mode or looped)

    def _fresh_memory(self, equation: StepEquation, z: Array) -> PyTree:
        solver = self._solver_with_defaults(reverse_mode=False)
        return solver.init(
            equation.terms(), *equation.solver_interval, equation.add_half_noise(z), equation
        )

    def _try_step(
        self, state: IntegratorState, equation: StepEquation, sure: bool = False
    ) -> SolverStep:
        """Take the solver's step from a state, with fresh memory where the old is of no use."""
        start = equation.coordinates.encode(state.point)
        memory = state.memory
        if not self._keeps_memory:
            memory = self._fresh_memory(equation, start)
        elif self.has_discontinuities:
            memory = tree_where(state.jumped, self._fresh_memory(equation, start), memory)
        return self._call_solver(equation, start, memory, reverse_mode=sure)

    def _call_solver(
        self, equation: StepEquation, start: Array, memory: PyTree, reverse_mode: bool = False
    ) -> SolverStep:
        t0, t1 = equation.solver_interval
        z = equation.add_half_noise(start)
        solver = self._solver_with_defaults(reverse_mode=reverse_mode)
        z, error, dense, memory, result = solver.step(
            equation.terms(), t0, t1, z, equation, memory, False
        )
        solved = jnp.asarray(result == diffrax.RESULTS.successful)
        if self.has_inflows:
            # A stock that is filling must not fall by an error that is not controlled.
            z = jnp.where(equation.exempt_from_error(start) & (z < start), start, z)
        return SolverStep(equation.add_half_noise(z), error, dense, memory, solved)

    def _judge(
        self,
        state: IntegratorState,
        equation: StepEquation,
        trial: SolverStep,
        step: Array,
        arrives: Array,
        probe_error: Array | float,
    ) -> _StepDecision:
        """Accept or reject a step, and choose the length and the coordinates of the next."""
        equation, trial = stop_gradients((equation, trial))
        coordinates = equation.coordinates
        start = coordinates.encode(stop_gradients(state.point))
        length = equation.end - equation.start
        if self.tolerance is None:
            accepted = trial.solved & jnp.isfinite(trial.reached).all()
            accepted &= ~self._overshoots(state, trial.reached)
            # A fixed step cannot be shortened, so a rejection ends the run.
            return _StepDecision(accepted, jnp.where(accepted, step, 0), state.linear)

        ratios = _error_ratios(equation, start, trial, self.tolerance)
        worst = ratios.max()
        if self._carries_probe:
            worst = jnp.maximum(worst, probe_error / self.tolerance)
        order = self.solver.error_order(equation.terms())
        cut = arrives | (equation.end < equation.start + step)
        accepted, proposed = next_step(worst, trial.solved, order, length, step, cut, batched=True)
        if not self.has_inflows:
            return _StepDecision(accepted, proposed, state.linear)

        assert coordinates.linear is not None
        span = Span(equation.start, equation.end, trial.dense, coordinates)
        middle = span.interpolant(self.solver)(equation.start + length / 2)
        if_accepted = coordinates.straighter_if_linear(start, middle, trial.reached)
        if_rejected = coordinates.linear ^ ~(ratios < _HOPELESS_ERROR_RATIO)
        return _StepDecision(accepted, proposed, jnp.where(accepted, if_accepted, if_rejected))

    def _overshoots(self, state: IntegratorState, reached: Array) -> Array:
        """Whether a fixed step took a species below 0, although nothing draws on it at 0."""
        if not self.has_inflows:
            return jnp.bool_(False)
        lost = state.point.alive & (reached <= 0) & ~encodes_signed(self.kinetics.model)
        n = jnp.where(lost, 0, jnp.exp(lifted_logs(state.point)))
        return (lost & (self.kinetics.change(state.time, n) >= 0)).any()


def _error_ratios(
    equation: StepEquation, start: Array, trial: SolverStep, tolerance: Numbers
) -> Float[Array, " species"]:
    """Return each species' relative error in a step, over the tolerance."""
    error = error_above_rounding(trial.error, trial.reached)
    ratios = error / equation.coordinates.error_scales(start, trial.reached) / tolerance
    return jnp.where(equation.exempt_from_error(start) & jnp.isfinite(trial.reached), 0, ratios)
