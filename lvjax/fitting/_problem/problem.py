"""A least-squares problem: a model's unknowns, the counts, their errors, and any penalty."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from ...hints import parallel_map, thread_count
from .._study.design import Study
from .._study.errors import ErrorModel, Target
from .._study.observations import Observations
from .._watch import Monitor
from .misfit import GaussNewton, ResidualBlock, add_residuals, compare_with_target
from .paths import ABSENT, Engine, SolvedPaths, SolveRequest, SolverSettings, Timeline, timeline_of
from .penalty import Penalty
from .unknowns import Unknowns

# No solve in a fit is asked for a smaller relative error than this.
FINEST_TOLERANCE = 1e-9
# Each thread has a sum of its own. Together, the extra ones hold at most this many numbers.
_MOST_THREAD_MEMORY = 3e7


class Objective(Protocol):
    """The function that the optimisers minimise."""

    def __call__(
        self, x: np.ndarray, candidates: np.ndarray, beat: np.ndarray | None = None
    ) -> GaussNewton:
        """Return the misfit at each row of `x`. `candidates` gives the number of each row.

        If no sum of squares is below its entry in `beat`, they may come with no derivatives.
        """
        ...


@dataclasses.dataclass(frozen=True)
class Problem:
    """All that is needed to compute the misfit of any coordinates: see `objective`.

    A fold of cross-validation is the same problem with fewer `rows`.
    """

    study: Study
    regress: bool
    """Whether it is for a regression, and not for a fit of trajectories."""
    data: Observations
    """The study's observations, with the rows and the starts that the method needs."""
    unknowns: Unknowns
    errors: ErrorModel
    engine: Engine
    monitor: Monitor
    rows: Bool[np.ndarray, "series rows"]
    """Which rows are fitted."""
    shrinkage: float | None = 0.0
    """How strong a penalty is wanted. None if cross-validation is to choose."""
    penalty: Penalty | None = None
    threads: bool = True
    """Whether the solves may run in several threads."""
    balanced: bool = False
    """Whether no series weighs more, for each species, than one of the usual length."""

    def replace(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    @functools.cached_property
    def used(self) -> Bool[np.ndarray, " counts"]:
        """Which counts are fitted. One that a start is held at is not."""
        is_start = self.data.enters & self.unknowns.observed[:, None]
        is_start &= self.data.repeats == 1
        if self.data.relative:
            is_start &= (is_start | (self.data.repeats == 0)).all(axis=2, keepdims=True)
        return self.rows[self.data.sample_index] & ~is_start[self.data.cell_index]

    @functools.cached_property
    def fitted(self) -> Observations:
        """The observations, with only the counts that are fitted."""
        return self.data.only(self.used)

    @functools.cached_property
    def series(self) -> Int[np.ndarray, " _"]:
        """The indices of the series that have a count to fit."""
        return np.unique(self.fitted.series_index)

    @functools.cached_property
    def target(self) -> Target:
        """The fitted counts, by cell. If `balanced`, long series are weighted down."""
        target = self.errors.target(self.fitted)
        if not self.balanced:
            return target
        samples = self.fitted.repeats.any(axis=2).sum(axis=1)
        median = np.median(samples[samples > 0])
        weight = (median / np.maximum(samples, median))[:, None, None]
        return target._replace(repeats=target.repeats * weight, zeros=target.zeros * weight)

    @functools.cached_property
    def timeline(self) -> Timeline:
        """The timeline of the data, in which only fitted rows can nudge a path."""
        timeline = timeline_of(self.data)
        return timeline._replace(nudged=timeline.nudged * self.rows[..., None])

    @property
    def size(self) -> int:
        """How many independent numbers the counts and totals supply."""
        samples = (self.fitted.repeats > 0).any(axis=2).sum()
        totals = (~np.isnan(self.target.total[0, ..., 0])).sum()
        levels = samples if self.data.relative else 0
        return len(self.fitted.count) + int(totals - levels)

    @property
    def work(self) -> int:
        """About how many multiplications one stage of the solver takes, over all rows."""
        species = len(self.data.species)
        rows = len(self.series) * max(self.data.shape[1], 16)
        return rows * species**2 * (self.unknowns.shared_count + species)

    def noise(self, tolerance: float) -> float:
        """Return the sum of squares that errors of this relative size would make."""
        count = self.fitted.count
        return float((len(count) if self.errors.logarithmic else (count**2).sum()) * tolerance**2)

    def tolerance(self, sse: float, share: float, most: float) -> float:
        """Return a tolerance for the solver: this `share` of the typical relative residual."""
        typical = np.sqrt(np.nan_to_num(sse / self.noise(1)))
        return float(np.clip(share * typical, FINEST_TOLERANCE, most))

    def with_variances(
        self, path: Float[np.ndarray, "series rows species"], parameters: float
    ) -> "Problem":
        """Return a copy whose variances suit this path, allowing for so many fitted numbers."""
        return self.replace(errors=self.errors.with_variances(self.fitted, path, parameters))

    def request(
        self, x: Float[np.ndarray, "batch unknowns"], tolerance: float, steps: int, **changes: Any
    ) -> SolveRequest:
        """Return a request for the paths and Jacobians at `x`, with any `changes` to its fields."""
        return SolveRequest(
            settings=SolverSettings.of(
                self.study.method.solver, tolerance, self.data.shape[1], steps
            ),
            timeline=self.timeline,
            shared=x[:, : self.unknowns.shared_count],
            starts=self.unknowns.starts(x),
            gains=np.zeros(len(x)),
            series=self.series,
            with_jacobian=True,
        )._replace(**changes)

    def residual_blocks(self, request: SolveRequest) -> Iterator[ResidualBlock]:
        """Yield the residuals and Jacobians of a request, a few series at a time."""
        candidates = np.zeros(len(request.shared), int)
        return (
            compare_with_target(job(), self.errors, self.target, candidates)
            for job in self.engine.jobs(request)
        )

    def paths(self, request: SolveRequest) -> Float[np.ndarray, "batch series rows species"]:
        """Return the log abundances of a request. Series that it does not name are absent."""
        request = request._replace(with_jacobian=False)
        return self._sum_jobs(
            request, lambda solved: ResidualBlock(solved, np.zeros((1, 1, 0)))
        ).path

    def _sum_jobs(
        self,
        request: SolveRequest,
        compare: Callable[[SolvedPaths], ResidualBlock],
        *,
        trial: bool = False,
    ) -> GaussNewton:
        """Run the engine's jobs, and sum their residuals. A `trial` is given up after a Ctrl-C."""
        jobs = self.engine.jobs(request)
        unknowns = self.unknowns
        candidates = len(request.shared)
        shared = unknowns.shared_count if request.with_jacobian else 0
        free_series = len(unknowns.free_series) if request.with_jacobian else 0
        start_slot = np.full(len(self.data.series), -1)
        start_slot[unknowns.free_series] = np.arange(len(unknowns.free_series))

        def partial_sum(some_jobs: list[Callable[[], SolvedPaths]]) -> GaussNewton:
            total = GaussNewton.zeros(candidates, shared, free_series, self.data.shape)
            with np.errstate(all="ignore"):
                for job in some_jobs:
                    if not self.monitor.tick() and trial:
                        return total._replace(sse=total.sse + np.inf)
                    add_residuals(total, compare(job()), start_slot)
            return total

        memory = candidates * shared * (shared + free_series * self.data.shape[2])
        available = thread_count() if self.threads else 1
        threads = int(min(available, len(jobs), 1 + _MOST_THREAD_MEMORY // (memory + 1)))
        groups = [jobs[i::threads] for i in range(threads)]
        total, *others = parallel_map(partial_sum, groups) if threads > 1 else [partial_sum(jobs)]
        for other in others:
            for field, more in zip(total, other, strict=True):
                field += more
        return total._replace(path=total.path + ABSENT).checked()

    def objective(
        self,
        tolerance: float,
        *,
        steps: int,
        target: Target | None = None,
        gains: np.ndarray | None = None,
        singly: bool = False,
    ) -> Objective:
        """Return the function to minimise, with any penalty.

        Repeated counts enter through their mean, so their scatter is not part of this sum.

        Args:
            tolerance: The solver's relative tolerance.
            steps: How many steps the solver may take for each row.
            target: The data sets to aim at, one for each candidate. By default, the counts.
            gains: How far each candidate is nudged toward the counts. By default, not at all.
            singly: Whether candidates will come one at a time.
        """
        aim = self.target if target is None else target

        def objective(
            x: np.ndarray, candidates: np.ndarray, beat: np.ndarray | None = None
        ) -> GaussNewton:
            request = self.request(x, tolerance, steps, singly=singly)
            request = request if gains is None else request._replace(gains=gains[candidates])

            def evaluate(request: SolveRequest) -> GaussNewton:
                compare = functools.partial(
                    compare_with_target, errors=self.errors, target=aim, candidates=candidates
                )
                misfit = self._sum_jobs(request, compare, trial=beat is not None)
                return misfit if self.penalty is None else self.penalty.add_to(misfit, x)

            # A trial step that is rejected needs no derivatives.
            if beat is not None and self.engine.cheap_paths:
                trial = evaluate(request._replace(with_jacobian=False))
                if not (trial.sse < beat).any():
                    return trial
            return evaluate(request)

        return objective
