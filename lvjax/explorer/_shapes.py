"""The outlines that the phase plane draws: arrows, nullclines, thinned curves and basins.

Each is an array of points (x, y), in which a row of NaN parts one stroke from the next. `extent`
is always the largest abundance that is shown of each species. Directions in the plane are held as
complex numbers, so that a product is a rotation.
"""

from collections.abc import Iterable

import contourpy
import numpy as np
from jaxtyping import Float, Int

from .._types import Numbers
from ..stability import AXIS_OFFSET, GrowthRate, flow_on_grid

Curve = Float[np.ndarray, "_ 2"]
Extent = Float[np.ndarray, "2"]

# The growth rates are evaluated on a grid of this many points a side. Every eighth has an arrow.
_GRID_POINTS = 121
_ARROW_SPACING = 8
# An arrow that points along the real axis, in units of the grid: its shaft, and then its barbs.
_ARROW = np.array([-2.2, 2.2, np.nan, 0.9 + 0.8j, 2.2, 0.9 - 0.8j, np.nan])
# Curves are clipped at this multiple of the extent, well out of sight.
_CLIP = 2
_GAP = np.full((1, 2), np.nan)
_EMPTY = np.zeros((0, 2))


def thin_curve(curve: Float[Numbers, "_ 2"], extent: Extent) -> Curve:
    """Return a curve without the points that a screen would not miss."""
    curve = np.minimum(curve[np.isfinite(curve[:, 0] + curve[:, 1])], _CLIP * extent)
    points = curve[:, 0] / extent[0] + 1j * curve[:, 1] / extent[1]
    # First keep about one point to a pixel, on a plane 500 pixels wide.
    kept = _one_per_unit(500 * np.abs(np.diff(points)))[: len(points)]
    if len(kept) < 3:
        return curve[kept]
    # Then keep fewer where the curve is straight. A chord strays from it by the chord's length
    # times the angle turned, over 8. These weights keep that under half a pixel.
    chords = np.diff(points[kept])
    lengths = np.abs(chords)
    turns = np.append(np.abs(np.angle(chords[1:] * chords[:-1].conj())), 0)
    weights = 16 * np.sqrt(lengths * turns) + 5 * turns + 15 * lengths
    return curve[kept[_one_per_unit(weights)]]


def _one_per_unit(weights: Float[np.ndarray, " _"]) -> Int[np.ndarray, " _"]:
    """Choose points of a curve, given the weight of each segment between them.

    Returns the indices of both ends, and of each point at which the running sum of the weights
    has passed a whole number.
    """
    inner = np.flatnonzero(np.diff(np.floor(weights[:-1].cumsum()), prepend=0)) + 1
    return np.concatenate([[0], inner, [len(weights)]])


def join_curves(curves: Iterable[Float[Numbers, "_ 2"]], extent: Extent) -> Curve:
    """Thin several curves, and return them as one with gaps."""
    parts = (part for curve in curves for part in (thin_curve(curve, extent), _GAP))
    return np.concatenate([_EMPTY, *parts])


def flow_and_nullclines(
    rate: GrowthRate, values: Float[np.ndarray, " parameters"], extent: Extent
) -> list[Curve]:
    """Return three outlines: the arrows of the flow, and the nullcline of each species."""
    x, y = (np.linspace(AXIS_OFFSET * size, size, _GRID_POINTS) for size in extent)
    rates, direction = flow_on_grid(rate, values, x, y)
    with_arrow = slice(_ARROW_SPACING // 2, None, _ARROW_SPACING)
    headings = direction[with_arrow, with_arrow] @ [1, 1j]
    indices = np.arange(_GRID_POINTS)[with_arrow]
    centres = indices + 1j * indices[:, None]
    arrows = (centres[..., None] + headings[..., None] * _ARROW).ravel()
    outlines = [np.column_stack([arrows.real, arrows.imag]) * extent / (_GRID_POINTS - 1)]
    for species_rate in np.moveaxis(rates, -1, 0):
        zero_contours = contourpy.contour_generator(x, y, species_rate).lines(0)
        outlines.append(join_curves(zero_contours, extent))
    return outlines


def basin_polygons(separatrix: Curve | None, extent: Extent) -> list[Curve]:
    """Return the polygon in which the first species wins, and that in which the second does.

    Both are empty unless the separatrix divides the whole of the visible plane.
    """
    if separatrix is not None:
        curve = thin_curve(separatrix, extent)
        corner = _CLIP * extent
        if (curve[0] < extent / 100).any() and (curve[-1] > extent).any():
            return [np.vstack([[0, 0], curve, corner, corner * axis]) for axis in np.eye(2)]
    return [_EMPTY, _EMPTY]
