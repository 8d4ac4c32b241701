"""Whether each species could come back from rarity, among all the others."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import _limits
from ..._checks import array_namespace, as_scalar, is_traced, refuse_tracing, to_numpy
from ..._errors import InputError, warn
from ..._precision import is_double
from ..._text import and_list
from ..._types import Numbers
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
from .._equilibria import described, equilibria_of_model
from .._rates.closed import Closed, arrival_sizes, spans, typical_start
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
from .._states.following import MOST_INVASIONS, reached, rest_at, system_of, without

_BLOCKS = 20
# A run that comes to no rest is long. After so many, no more are tried.
_MOST_RESTLESS = 3


def invasion_rates(
    model: Model | FieldModel,
    initial: Any = None,
    *,
    totals_of: Any = None,
    time: Any = None,
    error: bool = False,
    at_time: Any = None,
    species: SpeciesOption = None,
) -> Numbers:
    """The growth rate of each species when rare, once the others have settled without it.

    By default the others are at a stable equilibrium, or with a `period` on a stable periodic
    state; if they have several, the lowest rate counts. With `initial` and `time` they are
    simulated instead, and the rate is its mean over the second half of the run. That suits cycles
    and chaos. With `error`, the result is then a pair: the rates, and their standard errors.

    With `initial` alone, each species is withdrawn from the state that is reached from there, and
    the rest are followed through each loss and invasion. There may be other states, with other
    rates. That suits a model with too many species for `equilibria` to list.

    Species that feed one another, as patches or stages do, invade as a group, and share its rate.
    One that flows in whatever happens has a rate of ∞, and one under a fixed quota, of −∞.

    In a closed system the start also sets the totals. The others then share what the rare species
    had of them, and one that holds a total alone has a rate of ∞. So has a signed variable.

    In a field with absorbing walls or a habitat that varies, it is the rate in the empty habitat:
    the principal eigenvalue, or with a `period` the principal Floquet exponent. In any other
    field the others are in a uniform state.

    Args:
        model: Any `Model`; or, with no `initial`, a field.
        initial: The abundances to start from.
        totals_of: For a closed system and no `initial`, the start that sets the totals.
        time: The length of a run from `initial`.
        error: Whether to give the standard errors of the means over that run too.
        at_time: For a model that changes in time, when to hold it still.
        species: Their number or names, if the model leaves that open.

    Returns:
        A rate for each species. With `error`, those and their standard errors.

    Examples:
        >>> import lvjax as lv
        >>> print(lv.invasion_rates(lv.Competition(alpha=[[1, 0.5], [0.75, 1]])))
        [0.5  0.25]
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
    if isinstance(model, Spatial) and is_forced(mixed := MixedSeasons(model)):
        model = mixed
    if time is not None and not is_traced(time) and not np.all(np.asarray(time) > 0):
        raise InputError(f"time must be positive, but is {time}.")
    until = None if time is None else as_scalar(time, "time")
    view = coordinates_for(model, species, initial_for_totals(initial, totals_of), until=until)
    names, seen = view.species, view.of(well_mixed(model))
    if view.lacks_start("Give totals_of." if in_space else FOR_TOTALS):
        return np.full(len(names), np.nan)
    initial = view.inward(initial)
    if until is not None:
        found = _averaged(seen, initial, until, names)
        found = view.unless_missed(found[0]), found[1]
        return found if error else found[0]
    if initial is not None:
        rates = invasion_rates_from_initial(seen, names, initial)
    else:
        rates = invasion_rates_at_equilibria(
            equilibria_of_model(model, species=names, view=view), seen
        )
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


def invasion_rates_at_equilibria(found: Equilibria, model: Model) -> Numbers:
    """The invasion rates, from all the equilibria or periodic states of a model."""
    xp, settled = array_namespace(found), found._settled
    rates = xp.pad(
        xp.where(settled, found.invasion, np.inf), [(0, 1), (0, 0)], constant_values=np.inf
    )
    rates = xp.take_along_axis(rates, xp.argmin(rates, axis=0)[None], axis=0)[0]
    rates = xp.where(settled.any(axis=0), rates, np.nan)
    if (rate := rate_in_time(model, found.species)).open or rate.needs is not None:
        flow = xp.asarray(_flows_at_zero(*jax.lax.stop_gradient((rate, _times(model))))[0])
        rates = xp.where(
            settled.any(axis=0) | (flow == 0), rates, xp.where(flow > 0, np.inf, -np.inf)
        )
    return rates


