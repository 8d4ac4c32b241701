"""What `lvjax analyze` finds of one model: as JSON, in words and as a picture."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _limits
from .._errors import InputError
from ..models import Spatial, held_at, names_of
from ..stability import (
    Dispersion,
    Equilibria,
    are_two_competitors,
    dispersion,
    equilibria,
    explanation,
    on_equilibria,
    on_waves,
    regime,
    well_mixed,
)
from ._findings import equilibria_json, regime_json, waves_json

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..stability import Regime


class Analysis:
    """Of a well-mixed model, held as it is at t = 0. Nothing is computed until it is asked for."""

    def __init__(self, model: Any, start: Any, ring: bool) -> None:
        self.model, self._start, self._ring = held_at(model, 0.0), start, ring
        self.species = list(names_of(well_mixed(self.model), None))
        self._reached = len(self.species) > _limits.LINEAR_SUBSET_SPECIES

    def check(self, *, drawn: bool) -> None:
        """Refuse what cannot be found, or `drawn`."""
        if self._reached and self._start is None:
            raise InputError(
                f"Past {_limits.LINEAR_SUBSET_SPECIES} species, analyze finds the state reached "
                f"from a start, and this scenario has {len(self.species)}. Give initial.abundance."
            )
        if drawn and len(self.species) != 2:
            raise InputError(
                f"A phase plane needs two species, but this model has {len(self.species)}. "
                "With --vary, --plot draws a bifurcation diagram of any number."
            )

    @functools.cached_property
    def equilibria(self) -> Equilibria:
        return equilibria(self.model, self._start if self._reached else None, ring=self._ring)

    @functools.cached_property
    def _regime(self) -> "Regime | None":
        return regime(self._local) if are_two_competitors(self._local) else None

    @property
    def _local(self) -> Any:
        return self.model

    def json(self) -> dict[str, Any]:
        verdict = {} if self._regime is None else regime_json(self._regime)
        return {"species": self.species} | equilibria_json(self.equilibria) | verdict

    def lines(self) -> list[str]:
        words = list(on_equilibria(self.equilibria, reached=self._reached))
        return words if self._regime is None else explanation(self._regime) + words[1:]

    @property
    def has_map(self) -> bool:
        """Whether `draw_map` can show the outcome over two parameters."""
        return are_two_competitors(self.model)

    def draw_map(self, family: Callable[..., Any], *ranges: Any, **options: Any) -> None:
        from .. import plots

        plots.regime_map(family, *ranges, **options)

    def draw(self, ax: "Axes") -> None:
        from .. import plots

        plots.phase_plane(self.model, self._start, ax=ax)


class FieldAnalysis(Analysis):
    """Of a field's uniform states, and the waves on them."""

    def check(self, *, drawn: bool) -> None:
        super().check(drawn=False)

    @property
    def _local(self) -> Any:
        unsupplied = isinstance(self.model, Spatial) and self.model.supply is None
        return self.model.model if unsupplied else self.model

    @functools.cached_property
    def _waves(self) -> dict[int, Dispersion]:
        """By row, for the regular states that no absent species can invade."""
        found = self.equilibria
        rows = np.flatnonzero(~found.invadable & np.isfinite(found.eigenvalues).all(axis=1))
        return {int(i): dispersion(self.model, found.abundance[i], ring=self._ring) for i in rows}

    def json(self) -> dict[str, Any]:
        document = super().json()
        for row, entry in enumerate(document["equilibria"]):
            entry |= waves_json(self._waves.get(row))
        return document

    def lines(self) -> list[str]:
        found = self.equilibria
        return [*on_equilibria(found, reached=self._reached), *on_waves(found, self._waves)]

    @property
    def has_map(self) -> bool:
        return True

    def draw_map(self, family: Callable[..., Any], *ranges: Any, **options: Any) -> None:
        from .. import plots

        plots.stability_map(family, *ranges, ring=self._ring, **options)

    def draw(self, ax: "Axes") -> None:
        from .. import plots

        if not self._waves:
            raise InputError("There is no uniform state whose dispersion could be drawn.")
        plots.dispersion(*list(self._waves.values())[:7], ax=ax)
