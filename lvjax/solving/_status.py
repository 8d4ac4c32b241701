"""How a run ended. A batch never aborts for one member: each has a status."""

import enum
from collections import Counter

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced
from .._errors import warn
from .._precision import single_precision_note
from .._types import Numbers


class StatusCode(enum.IntEnum):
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
    StatusCode.UNDEFINED: "undefined: the growth rate of species {species} is not a finite number "
    "at t = {time:.6g}",
    StatusCode.STALLED: _STALLED + "try a stiff solver, such as Kvaerno5, or a looser tolerance",
    StatusCode.STALLED_IMPLICIT: _STALLED + "try a looser tolerance",
    StatusCode.STALLED_NOISY: _STALLED.removesuffix("; "),
    StatusCode.LONG_STEP: "stalled: at t = {time:.6g} the fixed step is too long for species {species}; "
    "give a shorter step, or none",
    StatusCode.MAX_STEPS: _RAN_OUT + "raise max_steps, or try a stiff solver, such as Kvaerno5",
    StatusCode.TOO_FEW_STEPS: _RAN_OUT + "raise max_steps",
    StatusCode.SLIDING: _RAN_OUT
    + "the run is caught where switches meet, and can neither cross them nor "
    "slide along them. Smooth one of them, as with tanh",
    StatusCode.INFLOW: "undefined: something flows into species {species} while it is absent, which a "
    "rate per head cannot say; write the model as dndt, in place of f",
    StatusCode.FULL: "full: no slot is left for species {species} at t = {time:.6g}; raise max_species",
    StatusCode.MAX_ARRIVALS: "max-arrivals: the arrivals ran out at t = {time:.6g}; raise max_arrivals",
    StatusCode.INVALID: "invalid: species {species} has a negative start, diffusion, supply or range, "
    "or a range over half the domain",
}


class Status(eqx.Module):
    """How a run ended, and when. In a batch, each field has the batch's axes."""

    time: Numbers
    _code: Numbers
    _species: Numbers
    _names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @property
    def ok(self) -> Numbers:
        """Whether the run reached its end. Works under `jit`."""
        return self._code == StatusCode.OK.value

    @property
    def message(self) -> str | np.ndarray:
        """`"ok"`, or the cause with the species and the time. For a batch, an array of them."""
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


def without_stiff_advice(code: Array, stalled: StatusCode) -> Array:
    """The code for a run that a stiff solver cannot help. `stalled` takes the place of STALLED."""
    code = jnp.where(code == StatusCode.STALLED, stalled.value, code)
    return jnp.where(code == StatusCode.MAX_STEPS, StatusCode.TOO_FEW_STEPS.value, code)


def is_full(status: Status) -> np.ndarray:
    """Which runs ran out of slots."""
    return np.asarray(status._code) == StatusCode.FULL


def warn_of_failure(status: Status) -> None:
    """Outside JAX's transformations, a failure is not left for the user to discover."""
    if is_traced(status) or np.all(status.ok):
        return
    messages = np.ravel(status.message)
    failed = messages[messages != "ok"]
    count = f"{len(failed)} of {len(messages)} runs" if len(messages) > 1 else "The run"
    numerical = (
        StatusCode.UNBOUNDED,
        StatusCode.UNDEFINED,
        StatusCode.STALLED,
        StatusCode.STALLED_IMPLICIT,
    )
    numerical += (StatusCode.STALLED_NOISY,)
    numerical = np.isin(status._code, numerical).any()
    warn(
        f"{count} failed; abundances after a failure are NaN. The first cause is {failed[0]}."
        + single_precision_note("abundances end at 1e18, and times have seven digits")
        * bool(numerical)
    )
