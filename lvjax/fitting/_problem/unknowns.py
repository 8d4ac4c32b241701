"""The numbers that a fit searches over, their bounds, and the model that they stand for."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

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
from .._study.template import with_species_names
from .parametrisation import Parametrisation
from .priors import FLOOR, Prior, driven_by, priors

_SIGNS = {"positive": (0, None), "negative": (None, 0)}
# How far a fitted initial abundance may be from the first count, in natural logarithms.
_LEAST_OFFSET = -40.0
_MOST_OFFSET = 15.0


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """The coordinates of a fit, and their bounds.

    The shared coordinates come first. Then, for each of the `free_series` and each species, comes
    the offset of its log start from `log_start`.
    """

    parametrisation: Parametrisation
    keys: list[Key]
    """The KEY of each entry."""
    prior: Prior
    """The centre and the typical size of each entry."""
    limits: tuple[Float[np.ndarray, " entries"], Float[np.ndarray, " entries"]]
    """The least and the greatest value of each entry."""
    built_in: Bool[np.ndarray, " entries"]
    """Which entries belong to a built-in model, so that their sizes follow from the data."""
    shown: tuple[str, ...]
    """The parameters that are fitted, or were fixed by name."""
    low: Float[np.ndarray, " unknowns"]
    """The lower bound of each coordinate."""
    high: Float[np.ndarray, " unknowns"]
    """The upper bound of each coordinate. It equals `low` for a start that is not fitted."""
    size: Float[np.ndarray, " unknowns"]
    """A change in each coordinate that would matter, or 0 if that is not known."""
    log_start: Float[np.ndarray, "series species"]
    """The log starts at an offset of 0: the first counts, or what the user fixed."""
    observed: Bool[np.ndarray, "series species"]
    """Which starts are held at their counts."""
    free_series: Int[np.ndarray, " _"]
    """The indices of the series that have a start to fit."""

    @property
    def free(self) -> Bool[np.ndarray, " entries"]:
        """Which entries are fitted."""
        return self.parametrisation.slot >= 0

    @property
    def shared_count(self) -> int:
        """How many coordinates all series share: one for each free entry."""
        return int(self.free.sum())

    @property
    def count(self) -> int:
        """How many numbers are fitted."""
        return int((self.low < self.high).sum())

    def starts(
        self, x: Float[np.ndarray, "batch unknowns"]
    ) -> Float[np.ndarray, "batch series species"]:
        """Return the log starts at these coordinates."""
        starts = np.repeat(self.log_start[None], len(x), axis=0)
        offsets = x[:, self.shared_count :].reshape(len(x), len(self.free_series), starts.shape[2])
        starts[:, self.free_series] += offsets
        return starts

    def at(
        self, values: Float[np.ndarray, "*batch entries"]
    ) -> Float[np.ndarray, "*batch unknowns"]:
        """Return the allowed coordinates nearest to these entries, with no offset to any start."""
        values = np.where(
            self.free, np.clip(values, *self.limits), self.parametrisation.base_values
        )
        x = np.zeros((*values.shape[:-1], len(self.low)))
        x[..., : self.shared_count] = self.parametrisation.coordinates(values)
        return np.clip(x, self.low, self.high)


class _Starts(NamedTuple):
    """The log starts, which are held at their counts, and the bounds on their offsets."""

    log_start: Float[np.ndarray, "series species"]
    observed: Bool[np.ndarray, "series species"]
    low: Float[np.ndarray, "series species"]
    high: Float[np.ndarray, "series species"]


def _starts(
    data: Observations, fix: object, bounds: list[tuple[Key, object]], *, observed: bool
) -> _Starts:
    """Return the starts that the counts, `fix` and `bounds` give. One that is held has no range."""
    first = data.log_start
    fixed = fixed_starts(fix, data)
    low = np.full(first.shape, _LEAST_OFFSET)
    high = np.full(first.shape, _MOST_OFFSET)
    # The start of a species that was not counted is only a guess, which may be far too low.
    high[data.uncounted] = -_LEAST_OFFSET
    low[:, data.signed] = -_MOST_OFFSET
    high[:, data.signed] = _MOST_OFFSET
    for key, pair in bounds:
        if key[:2] == INITIAL:
            chosen = (slice(None), *index_of(key[1:], data, 1))
            for side, end in zip((low, high), _parse_bounds(pair, format_key(key)), strict=True):
                limit = data.to_logs(np.where(data.signed, end, max(end, 1e-300)))
                side[chosen] = np.clip(limit - first, _LEAST_OFFSET, _MOST_OFFSET)[chosen]
    given = ~np.isnan(fixed) & data.enters[:, 0]
    at_count = (data.enters & data.seen).any(axis=1) & observed & ~given
    fitted = data.enters.any(axis=1) & ~at_count & ~given
    log_start = np.where(given, data.to_logs(fixed), first)
    return _Starts(log_start, at_count, low * fitted, high * fitted)


def unknowns_of(
    model: Model, data: Observations, fix: object, bounds: object, *, observed: bool
) -> Unknowns:
    """Return what is left to fit of `model`, which has the data's species.

    With `observed`, each start that was counted is held there.
    """
    driven = driven_by(model, data.doses)
    entries = tuple(e for e in parameters(model).values() if e.array(model).dtype.kind == "f")
    built_in = priors(model, data)
    prior = {str(e): built_in.get(str(e)) or _open_prior(e, model) for e in entries}

    def by_parameter(field: str, dtype: type) -> dict[str, np.ndarray]:
        """Return one field of the priors, as an array of each parameter's shape."""
        return {
            str(e): np.broadcast_to(getattr(prior[str(e)], field), e.array(model).shape).astype(
                dtype
            )
            for e in entries
        }

    centre, size, low = (by_parameter(field, float) for field in ("centre", "size", "low"))
    high = {name: np.full(value.shape, np.inf) for name, value in low.items()}
    free = by_parameter("free", bool)
    ranges = [*by_key(getattr(unscheduled(model), "bounds", {})), *by_key(bounds)]
    starts = _starts(data, fix, ranges, observed=observed)
    free_series = np.flatnonzero((starts.low < starts.high).any(axis=1))

    # What a dose or a schedule sets is not fitted. Then come the user's bounds, and what is fixed.
    for entry in (*driven, *(model._entries if isinstance(model, Scheduled) else ())):
        free[entry.key[0]][entry.index] = False
    for key, pair in ranges:
        if key[:2] == INITIAL:
            continue
        lower, upper = _parse_bounds(pair, format_key(key))
        entry = _locate(model, key, data)
        name, index = entry.key[0], entry.index
        # A built-in model keeps its own limits.
        least = np.broadcast_to(prior[name].low, low[name].shape)[index]
        low[name][index] = np.maximum(lower, least)
        high[name][index] = upper
        if (low[name] > high[name]).any():
            raise InputError(f"{entry} is positive in this model, so it cannot be below {upper:g}.")
        # To bound what is fixed by default, such as a harvest, is to ask for it to be fitted.
        if name in built_in and not np.any(built_in[name].free) and name != "dose":
            free[name][index] = True
    fixed_by_name = set()
    for key, value in by_key(fix):
        if key[:2] == INITIAL:
            continue
        entry = _locate(model, key, data)
        model = model if value is None else entry.checked(model, value)
        free[entry.key[0]][entry.index] = False
        fixed_by_name.add(entry.key[0])

    # Species' names are left out here, so that they do not cost a compilation.
    unnamed = with_species_names(model, species_names(None, len(data.species)))
    join = Parametrisation(unnamed, None, None, None, entries).join
    shown = tuple(name for name in free if free[name].any() or name in fixed_by_name)
    linearised = _linearisable(model, free, low, high, built_in)
    linearised = None if linearised is None else join(linearised) > 0
    is_built_in = join({name: np.full(free[name].shape, name in built_in) for name in free}) > 0
    is_free = join(free) > 0
    centre, size, low, high = map(join, (centre, size, low, high))
    parametrisation = Parametrisation(
        model=unnamed,
        base_values=join({str(entry): entry.array(model) for entry in entries}),
        slot=np.where(is_free, np.cumsum(is_free) - 1, -1),
        linearised=linearised,
        entries=entries,
        driven=driven,
        signed=() if data.units is None else tuple(data.signed.tolist()),
        units=None if data.units is None else np.where(data.signed, data.units, 1),
    )

    shared_size = parametrisation.coordinates(size)
    shared_low = low[is_free]
    if linearised is not None:
        shared_low = np.where(
            linearised[is_free] & (shared_low > 0), FLOOR * shared_size, shared_low
        )
    offset_low = starts.low[free_series].ravel()
    offset_high = starts.high[free_series].ravel()
    return Unknowns(
        parametrisation=parametrisation,
        keys=[key for entry in entries for key in _entry_keys(entry, model, data)],
        prior=Prior(centre, size),
        limits=(low, high),
        built_in=is_built_in,
        shown=shown,
        low=np.concatenate([shared_low, offset_low]),
        high=np.concatenate([high[is_free], offset_high]),
        size=np.concatenate(
            [np.where(is_built_in[is_free], shared_size, 0), np.ones(len(offset_high))]
        ),
        log_start=starts.log_start,
        observed=starts.observed,
        free_series=free_series,
    )


