import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from user_models import may_leonard, rivals_in_space, two_consumers

import lvjax as lv


class Bautin(lv.Model):
    """In the logarithms, r′ = r (μ + s r² − r⁴): cycles fold at μ = −s² / 4, where r² = s / 2."""

    mu: float
    s: float = 1.0
    unit: float = 1.0
    pace: float = 1.0
    species = ("x", "y")

    def f(self, t, n):
        x, y = jnp.log(n / jnp.array([self.unit, 1]))
        square = x**2 + y**2
        growth, turn = self.mu + self.s * square - square**2, 1 + square
        return self.pace * jnp.array([growth * x - turn * y, growth * y + turn * x])


def kinds_of(found, wanted):
    assert found.ok
    return found.value[found.kind == wanted]


@pytest.mark.parametrize(("s", "unit", "pace"), [(1, 1, 1), (0.3, 1e9, 1e-6), (1.7, 1e-7, 1e5)])
def test_a_fold_of_cycles_in_any_units(s, unit, pace):
    found = lv.bifurcations(lambda mu: Bautin(mu, s, unit, pace), -1, 1, cycles=True)
    assert list(found.kind) == ["cycle-fold", "hopf"]
    assert list(found.criticality) == [None, "subcritical"]
    assert_allclose(found.value, [-(s**2) / 4, 0], atol=1e-9)
    assert_allclose(found.period * pace, [2 * np.pi / (1 + s / 2), 2 * np.pi], rtol=1e-6)
    assert found.ok
    assert found.changes_outcome.all()
    (branch,) = found.cycles
    square = np.log(branch.maximum[:, 1]) ** 2
    assert_allclose(branch.value, square**2 - s * square, atol=1e-4)
    clear = np.abs(square - s / 2) > 1e-3
    assert (branch.stable == (square > s / 2))[clear].all()


def test_a_cycle_is_found_with_no_hopf_point_in_the_range():
    found = lv.bifurcations(Bautin, -1, -0.1, cycles=True)
    assert_allclose(kinds_of(found, "cycle-fold"), [-0.25], atol=1e-9)


@pytest.mark.slow
def test_a_closed_branch_between_the_first_values_that_are_tried():
    found = lv.bifurcations(lambda p: Bautin(-0.2475 - (p - 0.37) ** 2), 0, 1, cycles=True)
    assert_allclose(kinds_of(found, "cycle-fold"), [0.32, 0.42], atol=1e-8)
    assert "16 more values" in repr(found)


def test_a_supercritical_hopf_point_needs_no_cycles():
    found = lv.bifurcations(lambda mu: Bautin(mu, -0.01), -1, 1)
    assert (list(found.criticality), found.cycles) == (["supercritical"], ())


def test_cycles_under_jit_and_vmap():
    def fold(s):
        found = lv.bifurcations(lambda mu: Bautin(mu, s), -1, 1, cycles=True)
        value = found.first("cycle-fold")
        return jnp.stack([value, found.period[0]]), value

    slopes, values = jax.jit(jax.vmap(jax.jacrev(fold, has_aux=True)))(jnp.array([1.2, 0.5, -1]))
    assert_allclose(values, [-0.36, -0.0625, np.nan], rtol=1e-8)
    assert_allclose(slopes[:2, 0], [-0.6, -0.25], rtol=1e-6)
    assert_allclose(slopes[:2, 1], -np.pi / np.array([1.6, 1.25]) ** 2, rtol=1e-5)


def test_the_period_doublings_of_a_food_chain(lvjax):
    done = lvjax("analyze food-chain --vary b 2 2.385 --cycles --json")
    hopf, first, second = done.json["bifurcations"]
    assert (done.code, hopf["criticality"]) == (0, "supercritical")
    assert first["kind"] == second["kind"] == "period-doubling"
    assert_allclose([hopf["value"], first["value"]], [2.1137865, 2.2908832], atol=1e-7)
    assert_allclose(first["period"], 60.76722, atol=1e-5)
    assert 2 * first["period"] < second["period"] < 2.5 * first["period"]


def test_the_invasion_of_a_cycle_that_has_no_hopf_point():
    found = lv.bifurcations(two_consumers, 0.11, 0.2, cycles=True)
    assert (list(found.kind), list(found.invader)) == (["cycle-transcritical"], ["Q"])
    assert (found.ok, found.invades_above[0], found.changes_outcome[0]) == (True, False, True)
    assert_allclose([*found.value, *found.period], [0.13426667, 163.37632], rtol=1e-7)
    ax = lv.plots.bifurcation_diagram(found, species="Q")
    shaded = np.concatenate([p.vertices for each in ax.collections for p in each.get_paths()])
    assert_allclose(shaded[shaded[:, 1] > 1e-3, 0].max(), 0.13426667, rtol=1e-3)
    plt.close("all")


def test_a_period_that_grows_without_bound():
    formulas = {"u": "3 * u * (1 - u) - u * v - p * (1 - exp(-5 * u))", "v": "v * (3 * u - 1)"}
    found = lv.bifurcations(lambda p: lv.Equations(formulas, {"p": p}), 0.65, 0.8, cycles=True)
    assert list(found.kind) == ["hopf", "homoclinic"]
    # AUTO-07p reaches a period of 80 at this value.
    assert_allclose(kinds_of(found, "homoclinic"), [0.7080728], atol=1e-7)
    assert found.period[1] == np.inf
    (branch,) = found.cycles
    assert_allclose(np.interp(0.68, branch.value, branch.period), 11.49837, rtol=2e-3)


