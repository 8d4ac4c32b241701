"""What every model is, and what the verbs may ask of one."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits
from .._built import rechecked
from .._checks import as_floats, as_integer, describe_shape
from .._errors import InputError
from .._species import species_names
from .._types import Numbers
from ..programs import Recording
from ._kinetics import Form, Kinetics, gives_dndt, owner, read_form


class Model(eqx.Module):
    """A model is its growth rate per head, dn/dt = n f(t, n); or else the whole of dn/dt.

    Subclass it, declare the parameters as fields, and write `f` with `jax.numpy`:

        class Allee(lv.Model):
            threshold: float
            def f(self, t, n):
                return (n - self.threshold) * (1 - n)

    If something flows in, such as a nutrient or migrants, write `dndt` in place of `f`.

    Three attributes are optional. `species` is a tuple of names. `breaks` lists times that no step
    may cross. `period` says that the rate repeats after that time, and repeats the breaks too.
    """

    # A user's subclass is compiled only as `prepare` has traced it.
    _recordable: ClassVar[bool] = True
    _instead: ClassVar[str] = (
        "For a fixed set of species, use simulate. For a field, put it in lvjax.Spatial."
    )

    def __check_init__(self) -> None:
        if owner(self, "f", "dndt") is Model:
            raise TypeError(f"{type(self).__name__} must define f(self, t, n) or dndt(self, t, n).")

    def f(self, t: Any, n: Array) -> Array:
        """The growth rate per head of each species, at time `t` and abundances `n`."""
        n = jnp.asarray(n, float)
        return Kinetics(self, read_form(self, len(n), whole=True)).per_head(t, n)

    def dndt(self, t: Any, n: Array) -> Array:
        """The whole rate of change of each species."""
        n = jnp.asarray(n, float)
        return n * jnp.asarray(self.f(t, n))

    def f_in_space(self, t: Any, x: Array, local: Array, averaged: Array) -> Array:
        """The same at position `x` in a `Spatial`. By default only the averaged densities count.

        Override it to feel the `local` densities too, as in an Allee effect, or a gradient in `x`.
        For the second coordinate of a plane, give it one more argument, named `y`.
        """
        return self.f(t, averaged)

    # What lvjax's own models say of themselves. A user's is traced to find out.

    @property
    def _whole(self) -> bool:
        return False

    def _form(self, count: int) -> Form:
        return Form(whole=self._whole, open=self._whole)

    def _reads_time(self, count: int) -> bool:
        return False

    def _signed_variables(self) -> Any:
        return ()


def rate_in_space(
    model: Any, t: Any, local: Array, averaged: Array, x: Array, y: Array | None = None
) -> Array:
    """`f_in_space`, which in a plane is also given `y`, if it has such an argument."""
    wanted = inspect.signature(model.f_in_space).parameters.get("y")
    if wanted is not None and y is not None:
        return model.f_in_space(t, x, local, averaged, y=y)
    if wanted is not None and wanted.default is wanted.empty:
        raise InputError(
            f"{type(model).__name__}.f_in_space takes y, but the model is not in a plane. "
            "Give length two numbers, or give y a default."
        )
    return model.f_in_space(t, x, local, averaged)


def wrong_model_error(model: Any, wanted: Any, need: str) -> InputError:
    """A verb's refusal of a model that is not of the class `wanted`. `need` says so in words.

    Each kind of model says itself what can be done with it, as its `_instead`.
    """
    parts = [model]
    if hasattr(model, "_laws") and not isinstance(model.model, wanted):
        parts.append(model.model)
    advice = (getattr(type(part), "_instead", "") for part in parts)
    return InputError(" ".join([f"{need}, not {type(model).__name__}.", *advice]).strip())


def check_model(model: Any) -> Model:
    """Return `model`, if it is one."""
    if not isinstance(model, Model):
        raise wrong_model_error(model, Model, "The model must be a subclass of lvjax.Model")
    return model


def infer_species(species: Sequence[str] | int | None, **parameters: Numbers) -> tuple[str, ...]:
    """The names or the number given, or else as many as the first vector or matrix has rows."""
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


def declared_species(model: Any) -> tuple[str, ...] | None:
    """The names that a model gives its species, if it does."""
    species = getattr(model, "species", None)
    return None if species is None else species_names(species)


def chosen_species(model: Any, species: Any) -> tuple[str, ...] | None:
    """The names that a caller's number or list of `species` stands for; or else the model's."""
    declared = declared_species(model)
    if species is None:
        return declared
    if np.ndim(species) == 0 and not isinstance(species, str):
        count = as_integer(species, "species", 1)
        _limits.check_limit(count, _limits.SPECIES, "species")
        return species_names(declared, count)
    return species_names(species, len(declared) if declared else None)


def with_array_leaves(model: Any) -> Any:
    """`model` with its plain numbers as arrays, so that new values need no new compilation.

    Fields annotated `int` or `bool` are left alone, since they may set sizes.
    """
    model = rechecked(model)
    for field in () if isinstance(model, Recording) else dataclasses.fields(model):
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


def part_of(whole: Any, name: str) -> Any:
    """A field of a module, or an item of a mapping."""
    if isinstance(whole, Recording):
        return whole.fields[name]
    return whole[name] if isinstance(whole, Mapping) else getattr(whole, name)


def with_field(module: Any, path: Sequence[str], value: Any) -> Any:
    """A copy of `module` with the field at the end of `path` replaced, unchecked."""
    if not path:
        return value
    if isinstance(module, Mapping):
        return cast(Any, module) | {path[0]: with_field(module[path[0]], path[1:], value)}
    if isinstance(module, Recording):
        path = "fields", *path
    leaves, structure = jax.tree.flatten(module, is_leaf=lambda node: node is not module)
    copy = jax.tree.unflatten(structure, leaves)
    object.__setattr__(copy, path[0], with_field(getattr(module, path[0]), path[1:], value))
    return copy


def _is_plain_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(_is_plain_numbers(item) for item in value)
    return isinstance(value, int | float) and not isinstance(value, bool)


def checked_rate(model: Model, t: Any, n: Array) -> Array:
    """`f` or `dndt`, as the model has it, if that gives one rate for each species."""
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
    """The names given, or else the model's, or else the fewest species that it accepts."""
    model = with_array_leaves(check_model(model))
    names = chosen_species(model, species)
    if not names:
        return species_names(None, _fewest_species(model, prefer))
    check_rate(model, len(names))
    return names


def _fewest_species(model: Model, prefer: int) -> int:
    sizes = {size for leaf in jax.tree.leaves(model) for size in np.shape(leaf) if size}
    faults = {}
    for count in (prefer, *sorted({*range(1, 17), *sizes})):
        try:
            check_rate(model, count)
        except (TypeError, ValueError, IndexError) as error:
            faults[count] = error
        else:
            return count
    likely = max(sizes, default=2)
    raise InputError(
        f"Cannot tell how many species {type(model).__name__} has: give species. "
        f"With {likely}, its rate fails: {str(faults[likely]).splitlines()[0]}"
    ) from faults[likely]
