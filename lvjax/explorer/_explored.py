"""The model under study, compiled once for all values of its sliders. It holds no page's state."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._checks import as_scalar, check_bounds, per_species
from .._errors import InputError
from ..compiling import tuned_jit
from ..hints import parallel_map
from ..kinds import NotBuiltIn, dump, kind_of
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
    cycle_of,
    equilibria_of_rate,
    extent_of,
    frozen_in_time,
    growth_rate_of_family,
    jacobian_at,
    names_of_two_species,
    regime_at,
    regimes_on_grid,
    separatrices_of_equilibria,
    settling_time,
    stable_manifold_arm,
    stable_subsets,
    warn_of_holding,
)
from ..trajectories import Trajectory, species_and_initial, trajectory_job
from ._shapes import flow_and_nullclines
from ._sliders import presets_of, rounded_up, sliders_of, with_values

_LANES = 12
# A run that needs more is cut short, and says so, so that the page keeps answering.
_MOST_STEPS = 20_000


class Findings(NamedTuple):
    equilibria: Equilibria
    regime: Regime
    separatrices: list[np.ndarray]
    extent: np.ndarray
    """Room for what is worth seeing."""

    @property
    def parting(self) -> np.ndarray | None:
        """Under founder control, the separatrix."""
        two = self.regime._case == RegimeCode.FOUNDER_CONTROL and self.equilibria.stable.sum() == 2
        return self.separatrices[0] if two and len(self.separatrices) == 1 else None


class Explored:
    """The checked arguments of `explore`. `values` are always one for each of `sliders`."""

    def __init__(
        self, model: Any, initial: Any, time: Any, ranges: Any, extent: Any, at_time: Any = None
    ) -> None:
        if isinstance(model, FieldModel | Niche):
            raise InputError("The explorer shows two species without space or a niche axis.")
        self.species = names_of_two_species(model, "The explorer")
        if at_time is None and changes_in_time(model, self.species):
            warn_of_holding()
        at_time = 0.0 if at_time is None else at_time
        self.model: Model = frozen_in_time(with_array_leaves(model), at_time, self.species)
        self.sliders = sliders_of(self.model, self.species, ranges)
        self.presets = presets_of(self.model, self.sliders)
        self.values = np.array([slider.value for slider in self.sliders])
        if initial is not None:
            initial = species_and_initial(model, initial, self.species)[1]
        if time is not None:
            time = check_bounds(as_scalar(time, "time"), "time", above=0)
        if extent is not None:
            extent = check_bounds(per_species(extent, "extent", 2), "extent", above=0)
        self.extent: np.ndarray | None = extent
        self.rate = growth_rate_of_family(
            lambda *values: with_values(self.model, self.sliders, values),
            [*self.values],
            self.species,
        )
        found, regime, _, room = self._findings(self.values)
        self.initial: np.ndarray = room / 10 if initial is None else initial
        self.time = rounded_up(settling_time(found) / 3) if time is None else float(time)
        harmed = (regime.capacity > 0).all() and (regime.invasion <= regime.growth).all()
        self.competes = are_two_competitors(self.model) or (
            regime._case != RegimeCode.UNLIMITED and bool(harmed)
        )
        self._compile()

    def _compile(self) -> None:
        """Whatever a slider can lead to, before the first one moves."""
        ones, values = np.ones(2), self.values
        tasks = [
            lambda: self._runs(values, [ones], self.time),
            lambda: flow_and_nullclines(self.rate, values, ones),
            lambda: jacobian_at(self.rate, values, ones),
            lambda: stable_manifold_arm(self.rate, values, ones, np.ones(()), None),
        ]
        if len(self.sliders) > 1:
            tasks.append(lambda: self.outcomes(values, (0, 1), np.tile(values[:2, None], 2)))
        if not self.rate.linear:
            tasks.append(lambda: cycle_of(self.rate, values, ones, np.ones(())))
        list(parallel_map(_quietly, tasks[::-1]))

    def survey(
        self, values: np.ndarray, starts: Sequence[np.ndarray], time: float
    ) -> tuple[Findings, Trajectory | None]:
        """The findings, and the runs if there are starts, each from a core of its own."""

        def runs() -> Trajectory | None:
            return self._runs(values, starts, time) if starts else None

        found, batch = parallel_map(_quietly, [lambda: self._findings(values), runs])
        return found, batch

    def _findings(self, values: np.ndarray) -> Findings:
        found = equilibria_of_rate(self.rate, values)
        regime = jax.tree.map(np.asarray, regime_at(self.rate, values))
        curves = separatrices_of_equilibria(found, self.rate, values, explicit=True)
        return Findings(found, regime, curves, extent_of(self.rate, values, found))

    def _runs(self, values: np.ndarray, starts: Sequence[np.ndarray], time: float) -> Trajectory:
        """A batch, of one or more starts."""
        logs = np.resize(safe_log(np.array(starts)), (-(-len(starts) // _LANES), _LANES, 2))
        count = 600 if self.competes else 1500
        parts = [_lanes(self.rate, values, lanes, np.asarray(float(time)), count) for lanes in logs]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(starts)], *parts)

    def may_cycle(self, found: Equilibria) -> bool:
        """Whether an inner equilibrium repels. No linear model of two species has a limit cycle."""
        return not self.rate.linear and bool(_repels(found).any())

    def cycle(self, values: np.ndarray, found: Equilibria) -> Cycle | None:
        """That around the first such equilibrium."""
        repels = _repels(found)
        n, value = found.abundance[repels][0], found.eigenvalues[repels][0, 0]
        time = 8 * settling_time(found)
        if np.isfinite(value):
            time = max(min(30 / value.real, 1e4 / abs(value)), 200 / abs(value))
        cycle = jax.tree.map(np.asarray, cycle_of(self.rate, values, 1.2 * n, np.asarray(time)))
        return cycle if cycle.ok else None

    @property
    def maps_quickly(self) -> bool:
        """Whether `outcomes` needs no search for equilibria."""
        return self.competes and self.rate.linear

    def outcomes(self, values: np.ndarray, axes: tuple[int, int], box: np.ndarray) -> np.ndarray:
        """The `RegimeCode` by y and x. For other than competitors, `UNLIMITED` is no stable rest."""
        cells = 120 if self.maps_quickly else 48
        points = np.tile(values, (cells, cells, 1))
        # Just off each cell's centre, which may lie exactly on a border.
        x, y = box[:, :1] + np.diff(box) * (np.arange(cells) + np.array([[0.501], [0.497]])) / cells
        points[..., axes[0]], points[..., axes[1]] = np.meshgrid(x, y)
        if self.competes:
            return np.asarray(regimes_on_grid(self.rate, points)._case)
        stable = np.asarray(stable_subsets(self.rate, points))
        cases = [
            RegimeCode.FOUNDER_CONTROL,
            RegimeCode.NEITHER,
            RegimeCode.FIRST,
            RegimeCode.SECOND,
            RegimeCode.COEXISTENCE,
        ]
        tests = [stable.sum(axis=-1) > 1, *np.moveaxis(stable, -1, 0)]
        return np.select(tests, cases, RegimeCode.UNLIMITED).astype(np.int8)

    def scenario(self, values: np.ndarray, start: np.ndarray, time: float) -> str | None:
        """As TOML, if the model is built in."""
        try:
            model = with_values(self.model, self.sliders, values)
            return dump(kind_of(model).describe(model, start, {"time": time}, {}))
        except NotBuiltIn:
            return None


def _quietly(task: Callable[[], Any]) -> Any:
    """Sliders reach degenerate values, about which the page has its own words."""
    with np.errstate(all="ignore"):
        return jax.block_until_ready(task())


def _repels(found: Equilibria) -> np.ndarray:
    return (np.array(coarse_types(found)) == "unstable") & (found.abundance > 0).all(axis=1)


@tuned_jit
def _lanes(
    rate: GrowthRate, values: Array, log_starts: Array, time: Array, count: int
) -> Trajectory:
    shares = np.polyval([0.7, 0.3, 0], np.linspace(0, 1, count))  # most happens at first
    controls = {"snapshots": time * shares, "tolerance": 1e-7, "max_steps": _MOST_STEPS}
    job = trajectory_job(RateAsModel(rate, values), np.ones(2), time=time, **controls)
    job, key = with_field(job, ("species",), rate.species), jax.random.key(0)
    return jax.vmap(lambda logs: run_job(with_field(job, ("log_initial",), logs), key))(log_starts)
