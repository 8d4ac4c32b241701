"""Who can invade an empty habitat that has edges or varies, against closed forms."""

import numpy as np
import pytest
from scipy import optimize, special
from user_models import fisher

import lvjax as lv


def typed(formula, parameters=None, diffusion=1.0, reach=0, **space):
    equations = formula if isinstance(formula, dict) else {"u": formula}
    return lv.Spatial(lv.Equations(equations, parameters), reach, diffusion, **space)


@pytest.mark.parametrize("sides", [(1,), (1, 1), (1, 3)])
def test_the_least_patch_of_skellam_kierstead_and_slobodkin(sides):
    rivals = lv.Competition([3e-4, 5e-5], 1e9, alpha=0.5)

    def patch(length):
        size = {"length": length * np.array(sides), "spacing": length / 8}
        return lv.Spatial(rivals, 0, [70, 90], **size, boundary="absorbing")

    found = lv.bifurcations(patch, 1, 1e5)
    least = np.pi * np.sqrt(np.array([70 / 3e-4, 90 / 5e-5]) * np.sum(1 / np.square(sides)))
    np.testing.assert_allclose(found.value, least, rtol=1e-7)
    assert list(found.invader) == ["1", "2"] and found.invades_above.all()
    assert list(found.changes_outcome) == [True, False] and found.first() == found.value[0]


def test_an_oasis_in_hostile_ground():
    def oasis(width):
        return typed("u * (where(abs(x) < w, 2, -0.5) - u)", {"w": width}, 0.3)

    least = np.sqrt(0.3 / 2) * np.arctan(np.sqrt(0.5 / 2))
    assert lv.bifurcations(oasis, 0, 2).first() == pytest.approx(least, abs=1e-3)


def test_a_round_oasis_in_a_plane():
    def mismatch(rate):
        k, q = np.sqrt([1 - rate, 0.5 + rate])
        return k * special.j1(2 * k) / special.j0(2 * k) - q * special.k1(2 * q) / special.k0(2 * q)

    space = typed("u * (where(x^2 + y^2 < 4, 1, -0.5) - u)", length=(24, 20), boundary="reflecting")
    assert lv.invasion_rates(space) == pytest.approx(optimize.brentq(mismatch, 0, 0.9), abs=1e-3)


def test_a_gradient_a_season_of_space_and_a_niche_with_a_peak():
    """By Airy's function, Mathieu's, and the ground state of a harmonic well."""
    slope = typed("u * (1 - (x + 50) / 8 - u)", length=100, boundary="absorbing")
    assert lv.invasion_rates(slope) == pytest.approx(1 + special.ai_zeros(1)[0][0] / 4, rel=1e-5)
    wavy = typed("u * (6 * cos(2 * x) - 1 - u)", length=np.pi, spacing=0.1)
    assert lv.invasion_rates(wavy) == pytest.approx(-special.mathieu_a(0, 3) - 1, rel=1e-5)
    niche = lv.NicheField(growth="1 - 100 * (x - 0.5)^2", diffusion=1e-4, boundary="closed")
    assert lv.invasion_rates(niche) == pytest.approx(0.9, rel=1e-5)
    sessile = typed("u * (0.3 - x^2 - u)", diffusion=0, length=10)
    assert lv.invasion_rates(sessile) == pytest.approx(0.3, rel=1e-5)


def test_stages_invade_together_whatever_their_units():
    stages = {
        "egg": "2e6 * adult - 3 * egg",
        "adult": "1e-6 * egg - adult * (x^2 / 50 + 0.1 + adult)",
    }
    space = typed(stages, diffusion=[0, 0.5], length=60, boundary="absorbing")
    # λ = 2 / (λ + 3) − 0.1 − √(D / 50)
    exact = np.roots([1, 3.2, 0.6 - 2]).max()
    np.testing.assert_allclose(lv.invasion_rates(space), exact, rtol=1e-5)


def test_seeds_that_land_past_the_walls_are_lost():
    """Under a Laplace kernel the births' eigenvalue is 1 / (1 + s²), with s tan(sL / 2R) = 1."""
    kernel = lv.kernels.Exponential()
    space = typed(
        "2 * felt(u) - u - u^2", None, 0, 15, kernel=kernel, length=10, boundary="absorbing"
    )
    s = optimize.brentq(lambda s: s * np.tan(s / 3) - 1, 0.1, 4.5)
    assert lv.invasion_rates(space) == pytest.approx(2 / (1 + s**2) - 1, rel=1e-5)


def test_a_consumer_meets_the_resource_that_flows_in():
    equations = {"R": "2 - R - R * N", "N": "N * (R - 0.5)"}
    space = typed(equations, diffusion=[0, 1], length=4, spacing=0.25, boundary="absorbing")
    np.testing.assert_allclose(lv.invasion_rates(space), [np.inf, 1.5 - np.pi**2 / 16], rtol=1e-4)


def test_a_predator_with_no_prey_a_quota_and_an_allee_effect_cannot_invade():
    walls = {"length": 10, "boundary": "absorbing"}
    prey, predator = lv.invasion_rates(lv.Spatial(lv.HollingTanner(1, 0.2, 0.8), 2, **walls))
    assert prey == pytest.approx(1 - np.pi**2 / 100) and predator == -np.inf
    rates = lv.invasion_rates(
        typed({"u": "u * (1 - u) - 0.1", "v": "v * (v - 0.2) * (1 - v)"}, **walls)
    )
    np.testing.assert_allclose(rates, [-np.inf, -0.2 - np.pi**2 / 100])


def test_a_narrow_window_of_persistence_is_not_stepped_over():
    def family(p):
        return typed("u * (0.1 - (p - 3.1)^2 - u)", {"p": p}, length=10, boundary="absorbing")

    found, half = lv.bifurcations(family, 0, 10), np.sqrt(0.1 - np.pi**2 / 100)
    np.testing.assert_allclose(found.value, [3.1 - half, 3.1 + half], rtol=1e-7)
    assert list(found.invades_above) == [True, False]


def test_a_feature_too_fine_for_the_habitat_is_not_silent():
    with pytest.warns(RuntimeWarning, match="uncertain by about"):
        lv.invasion_rates(typed("u * (where(abs(x) < 0.02, 1, -1) - u)", diffusion=1e-4))


def test_linear_theory_of_uniform_states_points_here():
    for model in (fisher(0, boundary="absorbing"), lv.NicheField(boundary="closed")):
        with pytest.raises(lv.InputError, match=r"no uniform state.*invasion_rates"):
            lv.dispersion(model)
