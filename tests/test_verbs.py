"""Every kind of model with every verb: the right value, or a refusal that says what to do.

The table in docs/verbs.md is what these tests find. `python tests/test_verbs.py` writes it anew.
"""

import dataclasses
import functools
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import lvjax as lv

PAGE = Path(__file__).parent.parent / "docs" / "verbs.md"
KEY = jax.random.fold_in(jax.random.key(0), 0)
GROWTH, CAPACITY, START = np.array([1, 0.8]), np.array([100.0, 80.0]), np.array([30.0, 20.0])
NAMES, LENGTH = ("x", "y"), 8
SEASON = {"harvest.x": lv.Schedule([0, 1, 2], [0, 0.4, 0])}


def built_in(a=0.6, m=0.0, b=0.5, **more):
    """Two competitors. y feels x by `a` and dies at `m`; x feels y by `b`."""
    alpha = [[1, b], [a, 1]]
    return lv.Competition(GROWTH, CAPACITY, alpha=alpha, harvest=[0, m], species=NAMES, **more)


class PerHead(lv.Model):
    a: float = 0.6
    m: float = 0.0
    b: float = 0.5
    species = NAMES

    def f(self, t, n):
        x, y = n
        return jnp.array([1 - (x + self.b * y) / 100, 0.8 * (1 - (y + self.a * x) / 80) - self.m])


class Whole(lv.Model):
    a: float = 0.6
    m: float = 0.0
    b: float = 0.5
    species = NAMES

    def dndt(self, t, n):
        x, y = n
        first = x - x**2 / 100 - self.b * x * y / 100
        return jnp.array([first, (0.8 - self.m) * y - y * (y + self.a * x) / 100])


def formulas(a=0.6, m=0.0, b=0.5):
    rates = {"x": "x - x * (x + b * y) / 100", "y": "0.8 * y * (1 - (y + a * x) / 80) - m * y"}
    return lv.Equations(rates, {"a": a, "m": m, "b": b})


def seasonal(*values):
    return lv.Scheduled(built_in(*values), SEASON, period=2)


def in_space(make, **options):
    return lambda *values: lv.Spatial(make(*values), 1, length=LENGTH, spacing=0.125, **options)


def at_random(make):
    return lambda *values: lv.Random(make(*values), capacity={"mean": 90, "deviation": 0})


def continuum(a=0.6, m=0.0, b=0.5):
    """Its uniform state is that of one logistic species, with a capacity of 100."""
    return lv.NicheField(lv.kernels.TopHat(0.25), 0.02, cells=32, growth=1 - m, diffusion=0.01)


@dataclasses.dataclass(frozen=True)
class Kind:
    """A family of models, and what is known of it without lvjax."""

    make: Callable
    harvest: Callable = lambda t: 0
    """Of x."""
    mean_harvest: float = 0
    supply: float = 0
    capacity: tuple = tuple(CAPACITY)
    leak: float = 0
    """What absorbing walls take from the longest wave."""

    def slope(self, t, n, a=0.6, b=0.5):
        rates = GROWTH * (1 - np.array([[1, b], [a, 1]]) @ n / self.capacity)
        return n * (rates - [self.harvest(t), 0]) + [self.supply, 0]

    def run(self, time, start=START, **options):
        options |= {"rtol": 1e-10, "atol": 1e-12, "max_step": 0.25}
        return solve_ivp(self.slope, (0, time), start, "DOP853", **options).y

    def alone(self):
        """The mean of x without y. In such a model the means obey the mean equation."""
        net = 1 - self.mean_harvest
        return 50 * (net + np.sqrt(net**2 + self.supply / 25))

    def invasion(self, a=0.6):
        if self.leak:
            return GROWTH - [self.mean_harvest, 0] - self.leak
        return [np.inf if self.supply else 0.6 - self.mean_harvest, 0.8 - a * self.alone() / 100]

    def held(self):
        return dataclasses.replace(self, harvest=lambda t: 0, mean_harvest=0)


