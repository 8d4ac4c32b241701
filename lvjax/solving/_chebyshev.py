"""The second-order Runge–Kutta–Chebyshev method, as a diffrax solver.

With s stages it is stable for steps up to 0.65 s² over the Jacobian's spectral radius, and it
needs no linear solve. That holds for **real** spectra only, as a symmetric kernel gives.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_MOST_STAGES = 400
_DAMPING = 2 / 13
# The stable interval is at least this times s² − 1, with 2 % to spare.
_STABLE_LENGTH = 0.64


def _shift_and_scale() -> tuple[np.ndarray, np.ndarray]:
    """By stage count, w0 and w1 of the stability polynomial, a + b T_s(w0 + w1 z)."""
    stages = np.maximum(np.arange(_MOST_STAGES + 1), 2)
    shift = 1 + _DAMPING / stages**2
    root, angle = np.sqrt(shift**2 - 1), stages * np.arccosh(shift)
    return shift, root**2 / (stages * root / np.tanh(angle) - shift)


_SHIFT, _SCALE = _shift_and_scale()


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


class Chebyshev(diffrax.AbstractAdaptiveSolver):
    """`spectral_radius(y, slope, args)` bounds the Jacobian's eigenvalues, and sets the stages."""

    spectral_radius: Callable[[Array, Array, Any], Array]

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = _Hermite

    def order(self, terms: Any) -> int:
        return 2

    def error_order(self, terms: Any) -> int:
        return 3

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Array, Array, dict[str, Array], Array, diffrax.RESULTS]:
        slope = solver_state
        if made_jump is not False:
            slope = jnp.where(made_jump, terms.vf(t0, y0, args), slope)
        h = terms.contr(t0, t1)
        needed = jnp.sqrt(1 + h * self.spectral_radius(y0, slope, args) / _STABLE_LENGTH)
        stages = jnp.clip(needed, 1, _MOST_STAGES - 1).astype(jnp.int32) + 1
        w0, w1 = (
            jax.lax.dynamic_index_in_dim(
                jnp.asarray(table, y0.dtype), stages, keepdims=False, allow_negative_indices=False
            )
            for table in (_SHIFT, _SCALE)
        )

        # A stage is its rise from y0; T_j(w0) and two derivatives; and b_j = T_j″ / T_j′².
        def next_stage(_: Array, pair: tuple[tuple, tuple]) -> tuple[tuple, tuple]:
            (rise1, p1, d1, e1, b1), (rise2, p2, d2, e2, b2) = pair
            p, d, e = 2 * w0 * p1 - p2, 2 * (w0 * d1 + p1) - d2, 2 * (w0 * e1 + 2 * d1) - e2
            b = e / d**2
            push = terms.vf(t0 + h * w1 * b1 * d1, y0 + rise1, args) - (1 - b1 * p1) * slope
            rise = (2 * b / b1) * (w0 * rise1 + h * w1 * push) - (b / b2) * rise2
            return (rise, p, d, e, b), pair[0]

        zero, one, b = jnp.zeros_like(w0), jnp.ones_like(w0), 1 / (4 * w0**2)
        first_two = (h * w1 * b * slope, w0, one, zero, b), (jnp.zeros_like(y0), one, zero, zero, b)
        rise = jax.lax.fori_loop(jnp.int32(1), stages, next_stage, first_two)[0][0]

        y1 = y0 + rise
        end_slope = terms.vf(t1, y1, args)
        k0, k1 = h * slope, h * end_slope
        dense = {"y0": y0, "y1": y1, "k0": k0, "k1": k1}
        return y1, 0.4 * (k0 + k1) - 0.8 * rise, dense, end_slope, diffrax.RESULTS.successful
