"""Equilibria that are held on a switch, by a mixture of the rates on its two sides (Filippov's).

Newton's method cannot find the zero of a jump. So for a search the jump is spread into a band, in
which the share of the other side is

    the share that comes nearest to an equilibrium − a gain × the distance from the switch,

kept between 0 and 1. At a zero the first term is the share itself. So either the distance is 0, or
the share is 0 and the model is as written: the zeros are exactly the equilibria, whatever the gain.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from ..._precision import Tolerance
from ..._types import Numbers
from ...models import rarity_levels
from ...programs import SidedResult, evaluate_on_sides, switch_layout_of_program
from ...solving import (
    block_eigenvalues,
    generic_numbers,
    inverse,
    matmul,
    present_block,
    stop_gradients,
    tree_where,
)
from .growth_rate import GrowthRate, Parameters

# A state can be held on no more switches than this at once.
_MOST_SURFACES = 16
# A share that is this near to 0 or 1 is no mixture: 2e-12.
_PURE_SHARE = Tolerance(0.75)
# The relative offset at which the side of each switch is read: 7e-11.
_SIDE_OFFSET = Tolerance(0.65)
# A jump that is smaller than this share of the rates' slopes is only a kink: 4e-10.
_LEAST_JUMP = Tolerance(0.6)
# Switches whose distances and normals agree to this lie on one surface: 2e-9.
_SAME_SURFACE = Tolerance(0.55)
# A unit vector depends on the earlier ones if less than this is left of it: 5e-7.
_DEPENDENT_DIRECTION = Tolerance(0.4)
# The width of the ramp that stands in for a jump, for the eigenvalues: 5e-12.
_RAMP_FOR_EIGENVALUES = Tolerance(0.72)
# The width of the ramp for the eigenvectors, which are taken from the matrix itself: 9e-8.
_RAMP_FOR_EIGENVECTORS = Tolerance(0.45)
# An eigenvalue is infinite if that of the shifted inverse is under this: 7e-4.
_INVERSE_OF_INFINITE = Tolerance(0.2)
# The error of the finite eigenvalues on a switch, as a share of the matrix: 2e-9.
_SLIDING_ERROR = Tolerance(0.55)


class _NearbySwitches(NamedTuple):
    """The switching surfaces that are nearest to some abundances, each counted once."""

    rate: Float[Numbers, " species"]
    """The model's rate as it is written: f, or dn/dt if it is open."""
    changes: Float[Array, "slots species"]
    """What crossing each surface adds to that rate."""
    distances: Float[Array, " slots"]
    """The distance to each surface, in log abundance."""
    shares: Float[Array, " slots"]
    """The share of each surface's other side in the mixture, not yet kept between 0 and 1."""
    border: Float[Array, ""]
    """The value of `SlidingRate.border`."""

    @property
    def holding(self) -> Bool[Array, " slots"]:
        """Whether each surface holds the state: its share is strictly between 0 and 1."""
        return jnp.abs(self.shares - 0.5) < 0.5 - _PURE_SHARE()

    @property
    def mixture(self) -> Float[Array, " slots"]:
        """The shares, kept between 0 and 1."""
        return jnp.where(self.holding, self.shares, self.shares > 0.5)


class SlidingSpectrum(NamedTuple):
    """The eigenvalues of a state on a switch: their limits, as a ramp there grows ever steeper."""

    applies: Bool[Array, ""]
    """Whether the state is held on a switch. If not, the other fields mean nothing."""
    values: Complex[Array, " species"]
    """By falling real part, and then filler. A large number stands in for each infinite part."""
    infinite_parts: Complex[Array, " species"]
    """For each value, ±∞ in a real or imaginary part that is infinite, and otherwise 0."""
    noise: Float[Array, ""]
    """How near to 0 a value counts as 0."""
    matrix: Float[Array, "species species"]
    """The Jacobian by log abundances on a steep ramp, whose eigenvectors are near their limits."""


def with_sliding_states(rate: GrowthRate) -> GrowthRate:
    """Return the rate in which to look for equilibria.

    It is `rate` itself, unless an abundance sets off a switch. Then it is a `SlidingRate` one.
    """
    if rate.linear or rate.waves or not switch_layout_of_program(rate.program).jumps:
        return rate
    return SlidingRate(**_fields(rate))


