"""Finding and changing a model's parameter, or one entry of it, by its KEY."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.errors
import numpy as np

from .._built import CheckedModule
from .._checks import array_namespace, as_floats, check_bounds, describe_shape, is_key, is_traced
from .._errors import InputError, comma_list, unknown_name_error
from .._keys import Key, format_key
from .._species import species_index, species_names
from .._types import Numbers
from ._base import declared_species, part_of, with_field


@dataclasses.dataclass(frozen=True)
class ParameterEntry:
    """The numbers that a KEY names: the fields that lead to them, and an index if only one."""

    key: Key
    path: tuple[str, ...]
    index: tuple[int, ...] = ()
    unit_diagonal: bool = False
    dose_axis: int | None = None
    """That which runs over several doses, and not over species."""

    def __str__(self) -> str:
        return format_key(self.key)

    def array(self, model: Any) -> Numbers:
        """The whole parameter that this entry is part of."""
        return reduce(part_of, self.path, model)

    def holder(self, model: Any) -> Any:
        """The model itself, or the part of it that has this parameter."""
        return reduce(part_of, self.path[:-1], model)

    def assign(self, model: Any, value: Numbers) -> Any:
        """A copy of `model` with this entry set, unchecked."""
        old = self.array(model)
        chosen = np.ones(old.shape, bool)
        if self.index:
            chosen = ~chosen
            chosen[self.index] = True
        elif self.unit_diagonal and np.ndim(value) == 0:
            np.fill_diagonal(chosen, False)
        return with_field(model, self.path, array_namespace(old, value).where(chosen, value, old))

    def checked(self, model: Any, value: Any) -> Any:
        """A copy of `model` with this entry set, if the model accepts the value."""
        array = check_bounds(as_floats(value, str(self)), str(self))
        whole = self.array(model)
        if array.ndim and (self.index or array.shape != whole.shape):
            wanted = "one number" if self.index else describe_shape(whole)
            raise InputError(f"{self} must be {wanted}, but is {describe_shape(array)}.")
        changed = self.assign(model, array)
        for depth in range(len(self.path)):
            recheck(reduce(part_of, self.path[:depth], changed))
        return changed

    def check_each(self, model: Any, values: Numbers) -> None:
        """Refuse `values` if the model would refuse any one of them."""
        if is_traced(values):
            return
        check_bounds(values, str(self))
        # A parameter's valid numbers form an interval, so the extremes speak for the rest.
        for value in (values.min(), values.max()) if values.ndim == 1 else values:
            self.checked(model, value)


def recheck(module: Any) -> None:
    """Run a module's own checks again. One that needs the value of a traced number passes."""
    for cls in type(module).__mro__:
        if "__check_init__" in vars(cls) and cls is not CheckedModule:
            with contextlib.suppress(jax.errors.JAXTypeError):
                vars(cls)["__check_init__"](module)


def parameters(model: Any) -> dict[str, ParameterEntry]:
    """Every numerical parameter of a model and of the modules inside it, by name."""
    found: dict[str, ParameterEntry] = {}
    for entry in sorted(_walk(model, ()), key=lambda entry: len(entry.path)):
        found.setdefault(".".join(entry.key), entry)
    return found


def _walk(module: Any, path: tuple[str, ...], table: Key = ()) -> Iterator[ParameterEntry]:
    for field in dataclasses.fields(module):
        # A private field may stand behind a property, which is then the parameter.
        name = field.metadata.get("behind", field.name)
        value, here = getattr(module, name), (*path, name)
        # A module that wraps a model may keep its own parameters under a table's name.
        own = table if name == "model" else getattr(module, "_table", table)
        if isinstance(value, eqx.Module):
            yield from _walk(value, here, own)
        elif "named" in field.metadata:
            yield from (ParameterEntry((*own, each), (*here, each)) for each in value)
        elif eqx.is_array(value) and not is_key(value):
            axis = field.metadata.get("by_dose")
            axis = axis if value.ndim - 1 == axis else None
            yield ParameterEntry((*own, name), here, (), "unit_diagonal" in field.metadata, axis)


def find_parameter(model: Any, key: Key) -> ParameterEntry:
    """The entry of `model` that `key` names."""
    known = parameters(model)
    length = 1 + (key[:1] == getattr(model, "_table", ()))
    if (name := ".".join(key[:length])) not in known:
        raise unknown_name_error("parameter", name, known)
    entry = known[name]
    shape = entry.array(model).shape
    species = declared_species(model) or species_names(None, max(shape, default=0))
    return select_by_names(entry, shape, key[length - 1 :], species)


def axis_names(
    entry: ParameterEntry, shape: tuple[int, ...], species: Sequence[str], doses: Sequence[str] = ()
) -> list[Sequence[str]]:
    """What a KEY calls the places along each axis. Doses with no names are numbered."""
    return [
        (doses or species_names(None, size)) if axis == entry.dose_axis else species
        for axis, size in enumerate(shape)
    ]


def select_by_names(
    entry: ParameterEntry,
    shape: tuple[int, ...],
    key: Key,
    species: Sequence[str],
    doses: Sequence[str] = (),
) -> ParameterEntry:
    """The whole of `entry`, or the one number that the names after the first part of `key` pick."""
    names = axis_names(entry, shape, species, doses)
    if entry.dose_axis is None or not key[1:]:
        index = species_index(key, species, len(shape))
    elif key[-1] not in names[-1] or (len(key) > 2) != (len(shape) > 1):
        raise InputError(
            f"{format_key(key)} names no entry. {key[0]} takes "
            f"{'a species and ' * (len(shape) > 1)}one of the doses {comma_list(names[-1])}."
        )
    else:
        index = (*species_index(key[:-1], species, len(shape) - 1), names[-1].index(key[-1]))
    place = (each[i] for each, i in zip(names, index, strict=False))
    return dataclasses.replace(entry, key=(*entry.key, *place), index=index)


def with_optional(model: Any, key: Key) -> Any:
    """`model`, with 0 for the parameter that `key` names, if that was left out."""
    table = getattr(model, "_table", ())
    for field in dataclasses.fields(model):
        named, value = key[: len(table) + 1] == (*table, field.name), getattr(model, field.name)
        if named and "optional" in field.metadata and value is None:
            return with_field(model, (field.name,), np.zeros(len(model.species)))
        wraps = field.name == "model" and isinstance(value, eqx.Module)
        if wraps and (inner := with_optional(value, key)) is not value:
            model = with_field(model, ("model",), inner)
    return model
