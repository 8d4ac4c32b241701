"""The second-order Runge–Kutta–Legendre method, as a diffrax solver.

With s stages it is stable for steps up to (s² + s − 2) / 2 over the Jacobian's spectral radius, and
it needs no linear solve. That holds for **real** spectra only, as a symmetric kernel gives. Unlike
Chebyshev's polynomials, Legendre's damp the fast modes well, and a stage's weights do not depend
on s.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_MOST_STAGES = 400
# So much of the stable interval is used.
_SHARE = 0.98


def _weights() -> np.ndarray:
    """For stage j, those of the last two stages and of the first slope.

    The stage's stability polynomial is 1 − b + b P_j(1 + wz), where b = P_j″(1) / P_j′(1)².
    """
    j = np.maximum(np.arange(_MOST_STAGES + 1), 2)
    b = (j**2 + j - 2) / (2 * j * (j + 1))
    last, before = np.roll(b, 1), np.roll(b, 2)
    return np.stack([(2 * j - 1) / j * b / last, (j - 1) / j * b / before, 1 - last], axis=1)


class _Hermite(diffrax.AbstractLocalInterpolation):
    """The cubic through both ends of a step. Unlike diffrax's own, it fuses into its caller."""

    t0: Array  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Array  # pyright: ignore[reportIncompatibleVariableOverride]
    y0: Array
    y1: Array
    k0: Array
    k1: Array

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        span, rise = self.t1 - self.t0, self.y1 - self.y0
        u = (t0 - self.t0) / jnp.where(span > 0, span, 1)
        bend = (1 - 2 * u) * rise + (u - 1) * self.k0 + u * self.k1
        return self.y0 + u * (rise + (u - 1) * bend)


class Legendre(diffrax.AbstractAdaptiveSolver):
    """For an equation that ignores the time, and whose slope is cheaper near a known point.

    Its memory is the slope at the start of the step, and the anchor there.
    """

    spectral_radius: Callable[[Array, Array, Any], Array]
    """From y, its slope and the arguments: a bound on the Jacobian's eigenvalues."""
    anchored: Callable[[Array, Any], tuple[Array, Any]]
    """From y and the arguments: the slope, and an anchor for `nearby`."""
    nearby: Callable[[Array, Any, Any], Array]
    """From a rise beyond that y, its anchor and the arguments: the slope, to higher order."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = _Hermite

    def order(self, terms: Any) -> int:
        return 2

    def error_order(self, terms: Any) -> int:
        return 3

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> tuple[Array, Any]:
        return self.anchored(y0, args)

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Array, Array, dict[str, Array], Any, diffrax.RESULTS]:
        slope, anchor = solver_state if made_jump is False else self.anchored(y0, args)
        h = terms.contr(t0, t1)
        reach = 2 * h * self.spectral_radius(y0, slope, args) / _SHARE
        needed = jnp.sqrt(2.25 + reach) - 0.5
        stages = (
            jnp.where(needed < _MOST_STAGES - 1, needed, _MOST_STAGES - 1).astype(jnp.int32) + 1
        )
        short, table = 4 * h / (stages * (stages + 1) - 2), jnp.asarray(_weights(), y0.dtype)

        def next_stage(j: Array, rises: tuple[Array, Array]) -> tuple[Array, Array]:
            (last, before), row = (
                rises,
                jax.lax.dynamic_index_in_dim(
                    table, j, keepdims=False, allow_negative_indices=False
                ),
            )
            push = self.nearby(last, anchor, args) - row[2] * slope
            return row[0] * (last + short * push) - row[1] * before, last

        first_two = short / 3 * slope, jnp.zeros_like(y0)
        rise = jax.lax.fori_loop(jnp.int32(2), stages + 1, next_stage, first_two)[0]

        y1 = y0 + rise
        memory = self.anchored(y1, args)
        k0, k1 = h * slope, h * memory[0]
        dense = {"y0": y0, "y1": y1, "k0": k0, "k1": k1}
        return y1, 0.4 * (k0 + k1) - 0.8 * rise, dense, memory, diffrax.RESULTS.successful
