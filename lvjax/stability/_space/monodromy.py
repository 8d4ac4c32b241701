"""The principal Floquet exponent of ∂u/∂t = D∇²u + A(x, t) u + B(x, t) K∗u, on one grid and mesh.

Within each step of the period A and B are their means. Reaction and movement take turns, by Strang
splitting. No transform is used to diffuse, so a tail keeps its digits until its own season comes.
"""

import functools
import math
from typing import Any, NamedTuple, cast

import numpy as np

from ..._errors import InputError
from ..._precision import float_info
from ...models import Grid
from .principal import (
    Operator,
    laplacian_along,
    longest_wave,
    principal_eigenvalue,
    with_diffusion,
)

_BASIS, _KEPT, _MOST_PERIODS, _FIRST_PERIODS = 32, 8, 600, 3
# Of the two-stage implicit method that is of second order, and damps the shortest waves fully.
_GAMMA = 1 - 0.5**0.5
_DEEPEST = 1e-280


class Exponent(NamedTuple):
    rate: float
    shape: np.ndarray
    """At the start of a period, by species and cell."""
    doubt: float
    """How far the rate may be from that of this grid and mesh."""
    pace: float
    """The size of the rates that count, in any units of density."""


def principal_exponent(
    grid: Grid,
    diffusion: np.ndarray,
    steps: np.ndarray,
    local: np.ndarray,
    averaged: np.ndarray,
    average: Operator | None,
) -> Exponent:
    """`steps` are lengths of time. A and B are by step, two species and cell."""
    from scipy.linalg import matrix_balance

    period, own = steps.sum(), np.eye(len(diffusion))[..., None]
    feeding = (local + averaged).max(axis=(0, 3)) * (1 - own[..., 0])
    units = np.diag(matrix_balance(feeding, permute=False)[1])
    local, averaged = (each * (units / units[:, None])[..., None] for each in (local, averaged))
    both = local + averaged
    best = np.real(np.linalg.eigvals(both.max(axis=-1))).max(axis=-1) * steps / period
    pace = max(abs(best.sum()), np.abs(best).sum() / 10)
    mean, felt = (np.tensordot(steps / period, each, 1) for each in (local, averaged))
    # A season that adds the same to every rate, everywhere, counts by its mean alone.
    swing = local - mean
    swing = np.abs(swing - own * swing[:, :1, :1, :1]).max() + np.abs(averaged - felt).max()
    if swing <= 100 * float_info().eps * np.abs(both).max():
        return Exponent(*principal_eigenvalue(grid, diffusion, mean, felt, average), 0, pace)
    leak = sum((np.pi / side) ** 2 for side in grid.lengths) * (grid.boundary == "absorbing")
    reaction = (local - own * (leak * diffusion)[:, None, None]) * steps[:, None, None, None]
    if average is None and not np.ptp(local, axis=-1).any():
        rate = _of_each_cell(reaction[..., :1])[0] / period
        return Exponent(rate, np.tile(longest_wave(grid), (len(diffusion), 1)), 0, pace)
    if average is None and not diffusion.any():
        logs = _of_each_cell(reaction)
        return Exponent(logs.max() / period, own[0] * 0 + (logs == logs.max()), 0, pace)
    year = _Year(grid, diffusion, steps, reaction, averaged, average)
    smooth = None
    if swing * period < 1:
        # Short seasons differ little from their mean, whose inverse then shortens the search.
        level = principal_eigenvalue(grid, diffusion, mean + felt, 0 * felt, None)[0]
        shift = level + period * swing**2 + 1e-5 * max(pace, abs(level))
        smooth = with_diffusion(grid, diffusion * period, (mean + felt) * period)(shift * period)
    floor = 1e-7 if average is None else max(1e-7, float_info().eps ** 0.7)
    growth, shape, doubt = _leading(year, floor * pace * period, smooth)
    if np.ptp(year.logs, axis=-1).sum() > 100:
        # What falls below the least float in one season may be what grows in the next.
        doubt += abs(year(shape, floor=_DEEPEST)[1] - year(shape)[1])
    shape /= shape.max(axis=1, keepdims=True)
    return Exponent(growth / period, shape, doubt / period, pace)


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...ijc,...jkc->...ikc", first, second)


