"""Shooting: short runs whose ends are differentiated by their starts.

`limit_cycle` closes a whole period with one run. Where the rate jumps at some abundance, a run
across each interval also takes the place of collocation, which is multiple shooting. A run locates
each switch and slides along it, and its derivatives include the jump of the tangent.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._checks import array_namespace
from ..._precision import Tolerance
from ..._types import Numbers, Scalar, Vector
from ...models import Model, rarity_levels, with_field
from ...solving import (
    TimeWindow,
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
from .collocation import NODES

MAX_STEPS = 200_000
"""The most steps of any run that looks for a periodic orbit."""
_MAX_STEPS_IN_AN_INTERVAL = 1000

PRECISE_RUN = Tolerance(0.72)
"""The error allowed in one step of a run whose result is reported or solved for: 5.4e-12."""
SWITCH_CLEARANCE = Tolerance(0.75)
"""How far a time is moved off a switch, relatively, so that it is on the right side: 1.8e-12."""
# A second difference below this is rounding, and the top of the path is flat: 4.9e-14.
_FLAT_TOP = Tolerance(0.85)


class _UnitTimeModel(Model):
    """A model in which a span of time is rescaled to run from 0 to 1.

    The span's start and length are then parameters like any other, and have derivatives. It must
    hold no switch on the time.
    """

    model: RateAsModel
    start: Array
    length: Array
    may_underflow: bool = eqx.field(static=True)
    """Whether some species may be too rare for floats. Otherwise the rates per head will do."""

    def f(self, t: Numbers, n: Array) -> Array:
        return self.length * self.model.f(self._time(t), n)

    def dndt(self, t: Numbers, n: Array) -> Array:
        return self.length * self.model.dndt(self._time(t), n)

    def _time(self, t: Numbers) -> Array:
        """Return the model's own time, kept just inside the span, whose ends may be switches."""
        end = self.start + self.length
        margin = SWITCH_CLEARANCE() * end
        return TimeWindow(self.start + margin, end - margin).clip(self.start + self.length * t)

    @property
    def _whole(self) -> bool:
        return self.may_underflow and self.model._whole


def run_span(
    rate: GrowthRate,
    p: Float[Array, "..."],
    logs: Float[Array, " species"],
    length: Float[Array, ""],
    snapshots: int | Vector,
    start: Scalar = 0.0,
    *,
    may_underflow: bool = False,
    **controls: Any,
) -> Float[Array, "snapshots species"]:
    """Run from `logs` at the time `start` for `length`, and return log abundances along the way.

    `snapshots` are fractions of the span, or their number. A species that starts absent has 0 in
    the result, and not −∞. `controls` go to `trajectory_job`.
    """
    controls = {"tolerance": PRECISE_RUN(), "max_steps": MAX_STEPS} | controls
    model = _UnitTimeModel(RateAsModel(rate, p), jnp.asarray(start), length, may_underflow)
    job = trajectory_job(model, np.ones(len(logs)), time=1, snapshots=snapshots, **controls)
    run = run_job(with_field(job, ("log_initial",), logs).solve, jax.random.key(0))
    return jnp.where(logs > -jnp.inf, run.log_abundance, 0)


def shoot_intervals(
    rate: GrowthRate,
    p: Float[Array, " parameters"],
    p_slope: Float[Array, " parameters"],
    starts: Float[Array, " intervals"],
    lengths: Float[Array, " intervals"],
    logs: Float[Array, "intervals species"],
    max_step: Float[Array, ""],
) -> Float[Array, "intervals nodes species columns"]:
    """Run across each interval, and tabulate the result at its Gauss points and its right end.

    The first column is the log abundance. The others are its derivatives: by the logs at the start,
    by the time of the start, by the log of the length, and by the position of the parameter.
    """
    count = logs.shape[1]

    def shoot(start: Array, length: Array, y: Array) -> Array:
        def path(x: Array) -> Array:
            return run_span(
                rate,
                p + x[-1] * p_slope,
                y + x[:count],
                length * (1 + x[-2]),
                np.append(NODES[1:], 1),
                start + x[-3],
                max_step=max_step,
                max_steps=_MAX_STEPS_IN_AN_INTERVAL,
            )

        values, slopes = value_and_jacobian(path, jnp.zeros(count + 3))
        return jnp.concatenate([values[..., None], slopes], axis=-1)

    return jax.lax.map(lambda row: shoot(*row), (starts, lengths, logs))


