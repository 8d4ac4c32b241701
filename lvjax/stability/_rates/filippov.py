"""Equilibria that are held on a switch, by a mixture of the rates on its two sides (Filippov's).

Newton's method cannot find the zero of a jump. So for a search the jump is spread into a band, in
which the share of the other side is

    the share that comes nearest to a rest − a gain × the distance from the switch,

kept between 0 and 1. At a zero the first term is the share itself. So either the distance is 0, or
the share is 0 and the model is as written: the zeros are exactly the equilibria, whatever the gain.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._types import Numbers
from ...models import rarity_levels
from ...programs import SidedResult, evaluate_on_sides, switch_layout_of_program
from ...solving import (
    block_eigenvalues,
    digits,
    generic_numbers,
    inverse,
    matmul,
    present_block,
    stop_gradients,
    tree_where,
)
from .growth_rate import GrowthRate

# A state can be held on no more switches than this at once.
_MOST_SURFACES = 16


class _Near(NamedTuple):
    """The jumps that are nearest to some abundances, each counted once."""

    rate: Array
    """As written."""
    changes: Array
    """What crossing each does to that."""
    distances: Array
    """In log abundance."""
    shares: Array
    """Of the other side; not yet kept between 0 and 1."""
    border: Array

    @property
    def holding(self) -> Array:
        return jnp.abs(self.shares - 0.5) < 0.5 - digits(0.75)

    @property
    def mixture(self) -> Array:
        return jnp.where(self.holding, self.shares, self.shares > 0.5)


class Held(NamedTuple):
    """The eigenvalues of a state on a switch: their limits, as a ramp there grows ever steeper."""

    applies: Array
    values: Array
    """By falling real part, and then filler. A large number stands in for each infinite part."""
    endless: Array
    """Those parts: 0 or ±∞."""
    noise: Array
    matrix: Array
    """The Jacobian by log abundances on a steep ramp, whose eigenvectors are near their limits."""


def resting(rate: GrowthRate) -> GrowthRate:
    """The rate in which to look for equilibria: the same, unless an abundance sets off a switch."""
    if rate.linear or rate.waves or not switch_layout_of_program(rate.program).jumps:
        return rate
    return Resting(**_fields(rate))


def _fields(rate: GrowthRate) -> dict[str, Any]:
    return {field.name: getattr(rate, field.name) for field in dataclasses.fields(rate)}


class Resting(GrowthRate):
    """Its zeros are the equilibria, and there it gives the invasion rates. It gives no paths."""

    @property
    def written(self) -> GrowthRate:
        return GrowthRate(**_fields(self))

    @property
    def holds(self) -> bool:
        return self.jumps

    def given(self, p: Numbers, n: Array) -> Array:
        if not self.holds:
            return super().given(p, n)
        near = _near(self, p, n)
        return near.rate + matmul(near.mixture, near.changes)

    def border(self, p: Array, n: Array) -> Array:
        """0 where an equilibrium meets a switch or leaves one. Nearby, a distance from there."""
        return _near(self, p, n).border

    def surfaces(self, p: Array, n: Array) -> Array:
        return _near(self, p, n).holding.sum()

    def eigenvalues(self, p: Array, n: Array, present: Array) -> tuple[Array, Array]:
        values, noise = super().eigenvalues(p, n, present)
        if not self.holds:
            return values, noise
        hold = self.spectrum(p, n, present)
        return tree_where(hold.applies, (hold.values, hold.noise), (values, noise))

    @jax.jit
    def spectrum(self, p: Array, n: Array, present: Array) -> Held:
        """Among the species present."""
        n = n if self.open else jnp.where(n == 0, rarity_levels().absent, n)

        def parts(y: Array) -> tuple[tuple[Array, Array], _Near]:
            near = _near(self, p, moved := n * (1 + y))
            rates = _per_head(self, jnp.vstack([near.rate, near.changes]), moved)
            return (rates, near.distances), near

        (slopes, normals), near = jax.jacfwd(parts, has_aux=True)(jnp.zeros_like(n))
        matrix = (jnp.append(1, near.mixture)[:, None, None] * slopes).sum(axis=0)
        changes, normals = (
            jnp.where(near.holding[:, None] & present, each, 0)
            for each in (_per_head(self, near.changes, n), normals)
        )
        matrix = jnp.where(near.holding.any(), present_block(matrix, present, 0.0), 0)
        return Held(near.holding.any(), *_steep_limit(matrix, changes, normals, present))


def _per_head(rate: GrowthRate, given: Array, n: Array) -> Array:
    """0 for the absent, and for the traces that stand in for invaders: they need not rest."""
    present = jnp.abs(n) > 2 * rarity_levels().top
    return jnp.where(present, given / jnp.where(present, n, 1) if rate.open else given, 0)


@jax.jit
def _near(rate: Resting, p: Array, n: Array) -> _Near:
    layout, zero = switch_layout_of_program(rate.program), jnp.zeros((), n.dtype)
    jumps, nested = np.array(layout.jumps), np.array(layout.nested)

    def read(
        inputs: tuple[Resting, Array], n: Array, modes: Any = None, kept: Any = None
    ) -> SidedResult:
        test = None if kept is None else lambda place, _: kept[place]
        return evaluate_on_sides(
            lambda _, n: inputs[0].written.given(inputs[1], n), zero, n, modes, test
        )

    def measures(y: Array) -> tuple[Array, Array]:
        found = read(fixed, moved := still * (1 + y), first.modes)
        return _per_head(rate, found.results[0], moved), found.margins

    # Exactly on a switch, N < 60 and N > 60 are both false. A hair beside it they agree.
    fixed, still = stop_gradients(((rate, p), n))
    first = read(fixed, still * (1 + digits(0.65) * (0.5 + generic_numbers(len(n)))))
    jacobian, normals = jax.tree.map(_finite, jax.jacfwd(measures)(jnp.zeros_like(n)))
    lengths = jnp.linalg.norm(normals, axis=1)
    placed = (lengths > 0) & (first.margins < jnp.inf)
    lengths, here = jnp.where(placed, lengths, 1), read((rate, p), n, first.modes)
    distances = jnp.where(placed, jnp.where(placed, here.margins, 0) / lengths, jnp.inf)
    normals, count = normals / lengths[:, None], min(jumps.sum(), len(n), _MOST_SURFACES)
    if not count:
        none = jnp.zeros(0)
        return _Near(here.results[0], jnp.zeros((0, len(n))), none, none, _least(distances))
    surfaces, leaders = _nearest(stop_gradients(distances), normals, placed & jumps, count)
    gaps = jnp.where(surfaces.any(axis=1), distances[leaders], 0)

    def change(inputs: Any, n: Array, surface: Array, rate: Array | None = None) -> Array:
        modes = jnp.where(surface, first.beyond, first.modes)
        beyond = read(inputs, n, modes, ~nested | surface if nested.any() else None).results[0]
        return _finite(beyond - (read(inputs, n, first.modes).results[0] if rate is None else rate))

    def widening(surface: Array, normal: Array) -> Array:
        return jax.jvp(lambda n: change(fixed, n, surface), (still,), (still * normal,))[1]

    changes = jax.vmap(lambda surface: change((rate, p), n, surface, here.results[0]))(surfaces)
    pushes = _per_head(rate, changes, n)
    sizes = jnp.linalg.norm(stop_gradients(pushes), axis=1)
    ways = stop_gradients(pushes) / jnp.where(sizes > 0, sizes, 1)[:, None]
    # With this gain the band stays clear of an equilibrium that lies beside a small jump, and of
    # a kink that is written as a comparison.
    widenings = _finite(_per_head(rate, jax.vmap(widening)(surfaces, normals[leaders]), still))
    slopes = jnp.linalg.norm(matmul(ways, jacobian), axis=1) + 3 * jnp.linalg.norm(
        widenings, axis=1
    )
    frame, usable = _independent(jnp.where((sizes > digits(0.6) * slopes)[:, None], ways, 0))
    gains = 1 + slopes / jnp.where(usable, sizes, 1)
    balance = inverse(present_block(matmul(frame, pushes.T), usable))
    shares = -matmul(balance, matmul(frame, _finite(_per_head(rate, here.results[0], n))))
    shares = jnp.where(usable, shares - gains * gaps, -1)
    borders = jnp.where(usable, (shares - (shares > 0.5)) / gains, jnp.inf)
    others = jnp.where((surfaces & usable[:, None]).any(axis=0), jnp.inf, distances)
    return _Near(here.results[0], changes, gaps, shares, _least(jnp.append(borders, others)))


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _least(values: Array) -> Array:
    return values[jnp.argmin(jnp.abs(values))]


def _nearest(distances: Array, normals: Array, left: Array, count: int) -> tuple[Array, Array]:
    """For each of `count` surfaces, the switches that lie on it, and the first of those."""

    def take(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        leader = jnp.argmin(jnp.where(left, distances, jnp.inf))
        # Two spellings of one level agree the better, the nearer it is.
        slack = digits(0.55) + jnp.minimum(jnp.abs(distances[leader]), 0.1) / 2
        same = left & (jnp.abs(distances - distances[leader]) <= slack)
        same &= jnp.abs(normals - normals[leader]).max(axis=1) <= slack
        return left & ~same, (same, leader)

    return jax.lax.scan(take, left, length=count)[1]


def _independent(ways: Array) -> tuple[Array, Array]:
    """An orthonormal frame for these rows, and which of them are not made up of earlier ones."""

    def add(row: Array, frame: Array) -> Array:
        rest = ways[row] - matmul(matmul(frame, ways[row]), frame)
        size = jnp.linalg.norm(rest)
        return frame.at[row].set(jnp.where(size > digits(0.4), rest / size, 0))

    frame = jax.lax.fori_loop(0, len(ways), add, jnp.zeros_like(ways))
    return frame, frame.any(axis=1)


def _steep_limit(
    matrix: Array, changes: Array, normals: Array, present: Array
) -> tuple[Array, ...]:
    """The eigenvalues of `matrix` − K `changes`ᵀ `normals`, as K grows without bound.

    They are read from the inverse, which stays finite. One runs off for each switch that acts on
    its own level. For one that acts through another species, two do, as ever faster oscillations.
    """
    count, lengths = len(matrix), jnp.linalg.norm(stop_gradients(changes), axis=1, keepdims=True)
    size = jnp.abs(stop_gradients(matrix)).max()
    size = jnp.where(size > 0, size, lengths.max() + ~lengths.any())
    shift, matrix = 1.618 + count, matrix / size
    blocks = [matrix - shift * jnp.eye(count), (changes / jnp.where(lengths > 0, lengths, 1)).T]
    bordered = jnp.block([blocks, [normals, digits(0.72) * jnp.eye(len(normals))]])
    small = block_eigenvalues(inverse(bordered)[:count, :count], present)
    inner = jnp.arange(count) < present.sum()
    runs = inner & (jnp.abs(small) < digits(0.2))
    finite = jnp.where(inner & ~runs, shift + 1 / jnp.where(runs, 1, small), 0)
    far = stop_gradients(shift + 1 / small)
    real, imaginary = (
        jnp.where(runs & (jnp.abs(part) > 0.03 * jnp.abs(far)), jnp.sign(part), 0)
        for part in (far.real, far.imag)
    )
    # The real part of a lone pair has more digits as what is left of the trace.
    lone = (runs.sum() == 2) & ~real.any()
    damping = jnp.where(lone, (jnp.trace(matrix) - finite.real.sum()) / 2, far.real)
    large = 2 * (shift + jnp.abs(stop_gradients(finite)).max())
    values = jax.lax.complex(jnp.where(real == 0, damping, large * real), large * imaginary)
    values = jnp.where(runs, values, jnp.where(inner, finite, -2 * large))
    endless = jax.lax.complex(*(jnp.where(x == 0, 0, x * jnp.inf) for x in (real, imaginary)))
    order = jnp.argsort(jnp.where(inner, -values.real, jnp.inf))
    steep = size * (matrix - matmul(blocks[1], normals) / digits(0.45))
    return size * values[order], endless[order], digits(0.55) * size, steep
