"""The verb `equilibria`: every non-negative fixed point of a model, with its linear stability.

`_states/roots.py` finds the zeros on each subset of the species, or `_states/settling.py` the one
that a run comes to. `_states/classification.py` then gives each its eigenvalues and derivatives.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from .. import _limits
from .._checks import array_namespace, is_traced, to_numpy
from .._errors import InputError, warn
from .._precision import float_info, warn_if_single
from .._types import Initial, Numbers, Scalar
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
from ._rates.filippov import with_sliding_states
from ._rates.groups import subsets
from ._rates.growth_rate import (
    GrowthRate,
    Parameters,
    SpeciesOption,
    growth_rate_at,
    is_forced,
    rate_in_time,
    well_mixed,
)
from ._rates.scales import scales_of
from ._rates.totals import no_totals
from ._rates.waves import Waves, uniform_form
from ._states.classification import ClassifiedState, Equilibria, Scope, classify
from ._states.coordinates import Coordinates, coordinates_for, initial_for_totals
from ._states.fixed_points import TYPES
from ._states.normal_forms import CRITICALITIES, hopf_form
from ._states.roots import Roots, is_singular, roots_on_subset
from ._states.settling import settle, with_either_solver

# Rows that a traced search keeps, beyond one for each subset.
_SPARE_ROWS = 28


def equilibria(
    model: Model | FieldModel,
    initial: Initial | None = None,
    *,
    totals_of: Initial | None = None,
    at_time: Scalar | None = None,
    species: SpeciesOption = None,
    ring: bool = False,
) -> Equilibria:
    """Find the non-negative equilibria of a model, with their eigenvalues and types.

    It solves dn_i/dt = n_i f_i(n) = 0 on every subset of the species, and judges each solution by
    the eigenvalues of its Jacobian. A linear (Lotka–Volterra) model, of up to 16 species, takes one
    linear solve for each subset. Another, of up to 12, is searched by Newton's method from many
    starts, so its list may be incomplete. It works under `jit`, `vmap` and `grad`.

    A state may be held on a switch, where the rate jumps. It then has an infinite eigenvalue.

    A model with a `period` has periodic states instead: each is listed as it is at t = 0, with its
    Floquet exponents as eigenvalues, and with the mean rates at which absent species invade it.

    A closed system needs a start, which sets the totals that it conserves. Its eigenvalues are
    those within the totals: one fewer for each.

    Args:
        model: Any `Model`, or a field. Of a field, these are the uniform states. Their eigenvalues
            and types are for uniform perturbations, but one on which a wave grows is not `stable`.
        initial: Abundances of shape (species,), one number for all, or a dict by species name. If
            given, only the equilibrium that a run from there reaches is returned, if there is one.
            This works for any number of species. By default all equilibria are listed.
        totals_of: For a closed system, a start in the same form. All the equilibria that have its
            totals are returned. By default `initial` sets the totals.
        at_time: For a model that changes in time, when to hold it still. By default one with a
            `period` keeps its seasons, and any other is held at 0, with a warning.
        species: Their number or names, if the model leaves that open. By default there are the
            fewest that it accepts.
        ring: For a field, whether to count only the waves that fit its domain. By default space is
            an endless line or plane.

    Returns:
        An `Equilibria`, which prints as a table. Its `abundance` has shape (states, species), and
        its `stable` and `type` have shape (states,).

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> found = lv.equilibria(model)
        >>> print(found.abundance.round(2))
        [[  0.     0.  ]
         [100.     0.  ]
         [  0.    80.  ]
         [ 85.71  28.57]]
        >>> print(found.stable)
        [False False False  True]
    """
    view = coordinates_for(model, species, initial_for_totals(initial, totals_of), at_time=at_time)
    view.lacks_start()
    found = equilibria_of_model(
        model, initial, at_time, view.species, ring, view=view, every_row=True
    )
    return dataclasses.replace(found, _missed=view.misses_total())


def equilibria_of_model(
    model: Model | FieldModel,
    initial: Numbers = None,
    at_time: Scalar | None = None,
    species: SpeciesOption = None,
    ring: bool = False,
    *,
    view: Coordinates | None = None,
    every_row: bool = False,
) -> Equilibria:
    """Do the work of `equilibria`, in the coordinates `view`; by default, on the model as it is.

    A state that has no derivative gets a warning only if the caller will use `every_row`.
    """
    field = uniform_form(prepare(model), ring) if isinstance(model, FieldModel) else None
    model = well_mixed(model, ring) if field is None else UniformField(field[0])
    if initial is not None:
        species, initial = species_and_initial(model, initial, species)
    view = view or Coordinates((), no_totals(0))
    model = view.of(model)
    initial = view.inward(initial)
    if field is None and at_time is None and is_forced(model, species):
        result = view.for_user(periodic_states(model, species, initial))
        return _confirm_centres(result, rate_in_time(underlying_model(model), species), None)

    rate, time = growth_rate_at(model, species, at_time)
    # On a switch, a uniform state has no Jacobian by which to judge its waves.
    if field is None:
        rate = with_sliding_states(rate)
    if initial is None:
        zeros = _find_roots(rate, time)
    else:
        fixed = jax.lax.stop_gradient((rate, time, initial))
        (zeros,) = with_either_solver(lambda stiff: _root_from_initial(*fixed, stiff), *fixed)
    under_grad_alone = is_traced((rate, time)) and not is_traced(zeros)
    if under_grad_alone and (zeros.found & zeros.singular).any():
        cause = "it is one of a whole line of them, or is about to vanish"
        if initial is not None:
            raise InputError(
                f"This equilibrium has no derivative: {cause}. Differentiate the end of a run of "
                "simulate."
            )
        if every_row:
            warn(f"An equilibrium has no derivative, so that of its row alone is NaN: {cause}.")

    result = view.for_user(_tabulate(rate, time, zeros, reached=initial is not None))
    if not is_traced(result) and any(result.degeneracy) and "centre" not in result.type:
        warn_if_single("an eigenvalue under about 1e-5 of the rest counts as 0, as one does here")
    if field is None:
        return result
    forms_pattern = _waves_grow(*field, time, result.abundance, result.stable)
    return dataclasses.replace(result, forms_pattern=forms_pattern, _in_space=True)


def equilibria_of_rate(rate: GrowthRate, time: Parameters) -> Equilibria:
    """Return all the equilibria of a rate without space, at one value of its `p`."""
    rate = with_sliding_states(rate)
    return _tabulate(rate, time, _find_roots(rate, time))


def classify_known_states(
    rate: GrowthRate, time: Parameters, states: Float[np.ndarray, "states species"]
) -> Equilibria:
    """Tabulate regular equilibria that are known already, and give them their derivatives."""
    no = np.zeros(len(states), bool)
    zeros = Roots(
        abundance=states,
        found=np.ones(len(states), bool),
        singular=no,
        continuum=no,
        parallel=np.zeros(len(rate.species), bool),
        complete=np.False_,
    )
    return _tabulate(with_sliding_states(rate), time, zeros)


def _find_roots(rate: GrowthRate, time: Parameters) -> Roots:
    """Search every subset of the species. The classification compiles in the meantime."""
    _check_subsets(rate)
    no_slots = [np.zeros((0, len(rate.species)), float_info().dtype), *[np.zeros(0, bool)] * 3]
    warm_ups = []
    if not is_under_transformation(rate, time):
        warm_ups.append(lambda _: _classify_in_chunks(rate, time, no_slots))
    with run_while_compiling(*warm_ups):
        return _roots_on_all_subsets(*jax.lax.stop_gradient((rate, time)))


def _tabulate(
    rate: GrowthRate, time: Parameters, zeros: Roots, *, reached: bool = False
) -> Equilibria:
    """Classify the zeros of a rate, and return their table. They may be `reached` by a run."""
    scope = Scope.SOLVED if rate.linear else Scope.SEARCHED
    if reached:
        scope = Scope.REACHED
    parallel, complete = zeros.parallel, zeros.complete
    if is_traced(zeros):
        order = jnp.argsort(~zeros.found)[: 2 ** min(len(rate.species), 16) + _SPARE_ROWS]
        states = _classify_all(rate, time, True, *(column[order] for column in zeros.slots))
        count = zeros.found.sum()
    else:
        keep, parallel, complete = map(np.asarray, (zeros.found, parallel, complete))
        states = _classify_in_chunks(
            rate, time, [np.asarray(column)[keep] for column in zeros.slots]
        )
        count = keep.sum()
    drained = np.zeros(len(parallel), bool)
    if rate.open:
        drained = to_numpy(_drained_species(*stop_gradients((rate.written, time))))
    table = Equilibria(
        abundance=states.abundance,
        eigenvalues=states.eigenvalues,
        invasion=states.invasion,
        _type=states.type,
        _degeneracy=states.degeneracy,
        _settled=states.settled,
        count=count,
        forms_pattern=np.zeros(len(states.type), bool),
        complete=complete,
        _parallel=parallel,
        _drained=drained,
        species=rate.species,
        _scope=scope,
        period=np.full(len(states.type), np.nan),
        _jumps=rate.jumps and not rate.has_sliding_states,
    )
    return _confirm_centres(table, rate, time)


def _confirm_centres(found: Equilibria, rate: GrowthRate, time: Numbers | None) -> Equilibria:
    """Call each centre of a nonlinear model non-hyperbolic, unless its Lyapunov coefficient is 0.

    At a Hopf point the eigenvalues are those of a centre, but oscillations slowly grow or fade. The
    first Lyapunov coefficient is not worked out under `jit` or `vmap`, or if `time` is None.
    """
    if rate.linear:
        return found
    types, points, rate, time = to_numpy(stop_gradients((found._type, found.abundance, rate, time)))
    unconfirmed = types == TYPES.index("centre")
    if time is not None and not is_under_transformation(types, points, rate):
        for row in np.flatnonzero(unconfirmed):
            unconfirmed[row] = CRITICALITIES[hopf_form(rate, time, points[row])[0]] != "degenerate"
    types = array_namespace(types).where(unconfirmed, TYPES.index("non-hyperbolic"), types)
    return dataclasses.replace(found, _type=types)


@quick_jit
def _drained_species(rate: GrowthRate, time: Parameters) -> Bool[Array, " species"]:
    """Mark the species that still flow out when there are none, or that a switch keeps at none."""
    empty = jnp.zeros(len(rate.species))
    flow = rate.change(time, empty)
    if not rate.jumps:
        return flow < 0
    return (flow < 0) | ((flow > 0) & (rate.change(time, empty + rarity_levels().rare) < 0))


def _waves_grow(
    space: Spatial,
    ring: bool,
    time: Parameters,
    states: Float[Numbers, "states species"],
    asked: Bool[Numbers, " states"],
) -> Bool[Numbers, " states"]:
    """For each uniform state, whether it is among those `asked` about, and a wave grows on it."""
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
    """Return the most species for which `equilibria` lists all the states of such a model."""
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


def _jit_by_size(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of a rate. With few species, optimising costs more than it saves."""
    quick, tuned = quick_jit(function), tuned_jit(function)

    def call(rate: GrowthRate, *others: object) -> PyTree:
        compiled = quick if len(rate.species) <= 2 else tuned
        return compiled(rate, *others)

    return call


