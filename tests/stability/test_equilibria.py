import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from user_models import Allee, Budworm, RosenzweigMacArthur, ThetaLogistic, may_leonard, pair

import lvjax as lv
from lvjax.solving._eigenvalues import by_shifted_qr


def by_hand(growth, effects):
    """Each feasible subset's equilibrium, and the eigenvalues of the whole Jacobian."""
    found = {}
    for mask in itertools.product([False, True], repeat=len(growth)):
        n, on = np.zeros(len(growth)), np.array(mask)
        n[on] = np.linalg.solve(effects[np.ix_(on, on)], -growth[on])
        if (n[on] > 0).all():
            jacobian = np.diag(growth + effects @ n) + n[:, None] * effects
            found[mask] = n, np.linalg.eigvals(jacobian)
    return found


@given(st.integers(0, 10**6))
def test_random_communities_in_any_units(seed):
    rng = np.random.default_rng(seed)
    growth, effects = rng.normal(0.6, 0.6, 5), rng.normal(-0.2, 0.6, (5, 5)) - np.eye(5)
    effects *= rng.random((5, 5)) + np.eye(5) > 0.3
    unit, pace = 10 ** rng.uniform(-9, 9, 5), 10 ** rng.uniform(-8, 8)
    found = lv.equilibria(lv.Community(pace * growth, pace * effects / unit))
    expected = by_hand(growth, effects)
    assert found.complete
    assert len(found) == len(expected)
    for row, n in enumerate(found.abundance):
        abundance, values = expected[tuple(n > 0)]
        assert_allclose(n / unit, abundance, rtol=1e-8)
        assert_allclose(np.sort_complex(found.eigenvalues[row] / pace), np.sort(values + 0j), 1e-6)
        assert found.stable[row] == (values.real < 0).all()


@pytest.mark.parametrize("capacity", [(1, 1), (1e9, 1e9), (1e9, 1e-3)])
@pytest.mark.parametrize("growth", [(1, 0.8), (1e-6, 3e-6), (1e-6, 1e3)])
@pytest.mark.parametrize(
    ("a12", "a21", "types", "note"),
    [
        (0.25, 0.4, ["saddle", "saddle", "stable-node"], None),
        (1.5, 1.2, ["stable-node", "stable-node", "saddle"], None),
        (1 - 1e-9, 0.4, ["saddle", "saddle", "stable-node"], None),
        (1 + 1e-9, 0.4, ["saddle", "stable-node"], None),
        (0.1 * 3 / 0.3, 0.4, ["saddle", "non-hyperbolic"], "zero eigenvalue"),
        (0.3, 1 / 0.3, ["stable-node", "saddle"], "parallel"),
        (1, 1, ["non-hyperbolic"] * 3, "line of equilibria"),
    ],
)
def test_two_competitors_classify_alike_in_any_units(a12, a21, types, note, capacity, growth):
    ratio = capacity[0] / capacity[1]
    found = lv.equilibria(pair(a12 * ratio, a21 / ratio, capacity, growth))
    assert list(found.type) == ["unstable-node", *types]
    assert found.complete == (note != "line of equilibria")
    assert note in " ".join(found.notes) if note else not found.notes
    if not found.complete:
        assert found.degeneracy[-1] == "line-of-equilibria"
        assert_allclose((found.abundance[-1] / capacity).sum(), 1)


def test_a_harvest_that_equals_growth_is_a_zero_eigenvalue():
    found = lv.equilibria(pair(growth=(0.3, 1), harvest=[0.1 + 0.2, 0]))
    assert_allclose(found.abundance, [[0, 0], [0, 80]])
    assert list(found.type) == ["non-hyperbolic", "stable-node"]


def test_centres():
    found = lv.equilibria(lv.PredatorPrey(1.1e-6, 0.4, 0.3e-6, 1e-12))
    assert list(found.type) == ["saddle", "centre"]
    assert found.complete
    assert not found.stable.any()
    assert_allclose(found.eigenvalues[1], np.array([1j, -1j]) * np.sqrt(1.1 * 0.3) * 1e-6)
    inner = [lv.equilibria(may_leonard(0.7, b)).type[-1] for b in (1.2, 1.3, 1.4)]
    assert inner == ["stable-spiral", "non-hyperbolic", "saddle"]


