"""One run of a model: log abundances stepped through its stops, and read at the snapshots."""

from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jax import Array

from .. import _limits
from .._checks import Numbers, numbers, require
from .._keys import Key
from .._precision import precision
from .._species import species_index
from ..compiling import LAPACK_BATCH_WORK, while_loop
from ..models import Entry, Model
from ..solving import (
    Attempt,
    Code,
    Job,
    Status,
    Stepper,
    diagnose,
    first_crossing,
    log_ceiling,
    prepared,
    safe_log,
    select,
)
from ._disturbance import Stops
from ._trajectory import Trajectory

# Under noise, a step is this share of the fastest time scale.
_NOISY_STEP = 0.05
# Where in a step to look for a species that dips below the threshold and comes back.
_PROBES = 8
# Under vmap, runs wait for one another after each group of this many snapshots.
_GROUP = 8


class _Span(NamedTuple):
    """The last step taken, from which the snapshots within it are read."""

    start: Array
    end: Array
    dense: Any
    alive: Array


class _State(NamedTuple):
    time: Array
    log_abundance: Array
    """0 for the absent, who are marked in `alive`: infinities would spoil the solver's sums."""
    alive: Array
    memory: Any
    step: Array
    steps: Array
    next_stop: Array
    extinction_time: Array
    span: _Span


class Conditions(NamedTuple):
    """What the rate depends on during one step."""

    model: Model
    alive: Array
    latest: Array
    """Just short of the next stop. A step that ends at a jump must not feel what follows it."""
    noise: Array | None


def log_rate(t: Any, log_abundance: Array, conditions: Conditions) -> Array:
    """How fast each log abundance changes."""
    # The cap keeps a step that overshoots, and so its gradient, free of infinities.
    capped = jnp.minimum(log_abundance, log_ceiling() + 1)
    abundance = jnp.where(conditions.alive, jnp.exp(capped), 0)
    time = jnp.where(t < conditions.latest, t, conditions.latest)
    rate = jnp.asarray(conditions.model.f(time, abundance), log_abundance.dtype)
    if conditions.noise is not None:
        rate -= conditions.noise**2 / 2  # Itô's correction
    return jnp.where(conditions.alive, rate, 0)


def _diffusion(t: Any, log_abundance: Array, conditions: Conditions) -> Any:
    assert conditions.noise is not None
    return lineax.DiagonalLinearOperator(jnp.where(conditions.alive, conditions.noise, 0))


