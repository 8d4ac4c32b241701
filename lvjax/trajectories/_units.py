"""The unit of each signed variable for one run.

A signed variable x is integrated as arcsinh(x / unit). So its error is relative where x is larger
than the unit, and absolute within that of 0. Too large a unit loses digits, and too small a one
makes each passage through 0 slow. The choice is a heuristic, and its numbers are empirical.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._precision import is_double
from ..models import Kinetics
from ..solving import generic_numbers, irregular_grid, matmul

# The rates are sampled at the start, and at so many more times through the run.
_SAMPLE_TIMES = 15
# The sample, near the middle of the run, at which the model's slopes are taken.
_TYPICAL_SAMPLE = 7
# A rate is no power law where its logarithm has a second difference of over this, by decades.
_BEND = 0.3


def units_for(
    kinetics: Kinetics,
    signed: Bool[np.ndarray, " species"],
    start: Float[Array, " species"],
    stops: Float[Array, " times"],
    additions: Float[Array, " species"],
    noise: Float[Array, " species"],
) -> Float[Array, " species"]:
    """Return a unit a little under what each signed variable will soon reach, and 1 for the rest.

    Args:
        kinetics: The model.
        signed: Which of its variables are signed.
        start: Their initial values.
        stops: The times at which the model or the run changes, with the end last.
        additions: The most that a disturbance adds to each variable.
        noise: σ for each variable.
    """
    length = stops[-1]
    knots = jnp.append(0, stops)
    # Each interval between stops is sampled too, since a short dose may be all that happens.
    times = jnp.append(
        length * np.append(0, irregular_grid(_SAMPLE_TIMES)), knots[:-1] + 0.382 * jnp.diff(knots)
    )
    changes = _finite_abs(jax.vmap(kinetics.change, (0, None))(times, start)).max(axis=0)
    slopes = _finite_abs(jax.jacfwd(kinetics.change, 1)(times[_TYPICAL_SAMPLE], start))
    # The fastest time scale of the Jacobian, in a form that no change of units alters.
    soon = jnp.minimum(length, 1 / (jnp.sqrt(slopes) * jnp.sqrt(slopes.T)).sum(axis=1).max())
    moves = soon * changes + additions + noise * jnp.sqrt(soon) * jnp.where(signed, 1, start)
    # A start at equilibrium says nothing, so the other variables are taken to move a little.
    size = moves + jnp.abs(start) * jnp.where(signed, 1, 1e-2)
    # A variable that is still takes its size from those that drive it, up to three links away.
    for _ in range(3):
        size = jnp.where(size > 0, size, soon * matmul(slopes, size))
    size = jnp.maximum(size, 1e-3 * soon * matmul(slopes, size))
    size = jnp.where(size > 0, size, 1)

    # Find the first multiple of that size at which some rate stops being a power of the signed
    # variables. The unit is a quarter of the size, unless that is far above or below this bend.
    factors = 10.0 ** np.arange(-8, 25 if is_double() else 9)
    points = jnp.where(signed, factors[:, None] * size * (1 + generic_numbers(len(start))), start)
    rates = jax.vmap(kinetics.change, (None, 0))(times[_TYPICAL_SAMPLE], points)
    bent = _finite_abs(jnp.diff(jnp.log(jnp.abs(rates)), 2, axis=0)).max(axis=1) > _BEND
    bend = jnp.where(bent.any(), jnp.asarray(factors)[1 + jnp.argmax(bent)], 1)
    least = bend * (1e-7 if is_double() else 1e-3)
    most = jnp.maximum(bend, 1e-4)
    return jnp.where(signed, size * jnp.clip(0.25, least, most), 1)


def _finite_abs(values: Array) -> Array:
    """Return the magnitudes, with 0 for any that is not finite."""
    return jnp.nan_to_num(jnp.abs(values), posinf=0)
