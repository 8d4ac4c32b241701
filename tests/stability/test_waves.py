"""Linear theory, against closed forms and brute force."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar
from user_models import fisher, rivals_in_space

import lvjax as lv


def by_hand(jacobian, ranges, diffusion, k):
    """The leading eigenvalue under top-hats, from the Jacobian without space."""
    k = np.reshape(k, (-1, 1, 1))
    values = np.linalg.eigvals(jacobian * np.sinc(k * ranges / np.pi) - k**2 * np.diag(diffusion))
    return values[np.arange(len(k)), values.real.argmax(axis=1)]


def highest(growth, grid):
    best = np.argmax(growth(grid))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    top = minimize_scalar(lambda k: -growth(k)[0], bounds=bounds, options={"xatol": 1e-12})
    return top.x, -top.fun


def holling_tanner(a, b, c):
    p = (1 - a - b + np.sqrt((1 - a - b) ** 2 + 4 * b)) / 2
    return np.array([[p * (a * p / (p + b) ** 2 - 1), -a * p / (p + b)], [c, -c]])


def competitors(alpha):
    return -np.linalg.solve(alpha, np.ones(len(alpha)))[:, None] * alpha


@pytest.mark.parametrize("count", [2, 3, "predation"])
def test_the_fastest_wave_of_random_fields(count):
    rng = np.random.default_rng(1)
    for _ in range(15):
        if count == "predation":
            parameters = rng.uniform([0.5, 0.2, 0.3], [2, 0.5, 1])
            model, jacobian = lv.HollingTanner(*parameters), holling_tanner(*parameters)
        else:
            alpha = np.where(np.eye(count), 1, rng.uniform(0, 0.9 / (count - 1), (count, count)))
            model, jacobian = lv.Competition(alpha=alpha), competitors(alpha)
        size = len(jacobian)
        ranges = rng.uniform(0, 150, size) * (rng.random(size) < 0.8)
        diffusion = 10 ** rng.uniform(-1, 1, size)
        found = lv.dispersion(lv.Spatial(model, ranges, diffusion))

        def growth(k, parts=(jacobian, ranges, diffusion)):
            return by_hand(*parts, k).real

        np.testing.assert_allclose(found.growth, growth(found.wavenumber), atol=1e-9)
        k, rate = highest(growth, np.linspace(0, 2, 10001))
        assert found.fastest.growth == pytest.approx(rate, abs=1e-8)
        turns = abs(by_hand(jacobian, ranges, diffusion, k)[0].imag)
        assert found.onset == ("none" if rate < 0 else "oscillatory" if turns else "steady")
        if rate > 0:
            np.testing.assert_allclose(found.fastest[::2], [k, turns], rtol=1e-4)


def test_turings_conditions_and_a_uniform_instability():
    def found(ratio, c=0.8):
        return lv.dispersion(lv.Spatial(lv.HollingTanner(1, 0.2, c), 0, [1, ratio]))

    def top(ratio):
        jacobian, grid = holling_tanner(1, 0.2, 0.8), np.linspace(0, 1, 2001)
        return highest(lambda k: by_hand(jacobian, np.zeros(2), [1, ratio], k).real, grid)[1]

    critical = brentq(top, 100, 5000)
    below, above = found(0.99 * critical), found(1.01 * critical)
    assert below.turing.critical_ratio == pytest.approx(critical, rel=1e-6)
    assert below.turing.activator.tolist() == [True, False]
    assert (below.turing.met, below.onset) == (False, "none")
    assert (above.turing.met, above.onset) == (True, "steady")
    cycling = found(1, c=0.03)
    assert cycling.onset == "uniform" and not cycling.turing.stable
    assert lv.dispersion(rivals_in_space((0.6, 0.9), 0)).turing.critical_ratio == np.inf


def niche(exponent=4, own=0, **rates):
    rates = {"supply": 0, "diffusion": 0} | rates
    return lv.NicheField(lv.kernels.Stretched(exponent, self_limitation=own), **rates)


def transform(k):
    return np.array(
        [
            2 * quad(lambda x: np.exp(-((x / 0.1) ** 4)), 0, 1, weight="cos", wvar=w)[0]
            for w in np.ravel(k)
        ]
    )


def test_the_niche_continuum():
    for exponent, expected in {2.2: 4.91014, 2.5: 4.61892, 3: 4.55125, 6: 4.64541}.items():
        assert lv.dispersion(niche(exponent)).fastest.wavenumber == pytest.approx(
            10 * expected, abs=1e-4
        )
    assert [lv.dispersion(niche(each)).onset for each in (1, 2)] == ["none", "none"]
    assert lv.dispersion(niche(own=1)).onset == "none"
    ring = lv.dispersion(niche(), ring=True).fastest
    assert ring.wavenumber == pytest.approx(14 * np.pi)
    assert ring.growth == pytest.approx(-transform(14 * np.pi)[0] / transform(0)[0], rel=1e-8)
    # With a supply the empty ring is no equilibrium.
    crowding, supplied = 0.1 * transform(0)[0], lv.equilibria(niche(supply=3))
    np.testing.assert_allclose(
        supplied.abundance, [[(1 + np.sqrt(1 + 12 * crowding)) / (2 * crowding)]]
    )
    assert supplied.forms_pattern[0] and not supplied.stable[0]


def test_what_restores_the_uniform_niche():
    def search(along, low, high):
        def family(x):
            exponent, own, supply, diffusion = (
                a + b * x for a, b in zip((4.0 * (not along[0]), 0.0, 0.0, 0.0), along, strict=True)
            )
            return niche(exponent, own, supply=supply, diffusion=diffusion)

        found = lv.bifurcations(family, low, high, steps=20)
        assert found.kind.tolist() == ["pattern"] and found.ok and found.changes_outcome[0]
        return found.value[0], found.wavenumber[0]

    area, grid = transform(0)[0], np.linspace(30, 70, 9)
    k, dip = highest(lambda k: -transform(k), grid)
    assert search((1.0, 0.0, 0.0, 0.0), 1, 4)[0] == pytest.approx(2, abs=1e-4)
    np.testing.assert_allclose(search((0.0, 1.0, 0.0, 0.0), 0, 1), [dip, k], rtol=1e-6)
    level = 1 / (1 - dip / area)
    supply = level * (level - 1) / (0.1 * area)
    np.testing.assert_allclose(search((0.0, 0.0, 1.0, 0.0), 0, 30), [supply, k], rtol=1e-6)
    k, diffusion = highest(lambda k: -transform(k) / area / np.ravel(k) ** 2 * 1e4, grid)
    np.testing.assert_allclose(
        search((0.0, 0.0, 0.0, 1.0), 0, 1e-3), [diffusion / 1e4, k], rtol=1e-6
    )


def test_fishers_threshold_and_its_gradient():
    def onset(diffusion):
        found = lv.bifurcations(lambda reach: fisher(reach, diffusion=diffusion), 0, 30, steps=50)
        return found.first("pattern"), found.wavenumber[0]

    (reach, k), slopes = jax.jvp(onset, (1.0,), (1.0,))
    assert reach == pytest.approx(9.176052, abs=1e-6) and k * reach == pytest.approx(
        4.07815, abs=1e-5
    )
    # Lengths scale as the root of the diffusion.
    np.testing.assert_allclose(slopes, [reach / 2, -k / 2], rtol=1e-5)


def test_long_waves_do_not_repeat_a_hopf_point():
    found = lv.bifurcations(
        lambda c: lv.Spatial(lv.HollingTanner(0.8, 0.05, c), [10, 5]), 0.05, 1, steps=50
    )
    assert found.kind.tolist() == ["hopf"] and np.isnan(found.wavenumber[0])
    assert found.value[0] == pytest.approx(0.2828109, abs=1e-7)


def test_the_edge_of_the_uniform_region():
    jacobian, grid = competitors(np.array([[1, 0.6], [0.9, 1]])), np.linspace(0.01, 1, 1001)

    def top(*ranges):
        return highest(lambda k: by_hand(jacobian, np.array(ranges), [1, 1], k).real, grid)[1]

    curves = lv.boundaries(
        lambda x, y: rivals_in_space((0.6, 0.9), [x, y]), (0, 200), (0, 200), steps=100
    )
    points = np.concatenate([np.column_stack([c.x, c.y]) for c in curves if c.changes_outcome])
    assert max(abs(top(*point)) for point in points[:: len(points) // 30]) < 1e-8
    for angle in np.linspace(0, np.pi / 2, 12):
        heading = np.array([np.cos(angle), np.sin(angle)])
        edge = brentq(lambda r, heading=heading: top(*(r * heading)), 1, 60) * heading
        assert np.linalg.norm(points - edge, axis=1).min() < 1.5
