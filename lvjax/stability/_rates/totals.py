"""The totals that a model conserves, found from its rates at scattered points."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._checks import is_key, is_traced
from ..._precision import float_info, is_double
from ..._text import species_phrase
from ..._types import Numbers
from ...solving import digits, generic_numbers
from .closed import arrival_sizes
from .growth_rate import GrowthRate

# Of more species than these, only runs of neighbours are tried as frequencies; then only all.
_EVERY_SUBSET, _EVERY_RUN = 5, 16
_MOST_BASES = 300


class Totals(NamedTuple):
    weights: np.ndarray
    """By total and species. The first of each total is 1."""
    levels: np.ndarray
    """The one value at which a sum of frequencies is kept; NaN for a total that is kept at any."""

    def only(self, rows: Any) -> "Totals":
        return Totals(self.weights[rows], self.levels[rows])

    def formulas(self, species: Sequence[str]) -> list[str]:
        """Each, as in `S + 2 P`."""

        def term(weight: float, name: str) -> str:
            size = f"{abs(weight):.6g} "
            return f"{'+−'[int(weight < 0)]} {size * (size != '1 ')}{species_phrase(name)}"

        rows = (
            [term(*pair) for pair in zip(row, species, strict=True) if pair[0]]
            for row in self.weights
        )
        return [" ".join(row if len(row) <= 8 else [*row[:3], "+ …", row[-1]])[2:] for row in rows]


def no_totals(count: int) -> Totals:
    """Those of an open system."""
    return Totals(np.zeros((0, count)), np.zeros(0))


class _Probe:
    """A rate, worked out even inside a transformation. Any number stands in for a traced one."""

    def __init__(
        self, rate: GrowthRate, times: np.ndarray, signed: tuple[bool, ...], seed: int
    ) -> None:
        self.signed = np.array(signed or False)
        self.rate, self.times, self.rng = rate, times, np.random.default_rng(seed)
        stand_ins = {id(x): self._stand_in(x) for x in rate.constants if is_traced(x)}
        self.constants = [stand_ins.get(id(x), x) for x in rate.constants]

    def _stand_in(self, value: Any) -> Any:
        if is_key(value):
            with jax.core.eval_context():
                return jax.random.split(jax.random.key(0), value.shape)
        return np.asarray(self.rng.uniform(0.2, 0.8, value.shape), value.dtype)

    def given(self, points: np.ndarray, constants: Any = None) -> np.ndarray:
        """By point. The times take turns."""
        pairs = zip(itertools.cycle(self.times), points)
        return self.rate.program.evaluated(
            self.constants if constants is None else constants, pairs
        )

    def changes(self, points: np.ndarray, constants: Any = None) -> np.ndarray:
        return self.given(points, constants) * (1 if self.rate.open else points)

    def with_sizes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """dn/dt, and the size of its terms before any cancel. Where it is undefined, both are 0."""

        def shaken(value: Any) -> Any:
            if not eqx.is_inexact_array(value):
                return value
            return np.asarray(value) * (1 + digits(0.62) * self.rng.normal(size=value.shape))

        changes = self.changes(points)
        sizes = np.abs(changes)
        for constants in (self.constants, [*map(shaken, self.constants)]):
            sizes += np.abs(self.changes(shaken(points), constants) - changes) / digits(0.62)
        usable = np.isfinite(sizes).all(axis=1, keepdims=True)
        # What has nearly underflowed has lost its digits.
        sizes = np.where(sizes > 0, np.maximum(sizes, float_info().tiny / float_info().eps), 0)
        return np.where(usable, changes, 0), np.where(usable, sizes, 0)

    def around(self, middle: np.ndarray, count: int) -> np.ndarray:
        points = middle * np.exp(self.rng.uniform(-2, 2, (count, len(middle))))
        return np.where(self.signed & (self.rng.random(points.shape) < 0.5), -points, points)


def totals_in(
    rate: GrowthRate,
    times: np.ndarray,
    start: Numbers | None,
    signed: tuple[bool, ...],
    seed: int = 0,
) -> Totals:
    """Those that are kept at all of these times. `start` gives the scales, and is not traced."""
    count, probe = len(rate.species), _Probe(rate, times, signed, seed)
    middle = np.ones(count) if start is None else arrival_sizes(start)
    with np.errstate(all="ignore"):
        weights = _kept_everywhere(probe, middle)
        levels = [np.nan] * len(weights)
        for members in (x for x in _candidates(count) if not (x * probe.signed).any()):
            wider = np.vstack([weights, members])
            sums = [1.0] if start is None else dict.fromkeys([float(members @ start), 1.0])
            level = next(
                (x for x in sums if x > 0 and _are_frequencies(probe, members, x, middle)), 0
            )
            if level and _are_frequencies(probe, members, 1.01 * level, middle):
                # It is kept at any value near this, though not at all.
                level = np.nan if start is not None and level == members @ start else 0
            if level and np.linalg.matrix_rank(wider) > len(weights):
                weights, levels = wider, [*levels, level]
    # If nothing changes at all, there is nothing left to look at within the totals.
    return Totals(weights, np.array(levels)) if len(weights) < count else no_totals(count)


def count_of_totals(
    rate: GrowthRate, times: Array, start: Array, signed: tuple[bool, ...]
) -> Array:
    """How many sums of several species are kept, for a rate whose numbers are not known yet.

    That is how many of the species' changes, at scattered points, are sums of the others.
    """
    count = len(rate.species)
    near, size = count + 2, max(count + 26, len(times))
    points = arrival_sizes(start) * np.exp(4 * generic_numbers(size, count) - 2)
    # A leak may hide behind larger terms, or beyond a switch. So all sizes and faces are tried.
    decades = np.append(np.zeros(near), np.linspace(-1, 1, size - near)) * (
        12 if is_double() else 5
    )
    signs = np.where(
        np.array(signed or False) & (generic_numbers(size, 1, count)[:, 0] < 0.5), -1, 1
    )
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

    def eliminated(rest: Array, column: Array) -> tuple[Array, Array]:
        """Gauss's method. LAPACK may hang on a batch."""
        pivot = rest[jnp.argmax(jnp.abs(rest[:, column]))]
        spent = jnp.abs(pivot[column]) <= digits(0.7) * jnp.abs(changes[:, column]).max()
        share = jnp.where(spent, 0, rest[:, column] / jnp.where(spent, 1, pivot[column]))
        return rest - share[:, None] * pivot, spent

    spent = jax.lax.scan(eliminated, changes, jnp.arange(count))[1]
    return (spent & changes.any(axis=0)).sum()


