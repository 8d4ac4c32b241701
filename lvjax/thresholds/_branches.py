"""Every branch of equilibria on one subset of the species, and the bifurcations along them.

A branch starts at an equilibrium that is found at one of the seeds, or at a transcritical point of
a smaller subset. Starts that a branch passes through are struck off, so each is followed once. All
of this is compiled, so results are held in slots of a fixed number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from .._precision import Tolerance
from .._types import Numbers
from ..solving import tree_where
from ..stability import Scales, is_stable, roots_on_subset, solve_linear
from ._continuation import POINT_ERROR, Path, corner_near, locate_zero, pseudo_arclength
from ._test_functions import (
    BORDER,
    BORDER_COLLISION,
    BRANCH_POINT,
    FOLD,
    HOPF,
    JUMP,
    NO_BIFURCATION,
    PATTERN,
    TRANSCRITICAL,
    ScaledFamily,
    Seeds,
    Subset,
    path_slots,
)
from ._watching import passes_through

# At each seed, a nonlinear model has this many slots for its equilibria.
_ROOT_SLOTS = 16
# One subset has a few branches. Dozens are the pieces of one that could not be followed.
_MAX_PATHS = 48
# With inflows a rate per head is undefined where a branch enters, so it is joined this far in.
_ENTRY_OFFSET = 3e-5

# A real eigenvalue of 0 is a fold if the tangent's part along the parameter is below this: 2e-5.
_FOLD_SLOPE = Tolerance(0.3)
# How far outside the range a bifurcation may lie and still count: 4.1e-10.
_ZERO_PAST_THE_END = Tolerance(0.6)
# How far inside the range a jump must lie to count: 2e-5.
_JUMP_FROM_THE_END = Tolerance(0.3)
# Two events at one position are the same if no entry of u differs by this much: 6.8e-6.
_SAME_STATE = Tolerance(0.33)


class BranchEvents(NamedTuple):
    """One bifurcation of equilibria, or slots for several. An empty slot has `NO_BIFURCATION`."""

    point: Float[Numbers, "*batch unknowns"]
    kind: Int[Numbers, "*batch"]
    test: Int[Numbers, "*batch"]
    """Which test is 0 there, or `BORDER`. At a transcritical point, that is the invader's index."""
    rising: Bool[Numbers, "*batch"]
    """Whether that test rises with the parameter."""
    changes_outcome: Bool[Numbers, "*batch"]
    wavenumber: Float[Numbers, "*batch"]
    direction: Float[Numbers, "*batch unknowns"]
    """At a transcritical point, the direction of the branch that begins there."""


class SubsetSurvey(NamedTuple):
    """What has been found on one subset of the species."""

    events: BranchEvents
    event_count: Int[Numbers, ""]
    """How many events there are, which may be more than their slots."""
    broken_at: Float[Numbers, ""]
    """The position at which a branch could not be followed; NaN if all could."""
    points: Float[Numbers, "slots unknowns"]
    """The branches, for a picture: one after another, with a row of NaN after each."""
    stable: Bool[Numbers, " slots"]
    point_count: Int[Numbers, ""]
    """How many rows of `points` and `stable` are used."""


class SeedEquilibria(NamedTuple):
    """Slots for the equilibria of one subset at all the seeds."""

    points: Float[Numbers, "slots unknowns"]
    filled: Bool[Numbers, " slots"]


def no_events(slots: int, scaled: ScaledFamily) -> BranchEvents:
    """Return so many empty slots for events."""
    integers, flags = np.zeros(slots, np.int32), np.zeros(slots, bool)
    points = np.zeros((slots, scaled.count + 1), jnp.result_type(float))
    return BranchEvents(points, integers, integers, flags, flags, points[:, 0], points)


