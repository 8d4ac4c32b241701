"""What `simulate` returns. In a batch, every field gains the batch's axes."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._checks import array_namespace, is_traced
from .._errors import comma_list, warn
from .._precision import float_info, warn_if_single
from .._types import Numbers
from ..models import Unsigned, held_at_zero_note, rarity_levels
from ..solving import Result, Status, StatusCode, tree_where

# A run in 32 bits gets a warning if rounding may have changed an abundance by this fraction.
_NOTABLE_ROUNDING = 0.01


def _exp(logarithm: Numbers) -> Numbers:
    """Return the exponential, as an array of the same library."""
    return np.exp(logarithm) if isinstance(logarithm, np.ndarray) else jnp.exp(logarithm)


class Trajectory(Result):
    """Abundances through time, as `simulate` returns them.

    Read `abundance` for the whole run, and `final` for its end. After a failure the abundances are
    NaN, and `status` says why. Under `vmap` or in an `ensemble`, every array gains the batch's axes
    in front.

    Attributes:
        time: The time of each snapshot, of shape (snapshots,).
        log_abundance: Natural logarithms of the abundances, of shape (snapshots, species). They are
            −inf for a species that is absent, and NaN for a signed variable.
        log_final: The logarithms of the abundances at the end of the run, of shape (species,).
        extinction_time: When each species last fell below the threshold or was wiped out, of shape
            (species,); NaN if it never did.
        status: Whether the run reached its end, and if not, when and why it failed.
        species: The names of the species.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> run = lv.simulate(model, [10, 0], time=200)
        >>> print(run.species, run.final.round(2), run.status.ok)
        ('1', '2') [100.   0.] True
    """

    time: Float[Numbers, "*batch snapshots"]
    log_abundance: Float[Numbers, "*batch snapshots species"]
    log_final: Float[Numbers, "*batch species"]
    extinction_time: Float[Numbers, "*batch species"]
    status: Status
    species: tuple[str, ...] = eqx.field(static=True)
    _linear_part: Numbers | None = None
    """What is added to exp(log abundance), with a row for each snapshot and one for the end.

    For a species it is 0, but keeps the tangent of an abundance that is 0.
    """
    _rounding: Numbers | None = None
    """With 32-bit floats, a bound on the relative error that they may have caused."""
    _signed: tuple[bool, ...] = eqx.field(static=True, default=())
    """Which variables are signed, if any is. For those, `_linear_part` holds the value itself."""

    def _with_signed_values(self, model: Unsigned) -> "Trajectory":
        """Convert the run of an `Unsigned` stand-in back to the signed variables of its model."""
        signed = np.array(model.signed)
        logs = jnp.vstack([self.log_abundance, self.log_final])
        # Far below 0 a stand-in is too rare to be followed.
        beyond = signed & (logs < np.log(rarity_levels().top))
        failed = jnp.cumsum(beyond.any(axis=1))[:, None] > 0
        when = jnp.append(self.time, self.status.time)[jnp.argmax(failed)]
        culprit = jnp.argmax(beyond[jnp.argmax(failed)]).astype(jnp.int32)
        status = Status(when, jnp.int32(StatusCode.UNBOUNDED), culprit, self.species)
        values = model.units * jnp.sinh(jnp.where(signed & ~failed, logs, 0))
        values = jnp.where(signed, values, 0 if self._linear_part is None else self._linear_part)
        logs = jnp.where(signed | failed, jnp.nan, logs)
        return dataclasses.replace(
            self,
            log_abundance=logs[:-1],
            log_final=logs[-1],
            status=tree_where(failed.any(), status, self.status),
            _linear_part=jnp.where(failed, jnp.nan, values),
            _signed=model.signed,
        )

    def _linear_part_in(self, rows: slice | int) -> Numbers | None:
        return None if self._linear_part is None else self._linear_part[..., rows, :]

    def _from_logs(self, logs: Numbers, linear_part: Numbers | None) -> Numbers:
        if self._signed:
            logs = array_namespace(logs).where(np.array(self._signed), -np.inf, logs)
        return _exp(logs) if linear_part is None else _exp(logs) + linear_part

    @property
    def abundance(self) -> Float[Numbers, "*batch snapshots species"]:
        """The abundances at each snapshot, of shape (snapshots, species)."""
        return self._from_logs(self.log_abundance, self._linear_part_in(slice(-1)))

    @property
    def final(self) -> Float[Numbers, "*batch species"]:
        """The abundances at the end of the run, of shape (species,)."""
        return self._from_logs(self.log_final, self._linear_part_in(-1))

    def _warn(self) -> None:
        super()._warn()
        if is_traced(self):
            return
        ok = np.asarray(self.status.ok)
        # The status of a run that succeeded names a species that it held at 0, or −1.
        emptied = np.asarray(self.status._species)[ok]
        if (emptied >= 0).any():
            warn(held_at_zero_note(self.species[i] for i in np.unique(emptied[emptied >= 0])))
        if self._rounding is None:  # the floats have 64 bits
            return
        error = np.asarray(self._rounding)[ok]
        if np.any(error > _NOTABLE_ROUNDING):
            warn_if_single(
                f"a run this long loses whatever is {float_info().eps:.0e} of its fastest rate, "
                f"which may change an abundance by {min(error.max(), 1):.0%}"
            )
        logs = np.asarray(self.log_final).reshape(-1, len(self.species))
        underflows = (np.isfinite(logs) & (logs < np.log(float_info().tiny))).any(axis=0)
        if underflows.any():
            warn_if_single(
                f"an abundance under {float_info().tiny:.0e} reads as 0, as that of species "
                f"{self.species[underflows.argmax()]} does at the end, though log_final holds it"
            )

    def _reordered(self, rows: Int[Numbers, " snapshots"]) -> "Trajectory":
        linear_part = self._linear_part
        if linear_part is not None:
            linear_part = linear_part[jnp.append(rows, len(rows))]  # the end stays last
        logs = self.log_abundance[rows]
        return dataclasses.replace(
            self, time=self.time[rows], log_abundance=logs, _linear_part=linear_part
        )

    def _batch(self) -> tuple[int, ...]:
        return self.log_final.shape[:-1]

    def __repr__(self) -> str:
        head = f"{len(self.species)} species, {self.time.shape[-1]} snapshots"
        if self._batch() or is_traced(self):
            return f"Trajectory({self._count() or 1} runs, {head}; status: {self.status})"
        pairs = zip(self.species, np.asarray(self.final), strict=True)
        final = comma_list(f"{name}: {value:.6g}" for name, value in pairs)
        return f"Trajectory({head}; status: {self.status})\n  at t = {self.status.time:g}: {final}"
