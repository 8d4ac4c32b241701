"""A fit as JSON, as a scenario, and as a table of estimates."""

import csv
import hashlib
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, printable
from .._files import check_writable, read_bytes, replacing
from ..fitting import Fit
from ..kinds import SCENARIO_VERSION, Settings, dump, finite
from ..models import reads_time
from ._saving import safe_cell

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
        "sse": finite(fit.sse),
        "parameters": {name: finite(value) for name, value in fit.parameters.items()},
        "intervals": {name: finite(value) for name, value in fit.intervals.items()},
        "undetermined": list(fit.undetermined),
        "regimes": fit.regimes,
        "series": [
            {"label": label, "start": float(time), "initial": finite(n), "intervals": finite(ends)}
            for label, time, n, ends in starts
        ],
        "counts": fit.counts,
        "zeros": fit.zeros,
        "missing": fit.missing,
        "columns": fit._usage.columns,
        "notes": list(fit.notes),
    }
    if fit.penalties is not None:
        test = fit.held_out
        document["penalties"] = list(fit.penalties)
        document["held_out"] = test and {
            name: value if np.isfinite(value) else None for name, value in test._asdict().items()
        }
    return document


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
    with replacing(path) as draft:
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
    if fit._data.dose is not None and (dose := fit._data.dose[number]).any():
        jumps = np.flatnonzero(np.diff(dose)) + 1
        times = [0.0, *np.repeat(time[jumps], 2).tolist()]
        values = np.append(dose[0], np.column_stack([dose[jumps - 1], dose[jumps]])).tolist()
        settings["schedule", "parameters", "dose"] = {"time": times, "value": values}
    label = f" of series {fit.series[number]}" * (len(fit.series) > 1)
    timed = any(key[0] == "schedule" for key in given) or reads_time(fit.model, len(fit.species))
    remarks = [
        f"t = 0 is time {fit.start[number]:g}{label} in the data.",
        *["The model reads the data's time, so shift it."] * bool(fit.start[number] and timed),
        *["The fit did not converge."] * (not fit.converged),
        *(f"The data do not determine {key}." for key in fit.undetermined[:20]),
    ]
    body = "".join(f"# {printable(remark)}\n" for remark in remarks) + dump(settings)
    return f"{_MARK}{_digest(body)}\n{body}"


def _rounded(values: np.ndarray) -> Any:
    """To ten digits, which is more than the search resolves."""
    return np.vectorize(lambda value: float(f"{value:.10g}"))(values).tolist()


def _table(fit: Fit) -> str:
    rows: list[list[Any]] = [
        [key[0], *[*key[1:], "", ""][:2], "", *finite(np.array(numbers)), status]
        for key, *numbers, status in fit._entries()
    ]
    for label, start, ends in zip(fit.series, fit.initial, fit.initial_intervals, strict=True):
        for name, value, (low, high) in zip(fit.species, start, ends, strict=True):
            status = "absent" if not value else "fixed" if low == high else "fitted"
            status = "observed" if value and fit.method == "regression" else status
            numbers = finite(np.array([value, low, high]))
            rows.append(["initial.abundance", name, "", label, *numbers, status])
    text = io.StringIO()
    csv.writer(text).writerows([_HEADER, *([*map(safe_cell, row)] for row in rows)])
    return text.getvalue()
