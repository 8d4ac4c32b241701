"""Compiled programs, kept on disk from one process to the next.

JAX's own cache finds a program only after seconds of tracing. One here is found from its signature.
An entry is in JAX's own form for a program, which is a pickle. Like any
store of machine code, the folder must be one that only its owner writes to.
"""

import contextlib
import pickle
import re
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable

from ._cache import cache_folder, compiling_afresh, read_entry, write_entry
from ._signature import is_plain, signature
from ._threads import start_waiting_task
from ._xla import compiler_options, tracing_quickly


class Executable(NamedTuple):
    """A compiled function of the arrays among some arguments, and the rest of its result."""

    compiled: Any
    structure: Any
    fixed: list[Any]
    """The result's leaves, with an ellipsis for each array."""

    def __call__(self, *arrays: Any) -> Any:
        computed = iter(self.compiled(*arrays))
        return self.structure.unflatten([next(computed) if x is ... else x for x in self.fixed])


def executable(
    function: Callable[..., Any], level: int, args: tuple[Any, ...]
) -> Executable | None:
    """That in the cache folder, or else a new one; or None, if it would call back into Python."""
    name = cache_folder() and signature(function, level, args)
    if name and (found := _read(name)):
        return found
    leaves, structure = jax.tree.flatten(args)
    outline = [... if eqx.is_array(leaf) else leaf for leaf in leaves]
    results: list[Any] = []

    def flat(*arrays: Any) -> list[Any]:
        given = iter(arrays)
        whole = structure.unflatten([next(given) if x is ... else x for x in outline])
        parts, form = jax.tree.flatten(function(*whole))
        results[:] = form, [... if eqx.is_array(part) else part for part in parts]
        return [*filter(eqx.is_array, parts)]

    flat.__name__ = getattr(function, "__name__", "program")
    with tracing_quickly():
        lowered = jax.jit(flat).lower(*filter(eqx.is_array, leaves))
    calls = "".join(re.findall(r"custom_call @\S+", lowered.as_text()))
    if "callback" in calls:
        return None
    options = compiler_options(level)
    start_waiting_task(Executable(lambda: lowered.out_info, *results)())
    with compiling_afresh() if name else contextlib.nullcontext() as bypassed:
        made = Executable(lowered.compile(options), *results)
    if name and bypassed and is_plain(results):
        _write(name, made, needs_lapack="@lapack" in calls)
    return made


def _read(name: str) -> Executable | None:
    if (content := read_entry(name)) is None:
        return None
    try:
        program, needs_lapack, outline = pickle.loads(zlib.decompress(content))
        if needs_lapack:  # JAX links it when it lowers such a call
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        device = jax.local_devices()[:1]
        compiled = serialize_executable.deserialize_and_load(*program, execution_devices=device)
    except Exception:  # whatever is wrong with an entry, compiling again mends it
        return None
    return Executable(compiled, *jax.tree.flatten(outline)[::-1])


def _write(name: str, made: Executable, *, needs_lapack: bool) -> None:
    try:
        outline = made.structure.unflatten(made.fixed)
        content = pickle.dumps(
            (serialize_executable.serialize(made.compiled), needs_lapack, outline)
        )
    except Exception:  # JAX cannot write every program, and says so in several ways
        return
    write_entry(name, lambda: zlib.compress(content, 1))
