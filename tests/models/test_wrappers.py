"""`Scheduled`, `Random` and `Spatial` go round one another in any order."""

import functools
import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from user_models import pair

import lvjax as lv

RAMP = lv.Schedule([0, 2], [0, 0.5])
WRAPPERS = {
    "scheduled": lambda model: lv.Scheduled(model, {"harvest.2": RAMP}),
    "random": lambda model: lv.Random(model, capacity={"deviation": 5}),
    "spatial": lambda model: lv.Spatial(model, [2, 0], [1, 3], length=16),
}
KEY = jax.random.fold_in(jax.random.key(3), 0)


def wrapped(*order):
    return functools.reduce(lambda model, name: WRAPPERS[name](model), order, pair())


@pytest.mark.parametrize(
    "names", [*itertools.combinations(WRAPPERS, 2), tuple(WRAPPERS)], ids="-".join
)
def test_every_order_gives_one_model(names):
    first, *others = (wrapped(*order) for order in itertools.permutations(names))
    for other in others:
        jax.tree.map(assert_array_equal, first, other)


def test_keywords_and_repeated_wrappers_go_inside_too():
    twice = lv.Scheduled(model=wrapped("spatial", "scheduled"), schedules={"growth": RAMP})
    assert twice.model.at(2).at(2).growth.tolist() == [0.5, 0.5]
    with pytest.raises(lv.InputError, match="follows a schedule"):
        lv.ensemble(twice, 1, time=1, over={"harvest.2": [0, 1]})
    laws = {"growth": {"deviation": 0.1}, "capacity": {"deviation": 5}}
    both = lv.Random(wrapped("random"), growth=laws["growth"]).draw(KEY)
    assert eqx.tree_equal(both, lv.Random(pair(), **laws).draw(KEY))


def by_scipy(capacity, diffusion, start):
    """A top-hat of range 2 covers three cells, and half of the next on each side."""

    def slope(t, z):
        z = z.reshape(2, 16)
        weights = zip(range(-2, 3), np.array([1, 2, 2, 2, 1]) / 8, strict=True)
        felt = np.stack([sum(w * np.roll(z[0], i) for i, w in weights), z[1]])
        rate = [[1], [0.8]] * (1 - [[1, 0.5], [0.6, 1]] @ felt / capacity[:, None])
        rate[1] -= min(t / 4, 0.5)
        bend = np.roll(z, 1, 1) + np.roll(z, -1, 1) - 2 * z
        return (z * rate + diffusion[:, None] * bend).ravel()

    return solve_ivp(slope, (0, 4), start.ravel(), rtol=1e-10, atol=1e-10).y[:, -1].reshape(2, 16)


def test_a_random_scheduled_field_runs_the_one_that_it_draws():
    space = wrapped("random", "spatial", "scheduled")
    space = lv.Random(space, **{"space.diffusion": {"deviation": 0.2}})
    start = 20 + 15 * np.cos(np.pi * space.position / 8) * [[1], [-1]]
    drawn, options = space.draw(KEY), {"time": 4, "tolerance": 1e-7}
    capacity = drawn.model.model.capacity
    assert_allclose(capacity, wrapped("random").draw(KEY).capacity, rtol=1e-14)
    assert 0.001 < np.abs(drawn.diffusion - [1, 3]).min() < 1
    wanted = by_scipy(capacity, drawn.diffusion, start)
    assert_allclose(lv.spread(space, start, key=KEY, **options).final, wanted, rtol=1e-4)

    over = {"capacity.deviation": [5, 0], "space.diffusion.deviation": [0.2, 0]}
    runs = lv.ensemble(space, start, over=over, seed=3, **options).final[:, :, 0]
    assert_allclose(runs[0, 0], wanted, rtol=1e-4)
    assert_allclose(runs[1, 1], by_scipy(np.array([100, 80]), np.array([1, 3]), start), rtol=1e-4)


def test_a_random_field_in_a_scenario_is_analysed_as_its_first_run(lvjax):
    sets = "--set run.seed=3 --set capacity.deviation=5 --set space.diffusion.deviation=0.1"
    found = lvjax(f"analyze coexistence {sets} --json")
    capacity = wrapped("random").draw(KEY).capacity
    together = np.linalg.solve([[1, 0.5], [0.6, 1]], capacity)
    assert_allclose(found.json["equilibria"][-1]["abundance"], together)
    assert "one draw" in found.err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lv.Scheduled(wrapped("spatial"), {"space.range": RAMP}), "one stretch of time"),
        (lambda: lv.Scheduled(wrapped("spatial"), {"space.supply": RAMP}), "model's own supply"),
        (lambda: lv.Scheduled(wrapped("random"), {"capacity.1": lv.Schedule(0, 1)}), "random too"),
        (lambda: lv.Scheduled(lv.NicheField(), {"growth": RAMP}), "Give a Model"),
        (lambda: wrapped("random", "spatial", "random"), "random already"),
        (lambda: lv.Random(pair(), **{"growth.1": {"deviation": 1}}), "whole parameter"),
        (lambda: wrapped("spatial", "spatial"), "not Spatial"),
        (lambda: lv.spread(wrapped("random", "spatial"), 1, time=1), "random key"),
        (lambda: lv.spread(wrapped("random"), 1, time=1, key=KEY), "put it in lvjax.Spatial"),
        (lambda: lv.simulate(wrapped("random", "spatial"), 1, time=1, key=KEY), "use spread"),
        (lambda: lv.dispersion(wrapped("random", "spatial")), "draw"),
        (lambda: lv.equilibria(wrapped("random", "spatial")), "draw"),
        (lambda: lv.invasion_rates(wrapped("random", "spatial")), "draw"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(lv.InputError, match=message):
        call()


def test_a_scenario_refuses_a_schedule_of_the_space(lvjax):
    outcome = lvjax("run fisher --set 'schedule.space.diffusion={time=[0,1],value=[1,2]}'")
    assert outcome.code == 2 and "space.diffusion cannot follow a schedule" in outcome.err
