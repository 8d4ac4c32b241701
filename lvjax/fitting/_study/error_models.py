"""Normal, lognormal and negative-binomial error. A fit and its likelihood use the same formulas."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax.scipy.special
import numpy as np
import scipy.special
from scipy import optimize

from ..._checks import array_namespace, as_floats, check_bounds, is_traced, per_species
from ..._errors import InputError
from ..._types import Numbers
from ...solving import newton_in_python
from .._options import LOGNORMAL, NEGATIVE_BINOMIAL, NORMAL
from .errors import LEAST_SPREAD, Errors, Target, log_sum, normal_density
from .logs import from_logs
from .observations import Observations

# Unless a detection limit is given, a 0 may be a slip, with this probability.
_SLIP = 1e-3
# A 0 that is this many standard deviations above the limit was a slip, and stays one in a resample.
_FAR_ABOVE = 4


def errors_of(name: str, data: Observations, detection_limit: Any) -> Errors:
    """The error model of this name, for these counts."""
    kind = data.relative, data.total is not None
    if name == NEGATIVE_BINOMIAL and (data.count % 1).any():
        raise InputError(
            f"Negative-binomial error is for whole numbers, such as reads, but one count is "
            f"{data.count[data.count % 1 != 0][0]:g}. Choose lognormal or normal error."
        )
    if name != LOGNORMAL:
        if detection_limit is not None:
            raise InputError(f"A detection limit is for lognormal error, not {name}.")
        return Normal(*kind, units=data.units) if name == NORMAL else NegativeBinomial(*kind)
    if detection_limit is not None:
        limit = check_bounds(
            as_floats(detection_limit, "detection_limit"), "detection_limit", above=0
        )
        limit = per_species(limit, "detection_limit", len(data.species))
        return Lognormal(*kind, limit=limit, slip=_SLIP**4)
    limit, positive = np.full(len(data.species), np.inf), data.count > 0
    np.minimum.at(limit, data.place[2][positive], data.count[positive])
    # A species that is never 0 has shown no limit.
    limit[~np.isin(range(len(limit)), data.place[2][~positive])] = 1e-300
    return Lognormal(*kind, limit=limit, slip=_SLIP)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Normal(Errors):
    name, logarithmic = NORMAL, False

    units: np.ndarray | None
    """Those of the `Observations`. A signed variable is measured only with normal error."""

    def log_density(self, data: Observations, expected: Numbers) -> Numbers:
        return normal_density(self.missed(data, expected), self.variance).sum()

    def of_cells(self, expected: np.ndarray, target: Target) -> tuple[np.ndarray, np.ndarray]:
        root, value = np.sqrt(target.repeats), from_logs(expected, self.units)
        slope = value if self.units is None else np.hypot(value, self.units)
        return root * (value - target.mean), root * slope

    def missed(self, data: Observations, expected: Numbers) -> Numbers:
        return data.count - data.of_counts(expected)

    def level(self, path: Numbers, target: Target) -> tuple[Numbers, Numbers]:
        return log_sum(path, target.repeats > 0)

    def drawn(
        self,
        data: Observations,
        expected: np.ndarray,
        misses: np.ndarray,
        scale: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        return data.of_counts(expected) + misses


@dataclasses.dataclass(frozen=True, kw_only=True)
class Lognormal(Errors):
    """A 0 is some amount below the detection limit."""

    name = LOGNORMAL

    limit: np.ndarray
    """By species."""
    slip: float

    def reversed(self) -> Self:
        return self.but(limit=self.limit[::-1])

    @property
    def log_limit(self) -> np.ndarray:
        return np.log(self.limit)

    def measured(self, count: np.ndarray) -> np.ndarray:
        return np.log(np.where(count > 0, count, 1))

    def censored(self, count: np.ndarray) -> np.ndarray:
        return count <= 0

    def _unseen(self, expected: Numbers, limit: np.ndarray) -> Numbers:
        """The log probability of a 0."""
        xp = array_namespace(expected, self.variance)
        below = _special(expected, self.variance).log_ndtr(
            (limit - expected) / xp.sqrt(self.variance)
        )
        return xp.logaddexp(np.log(self.slip), np.log1p(-self.slip) + below)

    def _of_zeros(self, data: Observations, expected: Numbers) -> Numbers:
        zero = self.censored(data.count)
        return self._unseen(expected[zero], self.log_limit[data.place[2][zero]]).sum()

    def log_density(self, data: Observations, expected: Numbers) -> Numbers:
        logs, seen = self.measured(data.count), ~self.censored(data.count)
        densities = normal_density(logs - expected, self.variance) - logs
        return densities[seen].sum() + self._of_zeros(data, expected)

    def of_cells(self, expected: np.ndarray, target: Target) -> tuple[np.ndarray, np.ndarray]:
        root, miss = np.sqrt(target.repeats), expected - target.mean
        if not target.zeros.any():
            return root * miss, root + 0 * miss
        chance = self._unseen(expected, target.limit)
        # How fast that falls as the log abundance rises.
        fall = (1 - self.slip) * np.exp(
            normal_density(target.limit - expected, self.variance) - chance
        )
        square = target.repeats * miss**2 - 2 * self.variance * target.zeros * chance
        return _signed_root(
            square, target.repeats * miss + self.variance * target.zeros * fall, root
        )

    def missed(self, data: Observations, expected: np.ndarray) -> np.ndarray:
        return np.where(self.censored(data.count), 0, self.measured(data.count) - expected)

    def level(self, path: Numbers, target: Target) -> tuple[Numbers, Numbers]:
        counted = target.repeats > 0
        share = counted / np.maximum(counted.sum(axis=-1, keepdims=True), 1)
        return (share * (path - target.mean)).sum(axis=-1, keepdims=True), share

    def best_variance(
        self, data: Observations, expected: np.ndarray, parameters: float, freedom: float
    ) -> float:
        plain = super().best_variance(data, expected, parameters, freedom)
        if not self.censored(data.count).any():
            return plain

        def cost(variance: float) -> float:
            zeros = self.but(variance=variance)._of_zeros(data, expected)
            return freedom * (plain / variance + np.log(variance)) - 2 * zeros

        return _least(cost, plain / 10 + LEAST_SPREAD**2, plain * 1e4 + 1)

    def drawn(
        self,
        data: Observations,
        expected: np.ndarray,
        misses: np.ndarray,
        scale: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        if not (zero := self.censored(data.count)).any():
            return np.exp(expected + misses)
        deviation, limit = np.sqrt(self.variance), self.log_limit[data.place[2]]
        logs = expected + scale * deviation * rng.normal(size=misses.shape)
        unseen = (logs < limit) | zero & (expected > limit + _FAR_ABOVE * deviation)
        return np.where(unseen, 0, np.exp(logs))


class NegativeBinomial(Errors):
    """For reads. A count with mean μ has the variance μ + `variance` μ²."""

    name = NEGATIVE_BINOMIAL

    def adapts(self, data: Observations) -> bool:
        return True

    def _kernel(self, count: np.ndarray, expected: Numbers) -> Numbers:
        """The part of the log density that depends on the mean."""
        xp = array_namespace(expected, self.variance)
        odds = expected + xp.log(self.variance)
        return -count * xp.logaddexp(0, -odds) - xp.logaddexp(0, odds) / self.variance

    def log_density(self, data: Observations, expected: Numbers) -> Numbers:
        size, count, gammaln = 1 / self.variance, data.count, _special(self.variance).gammaln
        ways = gammaln(count + size) - gammaln(size) - gammaln(count + 1)
        return (ways + self._kernel(count, expected)).sum()

    def information(self, data: Observations, expected: Numbers) -> Numbers:
        xp = array_namespace(expected)
        return 1 / (xp.exp(-xp.maximum(expected, -60)) + self.variance)

    def of_cells(self, expected: np.ndarray, target: Target) -> tuple[np.ndarray, np.ndarray]:
        count, size, expected = target.mean, 1 / self.variance, np.clip(expected, -600, 600)
        deviance = self._kernel(count, np.log(count + 1e-300)) - self._kernel(count, expected)
        mean = np.exp(expected)
        return _signed_root(
            2 * self.variance * target.repeats * deviance,
            target.repeats * (mean - count) / (size + mean),
            np.sqrt(target.repeats * mean / (size + mean)),
        )

    def missed(self, data: Observations, expected: np.ndarray) -> np.ndarray:
        """The root of the deviance, which for many reads is the difference of logarithms."""
        single = np.ones(len(expected))
        return -self.of_cells(expected, Target(data.count, single, 0 * single, single, single))[0]

    def level(self, path: Numbers, target: Target) -> tuple[Numbers, Numbers]:
        """Each sample's size factor is that of greatest likelihood."""
        xp, counted = array_namespace(path, self.variance), target.repeats > 0
        reads = target.mean * counted

        def step(level: Numbers, _: int) -> tuple[Numbers, Numbers, Numbers]:
            mean = xp.exp(xp.minimum(path - level, 200)) * counted
            damped = 1 / (1 + self.variance * mean)
            rise, fall = ((each * damped).sum(axis=-1, keepdims=True) for each in (mean, reads))
            rise, fall = rise + 1e-100, fall + 1e-100
            slopes = (mean / rise + reads * self.variance * mean / fall) * damped**2
            slope = slopes.sum(axis=-1, keepdims=True) + 1e-100
            change = xp.clip(xp.log(rise / fall) / slope, -8, 8)
            # A path that could not be solved must not stop the others.
            return level + change, xp.nan_to_num(abs(change)).max(initial=0), slopes / slope

        depth = np.log(np.maximum(reads.sum(axis=-1, keepdims=True), 1))
        root = newton_in_python(step, log_sum(path, counted)[0] - depth, tolerance=1e-10, steps=8)
        return root.x, root.found

    def followed(self, share: np.ndarray, slope: np.ndarray) -> np.ndarray:
        return slope**2 / ((slope**2).sum(axis=-1, keepdims=True) + 1e-100)

    def best_variance(
        self, data: Observations, expected: np.ndarray, parameters: float, freedom: float
    ) -> float:
        """That of greatest likelihood, with Cox and Reid's adjustment for what was fitted."""
        expected = np.maximum(expected, np.log(1e-12))

        def cost(dispersion: float) -> float:
            errors = self.but(variance=dispersion)
            adjustment = parameters * np.log(errors.information(data, expected).sum()) / 2
            return adjustment - errors.of_counts(data, expected)

        return _least(cost, max(0.01 / data.count.max(), LEAST_SPREAD**2), 100)

    def drawn(
        self,
        data: Observations,
        expected: np.ndarray,
        misses: np.ndarray,
        scale: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        dispersion = self.variance * scale**2
        mean = rng.gamma(1 / dispersion, dispersion * np.exp(expected))
        return 1.0 * rng.poisson(np.minimum(mean, 1e18))


def _special(*values: Any) -> Any:
    """The special functions that go with `array_namespace`."""
    return jax.scipy.special if is_traced(values) else scipy.special


def _signed_root(
    square: np.ndarray, score: np.ndarray, flat: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A residual and its slope, from its square and half the slope of that.

    Where the residual is 0, its slope is `flat`.
    """
    value = np.sqrt(np.maximum(square, 0))
    slope = np.where(value > 1e-6 * flat, np.abs(score) / (value + 1e-300), flat)
    return np.sign(score + 1e-300) * value, slope


def _least(cost: Callable[[float], float], low: float, high: float) -> float:
    found: Any = optimize.minimize_scalar(
        lambda x: cost(np.exp(x)), bounds=np.log([low, high]), options={"xatol": 1e-3}
    )
    return float(np.exp(found.x))
