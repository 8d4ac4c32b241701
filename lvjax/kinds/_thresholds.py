"""What `lvjax analyze --vary` finds along a parameter: as JSON, in words and as a picture."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from ..stability import coordinates_for, equilibria_of_model
from ..thresholds import Bifurcations, describe_thresholds
from ._findings import bifurcations_json

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True)
class Thresholds:
    key: str
    family: Callable[[Any], Any]
    found: Bifurcations
    ring: bool = False
    cycles: bool = False
    """Whether cycles were looked for beside the equilibria."""
    totals_of: Any = None

    def added_to(self, document: dict[str, Any]) -> dict[str, Any]:
        """The JSON of an analysis, with these."""
        notes = {"notes": [*document["notes"], *self.found._notes]} if self.found._notes else {}
        return document | bifurcations_json(self.found) | notes

    def lines(self) -> Iterable[str]:
        def states(value: Any) -> Any:
            view = coordinates_for(model := self.family(value), None, self.totals_of)
            return equilibria_of_model(model, ring=self.ring, view=view)

        return describe_thresholds(self.found, self.key, states, cycles=self.cycles)

    def draw(self, ax: "Axes") -> None:
        from .. import plots

        plots.bifurcation_diagram(self.found, label=self.key, ax=ax)
