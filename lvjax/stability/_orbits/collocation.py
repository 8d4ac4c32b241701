"""A periodic orbit as piecewise polynomials in log abundance, and the algebra of Gauss collocation.

The sizes change from one orbit to the next, so this is NumPy: only the model itself is compiled.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

DEGREE = 6
_GAUSS = (legendre.leggauss(DEGREE)[0] + 1) / 2
# Each interval holds the orbit at its left end, and at its Gauss points.
POINTS = np.append(0, _GAUSS)
_WEIGHTS = np.append(0, legendre.leggauss(DEGREE)[1] / 2)
_FROM_POWERS = np.linalg.inv(np.vander(2 * POINTS - 1))
_SLOPES_TO_SERIES = np.linalg.inv(legendre.legvander(2 * _GAUSS - 1, DEGREE - 1))
# The Runge–Kutta matrix of the method, with its weights as a last row.
_TABLEAU = (
    legendre.legvander(np.append(2 * _GAUSS - 1, 1), DEGREE)
    @ legendre.legint(_SLOPES_TO_SERIES, lbnd=-1)
    / 2
)
_AT_THE_LEFT = (legendre.legvander(-1.0, DEGREE - 1) @ _SLOPES_TO_SERIES)[0]
_MOST_FACTORS = 32


class Orbit(NamedTuple):
    """A closed curve in log abundance; or a change of one, on the same mesh."""

    mesh: np.ndarray
    """The ends of the intervals, as phases from 0 to 1."""
    logs: np.ndarray
    """By interval, by `POINTS`, and by species present."""
    log_period: float
    place: float
    """Where it is in the range of a parameter, from 0 to 1."""
    present: np.ndarray
    laps: int = 1
    """How many periods it spans: of the forcing, or of the cycle from which it doubled."""
    knots: np.ndarray = np.array([0.0, 1.0])
    """The ends, and the phases at which the model switches. The mesh has a node at each."""

    @property
    def phases(self) -> np.ndarray:
        return phases_of(self.mesh)

    @property
    def weights(self) -> np.ndarray:
        """Those of a mean over time."""
        return (self.mesh[1:] - self.mesh[:-1])[:, None] * _WEIGHTS

    @property
    def swing(self) -> np.ndarray:
        """The standard deviation of each log abundance."""
        return np.sqrt(self.mean((self.logs - self.mean(self.logs)) ** 2))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over time, of values by interval and point."""
        weights = self.weights.ravel()
        shape = values.shape[2:]
        return (weights @ values.reshape(len(weights), math.prod(shape))).reshape(shape)

    def at(self, phases: np.ndarray) -> np.ndarray:
        """The log abundances at any phases."""
        phases = phases % 1
        index = np.clip(np.searchsorted(self.mesh, phases, "right") - 1, 0, len(self.logs) - 1)
        share = (phases - self.mesh[index]) / np.diff(self.mesh)[index]
        basis = np.vander(2 * share.ravel() - 1, DEGREE + 1) @ _FROM_POWERS
        return (basis.reshape(*share.shape, 1, DEGREE + 1) @ self.logs[index])[..., 0, :]

    def on(self, mesh: np.ndarray) -> "Orbit":
        """The same curve, on another mesh."""
        return (
            self if mesh is self.mesh else self._replace(mesh=mesh, logs=self.at(phases_of(mesh)))
        )

    def refined(self) -> "Orbit":
        """The same curve, with each interval cut in two."""
        return self.on(subdivided(self.mesh, 2))

    def plus(self, size: float, change: "Orbit") -> "Orbit":
        return self._replace(
            logs=self.logs + size * change.logs,
            log_period=self.log_period + size * change.log_period,
            place=self.place + size * change.place,
        )

    def times(self, size: float) -> "Orbit":
        return self.plus(size - 1, self)

    def extremes(self, rounds: int = 15) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest of each log abundance. Each round looks closer."""
        grid, own = np.append(self.phases.ravel(), 1), np.arange(self.logs.shape[-1])
        found = []
        for sign in (-1, 1):
            best = np.argmax(sign * self.logs.reshape(len(grid) - 1, len(own)), axis=0)
            centre, width = grid[best], np.maximum(np.diff(grid)[best], np.diff(grid)[best - 1])
            for _ in range(rounds):
                tried = centre + width * np.linspace(-1, 1, 17)[:, None]
                best = np.argmax(sign * self.at(tried)[:, own, own], axis=0)
                centre, width = tried[best, own], width / 8
            found.append(self.at(centre)[own, own])
        return found[0], found[1]


def phases_of(mesh: np.ndarray) -> np.ndarray:
    """By interval and point."""
    return mesh[:-1, None] + np.diff(mesh)[:, None] * POINTS


def subdivided(mesh: np.ndarray, parts: int) -> np.ndarray:
    """With each interval cut into so many."""
    return np.interp(np.arange(parts * (len(mesh) - 1) + 1) / parts, range(len(mesh)), mesh)


def defects(slopes: np.ndarray) -> np.ndarray:
    """How far the slopes at each interval's Gauss points are from foretelling that at its end."""
    return np.abs(slopes[:, 0] - _AT_THE_LEFT @ slopes[:, 1:])


