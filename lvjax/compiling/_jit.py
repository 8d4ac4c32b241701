"""`jit`, with the CPU's compiler options and, after `lvjax.setup`, with programs kept on disk."""

import functools
import re
import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.backend import register_backend_cache

from ..hints import (
    chosen_level,
    compiler_options,
    full_matmul_precision,
    is_under_transformation,
    on_cpu,
)
from ..programs import refuse_unrecorded
from ._cache import cache_folder
from ._signature import settings
from ._store import Executable, executable

_DEBUGGING = ("jax_disable_jit", "jax_debug_infs", "jax_default_device")


class _Slot:
    """For one program. Threads that ask for it together wait for the first to make it."""

    def __init__(self) -> None:
        self.lock, self.made = threading.Lock(), []


@functools.lru_cache(maxsize=2048)
def _slot(*form: Any) -> _Slot:
    return _Slot()


register_backend_cache(_slot, "lvjax's programs")  # so that `jax.clear_caches` clears it
_finding = threading.Lock()


def _once(make: Callable[[], Any], *form: Any) -> Any:
    with _finding:
        slot = _slot(*form)
    with slot.lock:
        if not slot.made:
            slot.made.append(make())
    return slot.made[0]


def _program(function: Callable[..., Any], level: int, args: Any) -> Executable | None:
    """The program for these arguments, unless it is one that is best left to JAX's own `jit`."""
    if any(getattr(jax.config, x) for x in _DEBUGGING):
        return None
    leaves, structure = jax.tree.flatten(args)
    first = set(jax.local_devices()[:1])
    if any(isinstance(leaf, jax.Array) and leaf.devices() != first for leaf in leaves):
        return None
    kinds = tuple(jax.typeof(x) if eqx.is_array(x) else (type(x), x) for x in leaves)

    def make() -> Executable | None:
        refuse_unrecorded(args)
        return executable(function, level, args)

    return _once(make, function, level, structure, kinds, settings(), cache_folder())


def tuned_jit(function: Callable[..., Any], level: int = 2) -> Callable[..., Any]:
    """`filter_jit`, with the CPU's compiler options wherever it is the outermost `jit`."""
    plain = eqx.filter_jit(_of_recordings(function))

    def call(*args: Any) -> Any:
        if jax.config.jax_debug_nans:  # pyright: ignore[reportAttributeAccessIssue]
            # Here NaN marks an empty slot, or an event that never came. A failure has a status.
            with jax.debug_nans(False):
                return call(*args)
        if not on_cpu() or is_under_transformation(*args):
            try:
                with full_matmul_precision():
                    return plain(*args)
            except (TypeError, ValueError) as error:
                if re.search(r"manual ax[ei]s|\{V:", str(error)):
                    error.add_note("For lvjax, as for diffrax, give shard_map check_vma=False.")
                raise
        chosen = chosen_level(level)
        if program := _program(function, chosen, args):
            return jax.block_until_ready(program(*filter(eqx.is_array, jax.tree.leaves(args))))
        return _once(functools.partial(_filtered, function, chosen), function, chosen)(*args)

    return call


def _of_recordings(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def checked(*args: Any) -> Any:
        refuse_unrecorded(args)
        return function(*args)

    return checked


def _filtered(function: Callable[..., Any], level: int) -> Callable[..., Any]:
    return eqx.filter_jit(function, compiler_options=compiler_options(level))  # pyright: ignore[reportCallIssue]


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`tuned_jit`, for a program that takes longer to optimise than it ever runs."""
    return tuned_jit(function, level=0)


def jit_partial(function: Callable[..., Any], *fixed: Any) -> Callable[..., Any]:
    """`partial(tuned_jit(function), *fixed)`, for thousands of small calls with arrays alone.

    What is `fixed` goes to the device once, and a call costs a tenth as much. It is not for
    tracing, and keeps to the settings of JAX that held at its first call.
    """
    fixed, programs = jax.device_put(fixed), {}
    leaves = jax.tree.leaves(fixed)

    def call(*args: Any) -> Any:
        arrays, structure = jax.tree.flatten(args)
        arrays = [*map(np.asarray, arrays)]
        kinds = structure, *((x.shape, x.dtype) for x in arrays)
        if kinds not in programs:
            programs[kinds] = _of_leaves(function, (*fixed, *structure.unflatten(arrays)))
        return programs[kinds](*leaves, *arrays)

    return call


def _of_leaves(function: Callable[..., Any], args: Any) -> Callable[..., Any]:
    """`function`, compiled to take the leaves of such arguments."""
    level, (leaves, structure) = chosen_level(2), jax.tree.flatten(args)
    if on_cpu() and all(map(eqx.is_array, leaves)) and (kept := _program(function, level, args)):
        return kept

    def flat(*leaves: Any) -> Any:
        with full_matmul_precision():
            return function(*structure.unflatten(leaves))

    options = compiler_options(level)
    return _once(lambda: jax.jit(flat, compiler_options=options), function, level, structure)
