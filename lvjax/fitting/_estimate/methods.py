"""The estimate: by trajectories, by regression, or by whichever forecasts better."""

from typing import NamedTuple

import numpy as np

from ..._errors import InputError, warn
from .._problem.penalty import penalty_for
from .._problem.posing import can_regress, has_rival, problem_of
from .._problem.problem import Problem
from .descent import Descent
from .regression import Regression
from .search import refitted, search
from .shrinking import shrunk
from .validation import Validation

# Shares leave some directions flat. So slight a penalty picks a point along them, and no more.
_FOR_SHARES = 1e-6
# Twice the log likelihood that another reading of the data must gain to be taken.
_CONVINCING = 20


class Estimate(NamedTuple):
    """The best fit, before its intervals."""

    problem: Problem
    """The one that it solves, which may be a rival of the one that was posed."""
    best: Descent | Regression
    validation: Validation | None
    folds: list[np.ndarray] | None
    """The coordinates of the fit to each fold of `validation`."""
    shrinkage: float = 0.0
    notes: tuple[str, ...] = ()

    def paths(self) -> np.ndarray:
        """The forecasts of what each fold left out."""
        assert self.validation is not None and self.folds is not None
        return self.validation.paths(self.folds, from_counts=self.problem.regress)


def estimated(problem: Problem) -> Estimate:
    """With the fits that leave some counts out, by which it is scored."""
    if problem.regress:
        return _by_regression(problem)
    if problem.shrinkage == 0:
        return _by_search(problem)
    found = _by_shrinking(problem)
    if not (found.folds and has_rival(problem.study)) or problem.watch.stopped:
        return found
    return _better(found, _by_regression(problem_of(problem.study, problem.watch, regress=True)))


def _better(trajectory: Estimate, regression: Estimate) -> Estimate:
    """Both are scored on the same counts."""
    assert trajectory.validation is not None and isinstance(regression.best, Regression)
    if regression.folds is None:
        return trajectory
    ours, theirs = (
        trajectory.validation.score(f.paths()).model.error for f in (trajectory, regression)
    )
    errors = f"an error of {min(ours, theirs):.3g} against {max(ours, theirs):.3g}"
    if theirs < ours and np.isfinite(regression.best.path).all():
        note = f"Regression forecasts better than fitting trajectories: {errors}."
        return regression._replace(notes=(note,))
    if ours <= theirs:
        note = f"Fitting trajectories forecasts better than regression: {errors}."
        return trajectory._replace(notes=(note,))
    return trajectory


def _validation(problem: Problem, folds: int, *, few: int) -> Validation | None:
    """Whole series are left out if there are not too `few`, and each start is known."""
    data, unknowns = problem.data, problem.unknowns
    hidden = data.uncounted & (data.entry < np.inf) & (unknowns.log_start == data.log_start)
    found = Validation(problem, folds, whole=len(problem.series) >= few and not hidden.any())
    return found if found.possible else None


def _by_regression(problem: Problem) -> Estimate:
    problem.watch.stage, method = "regressing", problem.study.method
    folds = 10 if method.name == "regression" and len(problem.data.species) <= 30 else 5
    regression, validation = Regression(problem), _validation(problem, folds, few=2)
    if validation is None or not all(map(regression.suffice, validation.kept)):
        return Estimate(problem, regression, None, None)
    return Estimate(problem, regression, validation, [*map(regression.fitted_to, validation.kept)])


def _by_shrinking(problem: Problem) -> Estimate:
    validation = _validation(problem, 5, few=2)
    if validation is None and problem.shrinkage is None:
        raise InputError("Too few points to choose a penalty by. Give the shrinkage.")
    problem, best, folds = shrunk(problem, validation)
    assert problem.penalty is not None
    return Estimate(problem, best, validation, folds, problem.penalty.shrinkage)


def _searched(problem: Problem) -> tuple[Problem, Descent]:
    study, free = problem.study, problem.unknowns
    hints = [free.parametrisation.held] * study.hinted
    if can_regress(study):
        hints.append(Regression(problem_of(study, problem.watch, regress=True)).values)
    if problem.data.shares:
        problem = problem.but(penalty=penalty_for(free, problem.data, problem.errors, _FOR_SHARES))
    return search(problem, hints)


def _by_search(problem: Problem) -> Estimate:
    """Of the data as they were read, or of another reading that fits better."""
    study, watch, notes = problem.study, problem.watch, ()

    def gain(new: tuple[Problem, Descent]) -> float:
        """Over the best so far."""
        old, fresh = (each[1].local.sse[0] + each[0].noise(1e-7) for each in (best, new))
        return float(new[0].size * np.log(old / fresh))

    best = _searched(problem)
    if study.alternative is not None and not watch.stopped:
        data, warning = study.alternative
        other = _searched(problem_of(study._replace(data=data), watch))
        if gain(other) > _CONVINCING:
            warn(warning)
            best, study = other, other[0].study
    if study.hunters and not watch.stopped:
        swapped = study._replace(data=study.data.reversed(), errors=study.errors.reversed())
        other, ordered = _searched(problem_of(swapped, watch)), study.usage.ordered
        if gain(other) > 0 and ordered:
            warn(
                f"The first species, {study.data.species[0]}, is taken as the prey. "
                "The fit is better with the two the other way round."
            )
        elif gain(other) > 0:
            best = other
        prey, predator = best[0].data.species
        why = "" if ordered else ", which fits better than the reverse"
        notes = (f"{prey} is the prey and {predator} the predator{why}.",)
    problem, minima = best
    validation = _validation(problem, 5, few=3) if minima.converged[0] else None
    folds = validation and refitted(problem, minima, validation.kept)
    return Estimate(problem, minima, validation, folds, notes=notes)
