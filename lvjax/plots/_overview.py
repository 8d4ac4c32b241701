"""One figure for a whole sweep: what `lvjax run --plot` saves."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ._style import axes_or_new, plain_label, rows_and_columns

MOST_MAPS = 12
"""The most panels of maps or images that an overview has."""


def overview(
    draw: Callable[..., str | None], result: Any, cases: Mapping[str, Sequence[Any]], model: object
) -> Figure:
    """Return the figure of a sweep, over the first two KEYs that have several values.

    `draw` is the `Kind.draw` of the sweep's kind of run, and `cases` holds the values of each swept
    KEY. Every other KEY is shown at its first value, which the title gives.
    """
    figure = Figure(layout="constrained", dpi=120)
    varied = {key: values for key, values in cases.items() if len(values) > 1}
    shown = dict(list(varied.items())[:2])
    result = result[tuple(slice(None) if key in shown else 0 for key in cases)]
    note = draw(figure, result, shown, model)
    notes = [case_title(key, values[0]) for key, values in cases.items() if key not in shown]
    if note:
        notes.append(note)
    failed = int((~result.status.ok).sum())
    if failed:
        notes.append(f"{failed} of {result.status.ok.size} runs failed")
    if notes:
        figure.suptitle("; ".join(notes), fontsize="medium")
    return figure


def case_title(key: str, value: object) -> str:
    """Return "KEY = value", for a title."""
    return plain_label(f"{key} = {value}")


def add_panels(figure: Figure, count: int) -> list[Axes]:
    """Add a grid of `count` axes to a figure, resize it to suit, and return the axes."""
    rows, columns = rows_and_columns(count)
    figure.set_size_inches((8, 4.5) if count == 1 else (4.4 * columns, 3.6 * rows))
    return [axes_or_new(figure.add_subplot(rows, columns, i + 1)) for i in range(count)]
