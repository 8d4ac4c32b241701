"""The numbers that a fit searches over, their bounds, and the model that they stand for."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from .._checks import Numbers, namespace, numbers, per_species, require
from .._errors import InputError, brief, unknown
from .._keys import Key, format_key, parse_key
from .._species import species_index, species_names
from ..models import (
    Competition,
    Entry,
    Equations,
    Model,
    Scheduled,
    locate,
    parameters,
    unscheduled,
    with_field,
)
from ._defaults import FLOOR, Prior, priors, renamed
from ._observations import Observations

_INITIAL = ("initial", "abundance")
_SIGNS = {"positive": (0, None), "negative": (None, 0)}
# How far a fitted initial abundance may be from the first count, in natural logarithms.
_REACH = (-40.0, 15.0)


class Parametrisation(eqx.Module):
    """From coordinates to a model.

    A competitor's coordinates are r, r / K and r α / K, in which its rate is linear. In K and α
    themselves, data that hardly show self-limitation give a curved valley that runs to infinity.
    """

    model: Model
    held: Numbers
    """The entries of all parameters, end to end."""
    slot: Numbers
    """The coordinate that stands for each entry, or −1."""
    linearised: Numbers | None
    """For competitors, which entries have the linear coordinates."""
    entries: tuple[Entry, ...] = eqx.field(static=True)

    def split(self, flat: Numbers) -> dict[str, Numbers]:
        """Entries end to end, along the last axis, as parameters by name."""
        parts, start = {}, 0
        for entry in self.entries:
            like = entry.array(self.model)
            part = flat[..., start : start + like.size]
            parts[str(entry)] = part.reshape((*flat.shape[:-1], *like.shape))
            start += like.size
        return parts

    def join(self, parts: Mapping[str, Numbers], batch: tuple[int, ...] = ()) -> Numbers:
        xp = namespace(parts)
        flat = [xp.reshape(parts[str(e)], (*batch, e.array(self.model).size)) for e in self.entries]
        return xp.concatenate([np.zeros((*batch, 0)), *flat], axis=-1)

    def values(self, x: Numbers) -> Numbers:
        """The entries at these coordinates. Any past the shared ones are ignored."""
        flat = namespace(x, self).where(self.slot >= 0, x[..., self.slot], self.held)
        return self._converted(flat, to_values=True)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return self._converted(values, to_values=False)[..., self.slot >= 0]

    def _converted(self, flat: Numbers, *, to_values: bool) -> Numbers:
        if self.linearised is None:
            return flat
        xp, parts, chosen = namespace(flat), self.split(flat), self.split(self.linearised)
        growth, given = parts["growth"], parts["capacity"]
        parts["capacity"] = xp.where(chosen["capacity"], growth / given, given)
        ratio = growth / (parts["capacity"] if to_values else given)
        ratio = xp.where(chosen["alpha"], ratio[..., None], 1)
        parts["alpha"] = parts["alpha"] / ratio if to_values else parts["alpha"] * ratio
        return self.join(parts, flat.shape[:-1])

    def model_with(self, values: Numbers) -> Model:
        model = self.model
        for entry, value in zip(self.entries, self.split(values).values(), strict=True):
            model = with_field(model, entry.path, value)
        return model


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """Coordinates: the shared parameters, then each series' log start over its first counts."""

    parametrisation: Parametrisation
    keys: list[Key]
    """Of each entry."""
    prior: Prior
    """Of each entry."""
    limits: tuple[np.ndarray, np.ndarray]
    """Of each entry."""
    known: np.ndarray
    """Which entries belong to a built-in model, so that their sizes follow from the data."""
    shown: tuple[str, ...]
    """The parameters that are fitted, or were fixed by name."""
    low: np.ndarray
    high: np.ndarray
    size: np.ndarray

    @property
    def free(self) -> np.ndarray:
        return self.parametrisation.slot >= 0

    @property
    def shared(self) -> int:
        return int(self.free.sum())

    @property
    def count(self) -> int:
        """How many numbers are fitted."""
        return int((self.low < self.high).sum())

    def at(self, values: np.ndarray) -> np.ndarray:
        """The nearest allowed coordinates to these entries, starting from the first counts."""
        values = np.where(self.free, np.clip(values, *self.limits), self.parametrisation.held)
        x = np.zeros((*values.shape[:-1], len(self.low)))
        x[..., : self.shared] = self.parametrisation.coordinates(values)
        return np.clip(x, self.low, self.high)


