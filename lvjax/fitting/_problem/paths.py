"""Any model's log abundances at the times of its series, and their derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._types import Numbers
from ...compiling import tuned_jit
from ...hints import tuned_for_cpu
from ...models import Kinetics, Model, breakpoints_of, rarity_levels
from ...solving import StepLoop, TimeDependence, just_before, tree_where
from ...trajectories import Abundances, Integrator, IntegratorState, Sensitivity, apply_disturbance
from .._study.observations import Observations
from .parametrisation import Parametrisation

# What stands for the logarithm of 0.
ABSENT = -600.0
# What a model that reads the time may take besides, for its longest step and its switches.
_STEPS_IN_TIME = 10_000
_SERIES_AT_ONCE = 32


class Timeline(NamedTuple):
    """By series and row. The dose is that of the step that ends at the row."""

    time: Numbers
    dose: Numbers | None
    enters: Numbers
    """Who takes its starting value here."""
    guide: Numbers
    """Log counts, toward which a path can be pulled."""
    pull: Numbers
    """1 where it can."""
    factor: Numbers | None
    addition: Numbers | None

    def at(self, index: Any) -> "Timeline":
        return Timeline(*(None if field is None else field[index] for field in self))


def timeline_of(data: Observations) -> Timeline:
    dose = None if data.dose is None else np.roll(data.dose, 1, axis=1)
    pull = 1.0 * (data.seen & (not data.shares))
    effects = data.effects if data.jumps else (None, None)
    return Timeline(data.time, dose, data.enters, data.log_filled, pull, *effects)


def with_breaks(data: Observations, model: Model) -> Observations:
    """`data`, with a row wherever the model's rate jumps or bends, so that no step crosses it."""
    if not len(breaks := np.asarray(breakpoints_of(model))):
        return data
    return data.with_rows([breaks[(breaks > t[0]) & (breaks < t[-1])] for t in data.time])


def leaving(point: Abundances, row: Timeline, gain: Any, model: Model | None = None) -> Abundances:
    """After a row. The path moves the share `gain` of the way to its counts; then come events."""
    point = point._replace(logs=point.logs + gain * row.pull * (row.guide - point.logs))
    if row.factor is None or row.addition is None:
        return point
    after, lost = apply_disturbance(point, model, row.factor, row.addition), jnp.isnan(point.logs)
    # No event brings back a path on which the solver gave up.
    return Abundances(jnp.where(lost, point.logs, after.logs), after.alive | lost)


class SolverSettings(eqx.Module):
    """A diffrax solver that stops at every row."""

    solver: diffrax.AbstractSolver
    tolerance: Numbers
    max_steps: Numbers

    @staticmethod
    def of(
        solver: diffrax.AbstractSolver, tolerance: float, rows: int, steps: int
    ) -> "SolverSettings":
        """It allows `steps` for each row, and for a short series a few more."""
        return SolverSettings(solver, np.float64(tolerance), np.int64(steps * (rows + 30)))

    def __call__(
        self, form: Parametrisation, values: Array, start: Array, timeline: Timeline, gain: Numbers
    ) -> Array:
        """One series, from these log abundances. NaN from where the solver gave up."""
        return Series(self, form, form.model_with(values), start, timeline, gain).path()


class _Place(NamedTuple):
    """On the way to the row with this number. `logs` are those at the row before."""

    state: IntegratorState
    alive: Array
    number: Array
    logs: Array


