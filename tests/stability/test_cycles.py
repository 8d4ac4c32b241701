import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from user_models import may_leonard, two_consumers

import lvjax as lv


def test_the_exponents_of_the_chaotic_community():
    alpha = [[1, 1.09, 1.52, 0], [0, 1, 0.44, 1.36], [2.33, 0, 1, 0.47], [1.21, 0.51, 0.35, 1]]
    model = lv.Competition([1, 0.72, 1.53, 1.27], 1e9, alpha=alpha)
    found = lv.lyapunov(model, np.array([0.3, 0.45, 0.13, 0.35]) * 1e9, time=3e4)
    assert_allclose(found.exponents[:2], [0.0203, 0], atol=0.002)
    assert_allclose(found.dimension, 2.074, atol=0.008)
    # Mean abundances are those of the equilibrium, which gives the mean divergence.
    inner = np.linalg.solve(alpha, np.ones(4))
    assert_allclose(found.exponents.sum(), -(model.growth * inner).sum(), rtol=1e-3)


@pytest.mark.parametrize(
    ("a", "b", "start", "exponents", "dimension"),
    [
        (0.5, 1.1, [0.5, 0.2, 0.1], [-0.4 / 5.2, -0.4 / 5.2, -1], 0),
        (0.8, 1.2, [0.5, 0.2, 0.1], [0, 0, -1], 2),
        (0.8, 1.4, [0.5, 0, 0], [0.2, -0.4, -1], 1.5),
        (1.2, 1.4, [0.5, 0.2, 0.1], [-0.2, -0.4, -1], 0),
    ],
)
def test_the_exponents_of_may_and_leonard(a, b, start, exponents, dimension):
    found = lv.lyapunov(may_leonard(a, b), start, time=5000)
    assert_allclose(found.exponents, exponents, atol=1.5e-3)
    assert_allclose(found.dimension, dimension, atol=1e-6)


def test_exponents_of_a_failed_run():
    with pytest.warns(RuntimeWarning, match="unbounded"):
        assert np.isnan(lv.lyapunov(may_leonard(-1, -1), 0.1, time=100).exponents).all()


def test_a_limit_cycle_against_scipy():
    def slopes(t, n):
        p, q = n
        return p * (1 - p - 0.8 * q / (p + 0.05)), 0.25 * q * (1 - q / p)

    turns = [lambda t, n, i=i: slopes(t, n)[i] for i in (0, 1)]
    run = solve_ivp(slopes, (0, 1500), [0.5, 0.5], "DOP853", events=turns, rtol=1e-11, atol=1e-13)
    cycle = lv.limit_cycle(lv.HollingTanner(0.8, 0.05, 0.25), [0.5, 0.5], time=300)
    assert_allclose(cycle.period, run.t_events[0][-1] - run.t_events[0][-3], rtol=1e-8)
    extremes = np.sort([run.y_events[i][-2:, i] for i in (0, 1)])
    assert_allclose(np.transpose([cycle.minimum, cycle.maximum]), extremes, rtol=1e-7)
    assert_allclose(cycle.amplitude, np.diff(extremes)[:, 0] / 2, rtol=1e-7)
    peaks = run.y_events[0][::2, 0]
    assert_allclose(cycle.multiplier, (peaks[17] - peaks[16]) / (peaks[16] - peaks[15]), rtol=0.01)


def test_a_cycle_that_can_be_invaded():
    cycle = lv.limit_cycle(two_consumers(0.11), [100, 10, 0], time=20_000)
    assert_allclose(cycle.invasion, [0, 0, 0.02426667], atol=1e-8)
    assert_allclose(cycle.multiplier, np.exp(0.02426667 * 163.37632), rtol=1e-5)
    assert "Q can invade" in repr(cycle)
    assert not lv.limit_cycle(two_consumers(0.14), [100, 10, 0], time=20_000).invadable


@pytest.mark.parametrize("time", [700, 3000, 50_000])
def test_the_error_bar_of_an_invasion_rate_holds_the_truth(time):
    rates, errors = lv.invasion_rates(two_consumers(0.11), [100, 10, 1], time=time, error=True)
    assert abs(rates[2] - 0.02426667) < 2 * errors[2] < 100 / time
    assert abs(rates[0] - 0.1) < errors[0] < 1e-7


def test_around_a_centre_there_is_no_derivative():
    def period(growth):
        return lv.limit_cycle(lv.PredatorPrey(growth, 1, 1, 1), [1.5, 1], time=50).period

    with pytest.warns(RuntimeWarning, match="Around a centre"):
        assert np.isnan(jax.jacfwd(period)(1.0))


def test_the_neutral_cycles_of_may_and_leonard():
    # The product over the cube of the sum is conserved, and the sum tends to 1.
    start = np.array([0.5, 0.2, 0.1])
    cycle = lv.limit_cycle(may_leonard(0.8, 1.2), start, time=500)
    assert_allclose(cycle.abundance.prod(axis=1), start.prod() / start.sum() ** 3, rtol=1e-5)
    assert_allclose(cycle.multiplier, 1, atol=1e-6)
    small = lv.limit_cycle(may_leonard(0.8, 1.2), [0.334, 0.333, 0.333], time=500)
    assert_allclose(small.period, 2 * np.pi * np.sqrt(3) / 0.2, rtol=1e-5)


@pytest.mark.parametrize(
    ("a", "b", "cause"),
    [(0.3, 0.3, "at-rest"), (0.8, 1.1, "at-rest"), (0.8, 1.3, "no-return"), (-1, -1, "unbounded")],
)
@pytest.mark.parametrize("time", [300, 3000])
def test_no_cycle_is_said_so(a, b, cause, time):
    with pytest.warns(RuntimeWarning, match="No cycle"):
        cycle = lv.limit_cycle(may_leonard(a, b), [0.5, 0.2, 0.1], time=time)
    assert cycle.message.startswith(cause)
    assert np.isnan(cycle.period)
