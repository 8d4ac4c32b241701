"""What all figures share: axes, line styles, legends, and the escaping of a user's text."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from .._errors import InputError, unknown_name_error
from .._text import shortened, species_phrase
from ._colours import COLOURS, FILLS

MARKERS = "os^Dv"
_DASHES = ("-", "--", ":", "-.")
_MOST_IN_LEGEND = 21
# Options of `imshow` and `pcolormesh`, for a map whose cells hold indices in `FILLS`.
FILL_COLOURMAP: dict[str, Any] = {
    "cmap": ListedColormap(FILLS),
    "vmin": -0.5,
    "vmax": len(FILLS) - 0.5,
}


def line_style(index: int) -> dict[str, Any]:
    """Return the colour and dashes of a species. The dashes change when the colours run out."""
    cycle, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[cycle % len(_DASHES)]}


def plain_label(text: str, most: int = 48) -> str:
    """Cut a user's text to `most` characters, and keep Matplotlib from reading it as TeX."""
    return shortened(text, most).replace("$", r"\$")


def axes_or_new(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure, without the top and right spines."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def axis_label(species: str) -> str:
    """Return what to call a species in the label of an axis."""
    return plain_label(species_phrase(species))


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Put a legend to the right of the axes, unless it has too many entries to fit."""
    if len(handles) <= _MOST_IN_LEGEND:
        add_legend(ax, handles, labels, loc="upper left", bbox_to_anchor=(1, 1))


def add_legend(
    parent: Axes | Figure, handles: Sequence[Any], labels: Sequence[str], **options: Any
) -> None:
    """Add a legend without a frame. `options` go to Matplotlib, and say where it stands."""
    # Matplotlib would drop a label that begins with _, so the labels are set afterwards.
    box = parent.legend(handles, ["x"] * len(handles), frameon=False, **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(plain_label(label))


def rows_and_columns(panels: int) -> tuple[int, int]:
    """Return the shape of a grid of panels: three to a row, but four make a square."""
    columns = 2 if panels == 4 else min(panels, 3)
    return math.ceil(panels / columns), columns


def species_shown(names: Sequence[str], species: str | None) -> list[int]:
    """Return a list of the index of the named species, or of all indices if none is named."""
    if species is not None and species not in names:
        raise unknown_name_error("species", species, names)
    return [i for i, name in enumerate(names) if species in (None, name)]


def refuse_batch(batch_axes: int, plot_name: str) -> None:
    """Raise `InputError` if a result has batch axes, since the plot of that name shows one run."""
    if batch_axes:
        raise InputError(f"{plot_name} draws one run, but this is a batch. Pick one by its index.")
