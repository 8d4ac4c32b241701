"""The base class `Model`, and the checks and conversions that every verb applies to a model."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from types import UnionType
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree, Real, Shaped

from .. import _limits
from .._built import rechecked
from .._checks import as_floats, as_integer, describe_shape
from .._errors import InputError
from .._species import species_names
from .._types import Numbers, Scalar
from ..programs import Recording
from ._kinetics import Form, Kinetics, defining_class, gives_dndt, read_form

SpeciesArgument = Sequence[str] | int | None
"""The species as a caller gives them: their names, their number, or None to leave that open."""


class Model(eqx.Module):
    """The base class of all well-mixed models. Subclass it to write a model of your own.

    A model is a system of ordinary differential equations for the abundances n. Declare its
    parameters as fields, and write one of two methods with `jax.numpy`:

    - `f(self, t, n)`, the per-capita growth rate in dn_i/dt = n_i f_i(t, n);
    - `dndt(self, t, n)`, the whole rate of change, if something flows in, such as a nutrient or
      migrants.

    Each gets a time and an array of shape (species,), and returns an array of that shape. The other
    method is derived from the one that you write. A model is an immutable equinox module, whose
    constructor takes the fields in order.

    Three attributes are optional. `species` is a tuple of names. `breaks` lists times that no step
    of a solver may cross. `period` states that the rate repeats after that time, and repeats the
    breaks too; it does not wrap `t`. For variables that may be negative, subclass `SignedModel`.

    Examples:
        A strong Allee effect: a population grows to 1 from above its threshold.

        >>> import lvjax as lv
        >>> import numpy as np
        >>> lv.setup()
        >>> class Allee(lv.Model):
        ...     threshold: float
        ...
        ...     def f(self, t, n):
        ...         return (n - self.threshold) * (1 - n)
        >>> print(Allee(0.3).dndt(0, np.array([0.5])).round(3))  # 0.5 × 0.2 × 0.5
        [0.05]
        >>> print(lv.simulate(Allee(0.3), 0.31, time=200).final.round(3))
        [1.]
    """

    # A user's subclass is compiled only as `prepare` has traced it.
    _recordable: ClassVar[bool] = True
    # The advice in the error of a verb that cannot take this kind of model.
    _instead: ClassVar[str] = (
        "For a fixed set of species, use simulate. For a field, put it in lvjax.Spatial."
    )

    def __check_init__(self) -> None:
        if defining_class(self, "f", "dndt") is Model:
            raise TypeError(f"{type(self).__name__} must define f(self, t, n) or dndt(self, t, n).")

    def f(self, t: Scalar, n: Real[Numbers, " species"]) -> Float[Array, " species"]:
        """Return the per-capita growth rate of each species: f in dn_i/dt = n_i f_i(t, n).

        Override this or `dndt`. By default it is `dndt` / n, with its limit where n is 0.

        Args:
            t: The time, one number.
            n: The abundances, of shape (species,).

        Returns:
            The rates, of shape (species,). That of an absent species is ±∞ if it flows in or out.
        """
        n = jnp.asarray(n, float)
        return Kinetics(self, read_form(self, len(n), whole=True)).per_capita(t, n)

    def dndt(self, t: Scalar, n: Real[Numbers, " species"]) -> Float[Array, " species"]:
        """Return the whole rate of change of each species, dn/dt.

        Override this in place of `f` if something flows in. By default it is n times `f`.

        Args:
            t: The time, one number.
            n: The abundances, of shape (species,).

        Returns:
            The rates of change, of shape (species,).
        """
        n = jnp.asarray(n, float)
        return n * jnp.asarray(self.f(t, n))

    def f_in_space(
        self,
        t: Scalar,
        x: Scalar,
        local: Float[Numbers, " species"],
        averaged: Float[Numbers, " species"],
    ) -> Float[Array, " species"]:
        """Return the per-capita growth rate of each species at one position in a `Spatial`.

        By default it is `f` of the averaged densities. Override it to use the `local` densities
        too, as in an Allee effect, or for a gradient in `x`. For the second coordinate of a plane,
        give it one more argument, named `y`.

        Args:
            t: The time, one number.
            x: The position along the first axis, one number.
            local: The densities at that position, of shape (species,).
            averaged: The densities averaged under each species' kernel, of shape (species,).

        Returns:
            The rates, of shape (species,).
        """
        return self.f(t, averaged)

    # lvjax's own models state the following properties. A user's model is traced to find them.

    @property
    def _whole(self) -> bool:
        """Whether the model is defined by the whole of dn/dt, and not by the per-capita rate."""
        return False

    def _form(self, count: int) -> Form:
        """Return how the rate of `count` species is given, and how it behaves near 0."""
        return Form(whole=self._whole, open=self._whole)

    def _reads_time(self, count: int) -> bool:
        """Return whether the rate depends on t, other than through a schedule."""
        return False

    def _signed_variables(self) -> Sequence[str | int]:
        """Return the variables that may be negative, by name or by number from 1."""
        return ()


def rate_in_space(
    model: Model,
    t: Scalar,
    local: Float[Numbers, " species"],
    averaged: Float[Numbers, " species"],
    x: Scalar,
    y: Scalar | None = None,
) -> Array:
    """Call a model's `f_in_space`, and pass `y` only in a plane and if the method takes it."""
    method: Callable[..., Array] = model.f_in_space
    y_parameter = inspect.signature(method).parameters.get("y")
    if y_parameter is not None and y is not None:
        return method(t, x, local, averaged, y=y)
    if y_parameter is not None and y_parameter.default is y_parameter.empty:
        raise InputError(
            f"{type(model).__name__}.f_in_space takes y, but the model is not in a plane. "
            "Give length two numbers, or give y a default."
        )
    return method(t, x, local, averaged)


