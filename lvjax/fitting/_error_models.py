"""How counts scatter about a model's abundances. Each error model is a sum of squares.

A residual is the signed root of a count's deviance, times the variance of the errors. So normal
error gives the plain difference, and every model is minimised by the same steps.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from .._checks import Numbers, namespace
from ._logs import from_logs
from ._observations import Observations

NORMAL, LOGNORMAL, NEGATIVE_BINOMIAL = ERRORS = ("normal", "lognormal", "negative-binomial")
# Unless a detection limit is given, a 0 may be a slip, with this probability.
SLIP = 1e-3
_LEAST_SPREAD = 1e-4


class Target(NamedTuple):
    """What a fit aims at, by lane, series, row and species."""

    mean: Numbers
    """Of a cell's counts; under lognormal error, of the logarithms of those above 0."""
    repeats: Numbers
    """How many counts made that mean."""
    zeros: Numbers
    """How many others were below the detection limit."""
    limit: Numbers
    """The logarithm of that."""
    total: Numbers
    """The log total of the cell's sample, or NaN."""


class Residuals(NamedTuple):
    """With a last axis of species, and then one more place for the total if there is one."""

    value: np.ndarray
    slopes: np.ndarray | None
    expected: np.ndarray
    """The logarithm of what the model gives for each count."""


