"""The moment at which a species falls below a threshold, or a stock runs out."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._precision import float_info, is_double
from ..models import Kinetics
from ..solving import differentiable_event_time, first_crossing, stop_gradients
from ._spans import Span

# Where in a step to look for a species that dips below the threshold and comes back.
_PROBES = 8


def first_loss(
    span: Span, solver: Any, end: Array, watched: Array, log_threshold: Any, *, exact: bool
) -> tuple[Array, Array, Array]:
    """The time of a step's first loss before `end`, the coordinates then, and who is lost.

    If `exact`, that time has derivatives as accurate as the step.
    """
    path, coordinates = span.path(solver), span.coordinates
    floor = log_threshold - (0 if coordinates.origin is None else coordinates.origin)
    if coordinates.linear is not None:
        floor = jnp.where(coordinates.linear, jnp.exp(jnp.minimum(floor, 1)), floor)

    def height(t: Array) -> Array:
        return jnp.where(watched & (floor > -jnp.inf), jnp.minimum(path(t) - floor, 1e4), 1e4)

    probes = span.start + (end - span.start) * np.arange(1, _PROBES + 1) / _PROBES
    below = (jax.vmap(height)(probes) < 0).any(axis=1)

    def cut() -> tuple[Array, Array, Array]:
        # Under vmap both branches run, but a loop of no length costs nothing.
        halvings = (20 if is_double() else 6) if exact else jnp.where(below.any(), 12, 0)
        time, gone = first_crossing(height, span.start, probes[jnp.argmax(below)], halvings)
        if exact:
            which, time = jnp.argmax(gone & watched), stop_gradients(time)
            speed = stop_gradients(jax.jvp(height, (time,), (jnp.ones_like(time),))[1][which])
            time = differentiable_event_time(lambda t: height(t)[which], time, speed < 0)
        return time, path(time), gone & watched

    nobody = end, jnp.zeros(len(watched)), jnp.zeros_like(watched)
    return jax.lax.cond(below.any(), cut, lambda: nobody)


def vanishing(kinetics: Kinetics, time: Array, n: Array, change: Array) -> Array:
    """Who will be gone within the rounding of the time, and falls ever faster on the way."""
    soon = (n > 0) & (change * 1000 * float_info().eps * jnp.abs(time) < -n)

    def accelerating() -> Array:
        later = kinetics.change(time, jnp.where(soon, 1e-6 * n, n))
        return soon & (later < 2e-6 * change)

    never = jax.lax.cond(soon.any(), accelerating, lambda: soon)
    return never | ((n > 0) & (change == -jnp.inf))
