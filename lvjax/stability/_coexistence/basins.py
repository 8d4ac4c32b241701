"""Which start leads to which stable state, and the curves that part them."""

from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import _limits
from ..._checks import as_floats, check_bounds, describe_shape, refuse_tracing, to_numpy
from ..._errors import InputError, warn
from ..._types import Numbers
from ...compiling import tuned_jit
from ...models import Model
from ...solving import digits
from ...trajectories import simulate
from .._equilibria import equilibria_of_rate
from .._rates.filippov import Resting, resting
from .._rates.growth_rate import GrowthRate, growth_rate_at
from .._states.classification import Equilibria
from .._states.coordinates import coordinates_with_free_totals
from .._states.settling import RateAsModel, settle, with_either_solver
from .regime import names_of_two_species

_CHUNK = 64
# A separatrix is followed for this many e-folds of abundance, each way from its saddle.
_LENGTH = 16


def basins(model: Model, initial: Any, *, at_time: Any = None) -> np.ndarray:
    """For each start, the row of `equilibria(model)` that it leads to, or −1 if none.

    `initial` has any number of axes, of which the last is the species.
    """
    refuse_tracing("basins", "Use equilibria with a start.", initial)
    starts = check_bounds(as_floats(initial, "initial"), "initial")
    if not starts.ndim or not starts.size:
        raise InputError(
            f"initial must hold a start, with the species last, but is {describe_shape(starts)}."
        )
    flat = starts.reshape(-1, starts.shape[-1])
    _limits.check_limit(len(flat), _limits.MEMBERS, "starts")
    view = coordinates_with_free_totals(model, flat.shape[1])
    check_bounds(starts * ~np.array(view.signed or False), "initial", least=0)
    (rate, time), flat = growth_rate_at(view.of(model), view.species, at_time), view.inward(flat)
    refuse_tracing("basins", "Use equilibria with a start.", rate, time)
    known, rate = equilibria_of_rate(rate, time).abundance, resting(rate)
    rows = []
    for first in range(0, len(flat), _CHUNK):
        chunk = np.resize(flat[first : first + _CHUNK], (_CHUNK, flat.shape[1]))
        ends, found = map(
            np.asarray,
            with_either_solver(
                partial(_settle_all, rate, time, chunk), rate, time, flat.mean(axis=0)
            ),
        )
        same = (np.abs(ends[:, None] - known) <= digits(0.3) * known).all(axis=-1)
        rows.append(np.where(found & same.any(axis=1), same.argmax(axis=1), -1))
    rows = np.concatenate(rows)[: len(flat)]
    if restless := (rows < 0).sum():
        warn(f"Starts that lead to no listed equilibrium, and get −1: {restless} of {len(flat)}.")
    return rows.reshape(starts.shape[:-1])


@tuned_jit
def _settle_all(
    rate: GrowthRate, time: Array, starts: Array, stiff: bool
) -> tuple[Array, Array, Array]:
    return jax.vmap(lambda start: settle(rate, time, start, stiff))(starts)


class _Backwards(Model):
    """The flow reversed, at an even speed in log abundance, except very near an equilibrium."""

    model: Model
    slowest: Numbers

    def f(self, t: Any, n: Array) -> Array:
        rates = self.model.f(t, n)
        return -rates / jnp.sqrt((rates**2).sum() + self.slowest**2)


def separatrices(model: Model, *, at_time: Any = None) -> list[np.ndarray]:
    """For each saddle at which both of two species live, the curve of starts that lead to it.

    Each curve is an array of points by species. Under founder control there is one, and it parts
    the basin of one species from that of the other.
    """
    view = coordinates_with_free_totals(model, names_of_two_species(model, "A separatrix"))
    rate, time = growth_rate_at(view.of(model), view.species, at_time)
    refuse_tracing("separatrices", "Use equilibria for the saddle.", rate, time)
    return [
        *map(view.outward, separatrices_of_equilibria(equilibria_of_rate(rate, time), rate, time))
    ]


def separatrices_of_equilibria(
    found: Equilibria, rate: GrowthRate, time: Numbers, *, explicit: bool = False
) -> list[np.ndarray]:
    """`separatrices`, from the equilibria. If `explicit`, no stiff solver is ever compiled."""
    saddles = found.abundance[(found.type == "saddle") & (found.abundance > 0).all(axis=1)]
    return [_stable_manifold(rate, time, saddle, explicit) for saddle in saddles]


def _stable_manifold(
    rate: GrowthRate, time: Numbers, saddle: np.ndarray, explicit: bool
) -> np.ndarray:
    jacobian, on_a_switch = to_numpy(jacobian_at(rate, time, saddle))
    values, vectors = np.linalg.eig(jacobian * saddle)
    inward, outward = np.argsort(values)
    slowest = np.asarray(np.abs(values if on_a_switch else values[inward]).min() / 100)
    # Backwards, the fast unstable direction is a stiff one.
    stiff = values[outward] > -30 * values[inward] and not on_a_switch
    solver = diffrax.Kvaerno5() if stiff and not explicit else None
    # A switch that repels is itself the curve, and a run leaves the saddle slowly along it.
    first = 0.02 if on_a_switch and values[outward] > -1e3 * values[inward] else digits(0.4)
    direction = first * vectors[:, inward] * np.sign(vectors[:, inward].sum() or 1)
    arms = []
    for start in (saddle * np.exp(-direction), saddle * np.exp(direction)):
        points = np.asarray(stable_manifold_arm(rate, time, start, slowest, solver))
        # An arm ends early where the model stops being defined.
        arms.append(points[np.isfinite(points).all(axis=1)])
    return np.concatenate([arms[0][::-1], saddle[None], arms[1]])


@tuned_jit
def jacobian_at(rate: GrowthRate, time: Array, n: Array) -> tuple[Array, Array]:
    """That of the growth rates at an equilibrium; and whether it is held on a switch."""
    jacobian = rate.with_jacobian(time, n)[1]
    if not (isinstance(rate := resting(rate), Resting) and rate.holds):
        return jacobian, jnp.bool_(False)
    hold = rate.spectrum(time, n, n > 0)
    return jnp.where(hold.applies, hold.matrix / n, jacobian), hold.applies


@tuned_jit
def stable_manifold_arm(
    rate: GrowthRate, time: Array, start: Array, slowest: Array, solver: Any
) -> Array:
    """One arm of a separatrix: the points that lead to `start`."""
    model = _Backwards(RateAsModel(rate, time), slowest)
    times = _LENGTH * np.linspace(0, 1, 1000) ** 2
    options: dict[str, Any] = {"solver": solver, "max_steps": 200_000}
    return simulate(model, start, time=_LENGTH, snapshots=times, **options).abundance
