"""Closed systems, against closed forms. `tests/trial` has more, in random units."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import lvjax as lv
from lvjax.stability import coordinates_for

slow = pytest.mark.slow


def epidemic(beta):
    return lv.Equations({"S": "I - beta * S * I", "I": "beta * S * I - I"}, {"beta": beta})


def game(mean="(H * (2 * D - H) + D * D)"):
    """Hawks and doves."""
    return lv.Equations({"H": f"H * (2 * D - H - {mean})", "D": f"D * (D - {mean})"})


def test_an_epidemic_has_the_state_of_its_total():
    found = lv.equilibria(epidemic(3), [1.9, 0.1])
    assert_allclose([*found.abundance[0], *found.eigenvalues[0]], [1 / 3, 5 / 3, -5])
    assert found.ok and list(found.type) == ["stable-node"] and "keeps S + I" in repr(found)


@slow
def test_derivatives_by_a_parameter_and_by_the_total():
    def infected(x):
        return lv.equilibria(epidemic(x[0]), jnp.array([x[1], 0.1])).abundance[0, 1]

    assert_allclose(jax.grad(infected)(np.array([3, 1.9])), [1 / 9, 1])
    slope = jax.grad(lambda s: lv.bifurcations(epidemic, 0.2, 4, initial=[s, 0.1]).first())
    assert slope(1.9) == pytest.approx(-1 / 4)
    rate = jax.grad(lambda beta: lv.invasion_rates(epidemic(beta), [1.9, 0.1])[1])
    assert rate(3.0) == pytest.approx(2)


def test_the_others_share_what_an_invader_had():
    def rates(start):
        pond = lv.Equations({"N": "P - 0.6 * N * P", "P": "0.6 * N * P - P"})
        return lv.invasion_rates(pond, start, time=100)

    assert_allclose(jax.vmap(rates)(np.array([[7.5, 2.5], [0, 5]])), [[np.inf, 5], [np.inf, 2]])


def test_frequencies_keep_their_sum():
    assert_allclose(lv.invasion_rates(game(), [0.3, 0.7], time=100), 1)
    with pytest.warns(RuntimeWarning, match="only where it is 1.*At the start it is 0.99,"):
        assert not coordinates_for(game(), None, [0.33, 0.66]).is_closed


@slow
def test_with_no_start_it_asks_for_one():
    with pytest.warns(RuntimeWarning, match=r"keeps S \+ I constant.*a start is needed") as said:
        assert not lv.equilibria(epidemic(3)).ok
        assert not lv.bifurcations(epidemic, 0.2, 4, steps=20).ok
        assert np.isnan(lv.invasion_rates(epidemic(3))).all()
        assert lv.permanence(epidemic(3)).permanent is None
    assert sum("start is needed" in str(each.message) for each in said) == 4
    with pytest.raises(lv.InputError, match="leave out totals_of"):
        lv.equilibria(epidemic(3), 1, totals_of=1)


ENZYME = {"E": "C - E * S + C", "S": "C - E * S + P", "C": "E * S - 2 * C", "P": "C - P"}
TWO_GAMES = {
    "a": "a * (c - a * c - b * d)",
    "b": "b * (d - a * c - b * d)",
    "c": "c * (b - c * b - d * a)",
    "d": "d * (a - c * b - d * a)",
}


@pytest.mark.parametrize(
    ("formulas", "kept"),
    [
        (ENZYME, "E + C and S + C + P"),
        ({"N": "1e-12 * P * (1 - N)", "P": "P * (N - 1)"}, "N + 1e-12 P"),
        ({"A": "1 - A * B", "B": "1 - A * B"}, "A − B"),
        ({"S": "0.1 * (S + I) - 0.1 * S - S * I", "I": "S * I - 0.1 * I"}, "S + I"),
        (TWO_GAMES, "a + b and c + d"),
        # A faint leak, a leak beyond a switch, and one in a short season.
        ({"S": "I - S * I - 1e-13 * S", "I": "S * I - I"}, ""),
        ({"S": "I - S * I - S * (S > 1e5)", "I": "S * I - I"}, ""),
        ({"S": "I - S * I + (t > 0.5) * (t < 0.502)", "I": "S * I - I"}, ""),
        # These are drawn to a sum of 1, and need no start.
        ({"R": "1 - R - 3 * R * N", "N": "3 * R * N - N"}, ""),
        ({"x": "x * (1 - x - 1.5 * y)", "y": "2 * y * (1 - 0.75 * x - y)"}, ""),
    ],
)
def test_totals_are_found(formulas, kept):
    assert coordinates_for(lv.Equations(formulas, period=1), None, None).kept == kept


def test_a_total_that_holds_by_coincidence_has_no_derivative():
    def rates(death):
        model = lv.Equations({"N": "P - N * P", "P": "N * P - m * P"}, {"m": death})
        return lv.invasion_rates(model, [2, 1])[1]

    with pytest.raises(lv.InputError, match=r"keeps N \+ P constant, but would not"):
        jax.grad(rates)(1.0)


@slow
def test_a_threshold_along_the_weight_of_a_total():
    def algae(quota):
        return lv.Equations({"N": "q * P * (1 - N)", "P": "P * (N - 1)"}, {"q": quota})

    found = lv.bifurcations(algae, 0.1, 5, initial=[0.2, 0.4])
    assert found.ok and list(found.invader) == ["P"]
    assert found.value == pytest.approx(2)


@slow
def test_a_seasonal_epidemic_and_its_multiplier():
    """1 / I obeys a linear equation, which shrinks a push by the mean rate of invasion."""
    new = "(2 + sin(2 * pi * t)) * S * I"
    model = lv.Equations({"S": f"I - {new}", "I": f"{new} - I"}, period=1)

    def change(t, infected):
        return infected * ((2 + np.sin(2 * np.pi * t)) * (4 - infected) - 1)

    end = solve_ivp(change, (0, 10), [1], rtol=1e-11, atol=0).y[0, -1]
    found = lv.equilibria(model, [3, 1])
    assert_allclose([found.abundance[0, 1], *found.eigenvalues[0]], [end, -7], rtol=1e-6)
    assert lv.limit_cycle(model, [3, 1], time=30).multiplier == pytest.approx(np.exp(-7), 1e-5)


@slow
def test_a_seasonal_centre_is_named_as_a_steady_one_is():
    """In rock, paper and scissors the seasons change only the pace, whose mean is 1."""
    pace = "(1 + sin(2 * pi * t) / 2)"
    rates = {x: f"{pace} * {x} * ({y} - {z})" for x, y, z in ("xyz", "yzx", "zxy")}
    found = lv.equilibria(lv.Equations(rates, period=1), [1, 1, 1])
    assert_allclose(found.eigenvalues, [[3**0.5 * 1j, -(3**0.5) * 1j]], rtol=1e-6)
    assert (found.type[0], found.degeneracy[0]) == ("centre", "imaginary-eigenvalues")


@slow
def test_the_command_takes_the_totals_from_the_start(lvjax, tmp_path):
    text = 'model = "equations"\n[parameters]\nbeta = 3\n[equations]\n'
    (tmp_path / "a.toml").write_text(text + 'S = "I - beta * S * I"\nI = "beta * S * I - I"\n')
    with warnings.catch_warnings():
        warnings.simplefilter("default")
        lacking = lvjax("analyze a.toml")
    assert lacking.code == 1 and "Give initial.abundance" in lacking.err
    found = lvjax("analyze a.toml --set initial.abundance=[1.9,0.1] --vary beta 0.2 4 --json").json
    assert_allclose([each["abundance"] for each in found["equilibria"]], [[2, 0], [1 / 3, 5 / 3]])
    assert [found["invasion_rates"][1], found["bifurcations"][0]["value"]] == pytest.approx(
        [5, 0.5]
    )


def test_under_vmap_a_total_that_rests_on_the_numbers_is_never_taken_for_open():
    """With no leak it is an epidemic in a closed population. The least leak ends all."""

    def missed(leak, unit):
        matrix = jnp.array([[0, -3], [3, 0]]) / unit
        view = coordinates_for(lv.Community(-leak * jnp.ones(2), matrix), None, unit * jnp.ones(2))
        return view.misses_total()

    leaks, units = np.array([0, 0, 0, 1e-9, 1, -1]), np.array([1e-9, 1, 1e9, 1, 1e9, 1e-9])
    assert jax.jit(jax.vmap(missed))(leaks, units).tolist() == (leaks == 0).tolist()


@slow
def test_under_vmap_a_missed_total_is_not_ok_and_has_no_rates():
    def found(gain):
        model = lv.Equations({"S": "I - a * S * I", "I": "b * S * I - I"}, {"a": 3.0, "b": gain})
        return lv.invasion_rates(model, [1.9, 0.1], time=20)[1], lv.equilibria(model).ok

    rates, ok = jax.vmap(found)(np.array([3.0, 2]))
    assert_allclose(rates, [np.nan, 2 * 1.9 - 1])
    assert ok.tolist() == [False, True]
