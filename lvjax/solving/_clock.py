"""How a run copes with a model that depends on the time: a longest step, and located switches.

A switch is a jump or a kink in time, such as `t > 5`. `time_switches` reads from the model's
operations a **mode** for each, which says which formula holds, and a **gap**, which is 0 where the
mode changes. A change of mode is bracketed by multisection, and the step is ended there.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from .._checks import as_scalar, check_bounds
from .._precision import float_info
from .._types import Numbers, Scalar
from ..models import periodic_breakpoints, reads_time
from ..programs import TimeSwitches, ignores_argument, time_switches
from ._events import differentiable_event_time

# A model that reads the time takes at least this many steps, so nothing longer is stepped over.
_LEAST_STEPS = 2000
# Each round of the multisection cuts its bracket into this many parts.
_SECTIONS = 32
# Near t = 0 the floats are endlessly fine. There the search ends at eps × its interval / this.
_FINEST_DIVISION = 1024


class TimeWindow(NamedTuple):
    """The times at which a step may evaluate its model: none beyond a switch or a stop."""

    earliest: Numbers
    latest: Numbers

    def clip(self, t: Float[Numbers, "..."] | float) -> Float[Array, "..."]:
        """Clip `t` to the window, which it may miss by rounding, but keep its derivative."""
        inside = jnp.maximum(jnp.minimum(t, self.latest), self.earliest)
        return t + jax.lax.stop_gradient(inside - t)


class LocatedSwitch(NamedTuple):
    """The next switch in time, if one was `found`."""

    found: Bool[Array, ""]
    time: Float[Array, ""]
    """When it happens, with the derivative of that by the model's parameters."""
    before: Float[Array, ""]
    """A time that is surely before it, however the model's arithmetic rounds; or ∞ for none."""
    after: Float[Array, ""]
    """A time that is surely after it."""


class TimeDependence(eqx.Module):
    """What a run must know of a model's dependence on time."""

    switches: TimeSwitches | None
    longest: Float[Numbers, ""] | float | None
    """The longest step, or None for no limit."""
    count: int = eqx.field(static=True)
    """The number of species."""

    @staticmethod
    def of(
        model: PyTree,
        rate: Callable[[Array, Array], PyTree],
        count: int,
        length: Scalar | None,
        max_step: Scalar | None = None,
        watched: Callable[[Array, Array], PyTree] | None = None,
    ) -> "TimeDependence":
        """Read a model's switches in time from its operations, and choose the longest step.

        Args:
            model: The model.
            rate: Its rate, as a function of the time and the abundances.
            count: The number of species.
            length: The length of the run; or None if its steps are fixed.
            max_step: The user's longest step, if there is one.
            watched: Another such function, whose switches are to be located too.
        """
        timed = reads_time(model, count)
        repeats = periodic_breakpoints(model)
        timed |= watched is not None and not ignores_argument(lambda t: watched(t, jnp.ones(count)))

        def all_that_switches(t: Array, n: Array) -> PyTree:
            # Each floor jumps once a period: at a schedule's breakpoints, or as a period begins.
            at_breakpoints = [jnp.floor((t - breaks) / period) for breaks, period in repeats]
            rates = (rate(t, n), watched and watched(t, n)) if timed else None
            return rates, at_breakpoints, [jnp.floor(t / period) for _, period in repeats]

        switches = time_switches(all_that_switches, count) if timed or repeats else None
        if length is None:
            return TimeDependence(switches, max_step, count)
        if max_step is None and timed:
            max_step = _default_longest_step(length)
        return TimeDependence(switches, jax.lax.stop_gradient(max_step), count)

    def shortened(self, step: Float[Numbers, ""]) -> Float[Numbers, ""]:
        """Return `step`, or the longest step if that is shorter."""
        return step if self.longest is None else jnp.minimum(step, self.longest)

    def next_switch(
        self, since: Float[Numbers, ""], horizon: Float[Numbers, ""], probes: int = 1
    ) -> LocatedSwitch:
        """Locate the first switch after `since`.

        It is seen only if the modes differ at one of `probes` evenly spaced times up to `horizon`.
        """
        assert self.switches is not None
        switches = self.switches
        constant, since, horizon = jax.lax.stop_gradient((switches, since, horizon))
        n = jnp.ones(self.count)  # these switches ignore the abundances

        def modes(t: Array) -> Array:
            return constant(t, n)[0]

        first_modes = modes(since)
        found, early, late = _bracket_first_change(modes, since, horizon, probes)
        before = just_before(early)
        after = late + jnp.abs(late) * _rounding_margin()
        which = jnp.argmax(modes(after) != first_modes)
        # The time has a derivative if that switch's gap passes through 0 with a finite slope.
        slope = jax.jvp(lambda t: constant(t, n)[1][which], (late,), (jnp.ones_like(late),))[1]
        transversal = found & jnp.isfinite(slope) & (slope != 0)
        time = differentiable_event_time(lambda t: switches(t, n)[1][which], late, transversal)
        return LocatedSwitch(found, time, jnp.where(found, before, jnp.inf), after)

    def switch_times(self, end: Float[Numbers, ""] | float, slots: int) -> Float[Array, " slots"]:
        """Return the times of the first switches between 0 and `end`. Spare slots hold ∞."""
        times = jnp.full(slots, jnp.inf)
        if self.switches is None:
            return times

        def has_more(state: tuple[Array, ...]) -> Array:
            _, _, count, found = state
            return found & (count < slots)

        def add_next(state: tuple[Array, ...]) -> tuple[Array, ...]:
            times, since, count, _ = state
            switch = self.next_switch(since, just_before(end), 8 * _SECTIONS)
            times = times.at[count].set(jnp.where(switch.found, switch.time, jnp.inf))
            return times, switch.after, count + 1, switch.found

        start = times, jnp.zeros(()), jnp.int32(0), jnp.bool_(True)
        return jax.lax.while_loop(has_more, add_next, start)[0]


