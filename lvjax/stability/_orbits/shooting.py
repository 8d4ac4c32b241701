"""Short runs that take the place of collocation on an orbit where the rate jumps.

A run locates each switch and slides along it, and its derivatives include the jump of the tangent.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._checks import array_namespace
from ..._types import Numbers
from ...models import Model, rarity_levels, with_field
from ...solving import (
    TimeWindow,
    digits,
    leading_by_block,
    log_ceiling,
    run_job,
    stop_gradients,
    value_and_jacobian,
)
from ...trajectories import trajectory_job
from .._rates.groups import reachable
from .._rates.growth_rate import GrowthRate
from .._states.settling import RateAsModel
from .collocation import POINTS

_MOST_STEPS, _MOST_IN_AN_INTERVAL = 200_000, 1000


class _Paced(Model):
    """A stretch of time as one unit, so that its start and length are parameters like any other.
    It must hold no switch on the time."""

    model: RateAsModel
    start: Array
    length: Array
    deep: bool = eqx.field(static=True)
    """Whether some species may be too rare for floats. Otherwise the rates per head will do."""

    def f(self, t: Any, n: Array) -> Array:
        return self.length * self.model.f(self._time(t), n)

    def dndt(self, t: Any, n: Array) -> Array:
        return self.length * self.model.dndt(self._time(t), n)

    def _time(self, t: Any) -> Array:
        hair = digits(0.75) * (end := self.start + self.length)
        return TimeWindow(self.start + hair, end - hair).held(self.start + self.length * t)

    @property
    def _whole(self) -> bool:
        return self.deep and self.model._whole


def stretch(
    rate: GrowthRate,
    p: Array,
    logs: Array,
    length: Array,
    shares: Any,
    start: Any = 0.0,
    *,
    deep: bool = False,
    **controls: Any,
) -> Array:
    """Log abundances at some `shares` of a stretch of time; 0 for those who start absent."""
    controls = {"tolerance": digits(0.72), "max_steps": _MOST_STEPS} | controls
    paced = _Paced(RateAsModel(rate, p), jnp.asarray(start), length, deep)
    job = trajectory_job(paced, np.ones(len(logs)), time=1, snapshots=shares, **controls)
    end = run_job(with_field(job, ("log_initial",), logs).solve, jax.random.key(0))
    return jnp.where(logs > -jnp.inf, end.log_abundance, 0)


def shots(
    rate: GrowthRate,
    p: Array,
    change: Array,
    starts: Array,
    lengths: Array,
    logs: Array,
    longest: Array,
) -> Array:
    """By interval, at its Gauss points and its end: each log abundance, and then its derivatives.

    Those are by the logs at the start, the time of that, the log of the length, and the place.
    """
    count = logs.shape[1]

    def one(start: Array, length: Array, y: Array) -> Array:
        def path(x: Array) -> Array:
            moved = p + x[-1] * change, y + x[:count], length * (1 + x[-2])
            controls = {"max_step": longest, "max_steps": _MOST_IN_AN_INTERVAL}
            return stretch(rate, *moved, np.append(POINTS[1:], 1), start + x[-3], **controls)

        ends, slopes = value_and_jacobian(path, jnp.zeros(count + 3))
        return jnp.concatenate([ends[..., None], slopes], axis=-1)

    return jax.lax.map(lambda row: one(*row), (starts, lengths, logs))


def trace_level() -> float:
    """The log abundance at which an invader starts a run."""
    return float(np.log(rarity_levels().rare))


def invasion_in_a_lap(
    rate: GrowthRate, p: Array, logs: Array, period: Array, rough: Array
) -> Array:
    """The mean growth rate of each absent species, or of its group, round a free cycle.

    The `rough` rates say how deep an invader must start, to stay unfelt.
    """
    absent = (logs == -jnp.inf) & jnp.isfinite(rough)
    depth = stop_gradients(
        log_ceiling() + 10 * jnp.nan_to_num(rough * period, posinf=0).max(initial=0)
    )
    start = jnp.where(absent, trace_level() - depth, logs)

    def gained(y: Array) -> Array:
        return jnp.where(absent, stretch(rate, p, y, period, 2, deep=True)[-1] - start, 0)

    # A cycle needs two species, and so does a group.
    if not rate.open or len(logs) < 4:
        return jnp.where(absent, gained(start) / period, rough)
    growth, shares = value_and_jacobian(gained, start)
    together = (reach := reachable(absent & (shares > 0))) & reach.T
    top = jax.lax.stop_gradient(jnp.where(together, growth, -jnp.inf).max(axis=1))
    factors = jnp.where(together & absent, jnp.exp(growth - top)[:, None] * shares, 0)
    leading = leading_by_block(factors, together)
    return jnp.where(absent, (top + jnp.log(jnp.where(absent, leading, 1))) / period, rough)


def peak(path: Numbers) -> Numbers:
    """The top of each column of a closed path at even times: of a parabola, or of a corner."""
    xp, path = array_namespace(path), path[:-1]
    index = (xp.argmax(path, axis=0) + np.arange(-3, 4)[:, None]) % len(path)
    near = xp.take_along_axis(path, index, axis=0)
    bends = -xp.diff(near, 2, axis=0)
    # So that a corner, if there is one, comes after the highest point.
    near = xp.where(bends[1] > bends[3], near[::-1], near)
    rise, step, fall = xp.diff(near[2:6], axis=0)
    flat = bends[2] < digits(0.85) * (1 + abs(near[3]))
    sharp = ~flat & (abs(bends[0]) + abs(bends[4]) < bends[1:4].sum(axis=0) / 10)
    corner = rise * xp.clip((step - fall) / xp.where(sharp, rise - fall, 1), 0, 1)
    smooth = xp.where(flat, 0, (rise + step) ** 2 / (8 * xp.where(flat, 1, bends[2])))
    return near[3] + xp.where(sharp, corner, smooth)
