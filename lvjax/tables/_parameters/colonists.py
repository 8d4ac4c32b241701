"""A table of the founders of a niche, or of the arrivals in it."""

import itertools

import numpy as np

from ..._errors import InputError, comma_list, warn
from .._cells.headings import bare_heading, is_time_heading
from .._reading.header import columns_of
from .._reading.times import read_times
from .sources import TableSource


def read_colonists(source: TableSource, topic: str, needed: str) -> dict[str, list]:
    """Return the columns `position`, `needed` and, if there is one, `strength`, as lists.

    `needed` is "abundance" for founders, and "time" for arrivals. In several dimensions the
    positions are headed position_1, position_2, …, and each colonist's is a list.
    """
    rows = source.read(topic)
    table = columns_of(rows, ("position", "position1"))
    headings = [bare_heading(text) for text in table.headings]
    if needed == "time" and needed not in headings:
        headings = ["time" if is_time_heading(t) else bare_heading(t) for t in table.headings]
    if needed not in headings or not {"position", "position1"} & set(headings):
        start = comma_list(rows.rows[0].cells) if rows.rows else "nothing"
        raise InputError(
            f"{table.source} needs columns headed position and {needed}, but begins with: {start}."
        )
    if "position" in headings:
        axes = ["position"]
    else:
        numbered = (f"position{number}" for number in itertools.count(1))
        axes = [*itertools.takewhile(headings.__contains__, numbered)]
    strength = [name for name in ("ownstrength", "strength") if name in headings][:1]
    used = [*axes, needed, *strength]
    for name in used:
        if headings.count(name) > 1:
            raise InputError(f"{table.source} has two columns headed {name}.")
    notes = list(table.notes)
    pairs = zip(table.headings, headings, strict=True)
    spare = [text for text, name in pairs if name and name not in used]
    if spare:
        notes.append(f"These columns were not used: {comma_list(spare)}.")

    columns = {name: headings.index(name) for name in used}
    values = {}
    if needed == "time" and table.content(columns["time"]) == "dates":
        times, unit = read_times(table, [columns["time"]])
        values["time"] = times[:, 0]
        if unit:
            notes.append(unit)
    rest = [name for name in used if name not in values]
    values |= dict(zip(rest, table.numbers([columns[name] for name in rest]).T, strict=True))
    for name in used:
        table.refuse_missing(np.isnan(values[name]), columns[name])
    for note in notes:
        warn(f"In {table.source}: {note}")
    position = np.column_stack([values[name] for name in axes])
    colonists = {
        "position": (position if len(axes) > 1 else position[:, 0]).tolist(),
        needed: values[needed].tolist(),
    }
    if strength:
        colonists["strength"] = values[strength[0]].tolist()
    return colonists
