"""Solve any model for its log abundances at the rows of its series, and for their derivatives.

`SeriesLoop` integrates one series. `vmap` extends it over series and candidates, and
`ForwardEngine` cuts the work into calls of one shape. This module also defines what any engine is
given and returns: `SolveRequest` and `SolvedPaths`.
"""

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
from jaxtyping import Float, Int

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
# The extra steps that a model which reads the time may take, for its longest step and switches.
_STEPS_IN_TIME = 10_000
# One call solves at most so many series on a CPU, and returns about so many numbers at most.
_SERIES_AT_ONCE = 32
_NUMBERS_AT_ONCE = 4e6


class Timeline(NamedTuple):
    """What happens at each row. The arrays are by series and row, and then by species or dose."""

    time: Numbers
    dose: Numbers | None
    """The doses during the step that ends at the row."""
    enters: Numbers
    """Which species take their starts here."""
    log_counts: Numbers
    """The log counts, toward which a path can be nudged."""
    nudged: Numbers
    """1 where a path can be nudged, and 0 elsewhere."""
    factor: Numbers | None
    """After the row, abundances become n × `factor` + `addition`. None if there is no jump."""
    addition: Numbers | None

    def at(self, index: Any) -> "Timeline":
        """Return the timeline with every array indexed by `index`."""
        return Timeline(*(None if field is None else field[index] for field in self))


def timeline_of(data: Observations) -> Timeline:
    """Return the timeline of the data. Shares cannot nudge a path, since they give no abundance."""
    dose = None if data.dose is None else np.roll(data.dose, 1, axis=1)
    nudged = 1.0 * (data.seen & (not data.shares))
    effects = data.effects if data.jumps else (None, None)
    return Timeline(data.time, dose, data.enters, data.log_filled, nudged, *effects)


def with_breaks(data: Observations, model: Model) -> Observations:
    """Return `data` with a row wherever the model's rate jumps or bends, so no step crosses it."""
    breaks = np.asarray(breakpoints_of(model))
    if not len(breaks):
        return data
    return data.with_rows([breaks[(breaks > t[0]) & (breaks < t[-1])] for t in data.time])


def leave_row(
    point: Abundances, row: Timeline, gain: Numbers, model: Model | None = None
) -> Abundances:
    """Return the abundances just after a row: nudged toward its counts, and then disturbed.

    Nudging (Newtonian relaxation) moves the path the share `gain` of the way to the counts.
    """
    point = point._replace(logs=point.logs + gain * row.nudged * (row.log_counts - point.logs))
    if row.factor is None or row.addition is None:
        return point
    after = apply_disturbance(point, model, row.factor, row.addition)
    failed = jnp.isnan(point.logs)
    # No event brings back a path on which the solver gave up.
    return Abundances(jnp.where(failed, point.logs, after.logs), after.alive | failed)


class SolverSettings(eqx.Module):
    """A diffrax solver. Its tolerance and limit on steps are traced, so they cost no compiling."""

    solver: diffrax.AbstractSolver
    tolerance: Numbers
    max_steps: Numbers

    @staticmethod
    def of(
        solver: diffrax.AbstractSolver, tolerance: float, rows: int, steps: int
    ) -> "SolverSettings":
        """Return settings that allow `steps` for each row, and for a short series a few more."""
        return SolverSettings(solver, np.float64(tolerance), np.int64(steps * (rows + 30)))

    def __call__(
        self,
        parametrisation: Parametrisation,
        values: Float[Array, " entries"],
        start: Float[Array, " species"],
        timeline: Timeline,
        gain: Numbers,
    ) -> Float[Array, "rows species"]:
        """Return one series' path from the log abundances `start`; NaN once the solver gives up."""
        return SeriesLoop(
            self, parametrisation, parametrisation.model_with(values), start, timeline, gain
        ).path()


class _RowCarry(NamedTuple):
    """The state of a solve between two rows."""

    state: IntegratorState
    alive: Array
    next_row: Array
    logs: Array
    """The log abundances at the last row that was passed."""


