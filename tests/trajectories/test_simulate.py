import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import lvjax as lv

PAIR = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
LOGISTIC = lv.Competition([0.7], 50, alpha=0)


def logistic(t, start, growth=0.7, capacity=50):
    return capacity / (1 + (capacity / start - 1) * np.exp(-growth * t))


def pair_by_scipy(times, start, growth=(1, 0.8), capacity=(100, 80), alpha=(0.5, 0.6), harvest=0):
    def slope(t, n):
        felt = n + np.array(alpha) * n[::-1]
        return n * (np.array(growth) * (1 - felt / capacity) - harvest)

    return solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-250).y.T


class Allee(lv.Model):
    threshold: float

    def f(self, t, n):
        return (n - self.threshold) * (1 - n)


def test_logistic_growth_matches_its_closed_form():
    run = lv.simulate(LOGISTIC, 0.1, time=30)
    assert_allclose(run.abundance[:, 0], logistic(run.time, 0.1), rtol=1e-6)
    assert run.status.message == "ok"


@given(st.lists(st.floats(0.05, 2), min_size=9, max_size=9))
def test_two_competitors_match_scipy(values):
    growth, capacity, alpha, start = np.reshape(values[:8], (4, 2))
    matrix, harvest = [[1, alpha[0]], [alpha[1], 1]], values[8] / 4
    run = lv.simulate(
        lv.Competition(growth, capacity, alpha=matrix, harvest=harvest), start, time=8
    )
    expected = pair_by_scipy(np.asarray(run.time), start, growth, capacity, alpha, harvest)
    assert_allclose(run.abundance, expected, rtol=1e-5)


def test_predator_and_prey_keep_their_invariant():
    prey, predator = lv.simulate(lv.PredatorPrey(1.1, 0.4, 0.5, 0.1), [10, 5], time=99).abundance.T
    invariant = 0.1 * prey - 0.5 * np.log(prey) + 0.4 * predator - 1.1 * np.log(predator)
    assert np.ptp(invariant) < 1e-5 < 1 < np.ptp(prey)


