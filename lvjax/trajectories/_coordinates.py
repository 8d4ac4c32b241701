"""The coordinates z in which one step is solved.

Log abundance suits a species that only multiplies: it stays positive, and falls in a straight line.
It cannot start from 0 or reach it. So in a model with inflows each species is, for each step,
either **logarithmic** or **linear**, whichever made its path the straighter on the last step:

    logarithmic: z = log n − origin        linear: z = n / exp(origin)

An absent species is linear too where a derivative by its abundance is wanted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._precision import float_info
from .._types import Numbers
from ..models import Kinetics, rarity_levels, value_and_probe_at_zero
from ..solving import log_ceiling

# Both are differences of log abundance. A species that rises by more than this in one step has been
# fed by an inflow, and its source is no further below it than this.
_FED_RISE = 5
# `lifted_logs` narrows no gap between two rare species to less than this.
_NARROWEST_GAP = 6


class Abundances(NamedTuple):
    """The abundances at one time, held as logarithms."""

    logs: Float[Numbers, "*batch species"]
    """The log abundances, but 0 for an absent species: −∞ would spoil the solver's sums."""
    alive: Bool[Numbers, "*batch species"]
    remainder: Float[Numbers, "*batch species"] | None = None
    """What rounding has left out of `logs`, as in Kahan's compensated summation."""
    linear_part: Float[Numbers, "*batch species"] | None = None
    """0, but for an absent species with the tangent of its abundance, which a logarithm would lose.
    So the derivative by a start or an addition of 0 is right."""

    @property
    def log_abundance(self) -> Float[Array, "*batch species"]:
        """The log abundances, with −∞ for an absent species."""
        return jnp.where(self.alive, self.logs, -jnp.inf)

    def without(self, gone: Bool[Numbers, " species"]) -> "Abundances":
        """Return these abundances, with the species that are `gone` made absent."""
        return self._replace(logs=jnp.where(gone, 0, self.logs), alive=self.alive & ~gone)


class StepCoordinates(NamedTuple):
    """The change of variables for one step. With only `alive`, z is the log abundance itself."""

    alive: Bool[Numbers, " species"]
    origin: Float[Numbers, " species"] | None = None
    """The log abundance from which a logarithm is counted, or that of a linear species' unit."""
    linear: Bool[Numbers, " species"] | None = None
    lift: Float[Numbers, " species"] | None = None
    """What is added to the origin before the model sees it: see `lifted_logs`."""
    start: Float[Numbers, " species"] | None = None
    """The lifted log abundances at the start of the step."""

    def encode(self, point: Abundances) -> Float[Array, " species"]:
        """Return the coordinates z of some abundances."""
        if self.origin is None:
            return point.logs
        z = point.logs - self.origin + (0 if point.remainder is None else point.remainder)
        if self.linear is None:
            return z
        if_absent = 0
        if point.linear_part is not None:
            if_absent = point.linear_part * jnp.exp(-self._lifted_origin)
        if_linear = jnp.where(self.alive, jnp.exp(jnp.minimum(z, 1)), if_absent)
        return jnp.where(self.linear, if_linear, z)

    def decode(self, z: Float[Array, " species"]) -> Abundances:
        """Return the abundances at the coordinates z. A linear species at or below 0 is absent."""
        if self.origin is None:
            return Abundances(z, self.alive)
        alive, linear_part, origin = self.alive, None, self.origin
        if self.linear is not None:
            alive = jnp.where(self.linear, z > 0, alive)
            linear_part = jnp.where(self.linear & (z == 0), z, 0) * jnp.exp(self._lifted_origin)
            z = jnp.where(self.linear, jnp.log(jnp.where(self.linear & alive, z, 1)), z)
            origin = self._origin_after_inflow(jax.lax.stop_gradient(z))
        logs = jnp.where(alive, origin + z, 0)
        remainder = jax.lax.stop_gradient(jnp.where(alive, z - (logs - origin), 0))
        return Abundances(logs, alive, remainder, linear_part)

    @property
    def _lifted_origin(self) -> Numbers:
        return self.origin if self.lift is None else self.origin + self.lift

    def _origin_after_inflow(self, log_growth: Array) -> Numbers:
        """Return the origins, corrected for the species that an inflow has raised.

        The inflow was computed from its source's lifted abundance. So such a species takes on the
        lift of its likely source: the rarest other species that is not far below its new level.
        """
        assert self.origin is not None
        if self.lift is None or self.start is None:
            return self.origin
        level = self._lifted_origin + log_growth
        sources = jnp.where(self.start >= level[:, None] - _FED_RISE, self.start, jnp.inf)
        sources = jnp.where(np.eye(len(level), dtype=bool), jnp.inf, sources)
        lift = jnp.where(sources.min(axis=1) < jnp.inf, self.lift[jnp.argmin(sources, axis=1)], 0)
        fed = self.linear & (level > self.start + _FED_RISE)
        return jnp.where(fed, self._lifted_origin - lift, self.origin)

    def model_abundance(self, z: Float[Array, " species"]) -> Float[Array, " species"]:
        """Return the abundances that the model is given at z.

        They are capped, which keeps a step that overshoots free of infinities.
        """
        logs = z if self.origin is None else self._lifted_origin + z
        if self.lift is not None:
            # A lifted species must not seem common before it truly is.
            assert self.origin is not None
            highest = jnp.maximum(self.origin + z, np.log(rarity_levels().top))
            logs = jnp.clip(logs, np.log(rarity_levels().bottom), None)
            logs = jnp.where((self.lift > 0) & (logs > highest), highest, logs)
        logs = jnp.where(logs > log_ceiling() + 1, log_ceiling() + 1, logs)
        n = jnp.where(self.alive, jnp.exp(logs), 0)
        if self.linear is None:
            return n
        if_linear = jnp.where(z < 0, 0, z) * jnp.exp(self._lifted_origin)
        return jnp.where(self.linear, jnp.minimum(if_linear, np.exp(log_ceiling() + 1)), n)

    def rate(
        self, kinetics: Kinetics, t: Float[Numbers, ""], z: Float[Array, " species"]
    ) -> Float[Array, " species"]:
        """Return dz/dt."""
        n = self.model_abundance(z)
        if self.linear is None:
            return jnp.where(self.alive, kinetics.defining_rate(t, n), 0)
        if kinetics.form.open:
            change = kinetics.change(t, n)
            # Nothing can be taken from a stock that is empty.
            change = jnp.where(~self.alive & (z <= 0) & (change < 0), 0, change)
            return change / jnp.where(self.linear, jnp.exp(self._lifted_origin), n)
        # Here the linear species are the absent. They stay at 0, and their tangents grow at their
        # invasion rates.
        if kinetics.form.singular:
            exact, near, slope = value_and_probe_at_zero(lambda n: kinetics.defining_rate(t, n), n)
            rate = jnp.where(jnp.isnan(exact) & ~self.alive, near, exact) + slope
        else:
            rate = kinetics.defining_rate(t, n)
        invasion = jnp.where(jnp.isfinite(rate), rate, 0)
        return jnp.where(self.alive, rate, z * invasion)

    def error_scales(self, before: Array, after: Array) -> Float[Array, " species"] | float:
        """Return what divides a step's error in z to make it relative to the abundance."""
        if self.linear is None:
            return 1.0
        least = rarity_levels().bottom * jnp.exp(-self._lifted_origin) + float_info().tiny
        return jnp.where(self.linear, jnp.maximum(jnp.maximum(before, jnp.abs(after)), least), 1)

    def straighter_if_linear(self, *path: Array) -> Bool[Array, " species"]:
        """Whether each species' path bends less as an abundance than as a logarithm.

        `path` is z at the start, the middle and the end of a step. It compares second differences.
        """
        assert self.linear is not None
        first, middle, last = (jnp.where(self.linear, jnp.log(z), z) for z in path)
        log_bend = jnp.abs(first + last - 2 * middle)
        linear_bend = jnp.abs(jnp.expm1(first - middle) + jnp.expm1(last - middle))
        return ~(linear_bend >= log_bend)  # true for NaN, as where the path touches 0


