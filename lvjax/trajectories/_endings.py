"""What may end a step early, and what follows it: a switch on an abundance, or a species' loss."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from ..hints import any_in_batch
from ..solving import (
    TimeWindow,
    differentiable_event_time,
    first_downcrossing,
    just_before,
    stop_gradients,
    tree_where,
)
from ._extinction import first_loss
from ._sensitivity import bounded
from ._spans import Conditions, Span
from ._state import IntegratorState
from ._switching import Switched

# `Course` calls these functions, so they cannot import it.
Course = Any


def with_events(
    course: Course,
    state: IntegratorState,
    moved: IntegratorState,
    conditions: Conditions,
    accepted: Array,
) -> IntegratorState:
    """End the step at the first switch, or where a species is lost."""
    crossed = jnp.int32(-1)
    if course.switching:
        moved, crossed = _until_a_switch(course, state, moved, conditions, accepted)
    before = moved._replace(since=state.since)
    if course.noise is not None and course.log_threshold is not None:
        state, moved = _by_chance(course, state, moved)
    elif course.noise is None and (course.log_threshold is not None or course.is_open):
        until, (moved, before) = moved.time, _until_a_loss(course, state, moved, accepted)
        crossed = jnp.where(moved.time < until, -1, crossed)
    if course.log_threshold is not None or course.is_open or course.is_eventful:
        moved = with_losses(state, sustained(course, moved))
    moved = settled(course, before, moved, crossed, conditions.window)
    if course.sensitivity is not None and course.tolerance is not None:
        point = bounded(state.point, moved.point, moved.probe)
        stirred = course.sensitivity.stirred(moved.probe, state.point, point)
        moved = moved._replace(point=point, probe=jnp.where(moved.jumped, stirred, moved.probe))
    return moved


def _until_a_switch(
    course: Course,
    state: IntegratorState,
    moved: IntegratorState,
    conditions: Conditions,
    accepted: Array,
) -> tuple[IntegratorState, Array]:
    """The step as far as its sides hold, and the switch that it then reaches, or −1."""
    span, kinetics = moved.span, cast(Switched, conditions.kinetics)

    def heights(kinetics: Switched, span: Span) -> Callable[[Array], Array]:
        def at(t: Array) -> tuple[Array, Array]:
            return conditions.window.held(t), span.coordinates.abundance(path(t))

        path = span.path(course.solver)
        since_the_start = kinetics.heights(*at(span.start))
        return lambda t: jnp.where(accepted, since_the_start(*at(t)), 1)

    event = first_downcrossing(
        heights(*stop_gradients((kinetics, span))), *stop_gradients((span.start, span.end))
    )

    def cut() -> tuple[Array, Array]:
        varied = heights(kinetics, span)
        time = differentiable_event_time(lambda t: varied(t)[event.which], event.time, event.steep)
        return time, span.path(course.solver)(time)

    rest = span.end, jnp.zeros_like(state.point.logs)
    time, z = jax.lax.cond(any_in_batch(event.found), cut, lambda: rest)
    point = course.point_at(span.coordinates, z, state.point)
    short = moved._replace(time=time, point=point, since=state.since, jumped=jnp.bool_(True))
    crossed = jnp.where(event.which < len(kinetics.layout.jumps), event.which, -1)
    return tree_where(event.found, short, moved), crossed


def _until_a_loss(
    course: Course, state: IntegratorState, moved: IntegratorState, accepted: Array
) -> tuple[IntegratorState, IntegratorState]:
    """The step as far as its first loss: after that, and just before it."""
    floor = -jnp.inf if course.log_threshold is None else course.log_threshold
    watched = state.point.alive & (state.point.logs >= floor)
    given = moved.span, course.solver, moved.time, watched & accepted, floor
    time, z, gone = first_loss(*given, exact=course.sensitivity is not None)
    point = course.point_at(moved.span.coordinates, z, state.point)
    before = tree_where(gone.any(), moved._replace(time=time, point=point), moved)
    if (linear_part := point.linear_part) is not None:
        point = point._replace(linear_part=jnp.where(gone, 0, linear_part))
    cut = moved._replace(time=time, point=point.without(gone), since=state.since)
    return tree_where(gone.any(), cut, moved), before._replace(since=state.since)


def _by_chance(
    course: Course, state: IntegratorState, moved: IntegratorState
) -> tuple[IntegratorState, IntegratorState]:
    """A noisy step's start and end, each without those who touched their threshold within it."""
    heights = [each.point.log_abundance - course.log_threshold for each in (state, moved)]
    times = course.noise.first_passage(state.time, moved.time, state.steps, *heights)
    gone = state.point.alive & moved.point.alive & (heights[0] >= 0) & (times < jnp.inf)
    times, jumped = jnp.where(gone, times, moved.extinction_time), moved.jumped | gone.any()
    moved = moved._replace(point=moved.point.without(gone), extinction_time=times, jumped=jumped)
    return state._replace(point=state.point.without(gone)), moved


def settled(
    course: Course,
    before: IntegratorState,
    after: IntegratorState,
    crossed: Array,
    window: TimeWindow | None = None,
) -> IntegratorState:
    """`after`, on the sides that hold from now on. The last step had that `window`."""
    if not course.switching or after.sides is None:
        return after
    (time, n), kinetics = course.seen(before), course.switching.on(after.sides)
    time = just_before(time) if window is None else window.held(time)
    now, there = course.seen(after)
    if window is None:  # a disturbance may have put it exactly on a level
        there = kinetics.untied(now, there)
    sides = kinetics.settled((time, n), (now, there), crossed)
    logs = after.point.logs + kinetics.on(sides).correction(*course.seen(after))
    return after._replace(sides=sides, point=after.point._replace(logs=logs))


def sustained(course: Course, state: IntegratorState) -> IntegratorState:
    """Without those whose rate is −∞, such as a predator with no prey."""
    if course.is_open:
        return state
    rate = course.log_rate(jnp.maximum(state.time, state.since), state.point)
    return state._replace(point=state.point.without(rate == -jnp.inf))


def with_losses(before: IntegratorState, after: IntegratorState) -> IntegratorState:
    lost = before.point.alive & ~after.point.alive
    times = jnp.where(lost, after.time, after.extinction_time)
    return after._replace(extinction_time=times, jumped=after.jumped | lost.any())
