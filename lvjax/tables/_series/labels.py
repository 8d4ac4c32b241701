"""The labels of series and species: joining, ordering and matching them."""

import re
from collections.abc import Sequence

import numpy as np

from .._cells.headings import normalised_name, words_of
from .._cells.numerals import UnstoredFormula
from .._reading.columns import Columns, Labels

LABEL_SEPARATOR = " / "
"""What stands between the parts of a label that comes from several columns."""


def required_labels(table: Columns, column: int) -> Labels:
    """Return a column's labels. Refuse an empty cell, and a formula with no value."""
    codes, names = table.labels(column)
    table.refuse_missing(np.array([not name for name in names])[codes], column)
    unstored = np.array([isinstance(name, UnstoredFormula) for name in names])
    table.refuse(unstored[codes], column, "a label")
    return Labels(codes, names)


def join_labels(first: Labels, second: Labels) -> Labels:
    """Return a label for each pair that occurs, such as "plot 1 / warm"."""
    pairs, codes = np.unique(first.codes * len(second.names) + second.codes, return_inverse=True)
    parts = (divmod(pair, len(second.names)) for pair in pairs.tolist())
    names = [
        LABEL_SEPARATOR.join(filter(None, (first.names[i], second.names[j]))) for i, j in parts
    ]
    return Labels(codes, names)


def series_labels(table: Columns, columns: list[int]) -> Labels:
    """Return each row's series, from these columns together. With none, all rows are one series."""
    series = Labels(np.zeros(len(table), int), [""])
    for column in columns:
        series = join_labels(series, required_labels(table, column))
    return series


def natural_order(names: Sequence[str]) -> list[int]:
    """Return the indices that sort names as people do: in any case, and with 10 after 9."""

    def key(i: int) -> tuple[list[int | str], str]:
        parts = re.split(r"([0-9]{1,18})", names[i].casefold())  # text and numbers, by turns
        return [int(part) if j % 2 else part for j, part in enumerate(parts)], names[i]

    return sorted(range(len(names)), key=key)


def reorder_labels(labels: Labels, order: list[int]) -> Labels:
    """Return the labels with their names in `order`. Those that it leaves out get the code −1."""
    new_codes = np.full(len(labels.names), -1)
    new_codes[order] = np.arange(len(order))
    return Labels(new_codes[labels.codes], [labels.names[i] for i in order])


def find_species(expected: Sequence[str] | None, names: Sequence[str]) -> list[int] | None:
    """Return the index of each expected species among `names`; or None, unless each has just one.

    One word of a name will do, so "hare" finds "hare count". Numbers are not matched as names.
    """
    if not expected or all(name.isdecimal() for name in expected):
        return None
    for matches in (
        lambda wanted, name: normalised_name(wanted) == normalised_name(name),
        lambda wanted, name: normalised_name(wanted) in words_of(name),
    ):
        hits = [[i for i, name in enumerate(names) if matches(each, name)] for each in expected]
        if all(len(each) == 1 for each in hits):
            indices = [each[0] for each in hits]
            if len(set(indices)) == len(indices):
                return indices
    return None
