"""The verb `limit_cycle`: the periodic orbit that a run comes to.

An autonomous model goes to `single_shooting`. One with a period is solved by collocation, through
`periodic`, and measured here.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Real

from ..._checks import array_namespace, as_scalar, check_bounds, is_traced, to_numpy
from ..._errors import InputError, warn
from ..._precision import Tolerance, single_precision_note
from ..._types import Initial, Numbers, Scalar
from ...models import Model, check_model, prepare
from ...solving import (
    Status,
    log_ceiling,
    run_job,
)
from ...trajectories import (
    species_and_initial,
    trajectory_job,
)
from .._rates.closed import own_mode_indices
from .._rates.growth_rate import is_forced, rate_in_time
from .._states.coordinates import coordinates_for
from .correction import SolvedOrbit
from .cycle_result import AT_REST, CYCLE_STEPS, NO_RETURN, OK, Cycle
from .floquet import floquet
from .flow import Flow
from .guesses import sample_period
from .periodic import forced_rate, full_abundance, measure_periodic_states
from .shooting import peak
from .single_shooting import limit_cycle_of_rate

# A periodic state is at rest if its log abundances move by less than this: 1.5e-8.
_STATE_AT_REST = Tolerance(0.5)


def limit_cycle(model: Model, initial: Initial, *, time: Scalar) -> Cycle:
    """Find the periodic orbit that a run comes to, with its period, extremes and stability.

    The model runs from `initial` for `time`, and then on until it comes back to where it was.
    Newton's method closes that loop, which is single shooting on a Poincaré section. An orbit that
    repels is refused: to follow those too, use `bifurcations` with `cycles=True`.

    For a model with a `period`, the result is the periodic state that the run comes to, from the
    start of a period. It is solved for by Gauss collocation, and may take up to 16 periods to
    repeat.

    It works under `jit`, `vmap`, `grad` and `jacfwd`. Around a centre the derivative is NaN.

    Args:
        model: A `Model` that does not change in time, or that has a `period`.
        initial: The abundances at t = 0, of shape (species,); one number for all; or a dict by
            species name.
        time: How long to run first, for the transient to die away. Without a `period`, the run
            must also come back within this time.

    Returns:
        A `Cycle`. If the run comes to rest, fails or does not come back, there is a warning: its
        numbers are then NaN, and its `message` says why.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.HollingTanner(0.8, 0.05, 0.25)
        >>> cycle = lv.limit_cycle(model, [0.5, 0.5], time=300)
        >>> print(f"{cycle.period:.2f}", cycle.minimum.round(2), cycle.maximum.round(2))
        20.29 [0.14 0.18] [0.56 0.42]
    """
    species, start = species_and_initial(check_model(model), initial)
    model = prepare(model, species)
    length = check_bounds(as_scalar(time, "time"), "time", above=0)
    view = coordinates_for(model, species, start)
    model, start = view.of(model), view.inward(start)
    rate = rate_in_time(model, species)
    if is_forced(model, species):
        result = _forced_cycle(model, species, start, length)
    elif rate.program.degree(0):  # the rate depends on its first argument, the time
        raise InputError(
            "limit_cycle needs a model that does not change in time, or that has a period after "
            "which it repeats. Give it a period, or use simulate."
        )
    else:
        result = to_numpy(limit_cycle_of_rate(rate, np.zeros(()), start, length))
    if not is_traced(result) and not result.ok:
        warn(
            f"No cycle was found, so its figures are NaN. The cause is {result.message}."
            + single_precision_note("a small or weakly attracting cycle can be missed")
        )
    return dataclasses.replace(
        result,
        minimum=view.outward(result.minimum),
        maximum=view.outward(result.maximum),
        abundance=view.outward(result.abundance),
    )


class _ForcedCycleRow(NamedTuple):
    """The numbers of a `Cycle`, for one periodic state."""

    period: Numbers
    minimum: Float[np.ndarray, " species"]
    maximum: Float[np.ndarray, " species"]
    abundance: Float[np.ndarray, "times species"]
    multiplier: Numbers
    invasion: Float[np.ndarray, " species"]
    code: Numbers


def _measure_forced_cycle(flow: Flow, solution: SolvedOrbit) -> _ForcedCycleRow:
    orbit = solution.orbit
    multipliers = floquet(flow, solution, resolve_small=True)
    period = np.exp(orbit.log_period)
    logs = multipliers.inner
    if flow.rate.added_decay is not None:
        logs = logs[own_mode_indices(logs, -period * flow.rate.added_decay)]
    logs = np.append(logs.real, multipliers.invasion[~orbit.present])
    if flow.uses_shooting:
        path = sample_period(flow, orbit)
        extremes = np.array([-peak(-path), peak(path)])
        path = path[:: len(path) // CYCLE_STEPS]
    else:
        path = orbit.at(np.linspace(0, 1, CYCLE_STEPS + 1))
        extremes = np.array(orbit.extremes())
    at_rest = np.ptp(extremes, axis=0).max(initial=0) < _STATE_AT_REST()
    minimum, maximum = full_abundance(orbit, extremes)
    return _ForcedCycleRow(
        period=period,
        minimum=minimum,
        maximum=maximum,
        abundance=full_abundance(orbit, path),
        multiplier=np.exp(np.minimum(np.nanmax(logs), log_ceiling())),
        invasion=multipliers.invasion / period,
        code=AT_REST if at_rest else OK,
    )


def _forced_cycle(
    model: Model, species: tuple[str, ...], initial: Real[Numbers, " species"], time: Numbers
) -> Cycle:
    """Do the work of `limit_cycle` for a model with a period."""
    rate = forced_rate(model, species, reached=True)
    zero = np.zeros(len(species))
    blank = _ForcedCycleRow(
        0.0, zero, zero, np.zeros((CYCLE_STEPS + 1, len(species))), 0.0, zero, OK
    )
    result = measure_periodic_states(rate, initial, time, _measure_forced_cycle, blank, 1)
    # There is one row or none, and a sum takes either.
    *figures, code = (field.sum(axis=0) for field in result.rows)
    xp = array_namespace(code, result.count)
    code = xp.where(result.count > 0, code, NO_RETURN).astype(np.int32)
    status = Status(time, np.int32(0), np.int32(0), species)
    if not is_traced((rate, code)) and code == NO_RETURN:
        # If the run itself fails, its status is the better explanation.
        run = run_job(trajectory_job(model, initial, time=time), jax.random.key(0))
        status = to_numpy(run.status)
    period, minimum, maximum, abundance, multiplier, invasion = (
        array_namespace(each).where(code == OK, each, np.nan)[()] for each in figures
    )
    return Cycle(period, minimum, maximum, abundance, multiplier, invasion, code, status, species)
