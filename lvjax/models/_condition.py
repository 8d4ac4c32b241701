"""A condition on the time and the abundances, typed as a formula or written as a function."""

import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.errors
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import InputError, short_repr
from ..programs import Trace, trace
from ._equations import Equations
from ._formulas import COMPARISONS, NAME, Node, parse
from ._schedule import unscheduled
from ._signed import Unsigned
from ._spatial import scheduled_entries
from ._time import period_of
from ._trees import Defined, needed_by, used_by, values_of


class Condition(eqx.Module):
    """A formula knows the species, `t`, and those parameters of an `Equations` that stand still,
    with the definitions that need no more."""

    function: Trace | None
    tree: Node | None = eqx.field(static=True)
    species: tuple[tuple[str, int], ...] = eqx.field(static=True)
    defined: Defined = eqx.field(static=True, default=())

    @staticmethod
    def of(when: str | Callable[..., Any], model: Any, species: tuple[str, ...]) -> "Condition":
        if callable(when):
            return Condition(_traced(when, len(species)), None, ())
        # A species with a name such as "1" or "red alga" is known by its number.
        names = {x if re.fullmatch(NAME, x) else f"n{i + 1}": i for i, x in enumerate(species)}
        known, typed = [*names, *_parameters(model), "pi"], unscheduled(model)
        defined = typed._typed if type(typed) is Equations else ()
        tree = parse(when, "when", (), [*known, *dict(defined), "t"])
        defined = needed_by([tree], defined)
        # In a definition, t is the time within a period.
        known += [*dict(defined), *["t"] * (period_of(model) is None)]
        inner = used_by(dict(defined).values(), ())
        if beyond := sorted(x for x in inner - {*known} if x == "felt()" or "(" not in x):
            raise InputError(
                f"when uses a definition that needs {beyond[0]}, which it cannot read."
            )
        signs = _signs(tree).union(*(_signs(each) for _, each in defined))
        if _signs(tree) & {"==", "!="}:
            raise InputError(
                f"A run never stands exactly at a level, so {short_repr(when)} could not act. "
                "Write >= or <=; or for a moment, give the disturbance a time."
            )
        if not signs & {*COMPARISONS}:
            raise InputError(
                f'when must be a comparison, such as "N > 100", but is {short_repr(when)}.'
            )
        return Condition(None, tree, tuple(names.items()), defined)

    def holds(self, model: Any, t: Array, n: Array) -> Array:
        if self.function is not None:
            return self.function(t, n)
        assert self.tree is not None
        values = {"t": t, "pi": np.pi, **_parameters(model)}
        values |= {name: n[i] for name, i in self.species}
        return jnp.asarray(values_of([self.tree], self.defined, values)[0]) != 0


class Conditions(eqx.Module):
    """Some conditions, with the model whose parameters they may read."""

    each: tuple[Condition, ...]
    model: Any

    def __call__(self, t: Array, n: Array) -> Array:
        model = self.model
        if isinstance(model, Unsigned):
            model, n = model.model, model.outward(n)
        return jnp.stack([condition.holds(model, t, n) for condition in self.each])


def _parameters(model: Any) -> dict[str, Any]:
    if type(typed := unscheduled(model)) is not Equations:
        return {}
    moving = {entry.key[-1] for entry in scheduled_entries(model)}
    return {name: value for name, value in typed.parameters.items() if name not in moving}


def _signs(node: Node) -> set[str]:
    own = node.label if isinstance(node.label, tuple) else ()
    return {*own}.union(*map(_signs, node.operands))


def _traced(function: Callable[..., Any], count: int) -> Trace:
    def checked(t: Array, n: Array) -> Array:
        holds = jnp.asarray(function(t, n))
        if holds.size != 1 or holds.dtype != bool:
            raise InputError(
                f"when must give one truth, as lambda t, n: n[0] > 100 does, but gives "
                f"{holds.dtype} of shape {holds.shape}."
            )
        return holds.reshape(())

    try:
        return trace(checked, (), (count,))
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "Write when with jax.numpy: & for and, | for or, and ~ for not."
        ) from error
