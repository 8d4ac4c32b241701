"""How counts scatter about a model's abundances: what all error models have in common.

Each turns its likelihood into a sum of squares, by deviance residuals: a residual is the signed
root of a count's deviance times the variance of the errors. So normal error gives the plain
difference, and Levenberg–Marquardt minimises every model.

To add an error model, subclass `ErrorModel` in `error_models`, list it in `ERROR_MODELS`, and add
its name to `ERRORS` in `_options`. The rest of a fit goes by the attributes of the class. A test
in `tests/fitting/test_lists.py` then names each help text that must mention it.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from ..._checks import array_namespace, is_traced
from ..._errors import InputError
from ..._types import Numbers
from .observations import Observations

# The floor on a fitted standard deviation of logarithms, which exact data would drive to 0.
LEAST_SPREAD = 1e-4


class Target(NamedTuple):
    """The counts as a fit compares them: each field by data set, series, row and species."""

    mean: Numbers
    """The mean of a cell's counts; under lognormal error, of the logarithms of those above 0."""
    repeats: Numbers
    """How many counts made that mean."""
    zeros: Numbers
    """How many others were below the detection limit."""
    limit: Numbers
    """The logarithm of the detection limit."""
    total: Numbers
    """The log total of the cell's sample, or NaN."""


class Residuals(NamedTuple):
    """The residuals of some cells."""

    value: np.ndarray
    """Its last axis has each species, and then the sample's total if totals were measured."""
    jacobian: np.ndarray | None
    """The derivatives of `value`, along one more axis."""
    expected: np.ndarray
    """The logarithm of the count that the model gives for each cell."""


