from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import gammaln
from scipy.stats import norm
from user_models import Allee, RosenzweigMacArthur, may_leonard, pair

import lvjax as lv


def uneven_ring(gain, loss, units=(1, 1, 1)):
    """Permanent exactly if the product of the gains is more than that of the losses."""
    alpha, units = np.ones((3, 3)), np.array(units)
    for i in range(3):
        alpha[(i + 1) % 3, i], alpha[i - 1, i] = 1 - gain[i], 1 + loss[i]
    return lv.Competition([1e-3, 1, 50], units, alpha=alpha * units[:, None] / units)


@pytest.mark.parametrize(
    ("model", "verdict"),
    [
        (may_leonard(0.8, 1.1), True),
        (may_leonard(0.8, 1.4), False),
        (may_leonard(0.8, 1.2), None),
        (uneven_ring([0.9, 0.1, 0.5], [0.1, 2, 0.22], [1e9, 1, 1e-6]), True),
        (uneven_ring([0.9, 0.1, 0.5], [0.1, 2, 0.23], [1e9, 1, 1e-6]), False),
        (pair(), True),
        (pair(5, 0.1, (100, 15)), True),
        (pair(1.5, 1.2), False),
        (pair(1, 1, (1, 1)), False),
        (pair(-2, -2), False),
        (lv.PredatorPrey(1, 1, 1, 1), False),
        (lv.Community([1, -0.1, -0.1], [[-1, -1, 0], [2, 0, -1], [0, 3, 0]]), True),
        (Allee(0.3), False),
        (RosenzweigMacArthur(5.0), None),
    ],
)
def test_only_what_is_proved_is_claimed(model, verdict):
    assert lv.permanence(model).permanent is verdict


def test_a_model_that_drifts_is_undecided(lvjax):
    assert lvjax("analyze pollution --json").json["permanent"] is None


def test_verdicts_on_random_communities_against_long_runs():
    rng, seen = np.random.default_rng(5), []
    for _ in range(60):
        model = lv.Competition(alpha=np.where(np.eye(3), 1, rng.uniform(0, 1.5, (3, 3))))
        seen.append(verdict := lv.permanence(model).permanent)
        starts = np.where(np.vstack([np.eye(3), 1 - np.eye(3)]), 0.5, 1e-9)
        least = min(lv.simulate(model, n, time=2e4, snapshots=0).log_final.min() for n in starts)
        assert verdict == (least > -15)
    assert 5 < sum(seen) < 55


def test_the_graph_of_a_ring():
    found = lv.permanence(may_leonard(0.8, 1.4))
    names = ["".join(np.array(list("123"))[n > 0]) for n in found.communities.abundance]
    single = {(names[a], names[b]) for a, b in found.edges if names[b] != "123"}
    assert single == {("", "1"), ("", "2"), ("", "3"), ("2", "1"), ("3", "2"), ("1", "3")}
    ax = lv.plots.invasion_graph(found)
    assert {text.get_text() for text in ax.texts} == {"none", "1", "2", "3", "123"}
    plt.close("all")


def test_the_command_says_that_the_ring_is_not_permanent(lvjax):
    alpha = may_leonard(0.8, 1.4).alpha.tolist()
    Path("s.toml").write_text(f"model = 'competition'\nparameters.alpha = {alpha}")
    document = lvjax("analyze s.toml --json --plot g.png").json
    assert_allclose(document["invasion_rates"], [0.2] * 3)
    assert (document["permanent"], document["feasibility_error"]) == (False, 0)
    assert Path("g.png").stat().st_size > 10_000
    assert "Not permanent: sub-communities" in lvjax("analyze s.toml").out
    assert lvjax("analyze holling-tanner --json").json["feasibility"] is None


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_feasibility_against_counting(count):
    rng = np.random.default_rng(count)
    effects = rng.normal(0, 0.5, (count, count)) - np.eye(count)
    share = (np.linalg.solve(-effects, rng.normal(size=(count, 10**6))) > 0).all(axis=0).mean()
    found = lv.feasibility(lv.Community(1, effects * 10.0 ** rng.uniform(-6, 6, count)))
    assert abs(found.share - share) < 4 * np.hypot(found.error, share**0.5 / 1e3)
    assert (found.error > 0) == (count > 3)


def test_a_tiny_feasibility_has_an_honest_error():
    # The inverse has rows that are all alike correlated, which leaves one integral.
    count, rho = 60, 0.05
    effects = -np.linalg.inv(np.linalg.cholesky(rho + (1 - rho) * np.eye(count)))
    slope = np.sqrt(rho / (1 - rho))
    exact = quad(lambda z: norm.pdf(z) * norm.cdf(slope * z) ** count, -2, 15, epsabs=0)[0]
    found = lv.feasibility(lv.Community(1, effects))
    assert abs(found.share - exact) < 4 * found.error < 0.02 * exact


@pytest.mark.parametrize(("count", "gap"), [(5, 1e-3), (20, 1e-2), (50, 1e-3), (20, 1e-9)])
def test_the_feasibility_of_nearly_neutral_competitors(count, gap):
    """A narrow cone cuts from the unit ball what is all but the simplex of its unit edges."""
    alpha = 1 - gap * np.random.default_rng(count).uniform(0.9, 1.1, (count, count))
    np.fill_diagonal(alpha, 1)
    simplex = np.linalg.slogdet(alpha / np.linalg.norm(alpha, axis=0))[1] - gammaln(count + 1)
    ball = count / 2 * np.log(np.pi) - gammaln(count / 2 + 1)
    found = lv.feasibility(lv.Competition(alpha=alpha))
    assert found.log10 == pytest.approx((simplex - ball) / np.log(10), abs=0.005)


def test_a_cone_that_is_nearly_half_of_the_sphere_or_narrow_in_one_plane():
    wide = lv.feasibility(lv.Community(1, (1 - 1e-6) / 30 - np.eye(30)))
    assert wide.share == pytest.approx(0.5, rel=1e-3)
    alpha = np.eye(8)
    alpha[0, 1] = alpha[1, 0] = 1 - 1e-8  # two edges that are 1e-8 radians apart
    thin = lv.feasibility(lv.Competition(alpha=alpha))
    assert thin.share == pytest.approx(1e-8 / (2 * np.pi) / 2**6, rel=1e-4)


def test_feasibility_needs_a_linear_model():
    assert lv.feasibility(pair(1, 1)).share == 0
    with pytest.raises(lv.InputError, match=r"r \+ A n"):
        lv.feasibility(Allee(0.3))
