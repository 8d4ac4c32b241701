"""The settings of JAX that a run's numbers depend on, carried to other threads and processes."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# A `with` block sets each of these for its own thread only.
_THREAD_LOCAL = (
    "enable_x64",
    "default_prng_impl",
    "threefry_partitionable",
    "default_matmul_precision",
    "numpy_rank_promotion",
    "numpy_dtype_promotion",
)
_PROCESS_WIDE = ("random_seed_offset", "high_dynamic_range_gumbel")


def jax_settings() -> dict[str, Any]:
    """The settings that affect a run's numbers, as this thread has them, as plain values."""
    names = (name for name in _THREAD_LOCAL + _PROCESS_WIDE if hasattr(jax.config, f"jax_{name}"))
    values = {name: getattr(jax.config, f"jax_{name}") for name in names}
    # Some are enums, whose `value` can be sent to another process.
    return {name: getattr(value, "value", value) for name, value in values.items()}


@contextlib.contextmanager
def use_settings_in_thread(settings: dict[str, Any]) -> Iterator[None]:
    """Within the block, this thread uses the `jax_settings` of another."""
    with contextlib.ExitStack() as opened:
        for name in filter(settings.__contains__, _THREAD_LOCAL):
            opened.enter_context(getattr(jax, name)(settings[name]))
        yield


def use_settings_in_process(settings: dict[str, Any]) -> None:
    """Adopt the `jax_settings` of another process, for the whole of this one.

    XLA's own threads, which run callbacks, see only settings that are made in this way.
    """
    for name, value in settings.items():
        jax.config.update(f"jax_{name}", value)


def with_current_settings(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap `function` so that it runs with this thread's settings, whichever thread calls it."""
    settings = jax_settings()

    def call(*args: object) -> T:
        with use_settings_in_thread(settings):
            return function(*args)

    return call
