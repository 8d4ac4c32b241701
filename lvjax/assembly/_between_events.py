"""A niche community between two arrivals, when it only loses species. This is assembly's hot loop.

It takes adaptive steps in the log abundances. When a step carries a species below the extinction
threshold, the crossing is found on the step's interpolant, and the step is cut there.

A step costs the square of the number of slots, and most are empty. So the living are gathered into
the narrowest of a few fixed widths that holds them, each with a loop of its own.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from .._types import Numbers
from ..hints import any_in_batch, as_one_kernel, max_in_batch, max_of_nonnegative, tuned_for_cpu
from ..solving import Legendre, LegendreStages, StepAttempt, Stepper, first_crossing, tree_where
from ._competition import Competitors, growth_rate

# The widths at which to step. Each is compiled apart, so more of them pay only for more work.
WIDTHS_FOR_FEW_RUNS = (1280, 512, 208, 48)
USUAL_WIDTHS = (1280, 512, 208, 96, 48, 32, 16)
WIDTHS_FOR_MANY_RUNS = (1280, 512, 208, 96, 48, 40, 32, 24, 16)
# A width is used only if it is under this share of all the slots.
_WORTH_NARROWING = 0.7
# On an accelerator the runs of a batch step together, in rounds of so many passes. One that comes
# to an extinction or an event waits for the end of the round.
_PASSES_IN_A_ROUND = 12
# Runs with more species lose some at nearly every step, so there they do not wait.
_CROWDED = 64


class Living(NamedTuple):
    """The living species, packed at the front of each array, and the state of their solver."""

    richness: Int[Array, ""]
    slot: Int[Array, " slots"]
    """Where each has its traits and its row of the matrix. The free slots follow."""
    log_abundance: Float[Array, " slots"]
    elapsed: Float[Array, ""]
    """The time since the last arrival, which keeps its digits however long the run."""
    step: Float[Array, ""]
    """The size of step to try next."""
    steps_left: Int[Array, ""]
    stages: LegendreStages | None
    """The stages of a step that is under way, if the solver takes only a few in each pass."""


class _NarrowState(NamedTuple):
    """What the loop at one width carries. The dead keep their places until that loop ends."""

    elapsed: Array
    log_abundance: Array
    alive: Array
    """1 or 0, as floats."""
    richness: Array
    solver_state: PyTree
    step: Array
    steps_left: Array
    passes_left: Array | None
    """How many passes are left in the round; or None on a CPU, which has no rounds."""


class NicheIntegrator(eqx.Module):
    """The solver and the settings that carry the living from one event to the next."""

    solver: diffrax.AbstractSolver
    tolerance: Array
    log_threshold: Array
    highest_growth: Array
    """The size of the highest growth rate on the axis, which sets the scale of time."""
    typical_strength: Numbers
    widths: tuple[int, ...] = eqx.field(static=True)
    """The numbers of slots at which a community may be stepped. They change no result."""
    fuse_each_width: bool = eqx.field(static=True)
    """Whether each width's loop is to be a kernel of its own."""

    @property
    def stepper(self) -> Stepper:
        return Stepper(diffrax.ODETerm(growth_rate), self.solver, self.tolerance)

    @property
    def step_after_event(self) -> Array:
        """The longest step just after an arrival or a removal.

        Either stirs the fastest mode, whose rate is near the highest growth rate.
        """
        return 4.5 * jnp.sqrt(jnp.sqrt(self.tolerance)) / self.highest_growth

    def can_step(self, state: Living | _NarrowState, stop: Array, pause: Array) -> Array:
        """Whether there is a step to take toward `stop` that ends no later than `pause`."""
        end = jnp.minimum(state.elapsed + state.step, stop)
        return (end > state.elapsed) & (end <= pause) & (state.steps_left > 0)

    def advance(
        self,
        living: Living,
        overlap: Float[Array, "slots slots"],
        strength: Float[Array, " slots"],
        growth: Float[Array, " slots"] | Float[Array, ""],
        stop: Array,
        pause: Array,
    ) -> Living:
        """Step toward `stop`, but halt before a step that would pass `pause`.

        Both count from the last arrival. It may return sooner, while `can_step` still holds: when a
        narrower width will do, or a round is over.
        """
        slots = len(strength)
        widths = [slots, *(width for width in self.widths if width < _WORTH_NARROWING * slots)]
        next_widths = [*widths[1:], -1]
        loops = [
            partial(_advance_at_width, width=width, next_width=next_width)
            for width, next_width in zip(widths, next_widths, strict=True)
        ]
        if self.fuse_each_width:
            loops = [partial(as_one_kernel, loop) for loop in loops]
        # A batch takes the width of its richest run. So this is a true branch, even under vmap.
        # If no run can step, a richness of −1 picks the last branch, which does nothing.
        richest = max_in_batch(jnp.where(self.can_step(living, stop, pause), living.richness, -1))
        return jax.lax.switch(
            (richest <= np.array(next_widths)).sum(),
            [*(partial(loop, self) for loop in loops), lambda living, *_: living],
            living,
            overlap,
            strength,
            growth,
            stop,
            pause,
        )


