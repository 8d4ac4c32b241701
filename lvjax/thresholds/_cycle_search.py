"""Every branch of periodic orbits that can be reached along one parameter.

A branch starts at a Hopf point, at an orbit that a run comes to, or where it meets a branch that is
known: at an invasion, at the loss of a species, or at a period doubling.

A `position` is the parameter, scaled to run from 0 to 1 over its range: see `_ranges.py`.
"""

import collections
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._precision import Tolerance
from .._types import Numbers
from ..solving import HostSearch, irregular_grid, project_on_chord
from ..stability import (
    TINY,
    Flow,
    GrowthRate,
    Metric,
    Orbit,
    SolvedOrbit,
    constant_orbit,
    doubled_orbit,
    forced_states,
    free_attractor,
    full_abundance,
    invader_logs,
    log_scales,
    mean_equilibria,
    orbit_signature,
    period_doubling_mode,
    probe_orbits,
    signature_distance,
    solve_orbit,
    subsets,
    with_least_period,
)
from ._cycle_branches import (
    BIRTH_SIZE,
    FAINT_EFFECT,
    BranchEnd,
    OrbitPath,
    effect_of_group,
    fading_species,
    follow_orbits,
)
from ._cycle_events import CycleEvent, events_on
from ._ranges import Ranges
from ._test_functions import HOMOCLINIC, JUMP, PERIOD_DOUBLING, TRANSCRITICAL

RUN_POSITIONS = np.array([*irregular_grid(3), 0.013, 0.989])
"""Where in a range runs look for orbits: within it and near its ends, but at no round number."""
EXTRA_RUN_POSITIONS = 16
"""If those and the Hopf points give no cycle at all, so many more positions are tried."""
# A cascade of doublings is followed up to orbits of this many periods.
_MAX_PERIODS = 4
_MAX_BRANCHES = 400
# Where an equilibrium meets a switch, runs are tried this far to either side.
_BESIDE_A_SWITCH = 0.017

# A new branch must start within this of its parent's position, or it may be another branch.
_NEAR_PARENT = 3e-3
# An invader's effect is measured this many e-folds below the least abundance that matters. It is
# then moved by no more than these, in e-folds; and the first puts it out of reach of any rate.
_RARE_INVADER_DEPTH = 9
_UNFELT_SHIFT, _LARGEST_SHIFT = -30, 6

# A `Tolerance` is a power of machine epsilon. Its size with 64-bit floats ends each comment.
# An eigenvalue is on the imaginary axis if its real part is this share of its frequency: 2e-5.
_HOPF_DAMPING = Tolerance(0.3)
# A real part has a sign if it is above this share of the size of its eigenvalue: 5.5e-7.
_CLEAR_DAMPING = Tolerance(0.4)
# The step of the central differences along a branch: 2e-5.
_DIFFERENCE_STEP = Tolerance(0.3)
# Two events on alike orbits are the same if their positions differ by less: 1.1e-6.
_SAME_POSITION = Tolerance(0.38)


class CycleBranch(NamedTuple):
    """A curve of periodic orbits along a parameter.

    Attributes:
        value: The parameter at each point, of shape (points,).
        period: The period of the orbit there, of shape (points,).
        minimum: The least abundance of each species on it, of shape (points, species).
        maximum: The greatest, of shape (points, species).
        stable: Whether it attracts, and no absent species can invade it, of shape (points,).
    """

    value: Float[np.ndarray, " points"]
    period: Float[np.ndarray, " points"]
    minimum: Float[np.ndarray, "points species"]
    maximum: Float[np.ndarray, "points species"]
    stable: Bool[np.ndarray, " points"]


class HopfPoints(NamedTuple):
    """Slots for the equilibria at which cycles may be born: Hopf points and border collisions."""

    position: Float[Numbers, " slots"]
    """NaN in an empty slot."""
    abundance: Float[Numbers, "slots species"]


