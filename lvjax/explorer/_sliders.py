"""Which numbers of a model get a slider, what each is called, and how far it goes."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .. import _limits
from .._checks import as_vector, check_bounds
from .._errors import InputError, short_repr, unknown_name_error
from .._keys import parse_key
from .._text import shortened, species_phrase
from .._types import Scalar, Vector
from ..models import Competition, Model, ParameterEntry, parameters

_SYMBOLS = {"growth": "r", "capacity": "K", "alpha": "α", "harvest": "h", "supply": "s"}
# α₁₂ K₂ / K₁ and α₂₁ K₁ / K₂, in the order of the regimes. Below 1, that species can invade.
_PRESETS = ((0.4, 1.5), (1.2, 0.75), (0.4, 0.75), (1.2, 1.5))
# Keeps a number that is round already from moving on by a rounding error.
_ROUNDING_SLACK = 1e-9


class Slider(NamedTuple):
    """One number of the model, with its first value and the ends of its range."""

    entry: ParameterEntry
    symbol: str
    """A short name, for the axis of a map."""
    label: str
    """The title of the slider."""
    value: float
    low: float
    high: float


def round_up(size: float) -> float:
    """Round a positive number up to one like 1.5, 20 or 0.035: a multiple of half its decade."""
    grain = 10.0 ** math.floor(math.log10(size)) / 2
    return float(f"{grain * math.ceil(size / grain - _ROUNDING_SLACK):.3g}")


def slider_step(width: float) -> float:
    """Return the power of ten that divides a slider's width into 100 to 1000 steps."""
    return 10.0 ** math.floor(math.log10(width / 100) + _ROUNDING_SLACK)


def sliders_of(
    model: Model, species: Sequence[str], ranges: Mapping[str, Vector] | None
) -> list[Slider]:
    """Return a slider for each floating-point number in a model, but for a diagonal fixed at 1.

    `ranges` gives the ends for some KEYs. A KEY may name one entry, or a whole vector or matrix.
    """
    arrays = [
        parameter
        for parameter in parameters(model).values()
        if jnp.issubdtype(parameter.array(model).dtype, float)
    ]
    count = sum(parameter.array(model).size for parameter in arrays)
    _limits.check_limit(count, _limits.SLIDERS, "parameters, each with a slider,")
    sliders = []
    for parameter in arrays:
        shape = parameter.array(model).shape
        for index in np.ndindex(shape):
            if parameter.unit_diagonal and index[0] == index[1]:
                continue
            # An array whose axes all have length 2 is taken to be by species.
            names = [species[i] if set(shape) == {2} else str(i + 1) for i in index]
            entry = dataclasses.replace(parameter, key=(*parameter.key, *names), index=index)
            value = float(check_bounds(entry.array(model)[index], str(entry)))
            symbol, label = _symbol_and_label(model, entry)
            low, high = _default_range(model, entry, value)
            sliders.append(Slider(entry, symbol, label, value, low, high))
    return sliders if ranges is None else _with_ranges(model, sliders, ranges)


def _symbol_and_label(model: Model, entry: ParameterEntry) -> tuple[str, str]:
    """Return a slider's short name and its title. Those of a `Competition` are the textbook's."""
    name, *species = entry.key
    species = [shortened(each, 16 // len(species)) for each in species]
    if type(model) is not Competition:
        key = ".".join([name, *species])
        return key, key
    symbol = _SYMBOLS[name] + "".join("₁₂"[i] for i in entry.index)
    if name == "alpha":
        return symbol, f"{symbol}, effect on {species[0]} of {species[1]}"
    return symbol, f"{symbol}, {name} of {species_phrase(species[0])}"


def _default_range(model: Model, entry: ParameterEntry, value: float) -> tuple[float, float]:
    """Return a slider's ends: from 0 to about twice the size of its value, if the model allows.

    It goes as far below 0 if any entry of the same parameter is negative.
    """
    array = np.asarray(entry.array(model))
    size = abs(value)
    # These two must reach the value at which a species is excluded: α_ij = K_i / K_j, and h = r.
    if type(model) is Competition and entry.key[0] == "alpha":
        size = max(size, model.capacity[entry.index[0]] / model.capacity[entry.index[1]])
    elif type(model) is Competition and entry.key[0] == "harvest":
        size = max(size, abs(model.growth[entry.index]) / 2)
    high = round_up(2 * (size or np.abs(array).max() or 0.5))
    step = slider_step(high)
    # A parameter that must be positive starts one step above 0.
    candidates = [-high, 0.0, step, high] if (array < 0).any() else [0.0, step, high]
    accepted = [end for end in candidates if _accepts(model, entry, end)] + [value]
    low = min(accepted)
    return low, max(*accepted, low + step)


def _accepts(model: Model, entry: ParameterEntry, value: float) -> bool:
    """Whether the model's own checks allow this value of an entry."""
    try:
        entry.checked(model, value)
    except (ValueError, AssertionError):
        return False
    return True


def _with_ranges(model: Model, sliders: list[Slider], ranges: Mapping[str, Vector]) -> list[Slider]:
    """Give the sliders the user's ends, widened where needed to hold each one's value."""
    if not isinstance(ranges, Mapping):
        raise InputError(
            f'ranges must be a dict like {{"alpha": (0, 3)}}, but is {short_repr(ranges)}.'
        )
    slider_keys = [".".join(slider.entry.key) + "." for slider in sliders]
    # Short KEYs come first, so that the range of one entry overrides that of its whole array.
    for text in sorted(map(str, ranges), key=len):
        prefix = ".".join(parse_key(text)) + "."
        chosen = [i for i, key in enumerate(slider_keys) if key.startswith(prefix)]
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


def with_values(model: Model, sliders: Sequence[Slider], values: Iterable[Scalar]) -> Model:
    """Return a copy of `model` with a value for each slider. They are not checked."""
    for slider, value in zip(sliders, values, strict=True):
        model = slider.entry.assign(model, value)
    return model


def presets_of(model: Model, sliders: Sequence[Slider]) -> list[list[float]]:
    """Return the sliders' values in each of the four regimes; or none, if it is no `Competition`.

    The presets keep the model's capacities and any positive growth rates, and have no harvest or
    supply.
    """
    if type(model) is not Competition:
        return []
    ratio = model.capacity[0] / model.capacity[1]
    presets = []
    for first, second in _PRESETS:
        alpha = [[1, float(f"{first * ratio:.3g}")], [float(f"{second / ratio:.3g}"), 1]]
        growth = np.where(model.growth > 0, model.growth, 1)
        preset = Competition(growth, model.capacity, alpha=alpha, supply=0)
        presets.append(
            [float(slider.entry.array(preset)[slider.entry.index]) for slider in sliders]
        )
    return presets
