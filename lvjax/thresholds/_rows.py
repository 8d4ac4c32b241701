"""The bifurcations that each kind of search finds, in one form, and put together."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._checks import array_namespace, is_traced, to_numpy
from .._types import Numbers
from ..solving import on_host, stop_gradients_unless
from ..stability import GrowthRate, hopf_form, with_sliding_states
from ._cycle_search import CycleBranch, CycleRow, HopfPoints, search_cycles
from ._ranges import Ranges
from ._search import Branch, search_subsets, search_subsets_traced, with_implicit_derivatives
from ._test_functions import (
    BORDER_COLLISION,
    HOPF,
    NO_BIFURCATION,
    PATTERN,
    TRANSCRITICAL,
    scaled_family,
)


class BifurcationRows(NamedTuple):
    """Slots for bifurcations of any kind. `Bifurcations` says what most of the fields mean."""

    kind: Int[Numbers, " slots"]
    """An index into `BIFURCATION_KINDS`. An empty slot has `NO_BIFURCATION`."""
    position: Float[Numbers, " slots"]
    abundance: Float[Numbers, "slots species"]
    invader: Int[Numbers, " slots"]
    """The index of a species, or −1 for none."""
    rising: Bool[Numbers, " slots"]
    """Whether the invader's rate rises with the parameter."""
    changes_outcome: Bool[Numbers, " slots"]
    wavenumber: Float[Numbers, " slots"]
    period: Float[Numbers, " slots"]
    criticality: Int[Numbers, " slots"]
    """An index into `CRITICALITIES`."""

    @staticmethod
    def of(
        kind: Numbers,
        position: Numbers,
        abundance: Numbers,
        invader: Numbers,
        rising: Numbers,
        changes_outcome: Numbers,
    ) -> "BifurcationRows":
        """Return rows that have no wavenumber, period or criticality yet."""
        blank = np.full(len(kind), np.nan)
        criticality = np.zeros(len(kind), np.int32)
        return BifurcationRows(
            kind, position, abundance, invader, rising, changes_outcome, blank, blank, criticality
        )


class ThresholdSearch(NamedTuple):
    """What one search along a parameter has found, or two together."""

    rows: BifurcationRows
    count: Numbers
    """How many bifurcations there are. Under `jit` or `vmap` some may have no slot."""
    unresolved: Numbers
    """A position near which the search was in trouble, or NaN."""
    branches: tuple[Branch, ...] = ()
    cycles: tuple[CycleBranch, ...] = ()


def equilibrium_bifurcations(
    rate: GrowthRate, ranges: Ranges, steps: int, slots: int, progress: bool | None
) -> ThresholdSearch:
    """Find the bifurcations of equilibria, on every subset of the species."""
    # The search itself is not differentiated. Its results are given derivatives afterward.
    scaled = scaled_family(jax.lax.stop_gradient(rate), ranges)
    if is_traced(scaled):
        search = search_subsets_traced(scaled, steps, slots)
    else:
        scaled = jax.tree.map(np.asarray, scaled)
        search = search_subsets(scaled, steps, draw=True, progress=progress)
    events = search.events
    located = events
    if is_traced(rate):
        scaled = dataclasses.replace(scaled, rate=with_sliding_states(rate))
        located = with_implicit_derivatives(scaled, events, search.present)
    kind = events.kind
    invader = array_namespace(kind).where(kind == TRANSCRITICAL, events.test, -1)
    abundance = scaled.abundance(located.point, search.present)
    rows = BifurcationRows.of(
        kind, located.point[:, -1], abundance, invader, events.rising, events.changes_outcome
    )
    wavenumber = array_namespace(located).where(kind == PATTERN, located.wavenumber, np.nan)
    rows = rows._replace(wavenumber=wavenumber)
    return ThresholdSearch(rows, search.event_count, search.unresolved, search.branches)


def cycle_bifurcations(
    rate: GrowthRate, ranges: Ranges, of_equilibria: ThresholdSearch | None, steps: int, slots: int
) -> ThresholdSearch:
    """Find the bifurcations of periodic orbits, with those born at the points `of_equilibria`."""
    hopf = HopfPoints(np.zeros(0), np.zeros((0, len(rate.species))))
    if of_equilibria is not None:
        known = of_equilibria.rows
        starts_cycles = (known.kind == HOPF) | ((known.kind == BORDER_COLLISION) & rate.jumps)
        position = array_namespace(known).where(starts_cycles, known.position, np.nan)
        hopf = HopfPoints(position, known.abundance)
    blank = CycleRow(NO_BIFURCATION, 0.0, np.zeros(len(rate.species)), -1, False, False, np.nan)
    search = functools.partial(search_cycles, steps=steps)
    result = on_host(search, rate, (ranges, hopf), blank, slots)
    *common, period = result.rows
    rows = BifurcationRows.of(*common)._replace(period=period)
    return ThresholdSearch(rows, result.count, result.trouble_at, cycles=result.curves)


def merge_searches(
    of_equilibria: ThresholdSearch, of_cycles: ThresholdSearch, slots: int
) -> ThresholdSearch:
    """Join two searches in ascending order. Under `jit` and `vmap`, keep the lowest that fit."""
    rows = jax.tree.map(
        lambda *each: array_namespace(each).concatenate(each), of_equilibria.rows, of_cycles.rows
    )
    position = to_numpy(jax.lax.stop_gradient(rows.position))
    xp = array_namespace(position, rows.kind)
    order = xp.argsort(xp.where(rows.kind > NO_BIFURCATION, position, np.inf), stable=True)
    if is_traced(order):
        order = order[:slots]
    rows = jax.tree.map(lambda column: array_namespace(column, order).asarray(column)[order], rows)
    both = of_equilibria.unresolved, of_cycles.unresolved
    unresolved = array_namespace(*both).fmin(*both)
    count = of_equilibria.count + of_cycles.count
    return ThresholdSearch(rows, count, unresolved, of_equilibria.branches, of_cycles.cycles)


def with_hopf_forms(rate: GrowthRate, ranges: Ranges, rows: BifurcationRows) -> BifurcationRows:
    """Fill in the criticality and the period of each Hopf point, from its normal form."""
    is_hopf = rows.kind == HOPF
    if rate.forcing is not None or not (is_traced(is_hopf) or is_hopf.any()):
        return rows
    values = ranges.at(rows.position[:, None])
    rate = with_sliding_states(rate)
    if is_traced(is_hopf):
        # Every row is worked out. The others may have NaN for a derivative, which must not spread.
        codes, periods = jax.lax.map(
            lambda row: hopf_form(*stop_gradients_unless(row[0], (rate, *row[1:]))),
            (is_hopf, values, rows.abundance),
        )
    else:
        forms = [
            hopf_form(rate, values[i], rows.abundance[i]) if wanted else (0, np.nan)
            for i, wanted in enumerate(is_hopf)
        ]
        codes, periods = (array_namespace(each).asarray(each) for each in zip(*forms, strict=True))
    criticality = array_namespace(is_hopf, codes).where(is_hopf, codes, 0)
    xp = jnp if is_traced((rows, periods)) else np
    return rows._replace(criticality=criticality, period=xp.where(is_hopf, periods, rows.period))
