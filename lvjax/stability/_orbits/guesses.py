"""First guesses at periodic orbits, and the orbits that Newton's method finds from them.

A guess is either an equilibrium of the model's mean over its seasons, or the last period of a long
run. `forced_states` and `forced_attractor` are for a model with a period, and `free_attractor` is
for an autonomous one.
"""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..._checks import array_namespace, to_numpy
from ..._precision import Tolerance
from ..._types import Numbers
from ...compiling import quick_jit
from ...models import with_field
from ...programs import trace
from ...solving import (
    StatusCode,
    generic_numbers,
    irregular_grid,
    newton_in_python,
    project_on_chord,
    run_job,
)
from ...trajectories import trajectory_job
from .._rates.growth_rate import GrowthRate
from .._rates.scales import scales_of
from .._states.roots import positive_step_factor
from .._states.settling import RateAsModel
from .collocation import Orbit, equidistributed_mesh, phases_of
from .correction import SolvedOrbit, solve_orbit
from .floquet import floquet
from .flow import Flow
from .shooting import MAX_STEPS, PRECISE_RUN

LogScales = tuple[Float[np.ndarray, " species"], Float[np.ndarray, " species"]]
"""The logs of the least and the greatest abundance at which each species matters to the model."""

# Newton's method looks for equilibria from this many starts.
_STARTS = 16
# A run is recorded at this many even steps.
_SAMPLES = 2048
# One period is sampled by this many runs.
_RUNS_PER_PERIOD = 8
# A periodic state may take this many periods of the forcing to repeat.
_MAX_PERIODS = 16
# A guess that is taken from a run has at most about this many intervals.
_MAX_GUESS_INTERVALS = 150

# The error allowed in one step of a run that only gives a guess: 2.7e-7.
_ROUGH_RUN = Tolerance(0.42)
# The error of an equilibrium that only gives a guess: 5.5e-7.
_ROUGH_EQUILIBRIUM = Tolerance(0.4)
# A run repeats if it drifts by no more than this share of its swing: 1.2e-4.
_SETTLED_DRIFT = Tolerance(0.25)
# Equilibria are the same if their logs agree to the first, and orbits if their signatures agree
# to the second.
_SAME_EQUILIBRIUM, _SAME_ORBIT = 1e-3, 1e-4

_timetable = quick_jit(GrowthRate.timetable)
_scales_of = quick_jit(scales_of)


def mean_rate(rate: GrowthRate, parameters: Float[Numbers, " parameters"]) -> GrowthRate:
    """Return a rough mean of a forced rate over its period: enough to show its scales.

    Half of the samples are even in time, and half are even by season, so that a short season counts
    too. A rate that is not forced is returned as it is.
    """
    if rate.forcing is None:
        return rate
    table = to_numpy(_timetable(rate, parameters))
    xp = array_namespace(table)
    period = table[0]
    knots = xp.append(0, xp.minimum(table[1:], period))
    seasons = irregular_grid(8) * xp.isfinite(table).sum()
    times = xp.append(period * irregular_grid(8), xp.interp(seasons, np.arange(len(knots)), knots))

    def mean(p: Array, n: Array) -> Array:
        samples = jax.vmap(lambda t: rate.defining_rate(jnp.append(p, t), n))(times)
        return samples.mean(axis=0)

    program, constants = trace(mean, np.shape(parameters), (len(rate.species),))
    return dataclasses.replace(rate, constants=constants, program=program, forcing=None)


def log_scales(flow: Flow, position: float) -> LogScales:
    """Return the logs of the least and the greatest abundances that matter at this position."""
    p, _ = flow.line(position)
    return tuple(np.log(to_numpy(_scales_of(mean_rate(flow.rate, p), p))))


def constant_orbit(
    flow: Flow,
    position: float,
    present: Bool[np.ndarray, " species"],
    logs: Float[np.ndarray, " present"],
    n_periods: int = 1,
) -> Orbit:
    """Return an orbit that stays at `logs`, with the period of the forcing if there is one."""
    mesh = np.linspace(0, 1, 8 * n_periods + 1)
    constant = logs + 0 * phases_of(mesh)[..., None]
    return flow.align(Orbit(mesh, constant, 0.0, position, present, n_periods))


