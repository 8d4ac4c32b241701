"""The overview of one field."""

from typing import TYPE_CHECKING, Any

from .. import measures
from .._text import species_phrase
from ..fields import Field

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def one_field(figure: "Figure", field: Field) -> None:
    """The profiles, over a space–time plot for each of the first species, and δ_r."""
    from .. import plots

    shown = field.species[:3] if len(field.time) > 1 else ()
    figure.set_size_inches((3 + 3.4 * len(shown) + 2, 7) if shown else (8, 4))
    parts: Any = figure.subfigures(2) if shown else [figure]
    top, *below = parts
    ax = plots.profiles(field, ax=top.add_subplot())
    ax.set_title(_ending(field), fontsize="medium")
    if shown:
        *maps, last = below[0].subplots(1, len(shown) + 1)
        for ax, species in zip(maps, shown, strict=True):
            plots.space_time(field, species=species, ax=ax)
        plots.convergence(field, ax=last)


def one_plane(figure: "Figure", field: Field) -> str:
    """An image of each of the first species, and δ_r. Returns how the run ended."""
    from .. import plots

    shown, shapes = field.species[: plots.MOST_MAPS - 1], measures.morphology(field)
    panels = plots.add_panels(figure, len(shown) + (len(field.time) > 1))
    for ax, species, shape, lives in zip(panels, shown, shapes, field.survives, strict=False):
        plots.profiles(field, species=species, ax=ax)
        outcome = f": {shape if lives else 'lost'}" if field.status.ok else ""
        ax.set_title(plots.plain_label(species_phrase(species), 24) + outcome, fontsize="medium")
    if len(field.time) > 1:
        plots.convergence(field, ax=panels[-1])
    return _ending(field)


def _ending(field: Field) -> str:
    return f"{field.pattern} at t = {field.status.time:g}" if field.status.ok else "failed"
