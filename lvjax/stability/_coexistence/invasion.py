"""Invasion growth rates: whether each species could come back from rarity, among all the others.

The verb has four methods, which differ in where the others are: at the listed equilibria, in the
one state that is reached from a start, along a run, or absent from a habitat (`_space/habitat.py`).
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ... import _limits
from ..._checks import array_namespace, as_scalar, is_traced, refuse_tracing, to_numpy
from ..._errors import InputError, warn
from ..._precision import is_double
from ..._text import and_list
from ..._types import Initial, Numbers, Scalar
from ...compiling import quick_jit, tuned_jit
from ...hints import is_under_transformation, one_blas_thread
from ...models import (
    FieldModel,
    Model,
    Spatial,
    check_model,
    encodes_signed,
    period_of,
    prepare,
    rarity_levels,
    with_field,
)
from ...programs import nan_derivative_if
from ...solving import Status, irregular_grid, safe_log, stop_gradients
from ...trajectories import TrajectoryJob, species_and_initial, trajectory_job
from .._equilibria import classify_known_states, equilibria_of_model
from .._rates.closed import Closed, arrival_sizes, can_set_totals, typical_start
from .._rates.freezing import MixedSeasons, frozen_in_time
from .._rates.groups import reachable
from .._rates.growth_rate import (
    GrowthRate,
    SpeciesOption,
    growth_rate_at,
    is_forced,
    rate_in_time,
    well_mixed,
)
from .._rates.scales import scales_of
from .._rates.waves import is_uniform
from .._space.habitat import empty_habitat
from .._states.classification import Equilibria
from .._states.coordinates import FOR_TOTALS, coordinates_for, initial_for_totals
from .._states.following import (
    MOST_INVASIONS,
    is_stable_state,
    model_path,
    solve_state,
    stable_state_from,
    withdraw_group,
)

# The scatter between this many blocks of a run gives the standard error of its mean.
_BLOCKS = 20
# A run that reaches no equilibrium is long. After so many, no more are tried.
_MOST_UNSETTLED = 3


def invasion_rates(
    model: Model | FieldModel,
    initial: Initial | None = None,
    *,
    totals_of: Initial | None = None,
    time: Scalar | None = None,
    error: bool = False,
    at_time: Scalar | None = None,
    species: SpeciesOption = None,
) -> Float[Numbers, " species"] | tuple[Float[Numbers, " species"], Float[Numbers, " species"]]:
    """Return the growth rate of each species when rare, once the others have settled without it.

    That is the invasion growth rate: f_i at n_i = 0. The species can invade if it is positive.
    The rates have derivatives, under `grad` or `jacfwd`.

    By default the others are at a stable equilibrium, or with a `period` on a stable periodic
    state; if they have several, the lowest rate counts. With `initial` and `time` they are
    simulated instead, and the rate is its mean over the second half of the run. That suits cycles
    and chaos.

    With `initial` alone, each species is withdrawn from the state that is reached from there, and
    the others are followed through each loss and invasion. There may be other states, with other
    rates. That suits a model with too many species for `equilibria` to list. It does not work under
    `jit` or `vmap`.

    Species that feed one another, as patches or stages do, invade as a group, and share its rate.
    One that flows in whatever happens has a rate of ∞, and one under a fixed quota, of −∞.

    In a closed system the start also sets the totals. The others then share what the rare species
    had of them, and one that holds a total alone has a rate of ∞. So has a signed variable.

    In a field with absorbing walls or a habitat that varies, it is the rate in the empty habitat:
    the principal eigenvalue, or with a `period` the principal Floquet exponent. In any other
    field the others are in a uniform state.

    Args:
        model: Any `Model`; or, with no `initial`, a field.
        initial: The abundances to start from: of shape (species,), one number for all, or a dict
            by species name. By default all the equilibria are used.
        totals_of: For a closed system, a start in the same form, which sets its totals. By default
            `initial` sets them.
        time: The length of a run from `initial`, over which to average. By default there is none.
        error: Whether to return the standard errors of the means over that run too. By default
            they are not returned.
        at_time: For a model that changes in time, when to hold it still. By default a run or a
            `period` keeps its changes; otherwise it is held at 0, with a warning.
        species: Their number or names, if the model leaves that open. By default there are the
            fewest that it accepts.

    Returns:
        The rates, of shape (species,). One is NaN, with a warning, if the others have no stable
        state that could be found. With `error`, a pair: the rates, and their standard errors.

    Examples:
        In Lotka–Volterra competition, the first species has r₁ (1 − α₁₂ K₂ / K₁).

        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> print(lv.invasion_rates(model).round(4))
        [0.6 0.2]
    """
    if (time is not None or error) and (initial is None or time is None):
        raise InputError("To average invasion rates over a run, give both initial and time.")
    if initial is not None:
        species, initial = species_and_initial(check_model(model), initial, species)
    elif not isinstance(model, FieldModel):
        check_model(model)
    model = cast(Model, prepare(frozen_in_time(model, at_time, species), species))
    in_space = isinstance(model, FieldModel)
    if isinstance(model, FieldModel) and not is_uniform(model):
        return empty_habitat(model).rate
    if isinstance(model, Spatial):
        seasonal = MixedSeasons(model)
        if is_forced(seasonal):
            model = seasonal
    if time is not None and not is_traced(time) and not np.all(np.asarray(time) > 0):
        raise InputError(f"time must be positive, but is {time}.")
    until = None if time is None else as_scalar(time, "time")
    view = coordinates_for(model, species, initial_for_totals(initial, totals_of), until=until)
    names = view.species
    analysed = view.of(well_mixed(model))
    if view.lacks_start("Give totals_of." if in_space else FOR_TOTALS):
        return np.full(len(names), np.nan)
    start = view.inward(initial)
    if until is not None:
        rates, errors = _rates_over_run(analysed, start, until, names)
        rates = view.unless_missed(rates)
        return (rates, errors) if error else rates
    if start is not None:
        rates = invasion_rates_from_initial(analysed, names, start)
    else:
        states = equilibria_of_model(model, species=names, view=view)
        rates = invasion_rates_at_equilibria(states, analysed)
    if not is_traced(rates) and np.isnan(rates).any():
        lost = and_list(np.array(names, object)[np.isnan(rates)])
        cause = "have no stable equilibrium that could be found"
        if initial is not None:
            cause = "come to no rest, or the whole community does not"
        advice = "Leave out the space, and give" if in_space else "Give"
        warn(
            f"Without {lost}, the others {cause}, so that rate is NaN. {advice} initial and time, "
            "to average it over a run."
        )
    return view.unless_missed(rates)


def invasion_rates_at_equilibria(found: Equilibria, model: Model) -> Float[Numbers, " species"]:
    """Return each species' lowest invasion rate, over the states that are stable without it.

    `found` holds all the equilibria or periodic states of the model. A species with no such state
    gets ±∞ if it flows in or out, and otherwise NaN.
    """
    xp = array_namespace(found)
    settled = found._settled
    rates = xp.where(settled, found.invasion, np.inf)
    # One more row gives an empty table a minimum too.
    rates = xp.pad(rates, [(0, 1), (0, 0)], constant_values=np.inf)
    rates = xp.take_along_axis(rates, xp.argmin(rates, axis=0)[None], axis=0)[0]
    rates = xp.where(settled.any(axis=0), rates, np.nan)
    rate = rate_in_time(model, found.species)
    if rate.open or rate.needs is not None:
        flow = xp.asarray(_flows_at_zero(*jax.lax.stop_gradient((rate, _sample_times(model))))[0])
        rates = xp.where(
            settled.any(axis=0) | (flow == 0), rates, xp.where(flow > 0, np.inf, -np.inf)
        )
    return rates


def invasion_rates_from_initial(
    model: Model,
    names: tuple[str, ...],
    initial: Float[Numbers, " species"],
    end: Float[Numbers, " species"] | None = None,
) -> Float[Numbers, " species"]:
    """Return the invasion rates as each species is withdrawn from the state that a run reaches.

    `end` is the equilibrium that the run from `initial` comes to, if that is known.
    """
    advice = "Give time too, for the mean over a run."
    fixed, initial = to_numpy(stop_gradients((model, initial)))
    if is_under_transformation(fixed, initial):
        raise InputError(
            f"With initial alone, invasion_rates does not go under jit or vmap. {advice} Or for a "
            "closed system, give totals_of in place of initial."
        )
    count = len(names)
    _limits.check_limit(
        count, _limits.FOLLOWED_SPECIES, "species, for one state's invasion,", advice
    )
    rate = rate_in_time(fixed, names)
    flow = np.zeros(count)
    groups = np.eye(count, dtype=bool)
    if rate.open or rate.needs is not None:
        flow, groups = to_numpy(_flows_at_zero(rate, _sample_times(fixed)))
    # A species that flows in or out has ±∞. The others are filled in below, where they can be.
    rates = np.where(flow == 0, np.nan, np.where(flow > 0, np.inf, -np.inf))
    invaders = np.flatnonzero(flow == 0)

    if is_forced(fixed, names):
        refuse_tracing("With a period and initial alone, invasion_rates", advice, model)
        rates[invaders] = _seasonal_rates(fixed, names, initial, invaders, groups)
        return rates

    time = growth_rate_at(fixed, names, None)[1]
    path = model_path(rate, lambda _: time)
    sizes = arrival_sizes(initial)
    if rate.linear:
        # NumPy can then evaluate the rates, with no call to a compiled program.
        growth, effects = path.terms(0.0, 0 * initial)
        path = path._replace(terms=lambda _, n: (growth + effects @ n, effects))
    whole = None if end is None else solve_state(path, 0.0, end, end > 0)
    if not is_stable_state(whole):
        whole = stable_state_from(path, 0.0, initial, sizes)
    if whole is None:
        return rates

    residents = {}
    unsettled = 0
    with one_blas_thread():
        for i in invaders:
            n = withdraw_group(path, whole, groups[i], sizes)
            if n is not None:
                rates[i] = path.terms(0.0, n)[0][i]
                residents[i] = n
                continue
            unsettled += 1
            if unsettled == _MOST_UNSETTLED:
                path = path._replace(run=lambda *_: None)
    if not (is_traced(model) and residents):
        return rates
    # Under `grad`, the same rates are worked out again from the traced model.
    who = np.array([*residents])
    found = classify_known_states(rate_in_time(model, names), time, np.array([*residents.values()]))
    return jnp.asarray(rates).at[who].set(found.invasion[np.arange(len(who)), who])


def _seasonal_rates(
    model: Model,
    names: tuple[str, ...],
    initial: Float[Numbers, " species"],
    invaders: Int[np.ndarray, " rows"],
    groups: Bool[np.ndarray, "species species"],
) -> Float[np.ndarray, " rows"]:
    """Return the rate of each invader, on the periodic state that is left without its group."""
    rates = np.full(len(invaders), np.nan)
    sizes = arrival_sizes(initial)
    whole = _periodic_state(model, names, initial, sizes, np.zeros(len(names), bool))
    if whole is None:
        return rates
    n = whole.abundance[0]
    for row, i in enumerate(invaders):
        residents = whole
        if n[groups[i]].any():
            residents = _periodic_state(model, names, n * ~groups[i], sizes, groups[i])
        if residents is not None:
            rates[row] = residents.invasion[0, i]
    return rates


def _periodic_state(
    model: Model,
    names: tuple[str, ...],
    n: Float[Numbers, " species"],
    sizes: Float[Numbers, " species"],
    barred: Bool[np.ndarray, " species"],
) -> Equilibria | None:
    """Return the periodic state that runs from `n` come to, or None.

    After each run, any species that can invade and is not `barred` comes in, at a thousandth of its
    entry in `sizes`.
    """
    for _ in range(MOST_INVASIONS):
        found = equilibria_of_model(model, n, species=names)
        if not found.count:
            break
        invaders = (found.invasion[0] > 0) & ~barred & (n == 0)
        if not invaders.any():
            return found
        n = np.where(invaders, 1e-3 * sizes, found.abundance[0])
    return None


def _sample_times(model: Model) -> Float[Numbers, " times"]:
    """Return times that are scattered over the model's period; or just 0, if it has none."""
    period = period_of(model)
    return np.zeros(1) if period is None else period * np.append(0, irregular_grid(64))


