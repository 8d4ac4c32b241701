"""The cycle of an autonomous model that a run comes to, by single shooting on a Poincaré section.

The run goes through its transient, and on to its first return. Newton's method closes that loop.
All of it is compiled, so it goes under `jit`, `vmap` and `grad`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree, Real

from ..._precision import Tolerance
from ..._types import Numbers
from ...compiling import quick_jit
from ...hints import compile_in_parallel, is_under_transformation, loop_under_vmap
from ...models import Kinetics, Model
from ...programs import nan_if, with_derivatives
from ...solving import (
    Status,
    TimeDependence,
    UnrolledTsit5,
    block_eigenvalues,
    first_crossing,
    implicit_root,
    log_ceiling,
    newton,
    value_and_jacobian,
)
from ...trajectories import (
    Integrator,
    IntegratorState,
    simulate,
)
from .._rates.closed import own_mode_indices
from .._rates.groups import invasion_along, invasion_at
from .._rates.growth_rate import GrowthRate
from .._rates.scales import scales_of
from .._states.settling import RateAsModel
from .cycle_result import AT_REST, CYCLE_STEPS, FAILED, NO_RETURN, OK, Cycle
from .shooting import MAX_STEPS, invasion_over_period, peak, run_span

# The extremes of an orbit come from this many times the steps that a `Cycle` holds.
_OVERSAMPLING = 16

# A species has died out if it stays this far below the least abundance that matters: 1.5e-8.
_EXTINCT = Tolerance(0.5)
# The error allowed in one step of the run to the first return: 2.5e-9.
_RETURN_RUN = Tolerance(0.55)
# A run is at rest if its log abundances move by less than this: 3.3e-6.
_RUN_AT_REST = Tolerance(0.35)
# The gap in a loop, relative to its size, that Newton's method aims at, 8.3e-10; and the gap that
# still counts as closed, 5.5e-7.
_TARGET_GAP, _ACCEPTED_GAP = Tolerance(0.58), Tolerance(0.4)
# Relative singular values of the shooting equations below this count as 0: 5.5e-7.
_RANK_CUTOFF = Tolerance(0.4)
# A multiplier within this of 1 is that of a centre: 2e-5.
_NEUTRAL_MULTIPLIER = Tolerance(0.3)

_NO_DERIVATIVE_AT_A_CENTRE = (
    "Around a centre every start has an orbit of its own, and limit_cycle cannot tell which to "
    "follow, so its derivative is NaN. Compare the cycles at two values."
)


def limit_cycle_of_rate(
    rate: GrowthRate,
    p: Real[Numbers, "..."],
    initial: Real[Numbers, " species"],
    time: Real[Numbers, ""],
) -> Cycle:
    """Do the work of `limit_cycle` for an autonomous rate, at the parameters `p`."""
    if is_under_transformation(rate, p, initial, time):
        return _differentiable_cycle(rate, p, initial, time)
    return compile_in_parallel(_run_to_section, _close_loop, rate, p, initial, time)


@quick_jit
def _differentiable_cycle(*inputs: PyTree) -> Cycle:
    """Find the cycle. Its derivatives come from the closed loop, and not from the run to it."""

    def cycle(inputs: PyTree, varied: object = None) -> Cycle:
        approach = _run_to_section(*jax.lax.stop_gradient(inputs))
        return _close_loop(*inputs, approach, varied is not None)

    return with_derivatives(cycle, inputs, forward=cycle)


class _FirstReturn(NamedTuple):
    """A run from a point of a Poincaré section to its next crossing nearby."""

    time: Array
    returned: Array
    size: Array
    """The farthest that the run has been from its start, in log abundance."""
    slowed: Array
    """Whether the run seems to be coming to rest."""


class _Approach(NamedTuple):
    """Where the transient has ended, the Poincaré section there, and the first return to it."""

    log_final: Array
    status: Status
    present: Array
    normal: Array
    """The unit normal of the section: the direction of the flow, in log abundance."""
    first_return: _FirstReturn


@quick_jit
def _run_to_section(rate: GrowthRate, p: Array, initial: Array, time: Array) -> _Approach:
    """Run through the transient, and then once round the orbit."""
    last_quarter = time * np.linspace(0.75, 1, 256)
    run = simulate(RateAsModel(rate, p), initial, time=time, snapshots=last_quarter)
    present = run.log_abundance.max(axis=0) > jnp.log(_EXTINCT() * scales_of(rate, p)[0])
    start = jnp.where(present, run.log_final, 0)
    normal = jnp.where(present, rate(p, jnp.where(present, jnp.exp(start), 0)), 0)
    normal /= jnp.linalg.norm(normal)
    first_return = _first_return(RateAsModel(rate, p), present, start, normal, time)
    return _Approach(run.log_final, run.status, present, normal, first_return)


@quick_jit
def _close_loop(
    rate: GrowthRate,
    p: Array,
    initial: Array,
    time: Array,
    approach: _Approach,
    differentiate: bool = False,
) -> Cycle:
    """Close the loop of `approach` by Newton's method, and measure and judge the orbit.

    The unknowns x are the log abundances on the section, and then the log of the period over the
    time of the first return.
    """
    fixed_rate = jax.lax.stop_gradient(rate)
    present, normal, first = approach.present, approach.normal, approach.first_return
    start = jnp.where(present, approach.log_final, 0)

    def abundance(y: Array) -> Array:
        return jnp.where(present, jnp.exp(y), 0)

    def run_once_round(rate: GrowthRate, y: Array, period: Array, steps: int) -> Array:
        return run_span(rate, p, jnp.where(present, y, -jnp.inf), period, steps + 1)

    def gap(x: Array, rate: GrowthRate) -> Array:
        """Return the gap in the loop, and then how far its start is off the section."""
        end = run_once_round(rate, x[:-1], first.time * jnp.exp(x[-1]), 1)[-1]
        return jnp.append(jnp.where(present, end - x[:-1], x[:-1]), normal @ (x[:-1] - start))

    def shortest_step(matrix: Array, target: Array) -> Array:
        # Around a centre every loop closes. The least step keeps the one that the run is on.
        return loop_under_vmap(jnp.linalg.lstsq, matrix, target, _RANK_CUTOFF())[0]

    moving = first.size > _RUN_AT_REST()
    root = newton(
        partial(value_and_jacobian, lambda x: gap(x, fixed_rate)),
        jnp.append(start, 0),
        tolerance=_TARGET_GAP(),
        steps=12 * (first.returned & moving),  # none, if there is no loop to close
        solve=shortest_step,
        error=lambda iterate: jnp.abs(iterate.value).max() / first.size,
    )
    x, jacobian = root.x, root.jacobian
    if differentiate:
        x = implicit_root(lambda x: gap(x, rate), x)
        # This adds 0, but with the derivative of the Jacobian.
        exact = jax.jacfwd(gap)(x, rate)
        jacobian += exact - jax.lax.stop_gradient(exact)
    sizes = _return_map_multipliers(jacobian, normal, present)
    period = first.time * jnp.exp(x[-1])
    if rate.added_decay is not None:
        sizes = sizes[own_mode_indices(sizes, jnp.exp(-period * rate.added_decay))]
    multiplier = sizes.max()

    path = run_once_round(rate, x[:-1], period, _OVERSAMPLING * CYCLE_STEPS)
    size = jnp.linalg.norm(path - path[0], axis=1).max()
    invasion = jnp.where(present, 0, invasion_along(rate, p, abundance(path[::8]), period))
    if rate.jumps and len(initial) > 2:
        # A mean over samples is only rough where the invader's rate jumps.
        logs = jnp.where(present, x[:-1], -jnp.inf)
        invasion = invasion_over_period(rate, p, logs, period, invasion)

    def is_rare() -> Array:
        """Return who is left off the orbit, but is still there in the run, and might come back."""
        return ~present & (approach.log_final > -jnp.inf)

    invaded = (is_rare() & (invasion > 0)).any()
    closes = (
        (root.error <= _ACCEPTED_GAP())
        & (multiplier < 1 + _NEUTRAL_MULTIPLIER())
        & (size < 2 * first.size)
    )
    recovering = is_rare() & (invasion_at(fixed_rate, p, abundance(start)).rates > 0)
    # If the loop shrank as it closed, the run is spiralling into an equilibrium.
    at_rest = (
        ~moving | (first.returned & (size < first.size / 2)) | (~first.returned & first.slowed)
    )
    at_rest &= ~recovering.any()
    code = jnp.select(
        [~approach.status.ok, at_rest, first.returned & moving & closes & ~invaded],
        [FAILED, AT_REST, OK],
        NO_RETURN,
    )

    largest = jnp.maximum(multiplier, _invader_multipliers(invasion, present, period).max())
    minimum, maximum = abundance(-peak(-path)), abundance(peak(path))
    figures = [period, minimum, maximum, abundance(path[::_OVERSAMPLING]), largest, invasion]
    figures = [jnp.where(code == OK, each, jnp.nan) for each in figures]
    if differentiate:
        is_centre = (code == OK) & (jnp.abs(multiplier - 1) < _NEUTRAL_MULTIPLIER())
        refusal = nan_if(is_centre, _NO_DERIVATIVE_AT_A_CENTRE)
        figures = [each + refusal * rate.generic_sum(initial) for each in figures]
    fields: list[Any] = [*figures, code, approach.status, rate.species]
    return Cycle(*fields)


def _return_map_multipliers(
    jacobian: Float[Array, "unknowns unknowns"],
    normal: Float[Array, " species"],
    present: Bool[Array, " species"],
) -> Float[Array, " species"]:
    """Return the sizes of the multipliers of those present, padded with zeros.

    They come from the Jacobian of the shooting equations. The derivative of the return map is the
    monodromy matrix, less the drift along the orbit.
    """
    count = len(present)
    monodromy = jacobian[:-1, :-1] + jnp.eye(count)
    drift = jacobian[:-1, -1]
    return_map = monodromy - jnp.outer(drift, normal @ monodromy) / (normal @ drift)
    sizes = jnp.abs(block_eigenvalues(return_map, present))
    return jnp.where(jnp.arange(count) < present.sum(), sizes, 0)


def _invader_multipliers(
    invasion: Float[Array, " species"], present: Bool[Array, " species"], period: Float[Array, ""]
) -> Float[Array, " species"]:
    """Return the factor by which each absent species grows in a period; 0 for those present."""
    logs = jnp.where(present | ~jnp.isfinite(invasion), 0, invasion) * period
    return jnp.exp(jnp.minimum(logs, log_ceiling())) * (~present & (invasion > -jnp.inf))


class _ReturnSearch(NamedTuple):
    """The carry of the loop in `_first_return`."""

    state: IntegratorState
    time: Array
    """When the last step crossed the section, or else when it ended."""
    size: Array
    returned: Array


def _first_return(
    model: Model,
    present: Bool[Array, " species"],
    start: Float[Array, " species"],
    normal: Float[Array, " species"],
    max_time: Float[Array, ""],
) -> _FirstReturn:
    """Run from `start` until the section is crossed close by, and in the same direction."""
    kinetics = Kinetics.of(model, len(start))
    tolerance = jnp.asarray(_RETURN_RUN())
    autonomous = TimeDependence(None, None, len(start))
    integrator = Integrator(kinetics, autonomous, UnrolledTsit5(), tolerance, interrupted=False)

    def offset(point: PyTree) -> Array:
        """Return the log abundances of a point of the run, less those of the start."""
        return jnp.where(present, point.logs - start, 0)

    def advance(search: _ReturnSearch) -> _ReturnSearch:
        old = search.state
        new = integrator.advance(old, max_time, jnp.full((), jnp.inf))[0]
        crosses = (normal @ offset(old.point) < 0) & (normal @ offset(new.point) >= 0)

        def distance_to_section(t: Array) -> Array:
            return -(normal @ offset(integrator.interpolate(new.span, t)))[None]

        def crossing_time() -> Array:
            return first_crossing(distance_to_section, old.time, new.time, 8)[0]

        time = jax.lax.cond(crosses, crossing_time, lambda: new.time)
        size = jnp.maximum(search.size, jnp.linalg.norm(offset(new.point)))
        miss = jnp.linalg.norm(offset(integrator.interpolate(new.span, time)))
        return _ReturnSearch(new, time, size, crosses & (miss < size / 100))

    def goes_on(search: _ReturnSearch) -> Array:
        state = search.state
        return (state.time < max_time) & ~search.returned & integrator.healthy(state, MAX_STEPS)

    zero = jnp.zeros(())
    logs = jnp.where(present, start, -jnp.inf)
    first = integrator.start(zero, logs, max_time, step=1e-6 * max_time)
    last, time, size, returned = jax.lax.while_loop(
        goes_on, advance, _ReturnSearch(first, zero, zero, jnp.bool_(False))
    )
    first_speed = jnp.linalg.norm(integrator.log_rate(time, first.point))
    last_speed = jnp.linalg.norm(integrator.log_rate(time, last.point))
    much_slower = last_speed < first_speed / 50
    too_slow_to_return = last_speed * max_time < jnp.maximum(size, _RUN_AT_REST())
    return _FirstReturn(time, returned, size, much_slower | too_slow_to_return)
