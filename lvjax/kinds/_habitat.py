"""What `lvjax analyze` finds of a field with absorbing walls, or a habitat that varies."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from .._text import aligned_table, species_phrase, with_count
from ..models import signed_mask
from ..stability import Habitat, empty_habitat, seasonal_period
from ..thresholds import Persistence, habitat_bifurcations, persistence
from ._analysis import Analysis
from ._members import finite_or_none
from ._thresholds import Family, Thresholds

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class HabitatAnalysis(Analysis):
    """The analysis of a field that has no uniform state: which species can live there at all.

    Each species' invasion rate is its growth rate when rare in the empty habitat.
    """

    def __init__(
        self, model: Any, start: np.ndarray | None, ring: bool, at_time: float | None
    ) -> None:
        if ring:
            raise InputError("--ring is for waves on a uniform state, and this field has none.")
        self._period = seasonal_period(model) if at_time is None else None
        self._set_model(model, at_time, periodic=self._period is not None)
        self.species = list(model.species)

    def check(self, *, will_draw: bool) -> None:
        """Refuse nothing: it needs no start, and any number of species can be drawn."""

    def thresholds(
        self, key: str, family: Family, low: float, high: float, *, cycles: bool
    ) -> Thresholds:
        """Find where each species' invasion rate changes sign, along the parameter `key`."""
        if cycles:
            raise InputError("--cycles is for a model without space.")
        scan = persistence(family, low, high)
        return _PersistenceThresholds(key, family, habitat_bifurcations(scan, low, high), scan=scan)

    @property
    def ok(self) -> bool:
        return True

    @property
    def has_map(self) -> bool:
        return False

    @functools.cached_property
    def _habitat(self) -> Habitat:
        return empty_habitat(self.model)

    def json(self) -> dict[str, Any]:
        rate = self._habitat.rate
        return {
            "species": self.species,
            "invasion_rates": finite_or_none(rate),
            "invasion_errors": self._habitat.error.tolist(),
            "invades": (rate > 0).tolist(),
        } | ({"period": self._period} if self.periodic else {})

    def lines(self) -> list[str]:
        rates = self._habitat.rate
        is_signed = signed_mask(self.model, len(rates))
        flows_in = rates == np.inf
        fates = np.select(
            [is_signed, flows_in, rates > 0, rates == 0],
            ["is signed", "flows in", "can invade", "is on the edge"],
            "cannot invade",
        )
        cells = [rate if np.isfinite(rate) else "-" for rate in rates]
        rows = list(zip(self.species, cells, fates, strict=True))
        others = "with only what flows in" if (flows_in & ~is_signed).any() else "empty"
        lines = [
            f"This field has no uniform state. In its habitat, {others}, a rare species grows at:",
            *aligned_table(["species", "invasion rate", ""], rows),
        ]
        if self.periodic:
            lines.append(f"Each rate is that over whole periods of {self._period:.6g}.")
        if (np.isfinite(rates) & (rates > 0)).sum() > 1:
            lines.append("That says nothing of how they compete. For that, use lvjax run.")
        return lines

    def draw(self, ax: "Axes") -> None:
        """Draw the profile in which each rare species grows, scaled to a peak of 1."""
        from .. import plots

        rate, _, profile, grid = self._habitat
        shown = np.flatnonzero(np.isfinite(rate)).tolist()
        if not shown:
            raise InputError("No species has a finite invasion rate, so there is nothing to draw.")
        if grid.dimensions == 2:
            plots.draw_planes(
                ax, grid, self.species, shown, profile[None], quantity="relative density"
            )
        else:
            lines = [ax.plot(grid.position, profile[i], **plots.line_style(i))[0] for i in shown]
            ax.set(xlabel="position", ylabel="relative density", ylim=(0, 1.05))
            ax.margins(x=0)
            plots.legend(ax, lines, [f"{self.species[i]}: rate {rate[i]:.4g}" for i in shown])
        when = ", as a period starts" if self.periodic else ""
        ax.set_title(f"a rare invader of the empty habitat{when}", fontsize="medium")


@dataclasses.dataclass(frozen=True, kw_only=True)
class _PersistenceThresholds(Thresholds):
    """The values of a parameter at which a species starts or stops persisting in a habitat."""

    scan: Persistence

    def lines(self) -> Iterator[str]:
        events = self.bifurcations
        span = f"{self.key} goes from {events.low:g} to {events.high:g}"
        if len(events):
            yield f"As {span}, it passes {with_count(len(events), 'threshold')} of persistence:"
        else:
            yield f"There is no threshold of persistence as {span}."
        for value, invader, above in zip(
            events.value, events.invader, events.invades_above, strict=True
        ):
            sides = ("above", "below") if above else ("below", "above")
            event = (
                f"{species_phrase(invader)} can invade {sides[0]} this value, but not {sides[1]} it"
            )
            yield f"  at {value:.6g}: {event}"

    def draw(self, ax: "Axes") -> None:
        """Draw each species' invasion rate against the parameter."""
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
        top = np.nanmax(rates, initial=0)
        if top > 0 and np.nanmin(rates) < -3 * top:
            ax.set_ylim(-3 * top, 1.2 * top)
        plots.legend(ax, lines, [scan.species[i] for i in shown])
