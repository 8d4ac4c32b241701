"""What the curvature at the best fit says: which entries the data set, and how well."""

import functools

import numpy as np
from scipy import linalg

from .._estimate.descent import Descent, reduced
from .._problem.misfit import GaussNewton, Piece
from .._problem.problem import Problem

# In units where each coordinate alone has curvature 1, a direction below this is flat.
_FLAT = 1e-10
# With this many series, their own scatter is measured, and no form of it is assumed.
_CLUSTERS = 10
_AT_ONCE = 250


class Curvature:
    """Of the sum of squares in `best`, which includes any penalty of `problem`."""

    def __init__(self, problem: Problem, best: Descent) -> None:
        self._problem, self._x, self._local = problem, best.x[0], best.local.of(slice(1))
        unknowns, diagonal = problem.unknowns, self._local.diagonal[0]
        size = np.maximum(np.abs(self._x), unknowns.size)
        size = np.where(size > 0, size, 1)
        felt = diagonal * size**2 > problem.noise(1e-9)
        self._unit = np.where(felt, 1 / np.sqrt(np.where(felt, diagonal, 1)), 0)
        self._unit *= unknowns.low < unknowns.high
        self._size = np.where(felt, self._unit, size)[: unknowns.shared]
        found = reduced(self._local, self._unit[None], np.array([1e-14]))
        self._matrix, self._following, self._own = (each[0] for each in found)

    @property
    def by_series(self) -> bool:
        """Whether `draws` takes each series as one observation."""
        return len(self._problem.series) >= _CLUSTERS

    @functools.cached_property
    def _directions(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(self._matrix)

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        """With nothing along flat directions."""
        if self._problem.penalty is not None:
            return linalg.inv(self._matrix, check_finite=False)
        curvature, directions = self._directions
        firm = directions[:, curvature >= _FLAT]
        return firm / curvature[curvature >= _FLAT] @ firm.T

    def _along(self, shifts: np.ndarray) -> np.ndarray:
        """By a complex step: how the entries change with each row of shifts of the coordinates."""
        values, x = self._problem.unknowns.parametrisation.values, self._x[: shifts.shape[1]]
        parts = np.split(shifts, range(_AT_ONCE, len(shifts), _AT_ONCE))
        return np.concatenate([values(x + 1e-30j * part).imag * 1e30 for part in parts])

    def flat_and_spread(self) -> tuple[np.ndarray, np.ndarray]:
        """Which entries can change with no effect on the fit; and each one's standard error, in
        units of the residuals' own."""
        curvature, directions = self._directions
        along, flat = self._along(directions.T * self._size) ** 2, curvature < _FLAT
        blind = along[flat].sum(axis=0) > 1e-6 * along.sum(axis=0)
        return blind & self._problem.unknowns.free, np.sqrt(1 / curvature[~flat] @ along[~flat])

    @functools.cached_property
    def freedom(self) -> float:
        """How many numbers are fitted in effect: each counts by the data's share in it."""
        penalty, unknowns = self._problem.penalty, self._problem.unknowns
        if penalty is None:
            return unknowns.count
        unit = self._unit[: unknowns.shared]
        return unknowns.count - float(unit @ (self._inverse * penalty.matrix) @ unit)

    def resolution(self) -> np.ndarray:
        """For each entry, the share of the prior's variance that the data have removed."""
        penalty, unknowns = self._problem.penalty, self._problem.unknowns
        assert penalty is not None
        prior = penalty.spread**2 * (1 + (penalty.effects**2).sum(axis=1))
        left = np.diag(self._inverse) * self._unit[: unknowns.shared] ** 2
        found = np.ones(len(unknowns.free))
        found[unknowns.free] = 1 - left * penalty.shrinkage * penalty.unit / prior
        return found

    def draws(self, variance: float, count: int, rng: np.random.Generator) -> np.ndarray:
        """Coordinates as a bootstrap would give them, if each refit took one Gauss–Newton step.

        A penalty's centre is drawn afresh too, so that the scatter holds the bias that it expects.
        """
        problem, unknowns, penalty = self._problem, self._problem.unknowns, self._problem.penalty
        unit, freedom = self._unit[: unknowns.shared], max(problem.size - self.freedom, 1)
        root = np.linalg.cholesky(self._matrix + _FLAT * np.eye(len(unit)))
        force = np.sqrt(variance) * rng.normal(size=(count, len(unit))) @ root.T
        bias, spread = 0 * force, variance
        if penalty is not None:
            # The estimates show how far the truth is from the centre, as in MacKay's rule.
            away, shown = (
                self._x[: len(unit)] - penalty.centre,
                self.freedom - unknowns.count + len(unit),
            )
            spread = max(away @ penalty.matrix @ away / max(shown, 1), variance)
            bias = penalty.draws(count, rng) * unit
        shared = (force + np.sqrt(spread - variance) * bias) @ self._inverse
        if self.by_series:
            forces = self._forces()
            freedom, force = (
                min(freedom, len(forces) - 1),
                rng.normal(size=(count, len(forces))) @ forces,
            )
            measured = (force + np.sqrt(spread) * bias) @ self._inverse
            # An entry that rests on few series may look too sure by their scatter alone.
            sizes = [np.sqrt((each**2).sum(axis=0)) + 1e-300 for each in (shared, measured)]
            shared = measured * np.maximum(sizes[0] / sizes[1], 1)
        series, species = self._own.shape[:2]
        roots = np.linalg.cholesky(self._own + _FLAT * np.eye(species)).swapaxes(1, 2)
        own = np.sqrt(variance) * np.linalg.solve(roots, rng.normal(size=(series, species, count)))
        own = (own - self._following @ shared.T).reshape(series * species, count).T
        scale = np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))
        x = self._x + scale * self._unit * np.concatenate([shared, own], axis=1)
        return np.clip(x, unknowns.low, unknowns.high)

    def _forces(self) -> np.ndarray:
        """Each series' pull on the shared coordinates, by its residuals in a fit without it."""
        problem = self._problem
        request = problem.request(self._x[None], 1e-6, 100, singly=problem.penalty is not None)
        found = []
        for piece in problem.pieces(request):
            problem.watch.going()
            found += [self._force(piece, i) for i in range(len(piece.solved.series))]
        return np.array(found)

    def _force(self, piece: Piece, i: int) -> np.ndarray:
        (solved, value, by_shared, by_start), unknowns = piece, self._problem.unknowns
        assert by_shared is not None and by_start is not None
        columns = np.arange(unknowns.shared) if solved.columns is None else solved.columns[i]
        used = np.flatnonzero(by_shared[0, i].any(axis=1))
        slopes, columns = by_shared[0, i][used][:, columns >= 0], columns[columns >= 0]
        slopes, value = slopes * self._unit[columns], value[0, i, used]
        if solved.series[i] in unknowns.own:
            own = int(np.searchsorted(unknowns.own, solved.series[i]))
            species = slice(None) if solved.species is None else solved.species[i]
            units = self._unit[unknowns.shared :].reshape(len(unknowns.own), -1)[own, species]
            slopes -= by_start[0, i, used] * units @ self._following[own, species][:, columns]
        basis, slopes = np.linalg.qr(slopes) if len(used) > len(columns) else (None, slopes)
        value = value if basis is None else value @ basis
        leverage, axes = np.linalg.eigh(slopes @ self._inverse[np.ix_(columns, columns)] @ slopes.T)
        force = np.zeros(unknowns.shared)
        force[columns] = (axes @ (value @ axes / np.maximum(1 - leverage, 0.01))) @ slopes
        return force


def unpenalised(problem: Problem, best: Descent) -> tuple[Problem, Descent]:
    """The same point, with only the data's part of the sum of squares."""
    if problem.penalty is None:
        return problem, best
    local = GaussNewton(*(field[:1].copy() for field in best.local))
    local = problem.penalty.added(local, best.x[:1], -1)
    return problem.but(penalty=None), Descent(best.x[:1], local, best.converged[:1])
