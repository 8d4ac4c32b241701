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
    Equations,
    HollingTanner,
    Model,
    PredatorPrey,
    Scheduled,
    declared_species,
    unscheduled,
    with_array_leaves,
    with_field,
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
    change = np.ptp(data.log_filled, axis=1) / np.where(spans > 0, spans, np.inf)
    most = data.means(data.count).max(axis=(0, 1))
    rate = np.maximum(3 * change.max(axis=0), 1 / data.duration)
    return Scales(rate, np.where(most > 0, most, most.max()))


def model_class(model: Any) -> type[Model]:
    """That of a model which is given as a class or as an instance."""
    kind = model if isinstance(model, type) else type(model)
    if not issubclass(kind, Model) or inspect.isabstract(kind) or kind is Model:
        raise InputError(
            "fit takes a model without space, or its class, such as lvjax.Competition; "
            f"not {brief(model) if kind is str else kind.__name__}."
        )
    return kind


def template(model: Any, count: int) -> Model:
    """An instance that gives the parameters' shapes."""
    if isinstance(model, Model):
        return with_array_leaves(model)
    if model is Equations:
        raise InputError("To fit formulas, give lvjax.Equations(equations, parameters) itself.")
    if model is Community:
        return Community(np.ones(count), -np.eye(count))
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
    """`model` with these names, if it has a field for names."""
    if isinstance(model, Scheduled):
        return with_field(model, ("model",), renamed(model.model, species))
    if declared_species(model) and "species" in (f.name for f in dataclasses.fields(model)):
        return with_field(model, ("species",), tuple(species))
    return model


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
        dose = 0 if data.dose is None else np.abs(data.dose).max()
        return {
            "growth": Prior(rate, rate),
            "interactions": Prior(-effect / np.where(own, 1, 2 * count), effect),
            "susceptibility": Prior(0, rate / (dose or 1), free=data.dose is not None),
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
