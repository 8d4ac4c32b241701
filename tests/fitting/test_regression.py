import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import lvjax as lv

pytestmark = pytest.mark.usefixtures("optimised")


def test_ridge_solves_the_penalised_least_squares():
    rng = np.random.default_rng(0)
    abundance, dose, rates = rng.random((30, 3)), rng.random(30), rng.normal(size=(30, 3))
    rates[:5, 1] = np.nan
    found = lv.ridge(abundance, rates, dose=dose, penalties=[2, 3, 0.5])
    table = np.column_stack([found.interactions, found.growth, found.susceptibility])
    design = np.column_stack([abundance, np.ones(30), dose])
    for row, rate in zip(table, rates.T, strict=True):
        known = ~np.isnan(rate)
        matrix = np.vstack([design[known], np.diag(np.sqrt([2, 2, 2, 3, 0.5]))])
        assert row == pytest.approx(np.linalg.lstsq(matrix, np.append(rate[known], [0] * 5))[0])


def test_cross_validation_shrinks_noise_and_keeps_signal():
    rng = np.random.default_rng(1)
    abundance, effect = rng.random((60, 8)), rng.normal(size=(8, 8))
    series, noise = np.arange(60) // 10, rng.normal(size=(60, 8))
    kept = lv.ridge(abundance, 1 + abundance @ effect.T + 1e-3 * noise, series=series)
    assert kept.interactions == pytest.approx(effect, abs=0.01)
    free = lv.ridge(abundance, noise, penalties=[0, 0, 0]).interactions
    assert np.std(lv.ridge(abundance, noise, series=series).interactions) < np.std(free) / 5


@pytest.mark.filterwarnings("ignore:The data do not determine")
@pytest.mark.parametrize("method", ["regression", None])
def test_many_species_are_recovered_and_forecast(method):
    rng = np.random.default_rng(2)
    growth, time = rng.uniform(0.5, 1, 9), np.linspace(0, 6, 31)
    effect = -np.eye(9) + rng.normal(0, 0.1, (9, 9))
    counts = np.array(
        [
            solve_ivp(lambda t, n: n * (growth + effect @ n), (0, 6), n, t_eval=time, rtol=1e-9).y.T
            for n in rng.lognormal(-1.5, 1, (6, 9))
        ]
    )
    options = {"time": time, "resamples": 20, "fix": {"growth.1": growth[0]}}
    found = lv.fit(lv.Community, counts, method=method, **options)
    assert (found.method, len(found.penalties)) == (method or "trajectory", 3)
    assert found.parameters["interactions"] == pytest.approx(effect, abs=0.03)
    logs = np.log(counts)
    assert found.held_out.no_change_error == pytest.approx(
        np.sqrt(np.mean((logs[:, 1:] - logs[:, :1]) ** 2))
    )
    assert found.held_out.no_change_step_error == pytest.approx(
        np.sqrt(np.mean(np.diff(logs, axis=1) ** 2))
    )
    assert found.held_out.error < 0.02


def test_held_out_mice_are_forecast_better_than_by_no_change(lvjax, data):
    path = data / "stein2013" / "raw_data.csv"
    options = "--transpose --series ID --dose 'Clindamycin signal' --resamples 10 --json"
    found = lvjax(f"fit {path} --model community {options}").json
    taxa = pd.read_csv(path, header=None, index_col=0).iloc[4:15]
    assert (found["species"], found["zeros"]) == (list(taxa.index), (taxa == 0).sum().sum())
    assert found["held_out"]["error"] < 0.8 * found["held_out"]["no_change_error"]
