"""The settings of JAX that a run's numbers depend on, carried to other threads and processes."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

# A `with` block sets each of these for its own thread only.
_OF_A_THREAD = (
    "enable_x64",
    "default_prng_impl",
    "threefry_partitionable",
    "default_matmul_precision",
    "numpy_rank_promotion",
    "numpy_dtype_promotion",
)
_OF_A_PROCESS = ("random_seed_offset", "high_dynamic_range_gumbel")


def jax_settings() -> dict[str, Any]:
    """As this thread has them, as plain values."""
    names = (name for name in _OF_A_THREAD + _OF_A_PROCESS if hasattr(jax.config, f"jax_{name}"))
    values = {name: getattr(jax.config, f"jax_{name}") for name in names}
    return {name: getattr(value, "value", value) for name, value in values.items()}


@contextlib.contextmanager
def use_settings_in_thread(settings: dict[str, Any]) -> Iterator[None]:
    """Use the `jax_settings` of another thread."""
    with contextlib.ExitStack() as opened:
        for name in filter(settings.__contains__, _OF_A_THREAD):
            opened.enter_context(getattr(jax, name)(settings[name]))
        yield


def use_settings_in_process(settings: dict[str, Any]) -> None:
    """Take those of another process. XLA's own threads, which run callbacks, follow only these."""
    for name, value in settings.items():
        jax.config.update(f"jax_{name}", value)


def with_current_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, for another thread."""
    settings = jax_settings()

    def call(*args: Any) -> Any:
        with use_settings_in_thread(settings):
            return function(*args)

    return call
