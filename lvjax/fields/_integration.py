"""One run of a field: blocks of equal steps, with the checks between blocks.

Whatever looks at the whole field costs about as much as a step. So the step is chosen, the pattern
is watched and a steady state is tested for only once in a block. From the outside in, the loops of
`FieldJob` are `march`, over the snapshots; `_advance_until`, over blocks; and `_take_block`, over
steps.

On a CPU, XLA runs a loop much faster if it is compiled into one kernel: see `as_one_kernel`. That
is done for the whole of `_advance_until` if it can be, and otherwise for the steps of each block.
In this file a kernel is always such a piece of machine code, and never a competition kernel.

A *stop* is any time that no step may cross. `FieldJob.stops` lists those of the disturbances.
"""

from functools import partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from .._errors import InputError
from .._keys import Key, format_key
from .._precision import float_info
from .._types import Numbers, Values
from ..hints import (
    LIBRARY_REDUCTION_SIZE,
    any_in_batch,
    as_kernel_if_small,
    as_one_kernel,
    loop_under_vmap_for_speed,
)
from ..models import (
    FieldModel,
    Grid,
    ParameterDistributions,
    ParameterEntry,
    breakpoints_of,
    with_field,
)
from ..programs import while_loop
from ..solving import (
    Job,
    Status,
    Stops,
    TimeDependence,
    TimeWindow,
    just_before,
    stop_gradients,
    with_solver_defaults,
)
from ._arrays import ByCell, BySpecies
from ._blocks import (
    FieldState,
    StepBlock,
    apply_disturbance,
    density_at,
    next_field_step,
    step_error,
)
from ._field import Field
from ._outcome import FinishedMarch, field_of
from ._patterns import PatternMonitor
from ._profile import InitialField
from ._resolution import Resolution
from ._splitting import FieldEquation, FrozenGrowth, Splitting
from ._steady_state import Stillness, withstands_perturbation

# A pattern is judged by the last two tenths of a run, so each must hold whole blocks.
_LEAST_BLOCKS = 20
# By dimension. A plane's steps are dear, so a short run is not made to take many.
_STEPS_IN_A_BLOCK = {1: 32, 2: 16}
# With more cells × species, a block is taken again for a snapshot, and its path is not kept.
_LARGEST_KEPT_PATH = 2**17
# A block is taken again if its error is over so many tolerances. Up to that, the next is shortened.
_ACCEPTED_ERROR_RATIO = 2
# The error over the tolerance that stands for one that is not finite.
_FAILED_ERROR_RATIO = 1e3
# A step is cut back to the longest only once it is this many times as long, so it seldom changes.
_ALLOWED_OVERSHOOT = 1.2
# Past this fraction of a run, stopping early is not worth the trial of stability.
_LATEST_EARLY_STOP = 0.9
_GRID_KEYS = (
    ("space", "length"),
    ("space", "spacing"),
    ("space", "boundary"),
    ("cells",),
    ("boundary",),
)


class _StepCarry(NamedTuple):
    """What the loop within a block carries from one step to the next."""

    density: Array
    solver_state: PyTree
    largest_error: Array | None
    """By species and cell, the solver's largest estimate so far; or None if the step is fixed."""
    emptied: Array | None
    """By species and cell, where a density was held at 0; or None if none can be."""


