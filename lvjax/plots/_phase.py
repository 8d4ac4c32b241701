"""The phase plane of any two-species model."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._checks import as_floats, check_bounds, describe_shape, per_species
from .._errors import InputError
from ..models import Model
from ..stability import (
    Coordinates,
    Equilibria,
    GrowthRate,
    RateAsModel,
    coarse_types,
    coordinates_with_free_totals,
    equilibria_of_rate,
    extent_including,
    extent_of,
    flow_on_grid,
    growth_rate_at,
    names_of_two_species,
    separatrices_of_equilibria,
    settling_time,
)
from ..trajectories import Trajectory, simulate
from ._colours import COLOURS, SEPARATRIX, TRAJECTORY
from ._style import axes_or_new, axis_label, legend

_CELLS = 300
_MOST_RUNS = 100
_MARKERS: dict[str, dict[str, Any]] = {
    "stable": {"marker": "o", "markerfacecolor": "black"},
    "saddle": {"marker": "o", "markerfacecolor": "black", "fillstyle": "left"},
    "unstable": {"marker": "o", "markerfacecolor": "white"},
    "centre": {"marker": "D", "markerfacecolor": "white"},
    "non-hyperbolic": {"marker": "s", "markerfacecolor": "0.7"},
    "singular": {"marker": "X", "markerfacecolor": "white"},
}


def phase_plane(
    model: Model,
    trajectories: Any = None,
    *,
    extent: Any = None,
    at_time: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The flow, nullclines, equilibria and separatrices of two species.

    Args:
        model: Any `Model` of two species.
        trajectories: A `Trajectory` or a batch of them; or one or more starts to run from.
        extent: The largest abundance to show of each species. A signed one goes as far below 0.
        at_time: For a model that changes in time, when to hold it still.
        ax: The axes to draw on.
    """
    view = coordinates_with_free_totals(model, names_of_two_species(model, "A phase plane"))
    rate, time = growth_rate_at(view.of(model), view.species, at_time)
    found = equilibria_of_rate(rate, time)
    states, paths = view.outward(found.abundance), _paths(view, rate, time, found, trajectories)
    if extent is None:
        high = 1.1 * extent_including(extent_of(rate, time, found), paths)
        low, high = _with_room_for_signs(view, high, states, paths)
    else:
        high = check_bounds(per_species(extent, "extent", 2), "extent", above=0)
        low = -high * np.array(view.signed or False)
    ax = axes_or_new(ax)

    grid = np.linspace(low + 1e-9 * high, high, _CELLS)
    (x, y), rates = grid.T, flow_on_grid(rate, time, *view.inward(grid).T)[0]
    sizes = np.hypot(grid, 0 if view.signs is None else view.signs.units * np.array(view.signed))
    flow = rates * np.stack(np.meshgrid(*sizes.T), axis=-1) / (high - low)
    with np.errstate(all="ignore"):
        # Only the direction is drawn, so any unit of time gives the same picture.
        flow *= (high - low) / np.hypot(flow[..., :1], flow[..., 1:])
    rates, flow = np.ma.masked_invalid(rates), np.ma.masked_invalid(flow)
    ax.streamplot(x, y, flow[..., 0], flow[..., 1], color="0.78", linewidth=0.7, density=0.9)

    key: dict[str, Any] = {}
    for i, dashes in enumerate(("solid", "dashed")):
        if rates[..., i].min() < 0 < rates[..., i].max():
            ax.contour(x, y, rates[..., i], [0], colors=COLOURS[i], linestyles=dashes, linewidths=2)
            name = rate.species[i]
            key[f"nullcline of {name}"] = Line2D([], [], color=COLOURS[i], linestyle=dashes, lw=2)
    for curve in map(view.outward, separatrices_of_equilibria(found, rate, time)):
        (key["separatrix"],) = ax.plot(*curve.T, color=SEPARATRIX, linestyle="-.", linewidth=1.6)
    for path in paths:
        style = {"marker": ".", "markevery": [0], "linewidth": 1.3, "zorder": 2.5}
        (key["trajectory"],) = ax.plot(*path.T, color=TRAJECTORY, **style)
    for family, marker in _MARKERS.items():
        points = states[np.array(coarse_types(found)) == family]
        if len(points := points[((low <= points) & (points <= high)).all(axis=1)]):
            style = {"markersize": 9, "markerfacecoloralt": "white", "clip_on": False, "zorder": 5}
            (key[family],) = ax.plot(*points.T, color="black", linestyle="", **marker, **style)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set(xlabel=axis_label(rate.species[0]), ylabel=axis_label(rate.species[1]))
    legend(ax, list(key.values()), list(key))
    return ax


def _with_room_for_signs(
    view: Coordinates, high: np.ndarray, states: np.ndarray, paths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest value to show of each variable."""
    if view.signs is None:
        return 0 * high, high
    signed, points = np.array(view.signed), np.vstack([np.zeros(2), states, *paths[:, :1]])
    reach = np.maximum(np.abs(points).max(axis=0), view.signs.units)
    points = np.vstack([points, *paths[(np.abs(paths) < 100 * reach).all(axis=(1, 2))]])
    ends = points.min(axis=0), points.max(axis=0)
    room = np.maximum(0.15 * (ends[1] - ends[0]), 2 * view.signs.units - (ends[1] - ends[0]) / 2)
    return np.where(signed, ends[0] - room, 0), np.where(signed, ends[1] + room, high)


def _paths(
    view: Coordinates, rate: GrowthRate, time: Any, found: Equilibria, trajectories: Any
) -> np.ndarray:
    """Abundances by run, snapshot and species."""
    if trajectories is None:
        return np.zeros((0, 0, 2))
    if isinstance(trajectories, Trajectory):
        paths = np.asarray(trajectories.abundance)
        if paths.shape[-1] != 2:
            raise InputError(f"A phase plane needs runs of two species, not {paths.shape[-1]}.")
        return paths.reshape(-1, *paths.shape[-2:])[:_MOST_RUNS]
    starts = as_floats(trajectories, "trajectories")
    if starts.shape[-1:] != (2,):
        raise InputError(
            f"Each start must be two abundances, but they are {describe_shape(starts)}."
        )
    end = settling_time(found)
    times = end * np.linspace(0, 1, 3000) ** 2
    starts = starts.reshape(-1, 2)[:_MOST_RUNS]
    runs = (
        simulate(RateAsModel(rate, time), n, time=end, snapshots=times) for n in view.inward(starts)
    )
    return view.outward(np.array([run.abundance for run in runs]))
