"""Where along a parameter a species starts or stops being able to invade an empty habitat.

A habitat with absorbing walls, or one that varies in space, has no uniform states to follow. So the
invasion rate of each species is scanned along the range, and each change of sign is solved for.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._checks import refuse_tracing
from .._types import Numbers
from ..models import FieldModel, Model
from ..solving import Probe, first_zero
from ..stability import (
    changes_in_time,
    empty_habitat,
    family_frozen_in_time,
    is_uniform,
    seasonal_period,
    warn_of_freezing,
)
from ._ranges import just_inside
from ._search import Branch

# How many values are scanned, on a line and in a plane. Each costs an eigenvalue of the habitat.
_SCAN_POINTS = {1: 25, 2: 9}
# A zero is located to this share of its bracket. A seasonal rate has fewer digits, and costs more.
_ZERO_LOCATION, _SEASONAL_ZERO_LOCATION = 1e-10, 1e-7


class Persistence(NamedTuple):
    """The thresholds of a habitat, with the scan that found them.

    The first four fields are as in `Bifurcations`, but `invader` holds indices.
    """

    value: Float[np.ndarray, " rows"]
    invader: Int[np.ndarray, " rows"]
    invades_above: Bool[np.ndarray, " rows"]
    changes_outcome: Bool[np.ndarray, " rows"]
    empty: Branch
    """The empty state at every value that was tried. A species that flows in has no one density,
    and has NaN."""
    rate: Float[np.ndarray, "points species"]
    """The invasion rates at those values; ∞ for a species that flows in."""
    species: tuple[str, ...]


def is_habitat_family(family: object, low: Numbers, high: Numbers) -> bool:
    """Whether a family's members are fields without a uniform state."""
    if isinstance(family, Model | FieldModel) or not callable(family):
        return False
    member = family(just_inside(low, high)[0])
    return isinstance(member, FieldModel) and not is_uniform(member)


def persistence(family: Callable[[float], Any], low: Numbers, high: Numbers) -> Persistence:
    """Find each value from `low` to `high` at which a rate of invasion into the habitat is 0."""
    refuse_tracing("The threshold of a habitat", "Use finite differences.", low, high)
    # An end may be no valid model, as a length of 0 is not.
    start, end = map(float, just_inside(low, high))
    first = family(start)
    if changes_in_time(first) and seasonal_period(first) is None:
        warn_of_freezing()
        return persistence(family_frozen_in_time(family, 0.0), low, high)

    tried: dict[float, np.ndarray] = {}

    def invasion_rate(species: int, value: float) -> float:
        if value not in tried:
            tried[value] = empty_habitat(family(value), checked=False).rate
        return float(np.clip(tried[value][species], -1e300, 1e300))

    tolerance = _SEASONAL_ZERO_LOCATION if changes_in_time(first) else _ZERO_LOCATION
    scan = _scan_values(start, end, _SCAN_POINTS[first._grid.dimensions])
    # Each holds the value, the species, and whether it invades above that value.
    zeros = []
    for species in range(len(first.species)):
        rate = functools.partial(invasion_rate, species)
        points = np.union1d(scan, list(_turning_points(rate, scan))).tolist()
        for left, right in itertools.pairwise(points):
            if (rate(left) > 0) != (rate(right) > 0):
                value = _zero_between(rate, left, right, tolerance)
                zeros.append((value, species, rate(right) > 0))
    zeros.sort()

    # As between uniform states, the outcome changes only if no other species could invade before.
    changes_outcome = []
    for value, species, _ in zeros:
        rates = empty_habitat(family(value)).rate
        changes_outcome.append(not ((rates > max(rates[species], 0)) & (rates < np.inf)).any())

    table = np.array([tried[value] for value in sorted(tried)])
    flows_in = table == np.inf
    empty = Branch(
        value=np.array(sorted(tried)),
        abundance=np.where(flows_in, np.nan, 0),
        stable=((table <= 0) | flows_in).all(axis=1),
    )
    values, invaders, invades_above = np.reshape(zeros, (-1, 3)).T
    return Persistence(
        value=values,
        invader=invaders.astype(int),
        invades_above=invades_above > 0,
        changes_outcome=np.array(changes_outcome, bool),
        empty=empty,
        rate=table,
        species=first.species,
    )


def _scan_values(start: float, end: float, count: int) -> Float[np.ndarray, " points"]:
    """Return even values, with more in the first step if that spans a wide ratio."""
    scan = np.linspace(start, end, count)
    if start > 0 and end > 30 * start:
        return np.union1d(scan, np.geomspace(start, scan[1], count // 2)[1:-1])
    return scan


def _zero_between(
    rate: Callable[[float], float], left: float, right: float, tolerance: float
) -> float:
    """Return the zero of a rate in a bracket, to `tolerance` times the bracket's width."""
    sign = 1 if rate(left) > 0 else -1

    def probe(value: float, _: object = None) -> Probe:
        return Probe(value, np.array([sign * rate(value)]))

    ends = first_zero(probe, probe(left), probe(right), tolerance=tolerance * (right - left))
    return min(ends, key=lambda end: abs(end.margins[0])).position


def _turning_points(
    rate: Callable[[float], float], scan: Float[np.ndarray, " points"]
) -> Iterator[float]:
    """Yield the values at which a rate nears 0 and turns back.

    It may cross 0 twice there, between two values of the scan.
    """
    from scipy.optimize import minimize_scalar

    rates = np.array([rate(value) for value in scan.tolist()])
    for i in range(1, len(scan) - 1):
        sign = np.sign(rates[i])
        here, neighbours = sign * rates[i], sign * rates[[i - 1, i + 1]]
        if here < neighbours.min() and here < 4 * (neighbours.max() - here):
            turn: Any = minimize_scalar(
                lambda x, sign=sign: sign * rate(x),
                bounds=scan[[i - 1, i + 1]],
                options={"xatol": 1e-3 * (scan[i + 1] - scan[i - 1])},
            )
            yield float(turn.x)
