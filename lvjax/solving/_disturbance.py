"""Sudden changes of abundance at set times."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._built import Built, as_built
from .._checks import Numbers, namespace, numbers, per_species, require, vector
from .._errors import InputError, brief


class Disturbance(Built):
    """At each `time`, abundances become n × `factor` + `addition`.

    Each of the two is one number for all species, or one for each. A factor of 0.1 is a cull of
    nine in ten. An addition brings back a species that was lost; a negative one removes a fixed
    number, or all if there are no more. In a field, the same befalls the density in every cell.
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


def gather_stops(
    breaks: Numbers, disturbances: Disturbance | Sequence[Disturbance], count: int
) -> Stops:
    """A model's breaks, at which nothing happens, merged with the disturbances."""
    listed = disturbances if isinstance(disturbances, list | tuple) else [disturbances]
    require(breaks, "breaks")
    xp = namespace(breaks, listed)
    rows = [(xp.append(xp.maximum(breaks, 0), np.inf), np.ones(count), np.zeros(count))]
    for each in map(as_built, listed):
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
