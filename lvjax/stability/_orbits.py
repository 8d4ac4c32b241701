"""Periodic orbits of a model, stable or not: Newton's method on a mesh that adapts to them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits
from ..compiling import bound
from ..models import depths
from ..solving import digits, log_ceiling, value_and_jacobian
from ._collocation import (
    DEGREE,
    POINTS,
    Orbit,
    defects,
    even_mesh,
    integrals,
    propagators,
    solve_cyclic,
)
from ._groups import invasion_at
from ._holding import resting
from ._rate import Rate
from ._shooting import shots, trace_level

Line = Callable[[float], tuple[np.ndarray, np.ndarray]]
"""From a place in a range to the parameters there, and their derivatives by the place."""
# The model is compiled for this many points at a time, whatever the mesh.
_BATCH, _SHOTS = 512, 8
_SHOT_INTERVALS = 56
_FEWEST_INTERVALS, _MOST_INTERVALS, _MOST_FOR_STIFFNESS = 8, 1500, 120


class Terms(NamedTuple):
    """The model along an orbit, by interval and point. Time is counted in intervals."""

    rates: np.ndarray
    """Per head, of the species present."""
    jacobian: np.ndarray
    """Of those, by their log abundances."""
    by_period: np.ndarray
    by_place: np.ndarray
    by_time: np.ndarray
    absent: np.ndarray
    """The Jacobian of dn/dt among the absent."""
    response: np.ndarray
    """How much the rate of each of those depends on the species present."""
    fed: bool
    """Whether something flows into or out of one of them, so that it cannot stay absent."""
    shots: np.ndarray | None = None
    """If runs take the place of collocation, the changes at each interval's Gauss points and end:
    as a matrix on that at its start, those of the log period and the place, and 1."""


class Solution(NamedTuple):
    orbit: Orbit
    tangent: Orbit
    """How it changes along its branch."""
    terms: Terms
    transfers: np.ndarray
    """What each interval makes of a small push."""
    iterations: int


def _sample(
    rate: Rate, p: Array, change: Array, times: Array, logs: Array, present: Array
) -> Array:
    """For each time: the rates, their derivatives by logs, time and place, and `Terms.absent`."""
    count = len(present)

    def at(t: Array, y: Array) -> Array:
        def arguments(x: Array) -> tuple[Array, Array]:
            y = jnp.clip(x[:count], np.log(depths().bottom) if rate.open else None, log_ceiling())
            moved = p + x[-1] * change
            moved = moved if rate.forcing is None else jnp.append(moved, x[count])
            return moved, jnp.where(present, jnp.exp(y), 0)

        x = jnp.append(y, jnp.stack([t, 0 * t]))
        rates, slopes = value_and_jacobian(lambda x: rate(*arguments(x)), x)
        return jnp.column_stack([rates, slopes, invasion_at(rate, *arguments(x)).jacobian])

    return jax.vmap(at)(times, logs)


def _timetable(rate: Rate, p: Array, change: Array) -> tuple[Array, Array]:
    return jax.jvp(rate.timetable, (p,), (change,))


def no_parameter(place: float) -> tuple[np.ndarray, np.ndarray]:
    """The `Line` of one model."""
    return np.zeros(0), np.zeros(0)


class Flow:
    """A rate along a line of parameters, as collocation needs it."""

    def __init__(self, rate: Rate, line: Line = no_parameter) -> None:
        self.rate, self.line, self.forced = rate, line, rate.forcing is not None
        self.count, self._timed = len(rate.species), {}
        self.unsolved = np.nan
        """A place at which a run stalled, or repeated on an orbit that could not be solved for."""
        self.shoots = rate.jumps and not rate.holds
        """Whether each interval is crossed by a run, since the rate jumps at some abundance."""
        self._sample, self._timetable = bound(_sample, rate), bound(_timetable, rate)
        self._shots = bound(shots, rate)

    @functools.cached_property
    def at_rest(self) -> "Flow":
        """For a search for equilibria, which may be held on a switch."""
        return Flow(resting(self.rate), self.line) if self.shoots and not self.forced else self

    def shots(self, orbit: Orbit, longest: float, *, traces: bool = False) -> np.ndarray:
        """`shots`, from the orbit's nodes; or from those, with `traces` of the absent species."""
        count, times = len(orbit.logs), np.exp(orbit.log_period) * orbit.mesh
        logs = np.full((count, self.count), trace_level() if traces else -np.inf)
        logs[:, orbit.present] = orbit.logs[:, 0]
        parts = [
            self._shots(
                *self.line(orbit.place), times[i], np.diff(times)[i], logs[i], np.asarray(longest)
            )
            for i in np.arange(-(-count // _SHOTS) * _SHOTS).reshape(-1, _SHOTS) % count
        ]
        return np.concatenate(parts, dtype=float)[:count]

    def sample(
        self, place: float, times: np.ndarray, logs: np.ndarray, present: np.ndarray
    ) -> np.ndarray:
        """`_sample`, for times of any shape."""
        size = times.size
        padded = np.zeros((-(-size // _BATCH) * _BATCH, self.count + 1))
        padded[:size, 0] = times.ravel()
        padded[:size, 1:][:, present] = logs.reshape(size, present.sum())
        parts = [
            self._sample(*self.line(place), part[:, 0], part[:, 1:], present)
            for part in padded.reshape(-1, _BATCH, self.count + 1)
        ]
        return np.concatenate(parts, dtype=float)[:size].reshape(*times.shape, self.count, -1)

    def timetable(self, place: float, laps: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The log of the period, and then the knots; and their derivatives by the place."""
        if place not in self._timed:
            found = np.array(self._timetable(*self.line(place)), float)
            advice = "Give the model fewer, or simulate it."
            switches = np.isfinite(found[0, 1:]).sum()
            _limits.at_most(switches, _limits.SWITCHES, "switches in one period", advice)
            self._timed = {place: found[:, : switches + 1]}
        (period, *times), (stretch, *moves) = self._timed[place]
        knots = np.array(times) / period
        kept = (np.diff(knots, prepend=0) > digits(0.7)) & (knots < 1 - digits(0.7))
        moves = np.append(0, ((np.array(moves) - knots * stretch) / period)[kept])
        knots = np.append(0, knots[kept]) + np.arange(laps)[:, None]
        return (
            np.array([np.log(laps * period), *knots.ravel() / laps, 1]),
            np.array([stretch / period, *np.tile(moves, laps) / laps, 0]),
        )

    def timed(self, orbit: Orbit) -> Orbit:
        """With the period of the forcing, and a mesh that has moved with its switches."""
        if not self.forced:
            return orbit._replace(knots=orbit.mesh[[0, -1]])
        table = self.timetable(orbit.place, orbit.laps)[0]
        knots = table[1:]
        if len(knots) != len(orbit.knots):
            orbit = orbit.on(even_mesh(orbit.mesh, np.ones(len(orbit.logs)), knots))
        elif (knots != orbit.knots).any():
            orbit = orbit._replace(mesh=np.interp(orbit.mesh, orbit.knots, knots))
        return orbit._replace(log_period=table[0], knots=knots)

    def terms(self, orbit: Orbit) -> Terms:
        """Of an orbit that is `timed`."""
        here, period, count = orbit.present, np.exp(orbit.log_period), self.count
        widths = np.diff(orbit.mesh)[:, None]
        # A node may lie on a switch, and belongs to what follows it.
        times = period * (orbit.phases + digits(0.75) * (POINTS == 0))
        table = self.sample(orbit.place, times, orbit.logs, here)
        table *= (period * widths)[..., None, None]
        own, others = table[:, :, here], table[:, :, ~here]
        rates, by_time, by_place = own[..., 0], own[..., count + 1], own[..., count + 2]
        moves = 0 * orbit.mesh
        if self.forced:
            moves = np.interp(
                orbit.mesh, orbit.knots, self.timetable(orbit.place, orbit.laps)[1][1:]
            )
            drift = period * (moves[:-1, None] + np.diff(moves)[:, None] * POINTS)
            by_place = by_place + by_time * drift[..., None]
            by_place += rates * (np.diff(moves)[:, None] / widths)[..., None]
        terms = Terms(
            rates,
            own[..., 1 : count + 1][..., here],
            rates + by_time * times[..., None],
            by_place,
            by_time * (period * widths)[..., None],
            others[..., count + 3 :][..., ~here],
            np.nan_to_num(np.abs(others[..., 1 : count + 1][..., here]), posinf=0).sum(axis=-1),
            self.rate.open and bool(others[..., 0].any()),
        )
        return self._shot(orbit, terms, moves) if self.shoots and not terms.fed else terms

    def _shot(self, orbit: Orbit, terms: Terms, moves: np.ndarray) -> Terms:
        """With the rates and the changes of runs. The nodes' phases have those `moves` by place."""
        table, logs = self.shots(orbit, longest_step(terms))[:, :, orbit.present], orbit.logs
        by_start, by_length, by_place = np.moveaxis(table[..., -3:], -1, 0)
        by_start, widths = by_start * np.exp(orbit.log_period), np.diff(orbit.mesh)[:, None, None]
        columns = [
            by_length + by_start * orbit.mesh[:-1, None, None],
            by_place
            + by_start * moves[:-1, None, None]
            + by_length * np.diff(moves)[:, None, None] / widths,
            table[..., 0] - np.concatenate([logs[:, 1:], np.roll(logs[:, :1], -1, 0)], axis=1),
        ]
        local = np.concatenate([table[..., 1:-3][..., orbit.present], np.stack(columns, -1)], -1)
        first = np.roll(by_length[:, -1:] / widths, 1, axis=0) * widths
        rates = np.concatenate([first, by_length[:, :-1] / POINTS[1:, None]], axis=1)
        return terms._replace(rates=rates, shots=local)


def _speeds(jacobian: np.ndarray) -> np.ndarray:
    """By interval and point, the square of a bound on how fast a push changes."""
    return np.abs(jacobian * jacobian.swapaxes(-1, -2)).sum(axis=(-1, -2))


def longest_step(terms: Terms) -> float:
    """As a share of an interval. A run at rest has no error of its own to keep its steps short."""
    return 1 / np.clip(8 * np.nan_to_num(_speeds(terms.jacobian)).max() ** 0.5, 1, 200)


class Metric(NamedTuple):
    """The weights by which changes of an orbit are measured. Deep troughs count in proportion."""

    scale: np.ndarray
    logs: np.ndarray
    place: float = 16.0

    @staticmethod
    def at(orbit: Orbit) -> "Metric":
        scale = np.maximum(orbit.swing, 1)
        return Metric(scale, orbit.weights[..., None] / scale**2)

    def dot(self, first: Orbit, second: Orbit) -> float:
        ends = first.log_period * second.log_period + self.place * first.place * second.place
        return float(np.vdot(self.logs * first.logs, second.logs)) + ends

    def unit(self, change: Orbit) -> Orbit:
        return change.times(np.float64(self.dot(change, change)) ** -0.5)


def along_the_range(orbit: Orbit) -> Orbit:
    """The change of the place alone."""
    return orbit._replace(logs=0 * orbit.logs, log_period=0.0, place=1.0)


def _newton_step(
    flow: Flow, orbit: Orbit, terms: Terms, way: Orbit
) -> tuple[Orbit, float, Orbit, np.ndarray]:
    """The correction that does not move along `way`, and its size; the tangent; the transfers."""
    size, logs, metric = orbit.logs.shape[-1], orbit.logs, Metric.at(orbit)
    if (local := terms.shots) is None:
        pushes = integrals(np.stack([terms.by_period, terms.by_place, terms.rates], axis=-1))
        pushes[..., 2] += logs[:, :1] - np.concatenate(
            [logs[:, 1:], np.roll(logs[:, :1], -1, 0)], 1
        )
        local = propagators(terms.jacobian, pushes)
    nodes, closing = solve_cyclic(local[:, -1])
    # Every point's change, as a matrix on: that of the first, of the period, of the place, and 1.
    inner = local[:, :-1, :, :size] @ nodes[:, None]
    inner[..., size:] += local[:, :-1, :, size:]
    changes = np.concatenate([nodes[:, None], inner], axis=1)

    def row(change: Orbit) -> np.ndarray:
        total = (metric.logs * change.logs).ravel() @ changes.reshape(logs.size, size + 3)
        total[size : size + 2] += change.log_period, metric.place * change.place
        return total

    if flow.forced:
        phase = np.append(np.zeros(size), [1, -flow.timetable(orbit.place)[1][0], 0])
    else:
        speed = terms.rates / np.diff(orbit.mesh)[:, None, None]
        phase = row(orbit._replace(logs=speed / np.abs(speed).max(), log_period=0.0, place=0.0))
    system = np.vstack([closing, phase, row(way)])
    targets = np.column_stack([-system[:, -1], np.arange(size + 2) == size + 1])
    solved = np.vstack([np.linalg.solve(system[:, :-1], targets), [1, 0]])
    change, tangent = (
        orbit._replace(logs=changes @ x, log_period=x[size], place=x[size + 1]) for x in solved.T
    )
    moves = np.abs(change.logs) / metric.scale
    length = np.max([moves.max(initial=0), abs(change.log_period), abs(change.place)])
    return change, length, metric.unit(tangent), local[:, -1, :, :size]


def corrected(
    flow: Flow, guess: Orbit, way: Orbit | None = None, *, patience: int = 8, sharp: bool = False
) -> Solution | None:
    """The orbit on the mesh of `guess` that differs from it only across `way`, if Newton's method
    finds it. With no `way`, the place is held. A `sharp` one has all the digits that it can."""
    orbit, way, last = guess, way or along_the_range(guess), np.inf
    # The multipliers of a small cycle are no better than its shape.
    rough = digits(0.42) * (1 if flow.forced else min(1, 3 * guess.swing.max()))
    with np.errstate(all="ignore"):
        for iteration in range(1, patience + 1):
            orbit = flow.timed(orbit)
            way = way if way.logs.shape == orbit.logs.shape else way.on(orbit.mesh)
            if (terms := flow.terms(orbit)).fed:
                return None
            try:
                change, size, tangent, transfers = _newton_step(flow, orbit, terms, way)
            except np.linalg.LinAlgError:
                return None
            if not size < (np.inf if patience > 8 else 3 * min(last, 1)):
                return None
            orbit = orbit.plus(1 / max(size, 1), change)
            # At the end of a branch the last digits are lost, and the steps stop shrinking.
            stalled = last / 4 < size < min(digits(0.33), 1e-4)
            if size < max(digits(0.68), rough * (not sharp)) or stalled:
                return Solution(flow.timed(orbit), tangent, terms, transfers, iteration)
            last = size
    return None


def _pieces(orbit: Orbit, terms: Terms) -> tuple[np.ndarray, float]:
    """Into how many each interval should be cut, and the worst error over its tolerance."""
    absent = np.nan_to_num(terms.absent, posinf=0, neginf=0)
    slopes = np.concatenate([terms.rates, np.diagonal(absent, 0, -2, -1)], axis=-1)
    errors = defects(slopes).max(axis=1) / digits(0.33)
    pieces = 1.3 * errors ** (1 / (DEGREE + 1))
    widths = np.diff(orbit.mesh)
    if terms.shots is not None:
        # Runs are as accurate on any mesh. It need only be fine enough to show the orbit's shape.
        shares = 0.7 * widths + 0.3 * (pieces + widths) / (pieces + widths).sum()
        return _SHOT_INTERVALS * shares, np.inf if len(widths) < _SHOT_INTERVALS / 2 else 0
    # A push must be resolved too, though it may die far faster than the orbit moves.
    coupled = [absent * (absent * (1 - np.eye(absent.shape[-1]))).any(), terms.jacobian]
    speeds = sum(map(_speeds, coupled))
    stiff = np.sqrt(speeds).max(axis=1) / 4
    stiff *= min(1, _MOST_FOR_STIFFNESS / (stiff.sum() + 1e-300))
    pieces = np.maximum(pieces, np.maximum(stiff, _FEWEST_INTERVALS * widths))
    # One error may be small by chance, so no interval is left much coarser than its neighbours.
    density = pieces / widths
    beside = np.maximum(np.roll(density, 1), np.roll(density, -1)) * widths / 2
    return np.clip(np.maximum(pieces, np.minimum(beside, 1)), 0.4, 6), errors.max()


def remeshed(found: Solution) -> tuple[Orbit, Orbit]:
    """The orbit and its tangent, on a mesh that spreads the error evenly."""
    orbit = found.orbit
    mesh = even_mesh(orbit.mesh, _pieces(orbit, found.terms)[0], orbit.knots)
    return orbit.on(mesh), found.tangent._replace(mesh=orbit.mesh).on(mesh)


def resolved(
    flow: Flow, guess: Orbit, way: Orbit | None = None, *, patience: int = 8
) -> Solution | None:
    """`corrected`, on as fine a mesh as the orbit needs."""
    iterations = 0
    for _ in range(12):
        if len(guess.logs) > _MOST_INTERVALS + len(guess.knots):
            break
        if (found := corrected(flow, guess, way, patience=patience)) is None:
            break
        iterations = iterations or found.iterations
        if _pieces(found.orbit, found.terms)[1] < 20:
            return (
                None if not flow.shoots and _jumps(found) else found._replace(iterations=iterations)
            )
        guess = remeshed(found)[0]
        way = way and way.on(guess.mesh)
    return None


def _jumps(found: Solution) -> bool:
    """Whether a rate jumps where no switch was seen, as in a loop. Its multipliers are wrong."""
    orbit, terms = found.orbit, found.terms
    widths, size = np.diff(orbit.mesh)[:, None, None], orbit.logs.shape[-1]
    bends = (terms.jacobian @ terms.rates[..., None])[..., 0] + terms.by_time
    phases = orbit.phases.ravel()
    rates, bends = (x.reshape(len(phases), size) for x in (terms.rates / widths, bends / widths**2))
    smooth = 3 * np.maximum(np.abs(bends[1:]), np.abs(bends[:-1])) * np.diff(phases)[:, None]
    excess = np.abs(np.diff(rates, axis=0)) - smooth - 1e-2 * np.abs(rates).max(axis=0)
    return bool((excess[~np.isin(phases[1:], orbit.knots)] > digits(0.3)).any())
