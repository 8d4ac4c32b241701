"""The periodic states of a model that has a period, which take the place of its equilibria."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _limits
from ..._errors import warn
from ..._types import Numbers
from ...models import Model
from ...solving import HostResult, HostSearch, on_host, round_to_zero, safe_log
from .._rates.groups import subsets
from .._rates.growth_rate import GrowthRate, SpeciesOption, growth_rate_of_family, with_fading
from .._states.classification import Equilibria, Scope
from .._states.fixed_points import Exponents, judged
from .collocation import Orbit
from .correction import Solution, corrected
from .floquet import floquet, is_real
from .flow import Flow
from .guesses import forced_attractor, forced_states, log_scales

# Rows that a traced search keeps, beyond one for each subset.
_SPARE_ROWS = 8


def forced_rate(model: Model, species: SpeciesOption, *, reached: bool) -> GrowthRate:
    """That of one model, if it is within the limits."""
    rate = growth_rate_of_family(lambda: model, (), species, forced=True)
    limit = _limits.CYCLE_SPECIES if reached else _limits.CYCLE_SUBSET_SPECIES
    what = "a periodic state" if reached else "all periodic states"
    many = len(rate.species) > _limits.CYCLE_SPECIES
    advice = "Simulate it" if many else "Give initial, for the one that is reached from there"
    advice += "; or give at_time, to hold the model still."
    _limits.check_limit(len(rate.species), limit, f"species, for {what},", advice)
    return with_fading(rate, model)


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
    rate: GrowthRate,
    initial: Any,
    time: Any,
    measure: Callable[[Flow, Solution], Any],
    blank: Any,
    slots: int,
    among: Callable[[Flow], np.ndarray] = lambda flow: subsets(flow.count),
) -> HostResult:
    """A row for each periodic state of the subsets `among`; or the one reached, by any `time`.

    `blank` and `slots` are as for `on_host`.
    """

    def search(rate: GrowthRate, given: Any) -> HostSearch:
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
        orbits = [each.orbit.refined() for each in states if each]
        sharp = [corrected(flow, orbit, sharp=True) for orbit in orbits]
        orbits = [each.orbit for each in sharp if each]

        def again(rate: GrowthRate) -> list[Any]:
            moved = Flow(rate)
            states = (corrected(moved, orbit, sharp=True) for orbit in orbits)
            return [each and measure(moved, each) for each in states]

        if not np.isnan(flow.unsolved) or not all(sharp):
            warn(
                "A periodic state may be missing: a run failed, or its orbit could not be solved "
                "for. Simulate the model to see."
            )
        found = [measure(flow, each) for each in sharp if each]
        return HostSearch(found, again, lambda rate: responses(Flow(rate), orbits))

    given = None if initial is None else safe_log(initial), time
    return on_host(search, rate, given, blank, slots)


def in_full(orbit: Orbit, logs: np.ndarray) -> np.ndarray:
    """Abundances of all species, from the logarithms of those present."""
    abundance = np.zeros((*logs.shape[:-1], len(orbit.present)))
    abundance[..., orbit.present] = np.exp(logs)
    return abundance


class _State(NamedTuple):
    """A row of `Equilibria`."""

    period: Numbers
    abundance: Numbers
    real: Numbers
    """Of the exponents, as they were found."""
    zero: Numbers
    """Which of those are no larger than their error."""
    imaginary: Numbers
    invasion: Numbers
    type: Numbers
    degeneracy: Numbers
    settled: Numbers


def _describe(flow: Flow, found: Solution) -> _State:
    orbit, multipliers = found.orbit, floquet(flow, found, small_too=True)
    period, absent = np.exp(orbit.log_period), ~orbit.present
    logs: Numbers = np.append(multipliers.inner, multipliers.outer[absent])
    inner = np.arange(flow.count) < len(multipliers.inner)
    noise = np.append(np.full(inner.sum(), multipliers.noise), multipliers.outer_noise[absent])
    zero, turns = np.abs(logs.real) <= noise / 1000, ~is_real(logs)
    # Of a conjugate pair, the second turns the other way.
    angles = np.where(turns, logs.imag, np.pi * (logs.imag > 1))
    falling = np.argsort(-logs.real, kind="stable")
    angles[falling[turns[falling]][1::2]] *= -1
    # Sliding along a switch swallows any push across it.
    defined = np.isfinite(logs.real) | (inner & (logs.real == -np.inf))
    real, imaginary = np.where(defined, logs.real / period, np.nan), angles / period
    exponents = Exponents(np.where(zero, 0, real), imaginary, turns, defined.all())
    invasion, start = multipliers.invasion / period, in_full(orbit, orbit.logs[0, 0])
    order, *labels = judged(
        exponents, orbit.present, invasion, multipliers.groups, flow.rate.fading
    )
    return _State(period, start, real[order], zero[order], imaginary[order], invasion, *labels)


def periodic_states(model: Model, species: SpeciesOption, initial: Numbers | None) -> Equilibria:
    """`equilibria`, for a model that `is_forced`."""
    rate = forced_rate(model, species, reached=initial is not None)
    count = len(rate.species)
    unknown, nobody = np.full(count, np.nan), np.zeros(count, bool)
    modes = unknown[0 if rate.fading is None else len(rate.fading) :]
    blank = _State(np.nan, unknown, modes, modes > 0, modes, unknown, 0, 0, nobody)
    slots = 1 if initial is not None else 2**count + _SPARE_ROWS
    found = measured(rate, initial, None, _describe, blank, slots)
    rows: _State = found.rows
    return Equilibria(
        abundance=rows.abundance,
        eigenvalues=round_to_zero(rows.zero, rows.real) + 1j * rows.imaginary,
        invasion=rows.invasion,
        _type=rows.type,
        _degeneracy=rows.degeneracy,
        _settled=rows.settled,
        count=found.count,
        forms_pattern=np.zeros(len(rows.type), bool),
        complete=np.False_,
        _parallel=nobody,
        _drained=nobody,
        species=rate.species,
        _scope=Scope.SEARCHED if initial is None else Scope.REACHED,
        period=rows.period,
        _periodic=True,
    )
