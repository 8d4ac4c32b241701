"""The variables in which a model is analysed: within its totals, and with no signed ones.

The searches assume an open system of positive abundances. A verb asks `coordinates_for` what the
model needs, analyses the `View` that `Coordinates.of` gives, and converts the result back.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ... import _limits
from ..._checks import array_namespace, is_traced, to_numpy
from ..._errors import InputError, warn
from ..._precision import Tolerance
from ..._text import and_list
from ..._types import Initial, Numbers, Scalar
from ...compiling import quick_jit
from ...models import (
    Community,
    Competition,
    FieldModel,
    HollingTanner,
    Kinetics,
    Model,
    PredatorPrey,
    UniformField,
    Unsigned,
    breakpoints_of,
    names_of,
    period_of,
    prepare,
    signed_in,
    unscheduled,
)
from ...solving import TimeDependence, irregular_grid, round_to_zero, stop_gradients
from ...trajectories import species_and_initial
from .._rates.closed import with_totals_held
from .._rates.growth_rate import (
    GrowthRate,
    Parameters,
    SpeciesOption,
    check_family,
    rate_in_time,
    well_mixed,
)
from .._rates.scales import scales_of
from .._rates.tolerances import ROUNDING
from .._rates.totals import Totals, count_of_totals, find_totals, no_totals
from .classification import Equilibria, initial_needed_text

# At how many scattered times a model that changes in time is sampled for its totals.
_TIMES = 32
# A time at which nothing special is likely to happen.
_GENERIC_TIME = 0.382
# The weights of two models' totals are the same if they agree to this: 1.5e-8.
_SAME_WEIGHTS = Tolerance(0.5)
# Frequencies at the start must add up to their level to within this share: 5e-7.
_ON_LEVEL = Tolerance(0.4)
FOR_TOTALS = "Give initial; or totals_of, for all the states that have the totals of a start."


class Coordinates(NamedTuple):
    """How to turn a user's model into the one that is analysed, and the results back."""

    species: tuple[str, ...]
    totals: Totals
    start: Float[Numbers, " species"] | None = None
    """The abundances that set the totals, in the user's variables."""
    times: Float[Numbers, " times"] | None = None
    """The times at which the totals were looked for."""
    fixed: bool = True
    """Whether the weights are the same whatever is varied."""
    signs: Unsigned | None = None
    """The view that converts signed variables, if there are any."""
    misses_total: Callable[[], Array | None] = lambda: None
    """Under `jit` or `vmap`: whether the actual numbers keep a total that `totals` lacks."""

    @property
    def signed(self) -> tuple[bool, ...]:
        """Which variables are signed. It is empty if none is."""
        return self.signs.signed if self.signs else ()

    def inward(self, n: Numbers) -> Numbers:
        """Convert the user's variables, along the last axis, to those analysed. None stays None."""
        return n if self.signs is None or n is None else self.signs.inward(n)

    def outward(self, n: Float[Numbers, "*batch species"]) -> Float[Numbers, "*batch species"]:
        """Convert analysed variables to the user's. A signed one within rounding of 0 becomes 0."""
        if self.signs is None:
            return n
        zero = np.array(self.signed) & (abs(n - 1) < ROUNDING())
        return round_to_zero(zero, self.signs.outward(n))

    @property
    def is_closed(self) -> bool:
        """Whether there are totals, and a start to set them."""
        return len(self.totals.weights) > 0 and self.start is not None

    @property
    def kept(self) -> str:
        """The conserved totals in words, such as "S + I". It is empty for an open system."""
        formulas = self.totals.formulas(self.species)
        if formulas and not self.fixed:
            who = np.array(self.species, object)[self.totals.weights.any(axis=0)]
            return f"{'a total' if len(formulas) == 1 else 'totals'} of {and_list(who)}"
        return and_list(formulas) if formulas else ""

    def of(self, model: Model) -> Model:
        """Return the model to analyse in place of this one, which must have no space."""
        if self.signs or self.is_closed:
            model = prepare(model, self.species)
        if self.signs:
            model = Unsigned.of(model, self.signed, self.signs.units)
        if not self.is_closed:
            return model
        assert self.times is not None
        return with_totals_held(
            model, *self.totals, self.inward(self.start), self.times, self.fixed
        )

    def for_user(self, found: Equilibria) -> Equilibria:
        """Convert the equilibria of the model that is analysed to those of the user's own."""
        return dataclasses.replace(
            found,
            abundance=self.outward(found.abundance),
            _signed=self.signed,
            _kept=self.kept,
            _needs_start=bool(self.kept) and not self.is_closed,
        )

    def unless_missed(self, values: Numbers) -> Numbers:
        """Return the values, or NaN if the model keeps a total that was not found."""
        missed = self.misses_total()
        return values if missed is None else values + jnp.where(missed, jnp.nan, 0)

    def lacks_start(self, advice: str = FOR_TOTALS) -> bool:
        """Whether it is a closed system with no start. If so, it warns."""
        lacks = bool(self.kept) and not self.is_closed
        if lacks:
            warn(f"{initial_needed_text(self.kept)} {advice}")
        return lacks


