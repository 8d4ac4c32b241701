"""The coordinates in which one step is solved.

Log abundance suits a species that only multiplies: it stays positive, and falls in a straight line.
It cannot start from 0 or reach it. So in a model with inflows each species is, for each step,
either in logarithms or **linear**, whichever was the straighter on the last.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._precision import float_info
from .._types import Numbers
from ..models import Kinetics, rarity_levels, value_and_probe_at_zero
from ..solving import log_ceiling


class Abundances(NamedTuple):
    """The abundances at one time."""

    logs: Array
    """0 for the absent, who are marked in `alive`: infinities would spoil the solver's sums."""
    alive: Array
    remainder: Numbers = None
    """What rounding has left out of `logs`, as in Kahan's summation."""
    linear_part: Numbers = None
    """The abundance of the absent: 0, but with its derivative."""

    @property
    def log_abundance(self) -> Array:
        return jnp.where(self.alive, self.logs, -jnp.inf)

    def without(self, gone: Array) -> "Abundances":
        return self._replace(logs=jnp.where(gone, 0, self.logs), alive=self.alive & ~gone)


class Coordinates(NamedTuple):
    """With only `alive`, they are the log abundances themselves."""

    alive: Array
    origin: Numbers = None
    """The log abundance from which a logarithm is counted, or that of a linear species' unit."""
    linear: Numbers = None
    lift: Numbers = None
    """What is added to the origin before the model sees it: see `lifted`."""
    start: Numbers = None
    """The log abundances that the model sees at the start of the step."""

    def of(self, point: Abundances) -> Array:
        if self.origin is None:
            return point.logs
        z = point.logs - self.origin + (0 if point.remainder is None else point.remainder)
        if self.linear is None:
            return z
        linear_part = 0 if point.linear_part is None else point.linear_part * jnp.exp(-self._seen)
        return jnp.where(
            self.linear, jnp.where(self.alive, jnp.exp(jnp.minimum(z, 1)), linear_part), z
        )

    def point(self, z: Array) -> Abundances:
        if self.origin is None:
            return Abundances(z, self.alive)
        alive, linear_part, origin = self.alive, None, self.origin
        if self.linear is not None:
            alive = jnp.where(self.linear, z > 0, alive)
            linear_part = jnp.where(self.linear & (z == 0), z, 0) * jnp.exp(self._seen)
            z = jnp.where(self.linear, jnp.log(jnp.where(self.linear & alive, z, 1)), z)
            origin = self._fed_from(jax.lax.stop_gradient(z))
        logs = jnp.where(alive, origin + z, 0)
        remainder = jax.lax.stop_gradient(jnp.where(alive, z - (logs - origin), 0))
        return Abundances(logs, alive, remainder, linear_part)

    @property
    def _seen(self) -> Any:
        return self.origin if self.lift is None else self.origin + self.lift

    def _fed_from(self, growth: Array) -> Any:
        """The origins. A species that an inflow has raised is as deep as those whom it joins."""
        if self.lift is None or self.start is None:
            return self.origin
        level = self._seen + growth
        above = jnp.where(self.start >= level[:, None] - 5, self.start, jnp.inf)
        above = jnp.where(np.eye(len(level), dtype=bool), jnp.inf, above)
        lift = jnp.where(above.min(axis=1) < jnp.inf, self.lift[jnp.argmin(above, axis=1)], 0)
        return jnp.where(self.linear & (level > self.start + 5), self._seen - lift, self.origin)

    def abundance(self, z: Array) -> Array:
        """As the model sees it. The cap keeps a step that overshoots free of infinities."""
        logs = z if self.origin is None else self._seen + z
        if self.lift is not None:
            highest = jnp.maximum(cast(Array, self.origin) + z, np.log(rarity_levels().top))
            logs = jnp.clip(logs, np.log(rarity_levels().bottom), None)
            logs = jnp.where((self.lift > 0) & (logs > highest), highest, logs)
        logs = jnp.where(logs > log_ceiling() + 1, log_ceiling() + 1, logs)
        n = jnp.where(self.alive, jnp.exp(logs), 0)
        if self.linear is None:
            return n
        amount = jnp.minimum(
            jnp.where(z < 0, 0, z) * jnp.exp(self._seen), np.exp(log_ceiling() + 1)
        )
        return jnp.where(self.linear, amount, n)

    def rate(self, kinetics: Kinetics, t: Any, z: Array) -> Array:
        """How fast each coordinate changes."""
        n = self.abundance(z)
        if self.linear is None:
            return jnp.where(self.alive, kinetics.given(t, n), 0)
        if kinetics.form.open:
            change = kinetics.change(t, n)
            # Nothing can be taken from a stock that is empty.
            change = jnp.where(~self.alive & (z <= 0) & (change < 0), 0, change)
            return change / jnp.where(self.linear, jnp.exp(self._seen), n)
        if kinetics.form.singular:
            exact, near, slope = value_and_probe_at_zero(lambda n: kinetics.given(t, n), n)
            rate = jnp.where(jnp.isnan(exact) & ~self.alive, near, exact) + slope
        else:
            rate = kinetics.given(t, n)
        invasion = jnp.where(jnp.isfinite(rate), rate, 0)
        return jnp.where(self.alive, rate, z * invasion)

    def sizes(self, before: Array, after: Array) -> Any:
        """Dividing an error by this makes it relative to the abundance."""
        if self.linear is None:
            return 1.0
        least = rarity_levels().bottom * jnp.exp(-self._seen) + float_info().tiny
        return jnp.where(self.linear, jnp.maximum(jnp.maximum(before, jnp.abs(after)), least), 1)

    def straighter_if_linear(self, *path: Array) -> Array:
        """From the coordinates at the start, the middle and the end of a step."""
        assert self.linear is not None
        first, middle, last = (jnp.where(self.linear, jnp.log(z), z) for z in path)
        bend = jnp.abs(first + last - 2 * middle)
        return ~(jnp.abs(jnp.expm1(first - middle) + jnp.expm1(last - middle)) >= bend)