@pytest.mark.parametrize(
    ("parameters", "prey", "stable"),
    [
        ((1, 0.2, 0.8), 0.358258, True),
        ((2, 0.4, 0.1), 0.243398, True),
        ((0.8, 0.05, 0.25), 0.31085, False),
    ],
)
def test_holling_tanner(parameters, prey, stable):
    found = lv.equilibria(lv.HollingTanner(*parameters))
    assert_allclose(found.abundance, [[0, 0], [1, 0], [prey, prey]], atol=1e-6)
    assert list(found.type[:2]) == ["singular", "saddle"]
    assert list(found.stable) == [False, False, stable]
    assert not found.complete
    assert "may be incomplete" in repr(found)


def test_a_predator_without_prey():
    model = lv.HollingTanner(0.8, 0.05, 0.25)
    for start in ([0, 1], [0, 0]):
        assert (lv.simulate(model, start, time=10).abundance == 0).all()
    wiped = lv.simulate(model, [0.5, 0.5], time=10, disturbances=lv.Disturbance(5, factor=[0, 1]))
    assert wiped.status.ok
    assert_allclose([wiped.final, wiped.extinction_time], [[0, 0], [5, 5]])
    # The predator falls to a quarter of the prey's growth, or less, and both come back.
    scarce = lv.simulate(model, [1e-200, 1], time=3000, snapshots=1000)
    assert scarce.status.ok
    assert (scarce.abundance[-100:] > 0.1).all()

    def slopes(t, n):
        p, q = n
        return p * (1 - p - 0.8 * q / (p + 0.05)), 0.25 * q * (1 - q / p)

    expected = solve_ivp(slopes, (0, 30), [1e-4, 1], "Radau", rtol=1e-10, atol=1e-20).y[:, -1]
    assert_allclose(lv.simulate(model, [1e-4, 1], time=30).final, expected, rtol=1e-5)


@given(st.floats(0.01, 0.99), st.floats(-12, 12), st.floats(-8, 8))
@example(0.5, 0.0, 0.0)
def test_an_allee_effect_in_any_units(threshold, size, pace):
    found = lv.equilibria(Allee(threshold, capacity=10**size, growth=10**pace))
    assert_allclose(found.abundance[:, 0] / 10**size, [0, threshold, 1], rtol=1e-9)
    assert list(found.stable) == [True, False, True]


def test_a_double_root_is_named():
    for model, n in ((Allee(0.3, 0.35**2), 0.65), (Allee(1.0), 1)):
        found = lv.equilibria(model)
        assert_allclose(found.abundance[:, 0], [0, n], rtol=1e-6)
        assert found.degeneracy[1] == "zero-eigenvalue"
    assert len(lv.equilibria(Allee(0.0))) == 2


@given(st.floats(0.2, 0.7), st.floats(4, 1000))
def test_the_search_finds_every_root_of_a_cubic(growth, capacity):
    roots = np.roots([-growth / capacity, growth, -growth / capacity - 1, growth])
    found = lv.equilibria(Budworm(growth, capacity))
    assert_allclose(found.abundance[1:, 0], np.sort(roots[roots.imag == 0].real), rtol=1e-7)


def test_an_infinite_slope_at_zero_spoils_nothing():
    found = lv.equilibria(ThetaLogistic(0.3, 0.3))
    side = ((np.sqrt(2.2) - 1) / 0.6) ** 2
    assert_allclose(found.abundance, [[0, 0], [1, 0], [0, 1], [side, side]])
    assert_allclose(found.eigenvalues[1], [0.7, -0.5])


def test_a_users_linear_model_is_solved_and_a_curved_line_is_named():
    class Ring(lv.Model):
        alpha: float
        power: int = 1

        def f(self, t, n):
            felt = n + self.alpha * (n.sum() - n)
            return 1 - (felt if self.power == 1 else felt**self.power)

    found = lv.equilibria(Ring(0.5), species=3)
    assert found.complete
    assert_allclose(found.abundance[found.stable], [[0.5] * 3])
    curved = lv.equilibria(Ring(1.0, 2), species=["a", "b"])
    assert list(curved.degeneracy[1:]) == ["zero-eigenvalue"] * 2 + ["line-of-equilibria"]
    assert_allclose(curved.abundance[-1].sum(), 1)


