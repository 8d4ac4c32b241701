"""In a long table, which columns name the species, and which count them."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from ..._errors import InputError, comma_list
from .._cells.headings import (
    COUNT_WORDS,
    MEASURE_WORDS,
    NAME_WORDS,
    bare_heading,
    is_about_the_sample,
    tokens_of,
    words_of,
)
from .._reading.columns import Columns
from .species_columns import count_columns, plain_columns

# A decimal mark with a digit other than 0 after it, as in 1.5 but not 163.0.
_FRACTION = re.compile(r"[.,]\d*[1-9]")


def name_column(table: Columns, spare: Sequence[int]) -> int | None:
    """Return the column that names each row's species, or None if the table is wide."""
    headings = {i: bare_heading(table.headings[i]) for i in spare if i not in table.from_metadata}
    candidates = [i for i, heading in headings.items() if heading in NAME_WORDS]
    # The vaguest headings come last. "Name" may be that of a sample, unless its labels repeat.
    for column in sorted(candidates, key=lambda i: headings[i] in ("name", "variable")):
        distinct = len(table.labels(column).names)
        if table.content(column) == "text":
            if 1 < distinct <= len(table) / 2 or headings[column] != "name":
                return column
        elif headings[column] in ("species", "strain") and distinct <= len(table) / 3:
            return column
    return None


def value_column(
    table: Columns, spare: list[int], series: Int[np.ndarray, " rows"], name: int
) -> int:
    """Return the column of counts in a long table, whose column `name` names the species."""
    candidates = count_columns(table, spare, series)
    if len(candidates) > 1:
        headed = [i for i in candidates if COUNT_WORDS & set(words_of(table.headings[i]))]
        candidates = headed or candidates
    if len(candidates) != 1:
        option = table.reading.option
        titles = comma_list(map(table.title, candidates))
        choice = f"could be any of {titles}" if candidates else "were not found"
        raise InputError(
            f"In {table.source}, {table.title(name)} names the species, but their counts {choice}. "
            f"Choose with {option('value')}; or, if the table is wide, with {option('species')}."
        )
    return candidates[0]


def paired_name_columns(table: Columns, spare: list[int], values: list[int]) -> dict[int, int]:
    """Map each column of names, such as Strain_1, to that of its counts, such as CFU_Strain_1.

    The two are paired by a **tag** in both headings, here 1. `values` are the columns of counts, if
    the user has named them. Where every row has the same strains, the table is simply wide, and the
    result is empty.
    """
    tokens = {i: set(tokens_of(table.headings[i])) for i in (*spare, *values)}
    tags = {i: tokens[i] - NAME_WORDS - {"id"} for i in spare if i not in table.from_metadata}

    def headed_as_names(i: int) -> bool:
        return bool(tokens[i] & NAME_WORDS)

    def headed_as_counts(i: int) -> bool:
        return bool(tokens[i] & (COUNT_WORDS | MEASURE_WORDS))

    def may_hold_names(i: int) -> bool:
        if len(tags[i]) != 1 or headed_as_counts(i):
            return False
        if table.content(i) == "text":
            return headed_as_names(i) or not is_about_the_sample(table.headings[i])
        # Strains may have whole numbers for names, which then repeat.
        names = table.labels(i).names
        repeat = 2 * len(names) <= len(table)
        return headed_as_names(i) and repeat and not any(map(_FRACTION.search, names))

    of_names = sorted(filter(may_hold_names, tags), key=lambda i: sorted(tags[i]))
    of_counts = values or plain_columns(table, [i for i in spare if i not in of_names])
    pairs = {}
    for i in of_names:
        tagged = [j for j in of_counts if tags[i] <= tokens[j]]
        partners = [*filter(headed_as_counts, tagged)]
        if not partners and table.content(i) == "text":
            partners = tagged
        if len(partners) == 1:
            pairs[i] = partners[0]
    # These plainly name species, so each must have its counts.
    certain = [
        i for i in of_names if headed_as_names(i) and (i in pairs or table.content(i) == "text")
    ]
    if not any(len(table.labels(i).names) > 1 for i in (*pairs, *certain)):
        return {}
    if len(set(pairs.values())) == len(pairs) > 1 and set(certain) <= set(pairs):
        return pairs
    headed_alike = len({frozenset(tokens[i] & NAME_WORDS) for i in certain}) == 1
    if 1 < len(certain) <= len(of_counts) and headed_alike:
        names = [table.title(i) for i in certain]
        example = [table.title(i) for i in of_counts[: len(certain)]]
        raise InputError(
            f"In {table.source}, {comma_list(names)} name the species of each row, but it is not "
            "clear which column counts which. Give them in one order, as in "
            f"{table.reading.options(('name', *names), ('value', *example))}."
        )
    if len(certain) > max(len(of_counts), 1) and pairs and not values:
        lacking = comma_list(table.title(i) for i in certain if i not in pairs)
        raise InputError(f"In {table.source}, no column counts the species that {lacking} names.")
    return {}
