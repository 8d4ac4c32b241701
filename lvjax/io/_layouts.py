"""What a table's cells mean: a vector, a matrix, or columns with headings."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import _limits
from .._errors import InputError, listing, warn
from ._numerals import is_missing, is_number
from ._tables import Row, Table, cell, folded, read_table

_LABEL_HEADINGS = ("", "species", "name", "taxon", "sp", "id")


class Labelled(NamedTuple):
    """A number for each species or each pair, with the species' names if the table has them."""

    source: str
    values: np.ndarray
    names: tuple[str, ...] | None

    def ordered(self, species: Sequence[str]) -> np.ndarray:
        """The values in the order of `species`."""
        if self.names is None:
            return self.values
        order = match_names(species, self.names, self.source, "the species")
        return self.values[np.ix_(*[order] * self.values.ndim)]


def match_names(wanted: Sequence[str], names: Sequence[str], source: str, what: str) -> list[int]:
    """Where each wanted name is among `names`. Spelling matters only if it tells two apart."""
    strangers = missing = []
    for spell in (str, lambda name: re.sub(r"^x(?=\d)", "", folded(name))):
        places, spelled = {spell(name): i for i, name in enumerate(names)}, set(map(spell, wanted))
        if spelled == set(places) and len(places) == len(names) == len(wanted):
            return [places[spell(name)] for name in wanted]
        missing = [name for name in wanted if spell(name) not in places]
        strangers = [name for name in names if spell(name) not in spelled]
    faults = [f"it lacks {listing(missing)}"] * bool(missing)
    faults += [f"it also has {listing(strangers)}"] * bool(strangers)
    fault = ", and ".join(faults) or "two names are nearly the same"
    raise InputError(f"{source} does not match {what}: {fault}.")


def species_in(labels: Sequence[str], source: str) -> tuple[str, ...] | None:
    """The labels as names, unless they only count the rows, as R and pandas do."""
    if is_count([re.sub(r"^[VX]", "", label) for label in labels], len(labels)):
        return None
    _limits.at_most(len(labels), _limits.SPECIES, f"species in {source}")
    if "" in labels:
        raise InputError(f"{source} has no name for species number {labels.index('') + 1}.")
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"{source} names {twice!r} twice.")
    return tuple(labels)


def _has_number(row: Row) -> bool:
    """A missing number counts, so that its row is not taken for a title and dropped."""
    return any(map(is_number, row.cells)) or all(is_missing(text) for text in row.cells)


def header_and_body(table: Table, topic: str) -> tuple[list[str] | None, list[Row], int]:
    """The header if there is one, the rows under it, and their width. Titles are left out."""
    rows = table.rows
    first = next((i for i, row in enumerate(rows) if _has_number(row)), None)
    if first is None:
        raise InputError(f"{table.source} holds no numbers.")
    above, body = rows[:first], rows[first:]
    width = max(len(row.cells) for row in body)
    if len(body) > 1 and not body[0].cells[0]:
        return body[0].cells, body[1:], width  # an empty corner, then numbers as names
    for row in sorted(above, key=lambda row: (folded(row.cells[-1]) != folded(topic), -row.line)):
        # One cell over a wider table is a title, unless it is the name of a row left empty.
        if len(row.cells) >= width - 1 and (len(row.cells) > 1 or width == 1):
            return row.cells, [r for r in rows if r.line > row.line], width
    return None, body, width


def read_vector(path: Path, topic: str) -> Labelled:
    """A column or a row of numbers. Of several columns, the one headed `topic` is read."""
    table = read_table(path, topic, one_column=True)
    header, body, width = header_and_body(table, topic)
    if header is not None:
        header = [""] * (width - len(header)) + header
    headings = [folded(text) for text in header or ()]
    numeric = [i for i in range(width) if any(is_number(cell(row, i)) for row in body)]
    labels = [i for i in range(width) if i not in numeric and any(cell(row, i) for row in body)]
    labels = [i for i in range(len(headings)) if headings[i] in _LABEL_HEADINGS[1:]] or labels
    if not labels and width > 1 and headings[:1] == [""]:
        labels = [0]
    numeric = [i for i in numeric if i not in labels]
    columns = [i for i, text in enumerate(headings) if text == folded(topic)] or numeric

    if len(columns) == 1:
        names = species_in([cell(row, labels[0]) for row in body], table.source) if labels else None
        return Labelled(table.source, np.ravel(table.numbers(body, columns)), names)
    across = [row for row in body if labels and folded(cell(row, labels[0])) == folded(topic)]
    if len(across or body) == 1 and numeric:
        columns = range(numeric[0] if labels[:1] == [0] else 0, max(width, len(headings)))
        names = species_in([header[i] for i in columns], table.source) if header else None
        return Labelled(table.source, np.ravel(table.numbers(across or body, columns)), names)
    raise InputError(
        f"{table.source} has {len(columns)} columns of numbers, but {topic} takes one. "
        f"Give that column the heading {topic!r}, and any column of names the heading 'species'."
    )


