"""Switches that an abundance sets off, against closed forms and SciPy's events."""

import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import lvjax as lv


class PerHead(lv.Model):
    rate: object

    def f(self, t, n):
        return self.rate(n)


def grown_through(rate, edges, time):
    """The size that one species reaches from 1, if it ends past the edges, where its rate is 1."""
    points = np.log([1, *edges])
    pairs = itertools.pairwise(points)
    taken = sum(quad(lambda y: 1 / float(rate(np.exp(y))), *pair)[0] for pair in pairs)
    return np.exp(points[-1] + time - taken)


WINDOWS = {
    "two comparisons": lambda n: 1 - 0.9 * ((n > 100) & (n < 110)),
    "a distance": lambda n: jnp.where(jnp.abs(n - 105) < 5, 0.1, 1),
    "a parabola": lambda n: jnp.where((n - 100) * (n - 110) < 0, 0.1, 1),
    "a tent": lambda n: 1 - 0.18 * jnp.maximum(0, jnp.minimum(n - 100, 110 - n)),
    "a floor": lambda n: 1 - 0.9 * (jnp.floor(n / 10) == 10),
    "a table": lambda n: jnp.interp(n, jnp.array([100.0, 105, 110]), jnp.array([1, 0.1, 1])),
    "a branch": lambda n: jax.lax.cond(
        jnp.sum(n) > 100, lambda: jnp.where(n < 110, 0.1, 1.0), lambda: 0.0 * n + 1
    ),
    "a loop": lambda n: jax.lax.scan(
        lambda rate, row: (rate + row[1] * (n > row[0]), rate),
        jnp.ones_like(n),
        jnp.array([[110, 0.9], [100, -0.9], [0, 5]]),
    )[1][-1],
    "a root": lambda n: 1 - 0.1 * jnp.sqrt(jnp.maximum((n - 100) * (110 - n), 0)),
}


@pytest.mark.parametrize("name", WINDOWS)
def test_no_window_is_stepped_over(name):
    run = lv.simulate(PerHead(WINDOWS[name]), 1, time=10, snapshots=0)
    expected = grown_through(jax.jit(WINDOWS[name]), [100, 105, 110], 10)
    assert run.final[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"solver": diffrax.Kvaerno5()}, {"step": 0.05}])
def test_a_stock_is_held_at_its_escapement_until_the_catch_is_too_small(options):
    """The catch falls to the surplus at 60, which is 24, at t = 8."""
    fished = lv.Equations({"N": "N * (1 - N / 100) - (40 - 2 * t) * (N > 60)"})
    run = lv.simulate(fished, 10, time=12, snapshots=[2, 3, 7.9, 12], **options)
    free = solve_ivp(lambda t, n: n * (1 - n / 100) - 40 + 2 * t, (8, 12), [60], rtol=1e-11)
    expected = [100 / (1 + 9 * np.exp(-2)), 60, 60, free.y[0, -1]]
    assert_allclose(run.abundance[:, 0], expected, rtol=1e-6)


def test_what_is_caught_while_sliding_goes_where_the_formulas_say():
    """One level is spelled in three ways, and two stocks are held at once."""
    formulas = {
        "A": "A * (1 - A / 100) - 40 * (A > 60)",
        "B": "B * (1 - B / 100) - where(B > 60, 30, 0)",
        "catch": "40 * (1 - (log(A) <= log(60))) + 30 * (B / 60 > 1)",
    }
    run = jax.jit(jax.vmap(lambda b: lv.simulate(lv.Equations(formulas), [10, b, 0], time=10)))
    arrival = np.log(1.5 * np.array([9, 4]))
    caught = 24 * (20 - arrival[0] - arrival)
    assert_allclose(run(np.array([10.0, 20])).final, [[60, 60, x] for x in caught], rtol=1e-7)


