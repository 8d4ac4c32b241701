"""The moment at which one of several smooth heights first falls below 0, and its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._precision import is_double
from ._newton import implicit_root

_SECTIONS = 8


class Event(NamedTuple):
    found: Array
    """Whether the step must end early: at a fall; or after a dip, beyond which nothing was seen."""
    time: Array
    which: Array
    """The height that fell, or −1."""
    steep: Array
    """Whether it was falling already, so that the time has a derivative."""


def first_downcrossing(heights: Callable[[Array], Array], start: Array, end: Array) -> Event:
    """None is negative at `start`. One that dips below 0 and returns is found by its slopes."""

    def closer(state: tuple[Array, ...]) -> tuple[Array, ...]:
        early, late, _, rounds, *_ = state
        times = jnp.append(early + (late - early) * (np.arange(_SECTIONS) / _SECTIONS), late)
        width = jnp.asarray((late - early) / _SECTIONS)
        values, rises = jax.vmap(lambda t: jax.jvp(heights, (t,), (width,)))(times)
        # A trough lies above both its tangents.
        turns = (rises[:-1] < 0) & (rises[1:] > 0)
        dips = turns & ((values[:-1] + rises[:-1] < 0) | (values[1:] - rises[1:] < 0))
        troubled = ((values[1:] < 0) | dips).any(axis=1)
        place = jnp.where(troubled.any(), jnp.argmax(troubled), _SECTIONS - 1)
        ends = values[place], values[place + 1], rises[place]
        return times[place], times[place + 1], troubled.any(), rounds + 1, *ends

    blank = jnp.zeros(jax.eval_shape(heights, start).shape)
    early, late, _, _, before, after, rises = jax.lax.while_loop(
        lambda state: state[2] & (state[3] < (9 if is_double() else 4)),
        closer,
        (start, end, jnp.bool_(True), jnp.int32(0), blank, blank, blank),
    )
    before, falls = jnp.maximum(before, 0), after < 0
    shares = jnp.where(falls, before / jnp.where(falls, before - after, 1), 1)
    which = jnp.argmin(jnp.where(falls, shares, 2))
    time = jnp.where(falls.any(), jnp.minimum(early + shares[which] * (late - early), late), late)
    steep = falls.any() & (rises[which] < 0) & jnp.isfinite(rises[which])
    return Event(falls.any() | (late < end), time, jnp.where(falls.any(), which, -1), steep)


def differentiable_event_time(
    height: Callable[[Array], Array], time: Array, usable: Array
) -> Array:
    """`time`, with derivatives of every order that keep `height` as it is, if `usable`."""
    return implicit_root(lambda t: jnp.where(usable, height(t), t), time)