def _fields(rate: GrowthRate) -> dict[str, Any]:
    return {field.name: getattr(rate, field.name) for field in dataclasses.fields(rate)}


class SlidingRate(GrowthRate):
    """A rate whose jumps are spread into bands, so that states held on a switch are zeros too.

    At its zeros it also gives the invasion rates. Elsewhere it is not the model's rate, so it must
    not be integrated: use `written` for that.
    """

    @property
    def written(self) -> GrowthRate:
        return GrowthRate(**_fields(self))

    @property
    def has_sliding_states(self) -> bool:
        return self.jumps

    def defining_rate(
        self, p: Parameters, n: Float[Numbers, " species"]
    ) -> Float[Numbers, " species"]:
        if not self.has_sliding_states:
            return super().defining_rate(p, n)
        near = _nearby_switches(self, p, n)
        return near.rate + matmul(near.mixture, near.changes)

    def border(self, p: Parameters, n: Float[Numbers, " species"]) -> Float[Array, ""]:
        """Return the test function of a border collision.

        It is 0 where an equilibrium meets a switch or leaves one, and nearby a distance from there.
        """
        return _nearby_switches(self, p, n).border

    def surfaces(self, p: Parameters, n: Float[Numbers, " species"]) -> Int[Array, ""]:
        return _nearby_switches(self, p, n).holding.sum()

    def eigenvalues(
        self, p: Parameters, n: Float[Numbers, " species"], present: Bool[Numbers, " species"]
    ) -> tuple[Complex[Array, " species"], Float[Array, ""]]:
        values, noise = super().eigenvalues(p, n, present)
        if not self.has_sliding_states:
            return values, noise
        sliding = self.spectrum(p, n, present)
        return tree_where(sliding.applies, (sliding.values, sliding.noise), (values, noise))

    @jax.jit
    def spectrum(
        self, p: Parameters, n: Float[Array, " species"], present: Bool[Array, " species"]
    ) -> SlidingSpectrum:
        """Return the eigenvalues, among the species present, of a state on a switch."""
        n = n if self.open else jnp.where(n == 0, rarity_levels().absent, n)

        def rates_and_distances(y: Array) -> tuple[tuple[Array, Array], _NearbySwitches]:
            moved = n * (1 + y)
            near = _nearby_switches(self, p, moved)
            rates = _per_capita(self, jnp.vstack([near.rate, near.changes]), moved)
            return (rates, near.distances), near

        (slopes, normals), near = jax.jacfwd(rates_and_distances, has_aux=True)(jnp.zeros_like(n))
        # The Jacobian of the mixture, with its shares held fixed.
        matrix = (jnp.append(1, near.mixture)[:, None, None] * slopes).sum(axis=0)
        changes, normals = (
            jnp.where(near.holding[:, None] & present, each, 0)
            for each in (_per_capita(self, near.changes, n), normals)
        )
        matrix = jnp.where(near.holding.any(), present_block(matrix, present, 0.0), 0)
        return SlidingSpectrum(near.holding.any(), *_steep_limit(matrix, changes, normals, present))


def _per_capita(
    rate: GrowthRate, given: Float[Numbers, "*batch species"], n: Float[Numbers, " species"]
) -> Float[Array, "*batch species"]:
    """Turn what `rate.defining_rate` returns into per-capita rates.

    They are 0 for the absent, and for the traces that stand in for invaders: those need not be at
    equilibrium.
    """
    present = jnp.abs(n) > 2 * rarity_levels().top
    return jnp.where(present, given / jnp.where(present, n, 1) if rate.open else given, 0)


