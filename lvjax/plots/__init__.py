"""Matplotlib pictures. Each is drawn on the caller's axes, or on new ones, and returns them.

`animation` returns the animation instead.
"""

from ._fields import animation, convergence, dispersion, profiles, space_time
from ._fits import fit
from ._fits import fit_overview as fit_overview
from ._forecasts import forecasts, interactions
from ._invasion import invasion_graph
from ._niche import community, history, structure
from ._outcomes import outcome_map, stability_map
from ._overview import MOST_MAPS as MOST_MAPS
from ._overview import case_title as case_title
from ._overview import overview as overview
from ._overview import panels as panels
from ._phase import phase_plane
from ._planes import draw_planes as draw_planes
from ._planes import size_of_planes as size_of_planes
from ._series import time_series
from ._style import COLOURS as COLOURS
from ._style import FILLS as FILLS
from ._style import SEPARATRIX as SEPARATRIX
from ._style import TRAJECTORY as TRAJECTORY
from ._style import legend as legend
from ._style import line_style as line_style
from ._style import literal as literal
from ._sweeps import draw_curve as draw_curve
from ._sweeps import draw_map as draw_map
from ._sweeps import places_along as places_along
from ._thresholds import bifurcation_diagram, regime_map

# These are public. The other names are for lvjax's own rooms.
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
