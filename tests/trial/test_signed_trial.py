"""The standing trial, for signed variables: a nerve cell, in random units and from any start."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import lvjax as lv

slow = pytest.mark.slow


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
    path = solve_ivp(
        fitzhugh, (0, 500), [0, 0], "DOP853", times, rtol=1e-11, args=[0.5], atol=1e-12
    ).y
    assert_allclose([cycle.minimum, cycle.maximum], [path.min(axis=1), path.max(axis=1)], 1e-5)
    assert_allclose(path[:, -1], path[:, 0], atol=1e-5)


@slow
@pytest.mark.filterwarnings("ignore:The grid is too coarse")
def test_tissues_in_any_units_from_any_start(request):
    for seed in range(request.config.getoption("cases")):
        rng = np.random.default_rng(seed)
        unit, current = 10 ** rng.uniform(-9, 9, (2, 1)), rng.uniform(-1, 2)
        diffusion, x = rng.uniform(0, 2, 2), np.arange(32) * np.pi / 16
        waves = rng.normal(size=(2, 2)) @ [x**0, np.sin(x + rng.random())]
        start = waves * rng.choice([1, 1, 0, 1e-12, 5], (2, 1))

        def slope(t, z, current=current, diffusion=diffusion):
            z = z.reshape(2, -1)
            bend = 4 * (np.roll(z, 1, 1) + np.roll(z, -1, 1) - 2 * z)
            return (fitzhugh(t, z, current) + diffusion[:, None] * bend).ravel()

        space = lv.Spatial(Neuron(current, unit[:, 0]), 0, diffusion, length=16, spacing=0.5)
        found = lv.spread(space, start * unit, time=10, tolerance=1e-7)
        expected = solve_ivp(slope, (0, 10), start.ravel(), rtol=1e-9, atol=1e-11).y[:, -1]
        assert_allclose((found.final / unit).ravel(), expected, atol=2e-3, err_msg=f"seed {seed}")


def test_a_typed_neuron_with_definitions_in_any_order(request):
    definitions = [("V", "v / u"), ("W", "w / u"), ("cubic", "V - V^3 / 3"), ("net", "cubic - W")]
    formulas = {"v": "u * (net + current)", "w": "0.08 * u * (V + 0.7 - 0.8 * W)"}
    for seed in range(request.config.getoption("cases")):
        rng = np.random.default_rng(seed)
        numbers = {"u": 10 ** rng.uniform(-9, 9), "current": rng.uniform(-1, 2)}
        shuffled = dict(definitions[i] for i in rng.permutation(4))
        model = lv.Equations(formulas, numbers, definitions=shuffled, signed=["v", "w"])
        n = rng.normal(size=2)
        found = model.dndt(0, n * numbers["u"]) / numbers["u"]
        assert_allclose(found, fitzhugh(0, n, numbers["current"]), atol=1e-13)
