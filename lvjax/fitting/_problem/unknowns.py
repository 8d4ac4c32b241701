"""The numbers that a fit searches over, their bounds, and the model that they stand for."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from ..._errors import InputError, short_repr, unknown_name_error
from ..._keys import Key, format_key
from ..._species import species_names
from ...models import (
    Competition,
    Model,
    ParameterEntry,
    Scheduled,
    axis_names,
    find_parameter,
    parameters,
    select_by_names,
    unscheduled,
)
from .._study.keys import INITIAL, by_key, fixed_starts, index_of
from .._study.observations import Observations
from .._study.template import renamed
from .parametrisation import Parametrisation
from .priors import FLOOR, Prior, driven_by, priors

_SIGNS = {"positive": (0, None), "negative": (None, 0)}
# How far a fitted initial abundance may be from the first count, in natural logarithms.
_REACH = (-40.0, 15.0)


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """Coordinates: the shared parameters, then the `own` series' log starts over `log_start`."""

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
    log_start: np.ndarray
    """By series and species."""
    observed: np.ndarray
    """Alike: which starts are held at their counts."""
    own: np.ndarray
    """The series that have a start to fit."""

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

    def starts(self, x: np.ndarray) -> np.ndarray:
        """By lane, series and species, the log starts at these coordinates."""
        found = np.repeat(self.log_start[None], len(x), axis=0)
        found[:, self.own] += x[:, self.shared :].reshape(len(x), len(self.own), found.shape[2])
        return found

    def at(self, values: np.ndarray) -> np.ndarray:
        """The nearest allowed coordinates to these entries, starting from the first counts."""
        values = np.where(self.free, np.clip(values, *self.limits), self.parametrisation.held)
        x = np.zeros((*values.shape[:-1], len(self.low)))
        x[..., : self.shared] = self.parametrisation.coordinates(values)
        return np.clip(x, self.low, self.high)


def _starts(
    data: Observations, fix: Any, bounds: list[tuple[Key, Any]], *, observed: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By series and species: the log start, whether that is its count, and how far it may move."""
    first, fixed = data.log_start, fixed_starts(fix, data)
    ends = np.array([np.full(first.shape, end) for end in _REACH])
    ends[1][data.uncounted] = -_REACH[0]
    ends[0][:, data.signed], ends[1][:, data.signed] = -_REACH[1], _REACH[1]
    for key, pair in bounds:
        if key[:2] == INITIAL:
            chosen = (slice(None), *index_of(key[1:], data, 1))
            for side, end in zip(ends, _range(pair, format_key(key)), strict=True):
                limit = data.to_logs(np.where(data.signed, end, max(end, 1e-300)))
                side[chosen] = np.clip(limit - first, *_REACH)[chosen]
    given = ~np.isnan(fixed) & data.enters[:, 0]
    held = (data.enters & data.seen).any(axis=1) & observed & ~given
    ends *= data.enters.any(axis=1) & ~held & ~given
    return np.where(given, data.to_logs(fixed), first), held, ends


def unknowns(
    model: Model, data: Observations, fix: Any, bounds: Any, *, observed: bool
) -> Unknowns:
    """What is left to fit of `model`, which has the data's species.

    With `observed`, each start that was counted is held there.
    """
    driven = driven_by(model, data.doses)
    entries = tuple(e for e in parameters(model).values() if e.array(model).dtype.kind == "f")
    built_in = priors(model, data)
    prior = {str(e): built_in.get(str(e)) or _open_prior(e, model) for e in entries}
    fields = [
        {str(e): np.array(np.broadcast_to(prior[str(e)][i], e.array(model).shape)) for e in entries}
        for i in range(len(Prior._fields))
    ]
    centre, size, low = ({k: v.astype(float) for k, v in each.items()} for each in fields[:3])
    free, high = fields[3], {name: np.full(value.shape, np.inf) for name, value in low.items()}
    ranges = [*by_key(getattr(unscheduled(model), "bounds", {})), *by_key(bounds)]
    log_start, observed_starts, ends = _starts(data, fix, ranges, observed=observed)
    own, named = np.flatnonzero((ends[0] < ends[1]).any(axis=1)), set()
    least_start, most_start = (side[own].ravel() for side in ends)

    for entry in (*driven, *(model._entries if isinstance(model, Scheduled) else ())):
        free[entry.key[0]][entry.index] = False
    for key, pair in (each for each in ranges if each[0][:2] != INITIAL):
        ends = _range(pair, format_key(key))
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
    for key, value in (each for each in by_key(fix) if each[0][:2] != INITIAL):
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
    slot, signed, units = np.where(free, np.cumsum(free) - 1, -1), (), None
    if data.units is not None:
        signed, units = tuple(data.signed.tolist()), np.where(data.signed, data.units, 1)
    parametrisation = Parametrisation(blank, held, slot, linearised, entries, driven, signed, units)

    step, least = parametrisation.coordinates(size), low[free]
    if linearised is not None:
        least = np.where(linearised[free] & (least > 0), FLOOR * step, least)
    return Unknowns(
        parametrisation,
        [key for entry in entries for key in _entry_keys(entry, model, data)],
        Prior(centre, size),
        (low, high),
        known,
        shown,
        np.concatenate([least, least_start]),
        np.concatenate([high[free], most_start]),
        np.concatenate([np.where(known[free], step, 0), np.ones(len(most_start))]),
        log_start,
        observed_starts,
        own,
    )


def _open_prior(entry: ParameterEntry, model: Model) -> Prior:
    value = np.asarray(entry.array(model), float)
    # A period that wraps the time is part of the design. One in a user's own rate can be fitted.
    idle = str(entry) == "breaks" or (
        str(entry) == "period" and hasattr(entry.holder(model), "_phase")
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


def _locate(model: Model, key: Key, data: Observations) -> ParameterEntry:
    known = parameters(model)
    if key[0] not in known:
        raise unknown_name_error("parameter", key[0], [*known, format_key(INITIAL)])
    shape = known[key[0]].array(model).shape
    if known[key[0]].dose_axis is not None:
        return select_by_names(known[key[0]], shape, key, data.species, data.doses)
    if not set(shape) <= {len(data.species)}:
        return find_parameter(renamed(model, species_names(None, max(shape))), key)
    return dataclasses.replace(known[key[0]], key=key, index=index_of(key, data, len(shape)))


def _entry_keys(entry: ParameterEntry, model: Model, data: Observations) -> list[Key]:
    shape = entry.array(model).shape
    ours = set(shape) <= {len(data.species)} or entry.dose_axis is not None
    species = data.species if ours else species_names(None, max(shape))
    names = axis_names(entry, shape, species, data.doses)
    return [
        (*entry.key, *place)
        for place in itertools.product(*(n[:size] for n, size in zip(names, shape, strict=True)))
    ]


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
            f"but are {short_repr(pair)}."
        ) from None
    if not low < high:
        raise InputError(f"The bounds of {name} are {low:g} and {high:g}, but low must be less.")
    return low, high
