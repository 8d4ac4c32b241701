"""A fit as JSON, as a scenario that replays it, and as a CSV table of its estimates."""

import csv
import hashlib
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, printable
from .._files import atomic_write, check_writable, read_bytes
from ..fitting import Fit
from ..kinds import SCENARIO_VERSION, Settings, finite_or_none, scenario_toml
from ..models import Community, reads_time
from ._csv import spreadsheet_safe

# A scenario's first line is this and a digest of the rest, which shows whether it has been edited.
_SIGNATURE = "# Written by lvjax fit: "
_CSV_HEADER = ["parameter", "species", "of", "series", "estimate", "low", "high", "status"]


def fit_json(model: str, fit: Fit) -> dict[str, Any]:
    """Return the JSON document of a fit of the model with this name. What is not finite is None."""
    starts = zip(fit.series, fit.start, fit.initial, fit.initial_intervals, strict=True)
    document = {
        "model": model,
        "species": list(fit.species),
        "method": fit.method,
        "error": fit.error,
        "converged": fit.converged,
        "sse": finite_or_none(fit.sse),
        "parameters": {name: finite_or_none(value) for name, value in fit.parameters.items()},
        "intervals": {name: finite_or_none(value) for name, value in fit.intervals.items()},
        "undetermined": list(fit.undetermined),
        "regimes": fit.regimes,
        "series": [
            {
                "label": label,
                "start": float(time),
                "initial": finite_or_none(n),
                "intervals": finite_or_none(ends),
            }
            for label, time, n, ends in starts
        ],
        "counts": fit.counts,
        "zeros": fit.zeros,
        "missing": fit.missing,
        "columns": fit._usage.columns,
        "notes": list(fit.notes),
        "initial": fit.initial_source,
        "arrivals": [
            {"series": fit.series[s], "species": fit.species[i], "time": time}
            | {"abundance": finite_or_none(n), "interval": finite_or_none(np.array(ends))}
            for s, i, time, n, *ends in fit._arrivals()
        ],
        "relative": fit.relative,
        "doses": list(fit._data.doses),
        "shrinkage": fit.shrinkage,
        "deviation": _as_json(fit.deviation),
        "dispersion": fit.dispersion,
        "score": _as_json(fit.score),
        "correlations": _as_json(fit.correlations),
    }
    if fit.penalties is not None:
        document |= {"penalties": list(fit.penalties), "held_out": _as_json(fit.held_out)}
    return document


def _as_json(value: Any) -> object:
    """Return a value with its named tuples as dicts, and None for each float that is not finite."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {name: _as_json(each) for name, each in value.items()}
    return finite_or_none(value) if isinstance(value, float) else value


def check_fit_destination(path: Path, data: Sequence[Path], *, overwrite: bool) -> None:
    """Refuse a path that `write_fit` could not write, or where it would destroy something.

    The `data` are never replaced. Without `overwrite`, only what a fit wrote is: a scenario that
    nobody has edited since, or a table with a fit's header.
    """
    if path.suffix.lower() not in (".toml", ".csv"):
        raise InputError(f"--out takes a file that ends in .toml or .csv, not {path}.")
    check_writable(path)
    if not path.exists() or not path.stat().st_size:
        return
    if any(each.exists() and path.samefile(each) for each in data):
        raise InputError(f"--out would replace the data, {path}. Choose another name.")
    if not overwrite:
        first, _, rest = read_bytes(path).decode("utf-8", "replace").partition("\n")
        if first.strip() not in (_SIGNATURE + _text_digest(rest), ",".join(_CSV_HEADER)):
            raise InputError(
                f"{path} is not as a fit left it. Choose another name, or add --overwrite."
            )


def _text_digest(text: str) -> str:
    """Return a short digest of a text, which is the same with the line ends of Windows."""
    return hashlib.sha256(text.replace("\r", "").encode()).hexdigest()[:12]


def write_fit(path: Path, model: str, fit: Fit, given: Settings) -> None:
    """Write a fit as a table if the path ends in .csv, or else as a scenario.

    `model` is the model's name, and `given` the settings of its scenario, if it came from one.
    """
    is_csv = path.suffix.lower() == ".csv"
    text = _estimates_csv(fit) if is_csv else _scenario_text(model, fit, given)
    with atomic_write(path) as draft:
        draft.write_bytes(text.encode())


def _scenario_text(model: str, fit: Fit, given: Settings) -> str:
    """Return TOML that replays, from t = 0, the series that starts with the most species."""
    series = int(np.argmax((fit.initial > 0).sum(axis=1)))
    start = fit.start[series]
    time = fit._data.time[series] - start
    settings: Settings = {
        ("model",): model,
        ("format_version",): SCENARIO_VERSION,
        ("species",): list(fit.species),
        **given,
        **{("parameters", name): _to_ten_digits(value) for name, value in fit.parameters.items()},
        ("initial", "abundance"): _to_ten_digits(fit.initial[series]),
        ("run", "time"): float(time[-1]) or fit._data.duration,
    }
    settings |= _disturbance_settings(fit, series)
    settings = _with_dose_schedules(settings, fit, series)

    of_series = f" of series {fit.series[series]}" if len(fit.series) > 1 else ""
    remarks = [f"t = 0 is time {start:g}{of_series} in the data."]
    is_scheduled = any(key[0] == "schedule" for key in given)
    depends_on_time = is_scheduled or reads_time(fit.model, len(fit.species))
    if start != 0 and depends_on_time:
        remarks.append("The model reads the data's time, so shift it.")
    if not fit.converged:
        remarks.append("The fit did not converge.")
    if fit.relative:
        remarks.append("Only shares were fitted, so the total abundance means nothing.")
    remarks += [f"The data do not determine {key}." for key in fit.undetermined[:20]]
    body = "".join(f"# {printable(remark)}\n" for remark in remarks) + scenario_toml(settings)
    return f"{_SIGNATURE}{_text_digest(body)}\n{body}"


def _disturbance_settings(fit: Fit, series: int) -> Settings:
    """Return the dilutions and introductions of one series, as a scenario's disturbances."""
    data = fit._data
    factor, addition = (each[series].copy() for each in data.effects)
    for its_series, species, time, abundance, *_ in fit._arrivals():
        if its_series == series:
            entry = np.searchsorted(data.time[series], time), species
            addition[entry] += abundance * factor[entry]
    disturbances = []
    for row in np.flatnonzero(((factor != 1) | (addition != 0)).any(axis=1)):
        time = data.time[series, row] - fit.start[series]
        fields = {"time": time, "factor": factor[row], "addition": addition[row]}
        if row < data.lengths[series] - 1:  # nothing follows the last time
            disturbances.append({name: _to_ten_digits(value) for name, value in fields.items()})
    return {("disturbance",): disturbances} if disturbances else {}


