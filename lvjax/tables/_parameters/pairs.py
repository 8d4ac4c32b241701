"""A matrix as a list of pairs: who is affected, by whom, and how much."""

import numpy as np

from ... import _limits
from ..._errors import InputError, warn
from .._cells.headings import (
    bare,
    is_about_the_sample,
    is_time,
    normalised_name,
    tidy_name,
    words_of,
)
from .._cells.options import ReadOptions
from .._reading.columns import Columns

_ON = {"on", "focal", "target", "affected", "recipient", "receiver", "to", "row", "i"}
_OF = {"of", "neighbour", "neighbor", "source", "competitor", "actor", "donor", "from", "by"}
_OF |= {"column", "col", "j"}


def rows_act(corner: str, source: str, reading: ReadOptions) -> bool:
    """Whether a matrix's corner, such as from\\to, says that each row acts on the columns."""
    sides = [word in _OF for word in words_of(corner) if word in _ON | _OF]
    if reading.transpose or sides[:1] != [True]:
        return False
    if sides != [True, False]:
        warn(
            f"The corner of {source} says {corner!r}, but row i is read as the effects on species "
            f"i. If it holds the effects of species i, give {reading.option('transpose', True)}."
        )
    return sides == [True, False]


def pair_columns(table: Columns) -> tuple[int, int] | None:
    """The column of those affected and that of those who act, if this is a list of pairs."""
    count = len(table.headings)
    if not 3 <= count <= 50 or not len(table):
        return None
    on, of = (
        [i for i in range(count) if words & set(words_of(table.headings[i]))]
        for words in (_ON, _OF)
    )
    if len(on) == len(of) == 1 and on != of:
        # Or a square matrix of species that are called i and j.
        repeats = len(table.labels(on[0]).names) < len(table)
        if repeats or table.holds(on[0]) == table.holds(of[0]) == "text":
            return on[0], of[0]
    texts = [i for i in range(count) if table.holds(i) == "text"]
    names = {i: set(map(normalised_name, table.labels(i).names)) for i in texts}
    pairs = [(i, j) for i in texts for j in texts if i < j and names[i] & names[j]]
    if len(pairs) != 1:
        return None
    first, second = pairs[0]
    if first in of or second in on:
        return second, first
    if first not in on and second not in of:
        warn(
            f"Each row of {table.source} is read as the effect on {table.title(first)} of "
            f"{table.title(second)}. Head them on and of to say so, or of and on for the reverse."
        )
    return first, second


def read_pairs(
    table: Columns, on: int, of: int, topic: str, value: str | None, fill: float | None
) -> tuple[np.ndarray, tuple[str, ...], int]:
    """The matrix, its species in the order met, and the column of its numbers."""
    option = table.reading.option
    column = table.find(value) if value else _value_column(table, (on, of), topic)
    numbers = table.numbers([column], optional=fill is not None)[:, 0]
    spellings: dict[str, str] = {}
    for side in (on, of):
        table.refuse_gaps(table.cells[side] == "", side)
        for name in table.labels(side).names:
            spellings.setdefault(tidy_name(name), name)
    _limits.check_limit(len(spellings), _limits.SPECIES, f"species in {table.source}")
    places = {name: i for i, name in enumerate(spellings)}
    rows, columns = (
        np.array([places[tidy_name(name)] for name in names])[codes]
        for codes, names in map(table.labels, (on, of))
    )
    species = tuple(spellings.values())
    keys = rows * len(species) + columns
    cells, first, repeats = np.unique(keys, return_index=True, return_counts=True)
    if (repeats > 1).any():
        row = first[np.argmax(repeats > 1)]
        others = [i for i in range(len(table.headings)) if i not in (on, of, column)]
        others = [i for i in others if len(set(table.cells[i][keys == keys[row]])) > 1]
        texts = {table.title(i): str(table.cells[i][row]) for i in others}
        whole = {name: int(t) if t.isdecimal() and len(t) < 10 else t for name, t in texts.items()}
        advice = f"Select rows, as in {option('where', whole)}." if whole else "Keep one of them."
        raise InputError(
            f"{table.source} gives the effect on {species[rows[row]]} of {species[columns[row]]} "
            f"more than once, first in line {table.lines[row]}. {advice}"
        )
    matrix = np.full((len(species),) * 2, np.nan)
    matrix.flat[cells] = numbers[first]
    if topic == "alpha":
        np.fill_diagonal(matrix, np.nan_to_num(np.diag(matrix), nan=1))
    if fill is None and np.isnan(matrix).any():
        i, j = np.argwhere(np.isnan(matrix))[0]
        raise InputError(
            f"{table.source} lacks {np.isnan(matrix).sum():,} of {matrix.size:,} pairs, such as "
            f"the effect on {species[i]} of {species[j]}. If they are 0, give {option('fill', 0)}."
        )
    return np.where(np.isnan(matrix), fill or 0, matrix), species, column


def _value_column(table: Columns, names: tuple[int, int], topic: str) -> int:
    rest = [i for i in range(len(table.headings)) if i not in names and table.holds(i) != "text"]
    rest = [i for i in rest if table.headings[i]] or rest
    about = [
        i for i in rest if is_about_the_sample(table.headings[i]) or is_time(table.headings[i])
    ]
    found = [i for i in rest if bare(table.headings[i]) == normalised_name(topic)]
    found = found or [i for i in rest if i not in about]
    if len(found) != 1:
        example = table.title(found[0]) if found else "…"
        raise InputError(
            f"{table.source} lists pairs, with {len(found)} columns that could be their effects. "
            f"Choose one, as in {table.reading.option('value', example)}."
        )
    return found[0]
