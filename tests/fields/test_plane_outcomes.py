"""Shapes, wavelengths and fronts, on fields whose answers are known."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import ndimage, optimize, special
from user_models import fisher

import lvjax as lv
from lvjax.solving import Status


def drawn(space, frames, times=()):
    """A result that holds these frames of one species."""
    frames, ok = np.asarray(frames, float)[:, None], Status(np.ones(()), np.int32(0), np.int32(0))
    outcome = (
        np.ones(1, int),
        np.ones(1, bool),
        np.array(np.nan),
        np.ones(()),
        ok,
        np.array(2),
        None,
    )
    return lv.Field(
        np.array(times, float), frames[: len(times)], frames[-1], *outcome, space._grid, ("u",)
    )


def hexagons(x, y):
    turns = 0.2 + np.arange(3) * 2 * np.pi / 3
    return sum(np.cos(x * np.cos(turn) + y * np.sin(turn)) for turn in turns)


def labyrinth(x, y):
    k = np.hypot(
        *np.meshgrid(
            *(np.fft.fftfreq(n, (x[1, 0] - x[0, 0]) / (2 * np.pi)) for n in x.shape), indexing="ij"
        )
    )
    waves = np.fft.ifft2(
        np.fft.fft2(np.random.default_rng(0).normal(size=x.shape)) * (abs(k - 1) < 0.1)
    ).real
    return 1 + np.tanh(3 * waves / waves.std())


@pytest.mark.parametrize("boundary", ["periodic", "reflecting"])
@pytest.mark.parametrize(
    ("shape", "density"),
    [
        ("spots", lambda x, y: 2 + hexagons(x, y)),
        ("spots", lambda x, y: 1e-9 * np.exp(4 * hexagons(x, y))),
        ("spots", lambda x, y: 2 + np.cos(x) + np.cos(y)),
        ("holes", lambda x, y: 100 - hexagons(x, y)),
        ("stripes", lambda x, y: np.exp(5 * np.cos(0.6 * x + 0.8 * y))),
        ("stripes", lambda x, y: 2 + np.cos(np.hypot(x, y))),
        ("stripes", labyrinth),
    ],
)
def test_shapes_and_their_wavelength(shape, density, boundary):
    space = fisher(0, length=(0.16, 0.12), spacing=0.001, boundary=boundary)
    field = drawn(space, [density(*(2 * np.pi / 0.017 * space.position))])
    assert lv.measures.morphology(field)[0] == shape
    assert lv.measures.wavelength(field)[0] == pytest.approx(0.017, rel=0.04)


def test_noise_has_no_shape_and_a_line_is_refused():
    noise = np.random.default_rng(0).random((128, 128))
    for blurred in (noise, ndimage.gaussian_filter(noise, 1, mode="wrap")):
        assert lv.measures.morphology(drawn(fisher(0, length=(128, 128)), [blurred])) == "irregular"
    with pytest.raises(lv.InputError, match="this is a line"):
        lv.measures.morphology(drawn(fisher(0, length=128), noise))


def test_between_walls_half_a_wave_fits():
    space = fisher(0, length=70, boundary="reflecting")
    field = drawn(space, [2 + np.sin(2 * np.pi * space.position / 140)])
    assert lv.measures.wavelength(field) == 140


@pytest.mark.parametrize("length", [300, (200, 150)])
@pytest.mark.parametrize("speed", [0.7, -0.4])
def test_a_front_is_followed_round_the_edge_and_past_a_pattern(length, speed):
    space, times = fisher(0, length=length), np.linspace(0, 250, 41)
    sides = np.reshape(length, (-1, *[1] * np.size(length)))
    away = np.linalg.norm((space.position - 60 + sides / 2) % sides - sides / 2, axis=0)
    edges = (8 if speed > 0 else 70) + speed * times
    behind = 1 + (speed > 0) * np.cos(away / 3) * (away < edges[:, *[None] * away.ndim] - 20)
    frames = behind * special.expit(np.subtract.outer(edges, away))
    found = lv.measures.front_speed(drawn(space, frames, times))
    assert found == pytest.approx(speed, rel=0.01)


@pytest.mark.parametrize("depth", [0, 1], ids=["low and flat", "a wave that touches 0"])
def test_peaks_that_rise_from_held_ground_are_no_front(depth):
    space = fisher(0, length=100)
    wave = np.cos(2 * np.pi * (space.position - space.position[0]) / 100)
    start = (1 + depth * wave) * (0.5 if depth else 1e-3)
    frames = [start, *(10 * np.exp(t * (wave - 1)) for t in range(4, 12))]
    assert np.isnan(lv.measures.front_speed(drawn(space, frames, range(9))))


def test_a_pattern_from_noise_has_no_front():
    space = fisher(0, length=100)
    frames = [np.exp(t * np.cos(space.position)) for t in range(9)]
    assert np.isnan(lv.measures.front_speed(drawn(space, frames, range(9))))
    with pytest.raises(lv.InputError, match="needs snapshots"):
        lv.measures.front_speed(drawn(space, frames))


def test_pulled_and_pushed_fronts_run_at_their_speeds():
    """Fisher's, with Bramson's delay; and Huxley's, √(rD / 2) (1 − 2a), forward and backward."""
    equations = {
        "u": "r * u * (1 - u / 1e6)",
        "v": "r * v * (1 - v) * (v - 0.2)",
        "w": "r * w * (1 - w) * (w - 0.6)",
    }
    r, d = 40, 1e-3
    space = lv.Spatial(
        lv.Equations(equations, {"r": r}), 0, d, length=3, spacing=0.001, boundary="absorbing"
    )
    field = lv.spread(space, lv.Profile([1e6, 1, 1], radius=[0.02, 0.1, 0.5]), time=3, snapshots=31)
    pulled = 2 * np.sqrt(r * d) - 3 / (2 * 2.25) * np.sqrt(d / r)
    expected = [pulled, *np.sqrt(r * d / 2) * np.array([0.6, -0.2])]
    np.testing.assert_allclose(lv.measures.front_speed(field), expected, rtol=4e-3)
    early = lv.measures.front_speed(field, level=[5e5, 0.5, 0.5], between=(0.4, 0.6))
    assert early[0] == pytest.approx(2 * np.sqrt(r * d) - 3 * np.sqrt(d / r), rel=0.015)


