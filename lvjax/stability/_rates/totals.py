"""The totals that a model conserves, found from its rates at scattered points.

A total is a weighted sum c · n whose change c · dn/dt is 0 everywhere, so its weights lie in the
null space of the sampled changes. A sum of frequencies is kept at one level only, and is looked
for apart, by trying sets of species.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..._checks import is_key, is_traced
from ..._precision import Tolerance, float_info, is_double
from ..._text import species_phrase
from ..._types import Numbers
from ...solving import generic_numbers
from .closed import arrival_sizes
from .growth_rate import GrowthRate
from .tolerances import COMPOUND_ROUNDING

# Of more species than these, only runs of neighbours are tried as frequencies; then only all.
_EVERY_SUBSET, _EVERY_RUN = 5, 16
# How many bases of the null space are compared, in the search for the simplest weights.
_MOST_BASES = 300

# The relative perturbation that shows how large a rate's terms are before they cancel: 2e-10.
_PERTURBATION = Tolerance(0.62)
# A first, cheap test rules a total out if its change exceeds this share of the changes: 2e-5.
_SCREENING = Tolerance(0.3)
# The error of the null space: singular values under this are 0, and weights whole numbers: 2e-9.
_NULL_SPACE_ERROR = Tolerance(0.55)
# The final test: a total's change must cancel to this share of its terms: 7e-9.
_CANCELLATION = Tolerance(0.52)
# A weight under this share of the largest is 0: 1.5e-8.
_NEGLIGIBLE_WEIGHT = Tolerance(0.5)
# A frequency moves if its change exceeds this share of its terms: 5e-7.
_LEAST_MOVEMENT = Tolerance(0.4)
# The relative step off a level, which shows how a sum is drawn back to it: 2e-5.
_STEP_OFF_LEVEL = Tolerance(0.3)


class Totals(NamedTuple):
    """The weighted sums of abundances that a model conserves."""

    weights: Float[np.ndarray, "totals species"]
    """In each row, the first weight that is not 0 is 1."""
    levels: Float[np.ndarray, " totals"]
    """The one value at which a sum of frequencies is kept; NaN for a total that is kept at any."""

    def only(self, rows: Bool[np.ndarray, " totals"]) -> "Totals":
        """Return the totals that this mask selects."""
        return Totals(self.weights[rows], self.levels[rows])

    def formulas(self, species: Sequence[str]) -> list[str]:
        """Return each total as text, such as `S + 2 P`. A long one is cut short."""

        def term(weight: float, name: str) -> str:
            sign = "−" if weight < 0 else "+"
            size = f"{abs(weight):.6g} "
            return f"{sign} {'' if size == '1 ' else size}{species_phrase(name)}"

        formulas = []
        for row in self.weights:
            terms = [
                term(weight, name) for weight, name in zip(row, species, strict=True) if weight
            ]
            if len(terms) > 8:
                terms = [*terms[:3], "+ …", terms[-1]]
            formulas.append(" ".join(terms)[len("+ ") :])
        return formulas


def no_totals(count: int) -> Totals:
    """Return the empty `Totals` of an open system of `count` species."""
    return Totals(np.zeros((0, count)), np.zeros(0))


def _decades_sampled() -> int:
    """Return over how many decades, up and down from a start, a leak is looked for."""
    return 12 if is_double() else 5


class _RateSampler:
    """Evaluates a rate at random points in NumPy, even inside a transformation.

    A random number stands in for each constant that is traced.
    """

    def __init__(
        self, rate: GrowthRate, times: np.ndarray, signed: tuple[bool, ...], seed: int
    ) -> None:
        self.signed = np.array(signed or False)
        self.rate = rate
        self.times = times
        self.rng = np.random.default_rng(seed)
        stand_ins = {id(x): self._stand_in(x) for x in rate.constants if is_traced(x)}
        self.constants = [stand_ins.get(id(x), x) for x in rate.constants]

    def _stand_in(self, value: Array) -> Numbers:
        if is_key(value):
            with jax.core.eval_context():
                return jax.random.split(jax.random.key(0), value.shape)
        return np.asarray(self.rng.uniform(0.2, 0.8, value.shape), value.dtype)

    def defining_rate(
        self, points: Float[np.ndarray, "points species"], constants: list[Numbers] | None = None
    ) -> Float[np.ndarray, "points species"]:
        """Return `GrowthRate.defining_rate` at each point. The points take the times in turn."""
        pairs = zip(itertools.cycle(self.times), points)
        return self.rate.program.evaluated(
            self.constants if constants is None else constants, pairs
        )

    def changes(
        self, points: Float[np.ndarray, "points species"], constants: list[Numbers] | None = None
    ) -> Float[np.ndarray, "points species"]:
        """Return dn/dt at each point."""
        return self.defining_rate(points, constants) * (1 if self.rate.open else points)

    def changes_and_sizes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return dn/dt, and the size of its terms before any cancel; 0 where it is undefined."""

        def perturb(value: Numbers) -> Numbers:
            if not eqx.is_inexact_array(value):
                return value
            return np.asarray(value) * (1 + _PERTURBATION() * self.rng.normal(size=value.shape))

        changes = self.changes(points)
        sizes = np.abs(changes)
        for constants in (self.constants, [*map(perturb, self.constants)]):
            sizes += np.abs(self.changes(perturb(points), constants) - changes) / _PERTURBATION()
        usable = np.isfinite(sizes).all(axis=1, keepdims=True)
        # What has nearly underflowed has lost its digits.
        sizes = np.where(sizes > 0, np.maximum(sizes, float_info().tiny / float_info().eps), 0)
        return np.where(usable, changes, 0), np.where(usable, sizes, 0)

    def points_around(self, middle: np.ndarray, count: int) -> Float[np.ndarray, "points species"]:
        """Draw points within a factor e² of `middle`. A signed variable gets either sign."""
        points = middle * np.exp(self.rng.uniform(-2, 2, (count, len(middle))))
        return np.where(self.signed & (self.rng.random(points.shape) < 0.5), -points, points)


