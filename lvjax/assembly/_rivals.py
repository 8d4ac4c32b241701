"""The equation of the species that are being stepped, in log abundances, and its tuned solver."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._types import Numbers
from ..hints import expm1_near_zero, max_of_nonnegative, quick_exp, tuned_for_cpu, unfused
from ..solving import Legendre, matmul

# On an accelerator, the stages in one pass of the loop: those of a classical step but the last.
_BUDGET = 3


class Rivals(NamedTuple):
    overlap: Array
    strength: Array
    growth: Array
    """By species, or one for all."""
    alive: Array
    """1 or 0, as floats."""
    unit: Numbers
    """A usual strength."""
    coarse: Array
    """In 32 bits, and over that unit: the effect of each row's species on each column's."""

    @staticmethod
    def of(overlap: Array, strength: Array, growth: Array, alive: Array, unit: Numbers) -> "Rivals":
        coarse = (overlap * (strength / unit)).astype(jnp.float32)
        return Rivals(overlap, strength, growth, alive, unit, coarse)

    def pressure(self, abundance: Array) -> Array:
        # The matrix is symmetric, and this is the faster side to multiply from.
        return self.strength * matmul(abundance, self.overlap)


def rate(t: Any, log_abundance: Array, rivals: Rivals) -> Array:
    """The growth rate per head of the living, and 0 for the rest."""
    return _anchored(log_abundance, rivals)[0]


def tuned_solver(*, never_negative: bool) -> Legendre:
    """The default solver, for a kernel that may or may not be negative somewhere."""
    radius = _radius_of_competition if never_negative else _radius_of_any_kernel
    return Legendre(radius, _anchored, _nearby, _alive, None if tuned_for_cpu() else _BUDGET)


def _abundance(log_abundance: Array, alive: Array) -> Array:
    return alive * quick_exp(log_abundance)


def _anchored(log_abundance: Array, rivals: Rivals) -> tuple[Array, Array]:
    abundance = unfused(_abundance, log_abundance, rivals.alive)
    return rivals.alive * (rivals.growth - rivals.pressure(abundance)), abundance


def _nearby(rise: Array, time: Array, abundance: Array, rivals: Rivals) -> Array:
    # This has no unit, so 32 bits hold it however abundance and time are measured.
    weight = (-time * rivals.unit * abundance).astype(jnp.float32)
    return matmul(weight * expm1_near_zero(rise.astype(jnp.float32)), rivals.coarse)


def _alive(rivals: Rivals) -> Array:
    return rivals.alive


def _radius_of_competition(log_abundance: Array, slope: Array, rivals: Rivals) -> Array:
    """With no negative overlap, the Jacobian's row sums are the pressures, growth − slope."""
    return _radius(rivals.alive * rivals.growth - slope, slope)


def _radius_of_any_kernel(log_abundance: Array, slope: Array, rivals: Rivals) -> Array:
    unsigned = rivals._replace(overlap=jnp.abs(rivals.overlap))
    return _radius(rivals.alive * rivals.growth - rate(0, log_abundance, unsigned), slope)


def _radius(row_sums: Array, slope: Array) -> Array:
    """Growth counts too, so that nobody grows more than e-fold in a classical step.

    Beyond that, its estimate of the error can miss a rare species that becomes common.
    """
    return max_of_nonnegative(row_sums + jnp.where(slope > 0, 2.5 * slope, 0))