def wrong_model_error(model: Any, wanted: type | UnionType, need: str) -> InputError:
    """Return the error for a model that is not of the class `wanted`.

    The message begins with `need`, which says in words what is wanted. It ends with the advice that
    the model's class holds as `_instead`.
    """
    refused = [model]
    is_random = hasattr(model, "_laws")
    if is_random and not isinstance(model.model, wanted):
        refused.append(model.model)
    advice = (getattr(type(each), "_instead", "") for each in refused)
    return InputError(" ".join([f"{need}, not {type(model).__name__}.", *advice]).strip())


def check_model(model: object) -> Model:
    """Return `model` if it is a `Model`, and else raise an `InputError`."""
    if not isinstance(model, Model):
        raise wrong_model_error(model, Model, "The model must be a subclass of lvjax.Model")
    return model


def infer_species(species: SpeciesArgument, **parameters: Numbers) -> tuple[str, ...]:
    """Return the species' names: from `species`, or the length of the first list or matrix."""
    if species is not None:
        return chosen_species(None, species) or ()
    for name, array in parameters.items():
        if array.ndim:
            if not len(array):
                raise InputError(f"{name} is empty, but a model needs at least one species.")
            _limits.check_limit(len(array), _limits.SPECIES, "species")
            return species_names(None, len(array))
    raise InputError(
        "Every parameter is one number, so the number of species is unknown. "
        "Give species, or a list for one parameter."
    )


def declared_species(model: object) -> tuple[str, ...] | None:
    """Return the names that a model gives its species, or None if it gives none."""
    species = getattr(model, "species", None)
    return None if species is None else species_names(species)


def chosen_species(model: object, species: Any) -> tuple[str, ...] | None:
    """Return the names that a caller's number or list of `species` stands for.

    If `species` is None they are the model's own names, or None if it has none.
    """
    declared = declared_species(model)
    if species is None:
        return declared
    if np.ndim(species) == 0 and not isinstance(species, str):
        count = as_integer(species, "species", 1)
        _limits.check_limit(count, _limits.SPECIES, "species")
        return species_names(declared, count)
    return species_names(species, len(declared) if declared else None)


