"""A condition on the time and the abundances, typed as a formula or written as a function."""

import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.errors
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import InputError, brief
from ..programs import Trace, trace
from ._equations import Equations, value_of
from ._formulas import COMPARISONS, NAME, Node, parse
from ._schedule import unscheduled
from ._spatial import scheduled_entries


class Condition(eqx.Module):
    """A formula knows the species, `t`, and those parameters of an `Equations` that stand still."""

    function: Trace | None
    tree: Node | None = eqx.field(static=True)
    species: tuple[tuple[str, int], ...] = eqx.field(static=True)

    @staticmethod
    def of(when: str | Callable[..., Any], model: Any, species: tuple[str, ...]) -> "Condition":
        if callable(when):
            return Condition(_traced(when, len(species)), None, ())
        # A species with a name such as "1" or "red alga" is known by its number.
        names = {x if re.fullmatch(NAME, x) else f"n{i + 1}": i for i, x in enumerate(species)}
        tree = parse(when, "when", (), [*names, *_parameters(model), "t", "pi"])
        signs = _signs(tree)
        if signs & {"==", "!="}:
            raise InputError(
                f"A run never stands exactly at a level, so {brief(when)} could not act. "
                "Write >= or <=; or for a moment, give the disturbance a time."
            )
        if not signs & {*COMPARISONS}:
            raise InputError(f'when must be a comparison, such as "N > 100", but is {brief(when)}.')
        return Condition(None, tree, tuple(names.items()))

    def holds(self, model: Any, t: Array, n: Array) -> Array:
        if self.function is not None:
            return self.function(t, n)
        assert self.tree is not None
        values = {"t": t, "pi": np.pi, **_parameters(model)}
        return jnp.asarray(value_of(self.tree, values | {x: n[i] for x, i in self.species})) != 0


class Checklist(eqx.Module):
    """Some conditions, with the model whose parameters they may read."""

    each: tuple[Condition, ...]
    model: Any

    def __call__(self, t: Array, n: Array) -> Array:
        return jnp.stack([condition.holds(self.model, t, n) for condition in self.each])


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
