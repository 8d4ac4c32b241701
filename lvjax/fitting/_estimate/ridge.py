"""Ridge regression of growth rates on abundances, with penalties chosen by cross-validation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _limits
from ..._checks import as_floats, as_vector, check_bounds, describe_shape, refuse_tracing
from ..._errors import InputError
from ..._species import species_names
from ...models import Community
from .._options import check_penalties

# Penalties to try, as shares of the mean square sum of their predictors.
_GRID = 10.0 ** np.arange(-8, 2.1, 0.5)


class Sums(NamedTuple):
    """Of products, for each species."""

    gram: np.ndarray
    moment: np.ndarray


class Limits(NamedTuple):
    """Of each coefficient. One that is fixed has both at its value."""

    low: np.ndarray
    high: np.ndarray


class Rows(NamedTuple):
    """A regression. Each species has a coefficient for each abundance, for 1, and for each dose."""

    predictors: np.ndarray
    rates: np.ndarray
    """NaN where unknown."""
    group: np.ndarray
    """Rows of one group are held out together."""

    def sums(self, weight: np.ndarray) -> Sums:
        used = np.flatnonzero(weight)
        rates, predictors = self.rates[used], self.predictors[used]
        weighted = predictors.T * weight[used]
        gram = np.array([(weighted * known) @ predictors for known in ~np.isnan(rates.T)])
        return Sums(gram, (weighted @ np.nan_to_num(rates)).T)


def rows_of(abundance: np.ndarray, rates: np.ndarray, dose: Any, group: np.ndarray) -> Rows:
    constant = np.ones(len(abundance))
    return Rows(np.column_stack([abundance, constant, dose * constant[:, None]]), rates, group)


def folds_of(series: np.ndarray, species: int) -> np.ndarray:
    """Groups of whole series; or, of a single series, five stretches of time."""
    labels, number = np.unique(series, return_inverse=True)
    if len(labels) == 1:
        return 5 * np.arange(len(series)) // len(series)
    return number % (10 if species <= 30 else 5)


def spread_over(penalties: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The penalty on each coefficient of one species, in a table of this shape."""
    return np.repeat(penalties, (shape[0], 1, shape[1] - shape[0] - 1))


def coefficients(
    sums: Sums, penalties: np.ndarray, limits: Limits, *, bounded: bool = True
) -> np.ndarray:
    """By species and predictor. Unless `bounded`, only the fixed coefficients are respected."""
    free = limits.low < limits.high
    held, diagonal = np.where(free, 0, limits.low), np.eye(free.shape[1])
    # A predictor that is always 0 gets the coefficient 0, even with no penalty.
    squares = np.einsum("...ii->...i", sums.gram)
    extra = spread_over(penalties, free.shape) + 1e-13 * squares + (squares == 0)
    matrix = np.where(free[:, :, None] & free[:, None], sums.gram, 0) + extra[..., None] * diagonal
    moment = free * (sums.moment - np.einsum("...ij,...j->...i", sums.gram, held))
    found = np.linalg.solve(matrix, moment[..., None])[..., 0] + held
    outside = ((found < limits.low) | (found > limits.high)).any(axis=-1)
    for i in np.flatnonzero(outside) if bounded else ():
        from scipy.optimize import lsq_linear

        root = np.linalg.cholesky(matrix[i][np.ix_(free[i], free[i])])
        target, ends = np.linalg.solve(root, moment[i, free[i]]), [e[i, free[i]] for e in limits]
        found[i, free[i]] = np.clip(lsq_linear(root.T, target, ends, method="bvls").x, *ends)
    return found


