"""Equilibria, invasion and cycles of models with inflows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from user_models import Allee, Chemostat, Patches, Quota

import lvjax as lv

PATCH_RATE = np.linalg.eigvalsh([[0.5, 0.5], [0.5, -2.5]])[-1]


def test_patches_invade_as_a_group():
    assert_allclose(lv.invasion_rates(Patches()), PATCH_RATE, rtol=1e-9)
    assert_allclose(lv.invasion_rates(Patches(), [1, 0], time=60), PATCH_RATE, rtol=1e-6)
    assert_allclose(lv.equilibria(Patches(), [1, 0]).abundance, [[0.595641, 0.113936]], rtol=1e-5)


def test_a_nutrient_is_never_rare():
    assert_allclose(lv.invasion_rates(Chemostat()), [np.inf, 1 / 3])
    assert_allclose(lv.invasion_rates(Chemostat(), [0, 1], time=200), [np.inf, 1 / 3], rtol=1e-6)
    assert lv.regime(Chemostat()).name == "degenerate"


def test_an_infection_invades_its_host_and_not_the_empty_habitat():
    formulas = {"S": "S * (1 - S) - 3 * S * I + I / 2", "E": "3 * S * I - E", "I": "E - I"}
    rates = lv.invasion_rates(lv.Equations(formulas), 0.3, time=100)
    assert_allclose(rates[1:], np.sqrt(3) - 1, rtol=1e-6)


def test_an_emptied_stock_is_no_equilibrium():
    assert_allclose(lv.equilibria(Quota(0.16)).abundance.ravel(), [0.2, 0.8])
    none = lv.equilibria(Quota(0.3))
    assert len(none) == 0
    assert "outflow can empty" in none.notes[0]


def test_a_cycle_with_an_inflow_and_its_exponents():
    brusselator = lv.Equations({"u": "1 - 4 * u + u^2 * v", "v": "3 * u - u^2 * v"})
    cycle = lv.limit_cycle(brusselator, [0, 0], time=200)
    assert cycle.period == pytest.approx(7.1569197, rel=1e-7)
    found = lv.lyapunov(brusselator, [0, 0], time=100 * cycle.period)
    assert_allclose(found.exponents, [0, np.log(cycle.multiplier) / cycle.period], atol=5e-3)


def test_a_capacity_far_above_an_allee_threshold():
    model = Allee(1e-6, capacity=1e9, growth=1e6)
    assert_allclose(lv.equilibria(model).abundance.ravel(), [0, 1e3, 1e9])
    assert lv.basins(model, [[500.0], [2e3]]).tolist() == [0, 2]


def test_an_epidemic_with_births_in_people_and_days():
    formulas = {
        "S": "2400 - S * I / 1e8 - S / 25e3",
        "I": "S * I / 1e8 - I / 5",
        "R": "I / 6 - R / 25e3",
    }
    found = lv.equilibria(lv.Equations(formulas))
    assert_allclose(found.abundance, [[6e7, 0, 0], [2e7, 8000, 1e8 / 3]])
    assert_allclose(found.invasion[0], [0, 0.4, -4e-5])


def test_two_species_in_two_patches_each_have_their_own_rate():
    class Rivals(lv.Model):
        def dndt(self, t, n):
            n = n.reshape(2, 2)
            rates = np.array([[1, -2], [0.3, 0.2]]) - n.sum(axis=0)
            return (n * rates + np.array([[0.5], [0.1]]) * (n[:, ::-1] - n)).ravel()

    empty = lv.equilibria(Rivals()).invasion[0]
    assert_allclose(empty, np.repeat([PATCH_RATE, 0.15 + np.hypot(0.05, 0.1)], 2))


def test_ratio_dependence_has_no_eigenvalues_at_the_origin():
    model = lv.Equations({"N": "N * (1 - N - 2.5 * P / (N + P))", "P": "P * (N / (N + P) - 0.3)"})
    assert lv.equilibria(model).type[0] == "singular"
    # Both collapse, the prey so much faster that the predator ends with none to itself.
    run = lv.simulate(model, 0.5, time=8000, snapshots=[4000])
    assert_allclose((run.log_final - run.log_abundance[0]) / 4000, [-1.5, -0.3], rtol=1e-6)


@pytest.mark.parametrize("catch", ["0.3 - 0.3 * exp(-u)", "1.2 * (sqrt(4 + u) - 2)"])
def test_a_catch_whose_terms_cancel_leaves_the_rate_when_rare(catch):
    model = lv.Equations({"u": f"u * (1 - u) - ({catch})"})
    assert lv.invasion_rates(model) == pytest.approx(0.7)
