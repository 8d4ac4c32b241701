"""The branches of equilibria of every subset of species, from the smallest subset to the largest.

The order matters, since a transcritical point of one subset is where a branch of a larger one
begins. `search_subsets` is a loop in Python, for concrete numbers. `search_subsets_traced` is the
same search as one compiled loop, for `jit` and `vmap`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from .. import _limits
from .._checks import as_integer, to_numpy
from .._errors import InputError, short_repr, warn
from .._precision import warn_if_single
from .._progress import progress_bar
from .._types import Numbers
from ..compiling import quick_jit, tuned_jit
from ..hints import loop_under_vmap_for_speed, parallel_map, run_while_compiling
from ..solving import implicit_root, stop_gradients_unless
from ..stability import GrowthRate, hopf_form, subsets
from ._branches import (
    BranchEvents,
    SubsetSurvey,
    no_events,
    no_seed_equilibria,
    seed_equilibria,
    survey_subset,
)
from ._test_functions import JUMP, NO_BIFURCATION, TRANSCRITICAL, ScaledFamily, Seeds, seeds_of

# With this many species the search runs for long enough to be worth optimising, and reporting on.
_MANY_SPECIES = 7
_QUICK_PROGRAMS = quick_jit(seed_equilibria), quick_jit(survey_subset)
_TUNED_PROGRAMS = tuned_jit(seed_equilibria), tuned_jit(survey_subset)
# Events whose positions agree to this many decimals keep the order in which they were found.
_SORTED_DECIMALS = 11
# An entry of u that is no further below 0 than this is drawn, as 0.
_ROUNDED_ZERO = 1e-12


class Branch(NamedTuple):
    """A curve of equilibria along a parameter.

    Attributes:
        value: The parameter at each point, of shape (points,).
        abundance: The equilibrium there, of shape (points, species).
        stable: Whether it is stable, also against every absent species, of shape (points,).
    """

    value: Float[np.ndarray, " points"]
    abundance: Float[np.ndarray, "points species"]
    stable: Bool[np.ndarray, " points"]


class EquilibriumSearch(NamedTuple):
    """The bifurcations of equilibria along one parameter, in ascending order."""

    events: BranchEvents
    present: Bool[Numbers, "slots species"]
    """The subset on which each event lies."""
    event_count: Int[Numbers, ""]
    """How many there are. In a traced search that may differ from the number of slots."""
    unresolved: Float[Numbers, ""]
    """A position near which the search was in trouble, or NaN."""
    branches: tuple[Branch, ...] = ()


def check_search(
    rate: GrowthRate, steps: object, *, cycles: bool = False, followed: bool = False
) -> int:
    """Refuse a search that cannot be made or is past the limits, and return `steps` as an integer.

    `followed` says that only the state that is reached from a start is to be followed.
    """
    if not isinstance(cycles, bool | np.bool_):
        raise InputError(f"cycles must be True or False, but is {short_repr(cycles)}.")
    if rate.waves and (cycles or followed):
        raise InputError(
            "In a field, neither cycles nor the state reached from a start can be followed. "
            "Leave out the space to follow them."
        )
    if followed and (cycles or rate.forcing):
        raise InputError(
            "The state reached from a start is followed only while it is an equilibrium. Cycles "
            f"and periodic states are followed with no start, for up to "
            f"{_limits.CYCLE_SUBSET_SPECIES} species."
        )
    if rate.waves and rate.jumps:
        warn(
            "The rate jumps at some abundance. Uniform states that are held on such a switch are "
            "not followed, so a threshold may be missing. Leave out the space to follow them."
        )
    advice = "Leave out some species, or sweep simulations."
    if followed:
        kind, limit = "one state", _limits.FOLLOWED_SPECIES
    elif cycles or rate.forcing:
        kind, limit = "cycles", _limits.CYCLE_SUBSET_SPECIES
    elif rate.waves:
        kind, limit = "a field", _limits.NONLINEAR_BRANCH_SPECIES
    else:
        kind = "a linear model" if rate.linear else "a nonlinear model"
        limit = _limits.LINEAR_SUBSET_SPECIES if rate.linear else _limits.NONLINEAR_BRANCH_SPECIES
        if len(rate.species) <= _limits.FOLLOWED_SPECIES:
            advice = "Give initial, to follow the state that is reached from there."
    _limits.check_limit(len(rate.species), limit, f"species, for the thresholds of {kind},", advice)
    steps = as_integer(steps, "steps", 10)
    _limits.check_limit(steps, _limits.BRANCH_STEPS, "steps")
    warn_if_single("a threshold is good to about 1e-5 of the range, not 1e-8")
    return steps


class _SubsetVisit(NamedTuple):
    """What `search_subsets` keeps of the survey of one subset."""

    present: Bool[np.ndarray, " species"]
    events: BranchEvents
    slots_needed: int
    broken_at: Numbers
    branches: list[Branch]


def search_subsets(
    scaled: ScaledFamily, steps: int, *, draw: bool, progress: bool | None = None, slots: int = 16
) -> EquilibriumSearch:
    """Follow the branches of every subset along the one free parameter of a concrete family.

    The branches themselves are kept only with `draw`. If some subset has more events than `slots`,
    the search starts again with more.
    """
    seeds = seeds_of(scaled)
    masks = subsets(scaled.count)
    is_long = scaled.count >= _MANY_SPECIES
    find_seeds, survey = _TUNED_PROGRAMS if is_long else _QUICK_PROGRAMS

    # The largest program is compiled first, and the others meanwhile.
    others: list[Callable[[object], object]] = [lambda _: find_seeds(scaled, seeds, masks[0])]
    if scaled.count > 1 and not scaled.rate.linear:  # a Hopf point is likely
        others.append(lambda _: hopf_form(scaled.rate, scaled.ranges.low, scaled.scale))
    with run_while_compiling(*others):
        unseeded = no_seed_equilibria(scaled, seeds)
        survey(scaled, unseeded, masks[0], no_events(slots, scaled), steps, draw)

    # By subset, the transcritical points at which its branches begin.
    entries: dict[bytes, list[BranchEvents]] = {}

    def visit(present: np.ndarray) -> _SubsetVisit:
        entering = entries.get(present.tobytes(), [])
        in_slots = jax.tree.map(np.copy, no_events(slots, scaled))
        for slot, event in enumerate(entering[:slots]):
            for column, value in zip(in_slots, event, strict=True):
                column[slot] = value
        seeded = find_seeds(scaled, seeds, present)
        result = to_numpy(survey(scaled, seeded, present, in_slots, steps, draw))
        branches = _split_branches(scaled, present, result)
        needed = max(result.event_count, len(entering))
        return _SubsetVisit(present, result.events, needed, result.broken_at, branches)

    located: list[tuple[BranchEvents, np.ndarray]] = []
    branches: list[Branch] = []
    unresolved = np.asarray(np.nan)
    slots_needed = 0
    # Subsets of one size depend only on those that are smaller. These generators are lazy, so each
    # size is visited only after the loop below has recorded the entries from the last.
    by_size = (masks[masks.sum(axis=1) == size] for size in range(scaled.count + 1))
    visits = (each for level in by_size for each in parallel_map(visit, level))
    with progress_bar(len(masks), is_long and progress, "subsets") as advance:
        for subset in visits:
            unresolved = np.fmin(unresolved, subset.broken_at)
            slots_needed = max(slots_needed, subset.slots_needed)
            branches += subset.branches
            for slot in np.flatnonzero(subset.events.kind):
                event = BranchEvents(*(column[slot] for column in subset.events))
                if event.kind == JUMP:
                    unresolved = np.fmin(unresolved, event.point[-1])
                else:
                    located.append((event, subset.present))
                if event.kind == TRANSCRITICAL:
                    larger = subset.present | (event.direction[:-1] != 0)
                    entries.setdefault(larger.tobytes(), []).append(event)
            advance(1)
    if slots_needed > slots:
        return search_subsets(scaled, steps, draw=draw, progress=progress, slots=8 * slots)

    located.sort(key=lambda pair: round(float(pair[0].point[-1]), _SORTED_DECIMALS))
    if located:
        events, present = jax.tree.map(lambda *rows: np.stack(rows), *located)
    else:
        events, present = no_events(0, scaled), np.zeros((0, scaled.count), bool)
    return EquilibriumSearch(events, present, np.asarray(len(present)), unresolved, tuple(branches))


def _split_branches(
    scaled: ScaledFamily, present: Bool[np.ndarray, " species"], survey: SubsetSurvey
) -> list[Branch]:
    """Cut a survey's points at their rows of NaN, and drop those past the range or below 0."""
    points, stable = survey.points[: survey.point_count], survey.stable
    in_range = np.abs(points[:, -1] - 0.5) <= 0.5
    inside = in_range & (~present | (points[:, :-1] > -_ROUNDED_ZERO)).all(1)
    branches = []
    for piece in np.split(np.arange(len(points)), np.flatnonzero(np.isnan(points[:, 0]))):
        rows = piece[inside[piece]]
        if len(rows) > 1:
            value = scaled.parameters(points[rows])[:, 0]
            abundance = np.maximum(scaled.abundance(points[rows], present), 0)
            branches.append(Branch(value, abundance, stable[rows]))
    return branches


