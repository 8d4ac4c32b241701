"""The second-order Runge–Kutta–Legendre method (RKL2), as a diffrax solver: that of `assemble`.

With s stages it is stable for steps up to (s² + s − 2) / 2 over the Jacobian's spectral radius, and
it needs no linear solve. That holds for **real** spectra only, as a symmetric kernel gives. Unlike
Chebyshev's polynomials, Legendre's damp the fast modes well, and a stage's weights do not depend
on s. A step that is short enough for the classical method of fourth order (RK4) is taken by that,
so a transient needs half as many.

Both methods are written as one recurrence. A stage's **rise** is its y less that at the start of
the step, and its **excess** is its slope less that at the start, times a unit of time τ:

    next rise = w₀ × last rise + w₁ × the rise before + w₂ × τ × first slope + w₃ × last excess
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from .._types import Numbers
from ._algebra import tree_where

_MOST_STAGES = 400
# This fraction of the interval of stability is used.
_SAFETY = 0.98
# RK4 is stable for a step × spectral radius of up to 2.78, and still damps at this.
_RK4_LIMIT = 2.5
_RK4_STAGES = 4


def _stage_weights() -> Float[np.ndarray, "rows 4"]:
    """Return the weights w₀ to w₃ of the recurrence, with a row for each stage.

    RK4 has the first four rows. Legendre's stage j follows as row 3 + j. Its stability polynomial
    is 1 − b + b P_j(1 + wz), where b = P_j″(1) / P_j′(1)².
    """
    rk4 = [[0, 0, 1 / 2, 0], [0, 0, 1 / 2, 1 / 2], [0, 0, 1, 1], [1 / 3, 2 / 3, 1 / 3, 1 / 6]]
    j = np.maximum(np.arange(_MOST_STAGES + 1), 2)
    b = (j**2 + j - 2) / (2 * j * (j + 1))
    b_last, b_before = np.roll(b, 1), np.roll(b, 2)
    mu = (2 * j - 1) / j * b / b_last
    nu = (1 - j) / j * b / b_before
    later = np.stack([mu, nu, mu * b_last, mu], axis=1)
    return np.vstack([rk4, [0, 0, 1 / 3, 0], later[2:]])


class _Hermite(diffrax.AbstractLocalInterpolation):
    """Cubic Hermite interpolation within a step. Unlike diffrax's own, it fuses into its caller."""

    t0: Array  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Array  # pyright: ignore[reportIncompatibleVariableOverride]
    y0: Array
    y1: Array
    slope0: Array
    slope1: Array

    def evaluate(self, t0: Numbers, t1: Numbers = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        h = self.t1 - self.t0
        rise = self.y1 - self.y0
        u = (t0 - self.t0) / jnp.where(h > 0, h, 1)
        bend = (1 - 2 * u) * rise + (u - 1) * h * self.slope0 + u * h * self.slope1
        return self.y0 + u * (rise + (u - 1) * bend)


class LegendreStages(NamedTuple):
    """How far the recurrence of one Runge–Kutta–Legendre step has come."""

    done: Int[Numbers, ""]
    """How many stages are done. Between steps it is 0."""
    last: Float[Array, " slots"]
    """The rise of y at the last of them."""
    before: Float[Array, " slots"]
    """The rise at the stage before that."""
    excess: Float[Array, " slots"]
    """What `Legendre.nearby` gave for the rise `before`."""


class LegendreMemory(NamedTuple):
    """The solver state of `Legendre`: what it knows at the start of a step."""

    slope: Float[Array, " slots"]
    anchor: PyTree
    stages: LegendreStages | None
    """The stages of a step that is under way; or None, for a solver with no budget."""


class Legendre(diffrax.AbstractAdaptiveSolver):
    """RKL2 for an autonomous equation whose slope is cheaper to evaluate near a known point."""

    spectral_radius: Callable[[Array, Array, PyTree], Array]
    """From y, its slope and the arguments: a bound on the Jacobian's eigenvalues."""
    anchored: Callable[[Array, PyTree], tuple[Array, PyTree]]
    """From y and the arguments: the slope, and an anchor, which is what `nearby` needs of y."""
    nearby: Callable[[Array, Array, PyTree, PyTree], Array]
    """From a rise beyond that y, a time, the anchor and the arguments: how much the rise adds to
    the slope, times that time. It is in 32 bits, which are quicker and plenty for a difference."""
    moving: Callable[[PyTree], Array]
    """From the arguments: 1 for each entry of y that moves. For the rest `nearby` is ignored."""
    budget: int | None = None
    """The most stages in one call of `step`, so that a batch never waits for its longest step.

    While the memory that comes back has stages done, the same step must be asked for again.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = _Hermite

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 2

    def error_order(self, terms: diffrax.AbstractTerm) -> int:
        return 3

    def init(
        self, terms: diffrax.AbstractTerm, t0: Numbers, t1: Numbers, y0: Array, args: PyTree
    ) -> LegendreMemory:
        return LegendreMemory(*self.anchored(y0, args), self.no_stages(y0))

    def no_stages(self, y: Float[Numbers, " slots"]) -> LegendreStages | None:
        """Return the stages of a step that has not begun; or None, if there is no budget."""
        if not self.budget:
            return None
        return _first_stage(jnp.zeros_like(y))._replace(done=jnp.int32(0))

    def func(self, terms: diffrax.AbstractTerm, t0: Numbers, y0: Array, args: PyTree) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Numbers,
        t1: Numbers,
        y0: Array,
        args: PyTree,
        solver_state: LegendreMemory,
        made_jump: object,
    ) -> tuple[Array, Array, dict[str, Array], LegendreMemory, diffrax.RESULTS]:
        memory = solver_state if made_jump is False else self.init(terms, t0, t1, y0, args)
        slope, anchor, unfinished = memory
        h = terms.contr(t0, t1)
        stiffness = h * self.spectral_radius(y0, slope, args)
        use_rk4 = stiffness <= _RK4_LIMIT
        first_row, count, tau = jax.lax.cond(use_rk4, _plan_rk4, _plan_legendre, h, stiffness)
        table = jnp.asarray(_stage_weights(), y0.dtype)
        moving = self.moving(args)

        def weights(done: Array | int) -> Array:
            return jax.lax.dynamic_index_in_dim(
                table, first_row + done, keepdims=False, allow_negative_indices=False
            )

        def next_stage(so_far: LegendreStages) -> LegendreStages:
            w = weights(so_far.done)
            excess = self.nearby(so_far.last, tau, anchor, args)
            rise = w[0] * so_far.last + w[1] * so_far.before + tau * w[2] * slope
            return LegendreStages(
                so_far.done + 1, rise + w[3] * moving * excess, so_far.last, excess
            )

        stages = _first_stage(tau * weights(0)[2] * slope)
        if unfinished is None:
            stages = jax.lax.while_loop(lambda so_far: so_far.done < count, next_stage, stages)
        else:
            stages = jax.lax.fori_loop(
                0,
                self.budget,
                lambda _, so_far: tree_where(so_far.done < count, next_stage(so_far), so_far),
                tree_where(unfinished.done > 0, unfinished, stages),
                unroll=True,
            )
            unfinished = stages._replace(done=jnp.where(stages.done < count, stages.done, 0))

        y1 = y0 + stages.last
        end_slope, end_anchor = self.anchored(y1, args)
        dense = {"y0": y0, "y1": y1, "slope0": slope, "slope1": end_slope}
        # RK4's last stage is compared with the slope at the end; RKL2 with the trapezoidal rule.
        rk4_error = (moving * stages.excess + h * (slope - end_slope)) / 6
        legendre_error = 0.4 * h * (slope + end_slope) - 0.8 * stages.last
        error = jnp.where(use_rk4, rk4_error, legendre_error)
        memory = LegendreMemory(end_slope, end_anchor, unfinished)
        return y1, error, dense, memory, diffrax.RESULTS.successful


def _plan_rk4(h: Array, stiffness: Array) -> tuple[Array, Array, Array]:
    """Return RK4's first row of weights, its number of stages, and its unit of time τ."""
    return jnp.int32(0), jnp.int32(_RK4_STAGES), h


def _plan_legendre(h: Array, stiffness: Array) -> tuple[Array, Array, Array]:
    """Return RKL2's first row of weights, the stages that a stable step needs, and their τ."""
    # The root s of (s² + s − 2) / 2 = stiffness / safety.
    needed = jnp.sqrt(2.25 + 2 * stiffness / _SAFETY) - 0.5
    count = jnp.where(needed < _MOST_STAGES - 1, needed, _MOST_STAGES - 1).astype(jnp.int32) + 1
    return jnp.int32(_RK4_STAGES), count, 4 * h / (count * (count + 1) - 2)


def _first_stage(rise: Array) -> LegendreStages:
    return LegendreStages(
        jnp.int32(1), rise, jnp.zeros_like(rise), jnp.zeros_like(rise, jnp.float32)
    )
