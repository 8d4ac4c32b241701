"""Which species a run has lost, as far as its snapshots can tell."""

from typing import NamedTuple

import numpy as np

from ..ensembles import by_slabs
from ..trajectories import Trajectory

_RARE = 1e-6
LOST = (
    "A species counts as lost if it is falling: below a millionth of its peak, or",
    "steadily, by over 100 times in the second half of the run.",
)
LOW = (
    "One that is low may be in the trough of a cycle, so it counts as remaining.",
    "A longer run would tell.",
)


class Fates(NamedTuple):
    """By run and species. Each is measured against itself, so that its unit does not matter."""

    lost: np.ndarray
    low: np.ndarray
    """Those that are far down, but may come back."""


def fates_of(result: Trajectory) -> Fates:
    """Those of one run or of a sweep."""
    found = np.empty((2, *result.log_final.shape), bool)
    for slab, part in by_slabs(result):
        found[:, *slab] = _fates(part)
    return Fates(*found)


def _fates(result: Trajectory) -> Fates:
    """A fall is for good if the rest have settled, or have cycled while it went on."""
    final, count = result.log_final, result.log_abundance.shape[-2]
    logs = np.concatenate([result.log_abundance, final[..., None, :]], axis=-2)
    gone, rare = (
        ~(final > -np.inf) & ~np.array(result._signed or False),
        final < logs.max(axis=-2) + np.log(_RARE),
    )
    if count < 5:
        return Fates(gone, rare & ~gone)
    quarter, half, late = count // 4, count // 2, count * 3 // 4
    times = np.concatenate([result.time[..., [half, late]], result.status.time[..., None]], axis=-1)
    with np.errstate(all="ignore"):
        falls = -np.diff(logs[..., [half, late, -1], :], axis=-2)
        rates, fall = falls / np.diff(times)[..., None], falls.sum(axis=-2)
        steady = rates.min(axis=-2) > 0.7 * rates.max(axis=-2)
        down = ~gone & ((rare & (fall > 0.1)) | (steady & (fall > np.log(100))))
        slowing = rates[..., 1, :] < 0.4 * rates[..., 0, :]
        moving = np.where(down, slowing, np.ptp(logs[..., late:, :], axis=-2) > 0.05)
        steps = np.diff(logs[..., quarter:count, :], axis=-2)
        turns = (steps[..., 1:, :] * steps[..., :-1, :] < -1e-12).sum(axis=-2)
        lower = logs[..., late:, :].max(axis=-2) < logs[..., quarter : half + 1, :].min(axis=-2)
    settled = ~(moving & ~gone).any(axis=-1, keepdims=True)
    cycled = (turns >= np.clip(count // 8, 2, 4)).any(axis=-1, keepdims=True)
    # A few snapshots may catch a cycle at ever lower phases, but hardly at a steady rate.
    sure = lower & (settled | (cycled & (steady | (count > 32))))
    return Fates(gone | (down & sure), down & ~sure)
