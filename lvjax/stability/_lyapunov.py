"""Lyapunov exponents, by Benettin's QR method: how fast neighbouring runs part."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits
from .._checks import Numbers, concrete, namespace, require, scalar, traced
from .._errors import listing
from .._precision import precision
from ..compiling import tuned_jit, unbatched
from ..models import Model, breaks_of, check_model
from ..solving import (
    Code,
    Status,
    Stepper,
    UnrolledTsit5,
    check_max_steps,
    diagnose,
    log_ceiling,
    matmul,
    safe_log,
    scattered,
    select,
    tolerance_or_default,
    warn_of_failure,
)
from ..trajectories import species_and_start
from ._rate import Rate, rate_in_time

_BLOCKS = 20


class Lyapunov(eqx.Module):
    """The exponents of one run, per unit of time, from the largest. NaN if the run failed."""

    exponents: Numbers
    error: Numbers
    """The standard error of each, from its scatter over 20 equal parts of the run."""
    status: Status

    @property
    def dimension(self) -> Numbers:
        """The Kaplan–Yorke dimension: 0 at rest, 1 on a cycle, and above 2 for chaos.

        An exponent within twice its error of 0 counts as 0.
        """
        xp = namespace(self.exponents)
        exponents = xp.where(xp.abs(self.exponents) <= 2 * self.error, 0, self.exponents)
        before = xp.cumsum(exponents, axis=-1) - exponents
        falls = exponents < 0
        share = xp.where(falls, xp.clip(before / xp.where(falls, -exponents, 1), 0, 1), 1)
        return xp.where(self.status.ok, share.sum(axis=-1), np.nan)[()]

    def __repr__(self) -> str:
        if traced(self) or np.ndim(self.exponents) > 1:
            return f"Lyapunov(exponents of shape {self.exponents.shape}; status: {self.status})"
        pairs = zip(self.exponents, self.error, strict=True)
        shown = listing(f"{value:.4g} ± {error:.1g}" for value, error in pairs)
        return f"Lyapunov({shown}; dimension {self.dimension:.4g}; status: {self.status})"


def lyapunov(
    model: Model,
    initial: Any,
    *,
    time: Any,
    transient: Any = None,
    tolerance: Any = None,
    max_steps: int = 10_000_000,
) -> Lyapunov:
    """All Lyapunov exponents of the run from `initial`. Works under `jit` and `vmap`.

    A species that is absent, or dies out, has its mean invasion rate as an exponent.

    Args:
        model: Any `Model`.
        initial: Abundances: a list, one number for all, or a dict by species name.
        time: How long to average for.
        transient: How long to run before that. By default, a tenth of `time`.
        tolerance: The error allowed in one step. By default 1e-8, or 1e-5 with 32-bit floats.
        max_steps: The run fails after this many steps.
    """
    species, initial = species_and_start(check_model(model), initial)
    _limits.at_most(len(species), _limits.LYAPUNOV_SPECIES, "species, for Lyapunov exponents,")
    time = require(scalar(time, "time"), "time", above=0)
    transient = time / 10 if transient is None else scalar(transient, "transient")
    ends = require(transient, "transient", least=0) + time * np.linspace(0, 1, _BLOCKS + 1)
    tolerance = tolerance_or_default(tolerance)
    inputs = rate_in_time(model, species), initial, ends, breaks_of(model), tolerance
    result = _exponents(*inputs, check_max_steps(max_steps))
    warn_of_failure(result.status)
    return concrete(result)


class _State(NamedTuple):
    time: Array
    y: Array
    """A row of log abundances, and under it an orthonormal frame of displacements."""
    stretch: Array
    step: Array
    steps: Array


@tuned_jit
def _exponents(
    rate: Rate, initial: Array, ends: Array, breaks: Array, tolerance: Array, max_steps: int
) -> Lyapunov:
    rate, initial, ends, breaks = jax.lax.stop_gradient((rate, initial, ends, breaks))
    count, scale = len(initial), rate.scales(ends[0])[0]
    alive = (initial > 0) & (rate(0 * ends[0], initial) != -jnp.inf)

    def abundance(y: Array) -> Array:
        return jnp.where(alive, jnp.exp(jnp.minimum(y[0], log_ceiling() + 1)), 0)

    def flow(t: Any, y: Array, latest: Array) -> Array:
        n = abundance(y)
        rates, jacobian = rate.with_jacobian(jnp.minimum(t, latest), n)
        # The Jacobian of n f, in units of each species' scale.
        matrix = (
            jnp.diag(rates) + jnp.where(n[:, None] > 0, (n / scale)[:, None] * jacobian, 0) * scale
        )
        return jnp.vstack([jnp.where(alive, rates, 0), matmul(matrix, y[1:])])

    stepper = Stepper(diffrax.ODETerm(flow), UnrolledTsit5(), tolerance)

    def advance(state: _State, end: Array) -> _State:
        next_break = jnp.where(breaks > state.time, breaks, jnp.inf).min(initial=jnp.inf)
        latest, stop = next_break * (1 - precision().eps), jnp.minimum(next_break, end)
        memory = stepper.remember(state.time, state.y, state.step, latest)
        tried = stepper.attempt(state.time, state.y, memory, state.step, stop, latest)
        frame, triangle = unbatched(jnp.linalg.qr, tried.log_abundance[1:])
        stretch = state.stretch + jnp.log(jnp.abs(jnp.diag(triangle)))
        moved = state._replace(
            time=tried.end, y=tried.log_abundance.at[1:].set(frame), stretch=stretch
        )
        moved = select(tried.accepted, moved, state)
        return moved._replace(step=tried.next_step, steps=state.steps + 1)

    def block(state: _State, end: Array) -> tuple[_State, Array]:
        def going(state: _State) -> Array:
            healthy = (state.time + state.step > state.time) & (state.y[0].max() <= log_ceiling())
            return (state.time < end) & healthy & (state.steps < max_steps)

        state = state._replace(stretch=jnp.zeros(count))
        state = jax.lax.while_loop(going, lambda state: advance(state, end), state)
        return state, state.stretch

    frame = np.linalg.qr(scattered(count, count) - 0.5)[0]
    y = jnp.vstack([jnp.where(alive, safe_log(initial), 0), frame])
    start = _State(0 * ends[0], y, jnp.zeros(count), 1e-9 * ends[-1], jnp.int32(0))
    last, stretches = jax.lax.scan(block, start, ends)

    rates = rate(last.time, abundance(last.y))
    everyone = alive | ~jnp.isfinite(rates)
    code, culprit = diagnose(last.y[0], rates, everyone, last.time, last.steps >= max_steps)
    finished = last.time >= ends[-1]
    status = Status(last.time, jnp.where(finished, Code.OK.value, code), culprit, rate.species)
    blocks = jnp.where(finished, stretches[1:] / (ends[1] - ends[0]), jnp.nan)
    order = jnp.argsort(-blocks.mean(axis=0))
    error = blocks.std(axis=0, ddof=1) / np.sqrt(_BLOCKS)
    return Lyapunov(blocks.mean(axis=0)[order], error[order], status)
