"""Scenarios and results that a release wrote still open, whole. Never rewrite those files."""

import json
import shutil
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

RELEASED = Path(__file__).parent / "released"
SCENARIOS = sorted(RELEASED.glob("*/*.toml"))
PROSE = {"notes", "permanent_reason"}


def assert_holds(new, old):
    """A later release may add fields and change its words, and its solver may err otherwise."""
    if isinstance(old, dict):
        for name in old.keys() - PROSE:
            assert_holds(new[name], old[name])
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == (pytest.approx(old, rel=0.01) if isinstance(old, float) else old)


def assert_table_holds(new, old):
    stored = pd.read_csv(old)
    pd.testing.assert_frame_equal(pd.read_csv(new)[list(stored)], stored, rtol=0.01)


@pytest.mark.parametrize("path", SCENARIOS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_scenario_and_its_result_run_again(path, lvjax):
    shutil.copytree(path.parent, ".", dirs_exist_ok=True)
    old = json.loads(path.with_suffix(".json").read_text())
    assert_holds(lvjax(f"run {path.stem}.nc --json").json, old)
    # With no --overwrite, this also shows that the file is known as this scenario's.
    assert_holds(lvjax(f"run {path.name} --out {path.stem}.nc --json").json, old)
    stored, new = xr.load_dataset(path.with_suffix(".nc")), xr.load_dataset(f"{path.stem}.nc")
    xr.testing.assert_allclose(new[list(stored)], stored, rtol=0.01)
    if (table := path.with_suffix(".csv")).exists():
        assert lvjax(f"run {path.name} --out {table.name}").code == 0
        assert_table_holds(table.name, table)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_fit_knows_its_own_files_and_writes_them_again(lvjax):
    folder = RELEASED / "2"
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    line = "fit synthetic-counts --model competition --error lognormal --resamples 0 --json"
    old = json.loads(Path("fit.json").read_text())
    # The release pooled the species for each r, which flattered it. The model's is still given.
    pooled, *_ = [old["score"][each].pop("r") for each in ("model", "mean", "no_change")]
    for name in ("fitted.toml", "estimates.csv"):
        new = lvjax(f"{line} --out {name}").json
        assert_holds(new, old | {"correlations": {"pooled": pooled}})
    assert_holds(*(tomllib.loads((each / "fitted.toml").read_text()) for each in (Path(), folder)))
    assert_table_holds("estimates.csv", folder / "estimates.csv")


@pytest.mark.slow
def test_an_analysis_keeps_its_fields(lvjax):
    shutil.copytree(RELEASED / "2", ".", dirs_exist_ok=True)
    new = lvjax("analyze fitted.toml --vary capacity.hare 100 2000 --json").json
    assert_holds(new, json.loads(Path("analysis.json").read_text()))
