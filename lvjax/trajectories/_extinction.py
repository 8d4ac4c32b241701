"""The moment at which a species falls below its extinction threshold, or a stock runs out."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._precision import float_info, is_double
from .._types import Numbers
from ..models import Kinetics
from ..solving import differentiable_event_time, first_crossing, stop_gradients
from ._spans import Span

# A step is sampled at so many times, to catch a species that dips below the threshold and returns.
_SAMPLES = 8
# Heights above the threshold are capped at this, which also stands for a species that is safe.
_SAFE_HEIGHT = 1e4
# The bisections before a linear interpolation: for values alone, and for derivatives too.
_HALVINGS = 12
_HALVINGS_FOR_DERIVATIVES_IN_64_BITS = 20
_HALVINGS_FOR_DERIVATIVES_IN_32_BITS = 6


def first_extinction(
    span: Span,
    solver: diffrax.AbstractSolver,
    end: Float[Array, ""],
    watched: Bool[Array, " species"],
    log_threshold: Float[Numbers, " species"] | float,
    *,
    differentiable: bool,
) -> tuple[Float[Array, ""], Float[Array, " species"], Bool[Array, " species"]]:
    """Find where one of the `watched` species first falls to its threshold, before `end`.

    For a linear species, a `log_threshold` of −∞ is an abundance of 0. With `differentiable`, the
    time has derivatives as accurate as the step.

    Returns:
        The time, the coordinates z then, and which species are lost. If none is, the time is `end`,
        and z means nothing.
    """
    interpolant = span.interpolant(solver)
    coordinates = span.coordinates
    floor = log_threshold - (0 if coordinates.origin is None else coordinates.origin)
    if coordinates.linear is not None:
        floor = jnp.where(coordinates.linear, jnp.exp(jnp.minimum(floor, 1)), floor)

    def height(t: Array) -> Array:
        at_risk = watched & (floor > -jnp.inf)
        return jnp.where(at_risk, jnp.minimum(interpolant(t) - floor, _SAFE_HEIGHT), _SAFE_HEIGHT)

    samples = span.start + (end - span.start) * np.arange(1, _SAMPLES + 1) / _SAMPLES
    below = (jax.vmap(height)(samples) < 0).any(axis=1)

    def locate() -> tuple[Array, Array, Array]:
        if not differentiable:
            # Under vmap both branches run, but a loop of no length costs nothing.
            halvings = jnp.where(below.any(), _HALVINGS, 0)
        elif is_double():
            halvings = _HALVINGS_FOR_DERIVATIVES_IN_64_BITS
        else:
            halvings = _HALVINGS_FOR_DERIVATIVES_IN_32_BITS
        time, gone = first_crossing(height, span.start, samples[jnp.argmax(below)], halvings)
        if differentiable:
            which = jnp.argmax(gone & watched)
            time = stop_gradients(time)
            slope = stop_gradients(jax.jvp(height, (time,), (jnp.ones_like(time),))[1][which])
            time = differentiable_event_time(lambda t: height(t)[which], time, slope < 0)
        return time, interpolant(time), gone & watched

    nobody = end, jnp.zeros(len(watched)), jnp.zeros_like(watched)
    return jax.lax.cond(below.any(), locate, lambda: nobody)


def vanishing_species(
    kinetics: Kinetics,
    time: Float[Array, ""],
    n: Float[Array, " species"],
    change: Float[Array, " species"],
) -> Bool[Array, " species"]:
    """Return the species that reach 0 too soon for any step to follow. `change` is dn/dt.

    Such a species would be gone within a thousand roundings of the time, and its loss per head
    grows on the way, as under a fixed quota. One that only decays fast never gets there.
    """
    soon = (n > 0) & (change * 1000 * float_info().eps * jnp.abs(time) < -n)

    def accelerating() -> Array:
        # At a millionth of its abundance, it loses more than twice as much per head.
        later = kinetics.change(time, jnp.where(soon, 1e-6 * n, n))
        return soon & (later < 2e-6 * change)

    running_out = jax.lax.cond(soon.any(), accelerating, lambda: soon)
    return running_out | ((n > 0) & (change == -jnp.inf))