def test_a_start_exactly_on_a_level_is_on_one_side_of_it():
    """Both comparisons are false there. The nets are out for 2/3 of the time."""
    model = lv.Equations({"N": "2 * (N < 1) - (N > 1)", "catch": "3 * (N > 1)"})
    reset = lv.Disturbance(2, factor=[0, 1], addition=[1, 0])
    assert_allclose(lv.simulate(model, [1, 0], time=5, disturbances=reset).final, [1, 10])


def test_sliding_along_a_curve_and_along_a_level_that_moves():
    """Both are culled alike, so their ratio grows as if they were not."""
    cull = "3 * (x^2 + y^2 > (5 + sin(t))^2)"
    model = lv.Equations({"x": f"x * (1 - {cull})", "y": f"y * (1.01 - {cull})"})
    ratio = np.exp(0.01 * 100)
    expected = (5 + np.sin(100)) * np.array([1, ratio]) / np.hypot(1, ratio)
    assert_allclose(lv.simulate(model, 1, time=100).final, expected, rtol=1e-7)


def test_a_season_ends_the_sliding_and_an_empty_stock_passes_on_its_inflow():
    closed = lv.Equations({"N": "N * (1 - N / 100) - 40 * (N > 60) * (t < 5)"})
    assert lv.simulate(closed, 60, time=6).final == pytest.approx(100 / (1 + np.exp(-1) / 1.5))
    tank = lv.Equations({"R": "10 - 40 * (R > 0)", "out": "40 * (R > 0)"})
    assert_allclose(lv.simulate(tank, [30, 0], time=5).final, [0, 80], atol=1e-7)


def test_a_bisection_within_a_model_is_no_switch():
    def cube_root(n):
        def halve(_, ends):
            middle = (ends[0] + ends[1]) / 2
            return jnp.where(
                middle**3 > n[0], jnp.array([ends[0], middle]), jnp.array([middle, ends[1]])
            )

        return jax.lax.fori_loop(0, 55, halve, jnp.array([0.0, 9]))[:1]

    run = lv.simulate(PerHead(lambda n: 2 - cube_root(n)), 1, time=1, max_steps=200)
    assert run.final[0] == pytest.approx((2 / (1 + np.exp(-2 / 3))) ** 3, rel=1e-6)


def test_a_rest_on_the_switch_takes_few_steps():
    model = lv.Equations({"N": "N * (1 - N / 100 - 0.5 * (N > 100))", "M": "min(N, 100) - M"})
    assert_allclose(lv.simulate(model, [10, 0], time=1000, max_steps=3000).final, 100, rtol=1e-7)


def test_switches_that_trap_a_run_are_named():
    """It spirals into the corner, with ever shorter laps."""
    spiral = lv.Equations({"x": "x * (1.5 - 2 * (y < 1) - (x > 1))", "y": "y * (2 * (x < 1) - 1)"})
    with pytest.warns(RuntimeWarning, match="caught where switches meet"):
        assert not lv.simulate(spiral, [2, 1.5], time=50, max_steps=2000).status.ok


def derivatives(function, x):
    """The first in both modes, and the second. One program gives all, since it is long."""
    (_, reverse), (forward, second) = jax.jit(
        lambda x: jax.jvp(jax.value_and_grad(function), (x,), (1.0,))
    )(x)
    return reverse, forward, second


def test_derivatives_by_the_place_of_a_jump_and_of_a_kink():
    def final(level):
        def rate(n):
            return jnp.array([jnp.where(n[0] > level, 0.5, 1), jnp.maximum(1, n[0] / level)])

        return lv.simulate(PerHead(rate), [1, 1], time=3, snapshots=0).log_final @ np.array(
            [1.0, 2.0]
        )

    def exact(level):
        late = 3 - jnp.log(level)
        return jnp.log(level) + late / 2 + 2 * (jnp.log(level) + 2 * jnp.expm1(late / 2))

    assert_allclose(derivatives(final, 4.0), derivatives(exact, 4.0), rtol=1e-6)


