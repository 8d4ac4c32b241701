"""A niche community between two arrivals: it only loses species. This is assembly's hot loop."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Numbers
from ..hints import any_in_batch, as_one_kernel, max_in_batch, max_of_nonnegative, tuned_for_cpu
from ..solving import Legendre, Stages, StepAttempt, Stepper, first_crossing, tree_where
from ._rivals import Rivals, rate

# The widths at which to step: for a few short runs, for any, and for thousands.
LADDERS = (
    (1280, 512, 208, 48),
    (1280, 512, 208, 96, 48, 32, 16),
    (1280, 512, 208, 96, 48, 40, 32, 24, 16),
)
# On an accelerator the runs of a batch step together, in rounds of so many passes. One that comes
# to an extinction or an event waits for the end of the round.
_PASSES = 12
# Runs with more species lose some at nearly every step, so there they do not wait.
_CROWDED = 64


class Living(NamedTuple):
    """The living species, packed at the front of each array."""

    richness: Array
    slot: Array
    """Where each has its traits and its row of the matrix. The free slots follow."""
    log_abundance: Array
    clock: Array
    """Time since the last arrival, which keeps its digits however long the run."""
    step: Array
    steps_left: Array
    stages: Stages | None
    """Those of a step that is under way, if the solver has a budget."""


class _State(NamedTuple):
    clock: Array
    log_abundance: Array
    alive: Array
    richness: Array
    memory: Any
    step: Array
    steps_left: Array
    passes: Array | None
    """How many are left in the round, if there are rounds."""


class Thinning(eqx.Module):
    """How to carry the living forward in time."""

    solver: diffrax.AbstractSolver
    tolerance: Array
    log_threshold: Array
    pace: Array
    """The highest growth rate on the axis, which sets the scale of time."""
    unit: Numbers
    """The usual strength."""
    widths: tuple[int, ...] = eqx.field(static=True)
    """A step costs the width squared, so a community is stepped at the narrowest that holds it.

    They change no number. But each is compiled apart, so more of them pay only for more work.
    """
    fuse: bool = eqx.field(static=True)
    """Whether each width's loop is to be a kernel of its own."""

    @property
    def stepper(self) -> Stepper:
        return Stepper(diffrax.ODETerm(rate), self.solver, self.tolerance)

    @property
    def step_after_event(self) -> Array:
        """An arrival or a removal stirs the fastest mode, whose rate is near the pace."""
        return 4.5 * jnp.sqrt(jnp.sqrt(self.tolerance)) / self.pace

    def can_step(self, state: Living | _State, stop: Array, pause: Array) -> Array:
        """Whether there is a step to take that ends no later than `pause`."""
        end = jnp.minimum(state.clock + state.step, stop)
        return (end > state.clock) & (end <= pause) & (state.steps_left > 0)

    def advance(
        self,
        living: Living,
        overlap: Array,
        strength: Array,
        growth: Array,
        stop: Array,
        pause: Array,
    ) -> Living:
        """Step toward `stop`, but halt before a step that would pass `pause`.

        It may return sooner, while `can_step` still holds.
        """
        ladder = (len(strength), *(each for each in self.widths if each < 0.7 * len(strength)))
        rungs = [
            partial(_thin, width=width, fewer=fewer)
            for width, fewer in zip(ladder, (*ladder[1:], -1), strict=True)
        ]
        if self.fuse:
            rungs = [partial(as_one_kernel, thin) for thin in rungs]
        # A batch takes the width of its richest run. So this is a true branch, even under vmap.
        richest = max_in_batch(jnp.where(self.can_step(living, stop, pause), living.richness, -1))
        return jax.lax.switch(
            (richest <= np.array([*ladder[1:], -1])).sum(),
            [*(partial(thin, self) for thin in rungs), lambda living, *_: living],
            living,
            overlap,
            strength,
            growth,
            stop,
            pause,
        )


def _thin(
    thinning: Thinning,
    living: Living,
    overlap: Array,
    strength: Array,
    growth: Array,
    stop: Array,
    pause: Array,
    *,
    width: int,
    fewer: int,
) -> Living:
    """Advance the first `width` species, until no more than `fewer` are left."""
    slot = living.slot[:width]
    alive = (jnp.arange(width) < living.richness).astype(strength.dtype)
    rates = _take(strength, slot), _take(growth, slot) if growth.ndim else growth
    rivals = Rivals.of(_take(overlap, (slot[:, None], slot)), *rates, alive, thinning.unit)
    start = jnp.where(alive > 0, living.log_abundance[:width], 0)
    memory = thinning.stepper.remember(living.clock, start, living.step, rivals)
    if living.stages is not None:
        stages = jax.tree.map(lambda x: x[:width] if x.ndim else x, living.stages)
        memory = memory._replace(stages=stages)
    counts = living.steps_left, None if tuned_for_cpu() else jnp.int32(_PASSES)

    def goes_on(state: _State) -> Array:
        needed = any_in_batch(thinning.can_step(state, stop, pause) & (state.richness > fewer))
        return needed if state.passes is None else needed & (state.passes > 0)

    end = jax.lax.while_loop(
        goes_on,
        lambda state: _one_pass(thinning, rivals._replace(alive=state.alive), state, stop, pause),
        _State(living.clock, start, alive, living.richness, memory, living.step, *counts),
    )
    order = living_first(end.alive > 0)

    def packed(new: Array, old: Array) -> Array:
        return jnp.concatenate([_take(new, order), old[width:]]) if new.ndim else new

    rest = end.clock, end.step, end.steps_left, living.stages and end.memory.stages
    return jax.tree.map(packed, Living(end.richness, slot, end.log_abundance, *rest), living)


