"""What a kind of run must say of itself, so that all the rest can serve it."""

import abc
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from .._errors import InputError, unknown_name_error
from .._keys import Key, format_key
from ..ensembles import Cases, Slab
from ..solving import Job
from ._analysis import Analysis
from ._built_in import abundance_list
from ._disturbances import disturbance_settings
from ._members import Moments
from ._settings import NotBuiltIn, Schema, Settings, plain, solver_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]
"""By name: the dimensions after those of the members and the time, and the values."""


class Kind(abc.ABC):
    """One kind of run. An instance in `KINDS` is all that it takes to add one.

    A `result` here is that of a whole sweep: an axis for each swept KEY, and one for the runs.
    """

    # Scenarios.

    schemas: ClassVar[Mapping[str, Schema]]
    """Its scenarios' keys, by the name of the model."""
    marker: ClassVar[str | None] = None
    """The table that picks this kind, where another takes the same model."""
    noun: ClassVar[str] = "other runs"
    """What a message then calls its runs."""

    @abc.abstractmethod
    def job_in(self, schema: Schema, settings: Settings, *, history: bool, alone: bool) -> Job:
        """The job of one member. With no need of its `history`, it may record less."""

    def model_in(self, schema: Schema, settings: Settings) -> Any:
        """The model alone."""
        return self.job_in(schema, settings, history=False, alone=True).model

    def start_in(self, schema: Schema, settings: Settings) -> Any:
        """One abundance for each species, if the scenario gives that."""
        return None

    def refusal(self, schema: Schema, key: Key) -> str | None:
        """Why this kind lacks a key that a user might expect, if there is more to say."""
        return None

    def target(self, key: Key, cases: Callable[[Key], list[Any]]) -> Key | None:
        """The KEY in the job that takes swept numbers inside one compiled run, if there is one.

        `cases` gives the values that any other key takes.
        """
        # The diagonal of a random matrix is part of the model, and no moment of its law.
        if key[0] != "parameters" or key[1:] == ("interactions", "diagonal"):
            return None
        return key[1:]

    def remarks(
        self, keys: Sequence[Key], cases: Callable[[Key], list[Any]], jobs: Sequence[Any]
    ) -> Iterator[str]:
        """Warnings about a scenario that can run, but may not do what was meant."""
        return iter(())

    # Python.

    takes: ClassVar[Any]
    """The class of its models."""
    verb: ClassVar[Any]
    """The function for one run, whose options an ensemble takes too."""
    rebuilt: ClassVar[tuple[str, ...]] = ()
    """Beside those options, the KEYs for each value of which a sweep builds the job anew."""
    no_initial: ClassVar[str] = "This model takes no initial abundances."
    """The error for a start that `verb` has no argument for."""

    @abc.abstractmethod
    def job(self, model: Any, **arguments: Any) -> Job:
        """The job of one member, from the arguments of `verb` and any that are `rebuilt`."""

    def with_part(self, whole: Any, key: Key, value: Any) -> Any:
        """An argument of `verb` with a part of it replaced, as by `immigration.rate`."""
        raise unknown_name_error("key to sweep", format_key(key), [key[0]])

    def describe(
        self, model: Any, initial: Any, options: Mapping[str, Any], over: Mapping[Key, Any]
    ) -> Settings:
        """The scenario of checked arguments. `options` may include `runs` and `seed`."""
        raise NotBuiltIn(f"the model {type(model).__name__}")

    # Results.

    def head(self, result: Any) -> dict[str, Any]:
        """What JSON says once for all members."""
        return {}

    @abc.abstractmethod
    def states(self, result: Any, cases: Cases) -> Iterator[dict[str, Any]]:
        """For JSON, the final state of each member, in order."""

    rows_past_a_failure: ClassVar[bool] = True
    """Whether a table lists the snapshots that a member never reached."""
    optional: ClassVar[tuple[str, ...]] = ()
    """Variables of floats that `add_variables` leaves out where no member has a value."""

    def times(self, result: Any) -> np.ndarray | None:
        """Those of each member's snapshots, if a result file is to have a dimension for them."""
        return None

    @abc.abstractmethod
    def columns(self, result: Any, at: Moments) -> dict[str, np.ndarray]:
        """The rows of a tidy table for some moments, as arrays that broadcast together.

        The first is `"run"`, which takes its values from `at.run`. A cell that is NaN, None or
        masked is empty.
        """

    @abc.abstractmethod
    def add_variables(self, data: "Dataset", members: tuple[str, ...], result: Any) -> None:
        """Fill a dataset with all but the snapshots. `members` names the result's leading axes."""

    def snapshots(self, result: Any, slab: Slab) -> Variables:
        """The rest of the dataset, for a slab of the members and their `times`."""
        return {}

    @abc.abstractmethod
    def summary(self, result: Any, cases: Cases) -> Iterator[str]:
        """Who survives in the members that finished, in a few lines."""

    @abc.abstractmethod
    def draw(self, figure: "Figure", result: Any, shown: Cases, model: Any) -> str | None:
        """The overview of a result over at most two KEYs; and any note for its title."""

    def moves(self, job: Any) -> bool:
        """Whether `film` can animate the result of this job."""
        return False

    def film(self, result: Any) -> Any:
        """The animation of a sweep's only member."""
        raise NotImplementedError

    # Analysis.

    def analysis(self, model: Any, start: Any, *, ring: bool, at_time: Any) -> Analysis:
        """What `lvjax analyze` finds."""
        raise InputError("analyze needs a fixed set of species. For this model, use lvjax run.")


def described(
    model: Any, options: Mapping[str, Any], over: Mapping[Key, Any], home: Callable[[Key], Key]
) -> Settings:
    """A model's options and sweeps as settings. `home` gives the scenario's key for each."""

    def written(key: Key, value: Any) -> Any:
        return solver_name(value) if key == ("solver",) else plain(value, key)

    options, over = dict(options), dict(over)
    if ("initial",) in over:
        over["initial",] = [abundance_list(model, each) for each in over["initial",]]
    given = disturbance_settings(options.pop("disturbances", ()))
    given |= {home((n,)): written((n,), value) for n, value in options.items() if value is not None}
    for key, values in over.items():
        # The order of the sweeps is that of the result's axes.
        given["sweep", *home(key)] = [written(key, value) for value in values]
    return given


def replaced(whole: Any, name: str, key: Key, value: Any) -> Any:
    """The module `whole`, built again with the part that `key` names."""
    known = [f"{name}.{part}" for part in vars(whole)]
    if format_key(key) not in known:
        raise unknown_name_error("key to sweep", format_key(key), [*known, key[0]])
    return type(whole)(**(vars(whole) | {key[1]: value}))
