import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from user_models import Allee, ThetaLogistic, may_leonard, pair

import lvjax as lv


@given(st.integers(0, 10**6))
def test_the_regime_follows_the_inequalities(seed):
    rng = np.random.default_rng(seed)
    growth, capacity = 10 ** rng.uniform(-7, 3, 2), 10 ** rng.uniform(-3, 9, 2)
    harvest = growth * rng.uniform(0, 0.6, 2)
    a12, a21 = rng.uniform(0, 2, 2) * capacity / capacity[::-1]
    k1, k2 = capacity * (1 - harvest / growth)
    model = pair(a12, a21, capacity, growth, harvest)
    found = lv.regime(model)
    table = [["founder-control", "2-wins"], ["1-wins", "coexistence"]]
    assert found.name == table[int(k1 > a12 * k2)][int(k2 > a21 * k1)]
    assert found.winner == (found.name[0] if "wins" in found.name else None)
    assert_allclose(found.invasion, growth * [k1 - a12 * k2, k2 - a21 * k1] / capacity, rtol=1e-9)
    assert_allclose(lv.invasion_rates(model), found.invasion, rtol=1e-9)
    assert_allclose(found.overlap, np.sqrt(a12 * a21))
    assert_allclose(found.fitness_ratio, k2 / k1 * np.sqrt(a12 / a21))


@pytest.mark.parametrize(
    ("model", "name", "words"),
    [
        (pair(), "coexistence", "K₁ = 100 > α₁₂ K₂ = 40"),
        (pair(1.25), "degenerate", "K₁ = 100 = α₁₂ K₂ = 100"),
        (pair(0.1, 0.6, (0.1 * 3e9, 3e9)), "degenerate", "border"),
        (pair(2, 0.5), "2-wins", "K₁ = 100 < α₁₂ K₂ = 160"),
        (pair(harvest=[1.5, 0]), "2-wins", "1 cannot live alone"),
        (pair(0, 0.6, harvest=[1, 0]), "2-wins", "1 cannot live alone"),
        (pair(harvest=2), "degenerate", "neither species can live"),
        (pair(-0.5, -0.5), "coexistence", "each can invade"),
        (pair(-2, -2), "degenerate", "not two self-limited competitors"),
        (pair(growth=(-1, 1)), "degenerate", "not two self-limited competitors"),
        (ThetaLogistic(0.3, 1.2), "1-wins", "grows at -0.2"),
        (Allee(0.3), "degenerate", "invasion does not decide"),
    ],
)
def test_the_verdict_in_words(model, name, words):
    assert lv.regime(model).name == name
    assert words in repr(lv.regime(model))


def test_a_map_and_a_gradient():
    x, y = np.linspace(0.01, 2, 50), np.linspace(0.01, 2, 40)
    first, second = x[:, None] < 1.25, y < 0.8
    expected = np.select([first & second, first, second + 0 * first > 0], [2, 0, 1], 3)
    assert_array_equal(lv.regime_map(pair, x, y).code, expected)
    assert_allclose(jax.grad(lambda a: lv.regime(pair(a)).overlap)(0.5), 0.3 / np.sqrt(0.3))


def test_invasion_rates_of_many_species():
    # Each of n identical species holds 1 / (1 + α (n − 1)).
    model = lv.Competition([1, 2, 3], alpha=0.5)
    assert_allclose(lv.invasion_rates(model), np.array([1, 2, 3]) / 3)
    assert_allclose(lv.invasion_rates(model, 0.1, time=200), np.array([1, 2, 3]) / 3, rtol=1e-6)
    assert_allclose(lv.invasion_rates(may_leonard(0.8, 1.4)), [1 - 0.8] * 3)


def test_invasion_of_a_cycle_is_its_mean():
    # Around a centre, the mean abundances are those of the equilibrium: prey 0.5.
    model = lv.Community([1, -0.5, -0.2], [[0, -1, -1], [1, 0, 0], [1, 0, -1]])
    with pytest.warns(RuntimeWarning, match="no stable equilibrium"):
        assert np.isnan(lv.invasion_rates(model)[2])
    assert_allclose(lv.invasion_rates(model, [0.6, 1, 1], time=600)[2], 0.3, atol=2e-3)


def test_the_separatrix_of_equal_growth_rates_is_straight():
    (curve,) = lv.separatrices(pair(1.5, 1.2, (1e9, 1e9), (1e-6, 1e-6)))
    assert_allclose(curve[:, 1] / curve[:, 0], 0.2 / 0.5, rtol=1e-6)
    assert curve[0, 0] < 1e4
    assert curve[-1, 0] > 1e13
    assert lv.separatrices(pair()) == []


@pytest.mark.parametrize("growth", [(1, 0.3), (1, 1e-4)])
def test_the_separatrix_parts_the_basins(growth):
    model = pair(1.5, 1.2, growth=growth)
    (curve,) = lv.separatrices(model)
    points = curve[(curve > 1).all(axis=1) & (curve < 300).all(axis=1)][::100]
    starts = points * np.array([[[1.002, 0.998]], [[0.998, 1.002]]])
    ends = lv.equilibria(model).abundance[lv.basins(model, starts)]
    assert len(points) > 4
    assert_allclose(ends, np.broadcast_to([[[100, 0]], [[0, 80]]], ends.shape))

    def slopes(t, n):
        return growth * n * (1 - np.array([[1, 1.5], [1.2, 1]]) @ n / [100, 80])

    for start, end in zip(starts[:, 0], ends[:, 0], strict=True):
        run = solve_ivp(slopes, (0, 1e6), start, "LSODA", rtol=1e-10, atol=1e-12)
        assert_allclose(run.y[:, -1], end, atol=1e-3)


def test_the_game_both_ways():
    game = lv.games.payoff(pair())
    assert_allclose(game.baseline, [1, 0.8])
    assert_allclose(game.matrix, [[-1 / 100, -0.5 / 100], [-0.8 * 0.6 / 80, -0.8 / 80]])
    back = lv.games.competition(*game)
    assert_allclose([back.capacity, *back.alpha], [[100, 80], [1, 0.5], [0.6, 1]])
    matrix, n = lv.games.replicator(pair()), np.array([30.0, 7.0])
    earned = matrix @ np.append(n, 1)
    assert_allclose(earned[:2] - earned[2], pair().f(0, n))
    assert_allclose(lv.games.from_replicator(matrix + np.array([3, 1, 4])).f(0, n), pair().f(0, n))


def test_bad_input():
    for call, message in [
        (lambda: lv.regime(may_leonard(1, 1)), "needs two species, but this model has 3"),
        (lambda: lv.separatrices(may_leonard(1, 1)), "needs two species"),
        (lambda: lv.regime_map(pair, np.ones(5000), np.ones(5000)), "past the limit"),
        (lambda: lv.games.payoff(Allee(0.3)), "not linear"),
        (lambda: lv.games.competition([1, 1], [[1, 0], [0, -1]]), "own kind must be below 0"),
        (lambda: lv.invasion_rates(pair(), 1, error=True), "both initial and time"),
    ]:
        with pytest.raises(lv.InputError, match=message):
            call()
