"""`Equations`: a model that is typed as formulas."""

import re
from collections import OrderedDict
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Real

from .. import _limits
from .._built import CheckedModule
from .._checks import as_scalar, check_bounds
from .._errors import InputError, comma_list, short_repr, warn
from .._species import species_names
from .._types import Numbers, Scalar
from ..programs import trace
from ._base import Model
from ._formulas import NAME, Node, checked_texts, parse
from ._kinetics import Form, read_form, warn_of_instants
from ._signed import checked_signed
from ._trees import (
    Definitions,
    definitions_needed_by,
    evaluate_all,
    names_used_by,
    per_capita_formulas,
    sort_definitions,
)


class Equations(Model, CheckedModule):
    """A model given as a formula for each dn/dt. The formulas are parsed, and never run as Python.

    A formula has numbers, species, parameters, `t`, `pi`, `+ - * / %`, `^` or `**`, comparisons,
    `min max where`, and the usual functions, such as `exp log sqrt sin abs floor`. A comparison is
    1 or 0. In a `Spatial` a formula also has the position `x`, and in a plane `y`; there a species'
    name is its local density, and `felt(N)` is that averaged under its kernel.

    If each species is a factor of every term of its own formula, the model is taken as a per-capita
    rate, which runs faster.

    Args:
        equations: A dict from each species' name to its formula, in the order of the species.
        parameters: A dict from each parameter's name to one number. By default there are none.
        period: If given, `t` starts again from 0 after this time, and formulas may use `period`.
        definitions: A dict from a name to a formula that others may use, such as
            `{"uptake": "R * N / (K + R)"}`. They may use one another, in any order. By default
            there are none.
        signed: The names of the variables that may be negative, such as a trait. They never go
            extinct. By default there are none.

    Examples:
        Monod's chemostat is at equilibrium where R = K D / (1 − D) and N = S − R.

        >>> import lvjax as lv
        >>> import numpy as np
        >>> lv.setup()
        >>> chemostat = lv.Equations(
        ...     {"R": "D * (S - R) - R * N / (K + R)", "N": "N * (R / (K + R) - D)"},
        ...     {"D": 0.5, "S": 10, "K": 2},
        ... )
        >>> print(chemostat.species, chemostat.dndt(0, np.array([2.0, 8.0])))
        ('R', 'N') [0. 0.]
    """

    parameters: Mapping[str, Numbers] = eqx.field(metadata={"named": True})
    period: Float[Numbers, ""] | None
    species: tuple[str, ...] = eqx.field(static=True)
    signed: tuple[str, ...] = eqx.field(static=True)
    _texts: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """Each species with its formula, as it was typed."""
    _trees: tuple[Node, ...] = eqx.field(static=True, repr=False)
    """The parsed per-capita rates if `_factored`, or else the parsed dn/dt."""
    _definitions: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """Each definition with its formula, as it was typed."""
    _definition_trees: Definitions = eqx.field(static=True, repr=False)
    """All of the definitions, parsed and sorted."""
    _needed_definitions: Definitions = eqx.field(static=True, repr=False)
    """The definitions that `_trees` need."""
    _used_names: tuple[str, ...] = eqx.field(static=True, repr=False)
    """Every name in `_trees` and in the definitions that they need."""
    _factored: bool = eqx.field(static=True, repr=False)
    """Whether each species is a factor of its own formula."""

    def __init__(
        self,
        equations: Mapping[str, str],
        parameters: Mapping[str, Scalar] | None = None,
        *,
        period: Scalar | None = None,
        definitions: Mapping[str, str] | None = None,
        signed: Sequence[str] = (),
    ) -> None:
        parameters = {} if parameters is None else parameters
        definitions = {} if definitions is None else definitions
        texts = _checked_formulas(equations, parameters, definitions, period)
        self._texts, self._definitions = texts[: len(equations)], texts[len(equations) :]
        self.species = species_names(list(equations))
        self.signed = checked_signed(signed, self.species)
        self.period = None if period is None else as_scalar(period, "period")

        known = [*self.species, *parameters, *definitions, "t", "pi", *"xy"]
        if period is not None:
            known.append("period")
        names = dict.fromkeys(known)
        parsed = {name: parse(text, name, equations.keys(), names) for name, text in texts}
        trees = tuple(parsed.pop(name) for name in equations)
        self._definition_trees = sort_definitions(parsed)

        used = names_used_by([*trees, *parsed.values()], ())
        unused = [name for name in parameters if name not in used]
        if unused:
            plural = "s" if len(unused) > 1 else ""
            warn(f"No formula uses the parameter{plural} {comma_list(unused)}.")
        # Unlike a dict, an OrderedDict keeps its order when JAX flattens it.
        self.parameters = OrderedDict((n, as_scalar(value, n)) for n, value in parameters.items())

        per_capita = per_capita_formulas(trees, self.species, self._definition_trees)
        self._factored = per_capita is not None
        if per_capita is None:
            self._trees = trees
            self._needed_definitions = definitions_needed_by(trees, self._definition_trees)
        else:
            self._trees, self._needed_definitions = per_capita
        self._used_names = tuple(sorted(names_used_by(self._trees, self._needed_definitions)))

        if self._uses("t") and any("==" in text for _, text in texts):
            # Those of the time, a position in a plane, and the local and averaged densities.
            shapes = (), (2,), (len(self.species),), (len(self.species),)
            warn_of_instants(trace(lambda *given: self._evaluate(*given), *shapes), -len(shapes))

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

    def f(self, t: Scalar, n: Real[Numbers, " species"]) -> Float[Array, " species"]:
        n = jnp.asarray(n, float)
        return super().f(t, n) if self._whole else self._evaluate(t, None, n, n)

    def dndt(self, t: Scalar, n: Real[Numbers, " species"]) -> Float[Array, " species"]:
        n = jnp.asarray(n, float)
        return self._evaluate(t, None, n, n) * (1 if self._whole else n)

    @property
    def _whole(self) -> bool:
        return not self._factored

    def _form(self, count: int) -> Form:
        return read_form(self, count, whole=self._whole)

    def _signed_variables(self) -> tuple[str, ...]:
        return self.signed

    def _uses(self, name: str) -> bool:
        """Return whether a formula uses a built-in name, such as `x`, in its built-in sense."""
        is_users = name in self.equations or name in self.parameters or name in self.definitions
        return not is_users and name in self._used_names

    def _reads_time(self, count: int) -> bool:
        return self._uses("t")

    def _phase(self, t: Numbers) -> Numbers:
        """Return the time since the start of the present period."""
        return t if self.period is None else t % self.period

    def _evaluate(self, t: Scalar, point: Array | None, local: Array, averaged: Array) -> Array:
        """Return the values of `_trees`. `point` holds x, and in a plane y; or it is None."""
        position = {} if point is None else dict(zip("xy", point, strict=False))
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
        if self._uses("t"):
            values["t"] = self._phase(t)
        values |= zip(names, local, strict=True)
        if self._uses("felt()"):
            values |= zip((f"felt({name})" for name in names), averaged, strict=True)
        rates = evaluate_all(self._trees, self._needed_definitions, values)
        return jnp.stack([jnp.asarray(rate, float) for rate in rates])


def _checked_formulas(
    equations: object, parameters: object, definitions: object, period: object
) -> tuple[tuple[str, str], ...]:
    """Check the arguments of `Equations`, and return each name with the text of its formula.

    The species come first, and then the definitions.
    """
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
            f'definitions must be a dict, such as {{"total": "S + I"}}, '
            f"not {short_repr(definitions)}."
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
                    f"A formula cannot name the {what} {short_repr(name)}. "
                    "Use letters, digits and _, and begin with a letter."
                )
            if name in ("t", "pi") or (name == "period" and period is not None):
                raise InputError(f"{name} has its own meaning in a formula. Rename that {what}.")
            if kinds.setdefault(name, what) != what:
                raise InputError(f"{name} is both a {kinds[name]} and a {what}. Rename one.")
    formulas = {**equations, **definitions}
    for name, text in formulas.items():
        if not (isinstance(text, str) or type(text) in (int, float)):
            raise InputError(f"The formula for {name} must be text, but is {short_repr(text)}.")
    return tuple(zip(formulas, checked_texts(formulas.values()), strict=True))
