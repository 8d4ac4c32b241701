"""The verb `assemble`: communities built by immigration along a niche axis."""

import math
from typing import Any, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .. import _limits
from .._built import rechecked
from .._checks import as_integer, as_scalar, check_bounds, is_traced
from .._errors import InputError
from .._types import Numbers
from ..hints import is_under_transformation, loop_under_vmap_for_speed
from ..models import Landscape, Niche, growth_at, samples, with_field
from ..programs import is_arithmetic, with_derivatives
from ..solving import (
    Job,
    Legendre,
    Status,
    check_solver,
    check_tolerance,
    is_full,
    key_for_run,
    run_job,
    safe_log,
    snapshot_times,
    with_solver_defaults,
)
from ._colonists import Colonisation, Founders, Immigration
from ._events import EventScan
from ._residents import Assembly, Lineage, Residents
from ._rivals import tuned_solver
from ._thinning import LADDERS, Thinning

# Room for the published 200 founders. Empty slots cost next to nothing: see `Thinning`.
_SLOTS = 208
# With no more arrivals, a run is over long before the program for it is compiled.
_FEW_ARRIVALS = 2048
# Runs in a chunk of a large ensemble.
_WIDE_CHUNK = 32


def assemble(
    model: Niche,
    key: Array | None = None,
    *,
    time: Any,
    founders: int | Founders = 200,
    founder_abundance: Any = (1.0, 3.0),
    immigration: Immigration | None = None,
    snapshots: Any = 0,
    solver: diffrax.AbstractSolver | None = None,
    tolerance: Any = 1e-3,
    max_species: int | None = None,
    max_arrivals: int | None = None,
) -> Assembly:
    """Assemble one community from founders and immigrants. Works under `jit` and `vmap`.

    Args:
        model: Who competes with whom.
        key: A JAX random key. Not needed if tables leave nothing to chance.
        time: The length of the run.
        founders: A number of species at uniform positions, or a table of them.
        founder_abundance: Random founders' abundances are uniform on this interval.
        immigration: By default `Immigration()`. For none, `Immigration(rate=0)`.
        snapshots: How many times, from 0 to the end, to record the residents; or a list of times.
        solver: Any adaptive diffrax solver, in place of the tuned Runge–Kutta–Legendre method.
        tolerance: The relative error allowed in any abundance in one step.
        max_species: The number of slots in the result. The founders get more while they need
            them. By default there is room for the founders, and it grows as needed; under `jit`
            or `vmap` it cannot grow, and the status says so.
        max_arrivals: Room for arrivals. Needed only if `time` or `immigration` is traced.
    """
    job = AssemblyJob(
        model,
        time=time,
        founders=founders,
        founder_abundance=founder_abundance,
        immigration=immigration,
        snapshots=snapshots,
        solver=solver,
        tolerance=tolerance,
        max_species=max_species,
        max_arrivals=max_arrivals,
    ).prepared()
    key = key_for_run(key, random=job.colonisation.is_random(job.model))
    if not is_under_transformation(job, key):
        job = job.for_few_runs()
    result = run_job(job, key)
    while max_species is None and not is_traced(result) and is_full(result.status):
        if (job := job.grown()) is None:
            break
        result = run_job(job, key)
    result._warn()
    return result


