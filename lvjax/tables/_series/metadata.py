"""Tables that describe the samples, joined to the counts by the samples' names."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..._errors import InputError, comma_list, warn
from .._cells.headings import (
    bare_heading,
    is_about_the_sample,
    is_label_heading,
    is_time_heading,
    normalised_r_name,
)
from .._cells.options import ReadOptions
from .._reading.columns import Columns, Labels, MetadataColumn
from .._reading.files import read_rows
from .._reading.header import FOOTER_LABEL, columns_of
from .totals import total_columns

# In place of a column's index: the samples' names are the headings, as in a table of OTUs.
_IN_HEADINGS = -1


class _SampleMatch(NamedTuple):
    """A way to join metadata to a table: a column of each that holds the samples' names."""

    rank: tuple[float, ...]
    """The best match has most names in common; then the same heading; then the first `key`."""
    column: int
    """The column of names in the table, or `_IN_HEADINGS`."""
    key: int
    """The column of names in the metadata."""
    rows: Int[np.ndarray, " _"]
    """For each distinct name in `column`, its row in the metadata, or −1."""


def read_metadata(path: Path, reading: ReadOptions, topic: str = "metadata") -> Columns:
    """Read a file of metadata or events, with the options that were given for the counts.

    Those that say where the counts lie in their own file do not hold for this one.
    """
    own = dataclasses.replace(
        reading, sheet=None, cells=None, transpose=False, separator=None, secondary=True
    )
    return columns_of(read_rows(path, topic, own))


def with_metadata(table: Columns, descriptions: Sequence[Columns]) -> Columns:
    """Return the table with a row for each sample, and with the columns of each description."""
    # Those that go by position come first, while no sample has been left out.
    for metadata in sorted(descriptions, key=_names_samples):
        if not _names_samples(metadata):
            table = _join_by_position(table, metadata)
            continue
        match = _best_match(table, metadata)
        if match.column == _IN_HEADINGS:
            table = _samples_as_rows(table)
            match = _best_match(table, metadata)
        table = _join_by_name(table, metadata, match)
    return table


def _names_samples(metadata: Columns) -> bool:
    """Whether metadata are more than bare columns of totals, as a qPCR machine writes them."""
    columns = list(range(len(metadata.headings)))
    # `total_columns` looks only at columns that come from metadata.
    origins = {i: MetadataColumn(metadata, i) for i in columns}
    as_joined = dataclasses.replace(metadata, from_metadata=origins)
    all_numbers = all(metadata.content(i) == "numbers" for i in columns)
    return not (all_numbers and columns and total_columns(as_joined, columns) == columns)


def _join_by_position(table: Columns, metadata: Columns) -> Columns:
    """Join metadata that name no samples, and so must have a row for each, in order."""
    has_row_names = table.row_name_column() is not None
    samples_may_be_columns = has_row_names and not any(map(is_time_heading, table.headings))
    by_sample = _samples_as_rows(table) if samples_may_be_columns else table
    if len(metadata) not in (len(by_sample), len(table)):
        raise InputError(
            f"{metadata.source} names no samples, and has {len(metadata):,} rows for the "
            f"{len(by_sample):,} samples of {table.source}. Give it one row for each, in their "
            "order; or a column of their names."
        )
    note = f"{metadata.source} names no samples, so its rows are taken in the samples' order."
    table = by_sample if len(by_sample) == len(metadata) else table
    return _append_columns(table, metadata, range(len(metadata.headings)), note)


def _rows_of_names(names: Sequence[str], keys: Labels) -> np.ndarray:
    """Return the first row of `keys` with each name, or −1. Spelling matters only if it must."""
    first_rows = np.unique(keys.codes, return_index=True)[1].tolist()
    stay_distinct = all(
        len(set(map(normalised_r_name, each))) == len(each) for each in (names, keys.names)
    )
    simplify = normalised_r_name if stay_distinct else str
    rows = {simplify(key): row for key, row in zip(keys.names, first_rows, strict=True) if key}
    return np.array([rows.get(simplify(name), -1) for name in names], int)


def _may_name_samples(table: Columns, column: int) -> bool:
    heading = table.headings[column]
    headed_as_labels = is_label_heading(heading) or is_about_the_sample(heading)
    return column == 0 or headed_as_labels or table.content(column) == "text"


