"""The paths of all series as a JAX function of a model's parameters, for `Fit.log_likelihood`.

Three programs serve it: one for values, one for forward mode, and a discrete adjoint for reverse.
"""

import dataclasses

import diffrax
import jax
from jax import Array
from jaxtyping import Float

from ..._precision import is_double
from ...compiling import tuned_jit
from ...hints import as_kernel_if_small
from ...programs import with_derivatives
from ...solving import adjoint_gradients
from .._study.observations import Observations
from .parametrisation import Parametrisation
from .paths import SeriesLoop, SolverSettings, Timeline, timeline_of


def _for_values(series: SeriesLoop) -> Array:
    """Return the path, where no derivative is wanted."""
    return as_kernel_if_small(SeriesLoop.path, series)


def _for_derivatives(series: SeriesLoop, varied: SeriesLoop) -> Array:
    """Return the path, by steps that also control the error of its forward derivatives."""
    return dataclasses.replace(series, varied=tuple(jax.tree.leaves(varied.model))).path()


def _for_gradient(series: SeriesLoop, varied: SeriesLoop) -> Array:
    """Return the path, with a reverse derivative by the adjoint of its steps."""
    series = dataclasses.replace(series, varied=tuple(jax.tree.leaves(varied.model)))
    return adjoint_gradients(series, series.first(), len(series.timeline.time))[0]


@tuned_jit
def _solve_all(
    settings: SolverSettings,
    parametrisation: Parametrisation,
    timeline: Timeline,
    values: Float[Array, " entries"],
    starts: Float[Array, "series species"],
) -> Float[Array, "series rows species"]:
    def one_series(start: Array, rows: Timeline) -> Array:
        series = SeriesLoop(
            settings, parametrisation, parametrisation.model_with(values), start, rows, 0.0
        )
        return with_derivatives(
            _for_values, series, forward=_for_derivatives, reverse=_for_gradient
        )

    return jax.vmap(one_series)(starts, timeline)


def paths_at(
    solver: diffrax.AbstractSolver,
    parametrisation: Parametrisation,
    data: Observations,
    values: Float[Array, " entries"],
    starts: Float[Array, "series species"],
) -> Float[Array, "series rows species"]:
    """Return the log abundances from these log starts, with derivatives in either mode."""
    settings = SolverSettings.of(solver, 1e-8 if is_double() else 1e-5, data.shape[1], 100)
    return _solve_all(settings, parametrisation, timeline_of(data), values, starts)
