"""Walls and planes, against matrices, closed forms and SciPy."""

import diffrax
import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import ndimage, special
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from user_models import fisher, rivals_in_space

import lvjax as lv
from lvjax.fields._averaging import averaging
from lvjax.fields._diffusion import diffuse
from lvjax.fields._peaks import count_peaks

BEYOND = {"periodic": "wrap", "reflecting": "symmetric", "absorbing": "constant"}
# Its rate divides by an average, so the smallest averages matter.
RATIO = lv.Equations({"u": "u * (1 - u / felt(u))"})


@eqx.filter_jit
def average(space, density):
    return averaging(space)(density.reshape(len(density), -1)).reshape(density.shape)


def window(reach, spacing=1.0):
    """The share of a top-hat in each cell."""
    x = spacing * np.arange(-np.ceil(reach / spacing), np.ceil(reach / spacing) + 1)
    return (np.clip(x + spacing / 2, -reach, reach) - np.clip(x - spacing / 2, -reach, reach)) / (
        2 * reach
    )


def disc(radius, dx=1.0, dy=1.0):
    """The same for a disc, from the lengths of many chords."""
    cells, rows = int(radius / dx + 1), int(radius / dy + 1)
    x = dx * (np.arange(-cells, cells + 1)[:, None] + (np.arange(4000) + 0.5) / 4000 - 0.5)
    half, y = np.sqrt(np.maximum(radius**2 - x**2, 0))[..., None], dy * np.arange(-rows, rows + 1)
    chords = np.clip(y + dy / 2, -half, half) - np.clip(y - dy / 2, -half, half)
    return chords.mean(axis=1) * dx / (np.pi * radius**2)


