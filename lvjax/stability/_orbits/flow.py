"""A model along a periodic orbit: its rates and their derivatives, as Newton's method needs them.

`Flow` is the bridge between the NumPy loops of this folder and the compiled model.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ... import _limits
from ..._precision import Tolerance
from ...compiling import jit_partial
from ...models import rarity_levels
from ...solving import log_ceiling, value_and_jacobian
from .._rates.filippov import with_sliding_states
from .._rates.groups import invasion_at
from .._rates.growth_rate import GrowthRate
from .collocation import NODES, Orbit, equidistributed_mesh
from .shooting import SWITCH_CLEARANCE, invader_log_abundance, shoot_intervals

ParameterLine = Callable[[float], tuple[np.ndarray, np.ndarray]]
"""From a position in a range to the parameters there, and their derivatives by the position."""

# The model is compiled for this many nodes, or runs, at a time, whatever the mesh.
_NODES_PER_CALL, _RUNS_PER_CALL = 512, 8
# Switches whose phases are closer than this count as one: 1.1e-11.
_SAME_PHASE = Tolerance(0.7)


class OrbitTerms(NamedTuple):
    """The model at the nodes of an orbit. The unit of time is the width of the node's interval."""

    rates: Float[np.ndarray, "intervals nodes present"]
    """The growth rates per head."""
    jacobian: Float[np.ndarray, "intervals nodes present present"]
    """The derivatives of `rates` by the log abundances."""
    by_period: Float[np.ndarray, "intervals nodes present"]
    """The derivatives of `rates` by the log of the period."""
    by_position: Float[np.ndarray, "intervals nodes present"]
    """The derivatives of `rates` by the position of the parameter."""
    by_time: Float[np.ndarray, "intervals nodes present"]
    """The partial derivatives of `rates` by the time."""
    absent_jacobian: Float[np.ndarray, "intervals nodes absent absent"]
    """The Jacobian of dn/dt among the absent species."""
    absent_sensitivity: Float[np.ndarray, "intervals nodes absent"]
    """How much the rate of each absent species depends on the log abundances of those present."""
    feeds_absent: bool
    """Whether something flows into or out of an absent species, so that it cannot stay absent."""
    shooting_propagators: Float[np.ndarray, "intervals nodes present _"] | None = None
    """With multiple shooting, what takes the place of `propagators`: the changes at each interval's
    Gauss points and end, as a matrix that acts on the changes of its start, of the log period and
    of the position, and then 1."""


class ForcingTimetable(NamedTuple):
    """The period of a forced model and the phases of its switches, with slopes by the position."""

    log_period: float
    knots: Float[np.ndarray, " times"]
    """0, the phases of the switches, and 1."""
    log_period_slope: float
    knot_slopes: Float[np.ndarray, " times"]


def _evaluate(
    rate: GrowthRate,
    p: Float[Array, " parameters"],
    p_slope: Float[Array, " parameters"],
    times: Float[Array, " points"],
    logs: Float[Array, "points species"],
    present: Bool[Array, " species"],
) -> Float[Array, "points species columns"]:
    """Tabulate the rates and their derivatives. `Flow.evaluate` lists the columns."""
    count = len(present)

    def at(t: Array, y: Array) -> Array:
        def arguments(x: Array) -> tuple[Array, Array]:
            """Return p and n, from the logs, the time and the change of the position."""
            floor = np.log(rarity_levels().bottom) if rate.open else None
            y = jnp.clip(x[:count], floor, log_ceiling())
            shifted = p + x[-1] * p_slope
            if rate.forcing is not None:
                shifted = jnp.append(shifted, x[count])
            return shifted, jnp.where(present, jnp.exp(y), 0)

        x = jnp.append(y, jnp.stack([t, 0 * t]))
        rates, slopes = value_and_jacobian(lambda x: rate(*arguments(x)), x)
        return jnp.column_stack([rates, slopes, invasion_at(rate, *arguments(x)).jacobian])

    return jax.vmap(at)(times, logs)


def _timetable_with_slopes(rate: GrowthRate, p: Array, p_slope: Array) -> tuple[Array, Array]:
    return jax.jvp(rate.timetable, (p,), (p_slope,))


def _no_parameters(position: float) -> tuple[np.ndarray, np.ndarray]:
    """The `ParameterLine` of a single model, in which nothing varies."""
    return np.zeros(0), np.zeros(0)


