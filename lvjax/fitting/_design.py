"""What kind of experiment a table holds: what was measured, how well, and from what start."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._checks import numbers, per_species, require
from .._errors import InputError, listing, warn
from .._text import counted
from ..models import Model, declared_species, form_of, signed_mask
from ..stability import open_viewpoint
from ..tables import TimeSeries, folded
from ._cultures import is_linear
from ._error_models import LOGNORMAL, NEGATIVE_BINOMIAL, NORMAL, SLIP, Errors
from ._events import with_events
from ._observations import Observations
from ._plan import MANY_SPECIES, Plan
from ._undeclared import dilutions, entering, late_arrivals, parted, places

# So many series, of so few samples each, are cultures.
_CULTURES, _SHORT = 5, 5
# Cultures that are known only as shares are taken to start at this share of what they reach.
_INOCULUM = 0.01


class Design(NamedTuple):
    data: Observations
    errors: Errors
    observed: bool
    """Whether starts are held at their counts."""
    fixed: bool
    """Whether the user gave some start."""
    alternative: tuple[Observations, str] | None
    """Another reading, to take if it fits far better; and what to say then."""


def are_cultures(data: Observations) -> bool:
    samples = data.repeats.any(axis=2).sum(axis=1)
    return len(data.series) >= _CULTURES and bool(np.median(samples) <= _SHORT)


def with_unseen(data: Observations, model: object) -> Observations:
    """Species that a model names, and that have no column, were there but were not counted."""
    names = declared_species(model) if isinstance(model, Model) else None
    order = [*map(folded, names or ())]
    if not names or not {*map(folded, data.species)} < {*order} or names[0].isdecimal():
        return data
    places = np.array([order.index(folded(name)) for name in data.species])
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


def with_signs(data: Observations, model: Model, plan: Plan) -> Observations:
    """A signed variable that was never measured takes the unit at which it begins to matter."""
    if (signed_mask(model, len(data.species)) != data.signed).any():
        raise InputError(
            f"The data have {listing(data.species)}, and it is not clear which of them are the "
            "model's signed variables. Give the model the data's names, as species."
        )
    if data.units is None:
        return data
    measured = data.signed & data.repeats.any(axis=(0, 1))
    if measured.any() and (
        data.relative
        or data.total is not None
        or plan.error not in (None, NORMAL)
        or plan.detection_limit is not None
    ):
        raise InputError(
            f"{listing(np.array(data.species)[measured])} may be negative, so it has no share and "
            "no logarithm. Fit it with normal error, and with no totals or detection limit. Or "
            f"leave it out, by naming the others with {plan.usage.reading.option('species')}."
        )
    if (measured == data.signed).all():
        return data
    signs = open_viewpoint(model, len(data.species)).signs
    assert signs is not None
    return dataclasses.replace(
        data, units=np.where(measured, data.units, signs.units * data.signed)
    )


def measured(data: Observations, read: TimeSeries, plan: Plan) -> Observations:
    """With what is known of the totals, and with the declared events."""
    option, totals = read.usage.reading.option, data.total is not None
    if plan.relative is False:
        data = dataclasses.replace(data, total=None)
    elif totals and not plan.relative:
        data = _with_totals(data, plan)
    elif plan.relative or read.whole:
        if len(data.species) < 2:
            raise InputError("The share of a single species is always 1. Choose two or more.")
        why = f"Every sample sums to {read.whole:g}, so" if read.whole else "As asked,"
        plan.notes.append(f"{why} only shares are fitted.")
        if plan.relative is None:
            advice = option("no-relative") if read.usage.reading.caller == "shell" else ""
            plan.notes[-1] += f" If they are abundances, give {advice or 'relative=False'}."
        data = _as_samples(dataclasses.replace(data, total=None), plan)
    return with_events(data, read.events, plan.notes)


def _are_reads(data: Observations) -> bool:
    return not (data.count % 1).any() and bool(np.median(data.depth) > 110)


def _with_totals(data: Observations, plan: Plan) -> Observations:
    assert data.total is not None
    data = _as_samples(data, plan)
    assert data.total is not None
    unknown = np.isnan(data.total)
    if unknown.all():
        raise InputError("No sample has a total above 0.")
    by_reads = plan.error == NEGATIVE_BINOMIAL or (plan.error is None and _are_reads(data))
    if by_reads or (unknown.any() and plan.error != NORMAL):
        plan.notes.append("The counts give each sample's shares, and the totals its abundance.")
        return data
    plan.notes.append("Each abundance is a share of its sample, times that sample's total.")
    if unknown.any():
        warn(f"{counted(int(unknown.sum()), 'count')} left out, in samples with no total.")
    found = dataclasses.replace(data, count=data.abundance, relative=False).only(~unknown)
    return dataclasses.replace(found, total=None)


def _as_samples(data: Observations, plan: Plan) -> Observations:
    """One count for each cell, in samples that hold something. Reads keep their numbers."""
    if (data.count < 0).any():
        raise InputError("Shares and reads cannot be negative. Write 0 for none.")
    cells = np.ravel_multi_index(data.place, data.shape)
    first = np.isin(np.arange(len(cells)), np.unique(cells, return_index=True)[1])
    total = data.total
    if total is not None:
        known = ~np.isnan(total)
        total = np.exp(data.totals(np.where(known, np.log(total), 0)) / data.totals(known))
        total = total[data.place]
    count = data.totals(data.count)[data.place]
    data = dataclasses.replace(data, count=count, total=total, relative=True).only(first)
    data = data.only(data.depth > 0)
    if plan.error == NEGATIVE_BINOMIAL or (plan.error is None and _are_reads(data)):
        return data
    return dataclasses.replace(data, count=data.count / data.depth)


def design_of(data: Observations, model: Model, fixed: np.ndarray, plan: Plan) -> Design:
    """`fixed` holds the starts that the user gave, by species."""
    data, count = _diluted(data, model, fixed, plan), len(data.species)
    observed = plan.initial == "observed" or (
        plan.initial is None and _inoculated(data, model, plan)
    )
    if data.shares and observed and is_linear(model):
        data = dataclasses.replace(data, level=_INOCULUM)
    alternative = None
    if form_of(model, count).open:
        empty = (data.repeats[:, 0] > 0) & ~data.seen[:, 0] & np.isnan(fixed) & observed
        data = dataclasses.replace(data, entry=np.where(empty, np.inf, data.entry))
    else:
        time, plain = late_arrivals(data)
        late = (time > -np.inf) & np.isnan(fixed)
        plain = late & (plain | observed)
        if plain.any():
            warn(_late(data, time, plain, plan))
            data = entering(data, time, plain)
        if (late & ~plain).any():
            alternative = (
                entering(data, time, late & ~plain),
                _late(data, time, late & ~plain, plan),
            )
    hidden = (data.uncounted & (data.entry < np.inf) & np.isnan(fixed)).any(axis=0)
    if (hidden & ~data.signed).any():
        plan.notes.append(
            "Never counted in some series, but taken to be there, from a start that is estimated: "
            f"{listing(np.array(data.species)[hidden & ~data.signed])}. For absent, write 0, or "
            f"give {plan.usage.reading.option('uncounted', 'absent')}."
        )
    if (hidden & data.signed).any():
        who = listing(np.array(data.species)[hidden & data.signed])
        plan.notes.append(f"Never measured in some series, so its start is estimated: {who}.")
    return Design(
        data, _errors(data, observed, plan), observed, bool((~np.isnan(fixed)).any()), alternative
    )


def _late(data: Observations, time: np.ndarray, chosen: np.ndarray, plan: Plan) -> str:
    return (
        "Some species seem to have been added late, and start from their first counts: "
        f"{places(data, time, chosen)}. Declare introductions with "
        f"{plan.usage.reading.option('events')}."
    )


def _diluted(data: Observations, model: Model, fixed: np.ndarray, plan: Plan) -> Observations:
    """Where nothing else is lost by it, a series starts anew after a dilution."""
    if data.relative or data.units is not None or not (cuts := dilutions(data)):
        return data
    when = listing(dict.fromkeys(f"{data.time[series, row]:g}" for series, row, _ in cuts), 6)
    factor = np.median([cut[2] for cut in cuts])
    plain = data.dose is None and not data.jumps and (data.entry == -np.inf).all()
    plain = plain and is_linear(model) and not data.uncounted.any() and np.isnan(fixed).all()
    remedy = "Each stretch is fitted from a start of its own. " if plain else ""
    warn(
        f"All species fall together after time {when}, as if diluted to about {factor:.2g}, but no "
        f"such event is declared. {remedy}Give the times and factors with "
        f"{plan.usage.reading.option('events')}."
    )
    return parted(data, cuts) if plain else data


def _inoculated(data: Observations, model: Model, plan: Plan) -> bool:
    """Whether many series start from amounts that were set, or that are too small to fit."""
    if data.shares:
        return are_cultures(data) and is_linear(model) and not plan.fix
    if not are_cultures(data) and (len(data.series) < _CULTURES or len(data.species) <= 4):
        return False
    sums, first = data.mean_abundance.sum(axis=2), data.mean_abundance[:, 0][data.seen[:, 0]]
    nominal = 3 * len(np.unique(first)) <= len(first)
    return nominal or bool(
        np.median(sums[:, 0] / sums.max(axis=1)) < (0.1 if are_cultures(data) else 0.01)
    )


def _errors(data: Observations, observed: bool, plan: Plan) -> Errors:
    name = plan.error
    if name is None and data.relative and _are_reads(data):
        name = NEGATIVE_BINOMIAL
    elif name is None:
        many = plan.method is None and len(data.species) > MANY_SPECIES and plan.regressible
        logarithms = (data.relative or many) and not observed
        logarithms |= data.total is not None or plan.detection_limit is not None
        logarithms |= plan.method == "regression"
        name = LOGNORMAL if logarithms and (data.count >= 0).all() else NORMAL
    if name == NEGATIVE_BINOMIAL and (data.count % 1).any():
        raise InputError(
            f"Negative-binomial error is for whole numbers, such as reads, but one count is "
            f"{data.count[data.count % 1 != 0][0]:g}. Choose lognormal or normal error."
        )
    errors = Errors(name, data.relative, data.total is not None, units=data.units)
    if name != LOGNORMAL:
        if plan.detection_limit is not None:
            raise InputError(f"A detection limit is for lognormal error, not {name}.")
        return errors
    if plan.detection_limit is not None:
        limit = require(
            numbers(plan.detection_limit, "detection_limit"), "detection_limit", above=0
        )
        limit = per_species(limit, "detection_limit", len(data.species))
        return dataclasses.replace(errors, limit=limit, slip=SLIP**4)
    limit, positive = np.full(len(data.species), np.inf), data.count > 0
    np.minimum.at(limit, data.place[2][positive], data.count[positive])
    # A species that is never 0 has shown no limit.
    limit[~np.isin(range(len(limit)), data.place[2][~positive])] = 1e-300
    return dataclasses.replace(errors, limit=limit)
