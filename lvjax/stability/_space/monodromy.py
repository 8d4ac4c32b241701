"""The principal Floquet exponent of ∂u/∂t = D∇²u + A(x, t) u + B(x, t) K∗u, on one grid and mesh.

Within each step of the period A and B are their means. Reaction and movement take turns, by Strang
splitting. No transform is used to diffuse, so a tail keeps its digits until its own season comes.
"""

import functools
import math
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from ..._errors import InputError
from ..._precision import float_info
from ...models import Grid
from .._rates.tolerances import COMPOUND_ROUNDING
from .principal import (
    Operator,
    laplacian_along,
    longest_wave,
    principal_eigenvalue,
    shifted_inverse,
)

# Davidson's method restarts once its basis has `_BASIS` vectors, and keeps the best `_KEPT`.
_BASIS, _KEPT = 32, 8
# The periods of plain power iteration that come first, and the most periods after those.
_FIRST_PERIODS, _MOST_PERIODS = 3, 600
# The diagonal of the two-stage SDIRK method that is of second order and L-stable, so that it damps
# the shortest waves fully.
_GAMMA = 1 - 0.5**0.5
# A density that is near the least that a float can hold, beside a greatest of 1.
_SMALLEST_DENSITY = 1e-280


class PrincipalMode(NamedTuple):
    """A principal eigenvalue or Floquet exponent, with its eigenfunction."""

    rate: float
    shape: Float[np.ndarray, "species cells"]
    """The eigenfunction, at the start of a period."""
    error: float
    """How far the rate may be from the exact one."""
    rate_scale: float
    """The size of the rates that count, in any units of density. Errors are judged against it."""


def principal_exponent(
    grid: Grid,
    diffusion: Float[np.ndarray, " species"],
    steps: Float[np.ndarray, " times"],
    local: Float[np.ndarray, "times species species cells"],
    averaged: Float[np.ndarray, "times species species cells"],
    average: Operator | None,
) -> PrincipalMode:
    """Return the principal Floquet exponent on this grid and these steps.

    Its error is that of the iteration alone, and not of the grid or the steps.

    Args:
        grid: The cells.
        diffusion: D.
        steps: The length of each step of time. They add up to the period.
        local: A, as its mean over each step.
        averaged: B, likewise.
        average: Applies K∗. It is None if B is 0.
    """
    from scipy.linalg import matrix_balance

    period = steps.sum()
    identity = np.eye(len(diffusion))[..., None]
    # The species get units in which they feed one another at like rates.
    feeding = (local + averaged).max(axis=(0, 3)) * (1 - identity[..., 0])
    units = np.diag(matrix_balance(feeding, permute=False)[1])
    local, averaged = (each * (units / units[:, None])[..., None] for each in (local, averaged))
    both = local + averaged
    best = np.real(np.linalg.eigvals(both.max(axis=-1))).max(axis=-1) * steps / period
    scale = max(abs(best.sum()), np.abs(best).sum() / 10)
    mean_local, mean_averaged = (
        np.tensordot(steps / period, each, 1) for each in (local, averaged)
    )

    # A season that adds the same to every rate, everywhere, counts by its mean alone.
    swing = local - mean_local
    swing = (
        np.abs(swing - identity * swing[:, :1, :1, :1]).max()
        + np.abs(averaged - mean_averaged).max()
    )
    if swing <= 100 * float_info().eps * np.abs(both).max():
        rate, shape = principal_eigenvalue(grid, diffusion, mean_local, mean_averaged, average)
        return PrincipalMode(rate, shape, 0, scale)

    # What the longest wave loses through absorbing walls is counted with the reaction, exactly.
    leak = sum((np.pi / side) ** 2 for side in grid.lengths) * (grid.boundary == "absorbing")
    reaction = (local - identity * (leak * diffusion)[:, None, None]) * steps[:, None, None, None]
    if average is None and not np.ptp(local, axis=-1).any():
        # The habitat is the same everywhere, so one cell stands for all.
        rate = _log_multipliers_by_cell(reaction[..., :1])[0] / period
        return PrincipalMode(rate, np.tile(longest_wave(grid), (len(diffusion), 1)), 0, scale)
    if average is None and not diffusion.any():
        # Nothing moves, so the best cell wins.
        logs = _log_multipliers_by_cell(reaction)
        shape = np.zeros_like(identity[0]) + (logs == logs.max())
        return PrincipalMode(logs.max() / period, shape, 0, scale)

    period_map = _PeriodMap(grid, diffusion, steps, reaction, averaged, average)
    preconditioner = None
    if swing * period < 1:
        # Short seasons differ little from their mean, whose inverse then shortens the search.
        mean = mean_local + mean_averaged
        level = principal_eigenvalue(grid, diffusion, mean, 0 * mean_averaged, None)[0]
        shift = level + period * swing**2 + 1e-5 * max(scale, abs(level))
        preconditioner = shifted_inverse(grid, diffusion * period, mean * period)(shift * period)
    floor = 1e-7 if average is None else max(1e-7, float_info().eps ** COMPOUND_ROUNDING.exponent)
    growth, shape, error = _leading_multiplier(period_map, floor * scale * period, preconditioner)
    if np.ptp(period_map.logs, axis=-1).sum() > 100:
        # What falls below the least float in one season may be what grows in the next.
        error += abs(period_map(shape, floor=_SMALLEST_DENSITY)[1] - period_map(shape)[1])
    shape /= shape.max(axis=1, keepdims=True)
    return PrincipalMode(growth / period, shape, error / period, scale)


