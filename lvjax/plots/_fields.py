"""Pictures of one field, and of the waves that start its pattern."""

from collections.abc import Callable

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .. import measures
from .._errors import InputError, comma_list
from ..fields import Field
from ..stability import Dispersion
from ._planes import colour_scale, draw_planes
from ._style import axes_or_new, axis_label, legend, line_style, require_one, species_shown
from ._sweeps import cell_edges


def _one(field: Field, what: str, snapshots: int = 0) -> None:
    if not isinstance(field, Field):
        raise InputError(f"{what} draws the result of spread, not {type(field).__name__}.")
    require_one(field.survives.ndim - 1, what)
    if len(field.time) < snapshots:
        raise InputError(f"{what} needs snapshots. Ask spread for some, with snapshots=201.")


def _drawable(values: np.ndarray) -> np.ndarray:
    """Past these sizes, the ticks of a logarithmic axis overflow."""
    return np.where(values > 0, np.clip(values, 1e-200, 1e100), values)


def _lines(ax: Axes, field: Field, shown: list[int], density: np.ndarray) -> list[Line2D]:
    lines = [ax.plot(field.position, density[i], linewidth=1.3, **line_style(i))[0] for i in shown]
    label = "value" if field._is_signed[shown].any() else "density"
    ax.set(xlabel="position", ylabel=label, xlim=field.position[[0, -1]])
    if len(lines) > 1:
        legend(ax, lines, field.species)
    return lines


def profiles(
    field: Field, *, species: str | None = None, ax: Axes | None = None, log: bool = False
) -> Axes:
    """Each species' final density against position, or that of the one named.

    In a plane it is an image. Those of several species, up to six, share the room of `ax`.
    """
    _one(field, "profiles")
    shown, final = species_shown(field.species, species), np.asarray(field.final)
    if field._grid.dimensions == 2:
        what = field._grid, field.species, shown, final[None]
        return draw_planes(ax, *what, log=log, signed=field._signed)[0]
    ax = axes_or_new(ax)
    _lines(ax, field, shown, _drawable(final) if log else final)
    if log:
        ax.set_yscale("log", nonpositive="mask")
    else:
        _with_room(ax, np.nanmin(final[shown], initial=0), np.nanmax(final[shown], initial=0))
    return ax


def _with_room(ax: Axes, low: float, high: float) -> None:
    """For values between these two, which lie on either side of 0."""
    room = 0.08 * (high - low)
    ax.set_ylim(low - room * (low < 0), high + room or 1)


def space_time(field: Field, *, species: str | None = None, ax: Axes | None = None) -> Axes:
    """One species' density, by position and time. By default that is the first.

    Of a plane it shows the cut along x through the middle.
    """
    _one(field, "space_time", 2)
    who, grid = species_shown(field.species, species)[0], field._grid
    ax, time, species = axes_or_new(ax), np.asarray(field.time), field.species[who]
    density, label = np.asarray(field.density)[:, who], "position"
    if grid.dimensions == 2:
        middle = grid.shape[1] // 2
        density, label = density[..., middle], f"x, at y = {grid.axes[1][middle]:.4g}"
    density = density[np.argsort(time)]
    norm, clipped = colour_scale(density, signed=field._is_signed[who])
    image = ax.pcolorfast(cell_edges(grid.axes[0]), cell_edges(time), density, norm=norm)
    what = f"{'value' if field._is_signed[who] else 'density'} of {axis_label(species)}"
    ax.figure.colorbar(image, ax=ax, label=what, extend=clipped)
    ax.set(xlabel=label, ylabel="time", ylim=(time.min(), time.max()))
    return ax


