"""A scenario: a file or a built-in name, with its overrides, checked and ready to run."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import _limits
from .._checks import require, scalar, whole
from .._errors import InputError, brief, listing, unknown, warn
from .._files import decode, read_bytes
from .._keys import Key
from .._text import together
from ..ensembles._members import SEED, Axis, Job, Sweep
from ..fields._integration import Spreading
from ..kinds._built_in import build_job, build_model, resolve
from ..models._base import Model
from ..models._spatial import FieldModel
from ..results._records import Origin
from ..results._saving import scenario_in
from . import _examples as scenarios
from ._inline import inline_tables, spelled
from ._schema import KERNELS, SCENARIO_VERSION, check_keys, choose
from ._toml import Settings, assigned, dump, parse, parse_assignment, short_key

_LEVELS = (("initial", "abundance"), ("initial", "mean"))


class Scenario:
    """`source` is a path or a built-in name, unless `text` is given. An override is KEY=VALUE."""

    def __init__(self, source: str, overrides: Sequence[str] = (), text: str | None = None) -> None:
        text, folder = _read(source) if text is None else (text, Path())
        settings = parse(text, source)
        typed = set()
        for key, value in map(parse_assignment, overrides):
            settings = assigned(settings, key, value)
            typed.add(key)
        self.kind = check_keys(settings)
        self.settings = inline_tables(self.kind, settings, folder, typed)
        self.model = self.settings["model",] = str(settings["model",]).lower()
        self.seed = whole(settings.get(("run", "seed"), 0), "run.seed")
        self.species: list[str] = self.settings.get(("species",), [])
        self.settings["format_version",] = SCENARIO_VERSION
        self.cases: dict[str, list[Any]] = {
            short_key(spelled(self.kind, key[1:], self.species)): _cases(key, value)
            for key, value in settings.items()
            if key[0] == "sweep"
        }
        """The values of each swept KEY as they were written, so a table is its path."""

    @property
    def origin(self) -> Origin:
        """Its fingerprint ignores layout, comments and where the tables are."""
        pairs = sorted((short_key(key), _floats(value)) for key, value in self.settings.items())
        canonical = json.dumps([pairs, list(self.cases)], sort_keys=True, default=str)
        fingerprint = "s" + hashlib.sha256(canonical.encode()).hexdigest()[:15]
        return Origin(self.model, dump(self.settings), fingerprint, self.seed, self.cases)

    def sweep(self, *, history: bool) -> Sweep:
        """The members to run. With no need of their `history`, they record less."""
        fixed = {key: value for key, value in self.settings.items() if key[0] != "sweep"}
        swept = {
            key[1:]: _cases(key, value) for key, value in self.settings.items() if key[0] == "sweep"
        }
        axes = [
            Axis(key, values, self._target(key, values, swept)) for key, values in swept.items()
        ]
        # A noisy run steps from snapshot to snapshot, so it must keep them.
        if (
            not history
            and self.kind.build
            and not self.kind.field
            and not any(k[:2] == ("run", "noise") for k in fixed | swept)
        ):
            fixed.setdefault(("run", "snapshots"), 2)
        alone = fixed.get(("run", "runs"), 1) == 1 and all(len(v) == 1 for v in swept.values())

        def build(changes: Mapping[Key, Any]) -> Job:
            settings = dict(fixed)
            for key in sorted(swept, key=len):
                if ("schedule", *key) in settings:
                    raise InputError(f"{short_key(key)} has both a schedule and a sweep.")
                schedules = {k: value for k, value in fixed.items() if k[0] == "schedule"}
                settings = assigned(settings, key, changes.get(key, swept[key][0])) | schedules
            return build_job(self.kind, settings, filmed=history and alone)

        sweep = Sweep(build, axes, fixed.get(("run", "runs"), 1), self.seed)
        self._warn_of_idle_keys(fixed | swept, swept)
        if any(
            isinstance(batch.job, Spreading) and batch.job.start.flat for batch in sweep.batches
        ):
            warn(
                "The start is the same everywhere, so no pattern can form. "
                "To disturb it, give initial.noise = 0.01."
            )
        return sweep

    def fixed_species(self) -> tuple[Model | FieldModel, Any]:
        """The model, and its start if it has one. A key that is only swept takes its first case."""
        settings = {key: value for key, value in self.settings.items() if key[0] != "sweep"}
        for key, value in sorted(self.settings.items(), key=lambda item: len(item[0])):
            if key[0] == "sweep" and not any(key[1:n] in settings for n in (3, len(key))):
                settings[key[1:]] = _cases(key, value)[0]
        levels = [key[:2] for key in settings if key[:2] in _LEVELS and self.kind.build]
        start = resolve(self.kind, settings, levels[0]) if levels else None
        return build_model(self.kind, settings), start

    def warn_of_what_analysis_leaves_out(self, *, in_time: bool = False) -> None:
        """Analysis takes one model, and holds it still unless it follows it `in_time`."""
        tables = {key[0] for key in self.settings}
        if "schedule" in tables and not in_time:
            warn(
                "Parameters with a schedule are held as at t = 0. "
                "To follow it, use analyze with --vary time LOW HIGH."
            )
        if "sweep" in tables:
            warn(
                "The answer is for one model: "
                "a swept key keeps its own value, or else its first case."
            )
        extras = {
            "disturbances": "disturbance" in tables,
            "noise": ("run", "noise") in self.settings,
        }
        if ignored := [name for name, given in extras.items() if given]:
            warn(f"The analysis leaves out the scenario's {together(ignored)}.")

    def _kernels_use(self, key: Key, swept: Mapping[Key, list[Any]]) -> list[bool]:
        """For each kernel in use, whether `key` has an effect. It has if it sets no shape."""
        if key not in (("parameters", "exponent"), ("parameters", "range"), ("space", "exponent")):
            return [True]
        kernel, default = (key[0], "kernel"), "top-hat" if key[0] == "space" else "stretched"
        names = swept.get(kernel, [self.settings.get(kernel, default)])
        names = [each.get("name") if isinstance(each, dict) else each for each in names]
        return [key[1] in choose("kernel", name, KERNELS)[1] for name in names]

    def _target(self, key: Key, values: list[Any], swept: Mapping[Key, list[Any]]) -> Key | None:
        """Where plain numbers can go inside one compiled run. Anything else rebuilds the job."""
        if key == ("run", "seed"):
            return SEED
        rebuilt = [k for k, cases in swept.items() if k[:2] == key[:2] and not _all_numbers(cases)]
        if rebuilt or key == ("parameters", "dimensions") or not all(self._kernels_use(key, swept)):
            return None
        if key[:2] == ("initial", "abundance") and not self.kind.field:
            return ("initial", *key[2:])
        return {"parameters": key[1:], "space": key}.get(key[0])

    def _warn_of_idle_keys(self, settings: Settings, swept: Mapping[Key, list[Any]]) -> None:
        for key in settings:
            if not any(self._kernels_use(key, swept)):
                warn(f"{short_key(key)} has no effect on this kernel.")


def _read(source: str) -> tuple[str, Path]:
    """A scenario's text, and the folder that its tables are relative to."""
    path, names = Path(source), scenarios.names()
    if source in names and not os.path.isfile(source):
        return scenarios.text(source), Path()
    if not os.path.exists(source) and not path.suffix and len(path.parts) <= 1:
        raise unknown("file or built-in scenario", source, names)
    if path.suffix.lower() == ".nc":
        return scenario_in(path), path.parent
    return decode(read_bytes(path), path), path.parent


