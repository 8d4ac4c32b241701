"""The competition equation of a niche community, in log abundances, and its tuned solver.

It is d log n_i / dt = r_i − a_i Σ_j g_ij n_j. The solver is `Legendre`, a stabilised explicit
Runge–Kutta method. This file gives it what it needs to know: the slope, a cheap form of the change
in the slope near a known point, and a bound on the Jacobian's spectral radius.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._types import Numbers
from ..hints import expm1_near_zero, max_of_nonnegative, quick_exp, tuned_for_cpu, unfused
from ..solving import Legendre, matmul

# On an accelerator, the stages in one pass of the loop: those of a classical step but the last.
_STAGES_IN_A_PASS = 3


class Competitors(NamedTuple):
    """The coefficients of the equation, for the species that are being stepped."""

    overlap: Float[Array, "slots slots"]
    """g_ij: the kernel at the distance between two species."""
    strength: Float[Array, " slots"]
    growth: Float[Array, " slots"] | Float[Array, ""]
    """By species, or one for all."""
    alive: Float[Array, " slots"]
    """1 or 0, as floats."""
    typical_strength: Numbers
    effects_in_32_bits: Float[Array, "slots slots"]
    """The effect of each row's species on each column's, over the typical strength."""

    @staticmethod
    def of(
        overlap: Array, strength: Array, growth: Array, alive: Array, typical_strength: Numbers
    ) -> "Competitors":
        effects = (overlap * (strength / typical_strength)).astype(jnp.float32)
        return Competitors(overlap, strength, growth, alive, typical_strength, effects)

    def pressure(self, abundance: Float[Array, " slots"]) -> Float[Array, " slots"]:
        """Return a_i Σ_j g_ij n_j: how much competition lowers each growth rate."""
        # The matrix is symmetric, and this is the faster side to multiply from.
        return self.strength * matmul(abundance, self.overlap)


def growth_rate(t: object, log_abundance: Array, competitors: Competitors) -> Array:
    """Return the growth rate per head of the living, and 0 for the rest."""
    return _anchored(log_abundance, competitors)[0]


def tuned_solver(*, never_negative: bool) -> Legendre:
    """Return the default solver, for a kernel that may or may not be negative somewhere."""
    return Legendre(
        spectral_radius=_radius_of_competition if never_negative else _radius_of_any_kernel,
        anchored=_anchored,
        nearby=_nearby,
        moving=_alive,
        budget=None if tuned_for_cpu() else _STAGES_IN_A_PASS,
    )


def _abundance(log_abundance: Array, alive: Array) -> Array:
    return alive * quick_exp(log_abundance)


def _anchored(log_abundance: Array, competitors: Competitors) -> tuple[Array, Array]:
    """Return the growth rates, and the abundances, which are the anchor that `_nearby` needs."""
    abundance = unfused(_abundance, log_abundance, competitors.alive)
    return competitors.alive * (competitors.growth - competitors.pressure(abundance)), abundance


def _nearby(rise: Array, duration: Array, abundance: Array, competitors: Competitors) -> Array:
    """Return the change in the growth rates if the log abundances `rise`, times a `duration`."""
    # This has no unit, so 32 bits hold it however abundance and time are measured.
    weight = (-duration * competitors.typical_strength * abundance).astype(jnp.float32)
    relative_change = expm1_near_zero(rise.astype(jnp.float32))
    return matmul(weight * relative_change, competitors.effects_in_32_bits)


def _alive(competitors: Competitors) -> Array:
    return competitors.alive


def _radius_of_competition(log_abundance: Array, slope: Array, competitors: Competitors) -> Array:
    """Bound the spectral radius if no overlap is negative.

    The sizes of the Jacobian's row sums are then the pressures, which are growth − slope.
    """
    return _radius_from_row_sums(competitors.alive * competitors.growth - slope, slope)


def _radius_of_any_kernel(log_abundance: Array, slope: Array, competitors: Competitors) -> Array:
    """Bound the spectral radius, by the pressures that the overlaps' absolute values would give."""
    absolute = competitors._replace(overlap=jnp.abs(competitors.overlap))
    row_sums = competitors.alive * competitors.growth - growth_rate(0, log_abundance, absolute)
    return _radius_from_row_sums(row_sums, slope)


def _radius_from_row_sums(row_sums: Array, slope: Array) -> Array:
    """Return Gershgorin's bound on the spectral radius, raised for the species that are growing.

    A classical step is at most 2.5 over this, so nobody grows more than e-fold in one. Beyond that,
    its estimate of the error can miss a rare species that becomes common.
    """
    return max_of_nonnegative(row_sums + jnp.where(slope > 0, 2.5 * slope, 0))
