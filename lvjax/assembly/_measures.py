"""Measures of assembled communities: spacing, clustering, and where an immigrant can invade.

`lvjax.measures` offers them.
"""

import math
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Real

from .._checks import (
    array_namespace,
    as_floats,
    as_integer,
    as_scalar,
    check_bounds,
    describe_shape,
    refuse_tracing,
)
from .._errors import InputError
from .._types import Numbers, Scalar, Values
from ..models import (
    Niche,
    as_points,
    check_niche,
    distance,
    growth_at,
    kernel_between,
    prepare,
    with_field,
)
from ._residents import Residents


class Clusters(NamedTuple):
    """The clusters of species along a niche axis, as `measures.clusters` finds them.

    For a batch of communities, each array gains the batch's axes in front.

    Attributes:
        number: How many clusters there are.
        label: The cluster that each species is in, counted from 0, of shape (slots,). It is −1 in
            an empty slot, and everywhere if there is no cluster.

    Examples:
        >>> import lvjax as lv
        >>> import numpy as np
        >>> lv.setup()
        >>> position = np.array([0.1, 0.12, 0.6, 0.62])
        >>> residents = lv.Residents(0, position, np.full(4, 6.0), np.full(4, 0.1), np.arange(1, 5))
        >>> number, label = lv.measures.clusters(lv.Niche(), residents)
        >>> print(number, label)
        2 [0 0 1 1]
    """

    number: Int[Numbers, "*batch"]
    label: Int[Numbers, "*batch slots"]


class Peak(NamedTuple):
    """The highest point of a structure function, as `measures.structure_peak` finds it.

    For a batch of structure functions, each number becomes an array with the batch's axes.

    Attributes:
        mode: How many whole waves fit on the axis: for clusters, their number.
        wavenumber: 2π × `mode`.
        height: The value of the structure function there.

    Examples:
        >>> import lvjax as lv
        >>> import numpy as np
        >>> peak = lv.measures.structure_peak(np.array([1.0, 9.0, 4.0]))
        >>> print(peak.mode, peak.wavenumber.round(2), peak.height)
        2 12.57 9.0
    """

    mode: Int[Numbers, "*batch"]
    wavenumber: Float[Numbers, "*batch"]
    height: Real[Numbers, "*batch"]


def _points(residents: Residents) -> Numbers:
    """Return the positions with a last axis of coordinates, even in one dimension."""
    one_dimension = residents.position.ndim == residents.abundance.ndim
    return residents.position[..., None] if one_dimension else residents.position


def _is_closed(residents: Residents) -> Numbers:
    """Whether the axis has ends, in a shape that broadcasts over the slots."""
    closed = False if residents.closed is None else residents.closed
    return array_namespace(closed).asarray(closed)[..., None]


def _with_boundary_of(model: Niche, residents: Residents) -> Residents:
    """Give the model's boundary to residents that have none, as when a user has built them."""
    if residents.closed is not None:
        return residents
    return with_field(residents, ("closed",), np.bool_(check_niche(model, "This measure")._closed))


def _pairwise_distances(residents: Residents) -> Numbers:
    """Return the distance between each pair of slots, which is infinite if either is empty."""
    points, alive = _points(residents), residents.alive
    distances = distance(
        points[..., :, None, :], points[..., None, :, :], _is_closed(residents)[..., None, None]
    )
    return jnp.where(alive[..., :, None] & alive[..., None, :], distances, jnp.inf)


