"""Maps of how fields end, over two parameters: by simulation, and by linear stability analysis."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._errors import InputError, comma_list
from .._types import Initial, Numbers, Scalar, Vector
from ..compiling import tuned_jit
from ..fields import Field
from ..models import FieldModel
from ..solving import irregular_grid
from ..stability import equilibria
from ..thresholds import Boundary
from ..thresholds import boundaries as find_boundaries
from ._colours import BLUE, DARK_GREY, FILLS, GREEN, GREY, ORANGE, PALE_GREY, PINK
from ._style import FILL_COLOURMAP, axes_or_new, legend, plain_label
from ._sweeps import cell_edges, set_swept_axis
from ._thresholds import draw_boundaries

# A stability map has this many cells along each axis. Each costs a search for equilibria.
_STABILITY_CELLS = 80
# A steady pattern is the usual end, and has no mark.
_PATTERN_MARKERS: dict[str, dict[str, Any]] = {
    "uniform": {"marker": "o", "facecolors": "white", "edgecolors": "0.2", "linewidths": 0.5},
    "oscillating": {"marker": "*", "color": "#B2182B", "linewidths": 0.6},
    "uniform-oscillating": {"marker": "s", "facecolors": "white", "edgecolors": "#B2182B"},
    "unsettled": {"marker": "_", "color": "0.35", "linewidths": 0.8},
}


def outcome_map(
    fields: Field,
    x: Sequence[object],
    y: Sequence[object],
    *,
    labels: tuple[str, str] = ("x", "y"),
    boundaries: Sequence[Boundary] = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw how a sweep of fields ended, over two parameters: who survives, and in what pattern.

    The colour of a cell says which species survive, and its mark gives the kind of pattern. A
    steady pattern is the usual end, and has no mark.

    Args:
        fields: A batch of fields of shape (x, y) or (x, y, runs), as from `ensemble` over two
            KEYs. Of several runs, the first is drawn.
        x: The values of the first KEY. They need not be numbers, or in order.
        y: The values of the second KEY.
        labels: The names of the two parameters, for the axes. By default "x" and "y".
        boundaries: Curves from `lvjax.boundaries`. Those on which the outcome changes are drawn
            over the map. By default there are none.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        Over so short a range, two competitors form no pattern, and end as they do when well mixed.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> pair = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> model, start = lv.Spatial(pair, range=2, length=30), lv.Profile(10, 1, period=30)
        >>> over = {"alpha.1.2": [0.5, 1, 1.5, 2], "alpha.2.1": [0.2, 0.6, 1, 1.4]}
        >>> fields = lv.ensemble(model, start, over=over, time=1000)
        >>> ax = lv.plots.outcome_map(fields, *over.values(), labels=("α₁₂", "α₂₁"))
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['only 1', 'only 2', 'both survive', 'uniform']
    """
    shape = fields.status.time.shape if isinstance(fields, Field) else ()
    if shape[:2] != (len(x), len(y)) or len(shape) > 3:
        raise InputError(f"outcome_map needs a batch of {len(x)} × {len(y)} fields, by x and y.")
    ax = axes_or_new(ax)
    x_label, y_label = labels
    positions = [set_swept_axis(ax, "x", x_label, x), set_swept_axis(ax, "y", y_label, y)]
    ascending = np.ix_(*map(np.argsort, positions))
    first_run = (0,) if len(shape) == 3 else ()
    fields = fields[(*ascending, *first_run)]
    fill, names = _survivor_fills(fields)
    edges = cell_edges(positions[0], ax.get_xscale()), cell_edges(positions[1], ax.get_yscale())
    ax.pcolormesh(*edges, fill.T, rasterized=True, **FILL_COLOURMAP)
    entries: dict[str, Artist] = {names[i]: Patch(color=FILLS[i]) for i in np.unique(fill)}
    grid = np.meshgrid(*map(np.sort, positions), indexing="ij")
    for pattern, style in _PATTERN_MARKERS.items():
        marked = (fields.pattern == pattern) & np.asarray(fields.status.ok)
        if marked.any():
            size = min(130 / max(shape[:2]), 7) ** 2
            entries[pattern] = ax.scatter(
                grid[0][marked], grid[1][marked], s=size, zorder=3, **style
            )
    entries |= draw_boundaries(ax, boundaries)
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    legend(ax, list(entries.values()), list(entries))
    return ax


