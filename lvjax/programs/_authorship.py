"""Telling a library's code from a user's.

A library's code changes only with its version, so a cache may know it by name. A user's code may
change at any time, so it must be traced again.
"""

import inspect
import os
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

_LIBRARIES = {
    *("lvjax", "jax", "jaxlib", "diffrax", "equinox", "lineax", "optimistix", "numpy"),
    *("builtins", "collections", "copyreg", "enum", "functools", "_functools"),
}
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_LVJAX_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep


def is_library(thing: Any) -> bool:
    """Return whether a class or a function is lvjax's or a library's, and has not been patched."""
    # A function may have borrowed its `__module__` from one that it wraps.
    module = thing.__globals__.get("__name__") if inspect.isfunction(thing) else thing.__module__
    if str(module).partition(".")[0] not in _LIBRARIES:
        return False
    if not isinstance(thing, type) or not thing.__module__.startswith("lvjax."):
        return True
    # A user may have assigned a function of their own to one of lvjax's classes.
    members = (
        member
        for cls in thing.__mro__
        for name, member in vars(cls).items()
        if not name.startswith("__") or name == "__call__"
    )
    return all(is_library(member) for member in members if hasattr(member, "__code__"))


def may_be_stale(jaxpr: Jaxpr) -> bool:
    """Return whether a program calls a user's function through `jit`, `cond`, `scan` or the like.

    JAX knows such a function by its identity, and reuses its first trace, even if a global that it
    reads has changed since.
    """
    for equation in jaxpr.eqns:
        # The branches and loops that JAX wraps for a user may bear the name of JAX's own file.
        plain_call = equation.primitive.name in ("jit", "custom_jvp_call", "scatter-add")
        for inner in jaxprs_in_params(equation.params):
            trusted = (_LVJAX_FOLDER, _JAX_FOLDER) if plain_call else _LVJAX_FOLDER
            if not _file_of(inner).startswith(trusted) or may_be_stale(inner):
                return True
        if has_custom_derivative(equation) and not has_library_derivative(equation):
            return True
    return False


def has_custom_derivative(equation: JaxprEqn) -> bool:
    """Return whether an operation brings its own derivative rule, as a Python function."""
    return equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def has_library_derivative(equation: JaxprEqn) -> bool:
    """Return whether an operation's own derivative rule was written by JAX or by lvjax."""
    # `defjvps` wraps anyone's rule in a function from JAX's custom_derivatives.py.
    file = _file_of(equation.params.get("jvp_jaxpr_fun"))
    return file.startswith((_LVJAX_FOLDER, _JAX_FOLDER)) and not file.endswith(
        "custom_derivatives.py"
    )


def _file_of(traced: object) -> str:
    """Return the source file of a traced function, or "None" if that is not known."""
    return str(getattr(getattr(traced, "debug_info", None), "func_filename", None))
