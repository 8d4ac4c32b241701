"""How analysis looks at a model: within its totals, and with stand-ins for signed variables."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import _limits
from ..._checks import array_namespace, is_traced, to_numpy
from ..._errors import InputError, warn
from ..._text import and_list
from ..._types import Numbers
from ...compiling import quick_jit
from ...models import (
    Community,
    Competition,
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
from ...solving import TimeDependence, digits, irregular_grid, round_to_zero, stop_gradients
from ...trajectories import species_and_initial
from .._rates.closed import closed
from .._rates.growth_rate import GrowthRate, SpeciesOption, check_family, rate_in_time, well_mixed
from .._rates.scales import scales_of
from .._rates.totals import Totals, count_of_totals, no_totals, totals_in
from .classification import Equilibria, initial_needed_text

_TIMES = 32
FOR_TOTALS = "Give initial; or totals_of, for all the states that have the totals of a start."


class Coordinates(NamedTuple):
    species: tuple[str, ...]
    totals: Totals
    start: Numbers = None
    """That which sets the totals."""
    times: Numbers = None
    fixed: bool = True
    """Whether the weights are the same whatever is varied."""
    signs: Unsigned | None = None
    """It converts signed variables."""
    misses_total: Callable[[], Array | None] = lambda: None
    """Under `jit` or `vmap`: whether the actual numbers keep a total that `totals` lacks."""

    @property
    def signed(self) -> tuple[bool, ...]:
        return self.signs.signed if self.signs else ()

    def inward(self, n: Numbers) -> Numbers:
        """The variables that are analysed, from the user's own."""
        return n if self.signs is None or n is None else self.signs.inward(n)

    def outward(self, n: Numbers) -> Numbers:
        """The reverse. A signed variable that is 0 within rounding is exactly 0."""
        if self.signs is None:
            return n
        zero = np.array(self.signed) & (abs(n - 1) < digits(0.8))
        return round_to_zero(zero, self.signs.outward(n))

    @property
    def is_closed(self) -> bool:
        """Whether there are totals, and a start to set them."""
        return len(self.totals.weights) > 0 and self.start is not None

    @property
    def kept(self) -> str:
        """The totals in words, if there are any."""
        formulas = self.totals.formulas(self.species)
        if formulas and not self.fixed:
            who = np.array(self.species, object)[self.totals.weights.any(axis=0)]
            return f"{'a total' if len(formulas) == 1 else 'totals'} of {and_list(who)}"
        return and_list(formulas) if formulas else ""

    def of(self, model: Model) -> Model:
        """The model to analyse in place of this one, which has no space."""
        if self.signs or self.is_closed:
            model = prepare(model, self.species)
        if self.signs:
            model = Unsigned.of(model, self.signed, self.signs.units)
        if not self.is_closed:
            return model
        return closed(model, *self.totals, self.inward(self.start), self.times, self.fixed)

    def as_given(self, found: Equilibria) -> Equilibria:
        """What was `found` of the model that is analysed, in the user's own terms."""
        return dataclasses.replace(
            found,
            abundance=self.outward(found.abundance),
            _signed=self.signed,
            _kept=self.kept,
            _needs_start=bool(self.kept) and not self.is_closed,
        )

    def unless_missed(self, values: Numbers) -> Numbers:
        """The values, or NaN if a total was missed."""
        missed = self.misses_total()
        return values if missed is None else values + jnp.where(missed, jnp.nan, 0)

    def lacks_start(self, advice: str = FOR_TOTALS) -> bool:
        """Whether it is a closed system with no start. If so, it warns."""
        if lacks := bool(self.kept) and not self.is_closed:
            warn(f"{initial_needed_text(self.kept)} {advice}")
        return lacks


def initial_for_totals(initial: Any, totals_of: Any) -> Any:
    """The start that sets the totals, of a verb that takes either."""
    if initial is not None and totals_of is not None:
        raise InputError("initial sets the totals itself, so leave out totals_of.")
    return totals_of if initial is None else initial


def coordinates_for(
    model: Any, species: SpeciesOption, start: Any, *, at_time: Any = None, until: Any = None
) -> Coordinates:
    """Of a model, or of a field's uniform states: `at_time`, or from 0 `until` then.

    By default it is over a period if the model has one, and else at 0.
    """
    return _viewpoint([lambda: model], species, start, at_time, until)


def coordinates_with_free_totals(model: Model, species: SpeciesOption) -> Coordinates:
    """One that leaves any totals free, for a verb that looks at many starts at once."""
    names, signs = names_of(model, species), None
    if signed := signed_in(model, names):
        units = to_numpy(_units(*stop_gradients((rate_in_time(model, names), np.float64(0.382)))))
        signs = Unsigned.of(model, signed, units)
    return Coordinates(names, no_totals(len(names)), signs=signs)


def coordinates_for_family(
    family: Any, low: Numbers, high: Numbers, species: SpeciesOption, start: Any
) -> Coordinates:
    """The same for all the members within a box of parameters."""
    places = irregular_grid(3)[:, None] ** (1 + np.arange(len(low)) / 3)
    members = [partial(check_family(family), *(low + x * (high - low))) for x in places]
    return _viewpoint(members, species, start, None, None)


