"""Every branch of periodic orbits that can be reached: from Hopf points, from runs, and from
the orbits on which they are born."""

import collections
import functools
from typing import NamedTuple

import numpy as np

from .._types import Numbers
from ..solving import HostSearch, digits, irregular_grid, project_on_chord
from ..stability import (
    Flow,
    GrowthRate,
    Metric,
    Orbit,
    Solution,
    doubled,
    flip,
    forced_states,
    free_attractor,
    in_full,
    invader_logs,
    log_scales,
    outline,
    resolved,
    responses,
    rests,
    shortest,
    steady,
    subsets,
)
from ._cycle_branches import BIRTH, FAINT, End, Walk, fading, felt, walk
from ._cycle_events import CycleEvent, events_on
from ._ranges import Ranges
from ._test_functions import HOMOCLINIC, JUMP, PERIOD_DOUBLING, TRANSCRITICAL

# Orbits are also looked for at these places in a range.
RUN_PLACES = np.array([*irregular_grid(3), 0.013, 0.989])
# If those and the Hopf points give no cycle at all, so many more places are tried.
MORE_PLACES = 16
_MOST_LAPS, _MOST_BRANCHES, _BESIDE = 4, 400, 0.017


class CycleBranch(NamedTuple):
    """A curve of periodic orbits."""

    value: np.ndarray
    period: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    stable: np.ndarray


class HopfPoints(NamedTuple):
    """Slots for those, and for border collisions. An empty one has NaN for its place."""

    place: Numbers
    abundance: Numbers


class CycleRow(NamedTuple):
    """A bifurcation, with the fields of `Rows` that one of a cycle has."""

    kind: Numbers
    place: Numbers
    abundance: Numbers
    invader: Numbers
    rising: Numbers
    changes_outcome: Numbers
    period: Numbers

    @staticmethod
    def of(event: CycleEvent, figures: np.ndarray) -> "CycleRow":
        """`figures` are the event's, after its test."""
        place, period, abundance = figures[0], figures[1], figures[2:]
        period = {HOMOCLINIC: np.inf, TRANSCRITICAL: np.nan}.get(event.kind, period)
        invader = -1 if event.group is None else event.test
        flags = event.rising, event.changes_outcome
        return CycleRow(event.kind, place, abundance, invader, *flags, period)


def flow_of(rate: GrowthRate, ranges: Ranges) -> Flow:
    """A family of one parameter, for collocation."""

    @functools.lru_cache(maxsize=4)
    def line(place: float) -> tuple[np.ndarray, np.ndarray]:
        # A complex step gives the derivative to all its digits.
        value = ranges.at(np.array([place + 1e-30j]))
        return value.real, value.imag * 1e30

    return Flow(rate, line)


def search_cycles(rate: GrowthRate, given: tuple[Ranges, HopfPoints], steps: int) -> HostSearch:
    """The bifurcations of cycles in order; or of a forced family, those of its periodic states."""
    ranges, hopf = given
    search = _Search(flow_of(rate, ranges), ranges, steps)
    for place, abundance in zip(*hopf, strict=True):
        if not np.isnan(place):
            search.from_hopf(float(place), abundance)
    for place in RUN_PLACES:
        search.from_runs(place)
    for place in () if search.walks or search.flow.forced else irregular_grid(MORE_PLACES):
        search.from_runs(place)
    flow, events = search.flow, sorted(search.events, key=lambda event: event.place)
    rows = [CycleRow.of(event, event.figures(flow, event.found)[1:]) for event in events]

    @functools.cache
    def along() -> list[np.ndarray]:
        step = digits(0.3)
        slopes = [event.near(flow, step) - event.near(flow, -step) for event in events]
        return [each[1:] / each[0] for each in slopes]

    def again(rate: GrowthRate) -> list[CycleRow]:
        """Each orbit is solved for anew, and moved along its branch until its test is 0."""
        moved, changed = [], flow_of(rate, ranges)
        for event, slopes in zip(events, along(), strict=True):
            figures = event.near(changed)
            moved.append(CycleRow.of(event, figures[1:] - figures[0] * slopes))
        return moved

    def probe(rate: GrowthRate) -> list[np.ndarray]:
        return responses(flow_of(rate, ranges), [event.found.orbit for event in events])

    curves = tuple(_curve(*each, ranges) for each in search.drawn if len(each[0].stages) > 1)
    return HostSearch(rows, again, probe, np.fmin(search.doubt, flow.unsolved), curves)


