"""Numbers from a table with the names of their species, and matching those names."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ... import _limits
from ..._errors import InputError, comma_list
from .._cells.headings import normalised_r_name


class Labelled(NamedTuple):
    """A number for each species or each pair, with the species' names if the table has them."""

    source: str
    """The file's path, for messages."""
    values: Float[np.ndarray, "species ..."]
    """A vector or a square matrix, in the table's order."""
    names: tuple[str, ...] | None
    used: Sequence[str] = ()
    """The headings of the columns that were read."""
    spare: Sequence[str] = ()
    """The headings of the columns that were not."""

    def ordered(self, species: Sequence[str]) -> Float[np.ndarray, "species ..."]:
        """Return the values with every axis in the order of `species`, if they have names."""
        if self.names is None:
            return self.values
        order = match_names(species, self.names, self.source, "the species")
        return self.values[np.ix_(*[order] * self.values.ndim)]


class Densities(Labelled):
    """Densities in space: `values` has an axis for the species, and then x, or x and y."""

    def ordered(self, species: Sequence[str]) -> Float[np.ndarray, "species ..."]:
        """Return the densities with their first axis in the order of `species`."""
        if self.names is not None:
            return self.values[match_names(species, self.names, self.source, "the species")]
        if len(self.values) != len(species):
            raise InputError(
                f"{self.source} has densities for {len(self.values)} species, but the model has "
                f"{len(species)}. Head each column with a species' name, or with x for positions."
            )
        return self.values


def match_names(wanted: Sequence[str], names: Sequence[str], source: str, what: str) -> list[int]:
    """Return the index of each wanted name among `names`, which must be the same set.

    Spelling matters only if it tells two apart. The error says "`source` does not match `what`".
    """
    missing, extra = [], []
    for simplify in (str, normalised_r_name):
        indices = {simplify(name): i for i, name in enumerate(names)}
        keys = set(map(simplify, wanted))
        if keys == set(indices) and len(indices) == len(names) == len(wanted):
            return [indices[simplify(name)] for name in wanted]
        missing = [name for name in wanted if simplify(name) not in indices]
        extra = [name for name in names if simplify(name) not in keys]
    faults = []
    if missing:
        faults.append(f"it lacks {comma_list(missing)}")
    if extra:
        faults.append(f"it also has {comma_list(extra)}")
    fault = ", and ".join(faults) or "two names are nearly the same"
    raise InputError(f"{source} does not match {what}: {fault}.")


def names_from_labels(labels: Sequence[str], source: str) -> tuple[str, ...] | None:
    """Return the labels as species' names; or None, if they only number the rows or columns."""
    # R calls unnamed columns V1, V2, … or X1, X2, ….
    if is_numbering([re.sub(r"^[VX]", "", label) for label in labels], len(labels)):
        return None
    _limits.check_limit(len(labels), _limits.SPECIES, f"species in {source}")
    if "" in labels:
        raise InputError(f"{source} has no name for species number {labels.index('') + 1}.")
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise InputError(
            f"{source} names {twice!r} twice. To select rows, give {{ file = …, where = {{ … }} }}."
        )
    return tuple(labels)


def is_numbering(cells: Sequence[str], count: int) -> bool:
    """Whether the cells are `count` whole numbers in a row, from 0 or from 1."""
    return any(list(cells) == [str(i + start) for i in range(count)] for start in (0, 1))
