"""Pickling a model for a worker, even one that was defined in a script or a notebook.

cloudpickle rebuilds such a class empty, and fills it afterwards. But equinox fixes a module's
fields when the class is made, so that copy would lose its parameters.
"""

import abc
import dataclasses
import io
import sys
from typing import Any

import cloudpickle
import equinox as eqx

from .._errors import InputError

# The prefixes of attributes that a class gets when it is made, and which must not be copied.
_MADE_WITH_THE_CLASS = (
    "__abstract",
    "__dataclass_",
    "__annotat",
    "__dict__",
    "__weakref__",
    "_abc_",
)


def pickle_for_worker(value: object) -> bytes:
    """Return bytes that `pickle.loads` turns back into `value`, or say why there can be none."""
    file = io.BytesIO()
    try:
        _Pickler(file).dump(value)
    except (TypeError, cloudpickle.pickle.PicklingError) as error:
        raise InputError(f"The model cannot be sent to the workers: {error}.") from None
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    """A cloudpickle that keeps the fields of an equinox module whose class cannot be imported."""

    def reducer_override(self, obj: Any) -> Any:
        is_module_class = isinstance(obj, type) and issubclass(obj, eqx.Module)
        if not is_module_class or _is_importable(obj):
            return super().reducer_override(obj)
        fields = {field.name: dict(field.metadata) for field in dataclasses.fields(obj)}
        attributes = {
            name: value
            for name, value in vars(obj).items()
            if not name.startswith(_MADE_WITH_THE_CLASS)
        }
        # Methods may refer to the class, so they follow once it exists. Pickle takes a constructor,
        # its arguments, a state, two iterators that are unused here, and a setter of that state.
        arguments = obj.__name__, obj.__bases__, fields
        return _declare_class, arguments, attributes, None, None, _fill_class


def _is_importable(cls: type) -> bool:
    """Whether a worker can find the class by its name, and cloudpickle is to send only that."""
    by_name: object = sys.modules.get(cls.__module__)
    for name in cls.__qualname__.split("."):
        by_name = getattr(by_name, name, None)
    by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    return by_name is cls and by_value.isdisjoint([cls.__module__, cls.__module__.split(".")[0]])


def _declare_class(name: str, bases: tuple[type, ...], fields: dict[str, dict[str, Any]]) -> type:
    """Make an equinox module's class with these fields, each with its metadata, and no methods."""
    body: dict[str, Any] = {
        field: dataclasses.field(metadata=metadata, kw_only=True)
        for field, metadata in fields.items()
    }
    metaclass: Any = type(eqx.Module)
    return metaclass(name, bases, body | {"__annotations__": dict.fromkeys(fields, Any)})


def _fill_class(cls: Any, attributes: dict[str, Any]) -> None:
    """Give a declared class its methods and other attributes, which are then no longer abstract."""
    for name, value in attributes.items():
        setattr(cls, name, value)
    abc.update_abstractmethods(cls)
    cls.__abstractvars__ = cls.__abstractvars__ - set(attributes)
