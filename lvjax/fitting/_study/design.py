"""Decide what kind of experiment a table holds: what was measured, how well, from what start.

Whatever the user left open is settled here, by the rules in docs/fitting.md and docs/microbes.md.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._errors import InputError, comma_list, warn
from ...models import Model, declared_species, form_of, signed_mask
from ...stability import coordinates_with_free_totals
from ...tables import TableUsage, normalised_name
from .._options import (
    LOGNORMAL,
    MANY_SPECIES,
    NEGATIVE_BINOMIAL,
    NORMAL,
    Assumptions,
    MethodOptions,
    is_regressible,
)
from .error_models import ERROR_MODELS
from .errors import ErrorModel
from .events import with_events
from .frames import ParsedTable
from .keys import fixed_starts
from .observations import Observations
from .template import check_against_data, is_linear, is_predator_prey, template
from .totals import are_reads, with_totals
from .undeclared import (
    describe_arrivals,
    find_dilutions,
    late_arrivals,
    split_at_dilutions,
    with_entries,
)

# At least so many series, with a median of at most so many samples, are "cultures".
_FEWEST_CULTURES = 5
_MOST_SAMPLES = 5
# Cultures that are known only as shares are taken to start at this share of what they reach.
_INOCULUM = 0.01


class Study(NamedTuple):
    """The counts, the model, and all that is taken as known of them."""

    data: Observations
    model: Model
    hinted: bool
    """Whether the model came as an instance, whose values are one more starting point."""
    predator_prey: bool
    """Whether the model is of a predator and its prey, which may come in either order."""
    errors: ErrorModel
    observed: bool
    """Whether starts are held at their counts."""
    fixed: bool
    """Whether the user gave some start."""
    alternative: tuple[Observations, str] | None
    """The data with more late arrivals, to take if they fit far better; and the warning then."""
    assumed: Assumptions
    method: MethodOptions
    usage: TableUsage
    notes: tuple[str, ...]
    """What was assumed without being asked for."""


def study_of(
    table: ParsedTable, given: Model | type[Model], assumed: Assumptions, method: MethodOptions
) -> Study:
    """Return the study of a table. `given` is the user's model, or its class."""
    usage = table.read.usage
    notes: list[str] = []
    data = with_totals(_with_uncounted_species(table.counts, given), table.read, assumed, notes)
    data = with_events(data, table.read.events, notes)
    model = check_against_data(template(given, len(data.species), len(data.doses)), data, usage)
    data = _with_signs(data, model, assumed, usage)
    fixed = fixed_starts(assumed.fix, data)
    data = _split_if_diluted(data, model, fixed, usage)
    observed = assumed.initial == "observed" or (
        assumed.initial is None and _is_inoculated(data, model, assumed)
    )
    if data.shares and observed and is_linear(model):
        data = dataclasses.replace(data, level=_INOCULUM)
    data, alternative = _with_arrivals(data, model, fixed, usage, observed=observed)
    error_name = assumed.error or _default_error(data, model, assumed, method, observed=observed)
    return Study(
        data=data,
        model=model,
        hinted=not isinstance(given, type),
        predator_prey=is_predator_prey(given),
        errors=ERROR_MODELS[error_name].for_counts(data, assumed.detection_limit),
        observed=observed,
        fixed=bool((~np.isnan(fixed)).any()),
        alternative=alternative,
        assumed=assumed,
        method=method,
        usage=usage,
        notes=(*notes, *_notes_on_uncounted(data, fixed, usage)),
    )


def are_cultures(data: Observations) -> bool:
    """Whether there are many series with few samples each, as in a screen of batch cultures."""
    samples = data.repeats.any(axis=2).sum(axis=1)
    return len(data.series) >= _FEWEST_CULTURES and bool(np.median(samples) <= _MOST_SAMPLES)


def _with_uncounted_species(data: Observations, model: object) -> Observations:
    """Add the species that a model names and the table lacks: there, but not counted."""
    names = declared_species(model) if isinstance(model, Model) else None
    if not names:
        return data
    in_model = [normalised_name(name) for name in names]
    in_data = [normalised_name(name) for name in data.species]
    if not set(in_data) < set(in_model) or names[0].isdecimal():
        return data
    columns = np.array([in_model.index(name) for name in in_data])
    present = np.ones((len(data.series), len(names)), bool)
    present[:, columns] = data.present
    units = 1.0 * signed_mask(model, len(names))
    units[columns] = 0 if data.units is None else data.units
    return dataclasses.replace(
        data,
        species=names,
        cell_index=(*data.sample_index, columns[data.species_index]),
        present=present,
        entry=np.full(present.shape, -np.inf),
        units=units if units.any() else None,
    )


