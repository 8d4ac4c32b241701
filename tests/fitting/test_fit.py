"""Fits, against the truth behind synthetic data, against SciPy, and against published optima."""

import csv
import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.stats import linregress, t

import lvjax as lv

pytestmark = pytest.mark.usefixtures("optimised")

TIME = np.array([0, 1, 2, 2.5, 3, 4, 5, 6.5, 8, 10, 12, 15, 19, 24])
TRUTH = np.array([0.9, 0.7, 300, 120, 1.4, 0.2])
GAUSE = "gause/gause_1934_science_f02_03.csv"


def solved(rate, start, time=TIME):
    span, accuracy = (time[0], time[-1]), {"rtol": 1e-11, "atol": 1e-13}
    return solve_ivp(lambda t, n: n * rate(t, n), span, start, "DOP853", time, **accuracy).y.T


def rivals(values, start, time=TIME):
    alpha = np.array([[1, values[4]], [values[5], 1]])
    return solved(lambda t, n: values[:2] * (1 - alpha @ n / values[2:4]), start, time)


def flat(parts):
    return np.array(
        [*parts["growth"], *parts["capacity"], parts["alpha"][0, 1], parts["alpha"][1, 0]]
    )


def noisy(seed=0):
    return rivals(TRUTH, [6, 4]) * np.random.default_rng(seed).lognormal(0, 0.03, (len(TIME), 2))


def test_exact_counts_give_the_truth_in_any_units():
    for unit, pace in ((1, 1), (1e9, 3600), (1e-6, 1e-3)):
        found = lv.fit(lv.Competition, unit * rivals(TRUTH, [6, 4]), time=pace * TIME, resamples=0)
        assert found.converged
        scale = [1 / pace, 1 / pace, unit, unit, 1, 1]
        assert flat(found.parameters) == pytest.approx(TRUTH * scale, rel=1e-5)
        later = found.predict(pace * np.array([30, 7]))
        expected = unit * rivals(TRUTH, [6, 4], np.array([0, 7, 30]))[:0:-1]
        assert later == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("error", "scale"), [("normal", np.asarray), ("lognormal", np.log)])
def test_the_optimum_and_its_spread_agree_with_scipy(error, scale):
    # Errors of one size on the fitted scale, as the linear intervals assume.
    noise = np.random.default_rng(1).normal(0, 0.01, (len(TIME), 2))
    exact = rivals(TRUTH, [6, 4])
    counts = exact * np.exp(noise) if error == "lognormal" else exact + 30 * noise
    counts[4, 1] = np.nan
    known = ~np.isnan(counts)
    reference = least_squares(
        lambda x: (scale(rivals(x, x[6:])) - scale(counts))[known], [*TRUTH, 6, 4], x_scale="jac"
    )
    found = lv.fit(lv.Competition, counts, time=TIME, error=error)
    assert (found.sse, found.missing) == (pytest.approx(2 * reference.cost, rel=1e-6), 1)
    assert [*flat(found.parameters), *found.initial[0]] == pytest.approx(reference.x, rel=1e-3)
    freedom = known.sum() - 8
    variance = np.diag(np.linalg.inv(reference.jac.T @ reference.jac)) * found.sse / freedom
    linear = 2 * t.ppf(0.975, freedom) * np.sqrt(variance[:6])
    assert np.ptp(flat(found.intervals), axis=1) == pytest.approx(linear, rel=0.3)


def test_regimes_are_the_shares_of_the_resamples():
    close = np.array([0.9, 0.7, 300, 120, 2.45, 0.3])
    counts = rivals(close, [6, 4]) * np.random.default_rng(3).lognormal(0, 0.03, (len(TIME), 2))
    found = lv.fit(
        lv.Competition, counts, time=TIME, error="lognormal", fix={"capacity": [300, 120]}
    )
    alpha = found.samples["alpha"]
    first, second = alpha[:, 0, 1] < 300 / 120, alpha[:, 1, 0] < 120 / 300
    assert 0.02 < (first & second).mean() < 0.98
    assert found.regimes["coexistence"] == pytest.approx((first & second).mean())
    assert found.regimes["2-wins"] == pytest.approx((~first & second).mean())


