"""Other hardware, as far as a CPU can tell: several devices, accelerators and 32-bit floats."""

import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from user_models import RosenzweigMacArthur, pair, rivals_in_space

import lvjax as lv
from lvjax.solving import check_tolerance
from lvjax.solving._eigenvalues import by_shifted_qr

HERE = Path(__file__).parent


@pytest.mark.parametrize("device", ["gpu", "tpu"])
def test_every_jitted_verb_lowers_for_accelerators(device, launch, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(HERE.parent))
    monkeypatch.setenv("EQX_ON_ERROR", "nan")  # diffrax's own checks would call back
    printed, said = launch(f"'{HERE / 'lowering.py'}' {device}").communicate()
    rows = [json.loads(line) for line in printed.splitlines()]
    assert rows[-1][0] == "a fit of many cultures", said
    assert [row for row in rows if row[1]] == []
    assert {double for *_, double in rows[:-2]} == {device == "gpu"}


def test_four_devices_give_the_answer_of_one(lvjax, launch):
    line = "run coexistence --set run.noise=0.2 --set run.runs=11 --set run.snapshots=3 --chunk 1"
    code = (
        "import jax, lvjax.cli; jax.config.update('jax_num_cpu_devices', 4); "
        "jax.config.update('jax_log_compiles', True); lvjax.cli.main()"
    )
    assert "_on_several_devices" in launch(f'-c "{code}" {line} --out four.nc').communicate()[1]
    lvjax(f"{line} --out one.nc")
    xr.testing.assert_identical(xr.load_dataset("four.nc"), xr.load_dataset("one.nc"))


@pytest.mark.slow
def test_the_manuals_shard_map_runs_on_two_devices_as_on_one(launch, tmp_path):
    page = (HERE.parents[1] / "docs" / "devices.md").read_text()
    example = page.partition("```python\n")[2].partition("```")[0]
    check = "print(len(found.devices()), found.tolist() == [richness(key) for key in keys])"
    (tmp_path / "example.py").write_text(example + check)
    printed, said = launch("example.py").communicate()
    assert printed == "2 True\n", said


# simulate, assemble, spread and fit are compared in their own files.
VERBS = {
    "ensemble": lambda: lv.ensemble(pair(), 10, time=9, over={"alpha": [0.1]}).final,
    "sweep": lambda: lv.sweep(pair(), 10, time=9, over={"alpha": [2.0]}).final.values,
    "colonists": lambda: lv.colonists(lv.Niche(), jax.random.key(0), time=1e4)[1].time,
    "equilibria": lambda: lv.equilibria(pair()).eigenvalues,
    "equilibria, searched": lambda: lv.equilibria(RosenzweigMacArthur(3)).eigenvalues,
    "invasion_rates": lambda: lv.invasion_rates(pair()),
    "regime": lambda: lv.regime(pair()).invasion,
    "regime_map": lambda: lv.regime_map(pair, [0.5, 1.5], [0.5, 1.5]).code,
    "basins": lambda: lv.basins(pair(1.5, 1.2), [[50, 5], [5, 50]]),
    "separatrices": lambda: np.interp(60, *lv.separatrices(pair(1.5, 1.2))[0].T),
    "bifurcations": lambda: lv.bifurcations(pair, 0, 2).value,
    "boundaries": lambda: [c.x.mean() for c in lv.boundaries(pair, (1, 2), (0.1, 0.5))],
    "dispersion": lambda: lv.dispersion(rivals_in_space((0.6, 0.9), (50, 25))).fastest,
    "limit_cycle": lambda: lv.limit_cycle(lv.HollingTanner(0.8, 0.05, 0.25), 0.5, time=300).period,
    "lyapunov": lambda: lv.lyapunov(pair(), [85, 28], time=2000).exponents,
    "ridge": lambda: lv.ridge(np.eye(3)[:, :2] + 1, np.eye(3)[:, 1:], penalties=[1] * 3).growth,
}


@pytest.mark.parametrize("name", VERBS)
def test_32_bits_against_64(name):
    with jax.enable_x64(False), warnings.catch_warnings(record=True, action="always") as caught:
        single = np.asarray(VERBS[name]())
    assert single.size
    assert_allclose(single, VERBS[name](), rtol=5e-4, equal_nan=False)
    warned = any("jax_enable_x64" in str(warning.message) for warning in caught)
    assert warned == (name in ("bifurcations", "boundaries"))


@pytest.mark.parametrize(
    "verdict",
    [
        lambda: lv.regime(pair(1.2499999)).name == "coexistence",
        lambda: lv.equilibria(pair(1.2499999)).stable.any(),
        lambda: (
            lv.ensemble(pair(capacity=(1e25, 8e24)), 1, time=99, over={"alpha": [0.1]}).status.ok
        ),
    ],
    ids=["regime", "equilibria", "ensemble"],
)
def test_where_32_bits_are_not_enough_a_warning_names_the_remedy(verdict):
    assert verdict()
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        assert not verdict()


def test_the_eigensolver_for_tpus_in_their_32_bits():
    with jax.enable_x64(False):
        solve = jax.jit(by_shifted_qr)
        for matrix in np.random.default_rng(0).normal(size=(40, 5, 5)):
            misses = np.abs(solve(matrix)[0][:, None] - np.linalg.eigvals(matrix))
            assert misses.min(axis=0).max() < 1e-4


@pytest.mark.parametrize(("device", "advice"), [("cpu", "call lvjax.setup"), ("tpu", "use a CPU")])
def test_the_way_to_64_bits_suits_the_device(device, advice, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: device)
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match=advice):
        check_tolerance(1e-12)
