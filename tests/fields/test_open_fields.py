"""Inflows, seasons and typed equations in space; and fronts."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from user_models import Chemostat, Seasons, fisher

import lvjax as lv


def test_a_chemostat_in_space_fills_and_is_colonised():
    start = np.zeros((2, 32))
    start[1, 0] = 0.1
    field = lv.spread(lv.Spatial(Chemostat(), length=32), start, time=200, snapshots=[2])
    assert field.density.sum(axis=1).mean() == pytest.approx(10 - (10 - 0.1 / 32) / np.e, rel=1e-3)
    assert_allclose(field.final.T, [[2, 8]] * 32, rtol=2e-3)


def test_seasons_are_met_in_space():
    field = lv.spread(lv.Spatial(Seasons(), length=8), 0.1, time=100)
    assert_allclose(field.mean, [0.311174, 0.468107], rtol=2e-3)


def test_typed_equations_feel_their_place_and_their_neighbours():
    rippled = lv.Equations({"N": "2 + cos(2 * pi * x / 50) - N"})
    field = lv.spread(lv.Spatial(rippled, diffusion=10, length=50, spacing=0.5), 0, time=40)
    wave = np.cos(2 * np.pi * field.position / 50) / (1 + 10 * (2 * np.pi / 50) ** 2)
    assert_allclose(field.final[0], 2 + wave, rtol=2e-3)
    typed = lv.Spatial(lv.Equations({"N": "N * (1 - felt(N))"}), 20)
    k = np.array([0.1, 0.2, 0.3])
    assert_allclose(lv.dispersion(typed, wavenumber=k).growth, -np.sinc(20 * k / np.pi) - k**2)


def test_turing_waves_of_the_brusselator():
    model = lv.Equations({"u": "2 - 4 * u + u^2 * v", "v": "3 * u - u^2 * v"})
    found = lv.dispersion(lv.Spatial(model, diffusion=[1, 10]), wavenumber=[0.8])
    matrix = np.array([[2, 4], [-3, -4]]) - 0.64 * np.diag([1, 10])
    assert found.growth[0] == pytest.approx(np.linalg.eigvals(matrix).real.max())
    assert found.turing.critical_ratio == pytest.approx((2 / (np.sqrt(3) - 1)) ** 2)


def test_a_quota_empties_a_field():
    model = lv.Equations({"N": "N * (1 - N) - 0.3"})
    field = lv.spread(lv.Spatial(model, length=8), 1, time=20, snapshots=[10.1, 10.5])
    assert field.status.ok
    assert (field.density[:, 0, 0] > 0).tolist() == [True, False]


def test_a_front_on_a_coarse_grid_gets_a_spacing_that_cures_it():
    def speed(spacing):
        space = fisher(0, diffusion=0.01, length=100, spacing=spacing)
        start = 1.0 * (np.abs(space.position) < 2)[None]
        field = lv.spread(space, start, time=200, snapshots=[100, 200])
        return np.diff(field.density.mean(axis=(1, 2)))[0] / 2

    with pytest.warns(RuntimeWarning, match="too coarse .* fronts") as told:
        speed(1)
    advised = float(re.search(r"spacing of ([\d.]+)", str(told[0].message))[1])
    assert speed(advised) == pytest.approx(0.2 - 0.15 * np.log(2) / 100, rel=0.02)
