"""Cosine and Hankel transforms by a Filon rule, whose cost does not grow with the wavenumber."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._types import Numbers

_PANELS = 4096
_NEAR = 7.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# From a function's values at the nodes to its first three Legendre coefficients.
_TO_LEGENDRE = np.polynomial.legendre.legvander(_NODES, 2) * _WEIGHTS[:, None] * [0.5, 1.5, 2.5]


def _spherical_bessel(z: Array) -> tuple[Array, Array, Array]:
    """j0, j1 and j2, from their series where the closed forms cancel."""
    small = jnp.abs(z) < 0.25
    far, near = jnp.where(small, 1, z), jnp.where(small, z, 0)
    j0 = jnp.sin(far) / far
    j1 = (j0 - jnp.cos(far)) / far
    q = near**2
    series0 = 1 - q / 6 * (1 - q / 20 * (1 - q / 42 * (1 - q / 72)))
    series1 = near / 3 * (1 - q / 10 * (1 - q / 28 * (1 - q / 54)))
    series2 = q / 15 * (1 - q / 14 * (1 - q / 36))
    return (
        jnp.where(small, series0, j0),
        jnp.where(small, series1, j1),
        jnp.where(small, series2, 3 * j1 / far - j0),
    )


def _panels(scale: Numbers, end: Numbers) -> tuple[Array, Array, Array]:
    """Their middles, half widths and nodes. They grow geometrically, for a cusp and a long tail."""
    start = 1e-9 * jnp.minimum(scale, end)
    edges = jnp.append(0, start * (end / start) ** jnp.linspace(0, 1, _PANELS))
    middle, half = (edges[1:] + edges[:-1]) / 2, (edges[1:] - edges[:-1]) / 2
    return middle, half, middle[:, None] + half[:, None] * _NODES


def _filon(values: Array, k: Array, middle: Array, half: Array) -> Array:
    """The real part of ∫ f(x) exp(ikx) dx. On each panel f is a parabola, which is exact."""
    level, slope, bend = jnp.matmul(values, _TO_LEGENDRE, precision="highest").T
    j0, j1, j2 = _spherical_bessel(k * half)
    even, odd = level * j0 - bend * j2, slope * j1
    along, across = even.real - odd.imag, even.imag + odd.real
    return jnp.sum(2 * half * (along * jnp.cos(k * middle) - across * jnp.sin(k * middle)))


def _for_each(at: Callable[[Array], Array], wavenumber: Numbers) -> Array:
    waves = jnp.asarray(wavenumber, float)
    return jax.lax.map(at, waves.ravel(), batch_size=64).reshape(waves.shape)


def cosine_transform(
    function: Callable[[Array], Array], wavenumber: Numbers, scale: Numbers, end: Numbers
) -> Array:
    """∫ function(x) cos(kx) dx from 0 to `end`, for a function that varies on `scale`."""
    middle, half, nodes = _panels(scale, end)
    values = function(nodes)
    return _for_each(lambda k: _filon(values, k, middle, half), wavenumber)


def hankel_transform(
    function: Callable[[Array], Array], wavenumber: Numbers, scale: Numbers, end: Numbers
) -> Array:
    """∫ function(r) J₀(kr) r dr likewise. Far out, J₀ is a smooth envelope times a wave."""
    middle, half, nodes = _panels(scale, end)
    values = function(nodes) * nodes

    def at(k: Array) -> Array:
        z, far = jnp.abs(k) * nodes, jnp.abs(k) * (middle - half) > _NEAR - 1
        near = (values * _near_bessel(0, jnp.where(far[:, None], 0, z)) * _WEIGHTS).sum(axis=1)
        envelope = jnp.where(far[:, None], _envelope(0, jnp.maximum(z, _NEAR - 1)), 0)
        outer = _filon(values * envelope, jnp.abs(k), middle, half)
        return jnp.sum(jnp.where(far, 0, half * near)) + outer

    return _for_each(at, wavenumber)


def disc_transform(z: Array) -> Array:
    """2 J₁(z) / z, the transform of a disc of radius 1 over its area."""
    near = jnp.abs(z) < _NEAR
    far = jnp.where(near, _NEAR, jnp.abs(z))
    wave = (_envelope(1, far) * jnp.exp(1j * far)).real
    return 2 * jnp.where(near, _near_bessel(1, jnp.where(near, z, 0)), wave / far)


@functools.cache
def _bessel_series(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Polynomials on [−1, 1] for the two functions below, through SciPy's values."""
    from scipy.special import hankel1e, jv

    def near(u: np.ndarray) -> np.ndarray:
        z = _NEAR * np.sqrt((u + 1) / 2)
        return jv(order, z) / z**order

    def far(u: np.ndarray) -> np.ndarray:
        z = 2 * (_NEAR - 1) / (u + 1)
        return hankel1e(order, z) * np.sqrt(z)

    series: Any = np.polynomial.chebyshev
    first, second = (series.cheb2poly(series.chebinterpolate(f, 13))[::-1] for f in (near, far))
    return first, second


def _near_bessel(order: int, z: Array) -> Array:
    """J(z) / z^order, up to `_NEAR`."""
    return jnp.polyval(jnp.asarray(_bessel_series(order)[0]), 2 * (z / _NEAR) ** 2 - 1)


def _envelope(order: int, z: Array) -> Array:
    """From `_NEAR` − 1 on, J(z) is the real part of this times exp(iz)."""
    u = 2 * (_NEAR - 1) / z - 1
    return jnp.polyval(jnp.asarray(_bessel_series(order)[1]), u) / jnp.sqrt(z)
