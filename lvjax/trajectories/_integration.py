"""One run of a model: log abundances stepped through its stops, and read at the snapshots."""

import dataclasses
from collections.abc import Iterable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits
from .._checks import Numbers, numbers, require
from .._keys import Key
from .._precision import is_double
from .._species import species_index
from ..hints import LAPACK_BATCH_WORK, in_lanes, on_cpu
from ..models import (
    Community,
    Competition,
    Entry,
    HollingTanner,
    Kinetics,
    Laws,
    Model,
    PredatorPrey,
    gives_dndt,
    warn_unless_periodic,
    with_field,
)
from ..programs import nan_if, while_loop, with_derivatives
from ..solving import (
    Clock,
    Code,
    Job,
    Status,
    Stops,
    UnrolledTsit5,
    held,
    is_implicit,
    just_before,
    log_ceiling,
    safe_log,
    select,
)
from ._coordinates import Point
from ._course import Course, State
from ._diagnosis import cause_of_failure, hidden_inflow, rounding_error
from ._disturbance import after_stop
from ._noise import Noise
from ._sensitivity import Sensitivity
from ._trajectory import Trajectory

# Under vmap, runs wait for one another after each group of this many snapshots.
_GROUP = 8
# On a CPU, the runs in a chunk of a large ensemble of few species, and those that step together.
_WIDEST, _LANES = 1024, 32
# At rest a derivative needs more steps than the values do.
_CUT_SHORT = (
    "The steps ran out while a derivative was followed, so it is NaN. Raise max_steps; "
    "or, for a long run at rest, use a stiff solver, such as Kvaerno5."
)


