"""A family's equilibria in scaled coordinates, and the test functions of their bifurcations.

A test function changes sign at a bifurcation. For S species, the tests have these indices:

    0 to S − 1     the invasion rate of each absent species
    S to 2S − 1    the real parts of the eigenvalues among the species present
    2S             in space, the growth rate of the fastest wave
    the last       if a state may be held on a switch, a sign that changes when it comes to be

A test that does not apply is −1.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from .._checks import array_namespace, is_traced, to_numpy
from .._precision import Tolerance
from .._types import Numbers
from ..solving import generic_numbers, least_squares_step, present_block
from ..stability import (
    GrowthRate,
    Scales,
    SlidingRate,
    invasion_at,
    invasion_rounding,
    is_stable,
    reachable,
    with_sliding_states,
)
from ._continuation import Monitors
from ._ranges import SEED_POSITIONS, Ranges, scales_at
from ._watching import is_otherwise_stable

BIFURCATION_KINDS = (
    *("none", "transcritical", "fold", "hopf", "branch-point", "pattern", "cycle-transcritical"),
    *("cycle-fold", "period-doubling", "torus", "homoclinic", "border-collision", "jump"),
)
"""The name of each kind, by its code. A jump is a change that could not be pinned down: it is
reported as trouble, and has no row."""
NO_BIFURCATION, TRANSCRITICAL, FOLD, HOPF, BRANCH_POINT, PATTERN, CYCLE_TRANSCRITICAL = range(7)
CYCLE_FOLD, PERIOD_DOUBLING, TORUS, HOMOCLINIC, BORDER_COLLISION, JUMP = range(7, 13)

BORDER = -1
"""In place of the index of a test: the distance from where an equilibrium meets a switch."""
NOISE_MARGIN = 30
"""A rate is clearly not 0 if it is this many times its rounding error."""
# This many e-folds of an abundance weigh as much as the whole range of a parameter.
_E_FOLDS = 10

# A species whose entry is below this is at the edge of its subset: 9e-8.
_AT_A_FACE = Tolerance(0.45)
# How far to either side of a border the stability is compared: 5.5e-7.
_BESIDE_A_BORDER = Tolerance(0.4)
# A species is unbounded once its greatest scale is only this share of its abundance: 2.5e-9.
_UNBOUNDED = Tolerance(0.55)

ScaledPoint = Float[Array, " unknowns"]
"""A point u of a `ScaledFamily`."""
Subset = Bool[Array, " species"]
"""Which species are present."""


class ScaledFamily(eqx.Module):
    """A family of models, in coordinates that suit the continuation of its equilibria.

    A point u holds an entry for each species, and then one for each free parameter. A species'
    entry is an arcsinh: linear near 0 and logarithmic far from it, so that a branch can cross 0 and
    span decades. A parameter's entry is its position in its range, from 0 to 1.
    """

    rate: GrowthRate
    ranges: Ranges
    origin: Float[Numbers, " parameters"]
    """The positions of all parameters where the free ones are 0."""
    axes: Float[Numbers, "parameters _"]
    """The change of those positions along each free parameter, with a column for each."""
    scale: Float[Numbers, " species"]
    """The abundance up to which a species' entry is linear."""
    ceiling: Float[Numbers, " species"]
    """The entry at which a species counts as unbounded."""

    @property
    def count(self) -> int:
        """The number of species."""
        return len(self.rate.species)

    def _positions(
        self, u: Float[Numbers, "*batch unknowns"]
    ) -> Float[Numbers, "*batch parameters"]:
        return self.origin + (u[..., None, self.count :] * self.axes).sum(axis=-1)

    def parameters(
        self, u: Float[Numbers, "*batch unknowns"]
    ) -> Float[Numbers, "*batch parameters"]:
        """Return the values of all parameters at u."""
        return self.ranges.at(self._positions(u))

    def abundance(
        self, u: Float[Numbers, "*batch unknowns"], present: Bool[Numbers, "... species"]
    ) -> Float[Numbers, "*batch species"]:
        """Return the abundances at u."""
        xp = np if isinstance(u, np.ndarray) and not is_traced(self) else jnp
        return xp.where(present, self.scale * xp.sinh(_E_FOLDS * u[..., : self.count]), 0)

    def point(self, abundance: Float[Array, " species"], position: Array) -> ScaledPoint:
        """Return the u of these abundances, with the free parameter at this position."""
        return jnp.append(jnp.arcsinh(abundance / self.scale) / _E_FOLDS, position)

    def max_step(self, u: ScaledPoint, steps: int) -> ScaledPoint:
        """Return the longest step in each entry, if a range is to take at least so many steps."""
        factors = (self.ranges.step_factor(self._positions(u))[:, None] * self.axes).sum(axis=0)
        return jnp.append(jnp.full(self.count, 5 / steps), factors / steps)

    def invasion_direction(
        self, u: ScaledPoint, present: Subset, species: Int[Array, ""]
    ) -> ScaledPoint:
        """Return the direction of the branch on which a species enters, with all that it feeds."""
        invader = jnp.arange(len(u)) == species
        if not self.rate.open:
            return 1.0 * invader
        jacobian = invasion_at(self.rate, self.parameters(u), self.abundance(u, present)).jacobian
        jacobian = jacobian * self.scale / self.scale[:, None]
        invader = invader[: self.count]
        # Those that it feeds come in at the levels that balance their inflow from it.
        fed = (reachable(jacobian > 0) & invader).any(axis=1) & ~invader
        inflow = jnp.where(fed, (jacobian * invader).sum(axis=1), 0)
        change = invader - least_squares_step(present_block(jacobian, fed), inflow) * fed
        return (
            jnp.zeros_like(u).at[: self.count].set(change / jnp.maximum(jnp.linalg.norm(change), 1))
        )

    def residual(self, u: ScaledPoint, present: Subset) -> Float[Array, " species"]:
        """Return the rates of those present, and the entries of the others: 0 at equilibrium."""
        rates = self.rate(self.parameters(u), self.abundance(u, present))
        return jnp.where(present, rates, u[: self.count])

    def spectrum(self, u: ScaledPoint, present: Subset) -> Complex[Array, " modes"]:
        """Return the invasion rates of those absent, and then the eigenvalues of those present.

        Each part is padded with −1. In space, the growth rate of the fastest wave comes last.
        """
        return self._spectrum_with_noise(u, present)[0]

    @property
    def has_borders(self) -> bool:
        """Whether an equilibrium may meet a switch, at which its branch turns a corner."""
        return isinstance(self.rate, SlidingRate)

    def border(self, u: ScaledPoint, present: Subset) -> Float[Array, ""]:
        """Return a distance that is 0 where an equilibrium meets a switch."""
        assert isinstance(self.rate, SlidingRate)
        return self.rate.border(self.parameters(u), self.abundance(u, present))

    def test(self, u: ScaledPoint, present: Subset, test: Int[Array, ""]) -> Float[Array, ""]:
        """Return the real part of one entry of the spectrum; or for `BORDER`, that distance."""
        value = self.spectrum(u, present)[test].real
        if not self.has_borders:
            return value
        return jnp.where(test == BORDER, self.border(u, present), value)

    def wavenumber(self, u: ScaledPoint, present: Subset) -> Float[Array, ""]:
        """Return the wavenumber of the fastest wave.

        It is NaN without space, or if that wave grows no faster than a uniform perturbation.
        """
        if self.rate.waves is None:
            return jnp.full((), jnp.nan)
        wave = self.rate.fastest_wave(self.parameters(u), self.abundance(u, present), present)
        return jnp.where(wave.lead > NOISE_MARGIN * wave.noise, wave.wavenumber, jnp.nan)

    def is_wave(self, test: Int[Array, ""]) -> Bool[Array, ""]:
        """Whether the test with this index is the growth rate of the fastest wave."""
        return test == 2 * self.count

    def _spectrum_with_noise(self, u: ScaledPoint, present: Subset) -> tuple[Array, Array]:
        """Return the spectrum, and the rounding errors of the entries after the invasion rates."""
        n = self.abundance(u, present)
        rates = self.rate.with_jacobian(self.parameters(u), n)[0]
        if self.rate.open:
            rates, together, *_ = invasion_at(self.rate, self.parameters(u), n)
            # Only the first member of a group carries its rate, so that it has one bifurcation.
            is_first = ~jnp.tril(together, -1).any(axis=1)
            rates = jnp.where(is_first & self.rate.admits(self.parameters(u), n), rates, -1)
        used = jnp.arange(self.count) < present.sum()
        values, noise = self.rate.eigenvalues(self.parameters(u), n, present)
        values = jnp.where(used, values, -1)
        noise = jnp.where(used, noise, 0)
        if self.rate.waves is not None:
            wave = self.rate.fastest_wave(self.parameters(u), n, present)
            values = jnp.append(values, jnp.where(present.any(), wave.growth, -1))
            noise = jnp.append(noise, wave.noise)
        return jnp.append(jnp.where(present, -1, rates), values), noise

    def monitors(self, u: ScaledPoint, present: Subset) -> Monitors:
        """Return the tests with their noise, and the margins at which a branch ends.

        A branch ends where a species turns negative or unbounded, where a parameter leaves its
        range, or where something starts to flow into a species that is absent.
        """
        spectrum, noise = self._spectrum_with_noise(u, present)
        rounding = invasion_rounding(self.rate, self.parameters(u), self.abundance(u, present))
        noise = jnp.append(jnp.where(present, 0, rounding), noise)
        entries, positions = u[: self.count], u[self.count :]
        margins = [jnp.where(present, entries, 1), self.ceiling - entries, positions, 1 - positions]
        if self.rate.open:
            admitted = self.rate.admits(self.parameters(u), self.abundance(u, present))
            margins.append(jnp.where(admitted, 1.0, -1.0)[None])
            # At a face, a rate per head may have no limit.
            inside = (~present | (entries > _AT_A_FACE())).all()
            noise = jnp.where(admitted & inside, noise, jnp.inf)
        noise = jnp.append(noise, jnp.zeros(self._switch_tests))
        return Monitors(self.tests(u, present, spectrum), noise, jnp.concatenate(margins))

    @property
    def _switch_tests(self) -> int:
        """How many tests follow the spectrum."""
        return 1 if self.rate.has_sliding_states else 0

    def tests(
        self, u: ScaledPoint, present: Subset, spectrum: Complex[Array, " modes"]
    ) -> Float[Array, " tests"]:
        """Return all the tests, given the spectrum. The module's docstring lists them."""
        if not self.rate.has_sliding_states:
            return spectrum.real
        surfaces = self.rate.surfaces(self.parameters(u), self.abundance(u, present))
        return jnp.append(spectrum.real, 1.0 - 2 * (surfaces % 2))

    def growth_rates(self, tests: Float[Array, "*batch tests"]) -> Float[Array, "*batch modes"]:
        """Return those of the tests that are growth rates, without the sign for a switch."""
        return tests[..., : tests.shape[-1] - self._switch_tests]

    def changes_outcome(
        self, u: ScaledPoint, present: Subset, test: Int[Array, ""]
    ) -> Bool[Array, ""]:
        """Whether a stable state is involved in the bifurcation at which this test is 0.

        So it is if no other mode grows; or, at a border, if the state is stable on just one side.
        """

        def stability(u: Array) -> tuple[Array, Array]:
            monitors = self.monitors(u, present)
            rates, noise = self.growth_rates(monitors.tests), self.growth_rates(monitors.noise)
            return is_otherwise_stable(rates, NOISE_MARGIN * noise, rates[test]), is_stable(rates)

        if not self.has_borders:
            return stability(u)[0]
        gradient = jax.jacfwd(self.border)(u, present)
        across = jnp.where(
            test == BORDER, _BESIDE_A_BORDER() * gradient / jnp.abs(gradient).max(), 0
        )
        otherwise_stable, stable = jax.vmap(stability)(jnp.stack([u - across, u + across]))
        return jnp.where(test == BORDER, stable[0] != stable[1], otherwise_stable[0])


