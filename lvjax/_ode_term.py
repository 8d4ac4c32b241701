"""Any model as a term that diffrax integrates."""

from collections.abc import Hashable
from typing import cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ._checks import describe_shape, is_traced
from ._errors import InputError
from ._types import Numbers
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
    """Return a model's equation as a diffrax term, for a solve of your own.

    Pass it to `diffrax.diffeqsolve`, with any solver, controller, event or adjoint:

        term = lv.ode_term(model)
        diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 10, 0.1, jnp.array([10.0, 10.0]))

    It is the plain equation dn/dt = n f(t, n), in the abundances and not in their logarithms.
    Unlike `simulate`, diffrax may step below 0, or over a short dose: give its controller a
    `Scheduled` model's `breaks` as `jump_ts`. Derivatives by the model's parameters work under
    every adjoint. `args` is not used. The term records the model's code as it stands: after an
    edit, make a new one.

    Args:
        model: Any `Model`, a `Spatial` or a `NicheField`. Of a `Random` one, `draw` first.

    Returns:
        A `diffrax.ODETerm`. Its y has shape (species,). For a field, y holds the densities,
        of shape (species, cells) on a line, or (species, x, y) in a plane.

    Examples:
        At n = (10, 10), the first species changes by 10 × (1 − (10 + 0.5 × 10) / 100).

        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> term = lv.ode_term(model)
        >>> print(term.vector_field(0.0, [10.0, 10.0], None).round(2))
        [8.5 6.4]
    """
    if isinstance(model, FieldModel):
        return Splitting.term(model)
    model = cast(Model, with_array_leaves(check_model(model)))
    names = names_of(model, None)
    prepared = prepare(model, names)
    if declared_species(model):
        return diffrax.ODETerm(_VectorField(prepared, len(names)))
    return diffrax.ODETerm(_VectorField(prepared, len(names), model, _constants_key(prepared)))


def _constants_key(prepared: Model) -> Hashable:
    """Return a key for the numbers that a model's code closes over. Traced ones equal no others."""
    nodes = jax.tree.leaves(prepared, is_leaf=lambda node: isinstance(node, Trace))
    if is_traced([node.constants for node in nodes if isinstance(node, Trace)]):
        return object()
    return tuple(each.tobytes() for each in describe(prepared).constants)


class _VectorField(eqx.Module):
    """A model's dn/dt. Its numbers are leaves, which is where an adjoint looks for them."""

    prepared: Model
    count: int = eqx.field(static=True)
    """The number of species for which the model was prepared."""
    unprepared: Model | None = None
    """The user's model, for any other number of species, if it leaves that open."""
    closed_over: Hashable = eqx.field(static=True, default=None)
    """Never read. It changes with those numbers, so that diffrax traces `unprepared` again."""

    def __call__(self, t: Numbers, y: Numbers, args: object) -> Float[Array, "..."]:
        n = jnp.asarray(y, float)
        model = self.prepared if n.size == self.count else self.unprepared
        if n.ndim > 1 or model is None:
            count = f", and there are {self.count}" if self.unprepared is None else ""
            raise InputError(
                f"y is {describe_shape(n)}. It needs one abundance for each species{count}."
            )
        if model is self.unprepared:
            check_rate(model, n.size)
        kinetics = Kinetics.of(model, n.size)
        change = kinetics.change(t, n.ravel()).reshape(n.shape)
        # A predator with no prey has a rate of −∞, even if it is absent too.
        return change if kinetics.form.open else jnp.where((n == 0) & jnp.isnan(change), 0, change)