class _Search:
    """Each branch is followed once, with all that are born on it, before another is looked for."""

    def __init__(self, flow: Flow, ranges: Ranges, steps: int) -> None:
        self.flow, self.doubt = flow, np.nan
        self.walks: list[Walk] = []
        self.drawn: list[tuple[Walk, Orbit | None, list[CycleEvent]]] = []
        """Each branch, with the orbit on which it is born and its events."""
        self.events: list[CycleEvent] = []
        self._outlines: dict[bytes, list[np.ndarray]] = collections.defaultdict(list)
        self._longest = lambda place: 20 / steps * float(ranges.stride(np.array([place]))[0])

    def from_hopf(self, place: float, abundance: np.ndarray) -> None:
        present = abundance > 0
        logs = np.log(abundance[present])
        values, vectors = self._spectrum(self.flow, place, present, logs)
        if self.flow.shoots and not (np.abs(values.real) < digits(0.3) * values.imag).any():
            # Cycles may be born where an equilibrium meets a switch, and they start with a corner.
            for beside in np.clip([place - _BESIDE, place + _BESIDE], 0.002, 0.998):
                self.from_runs(beside)
            return
        critical = np.argmax(np.sin(np.angle(values)) * (np.abs(values) > 1e-6 * values.imag.max()))
        rest = steady(self.flow, place, present, logs)
        rest = rest._replace(log_period=np.log(2 * np.pi / values[critical].imag))
        wave = np.exp(2j * np.pi * rest.phases)[..., None] * vectors[:, critical]
        way = rest._replace(logs=np.real(wave), log_period=0.0, place=0.0)
        self._follow(self._born(rest, way), rest)

    def from_runs(self, place: float) -> None:
        """The periodic states there; or the cycles that runs find round equilibria."""
        flow, scales = self.flow, log_scales(self.flow, place)
        for present in filter(flow.rate.allows, subsets(flow.count)):
            if flow.forced:
                for found in forced_states(flow, place, present, scales):
                    self._follow(self._both_ways(found))
            # In a plane, a linear model has no limit cycle.
            elif present.sum() > 1 + flow.rate.linear:
                for logs in rests(flow, place, present, scales):
                    self._follow(self._both_ways(self._around(place, present, logs)))

    def _spectrum(
        self, flow: Flow, place: float, present: np.ndarray, logs: np.ndarray
    ) -> tuple[Numbers, ...]:
        table = flow.sample(place, np.zeros(1), logs, present)[0, present]
        with np.errstate(all="ignore"):
            return np.linalg.eig(np.nan_to_num(table[:, 1 : self.flow.count + 1][:, present]))

    def _around(self, place: float, present: np.ndarray, logs: np.ndarray) -> Solution | None:
        """From beside an equilibrium that repels, or from far off one that a run spirals into."""
        values, vectors = self._spectrum(self.flow.at_rest, place, present, logs)
        # Beside a switch, the eigenvalues say little of what a run will do.
        repels = (values.real > digits(0.4) * np.abs(values)).sum() >= 2 or self.flow.shoots
        spiral = values.imag.any() and (values.real < -digits(0.4) * np.abs(values)).all()
        if not (repels or spiral) or self._is_encircled(place, present, logs):
            return None
        leading = np.argmax(np.where(repels | (values.imag != 0), values.real, -np.inf))
        way, value = (vectors[:, leading] * (1 + 0.3j)).real, values[leading]
        time = max(min(10 / abs(value.real), 3000 / abs(value)), 100 / abs(value))
        way *= (0.2 if repels else -3 * np.sign(way.sum())) / np.abs(way).max()
        return free_attractor(self.flow, place, present, logs + way, time)

    def _is_encircled(self, place: float, present: np.ndarray, logs: np.ndarray) -> bool:
        """Whether a cycle that attracts is known there, about this equilibrium."""
        for stages in (known.stages for known in self.walks):
            for i in np.flatnonzero(np.diff([stage.found.orbit.place > place for stage in stages])):
                orbit = stages[i].found.orbit
                attracts = stages[i].multipliers.attracts or stages[i + 1].multipliers.attracts
                alike = attracts and (orbit.present == present).all()
                if alike and (np.abs(logs - orbit.mean(orbit.logs)) < 3 * orbit.swing + 0.3).all():
                    return True
        return False

    def _both_ways(self, found: Solution | None) -> list[Solution]:
        if found is None or self._is_known(found.orbit):
            return []
        return [found, found._replace(tangent=found.tangent.times(-1))]

    def _born(self, parent: Orbit, way: Orbit) -> list[Solution]:
        """The small orbit that branches off this way, if it lies in the range."""
        way = Metric.at(parent).unit(way)
        found = None
        for size in BIRTH * 0.2 ** np.arange(4):
            found = resolved(self.flow, parent.plus(size, way), way)
            if (
                found
                and 0 <= found.orbit.place <= 1
                and abs(found.orbit.place - parent.place) < 3e-3
            ):
                return [] if self._is_known(found.orbit) else [found]
        if found is None or 0 <= found.orbit.place <= 1:
            self.doubt = np.fmin(self.doubt, parent.place)
        return []

    def _invaded(self, event: CycleEvent) -> tuple[list[Solution], Orbit]:
        """The orbit on which those who can just invade are present, but hardly felt."""
        assert event.group is not None
        orbit, present = event.found.orbit, event.found.orbit.present | event.group
        new, logs = event.group[present], np.zeros((*orbit.logs.shape[:2], present.sum()))
        least = log_scales(self.flow, event.place)[0][event.group].min()
        logs[..., ~new], logs[..., new] = orbit.logs, invader_logs(event.found, event.group)
        guess = orbit._replace(logs=logs, present=present)
        way = guess._replace(logs=0 * logs + new, log_period=0.0, place=0.0)
        guess = guess.plus(least - 9, way)
        strength = felt(event.found._replace(orbit=guess, terms=self.flow.terms(guess)), new)
        guess = guess.plus(np.clip(np.log(FAINT / (strength + 1e-300)), -30, 6), way)
        return self._born(guess, way), guess.plus(-30, way)

    def _is_known(self, orbit: Orbit) -> bool:
        point = outline(orbit)
        for curve in self._outlines[orbit.present.tobytes()]:
            share, miss, length = project_on_chord(curve[:-1], curve[1:], point)
            # A curve can stray from its chord only away from the ends.
            if (miss < 0.4 * length * share * (1 - share) + 2e-3).any():
                return True
        return False

    def _follow(self, starts: list[Solution], parent: Orbit | None = None) -> None:
        for start in starts:
            if len(self.walks) >= _MOST_BRANCHES:
                self.doubt = np.fmin(self.doubt, start.orbit.place)
                return
            self.walks.append(found := walk(self.flow, start, self._longest))
            curve = [outline(stage.found.orbit) for stage in found.stages]
            self._outlines[start.orbit.present.tobytes()].append(np.array(curve))
            self.drawn.append((found, parent, events := list(events_on(self.flow, found))))
            self._go_on_from(found, events)

    def _go_on_from(self, branch: Walk, events: list[CycleEvent]) -> None:
        """Record the events on a branch, and follow those that meet it."""
        new = []
        for event in events:
            if event.kind == JUMP:
                self.doubt = np.fmin(self.doubt, event.place)
            elif 0 <= event.place <= 1 and not any(_same(event, old) for old in self.events):
                self.events.append(event)
                new.append(event)
        for event in new:
            orbit = event.found.orbit
            if event.group is not None:
                self._follow(*self._invaded(event))
            elif (
                event.kind == PERIOD_DOUBLING and event.changes_outcome and orbit.laps < _MOST_LAPS
            ):
                self._follow(self._born(doubled(orbit), flip(event.found)), doubled(orbit))
        last, orbit = branch.stages[-1].found, branch.stages[-1].found.orbit
        if branch.end == End.HALVED:
            parent = shortest(self.flow, last, 0.3)
        elif branch.end == End.FACE:
            present = orbit.present.copy()
            present[orbit.present] = kept = ~fading(last)
            parent = resolved(
                self.flow, orbit._replace(logs=orbit.logs[..., kept], present=present)
            )
        else:
            return
        if parent is None:
            self.doubt = np.fmin(self.doubt, orbit.place)
        self._follow(self._both_ways(parent))


