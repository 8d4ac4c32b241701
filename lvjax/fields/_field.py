"""What `spread` returns."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from .._checks import is_traced
from .._errors import InputError, comma_list, warn
from .._text import aligned_table, with_count
from .._types import Numbers
from ..models import Grid, held_at_zero_note
from ..solving import Result, Status
from ._patterns import PATTERNS
from ._resolution import Resolution, warn_of_resolution


class Field(Result):
    """Densities in space. After a failure they are NaN, and `status` says why."""

    time: Numbers
    """The time of each snapshot."""
    density: Numbers
    """By snapshot, species and cell. In a plane, the last axes of all densities are x and y."""
    final: Numbers
    """By species and cell, at the end of the run."""
    peaks: Numbers
    """For each species, its local maxima that reach a tenth of the way from lowest to highest."""
    survives: Numbers
    """Whether each species' mean is above a millionth of the highest that it has been. A signed
    variable always survives."""
    period: Numbers
    """The time of one cycle; NaN unless the field oscillates."""
    stop_time: Numbers
    """When the steps ended: before the end of the run, if the field had come to rest."""
    status: Status
    _pattern: Numbers
    _resolution: Resolution
    _grid: Grid = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    _signed: tuple[bool, ...] = eqx.field(static=True, default=())
    """Which are signed variables; or nothing."""
    _emptied: Numbers = False
    """The species that were held at 0 somewhere."""

    @property
    def position(self) -> np.ndarray:
        """The centre of each cell. In a plane, `x, y = position` are each an array by x and y."""
        return self._grid.position

    @property
    def mean(self) -> Numbers:
        """Each species' final density, averaged over space."""
        return self.final.mean(axis=tuple(range(-self._grid.dimensions, 0)))

    @property
    def pattern(self) -> Any:
        """`"uniform"`, `"steady"`, `"uniform-oscillating"`, `"oscillating"` or `"unsettled"`.

        For a batch, an array of them.
        """
        return np.array(PATTERNS, object)[np.asarray(self._pattern)]

    def _warn(self) -> None:
        super()._warn()
        warn_of_resolution(self._resolution, self._grid)
        if not is_traced(self) and np.any(self._emptied):
            emptied = np.reshape(self._emptied, (-1, len(self.species))).any(axis=0)
            warn(held_at_zero_note(np.array(self.species, object)[emptied]))

    @property
    def _is_signed(self) -> np.ndarray:
        return np.array(self._signed or [False] * len(self.species))

    def _reordered(self, rows: Numbers) -> "Field":
        return dataclasses.replace(self, time=self.time[rows], density=self.density[rows])

    def _batch(self) -> tuple[int, ...]:
        return self.survives.shape[:-1]

    def __repr__(self) -> str:
        shots = with_count(self.time.shape[-1], "snapshot")
        head = f"{len(self.species)} species, {self._grid.size_in_words} cells, {shots}"
        if is_traced(self):
            return f"Field({head}; traced)"
        if self._batch():
            kinds = zip(*np.unique(self.pattern, return_counts=True), strict=True)
            patterns = comma_list(f"{count} {name}" for name, count in kinds)
            return f"Field({self._count()} runs, {head}; status: {self.status})\n  {patterns}"
        fates = np.where(np.logical_or(self.survives, not self.status.ok), "", "lost")
        rows = zip(self.species, self.mean.tolist(), self.peaks.tolist(), fates, strict=True)
        cycle = "" if np.isnan(self.period) else f", with period {self.period:.4g}"
        lines = [
            f"Field({head}; status: {self.status})",
            f"  at t = {self.status.time:g}: {self.pattern}{cycle}",
        ]
        return "\n".join(lines + aligned_table(["species", "mean", "peaks", ""], list(rows)))


def check_field(field: Any) -> Field:
    """Return `field`, if it is one."""
    if not isinstance(field, Field):
        raise InputError(f"This measure takes the result of spread, not {type(field).__name__}.")
    return field
