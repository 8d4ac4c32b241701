"""Numbers from a table with the names of their species, and matching those names."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import _limits
from ..._errors import InputError, comma_list
from .._cells.headings import folded_like_r


class Labelled(NamedTuple):
    """A number for each species or each pair, with the species' names if the table has them."""

    source: str
    values: np.ndarray
    names: tuple[str, ...] | None
    used: Sequence[str] = ()
    spare: Sequence[str] = ()
    """The headings of the columns that were read, and of those that were not."""

    def ordered(self, species: Sequence[str]) -> np.ndarray:
        """The values in the order of `species`."""
        if self.names is None:
            return self.values
        order = match_names(species, self.names, self.source, "the species")
        return self.values[np.ix_(*[order] * self.values.ndim)]


class Densities(Labelled):
    """Values by species and cell."""

    def ordered(self, species: Sequence[str]) -> np.ndarray:
        if self.names is not None:
            return self.values[match_names(species, self.names, self.source, "the species")]
        if len(self.values) != len(species):
            raise InputError(
                f"{self.source} has densities for {len(self.values)} species, but the model has "
                f"{len(species)}. Head each column with a species' name, or with x for positions."
            )
        return self.values


def match_names(wanted: Sequence[str], names: Sequence[str], source: str, what: str) -> list[int]:
    """Where each wanted name is among `names`. Spelling matters only if it tells two apart."""
    strangers = missing = []
    for spell in (str, folded_like_r):
        places, spelled = {spell(name): i for i, name in enumerate(names)}, set(map(spell, wanted))
        if spelled == set(places) and len(places) == len(names) == len(wanted):
            return [places[spell(name)] for name in wanted]
        missing = [name for name in wanted if spell(name) not in places]
        strangers = [name for name in names if spell(name) not in spelled]
    faults = [f"it lacks {comma_list(missing)}"] * bool(missing)
    faults += [f"it also has {comma_list(strangers)}"] * bool(strangers)
    fault = ", and ".join(faults) or "two names are nearly the same"
    raise InputError(f"{source} does not match {what}: {fault}.")


def species_in(labels: Sequence[str], source: str) -> tuple[str, ...] | None:
    """The labels as names, unless they only count the rows, as R and pandas do."""
    if is_count([re.sub(r"^[VX]", "", label) for label in labels], len(labels)):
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


def is_count(cells: Sequence[str], count: int) -> bool:
    """Whether the cells only count, from 0 or from 1."""
    return any(list(cells) == [str(i + start) for i in range(count)] for start in (0, 1))
