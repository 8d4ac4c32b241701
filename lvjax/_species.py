"""The names of species, and how a KEY picks among them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from . import _limits
from ._errors import InputError, comma_list, short_repr, unknown_name_error
from ._keys import Key, format_key, plain_spaces

# What Python makes of bytes that it cannot decode, as in the arguments of a command.
_UNDECODED = re.compile("[\ud800-\udfff]")


def species_names(species: Any, count: int | None = None) -> tuple[str, ...]:
    """Check a user's list of names for `count` species. With None, they are "1", "2", …."""
    if species is None:
        return tuple(str(i + 1) for i in range(count or 0))
    listed = not isinstance(species, str | dict) and np.iterable(species)
    names = tuple(species) if listed else ()
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"species must be a list of names, but is {short_repr(species)}.")
    _limits.check_limit(len(names), _limits.SPECIES, "species")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"species names {twice!r} twice.")
    garbled = next(filter(_UNDECODED.search, names), None)
    if garbled:
        raise InputError(
            f"The species name {short_repr(garbled)} holds bytes that are not UTF-8, so no result "
            "could be saved with it. Type it again, or read it with its own encoding."
        )
    if count is not None and len(names) != count:
        raise InputError(f"There are {count} species, but {len(names)} names: {comma_list(names)}.")
    return tuple(str(name) for name in names)


def in_order_of(species: Sequence[str], initial: Mapping[str, Any]) -> list[Any]:
    """List initial abundances that were given by name, in the order of `species`."""
    for name in initial:
        if name not in species:
            raise unknown_name_error("species", name, species)
    missing = [name for name in species if name not in initial]
    if missing:
        raise InputError(f"The initial abundance lacks {comma_list(missing)}. Give 0 if absent.")
    return [initial[name] for name in species]


def species_index(key: Key, species: Sequence[str], axes: int) -> tuple[int, ...]:
    """The index into a parameter with so many `axes` that a KEY picks by species' names.

    `alpha.hare.lynx` gives (0, 1) for the species ("hare", "lynx"), and `alpha` alone gives ().
    """
    names = key[1:]
    if not names:
        return ()
    # Names that hold dots arrive in pieces if they were not quoted.
    readings = [(".".join(names),)]
    readings += [(".".join(names[:i]), ".".join(names[i:])) for i in range(1, len(names))]
    # First with the names as they are, and then whatever their kinds of space.
    for spell in (str, plain_spaces):
        known = [*map(spell, species)] if spell is plain_spaces else species
        for reading in (names, *readings):
            if len(reading) == axes and all(spell(name) in known for name in reading):
                return tuple(known.index(spell(name)) for name in reading)
    if len(names) == axes:
        stranger = next(name for name in names if name not in species)
        raise unknown_name_error(f"species in {format_key(key)}:", stranger, species)
    takes = (
        "no species",
        "one species",
        "two species: the one that suffers, then the one that acts",
    )
    raise InputError(f"{format_key(key)} names no entry. {key[0]} takes {takes[min(axes, 2)]}.")
