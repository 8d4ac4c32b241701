"""A family's equilibria in scaled coordinates, and the test functions of their bifurcations."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import array_namespace, is_traced, to_numpy
from .._types import Numbers
from ..solving import digits, generic_numbers, least_squares_step, present_block
from ..stability import (
    GrowthRate,
    Resting,
    Scales,
    invasion_at,
    invasion_rounding,
    is_stable,
    reachable,
    resting,
)
from ._continuation import Signs
from ._ranges import PLACES, Ranges, scales_at
from ._watching import is_alone

BIFURCATION_KINDS = (
    *("none", "transcritical", "fold", "hopf", "branch-point", "pattern", "cycle-transcritical"),
    *("cycle-fold", "period-doubling", "torus", "homoclinic", "border-collision", "jump"),
)
TRANSCRITICAL, FOLD, HOPF, BRANCH_POINT, PATTERN, CYCLE_TRANSCRITICAL = range(1, 7)
CYCLE_FOLD, PERIOD_DOUBLING, TORUS, HOMOCLINIC, BORDER_COLLISION, JUMP = range(7, 13)
# In place of the index of a test: the distance from where an equilibrium meets a switch.
BORDER = -1
# This many e-folds of an abundance weigh as much as the whole range of a parameter.
_E_FOLDS = 10


class ScaledFamily(eqx.Module):
    """A point u holds an entry for each species, and then one for each free parameter.

    A species' entry is linear near 0 and logarithmic far from it, so that a branch can cross 0 and
    span decades. A parameter's runs from 0 to 1.
    """

    rate: GrowthRate
    ranges: Ranges
    origin: Numbers
    axes: Numbers
    """The change of the places in the ranges along each free parameter, a column for each."""
    scale: Numbers
    ceiling: Numbers
    """The entry at which a species counts as unbounded."""

    @property
    def count(self) -> int:
        return len(self.rate.species)

    def _places(self, u: Any) -> Any:
        return self.origin + (u[..., None, self.count :] * self.axes).sum(axis=-1)

    def parameters(self, u: Any) -> Any:
        return self.ranges.at(self._places(u))

    def abundance(self, u: Any, present: Any) -> Any:
        xp = np if isinstance(u, np.ndarray) and not is_traced(self) else jnp
        return xp.where(present, self.scale * xp.sinh(_E_FOLDS * u[..., : self.count]), 0)

    def point(self, abundance: Array, place: Array) -> Array:
        return jnp.append(jnp.arcsinh(abundance / self.scale) / _E_FOLDS, place)

    def longest(self, u: Array, steps: Any) -> Array:
        """The longest step in each entry."""
        strides = (self.ranges.stride(self._places(u))[:, None] * self.axes).sum(axis=0)
        return jnp.append(jnp.full(self.count, 5 / steps), strides / steps)

    def heading(self, u: Array, present: Array, species: Array) -> Array:
        """The way into the branch on which a species comes in, with all that it feeds."""
        own = jnp.arange(len(u)) == species
        if not self.rate.open:
            return 1.0 * own
        jacobian = invasion_at(self.rate, self.parameters(u), self.abundance(u, present)).jacobian
        jacobian, own = jacobian * self.scale / self.scale[:, None], own[: self.count]
        others = (reachable(jacobian > 0) & own).any(axis=1) & ~own
        inflow = jnp.where(others, (jacobian * own).sum(axis=1), 0)
        way = own - least_squares_step(present_block(jacobian, others), inflow) * others
        return jnp.zeros_like(u).at[: self.count].set(way / jnp.maximum(jnp.linalg.norm(way), 1))

    def residual(self, u: Array, present: Array) -> Array:
        """Zero at an equilibrium of the species present."""
        rates = self.rate(self.parameters(u), self.abundance(u, present))
        return jnp.where(present, rates, u[: self.count])

    def spectrum(self, u: Array, present: Array) -> Array:
        """The invasion rates of those absent, then the eigenvalues of those present; else −1.

        In space, the growth rate of the fastest wave comes last.
        """
        return self._spectrum(u, present)[0]

    @property
    def has_borders(self) -> bool:
        """Whether an equilibrium may meet a switch, at which its branch turns a corner."""
        return isinstance(self.rate, Resting)

    def border(self, u: Array, present: Array) -> Array:
        """0 at such a corner."""
        assert isinstance(self.rate, Resting)
        return self.rate.border(self.parameters(u), self.abundance(u, present))

    def test(self, u: Array, present: Array, test: Array) -> Array:
        """One entry of the spectrum, or the `BORDER`."""
        value = self.spectrum(u, present)[test].real
        return (
            jnp.where(test == BORDER, self.border(u, present), value) if self.has_borders else value
        )

    def wavenumber(self, u: Array, present: Array) -> Array:
        """That of the fastest wave; NaN if it does not beat a uniform push, or out of space."""
        if self.rate.waves is None:
            return jnp.full((), jnp.nan)
        wave = self.rate.fastest_wave(self.parameters(u), self.abundance(u, present), present)
        return jnp.where(wave.lead > 30 * wave.noise, wave.wavenumber, jnp.nan)

    def is_wave(self, test: Any) -> Any:
        return test == 2 * self.count

    def _spectrum(self, u: Array, present: Array) -> tuple[Array, Array]:
        n = self.abundance(u, present)
        rates = self.rate.with_jacobian(self.parameters(u), n)[0]
        if self.rate.open:
            rates, together, *_ = invasion_at(self.rate, self.parameters(u), n)
            # A group's first member speaks for it.
            speaks = ~jnp.tril(together, -1).any(axis=1) & self.rate.admits(self.parameters(u), n)
            rates = jnp.where(speaks, rates, -1)
        inner = jnp.arange(self.count) < present.sum()
        values, noise = self.rate.eigenvalues(self.parameters(u), n, present)
        values, noise = jnp.where(inner, values, -1), jnp.where(inner, noise, 0)
        if self.rate.waves is not None:
            wave = self.rate.fastest_wave(self.parameters(u), n, present)
            values = jnp.append(values, jnp.where(present.any(), wave.growth, -1))
            noise = jnp.append(noise, wave.noise)
        return jnp.append(jnp.where(present, -1, rates), values), noise

    def signs(self, u: Array, present: Array) -> Signs:
        """What changes sign at a bifurcation, and where a branch ends."""
        spectrum, noise = self._spectrum(u, present)
        rounding = invasion_rounding(self.rate, self.parameters(u), self.abundance(u, present))
        noise = jnp.append(jnp.where(present, 0, rounding), noise)
        entries, places = u[: self.count], u[self.count :]
        margins = [jnp.where(present, entries, 1), self.ceiling - entries, places, 1 - places]
        if self.rate.open:
            admitted = self.rate.admits(self.parameters(u), self.abundance(u, present))
            margins.append(jnp.where(admitted, 1.0, -1.0)[None])
            # At a face, a rate per head may have no limit.
            inside = (~present | (entries > digits(0.45))).all()
            noise = jnp.where(admitted & inside, noise, jnp.inf)
        noise = jnp.append(noise, jnp.zeros(int(self.rate.holds)))
        return Signs(self.tests(u, present, spectrum), noise, jnp.concatenate(margins))

    def tests(self, u: Array, present: Array, spectrum: Array) -> Array:
        """The real parts; and if a state may come to be held on a switch, a sign for that."""
        if not self.rate.holds:
            return spectrum.real
        surfaces = self.rate.surfaces(self.parameters(u), self.abundance(u, present))
        return jnp.append(spectrum.real, 1.0 - 2 * (surfaces % 2))

    def growth(self, tests: Array) -> Array:
        """Those of `tests` that are rates."""
        return tests[..., : tests.shape[-1] - self.rate.holds]

    def changes_outcome(self, u: Array, present: Array, test: Array) -> Array:
        """Whether nothing grows at this bifurcation, beside what is just about to.

        At a border: whether the state is stable on just one side of it.
        """

        def at(u: Array) -> tuple[Array, Array]:
            tests, noise = map(self.growth, self.signs(u, present)[:2])
            return is_alone(tests, 30 * noise, tests[test]), is_stable(tests)

        if not self.has_borders:
            return at(u)[0]
        way = jax.jacfwd(self.border)(u, present)
        way = jnp.where(test == BORDER, digits(0.4) * way / jnp.abs(way).max(), 0)
        calm, stable = jax.vmap(at)(jnp.stack([u - way, u + way]))
        return jnp.where(test == BORDER, stable[0] != stable[1], calm[0])


def path_slots(steps: int) -> int:
    """Room for the points of one curve, with its turns and its short steps near each zero."""
    return 8 * steps + 1000


def scaled_family(rate: GrowthRate, ranges: Ranges) -> ScaledFamily:
    """The family, in scales that suit the whole box of parameters."""
    count, xp = len(ranges.low), array_namespace(rate, ranges)
    places = np.column_stack([PLACES, generic_numbers(len(PLACES), count - 1)])
    low, high = to_numpy(scales_at(rate, ranges.at(places)))
    # A species that flows in may rest at the least of its scales, and is never 0 there.
    scale = (
        xp.where(
            rate.open | (ranges.finest < ranges.high - ranges.low).any(),
            low.min(axis=0),
            xp.median(low, axis=0),
        )
        / 10
    )
    ceiling = xp.arcsinh(high.max(axis=0) / scale / digits(0.55)) / _E_FOLDS
    return ScaledFamily(resting(rate), ranges, np.zeros(count), np.eye(count), scale, ceiling)


class Seeds(NamedTuple):
    """Where to look for branches along a line, with the abundances' scales there."""

    places: Numbers
    scales: Scales


def seeds_of(line: ScaledFamily) -> Seeds:
    """They are even in the parameter's place; and if that has a knee, in its value as well."""
    xp, sets = array_namespace(line), [PLACES]
    if line.ranges.knee is not None:
        sets.append(
            (line.ranges.place_of(0.997 * PLACES[:, None] + 0.002) * line.axes[:, 0]).sum(axis=1)
        )
    points = (xp.pad(each[:, None], [(0, 0), (line.count, 0)]) for each in sets)
    low, high = zip(
        *(to_numpy(scales_at(line.rate, line.parameters(u))) for u in points), strict=True
    )
    return Seeds(xp.concatenate(sets), (xp.concatenate(low), xp.concatenate(high)))
