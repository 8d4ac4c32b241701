"""A model that is typed as formulas."""

import re
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits
from .._built import CheckedModule
from .._checks import as_scalar, check_bounds
from .._errors import InputError, comma_list, short_repr, warn
from .._species import species_names
from .._types import Numbers
from ..programs import trace
from ._base import Model
from ._formulas import NAME, Node, parse, texts_of
from ._kinetics import Form, read_form, warn_of_instants
from ._signed import checked_signed
from ._trees import Defined, in_order, needed_by, per_head, used_by, values_of


class Equations(Model, CheckedModule):
    """dn/dt for each species, as formulas. They are parsed, and never run as Python.

        lv.Equations(
            {"R": "D * (S - R) - R * N / (K + R)", "N": "N * (R / (K + R) - D)"},
            {"D": 0.5, "S": 10, "K": 2},
        )

    A formula has numbers, species, parameters, `t`, `pi`, `+ - * / %`, `^` or `**`, comparisons,
    `min max where`, and the usual functions, such as `exp log sqrt sin abs floor`. In a `Spatial`
    it also has the position `x`, and in a plane `y`; there a species' name is its local density,
    and `felt(N)` is that averaged under its kernel.

    Args:
        equations: From each species' name to its formula, in order.
        parameters: From each name to one number.
        period: If given, `t` starts again from 0 after this time. Formulas may use `period`.
        definitions: From a name to a formula that others may use, such as
            `{"uptake": "R * N / (K + R)"}`. They may use one another, in any order.
        signed: The variables that may be negative, such as a trait. They never go extinct.
    """

    parameters: Mapping[str, Numbers] = eqx.field(metadata={"named": True})
    period: Numbers | None
    species: tuple[str, ...] = eqx.field(static=True)
    signed: tuple[str, ...] = eqx.field(static=True)
    _texts: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _trees: tuple[Node, ...] = eqx.field(static=True, repr=False)
    """Of the rates per head, if each species is a factor of its formula; or else of dn/dt."""
    _definitions: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _typed: Defined = eqx.field(static=True, repr=False)
    """The trees of those."""
    _defined: Defined = eqx.field(static=True, repr=False)
    """The definitions that `_trees` need."""
    _used: tuple[str, ...] = eqx.field(static=True, repr=False)
    """All that those use."""
    _factored: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        equations: Mapping[str, str],
        parameters: Mapping[str, Any] | None = None,
        *,
        period: Any = None,
        definitions: Mapping[str, str] | None = None,
        signed: Sequence[str] = (),
    ) -> None:
        parameters = {} if parameters is None else parameters
        definitions = {} if definitions is None else definitions
        texts = _checked(equations, parameters, definitions, period)
        self._texts, self._definitions = texts[: len(equations)], texts[len(equations) :]
        self.species = species_names(list(equations))
        self.signed = checked_signed(signed, self.species)
        self.period = None if period is None else as_scalar(period, "period")
        known = [*self.species, *parameters, *definitions, "t", "pi", *"xy"]
        known += ["period"] * (period is not None)
        names = dict.fromkeys(known)
        parsed = {name: parse(text, name, equations.keys(), names) for name, text in texts}
        trees = tuple(parsed.pop(name) for name in equations)
        self._typed = in_order(parsed)
        used = used_by([*trees, *parsed.values()], ())
        if spare := [name for name in parameters if name not in used]:
            warn(f"No formula uses the parameter{'s' * (len(spare) > 1)} {comma_list(spare)}.")
        self.parameters = OrderedDict((n, as_scalar(value, n)) for n, value in parameters.items())
        factors = per_head(trees, self.species, self._typed)
        self._factored = factors is not None
        self._trees, self._defined = factors or (trees, needed_by(trees, self._typed))
        self._used = tuple(sorted(used_by(self._trees, self._defined)))
        if self._uses("t") and any("==" in text for _, text in texts):
            shapes = (), (2,), *[(len(self.species),)] * 2
            warn_of_instants(trace(lambda *given: self._at(*given), *shapes), -len(shapes))

    def __check_init__(self) -> None:
        for name, value in self.parameters.items():
            check_bounds(value, name)
        if self.period is not None:
            check_bounds(self.period, "period", above=0)

    @property
    def definitions(self) -> dict[str, str]:
        """The named formulas, as they were typed."""
        return dict(self._definitions)

    @property
    def equations(self) -> dict[str, str]:
        """The formulas, as they were typed."""
        return dict(self._texts)

    def f(self, t: Any, n: Array) -> Array:
        n = jnp.asarray(n, float)
        return super().f(t, n) if self._whole else self._at(t, None, n, n)

    def dndt(self, t: Any, n: Array) -> Array:
        n = jnp.asarray(n, float)
        return self._at(t, None, n, n) * (1 if self._whole else n)

    @property
    def _whole(self) -> bool:
        return not self._factored

    def _form(self, count: int) -> Form:
        return read_form(self, count, whole=self._whole)

    def _signed_variables(self) -> tuple[str, ...]:
        return self.signed

    def _uses(self, name: str) -> bool:
        own = name in self.equations or name in self.parameters or name in self.definitions
        return not own and name in self._used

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
        rates = values_of(self._trees, self._defined, values)
        return jnp.stack([jnp.asarray(rate, float) for rate in rates])


def _checked(
    equations: Any, parameters: Any, definitions: Any, period: Any
) -> tuple[tuple[str, str], ...]:
    """Each species and then each definition with its formula, if all names are usable."""
    if not isinstance(equations, Mapping) or not equations:
        raise InputError(
            'equations must give each species its formula, such as {"N": "r * N * (1 - N)"}, '
            f"but is {short_repr(equations)}."
        )
    if not isinstance(parameters, Mapping):
        raise InputError(
            f'parameters must be a dict, such as {{"r": 1}}, not {short_repr(parameters)}.'
        )
    if not isinstance(definitions, Mapping):
        raise InputError(
            f'definitions must be a dict, such as {{"total": "S + I"}}, not {short_repr(definitions)}.'
        )
    _limits.check_limit(len(definitions), _limits.DEFINITIONS, "definitions")
    kinds: dict[str, str] = {}
    for what, names in (
        ("species", equations),
        ("parameter", parameters),
        ("definition", definitions),
    ):
        for name in names:
            if not (isinstance(name, str) and re.fullmatch(NAME, name)):
                raise InputError(
                    f"A formula cannot name the {what} {short_repr(name)}. Use letters, digits and _, "
                    "and begin with a letter."
                )
            if name in ("t", "pi") or (name == "period" and period is not None):
                raise InputError(f"{name} has its own meaning in a formula. Rename that {what}.")
            if kinds.setdefault(name, what) != what:
                raise InputError(f"{name} is both a {kinds[name]} and a {what}. Rename one.")
    formulas = {**equations, **definitions}
    for name, text in formulas.items():
        if not (isinstance(text, str) or type(text) in (int, float)):
            raise InputError(f"The formula for {name} must be text, but is {short_repr(text)}.")
    return tuple(zip(formulas, texts_of(formulas.values()), strict=True))
