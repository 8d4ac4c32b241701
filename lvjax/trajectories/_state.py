"""Where a run stands between two steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from .._types import Numbers
from ._coordinates import Abundances
from ._switching import Sides


class IntegratorState(NamedTuple):
    """What an `Integrator` carries from step to step. A part that a run does not need is None."""

    time: Float[Numbers, ""]
    point: Abundances
    memory: PyTree
    """The state of the diffrax solver."""
    step: Float[Numbers, ""]
    """The length of the step to try next."""
    steps: Int[Numbers, ""]
    """How many steps have been tried, the rejected among them."""
    since: Float[Numbers, ""]
    """A time that is surely past the last switch or stop. The model is evaluated no earlier."""
    jumped: Bool[Numbers, ""]
    """Whether the rate has jumped since the solver's memory was made."""
    linear: Bool[Array, " species"] | None
    """In a model with inflows, which species take the next step as abundances, not logarithms."""
    probe: Float[Numbers, " species"] | None
    """The tangent that a `Sensitivity` carries along."""
    extinction_time: Float[Array, " species"]
    """When each species was last lost, or NaN."""
    span: Any
    """The `Span` of the last step; or None, for a caller who never reads it."""
    sides: Sides | None = None
    emptied: Bool[Array, " species"] | None = None
    """In a model with inflows, who has been held at 0 against a rate that would take it below."""


def record_losses(before: IntegratorState, after: IntegratorState) -> IntegratorState:
    """Return `after`, with its time as the extinction time of each species lost since `before`."""
    lost = before.point.alive & ~after.point.alive
    times = jnp.where(lost, after.time, after.extinction_time)
    return after._replace(extinction_time=times, jumped=after.jumped | lost.any())
