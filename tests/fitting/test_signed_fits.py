"""Fits of models with variables that may be negative, against SciPy's least squares."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.stats import norm

import lvjax as lv

pytestmark = pytest.mark.slow

TIMES = np.linspace(0, 12, 16)
FORMULAS = {"N": "N * (r - z^2 - N)", "z": "h * (best - z)"}


def evolving(**options):
    return lv.Equations(FORMULAS, {"r": 1.3, "h": 0.5, "best": -0.6}, **{"signed": ["z"]} | options)


def by_scipy(r, h, best, n, z):
    """At time 6.5 the culture is diluted, and the trait is pushed."""

    def part(times, start):
        def slope(t, y):
            return y[0] * (r - y[1] ** 2 - y[0]), h * (best - y[1])

        return solve_ivp(slope, times[[0, -1]], start, "LSODA", times, rtol=1e-11, atol=1e-13).y.T

    before = part(np.append(TIMES[:9], 6.5), [n, z])
    after = part(np.append(6.5, TIMES[9:]), before[-1] * [0.2, 1] + [0, 0.9])
    return np.vstack([before[:-1], after[1:]])


TRUTH = 1.5, 0.4, -0.8, 0.1, 0.7
EVENTS = {"time": [6.5, 6.5], "species": ["", "z"], "factor": [0.2, 1], "addition": [0, 0.9]}
NOISY = by_scipy(*TRUTH) + 0.02 * np.random.default_rng(0).normal(size=(16, 2))


def test_a_measured_trait_with_events():
    table = pd.DataFrame({"time": TIMES, "z": NOISY[:, 1], "N": NOISY[:, 0]})
    found = lv.fit(evolving(), table, events=EVENTS, starts=1, resamples=96)
    best = least_squares(lambda p: (by_scipy(*p) - NOISY).ravel(), TRUTH, diff_step=1e-5)
    assert_allclose([*found.parameters.values(), *found.initial[0]], best.x, rtol=1e-4)
    assert_allclose(found.predict(TIMES), by_scipy(*best.x), atol=1e-4)
    deviation = (2 * best.cost / 27) ** 0.5
    errors = deviation * np.diag(np.linalg.inv(best.jac.T @ best.jac)) ** 0.5
    ends = np.vstack([*found.intervals.values(), found.initial_intervals[0]])
    assert_allclose(np.diff(ends)[:, 0], 4.1 * errors, rtol=0.35)
    assert found.score.model.error < 0.05 and found.model.signed == ("z",)
    assert lv.plots.fit(found).get_ylim()[0] < NOISY.min()

    def likelihood(z):
        return norm.logpdf(NOISY, by_scipy(*best.x[:4], z), deviation).sum()

    ours = jax.value_and_grad(lambda z: found.log_likelihood(initial=[best.x[3], z]))(-0.2)
    slope = (likelihood(-0.1999) - likelihood(-0.2001)) / 2e-4
    assert_allclose(ours, [likelihood(-0.2), slope], rtol=1e-3)


def test_a_trait_that_was_never_measured_under_lognormal_error():
    table = {"time": TIMES, "N": by_scipy(*TRUTH)[:, 0]}
    options = {"events": EVENTS, "error": "lognormal", "starts": 1, "resamples": 0}
    found = lv.fit(evolving(), table, bounds={"initial.abundance.z": (0.3, 3)}, **options)
    assert_allclose([*found.parameters.values(), *found.initial[0]], TRUTH, rtol=1e-4)
    assert any("Never measured" in note for note in found.notes)


def test_a_trait_that_is_not_declared_is_held_at_zero_with_a_note():
    table = {"time": TIMES, "N": by_scipy(*TRUTH)[:, 0]}
    fix = {"best": -0.8, "h": 0.4, "initial.abundance.z": 0.7}
    with pytest.warns(RuntimeWarning, match="taken z below 0.*a stock.*signed"):
        lv.fit(evolving(signed=[]), table, fix=fix, starts=1, resamples=0)


@pytest.mark.parametrize(
    ("model", "column", "value", "options", "message"),
    [
        (evolving(signed=[]), "z", 0, {}, "list it in the model's signed"),
        (evolving(), "N", -3, {}, "has -3 for N. An abundance cannot be negative"),
        (evolving(), "z", -999, {}, "has -999 for z. If that means missing"),
        (evolving(), "z", 0, {"error": "lognormal"}, "z may be negative, so it has no share"),
    ],
)
def test_what_is_refused(model, column, value, options, message):
    table = pd.DataFrame({"time": TIMES, "N": NOISY[:, 0], "z": NOISY[:, 1]})
    table.loc[3, column] = value
    with pytest.raises(lv.InputError, match=message):
        lv.fit(model, table, **options)
