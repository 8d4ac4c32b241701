"""When a noisy path first reaches a level, against the theory of diffusions."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import lvjax as lv


def mean_time(drift, noise, start, floor):
    """Until log n falls to the floor, from the scale and speed of a diffusion with that drift."""

    def potential(y):
        return quad(lambda z: 2 * (drift(np.exp(z)) - noise**2 / 2) / noise**2, floor, y)[0]

    def slope(y):
        level = potential(y)
        return quad(lambda z: np.exp(potential(z) - level), y, start + 4)[0] * 2 / noise**2

    return quad(slope, floor, start)[0]


@pytest.mark.parametrize("step", [None, 5.0])
def test_a_decline_has_its_inverse_gaussian_law_at_any_step(step):
    """The second species has no noise, and the third no threshold."""
    options = {"noise": [0.8, 0, 0.8], "extinction_threshold": [1, 1, 0], "snapshots": 0}
    model = lv.Community([-0.3, -0.3, -0.3], 0)
    runs = lv.ensemble(model, np.e, time=8, step=step, runs=1500, **options)
    noisy, steady, never = runs.extinction_time.reshape(-1, 3).T
    law = stats.invgauss(0.64 / 0.62, scale=1 / 0.64)
    assert stats.kstest(law.cdf(noisy[noisy < 8]) / law.cdf(8), "uniform").pvalue > 0.01
    assert steady == pytest.approx(1 / 0.3) and np.isnan(never).all()


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_mean_time_to_extinction():
    expected = mean_time(lambda n: 0.5 - 0.005 * n, 0.8, np.log(100), np.log(50))
    options = {"noise": 0.8, "extinction_threshold": 50, "snapshots": 0, "runs": 6000}
    runs = lv.ensemble(lv.Community([0.5], -0.005), 100, time=15 * expected, **options)
    assert runs.extinction_time.mean() == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_disturbance_acts_as_soon_and_as_often_as_a_noisy_path_reaches_its_level():
    """Log n drifts up at 0.5. Each cut takes it down by 0.1, which is less than a step's noise."""
    model = lv.Equations({"N": "N", "cuts": "0"})
    cut = lv.Disturbance(when="N > 1", factor=[np.exp(-0.1), 1], addition=[0, 1])
    options = {"noise": [1, 0], "snapshots": 0, "runs": 1500, "disturbances": cut}
    final = lv.ensemble(model, [np.exp(-1), 0], time=2, **options).final.reshape(-1, 2)
    assert final[:, 0].max() <= 1
    # A cut is made for each tenth by which the highest point of the free path passes the level.
    heights = 1 + np.arange(100) / 10
    passed = stats.invgauss(2 / heights, scale=heights**2).cdf(2)
    assert (final[:, 1] > 0).mean() == pytest.approx(passed[0], abs=0.04)
    assert final[:, 1].mean() == pytest.approx(passed.sum(), rel=0.08)
