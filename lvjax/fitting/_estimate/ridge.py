"""Ridge regression of growth rates on abundances, with penalties chosen by cross-validation."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real, Shaped

from ... import _limits
from ..._checks import as_floats, as_vector, check_bounds, describe_shape, refuse_tracing
from ..._errors import InputError
from ..._species import species_names
from ..._types import Matrix, SupportsArray, Vector
from ...models import Community
from .._options import check_penalties

# Penalties to try, as shares of the mean square sum of their predictors.
_GRID = 10.0 ** np.arange(-8, 2.1, 0.5)


class NormalEquations(NamedTuple):
    """The normal equations of each species' regression, before any penalty."""

    gram: Float[np.ndarray, "*batch species columns columns"]
    """XᵀX, over the rows in which the species has a rate."""
    moment: Float[np.ndarray, "*batch species columns"]
    """Xᵀy."""


class CoefficientBounds(NamedTuple):
    """The bounds of each coefficient. One that is fixed has both at its value."""

    low: Float[np.ndarray, "species columns"]
    high: Float[np.ndarray, "species columns"]


class RegressionTable(NamedTuple):
    """The data of a regression. Its predictors are each abundance, then 1, and then each dose."""

    predictors: Float[np.ndarray, "rows columns"]
    rates: Float[np.ndarray, "rows species"]
    """The growth rates per head; NaN where unknown."""
    group: Int[np.ndarray, " rows"]
    """Rows of one group are held out together."""

    def sums(self, weight: Real[np.ndarray, " rows"]) -> NormalEquations:
        """Return the normal equations, with this weight on each row."""
        used = np.flatnonzero(weight)
        rates, predictors = self.rates[used], self.predictors[used]
        weighted = predictors.T * weight[used]
        gram = np.array([(weighted * known) @ predictors for known in ~np.isnan(rates.T)])
        return NormalEquations(gram, (weighted @ np.nan_to_num(rates)).T)


def regression_table(
    abundance: Float[np.ndarray, "rows species"],
    rates: Float[np.ndarray, "rows species"],
    dose: np.ndarray,
    group: Int[np.ndarray, " rows"],
) -> RegressionTable:
    """Return the table of a regression. `dose` has a row for each sample, or one for all."""
    constant = np.ones(len(abundance))
    return RegressionTable(
        np.column_stack([abundance, constant, dose * constant[:, None]]), rates, group
    )


def folds_of(series: Shaped[np.ndarray, " rows"], species: int) -> Int[np.ndarray, " rows"]:
    """Return each row's fold: a group of whole series; or, in a single one, a fifth of its time."""
    labels, number = np.unique(series, return_inverse=True)
    if len(labels) == 1:
        return 5 * np.arange(len(series)) // len(series)
    return number % (10 if species <= 30 else 5)


def penalty_by_column(penalties: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the penalty on each coefficient of one species, in a table of this shape."""
    return np.repeat(penalties, (shape[0], 1, shape[1] - shape[0] - 1))


def coefficients(
    sums: NormalEquations, penalties: np.ndarray, limits: CoefficientBounds, *, bounded: bool = True
) -> Float[np.ndarray, "*batch species columns"]:
    """Solve the penalised normal equations. Unless `bounded`, only what is fixed is respected."""
    free = limits.low < limits.high
    fixed = np.where(free, 0, limits.low)
    identity = np.eye(free.shape[1])
    # A predictor that is always 0 gets the coefficient 0, even with no penalty.
    squares = np.einsum("...ii->...i", sums.gram)
    extra = penalty_by_column(penalties, free.shape) + 1e-13 * squares + (squares == 0)
    matrix = np.where(free[:, :, None] & free[:, None], sums.gram, 0) + extra[..., None] * identity
    moment = free * (sums.moment - np.einsum("...ij,...j->...i", sums.gram, fixed))
    solution = np.linalg.solve(matrix, moment[..., None])[..., 0] + fixed
    if not bounded:
        return solution
    # A species with a coefficient out of bounds is solved again, by bounded least squares.
    outside = ((solution < limits.low) | (solution > limits.high)).any(axis=-1)
    for i in np.flatnonzero(outside):
        from scipy.optimize import lsq_linear

        cholesky = np.linalg.cholesky(matrix[i][np.ix_(free[i], free[i])])
        target = np.linalg.solve(cholesky, moment[i, free[i]])
        ends = [end[i, free[i]] for end in limits]
        solution[i, free[i]] = np.clip(lsq_linear(cholesky.T, target, ends, method="bvls").x, *ends)
    return solution


def choose_penalties(
    table: RegressionTable, chosen: Bool[np.ndarray, " rows"], limits: CoefficientBounds
) -> np.ndarray:
    """Return the three penalties that best predict held-out rates, among the chosen rows.

    It is k-fold cross-validation, with a compass search over a logarithmic grid.
    """
    groups = np.unique(table.group[chosen])
    group = table.group if len(groups) > 1 else folds_of(np.zeros(len(chosen)), 0)
    parts = [table.sums(1.0 * (chosen & (group == each))) for each in np.unique(group[chosen])]
    tested = NormalEquations(*map(np.array, zip(*parts, strict=True)))
    trained = NormalEquations(*(part.sum(axis=0) - part for part in tested))
    squares = np.einsum("fsii->i", tested.gram) / table.rates.shape[1]
    units = np.array(
        [part.mean() for part in np.split(squares, table.rates.shape[1] + np.arange(2))]
    )

    @functools.cache
    def error(index: tuple[int, ...]) -> float:
        """Return the held-out sum of squares at this point of the grid, less a constant."""
        beta = coefficients(trained, units * _GRID[list(index)], limits, bounded=False)
        gram_beta = np.einsum("fsij,fsj->fsi", tested.gram, beta)
        return float((beta * (gram_beta - 2 * tested.moment)).sum())

    # All three together first; then each in turn, in ever shorter strides.
    best = min(((i, i, i) for i in range(0, len(_GRID), 2)), key=error)
    for stride in (4, 2, 1):
        while True:
            moves = [sign * stride * axis for axis in np.eye(3, dtype=int) for sign in (1, -1)]
            neighbours = [tuple(np.clip(best + move, 0, len(_GRID) - 1).tolist()) for move in moves]
            nearby = min([best, *neighbours], key=error)
            if nearby == best:
                break
            best = nearby
    return units * _GRID[list(best)]


def _checked_samples(
    abundance: Any, rates: Any, species: Sequence[str] | None
) -> tuple[
    Float[np.ndarray, "rows species"], Float[np.ndarray, "rows species"], Sequence[str] | None
]:
    """Return the abundances and rates of `ridge` as arrays, and the species' names if any."""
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
            f"abundance is {describe_shape(abundance)} and rates is {describe_shape(rates)}, but "
            "both need a row for each of two or more samples, and a column for each species."
        )
    check_bounds(np.where(np.isnan(rates), 0, rates), "rates")
    return abundance, rates, species


