"""`Niche`: species that compete by their distance along a niche axis, and that distance."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Real

from .. import _limits
from .._built import CheckedModule, rechecked
from .._checks import as_floats, as_integer, as_scalar, check_bounds, describe_shape, per_species
from .._errors import InputError
from .._types import Matrix, Numbers, PerSpecies, Scalar, Vector
from ..kernels import Kernel, Stretched, check_kernel
from ._base import wrong_model_error
from ._grid import NICHE_BOUNDARIES, check_boundary
from ._landscape import Growth, as_growth, growth_at
from ._linear import Community


class Niche(CheckedModule):
    """Competition by similarity: species along a niche axis, for `assemble`.

        dn_i/dt = n_i (r(x_i) − a_i Σ_j g(|x_i − x_j|) n_j)

    The sum includes j = i. The model holds no species itself: `assemble` lets them arrive and die
    out, and `community` gives a fixed set of them as an ordinary model. The model and the defaults
    are those of Pigolotti, López and Hernández-García (2007), Phys. Rev. Lett. 98, 258101.

    Args:
        kernel: g, from `lvjax.kernels`. By default `Stretched()`, of exponent 4 and range 0.1.
        strength: The mean of the a_i, one number. By default 0.1.
        spread: Each a_i is uniform on `strength` (1 ± `spread`). It is one number below 1, and by
            default 0.
        extinction_threshold: A species is removed at the moment it falls below this number. By
            default 1.
        dimensions: The number of niche axes, each of length 1. By default 1.
        growth: r: a number; a formula in `x`, and in more dimensions `y` and `z` or `x1`, `x2`, …;
            or a function, written with `jax.numpy`, of x or of the array of coordinates. By
            default 1.
        boundary: With `"periodic"`, the default, positions lie on a ring or a torus, and distance
            is the shorter way round. With `"closed"` each axis is [0, 1], and distance does not
            wrap.

    Examples:
        On the ring, 0.05 and 0.95 are neighbours, and 0.5 is out of their range.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> niche = lv.Niche(lv.kernels.TopHat(0.2), strength=0.1)
        >>> print(-niche.community([0.05, 0.5, 0.95]).interactions)
        [[0.1 0.  0.1]
         [0.  0.1 0. ]
         [0.1 0.  0.1]]
    """

    kernel: Kernel
    strength: Float[Numbers, ""]
    spread: Float[Numbers, ""]
    extinction_threshold: Float[Numbers, ""]
    growth: Growth
    dimensions: int = eqx.field(static=True)
    boundary: str = eqx.field(static=True)
    _instead: ClassVar[str] = (
        "Use assemble, or its community method. Its continuum is lvjax.NicheField."
    )

    def __init__(
        self,
        kernel: Kernel | None = None,
        strength: Scalar = 0.1,
        *,
        spread: Scalar = 0.0,
        extinction_threshold: Scalar = 1.0,
        dimensions: int = 1,
        growth: Scalar | str | Callable[[Array], Any] = 1.0,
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

    def community(self, position: Vector | Matrix, strength: PerSpecies | None = None) -> Community:
        """Return a fixed set of species as an ordinary model, for any verb that takes one.

        Args:
            position: Where the species are, of shape (species,) or (species, dimensions).
            strength: Their a_i, of shape (species,), or one number for all. By default each has the
                model's `strength`, with no spread.

        Returns:
            A `Community`, with the growth rates r(x_i) and the interactions `−a_i g(|x_i − x_j|)`.
            Its diagonal includes the kernel's self-limitation.
        """
        niche = rechecked(self)
        coordinates = check_bounds(as_floats(position, "position"), "position")
        points = as_points(coordinates, niche.dimensions)
        given = niche.strength if strength is None else strength
        strengths = per_species(given, "strength", len(points))
        overlap = kernel_between(niche.kernel, points[:, None], points, niche._closed)
        overlap += niche.kernel.self_limitation * jnp.eye(len(points))
        return Community(growth_at(niche.growth, points), -strengths[:, None] * overlap)


def check_niche(model: object, need: str) -> Niche:
    """Return `model` if it is a `Niche`. Else raise an error that says what would `need` one."""
    if not isinstance(model, Niche):
        raise wrong_model_error(model, Niche, f"{need} needs a Niche model")
    return model


def as_points(
    position: Real[Numbers, "..."], dimensions: int, name: str = "position"
) -> Real[Numbers, "points dimensions"]:
    """Return positions with a column for each dimension. An error calls them by `name`."""
    points = position[:, None] if position.ndim == 1 else position
    if points.ndim != 2 or points.shape[1] != dimensions:
        raise InputError(
            f"{name} is {describe_shape(position)}, but the niche has dimensions = {dimensions}. "
            "Give a row for each species and a column for each dimension."
        )
    return points


def _displacement(first: Numbers, second: Numbers, closed: bool | Bool[Numbers, "..."]) -> Array:
    """Return `first − second` along each axis: the shorter way round, unless it is `closed`."""
    gap = jnp.asarray(first - second)
    return gap if closed is True else gap - jnp.where(closed, 0, jnp.round(gap))


def distance(
    first: Float[Numbers, "... dimensions"],
    second: Float[Numbers, "... dimensions"],
    closed: bool | Bool[Numbers, "..."],
) -> Float[Array, "..."]:
    """Return the Euclidean distance between points: on the unit torus, unless `closed`."""
    gap = jnp.abs(_displacement(first, second, closed))
    if gap.shape[-1] == 1:
        return gap[..., 0]
    squared = jnp.sum(gap**2, axis=-1)
    # The guard keeps the gradient finite at distance 0.
    return jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)


def kernel_between(
    kernel: Kernel,
    first: Float[Numbers, "... dimensions"],
    second: Float[Numbers, "... dimensions"],
    closed: bool | Bool[Numbers, "..."],
) -> Float[Array, "..."]:
    """Return the kernel at the distance between points, with its curvature where they coincide."""
    apart = distance(first, second, closed)
    values = kernel(apart)
    gap = _displacement(first, second, closed)
    if gap.shape[-1] == 1:
        return values
    # A distance has no derivative at 0, but its part along each axis has. These terms are 0, and
    # only supply the derivatives.
    along_axes = kernel(jnp.where(apart[..., None] == 0, jnp.abs(gap), 0)) - kernel(0.0)
    return values + jnp.where(apart == 0, along_axes.sum(axis=-1), 0)


def overlaps(
    model: Niche, points: Float[Numbers, "species dimensions"]
) -> Float[Array, "species species"]:
    """Return the kernel between every pair of species, plus the self-limitation on the diagonal."""
    between = model.kernel._values(distance(points[:, None], points[None], model._closed))
    return between + model.kernel.self_limitation * jnp.eye(len(points))
