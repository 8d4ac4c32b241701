"""The verb `fit`: a model's parameters from counts, and how sure they are.

It is one line of steps, each in a folder of its own, whose docstring says where to start:
table → study → problem → estimate → uncertainty → report.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import diffrax
import equinox as eqx
import jax
import numpy as np
import pandas as pd
from typing_extensions import TypeAliasType

from .._checks import refuse_tracing
from .._errors import comma_list, warn
from .._types import PerSpecies, SupportsArray, Vector
from ..hints import one_blas_thread
from ..models import Equations, Model, prepare, unscheduled
from ..tables import Columns, StatedRoles
from ._estimate.methods import find_estimate
from ._options import Assumptions, method_for
from ._problem.posing import pose_problem
from ._report.result import Fit, build_fit
from ._report.words import forecast_warnings
from ._study.design import study_of
from ._study.frames import arrange
from ._study.template import check_kind, expected_species, signs_of
from ._uncertainty.assessment import assess
from ._watch import monitoring

DataTable = TypeAliasType("DataTable", pd.DataFrame | Mapping[str, Any] | Columns)
"""A DataFrame, or a dict of columns."""

Headings = TypeAliasType("Headings", str | Sequence[str])
"""The heading of one column, or of several."""

Column = TypeAliasType("Column", Sequence[Any] | SupportsArray)
"""A value for each row of a table: numbers, labels or dates."""


def fit(
    model: Model | type[Model],
    data: DataTable | Sequence[Any] | SupportsArray,
    *,
    time: Headings | Column | None = None,
    species: Headings | None = None,
    name: Headings | None = None,
    value: Headings | None = None,
    series: Headings | Column | None = None,
    where: Mapping[str, object] | None = None,
    dose: Headings | Column | Mapping[str, Column] | None = None,
    alone: str | Sequence[str] | None = None,
    pool: bool = False,
    replicates: bool = False,
    logarithm: int | str | None = None,
    metadata: DataTable | Sequence[DataTable] | None = None,
    total: Headings | Column | None = None,
    relative: bool | None = None,
    events: DataTable | None = None,
    uncounted: Literal["present", "absent"] | None = None,
    initial: Literal["observed", "fitted"] | None = None,
    error: Literal["normal", "lognormal", "negative-binomial"] | None = None,
    detection_limit: PerSpecies | None = None,
    fix: Mapping[str, Any] | Sequence[str] | None = None,
    bounds: Mapping[str, str | Sequence[float | None]] | None = None,
    method: Literal["trajectory", "regression"] | None = None,
    penalties: Vector | None = None,
    shrinkage: float | Literal["auto"] | None = None,
    starts: int | None = None,
    resamples: int | None = None,
    seed: int = 0,
    solver: diffrax.AbstractSolver | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate a model's parameters from counts, with 95 % intervals and a score of its forecasts.

    It fits the solved model to the counts by maximum likelihood: nonlinear least squares, by the
    Levenberg–Marquardt method from many starting points. So no starting values are needed. The
    intervals come from a residual bootstrap, and the score from cross-validation. Many cultures or
    species get a ridge penalty, and then their intervals come from the curvature at the best fit.

    It computes in 64-bit floats whatever JAX is set to, and runs its own loops, so it does not go
    under `jit`. Ctrl-C makes it return the best fit so far.

    **The model and the counts.** These two are often all that is needed.

    Args:
        model: A class, such as `lv.Competition`; or an instance, whose values are one more
            starting point. It must have no space.
        data: A DataFrame or a dict of columns; or an array of shape (times, species) or
            (series, times, species). NaN is a missing count. Several tables go in a list, or in
            a dict by name.

    **Which column is which.** A wide table has a column for each species. A long one has a column
    of names and a column of counts.

    Args:
        time: A column's heading, or an array of shape (times,). By default, the column headed
            like a time. An array of counts needs an array of times.
        species: The columns of a wide table, some of the species in a long one, or names for the
            columns of an array. By default, every column of numbers that does not describe the
            sample.
        name: The column of a long table that names the species; or several, each with a `value`.
            By default, it is looked for.
        value: The column of a long table that holds the counts. Several columns are several
            series. By default, it is looked for.
        series: What tells series apart: one heading or several, or an array of labels. Series
            share the parameters, and each has its own initial abundances. By default there is one
            series, unless the table shows otherwise.
        where: Which rows to use: a dict from a heading to one value or several. By default, all.
        pool: Whether counts that share a time and a series are repeats, whatever other columns
            say and however the rows are ordered. By default False.
        replicates: Whether the headings of a wide table number replicates, as `hare rep1` does.
            Each replicate is then a series. By default False.
        metadata: A table that describes the samples, or a list of such. It is joined by the
            samples' names, which may be a column of `data` or its headings. By default none.

    **What was done in the experiment.**

    Args:
        dose: Headings, an array with a row for each row of `data`, or a dict of arrays. Each dose
            holds until the next time in its series. It is the dose of a `Community`, and in any
            other model sets the parameter of its name. By default there is none.
        events: A table of `time` and `factor` or `addition`, perhaps by `species` and `series`:
            abundances become n × factor + addition. Or a table of windows of a `dose`, from `time`
            to `end`. By default there are none.
        alone: Labels of series in which each species grew by itself. By default, only one
            labelled "Monoculture" is taken so.
        uncounted: Whether a species whose every count in a series is missing was `"present"` or
            `"absent"`. By default present, unless the series' label or the table shows otherwise.

    **What was measured, and how well.**

    Args:
        error: `"normal"`, `"lognormal"` or `"negative-binomial"`. By default it is normal, with
            these exceptions. It is negative-binomial for sequencing reads. It is lognormal with a
            `detection_limit`, in a regression, or if only some samples have a `total`; and, where
            initial abundances are fitted, for shares and for a `Community` of more than 8 species.
        detection_limit: Under lognormal error, a 0 is some amount below this: of shape (species,),
            or one number for all. By default, each species' least reading.
        logarithm: 10, 2 or `"e"`, if the table holds logarithms of the counts. By default it holds
            the counts themselves.
        relative: Whether only shares are known. By default, if every sample has the same sum.
        total: Headings, or an array, of each sample's total abundance. The counts then give
            shares. By default, any column of `metadata` that is headed like a total.

    **What is to be estimated.** A KEY names a parameter or one of its entries, as `"growth"`,
    `"capacity.hare"` or `"alpha.1.2"` do; or it is `"initial.abundance"`.

    Args:
        initial: `"observed"` holds each initial abundance at its first count, and `"fitted"`
            estimates it. By default they are fitted, but held for many cultures that grow from
            small or repeated inocula.
        fix: A dict from a KEY to its value; or a list of KEYs to hold as they are in `model`.
            By default, only what counts cannot determine is held, such as a harvest.
        bounds: A dict from a KEY to (low, high), with None for an open end; or to `"positive"`
            or `"negative"`. By default there are only the model's own limits.

    **The method, and its penalty.**

    Args:
        method: `"trajectory"` fits the solved model. `"regression"` is ridge regression on log
            differences, for a `Community`. By default it is the first; but a `Community` that gets
            a penalty by default takes whichever forecasts better.
        shrinkage: The strength of a ridge penalty on a fit of trajectories; or `"auto"`, for that
            which forecasts best. That is the default for many cultures or species, and else 0.
        penalties: The three penalties of a regression: on interactions, growth and susceptibility.
            To give them is to ask for a regression. By default, cross-validation chooses them.

    **The computation.**

    Args:
        starts: How many starting points to try, if there is no penalty. By default 64, or 16 for
            a large problem.
        resamples: How many resamples give the intervals; 0 skips them. By default 1000, or 200
            for a large problem, or none if a fit of trajectories does not converge.
        seed: The seed of the starting points and the resamples. By default 0.
        solver: A diffrax solver. By default `Tsit5()`. For a stiff model, try
            `diffrax.Kvaerno5()`.
        progress: Whether to show progress on standard error. By default, a long fit shows it in a
            terminal or a notebook.

    Returns:
        A `Fit`, which prints as a short report. Its `parameters` and `intervals` are dicts by
        name, and its `model` has the estimates in place. A warning says if the fit did not
        converge, or if the data do not determine some parameter.

    Examples:
        These counts follow the logistic curve 100 / (1 + 9 exp(−t)), with r = 1 and K = 100.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> counts = {"day": [0, 1, 2, 3, 4, 5], "yeast": [10, 23.2, 45.1, 69.1, 85.8, 94.3]}
        >>> found = lv.fit(lv.Competition, counts, starts=4, resamples=0)
        >>> print(found.parameters["growth"].round(2), found.parameters["capacity"].round())
        [1.] [100.]
    """
    refuse_tracing(
        "fit", "Write a loss over simulate.", model, data if eqx.is_array(data) else None
    )
    check_kind(model)
    options = method_for(model, method, penalties, shrinkage, starts, resamples, seed, solver)
    assumed = Assumptions(error, initial, relative, detection_limit, fix, bounds).checked()
    roles = StatedRoles(
        time=time,
        species=species,
        name=name,
        value=value,
        series=series,
        where=where,
        dose=dose,
        alone=alone,
        pool=pool,
        metadata=metadata,
        total=total,
        uncounted=uncounted,
        error=error,
        logarithm=logarithm,
        replicates=replicates,
        signed=signs_of(model),
    )
    # Other models take the data's names, which for an array are numbers. Formulas need their own.
    unwrapped = model if isinstance(model, type) else unscheduled(model)
    columns = unwrapped.species if isinstance(unwrapped, Equations) else ()
    table = arrange(data, roles, expected_species(model), events, columns)
    # Overflow in a candidate that has gone astray is expected, and makes its misfit infinite.
    with jax.enable_x64(True), np.errstate(all="ignore"):
        study = study_of(table, model, assumed, options)
        refuse_tracing(
            "fit", "Write a loss over simulate.", prepare(study.model, len(study.data.species))
        )
        # The folds and candidates already keep every core busy.
        with monitoring(progress) as monitor, one_blas_thread():
            problem = pose_problem(study, monitor)
            estimate = find_estimate(problem)
            uncertainty = assess(estimate)
            result = build_fit(uncertainty)
    _warn_of(result)
    return result


def _warn_of(result: Fit) -> None:
    """Warn of a fit that was stopped or failed, is undetermined, or forecasts badly."""
    if result._interrupted:
        warn("The fit was interrupted, and gives the best that it had reached.")
    elif not np.isfinite(result.sse):
        warn("The fitted model grows without bound. Fit trajectories, or bound the interactions.")
    elif not result.converged:
        warn("The fit did not converge. Try more starts, or fix or bound some parameters.")
    if result.undetermined:
        warn(f"The data do not determine {comma_list(result.undetermined, 4)}.")
    if result.score is not None and result.penalties is not None:
        for defeat in forecast_warnings(result.score):
            warn(defeat)
