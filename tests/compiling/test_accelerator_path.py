"""The programs for accelerators, in which the runs of a batch step together."""

import importlib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from user_models import pair, rivals_in_space

import lvjax as lv


def on_both_paths(compute):
    lv.setup(tuned_for="cpu")
    usual = compute()
    lv.setup(tuned_for="gpu")
    return compute(), usual


@pytest.mark.slow
def test_assemblies_in_a_batch_take_the_steps_that_they_take_alone():
    """They differ in richness and in their events, and the longest steps outlast a round."""
    options = {"time": 2e4, "founders": 20, "snapshots": [0, 3, 5000, 2e4], "runs": 3}
    options["immigration"] = lv.Immigration(mutation=0.05, until=3000)
    together, alone = on_both_paths(
        lambda: lv.ensemble(lv.Niche(spread=0.05), over={"exponent": [1, 4]}, **options)
    )
    assert together.status.ok.all()
    assert together.richness.min() < 16 < together.snapshots.richness.max()
    assert_array_equal(together.snapshots.identity, alone.snapshots.identity)
    assert_array_equal(together.lineage.parent, alone.lineage.parent)
    assert_allclose(together.snapshots.abundance, alone.snapshots.abundance, rtol=1e-5)
    assert_allclose(together.abundance, alone.abundance, rtol=1e-5)


@pytest.mark.slow
def test_fields_in_a_batch_stop_early_though_they_rest_at_different_times():
    """The steps allowed would not carry any of them to the end, and the last fails for that."""
    lv.setup(tuned_for="gpu")
    rivalries, options = np.array([0.1, 0.6, 0.9, 1 - 1e-5]), {"time": 1e5, "max_steps": 8000}
    model, start = rivals_in_space((0.6, 0.5), [0, 0], length=16), lv.Profile(0.3, noise=0.1)
    with pytest.warns(RuntimeWarning, match="max_steps"):
        found = lv.ensemble(model, start, over={"alpha.1.2": rivalries}, **options)
    assert found.status.ok.ravel().tolist() == [True, True, True, False]
    exact = (1 - rivalries) / (1 - 0.5 * rivalries)
    assert_allclose(found.mean[:3, 0, 0], exact[:3], rtol=1e-8)


@pytest.mark.slow
def test_the_benchmark_passes_its_checks_as_on_a_tpu(lvjax):
    with jax.enable_x64(False):
        report = lvjax("benchmark --tuned-for tpu --scale 0.004 --json").json
    assert (report["bits"], report["tuned_for"], report["ok"]) == (32, "tpu", True)
    assert [row["runs"] for row in report["jobs"]] == [40, 1, 1, 4, 1, 1]


def test_the_benchmark_fails_on_a_wrong_answer_or_a_refusal(lvjax, monkeypatch):
    def refuse(runs):
        raise NotImplementedError("no such operation\non this device")

    command = importlib.import_module("lvjax.cli._benchmark")
    right = command.JOBS[0]
    wrong = right._replace(run=lambda runs: jax.tree.map(np.flipud, right.run(runs)))
    monkeypatch.setattr(command, "JOBS", [right, wrong, right._replace(run=refuse)])
    code, printed, _ = lvjax("benchmark --scale 0.0002")
    endings = [line.rpartition("  ")[2] for line in printed.splitlines()[2:5]]
    assert endings == ["ok", "FAILED: the error is too large", "FAILED: no such operation"]
    assert code == 1


@pytest.mark.parametrize("flag", ["--scale 0", "--scale nan", "--tuned-for cuda"])
def test_bad_flags(flag, lvjax):
    code, _, said = lvjax(f"benchmark {flag}")
    assert (code, flag.split()[1] in said) == (2, True)


def test_shard_map_that_checks_its_axes_is_told_what_to_do():
    mesh, rows = jax.make_mesh((1,), ("runs",), (jax.sharding.AxisType.Auto,)), jax.P("runs")
    runs = jax.vmap(lambda n: lv.simulate(pair(), n, time=1).final)
    with pytest.raises(TypeError, match="give shard_map check_vma=False"):
        jax.shard_map(runs, mesh=mesh, in_specs=rows, out_specs=rows)(np.ones((2, 2)))