@quick_jit
def _flows_at_zero(
    rate: GrowthRate, times: Float[Numbers, " times"]
) -> tuple[Float[Array, " species"], Bool[Array, "species species"]]:
    """Return the flow into each species while its group is absent; and a mask of each one's group.

    An inflow at any of the times counts, or failing that an outflow. A species that the totals of a
    closed system cannot do without is given an inflow of 1.
    """
    n = scales_of(rate, times[0])[0]
    groups = _invading_groups(rate, times, n) if rate.open else jnp.eye(len(n), dtype=bool)

    def flows_at(t: Array) -> Array:
        return jnp.diag(jax.vmap(lambda group: rate.change(t, jnp.where(group, 0, n)))(groups))

    flows = jax.lax.map(flows_at, times)
    flows = jnp.where((flows > 0).any(axis=0), flows.max(axis=0), flows.min(axis=0))
    return jnp.where(jax.vmap(rate.allows)(~groups), flows, 1), groups


def _invading_groups(
    rate: GrowthRate, times: Float[Numbers, " times"], n: Float[Array, " species"]
) -> Bool[Array, "species species"]:
    """Return, in a row for each species, the group that must be absent for it to stay absent.

    That is the smallest such set among those that both feed it and are fed by it; or the species
    alone, if there is none. Whoever is not absent is held at `n`.
    """
    each_alone = jnp.eye(len(n), dtype=bool)

    def flows(absent: Array) -> Array:
        return jax.vmap(rate.change, (0, None))(times, jnp.where(absent, 0, n))

    def unfed(absent: Array) -> Array:
        """Return the largest part of these species that can stay absent."""

        def drop_the_fed(state: tuple[Array, Array]) -> tuple[Array, Array]:
            current, _ = state
            return current & ~(flows(current) > 0).any(axis=0), current

        def has_changed(state: tuple[Array, Array]) -> Array:
            current, previous = state
            return (current != previous).any()

        return jax.lax.while_loop(has_changed, drop_the_fed, (absent, ~absent))[0]

    def feeders(one: Array) -> Array:
        """Mark the species whose absence changes the flow into this one."""
        without = jax.vmap(lambda other: flows(one | other))(each_alone)
        return (one & (jnp.abs(without - flows(one)) > 0).any(axis=1)).any(axis=1)

    fed_by = reachable(jax.lax.map(feeders, each_alone))

    def smallest_group(pair: tuple[Array, Array]) -> Array:
        one, group = pair

        def try_without(other: Array, group: Array) -> Array:
            smaller = unfed(group & ~each_alone[other])
            return jnp.where((smaller & one).any(), smaller, group)

        group = jax.lax.fori_loop(0, len(n), try_without, unfed(group))
        return jnp.where((group & one).any(), group, one)

    return jax.lax.map(smallest_group, (each_alone, fed_by & fed_by.T))


