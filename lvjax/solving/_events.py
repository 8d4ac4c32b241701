"""Event location: when one of several smooth event functions first falls below 0.

The value of an event function is called its **height**. The time is bracketed by multisection, and
then interpolated linearly. Its derivatives come from the implicit function theorem.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from .._precision import is_double
from .._types import Numbers
from ._newton import implicit_root

# Each round cuts the bracket into this many parts.
_SECTIONS = 8
# The rounds find half of the time's digits, and the interpolation finds the other half.
_ROUNDS_IN_64_BITS = 9
_ROUNDS_IN_32_BITS = 4


class Downcrossing(NamedTuple):
    """The first event within a step."""

    found: Bool[Array, ""]
    """Whether the step must end early: at a crossing, or after a dip that only came close.
    Nothing beyond such a dip has been searched."""
    time: Float[Array, ""]
    which: Int[Array, ""]
    """The index of the height that fell below 0, or −1."""
    transversal: Bool[Array, ""]
    """Whether that height crosses with a finite, negative slope, so the time has a derivative."""


class _Section(NamedTuple):
    """The earliest part of the step that may hold a crossing."""

    early: Array
    late: Array
    suspect: Array
    """Whether a height is negative at its end, or may dip below 0 within it."""
    rounds: Array
    early_heights: Array
    late_heights: Array
    early_rises: Array
    """The slopes of the heights at its start, times its width."""


def first_downcrossing(
    heights: Callable[[Array], Array], start: Float[Array, ""], end: Float[Array, ""]
) -> Downcrossing:
    """Find when one of `heights(t)` first falls below 0. None may be negative at `start`.

    A height that dips below 0 and returns between two samples is caught by its slopes.
    """
    most_rounds = _ROUNDS_IN_64_BITS if is_double() else _ROUNDS_IN_32_BITS

    def narrow(section: _Section) -> _Section:
        early, late = section.early, section.late
        times = jnp.append(early + (late - early) * (np.arange(_SECTIONS) / _SECTIONS), late)
        width = jnp.asarray((late - early) / _SECTIONS)
        values, rises = jax.vmap(lambda t: jax.jvp(heights, (t,), (width,)))(times)
        # A trough lies above both its tangents, so it can pass 0 only if one of them does.
        troughs = (rises[:-1] < 0) & (rises[1:] > 0)
        dips = troughs & ((values[:-1] + rises[:-1] < 0) | (values[1:] - rises[1:] < 0))
        suspect = ((values[1:] < 0) | dips).any(axis=1)
        i = jnp.where(suspect.any(), jnp.argmax(suspect), _SECTIONS - 1)
        at_ends = values[i], values[i + 1], rises[i]
        return _Section(times[i], times[i + 1], suspect.any(), section.rounds + 1, *at_ends)

    zeros = jnp.zeros(jax.eval_shape(heights, start).shape)
    early, late, _, _, before, after, rises = jax.lax.while_loop(
        lambda section: section.suspect & (section.rounds < most_rounds),
        narrow,
        _Section(start, end, jnp.bool_(True), jnp.int32(0), zeros, zeros, zeros),
    )
    before = jnp.maximum(before, 0)
    falls = after < 0
    fractions = jnp.where(falls, before / jnp.where(falls, before - after, 1), 1)
    which = jnp.argmin(jnp.where(falls, fractions, 2))  # 2 is beyond every fraction
    time = jnp.where(
        falls.any(), jnp.minimum(early + fractions[which] * (late - early), late), late
    )
    transversal = falls.any() & (rises[which] < 0) & jnp.isfinite(rises[which])
    found = falls.any() | (late < end)
    return Downcrossing(found, time, jnp.where(falls.any(), which, -1), transversal)


def differentiable_event_time(
    height: Callable[[Array], Array], time: Float[Numbers, ""], usable: Bool[Numbers, ""] | bool
) -> Float[Numbers, ""]:
    """Return `time`, with the derivatives of every order that keep `height(time)` constant.

    Where `usable` is false, as at a crossing that is not transversal, the derivatives are 0.
    """
    return implicit_root(lambda t: jnp.where(usable, height(t), t), time)
