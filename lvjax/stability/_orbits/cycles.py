"""The periodic orbit that a run comes to: found by single shooting on a Poincaré section."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._checks import array_namespace, as_scalar, check_bounds, is_traced, to_numpy
from ..._errors import InputError, comma_list, warn
from ..._precision import single_precision_note
from ..._types import Numbers
from ...compiling import quick_jit
from ...hints import compile_in_parallel, is_under_transformation, loop_under_vmap
from ...models import Kinetics, Model, check_model, prepare
from ...programs import nan_if, with_derivatives
from ...solving import (
    Status,
    TimeDependence,
    UnrolledTsit5,
    block_eigenvalues,
    digits,
    first_crossing,
    implicit_root,
    log_ceiling,
    newton,
    run_job,
    value_and_jacobian,
)
from ...trajectories import Integrator, simulate, species_and_initial, trajectory_job
from .._rates.closed import own_modes
from .._rates.groups import invasion_along, invasion_at
from .._rates.growth_rate import GrowthRate, is_forced, rate_in_time
from .._rates.scales import scales_of
from .._states.coordinates import coordinates_for
from .._states.settling import RateAsModel
from .correction import Solution
from .floquet import floquet
from .flow import Flow
from .guesses import lap_of
from .periodic import forced_rate, in_full, measured
from .shooting import invasion_in_a_lap, peak, stretch

_POINTS = 1024
_MOST_STEPS = 200_000
_NEUTRAL = (
    "Around a centre every start has an orbit of its own, and limit_cycle cannot tell which to "
    "follow, so its derivative is NaN. Compare the cycles at two values."
)
_MESSAGES = (
    "ok",
    "failed",
    "at-rest: the abundances settle, or are still spiralling in",
    "no-return: the run does not come back to where it was. It may be chaotic, near a "
    "heteroclinic cycle, or not yet settled; for the last, give a longer time",
)


class Cycle(eqx.Module):
    """One period of an orbit. If there is none, every number is NaN and `message` says why."""

    period: Numbers
    minimum: Numbers
    maximum: Numbers
    abundance: Numbers
    """By species, at 1025 even times from 0 to the period."""
    multiplier: Numbers
    """The largest Floquet multiplier: the factor by which a small push grows each period. It is
    above 1 if an absent species can invade. Around a centre it is 1: every start there has an
    orbit of its own."""
    invasion: Numbers
    """The mean growth rate of each absent species, or of its group, when rare; else 0."""
    _code: Numbers
    _status: Status
    species: tuple[str, ...] = eqx.field(static=True)

    @property
    def amplitude(self) -> Numbers:
        """Half of each species' swing, from its minimum to its maximum."""
        return (self.maximum - self.minimum) / 2

    @property
    def invadable(self) -> Numbers:
        """Whether some absent species grows when rare."""
        return (self.invasion > 0).any(axis=-1)

    @property
    def ok(self) -> Numbers:
        """Whether an orbit was found. Works under `jit`."""
        return self._code == 0

    @property
    def message(self) -> Any:
        """`"ok"`, or the cause: `at-rest`, `no-return`, or that of a failed run."""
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


def limit_cycle(model: Model, initial: Any, *, time: Any) -> Cycle:
    """The periodic orbit that the run from `initial` has come near by `time`.

    The run goes on until it comes back to where it was. Newton's method then closes that loop, and
    an orbit that repels is refused. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    For a model with a `period` it is the periodic state, from the start of a period. It may take
    up to 16 periods to repeat.
    """
    species, initial = species_and_initial(check_model(model), initial)
    model = prepare(model, species)
    time = check_bounds(as_scalar(time, "time"), "time", above=0)
    view = coordinates_for(model, species, initial)
    model, initial = view.of(model), view.inward(initial)
    rate = rate_in_time(model, species)
    if is_forced(model, species):
        result = _forced_cycle(model, species, initial, time)
    elif rate.program.degree(0):
        raise InputError(
            "limit_cycle needs a model that does not change in time, or that has a period after "
            "which it repeats. Give it a period, or use simulate."
        )
    else:
        result = to_numpy(cycle_of(rate, np.zeros(()), initial, time))
    if not is_traced(result) and not result.ok:
        warn(
            f"No cycle was found, so its figures are NaN. The cause is {result.message}."
            + single_precision_note("a small or weakly attracting cycle can be missed")
        )
    own = {
        name: view.outward(getattr(result, name)) for name in ("minimum", "maximum", "abundance")
    }
    return dataclasses.replace(result, **own)


class _Lap(NamedTuple):
    """The first fields of a `Cycle`."""

    period: Numbers
    minimum: Numbers
    maximum: Numbers
    abundance: Numbers
    multiplier: Numbers
    invasion: Numbers
    code: Numbers


