"""A table of densities in space: a column for each species and a row for each cell, or long."""

from typing import Any, Protocol

import numpy as np

from .._errors import InputError, listing, warn
from ._cells import Row, cell, is_numeric
from ._columns import Columns
from ._header import columns_of
from ._headings import COUNT, NAME, bare, folded
from ._labelled import Densities, is_count, species_in
from ._matrices import header_and_body
from ._numerals import is_number
from ._rows import Table
from ._sources import Source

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


def read_densities(source: Source, topic: str, grid: _Cells, *, signed: bool = False) -> Densities:
    """A column headed x or position may place the rows. A row for each species is read too.

    A plane needs columns x and y: a bare matrix would not say which way round it lies. If some
    variable is `signed`, the caller checks the signs.
    """
    table = source.read(topic, one_column=True)
    if len(grid.axes) == 2:
        return _plane(table, source.value, grid, signed)
    for row in table.rows[:50]:
        headings = set(map(bare, row.cells))
        if headings & NAME and headings & set(_POSITION) and (headings & COUNT or source.value):
            return _long(columns_of(table, _POSITION), source.value, grid, [_POSITION], signed)
    header, body, width = header_and_body(table, topic)
    if len(body) < grid.cells - 1 and width in (grid.cells, grid.cells + 1):
        return _by_rows(table, body, grid)
    first = body[0].cells
    numbered = len(body) == grid.cells + 1 and is_count(sorted(first), width)
    placed = any(folded(text) in _POSITION for text in first)
    if header is None and (numbered or placed or not is_number(first[0])) and len(body) > 1:
        header, body = first, body[1:]  # numbers as names
    if header is None:
        header = _header_in_a_comment(table, width)
    names = [""] * (width - len(header or ())) + (header or [])
    columns = [i for i in range(len(names)) if any(is_numeric(cell(row, i)) for row in body)]
    if spare := [name for i, name in enumerate(names) if name and i not in columns]:
        warn(
            f"These columns of {table.source} hold no numbers, and were not used: {listing(spare)}."
        )
    if len(columns) > 1 and not names[0] and is_count([row.cells[0] for row in body], len(body)):
        columns = columns[1:]
    values = dict(zip(columns, np.transpose(table.numbers(body, columns)), strict=True))
    if len(body) != grid.cells:
        raise InputError(
            f"{table.source} has {len(body):,} rows of densities, but the grid has {grid.cells:,} "
            f"cells, {_placed(grid)}. Give a row for each.{_ends(grid) * (len(body) > grid.cells)}"
        )
    placing = [i for i in columns if bare(names[i]) in _POSITION]
    if len(columns) > 1 and not names[columns[0]] and _cells(values[columns[0]], grid) is not None:
        placing = columns[:1]
    order = np.arange(grid.cells)
    if placing and len(columns) > 1:
        order = _order(values.pop(placing[0]), grid, table.source)
    labels = [names[i] for i in values]
    named = len(labels) > 1 and any(labels)
    densities = np.array([*values.values()])
    densities = (densities if signed else _checked(densities, body, table.source))[:, order]
    return Densities(table.source, densities, species_in(labels, table.source) if named else None)


