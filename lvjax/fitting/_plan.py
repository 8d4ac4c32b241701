"""What a fit is asked to do, and the result that either method makes of it."""

import dataclasses
from typing import Any

import numpy as np

from .._keys import format_key
from .._text import counted
from ..tables import Usage
from ._defaults import renamed
from ._observations import Observations
from ._paths import Integrator
from ._result import Estimate, Fit
from ._unknowns import Unknowns


@dataclasses.dataclass(frozen=True)
class Plan:
    error: str
    penalties: np.ndarray | None
    starts: int | None
    resamples: int | None
    rng: np.random.Generator
    integrator: Integrator
    progress: bool | None
    usage: Usage

    def result(
        self, data: Observations, unknowns: Unknowns, estimate: Estimate, **found: Any
    ) -> Fit:
        zeros = int((data.count == 0).sum())
        left_out = self.error == "lognormal" or found["method"] == "regression"
        notes = [*self.usage.notes, *_counted_out(self.usage, zeros, left_out)]
        loose = estimate.blind | found.pop("loose")
        if found["regimes"] is not None and loose.any():
            notes.append("The regime rests on undetermined parameters: treat it with care.")
        return Fit(
            model=renamed(unknowns.parametrisation.model_with(estimate.values[0]), data.species),
            error=self.error,
            undetermined=tuple(format_key(unknowns.keys[i]) for i in np.flatnonzero(loose)),
            counts=len(data.count) - zeros * left_out,
            zeros=zeros + self.usage.absent_zeros,
            notes=(*notes, *found.pop("notes")),
            _estimate=estimate,
            _data=data,
            _unknowns=unknowns,
            _integrator=self.integrator,
            _usage=self.usage,
            **found,
        )


def _counted_out(usage: Usage, zeros: int, left_out: bool) -> list[str]:
    fate = "left out, since 0 has no logarithm" if left_out else "fitted like any other count"
    lines = [
        (usage.missing, "missing value", ": left out."),
        (usage.absent_zeros, "zero", " of absent species: left out."),
        (zeros, "other zero" if usage.absent_zeros else "zero", f": {fate}."),
    ]
    return [counted(count, what) + rest for count, what, rest in lines if count]
