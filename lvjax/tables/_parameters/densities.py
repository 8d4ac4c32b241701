"""A table of densities in space, matched to the cells of a grid.

It may be wide, with a column for each species and a row for each cell; the transpose of that; or
long, with a row for each species and cell.
"""

from collections.abc import Collection, Sequence
from typing import Protocol

import numpy as np
from jaxtyping import Float, Int

from ..._errors import InputError, comma_list, warn
from .._cells.headings import COUNT_WORDS, NAME_WORDS, bare_heading, normalised_name
from .._cells.numerals import is_number
from .._cells.row import Row, cell_at, is_numeric
from .._reading.files import RawTable
from .._reading.header import columns_of, header_in_a_comment
from .labelled import Densities, is_numbering, names_from_labels
from .matrices import header_and_body
from .sources import TableSource

_POSITION_HEADINGS = ("x", "position")
# A position may miss the centre of its cell by less than this share of the spacing.
_POSITION_SLACK = 0.1


class _RegularGrid(Protocol):
    """Equal cells on a line or in a plane. The models' `Grid` is one, but would load JAX."""

    @property
    def axes(self) -> tuple[np.ndarray, ...]: ...
    @property
    def spacings(self) -> tuple[float, ...]: ...
    @property
    def cells(self) -> int: ...
    @property
    def walled(self) -> bool: ...


def read_densities(
    source: TableSource, topic: str, grid: _RegularGrid, *, signed: bool = False
) -> Densities:
    """Read a density for each species and cell of `grid`.

    On a line, a column headed x or position may place the rows. A plane needs columns x and y: a
    bare matrix would not say which way round it lies. If some variable is `signed`, the caller
    checks the signs.
    """
    rows = source.read(topic, one_column=True)
    axis_headings = [("x",), ("y",)] if len(grid.axes) == 2 else [_POSITION_HEADINGS]
    dimensions = len(axis_headings)

    def is_long_header(cells: list[str]) -> bool:
        words = set(map(bare_heading, cells))
        has_counts = words & COUNT_WORDS or source.value
        return bool(words & NAME_WORDS and words & {*axis_headings[0]} and has_counts)

    if dimensions == 1 and not any(is_long_header(row.cells) for row in rows.rows[:50]):
        return _read_line(rows, topic, grid, signed)
    table = columns_of(rows, [word for axis in axis_headings for word in axis])
    is_long = is_long_header(table.headings)

    def headed(words: Collection[str]) -> list[int]:
        return [i for i, heading in enumerate(table.headings) if bare_heading(heading) in words]

    if dimensions == 2 and [len(headed(axis)) for axis in axis_headings] != [1, 1]:
        raise InputError(
            f"In a plane, {table.source} needs one column headed x, one headed y, and one for each "
            "species; or x, y, species and density."
        )
    of_positions = [i for axis in axis_headings for i in headed(axis)[:1]]
    if source.value:
        of_densities = [table.find(source.value)]
    elif is_long:
        of_densities = headed(COUNT_WORDS)[:1]
    else:
        others = [i for i, text in enumerate(table.headings) if text and i not in of_positions]
        of_densities = [i for i in others if table.content(i) == "numbers"]
    used = [*of_positions, *of_densities]
    numbers = table.numbers(used).T
    for column, each in zip(used, numbers, strict=True):
        table.refuse_missing(np.isnan(each), column)
    positions, values = numbers[:dimensions], numbers[dimensions:]
    _check_signs(values, table.lines, table.source, signed)

    # For each species: its densities, and their positions.
    if is_long:
        used = [*headed(NAME_WORDS)[:1], *used]
        codes, names = table.labels(used[0])
        by_species = [(values[0, codes == i], positions[:, codes == i]) for i in range(len(names))]
    else:
        names = [table.headings[i] for i in used[dimensions:]]
        by_species = [(each, positions) for each in values]
    counts = {name: len(each) for name, (each, _) in zip(names, by_species, strict=True)}
    for name, count in (counts or {"": 0}).items():  # a table of no species has 0 rows of them
        what = f"densities of {name}" if is_long else "rows of densities"
        has_several_times = is_long and count % grid.cells == 0
        advice = " Select one time, as in { file = …, where = { time = 0 } }."
        _check_count(count, what, grid, table.source, advice if has_several_times else "")
    densities = np.array([each[_cell_order(at, grid, table.source)] for each, at in by_species])
    species = None
    if len(names) > 1:
        species = tuple(names) if is_long else names_from_labels(names, table.source)
    return Densities(
        table.source,
        densities.reshape(-1, *map(len, grid.axes)),
        species,
        used=[table.headings[i] for i in used],
        spare=[heading for i, heading in enumerate(table.headings) if heading and i not in used],
    )


