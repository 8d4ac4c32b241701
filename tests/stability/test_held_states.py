"""States on a switch, and orbits across one, against closed forms and SciPy's events."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import lvjax as lv
from lvjax.stability._orbits.shooting import peak
from lvjax.thresholds import describe_thresholds

slow = pytest.mark.slow


def fished(level=60.0, bycatch=0.5):
    """Held at its level, N needs the nets for a share (1 − level / 100) / 0.9 of the time.

    The level is spelled in three ways, which at N = L exactly do not agree.
    """
    stock = "N * (1 - N / 100) * (N < L) + N * (0.1 - N / 100) * (N > L)"
    rival = "M * (1 - M - b * (log(N) >= log(L)))"
    return lv.Equations({"N": stock, "M": rival}, {"L": level, "b": bycatch})


def rivals_rate(level, bycatch):
    return 1 - bycatch * (1 - level / 100) / 0.9


@slow
def test_a_held_state_is_listed_and_reached():
    found, rate = lv.equilibria(fished()), rivals_rate(60, 0.5)
    assert_allclose(found.abundance, [[0, 0], [60, 0], [0, 1], [60, rate]], rtol=1e-12)
    assert_allclose(found.eigenvalues[[1, 3]].real, [[rate, -np.inf], [-rate, -np.inf]], rtol=1e-9)
    assert list(found.type[[1, 3]]) == ["saddle", "stable-node"]
    assert "held on a switch" in repr(found)
    assert_allclose(lv.invasion_rates(fished()), [1, rate], rtol=1e-12)
    assert_allclose(lv.equilibria(fished(), [5, 0.1]).abundance, [[60, rate]], rtol=1e-12)
    # It only touches this level, and is as stable as without it.
    assert_allclose(lv.equilibria(fished(100.0)).eigenvalues[-1], [-1, -1], rtol=1e-9)


@slow
def test_derivatives_of_a_held_state():
    def found(x):
        regime = lv.regime(fished(*x))
        return regime.capacity[0] / 100 + regime.invasion[1] ** 2

    def exact(x):
        return x[0] / 100 + rivals_rate(*x) ** 2

    x = np.array([60, 0.5])
    both = [jax.jit(lambda x, f=f: jax.jvp(jax.grad(f), (x,), (x,)))(x) for f in (found, exact)]
    assert_allclose(*both, rtol=1e-9)
    slopes = jax.grad(lambda x: lv.equilibria(fished(*x)).eigenvalues[3, 0].real)(x)
    assert_allclose(slopes, -jax.grad(lambda x: rivals_rate(*x))(x), rtol=1e-8)


class Stepped(lv.Model):
    """Species 1 grows only while the two together are above a level."""

    def f(self, t, n):
        first = jnp.where(n[0] + n[1] > 2, 1 - n[0] / 10, -0.5)
        return jnp.array([first, 1 - n[1] - n[0] / 100])


@slow
def test_a_switch_that_repels_is_a_separatrix():
    found = lv.equilibria(Stepped(), species=2)
    saddle = found.abundance[
        np.isinf(found.eigenvalues.real).any(axis=1) & (found.type == "saddle")
    ]
    assert_allclose(saddle, [[1 / 0.99, 2 - 1 / 0.99]], rtol=1e-12)
    (curve,) = lv.separatrices(Stepped())
    middle = curve[np.abs(curve[:, 1] - 1) < 0.15]
    assert np.ptp(middle[:, 1]) > 0.25
    assert_allclose(middle.sum(axis=1), 2, rtol=1e-4)


def wary(level, hiding=0.3):
    """The prey hide while predators are above a level. That level does not feel the switch."""
    prey = "x * (1 - x / 4 - y / (1 + x) - where(y > L, h, 0))"
    return lv.Equations({"x": prey, "y": "y * (x / (1 + x) - 0.4)"}, {"L": level, "h": hiding})


def wary_lap(x, level, hiding=0.3):
    """From one upward crossing of the level to the next: the prey then, and the time."""
    state, time = [x, level], 0
    for hidden, direction in (hiding, -1), (0, 1):

        def crossing(t, n):
            return n[1] - level

        def change(t, n, hidden=hidden):
            x, y = n
            return [x * (1 - x / 4 - y / (1 + x) - hidden), y * (x / (1 + x) - 0.4)]

        crossing.terminal, crossing.direction = True, direction
        run = solve_ivp(change, (0, 99), state, "DOP853", events=crossing, rtol=1e-12, atol=0)
        state, time = run.y[:, -1], time + run.t[-1]
    return state[0], time


@slow
def test_cycles_that_cross_a_switch_are_followed():
    found = lv.bifurcations(wary, 0.7, 1.6, cycles=True, steps=200)
    assert found.ok
    assert list(found.kind) == ["border-collision"] * 2
    assert_allclose(found.value, (5 / 6 - np.array([0.3, 0])) * 5 / 3, rtol=1e-10)
    points = [(c.value[i], c.period[i]) for c in found.cycles for i in range(0, len(c.value), 4)]
    assert all(c.stable.all() for c in found.cycles) and np.ptp(points, axis=0)[0] > 0.6
    for level, period in points:
        x = brentq(lambda x, level=level: wary_lap(x, level)[0] - x, 1, 3.9)
        assert period == pytest.approx(wary_lap(x, level)[1], rel=1e-6)


@slow
def test_oscillations_round_a_switch_that_acts_through_another_species():
    """They grow with the trace of the Jacobian, and ever faster as they shrink."""
    values = lv.equilibria(wary(1.3)).eigenvalues[-1]
    assert_allclose(values.real, 2 / 3 * (1.3 * 9 / 25 - 1 / 4) / 2, rtol=1e-8)
    assert sorted(values.imag) == [-np.inf, np.inf]


def quota(catch, level=30.0):
    return lv.Equations({"N": "N * (1 - N / 100) - h * (N > L)"}, {"h": catch, "L": level})


@slow
def test_a_branch_turns_a_corner_at_a_switch():
    """A held stock and a threshold appear together, once the catch is the surplus at the level."""
    found = lv.bifurcations(quota, 1, 40)
    assert found.ok and list(found.kind) == ["border-collision", "fold"]
    assert found.changes_outcome.all()
    assert_allclose([*found.value, *found.abundance[:, 0]], [21, 25, 30, 50], rtol=1e-8)
    said = " ".join(describe_thresholds(found, "h", lambda catch: lv.equilibria(quota(catch))))
    assert "at 21 (border-collision), an equilibrium meets a switch" in said
    slope = jax.grad(lambda level: lv.bifurcations(lambda h: quota(h, level), 1, 40).value[0])
    assert slope(30.0) == pytest.approx(1 - 60 / 100)


@slow
def test_a_fold_at_a_kink():
    def liebig(harvest, slope=20.0):
        formula = "N * (min(N / s - 0.2, 1 - N / 100) - h)"
        return lv.Equations({"N": formula}, {"h": harvest, "s": slope})

    (curve,) = [c for c in lv.boundaries(liebig, (0, 1.2), (10, 40)) if c.kind != "transcritical"]
    assert (curve.kind, curve.changes_outcome) == ("border-collision", True)
    assert np.ptp(curve.y) > 29.9
    assert_allclose(curve.x, 1 - 1.2 * curve.y / (100 + curve.y), rtol=1e-8)
    followed = lv.bifurcations(liebig, 0, 1.2, initial=[90])
    assert followed.ok and list(followed.kind) == ["border-collision"]
    assert followed.value == pytest.approx(0.8, rel=1e-7)


def seasonal(level):
    """N doubles and doubles again in summer, unless it is held; and halves in winter."""
    stock = "N * where(t < 1, log(4) - 3 * (N > L), -log(2))"
    return lv.Equations({"N": stock, "M": "M * (1 - M - N / 50)"}, {"L": level}, period=2)


def seasonal_mean(level):
    return level * (0.5 / np.log(4) + 0.5 + 0.5 / np.log(2)) / 2


@slow
def test_a_seasonal_state_that_slides():
    found = lv.equilibria(seasonal(80.0))
    (row,) = np.flatnonzero(found.stable)
    assert_allclose(found.abundance[row], [40, 0], rtol=1e-9)
    assert_allclose(found.eigenvalues[row].real, [1 - seasonal_mean(80) / 50, -np.inf], rtol=1e-8)
    assert lv.regime(seasonal(80.0)).capacity[0] == pytest.approx(seasonal_mean(80), rel=1e-7)

    def figures(level):
        cycle = lv.limit_cycle(seasonal(level), [1, 0], time=40)
        return jnp.array([cycle.minimum[0], cycle.maximum[0], cycle.invasion[1]])

    values, slopes = jax.jvp(figures, (80.0,), (1.0,))
    assert_allclose(values, [40, 80, 1 - seasonal_mean(80) / 50], rtol=1e-7)
    assert_allclose(slopes, [0.5, 1, -seasonal_mean(1) / 50], rtol=1e-4)
    found = lv.bifurcations(seasonal, 40, 90, steps=100)
    assert found.ok and found.first("cycle-transcritical") == pytest.approx(50 / seasonal_mean(1))


class Relay(lv.Model):
    """In logs, species 1 goes up and down at unit speed, and turns as species 2 passes a level.

    The third is rare, and feeds while the first rises.
    """

    bias: object

    def f(self, t, n):
        x, y, _ = jnp.log(n)
        rises = y < self.bias
        return jnp.array([2 * rises - 1, x + 0.5 * y * (1 - y**2), 3 * rises - 2 - n[2]])


@slow
def test_the_corner_of_a_cycle_and_an_invader_that_feels_the_switch():
    def exact(bias):
        def lap(x):
            state, times, corners = [x, bias], [], []
            for way in -1, 1:

                def turn(t, z):
                    return z[1] - bias

                def change(t, z, way=way):
                    return [way, z[0] + 0.5 * z[1] * (1 - z[1] ** 2)]

                turn.terminal, turn.direction = True, way
                run = solve_ivp(
                    change, (0, 99), state, "DOP853", events=turn, rtol=1e-12, atol=1e-13
                )
                state = run.y[:, -1]
                times, corners = [*times, run.t[-1]], [*corners, state[0]]
            return corners, times

        (low, high), times = lap(brentq(lambda x: lap(x)[0][1] - x, 0.5, 5, xtol=1e-13))
        return np.array([np.exp(low), np.exp(high), 3 * times[1] / sum(times) - 2])

    def found(bias):
        cycle = lv.limit_cycle(Relay(bias), [3, 2, 0], time=300)
        return jnp.array([cycle.minimum[0], cycle.maximum[0], cycle.invasion[2]])

    assert_allclose(found(0.2), exact(0.2), rtol=1e-7)


@pytest.mark.parametrize("place", [0.3, 0.5004, 0.9996])
def test_the_top_of_a_corner_moves_with_it_between_samples(place):
    def top(place):
        past = (np.linspace(0, 1, 1001) - place + 0.5) % 1 - 0.5
        return peak((place**2 - jnp.maximum(past, -3 * past))[:, None])[0]

    assert_allclose(
        jax.value_and_grad(top)(place + 1e-5), [(place + 1e-5) ** 2, 2 * (place + 1e-5)]
    )


@slow
def test_the_command_reports_a_held_state(lvjax, tmp_path):
    text = 'model = "equations"\n[parameters]\nh = 40\nL = 30\n[initial]\nabundance = 1\n'
    (tmp_path / "a.toml").write_text(text + '[equations]\nN = "N * (1 - N / 100) - h * (N > L)"\n')
    held = json.loads(lvjax("analyze a.toml --json").out)["equilibria"][-1]
    assert (held["abundance"], held["stable"]) == ([pytest.approx(30)], True)


def test_a_field_says_that_it_lists_no_held_state():
    assert "held on such a switch" in repr(lv.equilibria(lv.Spatial(quota(40.0), length=16)))