@jax.jit
def _nearby_switches(
    rate: SlidingRate, p: Parameters, n: Float[Array, " species"]
) -> _NearbySwitches:
    """Find the nearest switching surfaces, and the share of each one's other side."""
    layout = switch_layout_of_program(rate.program)
    time = jnp.zeros((), n.dtype)
    jumps, nested = np.array(layout.jumps), np.array(layout.nested)

    def evaluate(
        inputs: tuple[SlidingRate, Array],
        n: Array,
        modes: Array | None = None,
        kept: Numbers = None,
    ) -> SidedResult:
        """Run the model with its switches on the sides `modes`: all, or only those `kept`."""
        is_kept = None if kept is None else lambda index, _: kept[index]
        return evaluate_on_sides(
            lambda _, n: inputs[0].written.defining_rate(inputs[1], n), time, n, modes, is_kept
        )

    def rates_and_margins(y: Array) -> tuple[Array, Array]:
        moved = fixed_n * (1 + y)
        result = evaluate(fixed, moved, sides.modes)
        return _per_capita(rate, result.results[0], moved), result.margins

    # Exactly on a switch, N < 60 and N > 60 are both false. A hair beside it they agree.
    fixed, fixed_n = stop_gradients(((rate, p), n))
    sides = evaluate(fixed, fixed_n * (1 + _SIDE_OFFSET() * (0.5 + generic_numbers(len(n)))))

    # The distance to each switch is its margin over the length of that margin's gradient.
    gradients = jax.jacfwd(rates_and_margins)(jnp.zeros_like(n))
    jacobian, normals = jax.tree.map(_zero_if_not_finite, gradients)
    lengths = jnp.linalg.norm(normals, axis=1)
    located = (lengths > 0) & (sides.margins < jnp.inf)
    lengths = jnp.where(located, lengths, 1)
    here = evaluate((rate, p), n, sides.modes)
    written = here.results[0]
    distances = jnp.where(located, jnp.where(located, here.margins, 0) / lengths, jnp.inf)
    normals = normals / lengths[:, None]
    count = min(jumps.sum(), len(n), _MOST_SURFACES)
    if not count:
        none = jnp.zeros(0)
        return _NearbySwitches(
            written, jnp.zeros((0, len(n))), none, none, _nearest_to_zero(distances)
        )
    surfaces, leaders = _nearest_surfaces(
        stop_gradients(distances), normals, located & jumps, count
    )
    gaps = jnp.where(surfaces.any(axis=1), distances[leaders], 0)

    def jump(
        inputs: tuple[SlidingRate, Array], n: Array, surface: Array, before: Array | None = None
    ) -> Array:
        """Return what crossing a surface adds to the rate, which is `before` if that is known."""
        modes = jnp.where(surface, sides.beyond, sides.modes)
        kept = ~nested | surface if nested.any() else None
        beyond = evaluate(inputs, n, modes, kept).results[0]
        if before is None:
            before = evaluate(inputs, n, sides.modes).results[0]
        return _zero_if_not_finite(beyond - before)

    def slope_of_jump(surface: Array, normal: Array) -> Array:
        return jax.jvp(lambda n: jump(fixed, n, surface), (fixed_n,), (fixed_n * normal,))[1]

    changes = jax.vmap(lambda surface: jump((rate, p), n, surface, written))(surfaces)
    effects = _per_capita(rate, changes, n)
    sizes = jnp.linalg.norm(stop_gradients(effects), axis=1)
    directions = stop_gradients(effects) / jnp.where(sizes > 0, sizes, 1)[:, None]

    # With this gain the band stays clear of an equilibrium that lies beside a small jump, and of
    # a kink that is written as a comparison.
    jump_slopes = jax.vmap(slope_of_jump)(surfaces, normals[leaders])
    jump_slopes = _zero_if_not_finite(_per_capita(rate, jump_slopes, fixed_n))
    slopes = jnp.linalg.norm(matmul(directions, jacobian), axis=1)
    slopes = slopes + 3 * jnp.linalg.norm(jump_slopes, axis=1)
    frame, usable = _gram_schmidt(
        jnp.where((sizes > _LEAST_JUMP() * slopes)[:, None], directions, 0)
    )
    gains = 1 + slopes / jnp.where(usable, sizes, 1)

    # By least squares, the shares whose effects come nearest to cancelling the rates.
    balance = inverse(present_block(matmul(frame, effects.T), usable))
    shares = -matmul(balance, matmul(frame, _zero_if_not_finite(_per_capita(rate, written, n))))
    shares = jnp.where(usable, shares - gains * gaps, -1)
    borders = jnp.where(usable, (shares - (shares > 0.5)) / gains, jnp.inf)
    others = jnp.where((surfaces & usable[:, None]).any(axis=0), jnp.inf, distances)
    return _NearbySwitches(
        written, changes, gaps, shares, _nearest_to_zero(jnp.append(borders, others))
    )


def _zero_if_not_finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _nearest_to_zero(values: Array) -> Array:
    return values[jnp.argmin(jnp.abs(values))]


