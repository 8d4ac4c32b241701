"""The periodic states of a model that has a period, which take the place of its equilibria."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .. import _limits
from .._checks import Numbers, concrete, namespace
from .._errors import warn
from ..models import Model
from ..solving import Findings, Hosted, on_host, safe_log, zero_where
from ._classification import TYPES, Equilibria, Scope
from ._collocation import Orbit
from ._floquet import floquet, is_real
from ._flow import Flow
from ._groups import subsets
from ._guesses import forced_attractor, forced_states, log_scales
from ._orbits import Solution, corrected
from ._rate import Rate, Species, rate_of_family

# Rows that a traced search keeps, beyond one for each subset.
_SPARE_ROWS = 8
Measure = Callable[[Flow, Solution], np.ndarray]


def forced_rate(model: Model, species: Species, *, reached: bool) -> Rate:
    """That of one model, if it is within the limits."""
    rate = rate_of_family(lambda: model, (), species, forced=True)
    limit = _limits.CYCLE_SPECIES if reached else _limits.CYCLE_SUBSET_SPECIES
    what = "a periodic state" if reached else "all periodic states"
    many = len(rate.species) > _limits.CYCLE_SPECIES
    advice = "Simulate it" if many else "Give initial, for the one that is reached from there"
    advice += "; or give at_time, to hold the model still."
    _limits.at_most(len(rate.species), limit, f"species, for {what},", advice)
    return rate


def responses(flow: Flow, orbits: Sequence[Orbit]) -> list[np.ndarray]:
    """What the model does along some orbits: an array for each species, and for the timetable."""
    found = [np.zeros(1)]
    for orbit in map(flow.timed, orbits):
        times = np.exp(orbit.log_period) * orbit.phases[:, 1:]
        table = flow.sample(orbit.place, times, orbit.logs[:, 1:], orbit.present)
        table = np.delete(table, [flow.count + 1, flow.count + 2], axis=-1)
        found += [*np.nan_to_num(np.moveaxis(table, 2, 0), posinf=0, neginf=0)]
        if flow.shoots:
            ends = flow.shots(orbit, 1.0, traces=True)[..., 0]
            found += [np.exp(ends - ends[:, :1])]
        found += [orbit.knots, np.exp([orbit.log_period])]
    return found


def measured(
    rate: Rate,
    initial: Any,
    time: Any,
    measure: Measure,
    shape: tuple[int, int],
    among: Callable[[Flow], np.ndarray] = lambda flow: subsets(flow.count),
) -> Hosted:
    """A row for each periodic state of the subsets `among`; or the one reached, by any `time`."""

    def search(rate: Rate, given: Any) -> Findings:
        flow, (logs, time) = Flow(rate), given
        scales = log_scales(flow, 0.0)
        if logs is None:
            states = [
                s
                for m in filter(rate.allows, among(flow))
                for s in forced_states(flow, 0.0, m, scales)
            ]
        else:
            period = np.exp(flow.timetable(0.0)[0][0])
            periods = (32, 256, 4096) if time is None else (np.ceil(time / period),)
            states = [forced_attractor(flow, 0.0, logs, scales, periods)]
        orbits = [each.orbit.on(each.orbit.halved_mesh()) for each in states if each]
        sharp = [corrected(flow, orbit, sharp=True) for orbit in orbits]
        orbits = [each.orbit for each in sharp if each]

        def table(flow: Flow, states: Sequence[Solution | None]) -> np.ndarray:
            rows = [measure(flow, each) if each else np.full(shape[1], np.nan) for each in states]
            return np.reshape(rows, (len(rows), shape[1]))

        def again(rate: Rate) -> np.ndarray:
            return table(flow := Flow(rate), [corrected(flow, o, sharp=True) for o in orbits])

        if not np.isnan(flow.unsolved) or not all(sharp):
            warn(
                "A periodic state may be missing: a run failed, or its orbit could not be solved "
                "for. Simulate the model to see."
            )
        found = table(flow, [*filter(None, sharp)])
        return Findings(found, again, lambda rate: responses(Flow(rate), orbits))

    return on_host(search, rate, (None if initial is None else safe_log(initial), time), shape)


def in_full(orbit: Orbit, logs: np.ndarray) -> np.ndarray:
    """Abundances of all species, from the logarithms of those present."""
    abundance = np.zeros((*logs.shape[:-1], len(orbit.present)))
    abundance[..., orbit.present] = np.exp(logs)
    return abundance


def _describe(flow: Flow, found: Solution) -> np.ndarray:
    """The period, then a block of one number for each species: see `periodic_states`."""
    orbit, multipliers = found.orbit, floquet(flow, found, small_too=True)
    period, absent = np.exp(orbit.log_period), ~orbit.present
    logs = np.append(multipliers.inner, multipliers.outer[absent])
    noise = np.append(
        np.full(len(multipliers.inner), multipliers.noise), multipliers.outer_noise[absent]
    )
    order = np.argsort(-np.real(logs), kind="stable")
    logs, noise = logs[order], noise[order] / 1000
    # Of a conjugate pair, the second turns the other way.
    turns = ~is_real(logs)
    angles = np.where(
        turns, np.imag(logs) * (-1) ** (np.cumsum(turns) + 1), np.pi * (np.imag(logs) > 1)
    )
    # Sliding along a switch swallows any push across it.
    swallowed = (np.real(logs) == -np.inf) & (order < len(multipliers.inner))
    known = np.isfinite(np.real(logs))
    signs = np.where(np.abs(np.real(logs)) <= noise, 0, np.sign(np.real(logs)))
    falls, rises = (signs < 0).all(), (signs > 0).all()
    cases = [not (known | swallowed).all(), (turns & (signs == 0)).all(), (signs == 0).any()]
    cases += [falls and turns.any(), falls, rises and turns.any(), rises, True]
    invasion = multipliers.invasion
    resisted = (orbit.present | multipliers.groups | (invasion < 0)).all(axis=1)
    settled = absent & resisted & (multipliers.inner.real < 0).all()
    rates = [np.where(known, np.real(logs), 0), angles, np.nan_to_num(invasion, posinf=0, neginf=0)]
    marks = [
        np.where(known, signs, 2 - 4 * swallowed),
        np.where(np.isfinite(invasion), 0, np.sign(invasion)),
    ]
    blocks = [in_full(orbit, orbit.logs[0, 0]), *np.divide(rates, period), *np.nan_to_num(marks)]
    return np.concatenate([[period, 1 + np.argmax(cases)], *blocks, settled])


def periodic_states(model: Model, species: Species, initial: Numbers | None) -> Equilibria:
    """`equilibria`, for a model that `is_forced`."""
    rate = forced_rate(model, species, reached=initial is not None)
    count = len(rate.species)
    shape = 1 if initial is not None else 2**count + _SPARE_ROWS, 2 + 7 * count
    found = measured(rate, initial, None, _describe, shape)
    labels = concrete(jax.lax.stop_gradient(found.table))
    xp, kind = namespace(found.table), labels[:, 1].round().astype(np.int32)
    period = xp.where(kind > 0, found.table[:, 0], np.nan)
    n, real, angle, invasion = xp.split(found.table[:, 2 : 2 + 4 * count], 4, axis=1)
    flags = namespace(labels)
    signs, endless, settled = flags.split(labels[:, 2 + 4 * count :], 3, axis=1)
    real = xp.where(signs == -2, -np.inf, zero_where(signs == 0, real))
    values = xp.where(signs == 2, np.nan, real + 1j * angle)
    invasion = xp.where(endless == 0, invasion, flags.where(endless > 0, np.inf, -np.inf))
    numbers = (xp.where(kind[:, None] > 0, each, np.nan) for each in (n, values, invasion))
    neutral = 2 * (kind == TYPES.index("non-hyperbolic")) + 3 * (kind == TYPES.index("centre"))
    nobody, scope = np.zeros(count, bool), Scope.SEARCHED if initial is None else Scope.REACHED
    rest: tuple[Any, ...] = (kind, neutral, settled > 0, found.count, kind < 0, np.False_)
    rest = (*numbers, *rest, nobody, nobody, rate.species, scope, period, True)
    return Equilibria(*rest)
