"""Where along a parameter a species starts or stops being able to invade an empty habitat."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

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
    warn_of_holding,
)
from ._ranges import just_inside
from ._search import Branch

# By dimension: each value costs an eigenvalue of the whole habitat.
_SCANNED = {1: 25, 2: 9}


class Persistence(NamedTuple):
    """The thresholds, as in `Bifurcations`, and the scan that found them."""

    value: np.ndarray
    invader: np.ndarray
    invades_above: np.ndarray
    changes_outcome: np.ndarray
    empty: Branch
    """Over all the values that were tried. A species that flows in has no one density: NaN."""
    rate: np.ndarray
    """By those values and species."""
    species: tuple[str, ...]


def is_of_habitats(family: Any, low: Numbers, high: Numbers) -> bool:
    """Whether a family's members are fields without a uniform state."""
    if isinstance(family, Model | FieldModel) or not callable(family):
        return False
    member = family(just_inside(low, high)[0])
    return isinstance(member, FieldModel) and not is_uniform(member)


def persistence(family: Callable[[Any], Any], low: Numbers, high: Numbers) -> Persistence:
    """A scan brackets each zero of an invasion rate, which is then solved for."""
    refuse_tracing("The threshold of a habitat", "Use finite differences.", low, high)
    # An end may be no valid model, as a length of 0 is not.
    start, end = map(float, just_inside(low, high))
    first, tried = family(start), {}
    if changes_in_time(first) and seasonal_period(first) is None:
        warn_of_holding()
        return persistence(family_frozen_in_time(family, 0.0), low, high)

    def rate(who: int, value: float) -> float:
        if value not in tried:
            tried[value] = empty_habitat(family(value), checked=False).rate
        return float(np.clip(tried[value][who], -1e300, 1e300))

    # A seasonal rate has fewer digits, and each costs more.
    sharpness = 1e-7 if changes_in_time(first) else 1e-10
    count = _SCANNED[first._grid.dimensions]
    scan = np.linspace(start, end, count)
    if start > 0 and end > 30 * start:
        scan = np.union1d(scan, np.geomspace(start, scan[1], count // 2)[1:-1])
    found = []
    for who in range(len(first.species)):
        own = functools.partial(rate, who)
        points = np.union1d(scan, list(_turns(own, scan))).tolist()
        for left, right in itertools.pairwise(points):
            if (own(left) > 0) != (own(right) > 0):
                found.append((_zero(own, left, right, sharpness), who, own(right) > 0))
    found.sort()
    rates = [empty_habitat(family(value)).rate for value, _, _ in found]
    # As between uniform states, the outcome changes only if no other species could invade before.
    decisive = [
        not ((each > max(each[who], 0)) & (each < np.inf)).any()
        for each, (_, who, _) in zip(rates, found, strict=True)
    ]
    values, table = np.array(sorted(tried)), np.array([tried[value] for value in sorted(tried)])
    empty = np.where(table == np.inf, np.nan, 0)
    value, who, rising = np.reshape(found, (-1, 3)).T
    branch = Branch(values, empty, ((table <= 0) | (table == np.inf)).all(axis=1))
    rows = value, who.astype(int), rising > 0, np.array(decisive, bool)
    return Persistence(*rows, branch, table, first.species)


def _zero(rate: Callable[[float], float], left: float, right: float, sharpness: float) -> float:
    """Between two values at which the rate has other signs, to this share of their distance."""
    sign = 1 if rate(left) > 0 else -1

    def probe(value: float, _: Any = None) -> Probe:
        return Probe(value, np.array([sign * rate(value)]))

    ends = first_zero(probe, probe(left), probe(right), tolerance=sharpness * (right - left))
    return min(ends, key=lambda end: abs(end.margins[0])).place


def _turns(rate: Callable[[float], float], scan: np.ndarray) -> Iterator[float]:
    """Where a rate nears 0 and turns back, since it may cross twice between two values."""
    from scipy.optimize import minimize_scalar

    rates = np.array([rate(value) for value in scan.tolist()])
    for i in range(1, len(scan) - 1):
        sign = np.sign(rates[i])
        near, sides = sign * rates[i], sign * rates[[i - 1, i + 1]]
        if near < sides.min() and near < 4 * (sides.max() - near):
            bounds, options = scan[[i - 1, i + 1]], {"xatol": 1e-3 * (scan[i + 1] - scan[i - 1])}
            turn: Any = minimize_scalar(
                lambda x, s=sign: s * rate(x), bounds=bounds, options=options
            )
            yield float(turn.x)
