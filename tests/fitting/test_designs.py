"""Events, doses, gaps and shares, against the truth behind exact synthetic counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from synthetic import TRUTH, flat, rivals, solved

import lvjax as lv
from lvjax.fitting._study.frames import arrange
from lvjax.fitting._study.undeclared import find_dilutions
from lvjax.tables import StatedRoles

pytestmark = pytest.mark.usefixtures("optimised")

DAYS = np.arange(13.0)
QUICK = {"resamples": 0, "starts": 8}


def frame(counts, time=DAYS):
    return pd.DataFrame(counts, columns=["A", "B"]).assign(day=time)


def diluted(times):
    return dict.fromkeys(times, lambda n: n / 20)


@pytest.mark.parametrize("times", [(4, 8), (3.5, 8.25)])
def test_declared_dilutions_give_the_truth_and_are_replayed(lvjax, tmp_path, times):
    counts = solved(rivals, [2, 6], DAYS, diluted(times))
    frame(counts).to_csv(tmp_path / "t.csv", index=False)
    pd.DataFrame({"time": times, "factor": 0.05}).to_csv(tmp_path / "e.csv", index=False)
    line = "fit t.csv --model competition --events e.csv --resamples 0 --starts 8"
    outcome = lvjax(f"{line} --out s.toml --json")
    found = {name: np.array(value) for name, value in outcome.json["parameters"].items()}
    assert (flat(found), outcome.err.count("warning")) == (pytest.approx(TRUTH, rel=1e-4), 0)
    assert lvjax("run s.toml --json").json["runs"][0]["abundance"] == pytest.approx(
        counts[-1], rel=1e-4
    )


def test_a_removal_takes_a_fixed_number_or_all():
    def removal(amount):
        return lambda n: np.maximum(n - [0, amount], 0)

    counts = solved(rivals, [2, 6], DAYS, {3.5: removal(10), 9.5: removal(500)})
    events = {"time": [3.5, 9.5], "species": "B", "addition": [-10, -500]}
    found = lv.fit(lv.Competition, frame(counts), events=events, **QUICK)
    assert found.predict(DAYS) == pytest.approx(counts, rel=1e-4)


def test_only_the_initial_abundances_are_left_to_fit():
    counts = solved(rivals, [2, 6], DAYS)
    known = lv.fit(lv.Competition, frame(counts), **QUICK).parameters
    found = lv.fit(lv.Competition, frame(counts), fix=known, **QUICK)
    assert found.initial[0] == pytest.approx([2, 6], rel=1e-4)
    with pytest.raises(lv.InputError, match=r"Unknown series 'q'\. There is no name to choose"):
        found.predict([1], "q")


def test_counts_that_were_made_after_each_dilution():
    counts = solved(rivals, [2, 6], DAYS, diluted((4, 8)))
    counts[[4, 8]] /= 20
    found = lv.fit(lv.Competition, frame(counts), events={"time": [4, 8], "factor": 0.05}, **QUICK)
    assert flat(found.parameters) == pytest.approx(TRUTH, rel=1e-4)
    assert "after the event at 4, after the event at 8" in str(found)


def test_an_introduction_is_given_or_estimated_or_noticed():
    counts = solved(rivals, [2, 0], DAYS, {2.5: lambda n: n + np.array([0, 7])})
    events = {"time": 2.5, "species": "B"}
    for given in (events | {"addition": 7}, events):
        found = lv.fit(lv.Competition, frame(counts), events=given, **QUICK)
        assert flat(found.parameters) == pytest.approx(TRUTH, rel=1e-4)
        assert found.predict([2, 2.5001])[:, 1] == pytest.approx([0, 7], rel=1e-3)
    with pytest.warns(RuntimeWarning, match="added late.*B at time 3"):
        found = lv.fit(lv.Competition, frame(counts), **QUICK)
    assert flat(found.parameters) == pytest.approx(TRUTH, rel=0.15)


def test_an_undeclared_dilution_is_noticed():
    with pytest.warns(RuntimeWarning, match="fall together after time 4, 8"):
        found = lv.fit(
            lv.Competition, frame(solved(rivals, [2, 6], DAYS, diluted((4, 8)))), **QUICK
        )
    assert flat(found.parameters) == pytest.approx(TRUTH, rel=1e-4)


@pytest.mark.parametrize("method", ["trajectory", "regression"])
def test_two_doses_have_their_own_windows(lvjax, tmp_path, method):
    growth, effect = np.array([0.8, 0.6]), np.array([[-0.01, -0.004], [0.002, -0.02]])
    response, time = np.array([[-1.5, 0.1], [0.2, -0.7]]), np.linspace(0, 12, 61)

    def rate(t, n):
        return growth + effect @ n + response @ [3 < t < 5, 2 * (4 < t < 9)]

    counts = solved(rate, [2, 3], time)
    frame(counts, time).to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "e.csv").write_text("time,end,dose,level\n3,5,amp,1\n4,9,tet,2\n")
    line = f"fit t.csv --model community --events e.csv --method {method} --starts 4 --resamples 0"
    found = lvjax(f"{line} --bound susceptibility.A.amp=negative --out s.toml --json").json
    assert found["doses"] == ["amp", "tet"]
    assert np.array(found["parameters"]["susceptibility"]) == pytest.approx(response, abs=0.01)
    assert lvjax("run s.toml --json").json["runs"][0]["abundance"] == pytest.approx(
        counts[-1], rel=0.01
    )


def test_a_species_that_was_not_counted_is_still_there():
    counts = np.array([solved(rivals, start, DAYS) for start in ([2, 6], [2, 30], [9, 1])])
    counts[1, :, 1] = np.nan
    found = lv.fit(lv.Competition, counts, time=DAYS, **QUICK)
    assert flat(found.parameters) == pytest.approx(TRUTH, rel=1e-4)
    assert found.initial[1] == pytest.approx([2, 30], rel=1e-4)


def test_a_typed_chemostat_with_a_pump_and_an_unseen_nutrient():
    equations = {"R": "D * (S - R) - m * R * N / (2 + R)", "N": "N * (m * R / (2 + R) - D)"}
    pump = np.where(DAYS < 6, 0.2, 0.6)

    def rate(t, n):
        flow, uptake = 0.2 if t < 6 else 0.6, 1.3 * n[0] / (2 + n[0])
        return np.array([(flow * (10 - n[0]) - uptake * n[1]) / n[0], uptake - flow])

    table = {"day": DAYS, "N": solved(rate, [5, 0.1], DAYS)[:, 1], "D": pump}
    model = lv.Equations(equations, {"D": 1, "S": 4, "m": 0.7})
    found = lv.fit(model, table, dose="D", fix={"initial.abundance.R": 5}, starts=2, resamples=0)
    assert found.parameters == pytest.approx({"S": 10, "m": 1.3}, rel=1e-4)
    assert found.initial[0] == pytest.approx([5, 0.1], rel=1e-4)


def test_typed_equations_keep_their_names_when_the_counts_are_an_array():
    model = lv.Equations({"yeast": "r * yeast"}, {"r": 0.1})
    found = lv.fit(model, 3 * np.exp(0.2 * DAYS)[:, None], time=DAYS, starts=1, resamples=0)
    assert found.species == ("yeast",)
    assert found.parameters == pytest.approx({"r": 0.2}, rel=1e-4)


def test_normal_error_takes_negative_readings():
    counts = solved(rivals, [0.2, 0.6], DAYS) + np.random.default_rng(5).normal(0, 1, (13, 2))
    assert counts.min() < 0
    found = lv.fit(lv.Competition, counts, time=DAYS, error="normal", **QUICK)
    assert found.sse == pytest.approx(((found.predict(DAYS) - counts) ** 2).sum(), rel=1e-5)
    assert found.sse < ((solved(rivals, [0.2, 0.6], DAYS) - counts) ** 2).sum()


def test_shares_are_seen_and_what_they_hide_is_said():
    counts = solved(rivals, [2, 6], DAYS)
    shares = 100 * counts / counts.sum(axis=1, keepdims=True)
    with pytest.warns(RuntimeWarning, match="do not determine"):
        found = lv.fit(lv.Competition, frame(shares), **QUICK)
    path = found.predict(DAYS)
    assert 100 * path / path.sum(axis=1, keepdims=True) == pytest.approx(shares, rel=2e-3)
    assert found.relative
    assert {"capacity.A", "capacity.B", "growth.A"} <= set(found.undetermined)
    totals = lv.fit(lv.Competition, frame(shares), total=counts.sum(axis=1), **QUICK)
    assert (flat(totals.parameters), totals.relative) == (pytest.approx(TRUTH, rel=1e-4), False)


class Exponential(lv.Model):
    rate: jax.Array

    def f(self, t, n):
        return self.rate * jnp.ones_like(n)


@pytest.mark.parametrize("error", ["normal", "lognormal", "negative-binomial"])
def test_the_likelihood_and_its_maximum_agree_with_scipy(error):
    from scipy import optimize, stats

    rng = np.random.default_rng(0)
    counts = 1.0 * rng.poisson(rng.gamma(10, 30 * np.exp(-0.4 * DAYS)))
    counts[counts < 6] *= error != "lognormal"
    limit = {"detection_limit": 6} if error == "lognormal" else {}
    found = lv.fit(Exponential, counts, time=DAYS, error=error, **limit, **QUICK)
    name = "dispersion" if found.deviation is None else "deviation"

    def exact(x, size):
        mean = np.exp(x[1] + x[0] * DAYS)
        if error == "normal":
            return stats.norm(mean, size).logpdf(counts).sum()
        if error == "negative-binomial":
            return stats.nbinom(1 / size, 1 / (1 + size * mean)).logpmf(counts).sum()
        law = stats.lognorm(size, scale=mean)
        return np.where(counts > 0, law.logpdf(counts), law.logcdf(6)).sum()

    def ours(x, size):
        return found.log_likelihood({"rate": x[0]}, initial=jnp.exp(x[1:]), **{name: size})

    x, size = np.array([-0.35, 5.5]), 20.0 if error == "normal" else 0.4
    value, slope = jax.jit(jax.value_and_grad(ours))(x, size)
    assert value == pytest.approx(exact(x, size))
    assert slope == pytest.approx(optimize.approx_fprime(x, exact, 1e-7, size), rel=1e-4)
    best = optimize.minimize(lambda x: -exact(x, getattr(found, name)), x, method="Nelder-Mead").x
    assert [found.parameters["rate"], np.log(found.initial[0, 0])] == pytest.approx(best, abs=2e-3)


def test_reads_and_totals_from_their_own_files(lvjax, tmp_path):
    rng, counts = np.random.default_rng(0), solved(rivals, [2, 6], DAYS)
    reads = rng.poisson(counts / counts.sum(axis=1)[:, None] * rng.uniform(1e6, 5e6, (13, 1)))
    names = [f"s{i}" for i in range(13)]
    pd.DataFrame(reads.T, pd.Index(["A", "B"], name="#OTU ID"), names).to_csv(
        tmp_path / "c.tsv", sep="\t"
    )
    pd.DataFrame({"sample": names, "day": DAYS})[::-1].to_csv(tmp_path / "m.csv", index=False)
    totals = 1e8 * counts.sum(axis=1)[:, None] * rng.lognormal(0, 0.002, (13, 2))
    pd.DataFrame(totals, columns=["qpcr1", "qpcr2"]).to_csv(tmp_path / "q.csv", index=False)
    line = "fit c.tsv --metadata m.csv q.csv --model competition --starts 8 --resamples 40 --json"
    found = lvjax(line).json
    assert (found["error"], found["relative"]) == ("negative-binomial", False)
    estimates, ends = (
        {k: np.array(v) for k, v in found[each].items()} for each in ("parameters", "intervals")
    )
    assert flat(estimates) / [1, 1, 1e8, 1e8, 1, 1] == pytest.approx(TRUTH, rel=0.05)
    assert (np.ptp(flat(ends), axis=1) < 0.2 * flat(estimates)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": {"time": [4], "factr": [0.1]}}, "'factr' has no role"),
        ({"events": {"time": [4], "species": ["C"], "addition": [1]}}, "Unknown species"),
        ({"events": {"time": [4], "species": ["B"]}}, "already there"),
        ({"events": {"time": [4], "factor": [-1]}}, "must be zero or more"),
        ({"events": {"time": [4], "dilution factor": [20]}}, "the share that is kept"),
        ({"error": "negative-binomial"}, "whole numbers"),
        ({"error": "normal", "detection_limit": 1}, "for lognormal error"),
        ({"initial": "first"}, "Unknown initial"),
        ({"shrinkage": -1}, "shrinkage must be"),
        ({"relative": True, "species": ["A"]}, "single species"),
        ({"model": lv.Community, "relative": True, "method": "regression"}, "needs abundances"),
    ],
)
def test_bad_designs_are_refused_before_compiling(options, message, compilations):
    with pytest.raises(lv.InputError, match=message):
        lv.fit(**{"model": lv.Competition, "data": frame(solved(rivals, [2, 6], DAYS))} | options)
    assert not compilations


def test_chance_falls_in_a_monoculture_are_no_dilutions():
    def share_diluted(noise, events=()):
        exact = solved(lambda t, n: 1 - n / 100, [5], DAYS, events)[:, 0]
        draws = np.random.default_rng(0).lognormal(0, noise, (100, len(DAYS)))
        roles = StatedRoles(**dict.fromkeys(StatedRoles._fields))
        tables = ({"day": DAYS, "n": exact * each} for each in draws)
        return np.mean([bool(find_dilutions(arrange(table, roles, None)[0])) for table in tables])

    assert share_diluted(0.5) <= 0.02
    assert share_diluted(0.1, diluted([6])) >= 0.95


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data do not determine")
def test_a_score_is_not_flattered_by_species_of_different_size():
    """Both species are at rest, so there is nothing to forecast but their sizes."""
    time = np.arange(80.0)
    counts = [1000, 10] * np.random.default_rng(1).lognormal(0, 0.1, (len(time), 2))
    found = lv.fit(lv.Competition, counts, time=time, error="lognormal", fix={"alpha": 0}, **QUICK)
    assert found.correlations.pooled > 0.98
    assert not found.score.model.r > 0.5 and "0.99" not in str(found).partition("Forecasts")[2]
