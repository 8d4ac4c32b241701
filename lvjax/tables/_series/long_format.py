"""In a long table, which columns name the species, and which count them."""

import re
from collections.abc import Sequence

import numpy as np

from ..._errors import InputError, comma_list
from .._cells.headings import COUNT, MEASURE, NAME, bare, is_about_the_sample, parts_of, words_of
from .._reading.columns import Columns
from .species_columns import count_columns, plain_columns


def name_column(table: Columns, spare: Sequence[int]) -> int | None:
    """That which names the species in a long table."""
    found = [i for i in spare if bare(table.headings[i]) in NAME and i not in table.joined]
    for column in sorted(found, key=lambda i: bare(table.headings[i]) in ("name", "variable")):
        labels = len(table.labels(column).names)
        if table.holds(column) == "text":
            if 1 < labels <= len(table) / 2 or bare(table.headings[column]) != "name":
                return column
        elif bare(table.headings[column]) in ("species", "strain") and labels <= len(table) / 3:
            return column
    return None


def value_column(table: Columns, spare: list[int], series: np.ndarray, name: int) -> int:
    """That of the counts in a long table."""
    found = count_columns(table, spare, series)
    if len(found) > 1:
        found = [i for i in found if COUNT & set(words_of(table.headings[i]))] or found
    if len(found) != 1:
        option, titles = table.reading.option, comma_list(map(table.title, found))
        choice = f"could be any of {titles}" if found else "were not found"
        raise InputError(
            f"In {table.source}, {table.title(name)} names the species, but their counts {choice}. "
            f"Choose with {option('value')}; or, if the table is wide, with {option('species')}."
        )
    return found[0]


def named_in_columns(table: Columns, spare: list[int], values: list[int]) -> dict[int, int]:
    """Columns such as Strain_1, each with that of its counts, such as CFU_Strain_1.

    `values` are the columns of counts, if the user has named them. Where every row has the same
    strains, the table is simply wide, and there are none.
    """
    parts = {i: set(parts_of(table.headings[i])) for i in (*spare, *values)}
    tags = {i: parts[i] - NAME - {"id"} for i in spare if i not in table.joined}

    def is_naming(i: int) -> bool:
        if len(tags[i]) != 1 or parts[i] & (COUNT | MEASURE):
            return False
        names = table.labels(i).names
        if table.holds(i) == "text":
            return bool(parts[i] & NAME) or not is_about_the_sample(table.headings[i])
        return (
            bool(parts[i] & NAME)
            and 2 * len(names) <= len(table)
            and not any(map(_is_fraction, names))
        )

    naming = sorted(filter(is_naming, tags), key=lambda i: sorted(tags[i]))
    counts = values or plain_columns(table, [i for i in spare if i not in naming])
    pairs = {}
    for i in naming:
        found = [j for j in counts if tags[i] <= parts[j]]
        measured = [j for j in found if parts[j] & (COUNT | MEASURE)]
        found = measured or found * (table.holds(i) == "text")
        if len(found) == 1:
            pairs[i] = found[0]
    headed = [i for i in naming if parts[i] & NAME and (i in pairs or table.holds(i) == "text")]
    if not any(len(table.labels(i).names) > 1 for i in (*pairs, *headed)):
        return {}
    if len(set(pairs.values())) == len(pairs) > 1 and set(headed) <= set(pairs):
        return pairs
    if 1 < len(headed) <= len(counts) and len({frozenset(parts[i] & NAME) for i in headed}) == 1:
        names, example = (
            [table.title(i) for i in each[: len(headed)]] for each in (headed, counts)
        )
        raise InputError(
            f"In {table.source}, {comma_list(names)} name the species of each row, but it is not "
            "clear which column counts which. Give them in one order, as in "
            f"{table.reading.options(('name', *names), ('value', *example))}."
        )
    if len(headed) > max(len(counts), 1) and pairs and not values:
        lacking = comma_list(table.title(i) for i in headed if i not in pairs)
        raise InputError(f"In {table.source}, no column counts the species that {lacking} names.")
    return {}


def _is_fraction(text: str) -> bool:
    return bool(re.search(r"[.,]\d*[1-9]", text))
