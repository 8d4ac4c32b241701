"""The labels of series and species: joining, ordering and matching them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._cells.headings import normalised_name, words_of
from .._cells.numerals import Formula
from .._reading.columns import Columns, Labels

# Between the parts of a label that comes from several columns.
JOINT = " / "


def labels_in(table: Columns, column: int) -> Labels:
    codes, names = table.labels(column)
    table.refuse_gaps(np.array([not name for name in names])[codes], column)
    unstored = np.array([isinstance(name, Formula) for name in names])
    table.refuse(unstored[codes], column, "a label")
    return Labels(codes, names)


def joined(first: Labels, second: Labels) -> Labels:
    pairs, codes = np.unique(first.codes * len(second.names) + second.codes, return_inverse=True)
    parts = (divmod(pair, len(second.names)) for pair in pairs.tolist())
    names = [JOINT.join(filter(None, (first.names[i], second.names[j]))) for i, j in parts]
    return Labels(codes, names)


def series_of(table: Columns, columns: list[int]) -> Labels:
    series = Labels(np.zeros(len(table), int), [""])
    for column in columns:
        series = joined(series, labels_in(table, column))
    return series


def natural_order(names: Sequence[str]) -> list[int]:
    """So that the order of the rows does not matter, and 10 follows 9."""

    def key(i: int) -> tuple[list[Any], str]:
        parts = re.split(r"([0-9]{1,18})", names[i].casefold())
        return [int(part) if j % 2 else part for j, part in enumerate(parts)], names[i]

    return sorted(range(len(names)), key=key)


def reordered(labels: Labels, order: list[int]) -> Labels:
    """The labels that are not in `order` get the code −1."""
    places = np.full(len(labels.names), -1)
    places[order] = np.arange(len(order))
    return Labels(places[labels.codes], [labels.names[i] for i in order])


def places_of(expected: Sequence[str] | None, names: Sequence[str]) -> list[int] | None:
    """Where each expected species is among these names, if all are. A word of a name will do."""
    if not expected or all(name.isdecimal() for name in expected):
        return None
    for matches in (
        lambda a, b: normalised_name(a) == normalised_name(b),
        lambda a, b: normalised_name(a) in words_of(b),
    ):
        found = [[i for i, name in enumerate(names) if matches(each, name)] for each in expected]
        if all(len(each) == 1 for each in found) and len({e[0] for e in found}) == len(found):
            return [each[0] for each in found]
    return None
