"""A scenario: a file or a built-in name, with its overrides, checked and ready to run."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import _limits
from .._checks import as_integer, as_scalar, check_bounds
from .._errors import InputError, comma_list, short_repr, unknown_name_error, warn
from .._files import decode, read_bytes
from .._keys import Key, parse_key
from .._text import and_list
from ..ensembles import SEED, Axis, Sweep
from ..kinds import SCENARIO_VERSION, choose_by_name, is_moment, scenario_toml, short_key
from ..models import Random
from ..results import Origin, scenario_in
from ..solving import Job
from ._examples import example_names, example_text
from ._inline import inline_tables, spelled
from ._schema import check_keys
from ._toml import assigned, full_key, own_key, parse, parse_assignment


class Scenario:
    """`source` is a path or a built-in name, unless `text` is given. An override is KEY=VALUE."""

    def __init__(self, source: str, overrides: Sequence[str] = (), text: str | None = None) -> None:
        text, folder = _read(source) if text is None else (text, Path())
        settings = parse(text, source)
        typed = set()
        for key, value in map(parse_assignment, overrides):
            settings = assigned(settings, key := own_key(key, settings), value)
            typed.add(key)
        settings = {own_key(key, settings) if key[1:] else key: v for key, v in settings.items()}
        self.model, self.kind, self._schema = check_keys(settings, typed)
        settings["model",] = self.model
        self.settings = inline_tables(self._schema, settings, folder, typed)
        self.seed = as_integer(settings.get(("run", "seed"), 0), "run.seed")
        self.species: list[str] = self.settings.get(("species",), [])
        self.settings["format_version",] = SCENARIO_VERSION
        self.cases: dict[str, list[Any]] = {
            short_key(spelled(self._schema, key[1:], self.species)): _cases(key, value)
            for key, value in settings.items()
            if key[0] == "sweep"
        }
        """The values of each swept KEY as they were written, so a table is its path."""
        self._fixed = {key: value for key, value in self.settings.items() if key[0] != "sweep"}
        self._swept = {
            key[1:]: _cases(key, value) for key, value in self.settings.items() if key[0] == "sweep"
        }

    @property
    def origin(self) -> Origin:
        """Its fingerprint ignores layout, comments and where the tables are."""
        pairs = sorted((short_key(key), _floats(value)) for key, value in self.settings.items())
        canonical = json.dumps([pairs, list(self.cases)], sort_keys=True, default=str)
        fingerprint = "s" + hashlib.sha256(canonical.encode()).hexdigest()[:15]
        return Origin(
            self.kind, self.model, scenario_toml(self.settings), fingerprint, self.seed, self.cases
        )

    def sweep(self, *, history: bool) -> Sweep:
        """The members to run. With no need of their `history`, they record less."""
        fixed, swept = self._fixed, self._swept
        axes = [Axis(key, values, self._target(key)) for key, values in swept.items()]
        alone = fixed.get(("run", "runs"), 1) == 1 and all(len(v) == 1 for v in swept.values())

        def build(changes: Mapping[Key, Any]) -> Job:
            settings = dict(fixed)
            for key in sorted(swept, key=len):
                if ("schedule", *key) in settings:
                    raise InputError(f"{short_key(key)} has both a schedule and a sweep.")
                schedules = {k: value for k, value in fixed.items() if k[0] == "schedule"}
                settings = assigned(settings, key, changes.get(key, swept[key][0])) | schedules
            return self.kind.job_in(self._schema, settings, history=history, alone=alone)

        sweep = Sweep(build, axes, fixed.get(("run", "runs"), 1), self.seed)
        jobs = [batch.job for batch in sweep.batches]
        for remark in self.kind.remarks([*(fixed | swept)], self._cases_of, jobs):
            warn(remark)
        return sweep

    def one_model(self) -> tuple[Any, Any]:
        """The model, and its start if it has one. A random model is that of the first run."""
        model, start = self.undrawn()
        return self.drawn(model), start

    def drawn(self, model: Any) -> Any:
        """The model as the first run has it."""
        if not isinstance(model, Random):
            return model
        with jax.ensure_compile_time_eval():
            return model.draw(jax.random.fold_in(jax.random.key(self.seed), 0))

    def undrawn(self) -> tuple[Any, Any]:
        """`one_model`, before any draw. A key that is only swept takes its first case."""
        settings = dict(self._fixed)
        for key in sorted(self._swept, key=len):
            if key[:2] not in settings and key not in settings:
                settings[key] = self._swept[key][0]
        model = self.kind.model_in(self._schema, settings)
        return model, self.kind.start_in(self._schema, settings)

    def parameter_ranges(self) -> dict[str, tuple[float, float]]:
        """The ends of each sweep of a model's parameter over several numbers."""
        return {
            key: (min(values), max(values))
            for key, values in self.cases.items()
            if full_key(parse_key(key))[0] in ("parameters", self.kind.marker)
            if _all_numbers(values) and min(values) < max(values)
        }

    def warn_of_what_analysis_leaves_out(self, *, held: bool) -> None:
        """Analysis takes one model. It may have `held` that still, without being asked to."""
        tables = {key[0] for key in self.settings}
        if held:
            warn(
                "The model changes in time, and is held as at t = 0. Give --at-time to choose; "
                "or to follow it, use analyze with --vary time LOW HIGH."
            )
        if any(is_moment(key, self.species) for key in self.settings):
            warn("The answer is for one draw: that of the first run. For another, set run.seed.")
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
            warn(f"The analysis leaves out the scenario's {and_list(ignored)}.")

    def _cases_of(self, key: Key) -> list[Any]:
        """The values that a key takes: swept, set, or none."""
        return self._swept.get(key, [self._fixed[key]] if key in self._fixed else [])

    def _target(self, key: Key) -> Key | None:
        """Where plain numbers can go inside one compiled run. Anything else rebuilds the job."""
        if key == ("run", "seed"):
            return SEED
        rebuilt = any(
            k[:2] == key[:2] and not _all_numbers(cases) for k, cases in self._swept.items()
        )
        return None if rebuilt else self.kind.job_key(key, self._cases_of)


def _read(source: str) -> tuple[str, Path]:
    """A scenario's text, and the folder that its tables are relative to."""
    path, names = Path(source), example_names()
    if source in names and not os.path.isfile(source):
        return example_text(source), Path()
    if not os.path.exists(source) and not path.suffix and len(path.parts) <= 1:
        raise unknown_name_error("file or built-in scenario", source, names)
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
            f"but is {short_repr(value)}."
        )
    for field in value:
        if field not in fields:
            raise unknown_name_error(f"key in {name}:", field, fields)
    if missing := [field for field in fields[:3] if field not in value]:
        raise InputError(f"{name} lacks {comma_list(missing)}.")
    space = choose_by_name(
        "scale", value.get("scale", "linear"), {"linear": np.linspace, "log": np.geomspace}
    )
    least = 0 if space is np.geomspace else -np.inf
    ends = [
        check_bounds(as_scalar(value[f], f"{name}.{f}"), f"{name}.{f}", above=least)
        for f in fields[:2]
    ]
    count = as_integer(value["count"], f"{name}.count", 1)
    _limits.check_limit(count, _limits.MEMBERS, f"members in {name}")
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
