"""The three figures of a page. Each is built once, and then only given new numbers."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from bokeh import models
from bokeh.plotting import figure
from jaxtyping import Bool, Float, Int

from .._text import shortened, species_phrase
from .._types import Numbers
from ..plots import COLOURS, FILLS, SEPARATRIX, TRAJECTORY
from ..stability import Equilibria, coarse_types, eigenvalue_text
from ._shapes import Curve, Extent
from ._updates import BLANK, Updates
from ._words import legend_html, line_svg, patch_svg, plain_text


class _LineStyle(NamedTuple):
    colour: str
    width: float
    dashes: tuple[int, ...] = ()


class _MarkerStyle(NamedTuple):
    shape: str
    """The name of a marker of Bokeh's."""
    fill: str
    svg: str
    """The marker as it is drawn in the legend."""


# The lines of the phase plane, from the lowest layer to the highest. A width of 1 paints fastest.
_LINES = {
    "flow": _LineStyle("#A8A8A8", 1),
    "nullcline 1": _LineStyle(COLOURS[0], 3),
    "nullcline 2": _LineStyle(COLOURS[1], 3, (9, 4)),
    "separatrix": _LineStyle(SEPARATRIX, 2.2, (10, 3, 2, 3)),
    "trajectories": _LineStyle(TRAJECTORY, 1),
    "latest": _LineStyle(TRAJECTORY, 2.4),
    "limit cycle": _LineStyle("black", 2),
}
_DISC = '<circle cx="16" cy="7" r="6" stroke="black" fill="{}"/>'
# By the type of an equilibrium.
_MARKERS = {
    "stable": _MarkerStyle("circle", "black", _DISC.format("black")),
    "saddle": _MarkerStyle(
        "circle", "white", _DISC.format("white") + '<path d="M16 1a6 6 0 0 0 0 12z"/>'
    ),
    "unstable": _MarkerStyle("circle", "white", _DISC.format("white")),
    "centre": _MarkerStyle(
        "diamond", "white", '<path d="M16 1l4 6-4 6-4-6z" stroke="black" fill="white"/>'
    ),
    "non-hyperbolic": _MarkerStyle(
        "square", "#B3B3B3", '<path d="M10 1h12v12H10z" stroke="black" fill="#B3B3B3"/>'
    ),
    "singular": _MarkerStyle("x", "white", '<path d="M11 2l10 10m0-10l-10 10" stroke="black"/>'),
}
_STYLE = """
h2 { font-size: 19px; margin: 0 0 4px } p { margin: 0 0 4px } small { color: #555; font-size: 11px }
span { white-space: nowrap; margin-right: 8px } svg { vertical-align: -2px }
"""


def text_box(name: str, **layout: Any) -> models.Div:
    """Return a box for HTML. It scrolls where `layout` fixes its size, so text moves nothing."""
    styles = {"overflow-y": "auto", "line-height": "1.35"}
    options: dict[str, Any] = {"styles": styles, "stylesheets": [_STYLE], "margin": (2, 5)}
    layout = {"sizing_mode": "stretch_width", "text": BLANK} | layout
    return models.Div(name=name, disable_math=True, **options, **layout)


class _Figure:
    """A Bokeh plot without tools, whose layers each draw from a named data source."""

    def __init__(self, updates: Updates, name: str, x_label: str, y_label: str) -> None:
        ranges = {"x_range": (0, 1), "y_range": (0, 1)}
        labels = {"x_axis_label": plain_text(x_label, 40), "y_axis_label": plain_text(y_label, 40)}
        options: dict[str, Any] = {"toolbar_location": None, "tools": "", "min_border_left": 58}
        self.plot: Any = figure(
            name=name, sizing_mode="stretch_both", **ranges, **labels, **options
        )
        self.plot.grid.visible = False
        self.plot.min_border_right = 16
        for axis in self.plot.axis:
            axis.update(axis_label_text_font_style="normal", minor_tick_line_color=None)
        self._updates = updates
        self._sources: dict[str, models.ColumnDataSource] = {}

    def _add_source(self, name: str, *columns: str) -> models.ColumnDataSource:
        """Return a new, empty data source, with the columns x and y and any others."""
        data: Any = {column: [] for column in ("x", "y", *columns)}
        self._sources[name] = models.ColumnDataSource(data, name=name)
        return self._sources[name]

    def _set_points(self, name: str, points: Curve, **columns: object) -> None:
        """Queue new points for a data source, with their values in its other columns."""
        self._updates.set(
            self._sources[name], data={"x": points[:, 0], "y": points[:, 1], **columns}
        )

    def _set_limits(self, low: Sequence[float], high: Sequence[float]) -> None:
        """Queue new limits for the axes, from the lower left corner and the upper right."""
        for axis, start, end in zip((self.plot.x_range, self.plot.y_range), low, high, strict=True):
            self._updates.set(axis, start=float(start), end=float(end))


