"""`Kind`: what a kind of run must provide, so that scenarios, sweeps and files can serve it."""

import abc
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
from jaxtyping import Float

from .._errors import InputError, unknown_name_error
from .._keys import Key, format_key
from ..ensembles import Cases, Slab
from ..solving import Job
from ._analysis import Analysis
from ._built_in import abundance_list
from ._disturbances import disturbance_settings
from ._members import ResultRows
from ._settings import CasesOf, NotBuiltIn, Schema, Settings, solver_name, toml_value

if TYPE_CHECKING:
    from matplotlib.animation import Animation
    from matplotlib.figure import Figure
    from xarray import Dataset

_Module = TypeVar("_Module")

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]
"""Variables of a dataset, by name. Each is a pair: the names of its dimensions after those of the
members and the time, and its values."""


class Kind(abc.ABC):
    """One kind of run. To add one, subclass this and put an instance in `KINDS`.

    A *member* is one run of a sweep. A `result` here is that of a whole sweep: it has an axis for
    each swept KEY, and then one for the runs. `cases` holds the values of each swept KEY. The
    classes of a model, a job and a result differ between kinds, and so are `Any` here.
    """

    # Reading a scenario.

    schemas: ClassVar[Mapping[str, Schema]]
    """The keys that its scenarios may have, by the name of the model."""
    marker: ClassVar[str | None] = None
    """The table whose presence picks this kind, where another kind takes the same model."""
    noun: ClassVar[str] = "other runs"
    """What a message calls this kind's runs, when a scenario lacks that table."""

    @abc.abstractmethod
    def job_in(self, schema: Schema, settings: Settings, *, history: bool, alone: bool) -> Job:
        """Build the job of one member from a scenario's settings.

        Without `history`, no file or figure will show its snapshots, so it may record fewer.
        `alone` says that it is the only member.
        """

    def model_in(self, schema: Schema, settings: Settings) -> Any:
        """Build only the model from a scenario's settings."""
        return self.job_in(schema, settings, history=False, alone=True).model

    def start_in(self, schema: Schema, settings: Settings) -> Float[np.ndarray, " species"] | None:
        """Return a scenario's initial abundance of each species, or None if it gives none."""
        return None

    def refusal(self, schema: Schema, key: Key) -> str | None:
        """Return why this kind lacks a key that a user might expect; or None, for a plain error."""
        return None

    def job_key(self, key: Key, cases_of: CasesOf) -> Key | None:
        """Return the KEY in the job that a scenario's swept key sets.

        All its values then share one compiled program. None means that the job must be built anew
        for each value.
        """
        # The diagonal of a random matrix is part of the model, and no moment of its distribution.
        if key[0] != "parameters" or key[1:] == ("interactions", "diagonal"):
            return None
        return key[1:]

    def remarks(self, keys: Sequence[Key], cases_of: CasesOf, jobs: Sequence[Any]) -> Iterator[str]:
        """Yield warnings about a scenario that can run, but may not do what was meant.

        `keys` are all that it sets or sweeps, and `jobs` has one for each batch of its members.
        """
        return iter(())

    # Calls from Python, by `ensemble` and `sweep`.

    model_class: ClassVar[Any]
    """The class of its models, or a union of classes."""
    verb: ClassVar[Any]
    """The function for one run, such as `simulate`. An ensemble takes its options too."""
    rebuilt: ClassVar[tuple[str, ...]] = ()
    """The KEYs, beside those options, for each value of which a sweep builds the job anew."""
    no_initial: ClassVar[str] = "This model takes no initial abundances."
    """The error for a user who gives a start, if `verb` takes none."""

    @abc.abstractmethod
    def job(self, model: Any, **arguments: Any) -> Job:
        """Build the job of one member, from the arguments of `verb` and any that are `rebuilt`."""

    def with_part(self, whole: object, key: Key, value: object) -> object:
        """Return an argument of `verb` with one part replaced, as by the KEY `immigration.rate`."""
        raise unknown_name_error("key to sweep", format_key(key), [key[0]])

    def scenario_settings(
        self, model: Any, initial: Any, options: Mapping[str, Any], over: Mapping[Key, Any]
    ) -> Settings:
        """Return the settings of a scenario that repeats a call, or raise `NotBuiltIn`.

        The arguments are those of `sweep`, already checked. `options` may hold `runs` and `seed`.
        """
        raise NotBuiltIn(f"the model {type(model).__name__}")

    # Writing a result.

    def json_header(self, result: Any) -> dict[str, Any]:
        """Return the fields that JSON has once for all members, such as the species' names."""
        return {}

    @abc.abstractmethod
    def states(self, result: Any, cases: Cases) -> Iterator[dict[str, Any]]:
        """Yield the final state of each member, in order, as fields for JSON."""

    rows_past_a_failure: ClassVar[bool] = True
    """Whether a CSV table lists the snapshots that a failed member never reached."""
    optional: ClassVar[tuple[str, ...]] = ()
    """The variables of floats that `add_variables` leaves out where no member has a value."""

    def times(self, result: Any) -> Float[np.ndarray, "*batch snapshots"] | None:
        """Return the times of each member's snapshots; or None, for a file without any."""
        return None

    @abc.abstractmethod
    def columns(self, result: Any, at: ResultRows) -> dict[str, np.ndarray]:
        """Return the columns of a tidy table of some states, as arrays that broadcast together.

        The first is `"run"`, which takes its values from `at.run`. A cell that is NaN, None or
        masked is empty.
        """

    @abc.abstractmethod
    def add_variables(self, data: "Dataset", members: tuple[str, ...], result: Any) -> None:
        """Fill a dataset with all but the snapshots. `members` names the result's leading axes."""

    def snapshots(self, result: Any, slab: Slab) -> Variables:
        """Return the variables that change in time, for one slab of the members and `times`."""
        return {}

    @abc.abstractmethod
    def summary(self, result: Any, cases: Cases) -> Iterator[str]:
        """Yield a few lines of text on who survives in the members that finished."""

    @abc.abstractmethod
    def draw(self, figure: "Figure", result: Any, shown: Cases, model: Any) -> str | None:
        """Draw the overview of a result, and return any note for the figure's title.

        The result has an axis for each KEY in `shown`, which are at most two, and one for the runs.
        `model` is that of the sweep's first member, or None if it is random.
        """

    def can_animate(self, job: Any) -> bool:
        """Whether `animation` can animate the result of this job."""
        return False

    def animation(self, result: Any) -> "Animation":
        """Return the animation of a sweep's only member."""
        raise NotImplementedError

    # Analysis.

    def analysis(
        self, model: Any, start: np.ndarray | None, *, ring: bool, at_time: float | None
    ) -> Analysis:
        """Return the `Analysis` that `lvjax analyze` prints, or raise if this kind has none."""
        raise InputError("analyze needs a fixed set of species. For this model, use lvjax run.")


