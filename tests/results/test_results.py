import csv
import errno
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import lvjax as lv

SWEPT = "run coexistence --set alpha=0 --set sweep.capacity.1=[20,50] --set run.time=5"
NICHE = (
    "run niche --set initial.founders=20 --set run.time=3000 --set run.max_species=32 "
    "--set run.snapshots=4 --set run.runs=2 --set sweep.strength=[0.1,2]"
)


def logistic(time, capacity):
    return capacity / (1 + (capacity / 10 - 1) * np.exp(-time))


def test_netcdf_opens_in_plain_xarray(lvjax):
    lvjax(f"{SWEPT} --set initial.abundance.2=0 --set run.seed=7 --out r.nc")
    data = xr.load_dataset("r.nc")
    assert data.abundance.dims == ("capacity.1", "run", "time", "species")
    first = data.abundance.sel({"capacity.1": 50, "species": "1", "run": 0})
    assert_allclose(first, logistic(first.time, 50), rtol=1e-6)
    assert (data.final.sel(species="2") == 0).all()
    assert not np.isinf(data.log_abundance).any()
    assert (data.format_version, data.seed, data.lvjax_version) == (1, 7, lv.__version__)


def test_csv_is_tidy(lvjax):
    lvjax(f"{SWEPT} --out r.csv")
    table = pd.read_csv("r.csv")
    assert len(table) == 2 * 201 * 2
    first = table[table.species == 1]
    assert_allclose(first.abundance, logistic(first.time, first["capacity.1"]), rtol=1e-6)


def test_a_result_holds_all_that_is_needed_to_run_it_again(lvjax):
    Path("a.csv").write_text(",b.1,a\na,0.2,1\nb.1,1,0.3\n")
    line = "run coexistence --set alpha=a.csv --set growth.b.1=2 --set sweep.capacity.a=[90,99]"
    first = lvjax(f"{line} --out r.nc --json").json
    os.remove("a.csv")
    Path("again.toml").write_text(xr.load_dataset("r.nc").scenario)
    assert lvjax("run again.toml --out r.nc --json").json == first


def test_the_forms_of_a_niche_result_agree(lvjax):
    runs = lvjax(f"{NICHE} --json --out r.nc --plot r.png").json["runs"]
    assert "mean richness" in lvjax(f"{NICHE} --out r.csv").out
    data, table = xr.load_dataset("r.nc"), pd.read_csv("r.csv")
    # At a strength of 2, not even a lone species stays above the threshold.
    assert [bool(run["position"]) for run in runs] == [True, True, False, False]
    for run in runs:
        member = data.sel(strength=run["at"]["strength"], run=run["replicate"])
        rows = table[(table.run == run["run"]) & (table.time == 3000)]
        assert len(rows) == max(run["richness"], 1)
        assert member.snapshot_richness.values[[0, -1]].tolist() == [20, run["richness"]]
        assert_array_equal(member.position.dropna("slot"), run["position"])
        assert_allclose(rows.abundance.dropna(), run["abundance"], rtol=1e-12)


@pytest.mark.parametrize("name", ["r.nc", "r.csv"])
def test_only_the_same_scenario_replaces_a_result_unasked(lvjax, name):
    assert lvjax(f"run coexistence --out {name}").code == 0
    assert lvjax(f"run coexistence --set run.time=200.0 --out {name}").code == 0
    before = Path(name).read_bytes()
    refused = lvjax(f"run coexistence --set run.time=9 --out {name}")
    assert (refused.code, Path(name).read_bytes()) == (2, before)
    assert "another scenario" in refused.err
    assert lvjax(f"run coexistence --set run.time=9 --out {name} --overwrite").code == 0
    assert Path(name).read_bytes() != before
    Path(name).write_text("field notes")
    assert "not a result of lvjax" in lvjax(f"run coexistence --out {name}").err


@pytest.mark.parametrize("name", ["r.nc", "r.csv"])
def test_a_full_disk_leaves_the_old_file(lvjax, monkeypatch, name):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path(name).write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    outcome = lvjax(f"run coexistence --out {name} --overwrite")
    assert (outcome.code, Path(name).read_text()) == (2, "old")
    assert sorted(os.listdir()) == [name, f"{name}.partial"]
    assert "no space left" in outcome.err
    assert "85.7143" in outcome.out


def test_names_stay_text(lvjax):
    names = r"""--set 'species=["=1+1", "_$\\nope{$\u001b[2J"]'"""
    outcome = lvjax(f"run coexistence {names} --out r.csv --plot r.svg")
    assert outcome.code == 0
    assert "\x1b" not in outcome.out
    assert r"_$\nope{$" in Path("r.svg").read_text()
    with open("r.csv", newline="") as file:
        assert next(csv.DictReader(file))["species"] == "'=1+1"


def test_pictures_draw_the_data_on_the_callers_axes():
    left, right = Figure().subplots(1, 2)
    run = lv.simulate(lv.Competition([1, 0.8], alpha=0.5), [0.1, 0.2], time=5)
    assert lv.plots.time_series(run, ax=left) is left
    assert_allclose(left.lines[1].get_ydata(), run.abundance[:, 1])
    residents = lv.Residents(0, *np.array([[0.2, 0], [20, 0], [0.1, 0], [1, 0]]))
    lv.plots.community(residents, lv.Niche(lv.kernels.Exponential(0.1)), ax=right)
    assert right.lines[0].get_xydata().tolist() == [[0.2, 20]]
    assert right.patches[0].get_width() == pytest.approx(0.2 * np.log(2), abs=1e-6)
