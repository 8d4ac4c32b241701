"""What a fit assumes of a model's parameters before it has seen the user's wishes."""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, brief, listing
from ..models import (
    Community,
    Competition,
    Entry,
    Equations,
    HollingTanner,
    Model,
    PredatorPrey,
    Scheduled,
    SignedModel,
    declared_signed,
    declared_species,
    names_of,
    parameters,
    signed_in,
    unscheduled,
    with_array_leaves,
    with_field,
    wrong_kind,
)
from ._observations import Observations

# A parameter that must be positive is kept above this share of its typical size.
FLOOR = 1e-6


class Prior(NamedTuple):
    """Each field is one number, or one for each entry of the parameter."""

    centre: Any
    """Random starts scatter around this."""
    size: Any
    """A change that would matter."""
    low: Any = -np.inf
    free: Any = True


class Scales(NamedTuple):
    """For each species, a typical growth rate and its greatest abundance."""

    rate: np.ndarray
    abundance: np.ndarray


def scales_of(data: Observations) -> Scales:
    spans = np.ptp(data.time, axis=1)[:, None]
    grown = np.cumsum(np.pad(data.log_change * data.spanned, ((0, 0), (1, 0), (0, 0))), axis=1)
    # Cultures that are known only as shares are taken to grow from their level to about 1.
    change = (np.ptp(grown, axis=1) - np.log(data.level)) / np.where(spans > 0, spans, np.inf)
    most = data.mean_abundance.max(axis=(0, 1)) / data.level
    most = most if data.units is None else np.where(data.signed, data.units, most)
    rate = 3 * change.max(axis=0)
    rate = np.maximum(np.where(data.seen.any(axis=(0, 1)), rate, rate.max()), 1 / data.duration)
    return Scales(rate, np.where(most > 0, most, most.max()))


def model_class(model: Any) -> type[Model]:
    """That of a model which is given as a class or as an instance."""
    kind = model if isinstance(model, type) else type(model)
    if not issubclass(kind, Model) or inspect.isabstract(kind) or kind is Model:
        need = "fit takes a model without space, or its class, such as lvjax.Competition"
        if isinstance(model, str | type):
            raise InputError(f"{need}; not {brief(model) if kind is str else kind.__name__}.")
        raise wrong_kind(model, Model, need)
    return kind


def template(model: Any, count: int, doses: int) -> Model:
    """An instance that gives the parameters' shapes."""
    if model is Community:
        model = Community(np.ones(count), -np.eye(count))
    if type(model) is Community and doses > 1 and not np.ndim(model.dose):
        model = with_field(model, ("dose",), np.zeros(doses))
        return with_field(
            model, ("susceptibility",), np.outer(model.susceptibility, np.ones(doses))
        )
    if isinstance(model, Model):
        return with_array_leaves(model)
    if model is Equations:
        raise InputError("To fit formulas, give lvjax.Equations(equations, parameters) itself.")
    if model is Competition:
        return Competition(np.ones(count), alpha=0.0)
    fields = list(inspect.signature(model.__init__).parameters.values())[1:]
    needed = [field.name for field in fields if field.default is field.empty]
    build: Any = model
    try:
        return with_array_leaves(build(**dict.fromkeys(needed, 1.0)))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{model.__name__} cannot be built with the number 1 for {listing(needed)}: {error} "
            "Pass an instance, whose values need only have the right shapes."
        ) from error


def renamed(model: Model, species: Sequence[str]) -> Model:
    """`model` with these names, if it has a field for names, and lists none of them as signed."""
    if declared_signed(model):
        return model
    if isinstance(model, Scheduled):
        named = with_field(model, ("model",), renamed(model.model, species))
        return with_field(named, ("_entries",), tuple(map(named._respelled, model._entries)))
    if declared_species(model) and "species" in (f.name for f in dataclasses.fields(model)):
        return with_field(model, ("species",), tuple(species))
    return model


def signs_of(model: Any) -> dict[str, bool] | None:
    """If a model or its class has signed variables: by its own names, which they are."""
    if isinstance(model, type) and issubclass(model, SignedModel):
        model = template(model, 0, 0)
    if not (isinstance(model, Model) and declared_signed(model)):
        return None
    names = names_of(model, None)
    return dict(zip(names, signed_in(model, names), strict=True))


def driven_by(model: Model, doses: Sequence[str]) -> tuple[Entry, ...]:
    """The parameters that the doses set: those of their own names, or else that named dose."""
    known = parameters(model)
    sizes = {name: entry.array(model).size for name, entry in known.items()}
    if all(sizes.get(name) == 1 for name in doses):
        return tuple(known[name] for name in doses)
    if sizes.get("dose") == len(doses):
        return (known["dose"],)
    if "dose" in known and np.ndim(known["dose"].array(model)):
        raise InputError(f"The model takes {sizes['dose']} doses, but there is {listing(doses)}.")
    missing = [name for name in doses if sizes.get(name) != 1]
    raise InputError(
        f"{type(model).__name__} has no parameter named {listing(missing)}"
        f"{', nor one named dose' * (len(doses) == 1 and missing != ['dose'])}. A dose sets the "
        "parameter of its name. The community model takes any doses."
    )


def priors(model: Model, data: Observations) -> dict[str, Prior]:
    """For the parameters of a built-in model, by name."""
    (rate, most), count = scales_of(data), len(data.species)
    own, model = np.eye(count, dtype=bool), unscheduled(model)
    # Only a model that has a supply has this parameter.
    supply = Prior(rate * most / 100, rate * most / 100, 0)
    if isinstance(model, Competition):
        ratio = most[:, None] / most
        return {
            "growth": Prior(rate, rate, FLOOR * rate),
            "capacity": Prior(most, most, FLOOR * most),
            "alpha": Prior(np.where(own, 1, ratio / count), ratio, free=~own),
            # Counts cannot tell a harvest from lower growth and capacity.
            "harvest": Prior(model.harvest, rate, 0, free=False),
            "supply": supply,
        }
    if isinstance(model, Community):
        effect = rate[:, None] / most
        dose = np.ones(1) if data.dose is None else np.abs(data.dose).max(axis=(0, 1))
        response = rate[:, None] / np.where(dose > 0, dose, 1)
        response = response if np.ndim(model.dose) else response[:, 0]
        return {
            "growth": Prior(rate, rate),
            "interactions": Prior(-effect / np.where(own, 1, 2 * count), effect),
            "susceptibility": Prior(0, response, free=data.dose is not None),
            "dose": Prior(model.dose, 1, free=False),
            "supply": supply,
        }
    if isinstance(model, PredatorPrey):
        sizes = (rate[0], 2 * rate[0] / most[1], rate[1], 2 * rate[1] / most[0])
        names = ("prey_growth", "predation", "mortality", "conversion")
        return {name: Prior(size, size, 0) for name, size in zip(names, sizes, strict=True)}
    if isinstance(model, HollingTanner):
        return {
            "predation": Prior(1, 1, 0),
            "saturation": Prior(0.3, 0.3, FLOOR),
            "predator_growth": Prior(0.3, 0.3, FLOOR),
        }
    return {}