def _read_line(table: RawTable, topic: str, grid: _RegularGrid, signed: bool) -> Densities:
    """Read a column or a row for each species. There need be no header, and no positions."""
    header, body, width = header_and_body(table, topic)
    if len(body) < grid.cells - 1 and width in (grid.cells, grid.cells + 1):
        return _read_species_as_rows(table, body, grid)
    first = body[0].cells
    numbers_the_columns = len(body) == grid.cells + 1 and is_numbering(sorted(first), width)
    names_a_position = any(normalised_name(text) in _POSITION_HEADINGS for text in first)
    first_is_header = numbers_the_columns or names_a_position or not is_number(first[0])
    if header is None and first_is_header and len(body) > 1:
        header, body = first, body[1:]  # the names are numbers
    comment = header_in_a_comment(
        table, width, lambda row: normalised_name(row.cells[0]) in _POSITION_HEADINGS
    )
    header = header or (comment.cells if comment else [])
    headings = [""] * (width - len(header)) + header

    columns = [i for i in range(len(headings)) if any(is_numeric(cell_at(row, i)) for row in body)]
    if not columns:
        raise InputError(f"No column of {table.source} holds numbers, so it has no densities.")
    spare = [heading for i, heading in enumerate(headings) if heading and i not in columns]
    if spare:
        warn(
            f"These columns of {table.source} hold no numbers, and were not used: "
            f"{comma_list(spare)}."
        )
    first_cells = [row.cells[0] for row in body]
    if len(columns) > 1 and not headings[0] and is_numbering(first_cells, len(body)):
        columns = columns[1:]  # the row numbers of R or pandas
    values = dict(zip(columns, np.transpose(table.numbers(body, columns)), strict=True))
    advice = _advice_on_ends(grid) if len(body) > grid.cells else ""
    _check_count(len(body), "rows of densities", grid, table.source, advice)

    order = np.arange(grid.cells)
    if len(columns) > 1:
        of_positions = [i for i in columns if bare_heading(headings[i]) in _POSITION_HEADINGS]
        if not headings[columns[0]] and _cell_indices(values[columns[0]], grid) is not None:
            of_positions = columns[:1]
        if of_positions:
            order = _cell_order(values.pop(of_positions[0]), grid, table.source)
    labels = [headings[i] for i in values]
    densities = np.array([*values.values()])
    _check_signs(densities, [row.line for row in body], table.source, signed)
    names = names_from_labels(labels, table.source) if len(labels) > 1 and any(labels) else None
    return Densities(table.source, densities[:, order], names)


def _read_species_as_rows(table: RawTable, body: list[Row], grid: _RegularGrid) -> Densities:
    """Read a row for each species, which may begin with its name. The first may be positions."""
    start = max(len(row.cells) for row in body) - grid.cells  # 1 if there are names, or else 0
    labels = [row.cells[0] if start else "" for row in body]
    if start and all(map(is_number, labels)) and not is_numbering(labels, len(labels)):
        raise InputError(
            f"{table.source} has rows of {grid.cells + 1:,} numbers, but the grid has "
            f"{grid.cells:,} cells.{_advice_on_ends(grid)}"
        )
    values = table.numbers(body, range(start, start + grid.cells))
    headed_as_positions = normalised_name(labels[0]) in _POSITION_HEADINGS
    if len(body) > 1 and (headed_as_positions or _cell_indices(values[0], grid) is not None):
        values = values[1:, _cell_order(values[0], grid, table.source)]
        labels = labels[1:]
    names = names_from_labels(labels, table.source) if start and len(labels) > 1 else None
    return Densities(table.source, values, names)


def _describe_centres(grid: _RegularGrid) -> str:
    axes = zip("xy", grid.axes, grid.spacings, strict=False)
    return " and ".join(f"{h:g} apart from {name} = {axis[0]:g}" for name, axis, h in axes)


def _advice_on_ends(grid: _RegularGrid) -> str:
    """Return a sentence for a table with too many positions, as if it held both ends."""
    if grid.walled:
        return " The walls are half a cell past the end cells, and have no density of their own."
    return " The domain is periodic, so leave out its right end."


def _cell_indices(
    positions: Float[np.ndarray, "... points"], grid: _RegularGrid
) -> Float[np.ndarray, " points"] | None:
    """Return the flat index of the cell at each position; or None, unless all cells are met.

    In a plane, `positions` has a row for x and one for y.
    """
    cells = np.zeros(positions.shape[-1])
    for x, axis, spacing in zip(np.atleast_2d(positions), grid.axes, grid.spacings, strict=True):
        index = (x - axis[0]) / spacing
        nearest = np.clip(np.round(index), 0, len(axis) - 1) if grid.walled else np.round(index)
        if not (np.abs(index - nearest) < _POSITION_SLACK).all():
            return None
        cells = cells * len(axis) + nearest % len(axis)
    return cells if len(np.unique(cells)) == grid.cells else None


def _cell_order(
    positions: Float[np.ndarray, "... points"], grid: _RegularGrid, source: str
) -> Int[np.ndarray, " points"]:
    """Return the permutation that sorts the positions by cell. Refuse any that are off the grid."""
    cells = _cell_indices(positions, grid)
    if cells is None:
        spans = " and ".join(f"from {x.min():g} to {x.max():g}" for x in np.atleast_2d(positions))
        raise InputError(
            f"The positions in {source} run {spans}, but must be those of the cells, each once: "
            f"{_describe_centres(grid)}."
        )
    return np.argsort(cells)


def _check_count(count: int, what: str, grid: _RegularGrid, source: str, advice: str) -> None:
    if count != grid.cells:
        raise InputError(
            f"{source} has {count:,} {what}, but the grid has {grid.cells:,} cells, "
            f"{_describe_centres(grid)}. Give a row for each.{advice}"
        )


def _check_signs(
    densities: Float[np.ndarray, "species rows"],
    lines: Sequence[int] | np.ndarray,
    source: str,
    signed: bool,
) -> None:
    if not signed and (densities < 0).any():
        row = int(np.argmax((densities < 0).any(axis=0)))
        raise InputError(
            f"{source}, line {lines[row]} has a negative density: {densities[:, row].min():g}."
        )
