"""Models in which something flows in or out."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from user_models import Chemostat, Patches, Quota

import lvjax as lv

EMPTIED = 2 * np.arctan(0.5 / 0.05**0.5) / 0.05**0.5


@pytest.mark.parametrize("start", [[0, 0.1], [1e-300, 1e-200], [50, 50]])
def test_a_chemostat_fills_from_any_start(start):
    run = lv.simulate(Chemostat(), start, time=2000, snapshots=[1, 2, 5])
    assert_allclose(run.final, [2, 8], rtol=1e-6)
    # What is not nutrient is cells, so their sum relaxes to the feed.
    total = 10 + (sum(start) - 10) * np.exp(-0.5 * run.time)
    assert_allclose(run.abundance.sum(axis=1), total, rtol=1e-6)


def test_an_invariant_zero_stays_zero():
    assert lv.simulate(Chemostat(), [0, 0], time=2000, snapshots=[1, 2, 5]).final[1] == 0
    assert not lv.simulate(Patches(), [0, 0], time=100).abundance.any()
    roots = lv.Equations({"N": "N^0.75 - N", "P": "N * P / (N + P) - P"})
    assert not lv.simulate(roots, 0, time=10).abundance.any()


@pytest.mark.parametrize("start", [[1, 0], [1e-200, 0], [0, 1e-300]])
def test_patches_are_colonised_from_any_depth(start):
    run = lv.simulate(Patches(), start, time=2000)
    assert_allclose(run.final, [0.595641, 0.113936], rtol=1e-5)
    if max(start) < 1:
        assert_allclose(
            run.abundance[1], expm(10 * np.array([[0.5, 0.5], [0.5, -2.5]])) @ start, 1e-6
        )


def test_patches_sink_below_the_smallest_float_and_come_back():
    drought = lv.Schedule([1000, 1000], [-3, 1])
    run = lv.simulate(
        lv.Scheduled(Patches(), {"source": drought}), [1e-9, 0], time=6000, snapshots=[500, 1000]
    )
    fall = np.linalg.eigvalsh([[-3.5, 0.5], [0.5, -2.5]])[-1]
    assert_allclose(np.diff(run.log_abundance, axis=0), 500 * fall, rtol=1e-7)
    assert_allclose(run.final, [0.595641, 0.113936], rtol=1e-5)


@pytest.mark.parametrize("late", [0, 1000])
def test_a_long_chain_of_stages_fills_as_poisson_says(late):
    class Chain(lv.Model):
        def dndt(self, t, n):
            return jnp.append(0, n[:-1]) - n

    first = np.eye(30)[0]
    events = lv.Disturbance(late, addition=first)
    run = lv.simulate(Chain(), 0 * first, time=late + 9, disturbances=events, snapshots=0)
    assert_allclose(run.final, np.exp(-9) * np.cumprod([1, *9 / np.arange(1, 30)]), rtol=1e-5)


def test_a_supply_matches_its_closed_form_and_is_swept():
    model = lv.Community([-2, 0.5], [[0, 0], [0, 0]])
    runs = lv.ensemble(model, 0, time=3, over={"supply": [0, 4]})
    assert_allclose(runs.final[:, 0], [[0, 0], [2 * -np.expm1(-6), 8 * np.expm1(1.5)]], rtol=1e-6)
    rivals = lv.Competition(alpha=0.5, supply=[0.01, 0.01])
    assert_allclose(lv.simulate(rivals, 0, time=99).final, 0.676521, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The rate would have taken")
def test_a_quota_empties_a_stock_at_the_right_moment():
    run = lv.simulate(Quota(0.3), 1, time=50)
    assert run.status.ok
    assert run.extinction_time[0] == pytest.approx(EMPTIED, rel=1e-7)
    assert ((run.abundance[:, 0] > 0) == (run.time < EMPTIED)).all()
    # dn/dt = −√n touches 0, and does not cross it.
    leak = lv.simulate(lv.Equations({"n": "-sqrt(n)"}), 4, time=9)
    assert (leak.final[0], leak.extinction_time[0]) == (0, pytest.approx(4, rel=1e-6))


def test_a_disturbance_removes_a_fixed_number():
    events = lv.Disturbance([1, 2], addition=[-3, -1.5])
    run = lv.simulate(lv.Community([0, 0], 0), [10, 3], time=3, disturbances=events)
    assert_allclose(run.final, [4, 0])
    assert run.extinction_time[1] == 2


def test_a_threshold_removes_a_species_that_falls_but_not_one_that_fills():
    run = lv.simulate(Chemostat(0.9), [0, 1], time=400, extinction_threshold=1e-3)
    assert_allclose(run.final, [10, 0], rtol=1e-7)
    assert np.isnan(run.extinction_time[0])
    assert run.extinction_time[1] > 10


@pytest.mark.parametrize(
    "options", [{"solver": diffrax.Kvaerno5()}, {"step": 0.01, "solver": diffrax.Heun()}]
)
def test_other_solvers(options):
    run = lv.simulate(Chemostat(), [0, 0.1], time=100, snapshots=[2], **options)
    assert run.abundance.sum() == pytest.approx(10 - 9.9 * np.exp(-1), rel=1e-5)
    assert_allclose(run.final, [2, 8], rtol=1e-6)


@pytest.mark.usefixtures("optimised")
def test_noise_with_a_supply_has_its_inverse_gamma_moments():
    model = lv.Community([-1], 0, supply=2)
    final = lv.ensemble(model, 0, time=15, noise=0.4, runs=8000, snapshots=2).final
    assert final.min() > 0
    assert final.mean() == pytest.approx(2, rel=0.015)
    assert final.var() == pytest.approx(4 * 0.16 / (2 - 0.16), rel=0.08)


def test_a_rate_per_head_that_hides_an_inflow():
    class Divides(lv.Model):
        def f(self, t, n):
            return 3 / n - 1

    class Power(lv.Model):
        exponent: float

        def f(self, t, n):
            return 3 * n**self.exponent - 1

    assert lv.simulate(Divides(), 0, time=1).final == pytest.approx(-3 * np.expm1(-1))
    assert lv.simulate(Power(-0.25), 0, time=1).final == 0
    with pytest.warns(RuntimeWarning, match=r"flows into species 1 .* dndt"):
        assert np.isnan(lv.simulate(Power(-1.0), 0, time=1).final).all()


def test_either_method_gives_the_other():
    n = jnp.array([0.0, 2.0])
    assert_allclose(Chemostat().f(0, n), [np.inf, -0.5])
    assert_allclose(Chemostat().f(0, n[::-1]), [2, 0])
    assert_allclose(lv.Competition(alpha=0.5, supply=[1, 0]).dndt(0, n), [1, -2])
    with pytest.raises(TypeError, match=r"f.*or dndt"):
        type("Empty", (lv.Model,), {})()


def test_32_bits():
    with jax.enable_x64(False):
        assert_allclose(lv.simulate(Chemostat(), [0, 0.1], time=100).final, [2, 8], rtol=1e-4)
        assert_allclose(
            lv.simulate(Patches(), [1e-60, 0], time=400).final, [0.595641, 0.113936], 1e-4
        )
