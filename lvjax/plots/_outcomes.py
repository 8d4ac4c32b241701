"""How fields end, over two parameters: by simulation, and by linear theory."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._errors import InputError, comma_list
from ..compiling import tuned_jit
from ..fields import Field
from ..models import FieldModel
from ..solving import irregular_grid
from ..stability import equilibria
from ..thresholds import Boundary
from ..thresholds import boundaries as find_boundaries
from ._colours import FILLS
from ._style import BY_FILL, axes_or_new, legend, literal
from ._sweeps import cell_edges, places_along
from ._thresholds import draw_boundaries

_SHADED = 80
# A steady pattern is the usual end, and has no mark.
_MARKS: dict[str, dict[str, Any]] = {
    "uniform": {"marker": "o", "facecolors": "white", "edgecolors": "0.2", "linewidths": 0.5},
    "oscillating": {"marker": "*", "color": "#B2182B", "linewidths": 0.6},
    "uniform-oscillating": {"marker": "s", "facecolors": "white", "edgecolors": "#B2182B"},
    "unsettled": {"marker": "_", "color": "0.35", "linewidths": 0.8},
}


def outcome_map(
    fields: Field,
    x: Sequence[Any],
    y: Sequence[Any],
    *,
    labels: tuple[str, str] = ("x", "y"),
    boundaries: Sequence[Boundary] = (),
    ax: Axes | None = None,
) -> Axes:
    """Who survives, in colour, and the kind of pattern, as a mark. A steady pattern has none.

    `fields` is a batch by `x` and `y`, as from `ensemble`. Of several runs, the first is drawn.
    Those `boundaries` that change the outcome are drawn over it.
    """
    shape = fields.status.time.shape if isinstance(fields, Field) else ()
    if shape[:2] != (len(x), len(y)) or len(shape) > 3:
        raise InputError(f"outcome_map needs a batch of {len(x)} × {len(y)} fields, by x and y.")
    ax = axes_or_new(ax)
    places = [places_along(ax, *each) for each in zip("xy", labels, (x, y), strict=True)]
    first = (0,) * (len(shape) - 2)
    fields = fields[(*np.ix_(*map(np.argsort, places)), *first)]
    fill, names = _survivors(fields)
    edges = cell_edges(places[0], ax.get_xscale()), cell_edges(places[1], ax.get_yscale())
    ax.pcolormesh(*edges, fill.T, rasterized=True, **BY_FILL)
    key: dict[str, Any] = {names[i]: Patch(color=FILLS[i]) for i in np.unique(fill)}
    grid = np.meshgrid(*map(np.sort, places), indexing="ij")
    for pattern, style in _MARKS.items():
        if (marked := (fields.pattern == pattern) & np.asarray(fields.status.ok)).any():
            size = min(130 / max(shape[:2]), 7) ** 2
            key[pattern] = ax.scatter(grid[0][marked], grid[1][marked], s=size, zorder=3, **style)
    key |= draw_boundaries(ax, boundaries)
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    legend(ax, list(key.values()), list(key))
    return ax


def _survivors(fields: Field) -> tuple[np.ndarray, dict[int, str]]:
    """The index in `FILLS` of each run, and what each stands for."""
    survives, ok = np.asarray(fields.survives), np.asarray(fields.status.ok)
    species, count = np.array(fields.species, object), survives.sum(axis=-1)
    fill = np.select([~ok, count == 0, count == len(species)], [6, 5, 2], 4)
    names = {6: "failed", 5: "none survives", 4: "others survive"}
    names[2] = ("survives", "both survive", "all survive")[min(len(species), 3) - 1]
    sets, runs = np.unique(survives[fill == 4], axis=0, return_counts=True)
    common = np.eye(2, dtype=bool) if len(species) == 2 else sets[np.argsort(-runs)]
    for colour, who in zip((0, 1, 3), common, strict=False):
        fill[ok & (survives == who).all(axis=-1)] = colour
        names[colour] = f"only {comma_list(species[who], 4)}"
    return fill, names


def stability_map(
    family: Callable[[Any, Any], FieldModel],
    x_range: Any,
    y_range: Any,
    *,
    labels: tuple[str, str] = ("x", "y"),
    ring: bool = False,
    at_time: Any = None,
    totals_of: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Where the field `family(x, y)` has a stable uniform state, by linear theory.

    A field that changes in time is held still, `at_time`. A closed one needs `totals_of`, the start
    that sets its totals.
    """
    options: dict[str, Any] = {"ring": ring, "totals_of": totals_of}
    curves = find_boundaries(family, x_range, y_range, at_time=at_time, **options)
    at_time = 0.0 if at_time is None else at_time
    ax, box = axes_or_new(ax), np.array([x_range, y_range], float)
    x, y = (low + (high - low) * irregular_grid(_SHADED) for low, high in box)

    def is_stable(point: Any) -> Any:
        return equilibria(family(*point), at_time=at_time, **options).stable.any()

    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    stable = tuned_jit(lambda points: jax.lax.map(is_stable, points))(points)
    fill = np.where(np.reshape(stable, (_SHADED, _SHADED)), 0, 5)
    ax.pcolormesh(cell_edges(x), cell_edges(y), fill, rasterized=True, **BY_FILL)
    names = {0: "a uniform state is stable", 5: "no uniform state is stable"}
    key = {names[i]: Patch(color=FILLS[i]) for i in np.unique(fill)}
    key |= draw_boundaries(ax, curves)
    ax.set(xlim=box[0], ylim=box[1], xlabel=literal(labels[0]), ylabel=literal(labels[1]))
    legend(ax, list(key.values()), list(key))
    return ax
