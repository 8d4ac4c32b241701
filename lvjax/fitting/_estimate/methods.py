"""Find the estimate: by trajectories, by regression, or by whichever forecasts better."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._errors import InputError, warn
from .._problem.penalty import penalty_for
from .._problem.posing import can_regress, problem_of, regression_may_compete
from .._problem.problem import Problem
from .descent import Descent
from .regression import Regression
from .search import fit_folds, search
from .shrinking import follow_penalty_path
from .validation import Validation

# Shares leave some directions flat. So slight a penalty picks a point along them, and no more.
_FOR_SHARES = 1e-6
# Twice the log likelihood that another reading of the data must gain to be taken.
_CONVINCING = 20


class Estimate(NamedTuple):
    """The best fit, before its intervals."""

    problem: Problem
    """The problem that it solves, which may be a rival of the one that was posed."""
    best: Descent | Regression
    """The minima, of which the best is first; or the regression."""
    validation: Validation | None
    folds: list[np.ndarray] | None
    """The coordinates of the fit to each fold of `validation`."""
    shrinkage: float = 0.0
    notes: tuple[str, ...] = ()

    def paths(self) -> Float[np.ndarray, "series rows species"]:
        """Return the forecast log abundances of what each fold left out."""
        assert self.validation is not None and self.folds is not None
        return self.validation.paths(self.folds, from_counts=self.problem.regress)


def find_estimate(problem: Problem) -> Estimate:
    """Return the best fit, with the fits to folds of the data by which it is scored."""
    if problem.regress:
        return _by_regression(problem)
    if problem.shrinkage == 0:
        return _by_search(problem)
    penalised = _by_shrinking(problem)
    if not (penalised.folds and regression_may_compete(problem.study)) or problem.monitor.stopped:
        return penalised
    return _better_forecaster(
        penalised, _by_regression(problem_of(problem.study, problem.monitor, regress=True))
    )


def _better_forecaster(trajectory: Estimate, regression: Estimate) -> Estimate:
    """Return the estimate that forecasts the same held-out counts better, with a note of that."""
    assert trajectory.validation is not None and isinstance(regression.best, Regression)
    if regression.folds is None:
        return trajectory
    trajectory_error, regression_error = (
        trajectory.validation.score(each.paths()).model.error for each in (trajectory, regression)
    )
    least, most = min(trajectory_error, regression_error), max(trajectory_error, regression_error)
    errors = f"an error of {least:.3g} against {most:.3g}"
    if regression_error < trajectory_error and np.isfinite(regression.best.path).all():
        note = f"Regression forecasts better than fitting trajectories: {errors}."
        return regression._replace(notes=(note,))
    if trajectory_error <= regression_error:
        note = f"Fitting trajectories forecasts better than regression: {errors}."
        return trajectory._replace(notes=(note,))
    return trajectory


def _validation(problem: Problem, folds: int, *, few: int) -> Validation | None:
    """Return the cross-validation of a problem, or None if too few counts could be scored.

    Whole series are left out if there are at least `few`, and each start is known.
    """
    data, unknowns = problem.data, problem.unknowns
    hidden = data.uncounted & (data.entry < np.inf) & (unknowns.log_start == data.log_start)
    validation = Validation(problem, folds, whole=len(problem.series) >= few and not hidden.any())
    return validation if validation.possible else None


def _by_regression(problem: Problem) -> Estimate:
    """Fit the regression, and again without each fold if all have enough steps."""
    problem.monitor.stage = "regressing"
    method = problem.study.method
    folds = 10 if method.name == "regression" and len(problem.data.species) <= 30 else 5
    regression = Regression(problem)
    validation = _validation(problem, folds, few=2)
    if validation is None or not all(map(regression.has_enough_steps, validation.kept)):
        return Estimate(problem, regression, None, None)
    return Estimate(problem, regression, validation, [*map(regression.fitted_to, validation.kept)])


def _by_shrinking(problem: Problem) -> Estimate:
    """Fit trajectories with a penalty, whose strength is given or cross-validated."""
    validation = _validation(problem, 5, few=2)
    if validation is None and problem.shrinkage is None:
        raise InputError("Too few points to choose a penalty by. Give the shrinkage.")
    problem, best, folds = follow_penalty_path(problem, validation)
    assert problem.penalty is not None
    return Estimate(problem, best, validation, folds, problem.penalty.shrinkage)


def _search_with_hints(problem: Problem) -> tuple[Problem, Descent]:
    """Search, with the model's own values and those of a regression among the starting points."""
    study, unknowns = problem.study, problem.unknowns
    hints = [unknowns.parametrisation.base_values] if study.hinted else []
    if can_regress(study):
        hints.append(Regression(problem_of(study, problem.monitor, regress=True)).values)
    if problem.data.shares:
        problem = problem.replace(
            penalty=penalty_for(unknowns, problem.data, problem.errors, _FOR_SHARES)
        )
    return search(problem, hints)


def _by_search(problem: Problem) -> Estimate:
    """Fit the data as they were read, or in another reading if that fits better."""
    study, monitor = problem.study, problem.monitor
    notes = ()
    best = _search_with_hints(problem)
    if study.alternative is not None and not monitor.stopped:
        data, warning = study.alternative
        other = _search_with_hints(problem_of(study._replace(data=data), monitor))
        if _improvement(best, other) > _CONVINCING:
            warn(warning)
            best = other
            study = other[0].study
    if study.predator_prey and not monitor.stopped:
        swapped = study._replace(data=study.data.reversed(), errors=study.errors.reversed())
        other = _search_with_hints(problem_of(swapped, monitor))
        swap_is_better = _improvement(best, other) > 0
        ordered = study.usage.ordered
        if swap_is_better and ordered:
            warn(
                f"The first species, {study.data.species[0]}, is taken as the prey. "
                "The fit is better with the two the other way round."
            )
        elif swap_is_better:
            best = other
        prey, predator = best[0].data.species
        why = "" if ordered else ", which fits better than the reverse"
        notes = (f"{prey} is the prey and {predator} the predator{why}.",)
    problem, minima = best
    validation = _validation(problem, 5, few=3) if minima.converged[0] else None
    folds = None if validation is None else fit_folds(problem, minima, validation.kept)
    return Estimate(problem, minima, validation, folds, notes=notes)


def _improvement(old: tuple[Problem, Descent], new: tuple[Problem, Descent]) -> float:
    """Return twice the log of the likelihood ratio of two fits: N log(old sse / new sse)."""
    old_sse, new_sse = (
        minima.misfit.sse[0] + problem.noise(1e-7) for problem, minima in (old, new)
    )
    return float(new[0].size * np.log(old_sse / new_sse))
