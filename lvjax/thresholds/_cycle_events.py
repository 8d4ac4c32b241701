"""The bifurcations on a branch of periodic orbits: where a multiplier crosses the unit circle.

A change of sign between two points of the branch is narrowed by Dekker's method, and is then
located again on finer meshes until its position stands.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._precision import Tolerance
from ..solving import Probe, first_zero
from ..stability import (
    Flow,
    Orbit,
    SolvedOrbit,
    correct_orbit,
    full_abundance,
    is_real,
    mean_abundance,
    remesh,
    solve_orbit,
)
from ._cycle_branches import (
    POSITION_ERROR,
    BranchEnd,
    OrbitPath,
    OrbitPoint,
    nearly_stops,
    real_parts,
    speeds_along,
)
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
from ._watching import LastSigns, is_otherwise_stable

# How closely the zero of a test is located along the branch: 4.1e-10.
_ZERO_LOCATION = Tolerance(0.6)
# The position of a bifurcation stands once a finer mesh moves it by less: 9e-8.
_MESH_ERROR = Tolerance(0.45)
# A change of sign is a zero if the test falls to this share of its size on either side: 7.4e-4.
_TRUE_ZERO = Tolerance(0.2)
_MAX_REFINEMENTS = 4


class CycleEvent(NamedTuple):
    """A bifurcation of periodic orbits. A `JUMP` is a change that could not be pinned down."""

    kind: int
    solution: SolvedOrbit
    position: float
    """The orbit's position in the range; or for a homoclinic event, the extrapolated one."""
    test_index: int = -1
    """Which of an `OrbitPoint`'s tests is 0 there. For an invasion, that is the invader's index."""
    changes_outcome: bool = False
    rising: bool = False
    """Whether that test rises with the parameter."""
    invaders: Bool[np.ndarray, " species"] | None = None
    """For an invasion, the group that can invade on one side of it."""
    after_point: int = -1
    """The index of the point of its branch after which it comes."""

    def measure(self, flow: Flow, solution: SolvedOrbit) -> Float[np.ndarray, " _"]:
        """Return the test, the position, the period and the abundances of an orbit near this one.

        A homoclinic event has no test that is 0, so the change of the period takes its place.
        """
        orbit, own = solution.orbit, self.solution.orbit
        if self.kind == HOMOCLINIC:
            slowest = np.unravel_index(np.argmin(speeds_along(self.solution)), orbit.logs.shape[:2])
            n = full_abundance(orbit, orbit.logs[slowest])
            test = orbit.log_period - own.log_period
        else:
            if flow.forced:
                n = full_abundance(orbit, orbit.logs[0, 0])
            else:
                n = mean_abundance(flow, orbit)
            test = OrbitPoint.of(flow, solution).tests[self.test_index]
        position = orbit.position + self.position - own.position
        return np.array([test, position, np.exp(orbit.log_period), *n])

    def measure_nearby(self, flow: Flow, distance: float = 0.0) -> Float[np.ndarray, " _"]:
        """Solve for the orbit a little way along the branch, and `measure` it; or return NaN.

        The flow may differ a little from that in which the event was found.
        """
        tangent = self.solution.tangent
        guess = self.solution.orbit.plus(distance, tangent)
        nearby = correct_orbit(flow, guess, tangent, precise=True)
        return np.full(flow.count + 3, np.nan) if nearby is None else self.measure(flow, nearby)


class _NotLocated(Exception):
    """A test changes sign, but no orbit can be found at which it is 0."""


def events_on(flow: Flow, path: OrbitPath) -> Iterator[CycleEvent]:
    """Yield the events of a branch: test by test in their order, and then any at its end."""
    points = path.points
    tests = np.array([point.tests for point in points])
    # Next to an infinite period the multipliers lose their digits, and may cross again and again.
    reliable = [
        not (
            abs(point.orbit.position - path.limit) < POSITION_ERROR()
            and nearly_stops(point.solution)
        )
        for point in points
    ]
    signs = LastSigns.none(tests.shape[1])
    bracket_start = np.full(tests.shape, -1)
    for index in np.flatnonzero(reliable):
        signs, bracket_start[index] = signs.update(index, tests[index], points[index].noise)

    for test, bracket_end in np.argwhere(bracket_start.T >= 0).tolist():
        # A bracket spans several steps if the test was within its noise. Take the first crossing.
        start = bracket_start[bracket_end, test]
        values = tests[start : bracket_end + 1, test]
        index = start + np.argmax(values * values[0] <= 0) - 1
        before, after = points[index], points[index + 1]
        if _is_false_alarm(flow, before, test) and _is_false_alarm(flow, after, test):
            continue
        try:
            event = _locate_event(flow, before, after, path.step_sizes[index], test)
        except _NotLocated:
            yield CycleEvent(JUMP, before.solution, before.orbit.position)
        else:
            if event is not None:
                yield event._replace(after_point=int(index))

    last = points[-1]
    if path.end == BranchEnd.INFINITE_PERIOD:
        trusted = [point for point, ok in zip(points, reliable, strict=True) if ok] or [last]
        stable = trusted[-1].multipliers.stable
        yield CycleEvent(HOMOCLINIC, last.solution, path.limit, changes_outcome=stable)
    elif path.end == BranchEnd.FAILED:
        yield CycleEvent(JUMP, last.solution, last.orbit.position)


