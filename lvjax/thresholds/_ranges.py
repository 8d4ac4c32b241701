"""A range of a parameter as a place from 0 to 1, which resolves every decade that matters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import array_namespace, as_scalar, check_bounds, is_traced, to_numpy
from .._errors import InputError
from .._types import Numbers
from ..compiling import quick_jit
from ..models import rarity_levels
from ..solving import digits, generic_numbers, irregular_grid
from ..stability import GrowthRate, Scales, abundance_grid, bends, scales_of

# Branches are looked for at these places in a range.
PLACES = np.array([1.3e-4, *irregular_grid(32), 1 - 1.7e-4])
# A range that is this many times wider than the least value that matters is searched by decades.
_WIDE = 100


class Ranges(NamedTuple):
    """An entry for each parameter. Past its knee, if it has one, a place is logarithmic."""

    low: Numbers
    high: Numbers
    knee: Numbers = None
    """0 for a parameter that has none; None if none has."""
    first: Numbers = None
    width: Numbers = None
    """A value is knee × sinh(first + place × width)."""

    @staticmethod
    def of(low: Numbers, high: Numbers, knee: Numbers) -> "Ranges":
        if not is_traced(knee) and not knee.any():
            return Ranges(low, high)
        xp = array_namespace(low, high, knee)
        first, last = (
            xp.arcsinh(end / xp.where(knee > 0, knee, high - low)) for end in (low, high)
        )
        return Ranges(low, high, knee, first, last - first)

    def at(self, place: Any) -> Any:
        straight = self.low + place * (self.high - self.low)
        if self.knee is None:
            return straight
        xp = np if isinstance(straight, np.ndarray) and not is_traced(self) else jnp
        return xp.where(
            self.knee > 0, self.knee * xp.sinh(self.first + place * self.width), straight
        )

    def place_of(self, share: Any) -> Any:
        """That of the value which lies this share of the way from low to high."""
        xp, value = array_namespace(self), self.low + share * (self.high - self.low)
        bent = (xp.arcsinh(value / self.finest) - self.first) / self.width
        return xp.where(self.knee > 0, bent, share)

    def stride(self, place: Numbers) -> Numbers:
        """The most that the place may change, for each share of the range that the value may."""
        xp = array_namespace(self, place)
        if self.knee is None:
            return xp.ones_like(place)
        slope = self.knee * self.width * xp.cosh(self.first + place * self.width)
        return 1 / xp.maximum(slope / (self.high - self.low), 1)

    @property
    def finest(self) -> Numbers:
        """The width over which, near 0, a place is in proportion to the value."""
        whole = self.high - self.low
        return (
            whole
            if self.knee is None
            else array_namespace(self).where(self.knee > 0, self.knee, whole)
        )


def ranges_of(
    rate: GrowthRate | None, family: Callable[..., Any], low: Numbers, high: Numbers
) -> Ranges:
    """With their knees, and without an end that the family refuses alone, as a capacity of 0.

    With no `rate` to probe, only a range that stays clear of 0 has a knee.
    """
    xp, knee = array_namespace(rate, low, high), np.zeros(len(low))
    near = abs(array_namespace(low, high).clip(0, low, high))
    for axis in range(len(low)):
        if is_traced((low, high)) or (high - low)[axis] > _WIDE * near[axis]:
            felt = _least_felt(rate, low, high, axis, near[axis]) if rate else 0
            least = xp.maximum(near[axis], felt)
            least = xp.where(least > 0, least, np.inf)
            wide = (high - low)[axis] > _WIDE * least
            knee = xp.where((np.arange(len(low)) == axis) & wide, 3 * least, knee)
    hair = digits(0.53) * xp.maximum(
        Ranges.of(low, high, knee).finest, xp.abs(xp.stack([low, high]))
    )
    hair = xp.minimum(hair, digits(0.53) * (high - low))
    inside, ends = just_inside(low, high), [low, high]
    for side, sign in enumerate((1, -1)):
        family(*inside[side])
        try:
            family(*ends[side])
        except (InputError, ZeroDivisionError):
            ends[side] = ends[side] + sign * hair[side]
    return Ranges.of(ends[0], ends[1], knee)


def _least_felt(rate: GrowthRate, low: Numbers, high: Numbers, axis: int, near: Numbers) -> Numbers:
    """The least size of one parameter at which it changes the character of a rate; or 0.

    Its range comes that `near` to 0.
    """
    xp = array_namespace(rate, low, high)
    grid = abundance_grid()[abundance_grid() < 1]
    sign = xp.where(high[axis] >= -low[axis], 1, -1)
    sizes = xp.maximum(high[axis], -low[axis]) * grid
    values = sign * xp.maximum(sizes, near)
    points = xp.where(np.arange(len(low)) == axis, values[:, None], low + 0.43 * (high - low))
    some = np.linspace(0, len(grid) - 1, len(PLACES)).astype(int)
    return to_numpy(_first_bend(rate, sizes, points, scales_at(rate, points[some])))


@quick_jit
def _first_bend(rate: GrowthRate, sizes: Array, points: Array, scales: Scales) -> Array:
    """At abundances that mean something whatever the parameter is. Those that merely follow it, as
    they follow a capacity, would find it felt at every size."""
    found = jnp.stack(scales)
    steady = jnp.abs(jnp.log(found[:, 2:] / found[:, :-2])) < 1e-3
    found = jnp.where(steady, found[:, 2:], jnp.nan).reshape(-1, len(rate.species))
    probes = jnp.stack([jnp.nanmin(found, axis=0), jnp.nanmax(found, axis=0)])
    # And with all rare, in the proportions that they have at either end of the range.
    few = rarity_levels().top * scales[1][jnp.array([0, -1])]
    probes = jnp.concatenate([jnp.where(jnp.isnan(probes), few[-1], probes), few])
    probes *= 0.5 + generic_numbers(*probes.shape)
    firsts = jax.lax.map(
        lambda n: bends(rate, sizes, points, jnp.tile(n, (len(sizes), 1)))[0], probes
    )
    return jnp.nan_to_num(jnp.nanmin(firsts))


@quick_jit
def scales_at(rate: GrowthRate, points: Array) -> Scales:
    """Those of the abundances, at each of as many `p` as there are `PLACES`."""
    return jax.lax.map(lambda p: scales_of(rate, p), points)


def check_range(low: Any, high: Any, name: str = "The range") -> tuple[Numbers, Numbers]:
    """The ends of a range that is neither empty nor reversed."""
    low, high = (
        check_bounds(as_scalar(end, f"{name}'s end"), f"{name}'s end") for end in (low, high)
    )
    if not is_traced((low, high)):
        if low >= high:
            fault = "empty" if low == high else "reversed"
            raise InputError(
                f"{name} from {low:g} to {high:g} is {fault}: give the lower end first."
            )
        if high - low < 4 * digits(0.5) * max(abs(low), abs(high)):
            raise InputError(
                f"{name} from {float(low)} to {float(high)} is too narrow for the digits of its "
                "ends. Widen it."
            )
        check_bounds(high - low, f"{name}'s width")
    return jax.lax.stop_gradient((low, high)) if is_traced((low, high)) else (low, high)


def just_inside(low: Numbers, high: Numbers) -> tuple[Numbers, Numbers]:
    """Where to check a range's ends. A capacity may start at 0, though no model accepts that."""
    return low + digits(0.53) * (high - low), high - digits(0.53) * (high - low)
