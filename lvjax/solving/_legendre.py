"""The second-order Runge–Kutta–Legendre method, as a diffrax solver.

With s stages it is stable for steps up to (s² + s − 2) / 2 over the Jacobian's spectral radius, and
it needs no linear solve. That holds for **real** spectra only, as a symmetric kernel gives. Unlike
Chebyshev's polynomials, Legendre's damp the fast modes well, and a stage's weights do not depend
on s.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._stepping import select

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
    slope0: Array
    slope1: Array

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        span, rise = self.t1 - self.t0, self.y1 - self.y0
        u = (t0 - self.t0) / jnp.where(span > 0, span, 1)
        bend = (1 - 2 * u) * rise + (u - 1) * span * self.slope0 + u * span * self.slope1
        return self.y0 + u * (rise + (u - 1) * bend)


class Stages(NamedTuple):
    """How far a step has come."""

    done: Array
    """0 between steps."""
    last: Array
    """The rise of y by the last stage."""
    before: Array


class Memory(NamedTuple):
    """What `Legendre` knows at the start of a step."""

    slope: Array
    anchor: Any
    stages: Stages | None
    """With a budget."""


class Legendre(diffrax.AbstractAdaptiveSolver):
    """For an equation that ignores the time, and whose slope is cheaper near a known point."""

    spectral_radius: Callable[[Array, Array, Any], Array]
    """From y, its slope and the arguments: a bound on the Jacobian's eigenvalues."""
    anchored: Callable[[Array, Any], tuple[Array, Any]]
    """From y and the arguments: the slope, and an anchor for `nearby`."""
    nearby: Callable[[Array, Any, Any], Array]
    """From a rise beyond that y, its anchor and the arguments: the slope, to higher order."""
    budget: int | None = None
    """The most stages in one call of `step`, so that a batch never waits for its longest step.

    While the memory that comes back has stages done, the same step must be asked for again.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = _Hermite

    def order(self, terms: Any) -> int:
        return 2

    def error_order(self, terms: Any) -> int:
        return 3

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> Memory:
        return Memory(*self.anchored(y0, args), self.no_stages(y0))

    def no_stages(self, y: Array) -> Stages | None:
        """Those of a step that has not begun."""
        return Stages(jnp.int32(0), 0 * y, 0 * y) if self.budget else None

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Array, Array, dict[str, Array], Any, diffrax.RESULTS]:
        known = solver_state if made_jump is False else self.init(terms, t0, t1, y0, args)
        slope, anchor, begun = known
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

        rises = short / 3 * slope, jnp.zeros_like(y0)
        if begun is None:
            rises = jax.lax.fori_loop(jnp.int32(2), stages + 1, next_stage, rises)
        else:
            done, rises = select(begun.done > 0, (begun.done, begun[1:]), (jnp.int32(1), rises))

            def if_needed(_: Array, so_far: tuple[Array, Any]) -> tuple[Array, Any]:
                done, rises = so_far
                return select(done < stages, (done + 1, next_stage(done + 1, rises)), so_far)

            done, rises = jax.lax.fori_loop(0, self.budget, if_needed, (done, rises))
            begun = Stages(jnp.where(done < stages, done, 0), *rises)

        y1 = y0 + rises[0]
        at_end = self.anchored(y1, args)
        dense = {"y0": y0, "y1": y1, "slope0": slope, "slope1": at_end[0]}
        error = 0.4 * h * (slope + at_end[0]) - 0.8 * rises[0]
        return y1, error, dense, Memory(*at_end, begun), diffrax.RESULTS.successful