def lifted_logs(point: Abundances) -> Float[Array, " species"]:
    """Return the log abundances as a model with inflows sees them, with −∞ for the absent.

    Its formula is evaluated on abundances, which underflow where logarithms do not. But far down
    it is linear, and only ratios count. So the rarest species are **lifted**: wide gaps between
    them are narrowed, and patches that are rare together keep their proportions at any depth.
    """
    logs = jax.lax.stop_gradient(point.log_abundance)
    top, _, bottom, _ = np.log(rarity_levels())
    deep = point.alive & (logs < top)
    index = np.arange(len(logs))

    def narrow_gaps() -> Array:
        # higher[i, j] says that species j ranks above species i. Ties go by index.
        higher = (logs > logs[:, None]) | ((logs == logs[:, None]) & (index < index[:, None]))
        gap = jnp.where(higher & deep, logs, top).min(axis=1) - logs
        gap = jnp.where(deep, gap, 0)
        # The wide gaps share out the room between the top and the bottom.
        room = top - bottom
        widest = jnp.clip(room / ((gap > _NARROWEST_GAP).sum() + 1), _NARROWEST_GAP, room / 2.5)
        gap = jnp.minimum(gap, widest)
        depth = gap + jnp.where(higher, gap, 0).sum(axis=1)
        return jnp.where(deep, jnp.maximum(top - depth, bottom), logs)

    return jax.lax.cond(deep.any(), narrow_gaps, lambda: logs)


def coordinates_with_inflows(
    point: Abundances,
    lifted: Float[Array, " species"],
    change: Float[Array, " species"],
    linear: Bool[Array, " species"],
    step: Float[Array, ""],
) -> StepCoordinates:
    """Return the coordinates for a step of a model with inflows, where dn/dt is `change`.

    The absent are linear, with those marked so. A linear species' unit is its abundance, or what
    the step will bring, if that is more. With neither, it is the rarest living species' abundance.
    """
    linear |= ~point.alive
    logs, inflow = jax.lax.stop_gradient((point.logs, jnp.maximum(change, 0) * step))
    log_unit = jnp.maximum(lifted, jnp.log(jnp.where(linear & jnp.isfinite(inflow), inflow, 0)))
    rarest = jnp.where(point.alive, lifted, jnp.inf).min()
    log_unit = jnp.where(log_unit > -jnp.inf, log_unit, jnp.where(rarest < jnp.inf, rarest, 0))
    log_unit = jnp.maximum(log_unit, np.log(rarity_levels().absent))
    lift = jnp.where(point.alive, lifted - logs, 0)
    origin = jnp.where(point.alive, logs + (log_unit - lifted), log_unit)
    return StepCoordinates(point.alive, origin, linear, lift, lifted)
