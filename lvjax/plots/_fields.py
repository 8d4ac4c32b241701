"""Figures of one field, and of the dispersion relation that predicts its pattern."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .. import measures
from .._errors import InputError, comma_list
from .._types import Numbers
from ..fields import Field
from ..stability import Dispersion
from ._planes import colour_scale, draw_planes
from ._style import axes_or_new, axis_label, legend, line_style, refuse_batch, species_shown
from ._sweeps import cell_edges

# Past these values, the ticks of a logarithmic axis overflow.
_LOG_AXIS_LIMITS = 1e-200, 1e100


def _check_field(field: Field, plot_name: str, snapshots: int = 0) -> None:
    """Raise `InputError` unless `field` is one run with at least so many snapshots."""
    if not isinstance(field, Field):
        raise InputError(f"{plot_name} draws the result of spread, not {type(field).__name__}.")
    refuse_batch(field.survives.ndim - 1, plot_name)
    if len(field.time) < snapshots:
        raise InputError(f"{plot_name} needs snapshots. Ask spread for some, with snapshots=201.")


def _clip_for_log_axis(values: Float[Numbers, "..."]) -> Float[np.ndarray, "..."]:
    """Clip positive values to the range that a logarithmic axis can show."""
    return np.where(values > 0, np.clip(values, *_LOG_AXIS_LIMITS), values)


def _draw_profiles(
    ax: Axes, field: Field, shown: list[int], density: Float[np.ndarray, "species cells"]
) -> list[Line2D]:
    """Draw the density of each shown species along a line, and return the curves."""
    lines = [ax.plot(field.position, density[i], linewidth=1.3, **line_style(i))[0] for i in shown]
    label = "value" if field._is_signed[shown].any() else "density"
    ax.set(xlabel="position", ylabel=label, xlim=field.position[[0, -1]])
    if len(lines) > 1:
        legend(ax, lines, field.species)
    return lines


def profiles(
    field: Field, *, species: str | None = None, ax: Axes | None = None, log: bool = False
) -> Axes:
    """Draw the final density of each species against position.

    In a plane, each density is an image. The images of up to six species share the area of `ax`.

    Args:
        field: One result of `spread`.
        species: The name of the only species to draw. By default all are drawn.
        ax: The axes to draw on. By default, those of a new figure.
        log: Whether the scale of density is logarithmic. By default it is linear.

    Returns:
        The axes.

    Examples:
        A logistic species that competes over a range forms clumps (the nonlocal Fisher–KPP model).

        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Spatial(lv.Competition(alpha=0, species=["shrub"]), range=20, length=120)
        >>> field = lv.spread(model, lv.Profile(1, 0.1, period=30), time=100, snapshots=51)
        >>> ax = lv.plots.profiles(field)
        >>> print(ax.get_ylabel(), field.peaks)
        density [4]
    """
    _check_field(field, "profiles")
    shown = species_shown(field.species, species)
    final = np.asarray(field.final)
    if field._grid.dimensions == 2:
        ax, _ = draw_planes(
            ax, field._grid, field.species, shown, final[None], log=log, signed=field._signed
        )
        return ax
    ax = axes_or_new(ax)
    _draw_profiles(ax, field, shown, _clip_for_log_axis(final) if log else final)
    if log:
        ax.set_yscale("log", nonpositive="mask")
    else:
        _set_padded_ylim(ax, np.nanmin(final[shown], initial=0), np.nanmax(final[shown], initial=0))
    return ax


def _set_padded_ylim(ax: Axes, low: float, high: float) -> None:
    """Show values from `low` ≤ 0 to `high` ≥ 0 with a margin, but with none below a `low` of 0."""
    margin = 0.08 * (high - low)
    ax.set_ylim(low - margin if low < 0 else low, high + margin or 1)


def space_time(field: Field, *, species: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw one species' density in colour, by position and time: a kymograph.

    Of a plane it shows the cut along x through the middle.

    Args:
        field: One result of `spread`, with two snapshots or more.
        species: The name of the species. By default, the first.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Spatial(lv.Competition(alpha=0, species=["shrub"]), range=20, length=120)
        >>> field = lv.spread(model, lv.Profile(1, 0.1, period=30), time=100, snapshots=51)
        >>> ax = lv.plots.space_time(field)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('position', 'time')
    """
    _check_field(field, "space_time", snapshots=2)
    i = species_shown(field.species, species)[0]
    grid = field._grid
    ax = axes_or_new(ax)
    time = np.asarray(field.time)
    density = np.asarray(field.density)[:, i]
    x_label = "position"
    if grid.dimensions == 2:
        middle = grid.shape[1] // 2
        density = density[..., middle]
        x_label = f"x, at y = {grid.axes[1][middle]:.4g}"
    density = density[np.argsort(time)]
    norm, extend = colour_scale(density, signed=field._is_signed[i])
    image = ax.pcolorfast(cell_edges(grid.axes[0]), cell_edges(time), density, norm=norm)
    quantity = "value" if field._is_signed[i] else "density"
    label = f"{quantity} of {axis_label(field.species[i])}"
    ax.figure.colorbar(image, ax=ax, label=label, extend=extend)
    ax.set(xlabel=x_label, ylabel="time", ylim=(time.min(), time.max()))
    return ax


