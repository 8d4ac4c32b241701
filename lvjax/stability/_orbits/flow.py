"""A model along a periodic orbit: its rates and slopes there, as Newton's method needs them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import _limits
from ...compiling import jit_partial
from ...models import rarity_levels
from ...solving import digits, log_ceiling, value_and_jacobian
from .._rates.filippov import resting
from .._rates.groups import invasion_at
from .._rates.growth_rate import GrowthRate
from .collocation import (
    POINTS,
    Orbit,
    even_mesh,
)
from .shooting import shots, trace_level

Line = Callable[[float], tuple[np.ndarray, np.ndarray]]
"""From a place in a range to the parameters there, and their derivatives by the place."""
# The model is compiled for this many points at a time, whatever the mesh.
_BATCH, _SHOTS = 512, 8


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


def _sample(
    rate: GrowthRate, p: Array, change: Array, times: Array, logs: Array, present: Array
) -> Array:
    """For each time: the rates, their derivatives by logs, time and place, and `Terms.absent`."""
    count = len(present)

    def at(t: Array, y: Array) -> Array:
        def arguments(x: Array) -> tuple[Array, Array]:
            y = jnp.clip(
                x[:count], np.log(rarity_levels().bottom) if rate.open else None, log_ceiling()
            )
            moved = p + x[-1] * change
            moved = moved if rate.forcing is None else jnp.append(moved, x[count])
            return moved, jnp.where(present, jnp.exp(y), 0)

        x = jnp.append(y, jnp.stack([t, 0 * t]))
        rates, slopes = value_and_jacobian(lambda x: rate(*arguments(x)), x)
        return jnp.column_stack([rates, slopes, invasion_at(rate, *arguments(x)).jacobian])

    return jax.vmap(at)(times, logs)


def _timetable(rate: GrowthRate, p: Array, change: Array) -> tuple[Array, Array]:
    return jax.jvp(rate.timetable, (p,), (change,))


def no_parameter(place: float) -> tuple[np.ndarray, np.ndarray]:
    """The `Line` of one model."""
    return np.zeros(0), np.zeros(0)


class Flow:
    """A rate along a line of parameters, as collocation needs it."""

    def __init__(self, rate: GrowthRate, line: Line = no_parameter) -> None:
        self.rate, self.line, self.forced = rate, line, rate.forcing is not None
        self.count, self._timed = len(rate.species), {}
        self.unsolved = np.nan
        """A place at which a run stalled, or repeated on an orbit that could not be solved for."""
        self.shoots = rate.jumps and not rate.holds
        """Whether each interval is crossed by a run, since the rate jumps at some abundance."""
        self._sample, self._timetable = jit_partial(_sample, rate), jit_partial(_timetable, rate)
        self._shots = jit_partial(shots, rate)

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
            _limits.check_limit(switches, _limits.SWITCHES, "switches in one period", advice)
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


def squared_speeds(jacobian: np.ndarray) -> np.ndarray:
    """By interval and point, the square of a bound on how fast a push changes."""
    return np.abs(jacobian * jacobian.swapaxes(-1, -2)).sum(axis=(-1, -2))


def longest_step(terms: Terms) -> float:
    """As a share of an interval. A run at rest has no error of its own to keep its steps short."""
    return 1 / np.clip(8 * np.nan_to_num(squared_speeds(terms.jacobian)).max() ** 0.5, 1, 200)
