"""Working with parsed formulas: ordering definitions, evaluating, and factoring out a species."""

import functools
import graphlib
import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._errors import InputError
from .._types import Numbers
from ._formulas import COMPARISONS, SAME_IN_JAX, Node

Definitions = tuple[tuple[str, Node], ...]
"""Named formulas, in an order in which each comes after all that it uses."""
_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": jnp.add,
    "-": jnp.subtract,
    "*": jnp.multiply,
    "/": jnp.divide,
    "%": jnp.remainder,
    "<": jnp.less,
    "<=": jnp.less_equal,
    ">": jnp.greater,
    ">=": jnp.greater_equal,
    "==": jnp.equal,
    "!=": jnp.not_equal,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(jnp, name) for name in SAME_IN_JAX},
    "erf": lambda value: jax.lax.erf(jnp.asarray(value, float)),
    "min": lambda *values: functools.reduce(jnp.minimum, values),
    "max": lambda *values: functools.reduce(jnp.maximum, values),
    "where": lambda condition, first, second: jnp.where(condition != 0, first, second),
}
_ONE = Node("number", 1.0)
_ZERO = Node("number", 0.0)
# A whole exponent up to this is taken by repeated multiplication.
_LARGEST_WHOLE_EXPONENT = 64


def sort_definitions(definitions: Mapping[str, Node]) -> Definitions:
    """Sort definitions topologically, so that each follows those it uses. A cycle is refused."""
    needs = {
        name: [x for x in tree.names() if x in definitions] for name, tree in definitions.items()
    }
    try:
        return tuple((x, definitions[x]) for x in graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        first, *rest = error.args[1][::-1]
        if len(rest) >= 9:  # a long cycle is shortened
            rest = [*rest[:6], "others", rest[-1]]
        raise InputError(
            f"The definitions go round in a circle: {first} uses {', which uses '.join(rest)}."
        ) from None


def names_used_by(trees: Iterable[Node], defined: Definitions) -> set[str]:
    """Return the names in some formulas, and in the definitions that those lead to."""
    names = {name for tree in trees for name in tree.names()}
    for name, tree in reversed(defined):
        if name in names:
            names.update(tree.names())
    return names


def definitions_needed_by(trees: Iterable[Node], defined: Definitions) -> Definitions:
    """Return the definitions that these formulas use, directly or through others."""
    names = names_used_by(trees, defined)
    return tuple(pair for pair in defined if pair[0] in names)


def evaluate_all(
    trees: Iterable[Node], defined: Definitions, values: Mapping[str, Numbers]
) -> list[Numbers]:
    """Return the value of each formula. Each definition is evaluated once, beforehand."""
    values = dict(values)
    for name, tree in defined:
        values[name] = evaluate(tree, values)
    return [evaluate(tree, values) for tree in trees]


def evaluate(node: Node, values: Mapping[str, Numbers]) -> Numbers:
    """Return the value of a formula, given that of each name. A comparison gives 1.0 or 0.0."""
    kind, operands = node.kind, node.operands
    label: Any = node.label
    if kind == "number":
        return label
    if kind == "name":
        return values[label]
    if label == "felt":
        return values[f"felt({operands[0].label})"]
    arguments = [evaluate(operand, values) for operand in operands]
    if kind == "call":
        return _FUNCTIONS[label](*arguments)
    if kind == "minus":
        return -arguments[0]
    if kind == "power":
        base, exponent = arguments
        is_whole = type(exponent) is float and exponent.is_integer()
        if is_whole and abs(exponent) <= _LARGEST_WHOLE_EXPONENT:
            exponent = int(exponent)
        return jnp.power(base, exponent)
    if label[0] in COMPARISONS:
        # As in Python, a < b < c means that both comparisons hold.
        pairs = zip(label, arguments, arguments[1:], strict=False)
        holds = functools.reduce(operator.and_, (_OPERATORS[sign](a, b) for sign, a, b in pairs))
        return holds.astype(float)
    total = arguments[0]
    for sign, argument in zip(label, arguments[1:], strict=True):
        total = _OPERATORS[sign](total, argument)
    return total


def per_capita_formulas(
    trees: Sequence[Node], species: Sequence[str], defined: Definitions
) -> tuple[tuple[Node, ...], Definitions] | None:
    """Divide each formula symbolically by its own species.

    Return the quotients and the definitions that they need; or None, unless each species is a
    factor of its formula. The quotient of a definition `d` by a species `N` is a new definition,
    `d/N`.
    """
    rates, new_definitions = [], []
    for tree, name in zip(trees, species, strict=True):
        quotients: dict[str, Node] = {}
        for term, definition in definitions_needed_by([tree], defined):
            quotient = _divide_by_species(definition, name, quotients)
            if quotient is not None:
                quotients[term] = quotient
        rate = _divide_by_species(tree, name, quotients)
        if rate is None:
            return None
        rates.append(rate)
        new_definitions += [(f"{term}/{name}", quotient) for term, quotient in quotients.items()]
    return tuple(rates), definitions_needed_by(rates, (*defined, *new_definitions))


def _divide_by_species(node: Node, name: str, divisible: Collection[str]) -> Node | None:
    """Return a formula divided by the species `name`, or None if that is no factor of each term.

    `divisible` lists the definitions of which the species is a factor.
    """
    kind, operands = node.kind, node.operands
    label: Any = node.label
    species = Node("name", name)
    if node == _ZERO:
        return _ZERO
    if node == species:
        return _ONE
    if kind == "name":
        return Node("name", f"{label}/{name}") if label in divisible else None
    if kind == "power" and operands[0] == species:
        exponent = operands[1].label
        if exponent in (1, 2):
            return _ONE if exponent == 1 else species
        if isinstance(exponent, float) and exponent >= 1:
            return node._replace(operands=(species, Node("number", exponent - 1)))
        return None
    if kind == "minus" or label == "where" or (kind == "chain" and label[0] in "+-"):
        # Every term must be divisible. The condition of a `where` is no term, and stays as it is.
        condition = operands[:1] if kind == "call" else ()
        terms = [_divide_by_species(term, name, divisible) for term in operands[len(condition) :]]
        if None in terms:
            return None
        return node._replace(operands=(*condition, *filter(None, terms)))
    if kind == "chain" and set(label) <= {"*", "/"}:
        # One divisible factor in the numerator is enough.
        for i, sign in enumerate(("*", *label)):
            factor = _divide_by_species(operands[i], name, divisible) if sign == "*" else None
            if factor is not None:
                return node._replace(operands=(*operands[:i], factor, *operands[i + 1 :]))
    return None
