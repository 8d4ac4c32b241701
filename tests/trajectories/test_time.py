"""Models that change in time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from user_models import Seasons

import lvjax as lv

# Each adds exactly 1 to the log abundance by t = 1000.
PULSES = {
    "box": lambda t: jnp.where((t > 613.3) & (t < 613.3 + 1e-6), 1e6, 0),
    "bell": lambda t: jnp.exp(-(((t - 613.3) / 1e-3) ** 2)) / (1e-3 * np.sqrt(np.pi)),
    "bump": lambda t: 1 / (2 * 0.08 * jnp.cosh((t - 613.3) / 0.08) ** 2),
    "table": lambda t: jnp.interp(t, jnp.array([613, 613.01, 613.02]), jnp.array([0, 100, 0])),
    "comb": lambda t: 10.0 * (t % 0.25 < 2.5e-5),
    "crests": lambda t: (jnp.sin(2 * np.pi * t) > np.cos(np.pi / 1000)) * 1.0,
}


@pytest.mark.parametrize("shape", PULSES)
def test_whatever_happens_is_felt_from_a_start_at_rest(shape):
    class Pulsed(lv.Model):
        def f(self, t, n):
            return 0 * n + PULSES[shape](t)

    assert lv.simulate(Pulsed(), 1, time=1000).log_final[0] == pytest.approx(1, rel=1e-5)


def test_seasons_and_their_invasion_rates():
    assert_allclose(lv.simulate(Seasons(), 0.1, time=100).final, [0.3111744, 0.4681066], rtol=1e-6)
    assert_allclose(lv.invasion_rates(Seasons(), 0.1, time=200), [0.22, 0.2325], rtol=1e-6)


def test_lyapunov_exponents_feel_the_seasons():
    class Alone(lv.Model):
        def f(self, t, n):
            return jnp.where(t % 1 < 0.01, 100 * (1 - n), -0.2)

    # Over a year, the logistic term is balanced by the mean rate when rare.
    found = lv.lyapunov(Alone(), 1, time=40, transient=40)
    assert found.exponents[0] == pytest.approx(-(1 - 0.99 * 0.2), rel=1e-6)


def test_a_period_repeats_schedules_and_breaks():
    dose = lv.Schedule([2, 2, 2.001, 2.001], [0, 10, 10, 0])
    weekly = lv.Scheduled(lv.Community([0], 0, susceptibility=-1), {"dose": dose}, period=7)
    assert lv.simulate(weekly, 1, time=7000).log_final[0] == pytest.approx(-10, rel=1e-7)

    class Opaque(lv.Model):
        period, breaks = 7.0, (2.0, 2.001)

        def f(self, t, n):
            shape = jax.ShapeDtypeStruct((), t.dtype)
            rate = jax.pure_callback(lambda t: dose_at(t), shape, t, vmap_method="expand_dims")
            return 0 * n - rate

    def dose_at(t):
        return np.where((np.asarray(t) % 7 >= 2) & (np.asarray(t) % 7 < 2.001), 10.0, 0)

    assert lv.simulate(Opaque(), 1, time=70, max_step=5).log_final[0] == pytest.approx(-0.1, 1e-7)
    with pytest.raises(lv.InputError, match="past the period"):
        lv.Scheduled(weekly.model, {"dose": dose}, period=1)


def test_a_parameter_named_period_changes_nothing_but_gets_a_warning():
    class Trend(lv.Model):
        period: float

        def f(self, t, n):
            return 0 * n + jnp.sin(2 * np.pi * t / self.period) + t / 50

    with pytest.warns(RuntimeWarning, match="does not repeat"):
        assert lv.simulate(Trend(2.0), 1, time=10).log_final[0] == pytest.approx(1, rel=1e-6)


def test_a_largest_step_catches_what_is_shorter_still():
    class Flash(lv.Model):
        def f(self, t, n):
            return 0 * n + 1 / (2e-3 * jnp.cosh((t - 61.33) / 1e-3) ** 2)

    assert lv.simulate(Flash(), 1, time=100, max_step=5e-3).log_final[0] == pytest.approx(1, 1e-6)
    with pytest.raises(lv.InputError, match="max_step must be positive"):
        lv.simulate(Flash(), 1, time=100, max_step=0)
