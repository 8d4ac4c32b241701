"""One branch of periodic orbits, by pseudo-arclength continuation, and how it ends.

Its mesh changes size from one orbit to the next, so this loop is in Python.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..solving import digits
from ..stability import (
    Floquet,
    Flow,
    Metric,
    Orbit,
    Solution,
    floquet,
    outline,
    remeshed,
    resolved,
)
from ._watching import passes, steps_to_zero

_STRAIGHT = 0.9  # the cosine of the sharpest turn in one step
_MOST_POINTS = 1500
# A branch begins with a swing of this size, and with an invader that is felt by this much.
BIRTH, FAINT = 1e-2, 1e-4
# A doubled cycle is left once a push grows by this many e-folds in a period.
_HOPELESS = 6


class End(enum.Enum):
    DONE = enum.auto()
    """At an end of the range, on an equilibrium, or back at its start."""
    HALVED = enum.auto()
    """On the orbit from which it doubled."""
    FACE = enum.auto()
    """On an orbit of fewer species."""
    ENDLESS = enum.auto()
    """Its period grows without bound."""
    LOST = enum.auto()


class Stage(NamedTuple):
    """A point of a branch."""

    found: Solution
    multipliers: Floquet
    tests: np.ndarray
    """The invasion of each species; then, for each multiplier, how far it is past 1, past −1, and
    outside the unit circle."""
    noise: np.ndarray

    @staticmethod
    def of(flow: Flow, found: Solution) -> "Stage":
        multipliers = floquet(flow, found)
        inner, groups = multipliers.inner, multipliers.groups
        real = np.sort(np.exp(np.minimum(inner.real, 200)) * np.cos(inner.imag))
        sizes = np.maximum(inner.real, -1e6)  # sliding gives a multiplier of 0
        # A group's first member speaks for it.
        speaks = groups.any(axis=1) & ~np.tril(groups, -1).any(axis=1)
        invasion = np.where(speaks, np.nan_to_num(multipliers.invasion), -1)
        tests = np.arcsinh(np.concatenate([invasion, real[::-1] - 1, -real - 1, sizes]))
        noise = np.append(multipliers.outer_noise, np.full(3 * len(inner), multipliers.noise))
        return Stage(found, multipliers, tests, noise)


class Walk(NamedTuple):
    stages: list[Stage]
    strides: list[float]
    """The length of the step from each stage."""
    end: End
    limit: float = np.nan
    """The place at which the period is endless."""


def walk(flow: Flow, start: Solution, longest: Callable[[float], float]) -> Walk:
    """The branch from `start`, the way of its tangent. `longest` is a step's limit in the place."""
    stages, strides, stride, first = [Stage.of(flow, start)], [], 0.05, outline(start.orbit)
    widest, limit = np.zeros(2), np.nan
    while len(stages) < _MOST_POINTS:
        found = stages[-1].found
        sizes, rates = _vanishing_parts(flow, found)
        widest = np.maximum(widest, sizes)
        gone = (rates < 0) & (sizes < np.minimum(BIRTH / 2, widest / 3))
        limit, before = _limit_of_growth(flow, stages), limit
        room = 1 - found.orbit.place if found.tangent.place > 0 else found.orbit.place
        if room < digits(0.6) or gone[0] or _is_hopeless(stages[-1]):
            return Walk(stages, strides, End.DONE)
        if gone[1] or fading(found).any():
            return Walk(stages, strides, End.HALVED if gone[1] else End.FACE)
        if room < 1e-4 and abs(abs(limit - found.orbit.place) - room) < room / 10:
            return Walk(stages, strides, End.DONE)
        settled = abs(limit - before) < digits(0.5) and abs(limit - found.orbit.place) < 1e-4
        if settled and lingers(found):
            return Walk(stages, strides, End.ENDLESS, limit)

        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.where(rates < 0, -0.7 * sizes / rates, np.inf).min()
            reach = min(reach, longest(found.orbit.place) / np.abs(found.tangent.place))
        if strides:
            ahead = steps_to_zero(stages[-2].tests, stages[-1].tests, stages[-1].noise).min()
            reach = min(reach, max(1.3 * strides[-1] * ahead, 0.02))
        if (step := _step(flow, found, min(stride, reach), room)) is None:
            return Walk(stages, strides, End.DONE if room < digits(0.4) else End.LOST)
        following, size = step
        stages.append(Stage.of(flow, following))
        strides.append(size)
        eased = size * (
            2 if following.iterations <= 3 else 1.3 if following.iterations == 4 else 0.8
        )
        stride = min(max(eased, stride) if size == reach else eased, 1)
        if len(stages) > 8 and passes(outline(found.orbit), outline(following.orbit), first):
            return Walk(stages, strides, End.DONE)
    return Walk(stages, strides, End.LOST)


