"""A scenario: a file or a built-in name, with its overrides, checked and ready to run."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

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
from ._inline import inline_tables, key_with_species_names
from ._schema import check_keys
from ._toml import full_key, parse_assignment, parse_settings, prefer_parameter, with_setting


class Scenario:
    """A scenario that has been parsed and checked, with its tables read in.

    Args:
        source: The path of a TOML file or of a netCDF result, or the name of a built-in scenario.
            If `text` is given, it is only what messages call that.
        overrides: Assignments KEY=VALUE, which are applied in order.
        text: The TOML itself.

    Attributes:
        model: The name of its model.
        kind: Its kind of run.
        settings: Every setting, with numbers in place of the paths of tables.
        seed: The seed of its random keys.
        species: The species' names, or an empty list for a model that has none.
        cases: The values of each swept KEY as they were written, so a table is its path.
    """

    def __init__(self, source: str, overrides: Sequence[str] = (), text: str | None = None) -> None:
        text, folder = _read_source(source) if text is None else (text, Path())
        settings = parse_settings(text, source)
        overridden = set()
        for key, value in map(parse_assignment, overrides):
            key = prefer_parameter(key, settings)
            settings = with_setting(settings, key, value)
            overridden.add(key)
        # Under [sweep] and [schedule], too, a name means the parameter if there is one.
        settings = {
            prefer_parameter(key, settings) if key[1:] else key: value
            for key, value in settings.items()
        }
        self.model, self.kind, self._schema = check_keys(settings, overridden)
        settings["model",] = self.model
        self.settings = inline_tables(self._schema, settings, folder, overridden)
        self.seed = as_integer(settings.get(("run", "seed"), 0), "run.seed")
        self.species: list[str] = self.settings.get(("species",), [])
        self.settings["format_version",] = SCENARIO_VERSION
        self.cases: dict[str, list[Any]] = {}
        for key, value in settings.items():
            if key[0] == "sweep":
                name = short_key(key_with_species_names(self._schema, key[1:], self.species))
                self.cases[name] = _expand_cases(key, value)
        self._fixed = {key: value for key, value in self.settings.items() if key[0] != "sweep"}
        self._swept = {
            key[1:]: _expand_cases(key, value)
            for key, value in self.settings.items()
            if key[0] == "sweep"
        }

    @property
    def origin(self) -> Origin:
        """What a result records of it. The fingerprint ignores layout, comments and paths."""
        pairs = sorted((short_key(k), _ints_as_floats(v)) for k, v in self.settings.items())
        canonical = json.dumps([pairs, list(self.cases)], sort_keys=True, default=str)
        fingerprint = "s" + hashlib.sha256(canonical.encode()).hexdigest()[:15]
        return Origin(
            self.kind, self.model, scenario_toml(self.settings), fingerprint, self.seed, self.cases
        )

    def sweep(self, *, history: bool) -> Sweep:
        """Return the members to run. With no need of their `history`, they record less."""
        fixed, swept = self._fixed, self._swept
        axes = [Axis(key, values, self._target_in_job(key)) for key, values in swept.items()]
        runs = fixed.get(("run", "runs"), 1)
        alone = runs == 1 and all(len(values) == 1 for values in swept.values())

        def build(changes: Mapping[Key, Any]) -> Job:
            """Return the job with these swept values, and the first case of any other."""
            settings = dict(fixed)
            schedules = {key: value for key, value in fixed.items() if key[0] == "schedule"}
            # A whole matrix is set before one of its entries, which it would replace.
            for key in sorted(swept, key=len):
                if ("schedule", *key) in settings:
                    raise InputError(f"{short_key(key)} has both a schedule and a sweep.")
                settings = with_setting(settings, key, changes.get(key, swept[key][0])) | schedules
            return self.kind.job_in(self._schema, settings, history=history, alone=alone)

        sweep = Sweep(build, axes, runs, self.seed)
        jobs = [batch.job for batch in sweep.batches]
        for remark in self.kind.remarks([*(fixed | swept)], self._values_of, jobs):
            warn(remark)
        return sweep

    def one_model(self) -> tuple[Any, Any]:
        """Return the model, and its start or None. A random model is drawn as for the first run."""
        model, start = self.undrawn()
        return self.drawn(model), start

    def drawn(self, model: PyTree) -> PyTree:
        """Return a `Random` model as the first run draws it, and any other as it is."""
        if not isinstance(model, Random):
            return model
        with jax.ensure_compile_time_eval():
            return model.draw(jax.random.fold_in(jax.random.key(self.seed), 0))

    def undrawn(self) -> tuple[Any, Any]:
        """Return the model, which may be `Random`, and its start or None.

        A key that is swept, and has no value of its own, takes its first case.
        """
        settings = dict(self._fixed)
        for key in sorted(self._swept, key=len):
            if key[:2] not in settings and key not in settings:
                settings[key] = self._swept[key][0]
        model = self.kind.model_in(self._schema, settings)
        return model, self.kind.start_in(self._schema, settings)

    def parameter_ranges(self) -> dict[str, tuple[float, float]]:
        """Return the least and greatest case of each parameter that is swept over numbers."""
        return {
            key: (min(values), max(values))
            for key, values in self.cases.items()
            if full_key(parse_key(key))[0] in ("parameters", self.kind.marker)
            if _all_numbers(values) and min(values) < max(values)
        }

    def warn_of_what_analysis_leaves_out(self, *, held: bool) -> None:
        """Warn that an analysis is of one fixed model, with no noise and no disturbances.

        `held` is whether a model that changes in time was held still without the user's asking.
        """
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
        ignored = []
        if "disturbance" in tables:
            ignored.append("disturbances")
        if ("run", "noise") in self.settings:
            ignored.append("noise")
        if ignored:
            warn(f"The analysis leaves out the scenario's {and_list(ignored)}.")

    def _values_of(self, key: Key) -> list[Any]:
        """Return the values that a key takes: its swept cases, its one setting, or none."""
        return self._swept.get(key, [self._fixed[key]] if key in self._fixed else [])

    def _target_in_job(self, key: Key) -> Key | None:
        """Return the KEY in the job that takes a sweep's numbers inside one compiled program.

        With None, the job is built anew for each case.
        """
        if key == ("run", "seed"):
            return SEED
        same_setting = (cases for other, cases in self._swept.items() if other[:2] == key[:2])
        if not all(map(_all_numbers, same_setting)):
            return None
        return self.kind.job_key(key, self._values_of)


def _read_source(source: str) -> tuple[str, Path]:
    """Return a scenario's text, and the folder that its tables are relative to."""
    path = Path(source)
    names = example_names()
    if source in names and not os.path.isfile(source):
        return example_text(source), Path()
    if not os.path.exists(source) and not path.suffix and len(path.parts) <= 1:
        raise unknown_name_error("file or built-in scenario", source, names)
    if path.suffix.lower() == ".nc":
        return scenario_in(path), path.parent
    return decode(read_bytes(path), path), path.parent


