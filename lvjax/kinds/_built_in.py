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
from ._drawn import with_laws
from ._settings import (
    NotBuiltIn,
    Schema,
    Setting,
    Settings,
    Text,
    Written,
    choose,
    fields_of,
    from_table,
    keys,
    plain,
    resolve,
    section,
    short_key,
)
from ._typed import typed_model, typed_schema, typed_settings


class BuiltIn(NamedTuple):
    build: Callable[..., Model]
    parameters: Mapping[str, Setting]
    species: tuple[str, ...] | None = None

    def schema(self, **tables: Mapping[str, Setting]) -> Schema:
        if self.build is Equations:
            own = {"equations": {}, "definitions": {}, "parameters": {}}
            return Schema({**own, **tables}, True, None, typed_schema)
        return Schema({"parameters": self.parameters, **tables}, True, self.species)


MODELS = {
    "community": BuiltIn(
        Community,
        {
            "growth": Setting(1),
            "interactions": Setting(2),
            "susceptibility": Setting(1, 0),
            "dose": Setting(0, 0),
            "supply": Setting(1, 0),
        },
    ),
    "competition": BuiltIn(
        Competition,
        keys("growth capacity", axes=1, default=1)
        | {"alpha": Setting(2), "harvest": Setting(1, 0), "supply": Setting(1, 0)},
    ),
    "predator-prey": BuiltIn(
        PredatorPrey, keys("prey_growth predation mortality conversion"), ("prey", "predator")
    ),
    "holling-tanner": BuiltIn(
        HollingTanner, keys("predation saturation predator_growth"), ("prey", "predator")
    ),
    "equations": BuiltIn(Equations, {}),
}
KERNELS: dict[str, tuple[Callable[..., kernels.Kernel], tuple[str, ...]]] = {
    "stretched": (kernels.Stretched, ("exponent", "range")),
    "exponential": (kernels.Exponential, ("range",)),
    "gaussian": (kernels.Gaussian, ("range",)),
    "top-hat": (kernels.TopHat, ("range",)),
    "constant": (kernels.Constant, ()),
}
NICHE_KERNEL = keys("kernel", whole=True) | keys("exponent range self_limitation")
_TWICE = (
    "{key} is given both in the kernel's table and beside it. Remove one; or name the kernel "
    'alone, as "{name}", and set {key} by itself.'
)


def model_in(schema: Schema, settings: Settings) -> Model:
    """The model of a scenario, with its schedules."""
    schedules = {
        key[1:]: from_table(Schedule, value, short_key(key))
        for key, value in settings.items()
        if key[0] == "schedule"
    }
    # A parameter that follows a schedule needs no value of its own.
    settings = {key: schedule.value[0] for key, schedule in schedules.items()} | settings
    given, period = (
        {key[1] for key in settings if key[0] == "parameters"},
        settings.get(("period",)),
    )
    if "equations" in schema.tables:
        model = typed_model(settings)
    else:
        # With no supply at all, a model is solved as the linear one that it is.
        names = [name for name in schema.tables["parameters"] if name != "supply" or name in given]
        values = {name: resolve(schema, settings, ("parameters", name)) for name in names}
        model = MODELS[settings["model",]].build(**values, species=settings["species",])
    by_name = {format_key(key[1:]): schedule for key, schedule in schedules.items()}
    if period is not None and not (schedules or "equations" in schema.tables):
        warn("period has no effect: this model has no [schedule] to repeat.")
    return Scheduled(model, by_name, period=period) if schedules else model


