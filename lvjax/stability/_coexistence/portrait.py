"""What a picture of two species' phase plane needs, beside their equilibria."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..._precision import Tolerance
from ..._types import Numbers
from ...compiling import quick_jit, tuned_jit
from ...solving import leading_eigenvalue
from .._rates.filippov import with_sliding_states
from .._rates.groups import invasion_at, subsets
from .._rates.growth_rate import GrowthRate, Parameters
from .._rates.scales import Scales, scales_of
from .._states.classification import Equilibria
from .._states.roots import roots_on_subset

AXIS_OFFSET = 1e-9
"""The grid of a phase plane starts this fraction of the extent inside the axes, since per-capita
rates may be undefined at an abundance of 0."""
# On a map, a state is stable if its leading eigenvalue's real part is under minus this share of its
# modulus: 4e-10. So a centre is not.
_LEAST_DAMPING = Tolerance(0.6)


def flow_on_grid(
    rate: GrowthRate, p: Parameters, x: Float[np.ndarray, " x"], y: Float[np.ndarray, " y"]
) -> tuple[Float[np.ndarray, "y x species"], Float[np.ndarray, "y x species"]]:
    """Return the per-capita growth rates on a grid of two abundances, and the flow's directions.

    Each direction has length 1 on axes that are scaled to the grid's far corner.
    """
    return jax.tree.map(np.asarray, _rates_and_directions(rate, p, x, y))


@tuned_jit
def _rates_and_directions(rate: GrowthRate, p: Array, x: Array, y: Array) -> tuple[Array, Array]:
    grid = jnp.stack(jnp.meshgrid(x, y), axis=-1)
    rates = jax.vmap(jax.vmap(lambda n: rate(p, n)))(grid)
    flow = rates * grid / grid[-1, -1]
    return rates, flow / jnp.hypot(flow[..., :1], flow[..., 1:])


def coarse_types(found: Equilibria) -> list[str]:
    """Return each state's type, without telling nodes from spirals: `stable`, for example."""
    return [name.removesuffix("-node").removesuffix("-spiral") for name in found.type]


def settling_time(found: Equilibria) -> float:
    """Return how long a run takes to show its end: 25 of the slowest time scales.

    It is cut to 10,000 of the fastest, so that the run stays cheap.
    """
    speeds = np.abs(found.eigenvalues[np.isfinite(found.eigenvalues) & (found.eigenvalues != 0)])
    slow, fast = (speeds.min(), speeds.max()) if speeds.size else (1, 1)
    return float(min(25 / slow, 1e4 / fast))


def extent_of(rate: GrowthRate, p: Parameters, found: Equilibria) -> Float[np.ndarray, " species"]:
    """Return the greatest abundance to show on each axis.

    There is room for the equilibria, and for where a straight nullcline meets an axis, if nearby.
    """
    scale, growth, effects = map(np.asarray, _scales_and_linear_terms(rate, p))
    extent = found.abundance.max(axis=0, initial=0)
    extent = np.where(extent > 0, extent, 2 * scale)
    if rate.linear:
        intercepts = -growth[:, None] / np.where(effects != 0, effects, np.inf)
        extent = np.maximum(extent, np.where(intercepts < 3 * extent, intercepts, 0).max(axis=0))
    if len(found) and not found.stable.any():
        # Leave room for a cycle round the last equilibrium.
        extent = extent * np.where(found.abundance.max(axis=0) == found.abundance[-1], 1.8, 1)
    return extent


@quick_jit
def _scales_and_linear_terms(rate: GrowthRate, p: Array) -> tuple[Array, Array, Array]:
    return scales_of(rate, p)[0], *rate.with_jacobian(p, jnp.zeros(2))


def extent_including(
    extent: Float[np.ndarray, " species"], paths: Float[Numbers, "_ snapshots species"]
) -> Float[np.ndarray, " species"]:
    """Return `extent`, widened to hold some runs. One that grows without bound is left out."""
    bounded = (paths < 100 * np.maximum(extent, paths[:, :1])).all(axis=(1, 2))
    return np.maximum(extent, paths[bounded].max(axis=(0, 1), initial=0))


@tuned_jit
def stable_subsets(
    rate: GrowthRate, points: Float[Numbers, "rows columns parameters"]
) -> Bool[Array, "rows columns 4"]:
    """For each `p` of a grid: whether nobody, the first, the second and both have a stable state.

    It tries fewer starts than `equilibria` does, which is enough for a small map.
    """
    rate = with_sliding_states(rate)

    def is_stable(p: Array, n: Array) -> Array:
        value = leading_eigenvalue(rate.flow_jacobian(p, n), jnp.ones(2, bool))
        if rate.has_sliding_states:
            invasion = jnp.where(n > 0, -jnp.inf, invasion_at(rate, p, n).rates).max()
            inner = rate.eigenvalues(p, n, n > 0)[0][0].real
            value = jnp.where(rate.surfaces(p, n) > 0, jnp.maximum(invasion, inner), value)
        return value.real < -_LEAST_DAMPING() * jnp.abs(value)

    def at_point(p: Array, scales: Scales) -> Array:
        def on_subset(present: Array) -> Array:
            slots = roots_on_subset(rate, p, present, scales, 6)
            return (slots.found & jax.vmap(is_stable, (None, 0))(p, slots.abundance)).any()

        return jax.lax.map(on_subset, jnp.asarray(subsets(2)))

    def along_row(points: Array) -> Array:
        return jax.vmap(at_point, (0, None))(points, scales_of(rate, points[len(points) // 2]))

    return jax.lax.map(along_row, points)
