"""Figures of lvjax's results, in Matplotlib.

Each function draws on the axes that it is given as `ax`, or on those of a new pyplot figure, and
returns the axes. `animation` returns the animation instead. Nothing is shown or saved: call
`matplotlib.pyplot.show()` or `ax.figure.savefig(...)`.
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
