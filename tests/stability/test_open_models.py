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
