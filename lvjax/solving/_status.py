"""How a run ended. A batch never aborts for one member: each has a status."""

import enum
from collections import Counter

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from .._checks import is_traced
from .._errors import warn
from .._precision import single_precision_note
from .._types import Numbers


class StatusCode(enum.IntEnum):
    """Why a run ended. `_MESSAGES` has the words for each code."""

    OK = 0
    UNBOUNDED = 1
    UNDEFINED = 2
    STALLED = 3
    MAX_STEPS = 4
    FULL = 5
    MAX_ARRIVALS = 6
    INVALID = 7
    STALLED_IMPLICIT = 8
    TOO_FEW_STEPS = 9
    LONG_STEP = 10
    SLIDING = 11
    INFLOW = 12
    STALLED_NOISY = 13


_STALLED = "stalled: at t = {time:.6g} species {species} changes faster than any step can follow; "
_RAN_OUT = "max-steps: the steps ran out at t = {time:.6g}; "
_MESSAGES = {
    StatusCode.OK: "ok",
    StatusCode.UNBOUNDED: "unbounded: species {species} grows without bound at t = {time:.6g}",
    StatusCode.UNDEFINED: "undefined: the growth rate of species {species} is not a finite "
    "number at t = {time:.6g}",
    StatusCode.STALLED: _STALLED + "try a stiff solver, such as Kvaerno5, or a looser tolerance",
    StatusCode.STALLED_IMPLICIT: _STALLED + "try a looser tolerance",
    StatusCode.STALLED_NOISY: _STALLED.removesuffix("; "),
    StatusCode.LONG_STEP: "stalled: at t = {time:.6g} the fixed step is too long for species "
    "{species}; give a shorter step, or none",
    StatusCode.MAX_STEPS: _RAN_OUT + "raise max_steps, or try a stiff solver, such as Kvaerno5",
    StatusCode.TOO_FEW_STEPS: _RAN_OUT + "raise max_steps",
    StatusCode.SLIDING: _RAN_OUT
    + "the run is caught where switches meet, and can neither cross them nor "
    "slide along them. Smooth one of them, as with tanh",
    StatusCode.INFLOW: "undefined: something flows into species {species} while it is absent, "
    "which a rate per head cannot say; write the model as dndt, in place of f",
    StatusCode.FULL: "full: no slot is left for species {species} at t = {time:.6g}; "
    "raise max_species",
    StatusCode.MAX_ARRIVALS: "max-arrivals: the arrivals ran out at t = {time:.6g}; "
    "raise max_arrivals",
    StatusCode.INVALID: "invalid: species {species} has a negative start, diffusion, supply or "
    "range, or a range over half the domain",
}
_MAY_BE_DUE_TO_PRECISION = (
    StatusCode.UNBOUNDED,
    StatusCode.UNDEFINED,
    StatusCode.STALLED,
    StatusCode.STALLED_IMPLICIT,
    StatusCode.STALLED_NOISY,
)


class Status(eqx.Module):
    """Whether a run reached its end, and if not, when and why it failed.

    It is the `status` of a result. Nothing raises inside compiled code, so a batch never aborts for
    one member: read `ok` and `message`. In a batch, each has the batch's axes.

    Attributes:
        time: When the run ended: one number, or in a batch one for each member.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> status = lv.simulate(model, [10, 10], time=200).status
        >>> print(status.ok, status.message, status.time)
        True ok 200.0
    """

    time: Numbers
    _code: Int[Numbers, "..."] | int
    """A `StatusCode`."""
    _species: Int[Numbers, "..."] | int
    """The index of the species to blame for a failure."""
    _names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @property
    def ok(self) -> Bool[Numbers, "*batch"]:
        """Whether the run reached its end. It works under `jit`."""
        return self._code == StatusCode.OK.value

    @property
    def message(self) -> str | np.ndarray:
        """The outcome in words: `"ok"`, or the cause of the failure with the species and the time.

        A cause begins with `unbounded`, `undefined`, `stalled`, `max-steps`, `full`, `max-arrivals`
        or `invalid`. For a batch this is an array of strings. It cannot be read under `jit`.
        """
        codes, species, times = map(np.asarray, (self._code, self._species, self.time))
        messages = np.full(codes.shape, "ok", object)
        for index in map(tuple, np.argwhere(codes != StatusCode.OK)):
            name = self._names[species[index]] if self._names else species[index]
            messages[index] = _MESSAGES[StatusCode(codes[index])].format(
                species=name, time=times[index]
            )
        return messages if messages.ndim else str(messages.item())

    def __str__(self) -> str:
        if is_traced(self):
            return "traced"
        messages = self.message
        if isinstance(messages, str):
            return messages
        causes = Counter(message.partition(":")[0] for message in messages.flat)
        return ", ".join(f"{count} {cause}" for cause, count in causes.items())

    def __repr__(self) -> str:
        return f"Status({self})"


def without_stiff_advice(code: Int[Array, ""], stalled: StatusCode) -> Int[Array, ""]:
    """Swap a code whose message advises a stiff solver for one that does not.

    This is for a run that such a solver cannot help. `stalled` takes the place of STALLED.
    """
    code = jnp.where(code == StatusCode.STALLED, stalled.value, code)
    return jnp.where(code == StatusCode.MAX_STEPS, StatusCode.TOO_FEW_STEPS.value, code)


def is_full(status: Status) -> Bool[Numbers, "*batch"]:
    """Return, for each run, whether it ran out of slots for species."""
    return np.asarray(status._code) == StatusCode.FULL


def warn_of_failure(status: Status) -> None:
    """Warn if any run failed. Under JAX's transformations that is not known, so it is silent."""
    if is_traced(status) or np.all(status.ok):
        return
    messages = np.ravel(status.message)
    failed = messages[messages != "ok"]
    count = f"{len(failed)} of {len(messages)} runs" if len(messages) > 1 else "The run"
    text = f"{count} failed; abundances after a failure are NaN. The first cause is {failed[0]}."
    if np.isin(status._code, _MAY_BE_DUE_TO_PRECISION).any():
        text += single_precision_note("abundances end at 1e18, and times have seven digits")
    warn(text)
