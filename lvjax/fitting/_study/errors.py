"""How counts scatter about a model's abundances: what all error models have in common.

Each is a sum of squares. A residual is the signed root of a count's deviance, times the variance of
the errors. So normal error gives the plain difference, and every model is minimised by the same
steps.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from ..._checks import array_namespace, is_traced
from ..._types import Numbers
from .observations import Observations

LEAST_SPREAD = 1e-4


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
class Errors(abc.ABC):
    """`expected` is always the logarithm of what the model gives for a count."""

    name: ClassVar[str]
    logarithmic: ClassVar[bool] = True
    """Whether a miss is judged by its ratio to the count."""

    relative: bool
    totals: bool
    variance: float = 0.1
    """Of the errors: σ² of counts or their logarithms, or the dispersion of a negative binomial."""
    total_variance: float = 0.1
    """Of the logarithms of the totals."""

    @abc.abstractmethod
    def log_density(self, data: Observations, expected: Numbers) -> Numbers:
        """That of all the counts, at given levels of their samples."""

    @abc.abstractmethod
    def of_cells(self, expected: np.ndarray, target: Target) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's residual, and its derivative by `expected`."""

    @abc.abstractmethod
    def missed(self, data: Observations, expected: np.ndarray) -> np.ndarray:
        """Each count less what the model gives, on the scale of its error; 0 if it is censored."""

    @abc.abstractmethod
    def level(self, path: Numbers, target: Target) -> tuple[Numbers, Numbers]:
        """What to take from log abundances to get a sample's log counts; and its slope by each."""

    @abc.abstractmethod
    def drawn(
        self,
        data: Observations,
        expected: np.ndarray,
        misses: np.ndarray,
        scale: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Sets of counts, with these `misses`; or if those will not do, with fresh errors of
        `scale` times their usual size."""

    def but(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def reversed(self) -> Self:
        """For the species in the opposite order."""
        return self

    @property
    def log_limit(self) -> Numbers:
        """By species, that of the detection limit, if there is one."""
        return 0.0

    def measured(self, count: np.ndarray) -> np.ndarray:
        """Counts on the scale of their errors. One below the detection limit gives 0."""
        return count

    def censored(self, count: np.ndarray) -> np.ndarray:
        """Which are below the detection limit."""
        return np.zeros(count.shape, bool)

    def adapts(self, data: Observations) -> bool:
        """Whether the best fit depends on the variances."""
        return self.totals or bool(self.censored(data.count).any())

    def information(self, data: Observations, expected: Numbers) -> Numbers:
        """How much each count says of its sample's level."""
        return ~self.censored(data.count) / self.variance

    def followed(self, share: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """How a sample's level follows each log abundance, in a step of Gauss and Newton."""
        return share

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
        limit = np.broadcast_to(self.log_limit, sums.shape)
        return Target(sums / np.maximum(repeats, 1), repeats, zeros, limit, total)

    def residuals(self, path: np.ndarray, slopes: np.ndarray | None, target: Target) -> Residuals:
        """From log abundances, and their derivatives along one more axis."""
        level, share = self.level(path, target) if self.relative else (0, None)
        expected = path - level
        value, slope = self.of_cells(expected, target)
        used = target.repeats + target.zeros > 0
        value, slope = np.where(used, value, 0), np.where(used, slope, 0)
        if slopes is None:
            found = None
        elif share is None:
            found = slope[..., None] * slopes
        else:
            share = self.followed(share, slope)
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

    def expected(self, data: Observations, path: np.ndarray) -> np.ndarray:
        """For each count."""
        return self.residuals(path[None], None, self.target(data)).expected[0][data.place]

    def misses(self, data: Observations, path: np.ndarray) -> np.ndarray:
        """`missed`, from the log abundances."""
        return self.missed(data, self.expected(data, path))

    def of_counts(self, data: Observations, expected: Numbers) -> Numbers:
        """Their log likelihood. A sample's depth says nothing of the model, so if they are
        relative, Laplace's method integrates it out."""
        found = self.log_density(data, expected)
        if not self.relative:
            return found
        each, sample = self.information(data, expected), data.sample
        if is_traced(each):
            sums = jax.ops.segment_sum(each, sample, int(sample.max()) + 1)
        else:
            sums = np.bincount(sample, each)
        return found - array_namespace(sums).log(sums / (2 * np.pi)).sum() / 2

    def log_likelihood(self, data: Observations, path: Numbers) -> Numbers:
        """Of the counts and any totals, from the log abundances."""
        target = self.target(data)
        level = self.level(path[None], target)[0][0] if self.relative else 0
        found = self.of_counts(data, (path - level)[data.place])
        if self.totals:
            whole, total = log_sum(path, data.repeats > 0)[0][..., 0], target.total[0, ..., 0]
            misses = whole[~np.isnan(total)] - total[~np.isnan(total)]
            found += normal_density(misses, self.total_variance).sum()
        return found

    def best_variance(
        self, data: Observations, expected: np.ndarray, parameters: float, freedom: float
    ) -> float:
        """That which suits the counts, with so many numbers fitted, and so many left over."""
        return max((self.missed(data, expected) ** 2).sum() / freedom, 1e-300)

    def tuned(self, data: Observations, path: np.ndarray, parameters: float) -> Self:
        """With the variances that suit the counts, allowing for so many fitted numbers."""
        target = self.target(data)
        found = self.residuals(path[None], None, target)
        levels = target.repeats[0].any(axis=2).sum() * self.relative
        counts = (~self.censored(data.count)).sum() - levels
        parameters = min(parameters, 0.9 * counts)
        expected, freedom = found.expected[0][data.place], max(counts - parameters, 0.1)
        tuned = self.but(variance=float(self.best_variance(data, expected, parameters, freedom)))
        if not self.totals:
            return tuned
        misses = found.value[0, ..., -1][~np.isnan(target.total[0, ..., 0])]
        # The totals take their share of the fitted numbers.
        freedom = len(misses) * max(1 - parameters / (len(data.count) - levels + len(misses)), 0.1)
        scatter = (misses**2).sum() / max(freedom, 1) * self.total_variance / self.variance
        return tuned.but(total_variance=max(float(scatter), LEAST_SPREAD**2))


def normal_density(miss: Numbers, variance: Numbers) -> Numbers:
    """Its logarithm."""
    return -(miss**2 / variance + array_namespace(variance).log(2 * np.pi * variance)) / 2


def log_sum(path: Numbers, chosen: np.ndarray) -> tuple[Numbers, Numbers]:
    """The logarithm of the sum of the chosen abundances, and the share of each."""
    xp = array_namespace(path)
    logs = xp.where(chosen, path, -1e3)
    top = logs.max(axis=-1, keepdims=True)
    total = xp.exp(logs - top).sum(axis=-1, keepdims=True)
    return top + xp.log(total), xp.exp(logs - top) / total
