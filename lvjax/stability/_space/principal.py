"""The principal eigenvalue of D∇² + A(x) + B(x) K∗, for species that only feed one another."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._precision import float_info
from ...models import Grid

Operator = Callable[[np.ndarray], np.ndarray]
_FACTORINGS, _SOLVES = 60, 6


def principal_eigenvalue(
    grid: Grid,
    diffusion: np.ndarray,
    local: np.ndarray,
    averaged: np.ndarray,
    average: Operator | None,
) -> tuple[float, np.ndarray]:
    """With its eigenfunction, by species and cell. A and B are by two species and cell.

    This is Noda's iteration: inverse iteration, shifted to just above the bound that any positive
    function gives. So it cannot stray to another eigenvalue, however near that is.
    """
    leak = sum((np.pi / side) ** 2 for side in grid.lengths) * diffusion
    if average is None and not np.ptp(local, axis=-1).any():
        return _of_even_ground(grid, local[..., 0] - np.diag(leak) * (grid.boundary == "absorbing"))
    count, shifted = len(local), with_diffusion(grid, diffusion, local)
    highest = (local + averaged).max(axis=-1)
    bound = float(np.linalg.eigvals(highest).real.max())
    scale = max(np.abs(np.diag(highest)).max(), abs(bound), leak.max()) or 1
    # The floats of an average limit how well the tails of the function are known.
    floor = 1e-9 if average is None else float(float_info().eps) ** 0.4
    shape = np.ones((count, grid.cells))
    for _ in range(_FACTORINGS):
        shift = bound + 1e3 * floor * scale
        solve = shifted(shift)
        for _ in range(_SOLVES):
            old = np.maximum(shape, floor * shape.max(axis=1, keepdims=True))
            new = solve(old.ravel()) if average is None else _felt(solve, averaged, average, old)
            new = new.reshape(old.shape)
            bound, mean = shift - 1 / (new / old).max(), shift - old.sum() / new.sum()
            shape = new / new.max()
            if bound - mean <= floor * scale:
                return mean, shape / shape.max(axis=1, keepdims=True)
    raise InputError("The invasion rate of this habitat could not be found. Use spread.")


def _of_even_ground(grid: Grid, matrix: np.ndarray) -> tuple[float, np.ndarray]:
    """In closed form: all species have the shape of the longest wave."""
    rate = float(np.linalg.eigvals(matrix).real.max())
    return rate, np.tile(longest_wave(grid), (len(matrix), 1))


def longest_wave(grid: Grid) -> np.ndarray:
    """By cell."""
    waves = [
        np.cos(np.pi * axis / side * (grid.boundary == "absorbing"))
        for axis, side in zip(grid.axes, grid.lengths, strict=True)
    ]
    return functools.reduce(np.multiply.outer, waves).ravel()


def with_diffusion(
    grid: Grid, diffusion: np.ndarray, local: np.ndarray
) -> Callable[[float], Operator]:
    """From a shift above the principal eigenvalue to the inverse of that shift − D∇² − A."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    axes = [laplacian_along(grid, axis) for axis in range(grid.dimensions)]
    laplacian = axes[0] if len(axes) == 1 else sparse.kronsum(axes[1], axes[0])
    blocks = sparse.block_array([[sparse.diags_array(entry) for entry in row] for row in local])
    matrix = sparse.kron(sparse.diags_array(diffusion), laplacian) + blocks

    def inverse(shift: float) -> Operator:
        shifted = sparse.csc_array(shift * sparse.eye_array(local[0].size) - matrix)
        return splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve

    return inverse


def laplacian_along(grid: Grid, axis: int) -> Any:
    """The second difference along one axis, as a sparse matrix."""
    from scipy import sparse

    cells, corner = grid.shape[axis], [float(not grid.walled)]
    middle, ones = np.full(cells, -2.0), np.ones(cells - 1)
    middle[[0, -1]] += {"wrap": 0, "even": 1, "odd": -1}[grid.for_diffusion]
    offsets: Any = (1 - cells, -1, 0, 1, cells - 1)
    matrix = sparse.diags_array([corner, ones, middle, ones, corner], offsets=offsets)
    return matrix / grid.spacings[axis] ** 2


def _felt(
    solve: Operator, averaged: np.ndarray, average: Operator, right: np.ndarray
) -> np.ndarray:
    """The kernel's part is dense, so it is iterated on."""
    from scipy.sparse.linalg import LinearOperator, gmres

    def apply(z: np.ndarray) -> np.ndarray:
        felt = average(z.reshape(right.shape))
        return z - solve(np.einsum("ijc,jc->ic", averaged, felt).ravel())

    options: dict[str, Any] = {"matvec": apply, "dtype": float}
    operator, wanted = LinearOperator((right.size,) * 2, **options), float_info().eps ** 0.55
    return gmres(operator, solve(right.ravel()), rtol=wanted, restart=60, maxiter=5)[0]