def test_fixed_and_bounded_parameters_agree_with_scipy():
    counts = noisy()
    fix = {"growth.a": 1.0, "initial.abundance.2": 5}
    bounds = {"capacity.b": (None, 110), "alpha.a.b": (1.6, 3), "alpha.b.a": "negative"}
    found = lv.fit(
        lv.Competition, counts, time=TIME, species=["a", "b"], fix=fix, bounds=bounds, resamples=50
    )
    reference = least_squares(
        lambda x: (rivals(np.append(1.0, x), [x[5], 5]) - counts).ravel(),
        [0.7, 300, 100, 2, -0.01, 6],
        bounds=([0, 1, 1, 1.6, -np.inf, 0], [9, 1e4, 110, 3, 0, 99]),
        x_scale="jac",
    )
    assert found.sse == pytest.approx(2 * reference.cost, rel=1e-5)
    assert found.initial[0, 1] == pytest.approx(5)
    assert (found.samples["growth"][:, 0] == 1).all()
    assert found.samples["alpha"][:, 1, 0].max() <= 0
    assert found.samples["alpha"][:, 0, 1].min() >= 1.6


def test_monocultures_say_nothing_of_competition_until_a_mixture_joins():
    starts = {"both": [6, 4], "first": [3, 0], "second": [0, 9]}
    counts = np.array([rivals(TRUTH, start) for start in starts.values()])
    found = lv.fit(lv.Competition, counts, time=TIME, series=list(starts), resamples=0)
    assert flat(found.parameters) == pytest.approx(TRUTH, rel=1e-5)
    assert found.initial == pytest.approx(np.array([*starts.values()]), rel=1e-5)
    counts[0] = rivals(TRUTH, [20, 0])
    with pytest.warns(RuntimeWarning, match="do not determine alpha.1.2, alpha.2.1"):
        found = lv.fit(lv.Competition, counts, time=TIME, resamples=20)
    assert found.regimes is None
    assert np.isnan(found.intervals["alpha"][0, 1]).all()
    assert flat(found.parameters)[:4] == pytest.approx(TRUTH[:4], rel=1e-5)


def test_a_stray_zero_is_a_count_under_normal_error_and_a_slip_under_lognormal():
    zero, gap = noisy(), noisy()
    zero[1, 1], gap[1, 1] = 0, np.nan
    for error in ("normal", "lognormal"):
        one, other = (
            lv.fit(lv.Competition, each, time=TIME, error=error, resamples=0, starts=8)
            for each in (zero, gap)
        )
        assert (one.zeros, one.counts) == (1, 28 - (error == "lognormal"))
        assert (one.sse == pytest.approx(other.sse)) == (error == "lognormal")


class Exponential(lv.Model):
    rate: float

    def f(self, t, n):
        return self.rate * jnp.ones_like(n)


def test_a_users_model_gives_students_interval_even_in_float32():
    counts = np.exp(-0.03 * TIME + np.random.default_rng(0).normal(0, 0.1, len(TIME)))
    line = linregress(TIME, np.log(counts))
    with jax.enable_x64(False):
        found = lv.fit(Exponential, counts, time=TIME, error="lognormal", resamples=4000)
    assert found.parameters["rate"] == pytest.approx(line.slope, rel=1e-7)
    half = t.ppf(0.975, len(TIME) - 2) * line.stderr
    assert found.intervals["rate"] - line.slope == pytest.approx([-half, half], rel=0.1)


def test_doses_hold_until_the_next_time(lvjax, tmp_path):
    growth, effect = np.array([0.8, 0.6]), np.array([[-0.01, -0.004], [0.002, -0.02]])
    susceptibility, dose = np.array([-1.5, 0.2]), 1.0 * ((TIME >= 6.5) & (TIME < 10))
    counts = solved(lambda t, n: growth + effect @ n + susceptibility * (6.5 <= t < 10), [2, 3])
    table = {"day": TIME, "a": counts[:, 0], "b": counts[:, 1], "drug": dose}
    pd.DataFrame(table).to_csv(tmp_path / "d.csv")
    line = "fit d.csv --model community --dose drug --resamples 0 --out s.toml --json"
    found = lvjax(line).json["parameters"]
    assert found["susceptibility"] == pytest.approx(susceptibility, rel=1e-5)
    assert np.array(found["interactions"]) == pytest.approx(effect, rel=1e-4)
    replay = lvjax("run s.toml --set run.time=12 --json").json["runs"][0]["abundance"]
    assert replay == pytest.approx(counts[10], rel=1e-4)


