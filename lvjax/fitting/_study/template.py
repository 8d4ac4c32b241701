"""Build the model that is to be fitted, as an instance that suits the data."""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._errors import InputError, comma_list, short_repr
from ..._species import species_names
from ...models import (
    Community,
    Competition,
    Equations,
    Model,
    PredationModel,
    Scheduled,
    SignedModel,
    check_rate,
    declared_signed,
    declared_species,
    names_of,
    signed_in,
    with_array_leaves,
    with_field,
    wrong_model_error,
)
from ...tables import TableUsage
from .observations import Observations


def check_kind(model: object) -> None:
    """Refuse anything but a model without space, or the class of one."""
    kind = model if isinstance(model, type) else type(model)
    if not issubclass(kind, Model) or inspect.isabstract(kind) or kind is Model:
        need = "fit takes a model without space, or its class, such as lvjax.Competition"
        if isinstance(model, str | type):
            raise InputError(f"{need}; not {short_repr(model) if kind is str else kind.__name__}.")
        raise wrong_model_error(model, Model, need)


def template(model: Model | type[Model], species: int, doses: int) -> Model:
    """Return an instance whose parameters have the shapes for so many species and doses."""
    if model is Community:
        model = Community(np.ones(species), -np.eye(species))
    if (
        isinstance(model, Community)
        and type(model) is Community
        and doses > 1
        and not np.ndim(model.dose)
    ):
        susceptibility = np.outer(model.susceptibility, np.ones(doses))
        model = with_field(model, ("dose",), np.zeros(doses))
        return with_field(model, ("susceptibility",), susceptibility)
    if isinstance(model, Model):
        return with_array_leaves(model)
    if model is Equations:
        raise InputError("To fit formulas, give lvjax.Equations(equations, parameters) itself.")
    if model is Competition:
        return Competition(np.ones(species), alpha=0.0)
    fields = list(inspect.signature(model.__init__).parameters.values())[1:]
    needed = [field.name for field in fields if field.default is field.empty]
    build: Any = model
    try:
        return with_array_leaves(build(**dict.fromkeys(needed, 1.0)))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{model.__name__} cannot be built with the number 1 for {comma_list(needed)}: {error} "
            "Pass an instance, whose values need only have the right shapes."
        ) from error


def with_species_names(model: Model, species: Sequence[str]) -> Model:
    """Return `model` with these names, if it has a field for them and lists none as signed."""
    if declared_signed(model):
        return model
    if isinstance(model, Scheduled):
        named = with_field(model, ("model",), with_species_names(model.model, species))
        return with_field(named, ("_entries",), tuple(map(named._respelled, model._entries)))
    if declared_species(model) and "species" in (f.name for f in dataclasses.fields(model)):
        return with_field(model, ("species",), tuple(species))
    return model


def signs_of(model: Model | type[Model]) -> dict[str, bool] | None:
    """Return whether each variable is signed, by the model's own names; or None if none is."""
    if isinstance(model, type) and issubclass(model, SignedModel):
        model = template(model, 0, 0)
    if not (isinstance(model, Model) and declared_signed(model)):
        return None
    names = names_of(model, None)
    return dict(zip(names, signed_in(model, names), strict=True))


def is_linear(model: Any) -> bool:
    """Whether `model` is a built-in one whose growth rates are r + A n."""
    return type(model) in (Community, Competition) and model.supply is None


def is_predator_prey(model: object) -> bool:
    """Whether `model` is the class of a predator and its prey, which may come in either order."""
    return isinstance(model, type) and issubclass(model, PredationModel)


def expected_species(model: object) -> tuple[str, ...] | None:
    """Return the names of species that the model itself insists on, if any."""
    if is_predator_prey(model):
        return ("prey", "predator")
    return declared_species(model) if isinstance(model, Model) else None


def check_against_data(model: Model, data: Observations, usage: TableUsage) -> Model:
    """Return `model` if it suits the data's species, and raise an `InputError` if not."""
    count, title = len(data.species), type(model).__name__
    names = declared_species(model) or species_names(None, count)
    if len(names) != count:
        advice = "If some were not counted, give the rest the same names in the model and the data."
        if count > len(names):
            option = usage.reading.option("species")
            advice = f"Choose them with {option}; or from an array, leave the other columns out."
        raise InputError(
            f"{title} has {len(names)} species, but the data have {count}: "
            f"{comma_list(data.species)}. {advice}"
        )
    try:
        check_rate(model, count)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{title} does not take the data's {count} species, {comma_list(data.species)}: {error}"
        ) from error
    return model
