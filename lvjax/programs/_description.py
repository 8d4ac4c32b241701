"""What the traced code in a pytree computes, in a form that two machines can compare."""

import hashlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ._listing import as_numpy
from ._program import Trace

_ROUNDING_IN_32_BITS, _ROUNDING_IN_64_BITS, _OF_THE_LARGEST = 2e-6, 1e-11, 1e-14


class Description(NamedTuple):
    """A digest of the operations, and the constants that they take."""

    operations: str
    constants: list[np.ndarray]

    def agrees_with(self, other: "Description") -> bool:
        """Whether both compute the same, but for rounding."""
        return self.operations == other.operations and all(
            map(_close, self.constants, other.constants)
        )


def describe(tree: Any) -> Description:
    """That of every `Trace` in a pytree. It cannot see into a call back to Python."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Trace))
    traces = [node for node in nodes if isinstance(node, Trace)]
    text = " ".join(each.program.listing.operations for each in traces)
    constants = [x for each in traces for x in (*each.constants, *each.program.listing.numbers)]
    return Description(hashlib.sha256(text.encode()).hexdigest(), [*map(as_numpy, constants)])


def _close(a: Any, b: Any) -> bool:
    """Another machine may have worked a constant out with other rounding."""
    if not (jnp.issubdtype(a.dtype, jnp.inexact) and jnp.issubdtype(b.dtype, jnp.inexact)):
        return np.array_equal(a, b)
    relative = _ROUNDING_IN_32_BITS if b.real.itemsize < 8 else _ROUNDING_IN_64_BITS
    least = _OF_THE_LARGEST * np.abs(b[np.isfinite(b)]).max(initial=0)
    return a.dtype == b.dtype and bool(np.isclose(a, b, relative, least, equal_nan=True).all())