@quick_jit
def search_subsets_traced(scaled: ScaledFamily, steps: int, slots: int) -> EquilibriumSearch:
    """Do the search of `search_subsets` with a fixed number of slots, and keep no branches.

    A subset's index has a bit for each species, so it comes after every subset that it contains.
    """
    bits = 2 ** np.arange(scaled.count)
    subset_count = 2**scaled.count

    def visit(
        scaled: ScaledFamily, seeds: Seeds, table: BranchEvents, index: Array
    ) -> tuple[BranchEvents, tuple[Array, Array]]:
        """Survey one subset, and write its row of the table of events."""
        present = index & bits > 0
        # Row i holds the events of this subset without species i. It enters where just i invades.
        smaller = jax.tree.map(lambda column: column[index ^ bits], table)
        enters = (smaller.kind == TRANSCRITICAL) & (
            smaller.test == jnp.arange(scaled.count)[:, None]
        )
        enters &= present[:, None] & ((smaller.direction != 0).sum(axis=-1) == 1)
        entries, _ = _lowest_events(smaller._replace(kind=smaller.kind * enters), slots)
        seeded = seed_equilibria(scaled, seeds, present)
        result = survey_subset(scaled, seeded, present, entries, steps, draw=False)
        jumps = result.events.kind == JUMP
        jump_positions = jnp.where(jumps, result.events.point[:, -1], jnp.nan)
        unresolved = jnp.append(jump_positions, result.broken_at)
        events = result.events._replace(kind=result.events.kind * ~jumps)
        table = jax.tree.map(lambda old, new: old.at[index].set(new), table, events)
        return table, (result.event_count - jumps.sum(), jnp.nanmin(unresolved))

    def search(scaled: ScaledFamily) -> EquilibriumSearch:
        seeds = seeds_of(scaled)
        table = jax.tree.map(
            lambda row: jnp.repeat(row[None], subset_count, 0), no_events(slots, scaled)
        )
        table, (counts, unresolved) = jax.lax.scan(
            lambda table, index: visit(scaled, seeds, table, index), table, jnp.arange(subset_count)
        )
        events, order = _lowest_events(table, slots)
        present = (order // slots)[:, None] & bits > 0
        return EquilibriumSearch(events, present, counts.sum(), jnp.nanmin(unresolved))

    return loop_under_vmap_for_speed(search, scaled)


def _lowest_events(table: BranchEvents, slots: int) -> tuple[BranchEvents, Int[Array, " slots"]]:
    """Return the events of a table that lie lowest in the range, and their flat indices."""
    flat = jax.tree.map(lambda column: column.reshape(-1, *column.shape[2:]), table)
    order = jnp.argsort(jnp.where(flat.kind > NO_BIFURCATION, flat.point[:, -1], jnp.inf))[:slots]
    return jax.tree.map(lambda column: column[order], flat), order


@quick_jit
def with_implicit_derivatives(
    scaled: ScaledFamily, events: BranchEvents, present: Bool[Array, "slots species"]
) -> BranchEvents:
    """Return the events with derivatives, by the implicit function theorem.

    Each moves so that it stays an equilibrium at which its test is 0.
    """

    def differentiate(event: BranchEvents, present: Array) -> BranchEvents:
        used = event.kind > NO_BIFURCATION
        # An empty slot may have NaN for a derivative, which must not reach the others.
        family = dataclasses.replace(scaled, rate=stop_gradients_unless(used, scaled.rate))

        def conditions(u: Array) -> Array:
            test = family.test(u, present, event.test)
            return jnp.where(used, jnp.append(family.residual(u, present), test), u - event.point)

        u = implicit_root(conditions, event.point)
        return event._replace(point=u, wavenumber=family.wavenumber(u, present))

    return jax.vmap(differentiate)(events, present)
