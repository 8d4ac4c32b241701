"""Sudden changes of abundance at set times or at set levels."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .._built import CheckedModule, rechecked
from .._checks import array_namespace, as_floats, as_vector, check_bounds, per_species
from .._errors import InputError, short_repr
from .._types import Numbers
from ..models import Condition


class Disturbance(CheckedModule):
    """At each `time`, or each time that `when` becomes true, n becomes n × `factor` + `addition`.

    Each of the two is one number for all species, or one for each. A factor of 0.1 is a cull of
    nine in ten. An addition brings back a species that was lost; a negative one removes a fixed
    number, or all if there are no more. In a field, the same befalls the density in every cell.

    Args:
        time: A time, or a list of them.
        when: In place of `time`, a formula such as `"N > 100"`, or a function of `t` and `n`. If it
            holds at the start, it acts then. It must cease to hold before it can act again.
        factor: What each abundance is multiplied by.
        addition: What is then added.

    Examples:
        >>> import lvjax as lv
        >>> culture, diluted = lv.Equations({"N": "N"}), lv.Disturbance(when="N > 8", factor=1 / 8)
        >>> print(lv.simulate(culture, 1, time=5, disturbances=diluted).final.round(3))
        [2.319]
    """

    time: Numbers | None
    factor: Numbers
    addition: Numbers
    when: str | Callable[..., Any] | None = eqx.field(static=True)

    def __init__(
        self,
        time: Any = None,
        *,
        when: str | Callable[..., Any] | None = None,
        factor: Any = 1.0,
        addition: Any = 0.0,
    ) -> None:
        if (time is None) == (when is None):
            raise InputError('A disturbance needs either a time, or a when such as "N > 100".')
        if not (when is None or isinstance(when, str) or callable(when)):
            raise InputError(
                f'when must be a formula, such as "N > 100", or a function of t and n, but is '
                f"{short_repr(when)}."
            )
        self.time, self.when = None if time is None else as_vector(time, "disturbance.time"), when
        self.factor = as_floats(factor, "disturbance.factor")
        self.addition = as_floats(addition, "disturbance.addition")

    def __check_init__(self) -> None:
        if self.time is not None:
            check_bounds(self.time, "disturbance.time", least=0)
        check_bounds(self.factor, "disturbance.factor", least=0)
        check_bounds(self.addition, "disturbance.addition")


class Stops(NamedTuple):
    """The times that no step may cross, in order, and what happens at each. The last is ∞."""

    time: Numbers
    factor: Numbers
    addition: Numbers


class Triggers(NamedTuple):
    """The disturbances that a condition sets off."""

    conditions: tuple[Condition, ...]
    factor: Numbers
    addition: Numbers


Effects = list[tuple[Disturbance, Numbers, Numbers]]


def effects_of(disturbances: Disturbance | Sequence[Disturbance], count: int) -> Effects:
    """Each, with its factor and addition by species."""
    listed = disturbances if isinstance(disturbances, list | tuple) else [disturbances]
    found = []
    for each in map(rechecked, listed):
        if not isinstance(each, Disturbance):
            raise InputError(
                f"disturbances must be lvjax.Disturbance, but one is {short_repr(each)}."
            )
        factor = per_species(each.factor, "disturbance.factor", count)
        found.append((each, factor, per_species(each.addition, "disturbance.addition", count)))
    return found


def gather_triggers(listed: Effects, model: Any, species: tuple[str, ...]) -> Triggers | None:
    """Those with a `when`, if there are any."""
    if not (rows := [(x.when, *effect) for x, *effect in listed if x.when is not None]):
        return None
    whens, *effects = zip(*rows, strict=True)
    conditions = tuple(Condition.of(when, model, species) for when in whens)
    return Triggers(conditions, *map(array_namespace(effects).stack, effects))


def gather_stops(breaks: Numbers, listed: Effects, count: int) -> Stops:
    """A model's breaks, at which nothing happens, merged with the disturbances that have times."""
    timed = [(x.time, *effect) for x, *effect in listed if x.when is None]
    xp = array_namespace(check_bounds(breaks, "breaks"), timed)
    rows = [(xp.append(xp.maximum(breaks, 0), np.inf), np.ones(count), np.zeros(count)), *timed]
    time = xp.concatenate([times for times, _, _ in rows])
    order = xp.argsort(time, stable=True)
    factor, addition = (
        xp.concatenate([xp.tile(row[column], (len(row[0]), 1)) for row in rows])[order]
        for column in (1, 2)
    )
    return Stops(time[order], factor, addition)