def _survivor_fills(fields: Field) -> tuple[Int[np.ndarray, "x y"], dict[int, str]]:
    """Return each run's colour, as an index in `FILLS`; and the label of each such index."""
    survives, ok = np.asarray(fields.survives), np.asarray(fields.status.ok)
    species = np.array(fields.species, object)
    count = survives.sum(axis=-1)
    fill = np.select([~ok, count == 0, count == len(species)], [DARK_GREY, PALE_GREY, GREEN], GREY)
    names = {
        DARK_GREY: "failed",
        PALE_GREY: "none survives",
        GREY: "others survive",
        GREEN: {1: "survives", 2: "both survive"}.get(len(species), "all survive"),
    }
    # The three commonest partial communities get colours of their own. Two species always get
    # the colours that they have in a map of regimes.
    subsets, runs = np.unique(survives[fill == GREY], axis=0, return_counts=True)
    commonest = np.eye(2, dtype=bool) if len(species) == 2 else subsets[np.argsort(-runs)]
    for colour, subset in zip((BLUE, ORANGE, PINK), commonest, strict=False):
        fill[ok & (survives == subset).all(axis=-1)] = colour
        names[colour] = f"only {comma_list(species[subset], 4)}"
    return fill, names


def stability_map(
    family: Callable[[Numbers, Numbers], FieldModel],
    x_range: Vector,
    y_range: Vector,
    *,
    labels: tuple[str, str] = ("x", "y"),
    ring: bool = False,
    at_time: Scalar | None = None,
    totals_of: Initial | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw where a field has a stable uniform state, over two parameters.

    It uses linear stability analysis, and simulates nothing. A state counts as stable if it is so
    against waves of every length. The curves of `lvjax.boundaries` on which the outcome changes are
    drawn over the map, and among them is the onset of patterns.

    Args:
        family: A function from two numbers, x and y, to a `Spatial` or a `NicheField`. It is
            traced, so it must be written with `jax.numpy`.
        x_range: The lowest and the highest x.
        y_range: The lowest and the highest y.
        labels: The names of the two parameters, for the axes. By default "x" and "y".
        ring: Whether to count only the waves that fit the field's domain. By default all count.
        at_time: For a field that changes in time, the time at which to hold it still. By default 0.
        totals_of: For a closed system, the start that sets its conserved totals, of shape
            (species,). By default there is none.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        Clumps form where the range of competition is over 9.18 √D, for a diffusion coefficient D.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> def family(x, y):
        ...     return lv.Spatial(lv.Competition(alpha=0, species=["shrub"]), range=x, diffusion=y)
        >>> ax = lv.plots.stability_map(family, (5, 20), (0.5, 4), labels=("range", "diffusion"))
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['a uniform state is stable', 'no uniform state is stable', 'onset of patterns']
    """
    options: dict[str, Any] = {"ring": ring, "totals_of": totals_of}
    curves = find_boundaries(family, x_range, y_range, at_time=at_time, **options)
    at_time = 0.0 if at_time is None else at_time
    ax = axes_or_new(ax)
    box = np.array([x_range, y_range], float)
    x, y = (low + (high - low) * irregular_grid(_STABILITY_CELLS) for low, high in box)

    def is_stable(point: Float[Array, "2"]) -> Bool[Array, ""]:
        return equilibria(family(*point), at_time=at_time, **options).stable.any()

    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    stable = tuned_jit(lambda points: jax.lax.map(is_stable, points))(points)
    fill = np.where(np.reshape(stable, (_STABILITY_CELLS, _STABILITY_CELLS)), BLUE, PALE_GREY)
    ax.pcolormesh(cell_edges(x), cell_edges(y), fill, rasterized=True, **FILL_COLOURMAP)
    names = {BLUE: "a uniform state is stable", PALE_GREY: "no uniform state is stable"}
    entries: dict[str, Artist] = {names[i]: Patch(color=FILLS[i]) for i in np.unique(fill)}
    entries |= draw_boundaries(ax, curves)
    ax.set(xlim=box[0], ylim=box[1], xlabel=plain_label(labels[0]), ylabel=plain_label(labels[1]))
    legend(ax, list(entries.values()), list(entries))
    return ax
