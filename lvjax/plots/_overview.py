"""One figure for a whole sweep: what `lvjax run --plot` saves."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from matplotlib.animation import Animation
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .. import measures
from .._text import spoken
from ..fields._field import Field
from ..fields._patterns import PATTERNS
from ..models._niche import Niche
from ..trajectories._trajectory import Assembly, Trajectory
from ._fields import animation, convergence, profiles, space_time
from ._niche import community, history, structure
from ._outcomes import outcome_map
from ._series import time_series
from ._style import COLOURS, axes_or_new, legend, literal
from ._sweeps import Cases, draw_curve, draw_map, places_along

_MOST_MAPS = 12
_MOST_FRAMES = 500


def overview(result: Trajectory | Assembly | Field, cases: Cases, model: Any) -> Figure:
    """`cases` holds each swept KEY's values, and `model` is that of the first member."""
    figure = Figure(layout="constrained", dpi=120)
    varied = {key: values for key, values in cases.items() if len(values) > 1}
    shown = dict(list(varied.items())[:2])
    result = result[tuple(slice(None) if key in shown else 0 for key in cases)]
    if isinstance(result, Assembly):
        _assemblies(figure, result, shown, model)
    elif isinstance(result, Field):
        _fields(figure, result, shown)
    else:
        _trajectories(figure, result, shown, model)
    notes = [_setting(key, values[0]) for key, values in cases.items() if key not in shown]
    if isinstance(result, Field) and not shown and result.status.ok.size > 1:
        notes.append("run 0")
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
        lines = [
            draw_curve(ax, shown, values, label, number) for number, values in enumerate(final)
        ]
        legend(ax, lines, result.species)
        return
    if len(final) > _MOST_MAPS:
        label += f" (first {_MOST_MAPS} species)"
    panels = _panels(figure, min(len(final), _MOST_MAPS))
    for ax, values, name in zip(panels, final, result.species, strict=False):
        draw_map(ax, shown, values, label)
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
    draw = draw_curve if len(shown) == 1 else draw_map
    draw(panels[1], shown, _mean(result.richness, ok), "mean richness")
    by_mode = _mean(np.moveaxis(measures.structure_function(result), -1, 0), ok)
    draw(panels[2], shown, by_mode.max(axis=0), "peak of the mean S")


def _one_field(figure: Figure, field: Field) -> None:
    """The profiles, over a space–time plot for each of the first species, and δ_r."""
    shown = field.species[:3] if len(field.time) > 1 else ()
    figure.set_size_inches((3 + 3.4 * len(shown) + 2, 7) if shown else (8, 4))
    parts: Any = figure.subfigures(2) if shown else [figure]
    top, *below = parts
    ax = profiles(field, ax=top.add_subplot())
    ending = f"{field.pattern} at t = {field.status.time:g}" if field.status.ok else "failed"
    ax.set_title(ending, fontsize="medium")
    if shown:
        *maps, last = below[0].subplots(1, len(shown) + 1)
        for ax, species in zip(maps, shown, strict=True):
            space_time(field, species=species, ax=ax)
        convergence(field, ax=last)


def _fields(figure: Figure, result: Field, shown: Cases) -> None:
    ok, species = result.status.ok, result.species
    if not shown:
        _one_field(figure, result[0])
        return
    means = _mean(np.moveaxis(result.mean, -1, 0), ok)
    if len(shown) == 1:
        peaks = _mean(np.moveaxis(result.peaks, -1, 0) + 0.0, ok)
        panels = _panels(figure, 3)
        for ax, rows, label in zip(panels, (means, peaks), ("mean density", "peaks"), strict=False):
            lines = [draw_curve(ax, shown, row, label, number) for number, row in enumerate(rows)]
            legend(ax, lines, species)
        places = places_along(panels[2], "x", *next(iter(shown.items())))
        panels[2].plot(places, np.where(ok, result._pattern, np.nan), "o", color=COLOURS[0], ms=4)
        panels[2].set(yticks=range(len(PATTERNS)), yticklabels=PATTERNS, ylim=(-0.4, 4.4))
        return
    outcomes, *panels = _panels(figure, 1 + min(len(species), _MOST_MAPS - 1))
    figure.set_figwidth(1.15 * figure.get_figwidth())
    (first, x), (second, y) = shown.items()
    outcome_map(result, x, y, labels=(first, second), ax=outcomes)
    outcomes.set_title("outcome" + " of the first run" * (ok.shape[-1] > 1))
    for ax, values, name in zip(panels, means, species, strict=False):
        draw_map(ax, shown, values, "mean density")
        ax.set_title(literal(spoken(name), 36))


def film(result: Field) -> Animation:
    """The animation of a sweep's only member, in at most `_MOST_FRAMES` frames."""
    field = result[(0,) * result.status.ok.ndim]
    shown = slice(None, None, -(-len(field.time) // _MOST_FRAMES))
    field = dataclasses.replace(field, time=field.time[shown], density=field.density[shown])
    return animation(field, ax=Figure((8, 3.6), 90, layout="constrained").add_subplot())