def mean_equilibria(
    flow: Flow, position: float, present: Bool[np.ndarray, " species"], scales: LogScales
) -> list[Float[np.ndarray, " present"]]:
    """Return the log abundances at which those present have a mean growth rate of 0.

    The mean is over the period of the forcing, by the midpoint rule. Without forcing these are
    plain equilibria. Newton's method looks for them from many starts.
    """
    times, weights = np.zeros(1), np.ones(1)
    if flow.forced:
        timetable = flow.timetable(position)
        mesh = equidistributed_mesh(np.array([0.0, 1.0]), np.array([12]), timetable.knots)
        times = np.exp(timetable.log_period) * (mesh[1:] + mesh[:-1]) / 2
        weights = np.diff(mesh)
    low, high = scales[0][present] - 3, scales[1][present] + 2
    fractions = generic_numbers(_STARTS, present.sum())
    # Every other start lies near the diagonal, where all species are about as common.
    fractions[::2] = 0.85 * irregular_grid(_STARTS // 2)[:, None] + 0.15 * fractions[::2]
    starts = low + (high - low) * fractions
    if flow.rate.linear:
        starts = starts[:1]
    roots: list[np.ndarray] = []
    tolerance = _ROUGH_EQUILIBRIUM()

    def iterate(logs: np.ndarray, count: int) -> tuple[np.ndarray, float, None]:
        """Take a step from all starts at once. Those that have converged, or diverged, drop out."""
        table = flow.for_equilibria.evaluate(
            position, times + 0 * logs[:, :1], logs[:, None] + 0 * times[:, None], present
        )
        table = np.einsum("t,stij->sij", weights, table[:, :, present])
        rates, jacobian = table[..., :1], table[..., 1 : flow.count + 1][..., present]
        row_sizes = np.abs(jacobian).max(axis=2, keepdims=True)
        usable = np.isfinite(rates + row_sizes).all(axis=(1, 2)) & (row_sizes > 0).all(axis=(1, 2))
        rates = rates[usable] / row_sizes[usable]
        jacobian = jacobian[usable] / row_sizes[usable]
        change = -(np.linalg.pinv(jacobian) @ rates)[..., 0]
        # A linear model needs no damping. A root that is not positive has no logarithm.
        factor = 1 + change if flow.rate.linear else positive_step_factor(change, count)
        logs = logs[usable] + np.log(factor)
        errors = np.maximum(np.abs(change), np.abs(rates[..., 0])).max(axis=1)
        for root in logs[errors < tolerance]:
            if all(np.abs(root - other).max() > _SAME_EQUILIBRIUM for other in roots):
                roots.append(root)
        active = (errors >= tolerance) & ((logs > low - 25) & (logs < high + 25)).all(axis=1)
        return logs[active], errors[active].max(initial=0), None

    newton_in_python(iterate, starts, tolerance=tolerance, steps=40)
    return roots


@quick_jit
def _compiled_run(
    rate: GrowthRate, p: Array, logs: Array, times: Array, max_step: Array, tolerance: Array
) -> Array:
    job = trajectory_job(
        RateAsModel(rate, p),
        np.ones(len(logs)),
        time=times[-1],
        snapshots=times,
        tolerance=tolerance,
        max_step=max_step,
        max_steps=MAX_STEPS,
    )
    run = run_job(with_field(job, ("log_initial",), logs).solve, jax.random.key(0))
    return jnp.where(run.status._code == StatusCode.UNBOUNDED, jnp.inf, run.log_abundance)


def _sample_run(
    flow: Flow,
    position: float,
    logs: Float[np.ndarray, " species"],
    start: float,
    length: float,
    tolerance: Tolerance = _ROUGH_RUN,
) -> Float[np.ndarray, "snapshots species"]:
    """Run from `logs` at t = 0, and return log abundances at even times over `length` from `start`.

    They are ∞ if the run is unbounded, and NaN if it fails in another way.
    """
    times = start + length * np.linspace(0, 1, _SAMPLES + 1)
    controls = np.array([length / (8 * _MAX_PERIODS), tolerance()])
    p, _ = flow.line(position)
    return np.asarray(_compiled_run(flow.rate, p, logs, times, *controls), float)


def sample_period(flow: Flow, orbit: Orbit) -> Float[np.ndarray, "times present"]:
    """Return an orbit's log abundances at many even times of one period, with both ends.

    They come from runs, since the polynomials round off any corners.
    """
    start = np.full(flow.count, -np.inf)
    start[orbit.present] = orbit.logs[0, 0]
    part = np.exp(orbit.log_period) / _RUNS_PER_PERIOD
    paths = [
        _sample_run(flow, orbit.position, start, i * part, part, PRECISE_RUN)
        for i in range(_RUNS_PER_PERIOD)
    ]
    return np.vstack([start, *(path[1:] for path in paths)])[:, orbit.present]


def mean_abundance(flow: Flow, orbit: Orbit) -> Float[np.ndarray, " species"]:
    """Return the mean abundance of each species over one period; 0 for those absent.

    A signed variable x is stored as exp(arcsinh x). Its mean is that of x, stored in the same way.
    """
    signed = np.array(flow.rate.signed or [False] * flow.count)
    logs = sample_period(flow, orbit)[1:] if flow.uses_shooting else orbit.logs
    values = np.exp(logs)
    values[..., signed[orbit.present]] = np.sinh(logs[..., signed[orbit.present]])
    means = np.zeros(flow.count)
    means[orbit.present] = values.mean(axis=0) if flow.uses_shooting else orbit.mean(values)
    means[signed] = np.exp(np.arcsinh(means[signed]))
    return means


def _orbit_through(path: Float[np.ndarray, "times present"], template: Orbit) -> Orbit:
    """Return `template` moved onto a path at even times, with short intervals where that bends."""
    phases = np.linspace(0, 1, len(path))
    # Take out the drift, so that the path closes.
    path = path - phases[:, None] * (path[-1] - path[0])
    curvature = np.abs(np.diff(path, 2, axis=0)).max(axis=1, initial=0)
    pieces = 2 * np.sqrt(np.append(curvature, curvature[-1])) + 8 * template.n_periods / len(path)
    mesh = equidistributed_mesh(
        phases, pieces * min(1, _MAX_GUESS_INTERVALS / pieces.sum()), template.knots
    )
    logs = np.zeros((*phases_of(mesh).shape, path.shape[1]))
    for index, column in enumerate(path.T):
        logs[..., index] = np.interp(phases_of(mesh), phases, column)
    return template._replace(mesh=mesh, logs=logs)


def forced_attractor(
    flow: Flow,
    position: float,
    logs: Float[np.ndarray, " species"],
    scales: LogScales,
    transients: tuple[float, ...],
) -> SolvedOrbit | None:
    """Return the periodic state that a run of a forced model comes to from `logs`, or None.

    The run goes on in legs, each with a transient of so many periods. After each, its end is tried
    as a guess. The orbit must lie near that guess, attract, and resist all who are still there.
    """
    period = np.exp(flow.timetable(position).log_period)
    per_period = _SAMPLES // _MAX_PERIODS
    unsolved = False
    for transient in transients:
        path = _sample_run(flow, position, logs, transient * period, _MAX_PERIODS * period)
        logs = path[-1]
        if not (logs < np.inf).all():
            unsolved = np.isnan(logs).any()
            break
        for present in _likely_survivors(path[::per_period], scales):
            # The stroboscopic map: one sample in each period, from the last backward.
            strobed = path[::-per_period, present]
            returns = np.abs(strobed[1:] - strobed[0]).max(axis=1, initial=0) < 0.02
            first_return = int(np.argmax(returns)) + 1
            for n_periods in dict.fromkeys([1, first_return]):
                template = constant_orbit(flow, position, present, strobed[0], n_periods)
                guess = _orbit_through(path[-n_periods * per_period - 1 :, present], template)
                solution = solve_orbit(flow, guess, max_iterations=12)
                if solution is None:
                    drift = np.abs(strobed[n_periods] - strobed[0])
                    repeats = (drift <= _SETTLED_DRIFT() * np.ptp(path[:, present], axis=0)).all()
                    unsolved |= repeats and transient == transients[-1]
                    continue
                multipliers = floquet(flow, solution)
                invaded = (multipliers.invasion > multipliers.outer_noise) & (logs > -np.inf)
                near = np.abs(solution.orbit.logs[0, 0] - guess.logs[0, 0]).max(initial=0) < 0.3
                if near and multipliers.attracts and not invaded.any():
                    return with_least_period(flow, solution)
    if unsolved:
        flow.unsolved_at = position
    return None


def _likely_survivors(
    strobed: Float[np.ndarray, "times species"], scales: LogScales
) -> Iterator[np.ndarray]:
    """Yield guesses at who persists, from the log abundances at the start of each period.

    The first has all who are rising, or not yet negligible. Then those who are falling are dropped
    one by one, from the fastest.
    """
    present = strobed.max(axis=0) > np.where(strobed[-1] > strobed[0], -np.inf, scales[0] - 30)
    yield present
    with np.errstate(invalid="ignore"):
        growth = np.where(present, strobed[-1] - strobed[0], 0)
    falling = (growth < -1e-2).sum()
    for species in np.argsort(growth)[:falling]:
        present = present & (np.arange(len(present)) != species)
        yield present


def with_least_period(flow: Flow, solution: SolvedOrbit, slack: float = 1e-5) -> SolvedOrbit | None:
    """If an orbit goes round the same loop several times, solve for it once round.

    The loops may differ by `slack`, as a share of the orbit's swing. Any other orbit is returned as
    it is. The result is None if the single loop cannot be solved for.
    """
    orbit, phases = solution.orbit, irregular_grid(32)
    # A forced state need not swing at all.
    size = max(orbit.log_std.max(initial=0), 1 if flow.forced else 0)
    for loops in range(orbit.n_periods if flow.forced else 4, 1, -1):
        gap = np.abs(orbit.at(phases + 1 / loops) - orbit.at(phases)).max(initial=0)
        fits_forcing = not flow.forced or orbit.n_periods % loops == 0
        if gap <= slack * size and fits_forcing:
            mesh = np.append(orbit.mesh[orbit.mesh < 0.999 / loops] * loops, 1)
            guess = orbit._replace(
                mesh=mesh,
                logs=orbit.at(phases_of(mesh) / loops),
                log_period=orbit.log_period - np.log(loops),
                n_periods=max(orbit.n_periods // loops, 1),
                knots=mesh[[0, -1]],
            )
            return solve_orbit(flow, guess)
    return solution


def free_attractor(
    flow: Flow,
    position: float,
    present: Bool[np.ndarray, " species"],
    logs: Float[np.ndarray, " present"],
    time: float,
) -> SolvedOrbit | None:
    """Return the limit cycle that a run of an autonomous model comes to from `logs`, or None.

    The run goes on in up to three legs, with transients of 1, 4 and 16 times `time`.
    """
    start = np.full(flow.count, -np.inf)
    start[present] = logs
    failures = []
    for length in time * 4.0 ** np.arange(3):
        path = _sample_run(flow, position, start, length, length / 2)
        start = path[-1]
        if not np.isfinite(path[:, present]).all() or np.ptp(path[:, present], axis=0).max() < 1e-4:
            break
        samples = _samples_to_return(path[::-1, present], 0.03)
        if samples is None:
            continue
        # With the period roughly known, look closely, and for as many loops as it may take.
        span = 4.5 * samples / _SAMPLES * length / 2
        path = _sample_run(flow, position, start, 0, span)[:, present]
        samples = _samples_to_return(path, 0.003)
        if samples is None or samples < 16:
            continue
        log_period = np.log(span * samples / _SAMPLES)
        template = Orbit(np.zeros(0), np.zeros((0, 0, 0)), log_period, position, present)
        guess = _orbit_through(path[: round(samples) + 1], template)
        solution = solve_orbit(flow, guess, max_iterations=12)
        # A much smaller orbit is not the one that the run is on.
        if solution is not None and solution.orbit.log_std.max() > guess.log_std.max() / 3:
            return with_least_period(flow, solution) if floquet(flow, solution).attracts else None
        # If the same guess fails twice, the run is on a cycle that cannot be solved for.
        failures.append([log_period, *guess.log_std] if solution is None else np.nan)
        if len(failures) > 1 and np.abs(np.subtract(*failures[-2:])).max() < 1e-3:
            flow.unsolved_at = position
            break
    return None


def _samples_to_return(path: Float[np.ndarray, "times present"], slack: float) -> float | None:
    """Return after how many samples a path that has left its start passes it again, or None.

    It must pass within `slack`, in units of each species' swing.
    """
    path = (path - path[0]) / np.maximum(np.ptp(path, axis=0), 1e-3 * np.ptp(path, axis=0).max())
    fraction, distance, _ = project_on_chord(path[:-1], path[1:], path[0])
    has_left = np.maximum.accumulate(distance) > 0.2
    is_nearest = (distance <= np.roll(distance, 1)) & (distance <= np.roll(distance, -1))
    passes = np.flatnonzero(has_left & is_nearest & (distance < slack))
    return passes[0] + fraction[passes[0]] if len(passes) else None


def forced_states(
    flow: Flow, position: float, present: Bool[np.ndarray, " species"], scales: LogScales
) -> list[SolvedOrbit]:
    """Return the periodic states of one subset of the species, as far as they can be found.

    Newton's method starts at each equilibrium of the mean model, and at the ends of a few runs.
    """
    if not present.any():
        empty = solve_orbit(flow, constant_orbit(flow, position, present, np.zeros(0)))
        return [] if empty is None else [empty]
    equilibria = mean_equilibria(flow, position, present, scales)
    middle = ((scales[0] + scales[1]) / 2 - np.log(present.sum()))[present]
    candidates = [
        solve_orbit(flow, constant_orbit(flow, position, present, logs), max_iterations=25)
        for logs in equilibria or [middle]
    ]
    unsolved_before = flow.unsolved_at
    # One species with logistic growth has only one periodic state.
    is_complete = flow.rate.linear and present.sum() == 1 and all(candidates)
    if not is_complete:
        for logs in [middle, *(y + generic_numbers(len(y)) / 3 for y in equilibria[:3])]:
            start = np.full(flow.count, -np.inf)
            start[present] = logs
            candidates.append(forced_attractor(flow, position, start, scales, (32, 256)))
    states: list[SolvedOrbit] = []
    for each in filter(None, candidates):
        if (each.orbit.present == present).all() and not any(
            signature_distance(each.orbit, other.orbit) < _SAME_ORBIT for other in states
        ):
            states.append(each)
    # A stiff model may defeat the runs, and yet have its state found.
    if any(floquet(flow, each).attracts for each in states):
        flow.unsolved_at = unsolved_before
    return states


def orbit_signature(orbit: Orbit) -> Float[np.ndarray, " _"]:
    """Return a few numbers that tell orbits of one subset apart, whatever their phases.

    They stand for the parameter, the period, and the mean and the swing of each species.
    """
    highest = orbit.logs.max(axis=(0, 1))
    log_means = np.log(orbit.mean(np.exp(orbit.logs - highest))) + highest
    return np.array([4 * orbit.position, orbit.log_period, *log_means, *np.log1p(orbit.log_std)])


def signature_distance(first: Orbit, second: Orbit) -> float:
    """Return the largest difference between the signatures of two orbits of one subset."""
    return np.abs(orbit_signature(first) - orbit_signature(second)).max()
