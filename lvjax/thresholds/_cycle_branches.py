"""One branch of periodic orbits, by pseudo-arclength continuation, and how it ends.

Its mesh changes size from one orbit to the next, so this loop is in Python. `OrbitPoint` holds the
test functions of its bifurcations.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from .._precision import Tolerance
from .._types import Numbers
from ..stability import (
    TINY,
    Floquet,
    Flow,
    Metric,
    Orbit,
    SolvedOrbit,
    floquet,
    orbit_signature,
    remesh,
    solve_orbit,
)
from ._watching import passes_through, steps_to_zero

BIRTH_SIZE = 1e-2
"""A new branch starts this far from the state on which it is born."""
FAINT_EFFECT = 1e-4
"""An invader starts its branch at the abundance at which it changes the rates by this much."""
POSITION_ERROR = Tolerance(0.4)
"""Positions and slopes along a branch that differ by less cannot be told apart: 5.5e-7."""

# The cosine of the sharpest turn in one step.
_MIN_COSINE = 0.9
_FIRST_STEP = 0.05
_MAX_POINTS = 1500
# A doubled cycle is left once a perturbation grows by this many e-folds in a period.
_HOPELESS_GROWTH = 6
# While its period grows without bound, a branch is followed to within this of where it is heading.
_NEAR_THE_LIMIT = 1e-4

# A branch is at an end of the range if it is this near: 4.1e-10.
_AT_THE_END = Tolerance(0.6)
# The position at which the period is infinite has settled once it moves by less: 1.5e-8.
_SETTLED_LIMIT = Tolerance(0.5)
# The shortest step that is tried: 9e-8.
_MIN_STEP = Tolerance(0.45)
# A step that is shorter than this may turn by any angle: 3.3e-6.
_KINK_STEP = Tolerance(0.35)
# However short a step is, its correction may be this long: 1.2e-4.
_FREE_CORRECTION = Tolerance(0.25)
# The least speed of a species by which an effect on it is divided: 1.5e-8.
_MIN_SPEED = Tolerance(0.5)

# The two parts of an orbit that may shrink to nothing along a branch, as indices.
_AMPLITUDE, _ASYMMETRY = 0, 1


class BranchEnd(enum.Enum):
    """How a branch of periodic orbits ends."""

    DONE = enum.auto()
    """At an end of the range, on an equilibrium, back at its start, or too unstable to matter."""
    HALVED = enum.auto()
    """On the orbit from which it doubled."""
    SPECIES_LOST = enum.auto()
    """On an orbit of fewer species."""
    INFINITE_PERIOD = enum.auto()
    """Its period grows without bound."""
    FAILED = enum.auto()
    """It could not be followed any further."""


def real_parts(log_multipliers: Complex[Numbers, " modes"]) -> Float[np.ndarray, " modes"]:
    """Return the real part of each multiplier from its logarithm, capped against overflow."""
    return np.exp(np.minimum(log_multipliers.real, 200)) * np.cos(log_multipliers.imag)


class OrbitPoint(NamedTuple):
    """A point of a branch of periodic orbits, with the test functions of its bifurcations."""

    solution: SolvedOrbit
    multipliers: Floquet
    tests: Float[np.ndarray, " tests"]
    """The invasion of each species, and then three blocks with an entry for each inner multiplier:
    how far it is past 1, how far past −1, and how far outside the unit circle. Each block falls."""
    noise: Float[np.ndarray, " tests"]

    @staticmethod
    def of(flow: Flow, solution: SolvedOrbit) -> "OrbitPoint":
        multipliers = floquet(flow, solution)
        inner, groups = multipliers.inner, multipliers.groups
        real = np.sort(real_parts(inner))
        log_sizes = np.maximum(inner.real, -1e6)  # sliding gives a multiplier of 0
        # Only the first member of a group carries its rate, so that it has one bifurcation.
        is_first = groups.any(axis=1) & ~np.tril(groups, -1).any(axis=1)
        invasion = np.where(is_first, np.nan_to_num(multipliers.invasion), -1)
        # The arcsinh keeps each zero, and tames the huge multipliers of an unstable orbit.
        tests = np.arcsinh(np.concatenate([invasion, real[::-1] - 1, -real - 1, log_sizes]))
        noise = np.append(multipliers.outer_noise, np.full(3 * len(inner), multipliers.inner_noise))
        return OrbitPoint(solution, multipliers, tests, noise)

    @property
    def orbit(self) -> Orbit:
        return self.solution.orbit


class OrbitPath(NamedTuple):
    """A branch of periodic orbits, as it was followed."""

    points: list[OrbitPoint]
    step_sizes: list[float]
    """The length of the step from each point to the next."""
    end: BranchEnd
    limit: float = np.nan
    """The position at which the period is infinite, if the branch ends so."""


def follow_orbits(flow: Flow, start: SolvedOrbit, max_step: Callable[[float], float]) -> OrbitPath:
    """Follow the branch from `start`, in the direction of its tangent, until it ends.

    `max_step` gives the most that one step may change the position, from each position.
    """
    points = [OrbitPoint.of(flow, start)]
    step_sizes: list[float] = []
    first_signature = orbit_signature(start.orbit)
    proposed = _FIRST_STEP
    largest_sizes = np.zeros(2)
    limit = np.nan
    while len(points) < _MAX_POINTS:
        current = points[-1].solution
        position, slope = current.orbit.position, current.tangent.position
        room = 1 - position if slope > 0 else position

        # See whether the branch ends here.
        sizes, size_slopes = _vanishing_parts(flow, current)
        largest_sizes = np.maximum(largest_sizes, sizes)
        vanished = (size_slopes < 0) & (sizes < np.minimum(BIRTH_SIZE / 2, largest_sizes / 3))
        previous_limit = limit
        limit = _infinite_period_position(flow, points)
        if room < _AT_THE_END() or vanished[_AMPLITUDE] or _is_hopeless(points[-1]):
            return OrbitPath(points, step_sizes, BranchEnd.DONE)
        if vanished[_ASYMMETRY]:
            return OrbitPath(points, step_sizes, BranchEnd.HALVED)
        if fading_species(current).any():
            return OrbitPath(points, step_sizes, BranchEnd.SPECIES_LOST)
        # A period that is infinite just at the end of the range is no bifurcation within it.
        if room < _NEAR_THE_LIMIT and abs(abs(limit - position) - room) < room / 10:
            return OrbitPath(points, step_sizes, BranchEnd.DONE)
        settled = abs(limit - previous_limit) < _SETTLED_LIMIT()
        if settled and abs(limit - position) < _NEAR_THE_LIMIT and nearly_stops(current):
            return OrbitPath(points, step_sizes, BranchEnd.INFINITE_PERIOD, limit)

        # Stop short of where a part would vanish, and go little past the zero of a test.
        with np.errstate(divide="ignore", invalid="ignore"):
            allowed = np.where(size_slopes < 0, -0.7 * sizes / size_slopes, np.inf).min()
            allowed = min(allowed, max_step(position) / np.abs(slope))
        if step_sizes:
            ahead = steps_to_zero(points[-2].tests, points[-1].tests, points[-1].noise).min()
            allowed = min(allowed, max(1.3 * step_sizes[-1] * ahead, 0.02))

        step = _take_step(flow, current, min(proposed, allowed), room)
        if step is None:
            end = BranchEnd.DONE if room < POSITION_ERROR() else BranchEnd.FAILED
            return OrbitPath(points, step_sizes, end)
        following, size = step
        points.append(OrbitPoint.of(flow, following))
        step_sizes.append(size)
        adapted = size * _step_growth(following.iterations)
        if size == allowed:  # it was cut short for another reason than its difficulty
            adapted = max(adapted, proposed)
        proposed = min(adapted, 1)
        if len(points) > 8 and passes_through(
            orbit_signature(current.orbit), orbit_signature(following.orbit), first_signature
        ):
            return OrbitPath(points, step_sizes, BranchEnd.DONE)
    return OrbitPath(points, step_sizes, BranchEnd.FAILED)


def _step_growth(iterations: int) -> float:
    """Return the factor on the next step, from how many Newton iterations the last one took."""
    if iterations <= 3:
        return 2
    return 1.3 if iterations == 4 else 0.8


def _take_step(
    flow: Flow, current: SolvedOrbit, size: float, room: float
) -> tuple[SolvedOrbit, float] | None:
    """Return the next orbit and the length of the step to it, which is shortened until it works.

    `room` is the distance to the end of the range. A step that would pass that lands on it.
    """
    orbit, tangent = remesh(current)
    while size > _MIN_STEP():
        lands = size * abs(tangent.position) >= room
        if lands:
            size = room / abs(tangent.position)
            end = 1.0 if tangent.position > 0 else 0.0
            guess = orbit.plus(size, tangent)._replace(position=end)
            new = solve_orbit(flow, guess)
        else:
            guess = orbit.plus(size, tangent)
            new = solve_orbit(flow, guess, tangent)
        if new is not None and 0 <= new.orbit.position <= 1:
            mesh = new.orbit.mesh
            direction = tangent
            # A mesh that has moved with the seasons still holds the same intervals.
            if not (flow.forced and len(mesh) == len(orbit.mesh)):
                guess, direction = guess.on(mesh), tangent.on(mesh)
            metric = Metric.at(new.orbit)
            correction = new.orbit.plus(-1, guess)
            near = metric.dot(correction, correction) ** 0.5 < size / 2 + _FREE_CORRECTION()
            cosine = metric.dot(metric.unit(direction), new.tangent)
            # At a kink in the model no step is short enough to be straight.
            if near and (abs(cosine) > _MIN_COSINE or size < _KINK_STEP()):
                return new._replace(tangent=new.tangent.times(np.sign(cosine))), size
        size /= 2.5
    return None


def _vanishing_parts(
    flow: Flow, solution: SolvedOrbit
) -> tuple[Float[np.ndarray, "2"], Float[np.ndarray, "2"]]:
    """Return the sizes of an orbit's amplitude and asymmetry, and their slopes along the branch.

    The amplitude vanishes at a Hopf point. The asymmetry, which is the difference between the two
    halves of the period, vanishes at a period doubling. A part that cannot has a slope of 0.
    """
    orbit = solution.orbit
    tangent = solution.tangent._replace(mesh=orbit.mesh)
    parts: dict[int, Callable[[Orbit], np.ndarray]] = {}
    if not flow.forced:
        parts[_AMPLITUDE] = lambda each: each.logs - each.mean(each.logs)
    if not flow.forced or orbit.n_periods % 2 == 0:
        parts[_ASYMMETRY] = lambda each: (each.logs - each.at(each.phases + 0.5)) / 2
    sizes, slopes = np.ones(2), np.zeros(2)
    for index, part_of in parts.items():
        part = part_of(orbit)
        sizes[index] = np.sqrt(orbit.mean(part**2).sum())
        slopes[index] = orbit.mean(part * part_of(tangent)).sum() / (sizes[index] + TINY)
    # The halves of a small cycle differ as much as it swings. It has no second loop to lose.
    may_halve = flow.forced or sizes[_ASYMMETRY] < sizes[_AMPLITUDE] / 4
    if not may_halve:
        slopes[_ASYMMETRY] = 0
    return sizes, slopes


def effect_of_group(solution: SolvedOrbit, group: Bool[np.ndarray, " present"]) -> float:
    """Return how much a group of those present affects the rates along an orbit.

    That is the largest derivative of any rate by the group's log abundance, per period. For a slow
    species it is relative to that species' own speed.
    """
    terms = solution.terms
    widths = np.diff(solution.orbit.mesh)[:, None, None]
    effects = (np.abs(terms.jacobian[..., group].sum(axis=-1)) / widths).max(axis=(0, 1))
    if group.all():
        return float(effects.max())
    speeds = np.abs(terms.jacobian).sum(axis=-1) + np.abs(terms.rates)
    speeds = np.clip((speeds / widths).max(axis=(0, 1)), _MIN_SPEED(), None)
    return float((effects / np.minimum(speeds, 1)).max())


def fading_species(solution: SolvedOrbit) -> Bool[np.ndarray, " present"]:
    """Return those present that fall together along the branch, and are too rare to matter."""
    tangent = solution.tangent
    slopes = solution.orbit.mean(tangent.logs)
    falling = slopes < -0.3 * np.abs(slopes).max(initial=0)
    nothing_else_moves = abs(tangent.position) + abs(tangent.log_period) < 1e-3
    negligible = (
        nothing_else_moves
        and falling.any()
        and effect_of_group(solution, falling) < FAINT_EFFECT / 3
    )
    return falling & bool(negligible)


def speeds_along(solution: SolvedOrbit) -> Float[np.ndarray, "intervals nodes"]:
    """Return the speed at each node, in widths of the orbit per period."""
    orbit = solution.orbit
    n = np.exp(orbit.logs - orbit.logs.max(axis=(0, 1)))
    width = np.ptp(n, axis=(0, 1))
    change = np.abs(solution.terms.rates) * n / np.maximum(width, 1e-3 * width.max())
    return change.max(axis=-1) / np.diff(orbit.mesh)[:, None]


def nearly_stops(solution: SolvedOrbit) -> bool:
    """Whether the orbit all but stops, as it does when it passes close to an equilibrium."""
    return bool(speeds_along(solution).min() < 1e-2)


def _infinite_period_position(flow: Flow, points: list[OrbitPoint]) -> float:
    """Extrapolate the position at which the period is infinite; or return NaN if there is none.

    The slope of the position by the log period is taken to go on falling exponentially, as it did
    in the last step.
    """
    recent = [point.solution for point in points[-2:]]
    last = recent[-1].orbit
    growth = last.log_period - recent[0].orbit.log_period
    if flow.forced or growth <= 0 or min(each.tangent.log_period for each in recent) <= 0:
        return np.nan
    before, now = (each.tangent.position / each.tangent.log_period for each in recent)
    if abs(now) < _SETTLED_LIMIT():
        return last.position
    if before / now > 1:
        return last.position + now * growth / np.log(before / now)
    return np.nan


def _is_hopeless(point: OrbitPoint) -> bool:
    """Whether a doubled orbit is so unstable that it is not worth following."""
    growth = point.multipliers.inner.real.max(initial=0)
    return point.orbit.n_periods > 1 and growth > _HOPELESS_GROWTH