class SeriesLoop(StepLoop):
    """The integration of one series, which stops at every row and records its log abundances.

    `path` runs it. The methods of `StepLoop` describe the same steps for the discrete adjoint.
    """

    settings: SolverSettings
    parametrisation: Parametrisation
    model: Model
    start: Array
    timeline: Timeline
    gain: Numbers
    varied: tuple[bool, ...] | None = eqx.field(static=True, default=None)
    """For each of the model's arrays, whether the steps control the error of its derivative."""

    def path(self) -> Float[Array, "rows species"]:
        """Return the log abundances at the rows; NaN from where the solver gave up."""

        def advance_to(carry: _RowCarry, row: Timeline) -> tuple[_RowCarry, Array]:
            integrator = self._integrator(row)
            state = jax.lax.while_loop(
                lambda state: (state.time < row.time) & self._healthy(integrator, state),
                lambda state: integrator.advance(state, row.time, just_before(row.time))[0],
                carry.state,
            )
            carry = self._past_row(carry._replace(state=state), integrator, row)
            return carry, carry.logs

        return jax.lax.scan(advance_to, self.first(), self.timeline)[1]

    def first(self) -> _RowCarry:
        """Return the state before the first row, when no species has entered."""
        times = self.timeline.time
        zero = jnp.zeros(len(self.start))
        first_row = jnp.int32(0)
        integrator = self._integrator(self._row(first_row))
        step = (times[1] - times[0]) / 4
        state = integrator.start(times[0], zero - jnp.inf, times[-1] - times[0], step=step)
        return _RowCarry(state._replace(span=None), zero > 0, first_row, zero)

    def going(self, carry: _RowCarry) -> Array:
        healthy = self._healthy(self._integrator(self._row(carry.next_row)), carry.state)
        return healthy & (carry.next_row < len(self.timeline.time))

    def step(self, carry: _RowCarry, *, sure: bool = False) -> tuple[_RowCarry, Array]:
        row = self._row(carry.next_row)
        integrator = self._integrator(row)
        state, arrived, accepted = integrator.advance(
            carry.state, row.time, just_before(row.time), sure=sure
        )
        moved = carry._replace(state=state)
        return tree_where(arrived, self._past_row(moved, integrator, row), moved), accepted

    def has_passed(self, carry: _RowCarry, index: Array) -> Array:
        return carry.next_row > index

    def read(self, carry: _RowCarry, index: Array) -> Array:
        return carry.logs

    def _row(self, number: Array) -> Timeline:
        return jax.tree.map(lambda field: jnp.asarray(field)[number], self.timeline)

    def _integrator(self, row: Timeline) -> Integrator:
        """Return the integrator for the steps that lead to `row`, at its dose."""
        species = len(self.start)
        duration = self.timeline.time[-1] - self.timeline.time[0]
        kinetics = Kinetics.of(self.parametrisation.integrable(self.model, row.dose), species)
        clock = TimeDependence.of(self.model, kinetics.defining_rate, species, duration)
        sensitivity = None
        if self.varied is not None:
            # The stand-in for a signed model has one more array: its units.
            varied = (*self.varied, False) if self.parametrisation.signed else self.varied
            sensitivity = Sensitivity.of(kinetics, varied, at_zero=False)
        solver, tolerance = self.settings.solver, self.settings.tolerance
        return Integrator(
            kinetics, clock, solver, tolerance, sensitivity=sensitivity, interrupted=False
        )

    def _healthy(self, integrator: Integrator, state: IntegratorState) -> Array:
        """Whether the solver may go on. Derivatives, and a model that reads t, get more steps."""
        timed = integrator.clock.switches is not None or integrator.clock.longest is not None
        max_steps = self.settings.max_steps * (1 if self.varied is None else 4)
        return integrator.healthy(state, max_steps + (_STEPS_IN_TIME if timed else 0))

    def _past_row(self, carry: _RowCarry, integrator: Integrator, row: Timeline) -> _RowCarry:
        """Let species enter, record the row, apply its events, and restart at the next dose."""
        state, end = carry.state, carry.state.point
        enters = row.enters & (self.start > -jnp.inf)
        y = jnp.where(
            enters, self.start, jnp.where(end.alive, end.logs, np.log(rarity_levels().bottom))
        )
        alive = carry.alive | end.alive | enters
        y = jnp.where(state.time < row.time, jnp.nan, jnp.where(alive, y, ABSENT))
        after = leave_row(Abundances(y, alive), row, self.gain, integrator.kinetics.model)
        if self.parametrisation.driven:
            integrator = self._integrator(self._row(carry.next_row + 1))
        new = integrator.start(state.time, after.log_abundance, state.step, step=state.step)
        return _RowCarry(
            new._replace(steps=state.steps, span=None), after.alive, carry.next_row + 1, y
        )


@tuned_jit
def log_paths(
    settings: SolverSettings,
    parametrisation: Parametrisation,
    timeline: Timeline,
    values: Float[Numbers, "batch entries"],
    starts: Float[Numbers, "batch series species"],
    gains: Float[Numbers, " batch"],
) -> Float[Array, "batch series rows species"]:
    """Return the log abundances of each candidate, which has its own entries, starts and gain."""
    all_series = jax.vmap(functools.partial(settings, parametrisation), (None, 0, 0, None))
    return jax.vmap(all_series, (0, 0, None, 0))(values, starts, timeline, gains)


