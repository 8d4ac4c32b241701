"""The events that may end a step early: a switch that the abundances set off, or an extinction.

The step is taken whole first. An event is then located on the solver's dense output, and the state
is moved back to it. In each function, `state` is that before the step, and `after` that at its end.
"""

from collections.abc import Callable
from typing import Protocol

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

from .._types import Numbers
from ..hints import any_in_batch
from ..solving import (
    TimeWindow,
    differentiable_event_time,
    first_downcrossing,
    just_before,
    stop_gradients,
    tree_where,
)
from ._coordinates import Abundances, StepCoordinates
from ._extinction import first_extinction
from ._noise import Noise
from ._sensitivity import Sensitivity, cap_invader_tangents
from ._spans import Span, StepEquation
from ._state import IntegratorState, record_losses
from ._switching import SwitchedKinetics


class _IntegratorLike(Protocol):
    """What this module uses of `Integrator`, which calls it, and so cannot be imported here."""

    @property
    def solver(self) -> diffrax.AbstractSolver: ...
    @property
    def tolerance(self) -> Numbers | None: ...
    @property
    def noise(self) -> Noise | None: ...
    @property
    def log_threshold(self) -> Numbers | None: ...
    @property
    def sensitivity(self) -> Sensitivity | None: ...
    @property
    def switching(self) -> SwitchedKinetics | None: ...
    @property
    def has_inflows(self) -> bool: ...
    @property
    def has_discontinuities(self) -> bool: ...
    def model_inputs(self, state: IntegratorState) -> tuple[Array, Array]: ...
    def log_rate(self, time: Array, point: Abundances) -> Array: ...
    def decode(self, coordinates: StepCoordinates, z: Array, like: Abundances) -> Abundances: ...


def apply_events(
    integrator: _IntegratorLike,
    state: IntegratorState,
    after: IntegratorState,
    equation: StepEquation,
    accepted: Bool[Array, ""],
) -> IntegratorState:
    """End a step at its first switch or extinction, and return the state just after that event."""
    has_threshold = integrator.log_threshold is not None
    crossed = jnp.int32(-1)
    if integrator.switching:
        after, crossed = _cut_at_switch(integrator, state, after, equation, accepted)
    before_event = after._replace(since=state.since)
    if integrator.noise is not None and has_threshold:
        state, after = _draw_extinctions(integrator, state, after)
    elif integrator.noise is None and (has_threshold or integrator.has_inflows):
        end = after.time
        after, before_event = _cut_at_extinction(integrator, state, after, accepted)
        crossed = jnp.where(after.time < end, -1, crossed)
    if has_threshold or integrator.has_inflows or integrator.has_discontinuities:
        after = record_losses(state, remove_starved(integrator, after))
    after = update_sides(integrator, before_event, after, crossed, equation.window)
    if integrator.sensitivity is not None and integrator.tolerance is not None:
        assert after.probe is not None
        point = cap_invader_tangents(state.point, after.point, after.probe)
        excited = integrator.sensitivity.excite(after.probe, state.point, point)
        after = after._replace(point=point, probe=jnp.where(after.jumped, excited, after.probe))
    return after


def _cut_at_switch(
    integrator: _IntegratorLike,
    state: IntegratorState,
    after: IntegratorState,
    equation: StepEquation,
    accepted: Array,
) -> tuple[IntegratorState, Array]:
    """Return the state where the step's sides cease to hold, and the switch it reaches, or −1."""
    span, kinetics = after.span, equation.kinetics
    assert isinstance(kinetics, SwitchedKinetics)

    def heights_along(kinetics: SwitchedKinetics, span: Span) -> Callable[[Array], Array]:
        """The event functions as a function of time. A rejected step has no event."""
        interpolant = span.interpolant(integrator.solver)

        def model_inputs(t: Array) -> tuple[Array, Array]:
            return equation.window.clip(t), span.coordinates.model_abundance(interpolant(t))

        heights = kinetics.event_functions(*model_inputs(span.start))
        return lambda t: jnp.where(accepted, heights(*model_inputs(t)), 1)

    event = first_downcrossing(
        heights_along(*stop_gradients((kinetics, span))), *stop_gradients((span.start, span.end))
    )

    def at_event() -> tuple[Array, Array]:
        heights = heights_along(kinetics, span)
        time = differentiable_event_time(
            lambda t: heights(t)[event.which], event.time, event.transversal
        )
        return time, span.interpolant(integrator.solver)(time)

    no_event = span.end, jnp.zeros_like(state.point.logs)
    time, z = jax.lax.cond(any_in_batch(event.found), at_event, lambda: no_event)
    point = integrator.decode(span.coordinates, z, state.point)
    cut = after._replace(time=time, point=point, since=state.since, jumped=jnp.bool_(True))
    # The event functions after those of the switches end a slide, and cross nothing.
    crossed = jnp.where(event.which < len(kinetics.layout.jumps), event.which, -1)
    return tree_where(event.found, cut, after), crossed


