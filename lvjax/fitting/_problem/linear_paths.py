"""Solve cultures of a linear community, with derivatives by every coefficient.

The method is Tsitouras 5(4) in log abundances. Forward mode would carry one derivative for each of
the S² coefficients. The discrete adjoint of the solver's own steps carries one for each of the S
species, and gives the very same numbers. It is run back over each interval between two rows, and
the chain rule then carries the Jacobian forward from row to row.

`cultures` prepares the input. Every array here has a first axis of cultures.
"""

import functools
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._types import Numbers
from ...solving import log_ceiling, next_step, run_and_reverse, weighted_sum
from ...trajectories import Abundances
from .paths import ABSENT, Timeline, leave_row

_TABLEAU = diffrax.Tsit5.tableau
_STAGES = len(_TABLEAU.a_lower)
# The tape holds the stages of this many steps.
_TAPE_STEPS = 24
# At an equilibrium the error estimate allows any step. But a derivative is stable only while the
# step, times the spectral radius of the Jacobian, is below about this.
_STABILITY_LIMIT = 2.5
# The solver gives up once its step is below this share of the time still to go.
_LEAST_STEP = 1e-13
_product = functools.partial(jnp.matmul, precision="highest")


class CultureState(NamedTuple):
    """The state of each culture's solver."""

    logs: Array
    time_left: Array
    """The time still to go to the next row."""
    step: Array
    steps: Array


class StepStages(NamedTuple):
    """What the adjoint needs of one step: its length, or 0 if rejected, and each stage's
    abundances.
    """

    length: Array
    abundance: Array


class _StageCarry(NamedTuple):
    """The state between two steps, with the last stage of one as the first of the next."""

    state: CultureState
    abundance: Array
    slope: Array


def _integrate(
    batch: "CultureBatch", growth: Array, alive: Array, start: CultureState, *, with_jacobian: bool
) -> tuple[CultureState, tuple[Array, Array] | None]:
    """Integrate until no time is left. A culture whose solver gives up becomes NaN.

    Return the state then, and if asked its derivatives, as `_reverse_step` gives them.
    """
    count, width = growth.shape
    interactions = batch.table[..., :width]
    strength = jnp.abs(interactions) * alive[..., None]

    def abundance_and_rate(y: Array) -> tuple[Array, Array]:
        n = jnp.where(alive, jnp.exp(jnp.minimum(y, log_ceiling())), 0)
        return n, alive * (growth + (interactions * n[:, None]).sum(axis=2))

    def attempt(carry: _StageCarry) -> tuple[_StageCarry, StepStages]:
        state, n, slope = carry
        # Two Gershgorin bounds on the Jacobian's eigenvalues, of which either may be the tighter.
        root = jnp.sqrt(n)
        radius = jnp.minimum(
            (strength * n[:, None]).sum(axis=2).max(axis=1),
            (root * (strength * root[:, None]).sum(axis=2)).max(axis=1),
        )
        step = jnp.minimum(state.step, _STABILITY_LIMIT / radius)
        length = jnp.minimum(step, state.time_left)

        abundances, rates = [n], [slope]
        y = state.logs
        for weights in _TABLEAU.a_lower:
            y = state.logs + length[:, None] * weighted_sum(weights, rates)
            abundance, rate = abundance_and_rate(y)
            abundances.append(abundance)
            rates.append(rate)
        error = jnp.abs(length[:, None] * weighted_sum(_TABLEAU.b_error, rates)).max(axis=1)
        error_ratio = error / batch.tolerance
        finite = jnp.isfinite(y.sum(axis=1))
        accepted, new_step = next_step(error_ratio, finite, 5, length, step, length < step)

        taken = jnp.where(accepted, length, 0)
        moved = accepted[:, None]
        time_left = state.time_left - taken
        steps = state.steps + (state.time_left > 0)
        failed = (time_left > 0) & (
            (steps >= batch.max_steps) | ~(new_step > _LEAST_STEP * time_left)
        )
        state = CultureState(
            logs=jnp.where(failed[:, None], jnp.nan, jnp.where(moved, y, state.logs)),
            time_left=jnp.where(failed, 0, time_left),
            step=jnp.where(state.time_left > 0, new_step, state.step),
            steps=steps,
        )
        carry = _StageCarry(
            state, jnp.where(moved, abundances[-1], n), jnp.where(moved, rates[-1], slope)
        )
        stages = jnp.where(moved[..., None], jnp.stack(abundances[:-1], axis=1), 0)
        return carry, StepStages(taken, stages)

    def unfinished(carry: _StageCarry) -> Array:
        return (carry.state.time_left > 0).any()

    first = _StageCarry(start, *abundance_and_rate(start.logs))
    if not with_jacobian:
        return jax.lax.while_loop(unfinished, lambda carry: attempt(carry)[0], first).state, None
    identity = jnp.broadcast_to(jnp.eye(width), interactions.shape)
    at_end = identity, jnp.zeros((count, width * width, width + 1))
    reverse = functools.partial(_reverse_step, interactions)
    end, derivatives = run_and_reverse(
        unfinished, attempt, reverse, first, at_end, block=_TAPE_STEPS
    )
    return end.state, derivatives


