"""Who can invade a habitat with seasons, against closed forms and dense matrices."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from user_models import pair, seasons

import lvjax as lv

WALLS = {"length": 10, "spacing": 0.5, "boundary": "absorbing"}
LEAK = np.pi**2 / 100


def typed(formula, parameters=None, diffusion=1.0, reach=0, period=1, **space):
    equations = formula if isinstance(formula, dict) else {"u": formula}
    return lv.Spatial(lv.Equations(equations, parameters, period=period), reach, diffusion, **space)


def plant(summer=0.1, period=1):
    year = lv.Schedule([0, summer, summer, 1], [1, 1, -2, -2])
    return lv.Scheduled(lv.Community([1.0], [[-1.0]]), {"growth": year}, period=period)


def second_difference(cells, length, end):
    matrix = np.eye(cells, k=1) + np.eye(cells, k=-1) - 2 * np.eye(cells)
    matrix[[0, -1], [0, -1]] += end
    return matrix * (cells / length) ** 2, length * ((np.arange(cells) + 0.5) / cells - 0.5)


def by_dense_matrices(year, cells):
    """`year(cells)` is the matrix of a period of 1. Richardson's rule removes the cells' error."""
    coarse, fine = (np.log(np.abs(np.linalg.eigvals(year(n))).max()) for n in (cells, 2 * cells))
    return fine + (fine - coarse) / 3


def test_a_short_summer_does_not_make_up_for_the_winter():
    space = lv.Spatial(plant(), **WALLS)
    assert_allclose(lv.invasion_rates(space), 0.1 - 1.8 - LEAK, rtol=1e-12)
    held = [lv.invasion_rates(space, at_time=t)[0] for t in (0.05, 0.5, 7.05)]
    assert_allclose(held, np.array([1, -2, 1]) - LEAK, rtol=1e-12)


def test_a_habitat_that_changes_with_no_period_is_held_with_a_warning():
    def patch(length):
        return lv.Spatial(plant(period=None), **WALLS | {"length": length, "spacing": length / 8})

    with pytest.warns(RuntimeWarning, match="at_time"):
        assert_allclose(lv.invasion_rates(patch(10)), 1 - LEAK)
    with pytest.warns(RuntimeWarning, match="at_time"):
        assert_allclose(lv.bifurcations(patch, 4, 10).value, [])
    assert_allclose(lv.bifurcations(patch, 1, 10, at_time=0.05).value, [np.pi], rtol=1e-7)


def test_the_least_patch_with_seasons():
    def patch(length):
        return lv.Spatial(plant(0.8), length=length, spacing=length / 8, boundary="absorbing")

    assert_allclose(lv.bifurcations(patch, 0, 20).value, [np.pi / np.sqrt(0.8 - 0.4)], rtol=1e-6)


@pytest.mark.parametrize(
    ("period", "swing", "diffusion", "second", "metre"),
    [(1, 1, 0.5, 1, 1), (10, 2, 0.1, 3e7, 1e-6), (1e-3, 1, 0.5, 1e-4, 1e5), (10, 5, 0.01, 1, 1)],
)
def test_a_peak_that_swings_to_and_fro(period, swing, diffusion, second, metre):
    """A Gaussian solves it exactly. It lags behind the peak, and so pays a load."""
    formula = "u * (1 - (x / m - b * sin(2 * pi * t / period))^2 - u) / s"
    walls = {"length": 20 * metre, "spacing": metre, "boundary": "absorbing"}
    numbers = {"b": swing, "m": metre, "s": second}
    space = typed(formula, numbers, diffusion * metre**2 / second, period=period * second, **walls)
    load = swing**2 / 2 / (1 + diffusion * (period / np.pi) ** 2)
    exact = 1 - np.sqrt(diffusion) - load
    assert_allclose(lv.invasion_rates(space) * second, exact, rtol=1e-4)


def test_the_same_in_a_plane_with_a_model_of_ones_own():
    class Peak(lv.Model):
        period: float = 3.0

        def f(self, t, n):
            return 1 - n

        def f_in_space(self, t, x, local, averaged, y):
            return 1 - (x - jnp.sin(2 * jnp.pi * t / 3)) ** 2 - y**2 - local

    plane = {"diffusion": 0.5, "length": (10, 8), "spacing": 0.5, "boundary": "reflecting"}
    exact = 1 - 2 * np.sqrt(0.5) - 0.5 / (1 + 0.5 * (3 / np.pi) ** 2)
    assert_allclose(lv.invasion_rates(lv.Spatial(Peak(), **plane)), exact, rtol=1e-4)
    # It does not repeat after this period.
    with pytest.warns(RuntimeWarning, match="at_time"):
        held = lv.invasion_rates(lv.Spatial(Peak(2.0), **plane))
    assert_allclose(held, 1 - 2 * np.sqrt(0.5), rtol=1e-3)


def test_the_better_of_two_oases_counts_though_it_is_worse_on_average():
    still, moving = "0.1 - (x + 20)^2", "1 - (x - 20 - 2 * sin(2 * pi * t / period))^2"
    space = typed(f"u * (where(x < 0, {still}, {moving}) - u)", None, 0.5, period=8, length=60)
    exact = 1 - np.sqrt(0.5) - 2 / (1 + 0.5 * (8 / np.pi) ** 2)
    assert_allclose(lv.invasion_rates(space), exact, rtol=1e-3)


def test_a_brief_pulse_and_a_species_that_does_not_move():
    pulse = typed("u * (100 * exp(-((t - 0.37) / 0.001)^2) - u)", **WALLS)
    assert_allclose(lv.invasion_rates(pulse), 0.1 * np.sqrt(np.pi) - LEAK, rtol=1e-4)
    sessile = typed("u * (1 - (x - sin(2 * pi * t))^2 - u)", diffusion=0, length=10)
    assert_allclose(lv.invasion_rates(sessile), 0.5, rtol=1e-4)


@pytest.mark.parametrize("slope", [0, 0.15])
def test_stages_with_a_breeding_season(slope):
    stages = {
        "egg": "where(t < 0.3, 9e6, 0) * (1 + g * x) * adult - 3 * egg",
        "adult": "1e-6 * egg - adult * (0.5 + adult)",
    }

    def year(cells):
        (spread, x), one = second_difference(cells, 10, -1), np.eye(cells)
        summer, winter = (
            np.block([[-3 * one, np.diag(births * (1 + slope * x))], [one, spread - one / 2]])
            for births in (9, 0)
        )
        return expm(0.7 * winter) @ expm(0.3 * summer)

    found = lv.invasion_rates(typed(stages, {"g": slope}, [0, 1], **WALLS))
    assert_allclose(found, by_dense_matrices(year, 40), rtol=5e-5)


def test_seeds_that_are_scattered_in_summer_over_ground_that_is_harsh_in_winter():
    formula = "where(t < 0.3, 5 * felt(u), -u * (x + 5) / 4) - u^2"
    space = typed(formula, None, 0.2, 2, kernel=lv.kernels.Exponential(), **WALLS)

    def year(cells):
        spread, x = second_difference(cells, 10, -1)
        ends = np.subtract.outer(x, np.linspace(-5, 5, cells + 1))
        weights = -np.diff(np.sign(ends) * (1 - np.exp(-np.abs(ends) / 2)) / 2)
        summer, winter = 0.2 * spread + 5 * weights, 0.2 * spread - np.diag(x + 5) / 4
        return expm(0.7 * winter) @ expm(0.3 * summer)

    assert_allclose(lv.invasion_rates(space), by_dense_matrices(year, 60), rtol=1e-4)


def test_a_consumer_meets_a_resource_that_flows_in_by_season():
    """R swings about 2, by 2 / √(1 + 4π²)."""
    equations = {"R": "2 + 2 * sin(2 * pi * t) - R - R * N", "N": "N * (R^2 - 0.5)"}
    space, square = typed(equations, diffusion=[0, 1], **WALLS), 4 + 2 / (1 + 4 * np.pi**2)
    assert_allclose(lv.invasion_rates(space), [np.inf, square - 0.5 - LEAK], rtol=1e-4)
    assert_allclose(lv.invasion_rates(space, at_time=0.25), [np.inf, 15.5 - LEAK], rtol=1e-4)


def test_a_quota_or_a_lack_of_prey_in_any_season_is_fatal():
    space = typed({"u": "u * (1 - u) - 0.1 * (t > 0.9)", "v": "v * (2 * (t > 0.5) - v)"}, **WALLS)
    assert_allclose(lv.invasion_rates(space), [-np.inf, 1 - LEAK])


def test_seasons_too_long_to_follow_are_refused():
    space = typed("u * (x * sin(2 * pi * t / period) - u)", None, 1e-3, period=1e7, **WALLS)
    with pytest.raises(lv.InputError, match="seasons are too long"):
        lv.invasion_rates(space)


def test_a_uniform_field_has_the_rates_of_its_periodic_states():
    space = lv.Spatial(seasons(), length=10)
    assert_allclose(lv.invasion_rates(space), [0.22, 0.2325], rtol=1e-8)
    assert_allclose(lv.invasion_rates(space, at_time=0.1), [1, 0.75])
    dose = {"harvest.1": lv.Schedule([0.7, 0.7, 0.701, 0.701], [0, 600, 600, 0])}
    pulsed = lv.Spatial(lv.Scheduled(pair(), dose, period=2), length=10)
    assert_allclose(lv.invasion_rates(pulsed), [0.6 - 0.3, 0.8 * (1 - 0.75 * 0.7)], rtol=1e-7)


def test_the_command_follows_the_seasons_of_a_habitat_or_holds_them(lvjax):
    Path("s.toml").write_text(
        "model = 'equations'\nperiod = 1\n[equations]\nu = 'u * (where(t < 0.8, 1, -2) - u)'\n"
        "[space]\nlength = 10\nboundary = 'absorbing'\n"
    )
    done = lvjax("analyze s.toml --json --vary space.length 1 10")
    assert (done.err, done.json["period"], "at_time" in done.json) == ("", 1, False)
    assert_allclose(done.json["invasion_rates"], [0.4 - LEAK])
    assert_allclose(done.json["bifurcations"][0]["value"], np.pi / np.sqrt(0.4), rtol=1e-6)
    assert "over whole periods of 1" in lvjax("analyze s.toml --plot s.png").out
    done = lvjax("analyze s.toml --json --at-time 0.5 --vary space.length 1 10")
    assert (done.err, done.json["at_time"]) == ("", 0.5)
    assert_allclose(done.json["invasion_rates"], [1 - LEAK])
    assert_allclose(done.json["bifurcations"][0]["value"], np.pi, rtol=1e-6)
    assert "at_time must be" in lvjax("analyze s.toml --at-time nan").err