def convergence(field: Field, *, ax: Axes | None = None) -> Axes:
    """Draw how much a field changes between snapshots, against time.

    The measure is `δ_r = ∫ |z(t) − z(t − Δt)| / z(t − Δt) dx` for a density z, as from
    `measures.relative_change`. It falls toward 0 as the field nears a steady state. There is a
    curve for each species that survives, or for every species if the run failed.

    Args:
        field: One result of `spread`, with two snapshots or more.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Spatial(lv.Competition(alpha=0, species=["shrub"]), range=20, length=120)
        >>> field = lv.spread(model, lv.Profile(1, 0.1, period=30), time=100, snapshots=51)
        >>> change = lv.plots.convergence(field).lines[0].get_ydata()
        >>> print(len(change), change[-1] < change[0])
        50 True
    """
    _check_field(field, "convergence", snapshots=2)
    ax = axes_or_new(ax)
    change = _clip_for_log_axis(measures.relative_change(field))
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
    """Animate what `profiles` draws, with a frame for each snapshot.

    Args:
        field: One result of `spread`, with two snapshots or more.
        species: The name of the only species to draw. By default all are drawn.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        A Matplotlib `FuncAnimation`. Keep it with `.save("field.gif")`, or show it in a notebook
        with `.to_jshtml()`.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Spatial(lv.Competition(alpha=0, species=["shrub"]), range=20, length=120)
        >>> field = lv.spread(model, lv.Profile(1, 0.1, period=30), time=100, snapshots=51)
        >>> lv.plots.animation(field).save("lvjax_example.gif", writer="pillow")
        >>> from PIL import Image
        >>> with Image.open("lvjax_example.gif") as movie:
        ...     print(movie.n_frames)
        51
    """
    _check_field(field, "animation", snapshots=2)
    shown = species_shown(field.species, species)
    density = np.asarray(field.density)
    if field._grid.dimensions == 2:
        ax, show_densities = draw_planes(
            ax, field._grid, field.species, shown, density, signed=field._signed
        )
    else:
        ax = axes_or_new(ax)
        show_densities = _draw_moving_profiles(ax, field, shown, density)
    figure = ax.get_figure(root=True)
    assert figure is not None

    def show_frame(frame: int) -> list[Line2D]:
        show_densities(frame)
        ax.set_title(f"t = {field.time[frame]:.6g}", loc="left")
        return []

    # The figure is laid out only once, so that the axes do not shift between frames.
    show_frame(0)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    return FuncAnimation(figure, show_frame, len(density), interval=60)


def _draw_moving_profiles(
    ax: Axes, field: Field, shown: list[int], density: Float[np.ndarray, "snapshots species cells"]
) -> Callable[[int], None]:
    """Draw the first snapshot, and return a function that shows the one of a given index."""
    lines = _draw_profiles(ax, field, shown, density[0])
    frames = density[:, shown]
    # The start sets the height of the axes, but a bloom in the first twentieth of the run does not.
    later_top = np.nanmax(frames[len(frames) // 20 :], initial=0)
    top = max(later_top, np.nanmax(frames[0], initial=0))
    _set_padded_ylim(ax, np.nanmin(frames, initial=0), top)

    def show_frame(frame: int) -> None:
        for line, profile in zip(lines, frames[frame], strict=True):
            line.set_ydata(profile)

    return show_frame


def dispersion(*states: Dispersion, ax: Axes | None = None) -> Axes:
    """Draw the dispersion relation: the growth rate of a small wave against its wavenumber.

    A uniform state is unstable to the waves whose growth rate is above 0. A ring marks the fastest
    of those, and a broad band marks the waves that oscillate.

    Args:
        *states: One or more results of `lvjax.dispersion`. Each is for one uniform state.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Spatial(lv.Competition(alpha=0, species=["shrub"]), range=20, length=120)
        >>> ax = lv.plots.dispersion(lv.dispersion(model))
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['on the state 1', 'fastest']
    """
    if not states or not all(isinstance(state, Dispersion) for state in states):
        raise InputError("This draws one or more results of lvjax.dispersion.")
    ax = axes_or_new(ax)
    ax.axhline(0, color="0.6", linewidth=0.8)
    handles, labels = [], []
    marks: dict[str, Line2D] = {}
    floors, right_ends = [], []
    for index, state in enumerate(states):
        refuse_batch(state.abundance.ndim - 1, "dispersion")
        k, growth, fastest = state.wavenumber, state.growth, state.fastest
        style = line_style(index) | ({"marker": ".", "linewidth": 0.6} if state.ring else {})
        handles += ax.plot(k, growth, **style)
        labels.append(f"on the state {comma_list((f'{n:.4g}' for n in state.abundance), 3)}")
        oscillates = state.eigenvalues[:, 0].imag != 0
        if oscillates.any():
            band = {"color": style["color"], "linewidth": 6, "alpha": 0.25}
            (marks["oscillating"],) = ax.plot(k, np.where(oscillates, growth, np.nan), **band)
        if state.onset != "none":
            ring = {"color": "black", "markerfacecolor": "white", "clip_on": False, "zorder": 4}
            (marks["fastest"],) = ax.plot(fastest.wavenumber, fastest.growth, "o", **ring)

        # Diffusion takes the curve down without end, which would flatten the part that matters.
        rate_scale = max(np.abs(state.eigenvalues[0]).max(), fastest.growth)
        floors.append(max(growth.min(), -2 * rate_scale))
        right_end = k[growth >= floors[-1]].max(initial=0) or k.max()
        if state.ring and fastest.wavenumber:
            right_end = min(right_end, 6 * fastest.wavenumber)
        right_ends.append(right_end)

    ax.set(xlabel="wavenumber", ylabel="growth rate", xlim=(0, max(right_ends) or None))
    floor = min(floors)
    if floor < 0:
        top = max(0, *(state.growth.max() for state in states))
        ax.set_ylim(floor - 0.03 * (top - floor), top + 0.1 * (top - floor))
    legend(ax, handles + list(marks.values()), labels + list(marks))
    return ax
