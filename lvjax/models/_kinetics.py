"""A model's rate as the engines need it, whether it was written as `f` or as `dndt`.

The engines write dn/dt as n × rate + inflow, and need both terms at abundances down to exactly 0.
There a formula such as s / n or n ** 0.5 has no value or no slope, and 1 − exp(−n) has lost its
digits. A `Form` says which of these can happen in a model, and `Kinetics` takes the limits.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._errors import warn
from .._precision import is_double
from .._types import Numbers, Scalar
from ..programs import (
    Trace,
    behaviour_near_zero,
    not_a_switch,
    tests_an_instant,
    trace,
    without_cancellation,
)


class Form(NamedTuple):
    """How a model gives its rate, and what may go wrong with it near an abundance of 0."""

    whole: bool = False
    """Whether it is given as the whole of dn/dt, and not as the per-capita rate f."""
    open: bool = False
    """Whether an absent species may flow in or out, so that f may have no limit at 0."""
    singular: bool = False
    """Whether the rate or its slope may be undefined at an abundance of 0."""
    cancels: bool = False
    """Whether it may lose digits by cancellation at small abundances, as 1 − exp(−n) does."""


class RarityLevels(NamedTuple):
    """Abundances so low that a model is linear in them, but far enough from underflow."""

    top: float
    """The upper end of the range in which a model is taken to be linear."""
    rare: float
    """A typical abundance within that range."""
    bottom: float
    """The lower end of that range."""
    absent: float
    """What stands in for 0, where a formula is undefined there."""


def rarity_levels() -> RarityLevels:
    """Return the `RarityLevels` for the floats in use."""
    if is_double():
        return RarityLevels(top=1e-50, rare=1e-70, bottom=1e-125, absent=1e-140)
    return RarityLevels(top=1e-17, rare=1e-20, bottom=1e-25, absent=1e-33)


def defining_class(model: object, *methods: str) -> type:
    """Return the most derived class of `model` that defines any of these methods."""
    return next(cls for cls in type(model).__mro__ if set(methods) & vars(cls).keys())


def is_built_in(model: object, *methods: str) -> bool:
    """Return whether lvjax defines `f`, `dndt` and any other `methods` of a model.

    Only then can what the model states of itself, such as its `_form`, be trusted.
    """
    return defining_class(model, "f", "dndt", *methods).__module__.startswith("lvjax.")


def form_of(model: Any, count: int) -> Form:
    """Return the `Form` of a model of `count` species. A user's model is traced to find it."""
    if is_built_in(model):
        return model._form(count)
    return read_form(model, count, whole=gives_dndt(model))


def gives_dndt(model: Any) -> bool:
    """Return whether a model is written as `dndt`. If one class defines both, `f` counts."""
    if is_built_in(model):
        return model._whole
    return "f" not in vars(defining_class(model, "f", "dndt"))


def rate_method(model: Any, *, whole: bool) -> Callable[[Scalar, Array], Array]:
    """Return the model's method `dndt` if `whole` is true, and else its `f`."""
    return model.dndt if whole else model.f


def read_form(model: Any, count: int, *, whole: bool) -> Form:
    """Find the `Form` of a model from the operations of its traced rate."""
    method = rate_method(model, whole=whole)
    near_zero = behaviour_near_zero(lambda n: method(jnp.zeros(()), n), count)
    # A per-capita rate can hide an inflow only by dividing, as in s / n.
    is_open = whole or near_zero.divides
    return Form(whole, is_open, near_zero.singular, is_open and near_zero.cancels)


def warn_of_instants(rate: Trace, time: int) -> None:
    """Warn if a rate tests whether t equals some value. `time` is t's negative argument index."""
    if tests_an_instant(rate.program, time):
        warn(
            "The model asks whether t equals some value. That lasts no time, so it has no effect. "
            "For a sudden change, give a Disturbance; for a stretch of time, compare with < and >."
        )


def warn_of_jumps(where: str, *, derivative: bool = True) -> None:
    """Warn that a run, or its `derivative`, does not locate the jumps that abundances set off.

    `where` begins the sentence, and says in which setting.
    """
    risk = "The error is that of a step, which may pass over a window. Try a shorter max_step."
    if derivative:
        risk = "If the run crosses one, its derivative is wrong. Smooth that switch, as with tanh."
    warn(f"{where} a jump that an abundance sets off is not located. {risk}")


def value_and_probe_at_zero(
    function: Callable[[Array], Array], n: Float[Numbers, " species"]
) -> tuple[Float[Array, "..."], Float[Array, "..."], Float[Array, "..."]]:
    """Evaluate a function at `n`, and at a probe that has a tiny amount of each absent species.

    The slope of n ** 0.5 at 0 is infinite, and would turn the other slopes into NaN. So the
    derivative is taken at the probe.

    Returns:
        The value at `n` and the value at the probe, both without derivatives; and an array of 0
        that carries the derivative at the probe, to be added to whichever value is used.
    """
    at_probe = function(jnp.where(n == 0, n + rarity_levels().absent, n))
    slope = jnp.where(jnp.isfinite(at_probe), at_probe - jax.lax.stop_gradient(at_probe), 0)
    return *jax.lax.stop_gradient((function(n), at_probe)), slope


