"""The job of `simulate`: one checked run, as a pytree that can be compiled, batched and swept.

Calling it builds an `Integrator`, runs a `SnapshotLoop` round that, and makes a `Trajectory`. Under
a derivative it takes one of three paths: for values, for forward mode, or for reverse mode. The job
also tells an ensemble how many runs to batch.
"""

import dataclasses
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray, PyTree

from .. import _limits
from .._checks import array_namespace, as_floats, check_bounds
from .._errors import InputError
from .._keys import Key
from .._precision import is_double
from .._species import species_index
from .._types import Numbers, Values
from ..hints import LAPACK_BATCH_WORK, tuned_for_cpu
from ..models import (
    Community,
    Competition,
    HollingTanner,
    Kinetics,
    Model,
    ParameterDistributions,
    ParameterEntry,
    PredatorPrey,
    TriggerConditions,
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
from ._diagnosis import cause_of_failure, hidden_inflow, rounding_error
from ._integrator import Integrator
from ._noise import Noise
from ._readings import LoopState, SnapshotLoop
from ._sensitivity import Sensitivity
from ._state import IntegratorState
from ._switching import SwitchedKinetics, with_switches
from ._trajectory import Trajectory
from ._units import units_for

# These sizes trade speed alone, on a CPU. Up to the first number of species a model is small. Up to
# the second, runs gain from sharing a `vmap`. Up to the third, one run gains from being one kernel.
_FEW_SPECIES = 4
_MOST_SPECIES_IN_BATCH = 32
_MOST_SPECIES_IN_KERNEL = 512
# The runs in a chunk of a large ensemble of a small model, and those of them that step together.
_WIDEST = 1024
_LANES = 32
# An ensemble is large from this many runs for each core.
_LARGE_ENSEMBLE = 2048


class TrajectoryJob(Job):
    """The checked arguments of `simulate`. Call it with a random key for the `Trajectory`."""

    model: Model
    log_initial: Float[Numbers, " species"]
    time: Float[Numbers, ""]
    snapshots: Float[Numbers, " snapshots"]
    stops: Stops
    noise: Float[Numbers, " species"] | None
    log_threshold: Float[Numbers, " species"] | None
    solver: diffrax.AbstractSolver
    tolerance: Float[Numbers, ""]
    step: Float[Numbers, ""] | None
    max_step: Float[Numbers, ""] | None
    linear_part: Float[Numbers, " species"] | None
    """Under a transformation: zeros, which keep the tangent of each initial abundance that is 0."""
    max_steps: int = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    laws: ParameterDistributions | None = None
    """For a `Random` model, the distributions from which each run draws its parameters."""
    triggers: Triggers | None = None
    lanes: int = eqx.field(static=True, default=0)
    """In an ensemble, how many runs are compiled into one kernel together; or 0."""
    signed: tuple[bool, ...] = eqx.field(static=True, default=())
    """Which variables are signed, if any is. For those, `log_initial` holds the value itself."""
    light: ClassVar[bool] = True

    @property
    def stored_numbers(self) -> int:
        return (len(self.snapshots) + 2) * (len(self.species) + 1)

    @property
    def result_structure(self) -> object:
        leaf = np.zeros(1)
        example = Trajectory(
            time=leaf,
            log_abundance=leaf[None],
            log_final=leaf,
            extinction_time=leaf,
            status=Status(0, 0, 0, self.species),
            species=self.species,
            _linear_part=leaf if self.signed else None,
            _rounding=None if is_double() else leaf,
            _signed=self.signed,
        )
        return jax.tree.structure(example)

    @property
    def footprint(self) -> int:
        return self.stored_numbers + len(self.species) ** 2

    @property
    def layout(self) -> tuple[object, ...]:
        return len(self.snapshots), self.species

    def width_on_cpu(self, members: int, cores: int) -> int:
        count = len(self.species)
        if count <= _FEW_SPECIES and members >= _LARGE_ENSEMBLE * cores:
            widest = _WIDEST
        elif count <= _MOST_SPECIES_IN_BATCH:
            widest = 256
        else:
            widest = 1
        return next(width for width in (widest, 16, 1) if width <= min(widest, members))

    @property
    def widest_on_cpu(self) -> int:
        if is_implicit(self.solver):  # it factorises a matrix for each member
            return max(LAPACK_BATCH_WORK // len(self.species) ** 3, 1)
        return 1 if self._is_large_and_plain and tuned_for_cpu() else _limits.MEMBERS

    @property
    def _is_interrupted(self) -> bool:
        """Whether the run has a disturbance or a break. The stop at ∞ is always there."""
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
        few = len(self.species) <= _FEW_SPECIES
        return small and few and self.log_threshold is None and self._is_plain

    @property
    def _is_large_and_plain(self) -> bool:
        """Whether a step is six products with a large matrix.

        Outside one kernel, the rest of such a step would cost as much again.
        """
        linear = type(self.model) in (Community, Competition)
        large = _MOST_SPECIES_IN_BATCH < len(self.species) <= _MOST_SPECIES_IN_KERNEL
        return linear and self._is_plain and large

    def for_ensembles(self, width: int) -> "TrajectoryJob":
        if self._is_small and width % _WIDEST == 0 and tuned_for_cpu():
            return dataclasses.replace(self, lanes=_LANES)
        alone_in_kernel = self._is_large_and_plain and width == 1
        return dataclasses.replace(self, lanes=1 if alone_in_kernel else 0)

    def _swept_directly(self, key: Key, values: Values) -> tuple[ParameterEntry, np.ndarray]:
        """Add the KEYs `initial` and `initial.NAME`, whose values are stored as logarithms."""
        if key[0] != "initial":
            return super()._swept_directly(key, values)
        index = species_index(key, self.species, 1)
        entry = ParameterEntry(
            ("initial", *(self.species[i] for i in index)), ("log_initial",), index
        )
        initial = check_bounds(as_floats(values, str(entry)), str(entry))
        entry.check_each(self, initial)
        signed = self.signed[index[0] : index[0] + 1] if index else self.signed
        if signed and not index:
            rows = len(initial)
            initial = np.broadcast_to(initial.reshape(rows, -1), (rows, len(signed)))
        check_bounds(initial * ~np.array(signed or False), str(entry), least=0)
        return entry, to_log_initial(initial, signed)

    def __call__(self, key: PRNGKeyArray) -> Trajectory:
        if self.laws is not None:
            drawn = with_field(self, ("model",), self.laws.drawn(self.model, key))
            return with_field(drawn, ("laws",), None)(key)
        if self.signed:
            return self._run_with_stand_ins(key)
        if self.lanes:
            return in_lanes(lambda job: job.solve(jax.random.key(0)), self.lanes, self)
        result = with_derivatives(
            _for_values,
            (self, key),
            forward=_for_forward_mode,
            reverse=_for_reverse_mode,
            same_run=True,
        )
        time = jnp.where(result.status.ok, self.time, result.status.time)
        return with_field(result, ("status", "time"), time)

    def _run_with_stand_ins(self, key: PRNGKeyArray) -> Trajectory:
        """Run a model with signed variables, by way of an `Unsigned` one that stands in for it."""
        signed, count = np.array(self.signed), len(self.species)
        start = jnp.where(signed, self.log_initial, jnp.exp(jnp.where(signed, 0, self.log_initial)))
        added = jnp.vstack([each.addition for each in (self.stops, self.triggers) if each])
        noise = jnp.zeros(count) if self.noise is None else self.noise
        stops = jnp.minimum(self.stops.time, self.time)
        scales = stop_gradients((start, stops, jnp.abs(added).max(axis=0), noise))
        units = units_for(Kinetics.of(stop_gradients(self.model), count), signed, *scales)
        logs = jnp.where(signed, jnp.arcsinh(start / units), self.log_initial)
        model = Unsigned.of(self.model, self.signed, units)
        job = dataclasses.replace(self, model=model, log_initial=logs, signed=())
        return job(key)._with_signed_values(model)

    def solve(self, key: PRNGKeyArray, varied: PyTree = None) -> Trajectory:
        """Make the run itself.

        For a derivative, `varied` is a copy of the job in which each array is replaced by a flag,
        which says whether the derivative is by that array.
        """
        loop, first = self._build_loop(key, varied)
        last, (logs, linear_part) = loop.run_to_end(first)
        end = last.state
        if varied is not None:  # what is missing has no derivative either
            logs = jnp.where(jnp.isnan(logs), jnp.nan * end.point.logs, logs)
        extinction_time = end.extinction_time
        # The status has no derivative.
        integrator, start, end = stop_gradients((loop.integrator, first.state, end))
        return self._build_result(integrator, start, end, logs, linear_part, extinction_time)

    def _build_loop(self, key: PRNGKeyArray, varied: PyTree) -> tuple[SnapshotLoop, LoopState]:
        """Return the run's loop, and its first carry."""
        integrator = self._build_integrator(key, varied)
        times = jnp.append(self.snapshots, self.time)
        state = integrator.start(
            jnp.zeros(()), self.log_initial, self.time, linear_part=self.linear_part
        )
        with_linear_part = self.linear_part is not None
        loop = SnapshotLoop(
            integrator, self.stops, self.triggers, times, self.max_steps, with_linear_part
        )
        return loop, loop.start(state)

    def _build_integrator(self, key: PRNGKeyArray, varied: PyTree) -> Integrator:
        count = len(self.species)
        conditions = None
        if self.triggers is not None:
            conditions = TriggerConditions(self.triggers.conditions, self.model)
        kinetics = Kinetics.of(self.model, count)
        # In any other case the integrator finds the switches itself.
        if conditions is not None or self.noise is not None:
            kinetics = with_switches(kinetics, count, conditions)
        sensitivity = None if varied is None else self._build_sensitivity(kinetics, varied)
        length = self.time if self.step is None else None
        clock = TimeDependence.of(
            self.model, kinetics.defining_rate, count, length, self.max_step, conditions
        )
        adaptive = self.step is None and self.noise is None
        looped = (
            varied is not None and isinstance(self.solver, UnrolledTsit5) and not self._is_small
        )
        return Integrator(
            kinetics,
            clock,
            solver=LoopedTsit5() if looped else self.solver,
            tolerance=self.tolerance if adaptive else None,
            step=self.step,
            noise=None if self.noise is None else Noise.of(self.noise, key, self.solver),
            log_threshold=self.log_threshold,
            sensitivity=sensitivity,
            interrupted=self._is_interrupted,
            newton_tolerance=self.tolerance,
        )

    def _build_sensitivity(self, kinetics: Kinetics, varied: PyTree) -> Sensitivity:
        """Set up the error control of a derivative, and object to those that noise rules out."""
        tables = [each for each in (varied.stops, varied.triggers) if each is not None]
        effects = [(table.factor, table.addition) for table in tables]
        at_zero = any(jax.tree.leaves((varied.linear_part, effects)))
        sensitivity = Sensitivity.of(kinetics, jax.tree.leaves(varied.model), at_zero)
        if self.noise is not None:
            if varied.time or varied.snapshots:
                raise InputError("A noisy path has no derivative by the time at which it is read.")
            if isinstance(kinetics, SwitchedKinetics) and any(kinetics.layout.jumps):
                warn_of_jumps("Under noise")
        return sensitivity

    def _build_result(
        self,
        integrator: Integrator,
        first: IntegratorState,
        end: IntegratorState,
        logs: Float[Array, "times species"],
        linear_part: Float[Array, "times species"] | None,
        extinction_time: Float[Array, " species"],
    ) -> Trajectory:
        """Find the run's status. The last row of `logs` is its end, which is NaN if it failed."""
        time, code, culprit = cause_of_failure(integrator, end, self.max_steps)
        code = jnp.where(jnp.isnan(logs[-1, 0]), code, StatusCode.OK.value)
        if integrator.kinetics.form.singular:
            fed = hidden_inflow(integrator, first.time, first.point)
            fed |= hidden_inflow(integrator, end.time, end.point)
            code, culprit = tree_where(
                fed.any(), (StatusCode.INFLOW.value, fed.argmax()), (code, culprit)
            )
            logs = jnp.where(fed.any(), jnp.nan, logs)
        # A run that succeeds names the first species that it held at 0, or −1.
        emptied = -1
        if end.emptied is not None:
            emptied = jnp.where(end.emptied.any(), end.emptied.argmax(), -1)
        culprit = jnp.where(code == StatusCode.OK, emptied, culprit)
        status = Status(time, code.astype(jnp.int32), culprit.astype(jnp.int32), self.species)
        rounding = None if is_double() else rounding_error(integrator, end)
        return Trajectory(
            time=self.snapshots,
            log_abundance=logs[:-1],
            log_final=logs[-1],
            extinction_time=extinction_time,
            status=status,
            species=self.species,
            _linear_part=linear_part,
            _rounding=rounding,
        )


def to_log_initial(
    initial: Float[Numbers, "..."], signed: tuple[bool, ...]
) -> Float[Numbers, "..."]:
    """Return a start as a job stores it: in logarithms, but with signed variables as they are."""
    if not signed:
        return safe_log(initial)
    xp, mask = array_namespace(initial), np.array(signed)
    return xp.where(mask, initial, safe_log(xp.where(mask, 1, initial)))


def _for_values(inputs: tuple[TrajectoryJob, Array]) -> Trajectory:
    job, key = inputs
    return job.solve(key)


def _for_forward_mode(inputs: tuple[TrajectoryJob, Array], varied: PyTree) -> Trajectory:
    """The run with a probe, which JAX differentiates step by step."""
    job, key = inputs
    return job.solve(key, varied[0])


def _for_reverse_mode(inputs: tuple[TrajectoryJob, Array], varied: PyTree) -> Trajectory:
    """A stand-in for the run, whose values mean nothing, and whose gradient is the adjoint's."""
    job, key = inputs
    loop, first = job._build_loop(key, varied[0])
    readings, last = adjoint_gradients(loop, first, len(loop.times))
    # No step passes a snapshot at the very start, so that is read from the first state.
    at_start = jax.vmap(loop.read_now, (None, 0))(first, loop.times)
    logs, linear_part = tree_where(loop.is_short_of(first, loop.times)[:, None], readings, at_start)
    zero = jnp.zeros(())
    return Trajectory(
        time=job.snapshots,
        log_abundance=logs[:-1],
        log_final=logs[-1],
        extinction_time=last.state.extinction_time,
        status=Status(zero, 0, 0, job.species),
        species=job.species,
        _linear_part=linear_part,
        _rounding=None if is_double() else zero,
    )
