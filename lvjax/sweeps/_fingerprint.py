"""Telling one sweep from another where no scenario can describe them."""

import hashlib
import re

import equinox as eqx
import jax
import numpy as np

from ..compiling import structure_digest
from ..ensembles import Sweep
from ..programs import as_numpy, describe


def fingerprint_of(sweep: Sweep) -> str:
    """It changes with the seeds, with any number in the sweep, and with a user's operations."""
    digest = hashlib.sha256(repr(sweep.shape).encode() + sweep.seeds.tobytes())
    for batch in sweep.batches:
        arrays, rest = eqx.partition(batch.prepared, eqx.is_array)
        code = describe(batch.prepared)
        text = f"{jax.tree.structure(rest)} {jax.tree.leaves(rest)} {batch.entries}"
        digest.update(re.sub(r" at 0x[0-9a-fA-F]+", "", text + code.operations).encode())
        numbers = jax.tree.leaves((arrays, batch.columns, batch.members, code.constants))
        for array in map(as_numpy, numbers):
            digest.update(repr(array.shape).encode() + np.ascontiguousarray(array).tobytes())
    return "p" + digest.hexdigest()[:15]


def is_covered(sweep: Sweep) -> bool:
    """Whether any edit would change the fingerprint. One in a callback or a solver would not."""
    return all(structure_digest(batch.prepared) for batch in sweep.batches)
