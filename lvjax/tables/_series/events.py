"""A table of what was done to the cultures: dilutions, introductions and windows of doses."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._errors import InputError, comma_list
from .._cells.headings import NAME_WORDS, bare_heading, suggests_time, tidy_name
from .._reading.columns import Columns
from .._reading.times import first_date, read_times
from .labels import LABEL_SEPARATOR

# For each role but the time, the headings that give it.
_ROLE_HEADINGS = {
    "end": {"end", "until", "stop", "to", "endtime", "endday"},
    "factor": {"factor", "dilutionfactor"},
    "addition": {"addition", "added", "add"},
    "species": NAME_WORDS,
    "series": {"series", "subject", "subjectid"},
    "dose": {"dose", "drug"},
    "level": {"level", "amount", "concentration"},
}
_COMMENT_HEADINGS = {"note", "comment", "remark", "event", "description", ""}


class CultureEvent(NamedTuple):
    """One row of a table of events. It takes an abundance n to `factor * n + addition`.

    If it names a `dose`, that is at `level` from `time` until `end`.
    """

    location: str
    """The file and the line, for a message."""
    time: float
    """On the scale of the counts' times."""
    series: str
    """The label of its series. An empty one stands for all."""
    species: str
    """The name of its species. An empty one stands for all."""
    factor: float
    addition: float
    """NaN for an introduction of unknown size."""
    dose: str
    """The name of a substance, or nothing."""
    end: float
    """Infinite if none is given."""
    level: float


def read_events(table: Columns, unit: str, series: list[str]) -> list[CultureEvent]:
    """Return an event for each row.

    `unit` is the sentence for the unit of the counts' times, and `series` the headings of the
    columns that label their series.
    """
    columns = _columns_by_role(table, series)

    def numbers(role: str, default: float, *, signed: bool = False) -> np.ndarray:
        if role not in columns:
            return np.full(len(table), default)
        return table.numbers(columns[role], signed=signed)[:, 0]

    def texts(role: str) -> list[str]:
        parts = [table.texts(i) for i in columns.get(role, ())] or [[""] * len(table)]
        return [
            LABEL_SEPARATOR.join(text for text in row if not table.reading.is_missing(text))
            for row in zip(*parts, strict=True)
        ]

    time = _event_times(table, columns["time"][0], unit)
    table.refuse_missing(np.isnan(time), columns["time"][0])
    end = _event_times(table, columns["end"][0], unit) if "end" in columns else time + np.inf
    factor = numbers("factor", np.nan)
    addition = numbers("addition", np.nan, signed=True)
    # A "dilution factor" of 20 is likely meant as a twentieth.
    if any("dilution" in bare_heading(table.headings[i]) for i in columns.get("factor", ())):
        table.refuse(factor > 1, columns["factor"][0], "the share that is kept, such as 0.05")
    species = texts("species")
    first_spellings: dict[str, str] = {}
    dose = [first_spellings.setdefault(tidy_name(name), name) for name in texts("dose")]
    has_dose = np.array([bool(name) for name in dose], bool)
    # A row with a species and nothing else is an introduction of unknown size.
    no_amount = np.isnan(factor) & np.isnan(addition) & ~has_dose
    empty = no_amount & np.array([not name for name in species], bool)
    if empty.any():
        raise InputError(
            f"In {table.source}, {table.row_noun} {table.lines[np.argmax(empty)]} says nothing of "
            "what happened. Give a factor, an addition, a dose, or a species that was introduced."
        )
    end = np.nan_to_num(end, nan=np.inf, posinf=np.inf)
    level = numbers("level", 1, signed=True)
    table.refuse(has_dose & (end <= time), columns.get("end", [0])[0], "after the dose's start")
    return [
        CultureEvent(f"{table.source}, {table.row_noun} {line}", *fields)
        for line, *fields in zip(
            table.lines.tolist(),
            time.tolist(),
            texts("series"),
            species,
            np.nan_to_num(factor, nan=1).tolist(),
            np.where(no_amount, np.nan, np.nan_to_num(addition)).tolist(),
            dose,
            end.tolist(),
            np.nan_to_num(level, nan=1).tolist(),
            strict=True,
        )
    ]


def _columns_by_role(table: Columns, series: list[str]) -> dict[str, list[int]]:
    """Return the columns in each role. Refuse one with none: to skip it could lose an event."""
    series_headings = [*map(bare_heading, series)]
    words = set(map(bare_heading, table.headings))
    # What has a name and an end, and nothing else to show for it, is a dose.
    effects = _ROLE_HEADINGS["dose"] | _ROLE_HEADINGS["factor"] | _ROLE_HEADINGS["addition"]
    name_is_a_dose = words & _ROLE_HEADINGS["end"] and not words & effects

    def role_of(heading: str) -> str | None:
        word = bare_heading(heading)
        if word in series_headings:
            return "series"
        if name_is_a_dose and word == "name":
            return "dose"
        for role, known in _ROLE_HEADINGS.items():
            if word in known:
                return role
        return "time" if suggests_time(heading) or word in ("start", "from") else None

    columns: dict[str, list[int]] = {}
    for column, heading in enumerate(table.headings):
        role = role_of(heading)
        if role is None and bare_heading(heading).removesuffix("s") in _COMMENT_HEADINGS:
            continue
        if role is None or (role in columns and role != "series"):
            raise InputError(
                f"In {table.source}, the column {table.title(column)!r} has no role. Events have a "
                f"time, and some of: {comma_list(_ROLE_HEADINGS)}. A dilution to a twentieth is "
                "the factor 0.05."
            )
        columns.setdefault(role, []).append(column)
    if "time" not in columns:
        raise InputError(f"{table.source} needs a column headed time.")
    if len(columns.get("series", ())) > 1:
        # The parts of a label must be in the same order as in the table of counts.
        order = {word: index for index, word in enumerate(series_headings)}
        columns["series"].sort(key=lambda i: order.get(bare_heading(table.headings[i]), -1))
    return columns


def _event_times(table: Columns, column: int, unit: str) -> Float[np.ndarray, " rows"]:
    """Return a column of times. Dates become days since the first date of the counts."""
    if table.content(column) == "nothing":
        return np.full(len(table), np.nan)
    counts_start = first_date(unit)
    reading = dataclasses.replace(table.reading, start=counts_start)
    times, own_unit = read_times(dataclasses.replace(table, reading=reading), [column])
    own_start = first_date(own_unit)
    if own_start is None:
        return times[:, 0]
    if counts_start is None:
        raise InputError(f"{table.source} has dates, but the counts have none. Give their times.")
    return times[:, 0] + (own_start - counts_start) / np.timedelta64(1, "D")
