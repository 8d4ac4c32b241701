"""The parts of the field solver, against direct sums and SciPy."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from user_models import fisher, rivals_in_space

import lvjax as lv
from lvjax.fields._averaging import averaging
from lvjax.fields._diffusion import diffuse

average = eqx.filter_jit(lambda space, density: averaging(space)(density))


def top_hat_matrix(cells, reach):
    """Each cell weighs the length that it shares with the window, on this turn or the next."""
    offset = (
        np.subtract.outer(np.arange(cells), np.arange(cells))
        + cells * np.arange(-1, 2)[:, None, None]
    )
    shared = np.minimum(offset + 0.5, reach) - np.maximum(offset - 0.5, -reach)
    return np.maximum(shared, 0).sum(axis=0) / (2 * reach) if reach else np.eye(cells)


@pytest.mark.parametrize("cells", [8, 15, 16, 65, 256])
def test_window_sums_keep_every_digit_for_any_range(cells):
    rng = np.random.default_rng(cells)
    for reach in [0, 0.2, 0.5, 1, 1.5, cells / 2 - 0.5, cells / 2, *rng.uniform(0, cells / 2, 25)]:
        density = 10 ** rng.uniform(-250, 0, (1, cells))
        found = average(fisher(reach, length=cells), density)[0]
        np.testing.assert_allclose(found, top_hat_matrix(cells, reach) @ density[0], rtol=1e-12)


def test_any_kernel_is_normalised_and_damps_a_wave_by_its_transform():
    model = lv.Competition(alpha=0, species=["a", "b", "c"])
    space = lv.Spatial(
        model, [0, 7.3, 12], kernel=lv.kernels.Stretched(3), length=200, spacing=0.25
    )
    wave = np.cos(2 * np.pi * 4 * space.position / 200)
    found = average(space, np.tile(2 + wave, (3, 1)))
    np.testing.assert_array_equal(found[0], 2 + wave)
    for row, reach in zip(found[1:], space.range[1:], strict=True):
        area, transform = (
            quad(lambda x, k=k: np.exp(-(x**3)) * np.cos(k * x), 0, 10)[0]
            for k in (0, 2 * np.pi * 4 * reach / 200)
        )
        np.testing.assert_allclose(row, 2 + transform / area * wave, atol=1e-4)


def test_diffusion_of_any_size_is_positive_and_spreads_as_it_should():
    amounts, x = np.array([0, 0.01, 0.6, 0.7, 5, 300, 1e12]), np.arange(-300, 300)
    grid = fisher(0, length=600)._grid
    after = np.asarray(jax.jit(diffuse)(np.tile(1.0 * (x == 0), (7, 1)), amounts, grid))
    assert after.min() >= 0
    np.testing.assert_allclose(after.sum(axis=1), 1, rtol=1e-12)
    np.testing.assert_allclose(after[:-1] @ x**2, 2 * amounts[:-1], rtol=1e-10)
    np.testing.assert_allclose(after[5], np.exp(-(x**2) / 1200) / np.sqrt(1200 * np.pi), atol=5e-5)
    np.testing.assert_allclose(after[6], 1 / 600, rtol=1e-9)


ALPHA, RANGES, DIFFUSION, SUPPLY = (0.6, 0.9), np.array([10.5, 4.5]), np.array([1, 0.4]), 0.03


def start(x):
    return 0.5 + 0.4 * np.cos(2 * np.pi * x / np.array([[16], [32]]))


def with_scipy(cells, felt, curvature):
    def slope(_, flat):
        z = flat.reshape(2, cells)
        growth = z * (1 - np.array([[1, ALPHA[0]], [ALPHA[1], 1]]) @ felt(z))
        return (growth + DIFFUSION[:, None] * curvature(z) + SUPPLY).ravel()

    initial = start(np.linspace(-32, 32, cells, endpoint=False)).ravel()
    return solve_ivp(slope, (0, 4), initial, rtol=1e-11, atol=1e-12).y[:, -1].reshape(2, cells)


@eqx.filter_jit
def with_diffrax(space, step):
    term, initial = lv.Splitting.term(space), jnp.asarray(start(space.position))
    return diffrax.diffeqsolve(term, lv.Splitting(), 0, 4, step, initial).ys[0]


def rivals(spacing):
    space = {"diffusion": DIFFUSION, "supply": SUPPLY, "length": 64, "spacing": spacing}
    return rivals_in_space(ALPHA, RANGES, **space)


@pytest.fixture(scope="module")
def on_the_grid():
    matrices = np.array([top_hat_matrix(64, reach) for reach in RANGES])
    return with_scipy(
        64,
        lambda z: np.einsum("sij,sj->si", matrices, z),
        lambda z: np.roll(z, 1, 1) + np.roll(z, -1, 1) - 2 * z,
    )


def test_it_is_of_second_order_in_the_step(on_the_grid):
    steps = np.array([0.1, 0.05, 0.025])
    errors = [np.abs(with_diffrax(rivals(1), np.array(h)) - on_the_grid).max() for h in steps]
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.1)


def test_it_is_of_second_order_in_the_spacing():
    k = 2 * np.pi * np.arange(65) / 64
    exact = with_scipy(
        128,
        lambda z: np.fft.irfft(np.fft.rfft(z) * np.sinc(k * RANGES[:, None] / np.pi)),
        lambda z: np.fft.irfft(np.fft.rfft(z) * -(k**2)),
    )
    errors = [
        np.abs(with_diffrax(rivals(1 / parts), np.array(0.002))[:, ::parts] - exact[:, ::2]).max()
        for parts in (1, 3)
    ]
    assert np.log(errors[0] / errors[1]) / np.log(3) == pytest.approx(2, abs=0.1)


def test_the_adaptive_step_and_another_solver_agree_with_scipy(on_the_grid):
    model, initial = rivals(1), start(rivals(1).position)
    other = lv.spread(model, initial, time=4, solver=diffrax.Tsit5(), step=0.05, snapshots=[0, 4])
    np.testing.assert_allclose(other.density, [initial, on_the_grid], atol=1e-7)
    later = lv.spread(model, initial, time=300, snapshots=[0, 4], tolerance=1e-7)
    np.testing.assert_allclose(later.density, [initial, on_the_grid], atol=1e-4)


def test_derivatives_match_differences_of_scipys_runs():
    def space(p):
        return fisher(p[0], diffusion=p[1], length=15)

    def height(p):
        initial = lv.Profile(1, p[2], 15)
        return lv.spread(space(p), initial, time=3, adjoint="forward").final[0, 7]

    def by_scipy(p):
        felt, x = top_hat_matrix(15, p[0]), space(p).position

        def slope(_, z):
            return z * (1 - felt @ z) + p[1] * (np.roll(z, 1) + np.roll(z, -1) - 2 * z)

        initial = 1 + p[2] * np.cos(2 * np.pi * x / 15)
        return solve_ivp(slope, (0, 3), initial, rtol=1e-12, atol=1e-12).y[7, -1]

    p = np.array([6.2, 0.8, 0.5])
    expected = [(by_scipy(p + 1e-4 * e) - by_scipy(p - 1e-4 * e)) / 2e-4 for e in np.eye(3)]
    found = jax.jacfwd(height)(p)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.slow
def test_a_long_line_within_a_users_jit_diffuses_at_any_speed():
    """There its steps are one kernel, which XLA refuses if it holds a long sum or a shared loop."""
    cells, wave = 20_000, np.cos(np.pi * (np.arange(20_000) + 0.5) / 100)

    def final(diffusion):
        space = lv.Spatial(lv.Community([0.0], 0), 25, diffusion=diffusion, length=cells)
        return lv.spread(space, [1 + wave / 2], time=1, step=0.5).final[0]

    program = jax.jit(jax.vmap(final)).lower(diffusions := np.array([500, 1e12]))
    assert "xla_cpu_small_call" in program.as_text()
    exact = 1 + np.exp(-diffusions[:, None] * (np.pi / 100) ** 2) * wave / 2
    np.testing.assert_allclose(program.compile()(diffusions), exact, rtol=1e-3)
