"""Going through a large result in slabs, so that what is made of it takes little memory."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax

Slab = tuple[slice, ...]
_NUMBERS = 2**20


def slabs(shape: tuple[int, ...], each: int = 1) -> Iterator[Slab]:
    """Indices that cover an array in its own order. An entry stands for `each` numbers."""
    if not math.prod(shape):
        yield tuple(slice(None) for _ in shape)
        return
    steps = [
        max(_NUMBERS // max(each * math.prod(shape[i + 1 :]), 1), 1) for i in range(len(shape))
    ]
    cuts = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, steps, strict=True)
    )
    yield from itertools.product(*cuts)


def numbers_in_a_member(result: Any) -> int:
    """In all the arrays of a sweep's result."""
    return sum(leaf.size for leaf in jax.tree.leaves(result)) // result.status.time.size


def by_slabs(result: Any) -> Iterator[tuple[Slab, Any]]:
    """A sweep's result, some members at a time. Each part keeps the axes of the whole."""
    for slab in slabs(result.status.time.shape, numbers_in_a_member(result)):
        yield slab, jax.tree.map(lambda leaf, slab=slab: leaf[slab], result)
