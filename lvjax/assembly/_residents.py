"""What `assemble` returns. In a batch, every field gains the batch's axes."""

from typing import NamedTuple, Self

import equinox as eqx
import numpy as np

from .._checks import is_traced
from .._types import Numbers
from ..solving import Result, Status


class Lineage(NamedTuple):
    """Every species of a run, living or not. Row i is for identity i + 1, or else holds 0."""

    identity: Numbers
    time: Numbers
    """Of its birth."""
    position: Numbers
    parent: Numbers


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
    parent: Numbers = eqx.field(default=None, kw_only=True)
    """The identity of the species that a mutant was born of; 0 for a founder or an immigrant."""
    closed: Numbers = eqx.field(default=None, kw_only=True)
    """Whether the axis has ends."""

    def __post_init__(self) -> None:
        if isinstance(self.closed, bool):
            self.closed = np.full(self._batch(), self.closed)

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

    def _trimmed(self) -> Self:
        used = slice(max(int(self.richness.max()), 1))
        index = (*[slice(None)] * (self.abundance.ndim - 1), used)
        fields = dict(vars(self))
        for name in ("position", "abundance", "strength", "identity", "parent"):
            fields[name] = fields[name][index]
        if fields.get("snapshots") is not None:
            fields["snapshots"] = fields["snapshots"]._trimmed()
        return type(self)(**fields)

    def _summary(self) -> str:
        if is_traced(self):
            return "traced"
        richness = np.count_nonzero(np.asarray(self.identity), axis=-1)  # JAX would compile this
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
    _lineage: Lineage

    @property
    def lineage(self) -> Lineage | None:
        """With mutation: each species' `identity`, `time` of birth, `position` and `parent`."""
        return self._lineage if self._lineage.identity.shape[-1] else None

    def __repr__(self) -> str:
        return f"Assembly({self._summary()}; status: {self.status})"