def _one_pass(
    thinning: Thinning, rivals: Rivals, state: _State, stop: Array, pause: Array
) -> _State:
    """Try a step; or with a budget, take its next few stages."""
    stepper = thinning.stepper
    tried = stepper.attempt(
        state.clock, state.log_abundance, state.memory, state.step, stop, rivals
    )
    path, middle = stepper.path(state.clock, tried.end, tried.dense), (state.clock + tried.end) / 2
    stages = getattr(tried.memory, "stages", None)
    alone = state.passes is None
    going = jnp.bool_(True) if alone else thinning.can_step(state, stop, pause)
    ended = going if stages is None else going & (stages.done == 0)

    def height(log_abundance: Array) -> Array:
        return jnp.where(rivals.alive > 0, log_abundance - thinning.log_threshold, 1)

    # A species may dip below the threshold and come back within the step.
    lowest = height(jnp.minimum(path(middle), tried.log_abundance))
    crosses = ended & tried.accepted & (lowest < 0).any()
    judged = state._replace(step=tried.next_step, steps_left=state.steps_left - 1)
    moved = judged._replace(clock=tried.end, log_abundance=tried.log_abundance, memory=tried.memory)
    # A run that crosses stays where it is, and repeats this pass until it is cut.
    after = tree_where(ended & ~crosses, tree_where(tried.accepted, moved, judged), state)
    if stages is not None:
        stages = tree_where(going & ~crosses, stages, state.memory.stages)
        after = after._replace(memory=after.memory._replace(stages=stages))
    due = any_in_batch(crosses)
    if state.passes is not None:
        after = after._replace(passes=state.passes - 1)
        due &= (len(state.alive) > _CROWDED) | (state.passes == 1) | ~any_in_batch(going & ~crosses)

    def cut_at_extinction() -> _State:
        late = jnp.where((height(path(middle)) < 0).any(), middle, tried.end)
        found = first_crossing(lambda t: height(path(t)), state.clock, late, _halvings(stepper))
        clock, log_abundance, alive = _remove(thinning, rivals, path, *found, tried)
        step = jnp.minimum(tried.next_step, thinning.step_after_event)
        memory = stepper.remember(clock, log_abundance, step, rivals._replace(alive=alive))
        richness, counts = alive.sum().astype(jnp.int32), (judged.steps_left, after.passes)
        cut = _State(clock, log_abundance, alive, richness, memory, step, *counts)
        return cut if alone else tree_where(crosses, cut, after)

    return jax.lax.cond(due, cut_at_extinction, lambda: after)


def _halvings(stepper: Stepper) -> int:
    """Enough to place a crossing as well as the solver places anything else."""
    return 3 if isinstance(stepper.solver, Legendre) else 14


def _remove(
    thinning: Thinning,
    rivals: Rivals,
    path: Callable[[Array], Array],
    crossing: Array,
    first: Array,
    tried: StepAttempt,
) -> tuple[Array, Array, Array]:
    """The clock, log abundances and mask just after the `first` species crosses the threshold.

    Crowded founders die in quick succession. So all who cross within a short window go at once,
    and the others get back what those took from them by outstaying their time. The error left
    is of the order of the window squared, which is the tolerance.
    """
    floor, alive = thinning.log_threshold, rivals.alive > 0
    at_crossing, root = path(crossing), jnp.sqrt(thinning.tolerance)
    longest = jnp.minimum(root / thinning.pace, tried.end - crossing)
    fall = max_of_nonnegative(at_crossing - path(crossing + longest)) / jnp.where(
        longest > 0, longest, 1
    )
    clock = jnp.minimum(crossing + root / (thinning.pace + fall), tried.end)
    reached = path(clock)
    share = jnp.clip((floor - reached) / (at_crossing - reached), 0, 1)
    share = jnp.where(first, 1, jnp.where(alive & (reached < floor), share, 0))
    outstayed = share * (clock - crossing) * jnp.exp(floor)
    own = rivals.strength * jnp.diagonal(rivals.overlap) * outstayed
    reached = reached + rivals.pressure(outstayed) - own
    alive = alive & ~first & (reached >= floor)
    return clock, jnp.where(alive, reached, 0), alive.astype(reached.dtype)


def _take(array: Array, index: Any) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def living_first(alive: Array) -> Array:
    """The order that puts the living first. Sorts and scatters cannot join a single kernel."""
    if not tuned_for_cpu():
        index, living = jnp.arange(len(alive), dtype=jnp.int32), jnp.cumsum(alive)
        places = jnp.where(alive, living - 1, living[-1] + index - living)
        return index.at[places].set(index, unique_indices=True, mode="promise_in_bounds")

    def place(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        order, living, dead = state
        lives = _take(alive, index)
        order = put(order, jnp.where(lives, living, dead), index)
        return order, living + lives, dead + ~lives

    start = jnp.zeros(len(alive), jnp.int32), jnp.int32(0), alive.sum(dtype=jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(alive)), place, start)[0]


def put(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)`, but never as a scatter."""
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