def test_a_disturbance_acts_as_often_as_its_level_is_reached():
    stock = lv.Equations({"N": "N * (1 - N / K)"}, {"K": 100})
    halved = lv.Disturbance(when="N > 0.8 * K", factor=0.5)
    run = lv.simulate(stock, 40, time=100, snapshots=1001, disturbances=halved)
    expected = 100 / (1 + 1.5 * np.exp(-(run.time % np.log(6))))
    assert_allclose(run.abundance[:, 0], expected, rtol=1e-5)
    over = {"K": [100, 50]}
    swept = lv.ensemble(stock, 40, time=np.log(6), disturbances=halved, over=over, snapshots=[0, 1])
    assert_allclose(swept.abundance[:, 0, 1, 0], np.array([100, 50]) / (1 + 1.5 / np.e), rtol=1e-6)


def test_a_condition_that_holds_at_the_start_or_is_made_true_acts_at_once():
    events = [
        lv.Disturbance(when="n1 >= 8", factor=[0.25, 1], addition=[0, 1]),
        lv.Disturbance(when="(n2 > 2.5) * (t > 0.1)", factor=[1, 0]),
        lv.Disturbance(0.5, factor=[4, 1]),
    ]
    model, times = lv.Community([np.log(2), 0], 0), [0, 0.5, 1.5, 2.5]
    run = lv.simulate(model, [16, 0], time=2.5, snapshots=times, disturbances=events)
    assert_allclose(run.abundance, [[4, 1], [32**0.5, 2], [8**0.5, 0], [32**0.5, 0]], rtol=1e-7)
    assert run.extinction_time[1] == pytest.approx(1)


def test_derivatives_by_a_level_in_a_closure():
    def final(level):
        cut = lv.Disturbance(when=lambda t, n: n[0] > level, addition=-3)
        return lv.simulate(lv.Community([1.0], 0), 1, time=3, disturbances=cut).final[0]

    def exact(level):
        return np.exp(3) * (1 - 3 / level) ** 2

    assert_allclose(jax.jit(jax.grad(final))(5.0), jax.grad(exact)(5.0), rtol=1e-6)


def test_under_noise_a_level_acts_at_the_end_of_a_step_and_a_derivative_warns():
    def run(growth):
        options = {"noise": 0.1, "key": jax.random.key(0), "step": 0.01, "snapshots": 2001}
        cut = lv.Disturbance(when="n1 > 10", factor=0.5)
        return lv.simulate(lv.Community([growth], 0), 6, time=20, disturbances=cut, **options)

    n = np.asarray(run(1.0).abundance)
    assert 4.8 < n.min() < 5.1 and 9.8 < n.max() <= 10
    with pytest.warns(RuntimeWarning, match="Under noise a jump"):
        jax.jit(jax.jacfwd(lambda growth: run(growth).final[0])).trace(1.0)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "either a time, or a when"),
        ({"time": 1, "when": "N > 1"}, "either a time, or a when"),
        ({"when": 100}, "must be a formula"),
        ({"when": "N == 100"}, "never stands exactly"),
        ({"when": "N - 100"}, "must be a comparison"),
        ({"when": "M > 100"}, "Unknown name"),
        ({"when": lambda t, n: n[0] - 1}, "one truth"),
        ({"when": lambda t, n: n[0] > 1 and t > 1}, "& for and"),
    ],
)
def test_a_bad_condition_is_refused(given, message):
    with pytest.raises(lv.InputError, match=message):
        lv.simulate(lv.Equations({"N": "N"}), 1, time=1, disturbances=lv.Disturbance(**given))


def test_a_level_in_a_scenario(lvjax, tmp_path):
    text = 'model = "equations"\n[initial]\nabundance = 1\n[equations]\nN = "N"\n[run]\ntime = 5\n'
    (tmp_path / "a.toml").write_text(text + '[[disturbance]]\nwhen = "N > 8"\nfactor = 0.125\n')
    assert "2.3189" in lvjax("run a.toml --out a.nc").out
    assert "2.3189" in lvjax("run a.nc").out
    assert "18.55" in lvjax("run a.toml --set 'disturbance.when=N > 20'").out


