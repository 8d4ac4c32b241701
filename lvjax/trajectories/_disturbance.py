"""A disturbance, n → n × factor + addition, carried out on log abundances."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._precision import float_info
from .._types import Numbers
from ..models import Unsigned
from ..solving import log_ceiling, safe_log
from ._coordinates import Abundances


def apply_disturbance(
    point: Abundances,
    model: object,
    factor: Float[Numbers, "*batch species"],
    addition: Float[Numbers, "*batch species"],
) -> Abundances:
    """Return the abundances after a disturbance. `model` says which variables are signed."""
    if not isinstance(model, Unsigned):
        return _disturb_abundances(point, factor, addition)
    signed = np.array(model.signed)
    if_signed = model.after(point.logs, factor, addition)
    point = _disturb_abundances(point, jnp.where(signed, 1, factor), jnp.where(signed, 0, addition))
    return point._replace(logs=jnp.where(signed, if_signed, point.logs))


def _disturb_abundances(point: Abundances, factor: Array, addition: Array) -> Abundances:
    """Apply a disturbance without leaving logarithms, in which no abundance underflows."""
    survives_factor = point.alive & (factor > 0)
    has_addition = addition != 0
    scaled = point.logs + jnp.where(survives_factor, safe_log(factor), 0)
    log_amount = jnp.where(has_addition, safe_log(jnp.abs(addition)), 0)
    # What is left of a stock that was taken whole is rounding.
    survives_removal = survives_factor & (
        scaled - log_amount > 8 * float_info().eps * (1 + jnp.abs(log_amount))
    )
    if_removed = scaled + jnp.log(-jnp.expm1(jnp.where(survives_removal, log_amount - scaled, -1)))
    if_added = jnp.where(survives_factor, jnp.logaddexp(scaled, log_amount), log_amount)
    logs = jnp.where(addition > 0, if_added, jnp.where(has_addition, if_removed, scaled))
    alive = jnp.where(addition < 0, survives_removal, survives_factor | has_addition)
    if point.linear_part is None:
        return point._replace(logs=jnp.where(alive, logs, 0), alive=alive)

    # Logarithms drop the derivative by an abundance, an addition or a factor that is 0. These terms
    # are 0 too, but carry it: into the logarithm of a living species, or on for an absent one.
    linear_part = point.linear_part * factor + jnp.where(has_addition, 0, addition)
    linear_part += jnp.where(point.alive & ~survives_factor, factor * jnp.exp(point.logs), 0)
    logs += jnp.log1p(linear_part * jnp.exp(jnp.minimum(-logs, log_ceiling())))
    linear_part = jnp.where(alive | has_addition, 0, linear_part)
    return point._replace(logs=jnp.where(alive, logs, 0), alive=alive, linear_part=linear_part)
