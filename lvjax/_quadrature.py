"""The Fourier transforms of competition kernels: cosine on a line, and Hankel in a plane.

They use Filon's rule. On each panel the function is replaced by a parabola, whose product with the
wave is integrated exactly. So the cost does not grow with the wavenumber.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ._types import Numbers

_PANELS = 4096
# Bessel functions come from one polynomial up to this argument, and from another from 1 below it.
_SERIES_LIMIT = 7.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# From a function's values at the nodes to its first three Legendre coefficients.
_TO_LEGENDRE = np.polynomial.legendre.legvander(_NODES, 2) * _WEIGHTS[:, None] * [0.5, 1.5, 2.5]


def _spherical_bessel(z: Array) -> tuple[Array, Array, Array]:
    """The spherical Bessel functions j₀, j₁ and j₂: by series, where the closed forms cancel."""
    small = jnp.abs(z) < 0.25
    # Each branch gets a harmless argument where it is not used, so that no gradient is NaN.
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
    """Return the midpoints, half widths and Gauss nodes of the panels from 0 to `end`.

    Their widths grow geometrically, to resolve both a cusp at 0 and a long tail.
    """
    start = 1e-9 * jnp.minimum(scale, end)
    edges = jnp.append(0, start * (end / start) ** jnp.linspace(0, 1, _PANELS))
    middle, half = (edges[1:] + edges[:-1]) / 2, (edges[1:] - edges[:-1]) / 2
    return middle, half, middle[:, None] + half[:, None] * _NODES


def _filon(values: Array, k: Array, middle: Array, half: Array) -> Array:
    """The real part of ∫ f(x) exp(ikx) dx, from the `values` of f by panel and node.

    It uses ∫ Pₙ(u) exp(izu) du = 2 iⁿ jₙ(z) over [−1, 1], for the Legendre polynomials Pₙ.
    """
    constant, linear, quadratic = jnp.matmul(values, _TO_LEGENDRE, precision="highest").T
    j0, j1, j2 = _spherical_bessel(k * half)
    even, odd = constant * j0 - quadratic * j2, linear * j1
    real, imaginary = even.real - odd.imag, even.imag + odd.real
    return jnp.sum(2 * half * (real * jnp.cos(k * middle) - imaginary * jnp.sin(k * middle)))


def _map_over_wavenumbers(at: Callable[[Array], Array], wavenumber: Numbers) -> Array:
    waves = jnp.asarray(wavenumber, float)
    return jax.lax.map(at, waves.ravel(), batch_size=64).reshape(waves.shape)


def cosine_transform(
    function: Callable[[Array], Array], wavenumber: Numbers, scale: Numbers, end: Numbers
) -> Float[Array, "*wavenumbers"]:
    """∫ function(x) cos(kx) dx from 0 to `end`, for a function that varies on `scale`."""
    middle, half, nodes = _panels(scale, end)
    values = function(nodes)
    return _map_over_wavenumbers(lambda k: _filon(values, k, middle, half), wavenumber)


def hankel_transform(
    function: Callable[[Array], Array], wavenumber: Numbers, scale: Numbers, end: Numbers
) -> Float[Array, "*wavenumbers"]:
    """∫ function(r) J₀(kr) r dr from 0 to `end`, for a function that varies on `scale`.

    Panels with a small kr take Gauss's rule. Farther out, J₀ is a smooth envelope times a wave,
    which suits Filon's.
    """
    middle, half, nodes = _panels(scale, end)
    values = function(nodes) * nodes

    def at(k: Array) -> Array:
        z, far = jnp.abs(k) * nodes, jnp.abs(k) * (middle - half) > _SERIES_LIMIT - 1
        near = (values * _bessel_near_zero(0, jnp.where(far[:, None], 0, z)) * _WEIGHTS).sum(axis=1)
        envelope = jnp.where(
            far[:, None], _hankel_envelope(0, jnp.maximum(z, _SERIES_LIMIT - 1)), 0
        )
        outer = _filon(values * envelope, jnp.abs(k), middle, half)
        return jnp.sum(jnp.where(far, 0, half * near)) + outer

    return _map_over_wavenumbers(at, wavenumber)


def disc_transform(z: Array) -> Array:
    """2 J₁(z) / z, the transform of a disc of radius 1 over its area."""
    near = jnp.abs(z) < _SERIES_LIMIT
    far = jnp.where(near, _SERIES_LIMIT, jnp.abs(z))
    wave = (_hankel_envelope(1, far) * jnp.exp(1j * far)).real
    return 2 * jnp.where(near, _bessel_near_zero(1, jnp.where(near, z, 0)), wave / far)


@functools.cache
def _bessel_series(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients for `_bessel_near_zero` and `_hankel_envelope`, by Chebyshev interpolation."""
    from scipy.special import hankel1e, jv

    def near(u: np.ndarray) -> np.ndarray:
        z = _SERIES_LIMIT * np.sqrt((u + 1) / 2)
        return jv(order, z) / z**order

    def far(u: np.ndarray) -> np.ndarray:
        z = 2 * (_SERIES_LIMIT - 1) / (u + 1)
        return hankel1e(order, z) * np.sqrt(z)

    series: Any = np.polynomial.chebyshev
    first, second = (series.cheb2poly(series.chebinterpolate(f, 13))[::-1] for f in (near, far))
    return first, second


def _bessel_near_zero(order: int, z: Array) -> Array:
    """The Bessel function J(z) of this order, over z^order, for z up to `_SERIES_LIMIT`."""
    return jnp.polyval(jnp.asarray(_bessel_series(order)[0]), 2 * (z / _SERIES_LIMIT) ** 2 - 1)


def _hankel_envelope(order: int, z: Array) -> Array:
    """H⁽¹⁾(z) exp(−iz), for z from `_SERIES_LIMIT` − 1 on. J(z) is the real part of H⁽¹⁾(z)."""
    u = 2 * (_SERIES_LIMIT - 1) / z - 1
    return jnp.polyval(jnp.asarray(_bessel_series(order)[1]), u) / jnp.sqrt(z)