def test_a_field_says_that_it_locates_no_level():
    def field(level):
        return lv.Spatial(lv.Equations({"N": "N * (N < L)"}, {"L": level}), length=16)

    with pytest.raises(lv.InputError, match="no one level"):
        lv.spread(field(2), 1, time=1, disturbances=lv.Disturbance(when="N > 1"))
    with pytest.warns(RuntimeWarning, match="In a field a jump.*derivative"):
        jax.jit(jax.jacfwd(lambda level: lv.spread(field(level), 1, time=1, step=1).mean)).lower(
            2.0
        )
    with pytest.warns(RuntimeWarning, match="In a field a jump.*max_step"):
        jax.jit(lambda level: lv.spread(field(level), 1, time=1).mean).trace(2.0)


@pytest.mark.parametrize(
    ("rate", "instant"),
    [
        (lambda t: 9.0 * (t == 5), True),
        (lambda t: jnp.where(t % 7 == 0, 9.0, 0), True),
        (lambda t: jnp.isin(2 * t, jnp.array([1.0, 2])).astype(float), True),
        (lambda t: 9.0 * (jnp.floor(t) == 5), False),
        (lambda t: jnp.where(jnp.maximum(t - 5, 0) == 0, jnp.sinc(t), t // 2 + t % 2), False),
    ],
)
def test_a_condition_that_lasts_no_time_is_pointed_to_disturbances(rate, instant, recwarn):
    class Pulsed(lv.Model):
        def f(self, t, n):
            return rate(t) - n

    lv.ode_term(Pulsed())
    assert ["Disturbance" in str(each.message) for each in recwarn] == [True] * instant
    with pytest.warns(RuntimeWarning, match="t equals some value.*Disturbance"):
        lv.Equations({"N": "-N / 5 + 100 * (t == 5)"})


def test_the_tangent_jumps_at_a_switch_on_a_cycle():
    def returned(x):
        """The Poincaré map at the level of the switch, and its time."""
        state, time = [x, 1.5], 0
        for hidden, direction in (0.1, -1), (0, 1):

            def level(t, n):
                return n[1] - 1.5

            def change(t, n, hidden=hidden):
                return n * [1 - n[0] / 4 - n[1] / (1 + n[0]) - hidden, n[0] / (1 + n[0]) - 0.4]

            level.terminal, level.direction = True, direction
            found = solve_ivp(change, (0, 99), state, "DOP853", events=level, rtol=1e-12, atol=0)
            state, time = found.y[:, -1], time + found.t[-1]
        return state[0], time

    x = brentq(lambda x: returned(x)[0] - x, 1, 3.5)
    multiplier, period = (returned(x + 1e-4)[0] - returned(x - 1e-4)[0]) / 2e-4, returned(x)[1]
    prey = "x * (1 - x / 4 - y / (1 + x) - where(y > 1.5, 0.1, 0))"
    wary = lv.Equations({"x": prey, "y": "y * (x / (1 + x) - 0.4)"})
    cycle = lv.limit_cycle(wary, [1, 1], time=300)
    assert_allclose([cycle.period, cycle.multiplier], [period, multiplier], rtol=1e-5)
    exponents = lv.lyapunov(wary, [1, 1], time=40 * period, transient=200).exponents
    assert_allclose(exponents, [0, np.log(multiplier) / period], atol=1e-5)


def test_sliding_swallows_a_push_across_the_switch():
    model = lv.Equations({"N": "N * (1 - N / 100) - 40 * (N > 60)", "P": "P * (N / 100 - P)"})
    found = lv.lyapunov(model, [10, 0.1], time=500)
    assert_allclose(found.exponents, [-0.6, -np.inf], rtol=1e-5)
    assert found.dimension == 0
