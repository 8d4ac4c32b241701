"""The verb `simulate`: any model, forward in time."""

from collections.abc import Mapping, Sequence
from typing import Literal, cast

import diffrax
import numpy as np
from jaxtyping import Float

from .. import _limits
from .._checks import array_namespace, as_floats, as_scalar, check_bounds, is_traced, per_species
from .._errors import InputError
from .._precision import float_info, is_double, warn_if_single
from .._species import in_order_of, species_names
from .._types import Initial, Numbers, PerSpecies, RandomKey, Scalar, Vector
from ..models import (
    Model,
    Random,
    breakpoints_of,
    check_model,
    chosen_species,
    declared_signed,
    parameters,
    signed_in,
    split_random,
    with_array_leaves,
    with_field,
)
from ..solving import (
    Disturbance,
    check_adjoint,
    check_max_steps,
    check_step,
    choose_solver,
    effects_of,
    gather_stops,
    gather_triggers,
    key_for_run,
    run_job,
    run_with_sorted_snapshots,
    safe_log,
    snapshot_times,
    stop_gradients,
    tolerance_or_default,
)
from ._trajectory import Trajectory
from ._trajectory_job import TrajectoryJob, to_log_initial


def simulate(
    model: Model | Random,
    initial: Initial,
    *,
    time: Scalar,
    snapshots: int | Vector = 201,
    noise: PerSpecies | None = None,
    key: RandomKey | None = None,
    disturbances: Disturbance | Sequence[Disturbance] = (),
    extinction_threshold: PerSpecies | None = None,
    solver: diffrax.AbstractSolver | None = None,
    tolerance: Scalar | None = None,
    step: Scalar | None = None,
    max_step: Scalar | None = None,
    max_steps: int = 1_000_000,
    adjoint: Literal["reverse", "forward"] = "reverse",
) -> Trajectory:
    """Integrate a well-mixed model from t = 0, and return its abundances through time.

    It solves dn_i/dt = n_i f_i(t, n) by an adaptive Runge–Kutta method (Tsitouras 5(4)), in the
    logarithms of the abundances. So no abundance turns negative, 0 stays 0 unless something flows
    in, and a species at 1e-200 can come back. Only a variable that the model lists as `signed`
    passes through 0. No step crosses a time at which the model switches.

    It works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        model: Any `Model`; or a `Random` one, which needs a `key`.
        initial: The abundances at t = 0, of shape (species,); one number for all; or a dict by
            species name.
        time: The length of the run.
        snapshots: How many evenly spaced times to record, from 0 to `time`; or an increasing list
            of times. By default 201.
        noise: σ of the environmental noise σ_i n_i dW_i, in Itô's sense: of shape (species,), or
            one number for all. For a signed variable the noise is σ_i dW_i. By default none.
        key: A JAX random key, which `noise` and a `Random` model need.
        disturbances: One `Disturbance`, or a list. By default there are none.
        extinction_threshold: A species is set to 0 at the moment it falls below this: of shape
            (species,), or one number for all. By default no species is ever set to 0.
        solver: Any diffrax solver. By default `Tsit5()`, or under noise `Heun()`.
            For a stiff model, try `diffrax.Kvaerno5()`.
        tolerance: The relative error allowed in any abundance in one step. By default 1e-8, or
            1e-5 with 32-bit floats. It has no effect under noise.
        step: A fixed step size. By default the step adapts to `tolerance`.
        max_step: The longest step. By default there is no limit, unless the model reads `t`: then
            it is `time` / 2000, so that no longer event is stepped over.
        max_steps: The run fails after this many steps. By default a million.
        adjoint: Has no effect: forward and reverse derivatives both work.

    Returns:
        A `Trajectory`. Its `abundance` has shape (snapshots, species), and its `final` has shape
        (species,). If the run fails, they are NaN from then on, and its `status` says why.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> run = lv.simulate(model, [10, 10], time=200)
        >>> print(run.final.round(2))
        [85.71 28.57]
        >>> run.abundance.shape
        (201, 2)
    """
    job = trajectory_job(
        model,
        initial,
        time=time,
        snapshots=snapshots,
        noise=noise,
        disturbances=disturbances,
        extinction_threshold=extinction_threshold,
        solver=solver,
        tolerance=tolerance,
        step=step,
        max_step=max_step,
        max_steps=max_steps,
    ).prepared()
    check_adjoint(adjoint)
    if is_traced(job):
        # The logarithm of a start of 0 has lost its tangent, so that is carried beside it.
        start = species_and_initial(job.model, initial)[1]
        absent = (start == 0) & ~np.array(job.signed or False)
        job = with_field(job, ("linear_part",), array_namespace(start).where(absent, start, 0))
    key = key_for_run(key, random=job.noise is not None or job.laws is not None)
    if is_traced(snapshots):
        result = run_with_sorted_snapshots(lambda job: run_job(job, key), job)
    else:
        result = run_job(job, key)
    # Under grad alone the values are known, and a failure can be told.
    values = stop_gradients(result) if is_traced(result) else result
    values._warn()
    return result