def _product_by_cell(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...ijc,...jkc->...ikc", first, second)


def _exponential_by_cell(
    matrices: Float[np.ndarray, "times species species cells"],
) -> tuple[Float[np.ndarray, "times species species cells"], Float[np.ndarray, "times cells"]]:
    """Return the exponential of each matrix, as a matrix of moderate size and the log of a factor.

    It scales and squares a Taylor series. The least diagonal entry is taken out first, so that no
    term is negative and no sum cancels.
    """
    identity = np.eye(matrices.shape[1])[..., None]
    logs = np.diagonal(matrices, 0, 1, 2).min(axis=-1)
    if len(identity) == 1:
        return np.ones_like(matrices), logs
    positive = matrices - identity * logs[:, None, None]
    squarings = math.ceil(math.log2(max(8 * positive.sum(axis=2).max(), 1)))
    positive = positive / 2.0**squarings
    total = identity + positive / 8
    for order in range(7, 0, -1):
        total = identity + _product_by_cell(positive, total) / order
    gained = np.zeros_like(logs)
    for _ in range(squarings):
        total = _product_by_cell(total, total)
        size = total.max(axis=(1, 2))
        total = total / size[:, None, None]
        gained = 2 * gained + np.log(size)
    return total, logs + gained


def _log_multipliers_by_cell(
    reaction: Float[np.ndarray, "times species species cells"],
) -> Float[np.ndarray, " cells"]:
    """Return the log of each cell's leading Floquet multiplier, if the cells are not coupled."""
    factors, logs = _exponential_by_cell(reaction)
    total = factors[0]
    logs = logs.sum(axis=0)
    for factor in factors[1:]:
        total = _product_by_cell(factor, total)
        size = total.max(axis=(0, 1))
        total = total / size
        logs = logs + np.log(size)
    return logs + np.log(np.abs(np.linalg.eigvals(np.moveaxis(total, -1, 0))).max(axis=1))


def _diffusion_along(grid: Grid, axis: int, amount: float) -> Operator:
    """Return one implicit step of diffusion along an axis, by the `amount` D Δt.

    It acts on the first axis of an array. What the longest wave loses is left out, since the
    reaction has it.
    """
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

    # A plane has many short rows, for which one dense matrix serves.
    return diffused if grid.dimensions == 1 else diffused(np.eye(cells)).__matmul__


class _PeriodMap:
    """The monodromy operator: what one period makes of densities of shape (species, cells).

    `reaction` is A Δt for each step, less what the longest wave loses through absorbing walls.
    """

    def __init__(
        self,
        grid: Grid,
        diffusion: np.ndarray,
        steps: np.ndarray,
        reaction: np.ndarray,
        averaged: np.ndarray,
        average: Operator | None,
    ) -> None:
        factors, self.logs = _exponential_by_cell(reaction / 2)
        tops = self.logs.max(axis=-1, keepdims=True)
        # Half a step of reaction, scaled so that nothing overflows; and the log of those scales.
        self._halves = factors * np.exp(self.logs - tops)[:, None, None]
        self._growth = tops.sum()
        self._grid = grid
        self._steps = steps
        self._averaged = averaged
        self._average = average
        # Steps that are equal but for rounding share a factorisation.
        lengths = np.round(steps / steps.max(), 12) * steps.max() / (1 if average is None else 2)
        self._amounts = np.outer(lengths, diffusion).tolist()
        self._along = functools.cache(functools.partial(_diffusion_along, grid))
        self.shape = len(diffusion), grid.cells

    def __call__(
        self, density: np.ndarray, *, backward: bool = False, floor: float = 0.0
    ) -> tuple[np.ndarray, float]:
        """Return the densities a period later, scaled to a greatest of 1, and the log of the scale.

        `backward` applies the adjoint. `floor` is added to every density after each step.
        """
        subscripts = "jic,jc->ic" if backward else "ijc,jc->ic"
        growth = 2 * self._growth
        steps = range(len(self._steps))
        for step in reversed(steps) if backward else steps:
            density = self._diffused(step, np.einsum(subscripts, self._halves[step], density))
            if self._average is not None:
                # The kernel's part, to second order, lies between two half steps of diffusion.
                births = self._steps[step] * self._averaged[step]
                first = np.einsum(subscripts, births, self._average(density))
                second = np.einsum(subscripts, births, self._average(first))
                density = self._diffused(step, density + first + second / 2)
            density = np.einsum(subscripts, self._halves[step], density)
            size = max(np.abs(density).max(), _SMALLEST_DENSITY)
            density = density / size + floor
            growth = growth + math.log(size)
        return density, growth

    def _diffused(self, step: int, density: np.ndarray) -> np.ndarray:
        """Diffuse each species along each axis in turn. `density` is overwritten, and returned."""
        for row, amount in zip(density, self._amounts[step], strict=True):
            if amount:
                shaped = row.reshape(self._grid.shape)
                for axis in range(shaped.ndim):
                    shaped = self._along(axis, amount)(shaped).T
                row[:] = shaped.ravel()
        return density


def _leading_multiplier(
    period_map: _PeriodMap, tolerance: float, preconditioner: Operator | None
) -> tuple[float, Float[np.ndarray, "species cells"], float]:
    """Return the log of the principal multiplier, its eigenfunction, and the relative residual.

    This is Davidson's method, which without a preconditioner is Arnoldi's. Each cell is weighed so
    that the left and the right eigenvectors are alike: otherwise, in a habitat that moves, a small
    residual would prove nothing.
    """
    right = left = np.ones(period_map.shape)
    growth = 0.0
    for _ in range(_FIRST_PERIODS):
        right, growth = period_map(np.abs(right))
        left, _ = period_map(np.abs(left), backward=True)
    weight = np.sqrt(
        (np.abs(right) + _SMALLEST_DENSITY) / (np.abs(left) + _SMALLEST_DENSITY)
    ).ravel()
    basis, images = np.zeros((2, _BASIS, right.size))
    new = np.abs(right).ravel() / weight
    used = 0
    if not 0 < new.max() < np.inf:
        raise InputError(
            "The seasons are too long for the habitat's rates: within one, densities span more "
            "than floats can hold. Use spread, or give at_time to hold the model still."
        )
    new /= new.max()
    value, best, residual = 1.0, new, np.inf
    for _ in range(_MOST_PERIODS):
        # Gram–Schmidt, twice over, keeps the basis orthogonal despite rounding.
        for _ in range(2):
            new = new - basis[:used] @ new @ basis[:used]
        basis[used] = new / np.linalg.norm(new)
        image, gained = period_map((weight * basis[used]).reshape(period_map.shape))
        images[used] = image.ravel() / weight * np.exp(min(gained - growth, 300))
        used += 1
        # The leading Ritz pair, and its residual, which is the next direction.
        values, vectors = cast(Any, np.linalg.eig(basis[:used] @ images[:used].T))
        order = np.argsort(-values.real)
        value, vector = values[order[0]].real, vectors[:, order[0]].real
        vector = vector / np.linalg.norm(vector)
        best = vector @ basis[:used]
        new = vector @ images[:used] - value * best
        residual = np.linalg.norm(new) / abs(value)
        if residual < max(tolerance, 1e-13):
            break
        if preconditioner is not None:
            new += preconditioner(new * weight) / weight
        if used == _BASIS:
            kept = vectors[:, order[:_KEPT]]
            kept = np.linalg.qr(np.where(values[order[:_KEPT]].imag < 0, kept.imag, kept.real))[0]
            basis[:_KEPT] = kept.T @ basis
            images[:_KEPT] = kept.T @ images
            used = _KEPT
    return (
        growth + math.log(abs(value)),
        np.abs(best * weight).reshape(period_map.shape),
        float(residual),
    )
