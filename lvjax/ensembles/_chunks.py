"""Cutting a sweep into chunks that suit the hardware."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import diffrax
import jax
import numpy as np

from .. import _limits
from ..assembly._assemble import AssemblyJob
from ..compiling._xla import LAPACK_BATCH_WORK, cores
from ..fields._integration import Spreading
from ..models._parameters import Entry
from ..trajectories._integration import Integration
from ._members import Batch, Job, Sweep

# For small models, and for assemblies or fields. Neither has been tuned on such a device.
_ACCELERATOR_WIDTHS = {"gpu": (4096, 256), "tpu": (1024, 128)}
_NUMBERS_ON_A_DEVICE = 2**25


class Hardware(NamedTuple):
    """What one process computes on."""

    platform: str
    devices: int
    cores: int

    @classmethod
    def here(cls) -> "Hardware":
        return cls(jax.default_backend(), jax.local_device_count(), cores())


@dataclasses.dataclass(frozen=True)
class Chunk:
    """All that is needed to run some members, anywhere. Each array has a row for each."""

    job: Job
    entries: tuple[Entry, ...]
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
        lanes = min(lanes, _widest_safe(batch.job, hardware))
        devices = min(hardware.devices, -(-len(batch.members) // lanes))
        for start in range(0, len(batch.members), lanes * devices):
            members = batch.members[start : start + lanes * devices]
            if not done[members].all():
                place = np.unravel_index(members, sweep.shape)
                values = [column[place[axis]] for axis, column in batch.columns]
                rows = members, values, seeds[place], place[-1].astype(np.uint32)
                yield Chunk(batch.job, batch.entries, lanes, devices, *rows)


def _width(batch: Batch, share: int, hardware: Hardware) -> int:
    """For a device's `share` of the members. Each width is compiled apart, so there are few."""
    job = batch.job
    if hardware.platform != "cpu":
        small, large = _ACCELERATOR_WIDTHS.get(hardware.platform, _ACCELERATOR_WIDTHS["gpu"])
        room = max(_NUMBERS_ON_A_DEVICE // _footprint(job), 1)
        widest = small if isinstance(job, Integration) else large
        return min(widest, 1 << (room.bit_length() - 1), 1 << (share - 1).bit_length())
    if isinstance(job, Spreading):
        return 1
    if isinstance(job, AssemblyJob):
        # These lanes run in turn, so a chunk only saves Python's time. Every core needs a few.
        return 8 if len(batch.members) >= 32 * hardware.cores else 1
    count = len(job.species)
    plenty = count <= 4 and len(batch.members) >= 2048 * hardware.cores
    widest = 1024 if plenty else 256 if count <= 32 else 1
    return next(width for width in (widest, 16, 1) if width <= min(widest, share))


def _footprint(job: Job) -> int:
    """Roughly how many numbers one member holds while it runs."""
    if isinstance(job, Spreading):
        return job.stored_numbers + 16 * job.start.density.size
    return (
        job.stored_numbers + (job.slots if isinstance(job, AssemblyJob) else len(job.species)) ** 2
    )


def _widest_safe(job: Job, hardware: Hardware) -> int:
    """An implicit solver factorises a matrix for each member."""
    solver = job.solver
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    implicit = isinstance(solver, diffrax.AbstractImplicitSolver)
    if hardware.platform == "cpu" and isinstance(job, Integration) and implicit:
        return max(LAPACK_BATCH_WORK // len(job.species) ** 3, 1)
    return _limits.MEMBERS