class PhasePlaneFigure(_Figure):
    """The phase plane. Pointing at an equilibrium shows its type and eigenvalues."""

    def __init__(self, updates: Updates, species: Sequence[str]) -> None:
        x_label, y_label = (f"abundance of {species_phrase(name)}" for name in species)
        super().__init__(updates, "plane", x_label, y_label)
        self.legend = text_box("key", height=58)
        self._species = [shortened(name, 16) for name in species]
        for i in (0, 1):
            source = self._add_source(f"basin {i + 1}")
            self.plot.patch(source=source, fill_color=FILLS[i], fill_alpha=0.5, line_color=None)
        for dimension in ("width", "height"):
            axis = models.Span(location=0, dimension=dimension, line_color="#888", level="underlay")
            self.plot.add_layout(axis)
        for name, line in _LINES.items():
            self.plot.line(
                source=self._add_source(name),
                line_color=line.colour,
                line_width=line.width,
                line_dash=list(line.dashes),
            )
        self.plot.scatter(source=self._add_source("starts"), size=7, color=TRAJECTORY)

        source = self._add_source(
            "equilibria", "marker", "fill", "half", "type", "abundance", "eigenvalues"
        )
        style = {"marker": "marker", "fill_color": "fill", "line_color": "black", "line_width": 1.5}
        points = self.plot.scatter(source=source, size=14, hit_dilation=1.5, **style)
        # Every marker has a black left half, which is transparent unless it is a saddle's.
        half = {"start_angle": np.pi / 2, "end_angle": 3 * np.pi / 2, "alpha": "half"}
        self.plot.wedge(source=source, radius=7, radius_units="screen", color="black", **half)
        tips = [("type", "@type"), ("abundance", "@abundance"), ("eigenvalues", "@eigenvalues")]
        self.plot.add_tools(models.HoverTool(renderers=[points], tooltips=tips))

    def draw(self, shapes: dict[str, Curve], equilibria: Equilibria, extent: Extent) -> None:
        """Queue a redraw. `shapes` holds the points of each layer, by its source's name."""
        self._set_limits([*(-0.025 * extent)], [*extent])
        for name, points in shapes.items():
            self._set_points(name, points)
        kinds = coarse_types(equilibria)
        self._set_points(
            "equilibria",
            equilibria.abundance,
            marker=[_MARKERS[kind].shape for kind in kinds],
            fill=[_MARKERS[kind].fill for kind in kinds],
            half=[int(kind == "saddle") for kind in kinds],
            type=[name.replace("stable-", "stable ") for name in equilibria.type],
            abundance=[f"{x:.5g}, {y:.5g}" for x, y in equilibria.abundance],
            eigenvalues=[eigenvalue_text(values) for values in equilibria.eigenvalues],
        )
        visible = {name for name, points in shapes.items() if len(points)}
        self._updates.set_html(self.legend, self._legend_html(visible, kinds))

    def _legend_html(self, visible: set[str], kinds: Sequence[str]) -> str:
        """Return the legend of the layers that are `visible`, and of these kinds of equilibria."""
        labels = {"flow": "flow"}
        for number, name in enumerate(self._species, 1):
            labels[f"nullcline {number}"] = f"nullcline of {species_phrase(name)}"
        labels |= {"latest": "trajectory", "separatrix": "separatrix", "limit cycle": "limit cycle"}
        entries = [
            (label, line_svg(_LINES[layer].colour, _LINES[layer].dashes))
            for layer, label in labels.items()
            if layer in visible
        ]
        for i, name in enumerate(self._species):
            if f"basin {i + 1}" in visible:
                entries.append((f"{species_phrase(name)} wins", patch_svg(FILLS[i])))
        entries += [(kind, marker.svg) for kind, marker in _MARKERS.items() if kind in kinds]
        return legend_html(entries)


