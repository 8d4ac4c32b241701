"""Derivatives of runs, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from user_models import Quota, Seasons, pair

import lvjax as lv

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


def test_by_whatever_is_zero():
    def final(start, supply, addition, factor):
        model = lv.Community([0.5, 0.5, 0.5, 0.5], 0, supply=[0, supply, 0, 0])
        event = lv.Disturbance(1, addition=[0, 0, addition, 0], factor=[1, 1, 1, factor])
        return lv.simulate(model, [start, 0, 0, 3], time=2, disturbances=event).final

    slopes = jax.jacfwd(final, (0, 1, 2, 3))(0.0, 0.0, 0.0, 0.0)
    expected = [np.e, 2 * (np.e - 1), np.exp(0.5), 3 * np.e]
    assert_allclose(slopes, np.diag(expected), rtol=1e-6)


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


@pytest.mark.parametrize("derive", [jax.grad, jax.jacfwd])
def test_what_has_no_derivative_says_so(derive):
    def richness(strength):
        niche, options = lv.Niche(strength=strength), {"founders": 4, "max_species": 16}
        return lv.assemble(niche, jax.random.key(0), time=9, **options).abundance.sum()

    with pytest.raises(lv.InputError, match="assemble has no derivative"):
        jax.jit(derive(richness)).lower(0.1)
    with pytest.raises(lv.InputError, match="lyapunov has no derivative"):
        jax.jit(derive(lambda a: lv.lyapunov(pair(a), 9, time=9).exponents[0])).lower(0.1)


@pytest.mark.parametrize(
    "verb",
    [
        lambda model: lv.ensemble(model, 1, time=1).final,
        lambda model: lv.basins(model, [1, 1]),
        lambda model: lv.fit(model, np.ones((3, 2)), time=[0, 1, 2]).sse,
    ],
)
def test_a_driver_says_that_it_cannot_be_traced(verb):
    with pytest.raises(lv.InputError, match="has no derivative"):
        jax.jacfwd(lambda a: verb(pair(a)))(0.5)
