"""The KEYs of `fix` and `bounds`, and the starts that they set."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..._checks import as_floats, check_bounds, per_species
from ..._errors import InputError, short_repr
from ..._keys import Key, format_key, parse_key
from ..._species import species_index, species_names
from .observations import Observations

INITIAL = ("initial", "abundance")


def by_key(wishes: Any) -> list[tuple[Key, Any]]:
    """Whole parameters come first, so that single entries go over them."""
    if isinstance(wishes, str):
        wishes = [wishes]
    if not isinstance(wishes, Mapping):
        wishes = dict.fromkeys(wishes if isinstance(wishes, Iterable) else [wishes] * bool(wishes))
    if not all(isinstance(key, str) for key in wishes):
        raise InputError(
            f"fix and bounds take KEYs, such as 'alpha.1.2', not {short_repr(wishes)}."
        )
    pairs = [(parse_key(key), value) for key, value in wishes.items()]
    pairs = [
        (key[1:] if key[0] == "parameters" and key[1:] else key, value) for key, value in pairs
    ]
    return sorted(pairs, key=lambda pair: len(pair[0]))


def index_of(key: Key, data: Observations, axes: int) -> tuple[int, ...]:
    """Species go by the data's names, or else by their numbers."""
    numbered = species_names(None, len(data.species))
    by_number = set(key[1:]) <= set(numbered) and not set(key[1:]) <= set(data.species)
    return species_index(key, numbered if by_number else data.species, axes)


def fixed_starts(fix: Any, data: Observations) -> np.ndarray:
    """By species, the initial abundance that `fix` gives; or NaN."""
    found = np.full(len(data.species), np.nan)
    for key, value in by_key(fix):
        if key[:2] == INITIAL:
            label, chosen = format_key(key), index_of(key[1:], data, 1)
            value = check_bounds(as_floats(value, label), label)
            found[chosen] = per_species(value, label, len(found))[chosen]
            check_bounds(np.nan_to_num(found)[~data.signed], label, least=0)
    return found
