"""A table's counts as one list, each with its species and series."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError, comma_list, unknown_name_error, warn
from ..._species import species_names
from .._cells.headings import normalised_name, tidy
from .._reading.columns import Columns, Labels
from .labels import JOINT, joined, labels_in, natural_order, places_of, reordered
from .roles import ColumnRoles, listed

_ALONE = {"monoculture", "monocultures", "mono", "alone"}
_REPLICATE = re.compile(
    r"(?i:(?:(?<![a-z])|(?-i:(?=R)))(?:rep(?:l|licate)?|flask|tube|well|vial|run|trial))"
    r"(?:[\W_]*(?=\d)|[\W_]+|(?=[A-Z]))(?P<number>\d+|[A-Za-z](?![A-Za-z]))"
)
_NUMBERED = re.compile(r"(?<=[^\W\d_])(?:[\W_]+[rR])?[\W_]*(?P<number>\d+)\)?$")


class Counts(NamedTuple):
    """A list of counts, each with its row of the table."""

    row: np.ndarray
    time: np.ndarray
    value: np.ndarray
    species: Labels
    series: Labels

    @property
    def pairs(self) -> np.ndarray:
        """For each count, a number for its series and species."""
        return self.series.codes * len(self.species.names) + self.species.codes


def counts_in(
    table: Columns,
    used: dict[str, list[int]],
    series: Labels,
    time: np.ndarray,
    values: np.ndarray,
    roles: ColumnRoles,
    *,
    guessed: bool,
) -> Counts:
    """`series` is by row; `time` and `values` by row and column of counts. Unless those columns
    were `guessed`, the user or the model has named them."""
    columns = used["species"] or used["value"]
    row, across = (index.ravel() for index in np.indices(values.shape))
    titles = Labels(across, [table.title(i) for i in columns])
    if len(used["name"]) > 1:
        return _of_strains(table, used["name"], series, time, values)
    series = Labels(series.codes[row], series.names)
    if used["species"]:
        names = titles.names if any(table.headings) else list(species_names(None, len(columns)))
        species, replicate = _replicates(table, names, roles, guessed)
        series = joined(series, replicate._replace(codes=replicate.codes[across]))
        species = species._replace(codes=species.codes[across])
        return Counts(row, time.ravel(), values.ravel(), species, series)
    codes, names = labels_in(table, used["name"][0])
    series = joined(series, titles) if len(columns) > 1 else series
    return Counts(row, time.ravel(), values.ravel(), Labels(codes[row], names), series)


def _replicates(
    table: Columns, headings: list[str], roles: ColumnRoles, guessed: bool
) -> tuple[Labels, Labels]:
    """Each column's species, and its replicate if the user says that the headings number them."""
    split = [_REPLICATE.search(heading) or _NUMBERED.search(heading) for heading in headings]
    parts = [
        ((h[: m.start()] + h[m.end() :]).strip(" _-.()[]") or "1", m["number"]) if m else (h, "")
        for h, m in zip(headings, split, strict=True)
    ]
    stems, numbers = (pd.factorize(np.array(each, object)) for each in zip(*parts, strict=True))
    if roles.replicates:
        if not all(split):
            lacking = comma_list(h for h, found in zip(headings, split, strict=True) if not found)
            raise InputError(f"In {table.source}, no replicate is numbered in: {lacking}.")
        return Labels(stems[0], stems[1].tolist()), Labels(numbers[0], numbers[1].tolist())
    worded = sum(bool(found and found.re is _REPLICATE) for found in split) > 1
    # A1, A2, B1 and B2 may be two species; N1 and N2 are two.
    crossed = len(stems[1]) > 1 and len(stems[1]) * len(numbers[1]) == len(parts) and all(split)
    if (worded or crossed) and len(stems[1]) < len(parts) and guessed:
        option = table.reading.option
        warn(
            f"In {table.source}, each of {comma_list(headings, 4)} is taken for a species of its own. "
            f"If they are replicates of {comma_list(stems[1], 4)}, give {option('replicates', True)}."
        )
    return Labels(np.arange(len(headings)), headings), Labels(np.zeros(len(headings), int), [""])


def _of_strains(
    table: Columns, naming: list[int], series: Labels, time: np.ndarray, values: np.ndarray
) -> Counts:
    """Each row names the strains that it counts, and each set of them is a series."""
    cells = np.column_stack([table.texts(i) for i in naming])
    codes, names = pd.factorize(cells.ravel())
    # A column of numbered strains that has been through floats writes 163 as 163.0.
    same, names = pd.factorize(np.array([re.sub(r"^(\d+)\.0$", r"\1", n) for n in names], object))
    codes = same[codes].reshape(cells.shape)
    nobody = np.array([table.reading.is_missing(name) for name in names])[codes]
    for column, unnamed, counted in zip(naming, nobody.T, values.T > 0, strict=True):
        table.refuse(unnamed & counted, column, "the name of what was counted")
    sets, which = np.unique(np.where(nobody, -1, codes), axis=0, return_inverse=True)
    members = [[str(names[i]) for i in each if i >= 0] for each in sets]
    twice = np.array([len(set(each)) < len(each) for each in members])
    labels = [" + ".join(each) for each in members]
    if twice.any():
        alike = comma_list(np.array(labels)[twice])
        warn(f"In {table.source}, a strain that is paired with itself is left out: {alike}.")
    series = joined(Labels(which.ravel(), labels), series)
    row, across = np.nonzero(~nobody & ~twice[which.ravel(), None])
    present, species = np.unique(codes[row, across], return_inverse=True)
    species, series = (
        Labels(species, names[present].tolist()),
        series._replace(codes=series.codes[row]),
    )
    return Counts(row, time[row, across], values[row, across], species, series)


