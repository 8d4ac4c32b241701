"""One figure for a whole sweep: what `lvjax run --plot` saves."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._text import spoken
from ..analysis import measures
from ..dynamics._results import Assembly, Trajectory
from ..models._niche import Niche
from ._niche import community, history, structure
from ._series import time_series
from ._style import COLOURS, axes_or_new, legend, line_style, literal

Cases = Mapping[str, Sequence[Any]]
_MOST_MAPS = 12


def overview(result: Trajectory | Assembly, cases: Cases, model: Any) -> Figure:
    """`cases` holds each swept KEY's values, and `model` is that of the first member."""
    figure = Figure(layout="constrained", dpi=120)
    varied = {key: values for key, values in cases.items() if len(values) > 1}
    shown = dict(list(varied.items())[:2])
    result = result[tuple(slice(None) if key in shown else 0 for key in cases)]
    if isinstance(result, Assembly):
        _assemblies(figure, result, shown, model)
    else:
        _trajectories(figure, result, shown, model)
    notes = [_setting(key, values[0]) for key, values in cases.items() if key not in shown]
    if failed := int((~result.status.ok).sum()):
        notes.append(f"{failed} of {result.status.ok.size} runs failed")
    if notes:
        figure.suptitle("; ".join(notes), fontsize="medium")
    return figure


def _setting(key: str, value: Any) -> str:
    return literal(f"{key} = {value}")


def _panels(figure: Figure, count: int) -> list[Axes]:
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure.set_size_inches((8, 4.5) if count == 1 else (4.4 * columns, 3.6 * rows))
    return [axes_or_new(figure.add_subplot(rows, columns, i + 1)) for i in range(count)]


def _mean(values: np.ndarray, ok: np.ndarray) -> np.ndarray:
    """Over the last axis, that of the runs, without those that failed."""
    return np.ma.array(values, mask=~np.broadcast_to(ok, values.shape)).mean(-1).filled(np.nan)


def _trajectories(figure: Figure, result: Trajectory, shown: Cases, model: Any) -> None:
    if not shown:
        time_series(result, model if len(result.species) <= 4 else None, ax=_panels(figure, 1)[0])
        return
    final = _mean(np.moveaxis(result.final, -1, 0), result.status.ok)
    label = "mean final abundance" if result.status.ok.shape[-1] > 1 else "final abundance"
    if len(shown) == 1:
        ax = _panels(figure, 1)[0]
        lines = [_curve(ax, shown, values, label, number) for number, values in enumerate(final)]
        legend(ax, lines, result.species)
        return
    if len(final) > _MOST_MAPS:
        label += f" (first {_MOST_MAPS} species)"
    panels = _panels(figure, min(len(final), _MOST_MAPS))
    for ax, values, name in zip(panels, final, result.species, strict=False):
        _map(ax, shown, values, label)
        ax.set_title(literal(spoken(name), 36))


def _assemblies(figure: Figure, result: Assembly, shown: Cases, model: Niche) -> None:
    ok = result.status.ok
    first = result[(0,) * ok.ndim]
    if model.dimensions == 1 and first.position.ndim > 1:
        # Other members of the sweep have more dimensions.
        first = eqx.tree_at(lambda run: run.position, first, first.position[:, 0])
    panels = _panels(figure, 2 + (ok.size > 1) + (first.snapshots is not None))
    community(first, model if first.position.ndim == 1 else None, ax=panels[0])
    where = "".join(f", {_setting(key, values[0])}" for key, values in shown.items())
    outcome = f"{first.richness} species" if first.status.ok else "failed"
    panels[0].set_title(f"run 0{where}: {outcome}", fontsize="medium")
    if first.snapshots is not None:
        history(first, ax=panels[-1]).set_title("run 0 through time", fontsize="medium")
    if not shown:
        structure(result, ax=panels[1]).set_title("structure function", fontsize="medium")
        if ok.size > 1:
            panels[2].bar(*np.unique(result.richness[ok], return_counts=True), color=COLOURS[0])
            panels[2].set(xlabel="richness", ylabel="runs")
            panels[2].set_title(f"{ok.sum()} runs", fontsize="medium")
            for axis in (panels[2].xaxis, panels[2].yaxis):
                axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return
    draw = _curve if len(shown) == 1 else _map
    draw(panels[1], shown, _mean(result.richness, ok), "mean richness")
    by_mode = _mean(np.moveaxis(measures.structure_function(result), -1, 0), ok)
    draw(panels[2], shown, by_mode.max(axis=0), "peak of the mean S")


def _places(ax: Axes, side: str, key: str, values: Sequence[Any]) -> np.ndarray:
    """Where each case lies along one side of the axes, which is labelled to suit."""
    ax.set(**{f"{side}label": literal(key)})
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


def _curve(ax: Axes, shown: Cases, values: np.ndarray, label: str, number: int = 0) -> Any:
    (key, cases), *_ = shown.items()
    places = _places(ax, "x", key, cases)
    order = np.argsort(places)
    marker = "o" if len(places) <= 50 else ""
    (line,) = ax.plot(
        places[order], values[order], marker=marker, markersize=4, **line_style(number)
    )
    ax.set_ylabel(label)
    ax.update_datalim([(places[0], 0)])
    ax.autoscale_view()
    return line


def _map(ax: Axes, shown: Cases, values: np.ndarray, label: str) -> None:
    x, y = (_places(ax, side, *pair) for side, pair in zip("xy", shown.items(), strict=True))
    grid = values[np.ix_(np.argsort(x), np.argsort(y))].T
    mesh = ax.pcolormesh(_edges(x, ax.get_xscale()), _edges(y, ax.get_yscale()), grid, vmin=0)
    mesh.set_rasterized(True)
    ax.figure.colorbar(mesh, ax=ax, label=label)


def _edges(places: np.ndarray, scale: str) -> np.ndarray:
    if scale == "log":
        return np.exp(_edges(np.log(places), "linear"))
    padded = np.pad(np.sort(places).astype(float), 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
