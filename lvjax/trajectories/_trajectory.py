"""What `simulate` returns. In a batch, every field gains the batch's axes."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._checks import Numbers, namespace, traced
from .._errors import listing, warn
from .._precision import precision, warn_if_single
from ..models import Unsigned, depths, held_at_zero
from ..solving import Code, Result, Status, select


def _exp(logarithm: Numbers) -> Numbers:
    return np.exp(logarithm) if isinstance(logarithm, np.ndarray) else jnp.exp(logarithm)


class Trajectory(Result):
    """Abundances through time. After a failure they are NaN, and `status` says why."""

    time: Numbers
    """The time of each snapshot."""
    log_abundance: Numbers
    """Natural logarithms, by snapshot and species; −inf for a species that is absent, and NaN
    for a signed variable."""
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
    _signed: tuple[bool, ...] = eqx.field(static=True, default=())
    """For those that are, `_dust` holds the value itself."""

    def _outward(self, model: Unsigned) -> "Trajectory":
        """The run of a model with signed variables, from that of the one that stands in for it."""
        signed = np.array(model.signed)
        logs = jnp.vstack([self.log_abundance, self.log_final])
        # Far below 0 a stand-in is too rare to be followed.
        beyond = signed & (logs < np.log(depths().top))
        lost = jnp.cumsum(beyond.any(axis=1))[:, None] > 0
        when = jnp.append(self.time, self.status.time)[jnp.argmax(lost)]
        culprit = jnp.argmax(beyond[jnp.argmax(lost)]).astype(jnp.int32)
        status = Status(when, jnp.int32(Code.UNBOUNDED), culprit, self.species)
        values = model.units * jnp.sinh(jnp.where(signed & ~lost, logs, 0))
        values = jnp.where(signed, values, 0 if self._dust is None else self._dust)
        logs = jnp.where(signed | lost, jnp.nan, logs)
        return dataclasses.replace(
            self,
            log_abundance=logs[:-1],
            log_final=logs[-1],
            status=select(lost.any(), status, self.status),
            _dust=jnp.where(lost, jnp.nan, values),
            _signed=model.signed,
        )

    def _dust_in(self, rows: Any) -> Numbers | None:
        return None if self._dust is None else self._dust[..., rows, :]

    def _from_logs(self, logs: Numbers, dust: Numbers | None) -> Numbers:
        if self._signed:
            logs = namespace(logs).where(np.array(self._signed), -np.inf, logs)
        return _exp(logs) if dust is None else _exp(logs) + dust

    @property
    def abundance(self) -> Numbers:
        """Abundances by snapshot and species."""
        return self._from_logs(self.log_abundance, self._dust_in(slice(-1)))

    @property
    def final(self) -> Numbers:
        """Abundances at the end of the run."""
        return self._from_logs(self.log_final, self._dust_in(-1))

    def _warn(self) -> None:
        super()._warn()
        if traced(self):
            return
        emptied = np.asarray(self.status._species)[np.asarray(self.status.ok)]
        if (emptied >= 0).any():
            warn(held_at_zero(self.species[i] for i in np.unique(emptied[emptied >= 0])))
        if self._rounding is None:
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

    def _reordered(self, rows: Numbers) -> "Trajectory":
        dust = None if self._dust is None else self._dust[jnp.append(rows, len(rows))]
        logs = self.log_abundance[rows]
        return dataclasses.replace(self, time=self.time[rows], log_abundance=logs, _dust=dust)

    def _batch(self) -> tuple[int, ...]:
        return self.log_final.shape[:-1]

    def __repr__(self) -> str:
        head = f"{len(self.species)} species, {self.time.shape[-1]} snapshots"
        if self._batch() or traced(self):
            return f"Trajectory({self._count() or 1} runs, {head}; status: {self.status})"
        pairs = zip(self.species, np.asarray(self.final), strict=True)
        final = listing(f"{name}: {value:.6g}" for name, value in pairs)
        return f"Trajectory({head}; status: {self.status})\n  at t = {self.status.time:g}: {final}"
