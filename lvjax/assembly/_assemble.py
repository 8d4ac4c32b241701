"""The verb `assemble`: communities built by immigration along a niche axis.

This file checks the arguments, and chooses the sizes of the arrays and how the run is compiled. The
run itself is `EventScan`, in `_events.py`.
"""

import math
from typing import Any, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .. import _limits
from .._built import rechecked
from .._checks import as_integer, as_scalar, check_bounds, is_traced
from .._errors import InputError
from .._types import Numbers, RandomKey, Scalar, Vector
from ..hints import is_under_transformation, loop_under_vmap_for_speed
from ..models import Landscape, Niche, growth_at, niche_sample_points, with_field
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
from ._between_events import (
    USUAL_WIDTHS,
    WIDTHS_FOR_FEW_RUNS,
    WIDTHS_FOR_MANY_RUNS,
    NicheIntegrator,
)
from ._colonists import Colonisation, Founders, Immigration
from ._competition import tuned_solver
from ._events import EventScan
from ._residents import Assembly, Lineage, Residents

# Room for the published 200 founders. Empty slots cost next to nothing: see `_between_events.py`.
_DEFAULT_SLOTS = 208
# With no more arrivals, a run is over long before the program for it is compiled.
_FEW_ARRIVALS = 2048
# Runs in a chunk of a large ensemble.
_WIDE_CHUNK = 32


