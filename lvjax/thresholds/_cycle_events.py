"""The bifurcations on a branch of periodic orbits: where a multiplier crosses the unit circle."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..solving import digits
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
    tests, noise = (np.array([stage[i] for stage in walk.stages]) for i in (2, 3))
    last = walk.stages[-1]
    # Next to an endless period the multipliers lose their digits, and may cross again and again.
    clear = [
        not (abs(stage.found.orbit.place - walk.limit) < digits(0.4) and lingers(stage.found))
        for stage in walk.stages
    ]
    for test in range(tests.shape[1]):
        heard = np.flatnonzero((np.abs(tests[:, test]) > noise[:, test]) & clear)
        for turn in np.flatnonzero(np.diff(np.sign(tests[heard, test]))):
            between = tests[heard[turn] : heard[turn + 1] + 1, test]
            index = heard[turn] + np.argmax(between * between[0] <= 0) - 1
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
    stage = _zero(flow, orbit, way, test, (0, before), (stride, after), ends[0])
    if _is_another_tests(flow, stage, test):
        return
    # The place stands once a finer mesh no longer moves it.
    for _ in range(4):
        coarse, mesh = stage.found, stage.found.orbit.halved_mesh()
        way = (way if kind == BRANCH_POINT else coarse.tangent._replace(mesh=coarse.orbit.mesh)).on(
            mesh
        )
        orbit = coarse.orbit.on(mesh)
        points = [
            (x, _test_at(flow, orbit, way, test, x)[0]) for x in stride * np.array([-1e-3, 1e-3])
        ]
        stage = _zero(flow, orbit, way, test, points[0], points[1], stage)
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
    calm = (growth <= 3 * noise + 2 * abs(stage.tests[test]) * (own < 0)).all()
    rising = (after - before) * (ends[1].found.orbit.place - ends[0].found.orbit.place) > 0
    yield CycleEvent(kind, stage.found, stage.found.orbit.place, test, calm, rising, group)


def _test_at(flow: Flow, orbit: Orbit, way: Orbit, test: int, size: float) -> tuple[float, Stage]:
    guess = orbit.plus(size, way)
    found = corrected(flow, guess, way, sharp=True) or resolved(flow, guess, way)
    if found is None:
        raise _Lost
    stage = Stage.of(flow, found)
    return stage.tests[test], stage


def _zero(
    flow: Flow,
    orbit: Orbit,
    way: Orbit,
    test: int,
    old: tuple[float, float],
    new: tuple[float, float],
    best: Stage,
) -> Stage:
    """By secants from two distances with their tests. A bracket is kept: the Illinois method."""
    for count in range(60):
        bracketed = old[1] * new[1] < 0
        size = new[0] - new[1] * (new[0] - old[0]) / ((new[1] - old[1]) or np.inf)
        size = (old[0] + new[0]) / 2 if bracketed and count % 6 == 5 else np.clip(size, -1, 1.5)
        if count and abs(size - new[0]) < digits(0.6):
            return best
        with contextlib.suppress(_Lost):
            value, best = _test_at(flow, orbit, way, test, size)
            old = (old[0], old[1] / (1 + (count > 0))) if bracketed and value * new[1] > 0 else new
            new = size, value
            continue
        # Where two branches cross, the point itself cannot be solved for.
        if count and abs(size - new[0]) < digits(0.4):
            return best
        break
    raise _Lost