def _viewpoint(
    members: Sequence[Callable[[], Any]],
    species: SpeciesOption,
    start: Any,
    at_time: Any,
    until: Any,
) -> Coordinates:
    model = well_mixed(members[0]())
    if start is not None:
        species, start = species_and_initial(model, start, species)
    names = names_of(model, species)
    view = coordinates_with_free_totals(model, names)._replace(start=start)
    signed = view.signed
    if _is_plainly_open(model) or len(names) > _limits.FOLLOWED_SPECIES:
        return view
    rate, scales = rate_in_time(model, names), _known(start)
    times = np.zeros(1) if at_time is None else np.reshape(at_time, 1)
    if rate.program.degree(0) and at_time is None:
        times = _seasons(prepare(model, names), len(names), until)
    probed = np.full(1, 0.382) if (known := _known(times)) is None else known
    totals = totals_in(rate, probed, scales, signed)
    view = view._replace(misses_total=partial(_misses_total, rate, times, start, signed, totals))
    if not len(totals.weights):
        if start is not None and is_traced(rate) and not is_traced(plain := stop_gradients(rate)):
            _refuse_if_closed(totals_in(plain, probed, scales, signed), names)
        return view
    others = [rate_in_time(well_mixed(each()), names) for each in members[1:]]
    others = [
        totals_in(each, probed, scales, signed, seed=1)
        for each in others or [rate] * is_traced(rate)
    ]
    if any(each.weights.shape != totals.weights.shape for each in others):
        totals, others = min([totals, *others], key=lambda each: len(each.weights)), []
    fixed = all(np.allclose(each.weights, totals.weights, digits(0.5), 0) for each in others)
    if scales is not None:
        totals = _those_that_bind(totals, scales, names, signed)
    shared = (totals.weights * np.array(signed or False)).any(axis=1)
    if formulas := totals.only(shared & ((totals.weights != 0).sum(axis=1) > 1)).formulas(names):
        raise InputError(
            f"The model keeps {and_list(formulas)} constant, and a total of signed variables "
            "cannot be analysed. Write one of them as that total less the others."
        )
    return view._replace(totals=totals, times=times, fixed=fixed)


def _misses_total(
    rate: GrowthRate, times: Numbers, start: Numbers, signed: tuple[bool, ...], totals: Totals
) -> Array | None:
    if not is_traced(rate) or not is_traced(rate := stop_gradients(rate)):
        return None
    found = (np.isnan(totals.levels) & ((totals.weights != 0).sum(axis=1) > 1)).sum()
    start = np.ones(len(rate.species)) if start is None else start
    return _count_of_totals(rate, *stop_gradients((times, start)), signed) > found


_count_of_totals = quick_jit(count_of_totals)


@quick_jit
def _units(rate: GrowthRate, time: Array) -> Array:
    """The size at which each variable begins to matter."""
    low, high = scales_of(rate, time)
    return jnp.sqrt(low) * jnp.sqrt(high)


def _known(numbers: Numbers | None) -> np.ndarray | None:
    """Under `grad` alone a traced value is known."""
    numbers = stop_gradients(numbers) if is_traced(numbers) else numbers
    return None if numbers is None or is_traced(numbers) else np.asarray(numbers, float)


def _is_plainly_open(model: Model) -> bool:
    """A built-in model conserves nothing, unless it has no births and deaths of its own."""
    model = unscheduled(model.space.model if isinstance(model, UniformField) else model)
    if type(model) is Community:
        return not is_traced(model.growth) and (model.growth == 0).sum() < 2
    if type(model) is PredatorPrey:
        return is_traced(rates := (model.prey_growth, model.mortality)) or any(rates)
    return type(model) in (Competition, HollingTanner) or not isinstance(model, Model)


def _seasons(model: Model, count: int, until: Any) -> Numbers:
    """Times that leave out no season of a period or a run, however short."""
    length = period_of(model) if until is None else until
    if length is None:
        return np.zeros(1)
    times = length * np.append(irregular_grid(_TIMES), 0)
    if is_traced(
        knots := to_numpy(_knots(*stop_gradients((model, count, np.float64(1) * length))))
    ):
        return times
    knots = np.unique(knots[knots <= _known(length)])
    return array_namespace(times).append(times, (knots[1:] + knots[:-1]) / 2)


@quick_jit
def _knots(model: Model, count: int, length: Array) -> Array:
    clock = TimeDependence.of(model, Kinetics.of(model, count).given, count, length)
    switches = clock.switch_times(length, _limits.SWITCHES)
    return jnp.concatenate([jnp.array([0, length]), switches, breakpoints_of(model).clip(0)])


def _refuse_if_closed(totals: Totals, species: tuple[str, ...]) -> None:
    if formulas := totals.only(np.isnan(totals.levels)).formulas(species):
        raise InputError(
            f"The model keeps {and_list(formulas)} constant, but would not if the numbers that are "
            "differentiated changed one by one. So there is no derivative. If they change "
            "together, give the model the number that they come from, and use that in its rate."
        )


def _those_that_bind(
    totals: Totals, start: np.ndarray, species: tuple[str, ...], signed: tuple[bool, ...]
) -> Totals:
    """Without any whose species are all absent, or frequencies that the start does not fit."""
    sums, signs = totals.weights @ start, (totals.weights * np.array(signed or False)).any(axis=1)
    strays = np.abs(sums - totals.levels) > digits(0.4) * totals.levels
    for formula, total in zip(totals.only(strays).formulas(species), sums[strays], strict=True):
        warn(
            f"The model keeps {formula} constant only where it is 1, as frequencies do. At the "
            f"start it is {total:.9g}, so it is left free to change."
        )
    return totals.only(~strays & ((np.abs(totals.weights) @ np.abs(start) > 0) | signs))
