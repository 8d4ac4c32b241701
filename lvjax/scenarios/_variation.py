"""From `--vary KEY LOW HIGH` to a family of models."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from .._errors import InputError, short_repr
from .._keys import Key, parse_key
from ..kinds import KINDS, Analysis, short_key
from ..models import (
    ParameterEntry,
    Random,
    Spatial,
    find_parameter,
    parameters,
    resized,
    scheduled_entries,
    with_optional,
)
from ..stability import changes_in_time, frozen_in_time, is_uniform
from ..thresholds import check_range
from ._toml import full_key, is_setting


class Variation(NamedTuple):
    key: str
    family: Callable[[Any], Any]
    low: float
    high: float


def variation_of(
    model: Any, settle: Callable[[Any], Any], analysis: Analysis, key: str, *ends: str
) -> Variation:
    """`settle` draws `model`, if it is random. `analysis` is of that draw."""
    fixed = analysis.model
    try:
        low, high = map(float, ends)
    except ValueError:
        shown = " ".join((key, *ends))
        raise InputError(
            f"--vary takes a KEY and two numbers, but got {short_repr(shown)}."
        ) from None
    check_range(low, high, "The range of --vary")
    if key == "time" and key not in parameters(fixed):
        if not changes_in_time(model := settle(model)):
            raise InputError(
                "--vary time follows a [schedule] or a formula in t, but this scenario has none."
            )
        return Variation(key, partial(frozen_in_time, model), low, high)
    if key == "space.length" and isinstance(fixed, Spatial) and not is_uniform(fixed):
        return Variation(key, partial(resized, fixed), low, high)
    path = _in_the_model(fixed, key)
    if isinstance(model, Random) and not (path[1:] and path[-1] in fixed.species):
        if path[-1] in ("connectance", "diagonal"):
            raise InputError(f"{key} cannot be varied, but it can be swept with lvjax run.")
        if moment := model._laws.locate(model.model, path, [low, high]):
            hold = partial(frozen_in_time, at_time=analysis.at_time)
            return Variation(key, lambda x: hold(settle(model._with(moment, x))), low, high)
    fixed = with_optional(fixed, path)
    entry = entry_of(fixed, key)
    if any(each.key == entry.key[: len(each.key)] for each in scheduled_entries(fixed)):
        raise InputError(f"{entry} follows a schedule, so to vary it would change nothing.")
    return Variation(str(entry), lambda value: entry.checked(fixed, value), low, high)


def entry_of(model: Any, name: str) -> ParameterEntry:
    """The parameter that a KEY names."""
    return find_parameter(model, _in_the_model(model, name))


def _in_the_model(model: Any, name: str) -> Key:
    """A scenario's KEY as the model knows it."""
    if name in parameters(model):
        return parse_key(name)
    key = full_key(parse_key(name))
    if key[0] == "parameters" and key[1:]:
        return key[1:]
    if key[:1] == getattr(model, "_table", ()) and key[1:]:
        if ".".join(key[:2]) in parameters(with_optional(model, key)) or not is_setting(key):
            return key
    elif any(key[0] == kind.marker for kind in KINDS) and key[1:]:
        raise InputError(f"{short_key(key)} cannot be varied: the scenario has no [{key[0]}].")
    raise InputError(f"Only a parameter of the model can be varied, not {short_key(key)}.")
