"""Species that compete by their distance along a niche axis."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .. import _limits
from .._checks import Numbers, numbers, per_species, require, scalar, shape_of, whole
from .._errors import InputError
from ..kernels import Kernel, Stretched, check_kernel
from ._linear import Community


class Niche(eqx.Module):
    """Competition by similarity: dn_i/dt = n_i (1 − a_i Σ_j g(|x_i − x_j|) n_j).

    Positions x lie on a ring of length 1, or a torus in more `dimensions`, and distance is the
    shorter way round. The sum includes j = i. Each a_i is uniform on `strength` (1 ± `spread`).
    A species is removed at the moment it falls below `extinction_threshold`.

    The model and the defaults are those of Pigolotti, López and Hernández-García (2007),
    Phys. Rev. Lett. 98, 258101.
    """

    kernel: Kernel
    strength: Numbers
    spread: Numbers
    extinction_threshold: Numbers
    dimensions: int = eqx.field(static=True)

    def __init__(
        self,
        kernel: Kernel | None = None,
        strength: Any = 0.1,
        *,
        spread: Any = 0.0,
        extinction_threshold: Any = 1.0,
        dimensions: int = 1,
    ) -> None:
        self.kernel = Stretched() if kernel is None else kernel
        self.strength = scalar(strength, "strength")
        self.spread = scalar(spread, "spread")
        self.extinction_threshold = scalar(extinction_threshold, "extinction_threshold")
        self.dimensions = whole(dimensions, "dimensions", 1)

    def __check_init__(self) -> None:
        check_kernel(self.kernel)
        require(self.strength, "strength", above=0)
        require(self.spread, "spread", least=0, below=1)
        require(self.extinction_threshold, "extinction_threshold", least=0)
        _limits.at_most(self.dimensions, _limits.DIMENSIONS, "dimensions")

    def community(self, position: Any, strength: Any = None) -> Community:
        """The species at `position` as an ordinary model, for any verb that takes one."""
        points = as_points(require(numbers(position, "position"), "position"), self.dimensions)
        own = per_species(self.strength if strength is None else strength, "strength", len(points))
        return Community(1.0, -own[:, None] * overlaps(self.kernel, points))


def as_points(position: Numbers, dimensions: int, name: str = "position") -> Numbers:
    """Positions with a row for each species and a column for each dimension."""
    points = position[:, None] if position.ndim == 1 else position
    if points.ndim != 2 or points.shape[1] != dimensions:
        raise InputError(
            f"{name} is {shape_of(position)}, but the niche has dimensions = {dimensions}. "
            "Give a row for each species and a column for each dimension."
        )
    return points


def distance(first: Numbers, second: Numbers) -> Array:
    """The shorter way round the torus, between points whose last axis holds the coordinates."""
    gap = first - second
    gap = jnp.abs(gap - jnp.round(gap))
    if gap.shape[-1] == 1:
        return gap[..., 0]
    squared = jnp.sum(gap**2, axis=-1)
    # The guard keeps the gradient finite at distance 0.
    return jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)


def overlaps(kernel: Kernel, points: Numbers) -> Array:
    """The kernel between every pair of species, with the self-limitation on the diagonal."""
    between = kernel(distance(points[:, None], points[None]))
    return between + kernel.self_limitation * jnp.eye(len(points))
