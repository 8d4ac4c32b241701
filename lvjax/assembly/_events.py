"""One run of assembly: a loop over its events, which are arrivals, snapshots and the end.

JAX needs arrays of a fixed size, so the species live in `slots`, of which most are empty. A species
keeps its slot for life, with its traits and its row of the matrix of overlaps. `Living` lists the
slots in use. Between events, a `NicheIntegrator` steps the abundances.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from .._types import Numbers
from ..hints import any_in_batch, as_one_kernel, max_in_batch, tuned_for_cpu
from ..models import Niche, distance, growth_at, overlaps
from ..solving import Legendre, Status, StatusCode, diagnose, tree_where
from ._between_events import Living, NicheIntegrator, living_first, set_row
from ._colonists import Colonisation, DrawnFounders
from ._mutation import choose_parent, fold_onto_axis
from ._residents import Assembly, Lineage, Residents

_MOST_STEPS_BETWEEN_EVENTS = 10_000_000
# Stands for any failure to advance, until its cause is looked into after the last event.
_STUCK = np.int32(StatusCode.STALLED)
# The first step of a run, and the first after an arrival, against the usual one after an event.
_FIRST_STEP_DIVISOR, _STEP_AFTER_ARRIVAL = 40, 0.7
# Outside a kernel, a newcomer's overlaps are computed with so many residents at a time.
_OVERLAPS_AT_ONCE = 16


class _Traits(NamedTuple):
    """What does not change in a species' life: for one species, or with a row for each."""

    points: Array
    """Its position, with a last axis of coordinates."""
    strength: Array
    identity: Array
    growth: Array | None
    """None if it is the same for all."""


class _Event(NamedTuple):
    """One event, or with a row for each, all of them in order."""

    stop: Array
    """The time that steps aim for."""
    pause: Array
    """No step passes this time."""
    newcomer: _Traits
    """Its identity is 0 if nobody arrives."""
    snapshot: Array
    """The index of the snapshot to record. If there is none, it is one past the last."""
    parent_quantile: Array | None
    """With mutation, the uniform number that picks the newcomer's parent."""


class _AssemblyState(NamedTuple):
    """What the loop carries from one event to the next."""

    living: Living
    traits: _Traits
    """By slot."""
    overlap: Float[Array, "slots slots"]
    last_arrival: Array
    """The time from which `living.elapsed` counts."""
    status: Status
    events_done: Array
    snapshots: tuple[Array, _Traits] | None
    """By snapshot, the log abundances and the traits of the living."""
    checkpoint: Living | None
    """With snapshots: the living just after the last event, to go back to after a snapshot."""
    births: Lineage | None
    """With mutation: who was born at each event."""


