"""From a design to estimates: by trajectories, by regression, or by whichever forecasts better."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .. import _limits
from .._errors import InputError, warn
from .._text import counted
from ..models import Model
from ._cultures import Cultures, is_linear
from ._defaults import renamed
from ._descent import Descent
from ._design import Design, are_cultures
from ._error_models import NEGATIVE_BINOMIAL
from ._observations import Observations
from ._paths import Forward, with_breaks
from ._penalty import penalty_for
from ._plan import MANY_SPECIES, Plan
from ._problem import Problem
from ._regression import Regression
from ._search import refitted, search
from ._shrinking import shrunk
from ._unknowns import unknowns
from ._validation import Validation
from ._watch import Watch

# With more parameters than this, several series are fitted with a penalty.
_MANY_PARAMETERS = 20
# Shares leave some directions flat. So slight a penalty picks a point along them, and no more.
_FOR_SHARES = 1e-6
# Twice the log likelihood that another reading of the data must gain to be taken.
_CONVINCING = 20


class Found(NamedTuple):
    """An estimate, before its intervals."""

    problem: Problem
    estimate: Descent | Regression
    validation: Validation | None
    folds: list[np.ndarray] | None
    """The coordinates of the fit to each fold of `validation`."""
    shrinkage: float = 0.0

    def paths(self) -> np.ndarray:
        assert self.validation is not None and self.folds is not None
        return self.validation.paths(self.folds, from_counts=isinstance(self.estimate, Regression))


def posed(
    model: Model,
    data: Observations,
    design: Design,
    plan: Plan,
    watch: Watch,
    *,
    regress: bool = False,
) -> Problem:
    """A regression follows each species from its first count above 0."""
    data = with_breaks(data.arrived() if regress else data, model)
    named, observed = renamed(model, data.species), design.observed or regress
    free = unknowns(named, data, plan.fix, plan.bounds, observed=observed)
    form, rows = free.parametrisation.prepared(len(data.species)), np.ones(data.time.shape, bool)
    by_cultures = is_linear(model) and not plan.own_solver and (regress or len(data.species) > 3)
    engine = Cultures(form, data.present, data.lengths) if by_cultures else Forward(form, regress)
    return Problem(data, free, design.errors, engine, plan.integrator, watch, rows)


def estimated(model: Model, design: Design, plan: Plan, watch: Watch, *, hunters: bool) -> Found:
    """`hunters` are a predator and its prey, which may come in either order."""
    data = design.data
    obstacle = _no_regression(design, plan)
    if plan.method == "regression":
        if obstacle:
            raise InputError(obstacle)
        return _by_regression(model, design, plan, watch, 10 if len(data.species) <= 30 else 5)
    rival = plan.method is None and plan.regressible and not obstacle and plan.shrinkage is None
    rival = rival and plan.initial != "fitted" and _has_steps(data)
    if rival and len(data.species) > _limits.FIT_LINEAR_SPECIES:
        return _by_regression(model, design, plan, watch, 5)
    problem = posed(model, data, design, plan, watch)
    shrinkage, kept = _shrinkage(problem, plan), (plan.resamples or 0) * len(problem.unknowns.low)
    _limits.at_most(kept, _limits.STORED_NUMBERS // 4, "resamples × unknowns", "Ask for fewer.")
    try:
        _check_size(problem, penalised=shrinkage != 0)
    except InputError as error:
        if not rival or shrinkage == 0:
            raise
        plan.notes.append(f"Trajectories were not fitted. {error}")
        return _by_regression(model, design, plan, watch, 5)

    if shrinkage == 0:
        found = _by_search(model, design, problem, plan, hunters=hunters)
    else:
        validation = _validation(problem, 5, few=2)
        if validation is None and shrinkage is None:
            raise InputError("Too few points to choose a penalty by. Give the shrinkage.")
        problem, best, folds = shrunk(problem, validation, shrinkage)
        assert problem.penalty is not None
        found = Found(problem, best, validation, folds, problem.penalty.shrinkage)
    if not (rival and found.shrinkage and found.folds) or watch.stopped:
        return found
    return _better(found, _by_regression(model, design, plan, watch, 5), plan)


def _better(trajectory: Found, regression: Found, plan: Plan) -> Found:
    """Both are scored on the same counts."""
    assert trajectory.validation is not None
    if regression.folds is None:
        return trajectory
    ours, theirs = (
        trajectory.validation.score(f.paths()).model.error for f in (trajectory, regression)
    )
    wins = theirs < ours and np.isfinite(regression.estimate.path).all()  # pyright: ignore
    words = (
        ("Regression", "fitting trajectories") if wins else ("Fitting trajectories", "regression")
    )
    if wins or ours <= theirs:
        plan.notes.append(
            f"{words[0]} forecasts better than {words[1]}: an error of {min(ours, theirs):.3g} "
            f"against {max(ours, theirs):.3g}."
        )
    return regression if wins else trajectory


def _has_steps(data: Observations) -> bool:
    """Whether a regression has enough to go on."""
    usable = data.seen | (data.repeats == 0)
    return bool((data.spanned & usable[:, :-1] & usable[:, 1:]).any(axis=2).sum() > 5)


def _no_regression(design: Design, plan: Plan) -> str:
    """Why there can be none, if so."""
    data = design.data
    if data.shares:
        return "A regression needs abundances, but only shares are known. Fit trajectories."
    if (data.uncounted & (data.entry < np.inf)).any():
        return "A regression needs every species that is there to be counted. Fit trajectories."
    if plan.error == NEGATIVE_BINOMIAL:
        return "A regression has no negative-binomial error. Fit trajectories."
    return "A regression fits no initial abundance, so none can be fixed." * design.fixed


def _shrinkage(problem: Problem, plan: Plan) -> float | None:
    """None if cross-validation is to choose."""
    if plan.shrinkage is not None:
        return None if isinstance(plan.shrinkage, str) else plan.shrinkage
    data, unknowns = problem.data, problem.unknowns
    many, cultures = unknowns.shared > _MANY_PARAMETERS, are_cultures(data)
    if is_linear(unknowns.parametrisation.model):
        several = len(data.series) >= 5 or len(data.species) > MANY_SPECIES
        wanted = (many and several) or (cultures and unknowns.observed.any())
    else:
        wanted = many and cultures
    return None if wanted and unknowns.shared else 0


def _validation(problem: Problem, folds: int, *, few: int) -> Validation | None:
    """Whole series are left out if there are not too `few`, and each start is known."""
    data, unknowns = problem.data, problem.unknowns
    hidden = data.uncounted & (data.entry < np.inf) & (unknowns.log_start == data.log_start)
    found = Validation(problem, folds, whole=len(problem.series) >= few and not hidden.any())
    return found if found.possible else None


def _by_regression(model: Model, design: Design, plan: Plan, watch: Watch, folds: int) -> Found:
    watch.stage = "regressing"
    problem = posed(model, design.data, design, plan, watch, regress=True)
    regression, validation = Regression(problem, plan.penalties), _validation(problem, folds, few=2)
    if validation is None or not all(map(regression.suffice, validation.kept)):
        return Found(problem, regression, None, None)
    return Found(problem, regression, validation, [*map(regression.fitted_to, validation.kept)])


def _searched(
    model: Model, design: Design, problem: Problem, plan: Plan
) -> tuple[Problem, Descent]:
    data, free = problem.data, problem.unknowns
    hints = [free.parametrisation.held] * plan.hinted
    if plan.regressible and not _no_regression(design, plan) and _has_steps(data):
        regressed = posed(model, data, design, plan, problem.watch, regress=True)
        hints.append(Regression(regressed, plan.penalties).values)
    if data.shares:
        problem = problem.but(penalty=penalty_for(free, data, problem.errors, _FOR_SHARES))
    return search(problem, plan.starts, plan.rng, hints)


def _by_search(
    model: Model, design: Design, problem: Problem, plan: Plan, *, hunters: bool
) -> Found:
    def tried(data: Observations) -> tuple[Problem, Descent]:
        errors = design.errors
        if data.species != design.data.species and errors.limit is not None:
            errors = dataclasses.replace(errors, limit=errors.limit[::-1])
        other = design._replace(data=data, errors=errors)
        return _searched(model, other, posed(model, data, other, plan, problem.watch), plan)

    def gain(new: tuple[Problem, Descent]) -> float:
        """Over the best so far."""
        old, fresh = (each[1].local.sse[0] + each[0].noise(1e-7) for each in (best, new))
        return float(new[0].size * np.log(old / fresh))

    best, data = _searched(model, design, problem, plan), design.data
    if design.alternative is not None and not problem.watch.stopped:
        other = tried(design.alternative[0])
        if gain(other) > _CONVINCING:
            warn(design.alternative[1])
            best, data = other, design.alternative[0]
    if hunters and not problem.watch.stopped:
        swap = gain(other := tried(data.reversed())) > 0
        if swap and plan.usage.ordered:
            warn(
                f"The first species, {data.species[0]}, is taken as the prey. "
                "The fit is better with the two the other way round."
            )
        best = other if swap and not plan.usage.ordered else best
        why = "" if plan.usage.ordered else ", which fits better than the reverse"
        plan.notes.append(
            "{} is the prey and {} the predator{}.".format(*best[0].data.species, why)
        )
    problem, minima = best
    validation = _validation(problem, 5, few=3) if minima.converged[0] else None
    folds = validation and refitted(problem, minima, validation.kept)
    return Found(problem, minima, validation, folds)


def _check_size(problem: Problem, *, penalised: bool) -> None:
    data, free = problem.data, problem.unknowns
    species, by_cultures = len(data.species), isinstance(problem.engine, Cultures)
    advice = "Choose fewer, or fit a community by regression."
    if by_cultures:
        _limits.at_most(species, _limits.FIT_LINEAR_SPECIES, "species in a trajectory fit", advice)
        size = (data.lengths * data.present.sum(axis=1) ** 3).max()
        _limits.at_most(size, _limits.FIT_DERIVATIVES, "times × species³ in one series", advice)
    else:
        advice = "Fix some, or fit a community by regression."
        _limits.at_most(
            free.shared, _limits.FIT_PARAMETERS, "parameters in a trajectory fit", advice
        )
    _limits.at_most(
        len(free.own) * species * free.shared,
        _limits.FIT_DERIVATIVES,
        "fitted starts × parameters",
        "Hold the initial abundances as observed.",
    )
    if not free.count:
        raise InputError("Every parameter and initial abundance is fixed: there is nothing to fit.")
    zeros = int(problem.errors.censored(problem.fitted.count).sum())
    if (counts := problem.size - zeros) <= free.count - free.shared * penalised:
        what = counted(counts, "independent share" if data.relative else "count")
        raise InputError(
            f"Too few points: {what}{' above 0' * bool(zeros)} cannot determine "
            f"{counted(free.shared, 'parameter')} and "
            f"{counted(free.count - free.shared, 'initial abundance')}. Add data, or fix some."
        )
