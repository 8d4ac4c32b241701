"""The equation that the diffrax solver sees during one step, and the dense output of that step."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import lineax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from .._precision import float_info
from .._types import Numbers
from ..models import Kinetics, Unsigned, encodes_signed
from ..solving import TimeWindow, is_implicit
from ._coordinates import StepCoordinates
from ._noise import Noise

# A stock counts as filling unless a step takes more than this fraction of it.
_NEGLIGIBLE_LOSS = 0.01


class StepEquation(eqx.Module):
    """The equation for dz/dt during one step. The solver gets it as the `args` of its terms."""

    kinetics: Kinetics
    coordinates: StepCoordinates
    window: TimeWindow
    start: Float[Numbers, ""]
    end: Float[Numbers, ""]
    noise: Noise | None
    unit_time: bool = eqx.field(static=True)
    """Whether the solver's time runs from 0 to 1. An implicit one's tolerance then has no unit."""

    @property
    def solver_interval(self) -> tuple[Array, Array]:
        """The start and the end of the step, in the solver's time."""
        return (jnp.zeros(()), jnp.ones(())) if self.unit_time else (self.start, self.end)

    def rate(self, t: Numbers, z: Float[Array, " species"]) -> Float[Array, " species"]:
        """Return dz/dt, without noise."""
        return self.coordinates.rate(self.kinetics, self.window.clip(t), z)

    def terms(self) -> diffrax.AbstractTerm:
        """Return the diffrax terms: the drift, and under noise the diffusion too."""
        if self.noise is None:
            return diffrax.ODETerm(_drift)
        diffusion = diffrax.ControlTerm(_diffusion, self.noise.brownian_path())
        return diffrax.MultiTerm(diffrax.ODETerm(_drift), diffusion)

    def exempt_from_error(self, z: Float[Array, " species"]) -> Bool[Array, " species"]:
        """Return the species whose error does not count: those that fill during a shortest step.

        At the end of a chain of inflows an abundance may start as t⁶. No step follows that from 0
        to a relative tolerance, but what the shortest step brings is soon swamped.
        """
        if not self.kinetics.form.open:
            return jnp.zeros(len(z), bool)
        length = self.end - self.start
        # The model as it was written will do, and is far shorter than one that may slide.
        plain = Kinetics(self.kinetics.model, self.kinetics.form)
        gain = length * self.coordinates.rate(plain, self.window.clip(self.start), z)
        filling = gain >= -_NEGLIGIBLE_LOSS * z
        assert self.coordinates.linear is not None
        return filling & self.coordinates.linear & (length <= shortest_step(self.start))

    def add_half_noise(self, z: Float[Array, " species"]) -> Float[Array, " species"]:
        """Apply half of the step's noise to the variables for which it is not additive in z.

        This is Strang splitting: half comes before the solver's step, and half after.
        """
        if self.noise is None or self.coordinates.linear is None:
            return z
        # Noise multiplies a linear species.
        log_factor = self.noise.log_factor(self.start, self.end)
        z = jnp.where(self.coordinates.linear, z * jnp.exp(log_factor / 2), z)
        model = self.kinetics.model
        if not isinstance(model, Unsigned):
            return z
        # It is added to a signed variable, whose value is its unit × sinh(log abundance).
        assert self.coordinates.origin is not None
        increment = self.noise.brownian_path().evaluate(self.start, self.end)
        added = self.noise.strength * increment / model.units
        logs = jnp.where(np.array(model.signed), self.coordinates.origin + z, 0)
        change = jnp.arcsinh(jnp.sinh(logs) + added / 2) - logs
        return z + jnp.where(np.array(model.signed), change, 0)

    def additive_strength(self) -> Float[Array, " species"]:
        """Return σ for each logarithmic species, whose noise the solver adds; 0 for the rest."""
        assert self.noise is not None
        linear = self.coordinates.linear
        logarithmic = self.coordinates.alive if linear is None else ~linear
        return jnp.where(logarithmic & ~encodes_signed(self.kinetics.model), self.noise.strength, 0)


# Under jit, so that all stages share one trace, and one derivative.
@eqx.filter_jit
def _drift(t: Numbers, z: Array, equation: StepEquation) -> Array:
    if equation.unit_time:
        length = equation.end - equation.start
        return length * equation.rate(equation.start + t * length, z)
    rate = equation.rate(t, z)
    if equation.noise is None:
        return rate
    # By Itô's lemma, d log n = (f − σ² / 2) dt + σ dW.
    return rate - equation.additive_strength() ** 2 / 2


def _diffusion(t: Numbers, z: Array, equation: StepEquation) -> lineax.DiagonalLinearOperator:
    return lineax.DiagonalLinearOperator(equation.additive_strength())


class SolverStep(NamedTuple):
    """What the solver returns for a step, before that is accepted or rejected."""

    reached: Float[Array, " species"]
    """The coordinates z at its end."""
    error: Numbers
    """An estimate of their error; or None, from a solver that makes none."""
    dense: PyTree
    memory: PyTree
    solved: Bool[Array, ""]


class Span(NamedTuple):
    """A step that was taken, with the solver's dense output."""

    start: Float[Numbers, ""]
    end: Float[Numbers, ""]
    dense: PyTree
    coordinates: StepCoordinates

    def interpolant(self, solver: diffrax.AbstractSolver) -> Callable[[Array], Array]:
        """Return z as a function of the time within the step."""
        if not is_implicit(solver):
            return solver.interpolation_cls(t0=self.start, t1=self.end, **self.dense).evaluate
        in_unit_time = solver.interpolation_cls(t0=jnp.zeros(()), t1=jnp.ones(()), **self.dense)
        length = jnp.where(self.end > self.start, self.end - self.start, 1)
        return lambda t: in_unit_time.evaluate((t - self.start) / length)


def shortest_step(time: Float[Numbers, ""]) -> Float[Array, ""]:
    """Return the shortest step that the digits of the time still resolve."""
    return 32 * float_info().eps * jnp.abs(time)
