"""Environmental noise: its increments, and a step that suits it."""

from typing import Any, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..models import Kinetics, Unsigned, encodes_signed
from ..programs import evaluate_on_sides
from ..solving import TimeWindow, matmul, stop_gradients, value_and_jacobian
from ._coordinates import Abundances, Coordinates

# A step is this share of the fastest time scale.
_SHARE = 0.05
# A level lies this many deviations of a step's noise away, unless the step is at its shortest.
_SAFETY, _MOST_SHORTENED = 5, 1024
# What is folded into the key for the draws between the ends of steps.
_BRIDGE = 0x7FB1D6E5
_CONCRETE_AREAS: dict[Any, Any] = {
    diffrax.AbstractBrownianIncrement: diffrax.BrownianIncrement,
    diffrax.AbstractSpaceTimeLevyArea: diffrax.SpaceTimeLevyArea,
    diffrax.AbstractSpaceTimeTimeLevyArea: diffrax.SpaceTimeTimeLevyArea,
}


class _Increments(diffrax.UnsafeBrownianPath):
    """A step whose ends move with a parameter keeps its noise."""

    def evaluate(self, t0: Any, t1: Any = None, *more: Any, **options: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return super().evaluate(*stop_gradients((t0, t1)), *more, **options)


class Noise(eqx.Module):
    """σ n dW. No noisy step is rejected, so each increment is drawn once, and needs no tree."""

    strength: Array
    key: Array
    area: Any = eqx.field(static=True)

    @staticmethod
    def of(strength: Array, key: Array, solver: Any) -> "Noise":
        area = getattr(solver, "minimal_levy_area", diffrax.BrownianIncrement)
        return Noise(strength, key, _CONCRETE_AREAS.get(area, area))

    def during(self, start: Array, end: Array, number: Array) -> "Noise":
        """That of one step. diffrax tells steps apart by their ends in 32 bits, and late in a long
        run many have the same. Those are told apart by their number."""
        alike = start.astype(jnp.float32) == end.astype(jnp.float32)
        key = jax.lax.select(alike, jax.random.fold_in(self.key, number), self.key)
        return Noise(self.strength, key, self.area)

    def path(self) -> Any:
        return cast(Any, _Increments)(self.strength.shape, self.key, self.area)

    def log_factor(self, start: Array, end: Array) -> Array:
        """What the noise alone does to log abundance, in Itô's sense."""
        increment = self.path().evaluate(start, end)
        return self.strength * increment - self.strength**2 / 2 * (end - start)

    def first_passage(
        self, start: Array, end: Array, number: Array, before: Array, after: Array
    ) -> Array:
        """When each log abundance first touched a floor within a step; or ∞.

        Given its heights above that `before` and `after`, its path is a Brownian bridge. That
        touches with the chance exp(−2 before after / variance), at a time whose odds, as a share
        of the step, have an inverse Gaussian law.
        """
        start, end, before, after, strength = stop_gradients(
            (start, end, before, after, self.strength)
        )
        variance = strength**2 * (end - start)
        keys = jax.random.split(jax.random.fold_in(jax.random.fold_in(self.key, _BRIDGE), number))
        touch, side = jax.random.uniform(keys[0], (2, *before.shape))
        touches = (after < 0) | (-2 * before * after > variance * jnp.log(touch))
        # The method of Michael, Schucany and Haas, written so that it holds without noise too.
        after, spread = jnp.abs(after), variance * jax.random.normal(keys[1], before.shape) ** 2
        root = (jnp.sqrt(spread) + jnp.sqrt(spread + 4 * before * after)) ** 2 / 4
        early = side * (root + before * after) <= root
        share = jnp.where(early, before**2 / (before**2 + root), root / (root + after**2))
        return jnp.where(touches, start + jnp.nan_to_num(share, nan=1.0) * (end - start), jnp.inf)

    def near_levels(
        self, step: Array, kinetics: Kinetics, conditions: Any, time: Array, n: Array
    ) -> Array:
        """`step`; or a shorter one, so that no level of the `conditions` is passed unseen."""
        kinetics, conditions, time, n, strength = stop_gradients(
            (kinetics, conditions, time, n, self.strength)
        )
        if isinstance(model := kinetics.model, Unsigned):
            strength = strength / jnp.where(encodes_signed(model), model.units * (n + 1 / n) / 2, 1)
        margins, slopes = value_and_jacobian(
            lambda n: evaluate_on_sides(conditions, time, n, None).margins, n
        )
        # A level far above is nearer in logarithms than its margin says.
        sizes = jnp.abs(slopes * n).sum(axis=1)
        margins = sizes * jnp.log1p(margins / sizes)
        scatter = _SAFETY * jnp.linalg.norm(slopes * n * strength, axis=1)
        speed = 2 * jnp.abs(matmul(slopes, kinetics.change(time, n)))
        safe = jnp.append(jnp.minimum((margins / scatter) ** 2, margins / speed), step)
        return jnp.maximum(jnp.nanmin(safe), step / _MOST_SHORTENED)

    def step(
        self,
        kinetics: Kinetics,
        coordinates: Coordinates,
        point: Abundances,
        window: TimeWindow,
        time: Array,
        last: Array,
    ) -> Array:
        """A step chosen before its noise is drawn, which keeps the statistics unbiased."""
        kinetics, coordinates, point, time, strength = stop_gradients(
            (kinetics, coordinates, point, time, self.strength)
        )
        opened = kinetics.form.open
        coordinates = coordinates if opened else Coordinates(point.alive)
        z, drag = coordinates.of(point), 0 if opened else jnp.where(point.alive, strength**2 / 2, 0)
        rate, response = jax.linearize(
            lambda t, z: coordinates.rate(kinetics, window.held(t), z) - drag, time, z
        )
        # A stock that is filling or emptying is measured by what it gains or loses in a while.
        unit = 1 + 4 * last / _SHARE * jnp.abs(rate) if opened else jnp.ones_like(rate)
        zero, size = jnp.zeros_like(time), jnp.abs(rate / unit).max()
        speeds = [
            size,
            jnp.where(encodes_signed(kinetics.model), 0, strength**2).max(),
            jnp.abs(response(zero, unit) / unit).max(),
            # A stiff mode that is stirred dominates the rate, and so shows here.
            jnp.abs(response(zero, rate / jnp.where(size > 0, size, 1)) / unit).max(),
            jnp.sqrt(jnp.abs(response(zero + 1, jnp.zeros_like(rate)) / unit).max()),
        ]
        return _SHARE / jnp.nanmax(jnp.stack(speeds))
