"""Compiled programs, kept on disk from one process to the next.

JAX's own cache finds a program only after seconds of tracing. Here an entry under the signature of
a call names its program. That is stored under its own text, so calls that differ in nothing that is
computed, such as the names of the species, share it.

An entry is in JAX's own form for a program, which is a pickle. Like any store of machine code, the
folder must be one that only its owner writes to.
"""

import contextlib
import hashlib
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
from ._signature import circumstances, is_plain, signature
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


def executable(function: Callable[..., Any], level: int, args: Any) -> Executable | None:
    """That in the cache folder, or else a new one; or None, if it would call back into Python."""
    name = cache_folder() and signature(function, level, args)
    if name and (entry := read_entry(name)):
        program, outline = pickle.loads(entry)
        if compiled := _read(program):
            return Executable(compiled, *jax.tree.flatten(outline)[::-1])
    lowered, structure, fixed = _lowered(function, args)
    text = lowered.as_text()
    calls = "".join(re.findall(r"custom_call @\S+", text))
    if "callback" in calls:
        return None
    options = compiler_options(level)
    start_waiting_task(Executable(lambda: lowered.out_info, structure, fixed)())
    if not name:
        return Executable(lowered.compile(options), structure, fixed)
    about = repr((circumstances(), options, lowered.args_info, lowered.out_info))
    program = hashlib.sha256((about + text).encode()).hexdigest()
    compiled = _read(program) or _compiled(program, lowered, options, "@lapack" in calls)
    if is_plain((structure, fixed)):
        write_entry(name, lambda: pickle.dumps((program, structure.unflatten(fixed))))
    return Executable(compiled, structure, fixed)


def _lowered(function: Callable[..., Any], args: Any) -> tuple[Any, Any, list[Any]]:
    """The program from arrays to arrays, and the last two fields of its `Executable`."""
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
        # With every argument kept, the text says which goes where.
        lowered = jax.jit(flat, keep_unused=True).lower(*filter(eqx.is_array, leaves))
    return lowered, results[0], results[1]


def _read(name: str) -> Any:
    if (content := read_entry(name)) is None:
        return None
    with contextlib.suppress(Exception):  # whatever is wrong with it, compiling again mends it
        program, needs_lapack = pickle.loads(zlib.decompress(content))
        if needs_lapack:  # JAX links it when it lowers such a call
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        device = jax.local_devices()[:1]
        return serialize_executable.deserialize_and_load(*program, execution_devices=device)
    return None


def _compiled(name: str, lowered: Any, options: dict[str, Any], needs_lapack: bool) -> Any:
    with compiling_afresh() as bypassed:
        compiled = lowered.compile(options)
    if bypassed:
        with contextlib.suppress(Exception):  # JAX cannot write every program
            content = pickle.dumps((serialize_executable.serialize(compiled), needs_lapack))
            write_entry(name, lambda: zlib.compress(content, 1))
    return compiled
