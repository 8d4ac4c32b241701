"""Any model as a term that diffrax integrates."""

from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ._checks import shape_of
from ._errors import InputError
from .fields import Splitting
from .models import (
    FieldModel,
    Kinetics,
    Model,
    check_model,
    check_rate,
    declared_species,
    with_array_leaves,
)


def ode_term(model: Model | FieldModel) -> diffrax.ODETerm:
    """A model's equation, for `diffrax.diffeqsolve` with any controller, event or adjoint.

        term = lv.ode_term(lv.Competition(capacity=[100, 80], alpha=0.5))
        diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 10, 0.1, jnp.array([10.0, 10.0]))

    It is the plain equation. Unlike `simulate`, diffrax may step below 0, or over a short dose:
    give its controller a `Scheduled` model's `breaks` as `jump_ts`. Derivatives by the model's
    parameters work under every adjoint. `args` is not used.

    Args:
        model: Any `Model`, a `Spatial` or a `NicheField`. Of a `Random` one, `draw` first.

    Returns:
        A `diffrax.ODETerm`. Its y has one abundance for each species; or for a field it has the
        densities by species and cell, or in a plane by species, x and y.
    """
    if isinstance(model, FieldModel):
        return Splitting.term(model)
    return diffrax.ODETerm(_Change(with_array_leaves(check_model(model))))


class _Change(eqx.Module):
    """dn/dt. The model's parameters are its leaves, which is where an adjoint looks for them."""

    model: Model

    def __call__(self, t: Any, y: Any, args: Any) -> Array:
        n, species = jnp.asarray(y, float), declared_species(self.model)
        if n.ndim > 1 or (species and n.size != len(species)):
            count = f", and there are {len(species)}" if species else ""
            raise InputError(f"y is {shape_of(n)}. It needs one abundance for each species{count}.")
        check_rate(self.model, n.size)
        kinetics = Kinetics.of(self.model, n.size)
        change = kinetics.change(t, n.ravel()).reshape(n.shape)
        # A predator with no prey has a rate of −∞, even if it is absent too.
        return change if kinetics.form.open else jnp.where((n == 0) & jnp.isnan(change), 0, change)
