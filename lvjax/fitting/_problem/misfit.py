"""Sum residuals and their Jacobians into the Gauss–Newton model of the sum of squares."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._study.errors import ErrorModel, Target
from .paths import ABSENT, SolvedPaths


class GaussNewton(NamedTuple):
    """The misfit of each candidate: nearby, it is sse + 2 gradient · step + step · H step.

    For residuals r with the Jacobian J, `gradient` is Jᵀr and H is JᵀJ. One series' start does not
    touch another's residuals, so H is a block arrowhead matrix, and only its blocks are stored.
    """

    sse: Float[np.ndarray, " batch"]
    """The sum of squares."""
    gradient: Float[np.ndarray, "batch unknowns"]
    shared_block: Float[np.ndarray, "batch parameters parameters"]
    """H between the shared coordinates."""
    cross_block: Float[np.ndarray, "batch series parameters species"]
    """H between those and the start of each free series."""
    start_block: Float[np.ndarray, "batch series species species"]
    """H within the start of each free series."""
    path: np.ndarray
    """Log abundances, by candidate, series, row and species."""

    @classmethod
    def zeros(
        cls, candidates: int, shared: int, free_series: int, shape: tuple[int, ...]
    ) -> "GaussNewton":
        """Return an empty sum. `shape` is that of one candidate's path."""
        species = shape[-1]
        return cls(
            sse=np.zeros(candidates),
            gradient=np.zeros((candidates, shared + free_series * species)),
            shared_block=np.zeros((candidates, shared, shared)),
            cross_block=np.zeros((candidates, free_series, shared, species)),
            start_block=np.zeros((candidates, free_series, species, species)),
            path=np.zeros((candidates, *shape)),
        )

    @property
    def diagonal(self) -> Float[np.ndarray, "batch unknowns"]:
        """The diagonal of H."""
        of_starts = np.einsum("lsii->lsi", self.start_block)
        of_starts = of_starts.reshape(len(self.sse), self.start_block[:1, :, 0].size)
        return np.concatenate([np.einsum("lpp->lp", self.shared_block), of_starts], axis=1)

    def of(self, candidates: slice | np.ndarray) -> "GaussNewton":
        """Return the misfit of some candidates. A slice gives views, which can be written to."""
        return GaussNewton(*(field[candidates] for field in self))

    def checked(self) -> "GaussNewton":
        """Return the misfit with an infinite `sse` wherever a solve failed."""
        finite = np.isfinite(self.sse + self.gradient.sum(axis=1) + self.diagonal.sum(axis=1))
        return self._replace(sse=np.where(finite, self.sse, np.inf))


class ResidualBlock(NamedTuple):
    """The residuals of some solved paths."""

    solved: SolvedPaths
    value: np.ndarray
    """By candidate and series, with the residuals of all rows and species end to end."""
    by_shared: np.ndarray | None = None
    """Their derivatives by the shared coordinates, along one more axis."""
    by_start: np.ndarray | None = None
    """Their derivatives by the series' own log starts."""


def _cells(solved: SolvedPaths) -> tuple[np.ndarray | slice, ...]:
    """Return the index of the solved cells, in an array of shape (series, rows, species)."""
    rows = solved.path.shape[2]
    if solved.species is None:
        return solved.series, slice(rows)
    return solved.series[:, None, None], np.arange(rows)[:, None], solved.species[:, None]


def compare_with_target(
    solved: SolvedPaths, errors: ErrorModel, target: Target, candidates: np.ndarray
) -> ResidualBlock:
    """Compare solved paths with the target.

    `candidates` numbers those of the request. Candidate i aims at data set i, modulo their number.
    """
    data_sets = candidates[solved.candidates] % len(target.mean)
    cells = slice(None), *_cells(solved)
    target = Target(*((field[data_sets] if len(field) > 1 else field)[cells] for field in target))
    path, jacobian = solved.path, solved.jacobian
    if np.isnan(path).any():
        # What goes wrong after the last count does not matter.
        uncounted = (target.repeats + target.zeros == 0).all(axis=-1, keepdims=True)
        path = np.where(uncounted, ABSENT, path)
        jacobian = None if jacobian is None else np.where(uncounted[..., None], 0, jacobian)
    residuals = errors.residuals(path, jacobian, target)
    value = residuals.value.reshape(*path.shape[:2], -1)
    if residuals.jacobian is None:
        return ResidualBlock(solved, value)
    jacobian = residuals.jacobian.reshape(*value.shape, -1)
    species = path.shape[-1]
    return ResidualBlock(solved, value, jacobian[..., :-species], jacobian[..., -species:])


