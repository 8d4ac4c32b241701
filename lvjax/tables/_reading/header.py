"""Finding a table's header among its titles, units and notes, and so making `Columns` of it.

The data begin at the first two rows that have no word in a column of values. The header is the row
above them that looks most like one. Rows of units under it, and of totals at the foot, are dropped.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from ..._errors import InputError, comma_list
from .._cells.headings import (
    ERROR_WORDS,
    bare_heading,
    is_label_heading,
    is_time_heading,
    suggests_time,
)
from .._cells.numerals import is_number
from .._cells.options import ReadOptions
from .._cells.row import Row, cell_at, is_value
from .blocks import SAMPLED_ROWS
from .columns import Columns
from .files import RawTable

# A header is looked for in so many first rows, and a footer in as many last ones.
_END_ROWS = 50
# Only so many columns are looked at to find the header.
_SAMPLED_COLUMNS = 1000
# The label of a row or a column that is not data: "Total:", "Mean", "taxonomy" or "Source: …".
FOOTER_LABEL = re.compile(
    r"(?i)(totals?|sum|mean|average|median|units?|taxonomy|consensus ?lineage)\W*$"
    r"|(sources?|notes?)\b"
)


class _HeaderRank(NamedTuple):
    """How much a row looks like the header. Rows are compared by these fields, in this order."""

    wanted_headings: int
    mentions_time: bool
    distinct_cells: int
    tiebreak: int
    """Of rows alike, the first with a time (units follow it), or the last without (titles lead)."""


def rows_above_footer(labels: Sequence[str]) -> int:
    """Return how many rows come before those of totals and notes, given each row's first cell.

    Sd and Se are species like those above them, unless they go with a mean.
    """

    def is_error(label: str) -> bool:
        return bare_heading(label) in ERROR_WORDS

    end = len(labels)
    while end and (FOOTER_LABEL.match(labels[end - 1]) or is_error(labels[end - 1])):
        end -= 1
    rows_have_names = end < 2 or not is_value(labels[end - 1])
    has_mean = {"mean", "average"} & set(map(bare_heading, labels[end:]))
    if rows_have_names and not has_mean:
        end = max([end, *(i + 1 for i in range(end, len(labels)) if is_error(labels[i]))])
    return end


def columns_of(table: RawTable, wanted: Collection[str] = ()) -> Columns:
    """Return a file's data under its headings, with a note of the lines that were left out.

    A row above the data that holds one of the `wanted` headings is the header.
    """
    header = _find_header(table, {bare_heading(name) for name in wanted} - {""})
    body = table.rows
    if header is not None:
        body = [row for row in body if row.line > header.line and row.cells != header.cells]
    # Up to two rows of units come before the data.
    start = 0
    while start < min(len(body), 2) and _holds_units(body[start], body[2:_END_ROWS], table.reading):
        start += 1
    last_labels = [
        "note" if _is_remark(row) else next(filter(None, row.cells), "")
        for row in body[-_END_ROWS:]
    ]
    stop = max(len(body) - len(last_labels) + rows_above_footer(last_labels), start)
    unit_rows, body, footer = body[:start], body[start:stop], body[stop:]
    comments = [row for row in table.comments if body and body[0].line < row.line < body[-1].line]
    skipped = sorted(row.line for row in [*unit_rows, *footer, *comments])
    noun = "Columns" if table.reading.transpose else "Lines"
    notes = (f"{noun} left out, as not data: {comma_list(skipped)}.",) if skipped else ()

    headings = _headings_for(table, header, body)
    columns = dataclasses.replace(
        table.columns(body, headings),
        notes=notes,
        units=[" ".join(cell_at(row, i) for row in unit_rows) for i in range(len(headings))],
        header_line=header.line if header else 1,
    )
    filled = [i for i, heading in enumerate(headings) if heading or columns.cells[i].any()]
    return columns.select_columns(filled)


def _holds_units(row: Row, later: Sequence[Row], reading: ReadOptions) -> bool:
    """Whether a row has no number, and no label that the data have too."""
    texts = [text for text in row.cells if not reading.is_missing(text)]
    if not texts:
        return set(row.cells) <= {"", "-", "–"}
    return not any(is_value(text) or any(text in other.cells for other in later) for text in texts)


def _is_remark(row: Row) -> bool:
    """Whether a row is a single cell of words."""
    texts = [text for text in row.cells if text]
    return len(texts) == 1 and not is_value(texts[0])


def _find_header(table: RawTable, wanted: set[str]) -> Row | None:
    """Return the header, if there is one. `wanted` are bare headings that would mark it."""
    top = table.rows[:_END_ROWS]
    for row in top:
        if row.line == table.header_line:
            return row
    sample = table.rows[:: len(table.rows) // SAMPLED_ROWS + 1]
    # One row that is longer than the rest does not widen the table.
    widths = sorted(len(row.cells) for row in sample if any(map(is_value, row.cells)))
    width = max(widths[:-1] if len(widths) > 3 else widths, default=0)

    def is_word(text: str) -> bool:
        return not is_value(text) and not table.reading.is_missing(text)

    def holds_values(column: int) -> bool:
        """Whether a column has as many values as words, but for a heading and a unit."""
        texts = [cell_at(row, column) for row in sample]
        values = sum(map(is_value, texts))
        return values > 0 and values >= sum(map(is_word, texts)) - 2

    numeric = [*filter(holds_values, range(min(width, _SAMPLED_COLUMNS)))]

    def words_over_values(row: Row) -> int:
        return sum(is_word(cell_at(row, i)) for i in numeric)

    def rank(row: Row) -> _HeaderRank:
        cells = row.cells[:_SAMPLED_COLUMNS]
        mentions_time = any(map(is_time_heading, cells)) or any(
            suggests_time(text) for text in cells if text[:1].isalpha()
        )
        return _HeaderRank(
            wanted_headings=len(wanted & set(map(bare_heading, row.cells))) if wanted else 0,
            mentions_time=mentions_time,
            distinct_cells=len(set(row.cells) - {""}),
            tiebreak=-row.line if mentions_time else row.line,
        )

    is_data = [not words_over_values(row) and len(row.cells) >= min(width, 2) for row in top]
    start = next((i for i in range(len(top)) if all(is_data[i : i + 2]) and numeric), len(top))
    above = [row for row in top[:start] if len(row.cells) >= min(width, 2)]
    # A first row of data with a slip in it still has the labels of the rows after it.
    labels_of_data = {
        (column, text)
        for row in top[start:]
        if any(map(is_value, row.cells))
        for column, text in enumerate(row.cells[:_SAMPLED_COLUMNS])
        if is_word(text)
    }
    above = [row for row in above if not labels_of_data & set(enumerate(row.cells))] or above
    with_wanted = [row for row in above if rank(row).wanted_headings]
    if with_wanted:
        return max(with_wanted, key=rank)
    mostly_words = [row for row in above if 2 * words_over_values(row) > len(numeric)]
    # Species may have numbers for names, but the first column's heading is a word.
    begin_with_a_word = [row for row in above if numeric and is_word(cell_at(row, numeric[0]))]
    for candidates in (mostly_words, begin_with_a_word):
        wide = [row for row in candidates if 2 * len(row.cells) > width]
        if wide:
            return max(wide, key=rank)
    # An empty corner, over a column that is filled, marks a header too.
    if len(top) > 1 and not top[0].cells[0] and all(row.cells[0] for row in sample[1:]):
        return top[0]
    # Samples may have numbers or times for names, beside a heading such as taxon.
    first_full = next((row for row in top if len(row.cells) >= width > 1), None)
    if first_full is not None and is_label_heading(first_full.cells[0]):
        return first_full

    def has_known_heading(row: Row) -> bool:
        row_rank = rank(row)
        return row_rank.wanted_headings > 0 or row_rank.mentions_time

    return header_in_a_comment(table, width, has_known_heading)


def header_in_a_comment(
    table: RawTable, width: int, is_header: Callable[[Row], bool]
) -> Row | None:
    """Return the last comment above the data that has `width` words and passes `is_header`.

    NumPy writes its header so, with blanks or commas, whatever is between the numbers.
    """
    start = next((row.line for row in table.rows if any(map(is_value, row.cells))), math.inf)
    above = [row for row in table.comments[:_END_ROWS] if row.line < start]
    for line, (first, *rest) in reversed(above):
        cells = [first.lstrip("# "), *rest]
        for words in (cells, " ".join(cells).replace(",", " ").split()):
            if (not width or len(words) == width) and is_header(Row(line, words)):
                return Row(line, words)
    return None


def _headings_for(table: RawTable, header: Row | None, body: Sequence[Row]) -> list[str]:
    """Return a heading for every column. Refuse a row whose cells may be in the wrong columns."""
    lengths = {len(row.cells) for row in body}
    if header is not None:
        headings = list(header.cells)
    elif table.separator == " ":
        # Between blanks an empty cell cannot be seen, so the rows must be alike even so.
        headings = [""] * min(lengths, default=0)
    else:
        return [""] * max(lengths, default=0)
    is_numbered = [row.cells[0] for row in body[:3]] == ["1", "2", "3"][: len(body)]
    if is_numbered and lengths == {len(headings) + 1} and table.separator != ",":
        headings.insert(0, "")  # R's row numbers
    if lengths != {len(headings)} and table.separator and not table.reading.transpose:
        _refuse_shifted_rows(table, body, len(headings))
    return headings + [""] * (max(lengths, default=0) - len(headings))


def _refuse_shifted_rows(table: RawTable, body: Sequence[Row], width: int) -> None:
    """Refuse a row with data past the last heading; or, between blanks, of any other length."""
    for row in body:
        beyond = filter(None, row.cells[width:])
        is_shifted = any(is_number(text) or table.reading.is_missing(text) for text in beyond)
        if is_shifted or (table.separator == " " and len(row.cells) != width):
            cause = {
                ",": " A decimal comma needs quotes, or another separator.",
                " ": " Between blanks, a heading must be one word, and a missing value NA.",
            }.get(table.separator, "")
            raise InputError(
                f"{table.source}, line {row.line} has {len(row.cells)} cells, "
                f"but the header has {width}.{cause}"
            )


def select_where(table: RawTable, where: Any) -> RawTable:
    """Return the header and the rows that `where` picks, as `Columns.where` does.

    A column that was selected by a single value is dropped, since its cells are then all alike.
    """
    columns = columns_of(table, [str(name) for name in where] if isinstance(where, dict) else ())
    chosen = columns.where(where)
    constant = {chosen.find(name) for name, value in where.items() if not isinstance(value, list)}
    kept = chosen.select_columns([i for i in range(len(chosen.headings)) if i not in constant])
    cells = map(list, zip(*kept.cells, strict=True))
    rows = [Row(0, kept.headings), *map(Row, kept.lines.tolist(), cells)]
    return dataclasses.replace(
        table, rows=rows, comments=[], positions=kept.positions, header_line=None
    )
