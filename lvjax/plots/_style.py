"""What all pictures share."""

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
# For a map whose cells hold indices in `FILLS`.
BY_FILL: dict[str, Any] = {"cmap": ListedColormap(FILLS), "vmin": -0.5, "vmax": len(FILLS) - 0.5}


def line_style(number: int) -> dict[str, Any]:
    """The colour and dashes of a species."""
    turn, colour = divmod(number, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def literal(text: str, most: int = 48) -> str:
    """A user's text, kept from being read as mathematics, and cut to a length that fits."""
    return shortened(text, most).replace("$", r"\$")


def axes_or_new(ax: Axes | None) -> Axes:
    """The caller's axes, or those of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def axis_label(species: str) -> str:
    """What to call a species on an axis."""
    return literal(species_phrase(species))


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """A legend beside the axes, if it would fit."""
    if len(handles) <= _MOST_IN_LEGEND:
        add_legend(ax, handles, labels, loc="upper left", bbox_to_anchor=(1, 1))


def add_legend(
    parent: Axes | Figure, handles: Sequence[Any], labels: Sequence[str], **place: Any
) -> None:
    """A legend with no frame. Even a name that begins with _ is shown."""
    box = parent.legend(handles, ["x"] * len(handles), frameon=False, **place)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(literal(label))


def rows_and_columns(panels: int) -> tuple[int, int]:
    """Panels stand three to a row, but four make a square."""
    columns = 2 if panels == 4 else min(panels, 3)
    return -(-panels // columns), columns


def species_shown(names: Sequence[str], species: str | None) -> list[int]:
    """The index of the species of that name, or else those of all."""
    if species is not None and species not in names:
        raise unknown_name_error("species", species, names)
    return [i for i, name in enumerate(names) if species in (None, name)]


def require_one(axes: int, what: str) -> None:
    """Refuse a batch where a picture shows one run."""
    if axes:
        raise InputError(f"{what} draws one run, but this is a batch. Pick one by its index.")
