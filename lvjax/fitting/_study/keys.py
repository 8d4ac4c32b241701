"""Parse the KEYs of `fix` and `bounds`, and read the initial abundances that they set."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._checks import as_floats, check_bounds, per_species
from ..._errors import InputError, short_repr
from ..._keys import Key, format_key, parse_key
from ..._species import species_index, species_names
from .observations import Observations

INITIAL = ("initial", "abundance")


def by_key(given: object) -> list[tuple[Key, Any]]:
    """Return `fix` or `bounds` as pairs of a key and its value, which is None for a bare KEY.

    Whole parameters come first, so that single entries override them.
    """
    values: Mapping[Any, Any]
    if isinstance(given, Mapping):
        values = given
    elif isinstance(given, Iterable) and not isinstance(given, str):
        values = dict.fromkeys(given)
    elif isinstance(given, str) or given:
        values = dict.fromkeys([given])
    else:
        values = {}
    if not all(isinstance(key, str) for key in values):
        raise InputError(
            f"fix and bounds take KEYs, such as 'alpha.1.2', not {short_repr(values)}."
        )
    pairs = [(parse_key(key), value) for key, value in values.items()]
    pairs = [
        (key[1:] if key[0] == "parameters" and key[1:] else key, value) for key, value in pairs
    ]
    return sorted(pairs, key=lambda pair: len(pair[0]))


def index_of(key: Key, data: Observations, axes: int) -> tuple[int, ...]:
    """Return the index that a key selects. It names species as the data do, or by number."""
    numbered = species_names(None, len(data.species))
    by_number = set(key[1:]) <= set(numbered) and not set(key[1:]) <= set(data.species)
    return species_index(key, numbered if by_number else data.species, axes)


def fixed_starts(fix: object, data: Observations) -> Float[np.ndarray, " species"]:
    """Return the initial abundance that `fix` gives to each species, or NaN if it gives none."""
    starts = np.full(len(data.species), np.nan)
    for key, value in by_key(fix):
        if key[:2] == INITIAL:
            label, chosen = format_key(key), index_of(key[1:], data, 1)
            value = check_bounds(as_floats(value, label), label)
            starts[chosen] = per_species(value, label, len(starts))[chosen]
            check_bounds(np.nan_to_num(starts)[~data.signed], label, least=0)
    return starts
