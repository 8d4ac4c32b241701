"""Every public function that can be traced, by each of its float inputs, against differences.

A case is a function of numbers, with the points at which it is tried: an ordinary one, and then
special ones. Its results are summed with irregular weights, so that one gradient tries them all.
"""

import functools
import inspect
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_api import ROWS

import lvjax as lv

K = lv.kernels


class Case(NamedTuple):
    function: object
    points: list
    covers: tuple
    rtol: float


CASES = {}


def case(covers, *special, rtol=1e-5):
    """The defaults are the ordinary point. A special one names what differs from it."""

    def register(function):
        usual = {k: v.default for k, v in inspect.signature(function).parameters.items()}
        points = [np.array([*(usual | each).values()], float) for each in ({}, *special)]
        CASES[function.__name__] = Case(function, points, tuple(covers.split()), rtol)

    return register


def rivals(r=1.0, k=100.0, a=0.5, h=0.0, supply=None):
    return lv.Competition(
        [r, 0.8], [k, 80], alpha=[[1, a], [0.6, 1]], harvest=[h, 0], supply=supply
    )


def parts(values):
    return values.real, values.imag


@case(
    "simulate Competition Disturbance",
    {"n": 0},
    {"n": 600 / 7, "m": 200 / 7, "h": 0},
    {"factor": 0, "addition": 0},
)
def run(r=1, k=100, a=0.5, h=0.1, n=10, m=20, time=4, shot=1.3, at=2, factor=0.5, addition=3):
    options = {
        "snapshots": [shot],
        "disturbances": lv.Disturbance(at, factor=factor, addition=addition),
    }
    found = lv.simulate(rivals(r, k, a, h), [n, m], time=time, tolerance=1e-11, **options)
    return found.abundance, found.final, found.time, found.status.time


@case("Community Scheduled Schedule", {"supply": 0, "n": 0})
def fed_run(r=1, a=-0.5, dose=0.3, until=1.5, supply=0.2, n=0.3):
    model = lv.Community([r], a, susceptibility=-1, supply=supply)
    model = lv.Scheduled(model, {"dose": lv.Schedule([0, until, until], [0, dose, 0])})
    return lv.simulate(model, n, time=3, snapshots=0, tolerance=1e-11).final


@case("PredatorPrey")
def extinction(growth=1, predation=0.5, mortality=0.8, conversion=0.3, threshold=0.7):
    model = lv.PredatorPrey(growth, predation, mortality, conversion)
    options = {"extinction_threshold": [0, threshold], "snapshots": 0, "tolerance": 1e-11}
    found = lv.simulate(model, [0.5, 1], time=2, **options)
    return found.final, found.extinction_time[1]


@case("Random", {"noise": 0})
def noisy_run(mean=1, deviation=0.2, noise=0.3):
    model = lv.Random(lv.Community([1], -1), growth={"mean": mean, "deviation": deviation})
    return lv.simulate(model, 1, time=1, noise=noise, key=jax.random.key(0), step=0.125).final


@case("ode_term")
def term(r=1, k=100, n=10):
    solver, start = diffrax.Heun(), jnp.array([n, 3])
    options = {"adjoint": diffrax.DirectAdjoint(), "max_steps": 4}
    return diffrax.diffeqsolve(lv.ode_term(rivals(r, k)), solver, 0, 1, 0.25, start, **options).ys


@case(
    "spread Spatial Profile Splitting measures.overlap measures.relative_change",
    {"supply": 0},
    {"diffusion": 0},
    {"reach": 0},
)
def field(r=1, reach=2.3, diffusion=0.4, supply=0.1, mean=30, amplitude=9, period=7, time=1):
    space = lv.Spatial(rivals(r), reach, diffusion, supply=supply, length=16)
    start = lv.Profile([mean, 20], [amplitude, 3], period)
    found = lv.spread(space, start, time=time, step=0.11, snapshots=2)
    measures = lv.measures.overlap(found)[0, 1], lv.measures.relative_change(found)
    return found.final, found.mean, found.status.time, found.stop_time, *measures


