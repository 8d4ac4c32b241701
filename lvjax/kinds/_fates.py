"""Which species a run has lost, as far as its snapshots can tell.

Without an extinction threshold, an abundance that decays never reaches 0. So a summary must judge
from the logarithms whether a fall is for good, or may be the trough of a cycle. Each species is
measured against its own past, so that its unit does not matter. The thresholds are empirical.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ..ensembles import by_slabs
from ..trajectories import Trajectory

# A species is rare below this fraction of its peak.
_RARE = 1e-6
# It is declining if it is rare, and its logarithm fell by this in the second half of the run;
_LEAST_FALL = 0.1
# or if it fell steadily then, by this factor.
_STEADY_FALL_FACTOR = 100
# A fall is steady if its rates in the last two quarters of the run are within this ratio.
_STEADY_RATIO = 0.7
# A fall is slowing if its rate in the last quarter is below this fraction of that in the third.
_SLOWING_RATIO = 0.4
# Any other species has settled if its logarithm spans no more than this in the last quarter.
_SETTLED_SPAN = 0.05
# Two successive changes of a logarithm make a turn if their product is below minus this. Smaller
# ones may be noise from the solver.
_TURN_NOISE = 1e-12
# With fewer snapshots than the first, no trend is judged. With no more than the second, a cycle
# may be sampled too sparsely to trust.
_LEAST_SNAPSHOTS = 5
_SPARSE_SNAPSHOTS = 32

LOST_NOTE = (
    "A species counts as lost if it is falling: below a millionth of its peak, or",
    "steadily, by over 100 times in the second half of the run.",
)
LOW_NOTE = (
    "One that is low may be in the trough of a cycle, so it counts as remaining.",
    "A longer run would tell.",
)


class Fates(NamedTuple):
    """Which species of each run are lost, and which are in doubt."""

    lost: Bool[np.ndarray, "*batch species"]
    """The species that are at 0, or are falling for good."""
    low: Bool[np.ndarray, "*batch species"]
    """The species that are far down, but may come back."""


def fates_of(result: Trajectory) -> Fates:
    """Judge the species of one run or of a sweep. It goes slab by slab, to bound the memory."""
    fates = np.empty((2, *result.log_final.shape), bool)
    for slab, part in by_slabs(result):
        fates[:, *slab] = _judge(part)
    return Fates(*fates)


def _judge(result: Trajectory) -> Fates:
    """Count a decline as a loss if the other species have settled, or cycled while it went on."""
    final = result.log_final
    count = result.log_abundance.shape[-2]
    logs = np.concatenate([result.log_abundance, final[..., None, :]], axis=-2)
    extinct = ~(final > -np.inf) & ~np.array(result._signed or False)
    rare = final < logs.max(axis=-2) + np.log(_RARE)
    if count < _LEAST_SNAPSHOTS:
        return Fates(lost=extinct, low=rare & ~extinct)

    # The snapshots at which the second, third and last quarters of the run begin.
    second, third, last = count // 4, count // 2, count * 3 // 4
    end = result.status.time[..., None]
    times = np.concatenate([result.time[..., [third, last]], end], axis=-1)
    with np.errstate(all="ignore"):
        # How far and how fast each logarithm falls, in the third quarter and in the last.
        falls = -np.diff(logs[..., [third, last, -1], :], axis=-2)
        rates = falls / np.diff(times)[..., None]
        fall = falls.sum(axis=-2)
        steady = rates.min(axis=-2) > _STEADY_RATIO * rates.max(axis=-2)
        declining = ~extinct & (
            (rare & (fall > _LEAST_FALL)) | (steady & (fall > np.log(_STEADY_FALL_FACTOR)))
        )
        slowing = rates[..., 1, :] < _SLOWING_RATIO * rates[..., 0, :]
        last_quarter = logs[..., last:, :]
        unsettled = np.where(declining, slowing, np.ptp(last_quarter, axis=-2) > _SETTLED_SPAN)
        changes = np.diff(logs[..., second:count, :], axis=-2)
        turns = (changes[..., 1:, :] * changes[..., :-1, :] < -_TURN_NOISE).sum(axis=-2)
        second_quarter = logs[..., second : third + 1, :]
        stays_lower = last_quarter.max(axis=-2) < second_quarter.min(axis=-2)

    all_settled = ~(unsettled & ~extinct).any(axis=-1, keepdims=True)
    any_cycled = (turns >= np.clip(count // 8, 2, 4)).any(axis=-1, keepdims=True)
    # A few snapshots may catch a cycle at ever lower phases, but hardly at a steady rate.
    fell_across_cycles = any_cycled & (steady | (count > _SPARSE_SNAPSHOTS))
    for_good = stays_lower & (all_settled | fell_across_cycles)
    return Fates(lost=extinct | (declining & for_good), low=declining & ~for_good)