def unknowns(model: Model, data: Observations, fix: Any, bounds: Any) -> Unknowns:
    """What is left to fit of `model`, which has the data's species."""
    entries = tuple(e for e in parameters(model).values() if e.array(model).dtype.kind == "f")
    built_in = priors(model, data)
    prior = {str(e): built_in.get(str(e)) or _open_prior(e, model, data) for e in entries}
    fields = [
        {str(e): np.array(np.broadcast_to(prior[str(e)][i], e.array(model).shape)) for e in entries}
        for i in range(len(Prior._fields))
    ]
    centre, size, low = ({k: v.astype(float) for k, v in each.items()} for each in fields[:3])
    free, high = fields[3], {name: np.full(value.shape, np.inf) for name, value in low.items()}
    first = data.log_filled[:, 0]
    start = [np.full(first.shape, end) for end in _REACH]
    named = set()

    for entry in model._entries if isinstance(model, Scheduled) else ():
        free[entry.key[0]][entry.index] = False
    for key, pair in (*_by_key(getattr(unscheduled(model), "bounds", {})), *_by_key(bounds)):
        ends = _range(pair, format_key(key))
        if key[:2] == _INITIAL:
            chosen = (slice(None), *_index(key[1:], data, 1))
            for side, end in zip(start, ends, strict=True):
                side[chosen] = np.clip(np.log(max(end, 1e-300)) - first[chosen], *_REACH)
            continue
        entry = _locate(model, key, data)
        name, index = entry.key[0], entry.index
        # A built-in model keeps its own limits.
        least = np.broadcast_to(prior[name].low, low[name].shape)[index]
        low[name][index], high[name][index] = np.maximum(ends[0], least), ends[1]
        if (low[name] > high[name]).any():
            raise InputError(
                f"{entry} is positive in this model, so it cannot be below {ends[1]:g}."
            )
        if name in built_in and not np.any(built_in[name].free) and name != "dose":
            free[name][index] = True
    for key, value in _by_key(fix):
        if key[:2] == _INITIAL:
            chosen = (slice(None), *_index(key[1:], data, 1))
            label, count = format_key(key), len(data.species)
            value = require(numbers(value, label), label, above=0)
            fixed = np.log(per_species(value, label, count)) - first
            start[0][chosen] = start[1][chosen] = fixed[chosen]
            continue
        entry = _locate(model, key, data)
        model = model if value is None else entry.checked(model, value)
        free[entry.key[0]][entry.index] = False
        named.add(entry.key[0])

    # Species' names are left out here, so that they do not cost a compilation.
    blank = renamed(model, species_names(None, len(data.species)))
    layout = Parametrisation(blank, None, None, None, entries)
    held = layout.join({str(entry): entry.array(model) for entry in entries})
    shown = tuple(name for name in free if free[name].any() or name in named)
    linearised = _linearised(model, free, low, high, built_in)
    known = {name: np.full(value.shape, name in built_in) for name, value in free.items()}
    centre, size, low, high = map(layout.join, (centre, size, low, high))
    free, known = layout.join(free) > 0, layout.join(known) > 0
    linearised = None if linearised is None else layout.join(linearised) > 0
    parametrisation = Parametrisation(
        blank, held, np.where(free, np.cumsum(free) - 1, -1), linearised, entries
    )

    step, least = parametrisation.coordinates(size), low[free]
    if linearised is not None:
        least = np.where(linearised[free] & (least > 0), FLOOR * step, least)
    ends = [np.where(data.present, side, 0).ravel() for side in start]
    return Unknowns(
        parametrisation,
        [key for entry in entries for key in _entry_keys(entry, model, data)],
        Prior(centre, size),
        (low, high),
        known,
        shown,
        np.concatenate([least, ends[0]]),
        np.concatenate([high[free], ends[1]]),
        np.concatenate([np.where(known[free], step, 0), np.ones(first.size)]),
    )


