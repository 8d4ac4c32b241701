"""Sums of squares with their derivatives, put together from solved paths."""

from typing import Any, NamedTuple

import numpy as np

from .._study.errors import Errors, Target
from .paths import ABSENT, Solved


class GaussNewton(NamedTuple):
    """By lane. Near a point, the sum of squares is sse + 2 gradient · step + step · H step.

    H is that of Gauss and Newton. One series' start does not touch another's residuals, so H is
    held in blocks: the shared parameters, each start that is fitted, and what mixes the two.
    """

    sse: np.ndarray
    gradient: np.ndarray
    shared: np.ndarray
    mixed: np.ndarray
    own: np.ndarray
    path: np.ndarray
    """Log abundances, by series, row and species."""

    @classmethod
    def zeros(cls, lanes: int, shared: int, own: int, shape: tuple[int, ...]) -> "GaussNewton":
        species = shape[-1]
        blocks = (shared, shared), (own, shared, species), (own, species, species)
        sizes = (), (shared + own * species,), *blocks, shape
        return cls(*(np.zeros((lanes, *size)) for size in sizes))

    @property
    def diagonal(self) -> np.ndarray:
        own = np.einsum("lsii->lsi", self.own).reshape(len(self.sse), self.own[:1, :, 0].size)
        return np.concatenate([np.einsum("lpp->lp", self.shared), own], axis=1)

    def of(self, lanes: Any) -> "GaussNewton":
        return GaussNewton(*(field[lanes] for field in self))

    def checked(self) -> "GaussNewton":
        """The misfit is infinite where a solve failed."""
        sound = np.isfinite(self.sse + self.gradient.sum(axis=1) + self.diagonal.sum(axis=1))
        return self._replace(sse=np.where(sound, self.sse, np.inf))


class Piece(NamedTuple):
    """The residuals of what was solved, by lane and series, end to end."""

    solved: Solved
    value: np.ndarray
    by_shared: np.ndarray | None = None
    by_start: np.ndarray | None = None


def _cells(solved: Solved) -> tuple[Any, ...]:
    rows = solved.path.shape[2]
    if solved.species is None:
        return solved.series, slice(rows)
    return solved.series[:, None, None], np.arange(rows)[:, None], solved.species[:, None]


def compared(solved: Solved, errors: Errors, target: Target, lanes: np.ndarray) -> Piece:
    """`lanes` says which of the target's data sets each lane of the request aims at."""
    chosen = lanes[solved.lanes] % len(target.mean)
    cells = slice(None), *_cells(solved)
    target = Target(*((f[chosen] if len(f) > 1 else f)[cells] for f in target))
    path, slopes = solved.path, solved.slopes
    if np.isnan(path).any():
        # What goes wrong after the last count does not matter.
        idle = (target.repeats + target.zeros == 0).all(axis=-1, keepdims=True)
        path = np.where(idle, ABSENT, path)
        slopes = None if slopes is None else np.where(idle[..., None], 0, slopes)
    found = errors.residuals(path, slopes, target)
    value = found.value.reshape(*path.shape[:2], -1)
    if found.slopes is None:
        return Piece(solved, value)
    slopes, species = found.slopes.reshape(*value.shape, -1), path.shape[-1]
    return Piece(solved, value, slopes[..., :-species], slopes[..., -species:])


def add(total: GaussNewton, piece: Piece, own: np.ndarray) -> None:
    """`own` gives each series' place among those whose start is fitted, or −1."""
    solved, value, by_shared, by_start = piece
    total = total.of(solved.lanes)
    total.sse[:] += (value**2).sum(axis=(1, 2))
    total.path[:, *_cells(solved)] = solved.path - ABSENT
    if by_shared is None or by_start is None:
        return
    lanes, count = total.shared.shape[:2]
    own, starts = own[solved.series], total.gradient[:, count:].reshape(total.own.shape[:3])
    if solved.columns is None or solved.species is None:
        rows = by_shared.reshape(lanes, value[0].size, count)
        total.gradient[:, :count] += (value.reshape(lanes, 1, -1) @ rows)[:, 0]
        total.shared[:] += rows.swapaxes(1, 2) @ rows
        if (own >= 0).any():
            fitted = slice(None) if (own >= 0).all() else own >= 0
            value, by_shared, by_start = (each[:, fitted] for each in (value, by_shared, by_start))
            starts[:, own[fitted]] = (value[:, :, None] @ by_start)[:, :, 0]
            total.mixed[:, own[fitted]] = by_shared.swapaxes(2, 3) @ by_start
            total.own[:, own[fitted]] = by_start.swapaxes(2, 3) @ by_start
        return

    dense = []
    for i, (columns, species) in enumerate(zip(solved.columns, solved.species, strict=True)):
        used = np.flatnonzero((value[0, i] != 0) | by_start[0, i].any(axis=1))
        rows, columns = by_shared[0, i, used].compress(columns >= 0, axis=1), columns[columns >= 0]
        total.gradient[0, columns] += value[0, i, used] @ rows
        if own[i] >= 0:
            starts[0, own[i], species] = value[0, i] @ by_start[0, i]
            total.mixed[0, own[i]][np.ix_(columns, species)] = rows.T @ by_start[0, i, used]
            total.own[0, own[i]][np.ix_(species, species)] = by_start[0, i].T @ by_start[0, i]
        # Scattering one number costs as much as a hundred multiplications, even by zeros.
        if (len(rows) + 200) * len(columns) ** 2 < len(rows) * count**2:
            total.shared[0][np.ix_(columns, columns)] += rows.T @ rows
        else:
            dense.append((columns, rows))
    if dense:
        whole, first = np.zeros((count, sum(len(rows) for _, rows in dense))), 0
        for columns, rows in dense:
            whole[columns, first : (first := first + len(rows))] = rows.T
        total.shared[0] += whole @ whole.T