def _cut_at_extinction(
    integrator: _IntegratorLike, state: IntegratorState, after: IntegratorState, accepted: Array
) -> tuple[IntegratorState, IntegratorState]:
    """Return the states just after and just before the step's first extinction, if it has one."""
    floor = -jnp.inf if integrator.log_threshold is None else integrator.log_threshold
    watched = state.point.alive & (state.point.logs >= floor)
    time, z, gone = first_extinction(
        after.span,
        integrator.solver,
        after.time,
        watched & accepted,
        floor,
        differentiable=integrator.sensitivity is not None,
    )
    point = integrator.decode(after.span.coordinates, z, state.point)
    before_event = tree_where(gone.any(), after._replace(time=time, point=point), after)
    if point.linear_part is not None:
        point = point._replace(linear_part=jnp.where(gone, 0, point.linear_part))
    cut = after._replace(time=time, point=point.without(gone), since=state.since)
    return tree_where(gone.any(), cut, after), before_event._replace(since=state.since)


def _draw_extinctions(
    integrator: _IntegratorLike, state: IntegratorState, after: IntegratorState
) -> tuple[IntegratorState, IntegratorState]:
    """Return a noisy step's two ends, each without the species that touched their threshold.

    Those get their times of extinction here, so they must not count again as lost at the end.
    """
    assert integrator.noise is not None and integrator.log_threshold is not None
    first = state.point.log_abundance - integrator.log_threshold
    last = after.point.log_abundance - integrator.log_threshold
    times = integrator.noise.first_passage(state.time, after.time, state.steps, first, last)
    gone = state.point.alive & after.point.alive & (first >= 0) & (times < jnp.inf)
    times = jnp.where(gone, times, after.extinction_time)
    jumped = after.jumped | gone.any()
    after = after._replace(point=after.point.without(gone), extinction_time=times, jumped=jumped)
    return state._replace(point=state.point.without(gone)), after


def update_sides(
    integrator: _IntegratorLike,
    before_event: IntegratorState,
    after: IntegratorState,
    crossed: Int[Array, ""],
    window: TimeWindow | None = None,
) -> IntegratorState:
    """Return `after`, on the sides of the model's switches that hold from there on.

    `crossed` is the switch that the step ended on, or −1. `window` is that of the step, or None
    after a stop. A run that slides is put back on its surfaces.
    """
    if not integrator.switching or after.sides is None:
        return after
    old_time, old_n = integrator.model_inputs(before_event)
    kinetics = integrator.switching.on(after.sides)
    old_time = just_before(old_time) if window is None else window.clip(old_time)
    time, n = integrator.model_inputs(after)
    if window is None:  # a disturbance may have put it exactly on a level
        n = kinetics.break_tie(time, n)
    sides = kinetics.sides_after((old_time, old_n), (time, n), crossed)
    logs = after.point.logs + kinetics.on(sides).drift_correction(*integrator.model_inputs(after))
    return after._replace(sides=sides, point=after.point._replace(logs=logs))


def remove_starved(integrator: _IntegratorLike, state: IntegratorState) -> IntegratorState:
    """Return the state without the species whose rate is −∞, such as a predator with no prey."""
    if integrator.has_inflows:
        return state
    rate = integrator.log_rate(jnp.maximum(state.time, state.since), state.point)
    return state._replace(point=state.point.without(rate == -jnp.inf))
