"""A loop of unknown length that has a gradient."""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
from jax import Array


def while_loop(
    going: Callable[[Any], Array], step: Callable[[Any], Any], start: Any, *, reverse_mode: bool
) -> Any:
    """`lax.while_loop`. In `reverse_mode` it keeps checkpoints, and has no forward mode."""
    if reverse_mode:
        return eqxi.while_loop(going, step, start, kind="checkpointed", checkpoints=16)
    return eqxi.while_loop(going, step, start, kind="lax")
