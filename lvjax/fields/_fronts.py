"""The speed of a front, from a field's snapshots.

A front is a level set of the density. Its progress is measured by the distance transform of the
region that the species first occupied, and its speed by least squares.
"""

import numpy as np
from jaxtyping import Float

from .._checks import as_vector, check_bounds, per_species, refuse_tracing
from .._errors import InputError, short_repr
from .._types import PerSpecies, Vector
from ..models import Grid
from ._field import Field, check_field

# A front is followed until it has covered this share of the ground ahead of it.
_FREE_RUN = 0.85


def front_speed(
    field: Field, *, level: PerSpecies | None = None, between: Vector | None = None
) -> Float[np.ndarray, "*batch species"]:
    """Measure how fast each species' front advances into empty ground.

    The front is where the density passes `level`. Its farthest point from the ground that was
    occupied at first is followed, so a pattern behind it does not matter, and in a plane it may be
    straight or round. The speed is the slope of a least-squares line through that distance against
    time. It does not work under `jit`.

    Args:
        field: The result of `spread` with three snapshots or more, or a batch of them.
        level: The density that marks the front: of shape (species,), or one number for all.
            By default a tenth of the species' highest density, as a median over the snapshots.
            For a signed variable it is halfway from its usual lowest value to its highest.
        between: The first and the last time to use. By default, the second half of the time for
            which the front runs freely, before it nears a wall or meets another front.

    Returns:
        The speeds, of shape (species,) after any batch axes. One is negative if the front retreats,
        and NaN if the species has no front.

    Examples:
        Alone, species 1 makes a Fisher–KPP front, whose speed tends to 2√(rD) = 2.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> pair = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> model = lv.Spatial(pair, length=200)
        >>> field = lv.spread(model, lv.Profile([100, 0], radius=5), time=40, snapshots=21)
        >>> print(lv.measures.front_speed(field).round(1))
        [ 2. nan]
    """
    refuse_tracing("front_speed", "Follow the total density instead.", check_field(field))
    if field.time.shape[-1] < 3:
        raise InputError("A front's speed needs snapshots. Ask spread for some, with snapshots=51.")
    levels = interval = None
    if level is not None:
        levels = check_bounds(per_species(level, "level", len(field.species)), "level")
        check_bounds(np.where(field._is_signed, 1, levels), "level", above=0)
    if between is not None:
        interval = check_bounds(as_vector(between, "between"), "between")
        if len(interval) != 2 or interval[0] >= interval[1]:
            raise InputError(
                f"between must be [start, end], but is {short_repr(interval.tolist())}."
            )
    speeds = np.full(field.survives.shape, np.nan)
    times, density = np.asarray(field.time), np.asarray(field.density)
    for *run, species in np.ndindex(speeds.shape):
        time = times[*run]
        if interval is not None and ((interval[0] <= time) & (time <= interval[1])).sum() < 2:
            raise InputError("Fewer than two snapshots lie between those times. Ask for more.")
        track = _track_of_species(
            field._grid,
            time,
            density[*run, :, species],
            None if levels is None else levels[species],
            signed=bool(field._is_signed[species]),
        )
        speeds[*run, species] = _fitted_speed(*track, interval)
    return speeds


def _track_of_species(
    grid: Grid, time: np.ndarray, density: np.ndarray, level: float | None, *, signed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `_track` of one species in one run, at the given level or the default one."""
    valid = [i for i in np.argsort(time) if np.isfinite(density[i].max())]
    if not valid:
        return np.zeros(0), np.zeros(0)
    frames = [density[i] for i in valid]
    low, high = np.median([(frame.min(), frame.max()) for frame in frames], axis=0)
    default = (low + high) / 2 if signed else high / 10
    height = default if level is None else level
    ground = 0
    if signed:  # it spreads over ground at whatever level it started from
        first = frames[0]
        if first.min() < height:
            ground = np.median(first[first < height])
        frames = [frame - ground for frame in frames]
    return _track(grid, time[valid], frames, height - ground)


def _track(
    grid: Grid, time: np.ndarray, frames: list[np.ndarray], level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the times at which a front runs freely, and how far it has come at each."""
    occupied = np.array([np.mean(frame > level) for frame in frames])
    with_front = np.flatnonzero((occupied > 0) & (occupied < 1))
    if not len(with_front) or not _has_empty_ground(next(f for f in frames if f.any()), level):
        return np.zeros(0), np.zeros(0)
    first = with_front[0]
    direction = 1 if occupied[-1] >= occupied[first] else -1  # advance, or retreat
    distance = direction * _signed_distance(grid, frames[first] > level)
    travelled = np.array(
        [_farthest_crossing(grid, frames[i] - level, distance) for i in with_front]
    )
    free = np.logical_and.accumulate(travelled < _FREE_RUN * distance.max())
    return time[with_front][free], direction * travelled[free]


def _has_empty_ground(start: np.ndarray, level: float) -> bool:
    """Whether most of the ground below the level is empty, so that a crossing of it is a front.

    Otherwise it is only the side of a peak. A wave's trough is not empty, though it may touch 0.
    """
    level = min(level, start.max())
    return bool((np.abs(start) < level / 100).sum() > (start < level).sum() / 2)


def _signed_distance(grid: Grid, inside: np.ndarray) -> np.ndarray:
    """Return each cell's distance from the edge of a region: positive outside it."""
    from scipy.ndimage import distance_transform_edt

    margins = [0 if grid.walled else cells // 2 for cells in grid.shape]
    padded = np.pad(inside, [(m, m) for m in margins], mode="wrap")
    unpadded = tuple(slice(m, m + cells) for m, cells in zip(margins, grid.shape, strict=True))
    to_inside = np.asarray(distance_transform_edt(~padded, grid.spacings))[unpadded]
    to_outside = np.asarray(distance_transform_edt(padded, grid.spacings))[unpadded]
    # Those are between the centres of cells, and the edge is half a cell nearer.
    return to_inside - to_outside + np.where(inside, 0.5, -0.5) * min(grid.spacings)


def _farthest_crossing(grid: Grid, height: np.ndarray, distance: np.ndarray) -> float:
    """Return the greatest `distance`, interpolated between cells, at which the height passes 0."""
    farthest = -np.inf
    for axis in range(height.ndim):
        next_height, next_distance = np.roll(height, -1, axis), np.roll(distance, -1, axis)
        crossed = (height > 0) != (next_height > 0)
        if grid.walled:
            np.moveaxis(crossed, axis, 0)[-1] = False
        fraction = height[crossed] / (height[crossed] - next_height[crossed])
        crossings = (1 - fraction) * distance[crossed] + fraction * next_distance[crossed]
        farthest = crossings.max(initial=farthest)
    return farthest


def _fitted_speed(time: np.ndarray, distance: np.ndarray, between: np.ndarray | None) -> float:
    """Return the least-squares slope between two times, by default over the track's second half."""
    if len(time) < 3:
        return np.nan
    if between is None:
        start, end = min((time[0] + time[-1]) / 2, time[-2]), time[-1]
    else:
        start, end = between
    used = (start <= time) & (time <= end)
    time, distance = time[used], distance[used]
    if len(np.unique(time)) < 2:
        return np.nan
    return np.cov(time, distance)[0, 1] / np.var(time, ddof=1)
