"""What a picture of two species' phase plane needs, beside their equilibria."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._types import Numbers
from ...compiling import quick_jit, tuned_jit
from ...solving import digits, leading_eigenvalue
from .._equilibria import subsets
from .._rates.filippov import resting
from .._rates.groups import invasion_at
from .._rates.growth_rate import GrowthRate
from .._rates.scales import Scales, scales_of
from .._states.classification import Equilibria
from .._states.roots import roots


def flow_on_grid(
    rate: GrowthRate, p: Numbers, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By y, x and species: the growth rates, and the flow's direction as a unit step in the box."""
    return jax.tree.map(np.asarray, _flow(rate, p, x, y))


@tuned_jit
def _flow(rate: GrowthRate, p: Array, x: Array, y: Array) -> tuple[Array, Array]:
    grid = jnp.stack(jnp.meshgrid(x, y), axis=-1)
    rates = jax.vmap(jax.vmap(lambda n: rate(p, n)))(grid)
    flow = rates * grid / grid[-1, -1]
    return rates, flow / jnp.hypot(flow[..., :1], flow[..., 1:])


def coarse_types(found: Equilibria) -> list[str]:
    """The types, without telling nodes from spirals."""
    return [name.removesuffix("-node").removesuffix("-spiral") for name in found.type]


def settling_time(found: Equilibria) -> float:
    """How long a run takes to show its end, within reason."""
    speeds = np.abs(found.eigenvalues[np.isfinite(found.eigenvalues) & (found.eigenvalues != 0)])
    slow, fast = (speeds.min(), speeds.max()) if speeds.size else (1, 1)
    return float(min(25 / slow, 1e4 / fast))


def extent_of(rate: GrowthRate, p: Numbers, found: Equilibria) -> np.ndarray:
    """Room for the equilibria, and for where a straight nullcline meets an axis, if nearby."""
    scale, growth, effects = map(np.asarray, _at_the_origin(rate, p))
    extent = found.abundance.max(axis=0, initial=0)
    extent = np.where(extent > 0, extent, 2 * scale)
    if rate.linear:
        meets = -growth[:, None] / np.where(effects != 0, effects, np.inf)
        extent = np.maximum(extent, np.where(meets < 3 * extent, meets, 0).max(axis=0))
    if len(found) and not found.stable.any():
        extent = extent * np.where(found.abundance.max(axis=0) == found.abundance[-1], 1.8, 1)
    return extent


@quick_jit
def _at_the_origin(rate: GrowthRate, p: Array) -> tuple[Array, Array, Array]:
    return scales_of(rate, p)[0], *rate.with_jacobian(p, jnp.zeros(2))


def extent_including(extent: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """`extent`, widened for runs by snapshot and species. One that grows without bound leaves."""
    bounded = (paths < 100 * np.maximum(extent, paths[:, :1])).all(axis=(1, 2))
    return np.maximum(extent, paths[bounded].max(axis=(0, 1), initial=0))


@tuned_jit
def stable_subsets(rate: GrowthRate, points: Array) -> Array:
    """For each p in a grid: whether nobody, the first, the second or both have a stable rest.

    It tries fewer starts than `equilibria` does, which is enough for a small map.
    """
    rate = resting(rate)

    def is_stable(p: Array, n: Array) -> Array:
        value = leading_eigenvalue(rate.flow_jacobian(p, n), jnp.ones(2, bool))
        if rate.holds:
            invasion = jnp.where(n > 0, -jnp.inf, invasion_at(rate, p, n).rates).max()
            inner = rate.eigenvalues(p, n, n > 0)[0][0].real
            value = jnp.where(rate.surfaces(p, n) > 0, jnp.maximum(invasion, inner), value)
        return value.real < -digits(0.6) * jnp.abs(value)

    def at(p: Array, scales: Scales) -> Array:
        def on(present: Array) -> Array:
            slots = roots(rate, p, present, scales, 6)
            return (slots.found & jax.vmap(is_stable, (None, 0))(p, slots.abundance)).any()

        return jax.lax.map(on, jnp.asarray(subsets(2)))

    def row(points: Array) -> Array:
        return jax.vmap(at, (0, None))(points, scales_of(rate, points[len(points) // 2]))

    return jax.lax.map(row, points)
