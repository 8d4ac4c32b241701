"""The standing trial, for closed systems: textbook models at random values, starts and units."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from textbook import draws

import lvjax as lv

pytestmark = pytest.mark.slow


class Book(NamedTuple):
    dndt: object
    parameters: int
    weights: object
    states: object
    """All the equilibria, from the parameters and the totals."""
    frequencies: bool = False


def plankton(p, n, xp):
    """A nutrient, recycled through algae and a grazer. An alga holds p[4] of it."""
    growth, grazing = p[0] * n[0] * n[1], p[1] * n[1] * n[2]
    back = p[4] * (p[2] * n[1] + p[3] * n[2] - growth)
    return xp.stack([back, growth - grazing - p[2] * n[1], grazing - p[3] * n[2]])


def plankton_states(p, total):
    algae, free = p[3] / p[1], p[2] / p[0]
    grazers = (total[0] - free - p[4] * algae) / (p[1] / p[0] + p[4])
    with_all = [free + p[1] / p[0] * grazers, algae, grazers]
    return [[total[0], 0, 0], [free, (total[0] - free) / p[4], 0], with_all]


def epidemic(p, n, xp):
    """Immunity wanes."""
    new, cured, waned = p[0] * n[0] * n[1] / n.sum(), p[1] * n[1], p[2] * n[2]
    return xp.stack([waned - new, new - cured, cured - waned])


def epidemic_states(p, total):
    infected = (1 - p[1] / p[0]) / (1 + p[1] / p[2])
    return total[0] * np.array([[1, 0, 0], [p[1] / p[0], infected, infected * p[1] / p[2]]])


def malaria(p, n, xp):
    """Hosts and their vectors, each healthy or infected."""
    host, vector = p[0] * n[0] * n[3] - p[1] * n[1], p[2] * n[2] * n[1] - p[3] * n[3]
    return xp.stack([-host, host, -vector, vector])


def malaria_states(p, totals):
    hosts, vectors = totals
    excess = p[0] * p[2] * hosts * vectors - p[1] * p[3]
    sick, carriers = excess / p[2] / (p[0] * vectors + p[1]), excess / p[0] / (p[2] * hosts + p[3])
    return [[hosts, 0, vectors, 0], [hosts - sick, sick, vectors - carriers, carriers]]


def game(p, n, xp):
    payoffs = xp.log(p.reshape(3, 3)) @ n
    return n * (payoffs - n @ payoffs)


def game_states(p, _):
    for here in map(np.array, itertools.product((False, True), repeat=3)):
        if here.any():
            n, block = np.zeros(3), np.log(p.reshape(3, 3))[here][:, here]
            n[here] = np.linalg.solve(block, np.ones(here.sum()))
            yield n / n.sum()


BOOKS = {
    "plankton": Book(plankton, 5, lambda p: [[1, p[4], p[4]]], plankton_states),
    "epidemic": Book(epidemic, 3, lambda _: [[1, 1, 1]], epidemic_states),
    "malaria": Book(malaria, 4, lambda _: [[1, 1, 0, 0], [0, 0, 1, 1]], malaria_states),
    "game": Book(game, 9, lambda _: [[1, 1, 1]], game_states, frequencies=True),
}


class InUnits(lv.Model):
    p: object
    unit: object
    tick: object
    formula: object

    def dndt(self, t, n):
        return self.formula(self.p, n / self.unit, jnp) * self.unit / self.tick


class Case:
    def __init__(self, book, rng):
        self.book, self.p = book, np.exp(rng.normal(size=book.parameters))
        count = len(book.weights(self.p)[0])
        self.start = rng.uniform(0.2, 3, count) * np.append(1, rng.choice([1, 1, 1e-6], count - 1))
        self.unit, self.tick = 10 ** rng.uniform(-9, 9, count), 10 ** rng.uniform(-9, 9)
        if book.frequencies:
            self.start, self.unit = self.start / self.start.sum(), np.ones(count)
        self.given = self.start * self.unit

    def model(self, first=None):
        p = self.p if first is None else jnp.append(first, self.p[1:])
        return InUnits(p, self.unit, self.tick, self.book.dndt)

    def states(self, first=None):
        """Each with its eigenvalues within the totals, and its Jacobian."""
        p = self.p if first is None else np.append(first, self.p[1:])
        weights = np.array(self.book.weights(p), float)
        within = null_space(weights)
        for n in map(np.array, self.book.states(p, weights @ self.start)):
            if (n >= 0).all():
                moved = (self.book.dndt(p, n + 1e-30j * way, np) for way in np.eye(len(n)))
                jacobian = np.column_stack([*moved]).imag * 1e30
                yield n, np.linalg.eigvals(within.T @ jacobian @ within), jacobian


@pytest.mark.parametrize("name", BOOKS)
def test_equilibria_within_totals(name, request):
    for rng in draws(request, name):
        case = Case(BOOKS[name], rng)
        found, expected = lv.equilibria(case.model(), totals_of=case.given), [*case.states()]
        assert found.ok
        assert len(found) == len(expected), (found, expected)
        for n, values, _ in expected:
            row = np.abs(found.abundance / case.unit - n).sum(axis=1).argmin()
            assert_allclose(found.abundance[row] / case.unit, n, rtol=1e-7)
            own = np.sort_complex(found.eigenvalues[row] * case.tick)
            assert_allclose(own, np.sort_complex(values), rtol=1e-6)


@pytest.mark.parametrize("name", ["plankton", "game"])
def test_invasion_within_totals(name, request):
    """The last species invades the others' one stable state. A long run gives the same."""
    for rng in draws(request, f"invasion of {name}"):
        case, rates = Case(BOOKS[name], rng), []
        for n, values, jacobian in case.states():
            others = np.delete(values, np.argmin(np.abs(values - jacobian[-1, -1])))
            if n[-1] == 0 and (others.real < 0).all():
                rates.append((jacobian[-1, -1], -others.real.max()))
        time = 400 / min(speed for _, speed in rates) * case.tick
        found = lv.invasion_rates(case.model(), case.given, time=time)[-1] * case.tick
        assert min(abs(found - rate) for rate, _ in rates) < 1e-5, (found, rates)


@pytest.mark.parametrize("name", ["plankton"])
def test_thresholds_within_totals(name, request):
    """Wherever the states or their stability change, and nowhere else, there is a row."""
    for rng in draws(request, f"thresholds of {name}")[::4]:  # each takes seconds
        case = Case(BOOKS[name], rng)
        found = lv.bifurcations(case.model, 0.05, 20, totals_of=case.given)
        assert found.ok

        def census(x, case=case):
            return {((n > 0).tobytes(), (v.real > 0).sum()) for n, v, _ in case.states(x)}

        values = np.unique(found.value.round(8))
        ends = np.concatenate([[0.05], *np.add.outer(values, [-1e-6, 1e-6]), [20]]).reshape(-1, 2)
        stretches = [[census(x) for x in np.geomspace(*pair, 12)] for pair in ends]
        assert all(each == part[0] for part in stretches for each in part), found
        assert all(a[0] != b[0] for a, b in itertools.pairwise(stretches)), found
