"""Compiled programs, kept on disk from one process to the next.

JAX's own cache finds a program only after seconds of tracing. Here an entry under the outline of
a call names its program. That is stored under its own text, so calls that differ in nothing that is
computed, such as the names of the species, share it.

An entry is in JAX's own form for a program, which is a pickle. So `_cache` reads only a folder that
nobody else can write to.
"""

import contextlib
import functools
import gc
import hashlib
import importlib
import io
import math
import pickle
import re
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._errors import warn
from ..hints import compiler_options, full_matmul_precision, start_waiting_task
from ..programs import Program
from ._cache import cache_folder, read_entry, write_entry
from ._signature import circumstances, code_version, structure_digest

# JAX offers these settings for the whole process. Only its private module sets them for one thread.
_THREAD_SETTINGS = {
    # With no source lines in its text, a program is the same wherever it is called from.
    "traceback_in_locations_limit": 0,
    # A program that is read back from JAX's cache loses its machine code when it is written again.
    "persistent_cache_min_compile_time_secs": math.inf,
    # Constants stay within the program, so that its text has them.
    "embedded_constants_max_bytes": 2**30,
}


class Executable(NamedTuple):
    """A compiled function of the arrays among some arguments, and the rest of its result."""

    compiled: Any
    structure: Any
    fixed: list[Any]
    """The result's leaves, with an ellipsis for each array."""

    def __call__(self, *arrays: Any) -> Any:
        computed = iter(self.compiled(*arrays)["lvjax"])
        return self.structure.unflatten([next(computed) if x is ... else x for x in self.fixed])


def executable(function: Callable[..., Any], level: int, args: Any) -> Executable | None:
    """That in the cache folder, or else a new one; or None, if it is best left to `jax.jit`."""
    if not _jax_is_as_expected():
        return None
    call = structure_digest((function, args)) if cache_folder() else None
    name = call and _name(code_version(), level, call.digest)
    if call and name and (entry := read_entry(name)):
        program, result = _Reader(entry, call.programs).load()
        if compiled := _read(program):
            return Executable(compiled, *jax.tree.flatten(result)[::-1])
    lowered, structure, fixed = _lowered(function, args)
    text = lowered.as_text()
    calls = "".join(re.findall(r"custom_call @\S+", text))
    if "callback" in calls:
        return None
    options = compiler_options(level)
    start_waiting_task(Executable(lambda: lowered.out_info, structure, fixed)())
    program = _name(options, lowered.args_info, lowered.out_info, text)
    compiled = _read(program) or _compiled(program, lowered, options, "@lapack" in calls)
    outline = structure_digest((structure, fixed))
    if call and name and outline and outline.programs.keys() <= call.programs.keys():
        write_entry(name, lambda: _written((program, structure.unflatten(fixed))))
    return Executable(compiled, structure, fixed)


def _name(*parts: Any) -> str:
    return hashlib.sha256(repr((circumstances(), parts)).encode()).hexdigest()


@functools.cache
def _jax_is_as_expected() -> bool:
    try:
        with _thread_settings():
            for name, value in _THREAD_SETTINGS.items():
                if jax.config.values[f"jax_{name}"] != value:
                    raise ValueError(f"{name} has no effect")
        _ = _serializing().serialize, _serializing().deserialize_and_load
    except Exception as error:  # a private part may have changed in any way
        warn(
            f"JAX {jax.__version__} is not as lvjax expects ({error}), so lvjax stores no "
            "programs, and uses plain jax.jit. The answers are the same, but come later."
        )
        return False
    return True


def _serializing() -> Any:
    return importlib.import_module("jax.experimental.serialize_executable")


@contextlib.contextmanager
def _thread_settings() -> Iterator[None]:
    config = importlib.import_module("jax._src.config")
    with contextlib.ExitStack() as opened:
        for name, value in _THREAD_SETTINGS.items():
            opened.enter_context(getattr(config, name)(value))
        yield


def _lowered(function: Callable[..., Any], args: Any) -> tuple[Any, Any, list[Any]]:
    """The program from arrays to arrays, and the last two fields of its `Executable`."""
    leaves, structure = jax.tree.flatten(args)
    outline = [... if eqx.is_array(leaf) else leaf for leaf in leaves]
    results: list[Any] = []

    def flat(*arrays: Any) -> dict[str, list[Any]]:
        given = iter(arrays)
        whole = structure.unflatten([next(given) if x is ... else x for x in outline])
        parts, form = jax.tree.flatten(function(*whole))
        results[:] = form, [... if eqx.is_array(part) else part for part in parts]
        # The key is in the program's text, so no entry of JAX's cache is ever taken for it.
        return {"lvjax": [*filter(eqx.is_array, parts)]}

    flat.__name__ = getattr(function, "__name__", "program")
    collecting = gc.isenabled()
    gc.disable()  # tracing makes many objects, and next to no garbage
    try:
        with _thread_settings(), full_matmul_precision():
            # With every argument kept, the text says which goes where.
            lowered = jax.jit(flat, keep_unused=True).lower(*filter(eqx.is_array, leaves))
    finally:
        if collecting:
            gc.enable()
    return lowered, results[0], results[1]


def _read(name: str) -> Any:
    if (content := read_entry(name)) is None:
        return None
    with contextlib.suppress(Exception):  # whatever is wrong with it, compiling again mends it
        program, needs_lapack = pickle.loads(zlib.decompress(content))
        if needs_lapack:  # JAX links it when it lowers such a call
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        device = jax.local_devices()[:1]
        return _serializing().deserialize_and_load(*program, execution_devices=device)
    return None


def _compiled(name: str, lowered: Any, options: dict[str, Any], needs_lapack: bool) -> Any:
    with _thread_settings():
        compiled = lowered.compile(options)

    def content() -> bytes | None:
        with contextlib.suppress(Exception):  # JAX cannot write every program
            return zlib.compress(
                pickle.dumps((_serializing().serialize(compiled), needs_lapack)), 1
            )
        return None

    write_entry(name, content)
    return compiled


def _written(result: Any) -> bytes:
    """A result may hand back a traced program from among the arguments. That is written by name."""

    class Writer(pickle.Pickler):
        def persistent_id(self, obj: Any) -> str | None:
            return obj.digest if isinstance(obj, Program) else None

    Writer(buffer := io.BytesIO()).dump(result)
    return buffer.getvalue()


class _Reader(pickle.Unpickler):
    def __init__(self, content: bytes, programs: dict[str, Program]) -> None:
        super().__init__(io.BytesIO(content))
        self._programs = programs

    def persistent_load(self, pid: Any) -> Program:
        return self._programs[pid]
