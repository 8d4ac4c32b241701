"""First guesses at periodic orbits: from the rests of the mean model, and from where runs lead."""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._checks import array_namespace, to_numpy
from ..._types import Numbers
from ...compiling import quick_jit
from ...models import with_field
from ...programs import trace
from ...solving import (
    StatusCode,
    digits,
    generic_numbers,
    irregular_grid,
    newton_in_python,
    project_on_chord,
    run_job,
)
from ...trajectories import trajectory_job
from .._rates.growth_rate import GrowthRate
from .._rates.scales import scales_of
from .._states.roots import kept_positive
from .._states.settling import RateAsModel
from .collocation import Orbit, even_mesh, phases_of
from .correction import Solution, resolved
from .floquet import floquet
from .flow import Flow

LogScales = tuple[np.ndarray, np.ndarray]
_STARTS, _SAMPLES, _PARTS, _MOST_LAPS, _MOST_STEPS = 16, 2048, 8, 16, 200_000


def mean_rate(rate: GrowthRate, parameters: Numbers) -> GrowthRate:
    """A forced rate as a rough mean over its seasons, however short: enough to show its scales."""
    if rate.forcing is None:
        return rate
    table = to_numpy(_timetable(rate, parameters))
    xp, period = array_namespace(table), table[0]
    knots = xp.append(0, xp.minimum(table[1:], period))
    seasons = irregular_grid(8) * xp.isfinite(table).sum()
    times = xp.append(period * irregular_grid(8), xp.interp(seasons, np.arange(len(knots)), knots))

    def mean(p: Array, n: Array) -> Array:
        each = jax.vmap(lambda t: rate.given(jnp.append(p, t), n))(times)
        return each.mean(axis=0)

    program, constants = trace(mean, np.shape(parameters), (len(rate.species),))
    return dataclasses.replace(rate, constants=constants, program=program, forcing=None)


_timetable, _scales = quick_jit(GrowthRate.timetable), quick_jit(scales_of)


def log_scales(flow: Flow, place: float) -> LogScales:
    """The logarithms of the least and the greatest abundances that mean something there."""
    p = flow.line(place)[0]
    return tuple(np.log(to_numpy(_scales(mean_rate(flow.rate, p), p))))


def steady(flow: Flow, place: float, present: np.ndarray, logs: np.ndarray, laps: int = 1) -> Orbit:
    """An orbit that stays at one point."""
    mesh = np.linspace(0, 1, 8 * laps + 1)
    return flow.timed(Orbit(mesh, logs + 0 * phases_of(mesh)[..., None], 0.0, place, present, laps))