class FieldJob(Job):
    """The checked arguments of `spread`. Called with a key, it returns the `Field`."""

    model: FieldModel
    start: InitialField
    time: Float[Numbers, ""]
    snapshots: Float[Numbers, " snapshots"]
    solver: diffrax.AbstractSolver
    tolerance: Float[Numbers, ""]
    step: Float[Numbers, ""] | None
    max_step: Float[Numbers, ""] | None
    early_stop: bool = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    stops: Stops | None = None
    """The disturbances, if there are any."""
    laws: ParameterDistributions | None = None
    """The distributions from which each run draws its own model, if that is `Random`."""
    outermost: bool = eqx.field(static=True, default=True)
    """Whether lvjax's own `jit` is the outermost. `spread` clears it under a transformation.

    Only then do lvjax's compiler options hold, without which XLA aborts on a large kernel.
    """
    fuse: bool = eqx.field(static=True, default=True)
    """Whether any loop may be compiled into a kernel, which has no derivative.

    `march` decides which: the whole loop over blocks (`fuse_run`), or each block (`fuse_blocks`).
    """

    @property
    def species(self) -> tuple[str, ...]:
        return self.model.species

    @property
    def stored_numbers(self) -> int:
        return (len(self.snapshots) + 1) * self.start.density.size

    @property
    def result_structure(self) -> Any:
        # Only the tree matters, so the leaves are placeholders.
        placeholder = Field(
            time=np.zeros(1),
            density=np.zeros((1, 1, 1)),
            final=np.zeros((1, 1)),
            peaks=np.zeros(1, int),
            survives=np.zeros(1, bool),
            period=np.zeros(()),
            stop_time=np.zeros(()),
            status=Status(np.zeros(()), np.zeros((), int), np.zeros((), int), self.species),
            _pattern=np.zeros((), int),
            _resolution=Resolution(0, 0, 0, 0, 0),
            _grid=self.model._grid,
            species=self.species,
            _signed=self.start.signed,
        )
        return jax.tree.structure(placeholder)

    @property
    def footprint(self) -> int:
        # Roughly so many copies of the field are alive during a step.
        return self.stored_numbers + 16 * self.start.density.size

    @property
    def layout(self) -> tuple[int, tuple[str, ...], Grid]:
        return len(self.snapshots), self.species, self.model._grid

    @property
    def _block_steps(self) -> int:
        return _STEPS_IN_A_BLOCK[self.model._grid.dimensions]

    def swept(self, key: Key, values: Values) -> tuple[ParameterEntry, np.ndarray]:
        if key in _GRID_KEYS:
            raise InputError(f"{format_key(key)} cannot be swept: all members share one grid.")
        return super().swept(key, values)

    def __call__(self, key: Array) -> Field:
        return loop_under_vmap_for_speed(FieldJob.solve, self, key)

    def solve(self, key: Array, *, reverse_mode: bool = False) -> Field:
        """Make the run. In `reverse_mode` its loop keeps checkpoints for a gradient."""
        return self.outcome(key, self.march(key, reverse_mode))

    def outcome(self, key: Array, marched: FinishedMarch) -> Field:
        """Make a `Field` of what `march` returns. The two halves can be compiled side by side."""
        # Derivatives pass through the frames alone.
        marched = marched._replace(
            equation=stop_gradients(marched.equation),
            end=stop_gradients(marched.end),
            start=stop_gradients(marched.start),
        )
        return field_of(
            marched,
            model=self.model,
            initial=self.start,
            time=self.time,
            snapshot_times=self.snapshots,
            splitting_step=self.step if isinstance(self.solver, Splitting) else None,
            max_steps=self.max_steps,
        )

    def march(self, key: Array, reverse_mode: bool = False) -> FinishedMarch:
        """Step from the start to the end, and record the densities at each snapshot."""
        equation = FieldEquation(self.laws.drawn(self.model, key) if self.laws else self.model)
        may_stop_early = self.early_stop and not equation.changes_in_time()
        density = self.start(key)
        timing = equation.time_dependence(self.time, self.max_step)
        fuse_run = self._can_fuse_run(equation, timing)
        fuse_blocks = self.fuse and not fuse_run
        lower_bound = np.where(equation.signed, -np.inf, 0)
        invalid = equation.out_of_bounds() | ~(density >= lower_bound).all(axis=1)

        def to_snapshot(state: FieldState, time: Array) -> tuple[FieldState, Array]:
            args = self, equation, timing, state, time, may_stop_early, fuse_blocks, reverse_mode
            if fuse_run:
                as_kernel = as_one_kernel if self.outermost else as_kernel_if_small
                state = as_kernel(FieldJob._advance_until, *args)
            else:
                state = FieldJob._advance_until(*args)
            reached = (state.time >= time) | state.is_steady
            frame = self._frame_at(equation, state, time, fuse_blocks)
            return state, jnp.where(reached & state.is_bounded & ~invalid.any(), frame, jnp.nan)

        # With a step of 0, an invalid run ends at once.
        first_step = jnp.where(invalid.any(), 0, self.time / (_LEAST_BLOCKS * self._block_steps))
        first = self._initial_state(density, first_step)
        end, frames = jax.lax.scan(to_snapshot, first, jnp.append(self.snapshots, self.time))
        return FinishedMarch(equation, end, density, frames, invalid)

    def _can_fuse_run(self, equation: FieldEquation, timing: TimeDependence) -> bool:
        """Whether the whole loop over blocks can be compiled into one kernel."""
        allowed = self.fuse and (self.outermost or self.start.density.size < LIBRARY_REDUCTION_SIZE)
        plain = isinstance(self.solver, Splitting) and timing.switches is None
        return allowed and plain and equation.fits_one_kernel()

    def _advance_until(
        self,
        equation: FieldEquation,
        timing: TimeDependence,
        state: FieldState,
        time: Array,
        may_stop_early: bool,
        fuse_blocks: bool,
        reverse_mode: bool,
    ) -> FieldState:
        """Take blocks, and apply disturbances, until the run has passed `time` or has ended."""

        def is_unfinished(state: FieldState) -> Array:
            needs_steps = (state.time < time) & self._can_step(state) & ~state.is_steady
            return needs_steps if self.stops is None else needs_steps | disturbance_is_due(state)

        def disturbance_is_due(state: FieldState) -> Array:
            return self._next_disturbance_time(state) <= jnp.minimum(state.time, time)

        def try_block(state: FieldState) -> FieldState:
            return self._try_block(equation, timing, state, may_stop_early, fuse_blocks)

        def advance(state: FieldState) -> FieldState:
            if self.stops is None:
                return try_block(state)
            disturb = partial(
                apply_disturbance, stops=self.stops, end=self.time, signed=equation.signed
            )
            return jax.lax.cond(disturbance_is_due(state), disturb, try_block, state)

        return while_loop(is_unfinished, advance, state, reverse_mode=reverse_mode)

    def _next_disturbance_time(self, state: FieldState) -> Array:
        """Return the time of the next disturbance, or ∞ if all have struck."""
        assert self.stops is not None
        return jnp.asarray(self.stops.time)[state.next_disturbance]

    def _frame_at(
        self, equation: FieldEquation, state: FieldState, time: Array, fuse_blocks: bool
    ) -> ByCell:
        """Return the densities at a time that the run has reached."""
        block = state.block
        if block.path is None or len(block.path) > 1:
            return density_at(state, time)
        # On a large grid only the block's start was kept.
        equation = with_field(equation, ("window",), block.window)
        start = block.path[0]

        def repeat_block() -> Array:
            terms = diffrax.ODETerm(equation)
            solver = with_solver_defaults(self.solver, self.tolerance)
            solver_state = solver.init(terms, block.time[0], time, start, None)
            times = jnp.minimum(block.time, time)
            return self._take_block(
                solver, equation, times, start, solver_state, state.monitor, fuse_blocks
            ).density

        return jax.lax.cond(time < state.time, repeat_block, lambda: block.density)

    def _initial_state(self, density: ByCell, step: Array) -> FieldState:
        """Return the state at t = 0, whose last block has no length."""
        zero, zero_count = jnp.zeros(()), jnp.int32(0)
        path = None
        if len(self.snapshots):
            kept = self._block_steps + 1 if density.size <= _LARGEST_KEPT_PATH else 1
            path = jnp.repeat(density[None], kept, axis=0)
        block = StepBlock(
            time=jnp.zeros(self._block_steps + 1),
            density=density,
            path=path,
            window=TimeWindow(zero, zero),
            probe_values=jnp.zeros(self._block_steps),
            error=zero,
            emptied=jnp.zeros(len(density), bool),
        )
        density, step = jax.lax.stop_gradient((density, step))
        return FieldState(
            block=block,
            step=step,
            steps_taken=zero_count,
            monitor=PatternMonitor.start(density, self._block_steps),
            stillness=Stillness(density, since=zero, blocks=zero_count, earliest_trial=zero),
            is_steady=jnp.bool_(False),
            past_switch=zero,
            next_disturbance=None if self.stops is None else zero_count,
        )

    def _can_step(self, state: FieldState) -> Array:
        """Whether the run has not failed: by too short a step, too many, or unbounded growth."""
        return (
            (state.time + state.step > state.time)
            & (state.steps_taken < self.max_steps)
            & state.is_bounded
        )

    def _try_block(
        self,
        equation: FieldEquation,
        timing: TimeDependence,
        state: FieldState,
        may_stop_early: bool,
        fuse_blocks: bool,
    ) -> FieldState:
        """Take one block, accept or reject it, and choose the step for the next."""
        time, density = state.time, state.block.density
        stop, window, past_switch = self._next_stop(equation, timing, state)
        equation = with_field(equation, ("window",), window)
        solver = with_solver_defaults(self.solver, self.tolerance)
        if isinstance(solver, Splitting):  # as `init`, but the average is needed below too
            averaged = equation.average(density)
            solver_state = FrozenGrowth.of(*equation.reaction(time, density, averaged))
        else:
            averaged = None
            solver_state = solver.init(diffrax.ODETerm(equation), time, stop, density, None)
        step, longest = self.step, jnp.inf
        if step is None:
            constants = stop_gradients((equation, time, density, averaged))
            longest = timing.shortened(self._longest_step(*constants))
            too_long = state.step > _ALLOWED_OVERSHOOT * longest
            step = timing.shortened(jnp.where(too_long, longest, state.step))
        times, steps_to_stop = self._equal_steps(time, stop, step)
        block = self._take_block(
            solver, equation, times, density, solver_state, state.monitor, fuse_blocks
        )
        block = block._replace(emptied=block.emptied | state.block.emptied)

        # No derivative passes through the control of the step, or the monitor.
        tried, before = jax.lax.stop_gradient((block, density))
        accepted = jnp.isfinite(tried.density).all()
        if self.step is None:
            error_ratio = jnp.where(
                accepted & (tried.error < jnp.inf),
                tried.error / self.tolerance,
                _FAILED_ERROR_RATIO,
            )
            accepted = error_ratio <= _ACCEPTED_ERROR_RATIO
            step = next_field_step(step, times[1] - time, longest, error_ratio)
        else:
            step = jnp.where(accepted, step, 0)
        progress = tried.time[jnp.array([0, -1])] / jax.lax.stop_gradient(self.time)
        samples = jnp.stack([tried.time[1:], tried.probe_values])

        def accept() -> FieldState:
            monitor = state.monitor.after_block(progress, before, tried.density, samples)
            after = state._replace(block=block, monitor=monitor)
            if may_stop_early:  # such a model has no switches in time
                stillness, is_steady = self._test_steadiness(
                    solver, equation, state, tried, monitor.scale
                )
                return after._replace(stillness=stillness, is_steady=is_steady)
            reached_stop = tried.time[-1] >= stop
            return after._replace(
                past_switch=jnp.where(reached_stop, past_switch, state.past_switch)
            )

        after = jax.lax.cond(accepted, accept, lambda: state)
        taken = jnp.clip(jnp.nan_to_num(steps_to_stop), 1, self._block_steps).astype(jnp.int32)
        return after._replace(
            step=jax.lax.stop_gradient(step), steps_taken=state.steps_taken + taken
        )

    def _equal_steps(self, time: Array, stop: Array, step: Array) -> tuple[Array, Array]:
        """Return the times of one block, and how many steps it takes to reach the stop.

        The steps are shortened alike to end on the stop, since a shorter last one would jolt a
        steady pattern. A block that ends early is filled up with steps of no length.
        """
        # The margins keep rounding from adding a step.
        count = jnp.maximum(jnp.ceil((stop - time) / step * (1 - 8 * float_info().eps) - 1e-6), 1)
        index = jnp.arange(self._block_steps + 1)
        return jnp.where(index < count, time + index * ((stop - time) / count), stop), count

    def _test_steadiness(
        self,
        solver: diffrax.AbstractSolver,
        equation: FieldEquation,
        before: FieldState,
        block: StepBlock,
        scale: BySpecies,
    ) -> tuple[Stillness, Array]:
        """Return the stillness after an accepted block, and whether the run may end there."""
        now = block.time[-1]
        stillness = before.stillness.after_block(now, block.density, scale, equation.signed)
        is_early = now < _LATEST_EARLY_STOP * self.time
        last_chance = before.steps_taken >= self.max_steps - self._block_steps
        due = stillness.has_lasted(now, self.time) & (is_early | last_chance)
        if self.stops is not None:
            due &= self._next_disturbance_time(before) > self.time
        # A batch lasts as long as its last field, so the still ones wait, and are tried together.
        still_moving = is_early & ~due & ~before.is_steady & self._can_step(before)
        due &= last_chance | ~any_in_batch(still_moving)
        until = jnp.where(due, self.time, now)
        trial = partial(_is_stable, solver, equation, block, scale, until)
        is_steady = due & jax.lax.cond(any_in_batch(due), trial, lambda: jnp.bool_(False))
        # After a trial, the next waits until the run is twice as old.
        earliest = jnp.where(due, 2 * now, stillness.earliest_trial)
        return stillness._replace(earliest_trial=earliest), is_steady

    def _next_stop(
        self, equation: FieldEquation, timing: TimeDependence, state: FieldState
    ) -> tuple[Array, TimeWindow, Array]:
        """Find the next time that no step may cross: a breakpoint, disturbance, switch or the end.

        Return it; the times that the model may see until then; and the state's next `past_switch`,
        which is the first time on the far side of the last switch that was passed.
        """
        disturbance = jnp.inf if self.stops is None else self._next_disturbance_time(state)
        breaks = jnp.append(breakpoints_of(equation.space.model), disturbance)
        next_break = breaks[jnp.argmin(jnp.where(breaks > state.time, breaks, jnp.inf))]
        next_break = jnp.where(next_break > state.time, next_break, jnp.inf)
        stop = jnp.where(next_break < self.time, next_break, self.time)
        window = TimeWindow(state.past_switch, just_before(next_break))
        if timing.switches is None:
            return stop, window, state.past_switch
        # Switches are looked for only as far as one block can go.
        step = timing.shortened(state.step) if self.step is None else self.step
        samples = self._block_steps + 1
        horizon = jnp.minimum(state.time + samples * step, stop)
        switch = timing.next_switch(jnp.maximum(state.past_switch, state.time), horizon, samples)
        switches = switch.found & (switch.after < self.time)
        window = window._replace(latest=jnp.minimum(window.latest, switch.before))
        return (
            jnp.where(switches, switch.time, stop),
            window,
            jnp.where(switches, switch.after, state.past_switch),
        )

    def _longest_step(
        self, equation: FieldEquation, time: Array, density: ByCell, averaged: ByCell
    ) -> Array:
        """Return a stable step, short enough for waves that are too faint to show in the error."""
        step_times_rate = jnp.minimum(5 * self.tolerance ** (1 / 3), 0.7)  # stable below 1
        fastest = jnp.maximum(
            equation.feedback_rate(time, density, averaged), equation.wall_loss_rate(density)
        )
        return jax.lax.stop_gradient(
            jnp.minimum(step_times_rate / fastest, self.time / (_LEAST_BLOCKS * self._block_steps))
        )

    def _take_block(
        self,
        solver: diffrax.AbstractSolver,
        equation: FieldEquation,
        times: Array,
        start: ByCell,
        solver_state: PyTree,
        monitor: PatternMonitor,
        fuse_blocks: bool,
    ) -> StepBlock:
        """Step from the densities `start` through the `times`, and return the record."""
        terms = diffrax.ODETerm(equation)
        is_adaptive = self.step is None
        has_snapshots = len(self.snapshots) > 0
        is_large = start.size > _LARGEST_KEPT_PATH
        is_splitting = isinstance(solver, Splitting)

        def take_step(carry: _StepCarry, span: Array) -> _StepCarry:
            t0, t1 = span
            density, error, _, solver_state, result = solver.step(
                terms, t0, t1, carry.density, None, carry.solver_state, False
            )
            if not is_splitting:
                density = jnp.where(result == diffrax.RESULTS.successful, density, jnp.nan)
            emptied = carry.emptied
            if emptied is not None:
                if is_splitting:
                    inflow = solver_state.inflow
                else:
                    _, inflow = equation.reaction(span[1], density, equation.average(density))
                assert inflow is not None
                emptied |= (density <= 0) & (inflow < 0)
            largest_error = carry.largest_error
            if largest_error is not None:
                assert error is not None
                largest_error = jnp.maximum(largest_error, jnp.abs(error))
            return _StepCarry(density, solver_state, largest_error, emptied)

        def step_and_record(
            carry: _StepCarry, span: Array
        ) -> tuple[_StepCarry, tuple[Array, Array | None]]:
            if is_large:  # here it pays to skip the steps of no length
                carry = jax.lax.cond(
                    span[1] > span[0], take_step, lambda same, _: same, carry, span
                )
            else:
                carry = take_step(carry, span)
            probe_value = carry.density.ravel()[monitor.probe]
            return carry, (probe_value, carry.density if has_snapshots and not is_large else None)

        spans = jnp.stack([times[:-1], times[1:]], axis=1)
        emptied = jnp.zeros(start.shape, bool) if equation.may_drain() else None
        first = _StepCarry(
            start, solver_state, jnp.zeros_like(start) if is_adaptive else None, emptied
        )
        all_steps = partial(jax.lax.scan, step_and_record)
        if is_splitting and fuse_blocks:
            all_steps = partial(as_kernel_if_small, all_steps)
        last, (probe_values, after_each_step) = all_steps(first, spans)

        path = None
        if has_snapshots:
            later = [] if after_each_step is None else [after_each_step]
            path = jnp.concatenate([start[None], *later])
        error = jnp.zeros(())
        if is_adaptive:
            ends, step = (start, last.density), times[1] - times[0]
            args = equation, ends, last.solver_state, last.largest_error, step, monitor.scale
            error = step_error(*stop_gradients(args))
        emptied = jnp.zeros((1, 1), bool) if last.emptied is None else last.emptied
        emptied = (emptied & ~equation.signed).any(axis=1)
        return StepBlock(times, last.density, path, equation.window, probe_values, error, emptied)


def _is_stable(
    solver: diffrax.AbstractSolver,
    equation: FieldEquation,
    block: StepBlock,
    scale: BySpecies,
    until: Array,
) -> Array:
    """Whether the field at the end of a block withstands a perturbation, at that block's steps."""
    terms = diffrax.ODETerm(equation)

    def take_step(carry: tuple[Array, PyTree], span: Array) -> tuple[tuple[Array, PyTree], None]:
        (density, solver_state), (t0, t1) = carry, span
        density, _, _, solver_state, _ = solver.step(
            terms, t0, t1, density, None, solver_state, False
        )
        return (density, solver_state), None

    start, end = block.time[0], block.time[-1]
    spans = jnp.stack([block.time[:-1], block.time[1:]], axis=1)
    return withstands_perturbation(
        block.density,
        scale,
        equation.signed,
        start_solver=lambda density: solver.init(terms, start, end, density, None),
        take_block=lambda density, state: jax.lax.scan(take_step, (density, state), spans)[0],
        block_duration=end - start,
        remaining_time=until - end,
    )
