"""Decide which problem a study poses: a fit of trajectories, perhaps penalised, or a regression."""

import numpy as np

from ... import _limits
from ..._errors import InputError
from ..._text import with_count
from .._options import MANY_SPECIES, is_regressible
from .._study.design import Study, are_cultures
from .._study.error_models import ERROR_MODELS
from .._study.template import is_linear, with_species_names
from .._watch import Monitor
from .cultures import CultureEngine
from .paths import ForwardEngine, with_breaks
from .problem import Problem
from .unknowns import unknowns_of

# With more parameters than this, several series are fitted with a penalty.
_MANY_PARAMETERS = 20


def pose_problem(study: Study, monitor: Monitor) -> Problem:
    """Return the problem that was asked for. If it is too large, a regression may stand in."""
    if study.method.name == "regression":
        obstacle = _why_no_regression(study)
        if obstacle:
            raise InputError(obstacle)
        return problem_of(study, monitor, regress=True)
    if regression_may_compete(study) and len(study.data.species) > _limits.FIT_LINEAR_SPECIES:
        return problem_of(study, monitor, regress=True)
    problem = problem_of(study, monitor)
    problem = problem.replace(shrinkage=_shrinkage(problem))
    stored = (study.method.resamples or 0) * len(problem.unknowns.low)
    _limits.check_limit(
        stored, _limits.STORED_NUMBERS // 4, "resamples × unknowns", "Ask for fewer."
    )
    try:
        _check_size(problem)
    except InputError as error:
        if not regression_may_compete(study) or problem.shrinkage == 0:
            raise
        notes = *study.notes, f"Trajectories were not fitted. {error}"
        return problem_of(study._replace(notes=notes), monitor, regress=True)
    return problem


def problem_of(study: Study, monitor: Monitor, *, regress: bool = False) -> Problem:
    """Return the problem of fitting trajectories, with no penalty yet; or that of a regression.

    A regression follows each species from its first count above 0.
    """
    model, assumed = study.model, study.assumed
    data = with_breaks(study.data.from_first_counts() if regress else study.data, model)
    unknowns = unknowns_of(
        with_species_names(model, data.species),
        data,
        assumed.fix,
        assumed.bounds,
        observed=study.observed or regress,
    )
    parametrisation = unknowns.parametrisation.prepared(len(data.species))
    if is_linear(model) and not study.method.own_solver and (regress or len(data.species) > 3):
        engine = CultureEngine(parametrisation, data.present, data.lengths)
    else:
        engine = ForwardEngine(parametrisation, cheap_paths=regress)
    every_row = np.ones(data.time.shape, bool)
    return Problem(study, regress, data, unknowns, study.errors, engine, monitor, every_row)


def can_regress(study: Study) -> bool:
    """Whether a regression suits the model and the design, and has enough to go on."""
    if not is_regressible(study.model) or _why_no_regression(study):
        return False
    data = study.data
    usable = data.seen | (data.repeats == 0)
    return bool((data.spanned & usable[:, :-1] & usable[:, 1:]).any(axis=2).sum() > 5)


def regression_may_compete(study: Study) -> bool:
    """Whether a regression may take the place of a penalised fit of trajectories."""
    unasked = study.method.name is None and study.method.shrinkage is None
    return unasked and study.assumed.initial != "fitted" and can_regress(study)


def _why_no_regression(study: Study) -> str:
    """Return why this study allows no regression, or "" if it allows one."""
    data = study.data
    if data.shares:
        return "A regression needs abundances, but only shares are known. Fit trajectories."
    if (data.uncounted & (data.entry < np.inf)).any():
        return "A regression needs every species that is there to be counted. Fit trajectories."
    error = study.assumed.error
    if error is not None and ERROR_MODELS[error].whole_counts:
        return f"A regression has no {error} error. Fit trajectories."
    if study.fixed:
        return "A regression fits no initial abundance, so none can be fixed."
    return ""


def _shrinkage(problem: Problem) -> float | None:
    """Return the strength of the penalty: 0 for none, or None if cross-validation is to choose."""
    asked = problem.study.method.shrinkage
    if asked is not None:
        return None if isinstance(asked, str) else asked
    data, unknowns = problem.data, problem.unknowns
    many = unknowns.shared_count > _MANY_PARAMETERS
    cultures = are_cultures(data)
    if is_linear(unknowns.parametrisation.model):
        several = len(data.series) >= 5 or len(data.species) > MANY_SPECIES
        wanted = (many and several) or (cultures and unknowns.observed.any())
    else:
        wanted = many and cultures
    return None if wanted and unknowns.shared_count else 0


def _check_size(problem: Problem) -> None:
    """Refuse a fit of trajectories that is too large, or that has too few counts."""
    data, unknowns = problem.data, problem.unknowns
    species = len(data.species)
    if isinstance(problem.engine, CultureEngine):
        advice = "Choose fewer, or fit a community by regression."
        _limits.check_limit(
            species, _limits.FIT_LINEAR_SPECIES, "species in a trajectory fit", advice
        )
        size = (data.lengths * data.present.sum(axis=1) ** 3).max()
        _limits.check_limit(size, _limits.FIT_DERIVATIVES, "times × species³ in one series", advice)
    else:
        advice = "Fix some, or fit a community by regression."
        _limits.check_limit(
            unknowns.shared_count, _limits.FIT_PARAMETERS, "parameters in a trajectory fit", advice
        )
    _limits.check_limit(
        len(unknowns.free_series) * species * unknowns.shared_count,
        _limits.FIT_DERIVATIVES,
        "fitted starts × parameters",
        "Hold the initial abundances as observed.",
    )
    if not unknowns.count:
        raise InputError("Every parameter and initial abundance is fixed: there is nothing to fit.")
    zeros = int(problem.errors.censored(problem.fitted.count).sum())
    counts = problem.size - zeros
    starts = unknowns.count - unknowns.shared_count
    # A penalty determines the shared parameters, so the counts need only determine the starts.
    if counts <= (unknowns.count if problem.shrinkage == 0 else starts):
        what = with_count(counts, "independent share" if data.relative else "count")
        what += " above 0" if zeros else ""
        parameters = with_count(unknowns.shared_count, "parameter")
        raise InputError(
            f"Too few points: {what} cannot determine {parameters} and "
            f"{with_count(starts, 'initial abundance')}. Add data, or fix some."
        )
