"""The verb `sweep`: an ensemble as a labelled Dataset, and if asked as a file."""

import dataclasses
import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import xarray as xr

from .._built import rechecked
from .._errors import InputError, short_repr, warn
from ..ensembles import Sweep, executor_for, run_sweep
from ..kinds import NotBuiltIn, dump, kind_of
from ..models import FieldModel, Model, Niche, Random
from ..programs import as_numpy
from ..results import Origin, finished_result, saving, to_dataset, write_result
from ..scenarios import Scenario
from ._ensemble import members_of
from ._fingerprint import fingerprint_of, is_covered

_NOT_REUSED = (
    "The runs in {} are computed again. The sweep has a callback or a solver of your own, and "
    "an edit to those would go unnoticed."
)


def sweep(
    model: Model | Random | Niche | FieldModel,
    initial: Any = None,
    *,
    over: Mapping[str, Any] | None = None,
    runs: int = 1,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    client: Any = None,
    chunk: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> xr.Dataset:
    """Run an `ensemble`, and return it with a dimension for each key of `over`, and then `run`.

    The other arguments are those of `ensemble`.

    Args:
        out: A `.nc` or `.csv` file to write. Finished chunks are saved as they come, so after an
            interruption the same call goes on from there. Once it has finished, it reads the file.
        overwrite: Whether to compute afresh, and replace the result or the chunks of any sweep.
    """
    if not isinstance(out, str | os.PathLike | None):
        raise InputError(f"out must be a path, but is {short_repr(out)}.")
    model = rechecked(model)
    members = members_of(model, initial, over, runs, seed, options)
    cases = {
        text: _labels(axis.values) for text, axis in zip(over or {}, members.axes, strict=True)
    }
    given = options | {"runs": runs, "seed": seed}
    origin, executor = _origin(members, model, initial, given, cases), executor_for(client)
    if not out:
        return to_dataset(run_sweep(members, executor, chunk=chunk, progress=progress), origin)
    path = Path(out).expanduser()
    reusable = is_covered(members)
    if not overwrite and (result := finished_result(path, origin, members)) is not None:
        if reusable:
            result._warn()
            return to_dataset(result, origin)
        warn(_NOT_REUSED.format(path))
    with saving(path, origin, members.size, overwrite=overwrite, flag="overwrite=True") as journal:
        if journal.saved and not reusable:
            warn(_NOT_REUSED.format(journal.folder))
            journal.discard()
        result = run_sweep(members, executor, chunk=chunk, progress=progress, record=journal)
        write_result(path, origin, result, journal)
    return to_dataset(result, origin)


def _origin(
    members: Sweep, model: Any, initial: Any, options: dict[str, Any], cases: dict[str, list[Any]]
) -> Origin:
    kind = kind_of(model)
    try:
        settings = kind.describe(model, initial, options, {a.key: a.values for a in members.axes})
        return Scenario("The sweep", text=dump(settings)).origin._replace(cases=cases)
    except NotBuiltIn as error:
        remark = f"# No scenario can describe {error}, so only Python can run this again.\n"
    return Origin(
        kind, type(model).__name__, remark, fingerprint_of(members), int(options["seed"]), cases
    )


def _labels(values: Any) -> list[Any]:
    """Numbers as they are, and anything else as text that tells the cases apart."""
    labels = [_label(value) for value in values]
    texts = Counter(label for label in labels if isinstance(label, str))
    return [
        f"{label} #{number}" if isinstance(label, str) and texts[label] > 1 else label
        for number, label in enumerate(labels, 1)
    ]


def _label(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _label(content) for name, content in value.items()}
    if isinstance(value, eqx.Module):
        parts = ((field.name, getattr(value, field.name)) for field in dataclasses.fields(value))
        shown = [f"{name}={_short(part)}" for name, part in parts if part is not None]
        return f"{type(value).__name__}({', '.join(shown)})"
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, list | tuple):
        return [_label(item) for item in value]
    return as_numpy(value).tolist() if eqx.is_array_like(value) else str(value)


def _short(value: Any) -> str:
    label = _label(value)
    if isinstance(label, str):
        return label
    return f"{label:.15g}" if isinstance(label, float) else short_repr(label)
