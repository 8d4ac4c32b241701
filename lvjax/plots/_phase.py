"""The phase plane of any two-species model: flow, nullclines, equilibria and separatrices."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._checks import as_floats, check_bounds, describe_shape, per_species
from .._errors import InputError
from .._types import Matrix, Numbers, PerSpecies, Scalar, Values, Vector
from ..models import Model
from ..stability import (
    AXIS_OFFSET,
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

# The flow is evaluated at this many points along each axis.
_GRID_POINTS = 300
_MOST_RUNS = 100
# By the type of an equilibrium.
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
    trajectories: Trajectory | Vector | Matrix | None = None,
    *,
    extent: PerSpecies | None = None,
    at_time: Scalar | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the phase plane of two species: flow, nullclines, equilibria and separatrices.

    The nullcline of species i is the curve on which its per-capita growth rate f_i is 0. Each
    equilibrium is marked by its type. A separatrix is the stable manifold of a saddle, and
    divides two basins of attraction.

    Args:
        model: Any `Model` of two species.
        trajectories: Runs to draw, up to 100: a `Trajectory` or a batch of them; or starts to run
            from, of shape (2,) or (runs, 2). By default there are none.
        extent: The largest abundance to show of each species: of shape (2,), or one number for
            both. A signed variable goes as far below 0. By default the axes are fitted to the
            equilibria and the runs.
        at_time: For a model that changes in time, the time at which to hold it still. By default 0.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> ax = lv.plots.phase_plane(model, lv.simulate(model, [10, 10], time=200))
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['nullcline of 1', 'nullcline of 2', 'trajectory', 'stable', 'saddle', 'unstable']
    """
    view = coordinates_with_free_totals(model, names_of_two_species(model, "A phase plane"))
    rate, time = growth_rate_at(view.of(model), view.species, at_time)
    equilibria = equilibria_of_rate(rate, time)
    states = view.outward(equilibria.abundance)
    paths = _paths_to_draw(view, rate, time, equilibria, trajectories)
    if extent is None:
        high = 1.1 * extent_including(extent_of(rate, time, equilibria), paths)
        low, high = _axis_limits(view, high, states, paths)
    else:
        high = check_bounds(per_species(extent, "extent", 2), "extent", above=0)
        low = -high * np.array(view.signed or False)
    ax = axes_or_new(ax)

    entries = _draw_flow_and_nullclines(ax, view, rate, time, low, high)
    for curve in map(view.outward, separatrices_of_equilibria(equilibria, rate, time)):
        (entries["separatrix"],) = ax.plot(
            *curve.T, color=SEPARATRIX, linestyle="-.", linewidth=1.6
        )
    for path in paths:
        style = {"marker": ".", "markevery": [0], "linewidth": 1.3, "zorder": 2.5}
        (entries["trajectory"],) = ax.plot(*path.T, color=TRAJECTORY, **style)
    for kind, marker in _MARKERS.items():
        points = states[np.array(coarse_types(equilibria)) == kind]
        points = points[((low <= points) & (points <= high)).all(axis=1)]
        if len(points):
            style = {"markersize": 9, "markerfacecoloralt": "white", "clip_on": False, "zorder": 5}
            (entries[kind],) = ax.plot(*points.T, color="black", linestyle="", **marker, **style)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set(xlabel=axis_label(rate.species[0]), ylabel=axis_label(rate.species[1]))
    legend(ax, list(entries.values()), list(entries))
    return ax


def _draw_flow_and_nullclines(
    ax: Axes,
    view: Coordinates,
    rate: GrowthRate,
    time: Numbers,
    low: Float[Numbers, "2"],
    high: Float[Numbers, "2"],
) -> dict[str, Artist]:
    """Draw streamlines and nullclines between two corners, and return the legend's entries."""
    grid = np.linspace(low + AXIS_OFFSET * high, high, _GRID_POINTS)
    x, y = grid.T
    rates, _ = flow_on_grid(rate, time, *view.inward(grid).T)
    # The rates are per capita, so dn/dt = n f. A signed variable is z = unit × sinh(log n),
    # so dz/dt = √(z² + unit²) f.
    units = 0 if view.signs is None else view.signs.units * np.array(view.signed)
    sizes = np.hypot(grid, units)
    flow = rates * np.stack(np.meshgrid(*sizes.T), axis=-1) / (high - low)
    with np.errstate(all="ignore"):
        # Only the direction is drawn, so any unit of time gives the same picture.
        flow *= (high - low) / np.hypot(flow[..., :1], flow[..., 1:])
    rates, flow = np.ma.masked_invalid(rates), np.ma.masked_invalid(flow)
    ax.streamplot(x, y, flow[..., 0], flow[..., 1], color="0.78", linewidth=0.7, density=0.9)

    entries: dict[str, Artist] = {}
    for i, dashes in enumerate(("solid", "dashed")):
        if rates[..., i].min() < 0 < rates[..., i].max():
            ax.contour(x, y, rates[..., i], [0], colors=COLOURS[i], linestyles=dashes, linewidths=2)
            label = f"nullcline of {rate.species[i]}"
            entries[label] = Line2D([], [], color=COLOURS[i], linestyle=dashes, lw=2)
    return entries


def _axis_limits(
    view: Coordinates,
    high: Float[Numbers, "2"],
    states: Float[Numbers, "states 2"],
    paths: Float[Numbers, "runs snapshots 2"],
) -> tuple[Float[Numbers, "2"], Float[Numbers, "2"]]:
    """Return the lowest and the highest value to show of each variable.

    An abundance goes from 0 to `high`. A signed variable spans 0, the equilibria and the paths.
    """
    if view.signs is None:
        return 0 * high, high
    signed = np.array(view.signed)
    starts = paths[:, :1]
    points = np.vstack([np.zeros(2), states, *starts])
    # A path that runs away would shrink all else to a dot, so it does not count.
    scale = np.maximum(np.abs(points).max(axis=0), view.signs.units)
    is_bounded = (np.abs(paths) < 100 * scale).all(axis=(1, 2))
    points = np.vstack([points, *paths[is_bounded]])
    least, greatest = points.min(axis=0), points.max(axis=0)
    span = greatest - least
    margin = np.maximum(0.15 * span, 2 * view.signs.units - span / 2)
    return np.where(signed, least - margin, 0), np.where(signed, greatest + margin, high)


def _paths_to_draw(
    view: Coordinates,
    rate: GrowthRate,
    time: Numbers,
    equilibria: Equilibria,
    trajectories: Trajectory | Values | None,
) -> Float[Numbers, "runs snapshots 2"]:
    """Return the abundances of the given runs, or of runs from the given starts."""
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
    end = settling_time(equilibria)
    # The snapshots are closest at first, when a run moves fastest.
    times = end * np.linspace(0, 1, 3000) ** 2
    starts = starts.reshape(-1, 2)[:_MOST_RUNS]
    runs = (
        simulate(RateAsModel(rate, time), n, time=end, snapshots=times) for n in view.inward(starts)
    )
    return view.outward(np.array([run.abundance for run in runs]))
