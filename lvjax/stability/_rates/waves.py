"""Linear stability of a uniform field: the matrix of each wave, and the one that grows fastest.

On an endless line or plane, the fastest wave is found on a geometric grid of wavenumbers, with
rough transforms of the kernels. Successive parabolic interpolation refines it, with exact ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float

from ... import _limits
from ..._errors import InputError
from ..._precision import Tolerance, float_info
from ..._types import Numbers
from ...kernels import TopHat
from ...models import (
    FieldModel,
    Spatial,
    as_spatial,
    check_field_model,
    growth_in_space,
    reaction,
    with_field,
)
from ...programs import ignores_argument
from ...solving import (
    block_eigenvalues,
    leading_eigenvalue,
    matmul,
    present_block,
    stop_gradients,
    with_derivatives_of,
)
from .tolerances import COMPOUND_ROUNDING

# By dimension, how often a rough transform samples a kernel in one range, and over how many ranges.
_TABLES = {1: (128, 64), 2: (32, 32)}
# On a ring, the most waves along one axis that are compared.
_MOST_MODES = 2048
# The half-width in log k of the last parabola, which locates the fastest wave: 1e-4.
_PARABOLA_WIDTH = Tolerance(0.25)
# The spacing in log k of the polynomial that gives that wave its derivatives: 4e-3.
_POLYNOMIAL_SPACING = Tolerance(0.15)


class FastestWave(NamedTuple):
    """The wave that grows fastest on a uniform state."""

    growth: Float[Numbers, ""]
    wavenumber: Float[Numbers, ""]
    frequency: Float[Numbers, ""]
    noise: Float[Numbers, ""]
    """A growth rate that is no larger than this has no sign."""
    lead: Float[Numbers, ""]
    """How much faster the wave grows than a uniform perturbation."""


def is_uniform(model: FieldModel) -> bool:
    """Whether a field has uniform states: no kernel meets an edge, and no rate reads x or y."""
    return model._grid.for_kernels != "zero" and not varies_in_space(as_spatial(model, ring=True))


def varies_in_space(space: Spatial) -> bool:
    """Whether any rate reads x or y."""
    n = jnp.ones(len(space.species))
    axes = space._grid.dimensions
    return not ignores_argument(
        lambda x: jax.tree.leaves(reaction(space, n[0], jnp.full(axes, x), n, n))
    )


def uniform_form(model: FieldModel, ring: bool) -> tuple[Spatial, bool]:
    """Return a field as a `Spatial`, and whether only the waves that fit its domain count.

    That is so if `ring` asks for it, or the kernel has no range. A field that has no uniform states
    is refused.
    """
    if not isinstance(ring, bool):
        raise InputError(f"ring must be true or false, but is {ring!r}.")
    ring = ring or not hasattr(check_field_model(model).kernel, "range")
    space = as_spatial(model, ring=ring)
    has_edges = space._grid.for_kernels == "zero"
    if has_edges or varies_in_space(space):
        cause = "The rate depends on the position"
        if has_edges:
            cause = f"The boundary is {space._grid.boundary}"
        raise InputError(
            f"{cause}, so the field has "
            "no uniform state to analyse. Use invasion_rates, bifurcations or spread."
        )
    what = "species, for the linear theory of a field,"
    _limits.check_limit(len(space.species), _limits.WAVE_SPECIES, what)
    return space, ring


class Waves:
    """Small waves on the uniform state `n`, among the species that are `counted`.

    A wave of wavenumber k obeys dε/dt = (A + B K̃(k) − D k²) ε. A holds the slopes by the local
    densities, B those by the averaged ones, and K̃ the kernels' transforms: in a plane, the radial
    ones. Each is scaled so that it has no unit of abundance.
    """

    def __init__(
        self,
        space: Spatial,
        ring: bool,
        time: Float[Numbers, ""],
        n: Float[Numbers, " species"],
        counted: Bool[Numbers, " species"],
    ) -> None:
        def rate(local: Array, averaged: Array) -> tuple[Array, Array | None]:
            return growth_in_space(space.model, time, jnp.zeros(self._dimensions), local, averaged)

        self._dimensions = space._grid.dimensions
        signed = space._signed
        absent = (n == 0) & ~signed
        counted = counted | signed
        # A rate may be 0/0 with none at all, so the slopes are taken with a trace of the absent.
        with_traces = jnp.where(absent, float_info().tiny ** 0.4, n)
        slopes, inflows = jax.jacfwd(rate, (0, 1))(with_traces, with_traces)
        # The absent have no size to be scaled by, and nor has a signed variable.
        unit = jnp.where(absent | signed, 1, n)
        row_factor = jnp.where(signed, n, 1)[:, None]
        matrices = [
            row_factor * present_block(each, counted & ~absent, 0.0) * unit for each in slopes
        ]
        if inflows is not None:
            alike = absent == absent[:, None]  # the absent feed only one another
            flows = (jnp.where(alike, each * unit / unit[:, None], 0) for each in inflows)
            matrices = [
                a + present_block(b, counted, 0.0) for a, b in zip(matrices, flows, strict=True)
            ]
        self._local = matrices[0] + jnp.diag(jnp.where(counted, rate(n, n)[0], 0))
        self._averaged = matrices[1]
        self._space, self._ring, self._counted = space, ring, counted
        self._kernel: Any = with_field(space.kernel, ("self_limitation",), np.zeros(()))
        self._range = jnp.where(space.range > 0, space.range, 1)
        bound = jax.lax.stop_gradient(jnp.abs(self._local) + jnp.abs(self._averaged))
        # A bound on the eigenvalues without diffusion, which is never 0.
        self._size = jnp.sqrt(jnp.trace(matmul(bound, bound))) + float_info().tiny ** 0.4

    def eigenvalues(
        self, wavenumbers: Float[Array, " wavenumbers"]
    ) -> Complex[Array, "wavenumbers species"]:
        """Return the eigenvalues of each wave, by falling real part."""
        matrices = self._matrices(wavenumbers, self._exact_transforms)
        return jax.vmap(block_eigenvalues, (0, None))(matrices, self._counted)

    def modes(self, most: int) -> Float[np.ndarray, " wavenumbers"]:
        """Return the wavenumbers that fit the domain and its grid: 0, and up to `most` an axis."""
        grid = self._space._grid
        along = [
            2 * np.pi / period * np.arange(min(cells // 2, most) + 1)
            for period, cells in zip(grid.periods, grid.ring, strict=True)
        ]
        if len(along) == 1:
            return along[0]
        # Those of a plane soon crowd together, and one of each few will do.
        sizes = np.sort(np.hypot(along[0][:, None], along[1]), axis=None)[1:]
        bins = np.round(np.log(sizes / sizes[0]) / np.log(sizes[-1] / sizes[0]) * 4 * most)
        return np.append(0, sizes[np.unique(bins, return_index=True)[1]])

    def span(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Return bounds on the fastest wavenumber, unless that wave is endlessly long or short."""
        space = stop_gradients(self._space)
        counted = self._counted
        # Each species has two lengths: its kernel's range, and how far it diffuses as it grows.
        lengths = jnp.stack([space.range, jnp.sqrt(space.diffusion / self._size)])
        usable = counted & (lengths > 0)
        shortest = jnp.where(usable, lengths, jnp.inf).min(axis=1)
        all_diffuse = (usable[1] | ~counted).all()
        high = jnp.where(all_diffuse, 3 / shortest[1], 60 / shortest.min())
        high = jnp.where(usable.any(), high, 1)
        return jnp.minimum(0.05 / jnp.where(usable, lengths, 0).max(), high / 100), high

    def fastest(self) -> FastestWave:
        """Return the wave that grows fastest, of those that are not endlessly long."""
        if self._ring:
            modes = jnp.asarray(self.modes(_MOST_MODES)[1:])
            best = modes[jnp.argmax(self._leading_eigenvalues(modes, self._rough_transforms).real)]
            width = 0.0
        else:
            best, width = jax.lax.stop_gradient(self._approximate_peak())
        # Three wavenumbers for a last parabola, and then 0.
        points = jnp.append(best * jnp.exp(width * np.array([-1, 0, 1])), 0)
        values = self._leading_eigenvalues(points, self._exact_transforms)
        growth, uniform = values[1].real, values[3].real
        best = best * jnp.exp(width * _parabola_peak(*values[:3].real)[0])
        frequency = values[1].imag
        if not self._ring:
            smooth = self._differentiable_peak(stop_gradients(best))
            best, growth, frequency = map(with_derivatives_of, (best, growth, frequency), smooth)
        noise = COMPOUND_ROUNDING() * self._size
        return FastestWave(growth, best, jnp.abs(frequency), noise, growth - uniform)

    def _differentiable_peak(self, best: Array) -> tuple[Array, Array, Array]:
        """Return the wavenumber, growth and frequency of the peak, for their derivatives alone.

        A polynomial in log k goes through seven points round `best`. Newton's method finds its top.
        """
        nodes = np.arange(-3.0, 4)
        width = _POLYNOMIAL_SPACING()
        values = self._leading_eigenvalues(best * jnp.exp(width * nodes), self._exact_transforms)
        curve = matmul(jnp.asarray(np.linalg.inv(np.vander(nodes)) + 0j), values - values[3])
        slope = jnp.polyder(curve.real)
        offset = jnp.zeros(())
        has_peak = jnp.abs(slope[-1]) < -slope[-2]
        for _ in range(3):
            curvature = jnp.where(has_peak, jnp.polyval(jnp.polyder(slope), offset), -1)
            offset -= jnp.where(has_peak, jnp.polyval(slope, offset), 0) / curvature
        top = values[3] + jnp.polyval(curve, offset)
        return best * jnp.exp(width * offset), top.real, top.imag

    def _approximate_peak(self) -> tuple[Array, Array]:
        """Return a wavenumber near the fastest, and the width in log k for a last parabola.

        A grid picks the highest hill, and three ever narrower parabolas climb it.
        """
        low, high = jnp.log(jnp.stack(self.span()))
        grid, step = jnp.linspace(low, high, 1024 if len(self._local) <= 2 else 256, retstep=True)
        growth = jax.lax.stop_gradient(
            self._leading_eigenvalues(jnp.exp(grid), self._rough_transforms).real
        )
        heights = _parabola_peak(growth[:-2], growth[1:-1], growth[2:])[1]

        def climb(log_k: Array, width: Array) -> tuple[Array, None]:
            points = jnp.exp(log_k + width * np.array([-1, 0, 1]))
            values = jax.lax.stop_gradient(
                self._leading_eigenvalues(points, self._exact_transforms).real
            )
            return log_k + width * _parabola_peak(*values)[0], None

        start = grid[1 + jnp.argmax(heights)]
        log_k = jax.lax.scan(climb, start, step * np.array([1, 1 / 3, 1 / 30]))[0]
        return jnp.exp(log_k), jnp.asarray(_PARABOLA_WIDTH())

    def _leading_eigenvalues(self, wavenumbers: Array, transforms: Callable[..., Array]) -> Array:
        matrices = self._matrices(wavenumbers, transforms)
        return jax.vmap(leading_eigenvalue, (0, None))(matrices, self._counted)

    def _matrices(
        self, wavenumbers: Float[Array, " wavenumbers"], transforms: Callable[..., Array]
    ) -> Float[Array, "wavenumbers species species"]:
        """Return A + B K̃(k) − D k² for each wavenumber."""
        space = self._space
        length = min(space._grid.periods) / self._range if self._ring else None
        # The transform at k = 0 comes first, to normalise the others.
        scaled = jnp.append(0, wavenumbers) * self._range[:, None]
        kernels = self._range[:, None] ** self._dimensions * jax.vmap(transforms)(scaled, length)
        kernels = kernels + space.kernel.self_limitation
        kernels = jnp.where(space.range > 0, kernels[:, 1:].T / kernels[:, 0], 1)
        damping = wavenumbers[:, None, None] ** 2 * jnp.diag(jnp.asarray(space.diffusion))
        return self._local + self._averaged * kernels[:, None] - damping

    def _exact_transforms(self, scaled: Array, length: Array | None) -> Array:
        """Return the kernel's transform. Wavenumbers and the ring's `length` are by its range."""
        return self._kernel.transform(scaled, length=length, dimensions=self._dimensions)

    def _rough_transforms(self, scaled: Array, length: Array | None) -> Array:
        """Interpolate the transform in one FFT. A thousand cost as much as one that is exact."""
        if type(self._kernel) is TopHat:
            return self._exact_transforms(scaled, length)
        per_range, ranges = _TABLES[self._dimensions]
        x = np.arange(per_range * ranges + 1) / per_range
        if self._dimensions == 1:
            inside = 1 if length is None else jnp.clip((length / 2 - x) * per_range + 0.5, 0, 1)
            samples = self._kernel(x) * inside
        else:
            samples = self._projected_kernel(x, ranges if length is None else length / 2)
        samples = jax.lax.stop_gradient(samples)
        table = jnp.fft.rfft(jnp.append(samples, samples[-2:0:-1])).real / per_range
        position = jnp.minimum(scaled * ranges / np.pi, len(table) - 2)
        nearest = jnp.round(position).astype(jnp.int32)
        left, middle, right = (table[jnp.abs(nearest + i)] for i in (-1, 0, 1))
        offset = position - nearest
        return middle + offset / 2 * (right - left + offset * (left + right - 2 * middle))

    def _projected_kernel(self, x: np.ndarray, cut: Numbers) -> Array:
        """Return the kernel's integral over y at each x, whose transform is the radial one."""
        end = jnp.minimum(jnp.minimum(self._kernel._extent()[1], cut), x[-1])
        half = jnp.sqrt(jnp.maximum(end**2 - x**2, 0))
        # The nodes crowd toward the middle of the chord.
        nodes, weights = np.polynomial.legendre.leggauss(32)
        share = (nodes + 1) / 2
        values = self._kernel(jnp.hypot(x[:, None], half[:, None] * share**2))
        return 2 * half * (values * weights * share).sum(axis=1)


def _parabola_peak(left: Array, middle: Array, right: Array) -> tuple[Array, Array]:
    """Return where in [−1, 1] the parabola through three values is highest, and how high."""
    slope = (right - left) / 2
    curvature = left + right - 2 * middle
    inside = jnp.abs(slope) < -curvature
    position = jnp.where(inside, -slope / jnp.where(inside, curvature, -1), jnp.sign(slope))
    return position, middle + position * (slope + position * curvature / 2)
