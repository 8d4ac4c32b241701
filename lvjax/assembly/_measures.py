"""Measures of assembled communities. `lvjax.measures` offers them."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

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
from .._types import Numbers
from ..models import Niche, as_points, distance, growth_at, kernel_between, prepare, with_field
from ._residents import Residents


class Clusters(NamedTuple):
    """How many clusters there are, and by slot which one each species is in, or −1."""

    number: Numbers
    label: Numbers


class Peak(NamedTuple):
    """The highest point of a structure function. The wavenumber is 2π × mode."""

    mode: Numbers
    wavenumber: Numbers
    height: Numbers


def _points(residents: Residents) -> Numbers:
    """Positions with a last axis of coordinates."""
    on_ring = residents.position.ndim == residents.abundance.ndim
    return residents.position[..., None] if on_ring else residents.position


def _closed(residents: Residents) -> Numbers:
    """Whether the axis has ends, in a shape that broadcasts over the slots."""
    closed = False if residents.closed is None else residents.closed
    return array_namespace(closed).asarray(closed)[..., None]


def _on_axis_of(model: Niche, residents: Residents) -> Residents:
    """Those of an ensemble know their own axis. A community that was typed in may not."""
    known = residents.closed is not None
    return residents if known else with_field(residents, ("closed",), np.bool_(model._closed))


def _between(residents: Residents) -> Numbers:
    """Distances between the living; infinite if either slot is empty."""
    points, alive = _points(residents), residents.alive
    apart = distance(
        points[..., :, None, :], points[..., None, :, :], _closed(residents)[..., None, None]
    )
    return jnp.where(alive[..., :, None] & alive[..., None, :], apart, jnp.inf)


def spacings(residents: Residents) -> Numbers:
    """By slot, the gap to the next species round the ring; NaN in an empty slot.

    On a closed axis the last species has no next, and is NaN too.
    In several dimensions it is the distance to the nearest neighbour, and NaN if there is none.
    """
    xp, points, alive = array_namespace(residents), _points(residents), residents.alive
    if points.shape[-1] > 1:
        others = xp.where(np.eye(alive.shape[-1], dtype=bool), np.inf, _between(residents))
        nearest = others.min(axis=-1)
        return xp.where(nearest < np.inf, nearest, np.nan)
    position = points[..., 0]
    last = np.arange(alive.shape[-1]) == residents.richness[..., None] - 1
    following = xp.where(last, position[..., :1] + 1, xp.roll(position, -1, axis=-1))
    return xp.where(alive & ~(last & _closed(residents)), following - position, np.nan)


def clusters(model: Niche, residents: Residents, *, gap: Any = None) -> Clusters:
    """Runs of species whose gaps are all under `gap`, by default half the kernel's range.

    A ring with no larger gap has no cluster; on a closed axis the ends part clusters too. In
    several dimensions, a cluster is any group linked by such gaps. After a sweep over the range,
    give `gap` for each member.
    """
    if gap is None:
        if (reach := getattr(model.kernel, "range", None)) is None:
            raise InputError("This kernel has no range, so clusters need a gap.")
        gap = reach / 2
    gap = check_bounds(as_floats(gap, "gap"), "gap", above=0)[..., None]
    residents = _on_axis_of(model, residents)
    xp, alive = array_namespace(residents, gap), residents.alive
    if _points(residents).shape[-1] > 1:
        return _linked_groups(xp.asarray(_between(residents) < gap[..., None]), alive, xp)
    ends = alive & ~(spacings(residents) < gap)
    number = ends.sum(axis=-1)
    # The run that crosses position 0 takes the label of the first.
    label = (xp.cumsum(ends, axis=-1) - ends) % xp.maximum(number, 1)[..., None]
    return Clusters(number, xp.where(alive & (number[..., None] > 0), label, -1))


def _linked_groups(linked: Numbers, alive: Numbers, xp: Any) -> Clusters:
    slots = alive.shape[-1]
    for _ in range(math.ceil(math.log2(slots))):
        linked = linked.astype("float32") @ linked.astype("float32") > 0
    first = xp.argmax(linked, axis=-1)
    leads = alive & (first == np.arange(slots))
    label = xp.take_along_axis(xp.cumsum(leads, axis=-1) - 1, first, axis=-1)
    return Clusters(leads.sum(axis=-1), xp.where(alive, label, -1))


def structure_function(residents: Residents, *, modes: Any = 60) -> Numbers:
    """S(k) = |Σ_j n_j exp(i k x_j)|², at k = 2π m for m = 1, …, `modes`.

    In several dimensions it is the mean over waves along each axis. For other directions, give
    `modes` as an array with a row of whole numbers for each wave.
    """
    xp, points = array_namespace(residents), _points(residents)
    dimensions = points.shape[-1]
    if np.ndim(modes) == 0:
        waves = np.arange(1, as_integer(modes, "modes", 1) + 1)[:, None, None] * np.eye(dimensions)
    else:
        waves = as_points(as_floats(modes, "modes"), dimensions, "modes")[:, None]

    def power(vectors: Numbers) -> Numbers:
        phase = 2 * np.pi * (points[..., None, :] * vectors).sum(axis=-1)
        weight = residents.abundance[..., None]
        parts = [(weight * part(phase)).sum(axis=-2) for part in (xp.cos, xp.sin)]
        return (parts[0] ** 2 + parts[1] ** 2).mean(axis=-1)

    # One mode at a time, so that a large ensemble needs no more memory than it already holds.
    return xp.stack([power(vectors) for vectors in waves], axis=-1)


def structure_peak(structure: Numbers) -> Peak:
    """The peak of a structure function over modes 1, 2, …. Average over runs first."""
    xp = array_namespace(structure)
    mode = xp.argmax(structure, axis=-1) + 1
    # The derivative of `max` looks for its value again, and under jit that may round otherwise.
    height = xp.take_along_axis(xp.asarray(structure), mode[..., None] - 1, axis=-1)[..., 0]
    return Peak(mode, 2 * np.pi * mode, height[()])


def invasion_fitness(
    model: Niche, residents: Residents, position: Any, *, strength: Any = None
) -> Numbers:
    """The growth rate of a rare immigrant at each position: r(x) − a Σ_j g(|x − x_j|) n_j.

    Its `strength` a is by default the model's. Being rare, it feels no self-limitation.
    """
    position = check_bounds(as_floats(position, "position"), "position")
    places = as_points(position.reshape(1) if position.ndim == 0 else position, model.dimensions)
    own = model.strength if strength is None else as_scalar(strength, "strength")
    fitness = _fitness(prepare(model), own, places, _on_axis_of(model, residents))
    return fitness[..., 0] if position.ndim == 0 else fitness


@eqx.filter_jit
def _fitness(model: Niche, strength: Numbers, places: Numbers, residents: Residents) -> Numbers:
    points, closed = _points(residents)[..., None, :, :], _closed(residents)[..., None, None]
    felt = kernel_between(model.kernel, places[:, None], points, closed)
    pressure = strength * (felt * residents.abundance[..., None, :]).sum(axis=-1)
    return growth_at(model.growth, places) - pressure


def exclusion_zones(model: Niche, residents: Residents, *, resolution: int = 4096) -> np.ndarray:
    """The stretches of the axis where no immigrant can grow, as rows of (start, end).

    On a ring, a zone that crosses position 0 has an end above 1. This takes one community, outside
    `jit`.
    """
    refuse_tracing("exclusion_zones", "Use invasion_fitness.", prepare(model), residents)
    if model.dimensions > 1 or residents.abundance.ndim > 1:
        raise InputError(
            "exclusion_zones takes one community on one axis, but the positions are "
            f"{describe_shape(residents.position)}. Pick one run, or use invasion_fitness."
        )
    grid = np.linspace(0, 1, as_integer(resolution, "resolution", 2) + 1)
    # A growth rate need only be defined inside the axis.
    fitness = np.array(invasion_fitness(model, residents, np.clip(grid, 1e-7, 1 - 1e-7)))
    shut = fitness < 0
    change = np.flatnonzero(shut[1:] != shut[:-1])
    crossings = grid[change] + fitness[change] / -np.diff(fitness)[change] / resolution
    zones = np.concatenate([grid[:1][shut[:1]], crossings, grid[-1:][shut[-1:]]]).reshape(-1, 2)
    if shut[0] and shut[-1] and len(zones) > 1 and not _on_axis_of(model, residents).closed:
        return np.vstack([zones[1:-1], [zones[-1, 0], zones[0, 1] + 1]])
    return zones