def test_a_cycle_that_ends_on_a_fold():
    # On the unit circle about (3, 3), the angle moves at w − cos θ.
    pull = "(1 - (x - 3)^2 - (y - 3)^2)"
    formulas = {
        "x": f"(x - 3) * {pull} - (y - 3) * (w - x + 3)",
        "y": f"(y - 3) * {pull} + (x - 3) * (w - x + 3)",
    }
    found = lv.bifurcations(lambda w: lv.Equations(formulas, {"w": w}), 0.5, 2, cycles=True)
    assert_allclose(kinds_of(found, "homoclinic"), [1], atol=1e-7)
    for branch in found.cycles:
        assert_allclose(branch.period, 2 * np.pi / np.sqrt(branch.value**2 - 1), rtol=1e-5)


def test_a_torus():
    class Driven(lv.Model):
        """The first pair circles at r² = μ. The second grows at that, less 0.3."""

        mu: float
        species = ("a", "b", "c", "d")

        def f(self, t, n):
            a, b, c, d = jnp.log(n)
            first, second = self.mu - a**2 - b**2, a**2 + b**2 - 0.3 - c**2 - d**2
            pairs = first * a - b, first * b + a, second * c - 0.37 * d, second * d + 0.37 * c
            return jnp.array(pairs)

    found = lv.bifurcations(Driven, -0.2, 0.6, cycles=True)
    assert_allclose(kinds_of(found, "torus"), [0.3], atol=1e-9)


def test_a_ring_of_neutral_cycles():
    found = lv.bifurcations(lambda b: may_leonard(0.8, b), 1.05, 1.5, cycles=True)
    assert list(found.criticality[found.kind == "hopf"]) == ["degenerate"]
    assert_allclose(found.value, [1.2, 1.2])


def test_patches_invade_a_cycle_together():
    formulas = {
        "x": "x * (1 - x / 4 - y / (1 + x)) - x * a",
        "y": "y * (x / (1 + x) - 0.4)",
        "a": "a * (0.5 * x - m - a) + 0.1 * (b - a)",
        "b": "0.1 * (a - b) - 0.05 * b",
    }
    found = lv.bifurcations(lambda m: lv.Equations(formulas, {"m": m}), 0.7, 1.5, cycles=True)
    (value,) = kinds_of(found, "cycle-transcritical")
    cycle = lv.limit_cycle(lv.Equations(formulas, {"m": value + 0.1}), [1, 1, 0, 0], time=400)

    def exponent(m):
        def slopes(t, z):
            (x, y), rare = z[:2], z[2:].reshape(2, 2)
            matrix = np.array([[0.5 * x - m - 0.1, 0.1], [0.1, -0.15]])
            own = x * (1 - x / 4 - y / (1 + x)), y * (x / (1 + x) - 0.4)
            return *own, *(matrix @ rare).ravel()

        start = [*cycle.abundance[0, :2], 1, 0, 0, 1]
        end = solve_ivp(slopes, (0, cycle.period), start, "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
        return np.log(np.linalg.eigvals(end[2:].reshape(2, 2)).max()) / cycle.period

    assert abs(exponent(value)) < 1e-8
    assert_allclose(cycle.invasion[2:], exponent(value + 0.1), atol=1e-8)


def test_a_branch_that_is_lost_is_not_ok():
    class Cliff(Bautin):
        def f(self, t, n):
            return super().f(t, n) + 0 * jnp.sqrt(2 - n[1])

    with pytest.warns(RuntimeWarning, match="could not be followed near"):
        found = lv.bifurcations(lambda mu: Cliff(mu, -1.0), -1, 1, cycles=True)
    assert not found.ok and "looked for at -0.974, -0.722, -0.0351, 0.707 and 0.978" in repr(found)
    square = np.log(2) ** 2
    assert_allclose(found.cycles[0].value[-1], square**2 + square, atol=1e-2)


def test_the_words_between_thresholds(lvjax):
    done = lvjax("analyze holling-tanner --vary predator_growth 0.1 1 --cycles")
    assert "from 0.1 to 0.282811: prey and predator coexist on a cycle, with a period" in done.out
    assert "at 0.282810938 (supercritical hopf)" in done.out


def test_an_axis_over_decades():
    def axis(low, high):
        found = lv.bifurcations(lambda k: lv.Competition(1, [k, 80], alpha=0.5), low, high)
        return lv.plots.bifurcation_diagram(found).get_xscale()

    assert [axis(1, 1e6), axis(0, 1e6), axis(0, 200)] == ["log", "symlog", "linear"]
    plt.close("all")


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        (lambda a: lv.Competition(alpha=a, species=9), {}, "9 species.*limit of 8"),
        (lambda a: lv.Competition(alpha=a, species=3), {"initial": 1}, "only while it is an eq"),
        (lambda a: rivals_in_space((a, a), 0), {}, "In a field"),
    ],
)
def test_cycles_are_refused_where_they_cannot_be_followed(family, options, message):
    with pytest.raises(lv.InputError, match=message):
        lv.bifurcations(family, 0, 1, cycles=True, **options)
