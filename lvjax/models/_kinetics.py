"""A model's rate as the engines need it, whichever way it was written, and down to 0."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._errors import warn
from .._precision import is_double
from ..programs import (
    Trace,
    behaviour_near_zero,
    not_a_switch,
    tests_an_instant,
    trace,
    without_cancellation,
)


class Form(NamedTuple):
    """How a model gives its rate."""

    whole: bool = False
    """As `dndt`, and not as `f`."""
    open: bool = False
    """An absent species may not stay absent, so the rate per head may have no limit at 0."""
    singular: bool = False
    """At an abundance of 0 the rate or its slope may be undefined."""
    cancels: bool = False


class Depths(NamedTuple):
    """Abundances so low that a model is linear in them, and yet their products are floats."""

    top: float
    rare: float
    bottom: float
    absent: float
    """What stands in for 0, where a formula is undefined there."""


def rarity_levels() -> Depths:
    """Those for the floats in use."""
    return (
        Depths(1e-50, 1e-70, 1e-125, 1e-140) if is_double() else Depths(1e-17, 1e-20, 1e-25, 1e-33)
    )


def owner(model: Any, *methods: str) -> type:
    """The class that has the last word on any of these methods."""
    return next(cls for cls in type(model).__mro__ if set(methods) & vars(cls).keys())


def is_ours(model: Any, *methods: str) -> bool:
    """Whether lvjax itself wrote a model's rate, so that the model can be asked about it."""
    return owner(model, "f", "dndt", *methods).__module__.startswith("lvjax.")


def form_of(model: Any, count: int) -> Form:
    """That of a user's model is read from its operations."""
    return (
        model._form(count) if is_ours(model) else read_form(model, count, whole=gives_dndt(model))
    )


def gives_dndt(model: Any) -> bool:
    """Whether a model is written as `dndt`. Of a class that has both, `f` counts."""
    return model._whole if is_ours(model) else "f" not in vars(owner(model, "f", "dndt"))


def rate_method(model: Any, *, whole: bool) -> Callable[[Any, Array], Array]:
    """`dndt`, or `f`."""
    return model.dndt if whole else model.f


def read_form(model: Any, count: int, *, whole: bool) -> Form:
    """A rate per head can hide an inflow only by dividing."""
    method = rate_method(model, whole=whole)
    found = behaviour_near_zero(lambda n: method(jnp.zeros(()), n), count)
    opened = whole or found.divides
    return Form(whole, opened, found.singular, opened and found.cancels)


def warn_of_instants(rate: Trace, time: int) -> None:
    """For a rate whose argument in the place `time`, counted back from −1, is the time."""
    if tests_an_instant(rate.program, time):
        warn(
            "The model asks whether t equals some value. That lasts no time, so it has no effect. "
            "For a sudden change, give a Disturbance; for a stretch of time, compare with < and >."
        )


def warn_of_jumps(where: str, *, derivative: bool = True) -> None:
    """For a run, or its `derivative`, `where` the jumps on abundances are not located."""
    risk = "The error is that of a step, which may pass over a window. Try a shorter max_step."
    if derivative:
        risk = "If the run crosses one, its derivative is wrong. Smooth that switch, as with tanh."
    warn(f"{where} a jump that an abundance sets off is not located. {risk}")


def value_and_probe_at_zero(
    function: Callable[[Array], Array], n: Array
) -> tuple[Array, Array, Array]:
    """The value; that with a trace of each absent species; and 0 with the derivative of that.

    The slope of n ** 0.5 at 0 is infinite, and would turn the other slopes into NaN.
    """
    near = function(jnp.where(n == 0, n + rarity_levels().absent, n))
    slope = jnp.where(jnp.isfinite(near), near - jax.lax.stop_gradient(near), 0)
    return *jax.lax.stop_gradient((function(n), near)), slope


class Kinetics(eqx.Module):
    """A model, with its form."""

    model: Any
    form: Form = eqx.field(static=True)

    @staticmethod
    def of(model: Any, count: int) -> "Kinetics":
        return Kinetics(model, form_of(model, count))

    def given(self, t: Any, n: Array) -> Array:
        """`f` or `dndt`, as the model has it."""
        return self._evaluated(rate_method(self.model, whole=self.form.whole), t, n)

    def _evaluated(self, method: Callable[[Any, Array], Any], t: Any, n: Array) -> Array:
        if self.form.cancels:
            rate = trace(lambda t, n: jnp.asarray(method(t, n)), (), n.shape)
            return _carefully(rate, jnp.asarray(t, n.dtype), n)
        return jnp.asarray(method(t, n), n.dtype)

    def change(self, t: Any, n: Array) -> Array:
        """dn/dt. Where a formula gives 0/0 or 0 × ∞ for an absent species, its limit."""

        def plain(n: Array) -> Array:
            return self.given(t, n) if self.form.whole else n * self.given(t, n)

        if not self.form.singular:
            return plain(n)
        endless = jnp.zeros(len(n), bool)
        if not self.form.whole:
            # The slope of n × s / n at 0 is all rounding.
            rate = self.given(t, n)
            endless = (n == 0) & not_a_switch(lambda: jnp.isinf(rate))
            n = jnp.where(endless, jax.lax.stop_gradient(n), n)
        exact, near, slope = value_and_probe_at_zero(plain, n)
        # What is in proportion to the trace itself is no inflow.
        least = jnp.where(
            endless, rarity_levels().bottom, (rarity_levels().rare * rarity_levels().bottom) ** 0.5
        )
        limit = jnp.where((n == 0) & not_a_switch(lambda: jnp.abs(near) < least), 0, near)
        return jnp.where(jnp.isnan(exact), limit, exact) + slope

    def per_head(self, t: Any, n: Array) -> Array:
        """`f`. For an absent species that flows in or out it is ±∞."""
        if not self.form.open:
            return self.given(t, n)
        rate, flow = self.parts(t, n)
        assert flow is not None
        endless = jnp.where(flow == 0, 0, not_a_switch(lambda: jnp.sign(flow)) * jnp.inf)
        quotient = self.change(t, n) / jnp.where(n == 0, 1, n)
        return jnp.where(n == 0, rate + endless, quotient)

    def parts(self, t: Any, n: Array) -> tuple[Array, Array | None]:
        """dn/dt as n × rate + inflow. The inflow is dn/dt with that species alone taken away."""
        if not self.form.open:
            return self.given(t, n), None
        if is_ours(self.model) and hasattr(self.model, "_parts"):
            return self.model._parts(t, n)

        def at_face(own: Array) -> tuple[Array, Array]:
            pair = jax.jvp(lambda n: self.change(t, n), (jnp.where(own, 0, n),), (1.0 * own,))
            flow, slope = (jnp.where(own, each, 0).sum() for each in pair)
            return flow, slope

        inflow, slope = jax.vmap(at_face)(jnp.eye(len(n), dtype=bool))
        gain = self.change(t, n) - inflow

        def is_faint() -> Array:
            noise = jnp.finfo(n.dtype).eps ** 0.5 * jnp.abs(inflow)
            lost = (jnp.abs(gain) < noise) & (jnp.abs(n * slope) < noise)
            return (jnp.abs(n) < rarity_levels().absent) | lost

        faint = not_a_switch(is_faint)
        return jnp.where(faint, slope, gain / jnp.where(faint, 1, n)), inflow


@jax.jit
def _carefully(rate: Trace, t: Array, n: Array) -> Array:
    """Under `jit`, so that all the stages of a step share one reading."""
    return without_cancellation(functools.partial(rate, t), n)