def convergence(field: Field, *, ax: Axes | None = None) -> Axes:
    """δ_r through time, for the species that survive. It falls as a field comes to rest."""
    _one(field, "convergence", 2)
    ax, change = axes_or_new(ax), _drawable(measures.relative_change(field))
    shown = np.flatnonzero(np.logical_or(field.survives, not field.status.ok)).tolist()
    lines = [ax.plot(field.time[1:], change[:, i], linewidth=1, **line_style(i))[0] for i in shown]
    if (change[:, shown] > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="time", ylabel=r"relative change $\delta_r$")
    ax.margins(x=0)
    if len(field.species) > 1:
        legend(ax, lines, [field.species[i] for i in shown])
    return ax


def animation(field: Field, *, species: str | None = None, ax: Axes | None = None) -> FuncAnimation:
    """What `profiles` draws, snapshot by snapshot. Keep it with `.save("field.gif")`."""
    _one(field, "animation", 2)
    shown, density = species_shown(field.species, species), np.asarray(field.density)
    if field._grid.dimensions == 2:
        what = field._grid, field.species, shown, density
        ax, update = draw_planes(ax, *what, signed=field._signed)
    else:
        update = _moving_lines(ax := axes_or_new(ax), field, shown, density)
    figure = ax.get_figure(root=True)
    assert figure is not None

    def show(number: int) -> list[Line2D]:
        update(number)
        ax.set_title(f"t = {field.time[number]:.6g}", loc="left")
        return []

    # Laid out once, the axes hold still.
    show(0)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    return FuncAnimation(figure, show, len(density), interval=60)


def _moving_lines(
    ax: Axes, field: Field, shown: list[int], density: np.ndarray
) -> Callable[[int], None]:
    lines, seen = _lines(ax, field, shown, density[0]), density[:, shown]
    top = np.nanmax(seen[len(seen) // 20 :], initial=0)
    _with_room(ax, np.nanmin(seen, initial=0), max(top, np.nanmax(seen[0], initial=0)))

    def update(number: int) -> None:
        for line, row in zip(lines, seen[number], strict=True):
            line.set_ydata(row)

    return update


def dispersion(*states: Dispersion, ax: Axes | None = None) -> Axes:
    """The growth rate against the wavenumber, on one uniform state or several."""
    if not states or not all(isinstance(state, Dispersion) for state in states):
        raise InputError("This draws one or more results of lvjax.dispersion.")
    ax, handles, labels, extra, floors, ends = axes_or_new(ax), [], [], {}, [], []
    ax.axhline(0, color="0.6", linewidth=0.8)
    for number, state in enumerate(states):
        require_one(state.abundance.ndim - 1, "dispersion")
        k, growth, best = state.wavenumber, state.growth, state.fastest
        style = line_style(number) | ({"marker": ".", "linewidth": 0.6} if state.ring else {})
        handles += ax.plot(k, growth, **style)
        labels.append(f"on the state {comma_list((f'{n:.4g}' for n in state.abundance), 3)}")
        if (turning := state.eigenvalues[:, 0].imag != 0).any():
            band = {"color": style["color"], "linewidth": 6, "alpha": 0.25}
            (extra["oscillating"],) = ax.plot(k, np.where(turning, growth, np.nan), **band)
        if state.onset != "none":
            mark = {"color": "black", "markerfacecolor": "white", "clip_on": False, "zorder": 4}
            (extra["fastest"],) = ax.plot(best.wavenumber, best.growth, "o", **mark)
        # Diffusion takes the curve down without end, which would flatten the part that matters.
        floors.append(max(growth.min(), -2 * max(np.abs(state.eigenvalues[0]).max(), best.growth)))
        seen = k[growth >= floors[-1]].max(initial=0) or k.max()
        ends.append(min(seen, 6 * best.wavenumber) if state.ring and best.wavenumber else seen)
    ax.set(xlabel="wavenumber", ylabel="growth rate", xlim=(0, max(ends) or None))
    if (floor := min(floors)) < 0:
        top = max(0, *(state.growth.max() for state in states))
        ax.set_ylim(floor - 0.03 * (top - floor), top + 0.1 * (top - floor))
    legend(ax, handles + list(extra.values()), labels + list(extra))
    return ax
