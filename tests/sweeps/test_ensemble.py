import diffrax
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lvjax as lv
from lvjax import kernels, measures

PAIR = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])


@pytest.mark.usefixtures("optimised")
def test_means_match_the_reference_values():
    # Mean richness and its s.d., from 200 runs of a compiled fixed-step solver.
    exponents, mean, deviation = [1, 2, 4], np.array([29.1, 25.8, 7.7]), np.array([1.4, 3.8, 0.7])
    result = lv.ensemble(lv.Niche(), runs=200, time=1e5, over={"exponent": exponents})
    assert result.status.ok.all()
    assert (np.abs(result.richness.mean(axis=1) - mean) < 0.05 + 3.5 * deviation / 10).all()
    structure = measures.structure_function(result)
    peak = measures.structure_peak(structure.mean(axis=1))
    # The reference is as uncertain as this sample. At σ = 1 it is of 1000 runs at step 0.1.
    error = np.sqrt(2 / 200) * structure[np.arange(3), :, peak.mode - 1].std(axis=1)
    assert (np.abs(peak.height - np.array([252, 488, 2620])) < 3 * error).all()
    assert peak.mode[2] in (7, 8)
    assert_allclose(peak.height[1:], [488, 2620], rtol=0.2)


def test_run_k_is_the_same_whatever_the_size_and_the_chunks():
    options = {"time": 3000, "founders": 20, "max_species": 32}
    model = lv.Niche(kernels.Exponential())
    few = lv.ensemble(model, runs=3, seed=5, **options)
    many = lv.ensemble(model, runs=11, seed=5, chunk=4, **options)
    alone = lv.assemble(model, jax.random.fold_in(jax.random.key(5), 2), **options)
    for other in (many[2], alone):
        assert_array_equal(other.position[other.alive], few[2].position[few[2].alive])
        assert_allclose(other.abundance[other.alive], few[2].abundance[few[2].alive], rtol=1e-9)
    assert len({tuple(row) for row in many.position}) == 11


def test_a_full_array_is_grown_for_the_members_that_need_it():
    model, options = lv.Niche(kernels.TopHat()), {"time": 100, "founders": 0}
    options["immigration"] = lv.Immigration(1)
    result = lv.ensemble(model, runs=2, over={"range": [0.3, 1e-9]}, max_species=4, **options)
    keys = [jax.random.fold_in(jax.random.key(0), k) for k in range(2)]
    arrivals = [len(lv.colonists(model, key, **options)[1].time) for key in keys]
    assert result.status.ok.all()
    assert result.richness[1].tolist() == arrivals
    assert result.richness[0].max() < 16 < min(arrivals)


def test_a_sweep_has_an_axis_for_each_key(compilations):
    on_1, on_2 = np.linspace(0, 1.1, 6), np.array([0.1, 0.3, 0.7])
    lv.ensemble(PAIR, 1, time=1, over={"alpha.1.2": on_1 / 2, "alpha.2.1": on_2 / 2})
    compilations.clear()
    result = lv.ensemble(PAIR, 10, time=3000, over={"alpha.1.2": on_1, "alpha.2.1": on_2})
    a, b = np.meshgrid(on_1, on_2, indexing="ij")
    expected = np.stack([100 - 80 * a, 80 - 100 * b], axis=-1) / (1 - a * b)[..., None]
    assert_allclose(result.final[:, :, 0], expected, rtol=1e-6)
    assert not compilations


def test_a_sweep_over_starts_and_options():
    sweep = {"initial.1": [0, 1, 2], "time": [1, 2]}
    result = lv.ensemble(lv.Community([0.5], 0), 1, over=sweep)
    assert_allclose(result.final[..., 0, 0], np.outer([0, 1, 2], np.exp([0.5, 1])))


