"""The `when` of a disturbance: a condition on the time and the abundances.

It is typed as a formula, or written as a function.
"""

import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.errors
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._errors import InputError, short_repr
from .._types import Numbers, Scalar
from ..programs import Trace, trace
from ._equations import Equations
from ._formulas import COMPARISONS, NAME, Node, parse
from ._schedule import unscheduled
from ._signed import Unsigned
from ._spatial import scheduled_entries
from ._time import period_of
from ._trees import Definitions, definitions_needed_by, evaluate_all, names_used_by


class Condition(eqx.Module):
    """One condition, as a traced function or as a parsed formula.

    A formula may use the species, `t`, those parameters of an `Equations` that follow no schedule,
    and the definitions that need nothing else.
    """

    function: Trace | None
    tree: Node | None = eqx.field(static=True)
    species: tuple[tuple[str, int], ...] = eqx.field(static=True)
    """The name of each species in the formula, with its index."""
    defined: Definitions = eqx.field(static=True, default=())
    """The definitions that the formula needs."""

    @staticmethod
    def of(when: str | Callable[..., Any], model: Any, species: tuple[str, ...]) -> "Condition":
        """Check a user's `when` against a model, and return it as a condition."""
        if callable(when):
            return Condition(_trace_condition(when, len(species)), None, ())
        # A species with a name such as "1" or "red alga" is known by its number.
        indices = {x if re.fullmatch(NAME, x) else f"n{i + 1}": i for i, x in enumerate(species)}
        known = [*indices, *_constant_parameters(model), "pi"]
        inner = unscheduled(model)
        defined = inner._definition_trees if type(inner) is Equations else ()
        tree = parse(when, "when", (), [*known, *dict(defined), "t"])
        defined = definitions_needed_by([tree], defined)
        known += dict(defined)
        # In a definition, t is the time within a period. A condition has only the whole time.
        if period_of(model) is None:
            known.append("t")
        _check_definitions(defined, known)
        _check_comparison(when, tree, defined)
        return Condition(None, tree, tuple(indices.items()), defined)

    def holds(self, model: Any, t: Scalar, n: Float[Array, " species"]) -> Bool[Array, ""]:
        """Return whether the condition is true, with the parameters that `model` has."""
        if self.function is not None:
            return self.function(t, n)
        assert self.tree is not None
        values = {"t": t, "pi": np.pi, **_constant_parameters(model)}
        values |= {name: n[i] for name, i in self.species}
        return jnp.asarray(evaluate_all([self.tree], self.defined, values)[0]) != 0


class TriggerConditions(eqx.Module):
    """Some conditions, with the model whose parameters they may read."""

    each: tuple[Condition, ...]
    model: Any

    def __call__(self, t: Scalar, n: Float[Array, " species"]) -> Bool[Array, " _"]:
        """Return whether each condition holds. Those of a view read the user's own variables."""
        model = self.model
        if isinstance(model, Unsigned):
            model, n = model.model, model.outward(n)
        return jnp.stack([condition.holds(model, t, n) for condition in self.each])


def _check_definitions(defined: Definitions, known: list[str]) -> None:
    """Refuse definitions that use more than the `known` names and the functions of numbers."""
    others = names_used_by(dict(defined).values(), ()) - {*known}
    unreadable = sorted(name for name in others if name == "felt()" or "(" not in name)
    if unreadable:
        raise InputError(
            f"when uses a definition that needs {unreadable[0]}, which it cannot read."
        )


def _check_comparison(when: str, tree: Node, defined: Definitions) -> None:
    """Refuse a formula that tests for equality, or that compares nothing."""
    operators = _operators_in(tree)
    if operators & {"==", "!="}:
        raise InputError(
            f"A run never stands exactly at a level, so {short_repr(when)} could not act. "
            "Write >= or <=; or for a moment, give the disturbance a time."
        )
    operators = operators.union(*(_operators_in(each) for _, each in defined))
    if not operators & {*COMPARISONS}:
        raise InputError(
            f'when must be a comparison, such as "N > 100", but is {short_repr(when)}.'
        )


def _constant_parameters(model: Any) -> dict[str, Numbers]:
    """Return the parameters of an `Equations` that follow no schedule. Other models have none."""
    inner = unscheduled(model)
    if type(inner) is not Equations:
        return {}
    scheduled = {entry.key[-1] for entry in scheduled_entries(model)}
    return {name: value for name, value in inner.parameters.items() if name not in scheduled}


def _operators_in(node: Node) -> set[str]:
    """Return the binary operators in a formula, other than powers."""
    own = node.label if isinstance(node.label, tuple) else ()
    return {*own}.union(*map(_operators_in, node.operands))


def _trace_condition(function: Callable[..., Any], count: int) -> Trace:
    """Trace a user's function of the time and `count` abundances, which must give one Boolean."""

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