def _exponential(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each cell's matrix, over its greatest entry; and the log of that. No sum cancels."""
    unit, logs = np.eye(matrices.shape[1])[..., None], np.diagonal(matrices, 0, 1, 2).min(axis=-1)
    if len(unit) == 1:
        return np.ones_like(matrices), logs
    positive = matrices - unit * logs[:, None, None]
    squarings = math.ceil(math.log2(max(8 * positive.sum(axis=2).max(), 1)))
    positive, gained = positive / 2.0**squarings, np.zeros_like(logs)
    total = unit + positive / 8
    for order in range(7, 0, -1):
        total = unit + _product(positive, total) / order
    for _ in range(squarings):
        size = (total := _product(total, total)).max(axis=(1, 2))
        total, gained = total / size[:, None, None], 2 * gained + np.log(size)
    return total, logs + gained


def _of_each_cell(reaction: np.ndarray) -> np.ndarray:
    """The log of what a period makes of each cell, if none feels another."""
    factors, logs = _exponential(reaction)
    total, logs = factors[0], logs.sum(axis=0)
    for factor in factors[1:]:
        size = (total := _product(factor, total)).max(axis=(0, 1))
        total, logs = total / size, logs + np.log(size)
    return logs + np.log(np.abs(np.linalg.eigvals(np.moveaxis(total, -1, 0))).max(axis=1))


def _diffusion_along(grid: Grid, axis: int, amount: float) -> Operator:
    """For D Δt, on the first axis of an array, less what the longest wave loses."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    cells, spacing, side = grid.shape[axis], grid.spacings[axis], grid.lengths[axis]
    leak = (2 / spacing * np.sin(np.pi / 2 / cells)) ** 2 * (grid.boundary == "absorbing")
    unit = sparse.eye_array(cells)
    # By this amount nothing but the longest wave is left.
    change = min(amount, 1e4 * side**2) * (laplacian_along(grid, axis) + leak * unit)
    solve = splu(sparse.csc_array(unit - _GAMMA * change), "NATURAL", 0.0).solve

    def diffused(density: np.ndarray) -> np.ndarray:
        first = solve(density)
        return solve((1 + 2**0.5) * first - 2**0.5 * density)

    return diffused if grid.dimensions == 1 else diffused(np.eye(cells)).__matmul__


class _Year:
    """What one period makes of densities by species and cell. `reaction` is A Δt, with the leak."""

    def __init__(
        self,
        grid: Grid,
        diffusion: np.ndarray,
        steps: np.ndarray,
        reaction: np.ndarray,
        averaged: np.ndarray,
        average: Operator | None,
    ) -> None:
        factors, self.logs = _exponential(reaction / 2)
        tops = self.logs.max(axis=-1, keepdims=True)
        self._halves, self._growth = factors * np.exp(self.logs - tops)[:, None, None], tops.sum()
        self._grid, self._steps, self._averaged, self._average = grid, steps, averaged, average
        # Steps that are equal but for rounding share a factorisation.
        lengths = np.round(steps / steps.max(), 12) * steps.max() / (1 if average is None else 2)
        self._amounts = np.outer(lengths, diffusion).tolist()
        self._along = functools.cache(functools.partial(_diffusion_along, grid))
        self.shape = len(diffusion), grid.cells

    def __call__(
        self, density: np.ndarray, *, backward: bool = False, floor: float = 0.0
    ) -> tuple[np.ndarray, float]:
        """The densities over their greatest, and the log of that. `backward` is the adjoint."""
        acts, growth = "jic,jc->ic" if backward else "ijc,jc->ic", 2 * self._growth
        for step in range(len(self._steps))[:: -1 if backward else 1]:
            density = self._diffused(step, np.einsum(acts, self._halves[step], density))
            if self._average is not None:
                births = self._steps[step] * self._averaged[step]
                first = np.einsum(acts, births, self._average(density))
                second = np.einsum(acts, births, self._average(first))
                density = self._diffused(step, density + first + second / 2)
            density = np.einsum(acts, self._halves[step], density)
            size = max(np.abs(density).max(), _DEEPEST)
            density, growth = density / size + floor, growth + math.log(size)
        return density, growth

    def _diffused(self, step: int, density: np.ndarray) -> np.ndarray:
        for row, amount in zip(density, self._amounts[step], strict=True):
            if amount:
                shaped = row.reshape(self._grid.shape)
                for axis in range(shaped.ndim):
                    shaped = self._along(axis, amount)(shaped).T
                row[:] = shaped.ravel()
        return density


def _leading(
    year: _Year, tolerance: float, smooth: Operator | None
) -> tuple[float, np.ndarray, float]:
    """The log of the principal multiplier, its function, and the residual: by Davidson's method.

    Without `smooth` that is Arnoldi's. Each cell is weighed so that the left and the right
    eigenvectors are alike: else, in a habitat that moves, a small residual would prove nothing.
    """
    right = left = np.ones(year.shape)
    growth = 0.0
    for _ in range(_FIRST_PERIODS):
        (right, growth), left = year(np.abs(right)), year(np.abs(left), backward=True)[0]
    weight = np.sqrt((np.abs(right) + _DEEPEST) / (np.abs(left) + _DEEPEST)).ravel()
    basis, images = np.zeros((2, _BASIS, right.size))
    new, used = np.abs(right).ravel() / weight, 0
    if not 0 < new.max() < np.inf:
        raise InputError(
            "The seasons are too long for the habitat's rates: within one, densities span more "
            "than floats can hold. Use spread, or give at_time to hold the model still."
        )
    new /= new.max()
    value, best, residual = 1.0, new, np.inf
    for _ in range(_MOST_PERIODS):
        for _ in range(2):
            new = new - basis[:used] @ new @ basis[:used]
        basis[used] = new / np.linalg.norm(new)
        image, gained = year((weight * basis[used]).reshape(year.shape))
        images[used], used = image.ravel() / weight * np.exp(min(gained - growth, 300)), used + 1
        values, vectors = cast(Any, np.linalg.eig(basis[:used] @ images[:used].T))
        order = np.argsort(-values.real)
        value, vector = values[order[0]].real, vectors[:, order[0]].real
        vector = vector / np.linalg.norm(vector)
        best = vector @ basis[:used]
        new = vector @ images[:used] - value * best
        if (residual := np.linalg.norm(new) / abs(value)) < max(tolerance, 1e-13):
            break
        if smooth is not None:
            new += smooth(new * weight) / weight
        if used == _BASIS:
            kept = vectors[:, order[:_KEPT]]
            kept = np.linalg.qr(np.where(values[order[:_KEPT]].imag < 0, kept.imag, kept.real))[0]
            basis[:_KEPT], images[:_KEPT], used = kept.T @ basis, kept.T @ images, _KEPT
    return growth + math.log(abs(value)), np.abs(best * weight).reshape(year.shape), float(residual)