def test_a_failed_member_is_reported_and_the_others_finish():
    with pytest.warns(RuntimeWarning, match="1 of 3 runs failed.*unbounded"):
        result = lv.ensemble(PAIR, 10, time=200, over={"alpha": [0, -2, 0]})
    assert result.status.ok[:, 0].tolist() == [True, False, True]
    assert_allclose(result.final[::2, 0], [[100, 80]] * 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerence": 1}, "Did you mean 'tolerance'"),
        ({"runs": 0}, "runs must be a whole number"),
        ({"runs": 10**9}, "1,000,000,000 members is past the limit"),
        ({"runs": 10**6}, "numbers to store"),
        ({"over": {"capacity.1": [1, -1]}}, "capacity must be positive"),
        ({"over": {"capacity.3": [1]}}, "Unknown species"),
        ({"over": {"growth": []}}, "one or more values"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(lv.InputError, match=message):
        lv.ensemble(PAIR, 1, time=1, **options)


def test_a_wide_stiff_ensemble_finishes():
    # Two threads that each factorise a wide batch of matrices would hang jaxlib.
    model, alphas = lv.Competition(np.ones(24), alpha=0.5), np.linspace(0.1, 0.6, 600)
    result = lv.ensemble(
        model, 0.1, time=60, over={"alpha": alphas}, solver=diffrax.Kvaerno3(), tolerance=1e-4
    )
    assert_allclose(result.final[:, 0, 0], 1 / (1 + 23 * alphas), rtol=1e-4)


def test_a_sweep_of_seeds():
    options = {"time": 5, "noise": 0.3}
    swept = lv.ensemble(PAIR, 10, over={"seed": [3, 8]}, **options)
    alone = lv.ensemble(PAIR, 10, seed=8, runs=2, **options)
    assert_allclose(swept.final[1, 0], alone.final[0])
    assert (swept.final[0] != swept.final[1]).all()


def test_thousands_of_small_runs_follow_the_logistic_curve_and_fail_alone():
    growth, crowding = np.linspace(0.1, 2, 1024), np.array([-1, 0.5])
    over = {"interactions.1.1": crowding, "growth.1": growth}
    with pytest.warns(RuntimeWarning, match="1024 of 2048 runs failed"):
        runs = lv.ensemble(
            lv.Community([1, 1], -np.eye(2)), [0.1, 0], over=over, time=20, snapshots=43, chunk=1024
        )
    rise = np.exp(growth[:, None] * (times := np.linspace(0, 20, 43)))
    exact = 0.1 * rise / (1 + 0.1 * (rise - 1) / growth[:, None])
    assert_allclose(runs.abundance[0, :, 0, :, 0], exact, rtol=1e-6)
    assert not runs.abundance[0, ..., 1].any()
    ends = np.log(1 + 20 * growth) / growth
    assert_allclose(runs.status.time[1, :, 0], ends, rtol=1e-5)
    # Each keeps its snapshots until it blows up, though its neighbours end at other times.
    exact = np.where(times < ends[:, None], 1 / (10 + (1 - rise) / 2 / growth[:, None]), np.nan)
    assert_allclose(rise / runs.abundance[1, :, 0, :, 0], 1 / exact, atol=1e-5)


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.default_prng_impl("unsafe_rbg"),
        lambda: jax.threefry_partitionable(False),
    ],
    ids=["rbg", "threefry"],
)
def test_a_run_depends_on_its_key_alone_under_any_generator(setting):
    options = {"time": 1, "noise": 0.3, "snapshots": 2}
    with setting():
        keys = [jax.random.fold_in(jax.random.key(5), run) for run in range(3)]
        alone = np.array([lv.simulate(PAIR, 10, key=key, **options).final for key in keys])
        together = lv.ensemble(PAIR, 10, runs=3, seed=5, chunk=3, **options).final
    assert_allclose(together, alone, rtol=1e-10)
    assert len(np.unique(alone)) == alone.size


def test_a_model_may_hold_a_key():
    class Drawn(lv.Model):
        key: jax.Array

        def f(self, t, n):
            return 1 + 0.1 * jax.random.normal(self.key, n.shape) - n

    data = lv.sweep(Drawn(key := jax.random.key(1)), [1, 1], time=50)
    assert_allclose(data.final[0], 1 + 0.1 * jax.random.normal(key, (2,)), rtol=1e-6)
    with jax.enable_x64(False), pytest.raises(lv.InputError, match="Unknown parameter 'key'"):
        lv.sweep(Drawn(key), [1, 1], time=5, over={"key": [1, 2]})