def test_a_model_of_ones_own():
    assert lv.simulate(Allee(0.3), 0.31, time=200).final[0] == pytest.approx(1)
    assert lv.simulate(Allee(0.3), 0.29, time=200).final[0] < 1e-15


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (diffrax.Dopri8(), {}),
        (diffrax.Kvaerno5(), {}),
        (diffrax.ImplicitEuler(), {"tolerance": 1e-9}),
        (diffrax.HalfSolver(diffrax.Heun()), {}),
        (diffrax.Euler(), {"step": 1e-4}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_other_solvers(solver, options):
    run = lv.simulate(PAIR, [10, 5], time=10, solver=solver, **options)
    assert_allclose(run.abundance, pair_by_scipy(np.asarray(run.time), [10, 5]), rtol=2e-4)


def test_a_stiff_solver_finishes_where_the_default_runs_out_of_steps():
    stiff = lv.Competition([1e6, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
    with pytest.warns(RuntimeWarning, match="max-steps.*stiff solver"):
        lv.simulate(stiff, [10, 5], time=200)
    run = lv.simulate(stiff, [10, 5], time=200, solver=diffrax.Kvaerno5())
    assert_allclose(run.final, [600 / 7, 200 / 7], rtol=1e-6)


def test_zero_stays_zero_and_the_rarest_come_back():
    assert_allclose(lv.simulate(PAIR, [10, 0], time=500).final, [100, 0], rtol=1e-7)
    assert (lv.simulate(PAIR, [0, 0], time=500).abundance == 0).all()
    assert_allclose(lv.simulate(PAIR, [10, 1e-200], time=4000).final, [600 / 7, 200 / 7], rtol=1e-6)


def test_a_heteroclinic_cycle_goes_on_below_the_smallest_float():
    model = lv.Competition(alpha=[[1, 0.8, 1.5], [1.5, 1, 0.8], [0.8, 1.5, 1]])
    run = lv.simulate(model, [0.3, 0.2, 0.1], time=5e4)
    assert np.isfinite(run.log_abundance).all()
    assert (run.log_abundance.min(axis=1) < -800).any()
    assert len(set(np.argmax(run.log_abundance[10:], axis=1).tolist())) == 3


@pytest.mark.parametrize("length", [1.0, 1e-3, 1e-7])
@pytest.mark.parametrize("shape", ["box", "triangle"])
def test_a_short_dose_is_felt_in_full(length, shape):
    start, end = 500, 500 + length
    dose = {
        "box": lv.Schedule([start, start, end, end], [0, 1 / length, 1 / length, 0]),
        "triangle": lv.Schedule([start, start + length / 2, end, 999], [0, 2 / length, 0, 0]),
    }[shape]
    model = lv.Scheduled(lv.Community([0, 0], 0, susceptibility=[-2, 1]), {"dose": dose})
    assert_allclose(lv.simulate(model, 1, time=1000).final, np.exp([-2, 1]), rtol=1e-5)


def test_a_scheduled_entry_matches_scipy():
    model = lv.Scheduled(PAIR, {"capacity.1": lv.Schedule([5, 30], [100, 20])})
    run = lv.simulate(model, [10, 10], time=50)

    def slope(t, n):
        capacity = np.array([np.interp(t, [5, 30], [100, 20]), 80])
        return n * [1, 0.8] * (1 - (n + n[::-1] * [0.5, 0.6]) / capacity)

    expected = solve_ivp(slope, (0, 50), [10, 10], t_eval=run.time, rtol=1e-11, atol=1e-20).y.T
    assert_allclose(run.abundance, expected, rtol=1e-6)


def test_disturbances_cull_and_restock():
    events = [lv.Disturbance([3, 6], factor=0.1), lv.Disturbance(8, factor=0, addition=2)]
    run = lv.simulate(LOGISTIC, 1, time=10, snapshots=[2, 3, 7, 10], disturbances=events)
    at_3 = 0.1 * logistic(3, 1)
    expected = [logistic(2, 1), at_3, logistic(1, 0.1 * logistic(3, at_3)), logistic(2, 2)]
    assert_allclose(run.abundance[:, 0], expected, rtol=1e-6)


def test_a_species_added_later_invades():
    run = lv.simulate(PAIR, [10, 0], time=300, disturbances=lv.Disturbance(90, addition=[0, 1]))
    assert (run.abundance[run.time < 90, 1] == 0).all()
    assert_allclose(run.final, [600 / 7, 200 / 7], rtol=1e-6)


def test_removal_happens_at_the_moment_of_crossing():
    # The first decays exactly, and holds back the second for as long as it lasts.
    model = lv.Community([-0.5, 0], [[0, 0], [-0.1, 0]])
    run = lv.simulate(model, [8, 100], time=40, extinction_threshold=1)
    assert run.extinction_time[0] == pytest.approx(2 * np.log(8), rel=1e-7)
    assert np.isnan(run.extinction_time[1])
    assert_allclose(run.final, [0, 100 * np.exp(-0.2 * 7)], rtol=1e-6)


def test_a_brief_dip_below_the_threshold_is_fatal():
    # The log abundance is a parabola, which a solver can cross in one step.
    model = lv.Scheduled(lv.Community([0], 0), {"growth": lv.Schedule([0, 100], [-1, 1.3])})
    lowest = np.exp(-50 / 2.3)
    assert lv.simulate(model, 1, time=100, extinction_threshold=lowest * 1.01).final[0] == 0
    assert lv.simulate(model, 1, time=100, extinction_threshold=lowest * 0.99).final[0] > 1


def test_noise_is_ito_and_independent():
    model = lv.Community([0.1, 0.1], 0)
    runs = lv.ensemble(model, 1, time=4, noise=[0.5, 0.2], runs=4000, snapshots=2)
    logs, variance = runs.log_final, 4 * np.array([0.25, 0.04])
    assert (np.abs(logs.mean(axis=0) - (0.4 - variance / 2)) < 4 * np.sqrt(variance / 4000)).all()
    assert_allclose(logs.var(axis=0), variance, rtol=0.09)
    assert abs(np.corrcoef(logs.T)[0, 1]) < 0.06


@pytest.mark.usefixtures("optimised")
def test_noisy_logistic_growth_has_its_gamma_distribution():
    model = lv.Competition([1, 1], 10, alpha=0)
    final = lv.ensemble(model, 5, time=30, noise=0.6, runs=4000, snapshots=2).final
    shape, scale = 2 / 0.36 - 1, 10 * 0.36 / 2
    assert final.mean() == pytest.approx(shape * scale, rel=0.02)
    assert final.var() == pytest.approx(shape * scale**2, rel=0.08)


def test_unbounded_growth_names_the_species_and_the_time():
    # dn/dt = n (1 + n) from 1 blows up at ln 2.
    model = lv.Community([-1, 1], [[0, 0], [0, 1]], species=["moss", "weed"])
    with pytest.warns(RuntimeWarning, match="species weed grows without bound at t = 0.693"):
        run = lv.simulate(model, 1, time=2)
    assert np.isfinite(run.abundance[run.time < 0.69]).all()
    assert np.isnan(run.abundance[run.time > 0.7]).all()


def test_one_failed_member_stops_no_other():
    def final(mutualism):
        run = lv.simulate(lv.Competition([1, 1], alpha=-mutualism), [1, 1], time=100)
        return run.final, run.status

    finals, status = jax.jit(jax.vmap(final))(jnp.array([0.5, 2.0, 0.75]))
    assert status.ok.tolist() == [True, False, True]
    assert status.message[1].startswith("unbounded")
    assert_allclose(finals[::2], [[2, 2], [4, 4]], rtol=1e-6)


def test_an_undefined_rate_is_named():
    class Root(lv.Model):
        def f(self, t, n):
            return jnp.sqrt(3 - t) - n

    with pytest.warns(RuntimeWarning, match="undefined.* species 1 .* t = 3"):
        lv.simulate(Root(), 1, time=5)


@pytest.mark.parametrize(("adjoint", "derive"), [("reverse", jax.grad), ("forward", jax.jacfwd)])
def test_gradients_match_the_closed_form(adjoint, derive):
    def final(growth):
        model = lv.Competition([growth, 1], 50, alpha=0)
        return lv.simulate(model, [1, 0], time=4, snapshots=3, adjoint=adjoint).final[0]

    expected = (logistic(4, 1, 0.7 + 1e-6) - logistic(4, 1, 0.7 - 1e-6)) / 2e-6
    assert derive(final)(0.7) == pytest.approx(expected, rel=1e-5)


def test_new_values_need_no_compilation(compilations, unstored):
    lv.simulate(Allee(0.2), [0.5] * 7, time=1)
    assert compilations
    compilations.clear()
    lv.simulate(Allee(1), np.arange(7), time=3.5, tolerance=1e-5)
    assert not compilations


def test_float32_works_and_warns_of_a_tolerance_it_cannot_meet():
    with jax.enable_x64(False):
        final = lv.simulate(PAIR, [10, 10], time=200).final
        with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
            lv.simulate(PAIR, [10, 10], time=200, tolerance=1e-9)
    assert final.dtype == np.float32
    assert_allclose(final, [600 / 7, 200 / 7], rtol=1e-4)


def test_a_start_by_name_and_a_run_of_no_length():
    model = lv.PredatorPrey(1, 1, 1, 1, species=["hare", "lynx"])
    assert_allclose(lv.simulate(model, {"lynx": 2, "hare": 3}, time=0).final, [3, 2])


@pytest.mark.parametrize(
    ("initial", "options", "message"),
    [
        ([1, -1], {}, "zero or positive, but entry 2 is -1"),
        ([1, np.nan], {}, "finite"),
        ([1, 2, 3], {}, "list of 3, but there are 2 species"),
        ({"1": 1}, {}, "lacks 2"),
        (1, {"time": -1}, "time must be zero or positive"),
        (1, {"noise": 0.1}, "key must be"),
        (1, {"snapshots": 1e9}, "past the limit"),
        (1, {"snapshots": [0, 5]}, "at most 1"),
        (1, {"solver": "Tsit5"}, "diffrax solver"),
        (1, {"solver": diffrax.Euler()}, "Give a step"),
        (1, {"solver": diffrax.Tsit5(), "noise": 1}, "cannot integrate noise"),
        (1, {"disturbances": lv.Disturbance(1, factor=[1, 2, 3])}, "disturbance.factor is"),
    ],
)
def test_bad_input(initial, options, message):
    with pytest.raises(lv.InputError, match=message):
        lv.simulate(PAIR, initial, **{"time": 1, **options})


def test_the_default_solver_is_tsit5_between_steps_too():
    model = lv.PredatorPrey(1, 0.1, 0.5, 0.02)
    options = {"time": 20, "snapshots": 57, "step": 0.8}
    ours, theirs = (
        lv.simulate(model, [10, 5], solver=s, **options) for s in (None, diffrax.Tsit5())
    )
    assert_allclose(ours.abundance, theirs.abundance, rtol=1e-11)


def test_traced_snapshots_may_come_in_any_order():
    times = np.random.default_rng(0).uniform(0, 9, 20)

    @jax.jit
    def at(times):
        return lv.simulate(lv.Community([1.0], [[-1.0]]), [0.1], time=9, snapshots=times)

    run = at(times)
    assert_allclose(run.time, times)
    assert_allclose(run.abundance[:, 0], 1 / (1 + 9 * np.exp(-times)), rtol=1e-6)
