"""The verb `limit_cycle`: the periodic orbit that a run comes to.

For an autonomous model this is single shooting. A run gives a point near the orbit, and goes on to
its first return to a Poincaré section through that point. Newton's method then closes that loop.
All of it is compiled, and has second derivatives too. A forced model is left to `periodic`.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree, Real

from ..._checks import array_namespace, as_scalar, check_bounds, is_traced, to_numpy
from ..._errors import InputError, comma_list, warn
from ..._precision import Tolerance, single_precision_note
from ..._types import Initial, Numbers, Scalar
from ...compiling import quick_jit
from ...hints import compile_in_parallel, is_under_transformation, loop_under_vmap
from ...models import Kinetics, Model, check_model, prepare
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
    run_job,
    value_and_jacobian,
)
from ...trajectories import (
    Integrator,
    IntegratorState,
    simulate,
    species_and_initial,
    trajectory_job,
)
from .._rates.closed import own_mode_indices
from .._rates.groups import invasion_along, invasion_at
from .._rates.growth_rate import GrowthRate, is_forced, rate_in_time
from .._rates.scales import scales_of
from .._states.coordinates import coordinates_for
from .._states.settling import RateAsModel
from .correction import SolvedOrbit
from .floquet import floquet
from .flow import Flow
from .guesses import sample_period
from .periodic import forced_rate, full_abundance, measure_periodic_states
from .shooting import MAX_STEPS, invasion_over_period, peak, run_span

# A `Cycle` holds the orbit at this many even steps. Its extremes come from 16 times as many.
_STEPS, _OVERSAMPLING = 1024, 16

# A species has died out if it stays this far below the least abundance that matters: 1.5e-8.
_EXTINCT = Tolerance(0.5)
# The error allowed in one step of the run to the first return: 2.5e-9.
_RETURN_RUN = Tolerance(0.55)
# A run is at rest if its log abundances move by less than this: 3.3e-6.
_RUN_AT_REST = Tolerance(0.35)
# The same for a periodic state, which has been solved for, and so has more digits: 1.5e-8.
_STATE_AT_REST = Tolerance(0.5)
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
# The outcomes of a search, as indices into the messages.
_OK, _FAILED, _AT_REST, _NO_RETURN = range(4)
_MESSAGES = (
    "ok",
    "failed",
    "at-rest: the abundances settle, or are still spiralling in",
    "no-return: the run does not come back to where it was. It may be chaotic, near a "
    "heteroclinic cycle, or not yet settled; for the last, give a longer time",
)


class Cycle(eqx.Module):
    """One period of a periodic orbit, as `limit_cycle` returns it.

    If no orbit was found, `ok` is false, every number is NaN, and `message` says why. Under `vmap`,
    every array gains the batch's axes in front.

    Attributes:
        period: The time after which the orbit repeats.
        minimum: The least abundance of each species, of shape (species,).
        maximum: The greatest abundance of each species, of shape (species,).
        abundance: The orbit at 1025 even times from 0 to `period`, of shape (1025, species).
        multiplier: The size of the largest Floquet multiplier: the factor by which a small
            perturbation grows in each period. The trivial 1 of a shift along the orbit is left
            out. It is above 1 if an absent species can invade. Around a centre it is 1, since
            every start there has an orbit of its own.
        invasion: The mean growth rate of each absent species when rare, of shape (species,); 0 for
            those present. Patches or stages that invade together have their Floquet exponent.
        species: The names of the species.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.HollingTanner(0.8, 0.05, 0.25)
        >>> cycle = lv.limit_cycle(model, [0.5, 0.5], time=300)
        >>> print(cycle.message, cycle.multiplier < 1, cycle.abundance.shape)
        ok True (1025, 2)
        >>> print(cycle.amplitude.round(2))
        [0.21 0.12]
    """

    period: Float[Numbers, "*batch"]
    minimum: Float[Numbers, "*batch species"]
    maximum: Float[Numbers, "*batch species"]
    abundance: Float[Numbers, "*batch times species"]
    multiplier: Float[Numbers, "*batch"]
    invasion: Float[Numbers, "*batch species"]
    _code: Int[Numbers, "*batch"]
    """An index into `_MESSAGES`."""
    _status: Status
    """The status of the run that led to the orbit."""
    species: tuple[str, ...] = eqx.field(static=True)

    @property
    def amplitude(self) -> Float[Numbers, "*batch species"]:
        """Half of each species' swing from its minimum to its maximum, of shape (species,)."""
        return (self.maximum - self.minimum) / 2

    @property
    def invadable(self) -> Bool[Numbers, "*batch"]:
        """Whether some absent species grows when rare."""
        return (self.invasion > 0).any(axis=-1)

    @property
    def ok(self) -> Bool[Numbers, "*batch"]:
        """Whether an orbit was found. It works under `jit`."""
        return self._code == _OK

    @property
    def message(self) -> str | np.ndarray:
        """`"ok"`, or why no orbit was found. A batch has an array of messages.

        The cause begins with `at-rest` or `no-return`, or is the message of a run that failed.
        """
        messages = np.array(_MESSAGES, object)[np.asarray(self._code)]
        return np.where(self._status.ok, np.asarray(messages, object), self._status.message)[()]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.period):
            return f"Cycle(batch of shape {self.period.shape})"
        if not self.ok:
            return f"Cycle(none; {self.message})"
        swings = zip(self.species, self.minimum, self.maximum, strict=True)
        ranges = comma_list(f"{name} from {low:.6g} to {high:.6g}" for name, low, high in swings)
        rates = zip(self.species, self.invasion, strict=True)
        invaders = comma_list(
            f"{name} can invade, at {rate:.6g}" for name, rate in rates if rate > 0
        )
        return f"Cycle(period {self.period:.6g}; {'; '.join(filter(None, [ranges, invaders]))})"


