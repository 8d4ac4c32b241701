"""The stability and the type of a fixed point: an equilibrium, or a periodic state.

Either is judged by its exponents: the eigenvalues of a Jacobian, or Floquet's. Each search first
sets to exactly 0 whatever lies within its own error.
"""

from typing import NamedTuple

import numpy as np

from ..._checks import array_namespace
from ..._types import Numbers
from .._rates.closed import own_modes

TYPES = (
    *("none", "singular", "centre", "non-hyperbolic", "stable-spiral", "stable-node"),
    *("unstable-spiral", "unstable-node", "saddle"),
)
DEGENERACIES = ("", "line-of-equilibria", "zero-eigenvalue", "imaginary-eigenvalues")


class Exponents(NamedTuple):
    """One for each species: first those among the species present, and then those of the absent."""

    real: Numbers
    imaginary: Numbers
    turns: Numbers
    """Which are of a conjugate pair. A negative multiplier has an angle too, but is not."""
    defined: Numbers
    """Whether all exist."""


class Verdict(NamedTuple):
    order: Numbers
    """The places of the exponents that count, by falling real part."""
    type: Numbers
    degeneracy: Numbers
    settled: Numbers
    """For each absent species: whether the state is stable, but for that species' own group."""


def is_stable(exponents: Numbers) -> Numbers:
    """Whether every small push fades. The exponents are along the last axis."""
    return (exponents.real < 0).all(axis=-1)


def judged(
    exponents: Exponents, present: Numbers, invasion: Numbers, groups: Numbers, fading: Numbers
) -> Verdict:
    """`groups` says which pairs of species invade together. For a `Closed` model, `fading` holds
    the rates that it has added, which do not count; for any other it is None."""
    xp, (real, imaginary, turns, defined) = array_namespace(exponents, present), exponents
    attracts = is_stable(xp.where(np.arange(len(real)) < present.sum(), real, -1))
    settled = ~present & attracts & is_stable(xp.where(present | groups, -1, invasion))
    order = xp.lexsort((-imaginary, xp.where(xp.isnan(real), np.inf, -real)))
    if fading is not None:
        order = order[own_modes((real + 1j * imaginary)[order], -fading)]
    real, turns = real[order], turns[order]

    falls, rises, neutral = is_stable(real), is_stable(-real), turns & (real == 0)
    # In the order of `TYPES`, and of `DEGENERACIES`.
    cases = [False, ~defined, neutral.all(), (real == 0).any()]
    cases += [falls & turns.any(), falls, rises & turns.any(), rises, True]
    degeneracy = xp.select([((real == 0) & ~turns).any(), neutral.any()], [2, 3])
    return Verdict(order, xp.argmax(xp.array(cases)), degeneracy, settled)
