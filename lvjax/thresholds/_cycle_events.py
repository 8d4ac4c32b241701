"""The bifurcations on a branch of periodic orbits: where a multiplier crosses the unit circle."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..solving import Probe, digits, first_zero
from ..stability import (
    Flow,
    Orbit,
    Solution,
    corrected,
    in_full,
    is_real,
    mean_abundance,
    remeshed,
    resolved,
)
from ._cycle_branches import End, Stage, Walk, lingers, speeds
from ._test_functions import (
    BRANCH_POINT,
    CYCLE_FOLD,
    CYCLE_TRANSCRITICAL,
    HOMOCLINIC,
    JUMP,
    PERIOD_DOUBLING,
    TORUS,
    TRANSCRITICAL,
)
from ._watching import LastSigns, is_alone


class CycleEvent(NamedTuple):
    """One of kind `JUMP` is a change that could not be pinned down."""

    kind: int
    found: Solution
    place: float
    test: int = -1
    changes_outcome: bool = False
    rising: bool = False
    group: np.ndarray | None = None
    """Those who can invade on one side of it."""
    step: int = -1
    """The stage of its branch after which it comes."""

    def figures(self, flow: Flow, found: Solution) -> np.ndarray:
        """Of an orbit near this one: its test, and then its place, its period and abundances."""
        orbit = found.orbit
        if self.kind == HOMOCLINIC:
            slowest = np.unravel_index(np.argmin(speeds(self.found)), orbit.logs.shape[:2])
            n, test = (
                in_full(orbit, orbit.logs[slowest]),
                orbit.log_period - self.found.orbit.log_period,
            )
        else:
            n = in_full(orbit, orbit.logs[0, 0]) if flow.forced else mean_abundance(flow, orbit)
            test = Stage.of(flow, found).tests[self.test]
        place = orbit.place + self.place - self.found.orbit.place
        return np.array([test, place, np.exp(orbit.log_period), *n])

    def near(self, flow: Flow, size: float = 0.0) -> np.ndarray:
        """The `figures`, a little way along the branch, in a flow that may differ a little."""
        way = self.found.tangent
        found = corrected(flow, self.found.orbit.plus(size, way), way, sharp=True)
        return np.full(flow.count + 3, np.nan) if found is None else self.figures(flow, found)


class _Lost(Exception):
    pass


def events_on(flow: Flow, walk: Walk) -> Iterator[CycleEvent]:
    """In their order for each test, and then any at the end of the branch."""
    tests, last = np.array([stage.tests for stage in walk.stages]), walk.stages[-1]
    # Next to an endless period the multipliers lose their digits, and may cross again and again.
    clear = [
        not (abs(stage.found.orbit.place - walk.limit) < digits(0.4) and lingers(stage.found))
        for stage in walk.stages
    ]
    signs, since = LastSigns.none(tests.shape[1]), np.full(tests.shape, -1)
    for point in np.flatnonzero(clear):
        signs, since[point] = signs.after(point, tests[point], walk.stages[point].noise)
    for test, point in np.argwhere(since.T >= 0).tolist():
        between = tests[since[point, test] : point + 1, test]
        index = since[point, test] + np.argmax(between * between[0] <= 0) - 1
        ends = walk.stages[index], walk.stages[index + 1]
        if all(_is_another_tests(flow, stage, test) for stage in ends):
            continue
        try:
            for event in _event(flow, ends, walk.strides[index], test):
                yield event._replace(step=int(index))
        except _Lost:
            yield CycleEvent(JUMP, ends[0].found, ends[0].found.orbit.place)
    if walk.end == End.ENDLESS:
        sure = [stage for stage, ok in zip(walk.stages, clear, strict=True) if ok] or [last]
        yield CycleEvent(HOMOCLINIC, last.found, walk.limit, -1, sure[-1].multipliers.stable)
    elif walk.end == End.LOST:
        yield CycleEvent(JUMP, last.found, last.found.orbit.place)


def _role(flow: Flow, stage: Stage, test: int) -> tuple[int, int]:
    """The kind that a test stands for, and the index of its multiplier."""
    inner = stage.multipliers.inner
    if test < flow.count:
        return CYCLE_TRANSCRITICAL if stage.found.orbit.present.any() else TRANSCRITICAL, -1
    which, rank = divmod(test - flow.count, len(inner))
    real = np.exp(np.minimum(inner.real, 200)) * np.cos(inner.imag)
    order = np.argsort([-real, real, -inner.real][which], kind="stable")
    return (CYCLE_FOLD, PERIOD_DOUBLING, TORUS)[which], order[rank]


def _is_another_tests(flow: Flow, stage: Stage, test: int) -> bool:
    """Only a real multiplier passes 1 or −1, and only a complex one makes a torus."""
    kind, index = _role(flow, stage, test)
    return index >= 0 and is_real(stage.multipliers.inner)[index] == (kind == TORUS)


def _event(flow: Flow, ends: tuple[Stage, Stage], stride: float, test: int) -> Iterator[CycleEvent]:
    before, after = (stage.tests[test] for stage in ends)
    ways = [stage.found.tangent.place for stage in ends]
    kind = _role(flow, ends[0], test)[0]
    if kind == CYCLE_FOLD and ways[0] * ways[1] > 0 and min(map(abs, ways)) > digits(0.4):
        kind = BRANCH_POINT
    orbit, way = remeshed(ends[0].found)
    stage = _zero(flow, orbit, way, test, {0.0: ends[0], stride: ends[1]})
    if _is_another_tests(flow, stage, test):
        return
    # The place stands once a finer mesh no longer moves it.
    for _ in range(4):
        coarse, orbit = stage.found, stage.found.orbit.refined()
        way = way if kind == BRANCH_POINT else coarse.tangent._replace(mesh=coarse.orbit.mesh)
        way = way.on(orbit.mesh)
        stage = _zero(flow, orbit, way, test, _bracket(flow, orbit, way, test, stride))
        if abs(stage.found.orbit.place - coarse.orbit.place) < digits(0.45):
            break
    else:
        raise _Lost
    # Where the place all but stands still, a multiplier may change faster than any step.
    steep = max(map(abs, ways)) * stride < digits(0.45) or kind == BRANCH_POINT
    if not (steep or abs(stage.tests[test]) < digits(0.2) * max(abs(before), abs(after))):
        raise _Lost
    multipliers, own = stage.multipliers, _role(flow, stage, test)[1]
    inner = multipliers.inner.real
    growth = np.append(inner - (inner[own] if own >= 0 else 0), multipliers.invasion)
    group = multipliers.groups[test] if own < 0 else None
    noise = np.append(np.full(len(inner), multipliers.noise), multipliers.outer_noise)
    calm = is_alone(growth, 3 * noise, stage.tests[test] * (own < 0))
    rising = (after - before) * (ends[1].found.orbit.place - ends[0].found.orbit.place) > 0
    yield CycleEvent(kind, stage.found, stage.found.orbit.place, test, calm, rising, group)


def _stage_at(flow: Flow, orbit: Orbit, way: Orbit, distance: float) -> Stage | None:
    guess = orbit.plus(distance, way)
    found = corrected(flow, guess, way, sharp=True) or resolved(flow, guess, way)
    return found and Stage.of(flow, found)


def _bracket(flow: Flow, orbit: Orbit, way: Orbit, test: int, stride: float) -> dict[float, Stage]:
    """Stages on either side of a zero that lies near this orbit, by their distances from it."""
    for width in stride * np.array([1e-3, 3e-2, 1]):
        before, after = (_stage_at(flow, orbit, way, x) for x in (-width, width))
        if before and after and before.tests[test] * after.tests[test] <= 0:
            return {-width: before, width: after}
    raise _Lost


def _zero(flow: Flow, orbit: Orbit, way: Orbit, test: int, ends: dict[float, Stage]) -> Stage:
    """The stage at which a test is 0, between two at these distances along `way` from `orbit`."""
    (left, first), (right, last) = ends.items()
    slope = (last.tests[test] - first.tests[test]) / (right - left)

    def probed(distance: float, stage: Stage) -> Probe:
        """Its margin is about its distance from the zero."""
        return Probe(distance, -stage.tests[[test]] / slope, stage)

    def probe(distance: float, _: Probe) -> Probe | None:
        stage = _stage_at(flow, orbit, way, distance)
        return stage and probed(distance, stage)

    before, after = first_zero(
        probe, probed(left, first), probed(right, last), tolerance=digits(0.6), enough=digits(0.6)
    )
    best = min(before, after, key=lambda end: abs(end.margins[0]))
    # Where two branches cross, the point itself cannot be solved for.
    if not min(abs(best.margins[0]), after.place - before.place) < digits(0.4):
        raise _Lost
    return best.found
