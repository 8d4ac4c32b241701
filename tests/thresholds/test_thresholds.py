import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from test_equilibria import by_hand
from user_models import Allee, Budworm, RosenzweigMacArthur, ThetaLogistic, may_leonard, pair

import lvjax as lv


def assert_found(found, values, kinds):
    assert found.ok
    assert list(found.kind) == kinds
    assert_allclose(found.value, values, rtol=0, atol=1e-9 * (found.high - found.low))


@given(st.floats(0.1, 3), st.floats(0.1, 3), st.floats(-6, 9), st.floats(-7, 3))
def test_both_thresholds_of_a_capacity_in_any_units(a12, a21, size, pace):
    k2, growth = 10**size, (10**pace, 0.37 * 10**pace)
    found = lv.bifurcations(lambda k: pair(a12, a21, (k, k2), growth), 0, 11 * k2)
    assert_found(found, sorted([a12 * k2, k2 / a21]), ["transcritical"] * 2)
    assert found.changes_outcome.all()
    assert dict(zip(found.invader, found.invades_above, strict=True)) == {"1": True, "2": False}
    assert_allclose(found.abundance[found.invader == "1"], [[0, k2]])


def test_no_threshold_is_said_so():
    found = lv.bifurcations(lambda k: pair(capacity=(k, 80)), 50, 100)
    assert len(found) == 0
    assert repr(found) == "No threshold was found from 50 to 100."
    with pytest.raises(lv.InputError, match="No threshold"):
        found.first()


@pytest.mark.parametrize(("low", "high"), [(40, 100), (10, 40), (39.9999, 40.0001), (1e-3, 100)])
def test_thresholds_at_the_ends_and_in_narrow_ranges(low, high):
    found = lv.bifurcations(lambda k: pair(capacity=(k, 80)), low, high)
    assert_found(found, [40], ["transcritical"])


@pytest.mark.parametrize("high", [1e6, 1e9])
def test_a_vast_range(high):
    found = lv.bifurcations(lambda k: pair(capacity=(k, 80)), 1, high)
    assert_found(found, [40, 80 / 0.6], ["transcritical"] * 2)


@pytest.mark.parametrize("gap", [1e-1, 1e-3, 1e-5])
def test_a_narrow_dip_across_a_threshold(gap):
    found = lv.bifurcations(lambda x: pair(1.25 - (gap / 2) ** 2 + (x - 0.37) ** 2), 0, 1)
    assert_found(found, [0.37 - gap / 2, 0.37 + gap / 2], ["transcritical"] * 2)


def test_many_thresholds_outgrow_their_rows():
    found = lv.bifurcations(lambda x: pair(1.25 + 0.3 * jnp.sin(x)), 1, 200)
    assert_found(found, np.pi * np.arange(1, 64), ["transcritical"] * 63)


def test_symmetric_competitors_pass_a_line_of_equilibria():
    found = lv.bifurcations(lambda a: pair(a, a, (1, 1)), 0, 2)
    assert_found(found, [1, 1], ["transcritical"] * 2)
    assert set(found.invader) == {"1", "2"}


def test_kinks_are_crossed_and_jumps_are_not_called_thresholds():
    def scheduled(times, values):
        model = lv.Scheduled(pair(), {"capacity.1": lv.Schedule(times, values)})
        return lv.bifurcations(model.at, 0, 10)

    assert_found(scheduled([4, 5, 6], [100, 20, 100]), [4.75, 5.25], ["transcritical"] * 2)
    with pytest.warns(RuntimeWarning, match="near 5, where the model may jump"):
        found = scheduled([5, 5, 6], [100, 20, 30])
    assert not found.ok
    assert len(found) == 0


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_random_communities_against_a_fine_grid(seed):
    rng = np.random.default_rng(seed)
    growth, effects = rng.normal(0.7, 0.4, 3), rng.normal(-0.3, 0.9, (3, 3)) - np.eye(3)
    push, turn = rng.normal(size=3), rng.normal(0, 0.7, (3, 3))
    found = lv.bifurcations(lambda x: lv.Community(growth + x * push, effects + x * turn), 0, 1)
    assert found.ok

    def census(x):
        return by_hand(growth + x * push, effects + x * turn)

    for value, n, kind in zip(found.value, found.abundance, found.kind, strict=True):
        abundance, values = census(value)[tuple(n > 0)]
        assert_allclose(n, abundance, rtol=1e-6)
        nearest = values[np.argmin(np.abs(values.real))]
        assert abs(nearest.real) < 1e-8 * np.abs(values).max(initial=1)
        assert (kind == "hopf") == (nearest.imag != 0)
    grid = np.linspace(0, 1, 150)
    rising = [{on: (v.real > 0).sum() for on, (_, v) in census(x).items()} for x in grid]
    for i in range(len(grid) - 1):
        for on in rising[i].keys() & rising[i + 1].keys():
            if rising[i][on] != rising[i + 1][on]:
                here = ((found.abundance > 0) == on).all(axis=1)
                assert (here & (found.value > grid[i]) & (found.value < grid[i + 1])).any()


