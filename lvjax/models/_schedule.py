"""`Schedule` and `Scheduled`: parameters that change in time."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Real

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
from .._types import Numbers, Scalar, Values, Vector
from ._base import Model, declared_species, rate_in_space, with_array_leaves
from ._kinetics import Form, form_of, gives_dndt
from ._parameters import ParameterEntry, axis_names, find_parameter, parameters, with_optional
from ._time import breakpoints_of, period_of, reads_time
from ._wrapping import Wrapper


class Schedule(CheckedModule):
    """A value that changes in time, piecewise linearly. `Scheduled` gives it to a parameter.

    It is linear between the given times, and holds its end values outside them. A repeated time is
    a jump. Call it with one time for its value; at a jump, that is the value after the jump.

    Args:
        time: The times, of shape (times,). They must not decrease.
        value: The value at each time, of shape (times,). For a whole vector or matrix of
            parameters, it may have their axes too, after the first.

    Examples:
        A ramp, and a pulse of 5 from t = 1 until t = 2:

        >>> import lvjax as lv
        >>> lv.setup()
        >>> print(lv.Schedule([0, 10], [100, 20])(5))
        60.0
        >>> pulse = lv.Schedule([1, 1, 2, 2], [0, 5, 5, 0])
        >>> print(pulse(0.5), pulse(1.0), pulse(2.0))
        0.0 5.0 0.0
    """

    time: Float[Numbers, " times"]
    value: Float[Numbers, "times ..."]

    def __init__(self, time: Scalar | Vector, value: Values) -> None:
        self.time = check_bounds(as_vector(time, "A schedule's time"), "A schedule's time")
        values = check_bounds(as_floats(value, "A schedule's value"), "A schedule's value")
        self.value = values.reshape(1) if values.ndim == 0 else values
        if len(self.value) != len(self.time) or not len(self.time):
            raise InputError(
                f"A schedule needs one value for each time, but its time is "
                f"{describe_shape(self.time)} and its value is {describe_shape(values)}."
            )
        if not is_traced(self.time) and (np.diff(self.time) < 0).any():
            back = np.argmax(np.diff(self.time) < 0)
            raise InputError(
                f"A schedule's times must not decrease, but {self.time[back + 1]:g} "
                f"follows {self.time[back]:g}."
            )

    def __call__(self, t: Real[Numbers, ""] | float) -> Float[Array, "..."]:
        """Return the value at one time. At a jump, it is the value after the jump."""
        time, value = jnp.asarray(self.time), jnp.asarray(self.value)
        # Comparing with each of a few times needs no loop, unlike a binary search.
        method = "compare_all" if len(time) <= 64 else "scan"
        passed = jnp.searchsorted(time, t, side="right", method=method)
        left, right = jnp.maximum(passed - 1, 0), jnp.minimum(passed, len(time) - 1)
        span = time[right] - time[left]
        fraction = jnp.where(span > 0, (t - time[left]) / jnp.where(span > 0, span, 1), 0)
        return value[left] + fraction * (value[right] - value[left])


class Scheduled(Model, CheckedModule, metaclass=Wrapper):
    """Any model, with some of its parameters following schedules in time.

    No step of a solver crosses one of a schedule's times, so even the shortest dose has its full
    effect. The method `at` gives the model as it is at one time.

    Args:
        model: Any `Model`. Of a `Spatial` or a `Random`, the schedules go inside, and the result is
            again one of those. A field's own range, diffusion and supply cannot follow a schedule.
        schedules: A dict from a KEY, such as `"dose"`, `"capacity.hare"` or `"alpha.1.2"`, to a
            `Schedule`.
        period: If given, time starts again from 0 after it, for the schedules and for the model. By
            default it is the model's own period, if the schedules lie within that and it is not a
            field of your own class. Otherwise nothing repeats.

    Examples:
        The first species' capacity falls from 100 to 20.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> polluted = lv.Scheduled(model, {"capacity.1": lv.Schedule([0, 200], [100, 20])})
        >>> print(polluted.at(100).capacity)
        [60. 80.]
    """

    model: Model
    schedules: tuple[Schedule, ...]
    _entries: tuple[ParameterEntry, ...] = eqx.field(static=True)
    """The parameter that each schedule sets."""
    period: Float[Numbers, ""] | None = eqx.field(default=None, kw_only=True)
    _inherits: bool = eqx.field(static=True, default=False, kw_only=True)
    """Whether it repeats with the model's own period, so long as the schedules lie within that."""
    _rank: ClassVar[int] = 0

    def __init__(
        self, model: Model, schedules: Mapping[str, Schedule], *, period: Scalar | None = None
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
                raise InputError(cannot_schedule_message(key))
            schedule = rechecked(schedule)
            self.model = with_optional(self.model, parse_key(key))
            entry = find_parameter(self.model, parse_key(key))
            entry.check_each(self.model, schedule.value)
            pairs.append((entry, schedule))
        # The schedule of one entry is applied last, and so overrides that of the whole parameter.
        pairs.sort(key=lambda pair: len(pair[0].index))
        self._entries = tuple(entry for entry, _ in pairs)
        self.schedules = tuple(schedule for _, schedule in pairs)
        self.period = None if period is None else as_scalar(period, "period")
        # A period among the parameters of a user's model may mean anything, so it is not inherited.
        may_inherit = hasattr(model, "_phase") or "period" not in parameters(self.model)
        self._inherits = may_inherit and period_of(self.model) is not None

    def _built_again(self) -> "Scheduled":
        schedules = dict(zip(map(str, self._entries), self.schedules, strict=True))
        return Scheduled(self.model, schedules, period=self.period)

    def _respelled(self, entry: ParameterEntry) -> ParameterEntry:
        """Return `entry` with its KEY spelled in the model's present names for the species."""
        if not entry.index or self.species is None:
            return entry
        axes = axis_names(entry, entry.array(self.model).shape, self.species)
        labels = (names[i] for names, i in zip(axes, entry.index, strict=True))
        return dataclasses.replace(entry, key=(entry.key[0], *labels))

    def __check_init__(self) -> None:
        if self.period is None:
            return
        late = self._entries_past(check_bounds(self.period, "period", above=0))
        if late:
            raise InputError(
                f"The schedule of {late[0]} goes on past the period, {self.period:g}, after which "
                "time starts again. End it there, or give no period."
            )

    def _entries_past(self, period: Numbers) -> list[ParameterEntry]:
        """Return the parameters whose schedules are known to go on past `period`."""
        return [
            entry
            for entry, schedule in zip(self._entries, self.schedules, strict=True)
            if not is_traced((schedule.time, period)) and schedule.time[-1] > period
        ]

    @property
    def _period(self) -> Numbers | None:
        """The period in effect: the one given, or else one inherited from the model, or None."""
        inherited = period_of(self.model) if self.period is None and self._inherits else None
        if inherited is None:
            return self.period
        if self._entries_past(inherited):
            return None
        ends = [schedule.time[-1:] for schedule in self.schedules]
        if not is_traced((inherited, ends)):
            return inherited
        # Whether traced schedules outlast it is known only when they run. ∞ then stands for None.
        outlasted = (jnp.concatenate([jnp.zeros(1), *ends]) > inherited).any()
        return jnp.where(outlasted, jnp.inf, inherited)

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

    def _phase(self, t: Numbers) -> Numbers:
        """Return the time since the start of the present period."""
        return t if self._period is None else t % self._period

    @property
    def species(self) -> tuple[str, ...] | None:
        """The names of the species, or None if the model has none."""
        return declared_species(self.model)

    @property
    def breaks(self) -> Float[Numbers, " times"]:
        """The times that no step may cross: the model's and the schedules', unsorted."""
        times = [breakpoints_of(self.model), *(schedule.time for schedule in self.schedules)]
        return array_namespace(times).concatenate(times)

    def at(self, t: Scalar) -> Model:
        """Return the model with its parameters fixed at their values of one time.

        Args:
            t: The time, one number. With a period, it is first reduced to that.

        Returns:
            The model that was wrapped, with the scheduled parameters set.
        """
        model, phase = self.model, self._phase(t)
        for entry, schedule in zip(self._entries, self.schedules, strict=True):
            model = entry.assign(model, schedule(phase))
        return model

    def f(self, t: Scalar, n: Real[Numbers, " species"]) -> Array:
        return self.at(t).f(self._phase(t), n)

    def dndt(self, t: Scalar, n: Real[Numbers, " species"]) -> Array:
        return self.at(t).dndt(self._phase(t), n)

    def f_in_space(
        self, t: Scalar, x: Scalar, local: Array, averaged: Array, y: Scalar | None = None
    ) -> Array:
        return rate_in_space(self.at(t), self._phase(t), local, averaged, x, y)


def cannot_schedule_message(key: str) -> str:
    """Return the message that refuses a schedule for one of a field's own parameters."""
    advice = (
        "Schedule the model's own supply, or a parameter of its inflow."
        if "supply" in key
        else "Spread one stretch of time after another, each from the last one's final densities."
    )
    return f"{key} cannot follow a schedule: a field's own parameters are constant. {advice}"


def unscheduled(model: Model) -> Model:
    """Return the model inside any number of `Scheduled` wrappers."""
    return unscheduled(model.model) if isinstance(model, Scheduled) else model
