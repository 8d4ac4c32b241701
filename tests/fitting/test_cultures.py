"""Many short cultures: the derivatives, the penalty, and the score."""

import os
import signal
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from synthetic import community, cultures, solved

import lvjax as lv
from lvjax.fitting._estimate import methods, shrinking

pytestmark = [
    pytest.mark.filterwarnings("ignore:The data do not determine"),
    pytest.mark.usefixtures("optimised"),
]
SPECIES = ["S1", "S2", "S3", "S4", "S5"]


@pytest.fixture(scope="module")
def truth():
    return community(5, np.random.default_rng(0))


@pytest.fixture(scope="module")
def table(truth):
    return cultures(*truth, 30, np.random.default_rng(1), noise=0.05)


@pytest.fixture(scope="module")
def found(table):
    return lv.fit(lv.Community, table, series="flask")


def forecast(model, table):
    """Observed and simulated by SciPy, after the inoculum, for the species in it."""
    growth, effect, pairs = np.array(model.growth), np.array(model.interactions), []
    for _, culture in table.groupby("flask"):
        counts = culture[SPECIES].to_numpy()
        path = solved(lambda t, n: growth + effect @ n, counts[0], culture["hour"])
        pairs += zip(counts[1:, counts[0] > 0].flat, path[1:, counts[0] > 0].flat, strict=True)
    return np.transpose(pairs)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (lv.Community, {"dose": ["u", "v"], "initial": "fitted", "error": "lognormal"}),
        (
            lv.Competition,
            {"fix": {"alpha.S1.S2": 0.3}, "bounds": {"capacity.S3": (0.1, 9), "harvest": (0, 1)}},
        ),
        (lv.Community, {"relative": True, "error": "lognormal"}),
    ],
)
def test_the_adjoint_agrees_with_finite_differences(table, model, options):
    rng = np.random.default_rng(2)
    table = table.assign(**{name: rng.random(len(table)) for name in options.get("dose", ())})
    events = {"time": [10, 20], "factor": [0.2, 1], "addition": [0, 0.05], "species": ["", "S2"]}
    stop = mock.Mock(side_effect=InterruptedError)
    with mock.patch.object(methods, "follow_penalty_path", stop), pytest.raises(InterruptedError):
        lv.fit(model, table, series="flask", events=events, **options)
    problem, x, *_ = shrinking._at_centre(stop.call_args.args[0])
    free = problem.unknowns.low < problem.unknowns.high
    x = x + free * rng.uniform(0, 0.05, x.shape)
    objective = problem.objective(1e-10, steps=100, gains=np.full(1, 0.3))
    with np.errstate(all="ignore"):
        for step in 1e-6 * free * rng.normal(size=(3, *x.shape)):
            below, here, above = (objective(x + sign * step, np.arange(1)) for sign in (-1, 0, 1))
            assert 4 * (here.gradient * step).sum() == pytest.approx(
                above.sse - below.sse, rel=1e-4
            )


def test_exact_cultures_give_the_truth_in_any_units(truth):
    table = cultures(*truth, 30, np.random.default_rng(1))
    table[SPECIES] *= 1e9
    found = lv.fit(
        lv.Competition, table.assign(hour=table["hour"] * 60), series="flask", resamples=0
    )
    growth, effect = truth
    assert (found.converged, found.initial_source) == (True, "observed")
    assert found.parameters["growth"] == pytest.approx(growth / 60, rel=1e-3)
    assert found.parameters["capacity"] == pytest.approx(-1e9 * growth / np.diag(effect), rel=1e-3)
    assert found.parameters["alpha"] == pytest.approx(effect / np.diag(effect)[:, None], abs=1e-3)


def test_noisy_cultures_forecast_new_ones_and_their_intervals_hold(truth, table, found):
    assert (found.method, found.converged, found.shrinkage > 0) == ("trajectory", True, True)
    observed, fitted = forecast(found.model, table)
    assert found.sse == pytest.approx(((observed - fitted) ** 2).sum(), rel=1e-3)
    assert (
        np.corrcoef(forecast(found.model, cultures(*truth, 20, np.random.default_rng(3))))[0, 1]
        > 0.99
    )
    low, high = np.moveaxis(found.intervals["interactions"], -1, 0)
    assert ((low < truth[1]) & (truth[1] < high)).mean() >= 0.8
    assert np.median(high - low) < 0.2