@pytest.mark.parametrize("kernel", [None, lv.kernels.Stretched(4)], ids=["disc", "stretched"])
def test_linear_theory_in_a_plane_takes_the_radial_transform(kernel):
    r = np.linspace(0, 1 if kernel is None else 3, 20001)
    weight = r * (1 if kernel is None else np.exp(-(r**4)))

    def decay(k):
        return np.trapezoid(weight * special.j0(30 * k * r)) / np.trapezoid(weight) + 0.5 * k**2

    best = optimize.minimize_scalar(decay, bounds=(0.1, 0.25), options={"xatol": 1e-9})
    found = lv.dispersion(fisher(30, diffusion=0.5, kernel=kernel, length=(200, 200))).fastest
    assert (found.wavenumber, found.growth) == pytest.approx((best.x, -best.fun), rel=1e-5)
    if kernel is None:
        walled = fisher(30, diffusion=0.5, length=(50, 40), boundary="reflecting")
        modes = np.pi * np.hypot(*np.meshgrid(np.arange(9) / 50, np.arange(9) / 40)).ravel()
        assert lv.dispersion(walled, ring=True).fastest.wavenumber == pytest.approx(
            min(modes, key=decay)
        )


def test_an_image_has_x_across_and_y_up():
    space = fisher(0, length=(30, 10), boundary="absorbing")
    x, y = space.position
    field = drawn(space, [np.ones_like(x), np.exp(-((x - 9.5) ** 2) - (y + 2.5) ** 2)], [0, 1])
    (image,) = lv.plots.profiles(field, log=True).images
    assert image.get_extent() == [-15, 15, -5, 5] and image.origin == "lower"
    assert np.unravel_index(image.get_array().argmax(), (10, 30)) == (2, 24)
    assert "y = 0.5" in lv.plots.space_time(field).get_xlabel()
    plt.close("all")


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
def test_nonlocal_competitors_form_spots_of_the_wavelength_of_theory():
    space = fisher(16, length=(128, 112), spacing=1.6)
    field = lv.spread(space, lv.Profile(1, noise=0.1), time=600, key=jax.random.key(0))
    assert lv.measures.morphology(field)[0] == "spots"
    theory = 2 * np.pi / lv.dispersion(space).fastest.wavenumber
    assert lv.measures.wavelength(field)[0] == pytest.approx(theory, rel=0.06)
    assert field.peaks[0] == pytest.approx(128 * 112 / theory**2 * np.sqrt(3) / 2, rel=0.2)
