"""A table of founders or of arrivals."""

import numpy as np

from ..._errors import InputError, comma_list, warn
from .._cells.headings import bare, is_time
from .._reading.header import columns_of
from .._reading.times import times_in
from .sources import TableSource


def read_colonists(source: TableSource, topic: str, needed: str) -> dict[str, list]:
    """The columns `position`, `needed` and, if there is one, `strength`.

    In several dimensions the positions are headed position_1, position_2, ….
    """
    rows = source.read(topic)
    table = columns_of(rows, ("position", "position1"))
    headings = [bare(text) for text in table.headings]
    if needed == "time" and needed not in headings:
        headings = ["time" if is_time(text) else bare(text) for text in table.headings]
    if needed not in headings or not {"position", "position1"} & set(headings):
        found = comma_list(rows.rows[0].cells) if rows.rows else "nothing"
        raise InputError(
            f"{table.source} needs columns headed position and {needed}, but begins with: {found}."
        )
    axes = ["position"] if "position" in headings else []
    while axes[:1] != ["position"] and f"position{len(axes) + 1}" in headings:
        axes.append(f"position{len(axes) + 1}")
    used = [*axes, needed, *[name for name in ("ownstrength", "strength") if name in headings][:1]]
    for name in used:
        if headings.count(name) > 1:
            raise InputError(f"{table.source} has two columns headed {name}.")
    pairs = zip(table.headings, headings, strict=True)
    spare = [text for text, name in pairs if name and name not in used]
    notes = [*table.notes, *[f"These columns were not used: {comma_list(spare)}."] * bool(spare)]

    places, values = {name: headings.index(name) for name in used}, {}
    if needed == "time" and table.holds(places["time"]) == "dates":
        times, unit = times_in(table, [places["time"]])
        values["time"] = times[:, 0]
        notes += [unit] * bool(unit)
    plain = [name for name in used if name not in values]
    values |= dict(zip(plain, table.numbers([places[name] for name in plain]).T, strict=True))
    for name in used:
        table.refuse_gaps(np.isnan(values[name]), places[name])
    for note in notes:
        warn(f"In {table.source}: {note}")
    position = np.column_stack([values[name] for name in axes])
    rest = zip((needed, "strength"), used[len(axes) :], strict=False)
    return {
        "position": (position if len(axes) > 1 else position[:, 0]).tolist(),
        **{field: values[name].tolist() for field, name in rest},
    }
