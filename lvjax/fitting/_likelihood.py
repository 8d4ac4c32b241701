"""The log probability of the counts, as a JAX function of a model's parameters."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from .._precision import is_double
from ..compiling import tuned_jit
from ..hints import as_kernel_if_small
from ..programs import with_derivatives
from ..solving import for_gradient
from ._error_models import LOGNORMAL, NORMAL, Errors, log_sum
from ._observations import Observations
from ._parametrisation import Parametrisation
from ._paths import Integrator, Series, Timeline, timeline_of


def _for_values(series: Series) -> Array:
    return as_kernel_if_small(Series.path, series)


def _for_derivatives(series: Series, varied: Series) -> Array:
    return dataclasses.replace(series, varied=tuple(jax.tree.leaves(varied.model))).path()


def _for_gradient(series: Series, varied: Series) -> Array:
    series = dataclasses.replace(series, varied=tuple(jax.tree.leaves(varied.model)))
    return for_gradient(series, series.first(), len(series.timeline.time))[0]


@tuned_jit
def _solved(
    integrator: Integrator, form: Parametrisation, timeline: Timeline, values: Array, starts: Array
) -> Array:
    def one(start: Array, rows: Timeline) -> Array:
        series = Series(integrator, form, form.model_with(values), start, rows, 0.0)
        return with_derivatives(
            _for_values, series, forward=_for_derivatives, reverse=_for_gradient
        )

    return jax.vmap(one)(starts, timeline)


def paths_at(
    integrator: Integrator, form: Parametrisation, data: Observations, values: Array, starts: Array
) -> Array:
    """Log abundances by cell, with derivatives in either mode."""
    integrator = integrator.with_effort(1e-8 if is_double() else 1e-5, data.shape[1], 100)
    return _solved(integrator, form, timeline_of(data), values, starts)


def log_likelihood(errors: Errors, data: Observations, path: Array) -> Array:
    """−∞ where the model could not be solved."""
    target, count = errors.target(data), data.count
    level = errors.level(path[None], target)[0][0] if errors.relative else 0
    expected, variance = (path - level)[data.place], errors.variance
    if errors.name == NORMAL:
        found = _normal(count - data.of_counts(expected), variance).sum()
    elif errors.name == LOGNORMAL:
        assert errors.limit is not None
        logs, zero = errors.measured(count), errors.censored(count)
        z = (np.log(errors.limit)[data.place[2][zero]] - expected[zero]) / jnp.sqrt(variance)
        unseen = jnp.logaddexp(np.log(errors.slip), np.log1p(-errors.slip) + special.log_ndtr(z))
        found = (_normal(logs - expected, variance) - logs)[~zero].sum() + unseen.sum()
    else:
        size = 1 / variance
        log_total = jnp.logaddexp(jnp.log(size), expected)
        ways = special.gammaln(count + size) - special.gammaln(size) - special.gammaln(count + 1)
        found = (ways + count * (expected - log_total) + size * (jnp.log(size) - log_total)).sum()
    if errors.relative:
        found -= _of_levels(errors, data, expected)
    if errors.totals:
        known = ~np.isnan(target.total[0, ..., 0])
        misses = log_sum(path, data.repeats > 0)[0][..., 0][known] - target.total[0, ..., 0][known]
        found += _normal(misses, errors.total_variance).sum()
    return jnp.where(jnp.isnan(found), -jnp.inf, found)


def _normal(miss: Any, variance: Any) -> Array:
    return -(miss**2 / variance + jnp.log(2 * np.pi * variance)) / 2


def _of_levels(errors: Errors, data: Observations, expected: Array) -> Array:
    """A sample's depth says nothing of the model, so Laplace's method integrates it out."""
    if errors.name in (NORMAL, LOGNORMAL):
        information = ~errors.censored(data.count) / errors.variance
    else:
        information = 1 / (jnp.exp(-jnp.maximum(expected, -60)) + errors.variance)
    samples, number = np.unique(data.place[0] * data.shape[1] + data.place[1], return_inverse=True)
    sums = jax.ops.segment_sum(jnp.asarray(information), number, len(samples))
    return jnp.log(sums / (2 * np.pi)).sum() / 2
