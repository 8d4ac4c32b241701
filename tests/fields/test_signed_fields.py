"""Fields with variables that may be negative, against exact solutions and the method of lines."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import lvjax as lv

slow = pytest.mark.slow


def adapting(optimum="-1 + b * x", diffusion=0.3, b=0.2, unit=1.0, **space):
    """A population, and its mean trait in a habitat that may vary."""
    formulas = {"N": "N * (1 - (z / u - best)^2 / 2 - N)", "z": "u * (best - z / u) / 2"}
    numbers = {"u": unit} | ({"b": b} if "b" in optimum else {})
    model = lv.Equations(formulas, numbers, definitions={"best": optimum}, signed=["z"])
    return lv.Spatial(model, 0, diffusion, **{"length": 16, "spacing": 0.25} | space)


@pytest.mark.parametrize(("unit", "start"), [(1, 0), (1e-9, 3), (1e9, -1e-12)])
def test_a_trait_passes_through_zero_between_absorbing_walls(unit, start):
    space = adapting(unit=unit, boundary="absorbing")
    x = space.position

    def slope(t, y):
        n, z = y = y.reshape(2, -1)
        bend = np.diff(np.c_[-y[:, :1], y, -y[:, -1:]], 2) * 16
        miss = z + 1 - 0.2 * x
        return ([n * (1 - miss**2 / 2 - n), -miss / 2] + 0.3 * bend).ravel()

    push = lv.Disturbance(2, factor=[1, 0.5], addition=[0, -unit])
    found = lv.spread(space, [0.5, start * unit], time=5, tolerance=1e-6, disturbances=push)
    y = solve_ivp(slope, (0, 2), np.repeat([0.5, start], len(x)), rtol=1e-9, atol=1e-12).y[:, -1]
    y = y.reshape(2, -1) * [[1], [0.5]] - [[0], [1]]
    y = solve_ivp(slope, (2, 5), y.ravel(), rtol=1e-9, atol=1e-12).y[:, -1].reshape(2, -1)
    assert y[1].min() < -1 and y[1].max() > 0.1
    assert_allclose(found.final / np.c_[[1, unit]], y, atol=5e-4)
    assert found.survives.all() and np.isnan(lv.measures.overlap(found)[0, 1])


@slow
def test_the_front_of_a_bistable_medium():
    """Between −1 and 1, with the threshold at −a, its speed is a √(2D)."""
    model = lv.Equations({"u": "(u + a) * (1 - u^2)"}, {"a": 0.25}, signed=["u"])
    space = lv.Spatial(model, length=100, spacing=0.125)
    start = np.where(np.abs(space.position) < 5, 1.0, -1.0)[None]
    found = lv.spread(space, start, time=60, snapshots=31, tolerance=1e-5)
    assert_allclose(lv.measures.front_speed(found), 0.25 * 2**0.5, rtol=3e-3)
    assert found.peaks == 1 and np.isfinite(lv.measures.relative_change(found)).all()
    for draw in lv.plots.profiles, lv.plots.space_time:
        ax = draw(found)
        assert (ax.images[0].get_clim() if ax.images else ax.get_ylim())[0] <= -1


class Neurons(lv.SignedModel):
    """FitzHugh's, whose one rest is at 0."""

    a: float
    species, signed = ("v", "w"), ("v", "w")

    def dndt(self, t, n):
        v, w = n
        return jnp.array([self.a * v - v**3 - w, 2 * (v - w)])


def tissue(a, **options):
    return lv.Spatial(Neurons(a), 0, [1, 20], **{"length": 64, "spacing": 0.25} | options)


def by_hand(a, k):
    return np.linalg.eigvals([[a - k**2, -1], [2, -2 - 20 * k**2]]).real.max()


@slow
def test_waves_on_a_rest_at_zero_and_their_onset():
    found = lv.dispersion(tissue(0.7), wavenumber=[0.2, 0.5, 1])
    assert_allclose(found.growth, [by_hand(0.7, k) for k in (0.2, 0.5, 1)], rtol=1e-8)
    assert found.onset == "steady" and found.turing.met and not found.abundance.any()
    assert lv.equilibria(tissue(0.7)).forms_pattern.all()
    onset = lv.bifurcations(tissue, 0.1, 0.9, steps=50)
    assert_allclose(onset.first("pattern"), 2 * 0.1**0.5 - 0.1, rtol=1e-6)
    with pytest.raises(lv.InputError, match="v falls there"):
        lv.dispersion(tissue(0.7), [0, 1])


@slow
def test_noise_about_zero_fades_or_becomes_a_pattern():
    def run(a):
        return lv.spread(tissue(a), lv.Profile(0, noise=0.01), time=3000, key=jax.random.key(1))

    calm, striped = run(0.3), run(0.7)
    assert calm.pattern == "uniform" and np.abs(calm.final).max() < 1e-9
    assert striped.pattern == "steady" and striped.final.min() < -0.3
    assert by_hand(0.7, 2 * np.pi * striped.peaks[0] / 64) > 0


@slow
def test_the_invasion_of_a_habitat_meets_the_settled_trait():
    """Without diffusion of the trait, the habitat is as good everywhere."""
    space = adapting(diffusion=[0.3, 0], boundary="absorbing", spacing=0.05)
    assert_allclose(lv.invasion_rates(space), [1 - 0.3 * (np.pi / 16) ** 2, np.inf], rtol=1e-4)
    drifting = lv.Equations({"N": "N * (z - N)", "z": "N * (1 - z)"}, signed=["z"])
    with pytest.raises(lv.InputError, match="nothing draws z to one value"):
        lv.invasion_rates(lv.Spatial(drifting, length=8, boundary="absorbing"))


def test_what_is_not_declared_is_held_at_zero_with_a_warning():
    model = lv.Equations({"N": "N * (1 - N)", "z": "where(t < 1, -1, 1) - z"})
    with pytest.warns(RuntimeWarning, match="taken z below 0.*a stock.*signed"):
        found = lv.spread(lv.Spatial(model, length=8), [1, 0.1], time=2, tolerance=1e-6)
    assert_allclose(found.final[1], 1 - np.exp(-1), rtol=1e-4)
    with pytest.warns(RuntimeWarning, match="taken z below 0"):
        lv.spread(lv.Spatial(model, length=8), [1, 0.1], time=2, solver=diffrax.Euler(), step=0.01)
    with pytest.raises(lv.InputError, match="density of species N is negative: -1"):
        lv.spread(adapting(), [-1, -1], time=1)


def test_a_variable_that_settles_at_zero_by_cancellation_comes_to_rest():
    model = lv.Equations({"N": "N * (1 - N / 3)", "z": "N / 3 - z - 1"}, signed=["z"])
    for start in 1, 3, 3 + 1e-14:
        found = lv.spread(lv.Spatial(model, length=16), [start, 0], time=1e4, max_steps=100_000)
        assert_allclose(found.mean, [3, 0], atol=1e-12)
        assert found.pattern == "uniform"
