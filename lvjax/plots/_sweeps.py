"""Axes along which a KEY is swept."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._text import species_phrase
from ._style import legend, line_style, literal

_Cases = Mapping[str, Sequence[Any]]


def places_along(ax: Axes, side: str, key: str, values: Sequence[Any]) -> np.ndarray:
    """Where each case lies along one side of the axes, which is labelled to suit."""
    ax.set(**{f"{side}label": literal(key)})
    values = [value.item() if getattr(value, "ndim", None) == 0 else value for value in values]
    if not all(type(value) in (int, float) for value in values):
        ticks = np.arange(len(values))
        ax.set(
            **{f"{side}ticks": ticks, f"{side}ticklabels": [literal(str(v), 16) for v in values]}
        )
        return ticks
    places = np.array(values, float)
    if places.min() > 0 and np.median(places) < places.max() / 8:
        ax.set(**{f"{side}scale": "log"})
    elif all(type(value) is int for value in values):
        getattr(ax, f"{side}axis").set_major_locator(MaxNLocator("auto", integer=True))
    return places


def draw_swept(ax: Axes, shown: _Cases, values: np.ndarray, label: str) -> None:
    """A curve along one swept KEY, or a map over two."""
    (_curve if len(shown) == 1 else _map)(ax, shown, values, label)


def draw_curves(
    ax: Axes, shown: _Cases, values: np.ndarray, label: str, species: Sequence[str]
) -> None:
    """A curve for each species, along the one swept KEY."""
    lines = [_curve(ax, shown, row, label, number) for number, row in enumerate(values)]
    legend(ax, lines, species)


def draw_maps(
    panels: Sequence[Axes], shown: _Cases, values: np.ndarray, label: str, species: Sequence[str]
) -> None:
    """A map for each species that has a panel, over the two swept KEYs."""
    for ax, own, name in zip(panels, values, species, strict=False):
        _map(ax, shown, own, label)
        ax.set_title(literal(species_phrase(name), 36))


def _curve(ax: Axes, shown: _Cases, values: np.ndarray, label: str, number: int = 0) -> Any:
    """A line of values along the one swept KEY."""
    (key, cases), *_ = shown.items()
    places = places_along(ax, "x", key, cases)
    order = np.argsort(places)
    marker = "o" if len(places) <= 50 else ""
    (line,) = ax.plot(
        places[order], values[order], marker=marker, markersize=4, **line_style(number)
    )
    ax.set_ylabel(label)
    ax.update_datalim([(places[0], 0)])
    ax.autoscale_view()
    return line


def _map(ax: Axes, shown: _Cases, values: np.ndarray, label: str) -> None:
    """Values in colour, over the two swept KEYs."""
    x, y = (places_along(ax, side, *pair) for side, pair in zip("xy", shown.items(), strict=True))
    grid = values[np.ix_(np.argsort(x), np.argsort(y))].T
    mesh = ax.pcolormesh(
        cell_edges(x, ax.get_xscale()), cell_edges(y, ax.get_yscale()), grid, vmin=0
    )
    mesh.set_rasterized(True)
    ax.figure.colorbar(mesh, ax=ax, label=label)


def cell_edges(places: np.ndarray, scale: str = "linear") -> np.ndarray:
    """The borders of the cells around some places."""
    if len(places) == 1:
        return places + np.array([-0.5, 0.5])
    if scale == "log":
        return np.exp(cell_edges(np.log(places)))
    padded = np.pad(np.sort(places).astype(float), 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
