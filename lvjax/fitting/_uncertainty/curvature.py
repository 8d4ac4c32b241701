"""What the Gauss–Newton curvature at the best fit says: which entries the data set, and how well.

Its flat directions are the combinations that cannot be identified. Its inverse is the covariance of
the linearised fit, for which a jackknife over series stands in if there are enough of them.
"""

import functools

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from .._estimate.descent import Descent, eliminate_starts
from .._problem.misfit import GaussNewton, ResidualBlock
from .._problem.problem import FINEST_TOLERANCE, Problem

# In units where each coordinate alone has curvature 1, a direction below this is flat.
_FLAT = 1e-10
# With this many series, their own scatter is measured, and no form of it is assumed.
_FEWEST_CLUSTERS = 10
# The complex step takes so many directions at once, to bound its memory.
_AT_ONCE = 250
# The damping that keeps the starts' blocks invertible.
_DAMPING = 1e-14


class Curvature:
    """The curvature of the sum of squares at `best`, which includes any penalty of `problem`.

    It is held in units in which each coordinate alone has curvature 1, with the starts eliminated.
    """

    def __init__(self, problem: Problem, best: Descent) -> None:
        self._problem = problem
        self._x = best.x[0]
        unknowns = problem.unknowns
        misfit = best.misfit.of(slice(1))
        diagonal = misfit.diagonal[0]
        size = np.maximum(np.abs(self._x), unknowns.size)
        size = np.where(size > 0, size, 1)
        # A coordinate matters if a change of its own size shows above the solver's error.
        matters = diagonal * size**2 > problem.noise(FINEST_TOLERANCE)
        self._unit = np.where(matters, 1 / np.sqrt(np.where(matters, diagonal, 1)), 0)
        self._unit *= unknowns.low < unknowns.high
        self._size = np.where(matters, self._unit, size)[: unknowns.shared_count]
        reduced = eliminate_starts(misfit, self._unit[None], np.array([_DAMPING]))
        self._matrix = reduced.schur[0]
        self._coupling = reduced.coupling[0]
        self._start_block = reduced.start_block[0]

    @property
    def by_series(self) -> bool:
        """Whether `draws` takes each series as one observation."""
        return len(self._problem.series) >= _FEWEST_CLUSTERS

    @functools.cached_property
    def _directions(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of the curvature."""
        return np.linalg.eigh(self._matrix)

    @functools.cached_property
    def _inverse(self) -> Float[np.ndarray, "parameters parameters"]:
        """The inverse of the curvature; with no penalty, the pseudo-inverse."""
        if self._problem.penalty is not None:
            return linalg.inv(self._matrix, check_finite=False)
        curvature, directions = self._directions
        curved = directions[:, curvature >= _FLAT]
        return curved / curvature[curvature >= _FLAT] @ curved.T

    def _entry_derivatives(
        self, shifts: Float[np.ndarray, "batch parameters"]
    ) -> Float[np.ndarray, "batch entries"]:
        """Return the derivatives of the entries along each row of `shifts`, by a complex step."""
        values = self._problem.unknowns.parametrisation.values
        x = self._x[: shifts.shape[1]]
        parts = np.split(shifts, range(_AT_ONCE, len(shifts), _AT_ONCE))
        return np.concatenate([values(x + 1e-30j * part).imag * 1e30 for part in parts])

    def flat_entries_and_errors(
        self,
    ) -> tuple[Bool[np.ndarray, " entries"], Float[np.ndarray, " entries"]]:
        """Return which entries can change with no effect on the fit, and their standard errors.

        Those errors are in units of the standard deviation of the residuals.
        """
        curvature, directions = self._directions
        along = self._entry_derivatives(directions.T * self._size) ** 2
        flat = curvature < _FLAT
        unidentifiable = along[flat].sum(axis=0) > 1e-6 * along.sum(axis=0)
        return unidentifiable & self._problem.unknowns.free, np.sqrt(
            1 / curvature[~flat] @ along[~flat]
        )

    @functools.cached_property
    def freedom(self) -> float:
        """The effective number of fitted parameters: each counts by the data's share in it."""
        penalty, unknowns = self._problem.penalty, self._problem.unknowns
        if penalty is None:
            return unknowns.count
        unit = self._unit[: unknowns.shared_count]
        return unknowns.count - float(unit @ (self._inverse * penalty.matrix) @ unit)

    def resolution(self) -> Float[np.ndarray, " entries"]:
        """Return the share of each entry's prior variance that the data have removed."""
        penalty, unknowns = self._problem.penalty, self._problem.unknowns
        assert penalty is not None
        prior = penalty.spread**2 * (1 + (penalty.effects**2).sum(axis=1))
        posterior = np.diag(self._inverse) * self._unit[: unknowns.shared_count] ** 2
        shares = np.ones(len(unknowns.free))
        shares[unknowns.free] = 1 - posterior * penalty.shrinkage * penalty.unit / prior
        return shares

    def draws(
        self, variance: float, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "resamples unknowns"]:
        """Return coordinates as a bootstrap would, if each refit took one Gauss–Newton step.

        A penalty's centre is drawn afresh too, so that the scatter holds the bias that it expects.
        """
        problem = self._problem
        unknowns, penalty = problem.unknowns, problem.penalty
        unit = self._unit[: unknowns.shared_count]
        freedom = max(problem.size - self.freedom, 1)
        # Fresh errors give a random gradient, whose covariance is the variance times the curvature.
        cholesky = np.linalg.cholesky(self._matrix + _FLAT * np.eye(len(unit)))
        gradient = np.sqrt(variance) * rng.normal(size=(count, len(unit))) @ cholesky.T
        bias = 0 * gradient
        prior_variance = variance
        if penalty is not None:
            # The estimates show how far the truth is from the centre, as in MacKay's rule.
            offset = self._x[: len(unit)] - penalty.centre
            determined = self.freedom - unknowns.count + len(unit)
            prior_variance = max(offset @ penalty.matrix @ offset / max(determined, 1), variance)
            bias = penalty.draws(count, rng) * unit
        shared = (gradient + np.sqrt(prior_variance - variance) * bias) @ self._inverse
        if self.by_series:
            scores = self._series_scores()
            freedom = min(freedom, len(scores) - 1)
            gradient = rng.normal(size=(count, len(scores))) @ scores
            jackknife = (gradient + np.sqrt(prior_variance) * bias) @ self._inverse
            # An entry that rests on few series may look too sure by their scatter alone.
            assumed, measured = (
                np.sqrt((each**2).sum(axis=0)) + 1e-300 for each in (shared, jackknife)
            )
            shared = jackknife * np.maximum(assumed / measured, 1)
        # Each start follows the shared coordinates, and has a scatter of its own.
        series, species = self._start_block.shape[:2]
        roots = np.linalg.cholesky(self._start_block + _FLAT * np.eye(species)).swapaxes(1, 2)
        starts = np.sqrt(variance) * np.linalg.solve(
            roots, rng.normal(size=(series, species, count))
        )
        starts = (starts - self._coupling @ shared.T).reshape(series * species, count).T
        # This turns normal draws into Student's.
        scale = np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))
        x = self._x + scale * self._unit * np.concatenate([shared, starts], axis=1)
        return np.clip(x, unknowns.low, unknowns.high)

    def _series_scores(self) -> Float[np.ndarray, "series parameters"]:
        """Return each series' part of the gradient, from its residuals in a fit without it."""
        problem = self._problem
        request = problem.request(self._x[None], 1e-6, 100, singly=problem.penalty is not None)
        scores = []
        for block in problem.residual_blocks(request):
            problem.monitor.tick()
            scores += [self._score(block, i) for i in range(len(block.solved.series))]
        return np.array(scores)

    def _score(self, block: ResidualBlock, i: int) -> Float[np.ndarray, " parameters"]:
        """Return Jᵀ (1 − leverage)⁻¹ r for series `i` of the block: a linearised jackknife."""
        solved, value, by_shared, by_start = block
        unknowns = self._problem.unknowns
        assert by_shared is not None and by_start is not None
        columns = np.arange(unknowns.shared_count) if solved.columns is None else solved.columns[i]
        used = np.flatnonzero(by_shared[0, i].any(axis=1))
        jacobian = by_shared[0, i][used][:, columns >= 0]
        columns = columns[columns >= 0]
        jacobian = jacobian * self._unit[columns]
        value = value[0, i, used]
        if solved.series[i] in unknowns.free_series:
            # The series' own start follows the shared coordinates.
            slot = int(np.searchsorted(unknowns.free_series, solved.series[i]))
            species = slice(None) if solved.species is None else solved.species[i]
            units = self._unit[unknowns.shared_count :].reshape(len(unknowns.free_series), -1)[
                slot, species
            ]
            jacobian -= by_start[0, i, used] * units @ self._coupling[slot, species][:, columns]
        if len(used) > len(columns):
            # In the basis of the Jacobian's columns, the eigenproblem is smaller.
            basis, jacobian = np.linalg.qr(jacobian)
            value = value @ basis
        leverage, axes = np.linalg.eigh(
            jacobian @ self._inverse[np.ix_(columns, columns)] @ jacobian.T
        )
        score = np.zeros(unknowns.shared_count)
        score[columns] = (axes @ (value @ axes / np.maximum(1 - leverage, 0.01))) @ jacobian
        return score


def without_penalty(problem: Problem, best: Descent) -> tuple[Problem, Descent]:
    """Return the problem and its best point, with only the data's part of the sum of squares."""
    if problem.penalty is None:
        return problem, best
    misfit = GaussNewton(*(field[:1].copy() for field in best.misfit))
    misfit = problem.penalty.add_to(misfit, best.x[:1], -1)
    return problem.replace(penalty=None), Descent(best.x[:1], misfit, best.converged[:1])
