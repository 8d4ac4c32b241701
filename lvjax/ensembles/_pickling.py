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

_MADE_WITH_THE_CLASS = (
    "__abstract",
    "__dataclass_",
    "__annotat",
    "__dict__",
    "__weakref__",
    "_abc_",
)


def packed(value: Any) -> bytes:
    """What `pickle.loads` turns back into `value`."""
    file = io.BytesIO()
    try:
        _Pickler(file).dump(value)
    except (TypeError, cloudpickle.pickle.PicklingError) as error:
        raise InputError(f"The model cannot be sent to the workers: {error}.") from None
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if not (isinstance(obj, type) and issubclass(obj, eqx.Module)) or _importable(obj):
            return super().reducer_override(obj)
        fields = {field.name: dict(field.metadata) for field in dataclasses.fields(obj)}
        content = {n: v for n, v in vars(obj).items() if not n.startswith(_MADE_WITH_THE_CLASS)}
        # Methods may refer to the class, so they follow once it exists.
        return _declared, (obj.__name__, obj.__bases__, fields), content, None, None, _fill


def _importable(cls: type) -> bool:
    found: Any = sys.modules.get(cls.__module__)
    for name in cls.__qualname__.split("."):
        found = getattr(found, name, None)
    by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    return found is cls and by_value.isdisjoint([cls.__module__, cls.__module__.split(".")[0]])


def _declared(name: str, bases: tuple[type, ...], fields: dict[str, dict[str, Any]]) -> type:
    body: dict[str, Any] = {
        field: dataclasses.field(metadata=about, kw_only=True) for field, about in fields.items()
    }
    metaclass: Any = type(eqx.Module)
    return metaclass(name, bases, body | {"__annotations__": dict.fromkeys(fields, Any)})


def _fill(cls: Any, content: dict[str, Any]) -> None:
    for name, value in content.items():
        setattr(cls, name, value)
    abc.update_abstractmethods(cls)
    cls.__abstractvars__ = cls.__abstractvars__ - set(content)