def path_slots(steps: int) -> int:
    """Return how many points one curve may have, with its turns and short steps near each zero."""
    return 8 * steps + 1000


def scaled_family(rate: GrowthRate, ranges: Ranges) -> ScaledFamily:
    """Return the family with every parameter free, in scales that suit the whole box of them."""
    count = len(ranges.low)
    xp = array_namespace(rate, ranges)
    positions = np.column_stack([SEED_POSITIONS, generic_numbers(len(SEED_POSITIONS), count - 1)])
    low, high = to_numpy(scales_at(rate, ranges.at(positions)))
    has_knee = (ranges.linear_width < ranges.high - ranges.low).any()
    # A species that flows in may rest at the least of its scales, and is never 0 there.
    scale = xp.where(rate.open | has_knee, low.min(axis=0), xp.median(low, axis=0)) / 10
    ceiling = xp.arcsinh(high.max(axis=0) / scale / _UNBOUNDED()) / _E_FOLDS
    return ScaledFamily(
        with_sliding_states(rate), ranges, np.zeros(count), np.eye(count), scale, ceiling
    )


class Seeds(NamedTuple):
    """Where to look for branches along one parameter, with the scales of the abundances there."""

    positions: Float[Numbers, " points"]
    scales: Scales


def seeds_of(line: ScaledFamily) -> Seeds:
    """Return seeds that are even in the parameter's position; with a knee, in its value too."""
    xp = array_namespace(line)
    grids = [SEED_POSITIONS]
    if line.ranges.knee is not None:
        even_in_value = line.ranges.position_of(0.997 * SEED_POSITIONS[:, None] + 0.002)
        grids.append((even_in_value * line.axes[:, 0]).sum(axis=1))
    lows, highs = [], []
    for grid in grids:
        u = xp.pad(grid[:, None], [(0, 0), (line.count, 0)])
        low, high = to_numpy(scales_at(line.rate, line.parameters(u)))
        lows.append(low)
        highs.append(high)
    return Seeds(xp.concatenate(grids), (xp.concatenate(lows), xp.concatenate(highs)))