def cross_validated(rows: Rows, chosen: np.ndarray, limits: Limits) -> np.ndarray:
    """The three penalties that best predict the rates of held-out groups, among the chosen rows."""
    groups = np.unique(rows.group[chosen])
    group = rows.group if len(groups) > 1 else folds_of(np.zeros(len(chosen)), 0)
    parts = [rows.sums(1.0 * (chosen & (group == each))) for each in np.unique(group[chosen])]
    tested = Sums(*map(np.array, zip(*parts, strict=True)))
    trained = Sums(*(part.sum(axis=0) - part for part in tested))
    squares = np.einsum("fsii->i", tested.gram) / rows.rates.shape[1]
    units = np.array(
        [part.mean() for part in np.split(squares, rows.rates.shape[1] + np.arange(2))]
    )
    errors: dict[tuple[int, ...], float] = {}

    def error(place: tuple[int, ...]) -> float:
        """The sum of squared errors, less a constant."""
        if place not in errors:
            found = coefficients(trained, units * _GRID[list(place)], limits, bounded=False)
            spread = np.einsum("fsij,fsj->fsi", tested.gram, found)
            errors[place] = float((found * (spread - 2 * tested.moment)).sum())
        return errors[place]

    # All three together first; then each in turn, in ever shorter strides.
    best = min(((i, i, i) for i in range(0, len(_GRID), 2)), key=error)
    for stride in (4, 2, 1):
        while True:
            moves = [sign * stride * axis for axis in np.eye(3, dtype=int) for sign in (1, -1)]
            places = [tuple(np.clip(best + move, 0, len(_GRID) - 1).tolist()) for move in moves]
            if (nearby := min([best, *places], key=error)) == best:
                break
            best = nearby
    return units * _GRID[list(best)]


def ridge(
    abundance: Any,
    rates: Any,
    *,
    dose: Any = None,
    series: Any = None,
    species: Sequence[str] | None = None,
    penalties: Any = None,
) -> Community:
    """The community whose growth rates best match given ones. For counts alone, use `fit`.

    It minimises Σ (rate − r − A n − ε u)² + λ₁ ‖A‖² + λ₂ ‖r‖² + λ₃ ‖ε‖², as Stein et al. (2013) do.

    Args:
        abundance: A row for each sample and a column for each species: an array or a DataFrame.
        rates: The growth rate per head in each, such as a log difference over its time step.
            NaN is left out. The columns of two DataFrames are matched by name.
        dose: One for each sample.
        series: A label for each sample. Cross-validation holds out whole series.
        species: Their names. By default, a DataFrame's columns.
        penalties: λ₁, λ₂ and λ₃. By default, cross-validation chooses them.
    """
    refuse_tracing("ridge", "Write a loss over simulate.", abundance, rates, dose, penalties)
    if hasattr(abundance, "columns"):
        species = [str(name) for name in abundance.columns] if species is None else species
        if hasattr(rates, "columns"):
            if set(rates.columns) != set(abundance.columns):
                raise InputError("abundance and rates must have the same columns.")
            rates = rates[abundance.columns]
    abundance = check_bounds(as_floats(abundance, "abundance"), "abundance", least=0)
    rates = as_floats(rates, "rates")
    if abundance.ndim != 2 or rates.shape != abundance.shape or len(rates) < 2:
        raise InputError(
            f"abundance is {describe_shape(abundance)} and rates is {describe_shape(rates)}, but both need a "
            "row for each of two or more samples, and a column for each species."
        )
    check_bounds(np.where(np.isnan(rates), 0, rates), "rates")
    samples, count = rates.shape
    _limits.check_limit(count, _limits.FIT_SPECIES, "species in a fit")
    dose = np.zeros(samples) if dose is None else check_bounds(as_vector(dose, "dose"), "dose")
    series = np.zeros(samples) if series is None else np.asarray(series, str)
    for name, given in (("dose", dose), ("series", series)):
        if given.shape != (samples,):
            raise InputError(f"{name} is {describe_shape(given)}, but there are {samples} samples.")
    names = species_names(species, count)
    rows = rows_of(abundance, rates, dose[:, None], folds_of(series, count))
    limits = Limits(*(np.full((count, count + 2), end) for end in (-np.inf, np.inf)))
    every = np.ones(samples, bool)
    chosen = (
        cross_validated(rows, every, limits) if penalties is None else check_penalties(penalties)
    )
    found = coefficients(rows.sums(1.0 * every), chosen, limits)
    return Community(found[:, -2], found[:, :-2], susceptibility=found[:, -1], species=names)
