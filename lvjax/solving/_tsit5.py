"""The Runge–Kutta method of order 5(4) of Tsitouras (2011), as a diffrax solver for one array.

The tableau is that of `diffrax.Tsit5`. diffrax loops over the stages and sums them with matrix
products, which suits a large system. For a batch of small ones, sums that are written out, and that
XLA can fuse, are quicker both to compile and to run.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from .._types import Numbers

_TABLEAU = diffrax.Tsit5.tableau
# The Runge–Kutta matrix, with a row and a column for each of the seven stages.
_MATRIX = np.array([np.pad(row, (0, 7 - len(row))) for row in ([0.0], *_TABLEAU.a_lower)])
# The weight of each stage in the interpolant of Tsitouras (2011), for each power from 1 to 4.
_INTERPOLANT_WEIGHTS = (
    (1.0,),
    (
        -2.763706197274826,
        0.1317,
        3.9302962368947516,
        -12.411077166933676,
        37.50931341651104,
        -27.896526289197286,
        1.5,
    ),
    (
        2.9132554618219126,
        -0.2234,
        -5.941033872131505,
        30.33818863028232,
        -88.1789048947664,
        65.09189467479366,
        -4.0,
    ),
    (
        -1.0530884977290216,
        0.1017,
        2.490627285651253,
        -16.548102889244902,
        47.37952196281928,
        -34.87065786149661,
        2.5,
    ),
)
_StepResult = tuple[Array, Array, dict[str, Any], Array, diffrax.RESULTS]
"""As for any diffrax solver: y, its error, the dense output, the solver's state, and a result."""


def weighted_sum(
    weights: Sequence[float] | np.ndarray, slopes: Sequence[Array]
) -> Float[Array, "..."]:
    """Return Σ weight × slope, written out for XLA to fuse. Spare entries are ignored."""
    return functools.reduce(
        operator.add, (float(w) * k for w, k in zip(weights, slopes, strict=False))
    )


class _Quartic(diffrax.AbstractLocalInterpolation):
    """The dense output of a step: a quartic in the fraction of it that has passed."""

    t0: Numbers
    t1: Numbers
    coefficients: tuple[Array, ...]
    """From the constant term up."""

    def evaluate(self, t0: Numbers, t1: Numbers = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        fraction = (t0 - self.t0) / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1)
        # Horner's rule.
        return functools.reduce(lambda total, c: total * fraction + c, self.coefficients[::-1])


class UnrolledTsit5(diffrax.AbstractAdaptiveSolver):
    """`diffrax.Tsit5` with its stages written out: the default solver of `simulate`.

    Its state is the slope at the start of a step, which is the last stage of the step before
    ("first same as last"). It ignores `made_jump`: after a jump, call `init` again.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., _Quartic]] = _Quartic

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 5

    def func(self, terms: diffrax.AbstractTerm, t0: Numbers, y0: Array, args: PyTree) -> Array:
        return terms.vf(t0, y0, args)

    def init(
        self, terms: diffrax.AbstractTerm, t0: Numbers, t1: Numbers, y0: Array, args: PyTree
    ) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Numbers,
        t1: Numbers,
        y0: Array,
        args: PyTree,
        solver_state: Array,
        made_jump: object,
    ) -> _StepResult:
        length = terms.contr(t0, t1)
        slopes, y = [solver_state], y0
        for weights, node in zip(_TABLEAU.a_lower, _TABLEAU.c, strict=True):
            y = y0 + length * weighted_sum(weights, slopes)
            t = t1 if node == 1 else t0 + float(node) * length
            slopes.append(terms.vf(t, y, args))
        return _step_result(y0, y, length, slopes)


class LoopedTsit5(UnrolledTsit5):
    """Tsit5 with a loop over the stages, for derivatives and long rates. It ignores its state.

    The derivative of a stage is too cheap for XLA to store. Written out, it would be compiled and
    computed again for each later stage.
    """

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Numbers,
        t1: Numbers,
        y0: Array,
        args: PyTree,
        solver_state: Array,
        made_jump: object,
    ) -> _StepResult:
        length = terms.contr(t0, t1)

        def stage(slopes: Array, row: tuple[Numbers, Numbers, Numbers]) -> tuple[Array, None]:
            number, node, weights = row
            y = y0 + length * functools.reduce(operator.add, map(operator.mul, weights, slopes))
            slope = terms.vf(jnp.where(node == 1, t1, t0 + node * length), y, args)
            return jax.lax.dynamic_update_index_in_dim(slopes, slope, number, 0), None

        rows = np.arange(len(_MATRIX)), np.append(0, _TABLEAU.c), _MATRIX[:, :-1]
        no_slopes = jnp.zeros((len(_MATRIX), *y0.shape), y0.dtype)
        slopes = list(jax.lax.scan(stage, no_slopes, rows)[0])
        y1 = y0 + length * weighted_sum(_TABLEAU.a_lower[-1], slopes)
        return _step_result(y0, y1, length, slopes)


def _step_result(y0: Array, y1: Array, length: Array, slopes: list[Array]) -> _StepResult:
    higher = [length * weighted_sum(weights, slopes) for weights in _INTERPOLANT_WEIGHTS]
    dense = {"coefficients": (y0, *higher)}
    error = length * weighted_sum(_TABLEAU.b_error, slopes)
    return y1, error, dense, slopes[-1], diffrax.RESULTS.successful
