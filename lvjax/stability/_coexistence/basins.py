"""Basins of attraction, by a run from each start; and separatrices, by runs backward in time."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ... import _limits
from ..._checks import as_floats, check_bounds, describe_shape, refuse_tracing, to_numpy
from ..._errors import InputError, warn
from ..._precision import Tolerance
from ..._types import Numbers, Scalar, Values
from ...compiling import tuned_jit
from ...models import Model
from ...trajectories import simulate
from .._equilibria import equilibria_of_rate
from .._rates.filippov import SlidingRate, with_sliding_states
from .._rates.growth_rate import GrowthRate, Parameters, growth_rate_at
from .._states.classification import Equilibria
from .._states.coordinates import coordinates_with_free_totals
from .._states.settling import RateAsModel, settle, with_either_solver
from .regime import names_of_two_species

# Starts are run this many at a time, so that one compiled program serves any number.
_CHUNK = 64
# The end of a run is a listed equilibrium if they agree to this share: 2e-5.
_SAME_STATE = Tolerance(0.3)
# A separatrix starts this far from its saddle, in log abundance: 5e-7.
_OFF_THE_SADDLE = Tolerance(0.4)
# A separatrix is followed for this many e-folds of abundance, each way from its saddle.
_ARM_LENGTH = 16


def basins(
    model: Model, initial: Values, *, at_time: Scalar | None = None
) -> Int[np.ndarray, "..."]:
    """Find the equilibrium that each of many starts leads to: its basin of attraction.

    Each start is simulated until Newton's method confirms that it has reached an equilibrium. It
    does not work under `jit`, `vmap` or `grad`.

    Args:
        model: Any `Model` whose equilibria can be listed.
        initial: The starts, of shape (..., species), with any number of axes before the last.
        at_time: For a model that changes in time, when to hold it still. By default that is 0,
            with a warning.

    Returns:
        Integers of the shape of `initial` without its last axis: for each start, the row of
        `equilibria(model, at_time=at_time)` that it leads to. A start that leads to none, as on a
        cycle, gets −1, with a warning.

    Examples:
        Between equal rivals under founder control, the one that starts ahead wins.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition(alpha=[[1, 2], [2, 1]])
        >>> rows = lv.basins(model, [[0.2, 0.1], [0.1, 0.2]])
        >>> print(lv.equilibria(model).abundance[rows].round(2))
        [[1. 0.]
         [0. 1.]]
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
    rate, time = growth_rate_at(view.of(model), view.species, at_time)
    flat = view.inward(flat)
    refuse_tracing("basins", "Use equilibria with a start.", rate, time)
    known = equilibria_of_rate(rate, time).abundance
    rate = with_sliding_states(rate)
    rows = []
    for first in range(0, len(flat), _CHUNK):
        chunk = np.resize(flat[first : first + _CHUNK], (_CHUNK, flat.shape[1]))
        attempt = partial(_settle_all, rate, time, chunk)
        ends, found = map(np.asarray, with_either_solver(attempt, rate, time, flat.mean(axis=0)))
        same = (np.abs(ends[:, None] - known) <= _SAME_STATE() * known).all(axis=-1)
        rows.append(np.where(found & same.any(axis=1), same.argmax(axis=1), -1))
    rows = np.concatenate(rows)[: len(flat)]
    unsettled = (rows < 0).sum()
    if unsettled:
        warn(f"Starts that lead to no listed equilibrium, and get −1: {unsettled} of {len(flat)}.")
    return rows.reshape(starts.shape[:-1])


@tuned_jit
def _settle_all(
    rate: GrowthRate, time: Array, starts: Array, stiff: bool
) -> tuple[Array, Array, Array]:
    return jax.vmap(lambda start: settle(rate, time, start, stiff))(starts)


class _ReversedFlow(Model):
    """The flow reversed, at an even speed in log abundance, except very near an equilibrium."""

    model: Model
    slowest: Numbers
    """Where the true speed is below this, the reversed flow slows down too."""

    def f(self, t: Numbers, n: Array) -> Array:
        rates = self.model.f(t, n)
        return -rates / jnp.sqrt((rates**2).sum() + self.slowest**2)


