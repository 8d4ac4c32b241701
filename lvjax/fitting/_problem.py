"""A least-squares problem: a model's unknowns, the counts, and the scale of their errors."""

import dataclasses
import functools

import numpy as np

from ._descent import Objective
from ._misfit import PathMisfit, evaluate
from ._observations import Observations
from ._paths import Integrator, Timeline, timeline_of
from ._unknowns import Unknowns


@dataclasses.dataclass(frozen=True)
class Problem:
    data: Observations
    """Under lognormal error, without its zeros."""
    unknowns: Unknowns
    integrator: Integrator
    logarithmic: bool

    @functools.cached_property
    def measured(self) -> np.ndarray:
        """The counts, on the scale of their errors."""
        return np.log(self.data.count) if self.logarithmic else self.data.count

    @functools.cached_property
    def timeline(self) -> Timeline:
        return timeline_of(self.data)

    @property
    def work(self) -> int:
        """About how many multiplications one stage of the solver takes, over all rows."""
        species = len(self.data.species)
        return int(np.prod(self.data.shape)) * species * (self.unknowns.shared + species)

    def noise(self, tolerance: float) -> float:
        """The sum of squares that errors of this relative size would make."""
        size = len(self.measured) if self.logarithmic else (self.measured**2).sum()
        return float(size * tolerance**2)

    def objective(
        self,
        tolerance: float,
        *,
        steps: int,
        targets: np.ndarray | None = None,
        gains: np.ndarray | None = None,
        singly: bool = False,
    ) -> Objective:
        """Each lane may have its own `targets` by cell, and its own pull toward the counts.

        Repeated counts enter through their mean, so their scatter is not part of this sum.
        """
        integrator = self.integrator.with_effort(tolerance, self.data.shape[1], steps)
        weight, scale = np.sqrt(self.data.repeats), np.bool_(self.logarithmic)
        misfit = PathMisfit(self.unknowns.parametrisation, self.timeline, integrator, weight, scale)
        table = self.data.means(self.measured)[None] if targets is None else targets

        return lambda x, lanes: evaluate(
            misfit,
            x,
            table[lanes % len(table)],
            np.zeros(len(lanes)) if gains is None else gains[lanes],
            singly=singly,
        )