@case("", {"supply": 0, "diffusion": 0})
def niche_field(reach=0.1, a=2, supply=0.1, diffusion=1e-3, r=1):
    options = {"supply": supply, "diffusion": diffusion, "growth": r, "cells": 16}
    start = 1 + 0.3 * np.cos(np.arange(16) * np.pi / 4)[None]
    return lv.spread(lv.NicheField(K.Gaussian(reach), a, **options), start, time=1, step=0.3).final


@functools.cache
def fitted():
    """On a thread of its own, so that it is no part of what is being traced."""
    counts = np.array([[2.1], [4.8], [12.5], [23], [35], [44], [46]])
    with ThreadPoolExecutor() as pool:
        return pool.submit(
            lv.fit, lv.Competition([1], [40], alpha=1), counts, time=range(7)
        ).result()


@case("")
def likelihood(r=1, n=2, deviation=0.2):
    return fitted().log_likelihood({"growth": r[None]}, initial=n[None], deviation=deviation)


@case("invasion_rates regime regime_map", {"k": 40}, {"k": 80 / 0.6}, {"h": 0})
def invasion(r=1, k=100, a=0.5, h=0.01):
    found = lv.regime(model := rivals(r, k, a, h))
    grid = lv.regime_map(lambda x, y: rivals(r, x, y, h), [k], [a]).invasion
    rates = found.growth, found.capacity, found.invasion, found.overlap, found.fitness_ratio
    return lv.invasion_rates(model), *rates, grid


@case("", {"mutant": 0.5}, {"mutant": 0, "resident": 0})
def fitness(mutant=0.2, resident=0.5, width=0.6):
    traits = jnp.array([mutant, resident])
    alpha = jnp.exp(-((traits[:, None] - traits) ** 2) / (2 * width**2))
    return lv.invasion_rates(lv.Competition(1, jnp.exp(-(traits**2) / 2), alpha=alpha))[0]


@case("", {"k": 40})
def mean_invasion(k=100, n=10, time=8):
    return lv.invasion_rates(rivals(k=k), [n, 80], time=time)


@case("equilibria HollingTanner", {"c": 0.2623475382979799})
def rests(a=1, b=0.1, c=0.5):
    found = lv.equilibria(lv.HollingTanner(a, b, c))
    row = jnp.argmax(found.abundance[:, 1] > 0)
    return found.abundance[row], *parts(found.eigenvalues[row])


@case("Equations", {"half": 2}, {"supply": 0, "half": 3.5})
def chemostat(feed=10, half=3, supply=0.0, more=0.01):
    uptakes = "R * N / (2 + R)", "R * M / (K + R)"
    formulas = {
        "R": f"0.5 * (S - R) - {uptakes[0]} - {uptakes[1]}",
        "N": f"{uptakes[0]} - 0.5 * N + more",
        "M": f"{uptakes[1]} - 0.5 * M + supply",
    }
    numbers = {"S": feed, "K": half + 1, "supply": supply, "more": more}
    found = lv.equilibria(lv.Equations(formulas, numbers), [2, 8, 0])
    return found.abundance, *parts(found.eigenvalues)


@case("", {"k": 40, "at": 0})
def all_rests(r=1, k=100, at=0.4):
    model = lv.Scheduled(rivals(r, k), {"harvest.2": lv.Schedule([-1, 1], [0, 0.1])})
    found = lv.equilibria(model, at_time=at)
    return found.abundance[:3], found.invasion[:3], found.eigenvalues[:3].real


@case("limit_cycle", rtol=1e-4)
def cycle(a=1, c=0.1):
    found = lv.limit_cycle(lv.HollingTanner(a, 0.1, c), [0.5, 0.5], time=300)
    return found.period, found.minimum, found.maximum, found.multiplier


