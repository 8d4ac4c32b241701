"""The built-in models and kernels: from a scenario's settings, and back."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .. import kernels
from .._checks import check_bounds
from .._errors import InputError, unknown_name_error, warn
from .._keys import Key, format_key
from .._species import in_order_of
from ..kernels import Kernel
from ..models import (
    Community,
    Competition,
    Equations,
    FieldModel,
    HollingTanner,
    Landscape,
    Model,
    NicheField,
    PredatorPrey,
    Random,
    Schedule,
    Scheduled,
    Spatial,
)
from ._equations import equations_schema, equations_settings, read_equations
from ._random import with_distribution_settings
from ._settings import (
    CasesOf,
    NotBuiltIn,
    Schema,
    Setting,
    Settings,
    TomlString,
    TomlTable,
    build_from_table,
    choose_by_name,
    declare,
    fields_as_settings,
    resolve_numbers,
    short_key,
    table_values,
    toml_value,
)


class BuiltInModel(NamedTuple):
    """A well-mixed model that a scenario can name."""

    build: Callable[..., Model]
    """Its class, which takes the `parameters` and `species` as keywords."""
    parameters: Mapping[str, Setting]
    """The keys of the table [parameters]."""
    species: tuple[str, ...] | None = None
    """The default names of its species, if it has any."""

    def schema(self, **tables: Mapping[str, Setting]) -> Schema:
        """Return the model's schema, with the further `tables` of some kind of run."""
        if self.build is Equations:
            own = {"equations": {}, "definitions": {}, "parameters": {}}
            return Schema({**own, **tables}, named=True, completed=equations_schema)
        return Schema({"parameters": self.parameters, **tables}, named=True, species=self.species)


MODELS = {
    "community": BuiltInModel(
        Community,
        {
            "growth": Setting(axes=1),
            "interactions": Setting(axes=2),
            "susceptibility": Setting(axes=1, default=0),
            "dose": Setting(default=0),
            "supply": Setting(axes=1, default=0),
        },
    ),
    "competition": BuiltInModel(
        Competition,
        declare("growth capacity", axes=1, default=1)
        | declare("alpha", axes=2)
        | declare("harvest supply", axes=1, default=0),
    ),
    "predator-prey": BuiltInModel(
        PredatorPrey, declare("prey_growth predation mortality conversion"), ("prey", "predator")
    ),
    "holling-tanner": BuiltInModel(
        HollingTanner, declare("predation saturation predator_growth"), ("prey", "predator")
    ),
    "equations": BuiltInModel(Equations, {}),
}
"""The well-mixed models, by their names in a scenario. Each also serves as a field's."""
# By its name in a scenario: each kernel's class, and the keys that set its shape.
KERNELS: dict[str, tuple[Callable[..., kernels.Kernel], tuple[str, ...]]] = {
    "stretched": (kernels.Stretched, ("exponent", "range")),
    "exponential": (kernels.Exponential, ("range",)),
    "gaussian": (kernels.Gaussian, ("range",)),
    "top-hat": (kernels.TopHat, ("range",)),
    "constant": (kernels.Constant, ()),
}
NICHE_KERNEL_KEYS = declare("kernel", whole=True) | declare("exponent range self_limitation")
_GIVEN_TWICE = (
    "{key} is given both in the kernel's table and beside it. Remove one; or name the kernel "
    'alone, as "{name}", and set {key} by itself.'
)


def read_model(schema: Schema, settings: Settings) -> Model:
    """Build the well-mixed model of a scenario, with its schedules."""
    schedules = {
        key[1:]: build_from_table(Schedule, value, short_key(key))
        for key, value in settings.items()
        if key[0] == "schedule"
    }
    # A parameter that follows a schedule needs no value of its own.
    settings = {key: schedule.value[0] for key, schedule in schedules.items()} | settings
    has_equations = "equations" in schema.tables
    if has_equations:
        model = read_equations(settings)
    else:
        # With no supply at all, a model is solved as the linear one that it is.
        has_supply = any(key[:2] == ("parameters", "supply") for key in settings)
        names = [name for name in schema.tables["parameters"] if name != "supply" or has_supply]
        values = {name: resolve_numbers(schema, settings, ("parameters", name)) for name in names}
        model = MODELS[settings["model",]].build(**values, species=settings["species",])
    by_name = {format_key(key[1:]): schedule for key, schedule in schedules.items()}
    period = settings.get(("period",))
    if period is not None and not (schedules or has_equations):
        warn("period has no effect: this model has no [schedule] to repeat.")
    return Scheduled(model, by_name, period=period) if schedules else model


