"""Telling one sweep from another where no scenario can describe them."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..compiling import trace
from ..ensembles import Sweep
from ..solving import Job


def fingerprint_of(sweep: Sweep) -> str:
    """It changes with any number in the sweep, and with the arithmetic of a user's code."""
    digest = hashlib.sha256(repr(sweep.shape).encode() + sweep.seeds.tobytes())
    texts: dict[Any, bytes] = {}
    for batch in sweep.batches:
        arrays, rest = eqx.partition(batch.job, eqx.is_array)
        form = jax.tree.structure(rest), *jax.tree.leaves(rest)
        if form not in texts:
            outline = eqx.tree_pformat(rest) + "".join(_programs(batch.job))
            texts[form] = re.sub(r" at 0x[0-9a-fA-F]+", "", outline).encode()
        digest.update(texts[form] + repr(batch.entries).encode())
        for array in map(np.asarray, jax.tree.leaves((arrays, batch.columns, batch.members))):
            digest.update(repr(array.shape).encode() + array.tobytes())
    return "p" + digest.hexdigest()[:15]


def _programs(job: Job) -> Iterator[str]:
    """What a user's code computes, with any numbers that it holds in closures."""
    for function, *shapes in job.user_code():
        program, constants = trace(lambda *args, f=function: jnp.asarray(f(*args)), *shapes)
        yield program.text + "".join(np.asarray(each).tobytes().hex() for each in constants)