def with_array_leaves(model: Any) -> Any:
    """Return `model` with its plain numbers as arrays, so that new values need no new compilation.

    Fields annotated `int` or `bool` are left alone, since they may set sizes.
    """
    model = rechecked(model)
    if isinstance(model, Recording):
        return model
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        if field.metadata.get("static") or field.type in (int, bool, "int", "bool"):
            continue
        if isinstance(value, eqx.Module):
            converted = with_array_leaves(value)
        elif _is_plain_numbers(value):
            converted = as_floats(value, field.name)
        else:
            continue
        if converted is not value:
            model = with_field(model, (field.name,), converted)
    return model


def child_of(parent: Any, name: str) -> Any:
    """Return a field of a module or of a `Recording`, or an item of a mapping."""
    if isinstance(parent, Recording):
        return parent.fields[name]
    return parent[name] if isinstance(parent, Mapping) else getattr(parent, name)


def with_field(module: PyTree, path: Sequence[str], value: object) -> Any:
    """Return a copy of `module` with the field at the end of `path` replaced, unchecked.

    Unlike `eqx.tree_at`, it can set a static field, or a property that has a setter.
    """
    if not path:
        return value
    if isinstance(module, Mapping):
        return cast(Any, module) | {path[0]: with_field(module[path[0]], path[1:], value)}
    if isinstance(module, Recording):
        path = "fields", *path
    # Flattening one level and rebuilding makes a shallow copy, without calling the constructor.
    leaves, structure = jax.tree.flatten(module, is_leaf=lambda node: node is not module)
    copy = jax.tree.unflatten(structure, leaves)
    object.__setattr__(copy, path[0], with_field(getattr(module, path[0]), path[1:], value))
    return copy


def _is_plain_numbers(value: object) -> bool:
    """Return whether a value is a Python number, or a nested list of them that is not empty."""
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(_is_plain_numbers(item) for item in value)
    return isinstance(value, int | float) and not isinstance(value, bool)


def checked_rate(model: Model, t: Scalar, n: Float[Array, " species"]) -> Shaped[Array, " species"]:
    """Call `f` or `dndt`, whichever defines the model, and check that it gives one rate each."""
    name = "dndt" if gives_dndt(model) else "f"
    rate = jnp.asarray(getattr(model, name)(t, n))
    if rate.shape != n.shape:
        raise InputError(
            f"{type(model).__name__}.{name} returns {describe_shape(rate)}, but there are {len(n)} "
            "species. It must return one rate for each."
        )
    return rate


def check_rate(model: Model, count: int) -> None:
    """Refuse a model that does not give one rate for each of `count` species."""
    eqx.filter_eval_shape(lambda model: checked_rate(model, jnp.zeros(()), jnp.ones(count)), model)


def names_of(model: Model, species: Any, prefer: int = 1) -> tuple[str, ...]:
    """Return the species' names, having checked that the model takes that many.

    They come from `species`, or else from the model. If neither has any, the species are numbered:
    there are `prefer` of them if the model takes that many, and else the fewest that it takes.
    """
    model = with_array_leaves(check_model(model))
    names = chosen_species(model, species)
    if not names:
        return species_names(None, _fewest_species(model, prefer))
    check_rate(model, len(names))
    return names


def _fewest_species(model: Model, prefer: int) -> int:
    """Find a number of species for which the rate has the right shape, by trying them in turn."""
    sizes = {size for leaf in jax.tree.leaves(model) for size in np.shape(leaf) if size}
    errors = {}
    # Any small number may be right, and so may the length of any axis of a parameter.
    for count in (prefer, *sorted({*range(1, 17), *sizes})):
        try:
            check_rate(model, count)
        except (TypeError, ValueError, IndexError) as error:
            errors[count] = error
        else:
            return count
    likely = max(sizes, default=2)
    raise InputError(
        f"Cannot tell how many species {type(model).__name__} has: give species. "
        f"With {likely}, its rate fails: {str(errors[likely]).splitlines()[0]}"
    ) from errors[likely]
