"""One run of assembly: a fixed-capacity masked array, scanned over its events."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Numbers
from ..hints import any_in_batch, as_one_kernel, max_in_batch, tuned_for_cpu
from ..models import Niche, distance, growth_at, overlaps
from ..solving import Legendre, Status, StatusCode, diagnose, tree_where
from ._colonists import Colonisation
from ._mutation import on_the_axis, parent_among
from ._residents import Assembly, Lineage, Residents
from ._thinning import Living, Thinning, living_first, put

_STEPS_BETWEEN_EVENTS = 10_000_000
# Stands for any failure to advance, until its cause is looked into after the last event.
_STUCK = np.int32(StatusCode.STALLED)


class _Traits(NamedTuple):
    """What each slot's species is."""

    points: Array
    strength: Array
    identity: Array
    growth: Array | None
    """None if it is the same for all."""


class _Event(NamedTuple):
    stop: Array
    """The time that steps aim for."""
    pause: Array
    """No step passes this time."""
    newcomer: _Traits
    """Its identity is 0 if nobody arrives."""
    snapshot: Array
    """The snapshot to record, or else their number."""
    share: Array | None
    """With mutation, what picks the newcomer's parent."""


class _Carry(NamedTuple):
    living: Living
    traits: _Traits
    overlap: Array
    last_arrival: Array
    status: Status
    met: Array
    """How many events are past."""
    snapshots: Any
    paused: Living | None
    """With snapshots: the living just after the last event."""
    births: Lineage | None
    """With mutation: who was born at each event."""


