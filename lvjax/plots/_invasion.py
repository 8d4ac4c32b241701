"""The invasion graph: which sub-communities lead to which."""

import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Patch

from .. import _limits
from .._errors import InputError, short_repr
from .._types import Numbers
from ..stability import Permanence
from ._colours import COLOURS, FILLS, GREEN, ORANGE, PALE_GREY
from ._style import axes_or_new, legend, plain_label

# With more communities than this in one row, the boxes are too small for labels.
_MOST_LABELLED = 14
# The label of each kind of box and of arrow, by its colour.
_INVADABLE, _STABLE, _UNSTABLE = FILLS[PALE_GREY], FILLS[GREEN], FILLS[ORANGE]
_BOXES = {
    _INVADABLE: "can be invaded",
    _STABLE: "stable",
    _UNSTABLE: "resists invaders, but is not stable",
}
_GAIN, _LOSS, _SEVERAL = COLOURS[0], COLOURS[3], "0.75"
_ARROWS = {
    _GAIN: "an invader is added",
    _LOSS: "residents are lost",
    _SEVERAL: "several invade at once",
}


def invasion_graph(found: Permanence, *, ax: Axes | None = None) -> Axes:
    """Draw the invasion graph: a box for each community, and an arrow where one leads to another.

    The communities stand in rows by their number of species. A dark arrow is one invasion. A faint
    one needs several at once, and is drawn only if no chain of single invasions leads to the same
    community. The title says whether the model is permanent.

    Args:
        found: A result of `permanence`, for up to 8 species.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        Each of two competitors can invade the other, so all arrows lead up to coexistence.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> ax = lv.plots.invasion_graph(lv.permanence(model))
        >>> sorted(box.get_text() for box in ax.texts)
        ['1', '12', '2', 'none']
    """
    if not isinstance(found, Permanence):
        raise InputError(
            f"invasion_graph draws the result of lvjax.permanence, not {short_repr(found)}."
        )
    communities = found.communities
    species = communities.species
    present = communities._living > 0
    _limits.check_limit(len(species), _limits.GRAPH_SPECIES, "species in an invasion graph")
    ax = axes_or_new(ax)
    richness = present.sum(axis=1)
    positions = _box_positions(richness)
    crowded = np.bincount(richness, minlength=1).max() > _MOST_LABELLED

    # A box lists its species by one character each: their names if those are so short, or numbers.
    has_short_names = all(len(name) == 1 for name in species)
    symbols = species if has_short_names else [str(i + 1) for i in range(len(species))]
    fills = np.select([communities.invadable, communities.stable], [_INVADABLE, _STABLE], _UNSTABLE)
    fills = fills.tolist()
    font_size = 10 if len(species) <= 4 else 8
    if crowded:
        font_size = 4
    boxes = []
    for (x, y), members, fill in zip(positions, present, fills, strict=True):
        label = " " if crowded else "".join(np.array(symbols)[members]) or "none"
        box = {"boxstyle": "round,pad=0.35", "facecolor": fill, "edgecolor": "0.3"}
        text = ax.text(x, y, plain_label(label), ha="center", va="center", size=font_size, bbox=box)
        boxes.append(text.get_bbox_patch())

    edges, colours = _arrows_to_draw(found.edges, present)
    for (start, end), colour in zip(edges, colours, strict=True):
        # Within a row, or past one, a straight arrow would run through other boxes.
        bend = 0 if abs(richness[start] - richness[end]) == 1 else 0.22
        arrow = FancyArrowPatch(
            tuple(positions[start]),
            tuple(positions[end]),
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={bend}",
            mutation_scale=7 if crowded else 13,
            linewidth=0.4 if crowded else 1.1,
            color=colour,
            patchA=boxes[start],
            patchB=boxes[end],
            zorder=4,
        )
        ax.add_patch(arrow)

    entries: dict[str, Artist] = {}
    for fill, label in _BOXES.items():
        if fill in fills:
            entries[label] = Patch(facecolor=fill, edgecolor="0.3")
    for colour, label in _ARROWS.items():
        if colour in colours:
            entries[label] = Line2D([], [], color=colour)
    if not has_short_names:
        entries |= {f"{i}: {name}": Line2D([], [], lw=0) for i, name in enumerate(species, 1)}
    legend(ax, list(entries.values()), list(entries))
    top_row = richness.max(initial=0)
    ax.set(xlim=(0, 1), ylim=(-0.4, top_row + 0.6), xticks=[], ylabel="species present")
    ax.set(yticks=range(top_row + 1), title=repr(found).partition(":")[0])
    ax.spines["bottom"].set_visible(False)
    return ax


def _box_positions(richness: Int[Numbers, " states"]) -> Float[np.ndarray, "states 2"]:
    """Return x and y of each community: y is its richness, and each row is spread over (0, 1)."""
    positions = np.column_stack([np.zeros(len(richness)), richness])
    for size in np.unique(richness):
        in_row = richness == size
        positions[in_row, 0] = (np.arange(in_row.sum()) + 0.5) / in_row.sum()
    return positions


def _arrows_to_draw(
    edges: Int[np.ndarray, "_ 2"], present: Bool[Numbers, "states species"]
) -> tuple[Int[np.ndarray, "_ 2"], list[str]]:
    """Return the edges to draw, and the colour of each.

    An edge with several invaders is left out if a chain of single invasions joins the same ends.
    """
    richness = present.sum(axis=1)
    is_single = (present[edges[:, 1]] & ~present[edges[:, 0]]).sum(axis=1) <= 1
    # The transitive closure of the single invasions, by repeated squaring.
    reachable = np.eye(len(richness))
    reachable[tuple(edges[is_single].T)] = 1
    for _ in range(len(richness).bit_length()):
        reachable = np.minimum(reachable @ reachable, 1)
    is_needed = is_single | (reachable[tuple(edges.T)] == 0)
    gains_species = np.diff(richness[edges])[:, 0] > 0
    colours = np.where(is_single, np.where(gains_species, _GAIN, _LOSS), _SEVERAL)
    return edges[is_needed], colours[is_needed].tolist()