def option_settings(
    model: object,
    options: Mapping[str, Any],
    over: Mapping[Key, Any],
    scenario_key: Callable[[Key], Key],
) -> Settings:
    """Return the options and the swept values of a call, as a scenario's settings.

    `scenario_key` turns the name of an option, or a swept KEY, into its key in a scenario.
    """

    def as_toml(key: Key, value: object) -> Any:
        return solver_name(value) if key == ("solver",) else toml_value(value, key)

    options, over = dict(options), dict(over)
    if ("initial",) in over:
        over["initial",] = [abundance_list(model, each) for each in over["initial",]]
    settings = disturbance_settings(options.pop("disturbances", ()))
    for name, value in options.items():
        if value is not None:
            settings[scenario_key((name,))] = as_toml((name,), value)
    for key, values in over.items():
        # The order of the sweeps is that of the result's axes.
        settings["sweep", *scenario_key(key)] = [as_toml(key, value) for value in values]
    return settings


def with_replaced_part(module: _Module, name: str, key: Key, value: object) -> _Module:
    """Build a module again, with `value` for the field that `key` names as `name.field`."""
    known = [f"{name}.{part}" for part in vars(module)]
    if format_key(key) not in known:
        raise unknown_name_error("key to sweep", format_key(key), [*known, key[0]])
    return type(module)(**(vars(module) | {key[1]: value}))
