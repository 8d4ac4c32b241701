"""The speed of a front, from a field's snapshots."""

from typing import Any

import numpy as np

from .._checks import as_vector, check_bounds, per_species, refuse_tracing
from .._errors import InputError, short_repr
from ..models import Grid
from ._field import Field, check_field

# A front is followed until it has covered this share of the ground ahead of it.
_FREE_RUN = 0.85


def front_speed(field: Field, *, level: Any = None, between: Any = None) -> np.ndarray:
    """For each species, how fast its front advances; negative if it retreats, NaN if it has none.

    The front is where the density passes `level`. Its farthest point from the ground that was held
    at first is followed, so a pattern behind it does not matter, and in a plane it may be straight
    or round. The speed is the slope of a straight line through that distance. Not under `jit`.

    Args:
        field: With snapshots.
        level: For each species, or one for all. By default a tenth of its usual highest density.
            For a signed variable it is halfway from its usual lowest value to its highest.
        between: Two times. By default, the second half of the time for which the front runs
            freely, before it nears a wall or meets another front.
    """
    refuse_tracing("front_speed", "Follow the total density instead.", check_field(field))
    if field.time.shape[-1] < 3:
        raise InputError("A front's speed needs snapshots. Ask spread for some, with snapshots=51.")
    count = len(field.species)
    if level is not None:
        level = check_bounds(per_species(level, "level", count), "level")
        check_bounds(np.where(field._is_signed, 1, level), "level", above=0)
    if between is not None:
        between = check_bounds(as_vector(between, "between"), "between")
        if len(between) != 2 or between[0] >= between[1]:
            raise InputError(
                f"between must be [start, end], but is {short_repr(between.tolist())}."
            )
    speeds, times = np.full(field.survives.shape, np.nan), np.asarray(field.time)
    density = np.asarray(field.density)
    for *run, who in np.ndindex(speeds.shape):
        time, frames = times[*run], density[*run, :, who]
        shots = [i for i in np.argsort(time) if np.isfinite(frames[i].max())]
        if between is not None and ((between[0] <= time) & (time <= between[1])).sum() < 2:
            raise InputError("Fewer than two snapshots lie between those times. Ask for more.")
        if not shots:
            continue
        low, high = np.median([(frames[i].min(), frames[i].max()) for i in shots], axis=0)
        signed, first = field._is_signed[who], frames[shots[0]]
        height = ((low + high) / 2 if signed else high / 10) if level is None else level[who]
        # A signed variable spreads over ground at whatever level it started from.
        ground = np.median(first[first < height]) if signed and first.min() < height else 0
        above = [frames[i] - ground if signed else frames[i] for i in shots]
        track = _track(field._grid, time[shots], above, height - ground)
        speeds[*run, who] = _slope(*track, between)
    return speeds


def _track(
    grid: Grid, time: np.ndarray, frames: list[np.ndarray], level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The times at which a front runs freely, and how far it has come."""
    held = np.array([np.mean(frame > level) for frame in frames])
    parted = np.flatnonzero((held > 0) & (held < 1))
    if not len(parted) or not _has_empty_ground(next(f for f in frames if f.any()), level):
        return np.zeros(0), np.zeros(0)
    sign = 1 if held[-1] >= held[parted[0]] else -1
    away = sign * _signed_distance(grid, frames[parted[0]] > level)
    come = np.array([_farthest(grid, frames[i] - level, away) for i in parted])
    free = np.logical_and.accumulate(come < _FREE_RUN * away.max())
    return time[parted][free], sign * come[free]


def _has_empty_ground(start: np.ndarray, level: float) -> bool:
    """Without it, a crossing of the level is only the side of a peak.

    Most of what is not held must be empty. The trough of a wave is not, though it may touch 0.
    """
    level = min(level, start.max())
    return bool((np.abs(start) < level / 100).sum() > (start < level).sum() / 2)


def _signed_distance(grid: Grid, inside: np.ndarray) -> np.ndarray:
    """From the edge of a region: positive outside it."""
    from scipy.ndimage import distance_transform_edt

    margins = [0 if grid.walled else cells // 2 for cells in grid.shape]
    wider = np.pad(inside, [(m, m) for m in margins], mode="wrap")
    own = tuple(slice(m, m + cells) for m, cells in zip(margins, grid.shape, strict=True))
    out, into = (np.asarray(distance_transform_edt(a, grid.spacings))[own] for a in (~wider, wider))
    return out - into + np.where(inside, 0.5, -0.5) * min(grid.spacings)


def _farthest(grid: Grid, height: np.ndarray, away: np.ndarray) -> float:
    """The most of `away` at any place between two cells where the height passes 0."""
    most = -np.inf
    for axis in range(height.ndim):
        beyond = np.roll(height, -1, axis)
        crossed = (height > 0) != (beyond > 0)
        if grid.walled:
            np.moveaxis(crossed, axis, 0)[-1] = False
        share = height[crossed] / (height[crossed] - beyond[crossed])
        places = (1 - share) * away[crossed] + share * np.roll(away, -1, axis)[crossed]
        most = places.max(initial=most)
    return most


def _slope(time: np.ndarray, distance: np.ndarray, between: np.ndarray | None) -> float:
    if len(time) < 3:
        return np.nan
    start, end = (min((time[0] + time[-1]) / 2, time[-2]), time[-1]) if between is None else between
    used = (start <= time) & (time <= end)
    time, distance = time[used], distance[used]
    if len(np.unique(time)) < 2:
        return np.nan
    return np.cov(time, distance)[0, 1] / np.var(time, ddof=1)
