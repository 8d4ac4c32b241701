"""Matplotlib pictures. Each is drawn on the caller's axes, or on new ones, and returns them.

`animation` returns the animation instead.
"""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)

# These are public. The other names are for lvjax's own rooms.
# pyright: reportUnsupportedDunderAll=false
__all__ = [
    "animation",
    "bifurcation_diagram",
    "community",
    "convergence",
    "dispersion",
    "fit",
    "forecasts",
    "history",
    "interactions",
    "invasion_graph",
    "outcome_map",
    "phase_plane",
    "profiles",
    "regime_map",
    "space_time",
    "stability_map",
    "structure",
    "time_series",
]