def test_the_hopf_point_of_may_and_leonard():
    found = lv.bifurcations(lambda b: may_leonard(0.8, b), 1.05, 1.5)
    assert_found(found, [1.2], ["hopf"])
    assert_allclose(found.abundance, [[1 / 3] * 3])


def test_centres_are_not_hopf_points():
    assert_found(lv.bifurcations(lambda m: lv.PredatorPrey(1.1, 0.4, m, 0.1), 0.1, 2), [], [])


@pytest.mark.parametrize(("a", "b"), [(1, 0.2), (2, 0.4), (0.8, 0.05)])
def test_the_hopf_point_of_holling_and_tanner(a, b):
    w = np.sqrt((1 - a - b) ** 2 + 4 * b)
    found = lv.bifurcations(lambda c: lv.HollingTanner(a, b, c), 0, 1)
    assert_found(found, [(a - w) * (1 + a + b - w) / (2 * a)], ["hopf"])
    assert found.changes_outcome.all()


@pytest.mark.parametrize("unit", [1, 1e9])
def test_enrichment(unit):
    found = lv.bifurcations(lambda k: RosenzweigMacArthur(k, unit=unit), 0.1, 10)
    assert_found(found, [2 / 3, 7 / 3], ["transcritical", "hopf"])
    assert_allclose(found.first(invader="grazer"), 2 / 3)
    assert_allclose(found.first("hopf"), 7 / 3)


@settings(max_examples=15)
@given(st.floats(0.05, 0.9), st.floats(-9, 9), st.floats(-7, 7))
def test_the_fold_of_an_allee_effect_in_any_units(threshold, size, pace):
    found = lv.bifurcations(lambda h: Allee(threshold, h, 10**size, 10**pace), -1, 1)
    assert_found(found, [-threshold, (1 - threshold) ** 2 / 4], ["transcritical", "fold"])
    assert found.changes_outcome.all()
    assert_allclose(found.abundance[1], (1 + threshold) / 2 * 10**size)


def test_a_closed_branch_has_two_folds():
    found = lv.bifurcations(lambda x: Allee(0.5, (x - 0.3) ** 2), -1, 1)
    assert_found(found, [0.05, 0.55], ["fold"] * 2)


@pytest.mark.parametrize("capacity", [10, 300, 5.2, 5.1963])
def test_both_folds_of_an_s_curve_even_near_the_cusp(capacity):
    def excess(n):
        return 2 * n**3 / (n**2 - 1) - capacity

    n = np.array(
        [brentq(excess, *ends, xtol=1e-14) for ends in ((3**0.5, 1e3), (1 + 1e-9, 3**0.5))]
    )
    found = lv.bifurcations(lambda r: Budworm(r, capacity), 0.005, 1)
    assert_found(found, 2 * n**3 / (1 + n**2) ** 2, ["fold"] * 2)


def test_a_model_that_is_undefined_below_zero_and_a_pitchfork():
    # On the diagonal, 1 − √n = a n. Symmetry breaks where 1 / 2√n = a, at a = 3/4.
    found = lv.bifurcations(lambda a: ThetaLogistic(a, a), 0.1, 2)
    assert_found(found, [0.75, 1, 1], ["branch-point", "transcritical", "transcritical"])


def test_thresholds_are_differentiable_and_batch():
    def fold(threshold):
        return lv.bifurcations(lambda h: Allee(threshold, h), 0, 0.2).first()

    values, slopes = jax.vmap(jax.value_and_grad(fold))(jnp.array([0.3, 0.5, 0.01]))
    assert_allclose(values, [0.1225, 0.0625, np.nan])
    assert_allclose(slopes[:2], [-0.35, -0.25])