def find_totals(
    rate: GrowthRate,
    times: Float[np.ndarray, " times"],
    start: Float[Numbers, " species"] | None,
    signed: tuple[bool, ...],
    seed: int = 0,
) -> Totals:
    """Return the totals that are kept at all of these times.

    `start` gives the scales and the levels to try, and must not be traced.
    """
    count = len(rate.species)
    sampler = _RateSampler(rate, times, signed, seed)
    middle = np.ones(count) if start is None else arrival_sizes(start)
    with np.errstate(all="ignore"):
        weights = _conserved_weights(sampler, middle)
        levels = [np.nan] * len(weights)
        for members in _candidate_frequencies(count):
            if (members * sampler.signed).any():
                continue
            level = _conserved_level(sampler, members, start, middle)
            wider = np.vstack([weights, members])
            if level is not None and np.linalg.matrix_rank(wider) > len(weights):
                weights = wider
                levels.append(level)
    # If nothing changes at all, there is nothing left to look at within the totals.
    return Totals(weights, np.array(levels)) if len(weights) < count else no_totals(count)


def _conserved_level(
    sampler: _RateSampler, members: np.ndarray, start: Numbers | None, middle: np.ndarray
) -> float | None:
    """Return the level at which the sum of `members` is kept: its value at the start, or 1.

    It is NaN if the sum is kept at any value near that at the start, and None if it is not kept.
    """
    levels = [1.0] if start is None else dict.fromkeys([float(members @ start), 1.0])
    for level in levels:
        if level > 0 and _are_frequencies(sampler, members, level, middle):
            if not _are_frequencies(sampler, members, 1.01 * level, middle):
                return level
            return np.nan if start is not None and level == members @ start else None
    return None