def add_residuals(
    total: GaussNewton, block: ResidualBlock, start_slot: Int[np.ndarray, " series"]
) -> None:
    """Add these residuals to `total`, in place.

    `start_slot` gives each series' index among the free series, or −1 if its start is not fitted.
    """
    solved = block.solved
    total = total.of(solved.candidates)
    total.sse[:] += (block.value**2).sum(axis=(1, 2))
    # As offsets from `ABSENT`, the paths of several threads can be summed, and a cell that nobody
    # solved comes out as absent.
    total.path[:, *_cells(solved)] = solved.path - ABSENT
    if block.by_shared is None or block.by_start is None:
        return
    if solved.columns is None or solved.species is None:
        _add_dense(total, block, start_slot[solved.series])
    else:
        _add_sparse(total, block, start_slot[solved.series])


def _start_gradient(total: GaussNewton) -> Float[np.ndarray, "batch series species"]:
    """Return a view of the part of the gradient that belongs to the starts."""
    return total.gradient[:, total.shared_block.shape[1] :].reshape(total.start_block.shape[:3])


def _add_dense(total: GaussNewton, block: ResidualBlock, slots: np.ndarray) -> None:
    """Add Jᵀr and JᵀJ, where every series has derivatives by every shared coordinate."""
    _, value, by_shared, by_start = block
    assert by_shared is not None and by_start is not None
    candidates, count = total.shared_block.shape[:2]
    rows = by_shared.reshape(candidates, value[0].size, count)
    total.gradient[:, :count] += (value.reshape(candidates, 1, -1) @ rows)[:, 0]
    total.shared_block[:] += rows.swapaxes(1, 2) @ rows
    if (slots >= 0).any():
        fitted = slice(None) if (slots >= 0).all() else slots >= 0  # a slice makes no copy
        value, by_shared, by_start = (each[:, fitted] for each in (value, by_shared, by_start))
        _start_gradient(total)[:, slots[fitted]] = (value[:, :, None] @ by_start)[:, :, 0]
        total.cross_block[:, slots[fitted]] = by_shared.swapaxes(2, 3) @ by_start
        total.start_block[:, slots[fitted]] = by_start.swapaxes(2, 3) @ by_start


def _add_sparse(total: GaussNewton, block: ResidualBlock, slots: np.ndarray) -> None:
    """Add Jᵀr and JᵀJ for one candidate, whose series each have their own species and columns."""
    solved, value, by_shared, by_start = block
    assert by_shared is not None and by_start is not None
    assert solved.columns is not None and solved.species is not None
    count = total.shared_block.shape[1]
    start_gradient = _start_gradient(total)
    deferred = []
    for i, (columns, species) in enumerate(zip(solved.columns, solved.species, strict=True)):
        used = np.flatnonzero((value[0, i] != 0) | by_start[0, i].any(axis=1))
        rows = by_shared[0, i, used].compress(columns >= 0, axis=1)
        columns = columns[columns >= 0]
        total.gradient[0, columns] += value[0, i, used] @ rows
        slot = slots[i]
        if slot >= 0:
            start_gradient[0, slot, species] = value[0, i] @ by_start[0, i]
            total.cross_block[0, slot][np.ix_(columns, species)] = rows.T @ by_start[0, i, used]
            total.start_block[0, slot][np.ix_(species, species)] = by_start[0, i].T @ by_start[0, i]
        # Scattering one number costs as much as a hundred multiplications, even by zeros.
        if (len(rows) + 200) * len(columns) ** 2 < len(rows) * count**2:
            total.shared_block[0][np.ix_(columns, columns)] += rows.T @ rows
        else:
            deferred.append((columns, rows))
    if deferred:
        transposed = np.zeros((count, sum(len(rows) for _, rows in deferred)))
        first = 0
        for columns, rows in deferred:
            transposed[columns, first : first + len(rows)] = rows.T
            first += len(rows)
        total.shared_block[0] += transposed @ transposed.T
