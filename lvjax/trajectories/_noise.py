"""Environmental noise, σ n dW: its Brownian increments, and a step size that suits it.

A noisy step is never rejected for its error, which would bias the statistics. Its length is chosen
beforehand from the model's time scales. So each increment is drawn once, and no Brownian tree is
needed.
"""

from collections.abc import Callable
from typing import Any, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from .._types import Numbers
from ..models import Kinetics, Unsigned, encodes_signed
from ..programs import evaluate_on_sides
from ..solving import TimeWindow, matmul, stop_gradients, value_and_jacobian
from ._coordinates import Abundances, StepCoordinates

# A step is this fraction of the fastest time scale.
_STEP_FRACTION = 0.05
# A trigger's level lies at least this many standard deviations of a step's noise away...
_DEVIATIONS_TO_LEVEL = 5
# ...unless the step has been shortened by this factor already.
_MOST_SHORTENED = 1024
# This is folded into the key for the draws between the ends of steps, to set them apart.
_BRIDGE_STREAM = 0x7FB1D6E5
# A solver names the Lévy area that it needs by an abstract class.
_CONCRETE_AREAS: dict[type, type] = {
    diffrax.AbstractBrownianIncrement: diffrax.BrownianIncrement,
    diffrax.AbstractSpaceTimeLevyArea: diffrax.SpaceTimeLevyArea,
    diffrax.AbstractSpaceTimeTimeLevyArea: diffrax.SpaceTimeTimeLevyArea,
}