def invasion_rates_from_initial(
    model: Model, names: tuple[str, ...], initial: Numbers, end: Numbers = None
) -> Numbers:
    """The same from the state that a run reaches, from which each species is withdrawn in turn.

    `end` is where that run comes to rest, if that is known.
    """
    advice, varied = "Give time too, for the mean over a run.", model
    model, initial = to_numpy(stop_gradients((model, initial)))
    if is_under_transformation(model, initial):
        raise InputError(
            f"With initial alone, invasion_rates does not go under jit or vmap. {advice} Or for a "
            "closed system, give totals_of in place of initial."
        )
    _limits.check_limit(
        len(names), _limits.FOLLOWED_SPECIES, "species, for one state's invasion,", advice
    )
    rate, count = rate_in_time(model, names), len(names)
    flow, groups = np.zeros(count), np.eye(count, dtype=bool)
    if rate.open or rate.needs is not None:
        flow, groups = to_numpy(_flows_at_zero(rate, _times(model)))
    rates = np.where(flow == 0, np.nan, np.where(flow > 0, np.inf, -np.inf))
    if is_forced(model, names):
        refuse_tracing("With a period and initial alone, invasion_rates", advice, varied)
        sizes = arrival_sizes(initial)
        whole = _periodic_state(model, names, initial, sizes, np.zeros(count, bool))
        if whole is not None:
            for i in np.flatnonzero(flow == 0):
                left, n = whole, whole.abundance[0]
                if n[groups[i]].any():
                    left = _periodic_state(model, names, n * ~groups[i], sizes, groups[i])
                rates[i] = np.nan if left is None else left.invasion[0, i]
        return rates
    time = growth_rate_at(model, names, None)[1]
    system, sizes = system_of(rate, lambda _: time), arrival_sizes(initial)
    if rate.linear:
        growth, effects = system.terms(0.0, 0 * initial)
        system = system._replace(terms=lambda _, n: (growth + effects @ n, effects))
    known = None if end is None else rest_at(system, 0.0, end, end > 0)
    lasts = known is not None and (known.watched().margins >= 0).all()
    states = {}
    if (whole := known if lasts else reached(system, 0.0, initial, sizes)) is not None:
        restless = 0
        with one_blas_thread():
            for i in np.flatnonzero(flow == 0):
                if (n := without(system, whole, groups[i], sizes)) is not None:
                    rates[i], states[i] = system.terms(0.0, n)[0][i], n
                elif (restless := restless + 1) == _MOST_RESTLESS:
                    system = system._replace(run=lambda *_: None)
    if not (is_traced(varied) and states):
        return rates
    who = np.array([*states])
    found = described(rate_in_time(varied, names), time, np.array([*states.values()]))
    return jnp.asarray(rates).at[who].set(found.invasion[np.arange(len(who)), who])


def _periodic_state(
    model: Model, names: tuple[str, ...], n: np.ndarray, sizes: np.ndarray, barred: np.ndarray
) -> Equilibria | None:
    """That which a run comes to, if any who can invade and are not `barred` come in."""
    for _ in range(MOST_INVASIONS):
        if not (found := equilibria_of_model(model, n, species=names)).count:
            break
        if not (invaders := (found.invasion[0] > 0) & ~barred & (n == 0)).any():
            return found
        n = np.where(invaders, 1e-3 * sizes, found.abundance[0])
    return None


def _times(model: Model) -> Numbers:
    """Some that stand for all."""
    period = period_of(model)
    return np.zeros(1) if period is None else period * np.append(0, irregular_grid(64))


@quick_jit
def _flows_at_zero(rate: GrowthRate, times: Array) -> tuple[Array, Array]:
    """Into each species, while its group is absent, at any of the times; and those groups."""
    n = scales_of(rate, times[0])[0]
    groups = _groups(rate, times, n) if rate.open else jnp.eye(len(n), dtype=bool)

    def at(t: Array) -> Array:
        return jnp.diag(jax.vmap(lambda group: rate.change(t, jnp.where(group, 0, n)))(groups))

    flows = jax.lax.map(at, times)
    flows = jnp.where((flows > 0).any(axis=0), flows.max(axis=0), flows.min(axis=0))
    return jnp.where(jax.vmap(rate.allows)(~groups), flows, 1), groups


