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
from ..kinds import MODELS, choose_by_name, model_settings
from ..results import check_fit_destination, check_picture, fit_json, write_fit, write_picture
from ..scenarios import EXAMPLE_COUNTS, Scenario, example_counts, example_names, parse_assignment
from ..tables import ReadOptions, columns_of, read_metadata, read_rows

# The options that say how a file is read.
_READ_OPTIONS = ("sheet", "cells", "transpose", "encoding", "separator", "decimal", "dates")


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
    """Fit a model to tables, save and print the result, and return the exit status.

    That is 0 if the fit converged, 1 if it did not, and 130 if it was interrupted. The arguments
    are the flags of the same names. Of the other `options`, those in `_READ_OPTIONS` say how to
    read the files, and the rest go to `lvjax.fit`.
    """
    layout = {name: options.pop(name) for name in _READ_OPTIONS}
    read_options = ReadOptions(**layout, missing=tuple(missing or ()), caller="shell")
    metadata = metadata or []
    # `--out` must not replace any file that is read.
    other_inputs = [Path(model), *metadata, *filter(None, [events])]
    model_name, model_or_class = _find_model(model)
    paths = _paths_by_label(data)
    options["shrinkage"] = _parse_shrinkage(options["shrinkage"])
    arguments: dict[str, Any] = {
        "where": _parse_where(where or []),
        "fix": _parse_fix(fix or []),
        "bounds": _parse_bounds(bounds or []),
    }
    if out is not None:
        check_fit_destination(out, [*paths.values(), *other_inputs], overwrite=overwrite)
    if plot is not None:
        check_picture(plot)
        # Matplotlib takes a second to load, which passes while XLA works.
        threading.Thread(target=getattr, args=[plots, "fit_overview"]).start()

    headings = [heading for role in ("time", "name", "species") for heading in options[role] or ()]
    headings += arguments["where"]
    tables = {
        name: columns_of(read_rows(path, "", read_options), headings)
        for name, path in paths.items()
    }
    arguments["metadata"] = [read_metadata(each, read_options) for each in metadata]
    arguments["events"] = read_metadata(events, read_options, "events") if events else None
    result = fit(model_or_class, tables, **options, **arguments, progress=True)
    try:
        if out is not None:
            settings = {} if isinstance(model_or_class, type) else model_settings(model_or_class)
            write_fit(out, model_name, result, settings)
        if plot is not None:
            write_picture(plot, plots.fit_overview(result))
    finally:
        # The files come first, in case the pipe closes; but a full disk costs no answer.
        if as_json:
            print(json.dumps(fit_json(model_name, result), allow_nan=False))
        else:
            print("\n".join(map(printable, report(result, model_name))))
    for saved in filter(None, (out, plot)):
        print(f"Saved {saved}", file=sys.stderr if as_json else sys.stdout)
    if result._interrupted:
        return 130
    return 0 if result.converged else 1


def _paths_by_label(data: Sequence[str]) -> dict[str, Path]:
    """Return the data files by label: their stems if those differ, or else their names or paths."""
    # A user's own file of that name comes before the built-in table.
    example = {EXAMPLE_COUNTS: example_counts()} if not os.path.exists(EXAMPLE_COUNTS) else {}
    paths = [example.get(each, Path(each)) for each in data]
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise InputError(f"A file is given twice among the data: {comma_list(data)}.")
    spellings = [path.stem for path in paths], [path.name for path in paths], [*data]
    labels = next(labels for labels in spellings if len(set(labels)) == len(labels))
    return dict(zip(labels, paths, strict=True))


def _parse_shrinkage(text: str | None) -> float | str | None:
    try:
        return text if text in (None, "auto") else float(str(text))
    except ValueError:
        raise InputError(f"--shrinkage takes a number or auto, not {short_repr(text)}.") from None


def _find_model(text: str) -> tuple[str, Any]:
    """Return the name of the model that `--model` gives, and what to pass to `lvjax.fit`.

    That is the class of a built-in model, or the model of a scenario, with its values.
    """
    fittable = {name: each.build for name, each in MODELS.items() if name != "equations"}
    if text.lower() == "equations":
        raise InputError("To fit typed equations, give their scenario: --model FILE.toml.")
    is_scenario = text.lower() not in fittable and (Path(text).suffix or text in example_names())
    if not is_scenario:
        return text.lower(), choose_by_name("model to fit", text, fittable)
    scenario = Scenario(text)
    return scenario.model, scenario.one_model()[0]


def _parse_where(conditions: Sequence[str]) -> dict[str, list[str]]:
    """Return the values that `--where COL=VALUE` allows, by column. They are alternatives."""
    chosen: dict[str, list[str]] = {}
    for text in conditions:
        heading, sign, value = text.partition("=")
        if not sign or not heading.strip():
            raise InputError(
                f"--where takes COL=VALUE, such as plot=3, but got {short_repr(text)}."
            )
        chosen.setdefault(heading.strip(), []).append(value.strip())
    return chosen


def _parse_fix(assignments: Sequence[str]) -> dict[str, Any]:
    """Return the value of each `--fix KEY=VALUE`, by its KEY."""
    pairs = (parse_assignment(text, "--fix", "alpha.1.2=0") for text in assignments)
    return {format_key(key): value for key, value in pairs}


def _parse_bounds(assignments: Sequence[str]) -> dict[str, Any]:
    """Return each `--bounds KEY=RANGE` by its KEY: a pair of ends, or a word such as "positive"."""
    bounds = {}
    for text in assignments:
        key, value = parse_assignment(text, "--bounds", "capacity=100:300")
        written = text.rpartition("=")[2]
        ends = [end.strip() or None for end in written.split(":")]
        bounds[format_key(key)] = ends if len(ends) == 2 else value
    return bounds
