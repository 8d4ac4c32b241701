"""What a table's cells mean: a vector or a matrix."""

import dataclasses
import itertools
import re

import numpy as np

from ... import _limits
from ..._errors import InputError, comma_list, unknown_name_error, warn
from .._cells.headings import bare, is_unit, normalised_name
from .._cells.numerals import is_missing, is_number
from .._cells.row import Row, cell, is_numeric
from .._reading.files import Table
from .._reading.header import above_footer, columns_of
from .labelled import Labelled, is_count, match_names, species_in
from .pairs import pair_columns, read_pairs, rows_act
from .sources import TableSource

_LABEL_HEADINGS = ("", "species", "name", "taxon", "sp", "id", "otuid")
# Headings that may stand beside a matrix without being species.
_BESIDE = re.compile(r"growth|susceptibilit|capacit|harvest|abundance|total$|sum$")


def _has_number(row: Row) -> bool:
    """A missing number counts, so that its row is not taken for a title and dropped."""
    infinite = [re.fullmatch(r"(?i)[+-]?inf", text) for text in row.cells]
    missing = all(map(is_missing, row.cells[1:] or row.cells))
    return any(map(is_numeric, row.cells)) or any(infinite) or missing


def _names(heading: str, topic: str) -> bool:
    """Whether a heading is the topic, in the singular or the plural."""
    return bare(heading) in (
        normalised_name(topic),
        f"{normalised_name(topic)}s",
        f"{normalised_name(topic)[:-1]}ies",
    )


def header_and_body(table: Table, topic: str) -> tuple[list[str] | None, list[Row], int]:
    """The header if there is one, the rows under it, and their width. Titles are left out."""
    rows = table.rows[: max(above_footer([row.cells[0] for row in table.rows]), 1)]
    last = set(rows[-1].cells) - {""} if rows else set()
    if len(last) > 1 and not _has_number(rows[-1]) and last <= {row.cells[0] for row in rows[:-1]}:
        # The names of a matrix's columns may stand below it.
        header, body, width = header_and_body(dataclasses.replace(table, rows=rows[:-1]), topic)
        pairs = itertools.zip_longest(rows[-1].cells, header or (), fillvalue="")
        return [below or above for below, above in pairs], body, width
    rows = _without_units(rows)
    first = next((i for i, row in enumerate(rows) if _has_number(row)), None)
    if first is None:
        raise InputError(f"{table.source} holds no numbers.")
    above, body = rows[:first], rows[first:]
    width = max(len(row.cells) for row in body)
    cornered = not body[0].cells[0] and any(row.cells[0] for row in body)
    if len(body) > 1 and (cornered or body[0].line == table.header):
        return body[0].cells, body[1:], width  # numbers as names
    for row in sorted(above, key=lambda row: (not _names(row.cells[-1], topic), -row.line)):
        # One cell over a wider table is a title, unless it is the name of a row left empty.
        if len(row.cells) >= width - 1 and (len(row.cells) > 1 or width == 1):
            return row.cells, [r for r in rows if r.line > row.line], width
    return None, body, width


def _without_units(rows: list[Row]) -> list[Row]:
    """The rows, but for one of units between the header and the numbers."""
    first = next((i for i, row in enumerate(rows) if any(map(is_numeric, row.cells))), 0)
    if first < 2 or len(rows[first - 2].cells) < len(rows[first].cells) - 1:
        return rows
    header, row = rows[first - 2].cells, rows[first - 1].cells
    names = {
        normalised_name(text) for each in rows[first:] for text in (each.cells[0], each.cells[-1])
    }
    texts = [text for text in row if not is_missing(text)]
    if len(header) == 1 < len(rows[first].cells) or (
        texts and set(map(normalised_name, texts)) <= names
    ):
        return rows
    if texts:
        alike = len(texts) > 1 == len(set(texts))
        over_names = (
            set(map(normalised_name, header[1:-1] or header[1:])) <= names and len(header) > 1
        )
        units = alike or 2 * sum(map(is_unit, texts)) >= len(texts) or (over_names and not row[0])
    else:
        # Dashes, for pure numbers. In a single column, one is a number that is missing.
        units = set(row) <= {"", "-", "–"} and len(rows[first].cells) > 1
    return rows[: first - 1] + rows[first:] if units else rows


def read_vector(source: TableSource, topic: str) -> Labelled:
    """A column or a row of numbers. Of several columns, the one headed `topic` is read."""
    table, wanted = source.read(topic, one_column=True), source.value or topic
    header, body, width = header_and_body(table, wanted)
    _limits.check_limit(width - 1, 2 * _limits.SPECIES, f"columns in {table.source}")
    if header is not None:
        header = [""] * (width - len(header)) + header
    headings = [normalised_name(text) for text in header or ()]
    numeric = [i for i in range(width) if any(is_numeric(cell(row, i)) for row in body)]
    labels = [i for i in range(width) if i not in numeric and any(cell(row, i) for row in body)]
    labels = [i for i in range(len(headings)) if headings[i] in _LABEL_HEADINGS[1:]] or labels
    if not labels and width > 1 and headings[:1] == [""]:
        labels = [0]
    numeric = [i for i in numeric if i not in labels]
    columns = [i for i, text in enumerate(header or ()) if _names(text, wanted)]
    across = [row for row in body if labels and _names(cell(row, labels[0]), wanted)]
    if source.value and not columns and not across:
        raise unknown_name_error(f"column in {table.source}:", wanted, header or ())
    columns = columns or numeric

    if len(columns) == 1:
        names = species_in([cell(row, labels[0]) for row in body], table.source) if labels else None
        values = np.ravel(table.numbers(body, columns))
        return Labelled(table.source, values, names, *_usage(header, [*labels[:1], *columns]))
    if len(across or body) == 1 and numeric:
        columns = range(numeric[0] if labels[:1] == [0] else 0, max(width, len(headings)))
        names = species_in([header[i] for i in columns], table.source) if header else None
        return Labelled(table.source, np.ravel(table.numbers(across or body, columns)), names)
    example = header[columns[-1]] if header and columns else "…"
    raise InputError(
        f"{table.source} has {len(columns)} columns of numbers, but {topic} takes one. "
        f"Give that column the heading {topic!r}, or name it, as in "
        f"{table.reading.option('value', example)}."
    )


