"""One run of a model: log abundances stepped through its stops, and read at the snapshots."""

import dataclasses
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits
from .._checks import array_namespace, as_floats, check_bounds
from .._errors import InputError
from .._keys import Key
from .._precision import is_double
from .._species import species_index
from .._types import Numbers
from ..hints import LAPACK_BATCH_WORK, tuned_for_cpu
from ..models import (
    Community,
    Competition,
    Conditions,
    HollingTanner,
    Kinetics,
    Model,
    ParameterDistributions,
    ParameterEntry,
    PredatorPrey,
    Unsigned,
    gives_dndt,
    warn_of_jumps,
    with_field,
)
from ..programs import in_lanes, with_derivatives
from ..solving import (
    Job,
    LoopedTsit5,
    Status,
    StatusCode,
    Stops,
    TimeDependence,
    Triggers,
    UnrolledTsit5,
    adjoint_gradients,
    is_implicit,
    safe_log,
    stop_gradients,
    tree_where,
)
from ._course import Integrator
from ._diagnosis import cause_of_failure, hidden_inflow, rounding_error
from ._noise import Noise
from ._readings import Readings, Run
from ._sensitivity import Sensitivity
from ._state import IntegratorState
from ._switching import Switched, switched
from ._trajectory import Trajectory
from ._units import units_for

# On a CPU, the runs in a chunk of a large ensemble of few species, and those that step together.
_WIDEST, _LANES = 1024, 32


