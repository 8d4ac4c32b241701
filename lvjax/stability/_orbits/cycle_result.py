"""`Cycle`, the result of `limit_cycle`."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._checks import is_traced
from ..._errors import comma_list
from ..._types import Numbers
from ...solving import (
    Status,
)

# A `Cycle` holds the orbit at this many even steps.
CYCLE_STEPS = 1024
# The outcomes of a search, as indices into the messages.
OK, FAILED, AT_REST, NO_RETURN = range(4)
_MESSAGES = (
    "ok",
    "failed",
    "at-rest: the abundances settle, or are still spiralling in",
    "no-return: the run does not come back to where it was. It may be chaotic, near a "
    "heteroclinic cycle, or not yet settled; for the last, give a longer time",
)


class Cycle(eqx.Module):
    """One period of a periodic orbit, as `limit_cycle` returns it.

    If no orbit was found, `ok` is false, every number is NaN, and `message` says why. Under `vmap`,
    every array gains the batch's axes in front.

    Attributes:
        period: The time after which the orbit repeats.
        minimum: The least abundance of each species, of shape (species,).
        maximum: The greatest abundance of each species, of shape (species,).
        abundance: The orbit at 1025 even times from 0 to `period`, of shape (1025, species).
        multiplier: The size of the largest Floquet multiplier: the factor by which a small
            perturbation grows in each period. The trivial 1 of a shift along the orbit is left
            out. It is above 1 if an absent species can invade. Around a centre it is 1, since
            every start there has an orbit of its own.
        invasion: The mean growth rate of each absent species when rare, of shape (species,); 0 for
            those present. Patches or stages that invade together have their Floquet exponent.
        species: The names of the species.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.HollingTanner(0.8, 0.05, 0.25)
        >>> cycle = lv.limit_cycle(model, [0.5, 0.5], time=300)
        >>> print(cycle.message, cycle.multiplier < 1, cycle.abundance.shape)
        ok True (1025, 2)
        >>> print(cycle.amplitude.round(2))
        [0.21 0.12]
    """

    period: Float[Numbers, "*batch"]
    minimum: Float[Numbers, "*batch species"]
    maximum: Float[Numbers, "*batch species"]
    abundance: Float[Numbers, "*batch times species"]
    multiplier: Float[Numbers, "*batch"]
    invasion: Float[Numbers, "*batch species"]
    _code: Int[Numbers, "*batch"]
    """An index into `_MESSAGES`."""
    _status: Status
    """The status of the run that led to the orbit."""
    species: tuple[str, ...] = eqx.field(static=True)

    @property
    def amplitude(self) -> Float[Numbers, "*batch species"]:
        """Half of each species' swing from its minimum to its maximum, of shape (species,)."""
        return (self.maximum - self.minimum) / 2

    @property
    def invadable(self) -> Bool[Numbers, "*batch"]:
        """Whether some absent species grows when rare."""
        return (self.invasion > 0).any(axis=-1)

    @property
    def ok(self) -> Bool[Numbers, "*batch"]:
        """Whether an orbit was found. It works under `jit`."""
        return self._code == OK

    @property
    def message(self) -> str | np.ndarray:
        """`"ok"`, or why no orbit was found. A batch has an array of messages.

        The cause begins with `at-rest` or `no-return`, or is the message of a run that failed.
        """
        messages = np.array(_MESSAGES, object)[np.asarray(self._code)]
        return np.where(self._status.ok, np.asarray(messages, object), self._status.message)[()]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.period):
            return f"Cycle(batch of shape {self.period.shape})"
        if not self.ok:
            return f"Cycle(none; {self.message})"
        swings = zip(self.species, self.minimum, self.maximum, strict=True)
        ranges = comma_list(f"{name} from {low:.6g} to {high:.6g}" for name, low, high in swings)
        rates = zip(self.species, self.invasion, strict=True)
        invaders = comma_list(
            f"{name} can invade, at {rate:.6g}" for name, rate in rates if rate > 0
        )
        return f"Cycle(period {self.period:.6g}; {'; '.join(filter(None, [ranges, invaders]))})"
