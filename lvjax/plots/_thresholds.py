"""Where the outcome changes: along one parameter, and over two."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._checks import as_integer, is_traced
from .._errors import InputError
from ..models import Model
from ..stability import regime_labels
from ..stability import regime_map as find_regimes
from ..thresholds import Bifurcations, Boundary, boundaries, check_pair
from ._colours import COLOURS, FILLS
from ._style import BY_FILL, axes_or_new, axis_label, legend, literal, require_one, species_shown

_MARKERS = {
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
_POINTS = {"cusp": ("cusp", "*"), "bogdanov-takens": ("Bogdanov–Takens", "o")}
_DASHES = {
    "transcritical": "-",
    "fold": "--",
    "hopf": ":",
    "pattern": "-.",
    "border-collision": (0, (6, 2, 1, 2, 1, 2)),
}


def bifurcation_diagram(
    found: Bifurcations,
    *,
    species: str | None = None,
    label: str = "parameter",
    ax: Axes | None = None,
) -> Axes:
    """Abundances along the parameter: solid where stable, and dashed where not.

    A cycle is drawn as its least and greatest abundance, with the band between them shaded where
    it is stable. It shows every species, or the one named. Of more than three, only stable states
    are drawn. A positive range of over two decades has a logarithmic axis.
    """
    require_one(np.ndim(found.count), "bifurcation_diagram")
    if is_traced(found) or not (found.branches or found.cycles or found._followed):
        raise InputError("A search under jit or vmap keeps no branches. Run it outside them.")
    shown = species_shown(found.species, species)
    ax = axes_or_new(ax)
    any_stable = any(branch.stable.any() for branch in (*found.branches, *found.cycles))
    unstable_too = len(found.species) <= 3 or not any_stable
    curves = [(each.value, each.stable, [each.abundance]) for each in found.branches]
    curves += [(each.value, each.stable, [each.minimum, each.maximum]) for each in found.cycles]
    spans = [
        _draw_branch(ax, value, states == stable, edges, shown, stable=stable)
        for value, states, edges in curves
        for stable in ((False, True) if unstable_too else (True,))
        if (states == stable).any()
    ]

    listed = shown if len(shown) <= 14 else []
    handles: list[Any] = [Line2D([], [], color=_colour(i), linewidth=2.2) for i in listed]
    key: dict[str, Any] = (
        {"stable": Line2D([], [], color="0.3", linewidth=2.2)} if any_stable else {}
    )
    if unstable_too:
        key["unstable"] = Line2D([], [], color="0.3", linewidth=1, linestyle="--")
    if any(each.stable.any() for each in found.cycles):
        key["range of a stable cycle"] = Patch(facecolor="0.88", edgecolor="0.3")
    marked = found.changes_outcome | unstable_too
    for value in found.value[found.changes_outcome] if found.changes_outcome.sum() <= 30 else ():
        ax.axvline(value, color="0.85", linewidth=0.8, zorder=0)
    places = _marked_abundances(found)
    for kind, marker in _MARKERS.items():
        rows = marked & (found.kind == kind)
        points = places[rows][:, shown]
        if len(shown) > 3 and "transcritical" in kind:
            points = 0 * points[:, :1]
        if rows.any():
            style = {"marker": marker, "markerfacecolor": "white", "linestyle": "", "zorder": 4}
            key[kind] = ax.plot(found.value[rows], points, color="black", **style)[0]
    ends = np.append(spans, 1.1 * places[marked][:, shown])
    bottom, top = ends.min(initial=0), ends.max(initial=0)
    top += top == bottom
    _scale_to(ax, float(found.low), float(found.high), found.value)
    ax.set(
        xlim=(found.low, found.high),
        ylim=(bottom - 0.03 * (top - bottom), top - 0.03 * bottom),
        xlabel=literal(label),
    )
    every = ("value" if found._signed else "abundance") + " at equilibrium" * (not found.cycles)
    ax.set_ylabel(every if species is None else axis_label(species))
    legend(ax, handles + list(key.values()), [found.species[i] for i in listed] + list(key))
    return ax


def _draw_branch(
    ax: Axes,
    value: np.ndarray,
    on: np.ndarray,
    edges: list[np.ndarray],
    shown: list[int],
    *,
    stable: bool,
) -> tuple[float, float]:
    """The part of a curve, or of an envelope, that is `on`. Returns the heights that it needs."""
    thin = len(edges) > 1 or len(shown) > 14
    style: dict[str, Any] = {"linewidth": 1.2 if thin else 2.2, "zorder": 3}
    if not stable:
        style = {"linewidth": 0.7 if thin else 1, "linestyle": "--", "alpha": 0.75}
        on = on | np.append(on[1:], False) | np.append(False, on[:-1])
    for i in shown:
        heights = [np.where(on, edge[:, i], np.nan) for edge in edges]
        ax.plot(value, np.transpose(heights), color=_colour(i), **style)
        if stable and len(edges) > 1:
            ax.fill_between(
                value, heights[0], heights[1], color=_colour(i), alpha=0.14, linewidth=0
            )
    even = np.interp(np.linspace(0, 1, 50), *_by_distance(value, on))
    lower, upper = (edges[i][even.round().astype(int)][:, shown] for i in (0, -1))
    sizes = (side.max(axis=1, initial=0) for side in (-lower, upper))
    # A branch may run off to infinity, so most of each sets the height, and not all.
    below, above = (min(1.1 * each.max(), 2 * np.quantile(each, 0.8)) for each in sizes)
    return -below, above


def _marked_abundances(found: Bifurcations) -> np.ndarray:
    """An event on a cycle is marked on the top of its envelope."""
    places = found.abundance.copy()
    for branch in found.cycles:
        at = (found.period[:, None] == branch.period) & (found.kind != "hopf")[:, None]
        at &= np.abs(found.value[:, None] - branch.value) <= 1e-9 * np.abs(branch.value)
        at &= ((found.abundance != 0)[:, None] == (branch.maximum != 0)).all(axis=2)
        places[at.any(axis=1)] = branch.maximum[at.argmax(axis=1)[at.any(axis=1)]]
    return places


def _scale_to(ax: Axes, low: float, high: float, values: np.ndarray) -> None:
    """Over decades the axis is logarithmic; from 0, if a threshold would be lost beside it."""
    least = np.abs(values[values != 0]).min(initial=np.inf)
    if low > 0 and high > 100 * low:
        ax.set_xscale("log")
    elif low <= 0 <= high and high - low > 100 * least:
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
    else:
        ax.locator_params(axis="x", nbins=6)


def _by_distance(value: np.ndarray, on: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of the way along the parameter at each point that is `on`, and their indices."""
    travelled = np.cumsum(np.abs(np.diff(value[on], prepend=value[on][0])))
    return travelled / (travelled[-1] or 1), np.flatnonzero(on)


