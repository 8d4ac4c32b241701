"""What `lvjax analyze` finds of one model: as JSON, in words and as a picture."""

import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _limits
from .._errors import InputError
from ..models import Model, Spatial, names_of, with_schedules_frozen
from ..stability import (
    Dispersion,
    Equilibria,
    are_two_competitors,
    changes_in_time,
    coordinates_for,
    describe_equilibria,
    describe_waves,
    dispersion,
    equilibria_of_model,
    explain_regime,
    frozen_in_time,
    invasion_rates_at_equilibria,
    invasion_rates_from_initial,
    is_forced,
    linear_terms,
    max_species_listed,
    permanence_of,
    regime,
    solid_angle,
    well_mixed,
)
from ..thresholds import bifurcations
from ._coexistence import WITHDRAWN, Coexistence, coexistence_json, on_coexistence
from ._findings import equilibria_json, regime_json, waves_json
from ._thresholds import Thresholds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..stability import Regime


class Analysis:
    """Of a well-mixed model: over its period if it has one, or else held still, `at_time` or at 0.

    Nothing is computed until it is asked for.
    """

    def __init__(self, model: Any, start: Any, ring: bool, at_time: float | None) -> None:
        self._take(model, at_time, periodic=is_forced(model))
        self._given, self._start, self._ring = model if at_time is None else None, start, ring
        self.species = list(names_of(well_mixed(self.model), None))
        self._view = coordinates_for(self.model, None, start)
        self._seen = self._view.of(well_mixed(self.model))
        self._most = max_species_listed(self._seen, None)
        self._view.lacks_start("Give initial.abundance.")
        self._reached = len(self.species) > self._most

    def _take(self, model: Any, at_time: float | None, *, periodic: bool) -> None:
        self.periodic = periodic and at_time is None
        self.at_time = None if self.periodic else at_time or 0.0
        self.model = frozen_in_time(model, self.at_time)
        self.held = not self.periodic and changes_in_time(model)

    def _start_past(self, most: int) -> Any:
        """The start, if there are more species than a search of all subsets can take."""
        if len(self.species) > most and self._start is None:
            raise InputError(
                f"Past {most} species, analyze finds the state reached from a start, and this "
                f"scenario has {len(self.species)}. Give initial.abundance."
            )
        return self._start if len(self.species) > most else None

    def thresholds(
        self, key: str, family: Callable[[Any], Any], low: float, high: float, *, cycles: bool
    ) -> Thresholds:
        """Those of a family to which the model belongs."""
        initial = None
        if isinstance(self.model, Model) and not (self.periodic or cycles):
            linear = self._most == _limits.LINEAR_SUBSET_SPECIES
            initial = self._start_past(self._most if linear else _limits.NONLINEAR_BRANCH_SPECIES)
        options = {"cycles": cycles, "initial": initial, "ring": self._ring, "progress": True}
        totals_of = self._start if initial is None else None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The model is closed")  # that has been said
            found = bifurcations(family, low, high, totals_of=totals_of, **options)
        return Thresholds(key, family, found, self._ring, cycles and not self.periodic, totals_of)

    def check(self, *, drawn: bool) -> None:
        """Refuse what cannot be found, or `drawn`."""
        self._start_past(self._most)
        if drawn:
            advice = "With --vary, --plot draws a bifurcation diagram of any number."
            what = "species in an invasion graph"
            _limits.check_limit(len(self.species), _limits.GRAPH_SPECIES, what, advice)

    @functools.cached_property
    def equilibria(self) -> Equilibria:
        initial = self._start if self._reached else None
        return equilibria_of_model(self.model, initial, ring=self._ring, view=self._view)

    @property
    def ok(self) -> bool:
        """Whether the search came to an answer."""
        return bool(self.equilibria.ok)

    @functools.cached_property
    def _regime(self) -> "Regime | None":
        return (
            regime(self._local)
            if are_two_competitors(with_schedules_frozen(self._local, 0.0))
            else None
        )

    @property
    def _local(self) -> Any:
        return self.model

    @functools.cached_property
    def _coexistence(self) -> "Coexistence | None":
        """None in space, where the uniform states do not decide it."""
        if not isinstance(model := self.model, Model):
            return None
        found, names = self.equilibria, tuple(self.species)
        terms = (
            None
            if self.periodic or found._kept or found._signed
            else linear_terms(model, names, 0.0)
        )
        small, rates = len(names) <= _limits.FOLLOWED_SPECIES, np.full(len(names), np.nan)
        lacking = "no stable state was found to invade"
        if found._needs_start:
            lacking = "no start has set the totals"
        elif not self._reached:
            rates = invasion_rates_at_equilibria(found, self._seen)
        elif not small:
            lacking = f"those of one state are found for up to {_limits.FOLLOWED_SPECIES} species"
        elif found.count:
            rates = invasion_rates_from_initial(
                self._seen, names, *map(self._view.inward, (self._start, found.abundance[0]))
            )
        share = solid_angle(-terms[1]) if terms and small else None
        verdict = permanence_of(found, terms if small else None, self._given)
        return Coexistence(rates, verdict, share, lacking)

    def json(self) -> dict[str, Any]:
        verdict = {} if self._regime is None else regime_json(self._regime)
        document = {"species": self.species} | equilibria_json(self.equilibria)
        if self._reached and (found := self._coexistence):
            document["notes"] = [*document["notes"], found.without_rates or WITHDRAWN]
        return document | coexistence_json(self._coexistence) | verdict

    def lines(self) -> list[str]:
        words = list(describe_equilibria(self.equilibria, reached=self._reached))
        if self._regime is not None:
            # With seasons, invasion is not the whole outcome.
            words = explain_regime(self._regime) + words[not self.periodic :]
        if self._coexistence is None:
            return words
        told = on_coexistence(self._coexistence, self.species, reached=self._reached)
        return [*words, "", *list(told)[self._regime is not None :]]

    @property
    def has_map(self) -> bool:
        """Whether `draw_map` can show the outcome over two parameters."""
        return not self.periodic and are_two_competitors(self.model)

    def draw_map(self, family: Callable[..., Any], *ranges: Any, **options: Any) -> None:
        from .. import plots

        plots.regime_map(family, *ranges, **options)

    def draw(self, ax: "Axes") -> None:
        from .. import plots

        if len(self.species) == 2 and not self.periodic:
            plots.phase_plane(self.model, self._start, ax=ax)
        elif self._coexistence is not None:
            plots.invasion_graph(self._coexistence.permanence, ax=ax)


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
        return [
            *describe_equilibria(found, reached=self._reached),
            *describe_waves(found, self._waves),
        ]

    @property
    def has_map(self) -> bool:
        return True

    def draw_map(self, family: Callable[..., Any], *ranges: Any, **options: Any) -> None:
        from .. import plots

        plots.stability_map(family, *ranges, ring=self._ring, totals_of=self._start, **options)

    def draw(self, ax: "Axes") -> None:
        from .. import plots

        if not self._waves:
            raise InputError("There is no uniform state whose dispersion could be drawn.")
        plots.dispersion(*list(self._waves.values())[:7], ax=ax)