def _step(flow: Flow, found: Solution, size: float, room: float) -> tuple[Solution, float] | None:
    """The next orbit, and the length of the step that found it."""
    orbit, tangent = remeshed(found)
    while size > digits(0.45):
        lands = size * abs(tangent.place) >= room
        size = room / abs(tangent.place) if lands else size
        guess = orbit.plus(size, tangent)
        guess = guess._replace(place=float(tangent.place > 0)) if lands else guess
        new = resolved(flow, guess, None if lands else tangent)
        if new is not None and 0 <= new.orbit.place <= 1:
            mesh = new.orbit.mesh
            # A mesh that has moved with the seasons still holds the same intervals.
            same = flow.forced and len(mesh) == len(orbit.mesh)
            guess, way = (each if same else each.on(mesh) for each in (guess, tangent))
            miss, metric = new.orbit.plus(-1, guess), Metric.at(new.orbit)
            turn = metric.dot(metric.unit(way), new.tangent)
            near = metric.dot(miss, miss) ** 0.5 < size / 2 + digits(0.25)
            # At a kink in the model no step is short enough to be straight.
            if near and (abs(turn) > _STRAIGHT or size < digits(0.35)):
                return new._replace(tangent=new.tangent.times(np.sign(turn))), size
        size /= 2.5
    return None


def _vanishing_parts(flow: Flow, found: Solution) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of the swing, and of the difference between two laps; and how fast they change."""
    orbit, tangent = found.orbit, found.tangent._replace(mesh=found.orbit.mesh)
    sizes, rates = np.ones(2), np.zeros(2)
    parts: dict[int, Callable[[Orbit], np.ndarray]] = {}
    if not flow.forced:
        parts[0] = lambda each: each.logs - each.mean(each.logs)
    if not flow.forced or orbit.laps % 2 == 0:
        parts[1] = lambda each: (each.logs - each.at(each.phases + 0.5)) / 2
    for number, part in parts.items():
        own = part(orbit)
        sizes[number] = np.sqrt(orbit.mean(own**2).sum())
        rates[number] = orbit.mean(own * part(tangent)).sum() / (sizes[number] + 1e-300)
    # A small cycle has no second lap to lose.
    rates[1] *= flow.forced or sizes[1] < sizes[0] / 4
    return sizes, rates


def felt(found: Solution, group: np.ndarray) -> float:
    """The most that a rate changes if a group of those present doubles, against the others'."""
    widths = np.diff(found.orbit.mesh)[:, None, None]
    change = np.abs(found.terms.jacobian[..., group].sum(axis=-1)) / widths
    speed = np.abs(found.terms.jacobian).sum(axis=-1) + np.abs(found.terms.rates)
    speed = np.clip((speed / widths).max(axis=(0, 1)), digits(0.5), None)
    alone = group.all()
    return float((change.max(axis=(0, 1)) / (1 if alone else np.minimum(speed, 1))).max())


def fading(found: Solution) -> np.ndarray:
    """Those present that fall together along the branch, and that nobody feels any more."""
    falls = found.orbit.mean(found.tangent.logs)
    group = falls < -0.3 * np.abs(falls).max(initial=0)
    still = abs(found.tangent.place) + abs(found.tangent.log_period) < 1e-3
    return group & bool(still and group.any() and felt(found, group) < FAINT / 3)


def speeds(found: Solution) -> np.ndarray:
    """By interval and point: how many times its own width the orbit would cover in a period."""
    orbit = found.orbit
    n = np.exp(orbit.logs - orbit.logs.max(axis=(0, 1)))
    width = np.ptp(n, axis=(0, 1))
    change = np.abs(found.terms.rates) * n / np.maximum(width, 1e-3 * width.max())
    return change.max(axis=-1) / np.diff(orbit.mesh)[:, None]


def lingers(found: Solution) -> bool:
    """Whether the orbit all but stops, as it does when it passes close to an equilibrium."""
    return bool(speeds(found).min() < 1e-2)


def _limit_of_growth(flow: Flow, stages: list[Stage]) -> float:
    """Where the place is heading, if it settles while the period grows; or NaN."""
    last = [stage.found for stage in stages[-2:]]
    growth = last[-1].orbit.log_period - last[0].orbit.log_period
    if flow.forced or growth <= 0 or min(each.tangent.log_period for each in last) <= 0:
        return np.nan
    before, now = (each.tangent.place / each.tangent.log_period for each in last)
    if abs(now) < digits(0.5):
        return last[-1].orbit.place
    return (
        last[-1].orbit.place + now * growth / np.log(before / now) if before / now > 1 else np.nan
    )


def _is_hopeless(stage: Stage) -> bool:
    return stage.found.orbit.laps > 1 and stage.multipliers.inner.real.max(initial=0) > _HOPELESS
