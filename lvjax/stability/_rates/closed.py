"""A closed system, drawn back onto given totals.

Its equilibria lie in lines, one point for each total, and Newton's method cannot follow a line. So
a term is added that is 0 where the totals are right, and elsewhere makes their error fade at one
rate. The equilibria and orbits are then exactly those with these totals. Their eigenvalues are
those within the totals, and that rate once for each total.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._checks import array_namespace, to_numpy
from ..._types import Numbers
from ...compiling import quick_jit
from ...models import Kinetics, Model, View
from ...solving import digits, generic_numbers, inverse, matmul, max_abs_or_one, stop_gradients


class Closed(View):
    """Each species gives or takes in proportion to its abundance, so the absent stay absent."""

    weights: Numbers
    """By total and species."""
    totals: Numbers
    speed: Numbers

    @property
    def fading(self) -> Numbers:
        """The speed, once for each total."""
        return self.speed * np.ones(len(self.weights))

    def _rate(self, kinetics: Kinetics, t: Any, n: Array) -> Array:
        if kinetics.form.open:
            rate = change = kinetics.change(t, n)
        else:
            rate = kinetics.given(t, n)
            change = n * jnp.where((n == 0) & ~jnp.isfinite(rate), 0, rate)
        # Frequencies keep their sum only where it is 1, so elsewhere its drift is taken out too.
        excess = matmul(self.weights, change + self.speed * n) - self.speed * self.totals
        return rate - self._shared(n, excess) * (n if kinetics.form.open else 1)

    def holds(self, n: Array) -> Array:
        """Whether these abundances have the totals."""
        gaps = jnp.abs(matmul(self.weights, n) - self.totals)
        return (gaps <= digits(0.3) * matmul(jnp.abs(self.weights), jnp.abs(n))).all()

    def _shared(self, n: Array, excess: Array) -> Array:
        """The change per head that adds `excess` to the totals."""
        # `needs` are the weights without their units.
        matrix = matmul(self.weights * n, self.needs.T)
        own = jnp.diag(matrix)
        own = jnp.where(own == 0, 1, own)
        matrix = jnp.where(np.eye(len(own), dtype=bool), 1 + digits(0.95), matrix / own[:, None])
        return matmul(matmul(inverse(matrix), excess / own), self.needs)

    def filled(self, n: Array, spare: Array) -> Array:
        """`n`, scaled to have the totals. If its species cannot hold them, `spare` is added."""
        n = jnp.where(spans(self.needs, n > 0), n, n + spare)

        def nearer(_: Any, n: Array) -> Array:
            change = self._shared(n, self.totals - matmul(self.weights, n))
            return n * (1 + change / jnp.maximum(1, -1.1 * jnp.where(n > 0, change, 0).min()))

        return jax.lax.fori_loop(0, 16, nearer, n)


def closed(
    model: Model,
    weights: np.ndarray,
    levels: np.ndarray,
    start: Numbers,
    times: Numbers,
    fixed: bool,
) -> Closed:
    """With the totals of `start`, except where `levels` has a number.

    Unless the `weights` are `fixed`, they only say which species count in each total.
    """
    members = tuple(tuple(np.flatnonzero(row).tolist()) for row in weights)
    found = to_numpy(_measured(model, weights, levels, start, times, None if fixed else members))
    signed = model.signed if isinstance(model, View) else ()
    return Closed(model, len(start), balanced(weights), signed, *found)


@quick_jit
def _measured(
    model: Model, weights: Array, levels: Array, start: Array, times: Array, members: Any
) -> tuple[Array, Array, Array]:
    """The weights, the totals, and a rate at which the totals turn over."""
    count, kinetics = len(start), Kinetics.of(model, len(start))
    size = 2 if members is None else 2 * max(map(len, members)) + 4
    points = typical_start(stop_gradients(start), weights) * np.exp(
        2 * generic_numbers(size, count) - 1
    )
    when = times[(generic_numbers(size) * len(times)).astype(int)]
    changes = jax.vmap(kinetics.change)(when, points)
    changes = jnp.where(jnp.isfinite(changes).all(axis=1, keepdims=True), changes, 0)
    if members is not None:
        weights = jnp.stack([_balancing(changes, np.array(each)) for each in members])
    gross, stock = (matmul(jnp.abs(x), jnp.abs(weights).T) for x in (changes, points))
    speed = 0.618 * jnp.sqrt(jnp.mean(stop_gradients(gross / stock) ** 2))
    totals = jnp.where(jnp.isnan(levels), matmul(weights, start), levels)
    return weights, totals, jnp.where(speed > 0, speed, 1)


def _balancing(changes: Array, members: np.ndarray) -> Array:
    """The weights by which the changes of these species add up to 0. The first is 1."""
    weights = jnp.zeros(changes.shape[1]).at[members[0]].set(1)
    if len(members) == 1:
        return weights
    first, others = changes[:, members[0]], changes[:, members[1:]]
    sizes = max_abs_or_one(others, 0)
    others, rest = others / sizes, jnp.zeros(len(members) - 1)
    solver = matmul(inverse(matmul(others.T, others)), others.T)
    for _ in range(2):
        rest -= matmul(solver, first + matmul(others, rest))
    return weights.at[members[1:]].set(rest / sizes[0])


def arrival_sizes(start: Numbers) -> Numbers:
    """An abundance for each species: that of a start, or for one who lacks it, the least there."""
    xp, start = array_namespace(start), abs(start)
    least = xp.where(start > 0, start, np.inf).min()
    return xp.where(start > 0, start, xp.where(least < np.inf, least, 1))


def typical_start(start: Numbers, weights: Numbers) -> Numbers:
    """`start`, with a fair share of its totals for each species, however rare it is there."""
    xp, start, weights = array_namespace(start, weights), abs(start), abs(weights)
    stocks = (weights * start).sum(axis=1, keepdims=True) / xp.where(weights > 0, weights, 1)
    share = xp.where((weights > 0) & (stocks > 0), 0.3 * stocks, np.inf).min(axis=0, initial=np.inf)
    return xp.where(share < np.inf, xp.maximum(start, share), arrival_sizes(start))


def own_modes(values: Numbers, added: Numbers) -> Numbers:
    """The places, along the last axis, of all the values but the nearest to those `added`."""
    xp, (values, added) = array_namespace(values, added), stop_gradients((values, added))
    gaps = xp.nan_to_num(abs(values - added[0]), nan=np.inf)
    return xp.sort(xp.argsort(gaps, axis=-1)[..., len(added) :], axis=-1)


def balanced(weights: np.ndarray) -> np.ndarray:
    """In units of the species and the totals that bring the entries near 1."""
    logs, used = np.log(np.where(weights == 0, 1, abs(weights))), weights != 0
    for axis in (0, 1) * 64:
        logs = logs - used * logs.sum(axis, keepdims=True) / used.sum(axis, keepdims=True).clip(1)
    return np.sign(weights) * np.exp(logs)


def spans(needs: Numbers, present: Numbers) -> Numbers:
    """Whether the species present can give each of these sums any value."""
    xp = array_namespace(needs, present)
    rows, free = needs * present, True
    for number in range(len(needs)):
        size = xp.linalg.norm(rows[number])
        free, way = free & (size > digits(0.4)), rows[number] / xp.where(size > 0, size, 1)
        rows = rows - (rows * way).sum(axis=1, keepdims=True) * way
    return free
