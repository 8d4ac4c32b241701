"""The second-order Runge–Kutta–Legendre method, as a diffrax solver.

With s stages it is stable for steps up to (s² + s − 2) / 2 over the Jacobian's spectral radius, and
it needs no linear solve. That holds for **real** spectra only, as a symmetric kernel gives. Unlike
Chebyshev's polynomials, Legendre's damp the fast modes well, and a stage's weights do not depend
on s. A step that is short enough for the classical method of fourth order is taken by that, so a
transient needs half as many.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._algebra import tree_where

_MOST_STAGES = 400
# So much of the stable interval is used.
_SHARE = 0.98
# The classical method is stable up to 2.78, and still damps at this.
_CLASSICAL_REACH = 2.5


def _weights() -> np.ndarray:
    """For each stage, those of the last two rises, the first slope, and the last one's excess.

    The classical method has the first four rows. Legendre's stage j follows as row 3 + j. Its
    stability polynomial is 1 − b + b P_j(1 + wz), where b = P_j″(1) / P_j′(1)².
    """
    classical = [[0, 0, 1 / 2, 0], [0, 0, 1 / 2, 1 / 2], [0, 0, 1, 1], [1 / 3, 2 / 3, 1 / 3, 1 / 6]]
    j = np.maximum(np.arange(_MOST_STAGES + 1), 2)
    b = (j**2 + j - 2) / (2 * j * (j + 1))
    last, before = np.roll(b, 1), np.roll(b, 2)
    first = (2 * j - 1) / j * b / last
    later = np.stack([first, (1 - j) / j * b / before, first * last, first], axis=1)
    return np.vstack([classical, [0, 0, 1 / 3, 0], later[2:]])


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
    """How many. Between steps it is 0."""
    last: Array
    """The rise of y by the last of them."""
    before: Array
    excess: Array
    """What `nearby` gave at `before`."""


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
    nearby: Callable[[Array, Array, Any, Any], Array]
    """From a rise beyond that y, a time, the anchor and the arguments: how much the rise adds to
    the slope, times that time. It is in 32 bits, which are quicker and plenty for a difference."""
    moving: Callable[[Any], Array]
    """From the arguments: 1 for each entry of y that moves. For the rest `nearby` is ignored."""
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
        return _first(jnp.zeros_like(y))._replace(done=jnp.int32(0)) if self.budget else None

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Array, Array, dict[str, Array], Any, diffrax.RESULTS]:
        known = solver_state if made_jump is False else self.init(terms, t0, t1, y0, args)
        slope, anchor, begun = known
        h = terms.contr(t0, t1)
        reach = h * self.spectral_radius(y0, slope, args)
        classical = reach <= _CLASSICAL_REACH
        first_row, count, short = jax.lax.cond(
            classical, lambda h, _: (jnp.int32(0), jnp.int32(4), h), _stabilised, h, reach
        )
        table, moving = jnp.asarray(_weights(), y0.dtype), self.moving(args)

        def weights(done: Array | int) -> Array:
            return jax.lax.dynamic_index_in_dim(
                table, first_row + done, keepdims=False, allow_negative_indices=False
            )

        def one_more(so_far: Stages) -> Stages:
            row, excess = weights(so_far.done), self.nearby(so_far.last, short, anchor, args)
            rise = row[0] * so_far.last + row[1] * so_far.before + short * row[2] * slope
            return Stages(so_far.done + 1, rise + row[3] * moving * excess, so_far.last, excess)

        stages = _first(short * weights(0)[2] * slope)
        if begun is None:
            stages = jax.lax.while_loop(lambda so_far: so_far.done < count, one_more, stages)
        else:
            stages = jax.lax.fori_loop(
                0,
                self.budget,
                lambda _, so_far: tree_where(so_far.done < count, one_more(so_far), so_far),
                tree_where(begun.done > 0, begun, stages),
                unroll=True,
            )
            begun = stages._replace(done=jnp.where(stages.done < count, stages.done, 0))

        y1 = y0 + stages.last
        at_end = self.anchored(y1, args)
        dense = {"y0": y0, "y1": y1, "slope0": slope, "slope1": at_end[0]}
        error = jnp.where(
            classical,
            (moving * stages.excess + h * (slope - at_end[0])) / 6,
            0.4 * h * (slope + at_end[0]) - 0.8 * stages.last,
        )
        return y1, error, dense, Memory(*at_end, begun), diffrax.RESULTS.successful


def _stabilised(h: Array, reach: Array) -> tuple[Array, Array, Array]:
    """The first row of Legendre's weights, how many stages a step needs, and their unit of time."""
    needed = jnp.sqrt(2.25 + 2 * reach / _SHARE) - 0.5
    count = jnp.where(needed < _MOST_STAGES - 1, needed, _MOST_STAGES - 1).astype(jnp.int32) + 1
    return jnp.int32(4), count, 4 * h / (count * (count + 1) - 2)


def _first(rise: Array) -> Stages:
    return Stages(jnp.int32(1), rise, jnp.zeros_like(rise), jnp.zeros_like(rise, jnp.float32))