def survey_subset(
    scaled: ScaledFamily,
    seeded: SeedEquilibria,
    present: Subset,
    entries: BranchEvents,
    steps: int,
    draw: bool,
) -> SubsetSurvey:
    """Follow every branch of one subset, and locate its bifurcations.

    Args:
        scaled: The family, with one free parameter.
        seeded: The result of `seed_equilibria`.
        present: The subset.
        entries: The transcritical points of smaller subsets at which this one begins. The result
            has as many slots for events as these have.
        steps: The fewest steps in which the range may be crossed.
        draw: Whether to keep the points of the branches.
    """
    along_parameter = jnp.eye(scaled.count + 1)[-1]
    seeds, filled = seeded
    offset = _ENTRY_OFFSET if scaled.rate.open else 0.0
    starts = jnp.concatenate([seeds, entries.point + offset * entries.direction])
    directions = jnp.concatenate([0 * seeds + along_parameter, entries.direction])
    # A seed is followed both ways. An entry is followed only forward, to where its species is
    # positive: no kind is negative.
    forward = jnp.append(filled, entries.kind > NO_BIFURCATION)
    backward = jnp.append(filled, entries.kind < NO_BIFURCATION)
    pending = jnp.stack([forward, backward], 1)

    def follow_next(state: tuple[SubsetSurvey, Array, Array]) -> tuple[SubsetSurvey, Array, Array]:
        result, pending, paths = state
        index, is_backward = jnp.divmod(jnp.argmax(pending), 2)
        path = pseudo_arclength(
            lambda u: scaled.residual(u, present),
            lambda u: scaled.monitors(u, present),
            starts[index],
            (1 - 2 * is_backward) * directions[index],
            lambda u: scaled.max_step(u, steps),
            path_slots(steps),
            (lambda u: scaled.border(u, present)) if scaled.has_borders else None,
        )
        visited = jax.lax.fori_loop(
            1,
            path.length,
            lambda i, seen: seen | passes_through(path.points[i - 1], path.points[i], starts),
            jnp.zeros(len(starts), bool),
        )
        # Its own start is still to be followed the other way, unless the curve is closed.
        visited = visited.at[index].set(path.closed)
        pending = (pending & ~visited[:, None]).at[index, is_backward].set(False)
        if draw:
            result = _add_points(result, path._replace(tests=scaled.growth_rates(path.tests)))
        ended_at = jnp.where(path.length > 0, path.points[path.length - 1, -1], starts[index, -1])
        broken = path.broken | ((path.length == 0) & (index < len(seeds))) | (paths > _MAX_PATHS)
        result = result._replace(broken_at=jnp.where(broken, ended_at, result.broken_at))
        return _add_events(result, scaled, present, path), pending, paths + 1

    rows = 3 * path_slots(steps) if draw else 0
    zero = jnp.int32(0)
    empty = SubsetSurvey(
        events=jax.tree.map(jnp.asarray, no_events(len(entries.kind), scaled)),
        event_count=zero,
        broken_at=jnp.full((), jnp.nan),
        points=jnp.full((rows, scaled.count + 1), jnp.nan),
        stable=jnp.zeros(rows, bool),
        point_count=zero,
    )
    return jax.lax.while_loop(lambda state: state[1].any(), follow_next, (empty, pending, zero))[0]


def no_seed_equilibria(scaled: ScaledFamily, seeds: Seeds) -> SeedEquilibria:
    """Return the slots of `seed_equilibria`, all empty."""
    slots = len(seeds.positions) * (1 if scaled.rate.linear else _ROOT_SLOTS)
    return SeedEquilibria(no_events(slots, scaled).point, np.zeros(slots, bool))


def seed_equilibria(scaled: ScaledFamily, seeds: Seeds, present: Subset) -> SeedEquilibria:
    """Find the equilibria of one subset at each seed."""
    rate = scaled.rate

    def at(position: Array, scales: Scales) -> tuple[Array, Array]:
        p = scaled.parameters(jnp.append(jnp.zeros(scaled.count), position))
        if rate.linear:
            n, filled = (each[None] for each in solve_linear(rate, p, present)[:2])
        else:
            slots = roots_on_subset(rate, p, present, scales, _ROOT_SLOTS)
            n, filled = slots.abundance, slots.found & ~slots.singular
        points = jax.vmap(scaled.point, (0, None))(jnp.where(filled[:, None], n, 0), position)
        return points, filled

    points, filled = jax.lax.map(lambda seed: at(*seed), seeds)
    return SeedEquilibria(points.reshape(-1, scaled.count + 1), filled.ravel())


def _add_points(result: SubsetSurvey, path: Path) -> SubsetSurvey:
    """Append the points of a path to those that are kept for a picture."""
    index = jnp.arange(len(path.points))
    # Unused slots are sent past the end, where they are dropped.
    rows = jnp.where(index < path.length, result.point_count + index, len(result.points))
    return result._replace(
        points=result.points.at[rows].set(path.points, mode="drop"),
        stable=result.stable.at[rows].set(is_stable(path.tests), mode="drop"),
        point_count=result.point_count + path.length + 1,
    )