def integrals(slopes: np.ndarray) -> np.ndarray:
    """From each interval's start to its Gauss points and to its end. Slopes are per interval."""
    count, shape = len(slopes), slopes.shape[2:]
    flat = slopes[:, 1:].reshape(count, DEGREE, math.prod(shape))
    return (_TABLEAU @ flat).reshape(count, DEGREE + 1, *shape)


def propagators(matrices: np.ndarray, pushes: np.ndarray | None = None) -> np.ndarray:
    """For v′ = M v: what v is at each interval's Gauss points and end, for each unit at its start.

    Further columns are for `pushes`, which are added at those points.
    """
    count, size = len(matrices), matrices.shape[-1]
    given = np.broadcast_to(np.eye(size), (count, DEGREE + 1, size, size))
    given = given if pushes is None else np.concatenate([given, pushes], axis=-1)
    coupling = _TABLEAU[:, None, :, None] * matrices[:, None, 1:].transpose(0, 1, 3, 2, 4)
    inner, columns = DEGREE * size, given.shape[-1]
    coupling = coupling.reshape(count, inner + size, inner)
    flat = given.reshape(count, inner + size, columns)
    stages = np.linalg.solve(np.eye(inner) - coupling[:, :inner], flat[:, :inner])
    ends = flat[:, inner:] + coupling[:, inner:] @ stages
    return np.concatenate([stages, ends], axis=1).reshape(given.shape)


def solve_cyclic(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For v[k + 1] = A[k] v[k] + C[k] z round a ring, where `steps` holds A and C side by side.

    Returns every v[k], and the condition that closes the ring, as matrices that act on (v[0], z).
    This is cyclic reduction by QR, which stays accurate however unstable the orbit is.
    """
    size, columns = steps.shape[1:]
    # Each row of blocks reads: left v[k] + rest z + right v[k + 1] = 0.
    rows = np.concatenate([steps, np.broadcast_to(-np.eye(size), (len(steps), size, size))], -1)
    levels = []
    while len(rows) > 1:
        pairs = len(rows) // 2
        first, second = rows[: 2 * pairs : 2], rows[1::2]
        both = np.zeros((pairs, 2 * size, size + columns + size))
        both[:, :size, :size], both[:, size:, :size] = first[..., columns:], second[..., :size]
        both[:, :size, size : size + columns] = first[..., :columns]
        both[:, size:, 2 * size :] = second[..., size:]
        both = np.asarray(np.linalg.qr(both, "r"))
        levels.append((-np.linalg.solve(both[:, :size, :size], both[:, :size, size:]), len(rows)))
        rows = np.concatenate([both[:, size:, size:], rows[2 * pairs :]])
    closing, start = rows[0, :, :columns].copy(), np.eye(size, columns)
    closing[:, :size] += rows[0, :, columns:]
    nodes = np.stack([start, start])
    for middle, count in reversed(levels):
        pairs, finer = len(middle), np.empty((count + 1, size, columns))
        finer[: 2 * pairs + 1 : 2], finer[-1] = nodes[: pairs + 1], start
        inner = middle[..., :size] @ nodes[:pairs] + middle[..., columns:] @ nodes[1 : pairs + 1]
        inner[..., size:] += middle[..., size:columns]
        finer[1 : 2 * pairs : 2], nodes = inner, finer
    return nodes[:-1], closing


def log_eigenvalues(factors: np.ndarray, *, small_too: bool = False) -> np.ndarray:
    """Of the product of matrices, last on the left; by falling size, with angles from 0 to π.

    One huge eigenvalue would drown the rest. So the product is left in parts, whose block-cyclic
    matrix has the roots of those eigenvalues.
    """
    size, scale = factors.shape[-1], 0.0
    while len(factors) > 1:
        even = len(factors) // 2 * 2
        merged = np.concatenate([factors[1::2] @ factors[:even:2], factors[even:]])
        norms = np.abs(merged).max(axis=(1, 2)) + 1e-300
        risky = np.linalg.cond(merged).max() > 1e6 if small_too else False
        risky |= np.log(norms).clip(0).sum() + max(scale, 0) > 14
        if risky and len(factors) <= (_MOST_FACTORS if small_too else 8):
            break
        factors, scale = merged / norms[:, None, None], scale + np.log(norms).sum()
    count, index = len(factors), np.arange(len(factors))
    ring = np.zeros((count, size, count, size))
    ring[(index + 1) % count, :, index] = factors
    roots = np.linalg.eigvals(ring.reshape(count * size, -1))
    roots = roots[np.argsort(-np.abs(roots))][count // 2 :: count]
    angles = np.abs(np.angle(np.exp(1j * count * np.angle(roots))))
    return scale + count * np.log(np.abs(roots) + 1e-300) + 1j * angles


def even_mesh(mesh: np.ndarray, pieces: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """With about that many pieces in place of each interval, and a node at each knot."""
    total = np.append(0, np.cumsum(pieces))
    marks = np.interp(knots, mesh, total)
    counts = np.maximum(np.ceil(np.diff(marks)), 1).astype(int)
    firsts = np.append(0, np.cumsum(counts))
    nodes = np.interp(np.interp(np.arange(firsts[-1] + 1), firsts, marks), total, mesh)
    nodes[firsts] = knots
    return nodes