def count_of_totals(
    rate: GrowthRate,
    times: Float[Numbers, " times"],
    start: Float[Numbers, " species"],
    signed: tuple[bool, ...],
) -> Int[Array, ""]:
    """Count the conserved sums of several species, for a rate whose numbers are traced.

    That is how many of the species' changes, at scattered points, are sums of the others.
    """
    count = len(rate.species)
    # Of `size` points, the first `near` stay near the start.
    near = count + 2
    size = max(count + 26, len(times))
    points = arrival_sizes(start) * np.exp(4 * generic_numbers(size, count) - 2)
    # A leak may hide behind larger terms, or beyond a switch. So all sizes and faces are tried.
    decades = np.append(np.zeros(near), np.linspace(-1, 1, size - near)) * _decades_sampled()
    negative = np.array(signed or False) & (generic_numbers(size, 1, count)[:, 0] < 0.5)
    signs = np.where(negative, -1, 1)
    present = (generic_numbers(size, count, 1)[..., 0] < 0.5) | (decades[:, None] == 0)
    present[::2] = True
    points = points * present * signs * 10 ** decades[:, None]
    changes = jax.vmap(rate.change)(jnp.resize(times, (size,)), points)
    changes = jnp.where(jnp.isfinite(changes).all(axis=1, keepdims=True), changes, 0)

    def scaled(values: Array, by: Array, axis: int) -> Array:
        top = jnp.abs(by).max(axis=axis, keepdims=True)
        return values / jnp.where(top > 0, top, 1)

    changes = scaled(changes, changes[:near], 0)
    changes = scaled(changes, changes, 1)

    def eliminate(remaining: Array, column: Array) -> tuple[Array, Array]:
        """Take one step of Gaussian elimination, written out since LAPACK may hang on a batch."""
        pivot = remaining[jnp.argmax(jnp.abs(remaining[:, column]))]
        dependent = (
            jnp.abs(pivot[column]) <= COMPOUND_ROUNDING() * jnp.abs(changes[:, column]).max()
        )
        share = jnp.where(
            dependent, 0, remaining[:, column] / jnp.where(dependent, 1, pivot[column])
        )
        return remaining - share[:, None] * pivot, dependent

    dependent = jax.lax.scan(eliminate, changes, jnp.arange(count))[1]
    return (dependent & changes.any(axis=0)).sum()


def _conserved_weights(
    sampler: _RateSampler, middle: np.ndarray
) -> Float[np.ndarray, "totals species"]:
    """Return the weights c for which c · dn/dt is 0 at any abundances."""
    count = len(middle)
    none = np.zeros((0, count))
    changes = np.nan_to_num(
        sampler.changes(sampler.points_around(middle, count + 2)), posinf=0, neginf=0
    )
    if not len(_null_space(changes, np.abs(changes), _SCREENING())[0]):
        return none
    # A leak may hide behind larger terms, or beyond a switch. So all sizes and faces are tried.
    rng = sampler.rng
    points = sampler.points_around(middle, max(8 * count + 96, len(sampler.times)))
    decades = rng.uniform(-1, 1, (len(points) - 2 * count, 1)) * _decades_sampled()
    points[2 * count :] *= 10**decades
    points[1::3] *= rng.random(points[1::3].shape) < 0.5
    points[2::3] *= 10 ** rng.uniform(-3, 3, points[2::3].shape)
    changes, sizes = sampler.changes_and_sizes(points)
    basis, units = _null_space(changes, sizes, _NULL_SPACE_ERROR())
    if not len(basis):
        return none
    weights = _simplest_basis(basis) / units
    weights /= weights[np.arange(len(weights)), np.argmax(weights != 0, axis=1), None]
    is_integer = np.abs(weights - weights.round()) < _NULL_SPACE_ERROR() * np.abs(weights)
    weights = np.where(is_integer, weights.round(), weights)
    return weights[_changes_cancel(changes, sizes, weights).all(axis=0)]


def _changes_cancel(
    changes: Float[np.ndarray, "points species"],
    sizes: Float[np.ndarray, "points species"],
    weights: Float[np.ndarray, "totals species"],
) -> Bool[np.ndarray, "points totals"]:
    """Whether each weighted sum of the changes is 0 at each point, given the sizes of its terms."""
    return np.abs(changes @ weights.T) <= _CANCELLATION() * (sizes @ np.abs(weights.T))


