"""Several tables on one sheet, as plate readers write them: finding them, and picking one."""

import functools
import heapq
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..._errors import InputError, comma_list, short_repr, warn
from .._cells.dates import is_date
from .._cells.headings import is_about_the_sample, is_clock
from .._cells.numerals import is_missing, is_number
from .._cells.options import ReadOptions, column_letters
from .._cells.row import Row, cell, is_value, trimmed

_SAMPLE = 200


class _Block(NamedTuple):
    above: list[Row]
    """The rows of words that lead up to it: titles, a header, units."""
    body: list[Row]

    @property
    def header(self) -> Row | None:
        """The first of the widest rows of words next to the body."""
        width = max(len(row.cells) for row in self.body[:_SAMPLE])
        wide = [row for row in self.above if _is_header(row) and 2 * len(row.cells) > width]
        return max(wide[-2:], key=lambda row: sum(map(bool, row.cells)), default=None)

    @property
    def rows(self) -> list[Row]:
        start = (self.header or self.body[0]).line
        # Where samples are columns, several rows of words may describe them.
        for row in reversed(self.above):
            wide = _is_header(row) and len(row.cells) == len(self.body[0].cells)
            start -= wide and row.line == start - 1
        return [row for row in self.above if row.line >= start] + self.body

    @property
    def labels(self) -> set[str]:
        return {_first(row) for row in self.body[:_SAMPLE] if not is_value(_first(row))}

    @property
    def lies_across(self) -> bool:
        """Whether the times are a row."""
        return any(map(_heads_times, self.labels))

    @property
    def values(self) -> list[int]:
        """How many each of its first rows has, up to 3."""
        found = (filter(is_value, row.cells) for row in self.body[:_SAMPLE])
        return [len([*itertools.islice(each, 3)]) for each in found]


@functools.lru_cache(maxsize=1024)
def _heads_times(text: str) -> bool:
    """As Time [s] does, and day 3 does not."""
    return not any(map(str.isdigit, text)) and is_clock(text)


def _first(row: Row) -> str:
    return next(filter(None, row.cells), "")


def _is_setting(row: Row) -> bool:
    """As in `Date:, 28/07/2015`."""
    if row.cells[0][:1].isdigit():
        return False
    label, *rest = filter(None, row.cells)
    stamp = len(rest) == 1 and _heads_times(label) and is_date(rest[0])
    return stamp or (label.endswith(":") and 0 < sum(map(is_value, rest)) <= 2)


def _is_header(row: Row) -> bool:
    words = {text for text in row.cells[:_SAMPLE] if not is_missing(text)}
    gaps = any(is_missing(text) and text[:1].isalpha() for text in row.cells[:_SAMPLE])
    return len(words) > 1 and not gaps and not _is_setting(row)


def _runs(rows: Sequence[Row]) -> Iterator[_Block]:
    """The rows of values, cut at each row of words or empty line, and where labels start again."""
    above, body, across = [], [], False
    for row in rows:
        valued = is_number(row.cells[-1]) or any(map(is_value, row.cells))
        valued = valued and not _is_setting(row)
        again = across and _first(row) == _first(body[0])
        if body and (not valued or again or row.line > body[-1].line + 1):
            yield _Block(above, body)
            above, body, across = [], [], False
        (body if valued else above).append(row)
        across = across or (valued and not row.cells[0][:1].isdigit() and _heads_times(_first(row)))
    if body:
        yield _Block(above, body)


def _begins_anew(run: _Block, before: _Block) -> bool:
    """Whether a run is another table, and not more of the one before it."""
    top, header = run.body[0], run.header
    apart = (run.above or run.body)[0].line > before.body[-1].line + 1
    titled = any(not _is_header(row) for row in run.above)
    if header is None:
        label = _first(top)
        if _heads_times(label) or run.lies_across:
            return before.lies_across or ((apart or titled) and max(before.values) < run.values[0])
        if top.cells == before.body[0].cells and not is_value(top.cells[0]):
            return (apart or titled) and before.header is None
        return titled and apart and before.header is None and not before.lies_across
    if not apart and before.lies_across and not run.lies_across:
        return False
    earlier = before.header
    if earlier is None or header.cells != earlier.cells:
        return apart or titled or any(map(is_clock, header.cells))
    if titled or not apart or any(map(is_about_the_sample, header.cells)):
        return titled

    # The same header again, as when files are joined, unless the same samples follow it.
    def keys(block: _Block) -> set[tuple[str, ...]]:
        rows = block.body[:_SAMPLE]
        return {(_first(row), *itertools.filterfalse(is_value, row.cells)) for row in rows}

    return bool(keys(run) & keys(before))