def _add_events(
    result: SubsetSurvey, scaled: ScaledFamily, present: Subset, path: Path
) -> SubsetSurvey:
    """Locate each change of sign along a path, and append those that are new bifurcations."""

    def add_next(state: tuple[BranchEvents, Array, Array]) -> tuple[BranchEvents, Array, Array]:
        events, count, waiting = state
        index, test = jnp.divmod(jnp.argmax(waiting).astype(jnp.int32), waiting.shape[1])
        waiting = waiting.at[index, test].set(False)
        event, is_zero = _locate_event(scaled, present, path, index, test)
        wanted = _is_wanted(scaled, present, event, is_zero, events)
        slot = jnp.where(wanted, count, len(events.kind))
        events = jax.tree.map(lambda old, new: old.at[slot].set(new, mode="drop"), events, event)
        return events, count + wanted, waiting

    events, count, _ = jax.lax.while_loop(
        lambda state: state[2].any(),
        add_next,
        (result.events, result.event_count, path.bracket_start >= 0),
    )
    return result._replace(events=events, event_count=count)


def _locate_event(
    scaled: ScaledFamily, present: Subset, path: Path, index: Int[Array, ""], test: Int[Array, ""]
) -> tuple[BranchEvents, Bool[Array, ""]]:
    """Locate and classify one change of sign. It returns the event, and whether it is no jump."""

    def residual(u: Array) -> Array:
        return scaled.residual(u, present)

    def test_value(u: Array) -> Array:
        return scaled.tests(u, present, scaled.spectrum(u, present))[test]

    u, tangent, is_zero = locate_zero(residual, test_value, path, index, test)
    rising = path.tests[index, test] * tangent[-1] > 0
    at_border = jnp.bool_(False)
    if scaled.has_borders:
        # At a border an eigenvalue jumps across 0, or the sign for a switch changes.
        corner, at_border = corner_near(residual, lambda u: scaled.border(u, present), u)
        at_border &= ~is_zero | (test >= scaled.growth_rates(path.tests).shape[1])
        u, test, is_zero = tree_where(
            at_border, (corner, jnp.int32(BORDER), at_border), (u, test, is_zero)
        )
    eigenvalue = scaled.spectrum(u, present)[test]
    # The first case that holds gives the kind.
    cases = {
        JUMP: ~is_zero,
        BORDER_COLLISION: at_border,
        TRANSCRITICAL: test < scaled.count,
        PATTERN: scaled.is_wave(test),
        HOPF: eigenvalue.imag != 0,
        FOLD: jnp.abs(tangent[-1]) < _FOLD_SLOPE(),
        BRANCH_POINT: True,
    }
    kind = jnp.array(list(cases), jnp.int32)[jnp.argmax(jnp.array(list(cases.values())))]
    wavenumber = scaled.wavenumber(u, present)
    changes_outcome = scaled.changes_outcome(u, present, test)
    direction = scaled.invasion_direction(u, present, test)
    return BranchEvents(u, kind, test, rising, changes_outcome, wavenumber, direction), is_zero


def _is_wanted(
    scaled: ScaledFamily,
    present: Subset,
    event: BranchEvents,
    is_zero: Bool[Array, ""],
    known: BranchEvents,
) -> Bool[Array, ""]:
    """Whether an event lies in the range, is new, and is this subset's to report."""
    u = event.point
    # At an end of the range a pole is no fault: a capacity may start at 0.
    slack = jnp.where(is_zero, _ZERO_PAST_THE_END(), -_JUMP_FROM_THE_END())
    wanted = (jnp.abs(u[-1] - 0.5) <= 0.5 + slack) & ~_same_events(known, event).any()
    # Where a branch meets a smaller subset, the point is that subset's to report.
    wanted &= (~present | (u[:-1] > POINT_ERROR())).all()
    # The longest waves only repeat what uniform perturbations do.
    wanted &= ~scaled.is_wave(event.test) | (is_zero & ~jnp.isnan(event.wavenumber))
    if scaled.rate.linear:
        # Its only inner zero eigenvalue is on a line of equilibria, whose ends are reported.
        wanted &= (event.kind != BRANCH_POINT) & (event.kind != FOLD)
    return wanted


def _same_events(known: BranchEvents, event: BranchEvents) -> Bool[Array, " slots"]:
    """Return which of the known events are this one. Two invaders at one point are two events."""
    gap = jnp.abs(known.point - event.point)
    alike = (known.kind == event.kind) & ((known.test == event.test) | (event.kind > TRANSCRITICAL))
    return alike & (gap[:, -1] < POINT_ERROR()) & (gap.max(axis=1) < _SAME_STATE())
