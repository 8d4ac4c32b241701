"""Textbook models in their plain units, with what algebra knows of them; and each in any units."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import lvjax as lv


class Textbook(NamedTuple):
    dndt: Callable
    """From NumPy or jax.numpy, the time, the abundances and the parameters."""
    ranges: list
    """Of the parameters. The first is the one that is varied."""
    species: int
    per_head: bool = False
    """Whether lvjax is given it as f, divided by the abundances."""
    switches: Callable = lambda p, time: []
    equilibria: Callable | None = None
    thresholds: Callable | None = None
    levels: Callable = lambda p: []
    """Those of the first species at which the rate jumps."""
    cull: Callable | None = None
    """The level of the first species at which it is cut, and by what factor."""


def positive_roots(*coefficients):
    roots = np.roots(coefficients)
    return sorted(roots.real[(roots.imag == 0) & (roots.real > 0)])


def chemostat(xp, t, n, p):
    (dilution, feed, half), (nutrient, cells) = p, n
    uptake = cells * nutrient / (half + nutrient)
    return [dilution * (feed - nutrient) - uptake, uptake - dilution * cells]


def chemostat_rests(p):
    level = p[0] * p[2] / (1 - p[0])
    return [[p[1], 0]] + [[level, p[1] - level]] * bool(level < p[1])


def patches(xp, t, n, p):
    move, source, sink = p
    return [
        n[0] * (source - n[0]) + move * (n[1] - n[0]),
        n[1] * (-sink - n[1]) + move * (n[0] - n[1]),
    ]


def patches_rests(p):
    move, source, sink = p
    ratio = np.poly1d([1, move - source]) / move
    balance = ratio * np.poly1d([1, 0]) * ratio + (sink + move) * ratio - move
    inner = [[x, x * ratio(x)] for x in positive_roots(*balance.coeffs) if ratio(x) > 0]
    return [[0, 0], *inner]


def stages(xp, t, n, p):
    death, births, maturing = p
    return [births * n[1] - (maturing + 0.1) * n[0], maturing * n[0] - (death + n[1]) * n[1]]


def stages_rests(p):
    adults = p[1] * p[2] / (p[2] + 0.1) - p[0]
    return [[0, 0]] + [[p[1] * adults / (p[2] + 0.1), adults]] * bool(adults > 0)


def immigration(xp, t, n, p):
    return [n[i] * (1 - n[i] - p[0] * n[1 - i]) + p[1] for i in (0, 1)]


def immigration_rests(p):
    pair = positive_roots(1, -1, p[1] / (p[0] - 1))
    return [positive_roots(1 + p[0], -1, -p[1]) * 2] + [pair, pair[::-1]] * (len(pair) == 2)


def quota(xp, t, n, p):
    return [p[1] * n[0] * (1 - n[0]) - p[0]]


def allee(xp, t, n, p):
    return [n[0] * ((n[0] / p[1] - 1) * (1 - n[0]) * p[1] - p[0])]


def saturating_harvest(xp, t, n, p):
    """AUTO's pp2, with its constants set free."""
    (harvest, growth, steep), (u, v) = p, n
    return [growth * u * (1 - u) - u * v - harvest * (1 - xp.exp(-steep * u)), v * (3 * u - 1)]


def saturating_harvest_thresholds(p):
    _, growth, steep = p

    def harvest(u):
        return growth * u * (1 - u) / -np.expm1(-steep * u)

    top = minimize_scalar(lambda u: -harvest(u), bounds=(0.01, 1), options={"xatol": 1e-12})
    left = np.exp(-steep / 3)
    hopf = growth / 3 / (3 * (1 - left) - steep * left)
    return [growth / steep, harvest(1 / 3), -top.fun] + [hopf] * bool(hopf < harvest(1 / 3))


def saturating_harvest_rests(p):
    def alone(u):
        return p[1] * (1 - u) + p[0] * np.expm1(-p[2] * u) / u

    grid = np.geomspace(1e-9, 1, 4000)
    flips = np.flatnonzero(np.diff(np.sign(alone(grid))))
    prey = [[brentq(alone, grid[i], grid[i + 1], xtol=1e-18), 0] for i in flips]
    return [[0, 0], *prey] + [[1 / 3, alone(1 / 3)]] * bool(alone(1 / 3) > 0)


def seasons(xp, t, n, p):
    summer = t % p[1] < p[0] * p[1]
    return [n[i] * xp.where(summer, (2 - i / 2) * (1 - n[i] - n[1 - i] / 2), -p[2]) for i in (0, 1)]


def season_ends(p, time):
    return (np.arange(time / p[1])[:, None] + [0, p[0]]).ravel() * p[1]


def stocking(xp, t, n, p):
    """A fast-dying stock that is topped up while a sine is high."""
    return [xp.where(xp.sin(p[1] * t) > p[0], 1, 0) - p[2] * n[0], n[1] * (n[0] - n[1] + 0.1)]


