"""Curves along one swept KEY, and maps over two."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Real
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from .._text import species_phrase
from .._types import Numbers
from ._style import legend, line_style, plain_label

_Cases = Mapping[str, Sequence[Any]]
"""The values of each swept KEY that is drawn."""


def set_swept_axis(
    ax: Axes, side: Literal["x", "y"], key: str, values: Sequence[Any]
) -> Real[np.ndarray, " points"]:
    """Label and scale one axis for a swept KEY, and return the position of each value along it.

    Values that are not all numbers stand at 0, 1, 2, …, with their text as tick labels.
    """
    ax.set(**{f"{side}label": plain_label(key)})
    values = [value.item() if getattr(value, "ndim", None) == 0 else value for value in values]
    if not all(type(value) in (int, float) for value in values):
        ticks = np.arange(len(values))
        labels = [plain_label(str(value), 16) for value in values]
        ax.set(**{f"{side}ticks": ticks, f"{side}ticklabels": labels})
        return ticks
    positions = np.array(values, float)
    # On a linear axis, half of such values would crowd into the first eighth.
    if positions.min() > 0 and np.median(positions) < positions.max() / 8:
        ax.set(**{f"{side}scale": "log"})
    elif all(type(value) is int for value in values):
        getattr(ax, f"{side}axis").set_major_locator(MaxNLocator("auto", integer=True))
    return positions


def draw_swept(ax: Axes, cases: _Cases, values: Real[np.ndarray, "*batch"], label: str) -> None:
    """Draw one quantity: as a curve along one swept KEY, or as a map over two."""
    draw = _draw_curve if len(cases) == 1 else _draw_map
    draw(ax, cases, values, label)


def draw_curves(
    ax: Axes,
    cases: _Cases,
    values: Real[np.ndarray, "species points"],
    label: str,
    species: Sequence[str],
) -> None:
    """Draw a curve for each species, along the one swept KEY."""
    lines = [_draw_curve(ax, cases, row, label, index) for index, row in enumerate(values)]
    legend(ax, lines, species)


def draw_maps(
    panels: Sequence[Axes],
    cases: _Cases,
    values: Real[np.ndarray, "species x y"],
    label: str,
    species: Sequence[str],
) -> None:
    """Draw a map over the two swept KEYs for each species, for as long as the panels last."""
    for ax, of_species, name in zip(panels, values, species, strict=False):
        _draw_map(ax, cases, of_species, label)
        ax.set_title(plain_label(species_phrase(name), 36))


def _draw_curve(
    ax: Axes, cases: _Cases, values: Real[np.ndarray, " points"], label: str, index: int = 0
) -> Line2D:
    """Draw values along the one swept KEY, in the style of the species of that index."""
    key, swept = next(iter(cases.items()))
    positions = set_swept_axis(ax, "x", key, swept)
    order = np.argsort(positions)
    marker = "o" if len(positions) <= 50 else ""
    (line,) = ax.plot(
        positions[order], values[order], marker=marker, markersize=4, **line_style(index)
    )
    ax.set_ylabel(label)
    # The vertical axis always includes 0.
    ax.update_datalim([(positions[0], 0)])
    ax.autoscale_view()
    return line


def _draw_map(ax: Axes, cases: _Cases, values: Real[np.ndarray, "x y"], label: str) -> None:
    """Draw values in colour, over the two swept KEYs."""
    (x_key, x_values), (y_key, y_values) = cases.items()
    x = set_swept_axis(ax, "x", x_key, x_values)
    y = set_swept_axis(ax, "y", y_key, y_values)
    grid = values[np.ix_(np.argsort(x), np.argsort(y))].T
    mesh = ax.pcolormesh(
        cell_edges(x, ax.get_xscale()), cell_edges(y, ax.get_yscale()), grid, vmin=0
    )
    mesh.set_rasterized(True)
    ax.figure.colorbar(mesh, ax=ax, label=label)


def cell_edges(
    centres: Real[Numbers, " points"], scale: str = "linear"
) -> Float[Numbers, " points+1"]:
    """Return the ascending edges of cells: halfway between their centres, on the given `scale`."""
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    if scale == "log":
        return np.exp(cell_edges(np.log(centres)))
    padded = np.pad(np.sort(centres).astype(float), 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
