"""Mutual invasion with seasons: how each of two species grows on the other's periodic state."""

from typing import NamedTuple

import jax
import numpy as np

from .._checks import Numbers, namespace
from ..solving import zero_where
from ._floquet import floquet
from ._flow import Flow
from ._groups import subsets
from ._guesses import mean_abundance, steady
from ._orbits import Solution
from ._periodic import measured
from ._rate import Rate

_ROWS, _COLUMNS = 12, 10


class Invasions(NamedTuple):
    """What `regime` judges by. The first three are as in a `Regime`."""

    growth: Numbers
    capacity: Numbers
    invasion: Numbers
    limited: Numbers
    """Whether they are two self-limited species, between which invasion decides."""


def in_seasons(rate: Rate) -> Invasions:
    """Means over a period, for the forced rate of two species."""
    table = measured(rate, None, None, _describe, (_ROWS, _COLUMNS), _worth_searching).table
    xp, marks = namespace(table), jax.lax.stop_gradient(table)
    # By row, which of the four subsets it is of. A spare row is of none.
    of = marks[:, :1] == 1 + np.arange(4)
    attracts, apart, mutual = (marks[:, 1:4] > 0).T
    signs, means, rates = marks[:, 4:6], table[:, 6:8], table[:, 8:]
    rates = xp.where(abs(signs) <= 1, zero_where(signs == 0, rates), xp.copysign(np.inf, signs))

    def chosen(rows: Numbers, values: Numbers, otherwise: Numbers) -> Numbers:
        """By species, its value in the one row that is marked for it."""
        return xp.where(rows.any(axis=0), xp.where(rows, values, 0).sum(axis=0), otherwise)

    # Of several states alone, the highest counts.
    alone = of[:, 1:3] & attracts[:, None]
    heights = xp.where(alone, marks[:, 6:8], 0)
    alone = alone & (heights == heights.max(axis=0, initial=0))
    growth = chosen(of[:, [0, 0]], rates, np.nan)
    capacity, invasion = chosen(alone, means, 0), chosen(alone[:, ::-1], rates, growth)
    # A species that is self-limited has one state alone if it can grow, and otherwise none.
    limited = (of[:, 1:3].sum(axis=0) == (growth > 0)) & (alone.any(axis=0) == (growth > 0))
    limited = limited.all() & (of[:, 0] & apart).any() & ~xp.isnan(invasion).any()
    bounded = ~(of[:, 3] & ~attracts).any() & (of[:, 3].any() | ~(invasion > 0).all())
    return Invasions(growth, capacity, invasion, limited & (bounded | ~mutual.any()))


def _help_each_other(flow: Flow) -> bool:
    """Whether those of a linear model ever do. Together they may then grow without bound."""
    both = np.ones(2, bool)
    orbit = steady(flow, 0.0, both, np.zeros(2))
    effects = flow.terms(orbit.on(orbit.halved_mesh())).jacobian
    return flow.rate.linear and bool(((effects[..., 0, 1] > 0) & (effects[..., 1, 0] > 0)).any())


def _worth_searching(flow: Flow) -> np.ndarray:
    return subsets(2)[: 3 + _help_each_other(flow)]


def _describe(flow: Flow, found: Solution) -> np.ndarray:
    """The subset and some marks; and by species, the sign of its rate, its mean, and that rate.

    The sign is ±2 for a rate that is infinite.
    """
    orbit, multipliers = found.orbit, floquet(flow, found)
    logs, period = multipliers.invasion, np.exp(orbit.log_period)
    signs = np.where(np.abs(logs) <= multipliers.outer_noise / 1000, 0, np.sign(logs))
    marks = [1 + orbit.present @ [1, 2], multipliers.attracts, not multipliers.groups[0, 1]]
    marks += [not orbit.present.any() and _help_each_other(flow)]
    means, rates = mean_abundance(flow, orbit), np.nan_to_num(logs, posinf=0, neginf=0)
    return np.concatenate([marks, signs * (1 + np.isinf(logs)), means, rates / period])
