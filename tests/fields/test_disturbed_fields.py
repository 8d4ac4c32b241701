"""Disturbances in `spread`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from user_models import fisher

import lvjax as lv

RING = fisher(0, length=8)


def logistic(n, time):
    return n / (n + (1 - n) * jnp.exp(-time))


def test_a_patchy_field_follows_scipy_through_every_kind_of_disturbance():
    """At the start, twice at one time, at a snapshot, at the end, and past it."""
    space = lv.Spatial(lv.Competition([1, 2], alpha=0.5), 0, [1, 0.2], length=12)
    events = [
        (0.0, [1, 1], [0, 0.25]),
        (1.0, [0.5, 1], [0, 0]),
        (1.0, [1, 1], [-0.3, 0]),
        (2.5, [1, 0], [0, 0]),
        (3.0, [2, 1], [0, 0.1]),
        (3.5, [0, 0], [0, 0]),
    ]
    times = [0, 0.999, 1, 1.001, 2.75, 3]
    z = (1 + 0.9 * np.cos(np.pi * space.position / 6)) * [[1], [0]]
    listed = [lv.Disturbance(t, factor=a, addition=b) for t, a, b in events]
    field = lv.spread(space, z, time=3, snapshots=times, disturbances=listed, tolerance=1e-7)

    def slope(t, z):
        z = z.reshape(2, 12)
        bend = np.roll(z, 1, 1) + np.roll(z, -1, 1) - 2 * z
        return ([[1], [2]] * z * (1 - z - z[::-1] / 2) + [[1], [0.2]] * bend).ravel()

    frames, now = {}, 0
    for time in sorted({*times, 2.5}):
        z = solve_ivp(slope, (now, time), z.ravel(), rtol=1e-10, atol=1e-12).y[:, -1].reshape(2, 12)
        for _, factor, addition in (each for each in events if each[0] == time):
            z = np.maximum(z * np.c_[factor] + np.c_[addition], 0)
        frames[time], now = z, time
    assert 0 < (frames[1][0] == 0).sum() < 12
    assert_allclose(field.density, [frames[time] for time in times], atol=2e-5)
    assert_allclose(field.final, frames[3], atol=2e-5)
    assert (field.density[4, 1] == 0).all() and field.status.ok


def test_a_field_at_rest_waits_for_its_disturbances_and_then_stops_early():
    def run(times, **effect):
        return lv.spread(RING, 1, time=1000, disturbances=lv.Disturbance(times, **effect))

    late = run([999, 2000], factor=0.1)
    assert_allclose(late.final, logistic(0.1, 1), rtol=1e-3)
    assert late.pattern == "unsettled"
    early = run([300, 2000], factor=0.1)
    assert 300 < early.stop_time < 600 and early.pattern == "uniform"
    assert not run([500, 2000], factor=0).survives[0]
    assert not run([500, 2000], addition=-2).final.any()
    at_once = lv.spread(RING, 1, time=0, disturbances=lv.Disturbance([0, 9], factor=0.25))
    assert (at_once.final == 0.25).all()


def test_regular_culls_are_an_oscillation_of_their_period():
    """Just before a cull by c, every T, the logistic is at (c − exp(−T)) / (c (1 − exp(−T)))."""
    culls = lv.Disturbance(np.arange(1.0, 200), factor=0.5)
    field = lv.spread(RING, 1, time=200, disturbances=culls, tolerance=1e-5)
    assert_allclose(field.final, (0.5 - np.exp(-1)) / (0.5 * (1 - np.exp(-1))), rtol=1e-3)
    assert field.pattern == "uniform-oscillating" and field.period == pytest.approx(1, rel=1e-3)


@pytest.mark.slow
def test_derivatives_by_a_disturbance_under_jit_and_vmap():
    def final(p):
        cull = lv.Disturbance(p[0], factor=p[1], addition=p[2])
        return lv.spread(RING, 0.2, time=3, disturbances=cull, tolerance=1e-7).mean[0]

    def exact(p):
        return logistic(logistic(0.2, p[0]) * p[1] + p[2], 3 - p[0])

    points = jnp.array([[1.0, 0.5, 0.1], [2.0, 0.0, 0.0], [2.5, 1.5, -0.2]])
    found, wanted = (jax.jit(jax.vmap(jax.value_and_grad(f)))(points) for f in (final, exact))
    for ours, theirs in zip(found, wanted, strict=True):
        assert_allclose(ours, theirs, rtol=1e-4, atol=1e-9)


def test_a_scenario_sweeps_a_disturbance(lvjax):
    sets = "space.range=0 space.length=8 initial.noise=0 initial.mean=1 run.time=3"
    sets += " disturbance.time=2 sweep.disturbance.factor=[0.1,0.5] run.tolerance=1e-6"
    runs = lvjax("run fisher --json --set " + " --set ".join(sets.split())).json["runs"]
    wanted = logistic(np.array([[0.1], [0.5]]), 1)
    assert_allclose([run["abundance"] for run in runs], wanted, rtol=1e-4)


@pytest.mark.parametrize(
    ("given", "message"),
    [(3, "must be lvjax.Disturbance"), (lv.Disturbance(1, factor=[1] * 8), "there are 1 species")],
)
def test_bad_disturbances(given, message):
    with pytest.raises(lv.InputError, match=message):
        lv.spread(RING, 1, time=1, disturbances=given)