def directly(density, weights, boundary):
    wider = np.pad(density, [(n // 2, n // 2) for n in weights.shape], BEYOND[boundary])
    windows = np.lib.stride_tricks.sliding_window_view(wider, weights.shape)
    return np.tensordot(windows, weights, weights.ndim)


def laplacian(cells, boundary):
    matrix = np.eye(cells, k=1) + np.eye(cells, k=-1) - 2 * np.eye(cells)
    if boundary == "periodic":
        matrix[[0, -1], [-1, 0]] = 1
    else:
        matrix[[0, -1], [0, -1]] += 1 if boundary == "reflecting" else -1
    return matrix


@pytest.mark.parametrize("boundary", ["reflecting", "absorbing"])
def test_past_a_wall_a_window_feels_a_mirror_image_or_nothing(boundary):
    rng = np.random.default_rng(0)
    for reach in [0.7, 1.5, 4.2, 9.5, 18.9, 19, *[19.6, 70] * (boundary == "absorbing")]:
        density = 10 ** rng.uniform(-250, 0, 19)
        found = average(fisher(reach, length=19, boundary=boundary), density[None])[0]
        np.testing.assert_allclose(found, directly(density, window(reach), boundary), rtol=1e-12)


@pytest.mark.parametrize("length", [12, (12, 9)])
def test_a_long_tail_is_lost_past_absorbing_walls_and_not_shared_out(length):
    space = fisher(
        6, kernel=lv.kernels.Gaussian(), length=length, spacing=0.5, boundary="absorbing"
    )
    sides, places = np.atleast_1d(length), space.position.reshape(np.size(length), -1)
    within = [
        special.erf((L / 2 - x) / 6) + special.erf((L / 2 + x) / 6)
        for L, x in zip(sides, places, strict=True)
    ]
    found = average(space, np.ones((1, places.shape[1])))[0]
    np.testing.assert_allclose(found, np.prod(within, axis=0) / 2 ** len(sides), rtol=1e-5)


@pytest.mark.parametrize("boundary", BEYOND)
def test_a_disc_keeps_the_digits_of_deep_gaps(boundary):
    x, y = np.ogrid[:40, :11]
    density = 10.0 ** (-10 * np.abs(x - 7) - 3 * y) * np.random.default_rng(1).uniform(
        1, 2, (40, 11)
    )
    density = np.maximum(density, 1e-280)
    for radius in [0.4, 1.5, 3.3, 5.2, *[9.7] * (boundary != "periodic")]:
        space = lv.Spatial(RATIO, radius, length=(40, 10.5), boundary=boundary)
        for each in (density, density**0.001):
            expected = directly(each, disc(radius, 1, 10.5 / 11), boundary)
            np.testing.assert_allclose(average(space, each[None])[0], expected, rtol=2e-3)


def test_a_disc_has_its_derivatives_in_deep_gaps():
    density = np.exp(-9.0 * np.arange(16))[:, None] * np.linspace(1, 2, 8)

    def logs(p):
        space = lv.Spatial(RATIO, p[0], length=(16, 8), boundary="reflecting")
        return jax.numpy.log(average(space, (density ** p[1])[None])[0, -1, 2])

    p, f = np.array([2.7, 1.0]), jax.jit(logs)
    expected = [(f(p + 1e-6 * e) - f(p - 1e-6 * e)) / 2e-6 for e in np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.grad(logs))(p), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("kernel", "transform"),
    [
        (lv.kernels.Gaussian(2), lambda k: 4 * np.pi * np.exp(-(k**2))),
        (lv.kernels.Exponential(2), lambda k: 8 * np.pi / (1 + 4 * k**2) ** 1.5),
        (lv.kernels.TopHat(2), lambda k: 4 * np.pi * special.j1(2 * k) / k),
        (
            lv.kernels.Custom(lambda r: 1 - r**2, 2, cutoff=1),
            lambda k: 4 * np.pi * special.jv(2, 2 * k) / k**2,
        ),
    ],
    ids=["gaussian", "exponential", "disc", "dome"],
)
def test_in_a_plane_a_kernel_damps_a_wave_by_its_radial_transform(kernel, transform):
    k = np.geomspace(1e-5, 300, 40)
    np.testing.assert_allclose(kernel.transform(k, dimensions=2), transform(k), atol=1e-8)
    space = fisher(2, kernel=kernel, length=(64, 48), spacing=0.25)
    x, y = space.position
    wave = np.cos(2 * np.pi * (3 * x / 64 + 4 * y / 48))
    share = transform(2 * np.pi * np.hypot(3 / 64, 4 / 48)) / transform(1e-5)
    np.testing.assert_allclose(average(space, (2 + wave)[None])[0], 2 + share * wave, atol=2e-3)


@pytest.mark.parametrize("boundary", BEYOND)
def test_diffusion_of_any_size_stays_positive_and_respects_the_walls(boundary):
    amounts = np.array([0, 0.3, 0.7, 2.5, 9, 40])
    x, y = np.exp(-((np.arange(40) - 4) ** 2) / 9), np.exp(-((np.arange(30) - 26) ** 2) / 9)
    start = np.tile(np.outer(x, y), (6, 1, 1))
    grid = fisher(0, length=(40, 30), boundary=boundary)._grid
    after = np.reshape(jax.jit(diffuse)(start.reshape(6, -1), amounts, grid), start.shape)
    assert after.min() >= 0
    for amount, found in zip(amounts, after, strict=True):
        exact = np.outer(*(expm(amount * laplacian(len(z), boundary)) @ z for z in (x, y)))
        np.testing.assert_allclose(found, exact, atol=0.03 * exact.max())
        assert found.sum() == pytest.approx(exact.sum(), 0.01 if boundary == "absorbing" else 1e-12)


@eqx.filter_jit
def with_diffrax(space, initial):
    term = lv.Splitting.term(space)
    return diffrax.diffeqsolve(term, lv.Splitting(), 0, 1, 0.002, jax.numpy.asarray(initial)).ys[
        0, 0
    ]


@pytest.mark.parametrize("boundary", ["reflecting", "absorbing"])
def test_walls_are_of_second_order_in_the_spacing(boundary):
    model = lv.Equations({"u": "u * (1 + x / 10 - felt(u))"})

    def solved(parts):
        space = lv.Spatial(model, 2.4, length=12, spacing=0.4 / parts, boundary=boundary)
        x = np.pi * (space.position + 6) / 12
        start = 1 + np.cos(x) / 2 if boundary == "reflecting" else np.sin(x) * (2 + np.cos(x))
        return with_diffrax(space, start[None])[parts // 2 :: parts]

    coarse, middle, fine = map(solved, (1, 3, 9))
    order = np.log(np.abs(coarse - middle).max() / np.abs(middle - fine).max()) / np.log(3)
    assert order == pytest.approx(2, abs=0.1)


class Slope(lv.Model):
    def f(self, t, n):
        return 1 - n

    def f_in_space(self, t, x, local, averaged, y):
        return 1 + x / 20 - y / 9 - averaged - 0.5 * averaged[::-1]


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
@pytest.mark.parametrize("boundary", BEYOND)
def test_a_plane_agrees_with_scipy(boundary):
    typed = {a: f"{a} * (1 + x / 20 - y / 9 - felt({a}) - felt({b}) / 2)" for a, b in ("uv", "vu")}
    model = Slope() if boundary == "reflecting" else lv.Equations(typed)
    space = lv.Spatial(model, [3.5, 2.2], [0.5, 1], length=(14, 10), boundary=boundary)
    (x, y), discs = space.position, [disc(3.5), disc(2.2)]
    start = 0.5 + 0.4 * np.cos([2 * np.pi * (x / 14 + y / 10), 2 * np.pi * y / 10])

    def slope(_, flat):
        z = flat.reshape(start.shape)
        felt = np.array([directly(*pair, boundary) for pair in zip(z, discs, strict=True)])
        bend = laplacian(14, boundary) @ z + z @ laplacian(10, boundary)
        growth = z * (1 + x / 20 - y / 9 - felt - felt[::-1] / 2)
        return (growth + np.reshape([0.5, 1], (2, 1, 1)) * bend).ravel()

    exact = solve_ivp(slope, (0, 6), start.ravel(), rtol=1e-9, atol=1e-11, t_eval=[2.5, 6]).y
    field = lv.spread(space, start, time=6, snapshots=[2.5, 6])
    np.testing.assert_allclose(field.density.reshape(2, -1), exact.T, atol=1e-4)
    assert field.mean == pytest.approx(exact[:, 1].reshape(2, -1).mean(axis=1), abs=1e-4)


def test_a_gradient_in_a_plane_between_walls():
    def mean(p):
        space = fisher(p[0], diffusion=p[1], length=(9, 8), boundary="absorbing")
        return lv.spread(space, lv.Profile(1, radius=p[2]), time=2, step=0.05).mean[0]

    p = np.array([2.7, 0.8, 2.8])
    expected = [(mean(p + 1e-5 * e) - mean(p - 1e-5 * e)) / 2e-5 for e in np.eye(3)]
    np.testing.assert_allclose(jax.grad(mean)(p), expected, rtol=1e-5)


def test_a_large_plane_has_the_published_means_and_snapshots_that_change_nothing(optimised):
    space = rivals_in_space((0.6, 0.9), [25, 15], length=(320, 256))
    x, y = 2 * np.pi * space.position
    start = 0.5 + 0.4 * np.stack([np.cos(x / 64) * np.cos(y / 32), np.cos(x / 32 + y / 64)])
    field = lv.spread(space, start, time=100, step=0.5, snapshots=[0, 20, 100])
    assert field.mean == pytest.approx([1.360, 0.1423], rel=5e-4)
    early = lv.spread(space, start, time=20, step=0.5, snapshots=[0, 1, 20])
    np.testing.assert_allclose(field.density, [start, early.final, field.final], rtol=2e-3)


def test_a_steady_hump_between_absorbing_walls_stops_early_at_its_exact_height():
    """By the first integral, the half width is ∫ du / √(2 (F(top) − F(u))), with F′ = u (1 − u)."""
    space = fisher(0, length=6, spacing=6 / 65, boundary="absorbing")
    field = lv.spread(space, 0.01, time=5000, tolerance=1e-5)
    top = float(field.final.max())
    half = quad(lambda u: (top**2 - u**2 - 2 * (top**3 - u**3) / 3) ** -0.5, 0, top)[0]
    assert half == pytest.approx(3, rel=2e-3)
    assert (field.pattern, field.peaks[0]) == ("steady", 1) and field.stop_time < 1000
    # A habitat that is too small empties at the rate of theory, however long the steps might be.
    dying = lv.spread(
        eqx.tree_at(lambda s: s.diffusion, space, np.array([8.0])),
        1e-9,
        time=5000,
        snapshots=[50, 100],
        early_stop=False,
    )
    fall = np.diff(np.log(dying.density[:, 0, 32]))[0] / 50
    assert fall == pytest.approx(1 - 8 * (np.pi / 6) ** 2, rel=5e-3) and not dying.survives[0]


def test_peaks_count_once_at_walls_on_plateaus_and_along_ridges():
    def peaks(density, boundary):
        grid = fisher(0, length=density.shape, boundary=boundary)._grid
        return jax.jit(count_peaks)(density.reshape(1, -1), np.ones(1), grid)[0]

    x, y = 2 * np.pi * (np.mgrid[:48, :48] + 0.5) / 48
    assert [peaks(2 + np.cos(3 * x[:, 0]), each) for each in BEYOND] == [3, 4, 4]
    assert [peaks(2 + np.cos(3 * x), each) for each in BEYOND] == [3, 4, 4]
    assert peaks(2 + np.cos(2 * x + 2 * y), "periodic") == 2
    assert peaks(np.minimum(3 + np.cos(2 * x) + np.cos(y), 4.2), "periodic") == 2
    assert peaks(np.clip(x, 2, 3) + np.clip(x, 4, 5), "reflecting") == 1
    rough = ndimage.gaussian_filter(np.random.default_rng(0).random((48, 48)), 2, mode="wrap")
    tops = (rough == ndimage.maximum_filter(rough, 3, mode="wrap")) & (
        rough > rough.min() + np.ptp(rough) / 10
    )
    assert peaks(rough, "periodic") == tops.sum()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fisher(0, length=(1e5, 1e5)), "10,000,000,000 cells is past the limit"),
        (lambda: fisher(0, length=(8, 8, 8)), "one number for a line, or two for a plane"),
        (lambda: fisher(0, length=(80, 4)), "spacing of 0.5 or less"),
        (lambda: fisher(9, length=(80, 16)), "at most 8"),
        (lambda: fisher(17, length=16, boundary="reflecting"), "wall to wall"),
        (lambda: fisher(0, boundary="reflective"), "Did you mean 'reflecting'"),
        (lambda: fisher(0, boundary="closed"), "'reflecting' or 'absorbing', not 'closed'"),
        (lambda: lv.spread(fisher(0, length=(9, 8)), np.ones((8, 9)), time=1), "by x and y"),
        (lambda: lv.spread(lv.Spatial(Slope()), 1, time=1), "not in a plane"),
        (lambda: lv.spread(lv.Spatial(lv.Equations({"u": "u * y"})), 1, time=1), "not in a plane"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(lv.InputError, match=message):
        build()
