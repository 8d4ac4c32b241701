"""The verb `spread`: any model, forward in time and in space."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits
from .._checks import as_scalar, check_bounds, is_traced
from .._errors import InputError, short_repr
from ..compiling import quick_jit, tuned_jit
from ..hints import compile_in_parallel, is_under_transformation
from ..models import (
    FieldModel,
    Random,
    Spatial,
    check_field_model,
    growth_in_space,
    split_random,
    warn_of_jumps,
)
from ..programs import switch_layout, with_derivatives
from ..solving import (
    Disturbance,
    check_adjoint,
    check_max_steps,
    check_step,
    check_tolerance,
    choose_solver,
    effects_of,
    gather_stops,
    key_for_run,
    run_job,
    run_with_sorted_snapshots,
    snapshot_times,
)
from ._field import Field
from ._integration import FieldJob
from ._profile import InitialField
from ._splitting import Splitting

# The verdict on a field of no more numbers takes milliseconds, however it is compiled.
_SMALL = 2**17
_march, _outcome = tuned_jit(FieldJob.march), quick_jit(FieldJob.outcome)


def spread(
    model: FieldModel | Random,
    initial: Any,
    *,
    time: Any,
    snapshots: Any = 0,
    key: Array | None = None,
    disturbances: Disturbance | Sequence[Disturbance] = (),
    solver: diffrax.AbstractSolver | None = None,
    tolerance: Any = 1e-3,
    step: Any = None,
    max_step: Any = None,
    early_stop: bool = True,
    max_steps: int = 10_000_000,
    adjoint: Literal["reverse", "forward"] = "reverse",
) -> Field:
    """Integrate a field from t = 0, and say what pattern it ends in.

    Works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        model: A `Spatial` or a `NicheField`; or a `Random` one, which needs a `key`.
        initial: A `Profile`; an array by species and cell, or in a plane by species, x and y; or
            one density for each species.
        time: The length of the run.
        snapshots: How many times, from 0 to the end, to record; or a list of times.
        key: A JAX random key, for a start with noise or a random field.
        disturbances: One `Disturbance`, or a list. Each acts on every cell, and a snapshot at its
            time shows the densities after it.
        solver: By default `Splitting()`. Any other diffrax solver needs a `step`, and may let
            densities turn negative.
        tolerance: The error allowed in one step, as a share of a species' highest density.
        step: A fixed step, in place of the adaptive one.
        max_step: The longest adaptive step, as in `simulate`.
        early_stop: Whether to stop once the field is at rest, and withstands a small push.
            It never stops before a disturbance.
        max_steps: The run fails after this many steps.
        adjoint: Has no effect: forward and reverse derivatives both work.
    """
    check_adjoint(adjoint)
    job = field_job(
        model,
        initial,
        time=time,
        snapshots=snapshots,
        disturbances=disturbances,
        solver=solver,
        tolerance=tolerance,
        step=step,
        max_step=max_step,
        early_stop=early_stop,
        max_steps=max_steps,
    ).prepared()
    if step is None and max_step is None and _jumps(job.model):
        warn_of_jumps("In a field", derivative=False)
    key = key_for_run(key, random=job.start.noise is not None or job.laws is not None)
    job = dataclasses.replace(job, outermost=not is_under_transformation(job, key))
    if job.outermost and job.stored_numbers <= _SMALL:
        result = compile_in_parallel(_march, _outcome, job, key)
    elif is_traced(snapshots):
        result = run_with_sorted_snapshots(lambda job: run_job(_Differentiable(job), key), job)
    else:
        result = run_job(_Differentiable(job), key)
    result._warn()
    return result


def field_job(
    model: FieldModel | Random,
    initial: Any,
    *,
    time: Any,
    snapshots: Any = 0,
    disturbances: Disturbance | Sequence[Disturbance] = (),
    solver: diffrax.AbstractSolver | None = None,
    tolerance: Any = 1e-3,
    step: Any = None,
    max_step: Any = None,
    early_stop: bool = True,
    max_steps: int = 10_000_000,
) -> FieldJob:
    """Check the arguments of `spread`."""
    model, laws = split_random(model)
    model = check_field_model(model)
    size = len(model.species) * model._grid.cells
    _limits.check_limit(size, _limits.FIELD_NUMBERS, "cells × species", "Give a wider spacing.")
    time = check_bounds(as_scalar(time, "time"), "time", least=0)
    times = snapshot_times(snapshots, time)
    advice = "Ask for fewer snapshots, or give a wider spacing."
    _limits.check_limit((len(times) + 1) * size, _limits.STORED_NUMBERS, "numbers to store", advice)
    step, max_step = check_step(step, "step"), check_step(max_step, "max_step")
    if not isinstance(early_stop, bool):
        raise InputError(f"early_stop must be true or false, but is {short_repr(early_stop)}.")
    solver = Splitting() if solver is None else choose_solver(solver, noisy=False, fixed=True)
    if step is None and not isinstance(solver, Splitting):
        raise InputError(f"In space, {type(solver).__name__} needs a fixed step. Give a step.")
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        what = "cells × species, for an implicit solver,"
        _limits.check_limit(size, _limits.SPECIES, what, "Use the default solver.")
    controls = check_tolerance(tolerance), step, max_step, early_stop, check_max_steps(max_steps)
    effects = effects_of(disturbances, len(model.species))
    if any(each.when is not None for each, *_ in effects):
        raise InputError(
            "A field has many densities, and no one level. Give each disturbance a time."
        )
    stops = gather_stops(np.zeros(0), effects, len(model.species))
    stops = stops if len(stops.time) > 1 else None
    return FieldJob(
        model, InitialField(model, initial), time, times, solver, *controls, stops, laws
    )


class _Differentiable(eqx.Module):
    """A job that pays for a derivative only when one is taken."""

    job: FieldJob

    def __call__(self, key: Array) -> Field:
        forward, reverse = (partial(_to_the_end, reverse_mode=mode) for mode in (False, True))
        inputs = self.job, key
        return with_derivatives(
            lambda pair: pair[0](pair[1]), inputs, forward=forward, reverse=reverse
        )


def _to_the_end(inputs: tuple[FieldJob, Array], varied: Any, reverse_mode: bool) -> Field:
    """A field may be at rest long before its derivative is."""
    job = dataclasses.replace(inputs[0], early_stop=False, fuse=False)
    if _jumps(job.model):
        warn_of_jumps("In a field")
    return job.solve(inputs[1], reverse_mode=reverse_mode)


@eqx.filter_jit
def _jumps(space: FieldModel) -> bool:
    """Whether a prepared field's rate jumps at some density. It is read once for each structure."""
    if not isinstance(space, Spatial):
        return False
    place, count = jnp.ones(space._grid.dimensions), len(space.species)
    return any(
        switch_layout(lambda t, n: growth_in_space(space.model, t, place, n, n), count).jumps
    )