class _Increments(diffrax.UnsafeBrownianPath):
    """Brownian increments that have no derivative by the ends of their step."""

    def evaluate(self, t0: Any, t1: Any = None, *more: Any, **options: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return super().evaluate(*stop_gradients((t0, t1)), *more, **options)


class Noise(eqx.Module):
    """The noise of one run, which is independent between species."""

    strength: Float[Numbers, " species"]
    """σ for each species."""
    key: PRNGKeyArray
    levy_area: type = eqx.field(static=True)

    @staticmethod
    def of(
        strength: Float[Numbers, " species"], key: PRNGKeyArray, solver: diffrax.AbstractSolver
    ) -> "Noise":
        """Return noise whose increments have the Lévy area that `solver` needs."""
        area = getattr(solver, "minimal_levy_area", diffrax.BrownianIncrement)
        return Noise(strength, key, _CONCRETE_AREAS.get(area, area))

    def for_step(self, start: Array, end: Array, number: Int[Array, ""]) -> "Noise":
        """Return the noise of one step.

        diffrax tells steps apart by their ends in 32 bits, and late in a long run many have the
        same. Those are told apart by their number.
        """
        alike = start.astype(jnp.float32) == end.astype(jnp.float32)
        key = jax.lax.select(alike, jax.random.fold_in(self.key, number), self.key)
        return Noise(self.strength, key, self.levy_area)

    def brownian_path(self) -> _Increments:
        """Return W, as a diffrax control."""
        return cast(Any, _Increments)(self.strength.shape, self.key, self.levy_area)

    def log_factor(self, start: Array, end: Array) -> Float[Array, " species"]:
        """Return what the noise alone adds to each log abundance in a step, in Itô's sense."""
        increment = self.brownian_path().evaluate(start, end)
        return self.strength * increment - self.strength**2 / 2 * (end - start)

    def first_passage(
        self,
        start: Float[Array, ""],
        end: Float[Array, ""],
        number: Int[Array, ""],
        before: Float[Array, " species"],
        after: Float[Array, " species"],
    ) -> Float[Array, " species"]:
        """Draw when each log abundance first touched a floor within a step; or ∞ if it did not.

        Given its heights above the floor `before` and `after`, its path is a Brownian bridge. That
        touches with the chance exp(−2 before after / variance). If it does so at the fraction u of
        the step, u / (1 − u) has an inverse Gaussian distribution.
        """
        start, end, before, after, strength = stop_gradients(
            (start, end, before, after, self.strength)
        )
        variance = strength**2 * (end - start)
        bridge_key = jax.random.fold_in(jax.random.fold_in(self.key, _BRIDGE_STREAM), number)
        keys = jax.random.split(bridge_key)
        for_touch, for_root = jax.random.uniform(keys[0], (2, *before.shape))
        touches = (after < 0) | (-2 * before * after > variance * jnp.log(for_touch))
        # The method of Michael, Schucany and Haas (1976), written so that it holds without noise
        # too: a chi-squared draw gives two roots, and a uniform one chooses between them.
        after = jnp.abs(after)
        chi_squared = variance * jax.random.normal(keys[1], before.shape) ** 2
        root = (jnp.sqrt(chi_squared) + jnp.sqrt(chi_squared + 4 * before * after)) ** 2 / 4
        early = for_root * (root + before * after) <= root
        fraction = jnp.where(early, before**2 / (before**2 + root), root / (root + after**2))
        time = start + jnp.nan_to_num(fraction, nan=1.0) * (end - start)
        return jnp.where(touches, time, jnp.inf)

    def shorten_near_levels(
        self,
        step: Float[Array, ""],
        kinetics: Kinetics,
        conditions: Callable[[Array, Array], Array],
        time: Float[Array, ""],
        n: Float[Array, " species"],
    ) -> Float[Array, ""]:
        """Shorten `step` if need be, so that no level of the `conditions` is passed unseen."""
        kinetics, conditions, time, n, strength = stop_gradients(
            (kinetics, conditions, time, n, self.strength)
        )
        model = kinetics.model
        if isinstance(model, Unsigned):
            # The additive noise of a signed variable, as a relative noise of its stand-in.
            strength = strength / jnp.where(encodes_signed(model), model.units * (n + 1 / n) / 2, 1)
        margins, slopes = value_and_jacobian(
            lambda n: evaluate_on_sides(conditions, time, n, None).margins, n
        )
        # A level far above is nearer in logarithms than its margin says.
        sizes = jnp.abs(slopes * n).sum(axis=1)
        margins = sizes * jnp.log1p(margins / sizes)
        scatter = _DEVIATIONS_TO_LEVEL * jnp.linalg.norm(slopes * n * strength, axis=1)
        # The drift alone may close half of a margin.
        drift = 2 * jnp.abs(matmul(slopes, kinetics.change(time, n)))
        safe = jnp.append(jnp.minimum((margins / scatter) ** 2, margins / drift), step)
        return jnp.maximum(jnp.nanmin(safe), step / _MOST_SHORTENED)

    def choose_step(
        self,
        kinetics: Kinetics,
        coordinates: StepCoordinates,
        point: Abundances,
        window: TimeWindow,
        time: Float[Array, ""],
        last_step: Float[Array, ""],
    ) -> Float[Array, ""]:
        """Return a step that is a small fraction of the fastest time scale at this point."""
        kinetics, coordinates, point, time, strength = stop_gradients(
            (kinetics, coordinates, point, time, self.strength)
        )
        has_inflows = kinetics.form.open
        if not has_inflows:
            coordinates = StepCoordinates(point.alive)
        z = coordinates.encode(point)
        ito_term = 0 if has_inflows else jnp.where(point.alive, strength**2 / 2, 0)
        rate, response = jax.linearize(
            lambda t, z: coordinates.rate(kinetics, window.clip(t), z) - ito_term, time, z
        )
        if has_inflows:
            # A stock that is filling or emptying is measured by what it gains or loses in a while.
            unit = 1 + 4 * last_step / _STEP_FRACTION * jnp.abs(rate)
        else:
            unit = jnp.ones_like(rate)
        zero = jnp.zeros_like(time)
        growth = jnp.abs(rate / unit).max()
        diffusion = jnp.where(encodes_signed(kinetics.model), 0, strength**2).max()
        relaxation = jnp.abs(response(zero, unit) / unit).max()
        # A stiff mode that is excited dominates the rate, and so shows in the Jacobian along it.
        stiffness = jnp.abs(response(zero, rate / jnp.where(growth > 0, growth, 1)) / unit).max()
        forcing = jnp.sqrt(jnp.abs(response(zero + 1, jnp.zeros_like(rate)) / unit).max())
        speeds = jnp.stack([growth, diffusion, relaxation, stiffness, forcing])
        return _STEP_FRACTION / jnp.nanmax(speeds)
