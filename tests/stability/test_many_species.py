from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from user_models import Budworm, may_leonard

import lvjax as lv

COUNT = 40
KEY = jax.random.key(0)


def community(sigma=0.6, count=COUNT, **law):
    law = {"mean": 4 / count, "deviation": sigma / count**0.5} | law
    return lv.Random(lv.Competition(alpha=0, species=count), alpha=law)


def by_least_squares(alpha):
    """Symmetric competitors come to the least of n·αn / 2 − Σn."""
    root = np.linalg.cholesky(alpha)
    return nnls(root.T, np.linalg.solve(root, np.ones(len(alpha))))[0]


def test_the_draws_have_their_moments():
    law = {"mean": 0.3, "deviation": 0.2, "correlation": -0.6, "connectance": 0.4}
    base = lv.Competition(alpha=0, species=400)
    model = lv.Random(base, alpha=law, growth={"deviation": 0.5}).draw(KEY)
    upper, lower = (each[np.triu_indices(400, 1)] for each in (model.alpha, model.alpha.T))
    linked = upper != 0
    assert (linked == (lower != 0)).all()
    assert (np.diag(model.alpha) == 1).all()
    found = (
        upper[linked].mean(),
        lower[linked].std(),
        np.corrcoef(upper[linked], lower[linked])[0, 1],
    )
    assert_allclose([*found, linked.mean()], list(law.values()), atol=0.012)
    assert_allclose([model.growth.mean(), model.growth.std()], [1, 0.5], atol=0.08)
    with pytest.warns(RuntimeWarning, match="cut off at 0"):
        capacity = lv.Random(base, capacity={"mean": 1e-9, "deviation": 1}).draw(KEY).capacity
    assert capacity.min() > 0
    assert_allclose(capacity.mean(), np.sqrt(2 / np.pi), atol=0.1)


def test_each_run_draws_its_own_and_a_scenario_says_the_same(lvjax):
    sigmas = np.array([0.3, 0.45])
    over = {"alpha.deviation": sigmas / COUNT**0.5}
    data = lv.sweep(
        community(correlation=1), 0.1, over=over, runs=3, time=2e4, snapshots=0, out="r.nc"
    )
    for case, run in np.ndindex(2, 3):
        alpha = community(sigmas[case], correlation=1).draw(jax.random.fold_in(KEY, run)).alpha
        assert_allclose(data.final[case, run], by_least_squares(alpha), atol=1e-5)
    assert np.ptp(data.final[0, :, 0].values) > 1e-3
    assert "share of the species that remain" in lvjax("run r.nc --out again.nc").out
    with xr.open_dataset("again.nc") as again:
        assert_allclose(again.final, data.final)


def test_the_survivors_of_the_built_in_communities(lvjax):
    runs = lvjax("run random --set 'sweep.alpha.deviation=[0.035355, 0.070711]' --json").json[
        "runs"
    ]
    shares = np.reshape([np.mean(np.array(run["abundance"]) > 1e-5) for run in runs], (2, -1))
    assert_allclose(shares.mean(axis=1), [0.9587, 0.6811], atol=0.025)


def test_invasion_rates_from_a_start():
    alpha = community(0.45, correlation=1).draw(KEY).alpha
    exact = []
    for rest in ~np.eye(COUNT, dtype=bool):
        exact += [*1 - alpha[~rest][:, rest] @ by_least_squares(alpha[rest][:, rest])]
    assert min(exact) < 0
    units = np.geomspace(1e-6, 1e9, COUNT)
    model = lv.Competition(1e-3, units, alpha=alpha * units[:, None] / units)
    assert_allclose(lv.invasion_rates(model, units / 10), 1e-3 * np.array(exact), atol=1e-12)


