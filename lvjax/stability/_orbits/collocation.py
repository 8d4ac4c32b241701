"""A periodic orbit as piecewise polynomials in log abundance, and the algebra of Gauss collocation.

Time is scaled by the period to a phase from 0 to 1, which a mesh cuts into intervals. On each, the
orbit is a polynomial that satisfies the differential equation at the Gauss–Legendre points. It is
stored by its values at the interval's nodes: its left end, and those points.

The sizes change from one orbit to the next, so this is NumPy: only the model itself is compiled.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Real
from numpy.polynomial import legendre

DEGREE = 6
_GAUSS_POINTS = (legendre.leggauss(DEGREE)[0] + 1) / 2
NODES = np.append(0, _GAUSS_POINTS)
"""Where an interval holds the orbit, as fractions of its width."""
_QUADRATURE_WEIGHTS = np.append(0, legendre.leggauss(DEGREE)[1] / 2)
# From the values at the nodes to the coefficients of powers, with the interval mapped to [−1, 1].
_VALUES_TO_POWERS = np.linalg.inv(np.vander(2 * NODES - 1))
# From the slopes at the Gauss points to the coefficients of their Legendre series.
_SLOPES_TO_SERIES = np.linalg.inv(legendre.legvander(2 * _GAUSS_POINTS - 1, DEGREE - 1))
# The Runge–Kutta matrix of the method, with its weights as a last row.
_TABLEAU = (
    legendre.legvander(np.append(2 * _GAUSS_POINTS - 1, 1), DEGREE)
    @ legendre.legint(_SLOPES_TO_SERIES, lbnd=-1)
    / 2
)
# From the slopes at the Gauss points to the slope at the left end.
_EXTRAPOLATION = (legendre.legvander(-1.0, DEGREE - 1) @ _SLOPES_TO_SERIES)[0]

# A product of matrices loses its smaller eigenvalues past this condition number, or this log norm.
_MAX_CONDITION, _MAX_LOG_NORM = 1e6, 14
# The most factors that are left unmultiplied. An eigenproblem grows with their number.
_MAX_FACTORS, _MAX_FACTORS_FOR_SMALL = 8, 32

TINY = 1e-300
"""Added to a number that may be 0, before dividing by it or taking its logarithm."""


class Orbit(NamedTuple):
    """A closed curve in log abundance, with its period and the value of the parameter.

    A change of an orbit, such as a Newton step or the tangent of a branch, is an `Orbit` too. Its
    `logs`, `log_period` and `position` are then differences, on the same mesh.
    """

    mesh: Float[np.ndarray, " _"]
    """The ends of the intervals, as phases from 0 to 1."""
    logs: Float[np.ndarray, "intervals nodes present"]
    log_period: float
    position: float
    """Where the parameter is in its range, from 0 to 1."""
    present: Bool[np.ndarray, " species"]
    n_periods: int = 1
    """How many periods it spans: of the forcing, or of the cycle from which it doubled."""
    knots: Float[np.ndarray, " _"] = np.array([0.0, 1.0])
    """0, the phases at which the model switches, and 1. An interval ends at each."""

    @property
    def phases(self) -> Float[np.ndarray, "intervals nodes"]:
        """The phase of each node."""
        return phases_of(self.mesh)

    @property
    def weights(self) -> Float[np.ndarray, "intervals nodes"]:
        """The quadrature weights of a mean over the period."""
        return (self.mesh[1:] - self.mesh[:-1])[:, None] * _QUADRATURE_WEIGHTS

    @property
    def log_std(self) -> Float[np.ndarray, " present"]:
        """The standard deviation of each log abundance over the period: a measure of amplitude."""
        return np.sqrt(self.mean((self.logs - self.mean(self.logs)) ** 2))

    def mean(self, values: Float[np.ndarray, "intervals nodes ..."]) -> np.ndarray:
        """Average values at the nodes over the period."""
        weights = self.weights.ravel()
        shape = values.shape[2:]
        return (weights @ values.reshape(len(weights), math.prod(shape))).reshape(shape)

    def at(self, phases: Float[np.ndarray, "*batch"]) -> Float[np.ndarray, "*batch present"]:
        """Interpolate the log abundances at any phases, which are taken modulo 1."""
        phases = phases % 1
        index = np.clip(np.searchsorted(self.mesh, phases, "right") - 1, 0, len(self.logs) - 1)
        fraction = (phases - self.mesh[index]) / np.diff(self.mesh)[index]
        basis = np.vander(2 * fraction.ravel() - 1, DEGREE + 1) @ _VALUES_TO_POWERS
        return (basis.reshape(*fraction.shape, 1, DEGREE + 1) @ self.logs[index])[..., 0, :]

    def on(self, mesh: Float[np.ndarray, " _"]) -> "Orbit":
        """Return the same curve, interpolated onto another mesh."""
        if mesh is self.mesh:
            return self
        return self._replace(mesh=mesh, logs=self.at(phases_of(mesh)))

    def refined(self) -> "Orbit":
        """Return the same curve, with each interval cut in two."""
        return self.on(subdivide_mesh(self.mesh, 2))

    def plus(self, factor: float, change: "Orbit") -> "Orbit":
        """Return this orbit + `factor` × `change`."""
        return self._replace(
            logs=self.logs + factor * change.logs,
            log_period=self.log_period + factor * change.log_period,
            position=self.position + factor * change.position,
        )

    def times(self, factor: float) -> "Orbit":
        """Return this change of an orbit, multiplied by `factor`."""
        return self.plus(factor - 1, self)

    def change_of_logs(self, logs: Float[np.ndarray, "intervals nodes present"]) -> "Orbit":
        """Return a change on this mesh that leaves the period and the parameter alone."""
        return self._replace(logs=logs, log_period=0.0, position=0.0)

    def following_logs(self) -> Float[np.ndarray, "intervals nodes present"]:
        """Return the log abundances at each interval's Gauss points, and then at its right end."""
        return np.concatenate([self.logs[:, 1:], np.roll(self.logs[:, :1], -1, 0)], axis=1)

    def extremes(
        self, rounds: int = 15
    ) -> tuple[Float[np.ndarray, " present"], Float[np.ndarray, " present"]]:
        """Return the least and the greatest of each log abundance.

        Each round searches a grid about the best phase so far, eight times finer than the last.
        """
        grid = np.append(self.phases.ravel(), 1)
        species = np.arange(self.logs.shape[-1])
        extremes = []
        for sign in (-1, 1):
            best = np.argmax(sign * self.logs.reshape(len(grid) - 1, len(species)), axis=0)
            centre = grid[best]
            width = np.maximum(np.diff(grid)[best], np.diff(grid)[best - 1])
            for _ in range(rounds):
                candidates = centre + width * np.linspace(-1, 1, 17)[:, None]
                best = np.argmax(sign * self.at(candidates)[:, species, species], axis=0)
                centre = candidates[best, species]
                width = width / 8
            extremes.append(self.at(centre)[species, species])
        return extremes[0], extremes[1]


