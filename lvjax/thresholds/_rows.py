"""The bifurcations that each kind of search finds, in one form, and put together."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import array_namespace, is_traced, to_numpy
from .._types import Numbers
from ..solving import on_host, stop_gradients_unless
from ..stability import GrowthRate, hopf_form, resting
from ._cycle_search import CycleBranch, CycleRow, HopfPoints, search_cycles
from ._ranges import Ranges
from ._search import Branch, differentiable, search, search_traced
from ._test_functions import (
    BORDER_COLLISION,
    HOPF,
    PATTERN,
    TRANSCRITICAL,
    scaled_family,
)


class Rows(NamedTuple):
    """Slots for bifurcations. An empty one has kind 0."""

    kind: Numbers
    place: Numbers
    abundance: Numbers
    invader: Numbers
    """−1 for none."""
    rising: Numbers
    changes_outcome: Numbers
    wavenumber: Numbers
    period: Numbers
    criticality: Numbers

    @staticmethod
    def of(kind: Numbers, *others: Numbers) -> "Rows":
        """From the fields up to `changes_outcome`."""
        blank = np.full(len(kind), np.nan)
        return Rows._make((kind, *others, blank, blank, np.zeros(len(kind), np.int32)))


class Found(NamedTuple):
    rows: Rows
    count: Numbers
    doubt: Numbers
    """A place near which the search was in trouble, or NaN."""
    branches: tuple[Branch, ...] = ()
    cycles: tuple[CycleBranch, ...] = ()


def of_equilibria(
    rate: GrowthRate, ranges: Ranges, steps: int, slots: int, progress: bool | None
) -> Found:
    """On every subset of the species."""
    scaled = scaled_family(jax.lax.stop_gradient(rate), ranges)
    if is_traced(scaled):
        events, present, count, doubt = search_traced(scaled, steps, slots)
        branches = ()
    else:
        scaled = jax.tree.map(np.asarray, scaled)
        events, present, doubt, branches = search(scaled, steps, draw=True, progress=progress)
        count = np.asarray(len(present))
    kind, invader, flags = events.kind, events.test, (events.rising, events.changes_outcome)
    if is_traced(rate):
        scaled = dataclasses.replace(scaled, rate=resting(rate))
        events = differentiable(scaled, events, present)
    invader = array_namespace(kind).where(kind == TRANSCRITICAL, invader, -1)
    abundance = scaled.abundance(events.point, present)
    rows = Rows.of(kind, events.point[:, -1], abundance, invader, *flags)
    wavenumber = array_namespace(events).where(kind == PATTERN, events.wavenumber, np.nan)
    return Found(rows._replace(wavenumber=wavenumber), count, doubt, branches)


def of_cycles(
    rate: GrowthRate, ranges: Ranges, known: list[Found], steps: int, slots: int
) -> Found:
    """With those that are born at the Hopf points that are `known`."""
    hopf = HopfPoints(np.zeros(0), np.zeros((0, len(rate.species))))
    for rows in (each.rows for each in known):
        fertile = (rows.kind == HOPF) | ((rows.kind == BORDER_COLLISION) & rate.jumps)
        place = array_namespace(rows).where(fertile, rows.place, np.nan)
        hopf = HopfPoints(place, rows.abundance)
    blank = CycleRow(0, 0.0, np.zeros(len(rate.species)), -1, False, False, np.nan)
    cycles = functools.partial(search_cycles, steps=steps)
    found = on_host(cycles, rate, (ranges, hopf), blank, slots)
    rows = Rows.of(*found.rows[:-1])._replace(period=found.rows.period)
    return Found(rows, found.count, found.doubt, cycles=found.curves)


def merged(parts: list[Found], slots: int) -> Found:
    """In ascending order. Under `jit` and `vmap`, the lowest that fit the slots."""
    if len(parts) == 1:
        return parts[0]
    first, second = parts
    rows = jax.tree.map(
        lambda *each: array_namespace(each).concatenate(each), first.rows, second.rows
    )
    place = to_numpy(jax.lax.stop_gradient(rows.place))
    xp = array_namespace(place, rows.kind)
    order = xp.argsort(xp.where(rows.kind > 0, place, np.inf), stable=True)
    order = order[:slots] if is_traced(order) else order
    rows = jax.tree.map(lambda column: array_namespace(column, order).asarray(column)[order], rows)
    doubt = array_namespace(first.doubt, second.doubt).fmin(first.doubt, second.doubt)
    return Found(rows, first.count + second.count, doubt, first.branches, second.cycles)


def with_hopf_forms(rate: GrowthRate, ranges: Ranges, rows: Rows) -> Rows:
    """With the criticality and the period of each Hopf point."""
    hopf = rows.kind == HOPF
    if rate.forcing is not None or not (is_traced(hopf) or hopf.any()):
        return rows
    values, rate = ranges.at(rows.place[:, None]), resting(rate)
    if is_traced(hopf):
        codes, periods = jax.lax.map(
            lambda row: hopf_form(*stop_gradients_unless(row[0], (rate, *row[1:]))),
            (hopf, values, rows.abundance),
        )
    else:
        forms = [
            hopf_form(rate, values[i], rows.abundance[i]) if wanted else (0, np.nan)
            for i, wanted in enumerate(hopf)
        ]
        codes, periods = (array_namespace(each).asarray(each) for each in zip(*forms, strict=True))
    criticality = array_namespace(hopf, codes).where(hopf, codes, 0)
    xp = jnp if is_traced((rows, periods)) else np
    return rows._replace(criticality=criticality, period=xp.where(hopf, periods, rows.period))