def _kept_everywhere(probe: _Probe, middle: np.ndarray) -> np.ndarray:
    """The weights c for which c · dn/dt is 0 at any abundances."""
    count, none = len(middle), np.zeros((0, len(middle)))
    changes = np.nan_to_num(probe.changes(probe.around(middle, count + 2)), posinf=0, neginf=0)
    if not len(_null_space(changes, np.abs(changes), digits(0.3))[0]):
        return none
    # A leak may hide behind larger terms, or beyond a switch. So all sizes and faces are tried.
    points = probe.around(middle, max(8 * count + 96, len(probe.times)))
    points[2 * count :] *= 10 ** (
        probe.rng.uniform(-1, 1, (len(points) - 2 * count, 1)) * (12 if is_double() else 5)
    )
    points[1::3] *= probe.rng.random(points[1::3].shape) < 0.5
    points[2::3] *= 10 ** probe.rng.uniform(-3, 3, points[2::3].shape)
    changes, sizes = probe.with_sizes(points)
    basis, units = _null_space(changes, sizes, digits(0.55))
    if not len(basis):
        return none
    weights = _plainest(basis) / units
    weights /= weights[np.arange(len(weights)), np.argmax(weights != 0, axis=1), None]
    whole = np.abs(weights - weights.round()) < digits(0.55) * np.abs(weights)
    weights = np.where(whole, weights.round(), weights)
    return weights[_cancel(changes, sizes, weights).all(axis=0)]