def model_settings(model: Any) -> Settings:
    """Return the settings from which `read_model` builds this model, or raise `NotBuiltIn`.

    A subclass of a built-in model is not built in, since it may override its equations.
    """
    if type(model) is Random:
        return with_distribution_settings(model_settings(model.model), model)
    if type(model) is Scheduled:
        settings = model_settings(model.model)
        for entry, schedule in zip(model._entries, model.schedules, strict=True):
            if any(key[0] == "schedule" for key in settings) and type(model.model) is Scheduled:
                raise NotBuiltIn("one Scheduled inside another")
            table = {name: toml_value(value, entry.key) for name, value in vars(schedule).items()}
            settings["schedule", "parameters", *entry.key] = table
        period = None if model._period is None else toml_value(model._period, ("period",))
        if settings.get(("period",), period) != period:
            raise NotBuiltIn("a schedule with another period than its model's")
        return settings if period is None else settings | {("period",): period}
    if type(model) is Equations:
        return equations_settings(model)
    if type(model) is Community and np.ndim(model.dose):
        raise NotBuiltIn("a community with several doses")
    for name, built_in in MODELS.items():
        if built_in.build is type(model):
            header = {("model",): name, ("species",): list(model.species)}
            return header | fields_as_settings(model, "parameters", but=("species",))
    raise NotBuiltIn(f"the model {type(model).__name__}")


def read_field_model(schema: Schema, settings: Settings) -> FieldModel:
    """Build the field of a scenario: a well-mixed model in [space], or a niche's continuum."""
    if not schema.named:
        parameters = table_values(settings, "parameters")
        return NicheField(pop_kernel(parameters, "stretched"), **parameters)
    model = read_model(schema, settings)
    space = table_values(settings, "space")
    # A range in the kernel's own table stands for space.range. Single entries of that still apply.
    kernel = space.get("kernel")
    if isinstance(kernel, dict) and "range" in kernel:
        if "range" in space:
            raise InputError(_GIVEN_TWICE.format(key="range", name=kernel.get("name")))
        space["kernel"] = {name: value for name, value in kernel.items() if name != "range"}
        settings = settings | {("space", "range"): kernel["range"]}
    names = ["range", "diffusion"]
    if any(key[:2] == ("space", "supply") for key in settings):
        names.append("supply")
    for name in names:
        values = resolve_numbers(schema, settings, ("space", name))
        space[name] = check_bounds(values, f"space.{name}", least=0)
    ranges = space.pop("range")
    return Spatial(model, ranges, kernel=pop_kernel(space, "top-hat"), **space)


def field_model_settings(model: Any, over: Mapping[Key, Any]) -> tuple[Settings, dict[Key, Any]]:
    """Return the settings from which `read_field_model` builds this field, or raise `NotBuiltIn`.

    The swept values `over` are returned too, with any kernels and landscapes as TOML holds them.
    """
    if type(model) is Random:
        settings, over = field_model_settings(model.model, over)
        if ("space", "range") not in settings and "space.range.mean" in model._laws.moments:
            raise NotBuiltIn("a random range under a sweep of kernels")
        return with_distribution_settings(settings, model), over
    if type(model) is NicheField:
        kernel, over = kernel_settings(model.kernel, "parameters", over)
        others = fields_as_settings(model, "parameters", but=("kernel", "_grid", "growth"))
        axis, over = niche_axis_settings(model.growth, model._grid.boundary, over)
        cells = {("parameters", "cells"): model._grid.cells} | axis
        return {("model",): "niche-field"} | kernel | others | cells, over
    if type(model) is not Spatial:
        raise NotBuiltIn(f"the model {type(model).__name__}")
    local = model_settings(model.model)
    grid = model._grid
    # Only swept kernels say their ranges, and only if the field has none of its own.
    range_in_kernels = not model._has_range and ("kernel",) in over
    kernel, over = kernel_settings(model.kernel, "space", over, with_range=range_in_kernels)
    names = ("diffusion", "supply") if range_in_kernels else ("range", "diffusion", "supply")
    others = {
        ("space", name): toml_value(getattr(model, name), (name,))
        for name in names
        if getattr(model, name) is not None
    }
    cells = {("space", "length"): grid.length, ("space", "spacing"): grid.spacing}
    walls = {("space", "boundary"): grid.boundary} if grid.walled else {}
    return local | kernel | others | cells | walls, over


def niche_axis_settings(
    growth: object, boundary: str, over: Mapping[Key, Any]
) -> tuple[Settings, dict[Key, Any]]:
    """Return the settings of a niche's `growth` and `boundary`, unless swept or at the defaults.

    The swept values `over` are returned too, with those of these two as TOML holds them.
    """

    def as_text(value: object) -> object:
        if callable(value) and not isinstance(value, Landscape):
            raise NotBuiltIn("a growth function of your own")
        value = value.text if isinstance(value, Landscape) else value
        return TomlString(value) if isinstance(value, str) else value

    defaults = {"growth": 1, "boundary": "periodic"}
    settings: Settings = {}
    for name, value in {"growth": growth, "boundary": boundary}.items():
        if (name,) not in over:
            written = toml_value(as_text(value), (name,))
            if written != defaults[name]:
                settings["parameters", name] = written
    swept = {key: [*map(as_text, values)] for key, values in over.items() if key[0] in defaults}
    return settings, {**over, **swept}