def _cases(key: Key, value: Any) -> list[Any]:
    """The values of one swept key: a list, or { from, to, count }."""
    name = short_key(key)
    if isinstance(value, list) and value:
        return value
    fields = ("from", "to", "count", "scale")
    if not isinstance(value, dict):
        raise InputError(
            f"{name} must be a list of one or more values, or {{ from, to, count }}, "
            f"but is {brief(value)}."
        )
    for field in value:
        if field not in fields:
            raise unknown(f"key in {name}:", field, fields)
    if missing := [field for field in fields[:3] if field not in value]:
        raise InputError(f"{name} lacks {listing(missing)}.")
    space = choose(
        "scale", value.get("scale", "linear"), {"linear": np.linspace, "log": np.geomspace}
    )
    least = 0 if space is np.geomspace else -np.inf
    ends = [
        require(scalar(value[f], f"{name}.{f}"), f"{name}.{f}", above=least) for f in fields[:2]
    ]
    count = whole(value["count"], f"{name}.count", 1)
    _limits.at_most(count, _limits.MEMBERS, f"members in {name}")
    # So that 0.15 is not 0.15000000000000002.
    return [float(f"{number:.15g}") for number in space(ends[0], ends[1], count)]


def _all_numbers(values: list[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _floats(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _floats(content) for name, content in value.items()}
    if isinstance(value, list):
        return [_floats(item) for item in value]
    return float(value) if type(value) is int and abs(value) < 2**53 else value