def _lap(flow: Flow, found: Solution) -> _Lap:
    orbit, multipliers = found.orbit, floquet(flow, found, small_too=True)
    period, ends, logs = np.exp(orbit.log_period), np.array(orbit.extremes()), multipliers.inner
    if flow.rate.fading is not None:
        logs = logs[own_modes(logs, -period * flow.rate.fading)]
    logs = np.append(logs.real, multipliers.invasion[~orbit.present])
    path = orbit.at(np.linspace(0, 1, _POINTS + 1))
    if flow.shoots:
        path = lap_of(flow, orbit)
        ends, path = np.array([-peak(-path), peak(path)]), path[:: len(path) // _POINTS]
    rests = np.ptp(ends, axis=0).max(initial=0) < digits(0.5)
    largest = np.exp(np.minimum(np.nanmax(logs), log_ceiling()))
    (low, high), path = in_full(orbit, ends), in_full(orbit, path)
    return _Lap(period, low, high, path, largest, multipliers.invasion / period, 2 * rests)


def _forced_cycle(model: Model, species: tuple[str, ...], initial: Numbers, time: Numbers) -> Cycle:
    rate, zero = forced_rate(model, species, reached=True), np.zeros(len(species))
    blank = _Lap(0.0, zero, zero, np.zeros((_POINTS + 1, len(species))), 0.0, zero, 0)
    found = measured(rate, initial, time, _lap, blank, 1)
    *figures, code = (field.sum(axis=0) for field in found.rows)
    code = array_namespace(code, found.count).where(found.count > 0, code, 3).astype(np.int32)
    status = Status(time, np.int32(0), np.int32(0), species)
    if not is_traced((rate, code)) and code == 3:
        status = to_numpy(
            run_job(trajectory_job(model, initial, time=time), jax.random.key(0)).status
        )
    figures = [array_namespace(each).where(code == 0, each, np.nan)[()] for each in figures]
    fields: list[Any] = [*figures, code, status, species]
    return Cycle(*fields)


def cycle_of(rate: GrowthRate, p: Numbers, initial: Numbers, time: Numbers) -> Cycle:
    """`limit_cycle`, for a rate at one value of `p`."""
    if is_under_transformation(rate, p, initial, time):
        return _differentiable(rate, p, initial, time)
    return compile_in_parallel(_approached, _closed, rate, p, initial, time)


@quick_jit
def _differentiable(*inputs: Any) -> Cycle:
    def cycle(inputs: Any, varied: Any = None) -> Cycle:
        return _closed(*inputs, _approached(*jax.lax.stop_gradient(inputs)), varied is not None)

    return with_derivatives(cycle, inputs, forward=cycle)


class _Approach(NamedTuple):
    """Where a run has come to, and its next return there."""

    log_final: Array
    status: Status
    present: Array
    heading: Array
    back: "_Return"


@quick_jit
def _approached(rate: GrowthRate, p: Array, initial: Array, time: Array) -> _Approach:
    late = time * np.linspace(0.75, 1, 256)
    early = simulate(RateAsModel(rate, p), initial, time=time, snapshots=late)
    # Those that have stayed far below the abundance at which they are felt have died out.
    present = early.log_abundance.max(axis=0) > jnp.log(digits(0.5) * scales_of(rate, p)[0])
    start = jnp.where(present, early.log_final, 0)
    heading = jnp.where(present, rate(p, jnp.where(present, jnp.exp(start), 0)), 0)
    heading /= jnp.linalg.norm(heading)
    back = _first_return(RateAsModel(rate, p), present, start, heading, time)
    return _Approach(early.log_final, early.status, present, heading, back)


@quick_jit
def _closed(
    rate: GrowthRate, p: Array, initial: Array, time: Array, early: _Approach, varied: bool = False
) -> Cycle:
    fixed, count, (*_, present, heading, back) = jax.lax.stop_gradient(rate), len(initial), early
    start = jnp.where(present, early.log_final, 0)

    def abundance(y: Array) -> Array:
        return jnp.where(present, jnp.exp(y), 0)

    def orbit(rate: GrowthRate, y: Array, period: Array, points: int) -> Array:
        return stretch(rate, p, jnp.where(present, y, -jnp.inf), period, points + 1)

    def gap(x: Array, rate: GrowthRate) -> Array:
        """How far the loop from x[:-1], for exp(x[-1]) guessed periods, is from closing."""
        end = orbit(rate, x[:-1], back.time * jnp.exp(x[-1]), 1)[-1]
        return jnp.append(jnp.where(present, end - x[:-1], x[:-1]), heading @ (x[:-1] - start))

    moving = back.size > digits(0.35)
    loop = newton(
        partial(value_and_jacobian, lambda x: gap(x, fixed)),
        jnp.append(start, 0),
        tolerance=digits(0.58),
        steps=12 * (back.found & moving),
        # Around a centre every loop closes. The least step keeps the one that the run is on.
        solve=lambda matrix, target: loop_under_vmap(jnp.linalg.lstsq, matrix, target, digits(0.4))[
            0
        ],
        error=lambda now: jnp.abs(now.value).max() / back.size,
    )
    x, matrix = loop.x, loop.jacobian
    if varied:
        x = implicit_root(lambda x: gap(x, rate), x)
        matrix += (exact := jax.jacfwd(gap)(x, rate)) - jax.lax.stop_gradient(exact)
    # The return map is the monodromy matrix, less the drift along the orbit.
    monodromy, drift = matrix[:-1, :-1] + jnp.eye(count), matrix[:-1, -1]
    monodromy -= jnp.outer(drift, heading @ monodromy) / (heading @ drift)
    sizes = jnp.abs(block_eigenvalues(monodromy, present))
    sizes, period = (
        jnp.where(jnp.arange(count) < present.sum(), sizes, 0),
        back.time * jnp.exp(x[-1]),
    )
    if rate.fading is not None:
        sizes = sizes[own_modes(sizes, jnp.exp(-period * rate.fading))]
    multiplier = sizes.max()

    path = orbit(rate, x[:-1], period, 16 * _POINTS)
    size = jnp.linalg.norm(path - path[0], axis=1).max()
    invasion = jnp.where(present, 0, invasion_along(rate, p, abundance(path[::8]), period))
    if rate.jumps and count > 2:
        logs = jnp.where(present, x[:-1], -jnp.inf)
        invasion = invasion_in_a_lap(rate, p, logs, period, invasion)
    invaded = (~present & (early.log_final > -jnp.inf) & (invasion > 0)).any()
    closes = (loop.error <= digits(0.4)) & (multiplier < 1 + digits(0.3)) & (size < 2 * back.size)
    invading = (
        ~present
        & (early.log_final > -jnp.inf)
        & (invasion_at(fixed, p, abundance(start)).rates > 0)
    )
    rests = ~moving | (back.found & (size < back.size / 2)) | (~back.found & back.rests)
    rests &= ~invading.any()
    code = jnp.select(
        [~early.status.ok, rests, back.found & moving & closes & ~invaded], [1, 2, 0], 3
    )
    transverse = jnp.where(present | ~jnp.isfinite(invasion), 0, invasion) * period
    transverse = jnp.exp(jnp.minimum(transverse, log_ceiling())) * (
        ~present & (invasion > -jnp.inf)
    )
    largest = jnp.maximum(multiplier, transverse.max())
    figures = period, abundance(-peak(-path)), abundance(peak(path)), abundance(path[::16])
    figures = [jnp.where(code == 0, each, jnp.nan) for each in (*figures, largest, invasion)]
    if varied:
        neutral = nan_if((code == 0) & (jnp.abs(multiplier - 1) < digits(0.3)), _NEUTRAL)
        figures = [each + neutral * rate.total(initial) for each in figures]
    fields: list[Any] = [*figures, code, early.status, rate.species]
    return Cycle(*fields)


class _Return(NamedTuple):
    time: Array
    found: Array
    size: Array
    """The farthest that the run has been from its start, in log abundance."""
    rests: Array


def _first_return(
    model: Model, present: Array, start: Array, heading: Array, limit: Array
) -> _Return:
    """When the run next passes close by `start`, going the same way."""
    kinetics, tolerance = Kinetics.of(model, len(start)), jnp.asarray(digits(0.55))
    clock = TimeDependence(None, None, len(start))
    course = Integrator(kinetics, clock, UnrolledTsit5(), tolerance, interrupted=False)

    def away(point: Any) -> Array:
        return jnp.where(present, point.logs - start, 0)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        old, _, size, _ = carry
        new = course.advance(old, limit, jnp.full((), jnp.inf))[0]
        crosses = (heading @ away(old.point) < 0) & (heading @ away(new.point) >= 0)

        def crossing() -> Array:
            return first_crossing(
                lambda t: -(heading @ away(course.within(new.span, t)))[None], old.time, new.time, 8
            )[0]

        when = jax.lax.cond(crosses, crossing, lambda: new.time)
        size = jnp.maximum(size, jnp.linalg.norm(away(new.point)))
        near = crosses & (jnp.linalg.norm(away(course.within(new.span, when))) < size / 100)
        return new, when, size, near

    zero = jnp.zeros(())
    first = course.start(zero, jnp.where(present, start, -jnp.inf), limit, step=1e-6 * limit)
    last, time, size, found = jax.lax.while_loop(
        lambda carry: (carry[0].time < limit) & ~carry[3] & course.healthy(carry[0], _MOST_STEPS),
        advance,
        (first, zero, zero, jnp.bool_(False)),
    )
    early, late = (jnp.linalg.norm(course.log_rate(time, each.point)) for each in (first, last))
    slowed = (late < early / 50) | (late * limit < jnp.maximum(size, digits(0.35)))
    return _Return(time, found, size, slowed)