class EventScan(eqx.Module):
    """A run in `slots` slots, whose result keeps `max_species` of them."""

    model: Niche
    time: Numbers
    colonisation: Colonisation
    snapshots: Numbers
    thinning: Thinning
    slots: int = eqx.field(static=True)
    max_species: int = eqx.field(static=True)
    fuse: bool = eqx.field(static=True)
    """Whether the whole scan is to be one kernel."""

    def __call__(self, key: Array) -> Assembly:
        founders, (times, points, strength) = self.colonisation.draw(self.model, key)
        first = self.colonisation.founder_count + 1
        identity = jnp.where(times < jnp.inf, first + jnp.arange(len(times), dtype=jnp.int32), 0)
        mutates = self.colonisation.immigration.mutation is not None
        shares = self.colonisation.parent_shares(key) if mutates else None
        newcomers = self._traits(points, strength, identity)
        events = self._events(jnp.minimum(times, self.time), newcomers, shares)

        scan = partial(as_one_kernel, EventScan._scan) if self.fuse else EventScan._scan
        end = scan(self, self._found(events, *founders), events)
        lineage = self._lineage(founders[0], end.births)
        residents = partial(self._residents, lineage.parent)
        status = self._final_status(end, times)
        logs, traits = end.living.log_abundance, self._packed(end.living, end.traits)
        final = residents(status.time, logs, traits, status.ok, self.max_species)
        snapshots = None
        if len(self.snapshots):
            logs, traits = jax.tree.map(lambda rows: rows[:-1], end.snapshots)
            valid = status.ok | (self.snapshots < status.time)
            snapshots = jax.vmap(residents)(self.snapshots, logs, traits, valid)
        return Assembly(**vars(final), status=status, snapshots=snapshots, _lineage=lineage)

    def _traits(self, points: Array, strength: Array, identity: Array) -> _Traits:
        growth = self.model.growth
        return _Traits(
            points, strength, identity, growth_at(growth, points) if callable(growth) else None
        )

    def _growth(self, traits: _Traits) -> Array:
        return jnp.asarray(self.model.growth) if traits.growth is None else traits.growth

    def _lineage(self, founders: Array, births: Lineage | None) -> Lineage:
        """From the founders' points, and each event's birth. Without mutation it is empty."""
        count = 0 if births is None else len(founders) + self.colonisation.max_arrivals
        rows = jnp.arange(1, count + 1, dtype=jnp.int32)
        points = jnp.zeros((count, self.model.dimensions)).at[: len(founders)].set(founders[:count])
        whole = Lineage(rows * (rows <= len(founders)), jnp.zeros(count), points, 0 * rows)
        if births is not None and count:
            row = jnp.where(births.identity > 0, births.identity - 1, count)
            whole = jax.tree.map(lambda old, new: old.at[row].set(new, mode="drop"), whole, births)
        return whole._replace(position=self._position(whole.position))

    def _position(self, points: Array) -> Array:
        return points[:, 0] if self.model.dimensions == 1 else points

    def _found(self, events: _Event, points: Array, sizes: Array, strength: Array) -> _Carry:
        """The community at t = 0."""

        def padded(array: Array) -> Array:
            return jnp.pad(array, [(0, self.slots - len(array))] + [(0, 0)] * (array.ndim - 1))

        identity = jnp.arange(1, len(sizes) + 1, dtype=jnp.int32)
        traits = jax.tree.map(padded, self._traits(points, strength, identity))
        sizes = padded(sizes)
        alive = (sizes > 0) & (sizes >= self.model.extinction_threshold)
        order = living_first(alive)
        zero, solver = jnp.zeros((), sizes.dtype), self.thinning.solver
        living = Living(
            richness=alive.sum(dtype=jnp.int32),
            slot=order,
            log_abundance=jnp.log(jnp.where(alive, sizes, 1))[order],
            clock=zero,
            step=self.thinning.step_after_event / 40,
            steps_left=jnp.int32(_STEPS_BETWEEN_EVENTS),
            stages=solver.no_stages(sizes) if isinstance(solver, Legendre) else None,
        )
        snapshots = None
        if rows := len(self.snapshots):
            # The last row takes what is written at other events, which is cheaper than a branch.
            snapshots = jax.tree.map(
                lambda array: jnp.zeros((rows + 1, *array.shape), array.dtype), (sizes, traits)
            )
        status = Status(self.time + zero, jnp.int32(StatusCode.OK), jnp.int32(0))
        overlap = overlaps(self.model, traits.points)
        births, nobody = None, 0 * events.newcomer.identity
        if events.share is not None:
            births = Lineage(nobody, events.stop, events.newcomer.points, nobody)
        paused = living if rows else None
        return _Carry(
            living, traits, overlap, zero, status, jnp.int32(0), snapshots, paused, births
        )

    def _events(self, times: Array, newcomers: _Traits, shares: Array | None) -> _Event:
        """The arrivals, the end and the snapshots, in order.

        A snapshot must not change the run. So the run pauses before the step that would pass it,
        and a copy goes on to the snapshot's time. That makes two events of each.
        """
        shots, count = jnp.asarray(self.snapshots), len(self.snapshots)
        times = jnp.append(times, self.time)
        nobody = jax.tree.map(
            lambda array: jnp.zeros((1 + 2 * count, *array.shape[1:]), array.dtype), newcomers
        )
        aims = times[jnp.minimum(jnp.searchsorted(times, shots, side="right"), len(times) - 1)]
        events = _Event(
            stop=jnp.concatenate([times, aims, shots]),
            pause=jnp.concatenate([times, shots, shots]),
            newcomer=jax.tree.map(lambda *parts: jnp.concatenate(parts), newcomers, nobody),
            snapshot=jnp.concatenate([jnp.full(len(times) + count, count), jnp.arange(count)]),
            share=None if shares is None else jnp.pad(shares, (0, 1 + 2 * count)),
        )
        if not count:
            return events
        order = jnp.argsort(events.pause, stable=True)
        return jax.tree.map(lambda column: column[order], events)

    def _scan(self, start: _Carry, events: _Event) -> _Carry:
        """In a batch, a run that is ahead of the scan goes on to its own later events."""

        def past(carry: _Carry, number: Array) -> tuple[_Carry, None]:
            def behind(carry: _Carry) -> Array:
                return any_in_batch(carry.met <= number)

            return jax.lax.while_loop(behind, lambda each: self._meet(each, events), carry), None

        return jax.lax.scan(past, start, jnp.arange(len(events.stop), dtype=jnp.int32))[0]

    def _meet(self, carry: _Carry, events: _Event) -> _Carry:
        """Advance toward the next event, and carry it out if it is reached."""
        living, traits, overlap, last_arrival, status, met, snapshots, before, births = carry
        unfinished, number = met < len(events.stop), jnp.minimum(met, len(events.stop) - 1)
        event = jax.tree.map(lambda column: column[number], events)
        stop = jnp.where(status.ok & unfinished, event.stop - last_arrival, living.clock)
        pause = event.pause - last_arrival
        rates = traits.strength, self._growth(traits)
        living = self.thinning.advance(living, overlap, *rates, stop, pause)
        due = unfinished & ~self.thinning.can_step(living, stop, pause)
        # Short of its stop, a run has either paused or can make no headway.
        paused = (living.clock + living.step > pause) & (stop > pause)
        stuck = due & (living.clock < stop) & ~paused
        status = tree_where(
            stuck, Status(last_arrival + living.clock, _STUCK, status._species), status
        )

        if snapshots is not None:
            row = jnp.where(due, event.snapshot, len(self.snapshots))
            seen = living.log_abundance, self._packed(living, traits)
            snapshots = jax.tree.map(lambda rows, new: put(rows, row, new), snapshots, seen)
            living = tree_where(status.ok & (row < len(self.snapshots)), before, living)

        size = self.colonisation.immigration.size
        comes = due & status.ok & (event.newcomer.identity > 0)
        comes &= size >= self.model.extinction_threshold
        full = comes & (living.richness == self.slots)
        status = tree_where(
            full, Status(event.stop, jnp.int32(StatusCode.FULL), event.newcomer.identity), status
        )
        comes &= ~full

        newcomer = event.newcomer
        if event.share is not None:
            comes &= living.richness > 0
            parent = parent_among(living, event.share)
            point = on_the_axis(self.model, traits.points[parent] + newcomer.points)
            newcomer = self._traits(point, newcomer.strength, newcomer.identity)
            birth = Lineage(comes * newcomer.identity, event.stop, point, traits.identity[parent])
            births = jax.tree.map(
                lambda rows, new: put(rows, number, jnp.where(due, new, rows[number])),
                births,
                birth,
            )

        place = jnp.minimum(living.richness, self.slots - 1)
        slot = living.slot[place]
        traits = jax.tree.map(
            lambda column, new: put(column, slot, jnp.where(comes, new, column[slot])),
            traits,
            newcomer,
        )
        overlap = self._with_newcomer(overlap, traits.points, living, slot, comes)
        joined = living._replace(
            richness=living.richness + 1,
            log_abundance=put(living.log_abundance, place, jnp.log(size)),
            clock=jnp.zeros_like(living.clock),
            step=jnp.minimum(living.step, 0.7 * self.thinning.step_after_event),
            steps_left=jnp.int32(_STEPS_BETWEEN_EVENTS),
        )
        living, last_arrival = tree_where(comes, (joined, event.stop), (living, last_arrival))
        met += due
        if snapshots is None:  # what follows the last arrival is the end, and unused room
            met = jnp.where(due & (event.newcomer.identity == 0), len(events.stop), met)
        before = before and tree_where(due, living, before)
        return _Carry(living, traits, overlap, last_arrival, status, met, snapshots, before, births)

    def _with_newcomer(
        self, overlap: Array, points: Array, living: Living, slot: Array, comes: Array
    ) -> Array:
        """The matrix with the row and column of `slot` brought up to date."""

        def between(other: Array) -> Array:
            kernel = self.model.kernel
            own = kernel.self_limitation * (other == slot)
            return kernel._values(distance(points[other], points[slot], self.model._closed)) + own

        def enter(block: Array, overlap: Array) -> Array:
            others = jax.lax.dynamic_slice_in_dim(living.slot, block * size, size)
            row = between(others)
            if size > 1:
                return overlap.at[slot, others].set(row).at[others, slot].set(row)
            overlap = jax.lax.dynamic_update_slice(overlap, row[None], (slot, others[0]))
            return jax.lax.dynamic_update_slice(overlap, row[None], (others[0], slot))

        # Most slots are empty. Within one kernel a loop is free, and there can be no scatter.
        size = 1 if self.fuse and tuned_for_cpu() else min(16, self.slots)
        blocks = max_in_batch(jnp.where(comes, living.richness // size + 1, 0))
        return jax.lax.fori_loop(0, blocks, enter, overlap)

    def _packed(self, living: Living, traits: _Traits) -> _Traits:
        """The traits in the order of the living, with identity 0 after them."""
        packed = jax.tree.map(lambda column: column[living.slot], traits)
        alive = jnp.arange(self.slots) < living.richness
        return packed._replace(identity=jnp.where(alive, packed.identity, 0))

    def _final_status(self, end: _Carry, times: Array) -> Status:
        living, status = end.living, end.status
        traits = self._packed(living, end.traits)
        alive = traits.identity > 0
        abundance = jnp.where(alive, jnp.exp(living.log_abundance), 0)
        felt = jnp.zeros_like(abundance).at[living.slot].set(abundance) @ end.overlap
        rate = self._growth(traits) - traits.strength * felt[living.slot]
        out_of_steps = living.steps_left == 0
        code, culprit = diagnose(living.log_abundance, rate, alive, living.clock, out_of_steps)
        diagnosis = Status(status.time, code, traits.identity[culprit])
        status = tree_where(status._code == _STUCK, diagnosis, status)

        beyond = traits.identity[min(self.max_species, self.slots - 1)]
        crowded = status.ok & (living.richness > self.max_species)
        status = tree_where(
            crowded, Status(status.time, jnp.int32(StatusCode.FULL), beyond), status
        )
        if self.colonisation.immigration.arrivals is None:
            latest = times[-1] if len(times) else jnp.zeros_like(status.time)
            cut_off = (latest < self.colonisation.until) & (self.colonisation.immigration.rate > 0)
            exhausted = Status(latest, jnp.int32(StatusCode.MAX_ARRIVALS), jnp.int32(0))
            status = tree_where(status.ok & cut_off, exhausted, status)
        return status

    def _residents(
        self,
        parents: Array,
        time: Array,
        log_abundance: Array,
        traits: _Traits,
        valid: Array,
        slots: Any = None,
    ) -> Residents:
        """The living in order of position, in the first `slots` slots."""
        alive = traits.identity > 0
        order = jnp.argsort(jnp.where(alive, traits.points[:, 0], 2))[:slots]
        abundance = jnp.where(valid, jnp.exp(log_abundance), jnp.nan)
        position = jnp.where(alive[:, None], traits.points, 0)[order]
        return Residents(
            time=time,
            position=self._position(position),
            abundance=jnp.where(alive, abundance, 0)[order],
            strength=jnp.where(alive, traits.strength, 0)[order],
            identity=traits.identity[order],
            parent=jnp.append(jnp.int32(0), parents).at[traits.identity[order]].get(mode="clip"),
            closed=jnp.bool_(self.model._closed),
        )
