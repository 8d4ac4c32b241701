"""From `--vary KEY LOW HIGH` to a family of models."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from .._errors import InputError, brief
from .._keys import parse_key
from ..models._base import Model, with_field
from ..models._parameters import Entry, locate
from ..models._schedule import Scheduled
from ..models._spatial import FieldModel, Spatial, held_at
from ..thresholds._test_functions import check_range
from ._toml import full_key, short_key


class Variation(NamedTuple):
    key: str
    family: Callable[[Any], Model | FieldModel]
    low: float
    high: float


def variation_of(model: Any, fixed: Any, key: str, *ends: str) -> Variation:
    """`fixed` is `model` as at t = 0."""
    try:
        low, high = map(float, ends)
    except ValueError:
        shown = " ".join((key, *ends))
        raise InputError(f"--vary takes a KEY and two numbers, but got {brief(shown)}.") from None
    check_range(low, high, "The range of --vary")
    if key == "time":
        if not isinstance(model.model if isinstance(model, Spatial) else model, Scheduled):
            raise InputError("--vary time follows the [schedule], but this scenario has none.")
        return Variation(key, partial(held_at, model), low, high)
    if isinstance(fixed, Spatial) and fixed.supply is None and key.startswith("space.supply"):
        fixed = with_field(fixed, ("supply",), 0 * fixed.range)
    entry = entry_of(fixed, key)
    return Variation(str(entry), lambda value: entry.checked(fixed, value), low, high)


def entry_of(model: Any, name: str) -> Entry:
    """The parameter that a KEY names."""
    key = full_key(parse_key(name))
    if key[0] == "space" and key[1:2] not in ((), ("length",), ("spacing",), ("kernel",)):
        if not isinstance(model, Spatial):
            raise InputError(f"{short_key(key)} cannot be varied: the scenario has no [space].")
        return locate(model, key)
    if key[0] != "parameters" or len(key) == 1:
        raise InputError(f"Only a parameter of the model can be varied, not {short_key(key)}.")
    return locate(model, key[1:])
