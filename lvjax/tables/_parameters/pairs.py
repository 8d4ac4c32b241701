"""A matrix as a list of pairs: who is affected, by whom, and how much.

Each row is the effect **on** one species **of** another. The first is the matrix's row.
"""

import numpy as np
from jaxtyping import Float

from ... import _limits
from ..._errors import InputError, warn
from .._cells.headings import (
    bare_heading,
    is_about_the_sample,
    is_time_heading,
    normalised_name,
    tidy_name,
    words_of,
)
from .._cells.options import ReadOptions
from .._reading.columns import Columns

# Words that head the species which is affected, and that which acts.
_ON_WORDS = {"on", "focal", "target", "affected", "recipient", "receiver", "to", "row", "i"}
_OF_WORDS = {"of", "neighbour", "neighbor", "source", "competitor", "actor", "donor", "from", "by"}
_OF_WORDS |= {"column", "col", "j"}


def corner_says_transposed(corner: str, source: str, reading: ReadOptions) -> bool:
    """Whether a matrix's corner, such as from\\to, says that each row acts on the columns.

    A corner that only hints at that, such as "source" alone, gets a warning.
    """
    known = [word for word in words_of(corner) if word in _ON_WORDS | _OF_WORDS]
    sides = ["of" if word in _OF_WORDS else "on" for word in known]
    if reading.transpose or sides[:1] != ["of"]:
        return False
    if sides == ["of", "on"]:
        return True
    warn(
        f"The corner of {source} says {corner!r}, but row i is read as the effects on species "
        f"i. If it holds the effects of species i, give {reading.option('transpose', True)}."
    )
    return False


def pair_columns(table: Columns) -> tuple[int, int] | None:
    """Return the column of those affected and that of those who act, if this is a list of pairs."""
    count = len(table.headings)
    if not 3 <= count <= 50 or not len(table):
        return None
    on = [i for i in range(count) if _ON_WORDS & set(words_of(table.headings[i]))]
    of = [i for i in range(count) if _OF_WORDS & set(words_of(table.headings[i]))]
    if len(on) == len(of) == 1 and on != of:
        # It could still be a square matrix, of species that are called i and j.
        has_repeats = len(table.labels(on[0]).names) < len(table)
        if has_repeats or table.content(on[0]) == table.content(of[0]) == "text":
            return on[0], of[0]
    # Otherwise they are the only two columns of text that have a name in common.
    of_text = [i for i in range(count) if table.content(i) == "text"]
    names = {i: set(map(normalised_name, table.labels(i).names)) for i in of_text}
    overlapping = [(i, j) for i in of_text for j in of_text if i < j and names[i] & names[j]]
    if len(overlapping) != 1:
        return None
    first, second = overlapping[0]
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
) -> tuple[Float[np.ndarray, "species species"], tuple[str, ...], int]:
    """Return the matrix, its species in the order met, and the column that held its numbers.

    `value` is the heading of that column, if the user gave it. A pair that is not listed gets
    `fill`, or is refused if that is None; but on the diagonal of alpha it gets 1.
    """
    option = table.reading.option
    column = table.find(value) if value else _effect_column(table, (on, of), topic)
    numbers = table.numbers([column], optional=fill is not None)[:, 0]
    first_spellings: dict[str, str] = {}
    for side in (on, of):
        table.refuse_missing(table.cells[side] == "", side)
        for name in table.labels(side).names:
            first_spellings.setdefault(tidy_name(name), name)
    _limits.check_limit(len(first_spellings), _limits.SPECIES, f"species in {table.source}")
    species = tuple(first_spellings.values())
    indices = {name: i for i, name in enumerate(first_spellings)}
    affected, acting = (
        np.array([indices[tidy_name(name)] for name in names])[codes]
        for codes, names in map(table.labels, (on, of))
    )
    entry = affected * len(species) + acting  # for each row, its index in the flattened matrix
    entries, first_rows, repeats = np.unique(entry, return_index=True, return_counts=True)
    if (repeats > 1).any():
        row = first_rows[np.argmax(repeats > 1)]
        others = [i for i in range(len(table.headings)) if i not in (on, of, column)]
        differing = [i for i in others if len(set(table.cells[i][entry == entry[row]])) > 1]
        texts = {table.title(i): str(table.cells[i][row]) for i in differing}
        where = {name: int(t) if t.isdecimal() and len(t) < 10 else t for name, t in texts.items()}
        advice = f"Select rows, as in {option('where', where)}." if where else "Keep one of them."
        raise InputError(
            f"{table.source} gives the effect on {species[affected[row]]} of "
            f"{species[acting[row]]} more than once, first in line {table.lines[row]}. {advice}"
        )
    matrix = np.full((len(species), len(species)), np.nan)
    matrix.flat[entries] = numbers[first_rows]
    if topic == "alpha":
        np.fill_diagonal(matrix, np.nan_to_num(np.diag(matrix), nan=1))
    if fill is None and np.isnan(matrix).any():
        i, j = np.argwhere(np.isnan(matrix))[0]
        raise InputError(
            f"{table.source} lacks {np.isnan(matrix).sum():,} of {matrix.size:,} pairs, such as "
            f"the effect on {species[i]} of {species[j]}. If they are 0, give {option('fill', 0)}."
        )
    return np.where(np.isnan(matrix), fill or 0, matrix), species, column


def _effect_column(table: Columns, name_columns: tuple[int, int], topic: str) -> int:
    """Return the column headed `topic`, or else the only one of numbers that could be effects."""
    headings = table.headings
    others = [i for i in range(len(headings)) if i not in name_columns]
    numeric = [i for i in others if table.content(i) != "text"]
    numeric = [i for i in numeric if headings[i]] or numeric
    candidates = [i for i in numeric if bare_heading(headings[i]) == normalised_name(topic)] or [
        i for i in numeric if not (is_about_the_sample(headings[i]) or is_time_heading(headings[i]))
    ]
    if len(candidates) != 1:
        example = table.title(candidates[0]) if candidates else "…"
        raise InputError(
            f"{table.source} lists pairs, with {len(candidates)} columns that could be their "
            f"effects. Choose one, as in {table.reading.option('value', example)}."
        )
    return candidates[0]
