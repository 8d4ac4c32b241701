"""`lvjax fit`: check everything, read, fit, then write and show."""

import json
import os
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .. import plots
from .._errors import InputError, comma_list, printable, short_repr
from .._keys import format_key
from ..fitting import fit, report
from ..kinds import MODELS, choose, model_settings
from ..results import check_fit_destination, check_picture, fit_json, write_fit, write_picture
from ..scenarios import EXAMPLE_COUNTS, Scenario, example_counts, example_names, parse_assignment
from ..tables import ReadOptions, columns_of, read_metadata, read_rows

# The options that say how a file is read.
_READING = ("sheet", "cells", "transpose", "encoding", "separator", "decimal", "dates")


def fit_file(
    data: Sequence[str],
    model: str,
    *,
    metadata: Sequence[Path] | None,
    events: Path | None,
    where: Sequence[str] | None,
    fix: Sequence[str] | None,
    bounds: Sequence[str] | None,
    missing: Sequence[str] | None,
    out: Path | None,
    overwrite: bool,
    plot: Path | None,
    as_json: bool,
    **options: Any,
) -> int:
    """The exit status. The other `options` are those of `_READING`, and of `lvjax.fit`."""
    layout = {name: options.pop(name) for name in _READING}
    reading = ReadOptions(**layout, missing=tuple(missing or ()), caller="shell")
    metadata = metadata or []
    files, (model, build) = [Path(model), *metadata, *filter(None, [events])], _model(model)
    paths = _by_label(data)
    options["shrinkage"] = _number_or_word(options["shrinkage"])
    wishes: dict[str, Any] = {
        "where": _selection(where or []),
        "fix": _fixed(fix or []),
        "bounds": _bounds(bounds or []),
    }
    if out is not None:
        check_fit_destination(out, [*paths.values(), *files], overwrite=overwrite)
    if plot is not None:
        check_picture(plot)
        # Matplotlib takes a second to load, which passes while XLA works.
        threading.Thread(target=getattr, args=[plots, "fit_overview"]).start()

    named = [heading for role in ("time", "name", "species") for heading in options[role] or ()]
    named += wishes["where"]
    tables = {name: columns_of(read_rows(path, "", reading), named) for name, path in paths.items()}
    wishes["metadata"] = [read_metadata(each, reading) for each in metadata]
    wishes["events"] = events and read_metadata(events, reading, "events")
    found = fit(build, tables, **options, **wishes, progress=True)
    try:
        if out is not None:
            write_fit(out, model, found, {} if isinstance(build, type) else model_settings(build))
        if plot is not None:
            write_picture(plot, plots.fit_overview(found))
    finally:
        if as_json:
            print(json.dumps(fit_json(model, found), allow_nan=False))
        else:
            print("\n".join(map(printable, report(found, model))))
    for saved in filter(None, (out, plot)):
        print(f"Saved {saved}", file=sys.stderr if as_json else sys.stdout)
    return 130 if found._interrupted else 0 if found.converged else 1


def _by_label(data: Sequence[str]) -> dict[str, Path]:
    """Each file, under the shortest part of its name that tells all apart."""
    example = {EXAMPLE_COUNTS: example_counts()} if not os.path.exists(EXAMPLE_COUNTS) else {}
    paths = [example.get(each, Path(each)) for each in data]
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise InputError(f"A file is given twice among the data: {comma_list(data)}.")
    spellings = [path.stem for path in paths], [path.name for path in paths], [*data]
    return dict(zip(next(s for s in spellings if len(set(s)) == len(s)), paths, strict=True))


def _number_or_word(text: str | None) -> float | str | None:
    try:
        return text if text in (None, "auto") else float(str(text))
    except ValueError:
        raise InputError(f"--shrinkage takes a number or auto, not {short_repr(text)}.") from None


def _model(text: str) -> tuple[str, Any]:
    """The name of a model; and its class, or else that of a scenario with its values."""
    fittable = {name: each.build for name, each in MODELS.items() if name != "equations"}
    if text.lower() == "equations":
        raise InputError("To fit typed equations, give their scenario: --model FILE.toml.")
    if text.lower() in fittable or not (Path(text).suffix or text in example_names()):
        return text.lower(), choose("model to fit", text, fittable)
    scenario = Scenario(text)
    return scenario.model, scenario.one_model()[0]


def _selection(conditions: Sequence[str]) -> dict[str, list[str]]:
    """Values given for one column are alternatives."""
    chosen: dict[str, list[str]] = {}
    for text in conditions:
        heading, sign, value = text.partition("=")
        if not sign or not heading.strip():
            raise InputError(
                f"--where takes COL=VALUE, such as plot=3, but got {short_repr(text)}."
            )
        chosen.setdefault(heading.strip(), []).append(value.strip())
    return chosen


def _fixed(assignments: Sequence[str]) -> dict[str, Any]:
    pairs = (parse_assignment(text, "--fix", "alpha.1.2=0") for text in assignments)
    return {format_key(key): value for key, value in pairs}


def _bounds(assignments: Sequence[str]) -> dict[str, Any]:
    bounds = {}
    for text in assignments:
        key, value = parse_assignment(text, "--bounds", "capacity=100:300")
        written = text.rpartition("=")[2]
        ends = [end.strip() or None for end in written.split(":")]
        bounds[format_key(key)] = ends if len(ends) == 2 else value
    return bounds
