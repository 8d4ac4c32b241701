"""A changed model equals one that was built so: by a KEY, by `over` or by `eqx.tree_at`."""

import dataclasses
import inspect
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from user_models import Allee, pair

import lvjax as lv
from lvjax import kernels
from lvjax._keys import parse_key
from lvjax.models import find_parameter, parameters, with_optional
from lvjax.sweeps._ensemble import members_of


class Recipe:
    """A class and its arguments, some of which are recipes too."""

    def __init__(self, cls, **arguments):
        self.cls, self.arguments = cls, arguments

    def build(self, path=(), value=None):
        given = {n: built(each) for n, each in self.arguments.items()}
        if path[1:] and isinstance(inner := self.arguments[path[0]], Recipe):
            given[path[0]] = inner.build(path[1:], value)
        elif path:
            given[path[0]] = given[path[0]] | {path[1]: value} if path[1:] else value
        return self.cls(given.pop("model"), **given) if "model" in given else self.cls(**given)

    def classes(self):
        inner = (each for each in self.arguments.values() if isinstance(each, Recipe))
        return {self.cls}.union(*(each.classes() for each in inner))

    def changes(self):
        """For each field that `tree_at` can reach, its path and some other values."""
        for field in dataclasses.fields(self.cls):
            name = field.metadata.get("behind", field.name)
            # The grid and the laws are private, and schedules have a test of their own.
            if field.metadata.get("static") or name in ("_grid", "_laws", "schedules"):
                continue
            value = self.arguments[name]
            if isinstance(value, Recipe):
                yield from (((name, *path), other) for path, other in value.changes())
                yield (name,), kernels.Gaussian(0.35) if name == "kernel" else OTHER_MODEL
            elif isinstance(value, dict):
                yield from (((name, each), 1.25 * value[each]) for each in value)
            elif callable(value):
                yield (name,), jnp.cos
            else:
                yield from (((name,), other) for other in other_numbers(name, value))


def built(value):
    return value.build() if isinstance(value, Recipe) else value


def other_numbers(name, value):
    """As plain Python: one number for all, and a whole list."""
    if value is None:
        return [3] if name == "period" else [3, [0.5, 2]]
    changed = np.where(np.equal(value, 1), 1, 1.25 * np.array(value))
    return [float(changed.min()), *[changed.tolist()] * bool(changed.ndim)]


OTHER_MODEL = lv.Competition([2, 3], [5, 6], alpha=0.25, harvest=0.125)
RIVALS = Recipe(
    lv.Competition,
    growth=[0.5, 0.8],
    capacity=[3, 2],
    alpha=[[1, 0.5], [0.6, 1]],
    harvest=[0.1, 0.2],
    supply=None,
)
KERNELS = [
    Recipe(kernels.Stretched, exponent=3, range=0.2, self_limitation=0.5),
    Recipe(kernels.TopHat, range=0.2, self_limitation=0.5),
    Recipe(kernels.Custom, function=lambda x: 1 / (1 + x**4), range=0.2, self_limitation=0.5),
    Recipe(kernels.Constant, self_limitation=0.5),
]
SPACE = {"diffusion": [0.5, 2], "supply": None, "length": 4, "spacing": 0.25}
NICHE = {"strength": 0.2, "growth": 2}
RAMP = {"dose": lv.Schedule([0, 2], [1, 4])}
DOSED = {"growth": [0.5, 0.8], "interactions": [[-2, -0.5], [0.3, -3]], "supply": None}
FORMULAS = {"R": "S - R * N + cos(t)", "N": "N * (R - D)"}
RECIPES = [
    RIVALS,
    Recipe(lv.Community, **DOSED, susceptibility=[0.2, -0.4], dose=2),
    Recipe(lv.Community, **DOSED, susceptibility=[[0.2, 3], [-0.4, 2]], dose=[2, 3]),
    Recipe(lv.PredatorPrey, prey_growth=2, predation=3, mortality=4, conversion=5),
    Recipe(lv.HollingTanner, predation=2, saturation=3, predator_growth=4),
    Recipe(lv.Equations, equations=FORMULAS, parameters={"S": 2, "D": 3}, period=None),
    Recipe(lv.Scheduled, model=RIVALS, schedules={"alpha.1.2": RAMP["dose"]}, period=None),
    Recipe(lv.Random, model=RIVALS, capacity={"deviation": 0.1}),
    Recipe(lv.Spatial, model=RIVALS, range=[0.5, 0.75], kernel=kernels.Gaussian(), **SPACE),
    *(Recipe(lv.Spatial, model=RIVALS, range=None, kernel=each, **SPACE) for each in KERNELS[:3]),
    *(Recipe(lv.Niche, kernel=k, spread=0.1, extinction_threshold=0.5, **NICHE) for k in KERNELS),
    Recipe(lv.NicheField, kernel=KERNELS[0], supply=0.1, diffusion=0.2, cells=16, **NICHE),
]


