"""A table as a vector or a matrix of parameters, with the names of its species if it has them.

The `topic` of a table is the parameter that it is read for, such as "growth" or "alpha".
"""

import dataclasses
import itertools
import re

import numpy as np

from ... import _limits
from ..._errors import InputError, comma_list, unknown_name_error, warn
from .._cells.headings import bare_heading, is_unit, normalised_name
from .._cells.numerals import is_missing, is_number
from .._cells.row import Row, cell_at, is_numeric
from .._reading.files import RawTable
from .._reading.header import columns_of, rows_above_footer
from .labelled import Labelled, is_numbering, match_names, names_from_labels
from .pairs import corner_says_transposed, pair_columns, read_pairs
from .sources import TableSource

_NAME_HEADINGS = ("species", "name", "taxon", "sp", "id", "otuid")
# The start of a heading that may stand beside a matrix and is no species, such as "Growth rate".
_NOT_A_SPECIES = re.compile(r"growth|susceptibilit|capacit|harvest|abundance|total$|sum$")


def _has_number(row: Row) -> bool:
    """Whether a row is data. One of missing or infinite numbers is, lest it pass for a title."""
    infinite = [re.fullmatch(r"(?i)[+-]?inf", text) for text in row.cells]
    missing = all(map(is_missing, row.cells[1:] or row.cells))
    return any(map(is_numeric, row.cells)) or any(infinite) or missing


def _is_topic(heading: str, topic: str) -> bool:
    """Whether a heading is the topic, in the singular or the plural."""
    singular = normalised_name(topic)
    return bare_heading(heading) in (singular, f"{singular}s", f"{singular[:-1]}ies")


def header_and_body(table: RawTable, topic: str) -> tuple[list[str] | None, list[Row], int]:
    """Return the header if there is one, the rows of data, and their width. Titles are dropped."""
    rows = table.rows[: max(rows_above_footer([row.cells[0] for row in table.rows]), 1)]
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
    has_empty_corner = not body[0].cells[0] and any(row.cells[0] for row in body)
    if len(body) > 1 and (has_empty_corner or body[0].line == table.header_line):
        return body[0].cells, body[1:], width  # the names are numbers
    # A row that ends in the topic is tried first, and then the others from the data upward.
    for row in sorted(above, key=lambda row: (not _is_topic(row.cells[-1], topic), -row.line)):
        # One cell over a wider table is a title, unless it is the name of a row left empty.
        if len(row.cells) >= width - 1 and (len(row.cells) > 1 or width == 1):
            return row.cells, [each for each in rows if each.line > row.line], width
    return None, body, width


def _without_units(rows: list[Row]) -> list[Row]:
    """Return the rows without one of units that stands between the header and the numbers."""
    first = next((i for i, row in enumerate(rows) if any(map(is_numeric, row.cells))), 0)
    if first < 2:
        return rows
    header, between = rows[first - 2].cells, rows[first - 1].cells
    width = len(rows[first].cells)
    header_is_title = len(header) < width - 1 or len(header) == 1 < width
    names = {normalised_name(text) for _, cells in rows[first:] for text in (cells[0], cells[-1])}
    texts = [text for text in between if not is_missing(text)]
    if header_is_title or (texts and set(map(normalised_name, texts)) <= names):
        return rows
    if texts:
        all_alike = len(texts) > 1 and len(set(texts)) == 1
        mostly_units = 2 * sum(map(is_unit, texts)) >= len(texts)
        inner_headings = set(map(normalised_name, header[1:-1] or header[1:]))
        under_species = len(header) > 1 and inner_headings <= names
        is_units = all_alike or mostly_units or (under_species and not between[0])
    else:
        # Dashes, for pure numbers. In a single column, one is a number that is missing.
        is_units = set(between) <= {"", "-", "–"} and width > 1
    return rows[: first - 1] + rows[first:] if is_units else rows


def read_vector(source: TableSource, topic: str) -> Labelled:
    """Read a column or a row of numbers. Of several, that which is headed `topic` is read."""
    table = source.read(topic, one_column=True)
    wanted = source.value or topic
    header, body, width = header_and_body(table, wanted)
    _limits.check_limit(width - 1, 2 * _limits.SPECIES, f"columns in {table.source}")
    if header is not None:
        header = [""] * (width - len(header)) + header  # R writes no heading over the row names
    headings = [normalised_name(text) for text in header or ()]

    numeric = [i for i in range(width) if any(is_numeric(cell_at(row, i)) for row in body)]
    of_text = [i for i in range(width) if i not in numeric and any(cell_at(r, i) for r in body)]
    of_names = [i for i, heading in enumerate(headings) if heading in _NAME_HEADINGS] or of_text
    if not of_names and width > 1 and headings[:1] == [""]:
        of_names = [0]
    numeric = [i for i in numeric if i not in of_names]
    columns = [i for i, text in enumerate(header or ()) if _is_topic(text, wanted)]
    topic_rows = [row for row in body if of_names and _is_topic(cell_at(row, of_names[0]), wanted)]
    if source.value and not columns and not topic_rows:
        raise unknown_name_error(f"column in {table.source}:", wanted, header or ())
    columns = columns or numeric

    if len(columns) == 1:
        names = None
        if of_names:
            names = names_from_labels([cell_at(row, of_names[0]) for row in body], table.source)
        values = np.ravel(table.numbers(body, columns))
        used, spare = _used_and_spare(header, [*of_names[:1], *columns])
        return Labelled(table.source, values, names, used, spare)
    rows = topic_rows or body
    if len(rows) == 1 and numeric:
        columns = range(numeric[0] if of_names[:1] == [0] else 0, max(width, len(headings)))
        names = names_from_labels([header[i] for i in columns], table.source) if header else None
        return Labelled(table.source, np.ravel(table.numbers(rows, columns)), names)
    example = header[columns[-1]] if header and columns else "…"
    raise InputError(
        f"{table.source} has {len(columns)} columns of numbers, but {topic} takes one. "
        f"Give that column the heading {topic!r}, or name it, as in "
        f"{table.reading.option('value', example)}."
    )


