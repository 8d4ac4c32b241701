"""The verb `equilibria`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits
from .._checks import array_namespace, is_traced, to_numpy
from .._errors import InputError, warn
from .._precision import float_info, warn_if_single
from .._types import Numbers
from ..compiling import quick_jit, tuned_jit
from ..hints import is_under_transformation, parallel_map, run_while_compiling
from ..models import (
    FieldModel,
    Model,
    Spatial,
    UniformField,
    prepare,
    rarity_levels,
    underlying_model,
)
from ..solving import stop_gradients
from ..trajectories import species_and_initial
from ._orbits.periodic import periodic_states
from ._rates.filippov import resting
from ._rates.groups import subsets
from ._rates.growth_rate import (
    GrowthRate,
    SpeciesOption,
    growth_rate_at,
    is_forced,
    rate_in_time,
    well_mixed,
)
from ._rates.scales import scales_of
from ._rates.totals import no_totals
from ._rates.waves import Waves, uniform_form
from ._states.classification import Equilibria, Point, Scope, describe
from ._states.coordinates import Coordinates, coordinates_for, initial_for_totals
from ._states.fixed_points import TYPES
from ._states.normal_forms import CRITICALITIES, hopf_form
from ._states.roots import Roots, is_singular, roots
from ._states.settling import settle, with_either_solver

# Rows that a traced search keeps, beyond one for each subset.
_SPARE_ROWS = 28


def equilibria(
    model: Model | FieldModel,
    initial: Any = None,
    *,
    totals_of: Any = None,
    at_time: Any = None,
    species: SpeciesOption = None,
    ring: bool = False,
) -> Equilibria:
    """The non-negative equilibria on every subset of species, with their eigenvalues and types.

    A linear model, of up to 16 species, is solved. Another, of up to 12, is searched from many
    starts, so that its list may be incomplete. Works under `jit`, `vmap` and `grad`.

    A state may be held on a switch, where the rate jumps. It then has an eigenvalue of ±∞.

    A model with a `period` has periodic states instead: each is listed as it is at t = 0, with its
    Floquet exponents as eigenvalues, and with the mean rates at which absent species invade it.

    A closed system needs a start, which sets the totals that it conserves. Its eigenvalues are
    those within the totals: one fewer for each.

    Args:
        model: Any `Model`. Of a field, these are the uniform states. Their eigenvalues and
            types are for uniform pushes, but one on which a wave grows is not `stable`.
        initial: If given, return only the equilibrium reached from these abundances, if any.
            This works for any number of species.
        totals_of: For a closed system, return all the equilibria with the totals of this start.
        at_time: For a model that changes in time, when to hold it still.
        species: Their number or names, if the model leaves that open.
        ring: For a field, whether to count only the waves that fit its domain.
    """
    view = coordinates_for(model, species, initial_for_totals(initial, totals_of), at_time=at_time)
    view.lacks_start()
    found = equilibria_of_model(
        model, initial, at_time, view.species, ring, view=view, every_row=True
    )
    return dataclasses.replace(found, _missed=view.misses_total())


def equilibria_of_model(
    model: Model | FieldModel,
    initial: Any = None,
    at_time: Any = None,
    species: SpeciesOption = None,
    ring: bool = False,
    *,
    view: Coordinates | None = None,
    every_row: bool = False,
) -> Equilibria:
    """`equilibria`, of a model as it is unless a `view` is given.

    Unless `every_row` will be used, one with no derivative gets no warning.
    """
    field = uniform_form(prepare(model), ring) if isinstance(model, FieldModel) else None
    model = well_mixed(model, ring) if field is None else UniformField(field[0])
    if initial is not None:
        species, initial = species_and_initial(model, initial, species)
    view = view or Coordinates((), no_totals(0))
    model, initial = view.of(model), view.inward(initial)
    if field is None and at_time is None and is_forced(model, species):
        result = view.as_given(periodic_states(model, species, initial))
        return _sure_of_centres(result, rate_in_time(underlying_model(model), species), None)
    rate, time = growth_rate_at(model, species, at_time)
    # On a switch, a uniform state has no Jacobian by which to judge its waves.
    rate, found = resting(rate) if field is None else rate, None
    if initial is not None:
        fixed = jax.lax.stop_gradient((rate, time, initial))
        (found,) = with_either_solver(lambda stiff: _reached(*fixed, stiff), *fixed)
    found = _searched(rate, time) if found is None else found
    if is_traced((rate, time)) and not is_traced(found) and (found.found & found.singular).any():
        cause = "it is one of a whole line of them, or is about to vanish"
        if initial is not None:
            raise InputError(
                f"This equilibrium has no derivative: {cause}. Differentiate the end of a run of "
                "simulate."
            )
        if every_row:
            warn(f"An equilibrium has no derivative, so that of its row alone is NaN: {cause}.")
    result = view.as_given(_listed(rate, time, found, reached=initial is not None))
    if not is_traced(result) and any(result.degeneracy) and "centre" not in result.type:
        warn_if_single("an eigenvalue under about 1e-5 of the rest counts as 0, as one does here")
    if field is None:
        return result
    waves = _waves_grow(*field, time, result.abundance, result.stable)
    return dataclasses.replace(result, forms_pattern=waves, _in_space=True)


def equilibria_of_rate(rate: GrowthRate, time: Numbers) -> Equilibria:
    """Those of a rate without space."""
    return _listed(rate := resting(rate), time, _searched(rate, time))


def described(rate: GrowthRate, time: Numbers, states: np.ndarray) -> Equilibria:
    """Regular equilibria that are known, with their derivatives."""
    yes, no = np.ones(len(states), bool), np.zeros(len(states), bool)
    nobody = np.zeros(len(rate.species), bool)
    return _listed(resting(rate), time, Roots._make((states, yes, no, no, nobody, np.False_)))


def _searched(rate: GrowthRate, time: Numbers) -> Roots:
    _check_subsets(rate)
    blank = [np.zeros((0, len(rate.species)), float_info().dtype), *[np.zeros(0, bool)] * 3]
    with run_while_compiling(
        *[lambda _: _in_chunks(rate, time, blank)] * (not is_under_transformation(rate, time))
    ):
        return _on_all_subsets(*jax.lax.stop_gradient((rate, time)))


def _listed(rate: GrowthRate, time: Numbers, found: Roots, *, reached: bool = False) -> Equilibria:
    """The zeros of a rate that were `found`, with all that is known of them."""
    scope = Scope.REACHED if reached else Scope.SOLVED if rate.linear else Scope.SEARCHED
    *columns, parallel, whole = found
    if is_traced(found):
        order = jnp.argsort(~found.found)[: 2 ** min(len(rate.species), 16) + _SPARE_ROWS]
        points = _describe_all(rate, time, True, *(column[order] for column in columns))
        count = found.found.sum()
    else:
        keep, parallel, whole = map(np.asarray, (found.found, parallel, whole))
        points, count = _in_chunks(rate, time, [np.asarray(c)[keep] for c in columns]), keep.sum()
    waves = np.zeros(len(points.type), bool)
    drained = (
        to_numpy(_drained(*stop_gradients((rate.written, time))))
        if rate.open
        else np.zeros(len(parallel), bool)
    )
    fields: tuple[Any, ...] = (*points, count, waves, whole, parallel, drained, rate.species, scope)
    fields += (np.full(len(waves), np.nan), False, rate.jumps and not rate.holds)
    return _sure_of_centres(Equilibria(*fields), rate, time)


def _sure_of_centres(found: Equilibria, rate: GrowthRate, time: Numbers | None) -> Equilibria:
    """At a Hopf point the eigenvalues are those of a centre, but oscillations slowly grow or fade.

    So a nonlinear model has a centre only where its first Lyapunov coefficient is known to be 0.
    """
    if rate.linear:
        return found
    types, points, rate, time = to_numpy(stop_gradients((found._type, found.abundance, rate, time)))
    doubted = types == TYPES.index("centre")
    if time is not None and not is_under_transformation(types, points, rate):
        for row in np.flatnonzero(doubted):
            doubted[row] = CRITICALITIES[hopf_form(rate, time, points[row])[0]] != "degenerate"
    types = array_namespace(types).where(doubted, TYPES.index("non-hyperbolic"), types)
    return dataclasses.replace(found, _type=types)


@quick_jit
def _drained(rate: GrowthRate, time: Array) -> Array:
    """The species that are still taken from when there are none, or that a switch keeps at none."""
    empty = jnp.zeros(len(rate.species))
    flow = rate.change(time, empty)
    if not rate.jumps:
        return flow < 0
    return (flow < 0) | ((flow > 0) & (rate.change(time, empty + rarity_levels().rare) < 0))


def _waves_grow(space: Spatial, ring: bool, time: Array, states: Any, asked: Any) -> Any:
    if is_traced((space, time, states)):
        space, time, states = stop_gradients((space, time, states))
        return asked & jax.lax.map(lambda n: _wave_grows(space, ring, time, n), states)
    pairs = zip(asked, states, strict=True)
    return np.array([ask and _wave_grows(space, ring, time, n) for ask, n in pairs], bool)


@quick_jit
def _wave_grows(space: Spatial, ring: bool, time: Array, n: Array) -> Array:
    present = (n > 0) | space._signed
    wave = Waves(space, ring, time, n, present).fastest()
    return present.any() & (wave.growth > wave.noise)


def max_species_listed(model: Model, species: SpeciesOption) -> int:
    """The most species for which all states of such a model are listed."""
    if is_forced(model, species):
        return _limits.CYCLE_SUBSET_SPECIES
    linear = rate_in_time(model, species).linear
    return _limits.LINEAR_SUBSET_SPECIES if linear else _limits.NONLINEAR_SUBSET_SPECIES


def _check_subsets(rate: GrowthRate) -> None:
    """Refuse a model with too many subsets of species."""
    limit = _limits.LINEAR_SUBSET_SPECIES if rate.linear else _limits.NONLINEAR_SUBSET_SPECIES
    what = f"species, for all subsets of a {'' if rate.linear else 'non'}linear model,"
    advice = "Give initial, to get the state that is reached from there."
    _limits.check_limit(len(rate.species), limit, what, advice)


def _by_size(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` for a function of a rate. With few species, optimising costs more than it saves."""
    quick, tuned = quick_jit(function), tuned_jit(function)
    return lambda rate, *others: (quick if len(rate.species) <= 2 else tuned)(rate, *others)


