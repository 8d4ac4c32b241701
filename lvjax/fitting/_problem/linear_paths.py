"""Cultures of a linear community, with derivatives by every coefficient.

Forward mode would carry one derivative for each of the S² coefficients. The adjoint of the solver's
own steps carries one for each of the S species, and gives the very same numbers.
"""

import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from ...solving import log_ceiling, next_step, run_and_reverse, weighted_sum
from ...trajectories import Abundances
from .paths import ABSENT, Timeline, leaving

_TABLEAU = diffrax.Tsit5.tableau
_STAGES = len(_TABLEAU.a_lower)
# The tape holds the stages of this many steps.
_STEPS = 24
# At rest the error estimate allows any step, but a derivative is stable only up to about this.
_STABLE = 2.5
_product = functools.partial(jnp.matmul, precision="highest")


class Reached(NamedTuple):
    """By culture."""

    logs: Array
    left: Array
    """The time still to go."""
    step: Array
    steps: Array


class Stages(NamedTuple):
    """Of one step, by culture. A step that was rejected has length 0."""

    length: Array
    abundance: Array


class _Carry(NamedTuple):
    state: Reached
    abundance: Array
    slope: Array


def _stretch(
    block: "Block", growth: Array, alive: Array, start: Reached, *, slopes: bool
) -> tuple[Reached, tuple[Array, Array] | None]:
    """The state once no time is left, and the `_undone` of its steps. A culture whose solver gives
    up becomes NaN."""
    count, width = growth.shape
    interactions = block.table[..., :width]
    strength = jnp.abs(interactions) * alive[..., None]

    def rate(y: Array) -> tuple[Array, Array]:
        n = jnp.where(alive, jnp.exp(jnp.minimum(y, log_ceiling())), 0)
        return n, alive * (growth + (interactions * n[:, None]).sum(axis=2))

    def attempt(carry: _Carry) -> tuple[_Carry, Stages]:
        state, n, slope = carry
        # Two bounds on the Jacobian's eigenvalues, of which either may be the tighter.
        root = jnp.sqrt(n)
        radius = jnp.minimum(
            (strength * n[:, None]).sum(axis=2).max(axis=1),
            (root * (strength * root[:, None]).sum(axis=2)).max(axis=1),
        )
        step = jnp.minimum(state.step, _STABLE / radius)
        length = jnp.minimum(step, state.left)
        levels, slopes, y = [n], [slope], state.logs
        for weights in _TABLEAU.a_lower:
            y = state.logs + length[:, None] * weighted_sum(weights, slopes)
            for each, value in zip((levels, slopes), rate(y), strict=True):
                each.append(value)
        error = jnp.abs(length[:, None] * weighted_sum(_TABLEAU.b_error, slopes)).max(axis=1)
        verdict = error / block.tolerance, jnp.isfinite(y.sum(axis=1))
        stands, following = next_step(*verdict, 5, length, step, length < step)
        taken, moved = jnp.where(stands, length, 0), stands[:, None]
        left, steps = state.left - taken, state.steps + (state.left > 0)
        lost = (left > 0) & ((steps >= block.max_steps) | ~(following > 1e-13 * left))
        state = Reached(
            jnp.where(lost[:, None], jnp.nan, jnp.where(moved, y, state.logs)),
            jnp.where(lost, 0, left),
            jnp.where(state.left > 0, following, state.step),
            steps,
        )
        ends = jnp.where(moved, levels[-1], n), jnp.where(moved, slopes[-1], slope)
        stages = jnp.where(moved[..., None], jnp.stack(levels[:-1], axis=1), 0)
        return _Carry(state, *ends), Stages(taken, stages)

    def going(carry: _Carry) -> Array:
        return (carry.state.left > 0).any()

    first = _Carry(start, *rate(start.logs))
    if not slopes:
        return jax.lax.while_loop(going, lambda carry: attempt(carry)[0], first).state, None
    identity = jnp.broadcast_to(jnp.eye(width), interactions.shape)
    blank = identity, jnp.zeros((count, width * width, width + 1))
    undo = functools.partial(_undone, interactions)
    end, found = run_and_reverse(going, attempt, undo, first, blank, block=_STEPS)
    return end.state, found