def trajectory_job(
    model: Model | Random,
    initial: Initial,
    *,
    time: Scalar,
    snapshots: int | Vector = 201,
    noise: PerSpecies | None = None,
    disturbances: Disturbance | Sequence[Disturbance] = (),
    extinction_threshold: PerSpecies | None = None,
    solver: diffrax.AbstractSolver | None = None,
    tolerance: Scalar | None = None,
    step: Scalar | None = None,
    max_step: Scalar | None = None,
    max_steps: int = 1_000_000,
) -> TrajectoryJob:
    """Check the arguments of `simulate`, and return its job, which is not yet `prepared`."""
    model, laws = split_random(model)
    model = cast(Model, with_array_leaves(check_model(model)))
    species, start = species_and_initial(model, initial)
    length = check_bounds(as_scalar(time, "time"), "time", least=0)
    strength = _per_species_or_none(noise, "noise", len(species))
    threshold = _per_species_or_none(extinction_threshold, "extinction_threshold", len(species))
    effects = effects_of(disturbances, len(species))
    signed = signed_in(model, species)
    if signed and threshold is not None:
        threshold = threshold * ~np.array(signed)  # a signed variable cannot go extinct
    _warn_if_beyond_32_bits(model)
    job = TrajectoryJob(
        model=model,
        log_initial=to_log_initial(start, signed),
        time=length,
        snapshots=snapshot_times(snapshots, length),
        stops=gather_stops(breakpoints_of(model), effects, len(species)),
        noise=strength,
        log_threshold=None if threshold is None else safe_log(threshold),
        solver=choose_solver(solver, noisy=strength is not None, fixed=step is not None),
        tolerance=tolerance_or_default(tolerance),
        step=check_step(step, "step"),
        max_step=check_step(max_step, "max_step"),
        linear_part=None,
        max_steps=check_max_steps(max_steps),
        species=species,
        laws=laws,
        triggers=gather_triggers(effects, model, species),
        signed=signed,
    )
    advice = "Ask for fewer snapshots."
    _limits.check_limit(job.stored_numbers, _limits.STORED_NUMBERS, "numbers to store", advice)
    return job


def species_and_initial(
    model: Model, initial: Initial, species: object = None
) -> tuple[tuple[str, ...], Float[Numbers, " species"]]:
    """Return the names of the species, and their checked initial abundances.

    If neither `species` nor the model names them, `initial` does, by its keys or its length.
    """
    names = chosen_species(model, species)
    if isinstance(initial, Mapping):
        names = names or species_names(list(initial))
        initial = in_order_of(names, initial)
    name = "The initial abundance"
    start = check_bounds(
        as_floats(initial, name), name, least=-np.inf if declared_signed(model) else 0
    )
    if names is None:
        if not start.size:
            raise InputError(f"{name} is empty, but a model needs at least one species.")
        _limits.check_limit(start.size, _limits.SPECIES, "species")
        names = species_names(None, start.shape[-1] if start.ndim else 1)
    start = per_species(start, name, len(names))
    signed = signed_in(model, names)
    if signed:
        check_bounds(start * ~np.array(signed), name, least=0)
    return names, start


def _per_species_or_none(
    value: PerSpecies | None, name: str, count: int
) -> Float[Numbers, " species"] | None:
    """Return an option with a value for each species; or None if it is known to be 0 for all."""
    if value is None:
        return None
    array = per_species(check_bounds(as_floats(value, name), name, least=0), name, count)
    return array if is_traced(array) or np.any(array) else None


def _warn_if_beyond_32_bits(model: Model) -> None:
    """With 32-bit floats, warn of each parameter that would become 0 or ∞."""
    if is_double() or is_traced(model):
        return
    for name, entry in parameters(model).items():
        sizes = np.abs(np.asarray(entry.array(model), float))
        beyond = np.isfinite(sizes) & ((sizes > float_info().max) | (sizes < float_info().tiny))
        lost = sizes[beyond & (sizes > 0)]
        if lost.size:
            warn_if_single(f"{name} cannot hold {lost[0]:g}")
