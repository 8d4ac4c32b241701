"""Bifurcation diagrams along one parameter, and maps of regimes over two."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._checks import as_integer, is_traced
from .._errors import InputError
from .._types import Numbers, Scalar, Vector
from ..models import Model
from ..stability import regime_labels
from ..stability import regime_map as find_regimes
from ..thresholds import Bifurcations, Boundary, boundaries, check_pair
from ._colours import COLOURS, FILLS
from ._style import (
    FILL_COLOURMAP,
    axes_or_new,
    axis_label,
    legend,
    plain_label,
    refuse_batch,
    species_shown,
)

_BIFURCATION_MARKERS = {
    "transcritical": "o",
    "fold": "s",
    "hopf": "^",
    "branch-point": "D",
    "border-collision": "d",
    "pattern": "X",
    "cycle-transcritical": "h",
    "cycle-fold": "p",
    "period-doubling": "v",
    "torus": "P",
    "homoclinic": "*",
}
# The label and the marker of each special point on a boundary.
_CODIMENSION_TWO = {"cusp": ("cusp", "*"), "bogdanov-takens": ("Bogdanov–Takens", "o")}
_BOUNDARY_DASHES = {
    "transcritical": "-",
    "fold": "--",
    "hopf": ":",
    "pattern": "-.",
    "border-collision": (0, (6, 2, 1, 2, 1, 2)),
}
# Dashes mean instability in a bifurcation diagram, so many species need many colours.
_MORE_COLOURS = ("#8C564B", "#7F7F7F", "#BCBD22", "#9467BD", "#17BECF", "#FF9896", "#393B79")
_SPECIES_COLOURS = COLOURS + _MORE_COLOURS
# Of more species than this, a diagram leaves out the unstable states.
_FEW_SPECIES = 3
# Each change of the outcome has a vertical line, unless there are more than this.
_MOST_VERTICAL_LINES = 30
# A bifurcation is at a point of a branch of cycles if their parameters differ by this, relatively.
_SAME_PARAMETER = 1e-9


def bifurcation_diagram(
    found: Bifurcations,
    *,
    species: str | None = None,
    label: str = "parameter",
    ax: Axes | None = None,
) -> Axes:
    """Draw the abundances at equilibrium against a parameter: solid if stable, and dashed if not.

    Each bifurcation is marked by its kind. A cycle is drawn as its least and greatest abundance,
    with the band between them shaded where it is stable. For more than three species, only the
    stable states are drawn, if there are any. A positive range of over two decades has a
    logarithmic axis.

    Args:
        found: One result of `bifurcations`. It must be computed outside `jit` and `vmap`, under
            which no branches are kept.
        species: The name of the only species to draw. By default all are drawn.
        label: The name of the parameter, for the horizontal axis. By default "parameter".
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        The first competitor is excluded once α₁₂ passes K₁ / K₂ = 1.25.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> def family(a):
        ...     return lv.Competition([1, 0.8], [100, 80], alpha=[[1, a], [0.6, 1]])
        >>> found = lv.bifurcations(family, 0, 1.5)
        >>> ax = lv.plots.bifurcation_diagram(found, label="α₁₂")
        >>> print(found.value.round(2), ax.get_legend().get_texts()[-1].get_text())
        [1.25] transcritical
    """
    refuse_batch(np.ndim(found.count), "bifurcation_diagram")
    if is_traced(found) or not (found.branches or found.cycles or found._followed):
        raise InputError("A search under jit or vmap keeps no branches. Run it outside them.")
    shown = species_shown(found.species, species)
    ax = axes_or_new(ax)
    any_stable = any(branch.stable.any() for branch in (*found.branches, *found.cycles))
    unstable_too = len(found.species) <= _FEW_SPECIES or not any_stable

    # A branch of equilibria is one curve for each species, and a branch of cycles is two.
    branches = [(each.value, each.stable, [each.abundance]) for each in found.branches]
    branches += [(each.value, each.stable, [each.minimum, each.maximum]) for each in found.cycles]
    spans = []
    for parameter, is_stable, curves in branches:
        for stable in (False, True) if unstable_too else (True,):
            part = is_stable == stable
            if part.any():
                spans.append(_draw_branch(ax, parameter, part, curves, shown, stable=stable))

    entries: dict[str, Artist] = {}
    if any_stable:
        entries["stable"] = Line2D([], [], color="0.3", linewidth=2.2)
    if unstable_too:
        entries["unstable"] = Line2D([], [], color="0.3", linewidth=1, linestyle="--")
    if any(each.stable.any() for each in found.cycles):
        entries["range of a stable cycle"] = Patch(facecolor="0.88", edgecolor="0.3")

    if found.changes_outcome.sum() <= _MOST_VERTICAL_LINES:
        for value in found.value[found.changes_outcome]:
            ax.axvline(value, color="0.85", linewidth=0.8, zorder=0)
    is_marked = found.changes_outcome | unstable_too
    heights = _marker_heights(found)
    for kind, marker in _BIFURCATION_MARKERS.items():
        rows = is_marked & (found.kind == kind)
        points = heights[rows][:, shown]
        if len(shown) > _FEW_SPECIES and "transcritical" in kind:
            # One marker at 0, where a species enters or leaves, stands for all.
            points = 0 * points[:, :1]
        if rows.any():
            style = {"marker": marker, "markerfacecolor": "white", "linestyle": "", "zorder": 4}
            entries[kind] = ax.plot(found.value[rows], points, color="black", **style)[0]

    levels = np.append(spans, 1.1 * heights[is_marked][:, shown])
    bottom, top = levels.min(initial=0), levels.max(initial=0)
    if top == bottom:
        top += 1
    _scale_parameter_axis(ax, float(found.low), float(found.high), found.value)
    ax.set(
        xlim=(found.low, found.high),
        ylim=(bottom - 0.03 * (top - bottom), top - 0.03 * bottom),
        xlabel=plain_label(label),
    )
    quantity = "value" if found._signed else "abundance"
    if not found.cycles:
        quantity += " at equilibrium"
    ax.set_ylabel(quantity if species is None else axis_label(species))

    listed = shown if len(shown) <= len(_SPECIES_COLOURS) else []
    handles = [Line2D([], [], color=_colour(i), linewidth=2.2) for i in listed]
    names = [found.species[i] for i in listed]
    legend(ax, [*handles, *entries.values()], [*names, *entries])
    return ax


def _draw_branch(
    ax: Axes,
    parameter: Float[np.ndarray, " points"],
    part: Bool[np.ndarray, " points"],
    curves: list[Float[np.ndarray, "points species"]],
    shown: list[int],
    *,
    stable: bool,
) -> tuple[float, float]:
    """Draw the stable or the unstable `part` of a branch, and return the heights that it spans.

    `curves` holds the abundances of equilibria, or the minima and the maxima of cycles.
    """
    is_cycle = len(curves) > 1
    thin = is_cycle or len(shown) > len(_SPECIES_COLOURS)
    style: dict[str, Any] = {"linewidth": 1.2 if thin else 2.2, "zorder": 3}
    if not stable:
        style = {"linewidth": 0.7 if thin else 1, "linestyle": "--", "alpha": 0.75}
        # One more point at each end joins it to the stable part.
        part = part | np.append(part[1:], False) | np.append(False, part[:-1])
    for i in shown:
        heights = [np.where(part, curve[:, i], np.nan) for curve in curves]
        ax.plot(parameter, np.transpose(heights), color=_colour(i), **style)
        if stable and is_cycle:
            ax.fill_between(
                parameter, heights[0], heights[1], color=_colour(i), alpha=0.14, linewidth=0
            )
    sample = _evenly_spaced_indices(parameter, part)
    depths = (-curves[0][sample][:, shown]).max(axis=1, initial=0)
    tops = curves[-1][sample][:, shown].max(axis=1, initial=0)
    # A branch may run off to infinity, so most of it sets the height, and not all.
    below, above = (min(1.1 * sizes.max(), 2 * np.quantile(sizes, 0.8)) for sizes in (depths, tops))
    return -below, above


def _marker_heights(found: Bifurcations) -> Float[np.ndarray, "_ species"]:
    """Return the abundances at which to mark each bifurcation. On a cycle, they are its maxima."""
    heights = found.abundance.copy()
    for branch in found.cycles:
        # By bifurcation and point of the branch: the same period, parameter and species present.
        matches = (found.period[:, None] == branch.period) & (found.kind != "hopf")[:, None]
        distance = np.abs(found.value[:, None] - branch.value)
        matches &= distance <= _SAME_PARAMETER * np.abs(branch.value)
        matches &= ((found.abundance != 0)[:, None] == (branch.maximum != 0)).all(axis=2)
        on_branch = matches.any(axis=1)
        heights[on_branch] = branch.maximum[matches.argmax(axis=1)[on_branch]]
    return heights


def _scale_parameter_axis(ax: Axes, low: float, high: float, values: np.ndarray) -> None:
    """Choose the scale of the horizontal axis, given the `values` of the bifurcations.

    A positive range of over two decades is logarithmic. One that includes 0 is symmetric
    logarithmic if a bifurcation would be too near 0 to see.
    """
    least = np.abs(values[values != 0]).min(initial=np.inf)
    if low > 0 and high > 100 * low:
        ax.set_xscale("log")
    elif low <= 0 <= high and high - low > 100 * least:
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
    else:
        ax.locator_params(axis="x", nbins=6)


def _evenly_spaced_indices(
    parameter: Float[np.ndarray, " points"], part: Bool[np.ndarray, " points"]
) -> Int[np.ndarray, " _"]:
    """Return the indices of 50 points of `part`, at equal distances along the parameter."""
    distance = np.cumsum(np.abs(np.diff(parameter[part], prepend=parameter[part][0])))
    fraction = distance / (distance[-1] or 1)
    return np.interp(np.linspace(0, 1, 50), fraction, np.flatnonzero(part)).round().astype(int)


def _colour(index: int) -> str:
    """Return the colour of a species in a bifurcation diagram."""
    return _SPECIES_COLOURS[index % len(_SPECIES_COLOURS)]


def regime_map(
    family: Callable[[Numbers, Numbers], Model],
    x_range: Vector,
    y_range: Vector,
    *,
    labels: tuple[str, str] = ("x", "y"),
    resolution: int = 400,
    at_time: Scalar | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the regime of two competitors in colour, over two parameters.

    The regimes are those of `lvjax.regime`: one species wins, they coexist, or the start decides.
    The curves of `lvjax.boundaries` on which the outcome changes are drawn over them.

    Args:
        family: A function from two numbers, x and y, to a model of two competitors. It is traced,
            so it must be written with `jax.numpy`.
        x_range: The lowest and the highest x.
        y_range: The lowest and the highest y.
        labels: The names of the two parameters, for the axes. By default "x" and "y".
        resolution: The number of cells along each axis. By default 400.
        at_time: For a model that changes in time, the time at which to hold it still. By default 0.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        The four regimes meet at α₁₂ = K₁ / K₂ = 1.25 and α₂₁ = K₂ / K₁ = 0.8.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> def family(x, y):
        ...     return lv.Competition([1, 0.8], [100, 80], alpha=[[1, x], [y, 1]])
        >>> ax = lv.plots.regime_map(family, (0, 2), (0, 2), labels=("α₁₂", "α₂₁"))
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['species 1 wins', 'species 2 wins', 'coexistence', 'founder control', 'transcritical']
    """
    ranges = check_pair(x_range, "x"), check_pair(y_range, "y")
    count = as_integer(resolution, "resolution", 2)
    # Each cell takes the regime just off its centre, which may lie exactly on a border.
    x, y = (
        low + (high - low) * (np.arange(count) + offset) / count
        for (low, high), offset in zip(ranges, (0.501, 0.497), strict=True)
    )
    regimes = find_regimes(family, x, y, at_time=at_time)
    options = {"at_time": 0.0 if at_time is None else at_time, "species": regimes.species}
    curves = boundaries(family, x_range, y_range, **options)
    ax = axes_or_new(ax)
    box: Any = tuple(float(end) for pair in ranges for end in pair)
    layout = {"extent": box, "origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    ax.imshow(regimes._case.T, **layout, **FILL_COLOURMAP)
    names = regime_labels(regimes.species)
    entries: dict[str, Artist] = {names[i]: Patch(color=FILLS[i]) for i in np.unique(regimes._case)}
    entries |= draw_boundaries(ax, curves)
    ax.set(xlim=box[:2], ylim=box[2:], xlabel=plain_label(labels[0]), ylabel=plain_label(labels[1]))
    legend(ax, list(entries.values()), list(entries))
    return ax


def draw_boundaries(ax: Axes, curves: Sequence[Boundary]) -> dict[str, Line2D]:
    """Draw the boundaries on which the outcome changes, and return the legend's entries."""
    entries = {}
    for curve in curves:
        if curve.changes_outcome:
            style = {"color": "black", "linewidth": 1.4, "linestyle": _BOUNDARY_DASHES[curve.kind]}
            name = "onset of patterns" if curve.kind == "pattern" else curve.kind
            (entries[name],) = ax.plot(curve.x, curve.y, zorder=4, **style)
            for point in curve.points:
                name, marker = _CODIMENSION_TWO[point.kind]
                style = {"color": "black", "markerfacecolor": "white", "markersize": 9, "zorder": 5}
                (entries[name],) = ax.plot(point.x, point.y, marker, **style)
    return entries