@case("bifurcations")
def thresholds(a=1, b=0.1, high=1):
    found = lv.bifurcations(lambda c: lv.HollingTanner(a, b, c), 0.05, high)
    return found.value[0], found.abundance[0], found.period[0]


@case("dispersion", {"k": 0}, rtol=1e-4)
def waves(a=1, reach=20, diffusion=0.5, exponent=4, k=0.2):
    model = lv.PredatorPrey(1, a, 0.5, 0.4)
    space = lv.Spatial(model, [reach, 7], [diffusion, 1], kernel=K.Stretched(exponent, 1))
    found = lv.dispersion(space, [1.25, 1 / a], wavenumber=[k])
    return found.fastest, found.growth


@case("", rtol=1e-4)
def travelling_waves(c=0.3, reach=20):
    space = lv.Spatial(lv.HollingTanner(1, 0.1, c), [0, reach], [1, 0.2])
    return lv.dispersion(space, [0.27015621187164246] * 2, wavenumber=[0.1]).fastest


@case("games.payoff games.competition games.replicator games.from_replicator")
def games(r=1, k=100, a=0.5):
    game, matrix = lv.games.payoff(rivals(r, k, a)), lv.games.replicator(rivals(r, k, a))
    return game, lv.games.competition(*game).capacity, lv.games.from_replicator(matrix).growth


@case(
    "kernels.Stretched kernels.Gaussian kernels.Exponential kernels.TopHat kernels.Constant "
    "kernels.Custom",
    {"x": 0},
    {"k": 0},
    {"own": 0},
)
def kernels(exponent=4, reach=0.2, own=0.1, x=0.13, k=9, length=0.9):
    custom = K.Custom(lambda y: 1 / (1 + y**2) ** exponent, reach)
    smooth = [K.Stretched(exponent, reach, self_limitation=own), K.Gaussian(reach), custom]
    every = [*smooth, K.Exponential(reach), K.TopHat(reach), K.Constant(self_limitation=own)]
    return (
        [each(x) for each in smooth],
        [(each.transform(k, length=length), each.integral(length=length)) for each in every],
        [(each.transform(k, dimensions=2), each.integral(dimensions=2)) for each in every[::4]],
    )


class Bell(K.Kernel):
    range: float
    self_limitation = 0.0

    def __call__(self, distance):
        return jnp.exp(-((distance / self.range) ** 2))

    def _extent(self):
        return self.range, 9 * self.range


@case("Niche measures.invasion_fitness", {"x": 0.5, "y": 0.4}, {"n": 0})
def niche(x=0.45, y=0.47, place=0.5, n=10, reach=0.1, strength=0.1):
    found = []
    for kernel in K.Gaussian(reach), K.Custom(lambda d: 1 / (1 + d**2), reach), Bell(reach):
        for axes in 1, 2:
            model = lv.Niche(kernel, strength, dimensions=axes, growth="1 - (x - 0.6)^2")
            own, other = jnp.array([[[x, y]], [[place, 0.4]]])[..., :axes].reshape(
                2, 1, *[2][2 - axes :]
            )
            residents = lv.Residents(0.0, other, jnp.array([n]), jnp.ones(1), jnp.array([1]))
            found += [lv.measures.invasion_fitness(model, residents, own)]
            found += [model.community(jnp.concatenate([own, other])).interactions]
    return found


@case("measures.spacings measures.structure_function measures.structure_peak", {"x": 0.299})
def patterns(x=0.1, n=3):
    residents = lv.Residents(
        0.0, jnp.array([x, 0.3]), jnp.array([n, 2]), jnp.ones(2), jnp.array([1, 2])
    )
    structure = lv.measures.structure_function(residents, modes=3)
    return lv.measures.spacings(residents), structure, lv.measures.structure_peak(structure).height


