"""The verb `ensemble`: many runs, over seeds and parameters."""

import inspect
from collections.abc import Mapping
from typing import Any

from .._built import rechecked
from .._checks import refuse_tracing
from .._errors import InputError, short_repr, unknown_name_error
from .._keys import Key, parse_key
from ..ensembles import Axis, Sweep, executor_for, run_sweep
from ..kinds import kind_of
from ..models import FieldModel, Model, Niche, Random, with_array_leaves, with_optional
from ..solving import Job


def ensemble(
    model: Model | Random | Niche | FieldModel,
    initial: Any = None,
    *,
    over: Mapping[str, Any] | None = None,
    runs: int = 1,
    seed: int = 0,
    client: Any = None,
    chunk: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Any:
    """Run `simulate`, `assemble` or `spread` many times, on all cores or devices.

    The result is a `Trajectory`, an `Assembly` or a `Field` of NumPy arrays. Its leading axes are
    one for each key of `over`, and then the runs. A member that fails stops no other: see
    `status`.

    Args:
        model: A `Model` to simulate, a `Niche` to assemble, or a field to spread; or a `Random`
            model or field.
        initial: The abundances or the densities from which to start.
        over: Lists of values by KEY; every combination is run. A KEY is a parameter of the
            model or its kernel (`"exponent"`, `"alpha.1.2"`, `"space.range.1"`), `"kernel"`,
            `"initial"` or a part of it, `"seed"`, an option (`"time"`, `"noise"`), or a part of
            one (`"immigration.rate"`).
        runs: Runs for each combination.
        seed: Run k has the key `jax.random.fold_in(jax.random.key(seed), k)`, in every
            combination, whatever the size of the ensemble and its chunks.
        client: A `dask.distributed.Client`, whose workers then do the computing.
        chunk: How many members share one `vmap`. By default it suits the device.
        progress: Whether to report progress. By default, in a terminal or a notebook.
        **options: Those of the verb, such as `time`. An array that fills up is always grown.
    """
    members = members_of(model, initial, over, runs, seed, options)
    return run_sweep(members, executor_for(client), chunk=chunk, progress=progress)


def members_of(
    model: Any, initial: Any, over: Any, runs: int, seed: int, options: dict[str, Any]
) -> Sweep:
    """Check the arguments of `ensemble`."""
    if not isinstance(over, Mapping | None) or not all(isinstance(k, str) for k in over or ()):
        raise InputError(
            f'over must be a dict such as {{"alpha": [0, 1]}}, but is {short_repr(over)}.'
        )
    advice = "Use jax.vmap over simulate, assemble or spread."
    refuse_tracing("A sweep", advice, model, initial, [*(over or {}).values()], options)
    kind = kind_of(model := rechecked(model))
    known = set(inspect.signature(kind.verb).parameters)
    starts = "initial" in known
    known -= {"model", "initial", "key", "adjoint"}
    for name in options:
        if name not in known:
            raise unknown_name_error("option", name, sorted({*known, "over", "runs", "seed"}))
    if not starts and initial is not None:
        raise InputError(kind.no_initial)

    rebuilds = {*known, *kind.rebuilt}
    axes = []
    for text, values in (over or {}).items():
        key = ("kernel",) if text == f"{kind.marker}.kernel" else parse_key(text)
        axes.append(Axis(key, values, None if key[0] in rebuilds else key))
        if isinstance(model, Model | Random | FieldModel) and key[0] not in rebuilds:
            model = with_optional(with_array_leaves(model), key)
    swept = {axis.key: axis for axis in axes}
    if "time" not in options and ("time",) not in swept:
        raise InputError("A sweep needs a time: the length of each run.")
    if starts and initial is None:
        if ("initial",) not in swept:
            raise InputError("A sweep needs the initial abundances, after the model.")
        initial = swept["initial",].values[0]

    def build(changes: Mapping[Key, Any]) -> Job:
        given: dict[str, Any] = options | ({"initial": initial} if starts else {})
        for key, value in sorted(changes.items(), key=lambda change: len(change[0])):
            whole = len(key) == 1
            given[key[0]] = value if whole else kind.with_part(given.get(key[0]), key, value)
        return kind.job(model, **given)

    return Sweep(build, axes, runs, seed)