class _Run(NamedTuple):
    state: State
    next_stop: Array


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
    max_step: Numbers | None
    dust: Numbers | None
    """Under a transformation, the start of the absent: 0, but with its derivative."""
    max_steps: int = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    laws: Laws | None = None
    """Those by which each run draws its own model."""
    lanes: int = eqx.field(static=True, default=0)
    """In an ensemble, how many runs are compiled into one kernel together; or 0."""
    light: ClassVar[bool] = True

    @property
    def stored_numbers(self) -> int:
        return (len(self.snapshots) + 2) * (len(self.species) + 1)

    @property
    def result_structure(self) -> Any:
        status = Status(0, 0, 0, self.species)
        return jax.tree.structure(
            Trajectory(0, 0, 0, 0, status, self.species, None, None if is_double() else 0)
        )

    @property
    def footprint(self) -> int:
        return self.stored_numbers + len(self.species) ** 2

    @property
    def layout(self) -> tuple[Any, ...]:
        return len(self.snapshots), self.species

    def width_on_cpu(self, members: int, cores: int) -> int:
        count = len(self.species)
        widest = _WIDEST if count <= 4 and members >= 2048 * cores else 256 if count <= 32 else 1
        return next(width for width in (widest, 16, 1) if width <= min(widest, members))

    @property
    def widest_on_cpu(self) -> int:
        """An implicit solver factorises a matrix for each member."""
        if is_implicit(self.solver):
            return max(LAPACK_BATCH_WORK // len(self.species) ** 3, 1)
        return 1 if self._is_large_and_plain else _limits.MEMBERS

    @property
    def _is_plain(self) -> bool:
        """Whether a run needs nothing but explicit steps, so that it can be one kernel."""
        explicit = isinstance(self.solver, UnrolledTsit5) and self.noise is None
        return explicit and len(self.stops.time) == 1 and is_double() and not gives_dndt(self.model)

    @property
    def _is_large_and_plain(self) -> bool:
        """Then a step is six products of a matrix, and the rest of it would cost as much again."""
        linear = type(self.model) in (Community, Competition)
        return linear and self._is_plain and 32 < len(self.species) <= 512

    def for_ensembles(self, width: int) -> "TrajectoryJob":
        small = type(self.model) in (Community, Competition, HollingTanner, PredatorPrey)
        small &= len(self.species) <= 4 and self.log_threshold is None and self._is_plain
        if small and width % _WIDEST == 0 and on_cpu():
            return dataclasses.replace(self, lanes=_LANES)
        return dataclasses.replace(self, lanes=int(self._is_large_and_plain and width == 1))

    def prepared(self, varied: Iterable[Entry] = ()) -> Self:
        job = super().prepared(varied)
        warn_unless_periodic(job.model, len(self.species))
        return job

    def swept(self, key: Key, values: Any) -> tuple[Entry, np.ndarray]:
        if self.laws and (entry := self.laws.locate(self.model, key, values)):
            return Entry(key, ("laws", *entry.path)), numbers(values, str(entry))
        if key[0] != "initial":
            return super().swept(key, values)
        index = species_index(key, self.species, 1)
        entry = Entry(("initial", *(self.species[i] for i in index)), ("log_initial",), index)
        values = require(numbers(values, str(entry)), str(entry), least=0)
        entry.check_each(self, values)
        return entry, safe_log(values)

    def __call__(self, key: Array) -> Trajectory:
        if self.laws is not None:
            drawn = with_field(self, ("model",), self.laws.drawn(self.model, key))
            return with_field(drawn, ("laws",), None)(key)
        if self.lanes:
            return in_lanes(lambda job: job.solve(jax.random.key(0)), self.lanes, self)
        forward, reverse = (partial(_for_derivatives, reverse_mode=mode) for mode in (False, True))
        return with_derivatives(_for_values, (self, key), forward=forward, reverse=reverse)

    def solve(self, key: Array, varied: Any = None, *, reverse_mode: bool = False) -> Trajectory:
        """The run. For a derivative, `varied` is a job whose arrays are replaced by flags."""
        course = self._course(key, varied, reverse_mode)

        def read(run: _Run, time: Array) -> tuple[Array, Array | None]:
            state = run.state
            within = course.within(
                state.span, jnp.where(time < state.span.end, time, state.span.end)
            )
            now = state.point
            if varied is not None:
                # The two times are equal, but their derivatives need not be.
                late = jnp.where(time == state.time, time - state.time, 0)
                rate = held(jnp.nan_to_num(course.log_rate(state.time, now), neginf=0, posinf=0))
                now = now._replace(logs=now.logs + rate * late)
            pairs = [
                (p.log_abundance, None if self.dust is None else _dust(p)) for p in (within, now)
            ]
            return select(time < state.time, *pairs)

        def cover(run: _Run, times: Array) -> tuple[_Run, Any]:
            """Step past a group of snapshots, reading each from the step that passes it."""

            def advance(carry: tuple[_Run, Any]) -> tuple[_Run, Any]:
                before, rows = carry
                after = self._take_step(course, before)
                fresh = jax.vmap(read, (None, 0), 1)(after, times)
                return after, select(self._short_of(before, times), fresh, rows)

            run, (logs, dust) = while_loop(
                lambda carry: (
                    self._short_of(carry[0], times[-1])
                    & course.healthy(carry[0].state, self.max_steps)
                ),
                advance,
                (run, jax.vmap(read, (None, 0), 1)(run, times)),
                reverse_mode=reverse_mode,
            )
            reached = ~self._short_of(run, times) & (logs.max(axis=0) <= log_ceiling())
            return run, (jnp.where(reached, logs, jnp.nan).T, None if dust is None else dust.T)

        count = len(self.snapshots)
        size = min(count + 1, _GROUP)
        times = jnp.append(self.snapshots, jnp.full(size - count % size, self.time))
        first = course.start(jnp.zeros(()), self.log_initial, self.time, dust=self.dust)
        (end, _), rows = jax.lax.scan(cover, _Run(first, jnp.int32(0)), times.reshape(-1, size))
        logs, dust = jax.tree.map(lambda x: x.reshape(-1, len(self.species))[: count + 1], rows)
        if varied is not None:
            short = (end.steps >= self.max_steps) & (end.time < self.time)
            logs += nan_if(short, _CUT_SHORT) * end.point.logs
        return self._result(held(course), held(first), held(end), logs, dust, end.extinction_time)

    def _course(self, key: Array, varied: Any, reverse_mode: bool) -> Course:
        count = len(self.species)
        kinetics, sensitivity = Kinetics.of(self.model, count), None
        if varied is not None:
            at_zero = any(
                jax.tree.leaves((varied.dust, varied.stops.factor, varied.stops.addition))
            )
            sensitivity = Sensitivity.of(kinetics, count, jax.tree.leaves(varied.model), at_zero)
        clock = Clock.of(self.model, kinetics.given, count, self.time, self.max_step)
        if self.step is not None:
            clock = with_field(clock, ("longest",), self.max_step)
        return Course(
            kinetics,
            clock,
            self.solver,
            self.tolerance if self.step is None and self.noise is None else None,
            self.step,
            None if self.noise is None else Noise.of(self.noise, key, self.solver),
            self.log_threshold,
            sensitivity,
            interrupted=len(self.stops.time) > 1,
            reverse_mode=reverse_mode,
            newton_tolerance=self.tolerance,
        )

    def _short_of(self, run: _Run, time: Array) -> Array:
        return (run.state.time < time) | (self.stops.time[run.next_stop] <= time)

    def _take_step(self, course: Course, run: _Run) -> _Run:
        state, index = run
        due, stop = self.stops.time[index], self.time
        if self.noise is not None:
            # Interpolation would smooth a noisy path, so its steps end on the snapshots.
            times = jnp.append(self.snapshots, self.time)
            stop = times[jnp.searchsorted(times, state.time, side="right")]
        state, arrived = course.advance(state, jnp.where(due <= stop, due, stop), just_before(due))
        if len(self.stops.time) == 1:
            return _Run(state, index)
        disturbed = course.resume(state, after_stop(self.stops, index, state.point))
        return select(arrived & (due <= stop), _Run(disturbed, index + 1), _Run(state, index))

    def _result(
        self, course: Course, first: State, end: State, logs: Array, dust: Any, lost: Array
    ) -> Trajectory:
        time, code, culprit = cause_of_failure(course, end, self.max_steps)
        code = jnp.where(jnp.isnan(logs[-1, 0]), code, Code.OK.value)
        if course.kinetics.form.singular:
            fed = hidden_inflow(course, first.time, first.point)
            fed |= hidden_inflow(course, end.time, end.point)
            code, culprit = select(fed.any(), (Code.INFLOW.value, fed.argmax()), (code, culprit))
            logs = jnp.where(fed.any(), jnp.nan, logs)
        status = Status(time, code.astype(jnp.int32), culprit.astype(jnp.int32), self.species)
        error = None if is_double() else rounding_error(course, end)
        fields = self.snapshots, logs[:-1], logs[-1], lost, status, self.species
        return Trajectory(*fields, dust, error)


def _for_values(inputs: tuple[TrajectoryJob, Array]) -> Trajectory:
    return inputs[0].solve(inputs[1])


def _for_derivatives(inputs: tuple[TrajectoryJob, Array], varied: Any, reverse_mode: bool) -> Any:
    return inputs[0].solve(inputs[1], varied[0], reverse_mode=reverse_mode)


def _dust(point: Point) -> Array:
    return jnp.zeros_like(point.logs) if point.dust is None else point.dust
