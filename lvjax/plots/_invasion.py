"""Which sub-communities lead to which."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Patch

from .. import _limits
from .._errors import InputError, short_repr
from ..stability import Permanence
from ._colours import COLOURS, FILLS
from ._style import axes_or_new, legend, literal

_MOST_LABELLED = 14
_ARROWS = {
    COLOURS[0]: "an invader is added",
    COLOURS[3]: "residents are lost",
    "0.75": "several invade at once",
}


def invasion_graph(found: Permanence, *, ax: Axes | None = None) -> Axes:
    """The communities by their number of species, with an arrow wherever one leads to another.

    A dark arrow is one invasion. A faint one needs several at once, and is drawn only if no
    single invasions lead the same way.
    """
    if not isinstance(found, Permanence):
        raise InputError(
            f"invasion_graph draws the result of lvjax.permanence, not {short_repr(found)}."
        )
    states = found.communities
    count, present = len(states.species), states._living > 0
    _limits.check_limit(count, _limits.GRAPH_SPECIES, "species in an invasion graph")
    ax, edges, level = axes_or_new(ax), found.edges, present.sum(axis=1)
    places = np.column_stack([np.zeros(len(level)), level])
    for size in np.unique(level):
        places[level == size, 0] = (np.arange((level == size).sum()) + 0.5) / (level == size).sum()
    crowded = np.bincount(level, minlength=1).max() > _MOST_LABELLED
    short = all(len(name) == 1 for name in states.species)
    marks = states.species if short else [str(i + 1) for i in range(count)]
    kinds = np.where(states.invadable, 0, 2 - states.stable)
    fills = FILLS[5], FILLS[2], FILLS[1]
    boxes = []
    for (x, y), members, kind in zip(places, present, kinds, strict=True):
        label = "" if crowded else "".join(np.array(marks)[members]) or "none"
        box = {"boxstyle": "round,pad=0.35", "facecolor": fills[kind], "edgecolor": "0.3"}
        size = 4 if crowded else 10 if count <= 4 else 8
        text = ax.text(x, y, literal(label or " "), ha="center", va="center", size=size, bbox=box)
        boxes.append(text.get_bbox_patch())

    single = (present[edges[:, 1]] & ~present[edges[:, 0]]).sum(axis=1) <= 1
    reach = np.eye(len(level))
    reach[tuple(edges[single].T)] = 1
    for _ in range(len(level).bit_length()):
        reach = np.minimum(reach @ reach, 1)
    needed = single | (reach[tuple(edges.T)] == 0)
    gain, loss, several = _ARROWS
    colours = np.where(single, np.where(np.diff(level[edges])[:, 0] > 0, gain, loss), several)
    colours = colours[needed].tolist()
    for (start, end), colour in zip(edges[needed], colours, strict=True):
        # Within a level, or past one, a straight arrow would run through other boxes.
        bend = 0 if abs(level[start] - level[end]) == 1 else 0.22
        arrow = FancyArrowPatch(
            tuple(places[start]),
            tuple(places[end]),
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

    names = "can be invaded", "stable", "resists invaders, but is not stable"
    key: dict[str, Patch | Line2D] = {
        names[i]: Patch(facecolor=fills[i], edgecolor="0.3") for i in np.unique(kinds)
    }
    key |= {name: Line2D([], [], color=c) for c, name in _ARROWS.items() if c in colours}
    if not short:
        key |= {f"{i}: {name}": Line2D([], [], lw=0) for i, name in enumerate(states.species, 1)}
    legend(ax, list(key.values()), list(key))
    ax.set(
        xlim=(0, 1), ylim=(-0.4, level.max(initial=0) + 0.6), xticks=[], ylabel="species present"
    )
    ax.set(yticks=range(level.max(initial=0) + 1), title=repr(found).partition(":")[0])
    ax.spines["bottom"].set_visible(False)
    return ax
