"""How a model depends on time: its breaks, its period, and whether its rate reads t at all."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._checks import as_vector, is_traced
from .._errors import warn
from .._types import Numbers
from ..compiling import quick_jit
from ..programs import ignores_argument
from ._base import Model, rate_in_space
from ._kinetics import Kinetics, defining_class, gives_dndt, is_built_in, rate_method

# A stated period is tested at so many times. The rates may differ from one period to the next by
# this share of their greatest size.
_TEST_TIMES = 64
_PERIOD_TOLERANCE = 1e-3


def breakpoints_of(model: object) -> Float[Numbers, " times"]:
    """Return the times at which a model says that its rate jumps or bends."""
    return as_vector(getattr(model, "breaks", ()), "breaks")


def period_of(model: object) -> Numbers | None:
    """Return the period that a model states, or None if that is not one positive number."""
    period: Any = getattr(model, "_period", getattr(model, "period", None))
    if period is None or not eqx.is_array_like(period):
        return None
    if np.ndim(period) or isinstance(period, bool):
        return None
    return period if is_traced(period) or period > 0 else None


def periodic_breakpoints(model: Any) -> list[tuple[Numbers, Numbers]]:
    """Return the breaks that repeat, in a model and any that it wraps, as (breaks, period)."""
    if hasattr(model, "_repeated_breaks"):
        return model._repeated_breaks
    period, breaks = period_of(model), breakpoints_of(model)
    own = [] if period is None or not len(breaks) else [(breaks, period)]
    inner = getattr(model, "_unscheduled", None)
    return own + ([] if inner is None else periodic_breakpoints(inner))


def reads_time(model: Any, count: int) -> bool:
    """Return whether `f`, `dndt` or `f_in_space` may depend on t, other than by a schedule."""
    if is_built_in(model, "f_in_space"):
        return model._reads_time(count)
    methods, n = [rate_method(model, whole=gives_dndt(model))], jnp.ones(count)
    if defining_class(model, "f_in_space") is not Model:
        methods.append(lambda t, n: rate_in_space(model, t, n, n, n[0], n[0]))
    return not ignores_argument(lambda t: [jnp.asarray(method(t, n)) for method in methods])


def has_stated_period(model: Any, count: int) -> bool:
    """Return False if the rate of a prepared model is seen not to repeat after its stated period.

    It is True for a model with no period, or one that is being traced and so cannot be tested.
    """
    model = getattr(model, "_unscheduled", model)
    period = period_of(model)
    # A model with a `_phase` wraps the time itself, so it repeats by construction.
    if period is None or is_traced(model) or hasattr(model, "_phase"):
        return True
    # The offsets keep the test away from round numbers, at which a model is apt to switch.
    times = period * (np.arange(_TEST_TIMES) + 0.382) / _TEST_TIMES
    n = 0.618 + 0.1 * np.arange(count)
    first, second = _rates_in_two_periods(model, times, np.asarray(period, float), n)
    if is_traced(first):
        return True
    return not (np.abs(second - first) > _PERIOD_TOLERANCE * np.abs(first).max(axis=0)).any()


def warn_unless_periodic(model: Any, count: int) -> None:
    """Warn if a user's model does not repeat after its stated period. It is run as written."""
    if not has_stated_period(model, count):
        model = getattr(model, "_unscheduled", model)
        warn(
            f"The model has a period of {period_of(model):g}, but its rate does not "
            "repeat after it. It is run as written. To repeat its first period, write t % period "
            "for t."
        )


@quick_jit
def _rates_in_two_periods(
    model: Model, times: Float[Numbers, " times"], period: Numbers, n: Float[Numbers, " species"]
) -> tuple[Float[Array, "times species"], Float[Array, "times species"]]:
    """Return the rates at `times`, and one period later."""
    kinetics = Kinetics.of(model, len(n))
    rates = jax.lax.map(lambda t: kinetics.defining_rate(t, n), jnp.append(times, times + period))
    return rates[: len(times)], rates[len(times) :]