def _rates_over_run(
    model: Model,
    initial: Float[Numbers, " species"],
    time: Float[Numbers, ""],
    names: tuple[str, ...],
) -> tuple[Float[Numbers, " species"], Float[Numbers, " species"]]:
    """Return the mean invasion rates over the second half of a run, and their standard errors."""
    period = period_of(model)
    window = time / 2
    xp = array_namespace(time, period)
    before_end = window * np.linspace(1, 0, _BLOCKS + 1)
    if period is not None:
        # Whole periods leave no part of a season in a mean.
        periods = xp.floor(window / period + 1e-9)
        in_whole_periods = xp.floor(periods * np.linspace(1, 0, _BLOCKS + 1) + 1e-9) * period
        before_end = xp.where(window < period, before_end, in_whole_periods)
    job = trajectory_job(model, initial, time=time, snapshots=time - before_end)
    rate = rate_in_time(model.model if isinstance(model, Closed) else model, names)
    rates, errors, status = _rates_when_rare(job, rate, initial)
    if is_traced(rates):
        return rates, errors
    if not status.ok.all():
        first = int(np.argmin(status.ok))
        warn(f"The run without {names[first]} failed, so its rate is NaN: {status.message[first]}.")
    fast = np.asarray(rates) == np.inf
    if not (rate.open or isinstance(model, Closed)) and fast.any():
        warn(
            f"The rate of {names[fast.argmax()]} is over 1000 times any at the start, and is given "
            "as infinite. Start from abundances nearer to those of the run."
        )
    return np.asarray(rates), np.asarray(errors)


