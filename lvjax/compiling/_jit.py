"""lvjax's `jit`: `equinox.filter_jit`, with XLA options for the CPU and a cache on disk.

Both apply only to the outermost `jit` on a CPU. On another device, or inside a user's own
transformation, the function is traced as by plain `filter_jit`.
"""

import functools
import re
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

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
from ._signature import jax_options
from ._store import Executable, load_or_compile

T = TypeVar("T")

# With any of these set, a call must go through JAX's own `jit`, which obeys them.
_DEBUG_OPTIONS = ("jax_disable_jit", "jax_debug_infs", "jax_default_device")


class _Memo:
    """Holds one compiled program. Threads that ask together wait for the first to make it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.made: list[Any] = []  # empty until then, since None is a possible result


@functools.lru_cache(maxsize=2048)
def _memo_for(*key: Hashable) -> _Memo:
    return _Memo()


register_backend_cache(_memo_for, "lvjax's programs")  # so that `jax.clear_caches` clears it
_memo_lookup_lock = threading.Lock()


def _make_once(make: Callable[[], T], *key: Hashable) -> T:
    """Return `make()`, which is called only once for each `key`."""
    with _memo_lookup_lock:
        memo = _memo_for(*key)
    with memo.lock:
        if not memo.made:
            memo.made.append(make())
    return memo.made[0]


def _executable_for(function: Callable[..., Any], level: int, args: Any) -> Executable | None:
    """The compiled program for such arguments; or None, if the call is left to JAX's own `jit`."""
    if any(getattr(jax.config, x) for x in _DEBUG_OPTIONS):
        return None
    leaves, structure = jax.tree.flatten(args)
    first = set(jax.local_devices()[:1])
    if any(isinstance(leaf, jax.Array) and leaf.devices() != first for leaf in leaves):
        return None
    kinds = tuple(jax.typeof(x) if eqx.is_array(x) else (type(x), x) for x in leaves)

    def make() -> Executable | None:
        refuse_unrecorded(args)
        return load_or_compile(function, level, args)

    return _make_once(make, function, level, structure, kinds, jax_options(), cache_folder())


def tuned_jit(function: Callable[..., Any], level: int = 2) -> Callable[..., Any]:
    """Decorate `function` as `equinox.filter_jit` does, for positional arguments only.

    `level` is XLA's level of optimisation. A user's model among the arguments must have been
    through `prepare`: `jit` would otherwise go on running the code that it first traced.
    """
    plain = eqx.filter_jit(_refusing_unrecorded(function))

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
        program = _executable_for(function, chosen, args)
        if program:
            return jax.block_until_ready(program(*filter(eqx.is_array, jax.tree.leaves(args))))
        make = functools.partial(_filter_jit_with_options, function, chosen)
        return _make_once(make, function, chosen)(*args)

    return call


def _refusing_unrecorded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function` so that it refuses a user's model that has not been through `prepare`."""

    @functools.wraps(function)
    def checked(*args: Any) -> Any:
        refuse_unrecorded(args)
        return function(*args)

    return checked


def _filter_jit_with_options(function: Callable[..., Any], level: int) -> Callable[..., Any]:
    return eqx.filter_jit(function, compiler_options=compiler_options(level))  # pyright: ignore[reportCallIssue]


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`tuned_jit`, for a program that takes longer to optimise than it ever runs."""
    return tuned_jit(function, level=0)


def jit_partial(function: Callable[..., Any], *fixed: Any) -> Callable[..., Any]:
    """`partial(tuned_jit(function), *fixed)`, for thousands of small calls with arrays alone.

    What is `fixed` goes to the device once, and a call costs a tenth as much. It is not for
    tracing, and keeps to the settings of JAX that held at its first call.
    """
    fixed = jax.device_put(fixed)
    programs = {}  # by the structure, shapes and dtypes of the other arguments
    leaves = jax.tree.leaves(fixed)

    def call(*args: Any) -> Any:
        arrays, structure = jax.tree.flatten(args)
        arrays = [*map(np.asarray, arrays)]
        kinds = structure, *((x.shape, x.dtype) for x in arrays)
        if kinds not in programs:
            programs[kinds] = _compile_for_leaves(function, (*fixed, *structure.unflatten(arrays)))
        return programs[kinds](*leaves, *arrays)

    return call


def _compile_for_leaves(function: Callable[..., Any], args: Any) -> Callable[..., Any]:
    """Compile `function` to take the leaves of arguments like `args`, one after another."""
    level = chosen_level(2)
    leaves, structure = jax.tree.flatten(args)
    if on_cpu() and all(map(eqx.is_array, leaves)):
        program = _executable_for(function, level, args)
        if program:
            return program

    def flat(*leaves: Any) -> Any:
        with full_matmul_precision():
            return function(*structure.unflatten(leaves))

    options = compiler_options(level)
    return _make_once(lambda: jax.jit(flat, compiler_options=options), function, level, structure)