@_jit_by_size
def _roots_on_all_subsets(rate: GrowthRate, time: Parameters) -> Roots:
    """Return the slots of every subset's search, in one `Roots`."""
    count = len(rate.species)
    scales = scales_of(rate, time)
    masks = jnp.asarray(subsets(count))
    # The more subsets there are, the fewer starts each gets.
    starts = int(np.clip(2 ** (14 - count), 8, 256))
    by_subset = jax.lax.map(
        lambda present: roots_on_subset(rate, time, present, scales, starts), masks
    )
    slots = (column.reshape(-1, *column.shape[2:]) for column in by_subset.slots)
    return Roots._make((*slots, masks[jnp.argmax(by_subset.parallel)], by_subset.complete.all()))


@tuned_jit
def _root_from_initial(
    rate: GrowthRate, time: Array, initial: Array, stiff: bool
) -> tuple[Roots, Array]:
    """Return one slot, for the equilibrium that a run comes to; and whether its steps ran out."""
    n, found, exhausted = settle(rate, time, initial, stiff)
    singular = is_singular(rate, time, n)
    slot = (each[None] for each in (n, found, singular, singular & rate.linear))
    return Roots._make((*slot, jnp.zeros(len(n), bool), jnp.bool_(False))), exhausted


@_jit_by_size
def _classify_all(rate: GrowthRate, time: Array, varied: bool, *columns: Array) -> ClassifiedState:
    return jax.vmap(lambda *row: classify(rate, time, *row, varied=varied))(*columns)


def _classify_in_chunks(
    rate: GrowthRate, time: Parameters, columns: list[np.ndarray]
) -> ClassifiedState:
    """Classify concrete slots in chunks of one size, so that their number causes no compilation."""
    count, species = columns[0].shape
    width = 1 if species > 16 else min(2**species, 256)
    chunk_count = math.ceil(max(count, 1) / width)
    rows = np.arange(chunk_count * width).reshape(-1, width)
    padded = [np.pad(c, [(0, rows.size - count)] + [(0, 0)] * (c.ndim - 1)) for c in columns]
    varied = is_traced((rate, time))
    xp = jnp if varied else np

    def classify_chunk(indices: np.ndarray) -> ClassifiedState:
        states = _classify_all(rate, time, varied, *(column[indices] for column in padded))
        return jax.tree.map(xp.asarray, states)

    # The first compiles the program for the others. Tracers must stay in their own thread.
    first = classify_chunk(rows[0])
    map_chunks = map if varied else parallel_map
    chunks = [first, *map_chunks(classify_chunk, rows[1:])]
    return jax.tree.map(lambda *parts: xp.concatenate(parts)[:count], *chunks)