def abundance_list(model: Any, initial: Any) -> Any:
    """Return a start as a scenario holds it: one number, or a list with one for each species."""
    listed = in_order_of(model.species, initial) if isinstance(initial, Mapping) else initial
    if isinstance(listed, eqx.Module) or any(map(np.ndim, listed if np.iterable(listed) else ())):
        raise NotBuiltIn("a sweep of whole profiles")
    return toml_value(listed, ("initial",))


def pop_kernel(table: dict[str, Any], default: str) -> Kernel:
    """Build the kernel that a table describes, and remove its keys from the table.

    The key `kernel` holds a name, or else an inner table with a `name`. The numbers of its shape
    may stand in that inner table or beside it, but not in both.
    """
    name = table.pop("kernel", default)
    beside = {
        key: table.pop(key) for key in ("exponent", "range", "self_limitation") if key in table
    }
    inner = {}
    if isinstance(name, dict):
        inner = {key: value for key, value in name.items() if key != "name"}
        name = name.get("name")
    build, shape_keys = choose_by_name("kernel", name, KERNELS)
    # Only on a niche axis is the default "stretched", and only there is self-limitation allowed.
    allowed = {*shape_keys, "self_limitation"} if default == "stretched" else {*shape_keys}
    for key in inner:
        if key not in allowed:
            raise unknown_name_error(f"key in the {name} kernel:", key, ["name", *sorted(allowed)])
        if key in beside:
            raise InputError(_GIVEN_TWICE.format(key=key, name=name))
    given = beside | inner
    return build(**{key: given[key] for key in (*shape_keys, "self_limitation") if key in given})


def affects_kernels(key: Key, cases_of: CasesOf) -> list[bool]:
    """Return, for each kernel that a scenario uses, whether `key` has an effect with it.

    A Gaussian kernel ignores `exponent`, for instance. A key that sets no kernel's shape always has
    an effect, and gives `[True]`.
    """
    if key not in (("parameters", "exponent"), ("parameters", "range"), ("space", "exponent")):
        return [True]
    # In a user's equations, these are names like any other.
    if key[0] == "parameters" and cases_of(("model",)) == ["equations"]:
        return [True]
    names = cases_of((key[0], "kernel")) or ["top-hat" if key[0] == "space" else "stretched"]
    names = [each.get("name") if isinstance(each, dict) else each for each in names]
    return [key[1] in choose_by_name("kernel", name, KERNELS)[1] for name in names]


def kernel_settings(
    kernel: Kernel, table: str, over: Mapping[Key, Any], *, with_range: bool = True
) -> tuple[Settings, dict[Key, Any]]:
    """Return the settings of a kernel in `table`; or none, if the kernel is swept.

    The swept values `over` are returned too, with any kernels as TOML tables.
    """
    if ("kernel",) not in over:
        fields = _kernel_table(kernel, table, with_range)
        settings: Settings = {
            (table, "kernel" if name == "name" else name): value for name, value in fields.items()
        }
        return settings, dict(over)
    # A number that has a sweep of its own must not stand in the kernels' tables as well.
    swept = {key[-1] for key in over if key[:-1] in ((), ("space",))} - {"kernel"}
    tables = []
    for each in over["kernel",]:
        fields = _kernel_table(each, table, with_range)
        tables.append(TomlTable({name: fields[name] for name in fields if name not in swept}))
    return {}, {**over, ("kernel",): tables}


def _kernel_table(kernel: Kernel, table: str, with_range: bool) -> dict[str, Any]:
    """Return a built-in kernel's name and numbers, as an inner table of `table` holds them."""
    name = next((name for name, (build, _) in KERNELS.items() if build is type(kernel)), None)
    if name is None:
        raise NotBuiltIn("a kernel of your own")
    shape = {key[0]: value for key, value in fields_as_settings(kernel).items()}
    if table == "space" and shape.pop("self_limitation"):
        raise NotBuiltIn("a self-limitation in space")
    if not with_range:
        del shape["range"]
    return {"name": name} | shape


def unused_kernel_key_warnings(keys: Sequence[Key], cases_of: CasesOf) -> Iterator[str]:
    """Yield a warning for each key of a kernel's shape that no kernel in use has."""
    unused = (key for key in keys if not any(affects_kernels(key, cases_of)))
    return (f"{short_key(key)} has no effect on this kernel." for key in unused)


def niche_refusal(key: Key) -> str | None:
    """Return why a niche model, or its continuum, has no such table; or None for any other key."""
    return {
        "space": "A niche model takes no [space]: it has an axis of its own.",
        "species": "A niche model has no named species.",
        "schedule": "A niche model takes no [schedule]: its parameters are constant.",
    }.get(key[0])
