"""The verb `lyapunov`: how fast neighbouring runs part, by Benettin's QR method.

A frame of perturbations is carried along the run by the variational equation, and is made
orthonormal again after every step. The exponents are the mean rates at which its vectors stretch.
"""

from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree, Real

from ... import _limits
from ..._checks import array_namespace, as_scalar, check_bounds, is_traced, to_numpy
from ..._errors import comma_list
from ..._types import Initial, Numbers, Scalar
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

# The run is cut into this many equal blocks, whose scatter gives the standard errors.
_BLOCKS = 20


class Lyapunov(eqx.Module):
    """The Lyapunov exponents of one run, as `lyapunov` returns them.

    A largest exponent that is clearly above its error means chaos. On a limit cycle it is 0, and at
    a stable equilibrium it is negative. Under `vmap`, every array gains the batch's axes in front.

    Attributes:
        exponents: The exponents per unit of time, from the largest, of shape (species,). They are
            NaN if the run failed.
        error: The standard error of each, from its scatter over 20 equal parts of the run, of shape
            (species,).
        status: Whether the run reached its end, and if not, when and why it failed.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> result = lv.lyapunov(model, [10, 10], time=1000)
        >>> print(result.exponents.shape, result.dimension, result.status.ok)
        (2,) 0.0 True
    """

    exponents: Float[Numbers, "*batch modes"]
    error: Float[Numbers, "*batch modes"]
    status: Status

    @property
    def dimension(self) -> Float[Numbers, "*batch"]:
        """The Kaplan–Yorke dimension: 0 at rest, 1 on a cycle, and above 2 for chaos.

        It is `k + (λ_1 + … + λ_k) / |λ_(k+1)|`, where k is the most exponents whose sum is not
        negative. An exponent within twice its error of 0 counts as 0.
        """
        xp = array_namespace(self.exponents)
        exponents = xp.where(xp.abs(self.exponents) <= 2 * self.error, 0, self.exponents)
        # An exponent of −∞ would turn the sums into NaN.
        exponents = xp.maximum(exponents, -1e30)
        shifted = xp.roll(exponents, 1, -1) * (np.arange(exponents.shape[-1]) > 0)
        sum_before = xp.cumsum(shifted, -1)
        contracts = exponents < 0
        fractions = xp.clip(sum_before / xp.where(contracts, -exponents, 1), 0, 1)
        fractions = xp.where(contracts, fractions, 1)
        return xp.where(self.status.ok, fractions.sum(axis=-1), np.nan)[()]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.exponents) > 1:
            return f"Lyapunov(exponents of shape {self.exponents.shape}; status: {self.status})"
        pairs = zip(self.exponents, self.error, strict=True)
        shown = comma_list(f"{value:.4g} ± {error:.1g}" for value, error in pairs)
        return f"Lyapunov({shown}; dimension {self.dimension:.4g}; status: {self.status})"


