"""A table of densities in space: a column for each species and a row for each cell, or long."""

from collections.abc import Collection
from typing import Any, Protocol

import numpy as np

from ..._errors import InputError, comma_list, warn
from .._cells.headings import COUNT, NAME, bare, normalised_name
from .._cells.numerals import is_number
from .._cells.row import Row, cell, is_numeric
from .._reading.files import Table
from .._reading.header import columns_of, header_in_a_comment
from .labelled import Densities, is_count, species_in
from .matrices import header_and_body
from .sources import TableSource

_POSITION = ("x", "position")


class _Cells(Protocol):
    """Equal cells on a line or in a plane."""

    @property
    def axes(self) -> tuple[np.ndarray, ...]: ...
    @property
    def spacings(self) -> tuple[float, ...]: ...
    @property
    def cells(self) -> int: ...
    @property
    def walled(self) -> bool: ...


def read_densities(
    source: TableSource, topic: str, grid: _Cells, *, signed: bool = False
) -> Densities:
    """A column headed x or position may place the rows. A row for each species is read too.

    A plane needs columns x and y: a bare matrix would not say which way round it lies. If some
    variable is `signed`, the caller checks the signs.
    """
    rows = source.read(topic, one_column=True)
    axes = [("x",), ("y",)] if len(grid.axes) == 2 else [_POSITION]

    def is_long(cells: list[str]) -> bool:
        words = set(map(bare, cells))
        return bool(words & NAME and words & {*axes[0]} and (words & COUNT or source.value))

    if len(axes) == 1 and not any(is_long(row.cells) for row in rows.rows[:50]):
        return _on_a_line(rows, topic, grid, signed)
    table = columns_of(rows, [word for axis in axes for word in axis])
    long = is_long(table.headings)

    def headed(words: Collection[str]) -> list[int]:
        return [i for i, heading in enumerate(table.headings) if bare(heading) in words]

    if len(axes) == 2 and [len(headed(axis)) for axis in axes] != [1, 1]:
        raise InputError(
            f"In a plane, {table.source} needs one column headed x, one headed y, and one for each "
            "species; or x, y, species and density."
        )
    placing = [i for axis in axes for i in headed(axis)[:1]]
    others = [i for i, text in enumerate(table.headings) if text and i not in placing]
    own = headed(COUNT)[:1] if long else [i for i in others if table.holds(i) == "numbers"]
    used = [*placing, *([table.find(source.value)] if source.value else own)]
    numbers = table.numbers(used).T
    for column, each in zip(used, numbers, strict=True):
        table.refuse_gaps(np.isnan(each), column)
    places, values = numbers[: len(axes)], numbers[len(axes) :]
    _check_signs(values, table.lines, table.source, signed)
    names = [table.headings[i] for i in used[len(axes) :]]
    parts = [(each, places) for each in values]
    if long:
        used = [*headed(NAME)[:1], *used]
        codes, names = table.labels(used[0])
        parts = [(values[0, codes == i], places[:, codes == i]) for i in range(len(names))]
    for name, (each, _) in zip(names or [""], parts or [([], None)], strict=True):
        select = " Select one time, as in { file = …, where = { time = 0 } }."
        what = f"densities of {name}" if long else "rows of densities"
        _check_count(
            len(each), what, grid, table.source, select * (long and not len(each) % grid.cells)
        )
    densities = np.array([each[_order(at, grid, table.source)] for each, at in parts])
    return Densities(
        table.source,
        densities.reshape(-1, *map(len, grid.axes)),
        (tuple(names) if long else species_in(names, table.source)) if len(names) > 1 else None,
        [table.headings[i] for i in used],
        [heading for i, heading in enumerate(table.headings) if heading and i not in used],
    )


