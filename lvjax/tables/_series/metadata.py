"""Tables that describe the samples, joined to the counts by the samples' names."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, comma_list, warn
from .._cells.headings import bare, folded_like_r, is_about_the_sample, is_label_heading, is_time
from .._cells.options import ReadOptions
from .._reading.columns import Columns, Labels
from .._reading.files import read_rows
from .._reading.header import FOOTER, columns_of
from .totals import total_columns

# In place of a column's number: the names are the headings.
_HEADINGS = -1


class _Match(NamedTuple):
    rank: tuple[float, ...]
    column: int
    key: int
    """The column of names in the metadata."""
    rows: np.ndarray
    """For each name in `column`, its row in the metadata, or −1."""


def read_metadata(path: Path, reading: ReadOptions, topic: str = "metadata") -> Columns:
    """The options that say where the counts lie in their file do not hold for this one."""
    own = dataclasses.replace(
        reading, sheet=None, cells=None, transpose=False, separator=None, secondary=True
    )
    return columns_of(read_rows(path, topic, own))


def with_metadata(table: Columns, described: Sequence[Columns]) -> Columns:
    """The table with a row for each sample, and with the columns that describe it."""
    # Those that go by position come first, while every sample is still in its place.
    for metadata in sorted(described, key=_has_names):
        if not _has_names(metadata):
            table = _side_by_side(table, metadata)
            continue
        match = _best_match(table, metadata)
        if match.column == _HEADINGS:
            table = _turned(table)
            match = _best_match(table, metadata)
        table = _joined(table, metadata, match)
    return table


def _has_names(metadata: Columns) -> bool:
    """Whether it is more than columns of totals, as a qPCR machine writes them."""
    columns = list(range(len(metadata.headings)))
    joined = dataclasses.replace(metadata, joined={i: (metadata, i) for i in columns})
    numeric = all(metadata.holds(i) == "numbers" for i in columns)
    return not (numeric and columns and total_columns(joined, columns) == columns)


def _side_by_side(table: Columns, metadata: Columns) -> Columns:
    naming = table.names_across()
    labelled = naming is not None and not any(map(is_time, table.headings))
    turned = _turned(table) if labelled else table
    if len(metadata) not in (len(turned), len(table)):
        raise InputError(
            f"{metadata.source} names no samples, and has {len(metadata):,} rows for the "
            f"{len(turned):,} samples of {table.source}. Give it one row for each, in their order; "
            "or a column of their names."
        )
    note = f"{metadata.source} names no samples, so its rows are taken in the samples' order."
    table = turned if len(turned) == len(metadata) else table
    return _with_columns(table, metadata, range(len(metadata.headings)), note)


def _rows_of(names: Sequence[str], keys: Labels) -> np.ndarray:
    """Spelling matters unless no two names are alike without it."""
    first = np.unique(keys.codes, return_index=True)[1].tolist()
    distinct = all(len(set(map(folded_like_r, each))) == len(each) for each in (names, keys.names))
    spell = folded_like_r if distinct else str
    rows = {spell(key): row for key, row in zip(keys.names, first, strict=True) if key}
    return np.array([rows.get(spell(name), -1) for name in names], int)


def _could_name(table: Columns, column: int) -> bool:
    heading = table.headings[column]
    labelled = is_label_heading(heading) or is_about_the_sample(heading)
    return column == 0 or labelled or table.holds(column) == "text"


def _best_match(table: Columns, metadata: Columns) -> _Match:
    """The column of each that has the most names in common with the other."""
    samples = {
        i: table.labels(i).names for i in range(len(table.headings)) if _could_name(table, i)
    }
    if (naming := table.names_across()) is not None:
        samples[_HEADINGS] = [text for i, text in enumerate(table.headings) if i != naming]
    matches = []
    for key in (i for i in range(len(metadata.headings)) if _could_name(metadata, i)):
        keys, heading = metadata.labels(key), metadata.headings[key]
        for column, names in samples.items():
            rows = _rows_of(names, keys)
            found = int((rows >= 0).sum())
            own = "" if column == _HEADINGS else table.headings[column]
            same = bare(own) == bare(heading) != ""
            # Numbers match by chance, so both columns must be ones of samples' names.
            chance = all(name.isdecimal() for name in keys.names) and not same
            if chance and any(text and not is_label_heading(text) for text in (own, heading)):
                continue
            if found and 2 * found >= min(len(names), len(keys.names)):
                matches.append(_Match((found, same, -key), column, key, rows))
    if not matches:
        ours = samples.get(_HEADINGS, [])
        ours = f"the headings {comma_list(ours, 3)}, and " * bool(ours)
        first, theirs = (
            each.labels(0).names if each.headings else [] for each in (table, metadata)
        )
        raise InputError(
            f"No column of {metadata.source} names the samples of {table.source}, which has {ours}"
            f"rows that begin {comma_list(first, 3)}. The rows of the metadata begin "
            f"{comma_list(theirs, 3)}. Give both the same names, in a column headed sample."
        )
    return max(matches, key=lambda match: match.rank)


def _turned(table: Columns) -> Columns:
    """A table whose samples are its columns, with them as rows."""
    naming = table.names_across() or 0
    kept = [i for i, text in enumerate(table.headings) if i != naming and not FOOTER.match(text)]
    turned = table.only(kept).turned(table.labels(naming).names)
    return dataclasses.replace(
        turned,
        headings=["sample", *turned.headings],
        cells=[np.array([table.headings[i] for i in kept], object), *turned.cells],
        positions=turned.positions and [table.header_line, *turned.positions],
    )


def _joined(table: Columns, metadata: Columns, match: _Match) -> Columns:
    codes, names = table.labels(match.column)
    keys = metadata.labels(match.key)
    first = np.unique(keys.codes, return_index=True)[1][keys.codes]
    columns = [i for i in range(len(metadata.headings)) if i != match.key]
    for column in columns:
        values = metadata.labels(column).codes
        if (clash := (values != values[first]) & np.isin(first, match.rows)).any():
            row = int(np.argmax(clash))
            raise InputError(
                f"{metadata.source} describes {keys.names[keys.codes[row]]!r} twice, in "
                f"{metadata.unit}s {metadata.lines[first[row]]} and {metadata.lines[row]}, with "
                f"different values of {metadata.title(column)}. Give each sample one row."
            )
    if strangers := [name for name, row in zip(names, match.rows, strict=True) if row < 0]:
        warn(
            f"Samples of {table.source} that are not in {metadata.source} are left out: "
            f"{comma_list(strangers)}."
        )
    rows = match.rows[codes]
    table, metadata = table.rows(rows >= 0), metadata.rows(rows[rows >= 0])
    note = f"Samples are matched by the column {metadata.title(match.key)} of {metadata.source}."
    return _with_columns(table, metadata, columns, note)


def _with_columns(table: Columns, metadata: Columns, columns: Sequence[int], note: str) -> Columns:
    """The two have the same samples, row for row."""
    headings, cells, joined = list(table.headings), list(table.cells), dict(table.joined)
    for column in columns:
        heading = metadata.title(column)
        if heading in table.headings:
            if (table.texts(table.headings.index(heading)) == metadata.texts(column)).all():
                continue
            heading += " (metadata)"
        joined[len(headings)] = metadata, column
        headings.append(heading)
        cells.append(metadata.cells[column])
    notes = (*table.notes, *(f"In {metadata.source}: {each}" for each in metadata.notes), note)
    return dataclasses.replace(table, headings=headings, cells=cells, joined=joined, notes=notes)
