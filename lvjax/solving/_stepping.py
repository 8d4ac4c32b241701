"""The parts of an event loop over diffrax solver steps, for log abundances.

`diffeqsolve` can only end at an event. Simulation and assembly must go on after one, so they
drive the solver themselves, with these parts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits
from .._checks import array_namespace, as_integer, as_scalar, as_vector, check_bounds, is_traced
from .._errors import InputError, short_repr, unknown_name_error, warn
from .._precision import float_info, is_double, single_precision_note
from .._types import Numbers
from ..hints import max_of_nonnegative
from ._status import StatusCode
from ._zeros import bisect


def log_ceiling() -> float:
    """The log abundance that counts as unbounded. Products of two such numbers still fit."""
    return float(np.log(float_info().max)) / 2 - 1


def safe_log(abundance: Numbers) -> Numbers:
    """The logarithm, which is −inf at 0 with no warning and no NaN in a gradient."""
    xp = array_namespace(abundance)
    return xp.where(abundance == 0, -np.inf, xp.log(xp.where(abundance == 0, 1, abundance)))


def stop_gradients(tree: Any) -> Any:
    """`stop_gradient`, for a pytree whose leaves need not all be arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def stop_gradients_unless(differentiable: Array, tree: Any) -> Any:
    """`tree`, passing no gradient unless `differentiable`. Not even a NaN gets through."""

    def guard(leaf: Any) -> Any:
        return (
            jnp.where(differentiable, leaf, stop_gradients(leaf))
            if eqx.is_inexact_array(leaf)
            else leaf
        )

    return jax.tree.map(guard, tree)


def check_tolerance(tolerance: Any) -> Numbers:
    """The tolerance to use: the one asked for, unless the floats cannot meet it."""
    tolerance = check_bounds(as_scalar(tolerance, "tolerance"), "tolerance", above=0, most=0.1)
    best = 20 * float(float_info().eps)
    if not is_traced(tolerance) and tolerance < best:
        warn(
            f"{float_info().dtype} cannot meet a tolerance of {tolerance:g}, so {best:.1e} is used."
            + single_precision_note("seven digits are all there is")
        )
    return array_namespace(tolerance).maximum(tolerance, best)


def tolerance_or_default(tolerance: Any) -> Numbers:
    """`check_tolerance`, where None asks for a tight one that suits the floats."""
    default = 1e-8 if is_double() else 1e-5
    return check_tolerance(default if tolerance is None else tolerance)


def check_max_steps(max_steps: Any) -> int:
    """The limit on steps, cut to what their 32-bit count can reach."""
    return min(as_integer(max_steps, "max_steps", 1), 2**31 - 1)


def check_adjoint(adjoint: Any) -> None:
    """Either is accepted, and both modes work with either."""
    if adjoint not in ("reverse", "forward"):
        raise unknown_name_error("adjoint", adjoint, ("reverse", "forward"))


def snapshot_times(snapshots: Any, time: Numbers) -> Numbers:
    """Times from a count, spread evenly from 0 to the end, or from a list."""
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
    """One step, which may have been too long."""

    end: Array
    log_abundance: Array
    dense: Any
    memory: Any
    accepted: Array
    next_step: Array


class Stepper(eqx.Module):
    """A solver with its equation and its control of the step. With no tolerance, steps are fixed.

    The error of a log abundance is the relative error of the abundance, so one tolerance serves
    species of any size.
    """

    terms: Any
    solver: diffrax.AbstractSolver
    tolerance: Numbers | None

    def remember(self, time: Array, log_abundance: Array, step: Array, args: Any) -> Any:
        """The solver's memory, afresh: at the start, and after any jump."""
        return self.solver.init(self.terms, time, time + step, log_abundance, args)

    def attempt(
        self, time: Array, log_abundance: Array, memory: Any, step: Array, stop: Array, args: Any
    ) -> StepAttempt:
        """Try a step, cut short at `stop`."""
        end = jnp.minimum(time + step, stop)
        reached, error, dense, memory, result = self.solver.step(
            self.terms, time, end, log_abundance, args, memory, False
        )
        solved = jnp.asarray(result == diffrax.RESULTS.successful)
        if self.tolerance is None:
            accepted = solved & jnp.isfinite(reached).all()
            return StepAttempt(end, reached, dense, memory, accepted, jnp.where(accepted, step, 0))

        # A log abundance of −1e6 has no digits left for a tight tolerance.
        assert error is not None
        beyond = jnp.abs(error) - 4 * float_info().eps * jnp.abs(reached)
        order = self.solver.error_order(self.terms)
        excess = max_of_nonnegative(beyond) / self.tolerance
        accepted, proposed = next_step(excess, solved, order, end - time, step, end == stop)
        return StepAttempt(end, reached, dense, memory, accepted, proposed)

    def path(self, start: Array, end: Array, dense: Any) -> Callable[[Array], Array]:
        """Log abundances at any time within a step."""
        return self.solver.interpolation_cls(t0=start, t1=end, **dense).evaluate


