"""The widgets of a page, and its layout."""

from typing import Any

from bokeh import layouts, models

from .._text import shortened
from ..stability import regime_labels
from ._explored import ExploredModel
from ._figures import OutcomeMapFigure, PhasePlaneFigure, TimeSeriesFigure, text_box
from ._sliders import round_up, slider_step
from ._words import html_text, plain_text

# Runs in the browser when the tags of the Download button change, and saves the first as a file.
_SAVE_SCRIPT = """
const link = document.createElement("a")
link.href = URL.createObjectURL(new Blob([cb_obj.tags[0]], {type: "application/toml"}))
link.download = "scenario.toml"
link.click()
setTimeout(() => URL.revokeObjectURL(link.href), 10000)
"""
_FOCUS_STYLE = ".noUi-handle:focus-visible { outline: 2px solid #0072B2 }"


def set_slider(slider: models.Slider, value: float, low: float, high: float) -> None:
    """Give a slider its value and its ends, which are widened if the value lies outside them."""
    low, high = min(low, value), max(high, value)
    step = slider_step(high - low)
    slider.update(start=float(low), end=float(high), step=step, value=float(value))


class Controls:
    """The widgets of one page. `Page` gives them their callbacks.

    Attributes:
        parameters: A slider for each number of the model.
        time: The slider for the length of a run.
        start: Two sliders, for the start of the latest trajectory.
        presets: A button for each regime, if the model has presets.
        map_axes: Two menus, each of which chooses the parameter along one axis of the map.
    """

    def __init__(self, explored: ExploredModel) -> None:
        self._formatter = models.CustomJSTickFormatter(code="return String(+tick.toPrecision(4))")
        self.parameters = [
            self._slider(str(each.entry), each.label, each.value, each.low, each.high)
            for each in explored.sliders
        ]
        longest = round_up(4 * explored.time)
        self.time = self._slider(
            "time", "length of a run", explored.time, slider_step(longest), longest
        )
        names = [shortened(name, 9) for name in explored.species]
        self.start = [
            self._slider(f"start {number}", f"start of {name}", 0, 0, 1)
            for number, name in enumerate(names, 1)
        ]

        self.presets = [_button(label) for label in regime_labels(names)[: len(explored.presets)]]
        self.reset = _button("Reset")
        self.clear = _button("Clear")
        self.download = _button("Download")
        self.download.visible = bool(explored.scenario_text(explored.values, explored.initial, 1))
        self.download.js_on_change("tags", models.CustomJS(code=_SAVE_SCRIPT))

        options: Any = [
            (str(i), plain_text(slider.symbol, 24)) for i, slider in enumerate(explored.sliders)
        ]
        self.map_axes: list[Any] = [
            models.Select(name=name, options=options, value=str(index), sizing_mode="stretch_width")
            for name, index in zip(("map x", "map y"), _default_map_axes(explored), strict=True)
        ]
        self.verdict = text_box("verdict", height=150)
        self.hint = text_box("hint", height=20)
        self.notes = text_box("notes")
        self._title = type(explored.model).__name__

    def _slider(self, name: str, title: str, value: float, low: float, high: float) -> Any:
        style: dict[str, Any] = {"sizing_mode": "stretch_width", "margin": (3, 10)}
        style |= {"format": self._formatter, "stylesheets": [_FOCUS_STYLE]}
        slider = models.Slider(name=name, title=plain_text(title), start=0, end=1, value=0, **style)
        set_slider(slider, value, low, high)
        return slider

    def layout(
        self, plane: PhasePlaneFigure, series: TimeSeriesFigure, outcomes: OutcomeMapFigure
    ) -> models.Row:
        """Return the whole page, in three columns: the parameters, the plane, and the outcome."""
        title = text_box("title", height=28, text=f"<h2>{html_text(self._title, 22)}</h2>")
        presets = [_row(*self.presets[i : i + 2]) for i in range(0, len(self.presets), 2)]
        sliders = _column(
            *self.parameters, self.time, self.notes, styles={"overflow": "hidden auto"}
        )
        buttons = _row(self.reset, self.clear, self.download)
        left = _column(title, *presets, sliders, buttons, width=280)

        results = [self.verdict, series.legend, series.plot, _row(*self.start)]
        # A map needs two parameters.
        if len(self.parameters) > 1:
            caption = text_box("over", width=62, sizing_mode=None, align="center", text="Map over")
            results.append(_row(caption, *self.map_axes))
            results.append(layouts.row(outcomes.plot, outcomes.legend, sizing_mode="stretch_both"))
        right = _column(*results, width=410)

        middle = _column(self.hint, plane.plot, plane.legend)
        styles: Any = {"padding": "8px", "box-sizing": "border-box", "min-height": "620px"}
        return layouts.row(
            left, middle, right, sizing_mode="stretch_both", spacing=10, styles=styles
        )


def _default_map_axes(explored: ExploredModel) -> list[int]:
    """Return the indices of the two sliders that the map shows at first.

    They are the effects of each species on the other, if the model has a matrix; or else the first
    slider and the last.
    """
    off_diagonal = [
        i for i, slider in enumerate(explored.sliders) if slider.entry.index in ((0, 1), (1, 0))
    ]
    return off_diagonal[:2] or [0, len(explored.sliders) - 1]


def _button(label: str) -> models.Button:
    return models.Button(label=plain_text(label), sizing_mode="stretch_width", margin=3)


def _row(*children: models.UIElement) -> models.Row:
    return layouts.row(*children, sizing_mode="stretch_width")


def _column(*children: models.UIElement, **options: Any) -> models.Column:
    sizing = "stretch_height" if "width" in options else "stretch_both"
    return models.Column(children=list(children), sizing_mode=sizing, **options)
