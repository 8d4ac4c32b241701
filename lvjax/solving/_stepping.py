"""The parts from which an engine builds its own loop over a diffrax solver's steps.

`diffeqsolve` can only end at an event. Simulation and assembly must go on after one, so they call
the solver's `init` and `step` themselves. Here are the checks of a run's controls, the control of
the step size, the location of an extinction, and the diagnosis of a failure.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree, Real

from .. import _limits
from .._checks import array_namespace, as_integer, as_scalar, as_vector, check_bounds, is_traced
from .._errors import InputError, short_repr, unknown_name_error, warn
from .._precision import float_info, is_double, single_precision_note
from .._types import Numbers, Scalar, Vector
from ..hints import max_of_nonnegative
from ._status import StatusCode
from ._zeros import bisect

# The tightest tolerance that a step can meet, in units of machine epsilon.
_TIGHTEST_TOLERANCE = 20
# The step size controller aims this far below the tolerance, so that few steps are rejected.
_SAFETY = 0.85
# The least and the most by which it multiplies a step.
_MIN_FACTOR = 0.1
_MAX_FACTOR = 10
# It clips the ratio of error to tolerance to this range, which 32-bit floats can hold.
_MIN_ERROR_RATIO = 1e-30
_MAX_ERROR_RATIO = 1e30
# A species is blowing up if it grows by more than this fraction within one rounding of the time.
_BLOW_UP_GROWTH = 1e-5


def log_ceiling() -> float:
    """Return the log abundance that counts as unbounded. A product of two such abundances fits."""
    return float(np.log(float_info().max)) / 2 - 1


def safe_log(abundance: Real[Numbers, "..."] | float) -> Float[Numbers, "..."]:
    """Return the logarithm, which is −inf at 0 with no warning and no NaN in a gradient."""
    xp = array_namespace(abundance)
    return xp.where(abundance == 0, -np.inf, xp.log(xp.where(abundance == 0, 1, abundance)))


def stop_gradients(tree: PyTree) -> PyTree:
    """Apply `stop_gradient` to a pytree whose leaves need not all be arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def stop_gradients_unless(differentiable: Bool[Numbers, "..."], tree: PyTree) -> PyTree:
    """Return `tree`, with gradients only where `differentiable`. Not even a NaN gets through."""

    def guard(leaf: PyTree) -> PyTree:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(differentiable, leaf, stop_gradients(leaf))

    return jax.tree.map(guard, tree)


def check_tolerance(tolerance: Scalar) -> Float[Numbers, ""]:
    """Return the user's tolerance; or, with a warning, the tightest that the floats can meet."""
    asked = check_bounds(as_scalar(tolerance, "tolerance"), "tolerance", above=0, most=0.1)
    best = _TIGHTEST_TOLERANCE * float(float_info().eps)
    if not is_traced(asked) and asked < best:
        warn(
            f"{float_info().dtype} cannot meet a tolerance of {asked:g}, so {best:.1e} is used."
            + single_precision_note("seven digits are all there is")
        )
    return array_namespace(asked).maximum(asked, best)


def tolerance_or_default(tolerance: Scalar | None) -> Float[Numbers, ""]:
    """Apply `check_tolerance`. None stands for 1e-8, or for 1e-5 with 32-bit floats."""
    default = 1e-8 if is_double() else 1e-5
    return check_tolerance(default if tolerance is None else tolerance)


def check_max_steps(max_steps: object) -> int:
    """Return the user's limit on steps, cut to what their 32-bit count can reach."""
    return min(as_integer(max_steps, "max_steps", 1), 2**31 - 1)


def check_adjoint(adjoint: object) -> None:
    """Refuse an unknown `adjoint`. The option has no effect: both modes work with either value."""
    if adjoint not in ("reverse", "forward"):
        raise unknown_name_error("adjoint", adjoint, ("reverse", "forward"))


