"""Which column of a table is the time, and which are counts, where the user has not said."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _limits
from .._errors import InputError, listing
from ._columns import Columns
from ._headings import COUNT, NAME, bare, is_about_the_sample, is_time, words_of
from ._labels import places_of, series_of

_ROLES = ("time", "species", "name", "value", "series", "dose", "where")


class Roles(NamedTuple):
    """As the arguments of `fit`."""

    time: Any
    species: Any
    name: Any
    value: Any
    series: Any
    where: Any
    dose: Any
    alone: Any
    pool: bool


def listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if np.ndim(given) else [given]


def assign(
    table: Columns, roles: Roles, expected: Sequence[str] | None
) -> tuple[dict[str, list[int]], list[int]]:
    """The columns in each role, and the rest."""
    given = roles._asdict() | {"species": None, "where": list(roles.where or ())}
    used = {role: [table.find(each) for each in listed(given[role])] for role in _ROLES}

    def spare() -> list[int]:
        taken = {i for each in used.values() for i in each}
        return [i for i in range(len(table.headings)) if i not in taken]

    # A column that selects rows may name the species too.
    naming = _name_column(table, spare() + used["where"]) if roles.name is None else None
    long = roles.name is not None or roles.value is not None
    wanted = [] if long else [str(each) for each in listed(roles.species)]
    if naming is None or not set(wanted) <= set(table.labels(naming).names):
        used["species"] = [table.find(each) for each in wanted]
    used["time"] = used["time"] or [_time_column(table, spare())]
    used["series"] = used["series"] or [i for i in spare() if bare(table.headings[i]) == "series"]
    if not used["species"]:
        used["name"] = used["name"] or listed(naming)
        series = series_of(table, used["series"]).codes
        if used["name"]:
            used["value"] = used["value"] or [
                _value_column(table, spare(), series, used["name"][0])
            ]
        elif used["value"]:
            used["species"], used["value"] = used["value"], []
        else:
            found = _count_columns(table, spare(), series)
            order = places_of(expected, [table.headings[i] for i in found])
            used["species"] = found if order is None else [found[i] for i in order]
    _check_roles(table, used, spare())
    return used, spare()


def _check_roles(table: Columns, used: dict[str, list[int]], spare: list[int]) -> None:
    if not used["species"] + used["value"]:
        raise InputError(
            f"No column of counts was found in {table.source}. Name them with "
            f"{table.reading.option('species')}. There is: {_titles(table, spare) or 'no other'}."
        )
    _limits.at_most(len(used["species"]), _limits.FIT_SPECIES, "species in a fit")
    taken = [i for role in ("time", "species", "value", "dose", "name") for i in used[role]]
    if twice := [i for i in taken if taken.count(i) > 1]:
        raise InputError(f"The column {table.title(twice[0])!r} is given twice.")
    for column in used["species"]:
        table.find(table.title(column))  # refuses a heading that stands twice


def _titles(table: Columns, columns: Sequence[int]) -> str:
    return listing(table.title(i) for i in columns)


def _time_column(table: Columns, spare: list[int]) -> int:
    """The one headed like a time; or that of dates; or else the first, if it rises like one."""
    option = table.reading.option
    timed = [i for i in spare if table.holds(i) in ("numbers", "dates")]
    varied = [i for i in timed if len(table.labels(i).names) > 1] or timed
    for found in (
        [i for i in varied if is_time(table.headings[i])],
        [i for i in varied if table.holds(i) == "dates"],
        [i for i in varied if bare(table.headings[i]) == "t"],
        [i for i in spare if is_time(table.headings[i])],
    ):
        if len(found) > 1:
            raise InputError(
                f"Several columns of {table.source} could be the time: {_titles(table, found)}. "
                f"Choose one, as in {option('time', table.title(found[0]))}."
            )
        if found:
            return found[0]
    first = [i for i in varied if not is_about_the_sample(table.headings[i])][:1]
    if spare and table.holds(spare[0]) == "text" and len(table) < len(table.headings) + 1:
        advice = f" If its samples are columns, give {option('transpose', True)}."
    else:
        advice = ""
        if first and _rises(table, first[0]):
            return first[0]
    raise InputError(
        f"Cannot tell which column of {table.source} is the time. Name it with {option('time')}. "
        f"There is: {_titles(table, range(len(table.headings)))}.{advice}"
    )


def _rises(table: Columns, column: int) -> bool:
    steps = np.diff(table.numbers([column])[:, 0])
    return bool((steps < 0).sum() <= len(steps) / 5) or not any(table.headings)


def _name_column(table: Columns, spare: list[int]) -> int | None:
    """That which names the species in a long table."""
    found = [i for i in spare if bare(table.headings[i]) in NAME]
    for column in sorted(found, key=lambda i: bare(table.headings[i]) in ("name", "variable")):
        labels = len(table.labels(column).names)
        if table.holds(column) == "text":
            if 1 < labels <= len(table) / 2 or bare(table.headings[column]) != "name":
                return column
        elif bare(table.headings[column]) == "species" and labels <= len(table) / 3:
            return column
    return None


def _count_columns(table: Columns, spare: list[int], series: np.ndarray) -> list[int]:
    """Those of numbers, but for any that only describe the sample."""
    numeric = [i for i in spare if table.holds(i) == "numbers"]
    named = [i for i in numeric if table.headings[i]] or numeric
    likely = [
        i
        for i in named
        if not is_about_the_sample(table.headings[i]) and not is_time(table.headings[i])
    ]
    return [i for i in likely if _varies(table, i, series)] or likely


def _varies(table: Columns, column: int, series: np.ndarray) -> bool:
    """Whether a column changes within a series, and is more than a switch between 0 and 1."""
    codes, names = table.labels(column)
    given = np.array([not table.reading.is_missing(name) for name in names])[codes]
    pairs = np.unique(series[given] * len(names) + codes[given])
    switch = set(names) <= {"0", "1", "0.0", "1.0", "0,0", "1,0"}
    return len(pairs) > len(np.unique(series[given])) and not switch


def _value_column(table: Columns, spare: list[int], series: np.ndarray, name: int) -> int:
    """That of the counts in a long table."""
    found = _count_columns(table, spare, series)
    if len(found) > 1:
        found = [i for i in found if COUNT & set(words_of(table.headings[i]))] or found
    if len(found) != 1:
        option = table.reading.option
        choice = f"could be any of {_titles(table, found)}" if found else "were not found"
        raise InputError(
            f"In {table.source}, {table.title(name)} names the species, but their counts {choice}. "
            f"Choose with {option('value')}; or, if the table is wide, with {option('species')}."
        )
    return found[0]


def separating(table: Columns, spare: list[int], cell: np.ndarray, row: np.ndarray) -> list[int]:
    """Columns of labels that tell apart counts of one `cell`, as many as help."""
    few = max(len(table) / 2, 2)
    labels = {i: found for i in spare if 1 < len((found := table.labels(i)).names) <= few}
    chosen: list[int] = []
    while labels:
        cell = np.unique(cell, return_inverse=True)[1]
        split = {i: cell * len(found.names) + found.codes[row] for i, found in labels.items()}
        sizes = {i: len(np.unique(each)) for i, each in split.items()}
        best = max(labels, key=lambda i: (sizes[i], -len(labels[i].names)))
        if sizes[best] == cell.max() + 1:
            break
        chosen.append(best)
        cell = split[best]
        del labels[best]
    return chosen