def read_matrix(path: Path, topic: str) -> Labelled:
    """A square of numbers. Names may stand above it, to its left, or both."""
    table = read_table(path, topic)
    header, body, width = header_and_body(table, topic)
    if header is None and len(body) == width > 1 and not is_number(body[0].cells[0]):
        header, body = body[0].cells, body[1:]  # a corner with a heading, then numbers as names
    elif header is None and len(body) == width + 1 and is_count(body[0].cells, width):
        body = body[1:]
    # Row names may be numbers too, but then the corner over them shows it.
    cornered = header is not None and (len(header) < width or folded(header[0]) in _LABEL_HEADINGS)
    wordy = sum(not is_number(row.cells[0]) for row in body) > len(body) / 2
    start = int(wordy or cornered or (header is not None and width == len(body) + 1))
    _limits.at_most(width - start, _limits.SPECIES, f"species in {path}")
    values = np.array(table.numbers(body, range(start, width)))
    if len(body) != width - start:
        raise InputError(
            f"{table.source} holds {len(body)} × {width - start} numbers, but {topic} must be "
            "square. Row i holds the effects on species i."
        )
    if header is not None and len(header) > width:
        raise InputError(f"{table.source} has no numbers under {listing(header[width:])}.")
    down = species_in([row.cells[0] for row in body], table.source) if start else None
    across = None
    if header is not None and len(header) >= len(body):
        across = species_in(header[-len(body) :], table.source)
    if down and across:
        values = values[:, match_names(down, across, f"The header of {table.source}", "its rows")]
    elif header is not None and start and all(map(is_number, down or across or ["none"])):
        # Numbers as names, in order on one side and not on the other.
        plain = [str(i + 1) for i in range(len(body))]
        down, across = down or tuple(plain), across or tuple(plain)
        values = values[:, match_names(down, across, f"The header of {table.source}", "its rows")]
    return Labelled(table.source, values, down or across)


def is_count(cells: Sequence[str], count: int) -> bool:
    """Whether the cells only count, from 0 or from 1."""
    return any(list(cells) == [str(i + start) for i in range(count)] for start in (0, 1))


def read_colonists(path: Path, topic: str, needed: str) -> dict[str, list]:
    """The columns `position`, `needed` and, if there is one, `strength`.

    In several dimensions the positions are headed position_1, position_2, ….
    """
    table = read_table(path, topic)
    # NumPy writes its header as a comment.
    remarks = [Row(row.line, " ".join(row.cells).lstrip("#").split()) for row in table.comments]
    for header in (*table.rows[:50], *reversed(remarks[:50])):
        headings = [folded(re.sub(r"[(\[].*[)\]]", "", text)) for text in header.cells]
        if needed in headings and {"position", "position1"} & set(headings):
            break
    else:
        found = listing(table.rows[0].cells) if table.rows else "nothing"
        raise InputError(
            f"{table.source} needs columns headed position and {needed}, but begins with: {found}."
        )
    body = [row for row in table.rows if row.line > header.line and row.cells != header.cells]
    longer = all(len(row.cells) == len(headings) + 1 for row in body)
    if longer and is_count([row.cells[0] for row in body], len(body)):
        body = [Row(row.line, row.cells[1:]) for row in body]  # R's row numbers
    for row in body:
        if len(row.cells) > len(headings):
            raise InputError(
                f"{table.source}, line {row.line} has {len(row.cells)} cells, "
                f"but the header has {len(headings)}."
            )
    axes = ["position"] if "position" in headings else []
    while axes[:1] != ["position"] and f"position{len(axes) + 1}" in headings:
        axes.append(f"position{len(axes) + 1}")
    used = [*axes, needed, *[name for name in ("ownstrength", "strength") if name in headings][:1]]
    for name in used:
        if headings.count(name) > 1:
            raise InputError(f"{table.source} has two columns headed {name}.")
    pairs = zip(header.cells, headings, strict=True)
    if spare := [text for text, name in pairs if name and name not in used]:
        warn(f"These columns of {table.source} were not used: {listing(spare)}.")
    values = np.reshape(table.numbers(body, [headings.index(n) for n in used]), (-1, len(used)))
    position = values[:, : len(axes)] if len(axes) > 1 else values[:, 0]
    rest = zip((needed, "strength"), values[:, len(axes) :].T.tolist(), strict=False)
    return {"position": position.tolist(), **dict(rest)}
