"""Gradient matching: the misfit of a model's growth rates to the changes in log count.

It needs no solve and has few minima, so it gives cheap starting points for the search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..._types import Numbers
from ...compiling import quick_jit
from ...models import Kinetics, Model
from .._problem.misfit import GaussNewton
from .._problem.parametrisation import Parametrisation
from .._study.observations import Observations

# One call takes at most so many candidates, and about so many derivatives at most.
_CANDIDATES_AT_ONCE = 16
_NUMBERS_AT_ONCE = 4e6


class _Intervals(NamedTuple):
    """The intervals from each row to the next, with those of all series end to end."""

    middle: Numbers
    length: Numbers
    dose: Numbers | None
    before: Numbers
    """The abundances at the start of the interval, after any jump."""
    after: Numbers
    log_change: Numbers


def _per_capita_rate(model: Model, t: Array, n: Float[Array, " species"]) -> Array:
    """Return the growth rate per head, with any inflow, of the species that are present."""
    kinetics = Kinetics.of(model, len(n))
    if kinetics.form.open:
        return kinetics.change(t, n) / jnp.where(n > 0, n, 1)
    return kinetics.defining_rate(t, n)


@quick_jit
def _sums(
    parametrisation: Parametrisation, intervals: _Intervals, x: Array, weight: Array
) -> tuple[Array, ...]:
    """Return each candidate's `sse`, Jᵀr and JᵀJ. Rates are integrated by the trapezoid rule."""
    middle, length, dose, before, after, change = intervals

    def residuals(x: Array, weight: Array) -> tuple[Array, Array]:
        model = parametrisation.model_with(parametrisation.values(x))
        rate = jax.vmap(
            lambda t, u, n: _per_capita_rate(parametrisation.integrable(model, u), t, n)
        )
        residual = length * (rate(middle, dose, before) + rate(middle, dose, after)) / 2 - change
        residual = jnp.where(weight > 0, weight * residual, 0).ravel()
        return residual, residual

    jacobian, value = jax.vmap(jax.jacfwd(residuals, has_aux=True))(x, weight)
    gradient = jnp.einsum("ln,lnp->lp", value, jacobian)
    return (value**2).sum(axis=1), gradient, jnp.einsum("lnp,lnq->lpq", jacobian, jacobian)


class RateMisfit:
    """The gradient-matching misfit of some series. It does not depend on their starts."""

    def __init__(
        self,
        parametrisation: Parametrisation,
        data: Observations,
        series: Int[np.ndarray, " _"],
        free_series: int,
    ) -> None:
        self._parametrisation = parametrisation.prepared(len(data.species))
        self._free_series = free_series
        begun = np.logical_or.accumulate(data.enters | data.seen, axis=1)
        abundance = np.where(begun, np.exp(data.log_filled), 0)
        length = np.diff(data.time)

        def end_to_end(by_series: np.ndarray) -> np.ndarray:
            return np.concatenate(by_series[series])

        self._intervals = _Intervals(
            middle=end_to_end(data.time[:, :-1] + length / 2),
            length=end_to_end(length[..., None]),
            dose=None if data.dose is None else end_to_end(data.dose[:, :-1]),
            before=end_to_end(data.disturbed(abundance)[:, :-1]),
            after=end_to_end(abundance[:, 1:]),
            log_change=end_to_end(data.log_change),
        )

    def __call__(
        self,
        x: Float[np.ndarray, "batch unknowns"],
        weights: Float[np.ndarray, "batch series _ species"],
    ) -> GaussNewton:
        """Return the misfit of each candidate, which has its own weight on each interval."""
        count = int((self._parametrisation.slot >= 0).sum())
        species = weights.shape[-1]
        weights = weights.reshape(len(x), -1, species)
        derivatives = weights[0].size * max(count, 1)
        width = int(np.clip(_NUMBERS_AT_ONCE / derivatives, 1, _CANDIDATES_AT_ONCE))
        total = GaussNewton.zeros(len(x), count, self._free_series, (0, species))
        for first in range(0, len(x), width):
            # The last candidate is repeated, so that every call has one shape.
            chunk = np.minimum(np.arange(first, first + width), len(x) - 1)
            sums = _sums(self._parametrisation, self._intervals, x[chunk, :count], weights[chunk])
            total.sse[chunk], total.gradient[chunk, :count], total.shared_block[chunk] = sums
        return total.checked()