class TrajectoryJob(Job):
    """A checked problem for `simulate`: a pure function of a key."""

    model: Model
    log_initial: Numbers
    time: Numbers
    snapshots: Numbers
    stops: Stops
    noise: Numbers | None
    log_threshold: Numbers | None
    solver: diffrax.AbstractSolver
    tolerance: Numbers
    step: Numbers | None
    max_step: Numbers | None
    linear_part: Numbers | None
    """Under a transformation, the start of the absent: 0, but with its derivative."""
    max_steps: int = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    laws: ParameterDistributions | None = None
    """Those by which each run draws its own model."""
    triggers: Triggers | None = None
    lanes: int = eqx.field(static=True, default=0)
    """In an ensemble, how many runs are compiled into one kernel together; or 0."""
    signed: tuple[bool, ...] = eqx.field(static=True, default=())
    """For those that are, `log_initial` holds the start itself."""
    light: ClassVar[bool] = True

    @property
    def stored_numbers(self) -> int:
        return (len(self.snapshots) + 2) * (len(self.species) + 1)

    @property
    def result_structure(self) -> Any:
        status = Status(0, 0, 0, self.species)
        private = 0 if self.signed else None, None if is_double() else 0, self.signed
        return jax.tree.structure(Trajectory(0, 0, 0, 0, status, self.species, *private))

    @property
    def footprint(self) -> int:
        return self.stored_numbers + len(self.species) ** 2

    @property
    def layout(self) -> tuple[Any, ...]:
        return len(self.snapshots), self.species

    def width_on_cpu(self, members: int, cores: int) -> int:
        count = len(self.species)
        widest = _WIDEST if count <= 4 and members >= 2048 * cores else 256 if count <= 32 else 1
        return next(width for width in (widest, 16, 1) if width <= min(widest, members))

    @property
    def widest_on_cpu(self) -> int:
        """An implicit solver factorises a matrix for each member."""
        if is_implicit(self.solver):
            return max(LAPACK_BATCH_WORK // len(self.species) ** 3, 1)
        return 1 if self._is_large_and_plain and tuned_for_cpu() else _limits.MEMBERS

    @property
    def _is_interrupted(self) -> bool:
        return len(self.stops.time) > 1 or self.triggers is not None

    @property
    def _is_plain(self) -> bool:
        """Whether a run needs nothing but explicit steps, so that it can be one kernel."""
        explicit = isinstance(self.solver, UnrolledTsit5) and self.noise is None
        return explicit and not self._is_interrupted and is_double() and not gives_dndt(self.model)

    @property
    def _is_small(self) -> bool:
        """Whether a step is a few dozen operations on a few numbers."""
        small = type(self.model) in (Community, Competition, HollingTanner, PredatorPrey)
        return small and len(self.species) <= 4 and self.log_threshold is None and self._is_plain

    @property
    def _is_large_and_plain(self) -> bool:
        """Then a step is six products of a matrix, and the rest of it would cost as much again."""
        linear = type(self.model) in (Community, Competition)
        return linear and self._is_plain and 32 < len(self.species) <= 512

    def for_ensembles(self, width: int) -> "TrajectoryJob":
        if self._is_small and width % _WIDEST == 0 and tuned_for_cpu():
            return dataclasses.replace(self, lanes=_LANES)
        return dataclasses.replace(self, lanes=int(self._is_large_and_plain and width == 1))

    def _swept_directly(self, key: Key, values: Any) -> tuple[ParameterEntry, np.ndarray]:
        if key[0] != "initial":
            return super()._swept_directly(key, values)
        index = species_index(key, self.species, 1)
        entry = ParameterEntry(
            ("initial", *(self.species[i] for i in index)), ("log_initial",), index
        )
        values = check_bounds(as_floats(values, str(entry)), str(entry))
        entry.check_each(self, values)
        signed = self.signed[index[0] : index[0] + 1] if index else self.signed
        if signed and not index:
            values = np.broadcast_to(values.reshape(len(values), -1), (len(values), len(signed)))
        check_bounds(values * ~np.array(signed or False), str(entry), least=0)
        return entry, as_stored(values, signed)

    def __call__(self, key: Array) -> Trajectory:
        if self.laws is not None:
            drawn = with_field(self, ("model",), self.laws.drawn(self.model, key))
            return with_field(drawn, ("laws",), None)(key)
        if self.signed:
            return self._with_stand_ins(key)
        if self.lanes:
            return in_lanes(lambda job: job.solve(jax.random.key(0)), self.lanes, self)
        rules = {"forward": _for_derivatives, "reverse": _for_gradient}
        result = with_derivatives(_for_values, (self, key), **rules, same_run=True)
        time = jnp.where(result.status.ok, self.time, result.status.time)
        return with_field(result, ("status", "time"), time)

    def _with_stand_ins(self, key: Array) -> Trajectory:
        """The run of a model with signed variables."""
        signed, count = np.array(self.signed), len(self.species)
        start = jnp.where(signed, self.log_initial, jnp.exp(jnp.where(signed, 0, self.log_initial)))
        added = jnp.vstack([each.addition for each in (self.stops, self.triggers) if each])
        noise = jnp.zeros(count) if self.noise is None else self.noise
        given = stop_gradients(
            (start, jnp.minimum(self.stops.time, self.time), jnp.abs(added).max(axis=0), noise)
        )
        units = units_for(Kinetics.of(stop_gradients(self.model), count), signed, *given)
        logs = jnp.where(signed, jnp.arcsinh(start / units), self.log_initial)
        model = Unsigned.of(self.model, self.signed, units)
        job = dataclasses.replace(self, model=model, log_initial=logs, signed=())
        return job(key)._outward(model)

    def solve(self, key: Array, varied: Any = None) -> Trajectory:
        """The run. For a derivative, `varied` is a job whose arrays are replaced by flags."""
        walk, first = self._walk(key, varied)
        (end, *_), (logs, linear_part) = walk.through(first)
        if varied is not None:  # what is missing has no derivative either
            logs = jnp.where(jnp.isnan(logs), jnp.nan * end.point.logs, logs)
        course, first, last = stop_gradients((walk.course, first.state, end))
        return self._result(course, first, last, logs, linear_part, end.extinction_time)

    def _walk(self, key: Array, varied: Any) -> tuple[Readings, Run]:
        course, times = self._course(key, varied), jnp.append(self.snapshots, self.time)
        first = course.start(
            jnp.zeros(()), self.log_initial, self.time, linear_part=self.linear_part
        )
        dusty = self.linear_part is not None
        walk = Readings(course, self.stops, self.triggers, times, self.max_steps, dusty)
        return walk, walk.first(first)

    def _course(self, key: Array, varied: Any) -> Integrator:
        count = len(self.species)
        conditions = self.triggers and Conditions(self.triggers.conditions, self.model)
        kinetics, sensitivity = Kinetics.of(self.model, count), None
        # In any other case the course finds the switches itself.
        if conditions is not None or self.noise is not None:
            kinetics = switched(kinetics, count, conditions)
        if varied is not None:
            effects = varied.stops[1:], varied.triggers and varied.triggers[1:]
            at_zero = any(jax.tree.leaves((varied.linear_part, effects)))
            sensitivity = Sensitivity.of(kinetics, jax.tree.leaves(varied.model), at_zero)
            if self.noise is not None and (varied.time or varied.snapshots):
                raise InputError("A noisy path has no derivative by the time at which it is read.")
            jumps = isinstance(kinetics, Switched) and any(kinetics.layout.jumps)
            if self.noise is not None and jumps:
                warn_of_jumps("Under noise")
        length = self.time if self.step is None else None
        clock = TimeDependence.of(
            self.model, kinetics.given, count, length, self.max_step, conditions
        )
        adaptive = self.step is None and self.noise is None
        looped = (
            varied is not None and isinstance(self.solver, UnrolledTsit5) and not self._is_small
        )
        return Integrator(
            kinetics,
            clock,
            LoopedTsit5() if looped else self.solver,
            self.tolerance if adaptive else None,
            self.step,
            None if self.noise is None else Noise.of(self.noise, key, self.solver),
            self.log_threshold,
            sensitivity,
            interrupted=self._is_interrupted,
            newton_tolerance=self.tolerance,
        )

    def _result(
        self,
        course: Integrator,
        first: IntegratorState,
        end: IntegratorState,
        logs: Array,
        linear_part: Any,
        lost: Array,
    ) -> Trajectory:
        time, code, culprit = cause_of_failure(course, end, self.max_steps)
        code = jnp.where(jnp.isnan(logs[-1, 0]), code, StatusCode.OK.value)
        if course.kinetics.form.singular:
            fed = hidden_inflow(course, first.time, first.point)
            fed |= hidden_inflow(course, end.time, end.point)
            code, culprit = tree_where(
                fed.any(), (StatusCode.INFLOW.value, fed.argmax()), (code, culprit)
            )
            logs = jnp.where(fed.any(), jnp.nan, logs)
        # A run that succeeds names the first species that it held at 0, or −1.
        emptied = (
            -1 if end.emptied is None else jnp.where(end.emptied.any(), end.emptied.argmax(), -1)
        )
        culprit = jnp.where(code == StatusCode.OK, emptied, culprit)
        status = Status(time, code.astype(jnp.int32), culprit.astype(jnp.int32), self.species)
        error = None if is_double() else rounding_error(course, end)
        fields = self.snapshots, logs[:-1], logs[-1], lost, status, self.species
        return Trajectory(*fields, linear_part, error)


def as_stored(initial: Numbers, signed: tuple[bool, ...]) -> Numbers:
    """A job's `log_initial`."""
    if not signed:
        return safe_log(initial)
    xp, mask = array_namespace(initial), np.array(signed)
    return xp.where(mask, initial, safe_log(xp.where(mask, 1, initial)))


def _for_values(inputs: tuple[TrajectoryJob, Array]) -> Trajectory:
    return inputs[0].solve(inputs[1])


def _for_derivatives(inputs: tuple[TrajectoryJob, Array], varied: Any) -> Trajectory:
    return inputs[0].solve(inputs[1], varied[0])


def _for_gradient(inputs: tuple[TrajectoryJob, Array], varied: Any) -> Trajectory:
    job, key = inputs
    walk, first = job._walk(key, varied[0])
    rows, end = adjoint_gradients(walk, first, len(walk.times))
    at_once = jax.vmap(walk.now, (None, 0))(first, walk.times)
    logs, linear_part = tree_where(walk.short_of(first, walk.times)[:, None], rows, at_once)
    zero = jnp.zeros(())
    fields = job.snapshots, logs[:-1], logs[-1], end.state.extinction_time
    status = Status(zero, 0, 0, job.species)
    return Trajectory(*fields, status, job.species, linear_part, None if is_double() else zero)
