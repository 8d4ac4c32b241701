"""Invasion rates, permanence and feasibility, as JSON and in words."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import comma_list
from .._text import species_phrase
from ..stability import Feasibility, Permanence
from ._members import finite

WITHDRAWN = (
    "For its invasion rate, each species was withdrawn from the state that is reached from the "
    "start, and the rest were followed through each loss and invasion."
)


class Coexistence(NamedTuple):
    rates: np.ndarray
    permanence: Permanence
    feasibility: Feasibility | None
    lacking: str
    """Why there are no rates, if there are none."""

    @property
    def without_rates(self) -> str:
        """A sentence on that, or else nothing."""
        none = bool(np.isnan(self.rates).all())
        return f"There are no invasion rates, since {self.lacking}." * none


def coexistence_json(found: Coexistence | None) -> dict[str, Any]:
    """Nothing for a field."""
    if found is None:
        return {}
    share = found.feasibility
    return {
        "invasion_rates": finite(found.rates),
        "permanent": found.permanence.permanent,
        "permanent_reason": found.permanence.reason,
        "feasibility": share and share.share,
        "feasibility_error": share and share.error,
    }


def on_coexistence(found: Coexistence, species: Sequence[str], *, reached: bool) -> Iterator[str]:
    """The first line is on the invasion rates."""
    rates, unknown = found.rates, np.isnan(found.rates)
    if unknown.all():
        yield found.without_rates
    elif len(species) > 12:
        rest = f" For {unknown.sum()}, the others come to no rest." * bool(unknown.any())
        yield f"{(rates > 0).sum()} of {len(species)} species grow when rare among the rest.{rest}"
    else:
        shown = (
            f"{species_phrase(name)} {'not known' if np.isnan(rate) else f'{rate:.6g}'}"
            for name, rate in zip(species, rates, strict=True)
        )
        yield f"Growth when rare, among the rest: {comma_list(shown, 12)}."
    if reached and not unknown.all():
        yield WITHDRAWN
    yield repr(found.permanence)
    if found.feasibility is not None:
        yield (
            f"Feasibility is {found.feasibility!r}: that share of all directions of the growth "
            "rates gives an equilibrium of all species."
        )
