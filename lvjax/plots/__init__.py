"""Matplotlib pictures. Each is drawn on the caller's axes, or on new ones, and returns them."""

from ._niche import community, history, structure
from ._phase import phase_plane
from ._series import time_series
from ._thresholds import bifurcation_diagram, regime_map

__all__ = [
    "bifurcation_diagram",
    "community",
    "history",
    "phase_plane",
    "regime_map",
    "structure",
    "time_series",
]