def separatrices(
    model: Model, *, at_time: Scalar | None = None
) -> list[Float[np.ndarray, "_ species"]]:
    """Trace the curves that part the basins of attraction of two species.

    A separatrix is the stable manifold of a saddle at which both species live: the starts that lead
    to it. It is found by running the model backward in time, from each side of the saddle. Under
    founder control there is one, which parts the basin of one species from that of the other. It
    does not work under `jit`, `vmap` or `grad`.

    Args:
        model: Any `Model` of two species.
        at_time: For a model that changes in time, when to hold it still. By default that is 0,
            with a warning.

    Returns:
        A list with a curve for each such saddle. Each is an array of shape (points, 2), which runs
        from one end through the saddle to the other.

    Examples:
        Between equal rivals the separatrix is the diagonal, through the saddle at (1/3, 1/3).

        >>> import lvjax as lv
        >>> lv.setup()
        >>> (curve,) = lv.separatrices(lv.Competition(alpha=[[1, 2], [2, 1]]))
        >>> print(curve[abs(curve[:, 0] - 1 / 3).argmin()].round(3))
        [0.333 0.333]
        >>> bool(abs(curve[:, 1] / curve[:, 0] - 1).max() < 0.001)
        True
    """
    view = coordinates_with_free_totals(model, names_of_two_species(model, "A separatrix"))
    rate, time = growth_rate_at(view.of(model), view.species, at_time)
    refuse_tracing("separatrices", "Use equilibria for the saddle.", rate, time)
    curves = separatrices_of_equilibria(equilibria_of_rate(rate, time), rate, time)
    return [view.outward(curve) for curve in curves]


def separatrices_of_equilibria(
    found: Equilibria, rate: GrowthRate, time: Parameters, *, explicit: bool = False
) -> list[Float[np.ndarray, "_ species"]]:
    """Return the separatrix of each inner saddle. If `explicit`, no stiff solver is compiled."""
    saddles = found.abundance[(found.type == "saddle") & (found.abundance > 0).all(axis=1)]
    return [_stable_manifold(rate, time, saddle, explicit) for saddle in saddles]


def _stable_manifold(
    rate: GrowthRate, time: Parameters, saddle: Float[np.ndarray, " species"], explicit: bool
) -> Float[np.ndarray, "points species"]:
    """Return the two arms of a saddle's stable manifold, joined into one curve."""
    jacobian, on_a_switch = to_numpy(jacobian_at(rate, time, saddle))
    values, vectors = np.linalg.eig(jacobian * saddle)
    stable, unstable = np.argsort(values)
    slowest = np.asarray(np.abs(values if on_a_switch else values[stable]).min() / 100)
    # Backwards, the fast unstable direction is a stiff one.
    stiff = values[unstable] > -30 * values[stable] and not on_a_switch
    solver = diffrax.Kvaerno5() if stiff and not explicit else None
    # A switch that repels is itself the curve, and a run leaves the saddle slowly along it.
    distance = (
        0.02 if on_a_switch and values[unstable] > -1e3 * values[stable] else _OFF_THE_SADDLE()
    )
    offset = distance * vectors[:, stable] * np.sign(vectors[:, stable].sum() or 1)
    arms = []
    for start in (saddle * np.exp(-offset), saddle * np.exp(offset)):
        points = np.asarray(stable_manifold_arm(rate, time, start, slowest, solver))
        # An arm ends early where the model stops being defined.
        arms.append(points[np.isfinite(points).all(axis=1)])
    return np.concatenate([arms[0][::-1], saddle[None], arms[1]])


@tuned_jit
def jacobian_at(
    rate: GrowthRate, time: Parameters, n: Float[Numbers, " species"]
) -> tuple[Float[Array, "species species"], Bool[Array, ""]]:
    """Return the Jacobian of the per-capita rates at an equilibrium, and whether a switch holds it.

    On a switch, the Jacobian is that of a steep ramp in its place.
    """
    jacobian = rate.with_jacobian(time, n)[1]
    rate = with_sliding_states(rate)
    if not (isinstance(rate, SlidingRate) and rate.has_sliding_states):
        return jacobian, jnp.bool_(False)
    sliding = rate.spectrum(time, n, n > 0)
    return jnp.where(sliding.applies, sliding.matrix / n, jacobian), sliding.applies


@tuned_jit
def stable_manifold_arm(
    rate: GrowthRate,
    time: Parameters,
    start: Float[Numbers, " species"],
    slowest: Float[Numbers, ""],
    solver: diffrax.AbstractSolver | None,
) -> Float[Array, "points species"]:
    """Return one arm of a separatrix: the points that lead to `start`, crowded toward it."""
    model = _ReversedFlow(RateAsModel(rate, time), slowest)
    times = _ARM_LENGTH * np.linspace(0, 1, 1000) ** 2
    run = simulate(
        model, start, time=_ARM_LENGTH, snapshots=times, solver=solver, max_steps=200_000
    )
    return run.abundance
