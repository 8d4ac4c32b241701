"""Small waves on a uniform field: their matrix, and the search for the one that grows fastest."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import _limits
from ..._errors import InputError
from ..._precision import float_info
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
    digits,
    leading_eigenvalue,
    matmul,
    present_block,
    stop_gradients,
    with_derivatives_of,
)

# By dimension, how often a rough transform samples a kernel in one range, and over how many ranges.
_TABLES = {1: (128, 64), 2: (32, 32)}
_MOST_MODES = 2048


class Fastest(NamedTuple):
    growth: Array
    wavenumber: Array
    frequency: Array
    noise: Array
    """A growth rate that is no larger than this has no sign."""
    lead: Array
    """How much faster it grows than a push that is the same everywhere."""


def is_uniform(model: FieldModel) -> bool:
    """Whether a field can be the same everywhere: no edge is felt, and no rate reads x or y."""
    return model._grid.for_kernels != "zero" and not varies_in_space(as_spatial(model, ring=True))


def varies_in_space(space: Spatial) -> bool:
    """Whether any rate reads x or y."""
    n, axes = jnp.ones(len(space.species)), space._grid.dimensions
    return not ignores_argument(
        lambda x: jax.tree.leaves(reaction(space, n[0], jnp.full(axes, x), n, n))
    )


def uniform_form(model: FieldModel, ring: bool) -> tuple[Spatial, bool]:
    """The general form of a field that has uniform states, and whether it is taken on its ring."""
    if not isinstance(ring, bool):
        raise InputError(f"ring must be true or false, but is {ring!r}.")
    ring = ring or not hasattr(check_field_model(model).kernel, "range")
    space = as_spatial(model, ring=ring)
    if (edged := space._grid.for_kernels == "zero") or varies_in_space(space):
        cause = "The rate depends on the position"
        raise InputError(
            f"{f'The boundary is {space._grid.boundary}' if edged else cause}, so the field has "
            "no uniform state to analyse. Use invasion_rates, bifurcations or spread."
        )
    what = "species, for the linear theory of a field,"
    _limits.check_limit(len(space.species), _limits.WAVE_SPECIES, what)
    return space, ring


class Waves:
    """A wave of wavenumber k obeys dε/dt = (A + B K̃(k) − D k²) ε, among the species `counted`.

    A holds the slopes by the local densities, B those by the averaged ones, and K̃ the kernels'
    transforms: in a plane, the radial ones. Each is scaled so that it has no unit of abundance.
    """

    def __init__(self, space: Spatial, ring: bool, time: Any, n: Array, counted: Array) -> None:
        def rate(local: Array, averaged: Array) -> tuple[Array, Array | None]:
            return growth_in_space(space.model, time, jnp.zeros(self._dimensions), local, averaged)

        self._dimensions = space._grid.dimensions
        signed = space._signed
        absent, counted = (n == 0) & ~signed, counted | signed
        beside = jnp.where(absent, float_info().tiny ** 0.4, n)
        slopes, inflows = jax.jacfwd(rate, (0, 1))(beside, beside)
        # The absent have no size to be scaled by, and nor has a signed variable.
        unit, own = jnp.where(absent | signed, 1, n), jnp.where(signed, n, 1)[:, None]
        matrices = [own * present_block(each, counted & ~absent, 0.0) * unit for each in slopes]
        if inflows is not None:
            alike = absent == absent[:, None]  # the absent feed only one another
            flows = (jnp.where(alike, each * unit / unit[:, None], 0) for each in inflows)
            matrices = [
                a + present_block(b, counted, 0.0) for a, b in zip(matrices, flows, strict=True)
            ]
        self._local = matrices[0] + jnp.diag(jnp.where(counted, rate(n, n)[0], 0))
        self._averaged = matrices[1]
        self._space, self._ring, self._counted = space, ring, counted
        self._shape: Any = with_field(space.kernel, ("self_limitation",), np.zeros(()))
        self._range = jnp.where(space.range > 0, space.range, 1)
        bound = jax.lax.stop_gradient(jnp.abs(self._local) + jnp.abs(self._averaged))
        self._size = jnp.sqrt(jnp.trace(matmul(bound, bound))) + float_info().tiny ** 0.4

    def eigenvalues(self, wavenumbers: Array) -> Array:
        """By wavenumber, and then by falling real part."""
        matrices = self._matrices(wavenumbers, self._transforms)
        return jax.vmap(block_eigenvalues, (0, None))(matrices, self._counted)

    def modes(self, most: int) -> np.ndarray:
        """The wavenumbers that fit the domain and its grid, from 0."""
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

    def span(self) -> tuple[Array, Array]:
        """Wavenumbers between which the fastest wave lies, unless it is endlessly long or short."""
        space, counted = stop_gradients(self._space), self._counted
        lengths = jnp.stack([space.range, jnp.sqrt(space.diffusion / self._size)])
        usable = counted & (lengths > 0)
        shortest = jnp.where(usable, lengths, jnp.inf).min(axis=1)
        all_diffuse = (usable[1] | ~counted).all()
        high = jnp.where(all_diffuse, 3 / shortest[1], 60 / shortest.min())
        high = jnp.where(usable.any(), high, 1)
        return jnp.minimum(0.05 / jnp.where(usable, lengths, 0).max(), high / 100), high

    def fastest(self) -> Fastest:
        """The wave that grows fastest, of those that are not endlessly long."""
        if self._ring:
            modes = jnp.asarray(self.modes(_MOST_MODES)[1:])
            best, width = modes[jnp.argmax(self._leading(modes, self._tabulated).real)], 0.0
        else:
            best, width = jax.lax.stop_gradient(self._near_the_top())
        points = jnp.append(best * jnp.exp(width * np.array([-1, 0, 1])), 0)
        values = self._leading(points, self._transforms)
        growth, uniform = values[1].real, values[3].real
        best, frequency = best * jnp.exp(width * _vertex(*values[:3].real)[0]), values[1].imag
        if not self._ring:
            moving = self._moving_top(stop_gradients(best))
            best, growth, frequency = map(with_derivatives_of, (best, growth, frequency), moving)
        noise = digits(0.7) * self._size
        return Fastest(growth, best, jnp.abs(frequency), noise, growth - uniform)

    def _moving_top(self, best: Array) -> tuple[Array, Array, Array]:
        """Wavenumber, growth and frequency at the top of a polynomial, for their derivatives."""
        places, width = np.arange(-3.0, 4), digits(0.15)
        values = self._leading(best * jnp.exp(width * places), self._transforms)
        curve = matmul(jnp.asarray(np.linalg.inv(np.vander(places)) + 0j), values - values[3])
        slope, place = jnp.polyder(curve.real), jnp.zeros(())
        inside = jnp.abs(slope[-1]) < -slope[-2]
        for _ in range(3):
            bend = jnp.where(inside, jnp.polyval(jnp.polyder(slope), place), -1)
            place -= jnp.where(inside, jnp.polyval(slope, place), 0) / bend
        top = values[3] + jnp.polyval(curve, place)
        return best * jnp.exp(width * place), top.real, top.imag

    def _near_the_top(self) -> tuple[Array, Array]:
        """A grid picks the hill, and parabolas climb it. Returns k, and a last width in log k."""
        low, high = jnp.log(jnp.stack(self.span()))
        grid, step = jnp.linspace(low, high, 1024 if len(self._local) <= 2 else 256, retstep=True)
        growth = jax.lax.stop_gradient(self._leading(jnp.exp(grid), self._tabulated).real)
        heights = _vertex(growth[:-2], growth[1:-1], growth[2:])[1]

        def climb(place: Array, width: Array) -> tuple[Array, None]:
            points = jnp.exp(place + width * np.array([-1, 0, 1]))
            values = jax.lax.stop_gradient(self._leading(points, self._transforms).real)
            return place + width * _vertex(*values)[0], None

        start = grid[1 + jnp.argmax(heights)]
        place = jax.lax.scan(climb, start, step * np.array([1, 1 / 3, 1 / 30]))[0]
        return jnp.exp(place), jnp.asarray(digits(0.25))

    def _leading(self, wavenumbers: Array, transforms: Callable[..., Array]) -> Array:
        matrices = self._matrices(wavenumbers, transforms)
        return jax.vmap(leading_eigenvalue, (0, None))(matrices, self._counted)

    def _matrices(self, wavenumbers: Array, transforms: Callable[..., Array]) -> Array:
        space, own = self._space, self._space.kernel.self_limitation
        length = min(space._grid.periods) / self._range if self._ring else None
        scaled = jnp.append(0, wavenumbers) * self._range[:, None]
        felt = self._range[:, None] ** self._dimensions * jax.vmap(transforms)(scaled, length) + own
        felt = jnp.where(space.range > 0, felt[:, 1:].T / felt[:, 0], 1)
        damping = wavenumbers[:, None, None] ** 2 * jnp.diag(jnp.asarray(space.diffusion))
        return self._local + self._averaged * felt[:, None] - damping

    def _transforms(self, scaled: Array, length: Array | None) -> Array:
        return self._shape.transform(scaled, length=length, dimensions=self._dimensions)

    def _tabulated(self, scaled: Array, length: Array | None) -> Array:
        """Rough transforms from one FFT, a thousand of which cost as much as one that is exact."""
        if type(self._shape) is TopHat:
            return self._transforms(scaled, length)
        each, ranges = _TABLES[self._dimensions]
        x = np.arange(each * ranges + 1) / each
        if self._dimensions == 1:
            inside = 1 if length is None else jnp.clip((length / 2 - x) * each + 0.5, 0, 1)
            samples = self._shape(x) * inside
        else:
            samples = self._projected(x, ranges if length is None else length / 2)
        samples = jax.lax.stop_gradient(samples)
        table = jnp.fft.rfft(jnp.append(samples, samples[-2:0:-1])).real / each
        place = jnp.minimum(scaled * ranges / np.pi, len(table) - 2)
        nearest = jnp.round(place).astype(jnp.int32)
        left, middle, right = (table[jnp.abs(nearest + i)] for i in (-1, 0, 1))
        off = place - nearest
        return middle + off / 2 * (right - left + off * (left + right - 2 * middle))

    def _projected(self, x: np.ndarray, cut: Any) -> Array:
        """The kernel's integral over y at each x, whose plain transform is the radial one."""
        end = jnp.minimum(jnp.minimum(self._shape._extent()[1], cut), x[-1])
        half = jnp.sqrt(jnp.maximum(end**2 - x**2, 0))
        # The nodes crowd toward the middle of the chord.
        nodes, weights = np.polynomial.legendre.leggauss(32)
        share = (nodes + 1) / 2
        values = self._shape(jnp.hypot(x[:, None], half[:, None] * share**2))
        return 2 * half * (values * weights * share).sum(axis=1)


def _vertex(left: Array, middle: Array, right: Array) -> tuple[Array, Array]:
    """Where from −1 to 1 the parabola through three values is highest, and how high."""
    slope, bend = (right - left) / 2, left + right - 2 * middle
    inside = jnp.abs(slope) < -bend
    place = jnp.where(inside, -slope / jnp.where(inside, bend, -1), jnp.sign(slope))
    return place, middle + place * (slope + place * bend / 2)
