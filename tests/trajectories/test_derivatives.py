"""Derivatives of runs, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from user_models import Quota, Seasons, pair

import lvjax as lv
from lvjax.hints import tuned_for_cpu

REST = np.array([600, 200]) / 7


@pytest.mark.parametrize("derive", [jax.grad, jax.jacfwd])
def test_from_rest_for_a_short_run_and_a_long_one(derive):
    def final(harvest, time):
        return lv.simulate(pair(harvest=[harvest, 0]), REST, time=time, snapshots=0).final[0]

    slope = jax.jit(derive(final))
    jacobian = -REST[:, None] * np.array([[1, 0.5], [0.6, 1]]) * np.array([[0.01], [0.01]])
    for time in 3.0, 100.0, 1e4:
        expected = np.linalg.solve(jacobian, (expm(jacobian * time) - np.eye(2)) @ [-REST[0], 0])
        assert slope(0.0, time) == pytest.approx(expected[0], rel=1e-6)
    with pytest.warns(RuntimeWarning, match=r"NaN.*raise max_steps"):
        assert np.isnan(
            derive(
                lambda k: lv.simulate(
                    lv.Competition([1], k, alpha=0), 1, time=1e6, max_steps=99
                ).final[0]
            )(1.0)
        )


def test_an_absent_invader_spoils_no_other_gradient():
    def final(start, time):
        return lv.simulate(lv.Competition([1e-4, 1], alpha=0), start, time=time, snapshots=0).final

    slope = jax.jit(jax.grad(lambda start, time, i: final(start, time)[i]))
    assert slope(np.array([1.0, 0]), 2.0, 1)[1] == pytest.approx(np.exp(2), rel=1e-6)
    assert_allclose(slope(np.array([1.0, 0]), 1e4, 0), [np.exp(-1), 0], rtol=1e-6)


def test_by_the_time_of_a_switch_and_of_an_extinction():
    slope = jax.grad(lambda summer: lv.simulate(Seasons(summer), 0.1, time=10).abundance[-1, 0])
    assert slope(0.6) == pytest.approx(0.5379049, rel=1e-6)

    def emptied(catch):
        root = jnp.sqrt(catch - 0.25)
        return 2 * jnp.arctan(0.5 / root) / root

    found = jax.jacfwd(lambda catch: lv.simulate(Quota(catch), 1, time=50).extinction_time[0])
    assert found(0.3) == pytest.approx(float(jax.grad(emptied)(0.3)), rel=1e-5)


def test_second_derivatives_and_batches():
    def final(growth):
        return lv.simulate(lv.Community([growth], 0), 1, time=2, snapshots=0).final[0]

    growth = np.array([0.1, -0.4])
    assert_allclose(jax.vmap(jax.hessian(final))(growth), 4 * np.exp(2 * growth), rtol=1e-6)


def test_a_long_run_is_reversed_from_checkpoints():
    """Thousands of steps, each run with its own number, and snapshots all along."""
    times = np.linspace(0, 600, 41)

    def total(growth, start):
        run = lv.simulate(lv.PredatorPrey(growth, 1, 1, 1), [start, 1], time=600, snapshots=times)
        return (run.abundance * np.cos(times)[:, None]).sum()

    def together(growth):
        return jax.vmap(total, (None, 0))(growth, np.linspace(1.1, 3, 19)).sum()

    assert_allclose(*(jax.jit(each(together))(0.9) for each in (jax.grad, jax.jacfwd)), rtol=1e-5)


@pytest.mark.as_shipped
@pytest.mark.parametrize("count", [2, 20, 70])
def test_gradients_under_nested_maps(count, optimised):
    """In lanes of one kernel, in a kernel each, and too large for one."""
    matrix = -np.eye(count) - np.random.default_rng(0).random((count, count)) / count

    def total(growth):
        model = lv.Community(growth - matrix.sum(axis=1), matrix)
        return lv.simulate(model, 1, time=3, snapshots=0).final.sum()

    expected = np.linalg.solve(matrix, expm(3 * matrix) - np.eye(count)).sum()
    found = jax.jit(jax.vmap(jax.vmap(jax.grad(total))))(np.zeros((9, 30)))
    assert_allclose(found, expected, rtol=1e-6)


def test_a_gradient_calls_nothing_back():
    def final(capacity):
        return lv.simulate(lv.Competition([1], capacity, alpha=0), 1, time=2, snapshots=0).final[0]

    share = 1 / (1 + 4 * np.exp(-2))
    for derive in jax.grad, jax.jacfwd:
        exported = jax.export.export(jax.jit(derive(final)))(5.0)
        assert "callback" not in exported.mlir_module()
        assert exported.call(5.0) == pytest.approx(share**2 * (1 - np.exp(-2)), rel=1e-6)


def test_a_healthy_model_runs_under_debug_nans_and_a_sick_one_does_not():
    def final(harvest):
        return lv.simulate(pair(harvest=[harvest, 0]), REST, time=1, snapshots=0).final

    with jax.debug_nans(True):
        assert_allclose(final(0.0), REST)
        assert jax.jit(jax.grad(lambda harvest: final(harvest)[0]))(0.0) < 0
        assert_allclose(lv.equilibria(pair()).abundance[-1], REST)
        assert_allclose(lv.spread(lv.Spatial(pair(), length=16), REST, time=1).mean, REST)
        with pytest.warns(RuntimeWarning, match="undefined"), pytest.raises(FloatingPointError):
            lv.simulate(lv.Equations({"N": "N * log(-N)"}), 1, time=1).final.sum()


def test_the_run_and_the_reversal_of_a_small_gradient_are_each_one_kernel():
    def final(growth):
        return lv.simulate(lv.Community(growth, -np.eye(2)), [0.1, 0.2], time=5).final.sum()

    text = jax.jit(jax.value_and_grad(final)).lower(np.ones(2)).as_text()
    assert text.count("xla_cpu_small_call") == (2 if tuned_for_cpu() else 0)