def _open_prior(entry: ParameterEntry, model: Model) -> Prior:
    """Return the prior of a parameter of a user's own: its value gives its centre and size."""
    value = np.asarray(entry.array(model), float)
    # A period that wraps the time is part of the design. One in a user's own rate can be fitted.
    part_of_design = str(entry) == "breaks" or (
        str(entry) == "period" and hasattr(entry.holder(model), "_phase")
    )
    return Prior(value, np.where(value != 0, np.abs(value), 1), free=not part_of_design)


def _linearisable(
    model: Model,
    free: dict[str, np.ndarray],
    low: dict[str, np.ndarray],
    high: dict[str, np.ndarray],
    built_in: dict[str, Prior],
) -> dict[str, np.ndarray] | None:
    """Return the entries of competitors whose bounds are still a box in the linear coordinates."""
    if type(model) is not Competition:
        return None
    grows = free["growth"] | (model.growth > 0)
    unbounded = (low["capacity"] == built_in["capacity"].low) & np.isinf(high["capacity"])
    sign_bounds_only = np.isin(low["alpha"], (-np.inf, 0)) & np.isin(high["alpha"], (np.inf, 0))
    return {name: np.zeros_like(value) for name, value in free.items()} | {
        "capacity": free["capacity"] & unbounded & grows,
        "alpha": free["alpha"] & sign_bounds_only & grows[:, None],
    }


