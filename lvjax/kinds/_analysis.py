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
from ._analysis_json import equilibria_json, regime_json, waves_json
from ._coexistence import WITHDRAWAL_NOTE, Coexistence, coexistence_json, describe_coexistence
from ._thresholds import Family, Thresholds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..stability import Regime


class Analysis:
    """The analysis of a well-mixed model: its equilibria, regime, invasion rates and permanence.

    A periodic model is analysed over its period, unless `at_time` is given. Any other that changes
    in time is held still, at `at_time` or at 0. With too many species for a search of all their
    subsets, only the state that is reached from `start` is found. Nothing is searched for until it
    is asked for.

    Attributes:
        model: The model as it is analysed: held still, unless it is `periodic`.
        species: The names of the species.
        periodic: Whether the model is analysed over its period.
        at_time: The time at which the model is held still; None if it is `periodic`.
        is_frozen: Whether the model changes in time, but is held still.
    """

    def __init__(
        self, model: Any, start: np.ndarray | None, ring: bool, at_time: float | None
    ) -> None:
        self._set_model(model, at_time, periodic=is_forced(model))
        self._model_in_time = model if at_time is None else None
        self._start = start
        self._ring = ring
        self.species = list(names_of(well_mixed(self.model), None))
        self._view = coordinates_for(self.model, None, start)
        self._viewed_model = self._view.of(well_mixed(self.model))
        self._most_listed = max_species_listed(self._viewed_model, None)
        # This warns if the model is closed, and no start sets its totals.
        self._view.lacks_start("Give initial.abundance.")
        self._from_start = len(self.species) > self._most_listed

    def _set_model(self, model: Any, at_time: float | None, *, periodic: bool) -> None:
        """Decide whether to hold the model still, and set the attributes that follow from that."""
        self.periodic = periodic and at_time is None
        self.at_time = None if self.periodic else at_time or 0.0
        self.model = frozen_in_time(model, self.at_time)
        self.is_frozen = not self.periodic and changes_in_time(model)

    def _start_if_more_than(self, most: int) -> np.ndarray | None:
        """Return the start if there are over `most` species, for then it is needed; else None."""
        if len(self.species) > most and self._start is None:
            raise InputError(
                f"Past {most} species, analyze finds the state reached from a start, and this "
                f"scenario has {len(self.species)}. Give initial.abundance."
            )
        return self._start if len(self.species) > most else None

    def thresholds(
        self, key: str, family: Family, low: float, high: float, *, cycles: bool
    ) -> Thresholds:
        """Find the bifurcations as the parameter `key` of `family` goes from `low` to `high`."""
        initial = None
        if isinstance(self.model, Model) and not (self.periodic or cycles):
            linear = self._most_listed == _limits.LINEAR_SUBSET_SPECIES
            most = self._most_listed if linear else _limits.NONLINEAR_BRANCH_SPECIES
            initial = self._start_if_more_than(most)
        options = {"cycles": cycles, "initial": initial, "ring": self._ring, "progress": True}
        totals_of = self._start if initial is None else None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The model is closed")  # `__init__` has warned
            result = bifurcations(family, low, high, totals_of=totals_of, **options)
        return Thresholds(key, family, result, self._ring, cycles and not self.periodic, totals_of)

    def check(self, *, will_draw: bool) -> None:
        """Raise `InputError` at once if the analysis cannot be done, or drawn if it `will_draw`."""
        self._start_if_more_than(self._most_listed)
        if will_draw:
            advice = "With --vary, --plot draws a bifurcation diagram of any number."
            what = "species in an invasion graph"
            _limits.check_limit(len(self.species), _limits.GRAPH_SPECIES, what, advice)

    @functools.cached_property
    def equilibria(self) -> Equilibria:
        """All equilibria; or with many species, the one that is reached from the start."""
        initial = self._start if self._from_start else None
        return equilibria_of_model(self.model, initial, ring=self._ring, view=self._view)

    @property
    def ok(self) -> bool:
        """Whether the search came to an answer."""
        return bool(self.equilibria.ok)

    @functools.cached_property
    def _regime(self) -> "Regime | None":
        """The regime, if the model is one of two competitors."""
        if are_two_competitors(with_schedules_frozen(self._local_model, 0.0)):
            return regime(self._local_model)
        return None

    @property
    def _local_model(self) -> Any:
        """The model whose regime is told."""
        return self.model

    @functools.cached_property
    def _coexistence(self) -> Coexistence | None:
        """The tests of coexistence; or None for a field, whose uniform states do not decide it."""
        if not isinstance(self.model, Model):
            return None
        equilibria = self.equilibria
        names = tuple(self.species)
        # The growth rates and the matrix, if the model is a generalised Lotka–Volterra one.
        terms = None
        if not (self.periodic or equilibria._kept or equilibria._signed):
            terms = linear_terms(self.model, names, 0.0)
        is_small = len(names) <= _limits.FOLLOWED_SPECIES

        rates = np.full(len(names), np.nan)
        why_no_rates = "no stable state was found to invade"
        if equilibria._needs_start:
            why_no_rates = "no start has set the totals"
        elif not self._from_start:
            rates = invasion_rates_at_equilibria(equilibria, self._viewed_model)
        elif not is_small:
            why_no_rates = (
                f"those of one state are found for up to {_limits.FOLLOWED_SPECIES} species"
            )
        elif equilibria.count:
            start = self._view.inward(self._start)
            state = self._view.inward(equilibria.abundance[0])
            rates = invasion_rates_from_initial(self._viewed_model, names, start, state)

        feasibility = solid_angle(-terms[1]) if terms and is_small else None
        permanence = permanence_of(equilibria, terms if is_small else None, self._model_in_time)
        return Coexistence(rates, permanence, feasibility, why_no_rates)

    def json(self) -> dict[str, Any]:
        """Return the fields that `--json` prints."""
        verdict = {} if self._regime is None else regime_json(self._regime)
        document = {"species": self.species} | equilibria_json(self.equilibria)
        if self._from_start and self._coexistence is not None:
            note = self._coexistence.missing_rates_note or WITHDRAWAL_NOTE
            document["notes"] = [*document["notes"], note]
        return document | coexistence_json(self._coexistence) | verdict

    def lines(self) -> list[str]:
        """Describe the analysis in words."""
        lines = list(describe_equilibria(self.equilibria, reached=self._from_start))
        if self._regime is not None:
            # The regime replaces the first line, which is the outcome. With seasons that line
            # stays, since invasion is then not the whole outcome.
            lines = explain_regime(self._regime) + (lines if self.periodic else lines[1:])
        if self._coexistence is None:
            return lines
        rates_line, *others = describe_coexistence(
            self._coexistence, self.species, from_start=self._from_start
        )
        # A regime has given the invasion rates already.
        if self._regime is not None:
            return [*lines, "", *others]
        return [*lines, "", rates_line, *others]

    @property
    def has_map(self) -> bool:
        """Whether `draw_map` can show the outcome over two parameters."""
        return not self.periodic and are_two_competitors(self.model)

    def draw_map(self, family: Callable[..., Any], *ranges: Any, **options: Any) -> None:
        """Draw the outcome of `family(x, y)` over two `ranges`. `options` go to the plot."""
        from .. import plots

        plots.regime_map(family, *ranges, **options)

    def draw(self, ax: "Axes") -> None:
        """Draw the phase plane of two species without seasons, or else the invasion graph."""
        from .. import plots

        if len(self.species) == 2 and not self.periodic:
            plots.phase_plane(self.model, self._start, ax=ax)
        elif self._coexistence is not None:
            plots.invasion_graph(self._coexistence.permanence, ax=ax)


