"""What kind of experiment a table holds: what was measured, how well, and from what start."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, comma_list, warn
from ...models import Model, declared_species, form_of, signed_mask
from ...stability import coordinates_with_free_totals
from ...tables import Usage, normalised_name
from .._options import (
    LOGNORMAL,
    MANY_SPECIES,
    NEGATIVE_BINOMIAL,
    NORMAL,
    Assumptions,
    Method,
    is_regressible,
)
from .error_models import errors_of
from .errors import Errors
from .events import with_events
from .frames import Table
from .keys import fixed_starts
from .observations import Observations
from .template import are_hunters, is_linear, matched, template
from .totals import are_reads, measured
from .undeclared import dilutions, entering, late_arrivals, parted, places

# So many series, of so few samples each, are cultures.
_CULTURES, _SHORT = 5, 5
# Cultures that are known only as shares are taken to start at this share of what they reach.
_INOCULUM = 0.01


class Study(NamedTuple):
    """The counts, the model, and all that is taken as known of them."""

    data: Observations
    model: Model
    hinted: bool
    """Whether the model came with values."""
    hunters: bool
    """Whether it is of a predator and its prey, which may come in either order."""
    errors: Errors
    observed: bool
    """Whether starts are held at their counts."""
    fixed: bool
    """Whether the user gave some start."""
    alternative: tuple[Observations, str] | None
    """Another reading, to take if it fits far better; and what to say then."""
    assumed: Assumptions
    method: Method
    usage: Usage
    notes: tuple[str, ...]
    """What was assumed without being asked for."""


def study_of(table: Table, given: Any, assumed: Assumptions, method: Method) -> Study:
    """`given` is a model, or its class."""
    usage, notes = table.read.usage, []
    data = measured(_with_unseen(table.counts, given), table.read, assumed, notes)
    data = with_events(data, table.read.events, notes)
    model = matched(template(given, len(data.species), len(data.doses)), data, usage)
    data = _with_signs(data, model, assumed, usage)
    fixed = fixed_starts(assumed.fix, data)
    data = _diluted(data, model, fixed, usage)
    observed = assumed.initial == "observed" or (
        assumed.initial is None and _inoculated(data, model, assumed)
    )
    if data.shares and observed and is_linear(model):
        data = dataclasses.replace(data, level=_INOCULUM)
    data, alternative = _with_arrivals(data, model, fixed, usage, observed=observed)
    name = assumed.error or _usual_error(data, model, assumed, method, observed=observed)
    return Study(
        data=data,
        model=model,
        hinted=not isinstance(given, type),
        hunters=are_hunters(given),
        errors=errors_of(name, data, assumed.detection_limit),
        observed=observed,
        fixed=bool((~np.isnan(fixed)).any()),
        alternative=alternative,
        assumed=assumed,
        method=method,
        usage=usage,
        notes=(*notes, *_of_the_uncounted(data, fixed, usage)),
    )


def are_cultures(data: Observations) -> bool:
    samples = data.repeats.any(axis=2).sum(axis=1)
    return len(data.series) >= _CULTURES and bool(np.median(samples) <= _SHORT)


def _with_unseen(data: Observations, model: object) -> Observations:
    """Species that a model names, and that have no column, were there but were not counted."""
    names = declared_species(model) if isinstance(model, Model) else None
    order = [*map(normalised_name, names or ())]
    if not names or not {*map(normalised_name, data.species)} < {*order} or names[0].isdecimal():
        return data
    places = np.array([order.index(normalised_name(name)) for name in data.species])
    present = np.ones((len(data.series), len(names)), bool)
    present[:, places] = data.present
    units = 1.0 * signed_mask(model, len(names))
    units[places] = 0 if data.units is None else data.units
    return dataclasses.replace(
        data,
        species=names,
        place=(*data.place[:2], places[data.place[2]]),
        present=present,
        entry=np.full(present.shape, -np.inf),
        units=units if units.any() else None,
    )


def _with_signs(
    data: Observations, model: Model, assumed: Assumptions, usage: Usage
) -> Observations:
    """A signed variable that was never measured takes the unit at which it begins to matter."""
    if (signed_mask(model, len(data.species)) != data.signed).any():
        raise InputError(
            f"The data have {comma_list(data.species)}, and it is not clear which of them are the "
            "model's signed variables. Give the model the data's names, as species."
        )
    if data.units is None:
        return data
    measured = data.signed & data.repeats.any(axis=(0, 1))
    if measured.any() and (
        data.relative
        or data.total is not None
        or assumed.error not in (None, NORMAL)
        or assumed.detection_limit is not None
    ):
        raise InputError(
            f"{comma_list(np.array(data.species)[measured])} may be negative, so it has no share and "
            "no logarithm. Fit it with normal error, and with no totals or detection limit. Or "
            f"leave it out, by naming the others with {usage.reading.option('species')}."
        )
    if (measured == data.signed).all():
        return data
    signs = coordinates_with_free_totals(model, len(data.species)).signs
    assert signs is not None
    return dataclasses.replace(
        data, units=np.where(measured, data.units, signs.units * data.signed)
    )


def _with_arrivals(
    data: Observations, model: Model, fixed: np.ndarray, usage: Usage, *, observed: bool
) -> tuple[Observations, tuple[Observations, str] | None]:
    """With those who come in late; and the `alternative`, if some may or may not have."""
    if form_of(model, len(data.species)).open:
        empty = (data.repeats[:, 0] > 0) & ~data.seen[:, 0] & np.isnan(fixed) & observed
        return dataclasses.replace(data, entry=np.where(empty, np.inf, data.entry)), None
    time, plain = late_arrivals(data)

    def warning(chosen: np.ndarray) -> str:
        return (
            "Some species seem to have been added late, and start from their first counts: "
            f"{places(data, time, chosen)}. Declare introductions with "
            f"{usage.reading.option('events')}."
        )

    late = (time > -np.inf) & np.isnan(fixed)
    plain = late & (plain | observed)
    doubtful = late & ~plain
    if plain.any():
        warn(warning(plain))
        data = entering(data, time, plain)
    return data, (entering(data, time, doubtful), warning(doubtful)) if doubtful.any() else None


def _of_the_uncounted(data: Observations, fixed: np.ndarray, usage: Usage) -> Iterator[str]:
    hidden = (data.uncounted & (data.entry < np.inf) & np.isnan(fixed)).any(axis=0)
    if (hidden & ~data.signed).any():
        yield (
            "Never counted in some series, but taken to be there, from a start that is estimated: "
            f"{comma_list(np.array(data.species)[hidden & ~data.signed])}. For absent, write 0, or "
            f"give {usage.reading.option('uncounted', 'absent')}."
        )
    if (hidden & data.signed).any():
        who = comma_list(np.array(data.species)[hidden & data.signed])
        yield f"Never measured in some series, so its start is estimated: {who}."


def _diluted(data: Observations, model: Model, fixed: np.ndarray, usage: Usage) -> Observations:
    """Where nothing else is lost by it, a series starts anew after a dilution."""
    if data.relative or data.units is not None or not (cuts := dilutions(data)):
        return data
    when = comma_list(dict.fromkeys(f"{data.time[series, row]:g}" for series, row, _ in cuts), 6)
    factor = np.median([cut[2] for cut in cuts])
    plain = data.dose is None and not data.jumps and (data.entry == -np.inf).all()
    plain = plain and is_linear(model) and not data.uncounted.any() and np.isnan(fixed).all()
    remedy = "Each stretch is fitted from a start of its own. " if plain else ""
    warn(
        f"All species fall together after time {when}, as if diluted to about {factor:.2g}, but no "
        f"such event is declared. {remedy}Give the times and factors with "
        f"{usage.reading.option('events')}."
    )
    return parted(data, cuts) if plain else data


def _inoculated(data: Observations, model: Model, assumed: Assumptions) -> bool:
    """Whether many series start from amounts that were set, or that are too small to fit."""
    if data.shares:
        return are_cultures(data) and is_linear(model) and not assumed.fix
    if not are_cultures(data) and (len(data.series) < _CULTURES or len(data.species) <= 4):
        return False
    sums, first = data.mean_abundance.sum(axis=2), data.mean_abundance[:, 0][data.seen[:, 0]]
    nominal = 3 * len(np.unique(first)) <= len(first)
    return nominal or bool(
        np.median(sums[:, 0] / sums.max(axis=1)) < (0.1 if are_cultures(data) else 0.01)
    )


def _usual_error(
    data: Observations, model: Model, assumed: Assumptions, method: Method, *, observed: bool
) -> str:
    if data.relative and are_reads(data, None):
        return NEGATIVE_BINOMIAL
    many = method.name is None and len(data.species) > MANY_SPECIES and is_regressible(model)
    logarithms = (data.relative or many) and not observed
    logarithms |= data.total is not None or assumed.detection_limit is not None
    logarithms |= method.name == "regression"
    return LOGNORMAL if logarithms and (data.count >= 0).all() else NORMAL