def ridge(
    abundance: Matrix | SupportsArray,
    rates: Matrix | SupportsArray,
    *,
    dose: Vector | SupportsArray | None = None,
    series: Sequence[object] | SupportsArray | None = None,
    species: Sequence[str] | None = None,
    penalties: Vector | None = None,
) -> Community:
    """Fit a `Community` to growth rates that you have worked out, by ridge regression.

    For counts alone, use `fit`. With abundances n and a dose u, it minimises

        Σ (rate − r − A n − ε u)² + λ₁ ‖A‖² + λ₂ ‖r‖² + λ₃ ‖ε‖²

    over the interactions A, the growth rates r and the susceptibilities ε, as Stein et al. (2013)
    do. It does not go under `jit`.

    Args:
        abundance: An array or a DataFrame of shape (samples, species), with two samples or more.
        rates: The growth rate per head in each, such as a log difference over its time step: of
            shape (samples, species). NaN is left out. The columns of two DataFrames are matched
            by name.
        dose: The dose u in each sample, of shape (samples,). By default 0.
        series: A label for each sample, of shape (samples,). Cross-validation holds out whole
            series. By default there is one, which is cut into five stretches.
        species: The species' names. By default a DataFrame's columns, or else numbers.
        penalties: λ₁, λ₂ and λ₃. By default, cross-validation chooses them.

    Returns:
        A `Community`, with `growth` and `susceptibility` of shape (species,), and `interactions`
        of shape (species, species).

    Examples:
        Logistic growth with r = 1 and K = 100 has the rate 1 − 0.01 n.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.ridge([[10], [50], [80]], [[0.9], [0.5], [0.2]], penalties=[0, 0, 0])
        >>> print(model.growth.round(3), model.interactions.round(3))
        [1.] [[-0.01]]
    """
    refuse_tracing("ridge", "Write a loss over simulate.", abundance, rates, dose, penalties)
    n, growth_rates, species = _checked_samples(abundance, rates, species)
    samples, count = growth_rates.shape
    _limits.check_limit(count, _limits.FIT_SPECIES, "species in a fit")
    doses = np.zeros(samples) if dose is None else check_bounds(as_vector(dose, "dose"), "dose")
    labels = np.zeros(samples) if series is None else np.asarray(series, str)
    for name, given in (("dose", doses), ("series", labels)):
        if given.shape != (samples,):
            raise InputError(f"{name} is {describe_shape(given)}, but there are {samples} samples.")
    names = species_names(species, count)
    table = regression_table(n, growth_rates, doses[:, None], folds_of(labels, count))
    limits = CoefficientBounds(*(np.full((count, count + 2), end) for end in (-np.inf, np.inf)))
    every = np.ones(samples, bool)
    chosen = (
        choose_penalties(table, every, limits) if penalties is None else check_penalties(penalties)
    )
    beta = coefficients(table.sums(1.0 * every), chosen, limits)
    return Community(beta[:, -2], beta[:, :-2], susceptibility=beta[:, -1], species=names)
