"""The standing trial, for states on switches: competitors that are culled above random levels.

On each side of a level the rates are linear. So every equilibrium is the solution of a linear
system, for some choice of the species present, and of the side of each level or of lying on it.
"""

import itertools
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import null_space
from textbook import draws

import lvjax as lv

pytestmark = pytest.mark.slow


class Culled(lv.Model):
    """Where `weights` @ n is above a level, its row of `culls` is taken from the rates."""

    growth: object
    effects: object
    weights: object
    levels: object
    culls: object

    def f(self, t, n):
        return self.growth - self.effects @ n - (self.weights @ n > self.levels) @ self.culls

    def in_units(self, unit, tick):
        rates = self.growth / tick, self.effects / unit / tick
        return Culled(*rates, self.weights / unit, self.levels, self.culls / tick)


class State(NamedTuple):
    n: np.ndarray
    sides: tuple
    invasion: np.ndarray
    values: np.ndarray
    """The finite eigenvalues among those present."""
    unstable: int


def drawn(rng, count, switches):
    """A cull may be a bonus, which repels. Each acts on the species that it counts."""
    weights = rng.uniform(0.3, 1, (switches, count)) * (rng.random((switches, count)) < 0.6)
    weights[np.arange(switches), rng.permutation(count)[:switches]] = 1
    culls = rng.uniform(0.1, 1, weights.shape) * rng.choice([1, 1, 1, -1], (switches, 1))
    effects = np.eye(count) + rng.uniform(0, 1.2, (count, count)) * (1 - np.eye(count))
    model = Culled(rng.uniform(0.5, 1.5, count), effects, weights, rng.random(switches), culls)
    return model, 10 ** rng.uniform(-9, 9, count), 10 ** rng.uniform(-9, 9)


def states(model):
    count, found = len(model.growth), []
    sides = itertools.product((0, 1, "on"), repeat=len(model.levels))
    for here, side in itertools.product(itertools.product((False, True), repeat=count), sides):
        here, on = np.array(here), np.array([each == "on" for each in side])
        shares, n = np.array([each == 1 for each in side], float), np.zeros(count)
        effects, culls = model.effects[here][:, here], model.culls[on][:, here].T
        weights = model.weights[on][:, here]
        matrix = np.block([[effects, culls], [weights, np.zeros((on.sum(), on.sum()))]])
        if len(matrix) and np.linalg.cond(matrix) > 1e10:
            continue
        target = np.append((model.growth - shares @ model.culls)[here], model.levels[on])
        n[here], shares[on] = np.split(np.linalg.solve(matrix, target), [here.sum()])
        right = (model.weights @ n > model.levels) == (shares == 1)
        if (n[here] > 0).all() and np.where(on, abs(shares - 0.5) < 0.5, right).all():
            pushes, jacobian = n[here, None] * culls, -n[here, None] * effects
            along = null_space(weights) if on.any() else np.eye(here.sum())
            sliding = jacobian - pushes @ np.linalg.solve(weights @ pushes, weights @ jacobian)
            values = np.linalg.eigvals(along.T @ sliding @ along)
            invasion = (model.growth - model.effects @ n - shares @ model.culls) * ~here
            growths = np.concatenate([values, invasion, np.linalg.eigvals(-weights @ pushes)])
            found.append(State(n, side, invasion, values, (growths.real > 0).sum()))
    return found


def test_equilibria_on_switches(request):
    for seed, rng in enumerate(draws(request, "equilibria")):
        model, unit, tick = drawn(rng, 3, 2)
        found, expected = lv.equilibria(model.in_units(unit, tick), species=3), states(model)
        assert len(found) == len(expected), (seed, found, expected)
        for state in expected:
            row = np.abs(found.abundance / unit - state.n).sum(axis=1).argmin()
            assert_allclose(found.abundance[row] / unit, state.n, rtol=1e-7)
            assert_allclose(found.invasion[row] * tick, state.invasion, rtol=1e-7)
            values = found.eigenvalues[row]
            known = np.append(state.values, state.invasion[state.n == 0])
            finite = np.sort_complex(values[np.isfinite(values)] * tick)
            assert_allclose(finite, np.sort_complex(known), rtol=1e-6, err_msg=f"seed {seed}")
            if state.sides.count("on") < 2:  # two ramps may differ in steepness
                assert (values.real > 0).sum() == state.unstable


