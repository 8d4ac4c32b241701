"""Meeting whatever a model does in time: a longest step, and its switches as located events."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import as_scalar, check_bounds
from .._precision import float_info
from .._types import Numbers
from ..models import periodic_breakpoints, reads_time
from ..programs import TimeSwitches, ignores_argument, time_switches
from ._events import differentiable_event_time

# A model that reads the time takes at least this many steps, so nothing longer is stepped over.
_LEAST_STEPS = 2000
_SECTIONS = 32


class TimeWindow(NamedTuple):
    """The times at which a step may read its model: none beyond a switch or a stop."""

    earliest: Array
    latest: Array

    def held(self, t: Any) -> Array:
        """`t`, moved inside by the hair that it may be outside. Its derivative stays."""
        inside = jnp.maximum(jnp.minimum(t, self.latest), self.earliest)
        return t + jax.lax.stop_gradient(inside - t)


class Switch(NamedTuple):
    found: Array
    time: Array
    """With its derivative by the parameters."""
    before: Array
    after: Array
    """Times that are surely on either side, however the model's arithmetic rounds."""


class TimeDependence(eqx.Module):
    """What a run must know of a model's dependence on time."""

    switches: TimeSwitches | None
    longest: Numbers | None
    """The longest step."""
    count: int = eqx.field(static=True)

    @staticmethod
    def of(
        model: Any,
        rate: Callable[[Array, Array], Any],
        count: int,
        length: Numbers | None,
        max_step: Numbers | None = None,
        watched: Callable[[Array, Array], Any] | None = None,
    ) -> "TimeDependence":
        """`rate` is the model's, from the time and `count` abundances. `length` is the run's, or
        None if its steps are fixed. The switches of another function may be `watched` too."""
        timed, repeats = reads_time(model, count), periodic_breakpoints(model)
        timed |= watched is not None and not ignores_argument(lambda t: watched(t, jnp.ones(count)))

        def everything(t: Array, n: Array) -> Any:
            laps = [jnp.floor((t - breaks) / period) for breaks, period in repeats]
            rates = (rate(t, n), watched and watched(t, n)) if timed else None
            return rates, laps, [jnp.floor(t / p) for _, p in repeats]

        found = time_switches(everything, count) if timed or repeats else None
        if length is None:
            return TimeDependence(found, max_step, count)
        if max_step is None and timed:
            max_step = jnp.where(length > 0, length / _LEAST_STEPS, 1)
        return TimeDependence(found, jax.lax.stop_gradient(max_step), count)

    def shortened(self, step: Array) -> Array:
        return step if self.longest is None else jnp.minimum(step, self.longest)

    def next_switch(self, since: Array, horizon: Array, probes: int = 1) -> Switch:
        """The first after `since`, if the modes differ at one of `probes` times up to `horizon`."""
        assert self.switches is not None
        fixed, since, horizon = jax.lax.stop_gradient((self.switches, since, horizon))
        n = jnp.ones(self.count)
        start = fixed(since, n)[0]
        found, early, late = first_change(lambda t: fixed(t, n)[0], since, horizon, probes)
        before, after = just_before(early), late + jnp.abs(late) * _margin()
        which = jnp.argmax(fixed(after, n)[0] != start)
        speed = jax.jvp(lambda t: fixed(t, n)[1][which], (late,), (jnp.ones_like(late),))[1]
        usable = found & jnp.isfinite(speed) & (speed != 0)
        varied = self.switches
        time = differentiable_event_time(lambda t: varied(t, n)[1][which], late, usable)
        return Switch(found, time, jnp.where(found, before, jnp.inf), after)

    def switch_times(self, end: Array, slots: int) -> Array:
        """The first of those from 0 to `end`, in order. Spare slots hold ∞."""
        times = jnp.full(slots, jnp.inf)
        if self.switches is None:
            return times

        def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
            times, since, count, _ = state
            switch = self.next_switch(since, just_before(end), 8 * _SECTIONS)
            times = times.at[count].set(jnp.where(switch.found, switch.time, jnp.inf))
            return times, switch.after, count + 1, switch.found

        start = times, jnp.zeros(()), jnp.int32(0), jnp.bool_(True)
        return jax.lax.while_loop(lambda state: state[3] & (state[2] < slots), add, start)[0]


def first_change(
    modes: Callable[[Array], Array], start: Array, end: Array, probes: int = 1
) -> tuple[Array, Array, Array]:
    """Whether `modes` changes after `start`, and the two times between which it first does."""
    first = modes(start)

    def narrowed(early: Array, late: Array, parts: int) -> tuple[Array, Array, Array]:
        times = jnp.append(early + (late - early) * (np.arange(parts) / parts), late)
        differs = (jax.vmap(modes)(times[1:]) != first).any(axis=1)
        place = jnp.where(differs.any(), jnp.argmax(differs), parts - 1)
        return differs.any(), times[place], times[place + 1]

    found, early, late = narrowed(start, end, probes)
    found &= end > start
    finest = float_info().eps * jnp.maximum(jnp.abs(late), (end - start) / 1024)
    early, late = jax.lax.while_loop(
        lambda ends: found & (ends[1] - ends[0] > 2 * finest),
        lambda ends: narrowed(*ends, _SECTIONS)[1:],
        (early, late),
    )
    return found, early, late


def _margin() -> float:
    return 4 * float(float_info().eps)


def just_before(time: Array) -> Array:
    """A step that ends at a jump must not feel what follows it."""
    return jax.lax.stop_gradient(time * (1 - jnp.sign(time) * _margin()))


def check_step(step: Any, name: str) -> Numbers | None:
    """A positive length of time, or None."""
    return None if step is None else check_bounds(as_scalar(step, name), name, above=0)