def spacings(residents: Residents) -> Float[Numbers, "*batch slots"]:
    """Measure the gap from each species to the next along the niche axis.

    On a ring, the gap after the last species goes round to the first. In several dimensions it is
    the distance to the nearest neighbour.

    Args:
        residents: An `Assembly`, its snapshots, or other `Residents`, with any batch axes.

    Returns:
        The gaps, of shape (slots,) after any batch axes. They are NaN in an empty slot, for the
        last species on a closed axis, and in several dimensions for a species with no neighbour.

    Examples:
        >>> import lvjax as lv
        >>> import numpy as np
        >>> lv.setup()
        >>> position = np.array([0.1, 0.12, 0.6, 0.62])
        >>> residents = lv.Residents(0, position, np.full(4, 6.0), np.full(4, 0.1), np.arange(1, 5))
        >>> print(lv.measures.spacings(residents).round(2))
        [0.02 0.48 0.02 0.48]
    """
    xp = array_namespace(residents)
    points, alive = _points(residents), residents.alive
    if points.shape[-1] > 1:
        itself = np.eye(alive.shape[-1], dtype=bool)
        nearest = xp.where(itself, np.inf, _pairwise_distances(residents)).min(axis=-1)
        return xp.where(nearest < np.inf, nearest, np.nan)
    position = points[..., 0]
    is_last = np.arange(alive.shape[-1]) == residents.richness[..., None] - 1
    following = xp.where(is_last, position[..., :1] + 1, xp.roll(position, -1, axis=-1))
    return xp.where(alive & ~(is_last & _is_closed(residents)), following - position, np.nan)


def clusters(model: Niche, residents: Residents, *, gap: Values | None = None) -> Clusters:
    """Group the species into clusters, which are parted by gaps of `gap` or more.

    This is single-linkage clustering. But a ring with no such gap has no cluster: it is evenly
    filled. On a closed axis the ends part clusters too. In several dimensions, a cluster is any
    group that shorter gaps link together.

    Args:
        model: The `Niche`, which gives the default `gap`.
        residents: An `Assembly`, its snapshots, or other `Residents`, with any batch axes.
        gap: The least gap between clusters. By default it is half the kernel's range. After a sweep
            over the range, give an array with one for each member.

    Returns:
        `Clusters`, with their `number`, and the `label` of each slot.

    Examples:
        >>> import lvjax as lv
        >>> import numpy as np
        >>> lv.setup()
        >>> position = np.array([0.1, 0.12, 0.6, 0.62])
        >>> residents = lv.Residents(0, position, np.full(4, 6.0), np.full(4, 0.1), np.arange(1, 5))
        >>> print(lv.measures.clusters(lv.Niche(), residents).number)
        2
        >>> print(lv.measures.clusters(lv.Niche(), residents, gap=0.01).number)
        4
    """
    if gap is None:
        if not hasattr(model, "kernel"):  # that of a field gives a gap too
            check_niche(model, "This measure")
        kernel_range = getattr(model.kernel, "range", None)
        if kernel_range is None:
            raise InputError("This kernel has no range, so clusters need a gap.")
        gap = kernel_range / 2
    least_gap = check_bounds(as_floats(gap, "gap"), "gap", above=0)[..., None]
    residents = _with_boundary_of(model, residents)
    xp = array_namespace(residents, least_gap)
    alive = residents.alive
    if _points(residents).shape[-1] > 1:
        linked = xp.asarray(_pairwise_distances(residents) < least_gap[..., None])
        return _connected_components(linked, alive, xp)
    # A NaN, at the end of a closed axis, ends a cluster too.
    ends_cluster = alive & ~(spacings(residents) < least_gap)
    number = ends_cluster.sum(axis=-1)
    # The cluster that crosses position 0 takes the label of the first.
    label = (xp.cumsum(ends_cluster, axis=-1) - ends_cluster) % xp.maximum(number, 1)[..., None]
    return Clusters(number, xp.where(alive & (number[..., None] > 0), label, -1))


def _connected_components(linked: Numbers, alive: Numbers, xp: ModuleType) -> Clusters:
    """Label the components of a graph, from its transitive closure by repeated squaring."""
    slots = alive.shape[-1]
    for _ in range(math.ceil(math.log2(slots))):
        linked = linked.astype("float32") @ linked.astype("float32") > 0
    first_member = xp.argmax(linked, axis=-1)
    is_first = alive & (first_member == np.arange(slots))
    label = xp.take_along_axis(xp.cumsum(is_first, axis=-1) - 1, first_member, axis=-1)
    return Clusters(is_first.sum(axis=-1), xp.where(alive, label, -1))