def initial_for_totals(initial: Initial | None, totals_of: Initial | None) -> Initial | None:
    """Return the start that sets the totals, for a verb that takes either of these but not both."""
    if initial is not None and totals_of is not None:
        raise InputError("initial sets the totals itself, so leave out totals_of.")
    return totals_of if initial is None else initial


def coordinates_for(
    model: Model | FieldModel,
    species: SpeciesOption,
    start: Initial | None,
    *,
    at_time: Scalar | None = None,
    until: Scalar | None = None,
) -> Coordinates:
    """Return the `Coordinates` of a model, or of a field's uniform states.

    A total must be kept `at_time`, or from 0 `until` then. By default that is over a period if the
    model has one, and otherwise at 0. `start` sets the values of the totals.
    """
    return _find_coordinates([lambda: model], species, start, at_time, until)


def coordinates_with_free_totals(model: Model, species: SpeciesOption) -> Coordinates:
    """Return `Coordinates` that convert signed variables, but leave any totals free.

    They suit a verb that looks at many starts at once.
    """
    names = names_of(model, species)
    signed = signed_in(model, names)
    signs = None
    if signed:
        rate, time = stop_gradients((rate_in_time(model, names), np.float64(_GENERIC_TIME)))
        signs = Unsigned.of(model, signed, to_numpy(_typical_sizes(rate, time)))
    return Coordinates(names, no_totals(len(names)), signs=signs)


def coordinates_for_family(
    family: Callable[..., Model | FieldModel],
    low: Float[Numbers, " parameters"],
    high: Float[Numbers, " parameters"],
    species: SpeciesOption,
    start: Initial | None,
) -> Coordinates:
    """Return `Coordinates` that serve a family's members between the parameters `low` and `high`.

    The totals are those that a few scattered members all keep.
    """
    fractions = irregular_grid(3)[:, None] ** (1 + np.arange(len(low)) / 3)
    members = [partial(check_family(family), *(low + x * (high - low))) for x in fractions]
    return _find_coordinates(members, species, start, None, None)


def _find_coordinates(
    members: Sequence[Callable[[], Model | FieldModel]],
    species: SpeciesOption,
    start: Numbers,
    at_time: Numbers,
    until: Numbers,
) -> Coordinates:
    """Find the coordinates of the first member. The others are built only if it keeps a total."""
    model = well_mixed(members[0]())
    if start is not None:
        species, start = species_and_initial(model, start, species)
    names = names_of(model, species)
    coordinates = coordinates_with_free_totals(model, names)._replace(start=start)
    signed = coordinates.signed
    if _is_plainly_open(model) or len(names) > _limits.FOLLOWED_SPECIES:
        return coordinates

    rate = rate_in_time(model, names)
    known_start = _concrete_or_none(start)
    times = np.zeros(1) if at_time is None else np.reshape(at_time, 1)
    if rate.program.degree(0) and at_time is None:
        times = _times_in_all_seasons(prepare(model, names), len(names), until)
    known_times = _concrete_or_none(times)
    if known_times is None:
        known_times = np.full(1, _GENERIC_TIME)
    totals = find_totals(rate, known_times, known_start, signed)
    coordinates = coordinates._replace(
        misses_total=partial(_misses_total, rate, times, start, signed, totals)
    )
    if not len(totals.weights):
        if start is not None and is_traced(rate):
            # Under `grad` alone the actual numbers are known, and may keep a total after all.
            actual = stop_gradients(rate)
            if not is_traced(actual):
                _refuse_if_closed(find_totals(actual, known_times, known_start, signed), names)
        return coordinates

    # Other members, or other stand-ins for traced numbers, show whether the weights vary.
    other_rates = [rate_in_time(well_mixed(member()), names) for member in members[1:]]
    if not other_rates and is_traced(rate):
        other_rates = [rate]
    others = [find_totals(each, known_times, known_start, signed, seed=1) for each in other_rates]
    if any(each.weights.shape != totals.weights.shape for each in others):
        totals = min([totals, *others], key=lambda each: len(each.weights))
        others = []
    fixed = all(np.allclose(each.weights, totals.weights, _SAME_WEIGHTS(), 0) for each in others)
    if known_start is not None:
        totals = _binding_totals(totals, known_start, names, signed)
    _refuse_signed_totals(totals, names, signed)
    return coordinates._replace(totals=totals, times=times, fixed=fixed)