def next_step(
    excess: Array,
    solved: Array,
    order: Any,
    taken: Array,
    step: Array,
    cut: Array,
    *,
    batched: bool = False,
) -> tuple[Array, Array]:
    """Whether a step with this error over the tolerance stands, and how long to try next.

    For a loop that is often `batched`, the root is taken in 32 bits, which XLA does by the vector.
    """
    excess = jax.lax.stop_gradient(jnp.where(solved & (excess < 1e30), excess, 1e30))
    base, power = jnp.maximum(excess, 1e-30), -1 / order
    root = jnp.exp(power * jnp.log(base.astype(jnp.float32))) if batched else base**power
    factor = jnp.clip(0.85 * root.astype(excess.dtype), 0.1, 10)
    # The time may have rounded the step up. It must still be able to shrink to nothing.
    proposed, accepted = jax.lax.stop_gradient(jnp.minimum(taken, step)) * factor, excess <= 1
    # A step that was cut short says little about how long the next may be.
    return accepted, jnp.where(accepted & cut, jnp.maximum(proposed, step), proposed)


def first_crossing(
    height: Callable[[Array], Array], start: Array, end: Array, halvings: Array | int
) -> tuple[Array, Array]:
    """When the first species reaches the threshold, and which.

    `height(t)` is each species' log abundance above the threshold. None is negative at `start`,
    and some are at `end`.
    """
    early, late, _ = bisect(lambda t: (height(t) < 0).any(), start, end, halvings)
    before, after = jnp.maximum(height(early), 0), height(late)
    # The margin covers a species found below the threshold by a sum that rounded otherwise.
    falls = after <= jnp.maximum(after.min(), 0)
    drop = jnp.where(falls & (before > after), before - after, 1)
    fraction = jnp.where(falls, jnp.minimum(before / drop, 1), 2)
    first = fraction.min()
    return early + first * (late - early), fraction == first


def diagnose(
    log_abundance: Array,
    rate: Array,
    alive: Array,
    time: Array,
    out_of_steps: Array,
    unchecked: Array | bool = True,
) -> tuple[Array, Array]:
    """Why a run could not go on, and the index of the species to blame.

    `unchecked` is false for a species whose growth would slow if there were more of it.
    """
    size = jnp.where(alive, log_abundance, -jnp.inf)
    undefined = alive & ~jnp.isfinite(rate)
    fastest = jnp.argmax(jnp.where(alive, jnp.abs(rate), -1))
    # A blow-up in finite time never reaches the ceiling: it outruns the digits of the time.
    # Its victims may fall faster than it rises.
    growth = jnp.where(alive & unchecked, rate, 0)
    exploding = growth.max() * time * float_info().eps > 1e-5
    causes = [size.max() > log_ceiling(), undefined.any(), exploding, out_of_steps]
    codes = [StatusCode.UNBOUNDED, StatusCode.UNDEFINED, StatusCode.UNBOUNDED, StatusCode.MAX_STEPS]
    code = jnp.select(causes, [code.value for code in codes], StatusCode.STALLED.value)
    leader = jnp.argmax(jnp.where(growth > growth.max() / 10, size, -jnp.inf))
    culprit = jnp.select(causes[:3], [jnp.argmax(size), jnp.argmax(undefined), leader], fastest)
    return code.astype(jnp.int32), culprit.astype(jnp.int32)
