"""Where a run stands between two steps."""

from typing import Any, NamedTuple

from jax import Array

from .._types import Numbers
from ._coordinates import Abundances
from ._switching import Sides


class IntegratorState(NamedTuple):
    time: Array
    point: Abundances
    memory: Any
    step: Array
    steps: Array
    since: Array
    """A time that is surely past the last switch or stop."""
    jumped: Array
    """Whether the rate has jumped since the solver's memory was made."""
    linear: Array | None
    probe: Numbers
    extinction_time: Array
    span: Any
    """The last step taken; or None, for a caller who never reads it."""
    sides: Sides | None = None
    emptied: Array | None = None
    """In a model with inflows, who has been held at 0 against a rate that would take it below."""