def _advance_at_width(
    integrator: NicheIntegrator,
    living: Living,
    overlap: Array,
    strength: Array,
    growth: Array,
    stop: Array,
    pause: Array,
    *,
    width: int,
    next_width: int,
) -> Living:
    """Advance the first `width` species, until they cannot step or they fit in the `next_width`."""
    slot = living.slot[:width]
    alive = (jnp.arange(width) < living.richness).astype(strength.dtype)
    strength = _take(strength, slot)
    growth = _take(growth, slot) if growth.ndim else growth
    overlap = _take(overlap, (slot[:, None], slot))
    competitors = Competitors.of(overlap, strength, growth, alive, integrator.typical_strength)
    log_abundance = jnp.where(alive > 0, living.log_abundance[:width], 0)
    solver_state = integrator.stepper.init(living.elapsed, log_abundance, living.step, competitors)
    if living.stages is not None:
        stages = jax.tree.map(lambda x: x[:width] if x.ndim else x, living.stages)
        solver_state = solver_state._replace(stages=stages)
    start = _NarrowState(
        elapsed=living.elapsed,
        log_abundance=log_abundance,
        alive=alive,
        richness=living.richness,
        solver_state=solver_state,
        step=living.step,
        steps_left=living.steps_left,
        passes_left=None if tuned_for_cpu() else jnp.int32(_PASSES_IN_A_ROUND),
    )

    def should_continue(state: _NarrowState) -> Array:
        needed = any_in_batch(
            integrator.can_step(state, stop, pause) & (state.richness > next_width)
        )
        return needed if state.passes_left is None else needed & (state.passes_left > 0)

    def one_pass(state: _NarrowState) -> _NarrowState:
        return _one_pass(integrator, competitors._replace(alive=state.alive), state, stop, pause)

    end = jax.lax.while_loop(should_continue, one_pass, start)
    order = living_first(end.alive > 0)

    def pack_and_widen(narrow: Array, wide: Array) -> Array:
        return jnp.concatenate([_take(narrow, order), wide[width:]]) if narrow.ndim else narrow

    narrow = Living(
        richness=end.richness,
        slot=slot,
        log_abundance=end.log_abundance,
        elapsed=end.elapsed,
        step=end.step,
        steps_left=end.steps_left,
        stages=None if living.stages is None else end.solver_state.stages,
    )
    return jax.tree.map(pack_and_widen, narrow, living)


def _one_pass(
    integrator: NicheIntegrator,
    competitors: Competitors,
    state: _NarrowState,
    stop: Array,
    pause: Array,
) -> _NarrowState:
    """Try a step, or on an accelerator the next few of its stages. Cut it at an extinction."""
    stepper = integrator.stepper
    tried = stepper.attempt(
        state.elapsed, state.log_abundance, state.solver_state, state.step, stop, competitors
    )
    path = stepper.path(state.elapsed, tried.end, tried.dense)
    middle = (state.elapsed + tried.end) / 2
    stages = getattr(tried.memory, "stages", None)
    # In a round, the loop goes on for the sake of other runs, and this one may have to stand still.
    in_rounds = state.passes_left is not None
    active = integrator.can_step(state, stop, pause) if in_rounds else jnp.bool_(True)
    completed = active if stages is None else active & (stages.done == 0)

    def above_threshold(log_abundance: Array) -> Array:
        return jnp.where(competitors.alive > 0, log_abundance - integrator.log_threshold, 1)

    # A species may dip below the threshold and come back within the step.
    lowest = above_threshold(jnp.minimum(path(middle), tried.log_abundance))
    crosses = completed & tried.accepted & (lowest < 0).any()
    if_rejected = state._replace(step=tried.next_step, steps_left=state.steps_left - 1)
    if_accepted = if_rejected._replace(
        elapsed=tried.end, log_abundance=tried.log_abundance, solver_state=tried.memory
    )
    # A run that crosses stays where it is, and repeats this pass until it is cut.
    after = tree_where(
        completed & ~crosses, tree_where(tried.accepted, if_accepted, if_rejected), state
    )
    if stages is not None:
        stages = tree_where(active & ~crosses, stages, state.solver_state.stages)
        after = after._replace(solver_state=after.solver_state._replace(stages=stages))
    cut_now = any_in_batch(crosses)
    if state.passes_left is not None:
        after = after._replace(passes_left=state.passes_left - 1)
        # The cut waits for the last pass of the round, or until no other run has anything to do.
        cannot_wait = (len(state.alive) > _CROWDED) | (state.passes_left == 1)
        cut_now &= cannot_wait | ~any_in_batch(active & ~crosses)

    def cut_at_extinction() -> _NarrowState:
        latest = jnp.where((above_threshold(path(middle)) < 0).any(), middle, tried.end)
        crossing, first = first_crossing(
            lambda t: above_threshold(path(t)), state.elapsed, latest, _halvings(stepper)
        )
        elapsed, log_abundance, alive = _remove_extinct(
            integrator, competitors, path, crossing, first, tried
        )
        step = jnp.minimum(tried.next_step, integrator.step_after_event)
        solver_state = stepper.init(elapsed, log_abundance, step, competitors._replace(alive=alive))
        cut = _NarrowState(
            elapsed=elapsed,
            log_abundance=log_abundance,
            alive=alive,
            richness=alive.sum().astype(jnp.int32),
            solver_state=solver_state,
            step=step,
            steps_left=if_rejected.steps_left,
            passes_left=after.passes_left,
        )
        return tree_where(crosses, cut, after) if in_rounds else cut

    return jax.lax.cond(cut_now, cut_at_extinction, lambda: after)


