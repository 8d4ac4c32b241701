"""The thresholds of the one equilibrium that is reached from a start."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced, to_numpy
from .._errors import InputError
from .._types import Numbers
from ..compiling import quick_jit
from ..hints import is_under_transformation, one_blas_thread
from ..solving import implicit_root
from ..stability import (
    GrowthRate,
    Resting,
    arrival_sizes,
    follow,
    invasion_at,
    reached,
    resting,
    system_of,
)
from ._ranges import Ranges
from ._rows import Found, Rows
from ._search import Branch
from ._test_functions import BIFURCATION_KINDS, BORDER_COLLISION, TRANSCRITICAL


def along_one_state(rate: GrowthRate, ranges: Ranges, initial: Numbers, steps: int) -> Found:
    """From the low end of the range to the high, through each loss and invasion."""
    fixed, initial = jax.lax.stop_gradient((rate, initial))
    if is_under_transformation(fixed, ranges, initial):
        raise InputError(
            "With initial, bifurcations finds any number of rows, so it does not go under jit or "
            "vmap. Use a plain loop. It works under grad. For a closed system, give totals_of "
            "in its place."
        )
    fixed, initial = to_numpy((fixed, initial))
    system, sizes = system_of(fixed, lambda x: ranges.at(np.array([x]))), arrival_sizes(initial)
    changes, stretches, doubt = [], [], 0.0

    def longest(place: float) -> float:
        return 5 / steps * ranges.stride(np.array([place]))[0]

    with one_blas_thread():
        if first := reached(system, 0.0, initial, sizes):
            stretches, changes, doubt = follow(system, first, longest, sizes, watch=True)
    doubt = np.nanmin([doubt, *(c.before.place for c in changes if c.kind == "jump"), np.inf])
    changes = [change for change in changes if change.kind != "jump"]
    invader = np.array([change.species for change in changes], int)
    kinds = [TRANSCRITICAL if c.species >= 0 else BIFURCATION_KINDS.index(c.kind) for c in changes]
    points = np.reshape(
        [[*change.before.abundance, change.before.place] for change in changes],
        (len(changes), len(initial) + 1),
    )
    for point, change in zip(points, changes, strict=True):
        point[[c.species for c in changes if c.before is change.before and c.species >= 0]] = 0
    if is_traced(rate) and changes:
        each = zip(points, map(np.asarray, invader), kinds, strict=True)
        points = jnp.stack([_varied(resting(rate), ranges, *row) for row in each])
    rising = np.array([change.kind == "invasion" for change in changes], bool)
    flags = rising, np.ones(len(changes), bool)
    rows = Rows.of(np.array(kinds, int), points[:, -1], points[:, :-1], invader, *flags)
    branches = tuple(
        Branch(
            ranges.at(np.array([rest.place for rest in stretch])),
            np.array([rest.abundance for rest in stretch]),
            np.ones(len(stretch), bool),
        )
        for stretch in stretches
    )
    return Found(rows, np.asarray(len(changes)), np.where(doubt < np.inf, doubt, np.nan), branches)


@quick_jit
def _varied(rate: GrowthRate, ranges: Ranges, point: Array, invader: Array, kind: int) -> Array:
    """The abundances and the place, with the derivatives that keep them a bifurcation."""
    present = point[:-1] > 0

    def conditions(x: Array) -> Array:
        p, n = ranges.at(x[-1:]), x[:-1] * point[:-1]
        if kind == TRANSCRITICAL:
            test = invasion_at(rate, p, n).rates[invader]
        elif kind == BORDER_COLLISION and isinstance(rate, Resting):
            test = rate.border(p, n)
        else:
            test = rate.eigenvalues(p, n, present)[0][0].real
        return jnp.append(jnp.where(present, rate(p, n), x[:-1] - 1), test)

    x = implicit_root(conditions, jnp.append(jnp.ones(len(present)), point[-1]))
    return jnp.append(x[:-1] * point[:-1], x[-1])
