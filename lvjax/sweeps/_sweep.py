"""The verb `sweep`: an ensemble as a labelled Dataset, and if asked as a file."""

import dataclasses
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import xarray as xr

from .._built import rechecked
from .._errors import InputError, short_repr, warn
from .._types import SupportsArray
from ..ensembles import Sweep, executor_for, run_sweep
from ..kinds import NotBuiltIn, kind_of, scenario_toml
from ..models import FieldModel, Model, Niche, Random
from ..programs import as_numpy
from ..results import Origin, finished_result, saving, to_dataset, write_result
from ..scenarios import Scenario
from ._ensemble import members_of
from ._fingerprint import fingerprint_of, fingerprint_sees_edits

if TYPE_CHECKING:
    from distributed import Client

_NOT_REUSED = (
    "The runs in {} are computed again. The sweep has a callback or a solver of your own, and "
    "an edit to those would go unnoticed."
)


def sweep(
    model: Model | Random | Niche | FieldModel,
    initial: Any = None,
    *,
    over: Mapping[str, Sequence[Any] | SupportsArray] | None = None,
    runs: int = 1,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    client: "Client | None" = None,
    chunk: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> xr.Dataset:
    """Run a model over a grid of values, and return a labelled Dataset; and if asked, a file.

    It runs `simulate`, `assemble` or `spread`, whichever suits the model, as `ensemble` does. Each
    combination of the values in `over` is run `runs` times, and each such run is a member. A member
    that fails stops no other. It does not work under `jit`. For plain arrays, which
    `lvjax.measures` and `lvjax.plots` take, use `ensemble`.

    Args:
        model: A `Model` to simulate, a `Niche` to assemble, or a `Spatial` or `NicheField` to
            spread; or a `Random` model or field.
        initial: The abundances or the densities from which to start, as for `simulate` or `spread`.
            A `Niche` takes none, and it is not needed if `over` has `"initial"`.
        over: Lists of values by KEY; every combination is run. By default nothing is swept.
            A KEY is a parameter of the model or its kernel (`"exponent"`, `"alpha.1.2"`,
            `"space.range.1"`), `"kernel"`, `"initial"` or a part of it, `"seed"`, an option
            (`"time"`, `"noise"`), or a part of one (`"immigration.rate"`). In a KEY, a species
            goes by its name, or if it has none by its number from 1.
        runs: How many runs to make of each combination. By default 1.
        seed: Run k has the key `jax.random.fold_in(jax.random.key(seed), k)`, in every
            combination, whatever the size of the ensemble and its chunks. By default 0.
        out: A `.nc` or `.csv` file to write; by default none. Finished chunks are saved as they
            come, so after an interruption the same call goes on from there. Once it has finished,
            the same call reads the file.
        overwrite: Whether to compute afresh, and replace the result or the chunks of any sweep.
            By default false.
        client: A `dask.distributed.Client`, whose workers then do the computing. By default this
            process does.
        chunk: How many members share one `vmap`. By default it suits the device.
        progress: Whether to report progress. By default, only in a terminal or a notebook.
        **options: The other arguments of the verb, such as `noise` or `snapshots`, but not its
            `key`. `time` is needed, here or in `over`. An assembly that fills its slots is always
            run again with more.

    Returns:
        An `xarray.Dataset`, laid out as the `.nc` file. It has a dimension for each KEY of `over`,
        and then `run`. Most variables are named as in the verb's result, such as `final`, but
        a field's `mean` is `mean_density`. `status` is `"ok"`, or why that member failed.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> data = lv.sweep(model, [10, 10], time=200, over={"alpha.1.2": [0, 0.5, 2]})
        >>> data.final.dims
        ('alpha.1.2', 'run', 'species')
        >>> print(data.final.sel({"alpha.1.2": 0.5, "run": 0}).values.round(1))
        [85.7 28.6]
    """
    if not isinstance(out, str | os.PathLike | None):
        raise InputError(f"out must be a path, but is {short_repr(out)}.")
    model = rechecked(model)
    members = members_of(model, initial, over, runs, seed, options)
    cases = {
        text: _labels(axis.values) for text, axis in zip(over or {}, members.axes, strict=True)
    }
    given = options | {"runs": runs, "seed": seed}
    origin = _origin(members, model, initial, given, cases)
    executor = executor_for(client)
    if not out:
        return to_dataset(run_sweep(members, executor, chunk=chunk, progress=progress), origin)
    path = Path(out).expanduser()
    reusable = fingerprint_sees_edits(members)
    result = None if overwrite else finished_result(path, origin, members)
    if result is not None:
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
    """Return what a result records of its sweep: a scenario if one can describe it, or a digest."""
    kind = kind_of(model)
    try:
        swept = {axis.key: axis.values for axis in members.axes}
        settings = kind.scenario_settings(model, initial, options, swept)
        return Scenario("The sweep", text=scenario_toml(settings)).origin._replace(cases=cases)
    except NotBuiltIn as error:
        remark = f"# No scenario can describe {error}, so only Python can run this again.\n"
    return Origin(
        kind, type(model).__name__, remark, fingerprint_of(members), int(options["seed"]), cases
    )


def _labels(values: Iterable[object]) -> list[Any]:
    """Label the values of one swept KEY. Texts that are alike are numbered, to tell them apart."""
    labels = [_label(value) for value in values]
    texts = Counter(label for label in labels if isinstance(label, str))
    return [
        f"{label} #{number}" if isinstance(label, str) and texts[label] > 1 else label
        for number, label in enumerate(labels, 1)
    ]


def _label(value: Any) -> Any:
    """Return a value as plain data: numbers as they are, and a module or a function as text."""
    if isinstance(value, Mapping):
        return {name: _label(content) for name, content in value.items()}
    if isinstance(value, eqx.Module):
        parts = ((field.name, getattr(value, field.name)) for field in dataclasses.fields(value))
        shown = [f"{name}={_label_as_text(part)}" for name, part in parts if part is not None]
        return f"{type(value).__name__}({', '.join(shown)})"
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, list | tuple):
        return [_label(item) for item in value]
    return as_numpy(value).tolist() if eqx.is_array_like(value) else str(value)


def _label_as_text(value: object) -> str:
    """Return the label of a module's field, as short text."""
    label = _label(value)
    if isinstance(label, str):
        return label
    return f"{label:.15g}" if isinstance(label, float) else short_repr(label)