def lyapunov(
    model: Model,
    initial: Initial,
    *,
    time: Scalar,
    transient: Scalar | None = None,
    tolerance: Scalar | None = None,
    max_step: Scalar | None = None,
    max_steps: int = 10_000_000,
) -> Lyapunov:
    """Estimate all Lyapunov exponents of a run: the mean rates at which nearby runs part from it.

    This is Benettin's QR method. A frame of perturbations follows the variational equation
    dv/dt = J v along the run, and is made orthonormal after every step.

    A species that is absent, or dies out, has its mean invasion rate as an exponent. A run that
    slides along a switch has one of −∞. It works under `jit` and `vmap`, but has no derivative.

    Args:
        model: Any `Model`.
        initial: The abundances at t = 0, of shape (species,); one number for all; or a dict by
            species name.
        time: How long to average for.
        transient: How long to run before that. By default, a tenth of `time`.
        tolerance: The error allowed in one step. By default 1e-8, or 1e-5 with 32-bit floats.
        max_step: The longest step. By default there is no limit, unless the model reads `t`, as in
            `simulate`.
        max_steps: The run fails after this many steps. By default ten million.

    Returns:
        A `Lyapunov`, with the `exponents` from the largest, the standard `error` of each, and the
        Kaplan–Yorke `dimension`. If the run fails, they are NaN, and its `status` says why.

    Examples:
        At a stable equilibrium the exponents are the real parts of the Jacobian's eigenvalues. Here
        its trace is −8/7, and its determinant is 6/35.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> exponents = lv.lyapunov(model, [10, 10], time=1000).exponents
        >>> print(f"{exponents.sum():.3f} {exponents.prod():.3f}")
        -1.143 0.171
    """
    species, start = species_and_initial(check_model(model), initial)
    _limits.check_limit(len(species), _limits.LYAPUNOV_SPECIES, "species, for Lyapunov exponents,")
    length = check_bounds(as_scalar(time, "time"), "time", above=0)
    skipped = length / 10 if transient is None else as_scalar(transient, "transient")
    skipped = check_bounds(skipped, "transient", least=0)
    block_ends = skipped + length * np.linspace(0, 1, _BLOCKS + 1)
    tolerance = tolerance_or_default(tolerance)
    model = prepare(model, species)
    view = coordinates_with_free_totals(model, species)
    model, start = view.of(model), view.inward(start)
    result = _exponents(
        model,
        rate_in_time(model, species),
        start,
        block_ends,
        tolerance,
        check_step(max_step, "max_step"),
        check_max_steps(max_steps),
    )
    warn_of_failure(result.status)
    return to_numpy(result)


class _FramedRun(NamedTuple):
    """A run, with the frame of perturbations that it carries."""

    state: IntegratorState
    frame: Float[Array, "species modes"]
    """Orthonormal perturbations of the abundances, in units of each species' scale."""
    log_stretch: Float[Array, " modes"]
    """The log of the factor by which each has grown, since the start of the block."""
    scale: Float[Array, " species"]
    """The most that there has been of each species, or the least that matters to the model."""


@tuned_jit
def _exponents(*inputs: PyTree) -> Lyapunov:
    """Compile `_benettin`, and refuse to differentiate it."""
    refusal = (
        "lyapunov has no derivative: that of a long run grows without bound under chaos. Compare "
        "two values of the parameter; or differentiate equilibria, limit_cycle or invasion_rates."
    )
    return with_derivatives(lambda inputs: _benettin(*inputs), inputs, forward=refusal)