@case(
    "NicheField estimates.richness_bound estimates.even_abundance estimates.closest_spacing "
    "estimates.uniform_density estimates.wave_growth estimates.fastest_wavenumber",
    {"own": 0, "supply": 0, "diffusion": 0},
    rtol=1e-4,
)
def estimates(
    exponent=4, reach=0.1, own=0.01, a=0.3, threshold=2, r=1, supply=0.2, diffusion=1e-4, k=30
):
    kernel, theory = K.Stretched(exponent, reach, self_limitation=own), lv.estimates
    model = lv.Niche(kernel, a, extinction_threshold=threshold, growth=r)
    return (
        theory.richness_bound(model),
        theory.even_abundance(model, 3 / k),
        theory.closest_spacing(model),
        theory.uniform_density(model, supply=supply),
        theory.wave_growth(model, k, supply=supply, diffusion=diffusion),
        theory.fastest_wavenumber(model),
    )


@case("", {"threshold": 0}, rtol=1e-4)
def spacing(reach=0.1, a=0.1, threshold=1.3):
    smooth = lv.Niche(K.Gaussian(reach), 10 * a, extinction_threshold=threshold / 2)
    flat = lv.Niche(K.TopHat(reach), a, extinction_threshold=1.3)
    return lv.estimates.closest_spacing(smooth), lv.estimates.closest_spacing(flat)


QUICK = "fitness", "niche", "spacing"
# These are also tried in reverse over forward mode, which compiles for as long again.
BOTH_WAYS = (
    "run",
    "field",
    "likelihood",
    "invasion",
    "fitness",
    "rests",
    "cycle",
    "thresholds",
    "waves",
    "kernels",
    "niche",
)


def along_one_way(function, x, way):
    """As `differences`, in one direction, which is positive in each input that is 0."""
    if x.all():
        return differences(lambda share: function(x + (share - 1) * way), np.ones(1))[0]
    return differences(lambda share: function(x + share * way), np.zeros(1))[0]


def differences(function, x):
    """Along each input. One that is 0 may have no other side, so its points all lie above it."""
    columns = []
    for value, way in zip(x, np.eye(len(x)), strict=True):
        if value:
            step, places, weights = 3e-4 * value, (-2, -1, 1, 2), np.array([1, -8, 8, -1]) / 12
        else:
            step, places, weights = 2e-5, range(4), np.array([-11, 18, -9, 2]) / 6
        values = np.array([function(x + place * step * way) for place in places])
        columns.append(np.tensordot(weights, values, 1) / step)
    return np.array(columns)


def summed(function):
    def total(x):
        results = jnp.concatenate([jnp.ravel(each) for each in jax.tree.leaves(function(*x))])
        return results @ (0.5 + np.random.default_rng(0).random(len(results)))

    return total


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in CASES]
)
def test_first_and_second_derivatives_in_both_modes(name):
    function, points, _, rtol = CASES[name]
    total, way = summed(function), 1 + np.random.default_rng(1).random(len(points[0]))
    sizes = np.where(points[0] == 0, 1, np.abs(points[0]))

    def slope(x):
        return jax.jvp(total, (x,), (way * sizes,))[1]

    def gradient(x):
        return forward(x)[0][1]

    # The first is forward over reverse, and the second reverse over forward.
    forward = jax.jit(lambda x: jax.jvp(jax.value_and_grad(total), (x,), (way * sizes,)))
    reverse, value = jax.jit(jax.value_and_grad(slope)), jax.jit(total)
    for x in points:
        expected = differences(value, x) * sizes
        close = {
            "rtol": rtol,
            "atol": rtol * np.abs(expected).max() / 10 + 1e-10,
            "err_msg": f"at {x}",
        }
        assert_allclose(gradient(x) * sizes, expected, **close, equal_nan=False)
        found = [forward(x)[1], *(reverse(x) for _ in range(name in BOTH_WAYS))]
        for along, _ in found:
            assert_allclose(along, expected @ way, **close)
        expected = along_one_way(gradient, x, way * sizes) * sizes
        close |= {"rtol": 10 * rtol, "atol": rtol * np.abs(expected).max()}
        for _, bends in found:
            assert_allclose(bends * sizes, expected, **close, equal_nan=False)


