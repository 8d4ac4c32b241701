"""What `lvjax analyze --vary` finds along a parameter: as JSON, in words and as a picture."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._types import Numbers
from ..stability import Equilibria, coordinates_for, equilibria_of_model
from ..thresholds import Bifurcations, describe_thresholds
from ._analysis_json import bifurcations_json

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Family = Callable[[Numbers], Any]
"""A function from the value of a parameter to a model, which may be a field."""


@dataclasses.dataclass(frozen=True)
class Thresholds:
    """The bifurcations along one parameter, with what is needed to describe them."""

    key: str
    """The KEY of the parameter."""
    family: Family
    bifurcations: Bifurcations
    ring: bool = False
    cycles: bool = False
    """Whether cycles were looked for beside the equilibria."""
    totals_of: np.ndarray | None = None
    """For a closed system, the start that sets its totals."""

    def added_to(self, document: dict[str, Any]) -> dict[str, Any]:
        """Return the JSON of an analysis, with the bifurcations and their notes added."""
        document = document | bifurcations_json(self.bifurcations)
        if self.bifurcations._notes:
            document["notes"] = [*document["notes"], *self.bifurcations._notes]
        return document

    def lines(self) -> Iterable[str]:
        """Describe the bifurcations in words."""

        def equilibria_at(value: Numbers) -> Equilibria:
            model = self.family(value)
            view = coordinates_for(model, None, self.totals_of)
            return equilibria_of_model(model, ring=self.ring, view=view)

        return describe_thresholds(self.bifurcations, self.key, equilibria_at, cycles=self.cycles)

    def draw(self, ax: "Axes") -> None:
        """Draw the bifurcation diagram."""
        from .. import plots

        plots.bifurcation_diagram(self.bifurcations, label=self.key, ax=ax)