def limit_cycle(model: Model, initial: Initial, *, time: Scalar) -> Cycle:
    """Find the periodic orbit that a run comes to, with its period, extremes and stability.

    The model runs from `initial` for `time`, and then on until it comes back to where it was.
    Newton's method closes that loop, which is single shooting on a Poincaré section. An orbit that
    repels is refused: to follow those too, use `bifurcations` with `cycles=True`.

    For a model with a `period`, the result is the periodic state that the run comes to, from the
    start of a period. It is solved for by Gauss collocation, and may take up to 16 periods to
    repeat.

    It works under `jit`, `vmap`, `grad` and `jacfwd`. Around a centre the derivative is NaN.

    Args:
        model: A `Model` that does not change in time, or that has a `period`.
        initial: The abundances at t = 0, of shape (species,); one number for all; or a dict by
            species name.
        time: How long to run first, for the transient to die away. Without a `period`, the run
            must also come back within this time.

    Returns:
        A `Cycle`. If the run comes to rest, fails or does not come back, there is a warning: its
        numbers are then NaN, and its `message` says why.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.HollingTanner(0.8, 0.05, 0.25)
        >>> cycle = lv.limit_cycle(model, [0.5, 0.5], time=300)
        >>> print(f"{cycle.period:.2f}", cycle.minimum.round(2), cycle.maximum.round(2))
        20.29 [0.14 0.18] [0.56 0.42]
    """
    species, start = species_and_initial(check_model(model), initial)
    model = prepare(model, species)
    length = check_bounds(as_scalar(time, "time"), "time", above=0)
    view = coordinates_for(model, species, start)
    model, start = view.of(model), view.inward(start)
    rate = rate_in_time(model, species)
    if is_forced(model, species):
        result = _forced_cycle(model, species, start, length)
    elif rate.program.degree(0):  # the rate depends on its first argument, the time
        raise InputError(
            "limit_cycle needs a model that does not change in time, or that has a period after "
            "which it repeats. Give it a period, or use simulate."
        )
    else:
        result = to_numpy(limit_cycle_of_rate(rate, np.zeros(()), start, length))
    if not is_traced(result) and not result.ok:
        warn(
            f"No cycle was found, so its figures are NaN. The cause is {result.message}."
            + single_precision_note("a small or weakly attracting cycle can be missed")
        )
    return dataclasses.replace(
        result,
        minimum=view.outward(result.minimum),
        maximum=view.outward(result.maximum),
        abundance=view.outward(result.abundance),
    )