def phases_of(mesh: Float[np.ndarray, " _"]) -> Float[np.ndarray, "intervals nodes"]:
    """Return the phase of each node of a mesh."""
    return mesh[:-1, None] + np.diff(mesh)[:, None] * NODES


def subdivide_mesh(mesh: Float[np.ndarray, " _"], parts: int) -> Float[np.ndarray, " _"]:
    """Return the mesh with each interval cut into so many equal parts."""
    return np.interp(np.arange(parts * (len(mesh) - 1) + 1) / parts, range(len(mesh)), mesh)


def defects(
    slopes: Float[np.ndarray, "intervals nodes columns"],
) -> Float[np.ndarray, "intervals columns"]:
    """Estimate each interval's error, by how far its polynomial fails the equation at its left end.

    That is the difference between the slope there and its extrapolation from the Gauss points.
    """
    return np.abs(slopes[:, 0] - _EXTRAPOLATION @ slopes[:, 1:])


def integrals(
    slopes: Float[np.ndarray, "intervals nodes ..."],
) -> Float[np.ndarray, "intervals nodes ..."]:
    """Integrate from each interval's start to its Gauss points, and then to its right end.

    The unit of time for the slopes is the width of their interval.
    """
    count, shape = len(slopes), slopes.shape[2:]
    flat = slopes[:, 1:].reshape(count, DEGREE, math.prod(shape))
    return (_TABLEAU @ flat).reshape(count, DEGREE + 1, *shape)


def propagators(
    matrices: Float[np.ndarray, "intervals nodes rows rows"],
    forcing: Float[np.ndarray, "intervals nodes rows _"] | None = None,
) -> Float[np.ndarray, "intervals nodes rows columns"]:
    """Solve the linear equation v′ = M v on each interval, by collocation.

    It returns the matrices that take v at an interval's start to v at its Gauss points, and then at
    its right end. Each column of `forcing` holds the `integrals` of an inhomogeneous term, and adds
    a column to the result: the response to that term, from v = 0.
    """
    count, size = len(matrices), matrices.shape[-1]
    right_side = np.broadcast_to(np.eye(size), (count, DEGREE + 1, size, size))
    if forcing is not None:
        right_side = np.concatenate([right_side, forcing], axis=-1)
    coupling = _TABLEAU[:, None, :, None] * matrices[:, None, 1:].transpose(0, 1, 3, 2, 4)
    # The values at the Gauss points are the stages of an implicit Runge–Kutta step.
    unknowns = DEGREE * size
    coupling = coupling.reshape(count, unknowns + size, unknowns)
    flat = right_side.reshape(count, unknowns + size, right_side.shape[-1])
    stages = np.linalg.solve(np.eye(unknowns) - coupling[:, :unknowns], flat[:, :unknowns])
    ends = flat[:, unknowns:] + coupling[:, unknowns:] @ stages
    return np.concatenate([stages, ends], axis=1).reshape(right_side.shape)