def _same(first: CycleEvent, second: CycleEvent) -> bool:
    orbits = first.found.orbit, second.found.orbit
    alike = first.kind == second.kind and (orbits[0].present == orbits[1].present).all()
    if not alike or (first.group is not None and first.test != second.test):
        return False
    near = first.kind == HOMOCLINIC or np.abs(outline(orbits[0]) - outline(orbits[1])).max() < 1e-3
    return near and abs(first.place - second.place) < digits(0.38)


def _curve(
    branch: Walk, parent: Orbit | None, events: list[CycleEvent], ranges: Ranges
) -> CycleBranch:
    """With its events as points, so that it is stable exactly as far as it should be."""
    points = [] if parent is None else [(parent, branch.stages[0].multipliers.stable)]
    for step, stage in enumerate(branch.stages):
        points.append((last := stage.found.orbit, stage.multipliers.stable))
        here = [
            (event.found.orbit, event.changes_outcome) for event in events if event.step == step
        ]
        points += sorted(here, key=lambda x: np.linalg.norm(outline(x[0]) - outline(last)))
    orbits, stable = zip(*points, strict=True)
    ends = np.array([in_full(orbit, np.array(orbit.extremes(2))) for orbit in orbits])
    values = ranges.at(np.array([orbit.place for orbit in orbits]))
    periods = np.exp([orbit.log_period for orbit in orbits])
    return CycleBranch(values, periods, ends[:, 0], ends[:, 1], np.array(stable))