@dataclasses.dataclass(frozen=True)
class Errors:
    name: str
    relative: bool = False
    totals: bool = False
    limit: np.ndarray | None = None
    """By species, the detection limit under lognormal error."""
    slip: float = SLIP
    variance: float = 0.1
    """Of the errors: σ² of counts or their logarithms, or the dispersion of a negative binomial."""
    total_variance: float = 0.1
    """Of the logarithms of the totals."""
    units: np.ndarray | None = None
    """Those of the `Observations`. A signed variable is measured only with normal error."""

    def but(self, **changes: Any) -> "Errors":
        return dataclasses.replace(self, **changes)

    def measured(self, count: np.ndarray) -> np.ndarray:
        """Counts on the scale of their errors. One below the detection limit gives 0."""
        return np.log(np.where(count > 0, count, 1)) if self.name == LOGNORMAL else count

    def censored(self, count: np.ndarray) -> np.ndarray:
        return (count <= 0) & (self.name == LOGNORMAL)

    def adapts(self, data: Observations) -> bool:
        """Whether the best fit depends on the variances."""
        return (
            self.name == NEGATIVE_BINOMIAL or self.totals or bool(self.censored(data.count).any())
        )

    def target(
        self, data: Observations, counts: np.ndarray | None = None, totals: np.ndarray | None = None
    ) -> Target:
        """Of the data; or of several data sets, which have its places."""
        if counts is None:
            counts, totals = data.count[None], None if data.total is None else data.total[None]
        zero = self.censored(counts)
        repeats, zeros, sums = (
            np.array([*map(data.totals, each)])
            for each in (~zero, zero, self.measured(counts) * ~zero)
        )
        total = np.full(sums.shape, np.nan)
        if totals is not None:
            total[:, *data.place[:2]] = np.log(totals)[..., None]
        limit = np.broadcast_to(0.0 if self.limit is None else np.log(self.limit), sums.shape)
        return Target(sums / np.maximum(repeats, 1), repeats, zeros, limit, total)

    def level(self, path: Numbers, target: Target) -> tuple[Numbers, Numbers]:
        """What to take from log abundances to get a sample's log counts; and its slope by each."""
        xp, counted = namespace(path, self.variance), target.repeats > 0
        if self.name == LOGNORMAL:
            share = counted / np.maximum(counted.sum(axis=-1, keepdims=True), 1)
            return (share * (path - target.mean)).sum(axis=-1, keepdims=True), share
        level, share = log_sum(path, counted)
        if self.name == NORMAL:
            return level, share
        # Each sample's size factor is that of greatest likelihood, which Newton's method finds.
        reads = target.mean * counted
        level = level - np.log(np.maximum(reads.sum(axis=-1, keepdims=True), 1))
        for _ in range(8):
            mean = xp.exp(xp.minimum(path - level, 200)) * counted
            damped = 1 / (1 + self.variance * mean)
            rise, fall = ((each * damped).sum(axis=-1, keepdims=True) for each in (mean, reads))
            rise, fall = rise + 1e-100, fall + 1e-100
            slopes = (mean / rise + reads * self.variance * mean / fall) * damped**2
            slope = slopes.sum(axis=-1, keepdims=True) + 1e-100
            level, share = level + xp.clip(xp.log(rise / fall) / slope, -8, 8), slopes / slope
        return level, share

    def residuals(self, path: np.ndarray, slopes: np.ndarray | None, target: Target) -> Residuals:
        """From log abundances, and their derivatives along one more axis."""
        level, share = self.level(path, target) if self.relative else (0, None)
        expected = path - level
        value, slope = self._of_counts(expected, target)
        used = target.repeats + target.zeros > 0
        value, slope = np.where(used, value, 0), np.where(used, slope, 0)
        if slopes is None:
            found = None
        elif share is None:
            found = slope[..., None] * slopes
        else:
            if self.name == NEGATIVE_BINOMIAL:
                share = slope**2 / ((slope**2).sum(axis=-1, keepdims=True) + 1e-100)
            found = slope[..., None] * (slopes - share[..., None, :] @ slopes)
        if not self.totals:
            return Residuals(value, found, expected)
        whole, share = log_sum(path, used)
        miss = whole - target.total[..., :1]
        weight = ~np.isnan(target.total[..., :1]) * np.sqrt(self.variance / self.total_variance)
        value = np.concatenate([value, np.where(weight > 0, weight * miss, 0)], axis=-1)
        if found is not None and slopes is not None:
            found = np.concatenate([found, (weight * share)[..., None, :] @ slopes], axis=-2)
        return Residuals(value, found, expected)

    def _of_counts(self, expected: np.ndarray, target: Target) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's residual, and its derivative by the logarithm of what is expected."""
        root, count = np.sqrt(target.repeats), target.mean
        if self.name == NORMAL:
            slope = value = from_logs(expected, self.units)
            if self.units is not None:
                slope = np.hypot(value, self.units)
            return root * (value - count), root * slope
        if self.name == LOGNORMAL:
            miss = expected - count
            if not target.zeros.any():
                return root * miss, root + 0 * miss
            chance, rate = self._unseen(expected, target.limit, self.variance)
            square = target.repeats * miss**2 - 2 * self.variance * target.zeros * chance
            score = target.repeats * miss + self.variance * target.zeros * rate
            flat = root
        else:
            mean, size = np.exp(np.clip(expected, -600, 600)), 1 / self.variance
            gap = (count - mean) / (size + mean)
            deviance = special.xlogy(count, count / mean) - (count + size) * np.log1p(gap)
            square = 2 * self.variance * target.repeats * deviance
            score, flat = -target.repeats * gap, np.sqrt(target.repeats * mean / (size + mean))
        value = np.sqrt(np.maximum(square, 0))
        clear = value > 1e-6 * flat
        return np.sign(score + 1e-300) * value, np.where(
            clear, np.abs(score) / (value + 1e-300), flat
        )

    def _unseen(self, expected: Any, limit: Any, variance: float) -> tuple[np.ndarray, np.ndarray]:
        """The log probability of a 0, and how fast it falls as the log abundance rises."""
        z = (limit - expected) / np.sqrt(variance)
        chance = np.logaddexp(np.log(self.slip), np.log1p(-self.slip) + special.log_ndtr(z))
        density = np.exp(-(z**2) / 2 - chance) * (1 - self.slip) / np.sqrt(2 * np.pi * variance)
        return chance, density

    def expected(self, data: Observations, path: np.ndarray) -> np.ndarray:
        """The logarithm of what the model gives for each count."""
        return self.residuals(path[None], None, self.target(data)).expected[0][data.place]

    def misses(self, data: Observations, path: np.ndarray) -> np.ndarray:
        """Each count less what the model gives, on the scale of its error; 0 if it is censored.

        For reads it is the root of the deviance, which for many is the difference of logarithms.
        """
        expected, count = self.expected(data, path), data.count
        if self.name == NEGATIVE_BINOMIAL:
            single = np.ones(len(count))
            return -self._of_counts(expected, Target(count, single, 0 * single, single, single))[0]
        fitted = expected if self.name == LOGNORMAL else data.of_counts(expected)
        return np.where(self.censored(count), 0, self.measured(count) - fitted)

    def tuned(self, data: Observations, path: np.ndarray, parameters: float) -> "Errors":
        """With the variances that suit the counts, allowing for so many fitted numbers."""
        target = self.target(data)
        found = self.residuals(path[None], None, target)
        expected, count = found.expected[0][data.place], data.count
        zero, samples = self.censored(count), target.repeats[0].any(axis=2)
        levels = samples.sum() * self.relative
        parameters = min(parameters, 0.9 * ((~zero).sum() - levels))
        if self.name == NEGATIVE_BINOMIAL:
            variance = _dispersion(data, np.exp(expected), parameters, relative=self.relative)
        else:
            squares = (self.misses(data, path) ** 2).sum()
            freedom = max((~zero).sum() - levels - parameters, 0.1)
            variance = max(squares / freedom, 1e-300)
            if zero.any() and self.limit is not None:
                limit = np.log(self.limit)[data.place[2][zero]]
                variance = _least(
                    lambda v: (
                        squares / v
                        + freedom * np.log(v)
                        - 2 * self._unseen(expected[zero], limit, v)[0].sum()
                    ),
                    variance / 10 + _LEAST_SPREAD**2,
                    variance * 1e4 + 1,
                )
        if not self.totals:
            return self.but(variance=float(variance))
        misses = found.value[0, ..., -1][~np.isnan(target.total[0, ..., 0])]
        # The totals take their share of the fitted numbers.
        freedom = len(misses) * max(1 - parameters / (len(count) - levels + len(misses)), 0.1)
        scatter = (misses**2).sum() / max(freedom, 1) * self.total_variance / self.variance
        return self.but(
            variance=float(variance), total_variance=max(float(scatter), _LEAST_SPREAD**2)
        )