def structure_function(
    residents: Residents, *, modes: int | Values = 60
) -> Float[Numbers, "*batch modes"]:
    """Compute the structure function of a community: the power spectrum of its abundances.

    It is `S(k) = |Σ_j n_j exp(i k x_j)|²`, at the wavenumbers k = 2π m of whole modes m. Evenly
    spaced species or clusters give a peak at the mode that is their number. In several dimensions
    it is the mean over a wave along each axis.

    Args:
        residents: An `Assembly`, its snapshots, or other `Residents`, with any batch axes.
        modes: How many modes to take, from m = 1; by default 60. Or the waves themselves, in any
            direction, as whole numbers in an array of shape (modes, dimensions).

    Returns:
        S, of shape (modes,) after any batch axes.

    Examples:
        Two clusters, half the ring apart, cancel in odd modes. In mode 2, S is nearly 24² = 576.

        >>> import lvjax as lv
        >>> import numpy as np
        >>> lv.setup()
        >>> position = np.array([0.1, 0.12, 0.6, 0.62])
        >>> residents = lv.Residents(0, position, np.full(4, 6.0), np.full(4, 0.1), np.arange(1, 5))
        >>> print(lv.measures.structure_function(residents, modes=3).round())
        [  0. 567.   0.]
    """
    xp = array_namespace(residents)
    points = _points(residents)
    dimensions = points.shape[-1]
    # `waves` is by mode, by direction to average over, and by coordinate.
    if np.ndim(modes) == 0:
        waves = np.arange(1, as_integer(modes, "modes", 1) + 1)[:, None, None] * np.eye(dimensions)
    else:
        waves = as_points(as_floats(modes, "modes"), dimensions, "modes")[:, None]

    def power(vectors: Numbers) -> Numbers:
        phase = 2 * np.pi * (points[..., None, :] * vectors).sum(axis=-1)
        weight = residents.abundance[..., None]
        real = (weight * xp.cos(phase)).sum(axis=-2)
        imaginary = (weight * xp.sin(phase)).sum(axis=-2)
        return (real**2 + imaginary**2).mean(axis=-1)

    # One mode at a time, so that a large ensemble needs no more memory than it already holds.
    return xp.stack([power(vectors) for vectors in waves], axis=-1)


def structure_peak(structure: Real[Numbers, "*batch modes"]) -> Peak:
    """Find the highest point of a structure function, which gives the period of a community.

    One run is noisy, so average the structure function over runs first.

    Args:
        structure: S at the modes 1, 2, …, as from `structure_function`: an array of shape (modes,)
            after any batch axes.

    Returns:
        A `Peak`, with its `mode`, `wavenumber` and `height`.

    Examples:
        >>> import lvjax as lv
        >>> import numpy as np
        >>> lv.setup()
        >>> position = np.array([0.1, 0.12, 0.6, 0.62])
        >>> residents = lv.Residents(0, position, np.full(4, 6.0), np.full(4, 0.1), np.arange(1, 5))
        >>> structure = lv.measures.structure_function(residents, modes=10)
        >>> print(lv.measures.structure_peak(structure).mode)
        2
    """
    xp = array_namespace(structure)
    mode = xp.argmax(structure, axis=-1) + 1
    # The derivative of `max` looks for its value again, and under jit that may round otherwise.
    height = xp.take_along_axis(xp.asarray(structure), mode[..., None] - 1, axis=-1)[..., 0]
    return Peak(mode, 2 * np.pi * mode, height[()])