class CycleRow(NamedTuple):
    """A bifurcation of periodic orbits, with those fields of `BifurcationRows` that it has."""

    kind: Numbers
    position: Numbers
    abundance: Float[Numbers, " species"]
    invader: Numbers
    rising: Numbers
    changes_outcome: Numbers
    period: Numbers

    @staticmethod
    def of(event: CycleEvent, figures: Float[np.ndarray, " _"]) -> "CycleRow":
        """Return the row of an event, from the `figures` of its orbit: see `CycleEvent.measure`."""
        position, period, abundance = figures[0], figures[1], figures[2:]
        if event.kind == HOMOCLINIC:
            period = np.inf
        elif event.kind == TRANSCRITICAL:  # the empty state has no period
            period = np.nan
        return CycleRow(
            kind=event.kind,
            position=position,
            abundance=abundance,
            invader=-1 if event.invaders is None else event.test_index,
            rising=event.rising,
            changes_outcome=event.changes_outcome,
            period=period,
        )


def _split_test(measures: Float[np.ndarray, " _"]) -> tuple[float, np.ndarray]:
    """Split the result of `CycleEvent.measure` into the test function's value, and the figures."""
    return measures[0], measures[1:]


def _flow_of(rate: GrowthRate, ranges: Ranges) -> Flow:
    """Return the flow of a family of one parameter."""

    @functools.lru_cache(maxsize=4)
    def line(position: float) -> tuple[np.ndarray, np.ndarray]:
        # A complex step gives the derivative to all its digits.
        value = ranges.at(np.array([position + 1e-30j]))
        return value.real, value.imag * 1e30

    return Flow(rate, line)


def search_cycles(rate: GrowthRate, given: tuple[Ranges, HopfPoints], steps: int) -> HostSearch:
    """Find the bifurcations of a family's cycles, or of its periodic states if it is forced.

    This is a search for `on_host`. Its rows are `CycleRow`s in ascending order, and its curves are
    `CycleBranch`es.
    """
    ranges, hopf = given
    flow = _flow_of(rate, ranges)
    search = _CycleSearch(flow, ranges, steps)
    for position, abundance in zip(*hopf, strict=True):
        if not np.isnan(position):
            search.from_hopf(float(position), abundance)
    for position in RUN_POSITIONS:
        search.from_runs(position)
    if not search.branches and not flow.forced:
        for position in irregular_grid(EXTRA_RUN_POSITIONS):
            search.from_runs(position)
    events = sorted(search.events, key=lambda event: event.position)
    rows = [
        CycleRow.of(event, _split_test(event.measure(flow, event.solution))[1]) for event in events
    ]

    @functools.cache
    def slopes_by_test() -> list[np.ndarray]:
        """Return the derivatives of each event's figures by its test function, along its branch."""
        step = _DIFFERENCE_STEP()
        differences = [
            event.measure_nearby(flow, step) - event.measure_nearby(flow, -step) for event in events
        ]
        return [figures / test for test, figures in map(_split_test, differences)]

    def locate_again(rate: GrowthRate) -> list[CycleRow]:
        """Solve for each orbit in a slightly different family, and move it until its test is 0."""
        changed = _flow_of(rate, ranges)
        moved = []
        for event, slopes in zip(events, slopes_by_test(), strict=True):
            test, figures = _split_test(event.measure_nearby(changed))
            moved.append(CycleRow.of(event, figures - test * slopes))
        return moved

    def probe(rate: GrowthRate) -> list[np.ndarray]:
        """Return the rates along these orbits, which show whether a change of family matters."""
        return probe_orbits(_flow_of(rate, ranges), [event.solution.orbit for event in events])

    curves = tuple(_as_curve(each, ranges) for each in search.branches if len(each.path.points) > 1)
    unresolved = np.fmin(search.unresolved, flow.unsolved_at)
    return HostSearch(rows, locate_again, probe, unresolved, curves)


class _FollowedBranch(NamedTuple):
    """A branch of orbits, with the events on it."""

    path: OrbitPath
    parent: Orbit | None
    """The orbit on which it is born, if it started at one."""
    events: list[CycleEvent]


