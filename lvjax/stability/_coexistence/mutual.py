"""Mutual invasion with seasons: how each of two species grows on the other's periodic state."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..._checks import array_namespace
from ..._types import Numbers
from ...solving import round_to_zero
from .._orbits.correction import SolvedOrbit
from .._orbits.floquet import floquet
from .._orbits.flow import Flow
from .._orbits.guesses import constant_orbit, mean_abundance
from .._orbits.periodic import measure_periodic_states
from .._rates.groups import subsets
from .._rates.growth_rate import GrowthRate

# How many periodic states there is room for, under `jit` or `vmap`.
_SLOTS = 12
# The codes of the subsets of two species: each species that is present sets its own bit.
_NOBODY, _FIRST, _SECOND, _BOTH = range(4)


class MutualInvasion(NamedTuple):
    """What `regime` judges by. The first three fields are as in a `Regime`."""

    growth: Float[Numbers, " species"]
    capacity: Float[Numbers, " species"]
    invasion: Float[Numbers, " species"]
    limited: Bool[Numbers, ""]
    """Whether they are two self-limited species, between which invasion decides."""


class _PeriodicState(NamedTuple):
    """What matters here of one periodic state, or of a row of them."""

    subset: Numbers
    """Who is present: one of the codes from `_NOBODY` to `_BOTH`. A spare row has −1."""
    attracts: Numbers
    """Whether it is stable among the species present."""
    apart: Numbers
    """Whether the two invade each by itself, and not as a group."""
    mutualists: Numbers
    """For the empty state: whether they ever help each other."""
    means: Numbers
    """The mean abundance of each species."""
    rates: Numbers
    """The mean invasion rate of each species."""
    zero: Numbers
    """Which of those rates are no larger than their error."""


def seasonal_invasion(rate: GrowthRate) -> MutualInvasion:
    """Return the means over a period that decide the regime, for a forced rate of two species."""
    spare = _PeriodicState(-1, False, False, False, np.zeros(2), np.zeros(2), np.zeros(2, bool))
    found = measure_periodic_states(
        rate, None, None, _summarise_state, spare, _SLOTS, _subsets_to_search
    )
    subset, attracts, apart, mutualists, means, rates, zero = found.rows
    xp = array_namespace(rates)
    # By state and code of a subset.
    has_subset = subset[:, None] == np.arange(4)
    each_alone = slice(_FIRST, _SECOND + 1)
    rates = round_to_zero(zero, rates)

    def pick(rows: Numbers, values: Numbers, otherwise: Numbers) -> Numbers:
        """Return, for each species, its value in the one row that is marked for it."""
        return xp.where(rows.any(axis=0), xp.where(rows, values, 0).sum(axis=0), otherwise)

    # If a species has several stable states alone, the highest counts.
    resident = has_subset[:, each_alone] & attracts[:, None]
    heights = xp.where(resident, jax.lax.stop_gradient(means), 0)
    resident = resident & (heights == heights.max(axis=0, initial=0))
    growth = pick(has_subset[:, [_NOBODY, _NOBODY]], rates, np.nan)
    capacity = pick(resident, means, 0)
    invasion = pick(resident[:, ::-1], rates, growth)

    # A species that is self-limited has one state alone if it can grow, and otherwise none.
    limited = has_subset[:, each_alone].sum(axis=0) == (growth > 0)
    limited = limited & (resident.any(axis=0) == (growth > 0))
    limited = limited.all() & (has_subset[:, _NOBODY] & apart).any() & ~xp.isnan(invasion).any()
    # Mutualists that can each invade need a stable state together, or they grow without bound.
    all_attract = ~(has_subset[:, _BOTH] & ~attracts).any()
    bounded = all_attract & (has_subset[:, _BOTH].any() | ~(invasion > 0).all())
    return MutualInvasion(growth, capacity, invasion, limited & (bounded | ~mutualists.any()))


def _help_each_other(flow: Flow) -> bool:
    """Whether the model is linear, and at some time each species helps the other."""
    both = np.ones(2, bool)
    orbit = constant_orbit(flow, 0.0, both, np.zeros(2))
    effects = flow.terms(orbit.refined()).jacobian
    return flow.rate.linear and bool(((effects[..., 0, 1] > 0) & (effects[..., 1, 0] > 0)).any())


def _subsets_to_search(flow: Flow) -> Bool[np.ndarray, "_ species"]:
    """Return the empty subset and each species alone; and both together only for mutualists."""
    return subsets(2) if _help_each_other(flow) else subsets(2)[:_BOTH]


def _summarise_state(flow: Flow, found: SolvedOrbit) -> _PeriodicState:
    orbit = found.orbit
    multipliers = floquet(flow, found)
    return _PeriodicState(
        subset=orbit.present @ [_FIRST, _SECOND],
        attracts=multipliers.attracts,
        apart=not multipliers.groups[0, 1],
        mutualists=not orbit.present.any() and _help_each_other(flow),
        means=mean_abundance(flow, orbit),
        rates=multipliers.invasion / np.exp(orbit.log_period),
        zero=np.abs(multipliers.invasion) <= multipliers.outer_noise / 1000,
    )
