"""What a fit is asked to do."""

import dataclasses
from typing import Any

import numpy as np

from ..tables import Usage
from ._paths import Integrator

# With more species than this, even one series needs a penalty.
MANY_SPECIES = 8


@dataclasses.dataclass(frozen=True)
class Plan:
    """As the arguments of `fit`, checked. None leaves a choice to the data."""

    error: str | None
    method: str | None
    initial: str | None
    relative: bool | None
    detection_limit: Any
    fix: Any
    bounds: Any
    penalties: np.ndarray | None
    shrinkage: float | str | None
    starts: int | None
    resamples: int | None
    rng: np.random.Generator
    integrator: Integrator
    own_solver: bool
    """Whether the user chose the solver."""
    hinted: bool
    """Whether the model came with values."""
    regressible: bool
    usage: Usage
    notes: list[str]
    """What has been assumed so far."""
