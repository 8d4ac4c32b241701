"""Variables that may be negative, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import lvjax as lv

slow = pytest.mark.slow
TRAIT = {"N": "N * (1 - (z - a)^2 / 2 - N)", "z": "-0.3 * (z - a)"}


def evolving(optimum=-1.0, signed=("z",)):
    return lv.Equations(TRAIT, {"a": optimum}, signed=signed)


def test_a_trait_passes_through_zero_once_it_is_signed():
    run = lv.simulate(evolving(), [0.5, 0.5], time=200, extinction_threshold=1e-6)
    assert_allclose(run.abundance[:, 1], 1.5 * np.exp(-0.3 * run.time) - 1, atol=1e-6)
    assert_allclose(run.final, [1, -1])
    assert np.isnan([*run.extinction_time, run.log_final[1]]).all()
    with pytest.warns(RuntimeWarning, match="taken z below 0.*stock that has run out.*signed"):
        assert lv.simulate(evolving(signed=()), [0.5, 0.5], time=200).final[1] == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: evolving(signed="z"), "must be a list"),
        (lambda: evolving(signed=["Z"]), "Unknown variable in signed"),
        (lambda: lv.simulate(evolving(), [-1, 1], time=1), "zero or positive"),
        (lambda: lv.regime(evolving()), "for abundances alone, but z may be negative"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(lv.InputError, match=message):
        call()


@slow
def test_derivatives_from_a_start_of_zero():
    def end(x):
        return lv.simulate(evolving(x[0]), jnp.array([0.5, x[1]]), time=2, snapshots=0).final[1]

    assert_allclose(jax.grad(end)(np.array([-1.0, 0])), [-np.expm1(-0.6), np.exp(-0.6)], 1e-6)


@slow
def test_a_voltage_is_reset_at_a_level():
    cell = lv.Equations({"v": "-40 - v"}, signed=["v"])
    spike = lv.Disturbance(when="v > -50", factor=0, addition=-70)
    run = lv.simulate(cell, -70, time=10, disturbances=spike)
    assert_allclose(run.abundance[:, 0], -40 - 30 * np.exp(-(run.time % np.log(3))), rtol=1e-6)


@slow
def test_noise_is_added_to_a_signed_variable():
    """Ornstein and Uhlenbeck's process, whose variance is σ² / 2."""
    drift = lv.Equations({"z": "-1e-3 - z"}, signed=["z"])
    z = lv.ensemble(drift, 0, time=8, noise=2e-3, runs=2000, snapshots=0).final.ravel()
    assert z.mean() == pytest.approx(-1e-3, abs=1e-4) and z.var() == pytest.approx(2e-6, rel=0.1)


def test_a_fall_without_bound_is_a_failure():
    with pytest.warns(RuntimeWarning, match="unbounded: species z"):
        run = lv.simulate(lv.Equations({"z": "z"}, signed=["z"]), -1, time=500)
    assert run.abundance[20] == pytest.approx(-np.exp(50), rel=1e-4) and np.isnan(run.final).all()
    with pytest.warns(RuntimeWarning, match="unbounded: species z .* at t = 1.5708"):
        lv.simulate(lv.Equations({"z": "-1 - z^2"}, signed=["z"]), 0, time=5)


@slow
def test_a_scenario(lvjax, tmp_path):
    text = 'model = "equations"\nsigned = ["z"]\n[parameters]\na = -1\n[run]\ntime = 200\n'
    text += "[initial]\nabundance = [0.5, -3]\n[equations]\n"
    (tmp_path / "a.toml").write_text(text + "".join(f'{k} = "{v}"\n' for k, v in TRAIT.items()))
    assert "1 of 1 species remain" in lvjax("run a.toml --out a.nc --plot a.png").out
    assert_allclose(xr.load_dataset("a.nc").abundance.sel(species="z").squeeze()[[0, -1]], [-3, -1])
    swept = lvjax("run a.nc --set sweep.initial.abundance.z=[-2,2] --set run.time=1 --out b.csv")
    assert (
        swept.code == 0 and f"{3 * np.exp(-0.3) - 1:.5f}"[:-1] in (tmp_path / "b.csv").read_text()
    )
    said = lvjax("analyze a.nc --plot b.png").out
    assert "Outcome: N lives alone" in said and "N 1, z inf" in said
