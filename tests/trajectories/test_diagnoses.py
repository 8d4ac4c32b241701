"""A failure gets its true cause, and advice that works."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import lvjax as lv

pytestmark = pytest.mark.filterwarnings("ignore:The run failed")


def test_random_communities_that_blow_up_are_called_unbounded():
    rng, seen = np.random.default_rng(0), 0
    for _ in range(60):
        effects = rng.normal(0.05, 0.8, (6, 6)) * (1 - np.eye(6)) - np.eye(6)
        run = lv.simulate(lv.Community(1, effects), 0.5, time=50, snapshots=0)
        if run.status.ok:
            continue

        def huge(t, y):
            return y.max() - 20

        huge.terminal, seen = True, seen + 1
        truth = solve_ivp(
            lambda t, y, a=effects: 1 + a @ np.exp(y),
            (0, 50),
            np.log([0.5] * 6),
            events=huge,
            rtol=1e-9,
            atol=1e-9,
        )
        cause, _, culprit = run.status.message.split()[:3]
        assert cause == "unbounded:"
        assert truth.y[int(culprit) - 1, -1] > 15
        assert run.status.time == pytest.approx(truth.t[-1], rel=1e-4)
    assert seen > 20


@pytest.mark.parametrize("unit", [1, 1e12, 1e-9])
@pytest.mark.parametrize("tick", [1, 1e-9, 1e6])
def test_a_stiff_pair_in_any_units(unit, tick):
    capacity = np.array([unit, 1 / unit])
    alpha = [[1, 0.5 * unit**2], [0.6 / unit**2, 1]]
    model = lv.Competition(np.array([1e6, 1e-6]) / tick, capacity, alpha=alpha)
    run = lv.simulate(
        model, capacity / 10, time=1e8 * tick, solver=diffrax.Kvaerno5(), max_steps=8000
    )
    assert_allclose(run.final / capacity, [5 / 7, 4 / 7], rtol=1e-6)


def test_a_fixed_step_that_is_too_long_is_named():
    model = lv.Community([-30], 0, supply=1e-3)
    run = lv.simulate(model, 1, time=9, step=0.1, solver=diffrax.Euler())
    assert "give a shorter step" in run.status.message


def test_noise_stays_independent_late_in_a_run():
    late = lv.Scheduled(
        lv.Competition([1], alpha=0), {"growth": lv.Schedule([1e7, 1e7], [1e-6, 10])}
    )
    times = 1e7 + np.linspace(20, 400, 1500)
    run = lv.simulate(late, 1, time=times[-1], noise=1e-3, key=jax.random.key(0), snapshots=times)
    assert np.var(run.log_abundance) == pytest.approx(1e-6 / 20, rel=0.12)


def test_32_bit_floats_say_what_they_cannot_hold():
    class Neutral(lv.Model):
        def f(self, t, n):
            return 1 - n.sum() + jnp.array([1e-8, 0])

    with jax.enable_x64(False):
        with pytest.warns(RuntimeWarning, match=r"reads as 0.*jax_enable_x64"):
            lv.simulate(lv.Community([-1], 0), 1, time=200)
        with pytest.warns(RuntimeWarning, match=r"this long.*jax_enable_x64"):
            lv.simulate(Neutral(), [0.5, 0.5], time=1e6)
        with pytest.warns(RuntimeWarning, match=r"growth.*1e-50.*jax_enable_x64"):
            lv.simulate(lv.Community([1e-50], 0), 1, time=1)
        # Steps far below the last digit of a logarithm still add up.
        slow = lv.simulate(lv.Community([1e-5], 0), 1e9, time=100, max_step=0.01)
    assert slow.final[0] == pytest.approx(1e9 * np.exp(1e-3), rel=1e-5)
