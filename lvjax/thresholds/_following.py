"""The thresholds of the one equilibrium that is reached from a start.

`stability.follow` does the work, at a cost that does not grow with the number of subsets. This
module turns its changes into rows, and gives them derivatives.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Real

from .._checks import is_traced, to_numpy
from .._errors import InputError
from .._types import Numbers
from ..compiling import quick_jit
from ..hints import is_under_transformation, one_blas_thread
from ..solving import implicit_root
from ..stability import (
    GrowthRate,
    SlidingRate,
    arrival_sizes,
    follow_state,
    invasion_at,
    model_path,
    stable_state_from,
    with_sliding_states,
)
from ._ranges import Ranges
from ._rows import BifurcationRows, ThresholdSearch
from ._search import Branch
from ._test_functions import BIFURCATION_KINDS, BORDER_COLLISION, TRANSCRITICAL


def one_state_bifurcations(
    rate: GrowthRate, ranges: Ranges, initial: Real[Numbers, " species"], steps: int
) -> ThresholdSearch:
    """Follow the state that `initial` leads to at the low end, through each loss and invasion."""
    fixed_rate, initial = jax.lax.stop_gradient((rate, initial))
    if is_under_transformation(fixed_rate, ranges, initial):
        raise InputError(
            "With initial, bifurcations finds any number of rows, so it does not go under jit or "
            "vmap. Use a plain loop. It works under grad. For a closed system, give totals_of "
            "in its place."
        )
    fixed_rate, initial = to_numpy((fixed_rate, initial))
    system = model_path(fixed_rate, lambda position: ranges.at(np.array([position])))
    sizes = arrival_sizes(initial)

    def max_step(position: float) -> float:
        return 5 / steps * ranges.step_factor(np.array([position]))[0]

    with one_blas_thread():
        first = stable_state_from(system, 0.0, initial, sizes)
        if first:
            stretches, changes, lost_at = follow_state(system, first, max_step, sizes, watch=True)
        else:
            stretches, changes, lost_at = [], [], 0.0
    jumps = [change.before.position for change in changes if change.kind == "jump"]
    unresolved = np.nanmin([lost_at, *jumps, np.inf])
    changes = [change for change in changes if change.kind != "jump"]

    invaders = np.array([change.species for change in changes], int)
    kinds = [
        TRANSCRITICAL if change.species >= 0 else BIFURCATION_KINDS.index(change.kind)
        for change in changes
    ]
    # Each point holds the abundances, and then the position.
    points = np.reshape(
        [[*change.before.abundance, change.before.position] for change in changes],
        (len(changes), len(initial) + 1),
    )
    for point, change in zip(points, changes, strict=True):
        # Every species that enters or leaves at this state is exactly 0 there.
        simultaneous = (other for other in changes if other.before is change.before)
        point[[other.species for other in simultaneous if other.species >= 0]] = 0
    if is_traced(rate) and changes:
        each = zip(points, map(np.asarray, invaders), kinds, strict=True)
        points = jnp.stack(
            [_with_derivatives(with_sliding_states(rate), ranges, *row) for row in each]
        )
    rows = BifurcationRows.of(
        kind=np.array(kinds, int),
        position=points[:, -1],
        abundance=points[:, :-1],
        invader=invaders,
        rising=np.array([change.kind == "invasion" for change in changes], bool),
        changes_outcome=np.ones(len(changes), bool),
    )
    branches = tuple(
        Branch(
            value=ranges.at(np.array([state.position for state in stretch])),
            abundance=np.array([state.abundance for state in stretch]),
            stable=np.ones(len(stretch), bool),
        )
        for stretch in stretches
    )
    unresolved = np.where(unresolved < np.inf, unresolved, np.nan)
    return ThresholdSearch(rows, np.asarray(len(changes)), unresolved, branches)


@quick_jit
def _with_derivatives(
    rate: GrowthRate,
    ranges: Ranges,
    point: Float[Array, " unknowns"],
    invader: Int[Array, ""],
    kind: int,
) -> Float[Array, " unknowns"]:
    """Return the abundances and the position, with the derivatives that keep them a bifurcation."""
    present = point[:-1] > 0

    def conditions(x: Array) -> Array:
        """x holds the abundances as multiples of those of the point, and then the position."""
        p = ranges.at(x[-1:])
        n = x[:-1] * point[:-1]
        if kind == TRANSCRITICAL:
            test = invasion_at(rate, p, n).rates[invader]
        elif kind == BORDER_COLLISION and isinstance(rate, SlidingRate):
            test = rate.border(p, n)
        else:
            test = rate.eigenvalues(p, n, present)[0][0].real
        return jnp.append(jnp.where(present, rate(p, n), x[:-1] - 1), test)

    x = implicit_root(conditions, jnp.append(jnp.ones(len(present)), point[-1]))
    return jnp.append(x[:-1] * point[:-1], x[-1])
