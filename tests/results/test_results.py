import csv
import errno
import os
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import lvjax as lv
from lvjax.ensembles import _slabs
from lvjax.results import _hdf5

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


@pytest.mark.parametrize(
    "species",
    [
        ("e\u0301", "\u00e9"),
        ("a∕b", "a/b"),
        ("é" * 200 + "1", "é" * 200 + "2"),
        ("x" * 247, "x" * 245 + " y" * 9),
        ("a\tb", "a\0b"),
    ],
    ids=["accents", "slashes", "long", "cut at a space", "control characters"],
)
def test_the_netcdf_library_reads_any_name_and_saves_it_again(tmp_path, species):
    over = {f" capacity.{species[0]}": [20, 50], f"capacity.{species[1]} ": [30, 40, 60]}
    model, out = lv.Competition(1, alpha=0, species=species), tmp_path / "r.nc"
    returned = lv.sweep(model, 10, time=5, over=over, out=out)
    data = xr.load_dataset(out, engine="netcdf4")
    data.to_netcdf(tmp_path / "again.nc", engine="netcdf4")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "again.nc"), data)
    assert data.final.dims == returned.final.dims
    for number, (name, key) in enumerate(zip(data.final.dims, over, strict=False)):
        assert data[name].long_name == repr(key)[1:-1]
        final = data.final.isel(species=number)
        assert abs(final / logistic(5, data[name]) - 1).max() < 1e-6


def test_a_key_that_is_a_legal_name_keeps_it():
    over = {"capacity.e\u0301": [1], "capacity.\u00e9": [2]}
    model = lv.Competition(1, alpha=0, species=("e\u0301", "\u00e9"))
    data = lv.sweep(model, 10, time=5, over=over)
    assert (data["capacity.\u00e9~2"].item(), data["capacity.\u00e9"].item()) == (1, 2)


def refusals(lvjax, name):
    """What is said of a result that cannot be read, as a destination and as a scenario."""
    lines = [f"run coexistence --out {name}", *[f"run {name}"] * name.endswith(".nc")]
    for outcome in map(lvjax, lines):
        assert outcome.code == 2
        assert "overwrite" not in outcome.err and "not a result" not in outcome.err
        yield outcome.err


def test_a_locked_or_damaged_result_is_called_that(lvjax):
    lvjax("run coexistence --out r.nc")
    with netCDF4.Dataset("r.nc", "a"):
        assert all("r.nc is locked" in said for said in refusals(lvjax, "r.nc"))
    # A reader is no obstacle, even one that has turned HDF5's locks off.
    with h5py.File("r.nc", "r", locking=False):
        assert lvjax("run r.nc --out r.nc").code == 0
    half = Path("r.nc").read_bytes()[:9000]
    Path("r.nc").write_bytes(half)
    assert all("r.nc is damaged" in said for said in refusals(lvjax, "r.nc"))
    assert Path("r.nc").read_bytes() == half
    assert "no such file" in lvjax("run gone.nc").err


@pytest.mark.parametrize("name", ["r.nc", "r.csv"])
@pytest.mark.parametrize("fault", [errno.EACCES, errno.EIO])
def test_an_unreadable_result_is_called_that(lvjax, monkeypatch, name, fault):
    def refusing(path, *args, real=Path.open, **options):
        if path.name == name:
            raise OSError(fault, os.strerror(fault))
        return real(path, *args, **options)

    lvjax(f"run coexistence --out {name}")
    monkeypatch.setattr(Path, "open", refusing)  # no permission stops root
    assert all(os.strerror(fault).lower() in said for said in refusals(lvjax, name))


@pytest.mark.parametrize("line", [SWEPT, NICHE], ids=["well-mixed", "niche"])
def test_the_size_of_the_slabs_changes_no_file(lvjax, monkeypatch, line):
    for name in ("whole", "cut"):
        assert [lvjax(f"{line} --out {name}.{end}").code for end in ("nc", "csv")] == [0, 0]
        monkeypatch.setattr(_slabs, "_NUMBERS_IN_A_SLAB", 30)
    xr.testing.assert_identical(xr.load_dataset("cut.nc"), xr.load_dataset("whole.nc"))
    assert Path("cut.csv").read_bytes() == Path("whole.csv").read_bytes()
    assert "holds this result already" in lvjax(f"{line} --out cut.nc").err


def test_a_swept_time_has_a_column_of_its_own(tmp_path):
    model = lv.Competition([1], 100, alpha=1)
    lv.sweep(model, 10, over={"time": [2, 4]}, snapshots=3, out=tmp_path / "r.csv")
    table = pd.read_csv(tmp_path / "r.csv")
    assert table["run.time"].tolist() == [2] * 3 + [4] * 3
    assert table["time"].tolist() == [0, 1, 2, 0, 2, 4]
    assert_allclose(table["abundance"], logistic(table["time"], 100), rtol=1e-6)


@pytest.mark.parametrize("room", [100, 9000, 20_000])
def test_a_disk_that_fills_as_netcdf_is_written(lvjax, monkeypatch, room):
    class Small(_hdf5.io.FileIO):
        def write(self, content):
            if self.tell() + len(content) > room:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(content)

    both = type("Both", (_hdf5._DeferredErrorFile, Small), {})
    monkeypatch.setattr(_hdf5, "_DeferredErrorFile", both)
    outcome = lvjax(f"{SWEPT} --out r.nc")
    assert (outcome.code, os.listdir()) == (2, ["r.nc.partial"])
    assert "no space left" in outcome.err and "runs are kept" in outcome.err