def solve_cyclic(
    steps: Float[np.ndarray, "intervals rows columns"],
) -> tuple[Float[np.ndarray, "intervals rows columns"], Float[np.ndarray, "rows columns"]]:
    """Solve `v[k + 1] = A[k] v[k] + C[k] z` round a ring, where `steps` holds A and C side by side.

    It returns every v[k], and the condition that closes the ring, as matrices that act on
    (v[0], z). This is cyclic reduction by QR, which stays accurate however unstable the orbit is.
    """
    size, columns = steps.shape[1:]
    # Each row of blocks reads: left v[k] + middle z + right v[k + 1] = 0.
    rows = np.concatenate([steps, np.broadcast_to(-np.eye(size), (len(steps), size, size))], -1)

    # Eliminate the v that each pair of neighbouring rows shares, until one row is left.
    levels = []
    while len(rows) > 1:
        pairs = len(rows) // 2
        first, second = rows[: 2 * pairs : 2], rows[1::2]
        # The columns are for the shared v, the v before it, z, and the v after it.
        stacked = np.zeros((pairs, 2 * size, size + columns + size))
        stacked[:, :size, :size] = first[..., columns:]
        stacked[:, size:, :size] = second[..., :size]
        stacked[:, :size, size : size + columns] = first[..., :columns]
        stacked[:, size:, 2 * size :] = second[..., size:]
        triangle = np.asarray(np.linalg.qr(stacked, "r"))
        eliminated = -np.linalg.solve(triangle[:, :size, :size], triangle[:, :size, size:])
        levels.append((eliminated, len(rows)))
        rows = np.concatenate([triangle[:, size:, size:], rows[2 * pairs :]])

    # That row joins v[0] to itself.
    periodicity = rows[0, :, :columns].copy()
    periodicity[:, :size] += rows[0, :, columns:]

    # Substitute back, from the coarsest level.
    start = np.eye(size, columns)
    known = np.stack([start, start])
    for eliminated, count in reversed(levels):
        pairs = len(eliminated)
        finer = np.empty((count + 1, size, columns))
        finer[: 2 * pairs + 1 : 2] = known[: pairs + 1]
        finer[-1] = start
        from_before = eliminated[..., :size] @ known[:pairs]
        shared = from_before + eliminated[..., columns:] @ known[1 : pairs + 1]
        shared[..., size:] += eliminated[..., size:columns]
        finer[1 : 2 * pairs : 2] = shared
        known = finer
    return known[:-1], periodicity


def log_eigenvalues(
    factors: Float[np.ndarray, "intervals modes modes"], *, resolve_small: bool = False
) -> Complex[np.ndarray, " modes"]:
    """Return the logarithms of the eigenvalues of a product of matrices, the last on the left.

    They are by falling size, with angles from 0 to π. One huge eigenvalue would drown the rest. So
    the product is left in m factors, whose block-cyclic matrix has the m-th roots of those
    eigenvalues. With `resolve_small`, more factors are kept, so that tiny ones have digits too.
    """
    size = factors.shape[-1]
    max_factors = _MAX_FACTORS_FOR_SMALL if resolve_small else _MAX_FACTORS
    log_scale = 0.0
    while len(factors) > 1:
        even = len(factors) // 2 * 2
        merged = np.concatenate([factors[1::2] @ factors[:even:2], factors[even:]])
        norms = np.abs(merged).max(axis=(1, 2)) + TINY
        ill_conditioned = resolve_small and np.linalg.cond(merged).max() > _MAX_CONDITION
        too_large = np.log(norms).clip(0).sum() + max(log_scale, 0) > _MAX_LOG_NORM
        if (ill_conditioned or too_large) and len(factors) <= max_factors:
            break
        factors = merged / norms[:, None, None]
        log_scale = log_scale + np.log(norms).sum()
    count = len(factors)
    index = np.arange(count)
    cyclic = np.zeros((count, size, count, size))
    cyclic[(index + 1) % count, :, index] = factors
    roots = np.linalg.eigvals(cyclic.reshape(count * size, -1))
    # Each eigenvalue has `count` roots of one size. Keep one of them.
    roots = roots[np.argsort(-np.abs(roots))][count // 2 :: count]
    angles = np.abs(np.angle(np.exp(1j * count * np.angle(roots))))
    return log_scale + count * np.log(np.abs(roots) + TINY) + 1j * angles


def equidistributed_mesh(
    mesh: Float[np.ndarray, " _"],
    pieces: Real[np.ndarray, " intervals"],
    knots: Real[np.ndarray, " _"],
) -> Float[np.ndarray, " _"]:
    """Return a mesh with about `pieces` intervals for each old one, and with an end at each knot.

    This is equidistribution: `pieces` need not be whole, and between two knots every new interval
    takes the same share of their sum.
    """
    cumulative = np.append(0, np.cumsum(pieces))
    at_knots = np.interp(knots, mesh, cumulative)
    counts = np.maximum(np.ceil(np.diff(at_knots)), 1).astype(int)
    knot_indices = np.append(0, np.cumsum(counts))
    levels = np.interp(np.arange(knot_indices[-1] + 1), knot_indices, at_knots)
    new_mesh = np.interp(levels, cumulative, mesh)
    new_mesh[knot_indices] = knots
    return new_mesh