class _CycleSearch:
    """The state of a search for branches of orbits, which goes depth first.

    Each branch is followed once, with all that meet it, before another is looked for.

    Attributes:
        branches: All that have been followed.
        events: Their bifurcations, each once.
        unresolved: The lowest position at which the search was in trouble, or NaN.
    """

    def __init__(self, flow: Flow, ranges: Ranges, steps: int) -> None:
        self.flow = flow
        self.branches: list[_FollowedBranch] = []
        self.events: list[CycleEvent] = []
        self.unresolved = np.nan
        self._ranges = ranges
        self._steps = steps
        # By subset of species, the signatures of the orbits along each of its branches.
        self._signatures: dict[bytes, list[np.ndarray]] = collections.defaultdict(list)

    def from_hopf(self, position: float, abundance: Float[np.ndarray, " species"]) -> None:
        """Follow the cycles that are born at a Hopf point, or at a border collision."""
        present = abundance > 0
        logs = np.log(abundance[present])
        values, vectors = _eigenmodes(self.flow, position, present, logs)
        is_hopf = (np.abs(values.real) < _HOPF_DAMPING() * values.imag).any()
        if self.flow.uses_shooting and not is_hopf:
            # Cycles may be born where an equilibrium meets a switch, and they start with a corner.
            either_side = [position - _BESIDE_A_SWITCH, position + _BESIDE_A_SWITCH]
            for beside in np.clip(either_side, 0.002, 0.998):
                self.from_runs(beside)
            return
        # The critical eigenvalue is the nearest in angle to the imaginary axis, and is not 0.
        critical = np.argmax(np.sin(np.angle(values)) * (np.abs(values) > 1e-6 * values.imag.max()))
        equilibrium = constant_orbit(self.flow, position, present, logs)
        equilibrium = equilibrium._replace(log_period=np.log(2 * np.pi / values[critical].imag))
        mode = np.exp(2j * np.pi * equilibrium.phases)[..., None] * vectors[:, critical]
        direction = equilibrium.change_of_logs(np.real(mode))
        self._follow(self._branch_off(equilibrium, direction), equilibrium)

    def from_runs(self, position: float) -> None:
        """Follow the periodic states at one position, or the cycles that runs find there."""
        flow = self.flow
        scales = log_scales(flow, position)
        # A cycle needs two species; or three in a linear model, which has none in a plane.
        fewest = 3 if flow.rate.linear else 2
        for present in filter(flow.rate.allows, subsets(flow.count)):
            if flow.forced:
                for state in forced_states(flow, position, present, scales):
                    self._follow(self._both_directions(state))
            elif present.sum() >= fewest:
                for logs in mean_equilibria(flow, position, present, scales):
                    cycle = self._cycle_around(position, present, logs)
                    self._follow(self._both_directions(cycle))

    def _max_step(self, position: float) -> float:
        return 20 / self._steps * float(self._ranges.step_factor(np.array([position]))[0])

    def _note_trouble(self, position: float) -> None:
        self.unresolved = np.fmin(self.unresolved, position)

    def _cycle_around(
        self,
        position: float,
        present: Bool[np.ndarray, " species"],
        logs: Float[np.ndarray, " present"],
    ) -> SolvedOrbit | None:
        """Look for a stable cycle round an equilibrium, by a run.

        The run starts beside an equilibrium that repels, or far from a stable spiral.
        """
        values, vectors = _eigenmodes(self.flow.for_equilibria, position, present, logs)
        noise = _CLEAR_DAMPING() * np.abs(values)
        # Beside a switch, the eigenvalues say little of what a run will do.
        repels = (values.real > noise).sum() >= 2 or self.flow.uses_shooting
        is_stable_spiral = values.imag.any() and (values.real < -noise).all()
        if not (repels or is_stable_spiral) or self._is_encircled(position, present, logs):
            return None
        leading = np.argmax(np.where(repels | (values.imag != 0), values.real, -np.inf))
        value = values[leading]
        # Ten e-folds of that mode, but between 100 and 3000 radians of its turning.
        time = max(min(10 / abs(value.real), 3000 / abs(value)), 100 / abs(value))
        # The mode is taken at an arbitrary phase, so that its real part does not vanish.
        offset = (vectors[:, leading] * (1 + 0.3j)).real
        # In log abundance: a little way out, or else 3 e-folds away, toward lower abundances.
        distance = 0.2 if repels else -3 * np.sign(offset.sum())
        offset *= distance / np.abs(offset).max()
        return free_attractor(self.flow, position, present, logs + offset, time)

    def _is_encircled(
        self,
        position: float,
        present: Bool[np.ndarray, " species"],
        logs: Float[np.ndarray, " present"],
    ) -> bool:
        """Whether an attracting cycle is known round this equilibrium, at this position."""
        for branch in self.branches:
            points = branch.path.points
            for i in np.flatnonzero(np.diff([point.orbit.position > position for point in points])):
                orbit = points[i].orbit
                attracts = points[i].multipliers.attracts or points[i + 1].multipliers.attracts
                if not (attracts and (orbit.present == present).all()):
                    continue
                if (np.abs(logs - orbit.mean(orbit.logs)) < 3 * orbit.log_std + 0.3).all():
                    return True
        return False

    def _both_directions(self, solution: SolvedOrbit | None) -> list[SolvedOrbit]:
        """Return the two starts of the branch through an orbit, or none if that is known."""
        if solution is None or self._is_known(solution.orbit):
            return []
        return [solution, solution._replace(tangent=solution.tangent.times(-1))]

    def _branch_off(self, parent: Orbit, direction: Orbit) -> list[SolvedOrbit]:
        """Return the start of the branch that leaves `parent` in this direction.

        There is none if the branch is known, lies outside the range, or cannot be found.
        """
        direction = Metric.at(parent).unit(direction)
        start = None
        for size in BIRTH_SIZE * 0.2 ** np.arange(4):
            start = solve_orbit(self.flow, parent.plus(size, direction), direction)
            if start is None:
                continue
            position = start.orbit.position
            if 0 <= position <= 1 and abs(position - parent.position) < _NEAR_PARENT:
                return [] if self._is_known(start.orbit) else [start]
        if start is None or 0 <= start.orbit.position <= 1:
            self._note_trouble(parent.position)
        return []

    def _follow_invasion(self, event: CycleEvent, invaders: Bool[np.ndarray, " species"]) -> None:
        """Follow the branch on which those who can just invade at an event are present."""
        orbit = event.solution.orbit
        present = orbit.present | invaders
        is_new = invaders[present]
        logs = np.zeros((*orbit.logs.shape[:2], present.sum()))
        least_scale = log_scales(self.flow, event.position)[0][invaders].min()
        logs[..., ~is_new] = orbit.logs
        logs[..., is_new] = invader_logs(event.solution, invaders)
        guess = orbit._replace(logs=logs, present=present)
        more_invaders = guess.change_of_logs(0 * logs + is_new)
        # Measure their effect while they are rare, and then scale them so that it is faint.
        guess = guess.plus(least_scale - _RARE_INVADER_DEPTH, more_invaders)
        trial = event.solution._replace(orbit=guess, terms=self.flow.terms(guess))
        effect = effect_of_group(trial, is_new)
        shift = np.clip(np.log(FAINT_EFFECT / (effect + TINY)), _UNFELT_SHIFT, _LARGEST_SHIFT)
        guess = guess.plus(shift, more_invaders)
        parent = guess.plus(_UNFELT_SHIFT, more_invaders)
        self._follow(self._branch_off(guess, more_invaders), parent)

    def _is_known(self, orbit: Orbit) -> bool:
        """Whether an orbit lies on a branch that has been followed."""
        signature = orbit_signature(orbit)
        for curve in self._signatures[orbit.present.tobytes()]:
            fraction, distance, length = project_on_chord(curve[:-1], curve[1:], signature)
            # A curve can stray from its chord only away from the ends.
            if (distance < 0.4 * length * fraction * (1 - fraction) + 2e-3).any():
                return True
        return False

    def _follow(self, starts: list[SolvedOrbit], parent: Orbit | None = None) -> None:
        """Follow the branch from each start, and then all that meet it."""
        for start in starts:
            if len(self.branches) >= _MAX_BRANCHES:
                self._note_trouble(start.orbit.position)
                return
            path = follow_orbits(self.flow, start, self._max_step)
            signatures = np.array([orbit_signature(point.orbit) for point in path.points])
            self._signatures[start.orbit.present.tobytes()].append(signatures)
            events = list(events_on(self.flow, path))
            self.branches.append(_FollowedBranch(path, parent, events))
            for event in self._record(events):
                self._follow_from_event(event)
            self._follow_from_end(path)

    def _record(self, events: list[CycleEvent]) -> list[CycleEvent]:
        """Keep the events that are new and lie in the range, and return those."""
        new = []
        for event in events:
            if event.kind == JUMP:
                self._note_trouble(event.position)
            elif 0 <= event.position <= 1 and not any(_is_same(event, old) for old in self.events):
                self.events.append(event)
                new.append(event)
        return new

    def _follow_from_event(self, event: CycleEvent) -> None:
        """Follow the branch that is born at an invasion, or where a stable orbit doubles."""
        orbit = event.solution.orbit
        doubles = event.kind == PERIOD_DOUBLING and event.changes_outcome
        if event.invaders is not None:
            self._follow_invasion(event, event.invaders)
        elif doubles and orbit.n_periods < _MAX_PERIODS:
            parent = doubled_orbit(orbit)
            self._follow(self._branch_off(parent, period_doubling_mode(event.solution)), parent)

    def _follow_from_end(self, path: OrbitPath) -> None:
        """If a branch ends on an orbit of half its period or of fewer species, follow that."""
        last = path.points[-1].solution
        orbit = last.orbit
        if path.end == BranchEnd.HALVED:
            parent = with_least_period(self.flow, last, 0.3)
        elif path.end == BranchEnd.SPECIES_LOST:
            kept = ~fading_species(last)
            present = orbit.present.copy()
            present[orbit.present] = kept
            guess = orbit._replace(logs=orbit.logs[..., kept], present=present)
            parent = solve_orbit(self.flow, guess)
        else:
            return
        if parent is None:
            self._note_trouble(orbit.position)
        self._follow(self._both_directions(parent))


