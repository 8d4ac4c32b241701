"""Whether each species could come back from rarity, among all the others."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import Numbers, namespace, scalar, traced
from .._errors import InputError, warn
from .._precision import is_double
from .._text import together
from ..compiling import quick_jit, tuned_jit
from ..models import (
    FieldModel,
    Model,
    check_model,
    depths,
    period_of,
    with_array_leaves,
    with_field,
)
from ..solving import Status, off_grid, safe_log
from ..trajectories import TrajectoryJob, species_and_start, trajectory_job
from ._equilibria import equilibria
from ._groups import reachable
from ._habitat import empty_habitat
from ._rate import Rate, Species, rate_in_time, well_mixed
from ._scales import scales_of
from ._waves import is_uniform


def invasion_rates(
    model: Model | FieldModel, initial: Any = None, *, time: Any = None, species: Species = None
) -> Numbers:
    """The growth rate of each species when rare, once the others have settled without it.

    By default the others are at a stable equilibrium; if they have several, the lowest rate
    counts. With `initial` and `time` they are simulated instead, and the rate is its mean over the
    second half of the run. That suits cycles, chaos, seasons and any number of species.

    Species that feed one another, as patches or stages do, invade as a group, and share its rate.
    One that flows in whatever happens has a rate of ∞, and one under a fixed quota, of −∞.

    In a field with absorbing walls or a habitat that varies, it is the rate in the empty habitat.
    """
    if isinstance(model, FieldModel) and initial is None and time is None and not is_uniform(model):
        return empty_habitat(model).rate
    if (initial is None) != (time is None):
        raise InputError("To average invasion rates over a run, give both initial and time.")
    if initial is not None:
        return _averaged(with_array_leaves(check_model(model)), initial, time, species)
    found = equilibria(model, species=species)
    xp, settled = namespace(found), found._settled
    rates = xp.where(settled, found.invasion, np.inf).min(axis=0, initial=np.inf)
    rates = xp.where(settled.any(axis=0), rates, np.nan)
    if (rate := rate_in_time(well_mixed(model), found.species)).open:
        flow = xp.asarray(_flows_at_zero(jax.lax.stop_gradient(rate)))
        rates = xp.where(
            settled.any(axis=0) | (flow == 0), rates, xp.where(flow > 0, np.inf, -np.inf)
        )
    if not traced(rates) and np.isnan(rates).any():
        names = together(np.array(found.species, object)[np.isnan(rates)])
        warn(
            f"Without {names}, the others have no stable equilibrium, so that rate is NaN. "
            "Give initial and time, to average it over a run."
        )
    return rates


@quick_jit
def _flows_at_zero(rate: Rate) -> Array:
    """Into each species, while its group is absent."""
    zero = jnp.zeros(())
    n = scales_of(rate, zero)[0]
    groups = _groups(rate, zero[None], n)
    return jnp.diag(jax.vmap(lambda group: rate.change(zero, jnp.where(group, 0, n)))(groups))


def _groups(rate: Rate, times: Array, n: Array) -> Array:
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


def _averaged(model: Model, initial: Any, time: Any, species: Species) -> Numbers:
    names, initial = species_and_start(model, initial, species)
    if not traced(time) and not np.all(np.asarray(time) > 0):
        raise InputError(f"time must be positive, but is {time}.")
    time, period = scalar(time, "time"), period_of(model)
    window, xp = time / 2, namespace(time, period)
    if period is not None:
        # Whole periods leave no part of a season in the mean.
        window = xp.where(window < period, window, xp.floor(window / period + 1e-9) * period)
    job = trajectory_job(model, initial, time=time, snapshots=xp.stack([time - window]))
    rates, status = _rates_when_rare(job, rate := rate_in_time(model, names), initial)
    if traced(rates):
        return rates
    if not status.ok.all():
        first = int(np.argmin(status.ok))
        warn(f"The run without {names[first]} failed, so its rate is NaN: {status.message[first]}.")
    if not rate.open and (fast := np.asarray(rates) == np.inf).any():
        warn(
            f"The rate of {names[fast.argmax()]} is over 1000 times any at the start, and is given "
            "as infinite. Start from abundances nearer to those of the run."
        )
    return np.asarray(rates)


@tuned_jit
def _rates_when_rare(job: TrajectoryJob, rate: Rate, initial: Array) -> tuple[Array, Status]:
    """Each group starts so deep that it stays unfelt, and its logarithm sums its rate."""
    count, (fixed, time) = len(initial), jax.lax.stop_gradient((rate, job.time))
    given = jax.lax.stop_gradient(
        jnp.where(initial > 0, initial, initial.max() + (initial.max() == 0))
    )
    typical = scales_of(fixed, 0 * time)[0] if rate.open else given
    times = time * off_grid(int(np.clip(2**22 // count**3, 8, 2048)))
    groups = _groups(fixed, times, typical) if rate.open else jnp.eye(count, dtype=bool)
    speeds = jax.vmap(lambda t: jnp.stack([fixed(t, size * typical) for size in (0, 1, 3)]))(times)
    speed = jnp.nan_to_num(jnp.abs(speeds), posinf=0).max()
    depth = 700 + (1e3 if is_double() else 10) * speed * time

    def of(group: Array) -> tuple[Array, Status]:
        start = jnp.where(group, jnp.log(typical) - depth, safe_log(initial))
        run = with_field(job, ("log_initial",), start)(jax.random.key(0))
        logs = jnp.stack([run.log_abundance[0], run.log_final])
        before, after = jax.nn.logsumexp(logs - jnp.log(typical), axis=1, where=group)
        mean = (after - before) / (job.time - job.snapshots[0])
        common = jnp.maximum(before, after) > np.log(depths().rare)
        return jnp.where(after == -jnp.inf, after, jnp.where(common, jnp.inf, mean)), run.status

    return jax.lax.map(of, groups)
