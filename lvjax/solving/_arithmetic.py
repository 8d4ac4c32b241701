"""Cheaper spellings of a few operations, for the innermost loops.

On a CPU, `jnp.clip` and `max` take many instructions to pass on a NaN, and `jnp.exp` is long.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ..hints import tuned_for_cpu


def within(x: Array, most: Array | float) -> Array:
    """`jnp.clip(x, -most, most)`."""
    x = jnp.where(x < -most, -most, x)
    return jnp.where(x > most, most, x)


def quick_exp(x: Array) -> Array:
    """exp to 13 digits, as 2ᵏ exp(r) with r small. It is constant beyond ±700."""
    if not tuned_for_cpu() or x.dtype != jnp.float64:
        return jnp.exp(x)
    x = within(x, 700.0)
    k = jnp.round(x * math.log2(math.e))
    # The sum has k, with the bias of a float's exponent, in its lowest bits.
    bits = jax.lax.bitcast_convert_type(k + (1.5 * 2**52 + 1023), jnp.int64)
    r, terms = x - k * math.log(2), [jnp.asarray(1 / math.factorial(n)) for n in range(12)]
    while len(terms) > 1:  # Estrin's scheme, whose products need not wait for each other
        pairs = [low + r * high for low, high in zip(terms[::2], terms[1::2], strict=False)]
        r, terms = r * r, pairs + terms[2 * len(pairs) :]
    return terms[0] * jax.lax.bitcast_convert_type(bits << 52, jnp.float64)


def exp_near_zero(x: Array) -> Array:
    """Padé's approximant, within 1e-5 |x|⁷ of exp in relative terms. It is constant beyond ±3."""
    x = within(x, 3.0)
    even, odd = 1 + x**2 * 0.1, x * (0.5 + x**2 * (1 / 120))
    return (even + odd) / (even - odd)


def greatest(x: Array) -> Array:
    """`x.max(initial=0)`. Floats that are not negative, and NaN, are in the order of their bits."""
    if not tuned_for_cpu():
        return x.max(initial=0)
    bits = jax.lax.bitcast_convert_type(jnp.where(x < 0, 0, abs(x)), f"int{8 * x.itemsize}")
    return jax.lax.bitcast_convert_type(bits.max(), x.dtype)
