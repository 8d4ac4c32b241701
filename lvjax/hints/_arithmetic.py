"""Cheaper spellings of a few operations, for the innermost loops.

On a CPU, `jnp.clip` and `max` take many instructions to pass on a NaN, and `jnp.exp` is long.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._device import tuned_for_cpu

_ROOT_OF_A_HALF = int(np.sqrt(0.5).view(np.int64))


def clip_magnitude(x: Array, most: Array | float) -> Array:
    """`jnp.clip(x, -most, most)`."""
    x = jnp.where(x < -most, -most, x)
    return jnp.where(x > most, most, x)


def quick_exp(x: Array) -> Array:
    """exp to 13 digits, as 2ᵏ exp(r) with r small. It is constant beyond ±700."""
    if not tuned_for_cpu() or x.dtype != jnp.float64:
        return jnp.exp(x)
    x = clip_magnitude(x, 700.0)
    k = jnp.round(x * math.log2(math.e))
    # The sum has k, with the bias of a float's exponent, in its lowest bits.
    bits = jax.lax.bitcast_convert_type(k + (1.5 * 2**52 + 1023), jnp.int64)
    series = _polynomial([1 / math.factorial(n) for n in range(12)], x - k * math.log(2))
    return series * jax.lax.bitcast_convert_type(bits << 52, jnp.float64)


def quick_log(x: Array) -> Array:
    """log of a positive number to 14 digits, as k log 2 + log(m) with m near 1."""
    if not tuned_for_cpu() or x.dtype != jnp.float64:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    k = (bits - _ROOT_OF_A_HALF) >> 52
    m = jax.lax.bitcast_convert_type(bits - (k << 52), jnp.float64)
    s = (m - 1) / (m + 1)
    series = _polynomial([2 / (2 * n + 1) for n in range(10)], s * s)
    return k.astype(jnp.int32) * math.log(2) + s * series


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """By Estrin's scheme, whose products need not wait for each other."""
    terms = [jnp.asarray(each) for each in coefficients]
    while len(terms) > 1:
        pairs = [low + x * high for low, high in zip(terms[::2], terms[1::2], strict=False)]
        x, terms = x * x, pairs + terms[2 * len(pairs) :]
    return terms[0]


def expm1_near_zero(x: Array) -> Array:
    """exp(x) − 1 by Padé's approximant, within 1e-5 |x|⁷ exp(x). It is constant beyond ±3."""
    x = clip_magnitude(x, 3.0)
    even, odd = 1 + x**2 * 0.1, x * (0.5 + x**2 * (1 / 120))
    return 2 * odd / (even - odd)


def max_of_nonnegative(x: Array) -> Array:
    """`x.max(initial=0)`. Floats that are not negative, and NaN, are in the order of their bits."""
    if not tuned_for_cpu():
        return x.max(initial=0)
    bits = jax.lax.bitcast_convert_type(jnp.where(x < 0, 0, abs(x)), f"int{8 * x.itemsize}")
    return jax.lax.bitcast_convert_type(bits.max(), x.dtype)
