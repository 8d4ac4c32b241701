"""The first step of every verb: the user's code is traced, and its traces take its place.

What is compiled afterwards is those very traces. So a verb computes with the code as it is at the
call, whatever that closes over, and caches know it by its operations alone.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .._built import rechecked
from .._checks import array_namespace
from ..kernels import Kernel
from ..programs import Recording, is_library, record
from ._base import (
    Model,
    check_rate,
    checked_rate,
    chosen_species,
    names_of,
    with_array_leaves,
    with_field,
)
from ._equations import Equations
from ._kinetics import gives_dndt, warn_of_instants
from ._local import defines_rate_in_space, growth_in_space
from ._parameters import ParameterEntry
from ._recorded import RecordedFunction, RecordedKernel, RecordedModel
from ._schedule import Scheduled, unscheduled
from ._signed import checked_signed, declared_signed
from ._spatial import FieldModel, Spatial, check_field_model
from ._time import breakpoints_of, period_of, periodic_breakpoints

AnyModel = TypeVar("AnyModel")


def prepare(
    model: AnyModel, species: object = None, varied: Iterable[ParameterEntry] = ()
) -> AnyModel:
    """Return `model` with a `Recording` in place of each user-written model, kernel and function.

    Args:
        model: Of any kind. One that has been prepared stays as it is.
        species: Their number or names, if a `Model` leaves that open.
        varied: The parameters that will be given other values.
    """
    count = 0
    if isinstance(model, FieldModel):
        model = cast(Any, check_field_model(model))
    elif not isinstance(model, Model):
        model = rechecked(model)
    else:
        count = len(chosen_species(model, species) or names_of(model, None))
        model = with_array_leaves(model)
        inner = unscheduled(cast(Model, model))
        if type(inner) is Equations and any(map(inner._uses, "xy")):
            check_rate(inner, count)  # which says that there is no position without space
    return _with_recordings(_with_floats(model, varied), count, dimensions=0)


def _with_recordings(part: PyTree, count: int, dimensions: int) -> PyTree:
    """Replace the user's code in one part of a model of `count` species, recursively.

    `dimensions` is that of the space around this part, or 0 if it is well mixed.
    """
    if isinstance(part, Recording):
        return part
    if isinstance(part, Scheduled):
        part = with_field(part, ("model",), _with_floats(part.model, part._entries))
    if isinstance(part, Spatial):
        count, dimensions = len(part.species), part._grid.dimensions
    # A user's subclass of `Schedule` is recorded with the whole model that holds it.
    schedules = part.schedules if isinstance(part, Scheduled) else ()
    classes = [type(part), *map(type, schedules)]
    if isinstance(part, Model | Kernel) and not all(map(is_library, classes)):
        return (
            _record_model(part, count, dimensions)
            if isinstance(part, Model)
            else _record_kernel(part)
        )
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        if isinstance(value, Model | Kernel | Spatial):
            new = _with_recordings(value, count, dimensions)
        elif callable(value) and not type(value).__module__.startswith("lvjax."):
            new = _record_function(value, getattr(part, "dimensions", 1))
        else:
            continue
        if new is not value:
            part = with_field(part, (field.name,), new)
    return part


def _with_floats(model: PyTree, entries: Iterable[ParameterEntry]) -> PyTree:
    """Convert these parameters to floats, since a trace of whole numbers takes no fractions."""
    for entry in entries:
        array = entry.array(model)
        if array.dtype not in (float, jnp.result_type(float)):
            model = with_field(model, entry.path, array_namespace(array).asarray(array, float))
    return model


def _record_model(model: Model, count: int, dimensions: int) -> RecordedModel:
    """Trace a user's rate, and its breaks and period if it has any."""
    # The shapes of the rate's arguments. The time comes first.
    if dimensions and defines_rate_in_space(model):
        name, rate = "in_space", growth_in_space
        shapes = (), (dimensions,), (count,), (count,)
    else:
        name, rate = "dndt" if gives_dndt(model) else "f", checked_rate
        shapes = (), (count,)
    methods: dict[str, Any] = {name: (rate, *shapes)}
    if hasattr(model, "breaks") or hasattr(model, "period"):
        methods["timetable"] = (
            lambda own: (breakpoints_of(own), period_of(own), periodic_breakpoints(own)),
        )
    fields, traces = record(model, methods)
    warn_of_instants(traces[name], -len(shapes))
    names = chosen_species(model, count) or ()
    return RecordedModel(fields, traces, names, checked_signed(declared_signed(model), names))


def _record_kernel(kernel: Kernel) -> RecordedKernel:
    """Trace a user's kernel at one distance, with its extent, self-limitation and range."""
    methods: dict[str, Any] = {
        "value": (_float_value, ()),
        "extent": (lambda own: own._extent(),),
        "self_limitation": (lambda own: jnp.asarray(own.self_limitation, float),),
    }
    if hasattr(kernel, "range"):
        methods["range"] = (lambda own: jnp.asarray(own.range, float),)
    fields, traces = record(kernel, methods)
    return cast(Any, RecordedKernel)(fields, traces)


def _record_function(function: Callable[[Array], Any], dimensions: int) -> RecordedFunction:
    """Trace a user's function of one point, which in one dimension is one number."""
    point = () if dimensions == 1 else (dimensions,)
    return RecordedFunction(*record(function, {"value": (_float_value, point)}))


def _float_value(function: Callable[[Array], Any], point: Array) -> Array:
    return jnp.asarray(function(point), float)
