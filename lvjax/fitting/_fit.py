"""The verb `fit`: a model's parameters from counts, and how sure they are."""

from typing import Any, Literal

import diffrax
import equinox as eqx
import jax
import numpy as np

from .. import _limits
from .._checks import refuse_tracing, whole
from .._errors import InputError, listing, unknown, warn
from .._species import species_names
from ..models import (
    Community,
    HollingTanner,
    Model,
    PredatorPrey,
    check_rate,
    declared_species,
    parameters,
)
from ..solving import choose_solver
from ..tables import Roles, Usage
from ._defaults import model_class, renamed, template
from ._frames import arrange
from ._methods import by_regression, by_trajectory
from ._observations import Observations
from ._paths import Integrator, with_breaks
from ._plan import Plan
from ._result import Fit
from ._ridge import check_penalties
from ._unknowns import Unknowns, unknowns

# A community with more species than this is fitted by regression, unless the user says otherwise.
_MANY = 8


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
    metadata: Any = None,
    error: Literal["normal", "lognormal"] | None = None,
    fix: Any = None,
    bounds: Any = None,
    method: Literal["trajectory", "regression"] | None = None,
    penalties: Any = None,
    starts: int | None = None,
    resamples: int | None = None,
    seed: int = 0,
    solver: diffrax.AbstractSolver | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate a model's parameters and each series' start by least squares, with 95 % intervals.

    No starting values are needed. It computes in 64-bit floats whatever JAX is set to, and runs
    its own loops, so it does not go under `jit`.

    Args:
        model: A class, such as `lv.Competition`; or an instance, whose values are one more start.
        data: A DataFrame or a dict of columns; or an array with a row for each time and a column
            for each species. NaN is a missing count.
        time: A column's heading, or an array. By default, the column headed like a time.
        species: The columns of a wide table, or names for those of an array.
        name: The column of a long table that names the species; or several, each with a `value`.
        value: The column of its counts. Several columns are several series.
        series: One heading or several, or an array of labels. Series share the parameters.
        where: Which rows to use: a dict from a heading to one value or several.
        dose: A heading or an array. Each dose holds until the next time in its series.
        alone: Labels of series in which each species grew by itself. "Monoculture" is one.
        pool: Take counts that share a time and a series as repeats, whatever other columns say.
        metadata: A table that describes the samples, or a list of such. It is joined by the
            samples' names, which may be a column of `data` or its headings.
        error: `"normal"`, the default; or `"lognormal"`, which leaves out counts of 0.
        fix: A dict from a KEY, such as `"capacity.hare"` or `"initial.abundance"`, to its value;
            or a list of KEYs to hold as they are in `model`.
        bounds: A dict from a KEY to (low, high), with None for an open end; or to `"positive"`
            or `"negative"`.
        method: `"trajectory"` fits the solved model. `"regression"` is ridge regression on log
            differences, for a `Community`, and the default for one of more than 8 species.
        penalties: Those of the regression, on interactions, growth and susceptibility.
        starts: How many to try. By default 64, or 16 for a large problem.
        resamples: For the bootstrap. By default 1000, or 200 for a large problem; 0 skips it.
        seed: For the starts and the resamples.
        solver: A diffrax solver, such as `diffrax.Kvaerno5()` for a stiff model.
        progress: Whether to show it. By default, only in a terminal or a notebook.
    """
    refuse_tracing(
        "fit", "Write a loss over simulate.", model, data if eqx.is_array(data) else None
    )
    kind = model_class(model)
    roles = Roles(time, species, name, value, series, where, dose, alone, pool, metadata)
    observed, usage = arrange(data, roles, expected=_expected_species(model))
    regression = _is_regression(model, len(observed.species), method, penalties)
    if error not in (None, "normal", "lognormal"):
        raise unknown("error model", error, ("normal", "lognormal"))
    plan = Plan(
        error=error or ("lognormal" if regression else "normal"),
        penalties=None if penalties is None else check_penalties(penalties),
        starts=_repeats(starts, "starts", 1),
        resamples=_repeats(resamples, "resamples", 0),
        rng=np.random.default_rng(whole(seed, "seed")),
        integrator=Integrator(choose_solver(solver, noisy=False, fixed=False), None, None),
        progress=progress,
        usage=usage,
    )
    # Overflow in a lane that has gone astray is expected, and makes its misfit infinite.
    with jax.enable_x64(True), np.errstate(all="ignore"):
        blank = _matched(template(model, len(observed.species)), observed, usage)

        def prepare(data: Observations) -> tuple[Observations, Unknowns]:
            data = with_breaks(data, blank)
            return data, unknowns(renamed(blank, data.species), data, fix, bounds)

        if regression:
            found = by_regression(*prepare(observed), plan)
        else:
            hunters = issubclass(kind, PredatorPrey | HollingTanner) and isinstance(model, type)
            orders = [observed, observed.reversed()][: 1 + hunters]
            found = by_trajectory(orders, prepare, plan, hinted=not isinstance(model, type))
    _warn_of(found)
    return found


def _expected_species(model: Any) -> tuple[str, ...] | None:
    """The names that the model itself insists on."""
    if isinstance(model, type) and issubclass(model, PredatorPrey | HollingTanner):
        return ("prey", "predator")
    return declared_species(model) if isinstance(model, Model) else None


def _matched(model: Model, data: Observations, usage: Usage) -> Model:
    """Return `model`, if it suits the data."""
    count, title = len(data.species), type(model).__name__
    names = declared_species(model) or species_names(None, count)
    if len(names) != count:
        raise InputError(
            f"{title} has {len(names)} species, but the data have {count}: "
            f"{listing(data.species)}. Choose them with {usage.species_option}."
        )
    try:
        check_rate(model, count)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{title} does not take the data's {count} species, {listing(data.species)}: {error}"
        ) from error
    if data.dose is not None and "dose" not in parameters(model):
        raise InputError(f"{title} has no parameter named dose. The community model has one.")
    return model


def _is_regression(model: Any, count: int, method: Any, penalties: Any) -> bool:
    if method not in (None, "trajectory", "regression"):
        raise unknown("method", method, ("trajectory", "regression"))
    if model is not Community and (type(model) is not Community or model.supply is not None):
        if method == "regression" or penalties is not None:
            raise InputError(
                "Ridge regression and its penalties are for the community model only."
                " It must have no supply."
            )
        return False
    return method == "regression" if method else count > _MANY or penalties is not None


def _repeats(count: Any, name: str, least: int) -> int | None:
    if count is None:
        return None
    _limits.at_most(count := whole(count, name, least), _limits.FIT_REPEATS, name)
    return count


def _warn_of(found: Fit) -> None:
    if not found.converged:
        warn("The fit did not converge. Try more starts, or fix or bound some parameters.")
    if found.undetermined:
        warn(f"The data do not determine {listing(found.undetermined, 4)}.")
