"""Variables that may be negative, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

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
        (lambda: lv.Spatial(evolving()), "A field is for abundances alone"),
        (lambda: lv.fit(evolving(), np.ones((9, 2)), time=range(9)), "A fit is for abundances"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(lv.InputError, match=message):
        call()


class Neuron(lv.SignedModel):
    """FitzHugh's, in any units."""

    current: object
    unit: object = (1.0, 1.0)
    signed = (1, 2)

    def dndt(self, t, n):
        return jnp.array(fitzhugh(t, n / jnp.asarray(self.unit), self.current)) * self.unit


def fitzhugh(t, n, current):
    v, w = n
    return [v - v**3 / 3 - w + current, 0.08 * (v + 0.7 - 0.8 * w)]


def test_runs_in_any_units_from_any_start(request):
    for seed in range(4 * request.config.getoption("cases")):
        rng = np.random.default_rng(seed)
        unit, current = 10 ** rng.uniform(-9, 9, 2), rng.uniform(-1, 2)
        start = rng.normal(size=2) * rng.choice([1, 1, 0, 1e-12, 30], 2)
        run = lv.simulate(Neuron(current, unit), start * unit, time=100, snapshots=0)
        close = {"rtol": 1e-11, "atol": 1e-12, "args": [current]}
        expected = solve_ivp(fitzhugh, (0, 100), start, "LSODA", **close).y[:, -1]
        assert_allclose(run.final / unit, expected, atol=2e-5, err_msg=f"seed {seed}")


@slow
def test_equilibria_in_any_units(request):
    for seed in range(request.config.getoption("cases")):
        rng = np.random.default_rng(seed)
        unit, current = 10 ** rng.uniform(-9, 9, 2), rng.uniform(-1, 2) if seed else 0.875
        found = lv.equilibria(Neuron(current, unit), species=2)
        roots = np.roots([-1 / 3, 0, -0.25, current - 0.875])
        v = roots[np.abs(roots.imag).argmin()].real
        assert_allclose(found.abundance / unit, [[v, (v + 0.7) / 0.8]], atol=1e-9)
        values = np.linalg.eigvals([[1 - v**2, -1], [0.08, -0.064]])
        assert_allclose(np.sort_complex(found.eigenvalues[0]), np.sort_complex(values), 1e-7)


@slow
def test_hopf_points_and_a_cycle():
    found = lv.bifurcations(Neuron, -1, 2, species=2, steps=100)
    v = np.array([-1, 1]) * 0.936**0.5
    assert found.ok and list(found.criticality) == ["subcritical"] * 2
    assert_allclose([found.value, found.abundance[:, 0]], [v**3 / 3 + v / 4 + 0.875, v], 1e-8)
    cycle = lv.limit_cycle(Neuron(0.5), [0, 0], time=500)
    times = np.linspace(400, 400 + cycle.period, 20_001)
    path = solve_ivp(fitzhugh, (0, 500), [0, 0], "DOP853", times, rtol=1e-11, args=[0.5], atol=1e-12).y
    assert_allclose([cycle.minimum, cycle.maximum], [path.min(axis=1), path.max(axis=1)], 1e-5)
    assert_allclose(path[:, -1], path[:, 0], atol=1e-5)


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


@slow
def test_a_scenario(lvjax, tmp_path):
    text = 'model = "equations"\nsigned = ["z"]\n[parameters]\na = -1\n[run]\ntime = 200\n'
    text += "[initial]\nabundance = [0.5, -3]\n[equations]\n"
    (tmp_path / "a.toml").write_text(text + "".join(f'{k} = "{v}"\n' for k, v in TRAIT.items()))
    assert "1 of 1 species remain" in lvjax("run a.toml --out a.nc --plot a.png").out
    assert_allclose(xr.load_dataset("a.nc").abundance.sel(species="z").squeeze()[[0, -1]], [-3, -1])
    swept = lvjax("run a.nc --set sweep.initial.abundance.z=[-2,2] --set run.time=1 --out b.csv")
    assert swept.code == 0 and f"{3 * np.exp(-0.3) - 1:.5f}"[:-1] in (tmp_path / "b.csv").read_text()
    said = lvjax("analyze a.nc --plot b.png").out
    assert "Outcome: N lives alone" in said and "N 1, z inf" in said