def invasion_fitness(
    model: Niche, residents: Residents, position: Values, *, strength: Scalar | None = None
) -> Float[Numbers, "*batch points"] | Float[Numbers, "*batch"]:
    """Compute the growth rate of a rare immigrant at each position on the niche axis.

    It is `r(x) − a Σ_j g(|x − x_j|) n_j`. Being rare, the immigrant feels no self-limitation.
    It can invade where this is positive.

    Args:
        model: The `Niche`, which gives r and the kernel g.
        residents: An `Assembly`, its snapshots, or other `Residents`, with any batch axes.
        position: Where the immigrant lands: one number, an array of shape (points,), or in several
            dimensions (points, dimensions).
        strength: The immigrant's a. By default it is the model's.

    Returns:
        The growth rates, of shape (points,) after any batch axes. One number as the position gives
        no axis of points.

    Examples:
        Beside a cluster it is 1 − 0.1 × 12, and out of reach of both it is 1.

        >>> import lvjax as lv
        >>> import numpy as np
        >>> lv.setup()
        >>> position = np.array([0.1, 0.12, 0.6, 0.62])
        >>> residents = lv.Residents(0, position, np.full(4, 6.0), np.full(4, 0.1), np.arange(1, 5))
        >>> model = lv.Niche(lv.kernels.TopHat(0.1), strength=0.1)
        >>> print(lv.measures.invasion_fitness(model, residents, [0.15, 0.35]).round(2))
        [-0.2  1. ]
    """
    check_niche(model, "This measure")
    given = check_bounds(as_floats(position, "position"), "position")
    is_one_number = given.ndim == 0
    points = as_points(given.reshape(1) if is_one_number else given, model.dimensions)
    strength = model.strength if strength is None else as_scalar(strength, "strength")
    fitness = _fitness(prepare(model), strength, points, _with_boundary_of(model, residents))
    return fitness[..., 0] if is_one_number else fitness


@eqx.filter_jit
def _fitness(model: Niche, strength: Numbers, points: Numbers, residents: Residents) -> Numbers:
    """Return the `invasion_fitness` at checked points, of shape (points, dimensions)."""
    resident_points = _points(residents)[..., None, :, :]
    closed = _is_closed(residents)[..., None, None]
    overlap = kernel_between(model.kernel, points[:, None], resident_points, closed)
    pressure = strength * (overlap * residents.abundance[..., None, :]).sum(axis=-1)
    return growth_at(model.growth, points) - pressure


def exclusion_zones(
    model: Niche, residents: Residents, *, resolution: int = 4096
) -> Float[np.ndarray, "rows 2"]:
    """Find the stretches of the niche axis where no immigrant can grow.

    They are where `invasion_fitness` is negative. Their ends are interpolated linearly on a grid.
    It does not work under `jit`.

    Args:
        model: The `Niche`, in one dimension.
        residents: One community, with no batch axes.
        resolution: How many intervals the grid has. By default 4096.

    Returns:
        A row of (start, end) for each zone, in order. On a ring, a zone that crosses position 0
        comes last, and has an end above 1.

    Examples:
        Only where both species of a cluster are within range is their pressure over 1.

        >>> import lvjax as lv
        >>> import numpy as np
        >>> lv.setup()
        >>> position = np.array([0.1, 0.12, 0.6, 0.62])
        >>> residents = lv.Residents(0, position, np.full(4, 6.0), np.full(4, 0.1), np.arange(1, 5))
        >>> model = lv.Niche(lv.kernels.TopHat(0.1), strength=0.1)
        >>> print(lv.measures.exclusion_zones(model, residents).round(2))
        [[0.02 0.2 ]
         [0.52 0.7 ]]
    """
    check_niche(model, "This measure")
    refuse_tracing("exclusion_zones", "Use invasion_fitness.", prepare(model), residents)
    if model.dimensions > 1 or residents.abundance.ndim > 1:
        raise InputError(
            "exclusion_zones takes one community on one axis, but the positions are "
            f"{describe_shape(residents.position)}. Pick one run, or use invasion_fitness."
        )
    grid = np.linspace(0, 1, as_integer(resolution, "resolution", 2) + 1)
    # A growth rate need only be defined inside the axis.
    fitness = np.array(invasion_fitness(model, residents, np.clip(grid, 1e-7, 1 - 1e-7)))
    excluded = fitness < 0
    before = np.flatnonzero(excluded[1:] != excluded[:-1])  # the grid point before each crossing
    crossings = grid[before] + fitness[before] / -np.diff(fitness)[before] / resolution
    # An end of the axis that is excluded bounds a zone too.
    first, last = grid[:1][excluded[:1]], grid[-1:][excluded[-1:]]
    zones = np.concatenate([first, crossings, last]).reshape(-1, 2)
    touches_both_ends = excluded[0] and excluded[-1] and len(zones) > 1
    if touches_both_ends and not _with_boundary_of(model, residents).closed:
        return np.vstack([zones[1:-1], [zones[-1, 0], zones[0, 1] + 1]])
    return zones
