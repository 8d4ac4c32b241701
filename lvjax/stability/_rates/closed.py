"""A closed system, drawn back onto given totals.

Its equilibria lie in lines, one point for each total, and Newton's method cannot follow a line. So
a term is added that is 0 where the totals are right, and elsewhere makes their error fade at one
rate. The equilibria and orbits are then exactly those with these totals. Their eigenvalues are
those within the totals, and that rate once for each total.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..._checks import array_namespace, to_numpy
from ..._precision import Tolerance
from ..._types import Numbers
from ...compiling import quick_jit
from ...models import Kinetics, Model, View
from ...solving import generic_numbers, inverse, matmul, max_abs_or_one, stop_gradients

# How far a state's totals may be from those that were set, as a share of their terms: 2e-5.
_TOTALS_MATCH = Tolerance(0.3)
# This much on the diagonal keeps a matrix invertible where the totals are not independent: 1e-15.
_RIDGE = Tolerance(0.95)
# A row of weights near 1 depends on the earlier rows if less than this is left of it: 5e-7.
_DEPENDENT_ROW = Tolerance(0.4)


class Closed(View):
    """A closed model, with a term added that draws its totals back to given values.

    Each species gives or takes in proportion to its abundance, so the absent stay absent.
    """

    weights: Float[Numbers, "totals species"]
    """Each total is a row of these times the abundances."""
    totals: Float[Numbers, " totals"]
    speed: Float[Numbers, ""]
    """The rate at which an error in a total decays."""

    @property
    def added_decay(self) -> Float[Numbers, " totals"]:
        """The decay rates that the added term brings: `speed`, once for each total."""
        return self.speed * np.ones(len(self.weights))

    def _rate(self, kinetics: Kinetics, t: Numbers, n: Array) -> Array:
        if kinetics.form.open:
            rate = change = kinetics.change(t, n)
        else:
            rate = kinetics.defining_rate(t, n)
            change = n * jnp.where((n == 0) & ~jnp.isfinite(rate), 0, rate)
        # Frequencies keep their sum only where it is 1, so elsewhere its drift is taken out too.
        excess = matmul(self.weights, change + self.speed * n) - self.speed * self.totals
        return rate - self._per_capita_change(n, excess) * (n if kinetics.form.open else 1)

    def holds(self, n: Array) -> Array:
        """Whether these abundances have the totals."""
        gaps = jnp.abs(matmul(self.weights, n) - self.totals)
        return (gaps <= _TOTALS_MATCH() * matmul(jnp.abs(self.weights), jnp.abs(n))).all()

    def _per_capita_change(
        self, n: Float[Numbers, " species"], excess: Float[Numbers, " totals"]
    ) -> Float[Array, " species"]:
        """Return the relative change of each abundance that adds `excess` to the totals."""
        # `needs` are the weights without their units.
        matrix = matmul(self.weights * n, self.needs.T)
        diagonal = jnp.diag(matrix)
        diagonal = jnp.where(diagonal == 0, 1, diagonal)
        on_diagonal = np.eye(len(diagonal), dtype=bool)
        matrix = jnp.where(on_diagonal, 1 + _RIDGE(), matrix / diagonal[:, None])
        return matmul(matmul(inverse(matrix), excess / diagonal), self.needs)

    def scaled_to_totals(
        self, n: Float[Numbers, " species"], spare: Float[Numbers, " species"]
    ) -> Float[Array, " species"]:
        """Scale `n` to have the totals. If its species cannot hold them, `spare` is added first."""
        n = jnp.where(can_set_totals(self.needs, n > 0), n, n + spare)

        def nearer(_: Array, n: Array) -> Array:
            """Take a step that is damped so as to keep every abundance positive."""
            change = self._per_capita_change(n, self.totals - matmul(self.weights, n))
            return n * (1 + change / jnp.maximum(1, -1.1 * jnp.where(n > 0, change, 0).min()))

        return jax.lax.fori_loop(0, 16, nearer, n)


def with_totals_held(
    model: Model,
    weights: Float[np.ndarray, "totals species"],
    levels: Float[np.ndarray, " totals"],
    start: Float[Numbers, " species"],
    times: Float[Numbers, " times"],
    fixed: bool,
) -> Closed:
    """Return the model, drawn back onto the totals of `start`, or onto `levels` where not NaN.

    Unless the `weights` are `fixed`, they only say which species count in each total. They are then
    worked out anew from the rates at some of the `times`, so that they have derivatives.
    """
    members = tuple(tuple(np.flatnonzero(row).tolist()) for row in weights)
    fields = to_numpy(
        _weights_totals_and_speed(model, weights, levels, start, times, None if fixed else members)
    )
    signed = model.signed if isinstance(model, View) else ()
    return Closed(model, len(start), _scaled_near_one(weights), signed, *fields)


@quick_jit
def _weights_totals_and_speed(
    model: Model,
    weights: Array,
    levels: Array,
    start: Array,
    times: Array,
    members: tuple[tuple[int, ...], ...] | None,
) -> tuple[Float[Array, "totals species"], Float[Array, " totals"], Float[Array, ""]]:
    """Return the fields of a `Closed`. Its speed is near that at which the totals turn over."""
    count = len(start)
    kinetics = Kinetics.of(model, count)
    size = 2 if members is None else 2 * max(map(len, members)) + 4
    scatter = np.exp(2 * generic_numbers(size, count) - 1)
    points = typical_start(stop_gradients(start), weights) * scatter
    when = times[(generic_numbers(size) * len(times)).astype(int)]
    changes = jax.vmap(kinetics.change)(when, points)
    changes = jnp.where(jnp.isfinite(changes).all(axis=1, keepdims=True), changes, 0)
    if members is not None:
        weights = jnp.stack([_conserving_weights(changes, np.array(each)) for each in members])
    gross, stock = (matmul(jnp.abs(x), jnp.abs(weights).T) for x in (changes, points))
    speed = 0.618 * jnp.sqrt(jnp.mean(stop_gradients(gross / stock) ** 2))
    totals = jnp.where(jnp.isnan(levels), matmul(weights, start), levels)
    return weights, totals, jnp.where(speed > 0, speed, 1)


def _conserving_weights(
    changes: Float[Array, "points species"], members: Int[np.ndarray, " _"]
) -> Float[Array, " species"]:
    """Return weights by which the `changes` of these species add up to 0. The first is 1.

    They solve the normal equations of least squares, with one round of iterative refinement.
    """
    weights = jnp.zeros(changes.shape[1]).at[members[0]].set(1)
    if len(members) == 1:
        return weights
    first, others = changes[:, members[0]], changes[:, members[1:]]
    sizes = max_abs_or_one(others, 0)
    others = others / sizes
    solution = jnp.zeros(len(members) - 1)
    pseudoinverse = matmul(inverse(matmul(others.T, others)), others.T)
    for _ in range(2):
        solution -= matmul(pseudoinverse, first + matmul(others, solution))
    return weights.at[members[1:]].set(solution / sizes[0])


def arrival_sizes(start: Float[Numbers, " species"]) -> Float[Numbers, " species"]:
    """Return a positive size for each species: its own in `start`, or else the least one there."""
    xp = array_namespace(start)
    start = abs(start)
    least = xp.where(start > 0, start, np.inf).min()
    return xp.where(start > 0, start, xp.where(least < np.inf, least, 1))


def typical_start(
    start: Float[Numbers, " species"], weights: Float[Numbers, "totals species"]
) -> Float[Numbers, " species"]:
    """Return `start`, with each species raised to a fair share of the totals that it counts in."""
    xp = array_namespace(start, weights)
    start, weights = abs(start), abs(weights)
    # How many there would be of each species, if it held a total alone.
    stocks = (weights * start).sum(axis=1, keepdims=True) / xp.where(weights > 0, weights, 1)
    share = xp.where((weights > 0) & (stocks > 0), 0.3 * stocks, np.inf).min(axis=0, initial=np.inf)
    return xp.where(share < np.inf, xp.maximum(start, share), arrival_sizes(start))


def own_mode_indices(values: Numbers, added: Float[Numbers, " totals"]) -> Int[Numbers, "..."]:
    """Return the indices of the model's own eigenvalues, along the last axis of `values`.

    Those are all but the ones nearest to the equal values that a `Closed` model has `added`.
    """
    xp = array_namespace(values, added)
    values, added = stop_gradients((values, added))
    gaps = xp.nan_to_num(abs(values - added[0]), nan=np.inf)
    return xp.sort(xp.argsort(gaps, axis=-1)[..., len(added) :], axis=-1)


def _scaled_near_one(
    weights: Float[np.ndarray, "totals species"],
) -> Float[np.ndarray, "totals species"]:
    """Scale the rows and columns in turn, until the geometric mean of each one's entries is 1."""
    logs = np.log(np.where(weights == 0, 1, abs(weights)))
    used = weights != 0
    for axis in (0, 1) * 64:
        logs = logs - used * logs.sum(axis, keepdims=True) / used.sum(axis, keepdims=True).clip(1)
    return np.sign(weights) * np.exp(logs)


def can_set_totals(
    needs: Float[Numbers, "totals species"], present: Bool[Numbers, " species"]
) -> bool | Bool[Numbers, ""]:
    """Whether the species present can give each of these weighted sums any value.

    They can if the rows of weights stay independent without the absent, as Gram–Schmidt shows.
    """
    xp = array_namespace(needs, present)
    rows = needs * present
    independent = True
    for index in range(len(needs)):
        size = xp.linalg.norm(rows[index])
        independent = independent & (size > _DEPENDENT_ROW())
        direction = rows[index] / xp.where(size > 0, size, 1)
        rows = rows - (rows * direction).sum(axis=1, keepdims=True) * direction
    return independent
