"""`Assembly`, the result of `assemble`, and `Residents`, a niche community at one time."""

from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Int, Real

from .._checks import is_traced
from .._types import Numbers
from ..solving import Result, Status


class Lineage(NamedTuple):
    """Every species of a run, living or not. Row i is for identity i + 1, or else holds 0.

    Attributes:
        identity: The species' own identity.
        time: When it was born; 0 for a founder.
        position: Where it lies on the niche axis.
        parent: The identity of its parent; 0 for a founder.
    """

    identity: Numbers
    time: Numbers
    position: Numbers
    parent: Numbers


class Residents(Result):
    """The species of a niche community at one time: what `lvjax.measures` takes.

    The arrays have a fixed number of slots. The living come first, in order of position, and every
    array is 0 in an empty slot. For snapshots or a batch of runs, each gains more axes in front.

    To measure a community of your own, build
    `Residents(time, position, abundance, strength, identity, closed=None)` from arrays that are
    laid out in that way.

    Attributes:
        time: The time at which the community is seen.
        position: Where each species lies, from 0 to 1: of shape (slots,), or in several dimensions
            (slots, dimensions).
        abundance: n_i, of shape (slots,).
        strength: a_i, how strongly each species feels competition, of shape (slots,).
        identity: A number for each species, of shape (slots,). Founders count from 1, and arrivals
            carry on from there.
        parent: The identity of the species that a mutant was born of, of shape (slots,); 0 for a
            founder or an immigrant.
        closed: Whether the axis has ends. If it is None, a measure that is given the model asks
            that, and the others assume a ring.

    Examples:
        >>> import lvjax as lv
        >>> import numpy as np
        >>> position, abundance = np.array([0.2, 0.7, 0]), np.array([10.0, 10, 0])
        >>> residents = lv.Residents(0, position, abundance, abundance / 100, np.array([1, 2, 0]))
        >>> print(residents.richness, residents.alive)
        2 [ True  True False]
    """

    time: Numbers
    position: Real[Numbers, "..."]
    abundance: Real[Numbers, "*batch slots"]
    strength: Real[Numbers, "*batch slots"]
    identity: Real[Numbers, "*batch slots"]
    parent: Numbers = eqx.field(default=None, kw_only=True)
    closed: Numbers = eqx.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.closed, bool):
            self.closed = np.full(self._batch(), self.closed)

    @property
    def alive(self) -> Bool[Numbers, "*batch slots"]:
        """Which slots hold a living species, of shape (slots,)."""
        return self.identity > 0

    @property
    def richness(self) -> Int[Numbers, "*batch"]:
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
        """Describe the richness in a few words, for `repr`."""
        if is_traced(self):
            return "traced"
        richness = np.count_nonzero(np.asarray(self.identity), axis=-1)  # JAX would compile this
        if not self._batch():
            return f"{richness} species at t = {self.time:g}"
        return f"{self._count()} communities of {richness.min()} to {richness.max()} species"

    def __repr__(self) -> str:
        return f"Residents({self._summary()})"


class Assembly(Residents):
    """The community at the end of a run, as `assemble` returns it.

    It is a `Residents`, so `lvjax.measures` takes it. The living come first, in order of position,
    and every array is 0 in an empty slot. After a failure the abundances are NaN, and `status` says
    why. Under `vmap` or in an `ensemble`, every array gains the batch's axes in front.

    Attributes:
        time: The end of the run, or the time at which it failed.
        position: Where each species lies, from 0 to 1: of shape (slots,), or in several dimensions
            (slots, dimensions).
        abundance: n_i, of shape (slots,).
        strength: a_i, how strongly each species feels competition, of shape (slots,).
        identity: A number for each species, of shape (slots,). Founders count from 1, and arrivals
            carry on from there.
        parent: The identity of the species that a mutant was born of, of shape (slots,); 0 for a
            founder or an immigrant.
        closed: Whether the axis has ends.
        status: Whether the run reached its end, and if not, when and why it failed.
        snapshots: The `Residents` at each recorded time, with arrays of shape (snapshots, slots);
            or None, if none were asked for.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Niche(lv.kernels.TopHat(0.1), strength=0.1)
        >>> founders = lv.Founders([0.7, 0.2], abundance=2)
        >>> run = lv.assemble(model, time=50, founders=founders, immigration=lv.Immigration(0))
        >>> print(run.richness, run.position[run.alive], run.identity[run.alive])
        2 [0.2 0.7] [2 1]
    """

    status: Status
    snapshots: Residents | None
    _lineage: Lineage

    @property
    def lineage(self) -> Lineage | None:
        """With mutation, every species of the run, living or not; and otherwise None.

        It has arrays of each one's `identity`, `time` of birth, `position` and `parent`. Row i is
        for identity i + 1, and unused rows hold 0.
        """
        return self._lineage if self._lineage.identity.shape[-1] else None

    def __repr__(self) -> str:
        return f"Assembly({self._summary()}; status: {self.status})"
