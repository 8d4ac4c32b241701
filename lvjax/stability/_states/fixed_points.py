"""The stability and the type of a fixed point: an equilibrium, or a periodic state.

Either is judged by its exponents: the eigenvalues of a Jacobian, or Floquet's. Each search first
sets to exactly 0 whatever lies within its own error.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._checks import array_namespace
from ..._types import Numbers
from .._rates.closed import own_mode_indices

TYPES = (
    *("none", "singular", "centre", "non-hyperbolic", "stable-spiral", "stable-node"),
    *("unstable-spiral", "unstable-node", "saddle"),
)
"""The types of a fixed point. Results hold an index into this, since JAX has no strings."""

DEGENERACIES = ("", "line-of-equilibria", "zero-eigenvalue", "imaginary-eigenvalues")
"""The ways in which a fixed point may be degenerate, indexed likewise."""


class Exponents(NamedTuple):
    """The exponents of a fixed point: first those among the species present, then the others."""

    real: Float[Numbers, " species"]
    imaginary: Float[Numbers, " species"]
    turns: Bool[Numbers, " species"]
    """Which are of a conjugate pair. A negative multiplier has an angle too, but is not."""
    defined: bool | Bool[Numbers, ""]
    """Whether all exist."""


class Verdict(NamedTuple):
    """What the exponents say of a fixed point."""

    order: Int[Numbers, " modes"]
    """The indices of the exponents that count, by falling real part."""
    type: Int[Numbers, ""]
    """An index into `TYPES`."""
    degeneracy: Int[Numbers, ""]
    """An index into `DEGENERACIES`."""
    settled: Bool[Numbers, " species"]
    """For each absent species: whether the state is stable, but for that species' own group."""


def is_stable(exponents: Numbers) -> Numbers:
    """Whether every exponent along the last axis has a negative real part."""
    return (exponents.real < 0).all(axis=-1)


def classify_exponents(
    exponents: Exponents,
    present: Bool[Numbers, " species"],
    invasion: Float[Numbers, " species"],
    groups: Bool[Numbers, "species species"],
    added_decay: Float[Numbers, " totals"] | None,
) -> Verdict:
    """Classify a fixed point by the signs of its exponents.

    Args:
        exponents: With whatever is within rounding of 0 set to exactly 0.
        present: Which species are present.
        invasion: The invasion rates of the absent.
        groups: Which pairs of species invade together.
        added_decay: For a `Closed` model, the decay rates that it has added, which do not count.
    """
    xp = array_namespace(exponents, present)
    real, imaginary, turns, defined = exponents
    attracts = is_stable(xp.where(np.arange(len(real)) < present.sum(), real, -1))
    settled = ~present & attracts & is_stable(xp.where(present | groups, -1, invasion))
    order = xp.lexsort((-imaginary, xp.where(xp.isnan(real), np.inf, -real)))
    if added_decay is not None:
        order = order[own_mode_indices((real + 1j * imaginary)[order], -added_decay)]
    real, turns = real[order], turns[order]

    all_decay = is_stable(real)
    all_grow = is_stable(-real)
    neutral = turns & (real == 0)
    # The first that holds is the type.
    conditions = {
        "none": False,
        "singular": ~defined,
        "centre": neutral.all(),
        "non-hyperbolic": (real == 0).any(),
        "stable-spiral": all_decay & turns.any(),
        "stable-node": all_decay,
        "unstable-spiral": all_grow & turns.any(),
        "unstable-node": all_grow,
        "saddle": True,
    }
    degeneracy = xp.select(
        [((real == 0) & ~turns).any(), neutral.any()],
        [DEGENERACIES.index("zero-eigenvalue"), DEGENERACIES.index("imaginary-eigenvalues")],
    )
    kind = xp.argmax(xp.array([conditions[name] for name in TYPES]))
    return Verdict(order, kind, degeneracy, settled)
