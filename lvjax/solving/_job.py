"""What an engine gives to be run, alone or in an ensemble, and what comes back."""

import abc
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits
from .._checks import as_floats, check_key
from .._errors import InputError
from .._keys import Key
from .._types import Numbers
from ..compiling import tuned_jit
from ..models import (
    ParameterDistributions,
    ParameterEntry,
    Spatial,
    find_parameter,
    prepare,
    scheduled_entries,
    warn_unless_periodic,
    with_field,
)
from ._status import warn_of_failure


class Result(eqx.Module):
    """One run, or a batch of them."""

    def __getitem__(self, index: Any) -> Self:
        """The members of a batch at `index`."""
        if self._batch() == ():
            raise IndexError("This is one run, not a batch.")
        positions = np.arange(np.prod(self._batch(), dtype=int)).reshape(self._batch())[index]
        count, axes = int(np.prod(self._batch())), len(self._batch())
        return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[axes:])[positions], self)

    def _warn(self) -> None:
        """Outside JAX's transformations, tell the user whatever fell short."""
        warn_of_failure(cast(Any, self).status)

    def _trimmed(self) -> Self:
        """A batch without the room that none of its members uses."""
        return self

    def _reordered(self, rows: Array) -> Self:
        """One run, with its snapshots in the order of `rows`."""
        raise NotImplementedError

    def _batch(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _count(self) -> str:
        return " × ".join(map(str, self._batch()))


class Job(eqx.Module):
    """The checked arguments of a verb: a pure function of a key.

    Its numbers are leaves and its sizes are static, so it compiles once for each structure.
    """

    model: eqx.AbstractVar[Any]
    snapshots: eqx.AbstractVar[Numbers]
    light: ClassVar[bool] = False
    """Whether a run is so small that an accelerator takes thousands at once."""

    @abc.abstractmethod
    def __call__(self, key: Array) -> Any:
        """A `Result` with a `status`."""

    @property
    @abc.abstractmethod
    def stored_numbers(self) -> int:
        """The size of one run's result."""

    @property
    def result_structure(self) -> Any:
        """The result's pytree structure. A job that knows it saves the tracing."""
        return jax.tree.structure(eqx.filter_eval_shape(self, jax.random.key(0)))

    @property
    def footprint(self) -> int:
        """Roughly how many numbers one run holds while it lasts."""
        return self.stored_numbers

    @property
    def layout(self) -> tuple[Any, ...]:
        """What all members of a sweep must share."""
        return (len(self.snapshots),)

    def width_on_cpu(self, members: int, cores: int) -> int:
        """How many of the `members` should share a `vmap`."""
        return 1

    @property
    def widest_on_cpu(self) -> int:
        """How many safely can."""
        return _limits.MEMBERS

    @property
    def drawn(self) -> tuple[ParameterEntry, ...]:
        """The parameters that each run draws for itself."""
        laws: ParameterDistributions | None = getattr(self, "laws", None)
        return laws.entries if laws else ()

    def prepared(self, varied: Iterable[ParameterEntry] = ()) -> Self:
        """The job as it is compiled: see `prepare`. `varied` are entries from `swept`."""
        own = [dataclasses.replace(e, path=e.path[1:]) for e in varied if e.path[0] == "model"]
        species = getattr(self, "species", None)
        model = prepare(self.model, species, [*own, *self.drawn])
        if species:
            warn_unless_periodic(model.model if isinstance(model, Spatial) else model, len(species))
        return self if model is self.model else with_field(self, ("model",), model)

    def swept(self, key: Key, values: Any) -> tuple[ParameterEntry, np.ndarray]:
        """Where in the job the values of a KEY go, and the values as it stores them."""
        laws: ParameterDistributions | None = getattr(self, "laws", None)
        if laws and (moment := laws.locate(self.model, key, values)):
            return ParameterEntry(key, ("laws", *moment.path)), as_floats(values, str(moment))
        return self._swept_directly(key, values)

    def _swept_directly(self, key: Key, values: Any) -> tuple[ParameterEntry, np.ndarray]:
        """`swept`, for a KEY that names no moment of a random parameter."""
        entry = find_parameter(self.model, key)
        values = as_floats(values, str(entry))
        entry.check_each(self.model, values)
        for scheduled in scheduled_entries(self.model):
            if scheduled.key == entry.key[: len(scheduled.key)]:
                raise InputError(
                    f"{entry} follows a schedule, so a sweep of it would change nothing."
                )
        return dataclasses.replace(entry, path=("model", *entry.path)), values

    def for_ensembles(self, width: int) -> Self:
        """The job as an ensemble runs it, with so many members in a `vmap`."""
        return self

    def grown(self) -> Self | None:
        """The same with more room, for a run whose status is `full`; if there can be more."""
        return None


def run_with_sorted_snapshots(solve: Callable[[Any], Any], job: Job) -> Any:
    """`solve(job)`, for traced snapshots, whose order could not be checked."""
    order = jnp.argsort(job.snapshots)
    result = solve(with_field(job, ("snapshots",), job.snapshots[order]))
    return result._reordered(jnp.argsort(order))


def key_for_run(key: Any, *, random: bool) -> Array:
    """The caller's key. A run that leaves nothing to chance needs none."""
    return jax.random.key(0) if key is None and not random else check_key(key)


@tuned_jit
def run_job(job: Callable[[Array], Any], key: Array) -> Any:
    """A job's result, compiled once for each structure and not for each value."""
    return job(key)
