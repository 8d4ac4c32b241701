"""Cheaper spellings of a few operations, for the innermost loops.

On a CPU, `jnp.clip` and `max` take many instructions to pass on a NaN, and `jnp.exp` is long.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._types import Numbers
from ._device import tuned_for_cpu

# The layout of a 64-bit float.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_BITS_OF_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))


def clip_magnitude(
    x: Float[Numbers, "..."], most: Float[Numbers, "..."] | float
) -> Float[Array, "..."]:
    """Return `jnp.clip(x, -most, most)`, by two comparisons. A NaN is passed on."""
    x = jnp.where(x < -most, -most, x)
    return jnp.where(x > most, most, x)


def quick_exp(x: Float[Numbers, "..."]) -> Float[Array, "..."]:
    """Return exp(x) to 13 digits, as 2ᵏ exp(r) with a Taylor series for the small r.

    It is constant beyond ±700. On an accelerator, or in 32 bits, it is `jnp.exp`.
    """
    if not tuned_for_cpu() or x.dtype != jnp.float64:
        return jnp.exp(x)
    x = clip_magnitude(x, 700.0)
    k = jnp.round(x * math.log2(math.e))
    # The sum has k, with the bias of a float's exponent, in its lowest bits.
    bits = jax.lax.bitcast_convert_type(k + (1.5 * 2**_MANTISSA_BITS + _EXPONENT_BIAS), jnp.int64)
    series = _polynomial([1 / math.factorial(n) for n in range(12)], x - k * math.log(2))
    return series * jax.lax.bitcast_convert_type(bits << _MANTISSA_BITS, jnp.float64)


def quick_log(x: Float[Numbers, "..."]) -> Float[Array, "..."]:
    """Return the logarithm of a positive x to 14 digits, as k log 2 + log m with √½ ≤ m < √2.

    On an accelerator, or in 32 bits, it is `jnp.log`.
    """
    if not tuned_for_cpu() or x.dtype != jnp.float64:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    k = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    m = jax.lax.bitcast_convert_type(bits - (k << _MANTISSA_BITS), jnp.float64)
    # log m = 2 artanh s = 2 (s + s³/3 + s⁵/5 + …).
    s = (m - 1) / (m + 1)
    series = _polynomial([2 / (2 * n + 1) for n in range(10)], s * s)
    return k.astype(jnp.int32) * math.log(2) + s * series


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """Evaluate Σ cₙ xⁿ by Estrin's scheme, whose products need not wait for each other."""
    terms = [jnp.asarray(each) for each in coefficients]
    while len(terms) > 1:
        pairs = [low + x * high for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x
    return terms[0]


def expm1_near_zero(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return exp(x) − 1 by the [3/3] Padé approximant, within 1e-5 |x|⁷ exp(x).

    It is constant beyond ±3.
    """
    x = clip_magnitude(x, 3.0)
    even = 1 + x**2 * 0.1
    odd = x * (0.5 + x**2 * (1 / 120))
    return 2 * odd / (even - odd)


def max_of_nonnegative(x: Float[Array, "..."]) -> Float[Array, ""]:
    """Return `x.max(initial=0)`, on a CPU by a maximum of integers.

    Floats that are not negative, and NaN, are in the order of their bits.
    """
    if not tuned_for_cpu():
        return x.max(initial=0)
    bits = jax.lax.bitcast_convert_type(jnp.where(x < 0, 0, abs(x)), f"int{8 * x.itemsize}")
    return jax.lax.bitcast_convert_type(bits.max(), x.dtype)