def _expand_cases(key: Key, value: object) -> list[Any]:
    """Return the values of one swept key, which is a list or `{ from, to, count, scale }`."""
    name = short_key(key)
    if isinstance(value, list) and value:
        return value
    if not isinstance(value, dict):
        raise InputError(
            f"{name} must be a list of one or more values, or {{ from, to, count }}, "
            f"but is {short_repr(value)}."
        )
    required = ("from", "to", "count")
    known = (*required, "scale")
    for field in value:
        if field not in known:
            raise unknown_name_error(f"key in {name}:", field, known)
    missing = [field for field in required if field not in value]
    if missing:
        raise InputError(f"{name} lacks {comma_list(missing)}.")
    spacing = choose_by_name(
        "scale", value.get("scale", "linear"), {"linear": np.linspace, "log": np.geomspace}
    )
    bound = 0 if spacing is np.geomspace else -np.inf
    start, stop = (
        check_bounds(as_scalar(value[end], f"{name}.{end}"), f"{name}.{end}", above=bound)
        for end in ("from", "to")
    )
    count = as_integer(value["count"], f"{name}.count", 1)
    _limits.check_limit(count, _limits.MEMBERS, f"members in {name}")
    # So that 0.15 is not 0.15000000000000002.
    return [float(f"{number:.15g}") for number in spacing(start, stop, count)]


def _all_numbers(values: list[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _ints_as_floats(value: object) -> object:
    """Return a value with floats for the integers that fit one, so that 1 and 1.0 hash alike."""
    if isinstance(value, dict):
        return {name: _ints_as_floats(content) for name, content in value.items()}
    if isinstance(value, list):
        return [_ints_as_floats(item) for item in value]
    return float(value) if type(value) is int and abs(value) < 2**53 else value
