"""Every branch of equilibria on one subset of the species, and the bifurcations along them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Numbers
from ..solving import digits, tree_where
from ..stability import Scales, is_stable, roots, solve_linear
from ._continuation import Path, corner_near, locate_zero, pseudo_arclength
from ._test_functions import (
    BORDER,
    BORDER_COLLISION,
    BRANCH_POINT,
    FOLD,
    HOPF,
    JUMP,
    PATTERN,
    TRANSCRITICAL,
    ScaledFamily,
    Seeds,
    path_slots,
)
from ._watching import passes

_STARTS = 16
# One subset has a few branches. Dozens are the pieces of one that could not be followed.
_MOST_PATHS = 48
# With inflows a rate per head is undefined where a branch enters, so it is joined this far in.
_INSIDE = 3e-5


class Events(NamedTuple):
    """Slots for bifurcations. An empty one has kind 0."""

    point: Numbers
    kind: Numbers
    test: Numbers
    """Which test is zero there. For a transcritical point, that is the species. Or `BORDER`."""
    rising: Numbers
    changes_outcome: Numbers
    wavenumber: Numbers
    heading: Numbers
    """At a transcritical point, the way into the branch that begins there."""


class Survey(NamedTuple):
    events: Events
    total: Array
    """How many events there are, which may be more than their slots."""
    broken_at: Array
    """Where a branch could not be followed; NaN if all could."""
    points: Array
    """The branches, for a picture: one after another, with a row of NaN after each."""
    stable: Array
    drawn: Array


def no_events(slots: int, scaled: ScaledFamily) -> Events:
    """Empty slots."""
    whole, flags = np.zeros(slots, np.int32), np.zeros(slots, bool)
    points = np.zeros((slots, scaled.count + 1), jnp.result_type(float))
    return Events(points, whole, whole, flags, flags, points[:, 0], points)


def survey(
    scaled: ScaledFamily, seeded: Any, present: Array, entries: Events, steps: int, draw: bool
) -> Survey:
    """Follow the branches that are `seeded` by `points_at`, and those that start at `entries`.

    `entries` are transcritical points of smaller subsets, where one more species comes in.
    """
    along = jnp.eye(scaled.count + 1)[-1]
    seeds, found = seeded
    starts = jnp.concatenate([seeds, entries.point + scaled.rate.open * _INSIDE * entries.heading])
    headings = jnp.concatenate([0 * seeds + along, entries.heading])
    # A seed is followed both ways; an entry, only to where its species is positive.
    pending = jnp.stack(
        [jnp.append(found, entries.kind > 0), jnp.append(found, entries.kind < 0)], 1
    )

    def residual(u: Array) -> Array:
        return scaled.residual(u, present)

    def one_branch(state: tuple[Survey, Array, Array]) -> tuple[Survey, Array, Array]:
        result, pending, paths = state
        number, back = jnp.divmod(jnp.argmax(pending), 2)
        path = pseudo_arclength(
            residual,
            lambda u: scaled.signs(u, present),
            starts[number],
            (1 - 2 * back) * headings[number],
            lambda u: scaled.longest(u, steps),
            path_slots(steps),
            (lambda u: scaled.border(u, present)) if scaled.has_borders else None,
        )
        visited = jax.lax.fori_loop(
            1,
            path.length,
            lambda i, seen: seen | passes(path.points[i - 1], path.points[i], starts),
            jnp.zeros(len(starts), bool),
        )
        visited = visited.at[number].set(path.closed)
        pending = (pending & ~visited[:, None]).at[number, back].set(False)
        if draw:
            result = _with_drawing(result, path._replace(tests=scaled.growth(path.tests)))
        ended = jnp.where(path.length > 0, path.points[path.length - 1, -1], starts[number, -1])
        broken = path.broken | ((path.length == 0) & (number < len(seeds))) | (paths > _MOST_PATHS)
        result = result._replace(broken_at=jnp.where(broken, ended, result.broken_at))
        return _with_events(result, scaled, present, path), pending, paths + 1

    rows, zero = (24 * steps + 3000) * draw, jnp.int32(0)
    empty = Survey(
        jax.tree.map(jnp.asarray, no_events(len(entries.kind), scaled)),
        zero,
        jnp.full((), jnp.nan),
        jnp.full((rows, scaled.count + 1), jnp.nan),
        jnp.zeros(rows, bool),
        zero,
    )
    return jax.lax.while_loop(lambda state: state[1].any(), one_branch, (empty, pending, zero))[0]


def no_points(scaled: ScaledFamily, where: Seeds) -> tuple[Numbers, Numbers]:
    """The slots of `points_at`, all empty."""
    slots = len(where.places) * (1 if scaled.rate.linear else _STARTS)
    return no_events(slots, scaled).point, np.zeros(slots, bool)


def points_at(scaled: ScaledFamily, where: Seeds, present: Array) -> tuple[Array, Array]:
    """Slots for the equilibria at the seeds, and which of them are filled."""
    rate = scaled.rate

    def at(place: Array, scales: Scales) -> tuple[Array, Array]:
        p = scaled.parameters(jnp.append(jnp.zeros(scaled.count), place))
        if rate.linear:
            n, found = (each[None] for each in solve_linear(rate, p, present)[:2])
        else:
            slots = roots(rate, p, present, scales, _STARTS)
            n, found = slots.abundance, slots.found & ~slots.singular
        points = jax.vmap(scaled.point, (0, None))(jnp.where(found[:, None], n, 0), place)
        return points, found

    points, found = jax.lax.map(lambda seed: at(*seed), where)
    return points.reshape(-1, scaled.count + 1), found.ravel()


def _with_drawing(result: Survey, path: Path) -> Survey:
    index = jnp.arange(len(path.points))
    rows = jnp.where(index < path.length, result.drawn + index, len(result.points))
    return result._replace(
        points=result.points.at[rows].set(path.points, mode="drop"),
        stable=result.stable.at[rows].set(is_stable(path.tests), mode="drop"),
        drawn=result.drawn + path.length + 1,
    )


def _with_events(result: Survey, scaled: ScaledFamily, present: Array, path: Path) -> Survey:
    def one_event(state: tuple[Events, Array, Array]) -> tuple[Events, Array, Array]:
        events, count, waiting = state
        index, test = jnp.divmod(jnp.argmax(waiting).astype(jnp.int32), waiting.shape[1])
        waiting = waiting.at[index, test].set(False)
        u, tangent, zero = locate_zero(
            lambda u: scaled.residual(u, present),
            lambda u: scaled.tests(u, present, scaled.spectrum(u, present))[test],
            path,
            index,
            test,
        )
        rising, turns = path.tests[index, test] * tangent[-1] > 0, jnp.bool_(False)
        if scaled.has_borders:
            corner, turns = corner_near(
                lambda u: scaled.residual(u, present), lambda u: scaled.border(u, present), u
            )
            turns &= ~zero | (test >= scaled.growth(path.tests).shape[1])
            u, test, zero = tree_where(turns, (corner, jnp.int32(BORDER), turns), (u, test, zero))
        value = scaled.spectrum(u, present)[test]
        cases = [~zero, turns, test < scaled.count, scaled.is_wave(test), value.imag != 0]
        cases += [jnp.abs(tangent[-1]) < digits(0.3), True]
        kinds = jnp.array(
            [JUMP, BORDER_COLLISION, TRANSCRITICAL, PATTERN, HOPF, FOLD, BRANCH_POINT], jnp.int32
        )
        kind, wavenumber = kinds[jnp.argmax(jnp.array(cases))], scaled.wavenumber(u, present)
        changes, heading = (
            scaled.changes_outcome(u, present, test),
            scaled.heading(u, present, test),
        )
        event = Events(u, kind, test, rising, changes, wavenumber, heading)
        # At an end of the range a pole is no fault: a capacity may start at 0.
        slack = jnp.where(zero, digits(0.6), -digits(0.3))
        wanted = (jnp.abs(u[-1] - 0.5) <= 0.5 + slack) & ~_repeats(events, event).any()
        # Where a branch meets a smaller subset, the point is that subset's to report.
        wanted &= (~present | (u[:-1] > digits(0.55))).all()
        # The longest waves only repeat what uniform pushes do.
        wanted &= ~scaled.is_wave(test) | (zero & ~jnp.isnan(wavenumber))
        if scaled.rate.linear:
            # Its only inner zero eigenvalue is on a line of equilibria, whose ends are reported.
            wanted &= (kind != BRANCH_POINT) & (kind != FOLD)
        slot = jnp.where(wanted, count, len(events.kind))
        events = jax.tree.map(lambda old, new: old.at[slot].set(new, mode="drop"), events, event)
        return events, count + wanted, waiting

    events, count, _ = jax.lax.while_loop(
        lambda state: state[2].any(), one_event, (result.events, result.total, path.since >= 0)
    )
    return result._replace(events=events, total=count)


def _repeats(events: Events, event: Events) -> Array:
    gap = jnp.abs(events.point - event.point)
    same = (events.kind == event.kind) & (
        (events.test == event.test) | (event.kind > TRANSCRITICAL)
    )
    return same & (gap[:, -1] < digits(0.55)) & (gap.max(axis=1) < digits(0.33))
