"""A loop of unknown length that has a gradient."""

from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
from jax import Array

Carry = TypeVar("Carry")
# The states that reverse mode stores. More take memory, and fewer take more steps to recompute.
_CHECKPOINTS = 16


def while_loop(
    going: Callable[[Carry], Array],
    step: Callable[[Carry], Carry],
    start: Carry,
    *,
    reverse_mode: bool,
) -> Carry:
    """Apply `step` while `going` holds, as `lax.while_loop` does.

    In `reverse_mode` it has a gradient, by equinox's checkpointing, but then no forward mode.
    """
    if reverse_mode:
        return eqxi.while_loop(going, step, start, kind="checkpointed", checkpoints=_CHECKPOINTS)
    return eqxi.while_loop(going, step, start, kind="lax")
