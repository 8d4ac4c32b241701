"""Sums of squares with their derivatives, for many lanes at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import Numbers
from ..compiling import on_cpu, parallel_map, quick_jit, tuned_jit
from ..models import Kinetics, Model
from ._paths import Integrator, Timeline, dosed
from ._unknowns import Parametrisation


class GaussNewton(NamedTuple):
    """Near a point, the sum of squares is sse + 2 gradient · step + step · H step.

    H is that of Gauss and Newton. One series' start does not touch another's residuals, so H is
    held in blocks: the shared parameters, each start, and what mixes the two.
    """

    sse: Numbers
    gradient: Numbers
    shared: Numbers
    mixed: Numbers
    own: Numbers
    prediction: Numbers

    @property
    def diagonal(self) -> np.ndarray:
        own = np.einsum("lsii->lsi", self.own).reshape(len(self.sse), -1)
        return np.concatenate([np.einsum("lpp->lp", self.shared), own], axis=1)

    def of(self, lanes: Any) -> "GaussNewton":
        return GaussNewton(*(field[lanes] for field in self))


def _local(residual: Array, by_shared: Array, by_own: Array, prediction: Array) -> GaussNewton:
    """From residuals by series, row and species, and their derivatives."""
    gradient = (
        jnp.einsum("stn,stnp->p", residual, by_shared),
        jnp.einsum("stn,stni->si", residual, by_own).ravel(),
    )
    return GaussNewton(
        (residual**2).sum(),
        jnp.concatenate(gradient),
        jnp.einsum("stnp,stnq->pq", by_shared, by_shared),
        jnp.einsum("stnp,stni->spi", by_shared, by_own),
        jnp.einsum("stni,stnj->sij", by_own, by_own),
        prediction,
    )


def _parted(x: Array, timeline: Timeline) -> tuple[Array, Array]:
    series, _, species = timeline.guide.shape
    return x[: -series * species], x[-series * species :].reshape(series, species)


def _padded(shared: Array) -> Array:
    """With every parameter fixed there is no coordinate, yet one is still looked up."""
    return jnp.append(shared, 0.0)


class PathMisfit(eqx.Module):
    """Of the solved model to the counts, or to their logarithms."""

    parametrisation: Parametrisation
    timeline: Timeline
    integrator: Integrator
    weight: Numbers
    logarithmic: Numbers

    def __call__(self, x: Array, target: Array, gain: Array) -> GaussNewton:
        shared, offsets = _parted(x, self.timeline)

        def predict(both: Array, timeline: Timeline) -> tuple[Array, Array]:
            model = self.parametrisation.model_with(
                self.parametrisation.values(_padded(both[: len(shared)]))
            )
            path = self.integrator(model, both[len(shared) :], timeline, gain)
            return path, path

        def series(offset: Array, timeline: Timeline) -> tuple[Array, Array]:
            return jax.jacfwd(predict, has_aux=True)(jnp.concatenate([shared, offset]), timeline)

        slopes, path = jax.vmap(series)(offsets, self.timeline)
        prediction = jnp.where(self.logarithmic, path, jnp.exp(path))
        slopes *= (self.weight * jnp.where(self.logarithmic, 1, prediction))[..., None]
        residual = self.weight * (prediction - target)
        return _local(residual, slopes[..., : len(shared)], slopes[..., len(shared) :], prediction)


class RateMisfit(eqx.Module):
    """Of the model's rate, by the trapezoid rule, to each change in log count, with no solve."""

    parametrisation: Parametrisation
    timeline: Timeline

    def __call__(self, x: Array, weight: Array) -> GaussNewton:
        time, dose, alive, guide, _ = self.timeline
        abundance, length = jnp.where(alive, jnp.exp(guide), 0), jnp.diff(time)

        def residuals(shared: Array) -> tuple[Array, Array]:
            model = self.parametrisation.model_with(self.parametrisation.values(_padded(shared)))
            rate = jax.vmap(jax.vmap(lambda t, u, n: _per_head(dosed(model, u), t, n)))
            middle, during = time[:, :-1] + length / 2, None if dose is None else dose[:, 1:]
            ends = rate(middle, during, abundance[:, :-1]) + rate(middle, during, abundance[:, 1:])
            miss = length[..., None] * ends / 2 - jnp.diff(guide, axis=1)
            miss = jnp.where(weight > 0, weight * miss, 0)
            return miss, miss

        slopes, residual = jax.jacfwd(residuals, has_aux=True)(_parted(x, self.timeline)[0])
        return _local(residual, slopes, jnp.zeros((*weight.shape, weight.shape[-1])), jnp.zeros(0))


def _per_head(model: Model, t: Array, n: Array) -> Array:
    """Of those present."""
    kinetics = Kinetics.of(model, len(n))
    return (
        kinetics.change(t, n) / jnp.where(n > 0, n, 1)
        if kinetics.form.open
        else kinetics.given(t, n)
    )


def _all_lanes(misfit: Callable[..., GaussNewton], *lanes: Array) -> GaussNewton:
    return jax.vmap(misfit)(*lanes)


_COMPILED = {PathMisfit: tuned_jit(_all_lanes), RateMisfit: quick_jit(_all_lanes)}


def evaluate(
    misfit: PathMisfit | RateMisfit, x: np.ndarray, *extras: np.ndarray, singly: bool = False
) -> GaussNewton:
    """The misfit of each lane, in chunks of one width. It is infinite where a solve fails."""
    series, rows, species = misfit.timeline.guide.shape
    tangents = x.shape[1] - (series - 1) * species
    # Lanes wait for one another, so a CPU takes only as many as fill its vector units.
    filling = (2048 if on_cpu() else 2**20) / (series * species * tangents)
    fitting = 4e6 / (series * tangents * (rows * species + tangents))
    width = 2 ** int(np.log2(np.clip(min(filling, fitting), 1, 32 if on_cpu() else 1024)))
    width = 1 if singly else width

    def chunk(start: int) -> GaussNewton:
        lanes = np.minimum(np.arange(start, start + width), len(x) - 1)
        found = _COMPILED[type(misfit)](misfit, x[lanes], *(extra[lanes] for extra in extras))
        return GaussNewton(*map(np.asarray, found))

    starts = range(0, len(x), width)
    chunks = parallel_map(chunk, starts) if len(starts) > 1 else [chunk(0)]
    local = GaussNewton(*map(np.concatenate, zip(*chunks, strict=True))).of(slice(len(x)))
    sound = np.isfinite(local.sse + local.gradient.sum(axis=1) + local.diagonal.sum(axis=1))
    return local._replace(sse=np.where(sound, local.sse, np.inf))