def _with_signs(
    data: Observations, model: Model, assumed: Assumptions, usage: TableUsage
) -> Observations:
    """Check the signed variables, and give a unit to any that was never measured.

    That unit is the size at which the variable begins to matter to the model.
    """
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
        names = comma_list(np.array(data.species)[measured])
        raise InputError(
            f"{names} may be negative, so it has no share and "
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
    data: Observations,
    model: Model,
    fixed: Float[np.ndarray, " species"],
    usage: TableUsage,
    *,
    observed: bool,
) -> tuple[Observations, tuple[Observations, str] | None]:
    """Return the data with species that arrive late; and `Study.alternative`, if some may have."""
    if form_of(model, len(data.species)).open:
        empty = (data.repeats[:, 0] > 0) & ~data.seen[:, 0] & np.isnan(fixed) & observed
        return dataclasses.replace(data, entry=np.where(empty, np.inf, data.entry)), None
    time, certain = late_arrivals(data)

    def warning(chosen: np.ndarray) -> str:
        return (
            "Some species seem to have been added late, and start from their first counts: "
            f"{describe_arrivals(data, time, chosen)}. Declare introductions with "
            f"{usage.reading.option('events')}."
        )

    late = (time > -np.inf) & np.isnan(fixed)
    certain = late & (certain | observed)
    ambiguous = late & ~certain
    if certain.any():
        warn(warning(certain))
        data = with_entries(data, time, certain)
    if not ambiguous.any():
        return data, None
    return data, (with_entries(data, time, ambiguous), warning(ambiguous))


def _notes_on_uncounted(data: Observations, fixed: np.ndarray, usage: TableUsage) -> Iterator[str]:
    """Yield notes on the species whose starts are estimated though they were never counted."""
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


def _split_if_diluted(
    data: Observations, model: Model, fixed: Float[np.ndarray, " species"], usage: TableUsage
) -> Observations:
    """Warn of undeclared dilutions. If nothing is lost by it, start a new series after each."""
    if data.relative or data.units is not None:
        return data
    cuts = find_dilutions(data)
    if not cuts:
        return data
    when = comma_list(dict.fromkeys(f"{data.time[cut.series, cut.row]:g}" for cut in cuts), 6)
    factor = np.median([cut.factor for cut in cuts])
    no_events = data.dose is None and not data.jumps and (data.entry == -np.inf).all()
    can_split = (
        no_events and is_linear(model) and not data.uncounted.any() and np.isnan(fixed).all()
    )
    remedy = "Each stretch is fitted from a start of its own. " if can_split else ""
    warn(
        f"All species fall together after time {when}, as if diluted to about {factor:.2g}, but no "
        f"such event is declared. {remedy}Give the times and factors with "
        f"{usage.reading.option('events')}."
    )
    return split_at_dilutions(data, cuts) if can_split else data


def _is_inoculated(data: Observations, model: Model, assumed: Assumptions) -> bool:
    """Whether many series start from amounts that were set, or that are too small to fit."""
    if data.shares:
        return are_cultures(data) and is_linear(model) and not assumed.fix
    if not are_cultures(data) and (len(data.series) < _FEWEST_CULTURES or len(data.species) <= 4):
        return False
    # First counts that keep repeating were set, and not measured.
    first = data.mean_abundance[:, 0][data.seen[:, 0]]
    if 3 * len(np.unique(first)) <= len(first):
        return True
    totals = data.mean_abundance.sum(axis=2)
    initial_share = np.median(totals[:, 0] / totals.max(axis=1))
    return bool(initial_share < (0.1 if are_cultures(data) else 0.01))


def _default_error(
    data: Observations, model: Model, assumed: Assumptions, method: MethodOptions, *, observed: bool
) -> str:
    """Return the name of the error model to use if the user names none."""
    if data.relative and are_reads(data, None):
        return NEGATIVE_BINOMIAL
    large_community = (
        method.name is None and len(data.species) > MANY_SPECIES and is_regressible(model)
    )
    logarithms = (data.relative or large_community) and not observed
    logarithms |= data.total is not None or assumed.detection_limit is not None
    logarithms |= method.name == "regression"
    return LOGNORMAL if logarithms and (data.count >= 0).all() else NORMAL
