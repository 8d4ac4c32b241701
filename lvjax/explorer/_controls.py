"""The widgets of a page, and where everything stands on it."""

from typing import Any

from bokeh import layouts, models

from .._text import shortened
from ..stability import regime_labels
from ._explored import Explored
from ._figures import Map, Plane, Series, text_box
from ._sliders import rounded_up, step_for
from ._words import escaped, inert

_SAVE = """
const link = document.createElement("a")
link.href = URL.createObjectURL(new Blob([cb_obj.tags[0]], {type: "application/toml"}))
link.download = "scenario.toml"
link.click()
setTimeout(() => URL.revokeObjectURL(link.href), 10000)
"""
_FOCUS = ".noUi-handle:focus-visible { outline: 2px solid #0072B2 }"


def place(slider: Any, value: float, low: float, high: float) -> None:
    """Give a slider its value, and ends that hold it."""
    low, high = min(low, value), max(high, value)
    slider.update(start=float(low), end=float(high), step=step_for(high - low), value=float(value))


class Controls:
    def __init__(self, explored: Explored) -> None:
        self._digits = models.CustomJSTickFormatter(code="return String(+tick.toPrecision(4))")
        self.parameters = [
            self._slider(str(k.entry), k.label, k.value, k.low, k.high) for k in explored.sliders
        ]
        longest = rounded_up(4 * explored.time)
        self.time = self._slider(
            "time", "length of a run", explored.time, step_for(longest), longest
        )
        short = [shortened(name, 9) for name in explored.species]
        self.start = [
            self._slider(f"start {i}", f"start of {short[i - 1]}", 0, 0, 1) for i in (1, 2)
        ]
        self.presets = [_button(word) for word in regime_labels(short)[: len(explored.presets)]]
        self.reset, self.clear, self.download = map(_button, ("Reset", "Clear", "Download"))
        self.download.visible = bool(explored.scenario(explored.values, explored.initial, 1))
        self.download.js_on_change("tags", models.CustomJS(code=_SAVE))
        options: Any = [
            (str(i), inert(slider.symbol, 24)) for i, slider in enumerate(explored.sliders)
        ]
        self.axes: list[Any] = [
            models.Select(
                name=side, options=options, value=str(number), sizing_mode="stretch_width"
            )
            for side, number in zip(("map x", "map y"), _first_axes(explored), strict=True)
        ]
        self.verdict, self.hint = text_box("verdict", height=150), text_box("hint", height=20)
        self.notes = text_box("notes")
        self._title = type(explored.model).__name__

    def _slider(self, name: str, title: str, value: float, low: float, high: float) -> Any:
        look: dict[str, Any] = {"sizing_mode": "stretch_width", "margin": (3, 10)}
        look |= {"format": self._digits, "stylesheets": [_FOCUS]}
        slider = models.Slider(name=name, title=inert(title), start=0, end=1, value=0, **look)
        place(slider, value, low, high)
        return slider

    def around(self, plane: Plane, series: Series, regimes: Map) -> Any:
        """The whole page: parameters on the left, the plane, and what follows from it."""
        title = text_box("title", height=28, text=f"<h2>{escaped(self._title, 22)}</h2>")
        presets = [_row(*self.presets[i : i + 2]) for i in range(0, len(self.presets), 2)]
        sliders = _column(
            *self.parameters, self.time, self.notes, styles={"overflow": "hidden auto"}
        )
        buttons = _row(self.reset, self.clear, self.download)
        left = _column(title, *presets, sliders, buttons, width=280)
        mapped = [
            _row(
                text_box("over", width=62, sizing_mode=None, align="center", text="Map over"),
                *self.axes,
            ),
            layouts.row(regimes.plot, regimes.key, sizing_mode="stretch_both"),
        ]
        beside = [self.verdict, series.key, series.plot, _row(*self.start)]
        right = _column(*beside, *mapped * (len(self.parameters) > 1), width=410)
        middle = _column(self.hint, plane.plot, plane.key)
        styles: Any = {"padding": "8px", "box-sizing": "border-box", "min-height": "620px"}
        return layouts.row(
            left, middle, right, sizing_mode="stretch_both", spacing=10, styles=styles
        )


def _first_axes(explored: Explored) -> list[int]:
    """The effects of each species on the other, if the model has them; else the first and last."""
    mutual = [i for i, k in enumerate(explored.sliders) if k.entry.index in ((0, 1), (1, 0))]
    return mutual[:2] or [0, len(explored.sliders) - 1]


def _button(label: str) -> Any:
    return models.Button(label=inert(label), sizing_mode="stretch_width", margin=3)


def _row(*children: Any) -> Any:
    return layouts.row(*children, sizing_mode="stretch_width")


def _column(*children: Any, **options: Any) -> Any:
    sizing = "stretch_height" if "width" in options else "stretch_both"
    return models.Column(children=list(children), sizing_mode=sizing, **options)