def _eigenmodes(
    flow: Flow,
    position: float,
    present: Bool[np.ndarray, " species"],
    logs: Float[np.ndarray, " present"],
) -> tuple[Numbers, Numbers]:
    """Return the eigenvalues and eigenvectors of an equilibrium, in log abundance."""
    table = flow.evaluate(position, np.zeros(1), logs, present)[0, present]
    jacobian = table[:, 1 : flow.count + 1][:, present]  # the columns are as in `Flow.evaluate`
    with np.errstate(all="ignore"):
        return np.linalg.eig(np.nan_to_num(jacobian))


def _is_same(first: CycleEvent, second: CycleEvent) -> bool:
    """Whether two events are one bifurcation, which was met twice."""
    orbit, other = first.solution.orbit, second.solution.orbit
    if first.kind != second.kind or (orbit.present != other.present).any():
        return False
    if first.invaders is not None and first.test_index != second.test_index:
        return False
    # A homoclinic event has whichever orbit its branch stopped at.
    alike = first.kind == HOMOCLINIC or signature_distance(orbit, other) < 1e-3
    return alike and abs(first.position - second.position) < _SAME_POSITION()


def _as_curve(branch: _FollowedBranch, ranges: Ranges) -> CycleBranch:
    """Return a branch as the user sees it.

    Its events become points too, so that it is stable exactly as far as it should be.
    """
    points = branch.path.points
    orbits, stable = [], []
    if branch.parent is not None:
        orbits.append(branch.parent)
        stable.append(points[0].multipliers.stable)
    for index, point in enumerate(points):
        orbits.append(point.orbit)
        stable.append(point.multipliers.stable)
        in_this_step = [event for event in branch.events if event.after_point == index]
        for event in _by_distance(in_this_step, point.orbit):
            orbits.append(event.solution.orbit)
            stable.append(event.changes_outcome)
    extremes = np.array([full_abundance(orbit, np.array(orbit.extremes(2))) for orbit in orbits])
    values = ranges.at(np.array([orbit.position for orbit in orbits]))
    periods = np.exp([orbit.log_period for orbit in orbits])
    return CycleBranch(values, periods, extremes[:, 0], extremes[:, 1], np.array(stable))


def _by_distance(events: list[CycleEvent], orbit: Orbit) -> list[CycleEvent]:
    """Sort events by how far their orbits are from this one."""

    def distance(event: CycleEvent) -> float:
        return float(np.linalg.norm(orbit_signature(event.solution.orbit) - orbit_signature(orbit)))

    return sorted(events, key=distance)
