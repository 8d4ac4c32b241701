"""A `Recording`: a user's object, replaced by its arrays and by traces of its methods."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from ._authorship import is_library
from ._program import Trace, trace


class Recording(eqx.Module):
    """The arrays and the traced methods of a user's object.

    It holds none of the user's code, so what is compiled from it is what was traced.
    """

    fields: dict[str, Any]
    """The object's arrays, by name and nested as they were. They may be given new values."""
    traces: dict[str, Trace]
    """The methods, by name. Each takes `fields` as its first argument."""

    def run(self, name: str, *arguments: PyTree) -> PyTree:
        """Call the traced method `name`, with the present values of the fields."""
        return self.traces[name](self.fields, *arguments)


def record(
    thing: PyTree, methods: Mapping[str, tuple[Any, ...]]
) -> tuple[dict[str, Any], dict[str, Trace]]:
    """Return the `fields` and the `traces` for a `Recording` of `thing`.

    Each of `methods` is a tuple: a function that takes `thing` first, and then the shapes of its
    other arguments.
    """
    leaves, structure = jax.tree.flatten_with_path(thing)
    # A leaf that is no array has no path among the fields, and is traced as a constant.
    paths = [[*map(_key_name, path)] if eqx.is_array(leaf) else None for path, leaf in leaves]
    fields: dict[str, Any] = {}
    for path, (_, leaf) in zip(paths, leaves, strict=True):
        if path:
            parent = fields
            for name in path[:-1]:
                parent = parent.setdefault(name, {})
            parent[path[-1]] = leaf

    def call_with_fields(
        method: Callable[..., PyTree], fields: dict[str, Any], *arguments: PyTree
    ) -> PyTree:
        new_leaves = (
            functools.reduce(dict.__getitem__, path, fields) if path else leaf
            for path, (_, leaf) in zip(paths, leaves, strict=True)
        )
        return method(structure.unflatten(new_leaves), *arguments)

    traces = {
        name: trace(functools.partial(call_with_fields, method), fields, *shapes)
        for name, (method, *shapes) in methods.items()
    }
    return fields, traces


def refuse_unrecorded(tree: PyTree) -> None:
    """Raise an `AssertionError` if a pytree holds a user's model or kernel that was not recorded.

    It guards lvjax's own programs, since `jit` would go on running a user's old code.
    """

    def is_recordable(node: object) -> bool:
        return getattr(type(node), "_recordable", False)

    def is_users(node: object) -> bool:
        return is_recordable(node) and not is_library(type(node))

    for node in filter(is_recordable, jax.tree.leaves(tree, is_leaf=is_recordable)):
        if any(is_users(x) or callable(x) for x in jax.tree.leaves(node, is_leaf=is_users)):
            raise AssertionError(f"lvjax was about to compile a {type(node).__name__} unprepared.")


def _key_name(key: object) -> str:
    """Return the name of an attribute or an item; or for an index, its number in brackets."""
    name = getattr(key, "name", getattr(key, "key", None))
    return name if isinstance(name, str) else str(key)
