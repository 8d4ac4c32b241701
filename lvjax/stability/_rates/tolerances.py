"""The relative tolerances that several parts of the analysis share.

Each is a power of machine epsilon, and the sizes given are those with 64-bit floats. None has a
unit, so no verdict depends on the units of a model.
"""

from ..._precision import Tolerance

ROUNDING = Tolerance(0.8)
"""The last three digits of a number, which a few operations may spoil: 3e-13."""

COMPOUND_ROUNDING = Tolerance(0.7)
"""The rounding of a longer calculation, such as an eigenvalue or a residual, as a share of the
terms that went into it: 1e-11."""

DOUBLE_ROOT_ERROR = Tolerance(0.5)
"""Rounding moves a double root, or splits a repeated eigenvalue, by half of the digits: 1.5e-8."""

MULTIPLE_ROOT_ERROR = Tolerance(0.2)
"""A generous bound on how far it moves a root or an eigenvalue of higher multiplicity: 7e-4."""


def double_root_spread() -> float:
    """Return how far apart two copies of a double root may lie, with a safety factor: 4e-7."""
    return 30 * DOUBLE_ROOT_ERROR()
