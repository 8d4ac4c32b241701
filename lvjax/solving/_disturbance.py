"""Sudden changes of abundance at set times or at set levels, and the tables that engines read."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from .._built import CheckedModule, rechecked
from .._checks import array_namespace, as_floats, as_vector, check_bounds, per_species
from .._errors import InputError, short_repr
from .._types import Numbers, PerSpecies, Scalar, Vector
from ..models import Condition


class Disturbance(CheckedModule):
    """A sudden change of abundance, such as a cull, a dilution or a reintroduction.

    At each `time`, or each time that `when` becomes true, n becomes n × `factor` + `addition`.
    A factor of 0.1 is a cull of nine in ten. An addition brings back a species that was lost; a
    negative one removes a fixed number, or all if there are no more. Pass one or a list of them as
    `disturbances` to `simulate` or `spread`. In a field it acts on the density in every cell.

    Args:
        time: A time, or a list of times, none of them negative. Give either this or `when`.
        when: A formula such as `"N > 100"`, or a function of `t` and `n` that returns a Boolean.
            If it holds at the start, it acts then. It must cease to hold before it can act again.
            A field takes times only.
        factor: What each abundance is multiplied by: of shape (species,), or one number for all.
            By default 1.
        addition: What is then added: of shape (species,), or one number for all. By default 0.

    Examples:
        A culture grows as exp(t), and is diluted eightfold whenever it passes 8. By t = 5 that has
        happened twice, which leaves e⁵ / 8².

        >>> import lvjax as lv
        >>> lv.setup()
        >>> culture = lv.Equations({"N": "N"})
        >>> dilution = lv.Disturbance(when="N > 8", factor=1 / 8)
        >>> print(lv.simulate(culture, 1, time=5, disturbances=dilution).final.round(3))
        [2.319]
    """

    time: Float[Numbers, " times"] | None
    factor: Float[Numbers, "..."]
    addition: Float[Numbers, "..."]
    when: str | Callable[..., ArrayLike] | None = eqx.field(static=True)

    def __init__(
        self,
        time: Scalar | Vector | None = None,
        *,
        when: str | Callable[..., ArrayLike] | None = None,
        factor: PerSpecies = 1.0,
        addition: PerSpecies = 0.0,
    ) -> None:
        if (time is None) == (when is None):
            raise InputError('A disturbance needs either a time, or a when such as "N > 100".')
        if not (when is None or isinstance(when, str) or callable(when)):
            raise InputError(
                f'when must be a formula, such as "N > 100", or a function of t and n, but is '
                f"{short_repr(when)}."
            )
        self.time = None if time is None else as_vector(time, "disturbance.time")
        self.when = when
        self.factor = as_floats(factor, "disturbance.factor")
        self.addition = as_floats(addition, "disturbance.addition")

    def __check_init__(self) -> None:
        if self.time is not None:
            check_bounds(self.time, "disturbance.time", least=0)
        check_bounds(self.factor, "disturbance.factor", least=0)
        check_bounds(self.addition, "disturbance.addition")


class Stops(NamedTuple):
    """The times that no step may cross, in order, and the disturbance at each. The last is ∞."""

    time: Float[Numbers, " times"]
    factor: Float[Numbers, "times species"]
    addition: Float[Numbers, "times species"]


class Triggers(NamedTuple):
    """The disturbances that a condition sets off, with a row for each condition."""

    conditions: tuple[Condition, ...]
    factor: Float[Numbers, "rows species"]
    addition: Float[Numbers, "rows species"]


class DisturbanceEffect(NamedTuple):
    """A disturbance, with its factor and addition spelled out for each species."""

    disturbance: Disturbance
    factor: Float[Numbers, " species"]
    addition: Float[Numbers, " species"]


def effects_of(
    disturbances: Disturbance | Sequence[Disturbance], count: int
) -> list[DisturbanceEffect]:
    """Check a user's `disturbances`, and return the effect of each on `count` species."""
    listed = disturbances if isinstance(disturbances, list | tuple) else [disturbances]
    effects = []
    for each in map(rechecked, listed):
        if not isinstance(each, Disturbance):
            raise InputError(
                f"disturbances must be lvjax.Disturbance, but one is {short_repr(each)}."
            )
        factor = per_species(each.factor, "disturbance.factor", count)
        addition = per_species(each.addition, "disturbance.addition", count)
        effects.append(DisturbanceEffect(each, factor, addition))
    return effects


def gather_triggers(
    effects: list[DisturbanceEffect], model: PyTree, species: tuple[str, ...]
) -> Triggers | None:
    """Put the disturbances that have a `when` in one table. Return None if there are none."""
    rows = [
        (each.when, factor, addition) for each, factor, addition in effects if each.when is not None
    ]
    if not rows:
        return None
    whens, factors, additions = zip(*rows, strict=True)
    conditions = tuple(Condition.of(when, model, species) for when in whens)
    xp = array_namespace([factors, additions])
    return Triggers(conditions, xp.stack(factors), xp.stack(additions))


def gather_stops(
    breaks: Float[Numbers, " _"], effects: list[DisturbanceEffect], count: int
) -> Stops:
    """Merge the disturbances that have times with a model's `breaks`, which change no abundance."""
    timed = [
        (each.time, factor, addition) for each, factor, addition in effects if each.when is None
    ]
    xp = array_namespace(check_bounds(breaks, "breaks"), timed)
    plain_stops = xp.append(xp.maximum(breaks, 0), np.inf), np.ones(count), np.zeros(count)
    times, factors, additions = zip(plain_stops, *timed, strict=True)
    time = xp.concatenate(times)
    order = xp.argsort(time, stable=True)

    def row_for_each_stop(values: Sequence[Numbers]) -> Numbers:
        pairs = zip(values, times, strict=True)
        return xp.concatenate([xp.tile(value, (len(own), 1)) for value, own in pairs])[order]

    factor = row_for_each_stop(factors)
    addition = row_for_each_stop(additions)
    return Stops(time[order], factor, addition)
