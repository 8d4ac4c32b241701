"""The base classes of a run: the `Job` that a verb builds, and the `Result` that it returns.

Ensembles and sweeps know the engines through these two alone.
"""

import abc
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .. import _limits
from .._checks import as_floats, check_key
from .._errors import InputError
from .._keys import Key
from .._types import Numbers, Values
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

_Job = TypeVar("_Job", bound="Job")


class Result(eqx.Module):
    """The result of one run, or of a batch of runs. A subclass has a `status`."""

    def __getitem__(self, index: Any) -> Self:
        """Return the members of a batch at `index`, which indexes its axes as in NumPy."""
        batch = self._batch()
        if batch == ():
            raise IndexError("This is one run, not a batch.")
        count, axes = int(np.prod(batch)), len(batch)
        positions = np.arange(count).reshape(batch)[index]
        return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[axes:])[positions], self)

    def _warn(self) -> None:
        """Outside JAX's transformations, tell the user whatever fell short."""
        warn_of_failure(cast(Any, self).status)

    def _trimmed(self) -> Self:
        """Return a batch without the slots that none of its members uses."""
        return self

    def _reordered(self, rows: Int[Array, " snapshots"]) -> Self:
        """Return this run with its snapshots in the order of `rows`."""
        raise NotImplementedError

    def _batch(self) -> tuple[int, ...]:
        """The shape of the batch, which is () for one run."""
        raise NotImplementedError

    def _count(self) -> str:
        """The shape of the batch in words, such as "3 × 4"."""
        return " × ".join(map(str, self._batch()))


class Job(eqx.Module):
    """The checked arguments of a verb. Call it with a random key to make the run.

    It is a pytree whose numbers are leaves and whose sizes are static. So it compiles once for each
    structure, and a sweep is a `vmap` over some of its leaves.
    """

    model: eqx.AbstractVar[Any]
    snapshots: eqx.AbstractVar[Numbers]
    light: ClassVar[bool] = False
    """Whether a run is so small that an accelerator takes thousands at once."""

    @abc.abstractmethod
    def __call__(self, key: PRNGKeyArray) -> Any:
        """Make the run, and return its `Result`. This is a pure function."""

    @property
    @abc.abstractmethod
    def stored_numbers(self) -> int:
        """How many numbers the result of one run holds."""

    @property
    def result_structure(self) -> object:
        """The result's pytree structure. A job that knows it saves the tracing."""
        return jax.tree.structure(eqx.filter_eval_shape(self, jax.random.key(0)))

    @property
    def footprint(self) -> int:
        """Roughly how many numbers one run holds while it lasts."""
        return self.stored_numbers

    @property
    def layout(self) -> tuple[object, ...]:
        """The sizes and names that all members of a sweep must share, so that results stack."""
        return (len(self.snapshots),)

    def width_on_cpu(self, members: int, cores: int) -> int:
        """How many of the `members` should share a `vmap` on a CPU, for the best speed."""
        return 1

    @property
    def widest_on_cpu(self) -> int:
        """The most members that may share a `vmap` on a CPU."""
        return _limits.MEMBERS

    @property
    def drawn(self) -> tuple[ParameterEntry, ...]:
        """The parameters that each run draws for itself."""
        laws: ParameterDistributions | None = getattr(self, "laws", None)
        return laws.entries if laws else ()

    def prepared(self, varied: Iterable[ParameterEntry] = ()) -> Self:
        """Return the job as it is compiled, with its model put through `prepare`.

        `varied` lists the parameters that a sweep will change, as `swept` gives them.
        """
        in_model = [
            dataclasses.replace(entry, path=entry.path[1:])
            for entry in varied
            if entry.path[0] == "model"
        ]
        species = getattr(self, "species", None)
        model = prepare(self.model, species, [*in_model, *self.drawn])
        if species:
            warn_unless_periodic(model.model if isinstance(model, Spatial) else model, len(species))
        return self if model is self.model else with_field(self, ("model",), model)

    def swept(self, key: Key, values: Values) -> tuple[ParameterEntry, Float[np.ndarray, "..."]]:
        """Return where in the job the values of a KEY go, and the values as it stores them."""
        laws: ParameterDistributions | None = getattr(self, "laws", None)
        moment = laws.locate(self.model, key, values) if laws else None
        if moment:
            return ParameterEntry(key, ("laws", *moment.path)), as_floats(values, str(moment))
        return self._swept_directly(key, values)

    def _swept_directly(
        self, key: Key, values: Values
    ) -> tuple[ParameterEntry, Float[np.ndarray, "..."]]:
        """Do the work of `swept` for a KEY that names no moment of a random parameter."""
        entry = find_parameter(self.model, key)
        floats = as_floats(values, str(entry))
        entry.check_each(self.model, floats)
        for scheduled in scheduled_entries(self.model):
            if scheduled.key == entry.key[: len(scheduled.key)]:
                raise InputError(
                    f"{entry} follows a schedule, so a sweep of it would change nothing."
                )
        return dataclasses.replace(entry, path=("model", *entry.path)), floats

    def for_ensembles(self, width: int) -> Self:
        """Return the job as an ensemble runs it, with `width` members in a `vmap`."""
        return self

    def grown(self) -> Self | None:
        """Return the job with more slots, for a run that was `full`; or None if it cannot grow."""
        return None


def run_with_sorted_snapshots(solve: Callable[[_Job], Any], job: _Job) -> Any:
    """Return `solve(job)` for traced snapshots, whose order could not be checked.

    They are sorted for the run, and the result is put back in the caller's order.
    """
    order = jnp.argsort(job.snapshots)
    result = solve(with_field(job, ("snapshots",), job.snapshots[order]))
    return result._reordered(jnp.argsort(order))


def key_for_run(key: object, *, random: bool) -> PRNGKeyArray:
    """Check the caller's key, and return it. A run that is not `random` may do without one."""
    return jax.random.key(0) if key is None and not random else check_key(key)


@tuned_jit
def run_job(job: Callable[[PRNGKeyArray], PyTree], key: PRNGKeyArray) -> PyTree:
    """Return `job(key)`, compiled once for each structure and not for each value."""
    return job(key)