class TrajectoryJob(Job):
    """A checked problem for `simulate`: a pure function of a key."""

    model: Model
    log_initial: Numbers
    time: Numbers
    snapshots: Numbers
    stops: Stops
    noise: Numbers | None
    log_threshold: Numbers | None
    solver: diffrax.AbstractSolver
    tolerance: Numbers
    step: Numbers | None
    max_steps: int = eqx.field(static=True)
    reverse_mode: bool = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    light: ClassVar[bool] = True

    @property
    def stored_numbers(self) -> int:
        return (len(self.snapshots) + 2) * (len(self.species) + 1)

    @property
    def result_structure(self) -> Any:
        status = Status(0, 0, 0, self.species)
        return jax.tree.structure(Trajectory(0, 0, 0, 0, status, self.species))

    @property
    def footprint(self) -> int:
        return self.stored_numbers + len(self.species) ** 2

    @property
    def layout(self) -> tuple[Any, ...]:
        return len(self.snapshots), self.species

    def width_on_cpu(self, members: int, cores: int) -> int:
        count = len(self.species)
        widest = 1024 if count <= 4 and members >= 2048 * cores else 256 if count <= 32 else 1
        return next(width for width in (widest, 16, 1) if width <= min(widest, members))

    @property
    def widest_on_cpu(self) -> int:
        """An implicit solver factorises a matrix for each member."""
        solver = self.solver
        while isinstance(solver, diffrax.AbstractWrappedSolver):
            solver = solver.solver
        if isinstance(solver, diffrax.AbstractImplicitSolver):
            return max(LAPACK_BATCH_WORK // len(self.species) ** 3, 1)
        return _limits.MEMBERS

    def user_code(self) -> list[tuple[Any, ...]]:
        return [(self.model.f, (), (len(self.species),))]

    def swept(self, key: Key, values: Any) -> tuple[Entry, np.ndarray]:
        if key[0] != "initial":
            return super().swept(key, values)
        index = species_index(key, self.species, 1)
        entry = Entry(("initial", *(self.species[i] for i in index)), ("log_initial",), index)
        values = require(numbers(values, str(entry)), str(entry), least=0)
        entry.check_each(self, values)
        return entry, safe_log(values)

    def __call__(self, key: Array) -> Trajectory:
        stepper = self._stepper(key)

        def read(state: _State, time: Array) -> Array:
            span = state.span
            path = stepper.path(span.start, span.end, span.dense)
            within = path(jnp.where(time < span.end, time, span.end))
            log_abundance, alive = select(
                time < state.time, (within, span.alive), (state.log_abundance, state.alive)
            )
            return jnp.where(alive, log_abundance, -jnp.inf)

        def cover(state: _State, times: Array) -> tuple[_State, Array]:
            """Step past a group of snapshots, reading each from the step that passes it."""

            def advance(carry: tuple[_State, Array]) -> tuple[_State, Array]:
                before, rows = carry
                after = self._take_step(stepper, before)
                fresh = jax.vmap(read, (None, 0), 1)(after, times)
                return after, jnp.where(self._short_of(before, times), fresh, rows)

            state, rows = while_loop(
                lambda carry: self._short_of(carry[0], times[-1]) & self._healthy(carry[0]),
                advance,
                (state, jax.vmap(read, (None, 0), 1)(state, times)),
                reverse_mode=self.reverse_mode,
            )
            reached = ~self._short_of(state, times) & (rows.max(axis=0) <= log_ceiling())
            return state, jnp.where(reached, rows, jnp.nan).T

        count = len(self.snapshots)
        size = min(count + 1, _GROUP)
        times = jnp.append(self.snapshots, jnp.full(size - count % size, self.time))
        end, rows = jax.lax.scan(cover, self._start(stepper), times.reshape(-1, size))
        rows = rows.reshape(-1, len(self.species))[: count + 1]
        status = self._status(jax.lax.stop_gradient(end), stepper, ~jnp.isnan(rows[-1, 0]))
        return Trajectory(
            self.snapshots, rows[:-1], rows[-1], end.extinction_time, status, self.species
        )

    def _stepper(self, key: Array) -> Stepper:
        terms: Any = diffrax.ODETerm(log_rate)
        if self.noise is not None:
            # No noisy step is rejected, so each increment is drawn once and needs no tree.
            area = getattr(self.solver, "minimal_levy_area", diffrax.BrownianIncrement)
            area = _CONCRETE_AREAS.get(area, area)
            path = diffrax.UnsafeBrownianPath((len(self.species),), key, area)
            terms = diffrax.MultiTerm(terms, diffrax.ControlTerm(_diffusion, path))
        adaptive = self.step is None and self.noise is None
        solver = prepared(self.solver, self.tolerance, reverse_mode=self.reverse_mode)
        return Stepper(terms, solver, self.tolerance if adaptive else None)

    def _conditions(self, alive: Array, next_stop: Array) -> Conditions:
        latest = self.stops.time[next_stop] * (1 - precision().eps)
        return Conditions(self.model, alive, latest, self.noise)

    def _start(self, stepper: Stepper) -> _State:
        zero, count = jnp.zeros(()), jnp.int32(0)
        present = self.log_initial != -jnp.inf
        alive = self._viable(self.log_initial)
        alive = self._sustained(zero, jnp.where(alive, self.log_initial, 0), alive, count)
        log_abundance = jnp.where(alive, self.log_initial, 0)
        conditions = self._conditions(alive, count)
        step = self.step
        if step is None:
            speed = jnp.nan_to_num(jnp.abs(log_rate(zero, log_abundance, conditions)).max())
            step = jnp.minimum(0.05 / speed, jnp.where(self.time > 0, self.time / 100, 1))
        step = jax.lax.stop_gradient(step + zero)
        memory = stepper.remember(zero, log_abundance, step, conditions)
        shapes = eqx.filter_eval_shape(
            stepper.attempt, zero, log_abundance, memory, step, step, conditions
        )
        dense = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes.dense)
        lost = jnp.where(present & ~alive, zero, jnp.nan)
        span = _Span(zero, zero + 1, dense, alive)
        return _State(zero, log_abundance, alive, memory, step, count, count, lost, span)

    def _viable(self, log_abundance: Array) -> Array:
        present = log_abundance != -jnp.inf
        return (
            present
            if self.log_threshold is None
            else present & (log_abundance >= self.log_threshold)
        )

    def _sustained(
        self, time: Array, log_abundance: Array, alive: Array, next_stop: Array
    ) -> Array:
        """Who is left once those with a rate of −inf, such as a predator with no prey, are gone."""
        return alive & (
            log_rate(time, log_abundance, self._conditions(alive, next_stop)) != -jnp.inf
        )

    def _short_of(self, state: _State, time: Array) -> Array:
        return (state.time < time) | (self.stops.time[state.next_stop] <= time)

    def _healthy(self, state: _State) -> Array:
        return (
            (state.time + state.step > state.time)
            & (state.steps < self.max_steps)
            & (state.log_abundance.max() <= log_ceiling())
        )

    def _take_step(self, stepper: Stepper, state: _State) -> _State:
        conditions = self._conditions(state.alive, state.next_stop)
        stop = jnp.minimum(self.stops.time[state.next_stop], self.time)
        step = state.step
        if self.noise is not None:
            # Interpolation would smooth a noisy path, so its steps end on the snapshots.
            times = jnp.append(self.snapshots, self.time)
            stop = jnp.minimum(stop, times[jnp.searchsorted(times, state.time, side="right")])
            if self.step is None:
                step = jnp.minimum(_noisy_step(state, conditions), 2 * step)
        tried = stepper.attempt(
            state.time, state.log_abundance, state.memory, step, stop, conditions
        )
        moved = state._replace(
            time=tried.end,
            log_abundance=tried.log_abundance,
            memory=tried.memory,
            span=_Span(state.time, tried.end, tried.dense, state.alive),
        )
        if self.log_threshold is not None:
            moved = self._remove_the_rare(stepper, moved, tried)
        if len(self.stops.time) > 1:
            moved = self._pass_stop(moved)
        if self.log_threshold is not None or len(self.stops.time) > 1:
            alive = self._sustained(moved.time, moved.log_abundance, moved.alive, moved.next_stop)
            moved = _with_abundances(moved, moved.log_abundance, alive)
            jumped = (moved.next_stop > state.next_stop) | (moved.alive != state.alive).any()
            conditions = self._conditions(moved.alive, moved.next_stop)
            fresh = stepper.remember(moved.time, moved.log_abundance, step, conditions)
            lost = jnp.where(state.alive & ~moved.alive, moved.time, state.extinction_time)
            moved = moved._replace(memory=select(jumped, fresh, moved.memory), extinction_time=lost)
        moved = select(tried.accepted, moved, state)
        return moved._replace(step=tried.next_step, steps=state.steps + 1)

    def _remove_the_rare(self, stepper: Stepper, moved: _State, tried: Attempt) -> _State:
        """Cut the step at the moment a species falls below the threshold."""
        floor, alive, start = self.log_threshold, moved.alive, moved.span.start
        assert floor is not None
        if self.noise is not None:
            return _with_abundances(
                moved, moved.log_abundance, alive & (moved.log_abundance >= floor)
            )
        path = stepper.path(start, tried.end, tried.dense)

        def height(t: Array) -> Array:
            return jnp.where(alive, jnp.minimum(path(t) - floor, 1e4), 1e4)

        probes = start + (tried.end - start) * jnp.arange(1, _PROBES + 1) / _PROBES
        below = (jax.vmap(height)(probes) < 0).any(axis=1)

        def cut() -> _State:
            time, first = first_crossing(height, start, probes[jnp.argmax(below)], halvings=12)
            return _with_abundances(moved._replace(time=time), path(time), alive & ~first)

        return jax.lax.cond(below.any() & tried.accepted, cut, lambda: moved)

    def _pass_stop(self, state: _State) -> _State:
        """If the next stop has been reached, carry out its disturbance."""
        time, log_factor, log_addition = (column[state.next_stop] for column in self.stops)
        kept = state.alive & (log_factor > -jnp.inf)
        added = log_addition > -jnp.inf
        scaled = state.log_abundance + jnp.where(kept, log_factor, 0)
        addition = jnp.where(added, log_addition, 0)
        after = jnp.where(kept & added, jnp.logaddexp(scaled, addition), 0)
        after = jnp.where(kept & added, after, jnp.where(kept, scaled, addition))
        alive = (kept | added) & self._viable(after)
        passed = _with_abundances(state._replace(next_stop=state.next_stop + 1), after, alive)
        return select(state.time >= time, passed, state)

    def _status(self, end: _State, stepper: Stepper, finished: Array) -> Status:
        # A hair ahead, since a rate that turns undefined halts the steps just short of that.
        conditions = self._conditions(end.alive, end.next_stop)
        rate = log_rate(end.time, end.log_abundance, conditions)
        hair = 64 * precision().eps * (end.time + 1 / jnp.abs(rate).max())
        ahead = log_rate(end.time + hair, end.log_abundance + hair * rate, conditions)
        rate = jnp.where(jnp.isfinite(rate).all() & ~jnp.isfinite(ahead), ahead, rate)
        out_of_steps = end.steps >= self.max_steps
        code, culprit = diagnose(end.log_abundance, rate, end.alive, end.time, out_of_steps)
        # Exponential growth is a straight line here, so one step may end far past the ceiling.
        overshoot = (end.log_abundance[culprit] - log_ceiling()) / rate[culprit]
        time = jnp.maximum(end.time - jnp.where(overshoot > 0, overshoot, 0), end.span.start)
        time = jnp.where(end.log_abundance[culprit] > log_ceiling(), time, end.time)
        return Status(time, jnp.where(finished, Code.OK.value, code), culprit, self.species)


