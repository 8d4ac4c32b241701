"""Lyapunov exponents, by Benettin's QR method: how fast neighbouring runs part."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import _limits
from ..._checks import array_namespace, as_scalar, check_bounds, is_traced, to_numpy
from ..._errors import comma_list
from ..._types import Numbers
from ...compiling import tuned_jit
from ...hints import loop_under_vmap
from ...models import Kinetics, Model, breakpoints_of, check_model, prepare
from ...programs import with_derivatives
from ...solving import (
    Status,
    StatusCode,
    Stepper,
    TimeDependence,
    TimeWindow,
    UnrolledTsit5,
    check_max_steps,
    check_step,
    generic_numbers,
    just_before,
    log_ceiling,
    matmul,
    safe_log,
    tolerance_or_default,
    tree_where,
    warn_of_failure,
)
from ...trajectories import Integrator, IntegratorState, cause_of_failure, species_and_initial
from .._rates.growth_rate import GrowthRate, rate_in_time
from .._rates.scales import scales_of
from .._states.coordinates import coordinates_with_free_totals

_BLOCKS = 20


class Lyapunov(eqx.Module):
    """The exponents of one run, per unit of time, from the largest. NaN if the run failed."""

    exponents: Numbers
    error: Numbers
    """The standard error of each, from its scatter over 20 equal parts of the run."""
    status: Status

    @property
    def dimension(self) -> Numbers:
        """The Kaplan–Yorke dimension: 0 at rest, 1 on a cycle, and above 2 for chaos.

        An exponent within twice its error of 0 counts as 0.
        """
        xp = array_namespace(self.exponents)
        exponents = xp.where(xp.abs(self.exponents) <= 2 * self.error, 0, self.exponents)
        exponents = xp.maximum(exponents, -1e30)
        before = xp.cumsum(xp.roll(exponents, 1, -1) * (np.arange(exponents.shape[-1]) > 0), -1)
        falls = exponents < 0
        share = xp.where(falls, xp.clip(before / xp.where(falls, -exponents, 1), 0, 1), 1)
        return xp.where(self.status.ok, share.sum(axis=-1), np.nan)[()]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.exponents) > 1:
            return f"Lyapunov(exponents of shape {self.exponents.shape}; status: {self.status})"
        pairs = zip(self.exponents, self.error, strict=True)
        shown = comma_list(f"{value:.4g} ± {error:.1g}" for value, error in pairs)
        return f"Lyapunov({shown}; dimension {self.dimension:.4g}; status: {self.status})"


def lyapunov(
    model: Model,
    initial: Any,
    *,
    time: Any,
    transient: Any = None,
    tolerance: Any = None,
    max_step: Any = None,
    max_steps: int = 10_000_000,
) -> Lyapunov:
    """All Lyapunov exponents of the run from `initial`. Works under `jit` and `vmap`.

    A species that is absent, or dies out, has its mean invasion rate as an exponent. A run that
    slides along a switch has one of −∞.

    Args:
        model: Any `Model`.
        initial: Abundances: a list, one number for all, or a dict by species name.
        time: How long to average for.
        transient: How long to run before that. By default, a tenth of `time`.
        tolerance: The error allowed in one step. By default 1e-8, or 1e-5 with 32-bit floats.
        max_step: The longest step, as in `simulate`.
        max_steps: The run fails after this many steps.
    """
    species, initial = species_and_initial(check_model(model), initial)
    _limits.check_limit(len(species), _limits.LYAPUNOV_SPECIES, "species, for Lyapunov exponents,")
    time = check_bounds(as_scalar(time, "time"), "time", above=0)
    transient = time / 10 if transient is None else as_scalar(transient, "transient")
    ends = check_bounds(transient, "transient", least=0) + time * np.linspace(0, 1, _BLOCKS + 1)
    tolerance = tolerance_or_default(tolerance)
    model = prepare(model, species)
    view = coordinates_with_free_totals(model, species)
    model, initial = view.of(model), view.inward(initial)
    inputs = model, rate_in_time(model, species), initial, ends, tolerance
    result = _exponents(*inputs, check_step(max_step, "max_step"), check_max_steps(max_steps))
    warn_of_failure(result.status)
    return to_numpy(result)


class _Run(NamedTuple):
    state: IntegratorState
    frame: Array
    """Orthonormal displacements, in units of each species' scale."""
    stretch: Array
    scale: Array
    """The most that there has been of each, or the least that means anything to the model."""


@tuned_jit
def _exponents(*inputs: Any) -> Lyapunov:
    refusal = (
        "lyapunov has no derivative: that of a long run grows without bound under chaos. Compare "
        "two values of the parameter; or differentiate equilibria, limit_cycle or invasion_rates."
    )
    return with_derivatives(lambda inputs: _benettin(*inputs), inputs, forward=refusal)