def only(counts: Counts, kept: np.ndarray) -> Counts:
    row, time, value, *labels = counts
    return Counts(row[kept], time[kept], value[kept], *(Labels(c[kept], n) for c, n in labels))


def cells_of(counts: Counts) -> np.ndarray:
    """A number for each series, time and species."""
    moment = np.unique(counts.time, return_inverse=True)[1]
    return counts.pairs * (moment.max(initial=0) + 1) + moment


def tidied(counts: Counts) -> Counts:
    """Labels that differ only in case or spacing become one, unless they occur side by side."""
    for field in ("species", "series"):
        codes, names = getattr(counts, field)
        usual = np.argsort(-np.bincount(codes, minlength=len(names)), kind="stable").tolist()
        first: dict[str, int] = {}
        merged = np.empty(len(names), int)
        for i in usual:
            merged[i] = first.setdefault(tidy(names[i]), i)
        if len(first) < len(names):
            kept, places = np.unique(merged, return_inverse=True)
            fewer = counts._replace(**{field: Labels(places[codes], [names[i] for i in kept])})
            if len(np.unique(cells_of(fewer))) == len(np.unique(cells_of(counts))):
                counts = fewer
    return counts._replace(series=reordered(counts.series, natural_order(counts.series.names)))


def chosen(
    counts: Counts,
    table: Columns,
    roles: ColumnRoles,
    used: dict[str, list[int]],
    expected: Sequence[str] | None,
    notes: list[str],
) -> tuple[Counts, bool]:
    """The species to fit, in order; and whether that order is meant."""
    names, order = counts.species.names, list(range(len(counts.species.names)))
    if used["name"] and roles.species is not None:
        order = []
        for name in map(str, listed(roles.species)):
            found = [names.index(name)] if name in names else places_of([name], names)
            if found is None:
                raise unknown_name_error(f"species in {table.source}:", name, names)
            order += found
        species_names([names[i] for i in order])
    elif used["name"]:
        order = [
            i for i in natural_order(names) if normalised_name(names[i]) not in ("total", "sum")
        ]
    by_name = places_of(expected, [names[i] for i in order])
    if by_name is not None and (roles.species is None or len(by_name) == len(order)):
        order = [order[i] for i in by_name]
    if len(order) < len(names):
        kept = set(order)
        notes.append(
            f"Species left out: {comma_list(n for i, n in enumerate(names) if i not in kept)}."
        )
    counts = counts._replace(species=reordered(counts.species, order))
    meant = by_name is not None or roles.species is not None
    kept = counts.species.codes >= 0
    if len(used["name"]) > 1:
        # A strain that grew beside one that is left out did not grow alone.
        kept &= ~np.isin(counts.series.codes, counts.series.codes[~kept])
    return only(counts, kept), meant


def solitary_labels(names: Sequence[str], roles: ColumnRoles) -> np.ndarray:
    """Which labels say that each species grew by itself."""
    wanted = {*_ALONE, *(normalised_name(str(label)) for label in listed(roles.alone))}
    return np.array([bool(each & wanted) for each in _label_parts(names, roles)], bool)


def _label_parts(names: Sequence[str], roles: ColumnRoles) -> list[set[str]]:
    return [{*map(normalised_name, [name, *name.split(JOINT), *_common(roles)])} for name in names]


def _common(roles: ColumnRoles) -> list[str]:
    """A single selected value, or a single column of counts, describes every series."""
    choices = [listed(each) for each in (*(roles.where or {}).values(), roles.value)]
    return [str(each[0]) for each in choices if len(each) == 1]


def check_alone(names: Sequence[str], roles: ColumnRoles) -> None:
    """Refuse a label of monocultures that no series has."""
    for label in map(str, listed(roles.alone)):
        if not any(normalised_name(label) in each for each in _label_parts(names, roles)):
            raise unknown_name_error("series", label, [*filter(None, names), *_common(roles)])


def apart(counts: Counts, roles: ColumnRoles, notes: list[str]) -> tuple[Counts, set[str]]:
    """A series in which each species grew by itself becomes one for each. Also their labels."""
    (codes, names), species = counts.series, counts.species
    solitary = solitary_labels(names, roles)
    living = np.unique(counts.pairs[counts.value > 0])
    solitary &= np.bincount(living // len(species.names), minlength=len(names)) > 1
    if not solitary.any():
        return counts, set()
    where = comma_list(name for name, alone in zip(names, solitary, strict=True) if alone)
    notes.append(f"Each species is taken to grow by itself{f' in {where}' if where else ''}.")
    who = Labels(np.where(solitary[codes], species.codes + 1, 0), ["", *species.names])
    series = joined(counts.series, who)
    return counts._replace(series=series), set(series.names) - set(names)
