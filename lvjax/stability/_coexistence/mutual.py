"""Mutual invasion with seasons: how each of two species grows on the other's periodic state."""

from typing import NamedTuple

import jax
import numpy as np

from ..._checks import array_namespace
from ..._types import Numbers
from ...solving import round_to_zero
from .._orbits.correction import Solution
from .._orbits.floquet import floquet
from .._orbits.flow import Flow
from .._orbits.guesses import mean_abundance, steady
from .._orbits.periodic import measured
from .._rates.groups import subsets
from .._rates.growth_rate import GrowthRate

_SLOTS = 12


class Invasions(NamedTuple):
    """What `regime` judges by. The first three are as in a `Regime`."""

    growth: Numbers
    capacity: Numbers
    invasion: Numbers
    limited: Numbers
    """Whether they are two self-limited species, between which invasion decides."""


class _State(NamedTuple):
    """A periodic state. The last three fields are by species."""

    subset: Numbers
    """0 to 3, for nobody, the first, the second and both. A spare row has −1."""
    attracts: Numbers
    apart: Numbers
    """Whether the two invade each by itself."""
    mutual: Numbers
    """For the empty state: whether they ever help each other."""
    means: Numbers
    rates: Numbers
    zero: Numbers
    """Which of those rates of invasion are no larger than their error."""


def in_seasons(rate: GrowthRate) -> Invasions:
    """Means over a period, for the forced rate of two species."""
    blank = _State(-1, False, False, False, np.zeros(2), np.zeros(2), np.zeros(2, bool))
    found = measured(rate, None, None, _describe, blank, _SLOTS, _worth_searching)
    subset, attracts, apart, mutual, means, rates, zero = found.rows
    xp, of, rates = (
        array_namespace(rates),
        subset[:, None] == np.arange(4),
        round_to_zero(zero, rates),
    )

    def chosen(rows: Numbers, values: Numbers, otherwise: Numbers) -> Numbers:
        """By species, its value in the one row that is marked for it."""
        return xp.where(rows.any(axis=0), xp.where(rows, values, 0).sum(axis=0), otherwise)

    # Of several states alone, the highest counts.
    alone = of[:, 1:3] & attracts[:, None]
    heights = xp.where(alone, jax.lax.stop_gradient(means), 0)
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
    effects = flow.terms(orbit.refined()).jacobian
    return flow.rate.linear and bool(((effects[..., 0, 1] > 0) & (effects[..., 1, 0] > 0)).any())


def _worth_searching(flow: Flow) -> np.ndarray:
    return subsets(2)[: 3 + _help_each_other(flow)]


def _describe(flow: Flow, found: Solution) -> _State:
    orbit, multipliers = found.orbit, floquet(flow, found)
    return _State(
        subset=orbit.present @ [1, 2],
        attracts=multipliers.attracts,
        apart=not multipliers.groups[0, 1],
        mutual=not orbit.present.any() and _help_each_other(flow),
        means=mean_abundance(flow, orbit),
        rates=multipliers.invasion / np.exp(orbit.log_period),
        zero=np.abs(multipliers.invasion) <= multipliers.outer_noise / 1000,
    )