def test_gauses_optimum_from_another_seed(lvjax, data):
    """The experiment `fits/gause` finds it, and two more, from the default seed."""
    options = "--where Treatment=Mixture --seed 71 --resamples 0 --json"
    found = lvjax(f"fit {data / GAUSE} --model competition {options}").json
    assert found["sse"] == pytest.approx(3874.22, rel=3e-5)
    assert found["parameters"]["growth"] == pytest.approx([1.735, 0.8104], rel=1e-3)


def test_odd_names_stay_text_and_the_scenario_is_accepted(lvjax, tmp_path):
    names = ["=SUM(A1)", "$x^$"]
    pd.DataFrame(noisy(), pd.Index(TIME, name="day"), names).to_csv(tmp_path / "d.csv")
    line = "fit d.csv --model competition --resamples 40"
    found = lvjax(f"{line} --out s.toml --plot p.svg --json").json
    assert found["species"] == tomllib.loads((tmp_path / "s.toml").read_text())["species"] == names
    assert "$x^$" in (tmp_path / "p.svg").read_text()
    assert lvjax("analyze s.toml --json").json["regime"] == "coexistence"
    replay = lvjax("run s.toml --json").json["runs"][0]["abundance"]
    assert replay == pytest.approx(rivals(TRUTH, [6, 4])[-1], rel=0.05)
    assert lvjax(f"{line} --out e.csv").code == 0
    rows = list(csv.DictReader((tmp_path / "e.csv").open()))
    assert rows[0]["species"] == "'=SUM(A1)"
    assert float(rows[0]["estimate"]) == found["parameters"]["growth"][0]

    assert "would replace the data" in lvjax(f"{line} --out d.csv --overwrite").err
    edited = (tmp_path / "s.toml").read_text() + "# mine\n"
    (tmp_path / "s.toml").write_text(edited)
    assert "--overwrite" in lvjax(f"{line} --out s.toml").err
    assert (tmp_path / "s.toml").read_text() == edited


def test_a_run_that_was_saved_is_fitted_back(lvjax):
    names = """--set 'species=["=a", "b"]' --set run.snapshots=15 --set run.time=20"""
    assert lvjax(f"run coexistence {names} --out r.csv").code == 0
    found = lvjax("fit r.csv --model competition --resamples 0 --json").json
    assert found["species"] == ["=a", "b"]
    assert found["parameters"]["capacity"] == pytest.approx([100, 80], rel=1e-3)


def test_a_fit_that_does_not_converge_says_so(lvjax, monkeypatch):
    from lvjax.fitting._estimate import search

    descend = search.levenberg_marquardt
    monkeypatch.setattr(
        search, "levenberg_marquardt", lambda *a, **k: descend(*a, **k | {"steps": 1})
    )
    outcome = lvjax("fit synthetic-counts --model competition --json")
    assert (outcome.code, outcome.json["converged"], outcome.json["regimes"]) == (1, False, None)
    assert "did not converge" in outcome.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": noisy()[:4], "time": TIME[:4]}, "8 counts cannot determine 6 parameters and 2"),
        ({"data": -noisy()}, "row 0.* No count can be negative"),
        ({"time": TIME[1:]}, "there are 14 rows"),
        ({"time": None}, "time=, the array of times"),
        ({"data": "counts.csv"}, "read_table"),
        ({"model": "competition"}, "lvjax.Competition"),
        ({"model": lv.PredatorPrey, "data": np.ones((14, 3))}, "2 species, but the data have 3"),
        ({"fix": {"capcity": 1}}, "Did you mean 'capacity'"),
        ({"fix": {"capacity": -1}}, "capacity must be"),
        ({"bounds": {"growth": (2, 1)}}, "low must be less"),
        ({"bounds": {"capacity": "negative"}}, "is positive in this model"),
        ({"error": "poisson"}, "Unknown error model"),
        ({"dose": TIME}, "no parameter named dose"),
        ({"method": "regression"}, "community model only"),
        ({"resamples": 10**9}, "resamples"),
    ],
)
def test_bad_input_is_refused_before_compiling(options, message, compilations):
    with pytest.raises(lv.InputError, match=message):
        lv.fit(**{"model": lv.Competition, "data": noisy(), "time": TIME} | options)
    assert not compilations