@_by_size
def _on_all_subsets(rate: GrowthRate, time: Array) -> Roots:
    count, scales = len(rate.species), scales_of(rate, time)
    masks = jnp.asarray(subsets(count))
    starts = int(np.clip(2 ** (14 - count), 8, 256))
    *columns, parallel, whole = jax.lax.map(lambda m: roots(rate, time, m, scales, starts), masks)
    flat = (column.reshape(-1, *column.shape[2:]) for column in columns)
    return Roots._make((*flat, masks[jnp.argmax(parallel)], whole.all()))


@tuned_jit
def _reached(rate: GrowthRate, time: Array, initial: Array, stiff: bool) -> tuple[Roots, Array]:
    n, found, exhausted = settle(rate, time, initial, stiff)
    singular, no = is_singular(rate, time, n), jnp.bool_(False)
    slot = (each[None] for each in (n, found, singular, singular & rate.linear))
    return Roots._make((*slot, jnp.zeros(len(n), bool), no)), exhausted


@_by_size
def _describe_all(rate: GrowthRate, time: Array, varied: bool, *columns: Array) -> Point:
    return jax.vmap(lambda *row: describe(rate, time, *row, varied=varied))(*columns)


def _in_chunks(rate: GrowthRate, time: Array, columns: list[np.ndarray]) -> Point:
    """Chunks of one size, so that the number of equilibria causes no compilation."""
    count, species = columns[0].shape
    width = 1 if species > 16 else min(2**species, 256)
    rows = np.arange(-(-max(count, 1) // width) * width).reshape(-1, width)
    padded = [np.pad(c, [(0, rows.size - count)] + [(0, 0)] * (c.ndim - 1)) for c in columns]
    xp = jnp if is_traced((rate, time)) else np

    def chunk(row: np.ndarray) -> Point:
        points = _describe_all(rate, time, xp is jnp, *(column[row] for column in padded))
        return jax.tree.map(xp.asarray, points)

    # The first compiles the program for the rest.
    chunks = [chunk(rows[0]), *(map if is_traced((rate, time)) else parallel_map)(chunk, rows[1:])]
    return jax.tree.map(lambda *parts: xp.concatenate(parts)[:count], *chunks)
