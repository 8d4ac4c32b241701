"""A table with a header over its columns: finding that header among titles, units and notes."""

import dataclasses
import math
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

from ..._errors import InputError, comma_list
from .._cells.headings import ERRORS, bare, is_clock, is_label_heading, is_time
from .._cells.numerals import is_number
from .._cells.options import ReadOptions
from .._cells.row import Row, cell, is_value
from .columns import Columns
from .files import Table

_TOP, _WIDE = 50, 1000
FOOTER = re.compile(
    r"(?i)(totals?|sum|mean|average|median|units?|taxonomy|consensus ?lineage)\W*$"
    r"|(sources?|notes?)\b"
)


def above_footer(labels: Sequence[str]) -> int:
    """How many rows come before those of totals and notes, by their first cells.

    Sd and Se are species like those above them, unless they go with a mean.
    """
    end = len(labels)
    while end and (FOOTER.match(labels[end - 1]) or bare(labels[end - 1]) in ERRORS):
        end -= 1
    named = end < 2 or not is_value(labels[end - 1])
    if named and not {"mean", "average"} & set(map(bare, labels[end:])):
        end = max([end, *(i + 1 for i in range(end, len(labels)) if bare(labels[i]) in ERRORS)])
    return end


def columns_of(table: Table, wanted: Collection[str] = ()) -> Columns:
    """A row that holds one of the `wanted` headings is the header."""
    header = _header(table, {bare(name) for name in wanted} - {""})
    body = table.rows
    if header is not None:
        body = [row for row in body if row.line > header.line and row.cells != header.cells]
    first, last = 0, len(body)
    while first < min(last, 2) and _holds_units(body[first], body[2:_TOP], table.reading):
        first += 1
    labels = [
        "note" if _is_remark(row) else next(filter(None, row.cells), "") for row in body[-_TOP:]
    ]
    last = max(last - len(labels) + above_footer(labels), first)
    skipped, body = [*body[:first], *body[last:]], body[first:last]
    skipped += [row for row in table.comments if body and body[0].line < row.line < body[-1].line]
    unit = "Columns" if table.reading.transpose else "Lines"
    lines = comma_list(sorted(row.line for row in skipped))
    notes = [f"{unit} left out, as not data: {lines}."] * bool(skipped)

    found = table.columns(body, headings := _aligned(table, header, body))
    units = [" ".join(cell(row, i) for row in skipped[:first]) for i in range(len(headings))]
    line = header.line if header else 1
    found = dataclasses.replace(found, notes=tuple(notes), units=units, header_line=line)
    return found.only([i for i, text in enumerate(headings) if text or found.cells[i].any()])


def _holds_units(row: Row, later: Sequence[Row], reading: ReadOptions) -> bool:
    """Whether a row has no number, and no label that the data have too."""
    texts = [text for text in row.cells if not reading.is_missing(text)]
    if not texts:
        return set(row.cells) <= {"", "-", "–"}
    return not any(is_value(text) or any(text in other.cells for other in later) for text in texts)


def _is_remark(row: Row) -> bool:
    texts = [text for text in row.cells if text]
    return len(texts) == 1 and not is_value(texts[0])


