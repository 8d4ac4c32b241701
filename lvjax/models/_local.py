"""The reaction term of any model at one position in a field."""

from typing import Any

from jax import Array
from jaxtyping import Float

from .._types import Numbers, Scalar
from ._base import Model, rate_in_space
from ._equations import Equations
from ._kinetics import Form, Kinetics, defining_class, read_form
from ._recorded import RecordedModel
from ._schedule import Scheduled


class _LocalModel(Model):
    """A model's rate at a fixed position and fixed averages, as a function of the local densities.

    In this form `Kinetics` can split it into a per-capita rate and an inflow.
    """

    model: Any
    position: Array
    averaged: Array

    def f(self, t: Scalar, n: Array) -> Array:
        if isinstance(self.model, Equations):
            return self.model._evaluate(t, self.position, n, self.averaged)
        return rate_in_space(self.model, t, n, self.averaged, *self.position)

    # The formulas of an `Equations` may give either, and `_form` says which.
    dndt = f

    def _form(self, count: int) -> Form:
        return read_form(self, count, whole=isinstance(self.model, Equations) and self.model._whole)


def defines_rate_in_space(model: Model) -> bool:
    """Return whether a model chooses for itself between local and averaged densities."""
    return defining_class(model, "f_in_space") is not Model or isinstance(model, Equations)


def growth_in_space(
    model: Any,
    t: Scalar,
    position: Float[Numbers, " dimensions"],
    local: Float[Numbers, " species"],
    averaged: Float[Numbers, " species"],
) -> tuple[Float[Numbers, " species"], Float[Numbers, " species"] | None]:
    """Return the per-capita rate and the inflow, or None: the reaction is local × rate + inflow.

    By default the rate depends on the averaged densities, and the inflow on the local ones.
    `position` holds x, and in a plane y.
    """
    while defining_class(model, "f_in_space") is Scheduled:
        model, t = model.at(t), model._phase(t)
    if isinstance(model, RecordedModel) and "in_space" in model.traces:
        return model.run("in_space", t, position, local, averaged)
    if defines_rate_in_space(model):
        return Kinetics.of(_LocalModel(model, position, averaged), len(local)).parts(t, local)
    kinetics = Kinetics.of(model, len(local))
    rate, inflow = kinetics.parts(t, averaged)
    return rate, None if inflow is None else kinetics.parts(t, local)[1]
