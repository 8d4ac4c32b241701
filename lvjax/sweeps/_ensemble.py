"""The verb `ensemble`: many runs, over seeds and parameters."""

import inspect
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .._built import rechecked
from .._checks import refuse_tracing
from .._errors import InputError, short_repr, unknown_name_error
from .._keys import Key, parse_key
from .._types import SupportsArray
from ..ensembles import Axis, Sweep, executor_for, run_sweep
from ..kinds import kind_of
from ..models import FieldModel, Model, Niche, Random, with_array_leaves, with_optional
from ..solving import Job

if TYPE_CHECKING:
    from distributed import Client


def ensemble(
    model: Model | Random | Niche | FieldModel,
    initial: Any = None,
    *,
    over: Mapping[str, Sequence[Any] | SupportsArray] | None = None,
    runs: int = 1,
    seed: int = 0,
    client: "Client | None" = None,
    chunk: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Any:
    """Run `simulate`, `assemble` or `spread` many times, on all cores or devices.

    The verb is the one that suits the model. Each combination of the values in `over` is run `runs`
    times, and each such run is a member. A member that fails stops no other: see the result's
    `status`. It does not work under `jit`. For a labelled Dataset or a file, use `sweep`.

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
        client: A `dask.distributed.Client`, whose workers then do the computing. By default this
            process does.
        chunk: How many members share one `vmap`. By default it suits the device.
        progress: Whether to report progress. By default, only in a terminal or a notebook.
        **options: The other arguments of the verb, such as `noise` or `snapshots`, but not its
            `key`. `time` is needed, here or in `over`. An assembly that fills its slots is always
            run again with more.

    Returns:
        A `Trajectory`, an `Assembly` or a `Field` of NumPy arrays. Each array has leading axes: one
        for each KEY of `over`, and then one for the runs. Indexing the result picks members.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> runs = lv.ensemble(model, [10, 10], time=200, over={"alpha.1.2": [0, 0.5, 2]})
        >>> runs.final.shape
        (3, 1, 2)
        >>> print(runs.final[:, 0].round(1))
        [[100.   20. ]
         [ 85.7  28.6]
         [  0.   80. ]]
    """
    members = members_of(model, initial, over, runs, seed, options)
    return run_sweep(members, executor_for(client), chunk=chunk, progress=progress)


def members_of(
    model: Any, initial: Any, over: Any, runs: int, seed: int, options: dict[str, Any]
) -> Sweep:
    """Check the arguments of `ensemble`, and return its members, ready to run."""
    if not isinstance(over, Mapping | None) or not all(isinstance(k, str) for k in over or ()):
        raise InputError(
            f'over must be a dict such as {{"alpha": [0, 1]}}, but is {short_repr(over)}.'
        )
    advice = "Use jax.vmap over simulate, assemble or spread."
    refuse_tracing("A sweep", advice, model, initial, [*(over or {}).values()], options)
    model = rechecked(model)
    kind = kind_of(model)
    arguments = set(inspect.signature(kind.verb).parameters)
    takes_initial = "initial" in arguments
    known_options = arguments - {"model", "initial", "key", "adjoint"}
    for name in options:
        if name not in known_options:
            raise unknown_name_error(
                "option", name, sorted({*known_options, "over", "runs", "seed"})
            )
    if not takes_initial and initial is not None:
        raise InputError(kind.no_initial)

    # A KEY that begins with one of these needs a new job for each value. Any other is a number that
    # can vary inside one compiled program.
    needs_new_job = {*known_options, *kind.rebuilt}
    axes = []
    for text, values in (over or {}).items():
        key = ("kernel",) if text == f"{kind.marker}.kernel" else parse_key(text)
        target = None if key[0] in needs_new_job else key
        axes.append(Axis(key, values, target))
        if target is not None and isinstance(model, Model | Random | FieldModel):
            model = with_optional(with_array_leaves(model), key)
    swept = {axis.key: axis for axis in axes}
    if "time" not in options and ("time",) not in swept:
        raise InputError("A sweep needs a time: the length of each run.")
    if takes_initial and initial is None:
        if ("initial",) not in swept:
            raise InputError("A sweep needs the initial abundances, after the model.")
        initial = swept[("initial",)].values[0]

    def build_job(changes: Mapping[Key, Any]) -> Job:
        given: dict[str, Any] = options | ({"initial": initial} if takes_initial else {})
        # A whole argument is set before any part of it.
        for key, value in sorted(changes.items(), key=lambda change: len(change[0])):
            name = key[0]
            given[name] = value if len(key) == 1 else kind.with_part(given.get(name), key, value)
        return kind.job(model, **given)

    return Sweep(build_job, axes, runs, seed)