def _groups(rate: GrowthRate, times: Array, n: Array) -> Array:
    """For each species, the fewest that must be absent with it for it to stay so, of those that it
    feeds in turn; or itself alone, if there are none."""
    own = jnp.eye(len(n), dtype=bool)

    def flows(absent: Array) -> Array:
        return jax.vmap(rate.change, (0, None))(times, jnp.where(absent, 0, n))

    def unfed(absent: Array) -> Array:
        """The largest part of them that can stay absent."""

        def fewer(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return state[0] & ~(flows(state[0]) > 0).any(axis=0), state[0]

        return jax.lax.while_loop(lambda s: (s[0] != s[1]).any(), fewer, (absent, ~absent))[0]

    def fed_by(one: Array) -> Array:
        without = jax.vmap(lambda other: flows(one | other))(own)
        return (one & (jnp.abs(without - flows(one)) > 0).any(axis=1)).any(axis=1)

    reach = reachable(jax.lax.map(fed_by, own))

    def least(pair: tuple[Array, Array]) -> Array:
        one, group = pair

        def dropped(other: Array, group: Array) -> Array:
            rest = unfed(group & ~own[other])
            return jnp.where((rest & one).any(), rest, group)

        group = jax.lax.fori_loop(0, len(n), dropped, unfed(group))
        return jnp.where((group & one).any(), group, one)

    return jax.lax.map(least, (own, reach & reach.T))


def _averaged(
    model: Model, initial: Numbers, time: Numbers, names: tuple[str, ...]
) -> tuple[Numbers, Numbers]:
    period = period_of(model)
    window, xp = time / 2, array_namespace(time, period)
    before = window * np.linspace(1, 0, _BLOCKS + 1)
    if period is not None:
        # Whole periods leave no part of a season in a mean.
        laps = xp.floor(window / period + 1e-9)
        whole = xp.floor(laps * np.linspace(1, 0, _BLOCKS + 1) + 1e-9) * period
        before = xp.where(window < period, before, whole)
    job = trajectory_job(model, initial, time=time, snapshots=time - before)
    rate = rate_in_time(model.model if isinstance(model, Closed) else model, names)
    rates, errors, status = _rates_when_rare(job, rate, initial)
    if is_traced(rates):
        return rates, errors
    if not status.ok.all():
        first = int(np.argmin(status.ok))
        warn(f"The run without {names[first]} failed, so its rate is NaN: {status.message[first]}.")
    if not (rate.open or isinstance(model, Closed)) and (fast := np.asarray(rates) == np.inf).any():
        warn(
            f"The rate of {names[fast.argmax()]} is over 1000 times any at the start, and is given "
            "as infinite. Start from abundances nearer to those of the run."
        )
    return np.asarray(rates), np.asarray(errors)


@tuned_jit
def _rates_when_rare(
    job: TrajectoryJob, rate: GrowthRate, initial: Array
) -> tuple[Array, Array, Status]:
    """Each group starts so deep that it stays unfelt, and its logarithm sums its rate."""
    count, (fixed, time) = len(initial), jax.lax.stop_gradient((rate, job.time))
    given = jax.lax.stop_gradient(
        jnp.where(initial > 0, initial, initial.max() + (initial.max() == 0))
    )
    typical = scales_of(fixed, 0 * time)[0] if rate.open else given
    times = time * irregular_grid(int(np.clip(2**22 // count**3, 8, 2048)))
    groups = _groups(fixed, times, typical) if rate.open else jnp.eye(count, dtype=bool)
    speeds = jax.vmap(lambda t: jnp.stack([fixed(t, size * typical) for size in (0, 1, 3)]))(times)
    speed = jnp.nan_to_num(jnp.abs(speeds), posinf=0).max()
    depth = 700 + (1e3 if is_double() else 10) * speed * time

    def of(group: Array) -> tuple[Array, Array, Status]:
        # What is signed cannot be rare, nor can those who hold a total alone. They count as common.
        leaves, others = group & ~encodes_signed(job.model), initial
        if isinstance(job.model, Closed):
            leaves &= spans(job.model.needs, ~group)
            spare = 1e-3 * typical_start(initial, job.model.weights)
            others = job.model.filled(initial * ~leaves, stop_gradients(spare) * ~leaves)
        start = jnp.where(leaves, jnp.log(typical) - depth, safe_log(others))
        run = with_field(job, ("log_initial",), start)(jax.random.key(0))
        logs = jax.nn.logsumexp(run.log_abundance - jnp.log(typical), axis=1, where=group)
        before, after = logs[0], logs[-1]
        mean = (after - before) / (job.time - job.snapshots[0])
        common = jnp.maximum(before, after) > np.log(rarity_levels().rare)
        mean = jnp.where(after == -jnp.inf, after, jnp.where(common, jnp.inf, mean))
        error = _error_of_slope(*jax.lax.stop_gradient((job.snapshots, logs)))
        # The solver has an error too, which counts where the others are at rest.
        error = jnp.hypot(error, jax.lax.stop_gradient(job.tolerance) * speed)
        error = nan_derivative_if(jnp.bool_(True), jnp.where(jnp.isinf(mean), 0, error), mean)
        return mean, error, run.status

    return jax.lax.map(of, groups)


def _error_of_slope(times: Array, logs: Array) -> Array:
    """From the scatter between blocks; or if it is more, from the drift between the two halves."""
    lengths, total = jnp.diff(times), times[-1] - times[0]
    line = logs - logs[0] - (logs[-1] - logs[0]) * (times - times[0]) / total
    blocks = (lengths > 0).sum()
    scatter = (jnp.diff(line) ** 2 / jnp.where(lengths > 0, lengths, jnp.inf)).sum()
    drift = 2 * jnp.abs(line[len(line) // 2]) / total
    return jnp.where(
        blocks > 1, jnp.maximum(jnp.sqrt(scatter / (blocks - 1) / total), drift), jnp.inf
    )
