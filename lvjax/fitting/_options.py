"""Check the arguments of `fit` that are not about the table.

A value of None leaves that choice to the data.
"""

from typing import NamedTuple

import diffrax
import numpy as np
from jaxtyping import Float

from .. import _limits
from .._checks import as_integer, as_scalar, as_vector, check_bounds
from .._errors import InputError, short_repr, unknown_name_error
from ..models import Community
from ..solving import choose_solver

NORMAL, LOGNORMAL, NEGATIVE_BINOMIAL = ERRORS = ("normal", "lognormal", "negative-binomial")
# The parameters of a `Community` that the three penalties of a regression act on, in order.
PENALISED = ("interactions", "growth", "susceptibility")
# With more species than this, even one series needs a penalty.
MANY_SPECIES = 8
_INITIAL = ("observed", "fitted")
_METHODS = ("trajectory", "regression")


class Assumptions(NamedTuple):
    """What the user says of the experiment, and of the parameters."""

    error: str | None
    initial: str | None
    relative: bool | None
    detection_limit: object
    fix: object
    bounds: object

    def checked(self) -> "Assumptions":
        """Check these assumptions as far as is possible without the data, and return them."""
        _check_choice(self.error, "error model", ERRORS)
        _check_choice(self.initial, "initial", _INITIAL)
        if self.relative not in (None, True, False):
            raise InputError(f"relative must be True or False, but is {short_repr(self.relative)}.")
        return self


class MethodOptions(NamedTuple):
    """How the estimate and its intervals are to be found."""

    name: str | None
    penalties: Float[np.ndarray, " _"] | None
    shrinkage: float | str | None
    starts: int | None
    resamples: int | None
    rng: np.random.Generator
    solver: diffrax.AbstractSolver
    own_solver: bool
    """Whether the user chose the solver."""


def method_for(
    model: object,
    name: str | None,
    penalties: object,
    shrinkage: object,
    starts: object,
    resamples: object,
    seed: object,
    solver: diffrax.AbstractSolver | None,
) -> MethodOptions:
    """Check these arguments of `fit`, and return them together. `name` is its `method`."""
    _check_choice(name, "method", _METHODS)
    if not is_regressible(model) and (name == "regression" or penalties is not None):
        raise InputError(
            "Ridge regression and its penalties are for the community model only."
            " It must have no supply."
        )
    name = name or (None if penalties is None else "regression")
    if name == "regression" and shrinkage is not None:
        raise InputError("shrinkage is for a fit of trajectories. A regression takes penalties.")
    return MethodOptions(
        name,
        None if penalties is None else check_penalties(penalties),
        _shrinkage(shrinkage),
        _check_repeats(starts, "starts", 1),
        _check_repeats(resamples, "resamples", 0),
        np.random.default_rng(as_integer(seed, "seed")),
        choose_solver(solver, noisy=False, fixed=False),
        solver is not None,
    )


def is_regressible(model: object) -> bool:
    """Whether a model, or its class, can be fitted by regression."""
    return model is Community or (type(model) is Community and model.supply is None)


def check_penalties(penalties: object) -> Float[np.ndarray, " _"]:
    """Return the penalties as an array, with one for each of `PENALISED`."""
    array = check_bounds(as_vector(penalties, "penalties"), "penalties", least=0)
    if len(array) != len(PENALISED):
        raise InputError(
            "penalties takes three numbers, for interactions, growth and susceptibility, "
            f"but is {short_repr(penalties)}."
        )
    return array


def _check_choice(given: object, what: str, known: tuple[str, ...]) -> None:
    if given is not None and (not isinstance(given, str) or given not in known):
        raise unknown_name_error(what, given, known)


def _shrinkage(given: object) -> float | str | None:
    """Check the `shrinkage` of `fit`: None, "auto", or a number that is not negative."""
    if given is None or (isinstance(given, str) and given == "auto"):
        return given
    return float(check_bounds(as_scalar(given, "shrinkage"), "shrinkage", least=0))


def _check_repeats(count: object, name: str, least: int) -> int | None:
    """Check a number of starts or of resamples."""
    if count is None:
        return None
    count = as_integer(count, name, least)
    _limits.check_limit(count, _limits.FIT_REPEATS, name)
    return count