def test_the_score_is_that_of_fits_that_never_saw_the_cultures(table, found):
    fold, pairs, means = table["flask"] % 5, [], []
    long = table[table["hour"] > 0].melt(["hour", "flask"], SPECIES).query("value > 0")
    for number in range(5):
        options = {"series": "flask", "shrinkage": found.shrinkage, "resamples": 0}
        pairs += [
            forecast(
                lv.fit(lv.Community, table[fold != number], **options).model, table[fold == number]
            )
        ]
        kept, tested = long[long["flask"] % 5 != number], long[long["flask"] % 5 == number]
        mean = kept.groupby(["variable", "hour"])["value"].mean()
        means += [tested["value"] - tested.join(mean.rename("mean"), ["variable", "hour"])["mean"]]
    observed, predicted = np.concatenate(pairs, axis=1)
    assert found.score.counts == len(observed)
    assert found.score.model.error == pytest.approx(
        np.sqrt(np.mean((observed - predicted) ** 2)), rel=0.03
    )
    assert found.score.mean.error == pytest.approx(np.sqrt(np.mean(pd.concat(means) ** 2)))
    assert found.score.no_change.error == pytest.approx(np.sqrt(np.mean((observed - 0.01) ** 2)))


def test_a_model_that_loses_to_the_mean_says_so(table):
    # A rise and fall that is the same in any company is not what the model can do.
    shape = table["hour"].map({0: 0.01, 8: 1, 16: 0.1, 30: 1})
    table = table.assign(**{name: shape * (table[name] > 0) for name in SPECIES})
    with pytest.warns(RuntimeWarning, match="forecasts worse than the mean by species and time"):
        found = lv.fit(lv.Community, table, series="flask", resamples=0)
    assert "worse than the mean" in str(found)


def test_unbounded_curves_are_no_success(table, lvjax, tmp_path):
    table.to_csv(tmp_path / "t.csv", index=False)
    line = "fit t.csv --model community --series flask --method regression --resamples 0 --json"
    outcome = lvjax(f"{line} --fix interactions.S1.S1=5 --bound growth=0.3:")
    assert (outcome.code, outcome.json["converged"], outcome.json["sse"]) == (1, False, None)
    assert outcome.json["score"]["failed"] > 0
    assert "without bound" in outcome.err


@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_gives_the_best_so_far(table, found, lvjax, tmp_path, monkeypatch):
    refit, calls = shrinking._refit, []

    def interrupted(*arguments, **options):
        calls.append(arguments[1])
        if len(calls) == 7:
            os.kill(os.getpid(), signal.SIGINT)
        return refit(*arguments, **options)

    monkeypatch.setattr(shrinking, "_refit", interrupted)
    monkeypatch.setattr(shrinking, "parallel_map", map)
    table.to_csv(tmp_path / "t.csv", index=False)
    outcome = lvjax("fit t.csv --model community --series flask --json --out s.toml")
    result = outcome._replace(code=0).json
    assert (outcome.code, result["converged"], result["shrinkage"]) == (130, False, calls[0])
    assert found.sse < result["sse"] < result["score"]["mean"]["error"] ** 2 * found.score.counts
    assert result["correlations"]["pooled"] > 0.9
    assert "interrupted" in outcome.err
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_the_pictures_show_the_fit(found):
    image = lv.plots.interactions(found)
    assert np.array(image.images[0].get_array()) == pytest.approx(found.parameters["interactions"])
    sure = (found.samples["interactions"] < 0).mean(axis=0) >= 0.975
    assert {*zip(*image.lines[0].get_data(), strict=True)} == {
        *zip(*np.nonzero(sure.T), strict=True)
    }
    drawn = [np.array(line.get_data()) for line in lv.plots.forecasts(found).lines[:-1]]
    each = [np.corrcoef(points)[0, 1] for points in drawn]
    assert [*found.correlations.by_species.values()] == pytest.approx(each)
    assert found.score.model.r == pytest.approx(np.average(each, weights=[*map(np.size, drawn)]))
    assert found.correlations.pooled == pytest.approx(np.corrcoef(np.hstack(drawn))[0, 1])


def test_separate_files_fit_together(table, found, lvjax, tmp_path):
    alone = (table[SPECIES] > 0).sum(axis=1) == 1
    table[alone].melt(["hour", "flask"], SPECIES, "species").query("value > 0").to_csv(
        tmp_path / "mono.csv", index=False
    )
    table[~alone].to_csv(tmp_path / "mixed.tsv", sep="\t", index=False)
    line = f"--model community --series flask --shrinkage {found.shrinkage} --resamples 0 --json"
    both = lvjax(f"fit mixed.tsv mono.csv {line} --plot p.png").json
    assert (both["species"], len(both["series"])) == (SPECIES, 30)
    assert both["parameters"]["growth"] == pytest.approx(found.parameters["growth"], rel=0.01)


def test_too_much_is_refused_before_any_work(compilations):
    counts = np.random.default_rng(0).uniform(1, 2, (6, 3, 70))
    with pytest.raises(lv.InputError, match="70 species in a trajectory fit is past the limit"):
        lv.fit(lv.Competition, counts, time=[0, 1, 2])
    assert not compilations
