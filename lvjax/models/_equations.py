"""A model that is typed as formulas."""

import functools
import operator
import re
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._built import Built
from .._checks import Numbers, require, scalar
from .._errors import InputError, brief, listing, warn
from .._species import species_names
from ..programs import trace
from ._base import Model
from ._formulas import COMPARISONS, NAME, Node, parse, texts_of
from ._kinetics import Form, Kinetics, read_form, warn_of_instants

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
    **{name: getattr(jnp, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs")},
    "min": lambda *values: functools.reduce(jnp.minimum, values),
    "max": lambda *values: functools.reduce(jnp.maximum, values),
    "where": lambda condition, first, second: jnp.where(condition != 0, first, second),
}
_ONE, _ZERO = Node("number", 1.0), Node("number", 0.0)


class Equations(Model, Built):
    """dn/dt for each species, as formulas. They are parsed, and never run as Python.

        lv.Equations(
            {"R": "D * (S - R) - R * N / (K + R)", "N": "N * (R / (K + R) - D)"},
            {"D": 0.5, "S": 10, "K": 2},
        )

    A formula has numbers, species, parameters, `t`, `pi`, `+ - * / %`, `^` or `**`, comparisons,
    and `exp log sqrt sin cos tanh abs min max where`. In a `Spatial` it also has the position `x`,
    and in a plane `y`; there a species' name is its local density, and `felt(N)` is that averaged
    under its kernel.

    Args:
        equations: From each species' name to its formula, in order.
        parameters: From each name to one number.
        period: If given, `t` starts again from 0 after this time. Formulas may use `period`.
    """

    parameters: Mapping[str, Numbers] = eqx.field(metadata={"named": True})
    period: Numbers | None
    species: tuple[str, ...] = eqx.field(static=True)
    _texts: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _trees: tuple[Node, ...] = eqx.field(static=True, repr=False)
    """Of the rates per head, if each species is a factor of its formula; or else of dn/dt."""
    _factored: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        equations: Mapping[str, str],
        parameters: Mapping[str, Any] | None = None,
        *,
        period: Any = None,
    ) -> None:
        parameters = {} if parameters is None else parameters
        self._texts = _checked(equations, parameters, period)
        self.species = species_names(list(equations))
        self.period = None if period is None else scalar(period, "period")
        known = [*self.species, *parameters, "t", "pi", *"xy"]
        known += ["period"] * (period is not None)
        names = dict.fromkeys(known)
        trees = [parse(text, name, equations.keys(), names) for name, text in self._texts]
        used = {name for tree in trees for name in tree.names()}
        if spare := [name for name in parameters if name not in used]:
            warn(f"No formula uses the parameter{'s' * (len(spare) > 1)} {listing(spare)}.")
        self.parameters = OrderedDict((n, scalar(value, n)) for n, value in parameters.items())
        factors = [*map(_divided, trees, self.species)]
        self._factored = None not in factors
        self._trees = tuple(trees if self._whole else filter(None, factors))
        if self._uses("t") and any("==" in text for _, text in self._texts):
            shapes = (), (2,), *[(len(self.species),)] * 2
            warn_of_instants(trace(lambda *given: self._at(*given), *shapes), -len(shapes))

    def __check_init__(self) -> None:
        for name, value in self.parameters.items():
            require(value, name)
        if self.period is not None:
            require(self.period, "period", above=0)

    @property
    def equations(self) -> dict[str, str]:
        """The formulas, as they were typed."""
        return dict(self._texts)

    def f(self, t: Any, n: Array) -> Array:
        n = jnp.asarray(n, float)
        return Kinetics.of(self, len(n)).per_head(t, n) if self._whole else self._at(t, None, n, n)

    def dndt(self, t: Any, n: Array) -> Array:
        n = jnp.asarray(n, float)
        return self._at(t, None, n, n) * (1 if self._whole else n)

    @property
    def _whole(self) -> bool:
        return not self._factored

    def _form(self, count: int) -> Form:
        return read_form(self, count, whole=self._whole)

    def _uses(self, name: str) -> bool:
        own = name in self.equations or name in self.parameters
        return not own and any(name in tree.names() for tree in self._trees)

    def _reads_time(self, count: int) -> bool:
        return self._uses("t")

    def _phase(self, t: Any) -> Any:
        return t if self.period is None else t % self.period

    def _at(self, t: Any, place: Array | None, local: Array, averaged: Array) -> Array:
        """The trees' values. `place` holds x, and in a plane y."""
        position = {} if place is None else dict(zip("xy", place, strict=False))
        for axis, fault in (
            ("x", "the model is not in space. Add a [space] table or use lvjax.Spatial"),
            ("y", "the model is not in a plane. Give space a length of two numbers"),
        ):
            if axis not in position and self._uses(axis):
                raise InputError(
                    f"A formula uses {axis}, the position, but {fault}; or if {axis} is a "
                    "parameter, give its value."
                )
        names = [name for name, _ in self._texts]
        values = {"pi": np.pi, **position, "period": self.period, **self.parameters}
        values |= {"t": self._phase(t)} if self._uses("t") else {}
        values |= zip(names, local, strict=True)
        if self._uses("felt()"):
            values |= zip((f"felt({name})" for name in names), averaged, strict=True)
        return jnp.stack([jnp.asarray(value_of(tree, values), float) for tree in self._trees])