def stocking_ends(p, time):
    turns = 2 * np.pi * np.arange(time * p[1])[:, None]
    return (turns + np.array([np.arcsin(p[0]), np.pi - np.arcsin(p[0])])).ravel() / p[1]


def storm(xp, t, n, p):
    return [n[0] * (0.2 * (1 - n[0]) - xp.exp(-(t - p[0]) * (t - p[0]) / p[1] ** 2) / p[1])]


def refuge(xp, t, n, p):
    """Fishing that starts above a level, and is too weak to hold the stock there."""
    return [n[0] * (0.5 * (1 - n[0]) - xp.where(n[0] > p[0], p[1], 0))]


def escapement(xp, t, n, p):
    """A catch above a level, which feeds the fishers. Often it holds the stock there."""
    catch = xp.where(n[0] > p[0], p[1] * (1 + n[1]), 0)
    return [p[2] * n[0] * (1 - n[0]) - catch, 0.5 * catch - 0.3 * n[1]]


def window(xp, t, n, p):
    """A loss between two levels that may lie very close."""
    return [n[0] * (p[2] - p[3] * ((n[0] > p[0]) & (n[0] < p[0] * (1 + p[1]))))]


def hiding(xp, t, n, p):
    """Predators take fewer prey while those are scarce."""
    eaten = xp.where(n[0] > p[0], 1, p[1])
    return [n[0] * (1 - 0.1 * n[0] - eaten * n[1]), n[1] * (eaten * n[0] - p[2])]


def liebig(xp, t, n, p):
    """Growth by the scarcer of two nutrients."""
    growth = n[2] * xp.minimum(n[0] / (p[0] + n[0]), n[1] / (p[1] + n[1]))
    return [0.3 * (1 - n[0]) - growth, 0.3 * (p[2] - n[1]) - 2 * growth, growth - 0.3 * n[2]]


def turbidostat(xp, t, n, p):
    return [p[2] * n[0] * (1 - n[0] / 3), n[1] * (n[0] - n[1])]


_CHEMOSTAT = Textbook(
    chemostat,
    [(0.05, 0.95), (0.5, 20), (0.1, 5)],
    2,
    equilibria=chemostat_rests,
    thresholds=lambda p: [p[1] / (p[1] + p[2])],
)
_PATCHES = Textbook(
    patches,
    [(0.01, 4), (0.2, 1), (1.5, 3)],
    2,
    equilibria=patches_rests,
    thresholds=lambda p: [p[1] * p[2] / (p[2] - p[1])],
)
_HARVEST = Textbook(
    saturating_harvest,
    [(0.05, 1.2), (2.5, 3.5), (4, 7)],
    2,
    equilibria=saturating_harvest_rests,
    thresholds=saturating_harvest_thresholds,
)
MODELS = {
    "chemostat": _CHEMOSTAT,
    "chemostat per head": _CHEMOSTAT._replace(per_head=True),
    "patches": _PATCHES,
    "patches per head": _PATCHES._replace(per_head=True),
    "harvest": _HARVEST,
    "harvest per head": _HARVEST._replace(per_head=True),
    "stages": Textbook(
        stages,
        [(0.1, 3), (0.5, 3), (0.1, 2)],
        2,
        equilibria=stages_rests,
        thresholds=lambda p: [p[1] * p[2] / (p[2] + 0.1)],
    ),
    "immigration": Textbook(
        immigration,
        [(0.2, 2), (1e-5, 0.1)],
        2,
        equilibria=immigration_rests,
        thresholds=lambda p: [1 + 4 * p[1]],
    ),
    "quota": Textbook(
        quota,
        [(0.01, 0.5), (0.3, 1.8)],
        1,
        equilibria=lambda p: [[n] for n in positive_roots(p[1], -p[1], p[0])],
        thresholds=lambda p: [p[1] / 4],
    ),
    "allee": Textbook(
        allee,
        [(1e-7, 0.3), (1e-7, 0.3)],
        1,
        equilibria=lambda p: [[n] for n in (0, *positive_roots(1, -1 - p[1], p[0] + p[1]))],
        thresholds=lambda p: [(1 - p[1]) ** 2 / 4],
    ),
    "seasons": Textbook(seasons, [(0.02, 0.9), (0.3, 5), (0.05, 1)], 2, switches=season_ends),
    "stocking": Textbook(stocking, [(0.1, 0.99), (0.5, 4), (0.2, 9)], 2, switches=stocking_ends),
    "storm": Textbook(
        storm, [(2, 10), (0.005, 1)], 1, switches=lambda p, time: p[0] + p[1] * np.arange(-6, 7)
    ),
    "refuge": Textbook(refuge, [(0.1, 0.5), (0.01, 0.2)], 1),
    "escapement": Textbook(
        escapement, [(0.1, 0.9), (0.02, 1), (0.3, 2)], 2, levels=lambda p: p[:1]
    ),
    "window": Textbook(
        window,
        [(0.5, 30), (1e-3, 1), (0.2, 1), (0.05, 1.5)],
        1,
        levels=lambda p: [p[0], p[0] * (1 + p[1])],
    ),
    "hiding": Textbook(hiding, [(0.2, 1.5), (0.05, 0.9), (0.2, 1)], 2, levels=lambda p: p[:1]),
    "liebig": Textbook(liebig, [(0.05, 1), (0.05, 1), (0.5, 4)], 3),
    "turbidostat": Textbook(
        turbidostat, [(1.6, 2.8), (0.05, 0.9), (0.3, 2)], 2, cull=lambda p: p[:2]
    ),
}