def test_every_model_and_kernel_has_a_recipe():
    things = [getattr(module, name) for module in (lv, kernels) for name in module.__all__]
    homes = ("lvjax.models", "lvjax.kernels")
    classes = {each for each in things if inspect.isclass(each)}
    classes = {each for each in classes if each.__module__.startswith(homes)}
    covered = set().union(*(recipe.classes() for recipe in RECIPES))
    assert classes - covered == {lv.Model, lv.SignedModel, kernels.Kernel, lv.Schedule}


def member(model, over=None):
    """The model and the laws that the first member of an ensemble runs, as do the verbs."""
    start = None if isinstance(model, lv.Niche) else 1
    (batch,) = members_of(model, start, over, 1, 0, {"time": 1}).batches
    job = batch.job
    for entry, (_, values) in zip(batch.entries, batch.columns, strict=True):
        job = entry.assign(job, values[0])
    return job.model, getattr(job, "laws", None)


def assert_same(first, second, what):
    (ours, form), (theirs, other) = jax.tree.flatten(first), jax.tree.flatten(second)
    assert form == other, what
    for a, b in zip(ours, theirs, strict=True):
        assert isinstance(a, np.ndarray | np.floating) == isinstance(b, np.ndarray | np.floating)
        assert_array_equal(a, b, err_msg=what, strict=True)


def reached(model, path):
    for name in path:
        model = model[name] if isinstance(model, dict) else getattr(model, name)
    return model


def replaced(model, path, value):
    return eqx.tree_at(lambda m: reached(m, path), model, value, is_leaf=lambda x: x is None)


@pytest.mark.filterwarnings("ignore:The kernel's range")
@pytest.mark.parametrize("recipe", RECIPES, ids=lambda recipe: recipe.cls.__name__)
def test_each_field_can_be_changed_in_each_way(recipe):
    base, changes = recipe.build(), list(recipe.changes())
    for path, value in changes:
        what = f"{'.'.join(path)} = {value}"
        try:
            wanted = recipe.build(path, value)
        except lv.InputError as refusal:
            with pytest.raises(lv.InputError) as same:
                member(replaced(base, path, value))
            assert str(same.value) == str(refusal)
            continue
        wanted = member(wanted)
        assert not eqx.tree_equal(wanted[0], member(base)[0]), what
        assert_same(member(replaced(base, path, value)), wanted, what)

        own = isinstance(base, lv.Spatial) and path[0] != "model"
        key = "space." * own + path[-1]
        if path == ("kernel",):
            assert_same(member(base, {"kernel": [value]}), wanted, what)
        elif key in parameters(ready := with_optional(base, parse_key(key))):
            assert_same(member(base, {key: [value]}), wanted, what)
            holder = ready.model if isinstance(base, lv.Random) else ready
            changed = find_parameter(holder, parse_key(key)).checked(holder, value)
            assert_same(member(changed)[0], wanted[0], what)
        else:
            assert path[-1] in ("model", "function", "period"), what


