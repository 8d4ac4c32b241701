"""From what analysis found to outlines in the plane. NaN lifts the pen."""

from collections.abc import Iterable
from typing import Any

import contourpy
import numpy as np

from ..stability import GrowthRate, flow_on_grid

_CELLS, _CELLS_TO_AN_ARROW = 121, 8
# In cells, along the flow and across it: the shaft, and the barbs.
_ARROW = np.array([-2.2, 2.2, np.nan, 0.9 + 0.8j, 2.2, 0.9 - 0.8j, np.nan])
_FAR = 2
_GAP = np.full((1, 2), np.nan)


def thinned(curve: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """Without the points that a screen would not miss. Far outside, it follows a frame."""
    curve = np.minimum(curve[np.isfinite(curve[:, 0] + curve[:, 1])], _FAR * extent)
    points = curve[:, 0] / extent[0] + 1j * curve[:, 1] / extent[1]
    kept = _spaced(500 * np.abs(np.diff(points)))[: len(points)]
    if len(kept) < 3:
        return curve[kept]
    chords = np.diff(points[kept])
    turns = np.append(np.abs(np.angle(chords[1:] * chords[:-1].conj())), 0)
    # A chord strays by its length times its turn, over 8. This keeps that under half a pixel.
    return curve[
        kept[_spaced(16 * np.sqrt(np.abs(chords) * turns) + 5 * turns + 15 * np.abs(chords))]
    ]


def _spaced(gaps: np.ndarray) -> np.ndarray:
    """The indices of both ends, and of one point for each unit of the gaps between points."""
    inner = np.flatnonzero(np.diff(np.floor(gaps[:-1].cumsum()), prepend=0)) + 1
    return np.concatenate([[0], inner, [len(gaps)]])


def joined(curves: Iterable[Any], extent: np.ndarray) -> np.ndarray:
    """Several curves, thinned, as one."""
    parts = (part for curve in curves for part in (thinned(curve, extent), _GAP))
    return np.concatenate([_GAP[:0], *parts])


def flow_and_nullclines(
    rate: GrowthRate, values: np.ndarray, extent: np.ndarray
) -> list[np.ndarray]:
    """The arrows, and then each species' nullcline."""
    x, y = (np.linspace(1e-9 * size, size, _CELLS) for size in extent)
    rates, direction = flow_on_grid(rate, values, x, y)
    chosen = slice(_CELLS_TO_AN_ARROW // 2, None, _CELLS_TO_AN_ARROW)
    heading = direction[chosen, chosen] @ [1, 1j]
    cells = np.arange(_CELLS)[chosen]
    arrows = ((cells + 1j * cells[:, None])[..., None] + heading[..., None] * _ARROW).ravel()
    shapes = [np.column_stack([arrows.real, arrows.imag]) * extent / (_CELLS - 1)]
    for own in np.moveaxis(rates, -1, 0):
        shapes.append(joined(contourpy.contour_generator(x, y, own).lines(0), extent))
    return shapes


def basins(separatrix: np.ndarray | None, extent: np.ndarray) -> list[np.ndarray]:
    """Where the first species wins and where the second does, if the curve parts the whole box."""
    if separatrix is not None:
        curve, corner = thinned(separatrix, extent), _FAR * extent
        if (curve[0] < extent / 100).any() and (curve[-1] > extent).any():
            return [np.vstack([[0, 0], curve, corner, corner * axis]) for axis in np.eye(2)]
    return [_GAP[:0]] * 2
