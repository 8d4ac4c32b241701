"""Any model as a term that diffrax integrates."""

from collections.abc import Hashable
from typing import Any, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ._checks import describe_shape, is_traced
from ._errors import InputError
from .fields import Splitting
from .models import (
    FieldModel,
    Kinetics,
    Model,
    check_model,
    check_rate,
    declared_species,
    names_of,
    prepare,
    with_array_leaves,
)
from .programs import Trace, describe


def ode_term(model: Model | FieldModel) -> diffrax.ODETerm:
    """A model's equation, for `diffrax.diffeqsolve` with any controller, event or adjoint.

        term = lv.ode_term(lv.Competition(capacity=[100, 80], alpha=0.5))
        diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 10, 0.1, jnp.array([10.0, 10.0]))

    It is the plain equation. Unlike `simulate`, diffrax may step below 0, or over a short dose:
    give its controller a `Scheduled` model's `breaks` as `jump_ts`. Derivatives by the model's
    parameters work under every adjoint. `args` is not used. The term is for the model's code as it
    is now: after an edit, make a new one.

    Args:
        model: Any `Model`, a `Spatial` or a `NicheField`. Of a `Random` one, `draw` first.

    Returns:
        A `diffrax.ODETerm`. Its y has one abundance for each species; or for a field it has the
        densities by species and cell, or in a plane by species, x and y.
    """
    if isinstance(model, FieldModel):
        return Splitting.term(model)
    model = cast(Model, with_array_leaves(check_model(model)))
    names = names_of(model, None)
    prepared = prepare(model, names)
    if declared_species(model):
        return diffrax.ODETerm(_Change(prepared, len(names)))
    return diffrax.ODETerm(_Change(prepared, len(names), model, _closed_over(prepared)))


def _closed_over(prepared: Model) -> Hashable:
    """The numbers in a model's code, as a key. Traced ones equal no others."""
    nodes = jax.tree.leaves(prepared, is_leaf=lambda node: isinstance(node, Trace))
    if is_traced([node.constants for node in nodes if isinstance(node, Trace)]):
        return object()
    return tuple(each.tobytes() for each in describe(prepared).constants)


class _Change(eqx.Module):
    """dn/dt. The model's numbers are its leaves, which is where an adjoint looks for them."""

    prepared: Model
    count: int = eqx.field(static=True)
    unprepared: Model | None = None
    """For any other number of species, if the model leaves that open."""
    closed_over: Hashable = eqx.field(static=True, default=None)
    """So that diffrax traces `unprepared` again after an edit."""

    def __call__(self, t: Any, y: Any, args: Any) -> Array:
        n = jnp.asarray(y, float)
        model = self.prepared if n.size == self.count else self.unprepared
        if n.ndim > 1 or model is None:
            count = f", and there are {self.count}" * (self.unprepared is None)
            raise InputError(
                f"y is {describe_shape(n)}. It needs one abundance for each species{count}."
            )
        if model is self.unprepared:
            check_rate(model, n.size)
        kinetics = Kinetics.of(model, n.size)
        change = kinetics.change(t, n.ravel()).reshape(n.shape)
        # A predator with no prey has a rate of −∞, even if it is absent too.
        return change if kinetics.form.open else jnp.where((n == 0) & jnp.isnan(change), 0, change)