def _used_and_spare(header: list[str] | None, read: list[int]) -> tuple[list[str], list[str]]:
    """Return the headings of the columns that were `read`, and those of the others."""
    used = [header[i] for i in read if header[i]] if header else []
    return used, [text for text in header or () if text and text not in used]


def read_matrix(source: TableSource, topic: str) -> Labelled:
    """Read a square of numbers, or a list of pairs. Row i of the result holds the effects on i."""
    table = source.read(topic, square=True)
    try:
        columns = columns_of(table)
    except InputError:
        return _read_square(table, topic)  # whose header may be shorter than its rows
    sides = pair_columns(columns)
    if sides is None:
        return _read_square(table, topic)
    for note in columns.notes:
        warn(f"In {table.source}: {note}")
    matrix, species, column = read_pairs(columns, *sides, topic, source.value, table.fill)
    used, spare = _used_and_spare(columns.headings, [*sides, column])
    return Labelled(table.source, matrix, species, used, spare)


def _extra_columns(header: list[str], body: list[Row]) -> list[int]:
    """Return the columns to the right of the names that are plainly not part of the matrix."""
    species = {normalised_name(row.cells[0]) for row in body}
    return [
        i
        for i, heading in enumerate(header)
        if i > 0 and heading and normalised_name(heading) not in species
        if _NOT_A_SPECIES.match(normalised_name(heading)) or _is_text([cell_at(r, i) for r in body])
    ]


def _is_text(cells: list[str]) -> bool:
    return not any(map(is_numeric, cells)) and not all(map(is_missing, cells))


def _take_columns(
    table: RawTable, header: list[str] | None, body: list[Row], columns: list[int]
) -> RawTable:
    """Return a table of this header and body, with only these columns, in this order."""
    rows = body if header is None else [Row(0, header), *body]
    return dataclasses.replace(
        table,
        rows=[Row(row.line, [cell_at(row, i) for i in columns]) for row in rows],
        positions=[*map(table.position, columns)],
        header_line=None if header is None else 0,
    )


def _read_square(table: RawTable, topic: str) -> Labelled:
    """Read a square matrix. Names may stand above it, to one side, or both.

    Names at the right are first moved to the left, and columns that are not species are dropped.
    """
    header, body, width = header_and_body(table, topic)
    first = [cell_at(row, 0) for row in body]
    last = [cell_at(row, width - 1) for row in body]
    if width > 1 and _is_text(last) and len(set(last)) == len(last) and not _is_text(first):
        # Text at the right is names, unless the rows have numbers for names already.
        rows_are_numbered = width > len(body) + 1 and is_numbering(first, len(first))
        if not rows_are_numbered and (header is not None or width == len(body) + 1):
            order = [width - 1, *range(width - 1)]
            return _read_square(_take_columns(table, header, body, order), topic)
    if header is not None and len(header) == width > len(body) + 1:
        extra = _extra_columns(header, body)
        if extra:
            kept = [i for i in range(width) if i not in extra]
            table = _take_columns(table, header, body, kept)
            used, spare = _used_and_spare(header, kept)
            return _read_square(table, topic)._replace(used=used, spare=spare)
    if header is None and len(body) == width > 1 and not is_number(body[0].cells[0]):
        header, body = body[0].cells, body[1:]  # a corner with a heading, then numbers as names
    elif header is None and len(body) == width + 1 and is_numbering(body[0].cells, width):
        body = body[1:]  # pandas' numbers for unnamed columns

    start = 1 if _has_row_names(header, body, width) else 0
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
    row_names = names_from_labels(labels, table.source) if start and any(labels) else None
    column_names = None
    if header is not None and len(header) >= len(body):
        column_names = names_from_labels(header[-len(body) :], table.source)
    names = row_names or column_names
    if header is not None and start and names and all(map(is_number, names)):
        # The names are numbers. On a side where they are in order, they passed for no names.
        in_order = tuple(str(i + 1) for i in range(len(body)))
        row_names = row_names or in_order
        column_names = column_names or in_order
    if row_names and column_names:
        order = match_names(row_names, column_names, f"The header of {table.source}", "its rows")
        values = values[:, order]
    corner = header[0] if header and start and len(header) == width else ""
    if corner_says_transposed(corner, table.source, table.reading):
        values = values.T
    return Labelled(table.source, values, row_names or column_names)


def _has_row_names(header: list[str] | None, body: list[Row], width: int) -> bool:
    """Whether the first column of a matrix is for names, and is not part of the numbers."""
    firsts = [row.cells[0] for row in body]
    if sum(not is_numeric(text) for text in firsts) > len(body) / 2 or not any(firsts):
        return True
    # The names may be numbers too, but then the corner over them, or the width, shows it.
    return header is not None and (
        len(header) < width
        or normalised_name(header[0]) in ("", *_NAME_HEADINGS)
        or width == len(body) + 1
    )
