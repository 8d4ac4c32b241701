"""Variables that may be negative, and the positive ones that stand in for them.

The engines and the analyses work on abundances. `Unsigned` lets them take a signed variable too, by
a change of variables.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Real

from .._checks import array_namespace
from .._errors import InputError, short_repr, unknown_name_error
from .._species import species_names
from .._text import and_list, species_phrase
from .._types import Numbers, Scalar
from ._base import Model, declared_species
from ._kinetics import Form, Kinetics
from ._views import View

# The end of any message about a variable that was held at 0.
OR_SIGNED = (
    "That is right for a stock that has run out. If it may be negative, as a trait may, list it "
    "in signed: a key of a scenario, an argument of Equations, or an attribute of a SignedModel."
)


class SignedModel(Model):
    """The base class of a model with variables that may be negative, such as a trait.

    Subclass it as you would `Model`: declare the parameters as fields, and write `dndt(self, t, n)`
    with `jax.numpy`. Then list the variables that may be negative in an attribute `signed`, by name
    or by number from 1. They never go extinct, and for them 0 is a value like any other. Every
    other variable is an abundance, and stays at 0 or above.

    Examples:
        Newton's law of cooling, dT/dt = ambient − T, passes through 0.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> class Cooling(lv.SignedModel):
        ...     ambient: float
        ...     species = ("T",)
        ...     signed = ("T",)
        ...
        ...     def dndt(self, t, n):
        ...         return self.ambient - n
        >>> print(lv.simulate(Cooling(-5.0), 20, time=30).final.round(4))
        [-5.]
    """

    def __check_init__(self) -> None:
        if not hasattr(self, "signed"):
            raise TypeError(f"{type(self).__name__} must list its signed variables in signed.")

    def _signed_variables(self) -> Sequence[str | int]:
        return self.signed  # pyright: ignore[reportAttributeAccessIssue]


def held_at_zero_note(names: Iterable[str]) -> str:
    """Return the note on abundances that a rate would have taken below 0."""
    who = and_list(map(species_phrase, names))
    return f"The rate would have taken {who} below 0, so it was held there. {OR_SIGNED}"


def _unwrapped(model: Any) -> Any:
    """Return the model inside any `Scheduled`, `Spatial` and `Random`."""
    return _unwrapped(model.model) if hasattr(type(model), "_rank") else model


def declared_signed(model: object) -> Sequence[str | int]:
    """Return what a model, inside any wrappers, lists as signed, unchecked. A `View` lists none."""
    model = _unwrapped(model)
    return model._signed_variables() if isinstance(model, Model) else ()


def checked_signed(given: Any, species: Sequence[str]) -> tuple[str, ...]:
    """Return the names that a user's list of names or numbers stands for, in the species' order."""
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


def signed_in(model: object, species: Sequence[str]) -> tuple[bool, ...]:
    """Return for each variable whether it is signed; or (), if none is."""
    given = declared_signed(model)
    if not given:
        return ()
    species = declared_species(_unwrapped(model)) or species
    names = checked_signed(given, species)
    return tuple(name in names for name in species)


def signed_mask(model: object, count: int) -> Bool[np.ndarray, " species"]:
    """Return for each of `count` variables whether it is signed."""
    return np.array(signed_in(model, species_names(None, count)) or [False] * count)


def refuse_signed(model: object, what: str) -> None:
    """Raise an `InputError` if the model has signed variables, which `what` cannot take."""
    names = declared_signed(model)
    if names:
        who = and_list(species_phrase(str(name)) for name in names)
        raise InputError(
            f"{what} is for abundances alone, but {who} may be "
            "negative. For such a model, use simulate, equilibria, invasion_rates or bifurcations."
        )


class Unsigned(View):
    """A view of a model in which a positive variable stands in for each signed one.

    A signed z is written as unit × sinh(y), and its stand-in is the abundance exp(y). So
    z = unit × (n − 1/n) / 2. A relative error in n is then an absolute error in z within a unit of
    0, and a relative one beyond.
    """

    units: Numbers
    """The unit of each variable. Only those of the signed variables are used."""

    @staticmethod
    def of(model: Model, signed: tuple[bool, ...], units: Numbers) -> "Unsigned":
        """Return the view of `model`, given for each variable whether it is signed."""
        return Unsigned(model, len(signed), None, signed, units)

    def _rate(self, kinetics: Kinetics, t: Scalar, n: Array) -> Array:
        signed = np.array(self.signed)
        # A stand-in is never absent. It is given an inflow at 0, so that no search stops there.
        stand_in = jnp.where(signed & (n != 0), n, 1)
        change = kinetics.change(t, self.outward(jnp.where(signed, stand_in, n)))
        dn_dz = 2 * stand_in / (stand_in + 1 / stand_in) / self.units
        return jnp.where(signed, jnp.where(n == 0, 1, change * dn_dz), change)

    def outward(self, n: Real[Numbers, "*batch species"]) -> Float[Numbers, "*batch species"]:
        """Convert the view's abundances to the model's own variables."""
        xp = array_namespace(n, self.units)
        stand_in = xp.where(np.array(self.signed), n, 1)
        with np.errstate(divide="ignore"):
            return xp.where(np.array(self.signed), self.units * (stand_in - 1 / stand_in) / 2, n)

    def after(
        self, logs: Float[Array, " species"], factor: Numbers, addition: Numbers
    ) -> Float[Array, " species"]:
        """Return the logarithms of the stand-ins after a disturbance z → factor × z + addition."""
        before = jnp.sinh(jnp.where(np.array(self.signed), logs, 0))
        return jnp.arcsinh(factor * before + addition / self.units)

    def inward(self, n: Real[Numbers, "..."]) -> Float[Numbers, "*batch species"]:
        """Convert the model's own variables to the view's abundances."""
        xp = array_namespace(n, self.units)
        return xp.where(np.array(self.signed), xp.exp(xp.arcsinh(n / self.units)), n)

    @property
    def _whole(self) -> bool:
        return True

    def _form(self, count: int) -> Form:
        return Form(whole=True, open=True)


def encodes_signed(model: object) -> Bool[np.ndarray, "..."]:
    """Return which variables of a model stand in for signed ones; or one False, if none does."""
    return np.array(isinstance(model, View) and (model.signed or False))


def decode_variables(
    model: object, n: Float[Numbers, "*batch species"]
) -> Float[Numbers, "*batch species"]:
    """Convert the variables of a model that may be a `View` to the user's own."""
    if not isinstance(model, View):
        return n
    return model.outward(n) if isinstance(model, Unsigned) else decode_variables(model.model, n)
