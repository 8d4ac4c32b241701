"""One run of a field: blocks of equal steps, with the checks between blocks.

Whatever looks at the whole field costs about as much as a step. So the step is chosen, the pattern
is watched and rest is tested only once in a block.
"""

import dataclasses
from functools import partial
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import InputError
from .._keys import Key, format_key
from .._precision import float_info
from .._types import Numbers
from ..hints import (
    LIBRARY_SIZE,
    any_in_batch,
    as_kernel_if_small,
    as_one_kernel,
    loop_under_vmap_for_speed,
)
from ..models import (
    FieldModel,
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
from ._blocks import (
    Block,
    FieldState,
    density_at,
    disturbed,
    next_field_step,
    step_error,
)
from ._field import Field
from ._outcome import field_of
from ._patterns import Monitor
from ._profile import InitialField
from ._resolution import Resolution
from ._splitting import Equation, Growth, Splitting
from ._steady_state import Rest, withstands_perturbation

# The verdict compares the last two tenths of a run, so each must hold whole blocks.
_LEAST_BLOCKS = 20
# By dimension, the steps in a block. A plane's are dear, so a short run is not made to take many.
_BLOCK = {1: 32, 2: 16}
# With more cells × species, a block is taken again for a snapshot, and its path is not kept.
_KEPT_WHOLE = 2**17
_OF_THE_GRID = (
    *(("space", name) for name in ("length", "spacing", "boundary")),
    ("cells",),
    ("boundary",),
)


class FieldJob(Job):
    """A checked problem for `spread`: a pure function of a key."""

    model: FieldModel
    start: InitialField
    time: Numbers
    snapshots: Numbers
    solver: diffrax.AbstractSolver
    tolerance: Numbers
    step: Numbers | None
    max_step: Numbers | None
    early_stop: bool = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    stops: Stops | None = None
    """The disturbances, if there are any."""
    laws: ParameterDistributions | None = None
    """Those by which each run draws its own model."""
    outermost: bool = eqx.field(static=True, default=True)
    """Whether it runs under `tuned_jit`'s own options. Without them a large kernel aborts XLA."""
    fuse: bool = eqx.field(static=True, default=True)
    """Whether its loops may be compiled into kernels, which have no derivative."""

    @property
    def species(self) -> tuple[str, ...]:
        return self.model.species

    @property
    def stored_numbers(self) -> int:
        return (len(self.snapshots) + 1) * self.start.density.size

    @property
    def result_structure(self) -> Any:
        status, resolution = Status(0, 0, 0, self.species), Resolution(0, 0, 0, 0, 0)
        static = self.model._grid, self.species, self.start.signed
        return jax.tree.structure(Field(0, 0, 0, 0, 0, 0, 0, status, 0, resolution, *static, 0))

    @property
    def footprint(self) -> int:
        return self.stored_numbers + 16 * self.start.density.size

    @property
    def layout(self) -> tuple[Any, ...]:
        return len(self.snapshots), self.species, self.model._grid

    @property
    def _block(self) -> int:
        return _BLOCK[self.model._grid.dimensions]

    def swept(self, key: Key, values: Any) -> tuple[ParameterEntry, np.ndarray]:
        if key in _OF_THE_GRID:
            raise InputError(f"{format_key(key)} cannot be swept: all members share one grid.")
        return super().swept(key, values)

    def __call__(self, key: Array) -> Field:
        return loop_under_vmap_for_speed(FieldJob.solve, self, key)

    def solve(self, key: Array, *, reverse_mode: bool = False) -> Field:
        """The run. In `reverse_mode` its loop keeps checkpoints for a gradient."""
        return self.outcome(key, self.march(key, reverse_mode))

    def outcome(self, key: Array, marched: tuple[Any, ...]) -> Field:
        """What is made of the result of `march`."""
        equation, end, start, frames, invalid = marched
        return field_of(
            self,
            stop_gradients(equation),
            stop_gradients(end),
            stop_gradients(start),
            frames,
            invalid,
        )

    def march(self, key: Array, reverse_mode: bool = False) -> tuple[Any, ...]:
        """The equation, the last state, the start, the frames, and who has bad numbers."""
        equation = Equation(self.laws.drawn(self.model, key) if self.laws else self.model)
        may_rest = self.early_stop and not equation.changes_in_time()
        density = self.start(key)
        clock = equation.clock(self.time, self.max_step)
        whole = self._is_one_kernel(equation, clock)
        job = dataclasses.replace(self, fuse=self.fuse and not whole)
        least = np.where(equation.signed, -np.inf, 0)
        invalid = equation.out_of_bounds() | ~(density >= least).all(axis=1)

        def cover(state: FieldState, time: Array) -> tuple[FieldState, Array]:
            parts = job, equation, clock, state, time, may_rest, reverse_mode
            kernel = as_one_kernel if self.outermost else as_kernel_if_small
            state = kernel(FieldJob._until, *parts) if whole else FieldJob._until(*parts)
            reached = (state.time >= time) | state.at_rest
            frame = job._frame(equation, state, time)
            return state, jnp.where(reached & state.is_bounded & ~invalid.any(), frame, jnp.nan)

        first = self._first(
            density, jnp.where(invalid.any(), 0, self.time / (_LEAST_BLOCKS * self._block))
        )
        end, frames = jax.lax.scan(cover, first, jnp.append(self.snapshots, self.time))
        return equation, end, density, frames, invalid

    def _is_one_kernel(self, equation: Equation, clock: TimeDependence) -> bool:
        """Whether the whole loop can be. If not, the steps of a block still may."""
        allowed = self.fuse and (self.outermost or self.start.density.size < LIBRARY_SIZE)
        plain = isinstance(self.solver, Splitting) and clock.switches is None
        return allowed and plain and equation.fits_one_kernel()

    def _until(
        self,
        equation: Equation,
        clock: TimeDependence,
        state: FieldState,
        time: Array,
        may_rest: bool,
        reverse_mode: bool,
    ) -> FieldState:
        def going(state: FieldState) -> Array:
            short = (state.time < time) & self._healthy(state) & ~state.at_rest
            return short if self.stops is None else short | strikes(state)

        def strikes(state: FieldState) -> Array:
            return self._next_disturbance(state) <= jnp.minimum(state.time, time)

        def advance(state: FieldState) -> FieldState:
            one_block = partial(self._advance, equation, clock, may_rest=may_rest)
            if self.stops is None:
                return one_block(state)
            strike = partial(disturbed, stops=self.stops, end=self.time, signed=equation.signed)
            return jax.lax.cond(strikes(state), strike, one_block, state)

        return while_loop(going, advance, state, reverse_mode=reverse_mode)

    def _next_disturbance(self, state: FieldState) -> Array:
        """Its time, or ∞."""
        assert self.stops is not None
        return jnp.asarray(self.stops.time)[state.next_stop]

    def _frame(self, equation: Equation, state: FieldState, time: Array) -> Array:
        """The densities at a time that the run has reached."""
        block = state.block
        if block.path is None or len(block.path) > 1:
            return density_at(state, time)
        equation, start = with_field(equation, ("window",), block.window), block.path[0]

        def again() -> Array:
            terms, solver = (
                diffrax.ODETerm(equation),
                with_solver_defaults(self.solver, self.tolerance),
            )
            memory = solver.init(terms, block.time[0], time, start, None)
            times = jnp.minimum(block.time, time)
            return self._take_block(solver, terms, times, start, memory, state.monitor).density

        return jax.lax.cond(time < state.time, again, lambda: block.density)

    def _first(self, density: Array, step: Array) -> FieldState:
        zero, count = jnp.zeros(()), jnp.int32(0)
        kept = self._block + 1 if density.size <= _KEPT_WHOLE else 1
        path = jnp.repeat(density[None], kept, axis=0) if len(self.snapshots) else None
        block = Block(
            jnp.zeros(self._block + 1),
            density,
            path,
            TimeWindow(zero, zero),
            jnp.zeros(self._block),
            zero,
            jnp.zeros(len(density), bool),
        )
        density, step = jax.lax.stop_gradient((density, step))
        monitor, rest = Monitor.start(density, self._block), Rest(density, zero, count, zero)
        struck = None if self.stops is None else count
        return FieldState(block, step, count, monitor, rest, jnp.bool_(False), zero, struck)

    def _healthy(self, state: FieldState) -> Array:
        return (
            (state.time + state.step > state.time)
            & (state.steps < self.max_steps)
            & state.is_bounded
        )

    def _advance(
        self, equation: Equation, clock: TimeDependence, state: FieldState, may_rest: bool
    ) -> FieldState:
        """Try one block."""
        time, density = state.time, state.block.density
        stop, window, since = self._next_stop(equation, clock, state)
        equation = with_field(equation, ("window",), window)
        terms, solver = diffrax.ODETerm(equation), with_solver_defaults(self.solver, self.tolerance)
        if isinstance(solver, Splitting):
            averaged = equation.average(density)
            memory = Growth.of(*equation.reaction(time, density, averaged))
        else:
            averaged, memory = None, solver.init(terms, time, stop, density, None)
        step, longest = self.step, jnp.inf
        if step is None:
            still = stop_gradients((equation, time, density, averaged))
            longest = clock.shortened(self._longest_step(*still))
            step = clock.shortened(jnp.where(state.step > 1.2 * longest, longest, state.step))
        # Equal steps that end on the stop. A shorter last one would jolt a steady pattern.
        count = jnp.maximum(jnp.ceil((stop - time) / step * (1 - 8 * float_info().eps) - 1e-6), 1)
        steps = jnp.arange(self._block + 1)
        times = jnp.where(steps < count, time + steps * ((stop - time) / count), stop)
        block = self._take_block(solver, terms, times, density, memory, state.monitor)
        block = block._replace(emptied=block.emptied | state.block.emptied)

        tried, before = jax.lax.stop_gradient((block, density))
        accepted = jnp.isfinite(tried.density).all()
        if self.step is None:
            excess = jnp.where(
                accepted & (tried.error < jnp.inf), tried.error / self.tolerance, 1e3
            )
            accepted = excess <= 2
            step = next_field_step(step, times[1] - time, longest, excess)
        else:
            step = jnp.where(accepted, step, 0)
        shares = tried.time[jnp.array([0, -1])] / jax.lax.stop_gradient(self.time)
        samples = jnp.stack([tried.time[1:], tried.probed])

        def accept() -> FieldState:
            monitor = state.monitor.after(shares, before, tried.density, samples)
            if not may_rest:
                passed = jnp.where(tried.time[-1] >= stop, since, state.since)
                return state._replace(block=block, monitor=monitor, since=passed)
            now = tried.time[-1]
            rest = state.rest.after(now, tried.density, monitor.unit, equation.signed)
            early, last = now < 0.9 * self.time, state.steps >= self.max_steps - self._block
            due = rest.has_lasted(now, self.time) & (early | last)
            if self.stops is not None:
                due &= self._next_disturbance(state) > self.time
            # A batch lasts as long as its last field, so those at rest are tested together.
            due &= last | ~any_in_batch(early & ~due & ~state.at_rest & self._healthy(state))
            until = jnp.where(due, self.time, now)
            trial = partial(self._is_stable, solver, terms, tried, monitor.unit, until)
            at_rest = due & jax.lax.cond(any_in_batch(due), trial, lambda: jnp.bool_(False))
            rest = rest._replace(earliest=jnp.where(due, 2 * now, rest.earliest))
            return state._replace(block=block, monitor=monitor, rest=rest, at_rest=at_rest)

        moved = jax.lax.cond(accepted, accept, lambda: state)
        taken = jnp.clip(jnp.nan_to_num(count), 1, self._block).astype(jnp.int32)
        return moved._replace(step=jax.lax.stop_gradient(step), steps=state.steps + taken)

    def _next_stop(
        self, equation: Equation, clock: TimeDependence, state: FieldState
    ) -> tuple[Array, TimeWindow, Array]:
        """A break, a disturbance, a near switch or the end; its window; and a time past it."""
        last = jnp.inf if self.stops is None else self._next_disturbance(state)
        breaks = jnp.append(breakpoints_of(equation.space.model), last)
        due = breaks[jnp.argmin(jnp.where(breaks > state.time, breaks, jnp.inf))]
        due = jnp.where(due > state.time, due, jnp.inf)
        stop, window = (
            jnp.where(due < self.time, due, self.time),
            TimeWindow(state.since, just_before(due)),
        )
        if clock.switches is None:
            return stop, window, state.since
        step = clock.shortened(state.step) if self.step is None else self.step
        horizon = jnp.minimum(state.time + (self._block + 1) * step, stop)
        switch = clock.next_switch(jnp.maximum(state.since, state.time), horizon, self._block + 1)
        found = switch.found & (switch.after < self.time)
        window = window._replace(latest=jnp.minimum(window.latest, switch.before))
        return (
            jnp.where(found, switch.time, stop),
            window,
            jnp.where(found, switch.after, state.since),
        )

    def _is_stable(self, solver: Any, terms: Any, last: Block, unit: Array, until: Array) -> Array:
        """Whether the field at the end of a block withstands a push, at that block's steps."""

        def one_step(carry: tuple[Array, Any], span: Array) -> tuple[tuple[Array, Any], None]:
            density, _, _, memory, _ = solver.step(terms, *span, carry[0], None, carry[1], False)
            return (density, memory), None

        start, end = last.time[0], last.time[-1]
        spans = jnp.stack([last.time[:-1], last.time[1:]], axis=1)
        return withstands_perturbation(
            last.density,
            unit,
            terms.vector_field.signed,
            lambda density: solver.init(terms, start, end, density, None),
            lambda *carry: jax.lax.scan(one_step, carry, spans)[0],
            end - start,
            until - end,
        )

    def _longest_step(self, equation: Equation, time: Array, density: Array, felt: Any) -> Array:
        """Stable, and short enough for waves too faint to show in the error."""
        share = jnp.minimum(5 * self.tolerance ** (1 / 3), 0.7)
        fastest = jnp.maximum(equation.feedback(time, density, felt), equation.escape(density))
        return jax.lax.stop_gradient(
            jnp.minimum(share / fastest, self.time / (_LEAST_BLOCKS * self._block))
        )

    def _take_block(
        self, solver: Any, terms: Any, times: Array, start: Array, memory: Any, monitor: Monitor
    ) -> Block:
        adaptive, recorded = self.step is None, len(self.snapshots) > 0
        large, equation = start.size > _KEPT_WHOLE, terms.vector_field
        split = isinstance(solver, Splitting)

        def stepped(carry: tuple[Any, ...], span: Array) -> tuple[Any, ...]:
            density, memory, worst, emptied = carry
            density, error, _, memory, result = solver.step(
                terms, *span, density, None, memory, False
            )
            if not split:
                density = jnp.where(result == diffrax.RESULTS.successful, density, jnp.nan)
            if emptied is not None:
                if split:
                    inflow = memory.inflow
                else:
                    _, inflow = equation.reaction(span[1], density, equation.average(density))
                emptied |= (density <= 0) & (inflow < 0)
            worst = jnp.maximum(worst, jnp.abs(error)) if adaptive else None
            return density, memory, worst, emptied

        def one_step(carry: tuple[Any, ...], span: Array) -> tuple[tuple[Any, ...], Any]:
            if large:  # a block that ends early is filled up with steps of no length
                carry = jax.lax.cond(span[1] > span[0], stepped, lambda same, _: same, carry, span)
            else:
                carry = stepped(carry, span)
            probed = carry[0].ravel()[monitor.probe]
            return carry, (probed, carry[0] if recorded and not large else None)

        spans = jnp.stack([times[:-1], times[1:]], axis=1)
        emptied = jnp.zeros(start.shape, bool) if equation.may_drain() else None
        carry = start, memory, jnp.zeros_like(start) if adaptive else None, emptied
        steps = partial(jax.lax.scan, one_step)
        if split and self.fuse:
            steps = partial(as_kernel_if_small, steps)
        (density, memory, worst, emptied), (probed, path) = steps(carry, spans)
        path = jnp.concatenate([start[None], *[path] * (not large)]) if recorded else None
        error = jnp.zeros(())
        if adaptive:
            parts = equation, (start, density), memory, worst, times[1] - times[0], monitor.unit
            error = step_error(*stop_gradients(parts))
        emptied = (jnp.zeros((1, 1), bool) if emptied is None else emptied) & ~equation.signed
        return Block(times, density, path, equation.window, probed, error, emptied.any(axis=1))
