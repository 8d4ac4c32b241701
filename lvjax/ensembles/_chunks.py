"""Cutting a sweep into chunks that suit the hardware."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ..hints import core_count, on_cpu, tuned_for
from ..models import ParameterEntry
from ..solving import Job
from ._members import Batch, Sweep

# For light jobs, and for the others. Neither has been tuned on such a device.
_ACCELERATOR_WIDTHS = {"gpu": (4096, 256), "tpu": (1024, 128)}
_NUMBERS_ON_A_DEVICE = 2**25
_STORED_BY_A_CORE = 2**22


class Hardware(NamedTuple):
    """What one process computes on."""

    platform: str
    """The kind of device that its programs are tuned for."""
    devices: int
    cores: int
    is_cpu: bool = False
    """Whether they really run on a CPU."""

    @classmethod
    def here(cls) -> "Hardware":
        return cls(tuned_for(), jax.local_device_count(), core_count(), on_cpu())


@dataclasses.dataclass(frozen=True)
class Chunk:
    """All that is needed to run some members, anywhere. Each array has a row for each."""

    job: Job
    prepared: Job
    """The job as it is compiled. That cannot travel, so a worker prepares its own."""
    entries: tuple[ParameterEntry, ...]
    width: int
    """How many members share a `vmap`, on one device."""
    devices: int
    members: np.ndarray
    values: list[np.ndarray]
    seeds: np.ndarray
    runs: np.ndarray


def chunks_of(
    sweep: Sweep, hardware: Hardware, width: int | None, done: np.ndarray
) -> Iterator[Chunk]:
    """Those that hold a member which is not `done`.

    The cuts do not depend on `done`, so a resumed sweep repeats the arithmetic of an unbroken one.
    """
    seeds = np.broadcast_to(sweep.seeds, sweep.shape)
    for batch in sweep.batches:
        share = -(-len(batch.members) // hardware.devices)
        lanes = _width(batch, share, hardware) if width is None else min(width, share)
        lanes = min(lanes, batch.job.widest_on_cpu) if hardware.is_cpu else lanes
        devices = min(hardware.devices, -(-len(batch.members) // lanes))
        for start in range(0, len(batch.members), lanes * devices):
            members = batch.members[start : start + lanes * devices]
            if not done[members].all():
                place = np.unravel_index(members, sweep.shape)
                values = [column[place[axis]] for axis, column in batch.columns]
                rows = members, values, seeds[place], place[-1].astype(np.uint32)
                yield Chunk(batch.job, batch.prepared, batch.entries, lanes, devices, *rows)


def _width(batch: Batch, share: int, hardware: Hardware) -> int:
    """For a device's `share` of the members. Each width is compiled apart, so there are few."""
    job = batch.job
    if hardware.platform == "cpu":
        room = max(_STORED_BY_A_CORE // max(job.stored_numbers, 1), 1)
        return job.width_on_cpu(min(share, room), max(hardware.cores // hardware.devices, 1))
    light, heavy = _ACCELERATOR_WIDTHS.get(hardware.platform, _ACCELERATOR_WIDTHS["gpu"])
    room = max(_NUMBERS_ON_A_DEVICE // job.footprint, 1)
    widest = light if job.light else heavy
    return min(widest, 1 << (room.bit_length() - 1), 1 << (share - 1).bit_length())