def test_thresholds_on_switches(request):
    """Wherever the states or their stability change, and nowhere else, there is a row."""

    def census(model, level):
        found = states(Culled(model.growth, model.effects, model.weights, level, model.culls))
        return {((s.n > 0).tobytes(), s.sides, s.unstable) for s in found}

    vouched = []
    for seed, rng in enumerate(draws(request, "thresholds")):
        model, unit, tick = drawn(rng, 2, 1)
        own = model.in_units(unit, tick)

        def family(level, own=own):
            return Culled(own.growth, own.effects, own.weights, jnp.array([level]), own.culls)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = lv.bifurcations(family, 0.02, 2, species=2)
        vouched.append(bool(found.ok))
        if found.ok:
            values = np.unique(found.value.round(8))
            ends = np.concatenate([[0.02], *np.add.outer(values, [-1e-7, 1e-7]), [2]])
            stretches = [
                [census(model, np.array([x])) for x in np.linspace(*pair, 12)]
                for pair in ends.reshape(-1, 2)
            ]
            assert all(each == part[0] for part in stretches for each in part), (seed, found)
            assert all(a[0] != b[0] for a, b in itertools.pairwise(stretches)), (seed, found)
    assert vouched.count(False) <= max(1, len(vouched) // 10), vouched


class Fished(lv.Model):
    """A seasonal stock, fished above a level; and a rival, which the nets catch too."""

    p: object
    unit: object
    period: object

    def f(self, t, n):
        n = n / self.unit
        return fished(jnp, t / self.period, n, self.p, n[0] > self.p[0]) / self.period


def fished(xp, t, n, p, fishing):
    _, effort, swing, speed = p
    own = 1 + swing * xp.sin(2 * np.pi * t) - n[0] - 0.3 * n[1] - effort * fishing
    return speed * xp.array([own, 0.7 - n[0] - n[1] - 0.4 * fishing])


def one_year(p, start):
    """The log of the stock and the gain of its rare rival, from one event to the next."""
    level, time, y, side = np.log(p[0]), 0, [np.log(start), 0], float(start > p[0])

    def share(t):
        return fished(np, t, [p[0], 0], p, 0)[0] / (p[3] * p[1])

    if abs(y[0] - level) < 1e-9:
        side = "on" if 0 < share(0) < 1 else float(share(0) >= 1)
    while time < 1:

        def change(t, y, side=side):
            return fished(np, t, [np.exp(y[0]), 0], p, share(t) if side == "on" else side)

        def inside(t, y, side=side):
            height = share(t) * (1 - share(t)) if side == "on" else (y[0] - level) * (2 * side - 1)
            return height + 1e-11

        inside.terminal, inside.direction = True, -1
        options = {"rtol": 1e-12, "atol": 1e-13, "max_step": 0.005, "events": inside}
        run = solve_ivp(change, (time, 1), y, "DOP853", **options)
        time, y = run.t[-1], run.y[:, -1]
        y[0] = level if time < 1 else y[0]
        side = "on" if 0 < share(time) < 1 else float(share(time) >= 1)
    return y


def test_seasonal_states_on_switches(request):
    for seed, rng in enumerate(draws(request, "seasons")):
        p = rng.uniform([0.3, 0.1, 0.8, 1], [1.1, 1.5, 2, 8])
        unit, tick = 10 ** rng.uniform(-9, 9, 2), 10 ** rng.uniform(-9, 9)
        model = Fished(p, unit, np.array(tick))
        cycle = lv.limit_cycle(model, unit * [rng.uniform(0.01, 2), 0], time=64 * tick)
        start = cycle.abundance[0, 0] / unit[0]
        log, gain = one_year(p, start)
        assert_allclose(np.exp(log), start, rtol=1e-7, err_msg=f"seed {seed}")
        assert_allclose(cycle.invasion[1] * tick, gain, atol=1e-7, err_msg=f"seed {seed}")
