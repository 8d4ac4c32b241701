"""What decides the program that a call compiles to, as a digest that is the same in every process.

Code from lvjax and its libraries is known by its name and their versions. A user's code is known
only as a `Program`. A call that holds anything else has no signature.
"""

import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import types
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..hints import tuned_for
from ..programs import Program, is_library

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "lineax", "optimistix", "numpy")


@functools.cache
def code_version() -> str:
    """A digest of lvjax's own source, with the versions of the libraries that compute."""
    import diffrax

    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return " ".join([code, jax.__version__, diffrax.__version__, eqx.__version__])


def jax_options() -> tuple[Any, ...]:
    """JAX's options as this thread has them, but for those that change no program."""
    values = jax.config.values
    return tuple(values[name] for name in _option_names())


@functools.cache
def _option_names() -> list[str]:
    irrelevant = ("cache", "_log", "explain", "pallas", "mosaic", "jax2tf")
    return sorted(
        name for name in jax.config.values if not any(word in name for word in irrelevant)
    )


def compile_environment() -> tuple[Any, ...]:
    """All that a program depends on, besides lvjax and the call."""
    variables = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "EQX_")))
    return _machine_description(), tuned_for(), jax_options(), variables


@functools.cache
def _machine_description() -> Any:
    """The libraries and the processor, since several kinds of machine may share a home folder."""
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


class StructureDigest(NamedTuple):
    """A digest of all of a pytree but the numbers in its arrays."""

    digest: str
    programs: dict[str, Program]
    """The traced programs in the pytree, by their digests."""


def structure_digest(tree: Any) -> StructureDigest | None:
    """Digest a pytree; or return None, if it holds something that might change unnoticed."""
    buffer = io.BytesIO()
    writer = _DigestPickler(buffer)
    try:
        writer.dump(jax.tree.flatten(jax.tree.map(_abstract_leaf, tree)))
    except Exception:  # besides `_Opaque`, there are many ways in which a thing has no pickle
        return None
    return StructureDigest(hashlib.sha256(buffer.getvalue()).hexdigest(), writer.programs)


class _Opaque(Exception):
    """Raised at an object, such as a user's function, whose pickle would not show a change."""


class _DigestPickler(pickle.Pickler):
    """Turns a structure into bytes to be hashed. What it writes is never read back."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.programs: dict[str, Program] = {}
        self.fast = True  # so that it does not matter which equal parts are one object

    def persistent_id(self, obj: Any) -> Any:
        if isinstance(obj, Program):
            if obj.unseen:
                raise _Opaque
            self.programs[obj.digest] = obj
            return obj.digest
        if isinstance(obj, set | frozenset):
            return sorted(map(repr, obj)), [*sorted(obj, key=repr)]
        if isinstance(obj, type | types.FunctionType | types.BuiltinFunctionType):
            if not is_library(obj):
                raise _Opaque
            if not isinstance(obj, types.FunctionType):
                return None
            captured = [cell.cell_contents for cell in obj.__closure__ or ()], obj.__defaults__
            return obj.__module__, obj.__code__.co_qualname, obj.__code__.co_firstlineno, captured
        # A wrapper round a function may be written by its name alone.
        wraps = callable(obj) and not isinstance(obj, eqx.Module | functools.partial | tuple)
        if wraps or not is_library(type(obj)):
            raise _Opaque
        return None


def _abstract_leaf(leaf: Any) -> Any:
    return f"array {jax.typeof(leaf)!r}" if eqx.is_array(leaf) else leaf
