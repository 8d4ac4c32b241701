"""The numerics behind the page: a model that is compiled once for all values of its sliders.

Throughout, `values` holds one number for each slider. They are arguments of the compiled programs,
so that moving a slider compiles nothing. No page's state is kept here.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from .._checks import as_scalar, check_bounds, per_species
from .._errors import InputError
from .._types import Initial, Numbers, PerSpecies, Scalar, Vector
from ..compiling import tuned_jit
from ..hints import parallel_map
from ..kinds import NotBuiltIn, kind_of, scenario_toml
from ..models import FieldModel, Model, Niche, with_array_leaves, with_field
from ..solving import run_job, safe_log
from ..stability import (
    Cycle,
    Equilibria,
    GrowthRate,
    RateAsModel,
    Regime,
    RegimeCode,
    are_two_competitors,
    changes_in_time,
    coarse_types,
    equilibria_of_rate,
    extent_of,
    frozen_in_time,
    growth_rate_of_family,
    jacobian_at,
    limit_cycle_of_rate,
    names_of_two_species,
    regime_at,
    regimes_on_grid,
    separatrices_of_equilibria,
    settling_time,
    stable_manifold_arm,
    stable_subsets,
    warn_of_freezing,
)
from ..trajectories import Trajectory, species_and_initial, trajectory_job
from ._shapes import flow_and_nullclines
from ._sliders import presets_of, round_up, sliders_of, with_values

_T = TypeVar("_T")
# Trajectories are run in batches of this size, so that any number of them needs one program.
_BATCH_SIZE = 12
# A run that needs more is cut short, and says so, so that the page keeps answering.
_MOST_STEPS = 20_000
# The relative error allowed in one step of a run.
_TOLERANCE = 1e-7


class PhasePortrait(NamedTuple):
    """What analysis finds of the model, at one setting of the sliders."""

    equilibria: Equilibria
    regime: Regime
    separatrices: list[Float[np.ndarray, "_ 2"]]
    extent: Float[np.ndarray, "2"]
    """The largest abundance of each species that the plane needs to show."""

    @property
    def basin_boundary(self) -> Float[np.ndarray, "_ 2"] | None:
        """The one separatrix between two stable states under founder control; or else None."""
        founder_control = self.regime._case == RegimeCode.FOUNDER_CONTROL
        bistable = founder_control and self.equilibria.stable.sum() == 2
        return self.separatrices[0] if bistable and len(self.separatrices) == 1 else None


class ExploredModel:
    """The checked arguments of `explore`, and all that a page computes from them.

    Attributes:
        model: The user's model, held still in time.
        sliders: One for each number in the model.
        values: The sliders' values at first.
        presets: For a `Competition`, the sliders' values in each of the four regimes.
        rate: The per-capita growth rates, as a function of the sliders' values.
        competes: Whether the species are competitors, so that the outcome is told as a regime.
    """

    def __init__(
        self,
        model: Model,
        initial: Initial | None,
        time: Scalar | None,
        ranges: Mapping[str, Vector] | None,
        extent: PerSpecies | None,
        at_time: Scalar | None = None,
    ) -> None:
        if isinstance(model, FieldModel | Niche):
            raise InputError("The explorer shows two species without space or a niche axis.")
        self.species = names_of_two_species(model, "The explorer")
        if at_time is None and changes_in_time(model, self.species):
            warn_of_freezing()
        at_time = 0.0 if at_time is None else at_time
        self.model: Model = frozen_in_time(with_array_leaves(model), at_time, self.species)
        self.sliders = sliders_of(self.model, self.species, ranges)
        self.presets = presets_of(self.model, self.sliders)
        self.values = np.array([slider.value for slider in self.sliders])

        start = None if initial is None else species_and_initial(model, initial, self.species)[1]
        length = None if time is None else check_bounds(as_scalar(time, "time"), "time", above=0)
        self.extent: np.ndarray | None = None
        if extent is not None:
            self.extent = check_bounds(per_species(extent, "extent", 2), "extent", above=0)

        self.rate = growth_rate_of_family(
            lambda *values: with_values(self.model, self.sliders, values),
            [*self.values],
            self.species,
        )
        portrait = self._portrait(self.values)
        self.initial: np.ndarray = portrait.extent / 10 if start is None else start
        self.time = (
            round_up(settling_time(portrait.equilibria) / 3) if length is None else float(length)
        )
        # Any other model counts as one of competitors if each can live alone, and neither helps
        # the other to invade.
        regime = portrait.regime
        acts_as_rivals = (regime.capacity > 0).all() and (regime.invasion <= regime.growth).all()
        self.competes = are_two_competitors(self.model) or (
            regime._case != RegimeCode.UNLIMITED and bool(acts_as_rivals)
        )
        self._compile()

    def _compile(self) -> None:
        """Compile every program that a slider can lead to, before the first one moves."""
        ones = np.ones(2)
        values = self.values
        tasks = [
            lambda: self._run(values, [ones], self.time),
            lambda: flow_and_nullclines(self.rate, values, ones),
            lambda: jacobian_at(self.rate, values, ones),
            lambda: stable_manifold_arm(self.rate, values, ones, np.ones(()), None),
        ]
        if len(self.sliders) > 1:
            tasks.append(lambda: self.outcome_map(values, (0, 1), np.tile(values[:2, None], 2)))
        if not self.rate.linear:
            tasks.append(lambda: limit_cycle_of_rate(self.rate, values, ones, np.ones(())))
        list(parallel_map(_call_quietly, tasks[::-1]))

    def portrait_and_runs(
        self,
        values: Float[np.ndarray, " parameters"],
        starts: Sequence[Float[np.ndarray, "2"]],
        time: float,
    ) -> tuple[PhasePortrait, Trajectory | None]:
        """Find the phase portrait, and in another thread a batch of runs, if there are starts."""

        def run() -> Trajectory | None:
            return self._run(values, starts, time) if starts else None

        tasks: list[Callable[[], Any]] = [lambda: self._portrait(values), run]
        portrait, runs = parallel_map(_call_quietly, tasks)
        return portrait, runs

    def _portrait(self, values: Float[np.ndarray, " parameters"]) -> PhasePortrait:
        equilibria = equilibria_of_rate(self.rate, values)
        regime = jax.tree.map(np.asarray, regime_at(self.rate, values))
        curves = separatrices_of_equilibria(equilibria, self.rate, values, explicit=True)
        return PhasePortrait(equilibria, regime, curves, extent_of(self.rate, values, equilibria))

    def _run(
        self,
        values: Float[np.ndarray, " parameters"],
        starts: Sequence[Float[np.ndarray, "2"]],
        time: float,
    ) -> Trajectory:
        """Return a batch of runs, one from each start."""
        # `resize` fills the last batch with repeats, whose runs are dropped at the end.
        shape = math.ceil(len(starts) / _BATCH_SIZE), _BATCH_SIZE, 2
        batches = np.resize(safe_log(np.array(starts)), shape)
        # Other species may cycle, and their curves then need more points.
        snapshots = 600 if self.competes else 1500
        length = np.asarray(float(time))
        parts = [_run_batch(self.rate, values, batch, length, snapshots) for batch in batches]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(starts)], *parts)

    def may_cycle(self, equilibria: Equilibria) -> bool:
        """Whether to look for a limit cycle: that is, whether an interior equilibrium repels.

        Two species whose per-capita rates are linear never have one.
        """
        return not self.rate.linear and bool(_is_interior_repeller(equilibria).any())

    def find_cycle(
        self, values: Float[np.ndarray, " parameters"], equilibria: Equilibria
    ) -> Cycle | None:
        """Return the limit cycle round the first interior repeller, or None if none is found."""
        repels = _is_interior_repeller(equilibria)
        n = equilibria.abundance[repels][0]
        eigenvalue = equilibria.eigenvalues[repels][0, 0]
        time = 8 * settling_time(equilibria)
        if np.isfinite(eigenvalue):
            # Time for a deviation to grow by e³⁰, kept between 200 and 10⁴ over |eigenvalue|.
            time = max(min(30 / eigenvalue.real, 1e4 / abs(eigenvalue)), 200 / abs(eigenvalue))
        cycle = jax.tree.map(
            np.asarray, limit_cycle_of_rate(self.rate, values, 1.2 * n, np.asarray(time))
        )
        return cycle if cycle.ok else None

    @property
    def maps_quickly(self) -> bool:
        """Whether `outcome_map` needs no search for equilibria."""
        return self.competes and self.rate.linear

    def outcome_map(
        self,
        values: Float[np.ndarray, " parameters"],
        axes: tuple[int, int],
        box: Float[np.ndarray, "2 2"],
    ) -> Int[np.ndarray, "y x"]:
        """Return the `RegimeCode` on a grid over two sliders, whose indices are `axes`.

        Each row of `box` holds the ends of one axis. For other species than competitors,
        `FOUNDER_CONTROL` means that several sets of species have a stable equilibrium, and
        `UNLIMITED` that none has.
        """
        cells = 120 if self.maps_quickly else 48
        points = np.tile(values, (cells, cells, 1))
        # Just off each cell's centre, which may lie exactly on a border.
        x, y = box[:, :1] + np.diff(box) * (np.arange(cells) + np.array([[0.501], [0.497]])) / cells
        points[..., axes[0]], points[..., axes[1]] = np.meshgrid(x, y)
        if self.competes:
            return np.asarray(regimes_on_grid(self.rate, points)._case)
        stable = np.asarray(stable_subsets(self.rate, points))
        neither, first, second, both = np.moveaxis(stable, -1, 0)
        # The first of these that holds decides.
        conditions = {
            RegimeCode.FOUNDER_CONTROL: stable.sum(axis=-1) > 1,
            RegimeCode.NEITHER: neither,
            RegimeCode.FIRST: first,
            RegimeCode.SECOND: second,
            RegimeCode.COEXISTENCE: both,
        }
        codes = np.select([*conditions.values()], [*conditions], RegimeCode.UNLIMITED)
        return codes.astype(np.int8)

    def scenario_text(
        self, values: Float[np.ndarray, " parameters"], start: Float[np.ndarray, "2"], time: float
    ) -> str | None:
        """Return the TOML of a scenario with these settings; or None if no scenario can hold it."""
        try:
            model = with_values(self.model, self.sliders, values)
            return scenario_toml(kind_of(model).scenario_settings(model, start, {"time": time}, {}))
        except NotBuiltIn:
            return None


def _call_quietly(task: Callable[[], _T]) -> _T:
    """Run a task to its end, without NumPy's warnings.

    Sliders reach degenerate values, about which the page has its own words.
    """
    with np.errstate(all="ignore"):
        return jax.block_until_ready(task())


def _is_interior_repeller(equilibria: Equilibria) -> Bool[np.ndarray, " states"]:
    """Mark the equilibria that have both species, and are unstable nodes or foci."""
    is_unstable = np.array(coarse_types(equilibria)) == "unstable"
    return is_unstable & (equilibria.abundance > 0).all(axis=1)


@tuned_jit
def _run_batch(
    rate: GrowthRate,
    values: Float[Array, " parameters"],
    log_starts: Float[Array, "runs 2"],
    time: Float[Numbers, ""],
    snapshots: int,
) -> Trajectory:
    """Simulate from each of some starts, with the sliders at `values`."""
    # The snapshots are closest at first, when a run moves fastest.
    fractions = np.polyval([0.7, 0.3, 0], np.linspace(0, 1, snapshots))
    controls = {"snapshots": time * fractions, "tolerance": _TOLERANCE, "max_steps": _MOST_STEPS}
    job = trajectory_job(RateAsModel(rate, values), np.ones(2), time=time, **controls)
    job = with_field(job, ("species",), rate.species)
    key = jax.random.key(0)  # unused, since the runs have no noise
    return jax.vmap(lambda logs: run_job(with_field(job, ("log_initial",), logs), key))(log_starts)
