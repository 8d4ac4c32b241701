"""From a built-in model and the arguments of its verb, back to a scenario's settings."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from .._keys import Key, format_key
from ..assembly._colonists import Arrivals, Founders, Immigration
from ..fields._profile import Profile, Start
from ..fields._splitting import Splitting
from ..kernels import Kernel
from ..models._base import in_order_of
from ..models._niche import Niche
from ..models._schedule import Scheduled
from ..models._spatial import FieldModel, NicheField, Spatial
from ..scenarios._schema import KERNELS, KINDS, SOLVERS
from ..scenarios._toml import Settings, assigned


class NotBuiltIn(Exception):
    """Something that a scenario cannot say. The message names it."""


def describe(
    model: Any, initial: Any, options: Mapping[str, Any], over: Mapping[Key, Any]
) -> Settings:
    """The scenario of checked arguments. `options` may include `runs` and `seed`."""
    settings = _model(model)
    if isinstance(model, FieldModel):
        # A scenario would choose these for itself.
        settings |= {("run", "snapshots"): 0} | _profile(model, initial)
    elif initial is not None:
        settings["initial", "abundance"] = _abundance(model, initial)
    for name, value in options.items():
        if value is not None:
            settings |= _option(name, value)
    table = "space" if isinstance(model, Spatial) else "parameters"
    if ("kernel",) in over:
        shape = ("kernel", "exponent") + ("range", "self_limitation") * (table == "parameters")
        settings = {k: v for k, v in settings.items() if k not in [(table, n) for n in shape]}
    for key, values in over.items():
        if key == ("kernel",):
            swept = {other[-1] for other in over if other[:-1] in ((), ("space",))} - {"kernel"}
            kernels = [_kernel(each, table).items() for each in values]
            cases = [{name: v for name, v in each if name not in swept} for each in kernels]
            settings["sweep", table, "kernel"] = cases
        elif key == ("initial",):
            level = "mean" if isinstance(model, FieldModel) else "abundance"
            settings["sweep", "initial", level] = [_abundance(model, each) for each in values]
        else:
            cases = [_solver(v) if key == ("solver",) else _plain(v, key) for v in values]
            settings["sweep", *_home(model, key)] = cases
    return settings


def _home(model: Any, key: Key) -> Key:
    """The scenario's key for that of a sweep."""
    if key[0] == "initial":
        return key if isinstance(model, FieldModel) else ("initial", "abundance", *key[1:])
    if key[0] in ("space", "immigration"):
        return key
    tables = KINDS["niche" if isinstance(model, Niche) else "community"].tables
    if key[0] == "early_stop" or key[0] in tables["run"]:
        return ("run", *key)
    return ("initial" if key[0] in ("founders", "founder_abundance") else "parameters", *key)


def _plain(value: Any, key: Key) -> Any:
    """Numbers, or a table of them."""
    if isinstance(value, Founders | Arrivals):
        return {name: _plain(v, key) for name, v in vars(value).items() if v is not None}
    if isinstance(value, Mapping | eqx.Module) or np.asarray(value).dtype.kind not in "biuf":
        raise NotBuiltIn(f"this value of {format_key(key)}")
    return np.asarray(value).tolist()


def _fields(module: Any, table: str, but: tuple[str, ...] = ()) -> Settings:
    return {
        (table, field.name): _plain(value, (field.name,))
        for field in dataclasses.fields(module)
        if field.name not in but and (value := getattr(module, field.name)) is not None
    }


def _model(model: Any) -> Settings:
    if type(model) in (Niche, NicheField):
        settings = {("model",): "niche" if type(model) is Niche else "niche-field"}
        settings |= _kernel_settings(model.kernel, "parameters")
        cells = {("parameters", "cells"): model._grid.cells} if type(model) is NicheField else {}
        return settings | _fields(model, "parameters", but=("kernel", "_grid")) | cells
    if type(model) is Spatial:
        settings = _model(model.model) | _kernel_settings(model.kernel, "space")
        settings |= _fields(model, "space", but=("model", "kernel", "_grid", "species"))
        grid = model._grid
        return settings | {("space", "length"): grid.length, ("space", "spacing"): grid.spacing}
    if type(model) is Scheduled:
        settings = _model(model.model)
        for entry, schedule in zip(model._entries, model.schedules, strict=True):
            if any(key[0] == "schedule" for key in settings) and type(model.model) is Scheduled:
                raise NotBuiltIn("one Scheduled inside another")
            course = {name: _plain(value, entry.key) for name, value in vars(schedule).items()}
            settings["schedule", "parameters", *entry.key] = course
        return settings
    for name, kind in KINDS.items():
        if kind.build is type(model):
            head = {("model",): name, ("species",): list(model.species)}
            return head | _fields(model, "parameters", but=("species",))
    raise NotBuiltIn(f"the model {type(model).__name__}")


def _kernel(kernel: Kernel, table: str) -> dict[str, Any]:
    """In space only the shape counts."""
    name = next((name for name, (build, _) in KERNELS.items() if build is type(kernel)), None)
    if name is None:
        raise NotBuiltIn("a kernel of your own")
    shape = {key[1]: value for key, value in _fields(kernel, table).items()}
    if table == "space":
        if shape.pop("self_limitation"):
            raise NotBuiltIn("a self-limitation in space")
        del shape["range"]
    return {"name": name} | shape


def _kernel_settings(kernel: Kernel, table: str) -> Settings:
    described = _kernel(kernel, table)
    return {(table, "kernel" if n == "name" else n): value for n, value in described.items()}


def _abundance(model: Any, initial: Any) -> Any:
    listed = in_order_of(model.species, initial) if isinstance(initial, Mapping) else initial
    if isinstance(listed, Profile) or any(map(np.ndim, listed if np.iterable(listed) else ())):
        raise NotBuiltIn("a sweep of whole profiles")
    return _plain(listed, ("initial",))


def _profile(model: FieldModel, initial: Any) -> Settings:
    if initial is None:
        return {} if isinstance(model, Spatial) else {("initial", "noise"): 0}
    start = Start(model, initial)
    settings = _fields(initial, "initial") if isinstance(initial, Profile) else {}
    level = np.shape(initial.mean) if isinstance(initial, Profile) else None
    if level in ((), (len(model.species),)):
        return settings
    settings = {("initial", "noise"): settings.get(("initial", "noise"), 0)}
    if start.density.min(axis=1).tolist() == start.density.max(axis=1).tolist():
        return settings | {("initial", "mean"): start.density[:, 0].tolist()}
    return assigned(settings, ("initial", "density"), start.density.tolist())


def _solver(solver: Any) -> str:
    name = type(solver).__name__
    if SOLVERS.get(name) is not type(solver) or not eqx.tree_equal(solver, SOLVERS[name]()):
        raise NotBuiltIn(f"this {name} solver")
    return name


def _option(name: str, value: Any) -> Settings:
    if name == "solver":
        return {} if type(value) is Splitting else {("run", name): _solver(value)}
    if isinstance(value, Immigration):
        return _fields(value, "immigration")
    if name == "disturbances":
        listed = value if isinstance(value, list | tuple) else [value]
        return {
            ("disturbance", str(number), key[1]): numbers
            for number, each in enumerate(listed, 1)
            for key, numbers in _fields(each, "disturbance").items()
        }
    if name == "max_arrivals":
        raise NotBuiltIn(name)
    table = "initial" if name in ("founders", "founder_abundance") else "run"
    return {(table, name): _plain(value, (name,))}