def snapshot_times(
    snapshots: int | Int[Numbers, ""] | Vector, time: Float[Numbers, ""]
) -> Float[Numbers, " snapshots"]:
    """Return the times to record, from a list of them or from a count.

    A count is spread evenly from 0 to `time`. A single snapshot is taken at the end.
    """
    if not isinstance(snapshots, list | tuple | range) and getattr(snapshots, "ndim", 0) == 0:
        count = as_integer(snapshots, "snapshots")
        _limits.check_limit(count, _limits.SNAPSHOTS, "snapshots")
        return time * (np.linspace(0, 1, count) if count != 1 else np.ones(1))
    times = check_bounds(as_vector(snapshots, "snapshots"), "snapshots", least=0)
    _limits.check_limit(len(times), _limits.SNAPSHOTS, "snapshots")
    if not is_traced(times) and (np.diff(times) < 0).any():
        raise InputError(
            f"snapshots must be in order of time, but are {short_repr(times.tolist())}."
        )
    if not is_traced(time):
        check_bounds(times, "The time of a snapshot", most=float(time))
    return times


class StepAttempt(NamedTuple):
    """One step of a `Stepper`, which may have been rejected."""

    end: Float[Array, ""]
    log_abundance: Float[Array, "..."]
    """The solution at `end`."""
    dense: PyTree
    """The solver's dense output, for `Stepper.path`."""
    memory: PyTree
    """The solver's state, for the next step."""
    accepted: Bool[Array, ""]
    next_step: Float[Array, ""]
    """The length of the step to try next."""


class Stepper(eqx.Module):
    """A diffrax solver with its equation and a step size controller.

    It controls the absolute error. For a log abundance that is the relative error of the abundance,
    so one tolerance serves species of any size. With no tolerance, steps are fixed.
    """

    terms: diffrax.AbstractTerm
    solver: diffrax.AbstractSolver
    tolerance: Float[Numbers, ""] | None

    def init(
        self,
        time: Float[Array, ""],
        log_abundance: Float[Array, "..."],
        step: Float[Array, ""],
        args: PyTree,
    ) -> PyTree:
        """Return a fresh state for the solver, as it needs at the start and after any jump."""
        return self.solver.init(self.terms, time, time + step, log_abundance, args)

    def attempt(
        self,
        time: Float[Array, ""],
        log_abundance: Float[Array, "..."],
        memory: PyTree,
        step: Float[Array, ""],
        stop: Float[Array, ""],
        args: PyTree,
    ) -> StepAttempt:
        """Try a step of length `step` from `time`, cut short at `stop`."""
        end = jnp.minimum(time + step, stop)
        reached, error, dense, memory, result = self.solver.step(
            self.terms, time, end, log_abundance, args, memory, False
        )
        solved = jnp.asarray(result == diffrax.RESULTS.successful)
        if self.tolerance is None:
            accepted = solved & jnp.isfinite(reached).all()
            return StepAttempt(end, reached, dense, memory, accepted, jnp.where(accepted, step, 0))

        assert error is not None
        above_rounding = error_above_rounding(error, reached)
        order = self.solver.error_order(self.terms)
        error_ratio = max_of_nonnegative(above_rounding) / self.tolerance
        accepted, proposed = next_step(error_ratio, solved, order, end - time, step, end == stop)
        return StepAttempt(end, reached, dense, memory, accepted, proposed)

    def path(
        self, start: Float[Array, ""], end: Float[Array, ""], dense: PyTree
    ) -> Callable[[Array], Array]:
        """Return the solver's interpolant: the solution as a function of the time within a step."""
        return self.solver.interpolation_cls(t0=start, t1=end, **dense).evaluate


def error_above_rounding(
    error: Float[Array, "..."], value: Float[Array, "..."]
) -> Float[Array, "..."]:
    """Return the size of a step's error, less a few roundings of the value that it reached.

    A log abundance of −1e6 has no digits left for a tight tolerance.
    """
    return jnp.abs(error) - 4 * float_info().eps * jnp.abs(value)


