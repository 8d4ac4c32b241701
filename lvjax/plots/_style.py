"""What all pictures share."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from .._errors import InputError
from .._text import shortened, spoken
from ._colours import COLOURS

MARKERS = "os^Dv"
_DASHES = ("-", "--", ":", "-.")
MOST_IN_LEGEND = 21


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
    return literal(spoken(species))


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """A legend beside the axes, if it would fit. Even a name that begins with _ is shown."""
    if len(handles) > MOST_IN_LEGEND:
        return
    box = ax.legend(
        handles, ["x"] * len(handles), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(literal(label))


def require_one(axes: int, what: str) -> None:
    """Refuse a batch where a picture shows one run."""
    if axes:
        raise InputError(f"{what} draws one run, but this is a batch. Pick one by its index.")
