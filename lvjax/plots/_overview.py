"""One figure for a whole sweep: what `lvjax run --plot` saves."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ._style import axes_or_new, literal, rows_and_columns

MOST_MAPS = 12


def overview(
    draw: Callable[..., str | None], result: Any, cases: Mapping[str, Sequence[Any]], model: Any
) -> Figure:
    """What `draw` makes of the first two swept KEYs, under a title that gives the rest."""
    figure = Figure(layout="constrained", dpi=120)
    varied = {key: values for key, values in cases.items() if len(values) > 1}
    shown = dict(list(varied.items())[:2])
    result = result[tuple(slice(None) if key in shown else 0 for key in cases)]
    note = draw(figure, result, shown, model)
    notes = [case_title(key, values[0]) for key, values in cases.items() if key not in shown]
    notes += [note] if note else []
    if failed := int((~result.status.ok).sum()):
        notes.append(f"{failed} of {result.status.ok.size} runs failed")
    if notes:
        figure.suptitle("; ".join(notes), fontsize="medium")
    return figure


def case_title(key: str, value: Any) -> str:
    """One value of a swept KEY."""
    return literal(f"{key} = {value}")


def panels(figure: Figure, count: int) -> list[Axes]:
    """So many axes, in a figure that is sized for them."""
    rows, columns = rows_and_columns(count)
    figure.set_size_inches((8, 4.5) if count == 1 else (4.4 * columns, 3.6 * rows))
    return [axes_or_new(figure.add_subplot(rows, columns, i + 1)) for i in range(count)]