def assemble(
    model: Niche,
    key: RandomKey | None = None,
    *,
    time: Scalar,
    founders: int | Founders = 200,
    founder_abundance: Scalar | Vector = (1.0, 3.0),
    immigration: Immigration | None = None,
    snapshots: int | Vector = 0,
    solver: diffrax.AbstractSolver | None = None,
    tolerance: Scalar = 1e-3,
    max_species: int | None = None,
    max_arrivals: int | None = None,
) -> Assembly:
    """Assemble one community along a niche axis, from founders and immigrants.

    It solves the model of Pigolotti, López and Hernández-García (2007),

        dn_i/dt = n_i (r(x_i) − a_i Σ_j g(|x_i − x_j|) n_j)

    while new species arrive, and removes each at the moment it falls below the model's extinction
    threshold. The steps are adaptive, by a Runge–Kutta–Legendre method in the log abundances.

    It works under `jit` and `vmap`. It has no derivative, since who survives changes in jumps.

    Args:
        model: A `Niche`, which gives the kernel g, the strengths a and the growth rate r.
        key: A JAX random key. It is not needed if tables leave nothing to chance.
        time: The length of the run.
        founders: A number of species at uniformly random positions, by default 200; or a table of
            them, as `Founders`.
        founder_abundance: Random founders' abundances are uniform on this interval, by default
            (1, 3). One number gives all the same.
        immigration: Who arrives later. By default `Immigration()`. For nobody, give
            `Immigration(rate=0)`.
        snapshots: How many evenly spaced times to record, from 0 to `time`; or an increasing list
            of times. By default there are none. They do not change the run.
        solver: Any adaptive diffrax solver, in place of the tuned default.
        tolerance: The relative error allowed in any abundance in one step. By default 1e-3.
        max_species: The number of slots in the result. The founders get more while they need
            them. By default there are 208, or room for the founders, and that grows as needed.
            Under `jit` or `vmap` it cannot grow, and the status says so.
        max_arrivals: Room for arrivals. By default it follows from their rate, so it is needed only
            if `time` or `immigration` is traced.

    Returns:
        An `Assembly`. Its `position` and `abundance` have a row for each slot, and `alive` marks
        those in use. If the run fails, the abundances are NaN, and its `status` says why.

    Examples:
        Two species too far apart to compete each reach r / a = 10.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Niche(lv.kernels.TopHat(0.1), strength=0.1)
        >>> founders = lv.Founders([0.7, 0.2], abundance=2)
        >>> run = lv.assemble(model, time=50, founders=founders, immigration=lv.Immigration(0))
        >>> print(run.abundance[run.alive].round(1))
        [10. 10.]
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
        job = job.grown()
        if job is None:
            break
        result = run_job(job, key)
    result._warn()
    return result


class AssemblyJob(Job):
    """The checked arguments of `assemble`. Called with a key, it returns the `Assembly`."""

    model: Niche
    time: Float[Numbers, ""]
    colonisation: Colonisation
    snapshots: Float[Numbers, " snapshots"]
    solver: diffrax.AbstractSolver
    tolerance: Float[Numbers, ""]
    max_species: int = eqx.field(static=True)
    widths: tuple[int, ...] = eqx.field(static=True)
    """The numbers of slots at which the community may be stepped: see `NicheIntegrator`."""

    def __init__(
        self,
        model: Niche,
        *,
        time: Scalar,
        snapshots: int | Vector = 0,
        solver: diffrax.AbstractSolver | None = None,
        tolerance: Scalar = 1e-3,
        max_species: int | None = None,
        **colonists: Any,
    ) -> None:
        """`colonists` are the arguments of `Colonisation`: the founders and the immigration."""
        self.model = model = rechecked(model)
        self.widths = USUAL_WIDTHS
        self.time = check_bounds(as_scalar(time, "time"), "time", least=0)
        self.colonisation = Colonisation(model, self.time, **colonists)
        self.colonisation.warn_if_below_threshold(model.extinction_threshold)
        self.colonisation.warn_if_mutation_is_idle()
        self.snapshots = snapshot_times(snapshots, self.time)
        tuned = tuned_solver(never_negative=model.kernel._built_in)
        self.solver = tuned if solver is None else solver
        is_adaptive = isinstance(check_solver(self.solver), diffrax.AbstractAdaptiveSolver)
        is_stochastic = isinstance(self.solver, diffrax.AbstractSRK)
        if not is_adaptive or is_stochastic:
            raise InputError(
                f"Assembly needs an adaptive solver of ordinary equations, such as "
                f"diffrax.Tsit5(), not {type(solver).__name__}."
            )
        self.tolerance = check_tolerance(tolerance)
        if max_species is None:
            max_species = max(self._room_for_founders, _DEFAULT_SLOTS)
        self.max_species = as_integer(max_species, "max_species", 1)
        _limits.check_limit(self.max_species, _limits.SPECIES, "species (max_species)")
        advice = "Ask for fewer snapshots."
        _limits.check_limit(self.stored_numbers, _limits.STORED_NUMBERS, "numbers to store", advice)

    @property
    def _room_for_founders(self) -> int:
        """Slots for the founders and at least 8 arrivals, as a multiple of 16."""
        return min(16 * math.ceil((self.colonisation.founder_count + 8) / 16), _limits.SPECIES)

    @property
    def slots(self) -> int:
        """The slots during the run, which may be more than the result keeps."""
        return max(self.max_species, self._room_for_founders)

    @property
    def stored_numbers(self) -> int:
        """An estimate of the size of the result. Any snapshot may be as wide as the founders."""
        colonisation = self.colonisation
        in_snapshots = len(self.snapshots) * max(colonisation.founder_count, 32)
        in_lineage = 0
        if colonisation.immigration.mutation is not None:
            in_lineage = colonisation.founder_count + colonisation.max_arrivals
        numbers_for_a_species = 3 + self.model.dimensions
        return (in_snapshots + 32 + in_lineage) * numbers_for_a_species

    @property
    def result_structure(self) -> Any:
        # Only the tree matters, so the leaves are placeholders.
        row = np.zeros(1)
        residents = Residents(0, row, row, row, row, parent=0, closed=0)
        placeholder = Assembly(
            **vars(residents),
            status=Status(np.zeros(()), np.zeros((), int), np.zeros((), int)),
            snapshots=residents if len(self.snapshots) else None,
            _lineage=Lineage(0, 0, 0, 0),
        )
        return jax.tree.structure(placeholder)

    @property
    def footprint(self) -> int:
        return self.stored_numbers + self.slots**2

    def width_on_cpu(self, members: int, cores: int) -> int:
        """Members run in turn, so a chunk only saves Python's time. Every core needs a few."""
        if members >= 1024 * cores:
            return _WIDE_CHUNK
        return 8 if members >= 32 * cores else 1

    def for_ensembles(self, width: int) -> Self:
        """Keep every slot in the result, and compile more widths the more runs there are."""
        job = with_field(self, ("max_species",), self.slots)
        if width >= _WIDE_CHUNK:
            return with_field(job, ("widths",), WIDTHS_FOR_MANY_RUNS)
        return job.for_few_runs() if width == 1 else job

    def for_few_runs(self) -> Self:
        """Return the job that answers soonest, counting the time to compile it."""
        is_short = self.colonisation.max_arrivals <= _FEW_ARRIVALS
        return with_field(self, ("widths",), WIDTHS_FOR_FEW_RUNS) if is_short else self

    def grown(self) -> Self | None:
        """Return the job with more slots for species, or None if it is at the limit."""
        if self.max_species >= _limits.SPECIES:
            return None
        wider = self.slots if self.max_species < self.slots else 2 * self.slots
        return with_field(self, ("max_species",), min(max(wider, _DEFAULT_SLOTS), _limits.SPECIES))

    def _has_plain_births(self) -> bool:
        """Whether a mutant's growth rate, which is found within the loop, is plain arithmetic."""
        growth = self.model.growth
        point = jnp.ones(self.model.dimensions)
        if self.colonisation.immigration.mutation is None or isinstance(growth, Landscape):
            return True
        return not callable(growth) or is_arithmetic(lambda x: growth_at(growth, x * point))

    def __call__(self, key: Array) -> Assembly:
        # A user's code may hold operations that cannot join a single kernel.
        has_tuned_solver = isinstance(self.solver, Legendre)
        all_built_in = has_tuned_solver and self.model.kernel._built_in and self._has_plain_births()
        # One kernel for the whole scan runs fastest, but several compile side by side.
        fuse_scan = all_built_in and self.widths != WIDTHS_FOR_FEW_RUNS
        highest_growth = growth_at(
            self.model.growth, niche_sample_points(self.model.dimensions)
        ).max()
        integrator = NicheIntegrator(
            solver=with_solver_defaults(self.solver, self.tolerance),
            tolerance=self.tolerance,
            log_threshold=safe_log(self.model.extinction_threshold),
            highest_growth=jnp.where(highest_growth == 0, 1, jnp.abs(highest_growth)),
            typical_strength=self.model.strength,
            widths=self.widths,
            fuse_each_width=has_tuned_solver and not fuse_scan,
        )
        scan = EventScan(
            model=self.model,
            time=self.time,
            colonisation=self.colonisation,
            snapshots=self.snapshots,
            integrator=integrator,
            slots=self.slots,
            max_species=self.max_species,
            fuse_scan=fuse_scan,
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
