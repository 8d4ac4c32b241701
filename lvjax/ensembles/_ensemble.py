"""The verb `ensemble`: many runs, over seeds and parameters."""

import inspect
from collections.abc import Mapping
from typing import Any

from .._errors import InputError, unknown
from .._keys import Key, format_key, parse_key
from ..dynamics._assemble import AssemblyJob, assemble
from ..dynamics._colonists import Immigration
from ..dynamics._simulate import integration, simulate
from ..dynamics._status import warn_of_failure
from ..models._base import Model
from ..models._niche import Niche
from ._runner import run_sweep
from ._sweep import Axis, Job, Sweep


def ensemble(
    model: Model | Niche,
    initial: Any = None,
    *,
    runs: int = 1,
    seed: int = 0,
    sweep: Mapping[str, Any] | None = None,
    chunk: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Any:
    """Run `simulate` or `assemble` many times, on all cores.

    The result is a `Trajectory` or an `Assembly` of NumPy arrays. Its leading axes are one for
    each key of `sweep`, and then the runs. A member that fails stops no other: see `status`.

    Args:
        model: Any `Model` to simulate, or a `Niche` to assemble.
        initial: The abundances from which to simulate.
        runs: Runs for each combination of the sweep.
        seed: Run k has the key `jax.random.fold_in(jax.random.key(seed), k)`, in every
            combination, whatever the size of the ensemble and its chunks.
        sweep: Lists of values by KEY; every combination is run. A KEY is a parameter of the
            model or its kernel (`"exponent"`, `"alpha.1.2"`), `"kernel"`, `"initial"` or one
            entry of it, `"seed"`, an option (`"time"`, `"noise"`), or a part of one
            (`"immigration.rate"`).
        chunk: How many members share one `vmap`. By default it suits the device.
        progress: Whether to report progress. By default, in a terminal or a notebook.
        **options: Those of `simulate` or `assemble`, such as `time`. An array that fills up is
            always grown.
    """
    niche = isinstance(model, Niche)
    known = set(inspect.signature(assemble if niche else simulate).parameters)
    known -= {"model", "initial", "key", "adjoint"}
    for name in options:
        if name not in known:
            raise unknown("option", name, sorted(known))
    if niche and initial is not None:
        raise InputError("A niche model starts from founders, not from initial abundances.")

    axes = []
    for text, values in (sweep or {}).items():
        key = parse_key(text)
        rebuilds = key[0] in known or (niche and key[0] in ("kernel", "dimensions"))
        axes.append(Axis(key, values, None if rebuilds else key))
    swept = {axis.key: axis for axis in axes}
    if "time" not in options and ("time",) not in swept:
        raise InputError("ensemble needs a time: the length of each run.")
    if not niche and initial is None:
        if ("initial",) not in swept:
            raise InputError("ensemble needs the initial abundances, after the model.")
        initial = swept["initial",].values[0]

    def build(changes: Mapping[Key, Any]) -> Job:
        given = dict(options)
        for key, value in changes.items():
            given[key[0]] = value if len(key) == 1 else _with_part(given.get(key[0]), key, value)
        if not isinstance(model, Niche):
            return integration(model, initial, **given)
        parts = {name: given.pop(name) for name in ("kernel", "dimensions") if name in given}
        return AssemblyJob(Niche(**(vars(model) | parts)), **given)

    result = run_sweep(Sweep(build, axes, runs, seed), chunk=chunk, progress=progress)
    warn_of_failure(result.status)
    return result


def _with_part(immigration: Any, key: Key, value: Any) -> Immigration:
    parts = vars(Immigration() if immigration is None or key[0] != "immigration" else immigration)
    known = [f"immigration.{name}" for name in parts]
    if format_key(key) not in known:
        raise unknown("key to sweep", format_key(key), [*known, key[0]])
    return Immigration(**(parts | {key[1]: value}))
