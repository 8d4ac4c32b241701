"""Traced programs, kept on disk from one process to the next.

JAX's own cache saves the compilation, but finds it only after seconds of tracing. A program here
is found from the description of its arguments alone. That description cannot see into a user's
code, so this serves built-in models only.
"""

import contextlib
import functools
import hashlib
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.export
import numpy as np

from .._precision import precision
from ._xla import tuned_jit


class StoredPrograms:
    """Calls `function`, whose first argument is a job, through programs stored in `folder`."""

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self._function, self._folder = function, folder
        self._loaded: dict[Any, Callable[..., Any]] = {}
        self._lock = threading.Lock()

    def __call__(self, *args: Any) -> Any:
        arrays, rest = eqx.partition(args, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        form = structure, *jax.tree.leaves(rest), *((leaf.shape, leaf.dtype) for leaf in leaves)

        def flat(*leaves: Any) -> list[Any]:
            whole = eqx.combine(jax.tree.unflatten(structure, leaves), rest)
            return jax.tree.leaves(self._function(*whole))

        with self._lock:
            if form not in self._loaded:
                outline = eqx.combine(jax.tree.map(np.asarray, arrays), rest)
                description = eqx.tree_pformat(outline) + _circumstances()
                path = self._folder / f"{hashlib.sha256(description.encode()).hexdigest()}.program"
                self._loaded[form] = tuned_jit(_stored(flat, leaves, path))
        return jax.tree.unflatten(args[0].result_structure, self._loaded[form](*leaves))


def _stored(function: Callable[..., Any], leaves: list[Any], path: Path) -> Callable[..., Any]:
    """`function`, already traced if that can be arranged. A file begins with its checksum."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return jax.export.deserialize(bytearray(content[32:])).call
    try:
        content = bytes(jax.export.export(jax.jit(function))(*leaves).serialize())
    except (NotImplementedError, ValueError):
        return function  # some solvers call back into Python
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(hashlib.sha256(content).digest() + content)
    return jax.export.deserialize(bytearray(content)).call


@functools.cache
def code_version() -> str:
    """A digest of lvjax's own source, with the versions of the libraries that compute."""
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return " ".join([code, jax.__version__, diffrax.__version__, eqx.__version__])


def _circumstances() -> str:
    """Everything but the arguments that a trace depends on."""
    options = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "EQX_")))
    return repr((code_version(), options, jax.default_backend(), precision().bits))
