"""Normal, lognormal and negative-binomial error. A fit and its likelihood use the same formulas."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Float
from scipy import optimize

from ..._checks import array_namespace, as_floats, check_bounds, is_traced, per_species
from ..._types import Numbers
from ...solving import newton_in_python
from .._options import LOGNORMAL, NEGATIVE_BINOMIAL, NORMAL
from .errors import LEAST_SPREAD, ErrorModel, Target, log_sum, normal_log_density
from .logs import from_logs
from .observations import Observations

# Unless a detection limit is given, a 0 may be a slip (a false zero), with this probability.
_SLIP = 1e-3
# A 0 that is this many standard deviations above the limit was a slip, and stays one in a resample.
_FAR_ABOVE = 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class Normal(ErrorModel):
    """Errors of one variance, added to the counts: ordinary least squares."""

    name = NORMAL
    logarithmic = False

    units: Float[np.ndarray, " species"] | None = None
    """`Observations.units`. A signed variable is measured only with normal error."""

    @classmethod
    def for_counts(cls, data: Observations, detection_limit: object) -> Self:
        return super().for_counts(data, detection_limit).replace(units=data.units)

    def log_density(self, data: Observations, expected: Numbers) -> Numbers:
        return normal_log_density(self.count_residuals(data, expected), self.variance).sum()

    def cell_residuals(self, expected: np.ndarray, target: Target) -> tuple[np.ndarray, np.ndarray]:
        weight = np.sqrt(target.repeats)
        value = from_logs(expected, self.units)
        # The derivative of exp(y), or of unit × sinh(y) for a signed variable.
        slope = value if self.units is None else np.hypot(value, self.units)
        return weight * (value - target.mean), weight * slope

    def count_residuals(self, data: Observations, expected: Numbers) -> Numbers:
        return data.count - data.counts_from_logs(expected)

    def sample_level(self, path: Numbers, target: Target) -> tuple[Numbers, Numbers]:
        return log_sum(path, target.repeats > 0)

    def draw_counts(
        self,
        data: Observations,
        expected: np.ndarray,
        residuals: np.ndarray,
        scale: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        return data.counts_from_logs(expected) + residuals


@dataclasses.dataclass(frozen=True, kw_only=True)
class Lognormal(ErrorModel):
    """Normal errors in the logarithms. A 0 is censored: some amount below the detection limit."""

    name = LOGNORMAL

    limit: Float[np.ndarray, " species"]
    """The detection limit."""
    slip: float
    """The probability that a count is 0 whatever the abundance."""

    @classmethod
    def for_counts(cls, data: Observations, detection_limit: object) -> Self:
        relative, has_totals = data.relative, data.total is not None
        if detection_limit is not None:
            name = "detection_limit"
            limit = check_bounds(as_floats(detection_limit, name), name, above=0)
            limit = per_species(limit, name, len(data.species))
            return cls(relative, has_totals, limit=limit, slip=_SLIP**4)
        # By default, the limit is each species' least reading.
        limit = np.full(len(data.species), np.inf)
        positive = data.count > 0
        np.minimum.at(limit, data.species_index[positive], data.count[positive])
        # A species that is never 0 has shown no limit.
        limit[~np.isin(range(len(limit)), data.species_index[~positive])] = 1e-300
        return cls(relative, has_totals, limit=limit, slip=_SLIP)

    def reversed(self) -> Self:
        return self.replace(limit=self.limit[::-1])

    @property
    def log_limit(self) -> np.ndarray:
        return np.log(self.limit)

    def transform(self, count: np.ndarray) -> np.ndarray:
        return np.log(np.where(count > 0, count, 1))

    def censored(self, count: np.ndarray) -> np.ndarray:
        return count <= 0

    def _log_chance_of_zero(self, expected: Numbers, log_limit: np.ndarray) -> Numbers:
        """Return the log probability of a 0: a slip, or else a count below the limit."""
        xp = array_namespace(expected, self.variance)
        below = _special_functions(expected, self.variance).log_ndtr(
            (log_limit - expected) / xp.sqrt(self.variance)
        )
        return xp.logaddexp(np.log(self.slip), np.log1p(-self.slip) + below)

    def _log_density_of_zeros(self, data: Observations, expected: Numbers) -> Numbers:
        """Return the log probability of all the counts that are 0."""
        zero = self.censored(data.count)
        return self._log_chance_of_zero(
            expected[zero], self.log_limit[data.species_index[zero]]
        ).sum()

    def log_density(self, data: Observations, expected: Numbers) -> Numbers:
        logs, seen = self.transform(data.count), ~self.censored(data.count)
        densities = normal_log_density(logs - expected, self.variance) - logs
        return densities[seen].sum() + self._log_density_of_zeros(data, expected)

    def cell_residuals(self, expected: np.ndarray, target: Target) -> tuple[np.ndarray, np.ndarray]:
        weight = np.sqrt(target.repeats)
        difference = expected - target.mean
        if not target.zeros.any():
            return weight * difference, weight + 0 * difference
        log_chance = self._log_chance_of_zero(expected, target.limit)
        # How fast the log probability of a 0 falls as the log abundance rises.
        fall = (1 - self.slip) * np.exp(
            normal_log_density(target.limit - expected, self.variance) - log_chance
        )
        square = target.repeats * difference**2 - 2 * self.variance * target.zeros * log_chance
        half_slope = target.repeats * difference + self.variance * target.zeros * fall
        return _signed_root(square, half_slope, weight)

    def count_residuals(self, data: Observations, expected: np.ndarray) -> np.ndarray:
        return np.where(self.censored(data.count), 0, self.transform(data.count) - expected)

    def sample_level(self, path: Numbers, target: Target) -> tuple[Numbers, Numbers]:
        counted = target.repeats > 0
        share = counted / np.maximum(counted.sum(axis=-1, keepdims=True), 1)
        return (share * (path - target.mean)).sum(axis=-1, keepdims=True), share

    def best_variance(
        self, data: Observations, expected: np.ndarray, parameters: float, freedom: float
    ) -> float:
        """With zeros there is no closed form, so the likelihood is maximised numerically."""
        uncensored = super().best_variance(data, expected, parameters, freedom)
        if not self.censored(data.count).any():
            return uncensored

        def cost(variance: float) -> float:
            zeros = self.replace(variance=variance)._log_density_of_zeros(data, expected)
            return freedom * (uncensored / variance + np.log(variance)) - 2 * zeros

        return _minimise_variance(cost, uncensored / 10 + LEAST_SPREAD**2, uncensored * 1e4 + 1)

    def draw_counts(
        self,
        data: Observations,
        expected: np.ndarray,
        residuals: np.ndarray,
        scale: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        zero = self.censored(data.count)
        if not zero.any():
            return np.exp(expected + residuals)
        # A zero has no residual to resample, so the bootstrap is parametric.
        deviation = np.sqrt(self.variance)
        limit = self.log_limit[data.species_index]
        logs = expected + scale * deviation * rng.normal(size=residuals.shape)
        unseen = (logs < limit) | zero & (expected > limit + _FAR_ABOVE * deviation)
        return np.where(unseen, 0, np.exp(logs))


class NegativeBinomial(ErrorModel):
    """The error of sequencing reads. A count with mean μ has the variance μ + `variance` μ²."""

    name = NEGATIVE_BINOMIAL
    whole_counts = True
    size_name = "dispersion"

    def depends_on_variance(self, data: Observations) -> bool:
        return True

    def _kernel(self, count: np.ndarray, expected: Numbers) -> Numbers:
        """Return the part of the log density that depends on the mean."""
        xp = array_namespace(expected, self.variance)
        log_odds = expected + xp.log(self.variance)
        return -count * xp.logaddexp(0, -log_odds) - xp.logaddexp(0, log_odds) / self.variance

    def log_density(self, data: Observations, expected: Numbers) -> Numbers:
        size = 1 / self.variance
        count = data.count
        gammaln = _special_functions(self.variance).gammaln
        log_binomial = gammaln(count + size) - gammaln(size) - gammaln(count + 1)
        return (log_binomial + self._kernel(count, expected)).sum()

    def information(self, data: Observations, expected: Numbers) -> Numbers:
        xp = array_namespace(expected)
        return 1 / (xp.exp(-xp.maximum(expected, -60)) + self.variance)

    def cell_residuals(self, expected: np.ndarray, target: Target) -> tuple[np.ndarray, np.ndarray]:
        count = target.mean
        size = 1 / self.variance
        expected = np.clip(expected, -600, 600)  # so that exp does not overflow
        deviance = self._kernel(count, np.log(count + 1e-300)) - self._kernel(count, expected)
        mean = np.exp(expected)
        return _signed_root(
            2 * self.variance * target.repeats * deviance,
            target.repeats * (mean - count) / (size + mean),
            np.sqrt(target.repeats * mean / (size + mean)),
        )

    def count_residuals(self, data: Observations, expected: np.ndarray) -> np.ndarray:
        """Return the root of the deviance: for many reads, the difference of logarithms."""
        single = np.ones(len(expected))
        return -self.cell_residuals(
            expected, Target(data.count, single, 0 * single, single, single)
        )[0]

    def sample_level(self, path: Numbers, target: Target) -> tuple[Numbers, Numbers]:
        """Find each sample's size factor of greatest likelihood, by Newton's method.

        There, the weighted sums of the modelled and of the observed reads are equal.
        """
        xp, counted = array_namespace(path, self.variance), target.repeats > 0
        reads = target.mean * counted

        def step(level: Numbers, _: int) -> tuple[Numbers, Numbers, Numbers]:
            mean = xp.exp(xp.minimum(path - level, 200)) * counted
            weight = 1 / (1 + self.variance * mean)
            modelled, observed = (
                (each * weight).sum(axis=-1, keepdims=True) for each in (mean, reads)
            )
            modelled, observed = modelled + 1e-100, observed + 1e-100
            by_species = (mean / modelled + reads * self.variance * mean / observed) * weight**2
            slope = by_species.sum(axis=-1, keepdims=True) + 1e-100
            change = xp.clip(xp.log(modelled / observed) / slope, -8, 8)
            # A path that could not be solved must not stop the others.
            return level + change, xp.nan_to_num(abs(change)).max(initial=0), by_species / slope

        depth = np.log(np.maximum(reads.sum(axis=-1, keepdims=True), 1))
        root = newton_in_python(step, log_sum(path, counted)[0] - depth, tolerance=1e-10, steps=8)
        return root.x, root.aux

    def level_response(self, share: np.ndarray, slope: np.ndarray) -> np.ndarray:
        return slope**2 / ((slope**2).sum(axis=-1, keepdims=True) + 1e-100)

    def best_variance(
        self, data: Observations, expected: np.ndarray, parameters: float, freedom: float
    ) -> float:
        """Maximise the likelihood, with Cox and Reid's adjustment for what was fitted."""
        expected = np.maximum(expected, np.log(1e-12))

        def cost(dispersion: float) -> float:
            errors = self.replace(variance=dispersion)
            adjustment = parameters * np.log(errors.information(data, expected).sum()) / 2
            return adjustment - errors.marginal_log_density(data, expected)

        return _minimise_variance(cost, max(0.01 / data.count.max(), LEAST_SPREAD**2), 100)

    def draw_counts(
        self,
        data: Observations,
        expected: np.ndarray,
        residuals: np.ndarray,
        scale: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        # A negative binomial is a Poisson distribution whose mean has a gamma distribution.
        dispersion = self.variance * scale**2
        mean = rng.gamma(1 / dispersion, dispersion * np.exp(expected))
        return 1.0 * rng.poisson(np.minimum(mean, 1e18))


ERROR_MODELS: dict[str, type[ErrorModel]] = {
    each.name: each for each in (Normal, Lognormal, NegativeBinomial)
}
"""Every error model, by the name that `fit` takes."""


def _special_functions(*values: object) -> Any:
    """Return SciPy's special functions, or those of JAX if any value is traced."""
    return jax.scipy.special if is_traced(values) else scipy.special


def _signed_root(
    square: np.ndarray, half_slope: np.ndarray, slope_at_zero: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a residual and its derivative, from its square and half the derivative of that."""
    value = np.sqrt(np.maximum(square, 0))
    slope = np.where(
        value > 1e-6 * slope_at_zero, np.abs(half_slope) / (value + 1e-300), slope_at_zero
    )
    return np.sign(half_slope + 1e-300) * value, slope


def _minimise_variance(cost: Callable[[float], float], low: float, high: float) -> float:
    """Return the variance between `low` and `high` that minimises `cost`, on a log scale."""
    result: Any = optimize.minimize_scalar(
        lambda x: cost(np.exp(x)), bounds=np.log([low, high]), options={"xatol": 1e-3}
    )
    return float(np.exp(result.x))