def _meaning_of_test(flow: Flow, point: OrbitPoint, test: int) -> tuple[int, int | None]:
    """Return the kind of bifurcation that a test stands for, and the index of its inner multiplier.

    An invasion has no such multiplier.
    """
    if test < flow.count:
        return CYCLE_TRANSCRITICAL if point.orbit.present.any() else TRANSCRITICAL, None
    inner = point.multipliers.inner
    real = real_parts(inner)
    # For each block of the tests: its kind, and the key by which it sorts the multipliers.
    blocks = (CYCLE_FOLD, -real), (PERIOD_DOUBLING, real), (TORUS, -inner.real)
    block, rank = divmod(test - flow.count, len(inner))
    kind, key = blocks[block]
    return kind, np.argsort(key, kind="stable")[rank]


def _is_false_alarm(flow: Flow, point: OrbitPoint, test: int) -> bool:
    """Whether a test's multiplier is of the wrong sort for its bifurcation.

    Only a real multiplier passes 1 or −1, and only a complex one makes a torus.
    """
    kind, index = _meaning_of_test(flow, point, test)
    return index is not None and is_real(point.multipliers.inner)[index] == (kind == TORUS)


def _locate_event(
    flow: Flow, before: OrbitPoint, after: OrbitPoint, step_size: float, test: int
) -> CycleEvent | None:
    """Locate the zero of a test within one step of a branch; or return None for a false alarm."""
    kind, _ = _meaning_of_test(flow, before, test)
    slopes = before.solution.tangent.position, after.solution.tangent.position
    # If a multiplier passes 1 and the branch does not turn back, another branch crosses it.
    goes_on = slopes[0] * slopes[1] > 0 and min(map(abs, slopes)) > POSITION_ERROR()
    if kind == CYCLE_FOLD and goes_on:
        kind = BRANCH_POINT
    orbit, direction = remesh(before.solution)
    point = _zero_between(flow, orbit, direction, test, {0.0: before, step_size: after})
    if _is_false_alarm(flow, point, test):
        return None

    for _ in range(_MAX_REFINEMENTS):
        coarse = point.solution
        orbit = coarse.orbit.refined()
        # Where two branches cross the tangent is ambiguous, so the old direction is kept.
        if kind != BRANCH_POINT:
            direction = coarse.tangent._replace(mesh=coarse.orbit.mesh)
        direction = direction.on(orbit.mesh)
        bracket = _bracket_near(flow, orbit, direction, test, step_size)
        point = _zero_between(flow, orbit, direction, test, bracket)
        if abs(point.orbit.position - coarse.orbit.position) < _MESH_ERROR():
            break
    else:
        raise _NotLocated

    # Where the position all but stands still, a multiplier may change faster than any step.
    first, last = before.tests[test], after.tests[test]
    may_be_steep = max(map(abs, slopes)) * step_size < _MESH_ERROR() or kind == BRANCH_POINT
    is_zero = abs(point.tests[test]) < _TRUE_ZERO() * max(abs(first), abs(last))
    if not (may_be_steep or is_zero):
        raise _NotLocated

    multipliers = point.multipliers
    inner = multipliers.inner.real
    _, critical = _meaning_of_test(flow, point, test)
    if critical is None:
        invaders, critical_growth = multipliers.groups[test], point.tests[test]
    else:
        # The others are measured from the critical multiplier, which may be off the unit circle.
        inner = inner - inner[critical]
        invaders, critical_growth = None, 0.0
    growth = np.append(inner, multipliers.invasion)
    noise = np.append(np.full(len(inner), multipliers.inner_noise), multipliers.outer_noise)
    return CycleEvent(
        kind,
        point.solution,
        point.orbit.position,
        test,
        changes_outcome=is_otherwise_stable(growth, 3 * noise, critical_growth),
        rising=(last - first) * (after.orbit.position - before.orbit.position) > 0,
        invaders=invaders,
    )


def _point_at(flow: Flow, orbit: Orbit, direction: Orbit, distance: float) -> OrbitPoint | None:
    """Solve for the point of the branch at this distance along `direction` from `orbit`."""
    guess = orbit.plus(distance, direction)
    solution = correct_orbit(flow, guess, direction, precise=True)
    if solution is None:
        solution = solve_orbit(flow, guess, direction)
    return None if solution is None else OrbitPoint.of(flow, solution)


def _bracket_near(
    flow: Flow, orbit: Orbit, direction: Orbit, test: int, step_size: float
) -> dict[float, OrbitPoint]:
    """Return points on either side of a zero that lies near `orbit`, by their distances from it."""
    for width in step_size * np.array([1e-3, 3e-2, 1]):
        before, after = (_point_at(flow, orbit, direction, x) for x in (-width, width))
        if before and after and before.tests[test] * after.tests[test] <= 0:
            return {-width: before, width: after}
    raise _NotLocated


def _zero_between(
    flow: Flow, orbit: Orbit, direction: Orbit, test: int, bracket: dict[float, OrbitPoint]
) -> OrbitPoint:
    """Return the point at which a test is 0, between two at these distances along `direction`."""
    (left, first), (right, last) = bracket.items()
    slope = (last.tests[test] - first.tests[test]) / (right - left)

    def as_probe(distance: float, point: OrbitPoint) -> Probe:
        """The margin of this probe is about its distance from the zero."""
        return Probe(distance, -point.tests[[test]] / slope, point)

    def probe(distance: float, _: Probe) -> Probe | None:
        point = _point_at(flow, orbit, direction, distance)
        return None if point is None else as_probe(distance, point)

    tolerance = _ZERO_LOCATION()
    before, after = first_zero(
        probe, as_probe(left, first), as_probe(right, last), tolerance=tolerance, enough=tolerance
    )
    best = min(before, after, key=lambda end: abs(end.margins[0]))
    # Where two branches cross, the point itself cannot be solved for, so less accuracy must do.
    if not min(abs(best.margins[0]), after.position - before.position) < POSITION_ERROR():
        raise _NotLocated
    return best.aux