_CONCRETE_AREAS: dict[Any, Any] = {
    diffrax.AbstractBrownianIncrement: diffrax.BrownianIncrement,
    diffrax.AbstractSpaceTimeLevyArea: diffrax.SpaceTimeLevyArea,
    diffrax.AbstractSpaceTimeTimeLevyArea: diffrax.SpaceTimeTimeLevyArea,
}


def _with_abundances(state: _State, log_abundance: Array, alive: Array) -> _State:
    return state._replace(log_abundance=jnp.where(alive, log_abundance, 0), alive=alive)


def _noisy_step(state: _State, conditions: Conditions) -> Array:
    """A step chosen before its noise is drawn, which keeps the statistics unbiased."""
    state, conditions = jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf,
        (state, conditions),
    )
    assert conditions.noise is not None
    rate, response = jax.linearize(
        lambda t, y: log_rate(t, y, conditions), state.time, state.log_abundance
    )
    zero, size = jnp.zeros_like(state.time), jnp.abs(rate).max()
    speeds = [
        size,
        (conditions.noise**2).max(),
        jnp.abs(response(zero, jnp.ones_like(rate))).max(),
        # A stiff mode that is stirred dominates the rate, and so shows here.
        jnp.abs(response(zero, rate / jnp.where(size > 0, size, 1))).max(),
        jnp.sqrt(jnp.abs(response(zero + 1, jnp.zeros_like(rate))).max()),
    ]
    return _NOISY_STEP / jnp.nanmax(jnp.stack(speeds))
