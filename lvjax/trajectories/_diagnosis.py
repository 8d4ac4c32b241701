"""Why a run could not go on, and whether its floats were precise enough."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from .._precision import float_info
from ..models import encodes_signed, rarity_levels
from ..solving import StatusCode, diagnose, is_implicit, log_ceiling, without_stiff_advice
from ._coordinates import Abundances
from ._integrator import Integrator
from ._state import IntegratorState

# To see whether crowding would check a species' growth, its log abundance is raised by this.
_CROWDING = 5.0
# A signed variable that stalls while its stand-in falls below this log abundance is going to −∞.
_SINKING_LOG = -15
# A run chatters if a switch cuts its step to less than this fraction of the length proposed.
_CHATTERING_FRACTION = 1e-6


def cause_of_failure(
    integrator: Integrator, end: IntegratorState, max_steps: int
) -> tuple[Float[Array, ""], Int[Array, ""], Int[Array, ""]]:
    """Return when a run failed, its `StatusCode`, and the index of the species to blame.

    It assumes that the run did fail. The caller puts OK in place of the code if it did not.
    """
    point = end.point
    now = jnp.maximum(end.time, end.since)

    def rate_after(shift: tuple[Array, Array]) -> Array:
        by_time, by_logs = shift
        return integrator.log_rate(now + by_time, point._replace(logs=point.logs + by_logs))

    rate = integrator.log_rate(now, point)
    zero = jnp.zeros(())
    # Look a few roundings ahead, since a rate that turns undefined halts the steps short of that.
    moment = 64 * float_info().eps * (jnp.abs(now) + 1 / jnp.abs(rate).max())
    moment = jnp.nan_to_num(moment, posinf=0)
    # Growth that no more of the same would check is a blow-up, and not stiffness.
    crowding = jnp.where(rate > 0, _CROWDING, 0)
    shifts = jnp.stack([moment, zero]), jnp.stack([moment * rate, crowding])
    ahead, crowded = jax.lax.map(rate_after, shifts)
    rate = jnp.where(jnp.isfinite(rate).all() & ~jnp.isfinite(ahead), ahead, rate)
    out_of_steps = end.steps >= max_steps
    code, culprit = diagnose(point.logs, rate, point.alive, end.time, out_of_steps, crowded >= rate)
    sinking = encodes_signed(integrator.kinetics.model) & (rate < 0) & (point.logs < _SINKING_LOG)
    code = jnp.where(
        sinking[culprit] & (code == StatusCode.STALLED), StatusCode.UNBOUNDED.value, code
    )

    # The advice must suit the way in which the run was made.
    if is_implicit(integrator.solver):
        code = without_stiff_advice(code, StatusCode.STALLED_IMPLICIT)
    elif integrator.tolerance is None:
        # No tolerance has any effect here, and no stiff solver takes noise.
        code = without_stiff_advice(code, StatusCode.STALLED_NOISY)
    if integrator.step is not None:
        too_long = (end.step == 0) & jnp.isfinite(rate).all() & (point.logs.max() <= log_ceiling())
        code = jnp.where(too_long, StatusCode.LONG_STEP.value, code)
    elif integrator.noise is None:
        code = jnp.where(out_of_steps & _chatters(end), StatusCode.SLIDING.value, code)

    # Exponential growth is a straight line in logarithms, so one step may end far past the ceiling.
    overshoot = (point.logs[culprit] - log_ceiling()) / rate[culprit]
    at_ceiling = jnp.maximum(end.time - jnp.where(overshoot > 0, overshoot, 0), end.span.start)
    return jnp.where(point.logs[culprit] > log_ceiling(), at_ceiling, end.time), code, culprit


def _chatters(end: IntegratorState) -> Array:
    """Whether the run meets one switch after another, and gets nowhere."""
    if end.sides is None or end.span is None:
        return jnp.bool_(False)
    return (end.sides.crossed >= 0) & (end.time - end.span.start < _CHATTERING_FRACTION * end.step)


def hidden_inflow(
    integrator: Integrator, time: Float[Array, ""], point: Abundances
) -> Bool[Array, " species"]:
    """Return the absent species that have an inflow, in a model that was taken to have none.

    A rate per head such as s / n hides one: then n f does not shrink as n goes to 0.
    """
    kinetics = integrator.kinetics
    if kinetics.form.open or not kinetics.form.singular:
        return jnp.zeros_like(point.alive)
    n = jnp.exp(point.log_abundance)
    when_rare, when_rarer = (
        trace * kinetics.defining_rate(time, jnp.where(point.alive, n, trace))
        for trace in (rarity_levels().top, rarity_levels().absent)
    )
    return ~point.alive & (when_rare > 0) & (when_rarer > when_rare / 2)


def rounding_error(integrator: Integrator, end: IntegratorState) -> Float[Array, ""]:
    """Bound the relative error that rounding the rates and the time may add up to over a run.

    That is eps × the length of the run × the fastest response of a rate to the log abundances,
    which is taken from a finite difference at the end.
    """
    points = end.point, end.point._replace(logs=end.point.logs + 0.01)
    before, after = (integrator.log_rate(end.time, point) for point in points)
    response = jnp.nan_to_num(100 * jnp.abs(after - before), posinf=0).max()
    return float_info().eps * response * end.time