def test_the_verbs_take_a_changed_model_as_it_would_have_been_built():
    changed = eqx.tree_at(lambda m: (m.alpha, m.capacity), pair(), (0.5, [30, 30]))
    assert_allclose(lv.simulate(changed, 1, time=200).final, 20, rtol=1e-6)
    assert_allclose(lv.invasion_rates(changed), [0.5, 0.4])
    assert lv.regime(changed).name == lv.regime(pair(0.5, 0.5, (30, 30))).name
    assert_allclose(lv.ode_term(changed).vf(0, np.array([30, 30]), None), [-15, -12])
    niche = eqx.tree_at(lambda m: m.growth, lv.Niche(), "1 + x")
    assert_allclose(niche.community([0.25, 0.5]).growth, [1.25, 1.5])


@pytest.mark.parametrize(
    ("verb", "model", "path", "value", "message"),
    [
        (lv.equilibria, pair(), ["capacity"], [1, -1], "capacity must be positive"),
        (lv.regime, pair(), ["growth"], [1, 2, 3], "a list of 3, but there are 2"),
        (lv.ode_term, pair(), ["alpha"], np.eye(3), "there are 2"),
        (lv.dispersion, lv.Spatial(pair(), length=9), ["kernel", "range"], 5, "over half"),
        (lv.invasion_rates, lv.Spatial(pair(), boundary="absorbing"), ["range"], -1, "zero or"),
        (lambda m: lv.spread(m, 1, time=1), lv.NicheField(), ["kernel", "exponent"], 0, "positive"),
        (lambda m: lv.assemble(m, time=1), lv.Niche(), ["spread"], 2, "below 1"),
        (lambda m: lv.simulate(m, 1, time=1), pair(), ["harvest"], "much", "must be numeric"),
    ],
)
def test_a_bad_value_meets_the_refusal_of_the_constructor(verb, model, path, value, message):
    with pytest.raises(lv.InputError, match=message):
        verb(replaced(model, path, value))


def test_what_an_optimiser_makes_of_a_model_still_runs():
    trained = jax.tree.map(lambda leaf: leaf - 0.2, lv.Competition(alpha=0, species=1))
    with pytest.warns(RuntimeWarning, match="not 1 on its diagonal"):
        assert_allclose(lv.simulate(trained, 1, time=200).final, 1 + 0.2 / 0.8)


def test_a_subclass_keeps_its_own_rate_and_fields():
    class Taxed(lv.Competition):
        tax: float

        def __init__(self, tax):
            super().__init__(alpha=0, species=2)
            self.tax = tax

        def f(self, t, n):
            return super().f(t, n) - self.tax

    changed = eqx.tree_at(lambda m: m.alpha, Taxed(0.25), 0.5)
    assert_allclose(lv.ode_term(changed).vf(0, np.ones(2), None), -0.75)


LOGISTIC, WAVE = lv.Competition(alpha=0, species=1), lv.Profile(1, 0.1, 25)


def highest_by_scipy(exponent, reach):
    x = np.arange(100.0)
    away = np.minimum(x, 100 - x)[:, None] + np.arange(-10, 11) / 21
    weights = np.exp(-(np.abs(away / reach) ** exponent)).mean(axis=1)
    waves = np.fft.rfft(weights / weights.sum())

    def slope(t, u):
        felt = np.fft.irfft(waves * np.fft.rfft(u))
        return u * (1 - felt) + np.roll(u, 1) + np.roll(u, -1) - 2 * u

    start = 1 + 0.1 * np.cos(2 * np.pi * x / 25)
    return solve_ivp(slope, (0, 10), start, rtol=1e-10, atol=1e-12).y[:, -1].max()


def test_swept_kernels_bring_their_ranges_in_python_and_in_a_scenario(lvjax):
    shapes = [(2, 3), (2, 10), (4, 15)]
    wanted = [highest_by_scipy(*shape) for shape in shapes]
    base = lv.Spatial(LOGISTIC, kernel=kernels.Gaussian(10), length=100)
    over = {"kernel": [kernels.Stretched(*shape) for shape in shapes]}
    data = lv.sweep(base, WAVE, time=10, over=over, out="r.nc")
    assert_allclose(data.final.max("position").squeeze(), wanted, atol=1e-6)
    assert "range = 15" in data.scenario
    assert lvjax("run r.nc --out again.nc").code == 0
    assert_array_equal(xr.load_dataset("again.nc").final, data.final)
    assert "given both in the kernel's table" in lvjax("run r.nc --set space.range=4").err