def _reverse_step(
    interactions: Array, later: tuple[Array, Array], step: StepStages
) -> tuple[Array, Array]:
    """Carry the derivatives of the final log abundances back over one Runge–Kutta step.

    For each culture and final species k, there are two: by the log abundances before the step; and
    by row i of the interactions, followed by the growth rate of i.
    """
    count, width, _ = interactions.shape
    by_logs, by_table = later
    length = step.length[:, None, None]
    n = step.abundance
    by_slopes, by_stages = [], [by_logs]
    for stage in reversed(range(_STAGES)):
        weights = [row[stage] for row in _TABLEAU.a_lower[stage:][::-1]]
        by_slopes.insert(0, length * weighted_sum(weights, by_stages))
        by_stages.append((_product(by_slopes[0], interactions)) * n[:, stage, None])
    inputs = jnp.concatenate([n, jnp.ones((count, _STAGES, 1))], axis=2)
    by_rates = jnp.stack(by_slopes, axis=-1).reshape(count, width * width, _STAGES)
    return sum(by_stages[1:], by_logs), by_table + _product(by_rates, inputs)


class CultureBatch(NamedTuple):
    """Some cultures that are solved together, each with its own few species."""

    table: Numbers
    """For each species: the interactions, its growth rate, and its response to each dose."""
    start: Numbers
    """The log starts."""
    timeline: Timeline
    """Its dose is 1, which multiplies the growth rate, followed by the doses."""
    rows: Numbers
    """How many rows are not padding in some culture."""
    gain: Numbers
    tolerance: Numbers
    max_steps: Numbers


def _advance_one_row(
    batch: CultureBatch, row: Timeline, alive: Array, start: CultureState, jacobian: Array | None
) -> tuple[CultureState, Array | None]:
    """Integrate to `row`, and carry the Jacobian there by the chain rule."""
    assert row.dose is not None
    count, width = alive.shape
    inputs = row.dose[:, None]
    growth = (batch.table[..., width:] * inputs).sum(axis=2)
    end, derivatives = _integrate(batch, growth, alive, start, with_jacobian=jacobian is not None)
    if derivatives is None or jacobian is None:
        return end, None
    by_start, by_table = derivatives
    by_table = by_table.reshape(count, width, width, width + 1)
    # A dose acts through the growth rate.
    parts = by_table[..., :width], by_table[..., width:] * inputs[:, None]
    direct = jnp.concatenate(parts, axis=-1).reshape(count, width, -1)
    return end, _product(by_start, jacobian) + jnp.pad(direct, ((0, 0), (0, 0), (0, width)))


class _CultureCarry(NamedTuple):
    """The state just after a row, and the paths and Jacobians that are recorded so far."""

    state: CultureState
    alive: Array
    jacobian: Array | None
    recorded: tuple[Array, Array | None]


def _solve_batch(batch: CultureBatch, *, with_jacobian: bool) -> tuple[Array, Array | None]:
    """Solve the cultures from row to row, and record their paths and perhaps their Jacobians."""
    count, rows, width = batch.timeline.log_counts.shape
    lengths = jnp.diff(batch.timeline.time, prepend=batch.timeline.time[:, :1])
    size = batch.table[0].size + width

    def pass_row(number: Array, carry: _CultureCarry) -> _CultureCarry:
        state, alive, jacobian, recorded = carry
        row = batch.timeline.at((slice(None), number))
        time_left = jnp.where(jnp.isnan(state.logs).any(axis=1), 0, lengths[:, number])
        state = state._replace(time_left=time_left)
        state, jacobian = _advance_one_row(batch, row, alive, state, jacobian)
        enters = row.enters & (batch.start > -jnp.inf)
        failed = jnp.isnan(state.logs)
        y = jnp.where(enters & ~failed, batch.start, jnp.where(alive | failed, state.logs, ABSENT))
        if jacobian is not None:
            of_start = jnp.eye(width, size, size - width)
            jacobian = jnp.where(enters[..., None], of_start, alive[..., None] * jacobian)
        recorded = jax.tree.map(
            lambda whole, part: whole.at[:, number].set(part), recorded, (y, jacobian)
        )

        def logs_and_alive(y: Array) -> tuple[Array, Array]:
            return leave_row(Abundances(y, alive | enters), row, batch.gain)[:2]

        # Each species is nudged and disturbed by itself, so one tangent gives all derivatives.
        y, derivative, still_alive = jax.jvp(
            logs_and_alive, (y,), (jnp.ones_like(y),), has_aux=True
        )
        jacobian = None if jacobian is None else jacobian * derivative[..., None]
        return _CultureCarry(state._replace(logs=y), still_alive, jacobian, recorded)

    zero = jnp.zeros((count, width))
    first_step = lengths.max(axis=1) / 8
    state = CultureState(zero, zero[:, 0], first_step, jnp.zeros(count, int))
    jacobians = jnp.zeros((count, rows, width, size)) if with_jacobian else None
    recorded = jnp.full((count, rows, width), ABSENT), jacobians
    first = _CultureCarry(state, zero > 0, None if jacobians is None else jacobians[:, 0], recorded)
    return jax.lax.fori_loop(0, batch.rows, pass_row, first).recorded


def paths(
    batch: CultureBatch,
) -> tuple[Float[Array, "series rows species"], Float[Array, "series rows species _"] | None]:
    """Return each culture's log abundances, and None in place of their Jacobian."""
    return _solve_batch(batch, with_jacobian=False)


def paths_and_jacobians(
    batch: CultureBatch,
) -> tuple[Float[Array, "series rows species"], Float[Array, "series rows species _"] | None]:
    """Return each culture's log abundances, and their derivatives by its `table` and `start`."""
    return _solve_batch(batch, with_jacobian=True)