def _null_space(
    changes: Float[np.ndarray, "points species"],
    sizes: Float[np.ndarray, "points species"],
    slack: float,
) -> tuple[Float[np.ndarray, "totals species"], Float[np.ndarray, " species"]]:
    """Return a basis of the null space of `changes`, by SVD, and the species' units that it is in.

    Those units give all points and species a like weight. Singular values up to `slack` count as 0.
    """
    units, rows = np.ones(changes.shape[1]), np.ones((len(changes), 1))
    used = sizes > 0
    logs = np.log(np.where(used, sizes, 1))
    # Fit log size = row + unit, by alternating means.
    for _ in range(8):
        rows = (used * (logs - units)).sum(1, keepdims=True) / used.sum(1, keepdims=True).clip(1)
        units = (used * (logs - rows)).sum(0) / used.sum(0).clip(1)
    units = np.exp(units)
    rows = (sizes / units).max(axis=1, keepdims=True)
    _, values, directions = np.linalg.svd(changes / units / np.where(rows > 0, rows, 1), False)
    return directions[values <= slack], units


def _simplest_basis(
    basis: Float[np.ndarray, "totals species"],
) -> Float[np.ndarray, "totals species"]:
    """Return a basis of the same sums, with as few terms and minus signs as can be found."""
    from scipy.linalg import qr

    def solved_for(species: list[np.intp]) -> np.ndarray:
        rows = np.linalg.solve(basis[:, species], basis)
        return np.where(
            np.abs(rows) > _NEGLIGIBLE_WEIGHT() * np.abs(rows).max(1, keepdims=True), rows, 0
        )

    members = np.flatnonzero(np.abs(basis).max(axis=0) > _NEGLIGIBLE_WEIGHT())
    choices = itertools.islice(itertools.combinations(members, len(basis)), _MOST_BASES)
    choices = [x for x in map(list, choices) if np.linalg.svd(basis[:, x])[1][-1] > 1e-3]
    choices.append(qr(basis, pivoting=True)[-1][: len(basis)].tolist())  # pyright: ignore[reportAttributeAccessIssue]
    rows = min(map(solved_for, choices), key=lambda x: ((x < 0).sum(), np.count_nonzero(x)))
    return rows[np.lexsort((rows == 0).T[::-1])]


def _candidate_frequencies(count: int) -> Iterator[np.ndarray]:
    """Yield the sets of species that may be frequencies, from the smallest, as 1s and 0s."""
    sizes = range(2, count + 1) if count <= _EVERY_RUN else [count]
    for size in sizes:
        if count <= _EVERY_SUBSET:
            sets = itertools.combinations(range(count), size)
        else:
            sets = (range(first, first + size) for first in range(count - size + 1))
        for each in sets:
            yield 1.0 * np.isin(np.arange(count), each)


def _are_frequencies(
    sampler: _RateSampler, members: np.ndarray, level: float, middle: np.ndarray
) -> bool:
    """Whether the sum of `members` stays at `level`, in a way that could mislead an open search."""

    def on_the_plane(count: int) -> np.ndarray:
        points = sampler.points_around(np.where(members, 1, middle), count)
        return points * np.where(members, level / (points @ members)[:, None], 1)

    first = sampler.changes(on_the_plane(1))[0]
    if abs(first @ members) > _SCREENING() * np.abs(first) @ members:
        return False
    points = on_the_plane(max(24, len(sampler.times)))
    faces = points * np.where(members, sampler.rng.random(points.shape) < 0.5, 1)
    faces *= np.where(members, level / (faces @ members)[:, None], 1)
    changes, sizes = sampler.changes_and_sizes(np.vstack([points, faces]))
    moving = (np.abs(changes) > _LEAST_MOVEMENT() * sizes)[:, members > 0].any(axis=0).all()
    if not (moving and _changes_cancel(changes, sizes, members[None]).all()):
        return False
    # A chemostat's total is drawn to its level at one rate, and is no different from any other.
    offset = _STEP_OFF_LEVEL()
    inside = points[:24, None] * (1 - offset * members)
    restoring = np.array([sampler.changes(point)[0] @ members for point in inside])
    if restoring.min() > 0 and np.ptp(restoring) < 100 * offset * restoring.max():
        return False
    if sampler.rate.linear:
        # So is that of competitors whose effects on each other happen to balance.
        growth, rates = (
            sampler.defining_rate(n[None])[0, members > 0] for n in (0 * middle, points[0])
        )
        return bool((growth <= 0).any() or np.ptp(rates - growth) <= offset * growth.max())
    return True