def log_sum(path: Numbers, chosen: np.ndarray) -> tuple[Numbers, Numbers]:
    """The logarithm of the sum of the chosen abundances, and the share of each."""
    xp = namespace(path)
    logs = xp.where(chosen, path, -1e3)
    top = logs.max(axis=-1, keepdims=True)
    total = xp.exp(logs - top).sum(axis=-1, keepdims=True)
    return top + xp.log(total), xp.exp(logs - top) / total


def _least(function: Any, low: float, high: float) -> float:
    ends = np.log([low, high])
    found: Any = optimize.minimize_scalar(
        lambda x: function(np.exp(x)), bounds=ends, options={"xatol": 1e-3}
    )
    return float(np.exp(found.x))


def _dispersion(
    data: Observations, mean: np.ndarray, parameters: float, *, relative: bool
) -> float:
    """That of greatest likelihood, with Cox and Reid's adjustment for what was fitted."""
    count, mean = data.count, np.maximum(mean, 1e-12)
    sample = data.place[0] * data.time.shape[1] + data.place[1]

    def cost(dispersion: float) -> float:
        size, information = 1 / dispersion, mean / (1 + dispersion * mean)
        likelihood = special.gammaln(count + size) - special.gammaln(size)
        likelihood += count * np.log(mean / (size + mean)) - size * np.log1p(mean / size)
        adjustment = parameters * np.log(information.sum())
        if relative:
            sums = np.bincount(sample, information)
            adjustment += np.log(sums[sums > 0]).sum()
        return adjustment / 2 - likelihood.sum()

    return _least(cost, max(0.01 / count.max(), _LEAST_SPREAD**2), 100)