class Series(StepLoop):
    """One series, from row to row. Its readings are the log abundances at the rows."""

    integrator: SolverSettings
    form: Parametrisation
    model: Model
    start: Array
    timeline: Timeline
    gain: Numbers
    varied: tuple[bool, ...] | None = eqx.field(static=True, default=None)
    """For each of the model's arrays, if the steps are to keep a derivative's error small too."""

    def path(self) -> Array:
        """NaN from where the solver gave up."""

        def reach(place: _Place, row: Timeline) -> tuple[_Place, Array]:
            course = self._course(row)
            state = jax.lax.while_loop(
                lambda state: (state.time < row.time) & self._healthy(course, state),
                lambda state: course.advance(state, row.time, just_before(row.time))[0],
                place.state,
            )
            place = self._past_row(place._replace(state=state), course, row)
            return place, place.logs

        return jax.lax.scan(reach, self.first(), self.timeline)[1]

    def first(self) -> _Place:
        times, zero, count = self.timeline.time, jnp.zeros(len(self.start)), jnp.int32(0)
        course, step = self._course(self._row(count)), (times[1] - times[0]) / 4
        state = course.start(times[0], zero - jnp.inf, times[-1] - times[0], step=step)
        return _Place(state._replace(span=None), zero > 0, count, zero)

    def going(self, carry: _Place) -> Array:
        healthy = self._healthy(self._course(self._row(carry.number)), carry.state)
        return healthy & (carry.number < len(self.timeline.time))

    def step(self, carry: _Place, *, sure: bool = False) -> tuple[_Place, Array]:
        course = self._course(row := self._row(carry.number))
        state, arrived, accepted = course.advance(
            carry.state, row.time, just_before(row.time), sure=sure
        )
        place = carry._replace(state=state)
        return tree_where(arrived, self._past_row(place, course, row), place), accepted

    def has_passed(self, carry: _Place, index: Array) -> Array:
        return carry.number > index

    def read(self, carry: _Place, index: Array) -> Array:
        return carry.logs

    def _row(self, number: Array) -> Timeline:
        return jax.tree.map(lambda field: jnp.asarray(field)[number], self.timeline)

    def _course(self, row: Timeline) -> Integrator:
        count, length = len(self.start), self.timeline.time[-1] - self.timeline.time[0]
        kinetics = Kinetics.of(self.form.solved(self.model, row.dose), count)
        clock, sensitivity = TimeDependence.of(self.model, kinetics.given, count, length), None
        if self.varied is not None:
            varied = (*self.varied, *[False] * bool(self.form.signed))  # the last for the units
            sensitivity = Sensitivity.of(kinetics, varied, at_zero=False)
        solver, tolerance = self.integrator.solver, self.integrator.tolerance
        return Integrator(
            kinetics, clock, solver, tolerance, sensitivity=sensitivity, interrupted=False
        )

    def _healthy(self, course: Integrator, state: IntegratorState) -> Array:
        timed = course.clock.switches is not None or course.clock.longest is not None
        most = (
            self.integrator.max_steps * (1 if self.varied is None else 4) + _STEPS_IN_TIME * timed
        )
        return course.healthy(state, most)

    def _past_row(self, place: _Place, course: Integrator, row: Timeline) -> _Place:
        """With what is seen at the row, and after its events. The next row's dose then holds."""
        state, end = place.state, place.state.point
        enters = row.enters & (self.start > -jnp.inf)
        y = jnp.where(
            enters, self.start, jnp.where(end.alive, end.logs, np.log(rarity_levels().bottom))
        )
        alive = place.alive | end.alive | enters
        y = jnp.where(state.time < row.time, jnp.nan, jnp.where(alive, y, ABSENT))
        after = leaving(Abundances(y, alive), row, self.gain, course.kinetics.model)
        course = self._course(self._row(place.number + 1)) if self.form.driven else course
        new = course.start(state.time, after.log_abundance, state.step, step=state.step)
        return _Place(new._replace(steps=state.steps, span=None), after.alive, place.number + 1, y)


@tuned_jit
def log_paths(
    integrator: SolverSettings,
    form: Parametrisation,
    timeline: Timeline,
    values: Array,
    starts: Array,
    gains: Array,
) -> Array:
    """By lane, series, row and species. Each lane has its own parameters and starts."""
    series = jax.vmap(functools.partial(integrator, form), (None, 0, 0, None))
    return jax.vmap(series, (0, 0, None, 0))(values, starts, timeline, gains)