class AssemblyJob(Job):
    """The checked arguments of `assemble`: a pure function of a key."""

    model: Niche
    time: Numbers
    colonisation: Colonisation
    snapshots: Numbers
    solver: diffrax.AbstractSolver
    tolerance: Numbers
    max_species: int = eqx.field(static=True)
    widths: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        model: Niche,
        *,
        time: Any,
        snapshots: Any = 0,
        solver: diffrax.AbstractSolver | None = None,
        tolerance: Any = 1e-3,
        max_species: int | None = None,
        **colonists: Any,
    ) -> None:
        model = rechecked(model)
        self.model, self.widths = model, LADDERS[1]
        self.time = check_bounds(as_scalar(time, "time"), "time", least=0)
        self.colonisation = Colonisation(model, self.time, **colonists)
        self.colonisation.warn_if_stillborn(model.extinction_threshold)
        self.colonisation.warn_if_barren()
        self.snapshots = snapshot_times(snapshots, self.time)
        tuned = tuned_solver(never_negative=model.kernel._built_in)
        self.solver = tuned if solver is None else solver
        if not isinstance(check_solver(self.solver), diffrax.AbstractAdaptiveSolver) or isinstance(
            self.solver, diffrax.AbstractSRK
        ):
            raise InputError(
                f"Assembly needs an adaptive solver of ordinary equations, such as "
                f"diffrax.Tsit5(), not {type(solver).__name__}."
            )
        self.tolerance = check_tolerance(tolerance)
        if max_species is None:
            max_species = max(self._room_for_founders, _SLOTS)
        self.max_species = as_integer(max_species, "max_species", 1)
        _limits.check_limit(self.max_species, _limits.SPECIES, "species (max_species)")
        advice = "Ask for fewer snapshots."
        _limits.check_limit(self.stored_numbers, _limits.STORED_NUMBERS, "numbers to store", advice)

    @property
    def _room_for_founders(self) -> int:
        return min(16 * math.ceil((self.colonisation.founder_count + 8) / 16), _limits.SPECIES)

    @property
    def slots(self) -> int:
        return max(self.max_species, self._room_for_founders)

    @property
    def stored_numbers(self) -> int:
        """Any snapshot may be as wide as the founders."""
        widest = max(self.colonisation.founder_count, 32)
        rules = self.colonisation
        born = (rules.immigration.mutation is not None) * (rules.founder_count + rules.max_arrivals)
        return (len(self.snapshots) * widest + 32 + born) * (3 + self.model.dimensions)

    @property
    def result_structure(self) -> Any:
        more = {"parent": 0, "closed": 0}
        snapshots = Residents(0, 0, 0, 0, 0, **more) if len(self.snapshots) else None
        rest = Status(0, 0, 0), snapshots, Lineage(0, 0, 0, 0)
        return jax.tree.structure(Assembly(0, 0, 0, 0, 0, *rest, **more))

    @property
    def footprint(self) -> int:
        return self.stored_numbers + self.slots**2

    def width_on_cpu(self, members: int, cores: int) -> int:
        """These run in turn, so a chunk only saves Python's time. Every core needs a few."""
        return _WIDE_CHUNK if members >= 1024 * cores else 8 if members >= 32 * cores else 1

    def for_ensembles(self, width: int) -> Self:
        job = with_field(self, ("max_species",), self.slots)
        if width >= _WIDE_CHUNK:
            return with_field(job, ("widths",), LADDERS[2])
        return job.for_few_runs() if width == 1 else job

    def for_few_runs(self) -> Self:
        """The job that answers soonest, with its compiling."""
        short = self.colonisation.max_arrivals <= _FEW_ARRIVALS
        return with_field(self, ("widths",), LADDERS[0]) if short else self

    def grown(self) -> Self | None:
        if self.max_species >= _limits.SPECIES:
            return None
        wider = self.slots if self.max_species < self.slots else 2 * self.slots
        return with_field(self, ("max_species",), min(max(wider, _SLOTS), _limits.SPECIES))

    def _has_plain_births(self) -> bool:
        """Whether a mutant's growth rate, which is found within the loop, is plain arithmetic."""
        growth, point = self.model.growth, jnp.ones(self.model.dimensions)
        if self.colonisation.immigration.mutation is None or isinstance(growth, Landscape):
            return True
        return not callable(growth) or is_arithmetic(lambda x: growth_at(growth, x * point))

    def __call__(self, key: Array) -> Assembly:
        # Foreign code may hold operations that cannot join a single kernel.
        tuned = isinstance(self.solver, Legendre)
        all_ours = tuned and self.model.kernel._built_in and self._has_plain_births()
        # One kernel for the whole scan runs fastest, but several compile side by side.
        whole = all_ours and self.widths != LADDERS[0]
        highest = growth_at(self.model.growth, samples(self.model.dimensions)).max()
        thinning = Thinning(
            with_solver_defaults(self.solver, self.tolerance),
            self.tolerance,
            safe_log(self.model.extinction_threshold),
            jnp.where(highest == 0, 1, jnp.abs(highest)),
            self.model.strength,
            self.widths,
            fuse=tuned and not whole,
        )
        scan = EventScan(
            self.model,
            self.time,
            self.colonisation,
            self.snapshots,
            thinning,
            self.slots,
            self.max_species,
            fuse=whole,
        )
        refusal = (
            "assemble has no derivative: who survives changes in jumps. Compare means over seeds "
            "at two values; or differentiate simulate or equilibria on the result's community."
        )
        return with_derivatives(
            lambda inputs: loop_under_vmap_for_speed(EventScan.__call__, *inputs),
            (scan, key),
            forward=refusal,
        )
