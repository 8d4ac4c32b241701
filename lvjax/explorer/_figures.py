"""The three figures of a page. Each is built once, and then only given new numbers."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from bokeh import models
from bokeh.plotting import figure

from .._text import shortened, species_phrase
from ..plots import COLOURS, FILLS, SEPARATRIX, TRAJECTORY
from ..stability import Equilibria, coarse_types, eigenvalue_text
from ._updates import BLANK, Updates
from ._words import inert, key, patch, stroke

# Colour, width and dashes, from the lowest layer to the highest. A width of 1 paints fastest.
_LINES: dict[str, tuple[str, float, tuple[int, ...]]] = {
    "flow": ("#A8A8A8", 1, ()),
    "nullcline 1": (COLOURS[0], 3, ()),
    "nullcline 2": (COLOURS[1], 3, (9, 4)),
    "separatrix": (SEPARATRIX, 2.2, (10, 3, 2, 3)),
    "trajectories": (TRAJECTORY, 1, ()),
    "latest": (TRAJECTORY, 2.4, ()),
    "limit cycle": ("black", 2, ()),
}
_DISC = '<circle cx="16" cy="7" r="6" stroke="black" fill="{}"/>'
# Bokeh's marker, its fill, and the same for the legend.
_MARKERS = {
    "stable": ("circle", "black", _DISC.format("black")),
    "saddle": ("circle", "white", _DISC.format("white") + '<path d="M16 1a6 6 0 0 0 0 12z"/>'),
    "unstable": ("circle", "white", _DISC.format("white")),
    "centre": ("diamond", "white", '<path d="M16 1l4 6-4 6-4-6z" stroke="black" fill="white"/>'),
    "non-hyperbolic": (
        "square",
        "#B3B3B3",
        '<path d="M10 1h12v12H10z" stroke="black" fill="#B3B3B3"/>',
    ),
    "singular": ("x", "white", '<path d="M11 2l10 10m0-10l-10 10" stroke="black"/>'),
}
_STYLE = """
h2 { font-size: 19px; margin: 0 0 4px } p { margin: 0 0 4px } small { color: #555; font-size: 11px }
span { white-space: nowrap; margin-right: 8px } svg { vertical-align: -2px }
"""


def text_box(name: str, **layout: Any) -> Any:
    """Its size is fixed, so that new words move nothing else."""
    styles = {"overflow-y": "auto", "line-height": "1.35"}
    options: dict[str, Any] = {"styles": styles, "stylesheets": [_STYLE], "margin": (2, 5)}
    layout = {"sizing_mode": "stretch_width", "text": BLANK} | layout
    return models.Div(name=name, disable_math=True, **options, **layout)


class _Figure:
    def __init__(self, updates: Updates, name: str, x_label: str, y_label: str) -> None:
        ranges = {"x_range": (0, 1), "y_range": (0, 1)}
        labels = {"x_axis_label": inert(x_label, 40), "y_axis_label": inert(y_label, 40)}
        options: dict[str, Any] = {"toolbar_location": None, "tools": "", "min_border_left": 58}
        self.plot: Any = figure(
            name=name, sizing_mode="stretch_both", **ranges, **labels, **options
        )
        self.plot.grid.visible, self.plot.min_border_right = False, 16
        for axis in self.plot.axis:
            axis.update(axis_label_text_font_style="normal", minor_tick_line_color=None)
        self._updates = updates
        self._sources: dict[str, Any] = {}

    def _source(self, name: str, *columns: str) -> Any:
        data: Any = {column: [] for column in ("x", "y", *columns)}
        self._sources[name] = models.ColumnDataSource(data, name=name)
        return self._sources[name]

    def _put(self, name: str, points: np.ndarray, **columns: Any) -> None:
        self._updates.set(
            self._sources[name], data={"x": points[:, 0], "y": points[:, 1], **columns}
        )

    def _frame(self, low: Sequence[float], high: Sequence[float]) -> None:
        for axis, start, end in zip((self.plot.x_range, self.plot.y_range), low, high, strict=True):
            self._updates.set(axis, start=float(start), end=float(end))


class Plane(_Figure):
    def __init__(self, updates: Updates, species: Sequence[str]) -> None:
        super().__init__(
            updates, "plane", *(f"abundance of {species_phrase(name)}" for name in species)
        )
        self.key, self._species = text_box("key", height=58), [shortened(s, 16) for s in species]
        for i in (0, 1):
            source = self._source(f"basin {i + 1}")
            self.plot.patch(source=source, fill_color=FILLS[i], fill_alpha=0.5, line_color=None)
        for dimension in ("width", "height"):
            axis = models.Span(location=0, dimension=dimension, line_color="#888", level="underlay")
            self.plot.add_layout(axis)
        for name, (colour, width, dashes) in _LINES.items():
            style = {"color": colour, "width": width, "dash": list(dashes)}
            self.plot.line(source=self._source(name), **{f"line_{k}": v for k, v in style.items()})
        self.plot.scatter(source=self._source("starts"), size=7, color=TRAJECTORY)
        source = self._source(
            "equilibria", "marker", "fill", "half", "type", "place", "eigenvalues"
        )
        style = {"marker": "marker", "fill_color": "fill", "line_color": "black", "line_width": 1.5}
        points = self.plot.scatter(source=source, size=14, hit_dilation=1.5, **style)
        half = {"start_angle": np.pi / 2, "end_angle": 3 * np.pi / 2, "alpha": "half"}
        self.plot.wedge(source=source, radius=7, radius_units="screen", color="black", **half)
        tips = [("type", "@type"), ("abundance", "@place"), ("eigenvalues", "@eigenvalues")]
        self.plot.add_tools(models.HoverTool(renderers=[points], tooltips=tips))

    def draw(self, shapes: dict[str, np.ndarray], found: Equilibria, extent: np.ndarray) -> None:
        self._frame([*(-0.025 * extent)], [*extent])
        for name, points in shapes.items():
            self._put(name, points)
        kinds = coarse_types(found)
        self._put(
            "equilibria",
            found.abundance,
            marker=[_MARKERS[kind][0] for kind in kinds],
            fill=[_MARKERS[kind][1] for kind in kinds],
            half=[int(kind == "saddle") for kind in kinds],
            type=[name.replace("stable-", "stable ") for name in found.type],
            place=[f"{x:.5g}, {y:.5g}" for x, y in found.abundance],
            eigenvalues=[eigenvalue_text(values) for values in found.eigenvalues],
        )
        labels = {"flow": "flow"}
        for number, name in enumerate(self._species, 1):
            labels[f"nullcline {number}"] = f"nullcline of {species_phrase(name)}"
        labels |= {"latest": "trajectory", "separatrix": "separatrix", "limit cycle": "limit cycle"}
        drawn = {name for name, points in shapes.items() if len(points)}
        items = [(labels[n], stroke(_LINES[n][0], _LINES[n][2])) for n in labels if n in drawn]
        for i, name in enumerate(self._species):
            if f"basin {i + 1}" in drawn:
                items.append((f"{species_phrase(name)} wins", patch(FILLS[i])))
        items += [(kind, marker[2]) for kind, marker in _MARKERS.items() if kind in kinds]
        self._updates.say(self.key, key(items))


class Series(_Figure):
    def __init__(self, updates: Updates, species: Sequence[str]) -> None:
        super().__init__(updates, "series", "time", "abundance")
        for i in (0, 1):
            style = {"line_color": COLOURS[i], "line_width": 1.3, "line_dash": [5, 4]}
            self.plot.line(source=self._source(f"capacity {i + 1}"), **style)
            self.plot.line(source=self._source(f"series {i + 1}"), color=COLOURS[i], line_width=2.5)
        items = [
            (shortened(species_phrase(s), 14), stroke(COLOURS[i])) for i, s in enumerate(species)
        ]
        self.key = text_box("series key", height=20)
        self.key.text = key([*items, ("capacity", stroke("#555", (5, 4)))])

    def draw(self, curves: Sequence[np.ndarray], capacity: np.ndarray, corner: np.ndarray) -> None:
        """Each curve is points of time and abundance."""
        self._frame([0, 0], [*corner])
        for number, (curve, level) in enumerate(zip(curves, capacity, strict=True), 1):
            self._put(f"series {number}", curve)
            self._put(
                f"capacity {number}", np.array([[0, level], [corner[0], level]])[: 2 * (level > 0)]
            )


class Map(_Figure):
    def __init__(self, updates: Updates) -> None:
        super().__init__(updates, "map", "x", "y")
        self.key = text_box("map key", width=160, sizing_mode="stretch_height")
        source = self._source("regimes", "right", "top", "fill")
        self.plot.quad(left="x", bottom="y", source=source, color="fill")
        self.plot.scatter(
            source=self._source("here"), size=12, fill_color="black", line_color="white"
        )
        self.plot.xaxis.ticker.desired_num_ticks = self.plot.yaxis.ticker.desired_num_ticks = 4

    def draw(
        self, cases: np.ndarray | None, box: np.ndarray, labels: Sequence[str], here: np.ndarray
    ) -> None:
        self._frame([*box[:, 0]], [*box[:, 1]])
        for axis, label in zip(self.plot.axis, labels, strict=True):
            self._updates.set(axis, axis_label=inert(label, 24))
        self._put("here", here[None])
        if cases is not None:
            cells = _runs_of(cases)
            (left, right), (bottom, top) = (
                low + (high - low) * cells[rows] / len(cases)
                for (low, high), rows in zip(box, ([0, 1], [2, 3]), strict=True)
            )
            fills = [FILLS[case] for case in cells[4]]
            self._put("regimes", np.column_stack([left, bottom]), right=right, top=top, fill=fills)


def _runs_of(cases: np.ndarray) -> np.ndarray:
    """Rectangles of equal cells: their left, right, bottom and top edges, and their case."""

    def stretches(changes: Any) -> Iterable[tuple[int, int]]:
        return itertools.pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), len(cases)])

    return np.transpose(
        [
            (left, right, bottom, top, cases[bottom, left])
            for bottom, top in stretches(np.diff(cases, axis=0).any(axis=1))
            for left, right in stretches(np.diff(cases[bottom]))
        ]
    )
