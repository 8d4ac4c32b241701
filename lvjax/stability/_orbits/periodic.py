"""The periodic states of a model that has a period, which take the place of its equilibria.

The search runs in NumPy. `on_host` lets JAX call it, batch it, and differentiate its results.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Real

from ... import _limits
from ..._errors import warn
from ..._types import Numbers, Scalar
from ...models import Model
from ...solving import HostResult, HostSearch, on_host, round_to_zero, safe_log
from .._rates.groups import subsets
from .._rates.growth_rate import GrowthRate, SpeciesOption, growth_rate_of_family, with_added_decay
from .._states.classification import Equilibria, Scope
from .._states.fixed_points import Exponents, classify_exponents
from .collocation import Orbit
from .correction import SolvedOrbit, correct_orbit
from .floquet import floquet, is_real
from .flow import Flow
from .guesses import forced_attractor, forced_states, log_scales

# Rows that a traced search keeps, beyond one for each subset.
_SPARE_ROWS = 8
# With no time given, a run is looked at after each of these numbers of periods.
_TRANSIENTS = (32, 256, 4096)

_RowT = TypeVar("_RowT")


def forced_rate(model: Model, species: SpeciesOption, *, reached: bool) -> GrowthRate:
    """Return the growth rate of a model that has a period, or refuse one with too many species.

    The limit is higher if only the state that is `reached` from one start is wanted.
    """
    rate = growth_rate_of_family(lambda: model, (), species, forced=True)
    limit = _limits.CYCLE_SPECIES if reached else _limits.CYCLE_SUBSET_SPECIES
    what = "a periodic state" if reached else "all periodic states"
    many = len(rate.species) > _limits.CYCLE_SPECIES
    advice = "Simulate it" if many else "Give initial, for the one that is reached from there"
    advice += "; or give at_time, to hold the model still."
    _limits.check_limit(len(rate.species), limit, f"species, for {what},", advice)
    return with_added_decay(rate, model)


def probe_orbits(flow: Flow, orbits: Sequence[Orbit]) -> list[np.ndarray]:
    """Evaluate the model along some orbits, as the `probe` of a `HostSearch`.

    It returns arrays for each species and for the timetable. How much they change with a parameter
    sets the step of the finite differences.
    """
    arrays = [np.zeros(1)]
    for orbit in map(flow.align, orbits):
        times = np.exp(orbit.log_period) * orbit.phases[:, 1:]
        table = flow.evaluate(orbit.position, times, orbit.logs[:, 1:], orbit.present)
        # Leave out the derivatives by the time and by the position.
        table = np.delete(table, [flow.count + 1, flow.count + 2], axis=-1)
        arrays += [*np.nan_to_num(np.moveaxis(table, 2, 0), posinf=0, neginf=0)]
        if flow.uses_shooting:
            logs = flow.shoot(orbit, 1.0, with_invaders=True)[..., 0]
            arrays += [np.exp(logs - logs[:, :1])]
        arrays += [orbit.knots, np.exp([orbit.log_period])]
    return arrays


def measure_periodic_states(
    rate: GrowthRate,
    initial: Real[Numbers, " species"] | None,
    time: Scalar | None,
    measure: Callable[[Flow, SolvedOrbit], _RowT],
    blank: _RowT,
    slots: int,
    among: Callable[[Flow], np.ndarray] = lambda flow: subsets(flow.count),
) -> HostResult:
    """Find the periodic states of a forced rate, and return a differentiable row for each.

    Args:
        rate: The result of `forced_rate`.
        initial: If given, only the state that is reached from these abundances is found.
        time: How long the run from `initial` is. By default it goes on for longer as needed.
        measure: It makes the row of one state, as a named tuple.
        blank: A row that gives the shape and the type of each field, and fills the spare rows.
        slots: The number of rows under `jit` or `vmap`.
        among: It gives the subsets of species to search, if there is no `initial`. By default all.
    """

    def search(rate: GrowthRate, given: tuple[np.ndarray | None, float | None]) -> HostSearch:
        logs, time = given
        flow = Flow(rate)
        scales = log_scales(flow, 0.0)
        if logs is None:
            states = [
                state
                for present in filter(rate.allows, among(flow))
                for state in forced_states(flow, 0.0, present, scales)
            ]
        else:
            period = np.exp(flow.timetable(0.0).log_period)
            transients = _TRANSIENTS if time is None else (np.ceil(time / period),)
            states = [forced_attractor(flow, 0.0, logs, scales, transients)]
        guesses = [each.orbit.refined() for each in states if each]
        precise = [correct_orbit(flow, guess, precise=True) for guess in guesses]
        orbits = [each.orbit for each in precise if each]

        def measure_again(rate: GrowthRate) -> list[_RowT | None]:
            """Solve for the same orbits with slightly different parameters."""
            changed = Flow(rate)
            states = (correct_orbit(changed, orbit, precise=True) for orbit in orbits)
            return [measure(changed, each) if each else None for each in states]

        if not np.isnan(flow.unsolved_at) or not all(precise):
            warn(
                "A periodic state may be missing: a run failed, or its orbit could not be solved "
                "for. Simulate the model to see."
            )
        rows = [measure(flow, each) for each in precise if each]
        return HostSearch(rows, measure_again, lambda rate: probe_orbits(Flow(rate), orbits))

    log_initial = None if initial is None else safe_log(initial)
    return on_host(search, rate, (log_initial, time), blank, slots)


def full_abundance(
    orbit: Orbit, logs: Float[np.ndarray, "*batch present"]
) -> Float[np.ndarray, "*batch species"]:
    """Return the abundances of all species, from the logarithms of those present on an orbit."""
    abundance = np.zeros((*logs.shape[:-1], len(orbit.present)))
    abundance[..., orbit.present] = np.exp(logs)
    return abundance


class _PeriodicStateRow(NamedTuple):
    """One periodic state, as a row of `Equilibria`."""

    period: Numbers
    abundance: Float[Numbers, " species"]
    real: Float[Numbers, " modes"]
    """The real parts of the Floquet exponents, before any is rounded to 0."""
    is_zero: Bool[Numbers, " modes"]
    """Which real parts are no larger than their error."""
    imaginary: Float[Numbers, " modes"]
    invasion: Float[Numbers, " species"]
    type: Numbers
    degeneracy: Numbers
    settled: Bool[Numbers, " species"]


def _classify_state(flow: Flow, solution: SolvedOrbit) -> _PeriodicStateRow:
    """Classify a periodic state by its Floquet exponents, as an equilibrium is by eigenvalues."""
    orbit = solution.orbit
    multipliers = floquet(flow, solution, resolve_small=True)
    period, absent = np.exp(orbit.log_period), ~orbit.present
    logs: Numbers = np.append(multipliers.inner, multipliers.outer[absent])
    is_inner = np.arange(flow.count) < len(multipliers.inner)
    inner_noise = np.full(is_inner.sum(), multipliers.inner_noise)
    noise = np.append(inner_noise, multipliers.outer_noise[absent])
    # The orbit is a precise one, so its error is far below the usual noise.
    is_zero = np.abs(logs.real) <= noise / 1000
    is_complex = ~is_real(logs)
    # A real multiplier has an angle of 0 or π. Of a conjugate pair, the second has a negative one.
    angles = np.where(is_complex, logs.imag, np.pi * (logs.imag > 1))
    descending = np.argsort(-logs.real, kind="stable")
    angles[descending[is_complex[descending]][1::2]] *= -1
    # Sliding along a switch removes any perturbation across it, so −∞ is a true exponent.
    defined = np.isfinite(logs.real) | (is_inner & (logs.real == -np.inf))
    real = np.where(defined, logs.real / period, np.nan)
    imaginary = angles / period
    exponents = Exponents(np.where(is_zero, 0, real), imaginary, is_complex, defined.all())
    invasion = multipliers.invasion / period
    start = full_abundance(orbit, orbit.logs[0, 0])
    order, *labels = classify_exponents(
        exponents, orbit.present, invasion, multipliers.groups, flow.rate.added_decay
    )
    return _PeriodicStateRow(
        period, start, real[order], is_zero[order], imaginary[order], invasion, *labels
    )


def periodic_states(
    model: Model, species: SpeciesOption, initial: Real[Numbers, " species"] | None
) -> Equilibria:
    """Do the work of `equilibria` for a model with a period.

    It returns all periodic states that are found, or only the one that is reached from `initial`.
    """
    rate = forced_rate(model, species, reached=initial is not None)
    count = len(rate.species)
    unknown, nobody = np.full(count, np.nan), np.zeros(count, bool)
    # A closed system has one exponent fewer for each total that it keeps.
    totals = 0 if rate.added_decay is None else len(rate.added_decay)
    modes = unknown[totals:]
    blank = _PeriodicStateRow(np.nan, unknown, modes, modes > 0, modes, unknown, 0, 0, nobody)
    slots = 1 if initial is not None else 2**count + _SPARE_ROWS
    result = measure_periodic_states(rate, initial, None, _classify_state, blank, slots)
    rows: _PeriodicStateRow = result.rows
    return Equilibria(
        abundance=rows.abundance,
        eigenvalues=round_to_zero(rows.is_zero, rows.real) + 1j * rows.imaginary,
        invasion=rows.invasion,
        _type=rows.type,
        _degeneracy=rows.degeneracy,
        _settled=rows.settled,
        count=result.count,
        forms_pattern=np.zeros(len(rows.type), bool),
        complete=np.False_,
        _parallel=nobody,
        _drained=nobody,
        species=rate.species,
        _scope=Scope.SEARCHED if initial is None else Scope.REACHED,
        period=rows.period,
        _periodic=True,
    )
