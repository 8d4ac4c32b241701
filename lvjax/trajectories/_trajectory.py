"""What `simulate` returns. In a batch, every field gains the batch's axes."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._checks import Numbers, traced
from .._errors import listing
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