def rests(flow: Flow, place: float, present: np.ndarray, scales: LogScales) -> list[np.ndarray]:
    """The log abundances at which the species present have a mean rate of 0, from many starts."""
    size, times, weights = present.sum(), np.zeros(1), np.ones(1)
    if flow.forced:
        table = flow.timetable(place)[0]
        mesh = even_mesh(np.array([0.0, 1.0]), np.array([12]), table[1:])
        times, weights = np.exp(table[0]) * (mesh[1:] + mesh[:-1]) / 2, np.diff(mesh)
    low, high = scales[0][present] - 3, scales[1][present] + 2
    spread = generic_numbers(_STARTS, size)
    spread[::2] = 0.85 * irregular_grid(_STARTS // 2)[:, None] + 0.15 * spread[::2]
    starts = (low + (high - low) * spread)[: 1 if flow.rate.linear else None]
    found: list[np.ndarray] = []
    tolerance = digits(0.4)

    def step(logs: np.ndarray, count: int) -> tuple[np.ndarray, float, None]:
        """For all starts at once. Those that have arrived, or have gone astray, drop out."""
        table = flow.at_rest.sample(
            place, times + 0 * logs[:, :1], logs[:, None] + 0 * times[:, None], present
        )
        table = np.einsum("t,stij->sij", weights, table[:, :, present])
        rates, jacobian = table[..., :1], table[..., 1 : flow.count + 1][..., present]
        rows = np.abs(jacobian).max(axis=2, keepdims=True)
        usable = np.isfinite(rates + rows).all(axis=(1, 2)) & (rows > 0).all(axis=(1, 2))
        rates, jacobian = rates[usable] / rows[usable], jacobian[usable] / rows[usable]
        change = -(np.linalg.pinv(jacobian) @ rates)[..., 0]
        # A linear model needs no damping. A root that is not positive has no logarithm.
        factor = 1 + change if flow.rate.linear else kept_positive(change, count)
        logs = logs[usable] + np.log(factor)
        errors = np.maximum(np.abs(change), np.abs(rates[..., 0])).max(axis=1)
        for root in logs[errors < tolerance]:
            if all(np.abs(root - other).max() > 1e-3 for other in found):
                found.append(root)
        going = (errors >= tolerance) & ((logs > low - 25) & (logs < high + 25)).all(axis=1)
        return logs[going], errors[going].max(initial=0), None

    newton_in_python(step, starts, tolerance=tolerance, steps=40)
    return found


@quick_jit
def _run(
    rate: GrowthRate, p: Array, logs: Array, times: Array, longest: Array, error: Array
) -> Array:
    controls = {"tolerance": error, "max_step": longest, "max_steps": _MOST_STEPS}
    job = trajectory_job(
        RateAsModel(rate, p), np.ones(len(logs)), time=times[-1], snapshots=times, **controls
    )
    end = run_job(with_field(job, ("log_initial",), logs).solve, jax.random.key(0))
    return jnp.where(end.status._code == StatusCode.UNBOUNDED, jnp.inf, end.log_abundance)


def _path(
    flow: Flow, place: float, logs: np.ndarray, start: float, length: float, share: float = 0.42
) -> np.ndarray:
    """Log abundances at even times, of a run. They are ∞ if it is unbounded; NaN if it fails.

    They have that `share` of their digits.
    """
    times = start + length * np.linspace(0, 1, _SAMPLES + 1)
    controls = np.array([length / (8 * _MOST_LAPS), digits(share)])
    return np.asarray(_run(flow.rate, flow.line(place)[0], logs, times, *controls), float)


def lap_of(flow: Flow, orbit: Orbit) -> np.ndarray:
    """The logs at many even times of one period, from a run: polynomials round off its corners."""
    start, part = np.full(flow.count, -np.inf), np.exp(orbit.log_period) / _PARTS
    start[orbit.present] = orbit.logs[0, 0]
    paths = [_path(flow, orbit.place, start, i * part, part, 0.72) for i in range(_PARTS)]
    return np.vstack([start, *(path[1:] for path in paths)])[:, orbit.present]


def mean_abundance(flow: Flow, orbit: Orbit) -> np.ndarray:
    """Of all species, over one period."""
    means, signed = np.zeros(flow.count), np.array(flow.rate.signed or [False] * flow.count)
    logs = lap_of(flow, orbit)[1:] if flow.shoots else orbit.logs
    values = np.exp(logs)
    values[..., signed[orbit.present]] = np.sinh(logs[..., signed[orbit.present]])
    means[orbit.present] = values.mean(axis=0) if flow.shoots else orbit.mean(values)
    means[signed] = np.exp(np.arcsinh(means[signed]))
    return means


def _through(path: np.ndarray, orbit: Orbit) -> Orbit:
    """`orbit`, moved onto a path at even times, with short intervals where that bends."""
    even = np.linspace(0, 1, len(path))
    path = path - even[:, None] * (path[-1] - path[0])
    bends = np.abs(np.diff(path, 2, axis=0)).max(axis=1, initial=0)
    pieces = 2 * np.sqrt(np.append(bends, bends[-1])) + 8 * orbit.laps / len(path)
    mesh = even_mesh(even, pieces * min(1, 150 / pieces.sum()), orbit.knots)
    logs = np.zeros((*phases_of(mesh).shape, path.shape[1]))
    for number, column in enumerate(path.T):
        logs[..., number] = np.interp(phases_of(mesh), even, column)
    return orbit._replace(mesh=mesh, logs=logs)


def forced_attractor(
    flow: Flow, place: float, logs: np.ndarray, scales: LogScales, periods: tuple[float, ...]
) -> Solution | None:
    """The periodic state that a run comes to, within legs of these numbers of periods."""
    period, lap = np.exp(flow.timetable(place)[0][0]), _SAMPLES // _MOST_LAPS
    unsolved = False
    for count in periods:
        path = _path(flow, place, logs, count * period, _MOST_LAPS * period)
        if not ((logs := path[-1]) < np.inf).all():
            unsolved = np.isnan(logs).any()
            break
        for present in _survivors(path[::lap], scales):
            yearly = path[::-lap, present]
            close = np.abs(yearly[1:] - yearly[0]).max(axis=1, initial=0) < 0.02
            for laps in dict.fromkeys([1, int(np.argmax(close)) + 1]):
                shape = steady(flow, place, present, yearly[0], laps)
                guess = _through(path[-laps * lap - 1 :, present], shape)
                if (found := resolved(flow, guess, patience=12)) is None:
                    drift = np.abs(yearly[laps] - yearly[0])
                    settled = (drift <= digits(0.25) * np.ptp(path[:, present], axis=0)).all()
                    unsolved |= settled and count == periods[-1]
                    continue
                multipliers, start = floquet(flow, found), found.orbit.logs[0, 0]
                invaded = (multipliers.invasion > multipliers.outer_noise) & (logs > -np.inf)
                near = np.abs(start - guess.logs[0, 0]).max(initial=0) < 0.3
                if near and multipliers.attracts and not invaded.any():
                    return shortest(flow, found)
    flow.unsolved = place if unsolved else flow.unsolved
    return None


def _survivors(yearly: np.ndarray, scales: LogScales) -> Iterator[np.ndarray]:
    """All who are still felt; then without those who are falling, from the fastest."""
    present = yearly.max(axis=0) > np.where(yearly[-1] > yearly[0], -np.inf, scales[0] - 30)
    yield present
    with np.errstate(invalid="ignore"):
        rises = np.where(present, yearly[-1] - yearly[0], 0)
    for species in np.argsort(rises)[: (rises < -1e-2).sum()]:
        yield (present := present & (np.arange(len(present)) != species))


def shortest(flow: Flow, found: Solution, slack: float = 1e-5) -> Solution | None:
    """The orbit once round, if it goes over the same ground several times."""
    orbit, phases = found.orbit, irregular_grid(32)
    for parts in range(orbit.laps if flow.forced else 4, 1, -1):
        gap = np.abs(orbit.at(phases + 1 / parts) - orbit.at(phases)).max(initial=0)
        if gap <= slack * max(orbit.swing.max(initial=0), flow.forced) and (
            not flow.forced or orbit.laps % parts == 0
        ):
            shape = orbit._replace(
                log_period=orbit.log_period - np.log(parts), laps=max(orbit.laps // parts, 1)
            )
            mesh = np.append(orbit.mesh[orbit.mesh < 0.999 / parts] * parts, 1)
            shape = shape._replace(
                mesh=mesh, logs=orbit.at(phases_of(mesh) / parts), knots=mesh[[0, -1]]
            )
            return resolved(flow, shape)
    return found


def free_attractor(
    flow: Flow, place: float, present: np.ndarray, logs: np.ndarray, time: float
) -> Solution | None:
    """The cycle of the species present that a run comes to, in legs that grow from `time`."""
    start = np.full(flow.count, -np.inf)
    start[present], failed = logs, []
    for length in time * 4.0 ** np.arange(3):
        path = _path(flow, place, start, length, length / 2)
        start = path[-1]
        if not np.isfinite(path[:, present]).all() or np.ptp(path[:, present], axis=0).max() < 1e-4:
            break
        if (steps := _return(path[::-1, present], 0.03)) is None:
            continue
        # Now that the period is roughly known, look closely, and for as many laps as it may take.
        span = 4.5 * steps / _SAMPLES * length / 2
        path = _path(flow, place, start, 0, span)[:, present]
        if (steps := _return(path, 0.003)) is None or steps < 16:
            continue
        shape = Orbit(np.zeros(0), np.zeros(0), np.log(span * steps / _SAMPLES), place, present)
        guess = _through(path[: round(steps) + 1], shape)
        found = resolved(flow, guess, patience=12)
        if found is not None and found.orbit.swing.max() > guess.swing.max() / 3:
            return shortest(flow, found) if floquet(flow, found).attracts else None
        failed.append([shape.log_period, *guess.swing] if found is None else np.nan)
        if len(failed) > 1 and np.abs(np.subtract(*failed[-2:])).max() < 1e-3:
            flow.unsolved = place
            break
    return None


def _return(path: np.ndarray, slack: float) -> float | None:
    """After how many samples a path has left its start, and passes it again."""
    path = (path - path[0]) / np.maximum(np.ptp(path, axis=0), 1e-3 * np.ptp(path, axis=0).max())
    share, miss, _ = project_on_chord(path[:-1], path[1:], path[0])
    left = np.maximum.accumulate(miss) > 0.2
    nearest = (miss <= np.roll(miss, 1)) & (miss <= np.roll(miss, -1))
    passes = np.flatnonzero(left & nearest & (miss < slack))
    return passes[0] + share[passes[0]] if len(passes) else None


def forced_states(
    flow: Flow, place: float, present: np.ndarray, scales: LogScales
) -> list[Solution]:
    """The periodic states of one subset of the species, as far as they can be found."""
    if not present.any():
        return [*filter(None, [resolved(flow, steady(flow, place, present, np.zeros(0)))])]
    starts = rests(flow, place, present, scales)
    middle = ((scales[0] + scales[1]) / 2 - np.log(present.sum()))[present]
    found = [
        resolved(flow, steady(flow, place, present, y), patience=25) for y in starts or [middle]
    ]
    before = flow.unsolved
    lone = flow.rate.linear and present.sum() == 1 and all(found)
    for logs in [] if lone else [middle, *(y + generic_numbers(len(y)) / 3 for y in starts[:3])]:
        start = np.full(flow.count, -np.inf)
        start[present] = logs
        found.append(forced_attractor(flow, place, start, scales, (32, 256)))
    kept: list[Solution] = []
    for each in filter(None, found):
        if (each.orbit.present == present).all() and not any(
            np.abs(outline(each.orbit) - outline(other.orbit)).max() < 1e-4 for other in kept
        ):
            kept.append(each)
    # A stiff model may defeat the runs, and yet have its state found.
    if any(floquet(flow, each).attracts for each in kept):
        flow.unsolved = before
    return kept


def outline(orbit: Orbit) -> np.ndarray:
    """A few numbers that tell orbits of one subset apart, whatever their phases."""
    means = orbit.mean(np.exp(orbit.logs - (top := orbit.logs.max(axis=(0, 1)))))
    return np.array(
        [4 * orbit.place, orbit.log_period, *np.log(means) + top, *np.log1p(orbit.swing)]
    )
