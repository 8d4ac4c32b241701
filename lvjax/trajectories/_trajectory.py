"""What `simulate` returns. In a batch, every field gains the batch's axes."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._checks import Numbers, traced
from .._errors import listing
from .._precision import precision, warn_if_single
from ..solving import Result, Status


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
    _dust: Numbers | None = None
    """By snapshot, with the end last: 0, but with the derivative of an abundance that is 0."""
    _rounding: Numbers | None = None
    """With 32-bit floats, a bound on the relative error that they may have caused."""

    @property
    def abundance(self) -> Numbers:
        """Abundances by snapshot and species."""
        return _exp(self.log_abundance) + (0 if self._dust is None else self._dust[..., :-1, :])

    @property
    def final(self) -> Numbers:
        """Abundances at the end of the run."""
        return _exp(self.log_final) + (0 if self._dust is None else self._dust[..., -1, :])

    def _warn(self) -> None:
        super()._warn()
        if self._rounding is None or traced(self):
            return
        if np.any((error := np.asarray(self._rounding)[np.asarray(self.status.ok)]) > 0.01):
            warn_if_single(
                f"a run this long loses whatever is {precision().eps:.0e} of its fastest rate, "
                f"which may change an abundance by {min(error.max(), 1):.0%}"
            )
        logs = np.asarray(self.log_final).reshape(-1, len(self.species))
        if (lost := (np.isfinite(logs) & (logs < np.log(precision().tiny))).any(axis=0)).any():
            warn_if_single(
                f"an abundance under {precision().tiny:.0e} reads as 0, as that of species "
                f"{self.species[lost.argmax()]} does at the end, though log_final holds it"
            )

    def _batch(self) -> tuple[int, ...]:
        return self.log_final.shape[:-1]

    def __repr__(self) -> str:
        head = f"{len(self.species)} species, {self.time.shape[-1]} snapshots"
        if self._batch() or traced(self):
            return f"Trajectory({self._count() or 1} runs, {head}; status: {self.status})"
        pairs = zip(self.species, np.asarray(self.final), strict=True)
        final = listing(f"{name}: {value:.6g}" for name, value in pairs)
        return f"Trajectory({head}; status: {self.status})\n  at t = {self.status.time:g}: {final}"
