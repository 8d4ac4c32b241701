"""Watching a field as it runs, to tell whether it ends uniform, steady or oscillating.

No history of the whole field is kept. A `PatternMonitor` keeps a few statistics of the last two
tenths of the run, and the time series of one active cell, the probe. `docs/fields.md` gives the
tests in words. A species' densities are measured against its `scale`: the highest mean size that it
has reached.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._precision import float_info
from ._arrays import ByCell, BySpecies

PATTERNS = ("unsettled", "uniform", "steady", "uniform-oscillating", "oscillating")
# Indices in `PATTERNS`. The uniform kind of each pattern comes just before it.
UNSETTLED = PATTERNS.index("unsettled")
_STEADY = PATTERNS.index("steady")
_OSCILLATING = PATTERNS.index("oscillating")

# Below this share of its scale a species is lost; and it is flat if it varies by less.
_NEGLIGIBLE = 1e-6
# The share of its contrast by which a settled species may change in the last tenth of the run.
_SETTLED = 1e-3
# A pattern is faint if its contrast is below this share of the scale.
_FAINT = 0.05
# From one tenth of the run to the next, a change by more than these factors is a trend.
_GROWING, _FADING = 1.25, 0.8
# The share by which a sustained oscillation's swing may keep growing or fading; and that by which
# it may vary with no trend.
_SUSTAINED, _IRREGULAR = 0.05, 0.5
# A cell's activity is forgotten at this rate, in e-folds for each whole run.
_FORGETTING = 20
# The probe moves once its cell has less than this share of the highest activity.
_IDLE = 0.2
# The blocks of steps for which the probe's values are kept.
_RECORDED_BLOCKS = 512


def negligible_share() -> float:
    """Return the share of its scale at which a density is nothing: 1e-6, or 1.2e-5 in 32 bits."""
    return max(_NEGLIGIBLE, 100 * float(float_info().eps))


def rounding_noise() -> float:
    """Return the relative noise that the steps leave in a field: 1e-13, or 1e-6 in 32 bits."""
    return max(1e-13, 8 * float(float_info().eps))


def fill_zeros_forward(signs: Array) -> Array:
    """Replace each 0 by the last value before it that is not 0."""

    def fill(last: Array, new: Array) -> tuple[Array, Array]:
        kept = jnp.where(new == 0, last, new)
        return kept, kept

    return jax.lax.scan(fill, signs[0], signs)[1]


def _which_tenth(progress: Array) -> Array:
    """Return 0 or 1 if this fraction of a run is in one of its last two tenths, and −1 before."""
    return jnp.clip(jnp.floor(10 * progress) - 8, -1, 1)


class PatternMonitor(NamedTuple):
    """The running statistics by which a field's pattern is classified."""

    scale: Array
    """The highest mean size that each species has reached."""
    reference: Array
    """By species and cell, the densities as the present tenth of the run began."""
    tenths: Array
    """Of shape (2, 3, species). For each of the last two tenths: the most that a species moved from
    the reference, the greatest contrast between its cells, and its highest mean."""
    activity: Array
    """By species and cell, how much it has changed of late. The probe is on an active one."""
    probe: Array
    """The index of the watched density, among all species and cells in one row."""
    samples: Array
    """A ring buffer of shape (blocks, 2, steps): the time of each step, and the probe's value."""
    blocks: Array
    """How many blocks the probe has spent on its present cell."""

    @staticmethod
    def start(density: ByCell, steps_in_a_block: int) -> "PatternMonitor":
        tenths = jnp.zeros((2, 3, len(density)))
        zero = jnp.int32(0)
        samples = jnp.zeros((_RECORDED_BLOCKS, 2, steps_in_a_block))
        return PatternMonitor(
            scale=jnp.abs(density).mean(axis=1),
            reference=density,
            tenths=tenths,
            activity=0 * density,
            probe=zero,
            samples=samples,
            blocks=zero,
        )

    def after_disturbance(self, progress: Array, density: ByCell) -> "PatternMonitor":
        """Take in a sudden change to `density`, when the fraction `progress` of the run is over."""
        mean = jnp.abs(density).mean(axis=1)
        tenths = self._updated_tenths(_which_tenth(progress), density, mean)
        return self._replace(scale=jnp.maximum(self.scale, mean), tenths=tenths)

    def _updated_tenths(self, tenth: Array, density: ByCell, mean: BySpecies) -> Array:
        moved = jnp.abs(density - self.reference).max(axis=1)
        statistics = jnp.stack([moved, jnp.ptp(density, axis=1), mean])
        is_current = (jnp.arange(2) == tenth)[:, None, None]
        return jnp.maximum(self.tenths, jnp.where(is_current, statistics, 0))

    def after_block(
        self, progress: Float[Array, "2"], before: ByCell, density: ByCell, samples: Array
    ) -> "PatternMonitor":
        """Take in a block from `before` to `density`, between two fractions of the whole run."""
        mean = jnp.abs(density).mean(axis=1)
        scale = jnp.maximum(self.scale, mean)
        tenth = _which_tenth(progress)
        tenths = self._updated_tenths(tenth[0], density, mean)
        change = jnp.abs(density - before) / jnp.where(scale > 0, scale, 1)[:, None]
        remembered = self.activity * jnp.exp(_FORGETTING * (progress[0] - progress[1]))
        activity = jnp.maximum(change, remembered)
        probe_is_idle = activity.ravel()[self.probe] < _IDLE * activity.max()
        return PatternMonitor(
            scale=scale,
            reference=jnp.where(tenth[1] > tenth[0], density, self.reference),
            tenths=tenths,
            activity=activity,
            probe=jax.lax.cond(
                probe_is_idle, lambda: jnp.argmax(activity).astype(jnp.int32), lambda: self.probe
            ),
            samples=self.samples.at[self.blocks % _RECORDED_BLOCKS].set(samples),
            blocks=jnp.where(probe_is_idle, 0, self.blocks + 1),
        )

    def classify(
        self, density: ByCell, end: Array, stopped_early: Array, signed: np.ndarray
    ) -> tuple[Array, Array]:
        """Return the pattern's index in `PATTERNS`, and its period, or NaN if it has none."""
        (moved_before, contrast_before, mean_before), (moved, contrast, mean) = self.tenths
        negligible = negligible_share() * self.scale
        noise = 100 * rounding_noise() * self.scale
        flat = jnp.ptp(density, axis=1) <= negligible
        allowed = jnp.where(flat, jnp.maximum(_SETTLED * mean, negligible), _SETTLED * contrast)
        still = ((moved <= allowed) & (moved <= _GROWING * moved_before + noise)).all()

        # Changes too small to count as movement, which may yet alter the outcome: a rare species on
        # the rise, or a faint pattern that is on its way in or out.
        returning = (mean < _SETTLED * self.scale) & (mean > (1 + _SETTLED) * mean_before)
        returning &= ~signed | (mean > noise)
        faint = contrast < _FAINT * self.scale
        emerging = faint & (contrast > _GROWING * contrast_before + noise)
        fading = faint & ~flat & (contrast < _FADING * contrast_before)
        # A trend needs both tenths to have been seen, unless the field is empty.
        observed = (mean_before > 0).any() | ((self.scale == 0).all() | (density == 0).all())
        no_trend = ~(returning | emerging | fading).any() & observed

        sustained, period = self._oscillation(end)
        steady = stopped_early | (no_trend & still)
        oscillating = no_trend & sustained
        codes = [_STEADY - flat.all(), _OSCILLATING - flat.all()]  # one less if it is uniform
        pattern = jnp.select([steady, oscillating], codes, UNSETTLED)
        return pattern.astype(jnp.int32), jnp.where(pattern > _STEADY, period, jnp.nan)

    def _oscillation(self, end: Array) -> tuple[Array, Array]:
        """Return whether the probe keeps swinging in the run's second half, and its period."""
        ordered = jnp.roll(self.samples, -self.blocks, axis=0)
        time, value = ordered[:, 0].ravel(), ordered[:, 1].ravel()
        on_this_cell = jnp.arange(_RECORDED_BLOCKS) >= _RECORDED_BLOCKS - self.blocks
        valid = jnp.repeat(on_this_cell, ordered.shape[2]) & (time >= end / 2)

        # The lowest and the highest value in each third of the record.
        start = jnp.where(valid, time, end).min()
        third = jnp.clip(jnp.floor(3 * (time - start) / (end - start)), 0, 2)
        in_third = valid & (third == jnp.arange(3)[:, None])
        low, high = (
            sign * jnp.where(in_third, sign * value, -jnp.inf).max(axis=1) for sign in (-1, 1)
        )

        # A cycle is a passage from below ⅓ of the swing to above ⅔, as in a Schmitt trigger.
        height = (value - low.max()) / (high.min() - low.max())
        side = fill_zeros_forward(jnp.where(valid, (height > 2 / 3) - 1.0 * (height < 1 / 3), 0))
        rises = (side[1:] > 0) & (side[:-1] < 0)
        crossings = time[1:] - jnp.diff(time) * (height[1:] - 2 / 3) / jnp.diff(height)
        first = jnp.where(rises, crossings, end).min()
        last = jnp.where(rises, crossings, 0).max()
        period = (last - first) / (rises.sum() - 1)

        swing = high - low
        has_trend = (swing[1] - swing[0]) * (swing[2] - swing[1]) > 0
        drift = jnp.abs(swing[2] - swing[0])
        keeps_its_swing = drift <= jnp.where(has_trend, _SUSTAINED, _IRREGULAR) * swing.max()
        keeps_its_level = high.min() - low.max() > swing.max() / 2
        cells = self.activity.shape[1]
        visible = swing.min() > negligible_share() * self.scale[self.probe // cells]
        return (rises.sum() >= 3) & keeps_its_swing & keeps_its_level & visible, period