def _locate(model: Model, key: Key, data: Observations) -> ParameterEntry:
    """Return the parameter, or the part of one, that a key names."""
    by_name = parameters(model)
    if key[0] not in by_name:
        raise unknown_name_error("parameter", key[0], [*by_name, format_key(INITIAL)])
    shape = by_name[key[0]].array(model).shape
    if by_name[key[0]].dose_axis is not None:
        return select_by_names(by_name[key[0]], shape, key, data.species, data.doses)
    if not set(shape) <= {len(data.species)}:
        return find_parameter(with_species_names(model, species_names(None, max(shape))), key)
    return dataclasses.replace(by_name[key[0]], key=key, index=index_of(key, data, len(shape)))


def _entry_keys(entry: ParameterEntry, model: Model, data: Observations) -> list[Key]:
    """Return the key of each entry of one parameter."""
    shape = entry.array(model).shape
    by_species = set(shape) <= {len(data.species)} or entry.dose_axis is not None
    species = data.species if by_species else species_names(None, max(shape))
    names = axis_names(entry, shape, species, data.doses)
    return [
        (*entry.key, *labels)
        for labels in itertools.product(*(n[:size] for n, size in zip(names, shape, strict=True)))
    ]


def _parse_bounds(pair: Any, name: str) -> tuple[float, float]:
    """Return the low and the high end of the user's bounds on `name`."""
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
