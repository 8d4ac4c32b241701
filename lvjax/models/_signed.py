"""Variables that may be negative, and the positive ones that stand in for them."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import array_namespace
from .._errors import InputError, short_repr, unknown_name_error
from .._species import species_names
from .._text import and_list, species_phrase
from .._types import Numbers
from ._base import Model, declared_species
from ._kinetics import Form, Kinetics
from ._views import View

OR_SIGNED = (
    "That is right for a stock that has run out. If it may be negative, as a trait may, list it "
    "in signed: a key of a scenario, an argument of Equations, or an attribute of a SignedModel."
)


class SignedModel(Model):
    """A `Model` in which some variables may be negative, as a trait or a voltage may.

    List them in `signed`: by name, or by number from 1. They never go extinct, and 0 is a value
    like any other.

    Examples:
        >>> import lvjax as lv
        >>> class Cooling(lv.SignedModel):
        ...     species, signed = ("T",), ("T",)
        ...     def dndt(self, t, n):
        ...         return -5 - n
        >>> print(lv.simulate(Cooling(), 20, time=30).final.round(4))
        [-5.]
    """

    def __check_init__(self) -> None:
        if not hasattr(self, "signed"):
            raise TypeError(f"{type(self).__name__} must list its signed variables in signed.")

    def _signed_variables(self) -> Any:
        return self.signed  # pyright: ignore[reportAttributeAccessIssue]


def held_at_zero_note(names: Iterable[str]) -> str:
    """The note on variables that are not signed, and that a rate would have taken below 0."""
    who = and_list(map(species_phrase, names))
    return f"The rate would have taken {who} below 0, so it was held there. {OR_SIGNED}"


def _unwrapped(model: Any) -> Any:
    return _unwrapped(model.model) if hasattr(type(model), "_rank") else model


def declared_signed(model: Any) -> Any:
    """What a model lists as signed, through schedules, space or draws. In a `View` nothing is."""
    model = _unwrapped(model)
    return model._signed_variables() if isinstance(model, Model) else ()


def checked_signed(given: Any, species: Sequence[str]) -> tuple[str, ...]:
    """The names that a list of names or numbers stands for, in the order of the species."""
    if isinstance(given, str | dict) or not np.iterable(given):
        raise InputError(
            f'signed must be a list of names, such as ["z"], but is {short_repr(given)}.'
        )
    numbered = dict(enumerate(species, 1))
    names = [numbered.get(x, x) if type(x) is int else x for x in given]
    for name in names:
        if name not in species:
            raise unknown_name_error("variable in signed:", name, species)
    return tuple(name for name in species if name in names)


def signed_in(model: Any, species: Sequence[str]) -> tuple[bool, ...]:
    """For each variable, whether it is signed; or nothing, if none is."""
    if not (given := declared_signed(model)):
        return ()
    species = declared_species(_unwrapped(model)) or species
    names = checked_signed(given, species)
    return tuple(name in names for name in species)


def signed_mask(model: Any, count: int) -> np.ndarray:
    """The same as an array, of `count` variables."""
    return np.array(signed_in(model, species_names(None, count)) or [False] * count)


def refuse_signed(model: Any, what: str) -> None:
    """For what is done with abundances alone."""
    if names := declared_signed(model):
        raise InputError(
            f"{what} is for abundances alone, but {and_list(species_phrase(str(x)) for x in names)} may be "
            "negative. For such a model, use simulate, equilibria, invasion_rates or bifurcations."
        )


class Unsigned(View):
    """Each signed z is unit × sinh(y), and the model is given for the abundance exp(y).

    So an error in z is absolute within a unit of 0, and relative beyond.
    """

    units: Numbers

    @staticmethod
    def of(model: Model, signed: tuple[bool, ...], units: Numbers) -> "Unsigned":
        return Unsigned(model, len(signed), None, signed, units)

    def _rate(self, kinetics: Kinetics, t: Any, n: Array) -> Array:
        signed = np.array(self.signed)
        # It is never absent, so there it flows in.
        stand_in = jnp.where(signed & (n != 0), n, 1)
        change = kinetics.change(t, self.outward(jnp.where(signed, stand_in, n)))
        slope = 2 * stand_in / (stand_in + 1 / stand_in) / self.units
        return jnp.where(signed, jnp.where(n == 0, 1, change * slope), change)

    def outward(self, n: Numbers) -> Numbers:
        """The model's own variables, with the species last."""
        xp = array_namespace(n, self.units)
        stand_in = xp.where(np.array(self.signed), n, 1)
        with np.errstate(divide="ignore"):
            return xp.where(np.array(self.signed), self.units * (stand_in - 1 / stand_in) / 2, n)

    def after(self, logs: Array, factor: Numbers, addition: Numbers) -> Array:
        """The logarithms of the stand-ins, once their variables are multiplied and added to."""
        before = jnp.sinh(jnp.where(np.array(self.signed), logs, 0))
        return jnp.arcsinh(factor * before + addition / self.units)

    def inward(self, n: Numbers) -> Numbers:
        """The reverse."""
        xp = array_namespace(n, self.units)
        return xp.where(np.array(self.signed), xp.exp(xp.arcsinh(n / self.units)), n)

    @property
    def _whole(self) -> bool:
        return True

    def _form(self, count: int) -> Form:
        return Form(whole=True, open=True)


def encodes_signed(model: Any) -> np.ndarray:
    """Which of the variables of a model stand in for signed ones."""
    return np.array(isinstance(model, View) and (model.signed or False))


def decode_variables(model: Any, n: Numbers) -> Numbers:
    """The user's variables, from those of a model that may be a `View`."""
    if not isinstance(model, View):
        return n
    return model.outward(n) if isinstance(model, Unsigned) else decode_variables(model.model, n)
