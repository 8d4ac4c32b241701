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
from .._checks import Numbers, namespace, require, scalar, traced, vector, whole
from .._errors import InputError, brief, unknown, warn
from .._precision import if_single, is_double, precision
from ..hints import greatest
from ._status import Code
from ._zeros import bisect


def log_ceiling() -> float:
    """The log abundance that counts as unbounded. Products of two such numbers still fit."""
    return float(np.log(precision().max)) / 2 - 1


def safe_log(abundance: Numbers) -> Numbers:
    """The logarithm, which is −inf at 0 with no warning and no NaN in a gradient."""
    xp = namespace(abundance)
    return xp.where(abundance == 0, -np.inf, xp.log(xp.where(abundance == 0, 1, abundance)))


def held(tree: Any) -> Any:
    """`stop_gradient`, for a pytree whose leaves need not all be arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def guarded(differentiable: Array, tree: Any) -> Any:
    """`tree`, passing no gradient unless `differentiable`. Not even a NaN gets through."""

    def guard(leaf: Any) -> Any:
        return jnp.where(differentiable, leaf, held(leaf)) if eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(guard, tree)


def check_tolerance(tolerance: Any) -> Numbers:
    """The tolerance to use: the one asked for, unless the floats cannot meet it."""
    tolerance = require(scalar(tolerance, "tolerance"), "tolerance", above=0, most=0.1)
    best = 20 * float(precision().eps)
    if not traced(tolerance) and tolerance < best:
        warn(
            f"{precision().dtype} cannot meet a tolerance of {tolerance:g}, so {best:.1e} is used."
            + if_single("seven digits are all there is")
        )
    return namespace(tolerance).maximum(tolerance, best)


def tolerance_or_default(tolerance: Any) -> Numbers:
    """`check_tolerance`, where None asks for a tight one that suits the floats."""
    default = 1e-8 if is_double() else 1e-5
    return check_tolerance(default if tolerance is None else tolerance)


def check_max_steps(max_steps: Any) -> int:
    """The limit on steps, cut to what their 32-bit count can reach."""
    return min(whole(max_steps, "max_steps", 1), 2**31 - 1)


def check_adjoint(adjoint: Any) -> None:
    """Either is accepted, and both modes work with either."""
    if adjoint not in ("reverse", "forward"):
        raise unknown("adjoint", adjoint, ("reverse", "forward"))


def snapshot_times(snapshots: Any, time: Numbers) -> Numbers:
    """Times from a count, spread evenly from 0 to the end, or from a list."""
    if not isinstance(snapshots, list | tuple | range) and getattr(snapshots, "ndim", 0) == 0:
        count = whole(snapshots, "snapshots")
        _limits.at_most(count, _limits.SNAPSHOTS, "snapshots")
        return time * (np.linspace(0, 1, count) if count != 1 else np.ones(1))
    times = require(vector(snapshots, "snapshots"), "snapshots", least=0)
    _limits.at_most(len(times), _limits.SNAPSHOTS, "snapshots")
    if not traced(times) and (np.diff(times) < 0).any():
        raise InputError(f"snapshots must be in order of time, but are {brief(times.tolist())}.")
    if not traced(time):
        require(times, "The time of a snapshot", most=float(time))
    return times


class Attempt(NamedTuple):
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
    ) -> Attempt:
        """Try a step, cut short at `stop`."""
        end = jnp.minimum(time + step, stop)
        reached, error, dense, memory, result = self.solver.step(
            self.terms, time, end, log_abundance, args, memory, False
        )
        solved = jnp.asarray(result == diffrax.RESULTS.successful)
        if self.tolerance is None:
            accepted = solved & jnp.isfinite(reached).all()
            return Attempt(end, reached, dense, memory, accepted, jnp.where(accepted, step, 0))

        # A log abundance of −1e6 has no digits left for a tight tolerance.
        assert error is not None
        beyond = jnp.abs(error) - 4 * precision().eps * jnp.abs(reached)
        order = self.solver.error_order(self.terms)
        excess = greatest(beyond) / self.tolerance
        accepted, proposed = next_step(excess, solved, order, end - time, step, end == stop)
        return Attempt(end, reached, dense, memory, accepted, proposed)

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
    exploding = growth.max() * time * precision().eps > 1e-5
    causes = [size.max() > log_ceiling(), undefined.any(), exploding, out_of_steps]
    codes = [Code.UNBOUNDED, Code.UNDEFINED, Code.UNBOUNDED, Code.MAX_STEPS]
    code = jnp.select(causes, [code.value for code in codes], Code.STALLED.value)
    leader = jnp.argmax(jnp.where(growth > growth.max() / 10, size, -jnp.inf))
    culprit = jnp.select(causes[:3], [jnp.argmax(size), jnp.argmax(undefined), leader], fastest)
    return code.astype(jnp.int32), culprit.astype(jnp.int32)
