"""The verb `simulate`: any model, forward in time."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, cast

import diffrax
import numpy as np
from jax import Array

from .. import _limits
from .._checks import array_namespace, as_floats, as_scalar, check_bounds, is_traced, per_species
from .._errors import InputError
from .._precision import float_info, is_double, warn_if_single
from .._species import in_order_of, species_names
from .._types import Initial, Numbers, PerSpecies, Scalar, Vector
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
from ._integration import TrajectoryJob, as_stored
from ._trajectory import Trajectory


def simulate(
    model: Model | Random,
    initial: Initial,
    *,
    time: Scalar,
    snapshots: int | Vector = 201,
    noise: PerSpecies | None = None,
    key: Array | None = None,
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
            one number for all. For a signed variable the noise is σ_i dW_i. By default there is none.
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
        start = species_and_initial(job.model, initial)[1]
        absent = (start == 0) & ~np.array(job.signed or False)
        job = with_field(job, ("linear_part",), array_namespace(start).where(absent, start, 0))
    key = key_for_run(key, random=job.noise is not None or job.laws is not None)
    result = (
        run_with_sorted_snapshots(lambda job: run_job(job, key), job)
        if is_traced(snapshots)
        else run_job(job, key)
    )
    # Under grad alone the values are known, and a failure can be told.
    (stop_gradients(result) if is_traced(result) else result)._warn()
    return result


def trajectory_job(
    model: Model | Random,
    initial: Any,
    *,
    time: Any,
    snapshots: Any = 201,
    noise: Any = None,
    disturbances: Disturbance | Sequence[Disturbance] = (),
    extinction_threshold: Any = None,
    solver: diffrax.AbstractSolver | None = None,
    tolerance: Any = None,
    step: Any = None,
    max_step: Any = None,
    max_steps: int = 1_000_000,
) -> TrajectoryJob:
    """Check the arguments of `simulate`."""
    model, laws = split_random(model)
    model = cast(Model, with_array_leaves(check_model(model)))
    species, initial = species_and_initial(model, initial)
    time = check_bounds(as_scalar(time, "time"), "time", least=0)
    noise = _unless_zero(noise, "noise", len(species))
    threshold = _unless_zero(extinction_threshold, "extinction_threshold", len(species))
    effects, signed = effects_of(disturbances, len(species)), signed_in(model, species)
    if signed and threshold is not None:
        threshold = threshold * ~np.array(signed)
    _warn_unless_held(model)
    job = TrajectoryJob(
        model=model,
        log_initial=as_stored(initial, signed),
        time=time,
        snapshots=snapshot_times(snapshots, time),
        stops=gather_stops(breakpoints_of(model), effects, len(species)),
        noise=noise,
        log_threshold=None if threshold is None else safe_log(threshold),
        solver=choose_solver(solver, noisy=noise is not None, fixed=step is not None),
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
    model: Model, initial: Any, species: Any = None
) -> tuple[tuple[str, ...], Numbers]:
    """The names of the species, and their checked initial abundances."""
    species = chosen_species(model, species)
    if isinstance(initial, Mapping):
        species = species or species_names(list(initial))
        initial = in_order_of(species, initial)
    name = "The initial abundance"
    initial = check_bounds(
        as_floats(initial, name), name, least=-np.inf if declared_signed(model) else 0
    )
    if species is None:
        if not initial.size:
            raise InputError(f"{name} is empty, but a model needs at least one species.")
        _limits.check_limit(initial.size, _limits.SPECIES, "species")
        species = species_names(None, initial.shape[-1] if initial.ndim else 1)
    initial = per_species(initial, name, len(species))
    if signed := signed_in(model, species):
        check_bounds(initial * ~np.array(signed), name, least=0)
    return species, initial


def _unless_zero(value: Any, name: str, count: int) -> Numbers | None:
    """An option for each species, or None if it is plainly off."""
    if value is None:
        return None
    array = per_species(check_bounds(as_floats(value, name), name, least=0), name, count)
    return array if is_traced(array) or np.any(array) else None


def _warn_unless_held(model: Model) -> None:
    """A parameter past the range of 32-bit floats would become 0 or ∞."""
    for name, entry in () if is_double() or is_traced(model) else parameters(model).items():
        sizes = np.abs(np.asarray(entry.array(model), float))
        beyond = np.isfinite(sizes) & ((sizes > float_info().max) | (sizes < float_info().tiny))
        if (lost := sizes[beyond & (sizes > 0)]).size:
            warn_if_single(f"{name} cannot hold {lost[0]:g}")
