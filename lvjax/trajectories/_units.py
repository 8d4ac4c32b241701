"""The size near 0 within which the error of a signed variable is absolute, for one run."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._precision import is_double
from ..models import Kinetics
from ..solving import generic_numbers, irregular_grid, matmul


def units_for(
    kinetics: Kinetics, signed: np.ndarray, start: Array, times: Array, pushes: Array, noise: Array
) -> Array:
    """A little under what each will soon reach. Too large a unit loses digits, and too small a
    one makes each passage through 0 slow. `times` are those at which the model or the run changes,
    with the end last, and `pushes` are what disturbances add."""
    time, knots = times[-1], jnp.append(0, times)
    times = jnp.append(
        time * np.append(0, irregular_grid(15)), knots[:-1] + 0.382 * jnp.diff(knots)
    )
    changes = _finite(jax.vmap(kinetics.change, (0, None))(times, start)).max(axis=0)
    slopes = _finite(jax.jacfwd(kinetics.change, 1)(times[7], start))
    soon = jnp.minimum(time, 1 / (jnp.sqrt(slopes) * jnp.sqrt(slopes.T)).sum(axis=1).max())
    # A start at rest says nothing, so the others are taken to move a little.
    moves = soon * changes + pushes + noise * jnp.sqrt(soon) * jnp.where(signed, 1, start)
    reach = moves + jnp.abs(start) * jnp.where(signed, 1, 1e-2)
    for _ in range(3):
        reach = jnp.where(reach > 0, reach, soon * matmul(slopes, reach))
    reach = jnp.maximum(reach, 1e-3 * soon * matmul(slopes, reach))
    reach = jnp.where(reach > 0, reach, 1)

    # The first multiple of that at which some rate stops being a power of the signed variables.
    factors = 10.0 ** np.arange(-8, 25 if is_double() else 9)
    points = jnp.where(signed, factors[:, None] * reach * (1 + generic_numbers(len(start))), start)
    logs = jnp.log(jnp.abs(jax.vmap(kinetics.change, (None, 0))(times[7], points)))
    bent = _finite(jnp.diff(logs, 2, axis=0)).max(axis=1) > 0.3
    bend = jnp.where(bent.any(), jnp.asarray(factors)[1 + jnp.argmax(bent)], 1)
    least, most = bend * (1e-7 if is_double() else 1e-3), jnp.maximum(bend, 1e-4)
    return jnp.where(signed, reach * jnp.clip(0.25, least, most), 1)


def _finite(values: Array) -> Array:
    return jnp.nan_to_num(jnp.abs(values), posinf=0)