def lifted(point: Abundances) -> Array:
    """Log abundances as a model with inflows sees them; −∞ for the absent.

    Its formula is evaluated on abundances, which underflow where logarithms do not. But far down
    it is linear, and only ratios count. So wide gaps between the rarest species are narrowed, and
    patches that are rare together keep their proportions at any depth.
    """
    logs = jax.lax.stop_gradient(point.log_abundance)
    top, _, bottom, _ = np.log(rarity_levels())
    deep, order = point.alive & (logs < top), np.arange(len(logs))

    def narrowed() -> Array:
        higher = (logs > logs[:, None]) | ((logs == logs[:, None]) & (order < order[:, None]))
        gap = jnp.where(higher & deep, logs, top).min(axis=1) - logs
        gap = jnp.where(deep, gap, 0)
        widest = jnp.clip((top - bottom) / ((gap > 6).sum() + 1), 6, (top - bottom) / 2.5)
        gap = jnp.minimum(gap, widest)
        depth = gap + jnp.where(higher, gap, 0).sum(axis=1)
        return jnp.where(deep, jnp.maximum(top - depth, bottom), logs)

    return jax.lax.cond(deep.any(), narrowed, lambda: logs)


def with_inflows(
    point: Abundances, seen: Array, change: Array, linear: Array, step: Array
) -> Coordinates:
    """A linear species' unit is what it has, or what the step will bring, if that is more."""
    linear |= ~point.alive
    logs, brought = jax.lax.stop_gradient((point.logs, jnp.maximum(change, 0) * step))
    unit = jnp.maximum(seen, jnp.log(jnp.where(linear & jnp.isfinite(brought), brought, 0)))
    least = jnp.where(point.alive, seen, jnp.inf).min()
    unit = jnp.where(unit > -jnp.inf, unit, jnp.where(least < jnp.inf, least, 0))
    unit = jnp.maximum(unit, np.log(rarity_levels().absent))
    lift = jnp.where(point.alive, seen - logs, 0)
    origin = jnp.where(point.alive, logs + (unit - seen), unit)
    return Coordinates(point.alive, origin, linear, lift, seen)