class FieldAnalysis(Analysis):
    """The analysis of a field's uniform states, and of the waves that can grow on them."""

    def check(self, *, will_draw: bool) -> None:
        super().check(will_draw=False)

    @property
    def _local_model(self) -> Any:
        unsupplied = isinstance(self.model, Spatial) and self.model.supply is None
        return self.model.model if unsupplied else self.model

    @functools.cached_property
    def _dispersions(self) -> dict[int, Dispersion]:
        """The dispersion relation of each regular state that resists invasion, by its row."""
        equilibria = self.equilibria
        rows = np.flatnonzero(
            ~equilibria.invadable & np.isfinite(equilibria.eigenvalues).all(axis=1)
        )
        return {
            int(i): dispersion(self.model, equilibria.abundance[i], ring=self._ring) for i in rows
        }

    def json(self) -> dict[str, Any]:
        document = super().json()
        for row, entry in enumerate(document["equilibria"]):
            entry |= waves_json(self._dispersions.get(row))
        return document

    def lines(self) -> list[str]:
        equilibria = self.equilibria
        return [
            *describe_equilibria(equilibria, reached=self._from_start),
            *describe_waves(equilibria, self._dispersions),
        ]

    @property
    def has_map(self) -> bool:
        return True

    def draw_map(self, family: Callable[..., Any], *ranges: Any, **options: Any) -> None:
        from .. import plots

        plots.stability_map(family, *ranges, ring=self._ring, totals_of=self._start, **options)

    def draw(self, ax: "Axes") -> None:
        """Draw the dispersion relations: up to seven, one for each colour."""
        from .. import plots

        if not self._dispersions:
            raise InputError("There is no uniform state whose dispersion could be drawn.")
        plots.dispersion(*list(self._dispersions.values())[:7], ax=ax)
