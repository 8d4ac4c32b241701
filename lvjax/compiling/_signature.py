"""What decides the program that a call compiles to, as a digest that is the same in every process.

Code from lvjax and its libraries is known by its name and their versions. A user's code is known
only by what it computes, so it must be traced: its holder, a job, lists it in `user_code`. A call
that holds anything else has no signature, and its program is not stored.
"""

import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ._foreign import Opaque, compare_with_last, exact_digest, hides_derivatives, is_library
from ._program import Program

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "lineax", "optimistix", "numpy")


@functools.cache
def code_version() -> str:
    """A digest of lvjax's own source, with the versions of the libraries that compute."""
    import diffrax

    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return " ".join([code, jax.__version__, diffrax.__version__, eqx.__version__])


def settings() -> tuple[Any, ...]:
    """JAX's options as this thread has them, but for those that change no program."""
    values = jax.config.values
    return tuple(values[name] for name in _option_names())


@functools.cache
def _option_names() -> list[str]:
    idle = ("cache", "_log", "explain", "pallas", "mosaic", "jax2tf")
    return sorted(name for name in jax.config.values if not any(word in name for word in idle))


def circumstances() -> tuple[Any, ...]:
    """All that a program depends on, besides lvjax and the call."""
    variables = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "EQX_")))
    return _machine(), settings(), variables


def signature(function: Any, level: int, args: tuple[Any, ...]) -> str | None:
    """That of a call at a level of optimisation; or None if it cannot be told from another."""
    parts = [repr((code_version(), circumstances(), level)).encode()]
    nodes, structure = jax.tree.flatten(args, is_leaf=lambda node: hasattr(type(node), "user_code"))
    try:
        parts += [_Outline().of((function, structure)), *map(_of_node, nodes)]
    except Exception:  # besides `Opaque`, there are many ways in which a thing has no outline
        return None
    return hashlib.sha256(pickle.dumps([part.hex() for part in parts])).hexdigest()


def is_plain(tree: Any) -> bool:
    """Whether a pytree holds nothing but what lvjax and its libraries define."""
    try:
        _Outline().of(tree)
    except Exception:
        return False
    return True


def notice_edits(model: Any, listed: Callable[[Any], Any], shapes: Any = ()) -> None:
    """Have a user's model compiled anew if its code has changed within this process.

    JAX knows a function by its identity, which stays when a global number or a function that it
    calls is changed. `listed` gives the model's functions, as `user_code` does, for these `shapes`.
    """
    if not is_plain(model):
        compare_with_last(model, listed, shapes)


def _of_node(node: Any) -> bytes:
    if not hasattr(type(node), "user_code"):
        return _Outline().of(node)
    around, structure = jax.tree.flatten(node, is_leaf=lambda part: part is node.model)
    rest = _Outline().of((structure, [part for part in around if part is not node.model]))
    model = _Outline(lenient=True)
    outline = rest + model.of(node.model)
    if not model.foreign:
        return outline
    return outline + exact_digest(node).encode()


@functools.cache
def _machine() -> Any:
    """Machine code suits one kind of processor, and a home folder may be shared by several."""
    from jax.extend.backend import backend_xla_version

    versions = [getattr(__import__(name), "__version__", None) for name in _LIBRARIES]
    features = sorted(np.show_config("dicts")["SIMD Extensions"].get("found", ()))
    try:
        with open("/proc/cpuinfo") as lines:
            flags = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        flags = platform.node()
    processor = platform.machine(), features, flags, jax.device_count()
    return versions, backend_xla_version(), sys.version, sys.platform, processor


class _Outline(pickle.Pickler):
    """Writes all of an object but the numbers of the arrays that a program takes as arguments.

    It is never read back. If `lenient`, it notes a user's code; otherwise it refuses it.
    """

    def __init__(self, *, lenient: bool = False) -> None:
        self._buffer, self._lenient, self.foreign = io.BytesIO(), lenient, False
        super().__init__(self._buffer)
        self.fast = True  # so that it does not matter which equal parts are one object

    def of(self, tree: Any) -> bytes:
        self.dump(jax.tree.flatten(jax.tree.map(_kind, tree)))
        return hashlib.sha256(self._buffer.getvalue()).digest()

    def persistent_id(self, obj: Any) -> Any:
        if isinstance(obj, Program):
            if hides_derivatives(obj.jaxpr):
                raise Opaque
            return obj.text
        if isinstance(obj, set | frozenset):
            return sorted(map(repr, obj)), [*sorted(obj, key=repr)]
        if isinstance(obj, type):
            return None if is_library(obj) else self._of_foreign_class(obj)
        if isinstance(obj, types.FunctionType):
            if not is_library(obj):
                return self._noted("function")
            held = [cell.cell_contents for cell in obj.__closure__ or ()], obj.__defaults__
            return obj.__module__, obj.__code__.co_qualname, obj.__code__.co_firstlineno, held
        if isinstance(obj, types.BuiltinFunctionType):
            return None if is_library(obj) else self._noted("function")
        # A wrapper round a function may be written by its name alone.
        wraps = callable(obj) and not isinstance(obj, eqx.Module | functools.partial | tuple)
        return None if is_library(type(obj)) and not wraps else self._noted("object")

    def _of_foreign_class(self, cls: type) -> Any:
        """lvjax asks a model which methods it has of its own, and traces the public ones."""
        bases = [base for base in cls.__mro__ if base.__module__.partition(".")[0] == "lvjax"]
        own = [sorted(vars(base)) for base in cls.__mro__ if not is_library(base)]
        private = [name for names in own for name in names if name[0] == "_" != name[1:2]]
        if bases and not getattr(cls, "_traced_whole", False):
            raise Opaque
        if any(hasattr(base, name) for base in bases for name in private if name != "_abc_impl"):
            raise Opaque
        return self._noted(([base.__qualname__ for base in cls.__mro__], own))

    def _noted(self, description: Any) -> str:
        if not self._lenient:
            raise Opaque
        self.foreign = True
        return repr(description)


def _kind(leaf: Any) -> Any:
    return f"array {jax.typeof(leaf)!r}" if eqx.is_array(leaf) else leaf