class _ForcedCycleRow(NamedTuple):
    """The numbers of a `Cycle`, for one periodic state."""

    period: Numbers
    minimum: Float[np.ndarray, " species"]
    maximum: Float[np.ndarray, " species"]
    abundance: Float[np.ndarray, "times species"]
    multiplier: Numbers
    invasion: Float[np.ndarray, " species"]
    code: Numbers


def _measure_forced_cycle(flow: Flow, solution: SolvedOrbit) -> _ForcedCycleRow:
    orbit = solution.orbit
    multipliers = floquet(flow, solution, resolve_small=True)
    period = np.exp(orbit.log_period)
    logs = multipliers.inner
    if flow.rate.added_decay is not None:
        logs = logs[own_mode_indices(logs, -period * flow.rate.added_decay)]
    logs = np.append(logs.real, multipliers.invasion[~orbit.present])
    if flow.uses_shooting:
        path = sample_period(flow, orbit)
        extremes = np.array([-peak(-path), peak(path)])
        path = path[:: len(path) // _STEPS]
    else:
        path = orbit.at(np.linspace(0, 1, _STEPS + 1))
        extremes = np.array(orbit.extremes())
    at_rest = np.ptp(extremes, axis=0).max(initial=0) < _STATE_AT_REST()
    minimum, maximum = full_abundance(orbit, extremes)
    return _ForcedCycleRow(
        period=period,
        minimum=minimum,
        maximum=maximum,
        abundance=full_abundance(orbit, path),
        multiplier=np.exp(np.minimum(np.nanmax(logs), log_ceiling())),
        invasion=multipliers.invasion / period,
        code=_AT_REST if at_rest else _OK,
    )


def _forced_cycle(
    model: Model, species: tuple[str, ...], initial: Real[Numbers, " species"], time: Numbers
) -> Cycle:
    """Do the work of `limit_cycle` for a model with a period."""
    rate = forced_rate(model, species, reached=True)
    zero = np.zeros(len(species))
    blank = _ForcedCycleRow(0.0, zero, zero, np.zeros((_STEPS + 1, len(species))), 0.0, zero, _OK)
    result = measure_periodic_states(rate, initial, time, _measure_forced_cycle, blank, 1)
    # There is one row or none, and a sum takes either.
    *figures, code = (field.sum(axis=0) for field in result.rows)
    xp = array_namespace(code, result.count)
    code = xp.where(result.count > 0, code, _NO_RETURN).astype(np.int32)
    status = Status(time, np.int32(0), np.int32(0), species)
    if not is_traced((rate, code)) and code == _NO_RETURN:
        # If the run itself fails, its status is the better explanation.
        run = run_job(trajectory_job(model, initial, time=time), jax.random.key(0))
        status = to_numpy(run.status)
    period, minimum, maximum, abundance, multiplier, invasion = (
        array_namespace(each).where(code == _OK, each, np.nan)[()] for each in figures
    )
    return Cycle(period, minimum, maximum, abundance, multiplier, invasion, code, status, species)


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

    path = run_once_round(rate, x[:-1], period, _OVERSAMPLING * _STEPS)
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
        [_FAILED, _AT_REST, _OK],
        _NO_RETURN,
    )

    largest = jnp.maximum(multiplier, _invader_multipliers(invasion, present, period).max())
    minimum, maximum = abundance(-peak(-path)), abundance(peak(path))
    figures = [period, minimum, maximum, abundance(path[::_OVERSAMPLING]), largest, invasion]
    figures = [jnp.where(code == _OK, each, jnp.nan) for each in figures]
    if differentiate:
        is_centre = (code == _OK) & (jnp.abs(multiplier - 1) < _NEUTRAL_MULTIPLIER())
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
