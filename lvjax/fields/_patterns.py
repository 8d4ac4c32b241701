"""Monitoring a field as it runs: what kind of pattern it is.

A species' densities are measured in its `unit`, the highest mean size that it has reached.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._precision import float_info

PATTERNS = ("unsettled", "uniform", "steady", "uniform-oscillating", "oscillating")
# Below this share of its unit a species is lost; and it is flat if it varies by less.
_NEGLIGIBLE = 1e-6
# The share of its contrast by which a settled species may change in the last tenth of the run.
_SETTLED = 1e-3
# The share by which a sustained oscillation's swing may keep growing or fading.
_SUSTAINED = 0.05
# Blocks of steps for which the probe's values are kept.
_KEPT = 512


def negligible() -> float:
    """`_NEGLIGIBLE`, or what the floats can tell."""
    return max(_NEGLIGIBLE, 100 * float(float_info().eps))


def rounding() -> float:
    """The relative noise that the steps leave in a field."""
    return max(1e-13, 8 * float(float_info().eps))


def last_nonzero(signs: Array) -> Array:
    """Each 0 takes the value before it."""

    def carry(last: Array, new: Array) -> tuple[Array, Array]:
        kept = jnp.where(new == 0, last, new)
        return kept, kept

    return jax.lax.scan(carry, signs[0], signs)[1]


def _tenth(share: Array) -> Array:
    """0 and 1 for the last two tenths of a run, and −1 before them."""
    return jnp.clip(jnp.floor(10 * share) - 8, -1, 1)


class Monitor(NamedTuple):
    """What the verdict on a run rests on."""

    unit: Array
    reference: Array
    """The densities as the present tenth of the run began."""
    tenths: Array
    """For the last two tenths and each species: the most that it moved from the reference, the
    greatest contrast between its cells, and its highest mean."""
    activity: Array
    """How much each cell has changed of late. The probe stays on one of the most active."""
    probe: Array
    samples: Array
    """The times and the probe's values, by block and step, in a ring."""
    blocks: Array
    """How many blocks the probe has spent in its place."""

    @staticmethod
    def start(density: Array, block: int) -> "Monitor":
        tenths, zero = jnp.zeros((2, 3, len(density))), jnp.int32(0)
        samples = jnp.zeros((_KEPT, 2, block))
        return Monitor(
            jnp.abs(density).mean(axis=1), density, tenths, 0 * density, zero, samples, zero
        )

    def having_seen(self, share: Array, density: Array) -> "Monitor":
        """After a sudden change to `density`, at this `share` of the whole run."""
        mean = jnp.abs(density).mean(axis=1)
        tenths = self._tenths_with(_tenth(share), density, mean)
        return self._replace(unit=jnp.maximum(self.unit, mean), tenths=tenths)

    def _tenths_with(self, tenth: Array, density: Array, mean: Array) -> Array:
        moved = jnp.abs(density - self.reference).max(axis=1)
        seen = jnp.stack([moved, jnp.ptp(density, axis=1), mean])
        during = (jnp.arange(2) == tenth)[:, None, None]
        return jnp.maximum(self.tenths, jnp.where(during, seen, 0))

    def after(self, shares: Array, before: Array, density: Array, samples: Array) -> "Monitor":
        """After a block from `before` to `density`, between two `shares` of the whole run."""
        mean = jnp.abs(density).mean(axis=1)
        unit = jnp.maximum(self.unit, mean)
        tenth = _tenth(shares)
        tenths = self._tenths_with(tenth[0], density, mean)
        change = jnp.abs(density - before) / jnp.where(unit > 0, unit, 1)[:, None]
        activity = jnp.maximum(change, self.activity * jnp.exp(20 * (shares[0] - shares[1])))
        idle = activity.ravel()[self.probe] < 0.2 * activity.max()
        return Monitor(
            unit,
            jnp.where(tenth[1] > tenth[0], density, self.reference),
            tenths,
            activity,
            jax.lax.cond(idle, lambda: jnp.argmax(activity).astype(jnp.int32), lambda: self.probe),
            self.samples.at[self.blocks % _KEPT].set(samples),
            jnp.where(idle, 0, self.blocks + 1),
        )

    def verdict(
        self, density: Array, end: Array, at_rest: Array, signed: np.ndarray
    ) -> tuple[Array, Array]:
        """The index in `PATTERNS`, and the period if it oscillates."""
        (moved_before, contrast_before, mean_before), (moved, contrast, mean) = self.tenths
        least, noise = negligible() * self.unit, 100 * rounding() * self.unit
        flat = jnp.ptp(density, axis=1) <= least
        allowed = jnp.where(flat, jnp.maximum(_SETTLED * mean, least), _SETTLED * contrast)
        still = ((moved <= allowed) & (moved <= 1.25 * moved_before + noise)).all()
        returning = (mean < _SETTLED * self.unit) & (mean > (1 + _SETTLED) * mean_before)
        returning &= ~signed | (mean > noise)
        # A faint pattern that is on its way in, or on its way out.
        faint = contrast < 0.05 * self.unit
        emerging = faint & (contrast > 1.25 * contrast_before + noise)
        fading = faint & ~flat & (contrast < 0.8 * contrast_before)
        watched = (mean_before > 0).any() | ((self.unit == 0).all() | (density == 0).all())
        calm = ~(returning | emerging | fading).any() & watched
        sustained, period = self._oscillation(end)
        resting, oscillating = at_rest | (calm & still), calm & sustained
        pattern = jnp.select([resting, oscillating], [2 - flat.all(), 4 - flat.all()], 0)
        return pattern.astype(jnp.int32), jnp.where(pattern > 2, period, jnp.nan)

    def _oscillation(self, end: Array) -> tuple[Array, Array]:
        """Whether the probe keeps swinging through each third of its record, and the period."""
        ordered = jnp.roll(self.samples, -self.blocks, axis=0)
        time, value = ordered[:, 0].ravel(), ordered[:, 1].ravel()
        own = jnp.repeat(jnp.arange(_KEPT) >= _KEPT - self.blocks, ordered.shape[2])
        valid = own & (time >= end / 2)
        start = jnp.where(valid, time, end).min()
        third = jnp.clip(jnp.floor(3 * (time - start) / (end - start)), 0, 2)
        thirds = valid & (third == jnp.arange(3)[:, None])
        low, high = (
            sign * jnp.where(thirds, sign * value, -jnp.inf).max(axis=1) for sign in (-1, 1)
        )
        # A cycle is a passage from the lowest third of the swing to the highest.
        height = (value - low.max()) / (high.min() - low.max())
        side = last_nonzero(jnp.where(valid, (height > 2 / 3) - 1.0 * (height < 1 / 3), 0))
        rises = (side[1:] > 0) & (side[:-1] < 0)
        moments = time[1:] - jnp.diff(time) * (height[1:] - 2 / 3) / jnp.diff(height)
        first, last = jnp.where(rises, moments, end).min(), jnp.where(rises, moments, 0).max()
        period, swing = (last - first) / (rises.sum() - 1), high - low
        trend = (swing[1] - swing[0]) * (swing[2] - swing[1]) > 0
        even = jnp.abs(swing[2] - swing[0]) <= jnp.where(trend, _SUSTAINED, 0.5) * swing.max()
        overlap = high.min() - low.max() > swing.max() / 2
        visible = swing.min() > negligible() * self.unit[self.probe // self.activity.shape[1]]
        return (rises.sum() >= 3) & even & overlap & visible, period
