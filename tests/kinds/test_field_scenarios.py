"""Fields on the command line, and tables of densities."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import lvjax as lv
from lvjax.models._spatial import centred_grid
from lvjax.scenarios._scenario import Scenario
from lvjax.tables import TableSource, read_densities


def test_a_sweep_as_json_netcdf_and_csv(lvjax):
    command = (
        "run patterns --set sweep.space.range.1=[0,50] --set sweep.alpha=[[[1,0.6],[0.9,1]],-9]"
    )
    outcome = lvjax(f"{command} --json --out r.nc --plot r.png")
    uniform, failed, steady, _ = outcome.json["runs"]
    assert outcome.code == 1 and steady["at"]["space.range.1"] == 50 and failed["at"]["alpha"] == -9
    assert (uniform["pattern"], uniform["peaks"], uniform["wavelength"]) == (
        "uniform",
        [0, 0],
        [None] * 2,
    )
    np.testing.assert_allclose(uniform["abundance"], [0.4 / 0.46, 0.1 / 0.46], atol=1e-6)
    assert (steady["pattern"], steady["peaks"]) == ("steady", [15, 15])
    np.testing.assert_allclose(steady["abundance"], [1.2670, 0.1607], atol=0.002)
    assert failed["status"] != "ok" and failed["abundance"] is failed["pattern"] is None
    with xr.open_dataset("r.nc") as data:
        member = data.sel({"space.range.1": 50}).isel(alpha=0, run=0)
        np.testing.assert_allclose(member.final.mean("position"), steady["abundance"])
        assert member.pattern == "steady" and data.position[0] == -500
    assert "2 runs failed" in lvjax(f"{command} --out r.csv").out
    table = pd.read_csv("r.csv").query("run == 2")
    np.testing.assert_allclose(table.groupby("species").density.mean(), steady["abundance"])


def test_a_table_starts_the_run_and_an_animation_shows_it(lvjax):
    x = np.arange(-500, 500)
    columns = {"2": 1 + np.sin(np.pi * x / 50), "x": x, "1": 2 + np.cos(np.pi * x / 100)}
    pd.DataFrame(columns).sample(frac=1, random_state=0).to_csv("start.csv", index=False)
    Path("start.csv").write_text(Path("start.csv").read_text().replace("2,x,1", "b,x,a", 1))
    command = """run patterns --set 'species=["a","b"]' --set initial.density=start.csv"""
    assert lvjax(f"{command} --set run.snapshots=4 --out r.nc --plot r.gif").code == 0
    with xr.open_dataset("r.nc") as data, Image.open("r.gif") as film:
        np.testing.assert_allclose(data.density[0, 0], [columns["1"], columns["2"]], atol=1e-15)
        assert film.n_frames == 4 and "start.csv" not in data.scenario


def test_analyze_finds_the_onset(lvjax):
    found = lvjax("analyze fisher --vary space.range 0 30 --json").json
    (onset,) = found["bifurcations"]
    assert (onset["kind"], onset["changes_outcome"]) == ("pattern", True)
    assert onset["value"] == pytest.approx(9.176052, abs=1e-6)
    assert onset["wavenumber"] == pytest.approx(4.07815 / 9.176052, abs=1e-5)
    empty, full = found["equilibria"]
    assert empty["onset"] is None and (full["onset"], full["stable"]) == ("steady", False)
    assert "no wave grows" in lvjax("analyze fisher --set space.range=9").out


def test_a_flat_start_is_pointed_out():
    with pytest.warns(RuntimeWarning, match="initial.noise"):
        Scenario("coexistence", ["space.range=20"]).sweep(history=False)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run patterns --set space.range=600", "over half the domain"),
        ("run patterns --set sweep.space.range.2=[1,600]", "over half the domain"),
        ("analyze patterns --vary space.range 0 900", "over half the domain"),
        ("run patterns --set space.diffusion.2=-1", "space.diffusion must be zero or positive"),
        ("run patterns --set initial.mean=0.1", "negative"),
        ("run patterns --set space.spacing=1e-6", "past the limit"),
        ("run patterns --set run.snapshots=1000000", "past the limit"),
        ("run patterns --set range=3", "under [space]"),
        ("run patterns --set run.noise=1", "A field takes no run.noise"),
        ("run patterns --set sweep.space.spacing=[1,2]", "one grid"),
        ("run patterns --set run.runs=2 --plot a.gif", "needs one run"),
        ("run coexistence --set initial.period=3", "Add a [space] table"),
        ("run niche --set space.range=1", "takes no [space]"),
        ("run niche-field --set cells=1e9", "past the limit"),
        ("analyze coexistence --ring", "has no [space]"),
    ],
)
def test_bad_input(lvjax, line, message):
    outcome = lvjax(line)
    assert outcome.code == 2 and message in outcome.err and outcome.err.count("\n") == 1


X = np.arange(-4, 4)
HARE, LYNX = 1.5 + X / 4, 0.25 * X**2
FRAME = pd.DataFrame({"x": X, "hare": HARE, "lynx": LYNX})


def read(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    return read_densities(TableSource(tmp_path / "t.csv"), "density", centred_grid(8)).ordered(
        ["hare", "lynx"]
    )


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(index=False),
        FRAME.to_csv(),
        FRAME[::-1][["lynx", "x", "hare"]].to_csv(index=False),
        FRAME.assign(x=X % 8).sort_values("x").to_csv(index=False),
        "Start\n\n"
        + FRAME.rename(columns={"x": "Position (m)"}).to_csv(index=False, sep=";", decimal=","),
        FRAME[["hare", "lynx"]].to_csv(index=False),
        FRAME[["hare", "lynx"]].to_csv(index=False, header=False),
        FRAME[["hare", "lynx"]].to_csv(index=False, header=["1", "2"]),
        FRAME.to_csv(index=False, header=["x", "1", "2"]),
        FRAME.to_csv(index=False, header=False),
        "# " + FRAME[["x", "lynx", "hare"]].to_csv(index=False, sep=" "),
        FRAME[["hare", "lynx"]].T.to_csv(index=False, header=False),
        FRAME[["x", "lynx", "hare"]].T.to_csv(header=False),
        FRAME.assign(empty="")[["x", "empty", "hare", "lynx"]]
        .to_csv(index=False)
        .replace("empty", ""),
    ],
    ids=range(14),
)
def test_layouts_of_a_table(tmp_path, text):
    np.testing.assert_array_equal(read(tmp_path, text), [HARE, LYNX])


def test_species_named_by_numbers_are_matched(tmp_path):
    for header in (["2", "x", "1"], ["x", "2", "1"], ["2", "1"]):
        frame = FRAME.set_axis(["x", "1", "2"], axis=1)[header]
        frame.to_csv(tmp_path / "t.csv", index=False)
        found = read_densities(TableSource(tmp_path / "t.csv"), "density", centred_grid(8))
        np.testing.assert_array_equal(found.ordered(["1", "2"]), [HARE, LYNX])


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME[1:], "has 7 rows of densities, but the grid has 8 cells"),
        (pd.concat([FRAME, FRAME[:1].assign(x=4)]), "leave out its right end"),
        (FRAME.assign(x=2 * X), "run from -8 to 6"),
        (FRAME.assign(lynx=1 - LYNX), "line 2 has a negative density: -3"),
        (FRAME.rename(columns={"lynx": "fox"}), "lacks lynx"),
        (FRAME[["x", "hare"]], "densities for 1 species"),
    ],
)
def test_bad_tables(tmp_path, frame, message):
    with pytest.raises(lv.InputError, match=message):
        read(tmp_path, frame.to_csv(index=False))


def test_a_table_in_which_no_column_holds_numbers(tmp_path):
    (tmp_path / "t.csv").write_text("\n3 Jan,0.1\nDay")
    with pytest.raises(lv.InputError, match=r"No column of .* holds numbers"):
        read_densities(
            TableSource(tmp_path / "t.csv", {"decimal": ","}), "density", centred_grid(8)
        )
