"""Going through a large result in slabs, so that what is made of it takes little memory."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax

Slab = tuple[slice, ...]
"""An index that picks a block of an array, and keeps all its axes."""
_NUMBERS_IN_A_SLAB = 2**20


def slabs(shape: tuple[int, ...], each: int = 1) -> Iterator[Slab]:
    """Yield slabs that cover an array in its own order. An entry stands for `each` numbers."""
    if not math.prod(shape):
        yield tuple(slice(None) for _ in shape)
        return
    # Along each axis: the numbers under one index, and so how many indices a slab can take.
    numbers = [each * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    steps = [max(_NUMBERS_IN_A_SLAB // max(count, 1), 1) for count in numbers]
    cuts = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, steps, strict=True)
    )
    yield from itertools.product(*cuts)


def numbers_in_a_member(result: Any) -> int:
    """Return how many numbers one member has, in all the arrays of a sweep's result."""
    return sum(leaf.size for leaf in jax.tree.leaves(result)) // result.status.time.size


def by_slabs(result: Any) -> Iterator[tuple[Slab, Any]]:
    """Yield a sweep's result, some members at a time. Each part keeps the axes of the whole."""
    for slab in slabs(result.status.time.shape, numbers_in_a_member(result)):
        yield slab, jax.tree.map(lambda leaf, slab=slab: leaf[slab], result)