def _default_longest_step(length: Numbers) -> Array:
    return jnp.where(length > 0, length / _LEAST_STEPS, 1)


def _bracket_first_change(
    modes: Callable[[Array], Array], start: Array, end: Array, probes: int = 1
) -> tuple[Array, Array, Array]:
    """Return whether `modes` changes after `start`, and two close times round its first change."""
    first = modes(start)

    def narrow(early: Array, late: Array, parts: int) -> tuple[Array, Array, Array]:
        times = jnp.append(early + (late - early) * (np.arange(parts) / parts), late)
        differs = (jax.vmap(modes)(times[1:]) != first).any(axis=1)
        part = jnp.where(differs.any(), jnp.argmax(differs), parts - 1)
        return differs.any(), times[part], times[part + 1]

    found, early, late = narrow(start, end, probes)
    found &= end > start
    finest = float_info().eps * jnp.maximum(jnp.abs(late), (end - start) / _FINEST_DIVISION)
    early, late = jax.lax.while_loop(
        lambda ends: found & (ends[1] - ends[0] > 2 * finest),
        lambda ends: narrow(*ends, _SECTIONS)[1:],
        (early, late),
    )
    return found, early, late


def _rounding_margin() -> float:
    """The relative distance from a switch at which rounding cannot put a time on the wrong side."""
    return 4 * float(float_info().eps)


def just_before(time: Float[Numbers, "..."] | float) -> Float[Array, "..."]:
    """Return a time a few roundings earlier, with no derivative.

    A step that ends at a jump evaluates its model there, so that it does not see what follows.
    """
    return jax.lax.stop_gradient(time * (1 - jnp.sign(time) * _rounding_margin()))


def check_step(step: Scalar | None, name: str) -> Float[Numbers, ""] | None:
    """Check that the option called `name` is a positive length of time or None, and return it."""
    return None if step is None else check_bounds(as_scalar(step, name), name, above=0)
