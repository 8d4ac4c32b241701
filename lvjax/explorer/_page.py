"""One browser tab: its own sliders and trajectories, and what happens when they change."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any

import numpy as np
from bokeh.document import Document
from bokeh.events import DocumentReady, DoubleTap, Tap

from .._jax_settings import with_current_settings
from ..stability import Cycle, extent_including
from ..trajectories import Trajectory
from . import _shapes, _words
from ._controls import Controls, place
from ._explored import Explored
from ._figures import Map, Plane, Series
from ._sliders import rounded_up
from ._updates import Updates

_MOST_TRAJECTORIES = 60
_HINT = "Click to start a trajectory. Point at a marker for eigenvalues."
# Slow work waits this long, so that it takes no core from the redraw that it follows.
_MILLISECONDS_OF_GRACE = 100
_TEMPLATE: Any = """{% block postamble %}<style>
html, body { height: 100%; margin: 0; min-width: 1000px; font-family: sans-serif }
</style>{% endblock %}"""


class Page:
    """A nonlinear model's map and its limit cycle are slow to find, and come from `background`."""

    def __init__(self, explored: Explored, background: Executor, document: Document) -> None:
        self._explored, self._background, self._document = explored, background, document
        self._controls = controls = Controls(explored)
        self._updates = updates = Updates(document)
        self._plane, self._series = (
            Plane(updates, explored.species),
            Series(updates, explored.species),
        )
        self._map = Map(updates)
        self._starts, self._extent = [explored.initial], np.zeros(2)
        self._slow: dict[str, tuple[bytes, Any]] = {}
        self._running: set[str] = set()
        self._due, self._drawing, self._hint = False, False, _HINT

        for widget in (*controls.parameters, controls.time, *controls.axes):
            widget.on_change("value", lambda attr, old, new: self._soon())
        for slider in controls.start:
            slider.on_change("value", self._move_start)
        for button, values in zip(controls.presets, explored.presets, strict=True):
            button.on_click(partial(self._choose, values))
        controls.reset.on_click(partial(self._choose, explored.values))
        controls.clear.on_click(self._clear)
        controls.download.on_click(self._download)
        for click in (Tap, DoubleTap):  # Bokeh takes any two quick clicks for a double one
            self._plane.plot.on_event(click, self._drop)
        document.on_event(DocumentReady, lambda event: self._soon())
        document.title, document.template = "lvjax explorer", _TEMPLATE
        document.add_root(controls.around(self._plane, self._series, self._map))

    @property
    def _values(self) -> np.ndarray:
        return np.array([slider.value for slider in self._controls.parameters], float)

    def _choose(self, values: Any) -> None:
        for slider, value in zip(self._controls.parameters, values, strict=True):
            place(slider, value, slider.start, slider.end)

    def _drop(self, click: Any) -> None:
        start = np.array([float(f"{n:.4g}") for n in (click.x, click.y)])
        if not ((start >= 0) & (start <= self._extent)).all():
            self._soon("That is outside the plane: no abundance is below 0.")
        elif len(self._starts) == _MOST_TRAJECTORIES:
            self._soon(f"There is room for {_MOST_TRAJECTORIES} trajectories. Clear them first.")
        elif not any((start == other).all() for other in self._starts):
            self._starts.append(start)
            self._soon()

    def _move_start(self, attr: str, old: float, new: float) -> None:
        if not self._drawing:
            self._starts[-1:] = [np.array([max(s.value, 0) for s in self._controls.start], float)]
            self._soon()

    def _clear(self) -> None:
        self._starts = []
        self._soon()

    def _download(self) -> None:
        start, button = [self._explored.initial, *self._starts][-1], self._controls.download
        text = self._explored.scenario(self._values, start, self._controls.time.value)
        button.tags = [text, 1 + sum(button.tags[1:])]

    def _soon(self, hint: str | None = _HINT) -> None:
        """Moves that have arrived meanwhile are drawn once, so that no backlog can build up."""
        self._hint = hint or self._hint
        if not self._due:
            self._due = True
            self._document.add_timeout_callback(self._draw, 1)

    def _draw(self) -> None:
        self._due, self._drawing = False, True
        try:
            with np.errstate(all="ignore"):
                self._redraw(self._values)
            self._updates.send()
        finally:
            self._drawing = False

    def _redraw(self, values: np.ndarray) -> None:
        explored, controls, cycle = self._explored, self._controls, None
        survey = partial(explored.survey, values, self._starts, controls.time.value)
        inputs = np.concatenate([values, *self._starts, [controls.time.value]])
        found, runs = self._latest("survey", inputs, survey, quick=True)
        paths = np.zeros((0, 0, 2)) if runs is None else runs.abundance
        if explored.may_cycle(found.equilibria):
            cycle = self._latest("cycle", values, partial(explored.cycle, values, found.equilibria))
        orbits = cycle.abundance[None] if isinstance(cycle, Cycle) else paths[:0]
        extent = self._fitted(extent_including(extent_including(found.extent, paths), orbits))

        names = "flow", "nullcline 1", "nullcline 2", "basin 1", "basin 2"
        outlines = _shapes.flow_and_nullclines(explored.rate, values, extent)
        outlines += _shapes.basins(found.parting, extent)
        shapes: dict[str, np.ndarray] = dict(zip(names, outlines, strict=True))
        curves = {"separatrix": found.separatrices, "limit cycle": orbits}
        for name, each in (curves | {"trajectories": paths[:-1], "latest": paths[-1:]}).items():
            shapes[name] = _shapes.joined(each, extent)
        shapes["starts"] = np.reshape(self._starts, (-1, 2))
        self._plane.draw(shapes, found.equilibria, extent)
        self._draw_series(runs, found.regime.capacity)
        if len(values) > 1:
            self._draw_map(values)

        hint = self._hint
        if hint == _HINT and runs is not None and not runs.status.ok.all():
            hint = f"A trajectory ends early. {runs[~runs.status.ok][-1].status}".split(";")[0]
        self._updates.say(controls.hint, _words.escaped(hint))
        self._updates.say(controls.verdict, _words.verdict(explored, found, cycle))
        self._updates.say(controls.notes, _words.notes(found))
        for number, button in enumerate(controls.presets):
            chosen = number == found.regime.code
            self._updates.set(button, button_type="primary" if chosen else "default")
        start = [[slider.value for slider in controls.start], *self._starts][-1]
        for slider, value, most in zip(controls.start, start, extent, strict=True):
            place(slider, value, 0, most)

    def _fitted(self, needed: np.ndarray) -> np.ndarray:
        """The axes hold still for as long as they can, so that what moves is the model."""
        suits = (needed <= self._extent) & (needed > 0.4 * self._extent)
        roomy = np.where(suits, self._extent, [rounded_up(1.15 * size) for size in needed])
        self._extent = roomy if self._explored.extent is None else self._explored.extent
        return self._extent

    def _draw_series(self, runs: Trajectory | None, capacity: np.ndarray) -> None:
        time = np.zeros(0) if runs is None else runs.time[-1]
        latest = np.zeros((0, 2)) if runs is None else np.exp(runs.log_abundance[-1])
        top = np.minimum(np.nanmax(latest, axis=0, initial=0), self._extent).max()
        corner = np.array([self._controls.time.value, rounded_up(1.05 * max(top, *capacity) or 1)])
        curves = [_shapes.thinned(np.column_stack([time, n]), corner) for n in latest.T]
        self._series.draw(curves, capacity, corner)

    def _draw_map(self, values: np.ndarray) -> None:
        explored = self._explored
        x, y = axes = [int(select.value) for select in self._controls.axes]
        sliders = [self._controls.parameters[i] for i in axes]
        box = np.array([[slider.start, slider.end] for slider in sliders], float)
        labels = [explored.sliders[i].symbol for i in axes]
        inputs = np.concatenate([np.delete(values, axes), axes, box.ravel()])
        work = partial(explored.outcomes, values, (x, y), box)
        cases = self._latest("map", inputs, work, quick=explored.maps_quickly)
        self._map.draw(cases, box, labels, values[axes])
        present = [] if cases is None else np.unique(cases).tolist()
        self._updates.say(self._map.key, _words.map_key(explored, present))

    def _latest(
        self, name: str, inputs: np.ndarray, work: Callable[[], Any], *, quick: bool = False
    ) -> Any:
        """The last result of `work`, if any. If that is for other inputs, a redraw will follow."""
        wanted = inputs.tobytes()

        def start() -> None:
            self._background.submit(with_current_settings(work)).add_done_callback(
                lambda task: self._document.add_next_tick_callback(partial(finish, task))
            )

        def finish(task: Future) -> None:
            self._running.remove(name)
            self._slow[name] = wanted, task.result()
            self._soon(None)

        asked, result = self._slow.get(name, (None, None))
        if asked == wanted:
            return result
        if quick:
            result = work()
            self._slow[name] = wanted, result
        elif name not in self._running:
            self._running.add(name)
            self._document.add_timeout_callback(start, _MILLISECONDS_OF_GRACE)
        return result