def invader_log_abundance() -> float:
    """Return the log abundance at which an invader starts a run: too rare to affect any rate."""
    return float(np.log(rarity_levels().rare))


def invasion_over_period(
    rate: GrowthRate,
    p: Float[Array, "..."],
    logs: Float[Array, " species"],
    period: Float[Array, ""],
    estimates: Float[Array, " species"],
) -> Float[Array, " species"]:
    """Return the mean growth rate of each absent species, or of its group, by a run round a cycle.

    The cycle is autonomous, and starts at `logs`. Rough `estimates` of those rates say how rare an
    invader must start in order to stay negligible.
    """
    absent = (logs == -jnp.inf) & jnp.isfinite(estimates)
    most_growth = jnp.nan_to_num(estimates * period, posinf=0).max(initial=0)
    depth = stop_gradients(log_ceiling() + 10 * most_growth)
    start = jnp.where(absent, invader_log_abundance() - depth, logs)

    def log_growth(y: Array) -> Array:
        end = run_span(rate, p, y, period, 2, may_underflow=True)[-1]
        return jnp.where(absent, end - start, 0)

    # A cycle needs two species, and so does a group.
    if not rate.open or len(logs) < 4:
        return jnp.where(absent, log_growth(start) / period, estimates)
    # The derivatives are the shares of each invader that descend from each other one.
    growth, shares = value_and_jacobian(log_growth, start)
    descends = reachable(absent & (shares > 0))
    together = descends & descends.T
    log_scale = jax.lax.stop_gradient(jnp.where(together, growth, -jnp.inf).max(axis=1))
    monodromy = jnp.where(together & absent, jnp.exp(growth - log_scale)[:, None] * shares, 0)
    leading = leading_by_block(monodromy, together)
    exponents = (log_scale + jnp.log(jnp.where(absent, leading, 1))) / period
    return jnp.where(absent, exponents, estimates)


def peak(path: Float[Numbers, "times columns"]) -> Float[Numbers, " columns"]:
    """Return the maximum of each column of a closed path, which is sampled at even times.

    The maximum lies between samples: at the top of a parabola through the highest three, or, where
    the path has a corner, at the meeting of the two lines that lead to it.
    """
    xp = array_namespace(path)
    path = path[:-1]
    # Seven samples, with the highest in the middle.
    index = (xp.argmax(path, axis=0) + np.arange(-3, 4)[:, None]) % len(path)
    near = xp.take_along_axis(path, index, axis=0)
    curvature = -xp.diff(near, 2, axis=0)
    # Mirror them so that a corner, if there is one, comes after the highest.
    near = xp.where(curvature[1] > curvature[3], near[::-1], near)
    rise, across, fall = xp.diff(near[2:6], axis=0)
    is_flat = curvature[2] < _FLAT_TOP() * (1 + abs(near[3]))
    is_corner = ~is_flat & (abs(curvature[0]) + abs(curvature[4]) < curvature[1:4].sum(axis=0) / 10)
    to_corner = rise * xp.clip((across - fall) / xp.where(is_corner, rise - fall, 1), 0, 1)
    to_vertex = xp.where(
        is_flat, 0, (rise + across) ** 2 / (8 * xp.where(is_flat, 1, curvature[2]))
    )
    return near[3] + xp.where(is_corner, to_corner, to_vertex)