@tuned_jit
def slopes_and_paths(
    integrator: SolverSettings,
    form: Parametrisation,
    timeline: Timeline,
    shared: Array,
    starts: Array,
    gains: Array,
) -> tuple[Array, Array]:
    """The same from coordinates, after its derivatives by those and by the series' own start."""
    count = shared.shape[1]

    def one(x: Array, start: Array, rows: Timeline, gain: Array) -> tuple[Array, Array]:
        def path(both: Array) -> tuple[Array, Array]:
            found = integrator(form, form.values(both), both[count:], rows, gain)
            return found, found

        return jax.jacfwd(path, has_aux=True)(jnp.concatenate([x, start]))

    series = jax.vmap(one, (None, 0, 0, None))
    return jax.vmap(series, (0, 0, None, 0))(shared, starts, timeline, gains)


class Request(NamedTuple):
    """What to solve. The arrays but `series` are by lane."""

    integrator: SolverSettings
    timeline: Timeline
    shared: np.ndarray
    starts: np.ndarray
    gains: np.ndarray
    series: np.ndarray
    slopes: bool
    singly: bool = False
    """Whether lanes will come one at a time."""


class Solved(NamedTuple):
    """Some lanes and series of a request."""

    lanes: slice
    series: np.ndarray
    species: np.ndarray | None
    """By series, whom the paths are of. None for all."""
    path: np.ndarray
    """By lane, series, row and species. It may stop short of rows that are only padding."""
    slopes: np.ndarray | None
    """Along one more axis: by some shared coordinates, and then by each species' start."""
    columns: np.ndarray | None
    """By series, which shared coordinates; −1 for none. None for all, in order."""


class Engine(Protocol):
    @property
    def cheap_paths(self) -> bool:
        """Whether paths alone cost much less than their derivatives."""
        ...

    def jobs(self, request: Request) -> list[Callable[[], Solved]]: ...


@dataclasses.dataclass(frozen=True)
class Forward:
    """Derivatives in forward mode, which suits any model with few parameters."""

    form: Parametrisation
    cheap_paths: bool
    """If not, paths come from the program of the derivatives, which saves a compilation."""

    def jobs(self, request: Request) -> list[Callable[[], Solved]]:
        total, rows, species = request.timeline.guide.shape
        tangents = request.shared.shape[1] + species
        tangents = tangents if request.slopes or not self.cheap_paths else 1
        room = 4e6 / (rows * species * tangents)
        series = int(np.clip(room, 1, min(total, _SERIES_AT_ONCE if tuned_for_cpu() else total)))
        # Lanes wait for one another, so a CPU takes only as many as fill its vector units.
        filling = (2048 if tuned_for_cpu() else 2**20) / (series * species * tangents)
        width = 2 ** int(
            np.log2(np.clip(min(filling, room / series), 1, 32 if tuned_for_cpu() else 1024))
        )
        width = 1 if request.singly else width
        return [
            functools.partial(self._solve, request, lane, width, first, series)
            for lane in range(0, len(request.shared), width)
            for first in range(0, len(request.series), series)
        ]

    def _solve(self, request: Request, lane: int, width: int, first: int, count: int) -> Solved:
        """Every call has one shape, since the last lane and series are repeated to fill it."""
        lanes = np.minimum(np.arange(lane, lane + width), len(request.shared) - 1)
        series = request.series[first : first + count]
        filled = series[np.minimum(np.arange(count), len(series) - 1)]
        given = request.integrator, self.form, request.timeline.at(filled)
        x, starts = request.shared[lanes], request.starts[np.ix_(lanes, filled)]
        if request.slopes or not self.cheap_paths:
            slopes, path = slopes_and_paths(*given, x, starts, request.gains[lanes])
        else:
            slopes = None
            path = log_paths(*given, self.form.values(x), starts, request.gains[lanes])
        real = slice(lanes[-1] + 1 - lane), slice(len(series))
        slopes = np.asarray(slopes)[real] if request.slopes else None
        return Solved(slice(lane, lane + width), series, None, np.asarray(path)[real], slopes, None)