def _halvings(stepper: Stepper) -> int:
    """Return enough bisections to place a crossing as well as the solver places anything else."""
    return 3 if isinstance(stepper.solver, Legendre) else 14


def _remove_extinct(
    integrator: NicheIntegrator,
    competitors: Competitors,
    path: Callable[[Array], Array],
    crossing: Array,
    first: Bool[Array, " slots"],
    tried: StepAttempt,
) -> tuple[Array, Array, Array]:
    """Return the time, log abundances and mask just after the `first` species has died out.

    Crowded founders die in quick succession. So all who cross within a short window go at once,
    and the others get back what those took from them by outstaying their time. The error left
    is of the order of the window squared, which is the tolerance.
    """
    threshold = integrator.log_threshold
    alive = competitors.alive > 0
    at_crossing = path(crossing)
    root_tolerance = jnp.sqrt(integrator.tolerance)
    longest_window = jnp.minimum(root_tolerance / integrator.highest_growth, tried.end - crossing)
    greatest_fall = max_of_nonnegative(at_crossing - path(crossing + longest_window))
    fastest_decline = greatest_fall / jnp.where(longest_window > 0, longest_window, 1)
    window = root_tolerance / (integrator.highest_growth + fastest_decline)
    end = jnp.minimum(crossing + window, tried.end)
    at_end = path(end)

    # The share of the window that each species spent below the threshold.
    overdue = jnp.clip((threshold - at_end) / (at_crossing - at_end), 0, 1)
    overdue = jnp.where(first, 1, jnp.where(alive & (at_end < threshold), overdue, 0))
    outstayed = overdue * (end - crossing) * jnp.exp(threshold)  # abundance × time
    on_itself = competitors.strength * jnp.diagonal(competitors.overlap) * outstayed
    at_end = at_end + competitors.pressure(outstayed) - on_itself
    alive = alive & ~first & (at_end >= threshold)
    return end, jnp.where(alive, at_end, 0), alive.astype(at_end.dtype)


def _take(array: Array, index: Array | tuple[Array, ...]) -> Array:
    """Return `array[index]`, with no check that the index is in bounds."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def living_first(alive: Bool[Array, " slots"]) -> Int[Array, " slots"]:
    """Return the order that puts the living first: a stable partition.

    On a CPU it is a loop, since sorts and scatters cannot join a single kernel.
    """
    if not tuned_for_cpu():
        index = jnp.arange(len(alive), dtype=jnp.int32)
        living_so_far = jnp.cumsum(alive)
        ranks = jnp.where(alive, living_so_far - 1, living_so_far[-1] + index - living_so_far)
        return index.at[ranks].set(index, unique_indices=True, mode="promise_in_bounds")

    def insert(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        order, next_living, next_dead = state
        lives = _take(alive, index)
        order = set_row(order, jnp.where(lives, next_living, next_dead), index)
        return order, next_living + lives, next_dead + ~lives

    start = jnp.zeros(len(alive), jnp.int32), jnp.int32(0), alive.sum(dtype=jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(alive)), insert, start)[0]


def set_row(array: Array, index: Array, value: Array) -> Array:
    """Return `array.at[index].set(value)`, but never as a scatter, which cannot join a kernel."""
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
