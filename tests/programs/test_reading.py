"""Each verb computes with the user's code as it is at the call, and with all it closes over."""

import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lvjax as lv

KEY = jax.random.key(0)
# What the code below reads, as it would a global.
world = types.SimpleNamespace(k=1.0)


def room(n):
    return world.k - n


jitted_room, filtered_room = jax.jit(room), eqx.filter_jit(room)
crowding = jax.custom_jvp(lambda n: n)
crowding.defjvp(lambda values, changes: (values[0], world.k * changes[0]))


def last_of_three(_, pair):
    return pair[0], room(pair[0])


WAYS = {
    "directly": room,
    "jit": jitted_room,
    "filter_jit": filtered_room,
    "cond": lambda n: jax.lax.cond(n.sum() < 0.7, room, room, n),
    "a loop": lambda n: jax.lax.fori_loop(0, 3, last_of_three, (n, n))[1],
    "checkpoint": jax.checkpoint(room),
}


def model_of(rate, **attributes):
    return type("Mine", (lv.Model,), {"f": lambda self, t, n: rate(n), **attributes})()


def after_each_edit(answer, values=(1.0, 2.0, 1.0)):
    found = []
    for world.k in values:
        found.append(float(np.squeeze(answer())))
    return found


@pytest.mark.parametrize("way", WAYS)
def test_an_edit_is_seen_through_whatever_jax_has_traced(way):
    model = model_of(WAYS[way])
    rests = after_each_edit(lambda: lv.simulate(model, [0.5], time=50).final)
    assert rests == pytest.approx([1, 2, 1])


def test_an_edit_of_a_derivative_rule_is_seen():
    model = model_of(lambda n: 1 - crowding(n))
    slopes = after_each_edit(lambda: lv.equilibria(model, species=1).eigenvalues.real.min())
    assert slopes == pytest.approx([-1, -2, -1])


class Meadow(lv.Model):
    species = ("u",)

    def f(self, t, n):
        return 1 - n

    def f_in_space(self, t, x, local, averaged):
        return jitted_room(averaged)


class Wide(lv.kernels.TopHat):
    def __call__(self, distance):
        return world.k * super().__call__(distance)


class Doubled(lv.Schedule):
    def __call__(self, t):
        return world.k * super().__call__(t)


class Grower(lv.Model):
    rate: float

    def f(self, t, n):
        return self.rate * world.k + 0 * n


LOGISTIC = model_of(jitted_room)
CAREFUL = type(
    "Careful", (lv.Model,), {"dndt": lambda _, t, n: world.k * n - n * n * (n + 1) / (n + 1)}
)()
FLAT = lv.kernels.Custom(lambda u: world.k + 0 * u, 0.25, cutoff=1)
PEAK = lv.Niche(growth=lambda x: world.k + 0 * x)
ALONE = {"time": 60, "founders": lv.Founders([0.5], [2.0]), "immigration": lv.Immigration(rate=0)}
ONE = lv.Residents(0, np.array([0.5]), np.array([1.0]), np.array([0.1]), np.array([1]))
WALLS = {"length": 10, "spacing": 0.5, "boundary": "absorbing"}
TIMES = np.arange(6.0)


def fitted():
    found = lv.fit(Grower(1.0), np.exp(TIMES / 2)[:, None], time=TIMES, starts=2, resamples=0)
    return found.model.rate


# Each answer as a function of k.
VERBS = {
    "ensemble": (lambda: lv.ensemble(LOGISTIC, 0.5, time=50).final, lambda k: k),
    "a schedule": (
        lambda: lv.simulate(SCHEDULED, 1, time=1).log_final,
        lambda k: k * k / 2,
    ),
    "f of a dndt": (lambda: CAREFUL.f(0.0, np.array([0.5])), lambda k: k - 0.5),
    "equilibria": (lambda: lv.equilibria(LOGISTIC).abundance.max(), lambda k: k),
    "invasion_rates": (lambda: lv.invasion_rates(LOGISTIC, 1, time=5), lambda k: k),
    "lyapunov": (lambda: lv.lyapunov(LOGISTIC, 1, time=200).exponents, lambda k: -k),
    "bifurcations": (
        lambda: lv.bifurcations(lambda h: model_of(lambda n: jitted_room(n) - h), 0, 3).value,
        lambda k: k,
    ),
    "fit": (fitted, lambda k: 0.5 / k),
    "spread": (lambda: lv.spread(lv.Spatial(Meadow(), length=8), 1, time=40).mean, lambda k: k),
    "a habitat": (
        lambda: lv.invasion_rates(lv.Spatial(Meadow(), **WALLS)),
        lambda k: k - np.pi**2 / 100,
    ),
    "dispersion": (
        lambda: lv.dispersion(lv.NicheField(FLAT, 1, cells=16)).abundance,
        lambda k: 2 / k,
    ),
    "a subclass of a kernel": (
        lambda: lv.spread(lv.NicheField(Wide(0.25), 1, cells=16), 1, time=40).mean,
        lambda k: 2 / k,
    ),
    "assemble": (lambda: lv.assemble(PEAK, **ALONE).abundance.max(), lambda k: 10 * k),
    "invasion_fitness": (lambda: lv.measures.invasion_fitness(PEAK, ONE, 0.5), lambda k: k - 0.1),
    "closest_spacing": (
        lambda: lv.estimates.closest_spacing(lv.Niche(FLAT)),
        # So many fit on either side that the sum of the kernel stays at 10 or less.
        lambda k: 0.25 / {1: 5, 2: 3}[k],
    ),
}
SCHEDULED = lv.Scheduled(Grower(0.0), {"rate": Doubled([0, 1], [0, 1])})