@dataclasses.dataclass(frozen=True)
class ErrorModel(abc.ABC):
    """The base of error models.

    In every method, `expected` is the logarithm of the count that the model gives. For absolute
    counts that is the log abundance. For shares or reads, the sample's level is subtracted from it:
    see `sample_level`.

    The methods that are not abstract suit errors that are normal on some scale, with one free
    variance. For any other kind, as `NegativeBinomial` shows, override `information`,
    `level_response` and `best_variance` too.
    """

    name: ClassVar[str]
    logarithmic: ClassVar[bool] = True
    """Whether an error is judged by its ratio to the count, so that scores compare logarithms."""
    whole_counts: ClassVar[bool] = False
    """Whether it is for whole numbers. Reads then stay as they are, and do not become shares."""
    size_name: ClassVar[str | None] = "deviation"
    """What a `Fit` calls the size of the errors: `"deviation"`, the root of `variance`;
    `"dispersion"`, which is `variance` itself; or None, if there is no size to estimate."""

    relative: bool
    """Whether a count means something only beside the others of its sample."""
    has_totals: bool
    """Whether the total abundance of samples was measured too."""
    variance: float = 0.1
    """σ² of the counts or of their logarithms, or the dispersion of a negative binomial."""
    total_variance: float = 0.1
    """σ² of the logarithms of the totals."""

    @classmethod
    def for_counts(cls, data: Observations, detection_limit: object) -> Self:
        """Return this error model for some counts, or raise if it does not suit them."""
        if cls.whole_counts and (data.count % 1).any():
            fractional = data.count[data.count % 1 != 0]
            raise InputError(
                f"{cls.name.capitalize()} error is for whole numbers, such as reads, but one count "
                f"is {fractional[0]:g}. Choose lognormal or normal error."
            )
        if detection_limit is not None:
            raise InputError(f"A detection limit is for lognormal error, not {cls.name}.")
        return cls(data.relative, data.total is not None)

    @abc.abstractmethod
    def log_density(self, data: Observations, expected: Float[Numbers, " counts"]) -> Numbers:
        """Return the log probability of all the counts, at given levels of their samples."""

    @abc.abstractmethod
    def cell_residuals(self, expected: np.ndarray, target: Target) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's residual (model less data), and its derivative by `expected`."""

    @abc.abstractmethod
    def count_residuals(
        self, data: Observations, expected: Float[np.ndarray, " counts"]
    ) -> Float[np.ndarray, " counts"]:
        """Return each count less the model's, on the scale of its error; 0 if it is censored."""

    @abc.abstractmethod
    def sample_level(self, path: Numbers, target: Target) -> tuple[Numbers, Numbers]:
        """Return what to subtract from log abundances to get each sample's log counts.

        The second result is the derivative of that level by each log abundance.
        """

    @abc.abstractmethod
    def draw_counts(
        self,
        data: Observations,
        expected: Float[np.ndarray, " counts"],
        residuals: Float[np.ndarray, "resamples counts"],
        scale: Float[np.ndarray, "resamples _"],
        rng: np.random.Generator,
    ) -> Float[np.ndarray, "resamples counts"]:
        """Return sets of counts for the bootstrap, by adding the resampled `residuals`.

        A model for which those will not do draws fresh errors, of `scale` times their usual size.
        """

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def reversed(self) -> Self:
        """Return the error model for the species in the opposite order."""
        return self

    @property
    def log_limit(self) -> Numbers:
        """The logarithm of each species' detection limit, if there is one."""
        return 0.0

    def transform(self, count: np.ndarray) -> np.ndarray:
        """Return counts on the scale of their errors. One below the detection limit gives 0."""
        return count

    def censored(self, count: np.ndarray) -> np.ndarray:
        """Return which counts are below the detection limit."""
        return np.zeros(count.shape, bool)

    def depends_on_variance(self, data: Observations) -> bool:
        """Whether the best fit depends on the variances."""
        return self.has_totals or bool(self.censored(data.count).any())

    def information(self, data: Observations, expected: Numbers) -> Numbers:
        """Return each count's Fisher information about its sample's level."""
        return ~self.censored(data.count) / self.variance

    def level_response(self, share: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Return how a sample's level follows each log abundance, in a Gauss–Newton step."""
        return share

    def target(
        self,
        data: Observations,
        counts: Float[np.ndarray, "resamples counts"] | None = None,
        totals: Float[np.ndarray, "resamples counts"] | None = None,
    ) -> Target:
        """Return the `Target` of the data; or of several sets of `counts` in the same cells."""
        if counts is None:
            counts = data.count[None]
            totals = None if data.total is None else data.total[None]

        def cell_sums(sets: np.ndarray) -> np.ndarray:
            return np.array([data.cell_sums(each) for each in sets])

        zero = self.censored(counts)
        repeats = cell_sums(~zero)
        sums = cell_sums(self.transform(counts) * ~zero)
        total = np.full(sums.shape, np.nan)
        if totals is not None:
            total[:, *data.sample_index] = np.log(totals)[..., None]
        limit = np.broadcast_to(self.log_limit, sums.shape)
        return Target(sums / np.maximum(repeats, 1), repeats, cell_sums(zero), limit, total)

    def residuals(
        self, path: np.ndarray, path_jacobian: np.ndarray | None, target: Target
    ) -> Residuals:
        """Return the residuals of log abundances, and their Jacobian by the chain rule.

        `path_jacobian` has the derivatives of `path`, along one more axis.
        """
        level, share = self.sample_level(path, target) if self.relative else (0, None)
        expected = path - level
        value, slope = self.cell_residuals(expected, target)
        used = target.repeats + target.zeros > 0
        value, slope = np.where(used, value, 0), np.where(used, slope, 0)
        if path_jacobian is None:
            jacobian = None
        elif share is None:
            jacobian = slope[..., None] * path_jacobian
        else:
            share = self.level_response(share, slope)
            jacobian = slope[..., None] * (path_jacobian - share[..., None, :] @ path_jacobian)
        if not self.has_totals:
            return Residuals(value, jacobian, expected)
        # A total is one more residual, weighted so that it has the variance of the others.
        log_total, share = log_sum(path, used)
        total_residual = log_total - target.total[..., :1]
        weight = ~np.isnan(target.total[..., :1]) * np.sqrt(self.variance / self.total_variance)
        value = np.concatenate([value, np.where(weight > 0, weight * total_residual, 0)], axis=-1)
        if jacobian is not None and path_jacobian is not None:
            jacobian = np.concatenate(
                [jacobian, (weight * share)[..., None, :] @ path_jacobian], axis=-2
            )
        return Residuals(value, jacobian, expected)

    def expected(
        self, data: Observations, path: Float[np.ndarray, "series rows species"]
    ) -> Float[np.ndarray, " counts"]:
        """Return the logarithm of what the model gives for each count."""
        return self.residuals(path[None], None, self.target(data)).expected[0][data.cell_index]

    def path_residuals(
        self, data: Observations, path: Float[np.ndarray, "series rows species"]
    ) -> Float[np.ndarray, " counts"]:
        """Return `count_residuals`, from the log abundances."""
        return self.count_residuals(data, self.expected(data, path))

    def marginal_log_density(
        self, data: Observations, expected: Float[Numbers, " counts"]
    ) -> Numbers:
        """Return the log likelihood of the counts.

        A sample's depth says nothing of the model. So if the counts are relative, Laplace's method
        integrates it out.
        """
        log_density = self.log_density(data, expected)
        if not self.relative:
            return log_density
        information = self.information(data, expected)
        if is_traced(information):
            by_sample = jax.ops.segment_sum(information, data.sample, int(data.sample.max()) + 1)
        else:
            by_sample = np.bincount(data.sample, information)
        return log_density - array_namespace(by_sample).log(by_sample / (2 * np.pi)).sum() / 2

    def log_likelihood(
        self, data: Observations, path: Float[Numbers, "series rows species"]
    ) -> Numbers:
        """Return the log likelihood of the counts and any totals, from the log abundances."""
        target = self.target(data)
        level = self.sample_level(path[None], target)[0][0] if self.relative else 0
        result = self.marginal_log_density(data, (path - level)[data.cell_index])
        if self.has_totals:
            modelled = log_sum(path, data.repeats > 0)[0][..., 0]
            measured_total = target.total[0, ..., 0]
            residuals = (
                modelled[~np.isnan(measured_total)] - measured_total[~np.isnan(measured_total)]
            )
            result += normal_log_density(residuals, self.total_variance).sum()
        return result

    def best_variance(
        self, data: Observations, expected: np.ndarray, parameters: float, freedom: float
    ) -> float:
        """Estimate the variance, with `parameters` fitted and `freedom` degrees of freedom left."""
        return max((self.count_residuals(data, expected) ** 2).sum() / freedom, 1e-300)

    def with_variances(
        self, data: Observations, path: Float[np.ndarray, "series rows species"], parameters: float
    ) -> Self:
        """Return a copy whose variances are estimated, allowing for so many fitted `parameters`."""
        target = self.target(data)
        fit = self.residuals(path[None], None, target)
        # Relative counts spend one degree of freedom on the level of each sample.
        levels = target.repeats[0].any(axis=2).sum() if self.relative else 0
        counts = (~self.censored(data.count)).sum() - levels
        parameters = min(parameters, 0.9 * counts)
        expected = fit.expected[0][data.cell_index]
        freedom = max(counts - parameters, 0.1)
        updated = self.replace(
            variance=float(self.best_variance(data, expected, parameters, freedom))
        )
        if not self.has_totals:
            return updated
        of_totals = fit.value[0, ..., -1][~np.isnan(target.total[0, ..., 0])]
        # The totals take their share of the fitted numbers.
        freedom = len(of_totals) * max(
            1 - parameters / (len(data.count) - levels + len(of_totals)), 0.1
        )
        scatter = (of_totals**2).sum() / max(freedom, 1) * self.total_variance / self.variance
        return updated.replace(total_variance=max(float(scatter), LEAST_SPREAD**2))


def normal_log_density(residual: Numbers, variance: Numbers) -> Numbers:
    """Return the log density of a normal distribution with mean 0."""
    return -(residual**2 / variance + array_namespace(variance).log(2 * np.pi * variance)) / 2


def log_sum(path: Numbers, chosen: np.ndarray) -> tuple[Numbers, Numbers]:
    """Return the log of the sum of the chosen abundances (log-sum-exp), and the share of each."""
    xp = array_namespace(path)
    logs = xp.where(chosen, path, -1e3)
    top = logs.max(axis=-1, keepdims=True)
    total = xp.exp(logs - top).sum(axis=-1, keepdims=True)
    return top + xp.log(total), xp.exp(logs - top) / total