def _undone(interactions: Array, later: tuple[Array, Array], step: Stages) -> tuple[Array, Array]:
    """The derivatives of the end's log abundances, by culture and species k, from one step earlier:
    by the log abundances then; and by row i of the interactions, followed by the growth rate of i.
    """
    (count, width, _), (by_logs, by_table) = interactions.shape, later
    length, n = step.length[:, None, None], step.abundance
    by_slopes, by_stages = [], [by_logs]
    for stage in reversed(range(_STAGES)):
        weights = [row[stage] for row in _TABLEAU.a_lower[stage:][::-1]]
        by_slopes.insert(0, length * weighted_sum(weights, by_stages))
        by_stages.append((_product(by_slopes[0], interactions)) * n[:, stage, None])
    inputs = jnp.concatenate([n, jnp.ones((count, _STAGES, 1))], axis=2)
    by_rates = jnp.stack(by_slopes, axis=-1).reshape(count, width * width, _STAGES)
    return sum(by_stages[1:], by_logs), by_table + _product(by_rates, inputs)


class Block(NamedTuple):
    """Some cultures, each with its own few species. The arrays are by culture."""

    table: Any
    """For each species: the interactions, its growth rate, and its response to each dose."""
    start: Array
    timeline: Timeline
    """Its dose is 1, followed by the doses."""
    rows: Array
    """How many are not padding in some culture."""
    gain: Array
    tolerance: Array
    max_steps: Array


def _across(
    block: Block, row: Timeline, alive: Array, start: Reached, slope: Array | None
) -> tuple[Reached, Array | None]:
    """From one row to the next."""
    assert row.dose is not None
    (count, width), inputs = alive.shape, row.dose[:, None]
    growth = (block.table[..., width:] * inputs).sum(axis=2)
    end, found = _stretch(block, growth, alive, start, slopes=slope is not None)
    if found is None or slope is None:
        return end, None
    by_start, by_table = found[0], found[1].reshape(count, width, width, width + 1)
    parts = by_table[..., :width], by_table[..., width:] * inputs[:, None]
    direct = jnp.concatenate(parts, axis=-1).reshape(count, width, -1)
    return end, _product(by_start, slope) + jnp.pad(direct, ((0, 0), (0, 0), (0, width)))


def _follow(block: Block, *, slopes: bool) -> tuple[Array, Array | None]:
    """Log abundances by culture, row and species; and their derivatives by `table` and `start`."""
    count, rows, width = block.timeline.guide.shape
    lengths = jnp.diff(block.timeline.time, prepend=block.timeline.time[:, :1])
    size = block.table[0].size + width

    def reach(number: Array, carry: tuple) -> tuple:
        state, alive, slope, found = carry
        row = block.timeline.at((slice(None), number))
        left = jnp.where(jnp.isnan(state.logs).any(axis=1), 0, lengths[:, number])
        state, slope = _across(block, row, alive, state._replace(left=left), slope)
        enters, lost = row.enters & (block.start > -jnp.inf), jnp.isnan(state.logs)
        y = jnp.where(enters & ~lost, block.start, jnp.where(alive | lost, state.logs, ABSENT))
        if slope is not None:
            own = jnp.eye(width, size, size - width)
            slope = jnp.where(enters[..., None], own, alive[..., None] * slope)
        found = jax.tree.map(lambda whole, part: whole.at[:, number].set(part), found, (y, slope))

        def left_at(y: Array) -> tuple[Array, Array]:
            return leaving(Abundances(y, alive | enters), row, block.gain)[:2]

        # Each species is pulled and disturbed by itself, so one tangent gives all derivatives.
        y, kept, after = jax.jvp(left_at, (y,), (jnp.ones_like(y),), has_aux=True)
        slope = None if slope is None else slope * kept[..., None]
        return state._replace(logs=y), after, slope, found

    zero, first_step = jnp.zeros((count, width)), lengths.max(axis=1) / 8
    state = Reached(zero, zero[:, 0], first_step, jnp.zeros(count, int))
    blank = jnp.zeros((count, rows, width, size)) if slopes else None
    found = jnp.full((count, rows, width), ABSENT), blank
    carry = state, zero > 0, None if blank is None else blank[:, 0], found
    return jax.lax.fori_loop(0, block.rows, reach, carry)[3]


def paths(block: Block) -> tuple[Array, Array | None]:
    return _follow(block, slopes=False)


def paths_and_slopes(block: Block) -> tuple[Array, Array | None]:
    return _follow(block, slopes=True)