YEARLY = {"harvest": lambda t: 0.4 * (1 - abs(t % 2 - 1)), "mean_harvest": 0.2}
WALLS = {"boundary": "absorbing"}
SPELLINGS = {"f": Kind(PerHead), "dndt": Kind(Whole), "formulas": Kind(formulas)}
# Each of these verbs compiles for seconds, and is tried on one spelling.
ONE_SPELLING = {
    "basins": "formulas",
    "limit_cycle": "dndt",
    "lyapunov": "dndt",
    "bifurcations": "dndt",
    "boundaries": "f",
    "fit": "formulas",
}
WITHOUT_SPACE = {
    "built-in": Kind(built_in),
    "your own": None,
    "inflow": Kind(functools.partial(built_in, supply=[24, 0]), supply=24),
    "schedule": Kind(
        lambda *values: lv.Scheduled(built_in(*values), SEASON),
        lambda t: 0.4 * max(1 - abs(t - 1), 0),
    ),
    "period": Kind(seasonal, **YEARLY),
    "`Random`": Kind(at_random(built_in), capacity=(90, 90)),
}
IN_SPACE = {
    "uniform": Kind(in_space(built_in)),
    "uniform, period": Kind(in_space(seasonal), **YEARLY),
    "habitat": Kind(in_space(built_in, **WALLS), leak=(np.pi / LENGTH) ** 2),
    "habitat, period": Kind(in_space(seasonal, **WALLS), **YEARLY, leak=(np.pi / LENGTH) ** 2),
    "`Random` field": Kind(at_random(in_space(built_in)), capacity=(90, 90)),
    "`NicheField`": Kind(continuum),
    "`Niche`": Kind(lambda *_: lv.Niche(strength=0.01)),
}
KINDS = WITHOUT_SPACE | IN_SPACE
VERBS = {}


def verb(name):
    """The check calls the verb first, so that a refusal is the verb's own. It may name its cell."""
    return lambda check: VERBS.setdefault(name, check)


def in_each_cell(values, model):
    return np.broadcast_to(np.c_[values], (len(values), len(model.position)))


def logistic(time, start=30):
    return [100 / (1 + (100 / start - 1) * np.exp(-time))]


def start_of(kind):
    return START[:1] if kind.make is continuum else START


def field_by_scipy(kind, time):
    """With walls, the grid's own equation. A top-hat of range 1 covers 16 cells."""
    if not kind.leak:
        return np.c_[logistic(time) if kind.make is continuum else kind.run(time)[:, -1]]
    return solve_ivp(field_slope(kind), (0, time), np.repeat(START, 64), rtol=1e-8).y[:, -1]


def field_slope(kind):
    def slope(t, z):
        z = z.reshape(2, 64)
        felt = np.array([np.convolve(each, np.r_[0.5, [1] * 15, 0.5] / 16, "same") for each in z])
        rates = np.array([kind.slope(t, n) / n for n in felt.T]).T
        past = np.c_[-z[:, :1], z, -z[:, -1:]]
        return (z * rates + 64 * np.diff(past, 2)).ravel()

    return slope


@verb("simulate")
def simulate(kind):
    found = lv.simulate(kind.make(), START, time=3, key=KEY, snapshots=0).final
    assert_allclose(found, kind.run(3)[:, -1], rtol=1e-6)


@verb("spread")
def spread(kind, run=lambda *given, **options: lv.spread(*given, key=KEY, **options)):
    found = np.asarray(run(kind.make(), start_of(kind), time=3, tolerance=1e-6).final)
    found = found.reshape(len(start_of(kind)), -1)
    wanted = np.broadcast_to(field_by_scipy(kind, 3).reshape(len(found), -1), found.shape)
    assert_allclose(found, wanted, atol=0.02)


@verb("assemble")
def assemble(kind, run=lv.assemble):
    alone = {"founders": lv.Founders([0.5], [30.0]), "immigration": lv.Immigration(rate=0)}
    assert_allclose(run(kind.make(), time=3, **alone).abundance.max(), logistic(3), rtol=2e-3)


@verb("ensemble")
def ensemble(kind):
    if isinstance(model := kind.make(), lv.Niche):
        assemble(kind, lv.ensemble)
    elif kind in IN_SPACE.values():
        spread(kind, lv.ensemble)
    else:
        found = lv.ensemble(model, START, time=3, snapshots=0).final[0]
        assert_allclose(found, kind.run(3)[:, -1], rtol=1e-6)


