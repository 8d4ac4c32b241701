"""Whether each species could come back from rarity, among all the others."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import Numbers, namespace, traced
from .._errors import InputError, warn
from .._text import together
from ..models import Model, breaks_of, check_model, with_array_leaves
from ..trajectories import simulate, species_and_start
from ._equilibria import equilibria
from ._rate import Species


def invasion_rates(
    model: Model, initial: Any = None, *, time: Any = None, species: Species = None
) -> Numbers:
    """The growth rate of each species when rare, once the others have settled without it.

    By default the others are at a stable equilibrium; if they have several, the lowest rate
    counts. With `initial` and `time` they are simulated instead, and the rate is its mean over the
    second half of the run. That suits cycles, chaos, seasons and any number of species.
    """
    if (initial is None) != (time is None):
        raise InputError("To average invasion rates over a run, give both initial and time.")
    if initial is not None:
        return _averaged(with_array_leaves(check_model(model)), initial, time, species)
    found = equilibria(model, species=species)
    xp = namespace(found)
    # An absent species' own eigenvalue is its invasion rate. All the others must be negative.
    unsettled = (~(found.eigenvalues.real < 0)).sum(axis=1, keepdims=True)
    settled = (found.abundance == 0) & (unsettled == ~(found.invasion < 0))
    rates = xp.where(settled, found.invasion, np.inf).min(axis=0)
    if not traced(found) and not settled.any(axis=0).all():
        names = together(np.array(found.species, object)[~settled.any(axis=0)])
        warn(
            f"Without {names}, the others have no stable equilibrium, so that rate is NaN. "
            "Give initial and time, to average it over a run."
        )
    return xp.where(settled.any(axis=0), rates, np.nan)


class _WithGhost(Model):
    """One more species, whom nobody feels. Its logarithm sums the invader's rate."""

    model: Model
    invader: Numbers
    pace: Numbers

    @property
    def breaks(self) -> Any:
        return breaks_of(self.model)

    def f(self, t: Any, n: Any) -> Any:
        rates = jnp.asarray(self.model.f(t, n[:-1]))
        return jnp.append(rates, self.pace * rates[self.invader])


def _averaged(model: Model, initial: Any, time: Any, species: Species) -> Numbers:
    names, initial = species_and_start(model, initial, species)
    if not traced(time) and not np.all(np.asarray(time) > 0):
        raise InputError(f"time must be positive, but is {time}.")
    speed = jnp.nan_to_num(jnp.abs(jnp.asarray(model.f(0.0, initial * 0))), posinf=0).max()
    # So slow that the ghost cannot grow without bound.
    pace = jax.lax.stop_gradient(1e-3 / (time * jnp.where(speed > 0, speed, 1 / time)))

    def without(invader: Numbers) -> Any:
        start = jnp.append(jnp.asarray(initial).at[invader].set(0), 1)
        return simulate(_WithGhost(model, invader, pace), start, time=time, snapshots=3)

    runs = jax.lax.map(without, jnp.arange(len(names)))
    rates = (runs.log_final[:, -1] - runs.log_abundance[:, 1, -1]) / (pace * time / 2)
    rates = jnp.where(runs.log_final[:, -1] == -jnp.inf, -jnp.inf, rates)
    if traced(rates):
        return rates
    if not runs.status.ok.all():
        first = int(np.argmin(runs.status.ok))
        warn(f"The run without {names[first]} failed, so its rate is NaN: {runs[first].status}.")
    return np.asarray(rates)
