"""A job's form: all of it but its numbers, as the caller sends it and as a worker keeps it.

A model that can be imported travels by its name alone, and a worker may know other code by that
name. So the form holds what the caller's code computes, and the worker checks its own against that.
"""

import dataclasses
import functools
import pickle
import sys
import threading
from types import ModuleType
from typing import Any

import equinox as eqx
import jax

from .._errors import InputError
from .._precision import is_double
from ..compiling import Code, code_in
from ..models import Entry
from ..solving import Job
from ._pickling import packed

_unpacking = threading.Lock()
_imports: dict[str, Any] = {}
_compiled: dict[Any, str] = {}
"""For each structure and size of a model, the digest of the code that JAX may have compiled."""


@dataclasses.dataclass(frozen=True)
class _Blank:
    """The place of an array in a job."""

    shape: tuple[int, ...]
    dtype: Any


def taken_apart(job: Job) -> tuple[Any, list[Any]]:
    """The job's outline, in which only the shape of each array is left; and those arrays."""
    numbers = [leaf for leaf in jax.tree.leaves(job) if eqx.is_array(leaf)]
    outline = jax.tree.map(lambda x: _Blank(x.shape, x.dtype) if eqx.is_array(x) else x, job)
    return outline, jax.device_get(numbers)


def filled(outline: Any, numbers: list[Any]) -> Job:
    """The reverse of `taken_apart`."""
    arrays = iter(numbers)
    return jax.tree.map(lambda x: next(arrays) if isinstance(x, _Blank) else x, outline)


def identity(tree: Any) -> tuple[Any, ...]:
    """A key that is equal for equal outlines."""
    return jax.tree.structure(tree), *jax.tree.leaves(tree)


def form_of(outline: Any, entries: tuple[Entry, ...]) -> bytes:
    """It differs whenever the user's code computes something else."""
    return pickle.dumps((_code(outline), type(outline.model).__name__, packed((outline, entries))))


def unpacked(form: bytes, sweep: str, worker: str) -> tuple[Any, tuple[Entry, ...]]:
    """The outline and the entries. They are kept, so that a user's code keeps its program."""
    with _unpacking:
        if _was_reloaded():
            _forget()
        return _checked(form, sweep, worker)


@functools.lru_cache(maxsize=256)
def _checked(form: bytes, sweep: str, worker: str) -> Any:
    """Once in each `sweep`, since code may read a file or a global that has changed meanwhile."""
    wanted, name, _ = pickle.loads(form)
    for _ in range(2):
        outline, entries = _loaded(form, worker)
        code, shapes = _code(outline), getattr(outline, "species", None)
        digest, use = code.digest(), (identity(outline.model), shapes, is_double())
        if code.agrees_with(wanted) and _compiled.setdefault(use, digest) == digest:
            return outline, entries
        _forget()
    raise InputError(
        f"{worker} has other code or constants for this {name} model than the caller has. "
        "After editing a file, reload it here and send it with client.upload_file, or restart "
        "both the caller and the workers."
    )


@functools.lru_cache(maxsize=256)
def _loaded(form: bytes, worker: str) -> Any:
    try:
        return pickle.loads(pickle.loads(form)[-1])
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"{worker} lacks something that the model needs: {error}. Install it there, "
            "or send its file with client.upload_file."
        ) from None


def _was_reloaded() -> bool:
    """Whether a module has been imported anew since the last call, as `upload_file` does."""
    # A lazy module would load if it were asked for an attribute in the usual way.
    specs = {
        name: object.__getattribute__(module, "__dict__").get("__spec__")
        for name, module in sys.modules.copy().items()
        if issubclass(type(module), ModuleType)
    }
    reloaded = any(_imports.get(name, spec) is not spec for name, spec in specs.items())
    _imports.update(specs)
    return reloaded


def _forget() -> None:
    """JAX knows a function by its identity, which stays when a function that it calls changes."""
    _checked.cache_clear()
    _loaded.cache_clear()
    _compiled.clear()
    eqx.clear_caches()
    jax.clear_caches()


def _code(outline: Any) -> Code:
    """What the user's functions compute."""
    blanks = [leaf for leaf in jax.tree.leaves(outline) if isinstance(leaf, _Blank)]
    return code_in(filled(outline, [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in blanks]))
