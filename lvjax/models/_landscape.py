"""A growth rate that depends on the position along a niche axis."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.errors
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Real

from .._checks import as_scalar, check_bounds, describe_shape, is_traced
from .._errors import InputError
from .._types import Numbers
from ._formulas import Node, parse
from ._trees import evaluate

Growth = Numbers | Callable[[Array], Any]
"""A growth rate along a niche axis: one number, or a function of the position."""
# A prime, so that each coordinate of the lattice in `niche_sample_points` takes that many values.
_SAMPLES = 257


class Landscape(eqx.Module):
    """A growth rate typed as a formula in the position: `x`, `y` and `z`, or `x1`, `x2`, …."""

    text: str = eqx.field(static=True)
    _tree: Node = eqx.field(static=True, repr=False)

    def __init__(self, text: str, dimensions: int) -> None:
        self.text = text
        self._tree = parse(text, "growth", (), ["pi", *_axis_of_name(dimensions)])

    def __call__(self, position: Array) -> Array:
        point = jnp.atleast_1d(position)
        values = {name: point[axis] for name, axis in _axis_of_name(len(point)).items()}
        return evaluate(self._tree, values | {"pi": np.pi})


def _axis_of_name(dimensions: int) -> dict[str, int]:
    """Return the axis that each name of a coordinate stands for."""
    numbered = {f"x{axis + 1}": axis for axis in range(dimensions)}
    return dict(zip("xyz", range(dimensions), strict=False)) | numbered


def as_growth(growth: Any, dimensions: int) -> Growth:
    """Check a user's `growth`, and return it as a number or as a function of the position.

    A formula or a function must give one finite number at each of the `niche_sample_points`.
    """
    if isinstance(growth, str | Landscape):
        growth = Landscape(growth if isinstance(growth, str) else growth.text, dimensions)
    if not callable(growth):
        return check_bounds(as_scalar(growth, "growth"), "growth")
    points = niche_sample_points(dimensions)
    try:
        with jax.ensure_compile_time_eval():
            rates = growth_at(growth, points)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "Write the growth function with jax.numpy: jnp.exp for math.exp or np.exp, and "
            "jnp.where for if."
        ) from error
    if rates.ndim > 1:
        raise InputError(
            f"growth must give one number for one position, but gives {describe_shape(rates[0])}."
        )
    if not is_traced(rates) and not np.isfinite(rates).all():
        first_bad = np.argmin(np.isfinite(rates))
        where = ", ".join(f"{x:.4g}" for x in points[first_bad])
        raise InputError(
            f"growth must be finite from 0 to 1, but is {rates[first_bad]} at {where}."
        )
    return growth


def niche_sample_points(dimensions: int) -> Float[np.ndarray, "points dimensions"]:
    """Return a rank-1 lattice of points inside the unit cube, with its middle among them."""
    strides = np.arange(dimensions) * 74 + 1
    return (np.outer(np.arange(_SAMPLES) - _SAMPLES // 2, strides) / _SAMPLES + 0.5) % 1


def growth_at(growth: Growth, points: Real[Numbers, "*batch dimensions"]) -> Real[Array, "..."]:
    """Return the growth rate at each point. In one dimension a function gets x as one number."""
    points = jnp.asarray(points)
    if not callable(growth):
        return jnp.broadcast_to(growth, points.shape[:-1])
    if points.ndim > 1:
        return jax.vmap(lambda inner: growth_at(growth, inner))(points)
    return jnp.asarray(growth(points[0] if len(points) == 1 else points), points.dtype)
