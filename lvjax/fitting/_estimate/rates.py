"""The misfit of a model's rate to each change in log count, which needs no solve."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...compiling import quick_jit
from ...models import Kinetics, Model
from .._problem.misfit import GaussNewton
from .._problem.parametrisation import Parametrisation
from .._study.observations import Observations

_LANES = 16


def _per_head(model: Model, t: Array, n: Array) -> Array:
    """Of those present."""
    kinetics = Kinetics.of(model, len(n))
    return (
        kinetics.change(t, n) / jnp.where(n > 0, n, 1)
        if kinetics.form.open
        else kinetics.given(t, n)
    )


@quick_jit
def _sums(form: Parametrisation, steps: tuple, x: Array, weight: Array) -> tuple[Array, ...]:
    """By the trapezoid rule."""
    middle, length, dose, before, after, change = steps

    def residuals(x: Array, weight: Array) -> tuple[Array, Array]:
        model = form.model_with(form.values(x))
        rate = jax.vmap(lambda t, u, n: _per_head(form.solved(model, u), t, n))
        miss = length * (rate(middle, dose, before) + rate(middle, dose, after)) / 2 - change
        miss = jnp.where(weight > 0, weight * miss, 0).ravel()
        return miss, miss

    slopes, value = jax.vmap(jax.jacfwd(residuals, has_aux=True))(x, weight)
    gradient = jnp.einsum("ln,lnp->lp", value, slopes)
    return (value**2).sum(axis=1), gradient, jnp.einsum("lnp,lnq->lpq", slopes, slopes)


class RateMisfit:
    """Of some series. It leaves the starts alone."""

    def __init__(
        self, form: Parametrisation, data: Observations, series: np.ndarray, own: int
    ) -> None:
        self._form, self._own = form.prepared(len(data.species)), own
        begun = np.logical_or.accumulate(data.enters | data.seen, axis=1)
        level = np.where(begun, np.exp(data.log_filled), 0)
        length = np.diff(data.time)
        steps = (
            data.time[:, :-1] + length / 2,
            length[..., None],
            None if data.dose is None else data.dose[:, :-1],
            data.disturbed(level)[:, :-1],
            level[:, 1:],
            data.log_change,
        )
        self._steps = tuple(
            None if each is None else np.concatenate(each[series]) for each in steps
        )

    def __call__(self, x: np.ndarray, weights: np.ndarray) -> GaussNewton:
        """`weights` are by lane, series, step and species."""
        count, species = int((self._form.slot >= 0).sum()), weights.shape[-1]
        weights = weights.reshape(len(x), -1, species)
        width = int(np.clip(4e6 / (weights[0].size * max(count, 1)), 1, _LANES))
        found = GaussNewton.zeros(len(x), count, self._own, (0, species))
        for first in range(0, len(x), width):
            lanes = np.minimum(np.arange(first, first + width), len(x) - 1)
            sums = _sums(self._form, self._steps, x[lanes, :count], weights[lanes])
            found.sse[lanes], found.gradient[lanes, :count], found.shared[lanes] = sums
        return found.checked()
