"""The verb `fit`: a model's parameters from counts, and how sure they are.

It is one line of steps, each in a folder of its own:
table → study → problem → estimate → uncertainty → report.
"""

from typing import Any, Literal

import diffrax
import equinox as eqx
import jax
import numpy as np

from .._checks import refuse_tracing
from .._errors import comma_list, warn
from ..hints import one_blas_thread
from ..models import Equations, Model, prepare, unscheduled
from ..tables import ColumnRoles
from ._estimate.methods import estimated
from ._options import Assumptions, method_for
from ._problem.posing import posed
from ._report.result import Fit, reported
from ._report.words import defeats
from ._study.design import study_of
from ._study.frames import arrange
from ._study.template import check_kind, expected_species, signs_of
from ._uncertainty.assessment import assessed
from ._watch import watching


def fit(
    model: Model | type[Model],
    data: Any,
    *,
    time: Any = None,
    species: Any = None,
    name: Any = None,
    value: Any = None,
    series: Any = None,
    where: Any = None,
    dose: Any = None,
    alone: Any = None,
    pool: bool = False,
    replicates: bool = False,
    logarithm: int | str | None = None,
    metadata: Any = None,
    total: Any = None,
    relative: bool | None = None,
    events: Any = None,
    uncounted: Literal["present", "absent"] | None = None,
    initial: Literal["observed", "fitted"] | None = None,
    error: Literal["normal", "lognormal", "negative-binomial"] | None = None,
    detection_limit: Any = None,
    fix: Any = None,
    bounds: Any = None,
    method: Literal["trajectory", "regression"] | None = None,
    penalties: Any = None,
    shrinkage: float | Literal["auto"] | None = None,
    starts: int | None = None,
    resamples: int | None = None,
    seed: int = 0,
    solver: diffrax.AbstractSolver | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate a model's parameters from counts, with 95 % intervals and a score of its forecasts.

    No starting values are needed. It computes in 64-bit floats whatever JAX is set to, and runs
    its own loops, so it does not go under `jit`. Ctrl-C makes it return the best fit so far.

    Args:
        model: A class, such as `lv.Competition`; or an instance, whose values are one more start.
        data: A DataFrame or a dict of columns; or an array with a row for each time and a column
            for each species. NaN is a missing count. Several tables go in a list, or in a dict
            by name.
        time: A column's heading, or an array. By default, the column headed like a time.
        species: The columns of a wide table, or names for those of an array.
        name: The column of a long table that names the species; or several, each with a `value`.
        value: The column of its counts. Several columns are several series.
        series: One heading or several, or an array of labels. Series share the parameters.
        where: Which rows to use: a dict from a heading to one value or several.
        dose: Headings, an array, or a dict of arrays. Each dose holds until the next time in its
            series. In a model of your own it sets the parameter of its name.
        alone: Labels of series in which each species grew by itself. "Monoculture" is one.
        pool: Take counts that share a time and a series as repeats, whatever other columns say
            and however the rows are ordered.
        replicates: Whether the headings of a wide table number replicates, as `hare rep1` does.
            Each replicate is then a series.
        logarithm: 10, 2 or `"e"`, if the table holds logarithms of the counts.
        metadata: A table that describes the samples, or a list of such. It is joined by the
            samples' names, which may be a column of `data` or its headings.
        total: Headings, or an array, of each sample's total abundance. The counts then give shares.
        relative: Whether only shares are known. By default, if every sample has the same sum.
        events: A table of `time` and `factor` or `addition`, perhaps by `species` and `series`; or
            of windows of a `dose`, from `time` to `end`.
        uncounted: Whether a species whose every count in a series is missing was there.
        initial: `"observed"` holds each start at its first count, and `"fitted"` estimates it.
            By default, many short cultures are held.
        error: By default `"normal"`; `"lognormal"` for shares or for long series of more than 8
            species; and `"negative-binomial"` for sequencing reads.
        detection_limit: Under lognormal error, a 0 is some amount below this. One number, or one
            for each species. By default, each species' least reading.
        fix: A dict from a KEY, such as `"capacity.hare"` or `"initial.abundance"`, to its value;
            or a list of KEYs to hold as they are in `model`.
        bounds: A dict from a KEY to (low, high), with None for an open end; or to `"positive"`
            or `"negative"`.
        method: `"trajectory"` fits the solved model. `"regression"` is ridge regression on log
            differences, for a `Community`. By default, a large one gets the better at forecasting.
        penalties: Those of the regression, on interactions, growth and susceptibility.
        shrinkage: The strength of a ridge penalty on a fit of trajectories; or `"auto"`, for that
            which forecasts best. That is the default for many cultures or species, and else 0.
        starts: How many to try, if there is no penalty. By default 64, or 16 for a large problem.
        resamples: For the intervals. By default 1000, or 200 for a large problem; 0 skips them.
        seed: For the starts and the resamples.
        solver: A diffrax solver, such as `diffrax.Kvaerno5()` for a stiff model.
        progress: Whether to show it. By default, only in a terminal or a notebook.
    """
    refuse_tracing(
        "fit", "Write a loss over simulate.", model, data if eqx.is_array(data) else None
    )
    check_kind(model)
    how = method_for(model, method, penalties, shrinkage, starts, resamples, seed, solver)
    assumed = Assumptions(error, initial, relative, detection_limit, fix, bounds).checked()
    roles = ColumnRoles(
        time,
        species,
        name,
        value,
        series,
        where,
        dose,
        alone,
        pool,
        metadata,
        total,
        uncounted,
        error,
        logarithm,
        replicates,
        signs_of(model),
    )
    # Other models take the data's names, which for an array are numbers. Formulas need their own.
    typed = model if isinstance(model, type) else unscheduled(model)
    columns = typed.species if isinstance(typed, Equations) else ()
    table = arrange(data, roles, expected_species(model), events, columns)
    # Overflow in a lane that has gone astray is expected, and makes its misfit infinite.
    with jax.enable_x64(True), np.errstate(all="ignore"):
        study = study_of(table, model, assumed, how)
        refuse_tracing(
            "fit", "Write a loss over simulate.", prepare(study.model, len(study.data.species))
        )
        # The folds and lanes already keep every core busy.
        with watching(progress) as watch, one_blas_thread():
            problem = posed(study, watch)
            estimate = estimated(problem)
            uncertainty = assessed(estimate)
            found = reported(uncertainty)
    _warn_of(found)
    return found


def _warn_of(found: Fit) -> None:
    if found._interrupted:
        warn("The fit was interrupted, and gives the best that it had reached.")
    elif not np.isfinite(found.sse):
        warn("The fitted model grows without bound. Fit trajectories, or bound the interactions.")
    elif not found.converged:
        warn("The fit did not converge. Try more starts, or fix or bound some parameters.")
    if found.undetermined:
        warn(f"The data do not determine {comma_list(found.undetermined, 4)}.")
    if found.score is not None and found.penalties is not None:
        for defeat in defeats(found.score):
            warn(defeat)