def test_new_numbers_need_no_new_compilation(caplog):
    lv.bifurcations(lambda k: pair(0.5, capacity=(k, 80)), 1, 200)
    with jax.log_compiles():
        found = lv.bifurcations(lambda k: pair(0.25, capacity=(k, 60)), 2, 90)
    assert_allclose(found.value, [15])
    assert "Finished XLA compilation" not in caplog.text


def test_boundaries_of_harvest_and_competition():
    curves = lv.boundaries(lambda h, a: pair(0.5, a, harvest=[h, 0]), (0, 1.2), (0.1, 3))
    deciding = {curve.invader: curve for curve in curves if curve.changes_outcome}
    assert sum(curve.changes_outcome for curve in curves) == 2
    assert_allclose(deciding["1"].x, 0.6, atol=1e-9)
    assert_allclose(deciding["2"].x, 1 - 0.8 / deciding["2"].y, atol=1e-9)
    assert_allclose(np.sort(deciding["2"].y[[0, -1]]), [0.8, 3], atol=1e-4)
    (idle,) = (curve for curve in curves if not curve.changes_outcome)
    assert_allclose(idle.x, 1)


def test_boundaries_through_a_cusp():
    curves = lv.boundaries(Budworm, (0.1, 0.8), (2, 30))
    n, r, k = (
        np.concatenate(c)
        for c in zip(*((c.abundance[:, 0], c.x, c.y) for c in curves), strict=True)
    )
    assert {curve.kind for curve in curves} == {"fold"}
    assert_allclose([r, k], [2 * n**3 / (1 + n**2) ** 2, 2 * n**3 / (n**2 - 1)], rtol=1e-7)
    assert_allclose(k.min(), 27**0.5, rtol=1e-3)
    (cusp,) = (point for curve in curves for point in curve.points)
    assert cusp.kind == "cusp"
    assert_allclose([cusp.x, cusp.y, *cusp.abundance], np.sqrt([27 / 64, 27, 3]), rtol=1e-9)
    assert n.min() < 1.04
    assert n.max() > 14.9


def test_bad_input():
    def family(k):
        return pair(capacity=(k, 80))

    for arguments, message in [
        ((family, 5, 5), "from 5 to 5 is empty"),
        ((family, 5, 1), "reversed"),
        ((family, 1, np.inf), "finite"),
        ((family, 1, 1 + 1e-12), "too narrow"),
        ((family, -5, 1), "capacity must be positive"),
        ((pair(), 0, 1), "function from numbers to a model"),
        ((lambda k: k, 0, 1), "subclass of lvjax.Model"),
        ((lambda k: family(math.exp(k)), 0, 1), "write it with jax.numpy"),
        ((lambda k: family(np.exp(k)), 0, 1), "write it with jax.numpy"),
        ((lambda a: lv.Competition(np.ones(17), alpha=a), 0, 1), "limit of 16"),
    ]:
        with pytest.raises(lv.InputError, match=message):
            lv.bifurcations(*arguments)


def test_a_boundary_is_listed_once():
    def bazykin(a, d):
        formulas = {
            "x": "x - x * y / (1 + a * x) - x^2 / 100",
            "y": "y * (x / (1 + a * x) - 1 - d * y)",
        }
        return lv.Equations(formulas, {"a": a, "d": d})

    hopf = [c for c in lv.boundaries(bazykin, (0.01, 0.8), (0.001, 1)) if c.kind == "hopf"]
    assert len(hopf) == 1
    ((kind, a, d, (x, y)),) = hopf[0].points
    eaten = 1 / (1 + a * x)
    jacobian = np.array([[a * x * y * eaten**2 - x / 100, -x * eaten], [y * eaten**2, -d * y]])
    assert kind == "bogdanov-takens"
    assert_allclose([np.trace(jacobian), np.linalg.det(jacobian)], 0, atol=1e-9)
    assert_allclose([hopf[0].x.max(), hopf[0].y[hopf[0].x.argmax()]], [0.45362, 0.17513], rtol=1e-4)


def test_a_search_that_loses_its_digits_is_not_ok():
    class Rough(lv.Model):
        harvest: float

        def f(self, t, n):
            return 1 - self.harvest - n + 1e-4 * jnp.sin(1e9 * n)

    with pytest.warns(RuntimeWarning, match="could not be followed"):
        found = lv.bifurcations(Rough, 0, 2)
    assert not found.ok
    assert "may be missing" in repr(found)