def model_settings(model: Any) -> Settings:
    """The reverse of `model_in`."""
    if type(model) is Random:
        return with_laws(model_settings(model.model), model)
    if type(model) is Scheduled:
        settings = model_settings(model.model)
        for entry, schedule in zip(model._entries, model.schedules, strict=True):
            if any(key[0] == "schedule" for key in settings) and type(model.model) is Scheduled:
                raise NotBuiltIn("one Scheduled inside another")
            course = {name: plain(value, entry.key) for name, value in vars(schedule).items()}
            settings["schedule", "parameters", *entry.key] = course
        period = None if model._period is None else plain(model._period, ("period",))
        if settings.get(("period",), period) != period:
            raise NotBuiltIn("a schedule with another period than its model's")
        return settings if period is None else settings | {("period",): period}
    if type(model) is Equations:
        return typed_settings(model)
    if type(model) is Community and np.ndim(model.dose):
        raise NotBuiltIn("a community with several doses")
    for name, each in MODELS.items():
        if each.build is type(model):
            head = {("model",): name, ("species",): list(model.species)}
            return head | fields_of(model, "parameters", but=("species",))
    raise NotBuiltIn(f"the model {type(model).__name__}")


def field_model_in(schema: Schema, settings: Settings) -> FieldModel:
    """The model of a scenario, in its space."""
    if not schema.named:
        parameters = section(settings, "parameters")
        return NicheField(kernel_in(parameters, "stretched"), **parameters)
    model, given = model_in(schema, settings), section(settings, "space")
    # The range in a kernel's table stands for space.range, under any entries of that.
    if isinstance(table := given.get("kernel"), dict) and "range" in table:
        if "range" in given:
            raise InputError(_TWICE.format(key="range", name=table.get("name")))
        given["kernel"] = {name: value for name, value in table.items() if name != "range"}
        settings = settings | {("space", "range"): table["range"]}
    supplied = any(key[:2] == ("space", "supply") for key in settings)
    for name in ("range", "diffusion", "supply")[: 2 + supplied]:
        given[name] = check_bounds(
            resolve(schema, settings, ("space", name)), f"space.{name}", least=0
        )
    reach = given.pop("range")
    return Spatial(model, reach, kernel=kernel_in(given, "top-hat"), **given)


def field_model_settings(model: Any, over: Mapping[Key, Any]) -> tuple[Settings, dict[Key, Any]]:
    """The reverse; and `over`, with any sweep of kernels written out."""
    if type(model) is Random:
        settings, over = field_model_settings(model.model, over)
        if ("space", "range") not in settings and "space.range.mean" in model._laws.moments:
            raise NotBuiltIn("a random range under a sweep of kernels")
        return with_laws(settings, model), over
    if type(model) is NicheField:
        kernel, over = kernel_settings(model.kernel, "parameters", over)
        rest = fields_of(model, "parameters", but=("kernel", "_grid", "growth"))
        axis, over = axis_settings(model.growth, model._grid.boundary, over)
        cells = {("parameters", "cells"): model._grid.cells} | axis
        return {("model",): "niche-field"} | kernel | rest | cells, over
    if type(model) is not Spatial:
        raise NotBuiltIn(f"the model {type(model).__name__}")
    local, grid = model_settings(model.model), model._grid
    # Only swept kernels say their ranges, and only if the field has none of its own.
    ranged = not model._has_range and ("kernel",) in over
    kernel, over = kernel_settings(model.kernel, "space", over, ranged=ranged)
    rest = {
        ("space", name): plain(value, (name,))
        for name in ("range", "diffusion", "supply")[ranged:]
        if (value := getattr(model, name)) is not None
    }
    cells = {("space", "length"): grid.length, ("space", "spacing"): grid.spacing}
    walls = {("space", "boundary"): grid.boundary} if grid.walled else {}
    return local | kernel | rest | cells | walls, over


def axis_settings(
    growth: Any, boundary: str, over: Mapping[Key, Any]
) -> tuple[Settings, dict[Key, Any]]:
    """A niche's `growth` and `boundary`, unless they are the defaults; and `over` written out."""

    def text(value: Any) -> Any:
        if callable(value) and not isinstance(value, Landscape):
            raise NotBuiltIn("a growth function of your own")
        value = value.text if isinstance(value, Landscape) else value
        return Text(value) if isinstance(value, str) else value

    defaults = {"growth": 1, "boundary": "periodic"}
    given = {"growth": growth, "boundary": boundary}
    given = {n: plain(text(value), (n,)) for n, value in given.items() if (n,) not in over}
    swept = {key: [*map(text, values)] for key, values in over.items() if key[0] in defaults}
    return {("parameters", n): v for n, v in given.items() if v != defaults[n]}, {**over, **swept}


