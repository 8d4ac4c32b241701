"""Models that change in time: freezing one at a moment, and keeping the seasons of a field."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._checks import as_scalar, check_bounds
from ..._types import Numbers, Scalar
from ...models import (
    FieldModel,
    Model,
    Scheduled,
    Spatial,
    UniformField,
    breakpoints_of,
    chosen_species,
    names_of,
    period_of,
    reads_time,
    with_field,
)
from .growth_rate import SpeciesOption


class _FrozenModel(Scheduled):
    """A model frozen in time. It has no schedules, and always gives its model the same time."""

    _time: tuple[Numbers]
    """It is in a tuple so that it is not taken for a parameter."""

    def __init__(self, model: Model, time: Numbers) -> None:
        super().__init__(model, {})
        self._time = (time,)

    def _phase(self, t: Numbers) -> Numbers:
        return jnp.asarray(self._time[0])

    def _reads_time(self, count: int) -> bool:
        return False

    @property
    def _period(self) -> None:
        return None

    @property
    def breaks(self) -> Numbers:
        return np.zeros(0)


def frozen_in_time(model: Any, at_time: Scalar | None, species: SpeciesOption = None) -> Any:
    """Return a model or a field that stays as it is `at_time`; with no time, the model itself."""
    if at_time is None:
        return model
    time = check_bounds(as_scalar(at_time, "at_time"), "at_time")
    if isinstance(model, Spatial):
        return with_field(model, ("model",), frozen_in_time(model.model, time, model.species))
    while isinstance(model, Scheduled):
        model, time = model.at(time), model._phase(time)
    return _FrozenModel(model, time) if changes_in_time(model, species) else model


def family_frozen_in_time(
    family: Any, at_time: Scalar | None, species: SpeciesOption = None
) -> Any:
    """Return the family with each member `frozen_in_time`.

    Something that is no family is returned as it is, for the search to refuse.
    """
    if at_time is None or isinstance(family, Model | FieldModel) or not callable(family):
        return family
    return lambda *values: frozen_in_time(family(*values), at_time, species)


def changes_in_time(model: object, species: SpeciesOption = None) -> bool:
    """Whether the rates of a model or a field may depend on time, by a schedule or otherwise."""
    if isinstance(model, Spatial):
        return changes_in_time(model.model, model.species)
    if isinstance(model, Scheduled) and not isinstance(model, _FrozenModel):
        return bool(model.schedules) or changes_in_time(model.model, species)
    if not isinstance(model, Model):
        return False
    return reads_time(model, len(chosen_species(model, species) or names_of(model, None)))


class MixedSeasons(UniformField):
    """A field that is the same everywhere, as an ordinary model that has the field's period."""

    @property
    def _period(self) -> Numbers | None:
        return period_of(self.space.model)

    @property
    def _unscheduled(self) -> Model:
        return self.space.model

    @property
    def breaks(self) -> Numbers:
        return breakpoints_of(self.space.model)
