"""Matplotlib pictures. Each is drawn on the caller's axes, or on new ones, and returns them."""

from ._niche import community, history, structure
from ._series import time_series

__all__ = ["community", "history", "structure", "time_series"]
