"""Several tables on one sheet, as plate readers write them: finding them, and refusing to guess.

The rows of values are cut at every row of words and every empty line. A piece is joined to the one
before it unless it begins a new table. Each table is then split at empty columns, if its headings
repeat across them. More than one block is an error that gives the range of each.
"""

import functools
import heapq
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..._errors import InputError, comma_list, short_repr, warn
from .._cells.dates import is_date
from .._cells.headings import is_about_the_sample, suggests_time
from .._cells.numerals import is_missing, is_number
from .._cells.options import ReadOptions, column_letters
from .._cells.row import Row, cell_at, is_value, trimmed_row

# A table's layout is judged from at most so many of its rows, or of a row's cells.
SAMPLED_ROWS = 200


class _CellBlock(NamedTuple):
    """Consecutive rows of values, with the rows of words above them."""

    above: list[Row]
    """The rows of words that lead up to it: titles, a header, units."""
    body: list[Row]

    @property
    def header(self) -> Row | None:
        """The fuller of the last two wide rows of words above the body, or the first if alike."""
        width = max(len(row.cells) for row in self.body[:SAMPLED_ROWS])
        wide = [row for row in self.above if _may_be_header(row) and 2 * len(row.cells) > width]
        return max(wide[-2:], key=lambda row: _count_filled(row.cells), default=None)

    @property
    def rows(self) -> list[Row]:
        """The rows from the header down, without the titles."""
        start = (self.header or self.body[0]).line
        # Where samples are columns, several rows of words may describe them.
        for row in reversed(self.above):
            is_wide = _may_be_header(row) and len(row.cells) == len(self.body[0].cells)
            if is_wide and row.line == start - 1:
                start = row.line
        return [row for row in self.above if row.line >= start] + self.body

    @property
    def row_labels(self) -> set[str]:
        """The words with which its rows begin."""
        firsts = map(_first_text, self.body[:SAMPLED_ROWS])
        return {text for text in firsts if not is_value(text)}

    @property
    def has_times_in_a_row(self) -> bool:
        """Whether one of its rows holds the times, so that the samples are columns."""
        return any(map(_labels_times, self.row_labels))

    @property
    def value_counts(self) -> list[int]:
        """How many values each of its first rows has, counted up to 3."""
        values = (filter(is_value, row.cells) for row in self.body[:SAMPLED_ROWS])
        return [len([*itertools.islice(each, 3)]) for each in values]


@functools.lru_cache(maxsize=1024)
def _labels_times(text: str) -> bool:
    """Whether a label stands before a row of times, as "Time [s]" does and "day 3" does not."""
    return not any(map(str.isdigit, text)) and suggests_time(text)


def _first_text(row: Row) -> str:
    return next(filter(None, row.cells), "")