def _checked(equations: Any, parameters: Any, period: Any) -> tuple[tuple[str, str], ...]:
    """Each species with its formula, if all names are usable."""
    if not isinstance(equations, Mapping) or not equations:
        raise InputError(
            'equations must give each species its formula, such as {"N": "r * N * (1 - N)"}, '
            f"but is {brief(equations)}."
        )
    if not isinstance(parameters, Mapping):
        raise InputError(f'parameters must be a dict, such as {{"r": 1}}, not {brief(parameters)}.')
    for what, names in (("species", equations), ("parameter", parameters)):
        for name in names:
            if not (isinstance(name, str) and re.fullmatch(NAME, name)):
                raise InputError(
                    f"A formula cannot name the {what} {brief(name)}. Use letters, digits and _, "
                    "and begin with a letter."
                )
            if name in ("t", "pi") or (name == "period" and period is not None):
                raise InputError(f"{name} has its own meaning in a formula. Rename that {what}.")
    if both := [name for name in parameters if name in equations]:
        raise InputError(f"{both[0]} is both a species and a parameter. Rename one.")
    for name, text in equations.items():
        if not (isinstance(text, str) or type(text) in (int, float)):
            raise InputError(f"The formula for {name} must be text, but is {brief(text)}.")
    return tuple(zip(equations, texts_of(equations.values()), strict=True))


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


def _divided(node: Node, name: str) -> Node | None:
    """The formula over one species, if that is a factor of each of its terms."""
    kind, operands = node.kind, node.operands
    label: Any = node.label
    if node in (_ZERO, Node("name", name)):
        return _ZERO if node == _ZERO else _ONE
    if kind == "power" and operands[0] == Node("name", name):
        if (exponent := operands[1].label) in (1, 2):
            return _ONE if exponent == 1 else operands[0]
        lower = isinstance(exponent, float) and exponent >= 1 and Node("number", exponent - 1)
        return node._replace(operands=(operands[0], lower)) if lower else None
    if kind == "minus" or label == "where" or (kind == "chain" and label[0] in "+-"):
        kept = int(kind == "call")
        terms = [_divided(term, name) for term in operands[kept:]]
        whole = None not in terms and kind != "name"
        return node._replace(operands=(*operands[:kept], *filter(None, terms))) if whole else None
    if kind == "chain" and set(label) <= {"*", "/"}:
        for place, sign in enumerate(("*", *label)):
            if sign == "*" and (factor := _divided(operands[place], name)):
                return node._replace(operands=(*operands[:place], factor, *operands[place + 1 :]))
    return None
