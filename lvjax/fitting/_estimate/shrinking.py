"""A penalised fit, followed from a strong penalty to the weak one that forecasts best."""

from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from ...hints import parallel_map
from .._problem.misfit import GaussNewton
from .._problem.penalty import penalty_for
from .._problem.problem import Problem
from .descent import Descent, levenberg_marquardt
from .search import UNSOLVABLE
from .validation import Validation

_STRONGEST, _WEAKEST = 1e4, 1e-12
# From one rung to the next, the shrinkage changes by a factor between these.
_STRIDES = (4, 100)
# A right prior would call for a shrinkage equal to the errors' variance. Data want up to this more.
_CAUTION = 30
# A rung must lower the error of the forecasts by this share to be worth going on.
_GAIN = 0.003
_LONG = 8
_MOST_EFFORT = 2000


class Rung(NamedTuple):
    """A fit to one fold, or to everything, at one strength of the penalty."""

    problem: Problem
    x: np.ndarray
    local: GaussNewton | None = None
    pulled: np.ndarray | None = None
    """For long series, the best fit to each next count, which cannot drift out of phase."""
    converged: bool = False
    effort: int = 20
    """The steps that a solve may take for each row."""


class Shrunk(NamedTuple):
    problem: Problem
    best: Descent
    folds: list[np.ndarray] | None
    """The coordinates of each fold's fit."""


class Level(NamedTuple):
    """The fit to everything, then that to each fold; and the error of the folds' forecasts."""

    strength: float
    rungs: list[Rung]
    error: float


def shrunk(problem: Problem, validation: Validation | None) -> Shrunk:
    """Each fold has a path of its own from its own centre, so nothing left out can reach it.

    A fit that is stopped gives the best rung so far.
    """
    kept, watch = [problem.rows, *(validation.kept if validation else ())], problem.watch
    shrinkage = problem.shrinkage

    def reached(start: list[Rung], strength: float) -> Level:
        watch.stage = f"fitting at a shrinkage of {strength:.2g}"
        rungs = list(parallel_map(lambda rung: _descended(rung, strength), start))
        if validation is None or watch.stopped:
            return Level(strength, rungs, np.inf)
        paths = validation.paths([rung.x[0] for rung in rungs[1:]])
        return Level(strength, rungs, validation.score(paths).model.error)

    # The more parameters each series has to answer for, the stronger a penalty they need.
    first = max(np.clip(problem.unknowns.shared / len(problem.series), 0.3, 10), shrinkage or 0)
    alone = len(kept) == 1
    best = last = reached([_first(problem.but(rows=rows, threads=alone)) for rows in kept], first)
    strikes, weakest = 0, shrinkage or _WEAKEST
    while last.strength > weakest and strikes < 2 and not watch.stopped:
        likely = _CAUTION * _variance(last.rungs[0])
        stride = np.clip(_STRIDES[0] * last.strength / (likely + 1e-300), _STRIDES[0], _STRIDES[1])
        last = reached(last.rungs, max(float(last.strength / stride), weakest))
        if shrinkage is None and last.error > best.error * (1 - _GAIN):
            strikes += 1 + (last.strength < likely)
        if not watch.stopped and (shrinkage or last.error < best.error):
            best = last
    rising = shrinkage is None and best.strength == first
    while rising and best.strength < _STRONGEST and not watch.stopped:
        last = reached(best.rungs, best.strength * _STRIDES[0])
        rising = last.error < best.error * (1 - _GAIN)
        best = last if last.error < best.error else best

    watch.stage, (whole, *folds) = "polishing", best.rungs
    whole = _descended(
        whole._replace(problem=whole.problem.but(threads=True)), best.strength, final=True
    )
    assert whole.local is not None
    found = Descent(whole.x, whole.local, np.array([whole.converged]))
    scored = np.isfinite(best.error)
    return Shrunk(whole.problem, found, [rung.x[0] for rung in folds] if scored else None)


def _first(problem: Problem) -> Rung:
    unknowns, data = problem.unknowns, problem.data
    seen = data.only(problem.rows[data.place[:2]])
    penalty = penalty_for(unknowns, seen, problem.errors, 1)
    x = np.zeros((1, len(unknowns.low)))
    x[0, : unknowns.shared] = penalty.centre
    x = np.clip(x, unknowns.low, unknowns.high)
    long = np.median(data.lengths) > _LONG and not data.shares
    return Rung(problem.but(penalty=penalty, balanced=True), x, pulled=x if long else None)


def _variance(rung: Rung) -> float:
    """That of the residuals, in the unit of the penalty."""
    problem = rung.problem
    assert rung.local is not None and problem.penalty is not None
    misses = problem.errors.misses(problem.fitted, rung.local.path[0])
    return float(np.mean(misses**2)) / problem.penalty.unit


@np.errstate(all="ignore")
def _descended(rung: Rung, strength: float, *, final: bool = False) -> Rung:
    problem, x, local, pulled, *_ = rung
    assert problem.penalty is not None
    before, problem = problem.penalty, problem.but(penalty=problem.penalty.about(x[0], strength))
    assert problem.penalty is not None
    share = 1e-3 if final else 5e-3
    tolerance = problem.tolerance(np.inf if local is None else local.sse[0], share, share / 5)
    if local is not None and problem.errors.adapts(problem.fitted) and not problem.watch.stopped:
        problem, local = problem.tuned(local.path[0], 0), None
    elif final and not problem.watch.stopped:
        local = None
    elif local is not None:
        local = GaussNewton(*map(np.copy, local))
        local = problem.penalty.added(before.added(local, x, -1), x)
    lane, effort = np.arange(1), rung.effort
    while local is None or np.isinf(local.sse[0]):
        if (effort := effort * (1 if local is None else 10)) > _MOST_EFFORT:
            raise InputError(UNSOLVABLE)
        local = problem.objective(tolerance, steps=effort, singly=True)(x, lane)
    objective = problem.objective(tolerance, steps=effort, singly=True)
    options: dict[str, Any] = {
        "precision": 1e-4 if final else 3e-3,
        "noise": problem.noise(tolerance),
    }
    options |= {"damping": 0.1 if rung.local is None else 3e-3, "roughly": True}
    if pulled is not None and not final:
        stepwise = problem.objective(tolerance, steps=effort, gains=np.ones(1) / 2, singly=True)
        pulled = levenberg_marquardt(stepwise, pulled, problem, steps=4, **options).x
        if (other := objective(pulled, lane, local.sse)).sse[0] < local.sse[0]:
            x, local = pulled, other
    found = levenberg_marquardt(
        objective, x, problem, steps=200 if final else 25, local=local, **options
    )
    return Rung(problem, found.x, found.local, pulled, bool(found.converged[0]), effort)