def _nearest_surfaces(
    distances: Array, normals: Array, candidates: Array, count: int
) -> tuple[Array, Array]:
    """Group the candidate switches into the `count` nearest surfaces.

    Returns for each surface a mask of the switches that lie on it, and the index of the nearest.
    """

    def take_nearest(candidates: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        leader = jnp.argmin(jnp.where(candidates, distances, jnp.inf))
        # Two spellings of one level agree the better, the nearer it is.
        slack = _SAME_SURFACE() + jnp.minimum(jnp.abs(distances[leader]), 0.1) / 2
        same = candidates & (jnp.abs(distances - distances[leader]) <= slack)
        same &= jnp.abs(normals - normals[leader]).max(axis=1) <= slack
        return candidates & ~same, (same, leader)

    return jax.lax.scan(take_nearest, candidates, length=count)[1]


def _gram_schmidt(
    directions: Float[Array, "rows columns"],
) -> tuple[Float[Array, "rows columns"], Bool[Array, " rows"]]:
    """Return an orthonormal frame for these rows, and which are independent of earlier ones."""

    def add(row: Array, frame: Array) -> Array:
        remainder = directions[row] - matmul(matmul(frame, directions[row]), frame)
        size = jnp.linalg.norm(remainder)
        return frame.at[row].set(jnp.where(size > _DEPENDENT_DIRECTION(), remainder / size, 0))

    frame = jax.lax.fori_loop(0, len(directions), add, jnp.zeros_like(directions))
    return frame, frame.any(axis=1)


def _steep_limit(
    matrix: Float[Array, "species species"],
    changes: Float[Array, "slots species"],
    normals: Float[Array, "slots species"],
    present: Bool[Array, " species"],
) -> tuple[Array, Array, Array, Array]:
    """Return the eigenvalues of `matrix` − K `changes`ᵀ `normals`, as K grows without bound.

    They are read from a shifted inverse, which stays finite. One diverges for each switch that acts
    on its own level. For one that acts through another species, two do, as ever faster
    oscillations. The results are the fields of a `SlidingSpectrum` after its first.
    """
    count = len(matrix)
    lengths = jnp.linalg.norm(stop_gradients(changes), axis=1, keepdims=True)
    size = jnp.abs(stop_gradients(matrix)).max()
    # If the matrix is 0 the jumps set the scale; and if they are 0 too, it is 1.
    size = jnp.where(size > 0, size, lengths.max() + ~lengths.any())
    matrix = matrix / size
    # No entry now exceeds 1, so this is larger than any eigenvalue of the matrix.
    shift = 1.618 + count
    shifted = matrix - shift * jnp.eye(count)
    directions = (changes / jnp.where(lengths > 0, lengths, 1)).T
    ramp = _RAMP_FOR_EIGENVALUES() * jnp.eye(len(normals))
    bordered = jnp.block([[shifted, directions], [normals, ramp]])
    reciprocals = block_eigenvalues(inverse(bordered)[:count, :count], present)

    in_use = jnp.arange(count) < present.sum()
    diverges = in_use & (jnp.abs(reciprocals) < _INVERSE_OF_INFINITE())
    finite = jnp.where(in_use & ~diverges, shift + 1 / jnp.where(diverges, 1, reciprocals), 0)
    far = stop_gradients(shift + 1 / reciprocals)
    real_sign, imaginary_sign = (
        jnp.where(diverges & (jnp.abs(part) > 0.03 * jnp.abs(far)), jnp.sign(part), 0)
        for part in (far.real, far.imag)
    )
    # The real part of a lone pair has more digits as what is left of the trace.
    lone_pair = (diverges.sum() == 2) & ~real_sign.any()
    damping = jnp.where(lone_pair, (jnp.trace(matrix) - finite.real.sum()) / 2, far.real)

    large = 2 * (shift + jnp.abs(stop_gradients(finite)).max())
    real = jnp.where(real_sign == 0, damping, large * real_sign)
    values = jax.lax.complex(real, large * imaginary_sign)
    values = jnp.where(diverges, values, jnp.where(in_use, finite, -2 * large))
    infinite_parts = jax.lax.complex(
        *(jnp.where(sign == 0, 0, sign * jnp.inf) for sign in (real_sign, imaginary_sign))
    )
    order = jnp.argsort(jnp.where(in_use, -values.real, jnp.inf))
    steep = size * (matrix - matmul(directions, normals) / _RAMP_FOR_EIGENVECTORS())
    return size * values[order], infinite_parts[order], _SLIDING_ERROR() * size, steep
