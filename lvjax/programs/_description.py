"""What the traced code in a pytree computes, in a form that two machines can compare."""

import hashlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._types import Numbers
from ._listing import as_numpy
from ._program import Trace

# Another machine may have worked a constant out with other rounding. So two constants agree within
# a relative tolerance for their precision, plus a share of the largest entry, for entries near 0.
_ROUNDING_IN_32_BITS = 2e-6
_ROUNDING_IN_64_BITS = 1e-11
_SHARE_OF_LARGEST = 1e-14


class Description(NamedTuple):
    """What some traced code computes: a digest of its operations, and their constants."""

    operations: str
    constants: list[np.ndarray]

    def agrees_with(self, other: "Description") -> bool:
        """Return whether both compute the same, but for the rounding of their constants."""
        return self.operations == other.operations and all(
            map(_close, self.constants, other.constants)
        )


def describe(tree: PyTree) -> Description:
    """Describe all the `Trace`s in a pytree. What a call back to Python does is not covered."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Trace))
    traces = [node for node in nodes if isinstance(node, Trace)]
    text = " ".join(each.program.listing.operations for each in traces)
    constants = [x for each in traces for x in (*each.constants, *each.program.listing.numbers)]
    return Description(hashlib.sha256(text.encode()).hexdigest(), [*map(as_numpy, constants)])


def _close(a: Numbers, b: Numbers) -> bool:
    """Return whether two constants are equal: floats but for rounding, and others exactly."""
    if not (jnp.issubdtype(a.dtype, jnp.inexact) and jnp.issubdtype(b.dtype, jnp.inexact)):
        return np.array_equal(a, b)
    relative = _ROUNDING_IN_32_BITS if b.real.itemsize < 8 else _ROUNDING_IN_64_BITS
    absolute = _SHARE_OF_LARGEST * np.abs(b[np.isfinite(b)]).max(initial=0)
    return a.dtype == b.dtype and bool(np.isclose(a, b, relative, absolute, equal_nan=True).all())