class Flow:
    """A growth rate along a line of parameters, compiled for the search for periodic orbits.

    Attributes:
        rate: The growth rate.
        line: The parameters at each position, from 0 to 1.
        forced: Whether the model has a period of its own. Otherwise it is autonomous.
        count: The number of species.
        uses_shooting: Whether each interval is crossed by a run, since the rate jumps at some
            abundance. Otherwise collocation is used.
        unsolved_at: A position at which a run stalled, or repeated on an orbit that could not be
            solved for; or NaN. The searches in `guesses` set it.
    """

    def __init__(self, rate: GrowthRate, line: ParameterLine = _no_parameters) -> None:
        self.rate = rate
        self.line = line
        self.forced = rate.forcing is not None
        self.count = len(rate.species)
        self.uses_shooting = rate.jumps and not rate.has_sliding_states
        self.unsolved_at = np.nan
        self._last_timetable: dict[float, np.ndarray] = {}
        self._evaluate = jit_partial(_evaluate, rate)
        self._timetable = jit_partial(_timetable_with_slopes, rate)
        self._shoot = jit_partial(shoot_intervals, rate)

    @functools.cached_property
    def for_equilibria(self) -> "Flow":
        """The flow in which to look for equilibria, which may be held on a switch."""
        if self.uses_shooting and not self.forced:
            return Flow(with_sliding_states(self.rate), self.line)
        return self

    def shoot(
        self, orbit: Orbit, max_step: float, *, with_invaders: bool = False
    ) -> Float[np.ndarray, "intervals nodes species columns"]:
        """Run across each interval of an orbit, and return the table of `shoot_intervals`.

        `max_step` is a fraction of an interval. `with_invaders` adds traces of the absent species.
        """
        count = len(orbit.logs)
        times = np.exp(orbit.log_period) * orbit.mesh
        logs = np.full((count, self.count), invader_log_abundance() if with_invaders else -np.inf)
        logs[:, orbit.present] = orbit.logs[:, 0]
        # The last call is filled up with the first intervals again.
        calls = -(-count // _RUNS_PER_CALL)
        batches = np.arange(calls * _RUNS_PER_CALL).reshape(-1, _RUNS_PER_CALL) % count
        lengths = np.diff(times)
        parts = [
            self._shoot(
                *self.line(orbit.position), times[i], lengths[i], logs[i], np.asarray(max_step)
            )
            for i in batches
        ]
        return np.concatenate(parts, dtype=float)[:count]

    def evaluate(
        self,
        position: float,
        times: Float[np.ndarray, "*batch"],
        logs: Float[np.ndarray, "... present"],
        present: Bool[np.ndarray, " species"],
    ) -> Float[np.ndarray, "*batch species columns"]:
        """Tabulate the model at some times, with the log abundances of those present at each.

        For S species, the row of each has these columns:

            0               its growth rate per head
            1 to S          the derivatives of that by the log abundances
            S + 1, S + 2    its derivatives by the time, and by the position
            S + 3 onward    its row of the Jacobian of dn/dt among the absent
        """
        size = times.size
        calls = -(-size // _NODES_PER_CALL)
        padded = np.zeros((calls * _NODES_PER_CALL, self.count + 1))
        padded[:size, 0] = times.ravel()
        padded[:size, 1:][:, present] = logs.reshape(size, present.sum())
        parts = [
            self._evaluate(*self.line(position), part[:, 0], part[:, 1:], present)
            for part in padded.reshape(-1, _NODES_PER_CALL, self.count + 1)
        ]
        return np.concatenate(parts, dtype=float)[:size].reshape(*times.shape, self.count, -1)

    def timetable(self, position: float, n_periods: int = 1) -> ForcingTimetable:
        """Return the period and the knots of an orbit that spans so many periods of the forcing."""
        if position not in self._last_timetable:
            table = np.array(self._timetable(*self.line(position)), float)
            advice = "Give the model fewer, or simulate it."
            switches = np.isfinite(table[0, 1:]).sum()
            _limits.check_limit(switches, _limits.SWITCHES, "switches in one period", advice)
            self._last_timetable = {position: table[:, : switches + 1]}
        (period, *times), (period_slope, *time_slopes) = self._last_timetable[position]
        knots = np.array(times) / period
        distinct = (np.diff(knots, prepend=0) > _SAME_PHASE()) & (knots < 1 - _SAME_PHASE())
        slopes = np.append(0, ((np.array(time_slopes) - knots * period_slope) / period)[distinct])
        knots = np.append(0, knots[distinct]) + np.arange(n_periods)[:, None]
        return ForcingTimetable(
            log_period=np.log(n_periods * period),
            knots=np.array([*knots.ravel() / n_periods, 1]),
            log_period_slope=period_slope / period,
            knot_slopes=np.array([*np.tile(slopes, n_periods) / n_periods, 0]),
        )

    def align(self, orbit: Orbit) -> Orbit:
        """Give an orbit the period of the forcing, and move its mesh with the switches."""
        if not self.forced:
            return orbit._replace(knots=orbit.mesh[[0, -1]])
        timetable = self.timetable(orbit.position, orbit.n_periods)
        knots = timetable.knots
        if len(knots) != len(orbit.knots):
            orbit = orbit.on(equidistributed_mesh(orbit.mesh, np.ones(len(orbit.logs)), knots))
        elif (knots != orbit.knots).any():
            orbit = orbit._replace(mesh=np.interp(orbit.mesh, orbit.knots, knots))
        return orbit._replace(log_period=timetable.log_period, knots=knots)

    def terms(self, orbit: Orbit) -> OrbitTerms:
        """Evaluate the model and its derivatives along an orbit that has been through `align`."""
        present, count = orbit.present, self.count
        period = np.exp(orbit.log_period)
        widths = np.diff(orbit.mesh)[:, None]
        # A node may lie on a switch, and belongs to what follows it.
        times = period * (orbit.phases + SWITCH_CLEARANCE() * (NODES == 0))
        table = self.evaluate(orbit.position, times, orbit.logs, present)
        table *= (period * widths)[..., None, None]
        of_present, of_absent = table[:, :, present], table[:, :, ~present]
        rates = of_present[..., 0]
        by_time = of_present[..., count + 1]
        by_position = of_present[..., count + 2]
        mesh_slopes = 0 * orbit.mesh
        if self.forced:
            # The mesh moves with the switches, which shifts the nodes and stretches the intervals.
            knot_slopes = self.timetable(orbit.position, orbit.n_periods).knot_slopes
            mesh_slopes = np.interp(orbit.mesh, orbit.knots, knot_slopes)
            shift = period * (mesh_slopes[:-1, None] + np.diff(mesh_slopes)[:, None] * NODES)
            by_position = by_position + by_time * shift[..., None]
            by_position += rates * (np.diff(mesh_slopes)[:, None] / widths)[..., None]
        effects_on_absent = np.abs(of_absent[..., 1 : count + 1][..., present])
        terms = OrbitTerms(
            rates=rates,
            jacobian=of_present[..., 1 : count + 1][..., present],
            by_period=rates + by_time * times[..., None],
            by_position=by_position,
            by_time=by_time * (period * widths)[..., None],
            absent_jacobian=of_absent[..., count + 3 :][..., ~present],
            absent_sensitivity=np.nan_to_num(effects_on_absent, posinf=0).sum(axis=-1),
            feeds_absent=self.rate.open and bool(of_absent[..., 0].any()),
        )
        if self.uses_shooting and not terms.feeds_absent:
            return self._with_shooting(orbit, terms, mesh_slopes)
        return terms

    def _with_shooting(
        self, orbit: Orbit, terms: OrbitTerms, mesh_slopes: Float[np.ndarray, " _"]
    ) -> OrbitTerms:
        """Take the rates and the propagators from runs across the intervals.

        `mesh_slopes` holds the derivatives of the mesh by the position.
        """
        table = self.shoot(orbit, max_shooting_step(terms))[:, :, orbit.present]
        by_start, by_length, by_position = np.moveaxis(table[..., -3:], -1, 0)
        by_phase = by_start * np.exp(orbit.log_period)
        widths = np.diff(orbit.mesh)[:, None, None]
        by_period = by_length + by_phase * orbit.mesh[:-1, None, None]
        by_position = (
            by_position
            + by_phase * mesh_slopes[:-1, None, None]
            + by_length * np.diff(mesh_slopes)[:, None, None] / widths
        )
        residual = table[..., 0] - orbit.following_logs()
        by_logs = table[..., 1:-3][..., orbit.present]
        local = np.concatenate([by_logs, np.stack([by_period, by_position, residual], -1)], -1)
        # The derivative by a run's length gives its rate, even where it slides along a switch. The
        # rate at an interval's start is that at the end of the one before.
        at_starts = np.roll(by_length[:, -1:] / widths, 1, axis=0) * widths
        rates = np.concatenate([at_starts, by_length[:, :-1] / NODES[1:, None]], axis=1)
        return terms._replace(rates=rates, shooting_propagators=local)


def squared_speeds(
    jacobian: Float[np.ndarray, "intervals nodes rows rows"],
) -> Float[np.ndarray, "intervals nodes"]:
    """Return `Σ |J_ij J_ji|`: roughly the squared rate of a perturbation, in any units of n."""
    return np.abs(jacobian * jacobian.swapaxes(-1, -2)).sum(axis=(-1, -2))


def max_shooting_step(terms: OrbitTerms) -> float:
    """Return the longest step of a run that still resolves perturbations, as part of an interval.

    A run that stands still has no error of its own to keep its steps short.
    """
    return 1 / np.clip(8 * np.nan_to_num(squared_speeds(terms.jacobian)).max() ** 0.5, 1, 200)
