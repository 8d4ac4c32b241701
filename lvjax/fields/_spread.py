"""The verb `spread`: any model, forward in time and in space.

This file checks the arguments, and chooses how the run is compiled and differentiated. The run
itself is `FieldJob`, in `_integration.py`.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Literal

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .. import _limits
from .._checks import as_scalar, check_bounds, is_traced
from .._errors import InputError, short_repr
from .._types import RandomKey, Scalar, Vector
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
from ._profile import InitialDensities, InitialField
from ._splitting import Splitting

# The outcome of a field of no more numbers takes milliseconds, however it is compiled. So it gets a
# program of its own, which is compiled quickly, and at the same time as that of the loop.
_SMALL_FIELD = 2**17
_march = tuned_jit(FieldJob.march)
_outcome = quick_jit(FieldJob.outcome)


def spread(
    model: FieldModel | Random,
    initial: InitialDensities,
    *,
    time: Scalar,
    snapshots: int | Vector = 0,
    key: RandomKey | None = None,
    disturbances: Disturbance | Sequence[Disturbance] = (),
    solver: diffrax.AbstractSolver | None = None,
    tolerance: Scalar = 1e-3,
    step: Scalar | None = None,
    max_step: Scalar | None = None,
    early_stop: bool = True,
    max_steps: int = 10_000_000,
    adjoint: Literal["reverse", "forward"] = "reverse",
) -> Field:
    """Integrate a reaction–diffusion model from t = 0, and say what pattern it ends in.

    It solves ∂z/∂t = D ∇²z + z f(t, K∗z) + s on a grid, where K∗z is each species' density averaged
    under the kernel. The method is Strang splitting with an adaptive step, of second order in time
    and in space. No density turns negative, and a flat start stays flat however unstable it is, so
    give a `Profile` with noise to see a pattern form. It warns if the grid proves too coarse.

    It works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        model: A `Spatial` or a `NicheField`; or a `Random` one, which needs a `key`.
        initial: The densities at t = 0: a `Profile`; an array of shape (species, cells), or in a
            plane (species, x, y); one density for each species, or one for all; or a dict by
            species name.
        time: The length of the run.
        snapshots: How many evenly spaced times to record, from 0 to `time`; or an increasing list
            of times. By default there are none, and only the end is kept.
        key: A JAX random key, which a start with noise and a `Random` field need.
        disturbances: One `Disturbance`, or a list; by default none. Each needs a time, and acts on
            every cell. A snapshot at that time shows the densities after it.
        solver: By default `Splitting()`. Any other diffrax solver needs a `step`, and may let
            densities turn negative.
        tolerance: The error allowed in one step, as a share of a species' highest density.
            By default 1e-3.
        step: A fixed step size. By default the step adapts to `tolerance`.
        max_step: The longest adaptive step. By default there is no such limit, unless the model
            reads `t`: then it is `time` / 2000.
        early_stop: Whether to stop once the field is steady, and withstands a small perturbation.
            By default true. It never stops before a disturbance, nor if the model changes in time.
        max_steps: The run fails after this many steps. By default ten million.
        adjoint: Has no effect: forward and reverse derivatives both work.

    Returns:
        A `Field`. Its `final` has shape (species, cells), and its `density` has shape (snapshots,
        species, cells); in a plane, x and y take the place of cells. If the run fails, they are NaN
        from then on, and its `status` says why.

    Examples:
        With local competition, diffusion evens out a wave, and leaves the well-mixed equilibrium.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> pair = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> model = lv.Spatial(pair, length=200)
        >>> field = lv.spread(model, lv.Profile(10, 5, period=20), time=200, snapshots=21)
        >>> print(field.pattern, field.mean.round(1))
        uniform [85.7 28.6]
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
    if step is None and max_step is None and _has_jumps(job.model):
        warn_of_jumps("In a field", derivative=False)
    key = key_for_run(key, random=job.start.noise is not None or job.laws is not None)
    job = dataclasses.replace(job, outermost=not is_under_transformation(job, key))
    if job.outermost and job.stored_numbers <= _SMALL_FIELD:
        result = compile_in_parallel(_march, _outcome, job, key)
    elif is_traced(snapshots):
        result = run_with_sorted_snapshots(lambda job: run_job(_DifferentiableField(job), key), job)
    else:
        result = run_job(_DifferentiableField(job), key)
    result._warn()
    return result