def next_step(
    error_ratio: Float[Array, "*batch"],
    solved: Bool[Numbers, "..."] | bool,
    order: Numbers,
    taken: Float[Numbers, "..."],
    step: Float[Numbers, "..."],
    cut: Bool[Numbers, "..."],
    *,
    batched: bool = False,
) -> tuple[Bool[Array, "*batch"], Float[Array, "*batch"]]:
    """Accept or reject a step, and choose the next, by the elementary (integral) controller.

    Args:
        error_ratio: The step's error over the tolerance. NaN counts as very large.
        solved: Whether the solver itself succeeded, which an implicit one may not.
        order: The power of the step size with which the error grows.
        taken: The length of the step as it was taken.
        step: The length that was asked for.
        cut: Whether a stop or a switch cut the step short.
        batched: Whether the loop often runs under `vmap`. Then the root is taken in 32 bits, for
            which XLA has vector instructions.

    Returns:
        Whether the step is accepted, and the length of the step to try next.
    """
    ratio = jax.lax.stop_gradient(
        jnp.where(solved & (error_ratio < _MAX_ERROR_RATIO), error_ratio, _MAX_ERROR_RATIO)
    )
    base = jnp.maximum(ratio, _MIN_ERROR_RATIO)
    power = -1 / order
    root = jnp.exp(power * jnp.log(base.astype(jnp.float32))) if batched else base**power
    factor = jnp.clip(_SAFETY * root.astype(ratio.dtype), _MIN_FACTOR, _MAX_FACTOR)
    # The time may have rounded the step up. It must still be able to shrink to nothing.
    proposed = jax.lax.stop_gradient(jnp.minimum(taken, step)) * factor
    accepted = ratio <= 1
    # A step that was cut short says little about how long the next may be.
    return accepted, jnp.where(accepted & cut, jnp.maximum(proposed, step), proposed)


def first_crossing(
    height: Callable[[Array], Array],
    start: Float[Array, ""],
    end: Float[Array, ""],
    halvings: Int[Array, ""] | int,
) -> tuple[Float[Array, ""], Bool[Array, " species"]]:
    """Return when the first species falls to a threshold, and a mask of those that do so then.

    `height(t)` is each species' height above the threshold. None is negative at `start`, and some
    are at `end`. The interval is bisected `halvings` times, and the rest is interpolated linearly.
    """
    early, late, _ = bisect(lambda t: (height(t) < 0).any(), start, end, halvings)
    before = jnp.maximum(height(early), 0)
    after = height(late)
    # The margin covers a species found below the threshold by a sum that rounded otherwise.
    falls = after <= jnp.maximum(after.min(), 0)
    drop = jnp.where(falls & (before > after), before - after, 1)
    fraction = jnp.where(falls, jnp.minimum(before / drop, 1), 2)  # 2 is beyond every fraction
    first = fraction.min()
    return early + first * (late - early), fraction == first


def diagnose(
    log_abundance: Float[Array, " species"],
    rate: Float[Array, " species"],
    alive: Bool[Array, " species"],
    time: Float[Array, ""],
    out_of_steps: Bool[Array, ""],
    unchecked: Bool[Array, " species"] | bool = True,
) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """Return the `StatusCode` that says why a run could not go on, and the species to blame.

    `rate` is the growth rate per head. `unchecked` is false for a species whose growth would slow
    if there were more of it, so that it cannot be blowing up.
    """
    size = jnp.where(alive, log_abundance, -jnp.inf)
    undefined = alive & ~jnp.isfinite(rate)
    fastest = jnp.argmax(jnp.where(alive, jnp.abs(rate), -1))
    # A blow-up in finite time never reaches the ceiling: it outruns the digits of the time.
    # Its victims may fall faster than it rises.
    growth = jnp.where(alive & unchecked, rate, 0)
    exploding = growth.max() * time * float_info().eps > _BLOW_UP_GROWTH
    # The first cause that holds is the one reported.
    causes = [size.max() > log_ceiling(), undefined.any(), exploding, out_of_steps]
    codes = [StatusCode.UNBOUNDED, StatusCode.UNDEFINED, StatusCode.UNBOUNDED, StatusCode.MAX_STEPS]
    code = jnp.select(causes, [code.value for code in codes], StatusCode.STALLED.value)
    largest_exploding = jnp.argmax(jnp.where(growth > growth.max() / 10, size, -jnp.inf))
    culprits = [jnp.argmax(size), jnp.argmax(undefined), largest_exploding]
    culprit = jnp.select(causes[:3], culprits, fastest)
    return code.astype(jnp.int32), culprit.astype(jnp.int32)
