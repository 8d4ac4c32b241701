"""What is done with parsed formulas: their values, their order, and their factors."""

import functools
import graphlib
import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._errors import InputError
from ._formulas import COMPARISONS, SAME_IN_JAX, Node

Defined = tuple[tuple[str, Node], ...]
"""Named formulas, each after all that it uses."""
_SIGNS: dict[str, Callable[[Any, Any], Any]] = {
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
_CALLS: dict[str, Callable[..., Any]] = {
    **{name: getattr(jnp, name) for name in SAME_IN_JAX},
    "erf": lambda value: jax.lax.erf(jnp.asarray(value, float)),
    "min": lambda *values: functools.reduce(jnp.minimum, values),
    "max": lambda *values: functools.reduce(jnp.maximum, values),
    "where": lambda condition, first, second: jnp.where(condition != 0, first, second),
}
_ONE, _ZERO = Node("number", 1.0), Node("number", 0.0)


def in_order(definitions: Mapping[str, Node]) -> Defined:
    """A circle is refused."""
    needs = {
        name: [x for x in tree.names() if x in definitions] for name, tree in definitions.items()
    }
    try:
        return tuple((x, definitions[x]) for x in graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        first, *rest = error.args[1][::-1]
        rest = rest if len(rest) < 9 else [*rest[:6], "others", rest[-1]]
        raise InputError(
            f"The definitions go round in a circle: {first} uses {', which uses '.join(rest)}."
        ) from None


def used_by(trees: Iterable[Node], defined: Defined) -> set[str]:
    """The names in some formulas, and in the definitions that those lead to."""
    names = {name for tree in trees for name in tree.names()}
    for name, tree in reversed(defined):
        if name in names:
            names.update(tree.names())
    return names


def needed_by(trees: Iterable[Node], defined: Defined) -> Defined:
    """Without those that these formulas do not lead to."""
    names = used_by(trees, defined)
    return tuple(pair for pair in defined if pair[0] in names)


def values_of(trees: Iterable[Node], defined: Defined, values: Mapping[str, Any]) -> list[Any]:
    """Each definition is worked out once."""
    values = dict(values)
    for name, tree in defined:
        values[name] = value_of(tree, values)
    return [value_of(tree, values) for tree in trees]


def value_of(node: Node, values: Mapping[str, Any]) -> Any:
    """That of a formula, given the value of each name."""
    kind, operands = node.kind, node.operands
    label: Any = node.label
    if kind in ("number", "name"):
        return label if kind == "number" else values[label]
    if label == "felt":
        return values[f"felt({operands[0].label})"]
    arguments = [value_of(operand, values) for operand in operands]
    if kind == "call":
        return _CALLS[label](*arguments)
    if kind == "minus":
        return -arguments[0]
    if kind == "power":
        base, exponent = arguments
        whole = type(exponent) is float and exponent.is_integer() and abs(exponent) <= 64
        return jnp.power(base, int(exponent) if whole else exponent)
    if label[0] in COMPARISONS:
        pairs = zip(label, arguments, arguments[1:], strict=False)
        holds = functools.reduce(operator.and_, (_SIGNS[sign](a, b) for sign, a, b in pairs))
        return holds.astype(float)
    total = arguments[0]
    for sign, argument in zip(label, arguments[1:], strict=True):
        total = _SIGNS[sign](total, argument)
    return total


def per_head(
    trees: Sequence[Node], species: Sequence[str], defined: Defined
) -> tuple[tuple[Node, ...], Defined] | None:
    """Each formula over its species, with the definitions for that; if each is a factor."""
    rates, more = [], []
    for tree, name in zip(trees, species, strict=True):
        shares: dict[str, Node] = {}
        for part, definition in needed_by([tree], defined):
            if share := _divided(definition, name, shares):
                shares[part] = share
        if not (rate := _divided(tree, name, shares)):
            return None
        rates.append(rate)
        more += [(f"{part}/{name}", share) for part, share in shares.items()]
    return tuple(rates), needed_by(rates, (*defined, *more))


def _divided(node: Node, name: str, divisible: Collection[str]) -> Node | None:
    """The formula over one species, if that is a factor of each of its terms. It is a factor of
    the definitions that are `divisible`."""
    kind, operands = node.kind, node.operands
    label: Any = node.label
    if node in (_ZERO, Node("name", name)):
        return _ZERO if node == _ZERO else _ONE
    if kind == "name":
        return Node("name", f"{label}/{name}") if label in divisible else None
    if kind == "power" and operands[0] == Node("name", name):
        if (exponent := operands[1].label) in (1, 2):
            return _ONE if exponent == 1 else operands[0]
        lower = isinstance(exponent, float) and exponent >= 1 and Node("number", exponent - 1)
        return node._replace(operands=(operands[0], lower)) if lower else None
    if kind == "minus" or label == "where" or (kind == "chain" and label[0] in "+-"):
        kept = int(kind == "call")
        terms = [_divided(term, name, divisible) for term in operands[kept:]]
        whole = None not in terms
        return node._replace(operands=(*operands[:kept], *filter(None, terms))) if whole else None
    if kind == "chain" and set(label) <= {"*", "/"}:
        for place, sign in enumerate(("*", *label)):
            if sign == "*" and (factor := _divided(operands[place], name, divisible)):
                return node._replace(operands=(*operands[:place], factor, *operands[place + 1 :]))
    return None