class TimeSeriesFigure(_Figure):
    """The latest trajectory against time, with a dashed line at each carrying capacity."""

    def __init__(self, updates: Updates, species: Sequence[str]) -> None:
        super().__init__(updates, "series", "time", "abundance")
        for i in (0, 1):
            style = {"line_color": COLOURS[i], "line_width": 1.3, "line_dash": [5, 4]}
            self.plot.line(source=self._add_source(f"capacity {i + 1}"), **style)
            self.plot.line(
                source=self._add_source(f"series {i + 1}"), color=COLOURS[i], line_width=2.5
            )
        entries = [
            (shortened(species_phrase(s), 14), line_svg(COLOURS[i])) for i, s in enumerate(species)
        ]
        self.legend = text_box("series key", height=20)
        self.legend.text = legend_html([*entries, ("capacity", line_svg("#555", (5, 4)))])

    def draw(
        self,
        curves: Sequence[Curve],
        capacity: Float[np.ndarray, "2"],
        corner: Float[np.ndarray, "2"],
    ) -> None:
        """Queue a redraw. Curves, and the upper right `corner`, are points (time, abundance)."""
        self._set_limits([0, 0], [*corner])
        for number, (curve, level) in enumerate(zip(curves, capacity, strict=True), 1):
            self._set_points(f"series {number}", curve)
            line = np.array([[0, level], [corner[0], level]]) if level > 0 else np.zeros((0, 2))
            self._set_points(f"capacity {number}", line)


class OutcomeMapFigure(_Figure):
    """The outcome in colour over two parameters, with a dot at their present values."""

    def __init__(self, updates: Updates) -> None:
        super().__init__(updates, "map", "x", "y")
        self.legend = text_box("map key", width=160, sizing_mode="stretch_height")
        source = self._add_source("regimes", "right", "top", "fill")
        self.plot.quad(left="x", bottom="y", source=source, color="fill")
        self.plot.scatter(
            source=self._add_source("here"), size=12, fill_color="black", line_color="white"
        )
        self.plot.xaxis.ticker.desired_num_ticks = self.plot.yaxis.ticker.desired_num_ticks = 4

    def draw(
        self,
        codes: Int[np.ndarray, "y x"] | None,
        box: Float[np.ndarray, "2 2"],
        labels: Sequence[str],
        here: Float[np.ndarray, "2"],
    ) -> None:
        """Queue a redraw. Each row of `box` holds the ends of one axis.

        `codes` holds each cell's `RegimeCode`. It is None until the first map has been computed.
        """
        self._set_limits([*box[:, 0]], [*box[:, 1]])
        for axis, label in zip(self.plot.axis, labels, strict=True):
            self._updates.set(axis, axis_label=plain_text(label, 24))
        self._set_points("here", here[None])
        if codes is not None:
            *edges, rectangle_codes = _rectangles(codes)
            (x_low, x_high), (y_low, y_high) = box
            left, right = (x_low + (x_high - x_low) * edge / len(codes) for edge in edges[:2])
            bottom, top = (y_low + (y_high - y_low) * edge / len(codes) for edge in edges[2:])
            fills = [FILLS[code] for code in rectangle_codes]
            corners = np.column_stack([left, bottom])
            self._set_points("regimes", corners, right=right, top=top, fill=fills)


def _rectangles(codes: Int[np.ndarray, "y x"]) -> Int[np.ndarray, "5 _"]:
    """Cover a square grid with rectangles of equal cells, by run-length encoding.

    Returns five rows: the rectangles' left, right, bottom and top edges, in cells; and their codes.
    """

    def constant_spans(changes: Bool[Numbers, " _"]) -> Iterable[tuple[int, int]]:
        return itertools.pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), len(codes)])

    return np.transpose(
        [
            (left, right, bottom, top, codes[bottom, left])
            for bottom, top in constant_spans(np.diff(codes, axis=0).any(axis=1))
            for left, right in constant_spans(np.diff(codes[bottom]))
        ]
    )
