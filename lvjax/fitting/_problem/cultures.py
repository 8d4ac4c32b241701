"""The engine for many cultures of a linear model, each solved for just the species that it holds.

It sorts cultures into batches of like richness, gathers the coefficients that each needs, and calls
`linear_paths`.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from ...compiling import jit_partial
from ...models import Competition
from .linear_paths import CultureBatch, paths, paths_and_jacobians
from .parametrisation import Parametrisation
from .paths import SolvedPaths, SolveRequest

# Cultures are padded to one of these numbers of species, each of which costs a compilation.
_WIDTHS = (4, 8, 12, 16, 20, 32, 40)
# One call solves at most so many cultures, and returns about so many numbers at most.
_AT_ONCE = 16
_NUMBERS_AT_ONCE = 8e6


def _coefficients(parts: dict[str, np.ndarray]) -> np.ndarray:
    """Return a row for each species: its interactions, growth rate, and response to each dose."""
    if "interactions" in parts:
        return np.column_stack([parts["interactions"], parts["growth"], parts["susceptibility"]])
    interactions = -(parts["growth"] / parts["capacity"])[:, None] * parts["alpha"]
    return np.column_stack([interactions, parts["growth"], -parts["harvest"]])


@dataclasses.dataclass(frozen=True)
class CultureEngine:
    """An engine whose cost for a culture depends on its own richness, and not on the pool's."""

    parametrisation: Parametrisation
    present: Bool[np.ndarray, "series species"]
    lengths: Int[np.ndarray, " series"]
    """How many rows each series has, without its padding."""

    @property
    def cheap_paths(self) -> bool:
        """Whether some culture is so rich that a program for paths alone is worth compiling."""
        return bool(self.present.sum(axis=1).max() > _WIDTHS[1])

    @functools.cached_property
    def _slots(self) -> np.ndarray:
        """The shared coordinate that stands for each coefficient, or −1 if it is fixed."""
        parts = self.parametrisation.split(self.parametrisation.slot)
        if "interactions" in parts:
            return _coefficients(parts)
        interactions = np.where(np.eye(len(parts["alpha"])), parts["capacity"], parts["alpha"])
        return np.column_stack([interactions, parts["growth"], parts["harvest"]])

    @functools.cached_property
    def _programs(self) -> dict[bool, Callable[[CultureBatch], tuple[Array, Array | None]]]:
        """The compiled solves, by whether they give the Jacobian."""
        return {False: jit_partial(paths), True: jit_partial(paths_and_jacobians)}

    def _table(self, x: np.ndarray) -> np.ndarray:
        """Return the coefficients at these shared coordinates."""
        return _coefficients(self.parametrisation.split(self.parametrisation.values(x)))

    def jobs(self, request: SolveRequest) -> list[Callable[[], SolvedPaths]]:
        richness = self.present.sum(axis=1)
        pool = self.present.shape[1]
        widest = min(pool, -(-richness.max() // 4) * 4)  # rounded up to a multiple of 4
        # A width close to the greatest would not repay its compilation.
        widths = np.array([*(w for w in _WIDTHS if 1.2 * w < widest), widest])
        width = widths[np.searchsorted(widths, richness)]
        size = widest**2 * (self.lengths.max() * widest if request.with_jacobian else 1)
        count = int(np.clip(_NUMBERS_AT_ONCE / size, 1, min(_AT_ONCE, len(richness))))
        order = request.series[np.lexsort((self.lengths[request.series], width[request.series]))]
        batches = np.split(order, range(count, len(order), count))
        return [
            functools.partial(
                self._solve, request, candidate, table, series, count, width[series].max()
            )
            for candidate, table in enumerate(map(self._table, request.shared))
            for series in batches
        ]

    def _solve(
        self,
        request: SolveRequest,
        candidate: int,
        table: np.ndarray,
        series: np.ndarray,
        count: int,
        width: int,
    ) -> SolvedPaths:
        """Solve one candidate in these series, padded to `count` cultures of `width` species."""
        padded = series[np.minimum(np.arange(count), len(series) - 1)]
        # Those who are present come first, and absent ones fill the width.
        species = np.argsort(~self.present[padded], axis=1, kind="stable")[:, :width]
        extra = np.arange(len(table), table.shape[1])
        columns = np.column_stack([species, np.tile(extra, (count, 1))])
        cells = species[..., None], columns[:, None]
        path, jacobian = self._run_program(request, candidate, table[cells], padded, species)
        unpadded = slice(len(series))
        slots = None
        if jacobian is not None:
            jacobian = jacobian[unpadded]
            if type(self.parametrisation.model) is Competition:
                jacobian = self._chain_rule(
                    request.shared[candidate], jacobian, (cells[0][unpadded], cells[1][unpadded])
                )
            present = np.take_along_axis(self.present[padded], species, axis=1)
            acting = np.column_stack([present, np.ones((count, len(extra)), bool)])
            slots = np.where(present[..., None] & acting[:, None], self._slots[cells], -1)
            slots = slots.reshape(count, -1)[unpadded]
            jacobian = jacobian[None]
        return SolvedPaths(
            candidates=slice(candidate, candidate + 1),
            series=series,
            species=species[unpadded],
            path=path[None, unpadded],
            jacobian=jacobian,
            columns=slots,
        )

    def _run_program(
        self,
        request: SolveRequest,
        candidate: int,
        table: np.ndarray,
        series: np.ndarray,
        species: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the paths; and if asked, their derivatives by each culture's `table` and start."""
        timeline = request.timeline.at((series, slice(self.lengths.max())))
        by_species = {
            name: np.take_along_axis(field, species[:, None], axis=2)
            for name, field in timeline._asdict().items()
            if field is not None and name not in ("time", "dose")
        }
        # A competitor's harvest is its response to a dose of 1.
        inputs = np.ones((*timeline.time.shape, table.shape[2] - species.shape[1]))
        inputs[..., 1:] = (
            getattr(self.parametrisation.model, "dose", 1)
            if timeline.dose is None
            else timeline.dose
        )
        rows = self.lengths[series].max()
        batch = CultureBatch(
            table=table,
            start=request.starts[candidate][series[:, None], species],
            timeline=timeline._replace(dose=inputs, **by_species),
            rows=rows,
            gain=request.gains[candidate],
            tolerance=request.settings.tolerance,
            max_steps=request.settings.max_steps,
        )
        path, jacobian = self._programs[request.with_jacobian](batch)
        jacobian = None if jacobian is None else np.asarray(jacobian)[:, :rows]
        return np.asarray(path)[:, :rows], jacobian

    def _chain_rule(
        self, x: np.ndarray, jacobian: np.ndarray, cells: tuple[np.ndarray, ...]
    ) -> np.ndarray:
        """Turn derivatives by the coefficients into those by a competitor's coordinates.

        No coordinate touches another species' row, so one complex step serves a whole parameter.
        """
        slots_of = self.parametrisation.split(self.parametrisation.slot)

        def change(*names: str) -> np.ndarray:
            """Return the derivative of each coefficient by its coordinate of these parameters."""
            slots = np.concatenate([slots_of[name].ravel() for name in names])
            moved = x + 1e-30j * np.isin(np.arange(len(x)), slots)
            return (np.imag(self._table(moved)) * 1e30)[cells][:, None, None]

        width = jacobian.shape[2]
        table = jacobian[..., :-width].reshape(*jacobian.shape[:3], width, -1)
        by_growth, by_capacity = ((table * change(n)).sum(axis=-1) for n in ("growth", "capacity"))
        table = table * change("alpha", "harvest")
        table[..., width] = by_growth
        table[..., range(width), range(width)] = by_capacity
        return np.concatenate(
            [table.reshape(*jacobian.shape[:3], -1), jacobian[..., -width:]], axis=-1
        )