def _cancel(changes: np.ndarray, sizes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By point and total."""
    return np.abs(changes @ weights.T) <= digits(0.52) * (sizes @ np.abs(weights.T))


def _null_space(changes: np.ndarray, sizes: np.ndarray, slack: float) -> tuple[np.ndarray, ...]:
    """Its rows, in units that give all points and species a like weight; and those units."""
    units, rows = np.ones(changes.shape[1]), np.ones((len(changes), 1))
    logs, used = np.log(np.where(sizes > 0, sizes, 1)), sizes > 0
    for _ in range(8):
        rows = (used * (logs - units)).sum(1, keepdims=True) / used.sum(1, keepdims=True).clip(1)
        units = (used * (logs - rows)).sum(0) / used.sum(0).clip(1)
    units = np.exp(units)
    rows = (sizes / units).max(axis=1, keepdims=True)
    _, values, ways = np.linalg.svd(changes / units / np.where(rows > 0, rows, 1), False)
    return ways[values <= slack], units


def _plainest(basis: np.ndarray) -> np.ndarray:
    """The same sums, with as few terms and minus signs as can be found."""
    from scipy.linalg import qr

    def solved_for(species: Any) -> np.ndarray:
        rows = np.linalg.solve(basis[:, species], basis)
        return np.where(np.abs(rows) > digits(0.5) * np.abs(rows).max(1, keepdims=True), rows, 0)

    members = np.flatnonzero(np.abs(basis).max(axis=0) > digits(0.5))
    choices = itertools.islice(itertools.combinations(members, len(basis)), _MOST_BASES)
    choices = [x for x in map(list, choices) if np.linalg.svd(basis[:, x])[1][-1] > 1e-3]
    choices.append(qr(basis, pivoting=True)[-1][: len(basis)].tolist())  # pyright: ignore[reportAttributeAccessIssue]
    rows = min(map(solved_for, choices), key=lambda x: ((x < 0).sum(), np.count_nonzero(x)))
    return rows[np.lexsort((rows == 0).T[::-1])]


def _candidates(count: int) -> Iterator[np.ndarray]:
    """Sets of species that may be frequencies, from the smallest."""
    for size in range(2, count + 1) if count <= _EVERY_RUN else [count]:
        runs = (range(first, first + size) for first in range(count - size + 1))
        for each in itertools.combinations(range(count), size) if count <= _EVERY_SUBSET else runs:
            yield 1.0 * np.isin(np.arange(count), each)


def _are_frequencies(probe: _Probe, members: np.ndarray, level: float, middle: np.ndarray) -> bool:
    """Whether their sum stays at this level, and the methods for open systems could be misled."""

    def on_the_plane(count: int) -> np.ndarray:
        points = probe.around(np.where(members, 1, middle), count)
        return points * np.where(members, level / (points @ members)[:, None], 1)

    first = probe.changes(on_the_plane(1))[0]
    if abs(first @ members) > digits(0.3) * np.abs(first) @ members:
        return False
    points = on_the_plane(max(24, len(probe.times)))
    faces = points * np.where(members, probe.rng.random(points.shape) < 0.5, 1)
    faces *= np.where(members, level / (faces @ members)[:, None], 1)
    changes, sizes = probe.with_sizes(np.vstack([points, faces]))
    moving = (np.abs(changes) > digits(0.4) * sizes)[:, members > 0].any(axis=0).all()
    if not (moving and _cancel(changes, sizes, members[None]).all()):
        return False
    # A chemostat's total is drawn to its level at one rate, and is no different from any other.
    hair = digits(0.3)
    inside = points[:24, None] * (1 - hair * members)
    pulls = np.array([probe.changes(point)[0] @ members for point in inside])
    if pulls.min() > 0 and np.ptp(pulls) < 100 * hair * pulls.max():
        return False
    if probe.rate.linear:
        # So is that of competitors whose effects on each other happen to balance.
        growth, rates = (probe.given(n[None])[0, members > 0] for n in (0 * middle, points[0]))
        return bool((growth <= 0).any() or np.ptp(rates - growth) <= hair * growth.max())
    return True
