"""Parameters that change in time."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._built import CheckedModule, rechecked
from .._checks import (
    array_namespace,
    as_floats,
    as_scalar,
    as_vector,
    check_bounds,
    describe_shape,
    is_traced,
)
from .._errors import InputError, short_repr
from .._keys import parse_key
from .._types import Numbers
from ._base import Model, declared_species, rate_in_space, with_array_leaves
from ._kinetics import Form, form_of, gives_dndt
from ._parameters import ParameterEntry, axis_names, find_parameter, parameters, with_optional
from ._time import breakpoints_of, period_of, reads_time
from ._wrapping import Wrapper


class Schedule(CheckedModule):
    """A value that is linear between the given times, and holds its end values outside them.

    A repeated time is a jump: `Schedule([1, 1, 2, 2], [0, 5, 5, 0])` is 5 from t = 1 until t = 2.
    """

    time: Numbers
    value: Numbers

    def __init__(self, time: Any, value: Any) -> None:
        self.time = check_bounds(as_vector(time, "A schedule's time"), "A schedule's time")
        value = check_bounds(as_floats(value, "A schedule's value"), "A schedule's value")
        self.value = value.reshape(1) if value.ndim == 0 else value
        if len(self.value) != len(self.time) or not len(self.time):
            raise InputError(
                f"A schedule needs one value for each time, but its time is {describe_shape(self.time)} "
                f"and its value is {describe_shape(value)}."
            )
        if not is_traced(self.time) and (np.diff(self.time) < 0).any():
            back = np.argmax(np.diff(self.time) < 0)
            raise InputError(
                f"A schedule's times must not decrease, but {self.time[back + 1]:g} "
                f"follows {self.time[back]:g}."
            )

    def __call__(self, t: Any) -> Array:
        """The value at one time. At a jump, it is the value after the jump."""
        time, value = jnp.asarray(self.time), jnp.asarray(self.value)
        method = "compare_all" if len(time) <= 64 else "scan"
        passed = jnp.searchsorted(time, t, side="right", method=method)
        left, right = jnp.maximum(passed - 1, 0), jnp.minimum(passed, len(time) - 1)
        span = time[right] - time[left]
        fraction = jnp.where(span > 0, (t - time[left]) / jnp.where(span > 0, span, 1), 0)
        return value[left] + fraction * (value[right] - value[left])


class Scheduled(Model, CheckedModule, metaclass=Wrapper):
    """Any model, with some parameters following schedules.

    `schedules` maps a KEY, such as `"dose"`, `"capacity.hare"` or `"alpha.1.2"`, to a `Schedule`.
    No step of a solver crosses one of a schedule's times, so even the shortest dose is felt.

    With a `period`, time starts again from 0 after it, for the schedules and for the model.

    The schedules go inside a `Spatial` or a `Random`, and the result is then one of those. A
    field's own range, diffusion and supply are constant.
    """

    model: Model
    schedules: tuple[Schedule, ...]
    _entries: tuple[ParameterEntry, ...] = eqx.field(static=True)
    period: Numbers | None = eqx.field(default=None, kw_only=True)
    _inherits: bool = eqx.field(static=True, default=False, kw_only=True)
    """Whether it repeats with the model's own period, so long as the schedules lie within that."""
    _rank: ClassVar[int] = 0

    def __init__(
        self, model: Model, schedules: Mapping[str, Schedule], *, period: Any = None
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(
                f"A {type(model).__name__} cannot have a schedule. Give a Model, alone or in a "
                "Spatial or a Random."
            )
        if not isinstance(schedules, Mapping):
            raise InputError(
                'schedules must be a dict such as {"growth": lvjax.Schedule([0, 1], [1, 2])}, '
                f"but is {short_repr(schedules)}."
            )
        self.model = with_array_leaves(model)
        pairs = []
        for key, schedule in schedules.items():
            if not isinstance(schedule, Schedule):
                raise InputError(f"{key} must be a Schedule, but is {short_repr(schedule)}.")
            if parse_key(key)[0] == "space" and "space" not in parameters(self.model):
                raise InputError(cannot_schedule_error(key))
            schedule = rechecked(schedule)
            self.model = with_optional(self.model, parse_key(key))
            entry = find_parameter(self.model, parse_key(key))
            entry.check_each(self.model, schedule.value)
            pairs.append((entry, schedule))
        # The schedule of one entry goes over that of the whole parameter.
        pairs.sort(key=lambda pair: len(pair[0].index))
        self._entries = tuple(entry for entry, _ in pairs)
        self.schedules = tuple(schedule for _, schedule in pairs)
        self.period = None if period is None else as_scalar(period, "period")
        # A period among the parameters of a user's model is that model's own business.
        stated = hasattr(model, "_phase") or "period" not in parameters(self.model)
        self._inherits = stated and period_of(self.model) is not None

    def _built_again(self) -> "Scheduled":
        schedules = dict(zip(map(str, self._entries), self.schedules, strict=True))
        return Scheduled(self.model, schedules, period=self.period)

    def _respelled(self, entry: ParameterEntry) -> ParameterEntry:
        """An entry, under the names that its species have now."""
        if not entry.index or self.species is None:
            return entry
        axes = axis_names(entry, entry.array(self.model).shape, self.species)
        place = (names[i] for names, i in zip(axes, entry.index, strict=True))
        return dataclasses.replace(entry, key=(entry.key[0], *place))

    def __check_init__(self) -> None:
        if self.period is not None and (
            late := self._outlasting(check_bounds(self.period, "period", above=0))
        ):
            raise InputError(
                f"The schedule of {late[0]} goes on past the period, {self.period:g}, after which "
                "time starts again. End it there, or give no period."
            )

    def _outlasting(self, period: Numbers) -> list[ParameterEntry]:
        pairs = zip(self._entries, self.schedules, strict=True)
        return [
            e for e, each in pairs if not is_traced((each.time, period)) and each.time[-1] > period
        ]

    @property
    def _period(self) -> Numbers | None:
        own = period_of(self.model) if self.period is None and self._inherits else None
        if own is None:
            return self.period
        if self._outlasting(own):
            return None
        if not is_traced((own, ends := [each.time[-1:] for each in self.schedules])):
            return own
        # Whether traced schedules outlast it is known only when they run.
        return jnp.where((jnp.concatenate([jnp.zeros(1), *ends]) > own).any(), jnp.inf, own)

    @property
    def _unscheduled(self) -> Model:
        return self.model

    @property
    def _whole(self) -> bool:
        return gives_dndt(self.model)

    def _form(self, count: int) -> Form:
        return form_of(self.model, count)

    def _reads_time(self, count: int) -> bool:
        return reads_time(self.model, count)

    def _phase(self, t: Any) -> Any:
        return t if self._period is None else t % self._period

    @property
    def species(self) -> tuple[str, ...] | None:
        return declared_species(self.model)

    @property
    def breaks(self) -> Numbers:
        times = [breakpoints_of(self.model), *(schedule.time for schedule in self.schedules)]
        return array_namespace(times).concatenate(times)

    def at(self, t: Any) -> Model:
        """The model with its parameters fixed at their values of time `t`."""
        model, phase = self.model, self._phase(t)
        for entry, schedule in zip(self._entries, self.schedules, strict=True):
            model = entry.assign(model, schedule(phase))
        return model

    def f(self, t: Any, n: Array) -> Array:
        return self.at(t).f(self._phase(t), n)

    def dndt(self, t: Any, n: Array) -> Array:
        return self.at(t).dndt(self._phase(t), n)

    def f_in_space(self, t: Any, x: Array, local: Array, averaged: Array, y: Any = None) -> Array:
        return rate_in_space(self.at(t), self._phase(t), local, averaged, x, y)


def cannot_schedule_error(key: str) -> str:
    """The refusal of a schedule for one of a field's own parameters."""
    advice = (
        "Schedule the model's own supply, or a parameter of its inflow."
        if "supply" in key
        else "Spread one stretch of time after another, each from the last one's final densities."
    )
    return f"{key} cannot follow a schedule: a field's own parameters are constant. {advice}"


def unscheduled(model: Model) -> Model:
    """The model inside any schedules."""
    return unscheduled(model.model) if isinstance(model, Scheduled) else model
