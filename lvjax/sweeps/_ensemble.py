"""The verb `ensemble`: many runs, over seeds and parameters."""

import inspect
from collections.abc import Mapping
from typing import Any

from .._errors import InputError, brief, unknown
from .._keys import Key, format_key, parse_key
from ..assembly._assemble import AssemblyJob, assemble
from ..assembly._colonists import Immigration
from ..ensembles._executor import Crew, Local
from ..ensembles._members import Axis, Job, Sweep
from ..ensembles._runner import run_sweep
from ..fields._profile import Profile
from ..fields._spread import spread, spreading
from ..models._base import Model
from ..models._niche import Niche
from ..models._spatial import FieldModel, with_kernel
from ..trajectories._simulate import integration, simulate


def ensemble(
    model: Model | Niche | FieldModel,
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
        model: Any `Model` to simulate, a `Niche` to assemble, or a field to spread.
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
    return run_sweep(members, crew_for(client), chunk=chunk, progress=progress)


def crew_for(client: Any) -> Crew:
    """The workers of a Dask client, or with none this process."""
    if client is None:
        return Local()
    from ..ensembles._cluster import Cluster

    return Cluster(client)


def members_of(
    model: Any, initial: Any, over: Any, runs: int, seed: int, options: dict[str, Any]
) -> Sweep:
    """Check the arguments of `ensemble`."""
    if not isinstance(over, Mapping | None) or not all(isinstance(k, str) for k in over or ()):
        raise InputError(f'over must be a dict such as {{"alpha": [0, 1]}}, but is {brief(over)}.')
    niche, field = isinstance(model, Niche), isinstance(model, FieldModel)
    known = set(inspect.signature(assemble if niche else spread if field else simulate).parameters)
    known -= {"model", "initial", "key", "adjoint"}
    for name in options:
        if name not in known:
            raise unknown("option", name, sorted({*known, "over", "runs", "seed"}))
    if niche and initial is not None:
        raise InputError("A niche model starts from founders, not from initial abundances.")

    rebuilds = known | ({"kernel", "dimensions"} if niche else set())
    rebuilds |= {"kernel", "initial"} if field else set()
    axes = []
    for text, values in (over or {}).items():
        key = ("kernel",) if text == "space.kernel" else parse_key(text)
        axes.append(Axis(key, values, None if key[0] in rebuilds else key))
    swept = {axis.key: axis for axis in axes}
    if "time" not in options and ("time",) not in swept:
        raise InputError("A sweep needs a time: the length of each run.")
    if not niche and initial is None:
        if ("initial",) not in swept:
            raise InputError("A sweep needs the initial abundances, after the model.")
        initial = swept["initial",].values[0]

    def build(changes: Mapping[Key, Any]) -> Job:
        given: dict[str, Any] = options | ({} if niche else {"initial": initial})
        for key, value in sorted(changes.items(), key=lambda change: len(change[0])):
            given[key[0]] = value if len(key) == 1 else _with_part(given.get(key[0]), key, value)
        parts = {name: given.pop(name) for name in ("kernel", "dimensions") if name in given}
        if isinstance(model, Niche):
            return AssemblyJob(Niche(**(vars(model) | parts)), **given)
        if isinstance(model, FieldModel):
            return spreading(with_kernel(model, **parts) if parts else model, **given)
        return integration(model, **given)

    return Sweep(build, axes, runs, seed)


def _with_part(whole: Any, key: Key, value: Any) -> Immigration | Profile:
    if key[0] == "initial":
        name, whole = "initial", whole if isinstance(whole, Profile) else Profile(whole)
    else:
        name, whole = "immigration", whole if isinstance(whole, Immigration) else Immigration()
    known = [f"{name}.{part}" for part in vars(whole)]
    if format_key(key) not in known:
        raise unknown("key to sweep", format_key(key), [*known, key[0]])
    return type(whole)(**(vars(whole) | {key[1]: value}))
