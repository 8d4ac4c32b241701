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
# The modules that are as their constructors left them, by `id`. The mark cannot be a field, since
# a changed copy would inherit it.
_checked_modules: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


class CheckedModule(eqx.Module):
    """The base class of lvjax's modules that can be built again from their own fields."""

    def __check_init__(self) -> None:
        mark_checked(self)

    def _built_again(self) -> Any:
        """Return a new module from the constructor, given the attribute named as each argument."""
        # A user's subclass may have another constructor, so the nearest of lvjax's is used.
        base = next(cls for cls in type(self).__mro__ if cls.__module__.startswith("lvjax."))
        return base(**{name: getattr(self, name) for name in inspect.signature(base).parameters})


def mark_checked(module: T) -> T:
    """Mark `module` so that `rechecked` leaves it as it is, and return it."""
    _checked_modules[id(module)] = module
    return module


def rechecked(module: T) -> T:
    """Pass a changed `CheckedModule` through its constructor again, which may refuse it.

    One that has not been changed is returned as it is, and so is any other object.
    """
    if not isinstance(module, CheckedModule) or _checked_modules.get(id(module)) is module:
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


def _is_prepared(module: object) -> bool:
    """Return whether a module holds traces of a user's code, and so was checked already."""

    def is_recording(node: object) -> bool:
        return isinstance(node, Recording)

    return any(map(is_recording, jax.tree.leaves(module, is_leaf=is_recording)))