def _colour(number: int) -> Any:
    """Dashes mean instability here, so many species need many colours."""
    more = ("#8C564B", "#7F7F7F", "#BCBD22", "#9467BD", "#17BECF", "#FF9896", "#393B79")
    return (COLOURS + more)[number % 14]


def regime_map(
    family: Callable[[Any, Any], Model],
    x_range: Any,
    y_range: Any,
    *,
    labels: tuple[str, str] = ("x", "y"),
    resolution: int = 400,
    at_time: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The regime of two competitors `family(x, y)`, with the boundaries that the search finds.

    A model that changes in time is held still, `at_time`.
    """
    ranges = check_pair(x_range, "x"), check_pair(y_range, "y")
    count = as_integer(resolution, "resolution", 2)
    # Each cell takes the regime just off its centre, which may lie exactly on a border.
    x, y = (
        low + (high - low) * (np.arange(count) + offset) / count
        for (low, high), offset in zip(ranges, (0.501, 0.497), strict=True)
    )
    regimes = find_regimes(family, x, y, at_time=at_time)
    held = {"at_time": 0.0 if at_time is None else at_time, "species": regimes.species}
    curves = boundaries(family, x_range, y_range, **held)
    ax = axes_or_new(ax)
    box: Any = tuple(float(end) for pair in ranges for end in pair)
    shape = {"extent": box, "origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    ax.imshow(regimes._case.T, **shape, **BY_FILL)
    names = regime_labels(regimes.species)
    key: dict[str, Any] = {names[i]: Patch(color=FILLS[i]) for i in np.unique(regimes._case)}
    key |= draw_boundaries(ax, curves)
    ax.set(xlim=box[:2], ylim=box[2:], xlabel=literal(labels[0]), ylabel=literal(labels[1]))
    legend(ax, list(key.values()), list(key))
    return ax


def draw_boundaries(ax: Axes, curves: Sequence[Boundary]) -> dict[str, Any]:
    """Those that change the outcome. Returns a line of each kind, for a legend."""
    key = {}
    for curve in curves:
        if curve.changes_outcome:
            style = {"color": "black", "linewidth": 1.4, "linestyle": _DASHES[curve.kind]}
            name = "onset of patterns" if curve.kind == "pattern" else curve.kind
            (key[name],) = ax.plot(curve.x, curve.y, zorder=4, **style)
            for point in curve.points:
                name, marker = _POINTS[point.kind]
                style = {"color": "black", "markerfacecolor": "white", "markersize": 9, "zorder": 5}
                (key[name],) = ax.plot(point.x, point.y, marker, **style)
    return key
