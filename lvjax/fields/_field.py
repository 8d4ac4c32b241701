"""`Field`, the result of `spread`."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from .._checks import is_traced
from .._errors import InputError, comma_list, warn
from .._text import aligned_table, with_count
from .._types import Numbers
from ..models import Grid, held_at_zero_note
from ..solving import Result, Status
from ._patterns import PATTERNS
from ._resolution import Resolution, warn_of_resolution


class Field(Result):
    """Densities in space, as `spread` returns them, with the pattern that they end in.

    Read `final` for the end of the run, and `density` for the snapshots. In a plane, the axis of
    cells is replaced by two: x and y. After a failure the densities are NaN, and `status` says why.
    Under `vmap` or in an `ensemble`, every array but `position` gains the batch's axes in front.

    A species is flat if it varies by less than a millionth of its own scale. To measure or draw a
    field, see `lvjax.measures` and `lvjax.plots`, such as `wavelength` and `profiles`.

    Attributes:
        time: The time of each snapshot, of shape (snapshots,).
        density: The densities at those times, of shape (snapshots, species, cells).
        final: The densities at the end of the run, of shape (species, cells).
        peaks: How many local maxima each species has at the end, of shape (species,). One counts if
            it is at least a tenth of the way from that species' lowest density to its highest.
        survives: Whether each species' mean is above a millionth of the highest that it has been,
            of shape (species,). A signed variable always survives.
        period: The time of one cycle; NaN unless the field oscillates.
        stop_time: When the steps ended. That is before the end of the run if the field had reached
            a steady state.
        status: Whether the run reached its end, and if not, when and why it failed.
        species: The names of the species.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> pair = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> model = lv.Spatial(pair, length=200)
        >>> field = lv.spread(model, [10, 10], time=200, snapshots=21)
        >>> field.density.shape
        (21, 2, 200)
        >>> print(field.pattern, field.survives, field.peaks)
        uniform [ True  True] [0 0]
    """

    time: Float[Numbers, "*batch snapshots"]
    density: (
        Float[Numbers, "*batch snapshots species space"]
        | Float[Numbers, "*batch snapshots species x y"]
    )
    final: Float[Numbers, "*batch species space"] | Float[Numbers, "*batch species x y"]
    peaks: Int[Numbers, "*batch species"]
    survives: Bool[Numbers, "*batch species"]
    period: Float[Numbers, "*batch"]
    stop_time: Float[Numbers, "*batch"]
    status: Status
    _pattern: Int[Numbers, "*batch"]
    """The index in `PATTERNS`."""
    _resolution: Resolution
    _grid: Grid = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    _signed: tuple[bool, ...] = eqx.field(static=True, default=())
    """Which variables are signed. It is empty if none is."""
    _emptied: Numbers = False
    """By species, whether it was held at 0 somewhere."""

    @property
    def position(self) -> Float[np.ndarray, " space"] | Float[np.ndarray, "2 x y"]:
        """The centre of each cell, of shape (cells,).

        In a plane it has shape (2, x, y), so that `x, y = field.position` are as from `meshgrid`.
        """
        return self._grid.position

    @property
    def mean(self) -> Float[Numbers, "*batch species"]:
        """Each species' final density, averaged over space, of shape (species,)."""
        return self.final.mean(axis=tuple(range(-self._grid.dimensions, 0)))

    @property
    def pattern(self) -> Any:
        """What the field ends as: one of these strings, or for a batch an array of them.

        - `"steady"`: a pattern in space that has stopped changing.
        - `"uniform"`: the same, with every species flat.
        - `"oscillating"`: sustained cycles, as at any one place in a travelling wave.
        - `"uniform-oscillating"`: the same, with every species flat.
        - `"unsettled"`: anything else. A longer run may settle.
        """
        return np.array(PATTERNS, object)[np.asarray(self._pattern)]

    def _warn(self) -> None:
        super()._warn()
        warn_of_resolution(self._resolution, self._grid)
        if not is_traced(self) and np.any(self._emptied):
            emptied = np.reshape(self._emptied, (-1, len(self.species))).any(axis=0)
            warn(held_at_zero_note(np.array(self.species, object)[emptied]))

    @property
    def _is_signed(self) -> Bool[np.ndarray, " species"]:
        return np.array(self._signed or [False] * len(self.species))

    def _reordered(self, rows: Numbers) -> "Field":
        return dataclasses.replace(self, time=self.time[rows], density=self.density[rows])

    def _batch(self) -> tuple[int, ...]:
        return self.survives.shape[:-1]

    def __repr__(self) -> str:
        snapshots = with_count(self.time.shape[-1], "snapshot")
        head = f"{len(self.species)} species, {self._grid.size_in_words} cells, {snapshots}"
        if is_traced(self):
            return f"Field({head}; traced)"
        if self._batch():
            counts = zip(*np.unique(self.pattern, return_counts=True), strict=True)
            patterns = comma_list(f"{count} {name}" for name, count in counts)
            return f"Field({self._count()} runs, {head}; status: {self.status})\n  {patterns}"
        fates = np.where(np.logical_or(self.survives, not self.status.ok), "", "lost")
        rows = zip(self.species, self.mean.tolist(), self.peaks.tolist(), fates, strict=True)
        cycle = "" if np.isnan(self.period) else f", with period {self.period:.4g}"
        lines = [
            f"Field({head}; status: {self.status})",
            f"  at t = {self.status.time:g}: {self.pattern}{cycle}",
        ]
        return "\n".join(lines + aligned_table(["species", "mean", "peaks", ""], list(rows)))


def check_field(field: object) -> Field:
    """Return the argument of a measure, or refuse it if it is not a `Field`."""
    if not isinstance(field, Field):
        raise InputError(f"This measure takes the result of spread, not {type(field).__name__}.")
    return field
