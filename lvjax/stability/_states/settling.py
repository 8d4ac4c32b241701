"""The equilibrium that a run comes to."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._checks import is_traced
from ...compiling import quick_jit
from ...models import Model, with_field
from ...solving import StatusCode, digits, present_block, run_job, safe_log
from ...trajectories import trajectory_job
from .._rates.groups import invasion_at
from .._rates.growth_rate import GrowthRate
from .roots import equilibrium_near

_MOST_STEPS = 200_000
_MOST_IF_STIFF = 256


class RateAsModel(Model):
    """A model held as it is at one time; or a family, at one value. Any forcing goes on."""

    rate: GrowthRate
    time: Array

    def f(self, t: Any, n: Array) -> Array:
        rate, p = self.rate, self._arguments(t)
        return rate(p, n) if rate.open else rate.given(p, n)

    def dndt(self, t: Any, n: Array) -> Array:
        return self.rate.change(self._arguments(t), n)

    def _arguments(self, t: Any) -> Array:
        return self.time if self.rate.forcing is None else jnp.append(self.time, t)

    def _reads_time(self, count: int) -> bool:
        return self.rate.forcing is not None

    @property
    def _whole(self) -> bool:
        return self.rate.open


def is_stiff(rate: GrowthRate, time: Any, initial: Any) -> bool:
    """Whether some species live far faster than others, as far as can be told before tracing."""
    if is_traced((rate, time, initial)) or len(rate.species) > _MOST_IF_STIFF:
        return False
    speeds = np.asarray(_speeds(rate.written, time, initial))
    return bool(speeds.max() > 300 * speeds[speeds > 0].min(initial=np.inf))


@quick_jit
def _speeds(rate: GrowthRate, time: Array, n: Array) -> Array:
    if rate.open:
        # The rate per head of a species that is filling from nothing is no measure.
        jacobian = jnp.nan_to_num(jnp.abs(rate.flow_jacobian(time, n)), posinf=0)
        return (jnp.sqrt(jacobian) * jnp.sqrt(jacobian.T)).sum(axis=1)
    rates, jacobian = rate.with_jacobian(time, n)
    sizes = jnp.nan_to_num(jnp.abs(jnp.column_stack([rates, jacobian * n])), posinf=0)
    return jnp.where(n > 0, sizes.sum(axis=1), 0)


def with_either_solver(
    attempt: Callable[[bool], Any], rate: GrowthRate, time: Any, initial: Any
) -> Any:
    """`attempt(stiff)`, whose last result says if the steps ran out. It is left off.

    A model may turn stiff only on its way, so then the other solver has its turn.
    """
    *results, exhausted = attempt(stiff := is_stiff(rate, time, initial))
    if is_traced(exhausted) or stiff or not exhausted.any() or len(rate.species) > _MOST_IF_STIFF:
        return results
    pairs = zip(attempt(True), results, strict=False)
    return [
        jax.tree.map(lambda new, old: jnp.where(exhausted.T, new.T, old.T).T, *p) for p in pairs
    ]


def settle(
    rate: GrowthRate, time: Array, initial: Array, stiff: bool
) -> tuple[Array, Array, Array]:
    """The equilibrium reached from `initial`, whether there is one, and whether the steps ran out.

    Each leg is four times as long as the last, until Newton's method confirms the end, the run
    fails, or a leg takes too many steps.
    """
    model, key = RateAsModel(rate.written, time), jax.random.key(0)
    solver, steps = (diffrax.Kvaerno5(), _MOST_STEPS // 20) if stiff else (None, _MOST_STEPS)

    def leg(state: tuple[Array, ...]) -> tuple[Array, ...]:
        log_n, length, *_, count = state
        job = trajectory_job(
            model, initial, time=length, snapshots=0, solver=solver, max_steps=steps
        )
        end = run_job(with_field(job, ("log_initial",), log_n), key)
        n, alive = end.final, end.log_final > -jnp.inf
        rates, jacobian = rate.with_jacobian(time, n)
        # A species is on its way out if it falls far faster than its own numbers could explain.
        own = jnp.nan_to_num(jnp.abs(jacobian * n), posinf=0).max(axis=0)
        present = (n > 0) & ~(rates < -1e4 * own) & (end.log_final - log_n > -10)
        root, converged = equilibrium_near(rate, time, present, n, 8)
        at_root, jacobian = invasion_at(rate, time, root).rates, rate.with_jacobian(time, root)[1]
        close = jnp.where(present, jnp.abs(root - n) <= 1e-3 * n, ~alive | (at_root < 0)).all()
        # A run that is passing a saddle is near it too, but it has not stopped.
        size = jnp.abs(present_block(jacobian * root, present)).sum(axis=1)
        still = (~present | (jnp.abs(rates) <= digits(0.35) * size)).all()
        stays = jnp.where(present, jnp.abs(end.log_final - log_n) <= 1e-3, True).all()
        done = end.status.ok & converged & rate.admits(time, root) & close & still & stays
        return end.log_final, 4 * length, root, done, end.status._code, count + 1

    fastest = _speeds(rate.written, time, initial).max()
    length = 10 / jnp.where(fastest > 0, fastest, 1)
    start = safe_log(initial), length, initial, jnp.bool_(False), jnp.int32(0), jnp.int32(0)
    end = jax.lax.while_loop(
        lambda state: ~state[3] & (state[4] == StatusCode.OK) & (state[5] < 24), leg, start
    )
    return jnp.where(end[3], end[2], 0), end[3], end[4] == StatusCode.MAX_STEPS
