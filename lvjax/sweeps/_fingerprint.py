"""A digest that tells one sweep from another, where no scenario can describe them.

It is kept with a sweep's file and its journal, so that neither is taken for those of another sweep.
"""

import hashlib
import re

import equinox as eqx
import jax
import numpy as np

from ..compiling import structure_digest
from ..ensembles import Sweep
from ..programs import as_numpy, describe


def fingerprint_of(sweep: Sweep) -> str:
    """Return a digest that changes with the seeds, any number, or a user's traced operations."""
    digest = hashlib.sha256(repr(sweep.shape).encode() + sweep.seeds.tobytes())
    for batch in sweep.batches:
        arrays, static = eqx.partition(batch.prepared, eqx.is_array)
        code = describe(batch.prepared)
        text = f"{jax.tree.structure(static)} {jax.tree.leaves(static)} {batch.entries}"
        # An address in memory, as in a function's repr, differs from one process to the next.
        digest.update(re.sub(r" at 0x[0-9a-fA-F]+", "", text + code.operations).encode())
        numbers = jax.tree.leaves((arrays, batch.columns, batch.members, code.constants))
        for array in map(as_numpy, numbers):
            digest.update(repr(array.shape).encode() + np.ascontiguousarray(array).tobytes())
    return "p" + digest.hexdigest()[:15]


def fingerprint_sees_edits(sweep: Sweep) -> bool:
    """Whether any edit would change the fingerprint. One in a callback or a solver would not."""
    return all(structure_digest(batch.prepared) for batch in sweep.batches)