class Kinetics(eqx.Module):
    """A model with its `Form`. It gives the rate in any form, with the right limits at 0."""

    model: Any
    form: Form = eqx.field(static=True)

    @staticmethod
    def of(model: Any, count: int) -> "Kinetics":
        """Return the kinetics of a model of `count` species."""
        return Kinetics(model, form_of(model, count))

    def defining_rate(self, t: Scalar, n: Float[Numbers, " species"]) -> Float[Array, " species"]:
        """Return `f` or `dndt`, whichever defines the model."""
        return self._evaluated(rate_method(self.model, whole=self.form.whole), t, n)

    def _evaluated(self, method: Callable[[Any, Array], Any], t: Scalar, n: Array) -> Array:
        """Return `method(t, n)`, computed without cancellation if the form calls for that."""
        if self.form.cancels:
            rate = trace(lambda t, n: jnp.asarray(method(t, n)), (), n.shape)
            return _rate_without_cancellation(rate, jnp.asarray(t, n.dtype), n)
        return jnp.asarray(method(t, n), n.dtype)

    def change(self, t: Scalar, n: Float[Numbers, " species"]) -> Float[Array, " species"]:
        """Return dn/dt, or its limit where a formula gives 0/0 or 0 × ∞ for an absent species."""

        def as_written(n: Array) -> Array:
            return self.defining_rate(t, n) if self.form.whole else n * self.defining_rate(t, n)

        if not self.form.singular:
            return as_written(n)
        has_pole = jnp.zeros(len(n), bool)
        if not self.form.whole:
            # The slope of n × s / n at 0 is all rounding, so no derivative is taken by that n.
            rate = self.defining_rate(t, n)
            has_pole = (n == 0) & not_a_switch(lambda: jnp.isinf(rate))
            n = jnp.where(has_pole, jax.lax.stop_gradient(n), n)
        exact, at_probe, slope = value_and_probe_at_zero(as_written, n)
        # A change that is in proportion to the probe's tiny abundance is no inflow.
        levels = rarity_levels()
        least_inflow = jnp.where(has_pole, levels.bottom, (levels.rare * levels.bottom) ** 0.5)
        stays_absent = (n == 0) & not_a_switch(lambda: jnp.abs(at_probe) < least_inflow)
        limit = jnp.where(stays_absent, 0, at_probe)
        return jnp.where(jnp.isnan(exact), limit, exact) + slope

    def per_capita(self, t: Scalar, n: Float[Numbers, " species"]) -> Float[Array, " species"]:
        """Return the per-capita rate f. For an absent species that flows in or out it is ±∞."""
        if not self.form.open:
            return self.defining_rate(t, n)
        rate, inflow = self.parts(t, n)
        assert inflow is not None
        pole = jnp.where(inflow == 0, 0, not_a_switch(lambda: jnp.sign(inflow)) * jnp.inf)
        quotient = self.change(t, n) / jnp.where(n == 0, 1, n)
        return jnp.where(n == 0, rate + pole, quotient)

    def parts(
        self, t: Scalar, n: Float[Numbers, " species"]
    ) -> tuple[Float[Numbers, " species"], Float[Numbers, " species"] | None]:
        """Split dn/dt into n × rate + inflow, and return the rate and the inflow.

        The inflow of a species is its dn/dt when it alone is set to 0. If the model is not open,
        the inflow is None.
        """
        if not self.form.open:
            return self.defining_rate(t, n), None
        if is_built_in(self.model) and hasattr(self.model, "_parts"):
            return self.model._parts(t, n)

        def when_absent(is_focal: Array) -> tuple[Array, Array]:
            """Return one species' dn/dt where it is absent, and the slope by its own abundance."""
            point = jnp.where(is_focal, 0, n)
            value_and_slope = jax.jvp(lambda n: self.change(t, n), (point,), (1.0 * is_focal,))
            value, slope = (jnp.where(is_focal, each, 0).sum() for each in value_and_slope)
            return value, slope

        inflow, slope = jax.vmap(when_absent)(jnp.eye(len(n), dtype=bool))
        gain = self.change(t, n) - inflow

        def is_lost_in_rounding() -> Array:
            # Beside a much larger inflow, the difference above keeps under half of its digits.
            noise = jnp.finfo(n.dtype).eps ** 0.5 * jnp.abs(inflow)
            swamped = (jnp.abs(gain) < noise) & (jnp.abs(n * slope) < noise)
            return (jnp.abs(n) < rarity_levels().absent) | swamped

        # The rate is the difference quotient, or its limit where that quotient is inaccurate.
        use_slope = not_a_switch(is_lost_in_rounding)
        return jnp.where(use_slope, slope, gain / jnp.where(use_slope, 1, n)), inflow


@jax.jit
def _rate_without_cancellation(rate: Trace, t: Array, n: Array) -> Array:
    """Evaluate a traced rate accurately. Under `jit`, all stages of a step share one analysis."""
    return without_cancellation(functools.partial(rate, t), n)
