"""What `simulate` and `assemble` return. In a batch, every field gains the batch's axes."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._checks import Numbers, traced
from .._errors import listing
from ..solving._status import Status


class Result(eqx.Module):
    """One run, or a batch of them."""

    def __getitem__(self, index: Any) -> Self:
        """The members of a batch at `index`."""
        if self._batch() == ():
            raise IndexError("This is one run, not a batch.")
        positions = np.arange(np.prod(self._batch(), dtype=int)).reshape(self._batch())[index]
        count, axes = int(np.prod(self._batch())), len(self._batch())
        return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[axes:])[positions], self)

    def _batch(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _count(self) -> str:
        return " × ".join(map(str, self._batch()))


def _exp(logarithm: Numbers) -> Numbers:
    return np.exp(logarithm) if isinstance(logarithm, np.ndarray) else jnp.exp(logarithm)


class Trajectory(Result):
    """Abundances through time. After a failure they are NaN, and `status` says why."""

    time: Numbers
    """The time of each snapshot."""
    log_abundance: Numbers
    """Natural logarithms, by snapshot and species; −inf for a species that is absent."""
    log_final: Numbers
    """The same at the end of the run."""
    extinction_time: Numbers
    """When each species last fell below the threshold or was wiped out; NaN if it never did."""
    status: Status
    species: tuple[str, ...] = eqx.field(static=True)

    @property
    def abundance(self) -> Numbers:
        """Abundances by snapshot and species."""
        return _exp(self.log_abundance)

    @property
    def final(self) -> Numbers:
        """Abundances at the end of the run."""
        return _exp(self.log_final)

    def _batch(self) -> tuple[int, ...]:
        return self.log_final.shape[:-1]

    def __repr__(self) -> str:
        head = f"{len(self.species)} species, {self.time.shape[-1]} snapshots"
        if self._batch() or traced(self):
            return f"Trajectory({self._count() or 1} runs, {head}; status: {self.status})"
        pairs = zip(self.species, np.asarray(self.final), strict=True)
        final = listing(f"{name}: {value:.6g}" for name, value in pairs)
        return f"Trajectory({head}; status: {self.status})\n  at t = {self.status.time:g}: {final}"


class Residents(Result):
    """The species of a niche community at one time, in slots.

    The living come first, in order of position. Every field is 0 in an empty slot.
    """

    time: Numbers
    position: Numbers
    """By slot; in several dimensions, by slot and dimension."""
    abundance: Numbers
    strength: Numbers
    identity: Numbers
    """Founders count from 1, and arrivals carry on from there."""

    @property
    def alive(self) -> Numbers:
        """Which slots hold a living species."""
        return self.identity > 0

    @property
    def richness(self) -> Numbers:
        """The number of living species."""
        return self.alive.sum(axis=-1)

    def _batch(self) -> tuple[int, ...]:
        return self.abundance.shape[:-1]

    def _summary(self) -> str:
        if traced(self):
            return "traced"
        richness = np.asarray(self.richness)
        if not self._batch():
            return f"{richness} species at t = {self.time:g}"
        return f"{self._count()} communities of {richness.min()} to {richness.max()} species"

    def __repr__(self) -> str:
        return f"Residents({self._summary()})"


class Assembly(Residents):
    """The residents at the end of a run. After a failure abundances are NaN: see `status`."""

    status: Status
    snapshots: Residents | None
    """If asked for: the residents at each time, along one more axis."""

    def __repr__(self) -> str:
        return f"Assembly({self._summary()}; status: {self.status})"
