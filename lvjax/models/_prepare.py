"""The first step of every verb: the user's code is traced, and its traces take its place.

What is compiled afterwards is those very traces. So a verb computes with the code as it is at the
call, whatever that closes over, and caches know it by its operations alone.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, cast

import jax.numpy as jnp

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
from ._local import feels_space, growth_in_space
from ._parameters import ParameterEntry
from ._recorded import RecordedFunction, RecordedKernel, RecordedModel
from ._schedule import Scheduled, unscheduled
from ._signed import checked_signed, declared_signed
from ._spatial import FieldModel, Spatial, check_field_model
from ._time import breakpoints_of, period_of, periodic_breakpoints

AnyModel = TypeVar("AnyModel")


def prepare(
    model: AnyModel, species: Any = None, varied: Iterable[ParameterEntry] = ()
) -> AnyModel:
    """`model`, with a `Recording` in place of each model, kernel and function of the user's own.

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
        typed = unscheduled(cast(Model, model))
        if type(typed) is Equations and any(map(typed._uses, "xy")):
            check_rate(typed, count)  # which says that there is no position without space
    return _prepared(_with_floats(model, varied), count, 0)


def _prepared(part: Any, count: int, axes: int) -> Any:
    """`count` is the number of species, and `axes` that of the space around this part, or 0."""
    if isinstance(part, Recording):
        return part
    if isinstance(part, Scheduled):
        part = with_field(part, ("model",), _with_floats(part.model, part._entries))
    if isinstance(part, Spatial):
        count, axes = len(part.species), part._grid.dimensions
    classes = [type(part), *map(type, part.schedules if isinstance(part, Scheduled) else ())]
    if isinstance(part, Model | Kernel) and not all(map(is_library, classes)):
        return _model(part, count, axes) if isinstance(part, Model) else _kernel(part)
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        if isinstance(value, Model | Kernel | Spatial):
            new = _prepared(value, count, axes)
        elif callable(value) and not type(value).__module__.startswith("lvjax."):
            new = _function(value, getattr(part, "dimensions", 1))
        else:
            continue
        if new is not value:
            part = with_field(part, (field.name,), new)
    return part


def _with_floats(model: Any, entries: Iterable[ParameterEntry]) -> Any:
    """A trace is for one type of array, and an array of whole numbers may be given fractions."""
    for entry in entries:
        if (array := entry.array(model)).dtype not in (float, jnp.result_type(float)):
            model = with_field(model, entry.path, array_namespace(array).asarray(array, float))
    return model


def _model(model: Model, count: int, axes: int) -> RecordedModel:
    each = (count,)
    if axes and feels_space(model):
        methods: dict[str, Any] = {"in_space": (growth_in_space, (), (axes,), each, each)}
    else:
        methods = {"dndt" if gives_dndt(model) else "f": (checked_rate, (), each)}
    if hasattr(model, "breaks") or hasattr(model, "period"):
        methods["timetable"] = (
            lambda own: (breakpoints_of(own), period_of(own), periodic_breakpoints(own)),
        )
    fields, traces = record(model, methods)
    name, (_, *arguments) = next(iter(methods.items()))
    warn_of_instants(traces[name], -len(arguments))
    names = chosen_species(model, count) or ()
    return RecordedModel(fields, traces, names, checked_signed(declared_signed(model), names))


def _kernel(kernel: Kernel) -> RecordedKernel:
    methods: dict[str, Any] = {
        "value": (_value, ()),
        "extent": (lambda own: own._extent(),),
        "self_limitation": (lambda own: jnp.asarray(own.self_limitation, float),),
    }
    if hasattr(kernel, "range"):
        methods["range"] = (lambda own: jnp.asarray(own.range, float),)
    fields, traces = record(kernel, methods)
    return cast(Any, RecordedKernel)(fields, traces)


def _function(function: Any, dimensions: int) -> RecordedFunction:
    point = () if dimensions == 1 else (dimensions,)
    return RecordedFunction(*record(function, {"value": (_value, point)}))


def _value(function: Any, point: Any) -> Any:
    return jnp.asarray(function(point), float)