@pytest.mark.parametrize("name", VERBS)
def test_every_verb_sees_an_edit(name):
    answer, right = VERBS[name]
    assert after_each_edit(answer, (1.0, 2.0)) == pytest.approx([right(1), right(2)], rel=2e-3)


def test_an_edit_leaves_the_users_own_programs_compiled(compilations):
    own, model = jax.jit(lambda x: x + 1), model_of(jitted_room)
    own(1.0)
    after_each_edit(lambda: lv.simulate(model, [0.5], time=50).final)
    compilations.clear()
    assert float(own(2.0)) == 3
    assert compilations == []


def rest(r):
    return lv.simulate(model_of(lambda n: r - n), [0.1], time=50).final[0]


def rest_in_a_branch(r):
    model = model_of(lambda n: jax.lax.cond(n[0] < 0.5, lambda: 1 - n / r, lambda: r - n))
    return lv.equilibria(model, species=1).abundance[1, 0]


def mean_of_a_field(r):
    kernel = lv.kernels.Custom(lambda u: jnp.exp(-r * u), 0.005)
    return lv.spread(lv.NicheField(kernel, 100, cells=16), 1.0, time=30).mean[0]


def mean_by_growth(r):
    field = lv.NicheField(lv.kernels.TopHat(0.1), 5, cells=16, growth=lambda x: r + 0 * x)
    return lv.spread(field, 1.0, time=30).mean[0]


TRANSFORMS = {
    "grad": lambda f: jax.grad(f)(2.0),
    "jit(grad)": lambda f: jax.jit(jax.grad(f))(2.0),
    "grad(jit)": lambda f: jax.grad(jax.jit(f))(2.0),
    "jacfwd": lambda f: jax.jacfwd(f)(2.0),
    "vmap": lambda f: jnp.diff(jax.vmap(f)(jnp.array([2.0, 3.0])))[0],
}


@pytest.mark.parametrize(
    ("function", "transform"),
    [
        *((rest, name) for name in TRANSFORMS),
        (rest_in_a_branch, "grad"),
        (mean_of_a_field, "jit(grad)"),
        (mean_by_growth, "vmap"),
    ],
)
def test_a_closure_may_hold_a_traced_value(function, transform):
    """Each function is r itself."""
    assert TRANSFORMS[transform](function) == pytest.approx(1, rel=1e-4)


def test_a_kernel_that_closes_over_a_batch_assembles_as_the_built_in_one():
    def richness(kernel):
        return lv.assemble(lv.Niche(kernel), KEY, time=300, founders=20, max_species=32).richness

    def typed(s):
        return richness(lv.kernels.Custom(lambda u: jnp.exp(-(u**s)), 0.1))

    expected = [richness(lv.kernels.Stretched(s, 0.1)) for s in (1, 4)]
    assert expected[0] != expected[1]
    assert jax.vmap(typed)(jnp.array([1.0, 4.0])).tolist() == expected


def test_what_cannot_take_a_traced_closure_says_so():
    def by_a_rule(r):
        scaled = jax.custom_jvp(lambda n: n)
        scaled.defjvp(lambda values, changes: (values[0], r * changes[0]))
        return lv.simulate(model_of(lambda n: 1 - scaled(n)), 1, time=1).final[0]

    with pytest.raises(lv.InputError, match="Pass that value to it as an argument"):
        jax.grad(by_a_rule)(1.0)
    with pytest.raises(lv.InputError, match="A sweep has no derivative"):
        jax.grad(lambda r: lv.ensemble(model_of(lambda n: r - n), 1, time=1).final.sum())(1.0)
    for verb in (
        lv.feasibility,
        lv.permanence,
        lambda model: lv.basins(model, [[1.0]]),
        lambda model: lv.invasion_rates(lv.Spatial(model, **WALLS)),
        lambda model: lv.fit(model, 1 + TIMES[:, None], time=TIMES),
    ):
        with pytest.raises(lv.InputError, match="has no derivative"):
            jax.grad(lambda r, verb=verb: verb(model_of(lambda n: r - n)))(1.0)


def test_new_numbers_and_new_classes_need_no_new_program(compilations, unstored):
    def rest(r, seed):
        network = eqx.nn.MLP(1, 1, 4, 1, jax.nn.softplus, key=jax.random.key(seed))
        model = model_of(lambda n: r - n + 1e-9 * jax.nn.relu(network(n)))
        return lv.simulate(model, [0.1], time=50).final[0]

    assert rest(2.0, 0) == pytest.approx(2)
    compilations.clear()
    assert [rest(3.0, 1), rest(0.7, 2)] == pytest.approx([3, 0.7])
    assert compilations == []


def test_whole_numbers_in_a_field_may_be_given_fractions():
    model, world.k = Grower(np.array([1, 2])), 1.0
    swept = lv.ensemble(model, [1, 1], time=1, over={"rate.1": [0.5]})
    np.testing.assert_allclose(swept.log_final.ravel(), [0.5, 2])
    ramp = lv.Scheduled(model, {"rate.2": lv.Schedule([0, 1], [0, 0.5])})
    np.testing.assert_allclose(lv.simulate(ramp, [1, 1], time=1).log_final, [1, 0.25])
