"""The numbers of a model that a slider can move, and how far."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .. import _limits
from .._checks import as_vector, check_bounds
from .._errors import InputError, short_repr, unknown_name_error
from .._keys import parse_key
from .._text import shortened, species_phrase
from ..models import Competition, Model, ParameterEntry, parameters

_SYMBOLS = {"growth": "r", "capacity": "K", "alpha": "α", "harvest": "h", "supply": "s"}
# α₁₂ K₂ / K₁ and α₂₁ K₁ / K₂, in the order of the regimes. Below 1, that species can invade.
_PRESETS = ((0.4, 1.5), (1.2, 0.75), (0.4, 0.75), (1.2, 1.5))


class Slider(NamedTuple):
    entry: ParameterEntry
    symbol: str
    label: str
    value: float
    low: float
    high: float


def rounded_up(size: float) -> float:
    """To a number such as 1.5, 20 or 0.035."""
    grain = 10.0 ** math.floor(math.log10(size)) / 2
    return float(f"{grain * math.ceil(size / grain - 1e-9):.3g}")


def step_for(width: float) -> float:
    """A power of ten, of which 100 to 1000 make up the width."""
    return 10.0 ** math.floor(math.log10(width / 100) + 1e-9)


def sliders_of(model: Model, species: Sequence[str], ranges: Any) -> list[Slider]:
    """One for each number. `ranges` gives the ends for some KEYs, or for all entries under one."""
    wholes = [e for e in parameters(model).values() if jnp.issubdtype(e.array(model).dtype, float)]
    count = sum(whole.array(model).size for whole in wholes)
    _limits.check_limit(count, _limits.SLIDERS, "parameters, each with a slider,")
    sliders = []
    for whole in wholes:
        shape = whole.array(model).shape
        for index in np.ndindex(shape):
            if not (whole.unit_diagonal and index[0] == index[1]):
                names = [species[i] if set(shape) == {2} else str(i + 1) for i in index]
                entry = dataclasses.replace(whole, key=(*whole.key, *names), index=index)
                value = float(check_bounds(entry.array(model)[index], str(entry)))
                sliders.append(
                    Slider(entry, *_names(model, entry), value, *_ends(model, entry, value))
                )
    return sliders if ranges is None else _with_ranges(model, sliders, ranges)


def _names(model: Model, entry: ParameterEntry) -> tuple[str, str]:
    """A short one, and one that fills a slider."""
    name, *who = entry.key
    who = [shortened(each, 16 // len(who)) for each in who]
    if type(model) is not Competition:
        key = ".".join([name, *who])
        return key, key
    symbol = _SYMBOLS[name] + "".join("₁₂"[i] for i in entry.index)
    if name == "alpha":
        return symbol, f"{symbol}, effect on {who[0]} of {who[1]}"
    return symbol, f"{symbol}, {name} of {species_phrase(who[0])}"


def _ends(model: Model, entry: ParameterEntry, value: float) -> tuple[float, float]:
    array, size = np.asarray(entry.array(model)), abs(value)
    if type(model) is Competition and entry.key[0] == "alpha":
        size = max(size, model.capacity[entry.index[0]] / model.capacity[entry.index[1]])
    elif type(model) is Competition and entry.key[0] == "harvest":
        size = max(size, abs(model.growth[entry.index]) / 2)
    high = rounded_up(2 * (size or np.abs(array).max() or 0.5))
    lows = [-high] * bool((array < 0).any()) + [0.0, step_for(high)]
    accepted = [end for end in (*lows, high) if _accepts(model, entry, end)] + [value]
    return min(accepted), max(*accepted, min(accepted) + step_for(high))


def _accepts(model: Model, entry: ParameterEntry, value: float) -> bool:
    try:
        entry.checked(model, value)
    except (ValueError, AssertionError):
        return False
    return True


def _with_ranges(model: Model, sliders: list[Slider], ranges: Any) -> list[Slider]:
    if not isinstance(ranges, Mapping):
        raise InputError(
            f'ranges must be a dict like {{"alpha": (0, 3)}}, but is {short_repr(ranges)}.'
        )
    for text in sorted(map(str, ranges), key=len):
        name = ".".join(parse_key(text)) + "."
        chosen = [i for i, k in enumerate(sliders) if f"{'.'.join(k.entry.key)}.".startswith(name)]
        if not chosen:
            raise unknown_name_error("parameter", text, [str(slider.entry) for slider in sliders])
        ends = check_bounds(as_vector(ranges[text], f"The range of {text}"), f"The range of {text}")
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise InputError(
                f"The range of {text} must be (low, high), not {short_repr(ranges[text])}."
            )
        for i in chosen:
            sliders[i].entry.check_each(model, ends)
            low, high = min(ends[0], sliders[i].value), max(ends[1], sliders[i].value)
            sliders[i] = sliders[i]._replace(low=float(low), high=float(high))
    return sliders


def with_values(model: Model, sliders: Sequence[Slider], values: Any) -> Model:
    """A copy of `model` with a value for each slider, unchecked."""
    for slider, value in zip(sliders, values, strict=True):
        model = slider.entry.assign(model, value)
    return model


def presets_of(model: Model, sliders: Sequence[Slider]) -> list[list[float]]:
    """For two competitors, values in each of the four regimes, at the model's own capacities."""
    if type(model) is not Competition:
        return []
    ratio, presets = model.capacity[0] / model.capacity[1], []
    for first, second in _PRESETS:
        alpha = [[1, float(f"{first * ratio:.3g}")], [float(f"{second / ratio:.3g}"), 1]]
        growth = np.where(model.growth > 0, model.growth, 1)
        preset = Competition(growth, model.capacity, alpha=alpha, supply=0)
        presets.append(
            [float(slider.entry.array(preset)[slider.entry.index]) for slider in sliders]
        )
    return presets
