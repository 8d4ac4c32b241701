import re

import compiled
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assembly_accuracy import as_tables
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import solve_ivp

import lvjax as lv
from lvjax import kernels
from lvjax.hints import quick_exp, quick_log

KEY = jax.random.key(0)
SMALL = {"time": 3000, "founders": 20, "max_species": 32}


def living(residents):
    """Abundances by identity."""
    identity, abundance = np.asarray(residents.identity), np.asarray(residents.abundance)
    return dict(zip(identity[identity > 0].tolist(), abundance[identity > 0], strict=True))


def by_scipy(g, founders, arrivals, time, self_limitation=0.0, threshold=1.0):
    """Assembly with SciPy's events, in any dimension."""
    count = len(founders.abundance)
    points = np.concatenate([founders.position, arrivals.position])
    gap = np.abs(points[:, None] - points).reshape(len(points), len(points), -1)
    overlap = g(np.linalg.norm(np.minimum(gap, 1 - gap), axis=-1))
    effect = overlap + self_limitation * np.eye(len(points))
    effect *= np.append(founders.strength, arrivals.strength)[:, None]
    n, now = np.append(founders.abundance, np.zeros(len(arrivals.time))), 0.0

    def rarest(t, n, _):
        return n.min() - threshold

    def slope(t, n, matrix):
        return n * (1 - matrix @ n)

    rarest.terminal = True
    for number, stop in enumerate([*arrivals.time[arrivals.time < time], time]):
        while now < stop:
            alive = np.flatnonzero(n)
            options = {"events": rarest, "args": (effect[np.ix_(alive, alive)],)}
            path = solve_ivp(slope, (now, stop), n[alive], "LSODA", rtol=1e-9, atol=1e-9, **options)
            now, n[alive] = path.t[-1], path.y[:, -1]
            if path.status == 1:
                n[n < threshold + 1e-7] = 0
        if stop < time:
            n[count + number] = 2
    return {int(i) + 1: n[i] for i in np.flatnonzero(n)}


@pytest.fixture
def finishes():
    """Compiles a function, and checks that no fused kernel has an argument that goes unread."""

    def run(function, *args):
        program = jax.jit(function).lower(*args).compile()
        text = program.as_text()
        for name in re.findall(r"to_apply=(%\S+), .*xla_cpu_small_call", text):
            body = text.split(f"\n{name} (")[1].split("\n}\n")[0]
            for argument in re.findall(r"(%\S+) = .* parameter\(", body):
                assert len(re.findall(re.escape(argument) + r"\b", body)) > 1
        return program(*args)

    return run


@pytest.mark.parametrize(("exponent", "spread", "extra"), [(1, 0, 0), (4, 0.05, 0), (4, 0, 1)])
@pytest.mark.usefixtures("optimised")
def test_replays_end_like_a_fine_fixed_step(exponent, spread, extra):
    model = lv.Niche(kernels.Stretched(exponent, 0.1, self_limitation=extra))
    for seed in range(3):
        colonists = compiled.draw(seed, 4000, spread=spread)
        who, abundance = compiled.survivors(colonists, 4000, 0.005, exponent, 0.1, extra)
        result = lv.assemble(model, time=4000, tolerance=1e-6, **as_tables(colonists))
        assert living(result) == pytest.approx(dict(zip(who + 1, abundance, strict=True)), rel=2e-2)


def test_the_default_tolerance_is_closer_than_the_papers_step():
    ours = theirs = 0
    for seed in range(16):
        colonists = compiled.draw(seed, 4000)
        fine, coarse = (len(compiled.survivors(colonists, 4000, h, 1)[0]) for h in (0.01, 0.5))
        result = lv.assemble(lv.Niche(kernels.Exponential()), time=4000, **as_tables(colonists))
        ours, theirs = ours + abs(result.richness - fine), theirs + abs(coarse - fine)
    assert ours < theirs