@tuned_jit
def _rates_when_rare(
    job: TrajectoryJob, rate: GrowthRate, initial: Float[Numbers, " species"]
) -> tuple[Float[Array, " species"], Float[Array, " species"], Status]:
    """Run the job once for each species, with its group rare. Return rates, errors and statuses.

    The group starts at so low a log abundance that it never affects the others. The change in that
    logarithm is then the integral of its invasion rate.
    """
    count = len(initial)
    fixed, time = jax.lax.stop_gradient((rate, job.time))
    # An absent species takes the size of the commonest, or 1 if all are absent.
    given = jax.lax.stop_gradient(
        jnp.where(initial > 0, initial, initial.max() + (initial.max() == 0))
    )
    typical = scales_of(fixed, 0 * time)[0] if rate.open else given
    times = time * irregular_grid(int(np.clip(2**22 // count**3, 8, 2048)))
    groups = _invading_groups(fixed, times, typical) if rate.open else jnp.eye(count, dtype=bool)
    speeds = jax.vmap(lambda t: jnp.stack([fixed(t, size * typical) for size in (0, 1, 3)]))(times)
    speed = jnp.nan_to_num(jnp.abs(speeds), posinf=0).max()
    # It starts e⁻⁷⁰⁰ down, and lower still by far more than it could grow during the run.
    depth = 700 + (1e3 if is_double() else 10) * speed * time

    def run_with_rare(group: Array) -> tuple[Array, Array, Status]:
        # What is signed cannot be rare, nor can those who hold a total alone. They count as common.
        rare = group & ~encodes_signed(job.model)
        others = initial
        if isinstance(job.model, Closed):
            rare &= can_set_totals(job.model.needs, ~group)
            spare = 1e-3 * typical_start(initial, job.model.weights)
            others = job.model.scaled_to_totals(initial * ~rare, stop_gradients(spare) * ~rare)
        start = jnp.where(rare, jnp.log(typical) - depth, safe_log(others))
        run = with_field(job, ("log_initial",), start)(jax.random.key(0))
        logs = jax.nn.logsumexp(run.log_abundance - jnp.log(typical), axis=1, where=group)
        before, after = logs[0], logs[-1]
        mean = (after - before) / (job.time - job.snapshots[0])
        common = jnp.maximum(before, after) > np.log(rarity_levels().rare)
        mean = jnp.where(after == -jnp.inf, after, jnp.where(common, jnp.inf, mean))
        error = _error_of_slope(*jax.lax.stop_gradient((job.snapshots, logs)))
        # The solver has an error too, which counts where the others are at equilibrium.
        error = jnp.hypot(error, jax.lax.stop_gradient(job.tolerance) * speed)
        error = nan_derivative_if(jnp.bool_(True), jnp.where(jnp.isinf(mean), 0, error), mean)
        return mean, error, run.status

    return jax.lax.map(run_with_rare, groups)


def _error_of_slope(
    times: Float[Numbers, " times"], logs: Float[Array, " times"]
) -> Float[Array, ""]:
    """Return the standard error of the mean slope of `logs`, by the method of batch means.

    If the drift between the two halves is more than that, the drift is returned.
    """
    lengths = jnp.diff(times)
    total = times[-1] - times[0]
    detrended = logs - logs[0] - (logs[-1] - logs[0]) * (times - times[0]) / total
    blocks = (lengths > 0).sum()
    scatter = (jnp.diff(detrended) ** 2 / jnp.where(lengths > 0, lengths, jnp.inf)).sum()
    drift = 2 * jnp.abs(detrended[len(detrended) // 2]) / total
    return jnp.where(
        blocks > 1, jnp.maximum(jnp.sqrt(scatter / (blocks - 1) / total), drift), jnp.inf
    )
