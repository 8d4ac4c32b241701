"""The log probability of the counts, as a JAX function of a model's parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from .._precision import is_double
from ..programs import with_derivatives
from ._error_models import LOGNORMAL, NORMAL, Errors, log_sum
from ._observations import Observations
from ._parametrisation import Parametrisation
from ._paths import Integrator, log_paths, timeline_of


def _solved(inputs: tuple, varied: Any = None) -> Array:
    integrator, form, timeline, values, starts = inputs
    return log_paths(integrator, form, timeline, values[None], starts[None], np.zeros(1))[0]


def paths_at(
    integrator: Integrator, form: Parametrisation, data: Observations, values: Array, starts: Array
) -> Array:
    """Log abundances by cell, with derivatives in either mode."""
    integrator = integrator.with_effort(1e-8 if is_double() else 1e-5, data.shape[1], 100)
    inputs = integrator, form, timeline_of(data), values, starts
    return with_derivatives(_solved, jax.tree.map(_as_array, inputs), forward=_solved)


def _as_array(leaf: Any) -> Any:
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf


def log_likelihood(errors: Errors, data: Observations, path: Array) -> Array:
    """−∞ where the model could not be solved."""
    target, count = errors.target(data), data.count
    level = errors.level(path[None], target)[0][0] if errors.relative else 0
    expected, variance = (path - level)[data.place], errors.variance
    if errors.name == NORMAL:
        found = _normal(count - jnp.exp(expected), variance).sum()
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
