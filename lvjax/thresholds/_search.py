"""The branches of every subset of species, from the smallest subset to the largest."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits
from .._checks import as_integer, to_numpy
from .._errors import InputError, short_repr, warn
from .._precision import warn_if_single
from .._progress import progress_bar
from ..compiling import quick_jit, tuned_jit
from ..hints import loop_under_vmap_for_speed, parallel_map, run_while_compiling
from ..solving import implicit_root, stop_gradients_unless
from ..stability import GrowthRate, hopf_form, subsets
from ._branches import Events, no_events, no_points, points_at, survey
from ._test_functions import JUMP, TRANSCRITICAL, ScaledFamily, Seeds, seeds_of


class Branch(NamedTuple):
    """A curve of equilibria."""

    value: np.ndarray
    abundance: np.ndarray
    stable: np.ndarray


def check_search(
    rate: GrowthRate, steps: Any, *, cycles: bool = False, followed: bool = False
) -> int:
    """The number of steps, if a search of this family is within the limits."""
    if not isinstance(cycles, bool | np.bool_):
        raise InputError(f"cycles must be True or False, but is {short_repr(cycles)}.")
    if rate.waves and (cycles or followed):
        raise InputError(
            "In a field, neither cycles nor the state reached from a start can be followed. "
            "Leave out the space to follow them."
        )
    if followed and (cycles or rate.forcing):
        raise InputError(
            "The state reached from a start is followed only while it is an equilibrium. Cycles "
            f"and periodic states are followed with no start, for up to "
            f"{_limits.CYCLE_SUBSET_SPECIES} species."
        )
    if rate.waves and rate.jumps:
        warn(
            "The rate jumps at some abundance. Uniform states that are held on such a switch are "
            "not followed, so a threshold may be missing. Leave out the space to follow them."
        )
    advice = "Leave out some species, or sweep simulations."
    if followed:
        kind, limit = "one state", _limits.FOLLOWED_SPECIES
    elif cycles or rate.forcing:
        kind, limit = "cycles", _limits.CYCLE_SUBSET_SPECIES
    elif rate.waves:
        kind, limit = "a field", _limits.NONLINEAR_BRANCH_SPECIES
    else:
        kind = "a linear model" if rate.linear else "a nonlinear model"
        limit = _limits.LINEAR_SUBSET_SPECIES if rate.linear else _limits.NONLINEAR_BRANCH_SPECIES
        if len(rate.species) <= _limits.FOLLOWED_SPECIES:
            advice = "Give initial, to follow the state that is reached from there."
    _limits.check_limit(len(rate.species), limit, f"species, for the thresholds of {kind},", advice)
    steps = as_integer(steps, "steps", 10)
    _limits.check_limit(steps, _limits.BRANCH_STEPS, "steps")
    warn_if_single("a threshold is good to about 1e-5 of the range, not 1e-8")
    return steps


# With many subsets the search runs for long enough to be worth optimising, and reporting on.
_MANY_SPECIES = 7
_SHORT, _LONG = ((jit(points_at), jit(survey)) for jit in (quick_jit, tuned_jit))


def search(
    scaled: ScaledFamily, steps: int, *, draw: bool, progress: bool | None = None, slots: int = 16
) -> tuple[Events, np.ndarray, Any, tuple[Branch, ...]]:
    """The events in order, who is present at each, where there was trouble, and the branches."""
    entries: dict[bytes, list[Events]] = {}
    found: list[tuple[Events, np.ndarray]] = []
    branches, unresolved, most = [], np.asarray(np.nan), 0
    seeds = seeds_of(scaled)
    masks, long = subsets(scaled.count), scaled.count >= _MANY_SPECIES
    seed, follow = _LONG if long else _SHORT
    # The largest program is compiled first, and the others meanwhile.
    others: list[Callable[[Any], Any]] = [lambda _: seed(scaled, seeds, masks[0])]
    if scaled.count > 1 and not scaled.rate.linear:  # a Hopf point is likely
        others.append(lambda _: hopf_form(scaled.rate, scaled.ranges.low, scaled.scale))
    with run_while_compiling(*others):
        follow(scaled, no_points(scaled, seeds), masks[0], no_events(slots, scaled), steps, draw)

    def visit(present: np.ndarray) -> tuple[np.ndarray, Events, int, Any, list[Branch]]:
        entering = entries.get(present.tobytes(), [])
        given = jax.tree.map(np.copy, no_events(slots, scaled))
        for slot, event in enumerate(entering[:slots]):
            for column, value in zip(given, event, strict=True):
                column[slot] = value
        result = to_numpy(follow(scaled, seed(scaled, seeds, present), present, given, steps, draw))
        curves = _branches(scaled, present, result.points[: result.drawn], result.stable)
        return present, result.events, max(result.total, len(entering)), result.broken_at, curves

    # Subsets of one size depend only on those that are smaller.
    levels = (masks[masks.sum(axis=1) == size] for size in range(scaled.count + 1))
    visits = (each for level in levels for each in parallel_map(visit, level))
    with progress_bar(len(masks), long and progress, "subsets") as advance:
        for present, events, needed, broken_at, curves in visits:
            unresolved, most = np.fmin(unresolved, broken_at), max(most, needed)
            branches += curves
            for slot in np.flatnonzero(events.kind):
                event = Events(*(column[slot] for column in events))
                if event.kind == JUMP:
                    unresolved = np.fmin(unresolved, event.point[-1])
                else:
                    found.append((event, present))
                if event.kind == TRANSCRITICAL:
                    larger = present | (event.heading[:-1] != 0)
                    entries.setdefault(larger.tobytes(), []).append(event)
            advance(1)
    if most > slots:
        return search(scaled, steps, draw=draw, progress=progress, slots=8 * slots)
    found.sort(key=lambda pair: round(float(pair[0].point[-1]), 11))
    blank = no_events(0, scaled), np.zeros((0, scaled.count), bool)
    events, present = jax.tree.map(lambda *rows: np.stack(rows), *found) if found else blank
    return events, present, unresolved, tuple(branches)


def _branches(
    scaled: ScaledFamily, present: np.ndarray, points: np.ndarray, stable: np.ndarray
) -> list[Branch]:
    pieces = np.split(np.arange(len(points)), np.flatnonzero(np.isnan(points[:, 0])))
    inside = (np.abs(points[:, -1] - 0.5) <= 0.5) & (~present | (points[:, :-1] > -1e-12)).all(1)
    return [
        Branch(
            scaled.parameters(points[rows])[:, 0],
            np.maximum(scaled.abundance(points[rows], present), 0),
            stable[rows],
        )
        for piece in pieces
        if len(rows := piece[inside[piece]]) > 1
    ]


@quick_jit
def search_traced(
    scaled: ScaledFamily, steps: int, slots: int
) -> tuple[Events, Array, Array, Array]:
    """`search` with a fixed number of slots. A subset's number has a bit for each species."""
    bits = 2 ** np.arange(scaled.count)
    subsets = 2**scaled.count

    def visit(
        scaled: ScaledFamily, seeds: Seeds, table: Events, number: Array
    ) -> tuple[Events, tuple[Array, Array]]:
        present = number & bits > 0
        smaller = jax.tree.map(lambda column: column[number ^ bits], table)
        enters = (smaller.kind == TRANSCRITICAL) & (
            smaller.test == jnp.arange(scaled.count)[:, None]
        )
        enters &= present[:, None] & ((smaller.heading != 0).sum(axis=-1) == 1)
        entries = _first(smaller._replace(kind=smaller.kind * enters), slots)[0]
        result = survey(
            scaled, points_at(scaled, seeds, present), present, entries, steps, draw=False
        )
        jumps = result.events.kind == JUMP
        trouble = jnp.append(
            jnp.where(jumps, result.events.point[:, -1], jnp.nan), result.broken_at
        )
        events = result.events._replace(kind=result.events.kind * ~jumps)
        table = jax.tree.map(lambda old, new: old.at[number].set(new), table, events)
        return table, (result.total - jumps.sum(), jnp.nanmin(trouble))

    def search(scaled: ScaledFamily) -> tuple[Events, Array, Array, Array]:
        seeds = seeds_of(scaled)
        table = jax.tree.map(
            lambda row: jnp.repeat(row[None], subsets, 0), no_events(slots, scaled)
        )
        table, (counts, trouble) = jax.lax.scan(
            lambda table, number: visit(scaled, seeds, table, number), table, jnp.arange(subsets)
        )
        events, order = _first(table, slots)
        return events, (order // slots)[:, None] & bits > 0, counts.sum(), jnp.nanmin(trouble)

    return loop_under_vmap_for_speed(search, scaled)


def _first(table: Events, slots: int) -> tuple[Events, Array]:
    """The lowest events in a table of slots, and their flat indices."""
    flat = jax.tree.map(lambda column: column.reshape(-1, *column.shape[2:]), table)
    order = jnp.argsort(jnp.where(flat.kind > 0, flat.point[:, -1], jnp.inf))[:slots]
    return jax.tree.map(lambda column: column[order], flat), order


@quick_jit
def differentiable(scaled: ScaledFamily, events: Events, present: Array) -> Events:
    """The events, with the derivatives that keep them bifurcations."""

    def point(event: Events, present: Array) -> Events:
        used = event.kind > 0
        own = dataclasses.replace(scaled, rate=stop_gradients_unless(used, scaled.rate))

        def conditions(u: Array) -> Array:
            zero = own.test(u, present, event.test)
            return jnp.where(used, jnp.append(own.residual(u, present), zero), u - event.point)

        u = implicit_root(conditions, event.point)
        return event._replace(point=u, wavenumber=own.wavenumber(u, present))

    return jax.vmap(point)(events, present)
