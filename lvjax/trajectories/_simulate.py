"""The verb `simulate`: any model, forward in time."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, cast

import diffrax
import numpy as np
from jax import Array

from .. import _limits
from .._checks import Numbers, namespace, numbers, per_species, require, scalar, traced
from .._errors import InputError
from .._precision import is_double, precision, warn_if_single
from .._species import in_order_of, species_names
from ..models import (
    Model,
    Random,
    breaks_of,
    check_model,
    chosen_species,
    declared_signed,
    parameters,
    signed_in,
    split_laws,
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
    held,
    in_any_order,
    key_for_run,
    run,
    safe_log,
    snapshot_times,
    tolerance_or_default,
)
from ._integration import TrajectoryJob, as_stored
from ._trajectory import Trajectory


def simulate(
    model: Model | Random,
    initial: Any,
    *,
    time: Any,
    snapshots: Any = 201,
    noise: Any = None,
    key: Array | None = None,
    disturbances: Disturbance | Sequence[Disturbance] = (),
    extinction_threshold: Any = None,
    solver: diffrax.AbstractSolver | None = None,
    tolerance: Any = None,
    step: Any = None,
    max_step: Any = None,
    max_steps: int = 1_000_000,
    adjoint: Literal["reverse", "forward"] = "reverse",
) -> Trajectory:
    """Integrate a model from t = 0. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    No abundance turns negative, 0 stays 0 unless something flows in, and a species at 1e-200 can
    come back. Only a variable that the model lists as `signed` passes through 0. No step
    crosses a switch on `t`.

    Args:
        model: Any `Model`; or a `Random` one, which needs a `key`.
        initial: Abundances: a list, one number for all, or a dict by species name.
        time: The length of the run.
        snapshots: How many times, from 0 to the end, to record; or a list of times, in order.
        noise: σ of the environmental noise σ_i n_i dW_i, in Itô's sense. Needs a `key`. For a
            signed variable it is σ_i dW_i.
        key: A JAX random key.
        disturbances: One `Disturbance`, or a list.
        extinction_threshold: A species is set to 0 at the moment it falls below this.
        solver: Any diffrax solver. By default `Tsit5()`, or under noise `Heun()`.
            For a stiff model, try `diffrax.Kvaerno5()`.
        tolerance: The relative error allowed in any abundance in one step. By default 1e-8, or
            1e-5 with 32-bit floats. It has no effect under noise.
        step: A fixed step, in place of the adaptive one.
        max_step: The longest step. By default there is none, unless the model reads `t`: then it
            is a two-thousandth of the run, so that nothing longer is stepped over.
        max_steps: The run fails after this many steps.
        adjoint: Has no effect: forward and reverse derivatives both work.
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
    if traced(job):
        start = species_and_start(job.model, initial)[1]
        absent = (start == 0) & ~np.array(job.signed or False)
        job = with_field(job, ("dust",), namespace(start).where(absent, start, 0))
    key = key_for_run(key, random=job.noise is not None or job.laws is not None)
    result = in_any_order(lambda job: run(job, key), job) if traced(snapshots) else run(job, key)
    # Under grad alone the values are known, and a failure can be told.
    (held(result) if traced(result) else result)._warn()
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
    model, laws = split_laws(model)
    model = cast(Model, with_array_leaves(check_model(model)))
    species, initial = species_and_start(model, initial)
    time = require(scalar(time, "time"), "time", least=0)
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
        stops=gather_stops(breaks_of(model), effects, len(species)),
        noise=noise,
        log_threshold=None if threshold is None else safe_log(threshold),
        solver=choose_solver(solver, noisy=noise is not None, fixed=step is not None),
        tolerance=tolerance_or_default(tolerance),
        step=check_step(step, "step"),
        max_step=check_step(max_step, "max_step"),
        dust=None,
        max_steps=check_max_steps(max_steps),
        species=species,
        laws=laws,
        triggers=gather_triggers(effects, model, species),
        signed=signed,
    )
    advice = "Ask for fewer snapshots."
    _limits.at_most(job.stored_numbers, _limits.STORED_NUMBERS, "numbers to store", advice)
    return job


def species_and_start(
    model: Model, initial: Any, species: Any = None
) -> tuple[tuple[str, ...], Numbers]:
    """The names of the species, and their checked initial abundances."""
    species = chosen_species(model, species)
    if isinstance(initial, Mapping):
        species = species or species_names(list(initial))
        initial = in_order_of(species, initial)
    name = "The initial abundance"
    initial = require(numbers(initial, name), name, least=-np.inf if declared_signed(model) else 0)
    if species is None:
        if not initial.size:
            raise InputError(f"{name} is empty, but a model needs at least one species.")
        _limits.at_most(initial.size, _limits.SPECIES, "species")
        species = species_names(None, initial.shape[-1] if initial.ndim else 1)
    initial = per_species(initial, name, len(species))
    if signed := signed_in(model, species):
        require(initial * ~np.array(signed), name, least=0)
    return species, initial


def _unless_zero(value: Any, name: str, count: int) -> Numbers | None:
    """An option for each species, or None if it is plainly off."""
    if value is None:
        return None
    array = per_species(require(numbers(value, name), name, least=0), name, count)
    return array if traced(array) or np.any(array) else None


def _warn_unless_held(model: Model) -> None:
    """A parameter past the range of 32-bit floats would become 0 or ∞."""
    for name, entry in () if is_double() or traced(model) else parameters(model).items():
        sizes = np.abs(np.asarray(entry.array(model), float))
        beyond = np.isfinite(sizes) & ((sizes > precision().max) | (sizes < precision().tiny))
        if (lost := sizes[beyond & (sizes > 0)]).size:
            warn_if_single(f"{name} cannot hold {lost[0]:g}")
