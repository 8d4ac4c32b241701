"""Which problem a study poses: a fit of trajectories, perhaps penalised, or a regression."""

import numpy as np

from ... import _limits
from ..._errors import InputError
from ..._text import with_count
from .._options import MANY_SPECIES, NEGATIVE_BINOMIAL, is_regressible
from .._study.design import Study, are_cultures
from .._study.template import is_linear, renamed
from .._watch import Watch
from .cultures import Cultures
from .paths import Forward, with_breaks
from .problem import Problem
from .unknowns import unknowns

# With more parameters than this, several series are fitted with a penalty.
_MANY_PARAMETERS = 20


def posed(study: Study, watch: Watch) -> Problem:
    """The one that was asked for. If that is too large and a regression may stand in, it does."""
    if study.method.name == "regression":
        if obstacle := _no_regression(study):
            raise InputError(obstacle)
        return problem_of(study, watch, regress=True)
    if has_rival(study) and len(study.data.species) > _limits.FIT_LINEAR_SPECIES:
        return problem_of(study, watch, regress=True)
    problem = problem_of(study, watch)
    problem = problem.but(shrinkage=_shrinkage(problem))
    kept = (study.method.resamples or 0) * len(problem.unknowns.low)
    _limits.check_limit(kept, _limits.STORED_NUMBERS // 4, "resamples × unknowns", "Ask for fewer.")
    try:
        _check_size(problem)
    except InputError as error:
        if not has_rival(study) or problem.shrinkage == 0:
            raise
        notes = *study.notes, f"Trajectories were not fitted. {error}"
        return problem_of(study._replace(notes=notes), watch, regress=True)
    return problem


def problem_of(study: Study, watch: Watch, *, regress: bool = False) -> Problem:
    """A regression follows each species from its first count above 0."""
    model, assumed = study.model, study.assumed
    data = with_breaks(study.data.arrived() if regress else study.data, model)
    named, observed = renamed(model, data.species), study.observed or regress
    free = unknowns(named, data, assumed.fix, assumed.bounds, observed=observed)
    form, rows = free.parametrisation.prepared(len(data.species)), np.ones(data.time.shape, bool)
    by_cultures = (
        is_linear(model) and not study.method.own_solver and (regress or len(data.species) > 3)
    )
    engine = Cultures(form, data.present, data.lengths) if by_cultures else Forward(form, regress)
    return Problem(study, regress, data, free, study.errors, engine, watch, rows)


def can_regress(study: Study) -> bool:
    """Whether a regression suits the model and the design, and has enough to go on."""
    if not is_regressible(study.model) or _no_regression(study):
        return False
    data = study.data
    usable = data.seen | (data.repeats == 0)
    return bool((data.spanned & usable[:, :-1] & usable[:, 1:]).any(axis=2).sum() > 5)


def has_rival(study: Study) -> bool:
    """Whether a regression may take the place of a penalised fit of trajectories."""
    unasked = study.method.name is None and study.method.shrinkage is None
    return unasked and study.assumed.initial != "fitted" and can_regress(study)


def _no_regression(study: Study) -> str:
    """Why there can be none, if so."""
    data = study.data
    if data.shares:
        return "A regression needs abundances, but only shares are known. Fit trajectories."
    if (data.uncounted & (data.entry < np.inf)).any():
        return "A regression needs every species that is there to be counted. Fit trajectories."
    if study.assumed.error == NEGATIVE_BINOMIAL:
        return "A regression has no negative-binomial error. Fit trajectories."
    return "A regression fits no initial abundance, so none can be fixed." * study.fixed


def _shrinkage(problem: Problem) -> float | None:
    """None if cross-validation is to choose."""
    if (asked := problem.study.method.shrinkage) is not None:
        return None if isinstance(asked, str) else asked
    data, unknowns = problem.data, problem.unknowns
    many, cultures = unknowns.shared > _MANY_PARAMETERS, are_cultures(data)
    if is_linear(unknowns.parametrisation.model):
        several = len(data.series) >= 5 or len(data.species) > MANY_SPECIES
        wanted = (many and several) or (cultures and unknowns.observed.any())
    else:
        wanted = many and cultures
    return None if wanted and unknowns.shared else 0


def _check_size(problem: Problem) -> None:
    data, free = problem.data, problem.unknowns
    species, by_cultures = len(data.species), isinstance(problem.engine, Cultures)
    advice = "Choose fewer, or fit a community by regression."
    if by_cultures:
        _limits.check_limit(
            species, _limits.FIT_LINEAR_SPECIES, "species in a trajectory fit", advice
        )
        size = (data.lengths * data.present.sum(axis=1) ** 3).max()
        _limits.check_limit(size, _limits.FIT_DERIVATIVES, "times × species³ in one series", advice)
    else:
        advice = "Fix some, or fit a community by regression."
        _limits.check_limit(
            free.shared, _limits.FIT_PARAMETERS, "parameters in a trajectory fit", advice
        )
    _limits.check_limit(
        len(free.own) * species * free.shared,
        _limits.FIT_DERIVATIVES,
        "fitted starts × parameters",
        "Hold the initial abundances as observed.",
    )
    if not free.count:
        raise InputError("Every parameter and initial abundance is fixed: there is nothing to fit.")
    zeros = int(problem.errors.censored(problem.fitted.count).sum())
    if (counts := problem.size - zeros) <= free.count - free.shared * (problem.shrinkage != 0):
        what = with_count(counts, "independent share" if data.relative else "count")
        raise InputError(
            f"Too few points: {what}{' above 0' * bool(zeros)} cannot determine "
            f"{with_count(free.shared, 'parameter')} and "
            f"{with_count(free.count - free.shared, 'initial abundance')}. Add data, or fix some."
        )
