"""A standing trial: textbook models at random parameters, in units from 1e-9 to 1e9.

Each case must be right, or say that it is not; and few may say so. `--cases N` draws N for every
model, in place of 4. A question is marked slow for all but the models that `trial` names.
"""

import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from textbook import MODELS, by_scipy, disturbances, draws, in_units

import lvjax as lv

TIME = 12


class Case(NamedTuple):
    p: np.ndarray
    unit: np.ndarray
    tick: float
    start: np.ndarray
    rng: np.random.Generator


def drawn(book, seed):
    rng = np.random.default_rng(seed)
    low, high = np.transpose(book.ranges)
    share = rng.random(len(low))
    p = np.where(
        rng.random(len(low)) < 0.5, low * (high / low) ** share, low + (high - low) * share
    )
    start = rng.uniform(0.05, 1.5, book.species)
    start *= rng.choice([1, 1, 1, 0, 1e-6, 1e-40], book.species)
    if book.equilibria and (rests := book.equilibria(p)) and rng.random() < 0.3:
        start = np.array(rests[-1], float)
    return Case(p, 10 ** rng.uniform(-9, 9, book.species), 10 ** rng.uniform(-9, 9), start, rng)


def trial(*by_default, needs="dndt", without=()):
    """Runs a check on each case. It returns whether lvjax vouched for its answer."""
    models = [
        pytest.param(name, marks=() if name in by_default else pytest.mark.slow)
        for name, book in MODELS.items()
        if getattr(book, needs) and name not in without
    ]

    def decorate(check):
        @pytest.mark.parametrize("name", models)
        def test(name, request):
            cases, vouched, wrong = request.config.getoption("cases"), 0, []
            for seed in range(cases):
                case = drawn(MODELS[name], [seed, *name.encode(), *check.__name__.encode()])
                try:
                    with warnings.catch_warnings():
                        warnings.simplefilter("ignore")
                        vouched += check(MODELS[name], case)
                except AssertionError as error:
                    wrong.append(f"seed {seed}: {case[:4]} {error}")
            assert not wrong, "\n".join(wrong)
            assert cases - vouched <= max(1, cases // 10)

        return test

    return decorate


@trial("chemostat", "patches per head", "quota", "stocking", "storm", "harvest", "escapement")
def test_runs(book, case):
    model = in_units(book, case.p, case.unit, case.tick)
    options = {"snapshots": 2, "disturbances": disturbances(book, case.p, case.unit)}
    run = lv.simulate(model, case.start * case.unit, time=TIME * case.tick, **options)
    if run.status.ok:
        expected = by_scipy(book, case.p, case.start, TIME)
        assert_allclose(run.final / case.unit, expected, rtol=2e-5, atol=1e-100)
    return bool(run.status.ok)


@functools.cache
def derivative(formula, per_head, mode):
    book = next(b for b in MODELS.values() if (b.dndt, b.per_head) == (formula, per_head))

    def total(p, start, unit, tick):
        model = in_units(book, p, unit, tick)
        options = {"snapshots": 0, "max_steps": 20_000, "disturbances": disturbances(book, p, unit)}
        run = lv.simulate(model, start * unit, time=TIME * tick, **options)
        return (run.final / unit).sum(), run.status.ok

    return jax.jit(mode(total, (0, 1), has_aux=True))


# Each has a way of stepping that the others lack.
FORWARD_TOO = ("chemostat", "quota", "seasons", "escapement")
REVERSE = ("patches per head", "allee", "stocking", "refuge", "window", "liebig")


@trial(without=MODELS.keys() - {*FORWARD_TOO, *REVERSE})
def test_derivatives(book, case):
    start, found = np.where(case.start < 1e-9, 0, case.start), []
    for mode in (jax.grad, jax.jacfwd)[: 1 + any(book is MODELS[x] for x in FORWARD_TOO)]:
        slopes, ok = derivative(book.dndt, book.per_head, mode)(case.p, start, case.unit, case.tick)
        if not ok:
            assert np.isnan(np.concatenate(slopes)).any()
            return False
        found.append(np.concatenate(slopes))
    point, count = np.append(case.p, start), len(case.p)
    # One direction moves all the inputs that are not 0, and one more each that is.
    sizes = 1e-6 / np.maximum(1, np.abs(found[0]) / 100)
    ways = point * case.rng.uniform(0.3, 1, len(point)), *np.diag(sizes)[point == 0]
    for index, way in enumerate(ways):

        @functools.cache
        def total(share, way=way):
            moved = point + share * way
            return by_scipy(book, moved[:count], moved[count:], TIME).sum()

        if not index:
            near, far = ((total(h) - total(-h)) / (2 * h) for h in (1e-5, 3e-5))
        else:
            near, far = ((4 * total(h) - total(2 * h) - 3 * total(0)) / (2 * h) for h in (0.1, 1))
        # The differences' own error is what they disagree by.
        noise = 3 * abs(near - far) + 1e-6 * total(0) * (1e-4 if index else 1)
        assert_allclose(found @ way, near, rtol=2e-4, atol=noise + 1e-12, err_msg=f"along {way}")
    return True


@trial("immigration", "allee", needs="equilibria")
def test_equilibria(book, case):
    found = lv.equilibria(in_units(book, case.p, case.unit, case.tick), species=book.species)
    expected = np.reshape(book.equilibria(case.p), (-1, book.species))
    assert len(found) == len(expected), (found, expected)
    for n in expected:
        row = np.abs(np.log((found.abundance / case.unit + 1e-99) / (n + 1e-99))).sum(1).argmin()
        assert_allclose(found.abundance[row] / case.unit, n, rtol=1e-6)
        # A complex step is a derivative with no cancellation.
        steps = n + 1e-30j * np.eye(len(n))
        jacobian = np.array([book.dndt(np, 0, step, case.p) for step in steps]).imag.T / 1e-30
        values = np.sort_complex(np.linalg.eigvals(jacobian))
        ours = np.sort_complex(found.eigenvalues[row] * case.tick)
        assert_allclose(ours, values, rtol=1e-5, atol=1e-9 * np.abs(values).max())
    return True


@trial(needs="thresholds", without=("chemostat per head", "patches per head", "harvest"))
def test_thresholds(book, case):
    unit = 10 ** case.rng.uniform(-9, 9)
    low = unit * case.rng.choice([0, 1e-3])
    high = unit * case.rng.choice([5, 5, 1e3, 1e10])

    def family(value):
        return in_units(book, jnp.append(value / unit, case.p[1:]), case.unit, case.tick)

    found = lv.bifurcations(family, low, high, species=book.species)
    values = found.value[found.value > 0] / unit
    if found.ok:
        assert_allclose(values, np.sort(book.thresholds(case.p)), rtol=1e-6, err_msg=str(found))
    return bool(found.ok)


def test_the_slope_of_an_invasion_rate_at_its_threshold(request):
    def rates(capacity, other, growth, alpha):
        model = lv.Competition(growth, [capacity, other], alpha=[[1, alpha[0]], [alpha[1], 1]])
        return lv.invasion_rates(model)[0] + lv.regime(model).invasion[0]

    slope, bend = jax.jit(jax.grad(rates)), jax.jit(jax.hessian(rates))
    for rng in draws(request, "slopes"):
        unit, tick, other = 10 ** rng.uniform(-9, 9, 3)
        growth, alpha = rng.uniform(0.1, 3, 2) / tick, rng.uniform(0.1, 2, 2) * [unit, 1 / unit]
        given = (edge := alpha[0] * other), other, growth, alpha
        expected = 2 * growth[0] / edge
        assert_allclose([slope(*given), bend(*given)], [expected, -2 * expected / edge], rtol=1e-8)


def test_the_curvature_of_fitness_at_a_resident(request):
    def fitness(x, place, n, reach, strength, exponent):
        model = lv.Niche(lv.kernels.Stretched(exponent, reach), strength, growth="1 - (x - 0.3)^2")
        resident = lv.Residents(0.0, place[None], n[None], strength[None], jnp.array([1]))
        return lv.measures.invasion_fitness(model, resident, x).sum()

    bend = jax.jit(jax.hessian(fitness))
    for rng in draws(request, "slopes"):
        place, n, reach = rng.random(), 10 ** rng.uniform(-9, 9), 10 ** rng.uniform(-4, 0)
        strength, exponent = rng.uniform(0.1, 2) / n, rng.choice([0.5, 1, 1.9, 2, 2, 2, 2.5, 4])
        own = 2 * strength * n / reach**2 if exponent == 2 else np.inf if exponent < 2 else 0
        assert_allclose(bend(place, place, n, reach, strength, exponent), own - 2, rtol=1e-9)


def test_the_slopes_of_the_closest_spacing(request):
    def found(reach, strength, threshold, growth):
        kernel = lv.kernels.Exponential(reach)
        model = lv.Niche(kernel, strength, extinction_threshold=threshold, growth=growth)
        return lv.estimates.closest_spacing(model)

    def exact(reach, strength, threshold, growth):
        return 2 * reach * jnp.arctanh(strength * threshold / growth)

    slopes = [jax.jit(jax.grad(each, (0, 1, 2, 3))) for each in (found, exact)]
    for rng in draws(request, "slopes"):
        threshold, growth = 10 ** rng.uniform(-9, 9, 2)
        given = 10 ** rng.uniform(-4, 0), 10 ** rng.uniform(-7, -0.01) * growth / threshold
        assert_allclose(*(each(*given, threshold, growth) for each in slopes), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_time_to_extinction_under_noise(request):
    """Log abundance is a Brownian motion with a drift: its passage is inverse Gaussian."""
    for rng in draws(request, "passage"):
        (unit, tick), (depth, noise) = 10 ** rng.uniform(-9, 9, 2), rng.uniform(0.3, 2, 2)
        drift = noise**2 * rng.uniform(0.5, 2) / depth
        model, mean = lv.Community([(noise**2 / 2 - drift) / tick], 0), depth / drift
        options = {"noise": noise / tick**0.5, "extinction_threshold": unit, "snapshots": 0}
        runs = lv.ensemble(model, unit * np.exp(depth), time=60 * mean * tick, runs=1024, **options)
        error = np.sqrt(depth * noise**2 / drift**3 / 1024)
        assert abs(runs.extinction_time.mean() / tick - mean) < 4 * error


@pytest.mark.slow
def test_past_a_pitchfork_a_stable_branch_is_followed(request):
    """Off the diagonal the twins add up to their capacity, and their product is known too."""
    for rng in draws(request, "pitchfork"):
        (unit, tick), supply = 10 ** rng.uniform(-9, 9, 2), rng.choice([0.01, rng.random() / 5])

        def twins(a, unit=unit, tick=tick, supply=supply):
            return lv.Competition(1 / tick, [unit] * 2, alpha=a, supply=supply * unit / tick)

        found = lv.bifurcations(twins, 0.5, 2, initial=unit * rng.random(2))
        assert found.ok and list(found.kind) == ["branch-point"]
        assert_allclose(found.value, 1 + 4 * supply, rtol=2e-8)
        value, n, _ = found.branches[-1]
        assert value[-1] == 2
        assert_allclose((n / unit).prod(axis=1), supply / (value - 1), rtol=1e-7)
