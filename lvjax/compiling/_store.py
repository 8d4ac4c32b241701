"""Compiled programs, kept on disk from one process to the next.

JAX's own cache finds a program only after seconds of tracing. This one needs no tracing, since it
has two kinds of entry:

- An index entry is named by the structure of a call, and holds the name of its program.
- A program entry is named by its StableHLO text. So calls that differ in nothing that is computed,
  such as the names of the species, share one.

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
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._errors import warn
from ..hints import compiler_options, full_matmul_precision, start_waiting_task
from ..programs import Program
from ._cache import cache_folder, read_entry, write_entry
from ._signature import code_version, compile_environment, structure_digest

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
    """The tree structure of the result."""
    fixed: list[Any]
    """The result's leaves, with an ellipsis for each array."""

    def __call__(self, *arrays: Any) -> Any:
        computed = iter(self.compiled(*arrays)["lvjax"])
        return self.structure.unflatten([next(computed) if x is ... else x for x in self.fixed])


def load_or_compile(function: Callable[..., Any], level: int, args: PyTree) -> Executable | None:
    """Load the program for such arguments from the cache folder, or else compile and store it.

    Returns None if it cannot be stored, as with a callback to Python. `jax.jit` then serves.
    """
    if not _jax_is_as_expected():
        return None
    call = structure_digest((function, args)) if cache_folder() else None
    index_name = call and _entry_name(code_version(), level, call.digest)
    if call and index_name and (entry := read_entry(index_name)):
        program_name, result = _IndexUnpickler(entry, call.programs).load()
        compiled = _load_program(program_name)
        if compiled:
            fixed, structure = jax.tree.flatten(result)
            return Executable(compiled, structure, fixed)

    lowered, structure, fixed = _lower(function, args)
    text = lowered.as_text()
    custom_calls = "".join(re.findall(r"custom_call @\S+", text))
    if "callback" in custom_calls:
        return None
    options = compiler_options(level)
    # Compiling releases Python's lock, so the next program can be traced from this one's shapes.
    result_shapes = Executable(lambda: lowered.out_info, structure, fixed)()
    start_waiting_task(result_shapes)
    program_name = _entry_name(options, lowered.args_info, lowered.out_info, text)
    compiled = _load_program(program_name)
    if not compiled:
        compiled = _compile_and_store(program_name, lowered, options, "@lapack" in custom_calls)

    # An index entry can name only those traced programs that a later call will bring with it.
    returned = structure_digest((structure, fixed))
    if call and index_name and returned and returned.programs.keys() <= call.programs.keys():
        write_entry(index_name, lambda: _pickle_index((program_name, structure.unflatten(fixed))))
    return Executable(compiled, structure, fixed)


def _entry_name(*parts: object) -> str:
    return hashlib.sha256(repr((compile_environment(), parts)).encode()).hexdigest()


@functools.cache
def _jax_is_as_expected() -> bool:
    """Whether the private parts of JAX that are used here exist and work. Warns once if not."""
    try:
        with _thread_settings():
            for name, value in _THREAD_SETTINGS.items():
                if jax.config.values[f"jax_{name}"] != value:
                    raise ValueError(f"{name} has no effect")
        _ = _serialization_module().serialize, _serialization_module().deserialize_and_load
    except Exception as error:  # a private part may have changed in any way
        warn(
            f"JAX {jax.__version__} is not as lvjax expects ({error}), so lvjax stores no "
            "programs, and uses plain jax.jit. The answers are the same, but come later."
        )
        return False
    return True


def _serialization_module() -> ModuleType:
    return importlib.import_module("jax.experimental.serialize_executable")


@contextlib.contextmanager
def _thread_settings() -> Iterator[None]:
    config = importlib.import_module("jax._src.config")
    with contextlib.ExitStack() as opened:
        for name, value in _THREAD_SETTINGS.items():
            opened.enter_context(getattr(config, name)(value))
        yield


def _lower(function: Callable[..., Any], args: PyTree) -> tuple[Any, Any, list[Any]]:
    """Trace and lower `function` as a function from arrays to arrays.

    Returns the lowered program, and the `structure` and `fixed` of its `Executable`.
    """
    leaves, structure = jax.tree.flatten(args)
    static_leaves = [... if eqx.is_array(leaf) else leaf for leaf in leaves]
    results: list[Any] = []

    def flat(*arrays: Any) -> dict[str, list[Any]]:
        given = iter(arrays)
        whole = structure.unflatten([next(given) if x is ... else x for x in static_leaves])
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


def _load_program(name: str) -> jax.stages.Compiled | None:
    """Load a program entry; or return None, if there is none that works."""
    content = read_entry(name)
    if content is None:
        return None
    with contextlib.suppress(Exception):  # whatever is wrong with it, compiling again mends it
        program, needs_lapack = pickle.loads(zlib.decompress(content))
        if needs_lapack:  # JAX links it when it lowers such a call
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        device = jax.local_devices()[:1]
        return _serialization_module().deserialize_and_load(*program, execution_devices=device)
    return None


def _compile_and_store(name: str, lowered: Any, options: dict[str, Any], needs_lapack: bool) -> Any:
    with _thread_settings():
        compiled = lowered.compile(options)

    def content() -> bytes | None:
        with contextlib.suppress(Exception):  # JAX cannot write every program
            return zlib.compress(
                pickle.dumps((_serialization_module().serialize(compiled), needs_lapack)), 1
            )
        return None

    write_entry(name, content)
    return compiled


def _pickle_index(result: Any) -> bytes:
    """Pickle an index entry. A traced `Program` in the result is written as its digest."""

    class Writer(pickle.Pickler):
        def persistent_id(self, obj: Any) -> str | None:
            return obj.digest if isinstance(obj, Program) else None

    buffer = io.BytesIO()
    Writer(buffer).dump(result)
    return buffer.getvalue()


class _IndexUnpickler(pickle.Unpickler):
    """Reads an index entry, and puts the call's own `Program` in the place of each digest."""

    def __init__(self, content: bytes, programs: dict[str, Program]) -> None:
        super().__init__(io.BytesIO(content))
        self._programs = programs

    def persistent_load(self, pid: Any) -> Program:
        return self._programs[pid]
