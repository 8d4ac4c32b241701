"""Convert between a model's variables and the logarithms that a fit works with.

A signed variable v has no logarithm, so asinh(v / unit) takes its place, as in `Unsigned`.
"""

import numpy as np

from ..._checks import array_namespace
from ..._types import Numbers


def from_logs(logs: Numbers, units: np.ndarray | None) -> Numbers:
    """Return the variables from their logarithms.

    `units` is 0 for an abundance and positive for a signed variable; or None if none is signed.
    """
    xp = array_namespace(logs)
    if units is None:
        return xp.exp(logs)
    return xp.where(units > 0, units * xp.sinh(xp.where(units > 0, logs, 0)), xp.exp(logs))


def to_logs(values: Numbers, units: np.ndarray | None) -> Numbers:
    """Return the logarithms of the variables: the inverse of `from_logs`."""
    xp = array_namespace(values)
    if units is None:
        return xp.log(values)
    signed = xp.arcsinh(values / np.where(units > 0, units, 1))
    return xp.where(units > 0, signed, xp.log(xp.where(units > 0, 1, values)))
