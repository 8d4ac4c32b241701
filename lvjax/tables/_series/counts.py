"""A table's counts as one list, each with its time, species and series, whatever its layout."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..._errors import InputError, comma_list, unknown_name_error, warn
from ..._species import species_names
from .._cells.headings import normalised_name, tidy_label
from .._reading.columns import Columns, Labels
from .labels import (
    LABEL_SEPARATOR,
    find_species,
    join_labels,
    natural_order,
    reorder_labels,
    required_labels,
)
from .roles import ColumnsByRole, StatedRoles, as_list

_MONOCULTURE_LABELS = {"monoculture", "monocultures", "mono", "alone"}
# A word for a replicate, and then its number or letter: in "prey rep 2", "preyRep2" or "flask_B".
_NAMED_REPLICATE = re.compile(
    r"(?i:(?:(?<![a-z])|(?-i:(?=R)))(?:rep(?:l|licate)?|flask|tube|well|vial|run|trial))"
    r"(?:[\W_]*(?=\d)|[\W_]+|(?=[A-Z]))(?P<number>\d+|[A-Za-z](?![A-Za-z]))"
)
# A number that ends a heading, after a letter: in "prey2", "prey_r2" or "prey (2)".
_TRAILING_NUMBER = re.compile(r"(?<=[^\W\d_])(?:[\W_]+[rR])?[\W_]*(?P<number>\d+)\)?$")


class Counts(NamedTuple):
    """A list of counts. Each array, and the codes of each `Labels`, has an entry for every one."""

    row: Int[np.ndarray, " counts"]
    """The row of its table in which each count stands."""
    time: Float[np.ndarray, " counts"]
    value: Float[np.ndarray, " counts"]
    """The abundance, which is NaN if it is missing."""
    species: Labels
    series: Labels

    @property
    def populations(self) -> Int[np.ndarray, " counts"]:
        """For each count, a number for its series and species together: for its population."""
        return self.series.codes * len(self.species.names) + self.species.codes

    def select(self, kept: Bool[np.ndarray, " counts"]) -> "Counts":
        """Return the marked counts. All names stay, even those that no count has any more."""
        species = Labels(self.species.codes[kept], self.species.names)
        series = Labels(self.series.codes[kept], self.series.names)
        return Counts(self.row[kept], self.time[kept], self.value[kept], species, series)


def list_counts(
    table: Columns,
    used: ColumnsByRole,
    series: Labels,
    time: Float[np.ndarray, "rows columns"],
    values: Float[np.ndarray, "rows columns"],
    roles: StatedRoles,
    *,
    guessed: bool,
) -> Counts:
    """Return every cell of the columns of counts, with its time, species and series.

    `series` has a label for each row. `guessed` is whether neither the user nor the model named
    the columns.
    """
    if len(used["name"]) > 1:
        return _list_paired_counts(table, used["name"], series, time, values)
    titles = [table.title(i) for i in used["species"] or used["value"]]
    row, column = (index.ravel() for index in np.indices(values.shape))
    series = Labels(series.codes[row], series.names)
    if used["species"]:
        headings = titles if any(table.headings) else list(species_names(None, len(titles)))
        species, replicate = _species_and_replicates(table, headings, roles, guessed)
        series = join_labels(series, Labels(replicate.codes[column], replicate.names))
        species = Labels(species.codes[column], species.names)
    else:
        codes, names = required_labels(table, used["name"][0])
        species = Labels(codes[row], names)
        if len(titles) > 1:  # in a long table, each column of counts is a series
            series = join_labels(series, Labels(column, titles))
    return Counts(row, time.ravel(), values.ravel(), species, series)


def _species_and_replicates(
    table: Columns, headings: list[str], roles: StatedRoles, guessed: bool
) -> tuple[Labels, Labels]:
    """Return each column's species and replicate.

    Only if the user asks for `replicates` are the headings split. If they merely look numbered,
    each column is a species, with a warning.
    """
    matches = [_NAMED_REPLICATE.search(text) or _TRAILING_NUMBER.search(text) for text in headings]
    stems, numbers = [], []
    for heading, match in zip(headings, matches, strict=True):
        if match:
            rest = heading[: match.start()] + heading[match.end() :]
            stems.append(rest.strip(" _-.()[]") or "1")
            numbers.append(match["number"])
        else:
            stems.append(heading)
            numbers.append("")
    species, replicates = _encode(stems), _encode(numbers)
    if roles.replicates:
        if not all(matches):
            lacking = comma_list(h for h, match in zip(headings, matches, strict=True) if not match)
            raise InputError(f"In {table.source}, no replicate is numbered in: {lacking}.")
        return species, replicates
    say_replicate = sum(bool(match and match.re is _NAMED_REPLICATE) for match in matches) > 1
    # A1, A2, B1 and B2 may be two species; N1 and N2 are two.
    count = len(species.names)
    fully_crossed = count > 1 and count * len(replicates.names) == len(headings) and all(matches)
    if (say_replicate or fully_crossed) and count < len(headings) and guessed:
        warn(
            f"In {table.source}, each of {comma_list(headings, 4)} is taken for a species of its "
            f"own. If they are replicates of {comma_list(species.names, 4)}, give "
            f"{table.reading.option('replicates', True)}."
        )
    return Labels(np.arange(len(headings)), headings), Labels(np.zeros(len(headings), int), [""])


def _encode(texts: list[str]) -> Labels:
    codes, names = pd.factorize(np.array(texts, object))
    return Labels(codes, names.tolist())


def _list_paired_counts(
    table: Columns,
    name_columns: list[int],
    series: Labels,
    time: Float[np.ndarray, "rows columns"],
    values: Float[np.ndarray, "rows columns"],
) -> Counts:
    """Return the counts where each row names its own strains. Each set of them is a series."""
    cells = np.column_stack([table.texts(i) for i in name_columns])
    codes, names = pd.factorize(cells.ravel())
    # A column of numbered strains that has been through floats writes 163 as 163.0.
    without_zeros = [re.sub(r"^(\d+)\.0$", r"\1", name) for name in names]
    merged, names = pd.factorize(np.array(without_zeros, object))
    codes = merged[codes].reshape(cells.shape)
    unnamed = np.array([table.reading.is_missing(name) for name in names])[codes]
    for column, no_name, counted in zip(name_columns, unnamed.T, values.T > 0, strict=True):
        table.refuse(no_name & counted, column, "the name of what was counted")
    mixtures, mixture = np.unique(np.where(unnamed, -1, codes), axis=0, return_inverse=True)
    members = [[str(names[i]) for i in each if i >= 0] for each in mixtures]
    with_itself = np.array([len(set(each)) < len(each) for each in members])
    labels = [" + ".join(each) for each in members]
    if with_itself.any():
        alike = comma_list(np.array(labels)[with_itself])
        warn(f"In {table.source}, a strain that is paired with itself is left out: {alike}.")
    series = join_labels(Labels(mixture.ravel(), labels), series)
    row, column = np.nonzero(~unnamed & ~with_itself[mixture.ravel(), None])
    present, species_codes = np.unique(codes[row, column], return_inverse=True)
    species = Labels(species_codes, names[present].tolist())
    series = Labels(series.codes[row], series.names)
    return Counts(row, time[row, column], values[row, column], species, series)


def observation_keys(counts: Counts) -> Int[np.ndarray, " counts"]:
    """Return a number for each count, which two share if their series, species and time agree."""
    _, time_index = np.unique(counts.time, return_inverse=True)
    return counts.populations * (time_index.max(initial=0) + 1) + time_index


def merge_spellings(counts: Counts) -> Counts:
    """Merge labels that differ only in case or spacing, and sort the series by their labels.

    The commonest spelling is kept. Nothing is merged if two counts would then be repeats.
    """
    for field in ("species", "series"):
        codes, names = getattr(counts, field)
        commonest_first = np.argsort(-np.bincount(codes, minlength=len(names)), kind="stable")
        representatives: dict[str, int] = {}
        merged = np.empty(len(names), int)
        for i in commonest_first.tolist():
            merged[i] = representatives.setdefault(tidy_label(names[i]), i)
        if len(representatives) < len(names):
            kept, new_codes = np.unique(merged, return_inverse=True)
            fewer = counts._replace(**{field: Labels(new_codes[codes], [names[i] for i in kept])})
            if len(np.unique(observation_keys(fewer))) == len(np.unique(observation_keys(counts))):
                counts = fewer
    return counts._replace(series=reorder_labels(counts.series, natural_order(counts.series.names)))


def choose_species(
    counts: Counts,
    table: Columns,
    roles: StatedRoles,
    used: ColumnsByRole,
    expected: Sequence[str] | None,
    notes: list[str],
) -> tuple[Counts, bool]:
    """Return the counts of the species to fit, in order; and whether the user or model set that.

    Species that are left out are named in a sentence that is added to `notes`.
    """
    names = counts.species.names
    if not used["name"]:
        order = list(range(len(names)))
    elif roles.species is not None:
        order = []
        for name in map(str, as_list(roles.species)):
            indices = [names.index(name)] if name in names else find_species([name], names)
            if indices is None:
                raise unknown_name_error(f"species in {table.source}:", name, names)
            order += indices
        species_names([names[i] for i in order])  # refuses a name that is given twice
    else:
        order = [
            i for i in natural_order(names) if normalised_name(names[i]) not in ("total", "sum")
        ]
    as_in_model = find_species(expected, [names[i] for i in order])
    if as_in_model is not None and (roles.species is None or len(as_in_model) == len(order)):
        order = [order[i] for i in as_in_model]
    if len(order) < len(names):
        chosen = set(order)
        notes.append(
            f"Species left out: {comma_list(n for i, n in enumerate(names) if i not in chosen)}."
        )
    counts = counts._replace(species=reorder_labels(counts.species, order))
    order_is_meant = as_in_model is not None or roles.species is not None
    kept = counts.species.codes >= 0
    if len(used["name"]) > 1:
        # A strain that grew beside one that is left out did not grow alone.
        kept &= ~np.isin(counts.series.codes, counts.series.codes[~kept])
    return counts.select(kept), order_is_meant


def marks_monocultures(names: Sequence[str], roles: StatedRoles) -> Bool[np.ndarray, " series"]:
    """Mark the series whose labels say that each species grew by itself, as "mono" does."""
    wanted = _MONOCULTURE_LABELS | {normalised_name(str(label)) for label in as_list(roles.alone)}
    return np.array([bool(each & wanted) for each in _label_parts(names, roles)], bool)


def _label_parts(names: Sequence[str], roles: StatedRoles) -> list[set[str]]:
    """Return what each series may be called by: its label, its parts, and the shared labels."""
    return [
        {*map(normalised_name, [name, *name.split(LABEL_SEPARATOR), *_shared_labels(roles)])}
        for name in names
    ]


def _shared_labels(roles: StatedRoles) -> list[str]:
    """Return what describes every series: a single selected value, or a single column of counts."""
    choices = [as_list(each) for each in (*(roles.where or {}).values(), roles.value)]
    return [str(each[0]) for each in choices if len(each) == 1]


def check_alone(names: Sequence[str], roles: StatedRoles) -> None:
    """Refuse a label in the argument `alone` that none of these series has."""
    for label in map(str, as_list(roles.alone)):
        if not any(normalised_name(label) in each for each in _label_parts(names, roles)):
            known = [*filter(None, names), *_shared_labels(roles)]
            raise unknown_name_error("series", label, known)


def split_monocultures(
    counts: Counts, roles: StatedRoles, notes: list[str]
) -> tuple[Counts, set[str]]:
    """Make a series for each species of one in which each grew by itself, and add that to `notes`.

    Return the counts, and the labels of the new series.
    """
    codes, names = counts.series
    species = counts.species
    to_split = marks_monocultures(names, roles)
    populations = np.unique(counts.populations[counts.value > 0])
    richness = np.bincount(populations // len(species.names), minlength=len(names))
    to_split &= richness > 1
    if not to_split.any():
        return counts, set()
    where = comma_list(name for name, split in zip(names, to_split, strict=True) if split)
    notes.append(f"Each species is taken to grow by itself{f' in {where}' if where else ''}.")
    suffixes = Labels(np.where(to_split[codes], species.codes + 1, 0), ["", *species.names])
    series = join_labels(counts.series, suffixes)
    return counts._replace(series=series), set(series.names) - set(names)
