"""How a model depends on time: its breaks, its period and its switches."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._checks import as_vector, is_traced
from .._errors import warn
from .._types import Numbers
from ..compiling import quick_jit
from ..programs import ignores_argument
from ._base import Model, rate_in_space
from ._kinetics import Kinetics, gives_dndt, is_ours, owner, rate_method


def breakpoints_of(model: Any) -> Numbers:
    """The times at which a model's rate jumps or bends."""
    return as_vector(getattr(model, "breaks", ()), "breaks")


def period_of(model: Any) -> Numbers | None:
    """The time after which a model repeats, if it says."""
    period: Any = getattr(model, "_period", getattr(model, "period", None))
    if (
        period is None
        or not eqx.is_array_like(period)
        or np.ndim(period)
        or isinstance(period, bool)
    ):
        return None
    return period if is_traced(period) or period > 0 else None


def periodic_breakpoints(model: Any) -> list[tuple[Numbers, Numbers]]:
    """The breaks that come again, in a model and any that it wraps, each with their period."""
    if hasattr(model, "_repeated_breaks"):
        return model._repeated_breaks
    period, breaks = period_of(model), breakpoints_of(model)
    own = [] if period is None or not len(breaks) else [(breaks, period)]
    inner = getattr(model, "_unscheduled", None)
    return own + ([] if inner is None else periodic_breakpoints(inner))


def reads_time(model: Any, count: int) -> bool:
    """Whether the rate may change in time, other than by a schedule. In space too."""
    if is_ours(model, "f_in_space"):
        return model._reads_time(count)
    methods, n = [rate_method(model, whole=gives_dndt(model))], jnp.ones(count)
    if owner(model, "f_in_space") is not Model:
        methods.append(lambda t, n: rate_in_space(model, t, n, n, n[0], n[0]))
    return not ignores_argument(lambda t: [jnp.asarray(method(t, n)) for method in methods])


def has_stated_period(model: Any, count: int) -> bool:
    """Whether a prepared model bears out any period that it states, unless it is being traced."""
    model = getattr(model, "_unscheduled", model)
    if (period := period_of(model)) is None or is_traced(model) or hasattr(model, "_phase"):
        return True
    times, n = period * (np.arange(64) + 0.382) / 64, 0.618 + 0.1 * np.arange(count)
    first, second = _in_two_periods(model, times, np.asarray(period, float), n)
    return is_traced(first) or not (np.abs(second - first) > 1e-3 * np.abs(first).max(axis=0)).any()


def warn_unless_periodic(model: Any, count: int) -> None:
    """A model of one's own is taken as it is written, whatever period it states."""
    if not has_stated_period(model, count):
        model = getattr(model, "_unscheduled", model)
        warn(
            f"The model has a period of {period_of(model):g}, but its rate does not "
            "repeat after it. It is run as written. To repeat its first period, write t % period "
            "for t."
        )


@quick_jit
def _in_two_periods(model: Any, times: Numbers, period: Numbers, n: Numbers) -> tuple[Any, Any]:
    kinetics = Kinetics.of(model, len(n))
    rates = jax.lax.map(lambda t: kinetics.given(t, n), jnp.append(times, times + period))
    return rates[: len(times)], rates[len(times) :]