@verb("ode_term")
def ode_term(kind):
    term, start = lv.ode_term(model := kind.make()), start_of(kind)
    wanted = kind.slope(0.5, START) if len(start) == 2 else [30 * 0.7]
    if kind in IN_SPACE.values():
        start, wanted = in_each_cell(start, model), in_each_cell(wanted, model)
    if kind.leak:
        wanted = field_slope(kind)(0.5, start).reshape(start.shape)
    assert_allclose(eqx.filter_jit(term.vf)(0.5, start, None), wanted, rtol=1e-9)


def settled(kind):
    return [100] if kind.make is continuum else kind.run(400)[:, -1]


@verb("equilibria")
def equilibria(kind):
    found = lv.equilibria(kind.make())
    assert_allclose(found.abundance[found.stable], [settled(as_taken(kind))], rtol=1e-6)


@verb("regime")
def regime(kind):
    found = lv.regime(kind.make())
    assert found.name == ("degenerate" if kind.supply else "coexistence")
    if not kind.supply:
        assert_allclose(found.invasion, as_taken(kind).invasion(), rtol=1e-7)


@verb("invasion_rates")
def invasion_rates(kind):
    found = lv.invasion_rates(kind.make())
    assert_allclose(found, 1 if kind.make is continuum else as_taken(kind).invasion(), rtol=1e-6)


@verb("invasion_rates, with initial")
def invasion_rates_from_a_start(kind):
    assert_allclose(lv.invasion_rates(kind.make(), START), as_taken(kind).invasion(), rtol=1e-6)


@verb("permanence")
def permanence(kind):
    found = [lv.permanence(kind.make(a)).permanent for a in (0.6, 1.5)]
    assert found[0] in (True, None) and found[1] in (False, None)
    return {(True, False): "yes", (None, False): "denial only"}.get(tuple(found), "undecided")


@verb("feasibility")
def feasibility(kind):
    angle = np.arctan2(1, 0.5) - np.arctan2(0.6, 1)
    assert lv.feasibility(kind.make()).share == pytest.approx(angle / (2 * np.pi))


@verb("basins")
def basins(kind):
    model, starts = kind.make(1.5, 0, 10), np.array([[90.0, 1], [5, 90]])
    rows = lv.basins(model, starts)
    ends = [as_taken(kind).run(300, n, args=(1.5, 10))[:, -1] for n in starts]
    assert_allclose(lv.equilibria(model, at_time=0).abundance[rows], ends, atol=1e-4)


@verb("separatrices")
def separatrices(kind):
    """A start on either side of the curve has its own winner."""
    (curve,) = lv.separatrices(kind.make(1.5, 0, 10))
    point = curve[np.abs(curve[:, 0] - 30).argmin()]
    run = functools.partial(as_taken(kind).run, 200, args=(1.5, 10))
    assert [run(point * [1, side])[1, -1] > 1 for side in (0.99, 1.01)] == [False, True]


@verb("limit_cycle")
def limit_cycle(kind):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No cycle was found")
        found = lv.limit_cycle(kind.make(), START, time=300)
    assert found.message.startswith("ok" if kind.mean_harvest else "at-rest")
    if found.ok:
        assert_allclose([found.period, *found.abundance[0]], [2, *settled(kind)], rtol=1e-6)


@verb("lyapunov")
def lyapunov(kind):
    """Their sum is the mean divergence."""
    found = lv.lyapunov(kind.make(), START, time=400, transient=200).exponents
    x, y = kind.run(400, t_eval=np.arange(398, 400, 0.01))
    assert found.sum() == pytest.approx(-np.mean((x + y) / 100 + kind.supply / x), rel=1e-4)


@verb("dispersion")
def dispersion(kind):
    found = lv.dispersion(kind.make(), wavenumber=[2.0]).growth
    if kind.make is continuum:
        wanted = -np.sin(0.5) / 0.5 - 0.04
    else:
        slopes = -np.c_[settled(as_taken(kind))] * [[1, 0.5], [0.6, 1]] / 100
        wanted = np.linalg.eigvals(slopes * np.sin(2) / 2).max() - 4
    assert_allclose(found, wanted, rtol=1e-6)


def least_fatal(kind, a):
    """The death rate of y at which it can no longer invade."""
    return 1 if kind.make is continuum else as_taken(kind).invasion(a)[1]


@verb("bifurcations")
def bifurcations(kind):
    found = lv.bifurcations(lambda m: kind.make(0.6, m), 0, 1.1, steps=100)
    assert_allclose(found.value[0], least_fatal(kind, 0.6), rtol=1e-5)


