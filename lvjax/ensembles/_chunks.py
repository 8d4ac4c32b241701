"""Cutting a sweep into chunks that suit the hardware."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int, UInt32

from ..hints import core_count, on_cpu, tuned_for
from ..models import ParameterEntry
from ..solving import Job
from ._members import Sweep

# The widest `vmap`: for light jobs, and for the others. Neither has been tuned on such a device.
_ACCELERATOR_WIDTHS = {"gpu": (4096, 256), "tpu": (1024, 128)}
# These bound a chunk's memory: the numbers in use on an accelerator, and in a CPU core's results.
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
        """Return the hardware of this process."""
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
    members: Int[np.ndarray, " rows"]
    """Their flat indices in the sweep."""
    values: list[np.ndarray]
    """For each of the `entries`, each member's value."""
    seeds: UInt32[np.ndarray, " rows"]
    runs: UInt32[np.ndarray, " rows"]
    """Each member's number among the runs of its combination. With its seed, it gives its key."""


def chunks_of(
    sweep: Sweep, hardware: Hardware, width: int | None, done: Bool[np.ndarray, " _"]
) -> Iterator[Chunk]:
    """Cut a sweep into chunks, and yield those that hold a member which is not `done`.

    A `width` overrules the one that suits the hardware. The cuts do not depend on `done`, so a
    resumed sweep repeats the arithmetic of an unbroken one.
    """
    seeds = np.broadcast_to(sweep.seeds, sweep.shape)
    for batch in sweep.batches:
        count = len(batch.members)
        per_device = math.ceil(count / hardware.devices)
        if width is None:
            batch_width = _default_width(batch.job, per_device, hardware)
        else:
            batch_width = min(width, per_device)
        if hardware.is_cpu:
            batch_width = min(batch_width, batch.job.widest_on_cpu)
        devices = min(hardware.devices, math.ceil(count / batch_width))
        size = batch_width * devices
        for start in range(0, count, size):
            members = batch.members[start : start + size]
            if done[members].all():
                continue
            index = np.unravel_index(members, sweep.shape)
            yield Chunk(
                job=batch.job,
                prepared=batch.prepared,
                entries=batch.entries,
                width=batch_width,
                devices=devices,
                members=members,
                values=[column[index[axis]] for axis, column in batch.columns],
                seeds=seeds[index],
                runs=index[-1].astype(np.uint32),
            )


def _default_width(job: Job, members: int, hardware: Hardware) -> int:
    """Return how many of one device's `members` should share a `vmap`.

    Each width is compiled apart, so there are few. On an accelerator they are powers of two.
    """
    if hardware.platform == "cpu":
        most_in_memory = max(_STORED_BY_A_CORE // max(job.stored_numbers, 1), 1)
        cores = max(hardware.cores // hardware.devices, 1)
        return job.width_on_cpu(min(members, most_in_memory), cores)
    light, heavy = _ACCELERATOR_WIDTHS.get(hardware.platform, _ACCELERATOR_WIDTHS["gpu"])
    most_in_memory = max(_NUMBERS_ON_A_DEVICE // job.footprint, 1)
    memory_rounded_down = 1 << (most_in_memory.bit_length() - 1)
    members_rounded_up = 1 << (members - 1).bit_length()
    return min(light if job.light else heavy, memory_rounded_down, members_rounded_up)