def _open_prior(entry: Entry, model: Model, data: Observations) -> Prior:
    value = np.asarray(entry.array(model), float)
    idle = str(entry) == "breaks" or (str(entry) == "dose" and data.dose is not None)
    idle |= (
        str(entry) == "period"
        and entry.path[-2:-1] != ("parameters",)
        and (
            isinstance(unscheduled(model), Equations)
            or (isinstance(model, Scheduled) and len(entry.path) == 1)
        )
    )
    return Prior(value, np.where(value != 0, np.abs(value), 1), free=not idle)


def _linearised(
    model: Model, free: dict, low: dict, high: dict, built_in: dict[str, Prior]
) -> dict[str, np.ndarray] | None:
    """Those entries of competitors whose bounds are still a box in the linear coordinates."""
    if type(model) is not Competition:
        return None
    grows = free["growth"] | (model.growth > 0)
    unbounded = (low["capacity"] == built_in["capacity"].low) & np.isinf(high["capacity"])
    signs = np.isin(low["alpha"], (-np.inf, 0)) & np.isin(high["alpha"], (np.inf, 0))
    return {name: np.zeros_like(value) for name, value in free.items()} | {
        "capacity": free["capacity"] & unbounded & grows,
        "alpha": free["alpha"] & signs & grows[:, None],
    }


def _by_key(wishes: Any) -> list[tuple[Key, Any]]:
    """Whole parameters come first, so that single entries go over them."""
    if isinstance(wishes, str):
        wishes = [wishes]
    if not isinstance(wishes, Mapping):
        wishes = dict.fromkeys(wishes if isinstance(wishes, Iterable) else [wishes] * bool(wishes))
    if not all(isinstance(key, str) for key in wishes):
        raise InputError(f"fix and bounds take KEYs, such as 'alpha.1.2', not {brief(wishes)}.")
    pairs = [(parse_key(key), value) for key, value in wishes.items()]
    pairs = [
        (key[1:] if key[0] == "parameters" and key[1:] else key, value) for key, value in pairs
    ]
    return sorted(pairs, key=lambda pair: len(pair[0]))


def _locate(model: Model, key: Key, data: Observations) -> Entry:
    known = parameters(model)
    if key[0] not in known:
        raise unknown("parameter", key[0], [*known, format_key(_INITIAL)])
    shape = known[key[0]].array(model).shape
    if not set(shape) <= {len(data.species)}:
        return locate(renamed(model, species_names(None, max(shape))), key)
    return dataclasses.replace(known[key[0]], key=key, index=_index(key, data, len(shape)))


def _index(key: Key, data: Observations, axes: int) -> tuple[int, ...]:
    """Species go by the data's names, or else by their numbers."""
    numbered = species_names(None, len(data.species))
    by_number = set(key[1:]) <= set(numbered) and not set(key[1:]) <= set(data.species)
    return species_index(key, numbered if by_number else data.species, axes)


def _entry_keys(entry: Entry, model: Model, data: Observations) -> list[Key]:
    shape = entry.array(model).shape
    per_species = set(shape) <= {len(data.species)}
    names = data.species if per_species else species_names(None, max(shape))
    return [(*entry.key, *(names[i] for i in index)) for index in np.ndindex(shape)]


def _range(pair: Any, name: str) -> tuple[float, float]:
    pair = _SIGNS.get(pair, pair) if isinstance(pair, str) else pair
    try:
        low, high = (
            open_end if end is None else float(end)
            for end, open_end in zip(pair, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise InputError(
            f"The bounds of {name} must be a low and a high number, 'positive' or 'negative', "
            f"but are {brief(pair)}."
        ) from None
    if not low < high:
        raise InputError(f"The bounds of {name} are {low:g} and {high:g}, but low must be less.")
    return low, high