def _best_match(table: Columns, metadata: Columns) -> _SampleMatch:
    """Return the column of each table that has the most names in common with the other."""
    candidates = {
        i: table.labels(i).names for i in range(len(table.headings)) if _may_name_samples(table, i)
    }
    name_column = table.row_name_column()
    if name_column is not None:
        candidates[_IN_HEADINGS] = [h for i, h in enumerate(table.headings) if i != name_column]
    matches = []
    for key in (i for i in range(len(metadata.headings)) if _may_name_samples(metadata, i)):
        keys = metadata.labels(key)
        key_heading = metadata.headings[key]
        for column, names in candidates.items():
            rows = _rows_of_names(names, keys)
            in_common = int((rows >= 0).sum())
            heading = "" if column == _IN_HEADINGS else table.headings[column]
            same_heading = bare_heading(heading) == bare_heading(key_heading) != ""
            # Numbers match by chance, so both columns must be ones of samples' names.
            may_be_chance = all(name.isdecimal() for name in keys.names) and not same_heading
            if may_be_chance and any(h and not is_label_heading(h) for h in (heading, key_heading)):
                continue
            if in_common and 2 * in_common >= min(len(names), len(keys.names)):
                matches.append(_SampleMatch((in_common, same_heading, -key), column, key, rows))
    if not matches:
        headings = candidates.get(_IN_HEADINGS, [])
        its_headings = f"the headings {comma_list(headings, 3)}, and " if headings else ""
        ours = table.labels(0).names if table.headings else []
        theirs = metadata.labels(0).names if metadata.headings else []
        raise InputError(
            f"No column of {metadata.source} names the samples of {table.source}, which has "
            f"{its_headings}rows that begin {comma_list(ours, 3)}. The rows of the metadata begin "
            f"{comma_list(theirs, 3)}. Give both the same names, in a column headed sample."
        )
    return max(matches, key=lambda match: match.rank)


def _samples_as_rows(table: Columns) -> Columns:
    """Transpose a table whose samples are columns. Their names become a first column, "sample"."""
    name_column = table.row_name_column() or 0
    samples = [
        i
        for i, text in enumerate(table.headings)
        if i != name_column and not FOOTER_LABEL.match(text)
    ]
    transposed = table.select_columns(samples).transposed(table.labels(name_column).names)
    return dataclasses.replace(
        transposed,
        headings=["sample", *transposed.headings],
        cells=[np.array([table.headings[i] for i in samples], object), *transposed.cells],
        positions=transposed.positions and [table.header_line, *transposed.positions],
    )


def _join_by_name(table: Columns, metadata: Columns, match: _SampleMatch) -> Columns:
    """Join metadata by the samples' names. Samples that they lack are left out, with a warning."""
    codes, names = table.labels(match.column)
    keys = metadata.labels(match.key)
    # For each row of the metadata, the first row that has its name.
    first_row = np.unique(keys.codes, return_index=True)[1][keys.codes]
    columns = [i for i in range(len(metadata.headings)) if i != match.key]
    for column in columns:
        values = metadata.labels(column).codes
        conflict = (values != values[first_row]) & np.isin(first_row, match.rows)
        if conflict.any():
            row = int(np.argmax(conflict))
            raise InputError(
                f"{metadata.source} describes {keys.names[keys.codes[row]]!r} twice, in "
                f"{metadata.row_noun}s {metadata.lines[first_row[row]]} and {metadata.lines[row]}, "
                f"with different values of {metadata.title(column)}. Give each sample one row."
            )
    undescribed = [name for name, row in zip(names, match.rows, strict=True) if row < 0]
    if undescribed:
        warn(
            f"Samples of {table.source} that are not in {metadata.source} are left out: "
            f"{comma_list(undescribed)}."
        )
    rows = match.rows[codes]
    table = table.select_rows(rows >= 0)
    metadata = metadata.select_rows(rows[rows >= 0])
    note = f"Samples are matched by the column {metadata.title(match.key)} of {metadata.source}."
    return _append_columns(table, metadata, columns, note)


def _append_columns(
    table: Columns, metadata: Columns, columns: Sequence[int], note: str
) -> Columns:
    """Return the table with these columns of metadata, which have the same samples row for row."""
    headings = list(table.headings)
    cells = list(table.cells)
    origins = dict(table.from_metadata)
    for column in columns:
        heading = metadata.title(column)
        if heading in table.headings:
            if (table.texts(table.headings.index(heading)) == metadata.texts(column)).all():
                continue
            heading += " (metadata)"
        origins[len(headings)] = MetadataColumn(metadata, column)
        headings.append(heading)
        cells.append(metadata.cells[column])
    notes = (*table.notes, *(f"In {metadata.source}: {each}" for each in metadata.notes), note)
    return dataclasses.replace(
        table, headings=headings, cells=cells, from_metadata=origins, notes=notes
    )
