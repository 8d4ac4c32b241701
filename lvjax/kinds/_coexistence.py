"""Invasion rates, permanence and feasibility, as JSON and in words."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._errors import comma_list
from .._text import species_phrase
from .._types import Numbers
from ..stability import Feasibility, Permanence
from ._members import finite_or_none

# Of more species than this, the text counts those that can invade, and lists no rates.
_MOST_LISTED = 12
WITHDRAWAL_NOTE = (
    "For its invasion rate, each species was withdrawn from the state that is reached from the "
    "start, and the rest were followed through each loss and invasion."
)


class Coexistence(NamedTuple):
    """Three tests of whether all species of a well-mixed model can coexist."""

    invasion_rates: Float[Numbers, " species"]
    """Each species' growth rate when rare among the others; NaN where that is not known."""
    permanence: Permanence
    feasibility: Feasibility | None
    why_no_rates: str
    """The reason to give if all the invasion rates are NaN."""

    @property
    def missing_rates_note(self) -> str:
        """A sentence on why there are no invasion rates; or "" if there are some."""
        if np.isnan(self.invasion_rates).all():
            return f"There are no invasion rates, since {self.why_no_rates}."
        return ""


def coexistence_json(coexistence: Coexistence | None) -> dict[str, Any]:
    """Return the JSON fields on coexistence. There are none for a field, which passes None."""
    if coexistence is None:
        return {}
    feasibility = coexistence.feasibility
    return {
        "invasion_rates": finite_or_none(coexistence.invasion_rates),
        "permanent": coexistence.permanence.permanent,
        "permanent_reason": coexistence.permanence.reason,
        "feasibility": feasibility and feasibility.share,
        "feasibility_error": feasibility and feasibility.error,
    }


def describe_coexistence(
    coexistence: Coexistence, species: Sequence[str], *, from_start: bool
) -> Iterator[str]:
    """Yield lines on the invasion rates, permanence and feasibility. The first gives the rates.

    `from_start` says that only the state that is reached from the start was analysed.
    """
    rates = coexistence.invasion_rates
    unknown = np.isnan(rates)
    if unknown.all():
        yield coexistence.missing_rates_note
    elif len(species) > _MOST_LISTED:
        line = f"{(rates > 0).sum()} of {len(species)} species grow when rare among the rest."
        if unknown.any():
            line += f" For {unknown.sum()}, the others come to no rest."
        yield line
    else:
        texts = ("not known" if np.isnan(rate) else f"{rate:.6g}" for rate in rates)
        listed = (
            f"{species_phrase(name)} {text}" for name, text in zip(species, texts, strict=True)
        )
        yield f"Growth when rare, among the rest: {comma_list(listed, _MOST_LISTED)}."
    if from_start and not unknown.all():
        yield WITHDRAWAL_NOTE
    yield repr(coexistence.permanence)
    if coexistence.feasibility is not None:
        yield (
            f"Feasibility is {coexistence.feasibility!r}: that share of all directions of the "
            "growth rates gives an equilibrium of all species."
        )
