"""The equilibrium that a run comes to: simulation in ever longer legs, ended by Newton's method."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from ..._checks import is_traced
from ..._precision import Tolerance
from ..._types import Numbers
from ...compiling import quick_jit
from ...models import Model, with_field
from ...solving import StatusCode, present_block, run_job, safe_log
from ...trajectories import trajectory_job
from .._rates.groups import invasion_at
from .._rates.growth_rate import GrowthRate, Parameters
from .roots import equilibrium_near

# The most steps in one leg of a run. An implicit solver gets a twentieth of them.
_MOST_STEPS = 200_000
_MOST_LEGS = 24
# The implicit solver, whose steps each solve a linear system, takes no more species than this.
_MOST_IF_STIFF = 256
# A model counts as stiff if its fastest species is this many times as fast as its slowest.
_STIFF_RATIO = 300
# A run has stopped once each rate is under this share of its terms: 3e-6.
_STOPPED = Tolerance(0.35)


class RateAsModel(Model):
    """A `GrowthRate` at one value of `p`, as a model that can be simulated.

    That is a model held as it is at one time, or one member of a family. Any forcing goes on.
    """

    rate: GrowthRate
    time: Parameters
    """The `p` of the rate: a time, or a family's values. If it is forced, `t` is appended."""

    def f(self, t: Numbers, n: Array) -> Array:
        p = self._arguments(t)
        return self.rate(p, n) if self.rate.open else self.rate.defining_rate(p, n)

    def dndt(self, t: Numbers, n: Array) -> Array:
        return self.rate.change(self._arguments(t), n)

    def _arguments(self, t: Numbers) -> Array:
        return self.time if self.rate.forcing is None else jnp.append(self.time, t)

    def _reads_time(self, count: int) -> bool:
        return self.rate.forcing is not None

    @property
    def _whole(self) -> bool:
        return self.rate.open


def is_stiff(rate: GrowthRate, time: Parameters, initial: Float[Numbers, " species"]) -> bool:
    """Whether some species live far faster than others, as far as can be told before tracing."""
    if is_traced((rate, time, initial)) or len(rate.species) > _MOST_IF_STIFF:
        return False
    speeds = np.asarray(_species_speeds(rate.written, time, initial))
    return bool(speeds.max() > _STIFF_RATIO * speeds[speeds > 0].min(initial=np.inf))


@quick_jit
def _species_speeds(
    rate: GrowthRate, time: Parameters, n: Float[Numbers, " species"]
) -> Float[Array, " species"]:
    """Return how fast each species lives: the size of its rate and its slopes, per unit time."""
    if rate.open:
        # The rate per head of a species that is filling from nothing is no measure.
        jacobian = jnp.nan_to_num(jnp.abs(rate.flow_jacobian(time, n)), posinf=0)
        return (jnp.sqrt(jacobian) * jnp.sqrt(jacobian.T)).sum(axis=1)
    rates, jacobian = rate.with_jacobian(time, n)
    sizes = jnp.nan_to_num(jnp.abs(jnp.column_stack([rates, jacobian * n])), posinf=0)
    return jnp.where(n > 0, sizes.sum(axis=1), 0)


def with_either_solver(
    attempt: Callable[[bool], tuple[PyTree, ...]],
    rate: GrowthRate,
    time: Parameters,
    initial: Float[Numbers, " species"],
) -> list[PyTree]:
    """Call `attempt(stiff)`, and try again with the stiff solver wherever the steps ran out.

    A model may turn stiff only on its way. The last result of `attempt` says where the steps ran
    out, and the others are returned.
    """
    stiff = is_stiff(rate, time, initial)
    *results, exhausted = attempt(stiff)
    if is_traced(exhausted) or stiff or not exhausted.any() or len(rate.species) > _MOST_IF_STIFF:
        return results

    def merge(new: Array, old: Array) -> Array:
        # Transposed, so that `exhausted` broadcasts along the first axes.
        return jnp.where(exhausted.T, new.T, old.T).T

    return [jax.tree.map(merge, new, old) for new, old in zip(attempt(True), results, strict=False)]


class _Settling(NamedTuple):
    """The state of `settle` between two legs of its run."""

    log_abundance: Array
    length: Array
    """The length of the next leg, in time."""
    root: Array
    """Where Newton's method led from the end of the last leg."""
    done: Array
    status: Array
    legs: Array


def settle(
    rate: GrowthRate, time: Parameters, initial: Float[Numbers, " species"], stiff: bool
) -> tuple[Float[Array, " species"], Bool[Array, ""], Bool[Array, ""]]:
    """Return the equilibrium reached from `initial`, whether there is one, and if steps ran out.

    Each leg is four times as long as the last, until Newton's method confirms the end, the run
    fails, or a leg takes too many steps.
    """
    model = RateAsModel(rate.written, time)
    key = jax.random.key(0)
    solver, steps = (diffrax.Kvaerno5(), _MOST_STEPS // 20) if stiff else (None, _MOST_STEPS)

    def leg(state: _Settling) -> _Settling:
        log_n = state.log_abundance
        job = trajectory_job(
            model, initial, time=state.length, snapshots=0, solver=solver, max_steps=steps
        )
        end = run_job(with_field(job, ("log_initial",), log_n), key)
        n = end.final
        alive = end.log_final > -jnp.inf
        rates, jacobian = rate.with_jacobian(time, n)
        # A species is on its way out if it falls far faster than its own numbers could explain.
        own = jnp.nan_to_num(jnp.abs(jacobian * n), posinf=0).max(axis=0)
        present = (n > 0) & ~(rates < -1e4 * own) & (end.log_final - log_n > -10)
        root, converged = equilibrium_near(rate, time, present, n, 8)
        invasion = invasion_at(rate, time, root).rates
        jacobian = rate.with_jacobian(time, root)[1]
        close = jnp.where(present, jnp.abs(root - n) <= 1e-3 * n, ~alive | (invasion < 0)).all()
        # A run that is passing a saddle is near it too, but it has not stopped.
        size = jnp.abs(present_block(jacobian * root, present)).sum(axis=1)
        stopped = (~present | (jnp.abs(rates) <= _STOPPED() * size)).all()
        stayed = jnp.where(present, jnp.abs(end.log_final - log_n) <= 1e-3, True).all()
        done = end.status.ok & converged & rate.admits(time, root) & close & stopped & stayed
        return _Settling(
            end.log_final, 4 * state.length, root, done, end.status._code, state.legs + 1
        )

    def goes_on(state: _Settling) -> Array:
        return ~state.done & (state.status == StatusCode.OK) & (state.legs < _MOST_LEGS)

    fastest = _species_speeds(rate.written, time, initial).max()
    length = 10 / jnp.where(fastest > 0, fastest, 1)
    start = _Settling(
        safe_log(initial),
        length,
        initial,
        done=jnp.bool_(False),
        status=jnp.int32(0),
        legs=jnp.int32(0),
    )
    end = jax.lax.while_loop(goes_on, leg, start)
    return jnp.where(end.done, end.root, 0), end.done, end.status == StatusCode.MAX_STEPS