def _benettin(
    model: Model,
    rate: GrowthRate,
    initial: Real[Array, " species"],
    block_ends: Float[Array, " times"],
    tolerance: Float[Array, ""],
    max_step: Float[Array, ""] | None,
    max_steps: int,
) -> Lyapunov:
    """Carry a frame along the run, block by block. The first block is the transient."""
    count = len(initial)
    least_scale = scales_of(rate, block_ends[0])[0]
    kinetics = Kinetics.of(model, count)
    breakpoints = breakpoints_of(model)
    in_time = TimeDependence.of(model, kinetics.defining_rate, count, block_ends[-1], max_step)
    integrator = Integrator(
        kinetics, in_time, UnrolledTsit5(), tolerance, interrupted=len(breakpoints) > 0
    )

    def variational_equation(t: Numbers, frame: Array, step_taken: PyTree) -> Array:
        """Return J v for each v of the frame, within a step that the abundances have taken."""
        span, window, scale, sides = step_taken
        clamped_time = window.clip(t)
        logs = integrator.interpolate(span, t).log_abundance
        n = jnp.exp(jnp.minimum(logs, log_ceiling() + 1))
        if integrator.switching:
            jacobian = jax.jacfwd(integrator.switching.on(sides).change, 1)(clamped_time, n)
        else:
            jacobian = rate.flow_jacobian(clamped_time, n)
        return matmul(jacobian * scale / scale[:, None], frame)

    stepper = Stepper(diffrax.ODETerm(variational_equation), UnrolledTsit5(), tolerance)

    def advance(run: _FramedRun, end: Array) -> _FramedRun:
        """Take a step of the abundances, and the same step of the frame. Either may reject it."""
        old = run.state
        next_break = jnp.where(breakpoints > old.time, breakpoints, jnp.inf).min(initial=jnp.inf)
        new, arrived, moved = integrator.advance(
            old, jnp.minimum(next_break, end), just_before(next_break)
        )
        step_taken = new.span, TimeWindow(old.since, just_before(new.time)), run.scale, old.sides
        memory = stepper.init(old.time, run.frame, old.step, step_taken)
        attempt = stepper.attempt(old.time, run.frame, memory, old.step, new.time, step_taken)
        scale = jnp.maximum(run.scale, jnp.exp(new.point.log_abundance))
        # A stepper calls what it integrates `log_abundance`. Here that is the frame.
        frame = attempt.log_abundance * run.scale[:, None]
        sliding = 0
        if integrator.switching and new.sides is not None:
            saltation = integrator.switching.on(old.sides).saltation(
                new.sides, *integrator.model_inputs(new)
            )
            frame = matmul(saltation, frame)
            sliding = new.sides.sliding.sum()
        frame, triangle = loop_under_vmap(jnp.linalg.qr, frame / scale[:, None])
        if len(breakpoints):
            new = tree_where(arrived, integrator.resume(new, new.point), new)
        growth = jnp.log(jnp.abs(jnp.diag(triangle)))
        # Each surface that the run slides along removes the perturbation across it.
        growth = jnp.where(np.arange(count) < count - sliding, growth, -jnp.inf)
        stepped = _FramedRun(new, frame, run.log_stretch + growth, scale)
        run = tree_where(moved & attempt.accepted, stepped, run)
        state = tree_where(moved, run.state, new)
        step = jnp.where(moved, jnp.minimum(new.step, attempt.next_step), new.step)
        return run._replace(state=state._replace(step=step, steps=new.steps))

    def run_block(run: _FramedRun, end: Array) -> tuple[_FramedRun, Array]:
        run = jax.lax.while_loop(
            lambda run: (run.state.time < end) & integrator.healthy(run.state, max_steps),
            lambda run: advance(run, end),
            run._replace(log_stretch=jnp.zeros(count)),
        )
        return run, run.log_stretch

    # A generic frame does not start inside an invariant subspace, as the axes might.
    frame = jnp.asarray(np.linalg.qr(generic_numbers(count, count) - 0.5)[0])
    start = integrator.start(0 * block_ends[0], safe_log(initial), block_ends[-1])
    first = _FramedRun(start, frame, jnp.zeros(count), jnp.maximum(initial, least_scale))
    run, log_stretches = jax.lax.scan(run_block, first, block_ends)
    last = run.state

    time, code, culprit = cause_of_failure(integrator, last, max_steps)
    # The frame can fail where the abundances do not, if the Jacobian is undefined.
    jacobian = rate.flow_jacobian(last.time, jnp.exp(last.point.log_abundance))
    undefined = ~jnp.isfinite(jacobian).all(axis=1) & (code != StatusCode.UNBOUNDED)
    code, culprit = tree_where(
        undefined.any(), (StatusCode.UNDEFINED.value, undefined.argmax()), (code, culprit)
    )
    finished = last.time >= block_ends[-1]
    status = Status(time, jnp.where(finished, StatusCode.OK.value, code), culprit, rate.species)

    by_block = jnp.where(finished, log_stretches[1:] / (block_ends[1] - block_ends[0]), jnp.nan)
    order = jnp.argsort(-by_block.mean(axis=0))
    error = by_block.std(axis=0, ddof=1) / np.sqrt(_BLOCKS)
    error = jnp.where(by_block.mean(axis=0) == -jnp.inf, 0, error)
    return Lyapunov(by_block.mean(axis=0)[order], error[order], status)
