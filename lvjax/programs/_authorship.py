"""Whose code something is. A library's changes only with its version; a user's, at any time."""

import inspect
import os
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

_LIBRARIES = {
    *("lvjax", "jax", "jaxlib", "diffrax", "equinox", "lineax", "optimistix", "numpy"),
    *("builtins", "collections", "copyreg", "enum", "functools", "_functools"),
}
_JAX = os.path.dirname(jax.__file__) + os.sep
_LVJAX = os.path.dirname(os.path.dirname(__file__)) + os.sep


def is_library(thing: Any) -> bool:
    """Whether a class or a function is lvjax's or a library's, with no method put in since."""
    # A function may have borrowed its `__module__` from one that it wraps.
    module = thing.__globals__.get("__name__") if inspect.isfunction(thing) else thing.__module__
    if str(module).partition(".")[0] not in _LIBRARIES:
        return False
    if not isinstance(thing, type) or not thing.__module__.startswith("lvjax."):
        return True
    methods = (
        x for cls in thing.__mro__ for n, x in vars(cls).items() if n[:2] != "__" or n == "__call__"
    )
    return all(is_library(method) for method in methods if hasattr(method, "__code__"))


def may_be_stale(jaxpr: Any) -> bool:
    """Whether a program calls a user's function through `jit`, `cond`, `scan` or the like.

    JAX knows such a function by its identity, and reuses its first trace.
    """
    for step in jaxpr.eqns:
        # The branches and loops that JAX wraps for a user may bear the name of JAX's own file.
        plain_call = step.primitive.name in ("jit", "custom_jvp_call", "scatter-add")
        for inner in jaxprs_in_params(step.params):
            trusted = (_LVJAX, _JAX) if plain_call else _LVJAX
            if not _file_of(inner).startswith(trusted) or may_be_stale(inner):
                return True
        if has_rule(step) and not has_library_rule(step):
            return True
    return False


def has_rule(step: Any) -> bool:
    """Whether an operation brings its own derivative, as a Python function."""
    return step.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def has_library_rule(step: Any) -> bool:
    """Whether that function is JAX's or lvjax's. `defjvps` wraps anyone's in one of JAX's."""
    file = _file_of(step.params.get("jvp_jaxpr_fun"))
    return file.startswith((_LVJAX, _JAX)) and not file.endswith("custom_derivatives.py")


def _file_of(traced: Any) -> str:
    return str(getattr(getattr(traced, "debug_info", None), "func_filename", None))