def _header(table: Table, wanted: set[str]) -> Row | None:
    top = table.rows[:_TOP]
    if marked := [row for row in top if row.line == table.header]:
        return marked[0]
    sample = table.rows[:: len(table.rows) // 200 + 1]
    # One row that is longer than the rest does not widen the table.
    widths = sorted(len(row.cells) for row in sample if any(map(is_value, row.cells)))
    width = max(widths[:-1] if len(widths) > 3 else widths, default=0)

    def is_word(text: str) -> bool:
        return not is_value(text) and not table.reading.is_missing(text)

    numeric = [
        i
        for i in range(min(width, _WIDE))
        for texts in [[cell(row, i) for row in sample]]
        if 0 < sum(map(is_value, texts)) >= sum(map(is_word, texts)) - 2
    ]

    def words(row: Row) -> int:
        return sum(is_word(cell(row, i)) for i in numeric)

    def rank(row: Row) -> tuple[Any, ...]:
        """Of rows alike, a title comes before the header, and units after it."""
        first = row.cells[:_WIDE]
        timed = any(map(is_time, first)) or any(is_clock(t) for t in first if t[:1].isalpha())
        known = len(wanted and wanted & {bare(text) for text in row.cells})
        return known, timed, len(set(row.cells) - {""}), -row.line if timed else row.line

    clean = [not words(row) and len(row.cells) >= min(width, 2) for row in top]
    start = next((i for i in range(len(top)) if all(clean[i : i + 2]) and numeric), len(top))
    above = [row for row in top[:start] if len(row.cells) >= min(width, 2)]
    # A first row of data with a slip in it still has the labels of the rows after it.
    labels = {
        pair
        for row in top[start:]
        if any(map(is_value, row.cells))
        for pair in enumerate(row.cells[:_WIDE])
        if is_word(pair[1])
    }
    above = [row for row in above if not labels & set(enumerate(row.cells))] or above
    if named := [row for row in above if rank(row)[0]]:
        return max(named, key=rank)
    # Species may have numbers for names, but the first column's heading is a word.
    for rows in (
        [row for row in above if 2 * words(row) > len(numeric)],
        [row for row in above if numeric and is_word(cell(row, numeric[0]))],
    ):
        if rows := [row for row in rows if 2 * len(row.cells) > width]:
            return max(rows, key=rank)
    if len(top) > 1 and not top[0].cells[0] and all(row.cells[0] for row in sample[1:]):
        return top[0]
    # Samples may have numbers or times for names, beside a heading such as taxon.
    for row in [row for row in top if len(row.cells) >= width > 1][:1]:
        if is_label_heading(row.cells[0]):
            return row
    return header_in_a_comment(table, width, lambda row: any(rank(row)[:2]))


def header_in_a_comment(table: Table, width: int, heads: Callable[[Row], bool]) -> Row | None:
    """NumPy writes its header so, with blanks or commas whatever is between the numbers."""
    start = next((row.line for row in table.rows if any(map(is_value, row.cells))), math.inf)
    above = [row for row in table.comments[:_TOP] if row.line < start]
    for line, (first, *rest) in reversed(above):
        cells = [first.lstrip("# "), *rest]
        for words in (cells, " ".join(cells).replace(",", " ").split()):
            if len(words) == (width or len(words)) and heads(Row(line, words)):
                return Row(line, words)
    return None


def _aligned(table: Table, header: Row | None, body: Sequence[Row]) -> list[str]:
    """A heading for every column, if no row's cells may have slipped."""
    lengths = {len(row.cells) for row in body}
    if header is None:
        header = Row(0, [""] * min(lengths, default=0)) if table.separator == " " else None
    if header is None:
        return [""] * max(lengths, default=0)
    headings = list(header.cells)
    numbered = [row.cells[0] for row in body[:3]] == ["1", "2", "3"][: len(body)]
    if numbered and lengths == {len(headings) + 1} and table.separator != ",":
        headings.insert(0, "")  # R's row numbers
    ragged = lengths != {len(headings)} and table.separator and not table.reading.transpose
    for row in body if ragged else ():
        beyond = filter(None, row.cells[len(headings) :])
        slipped = any(is_number(text) or table.reading.is_missing(text) for text in beyond)
        if slipped or (table.separator == " " and len(row.cells) != len(headings)):
            cause = {
                ",": " A decimal comma needs quotes, or another separator.",
                " ": " Between blanks, a heading must be one word, and a missing value NA.",
            }.get(table.separator, "")
            raise InputError(
                f"{table.source}, line {row.line} has {len(row.cells)} cells, "
                f"but the header has {len(headings)}.{cause}"
            )
    return headings + [""] * (max(lengths, default=0) - len(headings))


def selected(table: Table, where: Any) -> Table:
    """The header and the rows that `where` picks, without the columns that are then all alike."""
    columns = columns_of(table, [str(name) for name in where] if isinstance(where, dict) else ())
    chosen = columns.where(where)
    spent = {chosen.find(name) for name, value in where.items() if not isinstance(value, list)}
    kept = chosen.only([i for i in range(len(chosen.headings)) if i not in spent])
    cells = map(list, zip(*kept.cells, strict=True))
    rows = [Row(0, kept.headings), *map(Row, kept.lines.tolist(), cells)]
    return dataclasses.replace(table, rows=rows, comments=[], positions=kept.positions, header=None)