def _benettin(
    model: Model,
    rate: GrowthRate,
    initial: Array,
    ends: Array,
    tolerance: Array,
    max_step: Array | None,
    max_steps: int,
) -> Lyapunov:
    count, least = len(initial), scales_of(rate, ends[0])[0]
    kinetics, breaks = Kinetics.of(model, count), breakpoints_of(model)
    clock = TimeDependence.of(model, kinetics.given, count, ends[-1], max_step)
    course = Integrator(kinetics, clock, UnrolledTsit5(), tolerance, interrupted=len(breaks) > 0)

    def variation(t: Any, frame: Array, along: tuple[Any, ...]) -> Array:
        span, window, scale, sides = along
        t, logs = window.held(t), course.within(span, t).log_abundance
        n = jnp.exp(jnp.minimum(logs, log_ceiling() + 1))
        if course.switching:
            jacobian = jax.jacfwd(course.switching.on(sides).change, 1)(t, n)
        else:
            jacobian = rate.flow_jacobian(t, n)
        return matmul(jacobian * scale / scale[:, None], frame)

    stepper = Stepper(diffrax.ODETerm(variation), UnrolledTsit5(), tolerance)

    def advance(run: _Run, end: Array) -> _Run:
        """A step of the abundances, and the same step of the frame. Either may reject it."""
        old = run.state
        due = jnp.where(breaks > old.time, breaks, jnp.inf).min(initial=jnp.inf)
        new, arrived, moves = course.advance(old, jnp.minimum(due, end), just_before(due))
        along = new.span, TimeWindow(old.since, just_before(new.time)), run.scale, old.sides
        memory = stepper.remember(old.time, run.frame, old.step, along)
        tried = stepper.attempt(old.time, run.frame, memory, old.step, new.time, along)
        scale = jnp.maximum(run.scale, jnp.exp(new.point.log_abundance))
        frame, flat = tried.log_abundance * run.scale[:, None], 0
        if course.switching and new.sides is not None:
            jump = course.switching.on(old.sides).saltation(new.sides, *course.seen(new))
            frame, flat = matmul(jump, frame), new.sides.sliding.sum()
        frame, triangle = loop_under_vmap(jnp.linalg.qr, frame / scale[:, None])
        if len(breaks):
            new = tree_where(arrived, course.resume(new, new.point), new)
        # A surface that the run slides along swallows any push across it.
        growth = jnp.log(jnp.abs(jnp.diag(triangle)))
        stretch = run.stretch + jnp.where(np.arange(count) < count - flat, growth, -jnp.inf)
        run = tree_where(moves & tried.accepted, _Run(new, frame, stretch, scale), run)
        state = tree_where(moves, run.state, new)
        step = jnp.where(moves, jnp.minimum(new.step, tried.next_step), new.step)
        return run._replace(state=state._replace(step=step, steps=new.steps))

    def block(run: _Run, end: Array) -> tuple[_Run, Array]:
        run = jax.lax.while_loop(
            lambda run: (run.state.time < end) & course.healthy(run.state, max_steps),
            lambda run: advance(run, end),
            run._replace(stretch=jnp.zeros(count)),
        )
        return run, run.stretch

    frame = jnp.asarray(np.linalg.qr(generic_numbers(count, count) - 0.5)[0])
    start = course.start(0 * ends[0], safe_log(initial), ends[-1])
    (last, *_), stretches = jax.lax.scan(
        block, _Run(start, frame, jnp.zeros(count), jnp.maximum(initial, least)), ends
    )

    time, code, culprit = cause_of_failure(course, last, max_steps)
    slopes = rate.flow_jacobian(last.time, jnp.exp(last.point.log_abundance))
    undefined = ~jnp.isfinite(slopes).all(axis=1) & (code != StatusCode.UNBOUNDED)
    code, culprit = tree_where(
        undefined.any(), (StatusCode.UNDEFINED.value, undefined.argmax()), (code, culprit)
    )
    finished = last.time >= ends[-1]
    status = Status(time, jnp.where(finished, StatusCode.OK.value, code), culprit, rate.species)
    blocks = jnp.where(finished, stretches[1:] / (ends[1] - ends[0]), jnp.nan)
    order = jnp.argsort(-blocks.mean(axis=0))
    error = blocks.std(axis=0, ddof=1) / np.sqrt(_BLOCKS)
    error = jnp.where(blocks.mean(axis=0) == -jnp.inf, 0, error)
    return Lyapunov(blocks.mean(axis=0)[order], error[order], status)
