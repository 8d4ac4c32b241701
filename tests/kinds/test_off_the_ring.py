"""Walls, planes and shaped niches, from scenarios to files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import lvjax as lv
from lvjax.scenarios import Scenario

PLANE = """model = "equations"
[equations]
u = "u * (1 + x / 40 - y / 20 - felt(u))"
v = "v * (r - v)"
[parameters]
r = 0.5
[space]
length = [12, 8]
range = 2
boundary = "reflecting"
[initial]
mean = 0.5
[run]
time = 40
snapshots = 3
"""


def start_of(*overrides):
    scenario = Scenario("plane.toml", overrides)
    return scenario.sweep(history=False).batches[0].job.start.density.reshape(-1, 12, 8)


def test_a_plane_goes_to_files_and_pictures_and_comes_back_as_a_start(lvjax):
    Path("plane.toml").write_text(PLANE)
    (run,) = lvjax("run plane.toml --json --out a.nc --plot a.gif").json["runs"]
    assert run["abundance"][1] == pytest.approx(0.5) and run["morphology"][1] == "flat"
    data = xr.load_dataset("a.nc").isel(run=0)
    assert data.density.dims == ("time", "species", "x", "y") and Image.open("a.gif").n_frames == 3
    u = data.final.sel(species="u")
    assert u.sel(x=5.5, y=-3.5) == u.max() and u.sel(x=-5.5, y=3.5) == u.min()
    assert lvjax("run a.nc --out a.csv --plot a.png").code == 0
    long = '{ file = "a.csv", where = { time = 40 } }'
    with pytest.warns(RuntimeWarning, match="Left out: run"):
        np.testing.assert_allclose(start_of(f"initial.density={long}"), data.final)
    wide = data.final.to_series().unstack("species")[["v", "u"]].sample(frac=1, random_state=0)
    wide.to_csv("wide.csv")
    np.testing.assert_allclose(start_of("initial.density=wide.csv"), data.final)
    pd.DataFrame(u.values).to_csv("bare.csv", index=False)
    with pytest.raises(lv.InputError, match="one column headed x, one headed y"):
        start_of("initial.density=bare.csv")
    with pytest.raises(lv.InputError, match="must be those of the cells"):
        start_of("initial.density=wide.csv", "space.boundary=periodic")


def test_analyze_finds_the_least_square_that_holds_a_species(lvjax):
    Path("plane.toml").write_text(PLANE.replace("+ x / 40 - y / 20 ", ""))
    line = "analyze plane.toml --set space.boundary=absorbing --set space.length=[10,10]"
    found = lvjax(f"{line} --vary space.length 2 20 --json --plot rates.png").json
    np.testing.assert_allclose(found["invasion_rates"], np.array([1, 0.5]) - np.pi**2 / 50)
    rows = [(row["species"], row["value"]) for row in found["bifurcations"]]
    assert rows == [("u", pytest.approx(np.pi * 2**0.5)), ("v", pytest.approx(2 * np.pi))]
    assert "at 0.197392: v can invade above" in lvjax(f"{line} --vary r 0 1").out
    assert lvjax(f"{line} --plot shapes.png").code == 0


@pytest.mark.parametrize(
    "model",
    [
        lv.Spatial(
            lv.Competition(alpha=0, species=["u"]), 2, length=(9.5, 8), boundary="absorbing"
        ),
        lv.NicheField(growth="1 - x", boundary="closed", cells=64),
        lv.Niche(growth="1 - x", boundary="closed"),
    ],
    ids=["plane", "niche-field", "niche"],
)
def test_a_model_from_python_is_described_by_a_scenario_that_builds_it_again(model):
    import equinox as eqx

    from lvjax.kinds import kind_of, scenario_toml

    start = None if isinstance(model, lv.Niche) else lv.Profile(1, radius=0.3)
    text = scenario_toml(kind_of(model).scenario_settings(model, start, {"time": 1}, {}))
    job = Scenario("described", text=text).sweep(history=False).batches[0].job
    assert eqx.tree_equal(job.model, model)


def test_mutants_keep_their_parents_in_every_format(lvjax):
    changes = ["boundary=closed", "growth=1-x/2", "immigration.mutation=0.05", "run.time=2000"]
    changes += ["initial.founders=3", "run.runs=2", "run.max_species=16", "immigration.rate=0.05"]
    line = "run niche " + " ".join(f"--set {change}" for change in changes)
    runs = lvjax(f"{line} --json --out a.nc --plot a.png").json["runs"]
    assert lvjax("run a.nc --out a.csv").code == 0
    data, table = xr.load_dataset("a.nc"), pd.read_csv("a.csv")
    for number, run in enumerate(runs):
        own = data.isel(run=number).sel(lineage=run["identity"])
        assert max(run["parent"]) > 0
        assert own.lineage_parent.values.tolist() == run["parent"]
        assert own.lineage_position.values.tolist() == run["position"]
        assert table.query(f"run == {number} and time == 2000").parent.tolist() == run["parent"]
