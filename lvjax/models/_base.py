"""What every model is, and what the verbs may ask of one."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits
from .._checks import Numbers, numbers, shape_of, vector, whole
from .._errors import InputError
from .._species import species_names


class Model(eqx.Module):
    """A model is its per-capita growth rate: dn/dt = n f(t, n).

    Subclass it, declare the parameters as fields, and write `f` with `jax.numpy`:

        class Allee(lv.Model):
            threshold: float
            def f(self, t, n):
                return (n - self.threshold) * (1 - n)

    Two attributes are optional. `species` is a tuple of names. `breaks` lists the times at which
    `f` jumps or bends; no step crosses one.
    """

    @abc.abstractmethod
    def f(self, t: Any, n: Array) -> Array:
        """The growth rate per head of each species, at time `t` and abundances `n`."""

    def f_in_space(self, t: Any, x: Array, local: Array, averaged: Array) -> Array:
        """The same at position `x` in a `Spatial`. By default only the averaged densities count.

        Override it to feel the `local` densities too, as in an Allee effect, or a gradient in `x`.
        """
        return self.f(t, averaged)


def check_model(model: Any) -> Model:
    """Return `model`, if it is one."""
    if not isinstance(model, Model):
        advice = " Use assemble, or its community method." if hasattr(model, "community") else ""
        advice += " For a field, use spread or dispersion." if hasattr(model, "_grid") else ""
        kind = type(model).__name__
        raise InputError(f"The model must be a subclass of lvjax.Model, not {kind}.{advice}")
    return model


def infer_species(species: Sequence[str] | None, **parameters: Numbers) -> tuple[str, ...]:
    """The names given, or else as many as the first vector or matrix has rows."""
    if species is not None:
        return species_names(species)
    for name, array in parameters.items():
        if array.ndim:
            if not len(array):
                raise InputError(f"{name} is empty, but a model needs at least one species.")
            _limits.at_most(len(array), _limits.SPECIES, "species")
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
        count = whole(species, "species", 1)
        _limits.at_most(count, _limits.SPECIES, "species")
        return species_names(declared, count)
    return species_names(species, len(declared) if declared else None)


def breaks_of(model: Any) -> Numbers:
    """The times at which a model's rate jumps or bends."""
    return vector(getattr(model, "breaks", ()), "breaks")


def with_array_leaves(model: Any) -> Any:
    """`model` with its plain numbers as arrays, so that new values need no new compilation.

    Fields annotated `int` or `bool` are left alone, since they may set sizes.
    """
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        if field.metadata.get("static") or field.type in (int, bool, "int", "bool"):
            continue
        if isinstance(value, eqx.Module):
            converted = with_array_leaves(value)
        elif _is_plain_numbers(value):
            converted = numbers(value, field.name)
        else:
            continue
        if converted is not value:
            model = with_field(model, (field.name,), converted)
    return model


def with_field(module: Any, path: Sequence[str], value: Any) -> Any:
    """A copy of `module` with the field at the end of `path` replaced, unchecked."""
    if not path:
        return value
    leaves, structure = jax.tree.flatten(module, is_leaf=lambda node: node is not module)
    copy = jax.tree.unflatten(structure, leaves)
    object.__setattr__(copy, path[0], with_field(getattr(module, path[0]), path[1:], value))
    return copy


def _is_plain_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(_is_plain_numbers(item) for item in value)
    return isinstance(value, int | float) and not isinstance(value, bool)


def check_rate(model: Model, count: int) -> None:
    """Refuse a model whose `f` does not give one rate for each of `count` species."""
    rate = eqx.filter_eval_shape(
        lambda model: jnp.asarray(model.f(jnp.zeros(()), jnp.ones(count))), model
    )
    if rate.shape != (count,):
        raise InputError(
            f"{type(model).__name__}.f returns {shape_of(rate)}, but there are {count} species. "
            "It must return one rate for each."
        )


def names_of(model: Model, species: Any, prefer: int = 1) -> tuple[str, ...]:
    """The names given, or else the model's, or else the fewest species that its `f` accepts."""
    model = with_array_leaves(check_model(model))
    names = chosen_species(model, species) or species_names(None, _fewest_species(model, prefer))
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
        f"With {likely}, its f fails: {str(faults[likely]).splitlines()[0]}"
    ) from faults[likely]
