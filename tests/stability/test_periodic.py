import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from user_models import pair, seasons

import lvjax as lv


@pytest.mark.parametrize(("period", "unit"), [(1, 1), (3.15e7, 1e9), (1e-3, 1e-8)])
def test_the_states_of_seasons_in_any_units(period, unit):
    model = seasons(period=period, unit=unit)
    found = lv.equilibria(model)
    assert (list(found.stable), found.complete) == ([False, False, False, True], False)
    assert_allclose(found.abundance[3] / [unit, 1], [0.311174, 0.468107], atol=1e-6)
    assert_allclose(found.period, period)
    # Alone, a species recovers from a push as fast as it invades an empty habitat.
    assert_allclose(found.eigenvalues[1] * period, [0.2325, -0.5], rtol=1e-8)
    assert_allclose(lv.invasion_rates(model) * period, [0.22, 0.2325], rtol=1e-9)


def test_a_time_holds_the_seasons_still():
    found = lv.equilibria(seasons(), at_time=0.1)
    assert_allclose(found.abundance[found.stable], [[2 / 3, 2 / 3]])
    assert np.isnan(found.period).all()


def test_the_thresholds_of_seasons():
    # With summers of s, x invades y at (2.5 s − 0.5) − 2 a (1.8 s − 0.3) / 1.5.
    found = lv.bifurcations(lambda a: seasons(a=a), 0, 2)
    assert_allclose(found.value, [0.5 / 0.56, 0.42 / 0.375], rtol=1e-9)
    assert (list(found.invader), found.ok) == (["x", "y"], True)
    found = lv.bifurcations(seasons, 0, 1)
    assert_allclose(found.value, [1 / 6, 1 / 5, 3 / 13], rtol=1e-9)
    assert (list(found.changes_outcome), found.ok) == ([True, False, True], True)


def test_derivatives_by_the_length_of_a_season():
    def rate(summer):
        return lv.invasion_rates(seasons(summer))[0]

    assert_allclose(jax.jit(jax.value_and_grad(rate))(0.5), [0.35, 1.3], rtol=1e-7)
    with pytest.raises(lv.InputError, match="first derivatives only"):
        jax.grad(jax.grad(rate))(0.5)
    assert_allclose(jax.grad(lambda a: lv.invasion_rates(seasons(a=a))[0])(0.0), -0.56, rtol=1e-7)


def test_the_cycle_of_one_plant_can_be_invaded():
    cycle = lv.limit_cycle(seasons(), [0.1, 0], time=50)
    peak = (np.exp(0.5) - 1) / (np.exp(0.8) - 1) * np.exp(0.3)
    assert_allclose([cycle.minimum[0], cycle.maximum[0]], [peak * np.exp(-0.3), peak], rtol=1e-8)
    assert_allclose([cycle.period, cycle.multiplier], [1, np.exp(0.2325)], rtol=1e-8)
    assert cycle.invadable


def test_a_schedule_with_a_period_and_patches_that_take_turns(lvjax):
    dose = {"harvest.1": lv.Schedule([0, 0, 0.01, 0.01], [0, 60, 60, 0])}
    pulsed = lv.Scheduled(pair(), dose, period=2)
    assert_allclose(lv.invasion_rates(pulsed), [0.6 - 0.3, 0.8 * (1 - 0.75 * 0.7)], rtol=1e-8)

    class Patches(lv.Model):
        period, species = 3.0, ("a", "b")

        def dndt(self, t, n):
            growth = jnp.where(t % 3 < 1, jnp.array([2, -3]), jnp.array([-2, 1]))
            return n * (growth - n) + 0.4 * (n[::-1] - n)

    mixing = 0.4 * np.array([[-1, 1], [1, -1]])
    year = expm(2 * (np.diag([-2, 1]) + mixing)) @ expm(np.diag([2, -3]) + mixing)
    exact = np.log(np.linalg.eigvals(year).max()) / 3
    assert_allclose(lv.invasion_rates(Patches()), [exact, exact], rtol=1e-8)


def test_an_epidemic_that_comes_every_other_year():
    def epidemic(swing):
        contact = "1800 * (1 + e * cos(2 * pi * t)) * S * I"
        formulas = {"S": f"0.02 * (1 - S) - {contact}", "I": f"{contact} - 100 * I"}
        return lv.Equations(formulas, {"e": swing}, period=1)

    found = lv.bifurcations(epidemic, 0.06, 0.075)
    (row,) = np.flatnonzero((found.kind == "period-doubling") & (found.period == 1))
    assert all(branch.minimum[:, 0].min() > 0 for branch in found.cycles)

    def year(logs):
        def slopes(t, y):
            (s, i), contact = np.exp(y), 1800 * (1 + found.value[row] * np.cos(2 * np.pi * t))
            return 0.02 / s - 0.02 - contact * i, contact * s - 100

        return solve_ivp(slopes, (0, 1), logs, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]

    start = np.log(found.abundance[row])
    assert_allclose(year(start), start, atol=1e-7)
    matrix = [(year(start + push) - year(start - push)) / 2e-6 for push in 1e-6 * np.eye(2)]
    assert_allclose(np.linalg.eigvals(matrix).min(), -1, atol=1e-5)
    assert lv.limit_cycle(epidemic(0.073), [0.06, 1e-4], time=400).period == pytest.approx(2)


def test_the_command_follows_the_seasons(lvjax):
    done = lvjax("analyze seasons --vary a 0 1 --json")
    assert (done.code, done.err) == (0, "")
    assert_allclose(done.json["invasion_rates"], [0.22, 0.2325])
    assert [each["period"] for each in done.json["equilibria"]] == [1] * 4
    (lost,) = done.json["bifurcations"]
    assert (lost["kind"], lost["species"]) == ("cycle-transcritical", "fast")


def test_a_state_that_cannot_be_solved_for_is_said_to_be_missing():
    @jax.custom_jvp
    def hidden(n):
        return (n > 1) / 2

    class Jumping(lv.Model):
        period = 1.0

        def f(self, t, n):
            return 1 + 2 * jnp.sin(2 * np.pi * t) - n - hidden(n)

    hidden.defjvp(lambda primals, tangents: (hidden(*primals), 0 * tangents[0]))
    with pytest.warns(RuntimeWarning, match="A periodic state may be missing"):
        lv.equilibria(Jumping())


def test_too_many_species_are_refused():
    course = {"growth": lv.Schedule([0, 1], [1, 2])}
    with pytest.raises(lv.InputError, match=r"limit of 8\. Give initial"):
        lv.equilibria(lv.Scheduled(lv.Competition(alpha=0.5, species=9), course, period=1))
