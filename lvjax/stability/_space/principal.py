"""The principal eigenvalue of D∇² + A(x) + B(x) K∗, for species that only feed one another.

D is diffusion, A holds the slopes of dn/dt by the local densities, and B those by the densities
that the kernel K has averaged. No entry off the diagonal is negative, so by the Perron–Frobenius
theorem the leading eigenvalue is real, and has a positive eigenfunction.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._errors import InputError
from ..._precision import Tolerance, float_info
from ...models import Grid

Operator = Callable[[np.ndarray], np.ndarray]
"""A linear map of densities."""

# The most shifts that are factorised, and the steps of inverse iteration that each one serves.
_FACTORINGS, _SOLVES = 60, 6
# With a kernel, the floats of its average limit the eigenvalue and the function's tails: 5e-7.
_ERROR_WITH_KERNEL = Tolerance(0.4)
# The relative residual that GMRES must reach: 2e-9.
_GMRES_TOLERANCE = Tolerance(0.55)


def principal_eigenvalue(
    grid: Grid,
    diffusion: Float[np.ndarray, " species"],
    local: Float[np.ndarray, "species species cells"],
    averaged: Float[np.ndarray, "species species cells"],
    average: Operator | None,
) -> tuple[float, Float[np.ndarray, "species cells"]]:
    """Return the principal eigenvalue, and its eigenfunction with each species' peak scaled to 1.

    `local` is A, `averaged` is B, and `average` applies K∗, or is None if B is 0.

    This is Noda's iteration: inverse iteration, shifted to just above the bound that any positive
    function gives. So it cannot stray to another eigenvalue, however near that is.
    """
    # What the longest wave loses through absorbing walls.
    leak = sum((np.pi / side) ** 2 for side in grid.lengths) * diffusion
    if average is None and not np.ptp(local, axis=-1).any():
        return _uniform_eigenpair(
            grid, local[..., 0] - np.diag(leak) * (grid.boundary == "absorbing")
        )
    factorise = shifted_inverse(grid, diffusion, local)
    highest = (local + averaged).max(axis=-1)
    bound = float(np.linalg.eigvals(highest).real.max())
    scale = max(np.abs(np.diag(highest)).max(), abs(bound), leak.max()) or 1
    floor = 1e-9 if average is None else _ERROR_WITH_KERNEL()
    shape = np.ones((len(local), grid.cells))
    for _ in range(_FACTORINGS):
        shift = bound + 1e3 * floor * scale
        solve = factorise(shift)
        for _ in range(_SOLVES):
            old = np.maximum(shape, floor * shape.max(axis=1, keepdims=True))
            new = (
                solve(old.ravel())
                if average is None
                else _solve_with_kernel(solve, averaged, average, old)
            )
            new = new.reshape(old.shape)
            # The Collatz–Wielandt bound from above, and an estimate from the totals.
            bound = shift - 1 / (new / old).max()
            estimate = shift - old.sum() / new.sum()
            shape = new / new.max()
            if bound - estimate <= floor * scale:
                return estimate, shape / shape.max(axis=1, keepdims=True)
    raise InputError("The invasion rate of this habitat could not be found. Use spread.")


def _uniform_eigenpair(grid: Grid, matrix: np.ndarray) -> tuple[float, np.ndarray]:
    """Solve a habitat that is the same everywhere: each species has the longest wave's shape."""
    rate = float(np.linalg.eigvals(matrix).real.max())
    return rate, np.tile(longest_wave(grid), (len(matrix), 1))


def longest_wave(grid: Grid) -> Float[np.ndarray, " cells"]:
    """Return the slowest mode of diffusion: half a cosine between absorbing walls, or else 1."""
    waves = [
        np.cos(np.pi * axis / side * (grid.boundary == "absorbing"))
        for axis, side in zip(grid.axes, grid.lengths, strict=True)
    ]
    return functools.reduce(np.multiply.outer, waves).ravel()


def shifted_inverse(
    grid: Grid,
    diffusion: Float[np.ndarray, " species"],
    local: Float[np.ndarray, "species species cells"],
) -> Callable[[float], Operator]:
    """Return a function from a shift s to the solver of (s − D∇² − A) u = b, by sparse LU.

    The shift must lie above the principal eigenvalue, since the factorisation does not pivot.
    """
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
    """Return the second difference along one axis, with its boundary, as a SciPy sparse matrix."""
    from scipy import sparse

    cells = grid.shape[axis]
    corner = [0.0 if grid.walled else 1.0]
    middle, ones = np.full(cells, -2.0), np.ones(cells - 1)
    middle[[0, -1]] += {"wrap": 0, "even": 1, "odd": -1}[grid.for_diffusion]
    offsets: Any = (1 - cells, -1, 0, 1, cells - 1)
    matrix = sparse.diags_array([corner, ones, middle, ones, corner], offsets=offsets)
    return matrix / grid.spacings[axis] ** 2


def _solve_with_kernel(
    solve: Operator, averaged: np.ndarray, average: Operator, right: np.ndarray
) -> np.ndarray:
    """Solve (s − D∇² − A − B K∗) u = `right`. K∗ is dense, so GMRES iterates on it.

    `solve` inverts the rest of the operator, and serves as the preconditioner.
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    def apply(z: np.ndarray) -> np.ndarray:
        smoothed = average(z.reshape(right.shape))
        return z - solve(np.einsum("ijc,jc->ic", averaged, smoothed).ravel())

    options: dict[str, Any] = {"matvec": apply, "dtype": float}
    operator = LinearOperator((right.size,) * 2, **options)
    wanted = float_info().eps ** _GMRES_TOLERANCE.exponent  # in the floats of the average
    return gmres(operator, solve(right.ravel()), rtol=float(wanted), restart=60, maxiter=5)[0]
