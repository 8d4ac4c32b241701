"""The equation that the solver sees during one step, and what it leaves of that step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import lineax
import numpy as np
from jax import Array

from .._precision import float_info
from ..models import Kinetics, Unsigned, encodes_signed
from ..solving import TimeWindow, is_implicit
from ._coordinates import Coordinates
from ._noise import Noise


class Conditions(eqx.Module):
    """What the rate depends on during one step."""

    kinetics: Kinetics
    coordinates: Coordinates
    window: TimeWindow
    start: Array
    end: Array
    noise: Noise | None
    stretched: bool = eqx.field(static=True)
    """Whether the step lasts 1 for the solver. An implicit one's tolerance then has no unit."""

    @property
    def ends(self) -> tuple[Array, Array]:
        return (jnp.zeros(()), jnp.ones(())) if self.stretched else (self.start, self.end)

    def rate(self, t: Any, z: Array) -> Array:
        return self.coordinates.rate(self.kinetics, self.window.held(t), z)

    def terms(self) -> Any:
        if self.noise is None:
            return diffrax.ODETerm(_drift)
        kicks = diffrax.ControlTerm(_diffusion, self.noise.path())
        return diffrax.MultiTerm(diffrax.ODETerm(_drift), kicks)

    def excused(self, z: Array) -> Array:
        """Whose error does not count. No step follows t⁶ from 0 to a relative tolerance, but what
        the shortest brings is soon swamped."""
        if not self.kinetics.form.open:
            return jnp.zeros(len(z), bool)
        length = self.end - self.start
        # The model as it was written will do, and is far shorter than one that may slide.
        plain = Kinetics(self.kinetics.model, self.kinetics.form)
        fills = length * self.coordinates.rate(plain, self.window.held(self.start), z) >= -0.01 * z
        return fills & self.coordinates.linear & (length <= shortest_step(self.start))

    def kicked(self, z: Array) -> Array:
        """Noise multiplies a linear species, so half is put before the step, and half after."""
        if self.noise is None or self.coordinates.linear is None:
            return z
        kick = self.noise.log_factor(self.start, self.end)
        z = jnp.where(self.coordinates.linear, z * jnp.exp(kick / 2), z)
        if not isinstance(model := self.kinetics.model, Unsigned):
            return z
        # To a signed variable it is added.
        added = self.noise.strength * self.noise.path().evaluate(self.start, self.end) / model.units
        logs = jnp.where(np.array(model.signed), self.coordinates.origin + z, 0)
        return z + jnp.where(
            np.array(model.signed), jnp.arcsinh(jnp.sinh(logs) + added / 2) - logs, 0
        )

    def _additive(self) -> Array:
        assert self.noise is not None
        linear = self.coordinates.linear
        logarithmic = self.coordinates.alive if linear is None else ~linear
        return jnp.where(logarithmic & ~encodes_signed(self.kinetics.model), self.noise.strength, 0)


# Under jit, so that all stages share one trace, and one derivative.
@eqx.filter_jit
def _drift(t: Any, z: Array, conditions: Conditions) -> Array:
    if conditions.stretched:
        length = conditions.end - conditions.start
        return length * conditions.rate(conditions.start + t * length, z)
    rate = conditions.rate(t, z)
    return rate if conditions.noise is None else rate - conditions._additive() ** 2 / 2  # Itô


def _diffusion(t: Any, z: Array, conditions: Conditions) -> Any:
    return lineax.DiagonalLinearOperator(conditions._additive())


class Span(NamedTuple):
    """A step that was taken."""

    start: Array
    end: Array
    dense: Any
    coordinates: Coordinates

    def path(self, solver: Any) -> Callable[[Array], Array]:
        """The coordinates at any time within it."""
        if not is_implicit(solver):
            return solver.interpolation_cls(t0=self.start, t1=self.end, **self.dense).evaluate
        path = solver.interpolation_cls(t0=jnp.zeros(()), t1=jnp.ones(()), **self.dense).evaluate
        length = jnp.where(self.end > self.start, self.end - self.start, 1)
        return lambda t: path((t - self.start) / length)


def shortest_step(time: Array) -> Array:
    """That which the digits of the time still resolve."""
    return 32 * float_info().eps * jnp.abs(time)
