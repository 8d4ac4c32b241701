"""One browser tab: its own sliders and trajectories, and what happens when they change.

A callback only changes the page's state, and asks for a redraw. The redraw computes everything from
that state, and sends it to the browser in one message.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any

import numpy as np
from bokeh.document import Document
from bokeh.events import DocumentReady, DoubleTap, Tap
from jaxtyping import Float

from .._jax_settings import with_current_settings
from ..stability import Cycle, extent_including
from ..trajectories import Trajectory
from . import _shapes, _words
from ._controls import Controls, set_slider
from ._explored import ExploredModel, PhasePortrait
from ._figures import OutcomeMapFigure, PhasePlaneFigure, TimeSeriesFigure
from ._shapes import Extent
from ._sliders import round_up
from ._updates import Updates

_MOST_TRAJECTORIES = 60
_DEFAULT_HINT = "Click to start a trajectory. Point at a marker for eigenvalues."
# Slow work waits this long, so that it takes no core from the redraw that it follows.
_BACKGROUND_DELAY_MS = 100
_TEMPLATE: Any = """{% block postamble %}<style>
html, body { height: 100%; margin: 0; min-width: 1000px; font-family: sans-serif }
</style>{% endblock %}"""


class Page:
    """The state and the callbacks of one tab, whose Bokeh `document` it fills.

    A nonlinear model's map and its limit cycle are slow to find. They are computed on the
    `background` executor, and drawn when they are ready.
    """

    def __init__(self, explored: ExploredModel, background: Executor, document: Document) -> None:
        self._explored = explored
        self._background = background
        self._document = document
        self._controls = Controls(explored)
        self._updates = Updates(document)
        self._plane = PhasePlaneFigure(self._updates, explored.species)
        self._series = TimeSeriesFigure(self._updates, explored.species)
        self._map = OutcomeMapFigure(self._updates)

        self._starts = [explored.initial]
        self._extent = np.zeros(2)
        self._hint = _DEFAULT_HINT
        # By the name of a computation: its last inputs and result, and whether it is under way.
        self._cache: dict[str, tuple[bytes, Any]] = {}
        self._running: set[str] = set()
        self._redraw_is_due = False
        self._is_redrawing = False

        self._connect_callbacks()
        document.title = "lvjax explorer"
        document.template = _TEMPLATE
        document.add_root(self._controls.layout(self._plane, self._series, self._map))

    def _connect_callbacks(self) -> None:
        controls = self._controls
        for widget in (*controls.parameters, controls.time, *controls.map_axes):
            widget.on_change("value", lambda attr, old, new: self._request_redraw())
        for slider in controls.start:
            slider.on_change("value", self._move_start)
        for button, values in zip(controls.presets, self._explored.presets, strict=True):
            button.on_click(partial(self._set_values, values))
        controls.reset.on_click(partial(self._set_values, self._explored.values))
        controls.clear.on_click(self._clear_starts)
        controls.download.on_click(self._download)
        for click in (Tap, DoubleTap):  # Bokeh takes any two quick clicks for a double one
            self._plane.plot.on_event(click, self._add_start)
        self._document.on_event(DocumentReady, lambda event: self._request_redraw())

    @property
    def _values(self) -> Float[np.ndarray, " parameters"]:
        """The present value of each parameter's slider."""
        return np.array([slider.value for slider in self._controls.parameters], float)

    def _set_values(self, values: Iterable[float]) -> None:
        for slider, value in zip(self._controls.parameters, values, strict=True):
            set_slider(slider, value, slider.start, slider.end)

    def _add_start(self, click: Tap | DoubleTap) -> None:
        """Start a trajectory where the user clicked, rounded to four digits."""
        start = np.array([float(f"{n:.4g}") for n in (click.x, click.y)])
        if not ((start >= 0) & (start <= self._extent)).all():
            self._request_redraw("That is outside the plane: no abundance is below 0.")
        elif len(self._starts) == _MOST_TRAJECTORIES:
            hint = f"There is room for {_MOST_TRAJECTORIES} trajectories. Clear them first."
            self._request_redraw(hint)
        elif not any((start == other).all() for other in self._starts):
            self._starts.append(start)
            self._request_redraw()

    def _move_start(self, attr: str, old: float, new: float) -> None:
        """Move the latest start to where its sliders are, or make one if there is none."""
        # A redraw sets these sliders too, which must not count as a move.
        if not self._is_redrawing:
            start = np.array([max(slider.value, 0) for slider in self._controls.start], float)
            self._starts[-1:] = [start]
            self._request_redraw()

    def _clear_starts(self) -> None:
        self._starts = []
        self._request_redraw()

    def _download(self) -> None:
        """Hand the page's state to the browser, as a scenario for it to save."""
        start = self._starts[-1] if self._starts else self._explored.initial
        text = self._explored.scenario_text(self._values, start, self._controls.time.value)
        # The browser acts when the tags change. A count makes them change for the same text too.
        button = self._controls.download
        button.tags = [text, 1 + sum(button.tags[1:])]

    def _request_redraw(self, hint: str | None = _DEFAULT_HINT) -> None:
        """Schedule a redraw with this hint above the plane. None keeps the hint that is there.

        All requests that arrive before it starts share it, so that no backlog can build up.
        """
        self._hint = hint or self._hint
        if not self._redraw_is_due:
            self._redraw_is_due = True
            self._document.add_timeout_callback(self._redraw_and_send, 1)

    def _redraw_and_send(self) -> None:
        self._redraw_is_due = False
        self._is_redrawing = True
        try:
            with np.errstate(all="ignore"):
                self._redraw(self._values)
            self._updates.send()
        finally:
            self._is_redrawing = False

    def _redraw(self, values: Float[np.ndarray, " parameters"]) -> None:
        """Compute all that the page shows at these values of the sliders, and queue it."""
        explored = self._explored
        time = self._controls.time.value
        inputs = np.concatenate([values, *self._starts, [time]])
        compute = partial(explored.portrait_and_runs, values, self._starts, time)
        portrait, runs = self._cached("portrait", inputs, compute, quick=True)
        cycle = None
        if explored.may_cycle(portrait.equilibria):
            compute = partial(explored.find_cycle, values, portrait.equilibria)
            cycle = self._cached("cycle", values, compute)

        self._draw_plane(values, portrait, runs, cycle)
        self._draw_series(runs, portrait.regime.capacity)
        if len(values) > 1:
            self._draw_map(values)
        self._update_controls(portrait, runs, cycle)

    def _draw_plane(
        self,
        values: Float[np.ndarray, " parameters"],
        portrait: PhasePortrait,
        runs: Trajectory | None,
        cycle: Cycle | None,
    ) -> None:
        no_curves = np.zeros((0, 0, 2))
        paths = no_curves if runs is None else runs.abundance
        orbits = no_curves if cycle is None else cycle.abundance[None]
        extent = self._fit_extent(
            extent_including(extent_including(portrait.extent, paths), orbits)
        )
        flow, *nullclines = _shapes.flow_and_nullclines(self._explored.rate, values, extent)
        basins = _shapes.basin_polygons(portrait.basin_boundary, extent)
        shapes = {
            "flow": flow,
            "nullcline 1": nullclines[0],
            "nullcline 2": nullclines[1],
            "basin 1": basins[0],
            "basin 2": basins[1],
            "separatrix": _shapes.join_curves(portrait.separatrices, extent),
            "limit cycle": _shapes.join_curves(orbits, extent),
            "trajectories": _shapes.join_curves(paths[:-1], extent),
            "latest": _shapes.join_curves(paths[-1:], extent),
            "starts": np.reshape(self._starts, (-1, 2)),
        }
        self._plane.draw(shapes, portrait.equilibria, extent)

    def _fit_extent(self, needed: Extent) -> Extent:
        """Set the extent of the plane so that it holds what is `needed`, and return it.

        An axis stays as it is while that fills 40 to 100 % of it, so that what moves is the model.
        """
        still_suits = (needed <= self._extent) & (needed > 0.4 * self._extent)
        fitted = np.where(still_suits, self._extent, [round_up(1.15 * size) for size in needed])
        self._extent = fitted if self._explored.extent is None else self._explored.extent
        return self._extent

    def _draw_series(self, runs: Trajectory | None, capacity: Float[np.ndarray, "2"]) -> None:
        time = np.zeros(0) if runs is None else runs.time[-1]
        latest = np.zeros((0, 2)) if runs is None else np.exp(runs.log_abundance[-1])
        top = np.minimum(np.nanmax(latest, axis=0, initial=0), self._extent).max()
        corner = np.array([self._controls.time.value, round_up(1.05 * max(top, *capacity) or 1)])
        curves = [_shapes.thin_curve(np.column_stack([time, n]), corner) for n in latest.T]
        self._series.draw(curves, capacity, corner)

    def _draw_map(self, values: Float[np.ndarray, " parameters"]) -> None:
        explored = self._explored
        axes = [int(menu.value) for menu in self._controls.map_axes]
        sliders = [self._controls.parameters[i] for i in axes]
        box = np.array([[slider.start, slider.end] for slider in sliders], float)
        labels = [explored.sliders[i].symbol for i in axes]
        # The map does not depend on the values of its own two sliders, which only move its dot.
        inputs = np.concatenate([np.delete(values, axes), axes, box.ravel()])
        compute = partial(explored.outcome_map, values, (axes[0], axes[1]), box)
        codes = self._cached("map", inputs, compute, quick=explored.maps_quickly)
        self._map.draw(codes, box, labels, values[axes])
        present = [] if codes is None else np.unique(codes).tolist()
        self._updates.set_html(self._map.legend, _words.map_legend_html(explored, present))

    def _update_controls(
        self, portrait: PhasePortrait, runs: Trajectory | None, cycle: Cycle | None
    ) -> None:
        """Bring the text, the highlighted preset and the sliders of the start up to date."""
        controls, updates = self._controls, self._updates
        hint = self._hint
        if hint == _DEFAULT_HINT and runs is not None and not runs.status.ok.all():
            last_failure = runs[~runs.status.ok][-1].status
            hint = f"A trajectory ends early. {last_failure}".split(";")[0]
        updates.set_html(controls.hint, _words.html_text(hint))
        updates.set_html(controls.verdict, _words.verdict_html(self._explored, portrait, cycle))
        updates.set_html(controls.notes, _words.notes_html(portrait))
        for code, button in enumerate(controls.presets):
            is_current = code == portrait.regime.code
            updates.set(button, button_type="primary" if is_current else "default")
        start = self._starts[-1] if self._starts else [slider.value for slider in controls.start]
        for slider, value, most in zip(controls.start, start, self._extent, strict=True):
            set_slider(slider, value, 0, most)

    def _cached(
        self, name: str, inputs: np.ndarray, compute: Callable[[], Any], *, quick: bool = False
    ) -> Any:
        """Return the result of `compute`, which is kept under `name` until its `inputs` change.

        A `quick` computation is done at once. Any other goes to the background, and asks for a
        redraw when it ends. Until then its last result is returned, or None if it has none.
        """
        digest = inputs.tobytes()

        def start() -> None:
            self._background.submit(with_current_settings(compute)).add_done_callback(
                lambda task: self._document.add_next_tick_callback(partial(finish, task))
            )

        def finish(task: Future) -> None:
            self._running.remove(name)
            self._cache[name] = digest, task.result()
            self._request_redraw(None)

        cached_digest, result = self._cache.get(name, (None, None))
        if cached_digest == digest:
            return result
        if quick:
            result = compute()
            self._cache[name] = digest, result
        elif name not in self._running:
            self._running.add(name)
            self._document.add_timeout_callback(start, _BACKGROUND_DELAY_MS)
        return result
