"""Typed equations, supplies and periods on the command line."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lvjax as lv


def finals(outcome):
    return np.array([run["abundance"] for run in outcome.json["runs"]])


def test_a_result_reruns_its_equations_and_a_parameter_is_swept(lvjax):
    line = 'run chemostat --set "sweep.D=[0.5, 0.9]" --set run.time=400 --json'
    first = finals(lvjax(f"{line} --out c.nc"))
    assert_allclose(first, [[2, 8], [10, 0]], atol=1e-6)
    assert_allclose(finals(lvjax("run c.nc --json")), first, rtol=1e-12)


def test_analyze_finds_the_washout(lvjax):
    found = lvjax("analyze chemostat --vary D 0.01 2 --json").json
    assert_allclose([row["abundance"] for row in found["equilibria"]], [[10, 0], [2, 8]])
    assert [(row["species"], row["value"]) for row in found["bifurcations"]] == [
        ("N", pytest.approx(5 / 6))
    ]


def test_a_period_repeats_formulas_and_schedules(lvjax):
    assert_allclose(
        finals(lvjax("run seasons --set run.time=100 --json")), [[0.311174, 0.468107]], 1e-5
    )
    Path("s.toml").write_text(
        'model = "community"\nperiod = 2\n[parameters]\ngrowth = [0]\ninteractions = 0\n'
        "[schedule]\nsupply = { time = [0, 1, 1], value = [3, 3, 0] }\n"
        "[initial]\nabundance = 0\n[run]\ntime = 20\n[sweep]\nperiod = [2, 4]\n"
    )
    assert_allclose(finals(lvjax("run s.toml --json")), [[30], [15]], rtol=1e-7)


def test_parameters_may_be_named_like_keys(lvjax):
    Path("s.toml").write_text(
        'model = "equations"\n[equations]\nN = "period * range + time"\n'
        "[parameters]\nperiod = 1\nrange = 2\ntime = 3\n[initial]\nabundance = 0\n[run]\ntime = 1\n"
    )
    assert_allclose(finals(lvjax("run s.toml --set period=5 --json --out s.nc")), [[13]])
    assert_allclose(finals(lvjax('run s.nc --set "sweep.period=[1, 2]" --json')), [[5], [7]])


def test_a_python_sweep_records_its_equations(lvjax):
    model = lv.Equations({"N": "s * (t < 1)"}, {"s": 1}, period=2)
    lv.sweep(model, 0, time=6, over={"s": [1, 2]}, out="p.nc")
    assert_allclose(finals(lvjax("run p.nc --json")), [[3], [6]], rtol=1e-7)


def test_who_remains_does_not_depend_on_units(lvjax):
    line = "run coexistence --set capacity.1=1e12 --set alpha.2.1=6e-11 --set alpha.1.2="
    assert "2 of 2 species remain" in lvjax(f"{line}5e9").out
    assert "1 of 2 species remain" in lvjax(f"{line}5e10").out


def test_equations_are_fitted_and_the_fit_runs_again(lvjax):
    times = np.arange(13.0)
    nutrient = 10 - 9 * np.exp(-0.3 * times)
    rows = "".join(f"{t},{r}\n" for t, r in zip(times, nutrient, strict=True))
    Path("tank.csv").write_text("day,nutrient\n" + rows)
    Path("m.toml").write_text(
        'model = "equations"\n[equations]\nR = "D * (S - R)"\n[parameters]\nD = 1\nS = 5\n'
    )
    found = lvjax("fit tank.csv --model m.toml --resamples 0 --starts 4 --json --out f.toml").json
    assert found["parameters"] == pytest.approx({"D": 0.3, "S": 10}, rel=1e-5)
    assert_allclose(finals(lvjax("run f.toml --json")), [[nutrient[-1]]], rtol=1e-5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run chemostat --set d=1", "Did you mean 'D'"),
        ("run chemostat --set equations.N=N*(R/(k+R)-D)", "character 7: Unknown name 'k'"),
        ("run chemostat --set equations.N=N*x", "not in space"),
        ("run chemostat --set species=['R']", "species must list"),
        ("run coexistence --set model=equations", "needs a table [equations]"),
        ("run coexistence --set equations.N=N", "Unknown key"),
        ("run seasons --set period=-1", "period must be positive"),
        ("run niche --set period=1", "takes no period"),
        ("fit synthetic-counts --model equations", "--model FILE.toml"),
    ],
)
def test_bad_input(lvjax, line, message):
    outcome = lvjax(line.replace("'", "\\'"))
    assert outcome.code == 2
    assert message in outcome.err
