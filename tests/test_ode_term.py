"""Any model goes to diffrax, and gives there what `simulate` and `spread` give."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from numpy.testing import assert_allclose
from user_models import Allee, pair

import lvjax as lv

TIGHT = diffrax.PIDController(rtol=1e-10, atol=1e-12)
DOSE = lv.Scheduled(pair(), {"harvest.1": lv.Schedule([2, 2, 2.01, 2.01], [0, 90, 90, 0])})
CHEMOSTAT = lv.Equations({"R": "1 + sin(t) - R - R * N", "N": "N * (2 * R - m)"}, {"m": 1})


class Fed(lv.Model):
    """An inflow that is written per head, and so is 0/0 where there is nothing."""

    supply: float

    def f(self, t, n):
        return self.supply / n - 1


class Patches(lv.Model):
    dispersal: float

    def dndt(self, t, n):
        return n * (jnp.array([1, -2]) - n) + self.dispersal * (n[::-1] - n)


def solve(model, start, time, solver=None, **options):
    options = {"stepsize_controller": TIGHT} | options
    term, start = lv.ode_term(model), jnp.asarray(start, float)
    return diffrax.diffeqsolve(term, solver or diffrax.Tsit5(), 0, time, 0.01, start, **options)


@pytest.mark.parametrize(
    ("model", "start"),
    [(DOSE, [10, 10]), (CHEMOSTAT, [0, 0.1]), (Allee(0.3), [0.5]), (Patches(0.5), [0.1, 0])],
    ids=["scheduled", "formulas", "f", "dndt"],
)
def test_simulate_agrees_with_diffrax(model, start):
    run = lv.simulate(model, start, time=5, snapshots=6)
    jumps = diffrax.ClipStepSizeController(TIGHT, jump_ts=DOSE.breaks)
    found = solve(model, start, 5, saveat=diffrax.SaveAt(ts=run.time), stepsize_controller=jumps)
    assert_allclose(found.ys, run.abundance, rtol=1e-6)


def test_a_rate_has_its_limit_where_a_species_is_absent():
    assert solve(Fed(2), 0, 3).ys[0] == pytest.approx(2 * (1 - np.exp(-3)), rel=1e-8)
    starved = lv.ode_term(lv.HollingTanner(1, 0.2, 0.8))
    assert starved.vf(0, np.zeros(2), None).tolist() == [0, 0]


@pytest.mark.parametrize("count", [1, 3])
def test_a_new_term_sees_an_edit_and_a_traced_closure(count):
    capacity = [1.0]

    class Logistic(lv.Model):
        def f(self, t, n):
            return 1 - n / capacity[0]

    def rest(value):
        capacity[0] = value
        return solve(Logistic(), np.ones(count), 40).ys[0, -1]

    assert [rest(2.0), rest(3.0)] == pytest.approx([2, 3])
    assert jax.grad(rest)(2.0) == pytest.approx(1)


def test_an_event_finds_when_the_logistic_reaches_half_of_its_capacity():
    half = diffrax.Event(lambda t, y, args, **_: y[0] - 5e11, optimistix.Newton(1e-9, 1e-3))
    model = lv.Competition(2e-5, 1e12, alpha=0, species=1)
    assert solve(model, [1], np.inf, event=half).ts[0] == pytest.approx(np.log(1e12) / 2e-5)


@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint, diffrax.BacksolveAdjoint])
def test_an_adjoint_gives_the_gradient_by_a_model_under_jit_and_vmap(adjoint):
    def exact(growth, capacity, start):
        return capacity / (1 + (capacity / start - 1) * jnp.exp(-2 * growth))

    def final(model, start):
        return solve(model, start[None], 2, adjoint=adjoint()).ys[0, 0]

    model, starts = lv.Competition(0.7, 30, alpha=0, species=1), jnp.array([1.0, 50.0])
    found = jax.jit(jax.vmap(eqx.filter_grad(final), (None, 0)))(model, starts)
    wanted = jax.vmap(jax.grad(exact, (0, 1)), (None, None, 0))(0.7, 30.0, starts)
    assert_allclose([found.growth[:, 0], found.capacity[:, 0]], wanted, rtol=1e-6)


@pytest.mark.parametrize(
    "space",
    [
        lv.Spatial(DOSE, kernel=lv.kernels.Gaussian(3), supply=[0, 2], length=20),
        pytest.param(
            lv.Spatial(pair(), [2, 0], length=[10, 8], boundary="absorbing"), marks=pytest.mark.slow
        ),
    ],
    ids=["line", "plane"],
)
def test_spread_agrees_with_diffrax(space):
    x = space.position.reshape(-1, *space._grid.shape)[0]
    start = np.stack([30 + 20 * np.cos(np.pi * x / 10), 20 + 0 * x])
    jumps = diffrax.ClipStepSizeController(TIGHT, jump_ts=DOSE.breaks)
    field = lv.spread(space, start, time=3, tolerance=1e-7)
    assert_allclose(field.final, solve(space, start, 3, stepsize_controller=jumps).ys[0], rtol=2e-4)


def test_a_field_has_a_gradient_through_diffrax():
    """A wave on a grid fades at the rate D (2 − 2 cos k)."""

    def height(diffusion):
        space = lv.Spatial(lv.Community(0, 0, species=1), 0, diffusion, length=8)
        return solve(space, 1 + jnp.cos(np.pi * space.position / 4)[None], 2).ys[0, 0, 4]

    bend = 2 - 2 * np.cos(np.pi / 4)
    assert jax.jit(jax.grad(height))(0.5) == pytest.approx(-2 * bend * np.exp(-bend), rel=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lv.ode_term(lv.Niche()), "its community method"),
        (lambda: lv.ode_term(lv.Random(pair(), growth={"deviation": 1})), "draw"),
        (lambda: solve(pair(), [1], 1), "each species, and there are 2"),
        (lambda: solve(lv.NicheField(cells=8), np.ones(8), 1), "has 1 × 8 densities"),
        (lambda: solve(pair(), [1, 1], 1, lv.Splitting()), "fields only"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(lv.InputError, match=message):
        call()
