"""Many cultures of a linear model, each solved for just the species that it holds."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...compiling import jit_partial
from ...models import Competition
from .linear_paths import Block, paths, paths_and_slopes
from .parametrisation import Parametrisation
from .paths import Request, Solved

# Cultures are padded to one of these numbers of species, each of which costs a compilation.
_WIDTHS = (4, 8, 12, 16, 20, 32, 40)
_AT_ONCE = 16


def _coefficients(parts: dict[str, Any]) -> np.ndarray:
    """For each species: the interactions, its growth rate, and its response to each dose."""
    if "interactions" in parts:
        return np.column_stack([parts["interactions"], parts["growth"], parts["susceptibility"]])
    interactions = -(parts["growth"] / parts["capacity"])[:, None] * parts["alpha"]
    return np.column_stack([interactions, parts["growth"], -parts["harvest"]])


@dataclasses.dataclass(frozen=True)
class Cultures:
    """The cost of a culture depends on its own richness, and not on that of the whole pool."""

    form: Parametrisation
    present: np.ndarray
    lengths: np.ndarray

    @property
    def cheap_paths(self) -> bool:
        return bool(self.present.sum(axis=1).max() > _WIDTHS[1])

    @functools.cached_property
    def _slots(self) -> np.ndarray:
        """The coordinate that takes the place of each coefficient, or −1."""
        parts = self.form.split(self.form.slot)
        if "interactions" in parts:
            return _coefficients(parts)
        own = np.where(np.eye(len(parts["alpha"])), parts["capacity"], parts["alpha"])
        return np.column_stack([own, parts["growth"], parts["harvest"]])

    @functools.cached_property
    def _programs(self) -> tuple[Callable[[Block], Any], ...]:
        """Without derivatives, and with them."""
        return jit_partial(paths), jit_partial(paths_and_slopes)

    def _table(self, x: np.ndarray) -> np.ndarray:
        return _coefficients(self.form.split(self.form.values(x)))

    def jobs(self, request: Request) -> list[Callable[[], Solved]]:
        richness, pool = self.present.sum(axis=1), self.present.shape[1]
        most = min(pool, -(-richness.max() // 4) * 4)
        widths = np.array([*(w for w in _WIDTHS if 1.2 * w < most), most])
        width = widths[np.searchsorted(widths, richness)]
        size = most**2 * (self.lengths.max() * most if request.slopes else 1)
        count = int(np.clip(8e6 / size, 1, min(_AT_ONCE, len(richness))))
        order = request.series[np.lexsort((self.lengths[request.series], width[request.series]))]
        blocks = np.split(order, range(count, len(order), count))
        return [
            functools.partial(self._solve, request, lane, table, block, count, width[block].max())
            for lane, table in enumerate(map(self._table, request.shared))
            for block in blocks
        ]

    def _solve(
        self,
        request: Request,
        lane: int,
        table: np.ndarray,
        series: np.ndarray,
        count: int,
        width: int,
    ) -> Solved:
        filled = series[np.minimum(np.arange(count), len(series) - 1)]
        species = np.argsort(~self.present[filled], axis=1, kind="stable")[:, :width]
        extra = np.arange(len(table), table.shape[1])
        columns = np.column_stack([species, np.tile(extra, (count, 1))])
        cells = species[..., None], columns[:, None]
        path, slopes = self._follow(request, lane, table[cells], filled, species)
        slots, real = None, slice(len(series))
        if slopes is not None:
            slopes = slopes[real]
            if type(self.form.model) is Competition:
                slopes = self._chained(
                    request.shared[lane], slopes, (cells[0][real], cells[1][real])
                )
            there = np.take_along_axis(self.present[filled], species, axis=1)
            felt = np.column_stack([there, np.ones((count, len(extra)), bool)])
            slots = np.where(there[..., None] & felt[:, None], self._slots[cells], -1)
            slopes, slots = slopes[None], slots.reshape(count, -1)[real]
        return Solved(slice(lane, lane + 1), series, species[real], path[None, real], slopes, slots)

    def _follow(
        self,
        request: Request,
        lane: int,
        table: np.ndarray,
        series: np.ndarray,
        species: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The paths; with derivatives by each culture's `table`, and by its start."""
        timeline = request.timeline.at((series, slice(self.lengths.max())))
        own = {
            name: np.take_along_axis(field, species[:, None], axis=2)
            for name, field in timeline._asdict().items()
            if field is not None and name not in ("time", "dose")
        }
        # A competitor's harvest is its response to a dose of 1.
        inputs = np.ones((*timeline.time.shape, table.shape[2] - species.shape[1]))
        inputs[..., 1:] = (
            getattr(self.form.model, "dose", 1) if timeline.dose is None else timeline.dose
        )
        rows, start = self.lengths[series].max(), request.starts[lane][series[:, None], species]
        controls = request.gains[lane], request.integrator.tolerance, request.integrator.max_steps
        block = Block(table, start, timeline._replace(dose=inputs, **own), rows, *controls)
        path, slopes = self._programs[request.slopes](block)
        return np.asarray(path)[:, :rows], None if slopes is None else np.asarray(slopes)[:, :rows]

    def _chained(
        self, x: np.ndarray, slopes: np.ndarray, cells: tuple[np.ndarray, ...]
    ) -> np.ndarray:
        """Turn derivatives by the coefficients into those by a competitor's coordinates.

        No coordinate touches another species' row, so one complex step serves a whole parameter.
        """

        def change(*names: str) -> np.ndarray:
            slots = np.concatenate([self.form.split(self.form.slot)[n].ravel() for n in names])
            moved = x + 1e-30j * np.isin(np.arange(len(x)), slots)
            return (np.imag(self._table(moved)) * 1e30)[cells][:, None, None]

        width = slopes.shape[2]
        table = slopes[..., :-width].reshape(*slopes.shape[:3], width, -1)
        by_growth, by_capacity = ((table * change(n)).sum(axis=-1) for n in ("growth", "capacity"))
        table = table * change("alpha", "harvest")
        table[..., width], table[..., range(width), range(width)] = by_growth, by_capacity
        return np.concatenate([table.reshape(*slopes.shape[:3], -1), slopes[..., -width:]], axis=-1)