def field_job(
    model: FieldModel | Random,
    initial: InitialDensities,
    *,
    time: Scalar,
    snapshots: int | Vector = 0,
    disturbances: Disturbance | Sequence[Disturbance] = (),
    solver: diffrax.AbstractSolver | None = None,
    tolerance: Scalar = 1e-3,
    step: Scalar | None = None,
    max_step: Scalar | None = None,
    early_stop: bool = True,
    max_steps: int = 10_000_000,
) -> FieldJob:
    """Check the arguments of `spread`, and return them as a job, which runs when given a key."""
    model, laws = split_random(model)
    model = check_field_model(model)
    size = len(model.species) * model._grid.cells
    _limits.check_limit(size, _limits.FIELD_NUMBERS, "cells × species", "Give a wider spacing.")
    time = check_bounds(as_scalar(time, "time"), "time", least=0)
    times = snapshot_times(snapshots, time)
    advice = "Ask for fewer snapshots, or give a wider spacing."
    _limits.check_limit((len(times) + 1) * size, _limits.STORED_NUMBERS, "numbers to store", advice)
    step = check_step(step, "step")
    max_step = check_step(max_step, "max_step")
    if not isinstance(early_stop, bool):
        raise InputError(f"early_stop must be true or false, but is {short_repr(early_stop)}.")
    solver = Splitting() if solver is None else choose_solver(solver, noisy=False, fixed=True)
    if step is None and not isinstance(solver, Splitting):
        raise InputError(f"In space, {type(solver).__name__} needs a fixed step. Give a step.")
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        what = "cells × species, for an implicit solver,"
        _limits.check_limit(size, _limits.SPECIES, what, "Use the default solver.")
    tolerance = check_tolerance(tolerance)
    max_steps = check_max_steps(max_steps)
    effects = effects_of(disturbances, len(model.species))
    if any(disturbance.when is not None for disturbance, *_ in effects):
        raise InputError(
            "A field has many densities, and no one level. Give each disturbance a time."
        )
    stops = gather_stops(np.zeros(0), effects, len(model.species))
    return FieldJob(
        model=model,
        start=InitialField(model, initial),
        time=time,
        snapshots=times,
        solver=solver,
        tolerance=tolerance,
        step=step,
        max_step=max_step,
        early_stop=early_stop,
        max_steps=max_steps,
        stops=stops if len(stops.time) > 1 else None,  # the last stop is always at ∞
        laws=laws,
    )


class _DifferentiableField(eqx.Module):
    """A job that takes the slower, differentiable form of its loop only if it is differentiated."""

    job: FieldJob

    def __call__(self, key: Array) -> Field:
        def run(inputs: tuple[FieldJob, Array]) -> Field:
            job, key = inputs
            return job(key)

        return with_derivatives(
            run,
            (self.job, key),
            forward=partial(_solve_for_derivative, reverse_mode=False),
            reverse=partial(_solve_for_derivative, reverse_mode=True),
        )


def _solve_for_derivative(
    inputs: tuple[FieldJob, Array], varied: PyTree[bool], reverse_mode: bool
) -> Field:
    """Run a job in the form that JAX can differentiate.

    It does not stop early, since a field may be steady long before its derivative is.
    """
    job, key = inputs
    job = dataclasses.replace(job, early_stop=False, fuse=False)
    if _has_jumps(job.model):
        warn_of_jumps("In a field")
    return job.solve(key, reverse_mode=reverse_mode)


@eqx.filter_jit
def _has_jumps(space: FieldModel) -> bool:
    """Whether a prepared field's rate jumps at some density. It is read once for each structure."""
    if not isinstance(space, Spatial):
        return False
    position = jnp.ones(space._grid.dimensions)
    switches = switch_layout(
        lambda t, n: growth_in_space(space.model, t, position, n, n), len(space.species)
    )
    return any(switches.jumps)