def _usage(header: list[str] | None, read: list[int]) -> tuple[list[str], list[str]]:
    used = [header[i] for i in read if header[i]] if header else []
    return used, [text for text in header or () if text and text not in used]


def read_matrix(source: TableSource, topic: str) -> Labelled:
    """A square of numbers, or a list of pairs."""
    table = source.read(topic, square=True)
    try:
        columns = columns_of(table)
    except InputError:
        return _as_square(table, topic)  # whose header may be shorter than its rows
    if (sides := pair_columns(columns)) is None:
        return _as_square(table, topic)
    for note in columns.notes:
        warn(f"In {table.source}: {note}")
    matrix, species, column = read_pairs(columns, *sides, topic, source.value, table.fill)
    return Labelled(table.source, matrix, species, *_usage(columns.headings, [*sides, column]))


def _beside(header: list[str], body: list[Row]) -> list[int]:
    """Columns to the right of the names that are plainly not part of the matrix."""
    species = {normalised_name(row.cells[0]) for row in body}
    return [
        i
        for i, heading in enumerate(header)
        if i and heading and normalised_name(heading) not in species
        if _BESIDE.match(normalised_name(heading)) or _is_text([cell(row, i) for row in body])
    ]


def _is_text(cells: list[str]) -> bool:
    return not any(map(is_numeric, cells)) and not all(map(is_missing, cells))


def _with_columns(
    table: Table, header: list[str] | None, body: list[Row], kept: list[int]
) -> Table:
    rows = body if header is None else [Row(0, header), *body]
    rows = [Row(row.line, [cell(row, i) for i in kept]) for row in rows]
    positions = [*map(table.position, kept)]
    return dataclasses.replace(
        table, rows=rows, positions=positions, header=None if header is None else 0
    )


def _as_square(table: Table, topic: str) -> Labelled:
    """Names may stand above it, to one side, or both."""
    header, body, width = header_and_body(table, topic)
    first, last = ([cell(row, i) for row in body] for i in (0, width - 1))
    if width > 1 and _is_text(last) and len(set(last)) == len(last) and not _is_text(first):
        # Text at the right is names, unless the rows have numbers for names already.
        wide = width > len(body) + 1 and is_count(first, len(first))
        if not wide and (header is not None or width == len(body) + 1):
            order = [width - 1, *range(width - 1)]
            return _as_square(_with_columns(table, header, body, order), topic)
    if (
        header is not None
        and len(header) == width > len(body) + 1
        and (out := _beside(header, body))
    ):
        kept = [i for i in range(width) if i not in out]
        table = _with_columns(table, header, body, kept)
        used, spare = _usage(header, kept)
        return _as_square(table, topic)._replace(used=used, spare=spare)
    if header is None and len(body) == width > 1 and not is_number(body[0].cells[0]):
        header, body = body[0].cells, body[1:]  # a corner with a heading, then numbers as names
    elif header is None and len(body) == width + 1 and is_count(body[0].cells, width):
        body = body[1:]
    # Row names may be numbers too, but then the corner over them shows it.
    cornered = header is not None and (
        len(header) < width or normalised_name(header[0]) in _LABEL_HEADINGS
    )
    wordy = sum(not is_numeric(row.cells[0]) for row in body) > len(body) / 2
    start = int(wordy or cornered or (header is not None and width == len(body) + 1))
    start = max(start, not any(row.cells[0] for row in body))
    _limits.check_limit(width - start, _limits.SPECIES, f"species in {table.source}")
    values = table.numbers(body, range(start, width))
    if len(body) != width - start:
        raise InputError(
            f"{table.source} holds {len(body)} × {width - start} numbers, but {topic} must be "
            "square. Row i holds the effects on species i."
        )
    if header is not None and len(header) > width:
        raise InputError(f"{table.source} has no numbers under {comma_list(header[width:])}.")
    labels = [row.cells[0] for row in body]
    down = species_in(labels, table.source) if start and any(labels) else None
    across = None
    if header is not None and len(header) >= len(body):
        across = species_in(header[-len(body) :], table.source)
    if header is not None and start and all(map(is_number, down or across or ["none"])):
        # Numbers as names, in order on one side and not on the other.
        plain = tuple(str(i + 1) for i in range(len(body)))
        down, across = down or plain, across or plain
    if down and across:
        values = values[:, match_names(down, across, f"The header of {table.source}", "its rows")]
    corner = header[0] if header and start and len(header) == width else ""
    turned = rows_act(corner, table.source, table.reading)
    return Labelled(table.source, values.T if turned else values, down or across)
