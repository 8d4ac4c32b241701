"""A user's code, which is known only by what it computes, and may be edited at any time."""

import functools
import inspect
import os
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ._code import Code, code_of

# What these define changes only with their versions.
_LIBRARIES = {
    *("lvjax", "jax", "jaxlib", "diffrax", "equinox", "lineax", "optimistix", "numpy"),
    *("builtins", "collections", "copyreg", "enum", "functools", "_functools"),
}
_FOLDERS = tuple(
    os.path.dirname(path) + os.sep
    for path in (jax.__file__, eqx.__file__, os.path.dirname(__file__))
)


class Opaque(Exception):
    """Something has no description that would change whenever its effect does."""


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


def hides_derivatives(jaxpr: Any) -> bool:
    """Whether a program has a user's own rule for a derivative, which its text does not show."""
    for step in _steps(jaxpr):
        if step.primitive.name.startswith("custom_") and "linear_solve" not in step.primitive.name:
            about = getattr(_bare(step.params.get("call_jaxpr")), "debug_info", None)
            if not str(getattr(about, "func_filename", None)).startswith(_FOLDERS):
                return True
    return False


def _bare(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _steps(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _steps(item)
    for step in getattr(_bare(value), "eqns", ()):
        yield step
        yield from _steps([*step.params.values()])


def _as_function(holder: Any, listed: Callable[[Any], Any]) -> tuple[Callable[..., Any], list[Any]]:
    """All the code that is `listed`, as a function of the holder's arrays; and their shapes."""
    leaves, structure = jax.tree.flatten(holder)

    def call(arrays: list[Any]) -> list[Any]:
        given = iter(arrays)
        whole = structure.unflatten([next(given) if _is_array(x) else x for x in leaves])
        # Within a call, an argument cannot be mistaken for a constant 0.
        return [
            jax.jit(lambda *given, own=function: own(*given))(*map(jnp.zeros, shapes))
            for function, *shapes in listed(whole)
        ]

    return call, [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves if _is_array(x)]


def _is_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def code_in(holder: Any) -> Code:
    """That of the holder's `user_code`. Its arrays may be mere shapes."""
    return code_of(*_as_function(holder, type(holder).user_code))


def exact_digest(holder: Any) -> str:
    """That of the holder's `user_code`, for this machine and these versions."""
    call, arrays = _as_function(holder, type(holder).user_code)
    traced = jax.jit(call, keep_unused=True).trace(arrays)
    if hides_derivatives(traced.jaxpr):
        raise Opaque
    # The listing has what is never used, and large constants. The lowered text has every type.
    return code_of(call, arrays).digest() + traced.lower().as_text()


def compare_with_last(model: Any, listed: Callable[[Any], Any], shapes: Any) -> None:
    """Drop all compiled programs if the model's code computes something else than it last did."""
    call, arrays = _as_function(model, listed)
    leaves, structure = jax.tree.flatten(model)
    fixed = tuple(leaf for leaf in leaves if not _is_array(leaf))
    try:
        last = _last_seen(structure, fixed, tuple(arrays), shapes, jnp.result_type(float))
        digest = code_of(call, arrays).digest()
    except jax.errors.TracerArrayConversionError:
        return  # it holds a traced number, so it is of this trace alone
    if last and last != [digest]:
        eqx.clear_caches()
        jax.clear_caches()
    last[:] = [digest]


@functools.lru_cache(maxsize=1024)
def _last_seen(*form: Any) -> list[str]:
    return []
