"""A parameter's range as a position from 0 to 1, which resolves each decade that matters.

The map is linear, unless the range is far wider than the least value that affects the model. Then
it is a sinh: linear up to a knee near that value, and logarithmic beyond.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Num

from .._checks import array_namespace, as_scalar, check_bounds, is_traced, to_numpy
from .._errors import InputError
from .._precision import Tolerance
from .._types import Numbers, Scalar
from ..compiling import quick_jit
from ..models import rarity_levels
from ..solving import generic_numbers, irregular_grid
from ..stability import GrowthRate, Scales, abundance_grid, bending_range, scales_of

SEED_POSITIONS = np.array([1.3e-4, *irregular_grid(32), 1 - 1.7e-4])
"""Where in a range branches of equilibria are looked for."""
TYPICAL_FRACTION = 0.43
"""How far along a range a typical value is taken. The exact middle is too often a special one."""
# A range that is this many times wider than the least value that matters is searched by decades.
_WIDE = 100

# How far inside its range an end is checked, or is moved if the model refuses it: 5.1e-9.
_END_MARGIN = Tolerance(0.53)
# A range must be a few times wider than this, relative to its ends: 1.5e-8.
_NARROWEST = Tolerance(0.5)


class Ranges(NamedTuple):
    """The map from positions to values, with an entry for each parameter.

    With a knee, value = knee × sinh(offset + position × span). Without one the map is linear.
    """

    low: Float[Numbers, " parameters"]
    high: Float[Numbers, " parameters"]
    knee: Numbers = None
    """0 for a parameter that has no knee; None if no parameter has one."""
    offset: Numbers = None
    span: Numbers = None

    @staticmethod
    def of(
        low: Float[Numbers, " parameters"],
        high: Float[Numbers, " parameters"],
        knee: Float[Numbers, " parameters"],
    ) -> "Ranges":
        """Return the map that takes 0 to `low` and 1 to `high`."""
        if not is_traced(knee) and not knee.any():
            return Ranges(low, high)
        xp = array_namespace(low, high, knee)
        first, last = (
            xp.arcsinh(end / xp.where(knee > 0, knee, high - low)) for end in (low, high)
        )
        return Ranges(low, high, knee, first, last - first)

    def at(self, position: Num[Numbers, "..."]) -> Num[Numbers, "..."]:
        """Return the values at some positions. The last axis broadcasts with the parameters."""
        linear = self.low + position * (self.high - self.low)
        if self.knee is None:
            return linear
        xp = np if isinstance(linear, np.ndarray) and not is_traced(self) else jnp
        return xp.where(
            self.knee > 0, self.knee * xp.sinh(self.offset + position * self.span), linear
        )

    def position_of(self, fraction: Float[Numbers, "..."]) -> Float[Numbers, "... parameters"]:
        """Return the position of the value that lies this fraction of the way from low to high."""
        xp = array_namespace(self)
        value = self.low + fraction * (self.high - self.low)
        with_knee = (xp.arcsinh(value / self.linear_width) - self.offset) / self.span
        return xp.where(self.knee > 0, with_knee, fraction)

    def step_factor(self, position: Float[Numbers, " parameters"]) -> Float[Numbers, " parameters"]:
        """Return the factor that shortens a step in position where the value changes fast.

        It is at most 1. A step of h times it moves the value by about h of the range, or less.
        """
        xp = array_namespace(self, position)
        if self.knee is None:
            return xp.ones_like(position)
        slope = self.knee * self.span * xp.cosh(self.offset + position * self.span)
        return 1 / xp.maximum(slope / (self.high - self.low), 1)

    @property
    def linear_width(self) -> Float[Numbers, " parameters"]:
        """The width of values over which the map is linear: the knee, or else the whole range."""
        whole = self.high - self.low
        if self.knee is None:
            return whole
        return array_namespace(self).where(self.knee > 0, self.knee, whole)


def ranges_of(
    rate: GrowthRate | None,
    family: Callable[..., object],
    low: Float[Numbers, " parameters"],
    high: Float[Numbers, " parameters"],
) -> Ranges:
    """Choose the knee of each range, and move in any end that the family refuses.

    A range of capacities may start at 0, for instance, though no model accepts that. With no `rate`
    to probe, only a range that stays clear of 0 can have a knee.
    """
    xp = array_namespace(rate, low, high)
    knee = np.zeros(len(low))
    nearest_to_zero = abs(array_namespace(low, high).clip(0, low, high))
    for axis in range(len(low)):
        if is_traced((low, high)) or (high - low)[axis] > _WIDE * nearest_to_zero[axis]:
            effective = 0
            if rate:
                effective = _least_effective_size(rate, low, high, axis, nearest_to_zero[axis])
            least = xp.maximum(nearest_to_zero[axis], effective)
            least = xp.where(least > 0, least, np.inf)
            wide = (high - low)[axis] > _WIDE * least
            knee = xp.where((np.arange(len(low)) == axis) & wide, 3 * least, knee)

    linear_width = Ranges.of(low, high, knee).linear_width
    margin = _END_MARGIN() * xp.maximum(linear_width, xp.abs(xp.stack([low, high])))
    margin = xp.minimum(margin, _END_MARGIN() * (high - low))
    inside = just_inside(low, high)
    ends = [low, high]
    for side, inward in enumerate((1, -1)):
        # If the family refuses this too, the user must see the error.
        family(*inside[side])
        try:
            family(*ends[side])
        except (InputError, ZeroDivisionError):
            ends[side] = ends[side] + inward * margin[side]
    return Ranges.of(ends[0], ends[1], knee)


def _least_effective_size(
    rate: GrowthRate,
    low: Float[Numbers, " parameters"],
    high: Float[Numbers, " parameters"],
    axis: int,
    nearest_to_zero: Float[Numbers, ""],
) -> Float[Numbers, ""]:
    """Return the least size of one parameter at which some rate stops being a power of it; or 0."""
    xp = array_namespace(rate, low, high)
    grid = abundance_grid()[abundance_grid() < 1]
    # Look on the side of 0 on which the range is longer.
    sign = xp.where(high[axis] >= -low[axis], 1, -1)
    sizes = xp.maximum(high[axis], -low[axis]) * grid
    values = sign * xp.maximum(sizes, nearest_to_zero)
    is_varied = np.arange(len(low)) == axis
    points = xp.where(is_varied, values[:, None], low + TYPICAL_FRACTION * (high - low))
    # With as many points as there are seeds, `scales_at` is compiled only once.
    some = np.linspace(0, len(grid) - 1, len(SEED_POSITIONS)).astype(int)
    return to_numpy(_first_bend(rate, sizes, points, scales_at(rate, points[some])))


@quick_jit
def _first_bend(
    rate: GrowthRate,
    sizes: Float[Array, " points"],
    points: Float[Array, "points parameters"],
    scales: Scales,
) -> Float[Array, ""]:
    """Return the first of `sizes` at which a rate bends on a log-log plot; or 0.

    The rates are probed at abundances that matter whatever the parameter is. Scales that merely
    follow it, as they follow a capacity, would make it seem to matter at every size.
    """
    levels = jnp.stack(scales)
    is_constant = jnp.abs(jnp.log(levels[:, 2:] / levels[:, :-2])) < 1e-3
    levels = jnp.where(is_constant, levels[:, 2:], jnp.nan).reshape(-1, len(rate.species))
    probes = jnp.stack([jnp.nanmin(levels, axis=0), jnp.nanmax(levels, axis=0)])
    # Probe also with all rare, in the proportions that they have at either end of the range.
    rare = rarity_levels().top * scales[1][jnp.array([0, -1])]
    probes = jnp.concatenate([jnp.where(jnp.isnan(probes), rare[-1], probes), rare])
    probes *= 0.5 + generic_numbers(*probes.shape)
    first_bends = jax.lax.map(
        lambda n: bending_range(rate, sizes, points, jnp.tile(n, (len(sizes), 1)))[0], probes
    )
    return jnp.nan_to_num(jnp.nanmin(first_bends))


@quick_jit
def scales_at(
    rate: GrowthRate, points: Float[Array, "points parameters"]
) -> tuple[Float[Array, "points species"], Float[Array, "points species"]]:
    """Return the least and the greatest abundances that matter, at each row of parameters."""
    return jax.lax.map(lambda p: scales_of(rate, p), points)


def check_range(
    low: Scalar, high: Scalar, name: str = "The range"
) -> tuple[Float[Numbers, ""], Float[Numbers, ""]]:
    """Return the ends of a range as arrays, or refuse one that is empty, reversed or too narrow.

    Traced ends lose their derivatives, since a threshold does not depend on where it is looked for.
    """
    first, last = (
        check_bounds(as_scalar(end, f"{name}'s end"), f"{name}'s end") for end in (low, high)
    )
    if is_traced((first, last)):
        return jax.lax.stop_gradient((first, last))
    if first >= last:
        fault = "empty" if first == last else "reversed"
        raise InputError(f"{name} from {first:g} to {last:g} is {fault}: give the lower end first.")
    if last - first < 4 * _NARROWEST() * max(abs(first), abs(last)):
        raise InputError(
            f"{name} from {float(first)} to {float(last)} is too narrow for the digits of its "
            "ends. Widen it."
        )
    check_bounds(last - first, f"{name}'s width")
    return first, last


def just_inside(low: Numbers, high: Numbers) -> tuple[Numbers, Numbers]:
    """Return values just inside the ends of a range, at which a family must give a valid model."""
    return low + _END_MARGIN() * (high - low), high - _END_MARGIN() * (high - low)