@verb("boundaries")
def boundaries(kind):
    (curve,) = (
        c for c in lv.boundaries(kind.make, (0.1, 0.6), (0, 1.1), steps=20) if c.changes_outcome
    )
    assert_allclose(curve.y, [least_fatal(kind, a) for a in curve.x], rtol=1e-6)


@verb("regime_map")
def regime_map(kind):
    found = lv.regime_map(kind.make, [0.2, 0.7], [0, 0.3]).name.tolist()
    rows = [["coexistence", "coexistence"], ["coexistence", "1-wins"]]
    assert found == ([["degenerate"] * 2] * 2 if kind.supply else rows)


@verb("games.payoff")
def payoff(kind):
    game = lv.games.payoff(kind.make())
    assert_allclose(np.c_[game.baseline, 100 * game.matrix], [[1, -1, -0.5], [0.8, -0.6, -1]])


@verb("fit")
def fit(kind):
    times, model = np.arange(0, 12.1, 0.5), kind.make(0.4)
    counts = kind.run(12, t_eval=times).T
    found = lv.fit(model, counts, time=times, starts=2, resamples=0, method="trajectory")
    assert_allclose(lv.simulate(found.model, START, time=40).final, kind.run(40)[:, -1], rtol=1e-3)


seen = []


def as_taken(kind):
    """Held at t = 0, if the verb has just warned that it is."""
    return kind.held() if any("at t = 0" in str(each.message) for each in seen[-1]) else kind


def outcome(name, column):
    """The cell of the table. A wrong value raises."""
    if KINDS[column]:
        return outcome_of(name, KINDS[column])
    spellings = [ONE_SPELLING[name]] if name in ONE_SPELLING else SPELLINGS
    (cell,) = {outcome_of(name, SPELLINGS[each]) for each in spellings}
    return cell


def outcome_of(name, kind):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seen[:] = [caught]
        try:
            label = VERBS[name](kind)
        except lv.InputError as refusal:
            advice = re.search(r"(?:[Uu]se|with) (\w+)", str(refusal).partition(". ")[2])
            assert advice, f"The refusal does not say what to do: {refusal}"
            return f"→ `{advice[1]}`"
    notes = {str(each.message) for each in caught if each.category is RuntimeWarning}
    held = {note for note in notes if "at t = 0. Give at_time" in note}
    assert notes == held or name == "fit", notes
    return label or ("at t = 0" if held else "yes")


def tables(cell):
    for kinds in (WITHOUT_SPACE, IN_SPACE):
        rows = [["Verb", *kinds], ["---"] * (1 + len(kinds))]
        for name in VERBS:
            label = re.sub(r"[\w.]+", r"`\g<0>`", name, count=1).replace("initial", "`initial`")
            rows.append([label, *(cell(name, kind) for kind in kinds)])
        yield "".join(f"| {' | '.join(row)} |\n" for row in rows)


TABLE = re.compile(r"^\| Verb .*\n(?:\|.*\n)*", re.M)


def shown(name, kind):
    text = TABLE.findall(PAGE.read_text())[kind in IN_SPACE]
    head, _, *rows = (line.strip("| ").split(" | ") for line in text.splitlines())
    return next(row for row in rows if row[0].replace("`", "") == name)[head.index(kind)]


@pytest.mark.slow
@pytest.mark.parametrize("name", VERBS)
@pytest.mark.parametrize("kind", KINDS)
def test_each_cell_of_the_table(kind, name, request):
    if name == "fit" or (name == "boundaries" and kind in IN_SPACE):
        request.getfixturevalue("optimised")
    assert outcome(name, kind) == shown(name, kind)


def test_the_page_has_these_rows_and_columns_and_no_others():
    assert TABLE.findall(PAGE.read_text()) == list(tables(shown))


@pytest.mark.parametrize("kind", SPELLINGS)
def test_each_spelling_is_known_to_be_linear(kind):
    """Only then is there a payoff matrix, a proof of permanence, and a complete list of rests."""
    payoff(SPELLINGS[kind])
    model = SPELLINGS[kind].make()
    assert lv.equilibria(model).complete and lv.permanence(model).permanent


if __name__ == "__main__":
    lv.setup()
    new = tables(outcome)
    PAGE.write_text(TABLE.sub(lambda _: next(new), PAGE.read_text()))