def _with_dose_schedules(settings: Settings, fit: Fit, series: int) -> Settings:
    """Return the settings with the doses of one series as schedules that change in steps.

    A scenario's community has one dose, so several become a schedule of its growth rates.
    """
    data, model = fit._data, fit.model
    if data.dose is None:
        return settings
    time = data.time[series] - fit.start[series]
    doses = data.dose[series]
    levels = dict(zip(map(str, fit._unknowns.parametrisation.driven), doses.T, strict=False))
    if isinstance(model, Community) and np.ndim(model.dose):
        levels = {"growth": model.growth + doses @ np.transpose(model.susceptibility)}
        settings = {k: v for k, v in settings.items() if k[-1] not in ("susceptibility", "dose")}
    for name, level in levels.items():
        jumps = np.flatnonzero(np.diff(level, axis=0).reshape(len(time) - 1, -1).any(axis=1)) + 1
        # A schedule jumps where it lists one time twice, with the values before and after.
        values = level[[0, *np.column_stack([jumps - 1, jumps]).ravel()]]
        times = [0.0, *np.repeat(time[jumps], 2).tolist()]
        if level.any() or name != "dose":
            schedule = {"time": times, "value": _to_ten_digits(values)}
            settings["schedule", "parameters", name] = schedule
    return settings


def _to_ten_digits(values: np.ndarray) -> float | list:
    """Return numbers as Python's, rounded to ten digits, which is more than the search resolves."""
    return np.vectorize(lambda value: float(f"{value:.10g}"))(values).tolist()


def _estimates_csv(fit: Fit) -> str:
    """Return CSV with a row for each entry of a parameter, each start, and each late arrival."""
    rows: list[list[Any]] = []
    for (parameter, *names), *numbers, status in fit._entries():
        species, of = [*names, "", ""][:2]
        rows.append([parameter, species, of, "", *finite_or_none(np.array(numbers)), status])
    starts = fit.series, fit.initial, fit.initial_intervals, fit._unknowns.observed
    for label, start, intervals, observed in zip(*starts, strict=True):
        for name, value, (low, high), is_observed, is_signed in zip(
            fit.species, start, intervals, observed, fit._data.signed, strict=True
        ):
            if value == 0 and not is_signed:
                status = "absent"
            elif is_observed:
                status = "observed"
            else:
                status = "fixed" if low == high else "fitted"
            numbers = finite_or_none(np.array([value, low, high]))
            rows.append(["initial.abundance", name, "", label, *numbers, status])
    for series, species, time, *numbers in fit._arrivals():
        status = "observed" if fit._unknowns.observed[series, species] else "fitted"
        names = fit.species[species], "", fit.series[series]
        rows.append(
            [f"arrival at time {time:.10g}", *names, *finite_or_none(np.array(numbers)), status]
        )
    text = io.StringIO()
    csv.writer(text).writerows([_CSV_HEADER, *([*map(spreadsheet_safe, row)] for row in rows)])
    return text.getvalue()