def _plane(rows: Table, value: str | None, grid: _Cells, signed: bool) -> Densities:
    """A row for each cell, with a column for each species; or long."""
    table = columns_of(rows, ("x", "y"))
    headings = [bare(heading) for heading in table.headings]
    if headings.count("x") != 1 or headings.count("y") != 1:
        raise InputError(
            f"In a plane, {table.source} needs one column headed x, one headed y, and one for each "
            "species; or x, y, species and density."
        )
    if NAME & set(headings) and (value or COUNT & set(headings)):
        return _long(table, value, grid, [("x",), ("y",)], signed)
    axes = [headings.index(axis) for axis in "xy"]
    others = [i for i, text in enumerate(table.headings) if text and i not in axes]
    own = [table.find(value)] if value else [i for i in others if table.holds(i) == "numbers"]
    if len(table) != grid.cells or not own:
        raise InputError(
            f"{table.source} has {len(table) * bool(own):,} rows of densities, but the grid has "
            f"{grid.cells:,} cells, {_placed(grid)}. Give a row for each."
        )
    used = [*axes, *own]
    numbers = np.array([*map(table.complete, table.numbers(used).T, used)])
    for column, values in () if signed else zip(own, numbers[2:], strict=True):
        _refuse_negative(table, values, column)
    densities = numbers[2:, _order(numbers[:2], grid, table.source)]
    names = species_in([table.headings[i] for i in own], table.source) if len(own) > 1 else None
    return _read_from(table, used, densities, names, grid)


def _refuse_negative(table: Columns, values: np.ndarray, column: int) -> None:
    if (values < 0).any():
        row = int(np.argmin(values))
        raise InputError(f"{table.place(row, column).full} is a negative density: {values[row]:g}.")


def _read_from(
    table: Columns, used: list[int], densities: np.ndarray, names: Any, grid: _Cells
) -> Densities:
    spare = [heading for i, heading in enumerate(table.headings) if heading and i not in used]
    shaped = densities.reshape(-1, *map(len, grid.axes))
    return Densities(table.source, shaped, names, [table.headings[i] for i in used], spare)


def _long(
    table: Columns, value: str | None, grid: _Cells, axes: list[tuple[str, ...]], signed: bool
) -> Densities:
    """A row for each species and cell, as in a result. `axes` holds the headings of each axis."""
    name, *position, density = (
        next((i for i, heading in enumerate(table.headings) if bare(heading) in words), -1)
        for words in (NAME, *axes, COUNT)
    )
    used = [name, *position, table.find(value) if value else density]
    numbers = np.array([*map(table.complete, table.numbers(used[1:]).T, used[1:])])
    places, values = numbers[:-1], numbers[-1]
    codes, species = table.labels(name)
    for number, count in enumerate(np.bincount(codes)):
        if count != grid.cells:
            select = " Select one time, as in { file = …, where = { time = 0 } }."
            raise InputError(
                f"{table.source} has {count:,} densities of {species[number]}, but the grid has "
                f"{grid.cells:,} cells.{select * bool(count % grid.cells == 0)}"
            )
    if not signed:
        _refuse_negative(table, values, used[-1])
    each = [codes == number for number in range(len(species))]
    densities = np.array([values[own][_order(places[:, own], grid, table.source)] for own in each])
    return _read_from(table, used, densities, tuple(species) if len(species) > 1 else None, grid)


def _header_in_a_comment(table: Table, width: int) -> list[str] | None:
    """NumPy writes its header so."""
    for row in reversed(table.comments[:50]):
        words = " ".join(row.cells).lstrip("#").split()
        if len(words) == width and folded(words[0]) in _POSITION:
            return words
    return None


def _by_rows(table: Table, body: list[Row], grid: _Cells) -> Densities:
    start = max(len(row.cells) for row in body) - grid.cells
    labels = [row.cells[0] if start else "" for row in body]
    if start and all(map(is_number, labels)) and not is_count(labels, len(labels)):
        raise InputError(
            f"{table.source} has rows of {grid.cells + 1:,} numbers, but the grid has "
            f"{grid.cells:,} cells.{_ends(grid)}"
        )
    values = table.numbers(body, range(start, start + grid.cells))
    if len(body) > 1 and (folded(labels[0]) in _POSITION or _cells(values[0], grid) is not None):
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


def _checked(densities: np.ndarray, body: list[Row], source: str) -> np.ndarray:
    if (densities < 0).any():
        row = int(np.argmax((densities < 0).any(axis=0)))
        raise InputError(
            f"{source}, line {body[row].line} has a negative density: {densities[:, row].min():g}."
        )
    return densities
