"""The floats that JAX is set to use, and what to say where they are not enough."""

from typing import Any

import jax
import numpy as np

from ._errors import warn

_REMEDY = 'For 64 bits, call lvjax.setup() or jax.config.update("jax_enable_x64", True) first.'
_ON_A_TPU = "A TPU has no 64-bit floats of its own. For those, use a CPU or a GPU."


def precision() -> Any:
    """The limits of those floats."""
    return np.finfo(jax.dtypes.canonicalize_dtype(float))


def is_double() -> bool:
    """Whether they have 64 bits."""
    return precision().bits == 64


def if_single(shortfall: str) -> str:
    """With 32-bit floats, a sentence to add to a warning, and its remedy; else nothing."""
    if is_double():
        return ""
    remedy = _ON_A_TPU if jax.default_backend() == "tpu" else _REMEDY
    return f" With 32-bit floats, {shortfall}. {remedy}"


def warn_if_single(shortfall: str) -> None:
    """The same as a warning of its own."""
    if not is_double():
        warn(if_single(shortfall).strip())
