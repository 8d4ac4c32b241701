"""What a disturbance does to log abundances."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._precision import float_info
from ..models import Unsigned
from ..solving import log_ceiling, safe_log
from ._coordinates import Abundances


def apply_disturbance(point: Abundances, model: Any, factor: Array, addition: Array) -> Abundances:
    """The abundances after one."""
    if not isinstance(model, Unsigned):
        return _of_abundances(point, factor, addition)
    signed, moved = np.array(model.signed), model.after(point.logs, factor, addition)
    point = _of_abundances(point, jnp.where(signed, 1, factor), jnp.where(signed, 0, addition))
    return point._replace(logs=jnp.where(signed, moved, point.logs))


def _of_abundances(point: Abundances, factor: Array, addition: Array) -> Abundances:
    kept, changed = point.alive & (factor > 0), addition != 0
    scaled = point.logs + jnp.where(kept, safe_log(factor), 0)
    amount = jnp.where(changed, safe_log(jnp.abs(addition)), 0)
    # What is left of a stock that was taken whole is rounding.
    left = kept & (scaled - amount > 8 * float_info().eps * (1 + jnp.abs(amount)))
    taken = scaled + jnp.log(-jnp.expm1(jnp.where(left, amount - scaled, -1)))
    added = jnp.where(kept, jnp.logaddexp(scaled, amount), amount)
    logs = jnp.where(addition > 0, added, jnp.where(changed, taken, scaled))
    alive = jnp.where(addition < 0, left, kept | changed)
    if point.linear_part is None:
        return point._replace(logs=jnp.where(alive, logs, 0), alive=alive)
    # Logarithms drop the derivative by whatever is 0.
    linear_part = point.linear_part * factor + jnp.where(changed, 0, addition)
    linear_part += jnp.where(point.alive & ~kept, factor * jnp.exp(point.logs), 0)
    logs += jnp.log1p(linear_part * jnp.exp(jnp.minimum(-logs, log_ceiling())))
    linear_part = jnp.where(alive | changed, 0, linear_part)
    return point._replace(logs=jnp.where(alive, logs, 0), alive=alive, linear_part=linear_part)
