"""What any model does at one place in a field."""

from typing import Any

from jax import Array

from ._base import Model, rate_in_space
from ._equations import Equations
from ._kinetics import Form, Kinetics, owner, read_form
from ._recorded import RecordedModel
from ._schedule import Scheduled


class _Cell(Model):
    """A model that says itself what it feels, as a function of the local densities alone."""

    model: Any
    place: Array
    averaged: Array

    def f(self, t: Any, n: Array) -> Array:
        if isinstance(self.model, Equations):
            return self.model._at(t, self.place, n, self.averaged)
        return rate_in_space(self.model, t, n, self.averaged, *self.place)

    dndt = f

    def _form(self, count: int) -> Form:
        return read_form(self, count, whole=isinstance(self.model, Equations) and self.model._whole)


def feels_space(model: Any) -> bool:
    """Whether a model says itself what it feels in a field."""
    return owner(model, "f_in_space") is not Model or isinstance(model, Equations)


def growth_in_space(
    model: Any, t: Any, place: Array, local: Array, averaged: Array
) -> tuple[Array, Array | None]:
    """The rate per head, and any inflow: the reaction is local × rate + inflow.

    By default the rate feels the averaged densities, and what flows in comes from the local ones.
    `place` holds x, and in a plane y.
    """
    while owner(model, "f_in_space") is Scheduled:
        model, t = model.at(t), model._phase(t)
    if isinstance(model, RecordedModel) and "in_space" in model.traces:
        return model.run("in_space", t, place, local, averaged)
    if feels_space(model):
        return Kinetics.of(_Cell(model, place, averaged), len(local)).parts(t, local)
    kinetics = Kinetics.of(model, len(local))
    rate, inflow = kinetics.parts(t, averaged)
    return rate, None if inflow is None else kinetics.parts(t, local)[1]
