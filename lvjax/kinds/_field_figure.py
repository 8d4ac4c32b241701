"""The overview figure of one field, on a line or in a plane."""

from typing import TYPE_CHECKING, Any

from .. import measures
from .._text import species_phrase
from ..fields import Field

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_line_overview(figure: "Figure", field: Field) -> None:
    """Draw the final profiles. Given snapshots, add space–time plots of three species, and δ_r."""
    from .. import plots

    shown = field.species[:3] if len(field.time) > 1 else ()
    figure.set_size_inches((3 + 3.4 * len(shown) + 2, 7) if shown else (8, 4))
    rows: Any = figure.subfigures(2) if shown else [figure]
    ax = plots.profiles(field, ax=rows[0].add_subplot())
    ax.set_title(_outcome_text(field), fontsize="medium")
    if shown:
        *maps, last = rows[1].subplots(1, len(shown) + 1)
        for ax, species in zip(maps, shown, strict=True):
            plots.space_time(field, species=species, ax=ax)
        plots.convergence(field, ax=last)


def draw_plane_overview(figure: "Figure", field: Field) -> str:
    """Draw an image of each of the first species, and δ_r. Return how the run ended, in words."""
    from .. import plots

    shown = field.species[: plots.MOST_MAPS - 1]
    shapes = measures.morphology(field)
    has_snapshots = len(field.time) > 1
    panels = plots.add_panels(figure, len(shown) + 1 if has_snapshots else len(shown))
    for ax, species, shape, survives in zip(panels, shown, shapes, field.survives, strict=False):
        plots.profiles(field, species=species, ax=ax)
        outcome = f": {shape if survives else 'lost'}" if field.status.ok else ""
        ax.set_title(plots.plain_label(species_phrase(species), 24) + outcome, fontsize="medium")
    if has_snapshots:
        plots.convergence(field, ax=panels[-1])
    return _outcome_text(field)


def _outcome_text(field: Field) -> str:
    return f"{field.pattern} at t = {field.status.time:g}" if field.status.ok else "failed"