def _stacked(rows: Sequence[Row]) -> list[_Block]:
    """The tables from top to bottom. An instrument's list of settings is none."""
    found: list[_Block] = []
    for run in _runs(rows):
        if found and not _begins_anew(run, found[-1]):
            found[-1].body.extend(run.body)
        else:
            found.append(run)
    found = [block for block in found if len(block.body) > 1]
    rich = [block for block in found if sum(count > 1 for count in block.values) > 1]
    names = [block.labels for block in rich]
    return [block for block in found if not rich or block in rich or block.labels in names]


def _spans(block: _Block) -> list[range]:
    """The block's columns; or several sets of them, if empty columns part the same headings."""
    rows, header = block.rows[:_SAMPLE], block.header or block.body[0]
    filled = {i for row in rows for i, text in enumerate(row.cells) if text}
    whole = range(min(filled), max(len(row.cells) for row in block.rows))
    runs = [list(run) for kept, run in itertools.groupby(whole, filled.__contains__) if kept]
    spans = [range(run[0], run[-1] + 1) for run in runs if len(run) > 1]
    headings = [
        text
        for span in spans * (len(spans) > 1)
        for text in {cell(header, i) for i in span}
        if not is_missing(text) and not is_value(text) and not is_clock(text)
    ]
    return spans if len(set(headings)) < len(headings) else [whole]


def without_strays(rows: list[Row], source: str) -> list[Row]:
    """The rows without a few numbers to the right of the table, past an empty column."""
    widest = heapq.nlargest(4, rows, key=lambda row: len(row.cells))
    for count in range(1, min(len(widest), len(rows) // 3 + 1)):
        reach, strays = len(widest[count].cells), {row.line: row for row in widest[:count]}
        beyond = {line: row.cells[reach:] for line, row in strays.items()}
        numbers = [
            f"{column_letters(reach + i)}{line}"
            for line, cells in beyond.items()
            for i, text in enumerate(cells)
            if is_number(text)
        ]
        apart = all(cells[:1] == [""] and sum(map(bool, cells)) <= 2 for cells in beyond.values())
        valued = (
            sum(any(map(is_value, row.cells[:reach])) for row in rows[:_SAMPLE]) if apart else 0
        )
        if len(numbers) == count < valued:
            warn(f"In {source}, numbers that stand apart are left out: {comma_list(numbers)}.")
            cut = (
                trimmed(row.line, row.cells[:reach]) if row.line in strays else row for row in rows
            )
            return [row for row in cut if row.cells]
    return rows


def one_block(rows: list[Row], source: str, reading: ReadOptions) -> list[Row]:
    """The rows without an instrument's settings around them, if they are one table."""
    blocks = _stacked(rows)
    parts = [(block, span) for block in blocks for span in _spans(block)]
    if len(parts) > 1:
        raise _several(parts, source, reading)
    if not blocks:
        return rows
    first, last = blocks[0].rows[0].line, blocks[0].body[-1].line
    across, width = blocks[0].lies_across, len(blocks[0].body[0].cells)

    def is_preamble(row: Row) -> bool:
        """Once the table is turned, such a row would be a column."""
        short = sum(map(bool, row.cells)) < width and sum(map(is_value, row.cells)) <= 2
        return across and row.line < first and short

    return [
        row
        for row in rows
        if first <= row.line <= last or not (_is_setting(row) or is_preamble(row))
    ]


def _several(parts: list[tuple[_Block, range]], source: str, reading: ReadOptions) -> InputError:
    ranges, names = [], []
    for block, span in parts:
        rows = [row for row in block.rows if any(row.cells[span.start : span.stop])]
        corners = (span.start, rows[0].line), (span.stop - 1, rows[-1].line)
        ranges.append(":".join(f"{column_letters(column)}{line}" for column, line in corners))
        titles = [row.cells[: span.stop] for row in block.above if row.line < rows[0].line]
        titles = [each[span.start :] for each in titles] if span.start else titles
        words = [*filter(any, titles)][-1:] or [rows[0].cells[span.start : span.stop][:3]]
        names.append(f"{ranges[-1]} ({short_repr(' '.join(filter(None, words[0]))[:30])})")
    turn = parts[0][0].lies_across and not reading.transpose and reading.caller != "scenario"
    advice = (
        f"Choose one, as in {reading.options(('cells', ranges[0]), *[('transpose', True)] * turn)}"
    )
    if reading.secondary:
        advice = "Save the one to read as a file of its own"
    return InputError(
        f"{source} holds {len(parts)} blocks of cells: {comma_list(names)}. {advice}."
    )
