"""The floats that JAX is set to use, and what to say where they are not enough."""

import dataclasses

import jax
import numpy as np

from ._errors import warn

_REMEDY = 'For 64 bits, call lvjax.setup() or jax.config.update("jax_enable_x64", True) first.'
_ON_A_TPU = "A TPU has no 64-bit floats of its own. For those, use a CPU or a GPU."


def float_info() -> np.finfo:
    """The `numpy.finfo` of the floats that JAX is set to use."""
    return np.finfo(jax.dtypes.canonicalize_dtype(float))


@dataclasses.dataclass(frozen=True)
class Tolerance:
    """A relative tolerance that follows the floats in use: machine epsilon to some power.

    Call it for its value. `Tolerance(0.5)()` keeps half of the digits: it is 1.5e-8 with 64-bit
    floats, and 3.5e-4 with 32-bit ones. The value is not fixed on import, since a user may turn
    on 64 bits later.
    """

    exponent: float

    def __call__(self) -> float:
        return float(float_info().eps) ** self.exponent


def is_double() -> bool:
    """Whether JAX is set to use 64-bit floats."""
    return float_info().bits == 64


def single_precision_note(shortfall: str) -> str:
    """A sentence for a warning: what falls short with 32 bits, and the remedy. Empty with 64."""
    if is_double():
        return ""
    remedy = _ON_A_TPU if jax.default_backend() == "tpu" else _REMEDY
    return f" With 32-bit floats, {shortfall}. {remedy}"


def warn_if_single(shortfall: str) -> None:
    """With 32-bit floats, warn of what falls short."""
    if not is_double():
        warn(single_precision_note(shortfall).strip())
