"""A fit as JSON, as a scenario, and as a table of estimates."""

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
from ._csv import safe_cell

_MARK = "# Written by lvjax fit: "
_HEADER = ["parameter", "species", "of", "series", "estimate", "low", "high", "status"]


def fit_json(model: str, fit: Fit) -> dict[str, Any]:
    """What is not finite is None."""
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
        "deviation": _plain(fit.deviation),
        "dispersion": fit.dispersion,
        "score": _plain(fit.score),
        "correlations": _plain(fit.correlations),
    }
    if fit.penalties is not None:
        document |= {"penalties": list(fit.penalties), "held_out": _plain(fit.held_out)}
    return document


def _plain(value: Any) -> Any:
    value = value._asdict() if hasattr(value, "_asdict") else value
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    return finite_or_none(value) if isinstance(value, float) else value


def check_fit_destination(path: Path, data: Sequence[Path], *, overwrite: bool) -> None:
    """Only what a fit wrote, and nobody has edited since, is replaced unasked."""
    if path.suffix.lower() not in (".toml", ".csv"):
        raise InputError(f"--out takes a file that ends in .toml or .csv, not {path}.")
    check_writable(path)
    if not path.exists() or not path.stat().st_size:
        return
    if any(each.exists() and path.samefile(each) for each in data):
        raise InputError(f"--out would replace the data, {path}. Choose another name.")
    if not overwrite:
        first, _, rest = read_bytes(path).decode("utf-8", "replace").partition("\n")
        if first.strip() not in (_MARK + _digest(rest), ",".join(_HEADER)):
            raise InputError(
                f"{path} is not as a fit left it. Choose another name, or add --overwrite."
            )


def _digest(text: str) -> str:
    return hashlib.sha256(text.replace("\r", "").encode()).hexdigest()[:12]


def write_fit(path: Path, model: str, fit: Fit, given: Settings) -> None:
    """Write the format that the path's suffix names. `given` is the model's scenario, if any."""
    text = _table(fit) if path.suffix.lower() == ".csv" else _scenario(model, fit, given)
    with atomic_write(path) as draft:
        draft.write_bytes(text.encode())


def _scenario(model: str, fit: Fit, given: Settings) -> str:
    """It replays the series that starts with the most species, from t = 0."""
    number = int(np.argmax((fit.initial > 0).sum(axis=1)))
    time = fit._data.time[number] - fit.start[number]
    settings: Settings = {
        ("model",): model,
        ("format_version",): SCENARIO_VERSION,
        ("species",): list(fit.species),
        **given,
        **{("parameters", name): _rounded(value) for name, value in fit.parameters.items()},
        ("initial", "abundance"): _rounded(fit.initial[number]),
        ("run", "time"): float(time[-1]) or fit._data.duration,
    }
    settings |= _disturbances(fit, number)
    settings = _with_doses(settings, fit, number)
    label = f" of series {fit.series[number]}" * (len(fit.series) > 1)
    timed = any(key[0] == "schedule" for key in given) or reads_time(fit.model, len(fit.species))
    remarks = [
        f"t = 0 is time {fit.start[number]:g}{label} in the data.",
        *["The model reads the data's time, so shift it."] * bool(fit.start[number] and timed),
        *["The fit did not converge."] * (not fit.converged),
        *["Only shares were fitted, so the total abundance means nothing."] * fit.relative,
        *(f"The data do not determine {key}." for key in fit.undetermined[:20]),
    ]
    body = "".join(f"# {printable(remark)}\n" for remark in remarks) + scenario_toml(settings)
    return f"{_MARK}{_digest(body)}\n{body}"


def _disturbances(fit: Fit, number: int) -> Settings:
    """A series' dilutions and introductions."""
    data, events = fit._data, []
    factor, addition = (each[number].copy() for each in data.effects)
    for series, species, time, abundance, *_ in fit._arrivals():
        if series == number:
            cell = np.searchsorted(data.time[number], time), species
            addition[cell] += abundance * factor[cell]
    for row in np.flatnonzero(((factor != 1) | (addition != 0)).any(axis=1)):
        time = data.time[number, row] - fit.start[number]
        fields = {"time": time, "factor": factor[row], "addition": addition[row]}
        if row < data.lengths[number] - 1:
            events.append({name: _rounded(value) for name, value in fields.items()})
    return {("disturbance",): events} if events else {}


def _with_doses(settings: Settings, fit: Fit, number: int) -> Settings:
    """A scenario's community has one dose, so several become a schedule of its growth rates."""
    data, model = fit._data, fit.model
    if data.dose is None:
        return settings
    time, doses = data.time[number] - fit.start[number], data.dose[number]
    levels = dict(zip(map(str, fit._unknowns.parametrisation.driven), doses.T, strict=False))
    if isinstance(model, Community) and np.ndim(model.dose):
        levels = {"growth": model.growth + doses @ np.transpose(model.susceptibility)}
        settings = {k: v for k, v in settings.items() if k[-1] not in ("susceptibility", "dose")}
    for name, level in levels.items():
        jumps = np.flatnonzero(np.diff(level, axis=0).reshape(len(time) - 1, -1).any(axis=1)) + 1
        values = level[[0, *np.column_stack([jumps - 1, jumps]).ravel()]]
        times = [0.0, *np.repeat(time[jumps], 2).tolist()]
        if level.any() or name != "dose":
            settings["schedule", "parameters", name] = {"time": times, "value": _rounded(values)}
    return settings


def _rounded(values: np.ndarray) -> Any:
    """To ten digits, which is more than the search resolves."""
    return np.vectorize(lambda value: float(f"{value:.10g}"))(values).tolist()


def _table(fit: Fit) -> str:
    rows: list[list[Any]] = [
        [key[0], *[*key[1:], "", ""][:2], "", *finite_or_none(np.array(numbers)), status]
        for key, *numbers, status in fit._entries()
    ]
    starts = fit.series, fit.initial, fit.initial_intervals, fit._unknowns.observed
    for label, start, ends, held in zip(*starts, strict=True):
        for name, value, (low, high), seen, signed in zip(
            fit.species, start, ends, held, fit._data.signed, strict=True
        ):
            status = "observed" if seen else "fixed" if low == high else "fitted"
            numbers = finite_or_none(np.array([value, low, high]))
            status = status if value or signed else "absent"
            rows.append(["initial.abundance", name, "", label, *numbers, status])
    for series, species, time, *numbers in fit._arrivals():
        status = "observed" if fit._unknowns.observed[series, species] else "fitted"
        place = fit.species[species], "", fit.series[series]
        rows.append(
            [f"arrival at time {time:.10g}", *place, *finite_or_none(np.array(numbers)), status]
        )
    text = io.StringIO()
    csv.writer(text).writerows([_HEADER, *([*map(safe_cell, row)] for row in rows)])
    return text.getvalue()
