"""Mutual invasion with seasons, holding a model still, and withdrawing species from one state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from user_models import pair, seasons

import lvjax as lv


def swinging(first, second):
    return lv.Equations({"x": f"x * ({first})", "y": f"y * ({second})"}, period=1)


@pytest.mark.parametrize(("period", "unit"), [(1, 1), (3.15e7, 1e9), (1e-3, 1e-8)])
def test_the_regime_of_seasons_in_any_units(period, unit):
    found = lv.regime(seasons(period=period, unit=unit))
    assert (found.name, found.winner) == ("coexistence", None)
    assert_allclose(found.growth * period, [0.5, 0.42], rtol=1e-9)
    assert_allclose(found.invasion * period, [0.22, 0.2325], rtol=1e-9)
    # The sum over a summer makes up for the year's growth, and the winter is a decay from the peak.
    rise, fall = np.array([[0.8, 0.6], [0.3, 0.18]])
    peak = np.expm1(rise - fall) / np.expm1(rise) * np.exp(fall)
    means = 0.4 * (rise - fall) / rise - 0.6 * peak * np.expm1(-fall) / fall
    assert_allclose(found.capacity / [unit, 1], means, rtol=1e-8)


def test_each_verdict_with_seasons():
    names = [lv.regime(seasons(a=a)).name for a in (0.5, 0.5 / 0.56, 1, 2)]
    assert names == ["coexistence", "degenerate", "2-wins", "founder-control"]
    found = lv.regime(seasons(0.18))
    assert (found.winner, found.capacity[0]) == ("y", 0)
    assert "x cannot live alone: when rare it grows at -0.05" in repr(found)
    assert "any start" not in repr(found) and "mean over the seasons" in repr(found)
    assert "neither species can live" in repr(lv.regime(seasons(0.1)))
    said = repr(lv.regime(seasons()))
    assert "K₁" not in said and "Carroll, Cardinale and Nisbet's definition" in said
    assert_allclose(lv.regime(seasons(a=2), at_time=0.1).invasion, [-2, -1.5])


def test_two_that_take_turns_to_compete_against_a_run():
    """Held at t = 0 or averaged, they would be equals."""
    model = swinging(
        "(1 + 0.9 * sin(2 * pi * t)) * 3 - 3 * x - 3 * y",
        "3 - 3 * y - 3 * (1 + sin(2 * pi * t)) * x",
    )

    def slopes(t, z):
        season = np.sin(2 * np.pi * t)
        return 3 * z[0] * (1 + 0.9 * season - z[0]), 3 - 3 * (1 + season) * z[0]

    logs = solve_ivp(slopes, (0, 15), [1, 0], "DOP853", [14, 15], rtol=1e-11, atol=1e-12).y[1]
    assert_allclose(lv.regime(model).invasion, [0, logs[1] - logs[0]], rtol=1e-7)


@pytest.mark.parametrize(
    ("first", "second", "name"),
    [
        ("(x - 0.2) * (1 - x) * (2 + sin(2 * pi * t)) - y", "1 - y - x", "degenerate"),
        ("1 + sin(2 * pi * t) - x + 2 * y", "1 - y + 2 * x", "degenerate"),
        ("1 + sin(2 * pi * t) - x + y / 2", "1 - y + x / 2", "coexistence"),
        ("1 + sin(2 * pi * t) - y", "x - 1", "degenerate"),
        ("1 + (t > 0.5) / x - x - y / 2", "1 - y - x / 2", "degenerate"),
    ],
    ids=["allee", "unbounded-mutualism", "mutualism", "predation", "inflow"],
)
def test_invasion_decides_only_between_self_limited_species(first, second, name):
    found = lv.regime(swinging(first, second))
    assert found.name == name
    assert ("not two self-limited" in repr(found)) == (name == "degenerate")


def test_a_seasonal_regime_under_jit_vmap_and_grad():
    found = jax.jit(jax.vmap(lambda a: lv.regime(seasons(a=a))))(jnp.array([0.5, 1, 2]))
    assert list(found.name) == ["coexistence", "2-wins", "founder-control"]
    assert_allclose(found.invasion[:, 0], 0.5 - 0.56 * np.array([0.5, 1, 2]), rtol=1e-8)

    def rates(summer):
        found = lv.regime(seasons(summer))
        return jnp.stack([found.growth[0], found.invasion[0]])

    assert_allclose(jax.jit(jax.jacrev(rates))(0.5), [2.5, 1.3], rtol=1e-6)
    assert_allclose(jax.grad(lambda s: lv.regime(seasons(s)).overlap ** 2)(0.5), 0, atol=1e-6)


def test_maps_hold_the_seasons_still_and_name_a_way_out():
    def family(a, summer):
        return seasons(summer, a)

    with pytest.warns(RuntimeWarning, match=r"at_time.*bifurcations.*regime for each"):
        assert lv.regime_map(family, [0.5, 2], [0.3, 0.6]).code.tolist() == [[2, 2], [3, 3]]
    held = lv.regime_map(family, [0.5, 2], [0.3, 0.6], at_time=0.5)
    assert_allclose(held.growth[0], [[-0.5, -0.3], [2, 1.5]])

    def warming(a, b):
        return lv.Equations({"x": "x * (a + t - b - x)"}, {"a": a, "b": b})

    (curve,) = lv.boundaries(warming, (0, 1), (0, 1), at_time=0.25)
    assert_allclose(curve.y - curve.x, 0.25)
    with pytest.warns(RuntimeWarning, match="at_time"):
        (curve,) = lv.boundaries(warming, (0, 1), (0.2, 2))
    assert_allclose(curve.y, curve.x)


def test_at_time_holds_each_kind_of_invasion_still():
    model = lv.Equations({"x": "x * (1 + t - x - y / 2)", "y": "y * (1 - y - x / 4)"})
    exact = [2.5, 0.25]
    assert_allclose(jax.jit(lambda t: lv.invasion_rates(model, at_time=t))(2.0), exact)
    assert_allclose(lv.invasion_rates(model, 0.1, at_time=2), exact)
    assert_allclose(lv.invasion_rates(model, 0.1, time=60, at_time=2), exact, rtol=1e-5)
    with pytest.warns(RuntimeWarning, match="at_time"):
        assert_allclose(lv.invasion_rates(model, 0.1), [0.5, 0.75])
    with pytest.raises(lv.InputError, match="at_time"):
        lv.invasion_rates(model, at_time=[1, 2])


def test_few_species_are_withdrawn_from_the_state_that_is_reached():
    assert_allclose(lv.invasion_rates(pair(), [5, 0]), [0.6, 0.2])
    # The first two exclude one another, and the third feels only the first.
    alpha = [[1, 2, 0], [2, 1, 0], [0.75, 0, 1]]
    steady = lv.Competition(alpha=alpha)
    growth = lv.Schedule([0, 0.5, 1], [0.5, 1.5, 0.5])
    for model in (steady, lv.Scheduled(steady, {"growth": growth}, period=1)):
        assert_allclose(lv.invasion_rates(model, [1, 0.1, 0.1]), [-1, -1, 0.25], rtol=1e-7)
        assert_allclose(lv.invasion_rates(model, [0.1, 1, 0]), [-1, -1, 1], rtol=1e-7)


def test_a_community_that_comes_to_no_rest_has_no_state_to_withdraw_from():
    with pytest.warns(RuntimeWarning, match="no rest.*Give initial and time"):
        assert np.isnan(lv.invasion_rates(lv.HollingTanner(1, 0.1, 0.1), [0.5, 0.5])).all()


def test_the_command_judges_scheduled_competitors_over_their_period(lvjax):
    line = "analyze pollution --json"
    assert lvjax(line).json["at_time"] == 0
    done = lvjax(f"{line} --at-time 200")
    assert (done.err, done.json["winner"]) == ("", done.json["species"][1])
    done = lvjax(f"{line} --set period=1000")
    assert (done.err, done.json["winner"]) == ("", done.json["species"][1])
