"""A table of what was done to the cultures: dilutions, introductions and windows of doses."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, comma_list
from .._cells.headings import NAME, bare, is_clock, tidy_name
from .._reading.columns import Columns
from .._reading.times import first_date, times_in
from .labels import JOINT

_HEADINGS = {
    "end": {"end", "until", "stop", "to", "endtime", "endday"},
    "factor": {"factor", "dilutionfactor"},
    "addition": {"addition", "added", "add"},
    "species": NAME,
    "series": {"series", "subject", "subjectid"},
    "dose": {"dose", "drug"},
    "level": {"level", "amount", "concentration"},
}
_COMMENTS = {"note", "comment", "remark", "event", "description", ""}


class CultureEvent(NamedTuple):
    """One row. An empty `species` or `series` stands for all."""

    place: str
    time: float
    series: str
    species: str
    factor: float
    addition: float
    """NaN for an introduction of unknown size."""
    dose: str
    end: float
    level: float


def events_in(table: Columns, unit: str, series: list[str]) -> list[CultureEvent]:
    """`unit` is that of the data's times, and `series` the headings of their series."""
    columns = _columns(table, series)

    def numbers(role: str, default: float, *, signed: bool = False) -> np.ndarray:
        if role not in columns:
            return np.full(len(table), default)
        return table.numbers(columns[role], signed=signed)[:, 0]

    def texts(role: str) -> list[str]:
        parts = [table.texts(i) for i in columns.get(role, ())] or [[""] * len(table)]
        given = table.reading.is_missing
        return [JOINT.join(t for t in row if not given(t)) for row in zip(*parts, strict=True)]

    time = _times(table, columns["time"][0], unit)
    table.refuse_gaps(np.isnan(time), columns["time"][0])
    end = _times(table, columns["end"][0], unit) if "end" in columns else time + np.inf
    factor, addition = numbers("factor", np.nan), numbers("addition", np.nan, signed=True)
    if any("dilution" in bare(table.headings[i]) for i in columns.get("factor", ())):
        table.refuse(factor > 1, columns["factor"][0], "the share that is kept, such as 0.05")
    species, spellings = texts("species"), {}
    dose = [spellings.setdefault(tidy_name(name), name) for name in texts("dose")]
    dosed = np.array([bool(name) for name in dose], bool)
    unsaid = np.isnan(factor) & np.isnan(addition) & ~dosed
    if (idle := unsaid & np.array([not name for name in species], bool)).any():
        raise InputError(
            f"In {table.source}, {table.unit} {table.lines[np.argmax(idle)]} says nothing of what "
            "happened. Give a factor, an addition, a dose, or a species that was introduced."
        )
    end, level = np.nan_to_num(end, nan=np.inf, posinf=np.inf), numbers("level", 1, signed=True)
    table.refuse(dosed & (end <= time), columns.get("end", [0])[0], "after the dose's start")
    return [
        CultureEvent(f"{table.source}, {table.unit} {line}", *fields)
        for line, *fields in zip(
            table.lines.tolist(),
            time.tolist(),
            texts("series"),
            species,
            np.nan_to_num(factor, nan=1).tolist(),
            np.where(unsaid, np.nan, np.nan_to_num(addition)).tolist(),
            dose,
            end.tolist(),
            np.nan_to_num(level, nan=1).tolist(),
            strict=True,
        )
    ]


def _columns(table: Columns, series: list[str]) -> dict[str, list[int]]:
    """Every column must have a role, since one that was passed over would lose an event."""
    found: dict[str, list[int]] = {}
    own, words = [*map(bare, series)], set(map(bare, table.headings))
    # What has a name and an end, and nothing else to show for it, is a dose.
    lasting = words & _HEADINGS["end"] and not words & (
        _HEADINGS["dose"] | _HEADINGS["factor"] | _HEADINGS["addition"]
    )
    for column, heading in enumerate(table.headings):
        word = bare(heading)
        role = next((role for role, known in _HEADINGS.items() if word in known), None)
        role = "series" if word in own else "dose" if lasting and word == "name" else role
        role = role or ("time" if is_clock(heading) or word in ("start", "from") else None)
        if role is None and word.removesuffix("s") in _COMMENTS:
            continue
        if role is None or (role in found and role != "series"):
            raise InputError(
                f"In {table.source}, the column {table.title(column)!r} has no role. Events have a "
                f"time, and some of: {comma_list(_HEADINGS)}. A dilution to a twentieth is the factor "
                "0.05."
            )
        found.setdefault(role, []).append(column)
    if "time" not in found:
        raise InputError(f"{table.source} needs a column headed time.")
    if len(found.get("series", ())) > 1:
        places = {word: place for place, word in enumerate(own)}
        found["series"].sort(key=lambda i: places.get(bare(table.headings[i]), -1))
    return found


def _times(table: Columns, column: int, unit: str) -> np.ndarray:
    """On the data's scale."""
    if table.holds(column) == "nothing":
        return np.full(len(table), np.nan)
    reading = dataclasses.replace(table.reading, start=(theirs := first_date(unit)))
    times, own = times_in(dataclasses.replace(table, reading=reading), [column])
    ours = first_date(own)
    if ours is None:
        return times[:, 0]
    if theirs is None:
        raise InputError(f"{table.source} has dates, but the counts have none. Give their times.")
    return times[:, 0] + (ours - theirs) / np.timedelta64(1, "D")
