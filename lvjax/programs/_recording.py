"""A user's object, replaced by its arrays and by traces of its methods."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax

from ._authorship import is_library
from ._program import Trace, trace


class Recording(eqx.Module):
    """It holds none of the user's code, so what is compiled from it is what was traced."""

    fields: dict[str, Any]
    """The object's arrays, by name and nested as they were. They may be given new values."""
    traces: dict[str, Trace]

    def run(self, name: str, *arguments: Any) -> Any:
        """One of the methods, with the fields as they are now."""
        return self.traces[name](self.fields, *arguments)


def record(
    thing: Any, methods: Mapping[str, tuple[Any, ...]]
) -> tuple[dict[str, Any], dict[str, Trace]]:
    """The two parts of a `Recording`.

    Each method is a function that takes `thing` first, and then the shapes of its other arguments.
    """
    leaves, structure = jax.tree.flatten_with_path(thing)
    paths = [[*map(_name, path)] if eqx.is_array(leaf) else None for path, leaf in leaves]
    fields: dict[str, Any] = {}
    for path, (_, leaf) in zip(paths, leaves, strict=True):
        if path:
            holder = functools.reduce(
                lambda part, name: part.setdefault(name, {}), path[:-1], fields
            )
            holder[path[-1]] = leaf

    def called(method: Callable[..., Any], fields: dict[str, Any], *arguments: Any) -> Any:
        parts = (
            functools.reduce(dict.__getitem__, path, fields) if path else leaf
            for path, (_, leaf) in zip(paths, leaves, strict=True)
        )
        return method(structure.unflatten(parts), *arguments)

    return fields, {
        name: trace(functools.partial(called, method), fields, *shapes)
        for name, (method, *shapes) in methods.items()
    }


def refuse_unrecorded(tree: Any) -> None:
    """A guard for lvjax's own programs, since `jit` would go on running a user's old code."""

    def is_marked(node: Any) -> bool:
        return getattr(type(node), "_recordable", False)

    def is_users(node: Any) -> bool:
        return is_marked(node) and not is_library(type(node))

    for node in filter(is_marked, jax.tree.leaves(tree, is_leaf=is_marked)):
        if any(is_users(x) or callable(x) for x in jax.tree.leaves(node, is_leaf=is_users)):
            raise AssertionError(f"lvjax was about to compile a {type(node).__name__} unprepared.")


def _name(key: Any) -> str:
    """That of an attribute or an item; for a place in a list, its number in brackets."""
    name = getattr(key, "name", getattr(key, "key", None))
    return name if isinstance(name, str) else str(key)
