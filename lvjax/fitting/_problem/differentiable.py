"""The paths of all series as a JAX function of a model's parameters, for a likelihood."""

import dataclasses

import diffrax
import jax
from jax import Array

from ..._precision import is_double
from ...compiling import tuned_jit
from ...hints import as_kernel_if_small
from ...programs import with_derivatives
from ...solving import adjoint_gradients
from .._study.observations import Observations
from .parametrisation import Parametrisation
from .paths import Series, SolverSettings, Timeline, timeline_of


def _for_values(series: Series) -> Array:
    return as_kernel_if_small(Series.path, series)


def _for_derivatives(series: Series, varied: Series) -> Array:
    return dataclasses.replace(series, varied=tuple(jax.tree.leaves(varied.model))).path()


def _for_gradient(series: Series, varied: Series) -> Array:
    series = dataclasses.replace(series, varied=tuple(jax.tree.leaves(varied.model)))
    return adjoint_gradients(series, series.first(), len(series.timeline.time))[0]


@tuned_jit
def _solved(
    integrator: SolverSettings,
    form: Parametrisation,
    timeline: Timeline,
    values: Array,
    starts: Array,
) -> Array:
    def one(start: Array, rows: Timeline) -> Array:
        series = Series(integrator, form, form.model_with(values), start, rows, 0.0)
        return with_derivatives(
            _for_values, series, forward=_for_derivatives, reverse=_for_gradient
        )

    return jax.vmap(one)(starts, timeline)


def paths_at(
    solver: diffrax.AbstractSolver,
    form: Parametrisation,
    data: Observations,
    values: Array,
    starts: Array,
) -> Array:
    """Log abundances by cell, with derivatives in either mode."""
    integrator = SolverSettings.of(solver, 1e-8 if is_double() else 1e-5, data.shape[1], 100)
    return _solved(integrator, form, timeline_of(data), values, starts)
