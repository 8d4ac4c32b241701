"""A family's equilibria in scaled coordinates, and the test functions of their bifurcations."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import Numbers, require, scalar, traced
from .._errors import InputError
from ..compiling import quick_jit
from ..solving import block_eigenvalues, digits, matmul, restricted, scattered
from ..stability import Rate
from ._continuation import Signs

BIFURCATION_KINDS = ("none", "transcritical", "fold", "hopf", "branch-point", "pattern", "jump")
TRANSCRITICAL, FOLD, HOPF, BRANCH_POINT, PATTERN, JUMP = range(1, 7)
# This many e-folds of an abundance weigh as much as the whole range of a parameter.
_E_FOLDS = 10


class ScaledFamily(eqx.Module):
    """A point u holds an entry for each species, and then one for each free parameter.

    A species' entry is linear near 0 and logarithmic far from it, so that a branch can cross 0 and
    span decades. A parameter's runs from 0 to 1.
    """

    rate: Rate
    origin: Numbers
    axes: Numbers
    """The change of the family's arguments along each free parameter, a column for each."""
    scale: Numbers

    @property
    def count(self) -> int:
        return len(self.rate.species)

    def parameters(self, u: Any) -> Any:
        return self.origin + (u[..., None, self.count :] * self.axes).sum(axis=-1)

    def abundance(self, u: Any, present: Any) -> Any:
        xp = np if isinstance(u, np.ndarray) and not traced(self) else jnp
        return xp.where(present, self.scale * xp.sinh(_E_FOLDS * u[..., : self.count]), 0)

    def point(self, abundance: Array, place: Array) -> Array:
        return jnp.append(jnp.arcsinh(abundance / self.scale) / _E_FOLDS, place)

    def longest(self, steps: Any) -> Array:
        """The longest step in each entry."""
        return jnp.append(jnp.full(self.count, 5 / steps), jnp.full(self.axes.shape[1], 1 / steps))

    def residual(self, u: Array, present: Array) -> Array:
        """Zero at an equilibrium of the species present."""
        rates = self.rate(self.parameters(u), self.abundance(u, present))
        return jnp.where(present, rates, u[: self.count])

    def spectrum(self, u: Array, present: Array) -> Array:
        """The invasion rates of those absent, then the eigenvalues of those present; else −1.

        In space, the growth rate of the fastest wave comes last.
        """
        return self._spectrum(u, present)[0]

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
        rates, jacobian = self.rate.with_jacobian(self.parameters(u), n)
        matrix = restricted(jacobian, present, 0.0) * n
        inner = jnp.arange(self.count) < present.sum()
        values = jnp.where(inner, block_eigenvalues(matrix, present), -1)
        # This bounds the eigenvalues, and like them it has no unit of abundance.
        size = jnp.sqrt(jnp.abs(jnp.diag(matmul(jnp.abs(matrix), jnp.abs(matrix))).sum()))
        noise = digits(0.7) * jnp.where(inner, size, 0)
        if self.rate.waves is not None:
            wave = self.rate.fastest_wave(self.parameters(u), n, present)
            values = jnp.append(values, jnp.where(present.any(), wave.growth, -1))
            noise = jnp.append(noise, wave.noise)
        return jnp.append(jnp.where(present, -1, rates), values), noise

    def signs(self, u: Array, present: Array) -> Signs:
        """What changes sign at a bifurcation, and where a branch ends."""
        spectrum, noise = self._spectrum(u, present)
        rounding = self.rate.rounding(self.parameters(u), self.abundance(u, present))
        noise = jnp.append(jnp.where(present, 0, rounding), noise)
        entries, places = u[: self.count], u[self.count :]
        unbounded = -np.log(digits(0.6)) / _E_FOLDS
        margins = [jnp.where(present, entries, 1), unbounded - entries, places, 1 - places]
        return Signs(spectrum.real, noise, jnp.concatenate(margins))

    def changes_outcome(self, u: Array, present: Array, test: Array) -> Array:
        """Whether nothing grows at this bifurcation, beside what is just about to."""
        tests, noise, _ = self.signs(u, present)
        return ~(tests > 30 * noise + 2 * jnp.abs(tests[test])).any()


def path_slots(steps: int) -> int:
    """Room for the points of one curve, with its turns and its short steps near each zero."""
    return 8 * steps + 1000


@quick_jit
def scaled_family(rate: Rate, origin: Numbers, axes: Numbers) -> ScaledFamily:
    """The family, in scales that suit the whole box of parameters."""
    places = scattered(15, axes.shape[1])
    scales = jax.vmap(lambda place: rate.scales(origin + (axes * place).sum(axis=1))[0])(places)
    return ScaledFamily(rate, origin, axes, jnp.median(scales, axis=0) / 10)


def check_range(low: Any, high: Any, name: str = "The range") -> tuple[Numbers, Numbers]:
    """The ends of a range that is neither empty nor reversed."""
    low, high = (require(scalar(end, f"{name}'s end"), f"{name}'s end") for end in (low, high))
    if not traced((low, high)):
        if low >= high:
            fault = "empty" if low == high else "reversed"
            raise InputError(
                f"{name} from {low:g} to {high:g} is {fault}: give the lower end first."
            )
        if high - low < 4 * digits(0.5) * max(abs(low), abs(high)):
            raise InputError(
                f"{name} from {float(low)} to {float(high)} is too narrow for the digits of its "
                "ends. Widen it."
            )
        require(high - low, f"{name}'s width")
    return jax.lax.stop_gradient((low, high)) if traced((low, high)) else (low, high)


def just_inside(low: Numbers, high: Numbers) -> tuple[Numbers, Numbers]:
    """Where to check a range's ends. A capacity may start at 0, though no model accepts that."""
    return low + digits(0.53) * (high - low), high - digits(0.53) * (high - low)