def _refuse_signed_totals(
    totals: Totals, species: tuple[str, ...], signed: tuple[bool, ...]
) -> None:
    """Raise if a signed variable counts in a total of several."""
    has_signed = (totals.weights * np.array(signed or False)).any(axis=1)
    has_several = (totals.weights != 0).sum(axis=1) > 1
    formulas = totals.only(has_signed & has_several).formulas(species)
    if formulas:
        raise InputError(
            f"The model keeps {and_list(formulas)} constant, and a total of signed variables "
            "cannot be analysed. Write one of them as that total less the others."
        )


def _misses_total(
    rate: GrowthRate, times: Numbers, start: Numbers, signed: tuple[bool, ...], totals: Totals
) -> Array | None:
    """Whether the actual numbers keep more totals than the stand-ins did; None if not traced."""
    if not is_traced(rate):
        return None
    rate = stop_gradients(rate)
    if not is_traced(rate):  # under `grad` alone
        return None
    found = (np.isnan(totals.levels) & ((totals.weights != 0).sum(axis=1) > 1)).sum()
    start = np.ones(len(rate.species)) if start is None else start
    return _count_of_totals(rate, *stop_gradients((times, start)), signed) > found


_count_of_totals = quick_jit(count_of_totals)


@quick_jit
def _typical_sizes(rate: GrowthRate, time: Parameters) -> Float[Array, " species"]:
    """Return the size at which each variable begins to matter: the middle of its scales."""
    low, high = scales_of(rate, time)
    return jnp.sqrt(low) * jnp.sqrt(high)


def _concrete_or_none(numbers: Numbers | None) -> np.ndarray | None:
    """Return the numbers in NumPy if their values are known, as they are under `grad` alone."""
    numbers = stop_gradients(numbers) if is_traced(numbers) else numbers
    return None if numbers is None or is_traced(numbers) else np.asarray(numbers, float)


def _is_plainly_open(model: Model) -> bool:
    """Whether the model is known to keep no total, so that none need be looked for.

    A built-in model conserves nothing, unless it has no births and deaths of its own.
    """
    model = unscheduled(model.space.model if isinstance(model, UniformField) else model)
    if type(model) is Community:
        return not is_traced(model.growth) and (model.growth == 0).sum() < 2
    if type(model) is PredatorPrey:
        rates = (model.prey_growth, model.mortality)
        return is_traced(rates) or any(rates)
    return type(model) in (Competition, HollingTanner) or not isinstance(model, Model)


def _times_in_all_seasons(model: Model, count: int, until: Numbers) -> Float[Numbers, " times"]:
    """Return times that leave out no season, however short, of a period or a run `until` then."""
    length = period_of(model) if until is None else until
    if length is None:
        return np.zeros(1)
    times = length * np.append(irregular_grid(_TIMES), 0)
    knots = to_numpy(_season_boundaries(*stop_gradients((model, count, np.float64(1) * length))))
    if is_traced(knots):
        return times
    knots = np.unique(knots[knots <= _concrete_or_none(length)])
    return array_namespace(times).append(times, (knots[1:] + knots[:-1]) / 2)


@quick_jit
def _season_boundaries(model: Model, count: int, length: Array) -> Array:
    """Return 0, `length`, and the times at which the model switches or bends, in no order."""
    clock = TimeDependence.of(model, Kinetics.of(model, count).defining_rate, count, length)
    switches = clock.switch_times(length, _limits.SWITCHES)
    return jnp.concatenate([jnp.array([0, length]), switches, breakpoints_of(model).clip(0)])


def _refuse_if_closed(totals: Totals, species: tuple[str, ...]) -> None:
    """Raise if the actual numbers keep a total that the differentiated ones would not."""
    formulas = totals.only(np.isnan(totals.levels)).formulas(species)
    if formulas:
        raise InputError(
            f"The model keeps {and_list(formulas)} constant, but would not if the numbers that are "
            "differentiated changed one by one. So there is no derivative. If they change "
            "together, give the model the number that they come from, and use that in its rate."
        )


def _binding_totals(
    totals: Totals, start: np.ndarray, species: tuple[str, ...], signed: tuple[bool, ...]
) -> Totals:
    """Return the totals that bind a run from `start`.

    One whose species are all absent is dropped. So, with a warning, is a sum of frequencies that
    the start does not fit.
    """
    sums = totals.weights @ start
    has_signed = (totals.weights * np.array(signed or False)).any(axis=1)
    off_level = np.abs(sums - totals.levels) > _ON_LEVEL() * totals.levels
    for formula, total in zip(
        totals.only(off_level).formulas(species), sums[off_level], strict=True
    ):
        warn(
            f"The model keeps {formula} constant only where it is 1, as frequencies do. At the "
            f"start it is {total:.9g}, so it is left free to change."
        )
    return totals.only(~off_level & ((np.abs(totals.weights) @ np.abs(start) > 0) | has_signed))
