"""Labelled sweeps from Python, and the scenarios that they record."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from user_models import fisher, pair

import lvjax as lv
from lvjax import kernels
from lvjax.ensembles._chunks import Hardware, chunks_of
from lvjax.kinds import kind_of, scenario_toml
from lvjax.scenarios._scenario import Scenario
from lvjax.sweeps._ensemble import members_of
from lvjax.sweeps._fingerprint import fingerprint_of


def test_a_dataset_is_labelled_and_its_file_runs_again(lvjax):
    over = {"capacity.1": [20, 50], "time": [1, 2, 3], "seed": [4]}
    data = lv.sweep(pair(0, 0), [10, 10], over=over, runs=2, out="r.nc")
    assert data.final.dims == ("capacity.1", "run.time", "seed", "run", "species")
    capacity, time = data["capacity.1"], data["run.time"]
    exact = capacity / (1 + (capacity / 10 - 1) * np.exp(-time))
    assert_allclose(data.final.sel(species="1", seed=4, run=1), exact, rtol=1e-6)
    xr.testing.assert_equal(xr.load_dataset("r.nc"), data)
    again = lvjax("run r.nc --json").json["runs"]
    assert_array_equal([run["abundance"] for run in again], data.final.values.reshape(-1, 2))


def test_a_parameter_may_be_named_like_a_variable(lvjax):
    class Odd(lv.Model):
        final: float

        def f(self, t, n):
            return 1 - n / self.final

    data = lv.sweep(Odd(1), 1, over={"final": [2, 3]}, time=50, out="r.nc")
    assert data.final.sel({"parameters.final": 3}).item() == pytest.approx(3)
    assert "describe the model Odd" in lvjax("run r.nc").err


def test_kernels_are_labels():
    cases = [kernels.TopHat(0.2), kernels.TopHat(0.2), kernels.TopHat(0.05)]
    options = {"time": 100, "founders": 0, "immigration": lv.Immigration(1), "max_species": 4}
    data = lv.sweep(lv.Niche(), over={"kernel": cases}, **options)
    label = "TopHat(range={}, self_limitation=0){}".format
    assert data.kernel.values.tolist() == [label(0.2, " #1"), label(0.2, " #2"), label(0.05, "")]
    assert data.richness[0] == data.richness[1] < data.richness[2]


SHAPES = [kernels.Stretched(3, 0.2), kernels.TopHat(0.3, self_limitation=1), kernels.Gaussian()]
RING = lv.Spatial(pair(), [5, 0], [1, 2], supply=0.1, length=30, spacing=0.7)
LAWS = {"alpha": {"deviation": 0.1}, "space.supply": {"mean": 0.1, "deviation": 0.01}}
ROUGH = lv.Profile(1, noise=0.1)
TABLES = {
    "founders": lv.Founders([0.1, 0.5], 2),
    "immigration": lv.Immigration(arrivals=lv.Arrivals([1, 2], [0.3, 0.4], 0.2), size=3),
}
EVENTS = {
    "disturbances": [lv.Disturbance([1, 2], factor=[0.5, 1]), lv.Disturbance(3, addition=1)],
    "noise": [0.1, 0],
    "extinction_threshold": 1e-3,
    "snapshots": [0, 1.5],
}


@pytest.mark.parametrize(
    ("model", "initial", "over", "options"),
    [
        (pair(harvest=0.1), {"2": 3, "1": 0}, {"alpha.1.2": np.arange(3.0)}, EVENTS),
        (pair(), None, {"initial": [[1, 2], [3, 4]], "initial.2": [5, 6]}, {"tolerance": 1e-5}),
        (pair(), 1, {"alpha": [0.1, 0.2], "growth": [[1, 2], [3, 4]], "seed": range(2)}, {}),
        (pair(), 1, {"solver": [diffrax.Dopri5(), diffrax.Kvaerno3()], "step": [1, 0.5]}, {}),
        (lv.Scheduled(pair(), {"capacity.1": lv.Schedule([0, 1], [100, 5])}), 1, {}, {}),
        (lv.Community([1], -1, susceptibility=2, species=["a.b"]), 1, {"dose": [0, 1]}, {}),
        (lv.HollingTanner(1, 0.2, 0.8), [1, 2], {"predation": [1, 2]}, {"max_steps": 99}),
        (lv.Niche(spread=0.1), None, {"kernel": [*SHAPES, kernels.Constant()]}, TABLES),
        (lv.Niche(), None, {"kernel": SHAPES, "range": [0.05, 0.15]}, {"founders": 5}),
        (lv.Niche(dimensions=2), None, {"immigration.rate": [0, 1], "founders": [1, 2]}, {}),
        (lv.Niche(), None, {"dimensions": [1, 2], "exponent": [1, 2]}, {"snapshots": 3}),
        (RING, lv.Profile(1, 0.5, [10, 15], noise=0.1), {"space.range.1": [1, 2]}, {}),
        (
            RING,
            lv.Profile(1, noise=0.1),
            {"kernel": [kernels.Stretched(3), SHAPES[2]], "initial.mean": [1, 2]},
            {},
        ),
        (
            lv.Spatial(pair(), length=30),
            ROUGH,
            {"kernel": SHAPES[::2], "space.range.1": [0, 2]},
            {},
        ),
        (lv.Spatial(pair(), kernel=SHAPES[0], length=8), ROUGH, {"space.exponent": [1, 2]}, {}),
        (RING, ROUGH, {}, {"disturbances": EVENTS["disturbances"]}),
        (lv.NicheField(cells=8), ROUGH, {}, {"disturbances": lv.Disturbance(1, factor=0.5)}),
        (lv.Random(RING, **LAWS), ROUGH, {"alpha.deviation": [0, 1], "space.range": [1, 2]}, {}),
        (lv.Random(lv.NicheField(cells=8), growth={"deviation": 0.1}), ROUGH, {}, {}),
        (lv.Scheduled(RING, {"harvest.2": lv.Schedule([0, 1], [0, 1])}, period=2), ROUGH, {}, {}),
        (fisher(2, length=8), np.arange(8.0), {}, {"early_stop": False}),
        (lv.NicheField(SHAPES[1], supply=1, cells=8), np.arange(8.0), {"strength": [1, 2]}, {}),
        (lv.NicheField(cells=16), lv.Profile(2, 1, 0.5), {"kernel": SHAPES}, {}),
    ],
)
def test_the_recorded_scenario_gives_each_member_the_same_job(model, initial, over, options):
    def jobs(sweep):
        found = {}
        for chunk in chunks_of(sweep, Hardware("cpu", 1, 1), 1, np.zeros(sweep.size, bool)):
            job = chunk.job
            for entry, value in zip(chunk.entries, chunk.values, strict=True):
                job = entry.assign(job, value[0])
            found[chunk.members[0]] = job, chunk.seeds, chunk.runs
        return jax.tree.flatten(found)

    options = options | {"time": 4}
    direct = members_of(model, initial, over, 2, 7, options)
    axes = {axis.key: axis.values for axis in direct.axes}
    text = scenario_toml(
        kind_of(model).scenario_settings(model, initial, options | {"runs": 2, "seed": 7}, axes)
    )
    (ours, form), (theirs, other) = jobs(direct), jobs(Scenario("", text=text).sweep(history=True))
    assert form == other
    for first, second in zip(ours, theirs, strict=True):
        assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("hardware", "runs", "chunk", "expected"),
    [
        (Hardware("gpu", 8, 64), 100_000, None, (4096, 8)),
        (Hardware("gpu", 8, 64), 1000, None, (128, 8)),
        (Hardware("tpu", 4, 64), 100_000, None, (1024, 4)),
        (Hardware("gpu", 8, 64), 3, None, (1, 3)),
        (Hardware("gpu", 8, 64), 1000, 7, (7, 8)),
        (Hardware("cpu", 1, 2), 1000, None, (256, 1)),
    ],
)
def test_widths_follow_the_device_and_cover_each_member_once(hardware, runs, chunk, expected):
    sweep = members_of(pair(), 1, None, runs, 0, {"time": 1})
    chunks = list(chunks_of(sweep, hardware, chunk, np.zeros(runs, bool)))
    assert {(each.width, each.devices) for each in chunks} == {expected}
    assert_array_equal(np.concatenate([each.members for each in chunks]), np.arange(runs))


def test_an_implicit_solver_keeps_narrow_batches_on_a_cpu_however_it_is_tuned():
    options = {"time": 1, "solver": diffrax.Kvaerno5()}
    sweep = members_of(lv.Competition(alpha=0.5, species=20), 1, None, 1000, 0, options)
    for hardware, width in ((Hardware("gpu", 1, 2, True), 18), (Hardware("gpu", 1, 2), 1024)):
        assert next(chunks_of(sweep, hardware, None, np.zeros(1000, bool))).width == width


def test_a_failed_member_is_named_and_left_out_of_means(lvjax):
    with pytest.warns(RuntimeWarning, match="1 of 3 runs failed"):
        data = lv.sweep(pair(), 10, over={"alpha": [0, -2, 0]}, time=200, out="r.nc")
    assert_allclose(data.final.mean("alpha").squeeze(), [100, 80], rtol=1e-6)
    again = lvjax("run r.nc")
    assert again.code == 1
    assert "1 run failed, and no figure here counts them:\n  run 1: unbounded" in again.out


def test_a_custom_kernel_changes_the_fingerprint_with_its_shape():
    def of(width):
        model = lv.Niche(kernels.Custom(lambda x: jnp.exp(-x / width)))
        return fingerprint_of(members_of(model, None, None, 1, 0, {"time": 1}))

    assert of(0.1) == of(0.1) != of(0.2)