def test_a_range_that_was_given_overrules_that_of_any_kernel():
    base = lv.Spatial(pair(), [5, 0], length=30)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert member(base, {"kernel": [kernels.Gaussian()]})[0].range.tolist() == [5, 0]
    for change in (
        lambda: member(base, {"kernel": [kernels.Gaussian(3)]}),
        lambda: member(replaced(base, ["kernel", "range"], 3)),
        lambda: member(lv.Spatial(pair(), [5, 0], kernel=kernels.Gaussian(3))),
    ):
        with pytest.warns(RuntimeWarning, match="kernel's range, 3, has no effect"):
            assert change()[0].range.tolist() == [5, 0]
    over = {"kernel": [kernels.Gaussian(3)], "space.range.2": [0]}
    assert member(lv.Spatial(pair()), over)[0].range.tolist() == [3, 0]


@pytest.mark.parametrize("reach", [None, 4.0])
def test_the_gradient_by_range_is_where_the_range_is(reach):
    """A wave of wavenumber k is felt by exp(−(k range)² / 4)."""
    space = lv.Spatial(LOGISTIC, reach, kernel=kernels.Gaussian(4), length=64, spacing=0.125)
    k = 2 * np.pi / 16
    density = 1 + np.cos(k * space.position)[None] / 2
    slopes = eqx.filter_jit(eqx.filter_grad(lambda s: lv.ode_term(s).vf(0, density, None)[0, 256]))
    assert_allclose(slopes(space).range, [1.5 * k**2 * np.exp(-4 * k**2)], rtol=1e-3, strict=True)


def test_whether_schedules_repeat_follows_their_times_however_they_are_set():
    """They repeat with the model's period if they lie within it."""
    seasonal = lv.Equations({"N": "r * N"}, {"r": 1}, period=2)

    def build(end):
        return lv.Scheduled(seasonal, {"r": lv.Schedule([0, end], [0, 1])})

    def changed(end):
        return eqx.tree_at(lambda m: m.schedules[0].time, build(2), [0, end])

    def total(model):
        return lv.simulate(model, 1, time=4, snapshots=0).log_final[0]

    for end, area in [(1.0, 3), (3.0, 2.5)]:
        for make in (build, changed):
            assert total(make(end)) == pytest.approx(area, rel=1e-7)
        assert jax.jit(lambda end: total(build(end)))(end) == pytest.approx(area, rel=1e-7)
    swept = lv.ensemble(build(1), 1, time=4, snapshots=0, over={"period": [0.5, 2, 4]})
    assert_allclose(swept.log_final.ravel(), [3.5, 3, 3.5], rtol=1e-7)


def test_a_draw_stays_positive_when_the_model_is_traced_or_replaced():
    key, law = jax.random.key(0), {"mean": 1, "deviation": 0.3}

    def drawn(capacity):
        return lv.Random(lv.Competition(1, capacity, alpha=0, species=9), capacity=law).draw(key)

    assert_allclose(jax.jit(drawn)(1.0).capacity, drawn(1.0).capacity, rtol=1e-12)
    other = lv.Competition(alpha=0, species=9)
    changed = eqx.tree_at(lambda m: m.model, lv.Random(Allee(0.1), capacity=law), other)
    assert_array_equal(changed.draw(key).capacity, drawn(1.0).capacity)


def test_a_field_takes_the_names_of_a_new_model_unless_it_has_its_own():
    hunt = lv.PredatorPrey(1, 1, 1, 1)
    for species, wanted in [(None, hunt.species), (["a", "b"], ("a", "b"))]:
        changed = replaced(lv.Spatial(pair(), species=species), ["model"], hunt)
        assert member(changed)[0].species == wanted
