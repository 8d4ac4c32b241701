"""Tsit5 with its stages written out.

diffrax loops over the stages and sums them with matrix products, which suits a large system. For a
batch of small ones, sums that XLA can fuse are quicker, both to compile and to run.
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

_TABLEAU = diffrax.Tsit5.tableau
_MATRIX = np.array([np.pad(row, (0, 7 - len(row))) for row in ([0.0], *_TABLEAU.a_lower)])
# The weight of each stage in the interpolant of Tsitouras (2011), for each power from 1 to 4.
_POWERS = (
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
_Step = tuple[Array, Array, dict[str, Any], Array, diffrax.RESULTS]


def weighted_sum(weights: Sequence[float] | Any, slopes: Sequence[Array]) -> Array:
    """A sum of slopes, written out."""
    return functools.reduce(
        operator.add, (float(w) * k for w, k in zip(weights, slopes, strict=False))
    )


class _Quartic(diffrax.AbstractLocalInterpolation):
    t0: Any
    t1: Any
    terms: tuple[Array, ...]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        share = (t0 - self.t0) / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1)
        return functools.reduce(lambda total, term: total * share + term, self.terms[::-1])


class UnrolledTsit5(diffrax.AbstractAdaptiveSolver):
    """`diffrax.Tsit5`, for one array. Its memory is the slope at the start of the step."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., _Quartic]] = _Quartic

    def order(self, terms: Any) -> int:
        return 5

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Array,
        args: Any,
        solver_state: Array,
        made_jump: Any,
    ) -> _Step:
        length, slopes, y = terms.contr(t0, t1), [solver_state], y0
        for weights, share in zip(_TABLEAU.a_lower, _TABLEAU.c, strict=True):
            y = y0 + length * weighted_sum(weights, slopes)
            slopes.append(terms.vf(t1 if share == 1 else t0 + float(share) * length, y, args))
        return _outcome(y0, y, length, slopes)


class LoopedTsit5(UnrolledTsit5):
    """The same with a loop over the stages, which makes no use of its memory.

    The derivative of a stage is too cheap for XLA to store. Written out, it would be compiled and
    computed again for each later stage.
    """

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Array,
        args: Any,
        solver_state: Array,
        made_jump: Any,
    ) -> _Step:
        length = terms.contr(t0, t1)

        def stage(slopes: Array, row: Any) -> tuple[Array, None]:
            number, share, weights = row
            y = y0 + length * functools.reduce(operator.add, map(operator.mul, weights, slopes))
            slope = terms.vf(jnp.where(share == 1, t1, t0 + share * length), y, args)
            return jax.lax.dynamic_update_index_in_dim(slopes, slope, number, 0), None

        rows = np.arange(len(_MATRIX)), np.append(0, _TABLEAU.c), _MATRIX[:, :-1]
        slopes = list(jax.lax.scan(stage, jnp.zeros((len(_MATRIX), *y0.shape), y0.dtype), rows)[0])
        return _outcome(
            y0, y0 + length * weighted_sum(_TABLEAU.a_lower[-1], slopes), length, slopes
        )


def _outcome(y0: Array, y1: Array, length: Array, slopes: list[Array]) -> _Step:
    dense = {"terms": (y0, *(length * weighted_sum(weights, slopes) for weights in _POWERS))}
    error = length * weighted_sum(_TABLEAU.b_error, slopes)
    return y1, error, dense, slopes[-1], diffrax.RESULTS.successful