def _count_filled(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def _is_setting(row: Row) -> bool:
    """Whether a row is one of an instrument's settings, such as `Date:, 28/07/2015`."""
    if row.cells[0][:1].isdigit():
        return False
    label, *rest = filter(None, row.cells)
    is_timestamp = len(rest) == 1 and _labels_times(label) and is_date(rest[0])
    return is_timestamp or (label.endswith(":") and 0 < sum(map(is_value, rest)) <= 2)


def _may_be_header(row: Row) -> bool:
    """Whether a row with no values has several words, and none such as NA."""
    cells = row.cells[:SAMPLED_ROWS]
    words = {text for text in cells if not is_missing(text)}
    has_missing_data = any(is_missing(text) and text[:1].isalpha() for text in cells)
    return len(words) > 1 and not has_missing_data and not _is_setting(row)


def _pieces(rows: Sequence[Row]) -> Iterator[_CellBlock]:
    """Cut the rows of values at each row of words or empty line, and where labels start again."""
    above, body = [], []
    times_in_a_row = False
    for row in rows:
        has_values = is_number(row.cells[-1]) or any(map(is_value, row.cells))
        is_data = has_values and not _is_setting(row)
        starts_again = times_in_a_row and _first_text(row) == _first_text(body[0])
        if body and (not is_data or starts_again or row.line > body[-1].line + 1):
            yield _CellBlock(above, body)
            above, body = [], []
            times_in_a_row = False
        if is_data:
            body.append(row)
            if not times_in_a_row and not row.cells[0][:1].isdigit():
                times_in_a_row = _labels_times(_first_text(row))
        else:
            above.append(row)
    if body:
        yield _CellBlock(above, body)


def _begins_new_table(piece: _CellBlock, before: _CellBlock) -> bool:
    """Whether a piece is another table, and not more of the one before it."""
    top = piece.body[0]
    header = piece.header
    after_empty_line = (piece.above or piece.body)[0].line > before.body[-1].line + 1
    has_title = any(not _may_be_header(row) for row in piece.above)
    set_apart = after_empty_line or has_title
    if header is None:
        if _labels_times(_first_text(top)) or piece.has_times_in_a_row:
            if before.has_times_in_a_row:
                return True
            return set_apart and max(before.value_counts) < piece.value_counts[0]
        if top.cells == before.body[0].cells and not is_value(top.cells[0]):
            return set_apart and before.header is None
        if not (has_title and after_empty_line):
            return False
        return before.header is None and not before.has_times_in_a_row
    if not after_empty_line and before.has_times_in_a_row and not piece.has_times_in_a_row:
        return False
    earlier_header = before.header
    if earlier_header is None or header.cells != earlier_header.cells:
        return set_apart or any(map(suggests_time, header.cells))
    if has_title or not after_empty_line or any(map(is_about_the_sample, header.cells)):
        return has_title

    # The same header again, as when files are joined, is one table unless the same samples follow.
    def samples(block: _CellBlock) -> set[tuple[str, ...]]:
        rows = block.body[:SAMPLED_ROWS]
        return {(_first_text(row), *itertools.filterfalse(is_value, row.cells)) for row in rows}

    return bool(samples(piece) & samples(before))


def _stacked_tables(rows: Sequence[Row]) -> list[_CellBlock]:
    """Return the tables from top to bottom. An instrument's list of settings is not one."""
    blocks: list[_CellBlock] = []
    for piece in _pieces(rows):
        if blocks and not _begins_new_table(piece, blocks[-1]):
            blocks[-1].body.extend(piece.body)
        else:
            blocks.append(piece)
    blocks = [block for block in blocks if len(block.body) > 1]
    # A list of settings has one value in a row. A table has several, in more than one row.
    tables = [block for block in blocks if sum(count > 1 for count in block.value_counts) > 1]
    if not tables:
        return blocks
    labels = [block.row_labels for block in tables]
    return [block for block in blocks if block in tables or block.row_labels in labels]


def _column_spans(block: _CellBlock) -> list[range]:
    """Return a block's columns: as several ranges, if empty columns part the same headings."""
    header = block.header or block.body[0]
    filled = {i for row in block.rows[:SAMPLED_ROWS] for i, text in enumerate(row.cells) if text}
    whole = range(min(filled), max(len(row.cells) for row in block.rows))
    groups = itertools.groupby(whole, filled.__contains__)
    runs = [list(run) for is_filled, run in groups if is_filled]
    spans = [range(run[0], run[-1] + 1) for run in runs if len(run) > 1]
    if len(spans) <= 1:
        return [whole]
    headings = [
        text
        for span in spans
        for text in {cell_at(header, i) for i in span}
        if not is_missing(text) and not is_value(text) and not suggests_time(text)
    ]
    return spans if len(set(headings)) < len(headings) else [whole]


def without_stray_numbers(rows: list[Row], source: str) -> list[Row]:
    """Drop up to three numbers that stand right of the table, past an empty column, and warn."""
    widest = heapq.nlargest(4, rows, key=lambda row: len(row.cells))
    # Try the `count` widest rows as those with a stray. The next one gives the table's width.
    for count in range(1, min(len(widest), len(rows) // 3 + 1)):
        width = len(widest[count].cells)
        beyond = {row.line: row.cells[width:] for row in widest[:count]}
        if not all(cells[:1] == [""] and _count_filled(cells) <= 2 for cells in beyond.values()):
            continue
        strays = [
            f"{column_letters(width + i)}{line}"
            for line, cells in beyond.items()
            for i, text in enumerate(cells)
            if is_number(text)
        ]
        rows_of_data = sum(any(map(is_value, row.cells[:width])) for row in rows[:SAMPLED_ROWS])
        if len(strays) == count < rows_of_data:
            warn(f"In {source}, numbers that stand apart are left out: {comma_list(strays)}.")
            cut = (
                trimmed_row(row.line, row.cells[:width]) if row.line in beyond else row
                for row in rows
            )
            return [row for row in cut if row.cells]
    return rows


def single_block(rows: list[Row], source: str, reading: ReadOptions) -> list[Row]:
    """Return the rows without an instrument's settings around them. Refuse several tables."""
    blocks = _stacked_tables(rows)
    parts = [(block, span) for block in blocks for span in _column_spans(block)]
    if len(parts) > 1:
        raise _several_blocks_error(parts, source, reading)
    if not blocks:
        return rows
    block = blocks[0]
    first, last = block.rows[0].line, block.body[-1].line
    times_in_a_row = block.has_times_in_a_row
    width = len(block.body[0].cells)

    def is_preamble(row: Row) -> bool:
        """Whether a short row stands above a table, and would be a column once it is transposed."""
        is_short = _count_filled(row.cells) < width and sum(map(is_value, row.cells)) <= 2
        return times_in_a_row and row.line < first and is_short

    return [
        row
        for row in rows
        if first <= row.line <= last or not (_is_setting(row) or is_preamble(row))
    ]


def _several_blocks_error(
    parts: list[tuple[_CellBlock, range]], source: str, reading: ReadOptions
) -> InputError:
    """Return the error that lists each block's range, with its title or its first headings."""
    ranges, descriptions = [], []
    for block, span in parts:
        rows = [row for row in block.rows if any(row.cells[span.start : span.stop])]
        corners = (span.start, rows[0].line), (span.stop - 1, rows[-1].line)
        ranges.append(":".join(f"{column_letters(column)}{line}" for column, line in corners))
        above = [row for row in block.above if row.line < rows[0].line]
        titles = [*filter(any, (row.cells[span.start : span.stop] for row in above))]
        words = titles[-1] if titles else rows[0].cells[span.start : span.stop][:3]
        descriptions.append(f"{ranges[-1]} ({short_repr(' '.join(filter(None, words))[:30])})")
    options: list[tuple[str, object]] = [("cells", ranges[0])]
    first_block, _ = parts[0]
    if first_block.has_times_in_a_row and not reading.transpose and reading.caller != "scenario":
        options.append(("transpose", True))
    advice = f"Choose one, as in {reading.options(*options)}"
    if reading.secondary:
        advice = "Save the one to read as a file of its own"
    return InputError(
        f"{source} holds {len(parts)} blocks of cells: {comma_list(descriptions)}. {advice}."
    )
