"""Finding and changing a model's parameter, or one entry of it, by its KEY, such as `alpha.1.2`.

Every array among a model's fields is a parameter. A field's metadata may say more about it:

- `unit_diagonal`: one number stands for the entries off the diagonal alone.
- `by_dose`: the axis that runs over doses, if the array has that many axes.
- `optional`: None stands for 0 for each species.
- `named`: the field is a mapping, and each item is a parameter.
- `behind`: the field is private, and the property of this name is the parameter.

A class with a `_table` puts that name before the KEYs of its own parameters, as in `space.range`.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from functools import reduce

import equinox as eqx
import jax
import jax.errors
import numpy as np
from jaxtyping import PyTree, Real, Shaped

from .._built import CheckedModule
from .._checks import array_namespace, as_floats, check_bounds, describe_shape, is_key, is_traced
from .._errors import InputError, comma_list, unknown_name_error
from .._keys import Key, format_key
from .._species import species_index, species_names
from .._types import Numbers
from ._base import child_of, declared_species, with_field


@dataclasses.dataclass(frozen=True)
class ParameterEntry:
    """The address of a parameter in a model, or of one number in that parameter."""

    key: Key
    path: tuple[str, ...]
    """The names of the fields that lead from the model to the array."""
    index: tuple[int, ...] = ()
    """The index of one number in the array, or () for the whole array."""
    unit_diagonal: bool = False
    """Whether the array is a matrix whose diagonal stays 1."""
    dose_axis: int | None = None
    """The axis that runs over doses and not over species, if there is one."""

    def __str__(self) -> str:
        return format_key(self.key)

    def array(self, model: PyTree) -> Shaped[Numbers, "..."]:
        """Return the whole parameter that this entry is part of."""
        return reduce(child_of, self.path, model)

    def holder(self, model: PyTree) -> PyTree:
        """Return the model itself, or the part of it that has this parameter as a field."""
        return reduce(child_of, self.path[:-1], model)

    def assign(self, model: PyTree, value: Numbers) -> PyTree:
        """Return a copy of `model` with this entry set, unchecked."""
        old = self.array(model)
        if self.index:
            chosen = np.zeros(old.shape, bool)
            chosen[self.index] = True
        else:
            chosen = np.ones(old.shape, bool)
            if self.unit_diagonal and np.ndim(value) == 0:
                np.fill_diagonal(chosen, False)
        return with_field(model, self.path, array_namespace(old, value).where(chosen, value, old))

    def checked(self, model: PyTree, value: object) -> PyTree:
        """Return a copy of `model` with this entry set, if the model accepts the value."""
        array = check_bounds(as_floats(value, str(self)), str(self))
        whole = self.array(model)
        if array.ndim and (self.index or array.shape != whole.shape):
            wanted = "one number" if self.index else describe_shape(whole)
            raise InputError(f"{self} must be {wanted}, but is {describe_shape(array)}.")
        changed = self.assign(model, array)
        for depth in range(len(self.path)):
            run_checks(reduce(child_of, self.path[:depth], changed))
        return changed

    def check_each(self, model: PyTree, values: Real[Numbers, "_ ..."]) -> None:
        """Refuse `values` if the model would refuse any one of them."""
        if is_traced(values):
            return
        check_bounds(values, str(self))
        # A parameter's valid numbers form an interval, so the extremes speak for the rest.
        for value in (values.min(), values.max()) if values.ndim == 1 else values:
            self.checked(model, value)


def run_checks(module: object) -> None:
    """Run a module's own checks again. One that needs the value of a traced number passes."""
    for cls in type(module).__mro__:
        if "__check_init__" in vars(cls) and cls is not CheckedModule:
            with contextlib.suppress(jax.errors.JAXTypeError):
                vars(cls)["__check_init__"](module)


def parameters(model: PyTree) -> dict[str, ParameterEntry]:
    """Return every numerical parameter of a model and of the modules inside it, by name.

    If two have the same name, the outer one hides the inner.
    """
    by_name: dict[str, ParameterEntry] = {}
    for entry in sorted(_entries_in(model, ()), key=lambda entry: len(entry.path)):
        by_name.setdefault(".".join(entry.key), entry)
    return by_name


def _entries_in(module: PyTree, path: tuple[str, ...], table: Key = ()) -> Iterator[ParameterEntry]:
    """Yield the parameters within the module at `path`. Their KEYs begin with `table`."""
    for field in dataclasses.fields(module):
        name = field.metadata.get("behind", field.name)
        value = getattr(module, name)
        field_path = (*path, name)
        # A wrapper's table is for its own parameters, and not for those of the model inside it.
        prefix = table if name == "model" else getattr(module, "_table", table)
        if isinstance(value, eqx.Module):
            yield from _entries_in(value, field_path, prefix)
        elif "named" in field.metadata:
            yield from (ParameterEntry((*prefix, each), (*field_path, each)) for each in value)
        elif eqx.is_array(value) and not is_key(value):
            dose_axis = field.metadata.get("by_dose")
            yield ParameterEntry(
                (*prefix, name),
                field_path,
                unit_diagonal="unit_diagonal" in field.metadata,
                dose_axis=dose_axis if value.ndim - 1 == dose_axis else None,
            )


def find_parameter(model: PyTree, key: Key) -> ParameterEntry:
    """Return the entry of `model` that `key` names, or raise an `InputError`."""
    known = parameters(model)
    # The name of the parameter is the first part of the KEY, or the first two, as in space.range.
    length = 2 if key[:1] == getattr(model, "_table", ()) else 1
    name = ".".join(key[:length])
    if name not in known:
        raise unknown_name_error("parameter", name, known)
    entry = known[name]
    shape = entry.array(model).shape
    species = declared_species(model) or species_names(None, max(shape, default=0))
    return select_by_names(entry, shape, key[length - 1 :], species)


def axis_names(
    entry: ParameterEntry, shape: tuple[int, ...], species: Sequence[str], doses: Sequence[str] = ()
) -> list[Sequence[str]]:
    """Return the labels that a KEY uses along each axis. Doses with no names are numbered."""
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
    """Narrow `entry` to the one number that the labels in `key[1:]` pick, if there are any."""
    names = axis_names(entry, shape, species, doses)
    if entry.dose_axis is None or not key[1:]:
        index = species_index(key, species, len(shape))
    elif key[-1] not in names[-1] or (len(key) > 2) != (len(shape) > 1):
        species_too = "a species and " if len(shape) > 1 else ""
        raise InputError(
            f"{format_key(key)} names no entry. {key[0]} takes "
            f"{species_too}one of the doses {comma_list(names[-1])}."
        )
    else:
        index = (*species_index(key[:-1], species, len(shape) - 1), names[-1].index(key[-1]))
    labels = (each[i] for each, i in zip(names, index, strict=False))
    return dataclasses.replace(entry, key=(*entry.key, *labels), index=index)


def with_optional(model: PyTree, key: Key) -> PyTree:
    """Return `model` with zeros for the optional parameter that `key` names, if that is None."""
    table = getattr(model, "_table", ())
    for field in dataclasses.fields(model):
        is_named = key[: len(table) + 1] == (*table, field.name)
        value = getattr(model, field.name)
        if is_named and "optional" in field.metadata and value is None:
            return with_field(model, (field.name,), np.zeros(len(model.species)))
        if field.name == "model" and isinstance(value, eqx.Module):
            inner = with_optional(value, key)
            if inner is not value:
                model = with_field(model, ("model",), inner)
    return model
