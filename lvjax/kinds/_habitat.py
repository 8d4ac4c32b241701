"""What `lvjax analyze` finds of a field with absorbing walls, or a habitat that varies."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from .._text import aligned_table, species_phrase, with_count
from ..models import signed_mask
from ..stability import Habitat, empty_habitat, seasonal_period
from ..thresholds import Persistence, habitat_bifurcations, persistence
from ._analysis import Analysis
from ._members import finite
from ._thresholds import Thresholds

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class HabitatAnalysis(Analysis):
    """It has no uniform states. The question is who can live there at all."""

    def __init__(self, model: Any, start: Any, ring: bool, at_time: float | None) -> None:
        if ring:
            raise InputError("--ring is for waves on a uniform state, and this field has none.")
        self._period = seasonal_period(model) if at_time is None else None
        self._take(model, at_time, periodic=self._period is not None)
        self.species = list(model.species)

    def check(self, *, drawn: bool) -> None:
        """It needs no start, and any number of species can be drawn."""

    def thresholds(
        self, key: str, family: Callable[[Any], Any], low: float, high: float, *, cycles: bool
    ) -> Thresholds:
        if cycles:
            raise InputError("--cycles is for a model without space.")
        scan = persistence(family, low, high)
        return _Persisting(key, family, habitat_bifurcations(scan, low, high), scan=scan)

    @property
    def ok(self) -> bool:
        return True

    @property
    def has_map(self) -> bool:
        return False

    @functools.cached_property
    def _found(self) -> Habitat:
        return empty_habitat(self.model)

    def json(self) -> dict[str, Any]:
        rate = self._found.rate
        return {
            "species": self.species,
            "invasion_rates": finite(rate),
            "invasion_errors": self._found.error.tolist(),
            "invades": (rate > 0).tolist(),
        } | ({"period": self._period} if self.periodic else {})

    def lines(self) -> list[str]:
        rate = self._found.rate
        cases = [signed_mask(self.model, len(rate)), rate == np.inf, rate > 0, rate == 0]
        labels = ["is signed", "flows in", "can invade", "is on the edge"]
        fates = np.select(cases, labels, "cannot invade")
        rows = list(
            zip(self.species, [r if np.isfinite(r) else "-" for r in rate], fates, strict=True)
        )
        others = "with only what flows in" if (cases[1] & ~cases[0]).any() else "empty"
        words = [
            f"This field has no uniform state. In its habitat, {others}, a rare species grows at:",
            *aligned_table(["species", "invasion rate", ""], rows),
        ]
        if self.periodic:
            words.append(f"Each rate is that over whole periods of {self._period:.6g}.")
        if (np.isfinite(rate) & (rate > 0)).sum() > 1:
            words.append("That says nothing of how they compete. For that, use lvjax run.")
        return words

    def draw(self, ax: "Axes") -> None:
        """Where each rare species grows."""
        from .. import plots

        rate, _, shape, grid = self._found
        if not (shown := np.flatnonzero(np.isfinite(rate)).tolist()):
            raise InputError("No species has a finite invasion rate, so there is nothing to draw.")
        if grid.dimensions == 2:
            plots.draw_planes(ax, grid, self.species, shown, shape[None], quantity="relative density")
        else:
            lines = [ax.plot(grid.position, shape[i], **plots.line_style(i))[0] for i in shown]
            ax.set(xlabel="position", ylabel="relative density", ylim=(0, 1.05))
            ax.margins(x=0)
            plots.legend(ax, lines, [f"{self.species[i]}: rate {rate[i]:.4g}" for i in shown])
        when = ", as a period starts" * self.periodic
        ax.set_title(f"a rare invader of the empty habitat{when}", fontsize="medium")


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Persisting(Thresholds):
    """Where each species' persistence begins or ends."""

    scan: Persistence

    def lines(self) -> Iterator[str]:
        found = self.found
        span = f"{self.key} goes from {found.low:g} to {found.high:g}"
        if len(found):
            yield f"As {span}, it passes {with_count(len(found), 'threshold')} of persistence:"
        else:
            yield f"There is no threshold of persistence as {span}."
        for value, who, above in zip(found.value, found.invader, found.invades_above, strict=True):
            sides = ("above", "below") if above else ("below", "above")
            event = f"{species_phrase(who)} can invade {sides[0]} this value, but not {sides[1]} it"
            yield f"  at {value:.6g}: {event}"

    def draw(self, ax: "Axes") -> None:
        """The invasion rates along the parameter."""
        from .. import plots

        scan = self.scan
        rates = np.where(np.isfinite(scan.rate), scan.rate, np.nan)
        shown = np.flatnonzero(np.isfinite(rates).any(axis=0)).tolist()
        ax.axhline(0, color="0.6", linewidth=0.8)
        lines = [ax.plot(scan.empty.value, rates[:, i], **plots.line_style(i))[0] for i in shown]
        ax.plot(scan.value, 0 * scan.value, "o", color="black", mfc="white")
        ax.set(xlabel=plots.plain_label(self.key), ylabel="invasion rate of the empty habitat")
        ax.margins(x=0)
        # In a small habitat the rate falls without end, which would flatten the rest.
        if (top := np.nanmax(rates, initial=0)) > 0 and np.nanmin(rates) < -3 * top:
            ax.set_ylim(-3 * top, 1.2 * top)
        plots.legend(ax, lines, [scan.species[i] for i in shown])
