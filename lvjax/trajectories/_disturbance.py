"""Sudden changes of abundance at set times."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import Numbers, namespace, numbers, per_species, require, vector
from .._errors import InputError, brief
from .._precision import precision
from ..solving import log_ceiling, safe_log
from ._coordinates import Point


class Disturbance(eqx.Module):
    """At each `time`, abundances become n × `factor` + `addition`.

    Each of the two is one number for all species, or one for each. A factor of 0.1 is a cull of
    nine in ten. An addition brings back a species that was lost; a negative one removes a fixed
    number, or all if there are no more.
    """

    time: Numbers
    factor: Numbers
    addition: Numbers

    def __init__(self, time: Any, *, factor: Any = 1.0, addition: Any = 0.0) -> None:
        self.time = vector(time, "disturbance.time")
        self.factor = numbers(factor, "disturbance.factor")
        self.addition = numbers(addition, "disturbance.addition")

    def __check_init__(self) -> None:
        for name in ("time", "factor"):
            require(getattr(self, name), f"disturbance.{name}", least=0)
        require(self.addition, "disturbance.addition")


class Stops(NamedTuple):
    """The times that no step may cross, in order, and what happens at each. The last is ∞."""

    time: Numbers
    factor: Numbers
    addition: Numbers

    def applied(self, index: Array, point: Point) -> Point:
        """The abundances after one of them."""
        factor, addition = self.factor[index], self.addition[index]
        kept, changed = point.alive & (factor > 0), addition != 0
        scaled = point.logs + jnp.where(kept, safe_log(factor), 0)
        amount = jnp.where(changed, safe_log(jnp.abs(addition)), 0)
        # What is left of a stock that was taken whole is rounding.
        left = kept & (scaled - amount > 8 * precision().eps * (1 + jnp.abs(amount)))
        taken = scaled + jnp.log(-jnp.expm1(jnp.where(left, amount - scaled, -1)))
        added = jnp.where(kept, jnp.logaddexp(scaled, amount), amount)
        logs = jnp.where(addition > 0, added, jnp.where(changed, taken, scaled))
        alive = jnp.where(addition < 0, left, kept | changed)
        if point.dust is None:
            return point._replace(logs=jnp.where(alive, logs, 0), alive=alive)
        # Logarithms drop the derivative by whatever is 0.
        dust = point.dust * factor + jnp.where(changed, 0, addition)
        dust += jnp.where(point.alive & ~kept, factor * jnp.exp(point.logs), 0)
        logs += dust * jnp.exp(jnp.minimum(-logs, log_ceiling()))
        dust = jnp.where(alive | changed, 0, dust)
        return point._replace(logs=jnp.where(alive, logs, 0), alive=alive, dust=dust)


def gather_stops(
    breaks: Numbers, disturbances: Disturbance | Sequence[Disturbance], count: int
) -> Stops:
    """A model's breaks, at which nothing happens, merged with the disturbances."""
    listed = disturbances if isinstance(disturbances, list | tuple) else [disturbances]
    require(breaks, "breaks")
    xp = namespace(breaks, listed)
    rows = [(xp.append(xp.maximum(breaks, 0), np.inf), np.ones(count), np.zeros(count))]
    for each in listed:
        if not isinstance(each, Disturbance):
            raise InputError(f"disturbances must be lvjax.Disturbance, but one is {brief(each)}.")
        factor = per_species(each.factor, "disturbance.factor", count)
        rows.append((each.time, factor, per_species(each.addition, "disturbance.addition", count)))
    time = xp.concatenate([times for times, _, _ in rows])
    order = xp.argsort(time, stable=True)
    factor, addition = (
        xp.concatenate([xp.tile(row[column], (len(row[0]), 1)) for row in rows])[order]
        for column in (1, 2)
    )
    return Stops(time[order], factor, addition)
