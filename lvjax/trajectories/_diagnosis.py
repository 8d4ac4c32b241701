"""Why a run could not go on, and whether its floats were enough."""

import jax
import jax.numpy as jnp
from jax import Array

from .._precision import float_info
from ..models import encodes_signed, rarity_levels
from ..solving import StatusCode, diagnose, is_implicit, log_ceiling, without_stiff_advice
from ._coordinates import Abundances
from ._course import Integrator
from ._state import IntegratorState


def cause_of_failure(
    course: Integrator, end: IntegratorState, max_steps: int
) -> tuple[Array, Array, Array]:
    """The time, the code and the species to blame."""
    point, now = end.point, jnp.maximum(end.time, end.since)

    def rate_at(change: tuple[Array, Array]) -> Array:
        return course.log_rate(now + change[0], point._replace(logs=point.logs + change[1]))

    rate, zero = course.log_rate(now, point), jnp.zeros(())
    # A hair ahead, since a rate that turns undefined halts the steps just short of that.
    hair = 64 * float_info().eps * (jnp.abs(now) + 1 / jnp.abs(rate).max())
    hair = jnp.nan_to_num(hair, posinf=0)
    # Growth that no more of the same would check is a blow-up, and not stiffness.
    more = jnp.where(rate > 0, 5.0, 0)
    ahead, crowded = jax.lax.map(rate_at, (jnp.stack([hair, zero]), jnp.stack([hair * rate, more])))
    rate = jnp.where(jnp.isfinite(rate).all() & ~jnp.isfinite(ahead), ahead, rate)
    out_of_steps = end.steps >= max_steps
    code, culprit = diagnose(point.logs, rate, point.alive, end.time, out_of_steps, crowded >= rate)
    # The stand-in for a signed variable falls as that goes to −∞.
    sinks = (encodes_signed(course.kinetics.model) & (rate < 0) & (point.logs < -15))[culprit]
    code = jnp.where(sinks & (code == StatusCode.STALLED), StatusCode.UNBOUNDED.value, code)
    if is_implicit(course.solver):
        code = without_stiff_advice(code, StatusCode.STALLED_IMPLICIT)
    elif course.tolerance is None:
        # No tolerance has any effect here, and no stiff solver takes noise.
        code = without_stiff_advice(code, StatusCode.STALLED_NOISY)
    if course.step is not None:
        broke = (end.step == 0) & jnp.isfinite(rate).all() & (point.logs.max() <= log_ceiling())
        code = jnp.where(broke, StatusCode.LONG_STEP.value, code)
    elif course.noise is None:
        code = jnp.where(out_of_steps & _chatters(end), StatusCode.SLIDING.value, code)
    # Exponential growth is a straight line here, so one step may end far past the ceiling.
    overshoot = (point.logs[culprit] - log_ceiling()) / rate[culprit]
    time = jnp.maximum(end.time - jnp.where(overshoot > 0, overshoot, 0), end.span.start)
    return jnp.where(point.logs[culprit] > log_ceiling(), time, end.time), code, culprit


def _chatters(end: IntegratorState) -> Array:
    """Whether the run meets one switch after another, and gets nowhere."""
    if end.sides is None or end.span is None:
        return jnp.bool_(False)
    return (end.sides.crossed >= 0) & (end.time - end.span.start < 1e-6 * end.step)


def hidden_inflow(course: Integrator, time: Array, point: Abundances) -> Array:
    """The absent species for which n f does not vanish, in a model that was taken to have none."""
    if course.kinetics.form.open or not course.kinetics.form.singular:
        return jnp.zeros_like(point.alive)
    n = jnp.exp(point.log_abundance)
    first, second = (
        trace * course.kinetics.given(time, jnp.where(point.alive, n, trace))
        for trace in (rarity_levels().top, rarity_levels().absent)
    )
    return ~point.alive & (first > 0) & (second > first / 2)


def rounding_error(course: Integrator, end: IntegratorState) -> Array:
    """A bound on what the rounding of the rates, and of the time, may add up to over a run."""
    points = end.point, end.point._replace(logs=end.point.logs + 0.01)
    before, after = (course.log_rate(end.time, point) for point in points)
    speed = jnp.nan_to_num(100 * jnp.abs(after - before), posinf=0).max()
    return float_info().eps * speed * end.time
