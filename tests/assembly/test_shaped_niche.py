"""A closed axis, a growth rate that varies, and mutation."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import lvjax as lv
from lvjax.sweeps._ensemble import members_of
from lvjax.sweeps._fingerprint import fingerprint_of

KEY, PEAK = jax.random.key(0), "exp(-((x - 0.5) / 0.2)^2)"


@pytest.mark.parametrize(("dimensions", "pace"), [(1, 1), (1, 1e-4), (3, 300)])
def test_a_closed_axis_with_a_slope_agrees_with_scipy(dimensions, pace):
    rng = np.random.default_rng(dimensions)
    points, start = rng.random((9, dimensions)), rng.uniform(2, 5, 9)
    last = "x" if dimensions == 1 else "x3"
    growth = f"{pace} * (1.5 * {last} - 0.2)"
    model = lv.Niche(
        lv.kernels.Gaussian(0.3),
        0.1 * pace,
        dimensions=dimensions,
        growth=growth,
        boundary="closed",
    )
    overlap = np.exp(-((points[:, None] - points) ** 2).sum(axis=-1) / 0.09)

    def slope(_, n):
        return n * (1.5 * points[:, -1] - 0.2 - 0.1 * overlap @ n)

    def lost(_, n):
        return n[n > 0].min() - 1

    time, n, lost.terminal = 0, start, True
    np.testing.assert_allclose(model.community(points).dndt(0, n), pace * slope(0, n), rtol=1e-12)
    while time < 30:
        run = solve_ivp(slope, (time, 30), n, events=lost, rtol=1e-10, atol=1e-12)
        time, n = run.t[-1], np.where(run.y[:, -1] < 1 + 1e-8, 0, run.y[:, -1])
    options = {
        "founders": lv.Founders(points, start),
        "immigration": lv.Immigration(0),
        "max_species": 16,
    }
    found = lv.assemble(model, time=30 / pace, **options, tolerance=1e-5)
    assert 1 < found.richness == (n > 0).sum() < 9
    np.testing.assert_allclose(
        found.abundance[found.alive], n[found.identity[found.alive] - 1], rtol=2e-3
    )


def test_measures_respect_the_ends():
    position, ones = np.array([0.01, 0.5, 0.52, 0.98]), np.ones(4)
    given = 0.0, position, 12 * ones, 0.1 * ones, np.arange(1, 5)
    ring, closed = (
        lv.Niche(lv.kernels.TopHat(0.1), boundary=each) for each in ("periodic", "closed")
    )
    typed = lv.Residents(*given)
    np.testing.assert_allclose(
        lv.measures.spacings(lv.Residents(*given, closed=True)), [0.49, 0.02, 0.46, np.nan]
    )
    assert lv.measures.clusters(ring, typed).label.tolist() == [0, 1, 1, 0]
    assert lv.measures.clusters(closed, typed).label.tolist() == [0, 1, 1, 2]
    assert lv.measures.invasion_fitness(ring, typed, 0.0) == pytest.approx(-1.4)
    assert lv.measures.invasion_fitness(closed, typed, 0.0) == pytest.approx(-0.2)
    zones = [[0, 0.11], [0.4, 0.62], [0.88, 1]]
    np.testing.assert_allclose(lv.measures.exclusion_zones(closed, typed), zones, atol=3e-4)
    np.testing.assert_allclose(
        lv.measures.exclusion_zones(ring, typed), [zones[1], [0.88, 1.11]], atol=3e-4
    )
    sloped = lv.Niche(lv.kernels.TopHat(0.1), growth=lambda x: 3 * x, boundary="closed")
    np.testing.assert_allclose(lv.measures.invasion_fitness(sloped, typed, [0.3, 1]), [0.9, 1.8])


def test_estimates_scale_with_an_even_growth_rate_and_refuse_another():
    model = lv.Niche(lv.kernels.Exponential(0.1), growth=3)
    assert lv.estimates.richness_bound(model) == pytest.approx(150)
    assert lv.estimates.even_abundance(model, 0.2) == pytest.approx(30 * np.tanh(1))
    assert lv.estimates.wave_growth(model, 0) == pytest.approx(-3)
    with pytest.raises(lv.InputError, match="one number for the whole axis"):
        lv.estimates.fastest_wavenumber(lv.Niche(growth=PEAK))


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
def test_a_continuum_under_a_peak_spreads_to_the_variance_of_theory():
    def variance(reach, **options):
        model = lv.NicheField(
            lv.kernels.Gaussian(reach), growth=PEAK, boundary="closed", cells=128, **options
        )
        density = lv.spread(model, 1, time=2000).final[0]
        return np.average((model.position - 0.5) ** 2, weights=density)

    assert variance(0.12) == pytest.approx((0.2**2 - 0.12**2) / 2, rel=0.01)
    assert variance(0.3) < 5e-5


@pytest.mark.parametrize("boundary", ["periodic", "closed"])
def test_a_mutant_is_a_normal_step_from_a_parent_chosen_by_abundance(boundary):
    """Only the founders can grow, so they stay near 3000 and 1000, and every mutant dies."""
    growth = "where(x == 0.03125, 3, where(x == 0.5, 1, -1))"
    model = lv.Niche(lv.kernels.TopHat(0.1), 1e-3, growth=growth, boundary=boundary)
    founders = lv.Founders([0.03125, 0.5], [3000, 1000])
    immigration = lv.Immigration(0.1, until=2e4, mutation=0.05)
    run = lv.assemble(
        model, KEY, time=20100, founders=founders, immigration=immigration, max_species=16
    )
    identity, time, position, parent = (np.asarray(each) for each in run.lineage)
    born = identity > 2
    assert born.sum() == pytest.approx(2000, abs=150) and (np.diff(time[born]) > 0).all()
    assert (parent[born] == 1).mean() == pytest.approx(0.75, abs=0.03)
    assert stats.kstest(position[parent == 2], stats.norm(0.5, 0.05).cdf).pvalue > 0.01
    near, step = position[parent == 1], stats.norm(0.03125, 0.05).cdf
    assert near.min() >= 0 and near.max() <= 1
    if boundary == "closed":
        assert stats.kstest(near, lambda x: step(x) - step(-x)).pvalue > 0.01
    else:
        assert stats.kstest((near + 0.5) % 1 - 0.5, step).pvalue > 0.01


def evolved(reach, **options):
    model = lv.Niche(lv.kernels.Gaussian(reach), 0.01, growth=PEAK, boundary="closed")
    immigration = lv.Immigration(0.05, until=2e4, mutation=0.01)
    founders = lv.Founders([0.25], [20])
    return lv.assemble(model, KEY, time=3e4, founders=founders, immigration=immigration, **options)


def test_a_lineage_climbs_the_peak_and_branches_only_under_a_narrow_kernel():
    wide, narrow = (evolved(reach, snapshots=30) for reach in (0.3, 0.12))
    mean, spread = (
        [np.average(f(run.position - 0.5), weights=run.abundance) for run in (wide, narrow)]
        for f in (np.asarray, np.square)
    )
    assert np.abs(mean).max() < 0.02 and spread[0] < 1e-4
    assert spread[1] == pytest.approx((0.2**2 - 0.12**2) / 2, rel=0.2)
    lineage, living = narrow.lineage, narrow.identity[narrow.alive] - 1
    np.testing.assert_array_equal(narrow.parent[narrow.alive], lineage.parent[living])
    np.testing.assert_array_equal(narrow.position[narrow.alive], lineage.position[living])
    assert (lineage.parent < np.arange(1, len(lineage.parent) + 1)).all()

    # The picture's lines join every survivor to the founder.
    lines = lv.plots.history(narrow).collections[-1].get_segments()
    plt.close("all")
    ends = {(0.0, 0.25)}
    for start, end in sorted(
        map(np.ndarray.tolist, lines), key=lambda line: (line[0][0], line[1][0])
    ):
        assert any(x == start[1] and t >= start[0] for t, x in ends)
        ends.add(tuple(end))
    assert {x for t, x in ends if t == 3e4} == set(narrow.position[narrow.alive].tolist())


def test_snapshots_do_not_change_who_is_born():
    first, second = (evolved(0.12, snapshots=count).lineage for count in (30, 0))
    np.testing.assert_array_equal(first.parent, second.parent)


def test_a_sweep_knows_its_growth_function_by_what_it_computes():
    def fingerprint(model, height):
        built = model(growth=lambda x: height * jnp.cos(x))
        start = None if model is lv.Niche else 1.0
        return fingerprint_of(members_of(built, start, None, 1, 0, {"time": 1}))

    for model in (lv.Niche, lv.NicheField):
        assert fingerprint(model, 1.0) == fingerprint(model, 1.0) != fingerprint(model, 2.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lv.Niche(growth="1 - y"), "Unknown name 'y'"),
        (lambda: lv.Niche(growth="sqrt(x - 0.5)"), "must be finite from 0 to 1"),
        (lambda: lv.Niche(growth=lambda x: np.exp(x)), "jax.numpy"),
        (lambda: lv.Niche(growth=lambda x: x, dimensions=2), "one number for one position"),
        (lambda: lv.Niche(boundary="absorbing"), "'periodic' or 'closed'"),
        (lambda: lv.Immigration(mutation=-1), "zero or positive"),
        (lambda: lv.Immigration(mutation=1, arrivals=lv.Arrivals(1, 0.5)), "cannot be mutants"),
        (
            lambda: lv.colonists(lv.Niche(), KEY, time=9, immigration=lv.Immigration(mutation=1)),
            "lineage",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(lv.InputError, match=message):
        build()