CASES = {
    "two dimensions": (
        lv.Niche(kernels.Stretched(3, 0.3), 0.05, spread=0.1, dimensions=2),
        lambda x: np.exp(-((x / 0.3) ** 3)),
        {},
    ),
    "top-hat": (lv.Niche(kernels.TopHat(0.1, self_limitation=0.3)), lambda x: 1.0 * (x <= 0.1), {}),
    "facilitation": (
        lv.Niche(kernels.Custom(lambda x: jnp.exp(-x) - 0.02, 0.05)),
        lambda x: np.exp(-x / 0.05) - 0.02,
        {},
    ),
    "Tsit5": (
        lv.Niche(kernels.Exponential(0.2), extinction_threshold=0.5),
        lambda x: np.exp(-x / 0.2),
        {"solver": diffrax.Tsit5()},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_assembly_matches_scipy_through_time(case, finishes):
    model, g, options = CASES[case]
    times = [3.0, 700.0]
    result = finishes(
        lambda key: lv.assemble(model, key, tolerance=1e-7, snapshots=times, **SMALL, **options),
        KEY,
    )
    drawn = lv.colonists(model, KEY, time=3000, founders=20)
    extras = model.kernel.self_limitation, model.extinction_threshold
    states = result.snapshots[0], result.snapshots[1], result
    for time, state in zip([*times, 3000], states, strict=True):
        assert living(state) == pytest.approx(by_scipy(g, *drawn, time, *extras), rel=1e-3)


def test_snapshots_do_not_change_a_run_and_colonists_replay_it():
    model = lv.Niche(kernels.Gaussian(), spread=0.05)
    plain = lv.assemble(model, KEY, **SMALL)
    watched = lv.assemble(model, KEY, snapshots=40, **SMALL)
    founders, arrivals = lv.colonists(model, KEY, time=3000, founders=20)
    shuffled = lv.Arrivals(arrivals.time[::-1], arrivals.position[::-1], arrivals.strength[::-1])
    immigration = lv.Immigration(arrivals=shuffled)
    replay = lv.assemble(model, immigration=immigration, **SMALL | {"founders": founders})
    for other in (watched, watched.snapshots[-1], replay):
        assert living(other) == pytest.approx(living(plain), rel=1e-9)
    assert_allclose(sorted(living(watched.snapshots[0]).values()), sorted(founders.abundance))
    assert watched.snapshots.abundance[watched.snapshots.alive].min() >= 1


def test_vmap_over_keys_and_kernels(finishes):
    def run(exponent, key):
        return lv.assemble(lv.Niche(kernels.Stretched(exponent)), key, **SMALL)

    exponents, keys = jnp.array([1.0, 2.5, 4.0]), jax.random.split(KEY, 3)
    alone = [run(exponent, key) for exponent, key in zip(exponents, keys, strict=True)]
    batch = finishes(jax.vmap(run), exponents, keys)
    for number, expected in enumerate(alone):
        assert living(batch[number]) == pytest.approx(living(expected), rel=1e-3)


def test_colonists_follow_their_distributions():
    model = lv.Niche(strength=0.2, spread=0.05)
    immigration = lv.Immigration(0.05)
    founders, arrivals = lv.colonists(model, KEY, time=1e5, founders=3000, immigration=immigration)
    for sample, law in [
        (founders.position, stats.uniform()),
        (founders.abundance, stats.uniform(1, 2)),
        (arrivals.position, stats.uniform()),
        (arrivals.strength, stats.uniform(0.19, 0.02)),
        (np.diff(arrivals.time), stats.expon(scale=20)),
    ]:
        assert stats.kstest(sample, law.cdf).pvalue > 1e-3
    assert 49_800 < arrivals.time.max() <= 50_000


@pytest.mark.parametrize(("capacity", "growth"), [(1e3, 1), (1e8, 1), (1e40, 1e-20), (1e15, 1e25)])
def test_a_rare_founder_follows_the_logistic_curve_in_any_units(capacity, growth):
    times = np.linspace(0, np.log(capacity) + 8, 300) / growth
    alone = {"founders": lv.Founders([0.5], 2), "immigration": lv.Immigration(0), "max_species": 1}
    model = lv.Niche(strength=growth / capacity, growth=growth)
    found = lv.assemble(model, time=times[-1], snapshots=times, **alone).snapshots.abundance[:, 0]
    assert_allclose(found, capacity / (1 + (capacity / 2 - 1) * np.exp(-growth * times)), rtol=3e-3)


def test_a_full_array_grows_or_says_so():
    # Ranges this short let every arrival stay.
    model, immigration = lv.Niche(kernels.TopHat(1e-9)), lv.Immigration(1)
    options = {"time": 500, "founders": 0, "immigration": immigration}
    arrivals = lv.colonists(model, KEY, **options)[1]
    assert lv.assemble(model, KEY, **options).richness == len(arrivals.time) > 208
    traced = jax.jit(lambda key: lv.assemble(model, key, max_species=16, **options))(KEY)
    assert re.fullmatch("full: .* species 17 .*max_species", traced.status.message)
    assert traced.status.time == pytest.approx(arrivals.time[16])
    assert np.isnan(traced.abundance).all()


def test_with_a_constant_kernel_the_least_crowded_founder_wins(finishes):
    model = lv.Niche(kernels.Constant(), spread=0.05, extinction_threshold=0)
    options = {"time": 1e6, "founders": 8, "immigration": lv.Immigration(0)}
    strength = lv.colonists(model, KEY, **options)[0].strength
    result = finishes(lambda: lv.assemble(model, KEY, max_species=8, **options))
    abundance = list(living(result).values())
    assert result.strength[np.argmax(result.abundance)] == strength.min()
    assert [max(abundance), sum(abundance)] == pytest.approx([1 / strength.min()] * 2, rel=1e-3)


def test_unbounded_facilitation_names_the_species():
    model = lv.Niche(kernels.Custom(lambda x: -1.0))
    founders = lv.Founders([0.5], 10)
    with pytest.warns(RuntimeWarning, match="species 1 grows without bound at t = 0.69"):
        lv.assemble(model, time=9, founders=founders, immigration=lv.Immigration(0), max_species=1)


def test_float32_draws_the_same_run():
    model = lv.Niche(kernels.Exponential())
    with jax.enable_x64(False):
        single = lv.assemble(model, KEY, **SMALL)
    double = lv.assemble(model, KEY, **SMALL)
    assert single.abundance.dtype == np.float32
    assert_array_equal(single.identity, double.identity)
    assert_allclose(single.abundance, double.abundance, rtol=5e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"key": 3}, "key must be one JAX random key"),
        (lambda: {"founders": -1}, "founders must be a whole number"),
        (lambda: {"founders": 10**6}, "past the limit"),
        (lambda: {"time": 1e15}, "arrivals is past the limit"),
        (lambda: {"founders": lv.Founders([0.1, 1.5], 2)}, "position must be at most 1"),
        (lambda: {"founders": lv.Founders([0.1], [-2])}, "abundance must be zero or positive"),
        (lambda: {"founders": lv.Founders([[0.1, 0.2]], 2)}, "dimensions = 1"),
        (lambda: {"immigration": lv.Immigration(-1)}, "immigration.rate"),
        (lambda: {"immigration": lv.Immigration(1, arrivals=lv.Arrivals(1, 0.5))}, "not both"),
        (lambda: {"solver": diffrax.Euler()}, "adaptive solver"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(lv.InputError, match=message):
        lv.assemble(lv.Niche(), **{"key": KEY, "time": 10, **options()})


def test_the_quick_exponential_and_logarithm_against_numpy():
    x = np.append(np.random.default_rng(0).uniform(-700, 700, 10_000), [0, np.nan])
    np.testing.assert_allclose(jax.jit(quick_exp)(x), np.exp(x), rtol=1e-13)
    x = np.append(np.exp(x[:-1]), 1 + np.geomspace(1e-15, 1, 99))
    np.testing.assert_allclose(jax.jit(quick_log)(x), np.log(x), rtol=1e-14)
