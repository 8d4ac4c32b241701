"""A least-squares problem: a model's unknowns, the counts, their errors, and any penalty."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from ...hints import parallel_map, thread_count
from .._study.design import Study
from .._study.errors import Errors, Target
from .._study.observations import Observations
from .._watch import Watch
from .misfit import GaussNewton, Piece, add, compared
from .paths import ABSENT, Engine, Request, Solved, SolverSettings, Timeline, timeline_of
from .penalty import Penalty
from .unknowns import Unknowns


class Objective(Protocol):
    def __call__(
        self, x: np.ndarray, lanes: np.ndarray, beat: np.ndarray | None = None
    ) -> GaussNewton:
        """The misfit at these coordinates, of the lanes with these numbers.

        One that is not below `beat` may come with no derivatives.
        """
        ...


@dataclasses.dataclass(frozen=True)
class Problem:
    study: Study
    regress: bool
    """Whether it is for a regression, and not for a fit of trajectories."""
    data: Observations
    """Those of the study, with the rows and the starts that the method needs."""
    unknowns: Unknowns
    errors: Errors
    engine: Engine
    watch: Watch
    rows: np.ndarray
    """By series and row, which are fitted."""
    shrinkage: float | None = 0.0
    """How strong a penalty is wanted. None if cross-validation is to choose."""
    penalty: Penalty | None = None
    threads: bool = True
    balanced: bool = False
    """Whether no series weighs more, for each species, than one of the usual length."""

    def but(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    @functools.cached_property
    def used(self) -> np.ndarray:
        """Which counts are fitted. One that a start is held at is not."""
        given = self.data.enters & self.unknowns.observed[:, None]
        given &= self.data.repeats == 1
        if self.data.relative:
            given &= (given | (self.data.repeats == 0)).all(axis=2, keepdims=True)
        return self.rows[self.data.place[:2]] & ~given[self.data.place]

    @functools.cached_property
    def fitted(self) -> Observations:
        return self.data.only(self.used)

    @functools.cached_property
    def series(self) -> np.ndarray:
        """Those that have a count to fit."""
        return np.unique(self.fitted.place[0])

    @functools.cached_property
    def target(self) -> Target:
        found = self.errors.target(self.fitted)
        if not self.balanced:
            return found
        samples = self.fitted.repeats.any(axis=2).sum(axis=1)
        usual = np.median(samples[samples > 0])
        weight = (usual / np.maximum(samples, usual))[:, None, None]
        return found._replace(repeats=found.repeats * weight, zeros=found.zeros * weight)

    @functools.cached_property
    def timeline(self) -> Timeline:
        found = timeline_of(self.data)
        return found._replace(pull=found.pull * self.rows[..., None])

    @property
    def size(self) -> int:
        """How many numbers the counts supply."""
        samples = (self.fitted.repeats > 0).any(axis=2).sum()
        totals = (~np.isnan(self.target.total[0, ..., 0])).sum()
        return len(self.fitted.count) + int(totals - samples * self.data.relative)

    @property
    def work(self) -> int:
        """About how many multiplications one stage of the solver takes, over all rows."""
        species = len(self.data.species)
        rows = len(self.series) * max(self.data.shape[1], 16)
        return rows * species**2 * (self.unknowns.shared + species)

    def noise(self, tolerance: float) -> float:
        """The sum of squares that errors of this relative size would make."""
        count = self.fitted.count
        return float((len(count) if self.errors.logarithmic else (count**2).sum()) * tolerance**2)

    def tolerance(self, sse: float, share: float, most: float) -> float:
        """A solver's tolerance that is this share of the typical relative residual."""
        return float(np.clip(share * np.sqrt(np.nan_to_num(sse / self.noise(1))), 1e-9, most))

    def tuned(self, path: np.ndarray, parameters: float) -> "Problem":
        """With the variances that suit this path, allowing for so many fitted numbers."""
        return self.but(errors=self.errors.tuned(self.fitted, path, parameters))

    def request(self, x: np.ndarray, tolerance: float, steps: int, **changes: Any) -> Request:
        integrator = SolverSettings.of(
            self.study.method.solver, tolerance, self.data.shape[1], steps
        )
        lanes = x[:, : self.unknowns.shared], self.unknowns.starts(x), np.zeros(len(x))
        return Request(integrator, self.timeline, *lanes, self.series, True)._replace(**changes)

    def pieces(self, request: Request) -> Iterator[Piece]:
        lanes = np.zeros(len(request.shared), int)
        return (
            compared(job(), self.errors, self.target, lanes) for job in self.engine.jobs(request)
        )

    def paths(self, request: Request) -> np.ndarray:
        """By lane, series, row and species."""
        request = request._replace(slopes=False)
        return self._summed(request, lambda solved: Piece(solved, np.zeros((1, 1, 0)))).path

    def _summed(
        self, request: Request, compare: Callable[[Solved], Piece], *, trial: bool = False
    ) -> GaussNewton:
        """A `trial` is given up if the fit is stopped."""
        jobs, unknowns = self.engine.jobs(request), self.unknowns
        blocks = (unknowns.shared, len(unknowns.own)) if request.slopes else (0, 0)
        own = np.full(len(self.data.series), -1)
        own[unknowns.own] = np.arange(len(unknowns.own))

        def share(mine: list[Callable[[], Solved]]) -> GaussNewton:
            total = GaussNewton.zeros(len(request.shared), *blocks, self.data.shape)
            with np.errstate(all="ignore"):
                for job in mine:
                    if not self.watch.going() and trial:
                        return total._replace(sse=total.sse + np.inf)
                    add(total, compare(job()), own)
            return total

        held = len(request.shared) * blocks[0] * (blocks[0] + blocks[1] * self.data.shape[2])
        count = int(min(thread_count() if self.threads else 1, len(jobs), 1 + 3e7 // (held + 1)))
        shares = [jobs[i::count] for i in range(count)]
        total, *others = parallel_map(share, shares) if count > 1 else [share(jobs)]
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
        """Each lane may have its own `target`, and its own pull toward the counts.

        Repeated counts enter through their mean, so their scatter is not part of this sum.
        """
        aim = self.target if target is None else target

        def misfit(x: np.ndarray, lanes: np.ndarray, beat: np.ndarray | None = None) -> GaussNewton:
            request = self.request(x, tolerance, steps, singly=singly)
            request = request if gains is None else request._replace(gains=gains[lanes])

            def found(request: Request) -> GaussNewton:
                compare = functools.partial(compared, errors=self.errors, target=aim, lanes=lanes)
                local = self._summed(request, compare, trial=beat is not None)
                return local if self.penalty is None else self.penalty.added(local, x)

            if beat is not None and self.engine.cheap_paths:
                plain = found(request._replace(slopes=False))
                if not (plain.sse < beat).any():
                    return plain
            return found(request)

        return misfit
