"""Species that compete by their distance along a niche axis."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .. import _limits
from .._built import CheckedModule, rechecked
from .._checks import as_floats, as_integer, as_scalar, check_bounds, describe_shape, per_species
from .._errors import InputError
from .._types import Numbers
from ..kernels import Kernel, Stretched, check_kernel
from ._grid import NICHE_BOUNDARIES, check_boundary
from ._landscape import Growth, as_growth, growth_at
from ._linear import Community


class Niche(CheckedModule):
    """Competition by similarity: dn_i/dt = n_i (r(x_i) − a_i Σ_j g(|x_i − x_j|) n_j).

    Positions x lie on a ring of length 1, or a torus in more `dimensions`, and distance is the
    shorter way round. With a `boundary` that is `"closed"` each axis is [0, 1], and distance does
    not wrap. The sum includes j = i. Each a_i is uniform on `strength` (1 ± `spread`).
    A species is removed at the moment it falls below `extinction_threshold`.

    `growth` is r: a number; a formula in `x`, and in more dimensions `y` and `z` or `x1`, `x2`, …;
    or a function, written with `jax.numpy`, of x or of the array of coordinates.

    The model and the defaults are those of Pigolotti, López and Hernández-García (2007),
    Phys. Rev. Lett. 98, 258101.
    """

    kernel: Kernel
    strength: Numbers
    spread: Numbers
    extinction_threshold: Numbers
    growth: Growth
    dimensions: int = eqx.field(static=True)
    boundary: str = eqx.field(static=True)
    _instead: ClassVar[str] = (
        "Use assemble, or its community method. Its continuum is lvjax.NicheField."
    )

    def __init__(
        self,
        kernel: Kernel | None = None,
        strength: Any = 0.1,
        *,
        spread: Any = 0.0,
        extinction_threshold: Any = 1.0,
        dimensions: int = 1,
        growth: Any = 1.0,
        boundary: str = "periodic",
    ) -> None:
        self.kernel = Stretched() if kernel is None else check_kernel(kernel)
        self.strength = as_scalar(strength, "strength")
        self.spread = as_scalar(spread, "spread")
        self.extinction_threshold = as_scalar(extinction_threshold, "extinction_threshold")
        self.dimensions = as_integer(dimensions, "dimensions", 1)
        _limits.check_limit(self.dimensions, _limits.DIMENSIONS, "dimensions")
        self.growth = as_growth(growth, self.dimensions)
        self.boundary = check_boundary(boundary, NICHE_BOUNDARIES)

    def __check_init__(self) -> None:
        check_bounds(self.strength, "strength", above=0)
        check_bounds(self.spread, "spread", least=0, below=1)
        check_bounds(self.extinction_threshold, "extinction_threshold", least=0)

    @property
    def _closed(self) -> bool:
        return self.boundary == "closed"

    def community(self, position: Any, strength: Any = None) -> Community:
        """The species at `position` as an ordinary model, for any verb that takes one."""
        niche = rechecked(self)
        points = as_points(
            check_bounds(as_floats(position, "position"), "position"), niche.dimensions
        )
        own = per_species(niche.strength if strength is None else strength, "strength", len(points))
        felt = kernel_between(niche.kernel, points[:, None], points, niche._closed)
        felt += niche.kernel.self_limitation * jnp.eye(len(points))
        return Community(growth_at(niche.growth, points), -own[:, None] * felt)


def as_points(position: Numbers, dimensions: int, name: str = "position") -> Numbers:
    """Positions with a row for each species and a column for each dimension."""
    points = position[:, None] if position.ndim == 1 else position
    if points.ndim != 2 or points.shape[1] != dimensions:
        raise InputError(
            f"{name} is {describe_shape(position)}, but the niche has dimensions = {dimensions}. "
            "Give a row for each species and a column for each dimension."
        )
    return points


def _gap(first: Numbers, second: Numbers, closed: Any) -> Array:
    gap = jnp.asarray(first - second)
    return gap if closed is True else gap - jnp.where(closed, 0, jnp.round(gap))


def distance(first: Numbers, second: Numbers, closed: Any) -> Array:
    """Between points, by their last axis. Unless `closed`, it is the shorter way round."""
    gap = jnp.abs(_gap(first, second, closed))
    if gap.shape[-1] == 1:
        return gap[..., 0]
    squared = jnp.sum(gap**2, axis=-1)
    # The guard keeps the gradient finite at distance 0.
    return jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)


def kernel_between(kernel: Kernel, first: Numbers, second: Numbers, closed: Any) -> Array:
    """The kernel at the distance between points, with its curvature where they coincide."""
    felt, gap = kernel(apart := distance(first, second, closed)), _gap(first, second, closed)
    if gap.shape[-1] == 1:
        return felt
    # A distance has no derivative at 0, but its part along each axis has.
    along = kernel(jnp.where(apart[..., None] == 0, jnp.abs(gap), 0)) - kernel(0.0)
    return felt + jnp.where(apart == 0, along.sum(axis=-1), 0)


def overlaps(model: Niche, points: Numbers) -> Array:
    """The kernel between every pair of species, with the self-limitation on the diagonal."""
    between = model.kernel._values(distance(points[:, None], points[None], model._closed))
    return between + model.kernel.self_limitation * jnp.eye(len(points))