@pytest.mark.usefixtures("optimised")
def test_sixteen_species():
    found = lv.equilibria(lv.Competition(np.linspace(1, 2, 16), alpha=0.25))
    assert len(found) == 2**16
    present = (found.abundance > 0).sum(axis=1)
    assert_allclose(found.abundance.max(axis=1)[1:], 1 / (1 + 0.25 * (present[1:] - 1)))
    assert list(np.flatnonzero(found.stable)) == [2**16 - 1]


def test_past_the_limit_the_state_reached_and_who_could_invade():
    rng = np.random.default_rng(3)
    alpha = rng.uniform(0, 0.5, (40, 40))
    np.fill_diagonal(alpha, 1)
    model = lv.Competition(1e-6, 1e9, alpha=alpha)
    with pytest.raises(lv.InputError, match=r"limit of 16.*Give initial"):
        lv.equilibria(model)
    best = np.argmax(lv.equilibria(model, 1e6).abundance[0])
    start = np.where(np.arange(40) == best, 0, 1e-3)
    end = solve_ivp(
        lambda t, n: n * (1 - alpha @ n), (0, 1e5), start, "LSODA", rtol=1e-10, atol=1e-14
    )
    found = lv.equilibria(model, 1e9 * start)
    assert_allclose(found.abundance[0] / 1e9, end.y[:, -1], atol=1e-8)
    assert 0 < (found.abundance > 0).sum() < 39
    assert list(np.flatnonzero(found.invasion[0] > 0)) == [best]
    assert found.invadable[0]
    assert not found.complete


@pytest.mark.parametrize(
    "model", [may_leonard(0.8, 1.4), may_leonard(0.8, 1.2), may_leonard(-1, -1)]
)
def test_a_run_that_comes_to_no_rest_says_so(model):
    found = lv.equilibria(model, [0.5, 0.2, 0.1])
    assert len(found) == 0
    assert "no rest" in repr(found)


def test_gradients_and_batches():
    def grazers(capacity):
        return lv.equilibria(RosenzweigMacArthur(capacity)).abundance[2, 1]

    # The algae rest at 2/3, and the grazers at (1 + x)(1 − x/K).
    assert_allclose(jax.grad(grazers)(2.0), 5 / 3 * 2 / 3 / 4)
    batch = jax.vmap(lambda a: lv.equilibria(pair(a)))(jnp.array([0.5, 1.5]))
    assert list(batch.count) == [4, 3]
    assert [list(row) for row in batch.stable] == [[0, 0, 0, 1], [0, 0, 1, 0]]


def test_a_model_that_changes_in_time():
    model = lv.Scheduled(pair(), {"capacity.1": lv.Schedule([0, 200], [100, 20])})
    assert_allclose(lv.equilibria(model, at_time=100).abundance[1], [60, 0])
    with pytest.warns(RuntimeWarning, match="changes in time"):
        assert_allclose(lv.equilibria(model).abundance[1], [100, 0])


def test_bad_input():
    for arguments, options, message in [
        ((lv.Niche(),), {}, "Use assemble"),
        ((pair(),), {"species": 3}, "3 species, but 2 names"),
        ((pair(), [1, -1]), {}, "zero or positive"),
        ((Allee(0.3),), {"species": 13}, "limit of 12"),
    ]:
        with pytest.raises(lv.InputError, match=message):
            lv.equilibria(*arguments, **options)


def test_the_eigensolver_for_tpus_agrees_with_lapack():
    rng, solve = np.random.default_rng(0), jax.jit(by_shifted_qr)
    cyclic = np.roll(np.eye(5), 1, axis=0)
    for matrix in (cyclic, np.eye(5), np.triu(rng.random((5, 5))), *rng.normal(size=(40, 5, 5))):
        values, vectors = solve(matrix)
        expected = np.linalg.eigvals(matrix)
        assert np.abs(values[:, None] - expected).min(axis=0).max() < 1e-12
        assert (values.imag == 0).sum() == (expected.imag == 0).sum()
        assert_allclose(matrix @ vectors, vectors * values, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("bend", "name"), [(0, "centre"), (0.1, "non-hyperbolic")])
def test_a_hopf_point_is_no_centre(bend, name):
    """With no bend it conserves a sum of one function of each species."""
    formulas = {"x": "x * (1 - y^2 - b * (x - 1)^3)", "y": "y * (x - 1)"}
    assert lv.equilibria(lv.Equations(formulas, {"b": bend})).type[-1] == name
