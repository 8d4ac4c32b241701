"""Modules that were changed after they were built, as by `eqx.tree_at`, and building them again.

A constructor converts, broadcasts and checks its arguments. A copy with another field has had none
of that, so a verb builds it again. One that comes straight from its constructor costs nothing.
"""

import copy
import dataclasses
import inspect
import weakref
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from .programs import Recording

T = TypeVar("T")
# By identity, since a pytree keeps nothing but its fields, and a copy must not inherit this.
_unchanged: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


class CheckedModule(eqx.Module):
    """A module of lvjax's that can be built again from its own fields."""

    def __check_init__(self) -> None:
        mark_checked(self)

    def _built_again(self) -> Any:
        """By default, each argument of the constructor is the attribute of that name."""
        ours = next(cls for cls in type(self).__mro__ if cls.__module__.startswith("lvjax."))
        return ours(**{name: getattr(self, name) for name in inspect.signature(ours).parameters})


def mark_checked(module: T) -> T:
    """`module`, which `rechecked` will now leave as it is."""
    _unchanged[id(module)] = module
    return module


def rechecked(module: T) -> T:
    """What the constructor makes of a module's fields, or its refusal. Anything else is kept."""
    if not isinstance(module, CheckedModule) or _unchanged.get(id(module)) is module:
        return module
    if _is_prepared(module):
        return cast(T, module)
    fresh: Any = module._built_again()
    if type(fresh) is type(module) or not isinstance(module, type(fresh)):
        return cast(T, fresh)
    # A user's subclass keeps its class, and any fields of its own.
    own = copy.copy(module)
    for field in dataclasses.fields(fresh):
        object.__setattr__(own, field.name, getattr(fresh, field.name))
    return cast(T, mark_checked(own))


def _is_prepared(module: Any) -> bool:
    """One that holds traces of a user's code was built before those took the code's place."""

    def is_recording(node: Any) -> bool:
        return isinstance(node, Recording)

    return any(map(is_recording, jax.tree.leaves(module, is_leaf=is_recording)))