class EventScan(eqx.Module):
    """One run of assembly in `slots` slots. Called with a key, it returns the `Assembly`."""

    model: Niche
    time: Numbers
    colonisation: Colonisation
    snapshots: Numbers
    integrator: NicheIntegrator
    slots: int = eqx.field(static=True)
    max_species: int = eqx.field(static=True)
    """How many of the slots the result keeps."""
    fuse_scan: bool = eqx.field(static=True)
    """Whether the whole loop over the events is to be one kernel."""

    def __call__(self, key: Array) -> Assembly:
        founders, arrivals = self.colonisation.draw(self.model, key)
        first_identity = self.colonisation.founder_count + 1
        comes = arrivals.time < jnp.inf
        identity = jnp.where(comes, first_identity + jnp.arange(len(comes), dtype=jnp.int32), 0)
        mutates = self.colonisation.immigration.mutation is not None
        quantiles = self.colonisation.parent_quantiles(key) if mutates else None
        newcomers = self._traits(arrivals.points, arrivals.strength, identity)
        events = self._schedule(jnp.minimum(arrivals.time, self.time), newcomers, quantiles)

        scan = partial(as_one_kernel, EventScan._scan) if self.fuse_scan else EventScan._scan
        end = scan(self, self._initial_state(events, founders), events)

        lineage = self._lineage(founders.points, end.births)
        residents = partial(self._residents, lineage.parent)
        status = self._final_status(end, arrivals.time)
        traits = self._traits_of_living(end.living, end.traits)
        final = residents(
            status.time, end.living.log_abundance, traits, status.ok, self.max_species
        )
        snapshots = None
        if len(self.snapshots):
            logs, traits = jax.tree.map(lambda rows: rows[:-1], end.snapshots)
            valid = status.ok | (self.snapshots < status.time)
            snapshots = jax.vmap(residents)(self.snapshots, logs, traits, valid)
        return Assembly(**vars(final), status=status, snapshots=snapshots, _lineage=lineage)

    def _traits(self, points: Array, strength: Array, identity: Array) -> _Traits:
        """Complete some species' traits with their growth rates, if those vary along the axis."""
        growth = self.model.growth
        return _Traits(
            points, strength, identity, growth_at(growth, points) if callable(growth) else None
        )

    def _growth(self, traits: _Traits) -> Array:
        return jnp.asarray(self.model.growth) if traits.growth is None else traits.growth

    def _lineage(self, founder_points: Array, births: Lineage | None) -> Lineage:
        """List the founders and each event's birth by identity. Without mutation it is empty."""
        founders = len(founder_points)
        count = 0 if births is None else founders + self.colonisation.max_arrivals
        identity = jnp.arange(1, count + 1, dtype=jnp.int32)
        points = jnp.zeros((count, self.model.dimensions)).at[:founders].set(founder_points[:count])
        lineage = Lineage(identity * (identity <= founders), jnp.zeros(count), points, 0 * identity)
        if births is not None and count:
            # An event with no birth is written past the end, and so dropped.
            row = jnp.where(births.identity > 0, births.identity - 1, count)
            lineage = jax.tree.map(
                lambda old, new: old.at[row].set(new, mode="drop"), lineage, births
            )
        return lineage._replace(position=self._as_positions(lineage.position))

    def _as_positions(self, points: Array) -> Array:
        """Drop the axis of coordinates if there is only one, as a user expects."""
        return points[:, 0] if self.model.dimensions == 1 else points

    def _initial_state(self, events: _Event, founders: DrawnFounders) -> _AssemblyState:
        """Return the community at t = 0, and empty records of its snapshots and births."""

        def fill_slots(array: Array) -> Array:
            return jnp.pad(array, [(0, self.slots - len(array))] + [(0, 0)] * (array.ndim - 1))

        identity = jnp.arange(1, len(founders.abundance) + 1, dtype=jnp.int32)
        traits = jax.tree.map(
            fill_slots, self._traits(founders.points, founders.strength, identity)
        )
        abundance = fill_slots(founders.abundance)
        alive = (abundance > 0) & (abundance >= self.model.extinction_threshold)
        order = living_first(alive)
        zero = jnp.zeros((), abundance.dtype)
        solver = self.integrator.solver
        living = Living(
            richness=alive.sum(dtype=jnp.int32),
            slot=order,
            log_abundance=jnp.log(jnp.where(alive, abundance, 1))[order],
            elapsed=zero,
            step=self.integrator.step_after_event / _FIRST_STEP_DIVISOR,
            steps_left=jnp.int32(_MOST_STEPS_BETWEEN_EVENTS),
            stages=solver.no_stages(abundance) if isinstance(solver, Legendre) else None,
        )
        snapshots = None
        if len(self.snapshots):
            # The last row takes what is written at other events, which is cheaper than a branch.
            rows = len(self.snapshots) + 1
            snapshots = jax.tree.map(
                lambda array: jnp.zeros((rows, *array.shape), array.dtype), (abundance, traits)
            )
        status = Status(self.time + zero, jnp.int32(StatusCode.OK), jnp.int32(0))
        overlap = overlaps(self.model, traits.points)
        nobody = 0 * events.newcomer.identity
        births = None
        if events.parent_quantile is not None:
            births = Lineage(nobody, events.stop, events.newcomer.points, nobody)
        return _AssemblyState(
            living=living,
            traits=traits,
            overlap=overlap,
            last_arrival=zero,
            status=status,
            events_done=jnp.int32(0),
            snapshots=snapshots,
            checkpoint=None if snapshots is None else living,
            births=births,
        )

    def _schedule(
        self, arrival_times: Array, newcomers: _Traits, quantiles: Array | None
    ) -> _Event:
        """Return the events in order: the arrivals, the end and the snapshots.

        A snapshot must not change the run. So the run pauses before the step that would pass it,
        and a copy goes on to the snapshot's time. That makes two events of each.
        """
        snapshot_times, count = jnp.asarray(self.snapshots), len(self.snapshots)
        stops = jnp.append(arrival_times, self.time)
        other_events = 1 + 2 * count
        nobody = jax.tree.map(
            lambda array: jnp.zeros((other_events, *array.shape[1:]), array.dtype), newcomers
        )
        # Until it pauses for a snapshot, the run aims for the stop that follows it.
        following = jnp.searchsorted(stops, snapshot_times, side="right")
        following_stops = stops[jnp.minimum(following, len(stops) - 1)]
        events = _Event(
            stop=jnp.concatenate([stops, following_stops, snapshot_times]),
            pause=jnp.concatenate([stops, snapshot_times, snapshot_times]),
            newcomer=jax.tree.map(lambda *parts: jnp.concatenate(parts), newcomers, nobody),
            snapshot=jnp.concatenate([jnp.full(len(stops) + count, count), jnp.arange(count)]),
            parent_quantile=None if quantiles is None else jnp.pad(quantiles, (0, other_events)),
        )
        if not count:
            return events
        order = jnp.argsort(events.pause, stable=True)
        return jax.tree.map(lambda column: column[order], events)

    def _scan(self, start: _AssemblyState, events: _Event) -> _AssemblyState:
        """Go through all the events. In a batch, a run that is ahead goes on to its later ones."""

        def pass_event(state: _AssemblyState, index: Array) -> tuple[_AssemblyState, None]:
            def is_behind(state: _AssemblyState) -> Array:
                return any_in_batch(state.events_done <= index)

            return jax.lax.while_loop(is_behind, partial(self._approach_event, events), state), None

        return jax.lax.scan(pass_event, start, jnp.arange(len(events.stop), dtype=jnp.int32))[0]

    def _approach_event(self, events: _Event, state: _AssemblyState) -> _AssemblyState:
        """Advance toward the next event, and carry it out if it is reached."""
        count = len(events.stop)
        unfinished = state.events_done < count
        index = jnp.minimum(state.events_done, count - 1)
        event = jax.tree.map(lambda column: column[index], events)
        state, due = self._step_toward(event, state, unfinished)
        if state.snapshots is not None:
            state = self._record_snapshot(event, state, due)
        state = self._admit_newcomer(event, index, state, due)
        events_done = state.events_done + due
        checkpoint = state.checkpoint
        if checkpoint is None:
            # With no snapshots, what follows the last arrival is the end, and unused room.
            events_done = jnp.where(due & (event.newcomer.identity == 0), count, events_done)
        else:
            checkpoint = tree_where(due, state.living, checkpoint)
        return state._replace(events_done=events_done, checkpoint=checkpoint)

    def _step_toward(
        self, event: _Event, state: _AssemblyState, unfinished: Array
    ) -> tuple[_AssemblyState, Array]:
        """Step the living. Return the state, and whether no step is left, so the event is due."""
        living, status, last_arrival = state.living, state.status, state.last_arrival
        # A run that has failed or finished stays where it is.
        stop = jnp.where(status.ok & unfinished, event.stop - last_arrival, living.elapsed)
        pause = event.pause - last_arrival
        strength, growth = state.traits.strength, self._growth(state.traits)
        living = self.integrator.advance(living, state.overlap, strength, growth, stop, pause)
        due = unfinished & ~self.integrator.can_step(living, stop, pause)
        # Short of its stop, a run has either paused or can make no headway.
        paused = (living.elapsed + living.step > pause) & (stop > pause)
        stuck = due & (living.elapsed < stop) & ~paused
        if_stuck = Status(last_arrival + living.elapsed, _STUCK, status._species)
        return state._replace(living=living, status=tree_where(stuck, if_stuck, status)), due

    def _record_snapshot(self, event: _Event, state: _AssemblyState, due: Array) -> _AssemblyState:
        """If a snapshot is due, record it, and go back to where the run paused for it."""
        living, spare_row = state.living, len(self.snapshots)
        row = jnp.where(due, event.snapshot, spare_row)
        record = living.log_abundance, self._traits_of_living(living, state.traits)
        snapshots = jax.tree.map(lambda rows, new: set_row(rows, row, new), state.snapshots, record)
        living = tree_where(state.status.ok & (row < spare_row), state.checkpoint, living)
        return state._replace(living=living, snapshots=snapshots)

    def _admit_newcomer(
        self, event: _Event, event_index: Array, state: _AssemblyState, due: Array
    ) -> _AssemblyState:
        """If an arrival is due, put it in the first free slot. With none free, the run fails."""
        living, newcomer, births = state.living, event.newcomer, state.births
        size = self.colonisation.immigration.size
        comes = due & state.status.ok & (newcomer.identity > 0)
        comes &= size >= self.model.extinction_threshold
        full = comes & (living.richness == self.slots)
        if_full = Status(event.stop, jnp.int32(StatusCode.FULL), newcomer.identity)
        status = tree_where(full, if_full, state.status)
        comes &= ~full

        if event.parent_quantile is not None:  # a mutant, whose drawn point is a displacement
            comes &= living.richness > 0
            parent = choose_parent(living, event.parent_quantile)
            point = fold_onto_axis(self.model, state.traits.points[parent] + newcomer.points)
            newcomer = self._traits(point, newcomer.strength, newcomer.identity)
            birth = Lineage(
                comes * newcomer.identity, event.stop, point, state.traits.identity[parent]
            )
            births = _set_rows_if(due, births, event_index, birth)

        rank = jnp.minimum(living.richness, self.slots - 1)
        slot = living.slot[rank]
        traits = _set_rows_if(comes, state.traits, slot, newcomer)
        overlap = self._update_overlap(state.overlap, traits.points, living, slot, comes)
        joined = living._replace(
            richness=living.richness + 1,
            log_abundance=set_row(living.log_abundance, rank, jnp.log(size)),
            elapsed=jnp.zeros_like(living.elapsed),
            step=jnp.minimum(living.step, _STEP_AFTER_ARRIVAL * self.integrator.step_after_event),
            steps_left=jnp.int32(_MOST_STEPS_BETWEEN_EVENTS),
        )
        living, last_arrival = tree_where(comes, (joined, event.stop), (living, state.last_arrival))
        return state._replace(
            living=living,
            traits=traits,
            overlap=overlap,
            last_arrival=last_arrival,
            status=status,
            births=births,
        )

    def _update_overlap(
        self, overlap: Array, points: Array, living: Living, slot: Array, comes: Array
    ) -> Array:
        """Return the matrix of overlaps, with the row and column of a newcomer's `slot` filled."""
        # Most slots are empty, so only the living are visited. Within one kernel a loop is free,
        # and there can be no scatter.
        size = 1 if self.fuse_scan and tuned_for_cpu() else min(_OVERLAPS_AT_ONCE, self.slots)

        def overlap_with(others: Array) -> Array:
            kernel = self.model.kernel
            dirac = kernel.self_limitation * (others == slot)
            return (
                kernel._values(distance(points[others], points[slot], self.model._closed)) + dirac
            )

        def fill_block(block: Array, overlap: Array) -> Array:
            others = jax.lax.dynamic_slice_in_dim(living.slot, block * size, size)
            row = overlap_with(others)
            if size > 1:
                return overlap.at[slot, others].set(row).at[others, slot].set(row)
            overlap = jax.lax.dynamic_update_slice(overlap, row[None], (slot, others[0]))
            return jax.lax.dynamic_update_slice(overlap, row[None], (others[0], slot))

        blocks = max_in_batch(jnp.where(comes, living.richness // size + 1, 0))
        return jax.lax.fori_loop(0, blocks, fill_block, overlap)

    def _traits_of_living(self, living: Living, traits: _Traits) -> _Traits:
        """Return the traits in the order of the living, with identity 0 after them."""
        packed = jax.tree.map(lambda column: column[living.slot], traits)
        alive = jnp.arange(self.slots) < living.richness
        return packed._replace(identity=jnp.where(alive, packed.identity, 0))

    def _final_status(self, end: _AssemblyState, arrival_times: Array) -> Status:
        """Say why a run was stuck; or fail one that has run out of room for species or arrivals."""
        living, status = end.living, end.status
        traits = self._traits_of_living(living, end.traits)
        alive = traits.identity > 0
        abundance = jnp.where(alive, jnp.exp(living.log_abundance), 0)
        crowding = jnp.zeros_like(abundance).at[living.slot].set(abundance) @ end.overlap
        rate = self._growth(traits) - traits.strength * crowding[living.slot]
        out_of_steps = living.steps_left == 0
        code, culprit = diagnose(living.log_abundance, rate, alive, living.elapsed, out_of_steps)
        diagnosis = Status(status.time, code, traits.identity[culprit])
        status = tree_where(status._code == _STUCK, diagnosis, status)

        first_left_out = traits.identity[min(self.max_species, self.slots - 1)]
        too_many = status.ok & (living.richness > self.max_species)
        if_too_many = Status(status.time, jnp.int32(StatusCode.FULL), first_left_out)
        status = tree_where(too_many, if_too_many, status)

        if self.colonisation.immigration.arrivals is None:
            # If even the last arrival that was drawn came in time, there might have been more.
            latest = arrival_times[-1] if len(arrival_times) else jnp.zeros_like(status.time)
            cut_off = (latest < self.colonisation.until) & (self.colonisation.immigration.rate > 0)
            if_cut_off = Status(latest, jnp.int32(StatusCode.MAX_ARRIVALS), jnp.int32(0))
            status = tree_where(status.ok & cut_off, if_cut_off, status)
        return status

    def _residents(
        self,
        parents: Array,
        time: Array,
        log_abundance: Array,
        traits: _Traits,
        valid: Array,
        slots: int | None = None,
    ) -> Residents:
        """Return the living in order of position, in the first `slots` slots, or in all."""
        alive = traits.identity > 0
        # Positions are at most 1, so this sorts the empty slots last.
        order = jnp.argsort(jnp.where(alive, traits.points[:, 0], 2))[:slots]
        abundance = jnp.where(valid, jnp.exp(log_abundance), jnp.nan)
        points = jnp.where(alive[:, None], traits.points, 0)[order]
        return Residents(
            time=time,
            position=self._as_positions(points),
            abundance=jnp.where(alive, abundance, 0)[order],
            strength=jnp.where(alive, traits.strength, 0)[order],
            identity=traits.identity[order],
            parent=jnp.append(jnp.int32(0), parents).at[traits.identity[order]].get(mode="clip"),
            closed=jnp.bool_(self.model._closed),
        )


def _set_rows_if(condition: Array, columns: PyTree, index: Array, new: PyTree) -> PyTree:
    """Write each leaf of `new` into that row of its column, if the condition holds."""
    return jax.tree.map(
        lambda column, value: set_row(column, index, jnp.where(condition, value, column[index])),
        columns,
        new,
    )