def test_one_state_through_its_losses_and_invasions():
    noise = community(1, correlation=1, mean=0).draw(KEY).alpha - np.eye(COUNT)
    tilt = np.linspace(-1, 1, COUNT)

    def family(x, scale=0.4):
        return lv.Community(1 + 2 * x * tilt, -0.9 * np.eye(COUNT) - 0.1 - scale * noise)

    def living(x):
        root = np.linalg.cholesky(-family(x).interactions)
        return nnls(root.T, np.linalg.solve(root, family(x).growth))[0] > 0

    found = lv.bifurcations(family, -1, 1, initial=0.1)
    assert found.ok
    assert "reached from the start" in repr(found)
    assert 10 < found.invades_above.sum() < len(found) - 10
    state = living(-1)
    for value, name, invades in zip(found.value, found.invader, found.invades_above, strict=True):
        assert (living(value - 1e-8) == state).all()
        state[int(name) - 1] = invades
        assert (living(value + 1e-8) == state).all()
    assert (state == living(1)).all()

    def first(scale):
        return lv.bifurcations(lambda x: family(x, scale), -1, -0.5, initial=0.1).first()

    assert_allclose(jax.grad(first)(0.4), (first(0.4001) - first(0.3999)) / 2e-4, rtol=1e-4)


def test_a_state_that_jumps():
    found = lv.bifurcations(lambda r: Budworm(r, 10.0), 0.1, 1, initial=0.1)
    assert (list(found.kind), found.ok) == (["fold"], True)
    assert_allclose(found.value, [0.55952501], atol=1e-8)
    assert found.branches[-1].abundance[-1] > 8


def test_a_state_that_gives_way_to_no_other():
    with pytest.warns(RuntimeWarning, match="could not be followed past 1.2"):
        found = lv.bifurcations(lambda b: may_leonard(0.8, b), 1.05, 3, initial=[0.5, 0.2, 0.1])
    assert (list(found.kind), found.ok) == (["hopf"], False)


def test_the_command_says_what_it_followed(lvjax):
    settings = "random --set species=30 --set alpha.mean=0.1 --set alpha.deviation=0.15"
    done = lvjax(f"analyze {settings} --vary alpha.deviation 0 0.15 --json")
    (state,), changes = done.json["equilibria"], done.json["bifurcations"]
    living = np.array(state["abundance"]) > 0
    assert ((np.array(done.json["invasion_rates"]) > 0) == living).all()
    assert sum(1 - 2 * each["invades_above"] for each in changes) == (~living).sum() > 0
    assert sum("each loss and invasion" in note for note in done.json["notes"]) == 2
    assert (done.json["permanent"], done.code) == (False, 0)
    assert "for one draw" in done.err


def test_a_species_may_be_called_mean(lvjax):
    text = "model = 'competition'\nspecies = ['mean', 'b']\nparameters.alpha = 0\n"
    Path("s.toml").write_text(text + "parameters.capacity.mean = 7")
    assert lvjax("analyze s.toml --json").json["equilibria"][-1]["abundance"] == [7, 1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run random --set alpha.deviation=-1", "alpha.deviation must be zero or positive"),
        ("run random --set 'sweep.alpha.correlation=[0, 2]'", "must be at most 1"),
        ("run random --set growth.connectance=0.5", "growth is no matrix"),
        ("run random --set alpha.1.2=0", "would be drawn over"),
        ("run random --set alpha.sd=0.1", "alpha"),
        ("run random --set species=1000000", "limit of 4,096"),
        ("run random --set species=2.5", "species must be a whole number"),
        ("analyze random --vary alpha 0 1", "Vary alpha.mean instead"),
        ("analyze random --vary alpha.mean 0 1 --cycles", "limit of 8"),
        ("analyze random --set species=600 --vary alpha.mean 0 1", "limit of 512"),
        ("analyze random --plot g.png", "species in an invasion graph"),
        ("analyze chaos --cycles", "Add --vary"),
    ],
)
def test_bad_input(lvjax, line, message):
    done = lvjax(line)
    assert (done.code, done.out) == (2, "")
    assert message in done.err


def test_other_verbs_ask_for_a_draw():
    with pytest.raises(lv.InputError, match=r"draw\(jax.random.key"):
        lv.equilibria(community())
    with pytest.raises(lv.InputError, match="key must be"):
        lv.simulate(community(), 0.1, time=1)
