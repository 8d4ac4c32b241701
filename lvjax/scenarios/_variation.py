"""From `--vary KEY LOW HIGH` to a family of models: a function from one number to a model."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from jaxtyping import PyTree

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
    """A family of models, with the range of the number that is varied."""

    key: str
    """The name of that number."""
    family: Callable[[Any], PyTree]
    """Gives the model at any value, which may be traced."""
    low: float
    high: float


def variation_of(
    model: PyTree, draw: Callable[[PyTree], PyTree], analysis: Analysis, key: str, *ends: str
) -> Variation:
    """Return the family that `--vary KEY LOW HIGH` asks for.

    Args:
        model: The scenario's model, which may be random, and may change in time.
        draw: Turns a random model into one draw, and leaves any other as it is.
        analysis: The analysis of that draw.
        key: A parameter or an entry of one; a moment of a random one; "time"; or "space.length".
        *ends: LOW and HIGH, as they were typed.
    """
    analysed = analysis.model
    try:
        low, high = map(float, ends)
    except ValueError:
        shown = " ".join((key, *ends))
        raise InputError(
            f"--vary takes a KEY and two numbers, but got {short_repr(shown)}."
        ) from None
    check_range(low, high, "The range of --vary")
    if key == "time" and key not in parameters(analysed):
        model = draw(model)
        if not changes_in_time(model):
            raise InputError(
                "--vary time follows a [schedule] or a formula in t, but this scenario has none."
            )
        return Variation(key, partial(frozen_in_time, model), low, high)
    if key == "space.length" and isinstance(analysed, Spatial) and not is_uniform(analysed):
        return Variation(key, partial(resized, analysed), low, high)
    path = _key_in_model(analysed, key)
    if isinstance(model, Random) and not (path[1:] and path[-1] in analysed.species):
        # The KEY names no species, so it may be a moment of a distribution, such as its mean.
        if path[-1] in ("connectance", "diagonal"):
            raise InputError(f"{key} cannot be varied, but it can be swept with lvjax run.")
        moment = model._laws.locate(model.model, path, [low, high])
        if moment:
            freeze = partial(frozen_in_time, at_time=analysis.at_time)
            return Variation(key, lambda x: freeze(draw(model._with(moment, x))), low, high)
    analysed = with_optional(analysed, path)
    entry = entry_of(analysed, key)
    if any(each.key == entry.key[: len(each.key)] for each in scheduled_entries(analysed)):
        raise InputError(f"{entry} follows a schedule, so to vary it would change nothing.")
    return Variation(str(entry), lambda value: entry.checked(analysed, value), low, high)


def entry_of(model: PyTree, name: str) -> ParameterEntry:
    """Return the model's parameter, or the entry of one, that a scenario's KEY names."""
    return find_parameter(model, _key_in_model(model, name))


def _key_in_model(model: PyTree, name: str) -> Key:
    """Return a scenario's KEY as the model knows it. Refuse one that is not of the model."""
    if name in parameters(model):
        return parse_key(name)
    key = full_key(parse_key(name))
    if key[0] == "parameters" and key[1:]:
        return key[1:]
    # A wrapper keeps its own parameters under the name of its table, as in space.diffusion.
    if key[:1] == getattr(model, "_table", ()) and key[1:]:
        if ".".join(key[:2]) in parameters(with_optional(model, key)) or not is_setting(key):
            return key
    elif any(key[0] == kind.marker for kind in KINDS) and key[1:]:
        raise InputError(f"{short_key(key)} cannot be varied: the scenario has no [{key[0]}].")
    raise InputError(f"Only a parameter of the model can be varied, not {short_key(key)}.")