def abundance_list(model: Any, initial: Any) -> Any:
    """A start of one number for each species, as a scenario holds it."""
    listed = in_order_of(model.species, initial) if isinstance(initial, Mapping) else initial
    if isinstance(listed, eqx.Module) or any(map(np.ndim, listed if np.iterable(listed) else ())):
        raise NotBuiltIn("a sweep of whole profiles")
    return plain(listed, ("initial",))


def kernel_in(table: dict[str, Any], default: str) -> Kernel:
    """The kernel that a table describes. Its keys are taken out of the table."""
    name, own = table.pop("kernel", default), {}
    given = {n: table.pop(n) for n in ("exponent", "range", "self_limitation") if n in table}
    if isinstance(name, dict):
        name, own = name.get("name"), {n: value for n, value in name.items() if n != "name"}
    build, shape = choose("kernel", name, KERNELS)
    allowed = {*shape, "self_limitation"} if default == "stretched" else {*shape}
    for key in own:
        if key not in allowed:
            raise unknown_name_error(f"key in the {name} kernel:", key, ["name", *sorted(allowed)])
        if key in given:
            raise InputError(_TWICE.format(key=key, name=name))
    given |= own
    return build(**{n: given[n] for n in (*shape, "self_limitation") if n in given})


def kernel_uses(key: Key, cases: Callable[[Key], list[Any]]) -> list[bool]:
    """For each kernel in use, whether `key` has an effect. It has if it sets no shape."""
    if key not in (("parameters", "exponent"), ("parameters", "range"), ("space", "exponent")):
        return [True]
    if key[0] == "parameters" and cases(("model",)) == ["equations"]:
        return [True]
    names = cases((key[0], "kernel")) or ["top-hat" if key[0] == "space" else "stretched"]
    names = [each.get("name") if isinstance(each, dict) else each for each in names]
    return [key[1] in choose("kernel", name, KERNELS)[1] for name in names]


def kernel_settings(
    kernel: Kernel, table: str, over: Mapping[Key, Any], *, ranged: bool = True
) -> tuple[Settings, dict[Key, Any]]:
    """The settings of a kernel, unless a sweep takes its place; and `over` with it written out."""
    if ("kernel",) not in over:
        own = _kernel_table(kernel, table, ranged)
        return {(table, "kernel" if n == "name" else n): v for n, v in own.items()}, dict(over)
    swept = {other[-1] for other in over if other[:-1] in ((), ("space",))} - {"kernel"}
    tables = [_kernel_table(each, table, ranged).items() for each in over["kernel",]]
    cases = [Written({n: v for n, v in each if n not in swept}) for each in tables]
    return {}, {**over, ("kernel",): cases}


def _kernel_table(kernel: Kernel, table: str, ranged: bool) -> dict[str, Any]:
    """Unless it is `ranged`, only the shape counts."""
    name = next((name for name, (build, _) in KERNELS.items() if build is type(kernel)), None)
    if name is None:
        raise NotBuiltIn("a kernel of your own")
    shape = {key[0]: value for key, value in fields_of(kernel).items()}
    if table == "space" and shape.pop("self_limitation"):
        raise NotBuiltIn("a self-limitation in space")
    if not ranged:
        del shape["range"]
    return {"name": name} | shape


def idle_in_kernels(keys: Sequence[Key], cases: Callable[[Key], list[Any]]) -> Iterator[str]:
    """A warning for each key that sets the shape of no kernel in use."""
    idle = (key for key in keys if not any(kernel_uses(key, cases)))
    return (f"{short_key(key)} has no effect on this kernel." for key in idle)


def niche_refusal(key: Key) -> str | None:
    """What a niche model lacks, whether of single species or as a continuum."""
    return {
        "space": "A niche model takes no [space]: it has an axis of its own.",
        "species": "A niche model has no named species.",
        "schedule": "A niche model takes no [schedule]: its parameters are constant.",
    }.get(key[0])