@tuned_jit
def jacobians_and_paths(
    settings: SolverSettings,
    parametrisation: Parametrisation,
    timeline: Timeline,
    shared: Float[Numbers, "batch parameters"],
    starts: Float[Numbers, "batch series species"],
    gains: Float[Numbers, " batch"],
) -> tuple[Float[Array, "batch series rows species _"], Float[Array, "batch series rows species"]]:
    """Return the Jacobians of each candidate's log abundances, and those log abundances.

    The last axis of a Jacobian has the `shared` coordinates, and then the series' own log starts.
    """
    count = shared.shape[1]

    def one_series(x: Array, start: Array, rows: Timeline, gain: Array) -> tuple[Array, Array]:
        def path(inputs: Array) -> tuple[Array, Array]:
            logs = settings(
                parametrisation, parametrisation.values(inputs), inputs[count:], rows, gain
            )
            return logs, logs

        return jax.jacfwd(path, has_aux=True)(jnp.concatenate([x, start]))

    all_series = jax.vmap(one_series, (None, 0, 0, None))
    return jax.vmap(all_series, (0, 0, None, 0))(shared, starts, timeline, gains)


class SolveRequest(NamedTuple):
    """What an engine is to solve."""

    settings: SolverSettings
    timeline: Timeline
    shared: Float[np.ndarray, "batch parameters"]
    """The shared coordinates of each candidate."""
    starts: Float[np.ndarray, "batch series species"]
    """The log starts of each candidate."""
    gains: Float[np.ndarray, " batch"]
    """The share of the way to its counts by which each candidate's path is nudged at each row."""
    series: Int[np.ndarray, " _"]
    """The indices of the series to solve."""
    with_jacobian: bool
    singly: bool = False
    """Whether candidates will come one at a time."""


class SolvedPaths(NamedTuple):
    """The paths of some candidates and series of a request."""

    candidates: slice
    series: Int[np.ndarray, " series"]
    species: Int[np.ndarray, "series species"] | None
    """The species that each series was solved for. None for all, in order."""
    path: Float[np.ndarray, "batch series rows species"]
    """It may stop short of rows that are only padding."""
    jacobian: Float[np.ndarray, "batch series rows species _"] | None
    """The derivatives by some shared coordinates, and then by each species' log start."""
    columns: Int[np.ndarray, "series _"] | None
    """Which shared coordinates those are, or −1 for padding. None for all, in order."""


class Engine(Protocol):
    """A way to solve for paths and their Jacobians."""

    @property
    def cheap_paths(self) -> bool:
        """Whether paths alone cost much less than their derivatives."""
        ...

    def jobs(self, request: SolveRequest) -> list[Callable[[], SolvedPaths]]:
        """Cut a request into independent calls, which may run in any thread."""
        ...


@dataclasses.dataclass(frozen=True)
class ForwardEngine:
    """The engine with forward-mode derivatives, which suits any model with few parameters."""

    parametrisation: Parametrisation
    cheap_paths: bool
    """If not, paths come from the program of the derivatives, which saves a compilation."""

    def jobs(self, request: SolveRequest) -> list[Callable[[], SolvedPaths]]:
        total, rows, species = request.timeline.log_counts.shape
        on_cpu = tuned_for_cpu()
        tangents = request.shared.shape[1] + species if self._differentiates(request) else 1
        most_solves = _NUMBERS_AT_ONCE / (rows * species * tangents)
        series = int(np.clip(most_solves, 1, min(total, _SERIES_AT_ONCE if on_cpu else total)))
        # Candidates wait for one another, so a CPU takes only as many as fill its vector units.
        filling = (2048 if on_cpu else 2**20) / (series * species * tangents)
        widest = np.clip(min(filling, most_solves / series), 1, 32 if on_cpu else 1024)
        width = 1 if request.singly else 2 ** int(np.log2(widest))
        return [
            functools.partial(self._solve, request, candidate, width, first, series)
            for candidate in range(0, len(request.shared), width)
            for first in range(0, len(request.series), series)
        ]

    def _differentiates(self, request: SolveRequest) -> bool:
        return request.with_jacobian or not self.cheap_paths

    def _solve(
        self, request: SolveRequest, candidate: int, width: int, first: int, count: int
    ) -> SolvedPaths:
        """Solve `width` candidates from `candidate` on, in `count` series from `first` on.

        Every call has one shape, since the last candidate and series are repeated to fill it.
        """
        candidates = np.minimum(np.arange(candidate, candidate + width), len(request.shared) - 1)
        series = request.series[first : first + count]
        padded = series[np.minimum(np.arange(count), len(series) - 1)]
        common = request.settings, self.parametrisation, request.timeline.at(padded)
        x = request.shared[candidates]
        starts = request.starts[np.ix_(candidates, padded)]
        if self._differentiates(request):
            jacobian, path = jacobians_and_paths(*common, x, starts, request.gains[candidates])
        else:
            jacobian = None
            path = log_paths(
                *common, self.parametrisation.values(x), starts, request.gains[candidates]
            )
        unpadded = slice(candidates[-1] + 1 - candidate), slice(len(series))
        jacobian = np.asarray(jacobian)[unpadded] if request.with_jacobian else None
        return SolvedPaths(
            slice(candidate, candidate + width),
            series,
            None,
            np.asarray(path)[unpadded],
            jacobian,
            None,
        )