def small_field(x):
    return lv.spread(lv.Spatial(rivals(x), 2, length=[8, 8]), 1, time=1, step=0.5, snapshots=2)


def habitat(x):
    return lv.Spatial(rivals(x), boundary="absorbing", length=16)


REFUSED = {
    "assemble": lambda x: (
        lv.assemble(
            lv.Niche(strength=x), jax.random.key(0), time=1, founders=2, max_species=16
        ).abundance
    ),
    "lyapunov": lambda x: lv.lyapunov(rivals(x), 9, time=9).exponents,
    "ensemble": lambda x: lv.ensemble(rivals(x), 1, time=1).final,
    "sweep": lambda x: lv.sweep(rivals(x), 1, time=1),
    "fit": lambda x: lv.fit(rivals(x), np.ones((3, 2)), time=[0, 1, 2]).sse,
    "Fit.predict": lambda x: fitted().predict([x]),
    "ridge": lambda x: lv.ridge(x * np.arange(1.0, 19).reshape(9, 2) ** 2, np.ones((9, 2))).growth,
    "basins": lambda x: lv.basins(rivals(x), [1, 1]),
    "separatrices": lambda x: lv.separatrices(rivals(x)),
    "permanence": lambda x: lv.permanence(rivals(x)),
    "feasibility": lambda x: lv.feasibility(rivals(x)).share,
    "boundaries": lambda x: lv.boundaries(lambda k, a: rivals(x, k, a), (9, 99), (0, 1)),
    "invasion_rates": lambda x: lv.invasion_rates(habitat(x)),
    "equilibria": lambda x: lv.equilibria(lv.Competition(1, [x, x], alpha=1), [0.3, 0.4]).abundance,
    "measures.morphology": lambda x: lv.measures.morphology(small_field(x)),
    "measures.front_speed": lambda x: lv.measures.front_speed(small_field(x)),
    "measures.exclusion_zones": lambda x: lv.measures.exclusion_zones(
        lv.Niche(strength=x), lv.Residents(0.0, *np.ones((3, 1)) / 2, np.array([1]))
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_has_no_derivative_says_why(name):
    with pytest.raises(lv.InputError, match=r"has no derivative|cannot be traced"):
        jax.grad(lambda x: jnp.sum(REFUSED[name](x)))(1.0)


def test_a_line_of_equilibria_has_no_derivative_and_spoils_no_other():
    def total(capacity, rows):
        found = lv.equilibria(lv.Competition(1, [capacity, 1], alpha=1))
        return jnp.where(rows, found.abundance.sum(axis=1), 0).sum()

    for derive in map(jax.jit, (jax.grad(total), jax.jacfwd(total))):
        assert derive(1.0, np.arange(4) < 3) == 1
        assert np.isnan(derive(1.0, np.arange(4) == 3))
    with pytest.warns(RuntimeWarning, match="no derivative, so that of its row alone is NaN"):
        assert jax.grad(total)(1.0, np.arange(4) < 3) == 1


def test_a_standard_error_has_no_derivative_and_spoils_no_other():
    def found(k):
        return jnp.stack(lv.invasion_rates(rivals(k=k), [10, 80], time=8, error=True))[:, 0]

    assert_allclose(jax.jacfwd(found)(100.0), [0.004, np.nan])


def test_every_public_function_is_tried_or_has_no_float_to_differentiate():
    tried = {*REFUSED, *(name for each in CASES.values() for name in each.covers)} - {"Fit.predict"}
    # These give whole numbers, or what a grid allows; or describe an assembly; or do no arithmetic.
    others = {
        *("measures.clusters", "measures.wavelength", "colonists", "Founders", "Arrivals"),
        *("Immigration", "setup", "read_table", "explore"),
    }
    listed = {row[0] for row in ROWS if row[1] and not row[0].startswith("plots.")}
    assert listed == tried | others