class _InUnits(lv.Model):
    parameters: np.ndarray
    unit: np.ndarray
    tick: float
    formula: Callable = eqx.field(static=True)

    def change(self, t, n):
        plain = self.formula(jnp, t / self.tick, n / self.unit, self.parameters)
        return jnp.array(plain) * self.unit / self.tick


class Whole(_InUnits):
    def dndt(self, t, n):
        return self.change(t, n)


class PerHead(_InUnits):
    def f(self, t, n):
        return self.change(t, n) / n


def in_units(book, parameters, unit, tick):
    return (PerHead if book.per_head else Whole)(parameters, unit, tick, book.dndt)


def disturbances(book, p, unit):
    if book.cull is None:
        return ()
    level, factor = book.cull(p)
    return lv.Disturbance(when=lambda t, n: n[0] > level * unit[0], factor=[factor, 1])


def _solved(slope, t, n, time, *heights):
    """The time and state at which a height first falls to 0, and which; or those at the end."""
    for height in heights:
        height.terminal, height.direction = True, -1
    options = {"rtol": 1e-12, "atol": 1e-120, "first_step": 1e-9 * (time - t), "events": heights}
    found = solve_ivp(slope, (t, time), n, "DOP853", max_step=0.05, **options)
    which = next((i for i, times in enumerate(found.t_events) if len(times)), None)
    return found.t[-1], found.y[:, -1], which


def _between_levels(book, p, n, time):
    """Filippov's solution. In stretch 2k the run is under level k, and in 2k + 1 it is on it."""
    edges = [0, *book.levels(p), np.inf]

    def slope(k, n):
        inside = np.clip(n[0], edges[k] * (1 + 1e-14), edges[k + 1] * (1 - 1e-14))
        return np.array(book.dndt(np, 0, [inside, *n[1:]], p))

    t, stretch = 0, 2 * np.searchsorted(edges[1:], n[0])
    while t < time:
        k, sliding = divmod(stretch, 2)
        if sliding:

            def mixed(t, n, k=k):
                under, over = slope(k, n), slope(k + 1, n)
                return (under * -over[0] + over * under[0]) / (under[0] - over[0])

            ends = lambda t, n, k=k: slope(k, n)[0], lambda t, n, k=k: -slope(k + 1, n)[0]
            t, n, which = _solved(mixed, t, n, time, *ends)
            stretch += 1 if which else -1
        else:
            ends = (
                lambda t, n, k=k: n[0] - edges[k] * (1 - 1e-12) + (k == 0),
                lambda t, n, k=k: edges[k + 1] * (1 + 1e-12) - n[0],
            )
            t, n, which = _solved(lambda t, n, k=k: slope(k, n), t, n, time, *ends)
            if which is not None:
                way, n[0] = 2 * which - 1, edges[k + which]
                stretch += way * (2 if way * slope(k + way, n)[0] > 0 else 1)
    return n


def _culled(book, p, n, time):
    t, (level, factor) = 0, book.cull(p)
    while t < time:
        t, n, cut = _solved(
            lambda t, n: book.dndt(np, t, n, p), t, n, time, lambda t, n: level - n[0]
        )
        n = n if cut is None else n * [factor, 1]
    return n


def by_scipy(book, p, start, time):
    """From one switch to the next, with a stock ended where it runs out."""
    if book.cull or len(book.levels(p)):
        return (_culled if book.cull else _between_levels)(book, p, np.array(start, float), time)
    ends = np.unique([0, time, *(t for t in book.switches(p, time) if 0 < t < time)])
    n, exact = np.array(start, float), book.dndt is not saturating_harvest
    # This one formula needs its digits kept by hand.
    xp = np if exact else type("Careful", (), {"exp": staticmethod(lambda x: _Exp(np.expm1(x)))})
    for first, last in itertools.pairwise(ends):

        def slope(t, n, inside=(first + 1e-12, last - 1e-12)):
            return book.dndt(xp, np.clip(t, *inside), n, p)

        options = {"rtol": 1e-12, "atol": 1e-120, "first_step": 1e-9 * (last - first)}
        n = solve_ivp(slope, (first, last), n, "DOP853", events=_emptied, **options).y[:, -1]
        if book.dndt is quota and n[0] < 1e-10:
            return 0 * n
    return n


class _Exp(float):
    def __rsub__(self, one):
        return -float(self)


def _emptied(t, n):
    return n.min() + 1e-11


_emptied.terminal = True


def draws(request, name):
    """A generator of random numbers for each case."""
    count = request.config.getoption("cases")
    return [np.random.default_rng([seed, *name.encode()]) for seed in range(count)]