def _on_a_line(table: Table, topic: str, grid: _Cells, signed: bool) -> Densities:
    """A column or a row for each species. There need be no header, and no positions."""
    header, body, width = header_and_body(table, topic)
    if len(body) < grid.cells - 1 and width in (grid.cells, grid.cells + 1):
        return _by_rows(table, body, grid)
    first = body[0].cells
    numbered = len(body) == grid.cells + 1 and is_count(sorted(first), width)
    placed = any(normalised_name(text) in _POSITION for text in first)
    if header is None and (numbered or placed or not is_number(first[0])) and len(body) > 1:
        header, body = first, body[1:]  # numbers as names
    remark = header_in_a_comment(
        table, width, lambda row: normalised_name(row.cells[0]) in _POSITION
    )
    header = header or (remark.cells if remark else [])
    names = [""] * (width - len(header)) + header
    columns = [i for i in range(len(names)) if any(is_numeric(cell(row, i)) for row in body)]
    if spare := [name for i, name in enumerate(names) if name and i not in columns]:
        warn(
            f"These columns of {table.source} hold no numbers, and were not used: {comma_list(spare)}."
        )
    if len(columns) > 1 and not names[0] and is_count([row.cells[0] for row in body], len(body)):
        columns = columns[1:]
    values = dict(zip(columns, np.transpose(table.numbers(body, columns)), strict=True))
    ends = _ends(grid) * (len(body) > grid.cells)
    _check_count(len(body), "rows of densities", grid, table.source, ends)
    placing = [i for i in columns if bare(names[i]) in _POSITION]
    if len(columns) > 1 and not names[columns[0]] and _cells(values[columns[0]], grid) is not None:
        placing = columns[:1]
    order = np.arange(grid.cells)
    if placing and len(columns) > 1:
        order = _order(values.pop(placing[0]), grid, table.source)
    labels, densities = [names[i] for i in values], np.array([*values.values()])
    _check_signs(densities, [row.line for row in body], table.source, signed)
    named = species_in(labels, table.source) if len(labels) > 1 and any(labels) else None
    return Densities(table.source, densities[:, order], named)


def _by_rows(table: Table, body: list[Row], grid: _Cells) -> Densities:
    start = max(len(row.cells) for row in body) - grid.cells
    labels = [row.cells[0] if start else "" for row in body]
    if start and all(map(is_number, labels)) and not is_count(labels, len(labels)):
        raise InputError(
            f"{table.source} has rows of {grid.cells + 1:,} numbers, but the grid has "
            f"{grid.cells:,} cells.{_ends(grid)}"
        )
    values = table.numbers(body, range(start, start + grid.cells))
    if len(body) > 1 and (
        normalised_name(labels[0]) in _POSITION or _cells(values[0], grid) is not None
    ):
        values = values[1:, _order(values[0], grid, table.source)]
        labels = labels[1:]
    names = species_in(labels, table.source) if start and len(labels) > 1 else None
    return Densities(table.source, values, names)


def _placed(grid: _Cells) -> str:
    axes = zip("xy", grid.axes, grid.spacings, strict=False)
    return " and ".join(f"{h:g} apart from {name} = {axis[0]:g}" for name, axis, h in axes)


def _ends(grid: _Cells) -> str:
    if grid.walled:
        return " The walls are half a cell past the end cells, and have no density of their own."
    return " The domain is periodic, so leave out its right end."


def _cells(position: np.ndarray, grid: _Cells) -> np.ndarray | None:
    """The cell at each position, if there is one position in each. A plane's are by axis."""
    cells = np.zeros(position.shape[-1])
    for along, axis, spacing in zip(np.atleast_2d(position), grid.axes, grid.spacings, strict=True):
        place = (along - axis[0]) / spacing
        nearest = np.clip(np.round(place), 0, len(axis) - 1) if grid.walled else np.round(place)
        if not (np.abs(place - nearest) < 0.1).all():
            return None
        cells = cells * len(axis) + nearest % len(axis)
    return cells if len(np.unique(cells)) == grid.cells else None


def _order(position: np.ndarray, grid: _Cells, source: str) -> np.ndarray:
    if (cells := _cells(position, grid)) is None:
        spans = " and ".join(f"from {x.min():g} to {x.max():g}" for x in np.atleast_2d(position))
        raise InputError(
            f"The positions in {source} run {spans}, but must be those of the cells, each once: "
            f"{_placed(grid)}."
        )
    return np.argsort(cells)


def _check_count(count: int, what: str, grid: _Cells, source: str, advice: str) -> None:
    if count != grid.cells:
        raise InputError(
            f"{source} has {count:,} {what}, but the grid has {grid.cells:,} cells, "
            f"{_placed(grid)}. Give a row for each.{advice}"
        )


def _check_signs(densities: np.ndarray, lines: Any, source: str, signed: bool) -> None:
    if not signed and (densities < 0).any():
        row = int(np.argmax((densities < 0).any(axis=0)))
        raise InputError(
            f"{source}, line {lines[row]} has a negative density: {densities[:, row].min():g}."
        )
